"""A device's qubits and couplings, and whether a circuit sits well on them: transpiled, and on parts that work."""

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

from labshadow.calibration.readout import LEAST_CONTRAST
from labshadow.caveats import warn
from labshadow.circuits.preparation import Preparation
from labshadow.circuits.wires import IDLE, used_wires, wires_of
from labshadow.errors import InputError

_SEARCH_STEPS = 200_000
_TIMING = ("dt", "granularity", "min_length", "pulse_alignment", "acquire_alignment")
_NATIVE = {*IDLE, "rz", "sx", "x", "rx", "r", "cx", "cz", "ecr", "rzz", "reset", "measure", "if_else"}
#: Measuring this many idle qubits of a transpiled circuit is taken for a mistake.
_MANY_IDLE = 10
_SMALLEST_LARGE_DEVICE = 27


def works(target: Any, name: str, qubits: tuple[int, ...]) -> bool:
    """Whether the device has this instruction here, and its last benchmark passed. IBM reports a failed one as 1."""
    if not target.instruction_supported(name, qubits):
        return False
    error = getattr(target[name].get(qubits), "error", None) or 0
    return bool(error < ((1 - LEAST_CONTRAST) / 2 if name == "measure" else 1))


def dead_qubits(target: Any) -> set[int]:
    """The qubits that cannot be read or turned."""
    names = [name for name in ("measure", "sx", "x", "r") if name in target]
    return {q for q in range(target.num_qubits or 0) if not all(works(target, name, (q,)) for name in names)}


def pruned_target(target: Any) -> Any:
    """The device without its dead couplers, and without any coupler of a dead qubit."""
    dead = dead_qubits(target)

    def alive(name: str, qubits: tuple[int, ...]) -> bool:
        return len(qubits) < 2 or (dead.isdisjoint(qubits) and works(target, name, qubits))

    if all(alive(name, on) for name in target.operation_names for on in target[name] if on):
        return target
    return reduced_target(target, range(target.num_qubits), alive)


def coupling_graph(target: Any) -> Any:
    """The undirected graph of couplings, or None if every pair is coupled."""
    import rustworkx

    if target.build_coupling_map() is None:
        return None
    graph = rustworkx.PyGraph(multigraph=False)
    graph.add_nodes_from(range(target.num_qubits))
    for name in target.operation_names:
        for qubits in target[name]:
            if qubits is not None and len(qubits) == 2:
                graph.add_edge(*qubits, None)
    return graph


def reduced_target(
    target: Any, qubits: Sequence[int], keep: Callable[[str, tuple[int, ...]], bool] = lambda *_: True
) -> Any:
    """The device restricted to some qubits, which are renumbered from 0."""
    from qiskit.transpiler import Target

    place = {qubit: index for index, qubit in enumerate(qubits)}
    properties = target.qubit_properties and [target.qubit_properties[qubit] for qubit in qubits]
    timing = {name: getattr(target, name) for name in _TIMING}
    small = Target(num_qubits=len(qubits), qubit_properties=properties, **timing)
    for name in target.operation_names:
        operation, table = target.operation_from_name(name), target[name]
        kept = {
            tuple(map(place.get, on)): each
            for on, each in table.items()
            if on and set(on) <= place.keys() and keep(name, on)
        }
        if None in table and (isinstance(operation, type) or operation.num_qubits <= len(qubits)):
            small.add_instruction(operation, name=name)
        elif kept:
            # Qiskit has no way to read bounds back, and the only ones in use are those of IBM's rzz.
            bounded = name == "rzz" and getattr(target, "gate_has_angle_bounds", lambda _: False)(name)
            bounds = {"angle_bounds": [(0, math.pi / 2)]} if bounded else {}
            small.add_instruction(operation, kept, name=name, **bounds)
    return small


def nearest_free(graph: Any, start: int, taken: Sequence[int]) -> int:
    """The qubit closest to `start` that is not taken."""
    import rustworkx

    for layer in rustworkx.bfs_layers(graph, [start]):
        if free := set(layer) - set(taken):
            return int(min(free))
    raise InputError("The device has no free qubit left for an ancilla. Use fewer qubits, or a POVM of axes.")


def line_through(graph: Any, qubits: Sequence[int]) -> list[int]:
    """A path with as many qubits as given: those very qubits if they form one, else one close by."""
    wanted, steps = set(qubits), iter(range(_SEARCH_STEPS))

    def extend(path: list[int], strict: bool) -> Iterator[list[int]]:
        if len(path) == len(wanted):
            yield path
        elif next(steps, None) is not None:
            neighbours = set(graph.neighbors(path[-1])) - set(path)
            for qubit in sorted(neighbours, key=lambda q: (q not in wanted, q)):
                if qubit in wanted or not strict:
                    yield from extend([*path, qubit], strict)

    for strict in (True, False):
        steps = iter(range(_SEARCH_STEPS))
        found = [path for start in qubits if (path := next(extend([start], strict), None))]
        if found:
            return max(found, key=lambda path: len(wanted.intersection(path)))
    raise InputError(
        f"The device has no line of {len(qubits)} coupled qubits for the Cliffords. Measure fewer."
    )


def instructions(circuit: Any, wires: Sequence[int] | None = None) -> Iterator[tuple[str, tuple[int, ...]]]:
    """The name and physical qubits of all that acts, inside control flow too."""
    for op in circuit.data:
        qubits = tuple(wire if wires is None else wires[wire] for wire in wires_of(circuit, op))
        if op.is_control_flow():
            for block in op.operation.blocks:
                yield from instructions(block, qubits)
        elif op.name not in (*IDLE, "store"):
            yield op.name, qubits


def dead_parts(target: Any, template: Any, line: Sequence[int]) -> list[list[int]]:
    """The dead qubits and couplers that a circuit uses, or the Cliffords on a line of qubits."""
    used = set(instructions(template))
    dead = {tuple(sorted(qubits)) for name, qubits in used if not works(target, name, qubits)}
    if line:
        graph = coupling_graph(pruned_target(target))
        dead |= {(q,) for q in dead_qubits(target) & set(line)}
        pairs = itertools.pairwise(line)
        dead |= {tuple(sorted(pair)) for pair in pairs if graph and not graph.has_edge(*pair)}
    return sorted(map(list, dead))


def in_words(parts: Sequence[Sequence[int]]) -> str:
    """Such as "qubit 3, coupler 4-5"."""
    names = [f"{'qubit' if len(part) == 1 else 'coupler'} {'-'.join(map(str, part))}" for part in parts]
    return ", ".join(names[:6]) + f" and {len(names) - 6} more" * (len(names) > 6)


def is_placed(circuit: Any, target: Any, graph: Any) -> bool:
    """Whether wire i of the circuit is to be the device's qubit i. One that would not stay as it is, is reported."""
    used = set(instructions(circuit))
    foreign = sorted({name for name, qubits in used if not target.instruction_supported(name, qubits)})
    if circuit.layout is None:
        whole = circuit.num_qubits == target.num_qubits
        large = whole and circuit.num_qubits >= _SMALLEST_LARGE_DEVICE
        if large and "rzz" in foreign and set(circuit.count_ops()) <= _NATIVE:
            _refuse_fractional(used, graph)
        return bool(whole and not foreign)
    again = "Pass the circuit as it was before transpiling, or transpile it for this device."
    if circuit.num_qubits > target.num_qubits:
        raise InputError(
            f"The circuit is transpiled for {circuit.num_qubits} qubits, not {target.num_qubits}. {again}"
        )
    apart = sorted({on for _, on in used if len(on) == 2 and not graph.has_edge(*on)})
    if apart and len(used_wires(circuit)) < circuit.num_qubits:
        raise InputError(
            f"The circuit is transpiled for another device: this one does not couple qubits {list(apart[0])}. {again}"
        )
    if "rzz" in foreign:
        _refuse_fractional(used, graph)
    if foreign:
        action = "routed and rewritten" if apart else "rewritten"
        warn(
            "circuit",
            f"The circuit is on physical qubits, but its {', '.join(foreign)} are not native there, and are {action}.",
        )
    return True


def _refuse_fractional(used: set[tuple[str, tuple[int, ...]]], graph: Any) -> None:
    if all(graph.has_edge(*qubits) for _, qubits in used if len(qubits) == 2):
        raise InputError(
            "The circuit is transpiled with the fractional gate rzz, which this backend would rewrite. On an IBM "
            "device that has it, pass fractional_gates=True (--fractional-gates). Else transpile it again."
        )


def refuse_idle_register(preparation: Preparation, wires: Sequence[int]) -> None:
    """Refuse to measure a whole device for a circuit that was transpiled onto a few of its qubits and saved."""
    circuit = preparation.circuit
    if not hasattr(circuit, "layout") or len(wires) < circuit.num_qubits:
        return
    used = used_wires(circuit) | set(preparation.read)
    transpiled = circuit.layout is not None or set(circuit.count_ops()) <= _NATIVE
    partly_read = 0 < len(preparation.read) < len(wires) or len(wires) >= _SMALLEST_LARGE_DEVICE
    mostly_idle = bool(used) and len(wires) - len(used) >= _MANY_IDLE
    routed = (len(qubits) == 2 or name in ("rz", "sx") for name, qubits in instructions(circuit))
    if transpiled and partly_read and mostly_idle and any(routed):
        meant = list(preparation.read) or sorted(used)
        raise InputError(
            f"The circuit looks transpiled: it uses {len(used)} of its {len(wires)} qubits, and the schedule would "
            f"measure them all. Name the qubits to measure, such as qubits={meant} "
            f"(--qubits {','.join(map(str, meant))}){', which its own measurements read' * bool(preparation.read)}."
        )
