"""The bias of a product of estimates, which is the covariance of its factors.

It adds up over a sum of many products while their errors average out. So each product gets an origin without an error,
which stands for that covariance and goes through all later arithmetic as any other origin does.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.sparse import hstack

from labshadow._arrays import Floats, Ints
from labshadow.caveats import Caveat
from labshadow.estimators.propagation.sources import Origin, Sources
from labshadow.estimators.propagation.variances import errors_of
from labshadow.thresholds import MOST_BIAS

#: The covariances of so many products stand for those of all, since each can take a pass over the shots.
_SAMPLE = 64


def covariances(first: Any, second: Any, places: Sequence[Ints]) -> Sources:
    """Stands for the covariances of two estimates' numbers, pair by pair, at these places of their flat values."""
    parts = []
    for estimate, rows in zip((first, second), places, strict=True):
        sources, shape = estimate.error_sources.first_order, (np.size(estimate.value),)
        halves = (
            [(1, sources.real), (1j, sources.imag)] if np.iscomplexobj(estimate.value) else [(1, sources)]
        )
        parts.append([(unit, half.indexed(shape, rows.ravel())) for unit, half in halves])
    nothing = np.zeros(places[0].size)
    return Sources.total(
        Sources.of(Origin(nothing, 0.0, np.inf, (), factors=(x, y))).scaled(one * other)
        for one, x in parts[0]
        for other, y in parts[1]
    )


def bias_caveats(sources: Sources, stderr: Floats) -> list[Caveat]:
    """For the number whose products can bias it most, if they do."""
    products = [(origin.factors, each) for origin, each in sources.derivatives if origin.factors]
    sizes = [each.shape[1] for _, each in products]
    factors = [Sources.stacked([pair[side] for pair, _ in products], sizes) for side in (0, 1)]
    with np.errstate(all="ignore"):
        x, y = (
            sum((abs(each) @ origin.errors for origin, each in side.derivatives), np.zeros(sum(sizes)))
            for side in factors
        )  # no error is larger than these
        most = (hstack([each.real for _, each in products]) * np.nan_to_num(x * y, posinf=0)).tocsr()
        shares = np.nan_to_num(abs(most).sum(axis=1) / stderr)
    if shares[worst := shares.argmax()] <= MOST_BIAS:
        return []
    row = most[[worst]]
    total = np.abs(row.data).cumsum()
    drawn, counts = np.unique(
        total.searchsorted((np.arange(_SAMPLE) + 0.5) / _SAMPLE * total[-1]), return_counts=True
    )
    at = row.indices[drawn]
    one, other = (
        side.indexed((len(x),), at).scaled(1 / bound[at]) for side, bound in zip(factors, (x, y), strict=True)
    )
    plus, minus = (errors_of(Sources.total([one, other.scaled(sign)]), len(at))[0] ** 2 for sign in (1, -1))
    bias = total[-1] / _SAMPLE * (counts * np.sign(row.data[drawn])) @ (plus - minus) / 4
    if not abs(bias) > MOST_BIAS * stderr[worst]:
        return []
    size = f"{abs(bias) / stderr[worst]:.2g} error bars" if stderr[worst] else "more than its error bar"
    text = (
        f"Squaring or multiplying estimates has biased this result by {size}. ls.sum_of_squares, ls.variance, "
        "ls.purity, ls.stabilizer_entropy, ls.fisher_information and ls.polynomial have no such bias."
    )
    return [Caveat("biased-product", text)]
