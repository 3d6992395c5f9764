"""The error of a mean over fitted duals, unit by unit."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from labshadow._arrays import Floats, Ints, ranges
from labshadow.data.ordering import random_order, shuffled
from labshadow.estimators import splitting
from labshadow.estimators.duals.outcomes import Outcomes, Sites, rounds_of
from labshadow.estimators.propagation.error_model import Batches, ErrorModel, Fluctuations, about_mean

#: From some outcomes and sparse (combinations, observables) weights, the (combinations, units) totals.
FoldTotals = Callable[[Outcomes, Any], Floats]


@dataclass(eq=False)
class DualsModel(ErrorModel):
    """`folds` evaluates each fold of the shuffled data, as `seed` dealt them. One fold holds all units."""

    sites: Sites
    folds: Sequence[FoldTotals]
    seed: int = 0

    @cached_property
    def _layout(self) -> tuple[Outcomes, Ints]:
        """The outcomes as the estimator saw them, and the sampling unit behind each row, or each shot of a round."""
        mixed, order = shuffled(self.data[0]), random_order(self.data[0].by_unit())
        places = order[rounds_of(mixed, self.sites)] if mixed.design == "fixed" else order
        return Outcomes.of(mixed, self.sites), places

    def fluctuations(self, weights: Any, batches: Batches | None) -> Fluctuations:
        outcomes, places = self._layout
        fixed, count = self.data[0].design == "fixed", weights.shape[0]
        totals = np.zeros((count, places.size))
        dealt = splitting.folds(outcomes.num_units, len(self.folds), np.random.default_rng(self.seed))
        for totals_of, (_, own) in zip(self.folds, dealt, strict=True):
            part = outcomes.select(own)
            columns = ranges(outcomes.offsets[own], part.shots) if fixed else own
            totals[:, columns] = totals_of(part.by_shot() if fixed else part, weights)
        if fixed:
            # A shot fluctuates about the mean of its own basis.
            by_basis, ones = (
                totals.reshape(count, *places.shape).swapaxes(1, 2),
                np.ones(len(places), np.int64),
            )
            parts = about_mean(by_basis, ones).swapaxes(1, 2).reshape(count, -1) / places.shape[1]
        else:
            parts = about_mean(totals, outcomes.shots)
        return Fluctuations([parts[:, np.argsort(places.ravel())]])
