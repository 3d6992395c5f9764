"""Shadow norms, which bound the variance of one shot on any state, and the shots that they call for."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.special import ndtri

from labshadow import limits
from labshadow._arrays import Array, Floats, as_array
from labshadow.algebra.observables import parse_observables
from labshadow.algebra.paulis import PAULIS, as_hermitian, from_pauli_vector, to_pauli_vector
from labshadow.errors import InputError, UnanswerableError
from labshadow.measurements.ensembles.povm import povm_frame
from labshadow.measurements.povm import POVM
from labshadow.measurements.schedules import Frame, Schedule

#: The most joint outcomes that `shots_needed` enumerates for an exact norm.
_MOST_OUTCOMES = 300_000


def shadow_norm_squared(povm: POVM | Sequence[POVM], matrix: Any, *, duals: str = "least_squares") -> float:
    """The largest eigenvalue of sum_k tr(D_k X)² E_k (Nguyen et al., PRL 129, 220502, Eq. 4).

    Args:
        povm: A POVM of any dimension, or for several qubits one qubit POVM for all or one for each.
        matrix: A Hermitian matrix; or a list with one factor per qubit, whose norms then multiply.
        duals: "least_squares" as in the paper, or "canonical", which `ls.expectation` uses.

    >>> round(shadow_norm_squared(POVM.octahedron(), [[1, 0], [0, 0]]), 6)
    1.5
    >>> round(shadow_norm_squared(POVM.octahedron(), [[[0, 1], [1, 0]]] * 10))
    59049
    """
    array = as_array(matrix, "matrix", complex)
    product = array.ndim == 3
    operator = array if product else as_hermitian(array, "matrix")
    if isinstance(povm, POVM) and not product and len(operator) == povm.dimension:
        values = np.einsum("kij,ji->k", povm.duals(duals), operator).real
        return float(np.linalg.eigvalsh(np.tensordot(values**2, povm.effects, 1))[-1])
    count = len(operator) if product else len(operator).bit_length() - 1
    povms = list(povm) if isinstance(povm, Sequence) else [povm] * count
    if not all(isinstance(each, POVM) for each in povms) or len(povms) != count:
        raise InputError(f"povm must be one POVM, or a list of {count}.")
    if product:
        return math.prod(
            shadow_norm_squared(each, factor, duals=duals)
            for each, factor in zip(povms, operator, strict=True)
        )
    if len(operator) != 2**count or not count or any(each.dimension != 2 for each in povms):
        raise InputError(f"A matrix with {len(operator)} rows does not fit the POVM's dimension.")
    outcomes = math.prod(each.num_outcomes for each in povms)
    limits.check(
        "The memory for all joint outcomes", 24 * outcomes, "MAX_ARRAY_BYTES", "Pass a list of factors."
    )
    return _joint_norm([povm_frame(each, duals) for each in povms], to_pauli_vector(operator) / 2**count)


def _joint_norm(frames: Sequence[Frame], coefficients: Array) -> float:
    """The norm of sum_a coefficients[a] P_a under a product of qubit frames."""
    values = coefficients
    for _, duals in frames:  # each step turns the lowest qubit's axis and moves it to the top
        values = duals @ values.reshape(-1, 4).T
    values = values**2
    for effects, _ in frames:
        values = 2 * effects.T @ values.reshape(-1, len(effects)).T
    return float(np.linalg.eigvalsh(from_pauli_vector(values.ravel()))[-1])


def variance_bounds(schedule: Schedule, observables: Any) -> Floats:
    """For each observable, a bound on one shot's variance that holds for every state.

    It is the exact shadow norm for a Pauli string or a sum on few qubits. Wider sums use the triangle
    inequality, which can be far too cautious. Global Cliffords use 3 tr(O²).

    >>> import labshadow as ls
    >>> variance_bounds(ls.PauliSchedule(4), ["Z0", "X0 Y3"]).round(6)
    array([3., 9.])
    """
    parsed = parse_observables(observables, schedule.num_qubits)
    frames = schedule.frames()
    if frames is None:
        return schedule.norm_bounds(parsed)
    single = np.array([[_joint_norm([frame], unit) for unit in np.eye(len(PAULIS))] for frame in frames])
    term_norms = single[np.arange(len(frames)), parsed.terms].prod(1)
    if not term_norms.all():
        raise UnanswerableError("The schedule never measures a basis that these observables need.")
    bounds = (abs(parsed.coefficients) @ np.sqrt(term_norms)) ** 2
    for index in np.flatnonzero(np.diff(parsed.coefficients.indptr) > 1):
        one = parsed.select(np.array([index]))
        support = one.support
        if (
            math.prod(len(frames[qubit][0]) for qubit in support) <= _MOST_OUTCOMES
            and len(support) <= limits.MAX_MATRIX_QUBITS
        ):
            vector = np.zeros(4 ** len(support))
            vector[one.terms[:, support] @ 4 ** np.arange(len(support))] = one.coefficients.toarray()[0]
            bounds[index] = _joint_norm([frames[qubit] for qubit in support], vector)
    return np.asarray(bounds)


def shots_needed(schedule: Schedule, observables: Any, precision: float, confidence: float = 0.95) -> int:
    """How many one-shot settings put all estimates within `precision` of the truth, on any state.

    It is z² max(`variance_bounds`) / precision², with the normal quantile z shared out among the
    observables. The schedule gives only the kind of measurement. Readout noise calls for more.

    >>> import labshadow as ls
    >>> shots_needed(ls.PauliSchedule(4), "Z0 Z1", precision=0.01)
    345732
    """
    if not (precision > 0 and 0 < confidence < 1):
        raise InputError("precision must be positive, and confidence between 0 and 1.")
    bounds = variance_bounds(schedule, observables)
    return max(1, math.ceil(ndtri((1 - confidence) / (2 * len(bounds))) ** 2 * bounds.max() / precision**2))
