"""Questions about a device's qubits and couplings."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

from labshadow.calibration.readout import LEAST_CONTRAST
from labshadow.errors import InputError

_SEARCH_STEPS = 200_000
_TIMING = ("dt", "granularity", "min_length", "pulse_alignment", "acquire_alignment")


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
            small.add_instruction(operation, kept, name=name)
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
            for qubit in sorted(
                set(graph.neighbors(path[-1])) - set(path), key=lambda q: (q not in wanted, q)
            ):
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
