"""For an apparatus with no Python driver: write the schedule out, for `ingest` to complete later."""

from pathlib import Path
from typing import Any

from labshadow import _files, limits
from labshadow._arrays import as_choice, strings
from labshadow._progress import track
from labshadow._seeds import resolve_seed
from labshadow._text import csv_table
from labshadow.caveats import warn
from labshadow.circuits.files import openqasm
from labshadow.circuits.flattening import flattened
from labshadow.circuits.preparation import as_preparation
from labshadow.circuits.stim_circuits import as_qiskit
from labshadow.data.store.directory import RunDirectory, new_manifest
from labshadow.experiment.points import measured_part
from labshadow.measurements.ensembles.base import Settings
from labshadow.measurements.ensembles.layers import logical_circuits
from labshadow.measurements.povm import polar_angles
from labshadow.measurements.schedules import Schedule

FORMATS = ("angles", "qasm2", "qasm3")


def export_schedule(
    schedule: Schedule,
    out: _files.PathLike,
    circuit: Any = None,
    *,
    format: str = "angles",
    seed: int | None = None,
) -> Path:
    """Create a run that holds the settings and waits for `ingest`.

    "angles" writes angles.csv: per setting and qubit, the axis (theta, phi) whose +1 outcome is bit 0. To
    measure it, apply Rz(-phi), then Ry(-theta), then read Z. "qasm2" and "qasm3" write one file per setting
    under circuits/, beginning with `circuit` if it is given.

    >>> import labshadow as ls
    >>> (export_schedule(ls.HaarSchedule(2, 10), "for-the-lab") / "angles.csv").exists()
    True
    """
    from qiskit import QuantumCircuit

    as_choice(format, "format", FORMATS)
    size = max(schedule.qubits or [schedule.num_qubits - 1]) + 1
    preparation = as_preparation(QuantumCircuit(size) if circuit is None else circuit)
    wires, source = measured_part(preparation, schedule)
    warn("circuit", *source.notes)
    seed = resolve_seed(schedule.seed if seed is None else seed)
    settings = schedule.draw(seed)
    unknown = dict.fromkeys(["circuit", "circuit_sha256"] if circuit is None else [])
    source = source.model_copy(update={"name": Path(out).name, "seed": seed, **unknown})
    with RunDirectory.create(out, new_manifest(settings, schedule.design, source)) as run:
        run.add_chunk(settings, 0)
        if format == "angles":
            _files.write_bytes(run.path / "angles.csv", _angle_table(settings, schedule.shots).encode())
        else:
            limits.check(
                "The number of circuit files", len(settings), "MAX_CIRCUIT_FILES", "Export angles instead."
            )
            (run.path / "circuits").mkdir()
            start = flattened(as_qiskit(preparation.circuit), fully=True)
            circuits = track(logical_circuits(start, wires, settings), "Writing circuits", len(settings))
            for index, each in enumerate(circuits):
                (run.path / "circuits" / f"setting-{index:06}.qasm").write_text(openqasm(each, format))
    return run.path


def _angle_table(settings: Settings, shots: int) -> str:
    polar, azimuth = polar_angles(settings.rotations()[:, :, 0])
    columns: dict[str, Any] = {"setting": range(len(settings)), "shots": [shots] * len(settings)}
    if settings.paulis is not None and settings.flips is None:
        columns["basis"] = strings(settings.paulis.bases, "XYZ")
    for qubit in range(settings.num_qubits):
        columns[f"theta_{qubit}"] = polar[:, qubit].tolist()
        columns[f"phi_{qubit}"] = (azimuth[:, qubit] + 0.0).tolist()
    return csv_table(columns, zip(*columns.values(), strict=True))
