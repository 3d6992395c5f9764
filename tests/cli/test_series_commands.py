import json
from pathlib import Path

import numpy as np
import pytest

import labshadow as ls

PROGRAM = 'OPENQASM 3; include "stdgates.inc"; input float h; qubit[2] q; ry(h) q[0]; cx q[0], q[1];'
SHOTS = ("--settings", 3000, "--seed", 1)


@pytest.fixture(autouse=True)
def program(here):
    Path("quench.qasm").write_text(PROGRAM)


def assert_follow(output, key, places, truths):
    estimates = json.loads(output)["estimates"]
    assert [each[key] for each in estimates] == places
    for estimate, truth in zip(estimates, truths, strict=True):
        assert abs(estimate["value"] - truth) < 4.5 * estimate["stderr"] < 0.5


def test_a_sweep_is_run_estimated_exported_and_reported(command):
    assert command("run", "quench.qasm", "--sweep", "h=0:2:3", "--out", "run", *SHOTS)[0] == 0
    assert (
        command("export", "run", "--out", "run.csv")[0]
        == command("import", "run.csv", "--out", "again")[0]
        == 0
    )
    for source in ("run", "run.csv", "again"):
        assert_follow(command("estimate", source, "-o", "Z1", "--json")[1], "h", [0, 1, 2], np.cos([0, 1, 2]))
    assert command("estimate", "run", "-o", "Z1")[1].startswith("h ")
    assert json.loads(command("info", "run", "--json")[1])["num_points"] == 3
    assert command("status", "run")[0] == command("resume", "run")[0] == command("report", "run")[0] == 0
    assert "Entropy profile" in Path("run/report.html").read_text()
    (one,) = json.loads(command("estimate", "run", "--where", "h=1", "-o", "Z1", "--json")[1])["estimates"]
    assert one["value"] == ls.expectation(ls.load("run")[1], "Z1").value


def test_a_parameter_that_qiskit_renamed_is_swept_by_its_own_name(command):
    Path("renamed.qasm").write_text(
        PROGRAM.replace(" h;", " t_0;").replace("(h) q[0];", "(2 * t_0) q[0]; t q[0];")
    )
    output = command("run", "renamed.qasm", "--sweep", "t=0.2,1", "-o", "Z1", "--json", *SHOTS)[1]
    assert_follow(output, "t", [0.2, 1], np.cos([0.4, 2]))


def test_several_circuits_are_one_series(command):
    for name, angle in (("a", "0.3"), ("b", "2")):
        Path(f"{name}.qasm").write_text(PROGRAM.replace("input float h;", "").replace("(h)", f"({angle})"))
    output = command("run", "a.qasm", "b.qasm", "-o", "Z1", "--json", *SHOTS)[1]
    assert_follow(output, "circuit", ["a.qasm", "b.qasm"], np.cos([0.3, 2]))


def test_mitigation(command):
    assert (
        command("run", "quench.qasm", "--sweep", "h=0.3,2.5", "--fold", "1,3", "--out", "run", *SHOTS)[0] == 0
    )
    output = command("estimate", "run", "-o", "Z1", "--extrapolate", "linear", "--json")[1]
    assert_follow(output, "h", [0.3, 2.5], np.cos([0.3, 2.5]))
    assert "spread" in command("estimate", "run", "-o", "Z1", "--extrapolate", "linear")[1]
    output = command("estimate", "run", "--where", "fold=1", "-o", "Z1", "--distill", 2, "--json")[1]
    assert_follow(output, "h", [0.3, 2.5], np.cos([0.3, 2.5]))
    assert "mitigated" in output


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((), "--sweep h="),
        (("--sweep", "g=0:1:3"), "no parameter 'g'"),
        (("--sweep", "h=0:1:0"), "no values"),
        (("--sweep", "h=0:1"), "Cannot read"),
        (("--sweep", "h=1", "--fold", "1,2"), "at least 2 apart"),
    ],
)
def test_bad_sweeps(command, arguments, message):
    status, _, errors = command("run", "quench.qasm", "--out", "run", *arguments)
    assert status and message in errors and "Traceback" not in errors and not Path("run").exists()
