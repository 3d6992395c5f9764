"""What a pilot says about further shots: which bases to spend them on, and what variance they will leave."""

from dataclasses import dataclass

import numpy as np

from labshadow._arrays import Bits, Floats, Ints
from labshadow.algebra.observables import Observables
from labshadow.data.dataset import Dataset
from labshadow.estimators.grouped.cross_fitting import (
    FOLDS,
    BasisValues,
    Covariances,
    basis_values,
    calibration_error,
    deal,
    shot_counts,
    term_totals,
)
from labshadow.estimators.linear.unseen import joint_flips
from labshadow.thresholds import FEW_HITS

#: Enough shots for every term to have many hits.
_MANY = 1e12


@dataclass(frozen=True, eq=False)
class Forecast:
    """For one sum of Paulis, which the pilot must measure whole.

    Attributes:
        shares: The best share of further shots for each of the `bases`.
        per_shot: The variance of one shot that is spent in this way.
        jump: What one rare shot could do to the sum, times the number of shots.
        pilot_variance, calibration_variance: What the pilot's own shots, and its calibration, leave.
        without_fold: `pilot_variance` as it is judged without each fold.
    """

    bases: Bits
    shares: Floats
    per_shot: float
    jump: float
    pilot_variance: float
    calibration_variance: float
    without_fold: Floats
    covariances: Covariances
    coefficients: Floats

    @classmethod
    def of(cls, pilot: Dataset, observable: Observables) -> "Forecast":
        """Variances are those of shots that the weights were not fitted to."""
        terms, coefficients = observable.terms, observable.coefficients.toarray()[0]
        groups, labels, size = basis_values(pilot, terms), deal(pilot), len(terms)
        counts, whole = shot_counts(groups, labels >= 0), Covariances.fit(groups, size, labels >= 0)
        hits, totals = term_totals(groups, size, labels >= 0)
        shares, seen, without = whole.best_shares(counts, coefficients), np.zeros((2, 2)), []
        for fold in range(FOLDS):
            fitted = Covariances.fit(groups, size, labels != fold)
            without.append(fitted.variance(counts, coefficients))
            for design, shots in enumerate((shares, counts)):
                weights = fitted.weights(shots, coefficients)
                squares = [
                    _squares(group, labels[group.shots] == fold, weight, hits, totals)
                    for group, weight in zip(groups, weights, strict=True)
                ]
                seen[design] += (np.power.outer(shots / counts, [1, 2]) * squares).sum(0)
        epochs = np.zeros(pilot.num_settings, int) if pilot.epochs is None else pilot.epochs
        parts = np.bincount(epochs, pilot.shots_per_setting) / pilot.num_shots
        calibration = np.sum(calibration_error(pilot, terms, np.outer(parts, coefficients)[None]).variance())
        per_shot, own = seen[:, 0] + np.sqrt(seen[:, 1])  # a variance that rests on few shots gets a margin
        rates = np.bincount(np.concatenate(whole.terms), np.repeat(shares, list(map(len, whole.terms))))
        (jump,) = joint_flips(observable, totals / hits * (hits >= FEW_HITS), rates * _MANY) * _MANY
        bases = np.array([group.basis for group in groups])
        variances = own, float(calibration), np.array(without)
        return cls(bases, shares, per_shot, float(jump), *variances, whole, coefficients)

    def settings(self, count: int) -> Ints:
        """How often to take each basis: `count` in all, and more if that would leave a term unmeasured."""
        ideal = self.shares * count
        repeats = np.floor(ideal).astype(np.int64)
        repeats[np.argsort(repeats - ideal)[: count - repeats.sum()]] += 1
        measured = np.zeros(len(self.coefficients), bool)
        for basis in np.lexsort([-self.shares, repeats == 0]):
            repeats[basis] = max(repeats[basis], not measured[self.covariances.terms[basis]].all())
            measured[self.covariances.terms[basis]] = True
        return np.asarray(repeats)

    def variance(self, shots: Ints) -> float:
        """What these further shots in each basis give by themselves."""
        rounded = self.covariances.variance(shots.astype(float), self.coefficients)
        ideal = self.covariances.variance(self.shares, self.coefficients)
        return float(self.per_shot * rounded / ideal + (self.jump / shots.sum()) ** 2)

    def shots_for(self, variance: float) -> float:
        """The inverse of `variance`, for the best shares."""
        return float(self.per_shot + np.sqrt(self.per_shot**2 + 4 * variance * self.jump**2)) / (2 * variance)


def _squares(group: BasisValues, own: Ints, weight: Floats, hits: Floats, totals: Floats) -> Floats:
    """The residuals' squares and fourth powers. A term that never varied counts as if one shot had flipped it."""
    count = hits[group.terms]
    means = totals[group.terms] / count
    residuals = (group.values[own] - means) @ (weight * np.sqrt(count / np.maximum(count - 1, 1)))
    unseen = len(residuals) * np.sum(4 * weight**2 / count * (means**2 >= 1))
    return np.array([residuals @ residuals + unseen, np.sum(residuals**4)])
