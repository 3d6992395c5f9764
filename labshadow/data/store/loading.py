"""A run directory as a Dataset: whole, or one chunk at a time."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from labshadow import limits
from labshadow._arrays import Array, unpack_bits
from labshadow.data.dataset import Dataset
from labshadow.data.merging import concatenate
from labshadow.data.provenance import Provenance
from labshadow.data.store.directory import RunDirectory
from labshadow.data.store.manifest import Chunk, Manifest
from labshadow.errors import InputError, StorageError, warn
from labshadow.measurements.ensembles.base import Settings

_STEADY = ("statevector", "stim", "aer")


def dataset_of(settings: Settings, arrays: Mapping[str, Array], manifest: Manifest) -> Dataset:
    """The inverse of `shot_arrays`. Arrays that do not fit raise ValueError, TypeError or KeyError."""
    bits, shots = unpack_bits(arrays["bits"], settings.width), arrays["shots"].astype(np.int64)
    if shots.shape != (len(settings),) or shots.min() < 1 or bits.shape[:-1] != (shots.sum(),):
        raise ValueError("the shots do not fit the settings")
    offsets = np.concatenate([[0], np.cumsum(shots)])
    data = replace(
        Dataset.from_shots(settings, bits, offsets, manifest.design), provenance=manifest.provenance
    )
    # A dilation's rows are pooled into one setting, unless they have calibrations of their own.
    return replace(data, settings=settings, offsets=offsets) if "epochs" in arrays else data


def read_chunk(run: RunDirectory, index: int) -> Dataset:
    """One chunk, with its calibration."""
    chunk, manifest = run.manifest.chunks[index], run.manifest
    settings, arrays = run.read_settings(index), run.read_shots(index)
    try:
        data = dataset_of(settings, arrays, manifest)
    except (KeyError, ValueError, TypeError) as error:
        raise StorageError(f"{run.shots_file(index)} is damaged: {error}. Restore it from a copy.") from error
    if chunk.calibration is None:
        return data
    # Any doubts about the calibration were raised when it was attached, and are in the notes.
    calibrated = replace(data, provenance=Provenance()).with_calibration(run.calibration(chunk.calibration))
    return replace(calibrated, provenance=manifest.provenance)


def load_head(run: RunDirectory) -> Dataset:
    """The first chunk, carrying the calibrations of all: enough to plan a streamed estimate."""
    chunks = _check_arrivals(run, quiet=False)
    used = sorted({chunk.calibration for chunk in chunks if chunk.calibration is not None})
    calibrations = map(run.calibration, used)
    return read_chunk(run, chunks[0].index).recalibrated(calibrations)


def load_run(run: RunDirectory, *, skip_damaged: bool = False, quiet: bool = False) -> Dataset:
    """Every shot that has arrived."""
    chunks = _check_arrivals(run, quiet)
    size = sum(chunk.shots for chunk in chunks) * run.manifest.ensemble.width
    limits.check("The run's shots × qubits", size, "MAX_ARRAY_BYTES", "Pass its path to ls.expectation.")
    parts, notes = [], [] if run.is_complete() else [_partial_note(run)]
    for chunk in chunks:
        try:
            parts.append(read_chunk(run, chunk.index))
        except StorageError:
            if not skip_damaged or (not parts and chunk is chunks[-1]):
                raise
            notes.append(f"Chunk {chunk.index} is damaged and was left out.")
            warn(notes[-1])
    data = concatenate(parts)
    job_ids = tuple(job.id for chunk in chunks for job in chunk.jobs[-1:] if job.id)
    source = data.provenance.noting(*notes)
    changes: dict[str, tuple[object, ...]] = {"job_ids": source.job_ids + job_ids}
    if chunks_are_jobs(run) and len(parts) > 1:
        changes["job_shots"] = tuple(part.num_shots for part in parts)
    return replace(data, provenance=source.model_copy(update=changes))


def chunks_are_jobs(run: RunDirectory) -> bool:
    """Whether the chunks were measured one after another on something whose state could change."""
    return run.manifest.provenance.backend not in _STEADY and all(chunk.time for chunk in run.arrived())


def _partial_note(run: RunDirectory) -> str:
    arrived, total, readout = len(run.arrived()), len(run.manifest.chunks), run.manifest.readout
    notes = [f"Only {arrived} of {total} chunks of the run have arrived."] * (arrived < total)
    if readout is not None and readout.calibration is None:
        notes.append("The run's readout calibration has not arrived, so estimates are not corrected.")
    return " ".join(notes) or "The shots of the run's calibration are missing."


def _check_arrivals(run: RunDirectory, quiet: bool) -> list[Chunk]:
    chunks = run.arrived()
    fix = (
        f'Run "labshadow resume {run.path}"'
        if run.manifest.execution
        else 'Add outcomes with "labshadow ingest"'
    )
    if not chunks:
        raise InputError(f"No shots have arrived in {run.path} yet. {fix}.")
    if not run.is_complete() and not quiet:
        warn(f"{_partial_note(run)} {fix} for the rest.")
    return chunks
