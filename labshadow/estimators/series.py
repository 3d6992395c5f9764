"""Any estimator at each point of a series, as one array with the points' coordinates and covariance."""

import functools
import inspect
import itertools
from collections.abc import Callable, Iterator
from inspect import Parameter
from typing import Any, TypeVar, cast

import numpy as np

from labshadow import _coordinates
from labshadow._dask import spread, threads_of
from labshadow._progress import track
from labshadow.caveats import Caveat, collected, issue, warn
from labshadow.circuits.sweeps import Sweep
from labshadow.data.opening import for_workers, opened, streamable
from labshadow.data.series import Series
from labshadow.data.store.loading import StoredSeries
from labshadow.errors import InputError, UnanswerableError
from labshadow.estimators.combining import is_list_of_subsystems
from labshadow.estimators.estimate import Estimate
from labshadow.estimators.stacking import gathered, no_answer, stacked
from labshadow.states.tensor_train import is_train

Estimator = TypeVar("Estimator", bound=Callable[..., Any])
#: More tasks even out the work, but each may read chunks that others read too.
_TASKS_PER_THREAD = 3


def at_each_point(
    coordinates: _coordinates.Coordinates, function: Callable[[int], Any]
) -> tuple[list[Any], tuple[Caveat, ...]]:
    """The results, with None where a point has no answer; and the caveats, each issued once with its points."""
    results, count, refusal = [], _coordinates.count_of(coordinates), None
    caveats: dict[tuple[str, str], tuple[Caveat, dict[int, None]]] = {}
    for point in track(range(count), "Points", count):
        with collected() as own:
            try:
                results.append(function(point))
            except UnanswerableError as error:
                results.append(None)
                refusal = error
                warn("no-answer", f"No answer. {error}")
        for caveat in (*own, *_notes_of(results[-1])):
            caveats.setdefault((caveat.code, caveat.about), (caveat, {}))[1][point] = None
    if refusal is not None and all(result is None for result in results):
        raise refusal
    notes = tuple(
        first
        if first.is_quiet
        else Caveat(first.code, f"{first} ({_where(coordinates, list(points))})", first.about)
        for first, points in caveats.values()
    )
    issue(*notes)
    return results, notes


def _notes_of(result: Any) -> list[Caveat]:
    estimates = result if isinstance(result, list) else [result]
    return [note for each in estimates if isinstance(each, Estimate) for note in each.notes]


def _where(coordinates: _coordinates.Coordinates, points: list[int]) -> str:
    first, *others = (_coordinates.label(_coordinates.at(coordinates, point)) for point in points)
    if len(points) == _coordinates.count_of(coordinates) > 1:
        return f"At {first}, and the like at every point."
    likewise = f", and the like at {'; '.join(others[:5])}" * bool(others)
    return f"At {first}{likewise}{f' and {len(others) - 5} more' * (len(others) > 5)}."


def _estimates_along(coordinates: _coordinates.Coordinates, function: Callable[[int], Any]) -> Any:
    """The points' estimates as one whose first axis is the point. Lists of estimates give a list of series."""
    results, notes = at_each_point(coordinates, function)
    model = next(result for result in results if result is not None)
    if isinstance(model, list):
        columns = [[result and result[place] for result in results] for place in range(len(model))]
        return [_filled(column, coordinates, notes) for column in columns]
    return _filled(results, coordinates, notes)


def _filled(results: list[Any], coordinates: _coordinates.Coordinates, notes: tuple[Caveat, ...]) -> Estimate:
    model = next(result for result in results if result is not None)
    blank = no_answer(model.value, "", model.names)
    return stacked(
        [result or blank for result in results], names=model.names, notes=notes, coordinates=coordinates
    )


def over_points(
    *data_names: str, streams: bool = False, lists: bool = False
) -> Callable[[Estimator], Estimator]:
    """Make a function of Datasets a public estimator, which takes paths and Series and issues its result's caveats.

    A `target` may then be a Sweep or a list, with one per point. The keyword `client` spreads the points over Dask, or
    the subsystems if the estimator takes `lists` of them. One that `streams` gets a stored run unread, and the client.
    """

    def decorate(estimator: Estimator) -> Estimator:
        signature = inspect.signature(estimator)

        @functools.wraps(estimator)
        def public(*arguments: Any, client: Any = None, **options: Any) -> Any:
            given = signature.bind(*arguments, **options).arguments
            opening = for_workers if client is not None else streamable if streams else opened
            given.update({name: opening(given[name]) for name in data_names})
            series = {
                name: given[name] for name in data_names if isinstance(given[name], Series | StoredSeries)
            }
            if series:
                return for_each_point(public, given, series, client)
            # Estimators call each other, and each caveat is to be issued once.
            caveats: list[Caveat] = []
            try:
                with collected() as caveats:
                    if client is not None and not streams:
                        result = _of_one_state(public, given, client, lists)
                    else:
                        spreading = {"client": client, "data": streamable(given["data"])} if client else {}
                        result = _call(estimator, given | spreading)
                caveats += _notes_of(result)
            finally:
                issue(*caveats)
            return result

        if not streams:
            parameters = [
                *signature.parameters.values(),
                Parameter("client", Parameter.KEYWORD_ONLY, default=None),
            ]
            vars(public)["__signature__"] = signature.replace(
                parameters=sorted(parameters, key=lambda each: each.kind)
            )
        return cast(Estimator, public)

    return decorate


_signature = functools.lru_cache(inspect.signature)


def _call(function: Callable[..., Any], arguments: dict[str, Any]) -> Any:
    call = inspect.BoundArguments(_signature(function), cast(Any, arguments))
    return function(*call.args, **call.kwargs)


def _answers(function: Callable[..., Any], given: dict[str, Any], varied: dict[str, Any]) -> list[Any]:
    """A worker's task: for each of the `varied` values of some arguments, the result or refusal, and the caveats."""
    answers = []
    with collected() as caveats:
        columns = [each.read() if isinstance(each, StoredSeries) else each for each in varied.values()]
        for values in zip(*columns, strict=True):
            try:
                result = _call(function, given | dict(zip(varied, values, strict=True)))
            except UnanswerableError as error:
                result = error
            answers.append((result, caveats.copy()))
            caveats.clear()
    return answers


def _on_workers(
    function: Callable[..., Any], given: dict[str, Any], varied: dict[str, Any], client: Any
) -> Callable[[int], Any]:
    """Gives those answers in turn, as if each were worked out here."""
    count, common = (
        len(next(iter(varied.values()))),
        {name: given[name] for name in given.keys() - varied.keys()},
    )
    step = -(-count // (_TASKS_PER_THREAD * threads_of(client)))
    tasks = [
        {name: each[start : start + step] for name, each in varied.items()} for start in range(0, count, step)
    ]
    answers = itertools.chain.from_iterable(
        spread(functools.partial(_answers, function, common), tasks, client)
    )

    def following(_: int) -> Any:
        result, caveats = next(answers)
        issue(*caveats)
        if isinstance(result, UnanswerableError):
            raise result
        return result

    return following


def _of_one_state(function: Callable[..., Any], given: dict[str, Any], client: Any, lists: bool) -> Any:
    """Each thread of the cluster reads the data once, and answers a part of a list of subsystems."""
    given, first = _listed(given), next(iter(given))
    if not (lists and is_list_of_subsystems(given.get("qubits"))):
        return _on_workers(function, given, {first: [given[first]]}, client)(0)
    step = -(-len(asked := list(given["qubits"])) // threads_of(client))
    parts = [asked[start : start + step] for start in range(0, len(asked), step)]
    found = list(map(_on_workers(function, given, {"qubits": parts}, client), range(len(parts))))
    return gathered(found, np.arange(len(asked)), names=tuple(name for each in found for name in each.names))


def _listed(given: dict[str, Any]) -> dict[str, Any]:
    """An iterator would serve only once."""
    return {name: list(each) if isinstance(each, Iterator) else each for name, each in given.items()}


def for_each_point(
    function: Callable[..., Any], given: dict[str, Any], series: dict[str, Any], client: Any = None
) -> Any:
    """The answers as the `given` arguments take each point of the `series` among them, and of their "target"."""
    paired, given = [each.coordinates for each in series.values()], _listed(given)
    if (targets := _targets_of_points(given.get("target"), paired[0])) is not None:
        series = series | {"target": targets}
    if len(lengths := {len(each) for each in series.values()}) > 1:
        raise InputError(
            f"{' and '.join(series)} must have the same number of points, not {sorted(lengths)}."
        )
    warn("points-paired", *_coordinates.order_notes(paired))

    def at(point: int) -> Any:
        return _call(function, given | {name: each[point] for name, each in series.items()})

    return _estimates_along(paired[0], at if client is None else _on_workers(function, given, series, client))


def _targets_of_points(target: Any, coordinates: _coordinates.Coordinates) -> list[Any] | None:
    """Each point's own target, or None for a common one. Parameters and a Sweep's points go by their values."""
    names = [parameter.name for parameter in getattr(target, "parameters", ())]
    if names and coordinates.keys() >= set(names):
        return list(Sweep(target, {name: coordinates[name] for name in names}))
    if not isinstance(target, Sweep):
        return list(target) if _is_one_per_point(target) else None
    if (points := _coordinates.matching_points(coordinates, target.coordinates)) is not None:
        return [target.circuits[point] for point in points]
    shared = sorted(coordinates.keys() & target.coordinates.keys() - {"point"})
    if len(target) == _coordinates.count_of(coordinates) and (
        differing := [
            name for name in shared if not np.array_equal(coordinates[name], target.coordinates[name])
        ]
    ):
        warn(
            "points-paired",
            f"The target's values of {differing[0]!r} are not the data's, so points are paired by position.",
        )
    return list(target)


def _is_one_per_point(target: Any) -> bool:
    """Whether a target is several states. A list of numbers, of lists of them, or of a train's tensors is one."""
    if isinstance(target, list | tuple) and not is_train(target):
        return bool(target) and not any(
            np.isscalar(each) or isinstance(each, list | tuple) for each in target
        )
    return isinstance(target, Sweep)
