"""Local duals against exhaustive enumeration and dense matrices."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from qiskit import QuantumCircuit
from qiskit.quantum_info import DensityMatrix, SparsePauliOp

import labshadow as ls
from duals_support import (
    BIAS,
    CORRELATED,
    ENERGY,
    draw,
    every_outcome,
    least_variance,
    mean_of,
    moments,
    overcomplete_povm,
)
from expected_warnings import may_warn
from labshadow.algebra.paulis import from_pauli_vector, to_pauli_vector
from labshadow.calibration import ReadoutCalibration
from labshadow.errors import InputError, UnanswerableError
from labshadow.estimators.duals import blocks as local_duals_blocks
from labshadow.estimators.duals import values as local_duals_values
from labshadow.estimators.duals.blocks import depolarised, reduced_state
from labshadow.estimators.duals.outcomes import Outcomes
from labshadow.thresholds import SMOOTHING
from support import (
    READOUT,
    assert_consistent,
    coverage,
    exact_value,
    lopsided_circuit,
    pauli_table,
    random_state,
    sample_paulis,
)

RHO = random_state(3, seed=5)


@may_warn("These bases do not look")
@pytest.mark.parametrize("block_size", [1, 2, 3])
@pytest.mark.parametrize(("bias", "readout"), [(None, None), (BIAS, READOUT), (BIAS, CORRELATED)])
def test_exactly_unbiased_on_another_state(block_size, bias, readout):
    duals = ls.LocalDuals.fit(draw(RHO, 3000, 1, bias, readout), block_size=block_size)
    other = random_state(3, seed=6)
    data, weights = every_outcome(other, bias, readout)
    assert weights @ duals.values(data, ENERGY) == pytest.approx(mean_of(ENERGY, other), abs=1e-10)


@may_warn("These bases do not look")
@settings(max_examples=20, deadline=None, derandomize=True)
@given(
    st.integers(0, 10**6), st.text("IXYZ", min_size=3, max_size=3), st.integers(1, 3), st.integers(20, 300)
)
def test_any_fit_is_unbiased_under_any_later_schedule_and_readout(seed, label, block_size, shots):
    duals = ls.LocalDuals.fit(draw(random_state(3, seed, rank=1), shots, seed), block_size=block_size)
    data, weights = every_outcome(RHO, BIAS, READOUT)
    assert weights @ duals.values(data, label) == pytest.approx(mean_of(SparsePauliOp(label), RHO), abs=1e-9)


def test_a_block_of_all_qubits_nears_the_least_possible_variance():
    fitted = draw(RHO, 100_000, 2, None, READOUT)
    data, weights = every_outcome(RHO, None, READOUT)
    variances = [
        moments(ls.LocalDuals.fit(fitted, block_size=k).values(data, ENERGY), weights)[1] for k in (1, 3)
    ]
    best = least_variance(RHO, ENERGY, None, READOUT)
    assert best <= variances[1] < 1.005 * best
    assert variances[0] > 1.03 * best


def test_blocks_follow_the_correlations_not_the_register():
    circuit = QuantumCircuit(6)
    for first, second in [(0, 4), (1, 3), (2, 5)]:
        circuit.ry(1.0 + 0.2 * first, first)
        circuit.cx(first, second)
    data = ls.run(circuit, ls.PauliSchedule(6, 3000), seed=1)
    assert ls.LocalDuals.fit(data, block_size=2).blocks == [(0, 4), (1, 3), (2, 5)]
    assert max(map(len, ls.LocalDuals.fit(data, "Z0 Z4 + Z1 Z3 + Z2 Z5").blocks)) > 1


def test_reduced_states_are_physical_from_few_shots_and_exact_from_many(monkeypatch):
    data, weights = every_outcome(RHO)
    outcomes = Outcomes.of(data, ((0, 1, 2),))
    effects, indices = outcomes.effects[0][0], outcomes.indices[:, 0]
    scarce = from_pauli_vector(
        reduced_state(np.bincount(indices[:3], minlength=216)[:, None], effects, np.eye(1))
    )
    assert np.linalg.eigvalsh(scarce)[0] > 0.01
    assert np.trace(scarce).real == pytest.approx(1)
    monkeypatch.setattr(local_duals_blocks, "_LIKELIHOOD_STEPS", 5000)
    plenty = reduced_state(np.bincount(indices, 1e9 * weights)[:, None], effects, np.eye(1))
    assert plenty == pytest.approx(depolarised(to_pauli_vector(RHO), SMOOTHING), abs=1e-3)


@may_warn("These bases do not look")
def test_many_observables_match_the_truth_and_one_at_a_time():
    data, labels = draw(RHO, 6000, 3, BIAS, READOUT), ["X0 Y1", "Y0 Z1 X2", "Z2", "Y0 Y2"]
    together = ls.expectation(data, labels, method="local_duals")
    assert_consistent(together, [exact_value(RHO, label) for label in labels])
    alone = ls.expectation(data, labels[1], method="local_duals")
    assert (alone.value, alone.stderr) == pytest.approx((together.value[1], together.stderr[1]))


def test_the_result_does_not_depend_on_how_work_is_cut(monkeypatch):
    data = sample_paulis(pauli_table(RHO), 900, 3, np.random.default_rng(1))
    whole = ls.expectation(data, [ENERGY, "X1"], method="local_duals")
    monkeypatch.setattr(local_duals_values, "_TOTALS_PER_SPAN", 77)
    cut = ls.expectation(data, [ENERGY, "X1"], method="local_duals")
    assert (*cut.value, *cut.stderr) == pytest.approx((*whole.value, *whole.stderr))


def test_long_strings_on_a_nearly_classical_state_need_far_fewer_shots():
    circuit = QuantumCircuit(8)
    circuit.x([1, 4])
    circuit.rx(0.2, 2)
    data = ls.run(circuit, ls.PauliSchedule(8, 20_000), seed=2)
    estimate = ls.expectation(data, "Z" * 8, method="local_duals")
    assert_consistent(estimate, np.cos(0.2))
    assert estimate.stderr**2 * 20_000 < 3**8 / 1000


@pytest.mark.parametrize("twirl", [False, True])
def test_a_povm_with_noisy_readout(twirl):
    circuit, povm = lopsided_circuit(), overcomplete_povm()
    schedule = ls.POVMSchedule(povm, 3, 30_000, twirl=twirl)
    width = schedule.draw(0).width
    readout = ReadoutCalibration.from_rates(np.linspace(0.01, 0.06, width), np.linspace(0.1, 0.02, width))
    data = ls.run(circuit, schedule, readout=readout, calibrate=readout, seed=3)
    estimate = ls.expectation(data, ENERGY, method="local_duals")
    assert_consistent(estimate, mean_of(ENERGY, DensityMatrix(circuit).data))
    assert estimate.stderr < ls.expectation(data, ENERGY).stderr


def test_each_job_is_corrected_with_its_own_calibration():
    later = ReadoutCalibration.from_rates([0.2, 0.01, 0.1], [0.02, 0.2, 0.2])
    duals = ls.LocalDuals.fit(draw(RHO, 2000, 1, None, READOUT) + draw(RHO, 2000, 2, None, later))
    (first, early), (second, late) = every_outcome(RHO, None, READOUT), every_outcome(RHO, None, later)
    joined = ls.Dataset.from_settings(
        first.settings.followed_by([second.settings]), [*first.bits, *second.bits]
    )
    joined = replace(joined, calibrations=(READOUT, later), epochs=np.repeat([0, 1], 216))
    values = duals.values(joined, ENERGY)
    assert [early @ values[:216], late @ values[216:]] == pytest.approx([mean_of(ENERGY, RHO)] * 2)


@may_warn("Too few hits")
@pytest.mark.parametrize(
    ("count", "shots", "design"), [(500, 1, "random"), (100, 50, "random"), (27, 40, "fixed")]
)
@pytest.mark.slow
def test_coverage_and_bias(count, shots, design):
    table, rng, truth = pauli_table(RHO, READOUT), np.random.default_rng(4), mean_of(ENERGY, RHO)
    runs = (sample_paulis(table, count, shots, rng, design).with_calibration(READOUT) for _ in range(400))
    estimates = [ls.expectation(data, ENERGY, method="local_duals", block_size=2, folds=2) for data in runs]
    errors = np.array([estimate.value - truth for estimate in estimates])
    assert 0.92 <= coverage(estimates, truth) <= 0.98
    assert abs(errors.mean()) < 3.5 * errors.std() / np.sqrt(len(errors))
    assert np.mean([estimate.stderr for estimate in estimates]) == pytest.approx(errors.std(), rel=0.2)


@may_warn("Too few hits")
def test_coverage_where_the_outcome_that_matters_is_rarely_seen():
    rho, rng = np.diag([0.997, 0.003]), np.random.default_rng(5)
    runs = (sample_paulis(pauli_table(rho), 1500, 1, rng) for _ in range(150))
    estimates = [ls.expectation(data, "Z0", method="local_duals", block_size=1, folds=2) for data in runs]
    assert coverage(estimates, 0.994) >= 0.92


def test_the_calibrations_own_error_is_that_of_redrawing_it():
    rough = ReadoutCalibration.from_rates(READOUT.p1_given_0, READOUT.p0_given_1, shots=1000)
    data, rng = draw(RHO, 100_000, 6, None, READOUT), np.random.default_rng(0)
    exact, uncertain = (
        ls.expectation(each, ENERGY, method="local_duals", block_size=1)
        for each in (data, data.with_calibration(rough))
    )
    outcomes, weights = every_outcome(RHO, None, READOUT)
    duals = ls.LocalDuals.fit(data, block_size=1)
    redrawn = [
        weights @ duals.values(outcomes.with_calibration(rough.resample(rng)), ENERGY) for _ in range(200)
    ]
    assert np.sqrt(uncertain.stderr**2 - exact.stderr**2) == pytest.approx(np.std(redrawn), rel=0.2)


@may_warn("Held-out settings showed no gain")
def test_a_term_that_no_shot_measured_is_not_zero_with_no_error():
    data = draw(np.eye(8) / 8, 600, 7)
    unmeasured = data.select(data.settings.bases.any(axis=1))
    with pytest.warns(ls.LabshadowWarning, match="No setting measured X0 X1 X2"):
        assert ls.expectation(unmeasured, "XXX", method="local_duals").stderr == np.inf


@may_warn("No setting measured")
def test_leakage_from_other_outcomes_does_not_pass_for_a_hit():
    data = draw(np.eye(32) / 32, 700, 7)
    unmeasured = data.select(data.settings.bases.any(axis=1))
    assert ls.expectation(unmeasured, "XXXXX", method="local_duals", block_size=4).stderr == np.inf


@may_warn("Held-out settings showed no gain", "No setting measured")
def test_a_basis_that_is_never_drawn():
    data = draw(RHO, 4000, 8, {"X": 0.5, "Z": 0.5})
    estimate = ls.expectation(data, ["X0 Z2", "Y0 Z2"], method="local_duals")
    assert_consistent(estimate[0], exact_value(RHO, "X0 Z2"))
    assert np.isnan(estimate.value[1])


@may_warn("Too few hits")
def test_too_few_settings_fall_back_and_say_so():
    data = draw(RHO, 15, 9)
    with pytest.warns(ls.LabshadowWarning, match="canonical duals were used"):
        estimate = ls.expectation(data, "X0 + Z1", method="local_duals")
    assert estimate.value == pytest.approx(ls.expectation(data, "X0 + Z1").value)


@may_warn("Too few hits")
def test_no_gain_falls_back_and_says_so():
    labels = [f"{a}0 {b}1 {c}2" for a in "XYZ" for b in "XYZ" for c in "XYZ"]
    with pytest.warns(ls.LabshadowWarning, match="showed no gain"):
        ls.expectation(draw(np.eye(8) / 8, 300, 10), labels, method="local_duals")


@pytest.mark.parametrize("method", ["local_duals", "tn_ice"])
@pytest.mark.parametrize(
    ("schedule", "advice"),
    [
        (ls.CliffordSchedule(3, 100), "global Cliffords"),
        (ls.BasisSchedule(["XXX", "ZZZ"], shots=100), "matched"),
    ],
)
def test_data_without_a_product_povm_are_refused(method, schedule, advice):
    with pytest.raises(UnanswerableError, match=advice):
        ls.expectation(ls.run(lopsided_circuit(), schedule, seed=1), "Z0 Z1", method=method)


def test_constants_and_calibrated_data_on_a_kept_fit():
    rough = ReadoutCalibration.from_rates(READOUT.p1_given_0, READOUT.p0_given_1, shots=1000)
    duals, later = ls.LocalDuals.fit(draw(RHO, 200, 1)), draw(RHO, 200, 2, None, rough)
    constant = duals.estimate(later, "2 III")
    assert (constant.value, constant.stderr) == (2, 0)


def test_misuse_is_named():
    data = draw(RHO, 200, 11)
    for options in ({"block_size": 5}, {"block_size": 0}, {"folds": 1}, {"seed": -1}):
        with pytest.raises(InputError, match=next(iter(options))):
            ls.expectation(data, "Z0", method="local_duals", **options)
    duals = ls.LocalDuals.fit(data, qubits=[0, 1])
    with pytest.raises(InputError, match="was fitted to"):
        duals.estimate(data, "Z0")
    with pytest.raises(InputError, match=r"qubits \[2\]"):
        duals.estimate(draw(RHO, 200, 12), "Z2")
    with pytest.raises(UnanswerableError, match="correlated readout"):
        duals.estimate(draw(RHO, 200, 12, None, CORRELATED), "Z0")
    assert_consistent(duals.estimate(draw(RHO, 2000, 12), "2 + Y0 X1"), 2 + exact_value(RHO, "Y0 X1"))
