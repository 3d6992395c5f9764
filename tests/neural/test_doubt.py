"""What is read from a fitted state or a corrector carries its doubt."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from qiskit import QuantumCircuit

import labshadow as ls
from expected_warnings import may_warn
from labshadow.estimators.model_values import chance_range
from labshadow.neural import Corrector, NearlyDiagonalSchedule, NeuralState, fit_nnqst, fit_nsqst
from support import coverage, ghz_circuit, random_state


@given(st.integers(0, 2**32), st.floats(0, 1))
def test_the_range_holds_every_state_of_that_fidelity(seed, mixing):
    model, other, target = (random_state(2, [seed, j], rank) for j, rank in enumerate((1, 2, 1)))
    rho = (1 - mixing) * model + mixing * other
    predicted, true, fidelity = (
        np.trace(a @ b).real for a, b in ((model, target), (rho, target), (model, rho))
    )
    below, above = chance_range(predicted, min(fidelity, 1))
    assert predicted - below - 1e-6 <= true <= predicted + above + 1e-6


def test_a_pure_model_of_a_dephased_ghz_state(tmp_path):
    data = ls.run(ghz_circuit(6, "Z_ERROR(0.03)"), ls.CliffordSchedule(6, 20_000), calibrate=False, seed=1)
    with pytest.warns(ls.LabshadowWarning, match="too mixed"):
        state = fit_nsqst(data, seed=1, steps=100, restarts=0)
    state.save(tmp_path / "model.safetensors")
    for each in (state, NeuralState.load(tmp_path / "model.safetensors")):
        parity = each.expectation("X" * 6)
        assert parity.value > 0.9 and coverage([parity], 0.94**6) == 1 and parity.interval()[0] > 0.2
        assert parity.value - 3 * parity.stderr < 0.94**6 and parity.sampling_stderr == 0
        assert "±" not in repr(parity) and "the model gives" in repr(parity) and "model" in f"{parity:.2f}"
        assert any("too mixed" in note for note in parity.notes)
        assert "too-mixed" in [note.code for note in each.notes]
    assert coverage([state.fidelity(ghz_circuit(6))], (1 + 0.94**6) / 2) == 1
    assert "Model" in repr(2 * parity) and (2 * parity).interval()[0] == pytest.approx(
        2 * parity.interval()[0]
    )


def test_nnqst_says_when_its_bases_cannot_confirm_it():
    rng, circuit = np.random.default_rng(0), QuantumCircuit(10)
    for layer in range(3):
        for qubit in range(10):
            circuit.u(*rng.uniform(0, np.pi, 3), qubit)
        for qubit in range(layer, 9 * (layer < 2), 2):
            circuit.cz(qubit, qubit + 1)
    with pytest.warns(ls.LabshadowWarning, match="held-out shots"):
        state = fit_nnqst(ls.run(circuit, NearlyDiagonalSchedule(10), seed=1), seed=1, steps=20, restarts=0)
    assert [note.split(":")[0] for note in state.notes] == [
        "The held-out shots disagree with the model",
        "The held-out shots cannot confirm this model as a whole",
    ]
    assert state.expectation("X0 X9").interval() == pytest.approx((-1, 1))


def test_nnqst_is_confirmed_by_bases_that_see_all_of_it():
    state = fit_nnqst(ls.run(ghz_circuit(2), ls.AllBasesSchedule(2, 3000), seed=1), seed=1, steps=150)
    assert (
        not state.notes
        and state.held_out_fidelity.value > 0.95
        and state.expectation("XX").interval()[0] > 0.7
    )


@may_warn("The data conflict")
def test_the_corrector_says_when_its_prior_does_the_work():
    target, schedule = ghz_circuit(7), ls.PauliSchedule(7, 300)
    model = Corrector.for_fidelity(
        target, ls.priors.Depolarized(target), schedule, seed=1, examples=1000, epochs=1
    )
    with pytest.warns(ls.LabshadowWarning, match="The prior is doing the work"):
        found = [
            model.estimate(ls.run(ghz_circuit(7, "Z_ERROR(0.03)"), schedule, calibrate=False, seed=seed))
            for seed in range(25)
        ]
    assert sum(not each.notes and not coverage([each], (1 + 0.94**7) / 2) for each in found) <= 2


@pytest.fixture(scope="module")
def noise_corrector():
    target, schedule = ghz_circuit(5), ls.PauliSchedule(5, 100)
    return Corrector.for_fidelity(
        target,
        ls.priors.LocalNoise(target, 0.2),
        schedule,
        seed=1,
        examples=1500,
        epochs=1,
        features="likelihood",
    )


@may_warn("The prior is doing the work")
def test_the_corrector_trains_under_local_noise_and_one_interval_holds_the_truth(noise_corrector):
    assert noise_corrector.report.corrector < 0.85 * noise_corrector.report.prior_mean
    data = ls.run(ghz_circuit(5, "DEPOLARIZE1(0.05)"), ls.PauliSchedule(5, 100), calibrate=False, seed=1)
    low, high = noise_corrector.estimate(data).interval()
    assert low <= 0.95**5 <= high


@may_warn("The prior is doing the work", "The data conflict")
@pytest.mark.slow
def test_the_correctors_intervals_cover_states_from_local_noise(noise_corrector):
    target, rng, hits = ghz_circuit(5), np.random.default_rng(1), []
    prior = ls.priors.LocalNoise(target, 0.2)
    for seed in range(400):
        state, settings = prior.draw(5, 1, rng), ls.PauliSchedule(5, 100).draw(seed)
        data = ls.Dataset.from_settings(settings, state.sample(settings, np.zeros(100, int), rng))
        hits.append(coverage([noise_corrector.estimate(data)], state.fidelities(prior.target)[0]))
    assert np.mean(hits) >= 0.92
