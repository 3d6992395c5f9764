"""Which wires and classical bits a Qiskit circuit uses, and copies without the others."""

from collections.abc import Iterable, Iterator, Sequence
from typing import Any

#: Instructions that do nothing to the state.
IDLE = ("barrier", "delay", "id", "global_phase")
_SECONDS = {"s": 1, "ms": 1e-3, "us": 1e-6, "ns": 1e-9, "ps": 1e-12}


def wires_of(circuit: Any, op: Any) -> list[int]:
    """The indices of an instruction's qubits."""
    return [circuit.find_bit(qubit).index for qubit in op.qubits]


def nested(circuit: Any) -> Iterator[Any]:
    """Every instruction, those inside control flow too."""
    for op in circuit.data:
        yield op
        for block in op.operation.blocks if op.is_control_flow() else ():
            yield from nested(block)


def delay_seconds(op: Any, dt: float | None) -> float:
    """The length of a delay on a device with the time step `dt`. A stretch fills time that passes anyway."""
    unit = op.operation.unit
    return 0.0 if unit == "expr" else float(op.params[0] * _SECONDS.get(unit, dt or 0))


def used_wires(circuit: Any) -> set[int]:
    """The wires on which anything happens."""
    used = {qubit for op in circuit.data if op.name not in IDLE for qubit in op.qubits}
    return {circuit.find_bit(qubit).index for qubit in used}


def joined_to(circuit: Any, wires: Sequence[int]) -> set[int]:
    """These wires, and all that gates join them to, in a Qiskit or a Stim circuit."""
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    if (count := circuit.num_qubits) <= len(wires):
        return set(wires)
    pairs = [(group[0], other) for group in _acting_together(circuit) for other in group[1:]]
    graph = coo_array(([1] * len(pairs), tuple(zip(*pairs, strict=True)) or ([], [])), (count, count))
    labels = connected_components(graph, directed=False)[1]
    reached = {labels[wire] for wire in wires if wire < count}
    return {wire for wire, label in enumerate(labels) if label in reached} | set(wires)


def _acting_together(circuit: Any) -> Iterator[list[int]]:
    if hasattr(circuit, "data"):
        yield from (wires_of(circuit, op) for op in circuit.data if op.name not in IDLE)
        return
    for op in circuit:
        if hasattr(op, "body_copy"):
            yield from _acting_together(op.body_copy())
        else:
            for group in op.target_groups():
                yield [each.qubit_value for each in group if each.qubit_value is not None]


def logical_qubits(circuit: Any) -> list[int]:
    """The wire on which each of the user's qubits ends. They differ once a circuit is transpiled."""
    layout = getattr(circuit, "layout", None)
    try:
        return list(range(circuit.num_qubits) if layout is None else layout.final_index_layout())
    except AttributeError:  # Qiskit reads $n qubits into a layout that fails when it looks for ancillas
        return list(range(circuit.num_qubits))


def on_physical_qubits(circuit: Any) -> Any:
    """The same circuit, marked as one whose wire i is the device's qubit i."""
    from qiskit.transpiler import Layout, TranspileLayout

    places = {qubit: index for index, qubit in enumerate(circuit.qubits)}
    return with_layout(circuit, TranspileLayout(Layout(places), places, None, len(places), list(places)))


def with_layout(circuit: Any, layout: Any) -> Any:
    """The same circuit with this layout, for which Qiskit has no public setter."""
    circuit._layout = layout
    return circuit


def classical_inputs(op: Any) -> list[Any]:
    """The bits and registers that an instruction other than a measurement may read."""
    from qiskit.circuit import ClassicalRegister, Clbit
    from qiskit.circuit.classical import expr

    found = list(op.clbits)
    if op.is_standard_gate() or not (op.is_control_flow() or op.name == "store"):
        return found
    for name in ("condition", "target", "rvalue", "lvalue"):
        value = getattr(op.operation, name, None)
        if isinstance(value, expr.Expr):
            found += [each.var for each in expr.iter_vars(value)]
        else:
            found.append(value[0] if isinstance(value, tuple) else value)
    return [each for each in found if isinstance(each, Clbit | ClassicalRegister)]


def bits_in(inputs: Iterable[Any]) -> set[Any]:
    """The bits of some bits and registers."""
    return {bit for each in inputs for bit in (list(each) if hasattr(each, "size") else [each])}


def blank_copy(circuit: Any, qubits: Sequence[Any], registers: Iterable[Any], clbits: Sequence[Any]) -> Any:
    """An empty circuit on these bits and registers, with the other's name, phase and classical variables."""
    from qiskit import QuantumCircuit

    blank = QuantumCircuit(
        list(qubits), list(clbits), *registers, name=circuit.name, global_phase=circuit.global_phase
    )
    for variable in circuit.iter_declared_vars():
        blank.add_uninitialized_var(variable)
    for stretch in circuit.iter_declared_stretches():
        blank.add_stretch(stretch)
    return blank


def rebuilt(circuit: Any, ops: Iterable[Any], cregs: Iterable[Any], clbits: Sequence[Any]) -> Any:
    """The circuit with only these of its instructions, classical registers and classical bits."""
    copy = blank_copy(circuit, circuit.qubits, [*circuit.qregs, *cregs], clbits)
    for op in ops:
        copy.append(op, copy=False)
    return copy


def without_idle_wires(circuit: Any, keep: list[int]) -> tuple[Any, list[int]]:
    """The circuit on the wires in use, with those of `keep` first; and the wire behind each new one."""
    from qiskit import QuantumRegister

    wires = keep + sorted(used_wires(circuit) - set(keep))
    taken = {register.name for register in circuit.cregs}
    register = QuantumRegister(len(wires), next(name for name in ("q", "labshadow_q") if name not in taken))
    small = blank_copy(circuit, register, [register, *circuit.cregs], circuit.clbits)
    place = {circuit.qubits[wire]: small.qubits[index] for index, wire in enumerate(wires)}
    for op in circuit.data:
        kept = [place[qubit] for qubit in op.qubits if qubit in place]
        if len(kept) == len(op.qubits):
            small.append(op.replace(qubits=kept), copy=False)
        elif kept and op.name == "barrier":
            small.barrier(kept)
    return small, wires
