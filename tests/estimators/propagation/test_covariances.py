"""Covariances agree with the spread over repeated experiments."""

import numpy as np
import pytest
from qiskit.quantum_info import DensityMatrix, Statevector

import labshadow as ls
from expected_warnings import may_warn
from labshadow.calibration import ReadoutCalibration
from support import (
    READOUT,
    all_bases,
    bits_of,
    coverage,
    draw_outcomes,
    exact_purity,
    lopsided_circuit,
    pauli_table,
    random_state,
    sample_paulis,
    tensor,
)

TARGET = Statevector(lopsided_circuit())
RHO = 0.75 * DensityMatrix(TARGET).data + 0.25 * random_state(3, seed=1)
SIGMA = 0.7 * RHO + 0.3 * random_state(3, seed=2)
ENERGY = "Z0 + 0.8 Z0 Z1 - 0.6 Y1 X2"


def assert_matches_the_spread(experiment, repeats=200, predictions=20):
    """Compare the variances of every sum and difference of two estimates, which shows strong correlations too."""
    found = [experiment() for _ in range(repeats)]
    seen = np.cov([[each.value for each in estimates] for estimates in found], rowvar=False)
    errors = np.sqrt(np.mean([[each.stderr**2 for each in estimates] for estimates in found], axis=0))
    seen, some = seen / np.outer(errors, errors), found[:predictions]
    scaled = [estimates[0] * 0 + estimates for estimates in some]
    for sign in (1, -1):
        ours = np.mean(
            [((each / errors)[:, None] + sign * each / errors).stderr ** 2 for each in scaled], axis=0
        )
        theirs = np.add.outer(seen.diagonal(), seen.diagonal()) + 2 * sign * seen
        # Four standard errors of a sample variance, on a logarithmic scale.
        misfit = np.abs(np.log((ours + 0.01) / (theirs + 0.01)))
        assert misfit.max() < 4 * np.sqrt(2 / repeats), f"{misfit.round(2)}"
    matrix = np.mean([ls.covariance(estimates) for estimates in some], axis=0)
    ours, theirs = (m / np.sqrt(np.outer(m.diagonal(), m.diagonal())) for m in (matrix, seen))
    assert np.abs(ours - theirs).max() < 4 / np.sqrt(repeats)


@may_warn("No setting measured")
@pytest.mark.parametrize(
    ("design", "settings", "shots"), [("random", 1000, 1), ("random", 200, 20), ("fixed", 27, 40)]
)
@pytest.mark.slow
def test_every_estimator_on_the_same_shots(design, settings, shots):
    rng, tables = np.random.default_rng(0), [pauli_table(RHO), pauli_table(SIGMA)]

    def experiment():
        data, other = (sample_paulis(table, settings, shots, rng, design) for table in tables)
        element = ls.density_matrix(data, [0, 1])[0, 1]
        return [
            *(ls.expectation(data, ENERGY, method) for method in ("shadow", "matched")),
            ls.fidelity(data, TARGET),
            ls.purity(data, [0, 2]),
            ls.renyi_entropy(data, [0, 1, 2], "hamming" if shots > 1 else "shadow"),
            ls.trace_moment(data, [0, 2], batches=12),
            ls.partial_transpose_moment(data, [0], [2], batches=12),
            ls.overlap(data, other, [0, 2]),
            ls.purity(other, [0, 2]),
            element.real,
            element.imag,
        ]

    assert_matches_the_spread(experiment)


def test_two_estimators_of_one_purity_differ_by_the_pairs_that_batches_leave_out():
    rng, table = np.random.default_rng(0), pauli_table(RHO)
    datasets = (sample_paulis(table, 500, 1, rng) for _ in range(150))
    found = [
        ls.trace_moment(data, order=2, batches=8) - ls.purity(data, method="shadow") for data in datasets
    ]
    errors = np.array([each.stderr for each in found[:20]])
    assert np.sqrt(np.mean(errors**2)) == pytest.approx(np.std([each.value for each in found]), rel=0.25)


@pytest.mark.slow
def test_the_median_of_means():
    rng, table = np.random.default_rng(0), pauli_table(RHO)

    def experiment():
        data = sample_paulis(table, 1000, 1, rng)
        return [*ls.expectation(data, [ENERGY, "Z0"], "median_of_means"), ls.expectation(data, ENERGY)]

    # Its distance from the mean is a single draw, so its predicted variance takes every repeat to average.
    assert_matches_the_spread(experiment, predictions=200)


@pytest.mark.parametrize(("design", "settings", "shots"), [("random", 1500, 1), ("fixed", 27, 50)])
@pytest.mark.slow
def test_the_second_order_part_near_the_maximally_mixed_state(design, settings, shots):
    rng, rho = np.random.default_rng(0), 0.05 * RHO + 0.95 * np.eye(8) / 8
    table, subsystems = pauli_table(rho), [[0], [1, 2], [0, 1, 2]]
    datasets = [sample_paulis(table, settings, shots, rng, design) for _ in range(300)]
    truth = np.log2(np.prod([exact_purity(rho, each) for each in subsystems] ** np.array([-1, -1, 1])))
    informations = [ls.mutual_information(data, [0], [1, 2]) for data in datasets]
    values, errors = np.transpose([(each.value, each.stderr) for each in informations])
    # The jackknife alone would be too large by sqrt(2).
    assert np.sqrt(np.mean(errors**2)) == pytest.approx(values.std(), rel=0.2)
    assert coverage(informations, truth) >= 0.92


@pytest.mark.slow
@may_warn("No state gives")
def test_the_mutual_information_of_a_nearly_pure_product_state():
    rho = 0.98 * tensor(random_state(1, seed, rank=1) for seed in range(3)) + 0.02 * RHO
    rng, table = np.random.default_rng(0), pauli_table(rho)
    truth = np.log2(exact_purity(rho, [0, 1]) / exact_purity(rho, [0]) / exact_purity(rho, [1]))
    found = [ls.mutual_information(sample_paulis(table, 400, 1, rng), [0], [1]) for _ in range(400)]
    assert 0.92 <= coverage(found, truth) <= 0.98


@may_warn("Too few hits")
@pytest.mark.parametrize(("design", "settings", "shots"), [("random", 300, 2), ("fixed", 27, 25)])
@pytest.mark.slow
def test_fitted_duals(design, settings, shots):
    rng, table = np.random.default_rng(0), pauli_table(RHO)
    fitted = ls.TNICE.from_state(TARGET, ENERGY, sweeps=2)

    def experiment():
        data = sample_paulis(table, settings, shots, rng, design)
        local = ls.expectation(data, [ENERGY, "Z0"], "local_duals", block_size=1, folds=2)
        return [*local, fitted.estimate(data), ls.expectation(data, ENERGY)]

    assert_matches_the_spread(experiment)


@may_warn("The state changed")
@pytest.mark.parametrize("shots", [1, 20])
@pytest.mark.slow
def test_selections_merges_and_shared_settings(shots):
    rng, tables = np.random.default_rng(0), [pauli_table(RHO), pauli_table(SIGMA)]

    def measured(table, rows):
        return ls.Dataset.from_paulis(all_bases(3)[rows], bits_of(draw_outcomes(table[rows], shots, rng), 3))

    def experiment():
        rows = rng.integers(27, size=400)
        data, twin = measured(tables[0], rows), measured(tables[1], np.sort(rows))
        merged = data + sample_paulis(tables[0], 300, shots, rng)
        related = [data, twin, merged, data.select(slice(250)), data.select(slice(150, None))]
        return [
            *(ls.expectation(each, ENERGY) for each in related),
            ls.purity(merged),
            ls.overlap(data, twin),
        ]

    assert_matches_the_spread(experiment)


@pytest.mark.slow
def test_raw_and_calibrated_values_and_an_overlap_that_share_a_calibration():
    rng, tables = np.random.default_rng(0), [pauli_table(state, READOUT) for state in (RHO, SIGMA)]
    prepared = np.repeat(np.uint8([[0, 0, 0], [1, 1, 1]]), 300, axis=0)

    def experiment():
        calibration = ReadoutCalibration.from_shots(prepared, READOUT.misread(prepared, rng))
        data, other = (
            sample_paulis(table, 27, 200, rng, "fixed").with_calibration(calibration) for table in tables
        )
        return [
            *(ls.expectation(each, "Z0") for each in (data, data.raw(), other)),
            ls.overlap(data, other, [0]),
            ls.purity(data, [0]),
            ls.density_matrix(other, [0])[0, 0].real,
        ]

    assert_matches_the_spread(experiment)
