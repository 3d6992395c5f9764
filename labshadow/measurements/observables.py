"""Every way to write an observable, converted once into weighted Pauli strings."""

import re
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from labshadow import limits
from labshadow._arrays import Array, Bits, Floats, as_array, as_qubits
from labshadow.errors import InputError
from labshadow.measurements.paulis import (
    LETTERS,
    as_hermitian,
    digits_of,
    pauli_digits,
    sparse_labels,
    to_pauli_vector,
)

_FACTOR = re.compile(r"([IXYZ])_?(\d+)")
_SPARSE = re.compile(r"(?:[IXYZ]_?\d{1,9}[\s*]*)+")
_SPARSE_LINES = re.compile(r"[XYZ][0-9]{1,9}+(?:[ \n][XYZ][0-9]{1,9}+)*+")
_WITHOUT_LETTERS = str.maketrans("", "", "XYZ")
_TERM = re.compile(
    r"\s*([+-]?)\s*((?:\d+\.?\d*|\.\d+)(?:E[+-]?\d+)?)?[\s*]*((?:[IXYZ](?:_?\d{1,9})?[\s*]*)*)"
)


@dataclass(frozen=True, eq=False)
class Observables:
    """Observable m is `constants[m]` plus the sum over t of `coefficients[m, t]` times `terms[t]`.

    `terms` is (terms, qubits) with 0, 1, 2, 3 = I, X, Y, Z: distinct, and never all I. `single` says that
    one observable was given, not a list.
    """

    terms: Bits
    coefficients: Any  # scipy.sparse.csr_array
    constants: Floats
    names: tuple[str, ...]
    single: bool

    def __len__(self) -> int:
        return len(self.constants)

    @property
    def support(self) -> list[int]:
        """The qubits that any term acts on."""
        return [int(qubit) for qubit in np.flatnonzero(self.terms.any(0))]

    def touching(self, marked_terms: Array) -> Array:
        """Which observables hold any of the marked terms."""
        return np.asarray(abs(self.coefficients) @ marked_terms.astype(float) > 0)

    def select(self, rows: Array) -> "Observables":
        """Some of the observables, with only the terms that they need."""
        coefficients = self.coefficients[rows]
        used = np.unique(coefficients.indices)
        names = tuple(np.array(self.names, object)[rows])
        return Observables(self.terms[used], coefficients[:, used], self.constants[rows], names, self.single)


def parse_observables(observables: Any, num_qubits: int, qubits: Iterable[int] | None = None) -> Observables:
    """Read one observable, or a list, PauliList or {name: observable} of them.

    An observable is a label ("IXZ", "Z0 X1", "0.5 X0 X1 - Z2"), a {label: coefficient} dict, a Pauli,
    SparsePauliOp, SparseObservable or Hermitian matrix. Its qubit j is `qubits[j]`, by default qubit j.

    >>> parse_observables("2 IXZ - Y2", 3).terms.tolist()
    [[0, 0, 2], [3, 1, 0]]
    """
    if isinstance(observables, Observables):
        return observables
    places = as_qubits(qubits, num_qubits)
    items, names, single = _as_items(observables)
    if not len(items):
        raise InputError("The list of observables is empty.")
    if _is_qiskit(items, "PauliList"):
        terms, weights = _from_symplectic(items, np.ones(len(items)), len(places))
        sizes = [1] * len(items)
    elif (strings := _many_sparse_labels(items, len(places))) is not None:
        terms, weights, sizes = strings, np.ones(len(items)), [1] * len(items)
    else:
        parts = [_parse_one(item, len(places)) for item in items]
        terms = np.frombuffer(b"".join(part[0] for part in parts), np.uint8).reshape(-1, len(places))
        weights = np.array([weight for part in parts for weight in part[1]], complex)
        sizes = [len(part[1]) for part in parts]
    if not np.isfinite(weights).all():
        raise InputError("An observable has a coefficient that is NaN or infinite.")
    placed = np.zeros((len(terms), num_qubits), np.uint8)
    placed[:, places] = terms
    owners = np.repeat(np.arange(len(items)), sizes)
    names = names or _default_names(items, placed, weights, sizes, qubits is None)
    return from_terms(placed, weights, owners, names, single)


def from_terms(terms: Bits, weights: Array, owners: Array, names: Iterable[str], single: bool) -> Observables:
    """Collect weighted Pauli strings, each owned by one observable, adding up repeats."""
    names = tuple(names)
    padded = np.concatenate([np.zeros((1, terms.shape[1]), np.uint8), terms])  # so I sorts to column 0
    _, first, columns = np.unique(padded.view(f"V{terms.shape[1]}").ravel(), True, True)
    matrix = csr_array((weights, (owners, columns[1:])), shape=(len(names), len(first)))
    if np.abs(matrix.data.imag).max(initial=0) > 1e-9 * np.abs(matrix.data).max(initial=0):
        raise InputError("An observable is not Hermitian: its Pauli coefficients must be real.")
    real = csr_array(matrix.real, copy=True)
    coefficients = real[:, 1:]
    coefficients.eliminate_zeros()
    parsed = Observables(padded[first[1:]], coefficients, real[:, [0]].toarray().ravel(), names, single)
    return (
        parsed
        if len(np.unique(coefficients.indices)) == len(parsed.terms)
        else parsed.select(np.arange(len(names)))
    )


def _is_qiskit(value: Any, *names: str) -> bool:
    return type(value).__name__ in names and type(value).__module__.startswith("qiskit")


def _as_items(observables: Any) -> tuple[Any, list[str], bool]:
    if isinstance(observables, Mapping) and not all(
        np.isscalar(v) and not isinstance(v, str) for v in observables.values()
    ):
        return list(observables.values()), [str(name) for name in observables], False
    if _is_qiskit(observables, "PauliList"):
        return observables, [], False
    if isinstance(observables, np.ndarray):
        several = observables.ndim == 3 or (observables.ndim == 1 and observables.dtype.kind in "UO")
        return (list(observables), [], False) if several else ([observables], [], True)
    if isinstance(observables, Iterator):
        observables = list(observables)
    if isinstance(observables, list | tuple):
        first = observables[0] if observables else None
        is_matrix = (
            isinstance(first, list | tuple) and bool(first) and isinstance(first[0], int | float | complex)
        )
        return ([observables], [], True) if is_matrix else (observables, [], False)
    return [observables], [], True


def _parse_one(item: Any, width: int) -> tuple[bytes, list[complex]]:
    if isinstance(item, str):
        return parse_label(item, width)
    if isinstance(item, Mapping):
        parts = [(parse_label(str(label), width), weight) for label, weight in item.items()]
        weights = [
            complex(as_array(weight, "A coefficient", complex)) * w for part, weight in parts for w in part[1]
        ]
        return b"".join(part[0] for part, _ in parts), weights
    if _is_qiskit(item, "SparseObservable"):
        from qiskit.quantum_info import SparsePauliOp

        item = SparsePauliOp.from_sparse_observable(item)
    if _is_qiskit(item, "Pauli"):
        terms, values = _from_symplectic(item, np.ones(1), width)
    elif _is_qiskit(item, "SparsePauliOp"):
        terms, values = _from_symplectic(
            item.paulis, as_array(item.coeffs, "The coefficients", complex), width
        )
    else:
        terms, values = _from_matrix(item, width)
    return terms.tobytes(), values.tolist()


def _require_fit(needed: int, width: int, what: str) -> None:
    if needed > width:
        raise InputError(f"{what} acts on {needed} qubits, but there are only {width}, numbered from 0.")


def _from_symplectic(paulis: Any, weights: Array, width: int) -> tuple[Bits, Array]:
    _require_fit(paulis.num_qubits, width, "The observable")
    terms = np.zeros((len(weights), width), np.uint8)
    terms[:, : paulis.num_qubits] = digits_of(paulis.x.view(np.uint8), paulis.z.view(np.uint8))
    return terms, weights * np.array([1, -1j, -1, 1j])[paulis.phase]


def _from_matrix(item: Any, width: int) -> tuple[Bits, Array]:
    if not (isinstance(item, np.ndarray | list | tuple) or hasattr(item, "__array__")):
        raise InputError(
            'An observable must be a label such as "X0 Y2", a Pauli, a SparsePauliOp, a SparseObservable or '
            f"a matrix, not {type(item).__name__}."
        )
    size = (as_array(item, "The observable").shape or (0,))[0]
    k = size.bit_length() - 1
    if k < 1 or size != 2**k:
        raise InputError(f"An observable's matrix must be 2**k by 2**k, but it has {size} rows.")
    _require_fit(k, width, "The matrix")
    limits.check("The matrix's number of qubits", k, "MAX_MATRIX_QUBITS", "Pass a sum of Paulis instead.")
    vector = to_pauli_vector(as_hermitian(item, "The observable")) / size
    kept = np.flatnonzero(np.abs(vector) > 1e-14 * np.abs(vector).max())
    return np.pad(pauli_digits(kept, k), ((0, 0), (0, width - k))), vector[kept]


def parse_label(text: str, width: int) -> tuple[bytes, list[complex]]:
    """The digits of a label's Pauli strings, one string after another, and their coefficients."""
    upper = text.strip().upper()
    if _SPARSE.fullmatch(upper):
        return _parse_string(upper, text, width), [1]
    strings, position = b"", 0
    weights: list[complex] = []
    while position < len(upper) or not weights:
        match = _TERM.match(upper, position)
        imaginary = re.match(r"[+-]?i[IXYZ]", text.strip())
        if match is None or not (match[2] or match[3]) or (weights and not match[1]) or imaginary:
            raise InputError(
                f'Cannot read the observable {text!r}. Write it like "X0 Y2", "IXZ" (qubit 0 last) or '
                '"0.5 Z0 Z1 - X2", with real coefficients.'
            )
        strings += _parse_string(match[3], text, width)
        weights.append(float(match[1] + (match[2] or "1")))
        position = match.end()
    return strings, weights


def _many_sparse_labels(items: Any, width: int) -> Bits | None:
    """Plain labels such as "X0 Z3", all at once. None leaves anything else, errors too, to `parse_label`."""
    if (
        len(items) < 100
        or set(map(type, items)) != {str}
        or not _SPARSE_LINES.fullmatch(text := "\n".join(items))
    ):
        return None
    characters = np.frombuffer(text.encode(), np.uint8)
    letters, breaks = np.flatnonzero(characters >= ord("X")), np.flatnonzero(characters == ord("\n"))
    qubits = np.array(list(map(int, text.translate(_WITHOUT_LETTERS).split())))
    if qubits.max() >= width or len(breaks) != len(items) - 1:
        return None
    terms = np.zeros((len(items), width), np.uint8)
    terms[np.searchsorted(breaks, letters), qubits] = characters[letters] - ord("W")
    return terms if np.count_nonzero(terms) == len(letters) else None


def _parse_string(string: str, text: str, width: int) -> bytes:
    row = bytearray(width)
    if factors := _FACTOR.findall(string):
        if not _SPARSE.fullmatch(string):
            raise InputError(f"In the observable {text!r}, give every letter its qubit, or none.")
        for letter, digits in factors:
            qubit = int(digits)
            if qubit >= width:
                _require_fit(qubit + 1, width, f"The observable {text!r}")
            if row[qubit]:
                raise InputError(f"The observable {text!r} names qubit {qubit} twice in one term.")
            row[qubit] = LETTERS.index(letter)
    else:
        letters = [LETTERS.index(letter) for letter in reversed(string) if letter in LETTERS]
        _require_fit(len(letters), width, f"The observable {text!r}")
        row[: len(letters)] = letters
    return bytes(row)


def _default_names(items: Any, terms: Bits, weights: Array, sizes: list[int], keep_text: bool) -> list[str]:
    texts = [None] * len(sizes) if _is_qiskit(items, "PauliList") or not keep_text else items
    if all(isinstance(text, str) for text in texts):
        return [str(text).strip() for text in texts]
    starts = np.cumsum([0, *sizes[:-1]])
    plain = (np.array(sizes) == 1) & (np.append(weights, 0)[starts] == 1)
    names = [f"observable {index}" for index in range(len(sizes))] if len(sizes) > 1 else ["observable"]
    for index, label in zip(np.flatnonzero(plain).tolist(), sparse_labels(terms[starts[plain]]), strict=True):
        names[index] = label
    return [text.strip() if isinstance(text, str) else name for text, name in zip(texts, names, strict=True)]
