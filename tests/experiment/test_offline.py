"""A schedule leaves as angles or OpenQASM, and an apparatus that knows nothing of labshadow measures it."""

import csv
import json
from collections import Counter
from pathlib import Path

import numpy as np
import pytest
from qiskit import qasm3
from qiskit.quantum_info import DensityMatrix, Statevector

import labshadow as ls
from expected_warnings import may_warn
from support import assert_consistent, exact_value, lopsided_circuit

LABELS = ["Z0", "Y1", "X2", "Y0 X1"]
TRUTH = [exact_value(DensityMatrix(lopsided_circuit()).data, label) for label in LABELS]


def counts_of(circuit, shots, rng):
    probabilities = Statevector(circuit).probabilities()
    return Counter(
        format(each, f"0{circuit.num_qubits}b")
        for each in rng.choice(len(probabilities), shots, p=probabilities)
    )


@pytest.mark.parametrize("schedule", [ls.HaarSchedule(3, 400, 20), ls.PauliSchedule(3, 400, 20, twirl=True)])
def test_angles_out_and_a_table_in(schedule, command):
    ls.export_schedule(schedule, "run", seed=1)
    rng, lines = np.random.default_rng(0), ["Setting;Bitstring;Count"]
    for row in csv.DictReader(Path("run/angles.csv").read_text().splitlines()):
        circuit = lopsided_circuit()
        for qubit in range(3):
            circuit.rz(-float(row[f"phi_{qubit}"]), qubit)
            circuit.ry(-float(row[f"theta_{qubit}"]), qubit)
        lines += [
            f"{row['setting']};{bits};{count}"
            for bits, count in counts_of(circuit, int(row["shots"]), rng).items()
        ]
    Path("some.csv").write_text("\n".join(lines[:100]))
    Path("all.csv").write_text("\n".join(lines))
    assert "settings have no outcomes" in command("ingest", "run", "some.csv")[2]
    assert "labshadow ingest" in command("estimate", "run", "-o", "Z0")[2]
    assert command("ingest", "run", "all.csv")[0] == 0
    assert_consistent(ls.expectation(ls.load("run"), LABELS), TRUTH)
    assert "left as it is" in command("ingest", "run", "all.csv")[2]


@may_warn("Qubit 0 is taken")
@pytest.mark.parametrize(
    ("form", "schedule", "settings"),
    [("qasm2", "clifford", 300), ("qasm3", "all-bases", 27), ("qasm2", "tetrahedron", 1)],
)
@pytest.mark.slow
def test_circuits_out_and_json_in(form, schedule, settings, command):
    Path("state.qasm").write_text(qasm3.dumps(lopsided_circuit()))
    options = ["--format", form, "--schedule", schedule, "--settings", settings, "--seed", 1]
    assert command("export-schedule", "state.qasm", "--out", "run", *options)[0] == 0
    rng, files = np.random.default_rng(0), sorted(Path("run/circuits").iterdir())
    circuits = [ls.read_circuit(file) for file in files]
    assert files[0].read_text().startswith(f"OPENQASM {form[-1]}")
    Path("outcomes.json").write_text(
        json.dumps(
            [counts_of(each.remove_final_measurements(False), 9000 // settings, rng) for each in circuits]
        )
    )
    assert_consistent(ls.expectation(ls.ingest("run", "outcomes.json"), LABELS), TRUTH)


def test_what_cannot_be_exported_leaves_nothing(here):
    with pytest.raises(ls.InputError, match="Use circuits"):
        ls.export_schedule(ls.CliffordSchedule(2, 5), "run")
    assert not list(here.iterdir())
