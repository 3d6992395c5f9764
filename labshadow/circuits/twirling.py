"""Pauli gates around two-qubit gates: those that twirl a gate, and those that reverse it."""

from collections.abc import Hashable
from typing import Any

import numpy as np

from labshadow._arrays import Array, Complexes, Floats, Ints
from labshadow.algebra.paulis import from_pauli_vector
from labshadow.circuits.wires import IDLE

#: Noise models know a gate by its label, so a gate with this one has no noise of its own.
MERGED = "merged"
_PAULIS: Complexes = 4 * from_pauli_vector(np.eye(16))


def is_entangling(op: Any) -> bool:
    """Whether an instruction is a gate on two or more qubits."""
    from qiskit.circuit import Gate

    several = len(op.qubits) > 1 and op.name not in IDLE
    return several and (op.is_standard_gate() or isinstance(op.operation, Gate))


def _matrix(op: Any) -> Complexes:
    from qiskit.quantum_info import Operator

    return np.asarray(Operator(op.operation).data if op.matrix is None else op.matrix)


def _alike(first: Complexes, second: Complexes) -> Any:
    """Which of two stacks of unitaries are equal but for a phase."""
    return np.abs(np.einsum("aij,bij->ab", first.conj(), second)) > 4 - 1e-9


def twirls_of(op: Any) -> Ints:
    """Pairs of Paulis, for before and after a two-qubit gate, that leave it as it is. A Clifford has all 16."""
    matrix = _matrix(op)
    return np.argwhere(_alike(matrix @ _PAULIS @ matrix.conj().T, _PAULIS))


def reversing_pauli(op: Any) -> int | None:
    """The first Pauli P for which P G P is the inverse of the gate G; 0 if G is its own inverse."""
    if len(op.qubits) != 2:
        return None
    matrix = _matrix(op)
    found = np.flatnonzero(_alike(_PAULIS @ matrix @ _PAULIS, matrix.conj().T[None]))
    return int(found[0]) if len(found) else None


def euler_angles(unitaries: Array) -> list[Floats]:
    """(a, b, c) such that rz(a) sx rz(b) sx rz(c) is the unitary, up to a phase."""
    special = unitaries / np.sqrt(np.linalg.det(unitaries))[..., None, None]
    total, difference = np.angle(special[..., 1, 1]), np.angle(special[..., 1, 0])
    polar = 2 * np.arctan2(np.abs(special[..., 1, 0]), np.abs(special[..., 0, 0]))
    return [total - difference, polar + np.pi, total + difference + np.pi]


def append_pauli(circuit: Any, pauli: int, qubits: Any) -> None:
    """Append the Pauli a + 4b, with a on the first qubit and b on the second."""
    for digit, qubit in zip((pauli % 4, pauli // 4), qubits, strict=True):
        if digit:
            (circuit.x, circuit.y, circuit.z)[digit - 1](qubit)


def twirled(circuit: Any, rng: np.random.Generator, known: dict[Hashable, Ints]) -> Any:
    """With each two-qubit gate between a random pair of its `twirls_of`, which are kept in `known`."""
    longer = circuit.copy_empty_like()
    for op in circuit.data:
        if len(op.qubits) != 2 or not is_entangling(op):
            longer.append(op, copy=False)
            continue
        # Gates that are given by their matrices all have one name, and list no parameters.
        key = (op.name, *op.params) if op.is_standard_gate() else _matrix(op).tobytes()
        if key not in known:
            known[key] = twirls_of(op)
        before, after = known[key][rng.integers(len(known[key]))]
        append_pauli(longer, before, op.qubits)
        longer.append(op, copy=False)
        append_pauli(longer, after, op.qubits)
    return longer


def dressed(circuit: Any, end: int | None = None) -> Any:
    """The circuit with the gates that IBM's client gives it for twirling, whatever the twirl.

    Each two-qubit gate follows two `sx` on each of its qubits, which absorb all single-qubit gates since the last.
    Those after the last one are absorbed by the measurement's own gates, and are labelled `MERGED`. They stay
    before the instruction `end`.
    """
    longer, waiting, measuring = circuit.copy_empty_like(), dict[Any, list[Any]](), set[Any]()

    def pass_on(qubit: Any, label: str | None) -> None:
        for each in waiting.pop(qubit, []):
            merged = each.operation.to_mutable()
            merged.label = label
            longer.append(merged, [qubit], copy=False)

    for place, op in enumerate(circuit.data):
        for qubit in list(waiting) if place == end else ():
            pass_on(qubit, MERGED)
        if op.name == "barrier" or not measuring.isdisjoint(op.qubits):
            longer.append(op, copy=False)
        elif len(op.qubits) == 1 and op.is_standard_gate() and not op.is_parameterized():
            waiting.setdefault(op.qubits[0], []).append(op)
        else:
            for qubit in op.qubits:
                if is_entangling(op):
                    _append_dressing(longer, waiting.pop(qubit, []), qubit)
                else:
                    pass_on(qubit, MERGED if op.is_parameterized() else None)
            measuring.update(op.qubits if op.is_parameterized() else ())
            longer.append(op, copy=False)
    return longer


def _append_dressing(circuit: Any, gates: list[Any], qubit: Any) -> None:
    unitary = np.eye(2, dtype=complex)
    for op in gates:
        unitary = op.matrix @ unitary
    lower, corner = (unitary / np.sqrt(np.linalg.det(unitary)))[1]
    # Where one phase is free it copies the other, so that a Clifford gets Clifford angles.
    total, difference = (np.angle(a if abs(a) > 1e-9 else b) for a, b in ((corner, lower), (lower, corner)))
    for angle in (total - difference, 2 * np.arctan2(abs(lower), abs(corner)) + np.pi):
        circuit.rz(angle, qubit)
        circuit.sx(qubit)
    circuit.rz(total + difference + np.pi, qubit)
