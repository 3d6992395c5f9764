"""A subsystem's snapshots as vectors over all of its 4**k Paulis, and their means over batches."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from labshadow import limits
from labshadow._arrays import Array, Floats, Ints, as_qubits
from labshadow._jit import threaded
from labshadow._progress import track
from labshadow.data.dataset import Dataset
from labshadow.data.effects import block_bits, readout_blocks, require_alive
from labshadow.errors import UnanswerableError
from labshadow.estimators.clifford_hits import Hits, hit_totals, hits_on_qubits
from labshadow.estimators.columns import Z_VALUES, Columns
from labshadow.estimators.means import batch_rows, listing
from labshadow.estimators.snapshot_kernels import setting_vectors
from labshadow.estimators.uncertainty import as_dataset
from labshadow.measurements.cliffords import CliffordSettings
from labshadow.measurements.paulis import pauli_digits, sparse_labels
from labshadow.measurements.settings import PauliSettings
from labshadow.measurements.stabilizers import unpack_words

NO_VECTOR: Floats = np.zeros(0)
_SHOTS_AT_ONCE = 2**15


def subsystem(data: Dataset, qubits: Sequence[int] | None) -> tuple[int, ...]:
    """Checked qubits, all alive and, in a random design, each measured in every basis."""
    chosen = as_qubits(qubits, as_dataset(data).num_qubits)
    require_alive(data, chosen)
    if isinstance(data.settings, PauliSettings):
        for place, basis in np.argwhere(data.settings.probabilities[list(chosen)] == 0):
            raise UnanswerableError(
                f"This needs every basis, but the schedule never measures {'XYZ'[basis]} on qubit {chosen[place]}."
            )
    return chosen


def check_vector_size(k: int) -> None:
    """Refuse a subsystem whose Pauli vector is too large."""
    limits.check("The subsystem's number of qubits", k, "MAX_PAULI_VECTOR_QUBITS", "Choose fewer qubits.")


def sweep_settings(
    data: Dataset,
    qubits: Sequence[int],
    add_to: Floats,
    dot_with: Floats,
    table: Callable[[int], Floats] | None = None,
) -> tuple[Floats, Floats]:
    """Run `setting_vectors` over local data in bounded memory. Returns each setting's norm² and dot product."""
    norms, dots = np.empty((2, data.num_settings))
    for span in data.spans(_SHOTS_AT_ONCE):
        part = data.select(span)
        columns = Columns.of(part, qubits, table)
        places = np.zeros(len(columns.values), np.int64)
        if table is None:
            weights = [4 ** np.array([qubits.index(qubit) for qubit in block]) for block in columns.blocks]
            places = np.concatenate([pauli_digits(np.arange(4 ** len(w)), len(w)) @ w for w in weights])
        setting_vectors(
            columns.values, columns.starts, places, part.offsets, add_to, dot_with, norms[span], dots[span]
        )
    return norms, dots


def hit_digits(hits: Hits, num_qubits: int, qubits: Sequence[int]) -> Array:
    """(hits, k): the Pauli digits of Clifford hits on some qubits."""
    x, z = (unpack_words(half, num_qubits)[:, list(qubits)] for half in np.split(hits.paulis, 2, axis=1))
    return np.asarray(2 * z + (x ^ z))


def snapshot_total(data: Dataset, qubits: Sequence[int]) -> Floats:
    """The sum of a random design's snapshots."""
    total = np.zeros(4 ** len(qubits))
    if not isinstance(data.settings, CliffordSettings):
        sweep_settings(data, qubits, total, NO_VECTOR)
        return total
    for span in data.spans(max(1, 2**20 >> len(qubits))):
        hits = hits_on_qubits(data.settings.select(span), qubits)
        indices = hit_digits(hits, data.num_qubits, qubits) @ 4 ** np.arange(len(qubits))
        np.add.at(total, indices, (2.0**data.num_qubits + 1) * hit_totals(data.select(span), hits))
    total[0] = data.num_shots
    return total


@dataclass(frozen=True, eq=False)
class Outcomes:
    """Distinct shots of Pauli data, each seen `counts` times. A shot gives `values` to its 2**k Paulis.

    Those have the indices `paulis`, and the k-bit mask of a column says where they are not I.
    """

    counts: Ints
    paulis: Ints
    values: Floats


def distinct_outcomes(data: Dataset, qubits: Sequence[int]) -> Iterator[Outcomes]:
    """The outcomes of Pauli data with one shot per row, a bounded number at a time."""
    bits = [bit for block in readout_blocks(data, qubits) for bit in block_bits(data, block)]
    bases = data.settings.row_arrays()["bases"]
    codes = np.zeros(data.num_shots, np.int64) if data.epochs is None else data.epochs.copy()
    flips = data.settings.flips
    for bit in bits:
        codes = (codes * 3 + (bases[:, bit] if bit in qubits else 0)) * 2 + data.shot_bits[:, bit]
        codes = codes if flips is None else 2 * codes + flips[:, bit]
        codes = codes if codes.max() < 2**56 else np.unique(codes, return_inverse=True)[1]
    _, rows, counts = np.unique(codes, return_index=True, return_counts=True)
    step = max(1, 2**21 >> len(qubits))
    for start in range(0, len(rows), step):
        chosen = rows[start : start + step]
        columns = Columns.of(data.select(chosen), qubits, lambda _: Z_VALUES)
        values, paulis = np.ones((len(chosen), 1)), np.zeros((len(chosen), 1), np.int64)
        for block, own in zip(columns.blocks, np.split(columns.values, columns.starts[1:-1]), strict=True):
            values = (own.T[:, :, None] * values[:, None]).reshape(len(chosen), -1)
            for qubit in block:
                step_up = (bases[chosen, qubit, None].astype(np.int64) + 1) * 4 ** qubits.index(qubit)
                paulis = np.concatenate([paulis, paulis + step_up], axis=1)
        yield Outcomes(counts[start : start + step], paulis, values)


def matched_totals(data: Dataset, qubits: Sequence[int]) -> Floats:
    """(2, 4**k): each Pauli's summed value and its number of shots, in Pauli data with one shot per row."""
    sums = np.zeros((2, 4 ** len(qubits)))
    for outcomes in distinct_outcomes(data, qubits):
        for row, values in enumerate((outcomes.values, np.ones_like(outcomes.values))):
            sums[row] += np.bincount(
                outcomes.paulis.ravel(), (outcomes.counts[:, None] * values).ravel(), sums.shape[1]
            )
    return sums


def require_hits(hits: Array, least: int, qubits: Sequence[int], purpose: str) -> None:
    """Raise unless a fixed design measured each Pauli of the subsystem in enough shots."""
    if len(short := np.flatnonzero(hits < least)):
        terms = np.zeros((min(len(short), 4), max(qubits) + 1), np.uint8)
        terms[:, list(qubits)] = pauli_digits(short[:4], len(qubits))
        raise UnanswerableError(
            f"{purpose} needs every Pauli on qubits {list(qubits)} in at least {least} shot{'s' * (least > 1)} of a fixed "
            f"design, but {len(short):,} have fewer, such as {listing(sparse_labels(terms))}. Use AllBasesSchedule or a "
            "random schedule."
        )


def batch_states(
    data: Dataset, qubits: Sequence[int], batches: int, purpose: str, *, interleave: bool = False
) -> Floats:
    """(batches, 4**k): independent, unbiased estimates of the subsystem's state, from `by_unit` data.

    `interleave` deals random settings out in turn, so two datasets put a shared setting in the same batch.
    """
    rows = batch_rows(data, batches, qubits)
    if interleave and data.design == "random":
        rows = [slice(index, None, batches) for index in range(batches)]

    def state(chosen: slice | Array) -> Floats:
        batch = data.select(chosen)
        if data.design == "random":
            return snapshot_total(batch, qubits) / batch.num_shots
        totals, hits = matched_totals(batch, qubits)
        require_hits(hits, 1, qubits, f"Each batch of {purpose}")
        return np.asarray(totals / hits)

    return np.array(list(track(threaded(state, rows), "Averaging snapshots", batches)))


def most_batches(data: Dataset, qubits: Sequence[int], least: int, purpose: str) -> int:
    """How many batches `by_unit` data allow, which must be at least `least`."""
    check_vector_size(len(qubits))
    if data.design == "fixed":
        hits = matched_totals(data, qubits)[1]
        require_hits(hits, least, qubits, purpose)
        return int(hits.min())
    if data.num_settings < least:
        raise UnanswerableError(
            f"{purpose} needs at least {least} settings, and there are {data.num_settings}."
        )
    return data.num_settings
