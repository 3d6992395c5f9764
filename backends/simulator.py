"""The exact simulators. Each point's state is prepared once, when it is first needed, and then only sampled."""

import contextlib
import time
from abc import abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np
import stim

from labshadow import limits
from labshadow._arrays import Bits, Floats
from labshadow.algebra.tensor_trains import mps
from labshadow.algebra.tensor_trains.evolution import Accuracy, Evolution, Step, check_seconds, tell_seconds
from labshadow.backends.base import Backend, Readiness, Request
from labshadow.backends.repeated_layers import sample_pairs
from labshadow.calibration import ReadoutCalibration
from labshadow.circuits.preparation import herald_bits
from labshadow.circuits.states import (
    ZERO,
    Noise,
    Placed,
    channel_steps,
    elementary,
    is_unitary,
    light_cone,
    refuse_opaque,
    require_statevector,
    statevector_of,
    to_stim,
)
from labshadow.circuits.stim_circuits import as_qiskit
from labshadow.circuits.wires import rebuilt, wires_of, without_idle_wires
from labshadow.errors import InputError, SizeLimitError
from labshadow.measurements.ensembles.base import Settings
from labshadow.measurements.ensembles.pauli import PAULI_OUTCOMES, Z_EFFECTS
from labshadow.states import tensor_train
from labshadow.states.chain_sampling import QubitMeasurement, as_shot_bits, dense_seconds, train_seconds
from labshadow.states.dense import DenseState
from labshadow.states.mixed import Measurements, MixedState, MixedTrainState, mixed_state
from labshadow.states.stabilizer import StimCircuitState, can_measure

_KEPT_BYTES = 2**30
#: A smaller truncation is far below the shot noise of any run, and gets no note.
_NOTEWORTHY_TRUNCATION = 1e-6
_FEWER_SHOTS = "Use fewer settings or shots, or fewer qubits."
#: Seconds per amplitude: for a gate, and for each qubit of a Clifford setting.
_GATE_SECONDS, _CLIFFORD_SECONDS = 1e-8, 2e-9
#: Recording outcomes costs little up to so many wires in all, or up to this bond, which needs no truncation.
_FEW_WIRES, _SMALL_BOND, _EXACT = 9, 32, Accuracy(max_truncation=1e-9)
#: The Pauli vectors of |0> and |1>.
_POLES = PAULI_OUTCOMES[2]
NO_HERALDS = (
    "The outcomes of the herald register are not stored, since the state is too large to simulate with them. Use a "
    "smaller or shallower circuit."
)


@dataclass(frozen=True, eq=False)
class Prepared:
    """A state that can be sampled, the route that made it, and the `seconds` that one chunk's shots will take."""

    state: Any
    route: str
    seconds: float = 0.0
    nbytes: int = 0
    bond: int = 0
    truncation: float = 0.0
    warning: str | None = None

    @classmethod
    def of_train(cls, train: Any, seconds: float, state: Any = None) -> "Prepared":
        """For a pure or a mixed tensor train, or for another `state` that samples one."""
        size, bond = sum(tensor.nbytes for tensor in train.tensors), mps.bond_dimension(train.tensors)
        return cls(state or train, "tensor train", seconds, size, bond, train.truncation)

    @classmethod
    def of_mixed(cls, mixed: MixedState, request: Request, sampler: Any) -> "Prepared":
        """For a `sampler` that draws from a mixed state of any kind."""
        seconds = mixed.seconds(kinds_of(request), len(request.settings), request.shots)
        if isinstance(mixed, MixedTrainState):
            return cls.of_train(mixed, seconds, sampler)
        return cls(sampler, mixed.route, seconds, mixed.nbytes)


@dataclass(frozen=True, eq=False)
class RecordedState:
    """A mixed state whose first wires hold what a circuit measured into its `clbits` classical bits."""

    mixed: MixedState
    clbits: int = 0

    def bits(self, settings: Settings, measured: Measurements, shots: int, rng: np.random.Generator) -> Bits:
        """(settings, shots, width + clbits), where each qubit is `measured` in this way."""
        in_z = QubitMeasurement(np.zeros(len(settings), np.uint8), Z_EFFECTS)
        found = self.mixed.outcomes([*[in_z] * self.clbits, *measured], shots, rng)
        own = as_shot_bits(found[:, self.clbits :], len(settings), settings.width)
        return np.dstack([own, found[:, : self.clbits].reshape(len(settings), shots, self.clbits)])

    def sample(self, settings: Settings, shots: int, rng: np.random.Generator) -> Bits:
        """`bits` under ideal measurements."""
        local = settings.require_local("Sampling a mixed state")
        measured = [QubitMeasurement(local.choices(q), local.effects(q)) for q in range(local.num_qubits)]
        return self.bits(settings, measured, shots, rng)


def evolution_of(steps: Sequence[Step], first: Sequence[int]) -> Evolution:
    """From |0…0>, in the light cone of these `first` wires, from which its wires are numbered anew."""
    steps = light_cone(steps, lambda step: step.wires, first)
    in_use = dict.fromkeys([*first, *(wire for step in steps for wire in step.wires)])
    number = {wire: place for place, wire in enumerate(in_use)}
    steps = [step._replace(wires=tuple(map(number.__getitem__, step.wires))) for step in steps]
    return Evolution(steps, len(number), ZERO)


def _recording(
    circuit: Any,
    instructions: Sequence[Placed],
    wires: Sequence[int],
    clbits: int,
    noise: Noise = lambda *_: None,
    readout: Callable[[int], Floats] = lambda _: np.eye(2),
) -> Evolution:
    """The evolution with an extra wire for each classical bit, ahead of `wires`. Measurements write to those."""
    steps = []
    for (op, own), step in zip(instructions, channel_steps(instructions, noise), strict=True):
        steps.append(step)
        if op.name == "measure":
            written = readout(own[0]).T @ _POLES
            matrix = np.einsum("tr,s,tq,tp->rqsp", written, np.eye(4)[0], _POLES, _POLES / 2).reshape(16, 16)
            steps.append(Step((own[0], circuit.num_qubits + circuit.find_bit(op.clbits[0]).index), matrix))
    return evolution_of(steps, [*range(circuit.num_qubits, circuit.num_qubits + clbits), *wires])


def recorded_state(
    request: Request,
    circuit: Any,
    instructions: Sequence[Placed],
    wires: Sequence[int],
    accuracy: Accuracy,
    **errors: Any,
) -> RecordedState | None:
    """The state of `wires` after some of a circuit's instructions, with the request's `heralds`.

    None if the circuit has no classical bits, if recording them is too large a task, or if it is costly and none is
    in a herald register. A reference state is a product, so it is always cheap. `errors` are the `noise` and
    `readout` of `_recording`.
    """
    if not (request.heralds or request.reference):
        return None
    evolution = _recording(circuit, instructions, wires, request.heralds, **errors)
    kept, few = range(request.heralds + len(wires)), evolution.num_wires <= _FEW_WIRES
    if not few and evolution.largest_bond <= _SMALL_BOND:
        return RecordedState(MixedTrainState(evolution, kept, _EXACT), request.heralds)
    with contextlib.suppress(SizeLimitError):
        if few or herald_bits(request.circuit):
            return RecordedState(mixed_state(evolution, kept, accuracy), request.heralds)
    return None


def without_heralds(prepared: Prepared, request: Request) -> Prepared:
    """A route that cannot give the circuit's own bits, with a warning if the user asked for them."""
    if not herald_bits(request.circuit):
        return prepared
    return replace(prepared, warning=f"{prepared.warning or ''} {NO_HERALDS}".strip())


class PreparesOnce(Backend):
    """Keeps each point's state for as long as memory allows."""

    _kept: dict[int, Prepared]

    @abstractmethod
    def _simulate(self, request: Request) -> Prepared: ...

    def _prepared(self, request: Request) -> Prepared:
        if request.point not in self._kept:
            if sum(each.nbytes for each in self._kept.values()) > _KEPT_BYTES:
                self._kept.popitem()
            self._kept[request.point] = self._simulate(request)
        return self._kept[request.point]

    def turn_to(self, request: Request) -> None:
        return None

    def get_ready(self, requests: Sequence[Request], chunks: int) -> Readiness:
        routes, warnings, bond, truncation = set(), set(), 0, 0.0
        seconds = told = took = 0.0
        for done, request in enumerate(requests, 1):
            began, left = time.perf_counter(), len(requests) - done
            own = self._prepared(request)
            before, took = took, time.perf_counter() - began
            bond, truncation = max(bond, own.bond), max(truncation, own.truncation)
            # The points to come are taken to be like this one. Two are timed, since one may have loaded kernels.
            seconds += own.seconds * chunks
            check_seconds(sampling := seconds + left * own.seconds * chunks, _FEWER_SHOTS)
            told = tell_seconds("The rehearsal", sampling + left * min(before, took), told)
            routes.add(own.route)
            warnings.update([own.warning] if own.warning else [])
        notes = (
            f"The state was simulated as a tensor train, and truncation changed it by about {truncation:.1e} in "
            "relative norm. The error bars leave that out.",
        ) * (truncation > _NOTEWORTHY_TRUNCATION)
        of_trains = {"bond": bond, "truncation": truncation} if bond else {}
        return Readiness({"route": ", ".join(sorted(routes)), **of_trains}, notes, tuple(warnings))


class Simulator(PreparesOnce):
    """An exact simulator, with optional readout errors on the bits of a shot."""

    noisy_gates = False
    free = True
    executions_per_chunk = 2**18

    def __init__(self, readout: ReadoutCalibration | None = None) -> None:
        self.readout, self._kept = readout, {}
        self.noisy = readout is not None

    @abstractmethod
    def _require_possible(self, request: Request) -> None:
        """Refuse what can be refused without simulating."""

    def prepare(self, request: Request, compiled: Any = None) -> None:
        self._require_possible(request)
        self._kept = {}

    def _sample_zeros(self, request: Request, rng: np.random.Generator) -> Bits:
        """|0…0>, for a calibration in Pauli bases or Cliffords."""
        settings = request.settings
        if settings.paulis is not None:
            bits = np.zeros((len(settings), request.shots, settings.width), np.uint8)
            rows, qubits = np.nonzero(settings.paulis.bases != 2)
            bits[rows, :, qubits] = rng.integers(2, size=(len(rows), request.shots), dtype=np.uint8)
            return bits
        zeros = DenseState(np.eye(1, 2**settings.num_qubits, dtype=complex)[0])
        return zeros.sample(settings, request.shots, rng)

    def sample(self, request: Request) -> Bits:
        rng, settings, width = np.random.default_rng(request.seed), request.settings, request.settings.width
        if not request.reference:
            bits: Bits = self._prepared(request).state.sample(settings, request.shots, rng)
        elif settings.starts is not None:
            local, steps = settings.require_local(), channel_steps(elementary(measured_first(request)))
            effects = [local.effects(q)[local.choices(q)] for q in range(local.num_qubits)]
            bits = sample_pairs(steps, settings.starts, effects, request.shots, rng)
        elif len(request.circuit) or (settings.local is not None and settings.paulis is None):
            bits = _reference_state(request).sample(settings, request.shots, rng)
        else:
            bits = self._sample_zeros(request, rng)
        if settings.flips is not None:
            bits[..., :width] ^= settings.flips[:, None]
        if self.readout is None:
            return bits
        if self.readout.num_qubits != width:
            raise InputError(f"readout covers {self.readout.num_qubits} qubits, but {width} are read.")
        # A calibration reads the same qubits in each round. The user's own measurements may read any, and are exact.
        for start in range(0, bits.shape[2] if request.reference else width, width):
            bits[..., start : start + width] = self.readout.misread(bits[..., start : start + width], rng)
        return bits

    def options(self) -> dict[str, Any] | None:
        return {} if self.readout is None else {"readout": self.readout.to_record().model_dump(mode="json")}


def measured_first(request: Request) -> Any:
    """The request's circuit in the light cone of all that is measured, with the request's qubits first."""
    circuit = as_qiskit(request.circuit)
    if circuit.num_qubits > len(request.qubits) and not circuit.has_control_flow_op():
        ops = [op for op in circuit.data if op.name != "barrier"]
        read = [*request.qubits, *(wire for op in ops if op.clbits for wire in wires_of(circuit, op))]
        cone = light_cone(ops, lambda op: wires_of(circuit, op), read)
        circuit = rebuilt(circuit, cone, circuit.cregs, circuit.clbits)
    return without_idle_wires(circuit, list(request.qubits))[0]


def _reference_state(request: Request) -> RecordedState:
    circuit, width = measured_first(request), len(request.qubits)
    instructions = list(elementary(circuit))
    reads = {(circuit.find_bit(bit).index, *own) for op, own in instructions for bit in op.clbits}
    in_rounds = reads == {(bit, bit % width) for bit in range(request.heralds)} and not len(reads) % width
    state = recorded_state(request, circuit, instructions, range(width), _EXACT) if in_rounds else None
    if state is None:
        raise InputError("A reference circuit may only turn single qubits, and read all of them in order.")
    return state


def kinds_of(request: Request) -> int:
    """In how many ways a qubit is measured."""
    local = request.settings.local
    return len(request.settings) if local is None else len(local.bras(0))


class StatevectorBackend(Simulator):
    """Prepares the state once, then samples every setting from it with a compiled kernel.

    `readout` adds readout errors. A dilated POVM needs no ancillas here.

    >>> StatevectorBackend().noisy
    False
    """

    name = "statevector"

    def _require_possible(self, request: Request) -> None:
        require_statevector(measured_first(request))

    def _simulate(self, request: Request) -> Prepared:
        circuit, settings = measured_first(request), request.settings
        size = 2**circuit.num_qubits
        seconds = dense_seconds(size, 2, kinds_of(request), len(settings), request.shots)
        if settings.local is None:
            seconds = _CLIFFORD_SECONDS * size * settings.num_qubits * len(settings)
        in_all = _GATE_SECONDS * size * len(circuit.data) + seconds
        check_seconds(in_all, "Use fewer settings, gates or qubits.")
        tell_seconds("Preparing the state vector", in_all - seconds)
        return Prepared(DenseState(statevector_of(circuit)), "state vector", seconds, 16 * size)


class StimBackend(Simulator):
    """Stim gives one Pauli frame per shot, which carries all noise and randomness. A kernel finds one
    possible noiseless outcome per setting, and each frame flips it. `readout` adds readout errors.

    >>> StimBackend().name
    'stim'
    """

    name = "stim"

    def settings_per_chunk(self, request: Request) -> int:
        return max(1, min(self.executions_per_chunk, 2**25 // request.circuit.num_qubits) // request.shots)

    def _require_possible(self, request: Request) -> None:
        if to_stim(request.circuit) is None:
            refuse_opaque(request.circuit)
            raise InputError(
                "The stim backend needs a Clifford circuit, which may measure or reset midway only as a "
                'stim.Circuit. Use backend="auto".'
            )
        if not can_measure(request.settings):
            raise InputError(
                'The stim backend measures only Paulis and Cliffords. Use backend="statevector".'
            )

    def _simulate(self, request: Request) -> Prepared:
        circuit = to_stim(request.circuit)
        assert circuit is not None
        state = StimCircuitState(circuit, request.qubits)
        return Prepared(state, "Stim", state.seconds(len(request.settings), request.shots))

    def _sample_zeros(self, request: Request, rng: np.random.Generator) -> Bits:
        zeros = StimCircuitState(stim.Circuit(f"I {max(request.qubits)}"), request.qubits)
        return zeros.sample(request.settings, request.shots, rng)


class MPSBackend(Simulator):
    """Prepares a tensor train (a matrix product state) once, then samples every setting from it.

    The circuit may have any width, and may reset, measure or hold noise channels, but not branch.

    Args:
        readout: Readout errors to add.
        max_bond: The largest bond. Time grows with its cube, and the entanglement that it holds with its logarithm.
        max_truncation: How much dropping small parts may change the state, in relative norm. More is refused.

    >>> MPSBackend(max_bond=64).options()
    {'max_bond': 64, 'max_truncation': 0.001}
    """

    name = "mps"

    def __init__(
        self,
        readout: ReadoutCalibration | None = None,
        *,
        max_bond: int = Accuracy.max_bond,
        max_truncation: float = Accuracy.max_truncation,
    ) -> None:
        super().__init__(readout)
        self.accuracy = Accuracy(max_bond, max_truncation)

    def options(self) -> dict[str, Any] | None:
        return (super().options() or {}) | asdict(self.accuracy)

    def settings_per_chunk(self, request: Request) -> int:
        return max(1, min(self.executions_per_chunk, 2**25 // len(request.qubits)) // request.shots)

    def _require_possible(self, request: Request) -> None:
        circuit = measured_first(request)
        refuse_opaque(circuit)
        if circuit.has_control_flow_op():
            raise InputError(
                'A tensor train cannot simulate control flow. Use backend="aer", or a stim.Circuit.'
            )
        if request.settings.local is None:
            fix = "On a wider register, use local settings such as Paulis, or a Clifford circuit."
            limits.check(
                "The number of qubits under Cliffords", circuit.num_qubits, "MAX_STATEVECTOR_QUBITS", fix
            )
            if not is_unitary(circuit):
                raise InputError(
                    'A mixed tensor train is measured only in local settings. Use backend="aer".'
                )

    def _simulate(self, request: Request) -> Prepared:
        circuit, shots = measured_first(request), len(request.settings) * request.shots
        if is_unitary(circuit):
            state = tensor_train.from_circuit(circuit, self.accuracy)
            return Prepared.of_train(state, train_seconds(state.tensors, shots))
        qubits = range(len(request.qubits))
        if recorded := recorded_state(request, circuit, list(elementary(circuit)), qubits, self.accuracy):
            return Prepared.of_mixed(recorded.mixed, request, recorded)
        mixed = mixed_state(_evolution(circuit), qubits, self.accuracy)
        return without_heralds(Prepared.of_mixed(mixed, request, RecordedState(mixed)), request)


def _evolution(circuit: Any) -> Evolution:
    return Evolution(channel_steps(elementary(circuit)), circuit.num_qubits, ZERO)


def suits_mixed(circuit: Any) -> bool:
    """Whether a circuit that resets, measures or holds noise is sure to be prepared quickly, with any heralds."""
    try:
        if herald_bits(circuit):
            wires = range(circuit.num_qubits)
            evolution = _recording(circuit, list(elementary(circuit)), wires, circuit.num_clbits)
        else:
            evolution = _evolution(circuit)
    except InputError:
        return False
    small = evolution.num_wires <= limits.MAX_DENSITY_MATRIX_QUBITS
    return small or evolution.largest_bond <= Accuracy.max_bond
