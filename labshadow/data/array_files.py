"""npz and npy files: labshadow's own, plain arrays, PennyLane's, and both layouts of RandomMeas.jl."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from labshadow import _files
from labshadow._arrays import Array, as_array, as_bits
from labshadow.calibration import ReadoutCalibration
from labshadow.data import encoding
from labshadow.data.cells import heading
from labshadow.data.dataset import Dataset
from labshadow.data.manifest import Manifest
from labshadow.data.reading import Reading
from labshadow.data.storage import dataset_of, new_manifest, shot_arrays
from labshadow.measurements.settings import as_bases


def read_arrays(named: Mapping[str, Any], reading: Reading) -> Dataset:
    """A dataset from arrays, in which qubit i has index i."""
    if "manifest" in named:
        return _read_own(named, reading)
    arrays = {heading(name): value for name, value in named.items()}
    if "design" in arrays:
        reading.declare("design", str(arrays["design"]))
    if "measurementresults" in arrays:
        return _read_randommeas(arrays, reading)
    bases = arrays.get("bases", arrays.get("recipes"))
    if "bits" not in arrays or (bases is None and "unitaries" not in arrays):
        found = ", ".join(map(str, list(named)[:8])) or "none"
        raise reading.error(f"expected the array bits with bases, recipes or unitaries, but found: {found}.")
    if bases is None:
        return Dataset.from_unitaries(arrays["unitaries"], arrays["bits"])
    digits, bits = as_bases(bases), as_bits(arrays["bits"], "bits")
    if bits.shape == digits.shape:
        return reading.pauli_shots(digits, bits)
    checked = Dataset.from_paulis(digits, bits, "fixed")
    return reading.pauli_data(digits, checked.shot_bits, checked.offsets)


def read_stacked(array: Array, reading: Reading) -> Dataset:
    """PennyLane's (2, shots, wires) output: the bits, then the recipes."""
    if array.ndim != 3 or len(array) != 2:
        raise reading.error(f"expected PennyLane's array of shape (2, shots, wires), not {array.shape}.")
    return read_arrays({"bits": array[0], "recipes": array[1]}, reading)


def _read_randommeas(arrays: Mapping[str, Any], reading: Reading) -> Dataset:
    results = as_array(arrays["measurementresults"], "measurement_results", float)
    if "localunitaries" in arrays:
        unitaries, bits, rule = arrays["localunitaries"], results - 1, "2024 layout: 1 is |0> and 2 is |1>"
    elif "measurementsettings" in arrays:
        unitaries, bits, rule = (
            arrays["measurementsettings"],
            1 - results,
            "2026 layout: 1 is |0> and 0 is |1>",
        )
    else:
        raise reading.error("measurement_results needs local_unitaries or measurement_settings beside it.")
    if not np.isin(bits, (0, 1)).all():
        raise reading.error(f"measurement_results has values that do not fit RandomMeas.jl's {rule}.")
    reading.notes.append(f"Read as RandomMeas.jl's {rule}.")
    return Dataset.from_unitaries(unitaries, bits)


def own_arrays(data: Dataset) -> dict[str, Array]:
    """Everything about a dataset, as one run's manifest and a single chunk."""
    manifest = new_manifest(data.settings, data.design, data.provenance)
    manifest.calibrations = [calibration.to_record() for calibration in data.calibrations]
    arrays = {"manifest": np.frombuffer(manifest.model_dump_json().encode(), np.uint8)}
    arrays |= {f"settings_{name}": array for name, array in encoding.encode_settings(data.settings).items()}
    return arrays | shot_arrays(data) | ({} if data.epochs is None else {"epochs": data.epochs})


def _read_own(arrays: Mapping[str, Any], reading: Reading) -> Dataset:
    manifest = _files.parse_record(Manifest, np.asarray(arrays["manifest"]).tobytes(), reading.path)
    try:
        settings = encoding.decode_settings(manifest.ensemble, arrays, "settings_")
        data = dataset_of(settings, arrays, manifest)
        for record in manifest.calibrations:
            data.with_calibration(ReadoutCalibration.from_record(record))  # checks its size
        if not manifest.calibrations:
            return data
        epochs = np.arange(len(manifest.calibrations))[arrays["epochs"]].reshape(data.num_settings)
    except (KeyError, ValueError, TypeError, IndexError) as error:
        raise reading.error(f"the file is damaged ({error}).") from error
    return replace(
        data, calibrations=tuple(map(ReadoutCalibration.from_record, manifest.calibrations)), epochs=epochs
    )
