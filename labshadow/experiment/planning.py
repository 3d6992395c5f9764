"""From a circuit and a schedule to checked, compiled and priced chunks. Nothing is sent or written here."""

import contextlib
import copy
import itertools
import math
import secrets
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from functools import cache, cached_property
from importlib import metadata
from typing import Any, NamedTuple, cast

import numpy as np
import stim

from labshadow._arrays import as_count
from labshadow._coordinates import as_lists
from labshadow._progress import track
from labshadow._seeds import child_seed, resolve_seed, seed_of
from labshadow.backends.base import Backend, Request, Terms, as_queue, retrying
from labshadow.backends.compiler import CompilingBackend
from labshadow.backends.selection import select_backend, stored_options
from labshadow.backends.topology import refuse_idle_register
from labshadow.calibration import CalibrationPlan, ReadoutCalibration
from labshadow.calibration.gate_model import GateModel, LayeredCircuit
from labshadow.calibration.matching import matched, require_named
from labshadow.caveats import warn
from labshadow.circuits.folding import GATES, foldable
from labshadow.circuits.stim_circuits import as_qiskit
from labshadow.circuits.sweeps import as_points
from labshadow.data.provenance import Provenance
from labshadow.data.shots import require_correctable, require_suited
from labshadow.data.store.directory import new_manifest
from labshadow.data.store.manifest import DETECTOR_VERSION, Execution, Manifest
from labshadow.errors import AccountError, BackendError, InputError
from labshadow.experiment.calibrating import asks_for, calibration_request
from labshadow.experiment.chunks import ChunkWork
from labshadow.experiment.job_states import as_budget
from labshadow.experiment.learning import (
    gate_request,
    layered_circuit,
    require_learnable,
    require_model_suited,
)
from labshadow.experiment.mitigating import MitigationCost, mitigation_cost
from labshadow.experiment.points import PlannedPoint, planned_points, reached_factors
from labshadow.experiment.recommending import Recommendation
from labshadow.experiment.splitting import interleaved, over_twirls, split_into_chunks
from labshadow.measurements.ensembles.base import Settings
from labshadow.measurements.grouping import GroupedSchedule
from labshadow.measurements.schedules import Schedule

#: A time limit closer than this to the estimate, which is a lower bound, may well stop a job.
TIGHT = 1.2
_LESS = "Nothing was sent. Use fewer settings or shots"
_PACKAGES = ("labshadow", "numpy", "stim", "qiskit", "qiskit-aer", "qiskit-ibm-runtime")


#: Gives the compiled circuits of some requests, if they are known.
Templates = Callable[[Backend, Sequence[Request]], Sequence[Any] | None]


class Price(NamedTuple):
    """Of one chunk; None where it is unknown."""

    qpu_seconds: float | None
    cost: float | None


def total(amounts: Sequence[float | None]) -> float | None:
    """None if any amount is unknown."""
    return None if None in amounts else sum(amount or 0 for amount in amounts)


@dataclass(frozen=True, eq=False, repr=False)
class Plan:
    """A run that is ready to start."""

    backend: Backend
    #: Each point's circuit. An ordinary run has one point.
    circuits: list[Any]
    #: Each point's transpiled circuit, if the backend transpiles.
    templates: Any
    manifest: Manifest
    chunks: list[ChunkWork]
    executions: int
    prices: list[Price]
    #: What a pilot advises for the money that these settings cost.
    recommendation: Recommendation | None = None
    #: If this is a pilot, the shots that its goal would take on a state where all terms are uncorrelated coin tosses.
    most_shots: int | None = None
    #: The schedule and any observables, for which `mitigation` is forecast.
    asked: tuple[Schedule | None, Any] = (None, None)

    @cached_property
    def mitigation(self) -> MitigationCost | None:
        """If gate noise is to be removed: its `factor` in variance, at the point with the most layers."""
        execution, source = self.manifest.execution, self.manifest.provenance
        if execution is None or not execution.layered:
            return None
        own = [LayeredCircuit.model_validate(point.provenance["layered"]) for point in execution.points]
        circuit = max(filter(None, [*own, source.layered]), key=lambda each: len(each.order))
        request = execution.calibration and execution.calibration.gates
        record = request.given if request else self.manifest.calibrations[0].gates
        model = GateModel.from_record(record) if record else None
        return mitigation_cost(circuit, model, self.backend, *self.asked)

    @property
    def circuit(self) -> Any:
        """The circuit, or for a series a list of them."""
        return self.circuits if self.manifest.coordinates else self.circuits[0]

    @property
    def compiled(self) -> Any:
        """The transpiled circuit, or for a series a list of them."""
        return self.templates[0] if self.templates and not self.manifest.coordinates else self.templates

    @property
    def jobs(self) -> int:
        """The number of jobs: one per chunk, and those of a shared calibration."""
        return len(self.chunks)

    @property
    def qpu_seconds(self) -> float | None:
        """A lower bound on the QPU time, or None where the backend gives none."""
        return total([price.qpu_seconds for price in self.prices])

    @property
    def cost(self) -> float | None:
        """The price in the backend's currency, or None where it has no prices."""
        return total([price.cost for price in self.prices])

    def refuse_above(self, max_qpu_seconds: float | None, max_cost: float | None = None) -> None:
        """Raise if the run is over a budget or cannot be priced. Else the budget becomes the run's own."""
        seconds, money = as_budget(max_qpu_seconds, "max_qpu_seconds"), as_budget(max_cost, "max_cost")
        require_priced(self.backend, self.prices, seconds, money)
        need = self.qpu_seconds or 0
        pilot_alone = "That is the pilot alone, and nothing was sent. Use fewer terms"
        less = _LESS if self.most_shots is None else pilot_alone
        capped = as_queue(self.backend) is not None
        whole = sum(math.ceil(price.qpu_seconds or 0) for price in self.prices) if capped else need
        if seconds is not None and whole > seconds:
            rounded = f" ({whole:,}, with each job's limit in whole seconds)" * (need <= seconds)
            raise InputError(
                f"The run needs about {need:,.1f} QPU seconds{rounded}, over the budget of {seconds:g}. "
                f"{less}, or raise the budget."
            )
        if money is not None and (self.cost or 0) > money + 1e-9:
            raise InputError(
                f"The run costs {self._money()}, over the budget of {money:,g}. {less}, or raise the budget."
            )
        if seconds is not None and capped and seconds < TIGHT * need:
            warn(
                "budget",
                f"The budget of {seconds:g} s is close to the estimate of {need:,.1f} s, which is a lower bound. "
                "A job that reaches its share of the budget is stopped, and billed.",
            )
        assert self.manifest.execution is not None
        self.manifest.execution.max_qpu_seconds = None if self.qpu_seconds is None else seconds
        self.manifest.execution.max_cost = None if self.cost is None else money

    def get_ready(self) -> None:
        """Let a simulator prepare its states, so that it refuses before anything is written, and record how."""
        ready = self.backend.get_ready(self.chunks[0].measurements(self.circuits), len(self.chunks))
        warn("simulation", *ready.warnings)
        source = self.manifest.provenance.noting(*ready.notes, *ready.warnings)
        self.manifest.provenance = source.model_copy(update={"simulation": ready.simulation})

    @property
    def two_qubit_gates(self) -> tuple[int, int] | None:
        """In the circuit as given and as it is sent, for the longest point; None where nothing is compiled."""
        return self._compared(lambda circuit: len(foldable(circuit)))

    @property
    def measuring_gates(self) -> tuple[float, int] | None:
        """For settings in blocks, their two-qubit gates: in the mean, and at most."""
        counts = [gates for chunk in self.chunks if (gates := chunk.settings.measuring_gates) is not None]
        return (float(np.concatenate(counts).mean()), int(max(map(np.max, counts)))) if counts else None

    @property
    def depth(self) -> tuple[int, int] | None:
        """As for `two_qubit_gates`. What is sent also holds the gates of a local measurement."""
        return self._compared(lambda circuit: int(circuit.depth()))

    def _compared(self, size: Callable[[Any], int]) -> tuple[int, int] | None:
        if not isinstance(self.backend, CompilingBackend):
            return None
        point = max(range(len(self.circuits)), key=lambda each: len(self.templates[each].data))
        return size(as_qiskit(self.circuits[point])), size(self.templates[point])

    def _money(self) -> str:
        return f"{self.cost:,.2f} {self.backend.terms.currency if self.backend.terms else ''}"

    def __repr__(self) -> str:
        cost = "" if self.qpu_seconds is None else f", about {self.qpu_seconds:,.1f} QPU seconds"
        cost += "" if self.cost is None else f", {self._money()}"
        qubits = self.backend.physical_qubits
        where = f", reading physical qubits {list(qubits)}" if qubits and len(qubits) <= 24 else ""
        points = len(self.manifest.execution.points) if self.manifest.execution else 0
        jobs = f"{points} points in " * bool(points) + f"{self.jobs} job{'s' * (self.jobs > 1)}"
        advice = "" if self.recommendation is None else f"\n{self.recommendation}"
        if self.most_shots is not None:
            advice = f"\nThis is the pilot. A state with nothing to exploit would need about {self.most_shots:,} shots."
        advice += f"\n{self.mitigation}" if self.mitigation else ""
        if (gates := self.two_qubit_gates) and (depth := self.depth):
            where += f"\nTwo-qubit gates: {gates[0]:,} as given, {gates[1]:,} as sent. "
            where += f"Depth: {depth[0]:,} as given, {depth[1]:,} as sent."
        if measuring := self.measuring_gates:
            where += f"\nA setting adds {measuring[0]:.1f} two-qubit gates in the mean, and at most {measuring[1]}."
        return f"{self.backend.name}: {jobs}, {self.executions:,} executions{cost}{where}{advice}"


def require_priced(
    backend: Backend, prices: Sequence[Price], seconds: float | None, money: float | None
) -> None:
    """Refuse a budget that nothing could enforce."""
    if backend.free:
        return
    if seconds is not None and any(price.qpu_seconds is None for price in prices):
        raise InputError(
            f"{backend.name} gives no estimate of its QPU time, so the budget max_qpu_seconds cannot be priced. "
            "Give its prices (price_per_shot, price_per_circuit, price_per_job) and a budget as max_cost."
        )
    if money is not None and any(price.cost is None for price in prices):
        other = " Or limit its time, with max_qpu_seconds." * (prices[0].qpu_seconds is not None)
        raise InputError(
            f"{backend.name} declares no prices, so the budget max_cost cannot be priced. Give price_per_shot, "
            f"price_per_circuit or price_per_job.{other}"
        )


def make_plan(
    circuit: Any,
    schedule: Schedule,
    backend: Any,
    calibrate: Any,
    seed: int | None,
    options: Mapping[str, Any],
    *,
    as_scheduled: bool = False,
    templates_of: Templates | None = None,
) -> Plan:
    """Do everything that can fail before any shot is spent. `as_scheduled` keeps the shots from being shared out."""
    if not isinstance(schedule, Schedule):
        raise InputError(
            f"schedule must be a Schedule such as ls.PauliSchedule(3), not {type(schedule).__name__}."
        )
    if not (calibrate is None or isinstance(calibrate, bool | CalibrationPlan | ReadoutCalibration)):
        raise InputError("calibrate must be None, True, False, a CalibrationPlan or a ReadoutCalibration.")
    seed, sweep = resolve_seed(schedule.seed if seed is None else seed), as_points(circuit)
    schedule = _twirling(schedule, calibrate)
    points = planned_points(sweep, schedule, seed)
    options, folds = dict(options), max(sweep.folds) > 1
    twirls = as_count(options.pop("twirls"), "twirls") if "twirls" in options else None
    layered = asks_for(calibrate, "gates")
    points = [replace(point, request=replace(point.request, layered=layered)) for point in points]
    adapter = chosen_backend(backend, [point.request for point in points], options)
    points = [point.for_backend(adapter, folds) for point in points]
    requests, settings = [point.request for point in points], points[0].request.settings
    circuits = [request.circuit for request in requests]
    terms = _terms(adapter, schedule.shots)
    if isinstance(adapter, CompilingBackend) and adapter.noisy and schedule.qubits is None:
        for point in points:
            refuse_idle_register(point.preparation, point.request.qubits)
    _require_calibratable(calibrate, adapter, settings)
    _require_all_bases(calibrate, schedule, settings)
    known = [each] if templates_of and (each := templates_of(adapter, requests)) else []
    compiled = retrying(adapter, lambda: adapter.prepare_points(requests, *known))
    fixed, mixes = schedule.design == "fixed", asks_for(calibrate, "effects", "crosstalk", "gates")
    # Such a calibration averages over readout twirls, which must then vary within each basis.
    averaged = fixed and mixes and schedule.twirl
    if (adapter.twirls_per_setting or averaged) and not as_scheduled:
        requests = over_twirls(requests, adapter, fixed, twirls, child_seed(seed, 7) if averaged else None)
    elif twirls is not None and not adapter.free:
        raise InputError(f"{adapter.name} twirls no gates in this run, so leave out twirls.")
    elif fixed and mixes and isinstance(calibrate, CalibrationPlan) and not (terms and as_queue(adapter)):
        requests = interleaved(requests, adapter)
    calibration = calibration_request(calibrate, adapter, requests[0])
    if layered:
        layouts = [layered_circuit(*each, adapter) for each in zip(requests, compiled, strict=True)]
        points = [
            replace(point, provenance=point.provenance.model_copy(update={"layered": layout}))
            for point, layout in zip(points, layouts, strict=True)
        ]
        if calibration is None:
            require_model_suited(calibrate.gates, layouts, adapter)
        else:
            calibration.gates = gate_request(calibrate, layouts, adapter, requests[0], calibration)
    execution = Execution(
        id=secrets.token_hex(6),
        backend=adapter.name,
        options=stored_options(adapter),
        circuit_format="stim" if isinstance(requests[0].circuit, stim.Circuit) else "qpy",
        wires=list(requests[0].qubits),
        shots=requests[0].shots,
        twirls=requests[0].twirls,
        repeats=len(requests[0].settings) // len(settings),
        seed=seed,
        calibration=calibration,
        terms=None if terms is None else terms.model_dump(),
        analog=adapter.analog,
        layered=layered,
        sends_twirls=layered and adapter.noisy_gates and not adapter.routes,
        given_name=adapter.given_name,
        shot_seed=_shot_seed(seed, points, adapter),
    )
    source = points[0].provenance.noting(*(note for point in points for note in point.provenance.notes))
    manifest = new_manifest(settings, schedule.design, source)
    if sweep.coordinates:  # only a series lists its points, so that an ordinary run keeps format version 1
        source = Provenance(schedule=schedule.describe(), notes=source.notes)
        sent = compiled if adapter.routes else circuits
        gates = [getattr(each, "metadata", {}).get(GATES) if folds else None for each in sent]
        coordinates = sweep.coordinates if None in gates else reached_factors(sweep, cast("list[int]", gates))
        execution.points = [point.record(adapter, count) for point, count in zip(points, gates, strict=True)]
        execution.readout_width = len(adapter.physical_qubits or ()) or settings.width
        manifest.format_version, manifest.coordinates = 2, as_lists(coordinates)
    provenance = source.model_copy(
        update={
            "backend": adapter.name,
            "physical_qubits": adapter.physical_qubits,
            "versions": _versions(),
            "gate_errors": None if settings.measuring_gates is None else _gate_errors(adapter),
            "seed": seed,
            "time": datetime.now(UTC),
            "twirled": execution.twirls is not None and fixed,
        }
    )
    chunks = split_into_chunks(execution, requests, adapter, getattr(schedule, "synthesis", "full"))
    if chunks[0].hand or any(fold % 1 for fold in sweep.folds):
        manifest.format_version = 4
    if mixes or execution.analog or (calibration and calibration.preparation):
        manifest.format_version = DETECTOR_VERSION
    if isinstance(calibrate, ReadoutCalibration):
        require_named(calibrate, [point.provenance.get("physical_qubits") for point in execution.points])
        width = execution.readout_width or settings.width
        read = adapter.physical_qubits or provenance.wires_for(calibrate.origin.device, width)
        calibrate, doubts = matched(calibrate, width, read, adapter.name, provenance.time)
        warn("calibration", *doubts)
        provenance, manifest.calibrations = provenance.noting(*doubts), [calibrate.to_record()]
    manifest.provenance, manifest.execution = provenance, execution
    executions, prices = 0, []
    for chunk in track(chunks, "Checking jobs", len(chunks)):
        job = chunk.planned(circuits)
        executions += sum(len(each.settings) * each.shots for each in job)
        prices.append(price_of(adapter, job))
    templates = None if any(each is None for each in compiled) else compiled
    plan = Plan(adapter, circuits, templates, manifest, chunks, executions, prices, asked=(schedule, None))
    retrying(adapter, lambda: adapter.check_run(plan.jobs, plan.qpu_seconds))
    _refuse_above_allowance(plan)
    return plan


def _gate_errors(backend: Backend) -> tuple[float, ...] | None:
    """The reported gate error between each two neighbouring measured qubits: () if ideal, None if unknown."""
    if not backend.noisy_gates:
        return ()
    pairs = list(itertools.pairwise(backend.qubits_read_at(0) or ()))
    reported = [
        [backend.gate_error(name, own) for name in ("cx", "cz", "ecr") for own in (pair, pair[::-1])]
        for pair in pairs
    ]
    errors = [max((error for error in each if error is not None), default=None) for each in reported]
    return None if None in errors or not errors else tuple(map(float, cast("list[float]", errors)))


def _shot_seed(seed: int, points: Sequence[PlannedPoint], backend: Backend) -> int:
    """Runs that share a seed but differ in what they measure must not share their shot noise."""
    request, circuits = points[0].request, "".join(str(point.provenance.circuit_sha256) for point in points)
    arrays = request.settings.select(slice(1000)).row_arrays().values()
    facts = (seed, circuits, request.qubits, len(request.settings), request.shots, backend.name)
    return seed_of(repr(facts).encode(), *(array.tobytes() for array in arrays))


def _twirling(schedule: Schedule, calibrate: Any) -> Schedule:
    """The schedule, with a readout twirl if the calibration needs one."""
    if schedule.twirl or not asks_for(calibrate, "crosstalk", "gates"):
        return schedule
    twirled = copy.copy(schedule)
    twirled.twirl = True
    return twirled


def _require_all_bases(calibrate: Any, schedule: Schedule, settings: Settings) -> None:
    """Refuse measured effects for a fixed design that could then not answer what it was made for."""
    if not asks_for(calibrate, "effects") or schedule.design != "fixed" or settings.paulis is None:
        return
    if isinstance(schedule, GroupedSchedule) or min(len(set(each)) for each in settings.paulis.bases.T) < 3:
        raise InputError(
            "A tilted axis mixes the bases, so measured effects need X, Y and Z on each qubit of a term, and this "
            "schedule lacks some. Use a PauliSchedule or an AllBasesSchedule, or leave out the effects."
        )


def _require_calibratable(calibrate: Any, backend: Backend, settings: Settings) -> None:
    if isinstance(calibrate, ReadoutCalibration):
        require_suited(settings, calibrate)
    elif isinstance(calibrate, CalibrationPlan) and (calibrate.effects or calibrate.crosstalk):
        require_correctable(settings, effects=calibrate.effects)
    if asks_for(calibrate, "gates"):
        require_learnable(backend, settings)
    if not backend.analog:
        return
    if isinstance(calibrate, ReadoutCalibration):
        can_read = bool(calibrate.clouds)
    else:
        calibrates = backend.noisy if calibrate is None else bool(calibrate)
        plain = settings.cliffords is None and not asks_for(calibrate, "groups", "preparation")
        can_read = calibrates and plain and not (backend.terms and as_queue(backend))
    if not can_read:
        raise InputError(
            f"{backend.name} returns signals, which need a detector. Pass one from ReadoutCalibration.from_signals as "
            "calibrate, or let each job of a local schedule calibrate, without groups or preparation."
        )


def chosen_backend(backend: Any, requests: Sequence[Request], options: Mapping[str, Any]) -> Backend:
    """The backend with the user's options, and with any terms among them in place of its own."""
    given = {name: value for name, value in options.items() if name in Terms.model_fields}
    adapter = select_backend(backend, requests, {k: v for k, v in options.items() if k not in given})
    if given:
        adapter.terms = (adapter.terms or Terms()).updated(given)
    return adapter


def _terms(backend: Backend, shots: int) -> Terms | None:
    terms = backend.terms
    if terms is not None and terms.allowed_shots(shots) != shots:
        least, most = terms.min_shots, terms.most_shots
        allowed = f"{least:,} to {most:,}" if most else f"at least {least:,}"
        raise InputError(
            f"{backend.name} takes {allowed} shots per circuit, and the schedule has {shots:,}. Use "
            f"shots={terms.allowed_shots(shots)}, and change the number of settings to match."
        )
    return terms


def price_of(backend: Backend, requests: Sequence[Request]) -> Price:
    """Check a chunk's requests, and price them."""
    terms, cost = backend.terms, None
    if terms and terms.priced:
        cost = sum(terms.price(len(each.settings), each.shots) for each in requests)
    return Price(backend.check(requests), cost)


def _refuse_above_allowance(plan: Plan) -> None:
    """Raise if the account has too little QPU time left."""
    try:
        left = retrying(plan.backend, plan.backend.allowance)
    except AccountError:
        raise
    except BackendError as error:
        message = f"The account's allowance could not be read, so the run is not checked against it. {error}"
        warn("budget", message)
        return
    if left is not None and (plan.qpu_seconds or 0) > left:
        raise InputError(
            f"The run needs about {plan.qpu_seconds:,.1f} QPU seconds, and the instance's allowance has "
            f"{left:,.0f} left. {_LESS}, or another instance."
        )


@cache
def _versions() -> dict[str, str]:
    versions = {}
    for package in _PACKAGES:
        with contextlib.suppress(metadata.PackageNotFoundError):
            versions[package] = metadata.version(package)
    return versions
