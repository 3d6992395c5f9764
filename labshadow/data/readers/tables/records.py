"""JSON records as a table: one row for each record, or for each outcome that a record counts."""

import itertools
import json
import re
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

from labshadow._text import clean
from labshadow.data.readers.cells import Row, are_bits, cell_of, heading
from labshadow.data.readers.columns import Assignment, listed, positions_of, role_of
from labshadow.data.readers.reading import Reading
from labshadow.data.readers.roles import NUMBERED, ROLES, claim
from labshadow.data.readers.tables.outcome_table import Table

_OUTCOME = re.compile(r"(?:0b)?[01][01 _]*|0x[0-9a-f]+|\|[01]+[>⟩]", re.IGNORECASE)
_HOLDERS = ("count", "probability", "bitstring")
_NESTED = (dict, list)
_DEEPEST = 4
#: A long list is of one kind, so its start tells whether it holds counts.
_SAMPLE = 50


class WithLoss(str):
    """A bitstring that holds the digit which the user named for a lost qubit."""


def _is_outcome(text: str) -> bool:
    return isinstance(text, WithLoss) or _OUTCOME.fullmatch(text) is not None


def is_counts(value: Any) -> bool:
    """Whether a value is like {"01": 480, "11": 520}."""
    if not isinstance(value, dict) or not value or not set(_NESTED).isdisjoint(map(type, value.values())):
        return False
    is_plain = "" not in value and are_bits(value)
    return is_plain or all(_is_outcome(key) or _is_outcome(clean(key)) for key in value)


def holds_counts(value: Any, depth: int = _DEEPEST) -> bool:
    """Whether counts stand anywhere near the top of a value."""
    inner = value.values() if isinstance(value, dict) else value[:_SAMPLE] if isinstance(value, list) else ()
    return is_counts(value) or (depth > 0 and any(holds_counts(each, depth - 1) for each in inner))


def text_of(value: Any) -> str:
    """Any JSON value as a cell."""
    return json.dumps(value) if isinstance(value, _NESTED) else cell_of(value)


def frame_records(content: dict[str, Any], fits: Callable[[list[str]], bool]) -> list[dict[str, Any]]:
    """The rows of a data frame that pandas wrote by columns, by index or split, if its headings fit; else none.

    An index that does more than number the rows becomes the key "index".
    """
    values = list(content.values())
    names, body = content.get("columns"), content.get("data")
    if content.keys() <= {"columns", "index", "data"} and isinstance(names, list) and isinstance(body, list):
        names, index = list(map(str, names)), content.get("index", list(range(len(body))))
        if not all(isinstance(row, list) and len(row) == len(set(names)) == len(names) for row in body):
            return []
        if not fits(names) or not isinstance(index, list) or len(index) != len(body):
            return []
        rows = [dict(zip(names, row, strict=True)) for row in body]
    elif not values or not all(isinstance(each, dict) and each.keys() == values[0].keys() for each in values):
        return []
    elif fits(list(content)):
        index = list(values[0])
        rows = [{name: cells[row] for name, cells in content.items()} for row in index]
    elif all(map(str.isdecimal, content)) and fits(list(values[0])):
        index, rows = list(content), values
    else:
        return []
    labels = list(map(str, index))
    if all(map(str.isdecimal, labels)) and len(set(labels)) == len(labels):
        return rows
    return [row | {"index" + "_" * ("index" in row): each} for row, each in zip(rows, index, strict=True)]


def aligned(
    records: Iterable[Iterable[tuple[str, Any]]], missing: Any = None
) -> tuple[list[str], list[list[Any]]]:
    """All the records' keys, and each record's values in that order."""
    places: dict[tuple[str, int], int] = {}
    names: list[str] = []
    sparse = []
    for record in records:
        seen, own = Counter[str](), {}
        # Records may spell a key differently, but two spellings in one record are two keys.
        for key, value in record:
            spelling = heading(key) or key
            seen[spelling] += 1
            place = places.setdefault((spelling, seen[spelling]), len(places))
            names += [key] * (place == len(names))
            own[place] = value
        sparse.append(own)
    return names, [[own.get(place, missing) for place in range(len(names))] for own in sparse]


def fields_of(records: Sequence[dict[str, Any]], reading: Reading) -> tuple[list[str], list[list[Any]]]:
    """`aligned` for records of data, in which objects such as "metadata" are opened."""
    named = [name for names in reading.columns.values() for name in names]

    def fields(record: dict[str, Any]) -> Iterator[tuple[str, Any]]:
        for key, value in record.items():
            opened = isinstance(value, dict) and value and not is_counts(value) and not role_of(key, ROLES)
            if opened and not any(positions_of(name, [key]) for name in named):
                yield from ((inner, each) for inner, each in value.items() if record.get(inner, ...) != each)
            else:
                yield key, value

    return aligned(sorted(fields(record), key=lambda pair: pair[0]) for record in records)


def records_table(records: Sequence[Any], reading: Reading) -> Table:
    """The table of a list of records, numbered from 1."""
    reading.unit = "record"
    for number, record in enumerate(records, 1):
        if not isinstance(record, dict) or not record:
            raise reading.error('expected an object such as {"basis": "XZ", "counts": {"01": 480}}.', number)
    names, values = fields_of(records, reading)
    columns = enumerate(zip(*values, strict=True))
    nested = {p for p, own in columns if any(isinstance(each, dict) or _is_memory(each) for each in own)}
    if nested:
        table = _counts_table(names, values, nested, reading)
    else:
        table = flat_table(claim(names, reading, noun="key", numbered=NUMBERED), values, reading)
    table.select()
    return table


def _is_memory(value: Any) -> bool:
    """Whether a value lists one bitstring per shot."""
    items = value if isinstance(value, list) else []
    return bool(items) and all(isinstance(each, str) and _is_outcome(each) for each in items)


def flat_table(found: Assignment, values: list[list[Any]], reading: Reading) -> Table:
    """The table with one row for each record."""
    if any(isinstance(values[0][position], list) for position in found.roles.get("bitstring", ())):
        note = "Qubit 0 is taken to come first in lists of bits and in bases; --bit-order changes that."
        reading.assume_order("left", note)
    rows = (
        [text_of(x).replace('"', "") if isinstance(x, _NESTED) else cell_of(x) for x in row] for row in values
    )
    return Table(reading, found, list(enumerate(rows, 1)))


def _counts_table(names: list[str], values: list[list[Any]], nested: set[int], reading: Reading) -> Table:
    # Beside a table of counts, a plain number named "n" or "p" is not another one.
    plain = {heading(name) for position, name in enumerate(names) if position not in nested}
    roles = {role: aliases - plain if role in _HOLDERS else aliases for role, aliases in ROLES.items()}
    roles["bitstring"] |= {"memory", "samples"} - plain
    found = claim(names, reading, roles, noun="key", numbered=NUMBERED)
    holders = {role: found.roles[role][0] for role in _HOLDERS if found.position(role) in nested}
    unchosen = [p for p in found.leftover if p not in found.passed_over]
    rivals = [p for p in unchosen if any(holds_counts(row[p]) for row in values)]
    if rivals and not reading.chosen & set(holders):
        raise reading.error(
            f"the key {names[rivals[0]]!r} holds counts that are not used. Use them with "
            f"{found.hint('count', rivals[0])}, or use ignore={found.handle(rivals[0])}."
        )
    if not holders:
        return flat_table(found, values, reading)
    found.passed_over.extend(rivals)
    _keep_one_tally(found, holders, values, reading)
    _join_lists_of_letters(found, values, reading)
    rows: list[Row] = []
    for number, row in enumerate(values, 1):
        tables = {position: _as_counts(row[position]) for position in holders.values()}
        if not all(tables.values()):
            empty = next(names[position] for position, each in tables.items() if not each)
            raise reading.error(
                f'{empty!r} needs counts such as {{"01": 480, "11": 520}}. The keys are {listed(names)}.',
                number,
            )
        outcomes = dict.fromkeys(itertools.chain(*tables.values()))
        columns = [[] if p in tables else [text_of(value)] * len(outcomes) for p, value in enumerate(row)]
        for position, table in tables.items():
            columns[position] = _cells_of([table.get(outcome, 0) for outcome in outcomes])
        columns.append(list(outcomes if are_bits(outcomes) else map(clean, outcomes)))
        rows += zip(itertools.repeat(number), map(list, zip(*columns, strict=True)))
    found.leftover.extend(p for role in _HOLDERS for p in found.roles.pop(role, ()) if p not in nested)
    found.roles |= {role: [position] for role, position in holders.items()} | {"bitstring": [len(names)]}
    found.names = [*names, "outcome"]
    return Table(reading, found, rows, of_records=True)


def _cells_of(values: list[Any]) -> list[str]:
    if set(map(type, values)) != {int}:
        return list(map(text_of, values))
    texts = {each: str(each) for each in set(values)}  # counts repeat, and so can share their texts
    return list(map(texts.__getitem__, values))


def _join_lists_of_letters(found: Assignment, values: list[list[Any]], reading: Reading) -> None:
    """A list of letters is indexed by qubit, while the counts beside it have strings for keys."""
    position = found.position("basis")
    if position is None or not all(isinstance(row[position], list) for row in values):
        return
    reading.assume_order(
        "mixed",
        "Qubit 0 is taken to come first in lists of bases, and rightmost in bitstrings; --bit-order changes that.",
    )
    for row in values:
        row[position] = " ".join(map(str, row[position]))


def _keep_one_tally(
    found: Assignment, holders: dict[str, int], values: list[list[Any]], reading: Reading
) -> None:
    """A list of shots stands in for the counts, and must agree with them where both are given."""
    if "bitstring" not in holders:
        return
    memory = holders.pop("bitstring")
    counted = holders.setdefault("count", memory)
    if "bitstring" in reading.chosen:
        holders["count"] = memory
    elif "count" not in reading.chosen:
        for number, row in enumerate(values, 1):
            if {key: n for key, n in _as_counts(row[counted]).items() if n} != _as_counts(row[memory]):
                raise reading.error(
                    f"the keys {found.names[counted]!r} and {found.names[memory]!r} hold different outcomes. "
                    f"Choose one with {found.hint('count', counted)} or count={found.handle(memory)}.",
                    number,
                )


def _as_counts(value: Any) -> dict[str, Any]:
    return dict(Counter(value)) if _is_memory(value) else value if isinstance(value, dict) else {}
