"""Reduced density matrices."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, overload

import numpy as np

from labshadow import limits
from labshadow._arrays import Array, Complexes, Floats, Ints
from labshadow._memo import recall, remembering
from labshadow._progress import track
from labshadow.algebra.paulis import from_pauli_vector, to_pauli_vector
from labshadow.caveats import Caveat
from labshadow.data.dataset import Dataset
from labshadow.data.opening import DataOrSeries, one_state
from labshadow.estimators.assessing import assessed, within_range
from labshadow.estimators.batches import batch_labels
from labshadow.estimators.combining import Subsystems, answer_or_nan, listed_subsystems
from labshadow.estimators.designs import best, leverage_of
from labshadow.estimators.drift import steadiness_check, with_steadiness
from labshadow.estimators.estimate import Estimate
from labshadow.estimators.methods import method_for
from labshadow.estimators.propagation.error_model import Batches, ErrorModel, Fluctuations
from labshadow.estimators.propagation.scatter import Scatter, Unseen, setting_edges, stretch_length
from labshadow.estimators.propagation.shifts import Shifts, calibration_variance, shifts_of
from labshadow.estimators.rare_settings import subsystem_hits
from labshadow.estimators.series import over_points
from labshadow.estimators.snapshots.pauli_vectors import (
    batch_totals,
    require_hits,
    subsystem,
    unit_deviations,
)
from labshadow.estimators.snapshots.tallies import tally_of
from labshadow.estimators.stacking import stacked
from labshadow.thresholds import FEW_HITS

#: Each kind of shot, or each unit, has its own row of elements up to this many numbers. Else rows are batches.
_MOST_NUMBERS, _FEWEST_ROWS = 2**20, 64


@overload
def density_matrix(
    data: DataOrSeries, qubits: Sequence[int] | None = None, *, physical: bool = False, method: str = "auto"
) -> Estimate: ...
@overload
def density_matrix(
    data: DataOrSeries, qubits: Sequence[Sequence[int]], *, physical: bool = False, method: str = "auto"
) -> Estimate | list[Estimate]: ...
@over_points("data")
@remembering()
def density_matrix(
    data: DataOrSeries, qubits: Subsystems = None, *, physical: bool = False, method: str = "auto"
) -> Estimate | list[Estimate]:
    """The state of some qubits: the mean snapshot, with `qubits[0]` as the lowest bit.

    That mean is unbiased but can have negative eigenvalues. `physical` gives the nearest true state instead
    (Smolin, Gambetta and Smith, PRL 108, 070502), which is biased, and never further from the truth in
    Frobenius norm. `stderr` is complex, for the real and imaginary parts, and describes the unbiased mean.
    The `method` is as in `trace_moment`.

    The result is an `Estimate`. A list of subsystems gives one of shape (subsystems, 2**k, 2**k), or a list of
    estimates if their sizes differ.

    >>> data = Dataset.from_counts({"X": {"0": 50, "1": 50}, "Y": {"0": 50, "1": 50}, "Z": {"0": 100}})
    >>> density_matrix(data).value.real
    array([[1., 0.],
           [0., 0.]])
    """
    data = one_state(data)
    subsystems, single = listed_subsystems(qubits, data.num_qubits)
    steadiness, view = steadiness_check(data, subsystems), method_for("moment", method)

    def answer(chosen: Sequence[int]) -> Estimate:
        return with_steadiness(mean_snapshot(data, chosen, view, physical), steadiness(chosen))

    if single:
        return answer(subsystems[0])
    states = []
    for chosen in track(subsystems, "Density matrices", len(subsystems)):
        size = 2 ** len(chosen) if len(chosen) <= limits.MAX_MATRIX_QUBITS else 1
        blank = np.full((size, size), complex(np.nan, np.nan))
        estimator = partial(answer, chosen)
        states.append(
            answer_or_nan(
                estimator, f"state of {list(chosen)} ", "projected" if physical else "shadow", blank
            )
        )
    return stacked(states) if len(set(map(len, subsystems))) == 1 else states


def mean_snapshot(
    data: Dataset, qubits: Sequence[int], view: Callable[..., Dataset] = best, physical: bool = False
) -> Estimate:
    """One subsystem's state, from a `view` of the data."""
    chosen = subsystem(data, qubits)
    limits.check(
        "The density matrix's number of qubits", len(chosen), "MAX_MATRIX_QUBITS", "Choose fewer qubits."
    )
    model, name = DensityMatrixModel([view(data, chosen)], chosen), f"state of {list(chosen)} "
    method = "projected" if physical else "shadow" if model.data[0] is data else "matched"
    matrix = from_pauli_vector(model.mean)
    estimate = assessed(nearest_state(matrix) if physical else matrix, model, method, (name,))
    if not physical:
        diagonal = np.eye(len(matrix))
        estimate = within_range(estimate, (diagonal - 1) / 2, (diagonal + 1) / 2)
    hits = (
        data.num_shots / 3 ** len(chosen) if model.data[0].design == "fixed" else subsystem_hits(data, chosen)
    )
    text = f"Too few settings for reliable error bars on the {name.strip()}. Take more, or fewer qubits."
    return estimate.noting(Caveat("few-hits", text)) if hits < FEW_HITS else estimate


@dataclass(eq=False)
class DensityMatrixModel(ErrorModel):
    """The error of the mean snapshot's elements."""

    qubits: Sequence[int]

    def __post_init__(self) -> None:
        data, side = self.data[0], 2 ** len(self.qubits)
        tally = tally_of(units := data.by_unit(), self.qubits)
        self.size, self._by_kind = 2 * side**2, None
        if tally and units.num_shots == units.num_settings and tally.size * self.size <= _MOST_NUMBERS:
            labels, count = recall(
                "stretches",
                [data, (self.size + tally.size,)],
                partial(_stretch_labels, data, self.size + tally.size),
            )
            counts, values = tally.histogram(labels, count), tally.values(1)
            measured = tally.values(0) if data.design == "fixed" else np.ones((tally.size, 1))
            totals, hits, self._by_kind = (
                counts.sum(0) @ values,
                counts.sum(0) @ measured,
                (counts, values, measured),
            )
        else:
            (totals,), (hits,) = batch_totals(units, self.qubits)
        require_hits(hits, 1, self.qubits, "A density matrix")
        count = hits if data.design == "fixed" else units.num_settings
        self.mean, self._scale = totals / hits, np.sqrt(count / np.maximum(count - 1, 1)) / hits
        if data.design == "fixed":
            # One flipped shot moves an element so far, and a Pauli seen once could be anything from -1 to 1.
            varies = np.append(np.ones(side**2), 1 - np.eye(side))
            lone = np.sqrt(min(np.count_nonzero(hits == 1), side))
            self.unseen = Unseen(2 / hits.min() / side * varies, lone / side * varies)
            self.leverage = (
                leverage_of(data, np.ones(side**2), hits) if data.num_shots > data.num_settings else 0.0
            )

    def _elements(self, units: Dataset) -> Floats:
        (totals,), (hits,) = batch_totals(units, self.qubits)
        return _parts((totals / hits)[None])[:, 0]

    @cached_property
    def _shifts(self) -> Shifts:
        return shifts_of(self.data[0].by_unit(), self.qubits, self._elements)

    def named_shifts(self) -> Shifts:
        return self._shifts

    def named_variance(self) -> Any:
        return calibration_variance(self.data[0].by_unit(), self.qubits, self._elements)

    def scatter(self) -> Scatter:
        data, units = self.data[0], self.data[0].by_unit()
        clustered = data.design == "fixed" and data.num_shots > data.num_settings
        if self._by_kind:
            (counts, values, measured), self._by_kind = self._by_kind, None
            parts = _parts((values - measured * self.mean) * self._scale)
            squares = parts**2
            return Scatter(
                parts @ counts.T, squares @ counts.T, squares**2 @ counts.sum(0), data.num_shots, clustered
            )
        rows = max(_MOST_NUMBERS // self.size, _FEWEST_ROWS)
        if units.num_settings <= rows:
            return Scatter.of(self._of_batches(np.arange(units.num_settings)), setting_edges(data))
        squares = np.square(self._of_batches(batch_labels(units, rows, self.qubits))) * rows / (rows - 1)
        # Whole settings, or stretches of them, are then compared with an even share of the batches' scatter.
        sums = self._of_batches(_stretch_labels(data, _MOST_NUMBERS // rows)[0])
        shares = np.broadcast_to(squares.sum(1, keepdims=True) / sums.shape[1], sums.shape)
        return Scatter(sums, shares, np.vecdot(squares, squares) / 3, rows, clustered)

    def _of_batches(self, labels: Ints) -> Floats:
        totals, hits = batch_totals(self.data[0].by_unit(), self.qubits, labels)
        return _parts((totals - hits * self.mean) * self._scale)

    def fluctuations(self, weights: Any, batches: Batches | None) -> Fluctuations:
        units, side, rows = self.data[0].by_unit(), 2 ** len(self.qubits), []
        for row in range(weights.shape[0]):
            real, imaginary = weights[[row]].toarray().reshape(2, side, side)
            # The combination is tr(A rho) for this Hermitian A.
            operator = (real + real.T + 1j * (imaginary - imaginary.T)) / 2
            rows.append(
                unit_deviations(units, self.qubits, self.mean, to_pauli_vector(operator) * self._scale / side)
            )
        return Fluctuations([np.array(rows)])


def _stretch_labels(data: Dataset, values: int) -> tuple[Ints, int]:
    """Each sampling unit's stretch, and the number of stretches."""
    edges, units = setting_edges(data), data.by_unit().num_settings
    starts = edges[:: stretch_length(len(edges), values, units > len(edges))]
    return np.repeat(np.arange(len(starts)), np.diff(starts, append=units)), len(starts)


def _parts(vectors: Floats) -> Floats:
    """(real and imaginary elements, vectors) of the matrices of some Pauli vectors."""
    matrices = from_pauli_vector(vectors).reshape(len(vectors), -1).T
    return np.concatenate([matrices.real, matrices.imag])


def nearest_state(matrix: Array) -> Complexes:
    """The positive matrix of unit trace that is closest in Frobenius norm to a Hermitian one.

    >>> nearest_state(np.diag([1.2, -0.2])).round(9) + 0
    array([[1., 0.],
           [0., 0.]])
    """
    values, vectors = np.linalg.eigh(matrix)
    shift = ((np.cumsum(values[::-1]) - 1) / np.arange(1, len(values) + 1)).max()
    return np.asarray(vectors * (values - shift).clip(0) @ vectors.conj().T)
