"""The one-parameter family rho(a) = a |target><target| + (1 - a) / 2**n, and integrals over a."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache

import numpy as np
from scipy.special import ndtr, roots_legendre, softmax

from labshadow._arrays import Array, Floats
from labshadow.data.dataset import Dataset
from labshadow.estimators.bayesian.shot_likelihoods import target_ratios
from labshadow.estimators.propagation.shifts import calibration_variance
from labshadow.states.base import State

LogDensity = Callable[[Floats], Floats]

_NODES = 256
#: Where the log-density is this far below its peak, the rest of the integral is lost in rounding.
_NEGLIGIBLE = 36.0


@cache
def _legendre() -> tuple[Floats, Floats]:
    nodes, weights = roots_legendre(_NODES)
    return (nodes + 1) / 2, weights


def quadrature(log_density: LogDensity, low: float, high: float) -> tuple[Floats, Floats]:
    """Gauss-Legendre nodes and normalised weights for a concave log-density, however sharp its peak."""
    for _ in range(12):
        grid = np.linspace(low, high, 33)
        values = log_density(grid)
        first, last = np.flatnonzero(values >= values.max() - _NEGLIGIBLE)[[0, -1]]
        low, high = grid[max(first - 1, 0)], grid[min(last + 1, 32)]
        if last - first > 12:
            break
    unit_nodes, unit_weights = _legendre()
    nodes = low + (high - low) * unit_nodes
    return nodes, softmax(log_density(nodes) + np.log(unit_weights))


def target_weight(fidelity: Floats | float, num_qubits: int) -> Floats:
    """The a at which rho(a) has this fidelity to the target."""
    floor = 0.5**num_qubits
    return np.asarray((fidelity - floor) / (1 - floor))


def depolarised_log_ratios(ratios: Array, weights: Array, floor: float = 1e-300) -> Array:
    """(shots, weights): the log of how much likelier rho(a) makes each shot than the maximally mixed state does.

    `ratios` are the `target_ratios` of the shots, and set the precision. No likelihood ratio falls below `floor`.
    """
    a = weights.astype(ratios.dtype, copy=False)
    return np.asarray(np.log(np.maximum(1 - a + a * ratios[:, None], floor)))


@dataclass(frozen=True, eq=False)
class DepolarizedLikelihood:
    """Born's rule for rho(a): `power` × the sum of count × log(1 - a + a × ratio) (Lukens et al., Eq. 13)."""

    ratios: Floats
    counts: Floats
    num_qubits: int
    power: float = 1.0

    @classmethod
    def of(cls, outcomes: Dataset, counts: Floats, target: State) -> "DepolarizedLikelihood":
        """For `distinct_shots`, widened by the uncertainty of their calibration.

        That uncertainty adds a variance V to the slope of the log-likelihood, whose curvature is I. The
        power I / (I + V) widens the peak by as much, also where a bound of the prior cuts it off.
        """
        line = cls(target_ratios(outcomes, target), counts, outcomes.num_qubits)
        if not any(each.counts or each.damping for each in outcomes.calibrations):
            return line
        nodes, weights = quadrature(line, 0, 1)
        centre = min(float(nodes @ weights), 1 - 1e-9)

        def slopes(ratios: Floats) -> Floats:
            return (ratios - 1) / (1 - centre + centre * ratios)

        curvature = counts @ slopes(line.ratios) ** 2
        variance = calibration_variance(
            outcomes, None, lambda each: counts @ slopes(target_ratios(each, target))
        )
        return replace(line, power=float(curvature / (curvature + variance)) if curvature else 1.0)

    def __call__(self, weights: Floats) -> Floats:
        chunk = max(1, 2**21 // len(self.ratios))
        parts = (weights[start : start + chunk] for start in range(0, len(weights), chunk))
        sums = [self.counts @ depolarised_log_ratios(self.ratios, part) for part in parts]
        return self.power * np.concatenate(sums)

    def outside(self, low: float, high: float) -> tuple[float, float]:
        """The fidelity that fits best, and the one-sided p-value of the nearest a between `low` and `high`."""
        nodes, _ = quadrature(self, float(target_weight(0.0, self.num_qubits)), 1)
        best = float(nodes[self(nodes).argmax()])
        peak, edge = self(np.array([best, np.clip(best, low, high)]))
        return best + (1 - best) * 0.5**self.num_qubits, float(ndtr(-np.sqrt(2 * max(peak - edge, 0))))
