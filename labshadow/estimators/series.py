"""Any estimator at each point of a series, as one array with the points' coordinates and covariance."""

import functools
import inspect
import os
import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self, TypeVar, cast

import numpy as np

from labshadow import _coordinates
from labshadow._progress import track
from labshadow.circuits.sweeps import Sweep
from labshadow.data.readers.files import holds_series, load
from labshadow.data.series import Series
from labshadow.data.store.directory import RunDirectory
from labshadow.errors import InputError, LabshadowWarning, UnanswerableError, warn
from labshadow.estimators.estimate import Estimate, method_fields
from labshadow.estimators.propagation.sources import Sources
from labshadow.states.tensor_train import is_train

Estimator = TypeVar("Estimator", bound=Callable[..., Any])

#: Warnings that begin alike are one warning about several points.
_ALIKE = 24


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class SeriesEstimate(Estimate):
    """The numbers at `places` of the points' own `answers`, whose intervals it keeps."""

    answers: tuple[Estimate, ...]
    places: Any

    def interval(self, level: float = 0.95) -> tuple[Any, Any]:
        ends = np.array([answer.interval(level) for answer in self.answers]).swapaxes(0, 1)
        low, high = (end.ravel()[self.places] for end in ends)
        return (low, high) if np.ndim(self.value) else (low.item(), high.item())

    def __getitem__(self, index: Any) -> Self:
        return replace(super().__getitem__(index), places=np.asarray(self.places)[self.numbered(index)])


def along(
    answers: Sequence[Estimate], coordinates: _coordinates.Coordinates, notes: tuple[str, ...] = ()
) -> Estimate:
    """The points' estimates, all of one shape, as one whose first axis is the point."""
    value, stderr, dof = (
        np.array([np.broadcast_to(getattr(each, field), np.shape(each.value)) for each in answers])
        for field in ("value", "stderr", "dof")
    )
    size = value[0].size
    methods = [method for each in answers for method in each.methods or [each.method] * size]
    return SeriesEstimate(
        value,
        stderr,
        dof,
        names=answers[0].names,
        notes=notes,
        coordinates=coordinates,
        answers=tuple(answers),
        places=np.arange(value.size).reshape(value.shape),
        sources=Sources.stacked([each.error_sources for each in answers], [size] * len(answers)),
        **method_fields(methods),
    )


def at_each_point(
    coordinates: _coordinates.Coordinates, function: Callable[[int], Any]
) -> tuple[list[Any], tuple[str, ...]]:
    """The results, with None where a point has no answer; and the warnings, each issued once with its points."""
    results, caveats, count = [], dict[str, tuple[str, list[int]]](), _coordinates.count_of(coordinates)
    refusal = None
    for point in track(range(count), "Points", count):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            try:
                results.append(function(point))
            except UnanswerableError as error:
                results.append(None)
                refusal = error
                warn(f"No answer. {error}")
        for each in caught:
            if each.category is LabshadowWarning:
                points = caveats.setdefault(str(each.message)[:_ALIKE], (str(each.message), []))[1]
                points += [point] * (point not in points)
            else:
                warnings.warn_explicit(each.message, each.category, each.filename, each.lineno)
    if refusal is not None and all(result is None for result in results):
        raise refusal
    notes = tuple(f"{message} ({_where(coordinates, points)})" for message, points in caveats.values())
    for note in notes:
        warn(note)
    return results, notes


def _where(coordinates: _coordinates.Coordinates, points: list[int]) -> str:
    first, *others = (_coordinates.label(_coordinates.at(coordinates, point)) for point in points)
    if len(points) == _coordinates.count_of(coordinates) > 1:
        return f"At {first}, and the like at every point."
    likewise = f", and the like at {'; '.join(others[:5])}" * bool(others)
    return f"At {first}{likewise}{f' and {len(others) - 5} more' * (len(others) > 5)}."


def estimates_along(coordinates: _coordinates.Coordinates, function: Callable[[int], Any]) -> Any:
    """`along` for a function of the point. One that gives a list of estimates gives a list of series."""
    results, notes = at_each_point(coordinates, function)
    model = next(result for result in results if result is not None)
    if isinstance(model, list):
        columns = [[result and result[place] for result in results] for place in range(len(model))]
        return [_filled(column, coordinates, notes) for column in columns]
    return _filled(results, coordinates, notes)


def _filled(results: list[Any], coordinates: _coordinates.Coordinates, notes: tuple[str, ...]) -> Estimate:
    model = next(result for result in results if result is not None)
    nothing = np.asarray(model.value) * np.nan
    blank = Estimate(nothing, nothing, 1, "", model.names, sources=Sources((), ()))
    # Notes that were no warning, such as that a value is mitigated, hold for all points.
    quiet = (
        n for each in results if each for n in each.notes if not any(m[:_ALIKE] == n[:_ALIKE] for m in notes)
    )
    return along([result or blank for result in results], coordinates, (*notes, *dict.fromkeys(quiet)))


def as_data(data: Any) -> Any:
    """A path's Series or Dataset. The path of a run of one state stays a path, so that it can be streamed."""
    if isinstance(data, str | os.PathLike) and (holds_series(data) or not RunDirectory.is_at(data)):
        return load(data)
    return data


def over_points(*data_names: str) -> Callable[[Estimator], Estimator]:
    """Let the arguments of these names be Series. A `target` may then be a Sweep or a list, with one per point."""

    def decorate(estimator: Estimator) -> Estimator:
        signature = inspect.signature(estimator)

        @functools.wraps(estimator)
        def with_series(*arguments: Any, **options: Any) -> Any:
            call = signature.bind(*arguments, **options)
            given = call.arguments
            given.update({name: as_data(given[name]) for name in data_names})
            varying: dict[str, Any] = {
                name: given[name] for name in data_names if isinstance(given[name], Series)
            }
            if not varying:
                return estimator(*call.args, **call.kwargs)
            coordinates = next(iter(varying.values())).coordinates
            paired = [each.coordinates for each in varying.values()]
            if (targets := targets_of_points(given.get("target"), coordinates)) is not None:
                varying["target"] = targets
            if len(lengths := {len(each) for each in varying.values()}) > 1:
                raise InputError(
                    f"{' and '.join(varying)} must have the same number of points, not {sorted(lengths)}."
                )
            for note in _coordinates.order_notes(paired):
                warn(note)
            for name, each in given.items():  # an iterator would serve only the first point
                given[name] = list(each) if isinstance(each, Iterator) else each

            def at(point: int) -> Any:
                given.update({name: each[point] for name, each in varying.items()})
                return estimator(*call.args, **call.kwargs)

            return estimates_along(coordinates, at)

        return cast(Estimator, with_series)

    return decorate


def targets_of_points(target: Any, coordinates: _coordinates.Coordinates) -> list[Any] | None:
    """Each point's own target, or None for a common one. Parameters and a Sweep's points go by their values."""
    names = [parameter.name for parameter in getattr(target, "parameters", ())]
    if names and coordinates.keys() >= set(names):
        return list(Sweep(target, {name: coordinates[name] for name in names}))
    if not isinstance(target, Sweep):
        return list(target) if is_one_per_point(target) else None
    if (points := _coordinates.matching_points(coordinates, target.coordinates)) is not None:
        return [target.circuits[point] for point in points]
    shared = sorted(coordinates.keys() & target.coordinates.keys() - {"point"})
    if len(target) == _coordinates.count_of(coordinates) and (
        differing := [
            name for name in shared if not np.array_equal(coordinates[name], target.coordinates[name])
        ]
    ):
        warn(f"The target's values of {differing[0]!r} are not the data's, so points are paired by position.")
    return list(target)


def is_one_per_point(target: Any) -> bool:
    """Whether a target is several states. A list of numbers, of lists of them, or of a train's tensors is one."""
    if isinstance(target, list | tuple) and not is_train(target):
        return bool(target) and not any(
            np.isscalar(each) or isinstance(each, list | tuple) for each in target
        )
    return isinstance(target, Sweep)
