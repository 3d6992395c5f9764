"""Delimited text as spreadsheets and people save it, reduced to clean cells with line numbers."""

import csv
import io
import math
import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence

from labshadow._text import clean
from labshadow.data.readers.counts import whole_number
from labshadow.data.readers.outcomes import LOST_HINT
from labshadow.data.readers.reading import Reading

Row = tuple[int, list[str]]
_DELIMITERS = ("\t", ";", ",", "|", " ")
SNIFFED_LINES = 200
SPREADSHEET_ERROR = r"#(?:N/A|NAME\?|(?:DIV/0|VALUE|REF|NUM|NULL|SPILL|CALC|ERROR)!)"
_GROUPED = re.compile(r"[1-9]\d{0,2}(?:([., '’_])\d{3})(?:\1\d{3})*")


def without_wrapping(text: str) -> str:
    """With code fences and // comment lines blanked, so that line numbers stay true."""
    if "`" not in text and "/" not in text:  # far quicker than the pattern
        return text
    return re.sub(r"(?m)^[ \t]*(?:```|//).*$", "", text)


def refuse_spreadsheet_errors(text: str, reading: Reading) -> None:
    """A line that begins with "#N/A" or the like would pass for a comment, and be lost."""
    if "#" in text and (match := re.search(rf'(?m)^[ \t"]*({SPREADSHEET_ERROR})', text)):
        line = text.count("\n", 0, match.start(1)) + 1
        raise reading.error(f"{match[1]} is a spreadsheet's error. Correct that cell, and save again.", line)


def normalised(text: str) -> str:
    """A formula, a heading or a line of numbers in its plainest characters. A user's label must not pass here."""
    if text.isascii():
        return text
    return re.sub("[\u200b-\u200f\u2060]", "", unicodedata.normalize("NFKC", text)).replace("−", "-")


def filled_row(cells: list[str]) -> list[str]:
    """Without empty cells at the end; nothing if the row is blank, or is a rule such as "---"."""
    while cells and not cells[-1]:
        cells.pop()
    return cells if any(cell.strip("-=_: ") for cell in cells) else []


def _split(text: str, delimiter: str) -> Iterator[Row]:
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    line = 1
    for cells in reader:
        if cleaned := filled_row([clean(cell) for cell in cells]):
            yield line, cleaned
        line = reader.line_num + 1


def read_rows(text: str, reading: Reading, delimiters: Sequence[str] = _DELIMITERS) -> list[Row]:
    """The rows that are not blank, split at whichever delimiter gives the most rows of one width."""
    refuse_spreadsheet_errors(text, reading)
    if text.startswith("# design,") and "\n# coordinates," in text:  # a series that labshadow exported
        delimiters = (",",)
    head = "\n".join(text.split("\n", SNIFFED_LINES)[:SNIFFED_LINES])
    head = re.sub(r"\|(?=[01]+[>⟩])", "", head)  # the bar of a ket delimits nothing

    def regularity(delimiter: str) -> int:
        widths = Counter(len(cells) for _, cells in _split(head, delimiter) if len(cells) > 1)
        return max(widths.values(), default=0)

    try:
        # Spaces also occur inside cells, so they delimit only when nothing else comes close.
        weights = {" ": 0.5, ",": 1}
        scores = {each: regularity(each) * weights.get(each, 1.5) for each in delimiters}
        return list(_split(text, max(scores, key=scores.__getitem__)))
    except csv.Error as error:
        raise reading.error(
            f"this is not a readable table ({error}). Check for an unclosed quote."
        ) from error


def heading(cell: str) -> str:
    """A column's name without case, spaces, a unit in brackets, or punctuation other than a final prime."""
    bare = re.sub(r"\s*[(\[][^\d)\]]*[)\]]\s*$", "", normalised(cell).lower())
    return re.sub(r"(?!['′’]+$)[\W_]", "", bare)


def as_number(cell: str) -> float:
    """A finite number with a decimal point or comma, or else NaN."""
    text = cell.replace(" ", "")
    if "," in text and "." in text:
        text = text.replace(min(",.", key=text.rindex), "")
    try:
        value = float(text.replace(",", "."))
    except ValueError:
        return math.nan
    return value if abs(value) < 1e100 else math.nan


def read_number(cell: str, reading: Reading, line: int) -> float:
    """A finite number with a decimal point or comma."""
    if math.isnan(value := as_number(cell)):
        raise reading.error(f"{cell[:40]!r} is not a number.", line)
    return value


def whole_readings(cells: Sequence[str]) -> list[list[int]]:
    """The ways to read a column as whole numbers: none, one, or two if "1.000" may be 1 or 1,000."""
    distinct = set(cells)
    if all(cell.isascii() and cell.isdecimal() and len(cell) < 20 for cell in distinct):
        return [list(map({cell: int(cell) for cell in distinct}.__getitem__, cells))]
    readings = []
    decimals = all(re.search(r"[.,]0+$", cell) for cell in cells)
    grouped = [re.sub(r"\D", "", cell) if _GROUPED.fullmatch(cell) else cell for cell in cells]
    if decimals:
        readings.append([whole_number(as_number(cell)) for cell in cells])
    if not decimals or all(_GROUPED.fullmatch(cell) for cell in cells):
        readings.append([whole_number(as_number(cell)) for cell in grouped])
    return [[count or 0 for count in each] for each in readings if None not in each]


def as_shots(cell: str) -> int | None:
    """A stated number of shots, if the cell is one. Here "1.000" is a thousand."""
    readings = whole_readings([cell])
    return readings[-1][0] if readings else None


def first_not_whole(cells: Sequence[tuple[int, str]]) -> tuple[int, str]:
    """The line and the cell to blame for a column that is not of whole numbers."""
    return next((pair for pair in cells if not whole_readings([pair[1]])), cells[0])


def cell_of(value: object) -> str:
    """A value from JSON, an array or a workbook as a cell. A number is never taken to have thousands marks."""
    if type(value) is int:
        return str(value)
    if isinstance(value, float):
        text = str(int(value)) if value.is_integer() and abs(value) < 1e15 else repr(float(value))
        # Beyond 15 digits a float has lost some, which the exponent tells `read_bitstring`.
        return f"{value:.15e}" if abs(value) >= 1e15 else text + "e0" * bool(_GROUPED.fullmatch(text))
    return "" if value is None else clean(str(value))


def are_bits(cells: Iterable[str]) -> bool:
    """Whether the cells hold nothing but zeros and ones. One pass over them all is far faster than one each."""
    return not "".join(cells).encode(errors="replace").translate(None, b"01")


def read_bitstring(cell: str, width: int, reading: Reading, line: int | None = None, lost: str = "") -> str:
    """Exactly `width` bits, or the digit `lost`, in the file's own order."""
    if len(cell) == width and not cell.strip("01" + lost):
        return cell
    if reading.other_registers and (last := re.fullmatch(rf"([01{lost}]{{{width}}})(?: [01]+)+", cell)):
        return last[1]
    if re.fullmatch(r"\d[.,]?\d*e\+?\d+", cell, re.IGNORECASE):
        raise reading.error(
            f"a spreadsheet rounded the bitstring to {cell!r}, and its digits are lost. Save the original "
            "again, with that column formatted as text.",
            line,
        )
    bare = cell if "[" in cell else re.sub(r"^0b|(?<=\d)[.,]0{1,2}$", "", cell.lower())
    bits = re.sub(r"[\s_,'\[\]()|>⟩]", "", bare)
    if re.fullmatch(r"0x[0-9a-f]+", bits):
        bits = format(int(bits, 16), f"0{width}b")
    if not bits or bits.strip("01" + lost) or len(bits) > width:
        hint = LOST_HINT * (bits.isdecimal() and len(bits) <= width)
        raise reading.error(
            f"the outcome {cell[:40]!r} is not a string of {width} zeros and ones.{hint}", line
        )
    note = f"Bitstrings shorter than {width} are padded with the leading zeros that spreadsheets remove."
    if len(bits) < width and bits != "0" and bits.startswith("0"):
        raise reading.error(
            f"the outcome {cell!r} has {len(bits)} bits, not {width}. Is the line cut short?", line
        )
    if len(bits) < width and not any(each.startswith(note) for each in reading.notes):
        where = "" if line is None else f" on line {line}"
        reading.notes.append(f"{note} The first is {cell!r}{where}: check that it was not cut short.")
    return bits.zfill(width)


def read_basis(cell: str, width: int | None, reading: Reading, line: int | None = None) -> str:
    """Letters X, Y and Z, in the file's own order. An I is let through, for `measured_width` to judge."""
    letters = re.sub(r"[\s_,'\[\]()]", "", cell.upper())
    if not letters or letters.strip("IXYZ") or len(letters) != (width or len(letters)):
        wanted = f"{width} of the letters" if width else "made of the letters"
        raise reading.error(f"the basis {cell[:40]!r} is not {wanted} X, Y and Z.", line)
    return letters
