"""Factorised purities and fidelities of long chains."""

import numpy as np
import pytest
import stim
from qiskit import QuantumCircuit
from qiskit.quantum_info import DensityMatrix, Kraus, Statevector

import labshadow as ls
from expected_warnings import may_warn
from labshadow.backends import MPSBackend
from labshadow.calibration import ReadoutCalibration
from support import assert_consistent, cluster_circuit, coverage, ghz_circuit, ising_circuit

DAMPING = Kraus([np.diag([1, 0.99]), [[0, (1 - 0.99**2) ** 0.5], [0, 0]]]).to_instruction()


def noisy_step(num_qubits):
    """One Ising step, with relaxation of the first qubit of each pair after its gate."""
    circuit = QuantumCircuit(num_qubits)
    for op in ising_circuit(num_qubits, 1, field=1.1, coupling=0.9).data:
        circuit.append(op)
        if op.name == "rzz":
            circuit.append(DAMPING, op.qubits[:1])
    return circuit


def target(num_qubits):
    return ising_circuit(num_qubits, 1, field=1.1, coupling=0.9)


def exact(num_qubits):
    """(purity, fidelity). Dense matrices show that every further pair of qubits multiplies both by one factor."""
    found = []
    for n in (4, 6, 8):
        rho, psi = DensityMatrix(noisy_step(n)).data, Statevector(target(n)).data
        found.append([np.linalg.norm(rho) ** 2, np.vdot(psi, rho @ psi).real])
    earlier, later = np.array(found[1:]) / found[:-1]
    np.testing.assert_allclose(earlier, later, rtol=1e-5)
    return found[2] * later ** ((num_qubits - 8) / 2)


@pytest.mark.slow
def test_96_noisy_qubits_are_covered():
    data = ls.run(noisy_step(96), ls.PauliSchedule(96, 60_000), seed=1)
    found = ls.purity(data, method="factorized"), ls.fidelity(data, target(96), method="factorized")
    for estimate, truth in zip(found, exact(96), strict=True):
        assert_consistent(estimate, truth, sigmas=3, max_stderr=0.3 * truth)


@pytest.mark.slow
def test_calibrated_values_combine_and_take_any_order_of_qubits():
    readout = ReadoutCalibration.from_rates(np.linspace(0.01, 0.05, 10), np.linspace(0.08, 0.02, 10))
    order = [3, 9, 0, 5, 1, 8, 2, 7, 4, 6]
    circuit = QuantumCircuit(10).compose(noisy_step(10), order)
    data = ls.run(circuit, ls.PauliSchedule(10, 60_000), MPSBackend(readout), seed=1)
    entropy = ls.renyi_entropy(data, order, "factorized", block=2)
    fidelity = ls.fidelity(data, target(10), "factorized", qubits=order, block=2)
    assert_consistent(entropy, -np.log2(exact(10)[0]), max_stderr=0.15)
    assert_consistent(fidelity, exact(10)[1], max_stderr=0.05)
    assert ls.fidelity(data.raw(), target(10), "factorized", qubits=order).value < 0.7 * exact(10)[1]
    assert ls.covariance([entropy, fidelity])[0, 1] < -0.5 * entropy.stderr * fidelity.stderr


@may_warn("Too few", "The factorized")
@pytest.mark.slow
def test_the_error_bar_is_the_real_error():
    whole = ls.run(noisy_step(8), ls.PauliSchedule(8, 200 * 2500), seed=1)
    parts = [whole.select(slice(start, start + 2500)) for start in range(0, whole.num_settings, 2500)]
    found = [ls.purity(part, method="factorized", block=2) for part in parts]
    assert coverage(found, exact(8)[0]) >= 0.92
    assert np.mean([any("far off" in note for note in each.notes) for each in found]) <= 0.02
    assert 0.7 < np.mean([each.stderr for each in found]) / np.std([each.value for each in found]) < 1.4


def test_blocks_that_are_too_small_are_warned_about():
    circuit = QuantumCircuit(12)
    for qubit in (1, 7):  # Bell pairs that skip a block of two, but not one of three
        circuit.h(qubit)
        circuit.cx(qubit, qubit + 3)
    data = ls.run(circuit, ls.PauliSchedule(12, 30_000), seed=1)
    with pytest.warns(ls.LabshadowWarning, match="depends on the block size"):
        assert_consistent(ls.purity(data, method="factorized", block=2), 1 / 16)
    with pytest.raises(ls.UnanswerableError, match="too small for this target"):
        ls.fidelity(data, circuit, "factorized", block=2)
    assert_consistent(ls.purity(data, method="factorized", block=3), 1)


def test_a_ghz_state_fools_every_block_size_and_is_caught():
    data = ls.run(ghz_circuit(14), ls.PauliSchedule(14, 30_000), seed=1)
    with pytest.warns(ls.LabshadowWarning, match="connected correlation"):
        assert_consistent(ls.purity(data, method="factorized"), 0.5)


@pytest.mark.parametrize("link", ["17 0", "1 16", "3 12"])
def test_a_distant_gate_is_caught_where_no_two_qubits_show_it(link):
    data = ls.run(cluster_circuit(18) + stim.Circuit(f"CZ {link}"), ls.PauliSchedule(18, 60_000), seed=1)
    with pytest.warns(ls.LabshadowWarning, match="connected correlation"):
        assert_consistent(ls.purity(data, method="factorized"), 0.25)


def test_a_weak_link_that_the_target_lacks_is_caught():
    chain = QuantumCircuit(12)
    chain.h(range(12))
    chain.cz(range(11), range(1, 12))
    ring = chain.copy()
    ring.cp(0.8, 0, 11)
    with pytest.warns(ls.LabshadowWarning, match="connected correlation"):
        ls.fidelity(ls.run(ring, ls.PauliSchedule(12, 20_000), seed=1), chain, "factorized", block=2)


@may_warn("The factorized .* could not be checked")
@pytest.mark.slow
def test_faults_too_rare_to_be_seen_are_allowed_for():
    cluster, rate = cluster_circuit(12), 0.0005
    noisy = cluster + stim.Circuit(f"Z_ERROR({rate}) {' '.join(map(str, range(12)))}")
    runs = [ls.run(noisy, ls.PauliSchedule(12, 3000), calibrate=False, seed=seed) for seed in range(12)]
    found = [ls.fidelity(data, cluster, "factorized", block=2) for data in runs]
    flawless = [each for each in found if each.value > 1 - 1e-9]
    assert flawless and coverage(flawless, (1 - rate) ** 12) == 1
    assert max(each.stderr for each in flawless) < 0.02


def test_a_short_chain_is_not_approximated():
    data = ls.run(noisy_step(4), ls.PauliSchedule(4, 5000), seed=1)
    assert ls.purity(data, method="factorized").value == pytest.approx(ls.purity(data).value)
    assert ls.fidelity(data, target(4), "factorized").value == pytest.approx(
        ls.fidelity(data, target(4), "matched").value
    )


def test_bad_input_is_named():
    data = ls.run(ghz_circuit(6), ls.PauliSchedule(6, 100), seed=1)
    with pytest.raises(ls.InputError, match="belongs to"):
        ls.purity(data, block=2)
    with pytest.raises(ls.InputError, match="block"):
        ls.purity(data, method="factorized", block=0)
    with pytest.raises(ls.InputError, match="no option blocks"):
        ls.fidelity(data, ghz_circuit(6), "factorized", blocks=2)
    with pytest.raises(ls.UnanswerableError, match="factorized"):
        ls.purity(ls.run(ghz_circuit(6), ls.CliffordSchedule(6, 10), seed=1), method="factorized")
