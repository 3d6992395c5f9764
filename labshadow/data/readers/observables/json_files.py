"""Observables in JSON: labels, pairs, records, lists that stand side by side, and named groups of these."""

import json
from dataclasses import replace
from typing import Any

from labshadow.algebra.notations.pauli_sums import is_term
from labshadow.algebra.notations.sum_lines import Term, is_number_text
from labshadow.algebra.observables import refuse_letters_by_qubit
from labshadow.data.readers.cells import clean, heading
from labshadow.data.readers.columns import IGNORE, option_hint, role_of
from labshadow.data.readers.observables.tables import (
    PART_OF_THE_SUM,
    ROLES,
    assign_roles,
    is_observable,
    terms_of_table,
)
from labshadow.data.readers.reading import Reading
from labshadow.data.readers.tables.records import aligned, frame_records
from labshadow.errors import InputError

_MAX_DEPTH = 20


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


def _labels_among_columns(content: dict[str, Any]) -> str | None:
    """The key of a list of labels that has a list of something else beside it, such as its coefficients."""
    lists = {
        key: value for key, value in content.items() if isinstance(value, list) and not is_observable(key)
    }
    labels = [
        key
        for key, value in lists.items()
        if all(isinstance(each, str) and is_observable(each) for each in value)
    ]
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
        labels = any(all(isinstance(x, str) and is_observable(x) for x in own) for own in cells)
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
    all_named = (
        heading(key) != "observables" and not has_roles and all(map(_holds_observables, kept.values()))
    )
    if all_named and (others or not is_list):
        return _of_named(kept, reading)
    if not isinstance(body, list | dict):
        return _of_records([content], reading)
    if is_list:
        lists = {key: body} | beside
        terms = _of_records(
            [dict(zip(lists, row, strict=True)) for row in zip(*lists.values(), strict=True)], reading
        )
        others = {other: value for other, value in others.items() if other not in beside}
    else:
        terms = _terms(body, reading)
    named = found.position("name")
    if (
        named is not None
        and keys[named] in others
        and all(term.name is None and term.coefficient for term in terms)
    ):
        name = str(others.pop(keys[named]))
        terms = [term._replace(name=name) for term in terms]
    _account_for(others, reading)
    return terms


def _account_for(unused: dict[str, Any], reading: Reading) -> None:
    """Keys beside the observables are named, and refused if they could change them."""
    for key, value in unused.items():
        leave, role = option_hint(IGNORE, key), role_of(key, ROLES)
        has_numbers = _number_text(value) or (
            isinstance(value, dict | list) and any(map(_number_text, _values(value)))
        )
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
