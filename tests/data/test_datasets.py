"""Constructors, merging and the run directory."""

import hashlib
import json
from pathlib import Path

import numpy as np
import pytest
from qiskit import qpy
from qiskit.quantum_info import random_clifford

import labshadow as ls
from expected_warnings import may_warn
from labshadow.backends import StatevectorBackend
from labshadow.errors import StorageError
from support import FIXTURES, READOUT, lopsided_circuit

ASKED = ["Y0", "Z1 X2", "X0 - 0.5 Z2"]
SCHEDULES = {
    "pauli": ls.PauliSchedule(3, 60, 4, probabilities={"X": 0.2, "Y": 0.3, "Z": 0.5}, twirl=True),
    "haar": ls.HaarSchedule(3, 20, 4),
    "clifford": ls.CliffordSchedule(3, 60, 4, synthesis="shallow"),
    "axes": ls.POVMSchedule(ls.POVM.cube(), 3, 20, 4),
    "dilation": ls.POVMSchedule(ls.POVM.tetrahedron(), 3, 20, 4),
    "all_bases": ls.AllBasesSchedule(3, 4),
    "ghz": ls.GHZFidelitySchedule(3, 20, 4),
}


def assert_same(first, second):
    assert (first.design, first.settings.kind) == (second.design, second.settings.kind)
    assert np.array_equal(first.shot_bits, second.shot_bits) and np.array_equal(first.offsets, second.offsets)
    mine, theirs = first.settings.row_arrays(), second.settings.row_arrays()
    assert mine.keys() == theirs.keys() and all(np.array_equal(mine[name], theirs[name]) for name in mine)
    assert first.settings.same_ensemble(second.settings)
    a, b = ls.expectation(first, ASKED), ls.expectation(second, ASKED)
    assert np.allclose([a.value, a.stderr], [b.value, b.stderr], equal_nan=True)


@may_warn("No setting measured", "Too few hits")
@pytest.mark.parametrize("name", SCHEDULES)
def test_runs_are_the_same_in_memory_on_disk_streamed_and_saved_again(name, here, monkeypatch):
    monkeypatch.setattr(StatevectorBackend, "executions_per_chunk", 50)
    options = {"backend": "statevector", "seed": 1, "calibrate": True}
    in_memory = ls.run(lopsided_circuit(), SCHEDULES[name], **options)
    stored = ls.run(lopsided_circuit(), SCHEDULES[name], out="run", **options)
    assert len(stored.calibrations) > 1
    stored.save("copy")
    stored.export("copy.npz")
    for other in (
        stored,
        ls.load("run"),
        ls.load("run/manifest.json"),
        ls.load("copy"),
        ls.load("copy.npz"),
        ls.resume("run"),
    ):
        assert_same(in_memory, other)
    assert ls.load("copy").provenance == stored.provenance
    streamed, loaded = ls.expectation("run", ASKED), ls.expectation(stored, ASKED)
    assert np.allclose([streamed.value, streamed.stderr], [loaded.value, loaded.stderr], equal_nan=True)


def test_numpy_and_json_alone_read_a_run(here):
    data = ls.run(lopsided_circuit(10), ls.PauliSchedule(10, 7, 3), out="run", seed=1)
    manifest = json.loads(Path("run/manifest.json").read_text())
    settings, shots = (np.load(f"run/{name}-00000.npz", allow_pickle=False) for name in ("settings", "shots"))
    is_y, is_z, bits = (
        np.unpackbits(a, axis=1, count=10, bitorder="little")
        for a in (settings["is_y"], settings["is_z"], shots["bits"])
    )
    assert np.array_equal(is_y + 2 * is_z, data.settings.bases) and np.array_equal(
        bits.reshape(7, 3, 10), data.bits
    )
    assert (
        manifest["chunks"][0]["sha256"]
        == hashlib.sha256(Path("run/shots-00000.npz").read_bytes()).hexdigest()
    )
    assert (
        manifest["provenance"]["circuit"].startswith("OPENQASM 3")
        and "qiskit" in manifest["provenance"]["versions"]
    )


@may_warn("Too few hits")
@pytest.mark.parametrize(
    "name", sorted(path.name for path in (FIXTURES / "format_1").glob("*") if path.name != "expected.json")
)
def test_files_of_format_1_open_whole(name, here):
    import shutil

    shutil.copytree(FIXTURES / "format_1", "old")
    expected = json.loads(Path("old/expected.json").read_text())[name]
    if name == "calibration.json":
        assert ls.calibration.ReadoutCalibration.load(f"old/{name}").p0_given_1.tolist() == pytest.approx(
            expected
        )
        return
    if name == "unfinished" and Path("old/unfinished/circuit.qpy").read_bytes()[6] > qpy.QPY_VERSION:
        with pytest.raises(ls.LabshadowError, match="newer Qiskit"):
            ls.resume("old/unfinished")
        return
    if name == "unfinished":
        assert ls.resume("old/unfinished").num_shots == expected
        return
    data = ls.load(f"old/{name}")
    assert [data.num_settings, int(data.shot_bits.sum()), len(data.calibrations)] == expected["sizes"]
    assert ls.expectation(data, ASKED).value == pytest.approx(expected["values"])


def test_nothing_is_overwritten(here):
    data = ls.run(lopsided_circuit(), ls.PauliSchedule(3, 5), out="run")
    before = {path: path.read_bytes() for path in Path("run").iterdir()}
    for write in (
        lambda: data.save("run"),
        lambda: ls.run(lopsided_circuit(), ls.PauliSchedule(3, 5), out="run"),
        lambda: data.export("run/shots-00000.npz"),
    ):
        with pytest.raises(FileExistsError, match="never overwritten"):
            write()
    assert {path: path.read_bytes() for path in Path("run").iterdir()} == before
    Path("empty").mkdir()
    data.save("empty")
    assert sorted(path.name for path in here.iterdir()) == ["empty", "run"]


@may_warn("Too few hits", "shots-.* is missing")
def test_damage_is_detected_and_a_simulation_is_repaired(here):
    data = ls.run(lopsided_circuit(), ls.PauliSchedule(3, 50), out="run", seed=1)
    Path("run/shots-00000.npz").write_bytes(b"junk")
    with pytest.raises(StorageError, match="checksum"):
        ls.load("run")
    assert_same(ls.resume("run"), data)
    assert Path("run/shots-00000.damaged").read_bytes() == b"junk"
    manifest = Path("run/manifest.json")
    manifest.write_text(manifest.read_text().replace('"format_version": 1', '"format_version": 99', 1))
    with pytest.raises(ls.InputError, match=r"version 99.*Upgrade"):
        ls.load("run")
    manifest.write_text("{")
    with pytest.raises(ls.InputError, match="not valid JSON"):
        ls.load("run")


def test_constructors_agree_on_order():
    by_counts = ls.Dataset.from_counts({"XZ": {"01": 2}, "YY": {"1 0": 1}})
    assert by_counts.settings.bases.tolist() == [[2, 0], [1, 1]] and by_counts.shot_bits.tolist() == [
        [1, 0],
        [1, 0],
        [0, 1],
    ]
    for bases in ([[2, 0]], ["ZX"], [["z", "x"]], np.array([[2.0, 0.0]])):
        assert ls.Dataset.from_paulis(bases, [[True, False]]).settings.bases.tolist() == [[2, 0]]
    with pytest.raises(ls.InputError, match="differ in their number of shots"):
        _ = by_counts.bits


def test_the_callers_arrays_are_not_shared():
    bases, bits = np.zeros((2, 1), np.uint8), np.zeros((2, 1), np.uint8)
    data = ls.Dataset.from_paulis(bases, bits)
    bases += 1
    bits += 1
    assert not data.bits.any() and not data.settings.bases.any() and not data.bits.flags.writeable


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: ls.Dataset.from_paulis([[0, 1]], [[1, -1]]), "holds -1.*eigenvalues"),
        (lambda: ls.Dataset.from_paulis([[0, 1]], [[0.5, 1]]), "holds 0.5"),
        (lambda: ls.Dataset.from_paulis([[0, 1]], [[256, 1]]), "holds 256"),
        (lambda: ls.Dataset.from_paulis([[0, 1]], [[np.nan, 1]]), "holds nan"),
        (lambda: ls.Dataset.from_paulis([[0, 3]], [[0, 1]]), "holds 3"),
        (lambda: ls.Dataset.from_paulis(["XI"], [[0, 1]]), "holds 'I'"),
        (lambda: ls.Dataset.from_paulis([[0, 1]], [[0, 1, 1]]), r"shape \(1, shots, 2\)"),
        (lambda: ls.Dataset.from_paulis([[0, 1], [0]], [[0, 1]]), "regular array"),
        (lambda: ls.Dataset.from_paulis([], []), "shape"),
        (lambda: ls.Dataset.from_paulis([[0]], [[0]], design="adaptive"), "design"),
        (lambda: ls.Dataset.from_paulis([[0]], [[0]], probabilities={"Z": 1}), "probability is 0"),
        (lambda: ls.Dataset.from_counts({"XZ": {"011": 1}}), "2 bits"),
        (lambda: ls.Dataset.from_counts({"XZ": {"01": -1}}), "whole number"),
        (lambda: ls.Dataset.from_counts({"XZ": {"01": 0.48}}), "whole number"),
        (lambda: ls.Dataset.from_counts({"XZ": {}}), "no shots"),
        (lambda: ls.Dataset.from_counts({"01": 480}), "must look like"),
        (lambda: ls.Dataset.from_unitaries(np.ones((1, 1, 2, 2)), [[0]]), "not unitary"),
        (
            lambda: ls.Dataset.from_cliffords([random_clifford(1), random_clifford(2)], [[0], [0]]),
            "same number",
        ),
        (lambda: ls.Dataset.from_cliffords([np.eye(2)], [[0]]), "stim.Tableau"),
    ],
)
def test_bad_arrays(build, message):
    with pytest.raises(ls.InputError, match=message):
        build()


def test_bases_that_are_not_uniform_warn():
    with pytest.warns(ls.LabshadowWarning, match="do not look drawn"):
        ls.Dataset.from_paulis(["XX", "YY", "ZZ"] * 100, np.zeros((300, 2)))


def test_merging():
    def measured(seed, schedule=None, circuit=None, **options):
        return ls.run(
            circuit or lopsided_circuit(), schedule or ls.PauliSchedule(3, 400, 2), seed=seed, **options
        )

    first, second = measured(1), measured(2, ls.PauliSchedule(3, 200, 4, twirl=True))
    pooled = ls.expectation(first + second, ASKED).value
    assert pooled == pytest.approx(
        (ls.expectation(first, ASKED).value + ls.expectation(second, ASKED).value) / 2
    )
    assert (
        measured(1, ls.AllBasesSchedule(3, 10)) + measured(2, ls.AllBasesSchedule(3, 10))
    ).num_shots == 540
    for other, message in [
        (first, "counted twice"),
        (measured(2, ls.PauliSchedule(3, 400, 2, seed=1)), "share their random settings"),
        (measured(2, ls.HaarSchedule(3, 5)), "random unitary"),
        (measured(2, ls.PauliSchedule(3, 5, probabilities={"Z": 1})), "different distributions"),
        (measured(2, readout=READOUT), "only one is calibrated"),
        (measured(2, circuit=lopsided_circuit().inverse()), "different circuits"),
    ]:
        with pytest.raises(ls.InputError, match=message):
            first.merge(other)
