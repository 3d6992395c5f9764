"""The calibration within a run: the rows that a plan asks of a backend, and the fit to their shots."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from labshadow._arrays import Array, Bits, Floats, pack_bits, unpack_bits
from labshadow._seeds import seed_of
from labshadow.backends.base import Backend, Request, as_queue
from labshadow.calibration import CalibrationPlan, ReadoutCalibration
from labshadow.calibration.correlations import BATCHES, Crosstalk
from labshadow.calibration.patterns import as_groups, random_patterns, row_layout, walsh_patterns
from labshadow.calibration.pulses import PREPARATIONS, QubitEffects, faulty_pulses, pulse_caveat
from labshadow.calibration.signals import discriminated
from labshadow.caveats import collected, issue, warn
from labshadow.data.extras import decode_extras, encode_extras, joined_extras
from labshadow.data.store.manifest import CalibrationRequest
from labshadow.errors import BackendError, InputError
from labshadow.measurements.ensembles.base import Settings
from labshadow.measurements.ensembles.pauli import PauliSettings

#: The kinds of row: basis states, |0> in X and in Y, 0 and 1 read three times, and each state in each basis.
_STATES, _PULSES, _REPEATS, _TOMOGRAPHY = 0, 1, 3, 5
_KINDS = _TOMOGRAPHY + 3 * len(PREPARATIONS)
_X, _Y, _Z = range(3)
#: Where each row is a circuit with a price: the fewest and the most basis states.
_FEWEST_CIRCUITS, _MOST_CIRCUITS = 8, 32


def asks_for(calibrate: Any, *fields: str) -> bool:
    """Whether a plan or a calibration has any of these."""
    return any(getattr(calibrate, name, False) for name in fields)


def calibration_request(calibrate: Any, backend: Backend, request: Request) -> CalibrationRequest | None:
    """How a run with this request calibrates on this backend, for the user's `calibrate`."""
    settings, terms = request.settings, backend.terms
    if backend.rewires and calibrate is not False:
        if calibrate is not None:
            raise InputError(
                f"No calibration holds on {backend.name}, so pass calibrate=False. {backend.rewires}"
            )
        warn("uncorrected-noise", f"Readout is not calibrated on {backend.name}. {backend.rewires}")
        return None
    if isinstance(calibrate, ReadoutCalibration) or not (backend.noisy if calibrate is None else calibrate):
        return None
    plan = calibrate if isinstance(calibrate, CalibrationPlan) else CalibrationPlan()
    wanted = backend.noisy_gates if plan.damping is None else plan.damping
    # A job has one number of shots, and each costs money, so the whole run shares one calibration.
    damping, shared = settings.cliffords is not None and wanted, bool(terms and as_queue(backend))
    if damping and shared:
        message = (
            f"On {backend.name} the noise of the Cliffords' gates is not calibrated, since that takes as many circuits "
            "again. Run the schedule on an empty circuit too, and pass its data to ls.calibrate_damping."
        )
        if plan.damping:
            raise InputError(message)
        warn("uncorrected-noise", message)
    if plan.preparation and damping and not shared:
        raise InputError(
            "The Cliffords' damping holds the preparation errors too. Add damping=False to the plan."
        )
    if terms is None:
        usual, most_states = request.shots, 2**10
        sizes = range(usual, backend.least_row_shots(request) - 1, -1)
        allowed: Iterable[int] = (each for each in sizes if not (as_queue(backend) and usual % each))
    else:
        usual, most_states = terms.allowed_shots(-(-2 * plan.shots // _FEWEST_CIRCUITS)), _MOST_CIRCUITS
        allowed = range(terms.allowed_shots(2 * usual), terms.min_shots - 1, -1)
    layout = row_layout(plan, settings.width, usual, allowed, most_states)
    turns = settings.paulis is None or (settings.paulis.bases != _Z).any()
    return CalibrationRequest(
        shots=plan.shots,
        groups=[list(group) for group in as_groups(plan.groups, settings.width) if len(group) > 1],
        damping=damping and not shared,
        shared=shared,
        **layout._replace(pulse_rows=layout.pulse_rows * bool(turns and not plan.effects))._asdict(),
        effects=plan.effects,
        twirled=settings.flips is not None,
        crosstalk=plan.crosstalk,
        preparation=plan.preparation,
    )


class Rows(NamedTuple):
    """Some rows of a calibration, which share a circuit: a `pulse` on all qubits, and then so many `reads` of all."""

    kinds: Array
    bases: Array
    flips: Bits
    pulse: tuple[str, float] = ("rx", 0)
    reads: int = 0

    def select(self, rows: slice) -> "Rows":
        """Some of them."""
        return self._replace(kinds=self.kinds[rows], bases=self.bases[rows], flips=self.flips[rows])

    def asked(self, size: int, wires: Sequence[int]) -> tuple[Any, tuple[int, ...], Settings]:
        """The circuit, wires and settings, beside a user's circuit of this size. A flip prepares 1 by its twirl."""
        from qiskit import ClassicalRegister, QuantumCircuit

        width, (gate, half_turns) = self.flips.shape[1], self.pulse
        ancillas = range(size, size + width - len(wires))
        circuit, read = QuantumCircuit(size + len(ancillas)), [*wires, *ancillas]
        if half_turns:
            getattr(circuit, gate)(np.pi * half_turns, read)
        for number in range(self.reads):
            circuit.add_register(register := ClassicalRegister(width, f"read_{number}"))
            circuit.barrier(read)
            circuit.measure(read, register)
        settings = PauliSettings.from_bases(np.repeat(self.bases[:, None], width, axis=1))
        return circuit, tuple(read), replace(settings, flips=self.flips)


def basis_states(patterns: Bits) -> Rows:
    """The rows that prepare these bits."""
    return Rows(np.full(len(patterns), _STATES), np.full(len(patterns), _Z), patterns)


def rows_of(request: CalibrationRequest, width: int, shots: int, seed: int) -> Iterator[Rows]:
    """All that a calibration measures, with so many shots in each row."""
    if request.rows is None:  # as earlier releases began their runs
        yield basis_states(CalibrationPlan(request.shots, request.groups).patterns(width, shots))
        return

    def unflipped(kinds: Array, bases: Array, *circuit: Any) -> Rows:
        return Rows(kinds, bases, np.zeros((len(kinds), width), np.uint8), *circuit)

    if request.crosstalk:
        states = basis_states(random_patterns(request.rows, width, seed))
    else:
        states = basis_states(walsh_patterns(as_groups(request.groups, width), request.period, request.rows))
    turned = np.repeat([_X, _Y], request.pulse_rows)
    pulses = unflipped(_PULSES + turned, turned)
    yield Rows(
        np.append(states.kinds, pulses.kinds),
        np.append(states.bases, pulses.bases),
        np.vstack([states.flips, pulses.flips]),
    )
    for state, pulse in enumerate(PREPARATIONS if request.effects else ()):
        count = -(-request.shots // (shots * (2 if abs(pulse[1]) == 1 else 1)))
        bases = np.repeat([_X, _Y, _Z], count + count % 2 * request.twirled)
        rows = unflipped(_TOMOGRAPHY + 3 * state + bases, bases, pulse)
        if request.twirled:
            rows = rows._replace(flips=random_patterns(len(bases), width, seed + state + 1))
        yield rows
    for state in (0, 1) if request.preparation else ():
        count = -(-request.shots // shots)
        yield unflipped(np.full(count, _REPEATS + state), np.full(count, _Z), ("rx", state), 2)


def stored_arrays(
    rows: Sequence[Rows], answers: Sequence[tuple[Bits, Array, dict[str, Array]]]
) -> dict[str, Array]:
    """What a shots file keeps of the answers. Of repeated reads, that is whether all gave 1."""
    kinds, prepared, measured = [], [], []
    for own, (bits, shots, extras) in zip(rows, answers, strict=True):
        if own.reads:
            earlier = extras.get("heralds", np.zeros_like(bits)).reshape(len(bits), -1, bits.shape[1])
            bits = bits & earlier.min(1)
        kinds.append(np.repeat(own.kinds, shots))
        prepared.append(np.repeat(own.flips, shots, axis=0))
        measured.append(bits)
    sizes = np.concatenate([shots for _, shots, _ in answers])
    step = 1 if np.ptp(sizes) else int(sizes[0])
    packed = pack_bits(np.concatenate(measured))
    extras = joined_extras([(bits, own) for bits, _, own in answers])
    return {
        "prepared": pack_bits(np.concatenate(prepared)[::step]),
        "measured": packed.reshape(-1, step, packed.shape[1]),
        "measured_kinds": np.concatenate(kinds)[::step].astype(np.uint8),
    } | {f"measured_{name}": array for name, array in encode_extras(extras).items()}


def _shots(arrays: Mapping[str, Array], width: int) -> tuple[Array, Bits, Array]:
    """Each shot's kind, its prepared bits with 2 where a qubit was lost, and what was read."""
    rows, step, _ = arrays["measured"].shape
    bits = unpack_bits(arrays["measured"], width).reshape(-1, width)
    own = {name.removeprefix("measured_"): array for name, array in arrays.items() if "measured_" in name}
    extras = decode_extras(own, bits.shape)
    prepared = np.repeat(unpack_bits(arrays["prepared"], width), step, 0)
    kinds = np.repeat(own.get("kinds", np.full(rows, _STATES)), step)
    return kinds, np.where(extras.get("lost", 0), np.uint8(2), prepared), extras.get("signals", bits)


def fitted(
    request: CalibrationRequest, jobs: Sequence[Mapping[str, Array]], width: int, origin: dict[str, Any]
) -> ReadoutCalibration:
    """From the `stored_arrays` of all the jobs that a calibration took."""
    jobs = [job for job in jobs if "measured" in job]  # the others only learn gate noise
    kinds, prepared, read = map(np.concatenate, zip(*(_shots(job, width) for job in jobs), strict=True))
    states, analog = kinds == _STATES, "measured_signals" in jobs[0]
    with collected() as caveats:
        found = ReadoutCalibration.fitted(
            prepared[states], read[states], request.groups, origin, analog=analog
        )
    issue(*(each for each in caveats if not (request.crosstalk and each.code == "correlated-readout")))
    read = discriminated(found.clouds, read) if analog else read
    ones, shots = np.zeros((2, _KINDS, width))
    for kind in np.unique(kinds[~states]):
        flips, bits = prepared[kinds == kind], read[kinds == kind]
        ones[kind], shots[kind] = (bits + flips == 1).sum(0, where=flips < 2), (flips < 2).sum(0)
    identity = seed_of(repr(found.identities).encode(), ones.tobytes())
    if request.pulse_rows:
        halfway, errors = (1 + found.p1_given_0 - found.p0_given_1) / 2, np.hypot(*found.rate_stderr.T) / 2
        faulty = faulty_pulses(ones[_PULSES:_REPEATS], shots[_PULSES:_REPEATS], halfway, errors)
        if faulty:
            issue(pulse_caveat(faulty))
        found = replace(found, faulty_pulses=faulty)
    if request.crosstalk:
        # Neighbouring rows are each other's opposites, and stay in one batch.
        batches = np.arange(states.sum()) * ((request.rows or 0) // 2) // states.sum() % BATCHES
        found = replace(found, crosstalk=Crosstalk.of(prepared[states], read[states], batches, identity))
    if request.effects:
        counts = shots[_TOMOGRAPHY:].T.reshape(width, -1, 3)
        means = (counts - 2 * ones[_TOMOGRAPHY:].T.reshape(width, -1, 3)) / counts.clip(1)
        names = (seed_of(repr((identity, qubit)).encode()) for qubit in range(width))
        effects = (QubitEffects.of(*own, request.twirled) for own in zip(means, counts, names, strict=True))
        found = replace(found, effects=tuple(effects))
    # A readout that resets or scrambles its qubit gives 1 three times far less often than its errors explain.
    stays = ones[_REPEATS + 1] > shots[_REPEATS + 1] * (1 - found.p0_given_1) ** 3 / 2
    if request.preparation and stays.any():
        if not stays.all():
            text = f"Readout disturbs qubits {np.flatnonzero(~stays).tolist()}, so their preparation error is unknown."
            warn("calibration", text)
        learned = _preparation_errors(ones, shots, found.p1_given_0)
        found = found.without_preparation(*np.where(stays, learned, found.p1_given_0 / 2))
    return found


def _preparation_errors(ones: Floats, shots: Floats, wrong: Floats) -> tuple[Floats, Floats]:
    """Each qubit's chance to start in 1, and its error, from how often it reads 1 three times in a row.

    A qubit that starts in 1 by mistake does so as often as one prepared in 1, and a misread 0 seldom does. Unlike
    correlations between the reads, this does not take decay during readout for a preparation error.
    """
    counts = shots[_REPEATS:_TOMOGRAPHY].clip(1)
    cold, warm = ones[_REPEATS:_TOMOGRAPHY] / counts
    total = (cold + warm).clip(1e-9)
    misread = (wrong - cold / total).clip(0) ** 3
    rates = (cold - misread) / (total - 2 * misread).clip(1e-9)
    return rates.clip(0, 0.4), np.sqrt((cold + 1 / counts[0]) / counts[0]) * warm / total**2


def ignored_circuits(request: CalibrationRequest, found: ReadoutCalibration) -> BackendError | None:
    """The refusal of an adapter whose qubits can be read, but show no trace of the reference circuits."""
    if len(replace(found, effects=()).dead_qubits) == found.num_qubits:
        return None
    if request.effects and len(found.dead_qubits) == found.num_qubits:
        return BackendError(
            "The backend gave the same results for all the states of detector tomography, or its pulses are too faulty "
            "to correct. Its adapter must run request.circuit also when request.reference is true. Mend it or the "
            "pulses, or leave out effects=True."
        )
    if request.preparation and not found.preparation:
        return BackendError(
            "The backend did not return repeated readouts of qubits that stay in place. Its adapter must run "
            "request.circuit also when request.reference is true, and return what that measures in request.heralds "
            "further columns. Else use calibration.with_preparation_error(rate) in place of preparation=True."
        )
    return None
