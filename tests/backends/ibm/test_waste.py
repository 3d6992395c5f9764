"""Each known way to pay twice or to waste a run, with the unmodified client."""

import json
import os
import shutil
import threading
import time
import warnings
from concurrent import futures
from pathlib import Path

import pytest
from qiskit import QuantumCircuit, qasm2, qasm3, transpile
from qiskit_ibm_runtime import QiskitRuntimeService
from qiskit_ibm_runtime.executor_sampler import sampler

import labshadow as ls
from expected_warnings import may_warn
from labshadow.backends import IBMBackend, QiskitBackend, ibm
from labshadow.backends.ibm import account
from labshadow.data.store.directory import RunDirectory
from labshadow.errors import BackendError
from stand_in import CRN, DEVICE, LARGE, LIVE, OPEN_CRN, TOKEN, log_in
from stand_in_device import snapshot
from support import lopsided_circuit

CIRCUIT, SCHEDULE = lopsided_circuit(), ls.PauliSchedule(3, 60, 50)
QUICK = {"poll_seconds": 0.01, "retry_seconds": [0.01] * 3}
SUBMIT, SEARCH = ("POST", "/jobs$"), ("GET", "/jobs$")


@pytest.fixture(autouse=True)
def quick_results(service):
    service.blank = True


class Clock:
    """Time that passes only while the command sleeps, or waits for a call that is asleep in another thread."""

    def __init__(self):
        self.now, self._alarm, self._call, self._woken = 0.0, None, None, threading.Event()

    def sleep(self, seconds):
        if threading.current_thread() is threading.main_thread():
            self._pass(seconds)
        elif seconds:
            self._alarm = self.now + seconds
            self._woken.wait(60)

    def wait(self, calls, timeout):
        while (found := futures.wait(calls, 0.005)).not_done:
            if self._alarm is not None and self._call in (None, *calls):
                (self._call,) = calls
                self._pass(min(timeout, self._alarm - self.now))
                return futures.wait(calls, 0)
        return found

    def _pass(self, seconds):
        self.now += seconds
        if self._alarm is not None and self.now >= self._alarm - 1e-9:
            self._alarm = None
            self._woken.set()
            futures.wait([self._call])


@pytest.fixture
def clock(service, monkeypatch):
    clock = Clock()
    service.sleep = clock.sleep
    monkeypatch.setattr(time, "sleep", clock.sleep)
    monkeypatch.setattr(account, "wait", clock.wait)
    return clock


def submit(backend=DEVICE, schedule=SCHEDULE, **options):
    """Three jobs of about 2.3 s each."""
    return ls.submit(
        CIRCUIT, schedule, backend, False, "run", 1, **{"executions_per_job": 1000, **QUICK, **options}
    )


def statuses(service):
    return [job["state"]["status"] for job in service.jobs.values()]


def assert_paid_once(service, run="run"):
    data = ls.resume(run)
    assert data.num_shots == 3000
    assert sorted(data.provenance.job_ids) == sorted(job["id"] for job in service.billed())


def test_a_slow_submission_is_waited_for_and_not_repeated(service, clock):
    service.faults, service.slow_seconds = [(*SUBMIT, "slowly")], 2.5
    submit(timeout_seconds=1)
    assert clock.now >= 2.5
    assert_paid_once(service)
    assert len(service.jobs) == 3


def test_a_submission_that_outlives_its_command_is_not_repeated(service, clock):
    service.faults, service.slow_seconds = [(*SUBMIT, "slowly")], 4.5  # ends within the second wait
    with pytest.raises(BackendError, match="perhaps sent"):
        submit(timeout_seconds=3, retry_seconds=[])
    assert_paid_once(service)
    assert len(service.jobs) == 3


def test_the_clients_preprocessing_is_not_timed(service, clock, monkeypatch):
    backend, prepare = (
        IBMBackend(DEVICE, timeout_seconds=3, poll_seconds=0.01, retry_seconds=[]),
        sampler.prepare,
    )

    def slow(pubs, options, *arguments, **more):
        clock.sleep(3.5 * (options.environment.job_tags[-1] != "size"))
        return prepare(pubs, options, *arguments, **more)

    monkeypatch.setattr(sampler, "prepare", slow)
    assert ls.run(CIRCUIT, SCHEDULE, backend, False, "run").num_shots == 3000 and len(service.jobs) == 1
    assert clock.now >= 3.5


@pytest.mark.parametrize("fault", [507, "empty"])
def test_resubmit_buys_no_finished_job_after_a_failed_download(service, fault):
    submit()
    service.finish()
    service.faults = [("GET", "job-1/results$", fault)] * 4
    with pytest.raises(BackendError, match="1 of 3 jobs"):
        ls.resume("run", resubmit=True)
    service.faults = [("GET", "job-1/results$", 507)] * 4
    with pytest.raises(BackendError, match="1 of 3 jobs"):
        ls.resume("run", resubmit=True)
    assert_paid_once(service)


def test_a_result_that_stays_lost_is_bought_again_on_request(service):
    service.fates = [("Empty", None, None)]
    submit()
    with pytest.raises(BackendError, match="--resubmit"):
        ls.resume("run", resubmit=True)
    with pytest.warns(ls.LabshadowWarning, match="Chunk 0 is sent again"):
        assert ls.resume("run", resubmit=True).provenance.job_ids == ("job-3", "job-1", "job-2")


def test_an_accepted_submission_is_not_repeated_by_the_client(service):
    service.faults = [(*SUBMIT, "accept, then 502")]
    service.on_accept = lambda job: job["id"] == "job-0" and service.faults.append((*SEARCH, 429))
    submit()
    assert_paid_once(service)
    assert len(service.jobs) == 3


def test_a_twin_that_one_search_misses_is_found_at_collection(service):
    service.faults = [(*SUBMIT, "twice")]
    service.on_accept = lambda job: job["id"] == "job-1" and service.faults.extend([(*SEARCH, 429)] * 4)
    with pytest.warns(ls.LabshadowWarning, match="job-1 is a twin.*cancelled"):
        data = ls.run(CIRCUIT, SCHEDULE, DEVICE, False, "run", **QUICK)
    assert statuses(service) == ["Completed", "Cancelled"] and any(
        "twin" in note for note in data.provenance.notes
    )


@pytest.mark.parametrize(
    ("older", "kept"), [("Failed", "job-1"), ("Queued", "job-1"), ("Completed", "job-0")]
)
def test_among_twins_a_finished_job_is_preferred(service, older, kept):
    service.faults, service.fates = (
        [(*SUBMIT, "twice")],
        [("Failed" if older == "Failed" else "Completed", None, 1)],
    )
    service.on_accept = lambda _: service.faults.extend([(*SEARCH, 429)] * 2)
    submit(executions_per_job=3000)
    service.hold = True
    service.finish(*["job-0"] * (older != "Queued"), "job-1")
    with pytest.warns(ls.LabshadowWarning, match="is a twin"):
        assert ls.resume("run").provenance.job_ids == (kept,)
    assert not set(statuses(service)) & set(LIVE) and len(service.jobs) == 2


@may_warn("Chunk .* is sent again")
def test_a_copied_run_finds_what_the_other_sent(service):
    service.faults, service.fates = [(*SUBMIT, 409)], [("Failed", "Warm.", 1517)] * 2
    with pytest.raises(BackendError, match="usage limit"):
        submit()
    shutil.copytree("run", "copy")
    with pytest.raises(BackendError, match="Warm"):
        ls.resume("run")
    ids = ls.resume("run").provenance.job_ids
    assert ls.resume("copy").provenance.job_ids == ids and len(service.jobs) == 5


def test_a_search_reads_every_page(service):
    backend = IBMBackend(DEVICE)
    submit()
    assert backend.find("labshadow") == ["job-0", "job-1", "job-2"]


def test_the_instance_is_the_backends_own(service):
    client = log_in(service.url, instance=None)
    device = client.backend(DEVICE, instance=CRN)
    client.backend(DEVICE, instance=OPEN_CRN)
    with pytest.raises(ls.InputError, match="Two instances"):
        submit(device, instance="student")
    submit(device)
    assert RunDirectory.open("run").manifest.execution.options["instance"] == CRN
    with pytest.raises(ls.InputError, match="Two instances"):
        ls.resume("run", IBMBackend(client.backend(DEVICE, instance=OPEN_CRN)))
    assert_paid_once(service)
    assert service.spent(OPEN_CRN) == 0


def test_a_run_that_names_the_wrong_instance_follows_its_jobs(service):
    manifest = submit() / "manifest.json"
    manifest.write_text(manifest.read_text().replace(CRN, OPEN_CRN))
    assert_paid_once(service)


def chain(num_qubits):
    circuit = QuantumCircuit(num_qubits)
    circuit.h(0)
    circuit.cx(range(num_qubits - 1), range(1, num_qubits))
    return circuit


def errors_used(circuit, target):
    places = [(op.name, tuple(circuit.find_bit(q).index for q in op.qubits)) for op in circuit.data]
    return [(name, target[name][qubits].error or 0) for name, qubits in places if name != "barrier"]


@pytest.mark.parametrize("name", ["fake_fez", "fake_torino", "fake_marrakesh"])
@pytest.mark.slow
def test_chains_of_a_hundred_qubits_avoid_dead_parts(name):
    device = ls.backends.AerBackend.fake_device(name)
    assert any(each.error == 1 for each in device.target["cz"].values())
    for seed in (1, 2):
        compiled = ls.plan(chain(100), ls.PauliSchedule(100, 5), QiskitBackend(device), False, seed).compiled
        used = errors_used(compiled, device.target)
        assert all(error < (0.475 if gate == "measure" else 1) for gate, error in used)
        assert name != "fake_fez" or compiled.count_ops()["cz"] == 99


def test_a_given_layout_on_a_dead_coupler_is_warned_about_and_runs(service):
    pair = next(pair for pair, each in snapshot(LARGE).target["cz"].items() if each.error == 1)
    with pytest.warns(ls.LabshadowWarning, match=f"coupler {min(pair)}-{max(pair)}"):
        ls.run(chain(2), ls.PauliSchedule(2, 5), LARGE, False, "run", layout=pair, **QUICK)


def test_the_budget_caps_each_job_and_an_overrun_is_not_resent(service, command):
    service.slowness = 2
    submit(max_qpu_seconds=12)
    assert [job["cost"] for job in service.jobs.values()] == [4, 4, 4]
    service.finish()
    for _ in range(2):
        assert "ran out of time" in command("resume", "run", "--no-wait")[2]
    assert "budget of 12 QPU seconds leaves 0" in command("resume", "run", "--resubmit")[2]
    assert "needs at least 6" in command("resume", "run", "--resubmit", "--max-qpu-seconds", 12.5)[2]
    assert "12.0 spent, with a budget of 12" in command("status", "run")[1] and len(service.jobs) == 3
    status, _, errors = command("resume", "run", "--resubmit", "--max-qpu-seconds", 30)
    assert status == 0 and errors.count("is sent again") == 3
    shown = json.loads(command("status", "run", "--json")[1])
    assert shown["qpu_seconds"] == pytest.approx(service.spent()) and shown["max_qpu_seconds"] == 30


@may_warn("Chunk .* is sent again")
def test_a_resend_draws_on_what_other_jobs_left_over(service):
    service.fates = [("Failed", "Again.", 9701)]
    submit(max_qpu_seconds=9)
    assert ls.resume("run").num_shots == 3000 and len(service.jobs) == 4 and service.spent() <= 9


@may_warn("Chunk .* is sent again")
def test_resends_are_limited(service):
    service.fates = [("Failed", "Warm.", 1517)] * 9
    submit(executions_per_job=3000)
    for _ in range(5):
        with pytest.raises(BackendError) as caught:
            ls.resume("run")
    assert len(service.jobs) == 3 and "failed 3 times" in str(caught.value)


def test_a_session_is_capped_as_a_whole(service):
    submit(mode="session", max_qpu_seconds=30)
    assert service.sessions["session-0"]["max_ttl"] == 30


def test_the_allowance_is_read_when_planning_and_sending(service):
    service.allowance[OPEN_CRN] = 5
    with pytest.raises(ls.InputError, match="allowance has 5 left"):
        submit(instance=OPEN_CRN)
    service.allowance[OPEN_CRN], service.faults = 600, [(*SUBMIT, 409)]
    with pytest.raises(BackendError):
        submit(instance=OPEN_CRN)
    service.allowance[OPEN_CRN] = 5
    with pytest.raises(BackendError, match="allowance has"):
        ls.resume("run")
    assert statuses(service) == ["Completed"] * 2


def test_the_open_plan_gets_no_batch_and_no_session(service):
    service.allowance[OPEN_CRN], long = 2000, ls.PauliSchedule(3, 3000, 1000)
    for mode, message in (("batch", "fail after 600 s"), ("session", "no sessions")):
        with pytest.raises(ls.InputError, match=message):
            ls.plan(CIRCUIT, long, DEVICE, instance=OPEN_CRN, mode=mode)
    service.slowness = 200
    submit(instance="student")
    assert_paid_once(service)
    assert not service.sessions


def test_an_expired_batchs_jobs_fail_and_are_sent_again(service):
    submit()
    service.finish("job-0")
    service.expire("session-0")
    with pytest.warns(ls.LabshadowWarning, match="batch has expired"):
        assert_paid_once(service)


def test_jobs_are_sized_by_what_is_uploaded(service, monkeypatch):
    monkeypatch.setattr(ibm, "USUAL_UPLOAD_BYTES", 600_000)
    service.hold, service.payload_limit = True, 600_000
    schedule, plain = ls.CliffordSchedule(5, 14), ls.plan(chain(5), ls.CliffordSchedule(5, 14), DEVICE, False)
    ls.submit(chain(5), schedule, DEVICE, False, "run", gate_twirling=True, **QUICK)
    assert (
        plain.jobs == 1 < len(service.jobs) and sum(job["_bytes"] for job in service.jobs.values()) > 600_000
    )


def test_jobs_respect_the_instruction_limit(service):
    deep = QuantumCircuit(2)
    for _ in range(400):
        deep.cx(0, 1)
        deep.barrier()
    plan = ls.plan(deep, ls.PauliSchedule(2, 40_000), DEVICE, False)
    assert max(len(chunk.settings) for chunk in plan.chunks) * 400 * 5 < ibm.MAX_INSTRUCTIONS


@may_warn("Dropped the circuit", "Qubits .* of the data are those")
@pytest.mark.parametrize("writer", [qasm2, qasm3])
def test_a_saved_transpiled_circuit_stays_on_its_qubits_or_is_refused(service, command, writer):
    routed = transpile(
        CIRCUIT.measure_all(False), snapshot(LARGE), initial_layout=[141, 142, 143], seed_transpiler=1
    )
    Path("routed.qasm").write_text(writer.dumps(routed))
    read = routed.layout.final_index_layout()
    status, _, errors = command("run", "routed.qasm", "--backend", LARGE, "--dry-run")
    assert status == 1 and f"qubits={read}" in errors
    plan = ls.plan(ls.read_circuit("routed.qasm"), ls.PauliSchedule(3), LARGE)
    assert (
        list(plan.backend.physical_qubits) == read
        and plan.compiled.count_ops()["cz"] == routed.count_ops()["cz"]
    )


def test_a_circuit_for_another_device_is_refused(service):
    routed = transpile(chain(12), ls.backends.AerBackend.fake_device("fake_torino"), seed_transpiler=1)
    with pytest.raises(ls.InputError, match="transpiled for another device"):
        ls.plan(routed, ls.PauliSchedule(12), LARGE)


@may_warn("The circuit runs on")
def test_fractional_gates_are_kept_or_refused(service):
    circuit, device = chain(2), log_in(service.url).backend(LARGE, use_fractional_gates=True)
    circuit.rzz(0.3, 0, 1)
    routed = transpile(circuit, device, optimization_level=0)
    with pytest.raises(ls.InputError, match="fractional_gates=True"):
        ls.plan(routed, ls.PauliSchedule(2), LARGE)
    service.faults = [(*SUBMIT, 409)]
    with pytest.raises(BackendError):
        ls.submit(routed, ls.PauliSchedule(2, 5), device, False, "run", **QUICK)
    ls.resume("run")
    assert service.jobs["job-0"]["_program"].items[0].circuit.count_ops()["rzz"] == 1


@may_warn("Only .* chunks")
@pytest.mark.parametrize("how", ["benchmark", "switched off"])
@pytest.mark.parametrize("schedule", [SCHEDULE, ls.CliffordSchedule(3, 6, 500)], ids=["pauli", "clifford"])
def test_nothing_is_sent_over_a_coupler_that_died(service, schedule, how):
    service.on_accept = lambda _: service.dead_couplers.update({(1, 2): how})
    with pytest.raises(BackendError, match="coupler 1-2 as dead"):
        submit(schedule=schedule, layout=[0, 1, 2])
    with pytest.raises(BackendError, match="coupler 1-2 as dead"):
        ls.resume("run")
    assert len(service.jobs) == 1 and ls.load("run").num_shots == 1000
    service.on_accept, service.dead_couplers = None, {}
    assert_paid_once(service)


def test_metrics_are_optional_and_a_short_result_is_used(service):
    service.lasting, service.fates = [("GET", "/metrics$", 404)], [("Short", None, None)]
    submit()
    with pytest.warns(ls.LabshadowWarning, match="980 of the 1,000 shots"):
        ls.resume("run")
    assert len(service.jobs) == 3 and ls.load("run").num_shots == 2980


@may_warn("The circuit's .* mid-circuit")
def test_feed_forward_with_twirling_is_refused_when_planning(service):
    circuit = QuantumCircuit(2, 1)
    circuit.measure(0, 0)
    with circuit.if_test((0, 1)):
        circuit.x(1)
    with pytest.warns(ls.LabshadowWarning, match="averaged over their outcomes"):
        ls.plan(circuit, ls.PauliSchedule(2), LARGE)
    with pytest.raises(ls.InputError, match="control flow"):
        ls.plan(circuit, ls.PauliSchedule(2), LARGE, gate_twirling=True)


@may_warn("Chunk .* is sent again")
def test_a_cancelled_run_sends_nothing_more(service, command):
    service.hold = True
    service.on_accept = lambda _: service.faults.append((*SUBMIT, 409))
    with pytest.raises(BackendError):
        submit()
    service.on_accept = None
    service.step(service.jobs["job-0"])
    assert "1.1 spent" in command("cancel", "run")[1]
    assert "--resubmit" in command("resume", "run", "--no-wait")[2] and statuses(service) == ["Cancelled"]
    service.hold = False
    assert ls.resume("run", resubmit=True).num_shots == 3000


def test_a_saved_key_is_hidden_from_the_first_call_of_a_resume(service, monkeypatch):
    submit()
    service.lasting = [("GET", "/jobs", 400)]
    with pytest.raises(BackendError, match=r"refused for \*\*\*") as caught:
        ls.resume("run")
    assert TOKEN not in str(caught.value)

    def refuse(*_):
        raise ValueError(f"bad key {TOKEN}")

    monkeypatch.setattr(ibm, "connect", refuse)
    monkeypatch.setattr(QiskitRuntimeService, "saved_accounts", lambda: {"lab": {"token": TOKEN}})
    with pytest.raises(BackendError, match=r"bad key \*\*\*"):
        ls.resume("run")


@pytest.mark.parametrize("backend", [LARGE, "fake_manila", "auto"])
def test_stretched_delays(service, backend):
    circuit = QuantumCircuit(2)
    circuit.x(0)
    circuit.delay(circuit.add_stretch("gap"), 1)
    circuit.cx(0, 1)
    options = QUICK if backend == LARGE else {}
    data = ls.run(circuit, ls.BasisSchedule(["ZZ"], 200), backend, False, "run", 1, **options)
    if backend == LARGE:
        assert service.jobs["job-0"]["_program"].items[0].circuit.num_stretches == 1
    else:
        assert data.bits.mean() > 0.85


def test_ctrl_c_says_how_to_resume(service, command, monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    submit()
    monkeypatch.setattr(IBMBackend, "poll", interrupt)
    status, _, errors = command("resume", "run")
    assert status != 0 and 'run "labshadow resume' in errors


def test_a_finished_run_resumes_without_writing_or_logging_in(service, monkeypatch):
    submit()
    ls.resume("run")
    Path("run/.lock").unlink(missing_ok=True)

    def read_only(*_, **__):
        raise PermissionError(13, "Read-only file system")

    with monkeypatch.context() as patch, warnings.catch_warnings():
        warnings.simplefilter("error")
        patch.setattr(ibm, "connect", None)
        patch.setattr(os, "open", read_only)
        assert ls.resume("run").num_shots == 3000
