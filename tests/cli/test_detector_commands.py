import json
from pathlib import Path

import numpy as np
import pytest

import labshadow as ls
from labshadow.calibration import ReadoutCalibration
from support import REFERENCE_DATA, needs_reference_data

BELL = 'OPENQASM 2.0; include "qelib1.inc"; qreg q[2]; creg herald[1]; h q[0]; cx q[0],q[1];'


def first_estimate(command, *arguments):
    status, output, errors = command(*arguments, "--json")
    assert status == 0, errors
    return json.loads(output)["estimates"][0]


def test_loss_and_post_selection(command):
    Path("atoms.csv").write_text("basis,bitstring,count\nZZ,00,60\nZZ,10,30\nZZ,11,10\nZZ,21,100")
    asked = ("estimate", "atoms.csv", "-o", "Z0", "--lost", 2)
    for condition, truth in ((None, -20 / 200), ("intact", 80 / 100), ("1=1", 20 / 40)):
        found = first_estimate(command, *asked, *["--postselect", condition] * bool(condition))
        assert found["value"] == pytest.approx(truth)
    for condition in ("1", "1=x", "1=2", "7=1", "herald=1", "1=0,1=1"):
        assert command(*asked, "--postselect", condition)[0] == 1
    assert "--lost 2" in command(*asked[:4])[2]
    command("import", "atoms.csv", "--lost", 2, "--out", "run")
    assert "100 of 200 shots are complete" in command("info", "run")[1]
    assert first_estimate(command, "estimate", "run", "-o", "Z0", "--postselect", "1=0")["value"] == 1


def test_a_herald(command):
    Path("bell.qasm").write_text(BELL + "measure q[0] -> herald[0];")
    asked = ("-o", "Z1", "--method", "matched", "--postselect")
    found = first_estimate(
        command, "run", "bell.qasm", "--out", "run", "--seed", 1, *asked[:2], asked[4], "herald=1"
    )
    assert found["value"] == pytest.approx(-1, abs=4 * found["stderr"])
    assert first_estimate(command, "estimate", "run", *asked, "herald=0")["value"] == 1


def test_the_faults_that_a_calibration_measures(command):
    flags = ("--effects", "--crosstalk", "--preparation")
    output = command(
        "calibrate", "--backend", "stim", "--qubits", 0, "--shots", 200, "--out", "c.json", *flags
    )[1]
    assert all(words in output for words in ("tilt of Y", "preparation error", "Crosstalk was measured"))
    Path("bell.qasm").write_text(BELL)
    assert command("run", "bell.qasm", "--settings", 30, "--crosstalk", "--out", "run")[0] == 0
    assert ls.load("run").calibration.crosstalk and not ls.load("run").calibration.effects
    assert "Choose one" in command("run", "bell.qasm", "--effects", "--no-calibrate")[2]


def test_a_detector_from_a_file(command):
    rng = np.random.default_rng(1)
    prepared = rng.integers(2, size=(200, 2))
    points = prepared * [3, 3j] + rng.normal(size=(200, 2, 2)) @ [0.3, 0.3j]
    np.savez("shots.npz", prepared=prepared, signals=points)
    columns = np.c_[points.imag[:, ::-1], range(200), points.real, prepared]
    header = "q_1,q_0,shot,i_0,i_1,prepared_0,prepared_1"
    np.savetxt("shots.csv", columns, delimiter=",", header=header, comments="")
    for name in ("shots.npz", "shots.csv"):
        assert command("calibrate", "--signals", name, "--out", f"{name}.json")[0] == 0
        found = ReadoutCalibration.load(f"{name}.json")
        assert found.clouds == ReadoutCalibration.from_signals(prepared, points).clouds
    for text, message in (("qubit,prepared,signal\n0,0,1\n5,1,2", "differs"), ("prepared\n1", "expected")):
        Path("bad.csv").write_text(text)
        assert message in command("calibrate", "--signals", "bad.csv", "--out", "bad.json")[2]


@needs_reference_data
def test_the_third_cloud_of_the_delft_voltages_is_pointed_out(command):
    lines = (REFERENCE_DATA / "delft_single_shots" / "shots.csv").read_text().splitlines()
    Path("half.csv").write_text("\n".join(lines[:4095]))
    prepared, volts = np.loadtxt(lines[4095:], delimiter=",").T
    np.savez("ones.npz", bases=["Z"], signals=volts[prepared == 1].reshape(1, -1, 1))
    assert "neither cloud" in command("calibrate", "--signals", "half.csv", "--out", "detector.json")[2]
    assert "need a detector" in command("estimate", "ones.npz", "-o", "Z0")[2]
    found = first_estimate(command, "estimate", "ones.npz", "-o", "Z0", "--calibration", "detector.json")
    assert abs(found["value"] + 1) < 3 * found["stderr"] < 0.1
    command("report", "ones.npz", "--calibration", "detector.json", "--out", "page.html")
    text = Path("page.html").read_text()
    assert "belong to neither cloud. That may be a third cloud" in text and "Clouds of the signals" in text
