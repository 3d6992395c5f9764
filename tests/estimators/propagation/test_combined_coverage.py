"""Intervals of combinations hold the truth in 92% to 98% of repeats, and do not without the covariance."""

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.quantum_info import DensityMatrix

import labshadow as ls
from labshadow.calibration import ReadoutCalibration
from support import READOUT, coverage, exact_purity, exact_value, pauli_table, random_state, sample_paulis

REPEATS = 400
SIZES = pytest.mark.parametrize(("settings", "shots"), [(2000, 1), (300, 100)])


def tilted_state(angle):
    """Complex, mixed and without symmetry. Its qubits are polarised, which correlates their estimates."""
    circuit = QuantumCircuit(3)
    for qubit in range(3):
        circuit.u(angle + 0.1 * qubit, 1.1 - 0.9 * qubit, 0.3, qubit)
    circuit.rxx(0.3, 0, 1)
    circuit.cry(0.8, 1, 2)
    return 0.93 * DensityMatrix(circuit).data + 0.07 * random_state(3, seed=1)


RHO, SIGMA = tilted_state(0.25), tilted_state(0.4)


def runs(settings, shots):
    rng, table = np.random.default_rng(0), pauli_table(RHO)
    return (sample_paulis(table, settings, shots, rng) for _ in range(REPEATS))


def assert_only_the_covariance_covers(formula, repeats, truth):
    """`repeats` holds the formula's arguments. Copies made by hand have the same errors and no covariance."""
    combined = [formula(*parts) for parts in repeats]
    apart = [
        formula(*(ls.Estimate(each.value, each.stderr, each.dof) for each in parts)) for parts in repeats
    ]
    print(f"covered {coverage(combined, truth):.2%}, without the covariance {coverage(apart, truth):.2%}")
    assert 0.92 <= coverage(combined, truth) <= 0.98
    assert not 0.92 <= coverage(apart, truth) <= 0.98


@SIZES
@pytest.mark.slow
def test_a_connected_correlator(settings, shots):
    def connected(zz, z0, z1):
        return zz - z0 * z1

    labels = ["Z0 Z1", "Z0", "Z1"]
    repeats = [ls.expectation(data, labels) for data in runs(settings, shots)]
    assert_only_the_covariance_covers(
        connected, repeats, connected(*(exact_value(RHO, each) for each in labels))
    )


@SIZES
@pytest.mark.slow
def test_a_mutual_information(settings, shots):
    def information(first, second, both):
        return np.log2(both / (first * second))

    subsystems, datasets = [[0], [1, 2], [0, 1, 2]], list(runs(settings, shots))
    repeats = [ls.purity(data, subsystems) for data in datasets]
    truth = information(*(exact_purity(RHO, each) for each in subsystems))
    assert_only_the_covariance_covers(information, repeats, truth)
    direct, by_hand = ls.mutual_information(datasets[0], [0], [1, 2]), information(*repeats[0])
    assert direct.interval() == pytest.approx(by_hand.interval())


@SIZES
@pytest.mark.slow
def test_a_ratio_from_separate_calls(settings, shots):
    sums = [["Z0 Z1", "Z1", "Y2"], ["Z0 Z1", "Z1", "Z0"]]
    repeats = [[ls.expectation(data, " + ".join(each)) for each in sums] for data in runs(settings, shots)]
    truth = np.divide(*(sum(exact_value(RHO, label) for label in each) for each in sums))
    assert_only_the_covariance_covers(np.divide, repeats, truth)


@SIZES
@pytest.mark.slow
def test_a_difference_of_runs_that_share_a_calibration(settings, shots):
    rng, repeats = np.random.default_rng(0), []
    tables = [pauli_table(state, READOUT) for state in (RHO, SIGMA)]
    prepared = np.repeat(np.uint8([[0, 0, 0], [1, 1, 1]]), 100, axis=0)
    for _ in range(REPEATS):
        calibration = ReadoutCalibration.from_shots(prepared, READOUT.misread(prepared, rng))
        both = (sample_paulis(table, settings, shots, rng).with_calibration(calibration) for table in tables)
        repeats.append([ls.expectation(data, "Z0 + Z1 + Z2") for data in both])
    truth = sum(exact_value(RHO - SIGMA, f"Z{qubit}") for qubit in range(3))
    assert_only_the_covariance_covers(np.subtract, repeats, truth)
