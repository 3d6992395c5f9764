"""A Qiskit circuit as matrices on one or two wires: unitaries, or channels that act on Pauli vectors."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import lru_cache
from typing import Any

import numpy as np

from labshadow._arrays import Complexes, Floats
from labshadow.algebra.paulis import from_pauli_vector, to_pauli_vector
from labshadow.algebra.tensor_trains.evolution import Step
from labshadow.circuits.wires import wires_of
from labshadow.errors import InputError

#: An instruction, and the wires that it acts on.
Placed = tuple[Any, tuple[int, ...]]
#: The channel that comes with an instruction on some wires, if there is one.
Noise = Callable[[Any, tuple[int, ...]], Floats | None]

ZERO: Floats = np.array([1.0, 0, 0, 1])
_CHANNELS = {"measure": np.diag(ZERO), "reset": np.outer(ZERO, np.eye(4)[0]), "delay": np.eye(4)}


def elementary(circuit: Any, wires: Sequence[int] | None = None) -> Iterator[Placed]:
    """The instructions, with those on three or more wires replaced by their definitions."""
    for op in circuit.data:
        own = tuple(wire if wires is None else wires[wire] for wire in wires_of(circuit, op))
        if op.name == "barrier" or (not own and op.name == "global_phase"):
            continue
        if len(own) in (1, 2) and op.name != "initialize" and not op.is_control_flow():
            yield op, own
        elif not op.is_control_flow() and (definition := op.operation.definition) is not None:
            yield from elementary(definition, own)
        else:
            raise InputError(f'A tensor train cannot simulate {op.name!r}. Use backend="aer".')


def unitary_steps(circuit: Any) -> list[Step]:
    """Those of a circuit that `is_unitary`."""
    return [Step(wires, _unitary(op)) for op, wires in elementary(circuit) if op.name not in _CHANNELS]


def channel_steps(instructions: Iterable[Placed], noise: Noise = lambda *_: None) -> list[Step]:
    """Each instruction with its noise, which follows a gate and precedes a measurement. Outcomes are averaged over."""
    steps = []
    for op, wires in instructions:
        matrix = _CHANNELS[op.name] if op.name in _CHANNELS else _channel(op)
        if (error := noise(op, wires)) is not None:
            matrix = matrix @ error if op.name == "measure" else error @ matrix
        steps.append(Step(wires, matrix))
    return steps


def _unitary(op: Any) -> Complexes:
    from qiskit.quantum_info import Operator

    return np.asarray(op.matrix if op.is_standard_gate() else Operator(op.operation).data, complex)


def _channel(op: Any) -> Floats:
    from qiskit.exceptions import QiskitError
    from qiskit.quantum_info import PTM, SuperOp

    if op.is_standard_gate():
        return transfer_matrix(_unitary(op))
    try:
        return np.asarray(PTM(SuperOp(op.operation)).data.real)
    except (QiskitError, AttributeError, TypeError):
        raise InputError(f'A tensor train cannot simulate {op.name!r}. Use backend="aer".') from None


def transfer_matrix(unitary: Complexes) -> Floats:
    """What a unitary does to a Pauli vector."""
    return _transfer_matrix(np.ascontiguousarray(unitary, complex).tobytes(), len(unitary))


@lru_cache(4096)
def _transfer_matrix(entries: bytes, size: int) -> Floats:
    unitary = np.frombuffer(entries, complex).reshape(size, size)
    return to_pauli_vector(unitary @ from_pauli_vector(np.eye(size**2)) @ unitary.conj().T).T
