"""Taking in the outcomes of an exported schedule."""

from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import numpy as np

from labshadow import _files
from labshadow._arrays import Bits, Ints
from labshadow.calibration import ReadoutCalibration
from labshadow.data.dataset import Dataset
from labshadow.data.files import kind_of
from labshadow.data.json_files import by_heading, counted_shots, parse_json
from labshadow.data.reading import Reading
from labshadow.data.sampler_results import encoded_shots, is_encoded_result, sampler_shots
from labshadow.data.storage import RunDirectory, shot_arrays
from labshadow.data.tables import parse_table
from labshadow.errors import InputError, warn
from labshadow.measurements.settings import Settings


def ingest(
    run: _files.PathLike,
    outcomes: Any,
    *,
    bit_order: str | None = None,
    calibration: ReadoutCalibration | None = None,
) -> Dataset:
    """Complete an exported schedule with the bits exactly as they were read. Any twirl is undone here.

    `outcomes` is a (settings, shots, bits) array, a Qiskit sampler's result, or a file: a table with the
    columns setting, bitstring and perhaps count; JSON with one {bitstring: count} per setting; npy; or npz.

    >>> import labshadow as ls
    >>> ingest(ls.export_schedule(ls.PauliSchedule(2, 10), "waiting"), np.zeros((10, 5, 2), int)).num_shots
    50
    """
    directory = RunDirectory.open(run)
    with directory.locked():
        manifest = directory.manifest
        if manifest.execution is not None or len(manifest.chunks) != 1 or directory.arrived():
            raise InputError(
                f"{run} is not an exported schedule that waits for outcomes, and is left as it is."
            )
        settings = directory.read_settings(0)
        bits, offsets, notes = _read_outcomes(outcomes, settings, bit_order)
        if (len(offsets) - 1, bits.shape[1]) != (len(settings), settings.width):
            raise InputError(
                f"The outcomes are of {len(offsets) - 1} settings with {bits.shape[1]} bits, but the schedule has "
                f"{len(settings)} with {settings.width}."
            )
        data = Dataset(
            settings, bits ^ np.repeat(settings.flips_or_zeros(), np.diff(offsets), axis=0), offsets
        )
        chunk = manifest.chunks[0]
        if calibration is not None:
            chunk.calibration = directory.add_calibration(data.with_calibration(calibration).calibrations[0])
        directory.shots_file(0).unlink(missing_ok=True)  # left by an ingest that was interrupted
        chunk.sha256, chunk.shots, chunk.time = (
            directory.write_shots(0, shot_arrays(data)),
            len(bits),
            datetime.now(UTC),
        )
        manifest.provenance = manifest.provenance.noting(*notes)
        directory.write_manifest()
    for note in notes:
        warn(note)
    return directory.load()


def _read_outcomes(outcomes: Any, settings: Settings, bit_order: str | None) -> tuple[Bits, Ints, list[str]]:
    if type(outcomes).__name__ == "PrimitiveResult":
        return *sampler_shots(outcomes), []
    if isinstance(outcomes, str | Path):
        reading = Reading(Path(outcomes), bit_order=bit_order)
        kind, content = kind_of(_files.read_bytes(outcomes), outcomes)
        if kind in ("json", "text"):
            read = _from_json if kind == "json" else _from_table
            return *read(content, settings, reading), reading.notes
        if kind == "npz" and "bits" not in content:
            raise reading.error("there is no array named bits.")
        outcomes = content["bits"] if kind == "npz" else content
    data = Dataset.from_settings(settings, outcomes)
    return data.shot_bits, np.arange(len(settings) + 1) * (data.num_shots // len(settings)), []


def _from_json(text: str, settings: Settings, reading: Reading) -> tuple[Bits, Ints]:
    content = parse_json(text, reading)
    if is_encoded_result(content):
        return encoded_shots(content)[:2]
    content = by_heading(content).get("counts", content)
    tables = (
        [content.get(str(index)) for index in range(len(content))] if isinstance(content, dict) else content
    )
    if not isinstance(tables, list) or not tables:
        raise reading.error('expected one {"01": 480, "11": 520} per setting, in a list or under its number.')
    return counted_shots(tables, settings.width, reading)


def _from_table(text: str, settings: Settings, reading: Reading) -> tuple[Bits, Ints]:
    table = parse_table(text, reading)
    if "setting" not in table.columns:
        raise reading.error("a column named setting must give each row's number in the exported schedule.")
    owners = table.whole_numbers("setting")
    for (line, _), owner in zip(table.rows, owners, strict=True):
        if owner >= len(settings):
            raise reading.error(
                f"there is no setting {owner}: they are numbered 0 to {len(settings) - 1}.", line
            )
    if missing := sorted(set(range(len(settings))) - set(owners)):
        raise reading.error(
            f"{len(missing)} settings have no outcomes, such as {missing[:5]}. Give all in one file."
        )
    return table.shots(owners, settings.width)
