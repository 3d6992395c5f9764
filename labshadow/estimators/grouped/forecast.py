"""What a pilot says about further shots: which bases to spend them on, and what variance they will leave."""

from dataclasses import dataclass

import numpy as np

from labshadow._arrays import Bits, Floats, Ints
from labshadow.algebra.observables import Observables
from labshadow.data.dataset import Dataset
from labshadow.estimators.grouped.basis_values import (
    FOLDS,
    BasisValues,
    basis_values,
    deal,
    shot_counts,
    term_totals,
)
from labshadow.estimators.grouped.cross_fitting import calibration_error
from labshadow.estimators.grouped.weights import Covariances


@dataclass(frozen=True, eq=False)
class Forecast:
    """For one sum of Paulis, which the pilot must measure whole.

    Attributes:
        shares: The best share of further shots for each of the `bases`.
        per_shot: The variance of one shot that is spent in this way.
        pilot_variance, calibration_variance: What the pilot's own shots, and its calibration, leave.
        without_fold: `pilot_variance` as it is judged without each fold.
    """

    bases: Bits
    shares: Floats
    per_shot: float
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
        shares, seen, without = whole.best_shares(counts, coefficients), np.zeros(2), []
        for fold in range(FOLDS):
            fitted = Covariances.fit(groups, size, labels != fold)
            without.append(fitted.variance(counts, coefficients))
            for design, shots in enumerate((shares, counts)):
                weights = fitted.weights(shots, coefficients)
                squares = [
                    _squares(group, labels[group.shots] == fold, weight, hits, totals)
                    for group, weight in zip(groups, weights, strict=True)
                ]
                seen[design] += shots / counts @ squares
        epochs = np.zeros(pilot.num_settings, int) if pilot.epochs is None else pilot.epochs
        parts = np.bincount(epochs, pilot.shots_per_setting) / pilot.num_shots
        calibration = np.sum(calibration_error(pilot, terms, np.outer(parts, coefficients)[None]).variance())
        bases = np.array([group.basis for group in groups])
        return cls(
            bases, shares, seen[0], seen[1], float(calibration), np.array(without), whole, coefficients
        )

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
        rounded, ideal = (
            self.covariances.variance(each, self.coefficients) for each in (shots.astype(float), self.shares)
        )
        return self.per_shot * rounded / ideal


def _squares(group: BasisValues, own: Ints, weight: Floats, hits: Floats, totals: Floats) -> float:
    """The squared residuals of some shots. A term that never varied counts as if one shot had flipped it."""
    count = hits[group.terms]
    means = totals[group.terms] / count
    residuals = (group.values[own] - means) @ (weight * np.sqrt(count / np.maximum(count - 1, 1)))
    return float(residuals @ residuals + len(residuals) * np.sum(4 * weight**2 / count * (means**2 >= 1)))
