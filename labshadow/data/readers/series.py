"""Series from a saved directory, from labshadow's own arrays, and from tables with coordinate columns."""

import copy
import re
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from labshadow import _coordinates, _files, limits
from labshadow._arrays import Array
from labshadow.data.dataset import Dataset
from labshadow.data.readers.arrays.datasets import read_own
from labshadow.data.readers.cells import as_number
from labshadow.data.readers.columns import positions_of
from labshadow.data.readers.reading import Reading
from labshadow.data.readers.tables.datasets import read_table
from labshadow.data.readers.tables.outcome_table import Table
from labshadow.data.series import Series
from labshadow.data.store.directory import RunDirectory
from labshadow.data.store.loading import load_run
from labshadow.data.store.series import SERIES, SeriesRecord, point_arrays, point_name

_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2},\d{3}")


def read_saved_series(path: Path, *, skip_damaged: bool) -> Series:
    """The inverse of `Series.save`."""
    record = _files.parse_record(SeriesRecord, _files.read_bytes(path / SERIES), path / SERIES)
    coordinates = _coordinates.as_coordinates(record.coordinates)
    runs = (
        RunDirectory.open(path / point_name(point)) for point in range(_coordinates.count_of(coordinates))
    )
    return Series([load_run(run, skip_damaged=skip_damaged) for run in runs], coordinates)


def read_own_series(arrays: Mapping[str, Array], reading: Reading) -> Series:
    """The inverse of `series_arrays`."""
    record = _files.parse_record_array(SeriesRecord, arrays["series"], reading.path)
    coordinates = _coordinates.as_coordinates(record.coordinates)
    parts = [point_arrays(arrays, point) for point in range(_coordinates.count_of(coordinates))]
    if not all("manifest" in part for part in parts):
        raise reading.error("the file is damaged: a point of its series is missing.")
    return Series([read_own(part, reading) for part in parts], coordinates)


def read_table_series(table: Table) -> Series:
    """One point for each distinct value of the coordinate columns, in the order of the table."""
    reading, columns = table.reading, {}
    for name in reading.coordinates:
        if not (positions := positions_of(name, table.header)):
            raise reading.error(f"no {table.noun} is named {name!r}, so it cannot be a coordinate.")
        columns[table.header[positions[0]]] = _values(table, positions[0])
    rows: dict[tuple[Any, ...], list[int]] = {}
    for row, key in enumerate(zip(*columns.values(), strict=True)):
        rows.setdefault(key, []).append(row)
    limits.check("The number of points", len(rows), "MAX_POINTS", "Is that column a clock?")
    points = [_point(table, own) for own in rows.values()]
    return Series(points, dict(zip(columns, zip(*rows, strict=True), strict=True)))


def _point(table: Table, rows: list[int]) -> Dataset:
    """Reading a table changes it, so each point gets a copy. The `Reading` and its conventions are shared."""
    own = copy.deepcopy(
        table,
        {id(table.rows): [], id(table.reading): table.reading, id(table.calibrations): table.calibrations},
    )
    own.rows, own.totals = [table.rows[row] for row in rows], []
    data = read_table(own)
    if data.epochs is None:
        return data
    used, epochs = np.unique(data.epochs, return_inverse=True)
    return replace(data, calibrations=tuple(data.calibrations[each] for each in used), epochs=epochs)


def _values(table: Table, position: int) -> list[Any]:
    cells, name = table.values(position), table.header[position]
    numbers = {cell: as_number(cell) for cell in set(cells)}
    if "" not in numbers and any(map(_coordinates.LEADING_ZERO.fullmatch, numbers)):
        return list(cells)
    words = [cell for cell, number in numbers.items() if not np.isfinite(number)]
    if "" in numbers or 0 < len(words) < len(numbers):
        line = table.rows[cells.index("" if "" in numbers else words[0])][0]
        raise table.reading.error(
            f"the coordinate {name!r} is empty, or text among numbers. Fill it in.", line
        )
    if words:
        return list(cells)
    if (marked := [cell for cell in numbers if "," in cell]) and all(map(_THOUSANDS.fullmatch, marked)):
        raise table.reading.error(
            f"in the coordinate {name!r}, the comma of {marked[0]!r} may mark decimals or thousands. Write the "
            "numbers without commas.",
            table.rows[cells.index(marked[0])][0],
        )
    whole = all(cell.lstrip("+-").isdecimal() and abs(numbers[cell]) < 9e18 for cell in numbers)
    return [int(cell) if whole else numbers[cell] for cell in cells]
