"""Partial sums of linear estimators. They add up over chunks, threads and machines."""

import operator
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import reduce
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from labshadow._arrays import Bits, Floats, Ints
from labshadow._jit import threaded
from labshadow._progress import track
from labshadow.algebra.stabilizers import pack_words
from labshadow.calibration.readout import STEP
from labshadow.data.dataset import Dataset
from labshadow.data.effects import block_bits, readout_blocks, shot_duals
from labshadow.estimators.snapshots import term_kernels
from labshadow.estimators.snapshots.columns import Columns, factors_of
from labshadow.estimators.snapshots.hits import hit_totals, hits_of_terms

_PACKED_SHOTS = 2**15
_COLUMN_VALUES = 2**22


@dataclass(frozen=True, eq=False)
class TermPlan:
    """Sum `weights[m, t] * (x - centres[t])` over the shots that give term t a value x.

    In Pauli and Clifford data x is the corrected eigenvalue; otherwise it is the snapshot's value.
    With `sensitive`, also find how the terms' totals move with the calibration.
    """

    terms: Bits
    weights: Any  # scipy.sparse.csr_array
    centres: Floats
    sensitive: bool = True

    def entries(self) -> tuple[Ints, Ints, Floats, Floats]:
        """The arguments that the kernels share."""
        terms = self.weights.indices.astype(np.int64)
        return self.weights.indptr.astype(np.int64), terms, self.weights.data, self.centres[terms]


@dataclass(frozen=True, eq=False)
class TermSums:
    """`moments` per observable, and `hits` (units, shots) per term.

    `shifts` holds, per calibration, the change in each term's total per standard error of each parameter.
    """

    units: int
    shots: int
    squared_shots: float
    moments: Floats
    hits: Ints
    shifts: dict[str, Any] = field(default_factory=dict)

    def __add__(self, other: "TermSums") -> "TermSums":
        shared = {
            key: self.shifts[key] + other.shifts[key] for key in self.shifts.keys() & other.shifts.keys()
        }
        return TermSums(
            self.units + other.units,
            self.shots + other.shots,
            self.squared_shots + other.squared_shots,
            self.moments + other.moments,
            self.hits + other.hits,
            self.shifts | other.shifts | shared,
        )

    def calibration_variance(self, weights: Any) -> Any:
        """The calibration's part in the variance of these combinations of the terms' totals."""
        return sum((weights @ shift.T).power(2).sum(axis=1) for shift in self.shifts.values())


def term_sums(data: Dataset, plan: TermPlan) -> TermSums:
    """Sum over a dataset in bounded memory, on all threads."""
    return reduce(operator.add, (_part_sums(part.by_unit(), plan) for part in data.parts()))


def _part_sums(part: Dataset, plan: TermPlan) -> TermSums:
    """`part` has one calibration at most."""
    if (cliffords := part.settings.cliffords) is not None:
        work, shots = (
            _clifford_sums(plan),
            max(1, _COLUMN_VALUES // (len(plan.terms) * cliffords.tableaux.shape[2])),
        )
    elif part.settings.paulis is not None and not part.calibrations:
        work, shots = _packed_sums(plan), _PACKED_SHOTS
    else:
        work, shots = (
            _column_sums(part, plan),
            int(np.clip(_COLUMN_VALUES // (4 * part.num_qubits), 1024, 2**14)),
        )
    spans = part.spans(shots)

    def one(span: slice) -> TermSums:
        chunk = part.select(span)
        moments, hits, shifts = work(chunk)
        counts = chunk.shots_per_setting
        keyed = {} if shifts is None else {part.calibrations[0].fingerprint: shifts}
        return TermSums(len(counts), chunk.num_shots, float(counts @ counts), moments, hits, keyed)

    return reduce(operator.add, track(threaded(one, spans), "Estimating", len(spans)))


Work = Callable[[Dataset], tuple[Floats, Ints, Any]]


def _run(kernel: Callable[..., None], plan: TermPlan, *arguments: Any) -> tuple[Floats, Ints]:
    moments, entry_hits = np.zeros((plan.weights.shape[0], 4)), np.zeros((plan.weights.nnz, 2), np.int64)
    kernel(*arguments, *plan.entries(), moments, entry_hits)
    hits = np.zeros((len(plan.terms), 2), np.int64)
    hits[plan.weights.indices] = entry_hits
    return moments, hits


def _packed_sums(plan: TermPlan) -> Work:
    factors = factors_of(plan.terms, [(qubit,) for qubit in range(plan.terms.shape[1])])

    def work(chunk: Dataset) -> tuple[Floats, Ints, None]:
        unit_of = np.repeat(np.arange(chunk.num_settings), chunk.shots_per_setting)
        firsts = pack_words(np.diff(unit_of, prepend=-1) > 0)
        planes = term_kernels.pack_planes(chunk.settings.row_arrays()["bases"], chunk.shot_bits, unit_of)
        return *_run(term_kernels.packed_sums, plan, planes, firsts, unit_of, chunk.offsets, *factors), None

    return work


def _column_sums(part: Dataset, plan: TermPlan) -> Work:
    support = np.flatnonzero(plan.terms.any(0)).tolist()
    table = part.settings.require_local().term_values
    whole = readout_blocks(part, support)
    blocks = [tuple(qubit for qubit in block if qubit in support) for block in whole]
    factors = factors_of(plan.terms, blocks)
    directions = [
        (index, moved, np.flatnonzero(plan.terms[:, blocks[index]].any(1)))
        for index, block in enumerate(whole if plan.sensitive and part.calibrations else [])
        for moved in part.calibrations[0].variations(block_bits(part, block))
    ]

    def work(chunk: Dataset) -> tuple[Floats, Ints, Any]:
        columns = Columns.of(chunk, support, table)
        moments, hits = _run(term_kernels.column_sums, plan, columns.values, chunk.offsets, *factors)
        changes = []
        for index, moved, affected in directions:
            # A term is linear in each block, so the block's derivative in its place gives the term's.
            rows = columns.values[columns.starts[index] : columns.starts[index + 1]]
            kept = rows.copy()
            (block,) = shot_duals(chunk.recalibrated([moved]), blocks[index], table)
            rows[:] = (block.values - kept) / STEP
            changes.append(term_kernels.column_totals(columns.values, *factors, affected))
            rows[:] = kept
        if not directions:
            return moments, hits, None
        layout = np.concatenate([each[2] for each in directions]), np.cumsum([0, *map(len, changes)])
        return moments, hits, csr_array((np.concatenate(changes), *layout), (len(changes), len(plan.terms)))

    return work


def _clifford_sums(plan: TermPlan) -> Work:
    def work(chunk: Dataset) -> tuple[Floats, Ints, Any]:
        count, shots = len(plan.terms), chunk.shots_per_setting
        found, terms = hits_of_terms(chunk.settings.require_cliffords(), plan.terms)
        totals = hit_totals(chunk, found)
        centred = totals - plan.centres[terms] * shots[found.settings]
        units = plan.weights @ csr_array((centred, (terms, found.settings)), (count, len(shots)))
        moments = np.stack(
            [units.sum(axis=1), units.power(2).sum(axis=1), units @ shots, units.power(4).sum(axis=1)], 1
        )
        hits = np.stack(
            [np.bincount(terms, minlength=count), np.bincount(terms, shots[found.settings], count)], 1
        )
        variations = (
            chunk.calibrations[0].variations(range(chunk.num_qubits))
            if plan.sensitive and chunk.calibrations
            else ()
        )
        changes = [
            np.bincount(terms, hit_totals(chunk.recalibrated([moved]), found) - totals, count)
            for moved in variations
        ]
        return moments, hits.astype(np.int64), csr_array(np.array(changes) / STEP) if changes else None

    return work
