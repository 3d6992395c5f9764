"""Finding the table in a file: its sheet, its header, its comment lines, and what stands above and below it.

Spreadsheets in xlsx, xls or ods are read by python-calamine.
"""

import io
import itertools
import json
import re
import zipfile
from collections import Counter
from collections.abc import Sequence
from typing import Any

from labshadow import _files, limits
from labshadow.calibration import ReadoutCalibration
from labshadow.calibration.records import CalibrationRecord
from labshadow.data.readers.cells import Row, as_shots, cell_of, filled_row, heading
from labshadow.data.readers.columns import IGNORE, listed, option_hint, positions_of, role_and_number, role_of
from labshadow.data.readers.reading import ABOUT_ORDER, Reading
from labshadow.data.readers.roles import NUMBERED, ROLES, claim
from labshadow.data.readers.tables.outcome_table import QUBIT_NAME, Table, outcome_name
from labshadow.errors import require_extra

LETTERS = re.compile(r"[IXYZixyz ]+")
_OPTION = re.compile(r"#\s*(design|bit[ _-]?order|probabilities|calibration)\b[\s:=,]*(.+)", re.I | re.S)
_SHOTS = re.compile(
    r"#?\s*(?:n|num|number of)?[ _]?shots(?:[ _]per[ _](?:setting|basis|circuit))?[\s:=,]*(\d[\d.,' ]*)"
    r"|#?\s*(\d[\d.,' ]*?)\s*shots(?: per (?:setting|basis|circuit)| each)?",
    re.I,
)
_SECTION = re.compile(r"#\s*([^\W\d][\w ]{0,30}?)\s*[=:]\s*(.+)")
_PRINTED_COUNT = r"""['"]([01][01 ]*|0x[0-9a-f]+)['"]: ?([\d.e+-]+)"""
_PRINTED_COUNTS = re.compile(rf"\{{{_PRINTED_COUNT}(?:, ?{_PRINTED_COUNT})*\}}")
_TOP_ROWS = 30
_TOTALS = ("total", "totals", "sum", "subtotal", "grandtotal")
_DEFAULT_HEADER = ["basis", "bitstring", "count"]
_XLS = b"\xd0\xcf\x11\xe0"
_XLSX_CELL = re.compile(rb"""<(?:\w+:)?c\s[^>]*?\br=["']([A-Za-z]{1,9})(\d{1,12})["'][^>]*(?<!/)>""")
_NO_VALUE = re.compile(rb"""\bt=["']e["']|</f>\s*(?:<v\s*/>|<v></v>)?\s*</c>""")
_ODS_TAG = re.compile(rb"<table:(table|table-row|table-cell|covered-table-cell)(\s[^>]*)?>")
_ODS_REPEAT = re.compile(rb"""-repeated=["'](\d{1,12})""")


def holds_table(rows: Sequence[Row], reading: Reading) -> bool:
    """Whether some row is a header, or looks like data."""
    return any(
        _is_header(cells, reading) or _starts_bare_table(cells) or _like_data(cells) for _, cells in rows
    )


def parse_table(all_rows: Sequence[Row], reading: Reading) -> Table:
    """Find the header below any title, and take options from comment lines such as "# design, fixed"."""
    rows: list[Row] = []
    comments: list[Row] = []
    for row in all_rows:
        (comments if row[1][0].startswith("#") and not _is_header(row[1], reading) else rows).append(row)
    header, titles, body, guessed = _split(_from_data_frame(rows, reading), reading)
    body = [row for row in body if row[1] != header]
    if not body:
        raise reading.error("the table has a header but no rows.")
    width = max(len(cells) for _, cells in body)
    if width == len(header) + 1 and _has_bare_index(header, body):
        header = ["", *header]
    header = header[1:] if header[0] == "#" and width < len(header) else header
    header = header + [""] * (width - len(header))
    header, body, comments = _with_sections(header, body, comments, reading)
    calibrations = take_options(comments, titles, reading)
    table = Table(reading, claim(header, reading, numbered=NUMBERED), body, calibrations=calibrations)
    for column, role in enumerate(_DEFAULT_HEADER[:2] if guessed else ()):
        if column in table.spare and role not in table.columns and not table.outcomes:
            table.found.promote(role, [column])
            reading.note(
                f"The column {header[column]!r} is taken to be the {role}; "
                f"{option_hint(role, table.name(role))} confirms that."
            )
    _refuse_data_above(titles, table)
    _set_totals_aside(table)
    table.select()
    return table


def _from_data_frame(rows: list[Row], reading: Reading) -> list[Row]:
    """The rows with a usual header, if they are a data frame made of {basis: counts}."""
    for index, ((line, header), (_, below)) in enumerate(itertools.pairwise(rows[:_TOP_ROWS])):
        if _is_header(header, reading) or _like_data(header):
            break
        above, body, first = rows[:index], rows[index + 1 :], role_of(header[0], ROLES)
        if not header[0] and LETTERS.fullmatch(below[0]) and _is_header(["basis", *header[1:]], reading):
            return [*above, (line, ["basis", *header[1:]]), *body]
        bases = header[1:]
        by_basis = bases and all(re.fullmatch("[IXYZ]+", name) for name in bases) and outcome_name(below[0])
        if by_basis and (first == "bitstring" or not header[0]):
            return [*above, (line, _DEFAULT_HEADER), *_by_basis(header, body, reading)]
        holders = [c for c, cell in enumerate(below[: len(header)]) if _is_printed(cell, reading)]
        if len(holders) > 1:
            named = {
                role: {p for name in reading.columns.get(role, ()) for p in positions_of(name, header)}
                for role in ("count", IGNORE)
            }
            chosen = [c for c in holders if c in named["count"]]
            holders = chosen or [c for c in holders if c not in named[IGNORE]]
        if len(holders) == 1 and _is_header([*header, "bitstring"], reading):
            names = [header[0] or "index", *header[1:], "bitstring"]
            return [*above, (line, names), *_by_outcome(header, body, holders[0], reading)]
    return rows


def _is_printed(cell: str, reading: Reading) -> bool:
    """Whether a cell is like {'01': 480}, perhaps with the digit for a lost qubit."""
    return _PRINTED_COUNTS.fullmatch(cell.replace(cell_of(reading.lost) or "0", "0")) is not None


def _by_basis(header: list[str], body: list[Row], reading: Reading) -> list[Row]:
    """One row for each filled cell of a table with a row per outcome and a column per basis."""
    body = [row for row in body if row[1] != header]
    for line, cells in body:
        if len(cells) > len(header):
            raise reading.error(f"column {len(cells)} has a cell but no basis above it. Name it.", line)
    alike = all(len(cells[0]) == len(header[1]) for _, cells in body)
    if len(set(header)) < len(header) or not (header[0] or alike):
        raise reading.error(
            f"the columns {listed(header[1:])} look like bases. Give each once, and put the bitstrings into a "
            'first column named "bitstring".'
        )
    return [
        (line, [basis, cells[0], cell])
        for line, cells in body
        for basis, cell in zip(header[1:], cells[1:], strict=False)
        if cell
    ]


def _by_outcome(header: list[str], body: list[Row], column: int, reading: Reading) -> list[Row]:
    """One row for each outcome in a column of cells such as {'01': 480, '11': 520}."""
    rows = []
    for line, cells in (row for row in body if row[1] != header):
        cells = cells + [""] * (len(header) - len(cells))
        if len(cells) > len(header) or not _is_printed(cells[column], reading):
            raise reading.error(
                f"{header[column]!r} needs counts such as {{'01': 480, '11': 520}}, in one quoted cell.", line
            )
        for outcome, count in re.findall(_PRINTED_COUNT.replace("[01", r"[\d"), cells[column]):
            rows.append((line, [*cells[:column], count, *cells[column + 1 :], outcome]))
    return rows


def _has_bare_index(header: list[str], body: list[Row]) -> bool:
    """Whether row numbers stand before the bases without a heading, as pandas prints them and R writes them."""
    return role_of(header[0], ROLES) == "basis" and all(
        len(cells) > len(header) and cells[0].isdecimal() and LETTERS.fullmatch(cells[1]) for _, cells in body
    )


def _split(rows: list[Row], reading: Reading) -> tuple[list[str], list[Row], list[Row], bool]:
    """The header, the rows above and below it, and whether the first columns go by their place."""
    for index, (line, cells) in enumerate(rows):
        if _is_header(cells, reading):
            return cells, rows[:index], rows[index + 1 :], False
        if not _starts_bare_table(cells):
            continue
        above = rows[index - 1][1] if index else []
        named = len(above) > 1 and role_of(above[0], ROLES) in ("basis", "setting")
        as_wide = len(above) == len(cells)
        if named or (as_wide and not _like_data(above) and not _SHOTS.match(" ".join(above))):
            return above, rows[: index - 1], rows[index:], True
        only_bits = ({*each[1:]} <= {"0", "1", cell_of(reading.lost)} for _, each in rows[index:])
        if (len(cells), len(cells[0])) == (3, 2) and all(only_bits):
            raise reading.error(
                'without a header, these may be bits or counts. Add a line such as "basis,q0,q1".', line
            )
        header = _DEFAULT_HEADER[: len(cells)]
        reading.note(f"There is no header, so the columns are taken to be {', '.join(header)}.")
        return header, rows[:index], rows[index:], False
    width = Counter(len(cells) for _, cells in rows).most_common(1)[0][0] if rows else 0
    likely = next((cells for _, cells in rows if len(cells) >= width), [])
    claim(likely, reading, numbered=NUMBERED)  # a misspelt name in `columns` is the likelier cause
    raise reading.error(
        f"no header names the settings and their outcomes; the first full row is {listed(likely)}. Name the "
        'columns with --columns basis=NAME,bitstring=NAME (columns={"basis": ...}), or start the table with '
        'a line such as "basis,bitstring,count". See docs/formats.md for the other formats.'
    )


def _is_header(cells: list[str], reading: Reading) -> bool:
    roles = {role_and_number(cell, ROLES, NUMBERED)[0] for cell in cells}
    for role, names in reading.columns.items():
        if any(positions_of(name, cells) for name in names if not re.fullmatch(r"#\d+", name)):
            roles.add(role)
    per_qubit = any(QUBIT_NAME.fullmatch(heading(cell)) for cell in cells)
    described = bool(roles & {"basis", "setting", "theta"}) or "circuit" in map(heading, cells)
    if "bitstring" in roles:
        return described or per_qubit
    return described and (per_qubit or sum(outcome_name(cell) is not None for cell in cells) > 1)


def _starts_bare_table(cells: list[str]) -> bool:
    return len(cells) in (2, 3) and bool(LETTERS.fullmatch(cells[0])) and cells[1].isdecimal()


def _like_data(cells: list[str], lost: str = "") -> bool:
    """Whether a row holds a basis and a bitstring of one length."""
    lengths = {len(cell) for cell in cells if re.fullmatch("[XYZxyz]+", cell)}
    return any(len(cell) in lengths and not cell.strip("01" + lost) for cell in cells)


def _refuse_data_above(titles: list[Row], table: Table) -> None:
    for line, cells in titles:
        plain = all(cell.isdecimal() or LETTERS.fullmatch(cell) for cell in cells)
        if _like_data(cells, cell_of(table.reading.lost)) or (plain and len(cells) >= len(table.header)):
            raise table.reading.error(
                f"{listed(cells)} looks like data, but stands above the table. Put one header on top of all "
                "rows, or start this line with #.",
                line,
            )


def _set_totals_aside(table: Table) -> None:
    """A row is a total if it says so in place of a setting or an outcome, not if only a remark does."""
    keys = [c for role in ("basis", "bitstring", "setting", "theta") for c in table.columns.get(role, ())]
    kept: list[Row] = []
    for row in table.rows:
        cells = row[1]
        own = [cells[column] if column < len(cells) else "" for column in keys]
        says = (cell for cell in (own if all(own) else cells) if cell[:1] in ("t", "T", "s", "S", "g", "G"))
        (table.totals if any(heading(cell) in _TOTALS for cell in says) else kept).append(row)
    if not kept:
        raise table.reading.error("the table has a header but no rows.")
    table.rows = kept


def _with_sections(
    header: list[str], body: list[Row], comments: list[Row], reading: Reading
) -> tuple[list[str], list[Row], list[Row]]:
    """Comments such as "# t = 5" that change down the table become a column. The other comments are returned."""
    sections: dict[str, dict[int, str]] = {}
    for line, cells in comments:
        match = _SECTION.fullmatch(" ".join(cells))
        if match and not _OPTION.match(match[0]) and line < body[-1][0]:
            sections.setdefault(match[1], {})[line] = match[2]
    taken: set[int] = set()
    for name, marks in sections.items():
        if len(set(marks.values())) < 2 or max(marks) < body[0][0]:
            continue
        ahead, value, rows = sorted(marks, reverse=True), "", []
        for line, cells in body:
            while ahead and ahead[-1] < line:
                value = marks[ahead.pop()]
            rows.append((line, [*cells, *[""] * (len(header) - len(cells)), value]))
        header, body, taken = [*header, name], rows, taken | set(marks)
    comments = [row for row in comments if row[0] not in taken]
    if inside := [(line, cells) for line, cells in comments if body[0][0] < line < body[-1][0]]:
        reading.note(
            f"The rows before and after the comment {' '.join(inside[0][1])[:40]!r} on {reading.unit} "
            f"{inside[0][0]} are pooled."
        )
    return header, body, comments


def take_options(comments: list[Row], titles: list[Row], reading: Reading) -> list[ReadoutCalibration]:
    calibrations: list[ReadoutCalibration] = []
    declared: dict[str, str] = {}
    remarks = []
    for line, cells in [*comments, *titles]:
        text = " ".join(cells)
        stated = _SHOTS.fullmatch(text)
        if cells[0] == "# coordinates" and len(cells) > 1:
            reading.take_as_coordinates([name for name in cells[1:] if name and name not in reading.where])
            reading.ignore([name for name in cells[1:] if name])
        elif stated and (shots := as_shots((stated[1] or stated[2]).strip())) is not None:
            reading.declare_shots(shots, "comment")
        elif match := _OPTION.fullmatch(re.sub(r"(?i)^(?=bit[ _-]?order\W+(left|right|mixed)$)", "#", text)):
            name, value = re.sub("bit.*", "bit_order", match[1].lower()), match[2]
            if name == "calibration" and value.startswith("{"):
                record = _files.parse_record(CalibrationRecord, value, f"{reading.path}, line {line}")
                calibrations.append(ReadoutCalibration.from_record(record))
            elif name != "calibration":
                if declared.setdefault(name, value.lower()) != value.lower():
                    raise reading.error(f"an earlier line gives another {match[1]}. Split the file.", line)
                reading.declare(name, _json(value, reading, line) if name == "probabilities" else value)
        elif ABOUT_ORDER.search(text):
            remarks.append(text)
    if remarks and reading.bit_order is None:
        reading.note(
            f"The remark {remarks[0][:60]!r} does not set the order of the qubits. Use --bit-order, or a line "
            'such as "# bit order: left".'
        )
    return calibrations


def _json(text: str, reading: Reading, line: int) -> Any:
    try:
        return json.loads(text)
    except (ValueError, RecursionError) as error:
        raise reading.error(f"the probabilities are not valid JSON: {error}", line) from error


def is_workbook(content: bytes) -> bool:
    """Whether these are the bytes of a spreadsheet."""
    if not content.startswith(b"PK"):
        return content.startswith(_XLS)
    try:
        return bool({"xl/workbook.xml", "content.xml"} & set(zipfile.ZipFile(io.BytesIO(content)).namelist()))
    except Exception:  # zipfile's errors share no base class, and the reader of npz files reports them
        return False


def sheet_rows(content: bytes, reading: Reading) -> list[Row]:
    """The rows of the sheet that was named, or of the only one that holds a table."""
    calamine, wanted = require_extra("python_calamine", "xlsx"), reading.take("sheet")
    with reading.unpacking("workbook", " Save it as CSV."):
        if content.startswith(b"PK"):
            _check_archive(content, reading)
        workbook = calamine.CalamineWorkbook.from_filelike(io.BytesIO(content))
        names = list(workbook.sheet_names)
        if wanted is not None:
            if len(places := positions_of(str(wanted), names)) != 1:
                raise reading.error(f"there is no sheet {wanted!r}. The sheets are {listed(names)}.")
            names = [names[places[0]]]
        sheets = {name: _rows(_values(workbook, name)) for name in names}
    reading.unit = "row"
    filled = [name for name in names if sheets[name]]
    tables = [name for name in filled if len(filled) == 1 or holds_table(sheets[name], reading)] or filled
    if not tables:
        raise reading.error("the sheet is empty." if wanted else "the workbook is empty.")
    if len(tables) > 1:
        raise reading.error(
            f"the sheets {listed(tables)} could each hold the data. Choose one with --sheet NAME (sheet=)."
        )
    if others := [name for name in filled if name not in tables]:
        reading.note(f"The sheet {tables[0]!r} is read, and not {listed(others)}; --sheet changes that.")
    return sheets[tables[0]]


def _values(workbook: Any, name: str) -> list[list[Any]]:
    """A word in cells that are merged downwards holds for each of their rows. A number may be their total."""
    try:
        sheet = workbook.get_sheet_by_name(name, load_merged_cells=True)
        merged = sheet.merged_cell_ranges
    except require_extra("python_calamine", "xlsx").MergedCellsNotSupported:  # in ods files
        sheet, merged = workbook.get_sheet_by_name(name, load_merged_cells=False), []
    values: list[list[Any]] = sheet.to_python(skip_empty_area=False)
    for (top, column), (bottom, _) in merged:
        word = values[top][column] if top < len(values) and column < len(values[top]) else None
        if isinstance(word, str) and word[:1].isalpha():
            for row in values[top + 1 : bottom + 1]:
                if any(cell != "" for cell in row):
                    row[column] = row[column] or word
    return values


def _rows(values: list[list[Any]]) -> list[Row]:
    used = ((number, row) for number, row in enumerate(values, 1) if row.count("") < len(row))
    cells = ((number, [cell_of(int(x) if isinstance(x, bool) else x) for x in row]) for number, row in used)
    rows = [(number, kept) for number, row in cells if (kept := filled_row(row))]
    margin = min((next(c for c, cell in enumerate(row) if cell) for _, row in rows), default=0)
    return [(number, row[margin:]) for number, row in rows]


def _check_archive(content: bytes, reading: Reading) -> None:
    """Refuse sheets that are too large before they are unpacked, and note cells that will seem empty."""
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        size = sum(member.file_size for member in archive.infolist())
        limits.check("The unpacked size of the workbook", size, "MAX_FILE_BYTES", "Save the sheet as CSV.")
        limits.check_unpacked("the workbook", size, len(content))
        empty = 0
        for name in archive.namelist():
            text = archive.read(name) if name.endswith(".xml") else b""
            cells, filled = _ods_extent(text) if name == "content.xml" else _xlsx_extent(text)
            empty += max(cells - filled, 0)  # a sheet is held as a full rectangle
            fix = "Delete stray cells far from the table."
            limits.check(
                "The number of empty or repeated cells in the workbook", empty, "MAX_EMPTY_CELLS", fix
            )
            if cells and _NO_VALUE.search(text):
                reading.note(
                    "The workbook has errors, or formulas without a saved value. They count as empty."
                )


def _xlsx_extent(text: bytes) -> tuple[int, int]:
    """The cells of the used range, and those that are listed."""
    rows, filled, letters = 0, 0, {b""}
    for match in _XLSX_CELL.finditer(text):
        letters.add(match[1].upper())
        rows, filled = max(rows, int(match[2])), filled + 1
    last = max(letters, key=lambda each: (len(each), each))
    return rows * sum((letter - 64) * int(26**place) for place, letter in enumerate(reversed(last))), filled


def _ods_extent(text: bytes) -> tuple[int, int]:
    row = column = rows = columns = filled = 0
    for match in _ODS_TAG.finditer(text):
        attributes = match[2] or b""
        count = int(repeat[1]) if (repeat := _ODS_REPEAT.search(attributes)) else 1
        if match[1] == b"table":
            row = 0
        elif match[1] == b"table-row":
            row, column = row + count, 0
        else:
            column += count
            if b"value" in attributes:
                rows, columns, filled = max(rows, row), max(columns, column), filled + 1
    return rows * columns, filled
