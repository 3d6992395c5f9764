"""Under any sequence of faults, kills and copies, the invariants of `experiment.job_states` hold.

It uses only the public functions, with the real client. LABSHADOW_SEQUENCES=2000 gives the long run.
"""

import os
import shutil
import tempfile
import warnings
from collections import defaultdict
from pathlib import Path

import pytest
import requests
from hypothesis import HealthCheck, Phase, settings
from hypothesis import strategies as st
from hypothesis.stateful import (
    RuleBasedStateMachine,
    initialize,
    invariant,
    precondition,
    rule,
    run_state_machine_as_test,
)
from qiskit import QuantumCircuit

import labshadow as ls
from labshadow.backends import ibm
from labshadow.data.store import directory
from labshadow.data.store.directory import RunDirectory
from stand_in import LIVE, TINY, log_in

CHUNKS = 3
SUBMIT, SEARCH, POLL = ("POST", "/jobs$"), ("GET", "/jobs$"), ("GET", r"/jobs/job-\d+$")
FAULTS = st.sampled_from(
    [
        *((*SUBMIT, each) for each in (429, 400, 409, 507, "drop", "late", "twice", "cut")),
        *((*SUBMIT, f"accept, then {each}") for each in (502, 507, "drop")),
        *((*call, each) for call in (SEARCH, POLL) for each in (429, 507)),
        *(("GET", "/results$", each) for each in (429, 507, 400, 404, "drop", "cut", "empty")),
        (*POLL, 401),
        ("GET", "/metrics$", 404),
        ("GET", "/properties$", 507),
        ("POST", "/cancel$", 507),
        ("POST", "/sessions$", 429),
    ]
)
#: One fault is survived by retrying, and three in a row are not.
BURSTS = st.lists(st.tuples(FAULTS, st.sampled_from([1, 3])), max_size=3)
FATES = st.lists(
    st.sampled_from(
        [
            ("Completed", None, None),
            ("Failed", "Warm.", 1517),
            ("Failed", "Again.", 9701),
            ("Empty", None, None),
            ("Short", None, None),
        ]
    ),
    max_size=3,
)
KILLS = st.none() | st.none() | st.integers(0, 45)


class Killed(BaseException):
    pass


def chunk_of(job):
    return int(job["tags"][-1].split("-")[-2])


class Experiment(RuleBasedStateMachine):
    service = None
    steps_left = None

    def __init__(self):
        super().__init__()
        self.service.reset()
        self.service.hold = self.service.blank = True
        self.service.on_accept = self.check_purchase
        self.folder = Path(tempfile.mkdtemp(dir="."))
        self.runs, self.budget, self.violations, self.said = [self.folder / "0"], None, [], ""
        self.current, self.cancelled, self.written_off = self.runs[0], set(), set()

    @classmethod
    def step_or_die(cls):
        if cls.steps_left is not None:
            cls.steps_left -= 1
            if cls.steps_left < 0:
                raise Killed

    def check_purchase(self, job):
        """Called by the service, for each job that it accepts."""
        for other in self.service.jobs.values():
            status = other["state"]["status"]
            if job["_twin"] or chunk_of(other) != chunk_of(job) or status not in (*LIVE, "Completed"):
                continue
            if not (status == "Completed" and other["id"] in self.written_off):
                self.violations.append(f"{job['id']} was bought beside {other['id']}, which is {status}")
        if self.current in self.cancelled and not job["_twin"]:
            self.violations.append(f"{job['id']} was sent after cancelling")

    def manifest(self, run):
        return RunDirectory.open(run).manifest.model_dump()

    def command(self, run, call, bursts=(), kill=None):
        if run != self.current:  # a copy cannot know of a call that is still on its way
            self.service.accept_late()
        self.current, Experiment.steps_left = run, kill
        self.service.faults = [fault for fault, count in bursts for _ in range(count)]
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            try:
                call()
            except (Killed, ls.LabshadowError) as error:
                self.said += str(error)
        self.said += " ".join(str(each.message) for each in caught)
        self.service.faults, Experiment.steps_left = [], None

    @initialize(
        budget=st.sampled_from([None, 9, 14, 30]),
        slowness=st.sampled_from([1, 1, 1.8]),
        bursts=BURSTS,
        fates=FATES,
        kill=KILLS,
        journal=st.booleans(),
    )
    def submit(self, budget, slowness, bursts, fates, kill, journal):
        directory.SMALL_MANIFEST = 0 if journal else 2**15
        self.budget, self.service.slowness, self.service.fates = budget, slowness, list(fates)
        options = {
            "executions_per_job": 4,
            "poll_seconds": 1,
            "retry_seconds": [0, 0],
            "optimization_level": 0,
        }
        arguments = QuantumCircuit(1), ls.PauliSchedule(1, 2 * CHUNKS, 2), TINY, False, self.current, 1
        self.command(
            self.current,
            lambda: ls.submit(*arguments, max_qpu_seconds=budget, **options),
            bursts,
            kill and kill + 8,
        )
        if not self.current.exists():
            assert not self.service.jobs
            self.command(self.current, lambda: ls.submit(*arguments, max_qpu_seconds=budget, **options))

    @rule(
        which=st.integers(0, 2),
        resubmit=st.booleans(),
        wait=st.booleans(),
        bursts=BURSTS,
        fates=FATES,
        kill=KILLS,
    )
    def resume(self, which, resubmit, wait, bursts, fates, kill):
        run, jobs = self.runs[which % len(self.runs)], self.service.jobs
        self.service.fates = list(fates)
        if resubmit:
            self.cancelled.discard(run)
            recorded = [job for chunk in self.manifest(run)["chunks"] for job in chunk["jobs"]]
            emptied = any(fault[1:] in (("/results$", "empty"), ("/results$", 404)) for fault, _ in bursts)
            lost = {job["id"] for job in recorded if job["state"] == "lost"}
            self.written_off |= {each for each in lost if emptied or not jobs[each].get("_usable")}
        ready = {chunk_of(job) for job in jobs.values() if job.get("_usable") and not job.get("_cursed")}
        ready -= {chunk_of(job) for job in jobs.values() if job.get("_cursed")}
        self.service.hold = not wait
        self.command(run, lambda: ls.resume(run, wait=wait, resubmit=resubmit), bursts, kill)
        self.service.hold = True
        if not bursts and kill is None:
            arrived = {chunk["index"] for chunk in self.manifest(run)["chunks"] if chunk["sha256"]}
            assert ready <= arrived, "one chunk's trouble blocked another"

    @rule(which=st.integers(0, 2), bursts=BURSTS)
    def cancel(self, which, bursts):
        run = self.runs[which % len(self.runs)]
        self.service.accept_late()
        self.command(run, lambda: ls.cancel(run), bursts)
        self.cancelled.add(run)

    @precondition(lambda self: len(self.runs) < 3)
    @rule(which=st.integers(0, 2))
    def copy(self, which):
        self.runs.append(
            shutil.copytree(self.runs[which % len(self.runs)], self.folder / str(len(self.runs)))
        )

    @rule(steps=st.lists(st.integers(0, 20), min_size=1, max_size=6))
    def time_passes(self, steps):
        self.service.accept_late()
        jobs = list(self.service.jobs.values())
        for step in steps if jobs else ():
            self.service.step(jobs[step % len(jobs)])

    @precondition(lambda self: self.service.jobs)
    @rule(which=st.integers(0, 20), part=st.sampled_from(["metrics", "results", "batch"]))
    def lasting_trouble(self, which, part):
        job = list(self.service.jobs.values())[which % len(self.service.jobs)]
        if part != "batch":
            job["_cursed"] = job.get("_cursed") or part == "results"
            self.service.lasting.append(("GET", f"{job['id']}/{part}$", 404 if part == "metrics" else 507))
        elif job["session_id"]:
            self.service.expire(job["session_id"])

    @precondition(lambda self: any(job.get("_usable") for job in self.service.jobs.values()))
    @rule(which=st.integers(0, 20), status=st.sampled_from([400, 403, 507, "cut"]), resubmit=st.booleans())
    def a_download_fails_while_a_twin_waits(self, which, status, resubmit):
        """The twin must not be left to run in the finished job's place."""
        jobs, run = self.service.jobs, self.current
        job = (usable := [each for each in jobs.values() if each.get("_usable")])[which % len(usable)]
        chunk = self.manifest(run)["chunks"][chunk_of(job)]
        known = {each["id"]: each["state"] for each in chunk["jobs"]}
        if chunk["sha256"] or known.get(job["id"]) != "accepted" or job["id"] in self.written_off:
            return
        if self.service.submit(job["_body"], job["_instance"], twin=True)[0] != 200:
            return
        twin, fault = list(jobs.values())[-1], ("GET", f"{job['id']}/results$", status)
        self.service.lasting.append(fault)
        self.command(run, lambda: ls.resume(run, wait=False, resubmit=resubmit and run not in self.cancelled))
        self.service.lasting.remove(fault)
        states = {each["id"]: each["state"] for each in self.manifest(run)["chunks"][chunk_of(job)]["jobs"]}
        assert states[job["id"]] != "lost" and twin["state"]["status"] == "Cancelled"

    @invariant()
    def nothing_is_bought_twice(self):
        assert not self.violations

    @invariant()
    def the_budget_holds(self):
        """A twin that the service makes by itself is beyond any client."""
        most = defaultdict(float)
        for job in self.service.jobs.values():
            charge = job["cost"] or float("inf") if job["state"]["status"] in LIVE else job["_seconds"]
            most[job["tags"][-1]] = max(most[job["tags"][-1]], charge)
        assert self.budget is None or sum(most.values()) <= self.budget + 1e-9

    @rule()
    def finish(self):
        """Once the faults stop, the run can be finished, and everything that was paid for has been reported."""
        self.service.lasting, self.service.slowness = [], 1
        for job in self.service.jobs.values():
            job["_cursed"] = False
        if self.budget is not None:
            return
        run, jobs = self.runs[0], self.service.jobs
        for _ in range(4):
            self.resume(0, resubmit=True, wait=True, bursts=[], fates=[], kill=None)
        data = ls.load(run)
        assert data.num_settings == 2 * CHUNKS and all(
            jobs[each]["_usable"] for each in data.provenance.job_ids
        )
        for job in jobs.values():
            pair = [each["id"] for each in jobs.values() if each["tags"] == job["tags"]]
            assert len(pair) == 1 or any(f"{each} is a twin" in self.said for each in pair)
            attempt = int(job["tags"][-1].split("-")[-1]) + 1
            assert attempt == 1 or f"Chunk {chunk_of(job)} is sent again, as attempt {attempt}" in self.said

    def teardown(self):
        shutil.rmtree(self.folder)


@pytest.mark.slow
def test_the_invariants_hold_under_any_sequence_of_faults(service, monkeypatch):
    client, send = log_in(service.url), requests.Session.send

    def mortal_send(*arguments, **options):
        Experiment.step_or_die()
        answer = send(*arguments, **options)
        Experiment.step_or_die()
        return answer

    def sleep(seconds):
        """A late job arrives within the waiting time, and no sooner."""
        if seconds > 1:
            service.accept_late()

    monkeypatch.setattr(Experiment, "service", service)
    monkeypatch.setattr(directory, "SMALL_MANIFEST", directory.SMALL_MANIFEST)  # to be put back
    monkeypatch.setattr(ibm, "connect", lambda *_: client)
    monkeypatch.setattr(requests.Session, "send", mortal_send)
    monkeypatch.setattr(os, "fsync", lambda _: Experiment.step_or_die())
    monkeypatch.setattr("time.sleep", sleep)
    sequences = int(os.environ.get("LABSHADOW_SEQUENCES", 40))
    run_state_machine_as_test(
        Experiment,
        settings=settings(
            max_examples=sequences,
            stateful_step_count=8,
            suppress_health_check=list(HealthCheck),
            phases=[Phase.generate],
        ),
    )
