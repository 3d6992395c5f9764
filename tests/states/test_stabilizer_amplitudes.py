import numpy as np
import pytest
import stim
from hypothesis import given
from hypothesis import strategies as st
from qiskit.quantum_info import Clifford, Statevector

import labshadow as ls
from labshadow.errors import SizeLimitError
from labshadow.measurements.ensembles.clifford import CliffordSettings
from labshadow.states.stabilizer_amplitudes import StabilizerStates, pack_strings, unpack_strings
from labshadow.states.targets import as_target
from support import lopsided_clifford


def strings_of(num_qubits):
    return np.arange(2**num_qubits, dtype=np.uint64)


def assert_equal_up_to_phase(actual, expected):
    overlap = np.vdot(expected, actual)
    np.testing.assert_allclose(actual, expected * overlap / abs(overlap), atol=1e-12)


@given(st.integers(1, 6), st.integers(0, 2**32))
def test_snapshots_match_dense_vectors_up_to_one_phase(num_qubits, seed):
    rng = np.random.default_rng(seed)
    settings = CliffordSettings.random(num_qubits, 2, rng)
    owners, outcomes = np.array([0, 0, 1, 1]), rng.integers(2**num_qubits, size=4, dtype=np.uint64)
    table = StabilizerStates.from_snapshots(settings, owners, outcomes).amplitudes(strings_of(num_qubits))
    unitaries = [Clifford(each.astype(bool)).to_matrix() for each in settings.tables()]
    for amplitudes, owner, outcome in zip(table, owners, outcomes, strict=True):
        assert_equal_up_to_phase(amplitudes, unitaries[owner][outcome].conj())


def test_a_state_with_a_small_support():
    circuit = lopsided_clifford(7)
    state = StabilizerStates.from_generators(*as_target(circuit).generators)
    expected = Statevector(circuit).data
    assert_equal_up_to_phase(state.amplitudes(strings_of(7))[0], expected)
    assert (
        sorted(state.support(0, strings_of(int(state.rank[0]))))
        == np.flatnonzero(abs(expected) > 1e-9).tolist()
    )


def test_the_global_phase_does_not_depend_on_the_strings_asked_for():
    states = StabilizerStates.from_snapshots(
        ls.CliffordSchedule(5, 30).draw(1), np.arange(30), strings_of(5)[:30]
    )
    some = np.array([17, 3, 30], np.uint64)
    np.testing.assert_array_equal(states.amplitudes(some), states.amplitudes(strings_of(5))[:, some])


@pytest.mark.parametrize("num_qubits", [40, 64])
def test_large_snapshots_are_fixed_by_their_stabilizers(num_qubits):
    rng = np.random.default_rng(num_qubits)
    settings, bits = CliffordSettings.random(num_qubits, 1, rng), rng.integers(2, size=(1, num_qubits))
    state = StabilizerStates.from_snapshots(settings, np.zeros(1, np.int64), pack_strings(bits))
    strings = state.support(0, rng.integers(2**64, size=20, dtype=np.uint64))
    amplitudes = state.amplitudes(strings)[0]
    np.testing.assert_allclose(abs(amplitudes) ** 2 * 2.0 ** state.rank[0], 1)
    inverse = settings.tableau(0).inverse()
    for qubit in range(num_qubits):
        stabilizer = inverse.z_output(qubit)
        x, z = stabilizer.to_numpy()
        factor = stabilizer.sign * (-1) ** bits[0, qubit] * 1j ** (int((x & z).sum()) % 4)
        signs = (-1.0) ** (unpack_strings(strings, num_qubits) @ z.astype(int))
        np.testing.assert_allclose(
            state.amplitudes(strings ^ pack_strings(x))[0], factor * signs * amplitudes
        )


def test_work_past_the_limits_is_refused():
    with pytest.raises(SizeLimitError, match="MAX_AMPLITUDE_QUBITS"):
        StabilizerStates.from_generators(*as_target(stim.Tableau(65)).generators)
    states = StabilizerStates.from_generators(*as_target(stim.Tableau(20)).generators)[np.zeros(1000, int)]
    with pytest.raises(SizeLimitError, match="batches"):
        states.amplitudes(strings_of(20))
