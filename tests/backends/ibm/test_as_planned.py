"""What IBM's client sends is what was planned, counted and rehearsed."""

from collections import Counter

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.circuit.library import RZZGate
from qiskit_aer.noise import NoiseModel, coherent_unitary_error

import labshadow as ls
import stand_in_device
from labshadow.backends import ibm
from labshadow.circuits.stim_circuits import as_qiskit
from stand_in import DEVICE, LARGE, TINY
from support import assert_consistent, exact_values, ghz_circuit, ising_circuit, lopsided_sweep

QUICK = {"poll_seconds": 0.01}


def sent(service, *arguments, **options):
    service.hold = True
    ls.submit(*arguments, out="run", seed=1, **options)
    return [job["_program"] for job in service.jobs.values()]


@pytest.mark.parametrize(
    "schedule", [ls.BasisSchedule(["ZZ"], 997), ls.BasisSchedule(["ZZ"], 4001), ls.PauliSchedule(2, 3, 997)]
)
def test_a_prime_number_of_shots_has_many_twirls(service, schedule):
    (program,) = sent(service, ising_circuit(2, 1), schedule, TINY, False, gate_twirling=True)
    twirls = program.items[0].size() // schedule.settings
    assert twirls > 16 and schedule.shots <= twirls * program.shots < 1.01 * schedule.shots


@pytest.mark.slow
def test_error_bars_hold_the_scatter_between_twirls(service, monkeypatch):
    def coherent():
        model = NoiseModel()
        model.add_all_qubit_quantum_error(coherent_unitary_error(RZZGate(0.1).to_matrix()), "cx")
        return model

    monkeypatch.setattr(stand_in_device, "NoiseModel", coherent)
    circuit = as_qiskit(ghz_circuit(2))
    circuit.s(0)  # <XX> is 0, and linear in the error
    sweep, schedule = (
        ls.Sweep.folded([circuit.copy() for _ in range(20)], (1, 5)),
        ls.BasisSchedule(["XX"], 20_011),
    )
    series = ls.run(sweep, schedule, TINY, False, "run", 1, layout=[0, 1], twirls=32, **QUICK)
    found = ls.expectation(series, "X0 X1")[1::2]
    assert found.stderr.mean() > 2 / np.sqrt(20_011)
    assert 0.6 < found.value.std(ddof=1) / found.stderr.mean() < 1.45


def test_the_rehearsal_has_the_gates_that_are_sent(service):
    arguments = ls.Sweep.folded(as_qiskit(ghz_circuit(8)), (1, 3)), ls.PauliSchedule(8, 10)
    rehearsal = ls.plan(*arguments, "fake_guadalupe", False, seed=1)
    (program,) = sent(service, *arguments, DEVICE, False)

    def noisy_gates(circuit):
        gates = (op for op in circuit.data if op.name in ("sx", "x", "cx") and op.label != "merged")
        return Counter((op.name, *(circuit.find_bit(qubit).index for qubit in op.qubits)) for op in gates)

    assert [noisy_gates(item.circuit) for item in program.items] == list(
        map(noisy_gates, rehearsal.templates)
    )
    assert rehearsal.two_qubit_gates == (7, program.items[1].circuit.count_ops()["cx"])


def test_the_instruction_limit_counts_every_twirl(service, monkeypatch):
    monkeypatch.setattr(ibm, "MAX_INSTRUCTIONS", 300_000)
    programs = sent(
        service, ls.Sweep.folded(ising_circuit(3, 1), (1, 3)), ls.PauliSchedule(3, 200, 32), DEVICE, False
    )
    counts = [sum(ibm._instructions(item.circuit) * item.size() for item in each.items) for each in programs]
    assert len(counts) > 1 and max(counts) <= 300_000


@pytest.mark.slow
def test_fractional_gates_are_folded_and_twirled_beside_a_dead_coupler(service):
    service.dead_couplers = {(0, 1): "benchmark"}
    sweep = ls.Sweep.folded(ising_circuit(3, 1, coupling=-0.4), (1, 3))
    (program,) = sent(service, sweep, ls.PauliSchedule(3, 4), LARGE, False, fractional_gates=True)
    angles = [[op.params[0] for op in item.circuit.data if op.name == "rzz"] for item in program.items]
    assert list(map(len, angles)) == [2, 6] and np.allclose(np.concatenate(angles).astype(float), 0.4)


def test_points_that_no_one_job_can_hold_are_dealt_over_several(service, monkeypatch):
    monkeypatch.setattr(ibm.IBMBackend, "most_points", lambda *_: 2)
    sweep, labels = lopsided_sweep([0, 0.5, 1, 1.5, 2]), ["Z0", "Y1"]
    ls.run(sweep, ls.AllBasesSchedule(3, 100), DEVICE, out="run", executions_per_job=3000, **QUICK)
    hands = [chunk.hand for chunk in ls.data.store.directory.RunDirectory.open("run").manifest.chunks]
    assert hands == [[0, 3], [1, 4], [2]] * 2
    assert_consistent(ls.expectation("run", labels), exact_values(sweep, labels))


def test_an_allowance_in_resource_units_is_read(service, monkeypatch):
    route, usage = (
        service.route,
        {"usage_limit_ru": 1, "usage_consumed_ru": 0.5, "usage_limit_reached": False},
    )
    monkeypatch.setattr(
        service, "route", lambda *call: (200, usage) if "/instances/" in call[1] else route(*call)
    )
    assert ibm.IBMBackend(DEVICE).allowance() == 30
    with pytest.raises(ls.LabshadowError, match="30"):
        ls.submit(QuantumCircuit(2), ls.PauliSchedule(2, 100, 5000), DEVICE, False, "run")
    assert not service.jobs


def test_the_delay_between_shots_is_sent_and_priced(service):
    arguments = QuantumCircuit(2), ls.PauliSchedule(2, 100, 1000), DEVICE, False
    quick, slow = (ls.plan(*arguments, rep_delay=delay).qpu_seconds for delay in (1e-4, 4e-4))
    assert slow - quick == pytest.approx(30, abs=0.1)
    sent(service, *arguments, rep_delay=1e-4)
    assert service.jobs["job-0"]["_params"]["options"]["rep_delay"] == 1e-4
    with pytest.raises(ls.InputError, match="rep_delay must be"):
        ls.plan(*arguments, rep_delay=1)
