"""The run directory: a manifest, the settings, and append-only checksummed chunks of packed bits."""

import hashlib
import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from labshadow import _files
from labshadow._arrays import Array, pack_bits
from labshadow.calibration import ReadoutCalibration
from labshadow.calibration.matching import matched
from labshadow.data.provenance import Provenance
from labshadow.data.shots import Shots
from labshadow.data.store import encoding
from labshadow.data.store.manifest import Chunk, Manifest
from labshadow.errors import InputError, StorageError, refuse_existing
from labshadow.measurements.ensembles.base import Settings

MANIFEST = "manifest.json"
_CANCELLED = "cancelled"
_BITS_PER_CHUNK = 2**24


class RunDirectory:
    """Reads and writes one run. Readers need no lock, because every file appears whole."""

    def __init__(self, path: _files.PathLike, manifest: Manifest) -> None:
        self.path = Path(path).absolute()
        self.manifest = manifest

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
        manifest = _files.parse_record(Manifest, _files.read_bytes(folder / MANIFEST), folder / MANIFEST)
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
        points = len(manifest.execution.points) if manifest.execution else 0
        lengths = {len(values) for values in (manifest.coordinates or {}).values()} or {0}
        if lengths != {points} or any(chunk.settings % max(points, 1) for chunk in manifest.chunks):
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
            self.manifest = self.open(self.path).manifest
            yield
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

    def settings_file(self, index: int) -> Path:
        """Where a chunk's settings are."""
        return self.path / f"settings-{index:05}.npz"

    def shots_file(self, index: int) -> Path:
        """Where a chunk's shots are, or will be."""
        return self.path / f"shots-{index:05}.npz"

    def add_chunk(self, settings: Settings, shots: int, reference: Settings | None = None) -> Chunk:
        """Store settings, and those of their damping calibration. The manifest is not yet written."""
        index = len(self.manifest.tasks)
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
        return _write(self.shots_file(index), arrays)

    def add_calibration(self, calibration: ReadoutCalibration) -> int:
        """The index of a calibration in the manifest, adding it if it is new."""
        record = calibration.to_record()
        if record not in self.manifest.calibrations:
            self.manifest.calibrations.append(record)
        return self.manifest.calibrations.index(record)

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
        stored, read = (
            ReadoutCalibration.from_record(self.manifest.calibrations[index]),
            self.manifest.provenance.physical_qubits,
        )
        if read and sorted(read) == sorted(stored.origin.physical_qubits or ()):
            return matched(stored, len(read), read)[0]
        return stored


@contextmanager
def new_folder(path: _files.PathLike) -> Iterator[Path]:
    """A hidden folder to fill, which then takes this name."""
    import shutil

    final = Path(path).absolute()
    refuse_existing(final)
    partial = final.with_name(f".{final.name}.{os.getpid()}.partial")
    try:
        yield partial
        if final.is_dir():
            final.rmdir()
        partial.rename(final)
    except BaseException:
        shutil.rmtree(partial, ignore_errors=True)
        refuse_existing(final)
        raise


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
    }


def new_manifest(settings: Settings, design: str, provenance: Provenance) -> Manifest:
    """A manifest without chunks."""
    ensemble = encoding.describe_ensemble(settings)
    return Manifest.model_validate(
        {"format_version": 1, "provenance": provenance, "design": design, "ensemble": ensemble}
    )


def save(data: Shots, path: _files.PathLike) -> None:
    """Write a dataset as a new, complete run."""
    with RunDirectory.create(path, new_manifest(data.settings, data.design, data.provenance)) as run:
        for part in data.parts():
            calibration = None if part.calibration is None else run.add_calibration(part.calibration)
            for span in part.spans(_BITS_PER_CHUNK // data.settings.width):
                piece = part.select(span)
                chunk = run.add_chunk(piece.settings, piece.num_shots)
                chunk.sha256, chunk.calibration = (
                    run.write_shots(chunk.index, shot_arrays(piece)),
                    calibration,
                )


def own_arrays(data: Shots) -> dict[str, Array]:
    """Everything about a dataset, as one run's manifest and a single chunk."""
    manifest = new_manifest(data.settings, data.design, data.provenance)
    manifest.calibrations = [calibration.to_record() for calibration in data.calibrations]
    arrays = {"manifest": _files.record_array(manifest)}
    arrays |= {f"settings_{name}": array for name, array in encoding.encode_settings(data.settings).items()}
    return arrays | shot_arrays(data) | ({} if data.epochs is None else {"epochs": data.epochs})
