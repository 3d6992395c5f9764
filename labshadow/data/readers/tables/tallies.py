"""How many shots each row of a table stands for, checked against the stated shots, with every column accounted for."""

import math
import re
from collections import Counter
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from decimal import Decimal

import numpy as np

from labshadow._arrays import Bits, Ints
from labshadow.data.readers.cells import as_number, first_not_whole, heading, read_bitstring, whole_readings
from labshadow.data.readers.columns import listed, option_hint
from labshadow.data.readers.counts import MOST_SLACK, counts_from_probabilities, repeat_shots
from labshadow.data.readers.leftovers import Rows, account_for, determines, is_familiar, is_row_number
from labshadow.data.readers.outcomes import LOST_HINT
from labshadow.data.readers.reading import Reading
from labshadow.data.readers.tables.outcome_table import Table
from labshadow.errors import InputError, SizeLimitError

#: Names that mean a count in some files and something else in others.
_LOOSE_COUNTS = ("n", "frequency", "frequencies", "freq")
_GIVE_SHOTS = 'give the shots per setting with --shots (shots=), or as "shots" in the file'
#: Whoever writes 2.000 means thousands more likely than two shots; for 480.000 it is the other way round.
_FEW_SHOTS = 100


@dataclass(frozen=True)
class Tally:
    """For each outcome in a table: its row, its bits with qubit 0 first, and its count if rows are not shots."""

    table: Table
    rows: Sequence[int]
    strings: list[str]
    counts: list[int] | None

    def shots(self, owners: Sequence[int]) -> tuple[Bits, Ints]:
        """Flat bits and offsets, where row r belongs to setting `owners[r]`."""
        bits, offsets = repeat_shots([owners[row] for row in self.rows], self.strings, self.counts)
        sizes = np.diff(offsets)
        if not sizes.all():
            line = self.table.rows[owners.index(int(sizes.argmin()))][0]
            named = f" in {self.table.name('count')!r}" if "count" in self.table.columns else ""
            raise self.table.reading.error(f"this setting has no shots{named}. Leave it out.", line)
        return bits, offsets


def tally(table: Table, bases: Sequence[Hashable], settings: Sequence[Hashable], width: int) -> Tally:
    """Read the outcomes of rows that measured `bases` and belong to `settings`."""
    if "bitstring" not in table.columns and len(table.outcomes) < 2:
        raise table.lacks("bitstring", "the outcomes")
    if table.outcomes:
        return _wide_tally(table, bases, settings, width)
    strings, rows = table.strings("bitstring", width), range(len(table.rows))
    keys = list(zip(settings, strings, strict=True))
    role, certain = _settle_count(table, settings, keys)
    groupings = [*_groupings(table, settings, strings), bases]
    if role == "count" and "probability" in table.columns and not _agree(table, groupings):
        table.demote("probability")
    _account(table, Rows(bases, settings, strings, certain))
    cells = table.numbered_texts(role) if role else [(line, "1") for line, _ in table.rows]
    amounts = Amounts(table.reading, cells, strings, groupings, table.name(role) if role else None)
    counts = amounts.counts(*_stated_shots(table, rows), probabilities=role == "probability")
    _note_totals(table, counts)
    if role and len(set(keys)) < len(keys) and set(counts) != {1} and not table.found.ignored:
        table.reading.note(
            f"Some rows have the same setting and outcome, and their {table.name(role)!r} is added up."
        )
    return Tally(table, rows, strings, counts if role else None)


def _wide_tally(table: Table, bases: Sequence[Hashable], settings: Sequence[Hashable], width: int) -> Tally:
    """A table with one column per outcome. A column named like a count is then the row's total."""
    if "count" in table.columns and "shots" not in table.columns:
        table.columns["shots"] = table.columns.pop("count")
    table.demote("count", "probability")
    names = _outcome_strings(table, width)
    for column in table.spare:
        if not table.header[column] and column > min(table.outcomes) and any(table.values(column)):
            raise table.reading.error(
                f"column {column + 1} has cells but no name. Name its outcome, or use "
                f"{table.found.hint('ignore', column)}."
            )
    _refuse_missing_outcome(table, width)
    _account(table, Rows(bases, settings, None, True))
    rows = [row for row in range(len(table.rows)) for _ in names]
    cells = [
        (line, (cells[column] if column < len(cells) else "") or "0")
        for line, cells in table.rows
        for column in table.outcomes
    ]
    strings, first = names * len(table.rows), table.header[min(table.outcomes)]
    amounts = Amounts(table.reading, cells, strings, [rows, [settings[row] for row in rows]], first)
    counts = amounts.counts(*_stated_shots(table, rows), probabilities=first.lower().startswith("p"))
    _note_totals(table, counts)
    return Tally(table, rows, strings, counts)


def _refuse_missing_outcome(table: Table, width: int) -> None:
    """Beside an incomplete set of outcomes, a column of whole numbers may be an outcome under another name."""
    for column in table.spare if len(table.outcomes) < 2**width else ():
        values = [value or "0" for value in table.values(column)]
        if not (readings := whole_readings(values)) or not any(readings[0]):
            continue
        # Seeds and clocks are far larger than counts.
        unlike_counts = len(set(values)) == 1 or is_row_number(values) or min(readings[0]) > 10**6
        familiar = is_familiar(table.header[column]) or not table.header[column]
        if not (familiar and unlike_counts):
            name = table.found.handle(column)
            raise table.reading.error(
                f"the column {name!r} holds whole numbers, but is not named after an outcome. Rename it, "
                f"choose rows with --where {name}=VALUE, or use {option_hint('ignore', name)}."
            )


def _outcome_strings(table: Table, width: int) -> list[str]:
    reading, names = table.reading, list(table.outcomes.values())
    lost = reading.lost_digit()
    if width > 1 and sorted(names) in (sorted(map(str, range(start, start + width))) for start in (0, 1)):
        choice = ",".join(f"bitstring={table.header[column]}" for column in table.outcomes)
        raise reading.error(
            f"the columns {listed(names)} may be qubits or outcomes. For qubits use --columns {choice}. For "
            f"outcomes, name each with {width} bits."
        )
    if all(name.isdecimal() for name in names) and any(name.strip("01" + lost) for name in names):
        if wrong := [name for name in names if as_number(name) >= 2**width or re.match(r"0\d", name)]:
            raise reading.error(
                f"the columns {listed(names)} are not outcomes of {width} qubits, which are bitstrings or the "
                f"numbers 0 to {2**width - 1}. Rename them, or use {option_hint('ignore', wrong[-1])}.{LOST_HINT}"
            )
        if lost:
            raise reading.error(
                "columns that are named by decimal values hold no lost qubits. Leave out --lost (lost=)."
            )
        reading.note("The outcome columns are taken to be named by their bitstrings' decimal values.")
        names = [format(int(name), f"0{width}b") for name in names]
    step = reading.steps()[1] if width > 1 else 1
    strings = [read_bitstring(name, width, reading, lost=lost)[::step] for name in names]
    for string, count in Counter(strings).items():
        if count > 1:
            twins = [column for column, own in zip(table.outcomes, strings, strict=True) if own == string]
            raise reading.error(
                f"the columns {table.found.listed(twins)} are one outcome. Add them "
                f"up, or use {table.found.hint('ignore', twins[1])}."
            )
    return strings


def _settle_count(
    table: Table, settings: Sequence[Hashable], keys: Sequence[Hashable]
) -> tuple[str | None, bool]:
    """The role that says how often each outcome came, and whether no other column could be meant."""
    columns, chosen = table.columns, table.reading.chosen
    for role, other in (("count", "probability"), ("probability", "count")):
        if role in chosen and role in columns and other in columns and other not in chosen:
            table.found.pass_over(other)
    if "count" not in columns and "probability" in columns:
        if "probability" in chosen or heading(table.name("probability")) not in _LOOSE_COUNTS:
            return "probability", True
        columns["count"] = columns.pop("probability")  # `Amounts` tells frequencies of either kind apart
    certain = True
    if "count" not in columns:
        if "shots" not in columns or "shots" in chosen:
            return None, False
        sizes, values = Counter(settings), table.texts("shots")
        if all(as_number(value) == sizes[each] > 1 for value, each in zip(values, settings, strict=True)):
            table.reading.note(
                f"Each row is taken to be one shot, since {table.name('shots')!r} equals each setting's number "
                f"of rows; {option_hint('count', table.name('shots'))} changes that."
            )
            return None, False
        columns["count"], certain = columns.pop("shots"), not determines(settings, values)
    elif "count" in chosen or heading(table.name("count")) not in _LOOSE_COUNTS:
        return "count", True
    name, values = table.name("count"), table.texts("count")
    repeated = len(set(keys)) < len(keys) and determines(settings, values) and set(values) != {"1"}
    if repeated or (len(values) > 4 and heading(name) == "n" and is_row_number(values)):
        others = f" The other {table.noun}s are {table.found.listed(table.spare)}." * bool(table.spare)
        raise table.reading.error(
            f"the {table.noun} {name!r} does not look like a count per outcome. If it is one, use "
            f"{option_hint('count', name)}. If each row is one shot, use ignore={name}.{others}"
        )
    return "count", certain


def _groupings(table: Table, settings: Sequence[Hashable], strings: list[str]) -> list[Sequence[Hashable]]:
    """The ways in which rows may form the sets that a shot count refers to: a setting may be measured twice."""
    if table.reading.shots is None and not table.columns.keys() & {"shots", "probability"}:
        return [settings]
    others = [table.values(c) for c in (*table.found.ignored, *table.spare, *table.columns.get("shots", ()))]
    seen: dict[Hashable, tuple[int, set[str]]] = {}
    rounds = []
    for setting, string in zip(settings, strings, strict=True):
        number, outcomes = seen.setdefault(setting, (0, set()))
        seen[setting] = (number + 1, set()) if string in outcomes else (number, outcomes)
        seen[setting][1].add(string)
        rounds.append(str(seen[setting][0]))
    choices = [*([each] for each in others), others, [rounds]]
    return [settings, *(list(zip(settings, *each, strict=True)) for each in choices)]


def _agree(table: Table, groupings: list[Sequence[Hashable]]) -> bool:
    """Whether the probabilities say no more than the counts do."""
    readings = whole_readings(table.texts("count"))
    given = np.array([as_number(cell.rstrip("%")) for cell in table.values(table.columns["probability"][0])])
    if not readings:
        return False
    counts = np.array(readings[0], float)
    for grouping in groupings:
        shares = np.zeros(len(counts))
        for block in blocks_of(grouping):
            shares[block] = counts[block] / max(counts[block].sum(), 1)
        if any(np.abs(given / scale - shares).max() < 0.00501 for scale in (1, 100)):
            return True
    return bool((given == counts).all())


def _account(table: Table, rows: Rows) -> None:
    table.check_numbering()
    cells = {column: table.values(column) for column in sorted(table.spare)}
    if table.of_records:
        firsts = list({line: row for row, (line, _) in enumerate(table.rows)}.values())
        if all(determines([line for line, _ in table.rows], values) for values in cells.values()):
            cells = {column: [values[row] for row in firsts] for column, values in cells.items()}
            bases, settings = [rows.bases[row] for row in firsts], [rows.settings[row] for row in firsts]
            rows = Rows(bases, settings, None, True)
    account_for(table.found, cells, rows, table.reading)


def _stated_shots(table: Table, rows: Sequence[int]) -> tuple[list[int] | None, str]:
    """The shot count that applies to each entry, and where it comes from."""
    reading, given = table.reading, table.reading.take("shots")
    if "shots" not in table.columns:
        return None if given is None else [given] * len(rows), reading.shots_source
    name = table.name("shots")
    readings = whole_readings(table.texts("shots")) or [table.whole_numbers("shots")]
    if given is not None and reading.shots_source == "option" and set(readings[-1]) != {given}:
        raise reading.error(
            f"the {table.noun} {name!r} disagrees with --shots {given}. Leave the option out, or use "
            f"{option_hint('ignore', name)}."
        )
    return [readings[-1][row] for row in rows], name


def _note_totals(table: Table, counts: list[int]) -> None:
    if not table.totals:
        return
    line, cells = table.totals[-1]
    column = table.columns.get("count", [len(cells)])[0]
    stated = whole_readings(cells[column : column + 1]) if column < len(cells) else []
    alone = len(table.totals) == 1 and bool(stated) and [sum(counts)] not in stated
    table.reading.note(
        f"The total on {table.reading.unit} {line} is left out"
        + (f", as are {len(table.totals) - 1} above it" if len(table.totals) > 1 else "")
        + (f". It says {cells[column]}, but the rows hold {sum(counts):,} shots." if alone else ".")
    )


def blocks_of(grouping: Sequence[Hashable]) -> list[list[int]]:
    """The positions that share each key."""
    blocks: dict[Hashable, list[int]] = {}
    for position, key in enumerate(grouping):
        blocks.setdefault(key, []).append(position)
    return list(blocks.values())


@dataclass(frozen=True)
class Amounts:
    """Cells with their lines and outcomes.

    Attributes:
        groupings: The ways in which the cells may form whole sets of outcomes, the likeliest first.
        name: The column's name, or None if each cell stands for a row that is one shot.
    """

    reading: Reading
    cells: list[tuple[int, str]]
    outcomes: list[str]
    groupings: Sequence[Sequence[Hashable]]
    name: str | None

    def counts(self, shots: list[int] | None, source: str, *, probabilities: bool) -> list[int]:
        """Whole counts. `shots` is the total of each cell's set, and `source` is what states it."""
        readings = [] if probabilities else whole_readings([cell for _, cell in self.cells])
        if shots is None:
            return self._unchecked(readings, probabilities)
        if fitting := [counts for counts in readings if self._add_up(counts, shots)]:
            return fitting[0]
        values = [self._number(cell, line) for line, cell in self.cells]
        fractions = probabilities or not all(value.is_integer() for value in values)
        for grouping in self.groupings if self.name else ():
            blocks = blocks_of(grouping)
            for scale in (1, 100) if fractions else (1,):
                if all(abs(sum(values[i] for i in block) / scale - 1) <= MOST_SLACK for block in blocks):
                    return self._from_probabilities(blocks, shots, source)
        if not readings:
            return self._from_probabilities(blocks_of(self.groupings[0]), shots, source)
        self._report_mismatch(readings[0], shots, source)
        return self._unchecked(readings, probabilities)

    def _number(self, cell: str, line: int) -> float:
        if math.isnan(value := as_number(cell.rstrip("% "))):
            raise self.reading.error(f"{cell[:40]!r} in {self.name!r} is not a number.", line)
        return value

    def _unchecked(self, readings: list[list[int]], probabilities: bool) -> list[int]:
        if probabilities:
            raise self.reading.error(
                f"{self.name!r} holds probabilities, and error bars need the number of shots: {_GIVE_SHOTS}."
            )
        if not readings:
            line, cell = first_not_whole(self.cells)
            if self._number(cell, line) < 0:
                raise self.reading.error(
                    f"the count {cell!r} in {self.name!r} is negative. Give raw counts, not mitigated "
                    "quasi-probabilities.",
                    line,
                )
            raise self.reading.error(
                f"the count {cell!r} in {self.name!r} is not a whole number of shots. For frequencies or "
                f"probabilities, {_GIVE_SHOTS}.",
                line,
            )
        line, cell = self.cells[0]
        if len(readings) > 1:
            doubt = (
                f"count {cell!r} may be {readings[0][0]:,} with decimals or {readings[1][0]:,} with a "
                f"thousands mark, and so may every other in {self.name!r}. Write plain digits, or {_GIVE_SHOTS}."
            )
            if max(readings[0]) < _FEW_SHOTS:
                raise self.reading.error(f"the {doubt}", line)
            self.reading.note(f"The {doubt} Decimals are assumed.")
        elif all(re.fullmatch(r"[1-9]\d{0,2}\.\d{3}", each) for _, each in self.cells):
            self.reading.note(f"The point in counts such as {cell!r} is taken to be a thousands mark.")
        return readings[0]

    def _add_up(self, counts: list[int], shots: list[int]) -> bool:
        """Whether the shots are the totals of some grouping or of the whole file, or repeat the counts."""
        if counts == shots or set(shots) == {sum(counts)}:
            return True
        return any(
            all({shots[i] for i in block} == {sum(counts[i] for i in block)} for block in blocks_of(grouping))
            for grouping in self.groupings
        )

    def _report_mismatch(self, counts: list[int], shots: list[int], source: str) -> None:
        total, position = next(
            (total, position)
            for block in blocks_of(self.groupings[0])
            for total in [sum(counts[i] for i in block)]
            for position in block
            if shots[position] != total
        )
        line = self.cells[position][0]
        held = f"counts in {self.name!r} add up to {total:,}" if self.name else f"rows are {total:,} shots"
        if source == "comment":
            self.reading.note(f"A setting's {held}, but a comment says {shots[position]:,} shots.")
            return
        said = "--shots" if source == "option" else repr(source)
        way_out = "leave that option out" if source == "option" else f"use {option_hint('ignore', source)}"
        percent = f" If they are percentages, use {option_hint('probability', self.name or '')}."
        raise self.reading.error(
            f"this setting's {held}, but {said} says {shots[position]:,}. Are outcomes missing? To take them "
            f"as they are, {way_out}.{percent * (total == 100 and bool(self.name))}",
            line,
        )

    def _from_probabilities(self, blocks: list[list[int]], shots: list[int], source: str) -> list[int]:
        counts = [0] * len(self.cells)
        for block in blocks:
            line, notes = self.cells[block[0]][0], list[str]()
            if len({shots[i] for i in block}) > 1 or not shots[block[0]]:
                raise self.reading.error(f"{source!r} must be one positive number for each setting.", line)
            cells, outcomes = [_digits(self.cells[i][1]) for i in block], [self.outcomes[i] for i in block]
            try:
                own = counts_from_probabilities(cells, outcomes, shots[block[0]], notes)
            except SizeLimitError:
                raise
            except InputError as error:
                raise self.reading.error(f"in {self.name!r}, {error}", line) from error
            for position, count in zip(block, own, strict=True):
                counts[position] = count
            for note in notes:
                self.reading.note(note)
        return counts


def _digits(cell: str) -> str:
    """A number as Python writes it, with as many decimals as the cell has."""
    text = cell.rstrip("% ").replace(",", ".")
    if not re.fullmatch(r"-?[0-9]{1,20}(\.[0-9]{1,20})?", text):
        text = repr(as_number(cell.rstrip("% ")))
    return str(Decimal(text).scaleb(-2)) if cell.endswith("%") else text
