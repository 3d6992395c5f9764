"""The values that the shots of each distinct Pauli basis give to the terms that it measures."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from labshadow import limits
from labshadow._arrays import Array, Bits, Floats, Ints
from labshadow.data.dataset import Dataset
from labshadow.data.distinct import row_codes
from labshadow.data.effects import shot_duals
from labshadow.data.ordering import random_order
from labshadow.measurements.tailored import measured_terms

FOLDS = 4
_SHOTS_AT_ONCE = 2**14


@dataclass(frozen=True, eq=False)
class BasisValues:
    """`values[s, j]` is the corrected eigenvalue of the term `terms[j]` in the shot `shots[s]`."""

    basis: Bits
    terms: Ints
    shots: Ints
    values: Array


def _bases(data: Dataset) -> Bits:
    return data.settings.row_arrays()["bases"]


def distinct_bases(data: Dataset, terms: Bits) -> tuple[Bits, Ints]:
    """The bases that differ on the qubits of these terms, and the number of each shot's."""
    codes = row_codes(_bases(data)[:, terms.any(0)].T)
    _, firsts, numbers = np.unique(codes, return_index=True, return_inverse=True)
    return _bases(data)[firsts], np.repeat(numbers, data.shots_per_setting)


def basis_values(data: Dataset, terms: Bits) -> list[BasisValues]:
    """One entry for each basis that measures any of the terms."""
    fix = 'Use method="matched".'
    limits.check("The number of terms to split", len(terms), "MAX_SPLIT_TERMS", fix)
    bases, numbers = distinct_bases(data, terms)
    limits.check("Distinct bases × terms", len(bases) * len(terms), "MAX_ARRAY_BYTES", fix)
    measured, counts = measured_terms(bases, terms), np.bincount(numbers)
    sizes = measured.sum(1)
    limits.check("The bytes of the terms' values", 4 * (counts + 10 * sizes) @ sizes, "MAX_ARRAY_BYTES", fix)
    order, owned = np.argsort(numbers, kind="stable"), [np.flatnonzero(row) for row in measured]
    values, ends = (
        [np.ones(shape, np.float32) for shape in zip(counts, sizes, strict=True)],
        np.cumsum(counts),
    )
    for start, factors in _factors(data.by_shot().select(order), terms):
        stop = start + len(factors[0][0])
        for number in range(numbers[order[start]], numbers[order[stop - 1]] + 1):
            first = ends[number] - counts[number]
            low, high = max(first, start), min(ends[number], stop)
            for table, columns in factors:
                values[number][low - first : high - first] *= table[
                    low - start : high - start, columns[owned[number]]
                ]
    found = map(BasisValues, bases, owned, np.split(order, ends[:-1]), values)
    return [each for each in found if len(each.terms)]


def _factors(shots: Dataset, terms: Bits) -> Iterator[tuple[int, list[tuple[Floats, Array]]]]:
    """For stretches of shots: the first, and each readout block's (shots, Paulis) values with the terms' columns."""
    support = np.flatnonzero(terms.any(0)).tolist()
    for span in shots.spans(_SHOTS_AT_ONCE):
        part = shots.select(span)
        blocks = shot_duals(part, support, part.settings.require_local().term_values)
        yield span.start, [(b.values.T, terms[:, b.qubits] @ 4 ** np.arange(len(b.qubits))) for b in blocks]


def deal(data: Dataset) -> Ints:
    """Each shot's fold. The shots of a basis are dealt in turn, in a random order since counts come sorted."""
    shots = data.by_shot()
    order = random_order(shots)
    order = order[np.argsort(row_codes(_bases(shots).T)[order], kind="stable")]
    folds = np.empty(len(order), np.int64)
    folds[order] = np.arange(len(order)) % FOLDS
    return folds


def shot_counts(groups: list[BasisValues], chosen: Array) -> Floats:
    """How many of the `chosen` shots each basis has."""
    return np.array([np.count_nonzero(chosen[group.shots]) for group in groups], float)


def term_totals(groups: list[BasisValues], size: int, chosen: Array) -> tuple[Floats, Floats]:
    """How many of the `chosen` shots measured each of the `size` terms, and the sum of its values."""
    hits, totals = np.zeros((2, size))
    for group in groups:
        own = chosen[group.shots]
        hits[group.terms] += np.count_nonzero(own)
        totals[group.terms] += group.values[own].sum(0, dtype=float)
    return hits, totals
