"""Noise that the shots of a setting share, and noise that lasts over many shots."""

import numpy as np
import pytest

import labshadow as ls
from labshadow.estimators.propagation import scatter
from support import all_bases, bits_of, coverage, draw_outcomes, pauli_table, random_state, sample_paulis

PHASES = np.linspace(-1.5, 1.5, 31)
CHANCES = np.exp(-2 * PHASES**2) / np.exp(-2 * PHASES**2).sum()
VECTORS = np.array([[1, 0, 0, np.exp(1j * phase)] for phase in PHASES]) / 2**0.5
STATES = 0.95 * VECTORS[:, :, None] * VECTORS[:, None].conj() + 0.05 * np.eye(4) / 4
MEAN, TABLES = np.tensordot(CHANCES, STATES, 1), np.array([pauli_table(each) for each in STATES])
XX, BELL = 2 * MEAN[0, 3].real, VECTORS[15]
SQUARE = MEAN @ MEAN

ESTIMATORS = {
    "matched": (lambda data: ls.expectation(data, "X0 X1", "matched"), XX),
    "split": (lambda data: ls.expectation(data, "X0 X1 + 0.1 X0", "split"), XX),
    "median": (lambda data: ls.expectation(data, "X0 X1", "median_of_means"), XX),
    "duals": (lambda data: ls.expectation(data, "X0 X1", "local_duals", block_size=1, folds=2), XX),
    "fidelity": (lambda data: ls.fidelity(data, BELL), (BELL @ MEAN @ BELL).real),
    "matrix": (lambda data: ls.density_matrix(data)[0, 3].imag, 0),
    "purity": (ls.purity, np.trace(SQUARE).real),
    "moment": (ls.trace_moment, np.trace(SQUARE @ MEAN).real),
    "overlap": (lambda data: ls.overlap(data, data), np.trace(SQUARE).real),
    "sum": (lambda data: ls.expectation(data, "X0 Y1") + ls.expectation(data, "Y0 X1"), 0),
}


def wandering(rng, design="fixed", repeats=30, shots=200):
    """A Bell pair whose phase differs from circuit to circuit by 0.5 rad."""
    rows = np.tile(np.arange(9), repeats) if design == "fixed" else rng.integers(9, size=9 * repeats)
    table = TABLES[rng.choice(len(PHASES), len(rows), p=CHANCES), rows]
    return ls.Dataset.from_paulis(all_bases(2)[rows], bits_of(draw_outcomes(table, shots, rng), 2), design)


def leaking(rng, rows, shots, life, design):
    """Qubit 0 of a Bell pair reads 1 for 3% of the time, in stretches of `life` shots."""
    bits = bits_of(draw_outcomes(TABLES[15, rows], shots, rng), 2)
    states = np.arange(2000) % 2
    leaked = np.repeat(states, rng.geometric(np.array([0.03 / 0.97, 1])[states] / life))
    bits[..., 0] |= leaked[20_000:][: bits.size // 2].reshape(len(rows), shots).astype(np.uint8)
    return ls.Dataset.from_paulis(all_bases(2)[rows], bits, design)


@pytest.fixture(autouse=True)
def caveats():
    with ls.caveats.collected() as issued:
        yield issued


@pytest.fixture
def switch_off(monkeypatch):
    def off():
        for level in ("DISAGREEMENT_LEVEL", "MOST_DISAGREEMENT_LEVEL", "ORDER_LEVEL"):
            monkeypatch.setattr(scatter, level, 0)

    return off


@pytest.mark.parametrize("name", ESTIMATORS)
def test_settings_that_disagree_widen_every_error_bar(name, switch_off):
    data = wandering(np.random.default_rng(0))
    widened = ESTIMATORS[name][0](data).stderr
    switch_off()
    assert widened > 2 * ESTIMATORS[name][0](data).stderr


def test_the_widened_error_bar_is_that_of_the_settings_own_means():
    data = wandering(np.random.default_rng(1))
    means = (1 - 2.0 * (data.bits[::9].sum(2) % 2)).mean(1)
    found = ls.expectation(data, "X0 X1")
    assert found.stderr == pytest.approx(means.std(ddof=1) / 30**0.5, rel=1e-3)
    low, high = found.interval()
    assert found.value - low > 1.1 * (high - found.value)  # rare large phases lie below
    assert (
        ls.covariance(ls.expectation(data, ["X0 Y1", "X0 Y1 + 0.01 Z0"]))[0, 1]
        > 0.97 * ls.expectation(data, "X0 Y1").stderr ** 2
    )


@pytest.mark.parametrize(("repeats", "warns"), [(30, True), (1000, False)])
def test_a_mean_warns_only_while_few_settings_carry_the_scatter(repeats, warns):
    data = wandering(np.random.default_rng(1), repeats=repeats)
    assert bool(ls.expectation(data, "X0 X1").notes) == warns


def test_a_large_density_matrix_sees_it_too(switch_off):
    data, rng = wandering(np.random.default_rng(2), repeats=270, shots=20), np.random.default_rng(3)
    others = np.tile(np.repeat(all_bases(2), 9, axis=0), (30, 1))
    bits = np.concatenate([data.bits, rng.integers(2, size=data.bits.shape) * (others != 2)[:, None]], axis=2)
    wide = ls.Dataset.from_paulis(np.hstack([data.settings.bases, others]), bits, "fixed")
    widened = ls.density_matrix(wide).stderr[0, 3].imag
    switch_off()
    assert widened > 1.5 * ls.density_matrix(wide).stderr[0, 3].imag


@pytest.mark.parametrize("method", ["auto", "hamming"])
def test_products_of_shots_are_warned_about_since_they_may_be_biased(method):
    assert (
        "settings-disagree" in ls.purity(wandering(np.random.default_rng(4), "random"), method=method).codes
    )


@pytest.mark.slow
@pytest.mark.parametrize("design", ["fixed", "random"])
def test_coverage_when_settings_disagree(design):
    rng = np.random.default_rng(5)
    datasets = [wandering(rng, design) for _ in range(300)]
    for name in ("matched", "fidelity", "matrix", "purity"):
        estimator, truth = ESTIMATORS[name]
        found = [
            estimator(data) if design == "fixed" or name != "fidelity" else ls.fidelity(data, BELL, "matched")
            for data in datasets
        ]
        assert coverage(found, truth) > 0.95 - 3 * np.sqrt(0.95 * 0.05 / 300), name


@pytest.mark.parametrize("life", [10, 100])
@pytest.mark.slow
def test_a_qubit_that_stays_leaked_is_warned_about(life):
    rng = np.random.default_rng(life)
    found = [ls.expectation(leaking(rng, np.arange(9), 4000, life, "fixed"), "Z0 Z1") for _ in range(100)]
    silent = [each for each in found if "dependent-shots" not in each.codes]
    assert len(silent) <= 5


def test_single_shots_are_widened_by_their_stretches_in_memory_and_streamed(here, switch_off, monkeypatch):
    rng = np.random.default_rng(6)
    data = leaking(rng, rng.integers(9, size=200_000), 1, 300, "random")
    monkeypatch.setattr("labshadow.data.store.directory._BITS_PER_CHUNK", 70_001)
    data.save("run")
    found, streamed = (ls.expectation(each, "Z0 Z1", "matched") for each in (data, "run"))
    assert found.codes == ("dependent-shots",) and streamed.stderr == pytest.approx(found.stderr)
    shuffled = ls.expectation(data.select(rng.permutation(200_000)), "Z0 Z1", "matched")
    switch_off()
    assert (
        found.stderr
        > 2 * shuffled.stderr
        == pytest.approx(2 * ls.expectation(data, "Z0 Z1", "matched").stderr)
    )


@pytest.mark.parametrize("qubits", [1, 3, 40])
@pytest.mark.parametrize("order", ["lowest bit first", "highest bit first", "by count"])
def test_sorted_shots_are_no_order_in_time(qubits, order, caveats):
    rng = np.random.default_rng(qubits)
    shots = (rng.random((3000, qubits)) < 0.3).astype(np.uint8)
    shots = shots[np.lexsort(shots.T[:: 1 if order == "lowest bit first" else -1])]
    if order == "by count":
        kinds, counts = np.unique(shots, axis=0, return_counts=True)
        shots = np.repeat(kinds[np.argsort(-counts, kind="stable")], np.sort(counts)[::-1], axis=0)
    for bases, bits in ((["Z" * qubits], shots[None]), (["Z" * qubits] * 3000, shots)):
        found = ls.expectation(ls.Dataset.from_paulis(bases, bits, "fixed"), ["Z0", f"Z{qubits - 1}"])
        assert found.stderr == pytest.approx((0.84 / 3000) ** 0.5, rel=0.05) and not caveats


@pytest.mark.slow
@pytest.mark.parametrize(
    ("design", "settings", "shots"), [("random", 270, 50), ("fixed", 27, 500), ("random", 5000, 1)]
)
def test_on_clean_data_the_checks_hardly_warn_or_widen(design, settings, shots, switch_off):
    rng, table = np.random.default_rng(7), pauli_table(random_state(3, seed=2))
    datasets = [sample_paulis(table, settings, shots, rng, design) for _ in range(200)]
    questions = (
        lambda d: ls.expectation(d, "X0 Y1 Z2", "matched"),
        ls.purity,
        lambda d: ls.density_matrix(d, [0, 2])[1, 2].real,
    )
    found = [question(data) for data in datasets for question in questions]
    assert np.mean([bool(each.notes) for each in found]) <= 0.01
    switch_off()
    plain = [question(data) for data in datasets for question in questions]
    growth = np.reshape([a.stderr / b.stderr for a, b in zip(found, plain, strict=True)], (200, 3)).mean(0)
    assert growth.max() <= 1.1


@pytest.mark.parametrize(("state", "qubit", "warns"), [("ghz", 0, True), ("plus", 2, False)])
def test_a_burst_that_spares_the_quantitys_shots_shows_in_a_wider_parity(state, qubit, warns):
    vector = np.array([1, 0, 0, 0, 0, 0, 0, 1]) / 2**0.5 if state == "ghz" else np.ones(8) / 8**0.5
    data = sample_paulis(
        pauli_table(np.outer(vector, vector)), 270, 50, rng := np.random.default_rng(1), "fixed"
    )
    bits = data.bits.copy()
    bits[[27, 108], :, qubit] = rng.integers(2, size=(2, 50))  # two settings of XXX
    with ls.caveats.collected():
        found = ls.expectation(ls.Dataset.from_paulis(data.settings.bases, bits, "fixed"), "Z0 Z1")
    assert ("settings-disagree" in found.codes) == warns


@pytest.mark.parametrize("wander", [0, 0.4])
def test_haar_settings_that_fit_no_one_state_warn(wander):
    rng, settings = np.random.default_rng(3), ls.HaarSchedule(2, 150, seed=1).draw()
    vectors = [[1, 0, 0, np.exp(1j * phase)] for phase in rng.normal(0, wander, 150)]
    table = [
        np.abs(np.kron(*turn[::-1]) @ each) ** 2 / 2
        for turn, each in zip(settings.unitaries, vectors, strict=True)
    ]
    data = ls.Dataset.from_settings(settings, bits_of(draw_outcomes(np.array(table), 200, rng), 2))
    with ls.caveats.collected():
        assert ("settings-disagree" in ls.purity(data).codes) == bool(wander)
