import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from qiskit import qasm2, qasm3
from qiskit.quantum_info import DensityMatrix

import labshadow as ls
from labshadow.cli.common import printing_caveats
from support import exact_purity, exact_value, lopsided_circuit, reduced

RHO = DensityMatrix(lopsided_circuit()).data


@pytest.fixture
def state(here):
    measured = lopsided_circuit()
    measured.measure_all()
    Path("state.qasm").write_text(qasm3.dumps(measured), "utf-16")
    Path("state2.qasm").write_text(qasm2.dumps(lopsided_circuit()))
    return "state.qasm"


def assert_close(output, truths):
    estimates = json.loads(output)["estimates"]
    assert len(estimates) == len(truths)
    for estimate, truth in zip(estimates, truths, strict=True):
        assert abs(estimate["value"] - truth) < 4.5 * estimate["stderr"] < 1, estimate


def test_run_estimate_and_info(command, state):
    status, output, errors = command(
        "run",
        state,
        "--schedule",
        "pauli",
        "--settings",
        3000,
        "--shots",
        2,
        "--backend",
        "statevector",
        "--seed",
        1,
        "--out",
        "run",
    )
    assert (
        status == 0 and "6,000 shots are saved in run" in output and "Dropped the circuit's 3 final" in errors
    )
    questions = [
        "--observable",
        "X0 Y2",
        "--observable",
        "Z1",
        "--purity",
        "0,2",
        "--entropy",
        "1",
        "--moment",
        "0-1",
        "--fidelity",
        "state2.qasm",
    ]
    status, output, _ = command("estimate", "run", *questions, "--json", "--out", "found.csv")
    third = np.trace(np.linalg.matrix_power(reduced(RHO, [0, 1]), 3)).real
    assert_close(
        output,
        [
            exact_value(RHO, "X0 Y2"),
            exact_value(RHO, "Z1"),
            exact_purity(RHO, [0, 2]),
            -np.log2(exact_purity(RHO, [1])),
            third,
            1,
        ],
    )
    assert (
        json.loads(output)["estimates"][0]["name"] == "X0 Y2"
        and len(Path("found.csv").read_text().splitlines()) == 7
    )
    for method in ("matched", "median_of_means", "local_duals"):
        assert_close(
            command("estimate", "run", "-o", "Z1", "--method", method, "--json")[1], [exact_value(RHO, "Z1")]
        )
    assert_close(
        command("estimate", "run", "--purity", "0", "--method", "hamming", "--json")[1],
        [exact_purity(RHO, [0])],
    )
    assert "95% interval" in command("estimate", "run", "-o", "Z1")[1]
    assert (
        "3,000" in command("info", "run")[1]
        and json.loads(command("info", "run", "--json")[1])["num_shots"] == 6000
    )
    assert command("resume", "run")[0] == 0 and "arrived" in command("status", "run")[1]


@pytest.mark.parametrize(
    "options",
    [
        "haar",
        "clifford",
        "tetrahedron",
        "povm --povm cube",
        "povm --povm mine.npy",
        "all-bases",
        "locally-biased",
        "derandomized",
        "pauli --bias X=0.2,Y=0.5,Z=0.3 --twirl",
    ],
)
def test_every_schedule(command, state, options):
    np.save("mine.npy", ls.POVM.cube().depolarized(0.1).effects)
    arguments = [
        "--settings",
        500,
        "--shots",
        40,
        "--seed",
        1,
        "--calibrate",
        "--qubits",
        "2,1",
        "--out",
        "run",
        "-o",
        "Y0",
        "-o",
        "X0 Y1",
        "--json",
    ]
    output = command("run", state, "--schedule", *options.split(), *arguments)[1]
    assert_close(output, [exact_value(RHO, "Y2"), exact_value(RHO, "X2 Y1")])


def test_a_fake_device_with_a_saved_calibration(command, state):
    assert (
        command("calibrate", "--backend", "fake_manila", "--qubits", "2", "--out", "cal.json", "--seed", 1)[0]
        == 0
    )
    Path("one.stim").write_text("X 0")
    arguments = [
        "run",
        "one.stim",
        "--backend",
        "fake_manila",
        "--calibration",
        "cal.json",
        "--schedule",
        "all-bases",
        "--shots",
        2000,
        "--seed",
        2,
    ]
    _, output, errors = command(*arguments, "--layout", "2", "--out", "run", "-o", "Z0", "--json")
    assert_close(output, [-1])
    assert (
        json.loads(output)["estimates"][0]["raw_value"] > -0.85 and "physical qubits [2], but" not in errors
    )
    assert "physical qubits [2], but" in command(*arguments, "--layout", "0", "--dry-run")[2]
    assert "QPU seconds" in command(*arguments, "--dry-run")[1]
    assert "over the budget" in command(*arguments, "--max-qpu-seconds", 3)[2] and not Path("runs").exists()
    assert "p(0|1)" in command("info", "run")[1]


def test_import_export_and_the_planner(command):
    Path("counts.json").write_text('{"XZ": {"01": 30, "11": 10}}')
    Path("more.csv").write_text("basis,bitstring,count\nXZ,00,40")
    assert command("import", "counts.json", "more.csv", "--out", "run")[0] == 0
    assert command("export", "run", "--out", "all.csv")[0] == 0
    for source in ("run", "all.csv"):
        estimates = json.loads(command("estimate", source, "-o", "Z0", "-o", "X1", "-o", "Y0", "--json")[1])[
            "estimates"
        ]
        assert [each["value"] for each in estimates] == [0, 0.75, None]
    assert command("shots-needed", "--num-qubits", 4, "-o", "Z0 Z1", "--precision", 0.1)[1] == "3458\n"


def test_the_demo_is_close_to_exact_and_calibration_helps(command):
    estimates = json.loads(command("demo", "--json")[1])["estimates"]
    raw, calibrated = (
        np.array([abs(each[key] - each["exact"]) for each in estimates]) for key in ("raw_value", "value")
    )
    assert np.all(calibrated < raw) and calibrated.max() < 0.07 and raw.max() > 0.15
    assert_close(
        command("demo", "--backend", "statevector", "--json")[1], [each["exact"] for each in estimates]
    )


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("run missing.qasm", "Cannot read missing.qasm"),
        ("run broken.qasm", "not a valid OpenQASM"),
        ("run huge.qasm", "above the limit"),
        ("run state.qasm --out taken", "never overwritten"),
        ("run state.qasm --settings 0", "at least 1"),
        ("run state.qasm --settings many", "Invalid value"),
        ("run state.qasm --schedule odd", "--schedule must be"),
        ("run state.qasm --schedule derandomized", "tailored"),
        ("run state.qasm --qubits 0,x", "Cannot read the qubits"),
        ("run state.qasm --mode batch", "no option mode"),
        ("run state.qasm -o Z7", "acts on 8 qubits"),
        ("run state.qasm --no-calibrate --group 0,1", "Choose one"),
        ("estimate taken -o Z0", "no manifest.json"),
        ("estimate counts.json", "Nothing was asked"),
        ("estimate counts.json -o X0", "answer none"),
        ("estimate counts.json -o Z0 --method best", "method must be"),
        ("estimate counts.json --purity 0", "every Pauli"),
        ("export counts.json --out x.xlsx", "End x.xlsx"),
        ("resume nowhere", "not a run"),
        ("report state.qasm", "no header"),
    ],
)
def test_bad_input_gets_a_message_and_writes_nothing(command, state, arguments, message):
    Path("broken.qasm").write_text("OPENQASM 3; qubit q; h q")
    Path("huge.qasm").write_text("OPENQASM 2.0; qreg q[4000000000];")
    Path("counts.json").write_text('{"Z": {"0": 5}}')
    Path("taken").mkdir()
    Path("taken/notes").touch()
    before = set(Path().rglob("*"))
    status, output, errors = command(*arguments.split())
    assert status in (1, 2) and message in errors and not output.strip()
    assert set(Path().rglob("*")) == before


@pytest.mark.skipif(os.name == "nt", reason="needs a pseudo-terminal")
@pytest.mark.slow
def test_progress_shows_on_a_terminal_only():
    import pty

    script = "import time, labshadow._progress as p\nfor _ in p.track([0], 'Counting', 1): time.sleep(2)"
    assert subprocess.run([sys.executable, "-c", script], capture_output=True, check=True).stderr == b""
    reader, terminal = pty.openpty()
    subprocess.run(
        [sys.executable, "-c", script], stderr=terminal, check=True, env={**os.environ, "TERM": "xterm"}
    )
    os.close(terminal)
    assert b"Counting" in os.read(reader, 10_000)
    os.close(reader)


@pytest.mark.parametrize("name", ["", "run", "nsqst", "nsqst fit"])
def test_help_gives_flags_no_type(command, name):
    output = command(*name.split(), "--help")[1]
    assert "--help" in output and "<bool>" not in output


@pytest.mark.parametrize(
    ("start", "preferred", "older"),
    [
        ("run state.qasm --dry-run", "--noise-factors 1,3,5", "--fold 1,3,5"),
        ("estimate none.csv -o Z0", "--passes x", "--sweeps x"),
        ("estimate none.csv -o Z0", "--max-bond x", "--bond-dimension x"),
        ("tn-ice fit none.csv --out fit.npz", "--passes x", "--sweeps x"),
        ("tn-ice fit none.csv --out fit.npz", "--max-bond x", "--bond-dimension x"),
    ],
)
def test_older_spellings_name_the_same_option(command, state, start, preferred, older):
    results = [command(*f"{start} {flag}".split()) for flag in (preferred, older)]
    assert results[0] == results[1] and "No such option" not in results[0][2]


def test_caveats_are_printed_at_once_and_once_each(capsys):
    with printing_caveats(), ls.caveats.silenced("budget"):
        ls.caveats.warn("job", "A job failed.")
        assert capsys.readouterr().err == "note: A job failed.\n"
        ls.caveats.warn("job", "A job failed.")
        ls.caveats.warn("budget", "This code is silenced.")
        ls.caveats.warn("mitigated", "This is only a note.")
        with ls.caveats.collected() as kept:
            ls.caveats.warn("job", "An estimator keeps this one.")
    assert capsys.readouterr().err == "" and kept == ["An estimator keeps this one."]


def test_observables_in_a_workbook_beside_a_file_of_data(command):
    Path("counts.json").write_text('{"ZZ": {"00": 60, "01": 40}}')
    book = pytest.importorskip("openpyxl").Workbook()
    for row in (["pauli", "coefficient", "t"], ["Z0", 2, 1], ["Z1", 1, 2]):
        book.active.append(row)
    book.save("h.xlsx")
    arguments = "estimate", "counts.json", "--observables", "h.xlsx", "--json"
    for more in ((), ("--columns", "ignore=t")):
        status, output, errors = command(*arguments, *more)
        assert status == 0, errors
        assert json.loads(output)["estimates"][0]["value"] == pytest.approx(1.4)
        assert ("'t' is not used" in errors) == (not more)
