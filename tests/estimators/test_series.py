"""Estimates along a series: their values, labels and covariance."""

import numpy as np
import pytest
from qiskit.circuit import ParameterVector, QuantumCircuit
from qiskit.quantum_info import DensityMatrix

import labshadow as ls
from expected_warnings import may_warn
from labshadow.backends import AerBackend
from labshadow.calibration import ReadoutCalibration
from support import (
    READOUT,
    all_bases,
    assert_consistent,
    bits_of,
    coverage,
    dense_assignment,
    draw_outcomes,
    exact_purity,
    exact_values,
    lopsided_sweep,
    pauli_table,
    reduced,
)

ANGLES = [0, 0.3, 0.6, 0.9]
SWEEP = lopsided_sweep(ANGLES)
STATES = [DensityMatrix(circuit).data for circuit in SWEEP]


@pytest.fixture(scope="module")
def series():
    return ls.run(SWEEP, ls.PauliSchedule(3, 600, 10), "statevector", seed=1, readout=READOUT)


@may_warn("Too few")
@pytest.mark.parametrize(
    "ask",
    [
        lambda data: ls.expectation(data, ["Z0", "X0 Y1"], "auto"),
        lambda data: ls.expectation(data, "Z0 + X1", "local_duals", seed=1),
        lambda data: ls.fidelity(data, SWEEP.circuits[0]),
        lambda data: ls.density_matrix(data, [2, 0]),
        lambda data: ls.purity(data, [[0], [0, 1]]),
        lambda data: ls.renyi_entropy(data, [0]),
        lambda data: ls.mutual_information(data, [0], [1]),
        lambda data: ls.trace_moment(data, [0, 1], 3),
        lambda data: ls.partial_transpose_moment(data, [0], [1]),
        lambda data: ls.p3_test(data, [0], [1]),
        lambda data: ls.distilled(data, ["Z0", "Y1"]),
    ],
)
def test_a_row_is_the_estimate_of_that_point(series, ask):
    whole, own = ask(series[1:3]), ask(series[2])
    assert whole.coordinates["h"].tolist() == ANGLES[1:3] and whole.value.shape == (2, *np.shape(own.value))
    for ours, theirs in zip(
        (whole[1].value, whole[1].stderr, *whole[1].interval()),
        (own.value, own.stderr, *own.interval()),
        strict=True,
    ):
        assert ours == pytest.approx(theirs)
    assert len(whole.to_frame()) == whole.value.size * (1 + np.iscomplexobj(whole.value))
    assert whole.to_xarray()["value"].sel(h=0.6).values == pytest.approx(own.value)


def test_values_match_the_exact_ones(series):
    assert_consistent(ls.purity(series, [0, 1]), [exact_purity(rho, [0, 1]) for rho in STATES])
    assert_consistent(ls.fidelity(series, SWEEP), 1)
    overlaps = [np.trace(reduced(rho, [0, 1]) @ reduced(STATES[0], [0, 1])).real for rho in STATES[1:]]
    assert_consistent(ls.overlap(series[1:], series[0], [0, 1]), overlaps, max_stderr=0.06)
    with pytest.raises(ls.InputError, match="same number of points"):
        ls.fidelity(series, SWEEP.circuits[:2])


def test_labels_follow_indexing_and_arithmetic(series):
    found = ls.expectation(series, ["Z0", "Z1"])
    assert found["Z1"].value.tolist() == found.value[:, 1].tolist() and found["Z1"].names == ("Z1",)
    assert found[2].coordinates is None and found[2]["Z1"].value == found.value[2, 1]
    assert found[::2].coordinates["h"].tolist() == [0, 0.6]
    assert (found["Z0"] * found["Z1"]).coordinates["h"].tolist() == ANGLES
    assert found.mean(axis=1).to_frame()["h"].tolist() == ANGLES
    assert found.mean(axis=0).coordinates is None and (found[1:] - found[:-1]).coordinates is None
    frame = found.to_frame().set_index(["h", "name"])
    assert frame.loc[(0.3, "Z1"), "value"] == found.value[1, 1]
    assert found.to_xarray()["stderr"].sel(h=0.3, quantity="Z1") == found.stderr[1, 1]


def test_a_point_without_an_answer_is_a_gap_and_a_warning_names_it():
    points = [ls.Dataset.from_counts({basis: {"0": 70, "1": 30}}) for basis in "ZXZ"]
    with pytest.warns(ls.LabshadowWarning, match="At t = 5"):
        found = ls.expectation(ls.Series(points, {"t": [0, 5, 9]}), "Z0")
    assert found.value == pytest.approx([0.4, np.nan, 0.4], nan_ok=True)
    with pytest.raises(ls.UnanswerableError):
        ls.expectation(ls.Series(points), "Y0")


@may_warn("The prior is doing")
def test_posteriors_take_a_prior_for_each_point(series):
    posterior = ls.posterior(series[:2], [ls.priors.Depolarized(each) for each in SWEEP.circuits[:2]], seed=1)
    assert posterior.expectation("Z0").value == pytest.approx(exact_values(SWEEP, ["Z0"])[:2, 0], abs=0.04)
    assert posterior.fidelity(list(SWEEP)[:2]).coordinates["h"].tolist() == ANGLES[:2]


@pytest.mark.parametrize("shared", [True, False])
@pytest.mark.slow
def test_slopes_and_differences_cover(shared):
    rng, tables = np.random.default_rng(5), [pauli_table(rho, READOUT) for rho in STATES]
    weights, truth = np.polyfit(ANGLES, np.eye(4), 1)[0], exact_values(SWEEP, ["Z0"])[:, 0]
    prepared = np.tile([0, 7], 500)
    slopes, differences, naive = [], [], []
    for _ in range(300):
        measured = draw_outcomes(dense_assignment(READOUT).T[prepared], 1, rng)[:, 0]
        calibration = ReadoutCalibration.from_shots(bits_of(prepared, 3), bits_of(measured, 3))
        rows = rng.integers(27, size=(4, 120))[[0] * 4 if shared else range(4)]
        points = [
            ls.Dataset.from_paulis(
                all_bases(3)[own], bits_of(draw_outcomes(table[own], 50, rng), 3), "random"
            )
            for own, table in zip(rows, tables, strict=True)
        ]
        found = ls.expectation(ls.Series(points, {"h": ANGLES}).with_calibration(calibration), "Z0")
        slopes.append(weights @ found)
        differences.append(found[1] - found[0])
        naive.append(np.hypot(*found.stderr[:2]))
    assert 0.92 <= coverage(slopes, weights @ truth) <= 0.98
    assert 0.92 <= coverage(differences, truth[1] - truth[0]) <= 0.98
    gain = np.mean(naive) / np.mean([each.stderr for each in differences])
    assert gain > 1.5 if shared else gain < 1.15


def quench(times):
    return ls.run(lopsided_sweep(times), ls.PauliSchedule(3, 2000), seed=1)


def test_targets_meet_the_points_with_their_values():
    series, times = quench([2.2, 1.2, 0.2]), [0.2, 1.2, 2.2]
    by_position = ls.fidelity(series, list(lopsided_sweep(times[::-1]))).value
    assert by_position == pytest.approx(1, abs=0.15)
    assert ls.fidelity(series, lopsided_sweep(times)).value == pytest.approx(by_position)
    with pytest.warns(ls.LabshadowWarning, match="paired by position"):
        ls.fidelity(series, lopsided_sweep([0.3, 1.3, 2.3]))
    with pytest.warns(ls.LabshadowWarning, match="different orders"):
        ls.overlap(series, quench(times), [0])
    with pytest.warns(ls.LabshadowWarning, match="different orders"):
        ls.expectation(series, "Z0") - ls.expectation(quench(times), "Z0")


@may_warn("There is nothing to fold")
def test_a_parametrised_target_takes_its_values_from_the_coordinates():
    circuit, angles = QuantumCircuit(2), ParameterVector("v", 2)
    circuit.rx(angles[0], 0)
    circuit.ry(angles[1], 1)
    sweep = ls.Sweep(circuit, {angles: [[0.3, 2.0], [1.5, 0.1], [2.5, 1.0]]})
    assert sweep.coordinates["v[1]"].tolist() == [2.0, 0.1, 1.0]
    series = ls.run(ls.Sweep.folded(sweep, (1.0, 3.0)), ls.PauliSchedule(2, 2000), "aer", seed=1)
    for target in (circuit, sweep):
        assert ls.fidelity(series, target).value == pytest.approx([1] * 6, abs=0.1)


def test_series_of_different_shapes_line_up_point_by_point():
    z = ls.expectation(quench([0.2, 1.2, 2.2]), ["Z0", "Z1", "Z2"])
    difference = z - z["Z0"]
    assert difference.value == pytest.approx(z.value - z.value[:, :1])
    assert difference.stderr[:, 0] == pytest.approx(0) and difference.coordinates["h"].tolist() == [
        0.2,
        1.2,
        2.2,
    ]


@pytest.mark.parametrize("values", [{0: 0.2, 1: 1.2}, {0.2, 1.2}])
def test_values_without_an_order_are_refused(values):
    with pytest.raises(ls.InputError, match="not a dict or a set"):
        lopsided_sweep(values)


def test_rates_without_names_are_refused_where_routing_moves_the_points(tmp_path):
    still, moved = QuantumCircuit(3), QuantumCircuit(3)
    moved.x(0)
    moved.cx([0, 1, 0], [1, 2, 2])
    moved.cry(0.3, 0, 1)
    moved.cry(0.3, 2, 0)
    arguments = (
        [still, moved],
        ls.PauliSchedule(3, 30),
        AerBackend(device=AerBackend.fake_device("fake_manila"), layout=[0, 1, 2]),
    )
    series = ls.run(*arguments, seed=1)
    assert series[0].read_qubits != series[1].read_qubits
    for attach in (series.with_calibration, lambda rates: ls.plan(*arguments, calibrate=rates, seed=1)):
        with pytest.raises(ls.InputError, match="different physical qubits"):
            attach(READOUT)
    series.export(tmp_path / "series.csv")
    with pytest.warns(ls.LabshadowWarning, match="reordered"):
        again = ls.load(tmp_path / "series.csv").with_calibration(series[0].calibration)
    assert again[1].calibration.origin.physical_qubits == series[1].read_qubits
