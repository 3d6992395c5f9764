"""Each shot's effect, in every form, against dense matrices; and the simulator against those effects."""

from dataclasses import replace

import numpy as np
import pytest
import stim
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.stats import chisquare

import labshadow as ls
from expected_warnings import may_warn
from labshadow.algebra.paulis import from_pauli_vector
from labshadow.calibration import ReadoutCalibration
from labshadow.calibration.damping import CliffordDamping
from labshadow.data.distinct import distinct_shots
from labshadow.estimators.bayesian import shot_likelihoods
from labshadow.estimators.bayesian.priors import simulate
from labshadow.estimators.bayesian.shot_likelihoods import (
    effect_bras,
    pauli_effects,
    target_ratios,
)
from labshadow.measurements.ensembles.clifford import CliffordSettings
from labshadow.states.draws import StateDraws
from labshadow.states.targets import as_target
from support import PAULI, bits_of, dense_assignment, lopsided_circuit, lopsided_clifford, tensor

SCHEDULES = {
    "pauli": lambda **options: ls.PauliSchedule(3, **options),
    "haar": lambda **options: ls.HaarSchedule(3, **options),
    "clifford": lambda **options: ls.CliffordSchedule(3, **options),
    "shallow": lambda **options: ls.ShallowSchedule(3, depth=2, **options),
    "cube": lambda **options: ls.POVMSchedule(ls.POVM.cube(), 3, **options),
    "tetrahedron": lambda **options: ls.POVMSchedule(ls.POVM.tetrahedron(), 3, **options),
}
DAMPING = CliffordDamping(np.array([-0.1, 0.0, -0.02, -0.2, -0.1]), np.zeros((5, 5)))
SHALLOW_MODEL = SCHEDULES["shallow"]().draw(0).damping_model()
SHALLOW_DAMPING = CliffordDamping(
    np.array([-0.05, -0.2, -0.1, -0.15, 0.01]), np.zeros((5, 5)), SHALLOW_MODEL.name, SHALLOW_MODEL.features
)


def correlated_readout(width, kind):
    """Bits 0 and 2 are read together; Cliffords also get gate noise."""
    rng = np.random.default_rng(width)
    groups = ((0, 2), (1,), *((bit,) for bit in range(3, width)))
    matrices = [np.eye(2 ** len(group)) + 0.15 * rng.random((2 ** len(group),) * 2) for group in groups]
    damping = {"clifford": DAMPING, "shallow": SHALLOW_DAMPING}.get(kind)
    return ReadoutCalibration(groups, tuple(each / each.sum(0) for each in matrices), damping=damping)


def dense_effects(drawn, row, calibration):
    """(outcomes, 8, 8) for one setting."""
    outcomes = np.arange(2**drawn.width)
    if drawn.cliffords is not None:
        bras = drawn.tableau(row).to_unitary_matrix(endian="little")
    else:
        own = [drawn.bras(q)[drawn.choices(q)[row]] for q in range(3)]
        bras = np.array(
            [tensor(own[q][(o >> q & 1) + 2 * (o >> 3 + q & 1)] for q in range(3)) for o in outcomes]
        )
    effects = np.einsum("oi,oj->oij", bras.conj(), bras)
    if calibration is None:
        return effects
    flip = drawn.flips_or_zeros()[row] @ 2 ** np.arange(drawn.width)
    assignment = dense_assignment(calibration)[np.ix_(outcomes ^ flip, outcomes ^ flip)]
    effects = np.einsum("ot,tij->oij", assignment, effects)
    if calibration.damping is None:
        return effects
    damped = 0
    for digits in np.ndindex(4, 4, 4):
        pauli = tensor(PAULI["IXYZ"[digit]] for digit in digits)
        factor = calibration.damping.factors(np.sign([digits]))[0] if any(digits) else 1
        damped = damped + factor * np.einsum("oij,ji->o", effects, pauli)[:, None, None] * pauli / 8
    return damped


@pytest.mark.parametrize("noisy", [False, True])
@pytest.mark.parametrize("kind", SCHEDULES)
def test_effects_match_dense_matrices(kind, noisy):
    drawn = SCHEDULES[kind](settings=12, twirl=True).draw(1)
    calibration = correlated_readout(drawn.width, kind) if noisy else None
    outcomes = np.random.default_rng(2).integers(2**drawn.width, size=(12, 2))
    data = ls.Dataset.from_settings(drawn, bits_of(outcomes, drawn.width)).with_calibration(calibration)
    truth = np.concatenate([dense_effects(drawn, row, calibration)[outcomes[row]] for row in range(12)])
    np.testing.assert_allclose(8 * from_pauli_vector(pauli_effects(data)), truth, atol=1e-6)
    for target in map(as_target, (lopsided_circuit(), lopsided_clifford())):
        vector = target.statevector
        expected = (8 * (truth @ vector) @ vector.conj() / np.einsum("sii->s", truth)).real
        np.testing.assert_allclose(target_ratios(data, target), expected, atol=1e-5)
    if not noisy:
        bras = effect_bras(data)
        np.testing.assert_allclose(np.einsum("si,sj->sij", bras.conj(), bras), truth, atol=1e-6)


@settings(max_examples=15, deadline=None, derandomize=True)
@given(st.integers(1, 6), st.integers(0, 2**20), st.sampled_from([ls.PauliSchedule, ls.HaarSchedule]))
def test_stabilizer_paths_agree_with_amplitudes(n, seed, schedule):
    rng = np.random.default_rng(seed)
    target = as_target(CliffordSettings.random(n, 1, rng).tableau(0))
    readout = ReadoutCalibration.from_rates(*rng.uniform(0, 0.2, (2, n)))
    data = ls.Dataset.from_settings(schedule(n, 40, twirl=True).draw(seed), rng.integers(2, size=(40, n)))
    data = data.with_calibration(readout)
    expected = target_ratios(data, as_target(target.statevector))
    np.testing.assert_allclose(target_ratios(data, target), expected, atol=1e-9)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(shot_likelihoods, "_MOST_WORK_PER_QUBIT", 0)
        np.testing.assert_allclose(target_ratios(data, target), expected, atol=1e-9)


@may_warn("These bases do not look")
def test_large_noisy_ghz_ratio_matches_its_closed_form():
    n, up, down = 70, 0.02, 0.06
    ghz = stim.Circuit("H 0\n" + "".join(f"CX {q} {q + 1}\n" for q in range(n - 1)))
    bits = np.zeros((2, n), int)
    bits[:, :3] = 1
    data = ls.Dataset.from_paulis(["Z" * n, "X" * n], bits)
    data = data.with_calibration(ReadoutCalibration.from_rates([up] * n, [down] * n))
    from_zero, from_one = np.where(bits[0], up, 1 - up), np.where(bits[0], 1 - down, down)
    noise = np.prod((from_zero + from_one) / 2)
    expected = [
        (from_zero.prod() + from_one.prod()) / 2 / noise,
        1 + np.prod((from_zero - from_one) / 2) / noise,
    ]
    np.testing.assert_allclose(target_ratios(data, as_target(ghz)), expected, rtol=1e-8)


def test_distinct_shots_keep_every_count():
    data = ls.Dataset.from_counts([("XZ", {"01": 4, "11": 2}), ("ZZ", {"01": 5}), ("XZ", {"01": 3})])
    outcomes, counts = distinct_shots(data)
    found = zip(map(tuple, outcomes.settings.bases), map(tuple, outcomes.shot_bits), counts, strict=True)
    assert set(found) == {((2, 0), (1, 0), 7), ((2, 0), (1, 1), 2), ((2, 2), (1, 0), 5)}


@pytest.mark.parametrize("noise", ["white", "random"])
@pytest.mark.parametrize("kind", SCHEDULES)
def test_simulated_shots_follow_borns_rule(kind, noise):
    rng, shots = np.random.default_rng(3), 6000
    one = SCHEDULES[kind](settings=1, twirl=True).draw(4)
    calibration = correlated_readout(one.width, kind)
    target = as_target(lopsided_clifford() if noise == "white" else lopsided_circuit())
    factors = None if noise == "white" else ls.priors.HilbertSchmidt(2).draw(3, 2, rng).factors
    states = StateDraws(3, np.array([0.8, 0.3]), target, factors)
    owners = np.repeat([0, 1], shots)
    bits = simulate(states, one.select(0 * owners), owners, calibration, rng)
    for index, codes in enumerate((bits @ 2 ** np.arange(one.width)).reshape(2, shots)):
        rho = states.mean(np.eye(2)[index], range(3))
        expected = np.einsum("oij,ji->o", dense_effects(one, 0, calibration), rho).real
        seen = np.bincount(codes, minlength=len(expected))
        assert chisquare(seen, shots * expected / expected.sum()).pvalue > 1e-4


def test_simulation_includes_the_calibrations_uncertainty():
    exact = ReadoutCalibration.from_rates([0.2], [0.1])
    rough = replace(exact, counts=(30 * exact.matrices[0],))
    states = StateDraws(1, np.ones(1600), as_target([1, 0]))
    drawn, owners = ls.PauliSchedule(1, 80_000, probabilities={"Z": 1}).draw(0), np.arange(1600).repeat(50)
    for calibration, extra in ((exact, 0), (rough, 0.16 / 32)):
        bits = simulate(states, drawn, owners, calibration, np.random.default_rng(0))
        assert bits.reshape(1600, 50).mean(1).var() == pytest.approx(0.16 / 50 + extra, rel=0.25)


@pytest.mark.filterwarnings("ignore:The posterior has not converged")
@pytest.mark.parametrize("noisy", [False, True])
@pytest.mark.parametrize("circuit", [lopsided_circuit, lopsided_clifford])
def test_posteriors_of_shallow_data_match_a_dense_likelihood(circuit, noisy):
    rng, vector = np.random.default_rng(5), as_target(circuit()).statevector
    drawn = SCHEDULES["shallow"](settings=30, twirl=True).draw(5)
    calibration = correlated_readout(3, "shallow") if noisy else None
    grid = (np.arange(4000) + 0.5) / 4000
    states = grid[:, None, None] * np.outer(vector, vector.conj()) + (1 - grid[:, None, None]) * np.eye(8) / 8
    tables = np.array(
        [np.einsum("oij,aji->oa", dense_effects(drawn, r, calibration), states).real for r in range(30)]
    )
    outcomes = np.array([rng.choice(8, 2, p=table[:, 2800] / table[:, 2800].sum()) for table in tables])
    likelihoods = tables[np.arange(30)[:, None], outcomes].prod((0, 1))
    truth = likelihoods @ (grid + (1 - grid) / 8) / likelihoods.sum()
    data = ls.Dataset.from_settings(drawn, bits_of(outcomes, 3)).with_calibration(calibration)
    found = ls.posterior(data, ls.priors.Depolarized(circuit())).fidelity(circuit())
    assert found.value == pytest.approx(truth, abs=1e-5)
    # A sampler that steps through the same states takes the route of the chains' likelihoods.
    coarse = iter(states[5::10])
    weighed = ls.posterior(data, ls.priors.Sampler(lambda _: next(coarse)), seed=1, draws=400)
    assert weighed.weights @ weighed.draws.fidelities(as_target(vector)) == pytest.approx(truth, abs=1e-3)


@pytest.mark.parametrize(("kind", "other"), [("shallow", "clifford"), ("clifford", "shallow")])
@pytest.mark.parametrize("prior", [ls.priors.Depolarized(lopsided_clifford()), ls.priors.Bures()])
def test_a_posterior_refuses_the_gate_noise_of_another_ensemble(kind, other, prior):
    data = ls.run(lopsided_clifford(), SCHEDULES[kind](settings=20), seed=1)
    with pytest.raises(ls.LabshadowError, match="Calibrate with the schedule that took the data"):
        ls.posterior(data.with_calibration(correlated_readout(3, other)), prior, seed=1)
