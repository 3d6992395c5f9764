"""An estimate whose interval comes from the quantiles of a distribution, and so may be lopsided."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import ndtr, ndtri

from labshadow._arrays import Floats
from labshadow.estimators.estimate import Estimate
from labshadow.estimators.intervals import Tails
from labshadow.thresholds import NEAR_BOUND, PILED_UP

#: Quantiles are kept at the levels that a standard normal has at these points.
SCORES: Floats = np.linspace(-4, 4, 201)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class CredibleEstimate(Estimate):
    """A posterior mean and standard deviation, with equal-tailed credible intervals.

    The intervals hold the truth at the stated rate for states drawn from the prior. A distribution that piles up
    against a physical bound, as for a perfect state, has an interval that reaches that bound.

    >>> uniform = CredibleEstimate(0.5, 0.29, quantiles=ndtr(SCORES))
    >>> [round(end, 3) for end in uniform.interval(0.9)]
    [0.05, 0.95]
    """

    quantiles: Floats
    _standalone, _per_number = "A posterior's or a corrector's value", ("quantiles",)

    def _ends(self, level: float) -> tuple[Any, Any]:
        """(low, high), with probability (1 - level) / 2 beyond each."""
        score = ndtri((1 + level) / 2)
        ends = self._at([-score, score])
        if isinstance(self.tails, Tails):
            bounds = np.stack(np.broadcast_arrays(self.tails.lowest, self.tails.highest), axis=-1)
            # Where the density does not vanish at a bound, the far quantiles close in on it quickly.
            near, far = (np.abs(bounds - self._at([-each, each])) for each in (2, 3))
            close = near < NEAR_BOUND * np.ptp(bounds, axis=-1, keepdims=True)
            ends = np.where(close & (far <= PILED_UP * near + 1e-12), bounds, ends)
        return ends[..., 0], ends[..., 1]

    def _at(self, scores: list[float]) -> Floats:
        return np.apply_along_axis(lambda row: np.interp(scores, SCORES, row), -1, self.quantiles)


def weighted_quantiles(values: Floats, weights: Floats) -> Floats:
    """The quantiles at `SCORES` of values with normalised weights."""
    order = np.argsort(values)
    return np.asarray(np.interp(ndtr(SCORES), np.cumsum(weights[order]) - weights[order] / 2, values[order]))
