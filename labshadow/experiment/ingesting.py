"""Taking in the outcomes of an exported schedule. All that a file says of its settings is checked against it."""

import json
import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import numpy as np

from labshadow import _files
from labshadow._arrays import Array, Bits, Ints, strings
from labshadow._coordinates import Coordinates, count_of, having
from labshadow.calibration import ReadoutCalibration
from labshadow.caveats import warn
from labshadow.data.dataset import Dataset
from labshadow.data.readers.arrays import Arrays, note_fixed_order, same_axes, sort_arrays
from labshadow.data.readers.cells import read_basis
from labshadow.data.readers.columns import Columns, listed, option_hint
from labshadow.data.readers.counts import repeat_shots, sampler_shots
from labshadow.data.readers.files import load, naming_file, new_reading, parse_file, parse_result
from labshadow.data.readers.json_files import parse_data_json
from labshadow.data.readers.outcomes import as_outcomes, as_register, xarray_parts
from labshadow.data.readers.reading import Reading
from labshadow.data.readers.result_files import Results, is_result
from labshadow.data.readers.tables.datasets import AXIS_TOLERANCE, point_tables, take_circuit_as_setting
from labshadow.data.readers.tables.headers import LETTERS
from labshadow.data.readers.tables.outcome_table import Table
from labshadow.data.readers.tables.tallies import tally
from labshadow.data.series import Series
from labshadow.data.store.directory import RunDirectory, shot_arrays
from labshadow.data.store.loading import load_run
from labshadow.data.store.series import is_saved_series, point_name, read_record
from labshadow.errors import InputError
from labshadow.experiment.offline import CALIBRATION
from labshadow.measurements.ensembles.base import Settings
from labshadow.measurements.povm import polar_angles

#: Flat bits as they were read, their extras, and each setting's offset.
Outcomes = tuple[Bits, dict[str, Array], Ints]


def ingest(
    run: _files.PathLike,
    outcomes: Any,
    *,
    bit_order: str | None = None,
    calibration: ReadoutCalibration | None = None,
    physical_qubits: Sequence[int] | None = None,
    columns: Columns | None = None,
    where: Mapping[str, Any] | None = None,
    shots: int | None = None,
    register: str | None = None,
    sheet: str | None = None,
    lost: float | None = None,
) -> Dataset | Series:
    """Complete an exported schedule with the bits exactly as they were read. Any twirl is undone here.

    `outcomes` is a (settings, shots, bits) array, a list with one {bitstring: count} per setting, a Qiskit sampler's
    result, or a file: a table with the columns setting, bitstring and perhaps count; such a list as JSON; a saved
    result; or arrays. Bases or angles in the file must be the schedule's. Settings without outcomes may follow in
    another call. A series takes a list of the points' outcomes, or a table with columns for its coordinates, and gives
    a `Series` in the place of a `Dataset`. `physical_qubits` names the qubit behind each bit, by which the
    calibration's rates are picked. If it was made `from_signals`, arrays hold signals, which are kept as they were
    read. A qubit is lost where an array is masked. The other options are those of `load`.

    >>> import labshadow as ls
    >>> ingest(ls.export_schedule(ls.PauliSchedule(2, 10), "waiting"), np.zeros((10, 5, 2), int)).num_shots
    50
    """
    calibration = calibration or _exported_calibration(Path(run))
    options = {"columns": columns, "where": where, "shots": shots, "register": register, "sheet": sheet}
    in_file = isinstance(outcomes, str | os.PathLike)
    reading = new_reading(
        outcomes if in_file else "outcomes", bit_order, lost, calibration, physical_qubits, **options
    )
    coordinates = read_record(run) if is_saved_series(run) else {}
    folders = [Path(run)]
    if coordinates:
        folders = [Path(run, point_name(point)) for point in range(count_of(coordinates))]
    reading.other_registers = (folders[0] / "circuits").is_dir() and bit_order in (None, "right")
    reading.take_as_coordinates(list(coordinates) * in_file)
    reading.settings_may_lack = True
    with RunDirectory.open(folders[0]).locked():  # the first point's lock stands for all
        with naming_file(reading):
            given = _by_point(parse_file(reading) if in_file else outcomes, coordinates)
            arrivals = [_arrival(RunDirectory.open(folders[point]), given[point], reading) for point in given]
        calibrated = [
            data.with_calibration(calibration, physical_qubits=physical_qubits) for _, data, _ in arrivals
        ]
        for (directory, _, sizes), data in zip(arrivals, calibrated, strict=True):
            _store(directory, data, sizes, reading.notes)
    warn("assumed", *reading.notes)
    return load(run)


def _exported_calibration(run: Path) -> ReadoutCalibration | None:
    """That of an exported schedule, or of the series that it is a point of."""
    folder = (run.parent if is_saved_series(run.parent) and run.name != CALIBRATION else run) / CALIBRATION
    if not RunDirectory.is_at(folder):
        return None
    if not (directory := RunDirectory.open(folder)).arrived():
        raise InputError(
            f"The calibration has no outcomes yet. Ingest those into {folder} first, or pass another."
        )
    data = load_run(directory)
    prepared = np.repeat(data.settings.flips_or_zeros(), data.shots_per_setting, axis=0)
    if data.signals is not None:
        return ReadoutCalibration.from_signals(prepared, np.ma.array(data.signals, mask=data.lost))
    read = np.ma.array(data.shot_bits ^ prepared, mask=data.lost)
    groups = (data.provenance.schedule or {})["groups"]
    return ReadoutCalibration.from_shots(prepared, read, groups=groups)


def _by_point(outcomes: Any, coordinates: Coordinates) -> dict[int, Any]:
    if not coordinates:
        return {0: outcomes}
    count = count_of(coordinates)
    if isinstance(outcomes, list | tuple | np.ndarray) and len(outcomes) == count:
        return dict(enumerate(outcomes))
    if isinstance(outcomes, Table):
        found, tables = point_tables(outcomes)
        places = [
            np.flatnonzero(having(coordinates, dict(zip(found, each, strict=True))))
            for each in zip(*found.values(), strict=True)
        ]
        points = [int(each[0]) for each in places if len(each) == 1]
        if len(places) == len(set(points)) == count:
            return dict(zip(points, tables, strict=True))
    raise InputError(
        f"This series needs the outcomes of each of its {count} points: as a list, or as a table whose columns "
        f"{listed(list(coordinates))} have the values in series.json. Or ingest each point into its own folder."
    )


def _arrival(directory: RunDirectory, outcomes: Any, reading: Reading) -> tuple[RunDirectory, Dataset, Ints]:
    """The new data, and their shots for each of the settings that were still waiting."""
    manifest, settings = directory.manifest, directory.read_settings(0)
    waiting, earlier = np.arange(len(settings)), dict[str, Array]()
    for chunk in directory.arrived() if manifest.execution is None else ():
        sizes = (earlier := directory.read_shots(chunk.index))["shots"]
        waiting = waiting[sizes == 0] if len(sizes) == len(waiting) else waiting[:0]
    if manifest.execution is not None or not len(waiting):
        raise InputError(
            f"{directory.path} is not an exported schedule that waits for outcomes, and is left as it is."
        )
    bits, extras, offsets = _read_outcomes(outcomes, settings, reading)
    if (len(offsets) - 1, bits.shape[1]) != (len(settings), settings.width):
        raise InputError(
            f"The outcomes are of {len(offsets) - 1} settings with {bits.shape[1]} bits, but the schedule has "
            f"{len(settings)} with {settings.width}."
        )
    sizes, is_waiting = np.diff(offsets), np.isin(np.arange(len(settings)), waiting)
    if again := np.count_nonzero(sizes[~is_waiting]):
        reading.note(
            f"An ingest held {again} settings that had outcomes already. The earlier ones were kept."
        )
    new, sizes = np.repeat(is_waiting, sizes), sizes * is_waiting
    bits, extras = bits[new], {name: each.reshape(len(new), -1)[new] for name, each in extras.items()}
    if earlier and ("signals" in earlier) != ("signals" in extras):
        raise InputError(
            "One run cannot hold both signals and bits. Give the same kind as in the earlier ingest."
        )
    if not len(came := np.flatnonzero(sizes)):
        raise InputError(
            f"There are no shots for any of the settings that wait, such as {waiting[:5].tolist()}."
        )
    if len(missing := np.setdiff1d(waiting, came)):
        reading.note(
            f"An ingest left {len(missing)} settings without outcomes, such as {missing[:5].tolist()}, counted from 0. "
            "They can be ingested later. If their outcomes are why they are missing, the estimates are biased."
        )
    bits = bits ^ np.repeat(settings.flips_or_zeros(), sizes, axis=0)
    bits = bits & ~extras["lost"] if "lost" in extras else bits
    data = Dataset(settings.select(came), bits, np.cumsum([0, *sizes[came]]), extras=extras)
    return directory, replace(data, provenance=manifest.provenance), sizes[waiting]


def _store(directory: RunDirectory, data: Dataset, sizes: Ints, notes: list[str]) -> None:
    """The first outcomes complete the exported chunk. Later ones get a chunk of the settings that it still lacked."""
    manifest, chunk = directory.manifest, directory.manifest.chunks[-1]
    if chunk.sha256 is not None:
        lacking = np.flatnonzero(directory.read_shots(chunk.index)["shots"] == 0)
        directory.settings_file(chunk.index + 1).unlink(missing_ok=True)  # left by an interrupted ingest
        chunk = directory.add_chunk(directory.read_settings(chunk.index).select(lacking), 0)
    if data.calibrations:
        chunk.calibration = directory.add_calibration(data.calibrations[0])
    directory.shots_file(chunk.index).unlink(missing_ok=True)
    arrays = shot_arrays(data)
    chunk.sha256 = directory.write_shots(chunk.index, arrays | {"shots": sizes.astype(arrays["shots"].dtype)})
    chunk.shots, chunk.time = data.num_shots, datetime.now(UTC)
    manifest.format_version = max(manifest.format_version, 1 if sizes.all() else 4)
    manifest.provenance = data.provenance.noting(*notes)
    directory.write_manifest()


def _read_outcomes(outcomes: Any, settings: Settings, reading: Reading) -> Outcomes:
    if type(outcomes).__name__ == "PrimitiveResult":
        values, offsets = sampler_shots(outcomes, reading.take("register"), settings.width, reading.notes)
        return *as_register(values, reading.take("lost"), reading.calibration), offsets
    if is_result(outcomes):
        outcomes = parse_result(outcomes, reading)
    elif "qubit" in getattr(outcomes, "dims", ()):
        outcomes = _from_xarray(outcomes, reading)
    is_list = isinstance(outcomes, list | tuple)
    if is_list and outcomes and all(isinstance(each, Mapping) for each in outcomes):
        try:
            outcomes = parse_data_json(
                json.dumps(list(map(dict, outcomes)), default=np.generic.item), reading
            )
        except TypeError:
            raise InputError('Counts must look like {"01": 480, "11": 520}.') from None
    if isinstance(outcomes, Table):
        owners = setting_numbers(outcomes, settings, in_order=outcomes.of_records)
        outcomes.demote("calibration")
        found = tally(outcomes, owners, owners, settings.width)
        bits, offsets = repeat_shots([owners[row] for row in found.rows], found.strings, found.counts)
        return *as_outcomes(bits), np.pad(offsets, (0, len(settings) + 1 - len(offsets)), "edge")
    if isinstance(outcomes, Results):
        values, offsets = _from_results(outcomes, settings)
        return *as_register(values, reading.take("lost"), reading.calibration), offsets
    if isinstance(outcomes, Dataset):
        raise reading.error('these are finished data with their own settings. Use "labshadow import".')
    if isinstance(outcomes, Arrays):
        bits, extras = _from_arrays(outcomes, settings)
    else:
        bits, extras = as_outcomes(outcomes, reading.take("lost"), reading.calibration)
    data = Dataset.from_arrays(settings, bits)
    return data.shot_bits, extras, np.arange(len(settings) + 1) * (data.num_shots // len(settings))


def _from_xarray(array: Any, reading: Reading) -> Arrays | Table:
    bases, values = xarray_parts(array)
    numbers = array["setting"].values
    if numbers.dtype.kind in "iuf" and (np.diff(numbers.astype(float)) <= 0).any():
        raise InputError('The settings are not in the order of the schedule. Use sortby("setting").')
    return sort_arrays({"bits": values} | ({} if bases is None else {"bases": bases}), reading)


def _from_results(results: Results, settings: Settings) -> tuple[Array, Ints]:
    bits, offsets = results.shots(settings.width)
    if not len(results.metadata.rows) == len(offsets) - 1 == len(settings):
        return bits, offsets  # one circuit swept over the settings, or a mismatch that `ingest` reports
    owners = setting_numbers(results.metadata, settings, in_order=True)
    if len(set(owners)) < len(settings):
        raise results.metadata.reading.error("two circuits have the same setting. Check their metadata.")
    results.account(owners)
    sizes = np.diff(offsets)
    order = np.argsort(np.repeat(owners, sizes), kind="stable")
    return bits[order], np.cumsum([0, *sizes[np.argsort(owners)]])


def _from_arrays(arrays: Arrays, settings: Settings) -> tuple[Bits, dict[str, Array]]:
    (bits, extras), unitaries = arrays.outcomes(), arrays.get("unitaries")
    note_fixed_order(arrays.reading)
    wrong = None
    if arrays.get("basis") is not None and not (
        settings.paulis is not None and np.array_equal(arrays.bases(), settings.paulis.bases)
    ):
        wrong = arrays.name("basis")
    if unitaries is not None and not same_axes(unitaries, settings.rotations()):
        wrong = arrays.name("unitaries")
    if wrong:
        raise arrays.reading.error(
            f"{wrong!r} is not what the exported schedule measures. Are these the outcomes of another run? If "
            f"not, use {option_hint('ignore', wrong)}."
        )
    arrays.account(range(len(bits)), counted=True)
    return bits, extras


def setting_numbers(table: Table, settings: Settings, *, in_order: bool) -> list[int]:
    """Each row's setting. With `in_order`, records that have no number follow the schedule."""
    take_circuit_as_setting(table)
    only_setting = "setting" in table.columns and "basis" not in table.columns
    if only_setting and LETTERS.fullmatch(table.texts("setting")[0]):
        table.columns["basis"] = table.columns.pop("setting")
    owners = _owners(table, settings, in_order)
    for (line, _), owner in zip(table.rows, owners, strict=True):
        if owner >= len(settings):
            raise table.reading.error(
                f"there is no setting {owner}: they are numbered 0 to {len(settings) - 1}.", line
            )
    if "basis" in table.columns:
        _check_bases(table, settings, owners)
    _check_angles(table, settings, owners)
    if "flips" in table.columns:
        wanted = [each[::-1] for each in strings(settings.flips_or_zeros()[owners])]
        _refuse_any(table, "flips", np.array(table.strings("flips", settings.width)) != wanted, owners)
    return owners


def _owners(table: Table, settings: Settings, in_order: bool) -> list[int]:
    if "setting" in table.columns:
        return table.whole_numbers("setting")
    if "basis" in table.columns and settings.paulis is not None:
        numbers = {label[::-1]: number for number, label in enumerate(strings(settings.paulis.bases, "XYZ"))}
        if len(numbers) == len(settings) and set(bases := table.bases()) <= numbers.keys():
            return [numbers[basis] for basis in bases]
    if not in_order:
        raise table.lacks("setting", "each row's setting, as numbered in the exported schedule")
    places: dict[int, int] = {}
    owners = [places.setdefault(line, len(places)) for line, _ in table.rows]
    if len(places) < len(settings):
        raise table.reading.error(
            f"{len(settings) - len(places)} settings have no outcomes, and nothing says which. Number each record "
            'with "setting", or put {} in the place of each that is missing.'
        )
    return owners


def _check_bases(table: Table, settings: Settings, owners: list[int]) -> None:
    wrong = np.ones(len(owners), bool)
    if settings.paulis is not None:
        exported = np.array(strings(settings.paulis.bases[owners], "XYZ"))
        texts = table.numbered_texts("basis")
        written = [read_basis(text, None, table.reading, line) for line, text in texts]
        # Bases that were copied from angles.csv keep its order, whatever the order of the bitstrings.
        if len(table.columns["basis"]) == 1 and (exported == written).all():
            return
        wrong = exported != [basis[::-1] for basis in table.bases()]
    _refuse_any(table, "basis", wrong, owners)


def _check_angles(table: Table, settings: Settings, owners: list[int]) -> None:
    local = settings.local is not None and settings.width == settings.num_qubits
    for role in ("theta", "phi"):
        if not local or len(table.columns.get(role, ())) != settings.num_qubits:
            table.demote(role)
            continue
        polar, azimuth = (each[owners] for each in polar_angles(settings.rotations()[:, :, 0]))
        given = np.array([[table.angle(row, column) for column in table.columns[role]] for row in table.rows])
        if role == "theta":
            distance = np.abs(given - polar)
        else:  # near a pole, the azimuth hardly matters
            distance = np.abs(np.exp(1j * given) - np.exp(1j * azimuth)) * np.sin(polar)
        _refuse_any(table, role, distance > AXIS_TOLERANCE, owners)


def _refuse_any(table: Table, role: str, wrong: Array, owners: list[int]) -> None:
    """`wrong` has an entry for each row, or for each row and qubit."""
    if not wrong.any():
        return
    row, qubit = np.argwhere(wrong.reshape(len(owners), -1))[0]
    columns = table.columns[role] if wrong.ndim == 1 else [table.columns[role][qubit]]
    raise table.reading.error(
        f"the {table.noun} {listed([table.header[column] for column in columns])} disagrees with setting "
        f"{owners[row]} of the exported schedule. Check that these are its outcomes, numbered from 0, and check "
        f"--bit-order. If the {table.noun} means something else, use "
        f"{option_hint('ignore', table.found.handle(columns[0]))}.",
        table.rows[row][0],
    )
