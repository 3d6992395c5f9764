"""A posterior at each point of a series."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Any

from labshadow import _coordinates
from labshadow.estimators.bayesian.posterior import Posterior
from labshadow.estimators.estimate import Estimate
from labshadow.estimators.series import for_each_point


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

    def _ask(self, question: Callable[..., Estimate], **arguments: Any) -> Estimate:
        estimate: Estimate = for_each_point(lambda: question(**arguments), arguments, {"self": self})
        return estimate

    def expectation(self, observables: Any, *, qubits: Iterable[int] | None = None) -> Estimate:
        """`Posterior.expectation` at each point."""
        return self._ask(Posterior.expectation, observables=observables, qubits=qubits)

    def fidelity(self, target: Any) -> Estimate:
        """`Posterior.fidelity` at each point, to one target or to one for each, as in `ls.fidelity`."""
        return self._ask(Posterior.fidelity, target=target)

    def purity(self, qubits: Iterable[int] | None = None) -> Estimate:
        """`Posterior.purity` at each point."""
        return self._ask(Posterior.purity, qubits=qubits)
