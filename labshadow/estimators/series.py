"""Any estimator at each point of a series, as one array with the points' coordinates and covariance."""

import functools
import inspect
from collections.abc import Callable
from inspect import Parameter
from typing import Any, TypeVar, cast

import numpy as np

from labshadow import _coordinates
from labshadow._progress import track
from labshadow.caveats import Caveat, collected, issue, warn
from labshadow.circuits.sweeps import Sweep
from labshadow.data.opening import for_workers, opened, streamable
from labshadow.data.series import Series
from labshadow.data.store.loading import StoredSeries
from labshadow.errors import InputError, UnanswerableError
from labshadow.estimators.estimate import Estimate
from labshadow.estimators.stacking import no_answer, stacked
from labshadow.estimators.workers import call_with, on_workers, one_state_on_workers, reusable
from labshadow.states.tensor_train import is_train

Estimator = TypeVar("Estimator", bound=Callable[..., Any])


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

    A `target` may then be a Sweep or a list, with one per point. The keyword `client` spreads the points over Dask.

    Args:
        data_names: The arguments that hold data.
        streams: The estimator reads a stored run chunk by chunk, so it gets the run unread, and the client too.
        lists: Its `qubits` may be a list of subsystems, which the client then shares out.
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
                        result = one_state_on_workers(public, given, client, lists)
                    else:
                        spreading = {"client": client, "data": streamable(given["data"])} if client else {}
                        result = call_with(estimator, given | spreading)
                caveats += _notes_of(result)
            finally:
                issue(*caveats)
            return result

        if not streams:
            keyword = Parameter("client", Parameter.KEYWORD_ONLY, default=None)
            parameters = sorted([*signature.parameters.values(), keyword], key=lambda each: each.kind)
            vars(public)["__signature__"] = signature.replace(parameters=parameters)
        return cast(Estimator, public)

    return decorate


def for_each_point(
    function: Callable[..., Any], given: dict[str, Any], series: dict[str, Any], client: Any = None
) -> Any:
    """The answers as the `given` arguments take each point of the `series` among them, and of their "target"."""
    paired, given = [each.coordinates for each in series.values()], reusable(given)
    if (targets := _targets_of_points(given.get("target"), paired[0])) is not None:
        series = series | {"target": targets}
    if len(lengths := {len(each) for each in series.values()}) > 1:
        raise InputError(
            f"{' and '.join(series)} must have the same number of points, not {sorted(lengths)}."
        )
    warn("points-paired", *_coordinates.order_notes(paired))

    def at(point: int) -> Any:
        return call_with(function, given | {name: each[point] for name, each in series.items()})

    return _estimates_along(paired[0], at if client is None else on_workers(function, given, series, client))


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
    differing = [name for name in shared if not np.array_equal(coordinates[name], target.coordinates[name])]
    if differing and len(target) == _coordinates.count_of(coordinates):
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
