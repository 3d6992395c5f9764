"""Adding the chunks that a goal still needs to a run whose pilot has arrived, as far as its budget allows."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from labshadow import limits
from labshadow._arrays import Bits, Ints
from labshadow._seeds import child_seed
from labshadow.algebra.observables import parse_observables
from labshadow.backends.base import Backend, Terms, as_queue
from labshadow.calibration import CalibrationPlan, GateModel
from labshadow.calibration.patterns import MORE_STATES
from labshadow.caveats import collected, warn
from labshadow.data.dataset import Dataset
from labshadow.data.effects import require_alive
from labshadow.data.merging import concatenate
from labshadow.data.provenance import Pilot
from labshadow.data.store.directory import RunDirectory
from labshadow.data.store.loading import read_chunk, with_gates
from labshadow.data.store.manifest import Goal, Stage
from labshadow.estimators.grouped.forecast import Forecast
from labshadow.estimators.grouped.split_means import goal_hash
from labshadow.experiment import stored
from labshadow.experiment.calibrating import calibration_request
from labshadow.experiment.chunks import ChunkWork
from labshadow.experiment.job_states import money_spent, seconds_spent
from labshadow.experiment.learning import gate_request
from labshadow.experiment.mitigating import MitigatedSizing
from labshadow.experiment.planning import TIGHT, Price, price_of, total
from labshadow.experiment.splitting import split_into_chunks
from labshadow.measurements.ensembles.pauli import BasisSchedule

#: Further shots always count for the rest, since stopping at a pilot that looks precise would bias it.
_MOST_PILOT_SHARE, _LEAST_FURTHER = 0.8, 0.25
#: A calibration that cannot be repeated leaves the shots at least this much of its own variance.
_BELOW_FLOOR = 0.25
#: Without prices, settings take as many shots each as cost no more than this in variance.
_ROUNDING_LOSS = 1.02
#: Where settings are not circuits of their own, many cost nothing, and each job gets a part of every basis.
_FREE_SETTINGS = 2000
_LEAST_CALIBRATION_SHOTS = 256


@dataclass(frozen=True, eq=False)
class Sizing:
    """`recalibrates` says that further shots get calibrations of their own."""

    pilot: Dataset
    forecast: Forecast
    goal: Goal
    recalibrates: bool

    @property
    def floor(self) -> float:
        """The variance that no shots can lower."""
        return 0.0 if self.recalibrates else self.forecast.calibration_variance

    @property
    def _wanted(self) -> float:
        return max(self.goal.precision**2 - self.floor, _BELOW_FLOOR * self.floor)

    @property
    def _own_calibration(self) -> float:
        return self.forecast.calibration_variance - self.floor

    @property
    def pilot_shares(self) -> tuple[float, ...]:
        """The pilot's weight is its part of the information, judged without each fold."""
        shares = self._wanted / (self.forecast.without_fold + self._own_calibration)
        return tuple(shares.clip(max=_MOST_PILOT_SHARE).tolist())

    @property
    def calibration_ratio(self) -> float:
        """Calibration shots for each shot of the state. V / N + C / K is least for its N + K at K / N = sqrt(C / V)."""
        taken = sum(each.counts[0].sum() for each in self.pilot.calibrations if each.counts)
        return math.sqrt(self._own_calibration * taken / self.forecast.per_shot)

    def further_shots(self, terms: Terms | None, part: float = 1) -> tuple[int, int]:
        """The number of settings that reach the goal, or this `part` of the way to it, and their shots each."""
        share = float(np.mean(self.pilot_shares))
        left = self._wanted - share**2 * (self.forecast.pilot_variance + self._own_calibration)
        target = max(left / (1 - share) ** 2, self._wanted / 2) / (1 + self.calibration_ratio)
        target = min(target, self.forecast.per_shot / (_LEAST_FURTHER * self.pilot.num_shots)) / part
        ideal = self.forecast.shots_for(target)
        if self.goal.shots or terms is None:
            each = self.goal.shots or max(1, int(ideal / max(_FREE_SETTINGS, 10 * len(self.forecast.bases))))
            return self._settings(target, each), each
        sizes = sorted({terms.allowed_shots(2**power) for power in range(int(math.log2(max(ideal, 1))) + 2)})
        options = [(self._settings(target, each), each) for each in sizes]
        if terms.priced:
            return min(options, key=lambda option: (terms.price(*option), option[0]))
        least = min(map(math.prod, options))
        return [option for option in options if math.prod(option) <= _ROUNDING_LOSS * least][-1]

    def _settings(self, target: float, each: int) -> int:
        count = math.ceil(self.forecast.shots_for(target) / each)
        for _ in range(8):
            repeats = self.forecast.settings(count)
            if (excess := self.forecast.variance(repeats * each) / target) < 1.01:
                break
            count = math.ceil(count * excess)
        return int(repeats.sum())

    def precision_after(self, shots: int) -> float:
        """The standard error to expect from the pilot and fewer further shots than the goal needs."""
        share = self.pilot.num_shots / (self.pilot.num_shots + shots)
        further = self.forecast.per_shot * (1 + self.calibration_ratio) / max(shots, 1)
        own = self.forecast.pilot_variance + self._own_calibration
        return math.sqrt(share**2 * own + (1 - share) ** 2 * further + self.floor)

    def bases(self, count: int, rng: np.random.Generator) -> Bits:
        """About this many settings. Each basis is spread evenly through them, so that a drift reaches all alike."""
        repeats: Ints = self.forecast.settings(count)
        times = np.concatenate([(np.arange(each) + rng.random()) / each for each in repeats if each])
        return np.repeat(self.forecast.bases, repeats, axis=0)[np.argsort(times)]


class _Addition(NamedTuple):
    stage: Stage
    works: list[ChunkWork]
    prices: list[Price]

    @property
    def shots(self) -> int:
        return sum(len(work.settings) for work in self.works if not work.only_readout) * self.stage.shots


def extend(run: RunDirectory, backend: Backend, circuits: Sequence[Any], *, prepared: bool) -> bool:
    """Plan and store a further stage, if one is due and can be paid for. The run is locked."""
    execution, manifest = stored.execution_of(run), run.manifest
    if execution.goal is None or not manifest.falls_short or not run.is_complete():
        return False
    if as_queue(backend) is not None and run.is_cancelled():
        warn(
            "job",
            f'The run is cancelled, so no further stage is sent. "labshadow resume {run.path} --resubmit" sends it.',
        )
        return False
    if not prepared:
        stored.prepare(run, backend)
    pilot = concatenate([read_chunk(run, chunk.index) for chunk in manifest.chunks if not chunk.stage])
    terms = {
        f"{label} ": weight for label, weight in execution.goal.terms.items()
    }  # so never Qiskit's labels
    observable = parse_observables(terms, pilot.num_qubits)
    require_alive(pilot, observable.support)
    sizing: Sizing | MitigatedSizing
    if execution.calibration is not None and (gates := execution.calibration.gates) is not None:
        jobs = (run.read_shots(chunk.index) for chunk in manifest.tasks if not chunk.stage)
        pilot = with_gates({0: pilot}, manifest, jobs)[0]
        with collected():  # the estimate of the whole run has its own caveats
            sizing = MitigatedSizing.of(pilot, execution.goal, observable, gates.total_shots)
    else:
        sizing = Sizing(
            pilot, Forecast.of(pilot, observable), execution.goal, execution.calibration is not None
        )
    settings, each = sizing.further_shots(backend.terms)
    record = manifest.provenance.pilot or Pilot(
        settings=pilot.num_settings,
        further_shots=settings * each,
        shares=sizing.pilot_shares,
        precision=execution.goal.precision,
        goal=0 if execution.goal.mitigate else goal_hash(observable),
    )
    taken = sum(chunk.shots for chunk in manifest.chunks if chunk.stage)
    planner = _Planner(run, backend, circuits, sizing)
    missing = record.further_shots - taken
    room = limits.MAX_PRECISION_SHOTS - pilot.num_shots - taken
    part = max(1, min(missing, room)) / (settings * each)
    whole = planner.plan(part, least=min(missing, room))
    added = planner.affordable(whole, part) if room > 0 else None
    taken, notes = taken + (added.shots if added else 0), []
    if sizing.floor > execution.goal.precision**2:
        notes.append(
            f"The given calibration alone leaves an error of {sizing.floor**0.5:.2g}, so a precision of "
            f"{execution.goal.precision:g} is out of reach. Give one with more shots, or let the run calibrate."
        )
    kept = tuple(note for note in manifest.provenance.notes if note != execution.goal.shortfall)
    execution.goal.shortfall = None
    if taken < record.further_shots:
        limited = added is whole or room <= 0
        execution.goal.shortfall = planner.shortfall(whole, taken, record.further_shots - taken, limited)
        notes.append(execution.goal.shortfall)
    source = manifest.provenance.model_copy(update={"pilot": record, "notes": kept})
    manifest.provenance = source.noting(*notes)
    if added:
        execution.goal.stages.append(added.stage)
        stored.add_work(run, added.works, added.prices, circuits, len(execution.goal.stages))
    run.write_manifest()
    warn("missed-precision", *notes)
    return added is not None


@dataclass(frozen=True, eq=False)
class _Planner:
    run: RunDirectory
    backend: Backend
    circuits: Sequence[Any]
    sizing: Sizing | MitigatedSizing

    def plan(self, part: float, least: int = 0) -> _Addition:
        """Checked and priced chunks for this part of the further shots."""
        count, shots = self.sizing.further_shots(self.backend.terms, part)
        count = max(count, -(-least // shots))
        execution, first = stored.execution_of(self.run), len(self.run.manifest.tasks)
        seed, twirl = child_seed(execution.seed, 6, first), self.sizing.pilot.settings.flips is not None
        bases = self.sizing.bases(count, np.random.default_rng(seed))
        settings = BasisSchedule(bases, shots, twirl=twirl).draw(seed)
        request = replace(stored.first_requests(self.run)[0], settings=settings, shots=shots)

        def split(stage: Stage) -> list[ChunkWork]:
            at_stage = execution.model_copy(update=dict(stage))
            return split_into_chunks(at_stage, [request], self.backend, first=first)

        stage = Stage(shots=shots, calibration=None)
        if (earlier := execution.calibration) is not None:
            calibrations = 1 if earlier.shared else len(split(stage))
            total_shots = math.ceil(self.sizing.calibration_ratio * len(bases) * shots)
            each = 0 if earlier.gates else math.ceil(total_shots / (2 * calibrations * MORE_STATES))
            least = max(self.sizing.goal.calibration_shots, _LEAST_CALIBRATION_SHOTS)
            wanted = CalibrationPlan(max(each, least), earlier.groups, preparation=earlier.preparation)
            stage.calibration = calibration_request(wanted, self.backend, request)
            if earlier.gates and stage.calibration and (layered := self.run.manifest.provenance.layered):
                given = earlier.gates.given and GateModel.from_record(earlier.gates.given)
                wanted = replace(wanted, gates=given or True, gate_shots=max(total_shots, 1))
                stage.calibration.gates = gate_request(
                    wanted, [layered], self.backend, request, stage.calibration
                )
        works = split(stage)
        prices = [price_of(self.backend, work.planned(self.circuits)) for work in works]
        return _Addition(stage, works, prices)

    def affordable(self, addition: _Addition, part: float) -> _Addition | None:
        """This one, or else nearly the largest that the budget allows, or None."""
        too_much = part
        while (covered := self._part_covered(addition.prices)) < 1:
            too_much, part = part, part * min(covered, 0.7)
            if part < 1 / limits.MAX_PRECISION_SHOTS:
                return None
            addition = self.plan(part)
        while too_much > 1.03 * part:
            larger = self.plan(middle := math.sqrt(part * too_much))
            if self._part_covered(larger.prices) < 1:
                too_much = middle
            else:
                part, addition = middle, max(addition, larger, key=lambda each: each.shots)
        return addition

    def _part_covered(self, prices: list[Price]) -> float:
        execution, tasks, parts = stored.execution_of(self.run), self.run.manifest.tasks, [1.0]
        if execution.max_qpu_seconds is not None:
            # The estimate is a lower bound, and a job that reaches its limit is lost.
            need = sum(math.ceil(TIGHT * (price.qpu_seconds or 0)) for price in prices)
            parts.append((execution.max_qpu_seconds - seconds_spent(tasks)) / max(need, 1e-9))
        if execution.max_cost is not None and (cost := total([price.cost for price in prices])):
            parts.append((execution.max_cost - money_spent(tasks) + 1e-9) / cost)
        return min(parts)

    def shortfall(self, whole: _Addition, taken: int, missing: int, limited: bool) -> str:
        """What is reached, and what the rest would cost."""
        seconds, cost = (total(amounts) for amounts in zip(*whole.prices, strict=True))
        price, part = "", missing / whole.shots
        if seconds:
            price += f", about {part * seconds:,.1f} QPU seconds"
        if cost and self.backend.terms:
            price += f", about {part * cost:,.2f} {self.backend.terms.currency}"
        cause = "its budget"
        fix = f'Raise it with "labshadow resume {self.run.path}" and --max-qpu-seconds or --max-cost.'
        if limited:
            cause, fix = "labshadow.limits.MAX_PRECISION_SHOTS", "Raise that limit and resume the run."
        return (
            f"The run stops short of its goal because of {cause}, "
            f"at a precision of about {self.sizing.precision_after(taken):.2g} and not "
            f"{self.sizing.goal.precision:g}. The rest would take {missing:,} more shots{price}. {fix}"
        )
