"""Tables of observables, in which every column is used, ignored by request, or named in a message."""

import re
from collections.abc import Sequence

from labshadow.algebra.notations.pauli_sums import placed_letters, plain_label
from labshadow.algebra.notations.printed_sums import is_plain_label, read_sum
from labshadow.algebra.notations.sum_lines import Term, is_number_text, read_number_text
from labshadow.data.readers.cells import heading, read_number
from labshadow.data.readers.columns import IGNORE, Assignment, assign, listed, option_hint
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
    terms = _terms(found, rows, reading)
    for position in found.leftover:
        if position not in found.passed_over:
            _account_for(found, position, [cells[position] or "" for _, cells in rows], terms, reading)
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


def _terms(found: Assignment, rows: Sequence[Record], reading: Reading) -> list[Term]:
    terms, spellings = [], dict[str, str]()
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
            label = _placed(label or "", qubits, found, reading, line)
        if not label or (is_number_text(label) and weight is not None):
            position = found.roles["label"][0]
            raise reading.error(
                f"the {found.called(position)} holds {label or ''!r}, which is not a label. Write I for the "
                f"identity, or choose another {found.noun} with {option_hint('label', 'NAME')}.",
                line,
            )
        terms.append(Term(line, spellings.setdefault(name.casefold(), name) if name else None, label, weight))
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


def _account_for(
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
