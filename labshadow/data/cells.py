"""Delimited text as spreadsheets and people save it, reduced to clean cells with line numbers."""

import csv
import io
import re
import unicodedata
from collections import Counter
from collections.abc import Iterator, Sequence

from labshadow.data.reading import Reading

Row = tuple[int, list[str]]
_DELIMITERS = ("\t", ";", ",", "|", " ")
_SNIFFED_LINES = 200
_GROUPED = re.compile(r"[1-9]\d{0,2}(?:([., '’_])\d{3})(?:\1\d{3})*")


def without_wrapping(text: str) -> str:
    """With code fences and // comment lines blanked, so that line numbers stay true."""
    return re.sub(r"(?m)^[ \t]*(?:```|//).*$", "", text)


def body_rows(rows: Sequence[Row], header: list[str] | None) -> list[Row]:
    """Without repeats of the header, and without totals."""
    return [row for row in rows if row[1] != header and heading(row[1][0]) not in ("total", "sum")]


def clean(cell: str) -> str:
    """Without padding, invisible marks, or the quoting that keeps leading zeros in a spreadsheet."""
    if not cell.isascii():
        cell = re.sub("[\u200b-\u200f\u2060]", "", unicodedata.normalize("NFKC", cell)).replace("−", "-")
    return (
        cell.strip().removeprefix("=").strip("\"'“”‘’ ")
        if cell[:2] == '="'
        else cell.strip().strip("\"'“”‘’ ")
    )


def _split(text: str, delimiter: str) -> Iterator[Row]:
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    line = 1
    for cells in reader:
        cleaned = [clean(cell) for cell in cells]
        while cleaned and not cleaned[-1]:
            cleaned.pop()
        if any(cell.strip("-=_: ") for cell in cleaned):  # not a blank row, and not a rule
            yield line, cleaned
        line = reader.line_num + 1


def read_rows(text: str, reading: Reading, delimiters: Sequence[str] = _DELIMITERS) -> list[Row]:
    """The rows that are not blank, split at whichever delimiter gives the most rows of one width."""
    head = "\n".join(text.split("\n", _SNIFFED_LINES)[:_SNIFFED_LINES])

    def regularity(delimiter: str) -> int:
        widths = Counter(len(cells) for _, cells in _split(head, delimiter) if len(cells) > 1)
        return max(widths.values(), default=0)

    try:
        # Spaces also occur inside cells, so they delimit only when nothing else comes close.
        scores = {
            each: regularity(each) * (0.5 if each == " " else 1 if each == "," else 1.5)
            for each in delimiters
        }
        return list(_split(text, max(scores, key=scores.__getitem__)))
    except csv.Error as error:
        raise reading.error(
            f"this is not a readable table ({error}). Check for an unclosed quote."
        ) from error


def heading(cell: str) -> str:
    """A column's name without case, spaces, punctuation or a unit in brackets."""
    return re.sub(r"[^a-z0-9]", "", re.sub(r"\s*[(\[][^\d)\]]*[)\]]\s*$", "", cell.lower()))


def read_number(cell: str, reading: Reading, line: int) -> float:
    """A finite number with a decimal point or comma."""
    text = cell.replace(" ", "")
    if "," in text and "." in text:
        text = text.replace(min(",.", key=text.rindex), "")
    try:
        value = float(text.replace(",", "."))
    except ValueError:
        value = float("nan")
    if not abs(value) < 1e100:
        raise reading.error(f"{cell[:40]!r} is not a number.", line)
    return value


def read_counts(cells: Sequence[tuple[int, str]], reading: Reading) -> list[int]:
    """A column of whole numbers. "1.000" has a thousands mark unless the column's other cells have decimals."""
    decimals = all(re.search(r"[.,]0+$", cell) for _, cell in cells)
    counts = []
    for line, cell in cells:
        if not decimals and _GROUPED.fullmatch(cell):
            cell = re.sub(r"\D", "", cell)
        value = read_number(cell, reading, line)
        if value < 0 or not value.is_integer():
            raise reading.error(
                f"the count {cell!r} is not a whole number of shots. Give counts, not frequencies.", line
            )
        counts.append(int(value))
    return counts


def read_bitstring(cell: str, width: int, reading: Reading, line: int | None = None) -> str:
    """Exactly `width` bits, in the file's own order."""
    if len(cell) == width and not cell.strip("01"):
        return cell
    if re.fullmatch(r"\d[.,]?\d*e\+?\d+", cell, re.IGNORECASE):
        raise reading.error(
            f"a spreadsheet rounded the bitstring to {cell!r}, and its digits are lost. Save the original "
            "again, with that column formatted as text.",
            line,
        )
    bits = re.sub(
        r"[\s_,'\[\]()|>⟩]",
        "",
        re.sub(r"^0b|(?<=\d)[.,]0{1,2}$", "", cell.lower()) if "[" not in cell else cell,
    )
    if re.fullmatch(r"0x[0-9a-f]+", bits):
        bits = format(int(bits, 16), f"0{width}b")
    if not bits or bits.strip("01") or len(bits) > width:
        raise reading.error(f"the outcome {cell[:40]!r} is not a string of {width} zeros and ones.", line)
    note = f"Bitstrings shorter than {width} are padded with the leading zeros that spreadsheets remove."
    if len(bits) < width and bits != "0" and bits.startswith("0"):
        raise reading.error(
            f"the outcome {cell!r} has {len(bits)} bits, not {width}. Is the line cut short?", line
        )
    if len(bits) < width and note not in reading.notes:
        reading.notes.append(note)
    return bits.zfill(width)


def read_basis(cell: str, width: int | None, reading: Reading, line: int | None = None) -> str:
    """Letters X, Y and Z, in the file's own order."""
    letters = re.sub(r"[\s_,'\[\]()]", "", cell.upper())
    if not letters or letters.strip("XYZ") or len(letters) != (width or len(letters)):
        wanted = f"{width} of the letters" if width else "made of the letters"
        raise reading.error(f"the basis {cell[:40]!r} is not {wanted} X, Y and Z.", line)
    return letters
