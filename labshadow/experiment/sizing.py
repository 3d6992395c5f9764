"""How many shots reach a goal after its pilot, and how they are spent. Nothing is sent or written here."""

import math
from dataclasses import dataclass

import numpy as np

from labshadow._arrays import Bits, Ints
from labshadow.backends.terms import Terms
from labshadow.data.dataset import Dataset
from labshadow.data.store.manifest import Goal
from labshadow.estimators.grouped.forecast import Forecast

#: Further shots always count for the rest, since stopping at a pilot that looks precise would bias it.
_MOST_PILOT_SHARE, _LEAST_FURTHER = 0.8, 0.25
#: A calibration that cannot be repeated leaves the shots at least this much of its own variance.
_BELOW_FLOOR = 0.25
#: Without prices, settings take as many shots each as cost no more than this in variance.
_ROUNDING_LOSS = 1.02
#: Where settings are not circuits of their own, many cost nothing, and each job gets a part of every basis.
_FREE_SETTINGS = 2000


@dataclass(frozen=True, eq=False)
class Sizing:
    """`recalibrates` says that further shots get calibrations of their own."""

    pilot: Dataset
    forecast: Forecast
    goal: Goal
    recalibrates: bool

    @property
    def floor(self) -> float:
        """The variance that no shots can lower."""
        return 0.0 if self.recalibrates else self.forecast.calibration_variance

    @property
    def _wanted(self) -> float:
        return max(self.goal.precision**2 - self.floor, _BELOW_FLOOR * self.floor)

    @property
    def _own_calibration(self) -> float:
        return self.forecast.calibration_variance - self.floor

    @property
    def pilot_shares(self) -> tuple[float, ...]:
        """The pilot's weight is its part of the information, judged without each fold."""
        shares = self._wanted / (self.forecast.without_fold + self._own_calibration)
        return tuple(shares.clip(max=_MOST_PILOT_SHARE).tolist())

    @property
    def calibration_ratio(self) -> float:
        """Calibration shots for each shot of the state. V / N + C / K is least for its N + K at K / N = sqrt(C / V)."""
        taken = sum(each.counts[0].sum() for each in self.pilot.calibrations if each.counts)
        return math.sqrt(self._own_calibration * taken / self.forecast.per_shot)

    def further_shots(self, terms: Terms | None, part: float = 1) -> tuple[int, int]:
        """The number of settings that reach the goal, or this `part` of the way to it, and their shots each."""
        share = float(np.mean(self.pilot_shares))
        left = self._wanted - share**2 * (self.forecast.pilot_variance + self._own_calibration)
        target = max(left / (1 - share) ** 2, self._wanted / 2) / (1 + self.calibration_ratio)
        target = min(target, self.forecast.per_shot / (_LEAST_FURTHER * self.pilot.num_shots)) / part
        ideal = self.forecast.shots_for(target)
        if self.goal.shots or terms is None:
            each = self.goal.shots or max(1, int(ideal / max(_FREE_SETTINGS, 10 * len(self.forecast.bases))))
            return self._settings(target, each), each
        sizes = sorted({terms.allowed_shots(2**power) for power in range(int(math.log2(max(ideal, 1))) + 2)})
        options = [(self._settings(target, each), each) for each in sizes]
        if terms.priced:
            return min(options, key=lambda option: (terms.price(*option), option[0]))
        least = min(map(math.prod, options))
        return [option for option in options if math.prod(option) <= _ROUNDING_LOSS * least][-1]

    def _settings(self, target: float, each: int) -> int:
        count = math.ceil(self.forecast.shots_for(target) / each)
        for _ in range(8):
            repeats = self.forecast.settings(count)
            if (excess := self.forecast.variance(repeats * each) / target) < 1.01:
                break
            count = math.ceil(count * excess)
        return int(repeats.sum())

    def precision_after(self, shots: int) -> float:
        """The standard error to expect from the pilot and fewer further shots than the goal needs."""
        share = self.pilot.num_shots / (self.pilot.num_shots + shots)
        further = self.forecast.per_shot * (1 + self.calibration_ratio) / max(shots, 1)
        own = self.forecast.pilot_variance + self._own_calibration
        return math.sqrt(share**2 * own + (1 - share) ** 2 * further + self.floor)

    def bases(self, count: int, rng: np.random.Generator) -> Bits:
        """About this many settings. Each basis is spread evenly through them, so that a drift reaches all alike."""
        repeats: Ints = self.forecast.settings(count)
        times = np.concatenate([(np.arange(each) + rng.random()) / each for each in repeats if each])
        return np.repeat(self.forecast.bases, repeats, axis=0)[np.argsort(times)]
