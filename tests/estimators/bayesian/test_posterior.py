"""Posteriors against direct integration, their coverage, and their warnings."""

import json
from dataclasses import replace

import numpy as np
import pytest
import stim
from qiskit import qasm2
from qiskit.quantum_info import Statevector
from scipy.integrate import quad
from scipy.signal import lfilter
from typer import Typer
from typer.testing import CliRunner

import labshadow as ls
from expected_warnings import may_warn
from labshadow.calibration import ReadoutCalibration
from labshadow.caveats import Caveat, collected
from labshadow.cli.priors import posterior as posterior_command
from labshadow.data.distinct import distinct_shots
from labshadow.errors import InputError, SizeLimitError
from labshadow.estimators.bayesian import likelihoods as likelihoods
from labshadow.estimators.bayesian.prior_conflict import against_data_alone
from labshadow.estimators.bayesian.samplers import CrankNicolson, LatentModel, convergence
from support import (
    READOUT,
    coverage,
    exact_purity,
    lopsided_circuit,
    pauli_table,
    random_state,
    sample_paulis,
)

VECTOR = Statevector(lopsided_circuit()).data
PURE = np.outer(VECTOR, VECTOR.conj())
PURE_TABLE, WHITE_TABLE = (pauli_table(rho, READOUT) for rho in (PURE, np.eye(8) / 8))
COUNTS = {"X": {"0": 9, "1": 4}, "Y": {"0": 2, "1": 6}, "Z": {"0": 11, "1": 1}}


def ghz(n):
    return stim.Circuit("H 0\n" + "".join(f"CX {q} {q + 1}\n" for q in range(n - 1)))


def depolarized_data(a, settings, rng, shots=1, design="random"):
    table = a * PURE_TABLE + (1 - a) * WHITE_TABLE
    return sample_paulis(table, settings, shots, rng, design).with_calibration(READOUT)


@may_warn("The prior is doing the work")
@pytest.mark.parametrize("settings", [15, 20_000])
def test_quadrature_matches_direct_integration(settings):
    data = depolarized_data(0.8, settings, np.random.default_rng(1))
    rows, outcomes = data.settings.bases @ [9, 3, 1], data.shot_bits @ [1, 2, 4]
    pure, white = PURE_TABLE[rows, outcomes], WHITE_TABLE[rows, outcomes]

    def integral(function, high=1.0):
        def integrand(a):
            return function(a) * np.exp(
                np.log((a * pure + (1 - a) * white) / (0.8 * pure + 0.2 * white)).sum()
            )

        return quad(integrand, 0.4, high, points=[min(0.79, high)], epsabs=1e-12)[0]

    total = integral(lambda a: 1)
    result = ls.posterior(data, prior=ls.priors.Depolarized(lopsided_circuit(), 0.6))
    fidelity, mean = result.fidelity(VECTOR), integral(lambda a: a) / total
    assert fidelity.value == pytest.approx(mean + (1 - mean) / 8, abs=1e-8)
    assert fidelity.stderr == pytest.approx(7 / 8 * (integral(lambda a: (a - mean) ** 2) / total) ** 0.5)
    tails = [integral(lambda a: 1, (8 * end - 1) / 7) / total for end in fidelity.interval(0.9)]
    assert tails == pytest.approx([0.05, 0.95], abs=1e-3)
    purity = integral(lambda a: exact_purity(a * PURE + (1 - a) * np.eye(8) / 8, [0, 2])) / total
    assert result.purity([0, 2]).value == pytest.approx(purity, abs=1e-8)
    np.testing.assert_allclose(result.mean_state(), mean * PURE + (1 - mean) * np.eye(8) / 8, atol=1e-8)


def bloch_grid(name):
    """Bloch vectors with their prior weights."""
    heights, height_weights = np.polynomial.legendre.leggauss(40)
    angles, flat = np.linspace(0, 2 * np.pi, 60, endpoint=False), np.sqrt(1 - heights**2)[:, None]
    sphere = np.stack(np.broadcast_arrays(flat * np.cos(angles), flat * np.sin(angles), heights[:, None]), -1)
    sphere, weights = sphere.reshape(-1, 3), height_weights.repeat(60)
    steps = (np.arange(100) + 0.5) / 100
    radii = {"haar": np.ones(1), "bures": np.sin(steps * np.pi / 2)}.get(name, steps)
    points = radii[:, None, None] * sphere
    if name == "mixture":  # |0> with a pure state
        return (points + np.outer(1 - steps, [0, 0, 1])[:, None]).reshape(-1, 3), np.tile(weights, 100)
    return points.reshape(-1, 3), np.outer(radii**2, weights).ravel()


@may_warn("The prior is doing the work")
@pytest.mark.parametrize(
    ("name", "prior", "sampler"),
    [
        ("haar", ls.priors.HaarPure(), "hmc"),
        ("haar", ls.priors.HaarPure(), "pcn"),
        (
            "haar",
            ls.priors.Sampler(lambda rng: (v := rng.normal(size=4).view(complex)) / np.linalg.norm(v)),
            "hmc",
        ),
        ("ball", ls.priors.HilbertSchmidt(), "hmc"),
        ("ball", ls.priors.HilbertSchmidt(), "pcn"),
        ("bures", ls.priors.Bures(), "hmc"),
        ("mixture", ls.priors.TargetMixture([1, 0], noise=ls.priors.HaarPure()), "hmc"),
    ],
    ids=str,
)
def test_one_qubit_posterior_matches_direct_integration(name, prior, sampler):
    points, weights = bloch_grid(name)
    zeros = (1 + points) / 2 * 0.95 + (1 - points) / 2 * 0.1
    for axis, counts in enumerate(COUNTS.values()):
        weights = weights * zeros[:, axis] ** counts["0"] * (1 - zeros[:, axis]) ** counts["1"]
    mean = np.average(points, 0, weights)
    spread = np.sqrt(np.average((points - mean) ** 2, 0, weights))
    data = ls.Dataset.from_counts(COUNTS).with_calibration(ReadoutCalibration.from_rates([0.05], [0.1]))
    result = ls.posterior(
        data, prior, seed=1, sampler=sampler, draws=None if "Sampler" in repr(prior) else 400
    )
    estimate, noise = result.expectation(["X0", "Y0", "Z0"]), 4 / result.effective_sample_size**0.5
    assert result.converged
    assert (np.abs(estimate.value - mean) < noise * spread).all()
    np.testing.assert_allclose(estimate.stderr, spread, rtol=noise)
    purity = result.purity()
    expected = np.average((1 + (points**2).sum(1)) / 2, 0, weights)
    assert purity.value == pytest.approx(expected, abs=noise * purity.stderr + 1e-9)
    assert estimate["Y0"].interval() == tuple(end[1] for end in estimate.interval())


@pytest.mark.parametrize(
    "prior",
    [ls.priors.HaarPure(), ls.priors.Bures(), ls.priors.TargetMixture(VECTOR, 0.7, ls.priors.Bures())],
    ids=repr,
)
def test_gradients_match_finite_differences(prior):
    rng = np.random.default_rng(2)
    data = depolarized_data(0.7, 30, rng)
    for likelihood in (
        likelihoods.born_likelihood(*distinct_shots(data), rank=8),
        likelihoods.RankOneBorn(rng.normal(size=(9, 16)).view(complex), np.arange(9.0)),
        likelihoods.FrobeniusPseudo(random_state(3, 1), 5.0),
        likelihoods.ObservablePseudo(rng.normal(size=(2, 64)), np.array([0.3, -0.1]), 5.0),
    ):
        model = LatentModel.of(prior, likelihood, 8)
        latent, step = rng.normal(size=(2, 3, model.size))
        for function in (model.log_likelihood_and_gradient, model.tilt):
            slope = (function(latent + 1e-6 * step)[0] - function(latent - 1e-6 * step)[0]) / 2e-6
            np.testing.assert_allclose(np.vecdot(function(latent)[1], step), slope, rtol=1e-5, atol=1e-6)


@may_warn("The prior is doing the work")
@pytest.mark.slow
def test_intervals_cover_states_from_the_prior():
    rng, prior, hits, warned = np.random.default_rng(3), ls.priors.Depolarized(VECTOR, 0.3), [], []
    for a in rng.uniform(0.7, 1, 600):
        estimate = ls.posterior(depolarized_data(a, 50, rng), prior).fidelity(VECTOR)
        hits.append(coverage([estimate], a + (1 - a) / 8))
        warned.append(any("conflict" in note for note in estimate.notes))
    assert 0.92 <= np.mean(hits) <= 0.98
    assert np.mean(warned) < 0.02


@pytest.mark.parametrize("prior", [ls.priors.Depolarized([1, 0]), ls.priors.HilbertSchmidt()], ids=repr)
def test_error_bars_include_the_calibration(prior):
    counts = {"Z": {"0": 7000, "1": 3000}, "X": {"0": 50, "1": 50}, "Y": {"0": 50, "1": 50}}
    rough = ReadoutCalibration.from_rates([0.1], [0.1], shots=500)
    data = ls.Dataset.from_counts(counts).with_calibration(rough)
    estimate, shadow = ls.posterior(data, prior, seed=1).expectation("Z0"), ls.expectation(data, "Z0")
    assert estimate.stderr == pytest.approx(shadow.stderr, rel=0.15)
    assert np.ptp(estimate.interval()) == pytest.approx(np.ptp(shadow.interval()), rel=0.15)


@may_warn("The prior is doing the work")
@pytest.mark.parametrize("schedule", [ls.GHZFidelitySchedule, ls.CliffordSchedule])
def test_sixty_qubits_need_no_statevector(schedule):
    readout = ReadoutCalibration.from_rates([0.002] * 60, [0.004] * 60)
    data = ls.run(ghz(60), schedule(60, 300), seed=1, calibrate=readout, readout=readout)
    result = ls.posterior(data, ls.priors.Depolarized(ghz(60)))
    fidelity = result.fidelity(ghz(60)).value
    assert 0.85 < fidelity < 1
    assert result.expectation(["Z0 Z59", "Z3"]).value == pytest.approx([fidelity, 0])
    assert result.purity(range(30)).value == pytest.approx(fidelity**2 / 2, abs=0.01)
    assert result.mean_state([0, 59])[3, 3].real == pytest.approx((1 + fidelity) / 4)


@may_warn("The observable-oriented pseudo-likelihood was", "Too few hits")
@pytest.mark.parametrize("likelihood", ["frobenius", "observables"])
def test_pseudo_likelihoods_match_direct_integration(likelihood):
    data, weight = ls.Dataset.from_counts(COUNTS), 12.0
    shadow = ls.expectation(data, ["X0", "Y0", "Z0"]).value
    options = {"observables": ["Z0", "X0 + 2"]} if likelihood == "observables" else {}
    metric = np.array([1, 0, 1]) if options else np.full(3, 0.5)
    line = np.outer((np.arange(2000) + 0.5) / 2000, [0, 0, 1])
    for prior, (points, weights) in (
        (ls.priors.HilbertSchmidt(), bloch_grid("ball")),
        (ls.priors.Depolarized([1, 0]), (line, 1)),
    ):
        expected = np.average(points, 0, weights * np.exp(-weight / 2 * (points - shadow) ** 2 @ metric))
        result = ls.posterior(data, prior, seed=1, likelihood=likelihood, weight=weight, **options)
        estimate = result.expectation(["X0", "Y0", "Z0"])
        noise = 4 * estimate.stderr / result.effective_sample_size**0.5
        assert (np.abs(estimate.value - expected) < noise + 1e-6).all()


def test_the_oriented_likelihood_warns_about_what_it_was_not_given():
    data = ls.Dataset.from_counts(COUNTS)
    result = ls.posterior(
        data, ls.priors.HaarPure(), seed=1, likelihood="observables", observables=["Z0", "X0"]
    )
    assert not result.expectation("2 Z0 - X0 + 1").notes + result.fidelity([1, 0]).notes
    questions = (
        result.purity,
        result.mean_state,
        lambda: result.fidelity([0.6, 0.8j]),
        lambda: result.expectation("Y0"),
    )
    for question in questions:
        with pytest.warns(ls.LabshadowWarning, match="was not given"):
            question()


@may_warn("The prior is doing the work")
def test_a_bad_device_conflicts_with_a_narrow_prior():
    noisy = ghz(3) + stim.Circuit("Z_ERROR(0.5) 0")
    data = ls.run(noisy, ls.GHZFidelitySchedule(3, 100), seed=1, calibrate=False)
    for prior in (ls.priors.Depolarized(ghz(3), 0.1), ls.priors.TargetMixture(ghz(3), 0.1)):
        with pytest.warns(ls.LabshadowWarning, match="conflict with the prior"):
            result = ls.posterior(data, prior, seed=1)
        assert "conflict" in result.purity().notes[0]


def test_the_wrong_kind_of_noise_conflicts_with_a_wide_prior():
    data = sample_paulis(
        pauli_table(0.6 * PURE + 0.4 * random_state(3, 1, rank=1)), 27, 200, np.random.default_rng(1), "fixed"
    )
    for prior in (ls.priors.Depolarized(VECTOR), ls.priors.HaarPure()):
        with pytest.warns(ls.LabshadowWarning, match="rules out"):
            ls.posterior(data, prior, seed=1)
    assert not ls.posterior(data, ls.priors.TargetMixture(VECTOR), seed=1).notes


def test_an_unlikely_answer_is_checked_against_the_shadow():
    result = ls.posterior(
        ls.run(ghz(3), ls.GHZFidelitySchedule(3, 60), seed=1), ls.priors.HilbertSchmidt(), seed=1
    )
    with pytest.warns(ls.LabshadowWarning, match="the shadow gives 1"):
        result.fidelity(ghz(3))


def test_chains_that_do_not_mix_are_reported(monkeypatch):
    monkeypatch.setattr(CrankNicolson, "max_effort", 1)
    data = depolarized_data(0.8, 5000, np.random.default_rng(1))
    with pytest.warns(ls.LabshadowWarning) as caught:
        result = ls.posterior(data, ls.priors.HilbertSchmidt(), seed=1, sampler="pcn", draws=30)
    assert "not converged" in str(caught[0].message)
    assert result.r_hat > 1.05


def test_effective_sample_size_of_a_known_process():
    chains = lfilter([1], [1, -0.8], np.random.default_rng(1).normal(size=(1, 8, 5000)))
    assert convergence(chains).effective_sample_size == pytest.approx(40_000 * 0.2 / 1.8, rel=0.15)
    assert convergence(chains + 2 * (np.arange(8)[:, None] < 4)).r_hat > 1.05


@may_warn("The prior is doing the work")
def test_a_seed_fixes_the_draws():
    data = ls.Dataset.from_counts(COUNTS)
    values = [
        ls.posterior(data, ls.priors.HaarPure(), seed=seed).fidelity([1, 0]).value for seed in (0, 0, 1)
    ]
    assert values[0] == values[1] != values[2]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"prior": ls.priors.Bures}, "object from ls.priors"),
        ({"prior": ls.priors.Depolarized(VECTOR)}, "target has 3 qubits"),
        ({"likelihood": "observables"}, "go together"),
        ({"observables": "Z0"}, "go together"),
        ({"weight": 3}, "pseudo-likelihood"),
        ({"sampler": "gibbs"}, "'hmc', 'pcn'"),
        ({"chains": 1}, "chains"),
    ],
)
def test_bad_options_are_explained(options, message):
    with pytest.raises(InputError, match=message):
        ls.posterior(ls.Dataset.from_counts(COUNTS), **{"prior": ls.priors.Bures(), **options})


def test_chains_on_a_large_register_are_refused():
    with pytest.raises(SizeLimitError, match="Depolarized"):
        ls.posterior(ls.Dataset.from_paulis(["Z" * 20], [[0] * 20]), ls.priors.HilbertSchmidt())


@may_warn("The prior is doing the work")
def test_the_command_agrees_with_the_function(tmp_path):
    data = depolarized_data(0.8, 100, np.random.default_rng(1))
    data.save(tmp_path / "run")
    qasm2.dump(lopsided_circuit(), tmp_path / "target.qasm")
    app = Typer()
    app.command()(posterior_command)
    arguments = [str(tmp_path / "run"), "--prior", "depolarized", "-o", "Y0", "--purity", "0,1", "--json"]
    assert "--target" in str(CliRunner().invoke(app, arguments).exception)
    output = CliRunner().invoke(app, [*arguments, "--target", str(tmp_path / "target.qasm")]).stdout
    result = ls.posterior(data, ls.priors.Depolarized(VECTOR))
    expected = [result.fidelity(VECTOR).value, result.expectation("Y0").value, result.purity([0, 1]).value]
    assert [row["value"] for row in json.loads(output)["estimates"]] == pytest.approx(expected)


def test_doubts_about_the_shots_are_passed_on_from_the_plain_estimate():
    notes = tuple(Caveat(code, code) for code in ("few-hits", "dependent-shots", "settings-disagree"))
    answer, plain = ls.Estimate(0.5, 0.1, names=("Z0",)), ls.Estimate(0.5, 0.1, notes=notes)
    assert against_data_alone(answer, lambda: plain, (-1, 1), "a schedule") == notes[1:]
    vague = against_data_alone(answer, lambda: replace(plain, stderr=1.0), (-1, 1), "a schedule")
    assert [note.code for note in vague] == ["dependent-shots", "settings-disagree", "prior-dominates"]


def test_a_given_reweigh_replaces_the_calibrations_share():
    data = ls.Dataset.from_counts({"Z": {"0": 150, "1": 50}, "X": {"0": 100, "1": 100}})
    data = data.with_calibration(ReadoutCalibration.from_rates([0.1], [0.1], shots=30))
    with collected():
        found = ls.posterior(data, ls.priors.HilbertSchmidt(), seed=1, draws=50)
        fixed = replace(found, reweigh=lambda _: found.weights)
        assert fixed.expectation("Z0").stderr < 0.9 * found.expectation("Z0").stderr
    assert found.reweigh(data) == pytest.approx(found.weights)
