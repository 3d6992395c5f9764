"""`load`: a run, or any file that an importer reads, recognised by its content."""

import io
import os
import re
import zipfile
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from numbers import Real
from pathlib import Path
from typing import Any, cast

from labshadow import _files
from labshadow._arrays import Array, as_choice, as_count
from labshadow._collector import collecting_seldom
from labshadow.calibration import ReadoutCalibration
from labshadow.caveats import warn
from labshadow.data.dataset import Dataset
from labshadow.data.lineage import Lineage, checksum, name_of
from labshadow.data.readers.arrays import (
    Arrays,
    read_arrays,
    read_own,
    read_own_series,
    sort_arrays,
    stacked_arrays,
)
from labshadow.data.readers.cells import read_rows, without_wrapping
from labshadow.data.readers.columns import Columns, checked_columns, listed
from labshadow.data.readers.counts import BIT_ORDERS
from labshadow.data.readers.grouped_files import grouped_arrays
from labshadow.data.readers.json_files import parse_data_json
from labshadow.data.readers.reading import Reading
from labshadow.data.readers.result_files import Results, is_result, read_result_file, read_results
from labshadow.data.readers.roles import ROLES, checked_where, refuse_unused_options
from labshadow.data.readers.shot_lines import clean_huang_shots, is_huang, read_clean_table, read_huang
from labshadow.data.readers.tables.datasets import read_table, read_table_series
from labshadow.data.readers.tables.headers import is_workbook, parse_table, sheet_rows
from labshadow.data.readers.tables.outcome_table import Table
from labshadow.data.series import Series
from labshadow.data.store.directory import RunDirectory
from labshadow.data.store.loading import StoredSeries, load_measured
from labshadow.data.store.series import is_saved_series
from labshadow.errors import InputError

Parsed = Table | Arrays | Results | Dataset | Series | Array


def load(
    path: _files.PathLike | Any,
    *,
    design: str | None = None,
    bit_order: str | None = None,
    probabilities: Any = None,
    skip_damaged: bool = False,
    columns: Columns | None = None,
    where: Mapping[str, Any] | None = None,
    shots: int | None = None,
    register: str | None = None,
    sheet: str | None = None,
    lost: float | None = None,
    calibration: ReadoutCalibration | None = None,
    physical_qubits: Sequence[int] | None = None,
) -> Dataset | Series:
    """Read a run directory, or import a table, a workbook, JSON or arrays (see docs/your-data.md).

    The result is a `Dataset`, or a `Series` for a sweep or a table with `columns={"coordinate": "t"}`. A Qiskit
    `Result` may stand in the place of its file.

    Whatever a file leaves open is settled by its format's convention, with a warning that says how. A column
    that is not used is named in a warning, or refused if it could change an estimate.

    Args:
        design: "random" or "fixed".
        bit_order: Where qubit 0 stands in strings: "right", "left", or "mixed" for left in bases only.
        probabilities: Those of a biased random schedule, by name as in `PauliSchedule`.
        skip_damaged: Leave out a run's damaged chunks, where otherwise they are an error.
        columns: The column, key or array that has a role, as in {"count": "hits", "ignore": ["t", "run"]}.
        where: Keep only the rows, or the points of a stored series, with these values, as in {"t": 5}.
        shots: The shots per setting, which turn probabilities into counts.
        register: The classical register to read from a result file.
        sheet: The sheet of a workbook, or the group of an HDF5 or MATLAB file.
        lost: The value, or the digit in bitstrings, that marks a lost qubit.
        calibration: To correct with, in place of any other. If it was made `from_signals`, arrays hold signals.
        physical_qubits: The qubit behind each bit, by which the calibration's rates are picked.

    >>> _ = Path("counts.csv").write_text("basis,bitstring,hits\\nXZ,01,480\\nXZ,11,520")
    >>> load("counts.csv", design="fixed", bit_order="right", columns={"count": "hits"})
    <Dataset: 2 qubits, 1 fixed pauli settings, 1,000 shots>
    """
    options = {"columns": columns, "where": where, "shots": shots, "register": register, "sheet": sheet}
    options["columns"], coordinates = _without_coordinates(columns)
    if not (in_file := isinstance(path, str | os.PathLike)) and not is_result(path):
        raise InputError(
            f"load takes a path, not {type(path).__name__}. For arrays and results, see Dataset."
        )
    reading = new_reading(
        path if in_file else "result", bit_order, lost, calibration, physical_qubits, **options
    )
    reading.take_as_coordinates(coordinates)

    def calibrated(data: Dataset | Series) -> Dataset | Series:
        if calibration is None:
            return data
        return data.with_calibration(calibration, physical_qubits=physical_qubits)

    if in_file and RunDirectory.is_at(path):
        if design or bit_order or probabilities is not None:
            raise InputError(
                f"{path} is a run, which records its own design and bit order. Leave those options out."
            )
        wanted = reading.take_where() if holds_series(path) else {}
        refuse_unused_options(reading)
        stored = _read_directory(Path(path), skip_damaged)
        return calibrated(stored.where(wanted) if wanted and isinstance(stored, Series) else stored)
    reading.design, reading.probabilities = design, probabilities
    with naming_file(reading), collecting_seldom():
        parsed = parse_file(reading, needs_table=False) if in_file else parse_result(path, reading)
        data = _data(parsed, reading)
    if where and isinstance(data, Series) and len(data) == 1:
        data = data[0]
    points = data.points if isinstance(data, Series) else (data,)
    for point in points:
        if design not in (None, point.design):
            raise reading.error(
                f"these settings are a {point.design} design, and cannot be read as {design!r}."
            )
    warn("assumed", *reading.notes)
    finished = list(map(reading.finish, points))
    if in_file:
        finished = [_named_by_file(point, path, number) for number, point in enumerate(finished)]
    return calibrated(Series(finished, data.coordinates) if isinstance(data, Series) else finished[0])


def _named_by_file(data: Dataset, path: _files.PathLike, point: int) -> Dataset:
    """Two readings of one file hold the same shots, so they get the same identities."""
    if not data.lineage.anonymous:
        return data
    outcomes = data.shot_bits if data.signals is None else data.signals
    name = name_of(Path(path).resolve(), point, checksum(outcomes), checksum(data.offsets))
    return replace(data, lineage=Lineage.of_import(data.num_settings, data.num_shots, name))


def holds_series(path: _files.PathLike) -> bool:
    """Whether a path is the directory of a series."""
    if is_saved_series(path):
        return True
    return RunDirectory.is_at(path) and bool(RunDirectory.open(path).manifest.coordinates)


def _read_directory(path: Path, skip_damaged: bool) -> Dataset | Series:
    """A run, or the folder of runs that `Series.save` writes."""
    if is_saved_series(path) and (stored := StoredSeries.at(path)):
        return stored.read(skip_damaged=skip_damaged)
    return load_measured(RunDirectory.open(path), skip_damaged=skip_damaged)


def _without_coordinates(columns: Columns | None) -> tuple[Any, list[str]]:
    if not isinstance(columns, Mapping):
        return columns, []
    own = [key for key in columns if str(key).lower() in ("coordinate", "coordinates")]
    names = [name for key in own for name in checked_columns({"ignore": columns[key]}, ROLES)["ignore"]]
    return {key: value for key, value in columns.items() if key not in own}, names


def _data(parsed: Parsed, reading: Reading) -> Dataset | Series:
    if isinstance(parsed, Series):
        return parsed.where(wanted) if (wanted := reading.take_where()) else parsed
    if isinstance(parsed, Table):
        return read_table_series(parsed) if reading.coordinates else read_table(parsed)
    if reading.coordinates:
        raise reading.error(
            "only tables and lists of records have coordinates. Load each point, and use ls.Series."
        )
    if isinstance(parsed, Arrays):
        return read_arrays(parsed)
    if isinstance(parsed, Results):
        return read_results(parsed)
    if isinstance(parsed, Dataset):
        return parsed
    return _data(sort_arrays(stacked_arrays(parsed, reading), reading), reading)


def new_reading(
    path: _files.PathLike,
    bit_order: str | None,
    lost: Any,
    calibration: Any,
    physical_qubits: Any,
    **options: Any,
) -> Reading:
    """A reading with the options that `load` and `ingest` share, checked."""
    if physical_qubits is not None and calibration is None:
        raise InputError("physical_qubits picks rates from a calibration. Pass calibration= too.")
    if not isinstance(lost, Real | None):
        raise InputError(f"lost must be the number that marks a lost qubit, not {lost!r}.")
    order = bit_order and as_choice(bit_order, "bit_order", BIT_ORDERS)
    reading = Reading(Path(path), bit_order=order, lost=cast(Any, lost), calibration=calibration)
    reading.columns = checked_columns(options["columns"], ROLES)
    reading.chosen = frozenset(role for role, names in reading.columns.items() if names)
    reading.where = checked_where(options["where"], reading)
    reading.shots = None if options["shots"] is None else as_count(options["shots"], "shots")
    reading.register, reading.sheet = options["register"], options["sheet"]
    given = ("shots", "register", "sheet", "lost")
    reading.unused = {name for name in given if getattr(reading, name) is not None}
    return reading


@contextmanager
def naming_file(reading: Reading) -> Iterator[None]:
    """Put the file's name in every error, and afterwards refuse the options that found no use."""
    try:
        yield
    except InputError as error:
        named = re.search(rf"(?:^| ){re.escape(str(reading.path))}[ :,]", str(error))
        # A key that was not understood is often why something else is missing.
        unused = f" Not used: {listed(reading.passed_by)}." * bool(reading.passed_by)
        error.args = (f"{'' if named else f'{reading.path}: '}{error}{unused}",)
        raise
    refuse_unused_options(reading)


def parse_result(result: Any, reading: Reading) -> Results:
    """A Qiskit `Result` in memory."""
    if (results := read_result_file(result, reading)) is None:
        raise reading.error("it holds no circuit.")
    return results


def parse_file(reading: Reading, *, needs_table: bool = True) -> Parsed:
    """A file in the form nearest to it. Only an npy file gives a bare array.

    Unless the caller `needs_table`, a clean table of shots comes as its dataset, which is far quicker.
    """
    path = reading.path
    if path.is_file() and (shots := clean_huang_shots(partial(_files.opened, path))):  # never whole in memory
        return reading.pauli_shots(*shots)
    content = _files.read_bytes(path)
    if is_workbook(content):
        return parse_table(sheet_rows(content, reading), reading)
    if grouped := grouped_arrays(content, reading):
        return sort_arrays(grouped[0], reading, origin=grouped[1])
    if content.startswith(b"PK"):
        if not zipfile.is_zipfile(io.BytesIO(content)):
            raise InputError(
                f"{path} is a workbook or an npz file that is cut short or damaged. Copy it again."
            )
        named = _files.unpack_arrays(content, path, foreign=True)
        if not named:
            raise InputError(f"{path} is an archive without arrays. Unpack it, or save its table as CSV.")
        if "series" in named and "point-00000_manifest" in named:
            return read_own_series(named, reading)
        return read_own(named, reading) if "manifest" in named else sort_arrays(named, reading)
    if content.startswith(b"\x93NUMPY"):
        array = _files.unpack_array(content, path)
        return sort_arrays({"": array}, reading) if array.dtype.names else array
    text = without_wrapping(_files.decode_text(content, path))
    if not (first := re.search(r"\S", text)):
        raise InputError(f"{path} is empty.")
    if first[0] in "{[":
        return parse_data_json(text, reading)
    if is_huang(text):
        return read_huang(text, reading)
    if not needs_table and (data := read_clean_table(text, reading)) is not None:
        return data
    return parse_table(read_rows(text, reading), reading)
