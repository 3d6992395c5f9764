"""From the scatter of the sampling units to a variance. Every error bar from shots is worked out here.

Units are taken as independent until the data say otherwise. If whole settings, or stretches of consecutive ones,
scatter more than their units explain, their own scatter is used (Flyvbjerg and Petersen, J. Chem. Phys. 91, 461).
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from scipy.special import chdtrc

from labshadow._arrays import Array, Floats, Ints
from labshadow.data.dataset import Dataset
from labshadow.thresholds import DISAGREEMENT_LEVEL, MOST_DISAGREEMENT_LEVEL, ORDER_LEVEL

#: A stretch of each length holds this many of the length before.
GROWTH = 4
_FEWEST_STRETCHES, _MOST_STRETCHES = 8, 128
#: The most values × stretches, and the same where each stretch should be one setting.
_STRETCH_VALUES, _SETTING_VALUES = 2**17, 2**20


@dataclass(frozen=True, eq=False)
class Scatter:
    """Sums over the units of each value's *fluctuations*, the parts of its error that the units contribute.

    Attributes:
        sums, squares: (values, stretches): of the fluctuations and their squares, over consecutive settings.
        fourths: Of their fourth powers, over all `units`.
        clustered: Whether the units are shots of which several share a setting.
        second_order: For an estimator that multiplies `order` shots, what the squares count more than once.
        least: A part of the variance that is known well.
    """

    sums: Floats
    squares: Floats
    fourths: Floats
    units: int
    clustered: bool = False
    second_order: Any = 0.0
    order: int = 2
    least: Any = 0.0

    @classmethod
    def of(cls, fluctuations: Floats, edges: Ints, values: int = 0, **more: Any) -> "Scatter":
        """From (values, units) fluctuations in their stored order, where setting s starts at the unit `edges[s]`.

        They may be only some rows of so many `values`.
        """
        (count, units), squares = fluctuations.shape, fluctuations**2
        starts = edges[:: stretch_length(len(edges), values or count, units > len(edges))]
        sums = [np.add.reduceat(each, starts, axis=1) for each in (fluctuations, squares)]
        return cls(sums[0], sums[1], np.vecdot(squares, squares), units, units > len(edges), **more)

    @classmethod
    def joined(cls, parts: Sequence["Scatter"], rows: Ints | slice = slice(None)) -> "Scatter":
        """Some `rows` of the values of several, one after another."""
        fields = ("sums", "squares", "fourths", "second_order")[: 3 + np.ndim(parts[0].second_order)]
        joined: dict[str, Any] = {
            name: np.concatenate([getattr(each, name) for each in parts])[rows] for name in fields
        }
        return replace(parts[0], **joined)


def stretch_length(settings: int, values: int, clustered: bool) -> int:
    """How many settings the shortest stretches hold."""
    if clustered:
        return -(-settings // max(_SETTING_VALUES // values, _FEWEST_STRETCHES))
    return max(
        GROWTH, -(-settings // min(max(_STRETCH_VALUES // values, _FEWEST_STRETCHES), _MOST_STRETCHES))
    )


def setting_edges(data: Dataset) -> Ints:
    """The first sampling unit of each setting. Each shot of a plain dilation counts as a setting."""
    if data.design == "fixed":
        return data.offsets[:-1]
    return np.arange(data.num_settings if data.has_drawn_settings else data.num_shots)


class Unseen(NamedTuple):
    """What the scatter cannot show, as standard errors of each value.

    Attributes:
        floor: What one different shot would do. Shots that all agree do not prove an eigenstate.
        jump: What a rare shot that did not occur would add.
        allowance: What is known to be missing, such as a term that no setting measured.
    """

    floor: Any = 0.0
    jump: Any = 0.0
    allowance: Any = 0.0


class Sampled(NamedTuple):
    """A variance and its degrees of freedom.

    Attributes:
        skewness: That of the error, where it comes from groups of units.
        independence: The chance that independent units would look as dependent on their order.
    """

    variance: Floats
    dof: Floats
    skewness: Any = 0.0
    independence: Any = 1.0

    def plus(self, variance: Any) -> "Sampled":
        """With a variance that is known, and so steadies the total."""
        with np.errstate(all="ignore"):
            gain = np.fmax((self.variance + variance) / self.variance, 1).clip(max=1e4)
        return Sampled(
            self.variance + variance, self.dof * gain**2, self.skewness / gain**1.5, self.independence
        )


def sampled(
    scatter: Scatter,
    unseen: Unseen,
    leverage: Any,
    most_dof: Any,
    in_order: Callable[[], bool],
    twirled: bool = False,
) -> Sampled:
    """The variance from the shots, with Satterthwaite's degrees of freedom, which are few if a few units dominate.

    Args:
        leverage: One setting's least share in the means that the fluctuations are taken from, if it is known.
        most_dof: What the design allows.
        in_order: Whether the stored order is that of measuring. It is asked only if it matters.
        twirled: Whether the shots of a setting are known to share a gate twirl, so that no test need show it.
    """
    with np.errstate(all="ignore"):
        (jackknife, fourths, count, skewness), independence = _widened(
            scatter, unseen.floor, leverage, in_order, twirled
        )
        known = np.maximum(counted_once(jackknife, scatter.second_order, scatter.order), scatter.least)
        variance = np.maximum(known + np.square(unseen.jump), np.square(unseen.floor))
        # A floor stands for one rare shot, and so has two degrees of freedom.
        unevenness = (fourths + (variance - known) ** 2) / np.maximum(jackknife, variance) ** 2 - 1 / count
        dof = np.fmin(np.fmin(count - 1, most_dof), 2 / np.maximum(unevenness, 0))
    if scatter.units <= 1:
        variance = np.maximum(variance, np.where(np.any(unseen.jump), 0, np.inf))
    return Sampled(variance, np.fmax(dof, 1), skewness, independence).plus(np.square(unseen.allowance))


def counted_once(jackknife: Any, second_order: Any, order: int = 2) -> Any:
    """The jackknife's variance, less what it counts more than once.

    That part dominates near the maximally mixed state and for few shots. Both are noisy, so the result is kept above
    what that part alone implies.
    """
    return np.maximum(jackknife - second_order, np.minimum(second_order / max(order - 1, 1), jackknife))


def excess(sums: Floats, squares: Floats, leverage: Any = 0.0) -> tuple[Floats, Floats, Floats]:
    """For groups of units along the last axis: their variance, its freedom, and its chance if units are independent."""
    expected = squares.sum(-1)
    variance = np.vecdot(sums, sums) / (1 - leverage)
    freedom = expected**2 / np.vecdot(squares, squares) * (1 - leverage)
    chances, ratios = np.ones(len(sums)), variance / expected
    # Most of a long list lie well within chance, and the distribution is slow to evaluate.
    rows = np.flatnonzero((freedom > 0.3) & ((ratios - 1) * np.sqrt(freedom) > 1.5))
    chances[rows] = chdtrc(freedom[rows], (freedom * ratios)[rows])
    return variance, freedom, chances


def _widened(
    scatter: Scatter, floor: Any, leverage: Any, in_order: Callable[[], bool], twirled: bool
) -> tuple[Floats, Any]:
    """The squares, fourth powers, number and skewness of the units, or of the groups that the data call for."""
    sums, squares = scatter.sums, scatter.squares
    found = np.array(
        [squares.sum(1), scatter.fourths, np.full(len(sums), scatter.units), np.zeros(len(sums))]
    )
    rounded = found[0] < 1e-12 * np.square(floor)  # shots that all agree leave only rounding errors
    if rounded.any():
        sums = np.where(rounded[:, None], 0, sums)

    def widen(rows: Array, sums: Floats, squares: Floats, variance: Floats, lost: Any) -> None:
        if len(rows := np.flatnonzero(rows & (variance > found[0]))):
            parts = sums[rows] / np.linalg.norm(sums[rows], axis=1, keepdims=True)
            freedom = np.count_nonzero(squares[rows], axis=1) * np.broadcast_to(1 - lost, len(sums))[rows]
            found[:, rows] = (
                variance[rows],
                variance[rows] ** 2 * (parts**4).sum(1),
                freedom + 1,
                (parts**3).sum(1),
            )

    if scatter.clustered:
        lost = np.maximum(leverage, 1 / sums.shape[1])
        variance, freedom, chances = excess(sums, squares, lost)
        level = np.clip(DISAGREEMENT_LEVEL * freedom, DISAGREEMENT_LEVEL, MOST_DISAGREEMENT_LEVEL)
        widen((chances < level) | (twirled & (freedom > 0.3)), sums, squares, variance, lost)
        squares = np.where(freedom[:, None] > 0.3, sums**2 / (1 - lost)[..., None], 0)
        sums, squares = _longer(sums), _longer(squares)
    lengths = []
    while sums.shape[1] >= _FEWEST_STRETCHES:
        lengths.append((sums, squares, *excess(sums, squares, 1 / sums.shape[1])))
        sums, squares = _longer(sums), _longer(squares)
    chances = (
        np.min([each[-1] for each in lengths], axis=0) * len(lengths) * len(sums) if lengths else np.ones(1)
    )
    if not ((chances < ORDER_LEVEL).any() and in_order()):
        return found, 1.0
    for sums, squares, variance, _, _ in lengths:
        widen(chances < ORDER_LEVEL, sums, squares, variance, 1 / sums.shape[1])
    return found, chances


def _longer(sums: Floats) -> Floats:
    if sums.shape[1] <= GROWTH * (_FEWEST_STRETCHES - 1):
        return sums[:, :1]
    return np.add.reduceat(sums, np.arange(0, sums.shape[1], GROWTH), axis=1)
