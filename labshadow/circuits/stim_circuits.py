"""Stim circuits: their final measurements, and their translation into Qiskit's terms."""

from collections.abc import Iterator
from typing import Any

import stim

from labshadow import limits
from labshadow.errors import InputError

#: Qiskit's names for some of Stim's gates.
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
_QISKIT_GATES = {"I": "id", "SQRT_X_DAG": "sxdg", "CY": "cy", "SWAP": "swap", "R": "reset"} | {
    own: name for name, own in STIM_GATES.items()
}
_READOUT = ("M", "MX", "MY")
_REMARKS = ("TICK", "DETECTOR", "OBSERVABLE_INCLUDE", "QUBIT_COORDS", "SHIFT_COORDS")
_FROM_ZERO = {"R": "I", "RX": "H", "RY": "H_YZ"}


def _unrolled_size(circuit: stim.Circuit, depth: int = 0) -> int:
    """Within a REPEAT block, an instruction counts once for each of its targets."""
    limits.check("The depth of the circuit's REPEAT blocks", depth, "MAX_NESTING", "Nest them less.")
    return sum(
        each.repeat_count * _unrolled_size(each.body_copy(), depth + 1)
        if isinstance(each, stim.CircuitRepeatBlock)
        else (depth and len(each.targets_copy())) or 1
        for each in circuit
    )


def instructions(circuit: stim.Circuit) -> Iterator[Any]:
    """The instructions that act, with REPEAT blocks written out."""
    size, fix = _unrolled_size(circuit), "Use fewer repetitions."
    limits.check("The number of the circuit's instructions", size, "MAX_CIRCUIT_INSTRUCTIONS", fix)
    return (each for each in circuit.flattened() if each.name not in _REMARKS)


def fingerprint(circuit: stim.Circuit) -> Iterator[str]:
    """Each instruction with its exact arguments. REPEAT blocks are written out unless they are too long for it."""
    short = _unrolled_size(circuit) <= limits.MAX_CIRCUIT_INSTRUCTIONS
    for each in instructions(circuit) if short else circuit:
        if isinstance(each, stim.CircuitRepeatBlock):
            yield from (f"REPEAT {each.repeat_count} {{", *fingerprint(each.body_copy()), "}")
        elif each.name not in _REMARKS:
            yield repr((each, each.gate_args_copy()))


def without_final_measurements(circuit: stim.Circuit) -> tuple[stim.Circuit, list[int], int]:
    """The circuit without its final M, MX and MY; the qubits that they read; and how many measurements stay.

    Detectors and observables only label outcomes, so they keep no measurement. A Pauli product does stay.
    """
    if circuit.num_sweep_bits:
        raise InputError("The circuit has unbound sweep bits. Replace them by the gates that they stand for.")
    size, fix = _unrolled_size(circuit), "Use fewer repetitions."
    limits.check("The number of the circuit's instructions", size, "MAX_STIM_INSTRUCTIONS", fix)
    if not circuit.num_measurements:
        return circuit.copy(), [], 0
    kept, read, midway = list[Any](), list[int](), 0
    busy, needed, record = set[int](), set[int](), circuit.num_measurements
    for each in reversed(list(instructions(circuit))):
        targets = each.targets_copy()
        if each.name not in _READOUT:
            record -= each.num_measurements
            midway += each.num_measurements * (each.name != "MPAD" and not each.name.startswith("HERALDED"))
            needed.update(record + target.value for target in targets if target.is_measurement_record_target)
            busy.update(target.qubit_value for target in targets if each.name not in ("MPAD", "I"))
            kept.append(each)
            continue
        for target in reversed(targets):
            record -= 1
            if target.value in busy or record in needed:
                busy.add(target.value)
                midway += 1
                kept.append(stim.CircuitInstruction(each.name, [target], each.gate_args_copy()))
                continue
            read.append(target.value)
            if min(needed, default=record) < record:  # a later rec[-k] counts back across this place
                kept.append(stim.CircuitInstruction("MPAD", [0]))
    if min(needed, default=0) < 0:
        raise InputError("A rec[-k] target of the circuit refers to a measurement before the first.")
    preparation = stim.Circuit()
    for each in reversed(kept):
        preparation.append(each)
    if preparation.num_qubits < circuit.num_qubits:
        preparation.append("I", [circuit.num_qubits - 1])
    return preparation, read[::-1], midway


def pure_tableau(circuit: stim.Circuit) -> stim.Tableau:
    """The Clifford that prepares a circuit's state from |0…0>. Resets of untouched qubits do no harm."""
    gates, touched = stim.Circuit(f"I {circuit.num_qubits - 1}" if circuit.num_qubits else ""), set[int]()
    for each in instructions(circuit):
        qubits = [target.qubit_value for target in each.targets_copy()]
        fresh = each.name in _FROM_ZERO and touched.isdisjoint(qubits)
        gates.append(stim.CircuitInstruction(_FROM_ZERO[each.name], sorted(set(qubits))) if fresh else each)
        touched.update(() if each.name in ("R", "I") else qubits)
    try:
        return stim.Tableau.from_circuit(gates)
    except ValueError as error:
        raise InputError(
            "A target circuit must prepare one pure state, so it must be free of noise, and of resets and "
            "measurements midway."
        ) from error


def as_qiskit(circuit: Any) -> Any:
    """A Qiskit circuit as it is, or the equivalent of a noiseless Stim circuit."""
    if not isinstance(circuit, stim.Circuit):
        return circuit
    from qiskit import QuantumCircuit

    result = QuantumCircuit(circuit.num_qubits)
    # Each measurement's register, None for padding, and whether it is inverted.
    record: list[tuple[Any, bool]] = []
    for each in instructions(circuit):
        if any(each.gate_args_copy()):
            raise InputError('A noisy stim.Circuit runs only on backend="stim", with Paulis or Cliffords.')
        plain = each.name in _QISKIT_GATES and all(target.is_qubit_target for target in each.targets_copy())
        for step in [each] if plain else instructions(stim.Circuit(str(each)).without_noise().decomposed()):
            for group in step.target_groups():
                _append(result, step.name, group, record)
    return result


def _append(circuit: Any, name: str, targets: list[Any], record: list[tuple[Any, bool]]) -> None:
    from qiskit import ClassicalRegister

    first = targets[0]
    if name == "MPAD":
        record.append((None, bool(first.value)))
    elif name == "M":
        register = ClassicalRegister(1, f"rec{len(record)}")
        circuit.add_register(register)
        circuit.measure(first.value, register[0])
        record.append((register, first.is_inverted_result_target))
    elif first.is_measurement_record_target:  # `decomposed` leaves CX as the only feedback
        register, inverted = record[first.value]
        if register is not None:
            with circuit.if_test((register, int(not inverted))):
                circuit.x(targets[1].value)
        elif inverted:
            circuit.x(targets[1].value)
    else:
        getattr(circuit, _QISKIT_GATES[name])(*(target.value for target in targets))
