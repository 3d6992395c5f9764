"""A posterior at each point of a series."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any

from labshadow import _coordinates
from labshadow.errors import InputError
from labshadow.estimators.bayesian.posterior import Posterior
from labshadow.estimators.estimate import Estimate
from labshadow.estimators.series import estimates_along, is_one_per_point


@dataclass(frozen=True, eq=False)
class PosteriorSeries:
    """What `ls.posterior` gives for a Series. An item is a `Posterior`, and each question gives a row per point."""

    points: tuple[Posterior, ...]
    coordinates: _coordinates.Coordinates

    def __len__(self) -> int:
        return len(self.points)

    def __iter__(self) -> Iterator[Posterior]:
        return iter(self.points)

    def __getitem__(self, point: int) -> Posterior:
        return self.points[point]

    def _along(self, function: Any) -> Estimate:
        estimate: Estimate = estimates_along(self.coordinates, function)
        return estimate

    def expectation(self, observables: Any, *, qubits: Iterable[int] | None = None) -> Estimate:
        """`Posterior.expectation` at each point."""
        chosen = None if qubits is None else list(qubits)
        return self._along(lambda point: self[point].expectation(observables, qubits=chosen))

    def fidelity(self, target: Any) -> Estimate:
        """`Posterior.fidelity` at each point, to one target or to one for each."""
        targets = list(target) if is_one_per_point(target) else [target] * len(self)
        if len(targets) != len(self):
            raise InputError(
                f"There are {len(targets)} targets for {len(self)} points. Give one, or one for each."
            )
        return self._along(lambda point: self[point].fidelity(targets[point]))

    def purity(self, qubits: Iterable[int] | None = None) -> Estimate:
        """`Posterior.purity` at each point."""
        chosen = None if qubits is None else list(qubits)
        return self._along(lambda point: self[point].purity(chosen))
