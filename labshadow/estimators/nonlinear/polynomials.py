"""The error of an unbiased estimate of a polynomial in the states of one or two datasets."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from labshadow._arrays import Floats
from labshadow.estimators.nonlinear.pair_statistics import affordable_batches
from labshadow.estimators.nonlinear.u_statistics import second_order_parts
from labshadow.estimators.propagation.models import Batches, ScalarModel
from labshadow.estimators.snapshots.pauli_vectors import batch_totals, unit_deviations

_MOST_BATCHES = 64


@dataclass(eq=False)
class PolynomialModel(ScalarModel):
    """`gradient` takes the Pauli vectors (..., datasets, 4**k) to the polynomial's derivatives by them."""

    qubits: Sequence[int]
    gradient: Callable[[Floats], Floats]

    @property
    def most_batches(self) -> int:
        return min(_MOST_BATCHES, affordable_batches(len(self.qubits) + 1))

    def own_fluctuations(self, batches: Batches) -> tuple[Sequence[Floats], Floats]:
        datasets, count = [data.by_unit() for data in self.data], batches.count
        totals, hits = np.zeros((2, count, len(datasets), 4 ** len(self.qubits)))
        for place, (data, labels) in enumerate(zip(datasets, batches.labels, strict=True)):
            used = labels.max() + 1
            totals[:used, place], hits[:used, place] = batch_totals(data, self.qubits, labels)
        all_hits = hits.sum(0)
        mean = totals.sum(0) / all_hits
        deviations = (totals - hits * mean) / all_hits
        # The estimator never multiplies a batch by itself, so a batch meets the gradient at the others' mean.
        slopes = self.gradient(mean - deviations * all_hits / np.maximum(all_hits - hits, 1)) / all_hits
        units = [
            unit_deviations(data, self.qubits, mean[place], slopes[:, place].copy(), batches.labels[place])
            for place, data in enumerate(datasets)
        ]
        bends = (self.gradient(mean + deviations) - self.gradient(mean - deviations)) / 2
        pairs = bends.reshape(count, -1) @ deviations.reshape(count, -1).T
        # The overall mean holds each unit's own noise, which leaves all units a common offset.
        for own, data in zip(units, datasets, strict=True):
            own -= own.sum() / data.num_shots * data.shots_per_setting
        return units, second_order_parts((pairs + pairs.T) / 4 * count**2)
