"""POVMs, shadow norms and schedules."""

import itertools
from collections import Counter

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from qiskit.quantum_info import DensityMatrix, SparsePauliOp
from scipy.stats import chisquare

import labshadow as ls
from labshadow.measurements.norms import variance_bounds
from labshadow.measurements.povm import realize
from support import assert_consistent, lopsided_circuit, random_state, tensor

TABLE_I = {
    "octahedron": (6, 9),
    "cube": (8, 12),
    "cuboctahedron": (12, 18),
    "icosahedron": (12, 18),
    "dodecahedron": (20, 30),
    "icosidodecahedron": (30, 45),
}


def random_povm(seed, outcomes, dimension=2, rank=2):
    rng = np.random.default_rng(seed)
    factors = np.linalg.qr(
        rng.normal(size=(outcomes * rank, dimension)) + 1j * rng.normal(size=(outcomes * rank, dimension))
    )[0]
    factors = factors.reshape(outcomes, rank, dimension)
    return ls.POVM(factors.conj().swapaxes(1, 2) @ factors)


@pytest.mark.parametrize("name", TABLE_I)
def test_table_one(name):
    povm = ls.POVM.named(name)
    assert (povm.num_outcomes, *povm.symmetric_coefficients()) == pytest.approx((*TABLE_I[name], -1))
    assert ls.POVMSchedule(povm, 2).draw(0).width == 2


def test_example_one():
    tetrahedron, octahedron = ls.POVM.tetrahedron(), ls.POVM.octahedron()
    for projectors, outcomes, known, best in (
        (2 * tetrahedron.effects, 4, (2, 1.5), 1),
        (3 * octahedron.effects, 4, (None, 1.5), 1.5),
    ):
        povms = tetrahedron, octahedron, ls.optimize_povm(projectors, outcomes, seed=1)
        for povm, expected in zip(povms, (*known, best), strict=True):
            norm = max(ls.shadow_norm_squared(povm, each) for each in projectors)
            assert expected is None or norm == pytest.approx(expected, abs=2e-3)


@given(
    st.integers(0, 10**6),
    st.integers(2, 4),
    st.integers(0, 4),
    st.sampled_from(["least_squares", "canonical"]),
)
def test_duals_reconstruct_any_state_in_any_dimension(seed, dimension, extra, kind):
    povm = random_povm(seed, dimension**2 + extra, dimension)
    rho = random_state(2, seed)[:dimension, :dimension]
    duals = povm.duals(kind)
    assert np.allclose(np.einsum("kij,ji,kab->ab", povm.effects, rho, duals), rho, atol=1e-6)
    if kind == "canonical":
        assert np.allclose(np.einsum("kii->k", duals), 1)
    else:
        assert np.allclose(
            duals.reshape(len(duals), -1),
            np.linalg.pinv(povm.effects.reshape(len(duals), -1).conj()).T,
            atol=1e-5,
        )


@given(st.integers(0, 10**6), st.integers(4, 12), st.integers(1, 2))
def test_any_qubit_povm_is_a_mixture_of_dilations(seed, outcomes, rank):
    povm = random_povm(seed, outcomes, rank=rank)
    branches = realize(povm.effects)
    assert np.allclose(branches.bras.conj().swapaxes(1, 2) @ branches.bras, np.eye(2))
    assert np.allclose(povm.with_readout_error(0, 0).effects, povm.effects, atol=1e-6)


def test_noisy_effects_of_appendix_f():
    plus, minus = ls.POVM.octahedron().effects[:2]
    assert np.allclose(
        ls.POVM.octahedron().with_readout_error(0.1, 0.03).effects[:2],
        [0.9 * plus + 0.03 * minus, 0.1 * plus + 0.97 * minus],
    )
    z = np.diag([1, -1])
    assert ls.shadow_norm_squared(ls.POVM.octahedron().depolarized(0.2), z) == pytest.approx(3 / 0.8**2)


def test_invalid_povms_say_why():
    good = ls.POVM.tetrahedron().effects
    shifted = good + np.array([1, -1, 0, 0])[:, None, None] * np.diag([0.3, 0])
    for effects, message in [
        (shifted, "not positive"),
        (good * 0.9, "not complete"),
        ([np.diag([1, 0]), np.diag([0, 1])], "informationally"),
        (np.eye(2), "shape"),
    ]:
        with pytest.raises(ls.InputError, match=message):
            ls.POVM(effects)
    with pytest.raises(ls.InputError, match="dimension 3"):
        ls.POVMSchedule(random_povm(0, 9, 3), 1)
    with pytest.raises(ls.InputError, match="not symmetric"):
        random_povm(0, 6).symmetric_coefficients()


def test_norms_of_products_factorise_and_match_the_joint_povm():
    povms = [random_povm(1, 5), ls.POVM.tetrahedron(), ls.POVM.octahedron()]
    factors = [random_state(1, seed) - 0.3 * np.eye(2) for seed in range(3)]
    joint = ls.POVM([tensor(each) for each in itertools.product(*(povm.effects for povm in povms))])
    assert ls.shadow_norm_squared(povms, factors) == pytest.approx(
        ls.shadow_norm_squared(joint, tensor(factors))
    )
    assert ls.shadow_norm_squared(povms, random_state(3, 4)) == pytest.approx(
        ls.shadow_norm_squared(joint, random_state(3, 4))
    )


@pytest.mark.parametrize(
    "schedule",
    [
        ls.PauliSchedule(3, 20_000, probabilities={"X": 0.2, "Y": 0.3, "Z": 0.5}),
        ls.HaarSchedule(3, 20_000),
        ls.CliffordSchedule(3, 20_000),
    ],
)
def test_the_planner_bounds_real_variances_without_much_slack(schedule):
    observables = ["X0 Y1", "Z0 + Z0 Z2 - 0.5 X1"]
    variances = ls.expectation(ls.run(lopsided_circuit(), schedule, seed=1), observables).stderr ** 2 * 20_000
    bounds = variance_bounds(schedule, observables)
    assert np.all(variances < 1.1 * bounds) and np.all(variances > bounds / 5)
    assert ls.shots_needed(schedule, observables, 0.1) == pytest.approx(
        2.2414**2 * bounds.max() / 0.01, abs=1.5
    )


@pytest.mark.parametrize("per_qubit", [False, True])
def test_an_optimised_product_povm_runs_and_keeps_its_promise(per_qubit):
    products = [[random_state(1, 10 * m + q, rank=1) for q in range(3)] for m in range(3)]
    best = ls.optimize_povm(products, outcomes=6, seed=1, restarts=2, per_qubit=per_qubit)
    norms = np.array([ls.shadow_norm_squared(best, factors, duals="canonical") for factors in products])
    assert norms.max() < 0.8 * 1.5**3
    matrices, rho = [tensor(factors) for factors in products], DensityMatrix(lopsided_circuit()).data
    found = ls.expectation(ls.run(lopsided_circuit(), ls.POVMSchedule(best, 3, 20_000), seed=1), matrices)
    assert_consistent(found, [np.trace(rho @ matrix).real for matrix in matrices])
    assert np.all(found.stderr**2 * 20_000 < 1.1 * norms)


def test_a_plain_dilation_has_one_setting_and_shots_as_units():
    flat, blocked = (
        ls.run(lopsided_circuit(), ls.POVMSchedule(ls.POVM.tetrahedron(), 3, *shape), seed=1)
        for shape in ((4000, 1), (2, 2000))
    )
    assert flat.bits.shape == blocked.bits.shape == (1, 4000, 6)
    assert ls.expectation(blocked, "Z0").stderr == pytest.approx(ls.expectation(flat, "Z0").stderr, rel=0.1)


def test_cliffords_are_uniform_and_seeded():
    one = ls.CliffordSchedule(1, 2400).draw(1)
    counts = Counter(map(bytes, one.tables()))
    assert len(counts) == 24 and chisquare(list(counts.values())).pvalue > 1e-3
    counts = Counter(map(bytes, ls.CliffordSchedule(2, 36_000).draw(1).tableaux))
    assert len(counts) == 720 and chisquare(list(counts.values())).pvalue > 1e-3
    first, second = (ls.CliffordSchedule(70, 3, seed=0).draw(seed) for seed in (1, 2))
    assert first.tableau(2) == second.tableau(2) != first.tableau(1)


def test_haar_axes_fill_the_sphere():
    settings = ls.HaarSchedule(1, 20_000).draw(1)
    axes = 2 * settings.effects(0)[:, 0, 1:]
    assert np.allclose(axes.T @ axes / 20_000, np.eye(3) / 3, atol=0.01) and np.allclose(
        (axes**4).mean(0), 0.2, atol=0.01
    )


def test_biases_are_taken_by_name():
    bases = (
        ls.PauliSchedule(2, 20_000, probabilities=[{"Z": 0.6, "X": 0.1, "Y": 0.3}, {"Y": 1}]).draw(1).bases
    )
    assert np.allclose(np.bincount(bases[:, 0]) / 20_000, [0.1, 0.3, 0.6], atol=0.015) and np.all(
        bases[:, 1] == 1
    )
    for bad in ((0.2, 0.3, 0.5), {"X": 0.5}, {"X": -1, "Y": 2}, {"X": [1, 1, 1]}):
        with pytest.raises(ls.InputError, match=r"probabilit"):
            ls.PauliSchedule(2, probabilities=bad)


def test_locally_biased_probabilities_beat_every_perturbation():
    hamiltonian = SparsePauliOp(["XXI", "ZIZ", "IYZ", "ZZZ", "YII", "IIX"], [0.2, 1, -0.5, 0.7, 0.1, 0.3])

    def cost(table):
        return sum(
            c.real**2 / np.prod([table[q, "XYZ".index(p)] for q, p in enumerate(label[::-1]) if p != "I"])
            for label, c in hamiltonian.to_list()
        )

    best, rng = ls.LocallyBiasedSchedule(hamiltonian, 3).probabilities, np.random.default_rng(0)
    moved = best * np.exp(0.02 * rng.normal(size=(200, 3, 3)))
    assert cost(best) < min(cost(table / table.sum(1, keepdims=True)) for table in moved)


def test_derandomisation_keeps_going_past_the_range_of_floats():
    labels = ["X0 X1", "Z0 Z1", "Y1 Y2", "Z2"]
    bases = ls.DerandomizedSchedule(labels, 4, settings=330_000).bases
    hits = [
        np.all([bases[:, int(f[1:])] == "XYZ".index(f[0]) for f in label.split()], axis=0).sum()
        for label in labels
    ]
    assert bases.shape == (330_000, 4) and min(hits) > 100_000
    weighted = ls.DerandomizedSchedule("3 X0 + Z0", 1, settings=4000).bases
    assert np.mean(weighted == 0) == pytest.approx(0.75, abs=0.01)
    with pytest.warns(ls.LabshadowWarning, match="unmeasured"):
        ls.DerandomizedSchedule(["X0", "Y0", "Z0"], 1, settings=2)


@pytest.mark.parametrize("arguments", [(0,), (2, 0), (2, 10, -1), (2.5,), (True,), (2, 10, 1, -1), (2, "10")])
def test_bad_schedules(arguments):
    with pytest.raises(ls.InputError, match="whole number"):
        ls.PauliSchedule(*arguments)
