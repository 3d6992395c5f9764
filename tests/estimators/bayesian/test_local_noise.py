"""The LocalNoise prior against dense matrices, and the warning when a prior does the work."""

import json

import numpy as np
import pytest
from qiskit.quantum_info import Statevector
from scipy.special import softmax

import labshadow as ls
from expected_warnings import may_warn
from labshadow.algebra.observables import parse_observables
from labshadow.algebra.paulis import to_pauli_vector
from labshadow.calibration import ReadoutCalibration
from labshadow.data.distinct import distinct_shots
from labshadow.estimators.bayesian import likelihoods
from labshadow.estimators.bayesian.samplers import LatentModel
from labshadow.estimators.bayesian.shot_likelihoods import pauli_effects
from labshadow.states.pauli_noise import NoisyDraws
from labshadow.states.targets import as_target
from support import (
    READOUT,
    after_pauli_errors,
    assert_consistent,
    coverage,
    exact_purity,
    exact_value,
    ghz_circuit,
    lopsided_circuit,
    lopsided_clifford,
    pauli_table,
    reduced,
    sample_paulis,
)

RATES = np.random.default_rng(0).uniform(0, 0.12, (2, 3, 3))
TARGETS = {"dense": lopsided_circuit(), "stabilizer": lopsided_clifford()}
WORKING = "The prior is doing the work"


def noisy_states(circuit, rates=RATES):
    pure = Statevector(circuit).to_operator().data
    return [after_pauli_errors(pure, each) for each in rates]


@pytest.mark.parametrize("name", TARGETS)
def test_draws_match_dense_matrices(name):
    target, states = as_target(TARGETS[name]), noisy_states(TARGETS[name])
    draws = NoisyDraws.of(target, RATES)
    for other in map(as_target, TARGETS.values()):
        vector = other.statevector
        assert draws.fidelities(other) == pytest.approx(
            [(vector.conj() @ rho @ vector).real for rho in states]
        )
    for qubits in ([1], [0, 2], [0, 1, 2]):
        assert draws.purities(qubits) == pytest.approx([exact_purity(rho, qubits) for rho in states])
        mean = reduced(0.3 * states[0] + 0.7 * states[1], qubits)
        np.testing.assert_allclose(draws.mean(np.array([0.3, 0.7]), qubits), mean, atol=1e-12)
    labels = ["Z0 Z1", "Y0 X1 Z2", "X0 Y2"]
    truth = [[exact_value(rho, label) for rho in states] for label in labels]
    np.testing.assert_allclose(draws.expectations(parse_observables(labels, 3)), truth, atol=1e-12)


SCHEDULES = [
    ls.PauliSchedule(3, 6000),
    ls.HaarSchedule(3, 6000),
    ls.CliffordSchedule(3, 6000),
    ls.POVMSchedule(ls.POVM.tetrahedron(), 3, 6000),
]


@pytest.mark.parametrize("schedule", SCHEDULES, ids=repr)
@pytest.mark.parametrize("name", TARGETS)
def test_shots_and_likelihoods_match_dense_matrices(name, schedule, monkeypatch):
    target, states, rng = as_target(TARGETS[name]), noisy_states(TARGETS[name]), np.random.default_rng(1)
    settings = schedule.draw(1)
    data = ls.Dataset.from_settings(
        settings, NoisyDraws.of(target, RATES).sample(settings, np.ones(6000, int), rng)
    )
    assert_consistent(ls.density_matrix(data).real, states[1].real, max_stderr=0.03)
    data = data.by_unit().select(slice(150))
    outcomes, counts = distinct_shots(data.with_calibration(READOUT) if settings.width == 3 else data)
    effects = pauli_effects(outcomes)
    truth = [counts @ np.log(effects @ to_pauli_vector(rho) / effects[:, 0]) for rho in states]
    for width in (7, 0):  # along the trellis where there is one, and term by term
        monkeypatch.setattr(likelihoods, "_MOST_TRELLIS_WIDTH", width)
        likelihood = likelihoods.noise_likelihood(outcomes, counts, target)
        assert likelihood.values(RATES) == pytest.approx(truth)
        model = LatentModel.of(ls.priors.LocalNoise(target, 0.5), likelihood, 8)
        latent, step = rng.normal(size=(2, 3, model.size))
        slope = (
            model.log_likelihood(latent + 1e-6 * step) - model.log_likelihood(latent - 1e-6 * step)
        ) / 2e-6
        np.testing.assert_allclose(
            np.vecdot(model.log_likelihood_and_gradient(latent)[1], step), slope, rtol=1e-4
        )


def test_the_level_is_uniform_and_the_errors_are_unequal():
    rates = ls.priors.LocalNoise(ghz_circuit(30), 0.04).draw(30, 4000, np.random.default_rng(0)).rates
    levels = rates.sum(2).mean(1)
    assert np.quantile(levels, [0.25, 0.5, 0.75]) == pytest.approx([0.01, 0.02, 0.03], abs=0.0015)
    assert np.mean(rates[..., 2].mean(1) > 0.9 * levels) > 0.03 and np.log(rates).std(1).mean() > 0.4
    for bad in (0, 0.6, "much"):
        with pytest.raises(ls.InputError, match="max_rate"):
            ls.priors.LocalNoise(ghz_circuit(2), bad)


@may_warn(WORKING)
def test_chains_match_weighted_samples_of_the_prior_and_the_file_keeps_them(tmp_path):
    rng, prior = np.random.default_rng(2), ls.priors.LocalNoise(lopsided_circuit(), 0.3)
    table = pauli_table(noisy_states(lopsided_circuit())[0], READOUT)
    data = sample_paulis(table, 150, 1, rng).with_calibration(READOUT)
    samples = prior.draw(3, 3000, rng)
    states = np.array(noisy_states(lopsided_circuit(), samples.rates))
    weights = softmax(np.log(to_pauli_vector(states) @ pauli_effects(data).T).sum(1))
    vector = Statevector(lopsided_circuit()).data
    fidelities = (vector.conj() @ states @ vector).real
    spread = np.sqrt(weights @ (fidelities - weights @ fidelities) ** 2)
    result = ls.posterior(data, prior, seed=1)
    found = result.fidelity(vector)
    assert (found.value, found.stderr) == pytest.approx((weights @ fidelities, spread), abs=0.15 * spread)
    assert spread < 0.7 * fidelities.std()
    result.save(tmp_path / "posterior.npz")
    loaded = ls.Posterior.load(tmp_path / "posterior.npz")
    assert repr(loaded.prior) == repr(prior) and loaded.fidelity(vector).interval() == found.interval()


@may_warn(WORKING)
def test_a_rough_calibration_widens_the_posterior():
    readout = ReadoutCalibration.from_rates([0.04, 0.05], [0.05, 0.06])
    rho = after_pauli_errors(np.outer(*[[0.5**0.5, 0, 0, 0.5**0.5]] * 2), np.full((2, 3), 0.03))
    data = sample_paulis(pauli_table(rho, readout), 9, 2000, np.random.default_rng(0), "fixed")
    rough = ReadoutCalibration.from_rates(readout.p1_given_0, readout.p0_given_1, shots=300)
    prior = ls.priors.LocalNoise(ghz_circuit(2), 0.3)
    found = [
        ls.posterior(data.with_calibration(c), prior, seed=1).fidelity(ghz_circuit(2))
        for c in (readout, rough)
    ]
    plain = ls.fidelity(data.with_calibration(rough), ghz_circuit(2))
    assert found[1].stderr == pytest.approx(plain.stderr, rel=0.3) and found[1].stderr > 2 * found[0].stderr


@may_warn(WORKING, "The chains have not converged")
@pytest.mark.slow
def test_a_dephased_ghz_state_of_twenty_qubits():
    target, truth = ghz_circuit(20), (1 + 0.96**20) / 2 * 0.998**20
    device = ghz_circuit(20, "Z_ERROR(0.02) X_ERROR(0.002)")
    datasets = [ls.run(device, ls.PauliSchedule(20, 2000), calibrate=False, seed=seed) for seed in range(10)]
    for data in datasets:
        with pytest.warns(ls.LabshadowWarning, match=f"{WORKING}.*GHZFidelitySchedule"):
            assert ls.posterior(data, ls.priors.Depolarized(target)).fidelity(target).value > 0.97
    found = ls.posterior(datasets[0], ls.priors.LocalNoise(target), seed=1, chains=4).fidelity(target)
    assert coverage([found], truth) == 1 and found.stderr < 0.2


@may_warn("The chains have not converged")
@pytest.mark.slow
def test_a_dephased_ghz_state_under_a_target_mixture():
    for seed in range(2):
        data = ls.run(ghz_circuit(4, "Z_ERROR(0.05)"), ls.PauliSchedule(4, 300), calibrate=False, seed=seed)
        result = ls.posterior(data, ls.priors.TargetMixture(ghz_circuit(4)), seed=1, chains=4, draws=60)
        with pytest.warns(ls.LabshadowWarning, match=WORKING):
            result.fidelity(ghz_circuit(4))


def test_no_warning_where_the_data_alone_support_the_answer():
    target = ghz_circuit(6)
    for schedule in (ls.CliffordSchedule(6, 500), ls.GHZFidelitySchedule(6, 500)):
        data = ls.run(ghz_circuit(6, "DEPOLARIZE1(0.02)"), schedule, calibrate=False, seed=1)
        assert not ls.posterior(data, ls.priors.Depolarized(target)).fidelity(target).notes


def test_a_perfect_state_lies_in_its_interval():
    data = ls.run(ghz_circuit(3), ls.CliffordSchedule(3, 2000), seed=1)
    assert (
        ls.posterior(data, ls.priors.Depolarized(ghz_circuit(3))).fidelity(ghz_circuit(3)).interval()[1] == 1
    )


@may_warn("The chains have not converged")
def test_a_device_far_worse_than_max_rate_conflicts_with_the_prior():
    data = ls.run(ghz_circuit(6, "X_ERROR(0.1)"), ls.PauliSchedule(6, 500), calibrate=False, seed=1)
    with pytest.warns(ls.LabshadowWarning, match="conflict.*max_rate is 0.01"):
        ls.posterior(data, ls.priors.LocalNoise(ghz_circuit(6), 0.01), seed=1, chains=4, draws=60)
    with pytest.raises(ls.InputError, match="only likelihood"):
        ls.posterior(data, ls.priors.LocalNoise(ghz_circuit(6)), likelihood="frobenius")


def test_the_command(command, here):
    (here / "bell.stim").write_text("H 0\nCX 0 1")
    ls.run(ghz_circuit(2, "Z_ERROR(0.05)"), ls.AllBasesSchedule(2, 300), calibrate=False, out="run", seed=1)
    arguments = ["posterior", "run", "--target", "bell.stim", "--max-rate", "0.2", "--seed", "1", "--json"]
    status, out, _ = command(*arguments, "--prior", "local-noise")
    assert status == 0 and json.loads(out)["estimates"][0]["value"] == pytest.approx(0.905, abs=0.03)
    assert "--max-rate applies only" in command(*arguments, "--prior", "bures")[2]
