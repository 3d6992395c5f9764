"""A run to a precision through the IBM stand-in."""

import pytest

import labshadow as ls
from labshadow.experiment import advancing
from mock_vendors import Killed
from stand_in import DEVICE
from support import ENERGY, lopsided_circuit


def test_it_resumes_between_its_stages_and_buys_each_job_once(service, monkeypatch):
    def die(*_, **__):
        raise Killed

    with monkeypatch.context() as patch, pytest.raises(Killed):
        patch.setattr(advancing, "extend", die)
        ls.run_to_precision(
            lopsided_circuit(), ENERGY, 0.08, DEVICE, "run", 1, max_qpu_seconds=200, poll_seconds=0.01
        )
    assert len(service.jobs) == 1
    data = ls.resume("run")
    assert sorted(data.provenance.job_ids) == sorted(service.jobs) == ["job-0", "job-1"]
    assert ls.expectation(data, ENERGY, "auto").stderr == pytest.approx(0.08, rel=0.2)


def test_a_budget_of_time_is_kept(service):
    with pytest.warns(ls.LabshadowWarning, match="more shots, about .* QPU seconds"):
        ls.run_to_precision(
            lopsided_circuit(), ENERGY, 0.005, DEVICE, "run", 1, max_qpu_seconds=14, poll_seconds=0.01
        )
    spending = ls.status("run").spending
    assert len(service.jobs) == 2 and spending.qpu_seconds + spending.reserved_qpu_seconds <= 14
