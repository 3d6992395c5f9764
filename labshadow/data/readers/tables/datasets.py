"""A dataset or a series from a table of settings with bitstrings or counts, as in docs/formats.md."""

import copy
import re
from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from labshadow import _coordinates, limits
from labshadow.data.dataset import Dataset
from labshadow.data.readers.cells import Row, as_number, heading
from labshadow.data.readers.columns import positions_of
from labshadow.data.readers.counts import measured_width, repeat_shots, require_room_for_shots
from labshadow.data.readers.leftovers import determines
from labshadow.data.readers.tables.headers import LETTERS
from labshadow.data.readers.tables.outcome_table import Table
from labshadow.data.readers.tables.tallies import Tally, tally
from labshadow.data.series import Series
from labshadow.errors import InputError
from labshadow.measurements.ensembles.axes import settings_of_rotations
from labshadow.measurements.ensembles.pauli import as_bases
from labshadow.measurements.povm import rotations_to

#: How far an axis may be from the one that it stands for, given angles rounded to two decimals.
AXIS_TOLERANCE = 0.02
_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2},\d{3}")


def read_table(table: Table) -> Dataset:
    """A dataset of Pauli bases, or of local rotations given by their angles."""
    return _dataset(*_tallied(table))


def _tallied(table: Table) -> tuple[Tally, list[Any], list[int], list[str]]:
    """The outcomes; and each row's description, setting and twirl. No count is expanded yet."""
    reading, columns, lines = table.reading, table.columns, [line for line, _ in table.rows]
    described, width = _described(table)
    numbered = "setting" in columns and not table.of_records
    keys = lines if table.of_records else table.texts("setting") if numbered else described
    number = {key: place for place, key in enumerate(dict.fromkeys(keys))}
    owners = list(map(number.__getitem__, keys))
    firsts = np.unique(owners, return_index=True)[1].tolist()
    for line, owner, own in zip(lines, owners, described, strict=True):
        if own != described[firsts[owner]]:
            raise reading.error(
                f"this {table.name('setting')} had another basis on {reading.unit} {lines[firsts[owner]]}.",
                line,
            )
    if len(table.calibrations) < 2:
        table.demote("calibration")
    twirls = table.strings("flips", width) if "flips" in columns else []
    return tally(table, described, owners, width), described, owners, twirls


def _dataset(outcomes: Tally, described: list[Any], owners: list[int], twirls: list[str]) -> Dataset:
    table, firsts = outcomes.table, np.unique(owners, return_index=True)[1].tolist()
    reading, columns = table.reading, table.columns
    numbered = "setting" in columns and not table.of_records
    if "basis" in columns:
        described, outcomes = _without_idle_qubits(described, outcomes)
        if outcomes.counts is None and not (numbered or table.of_records or "flips" in columns):
            bits = outcomes.shots(range(len(owners)))[0]
            return with_calibrations(reading.pauli_shots(as_bases(described), bits), table, None)
    shot_bits, offsets = outcomes.shots(owners)
    chosen = [described[row] for row in firsts]
    if "basis" in columns:
        fixed = outcomes.counts is not None and not numbered
        data = reading.pauli_data(chosen, shot_bits, offsets, "fixed" if fixed else None)
    else:
        design = reading.design or "random"
        settings = settings_of_rotations(rotations_to(*np.split(np.array(chosen), 2, axis=1)), design)
        data = reading.checked(Dataset.from_shots(settings, shot_bits, offsets, design))
    if twirls:
        flips = repeat_shots(range(len(firsts)), [twirls[row][: data.num_qubits] for row in firsts], None)[0]
        data = replace(data, settings=replace(data.settings, flips=flips))
    return with_calibrations(data, table, firsts)


def _described(table: Table) -> tuple[list[Any], int]:
    """What each row measured, as a basis or as angles, and on how many qubits."""
    columns = table.columns
    if "basis" not in columns and not {"theta", "phi"} <= columns.keys():
        take_circuit_as_setting(table)
        if "setting" in columns and LETTERS.fullmatch(table.cell(table.rows[0], columns["setting"][0])):
            columns["basis"] = columns.pop("setting")
        elif "theta" not in columns:
            raise table.lacks(
                "basis", "the bases", ' For outcomes of an exported schedule use "labshadow ingest".'
            )
    described: list[Any]
    if "basis" in columns:
        described = table.bases()
        width = len(described[0])
        if not _angles_repeat_bases(table, described):
            table.demote("theta", "phi")
    else:
        width = len(columns["theta"])
        if len(columns.get("phi", ())) != width:
            raise table.lacks("phi", "a phi for each theta")
        angles = columns["theta"] + columns["phi"]
        described = [tuple(table.angle(row, column) for column in angles) for row in table.rows]
    take_circuit_as_setting(table, described)
    return described, width


def take_circuit_as_setting(table: Table, described: Sequence[Hashable] | None = None) -> None:
    """A column named "circuit" numbers the settings in some files, and names the state in others."""
    named = [column for column in table.spare if heading(table.header[column]) == "circuit"]
    if len(named) != 1 or "setting" in table.columns:
        return
    values = table.values(named[0])
    if described is not None:
        numbers = all(value.isdecimal() for value in values)
        # Names that each come with every basis, or with the only one, are those of states.
        if not determines(values, described) or not (numbers or len(set(described)) > 1):
            return
        table.reading.note(
            f"The {table.noun} {table.header[named[0]]!r} is taken to tell the settings of one state apart. If "
            "it names different states, choose one with --where."
        )
    table.found.promote("setting", named)


def _angles_repeat_bases(table: Table, bases: list[str]) -> bool:
    """Whether angles beside the bases are their axes, as in an exported schedule, and not those of a sweep."""
    thetas, phis = (table.columns.get(role, []) for role in ("theta", "phi"))
    if not len(thetas) == len(phis) == len(bases[0]):
        return False
    try:
        angles = np.array([[table.angle(row, column) for column in thetas + phis] for row in table.rows])
        wanted = np.eye(3)[as_bases(bases)]
    except InputError:
        return False
    polar, azimuth = np.split(angles, 2, axis=1)
    axes = np.stack([np.sin(polar) * np.cos(azimuth), np.sin(polar) * np.sin(azimuth), np.cos(polar)], -1)
    return bool(np.abs(axes - wanted).max() < AXIS_TOLERANCE)


def _without_idle_qubits(bases: list[str], outcomes: Tally) -> tuple[list[str], Tally]:
    width, notes = measured_width(bases)
    if not notes:
        return bases, outcomes
    table = outcomes.table
    written = table.outcomes.values() if table.outcomes else table.texts("bitstring")
    if any(len(text) < len(bases[0]) and not text.startswith("0x") for text in written):
        raise table.reading.error(
            "the bases hold I and the bitstrings are shorter than they are. Take the I out of every basis."
        )
    table.reading.note(notes[0])
    strings = [string[:width] for string in outcomes.strings]
    return [basis[:width] for basis in bases], replace(outcomes, strings=strings)


def with_calibrations(data: Dataset, table: Table, firsts: list[int] | None) -> Dataset:
    """The data with the calibrations in a table's comments. `firsts` are the first rows of the settings."""
    if not table.calibrations:
        return data
    for calibration in table.calibrations:
        data = data.with_calibration(calibration)  # checks its size
    if len(table.calibrations) == 1:
        return data
    numbers = table.whole_numbers("calibration") if "calibration" in table.columns else []
    if firsts is None or not numbers or max(numbers) >= len(table.calibrations):
        raise table.reading.error(
            "with several calibrations, a calibration column must number each setting's, from 0."
        )
    return replace(data, calibrations=tuple(table.calibrations), epochs=np.array(numbers)[firsts])


def read_table_series(table: Table) -> Series:
    """One point for each distinct value of the coordinate columns, in the order of the table."""
    coordinates, tables = point_tables(table)
    tallied = list(map(_tallied, tables))
    shots = sum(sum(each.counts or [len(each.strings)]) for each, *_ in tallied)
    require_room_for_shots(shots, len(tallied[0][0].strings[0]))
    return Series([_with_used_calibrations(_dataset(*each)) for each in tallied], coordinates)


def point_tables(table: Table) -> tuple[dict[str, Any], list[Table]]:
    """The coordinates, and a table for each point. Reading changes those, but the `Reading` is shared."""
    reading, columns = table.reading, {}
    for name in reading.coordinates:
        if not (positions := positions_of(name, table.header)):
            raise reading.error(f"no {table.noun} is named {name!r}, so it cannot be a coordinate.")
        columns[table.header[positions[0]]] = _coordinate_values(table, positions[0])
    rows: dict[tuple[Any, ...], list[Row]] = {}
    for row, key in zip(table.rows, zip(*columns.values(), strict=True), strict=True):
        rows.setdefault(key, []).append(row)
    limits.check("The number of points", len(rows), "MAX_POINTS", "Is that column a clock?")
    shared: dict[int, Any] = {id(each): each for each in (reading, table.calibrations)} | {id(table.rows): []}
    tables = [copy.deepcopy(table, dict(shared)) for _ in rows]
    for own, kept in zip(tables, rows.values(), strict=True):
        own.rows, own.totals = kept, []
    return dict(zip(columns, zip(*rows, strict=True), strict=True)), tables


def _with_used_calibrations(data: Dataset) -> Dataset:
    if data.epochs is None:
        return data
    used, epochs = np.unique(data.epochs, return_inverse=True)
    return replace(data, calibrations=tuple(data.calibrations[each] for each in used), epochs=epochs)


def _coordinate_values(table: Table, position: int) -> list[Any]:
    cells, name = table.values(position), table.header[position]
    numbers = {cell: as_number(cell) for cell in dict.fromkeys(cells)}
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
