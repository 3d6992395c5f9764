"""Every way to write an observable, converted once into weighted Pauli strings."""

import re
from collections.abc import ItemsView, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from labshadow import limits
from labshadow._arrays import Array, Bits, Complexes, Floats, as_array, as_qubits
from labshadow.algebra.notations.foreign_operators import is_foreign, read_foreign
from labshadow.algebra.notations.pauli_sums import (
    PauliSum,
    from_digits,
    in_paulis,
    is_number,
    is_term,
    is_term_list,
    matrix_terms,
    sum_of_terms,
)
from labshadow.algebra.notations.qiskit_labels import told_apart
from labshadow.algebra.notations.sum_lines import read_string
from labshadow.algebra.paulis import (
    MINUS,
    PLUS,
    QISKIT_LETTERS,
    digits_of,
    from_pauli_vector,
    multiplied,
    sparse_labels,
)
from labshadow.errors import InputError
from labshadow.thresholds import IMAGINARY_ROUNDING

#: Labels such as "X0 Z12", one on each line, and spelled as their names would be.
LABEL_LINES = re.compile(r"[XYZ][0-9]{1,9}+(?:[ \n][XYZ][0-9]{1,9}+)*+")
WITHOUT_LETTERS = str.maketrans("", "", "XYZ")
_MAX_QUOTED = 80


@dataclass(frozen=True, eq=False)
class Observables:
    """Observable m is `constants[m]` plus the sum over t of `coefficients[m, t]` times `terms[t]`.

    `terms` is (terms, qubits) with 0, 1, 2, 3 = I, X, Y, Z: distinct, and never all I. Only on request do
    they hold the digits of projectors. `single` says that one observable was given, not a list, and `shape` is that of
    nested lists.
    """

    terms: Bits
    coefficients: Any  # scipy.sparse.csr_array
    constants: Floats
    names: tuple[str, ...]
    single: bool
    shape: tuple[int, ...] = ()

    def __len__(self) -> int:
        return len(self.constants)

    @property
    def support(self) -> list[int]:
        """The qubits that any term acts on."""
        return [int(qubit) for qubit in np.flatnonzero(self.terms.any(0))]

    @property
    def projectors(self) -> Array:
        """Which terms have a projector among their factors."""
        return np.asarray(self.terms.max(axis=1, initial=0) > PLUS)

    @property
    def listed(self) -> "Observables":
        """The same, as if they had been given in a plain list."""
        return replace(self, single=False, shape=())

    def as_asked(self, answers: Any) -> Any:
        """A list of their answers, as one answer or in the shape of nested lists if they were given so."""
        if self.single:
            return answers[0]
        return answers[np.arange(len(self)).reshape(self.shape)] if self.shape else answers

    def expanded(self) -> "Observables":
        """The same observables in Paulis alone."""
        if self.terms.max(initial=0) < PLUS:
            return self
        entries = self.coefficients.tocoo()
        terms, shares, rows = in_paulis(self.terms[entries.col])
        found = from_terms(terms, shares * entries.data[rows], entries.row[rows], self.names, self.single)
        return replace(found, constants=found.constants + self.constants, shape=self.shape)

    def traceless_matrix(self, qubits: Sequence[int]) -> Complexes:
        """The matrix of a single observable without its constant, on some qubits that hold its support."""
        places, size = self.terms[:, list(qubits)] @ 4 ** np.arange(len(qubits)), 2 ** len(qubits)
        return from_pauli_vector(np.bincount(places, self.coefficients.toarray()[0] * size, size**2))

    def tidied(self) -> "Observables":
        """Without the rounding errors of terms that should have cancelled, which no design need measure."""
        kept = self.coefficients.multiply(
            abs(self.coefficients) > 1e-13 * abs(self.coefficients.data).max(initial=0)
        )
        return replace(self, coefficients=csr_array(kept)).select(np.arange(len(self)))

    def touching(self, marked_terms: Array) -> Array:
        """Which observables hold any of the marked terms."""
        return np.asarray(abs(self.coefficients) @ marked_terms.astype(float) > 0)

    def select(self, rows: Array) -> "Observables":
        """Some of the observables, with only the terms that they need."""
        coefficients = self.coefficients[rows]
        used = np.unique(coefficients.indices)
        names = tuple(np.array(self.names, object)[rows])
        return Observables(self.terms[used], coefficients[:, used], self.constants[rows], names, self.single)


def parse_observables(
    observables: Any, num_qubits: int, qubits: Iterable[int] | None = None, *, projectors: bool = False
) -> Observables:
    """Read one observable, or a list, PauliList or {name: observable} of them.

    An observable is a label or printed sum ("IXZ", "Z0 X1", "0.5 X0 X1 - Z2"), a {label: coefficient} dict, a
    list of such pairs, a Hermitian matrix, or an operator of Qiskit, OpenFermion, PennyLane, Stim or Cirq.
    Its qubit j is `qubits[j]`, by default qubit j. Unless the caller takes `projectors`, they become sums of Paulis.

    >>> parse_observables("2 IXZ - Y2", 3).terms.tolist()
    [[0, 0, 2], [3, 1, 0]]
    """
    if isinstance(observables, Observables):
        return observables if projectors else observables.expanded()
    places = as_qubits(qubits, num_qubits)
    items, names, single = _as_items(observables, len(places))
    items, shape = (items, ()) if single or names else _flattened(items)
    if not len(items):
        raise InputError("The list of observables is empty.")
    if _is_qiskit(items, "PauliList"):
        terms, weights = _from_symplectic(items, np.ones(len(items)))
        terms = _widened(terms, len(places))
        sizes = [1] * len(items)
    elif (strings := _many_sparse_labels(items, len(places))) is not None:
        terms, weights, sizes = strings, np.ones(len(items)), [1] * len(items)
        names = names or (items if qubits is None else [])
    else:
        parts = [_parse_one(item, len(places)) for item in told_apart(list(items), len(places), bare=True)]
        terms = np.frombuffer(b"".join(part[0] for part in parts), np.uint8).reshape(-1, len(places))
        weights = np.array([weight for part in parts for weight in part[1]], complex)
        sizes = [len(part[1]) for part in parts]
    if not np.isfinite(weights).all():
        raise InputError("An observable has a coefficient that is NaN or infinite.")
    placed = np.zeros((len(terms), num_qubits), np.uint8)
    placed[:, places] = terms
    owners = np.repeat(np.arange(len(items)), sizes)
    names = names or _default_names(items, placed, weights, sizes, qubits is None)
    parsed = replace(from_terms(placed, weights, owners, names, single), shape=shape)
    return parsed if projectors else parsed.expanded()


def from_terms(terms: Bits, weights: Array, owners: Array, names: Iterable[str], single: bool) -> Observables:
    """Collect weighted Pauli strings, each owned by one observable, adding up repeats."""
    names = tuple(names)
    padded = np.concatenate([np.zeros((1, terms.shape[1]), np.uint8), terms])  # so I sorts to column 0
    _, first, columns = np.unique(padded.view(f"V{terms.shape[1]}").ravel(), True, True)
    matrix = csr_array((weights, (owners, columns[1:])), shape=(len(names), len(first)))
    if np.abs(matrix.data.imag).max(initial=0) > IMAGINARY_ROUNDING * np.abs(matrix.data).max(initial=0):
        raise InputError("An observable is not Hermitian: its Pauli coefficients must be real.")
    real = csr_array(matrix.real, copy=True)
    coefficients = real[:, 1:]
    coefficients.eliminate_zeros()
    parsed = Observables(padded[first[1:]], coefficients, real[:, [0]].toarray().ravel(), names, single)
    all_used = len(np.unique(coefficients.indices)) == len(parsed.terms)
    return parsed if all_used else parsed.select(np.arange(len(names)))


def of_paulis(terms: Bits) -> Observables:
    """One observable for each row of Pauli digits, named by its label."""
    return from_terms(terms, np.ones(len(terms)), np.arange(len(terms)), sparse_labels(terms), single=False)


def squared(one: Observables) -> Observables:
    """The square of a single observable without its constant. Terms that anticommute cancel in it."""
    (count, n), weights = one.terms.shape, one.coefficients.toarray()[0]
    size = count * (count + 1) / 2 * (8 * n + 100)
    limits.check(f"The memory for the square of {one.names[0]}", size, "MAX_ARRAY_BYTES", "Use fewer terms.")
    first, second = np.triu_indices(count)
    terms, phases = multiplied(one.terms[first], one.terms[second])
    weights = weights[first] * weights[second] * phases.real * np.where(first == second, 1, 2)
    kept = np.flatnonzero(weights)
    return from_terms(terms[kept], weights[kept], 0 * kept, [f"the square of {one.names[0]}"], False).tidied()


def _is_qiskit(value: Any, *names: str) -> bool:
    return type(value).__name__ in names and type(value).__module__.startswith("qiskit")


def _as_items(observables: Any, width: int) -> tuple[Any, list[str], bool]:
    if is_foreign(observables):
        return [observables], [], True
    if isinstance(observables, Mapping) and not all(map(is_number, observables.values())):
        if width > 1:
            refuse_letters_by_qubit(observables)
        return list(observables.values()), [str(name) for name in observables], False
    if _is_qiskit(observables, "PauliList"):
        return observables, [], False
    if _is_qiskit(observables, "ObservablesArray"):
        observables = observables.sparse_observables_array()
    if isinstance(observables, np.ndarray):
        if observables.dtype.names or _holds_observables(observables):  # to_list(array=True) has named fields
            return _as_items(observables.tolist(), width)
        return (list(observables), [], False) if observables.ndim == 3 else ([observables], [], True)
    if isinstance(observables, Iterator | ItemsView):
        observables = list(observables)
    if is_term(observables) or is_term_list(observables):
        return [observables], [], True
    if isinstance(observables, list | tuple):
        first = observables[0] if observables else None
        is_matrix = isinstance(first, list | tuple) and first and isinstance(first[0], int | float | complex)
        return ([observables], [], True) if is_matrix else (observables, [], False)
    return [observables], [], True


def _holds_observables(item: Any) -> bool:
    """Whether this is a list or an array of observables, and so is not one itself."""
    if isinstance(item, np.ndarray):
        return item.dtype.kind in "UO" and not (item.size and is_number(item.flat[0]))
    if not isinstance(item, list | tuple) or is_term(item) or is_term_list(item):
        return _is_qiskit(item, "PauliList")
    first = item[0] if item else 0
    if isinstance(first, list | tuple) and not is_term_list(first):
        return _holds_observables(first)
    return not is_number(first)


def _flattened(items: Any) -> tuple[Any, tuple[int, ...]]:
    """The observables of nested lists, one after another, and the shape that they had."""
    shape = [len(items)]
    while len(items) and not _is_qiskit(items, "PauliList") and _holds_observables(items[0]):
        if not all(_holds_observables(each) and len(each) == len(items[0]) for each in items):
            raise InputError("Nested lists of observables must all have the same length, like an array.")
        shape.append(len(items[0]))
        items = [inner for each in items for inner in each]
    return items, tuple(shape) if len(shape) > 1 else ()


def refuse_letters_by_qubit(named: Mapping[Any, Any]) -> None:
    """{1: "Z"} means Z1 to PennyLane, but as {name: observable} it would be Z0."""
    if named and all(
        str(key).isdecimal() and isinstance(value, str) and value in ("I", "X", "Y", "Z")
        for key, value in named.items()
    ):
        label = " ".join(f"{letter}{qubit}" for qubit, letter in named.items())
        raise InputError(
            f'The keys of {str(dict(named))[:60]} could be qubits or names. For qubits, write "{label[:60]}".'
        )


def _parse_one(item: Any, width: int) -> tuple[bytes, list[complex]]:
    if isinstance(item, str):
        total = read_string(item)
    elif _is_composite(item):
        total = _as_sum(item, width).require_hermitian()
    else:
        terms, values = _as_arrays(item)
        return _widened(terms, width).tobytes(), values.tolist()
    _require_fit(total.width, width, item)
    return total.rows(width), list(total.terms.values())


def _is_composite(item: Any) -> bool:
    return is_foreign(item) or isinstance(item, Mapping | PauliSum) or is_term(item) or is_term_list(item)


def _as_sum(item: Any, width: int) -> PauliSum:
    if isinstance(item, str | PauliSum):
        return read_string(item) if isinstance(item, str) else item
    if not _is_composite(item):
        return from_digits(*_as_arrays(item))
    if is_foreign(item):
        return read_foreign(item)
    if isinstance(item, Mapping):
        refuse_letters_by_qubit(item)
    terms = list(item.items()) if isinstance(item, Mapping) else [item] if is_term(item) else item
    pairs = [
        term[::-1] if is_number(term[0]) and not is_number(term[1]) else term
        for term in terms
        if len(term) == 2
    ]
    labels = told_apart([label for label, _ in pairs], width, bare=False)
    read = iter(zip(labels, (weight for _, weight in pairs), strict=True))
    return sum_of_terms(
        [next(read) if len(term) == 2 else term for term in terms], partial(_as_sum, width=width)
    )


def _as_arrays(item: Any) -> tuple[Bits, Array]:
    """The Pauli digits and coefficients of a Qiskit operator or a matrix."""
    if _is_qiskit(item, "SparseObservable"):
        # From the lowest, the bits of Qiskit's codes mean Z, X, a projector on -1, and one on +1.
        codes = np.array(item.bit_terms, np.uint8)
        terms = np.zeros((item.num_terms, item.num_qubits), np.uint8)
        rows = np.repeat(np.arange(item.num_terms), np.diff(item.boundaries).astype(int))
        signs = np.array([0, MINUS, PLUS], np.uint8)[codes >> 2]
        terms[rows, np.array(item.indices)] = digits_of(codes >> 1 & 1, codes & 1) | signs
        return terms, np.array(item.coeffs, complex)
    if _is_qiskit(item, "Pauli"):
        return _from_symplectic(item, np.ones(1))
    if _is_qiskit(item, "SparsePauliOp"):
        return _from_symplectic(item.paulis, as_array(item.coeffs, "The coefficients", complex))
    if not (isinstance(item, np.ndarray | list | tuple) or hasattr(item, "__array__")):
        raise InputError(
            'An observable must be a label such as "X0 Y2", a matrix, or a Pauli operator of Qiskit, '
            f"OpenFermion, PennyLane, Stim or Cirq, not {type(item).__name__}."
        )
    return matrix_terms(item)


def _require_fit(needed: int, width: int, item: Any = None) -> None:
    if needed > width:
        what = f"The observable {item[:_MAX_QUOTED]!r}" if isinstance(item, str) else "The observable"
        raise InputError(f"{what} acts on {needed} qubits, but there are only {width}, numbered from 0.")


def _widened(terms: Bits, width: int) -> Bits:
    _require_fit(terms.shape[1], width)
    wide = np.zeros((len(terms), width), np.uint8)
    wide[:, : terms.shape[1]] = terms
    return wide


def _from_symplectic(paulis: Any, weights: Array) -> tuple[Bits, Array]:
    terms = np.atleast_2d(digits_of(paulis.x.view(np.uint8), paulis.z.view(np.uint8)))
    return terms, weights * np.array([1, -1j, -1, 1j])[paulis.phase]


def _many_sparse_labels(items: Any, width: int) -> Bits | None:
    """Plain labels such as "X0 Z3", all at once. None leaves anything else, errors too, to the grammar."""
    many = len(items) >= 100 and set(map(type, items)) == {str}
    if not (many and LABEL_LINES.fullmatch(text := "\n".join(items))):
        return None
    characters = np.frombuffer(text.encode(), np.uint8)
    letters, breaks = np.flatnonzero(characters >= ord("X")), np.flatnonzero(characters == ord("\n"))
    qubits = np.array(list(map(int, text.translate(WITHOUT_LETTERS).split())))
    if qubits.max() >= width or len(breaks) != len(items) - 1:
        return None
    terms = np.zeros((len(items), width), np.uint8)
    terms[np.searchsorted(breaks, letters), qubits] = characters[letters] - ord("W")
    return terms if np.count_nonzero(terms) == len(letters) else None


def _default_names(items: Any, terms: Bits, weights: Array, sizes: list[int], keep_text: bool) -> list[str]:
    texts = [None] * len(sizes) if _is_qiskit(items, "PauliList") or not keep_text else items
    # A print over several lines would break every table that it heads.
    texts = [text if isinstance(text, str) and "\n" not in text.strip() else None for text in texts]
    if None not in texts:
        return [str(text).strip() for text in texts]
    starts = np.cumsum([0, *sizes[:-1]])
    plain = (np.array(sizes) == 1) & (np.append(weights, 0)[starts] == 1)
    names = [f"observable {index}" for index in range(len(sizes))] if len(sizes) > 1 else ["observable"]
    for index, label in zip(np.flatnonzero(plain).tolist(), sparse_labels(terms[starts[plain]]), strict=True):
        row = terms[starts[index]]
        names[index] = label if row.max() < PLUS else "".join(QISKIT_LETTERS[digit] for digit in row[::-1])
    return [text.strip() if isinstance(text, str) else name for text, name in zip(texts, names, strict=True)]
