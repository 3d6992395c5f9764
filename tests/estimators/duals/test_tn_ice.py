"""TN-ICE against exhaustive enumeration and the dense optimum."""

import numpy as np
import pytest
from qiskit.quantum_info import DensityMatrix, SparsePauliOp, Statevector

import labshadow as ls
from duals_support import (
    BIAS,
    CORRELATED,
    ENERGY,
    dense_effects,
    draw,
    draw_from,
    every_outcome,
    least_variance,
    mean_of,
    moments,
    overcomplete_povm,
)
from expected_warnings import may_warn
from labshadow import limits
from labshadow.calibration import ReadoutCalibration
from labshadow.errors import InputError, SizeLimitError, UnanswerableError
from labshadow.estimators.duals.tn_ice.reconstruction import TNICEEstimate
from support import READOUT, assert_consistent, exact_value, lopsided_circuit, random_state

CIRCUIT = lopsided_circuit()
PURE, MIXED = DensityMatrix(CIRCUIT).data, random_state(3, seed=5)
NEIGHBOURS = ReadoutCalibration(((0,), (1, 2)), CORRELATED.matrices[::-1])
#: Five qubits are more than one block of local duals holds.
MERMIN = SparsePauliOp(["XXXXX", "XYYXX", "YXXXY"], [1, -1, -0.5])


def ghz_mps(n):
    copy = np.einsum("ab,bc->abc", np.eye(2), np.eye(2))
    return [copy.sum(0, keepdims=True), *[copy] * (n - 2), copy.sum(2, keepdims=True)]


def ghz_density(n):
    rho = np.zeros((2**n, 2**n))
    rho[np.ix_([0, -1], [0, -1])] = 0.5
    return rho


def x_minus_y(n):
    return SparsePauliOp(["X" * n, "Y" * n], [1, -1])


@pytest.fixture(scope="module")
def ghz6():
    return every_outcome(ghz_density(6))


@may_warn("These bases do not look")
@pytest.mark.parametrize(("bias", "readout"), [(None, READOUT), (BIAS, NEIGHBOURS)])
def test_exact_probabilities_give_the_dense_optimum(bias, readout):
    estimator = ls.TNICE.from_state(CIRCUIT, ENERGY, ls.PauliSchedule(3, probabilities=bias), readout)
    data, weights = every_outcome(PURE, bias, readout)
    enumerated = moments(estimator.values(data), weights)
    assert enumerated == pytest.approx(
        (mean_of(ENERGY, PURE), least_variance(PURE, ENERGY, bias, readout)), 2e-3
    )
    assert estimator.exact_moments(CIRCUIT) == pytest.approx(enumerated)
    assert estimator.variances["tn_ice"] == pytest.approx(enumerated[1])


def test_a_mixed_state_and_an_observable_on_some_qubits():
    weights, vectors = np.linalg.eigh(MIXED)
    amplitudes = (vectors * np.sqrt(weights.clip(0))).reshape(2, 2, 2, 8).transpose(2, 1, 0, 3)
    state = [np.eye(2).reshape(1, 2, 1, 2), np.eye(4).reshape(2, 2, 1, 4), amplitudes.reshape(4, 2, 8, 1)]
    data, chances = every_outcome(MIXED)
    for label in ("Y0 X2", "Y1"):
        estimator = ls.TNICE.from_state(state, label)
        assert estimator.exact_moments(state) == pytest.approx(moments(estimator.values(data), chances))
        assert estimator.exact_moments(state)[0] == pytest.approx(exact_value(MIXED, label))


@pytest.mark.parametrize("penalty", [None, 0.9, 0.9999])
def test_the_reconstruction_error_is_the_dense_one_and_bounds_the_bias(penalty):
    estimator = ls.TNICE.from_state(CIRCUIT, ENERGY, penalty=penalty, sweeps=4)
    data, weights = every_outcome(MIXED)
    values = estimator.values(data)
    error = np.linalg.norm(np.tensordot(values, dense_effects(3), 1) - ENERGY.to_matrix())
    assert estimator.reconstruction_error == pytest.approx(error, abs=1e-10)
    assert abs(weights @ values - mean_of(ENERGY, MIXED)) <= error + 1e-12
    assert error < {None: 1e-10, 0.9: 1.0, 0.9999: 2e-3}[penalty]


def test_the_penalty_form_minimises_the_papers_cost():
    penalty, (data, weights) = 0.9, every_outcome(PURE)
    effects = dense_effects(3).reshape(216, -1)
    centred = ENERGY.to_matrix() - mean_of(ENERGY, PURE) * np.eye(8)
    system = (1 - penalty) * np.diag(weights) + penalty * (effects.conj() @ effects.T).real
    best = np.linalg.solve(system, penalty * (effects.conj() @ centred.ravel()).real) + mean_of(ENERGY, PURE)
    found = ls.TNICE.from_state(CIRCUIT, ENERGY, penalty=penalty).values(data)
    assert weights @ (found - best) ** 2 < 1e-3


def test_ghz_on_22_qubits_reaches_the_eigenbasis_limit():
    estimator = ls.TNICE.from_state(ghz_mps(22), x_minus_y(22), bond_dimension=8)
    mean, variance = estimator.exact_moments(ghz_mps(22))
    assert mean == pytest.approx(2, abs=1e-6)
    assert variance + mean**2 == pytest.approx(4, rel=0.05)
    assert estimator.variances["canonical"] == pytest.approx(2 * 3**22 - 4)


@pytest.mark.parametrize("options", [{}, {"state_bond": 0}, {"state_bond": 0, "penalty": 0.9999}])
@pytest.mark.slow
def test_ghz_from_many_shots_gains_a_hundredfold(ghz6, options):
    estimator = ls.TNICE.fit(draw_from(*ghz6, 300_000, 1), x_minus_y(6), bond_dimension=8, **options)
    mean, variance = moments(estimator.values(ghz6[0]), ghz6[1])
    assert mean == pytest.approx(2, abs=estimator.reconstruction_error + 1e-9)
    assert variance < 14.54


@pytest.mark.parametrize("seed", range(4))
def test_ghz_from_few_shots_falls_back_and_grows_no_tail(ghz6, seed):
    with pytest.warns(ls.LabshadowWarning, match="fell back to local duals"):
        estimator = ls.TNICE.fit(draw_from(*ghz6, 1000, seed), x_minus_y(6), bond_dimension=8)
    mean, variance = moments(estimator.values(ghz6[0]), ghz6[1])
    assert estimator.fell_back
    assert mean == pytest.approx(2)
    assert variance < 1.2 * 1454


@may_warn("These bases do not look", "With no gain")
@pytest.mark.parametrize("readout", [READOUT, CORRELATED])
def test_a_fit_to_noisy_shots_is_exactly_unbiased_and_nearly_optimal(readout):
    estimator = ls.TNICE.fit(draw(MIXED, 100_000, 2, BIAS, readout), ENERGY)
    data, weights = every_outcome(MIXED, BIAS, readout)
    mean, variance = moments(estimator.values(data), weights)
    assert mean == pytest.approx(mean_of(ENERGY, MIXED), abs=1e-9)
    assert 1 - 1e-9 <= variance / least_variance(MIXED, ENERGY, BIAS, readout) < 1.02


@may_warn("These bases do not look")
def test_it_stays_unbiased_under_another_state_schedule_and_calibration():
    estimator = ls.TNICE.from_state(CIRCUIT, ENERGY)
    data, weights = every_outcome(MIXED, BIAS, READOUT)
    assert weights @ estimator.values(data) == pytest.approx(mean_of(ENERGY, MIXED), abs=1e-10)
    assert_consistent(estimator.estimate(draw(MIXED, 5000, 3, BIAS, READOUT)), mean_of(ENERGY, MIXED))


@may_warn("With no gain")
@pytest.mark.parametrize("povm", [overcomplete_povm(), ls.POVM.tetrahedron()], ids=["five", "minimal"])
def test_povms(povm):
    schedule = ls.POVMSchedule(povm, 3, 20_000)
    estimator, data = ls.TNICE.from_state(CIRCUIT, ENERGY, schedule), ls.run(CIRCUIT, schedule, seed=4)
    assert estimator.reconstruction_error < 1e-9
    assert estimator.variances["tn_ice"] <= estimator.variances["local_duals"]
    assert estimator.values(data).var() == pytest.approx(estimator.variances["tn_ice"], rel=0.15)
    assert_consistent(ls.expectation(data, ENERGY, method="tn_ice", folds=2), mean_of(ENERGY, PURE))


@may_warn("Too few hits")
def test_cross_fitting_beats_local_duals():
    outcomes, weights = every_outcome(0.97 * ghz_density(5) + 0.03 * np.eye(32) / 32)
    runs = [draw_from(outcomes, weights, 20_000, seed) for seed in range(3)]
    estimates = [ls.expectation(data, MERMIN, method="tn_ice", folds=2, sweeps=3) for data in runs]
    for estimate in estimates:
        assert_consistent(estimate, 0.97 * 2.5)
    assert (
        np.median([each.stderr for each in estimates])
        < ls.expectation(runs[0], MERMIN, "local_duals").stderr / 2
    )


@may_warn("No setting measured", "With no gain")
def test_lists_keep_their_own_errors_and_values():
    data = draw(MIXED, 3000, 5, {"X": 0.5, "Z": 0.5})
    estimate = ls.expectation(data, {"a": "1 + X0 Z1", "b": "Z2", "c": "Y0"}, method="tn_ice", folds=2)
    assert_consistent(estimate[:2], [1 + exact_value(MIXED, "X0 Z1"), exact_value(MIXED, "Z2")])
    assert estimate["a"].unit_totals.mean() == pytest.approx(estimate.value[0])
    assert estimate["b"].median_of_means()[0] == estimate.median_of_means()[0][1]
    assert np.isnan(estimate.value[2])
    assert [record["reconstruction_error"] for record in estimate.to_records()] == pytest.approx(
        [0] * 3, abs=1e-9
    )


def test_shots_that_never_test_the_observable_give_no_error_bar(ghz6):
    estimator = ls.TNICE.from_state(ghz_mps(6), x_minus_y(6))
    data = draw_from(*ghz6, 300, 6)
    with pytest.warns(ls.LabshadowWarning, match="No setting measured"):
        assert estimator.estimate(data.select((data.settings.bases == 2).any(axis=1))).stderr == np.inf


def test_the_reconstruction_error_keeps_a_biased_estimator_covered():
    estimator = ls.TNICE.from_state(CIRCUIT, ENERGY, penalty=0.5)
    estimate, truth = estimator.estimate(draw(MIXED, 200_000, 7)), mean_of(ENERGY, MIXED)
    statistical = np.sqrt(estimate.stderr**2 - estimate.reconstruction_error**2)
    assert abs(estimate.value - truth) > 5 * statistical
    median, radius = estimate.median_of_means()
    for low, high in (estimate.interval(), estimate.chebyshev_interval(), (median - radius, median + radius)):
        assert low < truth < high


def test_the_bounds_are_the_papers():
    values = np.random.default_rng(8).standard_t(3, size=2400)
    spread = values.var() / 2400
    estimate = TNICEEstimate(
        values.mean(),
        np.sqrt(spread + 0.01**2),
        reconstruction_error=0.01,
        unit_totals=values,
        unit_shots=np.ones(2400),
    )
    assert estimate.failure_bound(0.2) == pytest.approx(values.var() / (0.2**2 * 2400) + 0.01**2 / 0.2**2)
    assert estimate.failure_bound(estimate.chebyshev_interval(0.9)[1] - estimate.value) == pytest.approx(0.1)
    expected = np.median(values.reshape(24, 100).mean(axis=1)), np.sqrt(4 * values.var() / 100) + 0.01
    assert estimate.median_of_means(0.95) == pytest.approx(expected)


@pytest.mark.parametrize(
    "options",
    [{"penalty": 1}, {"penalty": "x"}, {"damping": 0}, {"bond_dimension": 0}, {"sweeps": 0}, {"folds": 1}],
)
def test_bad_options_are_named(options):
    with pytest.raises(InputError, match=next(iter(options))):
        ls.expectation(draw(MIXED, 100, 9), "Z0", method="tn_ice", **options)


@may_warn("With no gain")
def test_misuse_is_named(monkeypatch):
    data = draw(MIXED, 300, 10)
    estimator = ls.TNICE.fit(data, "Z0 Z1")
    failures = {
        "was fitted to, so": lambda: estimator.estimate(data),
        "fitted to 3 qubits": lambda: estimator.estimate(draw(np.eye(4) / 4, 50, 1)),
        "another kind": lambda: estimator.estimate(
            ls.run(CIRCUIT, ls.POVMSchedule(ls.POVM.tetrahedron(), 3), seed=1)
        ),
        "one observable": lambda: ls.TNICE.fit(data, ["Z0", "Z1"]),
        "matching bonds": lambda: ls.TNICE.from_state(ghz_mps(3)[:2], "Z0"),
        "neighbours": lambda: ls.TNICE.from_state(CIRCUIT, ENERGY, calibration=CORRELATED),
        "schedule must be": lambda: ls.TNICE.from_state(Statevector(CIRCUIT), ENERGY, ls.PauliSchedule(4)),
    }
    for message, call in failures.items():
        with pytest.raises(InputError, match=message):
            call()
    with pytest.raises(UnanswerableError, match="never measures"):
        estimator.estimate(draw(MIXED, 50, 1, {"X": 1}))
    with pytest.raises(SizeLimitError, match="MAX_TN_ICE_QUBITS"):
        ls.TNICE.from_state(ghz_mps(70), x_minus_y(70))
    monkeypatch.setattr(limits, "MAX_OPERATIONS", 1000)
    with pytest.raises(SizeLimitError, match="max_bond"):
        ls.TNICE.fit(data, ENERGY)
