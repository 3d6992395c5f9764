"""The state that a flat Qiskit circuit prepares: as amplitudes, as a Stim circuit, or as steps of a tensor train.

A step is a matrix on one or two wires: a unitary, or a channel that acts on Pauli vectors.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import lru_cache
from typing import Any, TypeVar

import numpy as np
import stim

from labshadow import limits
from labshadow._arrays import Complexes, Floats, kron
from labshadow.algebra.paulis import from_pauli_vector, to_pauli_vector
from labshadow.algebra.tensor_trains.evolution import Step
from labshadow.circuits.flattening import flattened
from labshadow.circuits.stim_circuits import STIM_GATES
from labshadow.circuits.wires import IDLE, nested, wires_of
from labshadow.errors import InputError

Item = TypeVar("Item")
_GIVEN_BY_NUMBERS = ("initialize", "state_preparation", "unitary", "diagonal")
#: An instruction, and the wires that it acts on.
Placed = tuple[Any, tuple[int, ...]]
#: The channel that comes with an instruction on some wires, if there is one.
Noise = Callable[[Any, tuple[int, ...]], Floats | None]

ZERO: Floats = np.array([1.0, 0, 0, 1])
_CHANNELS = {"measure": np.diag(ZERO), "reset": np.outer(ZERO, np.eye(4)[0]), "delay": np.eye(4)}


def is_unitary(circuit: Any) -> bool:
    """Whether the circuit prepares one pure state. Resets of untouched qubits do no harm."""
    from qiskit.circuit import Gate

    touched: set[Any] = set()
    for op in circuit.data:
        if op.name in IDLE or (op.name == "reset" and touched.isdisjoint(op.qubits)):
            continue
        fresh = op.name == "initialize" and touched.isdisjoint(op.qubits)
        if not (fresh or op.is_standard_gate() or isinstance(op.operation, Gate)):
            return False
        touched.update(op.qubits)
    return True


def lists_noise(circuit: Any) -> bool:
    """Whether a Stim or Qiskit circuit holds noise channels among its instructions."""
    if hasattr(circuit, "without_noise"):
        return bool(circuit != circuit.without_noise())
    return any(op.name in ("kraus", "superop", "quantum_channel") for op in nested(circuit))


def refuse_opaque(circuit: Any, native: Any = ()) -> None:
    """Raise if a gate has neither a definition nor a matrix, and is not one of a device's `native` names."""
    from qiskit.circuit import Gate

    for op in nested(circuit):
        if not op.is_standard_gate() and type(op.operation) is Gate and op.name not in native:
            raise InputError(
                f"The gate {op.name!r} is opaque: it has no definition, so its effect is unknown. Define it in "
                "terms of standard gates, or run on a backend that has it."
            )


def require_statevector(circuit: Any) -> None:
    """Raise unless the circuit prepares one pure state, whose amplitudes can be held."""
    fix = 'Wider circuits run on backend="mps" if they are shallow, and on "stim" if they are Cliffords.'
    limits.check("The number of qubits to simulate", circuit.num_qubits, "MAX_STATEVECTOR_QUBITS", fix)
    refuse_opaque(circuit)
    if not is_unitary(circuit):
        raise InputError(
            "The circuit measures, resets or adds noise midway, so it has no single statevector. It runs on "
            'backend="aer", and a target must be the pure state that it is meant to give.'
        )


def statevector_of(circuit: Any) -> Complexes:
    """The state that a unitary circuit prepares."""
    from qiskit.exceptions import QiskitError
    from qiskit.quantum_info import Statevector

    require_statevector(circuit)
    gates, touched = circuit.copy_empty_like(), set[Any]()
    places, amplitudes = np.zeros(1, np.int64), np.ones(1, complex)
    for op in circuit.data:
        prepares = op.name in ("initialize", "state_preparation")
        if prepares and len(op.params) == 2 ** len(op.qubits) and touched.isdisjoint(op.qubits):
            # Amplitudes given for fresh qubits go straight into the start, which spares their synthesis.
            for wire in wires_of(circuit, op):
                places = np.concatenate([places, places + (1 << wire)])
            amplitudes = np.kron(np.array(op.params, complex), amplitudes)
        elif op.name not in ("reset", "delay"):
            gates.append(op, copy=False)
        touched.update(() if op.name in (*IDLE, "reset") else op.qubits)
    start = np.zeros(2**circuit.num_qubits, complex)
    start[places] = amplitudes
    try:
        return np.asarray(Statevector(start).evolve(gates).data, complex)
    except QiskitError as error:
        raise InputError(
            f"The circuit cannot be simulated: {error.message}. Give that gate a definition."
        ) from error


def to_stim(circuit: Any) -> stim.Circuit | None:
    """A unitary circuit in Stim's terms, or None if some gate is not exactly Clifford."""
    if isinstance(circuit, stim.Circuit):
        return circuit
    if not is_unitary(circuit):
        return None
    lines = [f"I {circuit.num_qubits - 1}"]
    is_clifford = _append_gates(circuit, range(circuit.num_qubits), lines)
    return stim.Circuit("\n".join(lines)) if is_clifford else None


def _append_gates(circuit: Any, wires: Any, lines: list[str]) -> bool:
    from qiskit.exceptions import QiskitError
    from qiskit.quantum_info import Clifford, Operator

    for op in circuit.data:
        targets = [wires[wire] for wire in wires_of(circuit, op)]
        if op.name in STIM_GATES and op.is_standard_gate():
            lines.append(f"{STIM_GATES[op.name]} {' '.join(map(str, targets))}")
        elif op.name in _GIVEN_BY_NUMBERS and len(targets) > 2:
            return False  # finding out would take a synthesis, which is slower than simulating
        elif op.name not in (*IDLE, "reset"):
            try:
                if len(targets) <= 2 and op.name != "initialize":
                    inner = Clifford(op.operation).to_circuit()
                    if not Operator(inner).equiv(Operator(op.operation), rtol=0, atol=1e-10):
                        return False
                elif (definition := op.operation.definition) is None:
                    return False
                else:
                    inner = flattened(definition, fully=True)
            except QiskitError:
                return False
            if not _append_gates(inner, targets, lines):
                return False
    return True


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


def light_cone(
    steps: Sequence[Item], wires_in: Callable[[Item], Sequence[int]], wires: Iterable[int]
) -> list[Item]:
    """The steps that can change what these wires hold in the end. The others keep the trace, and so drop out."""
    reached, kept = set(wires), []
    for step in reversed(steps):
        if not reached.isdisjoint(own := wires_in(step)):
            reached.update(own)
            kept.append(step)
    return kept[::-1]


def unitary_steps(circuit: Any) -> list[Step]:
    """The steps of a circuit that `is_unitary`."""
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


def embedded(matrix: Floats, wires: Sequence[int], own: Sequence[int]) -> Floats:
    """A matrix on some of one or two `own` wires, as one on all of them."""
    if len(wires) < len(own):
        return kron([np.eye(4), matrix] if wires[0] == own[0] else [matrix, np.eye(4)])
    return matrix if wires[0] == own[0] else matrix.reshape(4, 4, 4, 4).transpose(1, 0, 3, 2).reshape(16, 16)


def _unitary(op: Any) -> Complexes:
    from qiskit.quantum_info import Operator

    return np.asarray(op.matrix if op.is_standard_gate() else Operator(op.operation).data, complex)


def _channel(op: Any) -> Floats:
    from qiskit.exceptions import QiskitError
    from qiskit.quantum_info import PTM, SuperOp

    if op.is_standard_gate():
        return _transfer_matrix(_unitary(op).tobytes(), 2 ** len(op.qubits))
    try:
        return np.asarray(PTM(SuperOp(op.operation)).data.real)
    except (QiskitError, AttributeError, TypeError):
        raise InputError(f'A tensor train cannot simulate {op.name!r}. Use backend="aer".') from None


@lru_cache(4096)
def _transfer_matrix(entries: bytes, size: int) -> Floats:
    """What a unitary does to a Pauli vector."""
    unitary = np.frombuffer(entries, complex).reshape(size, size)
    return to_pauli_vector(unitary @ from_pauli_vector(np.eye(size**2)) @ unitary.conj().T).T
