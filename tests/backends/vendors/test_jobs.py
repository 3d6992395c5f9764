"""A vendor's jobs are never bought twice, and stay within its limits and the budget."""

import json
from contextlib import nullcontext

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.providers import JobStatus
from qiskit.quantum_info import DensityMatrix

import labshadow as ls
from expected_warnings import may_warn
from labshadow.backends import QiskitBackend
from labshadow.errors import BackendError
from mock_vendors import RATES, Cloud, Device, Job, Killed, Service
from support import assert_consistent, exact_value, lopsided_circuit

PRICES = {"price_per_job": 1, "price_per_circuit": 0.5, "price_per_shot": 0.01}


def start(service, launch=ls.run, kind=Cloud, **options):
    """Three jobs, which cost 2.20 each at PRICES."""
    schedule = ls.PauliSchedule(2, 6, 10)
    return launch(lopsided_circuit(2), schedule, kind(service, circuits=2), False, "run", 1, **options)


def resume(service, **options):
    return ls.resume("run", Cloud(service, circuits=2), **options)


def assert_each_bought_once(service):
    assert len(service.bought()) == len(set(service.bought())) == 3


@may_warn("No output directory")
def test_a_remote_backend_keeps_its_run_and_job_ids_bare_or_wrapped(here):
    for backend in (Cloud(name="a/b c"), QiskitBackend(Cloud(name="a/b c"))):
        ls.run(QuantumCircuit(1), ls.PauliSchedule(1, 2), backend, False)
    assert [ls.status(path)[0].job_id for path in (here / "runs").iterdir()] == ["job-0"] * 2


@pytest.mark.parametrize("step", ["status", "result"])
@pytest.mark.parametrize("count", range(3))
@pytest.mark.parametrize("fault", [Killed(), RuntimeError("down")])
def test_trouble_after_sending_is_resumed(step, count, fault):
    service = Service(faults={(step, count): fault})
    is_retried = step == "result" and not isinstance(fault, Killed)
    with nullcontext() if is_retried else pytest.raises((Killed, BackendError)):
        start(service)
    assert resume(service).num_shots == 60
    assert_each_bought_once(service)


@may_warn("Chunk .* is sent again")
@pytest.mark.parametrize("step", ["before run", "after run"])
@pytest.mark.parametrize("count", [0, 2])
@pytest.mark.parametrize("fault", [Killed(), ConnectionError("reset"), ValueError("bad")])
def test_a_broken_run_call_is_repeated_only_on_the_users_word(step, count, fault):
    service = Service(faults={(step, count): fault})
    with pytest.raises((Killed, BackendError)):
        start(service)
    with pytest.raises(BackendError, match=f"--adopt {count}=JOB_ID"):
        resume(service)
    assert service.steps.count("before run") == 3
    word = {"resubmit": True} if step == "before run" else {"adopt": {count: f"job-{count}"}}
    assert resume(service, **word).num_shots == 60
    assert_each_bought_once(service)


@may_warn("No output directory")
def test_adopting_another_runs_job_gives_no_shots():
    service = Service(faults={("after run", 1): ValueError("bad")})
    ls.run(lopsided_circuit(2), ls.PauliSchedule(2, 2, 10), Cloud(service), False, seed=5)
    with pytest.raises(BackendError):
        start(service)
    with pytest.raises(BackendError, match="other circuits"):
        resume(service, adopt={0: "job-0"})


def test_network_faults_and_unknown_jobs_buy_nothing():
    service = Service(faults={(step, 0): TimeoutError() for step in ("retrieve", "status", "result")})
    start(service, ls.submit)
    hidden = service.jobs.pop("job-2")
    with pytest.raises(BackendError, match="knows no job job-2"):
        resume(service, resubmit=True)
    service.jobs["job-2"] = hidden
    assert resume(service).num_shots == 60
    assert_each_bought_once(service)


def test_jobs_are_restored_from_the_providers_own_store(monkeypatch):
    class Stored(Device):
        def restore_job(self, job_id):
            return store[job_id]

    store, service = {}, Service()
    monkeypatch.setattr(Job, "persist", lambda job: store.update({job.job_id(): job}), raising=False)
    start(service, ls.submit, Stored)
    assert ls.resume("run", Stored(service)).num_shots == 60


@may_warn("Only .* chunks", "The provider of")
def test_without_retrieval_the_user_is_told_before_sending(here):
    service = Service(faults={("result", 1): Killed()}, state=JobStatus.INITIALIZING)
    with (
        pytest.warns(ls.LabshadowWarning, match="cannot be collected"),
        pytest.raises(ls.InputError, match="Wait"),
    ):
        start(service, ls.submit, Device)
    assert not service.jobs and not list(here.iterdir())
    with pytest.raises(Killed):
        start(service, kind=Device)
    with pytest.raises(BackendError, match="Only the process that sent"):
        ls.resume("run", Device(service))
    assert ls.load("run").num_shots == 20 and len(service.jobs) == 3


def test_a_run_that_was_not_queued_resumes_as_it_began(here):
    service = Service(faults={("before run", 0): Killed()})
    with pytest.raises(Killed):
        start(service, remote=False)
    file = here / "run" / "manifest.json"
    manifest = json.loads(file.read_text())
    manifest["execution"] |= {"options": None, "terms": None}
    file.write_text(json.dumps(manifest))
    assert resume(service).num_shots == 60


def test_limits_and_budgets_refuse_before_sending():
    service = Service()
    assert start(service, lambda *a, **o: ls.plan(*a[:4], **o), **PRICES).cost == pytest.approx(6.6)
    for options, message in [
        ({"min_shots": 100}, "at least 100 shots"),
        ({"max_shots": 5}, "1 to 5 shots"),
        ({"max_cost": 6.5, **PRICES}, "costs 6.60 USD"),
        ({"max_cost": 100}, "cannot be priced"),
        ({"max_qpu_seconds": 100}, "cannot be priced"),
    ]:
        with pytest.raises(ls.InputError, match=message):
            start(service, **options)
    assert not service.steps


@may_warn("Chunk .* is sent again")
def test_the_budget_counts_resends():
    service = Service()
    start(service, ls.submit, max_cost=9, **PRICES)
    service.jobs["job-0"]["state"] = service.jobs["job-1"]["state"] = JobStatus.ERROR
    with pytest.raises(BackendError, match="no room"):
        resume(service)
    spent = ls.status("run", Cloud(service)).spending.cost
    assert spent == pytest.approx(2.2 * len(service.jobs)) and spent <= 9
    assert resume(service, max_cost=11).num_shots == 60 and len(service.jobs) == 5


@may_warn("No output directory")
@pytest.mark.slow
def test_one_shot_per_setting_calibrates_with_few_circuits():
    device, circuit = Cloud(noisy=True, circuits=700), lopsided_circuit(2)
    data = ls.run(circuit, ls.PauliSchedule(2, 2100), device, seed=1, layout=[4, 3])
    assert [len(job["results"]) for job in device.service.jobs.values()] == [700, 700, 700, 10]
    rates = RATES[list(data.provenance.physical_qubits)]
    assert data.calibration.p1_given_0 == pytest.approx(rates[:, 0], abs=0.035)
    labels = ["Z0", "Z1", "Y0", "Z0 Z1"]
    exact = [exact_value(DensityMatrix(circuit).data, label) for label in labels]
    assert_consistent(ls.expectation(data, labels, "matched"), exact, sigmas=3.5, max_stderr=0.15)
    assert exact[0] - ls.expectation(data.raw(), "Z0", "matched").value > 0.25


@may_warn("No output directory")
@pytest.mark.parametrize("wrap", [lambda device: device, QiskitBackend])
def test_calibrate_reads_the_named_qubits_within_the_shot_range(wrap):
    device = Cloud(noisy=True)
    device.options.set_validator("shots", (200, 400))
    found = ls.calibrate(wrap(device), [4, 2], seed=1)
    assert np.column_stack([found.p1_given_0, found.p0_given_1]) == pytest.approx(RATES[[4, 2]], abs=0.035)


def test_failures_in_a_row_hold_the_other_chunks_back():
    service = Service(faults={("before run", count): ValueError("bad login") for count in range(2)})
    with pytest.raises(BackendError, match="held back"):
        start(service)
    assert [chunk.state for chunk in ls.status("run", Cloud(service))] == ["perhaps sent"] * 2 + ["not sent"]


def test_a_partly_failed_batch_of_tasks_is_not_bought_again_unasked():
    service = Service(state=JobStatus.ERROR, faults={("after run", 0): Killed()})
    with pytest.raises(Killed):
        start(service)
    service.jobs["task-0;task-1"], service.state = service.jobs.pop("job-0"), JobStatus.DONE
    for options in ({"adopt": {0: "task-0;task-1"}}, {}):
        with pytest.raises(BackendError, match="the others are billed"):
            resume(service, **options)
    assert_each_bought_once(service)


@pytest.mark.parametrize(
    ("mistake", "correction"),
    [
        ({0: "typo"}, {0: "job-0", 1: "job-1"}),
        ({0: "job-1", 1: "job-0"}, {0: "job-0", 1: "job-1"}),
        ({0: "job-0", 1: "typo"}, {0: "job-0", 1: "job-1"}),
    ],
)
def test_a_wrong_adoption_can_be_put_right(mistake, correction):
    service = Service(faults={("after run", count): ValueError("bad") for count in range(2)})
    with pytest.raises(BackendError) as raised:
        start(service)
    assert str(raised.value).count("--adopt 0=") == 1
    assert "are saved" not in str(raised.value)
    with pytest.raises(BackendError, match="If the adopted id is wrong"):
        resume(service, adopt=mistake)
    assert resume(service, adopt=correction).num_shots == 60
    assert_each_bought_once(service)


def test_a_job_adopted_for_the_wrong_chunk_leaves_that_one_in_doubt():
    service = Service(faults={("after run", count): ValueError("bad") for count in range(2)})
    with pytest.raises(BackendError):
        start(service)
    with pytest.raises(BackendError, match="other circuits"):
        resume(service, adopt={0: "job-1"})
    with pytest.raises(BackendError, match="Chunk 0: perhaps sent"):
        resume(service, adopt={1: "job-1"})
    assert resume(service, adopt={0: "job-0"}).num_shots == 60
    assert_each_bought_once(service)


@may_warn("shots-.* is missing")
@pytest.mark.parametrize(("circuits", "terms"), [(1, {}), (3, {}), (None, {"shots_per_job": 1100})])
def test_a_calibration_is_split_into_jobs_that_fit(circuits, terms, here):
    service = Service(state=JobStatus.QUEUED)
    device, schedule = Cloud(service, circuits=circuits, noisy=True), ls.PauliSchedule(2, 2, 10)
    options = {"layout": [1, 2], "price_per_job": 1, **terms}
    planned = ls.plan(QuantumCircuit(2), schedule, device, **options)
    ls.submit(QuantumCircuit(2), schedule, device, out="run", seed=1, max_cost=planned.cost, **options)
    late = list(service.jobs.values())[-2]
    for job in service.jobs.values():
        job["state"] = JobStatus.QUEUED if job is late else JobStatus.DONE
    with pytest.warns(ls.LabshadowWarning, match="not corrected"):
        assert ls.resume("run", device, wait=False).calibration is None
    late["state"] = JobStatus.DONE
    calibration = ls.resume("run", device).calibration
    assert np.allclose(calibration.p1_given_0, RATES[1:3, 0], atol=0.03)
    assert np.allclose(calibration.p0_given_1, RATES[1:3, 1], atol=0.03)
    sorted((here / "run").glob("shots-*"))[-1].write_bytes(b"damaged")
    assert np.array_equal(ls.resume("run", device).calibration.p1_given_0, calibration.p1_given_0)
    assert len(service.jobs) == planned.jobs == planned.cost


def test_a_budget_without_a_queue_counts_a_chunk_that_was_interrupted():
    service = Service(faults={("result", 0): Killed()})
    with pytest.raises(Killed):
        start(service, remote=False, max_cost=6.6, **PRICES)
    with pytest.raises(BackendError, match="--max-cost"):
        resume(service)
    assert len(service.jobs) == 1
    with pytest.warns(ls.LabshadowWarning, match="measured again"):
        assert resume(service, max_cost=13.2).num_shots == 60
    assert ls.status("run").spending.cost == pytest.approx(13.2)


@may_warn("The provider of")
def test_an_interruption_admits_that_jobs_cannot_be_collected():
    service = Service(faults={("result", 0): KeyboardInterrupt()})
    with (
        pytest.warns(ls.LabshadowWarning, match="Cancel them at the provider"),
        pytest.raises(KeyboardInterrupt),
    ):
        start(service, kind=Device)
