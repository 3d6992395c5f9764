"""The unmodified IBM client against the loopback stand-in."""

import errno
import json
import logging
import os
from pathlib import Path

import numpy as np
import pytest
from qiskit import qasm3, transpile
from qiskit.quantum_info import DensityMatrix

import labshadow as ls
from expected_warnings import may_warn
from labshadow.backends import IBMBackend, ibm
from labshadow.calibration import CalibrationPlan
from labshadow.data.store.directory import RunDirectory
from labshadow.errors import BackendError, StorageError
from stand_in import CRN, DEVICE, RATES, TOKEN, log_in
from support import assert_consistent, exact_value, lopsided_circuit

CIRCUIT = lopsided_circuit()
LABELS = ["Z0", "Y1", "X2", "Y0 X1", "Z1 Y2", "Z0 Z2"]
TRUTH = np.array([exact_value(DensityMatrix(CIRCUIT).data, label) for label in LABELS])
QUICK = {"poll_seconds": 0.01, "retry_seconds": [0.01] * 3}
THREE_JOBS = {"executions_per_job": 1000, **QUICK}


def small_run(**options):
    return ls.run(
        CIRCUIT, ls.PauliSchedule(3, 60, 50), DEVICE, out="run", seed=1, **{**THREE_JOBS, **options}
    )


def assert_whole(data, service):
    """Every setting once, from one billed job per chunk, and no key on disk."""
    assert np.array_equal(data.settings.bases, ls.PauliSchedule(3, 60, 50).draw(1).bases)
    assert data.num_shots == 3000
    paid = [job["id"] for job in service.billed() if job["state"]["status"] not in ("Failed", "Cancelled")]
    assert sorted(data.provenance.job_ids) == sorted(paid) and len(paid) == 3
    assert not any(TOKEN.encode() in file.read_bytes() for file in Path().rglob("*") if file.is_file())


@may_warn("Too few hits")
@pytest.mark.parametrize(
    "schedule",
    [
        ls.PauliSchedule(3, 1000, 20, twirl=True),
        ls.CliffordSchedule(3, 400, 40),
        ls.POVMSchedule(ls.POVM.tetrahedron(), 3, 100, 200),
    ],
    ids=["pauli", "clifford", "tetrahedron"],
)
@pytest.mark.slow
def test_calibrated_values_are_right_after_routing(service, schedule):
    data = ls.run(CIRCUIT, schedule, DEVICE, out="run", seed=2, layout=[0, 4, 10], **QUICK)
    read = list(data.provenance.physical_qubits)
    assert read[:3] != [0, 4, 10]
    measured = np.column_stack([data.calibration.p1_given_0, data.calibration.p0_given_1])
    assert np.all(np.abs(measured - RATES[read]) < 4.5 * data.calibration.rate_stderr)
    assert data.calibration.origin.job_id == "job-0"
    assert_consistent(ls.expectation(data, LABELS), TRUTH, max_stderr=0.3)
    assert_consistent(ls.fidelity(data, CIRCUIT), 1)
    raw = ls.fidelity(data.raw(), CIRCUIT)
    assert raw.value < 1 - 3 * raw.stderr


@pytest.mark.parametrize(("mode", "kind"), [("job", None), ("auto", "batch"), ("session", "dedicated")])
def test_modes_and_splitting(service, mode, kind):
    assert_whole(small_run(mode=mode), service)
    assert [(each["mode"], each["accepting_jobs"]) for each in service.sessions.values()] == [
        (kind, False)
    ] * bool(kind)
    assert {job["session_id"] for job in service.jobs.values()} == {"session-0" if kind else None}


def test_each_job_corrects_its_own_drift(service):
    service.drift = 0.08
    data = ls.run(
        CIRCUIT, ls.PauliSchedule(3, 3000, 10), DEVICE, out="run", seed=1, executions_per_job=10_000, **QUICK
    )
    rates = [calibration.p1_given_0.mean() for calibration in data.calibrations]
    assert np.allclose(np.diff(rates), 0.08, atol=0.025)
    for part in data.parts():
        assert_consistent(ls.expectation(part, LABELS), TRUTH)
    assert_consistent(ls.expectation("run", LABELS), TRUTH)


@pytest.mark.parametrize("option", ["dynamical_decoupling", "gate_twirling"])
def test_error_suppression_is_passed_through_and_keeps_the_shots(service, option):
    data = ls.run(CIRCUIT, ls.AllBasesSchedule(3, 370), DEVICE, False, "run", 1, **{option: True}, **QUICK)
    (item,) = service.jobs["job-0"]["_program"].items
    assert hasattr(item, "samplex") if option == "gate_twirling" else "delay" in item.circuit.count_ops()
    assert data.bits.shape == ((27 * 37, 10, 3) if option == "gate_twirling" else (27, 370, 3))
    exact = ls.calibration.ReadoutCalibration.from_rates(*RATES[list(data.provenance.physical_qubits)].T)
    assert_consistent(
        ls.expectation(data.with_calibration(exact), LABELS), TRUTH, sigmas=3.5, max_stderr=0.04
    )


def test_a_transpiled_circuit_and_the_clients_own_backend(service):
    device = log_in(service.url).backend(DEVICE)
    routed = transpile(CIRCUIT, device, initial_layout=[12, 6, 15], seed_transpiler=1)
    data = ls.run(routed, ls.PauliSchedule(3, 1000, 10), device, out="run", seed=1, **QUICK)
    assert list(data.provenance.physical_qubits) == routed.layout.final_index_layout()
    assert_consistent(ls.expectation(data, LABELS), TRUTH)
    assert RunDirectory.open("run").manifest.execution.options["instance"] == CRN


def test_dry_run_and_budget_send_nothing(service, command):
    Path("state.qasm").write_text(qasm3.dumps(CIRCUIT))
    arguments = ["run", "state.qasm", "--backend", DEVICE, "--settings", 1000, "--shots", 64, "--out", "run"]
    status, output, _ = command(*arguments, "--dry-run", "--json")
    plan = json.loads(output)
    assert (status, plan["jobs"], plan["executions"]) == (0, 1, 64_000 + 8192)
    assert 2 + 72_192 * 250e-6 < plan["qpu_seconds"] < 2 + 72_192 * 280e-6
    status, _, errors = command(*arguments, "--max-qpu-seconds", 5)
    assert status == 1 and "over the budget" in errors
    assert not service.jobs and not Path("run").exists()


def test_jobs_respect_the_execution_limit(service):
    plan = ls.plan(CIRCUIT, ls.PauliSchedule(3, 3000, 4000), DEVICE, executions_per_job=5_000_000)
    assert plan.jobs == 3
    with pytest.raises(ls.InputError, match="fewer shots"):
        ls.plan(CIRCUIT, ls.PauliSchedule(3, 2, 3_000_000), DEVICE)


def test_submit_status_partial_estimates_and_resume(service, command):
    service.hold = True
    ls.submit(CIRCUIT, ls.PauliSchedule(3, 60, 50), DEVICE, out="run", seed=1, **THREE_JOBS)
    assert command("status", "run")[1].count("waiting") == 3
    assert "No shots have arrived" in command("estimate", "run", "-o", "Z0")[2]
    service.finish("job-1")
    assert "1 of 3 chunks" in command("resume", "run", "--no-wait")[1]
    status, output, errors = command("estimate", "run", "-o", "Z0", "--json")
    assert status == 0 and "Only 1 of 3" in errors and json.loads(output)["estimates"][0]["stderr"] > 0
    service.hold = False
    assert_whole(ls.resume("run"), service)


@may_warn("Chunk .* is sent again")
def test_cancelled_jobs_are_sent_again_only_on_request(service, command):
    service.hold = True
    ls.submit(CIRCUIT, ls.PauliSchedule(3, 60, 50), DEVICE, out="run", seed=1, **THREE_JOBS)
    assert command("cancel", "run")[1].count("cancelled") == 3
    service.hold = False
    with pytest.raises(BackendError, match="--resubmit"):
        ls.resume("run")
    assert len(service.jobs) == 3
    assert_whole(ls.resume("run", resubmit=True), service)


SUBMIT, POLL, RESULTS = ("POST", "/jobs$"), ("GET", r"/jobs/job-\d+$"), ("GET", "/results$")
FAULTS = {
    "429": [(*SUBMIT, 429), (*SUBMIT, 429), (*POLL, 429), (*RESULTS, 429)],
    "5xx": [(*SUBMIT, 503), (*POLL, 500), (*RESULTS, 507), (*SUBMIT, 507)],
    "accepted, then 502": [(*SUBMIT, "accept, then 502")],
    "accepted, then dropped": [(*SUBMIT, "accept, then drop")],
    "dropped": [(*SUBMIT, "drop"), (*POLL, "drop"), (*RESULTS, "cut")],
    "hung poll": [(*POLL, "hang")],
    "empty result": [(*RESULTS, "empty")],
}


@pytest.mark.parametrize("name", FAULTS)
@pytest.mark.slow
def test_transient_faults_are_survived(service, name):
    service.faults = list(FAULTS[name])
    assert_whole(small_run(timeout_seconds=2 if name == "hung poll" else 60), service)
    assert not service.faults


@may_warn("Chunk .* is sent again")
def test_a_failed_job_costs_only_its_chunk(service):
    service.fates = [("Completed", None, None), ("Failed", "The fridge warmed up.", 1517)]
    with pytest.raises(BackendError, match=r"(?s)1 of 3 jobs.*fridge.*labshadow resume"):
        small_run()
    with pytest.warns(ls.LabshadowWarning, match="Only 2 of 3"):
        assert ls.load("run").num_shots == 2000
    assert_whole(ls.resume("run"), service)
    assert len(service.jobs) == 4


@may_warn("Chunk .* is sent again")
def test_a_temporary_failure_is_sent_again_at_once(service):
    service.fates = [("Failed", "Temporary internal error", 9701)]
    assert_whole(small_run(), service)


def test_a_result_that_stays_empty_is_not_paid_for_again(service):
    service.faults = [("GET", "job-1/results$", "empty")] * 4
    with pytest.raises(BackendError, match=r"empty.*--resubmit"):
        small_run()
    assert_whole(ls.resume("run"), service)


def test_a_lasting_refusal_says_what_to_do_and_hides_the_key(service, caplog):
    caplog.set_level(logging.DEBUG, "labshadow")
    service.faults = [(*SUBMIT, 409)]
    with pytest.raises(BackendError, match=r"usage limit.*labshadow resume") as caught:
        small_run()
    assert TOKEN not in str(caught.value) + caplog.text and caught.value.__cause__ is None
    assert_whole(ls.resume("run"), service)


def test_a_bad_token(service, command, monkeypatch, caplog):
    wrong = "wrong-key-" + "x" * 34
    monkeypatch.setattr(ibm, "connect", lambda *_: log_in(service.url, wrong))
    Path("state.qasm").write_text(qasm3.dumps(CIRCUIT))
    status, output, errors = command("run", "state.qasm", "--backend", DEVICE, "--out", "run")
    assert status == 1 and "save_account" in errors
    assert wrong not in output + errors + caplog.text and not Path("run").exists()


@pytest.mark.parametrize("writes_before_failing", range(6, 18, 2))
@pytest.mark.slow
def test_a_full_disk(service, monkeypatch, writes_before_failing):
    room, sync = iter(range(writes_before_failing)), os.fsync

    def filling(descriptor):
        if next(room, None) is None:
            raise OSError(errno.ENOSPC, "No space left on device")
        sync(descriptor)

    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", filling)
        with pytest.raises(StorageError, match="Free some space"):
            small_run()
    assert_whole(ls.resume("run"), service)


def test_a_damaged_chunk_is_downloaded_again(service):
    original = small_run()
    file = Path("run/shots-00001.npz")
    file.write_bytes(file.read_bytes()[:-40] + bytes(40))
    with pytest.raises(StorageError, match="labshadow resume"):
        ls.load("run")
    assert ["damaged" in chunk.message for chunk in ls.status("run")] == [False, True, False]
    with pytest.warns(ls.LabshadowWarning, match="damaged"):
        assert ls.load("run", skip_damaged=True).num_shots == 2000
        repaired = ls.resume("run")
    assert_whole(repaired, service)
    assert np.array_equal(repaired.bits, original.bits) and len(repaired.calibrations) == 3


def test_a_hardware_run_always_gets_a_directory(service):
    with pytest.warns(ls.LabshadowWarning, match="kept in runs"):
        ls.run(CIRCUIT, ls.PauliSchedule(3, 5), IBMBackend(DEVICE, **QUICK), calibrate=False)
    (folder,) = Path("runs").iterdir()
    assert ls.load(folder).num_shots == 5


def test_calibrate_command(service, command, monkeypatch):
    monkeypatch.setattr("time.sleep", lambda _: None)
    status, output, _ = command(
        "calibrate", "--backend", DEVICE, "--qubits", "7,2", "--shots", 8000, "--out", "cal.json"
    )
    saved = ls.calibration.ReadoutCalibration.load("cal.json")
    assert status == 0 and "p(0|1)" in output
    assert (saved.origin.device, saved.origin.physical_qubits) == (DEVICE, (7, 2))
    assert np.allclose(saved.p0_given_1, RATES[[7, 2], 1], atol=0.015)


@pytest.mark.slow
def test_the_detectors_plans_run_in_the_jobs_of_the_state(service):
    plan = CalibrationPlan(1024, effects=True, crosstalk=True, preparation=True)
    data = ls.run(CIRCUIT, ls.AllBasesSchedule(3, 512), DEVICE, plan, "run", seed=1, **QUICK)
    assert len(service.billed()) == 1 and data.calibration.preparation_stderr
    assert_consistent(ls.expectation("run", LABELS), TRUTH, max_stderr=0.08)


def test_few_settings_of_many_shots_still_get_enough_distinct_states(service):
    (request,) = [
        each
        for each in ls.plan(CIRCUIT, ls.AllBasesSchedule(3, 5000), DEVICE).chunks[0].requests([CIRCUIT])
        if each.reference
    ]
    assert len(np.unique(request.settings.flips, axis=0)) == 8
    assert len(request.settings) * request.shots <= 2 * 4 * 5000
