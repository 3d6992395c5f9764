"""Observables from text, CSV and JSON files."""

import re
from pathlib import Path
from typing import Any

from labshadow import _files, limits
from labshadow.data.cells import Row, body_rows, clean, heading, read_number, read_rows, without_wrapping
from labshadow.data.huang import word_rows
from labshadow.data.json_files import by_heading, parse_json
from labshadow.data.reading import Reading
from labshadow.errors import InputError
from labshadow.measurements.observables import parse_label

_COLUMNS = {
    "label": ("observable", "observables", "pauli", "paulis", "paulistring", "label", "term", "operator"),
    "coefficient": ("coefficient", "coefficients", "coeff", "coef", "weight"),
    "name": ("name",),
}
_NUMBER = re.compile(r"(?:\((?=.*j))?([-+]?[\d.,]+(?:e[-+]?\d+)?)(?:[-+]0(?:\.0*)?j\)?)?", re.IGNORECASE)
#: The line, the name of the sum that the term belongs to, the label, and its coefficient.
Term = tuple[int | None, str | None, str, float | None]


def read_observables(path: _files.PathLike) -> dict[str, Any]:
    """{name: observable} from a file, ready for `ls.expectation`. docs/your-data.md lists the layouts.

    >>> _ = Path("observables.csv").write_text("name;pauli;coefficient\\nenergy;Z0 Z1;0,5\\nenergy;X0;-1")
    >>> read_observables("observables.csv")
    {'energy': {'Z0 Z1': 0.5, 'X0': -1.0}}
    """
    reading, text = Reading(Path(path)), without_wrapping(_files.read_text(path))
    terms = (
        _from_json(parse_json(text, reading), reading)
        if text.lstrip()[:1] in ("{", "[")
        else _from_text(text, reading)
    )
    if not terms:
        raise reading.error('there are no observables. Write one per line, such as "X0 Y2".')
    observables: dict[str, Any] = {}
    spellings: dict[str, str] = {}
    for line, name, label, coefficient in terms:
        label = " ".join(label.upper().split())
        if problem := _problem(label):
            raise reading.error(problem, line)
        key = name or (label if coefficient is None else reading.path.stem)
        total = observables.setdefault(spellings.setdefault(key.casefold(), key), {})
        if name or coefficient is not None or not total:
            total[label] = total.get(label, 0) + (1.0 if coefficient is None else coefficient)
    return {
        name: next(iter(total)) if list(total.values()) == [1] else total
        for name, total in observables.items()
    }


def _problem(label: str) -> str | None:
    try:
        parse_label(label, limits.MAX_QUBITS)
    except InputError as error:
        return str(error)
    return None


def _coefficient(cell: str, reading: Reading, line: int | None) -> float:
    match = _NUMBER.fullmatch(cell)
    return read_number(match[1] if match else cell, reading, line or 0)


def _from_json(content: Any, reading: Reading) -> list[Term]:
    content = by_heading(content).get("observables", content)
    if isinstance(content, dict):
        terms: list[Term] = []
        for key, value in content.items():
            if isinstance(value, str) and not _NUMBER.fullmatch(value):
                terms.append((None, key, value, None))
            elif isinstance(value, dict | list):
                terms += [(None, key, label, weight) for _, _, label, weight in _from_json(value, reading)]
            else:
                terms.append((None, None, key, _coefficient(str(value), reading, None)))
        return terms
    return [_json_term(item, reading) for item in content] if isinstance(content, list) else []


def _json_term(item: Any, reading: Reading) -> Term:
    fields = by_heading(item)
    name, label, weight = (
        next((fields[key] for key in _COLUMNS[role] if key in fields), None)
        for role in ("name", "label", "coefficient")
    )
    if isinstance(item, list) and len(item) == 2:
        label, weight = item if isinstance(item[0], str) else item[::-1]
    label = item if isinstance(item, str) else label
    if not isinstance(label, str):
        raise reading.error(
            f'{str(item)[:40]} is not a label, a [label, coefficient] pair or {{"pauli": label}}.'
        )
    return (
        None,
        name and str(name),
        label,
        None if weight is None else _coefficient(str(weight), reading, None),
    )


def _from_text(text: str, reading: Reading) -> list[Term]:
    rows = [row for row in read_rows(text, reading, ("\t", ";", ",")) if not row[1][0].startswith("#")]
    for index, (_, cells) in enumerate(rows):
        names = [heading(cell) for cell in cells]
        columns = {role: names.index(key) for role, keys in _COLUMNS.items() for key in keys if key in names}
        if "label" in columns:
            return _from_table(body_rows(rows[index + 1 :], cells), columns, reading)
    words = word_rows(text)
    counted = [index for index, (_, each) in enumerate(words[:-1]) if len(each) == 1 and each[0].isdecimal()]
    if counted and re.match(r"\d+ [XYZ] \d", " ".join(words[counted[0] + 1][1]), re.IGNORECASE):
        return [_huang_term(row, reading) for row in words[counted[0] + 1 :]]
    lines = [(line, clean(each).rstrip(",;\t ")) for line, each in enumerate(text.split("\n"), 1)]
    lines = [(line, each) for line, each in lines if each and not each.startswith("#")]
    if len(lines) > 1 and len(re.findall(r"[A-DF-HJ-W]", lines[0][1].upper())) > 2:
        lines = lines[1:]  # a title
    if len(lines) > 1 and len(lines) % 2 == 0 and all(_NUMBER.fullmatch(each) for _, each in lines[1::2]):
        return [
            (line, None, label, _coefficient(cell, reading, line + 1))
            for (line, label), (_, cell) in zip(lines[::2], lines[1::2], strict=True)
        ]
    if len(rows) >= len(lines) and lines and all(len(cells) == 2 for _, cells in rows[-len(lines) :]):
        place = next(
            (c for c in (1, 0) if all(_NUMBER.fullmatch(cells[c]) for _, cells in rows[-len(lines) :])), None
        )
        if place is not None and not re.match(r"[-+]?\d+,\d", lines[0][1]):
            return _from_table(rows[-len(lines) :], {"label": 1 - place, "coefficient": place}, reading)
    return [(line, None, re.sub(r"(?<=\d),(?=\d)", ".", each), None) for line, each in lines]


def _from_table(rows: list[Row], columns: dict[str, int], reading: Reading) -> list[Term]:
    terms: list[Term] = []
    for line, cells in rows:
        own = {role: cells[column] if column < len(cells) else "" for role, column in columns.items()}
        weight = _coefficient(own["coefficient"], reading, line) if "coefficient" in own else None
        if weight is not None and own.get("name") == "":
            raise reading.error("this term has no name, so it is not clear which sum it belongs to.", line)
        terms.append((line, own.get("name") or None, own["label"], weight))
    return terms


def _huang_term(row: Row, reading: Reading) -> Term:
    """A line such as "2 X 0 Y 1", perhaps followed by an importance, which is not a coefficient."""
    line, words = row
    weight = int(words[0]) if re.fullmatch(r"\d{1,4}", words[0]) else -1
    if weight < 0 or len(words) - 2 * weight not in (1, 2, 3):
        raise reading.error(
            'expected a weight and that many letters with their qubits, as in "2 X 0 Y 1".', line
        )
    return line, None, " ".join(words[2 * k + 1] + words[2 * k + 2] for k in range(weight)) or "I", None
