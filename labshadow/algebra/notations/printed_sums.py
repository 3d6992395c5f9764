"""The grammar of one printed sum, as people, OpenFermion, PennyLane, Qiskit and Stim write it.

sum    = signs term {signs term}
term   = power {["*" | "@" | "/"] power}
power  = atom ["**" whole number]
atom   = number | label | "[X0 Y1]" | name(arguments) | (sum) | a Python string, tuple, list or dict
"""

import inspect
import re
from collections.abc import Callable
from typing import Any, NamedTuple

from labshadow.algebra.notations.pauli_sums import (
    NOT_ON_QUBITS,
    PauliSum,
    as_coefficient,
    as_wire,
    in_one_order,
    is_term,
    is_term_list,
    matrix_on_wires,
    pauli_string,
    placed_letters,
    plain_label,
    product,
    projector_on_wires,
    stim_string,
    sum_of_terms,
)
from labshadow.errors import InputError, SizeLimitError

REAL = r"(?:\d++\.?+\d*+|\.\d++)(?:[eE][+-]?\d++)?+"
_IMAGINARY = rf"{REAL}(?:[jJ]|i(?![IXYZixyz\d]))"
_WORD = r"(?:[IXYZixyz](?:_?\d{1,9}+)?+)++(?![\w(])"
#: One Pauli string without a sign or a coefficient. A small i before a capital is the imaginary unit.
LABEL = rf"(?!i[\s*]*+[IXYZ_]){_WORD}(?:[^\S\n]*+\*?+[^\S\n]*+{_WORD})*+"
_PLAIN = re.compile(LABEL)
_TOKEN = re.compile(
    rf"""\s*+(?:
      (?P<number>{_IMAGINARY}|{REAL}(?:[ ]*+[+-]{_IMAGINARY})?|i(?=[\s*]*+[IXYZ_]))
    | (?P<label>{LABEL})
    | (?P<stim>[IXYZ_]++(?![\w(]))
    | (?P<bracket>\[\s*+(?:[IXYZ][^\s,'"()\[\]]++\s*+)++\])
    | (?P<observable><SparseObservable[^<>]*+>)
    | (?P<name>[^\W\d][\w.]*+)
    | (?P<string>'[^'\n]*+'|"[^"\n]*+")
    | (?P<mark>\*\*|\S))""",
    re.VERBOSE,
)
_LADDER = re.compile(
    r"\[[\d\s^]*\d\^|\[\d+(?: \d+)+\]|[+-]_\d|[ab](?:⁺|\+|†)?\(\d|Fermi|Boson|Bose|Majorana|SpinOp|\d\^ \d"
)
_TRUNCATED = re.compile(r"\.\.\.|…")
_HOW = 'Write it like "X0 Y2", "IXZ" (qubit 0 last) or "0.5 Z0 Z1 - X2", with real coefficients.'
_MAX_DEPTH = 100
_MAX_POWER = 64
Read = Callable[[Any], PauliSum]
#: Keywords that say how an array is stored, not what it holds.
_STORAGE_KEYWORDS = ("dtype", "requires_grad", "weak_type")
_WRAPPER = re.compile(r"(?:float|complex|int|uint)\d*|str_|[aA]rray|tensor|Wires|PauliList|q|LineQubit")
_ON_WIRES = {"Identity": "I", "PauliX": "X", "PauliY": "Y", "PauliZ": "Z"}
_OBSERVABLE_TERM = re.compile(r"\(([^()]*)\)\(((?:[XYZ+\-rl01]_\d{1,9}\s*)*)\)")


class TextError(InputError):
    """Text that is not an observable. `line` counts from 1."""

    def __init__(self, message: str, line: int = 1) -> None:
        super().__init__(message)
        self.line = line


class _Token(NamedTuple):
    """A word, with its place in the text. Its kind is a group of `_TOKEN`, or "end"."""

    kind: str
    text: str
    start: int


def is_plain_label(text: str) -> bool:
    """Whether this is one Pauli string without a sign or a coefficient."""
    return _PLAIN.fullmatch(text) is not None


def _tokens_of(text: str) -> list[_Token]:
    """Every word, and then an empty one that marks the end."""
    text = text.replace("−", "-").rstrip()
    matches = _TOKEN.finditer(text)
    words = [_Token(kind, match[kind], match.start(kind)) for match in matches if (kind := match.lastgroup)]
    return [*words, _Token("end", "", len(text))]


def read_sum(text: str) -> PauliSum:
    """The Hermitian operator that a text writes out.

    >>> read_sum("0.5 * (X(0) @ (Z(1) + -2 * Y(2)))").by_label()
    {'X0 Z1': 0.5, 'X0 Y2': -1.0}
    """
    if is_plain_label(text):
        try:
            return plain_label(text)
        except InputError:
            pass  # the parser says where
    return _Parser(text).whole(several=False)[0]


def read_sums(text: str) -> list[PauliSum]:
    """Like `read_sum`, but a printed list of labels or operators gives one sum for each."""
    return _Parser(text).whole(several=True) if re.match(r"\[|PauliList", text) else [read_sum(text)]


class _Parser:
    """Recursive descent. A value is a number, a `PauliSum`, a string, or a container of values."""

    def __init__(self, text: str, depth: int = 0) -> None:
        self.text, self.depth, self.index = text, depth, 0
        self.tokens = _tokens_of(text)
        self.position = 0  # where an error is reported
        self.most_imaginary = (0.0, 0)
        self.orders: set[str] = set()

    def whole(self, several: bool) -> list[PauliSum]:
        try:
            if cut := _TRUNCATED.search(self.text):
                self.position = cut.start()
                raise InputError(
                    'The print was cut short at "...", so terms are missing. Print op.to_list(), or call '
                    "np.set_printoptions(threshold=sys.maxsize) first."
                )
            value = self.complete()
            listed = several and isinstance(value, list) and value and not is_term_list(value)
            sums = [self.as_sum(each) for each in (in_one_order(value) if listed else [value])]
            self.position = self.most_imaginary[1]
            return [each.require_hermitian() for each in sums]
        except SizeLimitError:
            raise
        except (InputError, OverflowError) as error:
            raise self.located(NOT_ON_QUBITS if _LADDER.search(self.text) else str(error)) from None

    def located(self, cause: str) -> TextError:
        start = self.text.rfind("\n", 0, self.position) + 1
        line, column = self.text[start:].partition("\n")[0], self.position - start
        left = max(0, column - 50) if len(line) > 100 else 0
        quoted = "…" * (left > 0) + line[left : left + 100].strip() + "…" * (len(line) > left + 100)
        number = self.text.count("\n", 0, start) + 1
        return TextError(f"Cannot read the observable {quoted!r}. {cause}", number)

    def complete(self) -> Any:
        value = self.sum()
        if self.next.kind != "end":
            raise self.unexpected()
        if len(self.orders) > 1:
            raise InputError(
                'It mixes labels with "_" (qubit 0 first) and without (last). Number the qubits.'
            )
        return value

    @property
    def next(self) -> _Token:
        return self.tokens[self.index]

    def take(self, *marks: str) -> str:
        token = self.tokens[self.index]
        if token.text not in marks:
            return ""
        self.index += 1
        return token.text

    def unexpected(self) -> InputError:
        self.position = self.next.start
        if self.next.kind == "end":
            return InputError(f"It ends too early. Is a term or a bracket missing? {_HOW}")
        return InputError(f"{self.next.text[:40]!r} is not expected there. {_HOW}")

    def as_sum(self, value: Any) -> PauliSum:
        if isinstance(value, PauliSum):
            return value
        if isinstance(value, int | float | complex):
            return PauliSum({0: value})
        if isinstance(value, str):
            if is_plain_label(value):
                return plain_label(value)
            inner = _Parser(value, self.depth + 1)
            return inner.as_sum(inner.complete())
        if isinstance(value, _Pairs):
            return sum_of_terms(value, self.as_sum)
        if not value:  # OpenFermion's [] is the identity
            return PauliSum({0: 1})
        if is_term(value) or is_term_list(value):
            return sum_of_terms([value] if is_term(value) else value, self.as_sum)
        raise InputError("It is a list, but not one of (label, coefficient) pairs. Give one observable here.")

    def sum(self) -> Any:
        self.depth += 1
        if self.depth > _MAX_DEPTH:
            raise InputError("Its brackets are nested too deeply. Simplify the operator before printing it.")
        terms = [self.term()]
        while self.next.text in ("+", "-"):
            terms.append(self.term())
        self.depth -= 1
        if len(terms) == 1:
            return terms[0]
        if all(isinstance(term, int | float | complex) for term in terms):
            return sum(terms)
        total = PauliSum({})
        for term in terms:
            total.add(self.as_sum(term))
        return total

    def term(self) -> Any:
        scale: Any = 1
        while sign := self.take("+", "-"):
            scale *= -1 if sign == "-" else 1
        compound = self.next.kind == "number"
        values = [self.power()]
        if compound and scale == -1 and isinstance(values[0], complex) and values[0].real:
            values[0] = values[0].conjugate()  # in -1+2j, the minus belongs to the 1 alone
        while True:
            mark = self.take("*", "@", "/")
            if not mark and self.next.text not in ("(", "[") and self.next.kind in ("mark", "end"):
                break
            start, value = self.index, self.power()
            is_number = isinstance(value, int | float | complex)
            if (not mark and is_number) or (mark == "/" and not (is_number and value)):
                self.index = start
                raise self.unexpected()
            values.append(1 / value if mark == "/" else value)
        if len(values) == 1 and scale == 1:
            return values[0]
        factors = []
        for value in values:
            if isinstance(value, int | float | complex):
                scale *= value
            else:
                factors.append(self.as_sum(value))
        if len(factors) > 1 and any(factor.dense for factor in factors):
            raise InputError("In a product, give every letter its qubit.")
        return PauliSum({}).add(product(factors), scale) if factors else scale

    def power(self) -> Any:
        value = self.atom()
        if not self.take("**"):
            return value
        exponent = self.atom()
        if not isinstance(exponent, int) or not 0 <= exponent <= _MAX_POWER:
            raise InputError(f"A power must be a whole number from 0 to {_MAX_POWER}.")
        return product([self.as_sum(value)] * exponent)

    def atom(self) -> Any:
        kind, text, start = self.next
        is_call = kind == "name" and self.tokens[self.index + 1].text == "("
        is_stray = kind == "mark" and text not in ("(", "[", "{")
        if kind == "end" or (kind == "name" and not is_call) or is_stray:
            raise self.unexpected()
        self.index, self.position = self.index + 1, start
        if kind == "number":
            return self.number(text)
        if kind == "label":
            string = plain_label(text)
            if string.dense and text != text[::-1]:
                self.orders.add("qiskit")
            return string
        if kind == "stim":
            self.orders.add("stim")
            return stim_string(text)
        if kind == "bracket":
            for factor in text[1:-1].split():
                if not is_plain_label(factor) or not factor[-1].isdecimal():
                    as_wire(factor[1:])
            return plain_label(text[1:-1])
        if kind == "observable":
            return _sparse_observable(text)
        if kind == "string":
            return text[1:-1]
        return self.call(text, start) if is_call else self.container(text)

    def number(self, text: str) -> complex:
        if text.isdecimal() and len(text) < 16:
            return int(text)
        if text[-1] not in "ijJ":
            return float(text)
        value = complex(text[:-1].replace(" ", "") + "j")
        self.most_imaginary = max(self.most_imaginary, (abs(value.imag), self.position))
        return value

    def more(self, closing: str) -> bool:
        """After an item, pass a comma, or else require the closing bracket."""
        if not self.take(",") and self.next.text != closing:
            raise self.unexpected()
        return not self.take(closing)

    def container(self, opening: str) -> Any:
        closing = {"(": ")", "[": "]", "{": "}"}[opening]
        items: list[Any] = []
        more = not self.take(closing)
        while more:
            items.append(self.sum())
            if opening == "{":
                if not self.take(":"):
                    raise self.unexpected()
                items[-1] = (items[-1], self.sum())
            elif opening == "(" and len(items) == 1 and self.take(")"):
                return items[0]
            more = self.more(closing)
        return _Pairs(items) if opening == "{" else items if opening == "[" else tuple(items)

    def call(self, name: str, start: int) -> Any:
        self.take("(")
        arguments, keywords = [], {}
        more = not self.take(")")
        while more:
            keyword = self.next.text
            if self.next.kind == "name" and self.tokens[self.index + 1].text == "=":
                self.index += 2
                value = self.atom_or_word() if self.next.kind == "name" else self.sum()
                if keyword not in _STORAGE_KEYWORDS:
                    keywords[keyword] = value
            else:
                arguments.append(self.sum())
            more = self.more(")")
        self.position = start
        return _call(name, arguments, keywords, self.as_sum)

    def atom_or_word(self) -> Any:
        """A keyword's value may be a bare word, as in dtype=complex."""
        if self.tokens[self.index + 1].text == "(":
            return self.sum()
        self.index += 1
        return self.tokens[self.index - 1].text


class _Pairs(tuple[tuple[Any, Any], ...]):
    """A printed dict. Unlike a real one, it drops no repeated key."""


def _listed(value: Any) -> list[Any]:
    return list(value) if isinstance(value, list | tuple) else [value]


def _sparse_observable(text: str) -> PauliSum:
    """Qiskit's "<SparseObservable with 1 term on 3 qubits: (0.5+0j)(X_2 0_1)>"."""
    head, _, body = text[:-1].partition(":")
    terms = _OBSERVABLE_TERM.findall(body)
    stated = re.search(r"with (\d{1,9}) term", head)
    unread = _OBSERVABLE_TERM.sub("", body).replace("+", "").split()
    if unread not in ([], ["0.0"]) or (stated and int(stated[1]) != len(terms)):
        raise InputError("Its terms are not all there as Qiskit prints them. Copy the whole print again.")
    total = PauliSum({})
    if width := re.search(r"on ([1-9]\d{0,8}) qubit", head):
        total.add(pauli_string([(int(width[1]) - 1, "I")]), 0)
    for weight, factors in terms:
        pairs = re.findall(r"(\S)_(\d+)", factors)
        string = placed_letters("".join(letter for letter, _ in pairs), [int(qubit) for _, qubit in pairs])
        total.add(string, as_coefficient(weight))
    return total


class _Constructors:
    """What the names in a printed sum mean. Each method has the name and the arguments that a library prints."""

    def __init__(self, read: Read) -> None:
        self._read = read

    def _weighted(self, operators: Any, weights: Any) -> PauliSum:
        operators = _listed(operators)
        weights = [1] * len(operators) if weights is None else _listed(weights)
        if len(operators) != len(weights):
            raise InputError(f"It has {len(operators)} labels but {len(weights)} coefficients.")
        return sum_of_terms(zip(operators, weights, strict=True), self._read)

    def SparsePauliOp(self, data: Any, coeffs: Any = None) -> PauliSum:
        return self._weighted(data, coeffs)

    def from_list(self, obj: Any, num_qubits: Any = None) -> PauliSum:
        if not is_term_list(obj):
            raise InputError("Expected a list of labels with their coefficients.")
        return self._read(obj)

    def PauliSumOp(self, primitive: Any, coeff: Any = 1, abelian: Any = None) -> PauliSum:
        return self._weighted(primitive, [coeff] * len(_listed(primitive)))

    def Pauli(self, data: Any) -> PauliSum:
        return self._read(data)

    def PauliString(self, text: Any) -> PauliSum:
        return (stim_string(text) if isinstance(text, str) else None) or self._read(text)

    def Hermitian(self, matrix: Any, wires: Any) -> PauliSum:
        return matrix_on_wires(matrix, _listed(wires))

    def Projector(self, state: Any, wires: Any) -> PauliSum:
        return projector_on_wires(state, _listed(wires))

    def Hadamard(self, wires: Any) -> PauliSum:
        return sum_of_terms([(letter, _listed(wires), 0.5**0.5) for letter in "XZ"], self._read)

    from_sparse_list = from_list
    PauliOp = SummedOp = PauliSumOp
    expval = Pauli
    H = Hadamard


def _call(dotted_name: str, arguments: list[Any], keywords: dict[str, Any], read: Read) -> Any:
    """The value of a printed call. Only the names listed here mean anything, and none of the text is run."""
    name = dotted_name.rpartition(".")[2]
    letter = _ON_WIRES.get(name, name.upper())
    if letter in ("I", "X", "Y", "Z") and set(keywords) <= {"wires"}:
        wires = [wire for each in (*arguments, *keywords.values()) for wire in _listed(each)]
        if letter != "I" and len(wires) != 1:
            raise InputError(f"{name} acts on one wire, not on {len(wires)}.")
        return pauli_string((wire, letter) for wire in wires)
    if _WRAPPER.fullmatch(name) and len(arguments) == 1 and not keywords:
        return arguments[0]
    if name.startswith("_") or name not in vars(_Constructors) or dotted_name.startswith("cirq."):
        raise InputError(f"{dotted_name} is not a Pauli operator or a number. Print a plain sum of Paulis.")
    constructor = getattr(_Constructors(read), name)
    try:
        inspect.signature(constructor).bind(*arguments, **keywords)
    except TypeError as error:
        raise InputError(f"{name} has other arguments than its library prints: {error}.") from None
    return constructor(*arguments, **keywords)
