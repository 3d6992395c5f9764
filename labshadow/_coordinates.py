"""The coordinates of the points of a series, such as a time: {name: one value per point}."""

import re
from collections.abc import Iterator, KeysView, Mapping, Sequence, Set
from typing import Any

import numpy as np

from labshadow._arrays import Array
from labshadow.errors import InputError

Coordinates = dict[str, Array]

#: The coordinate that holds each point's folding factor.
FOLD = "fold"
#: Digits with a leading zero, such as a bitstring, are a label and no number.
LEADING_ZERO = re.compile(r"0\d+")
#: Tables of results and of shots have columns of these names.
_RESERVED = ("name", "value", "stderr", "low", "high", "method", "quantity", "spread")


def as_coordinates(given: Any, count: int | None = None) -> Coordinates:
    """Checked coordinates of equal length: finite numbers, or text. None numbers `count` points from 0."""
    if given is None and count is not None:
        return {"point": np.arange(count)}
    if not isinstance(given, Mapping) and hasattr(given, "columns"):  # a data frame
        given = {name: given[name] for name in given.columns}
    if not isinstance(given, Mapping) or not given:
        raise InputError(f'Give the values by name, as in {{"t": [0, 1, 2]}}, not {given!r:.60}.')
    checked = {}
    for name, values in _named(given):
        if name in checked:
            raise InputError(f"{name!r} is given twice. Give each coordinate once.")
        if not isinstance(name, str) or not name or name in _RESERVED:
            raise InputError(
                f"{name!r} cannot name a coordinate. Use distinct names other than {', '.join(_RESERVED)}."
            )
        checked[name] = _as_values(name, values)
    lengths = {name: len(values) for name, values in checked.items()}
    if len({*lengths.values(), *([] if count is None else [count])}) > 1:
        points = "" if count is None else f", for {count} points"
        raise InputError(f"Each coordinate needs one value per point, but the lengths are {lengths}{points}.")
    return checked


def _named(given: Mapping[Any, Any]) -> Iterator[tuple[Any, Any]]:
    """A Qiskit Parameter serves as its name, and a ParameterVector takes a row of values for each point."""
    for key, values in given.items():
        if type(key).__name__ != "ParameterVector":
            yield getattr(key, "name", key), values
        elif (table := np.array(values, object)).shape[1:] == (len(key),):
            yield from ((each.name, column) for each, column in zip(key, table.T, strict=True))
        else:
            raise InputError(f"The vector {key.name!r} needs a row of {len(key)} values for each point.")


def _as_values(name: str, values: Any) -> Array:
    if isinstance(values, Mapping | Set) and not isinstance(values, KeysView):
        raise InputError(
            f"The values of {name!r} must be a list, in the order of the points, not a dict or a set."
        )
    try:
        array = np.array(values if isinstance(values, str) else list(values))
    except (TypeError, ValueError):
        array = np.zeros(())
    if (
        array.ndim != 1
        or array.dtype.kind not in "iufU"
        or (array.dtype.kind == "f" and not np.isfinite(array).all())
    ):
        raise InputError(f"The values of {name!r} must be a list of finite real numbers, or of names.")
    if not len(array):
        raise InputError(f"{name!r} has no values, so there is no point to measure. Give at least one.")
    array.flags.writeable = False
    return array


def count_of(coordinates: Coordinates) -> int:
    """The number of points."""
    return len(next(iter(coordinates.values())))


def chosen(coordinates: Coordinates, points: Any) -> Coordinates:
    """The coordinates of some of the points."""
    return {name: values[points] for name, values in coordinates.items()}


def as_lists(coordinates: Coordinates) -> dict[str, list[Any]]:
    """The values as lists, for a JSON record."""
    return {name: values.tolist() for name, values in coordinates.items()}


def label(values: Mapping[str, Any]) -> str:
    """Such as "t = 0.5, fold = 3"."""
    return ", ".join(
        f"{name} = {value if isinstance(value, str) else format(value, '.6g' if abs(value) < 1e6 else '.15g')}"
        for name, value in values.items()
    )


def at(coordinates: Coordinates, point: int) -> dict[str, Any]:
    """One point's values."""
    return {name: values[point].item() for name, values in coordinates.items()}


def groups(coordinates: Coordinates, count: int) -> list[list[int]]:
    """The numbers of the points with equal values, in the order in which they first occur."""
    found: dict[tuple[Any, ...], list[int]] = {}
    for point in range(count):
        found.setdefault(tuple(at(coordinates, point).values()), []).append(point)
    return list(found.values())


def order_notes(all_coordinates: Sequence[Coordinates]) -> list[str]:
    """A caveat if series that are paired point by point hold the same values in different orders."""
    first, *others = all_coordinates
    return [
        f"These series hold the same values of {name!r} in different orders, and their points are paired by position. "
        "To pair equal values, reorder one by indexing it."
        for name, values in first.items()
        for other in (each[name] for each in others if name in each)
        if not np.array_equal(values, other) and np.array_equal(np.sort(values), np.sort(other))
    ][:1]


def matching_points(wanted: Coordinates, offered: Coordinates) -> list[int] | None:
    """For each wanted point, the one offered point with the same values; None if the values do not single it out."""
    count = count_of(offered)
    places = {tuple(at(offered, point).values()): point for point in range(count)}
    if len(places) < count or "point" in offered or not offered.keys() <= wanted.keys():
        return None
    keys = list(zip(*(wanted[name].tolist() for name in offered), strict=True))
    return [places[key] for key in keys] if places.keys() >= set(keys) else None


def having(coordinates: Coordinates, wanted: Mapping[str, Any]) -> Array:
    """Which points have all of these values."""
    return np.asarray(np.all([equal_to(coordinates[name], value) for name, value in wanted.items()], axis=0))


def equal_to(values: Array, wanted: Any) -> Array:
    """Which of a coordinate's values are this one, allowing for the rounding of arithmetic."""
    if values.dtype.kind == "U":
        return np.asarray(values == str(wanted))
    try:
        exact = values == (int(wanted) if str(wanted).lstrip("+-").isdecimal() else float(wanted))
        close = np.isclose(values, float(wanted), rtol=1e-13, atol=1e-15 * np.abs(values).max())
        return np.asarray(exact if exact.any() else close)
    except (TypeError, ValueError):
        return np.zeros(len(values), bool)
