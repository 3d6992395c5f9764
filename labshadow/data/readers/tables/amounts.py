"""A column of counts or of probabilities, checked against the stated shots and turned into whole counts."""

import math
import re
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from decimal import Decimal

from labshadow.data.readers.cells import as_number, first_not_whole, whole_readings
from labshadow.data.readers.columns import option_hint
from labshadow.data.readers.counts import MOST_SLACK, counts_from_probabilities
from labshadow.data.readers.reading import Reading
from labshadow.errors import InputError, SizeLimitError

_GIVE_SHOTS = 'give the shots per setting with --shots (shots=), or as "shots" in the file'
#: Whoever writes 2.000 means thousands more likely than two shots; for 480.000 it is the other way round.
_FEW_SHOTS = 100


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
