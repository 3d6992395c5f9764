"""Observables in tables and JSON, in which every column or key is used, ignored by request, or named in a message.

JSON may hold labels, pairs, records, lists that stand side by side, and named groups of these.
"""

import json
import re
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from labshadow._text import clean
from labshadow.algebra.notations.pauli_sums import is_term, placed_letters, plain_label
from labshadow.algebra.notations.printed_sums import is_plain_label, read_sum
from labshadow.algebra.notations.sum_lines import Term, is_number_text, read_number_text
from labshadow.algebra.observables import refuse_letters_by_qubit
from labshadow.data.readers.cells import heading, normalised, read_number
from labshadow.data.readers.columns import IGNORE, Assignment, assign, listed, option_hint, role_of
from labshadow.data.readers.leftovers import determines, is_row_number
from labshadow.data.readers.reading import Reading
from labshadow.data.readers.tables.records import aligned, frame_records
from labshadow.errors import InputError

ROLES = {
    "label": (
        *("observable", "observables", "pauli", "paulis", "paulistring", "paulistrings", "pauliword"),
        *("paulilabel", "labels", "term", "terms", "operator", "operators"),
    ),
    "coefficient": (
        *("coefficients", "coeff", "coeffs", "coef", "coefs", "weight", "weights", "value", "values"),
        *("real", "re", "realpart", "coeffreal", "coefficientreal"),
    ),
    "imag": ("im", "imaginary", "imagpart", "imaginarypart", "coeffimag", "coefficientimag"),
    "qubits": ("qubit", "wires", "wire", "sites", "qubitindices"),
    "name": ("names",),
}
#: Names under which files keep the identity's coefficient, or a factor, apart from the terms.
PART_OF_THE_SUM = re.compile(r"const|offset|shift|nuc|repulsion|identity|core|factor|scale|^signs?$|^phase$")
_ROW_NUMBERS = re.compile(r"|index|idx|i|id|n|no|nr|num|number|row|unnamed\d*")
#: A line and its cells. None stands for a key that a JSON record lacks.
Record = tuple[int | None, Sequence[str | None]]
_MAX_DEPTH = 20


def read_coefficient(cell: str, reading: Reading, line: int | None) -> complex:
    """A real number as people write it, or a complex one as Python prints it."""
    if is_number_text(cell) and "," not in cell and cell.count(".") < 2 + 2 * ("j" in cell.lower()):
        try:
            return read_number_text(cell)
        except InputError:
            pass
    wrapped = re.fullmatch(r"(?:np|numpy)\.float\d+\((.*)\)|\(?(.*\d,\d.*?)[-+]0(?:[.,]0*)?j\)?", cell)
    return read_number((wrapped[1] or wrapped[2] or "") if wrapped else cell, reading, line or 0)


def is_observable(text: str) -> bool:
    """Whether the text reads as an operator that is more than a number."""
    text = normalised(text)
    try:
        return bool(re.search(r"[IXYZixyz]", text) and not is_number_text(text) and read_sum(text))
    except InputError:
        return False


def assign_roles(names: Sequence[str], reading: Reading, noun: str) -> Assignment:
    """`assign` with the roles of observables. JSON has several levels, so a chosen key may be on another."""
    try:
        return assign(names, ROLES, reading.columns, noun=noun, missing_ok=noun == "key")
    except InputError as error:
        raise reading.error(str(error)) from None


def terms_of_table(
    names: Sequence[str], rows: Sequence[Record], reading: Reading, noun: str = "column"
) -> list[Term]:
    """One term per row. Cells beyond the header count as columns without a name."""
    width = max([len(names), *(len(cells) for _, cells in rows)])
    names = [*names, *[""] * (width - len(names))]
    rows = [(line, [*cells, *[""] * (width - len(cells))]) for line, cells in rows]
    found = assign_roles(names, reading, noun)
    for role, wanted in reading.columns.items():
        if role in ("label", "coefficient") and role not in found.roles:
            raise reading.error(f"there is no {noun} {wanted[0]!r} for {role}=. There are {listed(names)}.")
    if "label" not in found.roles:
        _find_labels(found, rows, reading)
    rows = [row for row in rows if not _is_total(row[1], found)]
    terms = _terms_of_rows(found, rows, reading)
    for position in found.leftover:
        if position not in found.passed_over:
            _account_for_column(found, position, [cells[position] or "" for _, cells in rows], terms, reading)
    return terms


def _find_labels(found: Assignment, rows: Sequence[Record], reading: Reading) -> None:
    """Under an unknown heading, the labels are the only column that reads as such."""
    fitting = [p for p in found.leftover if all(is_observable(cells[p] or "") for _, cells in rows)]
    if len(fitting) != 1:
        raise reading.error(
            f"it is not clear which of the {found.noun}s {listed(found.names)} holds the labels. Name "
            f"it with {found.hint('label', (fitting or found.leftover or [0])[0])}."
        )
    found.promote("label", fitting)
    reading.note(
        f"The {found.called(fitting[0])} is read as the labels; {found.hint('label', fitting[0])} confirms it."
    )


def _is_total(cells: Sequence[str | None], found: Assignment) -> bool:
    """A spreadsheet's row of totals has no label, unlike an observable that is named "total"."""
    says_so = any(heading(cell or "") in ("total", "sum") for cell in cells)
    return says_so and not is_observable(cells[found.roles["label"][0]] or "")


def _terms_of_rows(found: Assignment, rows: Sequence[Record], reading: Reading) -> list[Term]:
    terms = []
    weights, imaginary = found.position("coefficient"), found.position("imag")
    if imaginary is not None and weights is None:
        raise reading.error(
            f"the {found.called(imaginary)} has no real parts beside it among {listed(found.names)}. "
            f"Name them with {option_hint('coefficient', 'NAME')}."
        )
    positions = [found.position(role) for role in ("name", "label", "qubits", "coefficient", "imag")]
    for line, cells in rows:
        name, label, qubits, weight, imag = (None if p is None else cells[p] for p in positions)
        if weight is not None:
            real = _number(weight, found, "coefficient", reading, line)
            weight = repr(real + 1j * _number(imag or "0", found, "imag", reading, line))
            if name == "":
                raise reading.error(
                    f"this term has nothing in the {found.called(found.roles['name'][0])}, so it is not "
                    "clear which sum it belongs to.",
                    line,
                )
        elif weights is not None:
            outcome = "count once in their sum" if name else "stand alone, outside the sum"
            reading.note(f"Labels that lack the {found.called(weights)} {outcome}.")
        if qubits is not None:
            label = _placed(normalised(label or ""), qubits, found, reading, line)
        if not label or (is_number_text(label) and weight is not None):
            position = found.roles["label"][0]
            raise reading.error(
                f"the {found.called(position)} holds {label or ''!r}, which is not a label. Write I for the "
                f"identity, or choose another {found.noun} with {option_hint('label', 'NAME')}.",
                line,
            )
        terms.append(Term(line, name or None, label, weight))
    return terms


def _number(cell: str, found: Assignment, role: str, reading: Reading, line: int | None) -> complex:
    try:
        return read_coefficient(cell, reading, line)
    except InputError:
        position = found.roles[role][0]
        raise reading.error(
            f"{cell[:40]!r} in the {found.called(position)} is not a number. Correct it, or leave the "
            f"{found.noun} out with {found.hint(IGNORE, position)}.",
            line,
        ) from None


def _placed(label: str, cell: str, found: Assignment, reading: Reading, line: int | None) -> str:
    """Letter k acts on the k-th of the qubits. A label that has its own numbers must agree with them."""
    position = found.roles["qubits"][0]
    words = re.sub(r"(?<=\d)-(?=\d)|[\[\](),;|]", " ", cell).split()
    numbered = [int(word) for word in re.findall(r"\d{1,9}", label)]
    try:
        if not all(re.fullmatch(r"\d{1,9}", word) for word in words):
            raise InputError(f"{cell[:40]!r} is not a list of qubit numbers.")
        qubits = list(map(int, words))
        if not qubits and (numbered or not label.strip("Ii")):
            return label or "I"
        if not is_plain_label(label) or (numbered and sorted(numbered) != sorted(qubits)):
            raise InputError(f"{label[:40]!r} is not one letter for each of {qubits}.")
        letters = re.sub(r"[\s*]", "", label.upper())
        return next(iter((plain_label(label) if numbered else placed_letters(letters, qubits)).by_label()))
    except InputError as error:
        raise reading.error(
            f"the {found.called(position)} places each letter of a label on a qubit, but {error} If it means "
            f"something else, leave it out with {found.hint(IGNORE, position)}.",
            line,
        ) from None


def _account_for_column(
    found: Assignment, position: int, cells: list[str], terms: list[Term], reading: Reading
) -> None:
    """Refuse an unused column that could change the result, and name any other."""
    if not any(cells):
        return
    name, leave = heading(found.names[position]), found.hint(IGNORE, position)
    if name == "bitorder":
        reading.declare("bit_order", min(filter(None, cells), key=lambda cell: cell.lower() == "right"))
    is_index = is_row_number(cells) and _ROW_NUMBERS.fullmatch(name) is not None
    numeric = not is_index and any(re.search(r"\d", cell) and is_number_text(cell) for cell in cells)
    weights = found.position("coefficient")
    # "weight" may be the number of letters, and "value" a measured one.
    is_certain = weights is not None and (
        "coefficient" in reading.columns or not heading(found.names[weights]).startswith(("weight", "value"))
    )
    if not is_index and _splits_a_sum(cells, terms, numeric):
        raise reading.error(
            f"the {found.called(position)} differs between rows that would be added up, so it could be a "
            f"coordinate such as a bond length. Get one sum for each of its values with "
            f"{found.hint('name', position)}, or add all rows up with {leave}."
        )
    if numeric and not is_certain:
        raise reading.error(
            f"the {found.called(position)} holds numbers, which could be the coefficients. Use them with "
            f"{found.hint('coefficient', position)}, name the observables by them with name="
            f"{found.handle(position)}, or leave them out with {leave}."
        )
    if PART_OF_THE_SUM.search(name) and (numeric or set(cells) <= {"+", "-", ""}):
        raise reading.error(
            f"the {found.called(position)} could be part of the sum. Put it into the coefficients, with the "
            f"label I for a constant, or leave it out with {leave}."
        )
    reading.note(f"The {found.called(position)} is not used; {leave} confirms that.")


def _splits_a_sum(cells: list[str], terms: list[Term], numeric: bool) -> bool:
    """Whether, within one sum, a label comes back under another value, or numbers divide the rows into groups."""
    sums: dict[str | None, list[tuple[str, str]]] = {}
    for cell, term in zip(cells, terms, strict=True):
        if term.name or term.coefficient is not None:
            sums.setdefault(term.name, []).append((term.label.upper(), cell))
    return any(
        not determines([label for label, _ in pairs], [cell for _, cell in pairs])
        or (numeric and 1 < len({cell for _, cell in pairs}) < len(pairs))
        for pairs in sums.values()
    )


def terms_of_json(content: Any, reading: Reading) -> list[Term]:
    """The terms in a parsed JSON value."""
    level = [content]
    for _ in range(_MAX_DEPTH):
        level = [inner for each in level if isinstance(each, dict | list) for inner in _values(each)]
    if level:
        raise reading.error("the JSON is nested too deeply.")
    return _terms(content, reading)


def _values(container: dict[str, Any] | list[Any]) -> list[Any]:
    return list(container.values()) if isinstance(container, dict) else container


def _complex_text(value: Any) -> str | None:
    """JSON has no complex numbers, so files hold [real, imaginary] or {"real": ..., "imag": ...}."""
    if isinstance(value, dict):
        parts = {role_of(key, ROLES): part for key, part in value.items()}
        value = [parts.get("coefficient"), parts.get("imag")] if len(value) == 2 else None
    if isinstance(value, list) and len(value) == 2 and all(type(part) in (int, float) for part in value):
        return f"({value[0]}{'' if str(value[1])[0] == '-' else '+'}{value[1]}j)"
    return None


def _number_text(value: Any) -> str | None:
    if isinstance(value, str):
        return clean(value) if is_number_text(clean(value)) else None
    return repr(value) if type(value) in (int, float) else _complex_text(value)


def _holds_observables(value: Any) -> bool:
    if isinstance(value, dict):
        return any(is_observable(key) or _holds_observables(each) for key, each in value.items())
    if isinstance(value, list):
        return any(map(_holds_observables, value))
    return isinstance(value, str) and is_observable(value)


def _are_labels(values: list[Any]) -> bool:
    return all(isinstance(each, str) and is_observable(each) for each in values)


def _labels_among_columns(content: dict[str, Any]) -> str | None:
    """The key of a list of labels that has a list of something else beside it, such as its coefficients."""
    lists = {key: own for key, own in content.items() if isinstance(own, list) and not is_observable(key)}
    labels = [key for key, own in lists.items() if _are_labels(own)]
    beside = any(not _holds_observables(value) for value in lists.values())
    return next((key for key in labels if lists[key]), None) if beside else None


def _terms(content: Any, reading: Reading) -> list[Term]:
    if isinstance(content, dict):
        return _of_object(content, reading)
    if not isinstance(content, list):
        return [_of_item(content, reading)] if isinstance(content, str) else []
    if is_term(content):
        return [_of_item(content, reading)]
    records = iter(_of_records([item for item in content if isinstance(item, dict)], reading))
    terms = [next(records, None) if isinstance(item, dict) else _of_item(item, reading) for item in content]
    return [term for term in terms if term]


def _of_item(item: Any, reading: Reading) -> Term:
    if isinstance(item, str):
        return Term(None, None, item)
    if isinstance(item, list) and len(item) == 3 and isinstance(item[0], str) and isinstance(item[1], list):
        row = dict(zip(("label", "qubits", "coefficient"), item, strict=True))
        return _of_records([row], replace(reading, columns={}))[0]
    for label, weight in (item, item[::-1]) if isinstance(item, list) and len(item) == 2 else ():
        if isinstance(label, str) and not is_number_text(label) and (number := _number_text(weight)):
            return Term(None, None, label or "I", number)
    raise reading.error(
        f'{str(item)[:40]} is not a label, a [label, coefficient] pair or {{"pauli": label}}.'
    )


def _of_records(records: list[dict[str, Any]], reading: Reading) -> list[Term]:
    if not records:
        return []
    names, rows = aligned((record.items() for record in records), missing=...)
    weights = assign_roles(names, reading, "key").position("coefficient")
    # Beside real coefficients, null is one that got lost, which is how JSON writes NaN.
    weighted = weights is not None and any(row[weights] not in (None, ...) for row in rows)

    def cell(value: Any, is_weight: bool) -> str | None:
        if value is None or value is ...:
            return "null" if value is None and is_weight and weighted else None
        if isinstance(value, str):
            return clean(value)
        return (_complex_text(value) if is_weight or isinstance(value, dict) else None) or json.dumps(value)

    table = [(None, [cell(value, p == weights) for p, value in enumerate(row)]) for row in rows]
    return terms_of_table(names, table, reading, "key")


def _frame(content: dict[str, Any], reading: Reading) -> list[dict[str, Any]]:
    """The rows of a data frame that has labels beside numbers; else none."""

    def fits(names: list[str]) -> bool:
        if "data" in content and "columns" in content:
            return True
        if names != list(content) or any(map(is_observable, names)):
            return False  # {"0": {...}} names its observables
        cells = [list(content[name].values()) for name in names]
        labels = any(map(_are_labels, cells))
        weighted = "coefficient" in assign_roles(names, reading, "key").roles
        numbered = all(map(str.isdecimal, content[names[0]]))
        return labels and (weighted or (numbered and any(all(map(_number_text, own)) for own in cells)))

    records = frame_records(content, fits)
    has_names = records and all("index" in row and not _number_text(row["index"]) for row in records)
    if has_names and not any(role_of(key, ROLES) == "name" for key in records[0]):
        return [{"name" if key == "index" else key: x for key, x in row.items()} for row in records]
    return records


def _of_object(content: dict[str, Any], reading: Reading) -> list[Term]:
    if records := _frame(content, reading):
        return _of_records(records, reading)
    keys = list(content)
    found = assign_roles(keys, reading, "key")
    kept = {key: content[key] for position, key in enumerate(keys) if position not in found.ignored}
    for order in [key for key in kept if heading(key) == "bitorder" and isinstance(kept[key], str)]:
        reading.declare("bit_order", kept.pop(order))
    position = found.position("label")
    key = _labels_among_columns(kept) if position is None else keys[position]
    if key is None:
        return _of_named(kept, reading)
    body = content[key]
    others = {other: value for other, value in kept.items() if other != key}
    has_roles = any(role != "label" for role in found.roles)
    is_list = isinstance(body, list) and bool(body) and all(isinstance(each, str) for each in body)
    beside = {k: v for k, v in others.items() if is_list and isinstance(v, list) and len(v) == len(body)}
    all_named = heading(key) != "observables" and all(map(_holds_observables, kept.values()))
    if all_named and not has_roles and (others or not is_list):
        return _of_named(kept, reading)
    if not isinstance(body, list | dict):
        return _of_records([content], reading)
    if is_list:
        lists = {key: body} | beside
        rows = zip(*lists.values(), strict=True)
        terms = _of_records([dict(zip(lists, row, strict=True)) for row in rows], reading)
        others = {other: value for other, value in others.items() if other not in beside}
    else:
        terms = _terms(body, reading)
    named = found.position("name")
    one_sum = all(term.name is None and term.coefficient for term in terms)
    if one_sum and named is not None and keys[named] in others:
        name = str(others.pop(keys[named]))
        terms = [term._replace(name=name) for term in terms]
    _account_for_keys(others, reading)
    return terms


def _account_for_keys(unused: dict[str, Any], reading: Reading) -> None:
    """Keys beside the observables are named, and refused if they could change them."""
    for key, value in unused.items():
        leave, role = option_hint(IGNORE, key), role_of(key, ROLES)
        inner = _values(value) if isinstance(value, dict | list) else []
        has_numbers = any(map(_number_text, [value, *inner]))
        could_count = role in ("coefficient", "imag") or PART_OF_THE_SUM.search(heading(key))
        if has_numbers and (could_count or is_observable(key) or (role and isinstance(value, list))):
            raise reading.error(
                f"the key {key!r} could belong to the observables, but does not have one entry for each label. "
                f"Put it into their terms, with the label I for a constant, or leave it out with {leave}."
            )
        reading.note(f"The key {key!r} is not used; {leave} confirms that.")


def _of_named(content: dict[str, Any], reading: Reading) -> list[Term]:
    """{label: coefficient}, {name: observable}, or a mixture."""
    try:
        refuse_letters_by_qubit(content)
    except InputError as error:
        raise reading.error(str(error)) from None
    terms = []
    for key, value in content.items():
        number = _number_text(value)
        if number and (not key or is_observable(clean(key))):
            terms.append(Term(None, None, clean(key) or "I", number))
        elif not number and _holds_observables(value):
            terms += _named(key, _terms(value, reading), reading)
        elif isinstance(value, str) and not number and role_of(key, ROLES) is None:
            terms.append(Term(None, key, value))  # to be refused in the grammar's own words
        else:
            raise reading.error(
                f"the key {key[:40]!r} is neither a label with its coefficient nor the name of an observable. "
                f"Leave it out with {option_hint(IGNORE, key[:40])}, or say where the labels are with "
                f"{option_hint('label', 'NAME')}."
            )
    return terms


def _named(name: str, terms: list[Term], reading: Reading) -> list[Term]:
    if len({term.name for term in terms}) > 1:  # such as one sum per bond length, which must not be pooled
        return [term._replace(name=f"{name}/{term.name}" if term.name else name) for term in terms]
    if len(terms) > 1 and all(term.coefficient is None for term in terms):
        reading.note(
            f"The labels under the key {name!r} are added up to one observable. For one observable each, "
            f"use {option_hint('label', name)}."
        )
    return [term._replace(name=name) for term in terms]
