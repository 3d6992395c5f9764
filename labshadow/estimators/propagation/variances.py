"""Errors and covariances of functions of estimates.

Origins fall into *samples*, which share no sampling unit with each other. A variance is the sum of one part for
each sample, and one for the named causes: calibrations and hand-made estimates.
"""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.sparse import csr_array, diags_array

from labshadow import limits
from labshadow._arrays import Array, Floats, Ints
from labshadow.data.ordering import in_measured_order
from labshadow.estimators.propagation.error_model import VALUES_AT_ONCE, Batches, ErrorModel
from labshadow.estimators.propagation.samples import Sample, related_units
from labshadow.estimators.propagation.scatter import Sampled, Scatter, Unseen, counted_once, sampled
from labshadow.estimators.propagation.shifts import Shifts
from labshadow.estimators.propagation.sources import Origin, Sources

_GROUPS = 64


@dataclass(frozen=True, eq=False)
class _Part:
    """One origin's part in some values, with `weights` (values, entries)."""

    origin: Origin
    model: ErrorModel
    weights: Any

    @cached_property
    def named(self) -> Shifts:
        return self.model.named_shifts()

    @cached_property
    def variances(self) -> Floats:
        """Each entry's variance without that of the named causes."""
        return np.asarray(np.maximum(_finite(self.origin.errors) ** 2 - self.named.variance(), 0))

    def unseen(self, weights: Any) -> list[Shifts]:
        """Each field of the model's `Unseen`, for some combinations."""
        floor, *others = self.model.unseen
        # A value's own floor matters to a combination only where it stands in for a scatter that is missing.
        floor = floor * (self.model.seen.variance <= np.square(floor)) if np.any(floor) else floor
        found = [
            Shifts.own(_finite(np.broadcast_to(each, len(self.variances))), self.origin.causes).combined(
                weights
            )
            if np.any(each)
            else Shifts()
            for each in (floor, *others)
        ]
        return [self.model.floors(weights) or found[0], *found[1:]]


class _Spread:
    """The parts of some values' errors in one sample."""

    def __init__(self, group: "_Group", rows: Ints) -> None:
        sample, count = group.sample, len(rows)
        self.units, self.pairs = np.zeros((count, sample.size)), np.zeros((count, group.batches**2))
        unshared, unseen, pooled = np.zeros(count), [], np.ones(count, bool)
        for part in sorted(group.parts, key=lambda each: each.model.rounds is not None):
            weights, model = part.weights[rows], part.model
            if not len(own := np.flatnonzero(np.diff(weights.indptr))):
                continue
            if model.rounds is not None and (number := len(model.rounds)) > 1:
                # The other parts are centred alike. Else their scatter between bases would look like a disagreement.
                block = own[pooled[own], None, None], sample.places[id(model.data[0])][model.rounds]
                others, pooled[own] = self.units[block], False
                self.units[block] = (others - others.mean(1, keepdims=True)) * np.sqrt(number / (number - 1))
            found = model.fluctuations(weights[own], group.batches_of(model))
            sample.add(self.units, own, model.datasets, found.units)
            unshared[own] += found.unshared
            if found.pairs is not None:
                self.pairs[own] += found.pairs.reshape(len(own), -1)
            unseen.append(part.unseen(weights))
        floor, jump, allowance = map(Shifts.total, zip(*unseen, strict=True))
        self.order, self.others = max(part.model.order for part in group.parts), jump + allowance
        second_order = np.vecdot(self.pairs, self.pairs) + unshared
        self.sampled = sampled(
            Scatter.of(self.units, sample.edges, second_order=second_order, order=self.order),
            Unseen(floor.largest(), np.sqrt(jump.variance()), np.sqrt(allowance.variance())),
            0.0,
            np.inf,
            lambda: all(map(in_measured_order, sample.datasets)),
            any(data.provenance.twirled for data in sample.datasets),
        )
        self._edges, self._floor = sample.edges, floor

    def correlation(self) -> Floats:
        """From the variances of each sum and difference, so that it agrees with arithmetic."""
        scale = np.sqrt(self.sampled.variance)
        scale = np.outer(*[np.where(scale > 0, scale, np.inf)] * 2)
        first, second = (each @ each.T / scale for each in (self.units, self.pairs))
        plus, minus = (
            counted_once(_of_sums(first, sign), _of_sums(second, sign), self.order) for sign in (2, -2)
        )
        found = (plus - minus) / 4 + self.others.covariance() / scale
        # What a floor or dependent shots add to a variance is shared as that floor, or the groups of shots, are.
        added = (1 - found.diagonal()).clip(0)
        groups = np.add.reduceat(self.units, self._edges[:: -(-len(self._edges) // _GROUPS)], axis=1)
        shared = groups @ groups.T + self._floor.covariance()
        added = _finite(np.sqrt(added / shared.diagonal()))
        return np.asarray(np.clip(found + shared * np.outer(added, added), -1, 1))


class _Group:
    """Parts whose datasets share sampling units."""

    def __init__(self, parts: Sequence[_Part], sample: Sample) -> None:
        self.parts, self.sample = parts, sample
        self.entries = sum(np.diff(part.weights.indptr) for part in parts)
        affordable = [part.model.most_batches for part in parts if part.model.most_batches]
        self.batches = min(sample.size, *affordable) if affordable else 0
        self._labels = sample.labels(self.batches) if affordable else None

    def batches_of(self, model: ErrorModel) -> Batches | None:
        if self._labels is None or not model.most_batches:
            return None
        return Batches([self._labels[self.sample.places[id(data)]] for data in model.datasets], self.batches)

    def variances(self) -> Sampled:
        """Each value's variance and degrees of freedom. A lone entry has those that its own model gave."""
        variance = np.sum([part.weights.power(2) @ part.variances for part in self.parts], axis=0)
        dof = np.sum([(part.weights != 0) @ _dof(part.origin) for part in self.parts], axis=0)
        mixed = np.flatnonzero(self.entries > 1)
        step = max(1, VALUES_AT_ONCE // (self.sample.size + self.batches**2))
        for start in range(0, len(mixed), step):
            rows = mixed[start : start + step]
            found, dof[rows], *_ = _Spread(self, rows).sampled
            # Rounding leaves a trace of errors that cancel exactly.
            variance[rows] = found * (found > 1e-24 * variance[rows])
        return Sampled(variance, np.fmax(dof, 1))


def _of_sums(covariance: Floats, sign: int) -> Floats:
    return np.asarray(np.add.outer(covariance.diagonal(), covariance.diagonal()) + sign * covariance)


def _finite(values: Array) -> Floats:
    return np.nan_to_num(values, nan=0, posinf=0, neginf=0)


def _dof(origin: Origin) -> Floats:
    return np.fmax(origin.entries(origin.dof), 1)


def _samples(parts: Sequence[_Part]) -> list[_Group]:
    from scipy.sparse.csgraph import connected_components  # slow to import, and seldom needed

    parts = [part for part in parts if part.model.datasets]
    datasets = list({id(data): data for part in parts for data in part.model.datasets}.values())
    if not datasets:
        return []
    numbers, place = related_units(datasets), {id(data): index for index, data in enumerate(datasets)}
    # A graph that joins each dataset to its units, and to the others of a part.
    links: list[tuple[Array, ...]] = [
        (np.full(len(own.units), index), len(datasets) + own.units) for index, own in enumerate(numbers)
    ]
    links += [tuple(np.array([place[id(part.model.datasets[end])]]) for end in (0, -1)) for part in parts]
    rows, columns = map(np.concatenate, zip(*links, strict=True))
    labels = connected_components(
        csr_array((np.ones(len(rows), bool), (rows, columns)), [columns.max() + 1] * 2)
    )[1]
    members: dict[int, tuple[list[_Part], list[int]]] = {}
    for index, label in enumerate(labels[: len(datasets)].tolist()):
        members.setdefault(label, ([], []))[1].append(index)
    for part in parts:
        members[labels[place[id(part.model.datasets[0])]]][0].append(part)
    return [
        _Group(own, Sample([datasets[i] for i in indices], [numbers[i] for i in indices]))
        for own, indices in members.values()
    ]


def _split(
    derivatives: Collection[tuple[Origin, Any]],
) -> tuple[list[_Part], Shifts, list[tuple[Origin, Any]]]:
    """The parts that rest on shots, the shifts from their calibrations, and the hand-made origins."""
    parts = [_Part(origin, origin.model, each) for origin, each in derivatives if origin.model and each.nnz]
    calibration = Shifts.total(part.named.combined(part.weights) for part in parts)
    return parts, calibration, [(origin, each) for origin, each in derivatives if origin.model is None]


def errors_of(sources: Sources, count: int) -> tuple[Floats, Floats]:
    """The standard errors and degrees of freedom of `count` real values."""
    stderr, dof, entries = np.zeros(count), np.zeros(count), np.zeros(count, np.int64)
    with np.errstate(all="ignore"):
        for origin, each in (sources := sources.first_order).derivatives:
            stderr += abs(each) @ origin.errors
            dof += (each != 0) @ _dof(origin)
            entries += np.diff(each.indptr)
        dof[entries != 1] = np.inf
        # That is already right for multiples of one entry, and for errors that are infinite or NaN.
        if not len(rows := np.flatnonzero((entries > 1) & np.isfinite(stderr))):
            return stderr, dof
        parts, calibration, given = _split([(origin, each[rows]) for origin, each in sources.derivatives])
        variance, doubt = calibration.variance(), np.zeros(len(rows))
        for part, own_dof, *_ in (group.variances() for group in _samples(parts)):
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
        for group in _samples(parts):
            rows = np.flatnonzero(group.entries)
            errors = np.sqrt(group.variances()[0][rows])
            size = 24 * len(rows) * group.sample.size
            limits.check("The fluctuations of these estimates in bytes", size, "MAX_ARRAY_BYTES", fix)
            correlation = _positive(_Spread(group, rows).correlation()) if len(rows) > 1 else 1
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
