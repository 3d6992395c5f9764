"""A corrector's task: simulating experiments for it, and refusing data from any other."""

import copy
import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from labshadow import limits
from labshadow._arrays import Floats, Ints, as_count, as_qubits
from labshadow.calibration import ReadoutCalibration
from labshadow.data.dataset import Dataset
from labshadow.data.detector import detected
from labshadow.data.effects import assignments, require_alive
from labshadow.errors import InputError, SizeLimitError
from labshadow.estimators.bayesian.prior_conflict import MAX_FIT_QUBITS
from labshadow.estimators.bayesian.priors import (
    Depolarized,
    LocalNoise,
    NoisyCircuit,
    Prior,
    TargetPrior,
    as_prior,
    simulate,
)
from labshadow.measurements.ensembles.base import Settings
from labshadow.measurements.ensembles.pauli import BasisSchedule
from labshadow.measurements.schedules import Schedule
from labshadow.neural.corrector.checks import local_checks
from labshadow.neural.corrector.records import PriorRecord, ScheduleRecord, TaskRecord
from labshadow.states.base import State
from labshadow.states.dense import DenseState
from labshadow.states.draws import StateDraws
from labshadow.states.targets import StateRecord, as_target
from labshadow.thresholds import RATE_SIGMAS, RATE_TOLERANCE

Bounds = tuple[float, float]
RatePrior = LocalNoise | NoisyCircuit

MAX_SHOTS = 5000
MAX_PURITY_QUBITS = 6
_CHUNK_SHOTS = 2**15
_CHUNK_NUMBERS = 2**22


@dataclass(frozen=True, eq=False)
class Experiments:
    """Several experiments in one Dataset with one shot per row. Experiment i has `sizes[i]` settings."""

    data: Dataset
    sizes: Ints
    shots: int

    @cached_property
    def owners(self) -> Ints:
        """The experiment of each row."""
        return np.repeat(np.arange(len(self.sizes)), self.sizes * self.shots)

    def means(self, rows: Floats) -> Floats:
        """The mean of each experiment's rows."""
        counts = self.sizes * self.shots
        return np.asarray((np.add.reduceat(rows, counts.cumsum() - counts).T / counts).T)

    def datasets(self, design: str) -> Iterator[Dataset]:
        """Each experiment as a lab would have it."""
        for size, end in zip(self.sizes, self.sizes.cumsum() * self.shots, strict=True):
            rows = self.data.select(slice(end - size * self.shots, end))
            settings = rows.settings.select(slice(0, None, self.shots))
            data = Dataset.from_shots(settings, rows.shot_bits, np.arange(size + 1) * self.shots, design)
            yield detected(data.with_calibration(self.data.calibration))


class Task:
    """A `TaskRecord` with its states and calibration unpacked."""

    def __init__(self, record: TaskRecord) -> None:
        self.record = record
        self.schedule = record.schedule
        self.num_qubits = n = record.schedule.num_qubits
        self.qubits = tuple(sorted(as_qubits(record.qubits, n)))
        self.reference = record.reference.to_state(n)
        self.target = None if record.target is None else record.target.to_state(n)
        noise = record.calibration
        self.calibration = None if noise is None else ReadoutCalibration.from_record(noise)
        if record.target == record.reference:
            self.target = self.reference  # so both share one trellis
        if (self.target is None) != (record.quantity == "purity"):
            raise InputError("The task is damaged: a fidelity has a target, and a purity has none.")
        if self.target is None and len(self.qubits) > MAX_PURITY_QUBITS:
            raise SizeLimitError(f"The corrector takes the purity of at most {MAX_PURITY_QUBITS} qubits.")
        if not all(re.fullmatch(rf"[+-](?=.*[XYZ])[_XYZ]{{{n}}}", check) for check in record.checks):
            raise InputError("The task is damaged: its local checks are not Pauli strings of its register.")
        if record.fits_states and n > MAX_FIT_QUBITS:
            raise SizeLimitError(f"The corrector fits states of at most {MAX_FIT_QUBITS} qubits.")

    @classmethod
    def of(
        cls,
        target: Any,
        qubits: Any,
        prior: Prior,
        schedule: Schedule,
        calibration: ReadoutCalibration | None,
        min_settings: int | None,
        rng: np.random.Generator,
    ) -> "Task":
        """Check the arguments for a fidelity to `target`, or else for the purity of `qubits`."""
        if not isinstance(schedule, Schedule):
            raise InputError(
                f"schedule must be a Schedule, such as ls.PauliSchedule(3, 100), not {schedule!r}."
            )
        n = schedule.num_qubits
        prior, measured = as_prior(prior, n), _describe(schedule, min_settings)
        state = None if target is None else as_target(target, n)
        one = _fresh_settings(schedule, 1, rng)
        blank = Dataset.from_arrays(one, np.zeros((len(one), one.width))).with_calibration(calibration)
        require_alive(blank, range(n))
        assignments(detected(blank), [])  # refuses crosstalk
        if calibration is not None and calibration.damping is not None:
            fix = "Train without the Cliffords' damping."
            limits.check("The number of qubits with gate noise", n, "MAX_PAULI_VECTOR_QUBITS", fix)
        allowed = None
        if isinstance(prior, TargetPrior):
            allowed = 1 - prior.max_strength * (1 - 0.5**n * isinstance(prior, Depolarized)), 1.0
        elif prior.target is not None and not isinstance(prior, RatePrior):  # that test assumes white noise
            fidelities = prior.draw(n, 2000, rng).fidelities(prior.target)
            allowed = fidelities.min(), fidelities.max()
        centre = None if prior.target is None else StateRecord.of(prior.target)
        record = TaskRecord(
            quantity="purity" if state is None else "fidelity",
            target=None if state is None else StateRecord.of(state),
            qubits=as_qubits(qubits, n) if state is None else None,
            reference=StateRecord.of(prior.target or state or _likeliest_state(prior, n, rng)),
            fits_states=n <= MAX_FIT_QUBITS and not isinstance(prior, Depolarized),
            prior=PriorRecord(description=repr(prior), target=centre, fidelity_range=allowed),
            schedule=measured,
            calibration=None if calibration is None else calibration.to_record(),
        )
        return cls(record)

    def for_features(self, features: str, prior: Prior) -> tuple["Task", str]:
        """The task with any local checks that it needs, and the features that "auto" stands for."""
        tableau, plan = self.reference.tableau, self.schedule
        suited = isinstance(prior, RatePrior) and self.num_qubits > MAX_FIT_QUBITS and plan.law != "ghz"
        wanted = features == "checks" or (features == "auto" and suited)
        if wanted and tableau is not None and plan.kind == "pauli" and (checks := local_checks(tableau)):
            record = self.record.model_copy(update={"checks": tuple(checks), "fits_states": False})
            return Task(record), "checks"
        if features == "checks":
            raise InputError(
                'features="checks" needs Pauli bases, and a prior around a stabilizer state that has stabilizers on '
                'five qubits or fewer. Use features="likelihood".'
            )
        return self, "likelihood" if features == "auto" else features

    @property
    def name(self) -> str:
        """The quantity, in words."""
        return "fidelity" if self.target else f"purity of qubits {list(self.qubits)}"

    @property
    def bounds(self) -> Bounds:
        """The values that the quantity can take."""
        return (0.0 if self.target else 0.5 ** len(self.qubits)), 1.0

    def truths(self, states: StateDraws) -> Floats:
        """The quantity for each state."""
        return states.purities(self.qubits) if self.target is None else states.fidelities(self.target)

    def simulate(
        self, prior: Prior, schedule: Schedule, sizes: Ints, rng: np.random.Generator
    ) -> Iterator[tuple[StateDraws, Experiments]]:
        """Experiments with these numbers of settings, each on a new state of the prior, in chunks."""
        n, shots = self.num_qubits, self.schedule.shots
        dense = 4**n if self.record.fits_states else 4 ** len(self.qubits) if self.target is None else 1
        state_size = 1 if isinstance(prior, TargetPrior | RatePrior) else 4 ** min(n, 16)
        rows = max(1, min(_CHUNK_SHOTS, _CHUNK_NUMBERS // max(dense, n * n // 2, state_size // 16)))
        for part in np.split(sizes, np.flatnonzero(np.diff(sizes.cumsum() * shots // rows)) + 1):
            states = prior.draw(n, len(part), rng)
            settings = _fresh_settings(schedule, int(part.sum()), rng)
            settings = settings.select(np.arange(part.sum()).repeat(shots))
            owners = np.arange(len(part)).repeat(part * shots)
            bits = simulate(states, settings, owners, self.calibration, rng)
            data = Dataset(settings, bits, np.arange(len(bits) + 1))
            yield states, Experiments(detected(data.with_calibration(self.calibration)), part, shots)

    def admit(self, data: Dataset) -> Dataset:
        """The data under the model's own calibration, or an error that names what differs from training."""
        assignments(data, [])  # refuses crosstalk
        calibrations, data = data.calibrations, data.raw()
        plan, settings = self.schedule, data.settings
        if (data.num_qubits, settings.kind) != (plan.num_qubits, plan.kind):
            found = f"{settings.kind} settings on {data.num_qubits} qubits"
            raise _refusal(f"{plan.kind} settings on {plan.num_qubits} qubits", found)
        if settings.single_setting:
            data = data.by_unit()
        if not _follows(plan, data):
            raise _refusal(f"a {plan.name!r} schedule", "other bases, basis probabilities or POVMs")
        if (data.shots_per_setting != plan.shots).any():
            found = str(np.unique(data.shots_per_setting).tolist()[:5])
            raise _refusal(f"{plan.shots} shots per setting", found)
        if not plan.min_settings <= data.num_settings <= plan.settings:
            raise _refusal(f"{plan.min_settings} to {plan.settings} settings", str(data.num_settings))
        if self.calibration is not None and (settings.flips is not None) != plan.twirl:
            raise _refusal(*("a readout twirl", "no readout twirl")[:: 1 if plan.twirl else -1])
        for own in calibrations:
            _require_same_noise(self.calibration, own)
        if data.settings.paulis is not None:
            data = replace(data, settings=replace(data.settings.paulis, ghz=plan.law == "ghz"))
        return detected(replace(data, design="random").with_calibration(self.calibration))


def _refusal(trained: str, found: str) -> InputError:
    return InputError(
        f"This corrector was trained for {trained}, but the data have {found}. Train one for these data, or "
        "use ls.posterior."
    )


def _fresh_settings(schedule: Schedule, count: int, rng: np.random.Generator) -> Settings:
    """At least `count` settings, whatever the schedule's own length and seed. A fixed list repeats."""
    wider = copy.copy(schedule)
    wider.settings, wider.seed = count, None
    if isinstance(wider, BasisSchedule):
        wider.bases = np.tile(wider.bases, (-(-count // len(wider.bases)), 1))
    return wider.draw(int(rng.integers(2**62)))


def _likeliest_state(prior: Prior, n: int, rng: np.random.Generator) -> State:
    limits.check("The number of qubits", n, "MAX_MATRIX_QUBITS", "Use a prior with a target.")
    mean = prior.draw(n, 64, rng).mean(np.full(64, 1 / 64), range(n))
    return DenseState(np.linalg.eigh(mean)[1][:, -1].astype(complex))


def _ensemble(settings: Settings, listed: bool) -> list[float]:
    """The numbers that tell this ensemble from others of its kind."""
    numbers: list[Any] = [[]]
    if (paulis := settings.paulis) is not None:
        numbers = [sorted(paulis.bases.tolist()) if listed else paulis.probabilities]
    elif (local := settings.local) is not None and local.choice_probabilities(0) is not None:
        numbers = [f(q) for q in range(local.num_qubits) for f in (local.choice_probabilities, local.effects)]
    return [float(number) for each in numbers for number in np.ravel(each)]


def _describe(schedule: Schedule, min_settings: int | None) -> ScheduleRecord:
    count, shots, listed = schedule.settings, schedule.shots, isinstance(schedule, BasisSchedule)
    if count * shots > MAX_SHOTS or schedule.num_qubits > 1000:
        raise SizeLimitError(
            f"The corrector is for few shots: at most {MAX_SHOTS:,} on 1,000 qubits, not {count * shots:,} on "
            f"{schedule.num_qubits}. Use ls.posterior or a shadow estimate."
        )
    settings = schedule.draw(0)
    if settings.local is None and (settings.cliffords is None or settings.cliffords.uniform_weight is None):
        # The record could not tell such an ensemble from another of its kind, so wrong data would be admitted.
        raise InputError(
            f"The corrector needs local settings or global Cliffords, and these are {settings.kind} settings. "
            "Use ls.posterior."
        )
    if settings.single_setting:
        count, shots = count * shots, 1
    default = count if listed else max(min(count, 2), count // 10)
    least = default if min_settings is None else as_count(min_settings, "min_settings")
    if least > count or (listed and least < count):
        raise InputError(
            f"min_settings must be {'' if listed else 'at most '}{count}, the schedule's settings."
        )
    ghz = settings.paulis is not None and settings.paulis.ghz
    return ScheduleRecord(
        name=schedule.name,
        kind=settings.kind,
        num_qubits=schedule.num_qubits,
        min_settings=least,
        settings=count,
        shots=shots,
        twirl=schedule.twirl,
        law="listed" if listed else "ghz" if ghz else "random",
        ensemble=_ensemble(settings, listed),
    )


def _follows(plan: ScheduleRecord, data: Dataset) -> bool:
    settings = data.settings
    if plan.law == "ghz" and (paulis := settings.paulis) is not None:
        along_z = paulis.bases == 2
        return bool((along_z.all(1) | ~(along_z.any(1) | ((paulis.bases == 1).sum(1) % 2 == 1))).all())
    if plan.law == "random" and data.design != "random":
        return False
    found = _ensemble(settings, plan.law == "listed")
    return len(found) == len(plan.ensemble) and bool(np.allclose(found, plan.ensemble, 0, 1e-6))


def _require_same_noise(trained: ReadoutCalibration | None, own: ReadoutCalibration) -> None:
    trained = trained or ReadoutCalibration.from_rates(*np.zeros((2, own.num_qubits)))
    old, new = (np.stack([each.p1_given_0, each.p0_given_1], axis=1) for each in (trained, own))
    excess = np.abs(old - new) - RATE_SIGMAS * np.hypot(trained.rate_stderr, own.rate_stderr)
    if excess.max() > RATE_TOLERANCE:
        qubit, state = np.unravel_index(excess.argmax(), excess.shape)
        rate = f"p({1 - state}|{state})"
        raise _refusal(f"{rate} = {old[qubit, state]:.3f} on qubit {qubit}", f"{new[qubit, state]:.3f}")
    if own.effects and not trained.effects:
        raise _refusal("ideal pulses", "measured effects")
    for qubit, (mine, theirs) in enumerate(zip(trained.effects, own.effects, strict=False)):
        gap = np.abs(trained.transfer(qubit) - own.transfer(qubit)).max()
        if gap > RATE_TOLERANCE + RATE_SIGMAS * np.hypot(mine.errors.max(), theirs.errors.max()):
            raise _refusal(f"other measured effects on qubit {qubit}", f"some that differ by {gap:.2f}")
    if not set(own.groups) <= set(trained.groups) and any(len(group) > 1 for group in own.groups):
        raise _refusal("other groups of correlated readout", f"the groups {list(own.groups)}")
    (old_damping, old_error), (new_damping, new_error) = _log_damping(trained), _log_damping(own)
    if abs(old_damping - new_damping) > RATE_SIGMAS * (RATE_TOLERANCE + np.hypot(old_error, new_error)):
        raise _refusal(f"Clifford gates that damp by {np.exp(old_damping):.2f}", f"{np.exp(new_damping):.2f}")


def _log_damping(calibration: ReadoutCalibration) -> tuple[float, float]:
    """The logarithm of the damping of a Pauli on all qubits, and its standard error."""
    if calibration.damping is None:
        return 0.0, 0.0
    everywhere = np.ones((1, calibration.num_qubits))
    dampings = calibration.damping, *calibration.damping.variations(1)
    centre, *moved = (np.log(each.factors(everywhere)[0]) for each in dampings)
    return centre, float(np.linalg.norm(np.subtract(moved, centre)))
