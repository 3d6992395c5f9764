"""Reduced density matrices."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, Self, overload

import numpy as np
from scipy.sparse import eye_array

from labshadow import limits
from labshadow._arrays import Array, Complexes, Floats, Ints
from labshadow._memo import remembering
from labshadow._progress import track
from labshadow.algebra.paulis import from_pauli_vector, to_pauli_vector
from labshadow.caveats import Caveat
from labshadow.data.dataset import Dataset
from labshadow.data.detector import as_read, corrected, corrects_means, detected, intact
from labshadow.data.opening import DataOrSeries, one_state
from labshadow.errors import SizeLimitError, UnanswerableError
from labshadow.estimators.assessing import assessed, within_range
from labshadow.estimators.batches import batch_labels
from labshadow.estimators.combining import Subsystems, listed_subsystems, refused
from labshadow.estimators.designs import best
from labshadow.estimators.drift import steadiness_check, with_steadiness
from labshadow.estimators.estimate import Estimate
from labshadow.estimators.linear.expectations import expectation, is_mapped, paulis_of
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
from labshadow.estimators.snapshots.tallies import histograms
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
    subsystems, single = listed_subsystems(qubits, (data := one_state(data)).num_qubits)
    view = method_for("moment", method)
    if is_mapped(data, subsystems):
        return _together([_from_paulis(data, chosen, method, physical) for chosen in subsystems], single)
    data = detected(data, with_loss=True)
    steadiness = steadiness_check(data, subsystems)
    # Subsystems of one size in one view of the data share a model, whose errors are worked out together.
    groups: dict[tuple[Any, ...], tuple[Dataset, list[int]]] = {}
    states: dict[int, Estimate] = {}

    def refuse(place: int, error: Exception) -> None:
        if single:
            raise error
        side = 2 ** len(subsystems[place]) if len(subsystems[place]) <= limits.MAX_MATRIX_QUBITS else 1
        blank = np.full((side, side), complex(np.nan, np.nan))
        states[place] = refused(error, _name(subsystems[place]), "projected" if physical else "shadow", blank)

    for place, chosen in enumerate(subsystems):
        try:
            own = _viewed(intact(data, chosen), chosen, view)
            key = own.design, len(chosen), id(own.settings), id(own.shot_bits)
            groups.setdefault(key, (own, []))[1].append(place)
        except (UnanswerableError, SizeLimitError) as error:
            refuse(place, error)
    for own, places in groups.values():
        means = {}
        found_means = _mean_snapshots(own, [subsystems[place] for place in places], len(subsystems))
        for place, mean in zip(places, track(found_means, "Density matrices", len(places)), strict=True):
            try:
                means[place] = mean.checked()
            except UnanswerableError as error:
                refuse(place, error)
        if means:
            caveats = sum((steadiness(mean.qubits) for mean in means.values()), ())
            found = with_steadiness(_estimate(list(means.values()), data, physical), caveats)
            if len(means) == len(subsystems) and not single:
                return found
            states.update(zip(means, found, strict=True))
    return _together([states[place] for place in range(len(subsystems))], single)


def _together(states: list[Estimate], single: bool) -> Estimate | list[Estimate]:
    if single:
        return states[0]
    return stacked(states) if len({np.shape(each.value) for each in states}) == 1 else states


def _from_paulis(data: Dataset, qubits: Sequence[int], method: str, physical: bool) -> Estimate:
    """For data whose corrections are a map on observables."""
    means = expectation(data, paulis_of(data, qubits), method.replace("auto", "shadow"))
    if np.isnan(means.value).any():
        raise UnanswerableError(" ".join(means.notes))
    side = 2 ** len(qubits)
    elements = from_pauli_vector(np.eye(side**2)).reshape(side**2, -1).T @ means
    found: Estimate = elements[np.arange(side**2).reshape(side, side)]
    value = nearest_state(found.value) if physical else found.value
    return replace(found, value=value, names=(_name(qubits),), method=means.method, mixed=np.eye(side) / side)


def mean_snapshot(data: Dataset, qubits: Sequence[int]) -> Estimate:
    """One subsystem's state, without the tests of steadiness."""
    (mean,) = _mean_snapshots(_viewed(data, qubits, best), [qubits], 1)
    return _estimate([mean.checked()], data, physical=False)[0]


def _viewed(data: Dataset, qubits: Sequence[int], view: Callable[..., Dataset]) -> Dataset:
    limits.check(
        "The density matrix's number of qubits", len(qubits), "MAX_MATRIX_QUBITS", "Choose fewer qubits."
    )
    return view(data, subsystem(data, qubits))


def _name(qubits: Sequence[int]) -> str:
    return f"state of {list(qubits)} "


def _estimate(means: Sequence["_MeanSnapshot"], data: Dataset, physical: bool) -> Estimate:
    view = means[0].data
    matrices = from_pauli_vector(np.array([each.corrected(each.vector) for each in means]))
    method = "projected" if physical else "shadow" if view.design == data.design else "matched"
    value = np.array(list(map(nearest_state, matrices))) if physical else matrices
    estimate = assessed(
        value, DensityMatrixModel([view], means), method, tuple(_name(each.qubits) for each in means)
    )
    diagonal, notes = np.eye(value.shape[1]), []
    for qubits in (each.qubits for each in means):
        hits = data.num_shots / 3 ** len(qubits) if view.design == "fixed" else subsystem_hits(data, qubits)
        if hits < FEW_HITS:
            name = _name(qubits).strip()
            text = f"Too few settings for reliable error bars on the {name}. Take more, or fewer qubits."
            notes.append(Caveat("few-hits", text))
    estimate = replace(estimate, mixed=np.broadcast_to(diagonal / len(diagonal), value.shape))
    return within_range(estimate, (diagonal - 1) / 2, (diagonal + 1) / 2).noting(*notes)


@dataclass(eq=False)
class _MeanSnapshot:
    """The mean Pauli `vector` of a subsystem in a view of the data, and its elements' `scatter`.

    A unit's part in the error of the vector is its deviation times the `scale`.
    """

    data: Dataset
    qubits: Sequence[int]
    vector: Floats
    hits: Floats
    scale: Floats
    scatter: Scatter

    def corrected(self, vectors: Floats, *, transposed: bool = False) -> Floats:
        return corrected(self.data, self.qubits, vectors, transposed=transposed)

    def checked(self) -> Self:
        require_hits(self.hits, 1, self.qubits, "A density matrix")
        return self


def _mean_snapshots(data: Dataset, subsystems: Sequence[Sequence[int]], many: int) -> Iterator[_MeanSnapshot]:
    """For some subsystems of one size. The call asks for `many` in all, which sets the length of the stretches."""
    units, size, fixed = as_read(data.by_unit()), 2 * 4 ** len(subsystems[0]), data.design == "fixed"
    edges, clustered = _stretch_edges(data, 4 * size * many), fixed and data.num_shots > data.num_settings

    def normalised(totals: Floats, hits: Floats) -> tuple[Floats, Floats, Floats]:
        independent = hits if fixed else units.num_settings
        scale = np.sqrt(independent / np.maximum(independent - 1, 1)) / hits.clip(1)
        return totals / hits.clip(1), hits, scale

    def by_kinds(
        some: Sequence[Sequence[int]], counts: Floats, values: Floats, measured: Floats
    ) -> Iterator[_MeanSnapshot]:
        shots, measured = counts.sum(1, keepdims=True), measured if fixed else np.ones_like(measured)
        vectors, hits, scales = normalised(shots @ values, shots @ measured)
        rows = (values - measured * vectors) * scales
        if corrects_means(data):
            rows = np.array([corrected(data, *each) for each in zip(some, rows, strict=True)])
        squares = (parts := _parts(np.eye(size // 2)) @ rows.mT) ** 2
        sums = zip(parts @ counts.mT, squares @ counts.mT, (squares**2 @ shots.mT)[..., 0], strict=True)
        for qubits, vector, hit, scale, own in zip(some, vectors, hits, scales, sums, strict=True):
            yield _MeanSnapshot(
                data, qubits, vector[0], hit[0], scale[0], Scatter(*own, units.num_settings, clustered)
            )

    def by_units(qubits: Sequence[int]) -> _MeanSnapshot:
        vector, hits, scale = normalised(*(each[0] for each in batch_totals(units, qubits)))

        def of_batches(labels: Ints) -> Floats:
            totals, counts = batch_totals(units, qubits, labels)
            return _parts(corrected(data, qubits, (totals - counts * vector) * scale))

        if units.num_settings <= (rows := max(_MOST_NUMBERS // size, _FEWEST_ROWS)):
            parts = of_batches(np.arange(units.num_settings))
            sums, squares = (np.add.reduceat(each, edges[:-1], axis=1) for each in (parts, parts**2))
            fourths = np.square(parts**2).sum(1)
        else:  # stretches are compared with an even share of the scatter of random batches
            total = np.square(of_batches(batch_labels(units, rows, qubits))).sum(1) * rows / (rows - 1)
            sums = of_batches(np.repeat(np.arange(len(edges) - 1), np.diff(edges)))
            fourths = 2 * total**2 / (rows - 1)
            squares = np.outer(total, np.diff(units.offsets[edges]) / data.num_shots)
        return _MeanSnapshot(
            data, qubits, vector, hits, scale, Scatter(sums, squares, fourths, units.num_settings, clustered)
        )

    step = max(1, 2 * _MOST_NUMBERS // size**3)
    for some in (subsystems[start : start + step] for start in range(0, len(subsystems), step)):
        tallied = units.num_shots == units.num_settings and histograms(
            units, np.array(some), edges, _MOST_NUMBERS // size
        )
        yield from by_kinds(some, *tallied) if tallied else map(by_units, some)


@dataclass(eq=False)
class DensityMatrixModel(ErrorModel):
    """The error of the elements of some mean snapshots of one size."""

    means: Sequence[_MeanSnapshot]

    def __post_init__(self) -> None:
        data, hits = self.data[0], np.array([each.hits for each in self.means])
        self._side = side = 2 ** len(self.means[0].qubits)
        if data.design == "fixed":
            # One flipped shot moves an element so far, and a Pauli seen once could be anything from -1 to 1.
            varies = np.array([np.ones(side**2), 1 - np.eye(side).ravel()])[:, None] / side
            lone = np.sqrt(np.count_nonzero(hits == 1, axis=1).clip(max=side))
            self.unseen = Unseen(*((each[:, None] * varies).ravel() for each in (2 / hits.min(1), lone)))

    def _shifts_of(self, find: Callable[..., Any]) -> list[Any]:
        return [
            find(self.data[0].by_unit(), each.qubits, partial(_elements, qubits=each.qubits))
            for each in self.means
        ]

    @cached_property
    def _order(self) -> Ints:
        """From each matrix's real and imaginary parts in turn to all the real parts first."""
        places = np.arange(2 * len(self.means) * self._side**2).reshape(len(self.means), 2, -1)
        return places.swapaxes(0, 1).ravel()

    @cached_property
    def _shifts(self) -> Shifts:
        places = eye_array(len(self._order), format="csc")[self._order]
        found = enumerate(self._shifts_of(shifts_of) if self.data[0].calibrations else ())
        return Shifts.total(
            each.combined(places[:, 2 * self._side**2 * i :][:, : 2 * self._side**2]) for i, each in found
        )

    def named_shifts(self) -> Shifts:
        return self._shifts

    def named_variance(self) -> Any:
        if not self.data[0].calibrations:
            return 0.0
        variances = [np.zeros(2 * self._side**2) + each for each in self._shifts_of(calibration_variance)]
        return np.ravel(variances)[self._order]

    def scatter(self) -> Scatter:
        # Each snapshot's own scatter is dropped to save memory, since an estimate keeps its model for long.
        return Scatter.joined([vars(each).pop("scatter") for each in self.means], self._order)

    def fluctuations(self, weights: Any, batches: Batches | None) -> Fluctuations:
        units, side = as_read(self.data[0].by_unit()), self._side
        rows = np.zeros((weights.shape[0], units.num_settings))
        for row, total in enumerate(rows):
            real, imaginary = weights[[row]].toarray().reshape(2, -1, side, side)
            # A combination is tr(A rho) for this Hermitian A.
            operators = (real + real.mT + 1j * (imaginary - imaginary.mT)) / 2
            for place in np.flatnonzero(operators.any((1, 2))).tolist():
                mean = self.means[place]
                slopes = mean.corrected(to_pauli_vector(operators[place]), transposed=True)
                total += unit_deviations(units, mean.qubits, mean.vector, slopes * mean.scale / side)
        return Fluctuations([rows])


def _elements(units: Dataset, qubits: Sequence[int]) -> Floats:
    totals, hits = batch_totals(as_read(units), qubits)
    return _parts(corrected(units, qubits, totals / hits))[:, 0]


def _stretch_edges(data: Dataset, values: int) -> Ints:
    """The sampling units at which stretches begin and end."""
    edges, units = setting_edges(data), data.by_unit().num_settings
    return np.append(edges[:: stretch_length(len(edges), values, units > len(edges))], units)


def _parts(vectors: Floats) -> Floats:
    """(real and imaginary elements, vectors) of the matrices of some Pauli vectors."""
    matrices = from_pauli_vector(vectors).reshape(vectors.shape).T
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
