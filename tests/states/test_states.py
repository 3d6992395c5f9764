"""Both kinds of state, through the one interface, against dense matrices."""

import numpy as np
import pytest
import stim
from scipy.stats import chisquare

import labshadow as ls
from labshadow.algebra.paulis import from_pauli_vector, to_pauli_vector
from labshadow.estimators.linear.fidelity_totals import choose_totals
from labshadow.measurements.ensembles.clifford import CliffordSettings
from labshadow.states.dense import DenseState
from labshadow.states.fits import likeliest_state
from labshadow.states.stabilizer import StabilizerState
from support import PAULI, random_state, tensor


def both_kinds(tableau):
    vector = tableau.to_state_vector(endian="little").astype(complex)
    vector /= np.linalg.norm(vector)
    return vector, (DenseState(vector), StabilizerState(tableau))


def random_tableau(n, seed):
    return CliffordSettings.random(n, 1, np.random.default_rng(seed)).tableau(0)


CHAIN = stim.Circuit("H 0 \n S 0 \n X 3 \n CX 0 1 1 2 2 3 3 4 4 5 5 6 6 7 \n H 2").to_tableau()


@pytest.mark.parametrize("tableau", [CHAIN, random_tableau(8, 1)], ids=["trellis", "entangled"])
@pytest.mark.parametrize("pauli_vector_qubits", [0, 8])
def test_a_contraction_is_the_expectation_of_the_product(tableau, pauli_vector_qubits, monkeypatch):
    monkeypatch.setattr("labshadow.states.dense._PAULI_VECTOR_QUBITS", pauli_vector_qubits)
    blocks, rng = ((0, 2), (1,), (3,), (4,), (5,), (6,), (7,)), np.random.default_rng(1)
    values = [rng.normal(size=(4 ** len(block), 3)) for block in blocks]
    vector, states = both_kinds(tableau)
    swapped = vector.reshape([2] * 8).swapaxes(5, 6).ravel()  # qubits 1 and 2
    operators = [tensor(from_pauli_vector(each[:, shot]) for each in values) for shot in range(3)]
    expected = [256 * np.vdot(swapped, operator @ swapped).real for operator in operators]
    for state in states:
        np.testing.assert_allclose(state.contract(blocks, values), expected, atol=1e-5)
    cheaper = states[1].contraction_work(blocks, 10**4) < states[0].contraction_work(blocks, 10**4)
    assert cheaper == (tableau is CHAIN)


@pytest.mark.parametrize(
    "schedule", [ls.PauliSchedule, ls.HaarSchedule, ls.CliffordSchedule, ls.ShallowSchedule]
)
def test_samples_follow_borns_rule(schedule):
    settings, (vector, states) = schedule(3, 4).draw(2), both_kinds(random_tableau(3, 2))
    if settings.cliffords is None:
        unitaries = [tensor(row) for row in settings.rotations()]
    else:
        unitaries = [settings.tableau(row).to_unitary_matrix(endian="little") for row in range(4)]
    for state in states:
        outcomes = state.sample(settings, 4000, np.random.default_rng(3)) @ [1, 2, 4]
        for unitary, own in zip(unitaries, outcomes, strict=True):
            chances, seen = abs(unitary @ vector) ** 2, np.bincount(own, minlength=8)
            possible = chances > 1e-9
            assert not seen[~possible].any()
            if possible.sum() > 1:
                assert (
                    chisquare(seen[possible], 4000 * chances[possible] / chances[possible].sum()).pvalue
                    > 1e-4
                )


def test_the_pauli_terms_add_up_to_the_projector():
    vector, states = both_kinds(random_tableau(3, 4))
    for state in states:
        terms, values = state.pauli_terms()
        total = sum(v * tensor(PAULI["IXYZ"[d]] for d in term) for term, v in zip(terms, values, strict=True))
        np.testing.assert_allclose(total / 8, np.outer(vector, vector.conj()), atol=1e-6)
        np.testing.assert_allclose(state.expectations(terms), values, atol=1e-6)


def test_the_likeliest_state_of_exact_frequencies_is_the_true_one():
    effects = np.array([[1, *(sign * np.eye(3)[axis])] for axis in range(3) for sign in (1, -1)]) / 6
    truth = to_pauli_vector(0.7 * random_state(2, 1) + 0.3 * np.eye(4) / 4)
    counts = 1000 * effects @ truth.reshape(4, 4) @ effects.T
    np.testing.assert_allclose(likeliest_state(counts, effects, effects, 2000), truth, atol=1e-4)


@pytest.mark.parametrize(
    "schedule", [ls.PauliSchedule, ls.CliffordSchedule, ls.ShallowSchedule, ls.GHZFidelitySchedule]
)
def test_the_chosen_totals_average_to_the_fidelity(schedule):
    ghz = stim.Circuit("H 0 \n CX 0 1 1 2 2 3 3 4")
    data = ls.run(ghz + stim.Circuit("Z_ERROR(0.3) 0"), schedule(5, 20_000), seed=1, calibrate=False)
    for state in both_kinds(ghz.to_tableau())[1]:
        totals = choose_totals(data, state)
        values = totals.of(totals.data)
        assert values.mean() == pytest.approx(0.7, abs=4 * values.std() / len(values) ** 0.5)
