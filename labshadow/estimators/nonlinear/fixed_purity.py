"""Purity from a fixed design, where only shots are random.

tr(rho²) is the sum of <P>² / 2**k, and the mean of x_i x_j over distinct shots that measured P is unbiased
for <P>². The shadow method pairs all such shots; the Hamming method only those in one basis.
"""

from collections.abc import Iterator, Sequence
from functools import cached_property

import numpy as np

from labshadow import limits
from labshadow._arrays import Array, Floats, Ints
from labshadow.data.dataset import Dataset
from labshadow.errors import UnanswerableError
from labshadow.estimators.nonlinear.u_statistics import pair_variance, second_order_parts
from labshadow.estimators.propagation.models import Batches
from labshadow.estimators.snapshots.fixed_designs import PauliValues, for_each_shot, pauli_values
from labshadow.estimators.snapshots.pauli_vectors import check_vector_size, require_hits
from labshadow.estimators.snapshots.tallies import Tally, tally_of


class FixedPurity:
    """The purity of `by_unit` data. Shots pair within a *cell*: a Pauli, or a Pauli in one basis."""

    def __init__(self, data: Dataset, qubits: Sequence[int], method: str) -> None:
        k = len(qubits)
        check_vector_size(k)
        self._data, self._qubits, self._method = data, qubits, method
        self._size = size = 6**k if method == "hamming" else 4**k
        limits.check(
            "The memory for the table of Paulis", 64 * size, "MAX_ARRAY_BYTES", "Choose fewer qubits."
        )
        self._together = np.zeros(data.num_shots, np.int64)
        self._tally = tally_of(data, qubits) if method == "shadow" else None
        self.hits, self._totals, self._squares = self._power_sums(self._together, 1, 3)[:, 0]
        self._weights = np.full(size, 0.5**k)
        if method == "shadow":
            require_hits(self.hits, 2, qubits, "Purity")
        elif self.hits.min() < 2:
            raise UnanswerableError(
                f"In a fixed design the Hamming method needs all {3**k} bases of qubits {list(qubits)}, with two "
                "shots each. Use AllBasesSchedule or a random schedule."
            )
        else:
            self._weights *= 3.0 ** (np.bitwise_count(np.arange(size) % 2**k).astype(int) - k)
        self._squared_means = (self._totals**2 - self._squares) / (self.hits * (self.hits - 1))
        self.value = float(self._weights @ self._squared_means)

    def _cells(self, shots: PauliValues) -> Ints:
        if self._method == "shadow":
            return shots.paulis
        k = len(self._qubits)
        bases = ((shots.paulis[:, -1:] >> 2 * np.arange(k) & 3) - 1) @ 3 ** np.arange(k)
        return np.asarray(bases[:, None] * 2**k + np.arange(2**k))

    def _power_sums(self, labels: Ints, batches: int, powers: int) -> Floats:
        """(powers, batches, cells): the sums of the values' powers, from the power 0."""
        if self._tally and (
            tally := self._tally if batches == 1 else tally_of(self._data, self._qubits, batches)
        ):
            return tally.power_sums(range(powers), labels, batches)
        sums = np.zeros((powers, batches * self._size))
        for shots in pauli_values(self._data, self._qubits, labels):
            places = (shots.labels[:, None] * self._size + self._cells(shots)).ravel()
            for power, row in enumerate(sums):
                row += np.bincount(places, (shots.counts[:, None] * shots.values**power).ravel(), len(row))
        return sums.reshape(powers, batches, -1)

    @cached_property
    def _jackknife(self) -> Floats:
        """(3, cells): a shot's part in the jackknife is this polynomial in its value, summed over its cells."""
        hits = self.hits
        scale = 2 * self._weights * np.sqrt((hits - 1) / hits) / np.maximum(hits - 2, 1)
        scale[0] *= self._method == "hamming"  # the identity's part is 0, but for rounding
        return np.asarray(scale * [-self._squared_means, self._totals / (hits - 1), -1 / (hits - 1)])

    def _influence(self, shots: PauliValues) -> Floats:
        constant, linear, square = self._jackknife[:, self._cells(shots)]
        return np.asarray((constant + shots.values * (linear + shots.values * square)).sum(1))

    def _influence_by_kind(self, tally: Tally) -> Floats:
        return np.asarray(sum(tally.by_kind(weights, power) for power, weights in enumerate(self._jackknife)))

    def _influences(self) -> Iterator[tuple[Array, Floats]]:
        """How often distinct shots occur, and each one's part in the jackknife."""
        if self._tally:
            yield self._tally.counts, self._influence_by_kind(self._tally)
        else:
            for shots in pauli_values(self._data, self._qubits, self._together):
                yield shots.counts, self._influence(shots)

    def variance(self) -> tuple[float, float]:
        """The variance over the shots, and its degrees of freedom. Those are few where few shots disagree."""
        jackknife, fourths = 0.0, 0.0
        for counts, influence in self._influences():
            jackknife += float(counts @ (squares := influence**2))
            fourths += float(counts @ squares**2)
        spreads = self._squares / self.hits - self._squared_means
        second_order = float((2 * self._weights**2 * spreads**2 / (self.hits * (self.hits - 1))).sum())
        # Here the second-order part is known well, so it is a floor.
        known = max(float(pair_variance(jackknife, second_order)), second_order)
        # Shots that all agree do not prove an eigenstate: allow for what one flipped shot would do.
        flip = (4 * self._weights * self._squared_means / self.hits)[1:].max()
        variance = max(known, flip**2)
        # The jackknife counts the second-order part twice, so its units are measured against their own sum.
        scale = max(jackknife, variance, 1e-150)
        return variance, 2 / max(
            (fourths + (variance - known) ** 2) / scale**2 - 1 / self._data.num_shots, 1e-9
        )

    def fluctuations(self, batches: Batches) -> tuple[Floats, Floats]:
        """Each shot's part in the error, and that of each pair of batches."""
        hits, totals = self._power_sums(batches.labels[0], batches.count, 2)
        deviations = (totals - hits * self._totals / self.hits) / np.maximum(self.hits - 1, 1)
        pairs = second_order_parts(deviations * self._weights @ deviations.T * batches.count**2)
        if self._tally:
            return self._tally.by_row(self._influence_by_kind(self._tally)), pairs
        return for_each_shot(self._data, self._qubits, self._together, self._influence), pairs
