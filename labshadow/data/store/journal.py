"""Changes to a large manifest, as lines that are appended to a file. Rewriting it for each job would be quadratic."""

import os
from pathlib import Path

from pydantic import BaseModel, PositiveInt

from labshadow import _files
from labshadow.calibration.records import CalibrationRecord
from labshadow.data.store.manifest import Chunk, Manifest
from labshadow.errors import StorageError

JOURNAL = "journal.jsonl"


class Change(BaseModel):
    """What takes a manifest to this `revision`: a chunk's new record, and the calibrations and notes that are added."""

    revision: PositiveInt
    chunk: Chunk
    calibrations: list[CalibrationRecord] = []
    notes: list[str] = []


def append(folder: Path, change: Change) -> int:
    """Put a change on disk, and return the journal's size."""
    try:
        with (folder / JOURNAL).open("ab") as file:
            file.write(change.model_dump_json().encode() + b"\n")
            file.flush()
            os.fsync(file.fileno())
            return file.tell()
    except OSError as error:
        raise _files.unwritable(folder / JOURNAL, error) from error


def read(folder: Path) -> list[Change]:
    """The changes on disk. A last line that a crash cut short was never acted on, and is left out."""
    try:
        lines = (folder / JOURNAL).read_bytes().split(b"\n")[:-1]
    except (FileNotFoundError, NotADirectoryError):
        return []
    return [_files.parse_record(Change, line, folder / JOURNAL) for line in lines]


def replay(changes: list[Change], manifest: Manifest, folder: Path) -> None:
    """Bring a manifest up to date. It may hold the earlier changes already."""
    tasks = manifest.tasks
    for change in changes:
        if change.revision <= manifest.revision:
            continue
        if change.revision > manifest.revision + 1 or change.chunk.index >= len(tasks):
            raise StorageError(f"{folder / JOURNAL} does not fit its manifest. Restore both from a copy.")
        vars(tasks[change.chunk.index]).update(vars(change.chunk))
        manifest.calibrations += change.calibrations
        manifest.revision = change.revision
        if change.notes:
            manifest.provenance = manifest.provenance.noting(*change.notes)
