"""Sums held in Python containers, whether they are passed as objects or printed."""

import numbers
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from labshadow.algebra.notations.pauli_sums import NOT_ON_QUBITS, PauliSum, pauli_string, placed_letters
from labshadow.errors import InputError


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
        return (
            isinstance(letters, str) and isinstance(qubits, list | tuple | np.ndarray) and is_number(weight)
        )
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
