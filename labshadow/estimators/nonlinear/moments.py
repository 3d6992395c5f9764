"""Moments of a state and of its partial transpose, by batch shadows."""

import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from labshadow import limits
from labshadow._arrays import Complexes, Floats, as_count
from labshadow.algebra.paulis import from_pauli_vector, pauli_digits, to_pauli_vector
from labshadow.data.dataset import Dataset
from labshadow.estimators.batches import batch_labels, published_labels
from labshadow.estimators.drift import drift_notes
from labshadow.estimators.estimate import Estimate
from labshadow.estimators.nonlinear.polynomials import PolynomialModel
from labshadow.estimators.nonlinear.u_statistics import subset_index, subsets, u_variances
from labshadow.estimators.rare_settings import curvature_variance, with_rare_settings
from labshadow.estimators.series import over_points
from labshadow.estimators.snapshots.pauli_vectors import batch_states, most_batches, subsystem, two_sides
from labshadow.estimators.uncertainty import DataOrSeries, as_dataset, calibration_shifts

_MOST_BATCHES = 40
_COMFORTABLE_WORK = 2e9


@over_points("data")
def trace_moment(
    data: DataOrSeries, qubits: Sequence[int] | None = None, order: int = 3, *, batches: int | None = None
) -> Estimate:
    """An unbiased estimate of tr(rho**order).

    Settings are dealt at random into batches, and tr(rho_1 ... rho_order) is averaged over every ordered choice
    of distinct batches (Rath et al., PRX Quantum 4, 010318). By default there are as many batches, up to 40, as
    take about a second. Given `batches`, unsorted Haar data are cut consecutively, as in that paper.

    >>> import labshadow as ls, stim
    >>> data = ls.run(stim.Circuit("H 0 \\n CX 0 1"), ls.PauliSchedule(2, 20_000), seed=1)
    >>> round(trace_moment(data, [0], order=3).value, 2)
    0.25
    """
    data = as_dataset(data)
    chosen, order = subsystem(data, qubits), as_count(order, "order")
    name = f"tr(rho^{order}) of {list(chosen)}"
    return _estimate(
        data,
        chosen,
        0,
        order,
        batches,
        name,
        partial(_products, order=order),
        partial(_power_slope, order=order),
    )


@over_points("data")
def partial_transpose_moment(
    data: DataOrSeries,
    first: Sequence[int],
    second: Sequence[int],
    order: int = 3,
    *,
    batches: int | None = None,
) -> Estimate:
    """`trace_moment` of the joint state of two sets of qubits, transposed on the first.

    Elben et al., PRL 125, 200501.

    >>> import labshadow as ls, stim
    >>> data = ls.run(stim.Circuit("H 0 \\n CX 0 1"), ls.PauliSchedule(2, 2000, 20), seed=1)
    >>> abs(partial_transpose_moment(data, [0], [1]).value - 0.25) < 0.05
    True
    """
    data = as_dataset(data)
    (chosen, transposed), order = _two_sides(data, first, second), as_count(order, "order")
    name = f"p{order} of {list(chosen[:transposed])} | {list(chosen[transposed:])}"
    return _estimate(
        data,
        chosen,
        transposed,
        order,
        batches,
        name,
        partial(_products, order=order),
        partial(_power_slope, order=order),
    )


@over_points("data")
def p3_test(
    data: DataOrSeries, first: Sequence[int], second: Sequence[int], *, batches: int | None = None
) -> Estimate:
    """An unbiased estimate of p2² - p3, from the partial transpose's moments (Elben et al., PRL 125, 200501).

    No separable state makes it positive, so an interval above zero shows entanglement between the two sets.

    >>> import labshadow as ls, stim
    >>> data = ls.run(stim.Circuit("H 0 \\n CX 0 1"), ls.PauliSchedule(2, 5000), seed=1)
    >>> p3_test(data, [0], [1]).interval(0.99)[0] > 0
    True
    """
    data = as_dataset(data)
    chosen, transposed = _two_sides(data, first, second)

    def kernel(states: Complexes) -> Floats:
        count, fours = len(states), subsets(len(states), 4)
        pairs = _products(states, 2)[subset_index(count, fours[:, subsets(4, 2)].reshape(-1, 2))].reshape(
            -1, 6
        )
        triples = _products(states, 3)[subset_index(count, fours[:, subsets(4, 3)].reshape(-1, 3))].reshape(
            -1, 4
        )
        return np.asarray((pairs * pairs[:, ::-1]).mean(1) - triples.mean(1))  # pair 5 - i complements pair i

    name = f"p2² - p3 of {list(chosen[:transposed])} | {list(chosen[transposed:])}"
    # The two terms nearly cancel, so the estimate is skewed; the unbiased variance would cover too little.
    return _estimate(data, chosen, transposed, 4, batches, name, kernel, _p3_slope, cautious=True)


def _two_sides(data: Dataset, first: Sequence[int], second: Sequence[int]) -> tuple[tuple[int, ...], int]:
    left, right = two_sides(data, first, second)
    return subsystem(data, left + right), len(left)


def _power_slope(state: Complexes, order: int) -> Complexes:
    """The derivative of tr(rho**order) by rho."""
    return np.asarray(order * np.linalg.matrix_power(state, order - 1))


def _p3_slope(state: Complexes) -> Complexes:
    """The derivative of p2² - p3."""
    return np.asarray(4 * (np.abs(state) ** 2).sum((-2, -1), keepdims=True) * state - 3 * state @ state)


def _transposition_signs(k: int, transposed: int) -> Floats:
    """Transposing the first qubits changes the sign of their Y, and of nothing else."""
    return np.asarray(1 - 2.0 * ((pauli_digits(np.arange(4**k), k)[:, :transposed] == 2).sum(1) % 2))


def _gradient(vectors: Floats, slope: Callable[[Complexes], Complexes], k: int, transposed: int) -> Floats:
    signs = _transposition_signs(k, transposed)
    return np.asarray(signs * to_pauli_vector(slope(from_pauli_vector(signs * vectors))) / 2**k)


def _work(batches: int, order: int, k: int) -> float:
    """Matrix products for `_products`, and bookkeeping for `u_variances`."""
    products = sum(math.comb(batches, size) * size for size in range(2, order))
    return float(products * (8**k + 500) + math.comb(batches, order) * 2**order * 2000)


def _estimate(
    given: Dataset,
    qubits: Sequence[int],
    transposed: int,
    order: int,
    batches: int | None,
    name: str,
    kernel: Callable[[Complexes], Floats],
    slope: Callable[[Complexes], Complexes],
    *,
    cautious: bool = False,
) -> Estimate:
    data, k = given.by_unit(), len(qubits)
    limits.check("The subsystem's number of qubits", k, "MAX_MATRIX_QUBITS", "Choose fewer qubits.")
    most = most_batches(data, qubits, order if batches is None else as_count(batches, "batches", order), name)
    deal = batch_labels if batches is None else published_labels
    if batches is None:
        affordable = [b for b in range(order, _MOST_BATCHES + 1) if _work(b, order, k) <= _COMFORTABLE_WORK]
        batches = min(most, max(order + 3, *affordable[-1:], 0))
    fix = "Use fewer batches, a lower order or fewer qubits."
    limits.check("The work for this moment", _work(batches, order, k) * 10, "MAX_OPERATIONS", fix)
    memory = (
        48 * 4**k * math.comb(batches, min(order - 1, batches // 2))
        + 32 * math.comb(batches, order) * 2**order
    )
    limits.check("The memory for this moment", memory, "MAX_ARRAY_BYTES", fix)
    signs = _transposition_signs(k, transposed)
    labels = deal(data, batches, qubits)

    def values_of(some: Dataset) -> Floats:
        return kernel(from_pauli_vector(signs * batch_states(some, qubits, labels, name)))

    vectors = signs * batch_states(data, qubits, labels, name)
    values = kernel(from_pauli_vector(vectors))
    variance, jackknife = u_variances(values, batches, order)
    # The larger the higher-order noise, the more the error bar itself depends on the draw.
    excess = 1 - variance / jackknife if 0 < jackknife < np.inf else 0
    dof = 1 / (1 / max(batches - 1, 1) + excess / 2)
    variance = jackknife if cautious else variance
    if transposed:
        variance += curvature_variance(
            data,
            qubits,
            vectors.mean(0),
            lambda vector: kernel(from_pauli_vector(np.tile(vector, (order, 1))))[0],
        )
    calibration = calibration_shifts(data, qubits, lambda moved: values_of(moved).mean())
    variance += np.sum(calibration.variance())
    gradient = partial(_gradient, slope=slope, k=k, transposed=transposed)
    sizes = np.bincount(labels, data.shots_per_setting)
    loss, uneven = 1 / max(batches - 1, 1), float(sizes.var() / sizes.mean() ** 2)
    model = PolynomialModel(
        [given], qubits, gradient, calibration=calibration, batching_loss=loss, unevenness=uneven
    )
    estimate = Estimate(values.mean(), np.sqrt(variance), dof, "batch_shadows", (name,), sources=model)
    if not variance < 0.25:
        estimate = estimate.warned(f"Too few shots for a reliable interval on {name}. Take more.")
    bounds = None if cautious else (0.5 ** (k * (order - 1)), 1.0)
    estimate = estimate if order == 1 else with_rare_settings(estimate, [given], qubits, order, bounds)
    if transposed and estimate.tails:  # a partial transpose can have negative eigenvalues
        estimate = replace(estimate, tails=estimate.tails._replace(lowest=-np.inf))
    return estimate.warned(*drift_notes(given, qubits))


def ordered_products(states: Complexes, order: int) -> Complexes:
    """For each subset of `order` batches, the product of their states averaged over all its orderings."""
    count, averaged = len(states), states
    for size in range(2, order + 1):
        members = subsets(count, size)
        longer = np.zeros((len(members), *states.shape[1:]), complex)
        step = max(1, 2**20 // states[0].size)
        for last, start in itertools.product(range(size), range(0, len(members), step)):
            some = members[start : start + step]
            longer[start : start + step] += (
                averaged[subset_index(count, np.delete(some, last, axis=1))] @ states[some[:, last]]
            )
        longer /= size
        averaged = longer
    return averaged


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
