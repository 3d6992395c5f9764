"""CSV and TSV files of settings with bitstrings or counts. docs/your-data.md describes them."""

import json
import re
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from labshadow import _files
from labshadow._arrays import Bits, Complexes, Floats, Ints
from labshadow.calibration import ReadoutCalibration
from labshadow.calibration.records import CalibrationRecord
from labshadow.data.cells import (
    Row,
    body_rows,
    heading,
    read_basis,
    read_bitstring,
    read_counts,
    read_number,
    read_rows,
)
from labshadow.data.counts import repeat_shots
from labshadow.data.dataset import Dataset
from labshadow.data.reading import Reading
from labshadow.measurements.settings import UnitarySettings, as_bases

_ROLES = {
    "basis": "basis bases pauli paulis paulistring recipe recipes measurementbasis",
    "bits": "bitstring bitstrings bits bit outcome outcomes result results measurement readout",
    "count": "count counts shots frequency occurrences n",
    "setting": "setting settings settingid settingindex circuit",
    "flips": "flips",
    "calibration": "calibration",
    "theta": "theta",
    "phi": "phi",
}
_ROLE_OF = {name: role for role, names in _ROLES.items() for name in names.split()}
_LETTERS = re.compile(r"[XYZxyz ]+")


@dataclass
class Table:
    """`columns[role]` lists that role's columns: one, or one per qubit. Wide tables have `outcomes`."""

    reading: Reading
    rows: list[Row]
    columns: dict[str, list[int]]
    outcomes: dict[int, str]
    calibrations: list[ReadoutCalibration]
    header: list[str]

    def cell(self, row: Row, column: int) -> str:
        """A cell that must not be empty."""
        line, cells = row
        if column >= len(cells) or not cells[column]:
            raise self.reading.error(f"column {column + 1} is empty. Is the line cut short?", line)
        return cells[column]

    def texts(self, role: str) -> list[str]:
        """Each row's cells of one role, joined."""
        return ["".join(self.cell(row, column) for column in self.columns[role]) for row in self.rows]

    def whole_numbers(self, role: str) -> list[int]:
        """One role's column as counts."""
        return read_counts(
            [(row[0], self.cell(row, self.columns[role][0])) for row in self.rows], self.reading
        )

    def angle(self, row: Row, column: int) -> float:
        """Radians, unless the column's name says degrees."""
        value = read_number(self.cell(row, column), self.reading, row[0])
        value = float(np.radians(value)) if re.search("deg|°", self.header[column], re.I) else value
        if abs(value) > 2 * np.pi + 0.01:
            raise self.reading.error(
                'an angle is above 2π. For degrees, name the columns like "theta_0 (deg)".', row[0]
            )
        return value

    def strings(self, role: str, width: int) -> list[str]:
        """Bitstrings with qubit 0 first. Numbered columns have no order to settle."""
        step = self.reading.steps()[1] if len(self.columns[role]) == 1 and width > 1 else 1
        if len(self.columns[role]) not in (1, width):
            raise self.reading.error(
                f"there are {len(self.columns[role])} columns of {role} for {width} qubits."
            )
        pairs = zip(self.rows, self.texts(role), strict=True)
        return [read_bitstring(text, width, self.reading, row[0])[::step] for row, text in pairs]

    def shots(self, owners: list[int], width: int) -> tuple[Bits, Ints]:
        """Flat bits and offsets, where row r belongs to setting `owners[r]`."""
        repeats: list[int] | None
        if self.outcomes:
            step = self.reading.steps()[1]
            names = [read_bitstring(name, width, self.reading)[::step] for name in self.outcomes.values()]
            cells = [
                (line, (cells[c] if c < len(cells) else "") or "0")
                for line, cells in self.rows
                for c in self.outcomes
            ]
            owners, strings, repeats = (
                np.repeat(owners, len(names)).tolist(),
                names * len(owners),
                read_counts(cells, self.reading),
            )
        else:
            strings = self.strings("bits", width)
            repeats = self.whole_numbers("count") if "count" in self.columns else None
        bits, offsets = repeat_shots(owners, strings, repeats)
        if not np.diff(offsets).all():
            empty = owners.index(int(np.diff(offsets).argmin())) // max(len(self.outcomes), 1)
            raise self.reading.error("this setting has no shots. Leave it out.", self.rows[empty][0])
        return bits, offsets


def parse_table(text: str, reading: Reading) -> Table:
    """Find the header below any title, and take options from comment lines such as "# design, fixed"."""
    rows, calibrations = [], []
    for line, cells in read_rows(text, reading):
        if not cells[0].startswith("#") or _layout(cells):
            rows.append((line, cells))
        elif match := re.fullmatch(
            r"#\s*(design|bit[ _-]?order|probabilities|calibration)\b[\s:=,]*(.+)",
            " ".join(cells),
            re.I | re.S,
        ):
            name, value = re.sub("bit.*", "bit_order", match[1].lower()), match[2]
            if name == "calibration" and value.startswith("{"):
                record = _files.parse_record(CalibrationRecord, value, f"{reading.path}, line {line}")
                calibrations.append(ReadoutCalibration.from_record(record))
            elif name != "calibration":
                reading.declare(name, _json(value, reading, line) if name == "probabilities" else value)
    for index, (_, cells) in enumerate(rows):
        layout, first = _layout(cells), index + 1
        if layout is None and len(cells) in (2, 3) and _LETTERS.fullmatch(cells[0]) and cells[1].isdecimal():
            layout, first = (
                ({role: [c] for c, role in enumerate(("basis", "bits", "count")[: len(cells)])}, {}),
                index,
            )
        if layout is not None:
            repeated = cells if first > index else None
            body = body_rows(rows[first:], repeated)
            if not body:
                raise reading.error("the table has a header but no rows.")
            return Table(reading, body, *layout, calibrations, cells)
    raise reading.error(
        "no header names the settings and their outcomes. Start the table with a line such as "
        '"basis,bitstring,count", or see docs/your-data.md for the other formats.'
    )


def _json(text: str, reading: Reading, line: int) -> Any:
    try:
        return json.loads(text)
    except (ValueError, RecursionError) as error:
        raise reading.error(f"the probabilities are not valid JSON: {error}", line) from error


def _layout(cells: list[str]) -> tuple[dict[str, list[int]], dict[int, str]] | None:
    """The columns of each role and any outcome columns, if this row is a header."""
    found: dict[str, dict[int, int]] = {}
    outcomes = {}
    for column, cell in enumerate(cells):
        match = re.fullmatch(r"([a-z]+?)(?:q|qubit)?(\d{0,4})", heading(cell))
        if match and match[1] in _ROLE_OF:
            found.setdefault(_ROLE_OF[match[1]], {}).setdefault(int(match[2] or 0), column)
        elif cell and not cell.strip("01"):
            outcomes[column] = cell
    columns = {role: [numbered[key] for key in sorted(numbered)] for role, numbered in found.items()}
    if not columns.keys() & {"basis", "setting", "theta"} or not ("bits" in columns or len(outcomes) > 1):
        return None
    return columns, {} if "bits" in columns else outcomes


def read_table(text: str, reading: Reading) -> Dataset:
    """A dataset of Pauli bases, or of local rotations given by their angles."""
    table = parse_table(text, reading)
    columns, lines = table.columns, [line for line, _ in table.rows]
    if "basis" not in columns and "theta" not in columns:
        if not _LETTERS.fullmatch(table.cell(table.rows[0], columns["setting"][0])):
            raise reading.error(
                'no column holds the bases. For outcomes of an exported schedule use "labshadow ingest".'
            )
        columns["basis"] = columns.pop("setting")
    described: list[Any]
    if "basis" in columns:
        texts = table.texts("basis")
        width = len(read_basis(texts[0], None, reading, lines[0]))
        step = reading.steps()[0] if len(columns["basis"]) == 1 and width > 1 else 1
        described = [
            read_basis(text, width, reading, line)[::step] for line, text in zip(lines, texts, strict=True)
        ]
    else:
        width = len(columns["theta"])
        if len(columns.get("phi", ())) != width:
            raise reading.error("each theta column needs its phi column.")
        angles = columns["theta"] + columns["phi"]
        described = [tuple(table.angle(row, column) for column in angles) for row in table.rows]
    counted = "count" in columns or bool(table.outcomes)
    if "basis" in columns and not counted and "setting" not in columns and "flips" not in columns:
        return _calibrated(
            reading.pauli_shots(as_bases(described), table.shots(list(range(len(lines))), width)[0]),
            table,
            None,
        )
    number: dict[Any, int] = {}
    owners = [
        number.setdefault(key, len(number))
        for key in (table.texts("setting") if "setting" in columns else described)
    ]
    firsts = np.unique(owners, return_index=True)[1].tolist()
    for line, owner, own in zip(lines, owners, described, strict=True):
        if own != described[firsts[owner]]:
            raise reading.error(f"this setting had another basis on line {lines[firsts[owner]]}.", line)
    shot_bits, offsets = table.shots(owners, width)
    chosen = [described[row] for row in firsts]
    if "basis" in columns:
        data = reading.pauli_data(
            chosen, shot_bits, offsets, "fixed" if counted and "setting" not in columns else None
        )
    else:
        settings = UnitarySettings(unitaries=rotations_to(*np.split(np.array(chosen), 2, axis=1)))
        data = Dataset.from_shots(settings, shot_bits, offsets, reading.design or "random")
    if "flips" in columns:
        strings = table.strings("flips", width)
        flips = repeat_shots(range(len(firsts)), [strings[row] for row in firsts], None)[0]
        data = replace(data, settings=replace(data.settings, flips=flips))
    return _calibrated(data, table, firsts)


def _calibrated(data: Dataset, table: Table, firsts: list[int] | None) -> Dataset:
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


def rotations_to(polar: Floats, azimuth: Floats) -> Complexes:
    """The unitaries after which a Z readout measures along these axes of the Bloch sphere."""
    cosine, sine, phase = np.cos(polar / 2) + 0j, np.sin(polar / 2), np.exp(-1j * azimuth)
    return np.stack([np.stack([cosine, sine * phase], -1), np.stack([-sine + 0j, cosine * phase], -1)], -2)
