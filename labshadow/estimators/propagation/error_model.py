"""What an estimator records about its error. Its error bar, and its covariance with any other, follow from that."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import eye_array

from labshadow._arrays import Floats, Ints
from labshadow.data.dataset import Dataset
from labshadow.data.ordering import in_measured_order
from labshadow.estimators.propagation.samples import Sample, related_units
from labshadow.estimators.propagation.scatter import Sampled, Scatter, Unseen, sampled, setting_edges
from labshadow.estimators.propagation.shifts import Shifts

#: The most fluctuations that are held at a time.
VALUES_AT_ONCE = 2**21
_ONE = eye_array(1, format="csr")


class Batches(NamedTuple):
    """`labels[d][u]` is the batch, below `size`, of unit u of dataset d. A unit is in one batch for all models."""

    labels: Sequence[Ints]
    size: int


class Fluctuations(NamedTuple):
    """The parts of some values' sampling errors.

    Attributes:
        units: For each dataset, (values, sampling units): each unit's part in each error, as the jackknife finds
            it. The products of two rows add up to a covariance.
        pairs: (values, batches, batches) for estimators that multiply shots: the part of each pair of batches.
            The products of two of these add up to the second-order covariance, which `units` counts twice.
        unshared: Each value's second-order variance that `pairs` does not hold.
    """

    units: Sequence[Floats]
    pairs: Floats | None = None
    unshared: Any = 0.0

    @classmethod
    def of_one(cls, weights: Any, units: Floats, pairs: Floats | None = None) -> "Fluctuations":
        """Those of multiples of one value on one dataset."""
        factors = weights @ np.ones(1)
        return cls([np.outer(factors, units)], None if pairs is None else np.multiply.outer(factors, pairs))


@dataclass(eq=False)
class ErrorModel(ABC):
    """How the values of one call depend on shots and calibrations. Subclasses must hold no local functions.

    Attributes:
        data: In each, the sampling unit is the setting if those were drawn, and else the shot.
        size: The number of values.
        shifts: How far each value moves with each named cause, such as a parameter of a calibration.
        unseen: What the shots' scatter cannot show.
        leverage, most_dof: See `scatter.sampled`.
    """

    #: How many shots the estimator multiplies.
    order = 1
    data: Sequence[Dataset]
    size: int = field(default=1, kw_only=True)
    shifts: Shifts = field(default_factory=Shifts, kw_only=True)
    unseen: Unseen = field(default=Unseen(), kw_only=True)
    leverage: Any = field(default=0.0, kw_only=True)
    most_dof: Any = field(default=np.inf, kw_only=True)

    @property
    def datasets(self) -> Sequence[Dataset]:
        """`data`, unless a model holds only a part and reads the rest when it is needed."""
        return self.data

    @property
    def most_batches(self) -> int:
        """How many batches `fluctuations` can afford; 0 if it uses none."""
        return 0

    @abstractmethod
    def fluctuations(self, weights: Any, batches: Batches | None) -> Fluctuations:
        """Those of the combinations `weights @ values`, in batches of the model's own if none are given."""

    def floors(self, weights: Any) -> Shifts | None:
        """What one different shot would do to these combinations, where values have such shots in common."""
        return None

    @property
    def rounds(self) -> Ints | None:
        """(rounds, bases): the shots, if each fluctuates about the mean of its own basis and not that of all."""
        return None

    def named_shifts(self) -> Shifts:
        """`shifts`, unless a model finds those too large to keep."""
        return self.shifts

    def named_variance(self) -> Any:
        """What `named_shifts` add to each value's variance."""
        return self.shifts.variance()

    def scatter(self) -> Scatter:
        """That of each value's fluctuations. A model overrides this only to find the same sums faster."""
        datasets, parts = self.datasets, []
        sample = Sample(datasets, related_units(datasets)) if len(datasets) > 1 else None
        edges = sample.edges if sample else setting_edges(datasets[0])
        step = max(1, VALUES_AT_ONCE // sum(data.num_shots for data in datasets))
        for start in range(0, self.size, step):
            count = min(step, self.size - start)
            weights = eye_array(count, self.size, k=start, format="csr") if self.size > 1 else _ONE
            found = self.fluctuations(weights, None)
            units = np.zeros((count, sample.size)) if sample else found.units[0]
            if sample:
                sample.add(units, np.arange(count), datasets, found.units)
            pairs = np.zeros(count) if found.pairs is None else np.square(found.pairs).sum((1, 2))
            parts.append(
                Scatter.of(units, edges, self.size, second_order=pairs + found.unshared, order=self.order)
            )
        whole = Scatter.joined(parts)
        # Near the maximally mixed state the units can show no first-order scatter at all.
        return replace(whole, least=whole.second_order / max(self.order - 1, 1))

    def in_order(self) -> bool:
        """Whether the shots are stored as they were measured."""
        return all(map(in_measured_order, self.datasets))

    @cached_property
    def seen(self) -> Sampled:
        """The error from the shots. It leaves out `unseen.allowance`, which an estimator may set after reading this."""
        return sampled(
            self.scatter(),
            self.unseen._replace(allowance=0.0),
            self.leverage,
            self.most_dof,
            self.in_order,
            any(data.provenance.twirled for data in self.data),
        )


@dataclass(eq=False)
class MeanModel(ErrorModel):
    """The error of one mean over shots. `totals` takes data with one row per sampling unit to each row's sum."""

    totals: Callable[[Dataset], Floats]

    @cached_property
    def unit_totals(self) -> Floats:
        """Those of the model's own data."""
        return self.totals(self.data[0].by_unit())

    def fluctuations(self, weights: Any, batches: Batches | None) -> Fluctuations:
        return Fluctuations.of_one(
            weights, about_mean(self.unit_totals, self.data[0].by_unit().shots_per_setting)
        )


@dataclass(eq=False)
class NamedErrors(ErrorModel):
    """Errors that only have `shifts`, and rest on no shots."""

    def fluctuations(self, weights: Any, batches: Batches | None) -> Fluctuations:
        return Fluctuations([])

    @cached_property
    def seen(self) -> Sampled:
        return Sampled(np.zeros(self.size), np.full(self.size, np.inf))


def about_mean(totals: Floats, shots: Ints) -> Floats:
    """The fluctuations of a mean per shot, from the units' totals along the last axis."""
    count, means = len(shots), totals.sum(-1, keepdims=True) / shots.sum()
    return np.asarray((totals - means * shots) * (np.sqrt(count / max(count - 1, 1)) / shots.sum()))
