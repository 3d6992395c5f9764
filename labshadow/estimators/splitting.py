"""Folds and hold-outs: dealing `count` independent units at random.

Units are numbered as they are stored. For a result that does not depend on that order, first put the data in
the order of `data.ordering.shuffled`.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from labshadow._arrays import Array, Ints


def folds(count: int, num_folds: int, rng: np.random.Generator) -> Iterator[tuple[Ints, Ints]]:
    """For each fold: the numbers of all the other units, and of its own. Sizes differ by at most one.

    >>> [len(own) for _, own in folds(7, 3, np.random.default_rng(0))]
    [3, 2, 2]
    """
    fold_of = rng.permutation(count) % num_folds
    for fold in range(num_folds):
        yield np.flatnonzero(fold_of != fold), np.flatnonzero(fold_of == fold)


def parts(count: int, sizes: Sequence[int], rng: np.random.Generator) -> list[Ints]:
    """The numbers of the units in parts of these sizes, and last those that remain, each in a random order.

    >>> [len(part) for part in parts(10, [2, 3], np.random.default_rng(0))]
    [2, 3, 5]
    """
    return np.split(rng.permutation(count), np.cumsum(sizes, dtype=np.int64))


def held_out(count: int, size: int, rng: np.random.Generator) -> Array:
    """A mask of `size` random units, for a split in two that keeps the units' order.

    >>> int(held_out(10, 3, np.random.default_rng(0)).sum())
    3
    """
    return np.asarray(rng.permutation(count) < size)
