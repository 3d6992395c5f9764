"""An estimate that allows for a reconstruction error, with the bounds of Mangini and Cavalcanti."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from labshadow._arrays import Floats, Ints
from labshadow.errors import InputError, UnanswerableError
from labshadow.estimators.estimate import Estimate


@dataclass(frozen=True, eq=False, repr=False)
class TNICEEstimate(Estimate):
    """`stderr` is the root of the statistical variance plus the squared `reconstruction_error`.

    Attributes:
        reconstruction_error: ε, the Frobenius norm of O - Σ ω_k E_k. The bias is at most ε in every state.
        unit_totals: The values of each sampling unit's shots added up, along the last axis.
        unit_shots: The number of shots in each unit.

    >>> estimate = TNICEEstimate(2.0, 0.05, reconstruction_error=0.03)
    >>> [round(end, 3) for end in estimate.interval()], round(estimate.failure_bound(0.5), 3)
    ([1.892, 2.108], 0.01)
    """

    reconstruction_error: Any = 0.0
    unit_totals: Floats | None = None
    unit_shots: Ints | None = None
    _per_number = "reconstruction_error", "unit_totals"

    def _ends(self, level: float) -> tuple[Any, Any]:
        """The Student's t interval of the statistical error, widened by ε at each end."""
        low, high = Estimate(self.value, self._statistical_error, self.dof).interval(level)
        return low - self.reconstruction_error, high + self.reconstruction_error

    def failure_bound(self, distance: float) -> Any:
        """Chebyshev's bound (Var / S + ε²) / δ² on the chance of being `distance` from the truth (Eq. 23)."""
        if not distance > 0:
            raise InputError(f"distance must be positive, not {distance}.")
        bound = np.minimum(1.0, (self.stderr / distance) ** 2)
        return bound.item() if np.ndim(bound) == 0 else bound

    def chebyshev_interval(self, level: float = 0.95) -> tuple[Any, Any]:
        """Where `failure_bound` is 1 - `level`. It assumes nothing about the shape of the distribution."""
        half = self.stderr / math.sqrt(_risk(level))
        return self.value - half, self.value + half

    def median_of_means(self, level: float = 0.95) -> tuple[Any, Any]:
        """(median, radius) over K = ⌈8 ln(1 / (1 - level))⌉ batches of settings (Theorem D.2).

        The truth is within the radius, sqrt(4 Var / batch size) + ε, with a chance of at least `level`.
        """
        batches = math.ceil(-8 * math.log(_risk(level)))
        if self.unit_totals is None or self.unit_shots is None or len(self.unit_shots) < batches:
            raise UnanswerableError(f"That level needs {batches} settings, one per batch. Take more.")
        units = len(self.unit_shots)
        starts = np.arange(batches) * units // batches
        means = np.add.reduceat(self.unit_totals, starts, axis=-1) / np.add.reduceat(self.unit_shots, starts)
        radius = (
            2 * self._statistical_error * math.sqrt(units / (units // batches)) + self.reconstruction_error
        )
        median = np.where(np.isnan(self.value), np.nan, np.median(means, axis=-1))
        return (median, radius) if median.ndim else (float(median), float(radius))

    def to_records(self, level: float = 0.95) -> list[dict[str, Any]]:
        """As for any estimate, with the reconstruction error too."""
        errors = np.broadcast_to(self.reconstruction_error, np.shape(self.value)).ravel().tolist()
        rows = zip(super().to_records(level), errors, strict=True)
        return [{**record, "reconstruction_error": error} for record, error in rows]

    @property
    def _statistical_error(self) -> Any:
        return np.sqrt(np.maximum(self.stderr**2 - self.reconstruction_error**2, 0.0))


def _risk(level: float) -> float:
    if not 0 < level < 1:
        raise InputError(f"level must lie between 0 and 1, such as 0.95, not {level}.")
    return 1 - level
