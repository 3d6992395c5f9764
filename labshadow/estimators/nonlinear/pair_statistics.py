"""The mean of tr(rho_s rho_t) over pairs of distinct settings, with its variance."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array

from labshadow import limits
from labshadow._arrays import Floats, Ints
from labshadow._jit import threaded
from labshadow._progress import track
from labshadow.data.dataset import Dataset
from labshadow.estimators.snapshots.columns import Columns
from labshadow.estimators.snapshots.hits import hits_on_qubits, snapshot_totals
from labshadow.estimators.snapshots.kernels import pair_sums
from labshadow.estimators.snapshots.pauli_vectors import entries_per_shot, hit_digits, sweep_settings

_MOST_BATCHES = 128
_BATCH_VALUES = 2**24


@dataclass(frozen=True, eq=False)
class PairSums:
    """With T_s the sum of setting s's snapshots: `rows[s]` is tr(T_s T_t) summed over t other than s, and
    `gram` holds tr(T_a T_b) for batches of settings. Batch a is the settings `edges[a]:edges[a + 1]`."""

    rows: Floats
    gram: Floats
    edges: Ints


def _edges(data: Dataset, most: int) -> Ints:
    count = min(data.num_settings, most)
    return np.arange(count + 1) * data.num_settings // count


def sums_by_vectors(data: Dataset, qubits: Sequence[int]) -> PairSums:
    """Linear in the shots: tr(T_s sum_t T_t) needs only the summed Pauli vector."""
    size = 4 ** len(qubits)
    edges = _edges(data, int(np.clip(_BATCH_VALUES // size, 6, _MOST_BATCHES)))
    totals, labels = np.zeros((len(edges) - 1, size)), np.repeat(np.arange(len(edges) - 1), np.diff(edges))
    norms, _ = sweep_settings(data, qubits, add_to=totals, batch_of=labels)
    _, dots = sweep_settings(data, qubits, dot_with=totals.sum(0))
    return PairSums((dots - norms) / 2 ** len(qubits), totals @ totals.T / 2 ** len(qubits), edges)


def sums_by_pairs(data: Dataset, qubits: Sequence[int]) -> PairSums:
    """Quadratic in the shots, but linear in the qubits."""
    size = 32 * len(qubits) * data.num_shots
    limits.check("The memory for these snapshots", size, "MAX_ARRAY_BYTES", "Use fewer shots or qubits.")
    columns, edges = Columns.of(data, qubits), _edges(data, _MOST_BATCHES // 2)
    shots, count = data.offsets[edges], len(edges) - 1
    setting_ends = np.repeat(data.offsets[1:], data.shots_per_setting)
    gram = np.zeros((count, count))

    def with_later_batches(a: int) -> Floats:
        row_sums, ends = np.zeros(data.num_shots), setting_ends[shots[a] : shots[a + 1]]
        for b in range(a, count):
            lows, highs = np.maximum(ends, shots[b]), np.full(len(ends), shots[b + 1])
            gram[a, b] = gram[b, a] = pair_sums(
                columns.values, columns.starts, shots[a], lows, highs, row_sums
            )
        return row_sums

    rows = np.asarray(sum(track(threaded(with_later_batches, range(count)), "Pairing snapshots", count)))
    return PairSums(
        np.add.reduceat(rows, data.offsets[:-1]) / 2.0 ** len(qubits), gram / 2.0 ** len(qubits), edges
    )


def sums_of_cliffords(data: Dataset, qubits: Sequence[int]) -> PairSums:
    """A Clifford snapshot is the identity plus the few Paulis that its setting measures on the subsystem."""
    hits, count = hits_on_qubits(data.settings.require_cliffords(), qubits), data.num_settings
    digits = np.concatenate(
        [hit_digits(hits, data.num_qubits, qubits), np.zeros((count, len(qubits)), np.uint8)]
    )
    paulis = np.unique(np.ascontiguousarray(digits).view(f"V{len(qubits)}").ravel(), return_inverse=True)[1]
    values = np.concatenate([snapshot_totals(data, hits), data.shots_per_setting])
    vectors = csr_array((values, (np.concatenate([hits.settings, np.arange(count)]), paulis)))
    edges = _edges(data, _MOST_BATCHES)
    totals = csr_array((np.ones(count), np.arange(count), edges)) @ vectors
    rows = vectors @ vectors.sum(axis=0) - vectors.power(2).sum(axis=1)
    return PairSums(rows / 2.0 ** len(qubits), (totals @ totals.T).toarray() / 2.0 ** len(qubits), edges)


def pair_sums_of(data: Dataset, qubits: Sequence[int]) -> PairSums:
    """By whichever route is faster."""
    if data.settings.cliffords is not None:
        return sums_of_cliffords(data, qubits)
    k, shots = len(qubits), data.num_shots
    by_vectors = 2 * entries_per_shot(data, k) * (shots + 16 * data.num_settings) + 100 * 4.0 ** min(k, 64)
    by_pairs = 3.0 * k * shots**2 + 1e7  # the constant is for its many small calls
    if k <= limits.MAX_PAULI_VECTOR_QUBITS and by_vectors < by_pairs:
        return sums_by_vectors(data, qubits)
    fix = 'Use fewer qubits or shots, or method="hamming" with several shots per setting.'
    limits.check(f"The work to pair {shots:,} shots on {k} qubits", by_pairs, "MAX_OPERATIONS", fix)
    return sums_by_pairs(data, qubits)


def pair_mean(sums: PairSums, shots: Ints) -> float:
    """The U-statistic."""
    return float(sums.rows.sum() / (float(shots.sum()) ** 2 - shots @ shots))


def pair_variance(sums: PairSums, shots: Ints) -> float:
    """The jackknife over settings, less the second-order part, which the jackknife counts twice.

    That part dominates near the maximally mixed state and for few shots. It is the variance of the
    doubly centred Gram matrix of the batches.
    """
    count, batches = len(shots), len(sums.gram)
    if count < 4:
        return np.inf
    others, squares = float(shots.sum()) - shots, shots @ shots - shots**2
    left_out = (sums.rows.sum() - 2 * sums.rows) / (others**2 - squares)
    jackknife = (count - 1) * left_out.var()
    sizes = np.add.reduceat(shots, sums.edges[:-1])
    kernel = sums.gram / np.outer(sizes, sizes)
    np.fill_diagonal(kernel, 0)
    margins = kernel.sum(1) / (batches - 2)
    centred = kernel - margins - margins[:, None] + margins.sum() / (batches - 1)
    np.fill_diagonal(centred, 0)
    second_order = 2 * (centred**2).sum() / (batches**3 * (batches - 3)) * count / (count - 1)
    return float(max(jackknife - second_order, min(second_order, jackknife)))
