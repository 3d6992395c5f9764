"""A series that was put together from datasets, as a directory or as arrays. A measured one is an ordinary run."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Literal

from pydantic import BaseModel

from labshadow import _coordinates, _files
from labshadow._arrays import Array
from labshadow.data.shots import Shots
from labshadow.data.store.directory import new_folder, own_arrays, save
from labshadow.data.store.manifest import CoordinateLists

SERIES = "series.json"


class SeriesRecord(BaseModel):
    """series.json. Point i is the run in the folder `point_name(i)`, or the arrays with that prefix."""

    format: Literal["labshadow-series"] = "labshadow-series"
    format_version: int = 1
    coordinates: CoordinateLists


def point_name(point: int) -> str:
    """The name of a point's folder."""
    return f"point-{point:05}"


def is_saved_series(path: _files.PathLike) -> bool:
    """Whether `save_series` wrote this directory."""
    return Path(path, SERIES).is_file()


def save_series(
    points: Sequence[Shots], coordinates: _coordinates.Coordinates, path: _files.PathLike
) -> None:
    """Write a new directory, whole or not at all."""
    with new_folder(path) as folder:
        for number, point in enumerate(points):
            save(point, folder / point_name(number))
        write_record(folder, coordinates)


def series_arrays(points: Sequence[Shots], coordinates: _coordinates.Coordinates) -> dict[str, Array]:
    """The record, and each point's `own_arrays` under its name."""
    arrays = {"series": _files.record_array(SeriesRecord(coordinates=_coordinates.as_lists(coordinates)))}
    for number, point in enumerate(points):
        arrays |= {f"{point_name(number)}_{name}": array for name, array in own_arrays(point).items()}
    return arrays


def point_arrays(arrays: Mapping[str, Array], point: int) -> dict[str, Array]:
    """One point's part of `series_arrays`."""
    prefix = f"{point_name(point)}_"
    return {name.removeprefix(prefix): array for name, array in arrays.items() if name.startswith(prefix)}


def write_record(folder: Path, coordinates: _coordinates.Coordinates) -> None:
    """Make a folder of points a series."""
    record = SeriesRecord(coordinates=_coordinates.as_lists(coordinates))
    _files.write_bytes(folder / SERIES, record.model_dump_json(indent=1).encode())


def read_record(folder: _files.PathLike) -> _coordinates.Coordinates:
    """The coordinates of a saved series."""
    record = _files.parse_record(SeriesRecord, _files.read_bytes(Path(folder, SERIES)), Path(folder, SERIES))
    return _coordinates.as_coordinates(record.coordinates)
