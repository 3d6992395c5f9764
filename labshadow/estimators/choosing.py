"""Choosing between two methods by their error bars, without letting the choice bias the answer.

A value and its error bar come from the same shots and are correlated, so keeping the smaller error bar would favour
errors of one sign. Instead each half of the data chooses the method for the other half. Where both choose alike,
which is usual, that method runs on all the data.
"""

from collections.abc import Sequence

from labshadow.estimators.estimate import Estimate


def crossed(
    plain: Sequence[Estimate], other: Sequence[Estimate], favouring: int, shots: Sequence[int]
) -> Estimate:
    """From two methods' estimates on each half, the answer when only the half `favouring` prefers the `other`."""
    mine, theirs = plain[favouring], other[1 - favouring]
    share = shots[favouring] / sum(shots)
    total = share * mine + (1 - share) * theirs
    return Estimate(
        total.value,
        total.stderr,
        total.dof,
        f"{mine.method} + {theirs.method}",
        mine.names,
        sources=total.error_sources,
    )
