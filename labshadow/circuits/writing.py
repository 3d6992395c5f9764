"""Circuits as text."""

import contextlib
from typing import Any

import stim

from labshadow.circuits.wires import bits_in, classical_inputs
from labshadow.errors import InputError


def circuit_text(circuit: Any) -> str | None:
    """The circuit for people to read. Not every instruction has a form in OpenQASM."""
    from qiskit import qasm3

    if isinstance(circuit, stim.Circuit):
        return str(circuit)
    if any(len(op.params) > 64 or op.name in ("unitary", "kraus") for op in circuit.data):
        return None  # exporting these would synthesise them, which can take minutes
    with contextlib.suppress(Exception):
        return str(qasm3.dumps(circuit))
    return None


def openqasm(circuit: Any, format: str) -> str:
    """A fully flat circuit as "qasm2" or "qasm3"."""
    from qiskit import qasm3
    from qiskit.exceptions import QiskitError

    try:
        return _qasm2(_one_gate_per_condition(circuit)) if format == "qasm2" else str(qasm3.dumps(circuit))
    except QiskitError as error:
        fix = 'Use format="qasm3".' if format == "qasm2" else "Give that instruction a definition."
        raise InputError(
            f"The circuit has no form in OpenQASM {format[-1]}: {error.message}. {fix}"
        ) from error


def _qasm2(circuit: Any) -> str:
    """Qiskit 2.1 writes no conditions, so each is put before its statement here."""
    from qiskit import qasm2

    plain, conditions = circuit.copy_empty_like(), {}
    written = [op for op in circuit.data if op.qubits or op.name != "barrier"]
    for place, op in enumerate(written):
        condition = op.operation.condition if op.name == "if_else" else None
        steps = [inner for block in op.operation.blocks for inner in block.data] if condition else []
        if (
            isinstance(condition, tuple)
            and hasattr(condition[0], "size")
            and len(op.operation.blocks) == len(steps) == 1
            and not (steps[0].clbits or steps[0].is_control_flow() or steps[0].name == "barrier")
        ):
            conditions[place - len(written)] = circuit.cregs.index(condition[0]), int(condition[1])
            block = op.operation.blocks[0]
            op = steps[0].replace(qubits=[op.qubits[block.find_bit(each).index] for each in steps[0].qubits])
        plain.append(op)
    lines = str(qasm2.dumps(plain)).split("\n")
    # Each instruction is one of the last lines, and registers may have been renamed.
    registers = [line[len("creg ") : line.index("[")] for line in lines if line.startswith("creg ")]
    for place, (register, value) in conditions.items():
        lines[place] = f"if ({registers[register]} == {value}) {lines[place]}"
    return "\n".join(lines)


def _one_gate_per_condition(circuit: Any) -> Any:
    """OpenQASM 2 compares only whole registers, and repeats the condition for each gate."""
    if not circuit.has_control_flow_op():
        return circuit
    result = circuit.copy_empty_like()
    for op in circuit.data:
        condition = op.operation.condition if op.name == "if_else" else None
        if not isinstance(condition, tuple):
            result.append(op)
            continue
        bits = bits_in([condition[0]])
        register = next((each for each in circuit.cregs if set(each) == bits), None)
        blocks = op.operation.blocks
        steps = [(place, block, inner) for place, block in enumerate(blocks) for inner in block.data]
        if (
            register is None
            or (len(blocks) > 1 and len(bits) > 1)
            or any(classical_inputs(inner) or inner.is_control_flow() for _, _, inner in steps)
        ):
            result.append(op)
            continue
        for place, block, inner in steps:
            if inner.name != "barrier":
                with result.if_test((register, int(condition[1]) ^ place)):
                    result.append(
                        inner.operation, [op.qubits[block.find_bit(each).index] for each in inner.qubits]
                    )
    return result
