"""Dense matrices built by Kronecker products, to compare with what labshadow reads."""

import functools
import warnings
from pathlib import Path

import numpy as np

import labshadow as ls
from labshadow.algebra.observables import parse_observables

MATRICES = {
    "I": np.eye(2),
    "X": np.array([[0, 1], [1, 0]]),
    "Y": np.array([[0, -1j], [1j, 0]]),
    "Z": np.diag([1, -1]),
}


def dense(terms):
    """The matrix of {label: coefficient}, where each label has qubit 0 last."""
    return sum(
        weight * functools.reduce(np.kron, [MATRICES[letter] for letter in label])
        for label, weight in terms.items()
    )


def matrices(observables, num_qubits=3):
    parsed = parse_observables(observables, num_qubits)
    labels = ["".join("IXYZ"[digit] for digit in row[::-1]) for row in parsed.terms]
    return [
        dense({"I" * num_qubits: constant} | dict(zip(labels, row, strict=True)))
        for constant, row in zip(parsed.constants, parsed.coefficients.toarray(), strict=True)
    ]


def assert_reads_as(observables, *expected, num_qubits=3):
    wanted = [dense(each) if isinstance(each, dict) else each for each in expected]
    found = matrices(observables, num_qubits)
    assert len(found) == len(wanted)
    np.testing.assert_allclose(found, wanted, atol=1e-7)


def read(folder, text, **options):
    """The observables in a file of this text, and its warnings as one string."""
    path = Path(folder) / "sum.txt"
    path.write_text(text, "utf-8")
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        observables = ls.read_observables(path, **options)
    return observables, " ".join(str(each.message) for each in caught)
