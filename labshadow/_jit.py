"""Compiled kernels: cached on disk, free of the GIL, and spread over plain threads.

Plain threads, unlike Numba's own pools, are safe under fork, inside Dask workers and beside torch.
"""

import functools
import os
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, TypeVar, cast

import numpy as np

Function = TypeVar("Function", bound=Callable[..., Any])
Task = TypeVar("Task")
Result = TypeVar("Result")


def _thread_count() -> int:
    """NUMBA_NUM_THREADS, or else the number of processors that this process may use."""
    if (wanted := os.environ.get("NUMBA_NUM_THREADS", "").strip()).isdecimal():
        return max(1, int(wanted))
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


THREADS = _thread_count()
_loading = threading.Lock()
#: About what it takes to load Numba and one cached kernel.
_LOADING_SECONDS = 0.6
_spare_seconds = ContextVar("spare_seconds", default=0.0)


@functools.cache
def _load_compiler() -> Callable[[Callable[..., Any]], Any]:
    from labshadow import _compiler

    _compiler.compile_as_popcount(popcount)
    return _compiler.dispatcher


class _Kernel:
    """Stands for a compiled function, so that work which calls none never loads Numba."""

    def __init__(self, function: Callable[..., Any]) -> None:
        functools.update_wrapper(self, function)
        self.py_func = function
        self._dispatcher: Any = None

    @property
    def dispatcher(self) -> Any:
        if self._dispatcher is None:
            with _loading:
                self._dispatcher = self._dispatcher or _load_compiler()(self.py_func)
        return self._dispatcher

    @property
    def _numba_type_(self) -> Any:
        """What Numba asks for when one kernel calls another."""
        return self.dispatcher._numba_type_

    def __call__(self, *arguments: Any, **keywords: Any) -> Any:
        return self.dispatcher(*arguments, **keywords)

    def __reduce__(self) -> str:
        return self.py_func.__qualname__  # Dask's workers import it by name


def kernel(function: Function) -> Function:
    """Compile a function. Sums may be reordered so that they vectorise; NaN and inf keep their meaning."""
    return cast(Function, _Kernel(function))


@contextmanager
def one_off() -> Iterator[None]:
    """Mark work after which the process ends, so that no later call repays the loading of Numba."""
    token = _spare_seconds.set(_LOADING_SECONDS)
    try:
        yield
    finally:
        _spare_seconds.reset(token)


def spare_kernel(seconds: float) -> bool:
    """Whether to spend this long in NumPy in place of a kernel.

    That pays only within `one_off`, and only until the times add up to what loading Numba takes.
    """
    if seconds >= _spare_seconds.get():
        return False
    _spare_seconds.set(_spare_seconds.get() - seconds)
    return True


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


def popcount(word: Any) -> int:
    """The number of set bits among 64. In a kernel it is one instruction."""
    return (int(word) % 2**64).bit_count()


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
