"""Moments of a state and of its partial transpose, by batch shadows."""

from collections.abc import Sequence

import numpy as np

from labshadow import limits
from labshadow._arrays import Complexes, Floats, as_count
from labshadow.algebra.paulis import pauli_digits
from labshadow.data.dataset import Dataset
from labshadow.data.detector import detected
from labshadow.data.opening import DataOrSeries
from labshadow.estimators.estimate import Estimate
from labshadow.estimators.nonlinear.kernels import Term, of_matrices, of_terms, term_traces
from labshadow.estimators.nonlinear.polynomials import Polynomial, estimate_polynomial
from labshadow.estimators.nonlinear.u_statistics import on_subsets
from labshadow.estimators.series import over_points
from labshadow.estimators.snapshots.pauli_vectors import subsystem, two_sides


@over_points("data")
def trace_moment(
    data: DataOrSeries,
    qubits: Sequence[int] | None = None,
    order: int = 3,
    *,
    batches: int | None = None,
    method: str = "auto",
) -> Estimate:
    """An unbiased estimate of tr(rho**order).

    Settings are dealt at random into batches, and tr(rho_1 ... rho_order) is averaged over every ordered choice
    of distinct batches (Rath et al., PRX Quantum 4, 010318). By default there are as many batches, up to 64, as
    take about a second. Given `batches`, unsorted Haar data are cut consecutively, as in that paper.

    The `method` "matched" takes random Pauli bases as given, which removes the noise of their draw and needs every
    basis of the qubits. "shadow" does not. "auto" takes the first if every basis has ten shots.

    >>> import labshadow as ls, stim
    >>> data = ls.run(stim.Circuit("H 0 \\n CX 0 1"), ls.PauliSchedule(2, 20_000), seed=1)
    >>> round(trace_moment(data, [0], order=3).value, 2)
    0.25
    """
    data = detected(data, with_loss=True)
    chosen, order = subsystem(data, qubits), as_count(order, "order")
    return _estimate(
        _moment(len(chosen), 0, order), data, chosen, f"tr(rho^{order}) of {list(chosen)}", method, batches
    )


@over_points("data")
def partial_transpose_moment(
    data: DataOrSeries,
    first: Sequence[int],
    second: Sequence[int],
    order: int = 3,
    *,
    batches: int | None = None,
    method: str = "auto",
) -> Estimate:
    """`trace_moment` of the joint state of two sets of qubits, transposed on the first.

    Elben et al., PRL 125, 200501.

    >>> import labshadow as ls, stim
    >>> data = ls.run(stim.Circuit("H 0 \\n CX 0 1"), ls.PauliSchedule(2, 2000, 20), seed=1)
    >>> abs(partial_transpose_moment(data, [0], [1]).value - 0.25) < 0.05
    True
    """
    data = detected(data, with_loss=True)
    (chosen, transposed), order = _two_sides(data, first, second), as_count(order, "order")
    name = f"p{order} of {list(chosen[:transposed])} | {list(chosen[transposed:])}"
    return _estimate(_moment(len(chosen), transposed, order), data, chosen, name, method, batches)


@over_points("data")
def p3_test(
    data: DataOrSeries,
    first: Sequence[int],
    second: Sequence[int],
    *,
    batches: int | None = None,
    method: str = "auto",
) -> Estimate:
    """An unbiased estimate of p2² - p3, from the partial transpose's moments (Elben et al., PRL 125, 200501).

    No separable state makes it positive, so an interval above zero shows entanglement between the two sets.

    >>> import labshadow as ls, stim
    >>> data = ls.run(stim.Circuit("H 0 \\n CX 0 1"), ls.PauliSchedule(2, 5000), seed=1)
    >>> p3_test(data, [0], [1]).interval(0.99)[0] > 0
    True
    """
    data = detected(data, with_loss=True)
    chosen, transposed = _two_sides(data, first, second)
    name = f"p2² - p3 of {list(chosen[:transposed])} | {list(chosen[transposed:])}"
    signs = _transposition_signs(len(chosen), transposed)
    polynomial = of_matrices(4, _p3_traces, _p3_slope, signs, bounds=(-1.0, 1.0), products=2)
    return _estimate(polynomial, data, chosen, name, method, batches)


def _two_sides(data: Dataset, first: Sequence[int], second: Sequence[int]) -> tuple[tuple[int, ...], int]:
    left, right = two_sides(data, first, second)
    return subsystem(data, left + right), len(left)


def _estimate(
    polynomial: Polynomial, data: Dataset, qubits: Sequence[int], name: str, method: str, batches: int | None
) -> Estimate:
    return estimate_polynomial(polynomial, [data], qubits, (name,), method, batches)[0]


def _moment(k: int, transposed: int, order: int) -> Polynomial:
    signs, mixed = _transposition_signs(k, transposed), 0.5 ** (k * (order - 1))
    lowest = -1.0 if transposed and order % 2 else mixed  # a partial transpose can have negative eigenvalues
    return of_terms(
        [Term(order - 1, 1)],
        signs=signs,
        bounds=(lowest, 1.0),
        rises_with_hits=True,
        leans=order > 2,
        mixed=mixed,
    )


def _p3_traces(states: Complexes) -> Floats:
    (pairs,) = term_traces(states, [[Term(1, 1)]], 2)
    return on_subsets(np.outer(pairs, pairs), len(states), 2, 2, 4) - term_traces(states, [[Term(2, 1)]], 4)


def _p3_slope(state: Complexes, weights: Floats) -> Complexes:
    """The derivative of p2² - p3."""
    purity = (np.abs(state) ** 2).sum((-2, -1), keepdims=True)
    return np.asarray(weights * (4 * purity * state - 3 * state @ state))


def _transposition_signs(k: int, transposed: int) -> Floats:
    """Transposing the first qubits changes the sign of their Y, and of nothing else."""
    limits.check("The subsystem's number of qubits", k, "MAX_MATRIX_QUBITS", "Choose fewer qubits.")
    return np.asarray(1 - 2.0 * ((pauli_digits(np.arange(4**k), k)[:, :transposed] == 2).sum(1) % 2))
