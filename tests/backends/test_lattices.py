"""Noisy circuits that no tensor train holds: on Stim, in a light cone, or as trajectories."""

import numpy as np
import pytest
import stim
from qiskit import QuantumCircuit, transpile
from qiskit.circuit.random import random_clifford_circuit
from qiskit.quantum_info import Clifford, Pauli, Statevector
from qiskit.transpiler import CouplingMap
from qiskit_aer import AerSimulator
from qiskit_aer import noise as aer_noise
from scipy.stats import chi2

import labshadow as ls
from labshadow._arrays import kron
from labshadow.algebra.tensor_trains import evolution
from labshadow.backends import AerBackend
from labshadow.circuits.noisy_cliffords import Translator
from labshadow.circuits.states import elementary, to_stim
from labshadow.errors import SizeLimitError
from labshadow.states import trajectories

#: A square with a tail.
EDGES = [(0, 1), (3, 2), (1, 2), (0, 3), (4, 1)]


def kicked(edges, steps, angle):
    circuit = QuantumCircuit(1 + int(np.max(edges)))
    for _ in range(steps):
        circuit.rx(angle, range(circuit.num_qubits))
        for edge in edges:
            circuit.rzz(-np.pi / 2, *edge)
    return circuit


def grid(side):
    return sorted({tuple(sorted(edge)) for edge in CouplingMap.from_grid(side, side)})


def unequal_noise():
    """Strong relaxation and a coherent error, which differ between the edges and between their two ends."""
    model = aer_noise.NoiseModel(["rz", "sx", "x", "cx"])
    model.add_all_qubit_quantum_error(aer_noise.depolarizing_error(0.05, 2), "cx")
    twist = aer_noise.coherent_unitary_error(np.array([[0.96, -0.28], [0.28, 0.96]]))
    for place, edge in enumerate(EDGES):
        relaxing = aer_noise.thermal_relaxation_error(1, 1.5, 0.03 * (1 + place))
        error = relaxing.tensor(twist).compose(aer_noise.depolarizing_error(0.01 * place, 2))
        model.add_quantum_error(error, "cx", edge)
    model.add_quantum_error(aer_noise.amplitude_damping_error(0.1), "sx", [1])
    model.add_readout_error([[0.98, 0.02], [0.2, 0.8]], [0])
    model.add_readout_error([[0.9, 0.1], [0.03, 0.97]], [3])
    return model


def assert_follows_aer(data, circuit, schedule, model):
    """By the chi-squared test, against the density matrix of each whole circuit that would be sent."""
    plan = ls.plan(circuit, schedule, AerSimulator(noise_model=model), calibrate=False, seed=1)
    (request,), read = plan.chunks[0].measurements(plan.circuits), plan.backend.physical_qubits
    ((template, values),) = plan.backend.compiler_of(request).programs(request)
    errors = [model._local_readout_errors.get((qubit,)) for qubit in reversed(read)]
    misreading = kron(np.eye(2) if error is None else np.array(error.probabilities) for error in errors)
    simulator, distance = AerSimulator(method="density_matrix", noise_model=model), 0
    for row, bits in zip(values, data.bits, strict=True):
        sent = template.assign_parameters(row).remove_final_measurements(inplace=False)
        sent.save_probabilities(read)
        expected = len(bits) * simulator.run(sent).result().data()["probabilities"] @ misreading
        counts = np.bincount(bits @ 2 ** np.arange(len(read)), minlength=len(expected))
        distance += ((counts - expected) ** 2 / expected).sum()
    assert chi2.sf(distance, len(values) * (len(misreading) - 1)) > 1e-3


@pytest.fixture
def no_density_matrix(monkeypatch):
    monkeypatch.setattr(ls.limits, "MAX_DENSITY_MATRIX_QUBITS", 0)


@pytest.mark.parametrize(
    "schedule",
    [
        ls.PauliSchedule(5, 4, shots=20_000, seed=2),
        ls.HaarSchedule(3, 3, shots=20_000, seed=2, qubits=[3, 0, 4]),
        ls.POVMSchedule(ls.POVM.tetrahedron(), 2, settings=1, shots=40_000, seed=2, qubits=[3, 0]),
    ],
    ids=["all", "some", "dilated"],
)
def test_trajectories_follow_aers_density_matrix(schedule, no_density_matrix, monkeypatch):
    # As for wide vectors, which take several tiles and wait for one another.
    monkeypatch.setattr(trajectories, "_ENTRIES_AT_ONCE", 2**12)
    monkeypatch.setattr(trajectories, "_TILE", 2)
    circuit, model = kicked(EDGES, 1, 0.6), unequal_noise()
    circuit.reset(2)
    circuit.compose(kicked(EDGES, 1, 1.1), inplace=True)
    backend = AerBackend(AerSimulator(noise_model=model), max_bond=1)
    data = ls.run(circuit, schedule, backend, calibrate=False, seed=1)
    assert data.provenance.simulation == {"route": "trajectories"}
    assert_follows_aer(data, circuit, schedule, model)
    # Shots that share a vector are still independent.
    means = data.bits[0].reshape(-1, 10, data.bits.shape[2]).mean(1)
    np.testing.assert_allclose(10 * means.var(0) / data.bits[0].var(0), 1, atol=0.13)


@pytest.mark.parametrize("noisy", [False, True])
def test_one_qubit_of_a_wide_lattice_needs_only_its_light_cone(noisy):
    circuit, model = kicked(EDGES, 2, 0.6), unequal_noise() if noisy else aer_noise.NoiseModel()
    wide = QuantumCircuit(26).compose(circuit, range(5)).compose(kicked(grid(5), 3, 0.6), range(1, 26))
    schedule = ls.AllBasesSchedule(1, shots=20_000, qubits=[0])
    data = ls.run(
        wide, schedule, AerSimulator(noise_model=model) if noisy else "auto", calibrate=False, seed=1
    )
    assert data.provenance.simulation == {"route": "density matrix" if noisy else "state vector"}
    assert_follows_aer(data, circuit, schedule, model)


@pytest.mark.parametrize("gate", ["cz", "ecr", "cx"])
def test_stim_gets_the_state_of_an_optimised_clifford_circuit(gate):
    tilted = 0
    for seed, level in enumerate([0, 1, 2, 3, 2, 3]):
        circuit = kicked(EDGES, 2, np.pi / 2).compose(random_clifford_circuit(5, 20, seed=seed))
        options = {"basis_gates": ["rz", "sx", "x", gate], "coupling_map": CouplingMap.from_ring(5)}
        sent = transpile(circuit, optimization_level=level, seed_transpiler=seed, **options)
        written = Translator(lambda *_: None, 5).circuit(elementary(sent), range(5))
        found = written.to_tableau().to_state_vector(endian="little")
        assert abs(np.vdot(found, Statevector(sent).data)) == pytest.approx(1, abs=1e-5)
        tilted += to_stim(sent) is None
    assert tilted


def test_noise_is_seen_through_a_turn_that_is_later_undone():
    circuit, flip = QuantumCircuit(2), np.kron(np.eye(4), np.diag([1, 1, 0.4, 0.4]))
    circuit.h(0)
    circuit.rz(1.0, 0)
    circuit.cz(0, 1)
    translator = Translator(lambda op, _: flip if op.name == "cz" else None, 2)
    assert translator.circuit(elementary(circuit), [0]) is None
    circuit.rz(-1.0, 0)
    shots = (translator.circuit(elementary(circuit), [0]) + stim.Circuit("MX 0")).compile_sampler(seed=1)
    assert shots.sample(100_000).mean() == pytest.approx(0.3 * np.sin(1.0) ** 2, abs=0.005)
    circuit.rx(1e-3, 0)
    circuit.measure_all()
    assert translator.circuit(elementary(circuit)) is None


def test_an_optimised_clifford_lattice_runs_on_stim():
    circuit, model = kicked(grid(5), 3, np.pi / 2), aer_noise.NoiseModel(["rz", "sx", "x", "cz"])
    model.add_all_qubit_quantum_error(aer_noise.depolarizing_error(1e-9, 2), "cz")
    simulator = AerSimulator(noise_model=model, coupling_map=CouplingMap.from_grid(5, 5))
    label = Pauli("Z" + "I" * 24).evolve(Clifford(circuit), frame="s").to_label()
    schedule = ls.BasisSchedule([label.lstrip("-")[::-1].replace("I", "Z")], 200)
    with pytest.warns(ls.LabshadowWarning, match="simulated on Stim"):
        data = ls.run(circuit, schedule, simulator, layout=range(25), calibrate=False, seed=1)
    assert ls.expectation(data, label.lstrip("-")).value == (-1 if label[0] == "-" else 1)


def test_trajectories_are_announced_or_refused_by_their_size(no_density_matrix, monkeypatch, capsys):
    def run():
        backend = AerBackend(AerSimulator(noise_model=unequal_noise()), max_bond=1)
        return ls.run(kicked(EDGES, 2, 0.6), ls.PauliSchedule(5, 100), backend, calibrate=False, seed=1)

    run()
    assert not capsys.readouterr().err
    monkeypatch.setattr(trajectories, "_SHOT_SECONDS", 0.1)  # for 100 shots and 20 events
    run()
    assert capsys.readouterr().err == "The rehearsal will take about 3 min.\n"
    monkeypatch.setattr(trajectories, "_SHOT_SECONDS", 10)
    with pytest.raises(SizeLimitError, match="seconds to simulate"):
        run()
    with pytest.raises(SizeLimitError, match="qubits to hold at once"):
        pairs = [evolution.Step(pair, np.eye(16)) for pair in grid(6) * 9]
        trajectories.TrajectoryState(evolution.Evolution(pairs, 36, np.array([1.0, 0, 0, 1])), range(36))
