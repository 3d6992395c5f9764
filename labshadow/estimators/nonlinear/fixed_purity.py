"""Purity from a fixed design, where only shots are random.

tr(rho²) is the sum of <P>² / 2**k, and the mean of x_i x_j over distinct shots that measured P is unbiased
for <P>². The shadow method pairs all such shots; the Hamming method only those in one basis.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from labshadow import limits
from labshadow._arrays import Floats, Ints
from labshadow.errors import UnanswerableError
from labshadow.estimators.nonlinear.polynomials import Route
from labshadow.estimators.nonlinear.u_statistics import affordable_batches, second_order_parts
from labshadow.estimators.propagation.error_model import Batches, Fluctuations
from labshadow.estimators.propagation.scatter import Scatter, Unseen
from labshadow.estimators.snapshots.fixed_designs import PauliValues, for_each_shot, pauli_values
from labshadow.estimators.snapshots.pauli_vectors import check_vector_size, require_hits
from labshadow.estimators.snapshots.tallies import tally_of
from labshadow.thresholds import FEW_HITS


@dataclass(eq=False)
class FixedPurity(Route):
    """Shots pair within a *cell*: a Pauli, or with `hamming` a Pauli in one basis."""

    order = 2
    hamming: bool = False

    def __post_init__(self) -> None:
        qubits, k = self.qubits, len(self.qubits)
        check_vector_size(k)
        self._size = size = 6**k if self.hamming else 4**k
        limits.check(
            "The memory for the table of Paulis", 64 * size, "MAX_ARRAY_BYTES", "Choose fewer qubits."
        )
        self.hits, self._totals, self._squares = self._power_sums(None, 3)[:, 0]
        self._weights = np.full(size, 0.5**k)
        if not self.hamming:
            require_hits(self.hits, 2, qubits, "Purity")
        elif self.hits.min() < 2:
            raise UnanswerableError(
                f"In a fixed design the Hamming method needs all {3**k} bases of qubits {list(qubits)}, with two "
                "shots each. Use AllBasesSchedule or a random schedule."
            )
        else:
            self._weights *= 3.0 ** (np.bitwise_count(np.arange(size) % 2**k).astype(int) - k)
        self._squared_means = (self._totals**2 - self._squares) / (self.hits * (self.hits - 1))
        # Shots that all agree do not prove an eigenstate: allow for what one flipped shot would do.
        self.unseen = Unseen((4 * self._weights * self._squared_means / self.hits)[1:].max())

    @property
    def value(self) -> float:
        return float(self._weights @ self._squared_means)

    @property
    def has_few_hits(self) -> bool:
        return bool(self.hits.min() < FEW_HITS)

    @property
    def most_batches(self) -> int:
        return affordable_batches(len(self.qubits) + 2 * self.hamming)

    def _cells(self, shots: PauliValues) -> Ints:
        if not self.hamming:
            return shots.paulis
        k = len(self.qubits)
        bases = ((shots.paulis[:, -1:] >> 2 * np.arange(k) & 3) - 1) @ 3 ** np.arange(k)
        return np.asarray(bases[:, None] * 2**k + np.arange(2**k))

    def _power_sums(self, batches: Batches | None, powers: int) -> Floats:
        """(powers, batches, cells): the sums of the values' powers, from the power 0."""
        data = self.data[0].by_unit()
        (labels,), count = batches or Batches([np.zeros(data.num_shots, np.int64)], 1)
        if not self.hamming and (tally := tally_of(data, self.qubits, count)):
            return tally.power_sums(range(powers), labels, count)
        sums = np.zeros((powers, count * self._size))
        for shots in pauli_values(data, self.qubits, labels):
            places = (shots.labels[:, None] * self._size + self._cells(shots)).ravel()
            for power, row in enumerate(sums):
                row += np.bincount(places, (shots.counts[:, None] * shots.values**power).ravel(), len(row))
        return sums.reshape(powers, count, -1)

    @cached_property
    def _jackknife(self) -> Floats:
        """(3, cells): a shot's part in the jackknife is this polynomial in its value, summed over its cells."""
        hits = self.hits
        scale = 2 * self._weights * np.sqrt((hits - 1) / hits) / np.maximum(hits - 2, 1)
        scale[0] *= self.hamming  # the identity's part is 0, but for rounding
        return np.asarray(scale * [-self._squared_means, self._totals / (hits - 1), -1 / (hits - 1)])

    def _influence(self, shots: PauliValues) -> Floats:
        constant, linear, square = self._jackknife[:, self._cells(shots)]
        return np.asarray((constant + shots.values * (linear + shots.values * square)).sum(1))

    def scatter(self) -> Scatter:
        # Here the second-order part is known well, so it is a floor.
        spreads = self._squares / self.hits - self._squared_means
        second_order = (2 * self._weights**2 * spreads**2 / (self.hits * (self.hits - 1))).sum()
        found = super().scatter()
        return replace(found, second_order=second_order, least=second_order)

    def fluctuations(self, weights: Any, batches: Batches | None) -> Fluctuations:
        data, pairs = self.data[0].by_unit(), None
        if batches is not None:
            hits, totals = self._power_sums(batches, 2)
            deviations = (totals - hits * self._totals / self.hits) / np.maximum(self.hits - 1, 1)
            pairs = second_order_parts(deviations * self._weights @ deviations.T * batches.size**2)
        if not self.hamming and (tally := tally_of(data, self.qubits)):
            powers = np.array([tally.lowest(power) for power in range(3)])
            kinds = sum(tally.by_kind(self._jackknife[powers == each].sum(0), each) for each in set(powers))
            parts = tally.by_row(np.asarray(kinds))
        else:
            parts = for_each_shot(data, self.qubits, np.zeros(data.num_shots, np.int64), self._influence)
        return Fluctuations.of_one(weights, parts, pairs)
