"""Whether a circuit sits well on a device: already transpiled for it, and on parts that work."""

import itertools
from collections.abc import Iterator, Sequence
from typing import Any

from labshadow.backends import topology
from labshadow.caveats import warn
from labshadow.circuits.preparation import Preparation
from labshadow.circuits.wires import IDLE, used_wires, wires_of
from labshadow.errors import InputError

_NATIVE = {*IDLE, "rz", "sx", "x", "rx", "r", "cx", "cz", "ecr", "rzz", "reset", "measure", "if_else"}
#: Measuring this many idle qubits of a transpiled circuit is taken for a mistake.
_MANY_IDLE = 10
_SMALLEST_LARGE_DEVICE = 27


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
    dead = {tuple(sorted(qubits)) for name, qubits in used if not topology.works(target, name, qubits)}
    if line:
        graph = topology.coupling_graph(topology.pruned_target(target))
        dead |= {(q,) for q in topology.dead_qubits(target) & set(line)}
        dead |= {
            tuple(sorted(pair)) for pair in itertools.pairwise(line) if graph and not graph.has_edge(*pair)
        }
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
        if (
            whole
            and circuit.num_qubits >= _SMALLEST_LARGE_DEVICE
            and "rzz" in foreign
            and set(circuit.count_ops()) <= _NATIVE
        ):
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
    if (
        transpiled
        and partly_read
        and used
        and len(wires) - len(used) >= _MANY_IDLE
        and any(len(qubits) == 2 or name in ("rz", "sx") for name, qubits in instructions(circuit))
    ):
        meant = list(preparation.read) or sorted(used)
        raise InputError(
            f"The circuit looks transpiled: it uses {len(used)} of its {len(wires)} qubits, and the schedule would "
            f"measure them all. Name the qubits to measure, such as qubits={meant} "
            f"(--qubits {','.join(map(str, meant))}){', which its own measurements read' * bool(preparation.read)}."
        )
