"""What an estimator records about its error, so that covariances can be worked out later.

A model keeps references to the data and a few numbers that were at hand. It does no work until estimates combine.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from labshadow._arrays import Floats, Ints
from labshadow.data.dataset import Dataset
from labshadow.estimators.propagation.shifts import Shifts


@dataclass(frozen=True, eq=False)
class Batches:
    """`labels[d][u]` is the batch, below `count`, of unit u of dataset d. A unit is in one batch for all models."""

    labels: Sequence[Ints]
    count: int


@dataclass(frozen=True, eq=False)
class Fluctuations:
    """The parts of some values' sampling errors.

    Attributes:
        units: For each dataset, (values, sampling units): each unit's part in each error, as the jackknife finds
            it. The products of two rows add up to a covariance.
        pairs: (values, batches, batches) for estimators that multiply shots: the part of each pair of batches.
            The products of two of these add up to the second-order covariance, which `units` counts twice.
    """

    units: Sequence[Floats]
    pairs: Floats | None = None


@dataclass(eq=False, kw_only=True)
class ErrorModel(ABC):
    """How the values of one call depend on shots and calibrations. Subclasses must hold no local functions.

    Attributes:
        calibration: How far each value moves with each parameter of the calibrations.
        explained: The variance that `fluctuations` and `floor` account for, if that is not all of the sampling
            variance. The remainder, such as that of a term which no shot measured, is each value's own.
        offsets: Each value's known distance from an estimator with these fluctuations.
        batching_loss: For one number from B batches that never multiplies a batch by itself, 1 / (B - 1). Leaving
            those pairs out adds this share of the second-order variance, as noise of its own.
        unevenness: The relative variance of the sizes of batches that weigh alike. It adds this share of the
            first-order variance, likewise.
    """

    calibration: Shifts = field(default_factory=Shifts)
    explained: Floats | None = None
    offsets: Floats | None = None
    batching_loss: float = 0.0
    unevenness: float = 0.0

    @property
    @abstractmethod
    def datasets(self) -> Sequence[Dataset]:
        """The data, as the estimator was given them."""

    @property
    def most_batches(self) -> int:
        """How many batches `fluctuations` can afford; 0 if it uses none."""
        return 0

    @abstractmethod
    def fluctuations(self, weights: Any, batches: Batches) -> Fluctuations:
        """Those of the combinations `weights @ values`, for a sparse matrix of weights."""

    def floor(self, weights: Any) -> Shifts:
        """What one different shot could do to these combinations. No error is less than the largest of those."""
        return Shifts()

    def calibration_shifts(self) -> Shifts:
        """`calibration`, unless a model finds that too large to keep."""
        return self.calibration


@dataclass(eq=False)
class ScalarModel(ErrorModel):
    """The model of one number. Its fluctuations are kept once they were needed."""

    data: Sequence[Dataset]
    _kept: tuple[bytes, Fluctuations] | None = field(default=None, init=False)

    @property
    def datasets(self) -> Sequence[Dataset]:
        return self.data

    @abstractmethod
    def own_fluctuations(self, batches: Batches) -> tuple[Sequence[Floats], Floats | None]:
        """The fields of `Fluctuations`, without their first axis."""

    def fluctuations(self, weights: Any, batches: Batches) -> Fluctuations:
        key = b"".join(labels.astype(np.uint8).tobytes() for labels in batches.labels) + bytes(
            [batches.count]
        )
        if self._kept is None or self._kept[0] != key:
            self._kept = key, Fluctuations(*self.own_fluctuations(batches))
        own, factors = self._kept[1], weights.toarray()[:, 0]
        pairs = None if own.pairs is None else np.multiply.outer(factors, own.pairs)
        return Fluctuations([np.outer(factors, each) for each in own.units], pairs)


def fluctuations_of_mean(totals: Floats, shots: Ints) -> Floats:
    """For a mean per shot, from the units' totals along the last axis."""
    count, means = len(shots), totals.sum(-1, keepdims=True) / shots.sum()
    return np.asarray((totals - means * shots) * (np.sqrt(count / max(count - 1, 1)) / shots.sum()))


def dof_of_units(fluctuations: Floats) -> Floats:
    """Satterthwaite's degrees of freedom for units along the last axis. They are few where a few units dominate."""
    squares, count = fluctuations**2, fluctuations.shape[-1]
    with np.errstate(all="ignore"):
        unevenness = np.vecdot(squares, squares) / squares.sum(-1) ** 2 - 1 / count
        return np.asarray(np.fmin(max(count - 1, 1), 2 / np.maximum(unevenness, 0)))
