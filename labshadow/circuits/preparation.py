"""The one normalisation that every circuit passes through, to be run, exported or used as a target.

A measurement is *final* if nothing later depends on its qubit or on its bit. Final measurements are the
circuit's own readout, which the schedule replaces. Every other measurement is part of the preparation, and so is
any into the register named `HERALD`.
"""

import hashlib
import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import stim

from labshadow import limits
from labshadow._arrays import as_qubits
from labshadow._imports import class_names
from labshadow.algebra.paulis import as_hermitian
from labshadow.circuits import stim_circuits
from labshadow.circuits.flattening import flattened
from labshadow.circuits.wires import (
    IDLE,
    bits_in,
    classical_inputs,
    logical_qubits,
    nested,
    on_physical_qubits,
    rebuilt,
    wires_of,
    with_layout,
)
from labshadow.errors import InputError

#: The name of a register whose outcomes the user wants with each shot.
HERALD = "herald"


@dataclass(frozen=True, eq=False)
class Preparation:
    """A flat Qiskit circuit or a Stim circuit, without its final measurements.

    Attributes:
        logical: The wire on which each of the user's qubits ends.
        read: The wires that the final measurements read, in the order of their bits.
        dropped, kept: The numbers of final and of other measurements.
        heralding: The wire of each measurement into the herald register.
    """

    circuit: Any
    logical: tuple[int, ...]
    read: tuple[int, ...]
    dropped: int
    kept: int
    heralding: tuple[int, ...] = ()

    def wires(self, count: int, qubits: Sequence[int] | None = None) -> tuple[int, ...] | None:
        """The wires behind `count` measured qubits: those named, all, those that it reads, or all but heralds."""
        if qubits is not None or count == len(self.logical):
            return tuple(self.logical[qubit] for qubit in as_qubits(qubits, len(self.logical)))
        if count == len(self.read) and set(self.read) <= set(self.logical):
            return self.read
        others = tuple(wire for wire in self.logical if wire not in self.heralding)
        return others if count == len(others) else None

    def notes(self, count: int, qubits: Sequence[int] | None) -> tuple[str, ...]:
        """What a user should know when these qubits are measured."""
        notes, everything = [], qubits is None and count == len(self.logical)
        if self.dropped:
            notes.append(
                f"Dropped the circuit's {self.dropped} final measurements: the schedule does the measuring."
            )
        if self.kept > len(self.heralding):  # heralds are meant so, and need no note
            notes.append(
                f"The circuit's {self.kept} mid-circuit measurements are part of the preparation. Estimates describe "
                "the state averaged over their outcomes, unless you select some with data.postselect."
            )
        read = [self.logical.index(wire) for wire in self.read if wire in self.logical]
        if qubits is None and not everything:
            wires = self.wires(count) or ()
            if wires == self.read:
                notes.append(
                    f"Qubits 0, 1, … of the data are those that the circuit's own measurements read: {read}."
                )
            elif (others := [self.logical.index(wire) for wire in wires]) != list(range(count)):
                notes.append(f"Qubits 0, 1, … of the data are those that are not heralds: {others}.")
        elif everything and read != list(range(len(read))):
            notes.append(
                f"The circuit reads its qubits {read} into bits 0, 1, …, but qubit i of the data is its qubit i. "
                f"To follow the bits, as after routing, give the schedule qubits={read} (--qubits)."
            )
        if self.permutation is not None:
            notes.append(
                f"The circuit is transpiled, and its qubits end on wires {list(self.logical)}. Qubit i of the data "
                "is qubit i before transpiling, so give observables without apply_layout."
            )
        return tuple(notes)

    @property
    def permutation(self) -> tuple[int, ...] | None:
        """`logical`, if transpiling only reordered the qubits. An observable in either order then fits."""
        in_order = tuple(range(self.circuit.num_qubits))
        return self.logical if self.logical != in_order and len(self.logical) == len(in_order) else None

    @cached_property
    def sha256(self) -> str:
        """Equal for equal circuits, whatever their names and registers."""
        digest = hashlib.sha256(repr(self.logical).encode())
        if isinstance(self.circuit, stim.Circuit):
            for instruction in stim_circuits.fingerprint(self.circuit):
                digest.update(instruction.encode())
        else:
            _digest(self.circuit, digest)
        return digest.hexdigest()


def as_preparation(circuit: Any, *, unbound: bool = False) -> Preparation:
    """Check and normalise a user's circuit, which is left as it is. Its parameters may be `unbound` only on request."""
    if isinstance(circuit, stim.Circuit):
        kept, read, midway = stim_circuits.without_final_measurements(circuit)
        logical = tuple(range(circuit.num_qubits))
        return Preparation(kept, logical, tuple(dict.fromkeys(read)), len(read), midway)
    from qiskit import QuantumCircuit

    if {"Statevector", "DensityMatrix"} & class_names(circuit):
        return _of_state(circuit)
    if not isinstance(circuit, QuantumCircuit):
        raise InputError(
            f"circuit must be a QuantumCircuit, a stim.Circuit or a Statevector, not {type(circuit).__name__}. "
            "ls.read_circuit reads a file, such as the OpenQASM that another library exports."
        )
    if not unbound and (free := [each.name for each in (*circuit.parameters, *circuit.iter_input_vars())]):
        names = ", ".join(free[:5])
        raise InputError(f"The circuit has unbound parameters ({names}). Bind them with assign_parameters.")
    flat = flattened(circuit)
    final = _final_measurements(flat)
    by_bit = {flat.find_bit(flat.data[index].clbits[0]).index: flat.data[index] for index in sorted(final)}
    wires = dict.fromkeys(wires_of(flat, by_bit[bit])[0] for bit in sorted(by_bit))
    stripped, logical = _without(flat, final), tuple(logical_qubits(circuit))
    if circuit.layout is not None and logical == tuple(range(circuit.num_qubits)):
        on_physical_qubits(stripped)
    else:
        with_layout(stripped, circuit.layout)
    midway = sum(map(_is_measurement, nested(stripped)))
    heralds = herald_bits(stripped)
    reads = (op for op in stripped.data if _is_measurement(op) and op.clbits[0] in heralds)
    heralding = tuple(wires_of(stripped, op)[0] for op in reads)
    return Preparation(stripped, logical, tuple(wires), len(final), midway, heralding)


def herald_bits(circuit: Any) -> set[Any]:
    """The bits of the register named `HERALD`. A Stim circuit has none."""
    return bits_in(register for register in getattr(circuit, "cregs", ()) if register.name == HERALD)


def _of_state(state: Any) -> Preparation:
    """A mixed state is part of a pure one, on as few further wires as its rank allows."""
    from qiskit import QuantumCircuit

    if not (n := state.num_qubits) or not np.isfinite(state.data).all():
        raise InputError("The state must be one of qubits, with finite entries.")
    weights, vectors = np.ones(1), state.data[:, None]
    if state.data.ndim == 2:
        limits.check("The number of qubits", n, "MAX_DENSITY_MATRIX_QUBITS", "Pass a circuit.")
        weights, vectors = np.linalg.eigh(as_hermitian(state.data, "The density matrix"))
    rows = (vectors * np.sqrt(weights.clip(0))).T[weights > 1e-14]
    if not (abs((norm := np.linalg.norm(rows)) - 1) < 1e-6 and weights.min() > -1e-6):
        raise InputError(
            "The state must be normalised, and a density matrix must have no negative eigenvalue."
        )
    circuit = QuantumCircuit(n + (len(rows) - 1).bit_length())
    circuit.initialize(np.pad(rows.ravel() / norm, (0, 2**circuit.num_qubits - rows.size)), normalize=True)
    return Preparation(circuit, tuple(range(n)), (), 0, 0)


def _is_measurement(op: Any) -> bool:
    """Devices have variants of their own, such as IBM's measure_2."""
    return bool(op.name.startswith("measure") and len(op.qubits) == len(op.clbits) == 1)


def _final_measurements(circuit: Any) -> set[int]:
    """The places of the measurements on whose qubit and bit nothing later depends."""
    final, busy, needed = set(), set[Any](), herald_bits(circuit)
    for index, op in reversed(list(enumerate(circuit.data))):
        if _is_measurement(op) and op.qubits[0] not in busy and op.clbits[0] not in needed:
            final.add(index)
        elif op.name not in IDLE:
            busy.update(op.qubits)
            needed.update(() if _is_measurement(op) else bits_in(classical_inputs(op)))
    return final


def _without(circuit: Any, final: set[int]) -> Any:
    """Without these measurements, the padding after them, trailing barriers, and bits that nothing else uses."""
    ops, finished = [], set[Any]()
    for index, op in enumerate(circuit.data):
        if index in final:
            finished.update(op.qubits)
        elif not (op.name in ("delay", "id") and op.qubits[0] in finished):
            ops.append(op)
    while ops and ops[-1].name == "barrier":
        ops.pop()
    used = bits_in(each for op in ops for each in classical_inputs(op))
    registers = [register for register in circuit.cregs if not used.isdisjoint(register)]
    used |= bits_in(registers)
    stripped = rebuilt(circuit, ops, registers, [bit for bit in circuit.clbits if bit in used])
    stripped.metadata = dict(circuit.metadata)
    return stripped


def _digest(circuit: Any, digest: Any) -> None:
    for op in circuit.data:
        if op.name == "barrier":
            continue
        bits = [circuit.find_bit(bit).index for bit in op.clbits]
        digest.update(repr((op.name, wires_of(circuit, op), bits)).encode())
        if op.is_control_flow() or op.name == "store":
            digest.update(_classical_text(circuit, op).encode())
        for block in op.operation.blocks if op.is_control_flow() else ():
            digest.update(b"{")
            _digest(block, digest)
            digest.update(b"}")
        if op.name == "quantum_channel":  # Aer's noise, whose numbers are in its definition
            _digest(op.operation.definition, digest)
        elif not (op.is_control_flow() or op.name == "store"):
            values = op.params if op.is_standard_gate() else op.operation.params
            for value in [values] if set(map(type, values)) == {complex} else values:  # amplitudes are many
                digest.update(_parameter_bytes(value))


def _parameter_bytes(value: Any) -> bytes:
    try:  # rounded, so that an angle is the same after a trip through OpenQASM
        return bytes((np.round(np.asarray(value, complex), 12) + 0.0).tobytes())
    except (TypeError, ValueError):
        return str(value).encode()


def _classical_text(circuit: Any, op: Any) -> str:
    """A condition, with bits by their place. Loose bits and variables print with an arbitrary number."""
    operation = op.operation
    values = [getattr(operation, name, None) for name in ("condition", "target", "rvalue", "lvalue")]
    cases = [labels for labels, _ in operation.cases_specifier()] if op.name == "switch_case" else None
    loop = operation.params[0] if op.name == "for_loop" else None
    places = [sorted(circuit.find_bit(bit).index for bit in bits_in([each])) for each in classical_inputs(op)]
    return re.sub(
        r"uid=\d+|UUID\([^)]*\)|0x[0-9a-f]+|ClassicalRegister\([^)]*\)|<Clbit[^>]*>",
        "",
        repr((values, cases, loop, places)),
    )
