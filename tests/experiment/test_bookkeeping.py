"""What a plan shows, and what it costs to keep a run whole on disk."""

import json
import shutil
import threading
from pathlib import Path

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel

import labshadow as ls
from expected_warnings import may_warn
from labshadow import _files
from labshadow.backends import AerBackend, Backend
from labshadow.data.store import directory, journal
from labshadow.errors import OutputExistsError, StorageError
from support import FIXTURES, assert_consistent, exact_values, ising_circuit, lopsided_sweep


def test_the_plan_shows_gates_that_were_compiled_away():
    circuit = QuantumCircuit(2)
    circuit.h([0, 1])
    circuit.cx([0] * 40, [1] * 40)
    with pytest.warns(ls.LabshadowWarning, match="left 0 of the circuit's 40"):
        plan = ls.plan(circuit, ls.AllBasesSchedule(2), "fake_manila")
    assert "Two-qubit gates: 40 as given, 0 as sent. Depth: 41 as given" in str(plan)
    assert ls.plan(circuit, ls.AllBasesSchedule(2), "fake_manila", optimization_level=0).two_qubit_gates == (
        40,
        40,
    )


def test_a_pair_that_a_noise_model_leaves_ideal_is_named():
    simulator = AerSimulator(noise_model=NoiseModel.from_backend(AerBackend.fake_device("fake_manila")))
    circuit = QuantumCircuit(3)
    circuit.h(0)
    circuit.cx(0, 1)
    ls.plan(circuit, ls.AllBasesSchedule(3), simulator)
    circuit.cx(0, 2)
    with pytest.warns(ls.LabshadowWarning, match=r"no errors for the gates on \(0, 2\)"):
        ls.plan(circuit, ls.AllBasesSchedule(3), simulator)


class Zeros(Backend):
    name, executions_per_chunk, dies_after = "zeros", 2, None

    def sample(self, request):
        self.calls = getattr(self, "calls", 0) + 1
        if self.calls == self.dies_after:
            raise KeyboardInterrupt
        return np.zeros((len(request.settings), request.shots, 2), np.uint8)


def test_the_bytes_written_grow_linearly_with_the_jobs(here, monkeypatch):
    written, write, append = [], _files.write_bytes, journal.append
    monkeypatch.setattr(directory, "SMALL_MANIFEST", 0)
    monkeypatch.setattr("os.fsync", lambda _: None)
    monkeypatch.setattr(_files, "write_bytes", lambda *a, **k: written.append(len(a[1])) or write(*a, **k))
    monkeypatch.setattr(
        journal, "append", lambda *a: written.append(len(a[1].model_dump_json())) or append(*a)
    )
    totals = []
    for jobs in (20, 200):
        ls.run(QuantumCircuit(2), ls.PauliSchedule(2, 2 * jobs), Zeros(), False, f"run-{jobs}")
        totals.append(sum(written) - sum(totals))
    assert totals[1] < 12 * totals[0] and not list(here.rglob(journal.JOURNAL))


@may_warn("Only .* chunks", "Interrupted")
def test_a_journal_that_a_crash_cut_short_resumes(here, monkeypatch):
    monkeypatch.setattr(directory, "SMALL_MANIFEST", 0)
    dying, fresh = Zeros(), Zeros()
    dying.dies_after = 6
    with pytest.raises((KeyboardInterrupt, ls.LabshadowError)):
        ls.run(QuantumCircuit(2), ls.PauliSchedule(2, 40), dying, False, "run")
    lines = Path("run", journal.JOURNAL).read_bytes()
    Path("run", journal.JOURNAL).write_bytes(lines + lines[:30])
    assert ls.load("run").num_shots == 10
    shutil.copytree("run", "gap")
    assert ls.resume("run", fresh).num_shots == 40 and fresh.calls == 15
    Path("gap", journal.JOURNAL).write_bytes(lines.partition(b"\n")[2])
    with pytest.raises(StorageError, match="does not fit"):
        ls.load("gap")


def test_a_manifest_that_lacks_a_point_is_refused(here):
    ls.run(lopsided_sweep([0, 1, 2]), ls.PauliSchedule(3, 60), out="run", seed=1)
    manifest = json.loads(Path("run/manifest.json").read_text())
    del manifest["coordinates"]["h"][-1], manifest["execution"]["points"][-1]
    Path("run/manifest.json").write_text(json.dumps(manifest))
    with pytest.raises(StorageError, match="points do not fit"):
        ls.load("run")


def test_of_two_threads_with_one_folder_one_wins(here):
    start, outcomes = threading.Barrier(2), {}

    def run(settings):
        start.wait()
        try:
            outcomes["won"] = ls.run(QuantumCircuit(2), ls.PauliSchedule(2, settings), out="run").num_settings
        except OutputExistsError:
            outcomes["lost"] = settings

    threads = [threading.Thread(target=run, args=(settings,)) for settings in (200, 201)]
    for step in (threading.Thread.start, threading.Thread.join):
        list(map(step, threads))
    assert ls.load("run").num_settings == outcomes["won"] == 401 - outcomes["lost"]


def test_the_folder_that_a_kill_left_is_removed(here):
    Path(".old.partial").mkdir()
    Path(".old.partial.lock").touch()
    ls.run(QuantumCircuit(2), ls.PauliSchedule(2, 5), out="run")
    assert [path.name for path in here.iterdir()] == ["run"]


@may_warn("Only .* chunks")
def test_an_unfinished_run_of_version_4_resumes(here):
    shutil.copytree(FIXTURES / "series" / "run_v4", "run")
    assert ls.load("run").coordinates["fold"].tolist() == [1, 2]
    series = ls.resume("run")
    assert_consistent(
        ls.expectation(series, ["Z0", "Y1"]), exact_values([ising_circuit(2, 2)] * 2, ["Z0", "Y1"])
    )
    assert [point.num_shots for point in series] == [900, 900]


def test_a_report_shows_what_was_measured_and_is_replaced_on_request(here):
    series = ls.run(lopsided_sweep([0, 1]), ls.BasisSchedule(["ZZX"], 200), seed=1)
    ls.report.write_report(series[0], "page.html")
    with pytest.raises(OutputExistsError):
        ls.report.write_report(series, "page.html")
    page = ls.report.write_report(series, "page.html", overwrite=True).read_text()
    assert "X2 at h" in page and "X0 at" not in page and "nan ±" not in page and page.count("<img") == 2
