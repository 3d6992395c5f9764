"""What a pilot says about further shots: which bases to spend them on, and what variance they will leave."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from labshadow._arrays import Floats, Ints
from labshadow.algebra.observables import Observables
from labshadow.data.dataset import Dataset
from labshadow.estimators.grouped.cross_fitting import (
    FOLDS,
    BasisValues,
    Covariances,
    Pack,
    basis_values,
    calibration_error,
    deal,
    distinct_bases,
    packs_of,
    shot_counts,
    term_totals,
)
from labshadow.estimators.grouped.ghosts import with_ghosts
from labshadow.estimators.linear.unseen import joint_flips
from labshadow.measurements.ensembles.base import Settings
from labshadow.thresholds import FEW_HITS, KEPT_SHARE

#: Enough shots for every term to have many hits.
_MANY = 1e12
_ROUNDS = 20


class _Fit(NamedTuple):
    """A pack's covariances, in these of the distinct `bases`."""

    pack: Pack
    bases: Ints
    covariances: Covariances

    def multipliers(self, shots: Floats) -> Floats:
        return self.covariances.multipliers(shots[self.bases], self.pack.coefficients)

    def variances(self, shots: Floats) -> Floats:
        """Those of its observables, with so many shots in each of all the bases."""
        return self.pack.summed(self.multipliers(shots), self.pack.coefficients)


@dataclass(frozen=True, eq=False)
class Forecast:
    """For sums of Paulis, which the pilot must measure whole. Each variance is the largest that any of them has.

    Attributes:
        shares: The best share of further shots for each of the `bases`.
        per_shot: For each sum, the variance of one shot that is spent in this way.
        jumps: What one rare shot could do to each, times the number of shots.
        pilot_variance, calibration_variance: What the pilot's own shots, and its calibration, leave.
        without_fold: `pilot_variance` as it is judged without each fold.
    """

    bases: Settings
    shares: Floats
    per_shot: Floats
    jumps: Floats
    pilot_variance: float
    calibration_variance: float
    without_fold: Floats
    fits: list[_Fit]

    @classmethod
    def of(cls, pilot: Dataset, observables: Observables, *, learns_damping: bool = False) -> "Forecast":
        """Variances are those of shots that the weights were not fitted to.

        If each job `learns_damping`, that takes as many shots again, and so its error counts as theirs.
        """
        bases, numbers = distinct = distinct_bases(pilot, observables.terms)
        labels = deal(pilot)
        observables = with_ghosts(pilot, observables)
        counts, fits, values = np.bincount(numbers).astype(float), [], []
        for pack, _ in packs_of(observables):
            values.append(groups := basis_values(pilot, pack.terms, distinct))
            own = np.array([group.basis for group in groups])
            fits.append(_Fit(pack, own, Covariances.fit(groups, pack, labels >= 0)))
        shares = _best_shares(fits, counts)
        judged = [_judged(*each, labels, shares, observables) for each in zip(fits, values, strict=True)]
        per_shot, own, jumps, *without = np.hstack(judged)
        epochs = np.zeros(pilot.num_settings, int) if pilot.epochs is None else pilot.epochs
        parts = np.bincount(epochs, pilot.shots_per_setting) / pilot.num_shots
        weights = observables.coefficients[np.concatenate([fit.pack.rows for fit in fits])]
        shifts = calibration_error(pilot, observables.terms, [part * weights for part in parts])
        calibration = shifts.variance()
        if learns_damping:
            damping = calibration - shifts.of_causes(_readout_causes(pilot)).variance()
            per_shot, own = per_shot + damping * pilot.num_shots, own + damping
            calibration = calibration - damping
        return cls(bases, shares, per_shot, jumps, own.max(), np.max(calibration), np.max(without, 1), fits)

    def settings(self, count: int) -> Ints:
        """How often to take each basis: `count` in all, and more if that would leave a term unmeasured."""
        ideal = self.shares * count
        repeats = np.floor(ideal).astype(np.int64)
        repeats[np.argsort(repeats - ideal)[: count - repeats.sum()]] += 1
        for pack, bases, covariances in self.fits:
            measured = pack.coefficients == 0
            for place in np.lexsort([-self.shares[bases], repeats[bases] == 0]):
                if not measured[covariances.terms[place]].all():
                    repeats[bases[place]] = max(repeats[bases[place]], 1)
                measured[covariances.terms[place]] = True
        return np.asarray(repeats)

    def variance(self, shots: Ints) -> float:
        """What these further shots in each basis give by themselves."""
        rounding = np.hstack(
            [fit.variances(shots.astype(float)) / fit.variances(self.shares) for fit in self.fits]
        )
        return float(np.max(self.per_shot * rounding + (self.jumps / shots.sum()) ** 2))

    def shots_for(self, variance: float) -> float:
        """The inverse of `variance`, for the best shares."""
        return float(
            np.max(self.per_shot + np.sqrt(self.per_shot**2 + 4 * variance * self.jumps**2)) / (2 * variance)
        )


def _readout_causes(pilot: Dataset) -> list[int]:
    """Those of its calibrations' errors that are not the damping's."""
    undamped = (replace(each, damping=None) for each in pilot.calibrations)
    return [cause for each in undamped for cause, _ in each.variations(range(pilot.num_qubits))]


def _best_shares(fits: list[_Fit], shots: Floats) -> Floats:
    """By repeating m_b ∝ m_b sqrt(Σ μ w_b S_b w_b) over the sums, where μ grows with their variances."""
    first = shares = shots / shots.sum()
    priorities = [np.ones(len(fit.pack.rows)) for fit in fits]
    for _ in range(_ROUNDS):
        gains, found = np.zeros(len(shots)), [fit.multipliers(shares) for fit in fits]
        variances = [
            fit.pack.summed(own, fit.pack.coefficients) for fit, own in zip(fits, found, strict=True)
        ]
        largest = max(map(np.max, variances))
        for (_, bases, covariances), own, variance, priority in zip(
            fits, found, variances, priorities, strict=True
        ):
            priority *= variance / largest
            weighted, weights = own * priority, zip(covariances.terms, covariances.weights(own), strict=True)
            gains[bases] += np.abs([weighted[terms] @ each for terms, each in weights])
        best = shares * np.sqrt(gains)
        shares = (best / best.sum()).clip(1e-9)
    return np.asarray((1 - KEPT_SHARE) * shares + KEPT_SHARE * first)


def _judged(
    fit: _Fit, groups: list[BasisValues], labels: Ints, shares: Floats, observables: Observables
) -> Floats:
    """For each of a pack's sums: the variance of a further shot and of the pilot, the jump, and `without_fold`."""
    pack, counts, shares = fit.pack, shot_counts(groups, labels >= 0), shares[fit.bases]
    hits, totals = term_totals(groups, len(pack.terms), labels >= 0)
    seen, without = np.zeros((2, 2, len(pack.rows))), []
    for fold in range(FOLDS):
        fitted = Covariances.fit(groups, pack, labels != fold)
        multipliers = [fitted.multipliers(shots, pack.coefficients) for shots in (shares, counts)]
        without.append(pack.summed(multipliers[1], pack.coefficients))
        for sums, own, scales in zip(seen, multipliers, (shares / counts, counts / counts), strict=True):
            for group, weight, scale in zip(groups, fitted.weights(own), scales, strict=True):
                squares = _squares(pack, group, labels[group.shots] == fold, weight, hits, totals)
                sums[:, pack.owners(group.terms)] += squares * [[scale], [scale**2]]
    terms = fit.covariances.terms
    rates = np.bincount(np.concatenate(terms), np.repeat(shares, list(map(len, terms))))
    steady = totals / hits * (hits >= FEW_HITS)
    jumps = 0 * pack.rows if pack.apart else joint_flips(observables.select(pack.rows), steady, rates * _MANY)
    # A variance that rests on few shots gets a margin.
    return np.vstack([seen[:, 0] + np.sqrt(seen[:, 1]), jumps * _MANY, without])


def _squares(
    pack: Pack, group: BasisValues, own: Ints, weight: Floats, hits: Floats, totals: Floats
) -> Floats:
    """The residuals' squares and fourth powers. A term that never varied counts as if one shot had flipped it."""
    count = hits[group.terms]
    means = totals[group.terms] / count
    residuals = (
        pack.summed(group.values[own] - means, weight * np.sqrt(count / np.maximum(count - 1, 1))) ** 2
    )
    unseen = len(residuals) * pack.summed(4 * weight / count * (means**2 >= 1), weight)
    return np.array([residuals.sum(0) + unseen, np.square(residuals).sum(0)])
