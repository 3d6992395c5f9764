"""The network, the shadow operator and the gradients, each against a dense calculation."""

import itertools

import numpy as np
import pytest
import stim
import torch
from hypothesis import given
from hypothesis import strategies as st
from qiskit import QuantumCircuit
from qiskit.quantum_info import Clifford, SparsePauliOp, Statevector
from scipy.stats import chisquare

import labshadow as ls
from labshadow.calibration import ReadoutCalibration
from labshadow.neural import ComputationalSchedule, NearlyDiagonalSchedule
from labshadow.neural.nsqst import shadows as nsqst_shadows
from labshadow.neural.nsqst import state as nsqst_state
from labshadow.neural.nsqst.likelihood import BasisLikelihood
from labshadow.neural.nsqst.network import Architecture, WaveFunction, all_strings, to_numpy
from labshadow.neural.nsqst.shadows import Shadows, shadow_fidelity
from labshadow.neural.nsqst.start import leading_vector
from labshadow.neural.nsqst.state import NeuralState
from labshadow.neural.nsqst.training import FitOptions, FitRecord, ModelSelector
from support import (
    READOUT,
    ROTATION,
    assert_consistent,
    bits_of,
    coverage,
    dense_assignment,
    draw_outcomes,
    lopsided_circuit,
    lopsided_clifford,
    random_state,
    tensor,
)


def random_network(num_qubits, seed, separate=False):
    network = WaveFunction(
        Architecture(num_qubits=num_qubits, width=8, heads=2, separate=separate), seed
    ).double()
    rng = np.random.default_rng(seed)
    for head, size in ((network.logit_head, 0.6), (network.phase_head, 4)):
        head.data = network.tensor(size * rng.normal(size=head.shape))
    return network


def as_state(network):
    return NeuralState(network, FitRecord(method="nsqst", architecture=network.shape, options={}, seed=0))


def vector_of(network):
    return network.amplitudes(all_strings(network.shape.num_qubits))


def mixed_shadows(rho, settings, shots, rng, readout=None):
    drawn = ls.CliffordSchedule(3, settings).draw(int(rng.integers(2**32)))
    weights, vectors = np.linalg.eigh(rho)
    table = sum(
        w * drawn.outcome_probabilities(v) for w, v in zip(weights, vectors.T, strict=True) if w > 1e-9
    )
    table = table if readout is None else table @ dense_assignment(readout).T
    return ls.Dataset.from_settings(drawn, bits_of(draw_outcomes(table, shots, rng), 3)).with_calibration(
        readout
    )


def dense_shadow(data, f):
    """The mean of |phi><phi|/f - (1/f - 1)/d, from Qiskit's matrices."""
    d = 2**data.num_qubits
    unitaries = [Clifford(table.astype(bool)).to_matrix() for table in data.settings.tables()]
    outcomes = data.bits @ 2 ** np.arange(data.num_qubits)
    bras = np.concatenate([unitary[own] for unitary, own in zip(unitaries, outcomes, strict=True)])
    return bras.conj().T @ bras / len(bras) / f - (1 / f - 1) / d * np.eye(d)


def gradient(network, value):
    parts = torch.autograd.grad(value, list(network.parameters()), allow_unused=True, materialize_grads=True)
    return np.concatenate([to_numpy(part).ravel() for part in parts])


@pytest.fixture(scope="module")
def small():
    data = mixed_shadows(random_state(3, 1), 40, 5, np.random.default_rng(1))
    return data, dense_shadow(data, 1 / 9)


@given(st.integers(1, 6), st.integers(0, 2**32), st.booleans())
def test_any_network_is_normalised_and_its_beam_finds_the_likely_strings(num_qubits, seed, separate):
    network = random_network(num_qubits, seed, separate)
    probabilities = abs(vector_of(network)) ** 2
    assert probabilities.sum() == pytest.approx(1)
    assert sorted(network.likeliest(64, floor=0.01)) == np.flatnonzero(probabilities >= 0.01).tolist()


def test_samples_follow_the_squared_amplitudes():
    state = as_state(random_network(4, 2))
    outcomes = state.sample(200_000, seed=1) @ 2 ** np.arange(4)
    expected = state.statevector().probabilities()
    assert chisquare(np.bincount(outcomes, minlength=16), 200_000 * expected).pvalue > 1e-4
    assert abs(np.corrcoef(outcomes[1:], outcomes[:-1])[0, 1]) < 0.015


def test_amplitudes_follow_both_bit_orders():
    state = as_state(random_network(3, 3))
    vector = np.asarray(state.statevector())
    assert state.amplitudes("001") == pytest.approx(vector[1])
    np.testing.assert_allclose(state.amplitudes([[1, 0, 0], [0, 1, 1]]), vector[[1, 6]])
    np.testing.assert_allclose(state.amplitudes(["100", "011"]), vector[[4, 3]])
    for wrong in ("01", "0a1", [[0, 2, 1]], ["01", "011"], []):
        with pytest.raises(ls.LabshadowError):
            state.amplitudes(wrong)


@pytest.mark.parametrize("readout", [None, READOUT])
def test_the_operator_is_the_mean_snapshot(small, readout):
    data = small[0].with_calibration(readout)
    expected = dense_shadow(data, ((8 if readout is None else np.trace(dense_assignment(readout))) - 1) / 63)
    shadows, some = Shadows.of(data), np.array([6, 1, 3], np.uint64)
    vector, block = np.array([0.3, 0.5j, -0.2 + 0.4j]), expected[np.ix_(some, some)]
    for reused in (True, False):
        np.testing.assert_allclose(shadows.operator(some, reused=reused)(vector), block @ vector)
    np.testing.assert_allclose(shadows.diagonal(some), block.diagonal().real)
    assert shadows.scores(some, vector).mean() == pytest.approx(np.vdot(vector, block @ vector).real)


@pytest.mark.parametrize("num_qubits", [3, 6])
def test_the_leading_vector(num_qubits):
    rho = random_state(num_qubits, 4, rank=3) - 0.6 * np.eye(2**num_qubits)
    found = leading_vector(lambda vector: rho @ vector, np.ones(len(rho), complex))
    assert abs(np.vdot(found, np.linalg.eigh(rho)[1][:, -1])) == pytest.approx(1, abs=1e-3)


@pytest.mark.parametrize("separate", [False, True])
@pytest.mark.parametrize("temperature", [0, 0.3])
def test_the_exact_gradient_matches_complex_autograd(small, separate, temperature):
    (data, rho), network = small, random_network(3, 5, separate)
    log_p, theta = network(all_strings(3))
    psi = torch.exp(log_p / 2 + 1j * theta)
    fidelity = torch.vdot(psi, torch.tensor(rho) @ psi).real
    ours = nsqst_shadows.exact_fidelity(network, Shadows.of(data).operator(all_strings(3)), temperature)
    assert ours.item() == pytest.approx(fidelity.item())
    expected = gradient(network, fidelity - temperature * log_p.exp() @ log_p)
    np.testing.assert_allclose(gradient(network, ours), expected, atol=1e-10)


def test_sampled_gradients_match_exact_ones(small, monkeypatch):
    network, shadows, rng = random_network(3, 6), Shadows.of(small[0]), np.random.default_rng(6)
    value = nsqst_shadows.exact_fidelity(network, shadows.operator(all_strings(3)))
    exact, p = gradient(network, value), abs(vector_of(network)) ** 2
    many = nsqst_shadows.sampled_fidelity(network, shadows, 30_000, rng, baseline=0.4)
    np.testing.assert_allclose(gradient(network, many), exact, atol=1e-6)
    # Two samples miss most strings. The mean over every possible bra and ket must still be exact.
    pairs = list(itertools.combinations_with_replacement(range(8), 2))
    draws = [(np.unique(np.array([a, b], np.uint64)), p[a] * p[b] * (1 + (a != b))) for a, b in pairs]
    log_p, theta = network(all_strings(3))
    monkeypatch.setattr(
        network, "forward", lambda strings: (log_p[strings.tolist()], theta[strings.tolist()])
    )
    queue, mean = [], 0
    monkeypatch.setattr(network, "sample", lambda *_: (queue.pop(), None))
    for (bra, first), (ket, second) in itertools.product(draws, repeat=2):
        queue += [bra, ket]
        mean += first * second * nsqst_shadows.sampled_fidelity(network, shadows, 2, rng, baseline=0.4)
    assert mean.item() == pytest.approx(value.item())
    np.testing.assert_allclose(gradient(network, mean), exact, atol=1e-9)


def test_the_sparse_gradient_is_that_of_the_frequency_state(small):
    (data, rho), network = small, random_network(3, 7, separate=True)
    strings, moduli = nsqst_shadows.sparse_support(network, 7, np.random.default_rng(7))
    assert moduli @ moduli == pytest.approx(1)
    psi = torch.tensor(moduli) * torch.exp(1j * network(strings)[1])
    expected = gradient(network, torch.vdot(psi, torch.tensor(rho[np.ix_(strings, strings)]) @ psi).real)
    ours = nsqst_shadows.sparse_fidelity(network, strings, moduli, Shadows.of(data).operator(strings))
    assert np.linalg.norm(expected) > 1e-3
    np.testing.assert_allclose(gradient(network, ours), expected, atol=1e-10)


@pytest.mark.parametrize(("shots", "support"), [(10, 8), (1, 5), (20, 5)])
@pytest.mark.slow
def test_the_held_out_interval_covers_the_true_fidelity(shots, support):
    """All eight strings take the dense route, and five take the one for large registers."""
    rho, rng = random_state(3, 8), np.random.default_rng(8)
    vector = np.linalg.eigh(rho)[1][:support, -1]
    vector /= np.linalg.norm(vector)
    estimates = []
    for _ in range(600):
        prepared = rng.integers(2, size=(300, 3), dtype=np.uint8)
        measured = ReadoutCalibration.from_shots(prepared, READOUT.misread(prepared, rng))
        data = mixed_shadows(rho, 300, shots, rng, READOUT).with_calibration(measured)
        estimates.append(shadow_fidelity(data, all_strings(3)[:support], vector))
    assert 0.92 <= coverage(estimates, np.vdot(vector, rho[:support, :support] @ vector).real) <= 0.98


def test_missing_weight_widens_the_interval():
    circuit = lopsided_circuit()
    vector = Statevector(circuit).data
    likeliest = np.argsort(-abs(vector))[:2]
    data = ls.run(circuit, ls.CliffordSchedule(3, 5000), seed=1)
    estimate = shadow_fidelity(data, likeliest.astype(np.uint64), vector[likeliest])
    assert estimate.value < 0.9 < 1 < estimate.interval(0.95)[1]
    assert "likeliest" in estimate.notes[0]


@given(st.lists(st.text("IXYZ", min_size=4, max_size=4), min_size=1, max_size=5), st.integers(0, 2**32))
def test_expectations_match_qiskit(labels, seed):
    state = as_state(random_network(4, seed))
    observable = SparsePauliOp(labels, np.random.default_rng(seed).normal(size=len(labels)))
    truth = state.statevector().expectation_value(observable).real
    assert state.expectation(observable).value == pytest.approx(truth)
    sampled = state.expectation([observable], samples=4000, seed=seed)
    assert_consistent(ls.Estimate(sampled.value, sampled.sampling_stderr), truth)


def test_fidelities_to_every_kind_of_target(monkeypatch):
    state, other = as_state(random_network(4, 9)), as_state(random_network(4, 10))
    spread = QuantumCircuit(4)
    spread.h(range(4))
    spread.compose(lopsided_clifford(4), inplace=True)
    targets = [lopsided_circuit(4), spread, other]
    vectors = [Statevector(lopsided_circuit(4)), Statevector(spread), other.statevector()]
    truths = [abs(state.statevector().inner(vector)) ** 2 for vector in vectors]
    assert [state.fidelity(target).value for target in targets] == pytest.approx(truths)
    monkeypatch.setattr(nsqst_state, "DENSE_QUBITS", 1)
    for target, truth in zip(targets, truths, strict=True):
        sampled = state.fidelity(target, samples=50_000, seed=1)
        assert sampled.method == "model, sampled"
        assert_consistent(ls.Estimate(sampled.value, sampled.sampling_stderr), truth, max_stderr=0.01)
    with pytest.raises(ls.LabshadowError, match="2 qubits"):
        state.fidelity(stim.Tableau(2))


def test_the_nnqst_likelihood_is_borns_rule():
    network = random_network(3, 11)
    data = ls.run(lopsided_circuit(), ls.BasisSchedule(["ZZZ", "XZZ", "ZYX", "YXY"], shots=10), seed=1)
    likelihood = BasisLikelihood.of_bases(data)
    expected = [
        abs(tensor(ROTATION[b] for b in basis) @ vector_of(network))[bits @ [1, 2, 4]] ** 2
        for basis, bits in zip(data.settings.bases, data.bits, strict=True)
    ]
    found = np.exp(to_numpy(likelihood.log_probabilities(network, likelihood.outcome_of)))
    np.testing.assert_allclose(found, np.ravel(expected), rtol=1e-5)


@pytest.mark.parametrize("twirl", [False, True])
def test_the_pretraining_likelihood_includes_readout_errors(twirl):
    network, schedule = random_network(3, 12), ComputationalSchedule(3, 3000, twirl=twirl)
    data = ls.run(lopsided_circuit(), schedule, readout=READOUT, calibrate=READOUT, seed=2)
    flips = int(data.settings.flips_or_zeros()[0] @ [1, 2, 4])
    assert bool(flips) == twirl
    order = np.arange(8) ^ flips
    expected = dense_assignment(READOUT)[np.ix_(order, order)] @ abs(vector_of(network)) ** 2
    likelihood = BasisLikelihood.of_readout(data)
    found = np.exp(to_numpy(likelihood.log_probabilities(network, likelihood.outcome_of)))
    np.testing.assert_allclose(found, expected[data.shot_bits @ [1, 2, 4]])


def test_the_nearly_diagonal_bases():
    bases = NearlyDiagonalSchedule(5).draw().bases
    assert len(np.unique(bases, axis=0)) == len(bases) == 4 * 5 - 3
    assert all(np.diff(np.flatnonzero(row != 2)).tolist() == [1] for row in bases[1:])


def test_training_stops_early_and_keeps_the_best_model():
    """The objective pushes a bias up without end, while validation is best where it is 0.3."""
    network = random_network(2, 13)
    selector = ModelSelector(lambda model: np.full(10, -abs(model.logit_bias[0].item() - 0.3)))
    options = FitOptions(steps=1000, learning_rate=0.01, patience=50)
    selector.train(network, lambda _step: network.logit_bias[0], options)
    assert selector.network.logit_bias[0].item() == pytest.approx(0.3, abs=0.06)
    assert selector.history[-1].step == selector.history[selector.kept].step + 50
