"""States that are prepared once give the shots that Aer gives when it simulates every setting."""

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.circuit.random import random_circuit
from qiskit.quantum_info import DensityMatrix, Kraus, Statevector
from qiskit.transpiler import CouplingMap
from qiskit_aer import AerSimulator
from qiskit_aer import noise as aer_noise
from scipy.stats import chi2

import labshadow as ls
from labshadow.algebra.tensor_trains.evolution import Evolution
from labshadow.backends import AerBackend, MPSBackend
from labshadow.backends.aer import device_noise
from labshadow.backends.noisy import DeviceNoise, ModelNoise
from labshadow.errors import SizeLimitError
from labshadow.states.tensor_train import from_circuit
from support import (
    assert_consistent,
    exact_value,
    ising_circuit,
    lopsided_circuit,
    lopsided_clifford,
)

SCHEDULES = {
    "pauli": lambda n: ls.PauliSchedule(n, 5, shots=8000, seed=2),
    "haar": lambda n: ls.HaarSchedule(n, 5, shots=8000, seed=2),
    "dilation": lambda n: ls.POVMSchedule(ls.POVM.tetrahedron(), n, settings=1, shots=30_000, seed=2),
}


def strong_noise():
    """Unequal, coherent and not unital, so that a wrong order of qubits or channels shows."""
    model = aer_noise.NoiseModel(["rz", "sx", "x", "cx"])
    damping, dephasing = aer_noise.amplitude_damping_error(0.15), aer_noise.phase_damping_error(0.2)
    twist = aer_noise.coherent_unitary_error(
        DensityMatrix.from_label("r").data * (np.exp(0.3j) - 1) + np.eye(2)
    )
    model.add_all_qubit_quantum_error(damping.tensor(dephasing.compose(twist)), "cx")
    model.add_quantum_error(damping, "sx", [1])
    model.add_quantum_error(twist, "sx", [0])
    model.add_quantum_error(damping, "measure", [2])
    model.add_readout_error([[0.98, 0.02], [0.2, 0.8]], [0])
    model.add_readout_error([[0.9, 0.1], [0.03, 0.97]], [1])
    return model


def chance_of_agreement(first, second):
    """The two-sample chi-squared test, over the outcomes of each setting."""
    assert first.bits.shape == second.bits.shape
    size = 2 ** first.bits.shape[2]
    one, other = (
        np.array([np.bincount(row @ 2 ** np.arange(row.shape[1]), minlength=size) for row in data.bits])
        for data in (first, second)
    )
    seen = one + other >= 10
    return chi2.sf(((one - other)[seen] ** 2 / (one + other)[seen]).sum(), seen.sum() - len(one))


def both_ways(circuit, schedule, **backend):
    return [
        ls.run(circuit, schedule, AerBackend(**backend, each_setting=each), calibrate=False, seed=5)
        for each in (False, True)
    ]


@pytest.fixture(params=["density matrix", "tensor train"])
def route(request, monkeypatch):
    if request.param == "tensor train":
        monkeypatch.setattr(ls.limits, "MAX_DENSITY_MATRIX_QUBITS", 0)
    return request.param


@pytest.mark.parametrize("kind", SCHEDULES)
def test_a_noise_model_gives_aers_shots(kind, route):
    n = 2 if kind == "dilation" else 3
    once, each = both_ways(
        lopsided_circuit(n), SCHEDULES[kind](n), simulator=AerSimulator(noise_model=strong_noise())
    )
    assert (once.provenance.simulation["route"], each.provenance.simulation["route"]) == (route, "Aer")
    assert chance_of_agreement(once, each) > 1e-3
    ideal = ls.run(lopsided_circuit(n), SCHEDULES[kind](n), seed=5)
    assert chance_of_agreement(once, ideal) < 1e-9


def test_routing_resets_and_unread_qubits_give_aers_shots(route):
    circuit = lopsided_circuit(4)
    circuit.reset(1)
    circuit.cry(1.2, 3, 1)
    simulator = AerSimulator(noise_model=strong_noise(), coupling_map=CouplingMap.from_line(4))
    schedule = ls.PauliSchedule(3, 4, shots=4000, seed=2, qubits=[3, 0, 1])
    once, each = both_ways(circuit, schedule, simulator=simulator)
    assert once.provenance.simulation["route"] == route
    assert chance_of_agreement(once, each) > 1e-3


def test_a_twirled_fake_device_gives_aers_shots():
    device, schedule = (
        AerBackend.fake_device("fake_manila"),
        ls.PauliSchedule(3, 6, shots=8000, seed=2, twirl=True),
    )
    once, each = (
        ls.run(lopsided_circuit(), schedule, AerBackend(device=device, each_setting=each), seed=5)
        for each in (False, True)
    )
    assert once.settings.flips.any()
    assert chance_of_agreement(once, each) > 1e-3


@pytest.mark.parametrize("name", ["fake_manila", "fake_fez", "fake_sherbrooke"])
def test_a_devices_channels_are_aers(name):
    device, wires = AerBackend.fake_device(name), [2, 1, 3]
    ours, theirs = DeviceNoise(device, wires, 3), ModelNoise(device_noise(device, wires), range(3), 3)
    compared = 0
    for gate in set(device.target.operation_names) & {"sx", "x", "id", "cx", "cz", "ecr", "reset"}:
        for physical in device.target[gate]:
            if set(physical) <= set(wires):
                qubits = tuple(map(wires.index, physical))
                np.testing.assert_allclose(ours(gate, qubits), theirs(gate, qubits), atol=1e-8)
                compared += len(qubits) == 2
    assert compared >= 2


@pytest.mark.parametrize("each_setting", [False, True])
def test_a_devices_qubits_relax_during_a_delay(each_setting):
    device, circuit = AerBackend.fake_device("fake_manila"), QuantumCircuit(2)
    circuit.x(0)
    circuit.h(1)
    circuit.delay(320_000, 0)
    circuit.delay(80_000, 1)
    schedule = ls.BasisSchedule(["ZZ", "XX"], shots=8000)
    data = ls.run(circuit, schedule, "fake_manila", layout=[3, 2], each_setting=each_setting, seed=1)
    t1, t2 = device.qubit_properties(3).t1, device.qubit_properties(2).t2
    assert_consistent(ls.expectation(data, "Z0"), 1 - 2 * np.exp(-320_000 * device.dt / t1))
    assert_consistent(ls.expectation(data, "X1"), np.exp(-80_000 * device.dt / t2))
    circuit.delay(50, 0, unit="us")  # no multiple of the device's 16 dt
    data = ls.run(circuit, schedule, "fake_manila", layout=[3, 2], each_setting=each_setting, seed=1)
    assert_consistent(ls.expectation(data, "Z0"), 1 - 2 * np.exp(-(320_000 * device.dt + 50e-6) / t1))
    circuit.delay(20, 0)
    with pytest.warns(ls.LabshadowWarning, match="20 dt runs as 16 dt"):
        ls.plan(circuit, schedule, "fake_manila")


def test_a_state_that_is_swapped_away_waits_on_its_new_qubit():
    device, circuit = AerBackend.fake_device("fake_fez"), QuantumCircuit(2)
    circuit.x(0)
    circuit.swap(0, 1)
    circuit.delay(48, unit="us")
    data = ls.run(circuit, ls.BasisSchedule(["ZZ"], shots=2000), "fake_fez", layout=[0, 1], seed=1)
    expected = 1 - 2 * np.exp(-48e-6 / device.qubit_properties(1).t1)
    assert ls.expectation(data, "Z1").value == pytest.approx(expected, abs=0.1)


def test_folding_refuses_a_circuits_own_noise():
    circuit = lopsided_circuit()
    circuit.append(aer_noise.depolarizing_error(0.2, 2), [0, 1])
    with pytest.raises(ls.InputError, match="the noise that a circuit lists"):
        ls.run(ls.Sweep.folded(circuit), ls.PauliSchedule(3, 10))


def test_shots_of_one_setting_are_independent(route):
    backend = AerBackend(AerSimulator(noise_model=strong_noise()))
    data = ls.run(
        lopsided_circuit(), ls.BasisSchedule(["XYZ"] * 2000, shots=8), backend, calibrate=False, seed=1
    )
    means = data.bits.mean(1)
    binomial = means.mean(0) * (1 - means.mean(0)) / 8
    np.testing.assert_allclose(means.var(0) / binomial, 1, atol=0.13)


@pytest.mark.parametrize("mixed", [False, True])
def test_the_mps_backend_samples_any_circuit(mixed, route):
    circuit = random_circuit(5, 4, max_operands=3, seed=3)
    if mixed:
        circuit.append(Kraus([np.diag([1, 0.6]), [[0, 0.8], [0, 0]]]).to_instruction(), [2])
        circuit.reset(4)
        circuit.cry(1.0, 0, 4)
    order, labels = [4, 0, 2], ["X0", "Y1", "Z2", "Y0 X1", "Z0 Y2", "X0 Z1 Y2", "Z0 Z1"]
    data = ls.run(circuit, ls.PauliSchedule(3, 60_000, qubits=order), "mps", seed=1)
    placed = [" ".join(f"{f[0]}{order[int(f[1])]}" for f in label.split()) for label in labels]
    truth = [exact_value(DensityMatrix(circuit).data, label) for label in placed]
    assert np.abs(truth).max() > 0.3
    assert_consistent(ls.expectation(data, labels), truth, max_stderr=0.03)


def test_auto_rehearses_a_hundred_qubits_and_matches_the_light_cone():
    data = ls.run(ising_circuit(100, 2), ls.PauliSchedule(100, 20_000), seed=1)
    assert data.provenance.simulation == {"route": "tensor train", "bond": 4, "truncation": pytest.approx(0)}
    cone = DensityMatrix(ising_circuit(8, 2)).data
    truth = [exact_value(cone, label) for label in ("Z3 Z4", "Y3", "X3 Z4", "Z0", "Y7")]
    assert_consistent(
        ls.expectation(data, ["Z51 Z52", "Y31", "X77 Z78", "Z0", "Y99"]), truth, max_stderr=0.03
    )


def test_truncation_is_reported_and_bounds_the_error():
    circuit, schedule = ising_circuit(10, 6), ls.PauliSchedule(10, 10)
    backend = MPSBackend(max_bond=4, max_truncation=0.5)
    data = ls.run(circuit, schedule, backend, seed=1)
    reported = data.provenance.simulation["truncation"]
    assert any("truncation changed it" in note for note in data.provenance.notes)
    overlap = abs(np.vdot(from_circuit(circuit, backend.accuracy).statevector, Statevector(circuit).data))
    assert 0.5 < np.sqrt(1 - overlap**2) / reported < 2
    with pytest.raises(SizeLimitError, match=r"too entangled.*max_bond"):
        ls.run(circuit, schedule, MPSBackend(max_bond=4))


def test_hopeless_work_is_refused_before_anything_is_written(tmp_path):
    with pytest.raises(SizeLimitError, match="seconds to simulate"):
        ls.run(ising_circuit(24, 2), ls.CliffordSchedule(24, 100_000), out=tmp_path / "run")
    assert not (tmp_path / "run").exists()


def test_planning_simulates_nothing(monkeypatch):
    def refuse(*_, **__):
        raise AssertionError("simulated")

    monkeypatch.setattr(Evolution, "train", refuse)
    monkeypatch.setattr(Evolution, "dense", refuse)
    for backend in ("auto", "mps", "fake_fez"):
        assert ls.plan(ising_circuit(40, 30), ls.PauliSchedule(40, 100), backend).chunks
    with pytest.raises(AssertionError, match="simulated"):
        ls.run(ising_circuit(40, 1), ls.PauliSchedule(40, 100))


def test_an_entangled_clifford_circuit_falls_back_on_stim_and_says_so(monkeypatch):
    monkeypatch.setattr(ls.limits, "MAX_DENSITY_MATRIX_QUBITS", 0)
    model = aer_noise.NoiseModel(["rz", "sx", "x", "cx"])
    model.add_all_qubit_quantum_error(aer_noise.pauli_error([("XI", 0.1), ("ZY", 0.2), ("II", 0.7)]), "cx")
    model.add_quantum_error(aer_noise.amplitude_damping_error(0.2), "measure", [2])
    model.add_readout_error([[0.98, 0.02], [0.2, 0.8]], [0])
    schedule = ls.AllBasesSchedule(3, shots=2000)
    with pytest.warns(ls.LabshadowWarning, match="simulated on Stim"):
        once, each = both_ways(
            lopsided_clifford(), schedule, simulator=AerSimulator(noise_model=model), max_bond=1
        )
    assert once.provenance.simulation["route"] == "Stim"
    assert chance_of_agreement(once, each) > 1e-3


@pytest.mark.slow
def test_a_noisy_ghz_state_of_thirty_qubits_runs_on_a_fake_device():
    circuit = QuantumCircuit(30)
    circuit.h(0)
    circuit.cx(range(29), range(1, 30))
    data = ls.run(circuit, ls.GHZFidelitySchedule(30, 400, shots=20), "fake_fez", seed=1)
    assert 0.4 < ls.fidelity(data, circuit).value < 0.95
    with pytest.warns(ls.LabshadowWarning, match="simulated on Stim"):
        shallow = ls.run(circuit, ls.ShallowSchedule(30, 150), "fake_fez", calibrate=False, seed=1)
    assert_consistent(ls.expectation(shallow, "Z0 Z1"), 0.95, max_stderr=0.3)
