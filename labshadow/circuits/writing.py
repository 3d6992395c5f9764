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
    from qiskit import qasm2, qasm3
    from qiskit.exceptions import QiskitError

    try:
        return str(
            qasm2.dumps(_one_gate_per_condition(circuit)) if format == "qasm2" else qasm3.dumps(circuit)
        )
    except QiskitError as error:
        fix = 'Use format="qasm3".' if format == "qasm2" else "Give that instruction a definition."
        raise InputError(
            f"The circuit has no form in OpenQASM {format[-1]}: {error.message}. {fix}"
        ) from error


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
