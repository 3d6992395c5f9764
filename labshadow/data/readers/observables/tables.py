"""Tables of observables, in which every column is used, ignored by request, or named in a message."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

from labshadow.algebra.notations.pauli_sums import placed_letters, plain_label
from labshadow.algebra.notations.printed_sums import read_sum
from labshadow.algebra.notations.printed_tokens import is_plain_label
from labshadow.algebra.notations.sum_lines import Term, is_number_text, read_number_text
from labshadow.data.readers.cells import heading, read_number
from labshadow.data.readers.columns import (
    IGNORE,
    Assignment,
    Columns,
    assign,
    checked_columns,
    listed,
    option_hint,
)
from labshadow.data.readers.leftovers import determines, is_row_number
from labshadow.data.readers.reading import Reading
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
    try:
        return bool(re.search(r"[IXYZixyz]", text) and not is_number_text(text) and read_sum(text))
    except InputError:
        return False


def assign_roles(names: Sequence[str], reading: Reading, columns: Columns | None, noun: str) -> Assignment:
    """`assign` with the roles of observables. JSON has several levels, so a chosen key may be on another."""
    try:
        return assign(names, ROLES, columns, noun=noun, missing_ok=noun == "key")
    except InputError as error:
        raise reading.error(str(error)) from None


def terms_of_table(
    names: Sequence[str],
    rows: Sequence[Record],
    reading: Reading,
    columns: Columns | None,
    noun: str = "column",
) -> list[Term]:
    """One term per row. Cells beyond the header count as columns without a name."""
    width = max([len(names), *(len(cells) for _, cells in rows)])
    names = [*names, *[""] * (width - len(names))]
    rows = [(line, [*cells, *[""] * (width - len(cells))]) for line, cells in rows]
    table = _Table(assign_roles(names, reading, columns, noun), rows, reading, noun)
    for role, wanted in checked_columns(columns, ROLES).items():
        if role in ("label", "coefficient") and role not in table.found.roles:
            raise reading.error(f"there is no {noun} {wanted[0]!r} for {role}=. There are {listed(names)}.")
    table.find_labels()
    table.drop_totals()
    terms = table.terms()
    for position in table.found.leftover:
        if position not in table.found.passed_over:
            table.account_for(position, terms, chosen="coefficient" in checked_columns(columns, ROLES))
    return terms


@dataclass
class _Table:
    found: Assignment
    rows: Sequence[Record]
    reading: Reading
    noun: str

    def column(self, position: int | None) -> list[str | None]:
        return [None if position is None else cells[position] for _, cells in self.rows]

    def role(self, role: str) -> list[str | None]:
        return self.column(self.found.position(role))

    def called(self, position: int) -> str:
        return f"{self.noun} {self.found.handle(position)!r}"

    def hint(self, role: str, position: int) -> str:
        return option_hint(role, self.found.handle(position))

    def find_labels(self) -> None:
        """Under an unknown heading, the labels are the only column that reads as such."""
        if "label" in self.found.roles:
            return
        fitting = [
            p for p in self.found.leftover if all(is_observable(cell or "") for cell in self.column(p))
        ]
        if len(fitting) != 1:
            raise self.reading.error(
                f"it is not clear which of the {self.noun}s {listed(self.found.names)} holds the labels. Name "
                f"it with {self.hint('label', (fitting or self.found.leftover or [0])[0])}."
            )
        self.found.roles["label"] = fitting
        self.found.leftover.remove(fitting[0])
        self.reading.note(
            f"The {self.called(fitting[0])} is read as the labels; {self.hint('label', fitting[0])} confirms it."
        )

    def drop_totals(self) -> None:
        """A spreadsheet's row of totals has no label, unlike an observable that is named "total"."""
        self.rows = [
            row
            for row, label in zip(self.rows, self.role("label"), strict=True)
            if not any(heading(cell or "") in ("total", "sum") for cell in row[1])
            or is_observable(label or "")
        ]

    def terms(self) -> list[Term]:
        terms, spellings = [], dict[str, str]()
        weights, imaginary = self.found.position("coefficient"), self.found.position("imag")
        if imaginary is not None and weights is None:
            raise self.reading.error(
                f"the {self.called(imaginary)} has no real parts beside it among {listed(self.found.names)}. "
                f"Name them with {option_hint('coefficient', 'NAME')}."
            )
        cells = map(self.role, ("name", "label", "qubits", "coefficient", "imag"))
        for (line, _), name, label, qubits, weight, imag in zip(self.rows, *cells, strict=True):
            if weight is not None:
                weight = repr(
                    self.number(weight, weights, line) + 1j * self.number(imag or "0", imaginary, line)
                )
                if name == "":
                    raise self.reading.error(
                        f"this term has nothing in the {self.called(self.found.roles['name'][0])}, so it is not "
                        "clear which sum it belongs to.",
                        line,
                    )
            elif weights is not None:
                outcome = "count once in their sum" if name else "stand alone, outside the sum"
                self.reading.note(f"Labels that lack the {self.called(weights)} {outcome}.")
            if qubits is not None:
                label = self.placed(label or "", qubits, line)
            if not label or (is_number_text(label) and weight is not None):
                position = self.found.roles["label"][0]
                raise self.reading.error(
                    f"the {self.called(position)} holds {label or ''!r}, which is not a label. Write I for the "
                    f"identity, or choose another {self.noun} with {option_hint('label', 'NAME')}.",
                    line,
                )
            terms.append(
                Term(line, spellings.setdefault(name.casefold(), name) if name else None, label, weight)
            )
        return terms

    def number(self, cell: str, position: int | None, line: int | None) -> complex:
        try:
            return read_coefficient(cell, self.reading, line)
        except InputError:
            raise self.reading.error(
                f"{cell[:40]!r} in the {self.called(position or 0)} is not a number. Correct it, or leave the "
                f"{self.noun} out with {self.hint(IGNORE, position or 0)}.",
                line,
            ) from None

    def placed(self, label: str, cell: str, line: int | None) -> str:
        """Letter k acts on the k-th of the qubits. A label that has its own numbers must agree with them."""
        position = self.found.roles["qubits"][0]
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
            return next(
                iter((plain_label(label) if numbered else placed_letters(letters, qubits)).by_label())
            )
        except InputError as error:
            raise self.reading.error(
                f"the {self.called(position)} places each letter of a label on a qubit, but {error} If it means "
                f"something else, leave it out with {self.hint(IGNORE, position)}.",
                line,
            ) from None

    def account_for(self, position: int, terms: list[Term], chosen: bool) -> None:
        """Refuse an unused column that could change the result, and name any other."""
        cells = [cell or "" for cell in self.column(position)]
        if not any(cells):
            return
        name, leave = heading(self.found.names[position]), self.hint(IGNORE, position)
        if name == "bitorder":
            self.reading.declare(
                "bit_order", min(filter(None, cells), key=lambda cell: cell.lower() == "right")
            )
        is_index = is_row_number(cells) and _ROW_NUMBERS.fullmatch(name) is not None
        numeric = not is_index and any(re.search(r"\d", cell) and is_number_text(cell) for cell in cells)
        weights = self.found.position("coefficient")
        # "weight" may be the number of letters, and "value" a measured one.
        is_certain = weights is not None and (
            chosen or not heading(self.found.names[weights]).startswith(("weight", "value"))
        )
        if not is_index and _splits_a_sum(cells, terms, numeric):
            raise self.reading.error(
                f"the {self.called(position)} differs between rows that would be added up, so it could be a "
                f"coordinate such as a bond length. Get one sum for each of its values with "
                f"{self.hint('name', position)}, or add all rows up with {leave}."
            )
        if numeric and not is_certain:
            raise self.reading.error(
                f"the {self.called(position)} holds numbers, which could be the coefficients. Use them with "
                f"{self.hint('coefficient', position)}, name the observables by them with name="
                f"{self.found.handle(position)}, or leave them out with {leave}."
            )
        if PART_OF_THE_SUM.search(name) and (numeric or set(cells) <= {"+", "-", ""}):
            raise self.reading.error(
                f"the {self.called(position)} could be part of the sum. Put it into the coefficients, with the "
                f"label I for a constant, or leave it out with {leave}."
            )
        self.reading.note(f"The {self.called(position)} is not used; {leave} confirms that.")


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
