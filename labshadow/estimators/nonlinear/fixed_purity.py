"""Purity from a fixed design, where only shots are random.

tr(rho²) is the sum of <P>² / 2**k, and the mean of x_i x_j over distinct shots that measured P is unbiased
for <P>². The shadow method pairs all such shots; the Hamming method only those in one basis.
"""

from collections.abc import Sequence

import numpy as np

from labshadow import limits
from labshadow._arrays import Ints
from labshadow.data.dataset import Dataset
from labshadow.errors import UnanswerableError
from labshadow.estimators.snapshots.pauli_vectors import (
    Outcomes,
    check_vector_size,
    distinct_outcomes,
    require_hits,
)


def fixed_purity(data: Dataset, qubits: Sequence[int], method: str) -> tuple[float, float, float]:
    """The purity of `by_unit` data, its variance, and the fewest shots that any Pauli had."""
    k = len(qubits)
    check_vector_size(k)
    size = 6**k if method == "hamming" else 4**k
    limits.check("The memory for the table of Paulis", 64 * size, "MAX_ARRAY_BYTES", "Choose fewer qubits.")

    def keys_of(outcomes: Outcomes) -> Ints:
        if method == "shadow":
            return outcomes.paulis
        bases = ((outcomes.paulis[:, -1:] >> 2 * np.arange(k) & 3) - 1) @ 3 ** np.arange(k)
        return np.asarray(bases[:, None] * 2**k + np.arange(2**k))

    sums, together = np.zeros((3, size)), np.zeros(data.num_shots, np.int64)
    for outcomes in distinct_outcomes(data, qubits, together):
        keys = keys_of(outcomes).ravel()
        for power in range(3):
            sums[power] += np.bincount(
                keys, (outcomes.counts[:, None] * outcomes.values**power).ravel(), size
            )
    hits, totals, squares = sums
    weights = np.full(size, 0.5**k)
    if method == "shadow":
        require_hits(hits, 2, qubits, "Purity")
    elif hits.min() < 2:
        raise UnanswerableError(
            f"In a fixed design the Hamming method needs all {3**k} bases of qubits {list(qubits)}, with two "
            "shots each. Use AllBasesSchedule or a random schedule."
        )
    else:
        weights *= 3.0 ** (np.bitwise_count(np.arange(size) % 2**k).astype(int) - k)
    squared_means = (totals**2 - squares) / (hits * (hits - 1))
    jackknife = 0.0
    scale = 2 * weights / hits * np.sqrt((hits - 1) / hits) * hits / np.maximum(hits - 2, 1)
    for outcomes in distinct_outcomes(data, qubits, together):
        key, x = keys_of(outcomes), outcomes.values
        influence = (scale[key] * (x * (totals[key] - x) / (hits[key] - 1) - squared_means[key])).sum(1)
        jackknife += float(outcomes.counts @ influence**2)
    # As in `pair_variance`, the jackknife counts the second-order part twice.
    spreads = squares / hits - squared_means
    second_order = float((2 * weights**2 * spreads**2 / (hits * (hits - 1))).sum())
    variance = max(jackknife - second_order, second_order)
    return float(weights @ squared_means), variance, float(hits.min())
