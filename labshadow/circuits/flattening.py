"""A Qiskit circuit in instructions that mean the same to every simulator, transpiler and exporter.

Those tools disagree on anything else. Some go by a gate's name, some by its matrix and some by its definition.
Here the definition always wins, since it is what hardware runs: a Trotterised evolution means its Trotter steps.
"""

import re
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np

from labshadow import limits
from labshadow.circuits.wires import bits_in, classical_inputs, nested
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
