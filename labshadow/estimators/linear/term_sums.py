"""Partial sums of linear estimators. They add up over chunks, threads and machines."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.sparse import csr_array, eye_array

from labshadow._arrays import Bits, Floats, Ints, ranges
from labshadow._jit import THREADS, spare_kernel, threaded
from labshadow._progress import track
from labshadow.algebra.stabilizers import pack_words
from labshadow.data.dataset import Dataset
from labshadow.data.effects import block_bits, readout_blocks, shot_duals
from labshadow.estimators.propagation.scatter import setting_edges
from labshadow.estimators.propagation.shifts import Shifts, shifts_of
from labshadow.estimators.snapshots import term_kernels
from labshadow.estimators.snapshots.columns import Columns, factors_of
from labshadow.estimators.snapshots.hits import Hits, hit_totals, hits_of_terms

_PACKED_SHOTS = 2**15
_COLUMN_VALUES = 2**22
_MOST_UNCOMPILED_STRETCHES = 2**10


@dataclass(frozen=True, eq=False)
class TermPlan:
    """Sum `weights[m, t] * (x - centres[t])` over the shots that give term t a value x.

    In Pauli and Clifford data x is the corrected eigenvalue; otherwise it is the snapshot's value.
    With `sensitive`, also find how the terms' totals move with the calibration. With `by_shot`, each shot is a
    unit. With `responses`, x is the setting's response to the term (see `LocalSettings`), whatever the outcome.
    With `once`, only the first shot of each setting counts. Sums are kept apart for each `stretch` of settings.
    """

    terms: Bits
    weights: Any  # scipy.sparse.csr_array
    centres: Floats
    sensitive: bool = True
    by_shot: bool = False
    responses: bool = False
    once: bool = False
    stretch: int = 2**62

    @classmethod
    def of_each(cls, terms: Bits, *, sensitive: bool = False, **options: bool) -> "TermPlan":
        """The plain sum of each term."""
        return cls(terms, eye_array(len(terms), format="csr"), np.zeros(len(terms)), sensitive, **options)

    def entries(self) -> tuple[Ints, Ints, Floats, Floats]:
        """The arguments that the kernels share."""
        terms = self.weights.indices.astype(np.int64)
        return self.weights.indptr.astype(np.int64), terms, self.weights.data, self.centres[terms]


@dataclass(frozen=True, eq=False)
class TermSums:
    """`moments` (observables, stretches, 4) as the kernels fill them, and `hits` (units, shots) per term.

    Attributes:
        first: The number of the first stretch.
        sizes: (3, stretches): the sums of 1, K and K² over units with K shots.
        shifts: How each term's total moves with the calibrations.
    """

    first: int
    sizes: Floats
    moments: Floats
    hits: Ints
    shifts: Shifts

    @property
    def totals(self) -> Floats:
        """(4, observables): the moments of all stretches together."""
        return np.asarray(self.moments.sum(1).T)

    @property
    def units(self) -> int:
        """The number of sampling units."""
        return int(self.sizes[0].sum())

    @property
    def shots(self) -> int:
        """The number of shots."""
        return int(self.sizes[1].sum())

    @property
    def effective_units(self) -> float:
        """As for a Dataset."""
        return float(self.sizes[1].sum() ** 2 / self.sizes[2].sum())

    @classmethod
    def joined(cls, pieces: Iterable["TermSums"]) -> "TermSums":
        """The sums of consecutive pieces of data, whose arrays it uses up."""
        first = next(pieces := iter(pieces))
        sizes, moments = [first.sizes], [first.moments]
        hits, shifts, end = first.hits, first.shifts, first.first + first.sizes.shape[1]
        for piece in pieces:
            if shared := int(piece.first < end):
                sizes[-1][:, -1] += piece.sizes[:, 0]
                moments[-1][:, -1] += piece.moments[:, 0]
            if piece.sizes.shape[1] > shared:
                sizes.append(piece.sizes[:, shared:])
                moments.append(piece.moments[:, shared:])
            hits, shifts, end = hits + piece.hits, shifts + piece.shifts, piece.first + piece.sizes.shape[1]
        if len(sizes) > 1:
            sizes, moments = [np.hstack(sizes)], [np.hstack(moments)]
        return cls(first.first, sizes[0], moments[0], hits, shifts)


def term_sums(data: Dataset, plan: TermPlan, earlier: int = 0) -> TermSums:
    """Sum over a dataset that follows so many `earlier` settings, in bounded memory and on all threads."""
    pieces = []
    data = data.pick_shots(data.offsets[:-1]) if plan.once else data.as_fixed() if plan.by_shot else data
    for part in data.parts():
        settings = setting_edges(part)
        edges = np.append(0, settings[-earlier % plan.stretch or plan.stretch :: plan.stretch])
        pieces.append(_part_sums(part.by_unit(), plan, edges, earlier // plan.stretch))
        earlier += len(settings)
    return TermSums.joined(pieces)


def unit_totals(data: Dataset, plan: TermPlan) -> Floats:
    """(observables, sampling units): the totals whose moments `term_sums` takes."""
    data, used = data.by_unit(), np.unique(plan.weights.indices)
    if not len(used):
        return np.zeros((plan.weights.shape[0], data.num_settings))
    plan = TermPlan(plan.terms[used], plan.weights[:, used], plan.centres[used], sensitive=False, stretch=1)
    return term_sums(data, plan).moments[..., 0]


def _part_sums(part: Dataset, plan: TermPlan, edges: Ints, first: int) -> TermSums:
    """`part` has one calibration at most, and its stretches start at the units `edges`."""
    if (cliffords := part.settings.cliffords) is not None:
        work = _clifford_sums(plan)
        shots = max(1, _COLUMN_VALUES // (len(plan.terms) * cliffords.tableaux.shape[2]))
    elif part.settings.paulis is not None and not part.calibrations and "lost" not in part.extras:
        work, shots = _packed_sums(part, plan), _PACKED_SHOTS
    else:
        work = _column_sums(part, plan)
        shots = int(np.clip(_COLUMN_VALUES // (4 * part.num_qubits), 1024, 2**14))
    spans = part.spans(shots)

    def one(span: slice) -> TermSums:
        chunk, (low, high) = part.select(span), np.searchsorted(edges, [span.start + 1, span.stop])
        own = np.concatenate([[0], edges[low:high] - span.start, [chunk.num_settings]])
        squares = np.add.reduceat(chunk.shots_per_setting**2, own[:-1])
        sizes = np.array([np.diff(own), np.diff(chunk.offsets[own]), squares], float)
        return TermSums(first + low - 1, sizes, *work(chunk, own))

    return TermSums.joined(track(threaded(one, spans), "Estimating", len(spans)))


#: From a chunk and the edges of its stretches to the last three fields of `TermSums`.
Work = Callable[[Dataset, Ints], tuple[Floats, Ints, Shifts]]


def _run(kernel: Callable[..., None], plan: TermPlan, edges: Ints, *arguments: Any) -> tuple[Floats, Ints]:
    moments = np.zeros((plan.weights.shape[0], len(edges) - 1, 4))
    entry_hits = np.zeros((plan.weights.nnz, 2), np.int64)
    kernel(*arguments, *plan.entries(), edges, moments, entry_hits)
    hits = np.zeros((len(plan.terms), 2), np.int64)
    hits[plan.weights.indices] = entry_hits
    return moments, hits


def _packed_sums(part: Dataset, plan: TermPlan) -> Work:
    factors = factors_of(plan.terms, [(qubit,) for qubit in range(plan.terms.shape[1])])
    sizes = np.diff(factors[0])[plan.weights.indices]
    lone = part.num_shots == part.num_settings and (np.diff(plan.weights.indptr) == 1).all() and sizes.all()
    lone = lone and part.num_settings <= _MOST_UNCOMPILED_STRETCHES * plan.stretch
    per_shot = sizes.sum() + term_kernels.FACTORS_PER_QUBIT * part.num_qubits
    uncompiled = lone and spare_kernel(term_kernels.SECONDS_PER_FACTOR * per_shot * part.num_shots / THREADS)

    def work(chunk: Dataset, edges: Ints) -> tuple[Floats, Ints, Shifts]:
        bases = chunk.settings.require_bases()
        if uncompiled:
            return *_run(term_kernels.lone_term_sums, plan, edges, bases, chunk.shot_bits, *factors), Shifts()
        unit_of = np.repeat(np.arange(chunk.num_settings), chunk.shots_per_setting)
        firsts = pack_words(np.diff(unit_of, prepend=-1) > 0)
        planes = term_kernels.pack_planes(bases, chunk.shot_bits, unit_of)
        layout = planes, firsts, unit_of, chunk.offsets
        return *_run(term_kernels.packed_sums, plan, edges, *layout, *factors), Shifts()

    return work


def _column_sums(part: Dataset, plan: TermPlan) -> Work:
    support = np.flatnonzero(plan.terms.any(0)).tolist()
    whole = readout_blocks(part, support)
    blocks = [tuple(qubit for qubit in block if qubit in support) for block in whole]
    factors = factors_of(plan.terms, blocks)
    directions = [
        (index, moved, cause, np.flatnonzero(plan.terms[:, blocks[index]].any(1)))
        for index, block in enumerate(whole if plan.sensitive and part.calibrations else [])
        for cause, moved in part.calibrations[0].variations(block_bits(part, block))
    ]

    def work(chunk: Dataset, edges: Ints) -> tuple[Floats, Ints, Shifts]:
        local = chunk.settings.require_local()  # its tables may have a row for each setting
        table = local.responses if plan.responses else local.term_values
        columns = Columns.of(chunk, support, table)
        moments, hits = _run(term_kernels.column_sums, plan, edges, columns.values, chunk.offsets, *factors)
        changes = []
        for index, moved, _, affected in directions:
            # A term is linear in each block, so the block's change in its place gives the term's.
            rows = columns.values[columns.starts[index] : columns.starts[index + 1]]
            kept = rows.copy()
            (block,) = shot_duals(chunk.recalibrated([moved]), blocks[index], table)
            rows[:] = block.values - kept
            changes.append(term_kernels.column_totals(columns.values, *factors, affected))
            rows[:] = kept
        if not directions:
            return moments, hits, Shifts()
        layout = np.concatenate([each[3] for each in directions]), np.cumsum([0, *map(len, changes)])
        matrix = csr_array((np.concatenate(changes), *layout), (len(changes), len(plan.terms)))
        return moments, hits, Shifts.from_changes(matrix, [each[2] for each in directions])

    return work


def _clifford_sums(plan: TermPlan) -> Work:
    def work(chunk: Dataset, edges: Ints) -> tuple[Floats, Ints, Shifts]:
        count, shots = len(plan.terms), chunk.shots_per_setting
        runs = chunk if chunk.design == "random" else _in_runs(chunk)
        measured, paulis = hits_of_terms(runs.settings.require_cliffords(), plan.terms)
        found, terms = (measured, paulis) if runs is chunk else _for_each_shot(runs, measured, paulis)
        totals = hit_totals(chunk, found)
        centred = totals - plan.centres[terms] * shots[found.settings]
        units = plan.weights @ csr_array((centred, (terms, found.settings)), (count, len(shots)))
        members = csr_array((np.ones(len(shots)), np.arange(len(shots)), edges)).T
        powers = units, units.power(2), units.multiply(shots), units.power(4)
        moments = np.stack([(each @ members).toarray() for each in powers], 2)
        hits = np.stack(
            [np.bincount(terms, minlength=count), np.bincount(terms, shots[found.settings], count)], 1
        )

        def term_totals(moved: Dataset) -> Floats:
            own = totals if moved is chunk else hit_totals(moved, measured)
            return np.asarray(np.bincount(paulis, own, count), float)

        shifts = shifts_of(runs, None, term_totals) if plan.sensitive else Shifts()
        return moments, hits.astype(np.int64), shifts

    return work


def _in_runs(shots: Dataset) -> Dataset:
    """Data with one row for each shot, regrouped so that consecutive shots in equal settings share a row."""
    rows = np.hstack(shots.settings.content())
    starts = np.flatnonzero(np.append(True, (rows[1:] != rows[:-1]).any(1)))
    offsets = np.append(starts, len(rows))
    return replace(shots.select(starts), shot_bits=shots.shot_bits, offsets=offsets, extras=shots.extras)


def _for_each_shot(runs: Dataset, hits: Hits, terms: Ints) -> tuple[Hits, Ints]:
    """The hits of each row of `_in_runs`, and their terms, repeated for each of its shots."""
    counts, repeats = np.bincount(hits.settings, minlength=runs.num_settings), runs.shots_per_setting
    rows = ranges(np.repeat(counts.cumsum() - counts, repeats), counts := np.repeat(counts, repeats))
    owners = np.repeat(np.arange(runs.num_shots), counts)
    return Hits(owners, hits.paulis[rows], hits.strings[rows], hits.signs[rows]), terms[rows]
