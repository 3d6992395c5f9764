"""Gate noise within a run: its layers, the rows that learn them, and the twirls that a lab's adapter is sent."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from labshadow import limits
from labshadow._arrays import Array, Bits
from labshadow._seeds import child_seed
from labshadow.algebra.paulis import PAULIS
from labshadow.backends.base import Backend, Request, Terms, as_queue
from labshadow.calibration import CalibrationPlan
from labshadow.calibration.correlations import BATCHES
from labshadow.calibration.gate_learning import first_signal
from labshadow.calibration.gate_model import Gate, GateModel, Layer, LayeredCircuit, layer_key
from labshadow.calibration.gate_rows import ROUND, LearningShots, blocks_of, depths_for, design
from labshadow.calibration.patterns import random_patterns
from labshadow.circuits.flattening import standard_gates
from labshadow.circuits.layering import Layering, measurement_start
from labshadow.circuits.stim_circuits import as_qiskit
from labshadow.data.store.manifest import CalibrationRequest, GateRequest
from labshadow.errors import BackendError, InputError
from labshadow.measurements.ensembles.base import Settings
from labshadow.measurements.ensembles.pauli import PAULI_ROTATIONS, PauliSettings
from labshadow.thresholds import LEARNING_SHARE, READOUT_SHARE

#: A lab's adapter gets at most so many twirls of the state in one chunk. Beyond that, neighbouring settings share one.
_MOST_TWIRLS = 2048
#: Rounds of rows for each depth: where each row is a circuit of its own, and where rows are cheap.
_FEW_ROUNDS, _MANY_ROUNDS = 2, 4
_READOUT_ROWS, _LEAST_SHOTS = 1024, 20_000


def require_learnable(backend: Backend, settings: Settings) -> None:
    """Refuse a run whose gates cannot be twirled or whose shots could not be mitigated."""
    if (
        settings.local is None
        or settings.width > settings.num_qubits
        or settings.takes_axes_as_given
        or backend.analog
    ):
        raise InputError("Gate noise is removed from bits that are read in Pauli bases or along random axes.")
    if as_queue(backend) and not backend.routes and type(backend).prepare is not Backend.prepare:
        raise InputError(
            f"{backend.name} prepares one circuit for all its jobs, and each twirl of the gates is another circuit. "
            "Let its submit compile each request's circuit."
        )


def layered_circuit(request: Request, template: Any, backend: Backend) -> LayeredCircuit:
    """What one point is sent. A backend that routes has a `template` on its own qubits."""
    wires = list(backend.qubits_read_at(request.point) or () if backend.routes else request.qubits)
    if backend.routes:
        layering = Layering.of(template, wires, measurement_start(template))
    else:
        layering = Layering.of(as_qiskit(request.circuit), wires)
    names = backend.qubits_read_at(request.point) or wires
    known: dict[Any, Gate] = {}

    def placed(op: Any, own: Sequence[int]) -> Gate:
        if (key := (op.name, op.label, *op.params)) not in known:
            known[key] = Gate.of(op, own)
        return known[key].model_copy(update={"qubits": tuple(names[wires.index(wire)] for wire in own)})

    layers = [tuple(placed(*gate) for gate in layer) for layer in layering.layers]
    distinct, unitaries = list(dict.fromkeys(layers)), layering.unitaries(wires)
    turned = unitaries[:, :, None] @ PAULIS[1:] @ unitaries.conj().mT[:, :, None]
    rotations = np.einsum("aij,tqbji->tqab", PAULIS[1:], turned).real.reshape(-1, 9).round(14) / 2 + 0.0
    rotations, singles = np.unique(rotations, axis=0, return_inverse=True)
    return LayeredCircuit(
        qubits=tuple(names),
        layers=tuple(distinct),
        order=tuple(map(distinct.index, layers)),
        rotations=tuple(map(tuple, rotations.tolist())),
        singles=tuple(map(tuple, singles.reshape(-1, len(wires)).tolist())),
    )


def gate_request(
    plan: CalibrationPlan,
    circuits: Sequence[LayeredCircuit],
    backend: Backend,
    request: Request,
    readout: CalibrationRequest,
) -> GateRequest:
    """How a run learns the layers of its points. `request` holds one point's settings."""
    qubits, layers, uses = backend.physical_qubits or circuits[0].qubits, dict[Any, Layer](), dict[Any, int]()
    if any(set(circuit.qubits) != set(qubits) for circuit in circuits):
        raise InputError(
            "Routing leaves the points on different qubits, so no one model serves them. Give a layout."
        )
    for circuit in circuits:
        for number, layer in enumerate(circuit.layers):
            layers.setdefault(key := layer_key(layer), layer)
            uses[key] = max(uses.get(key, 0), circuit.order.count(number))
    given = plan.gates if isinstance(plan.gates, GateModel) else None
    if given is not None:
        require_model_suited(given, circuits, backend)
        layers, uses = {}, {}
    fix = "Put barriers between layers that repeat, or extrapolate with ls.Sweep.folded."
    limits.check("The number of distinct layers to learn", len(layers), "MAX_LEARNED_LAYERS", fix)
    total = plan.gate_shots or max(int(LEARNING_SHARE * len(request.settings) * request.shots), _LEAST_SHOTS)
    depths = list(map(depths_for, uses.values()))
    cheap = backend.routes and backend.terms is None
    for_readout = max(2 * plan.shots, int(READOUT_SHARE * total))
    each_depth = (total - min(for_readout, total // 2)) // max(sum(map(len, depths)), 1)

    def rows_for(shots: int, wanted: int, unit: int) -> tuple[int, int]:
        each = readout.shots_each if readout.shared else request.shots if as_queue(backend) else None
        if each is None:
            each = (backend.terms or Terms()).allowed_shots(-(-shots // wanted))
        return unit * max(1, round(shots / each / unit)), each

    rows, shots = rows_for(max(each_depth, 1), ROUND * (_MANY_ROUNDS if cheap else _FEW_ROUNDS), ROUND)
    readout_rows, readout_shots = rows_for(
        for_readout, _READOUT_ROWS if backend.terms is None else 2 * BATCHES, 2 * BATCHES
    )
    return GateRequest(
        qubits=tuple(qubits),
        layers=tuple(layers.values()),
        depths=depths,
        rows=rows,
        shots=shots,
        readout_rows=readout_rows,
        readout_shots=readout_shots,
        given=given.to_record() if given else None,
    )


def require_model_suited(model: GateModel, circuits: Sequence[LayeredCircuit], backend: Backend) -> None:
    """Refuse a model of other layers or of another device."""
    if model.device not in (None, backend.name):
        raise InputError(f"The gate model was learned on {model.device}, and this run is on {backend.name}.")
    for circuit in circuits:
        model.numbers_of(circuit)


class LayerRows(NamedTuple):
    """Some rows that repeat the layer with this `number` so often, each with so many `shots`."""

    request: GateRequest
    number: int
    depth: int
    shots: int
    batches: Array
    starts: Bits
    bases: Bits
    flips: Bits

    def select(self, rows: slice) -> "LayerRows":
        """Some of them."""
        return LayerRows(*self[:4], *(each[rows] for each in self[4:]))

    def asked(self, size: int, wires: Sequence[int]) -> tuple[Any, tuple[int, ...], Settings]:
        """The circuit, wires and settings, beside a user's circuit of this size."""
        from qiskit import QuantumCircuit

        once, circuit = QuantumCircuit(size), QuantumCircuit(size)
        for gate in self.request.layers[self.number] if self.depth else ():
            operation = standard_gates()[gate.name].base_class(*gate.params, label=gate.label)
            once.append(operation, [wires[self.request.qubits.index(qubit)] for qubit in gate.qubits])
        once.barrier(list(wires))
        for _ in range(self.depth):
            circuit.compose(once, inplace=True)
        starts = self.starts if self.depth else None
        settings = replace(PauliSettings.from_bases(self.bases), flips=self.flips, starts=starts)
        return circuit, tuple(wires), settings


def layer_rows(request: GateRequest, job: int, seed: int) -> Iterator[LayerRows]:
    """One job's share of every depth of every layer, and of the rows that measure the readout."""
    count, width = -(-request.rows // request.jobs), len(request.qubits)
    for number, (layer, depths) in enumerate(zip(request.layers, request.depths, strict=True)):
        rows, blocks = range(job * count, (job + 1) * count), blocks_of(layer, request.qubits)
        for place, depth in enumerate(depths):
            batches = (np.array(rows) + place * count * request.jobs) % BATCHES
            own = design(blocks, depth, rows, child_seed(seed, 9, number, depth))
            yield LayerRows(request, number, depth, request.shots, batches, *own)
    pairs = -(-request.readout_rows // (2 * request.jobs))
    flips = random_patterns(2 * pairs, width, child_seed(seed, 10, job))
    batches = job * pairs + np.arange(2 * pairs) // 2
    yield LayerRows(request, 0, 0, request.readout_shots, batches % BATCHES, 0 * flips, 0 * flips + 2, flips)


def learning_shots(
    rows: Sequence[LayerRows], answers: Sequence[tuple[Bits, Array, dict[str, Array]]]
) -> LearningShots:
    """The checked answers to some rows."""
    sizes = [len(own.flips) for own in rows]
    numbers = np.repeat([own.number for own in rows], sizes)
    depths = np.repeat([own.depth for own in rows], sizes)
    batches, starts, bases, flips = (
        np.concatenate([getattr(own, name) for own in rows])
        for name in ("batches", "starts", "bases", "flips")
    )
    owners = np.repeat(np.arange(len(flips)), np.concatenate([shots for _, shots, _ in answers]))
    bits = np.concatenate([bits for bits, _, _ in answers]) ^ flips[owners]
    lost = np.concatenate([extras.get("lost", 0 * own) for own, _, extras in answers])
    return LearningShots(numbers, depths, 0 * depths, batches, starts, bases, owners, bits, lost)


def require_run(rows: LayerRows, answer: tuple[Bits, Array, dict[str, Array]]) -> None:
    """Refuse an adapter whose answer to these rows shows no trace of their circuits."""
    shots, request = learning_shots([rows], [answer]), rows.request
    enough = len(rows.flips) >= ROUND // 2 and len(shots.bits) >= 4 * ROUND
    if enough and first_signal(request.layers[rows.number], request.qubits, shots) < 0.3:
        raise BackendError(
            "The backend's results for one layer of gates are no better than noise. Its adapter must run "
            "request.circuit also when request.reference is true. Mend it, or leave out gates=True."
        )


def twirl_groups(request: Request, points: int) -> list[slice]:
    """The settings that share each twirl."""
    count = len(request.settings)
    twirls = count if request.reference else min(count, max(_MOST_TWIRLS // points, BATCHES))
    return [slice(count * each // twirls, count * (each + 1) // twirls) for each in range(twirls)]


def twirled_requests(request: Request, points: int) -> list[Request]:
    """For an adapter that runs circuits as they are sent: a request for each twirl, with any starts in it."""
    if request.reference and request.settings.starts is None:
        return [request]
    groups, settings, circuit = twirl_groups(request, points), request.settings, as_qiskit(request.circuit)
    codes = np.full((len(groups), settings.width), 4) if settings.starts is None else settings.starts
    starts = np.stack([PAULI_ROTATIONS, PAULI_ROTATIONS[:, ::-1]], axis=1).reshape(6, 2, 2).conj().mT[codes]
    rng, plain = np.random.default_rng(child_seed(request.seed, 0)), replace(settings, starts=None)
    circuits = Layering.of(circuit, request.qubits).twirled(circuit, request.qubits, starts, rng)
    return [
        replace(
            request, circuit=own, settings=plain.select(rows), seed=child_seed(request.seed, 1, rows.start)
        )
        for own, rows in zip(circuits, groups, strict=True)
    ]
