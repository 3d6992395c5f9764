"""A process that is killed at any step loses nothing, and repeats nothing."""

import itertools
import os
import signal
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pytest

import labshadow as ls
from expected_warnings import may_warn
from labshadow.data.store.directory import RunDirectory
from labshadow.errors import StorageError
from stand_in import DEVICE

pytestmark = pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")


@contextmanager
def doomed(*arguments):
    """Yields a function that runs the experiment until a step, and says whether it was killed."""
    script = Path(__file__).with_name("doomed.py")
    with subprocess.Popen(
        [sys.executable, script, *arguments], stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True
    ) as parent:

        def killed_at(step, out, on_start=lambda pid: None):
            print(step, out, file=parent.stdin, flush=True)
            on_start(int(parent.stdout.readline()))
            status = int(parent.stdout.readline())
            assert status in (0, -signal.SIGKILL)
            return status != 0

        yield killed_at


def assert_finishes(service, out):
    data = ls.resume(out)
    assert data.num_shots == 2000 and len(data.calibrations) == 2
    assert sorted(data.provenance.job_ids) == sorted(service.jobs) == ["job-0", "job-1"]
    return data


@pytest.mark.slow
def test_killing_a_hardware_run_at_each_step(service):
    with doomed(DEVICE, service.url) as killed_at:
        finished = []
        for step in itertools.count():
            service.reset()
            killed = killed_at(step, f"run-{step}")
            if Path(f"run-{step}").exists():
                finished.append(assert_finishes(service, f"run-{step}").bits)
            else:
                assert not service.jobs
            if not killed:
                break
        assert len(finished) >= 16 and all(np.array_equal(bits, finished[0]) for bits in finished)

        def kill_when_downloading(pid):
            service.on_request = lambda _, path: (
                path.endswith("job-1/results") and os.kill(pid, signal.SIGKILL)
            )

        service.reset()
        assert killed_at(-1, "mid-download", kill_when_downloading)
        service.on_request = None
        assert np.array_equal(assert_finishes(service, "mid-download").bits, finished[0])


@pytest.mark.slow
def test_killing_a_sweep_at_each_step(service):
    points = int(os.environ.get("LABSHADOW_POINTS", 2))
    with doomed(DEVICE, service.url, str(points)) as killed_at:
        finished = []
        for step in itertools.count():
            service.reset()
            killed = killed_at(step, f"run-{step}")
            if Path(f"run-{step}").exists():
                series = ls.resume(f"run-{step}")
                assert [point.num_shots for point in series] == [2000 // points] * points
                assert sorted(series[-1].provenance.job_ids) == sorted(service.jobs) == ["job-0", "job-1"]
                finished.append([point.bits for point in series])
            else:
                assert not service.jobs
            if not killed:
                break
    assert len(finished) >= 16 and all(np.array_equal(bits, finished[0]) for bits in finished)


@may_warn("Too few hits")
@pytest.mark.slow
def test_killing_a_run_that_learns_gate_noise(service):
    """LABSHADOW_STRIDE=1 kills it at each step."""
    with doomed(DEVICE, service.url, "gates") as killed_at:
        rates = []
        for step in itertools.count(step=int(os.environ.get("LABSHADOW_STRIDE", 7))):
            service.reset()
            killed = killed_at(step, f"run-{step}")
            if Path(f"run-{step}").exists():
                data = ls.resume(f"run-{step}")
                assert sorted(data.provenance.job_ids) == sorted(service.jobs)
                rates.append(data.calibration.gates.rates)
            if not killed:
                break
    assert len(rates) >= 3 and all(np.array_equal(each, rates[0]) for each in rates)
    found = ls.expectation(data.mitigated(), "Z0 Z1 + X0 X1 - Y0 Y1", "matched")
    assert abs(found.value - 3) < 4 * found.stderr < 0.6


@may_warn("Too few hits")
@pytest.mark.slow
def test_a_seeded_simulation_resumes_to_the_same_bits(here):
    with doomed("statevector") as killed_at:
        assert not killed_at(-1, "whole")
        whole, resumed = ls.load("whole"), 0
        for step in itertools.takewhile(lambda step: killed_at(step, f"run-{step}"), itertools.count()):
            if Path(f"run-{step}").exists():
                data, resumed = ls.resume(f"run-{step}"), resumed + 1
                assert np.array_equal(data.bits, whole.bits)
                assert ls.expectation(data, "Y0 Z1").value == ls.expectation(whole, "Y0 Z1").value
    assert resumed == 4


def test_two_processes_cannot_write_one_run(here):
    import stim

    ls.run(stim.Circuit("H 0"), ls.PauliSchedule(1, 5), out="run")
    with RunDirectory.open("run").locked():
        assert ls.load("run").num_shots == 5
        other = subprocess.run(
            [sys.executable, "-m", "labshadow", "resume", "run"], capture_output=True, text=True
        )
        with pytest.raises(StorageError, match="Another process"):
            ls.resume("run")
    assert other.returncode == 1 and "Another process" in other.stderr and "Traceback" not in other.stderr
