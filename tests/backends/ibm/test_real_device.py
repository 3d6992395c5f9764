"""Opt in with `pytest --real-device ibm_fez`. It needs an account, and is budgeted at 10 QPU seconds."""

import pytest
from qiskit import QuantumCircuit

import labshadow as ls
from labshadow.calibration import CalibrationPlan
from stand_in import DEVICE


def smoke(device, out):
    circuit = QuantumCircuit(3)
    circuit.x(0)
    circuit.h([1, 2])
    circuit.s(2)
    schedule = ls.PauliSchedule(3, settings=100, shots=32, twirl=True)
    data = ls.run(circuit, schedule, device, CalibrationPlan(shots=512), out, seed=1, max_qpu_seconds=10)
    assert ls.expectation(data, ["Z0", "X1", "Y2"], "matched").value == pytest.approx([-1, 1, 1], abs=0.2)


def test_real_device(request):
    device = request.config.getoption("--real-device")
    if not device:
        pytest.skip("uses QPU time: pass --real-device NAME")
    smoke(device, None)


@pytest.mark.slow
def test_the_smoke_test_itself_on_the_stand_in(service):
    smoke(DEVICE, "run")
