"""Numbers and tables for people. A user's text stays text in a page and in a spreadsheet."""

import csv
import html
import io
import math
from collections.abc import Iterable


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


def csv_table(header: Iterable[object], rows: Iterable[Iterable[object]]) -> str:
    """CSV in which text that a spreadsheet would run as a formula gets a leading apostrophe."""

    def inert(cell: object) -> object:
        risky = isinstance(cell, str) and cell.lstrip()[:1] in ("=", "+", "-", "@")
        return f"'{cell}" if risky else cell

    buffer = io.StringIO()
    csv.writer(buffer).writerows(map(inert, row) for row in (header, *rows))
    return buffer.getvalue()


def listing(names: Iterable[str]) -> str:
    """A few names for a message."""
    listed = list(names)
    return ", ".join(listed[:4]) + (f" and {len(listed) - 4:,} more" if len(listed) > 4 else "")
