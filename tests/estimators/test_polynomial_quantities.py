"""The quantities of docs/polynomials.md, against dense matrices."""

import copy
import itertools
import json
from functools import reduce
from pathlib import Path

import numpy as np
import pytest
import stim
from hypothesis import given, settings
from hypothesis import strategies as st
from qiskit.quantum_info import DensityMatrix, SparsePauliOp, partial_trace, random_hermitian

import labshadow as ls
from expected_warnings import may_warn
from labshadow.algebra.observables import parse_observables, squared
from labshadow.algebra.paulis import to_pauli_vector
from labshadow.estimators.nonlinear import polynomials
from support import (
    PAULI,
    READOUT,
    assert_consistent,
    ghz_circuit,
    pauli_table,
    random_state,
    sample_paulis,
    tensor,
)

RHO = random_state(3, seed=1)
GENERATOR = SparsePauliOp(["IIZ", "IXI", "YII", "ZII"], [0.5, 0.5, 0.3, 0.2])
HAMILTONIAN = SparsePauliOp(["IZZ", "XYI", "IIX", "YIZ", "III"], [1.0, -0.6, 0.4, 0.7, 5.0])
CHARGES = np.array([state.bit_count() for state in range(8)])
MATRIX = random_hermitian(8, seed=2).data


def fisher(rho, generator, order):
    values, vectors = np.linalg.eigh(rho)
    elements = abs(vectors.conj().T @ generator.to_matrix() @ vectors) ** 2
    series = sum((1 - values[:, None] - values) ** power for power in range(order + 1))
    return 2 * ((values[:, None] - values) ** 2 * elements * series).sum()


def magic(rho):
    means = np.array(
        [np.trace(tensor(each) @ rho).real for each in itertools.product(PAULI.values(), repeat=3)]
    )
    return -np.log2((means**4).sum() / (means**2).sum())


def third_order(a, b, c):
    return np.trace(a @ MATRIX @ b @ c).real + 2 * np.einsum("ij,ji", c, MATRIX).real


BLOCK, H = RHO[np.ix_(CHARGES == 1, CHARGES == 1)], HAMILTONIAN.to_matrix()
QUANTITIES = {
    "own": (lambda d: ls.polynomial(d, third_order), third_order(RHO, RHO, RHO)),
    "variance": (
        lambda d: ls.variance(d, HAMILTONIAN),
        np.trace(H @ H @ RHO).real - np.trace(H @ RHO).real ** 2,
    ),
    "F0": (lambda d: ls.fisher_information(d, GENERATOR), fisher(RHO, GENERATOR, 0)),
    "F2": (lambda d: ls.fisher_information(d, HAMILTONIAN, 2), fisher(RHO, HAMILTONIAN, 2)),
    "weights": (ls.sector_weight, np.bincount(CHARGES, RHO.diagonal().real)),
    "sector": (lambda d: ls.purity(d, charge=1), np.linalg.norm(BLOCK) ** 2 / np.trace(BLOCK).real ** 2),
    "asymmetry": (
        ls.entanglement_asymmetry,
        2 * np.log2(np.linalg.norm(RHO) / np.linalg.norm(RHO[CHARGES[:, None] == CHARGES])),
    ),
    "magic": (ls.stabilizer_entropy, magic(RHO)),
    "S4": (lambda d: ls.renyi_entropy(d, order=4), -np.log2((np.linalg.eigvalsh(RHO) ** 4).sum()) / 3),
}


def sample(rho=RHO, design="random", seed=0, settings=2700, shots=20, readout=None):
    return sample_paulis(pauli_table(rho, readout), settings, shots, np.random.default_rng(seed), design)


@pytest.fixture(scope="module")
def data():
    return sample()


@pytest.fixture(scope="module")
def series():
    """A fixed design with readout errors, and a random one with lost qubits."""
    whole = sample(seed=2)
    lossy = np.where(np.random.default_rng(3).random(whole.bits.shape) < [0.02, 0.1, 0.05], 2, whole.bits)
    misread = sample(design="fixed", seed=1, readout=READOUT).with_calibration(READOUT)
    return ls.Series([misread, ls.Dataset.from_paulis(whole.settings.bases, lossy, lost=2)])


@pytest.mark.parametrize("name", QUANTITIES)
def test_each_quantity_on_a_series_of_imperfect_detectors(name, series):
    ask, truth = QUANTITIES[name]
    found = ask(series)
    assert found.value.shape == (2, *np.shape(truth))
    assert_consistent(found, truth, max_stderr=0.1 * max(1, np.max(abs(truth))))


@pytest.fixture
def kernels(monkeypatch):
    """Each polynomial that the driver gets."""
    found, start = [], polynomials.BatchRoute.__post_init__
    monkeypatch.setattr(
        polynomials.BatchRoute, "__post_init__", lambda self: (found.append(self), start(self))
    )
    return found


@pytest.mark.parametrize("name", ["own", "F0", "F2", "sector", "asymmetry", "magic", "S4"])
def test_kernels_are_exact_on_one_state_and_their_gradients_are_theirs(name, kernels):
    with ls.caveats.collected():
        QUANTITIES[name][0](sample(settings=27, shots=7, design="fixed"))
    route, vector = kernels[0], to_pauli_vector(RHO)
    step = np.random.default_rng(0).normal(size=64) * (np.arange(64) > 0) * 1e-6
    value = route.at_state(vector)[0]
    value = -np.log2(value) / {"S4": 3}.get(name, 1) if name in ("asymmetry", "magic", "S4") else value
    assert value == pytest.approx(QUANTITIES[name][1], abs=1e-10)
    plus, minus = (
        route.polynomial.traces(np.tile(vector + s * step, (route.order, 1, 1)))[:, 0] for s in (1, -1)
    )
    weights = np.arange(1.0, len(plus) + 1)
    slope = route.polynomial.gradient(vector[None], weights=weights)[0]
    assert slope @ step == pytest.approx(weights @ (plus - minus) / 2, rel=1e-5)


def test_the_published_values_of_ghz_and_t_states(kernels):
    ghz = np.zeros(32)
    ghz[[0, -1]] = 0.5**0.5
    rho, spin = 0.8 * np.outer(ghz, ghz) + 0.2 * np.eye(32) / 32, " + ".join(f"0.5 Z{q}" for q in range(5))
    shots = sample(rho, "fixed", settings=243, shots=800)
    for order, published in enumerate((16, 19, 19.5625)):
        bound = ls.fisher_information(shots, spin, order)
        assert_consistent(bound, published, max_stderr=0.3)
        assert kernels[-1].at_state(to_pauli_vector(rho))[0] == pytest.approx(published)
        assert bound.depth() == (4 if order == 0 else 5)  # the thresholds are 5, 9, 13 and 17
    t_state = np.array([1, np.exp(1j * np.pi / 4)]) / 2**0.5
    assert_consistent(
        ls.stabilizer_entropy(sample(np.outer(t_state, t_state.conj()), shots=50)), 0.415, 4, 0.01
    )


def test_a_depth_comes_from_the_lower_end_and_allows_for_the_sizes_of_the_terms():
    ghz = ls.run(ghz_circuit(3), ls.AllBasesSchedule(3, 300), seed=1)
    assert ls.fisher_information(ghz, "7 Z0 + 7 Z1 + 7 Z2 - 3").depth() == 3
    uneven = ls.fisher_information(ghz, "3 Z0 + 4 Y0 + Z1 + 0.5 Z2")
    assert uneven.thresholds == pytest.approx([100 + 4 + 1, 144 + 1])
    plus = ls.run(stim.Circuit("H 0 1 2"), ls.PauliSchedule(3, 2000), seed=2)
    points = ls.Series([plus.select(slice(start, None, 4)) for start in range(4)])
    bounds = ls.fisher_information(points, "0.5 Z0 + 0.5 Z1 + 0.5 Z2")
    assert (bounds.value > 3).any() and bounds.depth().tolist() == [1] * 4 and bounds[1].depth() == 1
    with pytest.raises(ls.UnanswerableError, match="one-qubit terms"):
        ls.fisher_information(ghz, "Z0 Z1 + X2").depth()


def test_the_fisher_bound_is_that_of_the_generators_qubits_or_of_those_given(data):
    reduced = partial_trace(DensityMatrix(RHO), [1]).data
    own = fisher(reduced, SparsePauliOp(["IX", "ZI"]), 0)
    whole = fisher(RHO, SparsePauliOp(["IIX", "ZII"]), 0)
    assert_consistent(ls.fisher_information(data, "X0 + Z2"), own)
    assert_consistent(ls.fisher_information(data, "X1 + Z0", qubits=[2, 0, 1]), whole)
    assert abs(own - whole) > 0.5


@pytest.mark.parametrize(
    "function",
    [
        lambda a, b: np.trace(a @ b).real,
        lambda a, b: np.vdot(a, b),
        lambda a, b: (a * b.T).sum().real,
        lambda a, b: float(np.einsum("ij,ji", a, b).real),
        lambda a, b: DensityMatrix(a).expectation_value(b).real,
    ],
)
def test_a_users_purity_shares_its_error_with_the_built_in_one(function, data):
    own, purity = ls.polynomial(data, function, [2, 0]), ls.purity(data, [2, 0])
    difference = own - purity
    assert abs(difference.value) < 4 * difference.stderr < 0.5 * purity.stderr


def test_a_users_function_gets_qiskits_order_and_may_return_an_array(data):
    found = ls.polynomial(data, lambda a: [a.real, a.imag], [2, 0])
    state = ls.density_matrix(data, [2, 0]).value
    assert found.value == pytest.approx(np.array([state.real, state.imag]), abs=1e-3)


@pytest.mark.parametrize(
    ("function", "text"),
    [
        (lambda a: np.trace(a @ a).real, "not linear in its argument 1"),
        (lambda a, b: np.trace(a @ b @ b).real, "argument 2"),
        (lambda a, b: abs(np.trace(a @ b)), "not linear"),
        (lambda a, b: np.log(np.trace(a @ b).real), "not finite"),
        (lambda a, b: np.trace(a @ b).real + 1e-3 * a[0, 1].real ** 2, "not linear"),
        (lambda a: np.linalg.eigvalsh(a)[-1], "not linear"),
        (lambda a, b: (a @ b)[0, 1], "complex"),
        (lambda a, b: np.trace(a @ np.eye(4) @ b), "8 × 8"),
        (lambda a, b: None, "no numbers"),
        (lambda *copies: 1, "order"),
        ("tr(a b)", "Give a function"),
    ],
)
def test_functions_that_are_refused(function, text, data):
    with pytest.raises(ls.InputError, match=text):
        ls.polynomial(data, function)


def test_a_function_in_a_loop_keeps_its_own_variables(data):
    found = []
    for matrix in (PAULI["X"], PAULI["Z"].copy()):
        found.append(ls.polynomial(data, lambda a: np.trace(a @ matrix).real, [1]))  # noqa: B023
    difference = found[0] - ls.expectation(data, "X1", "matched")
    assert difference.stderr < found[0].stderr / 10
    matrix *= 2
    with pytest.raises(ls.InputError, match="has changed"):
        str(found[1] - found[0])


@settings(max_examples=25, derandomize=True, deadline=None)
@given(
    st.dictionaries(
        st.text("IXYZ", min_size=3, max_size=3).filter("III".__ne__), st.integers(1, 5), min_size=1
    )
)
def test_the_square_of_a_sum(terms):
    square = squared(parse_observables(terms, 3))
    matrix = SparsePauliOp.from_list(terms.items()).to_matrix()
    assert square.traceless_matrix(range(3)) + square.constants * np.eye(8) == pytest.approx(matrix @ matrix)


def test_a_variance_on_sixty_qubits_with_loss():
    whole = ls.run(ghz_circuit(60), ls.BasisSchedule(["Z" * 60], 2000), seed=1)
    bits = np.where(np.random.default_rng(0).random(whole.bits.shape) < 0.1, 2, whole.bits)
    lossy = ls.Dataset.from_paulis(whole.settings.bases, bits, "fixed", lost=2)
    assert_consistent(ls.variance(lossy, {f"Z{q}": 1 / 60 for q in range(60)}), 1, max_stderr=0.01)
    with pytest.raises(ls.UnanswerableError, match="X0"):
        ls.variance(lossy, "X0 + Z1")


@pytest.mark.parametrize(
    ("ask", "text"),
    [
        (lambda d: ls.purity(d, [0, 1], charge=3), "empty"),
        (lambda d: ls.purity(d, [0, 1], charge=1), "empty as far as"),
        (lambda d: ls.fisher_information(d, np.array([[0, 1], [0, 0]])), "Hermitian"),
        (lambda d: ls.fisher_information(d, ["Z0", "Z1"]), "one generator"),
        (lambda d: ls.fisher_information(d, "Z0 + Z1", order=30), "MAX_"),
        (lambda d: ls.fisher_information(d.select(slice(3)), "Z0", order=2), "at least 4 settings"),
        (lambda d: ls.fisher_information(d, dict.fromkeys(["Z" * 30], 1)), "fewer qubits"),
        (lambda d: ls.polynomial(d, lambda a, b: a[0, 0] * b[0, 0]), "fewer qubits"),
        (lambda d: ls.stabilizer_entropy(d), "fewer qubits"),
        (lambda d: ls.entanglement_asymmetry(d), "fewer qubits"),
        (lambda d: ls.sector_weight(d), "fewer qubits"),
        (lambda d: ls.renyi_entropy(d, [0], order=3, charge=0), "order 2"),
    ],
)
def test_questions_that_are_refused(ask, text):
    with pytest.raises(ls.LabshadowError, match=text):
        ask(ls.run(ghz_circuit(30), ls.PauliSchedule(30, 500), seed=1))


def test_logarithms_and_ratios_near_zero_are_open_ended_and_so_are_their_sums():
    near, far = ls.Estimate([0.1, 0.25, 3], 0.1), ls.Estimate(1.0, 0.01)
    with pytest.warns(ls.LabshadowWarning, match="open-ended"):
        ratio, logarithm, power = far / near, np.log(near + 0 * far), near**-1
    for each in (ratio, power, 2 * ratio + far, logarithm + far, ratio[::-1][::-1]):
        assert np.isinf(each.interval()[0]).tolist() == [True, False, False]
    assert np.isinf(ratio.sum().interval()).all() and np.isfinite(ratio[1:].sum().interval()).all()
    assert logarithm.interval()[1] == pytest.approx(np.log(near.interval()[1]))
    assert np.isinf(ratio[1].interval(0.99)).all()


def test_entropies_of_too_few_shots_keep_an_open_interval():
    rng, seen = np.random.default_rng(0), set()
    for _ in range(12):
        mixed = ls.Dataset.from_paulis(rng.integers(3, size=(40, 3)), rng.integers(2, size=(40, 3)))
        with ls.caveats.collected():
            found = ls.renyi_entropy(mixed, order=3), ls.entanglement_asymmetry(mixed)
        for each, truth in zip(found, (3, 0), strict=True):
            low, high = each.interval()
            assert low <= truth <= high
            assert (high == np.inf) == any("open-ended" in note for note in each.notes)
            seen.add((np.isnan(each.value), np.isfinite(low), np.isfinite(high)))
    assert {(True, True, False), (False, False, False)} <= seen


def test_sums_of_squared_estimates_warn_and_the_named_calls_are_right():
    plus = ls.run(
        stim.Circuit("H " + " ".join(map(str, range(40)))), ls.BasisSchedule(["Z" * 40], 201), seed=1
    )
    pairs = [f"Z{i} Z{j}" for i in range(40) for j in range(i)]
    ghz = ls.run(ghz_circuit(6), ls.AllBasesSchedule(6, 21), seed=1)
    dephased = ls.run(ghz_circuit(5) + stim.Circuit("Z_ERROR(0.5) 0"), ls.PauliSchedule(5, 5000), seed=1)
    zz, rho = ls.expectation(plus, pairs), ls.density_matrix(dephased)
    paulis = ls.expectation(ghz, list(map("".join, itertools.product("IXYZ", repeat=6)))[1:])
    spin = np.array([2.5 - state.bit_count() for state in range(32)])
    for biased in (
        lambda: (zz**2).mean(),
        lambda: zz @ zz,
        lambda: str(reduce(np.add, [each * each for each in zz[:60]])),
        lambda: (paulis**4).sum(),
        lambda: np.square(paulis).sum(),
        lambda: ((spin[:, None] - spin) ** 2 * (rho.real**2 + rho.imag**2)).sum(),
        lambda: (rho * rho.conjugate()).sum(),
    ):
        with pytest.warns(ls.LabshadowWarning, match="ls.sum_of_squares") as warned:
            biased()
        assert len(warned) == 1
    assert_consistent(ls.sum_of_squares(plus, pairs), 0, max_stderr=0.4)
    assert_consistent(ls.stabilizer_entropy(ghz), 0)
    assert_consistent(ls.fisher_information(dephased, {f"Z{q}": 0.5 for q in range(5)}), 0, max_stderr=0.6)


def test_products_whose_bias_does_not_matter_do_not_warn(data):
    labels = list(map("".join, itertools.product("IXYZ", repeat=3)))[1:]
    paulis = ls.expectation(data, labels, "matched")
    assert not (paulis**2).sum().notes and not copy.deepcopy(paulis @ paulis).notes
    first, second = (ls.expectation(sample(np.eye(8) / 8, seed=seed, shots=1), labels) for seed in (1, 2))
    assert not (first @ second).notes


def test_the_command_line_forms(command, data):
    data.save("run")
    Path("my_witness.py").write_text("import numpy as np\ndef echo(a, b): return np.trace(a @ b).real")
    flags = "--asymmetry 0,1 --stabilizer-entropy 1 --entropy 2 --entropy-order 3 --polynomial my_witness:echo@0,2"
    asked = {
        f"{flags} --variance -o Z0+X1": [
            ls.variance(data, "Z0+X1"),
            ls.renyi_entropy(data, [2], order=3),
            ls.entanglement_asymmetry(data, [0, 1]),
            ls.stabilizer_entropy(data, [1]),
            ls.trace_moment(data, [0, 2], 2),
        ],
        "--fisher-information 1 -o Z0+X1 --purity 0,1 --sector-weights 0,1 --charge 1 --out both.csv": [
            ls.fisher_information(data, "Z0+X1", 1),
            ls.purity(data, [0, 1], charge=1),
            ls.sector_weight(data, [0, 1], 1),
        ],
    }
    for line, expected in asked.items():
        records = json.loads(command("estimate", "run", "--json", *line.split())[1])["estimates"]
        assert [each["value"] for each in records] == pytest.approx([each.value for each in expected])
    assert (
        records[0]["depth"] == 1
        and len({row.count(",") - row.count(", ") for row in Path("both.csv").read_text().splitlines()}) == 1
    )
    for line in (
        "--variance --sum-of-squares -o Z0",
        "--charge 1 -o Z0",
        "--polynomial absent:f",
        "--variance",
    ):
        status, _, errors = command("estimate", "run", *line.split())
        assert status and "Traceback" not in errors


@may_warn(".* is within a few error bars")
def test_ratios_get_fiellers_interval_also_through_a_root():
    common = ls.Estimate(0.0, 0.02)
    top, bottom = ls.Estimate(0.5, 0.01) + 2 * common, ls.Estimate(-0.1, 0.02) - common
    for end in (top / bottom).interval(0.9):  # at each end, top - end * bottom is just compatible with 0
        assert min(np.abs((top - end * bottom).interval(0.9))) < 1e-9
    assert (top / bottom).interval(0.9999) == (-np.inf, np.inf)
    assert (top / np.sqrt(ls.Estimate(0.1, 0.08))).interval()[1] == np.inf
    with ls.caveats.collected():
        assert (np.log(ls.Estimate(-0.05, 0.08)) - np.log(top)).interval() == (-np.inf, np.inf)


def test_magic_from_few_haar_settings_is_doubted():
    """A draw that gives fourth powers too little shows little spread too, and finds magic in one run of ten."""
    with pytest.warns(ls.LabshadowWarning, match="Take 315 settings"):
        ls.stabilizer_entropy(ls.run(stim.Circuit("H 0 1 2 3"), ls.HaarSchedule(4, 200, 10), seed=1))
