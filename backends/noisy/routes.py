"""Choosing how a noisy template is simulated, and sampling it in that way."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from labshadow._arrays import Bits
from labshadow._progress import track
from labshadow.algebra.tensor_trains.evolution import Accuracy, Evolution
from labshadow.backends.base import Request
from labshadow.backends.noisy.channels import GateNoise
from labshadow.backends.noisy.measurement_layer import MeasurementLayer
from labshadow.backends.noisy.stabilizer_route import APPROXIMATION, Translator, local_outcomes
from labshadow.backends.simulator import Prepared, kinds_of
from labshadow.calibration import ReadoutCalibration
from labshadow.circuits.steps import ZERO, channel_steps, elementary
from labshadow.errors import InputError, SizeLimitError
from labshadow.states.chain_sampling import as_shot_bits
from labshadow.states.mixed import MixedState, mixed_state
from labshadow.states.stabilizer import StimCircuitState, can_measure

#: This many settings × qubits have their noisy effects worked out at once.
_EFFECTS_AT_ONCE = 2**21
#: Seconds to build and translate one gate of a setting's Clifford.
_SECONDS_PER_GATE = 4e-5


@dataclass(frozen=True, eq=False)
class LocalSampler:
    """A prepared state, and the noisy layer of gates that measures it."""

    state: MixedState | StimCircuitState
    layer: MeasurementLayer

    def sample(self, request: Request) -> Bits:
        """The bits as the device would read them."""
        settings, rng, parts = request.settings.require_local(), np.random.default_rng(request.seed), []
        step = (
            len(settings) if kinds_of(request) < len(settings) else max(1, _EFFECTS_AT_ONCE // settings.width)
        )
        for start in range(0, len(settings), step):
            some = settings.select(slice(start, start + step))
            measurements = self.layer.measurements(some)
            if isinstance(self.state, MixedState):
                outcomes = self.state.outcomes(measurements, request.shots, rng)
            else:
                outcomes = local_outcomes(self.state, some, measurements, request.shots, rng)
            parts.append(as_shot_bits(outcomes, len(some), some.width))
        return np.concatenate(parts)


def local_route(template: Any, request: Request, noise: GateNoise, accuracy: Accuracy) -> Prepared | None:
    """The template's state, prepared once: dense, a tensor train, or failing those on Stim.

    None if only Aer can run it. A state that is too entangled for all three raises `SizeLimitError`.
    """
    settings = request.settings
    try:
        layer = MeasurementLayer(template, settings.num_qubits, settings.width, noise)
        steps = channel_steps(layer.preparation, noise.of)
    except InputError:
        return None
    number = {
        wire: k for k, wire in enumerate(dict.fromkeys([*layer.wires, *(w for s in steps for w in s.wires)]))
    }
    steps = [step._replace(wires=tuple(map(number.__getitem__, step.wires))) for step in steps]
    evolution, qubits = Evolution(steps, len(number), ZERO), range(settings.num_qubits)
    try:
        state = mixed_state(evolution, qubits, accuracy)
    except SizeLimitError:
        clifford = Translator(noise, template.num_qubits).circuit(layer.preparation)
        if clifford is None or not can_measure(settings):
            raise
        return Prepared(
            LocalSampler(StimCircuitState(clifford, tuple(layer.wires)), layer), "Stim", warning=APPROXIMATION
        )
    return Prepared.of_mixed(state, request, LocalSampler(state, layer))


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
            assert whole is not None  # the first setting's gates were Cliffords
            measures = [circuit.find_bit(op.clbits[0]).index for op in circuit.data if op.name == "measure"]
            records = whole.compile_sampler(seed=int(rng.integers(2**63))).sample(request.shots)
            bits.append(records[:, np.argsort(measures, kind="stable")[-width:]])
        return self.readout.misread(np.array(bits, np.uint8), rng)


def clifford_route(
    first: Any, circuits: Callable[[Request], Sequence[Any]], request: Request, noise: GateNoise
) -> Prepared | None:
    """Stim for settings that are Cliffords, if the `first` setting's whole circuit is one too."""
    translator = Translator(noise, first.num_qubits)
    if first.has_control_flow_op() or translator.circuit(elementary(first)) is None:
        return None
    read = {op.clbits[0]: first.find_bit(op.qubits[0]).index for op in first.data if op.name == "measure"}
    matrices = np.array([noise.readout(read[bit]) for bit in first.clbits[-request.settings.width :]])
    readout = ReadoutCalibration.from_rates(matrices[:, 1, 0], matrices[:, 0, 1])
    seconds = _SECONDS_PER_GATE * len(first.data) * len(request.settings)
    return Prepared(CliffordSampler(circuits, translator, readout), "Stim", seconds, warning=APPROXIMATION)
