"""The shapes of intervals: Student's with tails of its own, or borrowed from other estimates."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple, Protocol

import numpy as np
from scipy.special import stdtrit

from labshadow._arrays import Array

#: An interval ends this far past a physical bound, so that it holds a truth that was rounded.
_ROUNDING = 1e-9


class Numbers(Protocol):
    """What a shape needs of an estimate."""

    @property
    def value(self) -> Any: ...
    @property
    def stderr(self) -> Any: ...
    @property
    def dof(self) -> Any: ...
    def interval(self, level: float) -> tuple[Any, Any]: ...


class Tails(NamedTuple):
    """Student's interval, with the share of its half-width that lies on each side, and the physical bounds.

    `pole` is the relative error of what the estimate was divided by, and `tie` the correlation of that with its own.
    They give Fieller's interval, which is open-ended where the denominator's own holds 0.
    """

    below: Any = 1.0
    above: Any = 1.0
    lowest: Any = -math.inf
    highest: Any = math.inf
    pole: Any = 0.0
    tie: Any = 0.0

    def ends(self, estimate: Numbers, level: float) -> tuple[Any, Any]:
        """(low, high)."""
        value = estimate.value
        with np.errstate(all="ignore"):  # an infinite error has no shape
            student = stdtrit(np.clip(np.nan_to_num(estimate.dof), 1, 1e9), (1 + level) / 2)
            half = student * estimate.stderr
            if self is SYMMETRIC:
                return value - half, value + half
            reach = student * self.pole
            middle, lean = np.sqrt(1 - reach**2 * (1 - self.tie**2)), reach * self.tie
            below, above = (
                np.where(np.isinf(half), half, half * share * (middle + side * lean) / (1 - reach**2))
                for share, side in zip(self[:2], (1, -1), strict=True)
            )
            below, above = np.where(reach >= 1, np.inf, [below, above])
            value = np.where(reach >= 1, _finite(value), value)
        low = np.maximum(value - below, np.minimum(self.lowest - _ROUNDING, value))
        return low, np.minimum(value + above, np.maximum(self.highest + _ROUNDING, value))

    def part(self, of: Callable[[Any], Any]) -> "Tails":
        """For some of the numbers, which `of` picks from an array."""
        return Tails(*map(of, self))


SYMMETRIC = Tails()


class Borrowed(NamedTuple):
    """The intervals at some `places` of a flat list. `distances(level)` is (2, places): from each value to its ends.

    A logarithm can have an interval but no finite value. Its distances are from 0.
    """

    distances: Callable[[float], Array]
    places: Any

    @classmethod
    def from_all(cls, estimates: Sequence[Numbers], places: Any) -> "Borrowed":
        """From the numbers of some estimates, one after another."""
        return cls(partial(_distances, tuple(estimates)), places)

    @classmethod
    def through(cls, function: Callable[[Array], Array], base: Numbers, value: Array) -> "Borrowed":
        """For the `value` of a monotonic function of an estimate, whose ends it maps."""
        return cls(
            partial(_mapped_distances, function, base, value), np.arange(value.size).reshape(value.shape)
        )

    def ends(self, estimate: Numbers, level: float) -> tuple[Any, Any]:
        """(low, high)."""
        low, high = _finite(estimate.value) + self.distances(level)[:, self.places]
        return low, high

    def part(self, of: Callable[[Any], Any]) -> "Borrowed":
        """For some of the numbers, which `of` picks from an array."""
        return Borrowed(self.distances, of(self.places))


def _finite(value: Any) -> Array:
    return np.where(np.isfinite(value), value, 0)


def _distances(estimates: Sequence[Numbers], level: float) -> Array:
    return np.hstack(
        [np.reshape(np.subtract(each.interval(level), _finite(each.value)), (2, -1)) for each in estimates]
    )


def _mapped_distances(function: Callable[[Array], Array], base: Numbers, value: Array, level: float) -> Array:
    with np.errstate(all="ignore"):
        ends = np.sort([function(np.asarray(end)) for end in base.interval(level)], axis=0)
        return np.reshape(ends - _finite(value), (2, -1))
