"""NSQST on local shots, and on top of a tensor train."""

import itertools

import numpy as np
import pytest
import torch
from qiskit import QuantumCircuit
from qiskit.quantum_info import Statevector

import labshadow as ls
from expected_warnings import may_warn
from labshadow.algebra.paulis import from_pauli_vector
from labshadow.calibration import CalibrationPlan
from labshadow.estimators.bayesian.shot_likelihoods import pauli_effects
from labshadow.neural import NeuralState, fit_nsqst
from labshadow.neural.nsqst.from_local import LocalLikelihood
from labshadow.neural.nsqst.network import Architecture, WaveFunction, all_strings
from labshadow.neural.optimiser import ScheduledAdam
from labshadow.states.targets import as_target
from labshadow.states.tensor_train import as_train
from support import FIXTURES, READOUT, brickwork, lopsided_circuit

pytestmark = may_warn("The held-out shots cannot confirm")
QUICK = {"steps": 40, "patience": 20, "width": 8, "layers": 1}


def infidelity(state, circuit):
    return 1 - abs(np.vdot(state.statevector(), Statevector(circuit))) ** 2


def on_train(circuit, *, disturbed):
    n = circuit.num_qubits
    network = WaveFunction.on_train(
        Architecture(num_qubits=n, width=8), as_train(as_target(circuit), range(n)), 1
    )
    generator = torch.Generator().manual_seed(1)
    for each in (network.couplings, network.logit_head, network.phase_head) if disturbed else ():
        each.data = 0.2 * torch.randn(each.shape, generator=generator)
    return network


def test_a_network_starts_as_its_train_and_stays_a_normalised_state():
    circuit = brickwork(9, 3)
    assert abs(np.vdot(on_train(circuit, disturbed=False).vector(), Statevector(circuit))) == pytest.approx(
        1, abs=1e-5
    )
    network = on_train(circuit, disturbed=True)
    vector = network.vector()
    np.testing.assert_allclose(vector[::-1], network.amplitudes(all_strings(9)[::-1].copy()), atol=1e-5)
    strings, counts = network.sample(10**8, np.random.default_rng(1))
    np.testing.assert_allclose(counts / 1e8, np.abs(vector[strings]) ** 2, atol=2e-4)


def test_the_likelihood_and_its_gradient_are_borns():
    circuit, plan = lopsided_circuit(), CalibrationPlan(groups=[[0, 2]])
    data = ls.run(circuit, ls.HaarSchedule(3, 30, twirl=True), readout=READOUT, calibrate=plan, seed=1)
    network, likelihood = on_train(circuit, disturbed=True), LocalLikelihood(data)
    vectors = pauli_effects(data)
    effects = torch.tensor(8 * from_pauli_vector(vectors / vectors[:, :1]), dtype=torch.complex64)
    log_p, theta = network.everything()
    psi = torch.exp(log_p / 2 + 1j * theta)
    truth = ((effects @ psi) @ psi.conj()).real.log()
    np.testing.assert_allclose(likelihood.scores(network, 0.0), truth.detach(), atol=1e-4)
    ours = likelihood.mean(network, np.arange(30), 0.0)
    for mine, theirs in zip(
        *(torch.autograd.grad(each, network.couplings) for each in (ours, truth.mean())), strict=True
    ):
        np.testing.assert_allclose(mine, theirs, atol=1e-4)


@may_warn("A bond has reached")
@pytest.mark.slow
def test_the_network_beats_the_train_on_long_range_couplings_only_by_learning(monkeypatch):
    circuit = QuantumCircuit(8)
    circuit.ry(1.3, range(8))
    for i, j in itertools.combinations(range(8), 2):
        circuit.rzz(0.25 + 0.1 * ((3 * i + 5 * j) % 7), i, j)
    data, options = ls.run(circuit, ls.PauliSchedule(8, 4000), seed=1), {**QUICK, "steps": 600}
    state = fit_nsqst(data, seed=1, **options)
    monkeypatch.setattr(ScheduledAdam, "descend", lambda *_: None)
    idle = fit_nsqst(data, seed=1, **QUICK)
    assert idle.train_alone and not state.train_alone
    assert infidelity(state, circuit) < min(0.03, infidelity(idle, circuit) / 2)


def test_calibrated_local_shots_files_and_plots(here):
    circuit = lopsided_circuit()
    data = ls.run(circuit, ls.PauliSchedule(3, 5000), readout=READOUT, seed=1)
    state = fit_nsqst(data, seed=1, checkpoint="state.safetensors", **QUICK)
    assert infidelity(state, circuit) < 0.01 and state.held_out_fidelity.interval()[1] > 0.99
    assert infidelity(NeuralState.load("state.safetensors"), circuit) == pytest.approx(
        infidelity(state, circuit)
    )
    assert state.plot().axes[0].get_ylabel() == "log-likelihood per shot"
    assert state.measured_fidelity(ls.run(circuit, ls.PauliSchedule(3, 3000), seed=2)).value == pytest.approx(
        1, abs=0.1
    )
    assert infidelity(NeuralState.load(FIXTURES / "nsqst_v2.safetensors"), circuit) < 0.01
    with pytest.raises(ls.InputError, match="Pool local shots"):
        fit_nsqst(data, pretraining=data)


@pytest.mark.slow
def test_a_wide_register_keeps_the_train():
    circuit = brickwork(16, 1)
    state = fit_nsqst(ls.run(circuit, ls.PauliSchedule(16, 3000), seed=1), seed=1)
    assert state.train_alone and "tensor train alone" in repr(state)
    assert state.fidelity(circuit, seed=1).value == pytest.approx(1 - infidelity(state, circuit), abs=0.01)
    assert infidelity(state, circuit) < 0.04


@pytest.mark.parametrize("pretrained", [False, True])
def test_cliffords_start_from_a_train(pretrained):
    circuit = brickwork(8)
    local = {"pretraining": ls.run(circuit, ls.PauliSchedule(8, 3000), seed=2)} if pretrained else {}
    state = fit_nsqst(ls.run(circuit, ls.CliffordSchedule(8, 4000), seed=1), seed=1, **local, **QUICK)
    assert infidelity(state, circuit) < 0.04  # 256 free amplitudes would leave about 0.15
