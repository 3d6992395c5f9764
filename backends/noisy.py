"""Sampling a transpiled circuit under gate noise without simulating it again for every setting.

Each gate's noise is a matrix on Pauli vectors, from a device's reported errors or from Aer's noise model. A template
is cut into the preparation that all settings share and each qubit's noisy measurement. On Stim, a gate's noise is
replaced by its average over Pauli twirls.
"""

import contextlib
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from labshadow import limits
from labshadow._arrays import Bits, Floats, kron
from labshadow._progress import track
from labshadow.algebra.tensor_trains.evolution import Accuracy, Evolution
from labshadow.backends.base import Request
from labshadow.backends.simulator import (
    Prepared,
    RecordedState,
    evolution_of,
    kinds_of,
    recorded_state,
    without_heralds,
)
from labshadow.calibration import ReadoutCalibration
from labshadow.circuits.noisy_cliffords import Translator
from labshadow.circuits.states import ZERO, Placed, channel_steps, elementary, embedded
from labshadow.circuits.wires import delay_seconds
from labshadow.errors import InputError, SizeLimitError
from labshadow.measurements.ensembles.base import LocalSettings
from labshadow.measurements.ensembles.layers import qubit_angles
from labshadow.measurements.ensembles.pauli import Z_EFFECTS
from labshadow.states.chain_sampling import QubitMeasurement, as_shot_bits, draw
from labshadow.states.mixed import MixedState, mixed_state
from labshadow.states.stabilizer import StimCircuitState, can_measure
from labshadow.states.trajectories import TrajectoryState

_Z_ROTATIONS = ("rz", "p", "u1")
#: A turn about Z is the first of these, plus the second times its cosine and the third times its sine.
_TURN = np.zeros((3, 4, 4))
_TURN[0, [0, 3], [0, 3]], _TURN[1, [1, 2], [1, 2]], _TURN[2, [2, 1], [1, 2]] = 1, 1, (1, -1)
APPROXIMATION = (
    "This Clifford circuit was simulated on Stim, with each gate's noise replaced by Pauli errors of the same "
    "fidelity. Relaxation then has no drift towards |0>, and coherent errors do not add up. Readout is exact."
)
#: This many settings × qubits have their noisy effects worked out at once.
_EFFECTS_AT_ONCE = 2**21
#: Seconds to build and translate one gate of a setting's Clifford, and to misread one bit from Stim.
_SECONDS_PER_GATE, _SECONDS_PER_BIT = 2e-5, 4e-8
#: Where another route waits, a tensor train is tried for so many seconds, or for this share of that route's time.
_TRIAL_SECONDS, _TRIAL_SHARE = 2.0, 0.25


class GateNoise(ABC):
    """Call it with an instruction's name and qubits, where qubit q is the physical qubit `wires[q]`.

    The noise of gates on at least `twirled` qubits is averaged over Pauli twirls.
    """

    def __init__(self, wires: Sequence[int], twirled: int) -> None:
        self._wires, self._twirled = wires, twirled
        self._known: dict[tuple[str, tuple[int, ...]], Floats | None] = {}

    def __call__(self, name: str, qubits: tuple[int, ...]) -> Floats | None:
        if (name, qubits) not in self._known:
            matrix = self._matrix(name, tuple(self._wires[qubit] for qubit in qubits))
            twirl = self._twirled <= len(qubits) <= 2
            self._known[name, qubits] = np.diag(matrix.diagonal()) if twirl and matrix is not None else matrix
        return self._known[name, qubits]

    def of(self, op: Any, qubits: tuple[int, ...]) -> Floats | None:
        """The noise that comes with an instruction."""
        return self(op.label or op.name, qubits)

    @abstractmethod
    def _matrix(self, name: str, physical: tuple[int, ...]) -> Floats | None: ...

    @abstractmethod
    def readout(self, qubit: int) -> Floats:
        """The chances [observed, true] of a qubit's readout."""


class DeviceNoise(GateNoise):
    """Aer's model of a device, in closed form.

    Each qubit relaxes for the gate's duration, after as much depolarising as makes up the gate's reported error.
    It also relaxes during a delay.
    """

    def __init__(self, device: Any, wires: Sequence[int], twirled: int) -> None:
        super().__init__(wires, twirled)
        self._target, self._readout = device.target, ReadoutCalibration.from_backend(device, wires).matrices

    def readout(self, qubit: int) -> Floats:
        return self._readout[qubit]

    def of(self, op: Any, qubits: tuple[int, ...]) -> Floats | None:
        if op.name == "delay":
            return self._relaxation(self._wires[qubits[0]], delay_seconds(op, self._target.dt))
        return super().of(op, qubits)

    def _matrix(self, name: str, physical: tuple[int, ...]) -> Floats | None:
        reported = self._target[name].get(physical) if name in self._target else None
        if name == "measure" or reported is None or not (reported.duration or reported.error):
            return None
        relaxing = kron(self._relaxation(qubit, reported.duration) for qubit in reversed(physical))
        # With the error e, the trace of a channel's matrix is size² - size (size + 1) e.
        size, error = 2 ** len(physical), 0 if name == "reset" else reported.error or 0
        kept = (size**2 - size * (size + 1) * error - 1) / (np.trace(relaxing) - 1)
        return np.asarray(relaxing * [1, *[np.clip(kept, -1 / (size**2 - 1), 1)] * (size**2 - 1)])

    def _relaxation(self, qubit: int, seconds: float | None) -> Floats:
        if not seconds:
            return np.eye(4)
        population, coherence = np.exp(-seconds / np.array(relaxation_times(self._target, qubit)))
        matrix = np.diag([1, coherence, coherence, population])
        matrix[3, 0] = 1 - population
        return matrix


def relaxation_times(target: Any, qubit: int) -> tuple[float, float]:
    """T1 and T2 in seconds. One that is not reported is infinite, and T2 is at most twice T1."""
    times = target.qubit_properties[qubit]
    t1 = times.t1 or np.inf
    return t1, min(times.t2 or np.inf, 2 * t1)


class ModelNoise(GateNoise):
    """A `NoiseModel` that `is_plain`. Aer has no public way to look an error up, so this reads private attributes."""

    def __init__(self, model: Any, wires: Sequence[int], twirled: int) -> None:
        super().__init__(wires, twirled)
        self._model, self._converted = model, dict[int, Floats]()

    @staticmethod
    def is_plain(model: Any, circuits: Sequence[Any]) -> bool:
        """Whether all its noise on these circuits belongs to gates on up to two qubits, and to single readouts."""
        errors = "_default_quantum_errors", "_local_quantum_errors"
        readouts = "_default_readout_error", "_local_readout_errors"
        if not all(hasattr(model, name) for name in (*errors, *readouts, "_custom_noise_passes")):
            return False
        passes = {type(each).__name__ for each in model._custom_noise_passes}
        operations = [op for circuit in circuits for op in circuit.data]
        return not (
            passes - {"RelaxationNoisePass"}
            or (passes and any(op.name == "delay" for op in operations))
            or any(len(qubits) > 1 for qubits in model._local_readout_errors)
            or any(len(op.qubits) > 2 and op.name != "barrier" for op in operations)
        )

    def readout(self, qubit: int) -> Floats:
        model = self._model
        error = model._local_readout_errors.get((self._wires[qubit],), model._default_readout_error)
        return np.eye(2) if error is None else np.asarray(error.probabilities).T

    def _matrix(self, name: str, physical: tuple[int, ...]) -> Floats | None:
        from qiskit.quantum_info import PTM

        own = self._model._local_quantum_errors.get(name, {}).get(physical)
        if (error := self._model._default_quantum_errors.get(name) if own is None else own) is None:
            return None
        if id(error) not in self._converted:
            self._converted[id(error)] = PTM(error.to_quantumchannel()).data.real
        return self._converted[id(error)]


class MeasurementLayer:
    """A template, split into a preparation and each qubit's own measurement. It raises `InputError` if that fails.

    Attributes:
        preparation: The instructions that no setting changes.
        wires: The wire that holds each measured qubit after them.
    """

    def __init__(self, template: Any, num_qubits: int, width: int, noise: GateNoise) -> None:
        self.preparation: list[Placed] = []
        self._noise, first_bit = noise, template.num_clbits - width
        late: list[Placed] = []
        group: dict[int, frozenset[int]] = {}
        read: dict[int, int] = {}
        for op, wires in elementary(template):
            if op.name == "measure" and (bit := template.find_bit(op.clbits[0]).index) >= first_bit:
                read[bit - first_bit] = wires[0]
                group.setdefault(wires[0], frozenset(wires))
            elif op.is_parameterized() or not group.keys().isdisjoint(wires):
                joined = frozenset(wires).union(*(group.get(wire, ()) for wire in wires))
                group.update(dict.fromkeys(joined, joined))
                late.append((op, wires))
            else:
                self.preparation.append((op, wires))
        touched, self.wires = {wire for _, wires in self.preparation for wire in wires}, []
        self._read = [[read[bit] for bit in range(qubit, width, num_qubits)] for qubit in range(num_qubits)]
        self._gates: dict[frozenset[int], list[Placed]] = {frozenset(own): [] for own in self._read}
        for own in self._read:
            if group[own[0]] != set(own) or len(held := touched.intersection(own)) > 1:
                raise InputError("Routing has spread a qubit's measurement over other qubits.")
            self.wires.append(held.pop() if held else own[0])
        for op, wires in late:
            if group[wires[0]] not in self._gates or (op.is_parameterized() and not _is_turn(op)):
                raise InputError("The measurement's angles are not those of rotations about Z.")
            self._gates[group[wires[0]]].append((op, wires))

    def measurements(self, settings: LocalSettings) -> list[QubitMeasurement]:
        """What each qubit's bits measure, before any twirl is undone: gates, their noise and readout errors."""
        return [self._measurement(settings, qubit) for qubit in range(len(self.wires))]

    def _measurement(self, settings: LocalSettings, qubit: int) -> QubitMeasurement:
        (angles, choices), own = qubit_angles(settings, qubit), self._read[qubit]
        effects = kron(map(self._readout, reversed(own)))[None].repeat(len(angles), 0)
        for op, wires in reversed(self._gates[frozenset(own)]):
            if not op.is_parameterized():
                (step,) = channel_steps([(op, wires)], self._noise.of)
                effects = effects @ embedded(step.matrix, wires, own)
                continue
            if (error := self._noise.of(op, wires)) is not None:
                effects = effects @ embedded(error, wires, own)
            (parameter,) = op.params[0].parameters
            offset, further = (float(op.params[0].bind({parameter: value})) for value in (0, 1))
            turns = offset + (further - offset) * angles[:, parameter.index % angles.shape[1], None, None]
            steady, along, across = (effects @ embedded(part, wires, own) for part in _TURN)
            effects = steady + along * np.cos(turns) + across * np.sin(turns)
        if len(own) > 1:  # the ancilla begins in |0>
            pairs = effects.reshape(*effects.shape[:2], 4, 4)
            effects = ZERO @ pairs if self.wires[qubit] == own[0] else pairs @ ZERO
        return QubitMeasurement(choices, effects)

    def _readout(self, wire: int) -> Floats:
        effects = self._noise.readout(wire) @ Z_EFFECTS[0]
        error = self._noise("measure", (wire,))
        return np.asarray(effects if error is None else effects @ error)


def _is_turn(op: Any) -> bool:
    return op.name in _Z_ROTATIONS and len(op.params[0].parameters) == 1


def local_outcomes(
    state: StimCircuitState,
    settings: LocalSettings,
    measurements: Sequence[QubitMeasurement],
    shots: int,
    rng: np.random.Generator,
) -> Bits:
    """(settings × shots, qubits). An ideal measurement leaves an eigenstate, which the noisy one then reads."""
    outcomes = state.sample(settings, shots, rng).reshape(len(settings) * shots, -1)
    for qubit, (choices, effects, _) in enumerate(measurements):
        eigenstates = 2 * settings.choices(qubit).astype(np.int64).repeat(shots) + outcomes[:, qubit]
        table = 2 * settings.effects(qubit).reshape(-1, 4)
        outcomes[:, qubit] = draw(table, eigenstates, effects, choices.repeat(shots), rng)[0]
    return outcomes


@dataclass(frozen=True, eq=False)
class LocalSampler:
    """A prepared state, and the noisy layer of gates that measures it."""

    state: RecordedState | StimCircuitState
    layer: MeasurementLayer

    def sample(self, request: Request) -> Bits:
        """The bits as the device would read them."""
        settings, rng, parts = request.settings.require_local(), np.random.default_rng(request.seed), []
        few_kinds = kinds_of(request) < len(settings)
        step = len(settings) if few_kinds else max(1, _EFFECTS_AT_ONCE // settings.width)
        for start in range(0, len(settings), step):
            some = settings.select(slice(start, start + step))
            measurements = self.layer.measurements(some)
            if isinstance(self.state, RecordedState):
                parts.append(self.state.bits(some, measurements, request.shots, rng))
            else:
                outcomes = local_outcomes(self.state, some, measurements, request.shots, rng)
                parts.append(as_shot_bits(outcomes, len(some), some.width))
        return np.concatenate(parts)


def local_route(
    template: Any, request: Request, noise: GateNoise, accuracy: Accuracy, *, needs_heralds: bool
) -> Prepared | None:
    """The template's state within the light cone of its readout: dense, a tensor train, on Stim, or as trajectories.

    None if only Aer can run it, or give the heralds that it needs. A state that is too entangled for all four raises
    `SizeLimitError`.
    """
    settings = request.settings
    try:
        layer = MeasurementLayer(template, settings.num_qubits, settings.width, noise)
        steps = channel_steps(layer.preparation, noise.of)
    except InputError:
        return None
    errors = {"noise": noise.of, "readout": noise.readout}
    if recorded := recorded_state(request, template, layer.preparation, layer.wires, accuracy, **errors):
        return Prepared.of_mixed(recorded.mixed, request, LocalSampler(recorded, layer))
    if needs_heralds:
        return None
    evolution, clifford = evolution_of(steps, layer.wires), None
    if evolution.num_wires > limits.MAX_DENSITY_MATRIX_QUBITS and can_measure(settings):
        clifford = Translator(noise.of, template.num_qubits).circuit(layer.preparation, layer.wires)
    try:
        if clifford is None:
            state = _quickest_state(evolution, request, accuracy)
        else:
            state = mixed_state(evolution, range(settings.num_qubits), accuracy, _TRIAL_SECONDS)
    except SizeLimitError:
        if clifford is None:
            raise
        frames = StimCircuitState(clifford, tuple(layer.wires))
        seconds = frames.seconds(len(settings), request.shots)
        seconds += _SECONDS_PER_BIT * len(settings) * request.shots * settings.width
        found = Prepared(LocalSampler(frames, layer), "Stim", seconds, warning=APPROXIMATION)
    else:
        found = Prepared.of_mixed(state, request, LocalSampler(RecordedState(state), layer))
    return without_heralds(found, request)


def _quickest_state(evolution: Evolution, request: Request, accuracy: Accuracy) -> MixedState:
    """A density matrix, a tensor train or trajectories, which need no preparing but cost more per shot."""
    qubits = range(request.settings.num_qubits)
    workload = kinds_of(request), len(request.settings), request.shots
    states, patience = list[MixedState](), math.inf
    if evolution.num_wires > limits.MAX_DENSITY_MATRIX_QUBITS:
        with contextlib.suppress(SizeLimitError):
            trajectories = TrajectoryState(evolution, qubits)
            states = [trajectories]
            patience = max(_TRIAL_SECONDS, _TRIAL_SHARE * trajectories.seconds(*workload))
    try:
        states.append(mixed_state(evolution, qubits, accuracy, patience))
    except SizeLimitError:
        if not states:
            raise
    return min(reversed(states), key=lambda state: max(state.seconds(*workload), _TRIAL_SECONDS))


@dataclass(frozen=True, eq=False)
class CliffordSampler:
    """Runs each setting's whole circuit on Stim. Wire j is read into bit j."""

    circuits: Callable[[Request], Sequence[Any]]
    translator: Translator
    readout: ReadoutCalibration

    def sample(self, request: Request) -> Bits:
        """The bits as the device would read them."""
        rng, width, bits = np.random.default_rng(request.seed), request.settings.width, []
        for circuit in track(self.circuits(request), "Simulating Cliffords", len(request.settings)):
            whole = self.translator.circuit(elementary(circuit))
            assert whole is not None  # as for the first setting
            measures = [circuit.find_bit(op.clbits[0]).index for op in circuit.data if op.name == "measure"]
            records = whole.compile_sampler(seed=int(rng.integers(2**63))).sample(request.shots)
            bits.append(records[:, np.argsort(measures, kind="stable")[-width:]])
        return self.readout.misread(np.array(bits, np.uint8), rng)


def clifford_route(
    first: Any, circuits: Callable[[Request], Sequence[Any]], request: Request, noise: GateNoise
) -> Prepared | None:
    """Stim for settings that are Cliffords, if the `first` setting's whole circuit is one too."""
    translator = Translator(noise.of, first.num_qubits)
    if first.has_control_flow_op() or translator.circuit(elementary(first)) is None:
        return None
    read = {op.clbits[0]: first.find_bit(op.qubits[0]).index for op in first.data if op.name == "measure"}
    matrices = np.array([noise.readout(read[bit]) for bit in first.clbits[-request.settings.width :]])
    readout = ReadoutCalibration.from_rates(matrices[:, 1, 0], matrices[:, 0, 1])
    seconds = _SECONDS_PER_GATE * len(first.data) * len(request.settings)
    sampler = CliffordSampler(circuits, translator, readout)
    return without_heralds(Prepared(sampler, "Stim", seconds, warning=APPROXIMATION), request)
