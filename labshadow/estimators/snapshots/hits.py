"""The Paulis that Clifford settings measure.

A Clifford U measures P when U P U† is a Z string. A snapshot gives such a *hit* its eigenvalue times the
ensemble's inverse weight, and every other Pauli 0. All estimators for Cliffords are sums over hits, and a
calibration corrects each hit for the readout of its own Z string and for the damping of its own support.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from labshadow import limits
from labshadow._arrays import Array, Bits, Floats, Ints, Words
from labshadow._jit import in_stripes, kernel, lowest_bit
from labshadow.algebra.stabilizers import conjugate, count_y, eliminate, pauli_rows, unpack_words
from labshadow.data.dataset import Dataset
from labshadow.data.effects import gate_damping
from labshadow.estimators.snapshots.columns import Z_VALUES, Columns, factors_of
from labshadow.estimators.snapshots.term_kernels import setting_totals
from labshadow.measurements.ensembles.base import TableauSettings


@dataclass(frozen=True, eq=False)
class Hits:
    """Setting `settings[h]`, in rising order, turns the Pauli `paulis[h]` into `signs[h]` Z^`strings[h]`."""

    settings: Ints
    paulis: Words
    strings: Words
    signs: Array

    def supports(self, num_qubits: int) -> Bits:
        """(hits, qubits): where each Pauli is not the identity."""
        x, z = np.split(self.paulis, 2, axis=1)
        return unpack_words(x | z, num_qubits)


def term_rows(terms: Bits) -> tuple[Words, Bits]:
    """Rows and phases for (terms, qubits) Pauli digits."""
    return pauli_rows((terms == 1) | (terms == 2), terms >= 2)


def hits_of_terms(settings: TableauSettings, terms: Bits) -> tuple[Hits, Ints]:
    """The hits among a list of Pauli strings, and the term of each."""
    rows, phases = term_rows(terms)
    images = np.empty((len(settings), *rows.shape), np.uint64)
    turned = np.empty(images.shape[:2], np.uint8)
    _conjugate_all(settings.tableaux, settings.signs, rows, phases, images, turned)
    half = rows.shape[1] // 2
    owners, found = np.nonzero(~images[..., :half].any(2))
    return Hits(owners, rows[found], images[owners, found, half:], 1.0 - turned[owners, found]), found


def hits_in_group(settings: TableauSettings, rows: Words, phases: Bits) -> Hits:
    """The hits among all products of independent generators, other than the identity.

    For commuting generators a hit's sign includes that of the product, as in a stabilizer group.
    Otherwise it belongs to the plain Hermitian Pauli. Time is polynomial, plus the number of hits.
    """
    size = rows.shape[1]
    half = size // 2
    x_columns = np.full(half, 2**64 - 1, np.uint64)
    pieces: dict[int, tuple[Ints, Words, Bits]] = {}

    def search(start: int, stop: int) -> None:
        pieces[start] = _measured_subgroups(
            settings.tableaux[start:stop], settings.signs[start:stop], rows, phases, x_columns
        )

    in_stripes(search, len(settings), len(rows) ** 2 * size)
    ranks, generators, generator_phases = (
        np.concatenate(p) for p in zip(*(pieces[s] for s in sorted(pieces)), strict=True)
    )
    counts = 2.0**ranks - 1
    fix = "Use a smaller subsystem, and check that the Cliffords are random."
    limits.check("The memory for measured Paulis", counts.sum() * 32 * size, "MAX_ARRAY_BYTES", fix)
    products, product_phases = _all_products(ranks, generators, generator_phases, int(counts.sum()))
    owners = np.repeat(np.arange(len(settings)), counts.astype(np.int64))
    return Hits(
        owners, np.ascontiguousarray(products[:, size:]), products[:, half:size], 1.0 - product_phases
    )


def hits_on_qubits(settings: TableauSettings, qubits: Sequence[int]) -> Hits:
    """The hits among all Paulis on some qubits."""
    single = np.eye(settings.num_qubits, dtype=np.uint8)[list(qubits)]
    hits = hits_in_group(settings, *term_rows(np.concatenate([single, 3 * single])))
    # These generators do not commute, so their products carry stray phases: find each sign afresh.
    turned = _phases_of_images(
        settings.tableaux,
        settings.signs,
        hits.settings,
        hits.paulis,
        (count_y(hits.paulis) % 4).astype(np.uint8),
    )
    return Hits(hits.settings, hits.paulis, hits.strings, 1.0 - turned)


def hit_totals(data: Dataset, hits: Hits) -> Floats:
    """Each hit's measured value, corrected by the calibration and summed over its setting's shots."""
    n = data.num_qubits
    totals = np.empty(len(hits.settings))
    for span in data.spans(2**21 // n):
        own = slice(*np.searchsorted(hits.settings, [span.start, span.stop]))
        if own.start == own.stop:
            continue
        part, strings = data.select(span), unpack_words(hits.strings[own], n)
        columns = Columns.of(part, np.flatnonzero(strings.any(0)).tolist(), lambda _: Z_VALUES)
        factors = factors_of(strings, columns.blocks, base=2)
        totals[own] = setting_totals(columns.values, part.offsets, hits.settings[own] - span.start, *factors)
    exposures = partial(data.settings.require_cliffords().exposures, hits.settings, hits.paulis)
    return np.asarray(totals * hits.signs / gate_damping(data, hits.settings, exposures))


def snapshot_totals(data: Dataset, hits: Hits) -> Floats:
    """`hit_totals` times the inverse channel: each hit's value in the sum of its setting's snapshots."""
    settings = data.settings.require_cliffords()
    weights = settings.uniform_weight or settings.inverse_weights(hits.supports(data.num_qubits))
    return np.asarray(weights * hit_totals(data, hits))


@kernel
def _conjugate_all(
    tableaux: Words, signs: Bits, rows: Words, phases: Bits, images: Words, turned: Bits
) -> None:
    for s in range(len(tableaux)):
        conjugate(tableaux[s], signs[s], rows, phases, images[s], turned[s])


@kernel
def _phases_of_images(tableaux: Words, signs: Bits, owners: Ints, rows: Words, phases: Bits) -> Bits:
    turned, image = np.empty(len(rows), np.uint8), np.empty((1, rows.shape[1]), np.uint64)
    for h, s in enumerate(owners):
        conjugate(tableaux[s], signs[s], rows[h : h + 1], phases[h : h + 1], image, turned[h : h + 1])
    return turned


@kernel
def _measured_subgroups(
    tableaux: Words, signs: Bits, rows: Words, phases: Bits, x_columns: Words
) -> tuple[Ints, Words, Bits]:
    """Per setting, generators (image, then source) of the products whose image has no X part."""
    count, size = rows.shape
    work, turned = np.empty((count, 2 * size), np.uint64), np.empty(count, np.uint8)
    ranks = np.empty(len(tableaux), np.int64)
    found, found_phases, used = np.empty((count, 2 * size), np.uint64), np.empty(count, np.uint8), 0
    for s in range(len(tableaux)):
        conjugate(tableaux[s], signs[s], rows, phases, work, turned)
        for r in range(count):
            for w in range(size):
                work[r, size + w] = rows[r, w]
        first = eliminate(work, turned, size // 2, x_columns)
        ranks[s] = count - first
        if used + ranks[s] > len(found):
            found, found_phases = np.concatenate((found, found)), np.concatenate((found_phases, found_phases))
        for r in range(first, count):
            for w in range(2 * size):
                found[used, w] = work[r, w]
            found_phases[used] = turned[r]
            used += 1
    return ranks, found[:used], found_phases[:used]


@kernel
def _all_products(ranks: Ints, generators: Words, phases: Bits, total: int) -> tuple[Words, Bits]:
    """Walk each subgroup in Gray-code order. Z strings multiply without any phase."""
    products, product_phases = np.zeros((total, generators.shape[1]), np.uint64), np.zeros(total, np.uint8)
    first, h = 0, 0
    for rank in ranks:
        for step in range(1, 1 << rank):
            g = first + lowest_bit(step)
            for w in range(generators.shape[1]):
                products[h, w] = generators[g, w] ^ (products[h - 1, w] if step > 1 else np.uint64(0))
            product_phases[h] = (phases[g] + (product_phases[h - 1] if step > 1 else 0)) & 3
            h += 1
        first += rank
    return products, product_phases
