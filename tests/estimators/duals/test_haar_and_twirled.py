"""Local duals on Haar data, and on all-bases data whose readout differs between shots."""

import numpy as np
import pytest
from qiskit.quantum_info import Statevector

import labshadow as ls
from expected_warnings import may_warn
from labshadow.calibration import ReadoutCalibration
from labshadow.measurements.ensembles.haar import AxisCells
from support import (
    READOUT,
    ROTATION,
    all_bases,
    assert_consistent,
    bits_of,
    coverage,
    dense_assignment,
    draw_outcomes,
    exact_value,
    lopsided_circuit,
    pauli_table,
    random_state,
)

TERMS = {"Z0": 1.0, "Y0 X1": 0.7, "X0 Y1 Z2": -0.4, "Z1 Z2": 0.5}
ENERGY = "Z0 + 0.7 Y0 X1 - 0.4 X0 Y1 Z2 + 0.5 Z1 Z2"


def energy_of(rho):
    return sum(weight * exact_value(rho, label) for label, weight in TERMS.items())


def test_each_cell_has_the_area_and_the_mean_axis_that_its_effect_says():
    heights, turns = np.meshgrid((np.arange(800) + 0.5) / 400 - 1, (np.arange(400) + 0.5) * np.pi / 200)
    radii = np.sqrt(1 - heights**2)
    axes = np.stack([radii * np.cos(turns), radii * np.sin(turns), heights], -1).reshape(-1, 1, 3)
    cells, inverted = AxisCells.of(axes, np.zeros((len(axes), 1), np.uint8))
    sums = np.array([np.bincount(cells.cells[:, 0], each) for each in (axes[:, 0] * (1 - 2.0 * inverted)).T])
    assert np.bincount(cells.cells[:, 0]) / len(axes) == pytest.approx(cells.choice_probabilities(0))
    np.testing.assert_allclose(sums.T / (len(axes) / 32), 2 * cells.effects(0)[:, 0, 1:], atol=1e-4)


@may_warn("Held-out settings showed no gain")
def test_haar_data_with_unequal_readout_errors():
    circuit, rng = lopsided_circuit(), np.random.default_rng(0)
    data = ls.run(circuit, ls.HaarSchedule(3, 60_000), seed=1)
    data = ls.Dataset.from_settings(data.settings, READOUT.misread(data.shot_bits, rng)).with_calibration(
        READOUT
    )
    rho = Statevector(circuit).to_operator().data
    found = ls.expectation(data, [ENERGY, *TERMS], "local_duals")
    assert_consistent(found, [energy_of(rho), *(exact_value(rho, label) for label in TERMS)], max_stderr=0.03)
    assert (
        (found[0] - ls.expectation(data, ENERGY)).stderr
        < found[0].stderr
        < ls.expectation(data, ENERGY).stderr
    )


@pytest.mark.slow
def test_haar_duals_gain_on_a_product_state_and_cover():
    schedule, rng, found, plain = ls.HaarSchedule(3, 2000), np.random.default_rng(0), [], []
    for seed in range(300):
        settings = schedule.draw(seed)
        data = ls.Dataset.from_settings(
            settings, rng.random((2000, 3)) < abs(settings.unitaries[..., 1, 0]) ** 2
        )
        found.append(ls.expectation(data, "Z0 Z1 Z2", "local_duals", block_size=1, folds=2))
        plain.append(ls.expectation(data, "Z0 Z1 Z2").value)
    values = np.array([each.value for each in found])
    assert values.std() < 0.7 * np.std(plain) and abs(values.mean() - 1) < 3.5 * values.std() / 300**0.5
    assert coverage(found, 1) >= 0.92


def test_rotations_that_are_not_haar_random_are_refused():
    bases = np.random.default_rng(0).integers(3, size=(300, 2))
    data = ls.Dataset.from_unitaries(np.array(ROTATION)[bases], np.zeros((300, 2)))
    with pytest.raises(ls.UnanswerableError, match="Haar-random"):
        ls.expectation(data, "Z0", "local_duals")
    with pytest.raises(ls.UnanswerableError, match="TN-ICE needs finitely many"):
        ls.expectation(ls.run(lopsided_circuit(), ls.HaarSchedule(3, 100), seed=1), "Z0", "tn_ice")


def twirled_table(rho, settings, readout):
    """Each basis's outcomes after its own flips, the readout, and undoing the flips."""
    rows = [all_bases(3).tolist().index(basis) for basis in settings.bases.tolist()]
    flipped = np.arange(8) ^ (settings.flips @ [1, 2, 4])[:, None]
    read = np.take_along_axis(pauli_table(rho)[rows], flipped, 1) @ dense_assignment(readout).T
    return np.take_along_axis(read, flipped, 1)


LATER = ReadoutCalibration.from_rates([0.2, 0.01, 0.1], [0.02, 0.2, 0.01])


def all_bases_run(rho, readout, shots, seed, rng=None):
    """With a generator the shots are drawn. Without one they are in their exact proportions, up to rounding."""
    settings = ls.AllBasesSchedule(3, twirl=True).draw(seed)
    table = twirled_table(rho, settings, readout)
    if rng is None:
        outcomes = (((np.arange(shots) + 0.5) / shots)[:, None] > table.cumsum(1)[:, None, :-1]).sum(2)
    else:
        outcomes = draw_outcomes(table, shots, rng)
    return ls.Dataset.from_settings(settings, bits_of(outcomes, 3), "fixed").with_calibration(readout)


def test_any_twirl_and_several_calibrations_leave_no_bias():
    rho, rng = random_state(3, seed=5), np.random.default_rng(0)
    duals = ls.LocalDuals.fit(all_bases_run(random_state(3, seed=6), READOUT, 200, 0, rng), block_size=2)
    one, other = all_bases_run(rho, READOUT, 4000, 1), all_bases_run(rho, LATER, 4000, 2)
    for data in (one, other, one + other):
        assert duals.estimate(data, ENERGY).value == pytest.approx(energy_of(rho), abs=1e-3)


@may_warn("Held-out settings showed no gain")
@pytest.mark.slow
def test_twirled_all_bases_data_cover():
    rho, rng = random_state(3, seed=5, rank=1), np.random.default_rng(1)
    runs = (all_bases_run(rho, READOUT, 60, seed, rng) for seed in range(200))
    found = [ls.expectation(data, ENERGY, "local_duals", block_size=1, folds=2) for data in runs]
    assert 0.92 <= coverage(found, energy_of(rho)) <= 0.98
