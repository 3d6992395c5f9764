"""Requests as circuits that a Qiskit backend can run. The user's circuit is transpiled once."""

import itertools
import math
import operator
from collections.abc import Collection, Hashable, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

from labshadow._arrays import Floats
from labshadow._progress import track
from labshadow.backends import topology
from labshadow.backends.base import Backend, Request
from labshadow.caveats import warn
from labshadow.circuits.folding import foldable, folded
from labshadow.circuits.layering import in_layers, measurement_start
from labshadow.circuits.states import refuse_opaque
from labshadow.circuits.stim_circuits import as_qiskit
from labshadow.circuits.twirling import dressed, is_entangling
from labshadow.circuits.wires import (
    blank_copy,
    delay_seconds,
    rebuilt,
    used_wires,
    wires_of,
    without_idle_wires,
)
from labshadow.errors import InputError, RefusedError
from labshadow.measurements.ensembles import layers
from labshadow.measurements.ensembles.base import TableauSettings

#: A circuit, and its (settings, parameters) values; None if the circuit is a single setting.
Program = tuple[Any, Floats | None]
_JOB_OVERHEAD_SECONDS = 2.0
_SAMPLED_SETTINGS = 8
_DELAY_TOLERANCE = 0.01
#: Compiling is reported if it removes most two-qubit gates, and at least so many.
_MANY_REMOVED = 6


class Compiler:
    """Holds the transpiled `template`, which ends in the readout of `physical_qubits`.

    Its metadata keep what must outlast a recalibration: the Cliffords' line, and the dead parts that were accepted.
    """

    def __init__(self, target: Any, template: Any, dresses: bool = False) -> None:
        self.target, self.template, self.dresses = target, template, dresses
        self.graph = topology.coupling_graph(target)
        self.physical_qubits = _read_qubits(template)
        #: Those that a readout calibration reads: in a series, the qubits of all points.
        self.calibrated_qubits = self.physical_qubits
        self._durations: dict[Hashable, float] = {}

    @cached_property
    def line(self) -> list[int]:
        """The physical qubits in the order in which a Clifford's gates couple them."""
        qubits = list(self.physical_qubits)
        if self.graph is None or "line" in self.template.metadata:
            return list(self.template.metadata.get("line", qubits))
        line = topology.line_through(self.graph, qubits)
        if set(line) != set(qubits):
            raise RefusedError(
                f"The device no longer couples qubits {qubits} in a line. Resume when it does."
            )
        return line

    def dead_parts(self, target: Any) -> list[list[int]]:
        """The qubits and couplers in use that are dead on the device as `target` describes it."""
        swept = bool(self.template.parameters) or self.graph is None
        return topology.dead_parts(target, self.template, () if swept else self.line)

    def require_working(self, target: Any, name: str) -> None:
        """Refuse to send anything over a part that has died since the run was planned."""
        accepted = self.template.metadata.get("dead", [])
        if died := [part for part in self.dead_parts(target) if part not in accepted]:
            raise RefusedError(
                f"Since the run was planned, {name} reports {topology.in_words(died)} as dead, so nothing more is "
                "sent. Resume after its next calibration, or take the missing shots in a new run and merge the two."
            )

    @property
    def order(self) -> list[int]:
        """The measured qubit at each place of the line."""
        return [self.physical_qubits.index(qubit) for qubit in self.line]

    def programs(self, request: Request) -> list[Program]:
        """What to run for a request. The rows of the programs, one after another, are its settings."""
        settings, wires = request.settings, self.physical_qubits
        if (local := settings.local) is not None:
            circuit = self.template
            if request.reference:
                wires = self.calibrated_qubits
                start = self._reference(request, wires)
                if settings.starts is not None:
                    first = _translator(self.target, wires, level=0).run(layers.start_layer(len(wires)))
                    start = start.compose(first, wires, front=True)
                circuit = layers.measured(start, self._calibrated_layer, wires)
            return [(circuit, layers.bound_columns(circuit, layers.layer_angles(local)))]
        start = self._reference(request, wires) if request.reference else _without_readout(self.template)
        translator, order, programs = _translator(self.target, self.line), self.order, []
        for row in track(range(len(settings)), "Building Cliffords", len(settings)):
            gates = translator.run(settings.circuit(row, order, self.graph is not None))
            programs.append(layers.measured(start, _empty(len(order)).compose(gates, order), wires))
        return [(dressed(circuit) if self.dresses else circuit, None) for circuit in programs]

    @cached_property
    def _calibrated_layer(self) -> Any:
        width = len(self.calibrated_qubits)
        return _translator(self.target, self.calibrated_qubits).run(layers.local_layer(width, width))

    def _reference(self, request: Request, wires: Sequence[int]) -> Any:
        """A reference request's circuit on these physical qubits, with no gate merged or cancelled."""
        whole = _empty(self.template.num_qubits)
        if not len(request.circuit):
            return whole
        own = without_idle_wires(request.circuit, list(request.qubits))[0]
        if request.layered and own.num_nonlocal_gates():  # a layer of the template, in the device's own gates
            return whole.compose(dressed(own) if self.dresses else own, wires)
        if own.num_qubits != len(wires) or own.num_nonlocal_gates():
            raise InputError(
                f"A reference circuit may only turn and read the {len(wires)} calibrated qubits."
            )
        own = _translator(self.target, wires, level=0).run(_as_pulses(own, self.target))
        return blank_copy(own, whole.qubits, [*whole.qregs, *own.cregs], own.clbits).compose(own, wires)

    def duration(self, request: Request) -> float:
        """The mean seconds of a circuit, from the first few settings of the first request of its kind."""
        if (key := kind_of(request)) not in self._durations:
            some = replace(request, settings=request.settings.select(slice(_SAMPLED_SETTINGS)))
            seconds = [_duration(circuit, self.target) for circuit, _ in self.programs(some)]
            self._durations[key] = sum(seconds) / len(seconds)
        return self._durations[key]


def kind_of(request: Request) -> Hashable:
    """Equal for the requests of one point whose circuits differ only by their settings."""
    circuit = request.circuit
    ops = circuit.data if request.reference and len(circuit) else ()
    gates = tuple((op.name, *op.params, *wires_of(circuit, op)) for op in ops)
    return request.settings.kind, request.reference, gates


def _as_pulses(circuit: Any, target: Any) -> Any:
    """Quarter and half turns about ±X and ±Y as one pulse with four phases, so that opposite turns err oppositely.

    Qiskit would make each from two pulses, and the same two for +π and -π.
    """
    from qiskit.circuit.library import RZGate, SXGate, XGate

    pulses = circuit.copy_empty_like()
    for op in circuit.data:
        quarters = op.params[0] / (math.pi / 2) if op.name in ("rx", "ry") else 0
        phase, gates = math.pi / 2 * (op.name == "ry") + math.pi * (quarters < 0), [op.operation]
        if abs(quarters) in (1, 2) and "sx" in target and "rz" in target:
            turn = [XGate()] if abs(quarters) == 2 and "x" in target else [SXGate()] * round(abs(quarters))
            gates = [RZGate(-phase), *turn, RZGate(phase)] if phase else turn
        elif abs(quarters) in (1, 2) and "gpi" in target and "gpi2" in target:  # IonQ's phases are in turns
            model = target.operation_from_name("gpi" if abs(quarters) == 2 else "gpi2")
            gates = [type(model)(phase / math.tau)]
        for gate in gates:
            pulses.append(gate, op.qubits, op.clbits)
    return pulses


class CompilingBackend(Backend):
    """A backend described by a Qiskit `Target`.

    `layout` gives the physical qubit on which each of the circuit's qubits starts. A circuit that is
    already transpiled for the device stays as it is. The points of a series all start on the same qubits.
    """

    routes = True
    #: Whether the run folds gates, which twirls them too; and whether the user asked for twirling anyway.
    folds = gate_twirling = False
    #: Whether it learns gate noise.
    layered = False
    #: Whether it twirls as IBM's client does. Templates then hold the single-qubit gates that the client would add.
    dresses = False

    def __init__(self, target: Any, layout: Sequence[int] | None, optimization_level: int) -> None:
        if optimization_level not in range(4):
            raise InputError(f"optimization_level must be 0, 1, 2 or 3, not {optimization_level!r}.")
        self.target = target
        self.layout = None if layout is None else [int(qubit) for qubit in layout]
        self.optimization_level = optimization_level

    def prepare(self, request: Request, compiled: Any = None) -> Any:
        return self._compile([request], None if compiled is None else [compiled])[0]

    def prepare_points(self, requests: Sequence[Request], compiled: Sequence[Any] | None = None) -> list[Any]:
        if len(requests) == 1:
            return super().prepare_points(requests, compiled)
        return self._compile(requests, compiled)

    def template_of(self, request: Request) -> Any:
        """The compiled form of a circuit that may have parameters. With values bound, it serves as `compiled`."""
        return self._compile([request], None)[0]

    def _compile(self, requests: Sequence[Request], compiled: Sequence[Any] | None) -> list[Any]:
        from qiskit.exceptions import QiskitError

        self.folds, self.layered = any(request.fold > 1 for request in requests), requests[0].layered
        try:
            templates = list(
                compiled or _transpile_points(requests, self.target, self.layout, self.optimization_level)
            )
        except QiskitError as error:
            raise InputError(f"The circuit cannot be transpiled for {self.name}: {error.message}") from error
        # Equal gates between all layers have equal noise, which is then learned with the layers' own.
        equalises = self.layered and "sx" in self.target and "rz" in self.target
        dresses = equalises or (self.dresses and self.twirls)
        if self.layered and compiled is None:
            templates = [in_layers(template, _read_qubits(template)) for template in templates]
        if dresses and compiled is None:
            templates = [
                dressed(each, measurement_start(each) if self.layered else None) for each in templates
            ]
        self.compilers = [Compiler(self.target, template, dresses) for template in templates]
        self.compiler = self.compilers[0]
        read = (qubit for each in self.compilers for qubit in each.physical_qubits)
        self.physical_qubits = self.compiler.calibrated_qubits = tuple(dict.fromkeys(read))
        dead = []
        for each in self.compilers if compiled is None else ():
            if own := each.dead_parts(self.target):
                each.template.metadata = each.template.metadata | {"dead": own}
                dead += [part for part in own if part not in dead]
        if dead:
            placed = self.layout is not None or any(as_qiskit(each.circuit).layout for each in requests)
            cause = (
                "Without a layout, and for a circuit that is not yet transpiled, dead parts are avoided."
                if placed
                else "No other live qubits and couplers could be used, unless the circuit's own wires name them."
            )
            warn(
                "circuit",
                f"The circuit runs on {topology.in_words(dead)}, which {self.name} reports as dead, so its shots may "
                f"be noise. {cause}",
            )
        return templates

    @property
    def twirls(self) -> bool:
        """Whether two-qubit gates are twirled."""
        return self.folds or self.gate_twirling or self.layered

    def gate_error(self, name: str, qubits: tuple[int, ...]) -> float | None:
        return getattr(self.target.get(name, {}).get(qubits), "error", None)

    def compiler_of(self, request: Request) -> Compiler:
        """The compiler of the request's point."""
        return self.compilers[request.point]

    def qubits_read_at(self, point: int) -> tuple[int, ...]:
        return self.compilers[point].physical_qubits

    def realize(self, settings: TableauSettings, synthesis: str, seed: int) -> TableauSettings:
        return settings.realized(synthesis, self.compiler.order, self.compiler.graph is not None, seed)

    def settings_per_chunk(self, request: Request) -> int:
        most = 1000 if request.settings.local is None else 20_000
        return min(most, super().settings_per_chunk(request))

    def _compile_options(self) -> dict[str, Any]:
        return {"layout": self.layout, "optimization_level": self.optimization_level}


def _with_aligned_delays(circuit: Any, target: Any) -> Any:
    """A device starts pulses only on a grid of times, so each delay is rounded to that."""
    from qiskit.circuit import Delay

    if not target.dt or "delay" not in circuit.count_ops():
        return circuit
    grid, aligned = math.lcm(target.acquire_alignment, target.pulse_alignment), circuit.copy()
    for place, op in enumerate(circuit.data):
        if op.name == "delay" and (steps := delay_seconds(op, target.dt) / target.dt):
            rounded = grid * round(steps / grid)
            aligned.data[place] = op.replace(operation=Delay(rounded))
            if abs(rounded - steps) > _DELAY_TOLERANCE * steps:
                warn(
                    "circuit",
                    f"A delay of {steps:g} dt runs as {rounded} dt, since the device has steps of {grid}.",
                )
    return aligned


def _empty(num_qubits: int) -> Any:
    from qiskit import QuantumCircuit

    return QuantumCircuit(num_qubits)


def _read_qubits(circuit: Any) -> tuple[int, ...]:
    """Routing moves qubits, so only the measure instructions say which are read."""
    read = {op.clbits[0]: wires_of(circuit, op)[0] for op in circuit.data if op.name == "measure"}
    return tuple(read[bit] for bit in circuit.cregs[-1])


def _without_readout(template: Any) -> Any:
    bits = set(template.cregs[-1])
    kept = [bit for bit in template.clbits if bit not in bits]
    ops = (op for op in template.data if bits.isdisjoint(op.clbits))
    return rebuilt(template, ops, template.cregs[:-1], kept)


def _translator(target: Any, qubits: Sequence[int], level: int = 1) -> Any:
    """A pass manager that rewrites gates on these qubits without moving any. At level 0 it merges none."""
    from qiskit.transpiler import generate_preset_pass_manager

    small = topology.reduced_target(target, qubits)
    return generate_preset_pass_manager(
        level, target=small, initial_layout=list(range(len(qubits))), routing_method="none"
    )


def _transpile_points(
    requests: Sequence[Request], target: Any, layout: list[int] | None, level: int
) -> list[Any]:
    """The point with the most entangling gates chooses the layout. A circuit is routed once for all its factors."""
    circuits = [as_qiskit(request.circuit) for request in requests]
    in_use = sorted(set().union(*map(used_wires, circuits)))
    order = sorted(range(len(requests)), key=lambda point: -circuits[point].num_nonlocal_gates())
    routed: dict[int, Any] = {}
    leader: tuple[Any, Any] | None = None
    for point in track(order, "Transpiling", len(order)):
        if (key := id(requests[point].circuit)) not in routed:
            routed[key], start = _transpile(requests[point], target, layout, level, in_use, leader)
            leader = leader or (routed[key], start)

    dilated = requests[0].settings.width > requests[0].settings.num_qubits
    for circuit, request in zip(circuits, requests, strict=True):
        before = len(foldable(circuit))
        after = len(foldable(routed[id(request.circuit)], before_layer=dilated))
        if after < before / 2 and before - after >= _MANY_REMOVED:
            warn(
                "circuit",
                f"Compiling left {after} of the circuit's {before} two-qubit gates, so the errors of the others are "
                "not measured. To run them all, pass optimization_level=0, or put barriers between them.",
            )
            break
    if all(each.fold == 1 for each in requests):
        return [routed[id(each.circuit)] for each in requests]
    native = partial(_in_native_gates, target=target)
    return [folded(routed[id(each.circuit)], each.fold, native, before_layer=dilated) for each in requests]


def refuse_uneven_folds(templates: Sequence[Any], target: Any, noisy: Collection[str]) -> None:
    """Folding scales noise by its factor only if each gate's inverse holds as many `noisy` gates as the gate."""

    def count(circuit: Any) -> int:
        return sum(is_entangling(op) and (op.label or op.name) in noisy for op in circuit.data)

    kinds = {(op.name, op.label): (each, op) for each in templates for op in each.data if is_entangling(op)}
    for template, op in kinds.values():
        single = template.copy_empty_like()
        single.append(op)
        if count(folded(single, 3, partial(_in_native_gates, target=target))) != 3 * count(single):
            raise InputError(
                f"The inverse of {op.label or op.name} does not have that gate's noise here, so folding would scale "
                "it wrongly. Put the circuit and any noise model on a gate that is its own inverse, such as cx."
            )


def _in_native_gates(gates: Any, wires: list[int], target: Any) -> Any:
    return _translator(target, wires).run(gates)


def _transpile(
    request: Request,
    target: Any,
    layout: list[int] | None,
    level: int,
    in_use: list[int],
    leader: tuple[Any, Any] | None,
) -> tuple[Any, Any]:
    """The template, and the physical qubits that it starts on. `leader` is that pair for an earlier point."""
    from qiskit import transpile

    settings, original = request.settings, as_qiskit(request.circuit)
    refuse_opaque(original, target.operation_names)
    graph, n = topology.coupling_graph(target), settings.num_qubits
    if layout is not None and not (
        len(set(layout)) == len(layout) == original.num_qubits
        and set(layout) <= set(range(target.num_qubits or max(layout) + 1))
    ):
        raise InputError(
            f"layout must list {original.num_qubits} different qubits of the device, not {layout}."
        )
    if layout is None and graph is not None and topology.is_placed(original, target, graph):
        layout, level = list(range(original.num_qubits)), 0
    if {"swap", "delay"} <= original.count_ops().keys():
        level = min(level, 1)  # higher levels turn a swap into a relabelling, so another qubit would wait
    others = [wire for wire in in_use if wire not in request.qubits and wire < original.num_qubits]
    circuit, sources = without_idle_wires(original, [*request.qubits, *others])
    circuit, wires = layers.with_ancillas(_with_aligned_delays(circuit, target), range(n), settings.width)
    if target.num_qubits and circuit.num_qubits > target.num_qubits:
        raise InputError(
            f"The run needs {circuit.num_qubits} qubits, ancillas included, and this backend has "
            f"{target.num_qubits}. Use a larger backend or a smaller circuit."
        )
    if layout is None and graph is not None:
        target, graph = _working_part(target, graph, circuit.num_qubits)
    options = {"target": target, "seed_transpiler": request.seed % 2**31}
    if graph is None:
        # Nothing is gained by optimising for a simulator, and noise models hang on the gates as written.
        level = 0
        fits = original.num_qubits + len(wires) - n <= (target.num_qubits or 0)
        if layout is None and original.layout is None and fits:
            layout = list(range(original.num_qubits))
    start = None
    if layout is not None:
        start = [layout[wire] for wire in sources]
        for own in start[: settings.width - n]:  # each ancilla goes beside its qubit
            start.append(
                max(*layout, *start) + 1 if graph is None else topology.nearest_free(graph, own, start)
            )
    if start is None and leader is not None and leader[1] is not None:
        if len(leader[1]) != circuit.num_qubits:
            raise InputError("The points use different numbers of qubits, so they have no layout in common.")
        start = leader[1]
    if settings.local is not None:
        whole = layers.measured(circuit, layers.local_layer(n, settings.width), wires)
        routed = transpile(whole, initial_layout=start, optimization_level=level, **options)
        return routed, start or (routed.layout and routed.layout.initial_index_layout(filter_ancillas=True))
    if start is None and graph is not None:
        chain = _empty(circuit.num_qubits)
        for qubit in range(n - 1):
            chain.cz(qubit, qubit + 1)
        chain.measure_all()
        placed = transpile(chain, optimization_level=2, **options)
        start = placed.layout.initial_index_layout(filter_ancillas=True)
    whole = layers.measured(circuit, _empty(n), wires)
    routed = transpile(whole, initial_layout=start, optimization_level=level, **options)
    if graph is not None:
        in_order = settings.require_cliffords().keeps_order
        routed = _onto_a_line(routed, target, graph, in_order, leader and leader[0])
    return routed, start


def _working_part(target: Any, graph: Any, num_qubits: int) -> tuple[Any, Any]:
    """The device without its dead parts, and its graph, unless too few coupled qubits would be left."""
    import rustworkx

    pruned = topology.pruned_target(target)
    working = topology.coupling_graph(pruned)
    enough = working is not None and max(map(len, rustworkx.connected_components(working))) >= num_qubits
    return (pruned, working) if enough else (target, graph)


def _onto_a_line(routed: Any, target: Any, graph: Any, in_order: bool, like: Any) -> Any:
    """Swap the measured qubits onto a path, if routing left them off one or, where it matters, out of order.

    They end as in the template `like`, if there is one, so that one calibration of the Cliffords serves both.
    """
    import rustworkx

    read = _read_qubits(routed)
    line = topology.line_through(graph, read)
    moves = dict(zip(sorted(set(read) - set(line)), sorted(set(line) - set(read)), strict=True))
    ends = [moves.get(qubit, qubit) for qubit in read]
    if like is not None:
        line, ends = like.metadata["line"], list(_read_qubits(like))
    elif in_order and all(graph.has_edge(*pair) for pair in itertools.pairwise(read)):
        line = ends = list(read)
    elif in_order:
        line = ends = max((line, line[::-1]), key=lambda path: sum(map(operator.eq, path, read)))
    if ends == list(read):
        routed.metadata = {"line": line}
        return routed
    goal, swaps = dict(zip(read, ends, strict=True)), _empty(routed.num_qubits)
    for first, second in rustworkx.graph_token_swapper(graph, goal, seed=0):
        swaps.swap(first, second)
    moved = _without_readout(routed).compose(_translator(target, range(routed.num_qubits)).run(swaps))
    template = layers.measured(moved, _empty(len(read)), ends)
    template.metadata = {"line": line}
    return template


def job_seconds(backend: CompilingBackend, requests: Sequence[Request], repetition_delay: float) -> float:
    """The QPU time on an IBM device: the overhead, plus executions × (repetition delay + circuit duration).

    No cost per circuit or swept row is published, so it is a lower bound.
    """
    seconds = _JOB_OVERHEAD_SECONDS
    for request in requests:
        duration = backend.compiler_of(request).duration(request)
        seconds += len(request.settings) * request.shots * (repetition_delay + duration)
    return seconds


def _duration(circuit: Any, target: Any) -> float:
    """The longest path through the gates. Qiskit's own estimate refuses control flow."""
    clocks = [0.0] * circuit.num_qubits
    for op in circuit.data:
        qubits = tuple(wires_of(circuit, op))
        if op.name == "delay":
            length = delay_seconds(op, target.dt)
        else:
            length = getattr(target.get(op.name, {}).get(qubits), "duration", None) or 0
        end = max((clocks[qubit] for qubit in qubits), default=0) + length
        for qubit in qubits:
            clocks[qubit] = end
    return max(clocks)
