"""Everything that Qiskit's Estimator takes, against `StatevectorEstimator` and dense matrices."""

from functools import partial

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from qiskit import QuantumCircuit
from qiskit.circuit import Parameter, ParameterVector
from qiskit.primitives import StatevectorEstimator
from qiskit.primitives.containers import BindingsArray, ObservablesArray
from qiskit.quantum_info import DensityMatrix, Pauli, SparseObservable, SparsePauliOp, Statevector

import labshadow as ls
from labshadow.algebra.observables import parse_observables
from support import (
    READOUT,
    assert_consistent,
    coverage,
    ghz_circuit,
    lopsided_circuit,
    pauli_table,
    random_state,
    sample_paulis,
)

CIRCUIT = lopsided_circuit()
LABELS = st.text("IXYZ01+-rl", min_size=3, max_size=3)
SUMS = st.dictionaries(LABELS, st.floats(0.1, 2) | st.floats(-2, -0.1), min_size=1, max_size=4)
WIDE = ["011", "0I1", "+rZ", "lX-"]


def in_paulis(observable):
    return SparsePauliOp.from_sparse_observable(SparseObservable(observable))


def exact(rho, label):
    return np.trace(rho @ in_paulis(label).to_matrix()).real


@pytest.fixture(scope="module")
def exact_data():
    """Counts in proportion to Born's rule, so that only their rounding is random."""
    table, shots = pauli_table(DensityMatrix(CIRCUIT).data), 4000
    bases = ["XYZ"[k // 9] + "XYZ"[k // 3 % 3] + "XYZ"[k % 3] for k in range(27)]
    counts = [{f"{b:03b}": round(p * shots) for b, p in enumerate(row)} for row in table]
    return ls.Dataset.from_counts({basis[::-1]: each for basis, each in zip(bases, counts, strict=True)})


@given(st.lists(SUMS, min_size=4, max_size=4), st.integers(0, 6))
def test_every_form_agrees_with_qiskits_estimator(exact_data, sums, form):
    objects = [SparseObservable.from_list(list(each.items())) for each in sums]
    paulis = [SparsePauliOp.from_sparse_observable(each) for each in objects]
    expected = StatevectorEstimator().run([(CIRCUIT, [paulis[:2], paulis[2:]])]).result()[0].data.evs
    items = (sums, objects, paulis, [list(each.items()) for each in sums], sums, objects, sums)[form]
    nested = [items[:2], items[2:]]
    given = ObservablesArray(nested) if form in (4, 5) else np.array(nested, object) if form == 6 else nested
    assert ls.expectation(exact_data, given).value == pytest.approx(expected, abs=0.005)


def test_bare_labels_and_paulis_as_keys(exact_data):
    rho = DensityMatrix(CIRCUIT).data
    labels = ["000", "111", "r+l", "+rl", "+-+"]
    assert ls.expectation(exact_data, labels).value == pytest.approx(
        [exact(rho, x) for x in labels], abs=1e-3
    )
    found = ls.expectation(exact_data, ObservablesArray({Pauli("XIZ"): 2.0}))
    assert found.value == pytest.approx(2 * exact(rho, "XIZ"), abs=1e-3) and not np.ndim(found.value)
    assert ls.expectation(exact_data, [["XII"], [Pauli("IIZ")]]).value.shape == (2, 1)
    with pytest.raises(ls.InputError, match="same length"):
        ls.expectation(exact_data, [["XII"], ["IIZ", "ZII"]])


@pytest.mark.parametrize(
    ("given", "width", "meant", "warns"),
    [
        ("Z+Z", 3, SparseObservable("Z+Z"), True),
        ("-ZZ", 3, SparsePauliOp("IZZ", -1), True),
        ({"-ZZ": 1}, 3, SparseObservable("-ZZ"), False),
        ("-ZZ", 2, SparsePauliOp("ZZ", -1), False),
        ("011", 2, SparsePauliOp("II", 11), True),
        ({"11": 1}, 3, SparsePauliOp("III", 11), True),
        ("ZZI + 001", 3, SparsePauliOp(["ZZI", "III"]), True),
        ("1.0e-01 ZZI + 10", 3, SparsePauliOp(["ZZI", "III"], [0.1, 10]), False),
        ("Z0", 2, SparsePauliOp("IZ"), False),
        ("X0X1", 4, SparsePauliOp("IIXX"), True),
        ({"Z0": 1, "Z1": 2}, 2, SparsePauliOp(["IZ", "ZI"], [1, 2]), True),
        ({"Z0 ": 1, "Z1": 2}, 2, SparsePauliOp(["IZ", "ZI"], [1, 2]), False),
        ({"Z0": 1, "X0 X1": 2}, 2, SparsePauliOp(["IZ", "XX"], [1, 2]), False),
        ({"Z0": 1, "11": 2}, 2, SparseObservable([("Z0", 1), ("11", 2)]), False),
        ({"Z0": 1, "XX": 2}, 2, SparseObservable([("Z0", 1), ("XX", 2)]), True),
        ("Projector([1], wires=[0]) @ Z(0)", 1, -SparseObservable("1"), False),
    ],
)
def test_text_with_two_readings(given, width, meant, warns, recwarn):
    found, expected = parse_observables(given, width), parse_observables(meant, width)
    assert np.array_equal(found.terms, expected.terms) and found.constants == expected.constants
    assert np.allclose(found.coefficients.toarray(), expected.coefficients.toarray())
    assert any(" read as" in str(each.message) for each in recwarn) == warns


def test_a_printed_projector_stays_a_product(tmp_path):
    observable = SparseObservable.from_sparse_list([("01" * 20, range(40), 0.5), ("X", [3], 2)], 41)
    (tmp_path / "sum.txt").write_text(repr(observable))
    found = parse_observables(ls.read_observables(tmp_path / "sum.txt"), 41, projectors=True)
    assert np.array_equal(found.terms, parse_observables(observable, 41, projectors=True).terms)


def test_a_wide_projector_counts_the_shots_and_is_calibrated():
    n, circuit = 60, QuantumCircuit(60)
    circuit.rx(0.2, range(n))
    readout = ls.calibration.ReadoutCalibration.from_rates(np.linspace(0, 0.01, n), np.full(n, 0.03))
    data = ls.run(circuit, ls.GroupedSchedule("0" * n, n, 1, 4000), "mps", seed=1, readout=readout)
    assert ls.expectation(data.raw(), "0" * n).value == pytest.approx((data.shot_bits.sum(1) == 0).mean())
    found = ls.expectation(data, SparseObservable("0" * n))
    assert_consistent(found, np.cos(0.1) ** (2 * n), max_stderr=0.03)
    assert found.mixed == 0.5**n and found.value > ls.expectation(data.raw(), "0" * n).value + 0.1
    with pytest.raises(ls.InputError, match="wide projector"):
        ls.expectation(data, "0" * n, "split")
    with pytest.raises(ls.UnanswerableError, match="No setting measured"):
        ls.expectation(data, "r" * n)


def test_cliffords_take_a_wide_projector_and_paulis_say_that_they_cannot():
    asked = ["0" * 30, {"1" * 29 + "Z": 1}]
    data = ls.run(ghz_circuit(30), ls.CliffordSchedule(30, 3000), seed=1)
    assert_consistent(ls.expectation(data, asked), [0.5, -0.5], max_stderr=0.06)
    with pytest.warns(ls.LabshadowWarning, match="Too few settings"):
        low, high = ls.expectation(
            ls.run(ghz_circuit(30), ls.PauliSchedule(30, 3000), seed=1), asked[0]
        ).interval()
    assert low < 0.5 < high


@pytest.mark.parametrize(
    "schedule",
    [
        ls.PauliSchedule(3, 3000, 2),
        ls.HaarSchedule(3, 3000),
        ls.CliffordSchedule(3, 3000),
        ls.POVMSchedule(ls.POVM.named("tetrahedron"), 3, 3000),
    ],
)
def test_the_product_is_the_same_shadow_mean_as_its_paulis(schedule):
    data = ls.run(CIRCUIT, schedule, seed=1)
    data = data.with_calibration(READOUT) if data.settings.width == 3 else data
    observable = SparseObservable([*zip(WIDE, (1, -2, 0.5, 3), strict=True), ("IZX", 1), ("III", 4)])
    product, expanded = (ls.expectation(data, each) for each in (observable, in_paulis(observable)))
    assert product.value == pytest.approx(expanded.value) and product.mixed == pytest.approx(expanded.mixed)
    assert product.stderr == pytest.approx(expanded.stderr, rel=0.03)
    assert (product - expanded).stderr < product.stderr / 10


@pytest.mark.slow
@pytest.mark.parametrize(
    ("settings", "shots", "design", "method"),
    [(27, 200, "fixed", "shadow"), (1500, 1, "random", "shadow"), (500, 10, "random", "matched")],
)
def test_intervals_cover(settings, shots, design, method):
    rho, rng = random_state(3, 3), np.random.default_rng(1)
    table, asked = (
        pauli_table(rho, READOUT),
        [*({label: 1} for label in WIDE), dict.fromkeys([*WIDE, "ZZI"], 1)],
    )
    datasets = (
        sample_paulis(table, settings, shots, rng, design).with_calibration(READOUT) for _ in range(200)
    )
    covered = coverage(
        [ls.expectation(data, asked, method) for data in datasets],
        [sum(exact(rho, x) for x in each) for each in asked],
    )
    assert covered.min() > 0.9 and 0.93 < covered.mean() < 0.975


def ansatz():
    circuit, vector, single = QuantumCircuit(2), ParameterVector("θ", 11), Parameter("a")
    for place, each in enumerate([*vector, single]):
        (circuit.rx, circuit.ry)[place // 2 % 2](each, place % 2)
        circuit.cz(0, 1)
    return circuit, vector, single


@pytest.mark.parametrize("form", range(7))
def test_parameter_values_in_all_of_qiskits_forms(form):
    (circuit, vector, single), grid = ansatz(), np.random.default_rng(1).normal(size=(2, 3, 12))
    grid[..., 0] = 0.7
    values = (
        grid,
        grid.reshape(6, 12).tolist(),
        {"θ": grid[..., 1:], "a": 0.7},
        {vector: grid[..., 1:], single: grid[..., 0]},
        {(*vector[:4], "a"): grid[..., [1, 2, 3, 4, 0]], tuple(vector[4:]): grid[..., 5:]},
        BindingsArray({tuple(circuit.parameters): grid}),
        {each: grid[..., place].ravel() for place, each in enumerate(circuit.parameters)},
    )[form]
    expected = StatevectorEstimator().run([(circuit, "YZ", grid)]).result()[0].data.evs
    found = [Statevector(each).expectation_value(Pauli("YZ")).real for each in ls.Sweep(circuit, values)]
    assert found == pytest.approx(expected.ravel())


@pytest.mark.parametrize(
    "values",
    [
        np.zeros((2, 11)),
        {"θ": np.zeros((2, 11)), "θ[0]": [1, 2], "a": 1},
        {"θ": np.zeros((2, 2, 11)), "a": [1, 2, 3]},
    ],
)
def test_values_that_do_not_fit_are_refused(values):
    with pytest.raises(ls.InputError, match=r"row of 12|twice|no one grid"):
        ls.Sweep(ansatz()[0], values)


@pytest.mark.parametrize("rank", [1, 3])
def test_a_state_runs_in_the_place_of_a_circuit(rank):
    rho = random_state(3, 5, rank)
    state = DensityMatrix(rho) if rank > 1 else DensityMatrix(rho).to_statevector()
    data = ls.run(state, ls.AllBasesSchedule(3, 1000), seed=1)
    assert_consistent(
        ls.expectation(data, [{x: 1} for x in WIDE]), [exact(rho, x) for x in WIDE], max_stderr=0.02
    )
    with pytest.raises(ls.InputError, match="normalised"):
        ls.run(2 * state, ls.AllBasesSchedule(3, 10))


def test_every_estimator_keeps_the_shape_and_the_names_of_nested_lists():
    nested, data = (
        [["ZZI", "XII", "IIY"], ["IIZ", "IYI", "00I"]],
        ls.run(CIRCUIT, ls.PauliSchedule(3, 1500), seed=1),
    )
    series = ls.Series([data, data.select(slice(900))])
    with ls.caveats.collected():
        posterior = ls.posterior(data, ls.priors.Depolarized(CIRCUIT), seed=1)
        for estimator in (partial(ls.expectation, data), partial(ls.distilled, data), posterior.expectation):
            found, flat = estimator(nested), estimator(nested[0] + nested[1])
            assert np.array_equal(found.value, flat.value.reshape(2, 3)) and found[1].names == tuple(
                nested[1]
            )
            assert found["IYI"].value == flat[4].value and found[:, 1].names == ("XII", "IYI")
        found = ls.expectation(series, nested)
    assert found["IYI"].value.tolist() == found.value[:, 1, 1].tolist() and found[0, 1, 1].names == ("IYI",)
