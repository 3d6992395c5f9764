"""Datasets as files for other tools. `ls.load` reads each of them back."""

import json
from pathlib import Path
from typing import Any

import numpy as np

from labshadow import _files
from labshadow._arrays import Bits, as_choice
from labshadow._text import csv_table
from labshadow.data.dataset import Dataset
from labshadow.data.readers.arrays.datasets import own_arrays
from labshadow.data.readers.reading import Reading
from labshadow.errors import InputError, warn
from labshadow.measurements.branches import polar_angles
from labshadow.measurements.settings import PauliSettings, UnitarySettings

FORMATS = ("csv", "npz", "pennylane", "huang")


def export(data: Dataset, path: _files.PathLike, format: str | None) -> None:
    """Write a new file."""
    format = format or {".csv": "csv", ".npz": "npz", ".txt": "huang"}.get(Path(path).suffix.lower())
    if format is None:
        raise InputError(f"End {path} in .csv, .npz or .txt, or name the format: {', '.join(FORMATS)}.")
    if as_choice(format, "format", FORMATS) == "csv":
        content = _csv(data).encode()
    elif format == "npz":
        content = _files.pack_arrays(own_arrays(data))
    elif format == "pennylane":
        content = _files.pack_arrays(dict(zip(("bits", "recipes"), data.to_pennylane(), strict=True)))
    else:
        bases, bits = flat_paulis(data, "Huang's format")
        words = np.array([[f"{letter} {sign}" for sign in (1, -1)] for letter in "XYZ"], object)[bases, bits]
        content = "\n".join([str(data.num_qubits), *map(" ".join, words), ""]).encode()
    _files.write_bytes(path, content)


def flat_paulis(data: Dataset, form: str) -> tuple[Bits, Bits]:
    """One basis and one outcome per shot, with a warning about whatever that form cannot hold."""
    if not isinstance(data.settings, PauliSettings):
        raise InputError(
            f"{form} can hold only Pauli settings, not {data.settings.kind} ones. Export to npz."
        )
    bases = np.repeat(data.settings.bases, data.shots_per_setting, axis=0)
    back = Reading(Path()).pauli_shots(bases, data.shot_bits)
    lost = {
        "the calibration": bool(data.calibrations),
        "the probabilities of the bases": not back.settings.same_ensemble(data.settings),
        f"that the design is {data.design}": back.design != data.design,
        "which shots share a setting": data.design == "random"
        and not np.array_equal(back.offsets, data.offsets),
    }
    if any(lost.values()):
        warn(
            f"{form} cannot hold {' or '.join(what for what in lost if lost[what])}. CSV and npz keep everything."
        )
    return bases, data.shot_bits


def strings(digits: Bits, alphabet: str = "01") -> list[str]:
    """Rows of digits as strings with qubit 0 rightmost."""
    letters = np.frombuffer(alphabet.encode(), np.uint8)[digits[:, ::-1]]
    return [
        each.decode() for each in np.ascontiguousarray(letters).view(f"S{digits.shape[1]}").ravel().tolist()
    ]


def _csv(data: Dataset) -> str:
    settings = data.settings
    options = [("# design", data.design), ("# bit order", "right")]
    columns: dict[str, list[Any]] = {"setting": list(range(data.num_settings))}
    if isinstance(settings, PauliSettings) and not settings.ghz:
        columns["basis"] = strings(settings.bases, "XYZ")
        if not np.allclose(settings.probabilities, 1 / 3, 0, 1e-12):
            options.append(
                (
                    "# probabilities",
                    json.dumps(dict(zip("XYZ", settings.probabilities.T.tolist(), strict=True))),
                )
            )
    elif isinstance(settings, UnitarySettings):
        for name, angles in zip(("theta", "phi"), polar_angles(settings.unitaries[:, :, 0]), strict=True):
            columns |= {f"{name}_{qubit}": column.tolist() for qubit, column in enumerate(angles.T)}
    else:
        raise InputError("A table can hold only independent Pauli bases or Haar rotations. Export to npz.")
    if settings.flips is not None:
        columns["flips"] = strings(settings.flips)
    options += [
        ("# calibration", calibration.to_record().model_dump_json()) for calibration in data.calibrations
    ]
    if data.epochs is not None and len(data.calibrations) > 1:
        columns["calibration"] = data.epochs.tolist()
    described = list(zip(*columns.values(), strict=True))
    owners = np.repeat(np.arange(data.num_settings), data.shots_per_setting).tolist()
    rows = [(*described[owner], bits) for owner, bits in zip(owners, strings(data.shot_bits), strict=True)]
    return csv_table(options[0], options[1:]) + csv_table([*columns, "bitstring"], rows)
