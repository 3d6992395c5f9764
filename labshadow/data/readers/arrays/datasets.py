"""Datasets from arrays: labshadow's own, plain ones, PennyLane's, and both layouts of RandomMeas.jl."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from labshadow import _coordinates, _files
from labshadow._arrays import Array, Bits, as_array
from labshadow.calibration import ReadoutCalibration
from labshadow.data.dataset import Dataset
from labshadow.data.readers.arrays.named_arrays import Arrays, missing_arrays, note_fixed_order
from labshadow.data.readers.cells import heading
from labshadow.data.readers.columns import option_hint
from labshadow.data.readers.leftovers import note_unused
from labshadow.data.readers.reading import Reading
from labshadow.data.readers.roles import take_names
from labshadow.data.series import Series
from labshadow.data.store import encoding
from labshadow.data.store.directory import shot_arrays
from labshadow.data.store.loading import dataset_of
from labshadow.data.store.manifest import Manifest
from labshadow.data.store.series import SeriesRecord, point_arrays
from labshadow.measurements.ensembles.pauli import PAULI_ROTATIONS

#: With more qubits than this, and fewer shots than qubits, an array is more likely transposed.
_FEW_QUBITS = 8


def read_arrays(arrays: Arrays) -> Dataset:
    """A dataset from arrays, in which qubit i has index i."""
    reading, unitaries = arrays.reading, arrays.get("unitaries")
    note_fixed_order(reading)
    if arrays.get("basis") is None and unitaries is None:
        raise missing_arrays(arrays.found.names, reading, arrays.found.noun)
    is_randommeas = heading(arrays.name("bitstring")) == "measurementresults"
    bits = _randommeas_bits(arrays) if is_randommeas else arrays.bits()
    if arrays.get("basis") is None or "unitaries" in reading.chosen:
        arrays.found.pass_over("basis")
        bits = _with_qubit_axis(bits, np.asarray(unitaries).shape[1:2])
        arrays.account(range(len(bits)), counted=bits.ndim == 3)
        data = Dataset.from_unitaries(unitaries, bits)
    else:
        data = _read_paulis(arrays, bits)
    shots, sizes = reading.take("shots"), {data.num_shots, *data.shots_per_setting.tolist()}
    if shots is not None and shots not in sizes:
        reading.note(
            f"The arrays hold {data.num_shots:,} shots in all, which does not fit the stated {shots:,} shots."
        )
    return data


def _read_paulis(arrays: Arrays, bits: Bits) -> Dataset:
    reading, digits, unitaries = arrays.reading, arrays.bases(), arrays.get("unitaries")
    if (
        unitaries is not None
        and "basis" not in reading.chosen
        and not same_axes(unitaries, PAULI_ROTATIONS[digits])
    ):
        raise reading.error(
            f"{arrays.name('basis')!r} and {arrays.name('unitaries')!r} describe different measurements. Choose "
            f"one with {option_hint('basis', arrays.name('basis'))} or unitaries={arrays.name('unitaries')}."
        )
    # NumPy keeps the axes as they were written, so there only far more qubits than shots raise a doubt.
    ratio = _FEW_QUBITS if arrays.origin == "NumPy" else 1
    if bits.shape == digits.shape and bits.shape[1] > ratio * len(bits):
        doubt = f"{arrays.name('bitstring')!r} is read as {len(bits)} shots of {bits.shape[1]} qubits"
        if bits.shape[1] > _FEW_QUBITS and arrays.origin != "NumPy":
            raise reading.error(
                f"{doubt}. Is it transposed? Save one row per shot, or the bits as (settings, shots, qubits)."
            )
        reading.note(f"{doubt}; each row must be a shot.")
    if bits.shape == digits.shape:
        arrays.account([row.tobytes() for row in digits] if arrays.columns() else (), counted=False)
        return reading.pauli_shots(digits, bits)
    checked = Dataset.from_paulis(digits, _with_qubit_axis(bits, digits.shape[1:]), "fixed")
    arrays.account([row.tobytes() for row in digits], counted=True)
    return reading.pauli_data(digits, checked.shot_bits, checked.offsets)


def _with_qubit_axis(bits: Bits, qubits: tuple[int, ...]) -> Bits:
    """MATLAB drops a last axis of length one, which is that of a single qubit."""
    return bits[..., None] if qubits == (1,) and bits.ndim == 2 and bits.shape[1] > 1 else bits


def same_axes(unitaries: Array, others: Array) -> bool:
    """Whether two arrays of rotations measure along the same axes, whatever their phases."""
    if unitaries.shape != others.shape or unitaries.dtype.kind not in "iufc":
        return False
    return bool((np.abs(np.abs((unitaries * others.conj()).sum(-1)) - 1) < 1e-3).all())


def stacked_arrays(array: Array, reading: Reading) -> dict[str, Array]:
    """PennyLane's (2, shots, wires) output: the bits, then the recipes."""
    if array.ndim != 3 or len(array) != 2:
        raise reading.error(f"expected PennyLane's array of shape (2, shots, wires), not {array.shape}.")
    return {"bits": array[0], "recipes": array[1]}


def _randommeas_bits(arrays: Arrays) -> Bits:
    reading, results = arrays.reading, as_array(arrays.get("bitstring"), "measurement_results", float)
    layout = heading(arrays.name("unitaries")) if arrays.get("unitaries") is not None else None
    if layout == "localunitaries":
        bits, rule = results - 1, "2024 layout: 1 is |0> and 2 is |1>"
    elif layout == "measurementsettings":
        bits, rule = 1 - results, "2026 layout: 1 is |0> and 0 is |1>"
    elif "bitstring" in reading.chosen:
        return arrays.bits()
    else:
        raise reading.error(
            "measurement_results needs local_unitaries or measurement_settings beside it, which say what its "
            f"values mean, but found: {', '.join(arrays.found.names)}. For plain bits, use "
            f"{option_hint('bitstring', arrays.name('bitstring'))}."
        )
    if not np.isin(bits, (0, 1)).all():
        raise reading.error(f"measurement_results has values that do not fit RandomMeas.jl's {rule}.")
    reading.note(f"Read as RandomMeas.jl's {rule}.")
    return bits.astype(np.uint8)


def read_own(arrays: Mapping[str, Any], reading: Reading) -> Dataset:
    """The inverse of `own_arrays`."""
    manifest = _files.parse_record_array(Manifest, arrays["manifest"], reading.path)
    try:
        settings = encoding.decode_settings(manifest.ensemble, arrays, "settings_")
        data = dataset_of(settings, arrays, manifest)
        known = {"manifest", "epochs", *shot_arrays(data)}
        others = [name for name in arrays if name not in known and not name.startswith("settings_")]
        ignored = take_names("ignore", others, reading)
        note_unused([name for name in others if name not in ignored], reading, "array")
        calibrations = tuple(map(ReadoutCalibration.from_record, manifest.calibrations))
        for calibration in calibrations:
            data.with_calibration(calibration)  # checks its size
        if not calibrations:
            return data
        epochs = np.arange(len(calibrations))[arrays["epochs"]].reshape(data.num_settings)
    except (KeyError, ValueError, TypeError, IndexError) as error:
        raise reading.error(f"the file is damaged ({error}).") from error
    return replace(data, calibrations=calibrations, epochs=epochs)


def read_own_series(arrays: Mapping[str, Array], reading: Reading) -> Series:
    """The inverse of `series_arrays`."""
    record = _files.parse_record_array(SeriesRecord, arrays["series"], reading.path)
    coordinates = _coordinates.as_coordinates(record.coordinates)
    parts = [point_arrays(arrays, point) for point in range(_coordinates.count_of(coordinates))]
    if not all("manifest" in part for part in parts):
        raise reading.error("the file is damaged: a point of its series is missing.")
    return Series([read_own(part, reading) for part in parts], coordinates)
