"""A user's circuit as a state preparation: reading, checking, and conversion to Stim."""

import re
from pathlib import Path
from typing import Any

import numpy as np
import stim

from labshadow import _files, limits
from labshadow._arrays import Complexes
from labshadow.errors import InputError

_IDLE = ("barrier", "delay", "id", "global_phase")
STIM_GATES = {
    "x": "X",
    "y": "Y",
    "z": "Z",
    "h": "H",
    "s": "S",
    "sdg": "S_DAG",
    "sx": "SQRT_X",
    "cx": "CX",
    "cz": "CZ",
}
_GIVEN_BY_NUMBERS = ("initialize", "state_preparation", "unitary")
_STIM_READOUT = ("M", "MX", "MY")


def read_circuit(path: _files.PathLike) -> Any:
    """A circuit from an OpenQASM 2 or 3 file, or a `stim.Circuit` from a .stim file.

    >>> _ = Path("flip.qasm").write_text('OPENQASM 2.0; include "qelib1.inc"; qreg q[2]; x q[1];')
    >>> read_circuit("flip.qasm").num_qubits
    2
    """
    from qiskit import qasm2, qasm3

    text = _files.read_text(path)
    if not text.strip():
        raise InputError(f"{path} is empty.")
    try:
        if Path(path).suffix.lower() == ".stim":
            return stim.Circuit(text)
        sizes = re.findall(r"\b(?:qreg\s+\w+|creg\s+\w+|qubit|bit)\s*\[\s*(\d+)", text)
        limits.check(
            f"A register in {path}", max(map(int, sizes), default=0), "MAX_QUBITS", "Make it smaller."
        )
        if re.search(r"^\s*OPENQASM\s+2|\bqelib1\.inc", text, re.MULTILINE):
            return qasm2.loads(
                text, include_path=[Path(path).parent], custom_instructions=qasm2.LEGACY_CUSTOM_INSTRUCTIONS
            )
        return qasm3.loads(text)
    except InputError:
        raise
    except Exception as error:  # the parsers raise many unrelated types
        detail = str(error).strip("\"'") or "a syntax error"
        raise InputError(f"{path} is not a valid OpenQASM or Stim circuit: {detail}") from error


def as_preparation(circuit: Any) -> tuple[Any, int]:
    """A checked copy without final measurements, and how many were dropped."""
    if isinstance(circuit, stim.Circuit):
        return _stim_preparation(circuit)
    from qiskit import QuantumCircuit

    if not isinstance(circuit, QuantumCircuit):
        raise InputError(f"circuit must be a QuantumCircuit or a stim.Circuit, not {type(circuit).__name__}.")
    if circuit.parameters:
        names = ", ".join(parameter.name for parameter in list(circuit.parameters)[:5])
        raise InputError(f"The circuit has unbound parameters ({names}). Bind them with assign_parameters.")
    stripped = circuit.remove_final_measurements(inplace=False)
    stripped._layout = circuit.layout
    return stripped, circuit.count_ops().get("measure", 0) - stripped.count_ops().get("measure", 0)


def _stim_preparation(circuit: stim.Circuit) -> tuple[stim.Circuit, int]:
    end = len(circuit)
    while end and (circuit[end - 1].name in (*_STIM_READOUT, "TICK", "DETECTOR", "OBSERVABLE_INCLUDE")):
        end -= 1
    kept = circuit[:end]
    if kept.num_qubits < circuit.num_qubits:
        kept.append("I", [circuit.num_qubits - 1])
    return kept, circuit.num_measurements - kept.num_measurements


def logical_qubits(circuit: Any) -> list[int]:
    """The wire on which each of the user's qubits ends. They differ once a circuit is transpiled."""
    layout = getattr(circuit, "layout", None)
    return list(range(circuit.num_qubits) if layout is None else layout.final_index_layout())


def without_idle_wires(circuit: Any, keep: list[int]) -> tuple[Any, list[int]]:
    """The circuit on the wires in use, with those of `keep` first; and the wire behind each new one."""
    from qiskit import QuantumCircuit

    used = {circuit.find_bit(q).index for op in circuit.data if op.name not in _IDLE for q in op.qubits}
    wires = keep + sorted(used - set(keep))
    small = QuantumCircuit(len(wires), global_phase=circuit.global_phase)
    small.add_bits(circuit.clbits)
    for register in circuit.cregs:
        small.add_register(register)
    place = {circuit.qubits[wire]: small.qubits[index] for index, wire in enumerate(wires)}
    for op in circuit.data:
        kept = [place[qubit] for qubit in op.qubits if qubit in place]
        if len(kept) == len(op.qubits):
            small._append(op.replace(qubits=kept))
        elif kept and op.name == "barrier":
            small.barrier(kept)
    return small, wires


def is_unitary(circuit: Any) -> bool:
    """Whether a Qiskit circuit prepares one pure state. Resets of untouched qubits do no harm."""
    from qiskit.circuit import Gate

    touched: set[Any] = set()
    for op in circuit.data:
        if op.name in _IDLE or (op.name in ("reset", "initialize") and touched.isdisjoint(op.qubits)):
            touched.update(op.qubits if op.name == "initialize" else ())
            continue
        if not (isinstance(op.operation, Gate) or op.name in ("clifford", "annotated")):
            inner = getattr(op.operation, "definition", None)
            if inner is None or "reset" in inner.count_ops() or not is_unitary(inner):
                return False
        touched.update(op.qubits)
    return True


def statevector_of(circuit: Any) -> Complexes:
    """The state that a unitary Qiskit circuit prepares."""
    from qiskit.quantum_info import Statevector

    fix = "Clifford circuits of any size run on the stim backend."
    limits.check("The number of qubits to simulate", circuit.num_qubits, "MAX_STATEVECTOR_QUBITS", fix)
    if not is_unitary(circuit):
        raise InputError(
            "The circuit measures, resets or adds noise midway, so it has no single statevector."
        )
    gates, touched = circuit.copy_empty_like(), set[Any]()
    places, amplitudes = np.zeros(1, np.int64), np.ones(1, complex)
    for op in circuit.data:
        given = op.name in ("initialize", "state_preparation") and len(op.params) == 2 ** len(op.qubits)
        if given and touched.isdisjoint(op.qubits):
            # Amplitudes given for fresh qubits go straight into the start, which spares their synthesis.
            for qubit in op.qubits:
                places = np.concatenate([places, places + (1 << circuit.find_bit(qubit).index)])
            amplitudes = np.kron(np.array(op.params, complex), amplitudes)
        elif op.name not in ("reset", "delay"):
            gates._append(op)
        touched.update(() if op.name in (*_IDLE, "reset") else op.qubits)
    start = np.zeros(2**circuit.num_qubits, complex)
    start[places] = amplitudes
    return np.asarray(Statevector(start).evolve(gates).data, complex)


def to_stim(circuit: Any) -> stim.Circuit | None:
    """A unitary Qiskit circuit in Stim's terms, or None if some gate is not exactly Clifford."""
    if isinstance(circuit, stim.Circuit):
        return circuit
    if not is_unitary(circuit):
        return None
    lines = [f"I {circuit.num_qubits - 1}"]
    return (
        stim.Circuit("\n".join(lines)) if _append_gates(circuit, range(circuit.num_qubits), lines) else None
    )


def _append_gates(circuit: Any, wires: Any, lines: list[str]) -> bool:
    from qiskit.exceptions import QiskitError
    from qiskit.quantum_info import Clifford, Operator

    for op in circuit.data:
        targets = [wires[circuit.find_bit(qubit).index] for qubit in op.qubits]
        if op.name in STIM_GATES and op.is_standard_gate():
            lines.append(f"{STIM_GATES[op.name]} {' '.join(map(str, targets))}")
        elif op.name in _GIVEN_BY_NUMBERS and len(targets) > 2:
            return False  # finding out would take a synthesis, which is slower than simulating
        elif op.name not in (*_IDLE, "reset"):
            try:
                inner = (
                    op.operation.to_circuit()
                    if op.name == "clifford"
                    else getattr(op.operation, "definition", None)
                )
                if len(targets) <= 2 and op.name != "initialize":
                    inner = Clifford(op.operation).to_circuit()
                    if not Operator(inner).equiv(Operator(op.operation), rtol=0, atol=1e-10):
                        return False
            except QiskitError:
                return False
            if inner is None or not _append_gates(inner, targets, lines):
                return False
    return True
