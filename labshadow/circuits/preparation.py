"""The one normalisation that every circuit passes through, to be run, exported or used as a target.

A measurement is *final* if nothing later depends on its qubit or on its bit. Final measurements are the
circuit's own readout, which the schedule replaces. Every other measurement is part of the preparation.

A Qiskit circuit is *flattened* into instructions that mean the same to every simulator, transpiler and exporter.
Those tools disagree on anything else. Some go by a gate's name, some by its matrix and some by its definition.
Here the definition always wins, since it is what hardware runs: a Trotterised evolution means its Trotter steps.
"""

import hashlib
import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache, cached_property
from typing import Any

import numpy as np
import stim

from labshadow import limits
from labshadow._arrays import as_qubits
from labshadow.circuits import stim_circuits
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

#: What the OpenQASM reader adds to the name of a gate that the file defines.
OWN_SUFFIX = "__own"
#: Library instructions with one exact meaning, which tools run faster or shallower than their definitions.
_EXACT = ("UnitaryGate", "Initialize", "StatePreparation", "DiagonalGate", "MCXGate")
#: Names besides the standard gates' that simulators and transpilers act on without looking at the instruction.
_RESERVED = re.compile(
    r"unitary|diagonal|multiplexer|pauli|initialize|state_preparation|isometry|permutation|clifford|qft|kraus|"
    r"mc(x|x_gray|y|z|p|phase|r|rx|ry|rz|sx|swap|u|u1|u2|u3)|cu2|barrier|delay|reset|measure.*"
)
#: Up to this width, a controlled matrix stays a matrix.
_WIDEST_MATRIX = 10
_FIX = "Use fewer repetitions or nested gates."


@dataclass(frozen=True, eq=False)
class Preparation:
    """A flat Qiskit circuit or a Stim circuit, without its final measurements.

    Attributes:
        logical: The wire on which each of the user's qubits ends.
        read: The wires that the final measurements read, in the order of their bits.
        dropped, kept: The numbers of final and of other measurements.
    """

    circuit: Any
    logical: tuple[int, ...]
    read: tuple[int, ...]
    dropped: int
    kept: int

    def wires(self, count: int, qubits: Sequence[int] | None = None) -> tuple[int, ...] | None:
        """The wires behind `count` measured qubits: those named, or all, or else those that the circuit reads."""
        if qubits is not None or count == len(self.logical):
            return tuple(self.logical[qubit] for qubit in as_qubits(qubits, len(self.logical)))
        return self.read if count == len(self.read) and set(self.read) <= set(self.logical) else None

    def notes(self, count: int, qubits: Sequence[int] | None) -> tuple[str, ...]:
        """What a user should know when these qubits are measured."""
        notes, everything = [], qubits is None and count == len(self.logical)
        if self.dropped:
            notes.append(
                f"Dropped the circuit's {self.dropped} final measurements: the schedule does the measuring."
            )
        if self.kept:
            notes.append(
                f"The circuit's {self.kept} mid-circuit measurements are part of the preparation. Their outcomes "
                "are not stored, so estimates describe the state averaged over them."
            )
        read = [self.logical.index(wire) for wire in self.read if wire in self.logical]
        if qubits is None and not everything:
            notes.append(
                f"Qubits 0, 1, … of the data are those that the circuit's own measurements read: {read}."
            )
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


def as_preparation(circuit: Any) -> Preparation:
    """Check and normalise a user's circuit, which is left as it is."""
    if isinstance(circuit, stim.Circuit):
        kept, read, midway = stim_circuits.without_final_measurements(circuit)
        logical = tuple(range(circuit.num_qubits))
        return Preparation(kept, logical, tuple(dict.fromkeys(read)), len(read), midway)
    from qiskit import QuantumCircuit

    if not isinstance(circuit, QuantumCircuit):
        raise InputError(
            f"circuit must be a QuantumCircuit or a stim.Circuit, not {type(circuit).__name__}. "
            "ls.read_circuit reads a file, such as the OpenQASM that another library exports."
        )
    unbound = [each.name for each in (*circuit.parameters, *circuit.iter_input_vars())]
    if unbound:
        names = ", ".join(unbound[:5])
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
    return Preparation(stripped, logical, tuple(wires), len(final), midway)


def _is_measurement(op: Any) -> bool:
    """Devices have variants of their own, such as IBM's measure_2."""
    return bool(op.name.startswith("measure") and len(op.qubits) == len(op.clbits) == 1)


def _final_measurements(circuit: Any) -> set[int]:
    """Their places in the circuit."""
    final, busy, needed = set(), set[Any](), set[Any]()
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
            for value in op.params if op.is_standard_gate() else op.operation.params:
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


def flattened(circuit: Any, *, fully: bool = False) -> Any:
    """A copy with other gates replaced by their definitions, and boxes and counted loops written out.

    `fully` also synthesises given matrices and states. An instruction without a definition stays as it is.
    """
    try:
        return _Flattener(fully).circuit(circuit)
    except RecursionError:
        raise InputError(f"The circuit's gates are nested too deeply. {_FIX}") from None


@cache
def standard_gates() -> dict[str, Any]:
    """A model of each of Qiskit's standard gates, by name."""
    from qiskit.circuit import Gate
    from qiskit.circuit.library import get_standard_gate_name_mapping

    return {name: each for name, each in get_standard_gate_name_mapping().items() if isinstance(each, Gate)}


def _standard_namesake(operation: Any) -> Any:
    """The standard gate with this name and these arguments, if there is one."""
    model = standard_gates().get(operation.name.removesuffix(OWN_SUFFIX))
    shape = (operation.num_qubits, len(operation.params), operation.num_clbits)
    if model is None or shape != (model.num_qubits, len(model.params), 0):
        return None
    numbers = all(isinstance(each, int | float) for each in operation.params)
    return model.base_class(*operation.params) if numbers else None


def _holding_its_condition(circuit: Any, op: Any, operation: Any) -> tuple[Any, Any, list[Any]]:
    """Qiskit 2.1 moves control flow ahead of the measurement that it reads, unless the bit is among its own."""
    from qiskit.circuit import Clbit

    unheld = bits_in(classical_inputs(op)) - set(op.clbits)
    missing = [bit for bit in circuit.clbits if bit in unheld] if unheld else []
    if missing:
        blocks = [block.copy() for block in operation.blocks]
        for block in blocks:
            block.add_bits([Clbit() if bit in block.clbits else bit for bit in missing])
        operation = operation.replace_blocks(blocks)
    return operation, op.qubits, [*op.clbits, *missing]


@dataclass
class _Flattener:
    fully: bool
    size: int = 0

    def circuit(self, circuit: Any) -> Any:
        flat = circuit.copy_empty_like()
        for op in circuit.data:
            self._count(1)
            replacement = None if op.is_standard_gate() else self._replacement(op.operation)
            if replacement is None:
                flat.append(op, copy=False)
            elif hasattr(replacement, "data"):
                flat.compose(
                    replacement, op.qubits, op.clbits, inplace=True, copy=False, inline_captures=True
                )
            elif op.is_control_flow():
                flat.append(*_holding_its_condition(circuit, op, replacement), copy=False)
            else:
                flat.append(replacement, op.qubits, op.clbits, copy=False)
        return flat

    def _count(self, more: int) -> None:
        self.size += more
        limits.check("The number of the circuit's instructions", self.size, "MAX_CIRCUIT_INSTRUCTIONS", _FIX)

    def _replacement(self, operation: Any) -> Any:
        """A flat circuit, another instruction, or None to keep this one."""
        from qiskit.circuit import AnnotatedOperation, ControlFlowOp
        from qiskit.circuit.library import PermutationGate
        from qiskit.exceptions import QiskitError
        from qiskit.quantum_info import Clifford
        from qiskit.synthesis import synth_permutation_basic

        kind = getattr(operation, "base_class", type(operation))
        if isinstance(operation, ControlFlowOp):
            return self._control_flow(operation)
        if isinstance(operation, AnnotatedOperation):
            return self.circuit(self._modified(operation))
        if isinstance(operation, Clifford):
            return self.circuit(operation.to_circuit())
        if isinstance(operation, PermutationGate):
            return synth_permutation_basic(operation.pattern)
        exact = kind.__name__ in _EXACT and kind.__module__.startswith("qiskit.") and not self.fully
        # Transpiling an inverted preparation leaves multiplexers without their matrices, which crash Aer.
        exact = exact and operation.name != "state_preparation_dg"
        if exact or kind.__module__.startswith("qiskit_aer."):
            return None
        try:
            definition = operation.definition
        except (ArithmeticError, ValueError, QiskitError) as error:
            name = operation.name.removesuffix(OWN_SUFFIX)
            raise InputError(f"The gate {name!r} cannot be built from its definition: {error}") from error
        namesake = _standard_namesake(operation)
        if definition is None:
            return self._without_definition(operation, namesake)
        flat = self.circuit(definition)
        return flat if namesake is None else _as_namesake(flat, namesake)

    def _without_definition(self, operation: Any, namesake: Any) -> Any:
        """A matrix wins over a standard name. Other such gates may be native to a device."""
        from qiskit.circuit import Delay
        from qiskit.circuit.library import UnitaryGate

        reserved = _RESERVED.fullmatch(operation.name) and not isinstance(operation, Delay)
        taken = reserved or operation.name in standard_gates()
        if not hasattr(operation, "__array__") or not (self.fully or taken):
            return namesake
        given = holding(UnitaryGate(operation.to_matrix()))
        return self.circuit(given) if namesake is None else _as_namesake(self.circuit(given), namesake)

    def _control_flow(self, operation: Any) -> Any:
        blocks = [self.circuit(block) for block in operation.blocks]
        if operation.name == "box":
            return blocks[0]
        jumps = (op.name in ("break_loop", "continue_loop") for op in nested(blocks[0]))
        if operation.name != "for_loop" or any(jumps):
            return operation.replace_blocks(blocks)
        values, variable, _ = operation.params
        self._count(len(values) * max(len(blocks[0].data), 1))
        unrolled = blocks[0].copy_empty_like()
        unrolled.global_phase = 0
        for value in values:
            bound = blocks[0].assign_parameters({} if variable is None else {variable: value}, strict=False)
            unrolled.compose(bound, inplace=True, inline_captures=True)
        return unrolled

    def _modified(self, operation: Any) -> Any:
        from qiskit.circuit import AnnotatedOperation, ControlModifier, InverseModifier
        from qiskit.circuit.library import UnitaryGate
        from qiskit.exceptions import QiskitError
        from qiskit.quantum_info import Operator

        base = _Flattener(fully=False).circuit(holding(operation.base_op))
        base.data = [op for op in base.data if op.name not in ("barrier", "delay")]
        try:
            base.to_gate()
        except QiskitError as error:
            raise InputError(
                f"{operation.base_op.name!r} is not unitary, so it has no inverse, power or controlled form. "
                "Apply the modifier to its gates alone."
            ) from error
        has_matrix = any(op.name == "unitary" and len(op.qubits) > 2 for op in base.data)
        # Controlling its synthesis takes far longer.
        if has_matrix and operation.num_qubits <= _WIDEST_MATRIX:
            whole = AnnotatedOperation(UnitaryGate(Operator(base)), operation.modifiers)
            return holding(UnitaryGate(Operator(whole)))
        gate = self.circuit(base).to_gate()
        for modifier in operation.modifiers:
            if isinstance(modifier, ControlModifier):
                gate = gate.control(modifier.num_ctrl_qubits, ctrl_state=modifier.ctrl_state, annotated=False)
            else:
                gate = gate.inverse() if isinstance(modifier, InverseModifier) else gate.power(modifier.power)
        return holding(gate)


def holding(operation: Any) -> Any:
    """A circuit of this one operation."""
    from qiskit import QuantumCircuit

    circuit = QuantumCircuit(operation.num_qubits)
    circuit.append(operation, circuit.qubits, copy=False)
    return circuit


def _as_namesake(flat: Any, namesake: Any) -> Any:
    """The standard gate if the definition agrees with it, since it may be native to a device; else the definition."""
    from qiskit.quantum_info import Operator

    if flat.parameters or not all(op.is_standard_gate() or op.name == "unitary" for op in flat.data):
        return flat
    own, standard = Operator(flat).data, namesake.to_matrix()
    phase = np.angle(np.vdot(standard, own))
    if not np.allclose(own, np.exp(1j * phase) * standard, rtol=0, atol=1e-12):
        return flat
    circuit = holding(namesake)
    circuit.global_phase = phase
    return circuit
