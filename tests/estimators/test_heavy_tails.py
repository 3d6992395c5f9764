"""States whose weight lies in rare settings: each interval covers, or comes with a warning."""

import numpy as np
import pytest
from qiskit.quantum_info import SparsePauliOp, Statevector
from scipy.stats import binom

import labshadow as ls
from expected_warnings import may_warn
from labshadow.calibration import ReadoutCalibration
from support import (
    after_pauli_errors,
    coverage,
    exact_purity,
    ghz_circuit,
    pauli_table,
    random_state,
    sample_paulis,
)

GHZ6 = np.zeros(64)
GHZ6[[0, -1]] = 0.5**0.5
NOISY_GHZ6 = after_pauli_errors(np.outer(GHZ6, GHZ6), np.full((6, 3), 0.02 / 3))


def runs(circuit, schedule, repeats):
    return [ls.run(circuit, schedule, calibrate=False, seed=seed) for seed in range(repeats)]


@pytest.mark.parametrize("method", ["auto", "shadow", "hamming"])
def test_the_purity_of_a_pure_ghz_state_from_thirty_settings(method):
    with pytest.warns(ls.LabshadowWarning, match="Too few settings"):
        found = ls.purity(ls.run(ghz_circuit(6), ls.PauliSchedule(6, 30, 1000), seed=0), method=method)
    low, high = found.interval()
    assert (
        1 / 64 - 1e-6 <= low < found.value
        and high == pytest.approx(1)
        and found.value + 2.5 * found.stderr > 1
    )


@may_warn("Too few")
@pytest.mark.parametrize("shape", [(30, 1000), (100, 100)])
@pytest.mark.slow
def test_purities_and_entropies_of_a_noisy_ghz_state_cover(shape):
    datasets = runs(ghz_circuit(6, "DEPOLARIZE1(0.02)"), ls.PauliSchedule(6, *shape), 40)
    truth = exact_purity(NOISY_GHZ6, range(6))
    for method in ("shadow", "hamming"):
        found = [ls.purity(data, method=method) for data in datasets]
        assert coverage(found, truth) >= 0.92 and all(each.notes for each in found)
    assert coverage([ls.renyi_entropy(data) for data in datasets], -np.log2(truth)) >= 0.92


@may_warn("Too few")
def test_one_basis_that_was_never_drawn_holds_a_quarter_of_a_purity():
    rng, table = np.random.default_rng(0), pauli_table(np.diag([0.5, 0, 0, 0.5]))
    datasets = (sample_paulis(table, 30, 200, rng) for _ in range(400))
    unlucky = [data for data in datasets if not (data.settings.bases == 2).all(1).any()]
    found = [ls.purity(data) for data in unlucky]
    assert (
        len(found) > 5
        and all(each.value < 0.27 and each.notes for each in found)
        and coverage(found, 0.5) == 1
    )


def test_terms_that_no_setting_measured_add_linearly():
    with pytest.warns(ls.LabshadowWarning, match="allows for that"):
        found = [
            ls.fidelity(d, ghz_circuit(10), "matched")
            for d in runs(ghz_circuit(10), ls.PauliSchedule(10, 10_000), 5)
        ]
    # Every measured stabilizer is exactly 1, so the others are all that is missing.
    assert all(each.value < 0.7 and each.stderr == pytest.approx(1 - each.value, rel=0.02) for each in found)
    assert coverage(found, 1) == 1 and max(each.interval()[1] for each in found) == pytest.approx(1)
    chain = " + ".join(f"Z{q} Z{q + 1}" for q in range(49))
    with pytest.warns(ls.LabshadowWarning, match="allows for that"):
        found = [
            ls.expectation(d, chain, "matched")
            for d in runs(ghz_circuit(50), ls.PauliSchedule(50, 10, 200), 40)
        ]
    assert coverage(found, 49) == 1


@may_warn("Too few", "A few settings", "No setting measured")
@pytest.mark.parametrize("schedule", [ls.PauliSchedule(8, 100, 20), ls.HaarSchedule(8, 40, 50)], ids=repr)
@pytest.mark.slow
def test_the_shadow_allows_for_the_rare_terms_that_its_draw_missed(schedule):
    vector = np.eye(256)[0]
    projector = SparsePauliOp.from_operator(Statevector(vector).to_operator())
    datasets = [ls.Dataset.from_settings(*drawn) for drawn in zeros_measured(schedule, 60)]
    assert coverage([ls.fidelity(data, vector) for data in datasets], 1) >= 0.92
    assert coverage([ls.expectation(data, projector) for data in datasets], 1) >= 0.92


def zeros_measured(schedule, repeats):
    rng = np.random.default_rng(0)
    for seed in range(repeats):
        settings = schedule.draw(seed)
        ones = np.abs(settings.rotations()[:, None, :, 1, 0]) ** 2
        yield settings, rng.random((len(settings), schedule.shots, schedule.num_qubits)) < ones


def test_a_measured_term_bounds_one_that_anticommutes_with_it():
    data = ls.Dataset.from_paulis(["ZZ"] * 20, np.zeros((20, 500, 2)), probabilities={"X": 0.01, "Z": 0.99})
    with pytest.warns(ls.LabshadowWarning, match="No setting measured"):
        bounded, free = ls.expectation(data, ["Z0 + X0 X1", "Z0 Z1 + X0 X1"], "matched")
    assert bounded.stderr < 0.11 and free.stderr == pytest.approx(1, abs=1e-3)


def test_a_few_flipped_shots_near_an_eigenstate():
    """The number of flips is binomial, so the coverage is summed exactly."""
    intervals = [
        ls.expectation(ls.Dataset.from_counts({"Z": {"0": 1000 - flips, "1": flips}}), "Z0").interval()
        for flips in range(60)
    ]
    for rate in (0.002, 0.003, 0.005, 0.007, 0.012):
        covers = [low <= 1 - 2 * rate <= high for low, high in intervals]
        assert binom.pmf(np.arange(60), 1000, rate) @ covers >= 0.94


def test_matched_error_bars_come_from_the_shots_unless_the_settings_disagree():
    rng, bases = np.random.default_rng(0), np.full((4, 1), 2)
    steady, wandering = (
        ls.Dataset.from_paulis(
            bases, rng.random((4, 2000, 1)) < np.reshape(rates, (4, 1, 1)), probabilities={"Z": 1}
        )
        for rates in ([0.3] * 4, [0.2, 0.4, 0.25, 0.35])
    )
    assert ls.expectation(steady, "Z0", "matched").stderr == pytest.approx((0.84 / 8000) ** 0.5, rel=0.03)
    with pytest.warns(ls.LabshadowWarning, match="Too few hits"):
        assert ls.expectation(wandering, "Z0", "matched").stderr == pytest.approx(0.091, rel=0.15)


@pytest.mark.slow
def test_an_overlap_of_datasets_that_share_a_calibration_covers():
    rng, rho = np.random.default_rng(0), random_state(2, seed=3, rank=1)
    readout = ReadoutCalibration.from_rates([0.03, 0.05], [0.08, 0.04])
    table, found = pauli_table(rho, readout), []
    for _ in range(200):
        rates = (rng.binomial(150, each) / 150 for each in (readout.p1_given_0, readout.p0_given_1))
        shared = ReadoutCalibration.from_rates(*rates, shots=150)
        found.append(
            ls.overlap(*(sample_paulis(table, 9, 500, rng, "fixed").with_calibration(shared) for _ in "ab"))
        )
    assert 0.92 <= coverage(found, 1) <= 0.98


@may_warn("Too few")
def test_lopsided_intervals_survive_lists_and_rescaling():
    data = ls.run(ghz_circuit(6), ls.PauliSchedule(6, 30, 1000), seed=0)
    both, alone = ls.purity(data, [[0], range(6)]), ls.purity(data)
    assert both[1].interval() == pytest.approx(alone.interval())
    assert (1 - 2 * alone).interval() == pytest.approx(1 - 2 * np.array(alone.interval()[::-1]))
    assert (both[0] + both[1]).stderr >= alone.stderr * 0.95 and (alone - alone).stderr == 0


@may_warn("Too few", "No setting measured", "A few settings", "Held-out settings", "The state changed")
@pytest.mark.slow
def test_a_few_settings_with_most_of_the_shots():
    rng, vector = np.random.default_rng(0), np.eye(8)[[0, 7]].sum(0) / 2**0.5
    table = pauli_table(np.outer(vector, vector))
    datasets = [sample_paulis(table, 1000, 1, rng) + sample_paulis(table, 10, 1000, rng) for _ in range(150)]
    for estimator, count in (
        (lambda data: ls.expectation(data, "XXX"), 150),
        (lambda data: ls.expectation(data, "Z0 Z1", "median_of_means"), 150),
        (lambda data: ls.expectation(data, "XXX", "local_duals", block_size=2, folds=2), 100),
        (lambda data: ls.fidelity(data, vector), 150),
        (lambda data: ls.purity(data, method="shadow"), 150),
    ):
        assert coverage(list(map(estimator, datasets[:count])), 1) >= 0.92
    assert ls.expectation(datasets[0], "XXX", "auto").stderr < 0.1


def test_a_schedules_own_list_of_bases_is_no_random_draw():
    energy, circuit = "Z0 Z1 + X0 X1 X2", ghz_circuit(3)
    for schedule in (
        ls.DerandomizedSchedule(energy, 3, 200),
        ls.GHZFidelitySchedule(3, 500),
        ls.AllBasesSchedule(3),
    ):
        run = ls.run(circuit, schedule, seed=1)
        data = ls.Dataset.from_settings(schedule.draw(1), run.bits)
        assert data.design == "fixed" and ls.expectation(data, energy).value == pytest.approx(2)
    with pytest.warns(ls.LabshadowWarning, match="do not look drawn"):
        ls.Dataset.from_settings(ls.BasisSchedule(["ZZZ"] * 99).draw(), np.zeros((99, 3)), "random")


@may_warn("Too few")
def test_the_p3_test_of_a_classical_pair_covers_where_its_slope_vanishes():
    rng, table = np.random.default_rng(3), pauli_table(np.diag([0.5, 0, 0, 0.5]))
    found = [ls.p3_test(sample_paulis(table, 100, 100, rng), [0], [1], batches=12) for _ in range(150)]
    assert coverage(found, 0.5**2 - 0.25) >= 0.92
