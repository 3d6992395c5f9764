"""Series through the stand-in for IBM Quantum."""

import numpy as np
import pytest
from qiskit import QuantumCircuit
from scipy.stats import chi2

import labshadow as ls
from labshadow.calibration import CalibrationPlan
from stand_in import DEVICE, LARGE
from support import assert_consistent, exact_values, lopsided_circuit, lopsided_sweep

QUICK = {"poll_seconds": 0.01}


@pytest.mark.parametrize("options", [{}, {"executions_per_job": 30_000}])
def test_a_sweep_takes_no_more_jobs_than_one_state(service, options):
    sweep = ls.plan(lopsided_sweep(np.linspace(0, 1, 20)), ls.PauliSchedule(3, 100, 50), DEVICE, **options)
    single = ls.plan(lopsided_circuit(), ls.PauliSchedule(3, 2000, 50), DEVICE, **options)
    assert sweep.jobs == single.jobs == (4 if options else 1) and sweep.executions == single.executions
    assert "20 points" in str(sweep) and not service.jobs


def test_a_submitted_sweep_resumes_with_every_point_in_each_job(service):
    sweep, labels = lopsided_sweep([0, 0.7, 1.9]), ["Z0", "Y1"]
    service.hold = True
    path = ls.submit(sweep, ls.AllBasesSchedule(3, 100), DEVICE, out="run", executions_per_job=5000, **QUICK)
    assert len(service.jobs) == 2
    service.hold = False
    series = ls.resume(path)
    assert_consistent(ls.expectation(series, labels), exact_values(sweep, labels))
    assert all(len(point.job_shots) == len(point.calibrations) == 2 for point in series)


def test_drifting_readout_leaves_a_constant_series_flat(service):
    circuit = QuantumCircuit(2)
    circuit.x(1)
    service.drift = 0.05
    schedule = ls.BasisSchedule(["ZZ"] * 4, 2000)
    series = ls.run(
        [circuit] * 4, schedule, DEVICE, CalibrationPlan(4000), "run", executions_per_job=8000, **QUICK
    )
    assert len(service.jobs) == 4
    raw_jobs = [1 - 2 * part.shot_bits[:, 0].mean() for part in series[0].parts()]
    assert raw_jobs[0] - raw_jobs[-1] > 0.2
    found = ls.expectation(series, "Z0")
    assert_consistent(found, 1, max_stderr=0.03)
    steps = found[1:] - found[0]
    assert steps.value @ np.linalg.solve(ls.covariance(steps), steps.value) < chi2.isf(1e-3, 3)


def test_points_that_are_routed_differently_get_their_own_rates(service):
    near, far = QuantumCircuit(3), QuantumCircuit(3)
    near.x([0, 2])
    far.x(0)
    far.ry(0.4, 1)
    for pair in ((0, 2), (1, 2), (0, 1), (2, 0)):
        far.cx(*pair)
        far.barrier()
    series = ls.run(
        [near, far], ls.BasisSchedule(["ZZZ"], 20_000), DEVICE, CalibrationPlan(20_000), "run", **QUICK
    )
    assert series[0].provenance.physical_qubits != series[1].provenance.physical_qubits
    labels = ["Z0", "Z1", "Z2"]
    assert_consistent(ls.expectation(series, labels), exact_values([near, far], labels), max_stderr=0.015)


@pytest.mark.parametrize(("device", "options"), [(DEVICE, {}), (LARGE, {"fractional_gates": True})])
def test_folded_circuits_are_longer_twirled_and_prepare_the_same_state(service, device, options):
    circuit = lopsided_circuit(2)
    circuit.rzz(0.7, 0, 1)
    sweep = ls.Sweep.folded(circuit, (1, 3))
    planned = ls.plan(sweep, ls.AllBasesSchedule(2, 200), device, False, **options)
    plain, longer = (each.num_nonlocal_gates() for each in planned.compiled)
    assert longer == 3 * plain > 0
    service.blank = device == LARGE
    series = ls.run(sweep, ls.AllBasesSchedule(2, 400), device, not service.blank, "run", **QUICK, **options)
    (job,) = service.jobs.values()
    assert all(hasattr(item, "samplex") for item in job["_program"].items[:2])
    if not service.blank:
        labels = ["Z0", "X0 Y1", "Y1"]
        assert_consistent(ls.expectation(series, labels), exact_values(sweep, labels))


def test_bad_sweeps_send_nothing(service):
    with pytest.raises(ls.InputError, match="same number of qubits"):
        ls.run([lopsided_circuit(3), lopsided_circuit(2)], ls.PauliSchedule(3), DEVICE, out="run")
    with pytest.raises(ls.InputError, match=r"budget|max_qpu_seconds"):
        ls.run(lopsided_sweep([0, 1]), ls.PauliSchedule(3, 1000, 100), DEVICE, out="run", max_qpu_seconds=30)
    assert not service.jobs
