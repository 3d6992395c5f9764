"""Columns, keys and arrays that have no role: refused if they could change an estimate, and else named."""

import itertools
import math
import re
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass

from labshadow.data.readers.cells import as_number
from labshadow.data.readers.columns import Assignment, listed, option_hint
from labshadow.data.readers.reading import Reading


def _words(text: str) -> frozenset[str]:
    return frozenset(text.split())


#: Coordinates that, with a new value for every shot, only say when the shot was taken.
_SEQUENCES = _words("t time run rep repetition repeat trial iteration iter step")
_COORDINATES = _SEQUENCES | _words(
    "tau τ delay wait angle theta θ phi φ phase depth layer cycle round epoch sweep scan param parameter "
    "detuning amplitude power voltage field temperature noise scale strength gamma beta alpha lambda "
    "experiment batch state prep preparation circuit backend device qubit"
)
_INDICES = _words("index idx i id row line no nr number shot snapshot sample setting unnamed name label")
_CLOCKS = _words("timestamp stamp date datetime created clock utc")
_FREE_TEXT = _words("note comment remark description")
_REMARKS = _words("job seed elapsed taken stderr std uncertainty author user version uuid")
_RIVALS = {
    "count": _words(
        "count cnt hit event weight value tally multiplicity occurrence probability probabilities prob p "
        "frequency frequencies freq fraction percent percentage population"
    ),
    "basis": _words("basis bases pauli recipe"),
    "bitstring": _words("bitstring bit outcome"),
}
_PLURAL_COUNT = re.compile(r"(?<![a-z])(?:runs|reps|repeats|repetitions|trials|samples|shots)(?![a-z])", re.I)
_CLOCK_VALUE = re.compile(r"\d{4}-\d\d-\d\d.*|.*\d:\d\d:\d\d.*|1\d{9}(\d{3}){0,3}([.,]\d+)?")
#: So many different times are a clock. Fewer may be the points of a sweep.
_MANY = 10


@dataclass(frozen=True)
class Rows:
    """What the used columns say about each row.

    Attributes:
        bases: What the row measured.
        settings: The setting or record that it belongs to.
        outcomes: Its outcome, or None if a row holds all of a setting's outcomes.
        counted: Whether the number of shots in a row is known, as opposed to assumed to be one.
    """

    bases: Sequence[Hashable]
    settings: Sequence[Hashable]
    outcomes: Sequence[Hashable] | None
    counted: bool


def is_coordinate(name: str) -> bool:
    """Whether a name is like "t", "delay (us)" or "runId"."""
    return bool(_words_in(name) & _COORDINATES)


def is_familiar(name: str) -> bool:
    """Whether a name is that of a coordinate, an index, a clock or a remark."""
    return bool(_words_in(name) & (_COORDINATES | _INDICES | _CLOCKS | _REMARKS | _FREE_TEXT))


def account_for(found: Assignment, cells: Mapping[int, Sequence[str]], rows: Rows, reading: Reading) -> None:
    """Judge the unused columns, given by position, and name the harmless ones in a note."""
    pooled: list[str] = []
    unused: list[str] = []
    for position, values in cells.items():
        name, handle = found.names[position], found.handle(position)
        if not name and not any(values):
            continue
        problem = None if position in found.passed_over else _problem(name, handle, values, rows, reading)
        if problem:
            used = found.listed(own[0] for own in found.roles.values())
            raise reading.error(f"the {found.noun} {name or handle!r} {problem} Also read: {used}.")
        (pooled if len(set(values)) > 1 and position not in found.passed_over else unused).append(handle)
    note_unused(unused, reading, found.noun)
    note_unused(pooled, reading, found.noun, ", and shots are pooled whatever the value")


def note_unused(handles: Sequence[str], reading: Reading, noun: str, consequence: str = "") -> None:
    """Name what was not used, with the option that confirms it."""
    reading.passed_by += handles
    for start in range(0, len(handles), 20):
        some = handles[start : start + 20]
        subject = f"{noun}s {listed(some)} are" if len(some) > 1 else f"{noun} {listed(some)} is"
        reading.note(f"The {subject} not used{consequence}. {option_hint('ignore', some[0])} confirms that.")


def _words_in(name: str) -> set[str]:
    words = re.findall(r"[^\W\d_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).lower())
    return {*words, *(word.removesuffix("s") for word in words if len(word) > 3)}


def determines(keys: Sequence[Hashable], values: Sequence[Hashable]) -> bool:
    """Whether rows with equal keys always have equal values."""
    return len(set(zip(keys, values, strict=True))) == len(set(keys))


def is_row_number(values: Sequence[str]) -> bool:
    """Whether these are 0, 1, 2, … or 1, 2, 3, …, in any order."""
    numbers = sorted(as_number(value) for value in values)
    return numbers[0] in (0, 1) and all(b - a == 1 for a, b in itertools.pairwise(numbers))


def _problem(name: str, handle: str, values: Sequence[str], rows: Rows, reading: Reading) -> str | None:
    """The rest of a sentence that begins with the column's name, if the column could change an estimate."""
    words, distinct = _words_in(name), list(dict.fromkeys(values))
    filled = [value for value in distinct if value]
    # Most are enough, so that one "n/a" does not pass a column of counts off as text.
    numeric = 2 * sum(not math.isnan(as_number(value.rstrip("%"))) for value in filled) >= max(len(filled), 1)
    ignoring = option_hint("ignore", handle)
    as_count = (
        f"holds numbers, and nothing says what they are. If they count shots, use "
        f"{option_hint('count', handle)}; for probabilities, probability={handle}. If each row is one shot, "
        f"use ignore={handle}, or choose rows with --where {handle}=VALUE."
    )
    if not filled or words & _REMARKS or (words & _FREE_TEXT and (rows.counted or not numeric)):
        return None
    if not name and numeric and rows.outcomes is not None and not _is_index(values, rows):
        return f"has numbers but no name in the header. Name it, quote cells with commas, or use {ignoring}."
    if not rows.counted and numeric and set(filled) != {"1"} and _PLURAL_COUNT.search(name):
        return as_count
    if len(distinct) == 1:
        is_clock = _CLOCK_VALUE.fullmatch(filled[0])
        known = is_clock or words & (_COORDINATES | _CLOCKS | {"id", "label", "name"})
        return as_count if numeric and not rows.counted and not known and as_number(filled[0]) != 1 else None
    if not rows.counted and numeric and words & _RIVALS["count"]:
        return as_count
    for role, names in _RIVALS.items():
        if words & names and (numeric or role != "count") and not (role == "count" and rows.outcomes is None):
            if role in reading.chosen:
                return None
            return (
                f"could also be the {role}. Use it with {option_hint(role, handle)}, or use ignore={handle}."
            )
    if _only_labels(words, values, numeric, rows):
        return None
    if numeric and not rows.counted and not words & _COORDINATES:
        return as_count
    if words & _COORDINATES or _separates(values, rows):
        return (
            f"differs between rows ({listed(distinct[:4])}), which may be of different states. Choose some "
            f'with --where {handle}={filled[0][:40]} (where={{"{handle}": "{filled[0][:40]}"}}), or pool them '
            f"with {ignoring}. For a series of states, use coordinate={handle}."
        )
    return None


def _is_index(values: Sequence[str], rows: Rows) -> bool:
    """Whole numbers that rise from row to row, or that number all rows, as a data frame's index does."""
    if not all(value.isdecimal() for value in values):
        return False
    rising = all(as_number(a) < as_number(b) for a, b in itertools.pairwise(values))
    return is_row_number(values) or (rising and len(values) > (2 if rows.counted else _MANY))


def _only_labels(words: set[str], values: Sequence[str], numeric: bool, rows: Rows) -> bool:
    """Whether a column is an index or a clock, which tells rows apart without making groups of them."""
    count = len(set(values))
    per_row = count == len(values)
    per_setting = determines(values, rows.settings) and determines(rows.settings, values)
    if words & _CLOCKS or all(_CLOCK_VALUE.fullmatch(value) for value in set(values)):
        if rows.counted:
            return per_row or per_setting or not _repeats_outcomes(values, rows)
        return per_row or count > _MANY or determines(values, rows.settings)
    if words & _COORDINATES:
        return not rows.counted and per_row and count > _MANY and words & _COORDINATES <= _SEQUENCES
    if words & _INDICES or not words:
        if rows.counted or not numeric:
            return per_row or per_setting
        # Where no column gives counts, numbers pass only if they really are an index.
        own: dict[Hashable, list[str]] = {}
        for setting, value in zip(rows.settings, values, strict=True):
            own.setdefault(setting, []).append(value)
        return (
            _is_index(values, rows)
            or all(map(is_row_number, own.values()))
            or (per_row and count > _MANY and words <= {"shot", "id", "index", "idx"})
        )
    if rows.counted:
        return count > _MANY and is_row_number(values) and len(set(rows.bases)) > 1
    return per_row and (not numeric or (count > _MANY and is_row_number(values)))


def _repeats_outcomes(values: Sequence[str], rows: Rows) -> bool:
    """Whether one basis, and one outcome of it, comes with several values."""
    keys = rows.bases if rows.outcomes is None else list(zip(rows.bases, rows.outcomes, strict=True))
    return not determines(keys, values)


def _separates(values: Sequence[str], rows: Rows) -> bool:
    """Whether a column of unknown meaning divides the rows as the points of a sweep would."""
    if _repeats_outcomes(values, rows):
        return True
    names_basis = determines(values, rows.bases) and determines(rows.bases, values)
    outcomes = rows.outcomes or ()
    names_outcome = len(set(outcomes)) < len(outcomes) and determines(outcomes, values)
    return 2 * len(set(values)) <= len(values) and not names_basis and not names_outcome
