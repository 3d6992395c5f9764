"""The corrector on local checks, and the prior of a noisy Stim circuit."""

from dataclasses import replace

import numpy as np
import pytest
import stim
from qiskit import QuantumCircuit
from qiskit.quantum_info import DensityMatrix, Statevector
from qiskit_aer.noise import depolarizing_error, pauli_error

import labshadow as ls
from expected_warnings import may_warn
from labshadow.neural import Corrector
from labshadow.neural.corrector.checks import check_outcomes, local_checks, shot_rows
from labshadow.neural.corrector.features import observe
from labshadow.neural.optimiser import ScheduledAdam
from support import (
    FIXTURES,
    assert_consistent,
    cluster_circuit,
    coverage,
    exact_purity,
    exact_value,
    ghz_circuit,
)

CLUSTER, SCHEDULE = cluster_circuit(6), ls.PauliSchedule(6, 400)
PRIOR = ls.priors.LocalNoise(CLUSTER, max_rate=0.1)
SMALL = {"seed": 1, "min_settings": 400, "examples": 3000, "epochs": 12, "batch_size": 64}
NOISY = stim.Circuit(
    "H 0\nS 0\nCX 0 1\nDEPOLARIZE2(0.15) 0 1\nREPEAT 2 {\nX_ERROR(0.1) 1 2\n}\nCX 1 2\nH 2\nE(0.2) Y0 Z2"
)


@pytest.fixture(scope="module")
def model():
    return Corrector.for_fidelity(CLUSTER, PRIOR, SCHEDULE, **SMALL)


def test_checks_are_stabilizers_and_hold_on_the_target():
    circuit = cluster_circuit(7) + stim.Circuit("S 1\nX 2\nSQRT_X 4")
    checks = local_checks(circuit.to_tableau())
    data = ls.run(circuit, ls.PauliSchedule(7, 6000), seed=1)
    outcomes = check_outcomes(data, checks)
    rates = [3.0 ** -stim.PauliString(check).weight for check in checks]
    assert len(checks) >= 14 and outcomes.min() == 0 and outcomes.mean(0) == pytest.approx(rates, abs=0.015)
    assert (
        check_outcomes(ls.run(circuit + stim.Circuit("Y 3"), ls.PauliSchedule(7, 500), seed=1), checks).min()
        == -1
    )


def test_heavy_stabilizers_hold_on_the_target_and_fail_with_their_sign():
    circuit = ghz_circuit(7) + stim.Circuit("S 1\nX 2")
    for extra in ("", "Z 3"):
        data = ls.run(circuit + stim.Circuit(extra), ls.PauliSchedule(7, 4000), seed=1)
        bases, totals = data.settings.bases, shot_rows(data, ["+ZZ_____"], circuit.to_tableau())[:, -8:]
        ys, zs = (bases == 1).sum(1), (bases == 2).sum(1)
        whole, pairs = (zs == 0) & (ys % 2 == 1), (zs - 1).clip(0)
        heavy = whole[:, None] * np.column_stack([ys**0, 7 - ys, ys, zs])
        light = np.outer(pairs, [1, 0, 0, 2])
        assert whole.sum() > 80
        assert np.array_equal(totals, np.hstack([light, heavy] if extra else [light + heavy, 0 * heavy]))


@pytest.mark.slow
def test_all_that_it_learns_comes_from_the_shots(model, monkeypatch):
    report = model.report
    assert model.record.network.features == "checks"
    assert report.corrector < 0.4 * report.prior_mean and report.corrector < 0.5 * report.blanked
    monkeypatch.setattr(ScheduledAdam, "descend", lambda *_: None)
    idle = Corrector.for_fidelity(CLUSTER, PRIOR, SCHEDULE, **SMALL | {"examples": 600, "epochs": 1}).report
    assert idle.corrector > 0.9 * idle.prior_mean


@may_warn("The prior is doing the work", "The data conflict")
@pytest.mark.slow
def test_its_intervals_cover(model):
    pairs = [
        pair
        for states, batch in model.task.simulate(PRIOR, SCHEDULE, np.full(500, 400), np.random.default_rng(5))
        for pair in zip(batch.datasets("random"), model.task.truths(states), strict=True)
    ]
    assert (
        coverage([model.estimate(data) for data, _ in pairs], np.array([truth for _, truth in pairs])) >= 0.92
    )


def test_merging_equal_shots_changes_nothing(model):
    ((_, batch),) = model.task.simulate(PRIOR, SCHEDULE, np.array([400]), np.random.default_rng(1))
    merged = observe(model.task, batch, "checks").examples(model._model.nodes.numpy(), (0, 1))
    shots = shot_rows(batch.data, model.record.task.checks, CLUSTER.to_tableau())
    single = replace(merged, shots=shots, counts=np.array([400]), repeats=np.ones(400))
    assert len(merged.shots) < 150
    np.testing.assert_allclose(
        *(model._model.predict(each, np.arange(1)) for each in (merged, single)), rtol=1e-6
    )


@may_warn("The prior is doing the work")
def test_a_broken_qubit_conflicts_with_the_prior_and_files_load(model, here):
    with pytest.warns(ls.LabshadowWarning, match="local check"):
        model.estimate(ls.run(CLUSTER + stim.Circuit("Z 0"), SCHEDULE, seed=1))
    data = ls.run(CLUSTER + stim.Circuit("DEPOLARIZE1(0.03) 0 1 2 3 4 5"), SCHEDULE, seed=1)
    model.save("model.safetensors")
    assert Corrector.load("model.safetensors").estimate(data).value == pytest.approx(
        model.estimate(data).value
    )
    assert_consistent(Corrector.load(FIXTURES / "corrector-v2.safetensors").estimate(data), 0.97**6, sigmas=3)


def test_a_noisy_circuit_with_known_rates_is_its_density_matrix():
    circuit = QuantumCircuit(3)
    circuit.h(0)
    circuit.s(0)
    circuit.cx(0, 1)
    ideal = circuit.copy()
    circuit.append(depolarizing_error(0.15 * 16 / 15, 2).to_quantumchannel().to_instruction(), [0, 1])
    for qubit in (1, 2, 1, 2):
        circuit.append(pauli_error([("X", 0.1), ("I", 0.9)]).to_quantumchannel().to_instruction(), [qubit])
    for each in (circuit, ideal):
        each.cx(1, 2)
        each.h(2)
    circuit.append(pauli_error([("ZY", 0.2), ("II", 0.8)]).to_quantumchannel().to_instruction(), [0, 2])
    rho, psi, rng = DensityMatrix(circuit).data, Statevector(ideal).data, np.random.default_rng(1)
    prior = ls.priors.NoisyCircuit(NOISY, spread=1, scatter=1)
    np.testing.assert_allclose(prior.sample(3, seed=1), rho, atol=1e-9)
    draws = prior.draw(3, 30, rng)
    assert draws.fidelities(prior.target).mean() == pytest.approx(np.vdot(psi, rho @ psi).real, abs=0.003)
    assert draws.purities([0, 1]) == pytest.approx(exact_purity(rho, [0, 1]))
    settings = ls.PauliSchedule(3, 60_000, seed=1).draw()
    data = ls.Dataset.from_settings(settings, draws.sample(settings, np.arange(60_000) // 2000, rng))
    labels = ["Z0 Z1", "Z1 X2", "Z0 X2", "Y0 X1 Z2"]
    assert_consistent(ls.expectation(data, labels, "matched"), [exact_value(rho, label) for label in labels])


def test_uncertain_rates_spread_as_stated():
    prior = ls.priors.NoisyCircuit(stim.Circuit("H 0 1\nZ_ERROR(0.001) 0 1"), spread=3, scatter=2)
    logs = np.log(prior.draw(2, 20_000, np.random.default_rng(1)).rates / 0.001)
    np.testing.assert_allclose(np.cov(logs.T), np.log(3) ** 2 + np.eye(2) * np.log(2) ** 2, rtol=0.05)


def test_a_noisy_circuit_trains_from_the_command_line_and_bad_ones_are_refused(here, command):
    cluster_circuit(14, "DEPOLARIZE2(0.02)").to_file("lab.stim")
    options = ["--prior", "noisy-circuit", "--target", "lab.stim", "--examples", "500", "--epochs", "1"]
    assert command("corrector", "train", *options, "--out", "lab.safetensors")[0] == 0
    assert Corrector.load("lab.safetensors").record.task.checks
    for circuit, message in [
        (CLUSTER, "needs noise"),
        (stim.Circuit("H 0\nM 0\nH 0\nX_ERROR(0.1) 0"), "pure"),
        (QuantumCircuit(1), "stim.Circuit"),
    ]:
        with pytest.raises(ls.InputError, match=message):
            ls.priors.NoisyCircuit(circuit)
    with pytest.raises(ls.UnanswerableError, match="Corrector"):
        ls.posterior(ls.run(NOISY, ls.PauliSchedule(3, 20), seed=1), ls.priors.NoisyCircuit(NOISY))
    with pytest.raises(ls.InputError, match="needs Pauli bases"):
        Corrector.for_fidelity(CLUSTER, PRIOR, ls.CliffordSchedule(6, 50), features="checks")
