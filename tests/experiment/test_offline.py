"""A schedule leaves as angles or OpenQASM, and an apparatus that knows nothing of labshadow measures it."""

import csv
import json
from collections import Counter
from pathlib import Path

import numpy as np
import pytest
from qiskit import QuantumCircuit, qasm3
from qiskit.quantum_info import DensityMatrix, Statevector

import labshadow as ls
from expected_warnings import may_warn
from support import (
    READOUT,
    assert_consistent,
    born,
    exact_value,
    exact_values,
    lopsided_circuit,
    lopsided_sweep,
    tensor,
)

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
    assert "labshadow ingest" in command("estimate", "run", "-o", "Z0")[2]
    assert "settings without outcomes" in command("ingest", "run", "some.csv")[2]
    assert "had outcomes already" in command("ingest", "run", "all.csv")[2]
    assert ls.load("run").num_settings == schedule.settings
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


def measured_by_hand(folder, state, rng, readout=None):
    """One {bitstring: count} for each row of angles.csv."""
    results = []
    for row in csv.DictReader(Path(folder, "angles.csv").read_text().splitlines()):
        angles = [(float(row[f"theta_{q}"]) / 2, np.exp(-1j * float(row[f"phi_{q}"]))) for q in range(3)]
        turn = tensor([[np.cos(t), np.sin(t) * e], [-np.sin(t), np.cos(t) * e]] for t, e in angles)
        chances = born(DensityMatrix(state).data, turn, readout)
        counts = rng.multinomial(int(row["shots"]), chances / chances.sum())
        results.append({f"{outcome:03b}": count for outcome, count in enumerate(counts)})
    return results


def test_a_list_of_counts_may_lack_settings_that_follow_later(here):
    ls.export_schedule(schedule := ls.PauliSchedule(3, 300, 20, seed=1, twirl=True), "run")
    counts = measured_by_hand("run", lopsided_circuit(), np.random.default_rng(1))
    with pytest.raises(ls.InputError, match="nothing says which"):
        ls.ingest("run", counts[:290], bit_order="right")
    with pytest.warns(ls.LabshadowWarning, match=r"10 settings without outcomes, such as \[7, 37"):
        first = ls.ingest(
            "run", [{} if k % 30 == 7 else each for k, each in enumerate(counts)], bit_order="right"
        )
    assert np.array_equal(first.settings.bases, np.delete(schedule.draw().bases, slice(7, None, 30), axis=0))
    whole = ls.ingest(
        "run", [each if k % 30 == 7 else {} for k, each in enumerate(counts)], bit_order="right"
    )
    at_once = ls.ingest(ls.export_schedule(schedule, "other"), counts, bit_order="right")
    assert ls.expectation(whole, LABELS).value == pytest.approx(ls.expectation(at_once, LABELS).value)
    assert_consistent(ls.expectation("run", LABELS), TRUTH)


@pytest.mark.parametrize("as_table", [False, True])
def test_a_series_and_its_calibration_go_out_and_come_back(here, as_table):
    sweep, rng = lopsided_sweep([0.3, 1.9]), np.random.default_rng(2)
    ls.export_schedule(ls.AllBasesSchedule(3, 2000), "run", sweep, calibrate=True)
    counts = [measured_by_hand(f"run/point-0000{k}", each, rng, READOUT) for k, each in enumerate(sweep)]
    rows = [
        f"{h},{k},{b},{n}"
        for h, own in zip((1.9, 0.3), counts[::-1], strict=True)
        for k, each in enumerate(own)
        for b, n in each.items()
    ]
    Path("all.csv").write_text("\n".join(["h,setting,bitstring,count", *rows]))
    outcomes = "all.csv" if as_table else counts
    with pytest.raises(ls.InputError, match="calibration has no outcomes"):
        ls.ingest("run", outcomes, bit_order="right")
    ls.ingest(
        "run/calibration",
        measured_by_hand("run/calibration", QuantumCircuit(3), rng, READOUT),
        bit_order="right",
    )
    with pytest.raises(ls.InputError, match="each of its 2 points"):
        ls.ingest("run", counts[:1], bit_order="right")
    ls.ingest("run", outcomes, bit_order="right")
    series = ls.load("run")
    assert_consistent(ls.expectation(series, LABELS), exact_values(sweep, LABELS), max_stderr=0.05)
    assert series[0].calibration.p0_given_1 == pytest.approx(READOUT.p0_given_1, abs=0.03)


def test_a_folded_sweep_is_exported_with_its_folds(command):
    Path("bell.qasm").write_text('OPENQASM 2.0; include "qelib1.inc"; qreg q[2]; h q[0]; cx q[0], q[1];')
    options = "--schedule all-bases --format qasm2 --fold 1,3 --calibrate --out run"
    assert command("export-schedule", "bell.qasm", *options.split())[0] == 0
    gates = [
        Path(f"run/{each}/circuits/setting-000000.qasm").read_text().count("cx ")
        for each in ("point-00000", "point-00001", "calibration")
    ]
    assert gates == [1, 3, 0]
