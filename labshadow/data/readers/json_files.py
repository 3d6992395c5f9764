"""JSON files: which layout they have, and what their top-level keys stand for."""

import json
import re
from collections import Counter
from typing import Any

from labshadow._text import clean
from labshadow.data.readers.arrays import Arrays, sort_arrays
from labshadow.data.readers.cells import as_shots, cell_of, heading
from labshadow.data.readers.columns import listed, option_hint, positions_of, role_of
from labshadow.data.readers.counts import is_mitiq_pair, mitiq_arrays
from labshadow.data.readers.leftovers import is_coordinate, note_unused
from labshadow.data.readers.reading import Reading
from labshadow.data.readers.result_files import Results, quasi_records, read_result_file
from labshadow.data.readers.roles import ROLES, take_names
from labshadow.data.readers.tables.outcome_table import Table
from labshadow.data.readers.tables.records import (
    WithLoss,
    frame_records,
    holds_counts,
    is_counts,
    records_table,
)

_NOT_SPACE = re.compile(r"\S")
_BASIS = re.compile(r"[IXYZ][IXYZ _,]*", re.IGNORECASE)
_LAYOUTS = 'counts such as {"XZ": {"01": 480, "11": 520}}, or a list of {"basis": ..., "counts": ...}'
#: So many headings are searched for the bases. An object with more keys holds outcomes.
_WIDEST = 1000
#: Keys under which the counts of all settings may stand.
_BODIES = ("counts", "count", "settings", "data", "records", "results", "probabilities", "measurements")
#: Keys whose own keys count as standing beside them.
_ABOUT = ("metadata", "meta", "header", "options")


def parse_json(text: str, reading: Reading) -> Any:
    """One JSON value, or a list of those on its lines. A repeated key is refused, since JSON would drop one."""
    digit = cell_of(reading.lost)

    def marked(item: Any) -> Any:
        if isinstance(item, list) and item and isinstance(item[0], str):
            return list(map(marked, item))
        has_loss = isinstance(item, str) and digit in item and not item.strip("01 " + digit)
        return WithLoss(item) if has_loss else item

    def unique(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        pairs = [(marked(key), marked(value)) for key, value in pairs] if digit else pairs
        if len(whole := dict(pairs)) == len(pairs):
            return whole
        key = next(key for key, count in Counter(key for key, _ in pairs).items() if count > 1)
        raise reading.error(
            f"the key {key[:40]!r} appears twice in one object. Add the two up, or use a list."
        )

    decoder, values, position = json.JSONDecoder(object_pairs_hook=unique), [], 0
    try:
        while start := _NOT_SPACE.search(text, position):
            value, position = decoder.raw_decode(text, start.start())
            values.append(value)
    except json.JSONDecodeError as error:
        printed = " This looks like Python's print of an object. Save it with json.dump."
        advice = printed * (text[error.pos : error.pos + 1] == "'")
        raise reading.error(f"not valid JSON: {error.msg}.{advice}", error.lineno) from error
    except RecursionError as error:
        raise reading.error("the JSON is nested too deeply.") from error
    return values[0] if len(values) == 1 else values


def parse_data_json(text: str, reading: Reading) -> Table | Arrays | Results:
    """Any of the JSON layouts in docs/formats.md."""
    content = parse_json(text, reading)
    if (results := read_result_file(content, reading)) is not None:
        return results
    if is_mitiq_pair(content):
        reading.note("Read as Mitiq's pair of lists, in which qubit 0 is leftmost.")
        bases, bits = mitiq_arrays(content, lost=reading.take("lost"))
        reading.lost = reading.calibration = None  # they are masked bits from here on
        return sort_arrays({"bases": bases, "bits": bits}, reading)
    return _parse(quasi_records(content) or content, reading, {})


def _parse(content: Any, reading: Reading, beside: dict[str, Any]) -> Table | Arrays:
    if isinstance(content, list) and content:
        records = [_as_record(each) for each in content]
        if reading.settings_may_lack and (some := next(filter(is_counts, content), None)):
            records = [{"counts": dict.fromkeys(some, 0)} if each == {} else each for each in records]
        return records_table(_with_lists(records, beside, reading), reading)
    if not isinstance(content, dict) or not content:
        raise reading.error(f"expected {_LAYOUTS}.")
    if records := _frame_records(content):
        return records_table(records, reading)
    fields = _without_options(content, reading)
    body, labelled = _choose_body(fields, reading)
    others = {key: value for key, value in fields.items() if key != body and key not in labelled}
    if body is not None:
        return _parse(fields[body], reading, beside | others)
    if labelled:
        records = [_labelled_record(key, fields[key]) for key in labelled]
        return records_table(_with_lists(records, beside | others, reading), reading)
    note_unused(list(beside), reading, "key")
    if any(is_counts(value) for value in fields.values()):
        return records_table([fields], reading)
    return sort_arrays(fields, reading, noun="key")


def _frame_records(content: dict[str, Any]) -> list[dict[str, Any]]:
    """The rows of a data frame with a column of bases or of setting numbers; else none."""

    def fits(names: list[str]) -> bool:
        own = [name for name in names[:_WIDEST] if role_of(name, ROLES) in ("basis", "setting")]
        if not own or own[0] not in content:
            # Numbered records with counts are settings, whose numbers count.
            return bool(own) and ("data" in content or not holds_counts(content))
        cells = content[own[0]]
        return all(map(str.isdecimal, cells)) and not holds_counts(list(cells.values()))

    return frame_records(content, fits)


def _without_options(content: dict[str, Any], reading: Reading) -> dict[str, Any]:
    """An object without the keys that the user ignores, and without the options, which are taken."""
    ignored = take_names("ignore", list(content), reading)
    stating = take_names("shots", list(content), reading, lambda key: _shots_in(content[key]) is not None)
    fields = {}
    for key, value in content.items():
        name, shots = heading(key), _shots_in(value)
        if key in ignored:
            continue
        if name in ("design", "bitorder") or (name == "probabilities" and _is_bias(value)):
            reading.declare(name.replace("bitorder", "bit_order"), value)
        elif shots and (key in stating or (role_of(key, ROLES) == "shots" and "shots" not in reading.chosen)):
            reading.declare_shots(shots, key)
        elif name in _ABOUT and isinstance(value, dict) and not holds_counts(value):
            for inner, each in _without_options(value, reading).items():
                fields[f"{key}.{inner}" if inner in content else inner] = each
        else:
            fields[key] = value
    return fields


def _shots_in(value: Any) -> int | None:
    return None if isinstance(value, dict | list) else as_shots(cell_of(value))


def _is_bias(value: Any) -> bool:
    """Whether "probabilities" are those of the bases X, Y and Z, and not those of outcomes."""
    first = value[0] if isinstance(value, list) and value else value
    return value is None or (isinstance(first, dict) and set(first) <= set("XYZ") and not holds_counts(first))


def _is_setting(key: str, value: Any) -> bool:
    """Whether a key is a basis, or a setting's number, with its outcomes."""
    if key.isdecimal():
        return is_counts(value)
    if not _BASIS.fullmatch(clean(key).strip("[]()").replace("'", "")):
        return False
    is_memory = isinstance(value, list) and all(isinstance(each, str) for each in value)
    return is_memory or isinstance(value, dict)


def _holds_settings(value: Any) -> bool:
    """Whether a value holds the outcomes of a list of settings."""
    if isinstance(value, dict):
        labelled = (_is_setting(*pair) for pair in value.items())
        return not is_counts(value) and (holds_counts(value) or any(labelled))
    if not isinstance(value, list) or not value or not all(isinstance(each, dict | list) for each in value):
        return False
    keys = value[0] if isinstance(value[0], dict) else ()
    return holds_counts(value) or any(role_of(key, ROLES) for key in keys)


def _choose_body(fields: dict[str, Any], reading: Reading) -> tuple[str | None, list[str]]:
    """The one key that holds all settings, or else the keys that each hold one. Any rival is refused."""
    labelled = [key for key, value in fields.items() if _is_setting(key, value)]
    bodies = [key for key, value in fields.items() if key not in labelled and _holds_settings(value)]
    for role in ("count", "probability"):
        if chosen := take_names(role, bodies, reading):
            return chosen[0], []
    known = [key for key in bodies if heading(key) in _BODIES]
    has_bits = any(role_of(key, ROLES) == "bitstring" and key not in bodies for key in fields)
    if has_bits and not labelled + known:
        return None, []
    body = None if labelled or not known else known[0]
    rivals = [key for key in bodies if key != body]
    if labelled:  # a basis that is misspelt, or whose counts are not counts
        width, others = len(labelled[0]), [key for key in fields if key not in labelled]
        misspelt = {key for key in others if _BASIS.fullmatch(key) and len(key) == width > 1}
        rivals += [key for key in others if key in misspelt or is_counts(fields[key])]
    elif body:
        rivals += [key for key, value in fields.items() if is_counts(value)]
    if rivals:
        used = f", beside {listed([body] if body else labelled[:3])}" * bool(body or labelled)
        if rivals[0] not in bodies:
            raise reading.error(
                f"the key {rivals[0][:40]!r} is not a basis made of the letters X, Y and Z with its counts{used}. "
                f"Correct it, or use {option_hint('ignore', rivals[0])}."
            )
        raise reading.error(
            f"there are counts under {listed(rivals)}{used}. Choose which to read with "
            f"{option_hint('count', rivals[0])}, or use ignore={rivals[0]}."
        )
    return body, labelled


def _as_record(item: Any) -> Any:
    """A record from its short forms: counts alone, [basis, counts] or {basis: counts}."""
    if is_counts(item):
        return {"counts": item}
    pair = list(*item.items()) if isinstance(item, dict) and len(item) == 1 else item
    if isinstance(pair, list) and len(pair) == 2 and isinstance(pair[0], str) and _is_setting(*pair):
        return _labelled_record(*pair)
    return item


def _labelled_record(key: str, value: Any) -> dict[str, Any]:
    role = "setting" if key.isdecimal() else "basis"
    if not isinstance(value, dict):
        return {role: key, "counts": value}
    if not {dict, list}.isdisjoint(map(type, value.values())):
        return value | {role + "_" * (value.get(role, key) != key): key}
    # A number named "shots" may stand among the outcomes.
    totals = {name: value[name] for name in value if not name.isdecimal() and role_of(name, ROLES) == "shots"}
    counts = {name: each for name, each in value.items() if name not in totals} if totals else value
    return {role: key, **totals, "counts": counts}


def _with_lists(records: list[Any], beside: dict[str, Any], reading: Reading) -> list[Any]:
    """Keys beside the records that have an entry for each become keys of the records. The others are noted."""
    asked = [*reading.where, *(name for names in reading.columns.values() for name in names)]
    unused = []
    for key, value in beside.items():
        role = role_of(key, ROLES)
        wanted = role in ("basis", "shots", "setting") or any(positions_of(name, [key]) for name in asked)
        if isinstance(value, dict) and all(
            isinstance(each, dict) and each.get("basis") in list(value) for each in records
        ):
            value = [value[each["basis"]] for each in records]
        elif wanted and not isinstance(value, list):
            value = [value] * len(records)
        sweep = is_coordinate(key) and "qubit" not in key.lower()
        if isinstance(value, list) and len(value) == len(records) and (wanted or sweep):
            records = [
                record | {key + "_" * (record.get(key, each) != each): each}
                if isinstance(record, dict)
                else record
                for record, each in zip(records, value, strict=True)
            ]
        else:
            unused.append(key)
    note_unused(unused, reading, "key")
    return records
