"""Observables from text, tables, workbooks and JSON."""

import csv
import io
import re
from pathlib import Path
from typing import Any

from labshadow import _files, limits
from labshadow._text import clean
from labshadow.algebra.notations.pauli_sums import NOT_ON_QUBITS, PauliSum, in_one_order, note_doubtful_order
from labshadow.algebra.notations.printed_sums import TextError, read_sums
from labshadow.algebra.notations.sum_lines import (
    Line,
    Term,
    is_number_text,
    note_title,
    terms_of_lines,
    without_title,
)
from labshadow.algebra.observables import LABEL_LINES, WITHOUT_LETTERS
from labshadow.caveats import warn
from labshadow.data.readers.cells import (
    SPREADSHEET_ERROR,
    Row,
    heading,
    normalised,
    read_rows,
    refuse_spreadsheet_errors,
    without_wrapping,
)
from labshadow.data.readers.columns import IGNORE, Columns, checked_columns, positions_of, role_of
from labshadow.data.readers.json_files import parse_json
from labshadow.data.readers.observable_tables import (
    PART_OF_THE_SUM,
    ROLES,
    is_observable,
    read_coefficient,
    terms_of_json,
    terms_of_table,
)
from labshadow.data.readers.reading import ABOUT_ORDER, Reading
from labshadow.data.readers.shot_lines import word_rows
from labshadow.data.readers.tables.headers import is_workbook, sheet_rows
from labshadow.errors import InputError, SizeLimitError

#: Labels and typed sums, which stay as they are written and name themselves.
_TYPED = re.compile(r"(?!.*[\d.]i(?![IXYZixyz\d]))(?!.*i[ *]*[IXYZ_])[IXYZEixyze\d \t.+*_-]+")
_DECIMAL_COMMA = re.compile(r'[^,;\t|"]*(?<![\w.+-])[+-]?\d+,\d|[^,;\t|"]*[^eE][+-]\d+,\d')
_JSON_STRING = re.compile(r'"(?:[^"\\\n]|\\.)*+"')
_DENSE = re.compile(r"(?<![A-Z_])[IXYZ](?:[ *]*[IXYZ])+(?![\w(])", re.IGNORECASE)
_HEADER_ROWS = 30
_MAX_NAME = 60


def read_observables(
    path: _files.PathLike, columns: Columns | None = None, *, sheet: str | None = None
) -> dict[str, Any]:
    """{name: observable} from a file, ready for `ls.expectation`. docs/formats.md lists the layouts.

    Args:
        columns: The columns or JSON keys that hold the "label", "coefficient", "imag", "qubits" and "name",
            and a list of those to "ignore".
        sheet: The sheet of a workbook that has several.

    >>> _ = Path("observables.csv").write_text("name;pauli;h\\nenergy;Z0 Z1;0,5\\nenergy;X0;-1")
    >>> read_observables("observables.csv", columns={"coefficient": "h"})
    {'energy': {'Z0 Z1': 0.5, 'X0': -1.0}}
    """
    reading = Reading(Path(path), columns=checked_columns(columns, ROLES), sheet=sheet)
    try:
        terms = _terms_of_file(reading)
    except TextError as error:
        raise reading.error(str(error), error.line) from None
    if not terms:
        raise reading.error('there are no observables. Write one per line, such as "X0 Y2".')
    _refuse_another_order(terms, reading)
    observables = _collected(terms, reading)
    for note in reading.notes:
        warn("assumed", f"{reading.path.name}: {note}")
    return observables


def _terms_of_file(reading: Reading) -> list[Term]:
    content = _files.read_bytes(reading.path)
    if is_workbook(content):
        return _terms_of_text(_as_text(sheet_rows(content, reading)), reading)
    if reading.sheet is not None:
        raise reading.error("this is not a workbook, so it has no sheets. Leave out sheet=.")
    if re.match(rb"\s*&FCI\b", content, re.IGNORECASE):
        raise reading.error(f"an FCIDUMP file holds the integrals of a molecule. {NOT_ON_QUBITS}")
    text = without_wrapping(_files.decode_text(content, reading.path))
    # Python's prints also begin with a bracket, but they hold labels, quotes or brackets that JSON has not.
    if re.match(r'\s*(?:\{|\[\s*["\[\]{\d-])', text) and not re.search(
        r"['(^]|\]\s*[+-]|\dj|\[[IXYZ]\d|\.\.\.", _JSON_STRING.sub("", text)
    ):
        return terms_of_json(parse_json(text, reading), reading)
    return _terms_of_text(text, reading)


def _read_comments(text: str, reading: Reading) -> None:
    """A comment changes no observable, so one that seems to is quoted."""
    for match in re.finditer(r"(?m)^[ \t\"]*#(.*)", text):
        comment = match[1].strip(' \t\r",;')[:200]
        stated = re.fullmatch(r"([A-Za-z][\w ]*)[:=](.+)", comment)
        if stated and heading(stated[1]) == "bitorder" and heading(stated[2]) in ("left", "right"):
            reading.declare("bit_order", heading(stated[2]))
        elif ABOUT_ORDER.search(comment):
            reading.note(
                f"The comment {comment[:60]!r} does not set the order of the qubits. Labels such as IXZ have "
                "qubit 0 last."
            )
        elif stated and PART_OF_THE_SUM.search(heading(stated[1])) and re.search(r"\d", stated[2]):
            reading.note(
                f"The comment {comment[:60]!r} is not part of any sum. Write a constant as a term with the label I."
            )


def _refuse_another_order(terms: list[Term], reading: Reading) -> None:
    if reading.bit_order in (None, "right"):
        return
    for term in terms:
        if dense := [label for label in _DENSE.findall(term.label) if label.strip("Ii *")]:
            raise reading.error(
                f"the file gives the bit order {reading.bit_order!r}, but labels such as {dense[0][:40]!r} are read "
                'with qubit 0 last. Write them with qubit numbers, as in "X0 Z2", or with qubit 0 last and the '
                'bit order "right".',
                term.line,
            )


def _as_text(rows: list[Row]) -> str:
    """A sheet with each row on the line of its number, since a single column may hold any layout of text."""
    cells, buffer = dict(rows), io.StringIO()
    csv.writer(buffer, delimiter="\t", lineterminator="\n").writerows(
        [cell.replace("\n", " ") for cell in cells.get(number, ())] for number in range(1, max(cells) + 1)
    )
    return buffer.getvalue()


def _terms_of_text(text: str, reading: Reading) -> list[Term]:
    refuse_spreadsheet_errors(text, reading)
    if not reading.columns and LABEL_LINES.fullmatch(labels := text.rstrip("\n")):
        return [Term(line, None, label) for line, label in enumerate(labels.split("\n"), 1)]
    text = re.sub(" {100,}", " ", text)  # patterns would take quadratic time over such padding
    _read_comments(text, reading)
    # A large operator is printed on one line, which is longer than any cell that a table may have.
    is_print = max(map(len, text.split("\n"))) >= csv.field_size_limit()
    rows = [] if is_print else read_rows(text, reading, ("\t", ";", ",", "|"))
    if (terms := _under_a_header(rows, reading)) is not None:
        return terms
    _refuse_labels_as_headings(rows, reading)
    words = list(word_rows(text))
    counted = [index for index, (_, each) in enumerate(words[:-1]) if len(each) == 1 and each[0].isdecimal()]
    if counted and re.match(r"\d+ [XYZ] \d", " ".join(words[counted[0] + 1][1]), re.IGNORECASE):
        _note_titles(words[: counted[0]], reading)
        return [_huang_term(row, reading) for row in words[counted[0] + 1 :]]
    lines = [(line, bare) for line, each in enumerate(text.split("\n"), 1) if (bare := _bare(each))]
    if terms := _under_a_header(_aligned_by_spaces(lines, reading), reading):
        return terms
    lines = without_title(lines, reading.note)
    if (terms := _without_a_header(rows, lines, reading)) is not None:
        return terms
    if roles := [role for role in reading.columns if role not in (IGNORE, "label")]:
        raise reading.error(f"{roles[0]}= names a column, but this is not a table with such a heading.")
    return terms_of_lines(lines, reading.note)


def _bare(line: str) -> str:
    """Without a comment, a rule, or the quotes that a spreadsheet puts around a whole line."""
    line = re.sub(rf"(?:^|\s)(?!{SPREADSHEET_ERROR})#.*", "", line).strip().lstrip(",;\t ")
    name = re.match(r"[^\W\d][^:=(\[]*[:=]|", line)[0]  # type: ignore[index]
    line = name + normalised(line[len(name) :])
    if quoted := re.fullmatch(r'["“]((?:[^"]|"")*)["”][,;\s]*', line):
        line = quoted[1].replace('""', '"').strip()
    return "" if re.fullmatch(r"[-=*_]{3,}[,;\s]*|#.*", line) else line


def _aligned_by_spaces(lines: list[Line], reading: Reading) -> list[Row]:
    """The words of each line, if the headings stand above words of their kind. A title's words do not."""
    rows = [(line, text.split()) for line, text in lines]
    numbered = [cells[:1] for _, cells in rows[1:]] == [[str(row)] for row in range(len(rows) - 1)]
    if numbered and len(rows) > 1 and all(len(cells) == len(rows[0][1]) + 1 for _, cells in rows[1:]):
        rows[1:] = [(line, cells[1:]) for line, cells in rows[1:]]  # the index of a printed data frame
    start = next((index for index, (_, cells) in enumerate(rows) if any(map(is_number_text, cells))), 0)
    if not start or any(len(cells) != len(rows[-1][1]) for _, cells in rows[start - 1 :]):
        return []
    pairs = zip(rows[start - 1][1], rows[start][1], strict=True)
    labels = [is_observable(cell) for name, cell in pairs if role_of(name, ROLES) == "label"]
    return rows if all(labels) and (labels or reading.columns) else []


def _under_a_header(rows: list[Row], reading: Reading) -> list[Term] | None:
    """A table whose header names a role, or a column that the user chose."""
    chosen = [name for names in reading.columns.values() for name in names if name[:1] != "#"]
    rows = [row for row in rows if not row[1][0].startswith("#") or _heads_row_numbers(row[1])]
    candidates = []
    for index, (_, cells) in enumerate(rows[:_HEADER_ROWS]):
        roles = [role_of(cell, ROLES) for cell in cells if not re.search(r"[(\[]['\d\[]|=", cell)]
        known = any(roles) or any(positions_of(name, cells) for name in chosen)
        below = rows[index + 1][1] if index + 1 < len(rows) else []
        holds_a_label = any(is_observable(cell) for cell in below)
        if len(cells) > 1 and known and ("label" in roles or holds_a_label):
            candidates.append((sum(map(bool, roles)), -index))
        if candidates and holds_a_label:
            break
    if not candidates:
        return None
    index = -max(candidates)[1]
    _note_titles(rows[:index], reading)
    header = rows[index][1]
    return terms_of_table(header, [row for row in rows[index + 1 :] if row[1] != header], reading)


def _refuse_labels_as_headings(rows: list[Row], reading: Reading) -> None:
    """A table with labels for headings has no reading, and the grammar would only call its first cell unexpected."""
    rows = [row for row in rows if not row[1][0].startswith("#")]
    if (
        len(rows) > 1
        and len(rows[0][1]) > 2
        and all(map(is_observable, rows[0][1][1:]))
        and all(map(is_number_text, rows[1][1][1:] or [""]))
    ):
        raise reading.error(
            "this table has a column for each label. Give one row for each term, under the headings name, pauli and "
            "coefficient, as pandas.melt does.",
            rows[0][0],
        )


def _heads_row_numbers(cells: list[str]) -> bool:
    return cells[0] == "#" and any(role_of(cell, ROLES) == "label" for cell in cells)


def _note_titles(rows: list[Row], reading: Reading) -> None:
    for line, cells in rows:
        note_title(line, " ".join(cells), reading.note)


def _without_a_header(rows: list[Row], lines: list[Line], reading: Reading) -> list[Term] | None:
    """Two columns, of labels and of numbers, or wider rows under headings that name no role."""
    texts = dict(lines)
    body = [row for row in rows if row[0] in texts]
    above = [row for row in rows if body and row[0] < body[0][0] and not row[1][0].startswith("#")]
    is_series = len(body) > 1 and body[0][1] == ["", "0"]  # how pandas heads a series without a name
    if is_series or (len(body) > 1 and not any(is_observable(c) or is_number_text(c) for c in body[0][1])):
        above, body = body[:1], body[1:]  # headings too short to pass for a title
        del texts[above[0][0]]
    if not body or len(body) < len(texts) or any(len(cells) < 2 for _, cells in body):
        return None
    if any(_DECIMAL_COMMA.match(text) for text in texts.values()):
        return None
    first = body[0][1]
    if not (any(map(is_observable, first)) and any(map(is_number_text, first))):
        return None
    width = len(first)
    header = above[-1][1] if above and len(above[-1][1]) == width else [""] * width
    if any(header):
        reading.notes[:] = [note for note in reading.notes if not note.startswith(f"Line {above[-1][0]},")]
    if width == 2 and not reading.columns:
        weights = int(is_number_text(first[1]))
        reading.columns = {"label": [f"#{2 - weights}"], "coefficient": [f"#{1 + weights}"]}
        if any(header):
            reading.note(
                f"The column {header[1 - weights]!r} is read as the labels and {header[weights]!r} as the "
                "coefficients of one sum; --columns (columns=) confirms or changes that."
            )
    return terms_of_table(header, body, reading)


def _huang_term(row: Row, reading: Reading) -> Term:
    """A line such as "2 X 0 Y 1", perhaps followed by an importance, which is not a coefficient."""
    line, words = row
    weight = int(words[0]) if re.fullmatch(r"\d{1,4}", words[0]) else -1
    if weight < 0 or len(words) - 2 * weight not in (1, 2, 3):
        raise reading.error(
            'expected a weight and that many letters with their qubits, as in "2 X 0 Y 1".', line
        )
    return Term(line, None, " ".join(words[2 * k + 1] + words[2 * k + 2] for k in range(weight)) or "I")


def _collected(terms: list[Term], reading: Reading) -> dict[str, Any]:
    """Each observable as a label or as {label: coefficient}, checked to be Hermitian."""
    if _are_bare_labels(terms):
        return {term.label: term.label for term in terms}
    observables: dict[str, dict[str, complex]] = {}
    totals: dict[str, PauliSum] = {}
    most_imaginary: dict[str, tuple[float, int]] = {}
    texts = in_one_order([normalised(term.label).strip() for term in terms])
    for term, text in zip(terms, texts, strict=True):
        weight = 1.0 if term.coefficient is None else read_coefficient(term.coefficient, reading, term.line)
        parts = _read(text, term, reading)
        note_doubtful_order(text, reading.note)
        for index, part in enumerate(parts):
            is_typed = _TYPED.fullmatch(text) is not None
            # Stim's labels get qubit numbers, or they would turn their neighbours round a second time.
            stays = is_typed and not re.search(r"_(?!\d)", text)
            labels = {" ".join(text.upper().split()): 1.0} if stays else part.by_label()
            if term.name or term.coefficient is not None:
                name = term.name or reading.path.stem
            elif len(parts) > 1:
                name = next(iter(labels)) if list(labels.values()) == [1] else f"{reading.path.stem} {index}"
            else:
                name = _own_name(term, is_typed, reading, alone=len(terms) == 1)
            if name in observables and not term.name and term.coefficient is None:
                continue  # a label that is listed twice
            weights = observables.setdefault(name, {})
            for label, value in labels.items():
                weights[label] = weights.get(label, 0) + weight * value
            totals.setdefault(name, PauliSum({})).add(part, weight)
            most_imaginary[name] = max(most_imaginary.get(name, (0, 0)), (abs(weight.imag), term.line or 0))
    for name, total in totals.items():
        try:
            total.require_hermitian()
        except InputError as error:
            raise reading.error(str(error), most_imaginary[name][1]) from None
    real = {name: {label: x.real for label, x in own.items()} for name, own in observables.items()}
    return {name: next(iter(each)) if list(each.values()) == [1] else each for name, each in real.items()}


def _are_bare_labels(terms: list[Term]) -> bool:
    """Whether the grammar would find in each term only a valid label that names itself."""
    text = "\n".join(term.label for term in terms)
    if any(term.name or term.coefficient is not None for term in terms) or not LABEL_LINES.fullmatch(text):
        return False
    qubits = [list(map(int, line.split())) for line in text.translate(WITHOUT_LETTERS).split("\n")]
    distinct = all(len(set(own)) == len(own) for own in qubits)
    return distinct and len(qubits) == len(terms) and max(map(max, qubits)) < limits.MAX_QUBITS


def _read(text: str, term: Term, reading: Reading) -> list[PauliSum]:
    try:
        return read_sums(text)
    except TextError as error:
        where = f"under {term.name!r}: " if term.name and term.line is None else ""
        raise reading.error(where + str(error), term.line and term.line + error.line - 1) from None
    except SizeLimitError as error:
        raise SizeLimitError(str(reading.error(str(error), term.line))) from None


def _own_name(term: Term, is_typed: bool, reading: Reading, alone: bool) -> str:
    text = " ".join(clean(normalised(term.label)).split())
    if is_typed:
        return text.upper()
    if len(text) <= _MAX_NAME and not (alone and re.search(r"[\n+,]", term.label)):
        return text
    if alone:
        return reading.path.stem
    return f"{reading.path.stem}, line {term.line}" if term.line else text
