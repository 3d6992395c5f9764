"""A vector in the basis of a Clifford, against that Clifford's matrix."""

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st
from qiskit.circuit.random import random_clifford_circuit
from qiskit.quantum_info import Clifford, random_statevector
from scipy.stats import chisquare

from labshadow.measurements.ensembles.clifford import CliffordSettings
from labshadow.states.dense import DenseState
from labshadow.states.stabilizer_amplitudes import StabilizerStates, pack_strings


@settings(max_examples=40, derandomize=True, deadline=None)
@given(st.integers(2, 5), st.integers(0, 2), st.sampled_from([1, 6, 60]), st.integers(0, 10**6))
def test_chances_draws_and_overlaps_follow_borns_rule(n, unread, gates, seed):
    circuit, state = random_clifford_circuit(n, gates, seed=seed), random_statevector(2 ** (n + unread), seed)
    exact = state.evolve(circuit, range(n)).probabilities(range(n))
    one, rng = CliffordSettings.from_cliffords([Clifford(circuit)]), np.random.default_rng(seed)
    np.testing.assert_allclose(one.outcome_probabilities(state.data)[0], exact, atol=1e-12)
    for rows, shots in ((1, 5000), (5000, 1)):
        bits = DenseState(state.data).sample(one.select(np.zeros(rows, int)), shots, rng)
        assert (
            chisquare(np.bincount(pack_strings(bits).ravel().astype(int), None, 2**n), 5000 * exact).pvalue
            > 1e-5
        )
    if not unread:
        basis = StabilizerStates.from_snapshots(one, np.zeros(2**n, int), np.arange(2**n, dtype=np.uint64))
        np.testing.assert_allclose(abs(basis.overlaps(state.data)) ** 2, exact, atol=1e-12)
