"""Calibrations and settings that a user brings are matched to the data, or doubted."""

import json
from pathlib import Path

import numpy as np
import pytest
import stim
from qiskit import QuantumCircuit
from qiskit.quantum_info import DensityMatrix

import labshadow as ls
from expected_warnings import may_warn
from labshadow.calibration import CliffordDamping, ReadoutCalibration
from labshadow.calibration.matching import matched
from labshadow.measurements.povm import rotations_to
from support import (
    assert_consistent,
    bits_of,
    born,
    dense_assignment,
    draw_outcomes,
    exact_value,
    lopsided_circuit,
)

UP, DOWN, PHYSICAL = [0.01, 0.08, 0.03, 0.2], [0.15, 0.02, 0.1, 0.05], [7, 3, 9, 4]
RATES = ReadoutCalibration.from_rates(UP, DOWN, shots=1000, physical_qubits=PHYSICAL)


@may_warn("The calibration is of physical qubits .* reordered")
def test_a_saved_calibration_follows_the_physical_qubits(here):
    circuit, saved = QuantumCircuit(3), ls.calibrate("fake_manila", [0, 1, 2], 20_000, seed=1)
    circuit.x(0)
    data = ls.run(circuit, ls.BasisSchedule(["ZZZ"], 8000), "fake_manila", saved, "run", 1, layout=[2, 1, 0])
    assert_consistent(ls.expectation(data, ["Z0", "Z2"]), [-1, 1], max_stderr=0.02)
    subset = ls.run(circuit, ls.PauliSchedule(2, 50, qubits=[2, 0]), "fake_manila", saved, layout=[0, 1, 2])
    assert subset.calibration.p0_given_1 == pytest.approx(saved.p0_given_1[[2, 0]])
    with pytest.raises(ls.InputError, match=r"no rates for \[3\]"):
        ls.plan(circuit, ls.PauliSchedule(3), "fake_manila", saved, layout=[1, 2, 3])
    manifest = json.loads(Path("run/manifest.json").read_text())
    manifest["calibrations"] = [saved.to_record().model_dump(mode="json")]  # stored as it was given
    Path("run/manifest.json").write_text(json.dumps(manifest))
    assert ls.expectation("run", "Z0").value == pytest.approx(ls.expectation(data, "Z0").value)


def test_imported_data_are_told_their_physical_qubits():
    data = ls.Dataset.from_counts({"ZZ": {"01": 5}})
    picked = data.with_calibration(RATES, physical_qubits=[4, 7]).calibration
    assert picked.p1_given_0 == pytest.approx([0.2, 0.01]) and picked.rate_stderr == pytest.approx(
        RATES.rate_stderr[[3, 0]]
    )
    for qubits, message in ((None, "physical_qubits="), ([4], "reads 2 qubits")):
        with pytest.raises(ls.InputError, match=message):
            data.with_calibration(RATES, physical_qubits=qubits)


def test_groups_and_damping_are_reordered_or_reduced():
    joint = np.random.default_rng(0).dirichlet(np.ones(4), 4).T * 0.2 + 0.8 * np.eye(4)
    damping = CliffordDamping(np.array([-0.1, 0, -0.01, -0.02, -0.03, -0.04]), np.eye(6))
    whole = ReadoutCalibration(
        ((0, 2), (1,), (3,)), (joint, *RATES.matrices[1::2]), None, RATES.origin, damping=damping
    )
    order = [2, 3, 1, 0]
    moved, doubts = matched(whole, 4, [PHYSICAL[bit] for bit in order])
    relabelled = bits_of(np.arange(16), 4) @ 2 ** np.array(order)
    assert dense_assignment(moved) == pytest.approx(dense_assignment(whole)[np.ix_(relabelled, relabelled)])
    assert moved.damping.factors(np.eye(4)) == pytest.approx(damping.factors(np.eye(4))[order])
    assert len(doubts) == 1 and "reordered" in doubts[0]
    part, doubts = matched(whole, 2, [9, 3])
    assert part.p1_given_0 == pytest.approx([joint[2:, :2].sum() / 2, 0.08]) and part.damping is None
    assert "jointly" in doubts[0] and "only readout" in doubts[1]


def test_fidelities_given_as_error_rates_are_dead_but_a_measured_inversion_is_corrected():
    data = ls.Dataset.from_counts({"Z": {"1": 99, "0": 1}})
    with pytest.warns(ls.LabshadowWarning, match="If these are fidelities"):
        mistaken = ReadoutCalibration.from_rates([0.99], [0.99])
    with pytest.raises(ls.UnanswerableError, match="dead"):
        ls.expectation(data.with_calibration(mistaken), "Z0")
    prepared = np.repeat([[0], [1]], 500, axis=0)
    assert (
        ls.expectation(
            data.with_calibration(ReadoutCalibration.from_shots(prepared, 1 - prepared)), "Z0"
        ).value
        > 0.9
    )


def test_cliffords_on_single_qubits_are_read_as_paulis():
    rng, rho, singles = (
        np.random.default_rng(1),
        DensityMatrix(lopsided_circuit()).data,
        list(stim.Tableau.iter_all(1)),
    )
    cliffords = [singles[a] + singles[b] + singles[c] for a, b, c in rng.integers(24, size=(1500, 3))]
    chances = np.array([born(rho, each.to_unitary_matrix(endian="little")) for each in cliffords])
    with pytest.warns(ls.LabshadowWarning, match="each qubit alone"):
        data = ls.Dataset.from_cliffords(cliffords, bits_of(draw_outcomes(chances, 2, rng), 3))
    labels = ["Z0", "Y0", "X1", "Y2", "Y0 Z1"]
    assert_consistent(
        ls.expectation(data, labels), [exact_value(rho, label) for label in labels], max_stderr=0.08
    )


@pytest.mark.parametrize("kind", ["two layers", "real"])
def test_other_ensembles_of_cliffords_are_doubted(kind):
    rng, pairs = np.random.default_rng(1), ls.CliffordSchedule(2, 1500).draw(1)
    cliffords = []
    for row in range(300):
        clifford = stim.Tableau(6)
        for place, first in enumerate((0, 2, 4, 1, 3) if kind == "two layers" else ()):
            clifford.append(pairs.tableau(5 * row + place), [first, first + 1])
        for _ in range(100 * (kind == "real")):
            gate = stim.Tableau.from_named_gate(rng.choice(["H", "CX"]))
            clifford.append(gate, rng.permutation(6)[: len(gate)].tolist())
        cliffords.append(clifford)
    with pytest.warns(ls.LabshadowWarning, match="do not look drawn uniformly"):
        assert ls.Dataset.from_cliffords(cliffords, np.zeros((300, 6))).provenance.notes


def test_rotations_with_a_uniform_polar_angle_are_doubted():
    polar, azimuth = np.random.default_rng(1).uniform(0, np.pi, (2, 300, 3))
    with pytest.warns(ls.LabshadowWarning, match="do not look Haar-random"):
        ls.Dataset.from_unitaries(rotations_to(polar, 2 * azimuth), np.zeros((300, 3)))


@pytest.mark.parametrize("kind", [ls.HaarSchedule, ls.CliffordSchedule])
def test_true_draws_are_not_doubted(kind):
    shapes = [(1, 3), (1, 500), (2, 40), (3, 2000), (8, 300), (70, 20)]
    assert not any(kind(*shape).draw(seed).doubt() for shape in shapes for seed in range(10))


def test_physical_qubits_cannot_pick_from_a_calibration_that_names_none():
    data = ls.Dataset.from_counts({"ZZ": {"11": 5}})
    with pytest.warns(ls.LabshadowWarning, match="does not name its physical qubits"):
        data.with_calibration(ReadoutCalibration.from_rates([0, 0.1], [0, 0.2]), physical_qubits=[1, 0])


@pytest.mark.parametrize("names", [[5, 6], [5, 6, 7, 8], [5, 5, 6]])
def test_a_calibration_names_each_of_its_qubits_once(names):
    prepared = np.arange(400)[:, None].repeat(3, axis=1) % 2
    signals = np.random.default_rng(1).normal(prepared, 0.1)
    for build, given in (
        (ReadoutCalibration.from_rates, (UP[:3], DOWN[:3])),
        (ReadoutCalibration.from_shots, (prepared, prepared)),
        (ReadoutCalibration.from_signals, (prepared, signals)),
    ):
        with pytest.raises(ls.InputError, match="each of the 3 qubits once"):
            build(*given, physical_qubits=names)
