"""The error model as earlier releases documented it, for estimators written against them. See `error_model`."""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

from labshadow._arrays import Floats
from labshadow.estimators.propagation.error_model import Batches, ErrorModel, Fluctuations, about_mean
from labshadow.estimators.propagation.shifts import Shifts

fluctuations_of_mean = about_mean


@dataclass(eq=False)
class ScalarModel(ErrorModel):
    """The model of one number, with the shifts from its `calibration`."""

    calibration: Shifts = field(default_factory=Shifts, kw_only=True)

    def __post_init__(self) -> None:
        self.shifts = self.calibration

    @abstractmethod
    def own_fluctuations(self, batches: Batches | None) -> tuple[Sequence[Floats], Floats | None]:
        """The units and the pairs of `Fluctuations`, without their first axis."""

    def fluctuations(self, weights: Any, batches: Batches | None) -> Fluctuations:
        units, pairs = self.own_fluctuations(batches)
        found = [Fluctuations.of_one(weights, each, pairs) for each in units]
        return Fluctuations([each.units[0] for each in found], found[0].pairs)
