"""The mean of tr(rho_s rho_t) over pairs of distinct settings, with its variance."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array

from labshadow import limits
from labshadow._arrays import Floats, Ints
from labshadow._jit import threaded
from labshadow._progress import track
from labshadow.data.dataset import Dataset
from labshadow.estimators.nonlinear.u_statistics import MOST_BATCHES, affordable_batches, second_order_parts
from labshadow.estimators.snapshots.columns import Columns
from labshadow.estimators.snapshots.kernels import pair_sums
from labshadow.estimators.snapshots.pauli_vectors import (
    clifford_snapshots,
    entries_per_shot,
    sweep_settings,
    unit_deviations,
)
from labshadow.estimators.snapshots.tallies import tally_of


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


def sums_by_vectors(data: Dataset, qubits: Sequence[int], edges: Ints) -> PairSums:
    """Linear in the shots: tr(T_s sum_t T_t) needs only the summed Pauli vector."""
    totals, norms = _totals_and_norms(data, qubits, edges)
    dots = unit_deviations(data, qubits, np.zeros(totals.shape[1]), totals.sum(0))
    return PairSums((dots - norms) / 2 ** len(qubits), totals @ totals.T / 2 ** len(qubits), edges)


def _totals_and_norms(data: Dataset, qubits: Sequence[int], edges: Ints) -> tuple[Floats, Floats]:
    """Each batch's summed Pauli vector, and the squared norm of each setting's."""
    size, batches = 4 ** len(qubits), len(edges) - 1
    labels = np.repeat(np.arange(batches), np.diff(edges))
    if data.num_shots == data.num_settings and (tally := tally_of(data, qubits, batches)):
        return tally.power_sums([1], labels, batches)[0], tally.by_row(tally.by_kind(np.ones(size), 2))
    totals = np.zeros((batches, size))
    return totals, sweep_settings(data, qubits, add_to=totals, batch_of=labels)[0]


def sums_by_pairs(data: Dataset, qubits: Sequence[int], edges: Ints) -> PairSums:
    """Quadratic in the shots, but linear in the qubits."""
    size = 32 * len(qubits) * data.num_shots
    limits.check("The memory for these snapshots", size, "MAX_ARRAY_BYTES", "Use fewer shots or qubits.")
    columns = Columns.of(data, qubits)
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


def sums_of_cliffords(data: Dataset, qubits: Sequence[int], edges: Ints) -> PairSums:
    """By sparse Pauli vectors, with a column only for the Paulis that some setting measured."""
    (settings, digits, values), count = clifford_snapshots(data, qubits), data.num_settings
    paulis = np.unique(np.ascontiguousarray(digits).view(f"V{len(qubits)}").ravel(), return_inverse=True)[1]
    vectors = csr_array((values, (settings, paulis)))
    totals = csr_array((np.ones(count), np.arange(count), edges)) @ vectors
    rows = vectors @ vectors.sum(axis=0) - vectors.power(2).sum(axis=1)
    return PairSums(rows / 2.0 ** len(qubits), (totals @ totals.T).toarray() / 2.0 ** len(qubits), edges)


def _route(data: Dataset, qubits: Sequence[int]) -> Callable[[Dataset, Sequence[int], Ints], PairSums]:
    """Whichever is faster."""
    if data.settings.cliffords is not None:
        return sums_of_cliffords
    k, shots = len(qubits), data.num_shots
    by_vectors = 2 * entries_per_shot(data, k) * (shots + 16 * data.num_settings) + 100 * 4.0 ** min(k, 64)
    by_pairs = 3.0 * k * shots**2 + 1e7  # the constant is for its many small calls
    if k <= limits.MAX_PAULI_VECTOR_QUBITS and by_vectors < by_pairs:
        return sums_by_vectors
    fix = 'Use fewer qubits or shots, or method="hamming" with several shots per setting.'
    limits.check(f"The work to pair {shots:,} shots on {k} qubits", by_pairs, "MAX_OPERATIONS", fix)
    return sums_by_pairs


def pair_sums_of(data: Dataset, qubits: Sequence[int], edges: Ints | None = None) -> PairSums:
    """The sums, for these batches or by default for as many as are cheap."""
    edges = _edges(data, most_pair_batches(data, qubits)) if edges is None else edges
    return _route(data, qubits)(data, qubits, edges)


def most_pair_batches(data: Dataset, qubits: Sequence[int]) -> int:
    """How many batches `pair_sums_of` takes by default."""
    route = _route(data, qubits)
    if route is sums_by_vectors:
        return affordable_batches(len(qubits))
    return MOST_BATCHES // 2 if route is sums_by_pairs else MOST_BATCHES


def bare_pair_mean(data: Dataset, qubits: Sequence[int]) -> float:
    """The U-statistic alone, without the second sweep and the batches that its variance needs."""
    edges, shots = _edges(data, 4), data.shots_per_setting
    if _route(data, qubits) is not sums_by_vectors:
        return pair_mean(pair_sums_of(data, qubits, edges), shots)
    totals, norms = _totals_and_norms(data, qubits, edges)
    pairs = float(shots.sum()) ** 2 - shots @ shots
    return float((np.square(totals.sum(0)).sum() - norms.sum()) / 2 ** len(qubits) / pairs)


def pair_mean(sums: PairSums, shots: Ints) -> float:
    """The U-statistic."""
    return float(sums.rows.sum() / (float(shots.sum()) ** 2 - shots @ shots))


def pair_fluctuations(sums: PairSums, shots: Ints) -> tuple[Floats, Floats]:
    """Each setting's part in the jackknife, and each pair of batches' part in the second-order error."""
    count, batches = len(shots), len(sums.gram)
    others, squares = float(shots.sum()) - shots, shots @ shots - shots**2
    left_out = (sums.rows.sum() - 2 * sums.rows) / (others**2 - squares)
    jackknife = (left_out.mean() - left_out) * np.sqrt((count - 1) / count)
    sizes, shares = np.add.reduceat(shots, sums.edges[:-1]), np.diff(sums.edges) * batches / count
    pairs = second_order_parts(sums.gram / np.outer(sizes, sizes))
    return jackknife, pairs * np.outer(shares, shares) * np.sqrt(count / (count - 1))
