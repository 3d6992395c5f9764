"""Every estimator takes measured effects. Each is right with them, and clearly wrong without."""

import numpy as np
import pytest
from qiskit.quantum_info import Statevector

import labshadow as ls
from apparatus import Apparatus
from expected_warnings import may_warn
from labshadow.calibration import CalibrationPlan
from labshadow.errors import InputError
from support import assert_consistent, exact_value, lopsided_circuit

CIRCUIT = lopsided_circuit()
STATE = Statevector(CIRCUIT).data
PURE, STRETCH = np.outer(STATE, STATE.conj()), [0.2, -0.2, 0.18]
RHO, TERMS = 0.9 * PURE + 0.1 * np.eye(8) / 8, ["X0", "Y0", "X0 Z1", "Y0 Z2"]
ENERGY, TRUTH = " + ".join(TERMS), sum(exact_value(RHO, each) for each in TERMS)


def measured(rho, schedule, seed=1):
    return ls.run(
        CIRCUIT, schedule, Apparatus(rho, stretch=STRETCH), CalibrationPlan(20_000, effects=True), seed=seed
    )


@pytest.fixture(
    scope="module", params=[ls.PauliSchedule(3, 20_000), ls.AllBasesSchedule(3, 800)], ids=["random", "fixed"]
)
def data(request):
    return measured(RHO, request.param)


@pytest.fixture(scope="module")
def pure():
    return measured(PURE, ls.PauliSchedule(3, 3000, 4))


@pytest.mark.parametrize("method", ["local_duals", "tn_ice"])
def test_fitted_duals(data, method):
    with ls.caveats.silenced("plain-duals"):
        assert_consistent(ls.expectation(data, ENERGY, method), TRUTH, max_stderr=0.04)
        assert abs(ls.expectation(data.raw(), ENERGY, method).value - TRUTH) > 0.2


@pytest.mark.parametrize(
    "prior", [ls.priors.Depolarized(STATE), ls.priors.HilbertSchmidt()], ids=["line", "any"]
)
@may_warn("The prior is doing")
def test_posteriors(data, prior, tmp_path):
    found = ls.posterior(data, prior, seed=1)
    assert_consistent(found.fidelity(STATE), 0.9125, max_stderr=0.015)
    assert_consistent(found.expectation("X0"), exact_value(RHO, "X0"), max_stderr=0.02)
    found.save(tmp_path / "posterior.npz")
    again = type(found).load(tmp_path / "posterior.npz").fidelity(STATE)
    assert again.stderr == pytest.approx(found.fidelity(STATE).stderr, rel=0.01)


def test_tensor_trains(pure):
    assert ls.fit_mps(pure, seed=1).fidelity(STATE).value > 0.99
    with ls.caveats.collected():
        assert ls.fit_mps(pure.raw(), seed=1).fidelity(STATE).value < 0.97


@pytest.mark.slow
def test_nsqst(pure):
    from labshadow.neural import fit_nsqst

    assert fit_nsqst(pure, seed=1, steps=100).fidelity(STATE).value > 0.985
    with ls.caveats.collected():
        assert fit_nsqst(pure.raw(), seed=1, steps=100).fidelity(STATE).value < 0.97


@pytest.mark.slow
def test_the_corrector(pure):
    from labshadow.neural import Corrector

    prior, schedule, lab = (
        ls.priors.Depolarized(STATE),
        ls.PauliSchedule(3, 200),
        Apparatus(RHO, stretch=STRETCH),
    )
    options = {"seed": 1, "examples": 500, "epochs": 1, "min_settings": 200}
    aware, blind = (
        Corrector.for_fidelity(STATE, prior, schedule, c, **options) for c in (pure.calibration, None)
    )
    runs = [ls.run(CIRCUIT, schedule, lab, False, seed=seed) for seed in range(30)]
    with ls.caveats.collected():
        means = [np.mean([model.estimate(each).value for each in runs]) for model in (aware, blind)]
    assert means[0] == pytest.approx(0.9125, abs=0.03) and means[1] < means[0] - 0.01
    with pytest.raises(InputError, match="trained for"):
        blind.estimate(runs[0].with_calibration(pure.calibration))
    other = ls.calibrate(Apparatus(RHO, stretch=-np.array(STRETCH)), [0, 1, 2], 20_000, effects=True, seed=1)
    with pytest.raises(InputError, match="other measured effects"):
        aware.estimate(runs[0].with_calibration(other))
