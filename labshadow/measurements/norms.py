"""Shadow norms, which bound the variance of one shot on any state: the shots that they call for, and the best POVM."""

import math
from collections.abc import Sequence
from typing import Any, Literal, overload

import numpy as np
from scipy.special import logsumexp, ndtri

from labshadow import limits
from labshadow._arrays import Array, Floats, as_array, as_count
from labshadow._progress import track
from labshadow._seeds import resolve_seed
from labshadow.algebra.observables import parse_observables
from labshadow.algebra.paulis import PAULIS, as_hermitian, from_pauli_vector, to_pauli_vector
from labshadow.errors import InputError, UnanswerableError
from labshadow.measurements.ensembles.povm import povm_frame
from labshadow.measurements.povm import POVM, bra_effects
from labshadow.measurements.schedules import Frame, Schedule

#: The most joint outcomes that `shots_needed` enumerates for an exact norm.
_MOST_JOINT_OUTCOMES = 300_000
_SHARPNESS = (10, 100, 1000, 20_000)
_DIFFERENCE = 1e-7
_MOST_OUTCOMES = 32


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
        pairs = zip(povms, operator, strict=True)
        return math.prod(shadow_norm_squared(each, factor, duals=duals) for each, factor in pairs)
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
        outcomes = math.prod(len(frames[qubit][0]) for qubit in support)
        if outcomes <= _MOST_JOINT_OUTCOMES and len(support) <= limits.MAX_MATRIX_QUBITS:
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


@overload
def optimize_povm(
    matrices: Any,
    outcomes: int = 4,
    seed: int | None = None,
    *,
    restarts: int = 8,
    per_qubit: Literal[False] = False,
) -> POVM: ...
@overload
def optimize_povm(
    matrices: Any, outcomes: int = 4, seed: int | None = None, *, restarts: int = 8, per_qubit: Literal[True]
) -> list[POVM]: ...
def optimize_povm(
    matrices: Any, outcomes: int = 4, seed: int | None = None, *, restarts: int = 8, per_qubit: bool = False
) -> POVM | list[POVM]:
    """Minimise the largest `shadow_norm_squared` of some observables (Nguyen et al., PRL 129, 220502, Eq. 7).

    The paper anneals. This descends a smoothed maximum over rank-one POVMs from several random starts. The
    bound is minimised for least-squares and canonical duals at once, so it holds for `ls.expectation`.

    Args:
        matrices: (observables, 2, 2), or (observables, qubits, 2, 2) for products of one factor per qubit.
        per_qubit: For products, return one POVM per qubit, not one for all. `POVMSchedule` takes either.

    >>> projectors = 2 * POVM.tetrahedron().effects
    >>> best = optimize_povm(projectors, seed=1, restarts=2)
    >>> round(max(shadow_norm_squared(best, each) for each in projectors), 2)
    1.0
    """
    factors = _as_factors(matrices)
    if not 4 <= as_count(outcomes, "outcomes") <= _MOST_OUTCOMES:
        raise InputError(
            f"outcomes must be 4 to {_MOST_OUTCOMES}: a qubit POVM with fewer is not informationally complete."
        )
    rng = np.random.default_rng(resolve_seed(seed))
    nothing = np.zeros((2, len(factors)))
    starts = track(range(as_count(restarts, "restarts")), "Optimising the POVM", restarts)
    # Most starts are told apart at low sharpness; only the best is polished.
    rough = [_descend(rng.normal(size=4 * outcomes), factors, nothing, _SHARPNESS[:2]) for _ in starts]
    shared = _descend(min(rough, key=lambda each: each[0])[1], factors, nothing, _SHARPNESS[2:])[1]
    if not per_qubit:
        return _as_povm(shared)
    own = [shared] * factors.shape[1]
    logs = [_log_norms(shared[None], factors[:, [qubit]], 0)[0] for qubit in range(len(own))]
    for sharpness in _SHARPNESS:
        for qubit in range(len(own)):
            others = np.sum(logs, axis=0) - logs[qubit]
            own[qubit] = _descend(own[qubit], factors[:, [qubit]], others, (sharpness,))[1]
            logs[qubit] = _log_norms(own[qubit][None], factors[:, [qubit]], 0)[0]
    better = np.sum(logs, axis=0).max() < _log_norms(shared[None], factors, 0).max()
    return [_as_povm(parameters if better else shared) for parameters in own]


def _as_factors(matrices: Any) -> Floats:
    """(observables, qubits, 4) Pauli coefficients."""
    array = as_array(matrices, "matrices", complex)
    array = array[None, None] if array.ndim == 2 else array[:, None] if array.ndim == 3 else array
    if array.ndim != 4 or array.shape[2:] != (2, 2) or not array.size:
        raise InputError(
            "matrices must be 2 × 2 observables, or for products one list of 2 × 2 factors per observable; "
            f"not shape {np.shape(matrices)}."
        )
    for matrix in array.reshape(-1, 2, 2):
        if not as_hermitian(matrix, "An observable").any():
            raise InputError("An observable is zero. Leave it out.")
    return to_pauli_vector(array) / 2


def _effects(parameters: Array) -> Floats:
    """(..., outcomes, 4): any bras give a POVM once they are made an isometry."""
    bras = np.ascontiguousarray(parameters).view(complex).reshape(*parameters.shape[:-1], -1, 2)
    left, _, right = np.linalg.svd(bras, full_matrices=False)
    return bra_effects(left @ right)


def _as_povm(parameters: Floats) -> POVM:
    return POVM(from_pauli_vector(2 * _effects(parameters)))


def _log_norms(parameters: Array, factors: Floats, softness: float) -> Floats:
    """(candidates, 2, observables): log squared norms with least-squares and with canonical duals."""
    effects = _effects(parameters)[:, None]
    scaled = np.concatenate([effects, effects / effects[..., :1]], axis=1)
    duals = scaled @ np.linalg.inv(scaled.swapaxes(2, 3) @ effects + 1e-12 * np.eye(4))
    moments = effects.swapaxes(2, 3) @ (duals @ factors.reshape(-1, 4).T) ** 2
    scalar = moments[:, :, 0]
    largest = scalar + np.sqrt((moments[:, :, 1:] ** 2).sum(2) + (softness * scalar) ** 2)
    return np.asarray(np.log(largest).reshape(len(parameters), 2, *factors.shape[:2]).sum(3))


def _descend(
    start: Floats, factors: Floats, offsets: Floats, sharpnesses: tuple[int, ...]
) -> tuple[float, Floats]:
    from scipy.optimize import minimize  # slow to import, and seldom needed

    steps = _DIFFERENCE * np.eye(len(start) + 1, len(start), -1)

    def cost_and_gradient(parameters: Floats, sharpness: float) -> tuple[float, Floats]:
        logs = _log_norms(parameters + steps, factors, 1 / sharpness) + offsets
        costs = logsumexp(sharpness * logs, axis=(1, 2)) / sharpness
        return costs[0], (costs[1:] - costs[0]) / _DIFFERENCE

    for sharpness in sharpnesses:
        options = {"maxiter": 150, "gtol": 1e-4}
        start = minimize(cost_and_gradient, start, (sharpness,), "BFGS", True, options=options).x
    return float((_log_norms(start[None], factors, 0) + offsets).max()), start
