"""Small files that would grow huge are refused first, and ordinary input gets a message that fits it."""

import json
import tracemalloc
import zipfile
from pathlib import Path

import h5py
import numpy as np
import openpyxl
import pytest
from qiskit import QuantumCircuit
from scipy.io import savemat

import labshadow as ls
from expected_warnings import may_warn
from labshadow.errors import SizeLimitError
from support import assert_consistent, lopsided_circuit

QASM3 = 'OPENQASM 3; include "stdgates.inc"; qubit[2] q; bit[2] c;'
DOUBLING = "gate g0 a {rx(0.1) a;}" + "".join(
    f"gate g{k} a {{g{k - 1} a; g{k - 1} a;}}" for k in range(1, 50)
)


@pytest.mark.parametrize(
    ("name", "text", "limit"),
    [
        ("long.stim", "REPEAT 1000000000 {\nH 0\nCX 0 1\n}", "STIM_INSTRUCTIONS"),
        (
            "wide.stim",
            f"REPEAT 100000 {{\nH {' '.join(map(str, range(50)))}\n}}\nM 0",
            "CIRCUIT_INSTRUCTIONS",
        ),
        ("cubed.stim", "REPEAT 1000 {\n" * 3 + "H 0\n" + "}\n" * 3, "STIM_INSTRUCTIONS"),
        ("deep.stim", "REPEAT 1 {\n" * 100_000 + "H 0\n" + "}\n" * 100_000, "NESTING"),
        (
            "two.qasm",
            f'OPENQASM 2.0; include "qelib1.inc"; qreg q[1]; {DOUBLING} g49 q[0];',
            "CIRCUIT_INSTRUCTIONS",
        ),
        ("three.qasm", f"{QASM3} {DOUBLING} g49 q[0];", "CIRCUIT_INSTRUCTIONS"),
        (
            "while.qasm",
            f"{QASM3} x q[0]; c[0] = measure q[0]; while (c[0]) {{ h q[1]; c[0] = measure q[0]; }}",
            "LOOP",
        ),
        (
            "inner.qasm",
            f"{QASM3} c[1] = measure q[1]; if (!c[1]) {{ while (c == 0) {{ c[0] = measure q[0]; }} }} h q;",
            "LOOP",
        ),
    ],
    ids=lambda each: each[:12],
)
def test_a_circuit_that_would_not_end_is_refused(command, name, text, limit):
    Path(name).write_text(text)
    status, _, errors = command("run", name, "--settings", 10, "--out", "run")
    assert status and f"MAX_{limit}" in errors and "Traceback" not in errors


@may_warn("The circuit's .* mid-circuit")
def test_a_loop_that_ends_runs_unchanged():
    circuit = QuantumCircuit(2, 1)
    with circuit.while_loop((circuit.clbits[0], False)):
        circuit.x(1)
        circuit.ry(np.pi / 3, 0)
        circuit.measure(0, 0)
    # The rounds are geometric with the chance 1/4 of ending, so their parity has the mean -1/7.
    assert_consistent(
        ls.expectation(ls.run(circuit, ls.BasisSchedule(["ZZ"], 3000), seed=1), ["Z0", "Z1"]), [-1, -1 / 7]
    )


def series_table():
    Path("file").write_text(
        "t,basis,bitstring,count\n" + "".join(f"{t},ZZ,00,50000000\n" for t in range(200))
    )
    return {"columns": {"coordinate": "t"}}


def ibm_result():
    circuit = {
        "data": {"counts": {"0x0": 50_000_000}},
        "header": {"memory_slots": 2, "metadata": {"basis": "ZZ"}},
    }
    Path("file").write_text(json.dumps({"results": [circuit] * 200}))


def stray_cell():
    book = openpyxl.Workbook()
    book.active.append(["basis", "bitstring", "count"])
    book.active.append(["ZZ", "01", 5])
    book.active["BK1048576"] = "note"
    book.save("file")


def declared_hdf5():
    with h5py.File("file", "w") as file:
        file.create_dataset("bits", (2**20, 4000), np.uint8, chunks=True)


def packed_npz():
    with Path("file").open("wb") as file:
        np.savez_compressed(file, bits=np.zeros((2**16, 1000), np.uint8))


def packed_matlab():
    savemat("file", {"bits": np.zeros((2**16, 1000), np.uint8)}, appendmat=False, do_compression=True)


@pytest.mark.parametrize(
    "write", [series_table, ibm_result, stray_cell, declared_hdf5, packed_npz, packed_matlab]
)
def test_data_that_would_grow_huge_are_refused_before_they_do(here, write):
    options = write() or {}
    tracemalloc.start()
    with pytest.raises(SizeLimitError):
        ls.load("file", **options)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 60e6


def test_a_cut_workbook_is_called_one(here):
    with zipfile.ZipFile("cut.xlsx", "w") as archive:
        archive.writestr("xl/workbook.xml", "x" * 999)
    Path("cut.xlsx").write_bytes(Path("cut.xlsx").read_bytes()[:500])
    with pytest.raises(ls.InputError, match=r"workbook .* cut short"):
        ls.load("cut.xlsx")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("R,I0I1,Z0,X0X1\n0.7,-1.0,0.4,0.2\n", "a column for each label"),
        (" &FCI NORB=1,\n &END\n 0.7 1 1 1 1\n", "fermionic"),
    ],
)
def test_files_of_observables_that_cannot_be_read_say_why(tmp_path, text, message):
    (tmp_path / "file").write_text(text)
    with pytest.raises(ls.InputError, match=message):
        ls.read_observables(tmp_path / "file")


def test_ordinary_input_is_read(tmp_path):
    data = ls.Dataset.from_counts({"ZZ": {"01": 90, "11": 10}})
    assert ls.expectation(data, "1.000*Z(q(0))-0.500*Z(q(1))").value == pytest.approx(-1.4)
    assert ls.fidelity(data, np.array([[0], [1], [0], [0]])).value == pytest.approx(0.9)
    with pytest.raises(ls.InputError, match="settings, not shots"):
        data.select(data.shot_bits[:, 1] == 0)
    (tmp_path / "file").write_text("basis,first,second\nZZ,\"{'00': 48}\",\"{'00': 9, '01': 1}\"\n")
    columns = {"count": "second", "ignore": "first"}
    assert ls.load(tmp_path / "file", columns=columns, bit_order="right", design="fixed").num_shots == 10


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["Circuit", "CircuitMPS", "CircuitPermMPS"])
def test_the_states_of_quimbs_circuits_are_targets(kind):
    import quimb.tensor

    theirs, ours = getattr(quimb.tensor, kind)(3), QuantumCircuit(3)
    theirs.apply_gates([("RX", 1.0, 0), ("RY", 0.4, 1), ("CX", 0, 2), ("T", 2)])
    for name, *arguments in [("rx", 1.0, 0), ("ry", 0.4, 1), ("cx", 0, 2), ("t", 2)]:
        getattr(ours, name)(*arguments)
    data = ls.run(lopsided_circuit(), ls.AllBasesSchedule(3, 100), seed=1)
    assert ls.fidelity(data, theirs.psi).value == pytest.approx(ls.fidelity(data, ours).value)
