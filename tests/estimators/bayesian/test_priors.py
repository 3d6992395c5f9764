"""Priors against their known moments, and batches of states against dense matrices."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import labshadow as ls
from labshadow.algebra.observables import parse_observables
from labshadow.errors import InputError, SizeLimitError
from labshadow.measurements.ensembles.clifford import CliffordSettings
from labshadow.states.draws import StateDraws
from labshadow.states.targets import as_target
from support import exact_purity, exact_value, lopsided_circuit, random_state, reduced

D = 8


@pytest.mark.parametrize(
    ("prior", "purity"),
    [
        (ls.priors.HaarPure(), 1),
        (ls.priors.HilbertSchmidt(), 2 * D / (D**2 + 1)),
        (ls.priors.HilbertSchmidt(rank=3), (D + 3) / (3 * D + 1)),
        (ls.priors.Bures(), (5 * D**2 + 1) / (2 * D * (D**2 + 2))),
        (ls.priors.Depolarized(lopsided_circuit(), 0.5), 7 / 12 + 5 / 12 / D),
        (ls.priors.TargetMixture(lopsided_circuit()), (1 + 1 / D + 2 * D / (D**2 + 1)) / 3),
    ],
    ids=repr,
)
def test_mean_purity_is_the_known_one(prior, purity):
    purities = prior.draw(3, 5000, np.random.default_rng(1)).purities(range(3))
    assert purities.mean() == pytest.approx(purity, abs=4 * purities.std() / 5000**0.5 + 1e-12)


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.integers(0, 2**20), st.booleans(), st.booleans(), st.sets(st.integers(0, 3), min_size=1))
def test_batches_of_states_match_dense_matrices(seed, stabilizer, white, qubits):
    rng, qubits = np.random.default_rng(seed), sorted(qubits)
    first, other = (as_target(CliffordSettings.random(4, 1, rng).tableau(0)) for _ in range(2))
    target = first if stabilizer else as_target(lopsided_circuit(4))
    factors = None if white else ls.priors.HilbertSchmidt(2).draw(4, 2, rng).factors
    states = StateDraws(4, rng.random(3), target, factors)
    pure = np.outer(target.statevector, target.statevector.conj())
    rest = [np.eye(16) / 16 if white else factors[i % 2] @ factors[i % 2].conj().T for i in range(3)]
    dense = [w * pure + (1 - w) * each for w, each in zip(states.target_weights, rest, strict=True)]
    vector, weights = other.statevector, np.array([0.2, 0.3, 0.5])
    np.testing.assert_allclose(states.fidelities(other), np.real(dense @ vector @ vector.conj()), atol=1e-12)
    np.testing.assert_allclose(states.purities(qubits), [exact_purity(rho, qubits) for rho in dense])
    expected = [1 + exact_value(rho, "Y0 Z2") - 2 * exact_value(rho, "X1 Y2 Y3") for rho in dense]
    np.testing.assert_allclose(
        states.expectations(parse_observables("1 + Y0 Z2 - 2 X1 Y2 Y3", 4))[0], expected
    )
    mean = reduced(np.tensordot(weights, dense, 1), qubits)
    np.testing.assert_allclose(states.mean(weights, qubits), mean, atol=1e-12)


def test_a_sampler_may_give_vectors_and_matrices():
    rho, vector = random_state(2, 1), np.array([0.6, 0, 0.8j, 0])
    answers = iter([rho, vector])
    states = ls.priors.Sampler(lambda _rng: next(answers)).draw(2, 2, np.random.default_rng(0))
    np.testing.assert_allclose(states.mean(np.array([1.0, 0]), range(2)), rho, atol=1e-12)
    np.testing.assert_allclose(states.fidelities(as_target(vector))[1], 1)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: ls.priors.Depolarized([1, 0], max_strength=0), "max_strength"),
        (lambda: ls.priors.Depolarized([1, 0], max_strength=float("nan")), "max_strength"),
        (lambda: ls.priors.Depolarized([1, 0]).sample(2), "target has 1 qubits"),
        (lambda: ls.priors.TargetMixture([1, 0], noise="white"), "noise must be"),
        (lambda: ls.priors.HilbertSchmidt(rank=0), "rank"),
        (lambda: ls.priors.Sampler(3), "function"),
        (lambda: ls.priors.Sampler(lambda _rng: [1, 0]).sample(2), "4 finite amplitudes"),
        (lambda: ls.priors.Sampler(lambda _rng: [1, 1]).sample(1), "Normalise"),
        (lambda: ls.priors.Sampler(lambda _rng: np.diag([1.5, -0.5])).sample(1), "positive"),
    ],
)
def test_bad_priors_are_explained(make, message):
    with pytest.raises(InputError, match=message):
        make()


def test_a_huge_mixed_prior_is_refused():
    with pytest.raises(SizeLimitError, match="Depolarized"):
        ls.priors.Bures().sample(30)
