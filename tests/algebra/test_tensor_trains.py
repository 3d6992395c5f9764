"""The tensor-network pieces against dense arrays."""

from functools import reduce

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from duals_support import dense_effects
from labshadow.algebra.tensor_trains import mps
from labshadow.algebra.tensor_trains.squares import (
    ExactSquares,
    Preconditioner,
    SampledSquares,
    Sweeper,
    weighted_inner,
)
from labshadow.states import tensor_train_fits as mps_states

quick = settings(max_examples=25, deadline=None, derandomize=True)
seeds, shapes = st.integers(0, 10**6), st.lists(st.integers(2, 4), min_size=1, max_size=4)
EFFECTS = dense_effects(1)


def random_chain(rng, sizes, bond=3):
    bonds = [1, *[bond] * (len(sizes) - 1), 1]
    return [rng.normal(size=(bonds[j], *np.atleast_1d(size), bonds[j + 1])) for j, size in enumerate(sizes)]


def dense(state):
    return mps.to_dense(state).ravel()


def dense_operator(operator):
    array, n = mps.to_dense(operator)[0, ..., 0], len(operator)
    array = array.transpose(*range(0, 2 * n, 2), *range(1, 2 * n, 2))
    return array.reshape(np.prod(array.shape[:n]), -1)


def all_indices(sizes):
    return np.indices(sizes).reshape(len(sizes), -1).T


def purified(rng, n):
    real, imaginary = (random_chain(rng, [(2, 2)] * n, bond=2) for _ in range(2))
    return [a + 1j * b for a, b in zip(real, imaginary, strict=True)]


@quick
@given(seeds, shapes)
def test_algebra(seed, sizes):
    rng = np.random.default_rng(seed)
    a, b, c = (random_chain(rng, sizes) for _ in range(3))
    operator = random_chain(rng, [(5, size) for size in sizes], bond=2)
    assert dense(mps.add(a, mps.scaled(b, -2))) == pytest.approx(dense(a) - 2 * dense(b))
    assert dense(mps.apply(operator, a)) == pytest.approx(dense_operator(operator) @ dense(a))
    assert (mps.norm(a), mps.inner(a, b)) == pytest.approx((np.linalg.norm(dense(a)), dense(a) @ dense(b)))
    assert weighted_inner(a, b, c) == pytest.approx(np.sum(dense(a) * dense(b) * dense(c)))
    assert dense(mps.from_dense(mps.to_dense(a))) == pytest.approx(dense(a))
    doubled = mps.compress(mps.add(a, a))
    assert dense(doubled) == pytest.approx(2 * dense(a))
    assert mps.bond_dimension(doubled) <= 3


@quick
@given(seeds, shapes)
def test_sparse_entries_in_and_out(seed, sizes):
    rng = np.random.default_rng(seed)
    indices, values = rng.integers(sizes, size=(12, len(sizes))), rng.normal(size=12)
    expected = np.zeros(sizes)
    np.add.at(expected, tuple(indices.T), values)
    state = mps.from_entries(indices, values, sizes)
    assert mps.entries(state, all_indices(sizes)) == pytest.approx(expected.ravel())


def test_a_heisenberg_chain_compresses_to_bond_five():
    terms = np.array([np.roll([letter] * 2 + [0] * 38, bond) for bond in range(39) for letter in (1, 2, 3)])
    assert mps.bond_dimension(mps.from_entries(terms, np.linspace(1, 2, len(terms)), [4] * 40)) == 5


@pytest.mark.parametrize("sampled", [False, True])
@pytest.mark.parametrize("sizes", [[3], [3, 2, 4], [2, 3, 2, 2]])
def test_sweeps_reach_the_dense_least_squares_solution(sampled, sizes):
    rng = np.random.default_rng(1)
    outputs = [size + 2 for size in sizes]
    mapping = random_chain(rng, list(zip(outputs, sizes, strict=True)), bond=2)
    offset, weights = random_chain(rng, outputs), [np.abs(tensor) for tensor in random_chain(rng, outputs)]
    term = ExactSquares(weights, mapping, offset)
    if sampled:
        term = SampledSquares(all_indices(outputs), dense(weights), mapping, dense(offset))
    sweeper = Sweeper(
        random_chain(rng, sizes, bond=4), [term], Preconditioner(1, 0.3, [np.eye(n) for n in sizes])
    )
    for _ in range(3):
        found = sweeper.sweep(iterations=60)
    roots = np.sqrt(dense(weights))
    best = np.linalg.lstsq(roots[:, None] * dense_operator(mapping), -roots * dense(offset))[0]
    assert dense(found) == pytest.approx(best, abs=1e-4)


def test_damping_moves_part_of_the_way():
    target, start = [np.array([1.0, 2.0]).reshape(1, 2, 1)], [np.zeros((1, 2, 1))]
    term = ExactSquares(
        mps.product_state([np.ones(2)]), mps.product_operator([np.eye(2)]), mps.scaled(target, -1)
    )
    assert dense(Sweeper(start, [term], Preconditioner(1, 0, [np.eye(2)])).sweep(5, 0.25)) == pytest.approx(
        [0.25, 0.5]
    )


def test_probabilities_of_a_mixed_complex_state_follow_borns_rule():
    state = purified(np.random.default_rng(2), 3)
    factor = mps.to_dense(state)[0, ..., 0].transpose(0, 2, 4, 1, 3, 5).reshape(8, 8)
    born = np.einsum("kij,ji->k", reduce(np.kron, [EFFECTS] * 3), factor @ factor.conj().T).real
    assert dense(mps_states.outcome_probabilities(state, [EFFECTS] * 3)) == pytest.approx(born)


def test_the_likelihoods_gradient_matches_finite_differences():
    rng = np.random.default_rng(3)
    state, direction = purified(rng, 4), purified(rng, 4)
    marginals = [rng.dirichlet([9] * 6) for _ in range(4)]
    likelihood = mps_states.Likelihood(
        rng.integers(6, size=(300, 4)), rng.random(300), [EFFECTS] * 4, marginals, 1e-3
    )
    ahead, behind = (
        likelihood([a + step * b for a, b in zip(state, direction, strict=True)])[0] for step in (1e-2, -1e-2)
    )
    slope = sum(np.vdot(g, d).real for g, d in zip(likelihood(state)[1], direction, strict=True))
    assert slope == pytest.approx((ahead - behind) / 2e-2, rel=0.01)


def test_the_fitted_state_reproduces_the_probabilities():
    rng = np.random.default_rng(4)
    truth = dense(mps_states.outcome_probabilities(purified(rng, 3), [EFFECTS] * 3))
    truth /= truth.sum()
    start = mps_states.near_product_state([np.eye(2) / 2] * 3, 3, rng)
    likelihood = mps_states.Likelihood(
        all_indices([6] * 3), 1e6 * truth, [EFFECTS] * 3, [np.ones(6) / 6] * 3, 1e-3
    )
    state = mps_states.fit_state(likelihood, start)
    assert np.abs(dense(mps_states.outcome_probabilities(state, [EFFECTS] * 3)) - truth).sum() < 0.02
