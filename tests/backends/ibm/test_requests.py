"""One job with several reference circuits, numbers of shots, and bits measured before the end."""

from dataclasses import replace

import numpy as np
import pytest
from qiskit import ClassicalRegister, QuantumCircuit

import stand_in
from labshadow.backends import IBMBackend, Request, ibm
from labshadow.measurements.ensembles.pauli import PauliSettings
from stand_in import TINY
from stand_in_device import executions


def prepared(circuit, bases, shots, **options):
    request = Request(circuit, (0, 1), PauliSettings.from_bases(bases), shots, 1)
    adapter = IBMBackend(TINY, layout=[3, 4, 2][: circuit.num_qubits], **options)
    adapter.prepare(request)
    return adapter, request


@pytest.mark.parametrize("twirling", [False, True])
def test_a_job_of_unlike_requests(service, monkeypatch, twirling):
    monkeypatch.setattr(stand_in, "RATES", 0 * stand_in.RATES)
    circuit = QuantumCircuit(3)
    circuit.add_register(ClassicalRegister(1, "a"), ClassicalRegister(2, "herald"))
    circuit.x(1)
    circuit.cx(1, 2)
    circuit.measure([0, 2], [0, 2])
    adapter, request = prepared(circuit, ["ZZ"] * 2, 6, gate_twirling=twirling)
    request = replace(request, settings=replace(request.settings, flips=np.eye(2, dtype=np.uint8)), twirls=2)
    shots = adapter.least_row_shots(request)
    assert shots == (6 if twirling else 1)
    turned, twice = QuantumCircuit(3), QuantumCircuit(3, 4)
    turned.rx(np.pi / 2, 0)
    turned.ry(np.pi / 2, 1)
    twice.rx(np.pi, 0)
    for bits in ([0, 1], [2, 3]):
        twice.barrier()
        twice.measure([0, 1], bits)
    requests = [request] + [
        replace(request, circuit=own, settings=PauliSettings.from_bases([basis]), shots=count, reference=True)
        for own, basis, count in ((turned, "YX", max(shots, 2)), (twice, "ZZ", max(shots, 3)))
    ]
    job = adapter.submit(requests, "tag")
    service.finish()
    found = [np.array(each).astype(int).tolist() for each in IBMBackend(TINY).fetch(job, requests)]
    assert found[0] == [[[1, 1, 0, 0, 1]] * 6, [[0, 0, 0, 0, 1]] * 6]
    assert found[1:] == [[[[1, 0]] * requests[1].shots], [[[1, 0] * 3] * requests[2].shots]]
    program = service.jobs[job]["_program"]
    assert executions(program) == sum(len(each.settings) * each.shots for each in requests)
    assert program.items[1].circuit.count_ops()["sx"] == 2 * (1 + 2)  # no pulse is merged with the layer
    assert adapter.check(requests[2:]) > adapter.check([replace(requests[2], circuit=turned)])


@pytest.mark.parametrize("settings", [3, 400])
def test_repeated_rows_are_counted_and_fit_a_job(service, monkeypatch, settings):
    monkeypatch.setattr(ibm, "MAX_INSTRUCTIONS", 200_000)
    adapter, request = prepared(QuantumCircuit(2), ["ZZ"] * settings, 5000)
    least = adapter.least_row_shots(request)
    assert 1 < least < 5000 and 5000 % least == 0
    chunk = replace(request, settings=request.settings.select(slice(adapter.settings_per_chunk(request))))
    calibration = replace(request, settings=request.settings.select(slice(3)), shots=least, reference=True)
    adapter.check([chunk, calibration])
    with pytest.raises(ibm.InputError, match="instructions"):
        adapter.check([chunk, replace(calibration, shots=1)])
