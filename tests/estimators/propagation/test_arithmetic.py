"""Arithmetic on estimates, checked against identities that hold exactly."""

import copy
import dataclasses
import json
import pickle
import warnings

import numpy as np
import pytest
import stim
from qiskit.quantum_info import Statevector
from scipy.special import ndtr

import labshadow as ls
from expected_warnings import may_warn
from labshadow.calibration import ReadoutCalibration
from labshadow.estimators.bayesian.credible import SCORES, CredibleEstimate
from labshadow.estimators.model_values import fidelity_of_model
from labshadow.estimators.propagation import variances
from labshadow.estimators.propagation.derivatives import SLOPES
from support import lopsided_circuit, lopsided_clifford, pauli_table, random_state, sample_paulis

TABLE = pauli_table(random_state(3, seed=1))
ROUGH = ReadoutCalibration.from_rates([0.01, 0.08, 0.03], [0.15, 0.02, 0.1], shots=500)
LABELS = ["Z0 Z1", "Z0", "Y1 X2"]


def draw(settings=600, shots=2, design="random", seed=0, table=TABLE):
    return sample_paulis(table, settings, shots, np.random.default_rng(seed), design)


DATA = draw()


def pickled(estimate):
    return pickle.loads(pickle.dumps(estimate))  # noqa: S301 (as Dask does)


def assert_same(first, second, rel=1e-6):
    assert first.value == pytest.approx(second.value) and first.stderr == pytest.approx(
        second.stderr, rel=rel
    )


@pytest.mark.parametrize("calibration", [None, ROUGH])
@pytest.mark.parametrize(
    ("schedule", "method"),
    [
        (ls.PauliSchedule(3, 500, 3), "shadow"),
        (ls.PauliSchedule(3, 500, 3), "matched"),
        (ls.AllBasesSchedule(3, shots=30), "shadow"),
        (ls.HaarSchedule(3, 500, 2), "shadow"),
        (ls.CliffordSchedule(3, 500, 2), "shadow"),
        (ls.ShallowSchedule(3, 500, 2), "matched"),
    ],
)
def test_a_weighted_sum_is_the_estimate_of_the_summed_observable(schedule, method, calibration):
    data = ls.run(lopsided_circuit(), schedule, seed=1).with_calibration(calibration)
    many, whole = (ls.expectation(data, each, method) for each in (LABELS, "2 Z0 Z1 - Z0 + 0.5 Y1 X2"))
    weights = np.array([2, -1, 0.5])
    apart = sum(w * ls.expectation(data, label, method) for w, label in zip(weights, LABELS, strict=True))
    for combined in (weights @ many, many @ list(weights), (many * weights).sum(), apart):
        assert_same(combined, whole)
    matrix = ls.covariance(many)
    assert weights @ matrix @ weights == pytest.approx(whole.stderr**2)
    assert np.array_equal(matrix.diagonal(), many.stderr**2)


@pytest.mark.parametrize(
    "schedule", [ls.PauliSchedule(3, 400, 2), ls.CliffordSchedule(3, 1000), ls.AllBasesSchedule(3, shots=20)]
)
def test_one_quantity_by_two_routes_has_no_difference(schedule):
    data = ls.run(lopsided_circuit(), schedule, seed=1).with_calibration(ROUGH)
    state, (y, z) = ls.density_matrix(data, [1], method="shadow"), ls.expectation(data, ["Y1", "Z1"])
    whole, target = ls.density_matrix(data, method="shadow"), lopsided_clifford()
    vector = Statevector(target).data
    for nothing in (
        2 * state[1, 0].imag - y,
        (state[0, 0] - state[1, 1]).real - z,
        (state[0, 0] + state[1, 1]).real - 1,
        (vector.conj() @ whole @ vector).real - ls.fidelity(data, target),
        ls.purity(data, [0, 1]) - 2 ** -ls.renyi_entropy(data, [1, 0]),
    ):
        # A matched mean always allows for one flipped shot: of 20, for a term of the projector with weight 1/8.
        floor = 2 / 20 / 8 * (data.design == "fixed")
        assert abs(nothing.value) < 1e-9 and nothing.stderr < floor + 1e-4


@may_warn("With no gain")
@pytest.mark.parametrize("method", ["shadow", "matched", "median_of_means", "local_duals", "tn_ice"])
def test_an_estimate_is_fully_correlated_with_itself_and_its_copies(method):
    x, again = (ls.expectation(draw(), "Z0 Z1 + X2", method) for _ in range(2))
    assert ((x - x).value, (x - x).stderr, (2 * x).stderr) == (0, 0, 2 * x.stderr)
    for other in (again, copy.copy(x), copy.deepcopy(x), pickled(x)):
        assert (x - other).stderr < 1e-7
        assert (x + other).stderr == pytest.approx(2 * x.stderr)


def test_every_estimate_passes_through_pickle_with_its_covariance():
    cliffords = ls.run(lopsided_clifford(), ls.CliffordSchedule(3, 300), seed=1)
    estimates = [
        ls.fidelity(cliffords, lopsided_clifford()),
        ls.mutual_information(cliffords, [0], [1]),
        ls.p3_test(DATA, [0], [1], batches=8),
        ls.cross_fidelity(DATA, draw(seed=1)),
        ls.density_matrix(DATA, [0]).real,
        2 * ls.renyi_entropy(DATA, [[0], [1]]),
    ]
    restored = [pickled(each) for each in estimates]
    assert ls.covariance(restored) == pytest.approx(ls.covariance(estimates))


@pytest.mark.parametrize("function", SLOPES, ids=lambda function: function.__name__)
def test_slopes_are_those_of_finite_differences(function):
    values = np.array([1.4 if function is np.arccosh else 0.4, 0.7])[: function.nin]
    slopes = [
        (function(*values + step) - function(*values - step)) / 2e-6 for step in 1e-6 * np.eye(len(values))
    ]
    parts = [ls.Estimate(value, 0.01) for value in values]
    assert ls.covariance([function(*parts), *parts])[0, 1:] == pytest.approx(1e-4 * np.array(slopes))


def test_arrays_broadcast_reduce_and_format(tmp_path):
    many = ls.expectation(DATA, LABELS)
    zz, z0, _ = many
    grid = many[:, None] - many
    assert np.shape(grid.stderr) == (3, 3) and not grid.stderr.diagonal().any()
    assert_same(grid[0, 1], zz - z0)
    assert_same(grid.mean(axis=1)[1], z0 - many.mean())
    assert_same((many - [zz, 1, z0])[2], many[2] - z0)
    for total in (np.sum(many), sum(many), np.sum(list(many)), 3 * np.mean(many), 3 * np.mean(list(many))):
        assert_same(total, many.sum())
    assert len(many) == 3 and zz and ls.Estimate(0.0, 1.0) and zz != np.float64(1) and zz in [z0, zz]
    assert f"{ls.Estimate(0.5, 0.01):+.3f}|{ls.Estimate(0.5, 0.01):>15}" == "+0.500 ± 0.010|  0.500 ± 0.010"
    assert f"{zz}" == repr(zz) and f"{many:.1f}".count("±") == 3
    (zz / 2 + z0).save(tmp_path / "sum.json")
    assert json.loads((tmp_path / "sum.json").read_text())["estimates"][0]["stderr"] == (zz / 2 + z0).stderr
    json.dumps(dataclasses.asdict(zz - z0))
    for wrong in (lambda: len(zz), lambda: zz + "1", lambda: np.floor(zz), lambda: zz < 1):
        with pytest.raises(TypeError):
            wrong()
    with pytest.raises(ls.InputError, match="shapes"):
        many + np.ones(2)
    with pytest.raises(ls.InputError, match=r"estimate\.real"):
        ls.covariance(ls.density_matrix(DATA, [0]))


def test_plain_estimates_and_scaling_do_no_work(monkeypatch):
    monkeypatch.setattr(variances, "_samples", None)
    many = ls.expectation(DATA, LABELS)
    assert (2 * many - 1).stderr.all() and np.log(ls.purity(DATA, [[0], [1]])).stderr.all()
    assert sum(many).value


def test_hand_made_estimates_are_independent():
    a, b, z = ls.Estimate(1.0, 0.3, 4), ls.Estimate(1.0, 0.3, 4), ls.expectation(DATA, "Z0")
    assert ((a - b).stderr, (a - b).dof, (a - a).stderr) == pytest.approx((0.18**0.5, 8, 0))
    assert (a + z).stderr == pytest.approx(np.hypot(0.3, z.stderr))
    assert ls.Estimate(np.ones(4), 0.5).sum().stderr == 1
    assert (dataclasses.replace(z, stderr=1.0) * 2).stderr == 2


@may_warn("No setting measured")
def test_unknown_errors_stay_unknown():
    many = ls.expectation(ls.Dataset.from_counts({"ZZ": {"00": 60, "11": 40}}), ["Z0", "X0", "Z1", "II"])
    assert np.isnan(many.sum().stderr) and np.isnan(ls.covariance(many)[0, 1])
    assert (many[0] + ls.Estimate(0.0, np.inf)).stderr == np.inf
    assert (many[0] + many[3]).stderr == many.stderr[0]
    # Shots that all agree do not prove that the qubits always do.
    assert (many[0] - many[2]).stderr == pytest.approx(0.02)


def test_what_cannot_be_combined_is_refused_and_can_be_rescaled():
    z, model = ls.expectation(DATA, "Z0"), fidelity_of_model(0.5, None, 0.9)
    skewed = CredibleEstimate(0.33, 0.3, quantiles=ndtr(SCORES) ** 2)
    for wrong in (
        lambda: skewed - z,
        lambda: z * (2 * skewed),
        lambda: skewed + dataclasses.replace(skewed, stderr=0.2),
        lambda: np.log(skewed),
        lambda: ls.covariance([skewed, z]),
        lambda: model - z,
    ):
        with pytest.raises(ls.InputError, match="scaled and shifted"):
            wrong()
    low, high = skewed.interval()
    assert (1 - 2 * skewed).interval() == pytest.approx((1 - 2 * high, 1 - 2 * low))
    assert (skewed * np.array([1, 3]))[1].interval() == pytest.approx((3 * low, 3 * high))
    assert (1 - model).value == 0.5


def test_a_value_near_a_pole_warns():
    small, large = ls.Estimate(0.02, 0.01), ls.Estimate(0.5, 0.01)
    for risky in (lambda: large / small, lambda: np.log(small), lambda: small**-1):
        with pytest.warns(ls.LabshadowWarning, match="within a few error bars of 0"):
            assert risky().notes
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        small / large, np.log(large), small**2


def test_runs_by_path_and_loaded_twice(tmp_path):
    path = tmp_path / "run"
    data = ls.run(lopsided_circuit(), ls.PauliSchedule(3, 300, 2), out=path, seed=1)
    for estimator in (
        lambda d: ls.expectation(d, "Z0"),
        lambda d: ls.purity(d, [0]),
        lambda d: ls.mutual_information(d, [0], [1]),
        lambda d: ls.fidelity(d, lopsided_circuit()),
        lambda d: ls.trace_moment(d, [0], batches=8),
        lambda d: ls.p3_test(d, [0], [1], batches=8),
        lambda d: ls.overlap(d, d, [0]),
        lambda d: ls.density_matrix(d, [0])[0, 1].real,
    ):
        for other in (str(path), ls.load(path)):
            nothing = estimator(data) - estimator(other)
            assert nothing.value == pytest.approx(0) and nothing.stderr < 1e-7


@pytest.mark.parametrize("qubits", [1, 3])
@pytest.mark.parametrize(
    ("design", "settings", "shots"), [("random", 3000, 1), ("random", 200, 30), ("fixed", 54, 200)]
)
def test_selections_are_told_from_independent_runs(qubits, design, settings, shots):
    table = pauli_table(random_state(qubits, seed=1))
    data, other = (draw(settings, shots, design, seed, table) for seed in (0, 1))
    half, mask = settings // 2, np.random.default_rng(0).random(settings) < 0.5

    def correlation(*datasets):
        matrix = ls.covariance([ls.expectation(each, "Z0") for each in datasets])
        return matrix[0, 1] / np.sqrt(matrix[0, 0] * matrix[1, 1])

    for part in (data.select(slice(half)), data.select(mask), data + other):
        assert correlation(data, part) == pytest.approx(0.5**0.5, abs=0.12)
    assert correlation(data, data.select(slice(None, None, -1))) == pytest.approx(1)
    assert abs(correlation(data.select(slice(half)), data.select(slice(half, None)))) < 0.05
    assert abs(correlation(data, other)) < 0.05


def test_small_equal_datasets_count_as_independent_with_a_warning():
    first, second = (
        ls.expectation(ls.Dataset.from_counts({"Z": {"0": 52, "1": 48}}), "Z0") for _ in range(2)
    )
    with pytest.warns(ls.LabshadowWarning, match="can happen by chance"):
        assert (first - second).stderr == pytest.approx(2**0.5 * first.stderr)


def test_lists_of_subsystems_are_never_aborted():
    data = ls.run(stim.Circuit("H 0\nCX 0 1\nI 2"), ls.PauliSchedule(3, 500), seed=1)
    data = data.with_calibration(ReadoutCalibration.from_rates([0, 0, 0.5], [0, 0, 0.5]))
    for estimator in (ls.purity, ls.renyi_entropy, ls.density_matrix):
        with pytest.warns(ls.LabshadowWarning, match=r"No answer for the \w+ of \[2\]"):
            many = estimator(data, [[0], [2], [1]])
        assert len(many) == 3 and np.isnan(many.value[1]).all() and many.notes and repr(many)
        assert_same(many[2], estimator(data, [1]))
        assert many[2].names == estimator(data, [1]).names
        assert np.allclose(many[2].interval(), estimator(data, [1]).interval())
        with pytest.raises(ls.UnanswerableError):
            estimator(data, [2])
    assert [each.value.shape for each in ls.density_matrix(data, [[0], [0, 1]])] == [(2, 2), (4, 4)]
    with pytest.raises(ls.InputError, match="must lie in"):
        ls.purity(data, [[0], [7]])


def test_the_command_line_takes_method_options_and_mutual_information(command):
    DATA.save("run")

    def value(*arguments):
        status, output, errors = command("estimate", "run", "--json", *arguments)
        assert status == 0, errors
        return json.loads(output)["estimates"][0]["value"]

    assert value("--mutual-information", "0:1,2") == pytest.approx(
        ls.mutual_information(DATA, [0], [1, 2]).value
    )
    fitted = ls.expectation(DATA, "Z0 Z1", "local_duals", seed=3, folds=2, block_size=2).value
    flags = "--method", "local_duals", "--seed", 3, "--folds", 2, "--block-size", 2
    assert value("-o", "Z0 Z1", *flags) == pytest.approx(fitted)
    assert value("--moment", "0", "--batches", 5) == pytest.approx(
        ls.trace_moment(DATA, [0], batches=5).value
    )
    for wrong in (
        ["--mutual-information", "0,1"],
        ["-o", "Z0", "--folds", 2],
        ["--purity", "0", "--folds", 2],
    ):
        assert command("estimate", "run", *wrong)[0] != 0


def test_lists_of_estimates_go_through_numpy_and_gaps_can_be_skipped():
    first, second = ls.Estimate(4.0, 0.4), ls.Estimate(9.0, 0.3)
    assert [each.stderr for each in np.sqrt([first, second])] == pytest.approx([0.1, 0.05])
    gappy = ls.Estimate(np.array([4.0, np.nan, 9.0]), np.array([0.4, np.nan, 0.3]))
    for found, scale in ((np.nansum(gappy), 1), (np.nanmean(gappy), 0.5)):
        assert (found.value, found.stderr) == pytest.approx((13 * scale, 0.5 * scale))
    assert (first**0).stderr == 0


@pytest.mark.parametrize("use", [round, lambda each: each > 0, lambda each: sorted([each, each])])
def test_what_needs_the_bare_value_says_so(use):
    with pytest.raises(TypeError, match=r"\.value"):
        use(ls.Estimate(1.0, 0.1))
