"""Grouped schedules and coefficient splitting, against dense matrices."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from qiskit import QuantumCircuit
from qiskit.quantum_info import DensityMatrix, Kraus

import labshadow as ls
from expected_warnings import may_warn
from labshadow.algebra.observables import parse_observables
from labshadow.calibration import CalibrationPlan, ReadoutCalibration
from labshadow.estimators.grouped import forecast
from labshadow.estimators.grouped.cross_fitting import Covariances, Pack
from labshadow.measurements.tailored import measured_terms
from support import ENERGY, READOUT, assert_consistent, coverage, exact_energy, exact_value, lopsided_circuit

CIRCUIT = lopsided_circuit()
CIRCUIT.append(Kraus([np.diag([1, 0.8]), [[0, 0.6], [0, 0]]]).to_instruction(), [1])
RHO = DensityMatrix(CIRCUIT).data
TRUTH = exact_energy(RHO)


def test_a_grouped_schedule_follows_its_rule():
    parsed = parse_observables(ENERGY, 3)
    sizes, hits = np.abs(parsed.coefficients.toarray()[0]), np.zeros(len(parsed.terms))
    for basis in ls.GroupedSchedule(ENERGY, 3, 60).bases:
        scores = [
            size * (n**-0.5 - (n + 1) ** -0.5) if n else 100 + size
            for size, n in zip(sizes, hits, strict=True)
        ]
        letters = {}
        for term in sorted(range(len(hits)), key=lambda term: -scores[term]):
            needs = {qubit: digit - 1 for qubit, digit in enumerate(parsed.terms[term]) if digit}
            if all(letters.get(qubit, need) == need for qubit, need in needs.items()):
                letters |= needs
                hits[term] += 1
        assert basis.tolist() == [letters.get(qubit, 2) for qubit in range(3)]


@given(st.integers(0, 1000))
def test_a_limit_on_bases_holds_and_leaves_no_term_out(seed):
    rng = np.random.default_rng(seed)
    sum_ = {"".join(rng.choice(list("IIXYZ"), 5)) + "Z": rng.normal() for _ in range(20)}
    bases = ls.GroupedSchedule(sum_, 6, 300, max_bases=20).bases
    assert (
        len(np.unique(bases, axis=0)) <= 20
        and measured_terms(bases, parse_observables(sum_, 6).terms).any(0).all()
    )


def test_too_few_bases_or_settings_are_named():
    with pytest.raises(ls.InputError, match="max_bases=2 leaves"):
        ls.GroupedSchedule(ENERGY, 3, max_bases=2)
    with pytest.warns(ls.LabshadowWarning, match="unmeasured"):
        data = ls.run(CIRCUIT, ls.GroupedSchedule(ENERGY, 3, 2, 500), seed=1)
    with pytest.raises(ls.UnanswerableError, match="No setting measured"):
        ls.expectation(data, ENERGY, "split")
    with pytest.raises(ls.UnanswerableError, match="fixed Pauli"):
        ls.expectation(ls.run(CIRCUIT, ls.PauliSchedule(3, 100), seed=1), ENERGY, "split")


def test_weights_and_shares_are_the_best_for_known_covariances():
    from scipy.optimize import minimize

    rng, terms = np.random.default_rng(1), [np.array(each) for each in ([0, 1, 2], [1, 3], [0, 2, 3])]
    factor, wanted, shots = rng.normal(size=(4, 5)), rng.normal(size=4), np.array([0.5, 0.2, 0.3])
    blocks = [(factor @ factor.T)[np.ix_(each, each)] for each in terms]
    covariances = Covariances(terms, list(map(np.linalg.inv, blocks)), 4)

    def variance(parts):
        return sum(
            part @ block @ part / m
            for part, block, m in zip(np.split(parts, [3, 5]), blocks, shots, strict=True)
        )

    unbiased = {"type": "eq", "fun": lambda parts: np.bincount(np.concatenate(terms), parts) - wanted}
    best = minimize(variance, np.zeros(8), constraints=unbiased, tol=1e-12)
    found = np.concatenate(
        [
            m * each
            for m, each in zip(
                shots, covariances.weights(covariances.multipliers(shots, wanted)), strict=True
            )
        ]
    )
    fit = forecast._Fit(Pack(np.arange(1), None, wanted, False), np.arange(3), covariances)
    assert found == pytest.approx(best.x, abs=1e-4) and fit.variances(shots) == pytest.approx(best.fun)
    least = min(fit.variances(each) for each in rng.dirichlet(np.ones(3), 500))
    assert fit.variances(forecast._best_shares([fit], shots)) < 1.03 * least


def test_a_correlation_is_exploited_also_in_sorted_counts():
    """Z1 = Z0 in every shot, so the sum below is noiseless in ZZZ, and the shots of XZX should not be used for it."""
    circuit = QuantumCircuit(3)
    circuit.ry(1.3, 0)
    circuit.cx(0, 1)
    circuit.h(2)
    data = ls.run(circuit, ls.BasisSchedule(["ZZZ", "XZX"], 4000), seed=1)
    energy = "Z0 - Z1 + X2"
    split, matched = ls.expectation(data, energy, "auto"), ls.expectation(data, energy)
    assert split.method == "split" and split.stderr < matched.stderr / 20
    assert_consistent(split, 1)
    ordered = replace(data, shot_bits=np.concatenate([bits[np.lexsort(bits.T)] for bits in data.bits]))
    assert ls.expectation(ordered, energy, "split").value == pytest.approx(split.value)


@pytest.mark.parametrize(
    ("shots", "options"),
    [
        (2, {}),
        (20, {}),
        (20, {"readout": READOUT, "calibrate": CalibrationPlan(300, groups=[[0, 2]])}),
    ],
    ids=["few", "many", "calibrated"],
)
@pytest.mark.slow
def test_it_is_unbiased_and_covers(shots, options):
    schedule = ls.GroupedSchedule(ENERGY, 3, 100, shots, twirl=bool(options))
    found = [
        ls.expectation(ls.run(CIRCUIT, schedule, seed=s, **options), ENERGY, "split") for s in range(300)
    ]
    values, errors = np.transpose([(each.value, each.stderr) for each in found])
    assert abs(values.mean() - TRUTH) < 3.5 * values.std() / 300**0.5
    assert coverage(found, TRUTH) >= 0.92 and 0.8 < values.std() / errors.mean() < 1.2


@pytest.mark.slow
def test_each_calibration_counts_with_the_weight_of_its_shots():
    rng = np.random.default_rng(1)
    runs = [
        ls.run(
            CIRCUIT, ls.BasisSchedule(bases, 3000), readout=READOUT, calibrate=CalibrationPlan(400), seed=seed
        )
        for seed, bases in enumerate([["ZZZ", "XXZ", "YXZ"], ["ZXY", "XZZ", "ZZZ"]])
    ]
    data = runs[0] + runs[1]
    exact = [ReadoutCalibration.from_rates(each.p1_given_0, each.p0_given_1) for each in data.calibrations]
    own = (
        ls.expectation(data, ENERGY, "split").stderr ** 2
        - ls.expectation(data.recalibrated(exact), ENERGY, "split").stderr ** 2
    )
    redrawn = [data.recalibrated(each.resample(rng) for each in data.calibrations) for _ in range(80)]
    assert own == pytest.approx(
        np.var([ls.expectation(each, ENERGY, "split").value for each in redrawn]), rel=0.4
    )


@may_warn("No setting measured")
def test_lists_arithmetic_and_stored_runs(here):
    data = ls.run(CIRCUIT, ls.GroupedSchedule(ENERGY, 3, 200, 20), seed=1, out="run")
    asked = [ENERGY, "Z0", "Z0 + Z1 Z2", "Y0 Y1 Y2 + Z0", "1.5"]
    found = ls.expectation("run", asked, "auto")
    assert (
        found.methods[:3] == ("split", "matched", "split")
        and np.isnan(found.value[3])
        and found.value[4] == 1.5
    )
    assert_consistent(
        found[:3], [TRUTH, exact_value(RHO, "Z0"), exact_value(RHO, "Z0") + exact_value(RHO, "Z1 Z2")]
    )
    assert (found[0] - ls.expectation(data, ENERGY, "split")).stderr < 1e-6
    assert (found[0] - ls.expectation(data, ENERGY)).stderr < found[0].stderr


@pytest.mark.parametrize("method", ["matched", "split"])
def test_an_excitation_too_rare_to_be_seen_is_allowed_for(method):
    """It flips four terms at once. The coverage is summed exactly over its Poisson count."""
    from scipy.stats import poisson

    energy = "0.17 Z0 + 0.17 Z1 - 0.22 Z2 - 0.22 Z3"
    runs = [ls.Dataset.from_counts({"ZZZZ": {"0011": 1500 - count, "1100": count}}) for count in range(14)]
    intervals = np.array([ls.expectation(data, energy, method).interval() for data in runs])
    for expected in (0.5, 1.35, 2.5, 4):
        truth = -0.78 + 1.56 * expected / 1500
        assert (
            poisson.pmf(range(14), expected) @ ((intervals[:, 0] <= truth) & (truth <= intervals[:, 1]))
            > 0.92
        )


@may_warn("Too few hits")
@pytest.mark.slow
def test_a_twirl_without_a_calibration_adds_the_spread_of_its_flips():
    circuit, rates = QuantumCircuit(2), ReadoutCalibration.from_rates([0.01, 0.01], [0.09, 0.09])
    circuit.ry(1.0, 0)
    circuit.cx(0, 1)
    energy, truth = "Z0 + Z1 + 0.5 X0 X1", 1.8 * np.cos(1) + 0.405 * np.sin(1)
    schedule = ls.GroupedSchedule(energy, 2, 20, 2000, twirl=True)
    runs = [ls.run(circuit, schedule, seed=seed, readout=rates, calibrate=False) for seed in range(300)]
    assert coverage([ls.expectation(data, energy, "auto") for data in runs], truth) >= 0.92
    with pytest.raises(ls.UnanswerableError, match="twirled"):
        ls.expectation(runs[0], energy, "split")
