"""Partial sums of linear estimators. They add up over chunks, threads and machines."""

import operator
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import reduce
from typing import Any

import numpy as np
from scipy.sparse import csr_array, eye_array

from labshadow._arrays import Bits, Floats, Ints
from labshadow._jit import spare_kernel, threaded
from labshadow._progress import track
from labshadow.algebra.stabilizers import pack_words
from labshadow.data.dataset import Dataset
from labshadow.data.effects import block_bits, readout_blocks, shot_duals
from labshadow.estimators.linear import lone_terms
from labshadow.estimators.propagation.shifts import Shifts, calibration_steps
from labshadow.estimators.snapshots import term_kernels
from labshadow.estimators.snapshots.columns import Columns, factors_of
from labshadow.estimators.snapshots.hits import Hits, hit_totals, hits_of_terms
from labshadow.estimators.uncertainty import calibration_shifts

_PACKED_SHOTS = 2**15
_COLUMN_VALUES = 2**22


@dataclass(frozen=True, eq=False)
class TermPlan:
    """Sum `weights[m, t] * (x - centres[t])` over the shots that give term t a value x.

    In Pauli and Clifford data x is the corrected eigenvalue; otherwise it is the snapshot's value.
    With `sensitive`, also find how the terms' totals move with the calibration. With `by_shot`, each shot is a
    unit. With `responses`, x is the setting's response to the term (see `LocalSettings`), whatever the outcome.
    """

    terms: Bits
    weights: Any  # scipy.sparse.csr_array
    centres: Floats
    sensitive: bool = True
    by_shot: bool = False
    responses: bool = False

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
    """`moments` per observable, and `hits` (units, shots) per term.

    `shifts` says how each term's total moves with the calibrations.
    """

    units: int
    shots: int
    squared_shots: float
    moments: Floats
    hits: Ints
    shifts: Shifts = field(default_factory=Shifts)

    @property
    def effective_units(self) -> float:
        """As for a Dataset."""
        return float(self.shots) ** 2 / self.squared_shots

    def __add__(self, other: "TermSums") -> "TermSums":
        return TermSums(
            self.units + other.units,
            self.shots + other.shots,
            self.squared_shots + other.squared_shots,
            self.moments + other.moments,
            self.hits + other.hits,
            self.shifts + other.shifts,
        )


def term_sums(data: Dataset, plan: TermPlan) -> TermSums:
    """Sum over a dataset in bounded memory, on all threads."""
    parts = (part.by_shot() if plan.by_shot else part.by_unit() for part in data.parts())
    return reduce(operator.add, (_part_sums(part, plan) for part in parts))


def unit_totals(data: Dataset, plan: TermPlan) -> Floats:
    """(observables, sampling units): the totals whose moments `term_sums` takes."""
    data, used = data.by_unit(), np.unique(plan.weights.indices)
    if not len(used):
        return np.zeros((plan.weights.shape[0], data.num_settings))
    plan = TermPlan(plan.terms[used], plan.weights[:, used], plan.centres[used])
    support, cliffords = np.flatnonzero(plan.terms.any(0)).tolist(), data.settings.cliffords

    def one(span: slice) -> Floats:
        chunk = data.select(span)
        if cliffords is not None:
            return np.asarray(_clifford_units(chunk, plan)[0].toarray())
        columns = Columns.of(chunk, support, chunk.settings.require_local().term_values)
        layout = (*factors_of(plan.terms, columns.blocks), *plan.entries())
        return term_kernels.column_unit_totals(columns.values, chunk.offsets, *layout)

    width = 4 * len(support) if cliffords is None else len(used) * cliffords.tableaux.shape[2]
    return np.hstack(list(threaded(one, data.spans(min(_COLUMN_VALUES // width, 2**13)))))


def _part_sums(part: Dataset, plan: TermPlan) -> TermSums:
    """`part` has one calibration at most."""
    if (cliffords := part.settings.cliffords) is not None:
        work, shots = (
            _clifford_sums(plan),
            max(1, _COLUMN_VALUES // (len(plan.terms) * cliffords.tableaux.shape[2])),
        )
    elif part.settings.paulis is not None and not part.calibrations:
        work, shots = _packed_sums(part, plan), _PACKED_SHOTS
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
        return TermSums(len(counts), chunk.num_shots, float(counts @ counts), moments, hits, shifts)

    return reduce(operator.add, track(threaded(one, spans), "Estimating", len(spans)))


Work = Callable[[Dataset], tuple[Floats, Ints, Shifts]]


def _run(kernel: Callable[..., None], plan: TermPlan, *arguments: Any) -> tuple[Floats, Ints]:
    moments, entry_hits = np.zeros((plan.weights.shape[0], 4)), np.zeros((plan.weights.nnz, 2), np.int64)
    kernel(*arguments, *plan.entries(), moments, entry_hits)
    hits = np.zeros((len(plan.terms), 2), np.int64)
    hits[plan.weights.indices] = entry_hits
    return moments, hits


def _packed_sums(part: Dataset, plan: TermPlan) -> Work:
    factors = factors_of(plan.terms, [(qubit,) for qubit in range(plan.terms.shape[1])])
    sizes = np.diff(factors[0])[plan.weights.indices]
    lone = part.num_shots == part.num_settings and (np.diff(plan.weights.indptr) == 1).all() and sizes.all()
    per_shot = sizes.sum() + lone_terms.FACTORS_PER_QUBIT * part.num_qubits
    uncompiled = lone and spare_kernel(lone_terms.SECONDS_PER_FACTOR * per_shot * part.num_shots)

    def work(chunk: Dataset) -> tuple[Floats, Ints, Shifts]:
        bases = chunk.settings.row_arrays()["bases"]
        if uncompiled:
            return *_run(lone_terms.lone_term_sums, plan, bases, chunk.shot_bits, *factors), Shifts()
        unit_of = np.repeat(np.arange(chunk.num_settings), chunk.shots_per_setting)
        firsts = pack_words(np.diff(unit_of, prepend=-1) > 0)
        planes = term_kernels.pack_planes(bases, chunk.shot_bits, unit_of)
        return *_run(
            term_kernels.packed_sums, plan, planes, firsts, unit_of, chunk.offsets, *factors
        ), Shifts()

    return work


def _column_sums(part: Dataset, plan: TermPlan) -> Work:
    support = np.flatnonzero(plan.terms.any(0)).tolist()
    whole = readout_blocks(part, support)
    blocks = [tuple(qubit for qubit in block if qubit in support) for block in whole]
    factors = factors_of(plan.terms, blocks)
    directions = [
        (index, moved, cause, np.flatnonzero(plan.terms[:, blocks[index]].any(1)))
        for index, block in enumerate(whole if plan.sensitive and part.calibrations else [])
        for cause, moved in calibration_steps(part.calibrations[0], block_bits(part, block))
    ]

    def work(chunk: Dataset) -> tuple[Floats, Ints, Shifts]:
        local = chunk.settings.require_local()  # its tables may have a row for each setting
        table = local.responses if plan.responses else local.term_values
        columns = Columns.of(chunk, support, table)
        moments, hits = _run(term_kernels.column_sums, plan, columns.values, chunk.offsets, *factors)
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


def _clifford_units(chunk: Dataset, plan: TermPlan) -> tuple[Any, Hits, Ints, Floats]:
    """The sparse (observables, units) totals; and the hits, with the term and the total of each."""
    found, terms = hits_of_terms(chunk.settings.require_cliffords(), plan.terms)
    totals = hit_totals(chunk, found)
    centred = totals - plan.centres[terms] * chunk.shots_per_setting[found.settings]
    units = plan.weights @ csr_array(
        (centred, (terms, found.settings)), (len(plan.terms), chunk.num_settings)
    )
    return units, found, terms, totals


def _clifford_sums(plan: TermPlan) -> Work:
    def work(chunk: Dataset) -> tuple[Floats, Ints, Shifts]:
        count, shots = len(plan.terms), chunk.shots_per_setting
        units, found, terms, totals = _clifford_units(chunk, plan)
        moments = np.stack(
            [units.sum(axis=1), units.power(2).sum(axis=1), units @ shots, units.power(4).sum(axis=1)], 1
        )
        hits = np.stack(
            [np.bincount(terms, minlength=count), np.bincount(terms, shots[found.settings], count)], 1
        )

        def term_totals(moved: Dataset) -> Floats:
            return np.asarray(
                np.bincount(terms, totals if moved is chunk else hit_totals(moved, found), count), float
            )

        shifts = calibration_shifts(chunk, None, term_totals) if plan.sensitive else Shifts()
        return moments, hits.astype(np.int64), shifts

    return work
