"""A run on disk that is still being measured."""

import hashlib
import io
from collections.abc import Mapping, Sequence
from dataclasses import replace
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import stim

from labshadow import _files, limits
from labshadow._arrays import Array
from labshadow._seeds import child_seed
from labshadow.backends import selection
from labshadow.backends.base import Backend, Request, Terms, retrying
from labshadow.caveats import warn
from labshadow.data.store.directory import RunDirectory, remove_abandoned
from labshadow.data.store.manifest import Chunk, Execution
from labshadow.errors import InputError, StorageError
from labshadow.experiment.chunks import ChunkWork
from labshadow.experiment.planning import Plan, Price

_COMPILED = "compiled.qpy"
_NEXT_POINT = "\n# next point\n"


def create_run(plan: Plan, path: _files.PathLike) -> RunDirectory:
    """Write everything that resuming needs, before the first shot."""
    manifest = plan.manifest.model_copy(deep=True)
    name = manifest.provenance.name or Path(path).name
    manifest.provenance = manifest.provenance.model_copy(update={"name": name})
    remove_abandoned(Path(path).absolute().parent)
    with RunDirectory.create(path, manifest) as run:
        file = run.path / f"circuit.{execution_of(run).circuit_format}"
        _files.write_bytes(file, _serialized(plan.circuits))
        if plan.templates is not None:
            _files.write_bytes(run.path / _COMPILED, _serialized(plan.templates))
        add_work(run, plan.chunks, plan.prices, plan.circuits)
    return run


def add_work(
    run: RunDirectory,
    works: Sequence[ChunkWork],
    prices: Sequence[Price],
    circuits: Sequence[Any],
    stage: int = 0,
) -> None:
    """Store the settings of more chunks. They belong to the run once its manifest is written."""
    manifest = run.manifest
    earlier = manifest.planned("settings")
    for work, price in zip(works, prices, strict=True):
        if work.only_readout:
            rows = sum(len(each.settings) for each in work.planned(circuits))
            chunk = Chunk(index=work.index, settings=rows, shots=0, settings_sha256="")
            manifest.readout, *manifest.more_readout = [*manifest.readouts, chunk]
        else:
            run.settings_file(work.index).unlink(missing_ok=True)  # a crash may have left one
            chunk = run.add_chunk(work.settings, len(work.settings) * work.execution.shots, work.reference)
            chunk.hand, chunk.first = work.hand, earlier[work.points[0]]
            for point in work.points:
                earlier[point] += work.settings_per_point
        chunk.calibration = len(manifest.calibrations) - 1 if manifest.calibrations else None
        chunk.stage, (chunk.qpu_seconds, chunk.cost) = stage, price


def _serialized(circuits: Sequence[Any]) -> bytes:
    from qiskit import qpy

    if isinstance(circuits[0], stim.Circuit):
        return _NEXT_POINT.join(map(str, circuits)).encode()
    buffer = io.BytesIO()
    qpy.dump(list(circuits), buffer)
    return buffer.getvalue()


def read_circuits(run: RunDirectory) -> list[Any]:
    """Each point's own circuit."""
    execution = execution_of(run)
    circuits = _deserialized(run, f"circuit.{execution.circuit_format}")
    measured = [each.wires for each in execution.points] or [execution.wires]
    for circuit, wires in zip(circuits, measured, strict=True):
        size = limits.MAX_QUBITS if isinstance(circuit, stim.Circuit) else circuit.num_qubits
        if max(wires, default=0) >= size:
            raise StorageError(
                f"The manifest of {run.path} names wires that its circuit lacks. Restore it from a copy."
            )
    return circuits


def _deserialized(run: RunDirectory, name: str) -> list[Any]:
    from qiskit import qpy

    file, count = run.path / name, len(execution_of(run).points) or 1
    content = _files.read_bytes(file)
    try:
        if file.suffix == ".stim":
            circuits = [stim.Circuit(text) for text in content.decode().split(_NEXT_POINT)]
        else:
            circuits = qpy.load(io.BytesIO(content))
        if len(circuits) != count:
            raise ValueError(f"it holds {len(circuits)} circuits, not {count}")
        return list(circuits)
    except Exception as error:  # QPY raises whatever its parser trips over
        if "QPY format version" in str(error):
            raise StorageError(
                f"{file} was written by a newer Qiskit. Resume with the version that began the run."
            ) from error
        raise StorageError(
            f"{file} is damaged ({error}). Restore it from a copy; saved shots still load."
        ) from error


def read_compiled(run: RunDirectory) -> list[Any] | None:
    """Each point's circuit as the backend first compiled it, if it did."""
    return _deserialized(run, _COMPILED) if (run.path / _COMPILED).exists() else None


def execution_of(run: RunDirectory) -> Execution:
    """How the run is measured."""
    if run.manifest.execution is None:
        raise InputError(f"labshadow did not measure {run.path} itself, so it has no backend or jobs.")
    return run.manifest.execution


def work_of(run: RunDirectory, chunk: Chunk) -> ChunkWork:
    """A chunk as it was planned."""
    execution = execution_of(run).at_stage(chunk.stage)
    if run.manifest.is_readout(chunk):
        jobs = run.manifest.readouts_of(chunk.stage)
        start = sum(each.settings for each in jobs if each.index < chunk.index)
        rows = start, start + chunk.settings
        return ChunkWork(execution, chunk.index, run.read_settings(0), None, True, rows)
    damped = execution.calibration is not None and execution.calibration.damping
    reference = run.read_settings(chunk.index, "reference_") if damped else None
    return ChunkWork(execution, chunk.index, run.read_settings(chunk.index), reference, hand=chunk.hand)


def first_requests(run: RunDirectory) -> list[Request]:
    """What a backend is prepared with, for each point."""
    execution = execution_of(run)
    circuits, found = read_circuits(run), dict[int, Request]()
    for chunk in run.manifest.chunks:
        if len(found) < len(circuits):
            work = ChunkWork(execution, chunk.index, run.read_settings(chunk.index), None, hand=chunk.hand)
            found |= {request.point: request for request in work.measurements(circuits)}
    requests = [found[point] for point in sorted(found)]
    return [replace(request, seed=child_seed(execution.seed, 2)) for request in requests]


def prepare(run: RunDirectory, backend: Backend) -> None:
    """Prepare with the circuits as they were first compiled, so that the same physical qubits are read."""
    requests, compiled = first_requests(run), read_compiled(run)
    retrying(backend, lambda: backend.prepare_points(requests, compiled))


def store(run: RunDirectory, work: ChunkWork, arrays: Mapping[str, Array]) -> None:
    """Save a chunk's shots first, and only then fit and record anything about them."""
    _record(run, work, arrays, run.write_shots(work.index, arrays))


def _record(run: RunDirectory, work: ChunkWork, arrays: Mapping[str, Array], checksum: str) -> None:
    chunk, source = run.manifest.tasks[work.index], run.manifest.provenance
    job = chunk.jobs[-1] if chunk.jobs else None
    time = chunk.time or datetime.now(UTC)
    origin = {"device": source.backend, "physical_qubits": source.physical_qubits, "job_id": job and job.id}
    whole = _whole_readout(run, chunk, arrays) if work.only_readout else [arrays]
    calibration = None if whole is None else work.calibration(whole, time=time, **origin)
    if calibration is not None:
        index = run.add_calibration(calibration)
        for served in run.manifest.tasks if work.only_readout else [chunk]:
            served.calibration = index if served.stage == chunk.stage else served.calibration
    if job is not None:
        job.state = "done"
    chunk.sha256, chunk.time, notes = checksum, time, work.shortfall(arrays)
    if notes:
        run.manifest.provenance = source.noting(*notes)
    if not (complete := work.only_readout or arrays["shots"].all()):
        run.manifest.format_version = max(4, run.manifest.format_version)
    if complete and not work.only_readout:
        run.save(chunk)
    else:
        run.write_manifest()
    warn("incomplete-run", *notes)


def _whole_readout(
    run: RunDirectory, chunk: Chunk, arrays: Mapping[str, Array]
) -> list[Mapping[str, Array]] | None:
    """The arrays of all jobs of a shared calibration, if this one is the last to arrive."""
    jobs = run.manifest.readouts_of(chunk.stage)
    if any(each.sha256 is None and each is not chunk for each in jobs):
        return None
    return [arrays if each is chunk else run.read_shots(each.index) for each in jobs]


def _checksum(file: Path) -> str | None:
    return hashlib.sha256(_files.read_bytes(file)).hexdigest() if file.exists() else None


def is_whole(run: RunDirectory, chunk: Chunk) -> bool:
    """Whether a chunk's shots have arrived and are undamaged."""
    return chunk.sha256 is not None and _checksum(run.shots_file(chunk.index)) == chunk.sha256


def is_finished(run: RunDirectory, *, ignore_twins: bool = False) -> bool:
    """Whether nothing is left to do: all shots are there and whole, and no twin may be live."""
    return not run.manifest.falls_short and all(
        is_whole(run, chunk) and (ignore_twins or not chunk.unsettled) for chunk in run.manifest.tasks
    )


def recover(run: RunDirectory) -> None:
    """Adopt shots that a crash left unrecorded, and set damaged ones aside so that they are fetched again."""
    # Damage is found first, since recording one job of a calibration reads the others.
    for chunk in sorted(run.manifest.tasks, key=lambda chunk: chunk.sha256 is None):
        file = run.shots_file(chunk.index)
        checksum = _checksum(file)
        if checksum == chunk.sha256:
            continue
        if chunk.sha256 is None and checksum is not None:
            try:
                # The archive's own CRCs vouch for it.
                arrays = _files.unpack_arrays(_files.read_bytes(file), file)
            except InputError:
                pass
            else:
                _record(run, work_of(run, chunk), arrays, checksum)
                continue
        warn("incomplete-run", f"{file.name} is missing or damaged, and will be obtained again.")
        if checksum is not None:
            file.replace(file.with_suffix(".damaged"))
        chunk.sha256 = None
        if chunk.jobs:
            chunk.jobs[-1].state = "accepted"
        run.save(chunk)


def backend_of(run: RunDirectory, backend: Any) -> Backend:
    """The run's backend, rebuilt from the manifest unless it is given. It is not yet prepared.

    Nothing that a manifest names is imported, since anyone may have written it.
    """
    execution = execution_of(run)
    options = execution.options or {}
    if backend is None and execution.given_name is not None:
        backend = _installed(run, execution.given_name)
    if backend is not None:
        backend = selection.resolved(backend)
        whole = isinstance(backend.backend if isinstance(backend, selection.Made) else backend, Backend)
        adapter = selection.select_backend(backend, first_requests(run), {} if whole else options)
    # Only a vendor's backend has the option remote, and its name may be any, even one like IBM's.
    elif execution.options is None or "remote" in options or not selection.is_built_in(execution.backend):
        raise InputError(
            f"{run.path} ran on your own {execution.backend!r} object. Pass it: ls.resume(path, backend=...), or "
            "--backend MODULE:FACTORY with a function that returns it."
        )
    else:
        adapter = selection.named_backend(execution.backend, options)
    if adapter.name != execution.backend:
        raise InputError(
            f"{run.path} was started on {execution.backend}, so it cannot go on with {adapter.name}."
        )
    adapter.continue_run(options)
    if execution.terms is not None:
        adapter.terms = Terms().updated(execution.terms)
    return adapter


def _installed(run: RunDirectory, name: str) -> selection.Made:
    if ":" in name:
        raise InputError(
            f"{run.path} says that it ran on {name!r}, and code that a run directory names is never imported. If you "
            f"trust that name, pass --backend {name} (backend=... in Python)."
        )
    if (made := selection.from_entry_point(name)) is None:
        raise InputError(
            f"{run.path} ran on {name!r}, which no installed package registers. Install that package, or pass "
            "--backend MODULE:FACTORY (backend=... in Python)."
        )
    return made
