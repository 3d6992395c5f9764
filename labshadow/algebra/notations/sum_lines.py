"""Which lines of a text belong to one sum. Where a text can be read in two ways, a note says which was taken."""

import re
from collections.abc import Callable
from typing import NamedTuple

from labshadow.algebra.notations.pauli_sums import NOT_ON_QUBITS, PauliSum, note_doubtful_order
from labshadow.algebra.notations.printed_sums import (
    LABEL,
    REAL,
    TextError,
    is_plain_label,
    read_sum,
    read_sums,
)
from labshadow.caveats import warn
from labshadow.errors import InputError

Line = tuple[int, str]
Note = Callable[[str], None]

_COMPLEX = rf"[+-]?(?:{REAL} *[+-] ?)?{REAL}[jJ]"
_BARE_NUMBER = rf"(?:{_COMPLEX}|\( *{_COMPLEX} *\)|[+-]?(?:\d[\d.,]*+|[.,]\d++)(?:[eE][+-]?\d+)?)"
NUMBER = rf"(?:{_BARE_NUMBER}|(?:np|numpy)\.(?:float|complex)\d+\({_BARE_NUMBER}\))"
_NUMBER = re.compile(NUMBER)
_STRING = rf"(?:{LABEL}|[IXYZ_]++|\[[IXYZ\d ]*+\]|[IXYZ]\(\d+\)(?: ?@ ?[IXYZ]\(\d+\))*+)"
# The long patterns are compiled at first use, since that would delay every command.
_LABEL_FIRST = rf"({_STRING})(\s*:\s*|\s+)({NUMBER})"
_COEFFICIENT_FIRST = rf"(?:[+-] *)?(?:{NUMBER}|\({NUMBER}\))[\s*]*+(\(?{_STRING}\)?|I\(\))?"
_SIGNED_LABEL = re.compile(rf"[+-]?{_STRING}")
_NAMED = re.compile(r"([^\W\d][\w .'′’]{0,60}?) *[:=]\s*(\S.*)", re.DOTALL)
_OTHER_ALGEBRA = re.compile(
    r"(?:Fermionic|Bosonic|Spin|Vibrational|Majorana) Operator|(?:Fermion|Boson|Quad)Operator:"
)
_COULD_BE_A_TERM = re.compile(r"\b(?:[IXYZ]{2,}|[XYZ])\b|\d")
_SHAPED_LIKE_A_TERM = (
    rf"^[(\[{{<]|^[+-]?\s*{NUMBER}\s*(?:[*\[(]|{LABEL})|^{LABEL}\s*[+*-]"
    rf"|\w\([\[\d'\"]|\(wires|[+*@(\[]$|[+*@] *{LABEL}"
)
_SEPARATE = 'To keep lines apart, name each, as in "a: -0.5 Z0".'


class Term(NamedTuple):
    """A label or printed sum. Terms with one name add up, and so do unnamed ones with a coefficient."""

    line: int | None
    name: str | None
    label: str
    coefficient: str | None = None


def is_number_text(text: str) -> bool:
    """Whether this is a real or complex number as Python, NumPy or a spreadsheet writes it."""
    return _NUMBER.fullmatch(text) is not None


def note_title(line: int, text: str, note: Note) -> None:
    """Say that a line is left out, if it holds a number or something like a label."""
    if _COULD_BE_A_TERM.search(text):
        note(f"Line {line}, {text[:60]!r}, is taken for a title and left out. Begin it with # to confirm.")


def without_title(lines: list[Line], note: Note) -> list[Line]:
    """Without the lines of prose at the top. One that is shaped like a term stays, to be read or refused."""
    for index, (line, text) in enumerate(lines):
        if _OTHER_ALGEBRA.fullmatch(text):
            raise TextError(NOT_ON_QUBITS, line)
        is_prose = len(re.findall(r"[^\W\d_EIJXYZeijxyz]", text)) > 2 or text.endswith((":", "="))
        is_term = re.search(_SHAPED_LIKE_A_TERM, text) or is_number_text(text) or _split_name(text)[0]
        if index == len(lines) - 1 or not is_prose or (is_term and not _is_bracketed_prose(text)):
            return lines[index:]
        note_title(line, text, note)
    return []


def _is_bracketed_prose(text: str) -> bool:
    return re.fullmatch(r"[(\[][A-Za-z ]+[)\]]", text) is not None


def _split_name(text: str) -> tuple[str | None, str]:
    match = _NAMED.fullmatch(text)
    if match and re.match(rf"[-+(\[{{<]|[\w.]+\(|(?:{NUMBER}[\s*]*)?(?:{LABEL}|[(\[]|\w+\()", match[2]):
        return (None, text) if is_number_text(match[2]) else (match[1], match[2])
    return None, text


def _joined(lines: list[Line], glue: str = "") -> Line:
    """One text in which every line keeps its distance from the first, so that errors give the true line."""
    pieces, end = list[str](), lines[0][0]
    for line, text in lines:
        pieces.append("\n" * (line - end) + (glue if pieces and text[0] not in "+-" else "") + text)
        end = line + text.count("\n")
    return lines[0][0], "".join(pieces)


def _statements(lines: list[Line]) -> list[Line]:
    """Lines joined wherever a bracket is open or an operator waits, without what a spreadsheet left behind."""
    groups: list[list[Line]] = []
    depth, waiting = 0, False
    for line, text in lines:
        inside = depth > 0
        depth = max(0, depth + sum(map(text.count, "([{<")) - sum(map(text.count, ")]}>")))
        if not depth and not (text := text.rstrip(",;\t ")):
            continue
        if not (inside or waiting or (groups and text[0] == "@")):
            groups.append([])
        groups[-1].append((line, text))
        waiting = text[-1] in "+-*@"
    return [_joined(group) for group in groups]


def terms_of_lines(lines: list[Line], note: Note) -> list[Term]:
    """The observables in lines that are neither blank, nor comments, nor a title."""
    if all(text.startswith("* ") for _, text in lines):  # a list with bullets
        lines = [(line, text[2:].lstrip()) for line, text in lines]
    lines = _statements(lines)
    if terms := _on_alternate_lines(lines, note) or _labels_first(lines, note):
        return terms
    terms = []
    for group in _sums(lines, note):
        line, text = _joined([(line, _with_decimal_points(text)) for line, text in group], "+ ")
        terms.append(Term(line, *_split_name(text)))
        _note_a_trailing_constant(terms[-1].label, note)
    return terms


def _with_decimal_points(text: str) -> str:
    """Only a typed sum has decimal commas. Anything else stays as it is, also for quoting in an error."""
    is_typed = re.fullmatch(r"[IXYZEixyze\d\s.,+*/_-]+", re.split("[:=]", text)[-1])
    return re.sub(r"(?<=\d),(?=\d)", ".", text) if is_typed else text


def _note_a_trailing_constant(text: str, note: Note) -> None:
    if (match := re.fullmatch(_LABEL_FIRST, text)) and match[3][0] in "+-":
        note(
            f"In {text!r}, {match[3]} is read as a constant that is added. For a coefficient, write "
            f'"{match[3]} {match[1]}"; for a constant, put a space after the sign.'
        )


def _on_alternate_lines(lines: list[Line], note: Note) -> list[Term]:
    numeric = [is_number_text(text) for _, text in lines]
    if not lines or len(lines) % 2 or numeric != [numeric[0], not numeric[0]] * (len(lines) // 2):
        return []
    numbers, labels = (lines[::2], lines[1::2]) if numeric[0] else (lines[1::2], lines[::2])
    could_be_one_sum = all(text[0] in "+-" for _, text in lines[1::2])
    if could_be_one_sum and not all(re.fullmatch(_STRING, text) for _, text in labels):
        return []
    if len(lines) == 2 and (lines[0][1].isdecimal() or could_be_one_sum):
        note(f"The {numbers[0][1]} on line {numbers[0][0]} is read as the coefficient of {labels[0][1]!r}.")
    return [
        Term(line, None, label, weight) for (line, label), (_, weight) in zip(labels, numbers, strict=True)
    ]


def _labels_first(lines: list[Line], note: Note) -> list[Term]:
    matches = [(line, match) for line, text in lines if (match := re.fullmatch(_LABEL_FIRST, text))]
    if not matches or len(matches) < len(lines):
        return []
    line, first = matches[0]
    if all(re.fullmatch(r"[IXYZixyz]\s+\d+", match[0]) for _, match in matches):
        raise TextError(
            f'in {first[0]!r}, the number could be a qubit or a coefficient. Write "{first[1]}{first[3]}" or '
            f'"{first[3]} * {first[1]}".',
            line,
        )
    if all(match[2].isspace() and match[3][0] in "+-" for _, match in matches):
        note(
            f"Lines such as {first[0]!r} are read as a label and its coefficient, and make one sum. For a "
            "constant that is added to the label, put a space after the sign."
        )
    return [Term(line, None, match[1], match[3]) for line, match in matches]


def _sums(lines: list[Line], note: Note) -> list[list[Line]]:
    """The lines, grouped into observables."""
    apart = [[each] for each in lines]
    if len(lines) < 2:
        return apart
    later = [text for _, text in lines[1:]]
    signed = [(line, text) for line, text in lines[1:] if text[0] in "+-"]
    # "-0.5 X0" may begin an observable, but nobody begins one with "+ 0.5 X0" or "- 0.5 X0" alone.
    continuing = any(text[0] == "+" or text[1:2].isspace() for _, text in signed)
    if signed and all(_SIGNED_LABEL.fullmatch(text) for _, text in lines):
        if any(re.fullmatch(r"[+-][XYZ]*_[XYZ_]*", text) for _, text in lines):  # Stim's stabilizers
            return apart
        if not continuing or lines[0][1][0] in "+-" or len(signed) < len(later):
            note(
                f"Each line is one observable, with its sign, such as {signed[0][1]!r}. To add the lines up, "
                'begin each with "+ " or "- ", with the space.'
            )
            return apart
    if len(signed) == len(later):
        bullets = all(text[0] == "-" and is_plain_label(text[1:].lstrip()) for _, text in lines)
        if bullets or not continuing:
            note(f"Lines that begin with a minus continue the sum, so all lines are added up. {_SEPARATE}")
        return [lines]
    if _is_one_term_per_line(lines, bool(signed), note):
        return [lines]
    _check_lone_numbers(lines, continuing, note)
    if not continuing:
        if signed:
            note(
                f"Line {signed[0][0]}, {signed[0][1][:40]!r}, is read as an observable of its own. To continue "
                "the line before, put a space after its sign."
            )
        return apart
    groups: list[list[Line]] = []
    for line, text in lines:
        if not groups or text[0] not in "+-":
            groups.append([])
        groups[-1].append((line, text))
    note(
        f"Lines that begin with a sign continue a sum, and the others begin one, which makes {len(groups)} "
        f"observables. The second begins on line {groups[1][0][0]}."
    )
    return groups


def _is_one_term_per_line(lines: list[Line], signed: bool, note: Note) -> bool:
    """Whether lines such as "0.5 IZ" are the terms of one sum, although no sign joins some of them."""
    if all(re.match(r"\(['\"]", text) for _, text in lines):  # printed (label, coefficient) pairs
        return True
    matches = [match for _, text in lines if (match := re.fullmatch(_COEFFICIENT_FIRST, text))]
    if len(matches) < len(lines) or sum(match[1] is None for match in matches) > 1:
        return False
    # Nobody asks for the identity on its own, or types complex coefficients.
    has_constant = any(not re.search("[XYZxyz]", match[1] or "") for match in matches)
    if signed or has_constant or any(re.search(r"[j\[]", match[0]) for match in matches):
        note(f"Each line is a coefficient and a label, so the lines are added up to one sum. {_SEPARATE}")
        return True
    note(
        f"Each line, such as {lines[0][1]!r}, is read as an observable of its own. For their sum, begin each "
        "line after the first with +."
    )
    return False


def _check_lone_numbers(lines: list[Line], continuing: bool, note: Note) -> None:
    for line, text in lines:
        if not is_number_text(text) or (continuing and (text[0] in "+-" or line == lines[0][0])):
            continue
        if line != lines[0][0] or not text.isdecimal():
            raise TextError(
                f"the number {text} stands alone, but labels and coefficients do not alternate throughout. Is a "
                f'line missing? For a constant, write "{text} I".',
                line,
            )
        note(f"The {text} on line {line} is read as a constant observable. If it is a count, remove it.")


def read_string(text: str) -> PauliSum:
    """One observable from a string, which may be laid out over lines like a file."""
    text = text.strip()
    notes: list[str] = []
    if "\n" not in text:
        if not is_plain_label(text):
            _note_a_trailing_constant(text, notes.append)
            note_doubtful_order(text, notes.append)
            warn("assumed", *notes)
        return read_sum(text)
    lines = [(line, bare) for line, each in enumerate(text.split("\n"), 1) if (bare := each.strip())]
    total, offset = PauliSum({}), 0
    try:
        terms = terms_of_lines(without_title(lines, notes.append), notes.append)
        for term in terms:
            offset = (term.line or 1) - 1
            parts = read_sums(term.label)
            if len(parts) > 1 or (term.coefficient is None and term is not terms[0]):
                raise TextError(
                    "A second observable begins here. Pass a list of strings, or join the lines with + or *."
                )
            total.add(parts[0], read_number_text(term.coefficient or "1"))
    except TextError as error:
        raise InputError(f"In line {offset + error.line} of the observable: {error}") from None
    warn("assumed", *notes)
    return total.require_hermitian()


def read_number_text(text: str) -> complex:
    """The value of a text for which `is_number_text` holds."""
    try:
        return complex(re.sub(r"^(?:np|numpy)\.\w+|[() ]", "", text))
    except ValueError:
        raise TextError(f"{text[:40]!r} is not a number. Write it with a decimal point.") from None
