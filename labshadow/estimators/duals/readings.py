"""Shots of a fixed design whose readout differs between them, by a twirl or from job to job.

Duals are built for one POVM, with the mean readout. A shot that was read with the assignment matrix A, where the mean
is B, counts as the signed mixture B A^-1 of that POVM's outcomes. Every basis then has the same effects on average,
whichever flips it drew.
"""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from labshadow._arrays import Array, Floats, Ints
from labshadow.calibration.readout import bit_codes
from labshadow.data.dataset import Dataset
from labshadow.data.distinct import first_copies
from labshadow.data.effects import assignments, outcome_indices, twirl_averaged


@dataclass(frozen=True, eq=False)
class Readings:
    """At a site, a shot of the kind k = `kinds[shot, site]` is `weights[site][k]` of the `outcomes[site][k]`."""

    kinds: Ints
    outcomes: list[Ints]
    weights: list[Floats]

    @classmethod
    def of(cls, data: Dataset, sites: Sequence[tuple[int, ...]]) -> "Readings":
        """For calibrated Pauli data with one shot per row. The mean is over the calibrations, each counted once."""
        assert data.epochs is not None
        kinds, outcomes, weights = [], [], []
        for site in sites:
            matrices, flips = assignments(data, site), bit_codes(data.settings.flips_or_zeros(), site)
            mean = matrices.mean(0) if data.settings.flips is None else twirl_averaged(matrices.mean(0))
            indices, bits = outcome_indices(data, site), bit_codes(data.shot_bits, site)
            shots, kind = np.unique(first_copies([data.epochs, flips, indices]), return_inverse=True)
            every, flip = np.arange(len(mean)), flips[shots, None]
            true = np.linalg.inv(matrices)[data.epochs[shots, None], every ^ flip, bits[shots, None] ^ flip]
            # A qubit's outcome is 2 × basis + bit, so this is what a site's bits add to its index.
            steps = (every[:, None] >> np.arange(len(site)) & 1) @ 6 ** np.arange(len(site))
            kinds.append(kind)
            outcomes.append((indices[shots] - steps[bits[shots]])[:, None] + steps)
            weights.append(true @ mean.T)
        return cls(np.stack(kinds, axis=1), outcomes, weights)

    def select(self, shots: Array) -> "Readings":
        """Those of some shots."""
        return Readings(self.kinds[shots], self.outcomes, self.weights)

    def table(self, duals: Floats, block: Sequence[int], sizes: Sequence[int]) -> tuple[Floats, Ints]:
        """From a block's duals by outcome, where site s has `sizes[s]`: those by kind of shot, and each shot's row."""
        shots, rows = np.unique(first_copies(self.kinds[:, place] for place in block), return_inverse=True)
        table = np.zeros((len(shots), duals.shape[1]))
        for columns in itertools.product(*(range(self.weights[place].shape[1]) for place in block)):
            indices, weights = np.zeros(len(shots), np.int64), np.ones(len(shots))
            for place, column in zip(block[::-1], columns[::-1], strict=True):
                kind = self.kinds[shots, place]
                indices = indices * sizes[place] + self.outcomes[place][kind, column]
                weights = weights * self.weights[place][kind, column]
            table += weights[:, None] * duals[indices]
        return table, rows
