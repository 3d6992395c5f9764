"""Qiskit Aer: noise models, mid-circuit measurements, and stand-ins for IBM devices."""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import asdict, replace
from typing import Any

import numpy as np

from labshadow import limits
from labshadow._arrays import Bits, unpack_bits
from labshadow._seeds import child_seed
from labshadow._text import listing
from labshadow.algebra.tensor_trains.evolution import Accuracy
from labshadow.backends import noisy
from labshadow.backends.base import Request
from labshadow.backends.compiler import CompilingBackend, Program, job_seconds, refuse_uneven_folds
from labshadow.backends.repeated_layers import sample_pairs
from labshadow.backends.simulator import Prepared, PreparesOnce
from labshadow.backends.topology import instructions, reduced_target
from labshadow.calibration import ReadoutCalibration
from labshadow.caveats import warn
from labshadow.circuits.loops import has_while_loop, with_counted_loops
from labshadow.circuits.preparation import herald_bits
from labshadow.circuits.states import channel_steps, is_unitary
from labshadow.circuits.wires import used_wires, without_idle_wires
from labshadow.errors import BackendError, InputError, SizeLimitError, require_extra

#: Aer seeds row r with seed + 2113 r and adds j for shot j, so longer rows would share shots.
AER_SEED_STRIDE = 2113
_USUAL_REPETITION_DELAY = 250e-6
#: Aer's seconds per gate, and per gate and entry of its state.
_GATE_SECONDS, _ENTRY_SECONDS = 3e-5, 1e-9
#: If Aer would take longer than this, Stim runs a Clifford circuit with approximate noise.
_PATIENCE_SECONDS = 120
_DENSE_METHODS = ("automatic", "statevector", "density_matrix")


class AerBackend(CompilingBackend, PreparesOnce):
    """Runs on an `AerSimulator`, or imitates a `device` such as a fake IBM backend.

    A device's gate errors and asymmetric readout are modelled, on the qubits in use alone. A noisy state is prepared
    once where that is possible (docs/simulators.md), with `max_bond` and `max_truncation` as for `MPSBackend`.
    `each_setting` has Aer simulate every setting's whole circuit instead. `gate_twirling` averages each two-qubit
    gate's noise over all twirls, as a folded sweep always does.

    >>> AerBackend().noisy
    False
    """

    name = "aer"
    free = True
    executions_per_chunk = 2**20

    def __init__(
        self,
        simulator: Any = None,
        *,
        device: Any = None,
        layout: Sequence[int] | None = None,
        optimization_level: int = 2,
        each_setting: bool = False,
        max_bond: int = Accuracy.max_bond,
        max_truncation: float = Accuracy.max_truncation,
        gate_twirling: bool = False,
    ) -> None:
        from qiskit_aer import AerSimulator

        if simulator is not None and not hasattr(simulator, "options"):
            raise InputError(
                "AerBackend takes a simulator. Wrap a noise model as AerSimulator(noise_model=model)."
            )
        self.each_setting, self.accuracy = bool(each_setting), Accuracy(max_bond, max_truncation)
        self._kept = {}
        self._rebuildable = simulator is None
        self.simulator, self.device = simulator or AerSimulator(), device
        super().__init__(device.target if device else _target_of(self.simulator), layout, optimization_level)
        model = self.simulator.options.noise_model
        self.noisy = device is not None or not (model is None or model.is_ideal())
        self.noisy_gates = self.noisy and (
            device is not None or bool({*model.noise_instructions} - {"measure"})
        )
        self.name = device.name if device else "aer"
        self.gate_twirling, self.dresses = bool(gate_twirling), device is not None

    @staticmethod
    def fake_device(name: str) -> Any:
        """IBM's snapshot of a device by name, such as "fake_manila". It needs no account."""
        provider = require_extra("qiskit_ibm_runtime.fake_provider", "ibm")
        kinds = {
            kind.backend_name: kind for kind in vars(provider).values() if getattr(kind, "backend_name", None)
        }
        if name not in kinds:
            raise InputError(
                f"There is no backend {name!r}. The fake devices are {', '.join(sorted(kinds))}."
            )
        return kinds[name]()

    def options(self) -> dict[str, Any] | None:
        own = {"each_setting": self.each_setting, **asdict(self.accuracy)}
        own |= {"gate_twirling": True} if self.gate_twirling else {}
        return self._compile_options() | own if self._rebuildable else None

    def _compile(self, requests: Sequence[Request], compiled: Sequence[Any] | None) -> list[Any]:
        plain = {id(each.circuit): _without_stretches(each.circuit) for each in requests}
        requests = [replace(each, circuit=plain[id(each.circuit)]) for each in requests]
        templates = super()._compile(requests, compiled)
        if any(map(_has_variables, templates)):
            raise InputError(
                "Classical variables are not supported on Aer, which can hang on them. Put each condition on the "
                "measured bits themselves."
            )
        if self.folds and self.noisy_gates and self.device is None:
            refuse_uneven_folds(templates, self.target, self.simulator.options.noise_model.noise_instructions)
        if self.noisy_gates and self.device is None and compiled is None:
            _warn_of_ideal_pairs(self.simulator.options.noise_model, templates)
        read = list(self.physical_qubits or ())
        self._wires = read + sorted(set().union(*map(used_wires, templates)) - set(read))
        self._kept, self._noise, self._aer_noise = {}, self._gate_noise(templates), None
        return templates

    def _gate_noise(self, templates: Sequence[Any]) -> noisy.GateNoise | None:
        """The noise on the wires in use, for labshadow's own simulators. None if all is left to Aer."""
        options = self.simulator.options
        if self.each_setting or options.method not in _DENSE_METHODS:
            return None
        # The fewest qubits of a gate whose noise is twirled. Twirled layers randomise single-qubit gates too.
        twirled = 1 if self.layered else 2 if self.twirls else 3
        if self.device is not None:
            return noisy.DeviceNoise(self.device, self._wires, twirled)
        plain = self.noisy and noisy.ModelNoise.is_plain(options.noise_model, templates)
        return noisy.ModelNoise(options.noise_model, self._wires, twirled) if plain else None

    def _narrow_circuits(self, request: Request) -> list[Any]:
        programs = self.compiler_of(request).programs(request)
        return [without_idle_wires(circuit, self._wires)[0] for circuit, _ in programs]

    def _simulate(self, request: Request) -> Prepared:
        (first,) = self._narrow_circuits(replace(request, settings=request.settings.select(slice(1))))
        on_aer = Prepared(None, "Aer", self._aer_seconds(first, request))
        noise, refusal = self._noise, None
        if noise is not None and request.settings.local is not None:
            # Rather than drop the heralds, leave the run to Aer if it can finish within the time limit.
            in_reach = 0 < on_aer.seconds <= limits.MAX_SIMULATION_SECONDS
            needs_heralds = in_reach and bool(herald_bits(request.circuit))
            try:
                found = noisy.local_route(first, request, noise, self.accuracy, needs_heralds=needs_heralds)
                if found:
                    return found
            except SizeLimitError as error:
                refusal = error
        elif noise is not None and on_aer.seconds > _PATIENCE_SECONDS:
            found = noisy.clifford_route(first, self._narrow_circuits, request, noise)
            if found is not None and first.num_qubits > limits.MAX_DENSITY_MATRIX_QUBITS:
                return found
        if refusal is not None and on_aer.seconds > limits.MAX_SIMULATION_SECONDS:
            raise refusal
        if self.device is not None:
            fix = "Wider circuits need local settings such as Paulis and no control flow, or only Clifford gates."
            limits.check("The number of qubits to simulate", first.num_qubits, "MAX_STATEVECTOR_QUBITS", fix)
        if has_while_loop(first):  # so that an endless one costs only a few shots
            self._sample_on_aer(replace(request, settings=request.settings.select(slice(1)), shots=2))
        return on_aer

    def _aer_seconds(self, circuit: Any, request: Request) -> float:
        """Aer's time, or 0 if it cannot be told. Noise costs a density matrix, or a state vector for each shot."""
        # Without noise, Aer finds other methods for Cliffords and for registers too wide for a state vector.
        dense = request.settings.local is not None and circuit.num_qubits <= limits.MAX_STATEVECTOR_QUBITS
        if self.simulator.options.method not in _DENSE_METHODS or not (self.noisy_gates or dense):
            return 0.0
        size, settings = 2.0 ** min(circuit.num_qubits, 200), request.settings
        distinct = min(len(settings), np.inf if settings.paulis is None else 3.0 ** min(settings.width, 50))
        entries = min(distinct * size**2, len(settings) * request.shots * size)
        if not self.noisy_gates and is_unitary(circuit.remove_final_measurements(inplace=False)):
            entries = distinct * size
        return float(len(circuit.data) * (_GATE_SECONDS * distinct + _ENTRY_SECONDS * entries))

    def _run_options(self) -> dict[str, Any]:
        if self._aer_noise is None:
            model = self.simulator.options.noise_model
            if self.device is not None:
                delays = any("delay" in each.template.count_ops() for each in self.compilers)
                model = device_noise(self.device, self._wires, delays=delays)
            self._aer_noise = _twirled(model) if self.twirls and model is not None else model
        return {} if self._aer_noise is None else {"noise_model": self._aer_noise}

    def check(self, requests: Sequence[Request]) -> float | None:
        """What the imitated device would charge, so that a run can be rehearsed with its budget."""
        delay = getattr(self.device, "default_rep_delay", None) or _USUAL_REPETITION_DELAY
        return None if self.device is None else job_seconds(self, requests, delay)

    def gate_error(self, name: str, qubits: tuple[int, ...]) -> float | None:
        if self._noise is None:
            return super().gate_error(name, qubits) if self.noisy_gates else 0.0
        matrix = self._noise(name, tuple(map(self._wires.index, qubits)))
        return 0.0 if matrix is None else float(16 - np.trace(matrix)) / 20

    def _sample_layers(self, request: Request, noise: noisy.GateNoise, starts: Bits) -> Bits:
        settings = replace(request.settings, starts=None).require_local()
        (circuit,) = self._narrow_circuits(replace(request, settings=settings.select(slice(1))))
        layer = noisy.MeasurementLayer(circuit, settings.width, settings.width, noise)
        steps, rng = channel_steps(layer.preparation, noise.of), np.random.default_rng(request.seed)
        effects = [each.effects[each.choices] for each in layer.measurements(settings)]
        return sample_pairs(steps, starts, effects, request.shots, rng)

    def sample(self, request: Request) -> Bits:
        if (starts := request.settings.starts) is not None:
            if self._noise is None:
                return self._sample_on_aer(request)
            return self._sample_layers(request, self._noise, starts)
        # A readout calibration has a state of its own, but Cliffords are calibrated on the route that they take.
        own_state = request.reference and request.settings.local is not None
        found = self._simulate(request) if own_state else self._prepared(replace(request, reference=False))
        return np.asarray(found.state.sample(request)) if found.state else self._sample_on_aer(request)

    def _sample_on_aer(self, request: Request) -> Bits:
        programs = self.compiler_of(request).programs(request)
        if self.device is not None:
            programs = [(without_idle_wires(circuit, self._wires)[0], values) for circuit, values in programs]
        seeds = (child_seed(request.seed, index) for index in itertools.count())
        # The circuit's own bits stand just before the readout's in Aer's memory, and after them in an answer.
        bits = self._run_rows(programs, request.shots, request.heralds + request.settings.width, seeds)
        return np.roll(bits, -request.heralds, axis=2)

    def _run_rows(self, programs: list[Program], shots: int, width: int, seeds: Iterator[int]) -> Bits:
        circuit, values = programs[0]
        if values is None:
            return self._run(programs, shots, width, seeds)
        # Equal settings are simulated once with more shots, rounded up so that few calls serve all.
        distinct, kinds, repeats = np.unique(values, axis=0, return_inverse=True, return_counts=True)
        rows = np.split(np.argsort(kinds, kind="stable"), np.cumsum(repeats)[:-1])
        rounded = 2 ** np.ceil(np.log2(repeats)).astype(int)
        bits = np.empty((len(values), shots, width), np.uint8)
        for size in np.unique(rounded).tolist():
            chosen = np.flatnonzero(rounded == size)
            drawn = self._run([(circuit, distinct[chosen])], size * shots, width, seeds)
            for kind, own in zip(chosen, drawn, strict=True):
                bits[rows[kind]] = own.reshape(size, -1, width)[: repeats[kind]]
        return bits

    def _run(self, programs: list[Program], shots: int, width: int, seeds: Iterator[int]) -> Bits:
        jobs = [programs]
        if shots > AER_SEED_STRIDE:
            jobs = [
                [(circuit, row)]
                for circuit, values in programs
                for row in ([None] if values is None else values[:, None])
            ]
        return np.concatenate([self._run_once(job, shots, width, next(seeds)) for job in jobs])

    def _run_once(self, programs: list[Program], shots: int, width: int, seed: int) -> Bits:
        from qiskit_aer import AerError

        circuit, values = programs[0]
        binds = None if values is None else [dict(zip(circuit.parameters, values.T.tolist(), strict=True))]
        circuits = [with_counted_loops(circuit) for circuit, _ in programs]
        options = {"shots": shots, "memory": True, "seed_simulator": seed, **self._run_options()}
        try:
            result = self.simulator.run(circuits, parameter_binds=binds, **options).result()
        except AerError as error:
            raise BackendError(f"Aer could not simulate the circuit: {error.message}") from error
        if not result.success:
            reason = next((each.status for each in result.results if not each.success), result.status)
            raise BackendError(f"Aer could not simulate the circuit: {reason}")
        # Hexadecimal memory holds every classical bit, and the readout register comes last but for any loops' counter.
        size, shift = -(-width // 8), circuit.num_clbits - width
        words = [word for each in result.results for word in each.data.memory]
        numbers = {word: divmod(int(word, 16) >> shift, 2**width) for word in set(words)}
        fix = "Check that each loop ends."
        limits.check("The rounds of while loops in a shot", max(numbers.values())[0], "MAX_LOOP_ROUNDS", fix)
        decoded = {word: bits.to_bytes(size, "little") for word, (_, bits) in numbers.items()}
        packed = np.frombuffer(b"".join(map(decoded.__getitem__, words)), np.uint8).reshape(-1, shots, size)
        return unpack_bits(packed, width)


def _warn_of_ideal_pairs(model: Any, templates: Sequence[Any]) -> None:
    """A device's noise model without its coupling map lets gates run on pairs that it has no errors for."""
    local, everywhere = (getattr(model, f"_{kind}_quantum_errors", {}) for kind in ("local", "default"))
    used = {(name, on) for each in templates for name, on in instructions(each) if len(on) == 2}
    ideal = {on for name, on in used if name in local and name not in everywhere and on not in local[name]}
    if ideal:
        warn(
            "simulation",
            f"The noise model has no errors for the gates on {listing(map(str, sorted(ideal)))}, so they run ideally. "
            'To imitate a device, pass the device itself, such as backend="fake_manila".',
        )


def _twirled(model: Any) -> Any:
    """The noise as infinitely many Pauli twirls of each two-qubit gate would leave it: its diagonal in the Paulis."""
    from qiskit.quantum_info import Chi, pauli_basis
    from qiskit_aer.noise import pauli_error
    from qiskit_aer.utils import transform_noise_model

    def twirl(error: Any) -> Any:
        if error.num_qubits != 2:
            return error
        chances = Chi(error.to_quantumchannel()).data.diagonal().real.clip(0)
        return pauli_error(list(zip(pauli_basis(2).to_labels(), chances / chances.sum(), strict=True)))

    return transform_noise_model(model, twirl)


def _without_stretches(circuit: Any) -> Any:
    """Aer cannot read a delay whose length the device's scheduler chooses."""
    if not getattr(circuit, "num_stretches", 0) or circuit.num_vars:
        return circuit
    kept = circuit.copy_empty_like(vars_mode="drop")
    for op in circuit.data:
        if not (op.name == "delay" and op.operation.unit == "expr"):
            kept.append(op)
    return kept


def _has_variables(circuit: Any) -> bool:
    blocks = (block for op in circuit.data if op.is_control_flow() for block in op.operation.blocks)
    return bool(circuit.num_vars) or any(map(_has_variables, blocks))


def _target_of(simulator: Any) -> Any:
    """Given only a coupling map, Aer still offers every gate on every pair, so nothing would be routed."""
    from qiskit.transpiler import Target

    target = simulator.target
    couplings = target.build_coupling_map()
    pairs = [name for name in ("cx", "cz", "ecr") if name in target and None in target[name]]
    if couplings is None or not pairs:
        return target
    with_noise = getattr(simulator.options.noise_model, "noise_instructions", ())
    singles = [name for name in ("id", "rz", "sx", "x", "u", "u3", "measure", "reset") if name in target]
    return Target.from_configuration(
        [*singles, max(pairs, key=with_noise.__contains__)], coupling_map=couplings
    )


def device_noise(device: Any, qubits: Sequence[int], *, delays: bool = False) -> Any:
    """A noise model for some of a device's qubits, renumbered from 0. With `delays`, qubits relax during those.

    Aer's own model of a backend makes readout symmetric, so that part comes from the reported rates.
    """
    from qiskit.circuit import Delay
    from qiskit_aer.noise import NoiseModel, RelaxationNoisePass
    from qiskit_aer.noise.device import basic_device_gate_errors

    target = reduced_target(device.target, qubits)
    model = NoiseModel(basis_gates=list(target.operation_names))
    for name, on, error in basic_device_gate_errors(target=target):
        if name != "measure":
            model.add_quantum_error(error, name, on)
    for qubit, matrix in enumerate(ReadoutCalibration.from_backend(device, qubits).matrices):
        model.add_readout_error(matrix.T, [qubit])
    if delays:
        t1s, t2s = zip(*(noisy.relaxation_times(device.target, qubit) for qubit in qubits), strict=True)
        # Aer has no public way to add a pass to a model.
        model._custom_noise_passes.append(RelaxationNoisePass(t1s, t2s, target.dt, Delay, target=target))
    return model
