"""Rows of cells whose columns have roles. Text, workbooks, JSON records and arrays all come to this."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from operator import itemgetter

import numpy as np

from labshadow.calibration import ReadoutCalibration
from labshadow.data.readers.cells import (
    Row,
    are_bits,
    as_number,
    first_not_whole,
    heading,
    read_basis,
    read_bitstring,
    read_number,
    whole_readings,
)
from labshadow.data.readers.columns import Assignment, listed, option_hint, role_and_number
from labshadow.data.readers.outcomes import refuse_lost_bit
from labshadow.data.readers.reading import ASSUMED_ORDER, EIGENVALUES, Reading
from labshadow.data.readers.roles import NUMBERED, ROLES, selected
from labshadow.errors import InputError

#: Names such as "q0", which are bits if nothing else is, and otherwise bases.
QUBIT_NAME = re.compile(r"(?:q|qubit|c|clbit)(\d{1,4})")
_OUTCOME_NAME = re.compile(
    r"(?:(counts?|n|p|prob|probability)[ _]?)?[(|\[]?(0x[0-9a-f]+|(?:0b)?\d[\d ]*)[>⟩]?[)\]]?", re.IGNORECASE
)


def outcome_name(name: str) -> str | None:
    """The outcome in a column's name such as "01", "|01>" or "count_01"."""
    match = _OUTCOME_NAME.fullmatch(name)
    return match[2] if match else None


@dataclass
class Table:
    """A table whose columns are each in `columns`, `outcomes` or `spare`, unless the user ignored them.

    Attributes:
        columns: Each role's columns: one, or one per qubit.
        outcomes: In a wide table, the outcome that each column counts.
        spare: The columns without a role.
        of_records: Whether rows with one line number are one setting, as those of a JSON record are.
        totals: Rows that were left out because they say "total".
    """

    reading: Reading
    found: Assignment
    rows: list[Row]
    of_records: bool = False
    calibrations: list[ReadoutCalibration] = field(default_factory=list)
    totals: list[Row] = field(default_factory=list)
    outcomes: dict[int, str] = field(init=False, default_factory=dict)

    def __post_init__(self) -> None:
        found = self.found
        self.header, self.noun = found.names, found.noun
        self.columns, self.spare = found.roles, found.leftover
        self.demote("unitaries")
        qubits = {c: int(m[1]) for c in self.spare if (m := QUBIT_NAME.fullmatch(heading(self.header[c])))}
        if qubits and "bitstring" not in self.columns:
            found.promote("bitstring", sorted(qubits, key=qubits.__getitem__))
        elif qubits and not self.columns.keys() & {"basis", "theta", "setting"}:
            found.promote("basis", sorted(qubits, key=qubits.__getitem__))
        if "bitstring" not in self.columns:
            self.outcomes = {c: name for c in self.spare if (name := outcome_name(self.header[c]))}
            found.settle(self.outcomes)

    def name(self, role: str) -> str:
        """The name of a role's first column, as the `columns` option takes it."""
        return self.found.handle(self.columns[role][0])

    def demote(self, *roles: str) -> None:
        """Make spare the columns whose names suggested a role that they turn out not to have."""
        self.found.demote(*roles)

    def select(self) -> None:
        """Keep the rows that `where` asks for, and take the order that they state."""
        orders = [column for column in self.spare if heading(self.header[column]) == "bitorder"]
        if self.reading.where:
            kept, used = selected(self.header, [cells for _, cells in self.rows], self.reading, self.noun)
            self.rows, self.totals = [self.rows[row] for row in kept], []
            self.found.settle(used)
            self.found.ignored.extend(used)
        for column in orders:  # a column may state the order, as a comment line does
            stated = sorted({value.lower() for value in self.values(column)} - {""})
            if len(stated) > 1:
                raise self.reading.error(
                    f"the {self.noun} {self.header[column]!r} gives several orders ({listed(stated)}). Choose "
                    f"rows with --where {self.found.handle(column)}={stated[0]}, or split the file."
                )
            if stated and stated[0] in ("left", "right", "mixed"):
                self.reading.declare("bit_order", stated[0])
                self.found.settle([column])

    def lacks(self, role: str, what: str, more: str = "") -> Exception:
        """The error for a role that no column has."""
        guess = self.found.handle(self.spare[0]) if len(self.spare) == 1 else "NAME"
        return self.reading.error(
            f"no {self.noun} holds {what}: there are {listed(self.header)}. Name it with "
            f"{option_hint(role, guess)}.{more}"
        )

    def cell(self, row: Row, column: int) -> str:
        """A cell that must not be empty."""
        line, cells = row
        if column >= len(cells) or not cells[column]:
            name = self.header[column]
            if self.noun != "column":
                raise self.reading.error(f"the {self.noun} {name!r} is missing or empty.", line)
            raise self.reading.error(f"column {column + 1} is empty ({name!r}). Is the line cut short?", line)
        return cells[column]

    def values(self, column: int) -> list[str]:
        """A column's cells, which may be empty."""
        return [cells[column] if column < len(cells) else "" for _, cells in self.rows]

    def texts(self, role: str) -> list[str]:
        """Each row's cells of one role, joined."""
        if len(self.columns[role]) == 1 and all(values := self.values(self.columns[role][0])):
            return values
        return ["".join(self.cell(row, column) for column in self.columns[role]) for row in self.rows]

    def numbered_texts(self, role: str) -> list[tuple[int, str]]:
        """`texts` with their lines."""
        return list(zip(map(itemgetter(0), self.rows), self.texts(role), strict=True))

    def whole_numbers(self, role: str) -> list[int]:
        """One role's column as whole numbers."""
        if readings := whole_readings(self.texts(role)):
            return readings[0]
        line, cell = first_not_whole(self.numbered_texts(role))
        raise self.reading.error(f"{cell[:40]!r} in {self.name(role)!r} is not a whole number.", line)

    def angle(self, row: Row, column: int) -> float:
        """Radians, unless the column's name says degrees."""
        value = read_number(self.cell(row, column), self.reading, row[0])
        value = float(np.radians(value)) if re.search("deg|°", self.header[column], re.I) else value
        if abs(value) > 2 * np.pi + 0.01:
            raise self.reading.error(
                'an angle is above 2π. For degrees, name the columns like "theta_0 (deg)".', row[0]
            )
        return value

    def bases(self) -> list[str]:
        """Each row's basis with qubit 0 first. Numbered columns have no order to settle."""
        texts = self.texts("basis")
        with self._naming("basis"):
            width = len(read_basis(texts[0], None, self.reading, self.rows[0][0]))
            firsts = dict(zip(reversed(texts), reversed(self.rows), strict=True))
            bases = {
                text: read_basis(text, width, self.reading, firsts[text][0]) for text in dict.fromkeys(texts)
            }
        if len(self.columns["basis"]) == 1 and width > 1:
            if heading(self.name("basis")) == "paulistrings":
                self.reading.take_as_leftmost(self.name("basis"))
            self._note_lists("basis", texts[0])
            step = self.reading.steps()[0]
            bases = {text: basis[::step] for text, basis in bases.items()}
        return [bases[text] for text in texts]

    def _note_lists(self, role: str, text: str) -> None:
        """A list that was printed into a cell most often has qubit 0 first, unlike a string."""
        is_assumed = self.reading.bit_order is None or ASSUMED_ORDER in self.reading.notes
        if is_assumed and re.fullmatch(r"[\[(].+[, ].+[\])]", text):
            self.reading.note(
                f"The {self.noun} {self.name(role)!r} holds lists such as {text[:40]}, whose LAST entry is taken "
                "as qubit 0. If they are indexed by qubit, use --bit-order left, or mixed if only the bases are."
            )

    def strings(self, role: str, width: int) -> list[str]:
        """Bitstrings with qubit 0 first, in which other digits are lost qubits. Numbered columns have no order."""
        names = [self.header[column] for column in self.columns[role]]
        step = self.reading.steps()[1] if len(names) == 1 and width > 1 else 1
        if len(names) != width and (len(names) > 1 or _qubit_of(names[0]) is not None):
            raise self.reading.error(
                f"there are {len(names)} {self.noun}s of {role} ({listed(names)}) for {width} qubits, beside "
                f"{listed([name for name in self.header if name not in names])}."
            )
        if role == "bitstring" and self.reading.lost is not None and len(names) == width:
            return self._cells_with_loss()
        lost = self.reading.lost_digit() if role == "bitstring" else ""
        if set(map(len, plain := self.texts(role))) == {width} and are_bits(plain):
            return [text[::step] for text in plain]
        texts = self.numbered_texts(role)
        if len(names) == 1:
            self._note_lists(role, texts[0][1])
        elif role == "bitstring":
            cells = {cell for column in self.columns[role] for cell in self.values(column)}
            if self._are_eigenvalues(cells):
                texts = [(line, re.sub(r"\+?1", "0", text).replace("-0", "1")) for line, text in texts]
        with self._naming(role):
            return [read_bitstring(text, width, self.reading, line, lost)[::step] for line, text in texts]

    def _are_eigenvalues(self, cells: set[str]) -> bool:
        if signed := "-1" in cells and cells <= {"1", "+1", "-1"}:
            self.reading.note(EIGENVALUES)
        return signed

    def _cells_with_loss(self) -> list[str]:
        """With a cell for each qubit, any number can mark a loss."""
        lost = self.reading.take("lost")
        rows = [[self.cell(row, column) for column in self.columns["bitstring"]] for row in self.rows]
        lines = {
            cell: line for (line, _), cells in zip(self.rows[::-1], rows[::-1], strict=True) for cell in cells
        }
        digits = {cell: "2" for cell in lines if as_number(cell) == lost or cell.lower() == str(lost)}
        if self._are_eigenvalues(others := lines.keys() - digits):
            digits |= {cell: str(int(cell == "-1")) for cell in others}
        else:
            refuse_lost_bit(lost)
            with self._naming("bitstring"):
                digits |= {
                    cell: read_bitstring(cell, 1, self.reading, lines[cell]) for cell in sorted(others)
                }
        return ["".join(map(digits.__getitem__, cells)) for cells in rows]

    @contextmanager
    def _naming(self, role: str) -> Iterator[None]:
        """A bad cell may mean that the wrong column has the role, so an error says which one has."""
        try:
            yield
        except InputError as error:
            names = self.found.listed(self.columns[role])
            others = f", not from {self.found.listed(self.spare)}" * bool(self.spare)
            raise InputError(f"{error} It is read from {names}{others}.") from None

    def check_numbering(self) -> None:
        """Columns per qubit must be for the same qubits in every role."""
        families = {
            role: numbers
            for role in NUMBERED
            if role in self.columns and role not in self.reading.chosen
            if None not in (numbers := tuple(_qubit_of(self.header[c]) for c in self.columns[role]))
        }
        names = [self.header[column] for role in families for column in self.columns[role]]
        shapes = {tuple((n or 0) - (each[0] or 0) for n in each) for each in families.values()}
        if len(shapes) > 1 or any(len(set(shape)) < len(shape) for shape in shapes):
            others = f", beside {self.found.listed(self.spare)}" * bool(self.spare)
            raise self.reading.error(
                f"{listed(names)} are not one {self.noun} of each kind per qubit{others}."
            )
        if any(numbers != tuple(range(len(numbers))) for numbers in families.values()):
            self.reading.note(
                f"The {self.noun}s {listed(names)} are taken as qubits from 0 up, in that order."
            )


def _qubit_of(name: str) -> int | None:
    match = QUBIT_NAME.fullmatch(heading(name))
    return int(match[1]) if match else role_and_number(name, ROLES, NUMBERED)[1]
