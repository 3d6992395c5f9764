"""Operators of OpenFermion, PennyLane, Stim and Cirq, recognised by their shape. None of these is imported.

Each library has its own qubit order, so its objects must never be read as plain dicts, lists or matrices.
"""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from labshadow.algebra.notations import pauli_sums
from labshadow.algebra.notations.pauli_sums import NOT_ON_QUBITS, PauliSum, pauli_string, sum_of_terms
from labshadow.algebra.paulis import LETTERS
from labshadow.errors import InputError

_LIBRARIES = frozenset(
    "braket cirq cudaq dynamiqs netket openfermion pennylane pyquil pytket qibo qiskit_nature quimb qulacs "  # noqa: SIM905
    "qutip stim tequila".split()
)
_OTHER_ALGEBRA = re.compile(
    r"Fermi\w*|Bos[eo]\w*|Majorana\w*|QuadOperator|InteractionOperator|DiagonalCoulombHamiltonian|"
    r"QuadraticHamiltonian|SparseLabelOp|SpinOp|VibrationalOp|ElectronicEnergy"
)
_BUILT_IN = (str, list, tuple, dict, np.ndarray)


def _lineage(kind: type) -> tuple[frozenset[str], frozenset[str]]:
    """The names of a class and its bases, and the packages that define them."""
    packages = frozenset(str(base.__module__).partition(".")[0] for base in kind.__mro__)
    return frozenset(base.__name__ for base in kind.__mro__), packages


def is_foreign(value: Any) -> bool:
    """Whether this is another library's operator, which `read_foreign` reads or refuses."""
    if type(value) in (*_BUILT_IN, PauliSum):
        return False
    names, packages = _lineage(type(value))
    if any(map(_OTHER_ALGEBRA.fullmatch, names)) or names & {"PauliWord", "PauliSentence", "Qobj"}:
        return True
    if isinstance(value, np.ndarray):  # PennyLane's tensor is a plain array
        return bool(packages & _LIBRARIES - {"pennylane"})
    return bool(packages & _LIBRARIES) or (
        "qiskit" not in packages
        and any(hasattr(value, name) for name in ("wires", "pauli_rep", "obs", "terms", "qubits", "isherm"))
    )


def read_foreign(value: Any) -> PauliSum:
    """The operator on the qubits that its own library numbers 0, 1, 2, ..."""
    names, packages = _lineage(type(value))
    kind = type(value).__name__
    if any(map(_OTHER_ALGEBRA.fullmatch, names)):
        raise InputError(f"Cannot estimate a {kind}. {NOT_ON_QUBITS}")
    if "PauliWord" in names and isinstance(value, Mapping):
        return pauli_string(value.items())
    if "PauliSentence" in names:
        return sum_of_terms(value.items(), lambda word: pauli_string(word.items()))
    terms = getattr(value, "terms", None)
    if isinstance(terms, Mapping) and all(isinstance(term, tuple) for term in terms):
        return sum_of_terms(terms.items(), read_foreign)
    if "PauliString" in names and hasattr(value, "sign"):  # Stim
        string = pauli_sums.dense_string("".join(LETTERS[digit] for digit in value))
        return PauliSum({}).add(string, value.sign)
    if hasattr(value, "coefficient") and hasattr(value, "pauli_mask"):  # Cirq's DensePauliString
        string = pauli_sums.dense_string("".join(LETTERS[digit] for digit in value.pauli_mask))
        return PauliSum({}).add(string, pauli_sums.as_coefficient(value.coefficient))
    if hasattr(value, "coefficient") and hasattr(value, "items"):  # Cirq's PauliString
        string = pauli_string((_line_qubit(qubit), str(gate)) for qubit, gate in value.items())
        return PauliSum({}).add(string, pauli_sums.as_coefficient(value.coefficient))
    if "PauliSum" in names and "pyquil" not in packages and hasattr(value, "qubits"):
        return sum_of_terms(((string, 1) for string in value), read_foreign)
    if hasattr(value, "obs"):
        if "ExpectationMP" not in names or value.obs is None:
            raise InputError(f"A {kind} is not the expectation of an operator. Pass the operator itself.")
        return read_foreign(value.obs)
    if not isinstance(value, type) and (hasattr(value, "pauli_rep") or hasattr(value, "wires")):
        return _pennylane_operator(value, names)
    if hasattr(value, "full") and getattr(value, "shape", None) == (2, 2):  # one qubit has no order
        return pauli_sums.matrix_on_wires(value.full(), [0])
    if getattr(value, "shape", None) == (2, 2) and hasattr(value, "__array__"):
        return pauli_sums.matrix_on_wires(np.asarray(value), [0])
    raise InputError(
        f'Cannot tell which qubit is which in a {kind}. Pass a sum of labels such as "0.5 X0 Z1", or a NumPy '
        "matrix in which qubit 0 is the lowest bit. If qubit 0 is the first factor, as in QuTiP, that is "
        "qiskit.quantum_info.Operator(matrix).reverse_qargs()."
    )


def _line_qubit(qubit: Any) -> Any:
    return qubit.x if type(qubit).__name__ == "LineQubit" else qubit


def _pennylane_operator(operator: Any, names: frozenset[str]) -> PauliSum:
    if (sentence := getattr(operator, "pauli_rep", None)) is not None:
        return sum_of_terms(sentence.items(), lambda word: pauli_string(word.items()))
    if names & {"LinearCombination", "Hamiltonian"}:
        return sum_of_terms(zip(operator.ops, operator.coeffs, strict=True), read_foreign)
    if "Sum" in names:
        return sum_of_terms(((operand, 1) for operand in operator.operands), read_foreign)
    if "Prod" in names:
        return pauli_sums.product([read_foreign(operand) for operand in operator.operands])
    if "SProd" in names:
        return PauliSum({}).add(read_foreign(operator.base), pauli_sums.as_coefficient(operator.scalar))
    wires = [pauli_sums.as_wire(wire) for wire in operator.wires]
    if "Projector" in names and getattr(operator, "data", None):
        return pauli_sums.projector_on_wires(operator.data[0], wires)
    pauli_sums.require_small_matrix(len(wires))
    try:
        matrix = operator.sparse_matrix().toarray() if "SparseHamiltonian" in names else operator.matrix()
    except Exception as error:  # PennyLane's own errors cannot be named without importing it
        raise InputError(
            f"A {type(operator).__name__} has neither Pauli terms nor a matrix. Pass a sum of Paulis."
        ) from error
    return pauli_sums.matrix_on_wires(matrix, wires)
