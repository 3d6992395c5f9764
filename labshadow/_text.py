"""Numbers and tables for people. A user's text stays text in a page and in a spreadsheet."""

import csv
import html
import io
import math
import re
from collections.abc import Iterable
from typing import Any

_FORMULA, _OPENING = ("=", "+", "-", "@"), ('="', '"', "'", "“", "‘")
#: Wide forms, the minus sign, spaces and invisible marks.
_TO_ASCII = (
    {code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)}
    | {0x2212: "-"}
    | dict.fromkeys([0xA0, *range(0x2000, 0x200B), 0x202F, 0x3000], " ")
    | dict.fromkeys([*range(0x200B, 0x2010), 0x2060])
)
_DATA = re.compile(r"""(?=.*[0-9])[-+0-9 .,_%'"’=|⟩>()\[\]eEbjxIXYZ]+|[IXYZixyz ]+""")


def with_error(value: float, stderr: float) -> str:
    """A value and its error bar, to two significant digits of the error.

    >>> with_error(0.12345, 0.0123)
    '0.123 ± 0.012'
    """
    if math.isnan(value):
        return "no answer"
    if not 1e-9 < stderr < 1e6:
        return f"{value:.6g} ± {stderr:.2g}"
    digits = max(0, 1 - math.floor(math.log10(stderr)))
    return f"{round(value, digits) + 0.0:.{digits}f} ± {stderr:.{digits}f}"


def html_table(header: Iterable[object], rows: Iterable[Iterable[object]]) -> str:
    """A table with every cell escaped."""

    def line(cells: Iterable[object], tag: str) -> str:
        return "<tr>" + "".join(f"<{tag}>{html.escape(str(cell))}</{tag}>" for cell in cells) + "</tr>"

    body = "".join(line(row, "td") for row in rows)
    return f"<table><thead>{line(header, 'th')}</thead><tbody>{body}</tbody></table>"


def inert(cell: Any) -> Any:
    """Text that a spreadsheet would run as a formula gets a leading apostrophe."""
    return f"'{cell}" if isinstance(cell, str) and cell.lstrip()[:1] in _FORMULA else cell


def clean(cell: str) -> str:
    """A cell without padding and quoting. Numbers, bits and bases become ASCII, and other text keeps every character.

    >>> clean(" '0101"), clean("−１.5"), clean("K'"), clean("x²")
    ('0101', '-1.5', "K'", 'x²')
    """
    if (cell := cell.strip()).isascii() and not cell.startswith(_OPENING):
        return cell
    if (plain := cell.translate(_TO_ASCII).strip()).startswith(_OPENING):
        plain = plain.removeprefix("=").strip("\"'“”‘’ ")
    if not plain or _DATA.fullmatch(plain):
        return plain
    if cell[0] == "'" and cell[1:2] in _FORMULA:
        return cell[1:]
    quoted = re.fullmatch(r"""=?"(.*)"|'(.*)'|“(.*)”|‘(.*)’""", cell, re.DOTALL)
    return quoted[quoted.lastindex or 0].strip() if quoted else cell


def csv_table(header: Iterable[object], rows: Iterable[Iterable[object]]) -> str:
    """CSV with `inert` cells."""
    buffer = io.StringIO()
    csv.writer(buffer).writerows(map(inert, row) for row in (header, *rows))
    return buffer.getvalue()


def listing(names: Iterable[str]) -> str:
    """A few names for a message."""
    listed = list(names)
    return ", ".join(listed[:4]) + (f" and {len(listed) - 4:,} more" if len(listed) > 4 else "")
