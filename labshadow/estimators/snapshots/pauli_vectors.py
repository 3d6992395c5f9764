"""A subsystem's snapshots as vectors over all of its 4**k Paulis, and their means over batches."""

import itertools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from labshadow import limits
from labshadow._arrays import Array, Floats, Ints, as_qubits
from labshadow._jit import threaded
from labshadow._progress import track
from labshadow._text import listing
from labshadow.algebra.paulis import digits_of, pauli_digits, sparse_labels
from labshadow.algebra.stabilizers import unpack_words
from labshadow.data.dataset import Dataset
from labshadow.data.distinct import distinct_rows
from labshadow.data.effects import block_bits, readout_blocks, require_alive
from labshadow.errors import UnanswerableError
from labshadow.estimators.snapshots.columns import Z_VALUES, Columns
from labshadow.estimators.snapshots.hits import Hits, hits_on_qubits, snapshot_totals
from labshadow.estimators.snapshots.kernels import setting_vectors
from labshadow.estimators.uncertainty import as_dataset

_ENTRIES_PER_TASK = 2**23
_SHOTS_AT_ONCE = 2**15


def subsystem(data: Dataset, qubits: Sequence[int] | None) -> tuple[int, ...]:
    """Checked qubits, all alive and, in a random design, each measured in every basis."""
    chosen = as_qubits(qubits, as_dataset(data).num_qubits)
    require_alive(data, chosen)
    data.settings.require_complete(chosen)
    return chosen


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
    arrays = np.zeros((0, 0)) if add_to is None else add_to, np.zeros(0) if dot_with is None else dot_with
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
            setting_vectors(*layout, arrays[0], batches[rows], arrays[1], norms[rows], dots[rows])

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


@dataclass(frozen=True, eq=False)
class Outcomes:
    """Distinct shots of Pauli data, each seen `counts` times in batch `labels`. A shot gives `values` to 2**k Paulis.

    Those have the indices `paulis`, and the k-bit mask of a column says where they are not I.
    """

    counts: Ints
    labels: Ints
    paulis: Ints
    values: Floats


def distinct_outcomes(data: Dataset, qubits: Sequence[int], labels: Ints) -> Iterator[Outcomes]:
    """The outcomes of Pauli data with one shot per row, a bounded number at a time."""
    bits = [bit for block in readout_blocks(data, qubits) for bit in block_bits(data, block)]
    bases = data.settings.row_arrays()["bases"]
    keys: list[Array] = [labels, *([] if data.epochs is None else [data.epochs])]
    for bit in bits:
        keys += [bases[:, bit]] * (bit in qubits) + [data.shot_bits[:, bit]]
        keys += [] if data.settings.flips is None else [data.settings.flips[:, bit]]
    rows, counts = distinct_rows(keys)
    step = max(1, 2**21 >> len(qubits))
    for start in range(0, len(rows), step):
        chosen = rows[start : start + step]
        columns = Columns.of(data.select(chosen), qubits, lambda _: Z_VALUES)
        values: Array = np.ones((len(chosen), 1))
        paulis: Array = np.zeros((len(chosen), 1), np.int64)
        for block, own in zip(columns.blocks, np.split(columns.values, columns.starts[1:-1]), strict=True):
            values = (own.T[:, :, None] * values[:, None]).reshape(len(chosen), -1)
            for qubit in block:
                step_up = (bases[chosen, qubit, None].astype(np.int64) + 1) * 4 ** qubits.index(qubit)
                paulis = np.concatenate([paulis, paulis + step_up], axis=1)
        yield Outcomes(counts[start : start + step], labels[chosen], paulis, values)


def batch_totals(data: Dataset, qubits: Sequence[int], labels: Ints | None = None) -> tuple[Floats, Floats]:
    """(batches, 4**k) summed values from `by_unit` data, and the shots to divide them by.

    `labels` gives each row's batch, by default one for all. In a fixed design each Pauli has its own shots.
    """
    labels = np.zeros(data.num_settings, np.int64) if labels is None else labels
    batches, size = int(labels.max()) + 1, 4 ** len(qubits)
    totals = np.zeros((batches, size))
    if data.design == "fixed":
        hits = np.zeros_like(totals)
        for outcomes in distinct_outcomes(data, qubits, labels):
            places = (outcomes.labels[:, None] * size + outcomes.paulis).ravel()
            np.add.at(totals.ravel(), places, (outcomes.counts[:, None] * outcomes.values).ravel())
            np.add.at(hits.ravel(), places, np.repeat(outcomes.counts.astype(float), 2 ** len(qubits)))
        return totals, hits
    shots = np.bincount(labels, data.shots_per_setting).astype(float)
    if (cliffords := data.settings.cliffords) is not None:
        totals[:, 0] = shots
        for span in data.spans(max(1, 2**20 >> len(qubits))):
            found = hits_on_qubits(cliffords.select(span), qubits)
            indices = hit_digits(found, data.num_qubits, qubits) @ 4 ** np.arange(len(qubits))
            values = snapshot_totals(data.select(span), found)
            np.add.at(totals, (labels[span][found.settings], indices), values)
    else:
        order = np.argsort(labels, kind="stable")
        sweep_settings(
            data.select(order) if batches > 1 else data, qubits, add_to=totals, batch_of=labels[order]
        )
    return totals, shots[:, None]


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


def batch_states(data: Dataset, qubits: Sequence[int], labels: Ints, purpose: str) -> Floats:
    """(batches, 4**k): independent, unbiased estimates of the subsystem's state (see `batch_totals`)."""
    totals, hits = batch_totals(data, qubits, labels)
    require_hits(hits.min(0), 1, qubits, f"Each batch of {purpose}")
    return totals / hits


def most_batches(data: Dataset, qubits: Sequence[int], least: int, purpose: str) -> int:
    """How many batches `by_unit` data allow, which must be at least `least`."""
    check_vector_size(len(qubits))
    if data.design == "fixed":
        hits = batch_totals(data, qubits)[1][0]
        require_hits(hits, least, qubits, purpose)
        return int(hits.min())
    if data.num_settings < least:
        raise UnanswerableError(
            f"{purpose} needs at least {least} settings, and there are {data.num_settings}."
        )
    return data.num_settings
