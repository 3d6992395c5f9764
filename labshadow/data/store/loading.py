"""A run directory as a Dataset: whole, or one chunk at a time."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from labshadow import limits
from labshadow._arrays import Array, unpack_bits
from labshadow._coordinates import Coordinates, as_coordinates, chosen, count_of
from labshadow.calibration import GateModel, ReadoutCalibration
from labshadow.calibration.gate_learning import learned
from labshadow.calibration.gate_rows import LearningShots
from labshadow.calibration.matching import matched
from labshadow.caveats import warn
from labshadow.data.dataset import Dataset
from labshadow.data.extras import EXTRAS, decode_extras
from labshadow.data.kinship import is_distinctive
from labshadow.data.lineage import Lineage, checksum, name_of
from labshadow.data.merging import concatenate
from labshadow.data.provenance import Provenance
from labshadow.data.series import Series
from labshadow.data.store.directory import RunDirectory
from labshadow.data.store.manifest import Chunk, Execution, Manifest
from labshadow.data.store.series import is_saved_series, point_name, read_record
from labshadow.errors import InputError, LabshadowError, StorageError
from labshadow.measurements.ensembles.base import Settings

#: Simulators whose state cannot drift, and whose shots one seed repeats.
STEADY_BACKENDS = ("statevector", "stim", "mps", "aer")


def dataset_of(
    settings: Settings,
    arrays: Mapping[str, Array],
    manifest: Manifest,
    first: int = 0,
    point: int | None = None,
) -> Dataset:
    """The inverse of `shot_arrays`. Arrays that do not fit raise ValueError, TypeError or KeyError.

    In a run, `first` is the number of earlier settings, and `point` that of the point of a series.
    """
    bits, shots = unpack_bits(arrays["bits"], settings.width), arrays["shots"].astype(np.int64)
    if (
        shots.shape != (len(settings),)
        or shots.min() < 0
        or shots.max() < 1
        or bits.shape[:-1] != (shots.sum(),)
    ):
        raise ValueError("the shots do not fit the settings")
    planned, came = len(settings), np.flatnonzero(shots)
    if len(came) < planned:
        settings, shots = settings.select(came), shots[came]
    offsets, source = np.concatenate([[0], np.cumsum(shots)]), manifest.provenance
    if point is not None and manifest.execution:
        source = Provenance.model_validate(source.model_dump() | manifest.execution.points[point].provenance)
    data = replace(Dataset.from_shots(settings, bits, offsets, manifest.design), provenance=source)
    data = replace(data, extras=extras) if (extras := decode_extras(arrays, bits.shape)) else data
    # A dilation's rows are pooled into one setting, unless they have calibrations of their own.
    data = replace(data, settings=settings, offsets=offsets) if "epochs" in arrays else data
    if "roots" in arrays:
        stored = Lineage.decode(arrays, len(settings), len(bits))
        return replace(data, lineage=stored.select(slice(data.num_settings), slice(None)))
    implied = _implied_lineage(data, arrays["bits"], manifest.execution, first, point)
    if len(came) < planned and manifest.execution and not settings.single_setting:
        implied = replace(implied, draws=implied.draws[0] + came)
    return replace(data, lineage=implied)


def _implied_lineage(
    data: Dataset, bits: Array, execution: Execution | None, first: int, point: int | None
) -> Lineage:
    """The identities that a run's manifest and its shots fix, so that every opening finds the same ones."""
    source = data.provenance
    content = first, point, checksum(bits if data.signals is None else data.signals)
    if execution is None:
        known = source.time is not None or is_distinctive(data)
        name = name_of(source.model_dump_json(), *content, *data.settings.content()) if known else None
        return Lineage.of_import(data.num_settings, data.num_shots, name)
    # One seed can repeat a simulation, while a device gives equal shots only by chance.
    repeatable = execution.backend in STEADY_BACKENDS or is_distinctive(data)
    shots = name_of(execution.seed, execution.shot_seed, *content, None if repeatable else execution.id)
    draws = name_of(source.schedule_seed, data.settings.kind) + first
    roots = frozenset([name_of(execution.id, point)])
    return Lineage(draws + np.arange(data.num_settings), shots + np.arange(data.num_shots), roots)


def read_chunk(run: RunDirectory, index: int) -> Dataset:
    """One chunk of a run of one state, with its calibration."""
    (data,) = read_points(run, index).values()
    return data


def read_points(run: RunDirectory, index: int, only: range | None = None) -> dict[int, Dataset]:
    """A chunk's data at each of its points; a run of one state has one."""
    chunk, settings, arrays = run.manifest.tasks[index], run.read_settings(index), run.read_shots(index)
    calibration = None if chunk.calibration is None else run.calibration(chunk.calibration)
    hand, first = run.manifest.hand_of(chunk), chunk.first
    if first is None:
        first = sum(each.settings for each in run.manifest.chunks if each.index < index) // len(hand)
    try:
        return chunk_points(settings, arrays, run.manifest, calibration, first, hand, only)
    except LabshadowError:
        raise
    except (KeyError, ValueError, TypeError) as error:
        raise StorageError(f"{run.shots_file(index)} is damaged: {error}. Restore it from a copy.") from error


def chunk_points(
    settings: Settings,
    arrays: Mapping[str, Array],
    manifest: Manifest,
    calibration: ReadoutCalibration | None,
    first: int,
    hand: Sequence[int],
    only: range | None = None,
) -> dict[int, Dataset]:
    """`read_points` from a chunk's arrays. `hand` lists its points, each of which has `first` earlier settings."""
    points = manifest.execution.points if manifest.execution else []
    shots, per_point = arrays["shots"].reshape(len(hand), -1), len(settings) // len(hand)
    found = {}
    ends = np.cumsum(shots.sum(1, dtype=np.int64))[:-1]
    by_point = {name: np.split(arrays[name], ends) for name in ("bits", *EXTRAS) if name in arrays}
    for place, number in enumerate(hand):
        if (len(hand) > 1 and not shots[place].any()) or (only is not None and number not in only):
            continue
        own = settings.select(slice(place * per_point, (place + 1) * per_point))
        part = {**arrays, **{name: split[place] for name, split in by_point.items()}, "shots": shots[place]}
        data, rates = dataset_of(own, part, manifest, first, number if points else None), calibration
        source = data.provenance
        if points and rates is not None and rates.origin.physical_qubits:
            rates = matched(rates, settings.width, source.physical_qubits)[0]
        # Any doubts about the calibration were raised when it was attached, and are in the notes.
        found[number] = replace(
            replace(data, provenance=Provenance()).with_calibration(rates), provenance=source
        )
    return found


def load_head(run: RunDirectory) -> Dataset:
    """The first chunk, carrying the calibrations of all: enough to plan a streamed estimate."""
    chunks = _check_arrivals(run, quiet=False)
    used = sorted({chunk.calibration for chunk in chunks if chunk.calibration is not None})
    calibrations = map(run.calibration, used)
    return read_chunk(run, chunks[0].index).recalibrated(calibrations)


def load_run(run: RunDirectory, *, skip_damaged: bool = False, quiet: bool = False) -> Dataset:
    """Every shot that has arrived, in a run of one state."""
    if run.manifest.coordinates:
        raise InputError(f"{run.path} is a series, and this takes the run of one state.")
    return load_points(run, skip_damaged=skip_damaged, quiet=quiet)[0]


def load_measured(run: RunDirectory, *, skip_damaged: bool = False) -> Dataset | Series:
    """Every shot that has arrived, in a run of either kind."""
    return measured(load_points(run, skip_damaged=skip_damaged), run.manifest)


def measured(points: dict[int, Dataset], manifest: Manifest) -> Dataset | Series:
    """The points of a run that have shots, as a Series; or its one state."""
    if not manifest.coordinates:
        return points[0]
    if missing := manifest.num_points - len(points):
        warn(
            "incomplete-run",
            f"{missing} of the {manifest.num_points} points have no shots, and are left out.",
        )
    return Series(list(points.values()), chosen(as_coordinates(manifest.coordinates), list(points)))


def load_points(
    run: RunDirectory, *, skip_damaged: bool = False, quiet: bool = False, only: range | None = None
) -> dict[int, Dataset]:
    """The shots that have arrived, by point. For `only` some points, just the chunks that hold them are read."""
    chunks = _check_arrivals(run, quiet)
    job_ids = tuple(job.id for chunk in chunks for job in chunk.jobs[-1:] if job.id)
    chunks = [
        each for each in chunks if only is None or any(point in only for point in run.manifest.hand_of(each))
    ]
    size = sum(chunk.shots for chunk in chunks) * run.manifest.ensemble.width
    limits.check("The run's shots × qubits", size, "MAX_ARRAY_BYTES", "Pass its path to ls.expectation.")
    notes = [] if run.is_complete() else [_partial_note(run)]
    parts, damaged = [], set()
    for chunk in chunks:
        try:
            parts.append(read_points(run, chunk.index, only))
        except StorageError:
            if not skip_damaged or (not parts and chunk is chunks[-1]):
                raise
            damaged.add(chunk.index)
            notes.append(f"Chunk {chunk.index} is damaged and was left out.")
            warn("incomplete-run", notes[-1])
    jobs = (
        run.read_shots(each.index) for each in run.manifest.tasks if each.sha256 and each.index not in damaged
    )
    return with_gates(joined(parts, notes, job_ids, are_jobs=chunks_are_jobs(run)), run.manifest, jobs)


def with_gates(
    points: dict[int, Dataset], manifest: Manifest, jobs: Iterable[Mapping[str, Array]]
) -> dict[int, Dataset]:
    """With the model that the learning rows of these jobs give, if the run has them and enough have arrived."""
    calibration = manifest.execution and manifest.execution.calibration
    if not calibration or (request := calibration.gates) is None:
        return points
    arrived = [{name: array for name, array in job.items() if "learning" in name} for job in jobs]
    if not any(arrived):
        return points
    shots = LearningShots.decode(list(filter(None, arrived)))
    if not shots.suffice(len(request.layers)):
        return points
    if request.given is None:
        model = learned(request.layers, request.qubits, shots, manifest.provenance.backend)
    else:
        model = replace(
            GateModel.from_record(request.given), readout=shots.readout(), readout_qubits=request.qubits
        )
    return {
        point: data.recalibrated(
            [*data.calibrations[:-1], *(replace(last, gates=model) for last in data.calibrations[-1:])]
        )
        for point, data in points.items()
    }


def joined(
    chunks: Sequence[Mapping[int, Dataset]], notes: Sequence[str], job_ids: tuple[str, ...], *, are_jobs: bool
) -> dict[int, Dataset]:
    """Each point's parts of some chunks as one dataset."""
    parts: dict[int, list[Dataset]] = {}
    for chunk in chunks:
        for point, data in chunk.items():
            parts.setdefault(point, []).append(data)
    return {point: _one_point(parts[point], notes, job_ids, are_jobs) for point in sorted(parts)}


def _one_point(
    parts: Sequence[Dataset], notes: Sequence[str], job_ids: tuple[str, ...], are_jobs: bool
) -> Dataset:
    data = concatenate(parts)
    source = data.provenance.noting(*notes)
    changes: dict[str, tuple[object, ...]] = {"job_ids": source.job_ids + job_ids}
    if are_jobs and len(parts) > 1:
        changes["job_shots"] = tuple(part.num_shots for part in parts)
    return replace(data, provenance=source.model_copy(update=changes))


def chunks_are_jobs(run: RunDirectory) -> bool:
    """Whether the chunks were measured one after another on something whose state could change."""
    return run.manifest.provenance.backend not in STEADY_BACKENDS and all(
        chunk.time for chunk in run.arrived()
    )


def _partial_note(run: RunDirectory) -> str:
    arrived, total, readout = len(run.arrived()), len(run.manifest.chunks), run.manifest.readout
    notes = [f"Only {arrived} of {total} chunks of the run have arrived."] * (arrived < total)
    if readout is not None and readout.calibration is None:
        notes.append("The run's readout calibration has not arrived, so estimates are not corrected.")
    elif any(each.sha256 is None and each.stage for each in run.manifest.readouts):
        notes.append("The last readout calibration has not arrived, so the one before it is used.")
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
        warn("incomplete-run", f"{_partial_note(run)} {fix} for the rest.")
    elif run.manifest.falls_short and run.manifest.provenance.pilot is None and not quiet:
        warn("incomplete-run", f"Only the pilot of this run to a precision was measured. {fix} for the rest.")
    return chunks


@dataclass(frozen=True)
class StoredSeries:
    """Some `points` of a finished run or a saved series. They are read only by whoever goes through them."""

    path: Path
    coordinates: Coordinates
    points: range

    @classmethod
    def at(cls, path: Path) -> "StoredSeries | None":
        """None for a run of one state, and for one whose points may not all have shots."""
        if is_saved_series(path):
            return cls(path, found := read_record(path), range(count_of(found)))
        manifest = (run := RunDirectory.open(path)).manifest
        if not manifest.coordinates or not run.is_complete() or manifest.execution is None:
            return None
        _check_arrivals(run, quiet=False)
        return cls(path, as_coordinates(manifest.coordinates), range(manifest.num_points))

    def __len__(self) -> int:
        return len(self.points)

    def __getitem__(self, some: slice) -> "StoredSeries":
        return StoredSeries(self.path, chosen(self.coordinates, some), self.points[some])

    def read(self, *, skip_damaged: bool = False) -> Series:
        """The points' shots."""
        if is_saved_series(self.path):
            runs = (RunDirectory.open(self.path / point_name(point)) for point in self.points)
            return Series([load_run(run, skip_damaged=skip_damaged) for run in runs], self.coordinates)
        found = load_points(RunDirectory.open(self.path), quiet=True, only=self.points)
        if len(found) < len(self):
            raise InputError(
                f"Some points of {self.path} have no shots. Pass what ls.load gives, not the path."
            )
        return Series(list(found.values()), self.coordinates)
