"""Errors and covariances of functions of estimates.

Origins fall into *samples*, which share no sampling unit with each other. A variance is the sum of one part for
each sample, and one for the named causes: calibrations and hand-made estimates.
"""

import zlib
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.sparse import csr_array, diags_array

from labshadow import limits
from labshadow._arrays import Array, Floats, Ints, Words
from labshadow.data.dataset import Dataset
from labshadow.data.ordering import random_order, row_hashes
from labshadow.estimators.nonlinear.u_statistics import pair_variance
from labshadow.estimators.propagation.models import Batches, ErrorModel, dof_of_units
from labshadow.estimators.propagation.shared_units import unit_numbers
from labshadow.estimators.propagation.shifts import Shifts
from labshadow.estimators.propagation.sources import Origin, Sources

_VALUES_AT_ONCE = 2**23


@dataclass(frozen=True, eq=False)
class _Part:
    """One origin's part in some values, with `weights` (values, entries)."""

    origin: Origin
    model: ErrorModel
    weights: Any

    @cached_property
    def calibration(self) -> Shifts:
        return self.model.calibration_shifts()

    @cached_property
    def variances(self) -> Floats:
        """Each entry's variance without that of the calibration."""
        return np.asarray(np.maximum(_finite(self.origin.errors) ** 2 - self.calibration.variance(), 0))

    @cached_property
    def causes(self) -> Words:
        """Of each entry's own noise. The same question, asked twice of the same shots, has one cause."""
        names = np.array([zlib.crc32(name.encode()) for name in self.origin.names])
        return row_hashes(names, self.origin.entries(self.origin.value).astype(np.float32))

    @cached_property
    def unexplained(self) -> Shifts:
        """What the fluctuations do not show."""
        origin, model = self.origin, self.model
        offsets = _finite(np.zeros(len(origin.errors)) if model.offsets is None else model.offsets)
        shifts = Shifts() if model.offsets is None else Shifts.of(offsets[:, None], [0])
        if model.explained is None:
            return shifts
        rest = self.variances - _finite(model.explained) - offsets**2
        rest = np.where(rest > 1e-9 * self.variances, rest, 0).clip(0)
        return shifts + Shifts.of(diags_array(np.sqrt(rest)), self.causes)


@dataclass(frozen=True, eq=False)
class _Spread:
    """The parts of some values' errors in one sample (see `Fluctuations`)."""

    units: Floats
    pairs: Floats
    others: Shifts

    def variance(self) -> Floats:
        squares = (np.vecdot(each, each) for each in (self.units, self.pairs))
        return np.asarray(pair_variance(*squares) + self.others.variance())

    def dof(self) -> Floats:
        """The degrees of freedom, which are few where a few units or a floor dominate."""
        rest, dof = np.minimum(self.others.variance() / self.variance(), 1), dof_of_units(self.units)
        return np.asarray(np.where(rest > 0.5, np.minimum(dof, 2 / rest**2), dof))

    def correlation(self) -> Floats:
        """From the variances of each sum and difference, so that it agrees with arithmetic."""
        scale = np.sqrt(self.variance())
        scale = np.outer(*[np.where(scale > 0, scale, np.inf)] * 2)
        first, second = (each @ each.T / scale for each in (self.units, self.pairs))
        plus, minus = (
            pair_variance(*(np.add.outer(*[m.diagonal()] * 2) + sign * m for m in (first, second)))
            for sign in (2, -2)
        )
        return np.asarray(np.clip((plus - minus) / 4 + self.others.covariance() / scale, -1, 1))


class _Sample:
    """Parts whose datasets share sampling units."""

    def __init__(self, parts: Sequence[_Part], numbers: dict[int, Ints]) -> None:
        self.parts = parts
        self._datasets = {id(data): data for part in parts for data in part.model.datasets}
        used = np.zeros(max(numbers[key].max() for key in self._datasets) + 1, bool)
        for key in self._datasets:
            used[numbers[key]] = True
        self.size, ranks = int(used.sum()), np.cumsum(used) - 1
        self._numbers = {key: ranks[numbers[key]] for key in self._datasets}
        self.entries = sum(np.diff(part.weights.indptr) for part in parts)
        affordable = [part.model.most_batches for part in parts if part.model.most_batches]
        self._batches = min(self.size, *affordable) if affordable else 0

    @cached_property
    def _labels(self) -> Ints:
        labels = np.full(self.size, -1)
        for key, data in sorted(self._datasets.items(), key=lambda item: -len(self._numbers[item[0]])):
            if (labels[self._numbers[key]] < 0).any():
                fresh = self._numbers[key][random_order(data.by_unit())]
                fresh = fresh[
                    np.sort(np.unique(fresh, return_index=True)[1])
                ]  # shots can share their setting's number
                fresh = fresh[labels[fresh] < 0]
                edges = np.arange(self._batches + 1) * len(fresh) // self._batches
                labels[fresh] = np.repeat(np.arange(self._batches), np.diff(edges))
        return labels

    def spread(self, rows: Ints) -> _Spread:
        units, pairs = np.zeros((len(rows), self.size)), np.zeros((len(rows), self._batches**2))
        unexplained, floors = [], []
        for part in self.parts:
            weights, model = part.weights[rows], part.model
            unexplained.append(part.unexplained.combined(weights))
            floors.append(model.floor(weights))
            if not len(own := np.flatnonzero(np.diff(weights.indptr))):
                continue
            numbers = [self._numbers[id(data)] for data in model.datasets]
            batches = Batches([], 0)
            if model.most_batches:
                batches = Batches([self._labels[each] for each in numbers], self._batches)
            found = model.fluctuations(weights[own], batches)
            for places, values in zip(numbers, found.units, strict=True):
                for row, each in zip(own, values, strict=True):
                    units[row] += np.bincount(places, each, self.size)
            if found.pairs is not None:
                pairs[own] += found.pairs.reshape(len(own), -1)
                lost = np.zeros((len(rows), 1))
                own_noise = model.batching_loss * np.square(found.pairs).sum((1, 2))
                own_noise += model.unevenness * sum(np.vecdot(each, each) for each in found.units)
                lost[own, 0] = np.sign(weights.data) * np.sqrt(own_noise)
                unexplained.append(Shifts.of(lost, part.causes))
        others, floor = Shifts.total(unexplained), Shifts.total(floors)
        if len(floor.causes):
            least = abs(floor.matrix).max(axis=1).toarray().ravel() ** 2
            missing = np.maximum(least - _Spread(units, pairs, Shifts()).variance(), 0)
            others += floor.combined(diags_array(np.sqrt(_finite(missing / floor.variance()))))
        return _Spread(units, pairs, others)

    def variances(self) -> tuple[Floats, Floats]:
        """Each value's variance and degrees of freedom. A lone entry keeps those that its estimator gave."""
        variance = np.sum([part.weights.power(2) @ part.variances for part in self.parts], axis=0)
        dof = np.sum([(part.weights != 0) @ _dof(part.origin) for part in self.parts], axis=0)
        mixed = np.flatnonzero(self.entries > 1)
        step = max(1, _VALUES_AT_ONCE // (self.size + self._batches**2))
        for start in range(0, len(mixed), step):
            rows = mixed[start : start + step]
            spread = self.spread(rows)
            # Rounding leaves a trace of errors that cancel exactly.
            found = spread.variance()
            variance[rows], dof[rows] = found * (found > 1e-24 * variance[rows]), spread.dof()
        return variance, np.fmax(dof, 1)


def _finite(values: Array) -> Floats:
    return np.nan_to_num(values, nan=0, posinf=0, neginf=0)


def _dof(origin: Origin) -> Floats:
    return np.fmax(origin.entries(origin.dof), 1)


def _samples(parts: Sequence[_Part]) -> list[_Sample]:
    from scipy.sparse.csgraph import connected_components  # slow to import, and seldom needed

    datasets: dict[int, Dataset] = {id(data): data for part in parts for data in part.model.datasets}
    if not datasets:
        return []
    numbers = dict(zip(datasets, unit_numbers(list(datasets.values())), strict=True))
    units = [np.concatenate([numbers[id(data)] for data in part.model.datasets]) for part in parts]
    starts = np.cumsum([0, *map(len, units)])
    holds = csr_array((np.ones(starts[-1], bool), np.concatenate(units), starts))
    count, labels = connected_components(holds @ holds.T)
    return [
        _Sample([parts[i] for i in np.flatnonzero(labels == each).tolist()], numbers) for each in range(count)
    ]


def _split(derivatives: Sequence[tuple[Origin, Any]]) -> tuple[list[_Part], Shifts, list[tuple[Origin, Any]]]:
    """The parts that rest on shots, the shifts from their calibrations, and the hand-made origins."""
    parts = [_Part(origin, origin.model, each) for origin, each in derivatives if origin.model and each.nnz]
    calibration = Shifts.total(part.calibration.combined(part.weights) for part in parts)
    return parts, calibration, [(origin, each) for origin, each in derivatives if origin.model is None]


def errors_of(sources: Sources, count: int) -> tuple[Floats, Floats]:
    """The standard errors and degrees of freedom of `count` real values."""
    stderr, dof, entries = np.zeros(count), np.zeros(count), np.zeros(count, np.int64)
    with np.errstate(all="ignore"):
        for origin, each in sources.derivatives:
            stderr += abs(each) @ origin.errors
            dof += (each != 0) @ _dof(origin)
            entries += np.diff(each.indptr)
        dof[entries != 1] = np.inf
        # That is already right for multiples of one entry, and for errors that are infinite or NaN.
        if not len(rows := np.flatnonzero((entries > 1) & np.isfinite(stderr))):
            return stderr, dof
        parts, calibration, given = _split([(origin, each[rows]) for origin, each in sources.derivatives])
        variance, doubt = calibration.variance(), np.zeros(len(rows))
        for part, own_dof in (sample.variances() for sample in _samples(parts)):
            variance, doubt = variance + part, doubt + part**2 / own_dof
        for origin, each in given:
            variance = variance + each.power(2) @ origin.errors**2
            doubt = doubt + each.power(4) @ (origin.errors**4 / _dof(origin))
        stderr[rows], dof[rows] = np.sqrt(variance), np.fmin(np.divide(variance**2, doubt), np.inf)
    return stderr, dof


def covariance_of(sources: Sources, stderr: Floats) -> Floats:
    """The covariance matrix of real values with these errors. It is NaN beside an error that is not finite."""
    count, fix = len(stderr), "Ask for fewer estimates at once."
    limits.check("The covariance matrix in bytes", 64 * count**2, "MAX_ARRAY_BYTES", fix)
    known = np.isfinite(stderr)
    parts, calibration, given = _split(sources.scaled(known).derivatives)
    matrix = np.zeros((count, count)) + calibration.covariance()
    with np.errstate(all="ignore"):
        for origin, each in given:
            matrix += (each @ diags_array(_finite(origin.errors) ** 2) @ each.T).toarray()
        for sample in _samples(parts):
            rows = np.flatnonzero(sample.entries)
            errors = np.sqrt(sample.variances()[0][rows])
            size = 24 * len(rows) * sample.size
            limits.check("The fluctuations of these estimates in bytes", size, "MAX_ARRAY_BYTES", fix)
            correlation = _positive(sample.spread(rows).correlation()) if len(rows) > 1 else 1
            matrix[np.ix_(rows, rows)] += correlation * np.outer(errors, errors)
    matrix = np.where(np.outer(known, known), (matrix + matrix.T) / 2, np.nan)
    np.fill_diagonal(matrix, stderr**2)
    return matrix


def _positive(correlation: Floats) -> Floats:
    """The correlations without negative eigenvalues, which noise in their second-order part can leave."""
    np.fill_diagonal(correlation, 1)
    if np.linalg.eigvalsh(correlation)[0] > -1e-9:
        return correlation
    values, vectors = np.linalg.eigh(correlation)
    repaired = vectors * values.clip(0) @ vectors.T
    return np.asarray(repaired / np.sqrt(np.outer(*[repaired.diagonal()] * 2)))
