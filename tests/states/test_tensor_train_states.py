"""A tensor train answers as the dense state does."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from qiskit.circuit.random import random_circuit
from qiskit.quantum_info import Statevector

import labshadow as ls
from labshadow.algebra.tensor_trains.evolution import Accuracy
from labshadow.states.dense import DenseState
from labshadow.states.targets import as_target
from labshadow.states.tensor_train import from_circuit
from support import assert_consistent, ising_circuit, lopsided_circuit


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.integers(0, 10**6), st.integers(2, 7))
def test_every_query_equals_the_dense_states(seed, n):
    rng, circuit = np.random.default_rng(seed), random_circuit(n, 3, max_operands=min(n, 3), seed=seed)
    order = rng.permutation(n).tolist()
    train = from_circuit(circuit, Accuracy()).permuted(order)
    dense = DenseState(Statevector(circuit).data).permuted(order)
    assert train.squared_overlap(dense) == pytest.approx(1)
    terms, some = rng.integers(4, size=(6, n)).astype(np.uint8), rng.permutation(n)[: rng.integers(1, n + 1)]
    np.testing.assert_allclose(train.expectations(terms), dense.expectations(terms), atol=1e-9)
    np.testing.assert_allclose(train.density_matrix(some), dense.density_matrix(some), atol=1e-9)
    assert train.purity(some) == pytest.approx(dense.purity(some))
    pair = tuple(sorted(some[:2].tolist()))
    blocks = (pair, *((q,) for q in range(n) if q not in pair))
    values = [rng.normal(size=(4 ** len(block), 3)) for block in blocks]
    np.testing.assert_allclose(train.contract(blocks, values), dense.contract(blocks, values), atol=1e-8)


def test_the_purity_of_many_scattered_qubits():
    circuit, qubits = ising_circuit(13, 2), [0, 1, 3, 4, 5, 6, 8, 11, 12]
    truth = DenseState(Statevector(circuit).data).purity(qubits)
    assert from_circuit(circuit, Accuracy()).purity(qubits) == pytest.approx(truth)


def test_wires_that_only_carried_a_qubit_are_left_out():
    circuit = lopsided_circuit(3).tensor(lopsided_circuit(2))
    circuit.swap(0, 4)
    circuit.swap(1, 3)
    first = from_circuit(circuit, Accuracy()).first_qubits(3)
    assert first.squared_overlap(as_target(lopsided_circuit(3)).permuted([2, 1, 0])) == pytest.approx(1)
    assert from_circuit(circuit, Accuracy()).first_qubits(2) is None


@pytest.mark.slow
def test_targets_from_arrays_and_from_quimb():
    import quimb.tensor as qtn

    state = qtn.MPS_rand_state(4, 3, dtype=complex, seed=1)
    vector = state.to_dense().reshape([2] * 4).T.ravel()  # quimb's first site is the highest bit
    state[2].transpose_(*state[2].inds[::-1])
    assert as_target(state).squared_overlap(DenseState(vector)) == pytest.approx(1)
    data = ls.run(lopsided_circuit(4), ls.PauliSchedule(4, 3000), seed=1)
    arrays = as_target(state).tensors
    assert ls.fidelity(data, arrays).value == pytest.approx(ls.fidelity(data, vector).value)
    own = from_circuit(lopsided_circuit(4), Accuracy())
    assert_consistent(ls.fidelity(data, own), 1)
    with pytest.raises(ls.InputError, match="Normalise"):
        ls.fidelity(data, [2 * arrays[0], *arrays[1:]])
    with pytest.raises(ls.InputError, match="left bond, 2, right bond"):
        ls.fidelity(data, [each.swapaxes(0, 1) for each in arrays])
