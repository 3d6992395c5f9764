"""What the names in a printed sum mean, such as X(0), np.float64(0.5) and SparsePauliOp(...)."""

import inspect
import re
from collections.abc import Callable
from typing import Any

from labshadow.algebra.notations.pauli_sums import (
    PauliSum,
    matrix_on_wires,
    pauli_string,
    placed_letters,
    projector_on_wires,
)
from labshadow.algebra.notations.stim_labels import stim_string
from labshadow.algebra.notations.term_lists import as_coefficient, is_term_list, sum_of_terms
from labshadow.errors import InputError

Read = Callable[[Any], PauliSum]
#: Keywords that say how an array is stored, not what it holds.
STORAGE_KEYWORDS = ("dtype", "requires_grad", "weak_type")
_WRAPPER = re.compile(r"(?:float|complex|int|uint)\d*|str_|[aA]rray|tensor|Wires|PauliList")
_ON_WIRES = {"Identity": "I", "PauliX": "X", "PauliY": "Y", "PauliZ": "Z"}
_OBSERVABLE_TERM = re.compile(r"\(([^()]*)\)\(((?:[XYZ+\-rl01]_\d{1,9}\s*)*)\)")


def _listed(value: Any) -> list[Any]:
    return list(value) if isinstance(value, list | tuple) else [value]


def sparse_observable(text: str) -> PauliSum:
    """Qiskit's "<SparseObservable with 1 term on 3 qubits: (0.5+0j)(X_2 0_1)>"."""
    head, _, body = text[:-1].partition(":")
    terms = _OBSERVABLE_TERM.findall(body)
    stated = re.search(r"with (\d{1,9}) term", head)
    if _OBSERVABLE_TERM.sub("", body).replace("+", "").split() not in ([], ["0.0"]) or (
        stated and int(stated[1]) != len(terms)
    ):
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
    """Each method has the name and the arguments that a library prints."""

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


def call(dotted_name: str, arguments: list[Any], keywords: dict[str, Any], read: Read) -> Any:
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
