"""The driver's choice of route, and the shapes of intervals."""

from functools import reduce

import numpy as np
import pytest
from scipy.stats import norm

import labshadow as ls
from expected_warnings import may_warn
from labshadow.calibration import ReadoutCalibration
from labshadow.estimators.nonlinear import polynomials
from support import coverage, lopsided_circuit, pauli_table, random_state, sample_paulis

RHO, SIGMA = (
    random_state(3, seed=1, rank=1) * 0.9 + np.eye(8) / 80,
    random_state(3, seed=1, rank=1) * 0.8 + np.eye(8) / 40,
)
PURITY, ZZ = np.vdot(RHO, RHO).real, np.diag([1, -1, -1, 1] * 2)
QUESTIONS = {
    "cross fidelity": (lambda a, b, **how: ls.cross_fidelity(a, b, **how), np.vdot(RHO, SIGMA).real / PURITY),
    "moment": (lambda a, _, **how: ls.trace_moment(a, **how), np.trace(RHO @ RHO @ RHO).real),
    "distilled": (
        lambda a, _, **how: ls.distilled(a, "Z0 Z1", **how),
        np.trace(ZZ @ RHO @ RHO).real / PURITY,
    ),
    "matrix": (lambda a, _, **how: ls.density_matrix(a, **how)[0, 7].real, RHO[0, 7].real),
}


def pair(rng):
    return [sample_paulis(pauli_table(state), 400, 50, rng) for state in (RHO, SIGMA)]


@pytest.mark.parametrize("name", QUESTIONS)
def test_repeated_random_bases_are_taken_as_given_by_default(name):
    (question, truth), datasets = QUESTIONS[name], pair(np.random.default_rng(0))
    default, drawn = question(*datasets), question(*datasets, method="shadow")
    fixed = question(*(ls.Dataset.from_paulis(each.settings.bases, each.bits, "fixed") for each in datasets))
    assert (default.value, default.stderr) == pytest.approx((fixed.value, fixed.stderr))
    assert abs(default.value - truth) < 4 * default.stderr and default.stderr < drawn.stderr / 2


@pytest.mark.slow
def test_the_default_route_covers():
    rng = np.random.default_rng(1)
    pairs = [pair(rng) for _ in range(300)]
    for name, (question, truth) in QUESTIONS.items():
        assert 0.92 <= coverage([question(*each) for each in pairs], truth) <= 0.98, name


def test_a_missing_basis_leaves_the_draw_as_it_is_and_a_named_method_is_refused():
    data = ls.run(lopsided_circuit(), ls.PauliSchedule(3, 400, 20), seed=1)
    lacking = data.select(data.settings.bases.any(1))
    assert (ls.trace_moment(data).method, ls.trace_moment(lacking).method) == ("matched", "batch_shadows")
    with pytest.raises(ls.UnanswerableError, match="X0 X1 X2"):
        ls.trace_moment(lacking, method="matched")
    with pytest.raises(ls.InputError, match="hamming"):
        ls.density_matrix(data, method="hamming")


@pytest.mark.slow
def test_the_skewed_p3_test_covers_by_leaning(monkeypatch):
    from qiskit import QuantumCircuit

    product = QuantumCircuit(2)
    product.u(0.8, 1, 0, [0, 1])
    runs = [ls.run(product, ls.HaarSchedule(2, 100, 100), seed=seed) for seed in range(200)]
    assert coverage([ls.p3_test(data, [0], [1]) for data in runs], 0) >= 0.92
    monkeypatch.setattr(polynomials, "leaning", lambda estimate, *_: estimate)
    assert coverage([ls.p3_test(data, [0], [1]) for data in runs], 0) < 0.9


def test_a_rising_function_maps_the_interval():
    x = ls.Estimate([2.0, 1.0], [0.5, 0.1])
    assert np.log(x).interval() == pytest.approx(np.log(x.interval()))
    assert (3 - np.exp(x))[1].interval(0.9) == pytest.approx(3 - np.exp(x[1].interval(0.9))[::-1])


def test_simultaneous_intervals_hold_all_truths_at_once():
    rng = np.random.default_rng(2)
    estimates = [ls.Estimate(rng.normal(size=(20, 10)), 1) for _ in range(400)]
    held = [(np.prod(each.interval(simultaneous=True), axis=0) < 0).all() for each in estimates]
    assert 0.92 <= np.mean(held) <= 0.98
    low, high = ls.Estimate([0, np.nan, 0], [1, np.nan, 1]).interval(0.9, simultaneous=True)
    assert (low[0], high[2]) == pytest.approx(norm.interval(0.95))


def test_a_map_of_independent_qubits_marks_no_pair_and_a_correlated_pair_is_marked():
    rng = np.random.default_rng(3)
    bases, bits = rng.integers(3, size=(10_000, 50)), rng.integers(2, size=(10_000, 50))
    assert not len(ls.report.plot_correlations(ls.Dataset.from_paulis(bases, bits)).lines[0].get_xdata())
    bits[:3000, 7] = bits[:3000, 31]
    marked = ls.report.plot_correlations(
        ls.Dataset.from_paulis(bases, bits[:]).select(rng.permutation(10_000))
    )
    assert sorted(marked.lines[0].get_xdata()) == [7, 31]


def test_an_estimate_from_lists_works_and_a_bad_one_is_refused():
    typed = ls.Estimate([0.8, 0.512, 0.328], [0.01] * 3)
    assert "0.512 ± 0.010" in repr(typed) and typed.interval()[0] == pytest.approx(
        typed.value - 0.0196, abs=1e-5
    )
    assert ls.extrapolate(typed, factors=[1, 3, 5]).value == pytest.approx(1, abs=1e-3)
    for bad in ((1.0, -0.1), ([1, 2], [0.1] * 3), ("one", 0.1), (1, 0.1, 0), (None, 0.1)):
        with pytest.raises(ls.InputError):
            ls.Estimate(*bad)


def test_a_notebook_gets_a_table_with_the_users_text_as_text():
    points = [ls.Dataset.from_counts({"Z": {"0": zeros, "1": 100 - zeros}}) for zeros in (90, 60)]
    table = (2 * ls.expectation(ls.Series(points, {"<b>": ["<i>", "late"]}), "Z0"))._repr_html_()
    assert (
        table.count("<tr>") == 3 and "&lt;b&gt;" in table and "&lt;i&gt;" in table and "1.60 ± 0.12" in table
    )


@pytest.mark.parametrize(
    "schedule", [ls.PauliSchedule(1, 300), ls.HaarSchedule(1, 300)], ids=["Pauli", "Haar"]
)
def test_a_maximally_mixed_state_is_never_out_of_range(schedule):
    """Its estimates are often below the least possible value, and there the first-order error vanishes."""
    rng = np.random.default_rng(4)
    for seed in range(60):
        data = ls.Dataset.from_settings(schedule.draw(seed), rng.integers(2, size=(300, 1)))
        found = ls.purity(data), ls.trace_moment(data, batches=20)
        assert not any(each.notes for each in found) and found[0].interval()[1] > 0.5


@pytest.mark.slow
@may_warn("Too few")
def test_the_p3_test_covers_a_product_state_at_few_shots():
    rng = np.random.default_rng(5)
    table = pauli_table(reduce(np.kron, [random_state(1, seed=seed, rank=1) for seed in range(3)]))
    found = [ls.p3_test(sample_paulis(table, 600, 1, rng), [1], [0, 2], batches=12) for _ in range(400)]
    assert coverage(found, 0) >= 0.92


@pytest.mark.parametrize(
    "ask",
    [
        lambda data: ls.p3_test(data, [0], [1]),
        lambda data: ls.cross_fidelity(data, data.raw()),
        lambda data: ls.distilled(data, "Z0"),
        lambda data: ls.expectation(data, np.diag([0, 1, 0, 0])),
    ],
    ids=["p3", "cross fidelity", "distilled", "projector"],
)
def test_an_overcorrected_state_warns_in_quantities_whose_own_range_is_wide(ask):
    zeros = sample_paulis(pauli_table(np.diag([1.0, 0, 0, 0])), 9, 2000, np.random.default_rng(6), "fixed")
    with pytest.warns(ls.LabshadowWarning, match="No state gives"):
        ask(zeros.with_calibration(ReadoutCalibration.from_rates([0.02] * 2, [0.02] * 2)))
