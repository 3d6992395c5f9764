"""Datasets as files for other tools. `ls.load` reads each of them back."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from labshadow import _files
from labshadow._arrays import Array, Bits, Ints, as_choice, strings
from labshadow._coordinates import LEADING_ZERO, Coordinates, at, groups
from labshadow._text import clean, csv_table, inert
from labshadow.caveats import warn
from labshadow.data.designs import guess_design, setting_starts
from labshadow.data.shots import Shots
from labshadow.data.store.directory import own_arrays
from labshadow.data.store.series import series_arrays
from labshadow.errors import InputError
from labshadow.measurements.ensembles.pauli import PauliSettings

FORMATS = ("csv", "npz", "pennylane", "huang")
_NO_CELL = re.compile(r"^(?:$|#|//|```)|[\n\r\0]")


def export(data: Shots, path: _files.PathLike, format: str | None) -> None:
    """Write a new file."""
    format = format or {".csv": "csv", ".npz": "npz", ".txt": "huang"}.get(Path(path).suffix.lower())
    if format is None:
        raise InputError(f"End {path} in .csv, .npz or .txt, or name the format: {', '.join(FORMATS)}.")
    if as_choice(format, "format", FORMATS) == "csv":
        content = _csv([data], {}).encode()
    elif format == "npz":
        content = _files.pack_arrays(own_arrays(data))
    elif format == "pennylane":
        content = _files.pack_arrays(pennylane_arrays(data))
    else:
        bases, bits = flat_paulis(data, "Huang's format")
        words = np.array([[f"{letter} {sign}" for sign in (1, -1)] for letter in "XYZ"], object)[bases, bits]
        content = "\n".join([str(data.num_qubits), *map(" ".join, words), ""]).encode()
    _files.write_bytes(path, content)


def pennylane_arrays(data: Shots) -> dict[str, Ints]:
    """The bits and the recipes, with one row per shot."""
    recipes, bits = flat_paulis(data, "PennyLane's arrays")
    return {"bits": bits.astype(np.int64), "recipes": recipes.astype(np.int64)}


def flat_paulis(data: Shots, form: str) -> tuple[Bits, Bits]:
    """One basis and one outcome per shot, with a warning about whatever that form cannot hold."""
    _require_plain_bits(data, form)
    if (paulis := data.settings.paulis) is None:
        raise InputError(
            f"{form} can hold only Pauli settings, not {data.settings.kind} ones. Export to npz."
        )
    bases = np.repeat(paulis.bases, data.shots_per_setting, axis=0)
    starts = setting_starts(bases)  # as a reader would take them
    back = PauliSettings.from_bases(bases[starts])
    design = guess_design(back, repeated=len(bases) > len(starts))
    regrouped = not np.array_equal(starts, data.offsets[:-1])
    lost = {
        "the calibration": bool(data.calibrations),
        "the probabilities of the bases": not back.same_ensemble(paulis),
        f"that the design is {data.design}": design != data.design,
        "which shots share a setting": data.design == "random" and regrouped,
    }
    if any(lost.values()):
        warn(
            "lossy-export",
            f"{form} cannot hold {' or '.join(what for what in lost if lost[what])}. CSV and npz keep that.",
        )
    return bases, data.shot_bits


def _require_plain_bits(data: Shots, form: str) -> None:
    if "lost" in data.extras:
        raise InputError(
            f"{form} cannot hold lost qubits, which would count as measured. Export to npz, or export data.intact()."
        )
    others = {
        "condition of the post-selection": data.provenance.condition,
        "gate noise": data.provenance.layered,
    }
    if what := " or ".join([*data.extras, *(name for name, held in others.items() if held)]):
        warn("lossy-export", f"{form} can hold only the bits, and not the {what}. npz keeps everything.")


def export_series(
    points: Sequence[Shots], coordinates: Coordinates, path: _files.PathLike, format: str | None
) -> None:
    """Write a series to a new file."""
    format = format or Path(path).suffix.lower().lstrip(".")
    if format == "csv":
        content = _csv(points, coordinates).encode()
    elif format == "npz":
        content = _files.pack_arrays(series_arrays(points, coordinates))
    else:
        raise InputError(
            f"A series is exported as csv or npz, not {format!r}. Other formats hold one point, series[0]."
        )
    _files.write_bytes(path, content)


def _require_plain_labels(name: str, values: Array) -> None:
    """Refuse text that would come back from a table as a number, a comment or other text."""
    labels = values.tolist() if values.dtype.kind == "U" else []
    odd = [each for each in (name, *labels) if clean(inert(each)) != each or _NO_CELL.search(each)]
    if not any(map(LEADING_ZERO.fullmatch, labels)):
        odd += [each for each in labels if re.fullmatch(r"[-+]?[\d.,_ ]*\d[\d.,_ ]*(e[-+]?\d+)?", each, re.I)]
    if odd:
        raise InputError(
            f"A table would not give back the label {odd[0]!r} of {name!r} as text. Export to npz."
        )


def _csv(points: Sequence[Shots], coordinates: Coordinates) -> str:
    """One row per shot. The points of a series share the comment lines."""
    for data in points:
        if data.provenance.condition and data.calibrations:
            raise InputError("A table cannot hold that qubits were post-selected as misread. Export to npz.")
        _require_plain_bits(data, "A table")
    forms = [
        (data.design, data.settings.table()[0], bool(data.calibrations), data.settings.kind)
        for data in points
    ]
    if any(form != forms[0] for form in forms):
        raise InputError(
            "In a table, all points need the same kind of settings, design and calibration. Export to npz."
        )
    comments = {"design": points[0].design, "bit order": "right", **forms[0][1]}
    options: list[Sequence[str]] = [(f"# {name}", text) for name, text in comments.items()]
    calibrations = {each.fingerprint: each for data in points for each in data.calibrations}
    options += [("# calibration", each.to_record().model_dump_json()) for each in calibrations.values()]
    twirled, rows = any(data.settings.flips is not None for data in points), []
    for point, data in enumerate(points):
        columns: dict[str, list[Any]] = {
            "setting": list(range(data.num_settings)),
            **data.settings.table()[1],
        }
        if twirled:
            columns["flips"] = strings(data.settings.flips_or_zeros())
        if data.epochs is not None and len(calibrations) > 1:
            numbers = [list(calibrations).index(each.fingerprint) for each in data.calibrations]
            columns["calibration"] = np.array(numbers)[data.epochs].tolist()
        described, where = list(zip(*columns.values(), strict=True)), at(coordinates, point).values()
        owners = np.repeat(np.arange(data.num_settings), data.shots_per_setting).tolist()
        rows += [
            (*where, *described[owner], bits)
            for owner, bits in zip(owners, strings(data.shot_bits), strict=True)
        ]
    if coordinates:
        for name, values in coordinates.items():
            _require_plain_labels(name, values)
        options.append(("# coordinates", *coordinates))
        reserved = {*columns, "bitstring", "shots", "count", "counts"}
        if len(groups(coordinates, len(points))) < len(points) or coordinates.keys() & reserved:
            raise InputError(
                "A table cannot hold two points with equal coordinates, or one named like its columns. Export to npz."
            )
    return csv_table(options[0], options[1:]) + csv_table([*coordinates, *columns, "bitstring"], rows)
