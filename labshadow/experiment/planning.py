"""From a circuit and a schedule to checked, compiled and priced chunks. Nothing is sent or written here."""

import contextlib
import secrets
from collections.abc import Mapping
from dataclasses import dataclass
from datetime import UTC, datetime
from importlib import metadata
from typing import Any

import stim

from labshadow._progress import track
from labshadow._seeds import child_seed, resolve_seed, seed_of
from labshadow.backends.base import Backend, Request
from labshadow.backends.selection import select_backend
from labshadow.calibration import CalibrationPlan, ReadoutCalibration
from labshadow.calibration.matching import matched
from labshadow.calibration.patterns import as_groups
from labshadow.circuits.preparation import Preparation, as_preparation
from labshadow.circuits.writing import circuit_text
from labshadow.data.manifest import CalibrationRequest, Execution, Manifest
from labshadow.data.provenance import Provenance
from labshadow.data.storage import new_manifest
from labshadow.errors import InputError, warn
from labshadow.experiment.chunks import ChunkWork
from labshadow.experiment.retries import retrying
from labshadow.measurements.cliffords import CliffordSettings
from labshadow.measurements.schedules import CliffordSchedule, Schedule
from labshadow.measurements.settings import Settings

_PACKAGES = ("labshadow", "numpy", "stim", "qiskit", "qiskit-aer", "qiskit-ibm-runtime")


@dataclass(frozen=True, eq=False, repr=False)
class Plan:
    """A run that is ready to start. `qpu_seconds` is a lower bound, and None where shots have no price."""

    backend: Backend
    circuit: Any
    compiled: Any
    manifest: Manifest
    chunks: list[ChunkWork]
    executions: int
    qpu_seconds: float | None

    @property
    def jobs(self) -> int:
        """The number of jobs, one per chunk."""
        return len(self.chunks)

    def refuse_above(self, max_qpu_seconds: float | None) -> None:
        """Raise if the estimate is over a budget."""
        if max_qpu_seconds is not None and not (self.qpu_seconds or 0) <= max_qpu_seconds:
            raise InputError(
                f"The run needs about {self.qpu_seconds or 0:,.1f} QPU seconds, over the budget of "
                f"{max_qpu_seconds:g}. Nothing was sent. Use fewer settings or shots, or raise the budget."
            )

    def __repr__(self) -> str:
        cost = "" if self.qpu_seconds is None else f", about {self.qpu_seconds:,.1f} QPU seconds"
        qubits = self.backend.physical_qubits
        where = f", reading physical qubits {list(qubits)}" if qubits and len(qubits) <= 24 else ""
        jobs = f"{self.jobs} job{'s' * (self.jobs > 1)}"
        return f"{self.backend.name}: {jobs}, {self.executions:,} executions{cost}{where}"


def make_plan(
    circuit: Any,
    schedule: Schedule,
    backend: Any,
    calibrate: Any,
    seed: int | None,
    options: Mapping[str, Any],
) -> Plan:
    """Do everything that can fail before any shot is spent."""
    if not isinstance(schedule, Schedule):
        raise InputError(
            f"schedule must be a Schedule such as ls.PauliSchedule(3), not {type(schedule).__name__}."
        )
    if not (calibrate is None or isinstance(calibrate, bool | CalibrationPlan | ReadoutCalibration)):
        raise InputError("calibrate must be None, True, False, a CalibrationPlan or a ReadoutCalibration.")
    prepared = as_preparation(circuit)
    preparation, (wires, source) = prepared.circuit, measured_part(prepared, schedule)
    seed = resolve_seed(schedule.seed if seed is None else seed)
    settings = schedule.draw(seed)
    request = Request(preparation, wires, settings, schedule.shots, child_seed(seed, 2))
    adapter = select_backend(backend, request, options)
    calibration = _calibration_request(calibrate, adapter, settings)
    compiled = retrying(adapter, lambda: adapter.prepare(request))
    execution = Execution(
        id=secrets.token_hex(6),
        backend=adapter.name,
        options=adapter.options(),
        circuit_format="stim" if isinstance(preparation, stim.Circuit) else "qpy",
        wires=list(request.qubits),
        shots=schedule.shots,
        seed=seed,
        calibration=calibration,
        shot_seed=_shot_seed(seed, prepared, request, adapter),
    )
    known = {"backend": adapter.name, "physical_qubits": adapter.physical_qubits, "versions": _versions()}
    provenance = source.model_copy(update={**known, "seed": seed, "time": datetime.now(UTC)})
    chunks = _split(execution, request, adapter, getattr(schedule, "synthesis", "full"))
    if isinstance(calibrate, ReadoutCalibration):
        calibrate, doubts = matched(
            calibrate, settings.width, adapter.physical_qubits, adapter.name, provenance.time
        )
        for doubt in doubts:
            warn(doubt)
        provenance = provenance.noting(*doubts)
    executions, prices = 0, []
    for chunk in track(chunks, "Checking jobs", len(chunks)):
        requests = chunk.requests(preparation)
        executions += sum(len(each.settings) * each.shots for each in requests)
        prices.append(adapter.check(requests))
    manifest = new_manifest(settings, schedule.design, provenance)
    manifest.execution = execution
    manifest.calibrations = [calibrate.to_record()] if isinstance(calibrate, ReadoutCalibration) else []
    billed = None if None in prices else sum(price or 0 for price in prices)
    return Plan(adapter, preparation, compiled, manifest, chunks, executions, billed)


def measured_part(preparation: Preparation, schedule: Schedule) -> tuple[tuple[int, ...], Provenance]:
    """The wire behind each of the schedule's qubits, and what is recorded of both. Its notes are issued."""
    circuit, wires = preparation.circuit, preparation.wires(schedule.num_qubits, schedule.qubits)
    if wires is None:
        raise InputError(
            f"The schedule has {schedule.num_qubits} qubits and the circuit has {len(preparation.logical)}. "
            "Make them agree, or name the measured ones with the schedule's qubits=[...]."
        )
    described, notes = schedule.describe(), preparation.notes(schedule.num_qubits, schedule.qubits)
    if schedule.qubits is None and wires != preparation.logical:
        described["qubits"] = tuple(map(preparation.logical.index, wires))
    for note in notes:
        warn(note)
    unnamed = isinstance(circuit, stim.Circuit) or circuit.name.startswith("circuit-")
    return wires, Provenance(
        name=None if unnamed else circuit.name,
        circuit=circuit_text(circuit),
        circuit_sha256=preparation.sha256,
        permutation=preparation.permutation,
        schedule=described,
        notes=notes,
    )


def _shot_seed(seed: int, preparation: Preparation, request: Request, backend: Backend) -> int:
    """Runs that share a seed but differ in what they measure must not share their shot noise."""
    arrays = request.settings.select(slice(1000)).row_arrays().values()
    facts = (seed, preparation.sha256, request.qubits, len(request.settings), request.shots, backend.name)
    return seed_of(repr(facts).encode(), *(array.tobytes() for array in arrays))


def _calibration_request(calibrate: Any, backend: Backend, settings: Settings) -> CalibrationRequest | None:
    if isinstance(calibrate, ReadoutCalibration) or not (backend.noisy if calibrate is None else calibrate):
        return None
    plan = calibrate if isinstance(calibrate, CalibrationPlan) else CalibrationPlan()
    groups = [list(group) for group in as_groups(plan.groups, settings.width) if len(group) > 1]
    damping = isinstance(settings, CliffordSettings) and (
        backend.noisy_gates if plan.damping is None else plan.damping
    )
    return CalibrationRequest(shots=plan.shots, groups=groups, damping=damping)


def _split(execution: Execution, request: Request, backend: Backend, synthesis: str) -> list[ChunkWork]:
    """Chunks of nearly equal size, holding the Cliffords that will really run."""
    total, n = len(request.settings), request.settings.num_qubits
    count = -(-total // backend.settings_per_chunk(request))
    chunks = []
    for index in range(count):
        settings, reference = (
            request.settings.select(slice(total * index // count, total * (index + 1) // count)),
            None,
        )
        if isinstance(settings, CliffordSettings):
            seeds = [child_seed(execution.seed, 3, index, part) for part in range(3)]
            if execution.calibration is not None and execution.calibration.damping:
                drawn = CliffordSchedule(
                    n, max(len(settings), 15 * (n + 2)), twirl=settings.flips is not None
                ).draw(seeds[0])
                assert isinstance(drawn, CliffordSettings)
                reference = backend.realize(drawn, synthesis, seeds[1])
            settings = backend.realize(settings, synthesis, seeds[2])
        chunks.append(ChunkWork(execution, index, settings, reference))
    return chunks


def _versions() -> dict[str, str]:
    versions = {}
    for package in _PACKAGES:
        with contextlib.suppress(metadata.PackageNotFoundError):
            versions[package] = metadata.version(package)
    return versions
