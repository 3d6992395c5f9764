"""The run directory: a manifest, the settings, and append-only checksummed chunks of packed bits."""

import hashlib
from collections import defaultdict
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path

import numpy as np

from labshadow import _files
from labshadow._arrays import Array, pack_bits
from labshadow.calibration import ReadoutCalibration
from labshadow.calibration.matching import matched
from labshadow.caveats import warn
from labshadow.data.extras import encode_extras
from labshadow.data.provenance import Provenance
from labshadow.data.shots import Shots
from labshadow.data.store import encoding, journal
from labshadow.data.store.manifest import DETECTOR_VERSION, Chunk, Manifest
from labshadow.errors import InputError, OutputExistsError, StorageError, refuse_existing
from labshadow.measurements.ensembles.base import Settings

MANIFEST = "manifest.json"
_CANCELLED = "cancelled"
_BITS_PER_CHUNK = 2**24
#: A manifest of up to this many bytes is simply rewritten for each change.
SMALL_MANIFEST = 2**15


class RunDirectory:
    """Reads and writes one run. Readers need no lock, because every file appears whole."""

    def __init__(self, path: _files.PathLike, manifest: Manifest) -> None:
        self.path = Path(path).absolute()
        self.manifest = manifest
        #: The bytes of the manifest on disk and of its journal, and how many calibrations and notes they hold.
        self._size = self._journal_size = self._calibrations = self._notes = 0
        self._saved: dict[int, str] = {}
        self._indices: dict[str, int] = {}

    @staticmethod
    def is_at(path: _files.PathLike) -> bool:
        """Whether the path names a run, or its manifest."""
        return Path(path).is_dir() or Path(path).name == MANIFEST

    @classmethod
    def open(cls, path: _files.PathLike) -> "RunDirectory":
        """Read the manifest of an existing run."""
        folder = Path(path).parent if Path(path).name == MANIFEST else Path(path)
        if not (folder / MANIFEST).is_file():
            raise InputError(f"{folder} is not a run: it has no {MANIFEST}. Check the path.")
        changes = journal.read(folder)  # first, since a writer may meanwhile fold it into the manifest
        manifest = _files.parse_record(Manifest, _files.read_bytes(folder / MANIFEST), folder / MANIFEST)
        journal.replay(changes, manifest, folder)
        stages = len(manifest.execution.goal.stages) if manifest.execution and manifest.execution.goal else 0
        for index, chunk in enumerate(manifest.tasks):
            if (
                chunk.index != index
                or chunk.stage > stages
                or (chunk.calibration or 0) >= max(len(manifest.calibrations), 1)
            ):
                raise StorageError(
                    f"{folder / MANIFEST} is damaged at chunk {index}. Restore it from a copy."
                )
        if not _points_fit(manifest):
            raise StorageError(
                f"{folder / MANIFEST} is damaged: its points do not fit. Restore it from a copy."
            )
        return cls(folder, manifest)

    @classmethod
    @contextmanager
    def create(cls, path: _files.PathLike, manifest: Manifest) -> Iterator["RunDirectory"]:
        """A new run, which exists whole or not at all."""
        with new_folder(path) as folder:
            run = cls(folder, manifest)
            yield run
            run.write_manifest()
        run.path = Path(path).absolute()

    @contextmanager
    def locked(self, *, if_writable: bool = False) -> Iterator[None]:
        """Be the only writer. The system frees the lock when a process dies. `if_writable` allows a read-only run."""
        from filelock import FileLock, Timeout

        lock = FileLock(self.path / ".lock", timeout=0)
        try:
            lock.acquire()
        except Timeout:
            raise StorageError(
                f"Another process is writing to {self.path}. Wait for it, or stop it."
            ) from None
        except OSError as error:
            if not if_writable:
                raise StorageError(
                    f"{self.path} cannot be written to: {error.strerror}. Copy the run to a folder that can."
                ) from error
        try:
            vars(self).update(vars(self.open(self.path)))
            yield
            if lock.is_locked and (self.path / journal.JOURNAL).exists():
                self.write_manifest()
        finally:
            lock.release()

    def is_complete(self) -> bool:
        """Whether everything has arrived."""
        return all(chunk.sha256 is not None for chunk in self.manifest.tasks)

    def is_cancelled(self) -> bool:
        """Whether the run is to send nothing more. A file says so, since cancelling cannot wait for the lock."""
        return (self.path / _CANCELLED).exists()

    def mark_cancelled(self, cancelled: bool) -> None:
        """Stop the run from sending, or let it again."""
        if cancelled:
            _files.write_bytes(self.path / _CANCELLED, b"", overwrite=True)
        else:
            (self.path / _CANCELLED).unlink(missing_ok=True)

    def write_manifest(self) -> None:
        """Replace the manifest with the one in memory."""
        content = self.manifest.model_dump_json(indent=1).encode()
        _files.write_bytes(self.path / MANIFEST, content, overwrite=True)
        (self.path / journal.JOURNAL).unlink(missing_ok=True)
        self._size, self._journal_size = len(content), 0
        self._calibrations, self._notes = len(self.manifest.calibrations), len(self.manifest.provenance.notes)
        self._saved = {chunk.index: chunk.model_dump_json() for chunk in self.manifest.tasks}

    def save(self, chunk: Chunk) -> None:
        """Put on disk any change to one chunk, with the calibrations and notes that were added."""
        manifest, text = self.manifest, chunk.model_dump_json()
        calibrations = manifest.calibrations[self._calibrations :]
        notes = list(manifest.provenance.notes[self._notes :])
        if text == self._saved.get(chunk.index) and not (calibrations or notes):
            return
        if self._size <= max(SMALL_MANIFEST, self._journal_size):
            return self.write_manifest()
        manifest.revision += 1
        # A failure may leave half a line in the journal. The size 0 then makes the next save rewrite the manifest.
        size, self._size = self._size, 0
        change = journal.Change(
            revision=manifest.revision, chunk=chunk, calibrations=calibrations, notes=notes
        )
        self._journal_size = journal.append(self.path, change)
        self._size = size
        self._calibrations, self._notes = len(manifest.calibrations), len(manifest.provenance.notes)
        self._saved[chunk.index] = text

    def settings_file(self, index: int) -> Path:
        """Where a chunk's settings are."""
        return self.path / f"settings-{index:05}.npz"

    def shots_file(self, index: int) -> Path:
        """Where a chunk's shots are, or will be."""
        return self.path / f"shots-{index:05}.npz"

    def add_chunk(self, settings: Settings, shots: int, reference: Settings | None = None) -> Chunk:
        """Store settings, and those of their damping calibration. The manifest is not yet written."""
        index = len(self.manifest.chunks) + len(self.manifest.readouts)
        arrays = encoding.encode_settings(settings)
        if reference is not None:
            arrays |= {
                f"reference_{name}": array for name, array in encoding.encode_settings(reference).items()
            }
        checksum = _write(self.settings_file(index), arrays)
        self.manifest.chunks.append(
            Chunk(index=index, settings=len(settings), shots=shots, settings_sha256=checksum)
        )
        return self.manifest.chunks[-1]

    def write_shots(self, index: int, arrays: Mapping[str, Array]) -> str:
        """Store a chunk's arrays, never over others, and return their checksum."""
        if "lost" in arrays or "signals" in arrays:
            self._raise_version()
        return _write(self.shots_file(index), arrays)

    def _raise_version(self) -> None:
        """Before anything is written that a reader of an earlier version would misread."""
        if self.manifest.format_version < DETECTOR_VERSION:
            self.manifest.format_version = DETECTOR_VERSION
            if (self.path / MANIFEST).exists():
                self.write_manifest()

    def add_calibration(self, calibration: ReadoutCalibration) -> int:
        """The index of a calibration in the manifest, adding it if it is new."""
        if calibration.mixes_paulis:
            self._raise_version()
        record, records = calibration.to_record(), self.manifest.calibrations
        for index in range(len(self._indices), len(records)):
            self._indices.setdefault(records[index].model_dump_json(), index)
        if (index := self._indices.setdefault(record.model_dump_json(), len(records))) == len(records):
            records.append(record)
        return index

    def read_settings(self, index: int, prefix: str = "") -> Settings:
        """A chunk's settings, or with the prefix "reference_" those of its damping calibration."""
        file = self.settings_file(index)
        arrays = self._read(file, self.manifest.tasks[index].settings_sha256, "Restore it from a copy")
        try:
            return encoding.decode_settings(self.manifest.ensemble, arrays, prefix)
        except (KeyError, ValueError, TypeError) as error:
            raise StorageError(f"{file} is damaged: {error}. Restore the run from a copy.") from error

    def read_shots(self, index: int) -> dict[str, Array]:
        """A chunk's arrays, checked against the manifest."""
        fix = (
            f'Run "labshadow resume {self.path}" to get it again'
            if self.manifest.execution
            else "Restore it from a copy"
        )
        return self._read(self.shots_file(index), self.manifest.tasks[index].sha256, fix)

    def _read(self, file: Path, checksum: str | None, fix: str) -> dict[str, Array]:
        content = _files.read_bytes(file) if file.is_file() else None
        if content is None or hashlib.sha256(content).hexdigest() != checksum:
            problem = "missing" if content is None else "damaged: its checksum is wrong"
            raise StorageError(
                f"{file} is {problem}. {fix}, or read the rest with ls.load(path, skip_damaged=True)."
            )
        return _files.unpack_arrays(content, file)

    def arrived(self) -> list[Chunk]:
        """The chunks that have their shots."""
        return [chunk for chunk in self.manifest.chunks if chunk.sha256 is not None]

    def calibration(self, index: int) -> ReadoutCalibration:
        """One of the run's calibrations. It may be stored with the run's qubits in another order."""
        if not 0 <= index < len(self.manifest.calibrations):
            raise StorageError(
                f"The manifest of {self.path} is damaged: it names a calibration that it does not hold."
            )
        stored = ReadoutCalibration.from_record(self.manifest.calibrations[index])
        read = self.manifest.provenance.physical_qubits
        if read and sorted(read) == sorted(stored.origin.physical_qubits or ()):
            return matched(stored, len(read), read)[0]
        return stored


def _points_fit(manifest: Manifest) -> bool:
    """Whether the coordinates, the points and the schedule all account for the settings of the chunks."""
    execution = manifest.execution
    points = len(execution.points) if execution else 0
    if ({len(values) for values in (manifest.coordinates or {}).values()} or {0}) != {points}:
        return False
    if not (execution and points):
        return True
    totals: dict[int, float] = defaultdict(float)
    for chunk in manifest.chunks:
        for point in (hand := manifest.hand_of(chunk)):
            totals[point] += chunk.settings / len(hand) * (not chunk.stage)
    planned = (manifest.provenance.schedule or {}).get("settings")
    return totals == dict.fromkeys(range(points), planned and planned * execution.repeats)


@contextmanager
def new_folder(path: _files.PathLike) -> Iterator[Path]:
    """A hidden folder to fill, which then takes this name. Of several that try at once, one wins."""
    final = Path(path).absolute()
    refuse_existing(final)
    partial = final.with_name(f".{final.name}.partial")
    with _claimed(partial) as is_ours:
        if not is_ours:
            raise OutputExistsError(f"{final} is being written by another run. Choose another name.")
        refuse_existing(final)
        yield partial
        if final.is_dir():
            final.rmdir()
        partial.rename(final)


def remove_abandoned(parent: Path) -> None:
    """Delete the hidden folders that killed processes were filling."""
    for lock in parent.glob(".*.partial.lock"):
        with _claimed(lock.with_suffix("")):
            pass


@contextmanager
def _claimed(partial: Path) -> Iterator[bool]:
    """Whether no one else is filling this folder. If so, it is deleted before and after."""
    import shutil

    from filelock import FileLock, Timeout

    lock = FileLock(f"{partial}.lock", timeout=0)
    try:
        lock.acquire()
    except Timeout:
        yield False
        return
    except OSError as error:
        raise _files.unwritable(partial.parent, error) from error
    try:
        shutil.rmtree(partial, ignore_errors=True)
        yield True
    finally:
        shutil.rmtree(partial, ignore_errors=True)
        with suppress(OSError):
            Path(lock.lock_file).unlink()
        lock.release()


def _write(path: Path, arrays: Mapping[str, Array]) -> str:
    content = _files.pack_arrays(arrays)
    _files.write_bytes(path, content)
    return hashlib.sha256(content).hexdigest()


def shot_arrays(data: Shots) -> dict[str, Array]:
    """The arrays of a shots file."""
    shots = data.shots_per_setting
    return {
        "bits": pack_bits(data.shot_bits),
        "shots": shots.astype(np.min_scalar_type(shots.max())),
        **data.lineage.encode(),
        **encode_extras(data.extras),
    }


def new_manifest(settings: Settings, design: str, provenance: Provenance) -> Manifest:
    """A manifest without chunks."""
    ensemble = encoding.describe_ensemble(settings)
    version = DETECTOR_VERSION if provenance.condition else 1
    return Manifest.model_validate(
        {"format_version": version, "provenance": provenance, "design": design, "ensemble": ensemble}
    )


def _warn_if_mitigated(data: Shots) -> None:
    if data.is_mitigated:
        warn(
            "lossy-export",
            "The file holds the shots and their gate model. After loading, call mitigated() again.",
        )


def save(data: Shots, path: _files.PathLike) -> None:
    """Write a dataset as a new, complete run."""
    _warn_if_mitigated(data)
    if data.unconditioned is not None and data.calibrations:
        warn(
            "lossy-export",
            "Only the kept shots are saved, and readout errors on the post-selected qubits cannot be corrected from "
            "them. Save the data before post-selecting too.",
        )
    with RunDirectory.create(path, new_manifest(data.settings, data.design, data.provenance)) as run:
        for part in data.parts():
            calibration = None if part.calibration is None else run.add_calibration(part.calibration)
            for span in part.spans(_BITS_PER_CHUNK // data.settings.width):
                piece = part.select(span)
                chunk = run.add_chunk(piece.settings, piece.num_shots)
                chunk.sha256 = run.write_shots(chunk.index, shot_arrays(piece))
                chunk.calibration = calibration


def own_arrays(data: Shots) -> dict[str, Array]:
    """Everything about a dataset, as one run's manifest and a single chunk."""
    _warn_if_mitigated(data)
    manifest = new_manifest(data.settings, data.design, data.provenance)
    manifest.calibrations = [calibration.to_record() for calibration in data.calibrations]
    if data.mixes_paulis or data.extras.keys() - {"heralds"}:
        manifest.format_version = DETECTOR_VERSION
    arrays = {"manifest": _files.record_array(manifest)}
    arrays |= {f"settings_{name}": array for name, array in encoding.encode_settings(data.settings).items()}
    return arrays | shot_arrays(data) | ({} if data.epochs is None else {"epochs": data.epochs})
