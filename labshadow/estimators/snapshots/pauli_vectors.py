"""A subsystem's snapshots as vectors over all of its 4**k Paulis, and their means over batches."""

import itertools
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from labshadow import limits
from labshadow._arrays import Array, Floats, Ints, as_qubits
from labshadow._jit import threaded
from labshadow._memo import recall
from labshadow._progress import track
from labshadow._text import listing
from labshadow.algebra.paulis import digits_of, pauli_digits, sparse_labels
from labshadow.algebra.stabilizers import unpack_words
from labshadow.data.dataset import Dataset
from labshadow.data.detector import as_read
from labshadow.data.effects import readout_blocks, require_alive, shot_duals
from labshadow.errors import InputError, UnanswerableError
from labshadow.estimators.snapshots.columns import Columns
from labshadow.estimators.snapshots.fixed_designs import PauliValues, for_each_shot, pauli_values
from labshadow.estimators.snapshots.hits import Hits, hits_on_qubits, snapshot_totals
from labshadow.estimators.snapshots.kernels import setting_vectors
from labshadow.estimators.snapshots.tallies import tally_of
from labshadow.states.dense import contract_pauli_vector, product_vectors

_ENTRIES_PER_TASK = 2**23
_SHOTS_AT_ONCE = 2**15
_DENSE_QUBITS = 7


def subsystem(data: Dataset, qubits: Sequence[int] | None) -> tuple[int, ...]:
    """Checked qubits, all alive and, in a random design, each measured in every basis."""
    chosen = as_qubits(qubits, data.num_qubits)
    require_alive(data, chosen)
    data.settings.require_complete(chosen)
    return chosen


def two_sides(
    data: Dataset, first: Sequence[int], second: Sequence[int]
) -> tuple[tuple[int, ...], tuple[int, ...]]:
    """Two checked sets of qubits that do not overlap."""
    left, right = (as_qubits(side, data.num_qubits) for side in (first, second))
    if shared := sorted(set(left) & set(right)):
        raise InputError(f"The two sets of qubits must not overlap, but both hold {shared}.")
    return left, right


def check_vector_size(k: int) -> None:
    """Refuse a subsystem whose Pauli vector is too large."""
    limits.check("The subsystem's number of qubits", k, "MAX_PAULI_VECTOR_QUBITS", "Choose fewer qubits.")


def sweep_settings(
    data: Dataset,
    qubits: Sequence[int],
    *,
    add_to: Floats | None = None,
    batch_of: Ints | None = None,
    dot_with: Floats | None = None,
    table: Callable[[int], Floats] | None = None,
) -> tuple[Floats, Floats]:
    """Run `setting_vectors` over local data in bounded memory. Returns each setting's norm² and dot product.

    `batch_of` must not decrease, so that no two threads add to the same row.
    """
    norms, dots = np.empty((2, data.num_settings))
    batches = np.arange(data.num_settings) if batch_of is None else batch_of
    totals = np.zeros((0, 0)) if add_to is None else add_to
    others = np.zeros((0, 0)) if dot_with is None else np.atleast_2d(dot_with)
    shots_each = max(1, _ENTRIES_PER_TASK // int(entries_per_shot(data, len(qubits), table is not None) + 64))

    def sweep(stripe: slice) -> None:
        whole = data.select(stripe)
        for span in whole.spans(_SHOTS_AT_ONCE):
            part, rows = whole.select(span), slice(stripe.start + span.start, stripe.start + span.stop)
            columns = Columns.of(part, qubits, table)
            places = np.zeros(len(columns.values), np.int64)
            if table is None:
                weights = [
                    4 ** np.array([qubits.index(qubit) for qubit in block]) for block in columns.blocks
                ]
                places[:] = np.concatenate(
                    [pauli_digits(np.arange(4 ** len(w)), len(w)) @ w for w in weights]
                )
            order = np.arange(part.num_settings)
            if part.settings.paulis is not None and table is None and len(qubits) > 7:
                # Settings that agree on the highest qubits touch the same rows of the vector, which stay cached.
                order = np.lexsort(part.settings.paulis.bases[:, list(qubits)].T)
            layout = columns.values, columns.starts, places, part.offsets, order
            setting_vectors(*layout, totals, batches[rows], others, norms[rows], dots[rows])

    starts = np.searchsorted(batches, batches[[span.start for span in data.spans(shots_each)]])
    stripes = [slice(*ends) for ends in itertools.pairwise([*np.unique(starts).tolist(), data.num_settings])]
    list(track(threaded(sweep, stripes), "Summing snapshots", len(stripes)))
    return norms, dots


def entries_per_shot(data: Dataset, k: int, diagonal: bool = False) -> float:
    """How many of a snapshot's Pauli coefficients are not zero."""
    return float(2 if diagonal else data.settings.require_local().snapshot_entries) ** min(k, 64)


def hit_digits(hits: Hits, num_qubits: int, qubits: Sequence[int]) -> Array:
    """(hits, k): the Pauli digits of Clifford hits on some qubits."""
    x, z = (unpack_words(half, num_qubits)[:, list(qubits)] for half in np.split(hits.paulis, 2, axis=1))
    return digits_of(x, z)


def clifford_snapshots(data: Dataset, qubits: Sequence[int]) -> tuple[Ints, Array, Floats]:
    """The entries of each setting's summed Pauli vector that are not 0: their settings, Pauli digits and values.

    A Clifford snapshot is the identity plus the few Paulis that its setting measures on the subsystem.
    """
    hits, count = hits_on_qubits(data.settings.require_cliffords(), qubits), data.num_settings
    return (
        np.concatenate([hits.settings, np.arange(count)]),
        np.concatenate([hit_digits(hits, data.num_qubits, qubits), np.zeros((count, len(qubits)), np.uint8)]),
        np.concatenate([snapshot_totals(data, hits), data.shots_per_setting]),
    )


def _clifford_entries(data: Dataset, qubits: Sequence[int]) -> Iterator[tuple[Ints, Ints, Floats]]:
    """`clifford_snapshots` in bounded memory, with the index of each Pauli in place of its digits."""
    for span in data.spans(max(1, 2**20 >> len(qubits))):
        settings, digits, values = clifford_snapshots(data.select(span), qubits)
        yield span.start + settings, digits @ 4 ** np.arange(len(qubits)), values


def _is_dense(data: Dataset, qubits: Sequence[int]) -> bool:
    """Whether snapshots hold every Pauli of a large subsystem, so that matrix products sum them fastest."""
    return len(qubits) >= _DENSE_QUBITS and data.settings.require_local().snapshot_entries == 4


def _factors_by_batch(
    data: Dataset, qubits: Sequence[int], labels: Ints
) -> Iterator[tuple[Ints, Dataset, list[Floats], Ints]]:
    """Some rows of one batch, their data, their snapshots' factors, and where the factors' product is in a vector."""
    order, k = np.argsort(labels, kind="stable"), len(qubits)
    positions = [
        qubits.index(qubit) for block in readout_blocks(data, qubits) for qubit in block if qubit in qubits
    ]
    places = np.arange(4**k).reshape([4] * k).transpose([k - 1 - each for each in positions[::-1]]).ravel()
    batches = np.split(order, np.flatnonzero(np.diff(labels[order])) + 1)
    for rows in track(batches, "Summing snapshots", len(batches)):
        for span in (batch := data.select(rows)).spans(_SHOTS_AT_ONCE // 8):
            part = batch.select(span)
            yield rows[span], part, [block.values for block in shot_duals(part, qubits)], places


def batch_totals(data: Dataset, qubits: Sequence[int], labels: Ints | None = None) -> tuple[Floats, Floats]:
    """(batches, 4**k) summed values from `by_unit` data, and the shots to divide them by.

    `labels` gives each row's batch, by default one for all. In a fixed design each Pauli has its own shots.
    """
    labels = np.zeros(data.num_settings, np.int64) if labels is None else labels
    batches, size = int(recall("last batch", [labels], labels.max)) + 1, 4 ** len(qubits)
    if tally := tally_of(data, qubits, batches):
        totals, *counted = tally.power_sums([1, 0] if data.design == "fixed" else [1], labels, batches)
        return totals, counted[0] if counted else totals[:, :1].round()  # a snapshot's trace is 1
    totals = np.zeros((batches, size))
    if data.design == "fixed":
        hits = np.zeros_like(totals)
        for outcomes in pauli_values(data, qubits, labels):
            places = (outcomes.labels[:, None] * size + outcomes.paulis).ravel()
            np.add.at(totals.ravel(), places, (outcomes.counts[:, None] * outcomes.values).ravel())
            np.add.at(hits.ravel(), places, np.repeat(outcomes.counts.astype(float), 2 ** len(qubits)))
        return totals, hits
    shots = np.bincount(labels, data.shots_per_setting).astype(float)
    if data.settings.cliffords is not None:
        for settings, indices, values in _clifford_entries(data, qubits):
            np.add.at(totals, (labels[settings], indices), values)
    elif _is_dense(data, qubits):
        for rows, _, factors, places in _factors_by_batch(data, qubits, labels):
            half = len(factors) // 2
            low, high = (product_vectors(each, slice(None)) for each in (factors[:half], factors[half:]))
            totals[labels[rows[0]], places] += (high @ low.T).ravel()
    else:
        order = np.argsort(labels, kind="stable")
        sweep_settings(
            data.select(order) if batches > 1 else data, qubits, add_to=totals, batch_of=labels[order]
        )
    return totals, shots[:, None]


def unit_deviations(
    data: Dataset, qubits: Sequence[int], mean: Floats, weights: Floats, labels: Ints | None = None
) -> Floats:
    """For each row of `by_unit` data: the dot product of `weights` with its Pauli values, less what `mean` predicts.

    With `labels`, `weights` has one Pauli vector for each batch.
    """
    batch, table = np.zeros(data.num_settings, np.int64) if labels is None else labels, np.atleast_2d(weights)
    if labels is None and (tally := tally_of(data, qubits)):
        predicted = tally.by_kind(table[0] * mean, 0) if data.design == "fixed" else table[0] @ mean
        return tally.by_row(tally.by_kind(table[0]) - predicted)
    if data.design == "fixed":

        def deviations(shots: PauliValues) -> Floats:
            own = table[shots.labels[:, None], shots.paulis]
            return np.asarray((own * (shots.values - mean[shots.paulis])).sum(1))

        return for_each_shot(data, qubits, batch, deviations)
    dots = np.zeros(data.num_settings)
    if data.settings.cliffords is not None:
        for settings, indices, values in _clifford_entries(data, qubits):
            np.add.at(dots, settings, table[batch[settings], indices] * values)
    elif _is_dense(data, qubits):
        for rows, part, factors, places in _factors_by_batch(data, qubits, batch):
            dots[rows] = np.add.reduceat(
                contract_pauli_vector(table[batch[rows[0]], places], factors), part.offsets[:-1]
            )
    elif labels is None:
        dots = sweep_settings(data, qubits, dot_with=table)[1]
    else:
        order = np.argsort(labels, kind="stable")
        dots[order] = sweep_settings(data.select(order), qubits, dot_with=table, batch_of=labels[order])[1]
    return np.asarray(dots - (table @ mean)[batch] * data.shots_per_setting)


def require_hits(hits: Array, least: int, qubits: Sequence[int], purpose: str) -> None:
    """Raise unless a fixed design measured each Pauli of the subsystem in enough shots."""
    if len(short := np.flatnonzero(hits < least)):
        terms = np.zeros((min(len(short), 4), max(qubits) + 1), np.uint8)
        terms[:, list(qubits)] = pauli_digits(short[:4], len(qubits))
        raise UnanswerableError(
            f"{purpose} needs every Pauli on qubits {list(qubits)} in {least} or more shots of a fixed design, "
            f"but {len(short):,} have fewer, such as {listing(sparse_labels(terms))}. "
            "Use AllBasesSchedule or a random schedule."
        )


def most_batches(data: Dataset, qubits: Sequence[int], least: int, purpose: str) -> int:
    """How many batches `by_unit` data allow, which must be at least `least`."""
    check_vector_size(len(qubits))
    if data.design == "fixed":
        hits = batch_totals(as_read(data), qubits)[1][0]
        require_hits(hits, least, qubits, purpose)
        return int(hits.min())
    if data.num_settings < least:
        raise UnanswerableError(
            f"{purpose} needs at least {least} settings, and there are {data.num_settings}."
        )
    return data.num_settings
