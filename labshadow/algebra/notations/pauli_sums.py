"""Sums of Pauli strings: their algebra, and building them from labels, matrices and containers of terms.

Stim's dense labels look like Qiskit's, but have qubit 0 leftmost.
"""

import functools
import numbers
import operator
import re
from collections.abc import Callable, Container, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from labshadow import limits
from labshadow._arrays import Array, Bits, Ints, as_array
from labshadow.algebra.paulis import (
    MINUS,
    PLUS,
    QISKIT_LETTERS,
    as_hermitian,
    pauli_digits,
    sparse_labels,
    to_pauli_vector,
)
from labshadow.caveats import warn
from labshadow.errors import InputError
from labshadow.thresholds import IMAGINARY_ROUNDING

NOT_ON_QUBITS = (
    "This is a fermionic, bosonic or spin operator, not a sum of Paulis. Map it to qubits first, as the "
    "measured circuit does: ls.to_qubits maps fermions, as do --spins and --mapping."
)
_FACTOR = re.compile(r"([IXYZ])_?(\d+)")
_WITHOUT_QUBIT = re.compile(r"[IXYZ](?!_?\d)")
_DIGITS = bytes.maketrans(b"IXYZ_", bytes([0, 1, 2, 3, 0]))
_CYCLIC = ((1, 2), (2, 3), (3, 1))
_PROJECTORS = {letter: QISKIT_LETTERS.index(letter) for letter in "+-rl01"}
_BYTES_PER_TERM = 1000  # a Python number and a dict entry, and their copies on the way to an estimate
_STIM_ORDER = 'Beside labels with "_", those without I are also read as in Stim, with qubit 0 leftmost.'
_STIM = re.compile(r"([+-]?)(i?)([IXYZ_]*)")


@dataclass(slots=True)
class PauliSum:
    """Coefficients by Pauli string. Byte q of a key is the digit of qubit q, so a product is an XOR.

    A digit may also be a projector's. `width` also counts qubits that only an identity names. `dense` says that a
    label had no qubit numbers.
    """

    terms: dict[int, complex]
    width: int = 0
    dense: bool = False

    def add(self, other: "PauliSum", weight: complex = 1) -> "PauliSum":
        """Add a multiple of another sum, in place."""
        self.width, self.dense = max(self.width, other.width), self.dense or other.dense
        if len(other.terms) > 1:
            _require_room(len(self.terms) + len(other.terms), self.width)
        for key, value in other.terms.items():
            self.terms[key] = self.terms.get(key, 0) + weight * value
        return self

    def rows(self, width: int) -> bytes:
        """The digits of each string, one string after another."""
        return b"".join([key.to_bytes(width, "little") for key in self.terms])

    def digits(self, width: int) -> Bits:
        """`rows`, as an array."""
        return np.frombuffer(self.rows(width), np.uint8).reshape(-1, width)

    def expanded(self) -> "PauliSum":
        """The same sum in Paulis alone."""
        terms, shares, rows = in_paulis(self.digits(max(self.width, 1)))
        return from_digits(terms, shares * np.array([*self.terms.values()])[rows])

    def by_label(self) -> dict[str, complex]:
        """{sparse label: coefficient}. An idle top qubit stays named, so that narrower data are refused."""
        width = max(self.width, 1)
        labels = sparse_labels(digits := self.digits(width))
        # The grammar reads projectors only in the form of Qiskit's sparse lists.
        for row in np.flatnonzero((digits > PLUS).any(1)):
            qubits = sorted({*np.flatnonzero(digits[row]).tolist(), width - 1})
            labels[row] = str(("".join(QISKIT_LETTERS[digit] for digit in digits[row, qubits]), qubits, 1))
        if labels and width > 1 and not digits[:, -1].any() and digits.max() < PLUS:
            labels[0] = f"{'' if labels[0] == 'I' else labels[0]} I{width - 1}".strip()
        return dict(zip(labels, self.terms.values(), strict=True)) or {"I": 0}

    def require_hermitian(self) -> "PauliSum":
        """Refuse coefficients that are not finite, or imaginary beyond rounding."""
        sizes = {key: abs(value.real) + abs(value.imag) for key, value in self.terms.items()}
        if not all(size < float("inf") for size in sizes.values()):
            raise InputError("An observable has a coefficient that is NaN or infinite.")
        allowed = IMAGINARY_ROUNDING * max(sizes.values(), default=0)
        for key, value in self.terms.items():
            if abs(value.imag) > allowed:
                (label,) = PauliSum({key: 1}, (key.bit_length() + 7) // 8).by_label()
                raise InputError(
                    f"An observable is not Hermitian: {label} has the coefficient {value:.6g}, but needs a real "
                    "one. Estimate the real and imaginary parts as two observables."
                )
        return self


def _require_room(terms: float, width: int, fix: str = "Use fewer factors.") -> None:
    size = min(terms, 10**100) * (_BYTES_PER_TERM + 4 * width)
    limits.check("The observable's size in bytes, multiplied out,", size, "MAX_ARRAY_BYTES", fix)


def in_paulis(terms: Bits) -> tuple[Bits, Array, Ints]:
    """The Pauli strings of terms with projectors, the weight of each, and the row that it comes from."""
    fix = 'A wide projector needs ls.expectation, with the method "shadow", "matched" or "auto".'
    _require_room(np.exp2((terms > PLUS).sum(1).clip(max=400)).sum(), terms.shape[1], fix)
    shares, rows = np.ones(len(terms)), np.arange(len(terms))
    for qubit in np.flatnonzero((terms > PLUS).any(0)):
        split = np.flatnonzero(terms[:, qubit] > PLUS)
        shares[split] /= 2
        shares = np.append(shares, shares[split] * np.where(terms[split, qubit] & MINUS, -1, 1))
        terms, rows = np.concatenate([terms, terms[split]]), np.append(rows, rows[split])
        terms[split, qubit] = 0
        terms[:, qubit] &= 3
    return terms, shares, rows


def as_wire(label: Any) -> int:
    """A qubit's number. Wires with other labels have no place in the data."""
    if isinstance(label, bool) or not isinstance(label, int | np.integer) or label < 0:
        raise InputError(
            f"The wire {label!r} is not a qubit number. Map the wires to the data's qubits 0, 1, 2, ... first, "
            "as qml.map_wires or Cirq's LineQubit does."
        )
    if label >= limits.MAX_QUBITS:
        limits.check("The observable's number of qubits", int(label) + 1, "MAX_QUBITS", "Check its labels.")
    return int(label)


def pauli_string(factors: Iterable[tuple[Any, str]], further: Container[str] = ()) -> PauliSum:
    """The product of (qubit, letter) pairs, each on a qubit of its own. `further` letters are projectors."""
    key = width = 0
    for wire, letter in factors:
        qubit = as_wire(wire)
        if letter not in ("I", "X", "Y", "Z") and letter not in further:
            raise InputError(f"{letter!r} is not one of the Pauli letters I, X, Y and Z.")
        if key >> 8 * qubit & 3:
            raise InputError(f"The observable names qubit {qubit} twice in one term.")
        key |= QISKIT_LETTERS.index(letter) << 8 * qubit
        width = max(width, qubit + 1)
    return PauliSum({key: 1}, width)


def dense_string(letters: str) -> PauliSum:
    """One letter per qubit, with qubit 0 first. Stim's "_" is the identity."""
    as_wire(max(len(letters) - 1, 0))
    return PauliSum({int.from_bytes(letters.encode().translate(_DIGITS), "little"): 1}, len(letters), True)


def plain_label(label: str) -> PauliSum:
    """A label such as "X0 Z2", or "ZIX" with qubit 0 last."""
    upper = label.upper()
    if not (factors := _FACTOR.findall(upper)):
        return dense_string("".join(upper.replace("*", "").split())[::-1])
    if _WITHOUT_QUBIT.search(upper):
        raise InputError("In one term, give every letter its qubit, or none.")
    return pauli_string([(int(digits), letter) for letter, digits in factors])


def placed_letters(letters: str, qubits: Sequence[Any]) -> PauliSum:
    """Letter k on `qubits[k]`, as in Qiskit's sparse lists, whose letters may also be projectors."""
    wires = [as_wire(qubit) for qubit in qubits]
    if len(letters) != len(wires) or len(set(wires)) < len(wires):
        raise InputError(f"{letters!r} needs a different qubit for each letter, not {wires}.")
    return pauli_string(zip(wires, letters, strict=True), _PROJECTORS)


def product(factors: Sequence[PauliSum]) -> PauliSum:
    """The operator product, from left to right."""
    if len(factors) == 1:
        return factors[0]
    width, dense = max((each.width for each in factors), default=0), any(each.dense for each in factors)
    used = [functools.reduce(operator.or_, factor.terms, 0).to_bytes(width, "little") for factor in factors]
    has_projectors = any(max(each, default=0) > PLUS for each in used)
    if has_projectors and (np.array(list(map(list, used))) > 0).sum(0).max() > 1:
        factors = [factor.expanded() for factor in factors]  # only Paulis multiply on one qubit
    if any(len(factor.terms) > 1 for factor in factors):
        size, touched = 1, 0
        for factor in factors:
            size *= len(factor.terms)
            _require_room(size, width)
            touched = functools.reduce(operator.or_, factor.terms, touched)
            size = min(size, 4 ** (width - touched.to_bytes(width, "little").count(0)))
    terms: dict[int, complex] = {0: 1}
    for factor in factors:
        earlier, terms = terms, {}
        for left, weight in earlier.items():
            for right, value in factor.terms.items():
                terms[left ^ right] = terms.get(left ^ right, 0) + weight * value * _phase(left, right, width)
    return PauliSum(terms, width, dense)


def _phase(left: int, right: int, width: int) -> complex:
    if not (left | left >> 1) & (right | right >> 1):  # no qubit in common
        return 1
    pairs = zip(left.to_bytes(width, "little"), right.to_bytes(width, "little"), strict=True)
    turns = sum(1 if (a, b) in _CYCLIC else -1 for a, b in pairs if a and b and a != b)
    return (1, 1j, -1, -1j)[turns % 4]


def from_digits(digits: Bits, weights: Array) -> PauliSum:
    """The sum of rows of Pauli digits."""
    total = PauliSum({}, digits.shape[1])
    for row, weight in zip(digits, weights.tolist(), strict=True):
        total.add(PauliSum({int.from_bytes(row.tobytes(), "little"): weight}))
    return total


def require_small_matrix(num_qubits: int) -> None:
    """Refuse a matrix whose Pauli terms would be too many."""
    fix = "Pass a sum of Paulis instead."
    limits.check("The matrix's number of qubits", num_qubits, "MAX_MATRIX_QUBITS", fix)


def matrix_terms(matrix: Any) -> tuple[Bits, Array]:
    """The Pauli digits and coefficients of a Hermitian matrix whose qubit 0 is the lowest bit."""
    size = (as_array(matrix, "The observable").shape or (0,))[0]
    k = size.bit_length() - 1
    if k < 1 or size != 2**k:
        raise InputError(f"An observable's matrix must be 2**k by 2**k, but it has {size} rows.")
    require_small_matrix(k)
    vector = to_pauli_vector(as_hermitian(matrix, "The observable")) / size
    kept = np.flatnonzero(np.abs(vector) > 1e-14 * np.abs(vector).max())
    return pauli_digits(kept, k), vector[kept]


def matrix_on_wires(matrix: Any, wires: Sequence[Any]) -> PauliSum:
    """A matrix in PennyLane's order, where the first wire is the highest bit."""
    qubits = [as_wire(wire) for wire in wires]
    digits, weights = matrix_terms(matrix)
    if not digits.shape[1] == len(qubits) == len(set(qubits)):
        raise InputError(f"A matrix on {digits.shape[1]} qubits cannot act on the wires {qubits}.")
    placed = np.zeros((len(digits), max(qubits) + 1), np.uint8)
    placed[:, qubits[::-1]] = digits
    return from_digits(placed, weights)


def projector_on_wires(state: Any, wires: Sequence[Any]) -> PauliSum:
    """PennyLane's Projector, on one bit per wire or on a state vector."""
    vector = as_array(state, "A projector's state", complex).ravel()
    if len(vector) == len(wires) and np.isin(vector, (0, 1)).all():
        return placed_letters("".join("1" if bit else "0" for bit in vector), wires)
    require_small_matrix((len(vector) - 1).bit_length())
    return matrix_on_wires(np.outer(vector, vector.conj()), wires)


def stim_string(text: str) -> PauliSum | None:
    """Stim's dense form, such as "-X_Z", in which qubit 0 is leftmost."""
    if not (match := _STIM.fullmatch(text)):
        return None
    return PauliSum({}).add(dense_string(match[3]), (-1 if match[1] == "-" else 1) * (1j if match[2] else 1))


def in_one_order(labels: list[Any]) -> list[Any]:
    """Stim prints "_" only where a string has an identity, so labels such as "+XYZ" beside those are its too."""
    marked = [each for each in labels if isinstance(each, str) and "_" in each]
    if not any(re.fullmatch(r"[+-]?[XYZ_]+", each) for each in marked):
        return labels
    turned = list(labels)
    for index, each in enumerate(labels):
        if isinstance(each, str) and (match := re.fullmatch(r"\+?(-?)([XYZ]+)", each)):
            turned[index] = match[1] + match[2][::-1]
            if each[0] not in "+-" and turned[index] != each:
                warn("assumed", _STIM_ORDER)
    return turned


def note_doubtful_order(label: str, note: Callable[[str], None]) -> None:
    """Stim and Cirq print a leading plus and Qiskit does not, but without a "_" that proves nothing."""
    if re.fullmatch(r"\+[IXYZ]+", label) and label[1:] != label[:0:-1]:
        note(
            'A label such as "+XYZ" is read with qubit 0 rightmost. If Stim or Cirq printed it, qubit 0 is leftmost: '
            'write stim.PauliString("+XYZ"), or pass the object.'
        )


def is_number(value: Any) -> bool:
    """Whether this is one number, perhaps in an array without axes."""
    if isinstance(value, numbers.Number | np.bool_):
        return True
    return not isinstance(value, str | bytes) and getattr(value, "shape", None) == ()


def as_coefficient(value: Any) -> complex:
    """One number. A parameter that has no value yet is refused."""
    try:
        if not getattr(value, "shape", ()):
            return complex(value)
    except (TypeError, ValueError, OverflowError, RuntimeError):
        pass
    raise InputError(f"A coefficient must be one number, not {str(value)[:40]!r}. Bind any parameters first.")


def _is_operator(value: Any) -> bool:
    if isinstance(value, list | tuple):  # OpenFermion's ((0, "X"), (2, "Y"))
        return all(isinstance(factor, list | tuple) and len(factor) == 2 for factor in value)
    return not is_number(value) and not isinstance(value, np.ndarray) and value is not None


def is_term(value: Any) -> bool:
    """Whether this is (operator, coefficient), the reverse, or (letters, qubits, coefficient)."""
    if not isinstance(value, list | tuple):
        return False
    if len(value) == 3:
        letters, qubits, weight = value
        listed = isinstance(qubits, list | tuple | np.ndarray)
        return isinstance(letters, str) and listed and is_number(weight)
    return len(value) == 2 and any(is_number(a) and _is_operator(b) for a, b in (value, value[::-1]))


def is_term_list(value: Any) -> bool:
    """Whether this is one sum, like the results of Qiskit's `to_list` and `to_sparse_list`."""
    return isinstance(value, list | tuple) and bool(value) and all(map(is_term, value))


def sum_of_terms(terms: Iterable[Any], read: Callable[[Any], PauliSum]) -> PauliSum:
    """Add up terms of the shapes in `is_term`. `read` converts a label or an operator."""
    total = PauliSum({})
    for term in terms:
        if len(term) == 3:
            total.add(placed_letters(term[0], list(term[1])), as_coefficient(term[2]))
            continue
        if is_number(term[0]) and is_number(term[1]):
            raise InputError(f'{term[0]!r} is not a label. Write a sum like {{"X0 Y2": 0.5, "I": -1}}.')
        label, weight = term[::-1] if is_number(term[0]) else term
        if isinstance(label, list | tuple):
            part = _openfermion_term(label)
        else:
            part = PauliSum({0: 1}) if isinstance(label, str) and not label else read(label)
        total.add(part, as_coefficient(weight))
    return total


def _openfermion_term(factors: Any) -> PauliSum:
    if not _is_operator(factors):
        raise InputError(f'{factors!r} is not a term such as ((0, "X"), (2, "Y")).')
    if any(is_number(action) or action in ("q", "p") for _, action in factors):
        raise InputError(NOT_ON_QUBITS)
    return pauli_string(factors)
