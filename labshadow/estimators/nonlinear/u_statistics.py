"""U-statistics over independent batches."""

import itertools
import math
from functools import cache, lru_cache

import numpy as np

from labshadow._arrays import Complexes, Floats, Ints

MOST_BATCHES = 128
_BATCH_VALUES = 2**24


@cache
def subsets(count: int, size: int) -> Ints:
    """(subsets, size): every choice of batches, in lexicographic order."""
    choices = list(itertools.combinations(range(count), size))
    return np.array(choices, np.int64).reshape(len(choices), size)


def subset_index(count: int, members: Ints) -> Ints:
    """The row of each sorted subset in `subsets`."""
    size = members.shape[1]
    index = np.full(len(members), math.comb(count, size) - 1)
    for place in range(size):  # less the subsets that first differ here, by a later member
        later = np.array([math.comb(count - 1 - each, size - place) for each in range(count)])
        index -= later[members[:, place]]
    return index


@lru_cache(maxsize=16)
def _parts(count: int, order: int, size: int) -> Ints:
    """For each subset of `order` batches, the `subset_index` of each of its `subsets(order, size)`."""
    members = subsets(count, order)
    return np.stack([subset_index(count, members[:, places]) for places in subsets(order, size)], axis=1)


def on_subsets(products: Floats, count: int, left: int, right: int, order: int) -> Floats:
    """From `products` of all subsets of two sizes to the mean over disjoint ones within each subset of `order`."""
    rows, columns = _parts(count, order, left), _parts(count, order, right)
    first, second = ((2 ** subsets(order, size)).sum(1) for size in (left, right))
    disjoint = np.argwhere(first[:, None] & second == 0)
    total = sum(products[rows[:, one], columns[:, other]] for one, other in disjoint)
    return np.asarray(total / len(disjoint))


def affordable_batches(k: int) -> int:
    """How many batches' Pauli vectors on k qubits may be held at once."""
    return min(max(_BATCH_VALUES // 4**k, 6), MOST_BATCHES)


def second_order_parts(products: Floats) -> Floats:
    """From the products of pairs of batch means, each pair's part in the second-order error of their mean.

    Centring by rows and columns removes the first order without bias. That takes four or more batches.
    """
    count = len(products)
    if count < 4:
        return np.zeros_like(products)
    apart = products - np.diag(products.diagonal())
    margins = apart.sum(1) / (count - 2)
    centred = apart - margins - margins[:, None] + margins.sum() / (count - 1)
    np.fill_diagonal(centred, 0)
    return np.asarray(centred * np.sqrt(2 * count / (count - 3)) / count**2)


def u_variances(values: Floats, count: int, order: int) -> tuple[float, float]:
    """The variance of the mean of a symmetric kernel's `values` on `subsets(count, order)`, and the jackknife's.

    The jackknife counts the part of order c in the variance c times. The first is the unbiased estimate, which can be
    negative: minus the mean product of centred values on disjoint subsets, found by inclusion and exclusion.
    """
    if count <= order:
        return np.inf, np.inf
    centred, overlaps = values - values.mean(), []
    for shared in (_parts(count, order, size) for size in range(1, order + 1)):
        overlaps.append(float((np.bincount(shared.ravel(), np.repeat(centred, shared.shape[1])) ** 2).sum()))
    jackknife = (count - 1) / count * overlaps[0] / len(subsets(count - 1, order)) ** 2
    if count < 2 * order:
        return jackknife, jackknife
    disjoint = len(values) * len(subsets(count - order, order))
    unbiased = sum((-1) ** size * overlap for size, overlap in enumerate(overlaps)) / disjoint
    return float(min(unbiased, jackknife)), jackknife


def ordered_products(states: Complexes, order: int) -> Complexes:
    """For each subset of `order` batches, the product of their states averaged over all its orderings."""
    count, averaged = len(states), states if order else np.eye(states.shape[1], dtype=complex)[None]
    for size in range(2, order + 1):
        members = subsets(count, size)
        longer = np.zeros((len(members), *states.shape[1:]), complex)
        step = max(1, 2**20 // states[0].size)
        for last, start in itertools.product(range(size), range(0, len(members), step)):
            some = members[start : start + step]
            longer[start : start + step] += (
                averaged[subset_index(count, np.delete(some, last, axis=1))] @ states[some[:, last]]
            )
        longer /= size
        averaged = longer
    return averaged
