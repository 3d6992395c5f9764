"""Comparing the states behind two datasets, such as one circuit on two devices."""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from labshadow._arrays import Floats, as_choice
from labshadow.data.detector import detected
from labshadow.data.opening import DataOrSeries
from labshadow.errors import InputError, UnanswerableError
from labshadow.estimators.estimate import Estimate
from labshadow.estimators.nonlinear.polynomials import Polynomial, estimate_polynomial, pair_traces
from labshadow.estimators.series import over_points
from labshadow.estimators.snapshots.pauli_vectors import subsystem


@over_points("first", "second")
def overlap(
    first: DataOrSeries, second: DataOrSeries, qubits: Sequence[int] | None = None, *, method: str = "auto"
) -> Estimate:
    """An unbiased estimate of tr(rho sigma) on the same qubits of two datasets.

    It averages tr(rho_a sigma_b) over independent batches a and b (after Elben et al., PRL 124, 010504). The two
    may have different schedules, or share their random settings in any order; no setting then meets itself.
    The `method` is as in `trace_moment`.

    >>> import labshadow as ls, stim
    >>> plus, zero = (ls.run(stim.Circuit(gate), ls.PauliSchedule(1, 5000), seed=1) for gate in ("H 0", "I 0"))
    >>> round(overlap(plus, zero).value, 1)
    0.5
    """
    return _compare(first, second, qubits, "overlap", method, _only_overlap)


@over_points("first", "second")
def cross_fidelity(
    first: DataOrSeries,
    second: DataOrSeries,
    qubits: Sequence[int] | None = None,
    *,
    normalization: str = "max",
    method: str = "auto",
) -> Estimate:
    """The `overlap` divided by the larger purity (Elben et al., PRL 124, 010504), or by their "geometric" mean.

    It is 1 only for equal states, mixed ones too. As a ratio it is unbiased only in the limit of many shots.

    >>> import labshadow as ls, stim
    >>> a, b = (ls.run(stim.Circuit("X_ERROR(0.5) 0"), ls.PauliSchedule(1, 5000), seed=seed) for seed in (1, 2))
    >>> round(cross_fidelity(a, b).value, 1)
    1.0
    """
    as_choice(normalization, "normalization", ("max", "geometric"))
    return _compare(first, second, qubits, "cross fidelity", method, partial(_normalised, by=normalization))


def _only_overlap(traces: Floats) -> tuple[Floats, Floats]:
    return traces[:1], np.eye(3)[:1]


def _normalised(traces: Floats, by: str) -> tuple[Floats, Floats]:
    if traces[1:].min() <= 0:
        raise UnanswerableError(
            "A purity came out negative, so there is nothing to divide by. Take more shots."
        )
    powers = np.full(2, 0.5) if by == "geometric" else np.eye(2)[traces[1:].argmax()]
    scale = float(np.prod(traces[1:] ** powers))
    return traces[:1] / scale, np.array([[1, *(-traces[0] * powers / traces[1:])]]) / scale


def _traces(vectors: Floats) -> Floats:
    """The overlap and both purities."""
    rho, sigma = vectors.swapaxes(0, 1)
    return np.array([pair_traces(rho, sigma), pair_traces(rho, rho), pair_traces(sigma, sigma)])


def _gradient(vectors: Floats, weights: Floats) -> Floats:
    hessian = np.array([[2 * weights[1], weights[0]], [weights[0], 2 * weights[2]]])
    return np.asarray(hessian @ vectors / vectors.shape[-1] ** 0.5)


def _compare(
    first: DataOrSeries,
    second: DataOrSeries,
    qubits: Sequence[int] | None,
    quantity: str,
    method: str,
    ratio: Callable[[Floats], tuple[Floats, Floats]],
) -> Estimate:
    first, second = detected(first, with_loss=True), detected(second, with_loss=True)
    if qubits is None and first.num_qubits != second.num_qubits:
        raise InputError(
            f"The datasets have {first.num_qubits} and {second.num_qubits} qubits. Name the qubits to compare."
        )
    chosen = subsystem(first, qubits)
    is_ratio = ratio is not _only_overlap
    polynomial = Polynomial(
        2,
        _traces,
        _gradient,
        (0.0, 1.0),
        ratio,
        denominators=(1, 2) if is_ratio else (),
        across=(0,),
        rises_with_hits=not is_ratio,
        leans=False,
        mixed=np.nan if is_ratio else 0.5 ** len(chosen),
    )
    name = f"{quantity} of {list(chosen)}"
    return estimate_polynomial(polynomial, [first, second], chosen, (name,), method)[0]
