"""Compiled kernels: cached on disk, free of the GIL, and spread over plain threads.

Plain threads, unlike Numba's own pools, are safe under fork, inside Dask workers and beside torch.
"""

from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.extending import intrinsic

Function = TypeVar("Function", bound=Callable[..., Any])
Task = TypeVar("Task")
Result = TypeVar("Result")

THREADS: int = numba.config.NUMBA_NUM_THREADS


def kernel(function: Function) -> Function:
    """Compile a function. Sums may be reordered so that they vectorise; NaN and inf keep their meaning."""
    options = {"cache": True, "nogil": True, "error_model": "numpy", "fastmath": {"reassoc", "contract"}}
    return cast(Function, numba.njit(**options)(function))


def threaded(function: Callable[[Task], Result], tasks: Iterable[Task]) -> Iterator[Result]:
    """`map` over threads, in order, holding only a few results at a time."""
    pending = list(tasks)
    if len(pending) < 2 or THREADS == 1:
        yield from map(function, pending)
        return
    with ThreadPoolExecutor(THREADS) as pool:
        for start in range(0, len(pending), 4 * THREADS):
            yield from pool.map(function, pending[start : start + 4 * THREADS])


def in_stripes(function: Callable[[int, int], Any], count: int, cost_each: float) -> None:
    """Call `function(start, stop)` to cover `range(count)`, on all threads if that pays."""
    stripes = max(1, min(THREADS, count, int(count * cost_each // 500_000)))
    edges = [count * stripe // stripes for stripe in range(stripes + 1)]
    list(threaded(lambda stripe: function(edges[stripe], edges[stripe + 1]), range(stripes)))


def _count_ones(_context: Any, word: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.ctpop(context.cast(builder, arguments[0], signature.args[0], numba.uint64))

    return numba.int64(word), generate


popcount: Callable[[Any], int] = intrinsic(_count_ones)


@kernel
def lowest_bit(word: Any) -> int:
    """The position of the lowest set bit."""
    return popcount(~np.uint64(word) & (np.uint64(word) - np.uint64(1)))


@kernel
def random_word(seed: Any, counter: Any) -> Any:
    """Word number `counter` of a SplitMix64 stream, so results do not depend on the thread count."""
    word = np.uint64(seed) + (np.uint64(counter) + np.uint64(1)) * np.uint64(0x9E3779B97F4A7C15)
    word = (word ^ (word >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    word = (word ^ (word >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return word ^ (word >> np.uint64(31))
