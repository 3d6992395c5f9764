"""Adding the chunks that a goal still needs to a run whose pilot has arrived, as far as its budget allows."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from labshadow import limits
from labshadow._arrays import Ints
from labshadow._progress import track
from labshadow._seeds import child_seed
from labshadow.algebra.observables import parse_observables
from labshadow.backends.base import Backend, Terms, as_queue
from labshadow.calibration import CalibrationPlan, GateModel
from labshadow.calibration.patterns import MORE_STATES
from labshadow.caveats import collected, warn
from labshadow.data.dataset import Dataset
from labshadow.data.effects import require_alive
from labshadow.data.provenance import Pilot
from labshadow.data.store.directory import RunDirectory
from labshadow.data.store.loading import joined, read_points, with_gates
from labshadow.data.store.manifest import Goal, Stage
from labshadow.errors import StorageError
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
from labshadow.measurements.ensembles.base import Settings
from labshadow.measurements.ensembles.pauli import BasisSchedule

#: The pilot's largest weight in an estimate, and the fewest further shots for each of its own. Stopping after a
#: pilot that happens to look precise would bias the estimate.
_MOST_PILOT_SHARE, _LEAST_FURTHER = 0.8, 0.25
#: If a given calibration puts the goal out of reach, the shots aim for this part of the calibration's variance.
_BELOW_FLOOR = 0.25
#: Without prices, settings take as many shots each as cost no more than this in variance.
_ROUNDING_LOSS = 1.02
#: Where settings are not circuits of their own, many cost nothing, and each job gets a part of every basis.
_FREE_SETTINGS = 2000
_LEAST_CALIBRATION_SHOTS = 256
#: A point takes up to this many times its settings to share jobs with others.
_MOST_PADDING = 1.5


@dataclass(frozen=True, eq=False)
class Sizing:
    """How many further shots one point needs after its pilot. With `recalibrates` they get new calibrations."""

    pilot: Dataset
    forecast: Forecast
    goal: Goal
    recalibrates: bool

    @property
    def per_shot(self) -> float:
        """The largest variance of one further shot."""
        return float(self.forecast.per_shot.max())

    @property
    def gains_by_renewal(self) -> bool:
        """Whether further shots and a calibration of their own take fewer shots than the given calibration allows."""
        left = 1 - self.forecast.calibration_variance / self.goal.precision**2
        return left * (1 + replace(self, recalibrates=True).calibration_ratio) ** 2 < 1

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
        return math.sqrt(self._own_calibration * taken / self.per_shot)

    def further_shots(self, terms: Terms | None, part: float = 1, each: int | None = None) -> tuple[int, int]:
        """The number of settings that reach the goal, or this `part` of the way to it, and their shots each."""
        share = float(np.mean(self.pilot_shares))
        left = self._wanted - share**2 * (self.forecast.pilot_variance + self._own_calibration)
        target = max(left / (1 - share) ** 2, self._wanted / 2) / (1 + self.calibration_ratio)
        target = min(target, self.per_shot / (_LEAST_FURTHER * self.pilot.num_shots)) / part
        ideal = self.forecast.shots_for(target)
        if terms is None and self.forecast.bases.local is None:
            terms = Terms()  # each setting is a circuit of its own
        if (each := each or self.goal.shots) or terms is None:
            each = each or max(1, int(ideal / max(_FREE_SETTINGS, 10 * len(self.forecast.bases))))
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
        further = self.per_shot * (1 + self.calibration_ratio) / max(shots, 1)
        own = self.forecast.pilot_variance + self._own_calibration
        return math.sqrt(share**2 * own + (1 - share) ** 2 * further + self.floor)

    def bases(self, count: int, rng: np.random.Generator) -> Settings:
        """About this many settings. Each basis is spread evenly through them, so that a drift reaches all alike."""
        return spread_evenly(self.forecast.bases, self.forecast.settings(count), rng)


def spread_evenly(bases: Settings, repeats: Ints, rng: np.random.Generator) -> Settings:
    """Each basis so many times, at even intervals."""
    times = np.concatenate([(np.arange(each) + rng.random()) / each for each in repeats if each])
    return bases.select(np.repeat(np.arange(len(bases)), repeats)[np.argsort(times)])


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
    goal, (sizings, hashes) = execution.goal, _sizings(run, execution.goal)
    planner = _Planner(run, backend, circuits, sizings)
    counts, each = planner.sizes(1)
    pilots = manifest.pilots or [
        Pilot(
            settings=sizing.pilot.num_settings,
            further_shots=count * each,
            shares=sizing.pilot_shares,
            precision=goal.precision,
            goal=own[0],
            more_goals=own[1:],
        )
        for sizing, own, count in zip(sizings, hashes, counts, strict=True)
    ]
    room = np.maximum(limits.MAX_PRECISION_SHOTS - np.array(manifest.planned("shots")), 0)
    wanted = np.minimum(manifest.missing_shots(pilots), room)
    part = max(1, wanted.sum()) / (sum(counts) * each)
    whole = planner.plan(part, wanted)
    added = planner.affordable(whole, part) if wanted.any() else None
    if added:
        goal.stages.append(added.stage)
        stored.add_work(run, added.works, added.prices, circuits, len(goal.stages))
    notes = []
    if (floor := max(sizing.floor for sizing in sizings)) > goal.precision**2:
        notes.append(
            f"The given calibration alone leaves an error of {floor**0.5:.2g}, so a precision of "
            f"{execution.goal.precision:g} is out of reach. Give one with more shots, or let the run calibrate."
        )
    kept, goal.shortfall = tuple(note for note in manifest.provenance.notes if note != goal.shortfall), None
    if missing := sum(manifest.missing_shots(pilots)):
        goal.shortfall = planner.shortfall(whole, missing, limited=added is whole or not wanted.any())
        notes.append(goal.shortfall)
    source = manifest.provenance.model_copy(update={"pilot": pilots[0], "notes": kept})
    manifest.provenance = source.noting(*notes)
    for point, pilot in zip(execution.points, pilots, strict=False):
        point.provenance["pilot"] = pilot.model_dump(mode="json")
    run.write_manifest()
    warn("missed-precision", *notes)
    return added is not None


def _sizings(
    run: RunDirectory, goal: Goal
) -> tuple[Sequence[Sizing | MitigatedSizing], list[tuple[int, ...]]]:
    """For each point: what its pilot says, and the hashes of its observables."""
    manifest, calibration = run.manifest, stored.execution_of(run).calibration
    pilots = joined(
        [read_points(run, each.index) for each in manifest.chunks if not each.stage], (), (), are_jobs=False
    )
    # With a space, a label is never Qiskit's.
    sums = [
        {f"{label} ": weight for label, weight in terms.items()} for terms in (goal.terms, *goal.more_terms)
    ]
    every = parse_observables(sums, pilots[0].num_qubits)
    if goal.asked and (
        len(goal.asked) != len(pilots) or not all(own and max(own) < len(every) for own in goal.asked)
    ):
        raise StorageError(
            f"The goal in the manifest of {run.path} does not fit its points. Restore it from a copy."
        )
    asked = [every.select(np.array(own)) for own in goal.asked] or [every] * len(pilots)
    for pilot, own in zip(pilots.values(), asked, strict=True):
        require_alive(pilot, own.support)
    if calibration is not None and calibration.gates is not None:
        jobs = (run.read_shots(chunk.index) for chunk in manifest.tasks if not chunk.stage)
        shots = calibration.gates.total_shots
        learned = zip(with_gates(pilots, manifest, jobs).values(), asked, strict=True)
        with collected():  # the estimate of the whole run has its own caveats
            mitigated = [MitigatedSizing.of(pilot, goal, own, shots) for pilot, own in learned]
        return mitigated, [(0,)] * len(asked)
    damps = calibration is not None and calibration.damping
    found = [
        Sizing(pilot, Forecast.of(pilot, own, learns_damping=damps), goal, calibration is not None)
        for pilot, own in track(zip(pilots.values(), asked, strict=True), "Sizing points", len(asked))
    ]
    if goal.renewal is not None and any(each.gains_by_renewal for each in found):
        found = [replace(each, recalibrates=True) for each in found]
    hashes = [goal_hash(every.select(row)) for row in np.arange(len(every))[:, None]]
    rows = goal.asked or [list(range(len(every)))] * len(found)
    return found, [tuple(hashes[row] for row in own) for own in rows]


def _evened(lists: list[Settings]) -> list[Settings]:
    """Lists of nearly one length made equally long, since only such points can share a job."""
    lengths, common = {}, 0
    for length in sorted(set(map(len, lists)), reverse=True):
        lengths[length] = common = common if length <= common <= _MOST_PADDING * length else length
    return [each.select(np.arange(lengths[len(each)]) % len(each)) for each in lists]


@dataclass(frozen=True, eq=False)
class _Planner:
    run: RunDirectory
    backend: Backend
    circuits: Sequence[Any]
    sizings: Sequence[Sizing | MitigatedSizing]

    def sizes(self, part: float) -> tuple[list[int], int]:
        """Each point's number of settings for this part of its further shots, and the shots that all of those have."""
        typical = sorted(self.sizings, key=lambda each: each.per_shot)[len(self.sizings) // 2]
        count, shots = typical.further_shots(terms := self.backend.terms, part)
        counts = [
            count if own is typical else own.further_shots(terms, part, shots)[0] for own in self.sizings
        ]
        return counts, shots

    def plan(self, part: float, least: Any = 0) -> _Addition:
        """Checked and priced chunks for this part of the further shots, and at `least` so many for each point."""
        counts, shots = self.sizes(part)
        counts = np.maximum(counts, -(-least // shots)).tolist()
        execution = stored.execution_of(self.run)
        first = len(self.run.manifest.tasks)
        pilot = self.sizings[0].pilot
        rng = np.random.default_rng(seed := child_seed(execution.seed, 6, first))
        lists = _evened([each.bases(count, rng) for each, count in zip(self.sizings, counts, strict=True)])
        schedules = (BasisSchedule(each, shots, twirl=pilot.settings.flips is not None) for each in lists)
        requests = [
            replace(request, settings=schedule.draw(seed + request.point), shots=shots)
            for request, schedule in zip(stored.first_requests(self.run), schedules, strict=True)
        ]

        def split(stage: Stage) -> list[ChunkWork]:
            return split_into_chunks(
                execution.model_copy(update=dict(stage)), requests, self.backend, first=first
            )

        stage, goal = Stage(shots=shots, calibration=None), self.sizings[0].goal
        renews = any(isinstance(each, Sizing) and each.recalibrates for each in self.sizings)
        if (earlier := execution.calibration or (goal.renewal if renews else None)) is not None:
            # A calibration serves all points of its job.
            ratios = np.array([each.calibration_ratio for each in self.sizings])
            needs = ratios * [len(own) for own in lists] * shots
            jobs: int | Ints = 1
            if not earlier.shared:
                jobs = np.bincount([point for work in split(stage) for point in work.points])
            each = 0 if earlier.gates else math.ceil(np.max(np.ceil(needs) / (2 * jobs * MORE_STATES)))
            each = max(each, goal.calibration_shots, _LEAST_CALIBRATION_SHOTS)
            wanted = CalibrationPlan(each, earlier.groups, earlier.damping, preparation=earlier.preparation)
            with collected():  # what it cannot calibrate was said for the pilot
                stage.calibration = calibration_request(wanted, self.backend, requests[0])
            if earlier.gates and stage.calibration:
                given = earlier.gates.given and GateModel.from_record(earlier.gates.given)
                wanted = replace(wanted, gates=given or True, gate_shots=max(math.ceil(needs.max()), 1))
                layouts = list(filter(None, (each.pilot.provenance.layered for each in self.sizings)))
                stage.calibration.gates = gate_request(
                    wanted, layouts, self.backend, requests[0], stage.calibration
                )
        works = split(stage)
        prices = [price_of(self.backend, work.planned(self.circuits)) for work in works]
        return _Addition(stage, works, prices)

    def affordable(self, addition: _Addition, part: float) -> _Addition | None:
        """This one, or else nearly the largest that the budget allows, or None."""
        too_much = part
        while (covered := self._part_covered(addition.prices)) < 1:
            too_much, part = part, part * min(covered, 0.7)
            if part < 1 / limits.MAX_PRECISION_SHOTS or self.sizings[0].goal.whole:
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

    def shortfall(self, whole: _Addition, missing: int, limited: bool) -> str:
        """What is reached, and what the rest would cost."""
        seconds, cost = (total(amounts) for amounts in zip(*whole.prices, strict=True))
        price, part = "", missing / whole.shots
        if seconds:
            price += f", about {part * seconds:,.1f} QPU seconds"
        if cost and self.backend.terms:
            price += f", about {part * cost:,.2f} {self.backend.terms.currency}"
        taken = zip(self.sizings, self.run.manifest.planned("shots", 1), strict=True)
        reached, cause = max(sizing.precision_after(shots) for sizing, shots in taken), "its budget"
        fix = f'Raise it with "labshadow resume {self.run.path}" and --max-qpu-seconds or --max-cost.'
        if limited:
            cause, fix = "labshadow.limits.MAX_PRECISION_SHOTS", "Raise that limit and resume the run."
        return (
            f"The run stops short of its goal because of {cause}, "
            f"at a precision of about {reached:.2g} and not "
            f"{self.sizings[0].goal.precision:g}. The rest would take {missing:,} more shots{price}. {fix}"
        )
