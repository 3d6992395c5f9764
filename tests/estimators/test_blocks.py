"""Settings that measure terms in blocks, and ghost terms, against dense matrices."""

import re
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from qiskit import QuantumCircuit
from qiskit.circuit.library import RZZGate
from qiskit.quantum_info import (
    DensityMatrix,
    Operator,
    Pauli,
    SparsePauliOp,
    Statevector,
    random_clifford,
    random_statevector,
)
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel, coherent_unitary_error, depolarizing_error, pauli_error

import labshadow as ls
from expected_warnings import may_warn
from labshadow.calibration import ReadoutCalibration
from labshadow.estimators.grouped import ghosts
from support import FIXTURES, ROOT, assert_consistent, coverage, lopsided_circuit

CHAIN = SparsePauliOp.from_sparse_list(
    [(p * 2, [q, q + 1], w) for q in range(3) for p, w in zip("XYZ", (1, 0.8, 0.6), strict=True)]
    + [("XYZ", [0, 1, 3], 0.5), ("Y", [2], 0.4)],
    4,
)
CIRCUIT = lopsided_circuit(4)
TRUTH = Statevector(CIRCUIT).expectation_value(CHAIN).real
READOUT = ReadoutCalibration.from_rates([0.01, 0.05, 0.03, 0.02], [0.08, 0.02, 0.06, 0.1])
#: The ground state of H3+ by PySCF.
FULL_CI = -1.2275338717


def molecule():
    hamiltonian = ls.to_qubits(ROOT / "examples" / "h3_cation.fcidump", spins="blocked")
    vector = np.linalg.eigh(
        hamiltonian.to_matrix()[np.ix_(two := [s for s in range(64) if s.bit_count() == 2], two)]
    )[1][:, 0]
    ground = Statevector(np.bincount(two, vector.real, 64) / np.linalg.norm(vector.real))
    return hamiltonian, ground


@settings(max_examples=25, derandomize=True, deadline=None)
@given(st.integers(2, 5), st.integers(1, 5), st.integers(0, 10**6))
def test_any_commuting_paulis_become_diagonal_by_few_gates_between_neighbours(n, count, seed):
    paulis = [label[1:] for label in random_clifford(n, seed).to_labels(mode="S")[:count]]
    drawn = ls.GroupedSchedule(paulis, n, settings=None, block=n).draw(0)
    if drawn.paulis is not None:
        assert len(drawn) == 1 == len(SparsePauliOp(paulis).group_commuting(qubit_wise=True))
        return
    circuit = drawn.circuit(0, range(n), True)
    pairs = [[circuit.find_bit(q).index for q in op.qubits] for op in circuit.data if op.name == "cx"]
    assert (
        len(drawn) == 1
        and len(pairs) == drawn.measuring_gates[0] <= n * (n - 1)
        and np.all(np.diff(pairs) == 1)
    )
    unitary = Operator(circuit).data
    for turned in (unitary @ Pauli(each).to_matrix() @ unitary.conj().T for each in paulis):
        assert abs(turned.diagonal()) == pytest.approx(1)


@pytest.mark.parametrize("block", [2, 3, 4])
def test_means_on_a_mixed_state_with_readout_errors(block, here):
    whole = random_statevector(32, block)
    rho = DensityMatrix(whole.data.reshape(2, 16).T @ whole.data.reshape(2, 16).conj())
    schedule = ls.GroupedSchedule(CHAIN, 4, 40, 500, block=block, qubits=range(4), twirl=block == 3)
    data = ls.run(whole, schedule, readout=READOUT, out="run", seed=1)
    assert data.settings.measuring_gates.max() <= 4 * (block - 1)
    for method in ("auto", "split", "matched"):
        assert_consistent(
            ls.expectation("run", CHAIN, method), rho.expectation_value(CHAIN).real, max_stderr=0.04
        )
    each = [rho.expectation_value(pauli).real for pauli in CHAIN.paulis]
    assert_consistent(ls.expectation(data, CHAIN.paulis), each)


def test_blocks_save_shots_and_the_plan_counts_their_gates():
    bonds = SparsePauliOp(["IIXX", "IIYY", "IIZZ", "XYII", "YXII", "ZZII"])
    runs = [ls.run_to_precision(CIRCUIT, bonds, 0.03, seed=1, block=block) for block in (1, 2)]
    for data in runs:
        assert_consistent(
            ls.expectation(data, bonds, "auto"), Statevector(CIRCUIT).expectation_value(bonds).real, 4, 0.034
        )
    assert runs[1].num_shots < 0.7 * runs[0].num_shots
    plan = ls.plan(QuantumCircuit(2), ls.GroupedSchedule("X0 X1 + Y0 Y1", 2, 5, block=2))
    assert plan.measuring_gates == (1, 1) and "1.0 two-qubit gates" in str(plan)


def test_the_noise_of_the_measuring_gates_is_removed_or_its_bias_is_named():
    noise, product = NoiseModel(), QuantumCircuit(4)
    product.u(0.5, 0.4, 0, range(4))
    for low, rate in enumerate((0.01, 0.06, 0.03)):
        noise.add_quantum_error(depolarizing_error(rate, 2), "cx", [low, low + 1])
    schedule, truth = (
        ls.GroupedSchedule(CHAIN, 4, 8, 4000, block=4),
        Statevector(product).expectation_value(CHAIN).real,
    )
    data = ls.run(product, schedule, AerSimulator(noise_model=noise), seed=1)
    with ls.caveats.collected():
        assert_consistent(ls.expectation(data, CHAIN, "auto"), truth, 3.5, 0.02)
    assert data.calibration.damping.coefficients == pytest.approx(np.log([0.99, 0.94, 0.97]), abs=0.004)
    with pytest.warns(ls.LabshadowWarning, match="not calibrated") as said:
        bare = ls.expectation(data.with_calibration(replace(data.calibration, damping=None)), CHAIN, "auto")
    named = float(str(said[0].message).split("about ")[1].split()[0])
    assert 4 * bare.stderr < abs(truth - bare.value) < 1.5 * named


@pytest.mark.parametrize(
    ("error", "turned"),
    [
        (coherent_unitary_error(RZZGate(0.01).to_matrix()), 1),
        (pauli_error([("II", 0.96), ("ZI", 0.02), ("IZ", 0.02)]), 0),
    ],
)
def test_gate_noise_that_the_calibration_cannot_remove_is_named(error, turned):
    noise, circuit, heisenberg = NoiseModel(), QuantumCircuit(2), SparsePauliOp(["XX", "YY", "ZZ"])
    noise.add_all_qubit_quantum_error(error, "cx")
    circuit.u(turned * np.pi / 2, 0, 0, [0, 1])
    circuit.s(1)
    data = ls.run(
        circuit,
        ls.GroupedSchedule(heisenberg, 2, 4, 100_000, block=2),
        AerSimulator(noise_model=noise),
        seed=1,
    )
    with pytest.warns(ls.LabshadowWarning, match="as if it were depolarising") as said:
        found = ls.expectation(data, heisenberg, "auto")
    named = [float(each) for each in re.findall(r"(?:about|up to) ([-\de.]+\d)", str(said[0].message))]
    assert 2 * found.stderr < abs(found.value - (1 - turned)) < named[turned] + 2 * found.stderr


def test_the_bases_of_a_correlated_ground_state_do_not_seem_to_disagree():
    hamiltonian, ground = molecule()
    for seed in range(3):
        data = ls.run(ground, ls.GroupedSchedule(hamiltonian, 6, 300, 100), seed=seed)
        found = ls.expectation(data, hamiltonian, "split")
        (residuals,) = found.error_sources.origins[0].model.residuals
        assert abs(residuals.sum()) < found.stderr / 20 and found.stderr < 1.2 * np.linalg.norm(residuals)


@pytest.mark.parametrize(
    "ask",
    [
        ls.purity,
        ls.density_matrix,
        ls.stabilizer_entropy,
        lambda data: ls.purity(data, [0], "hamming"),
        lambda data: ls.fidelity(data, CIRCUIT),
        lambda data: ls.expectation(data, "X0 X1 X2 Z3"),
        lambda data: ls.expectation(data, CHAIN, "local_duals"),
        lambda data: ls.expectation(data, CHAIN, "tn_ice"),
        ls.fit_mps,
    ],
)
def test_what_blocks_cannot_answer_is_refused(ask):
    with pytest.raises(ls.LabshadowError):
        ask(ls.run(CIRCUIT, ls.GroupedSchedule(CHAIN, 4, 20, 50, block=2), seed=1))


def test_a_stored_run_of_several_goals_in_blocks_is_finished(here):
    import shutil

    shutil.copytree(FIXTURES / "goals_v6", "run")
    found = ls.expectation(ls.resume("run"), [CHAIN, "Y2"], "auto")
    truths = [[TRUTH, Statevector(CIRCUIT).expectation_value(Pauli("IYII")).real], [1.8, 0]]
    assert_consistent(found, truths, max_stderr=0.06)


def test_ghost_terms_cancel_noise_that_no_term_can(monkeypatch):
    hamiltonian, ground = molecule()
    data = ls.run(ground, ls.GroupedSchedule(hamiltonian, 6, 200, 200), seed=1)
    found = ls.expectation(data, hamiltonian, "split")
    monkeypatch.setattr(ghosts, "_MOST_TERMS", 0)
    assert_consistent(found, FULL_CI, 4)
    assert found.stderr < 0.95 * ls.expectation(data, hamiltonian, "split").stderr


@pytest.mark.slow
@may_warn("The run aimed")
def test_runs_to_a_precision_in_blocks_cover():
    found = [
        ls.expectation(
            ls.run_to_precision(CIRCUIT, CHAIN, 0.05, seed=seed, block=2, readout=READOUT), CHAIN, "auto"
        )
        for seed in range(100)
    ]
    assert 0.9 <= coverage(found, TRUTH) <= 0.99 and np.median([each.stderr for each in found]) < 0.052
