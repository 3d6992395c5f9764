"""For an apparatus with no Python driver: write the schedule out, for `ingest` to complete later."""

from dataclasses import replace
from pathlib import Path
from typing import Any

from labshadow import _files, limits
from labshadow._arrays import as_choice, strings
from labshadow._progress import track
from labshadow._seeds import resolve_seed
from labshadow._text import csv_table
from labshadow.backends.base import Request
from labshadow.calibration.patterns import CalibrationPlan, as_groups
from labshadow.circuits.files import openqasm
from labshadow.circuits.flattening import flattened
from labshadow.circuits.folding import GATES, folded
from labshadow.circuits.stim_circuits import as_qiskit
from labshadow.circuits.sweeps import as_points
from labshadow.data.provenance import Provenance
from labshadow.data.store.directory import RunDirectory, new_folder, new_manifest
from labshadow.data.store.series import point_name, write_record
from labshadow.errors import InputError
from labshadow.experiment.calibrating import asks_for, basis_states
from labshadow.experiment.points import planned_points, reached_factors
from labshadow.measurements.ensembles.base import Settings
from labshadow.measurements.ensembles.layers import logical_circuits
from labshadow.measurements.povm import polar_angles
from labshadow.measurements.schedules import Schedule

FORMATS = ("angles", "qasm2", "qasm3")
#: The folder of an exported schedule's calibration.
CALIBRATION = "calibration"
_PATTERNS_PER_BIT = 16


def export_schedule(
    schedule: Schedule,
    out: _files.PathLike,
    circuit: Any = None,
    *,
    format: str = "angles",
    seed: int | None = None,
    calibrate: bool | CalibrationPlan = False,
) -> Path:
    """Create a run that holds the settings and waits for `ingest`.

    "angles" writes angles.csv: per setting and qubit, the axis (theta, phi) whose +1 outcome is bit 0. To
    measure it, apply Rz(-phi), then Ry(-theta), then read Z. "qasm2" and "qasm3" write one file per setting
    under circuits/, beginning with `circuit` if it is given. A `Sweep` gets a folder for each point. With
    `calibrate`, the folder calibration/ holds further settings, which are measured on |0…0>.

    >>> import labshadow as ls
    >>> (export_schedule(ls.HaarSchedule(2, 10), "for-the-lab") / "angles.csv").exists()
    True
    """
    from qiskit import QuantumCircuit

    as_choice(format, "format", FORMATS)
    unsupported = asks_for(calibrate, "damping", "effects", "crosstalk", "gates", "preparation")
    if unsupported or not isinstance(calibrate, bool | CalibrationPlan):
        raise InputError(
            "calibrate must be True, False or a CalibrationPlan of shots and groups, without damping, effects, "
            "crosstalk, preparation or gates."
        )
    size = max(schedule.qubits or [schedule.num_qubits - 1]) + 1
    sweep = as_points(QuantumCircuit(size) if circuit is None else circuit)
    seed = resolve_seed(schedule.seed if seed is None else seed)
    points, coordinates = planned_points(sweep, schedule, seed), sweep.coordinates
    requests = [point.request for point in points]
    if max(sweep.folds) > 1:
        requests = [replace(each, circuit=folded(each.circuit, each.fold)) for each in requests]
        coordinates = reached_factors(sweep, [each.circuit.metadata[GATES] for each in requests])
    if format != "angles":
        files = len(points) * schedule.settings
        limits.check("The number of circuit files", files, "MAX_CIRCUIT_FILES", "Export angles instead.")
    known: dict[str, Any] = {"name": Path(out).name, "seed": seed}
    if circuit is None:
        known |= {"circuit": None, "circuit_sha256": None}
    with new_folder(out) as folder:
        places = [folder / point_name(each) for each in range(len(points))] if coordinates else [folder]
        for place, point, request in zip(places, points, requests, strict=True):
            _write(place, request, schedule.design, point.provenance.model_copy(update=known), format)
        if coordinates:
            write_record(folder, coordinates)
        if calibrate:
            plan = calibrate if isinstance(calibrate, CalibrationPlan) else CalibrationPlan()
            first = requests[0]
            if len({each.qubits for each in requests}) > 1:
                raise InputError("The points end on different wires, so no one calibration serves them.")
            width, each = first.settings.width, -(-plan.shots // _PATTERNS_PER_BIT)
            reference = basis_states(plan.patterns(width, each)).asked(first.circuit.num_qubits, first.qubits)
            source = Provenance(name=CALIBRATION, schedule={"groups": as_groups(plan.groups, width)})
            _write(folder / CALIBRATION, Request(*reference, each, 0), "fixed", source, format)
    return Path(out).absolute()


def _write(folder: Path, request: Request, design: str, source: Provenance, format: str) -> None:
    settings, run = request.settings, RunDirectory(folder, new_manifest(request.settings, design, source))
    folder.mkdir(parents=True, exist_ok=True)
    run.add_chunk(settings, 0)
    if format == "angles":
        _files.write_bytes(folder / "angles.csv", _angle_table(settings, request.shots).encode())
    else:
        (folder / "circuits").mkdir()
        start = flattened(as_qiskit(request.circuit), fully=True)
        circuits = track(logical_circuits(start, request.qubits, settings), "Writing circuits", len(settings))
        for index, each in enumerate(circuits):
            (folder / "circuits" / f"setting-{index:06}.qasm").write_text(openqasm(each, format))
    run.write_manifest()


def _angle_table(settings: Settings, shots: int) -> str:
    polar, azimuth = polar_angles(settings.rotations()[:, :, 0])
    columns: dict[str, Any] = {"setting": range(len(settings)), "shots": [shots] * len(settings)}
    if settings.paulis is not None and settings.flips is None:
        columns["basis"] = strings(settings.paulis.bases, "XYZ")
    for qubit in range(settings.num_qubits):
        columns[f"theta_{qubit}"] = polar[:, qubit].tolist()
        columns[f"phi_{qubit}"] = (azimuth[:, qubit] + 0.0).tolist()
    return csv_table(columns, zip(*columns.values(), strict=True))
