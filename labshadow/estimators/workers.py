"""Handing calls of an estimator to Dask's workers. Results, refusals and caveats come back as if made here."""

import functools
import inspect
import itertools
from collections.abc import Callable, Iterator
from typing import Any, cast

import numpy as np

from labshadow._dask import spread, threads_of
from labshadow.caveats import collected, issue
from labshadow.data.store.loading import StoredSeries
from labshadow.errors import UnanswerableError
from labshadow.estimators.combining import is_list_of_subsystems
from labshadow.estimators.stacking import gathered

#: More tasks even out the work, but each may read chunks that others read too.
_TASKS_PER_THREAD = 3

_signature = functools.lru_cache(inspect.signature)


def call_with(function: Callable[..., Any], arguments: dict[str, Any]) -> Any:
    """Call a function with arguments by name, as `inspect.Signature.bind` gives them."""
    call = inspect.BoundArguments(_signature(function), cast(Any, arguments))
    return function(*call.args, **call.kwargs)


def reusable(arguments: dict[str, Any]) -> dict[str, Any]:
    """With lists in place of iterators, which would serve only one call."""
    return {name: list(each) if isinstance(each, Iterator) else each for name, each in arguments.items()}


def on_workers(
    function: Callable[..., Any], given: dict[str, Any], varied: dict[str, Any], client: Any
) -> Callable[[int], Any]:
    """One call for each of the `varied` values of some arguments.

    The result gives the answer to call 0, 1, 2 and so on, and must be asked in that order.
    """
    count = len(next(iter(varied.values())))
    common = {name: each for name, each in given.items() if name not in varied}
    step = -(-count // (_TASKS_PER_THREAD * threads_of(client)))
    tasks = [
        {name: each[start : start + step] for name, each in varied.items()} for start in range(0, count, step)
    ]
    task = functools.partial(_answers, function, common)
    answers = itertools.chain.from_iterable(spread(task, tasks, client))

    def next_answer(_: int) -> Any:
        result, caveats = next(answers)
        issue(*caveats)
        if isinstance(result, UnanswerableError):
            raise result
        return result

    return next_answer


def one_state_on_workers(
    function: Callable[..., Any], given: dict[str, Any], client: Any, lists: bool
) -> Any:
    """A call on one state. If the function takes `lists` of subsystems, each thread answers a part of the list."""
    given, first = reusable(given), next(iter(given))
    if not (lists and is_list_of_subsystems(given.get("qubits"))):
        return on_workers(function, given, {first: [given[first]]}, client)(0)
    asked = list(given["qubits"])
    step = -(-len(asked) // threads_of(client))  # one part for each thread, since each task reads the data
    parts = [asked[start : start + step] for start in range(0, len(asked), step)]
    found = list(map(on_workers(function, given, {"qubits": parts}, client), range(len(parts))))
    return gathered(found, np.arange(len(asked)), names=tuple(name for each in found for name in each.names))


def _answers(function: Callable[..., Any], given: dict[str, Any], varied: dict[str, Any]) -> list[Any]:
    """A worker's task: for each of the `varied` values of some arguments, the result or refusal, and the caveats."""
    answers = []
    with collected() as caveats:
        columns = [each.read() if isinstance(each, StoredSeries) else each for each in varied.values()]
        for values in zip(*columns, strict=True):
            try:
                result = call_with(function, given | dict(zip(varied, values, strict=True)))
            except UnanswerableError as error:
                result = error
            answers.append((result, caveats.copy()))
            caveats.clear()
    return answers
