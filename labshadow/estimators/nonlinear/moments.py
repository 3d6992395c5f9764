"""Moments of a state and of its partial transpose, by batch shadows."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from labshadow import limits
from labshadow._arrays import Complexes, Floats, as_count
from labshadow.algebra.paulis import from_pauli_vector, pauli_digits, to_pauli_vector
from labshadow.data.dataset import Dataset
from labshadow.data.detector import detected
from labshadow.data.opening import DataOrSeries
from labshadow.estimators.estimate import Estimate
from labshadow.estimators.nonlinear.polynomials import Polynomial, estimate_polynomial
from labshadow.estimators.nonlinear.u_statistics import ordered_products, subset_index, subsets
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
    polynomial = _of_matrices(4, _p3_traces, _p3_slope, _transposition_signs(len(chosen), transposed))
    return _estimate(replace(polynomial, bounds=(-1.0, 1.0), products=2), data, chosen, name, method, batches)


def _two_sides(data: Dataset, first: Sequence[int], second: Sequence[int]) -> tuple[tuple[int, ...], int]:
    left, right = two_sides(data, first, second)
    return subsystem(data, left + right), len(left)


def _estimate(
    polynomial: Polynomial, data: Dataset, qubits: Sequence[int], name: str, method: str, batches: int | None
) -> Estimate:
    return estimate_polynomial(polynomial, [data], qubits, (name,), method, batches)[0]


def _moment(k: int, transposed: int, order: int) -> Polynomial:
    signs = _transposition_signs(k, transposed)
    polynomial = _of_matrices(
        order, partial(_products, order=order), partial(_power_slope, order=order), signs
    )
    # A partial transpose can have negative eigenvalues.
    mixed = 0.5 ** (k * (order - 1))
    lowest = -1.0 if transposed and order % 2 else mixed
    return replace(polynomial, bounds=(lowest, 1.0), products=order - 1, rises_with_hits=True, mixed=mixed)


def _of_matrices(
    order: int, traces: Callable[..., Floats], slope: Callable[..., Complexes], signs: Floats
) -> Polynomial:
    """From a trace and its derivative in terms of matrices, which are those of the Pauli vectors times `signs`."""
    return Polynomial(
        order, partial(_traces, of=traces, signs=signs), partial(_gradient, slope=slope, signs=signs)
    )


def _traces(vectors: Floats, of: Callable[[Complexes], Floats], signs: Floats) -> Floats:
    return of(from_pauli_vector(signs * vectors[:, 0]))[None]


def _gradient(
    vectors: Floats, weights: Floats, slope: Callable[[Complexes], Complexes], signs: Floats
) -> Floats:
    return np.asarray(
        weights * signs * to_pauli_vector(slope(from_pauli_vector(signs * vectors))) / len(signs) ** 0.5
    )


def _p3_traces(states: Complexes) -> Floats:
    fours = subsets(len(states), 4)

    def of_members(size: int) -> Floats:
        members = fours[:, subsets(4, size)]
        return _products(states, size)[subset_index(len(states), members.reshape(-1, size))].reshape(
            len(fours), -1
        )

    pairs = of_members(2)
    return np.asarray(
        (pairs * pairs[:, ::-1]).mean(1) - of_members(3).mean(1)
    )  # pair 5 - i complements pair i


def _power_slope(state: Complexes, order: int) -> Complexes:
    """The derivative of tr(rho**order) by rho."""
    return np.asarray(order * np.linalg.matrix_power(state, order - 1))


def _p3_slope(state: Complexes) -> Complexes:
    """The derivative of p2² - p3."""
    return np.asarray(4 * (np.abs(state) ** 2).sum((-2, -1), keepdims=True) * state - 3 * state @ state)


def _transposition_signs(k: int, transposed: int) -> Floats:
    """Transposing the first qubits changes the sign of their Y, and of nothing else."""
    limits.check("The subsystem's number of qubits", k, "MAX_MATRIX_QUBITS", "Choose fewer qubits.")
    return np.asarray(1 - 2.0 * ((pauli_digits(np.arange(4**k), k)[:, :transposed] == 2).sum(1) % 2))


def _products(states: Complexes, order: int) -> Floats:
    """For each subset of batches, the trace of their product averaged over all its orderings."""
    count = len(states)
    if order == 1:
        return np.asarray(np.einsum("bii->b", states).real)
    averaged = ordered_products(states, order - 1)
    # The trace is cyclic, so one member may always stand last.
    members = subsets(count, order)
    traces = (averaged.reshape(len(averaged), -1) @ states.conj().reshape(count, -1).T).real
    return np.asarray(traces[subset_index(count, members[:, :-1]), members[:, -1]])
