"""The rows of a spreadsheet in xlsx, xls or ods, read by python-calamine."""

import io
import re
import zipfile
from typing import Any

from labshadow import limits
from labshadow.data.readers.cells import Row, cell_of, filled_row
from labshadow.data.readers.columns import listed, positions_of
from labshadow.data.readers.reading import Reading
from labshadow.data.readers.tables.headers import holds_table
from labshadow.errors import require_extra

_XLS = b"\xd0\xcf\x11\xe0"
#: A sheet is held as a full rectangle, however few of its cells are filled.
_BYTES_PER_CELL = 64
_XLSX_CELL = re.compile(rb"""<(?:\w+:)?c\s[^>]*?\br=["']([A-Za-z]{1,9})(\d{1,12})["'][^>]*(?<!/)>""")
_NO_VALUE = re.compile(rb"""\bt=["']e["']|</f>\s*(?:<v\s*/>|<v></v>)?\s*</c>""")
_ODS_TAG = re.compile(rb"<table:(table|table-row|table-cell|covered-table-cell)(\s[^>]*)?>")
_ODS_REPEAT = re.compile(rb"""-repeated=["'](\d{1,12})""")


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
        sheets = {name: _rows(_values(workbook.get_sheet_by_name(name))) for name in names}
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


def _values(sheet: Any) -> list[list[Any]]:
    """A word in cells that are merged downwards holds for each of their rows. A number may be their total."""
    values: list[list[Any]] = sheet.to_python(skip_empty_area=False)
    for (top, column), (bottom, _) in getattr(sheet, "merged_cell_ranges", None) or ():
        word = values[top][column] if top < len(values) and column < len(values[top]) else None
        if isinstance(word, str) and word[:1].isalpha():
            for row in values[top + 1 : bottom + 1]:
                if any(cell != "" for cell in row):
                    row[column] = row[column] or word
    return values


def _rows(values: list[list[Any]]) -> list[Row]:
    cells = [[cell_of(int(each) if isinstance(each, bool) else each) for each in row] for row in values]
    rows = [(number, kept) for number, row in enumerate(cells, 1) if (kept := filled_row(row))]
    margin = min((next(c for c, cell in enumerate(row) if cell) for _, row in rows), default=0)
    return [(number, row[margin:]) for number, row in rows]


def _check_archive(content: bytes, reading: Reading) -> None:
    """Refuse sheets that are too large before they are unpacked, and note cells that will seem empty."""
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        size = sum(member.file_size for member in archive.infolist())
        limits.check("The unpacked size of the workbook", size, "MAX_FILE_BYTES", "Save the sheet as CSV.")
        for name in archive.namelist():
            text = archive.read(name) if name.endswith(".xml") else b""
            cells = _ods_extent(text) if name == "content.xml" else _xlsx_extent(text)
            limits.check(
                "The memory for a sheet",
                cells * _BYTES_PER_CELL,
                "MAX_ARRAY_BYTES",
                "Delete stray cells far from the table.",
            )
            if cells and _NO_VALUE.search(text):
                reading.note(
                    "The workbook has errors, or formulas without a saved value. They count as empty."
                )


def _xlsx_extent(text: bytes) -> int:
    rows, letters = 0, {b""}
    for match in _XLSX_CELL.finditer(text):
        letters.add(match[1].upper())
        rows = max(rows, int(match[2]))
    last = max(letters, key=lambda each: (len(each), each))
    return rows * sum((letter - 64) * int(26**place) for place, letter in enumerate(reversed(last)))


def _ods_extent(text: bytes) -> int:
    row = column = rows = columns = 0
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
                rows, columns = max(rows, row), max(columns, column)
    return rows * columns
