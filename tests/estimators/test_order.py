"""No estimate depends on the order in which settings and shots were stored."""

from collections import Counter
from dataclasses import replace

import numpy as np
import pytest
import stim

import labshadow as ls
from expected_warnings import may_warn
from labshadow.calibration import ReadoutCalibration
from labshadow.data.kinship import numbered
from support import (
    READOUT,
    assert_consistent,
    coverage,
    exact_value,
    lopsided_circuit,
    pauli_table,
    random_state,
    reduced,
    sample_paulis,
)

ENERGY = "0.8 Z0 Z1 - 0.5 X0 Y2 + 0.3 Y1"


def in_sorted_order(data):
    """As grouped jobs and tables of counts give them: by setting, then by outcome."""
    rows = next(iter(data.settings.row_arrays().values())).reshape(data.num_settings, -1).real
    data = data.select(np.lexsort([*data.shot_bits[data.offsets[:-1]].T, *rows.T]))
    owners = np.repeat(np.arange(data.num_settings), data.shots_per_setting)
    return replace(data, shot_bits=data.shot_bits[np.lexsort([*data.shot_bits.T, owners])])


def as_counts(data):
    return ls.Dataset.from_counts(
        {
            "".join("XYZ"[basis] for basis in bases[::-1]): Counter(
                "".join(map(str, shot[::-1])) for shot in shots
            )
            for bases, shots in zip(data.settings.bases, data.bits, strict=True)
        }
    )


ESTIMATORS = {
    "shadow": lambda data, _: ls.expectation(data, ENERGY),
    "matched": lambda data, _: ls.expectation(data, ENERGY, "matched"),
    "median": lambda data, _: ls.expectation(data, ENERGY, "median_of_means"),
    "local duals": lambda data, _: ls.expectation(data, ENERGY, "local_duals"),
    "fidelity": lambda data, _: ls.fidelity(data, np.eye(8)[0]),
    "purity": lambda data, _: ls.purity(data, [0, 2]),
    "moment": lambda data, _: ls.trace_moment(data, [0, 2], batches=12),
    "transposed": lambda data, _: ls.partial_transpose_moment(data, [0], [2], batches=12),
    "p3": lambda data, _: ls.p3_test(data, [0], [2], batches=12),
    "overlap": lambda data, other: ls.overlap(data, other, [0, 2]),
    "cross fidelity": lambda data, other: ls.cross_fidelity(data, other, [0, 2]),
}
OTHERS = {
    "matrix": lambda data, _: ls.density_matrix(data, [1]),
    "default moment": lambda data, _: ls.trace_moment(data, [1]),
    "tn-ice": lambda data, _: ls.expectation(data, "Z0 Z1 - X0", "tn_ice", sweeps=2),
    "posterior": lambda data, _: ls.posterior(data, ls.priors.Depolarized(lopsided_circuit())).fidelity(
        lopsided_circuit()
    ),
}
SCHEDULES = {
    "pauli": ls.PauliSchedule(3, 400, 3, twirl=True),
    "fixed": ls.AllBasesSchedule(3, 100),
    "haar": ls.HaarSchedule(3, 100, 4),
    "clifford": ls.CliffordSchedule(3, 300, 2),
    "povm": ls.POVMSchedule(ls.POVM.tetrahedron(), 3, 1, 600),
}
NOT_ASKED = {
    "haar": ("matched", "local duals", "tn-ice", "moment", "transposed", "p3"),
    "clifford": ("local duals", "tn-ice"),
    "povm": ("matched",),
}


@may_warn(
    "With no gain",
    "Held-out settings showed no gain",
    "The data conflict",
    "The prior is doing the work",
    "No state gives",
)
@pytest.mark.parametrize("kind", SCHEDULES)
def test_sorting_changes_no_estimate(kind):
    pair = [ls.run(lopsided_circuit(), SCHEDULES[kind], seed=seed) for seed in (1, 2)]
    if kind == "pauli":
        halves = pair[0].select(slice(200)), pair[0].select(slice(200, None))
        pair[0] = halves[0].with_calibration(READOUT) + halves[1].with_calibration(
            ReadoutCalibration.from_rates([0.03] * 3, [0.01] * 3, shots=500)
        )
    for name, estimator in (ESTIMATORS | OTHERS).items():
        if name not in NOT_ASKED.get(kind, ()):
            drawn, ordered = estimator(*pair), estimator(*map(in_sorted_order, pair))
            assert ordered.value == pytest.approx(drawn.value, abs=1e-9), name
            assert ordered.stderr == pytest.approx(drawn.stderr, rel=1e-6), name


def test_sorted_haar_data_are_not_cut_consecutively():
    data = ls.run(stim.Circuit("H 0\nCX 0 1"), ls.HaarSchedule(2, 3000), seed=1)
    ordered = data.select(np.argsort(np.abs(data.settings.unitaries[:, 0, 0, 0])))
    first, second = (
        ls.trace_moment(each, batches=8) for each in (ordered, ordered.select(slice(None, None, -1)))
    )
    assert first.value == pytest.approx(second.value)
    assert_consistent(first, 1, max_stderr=0.15)


@may_warn("Held-out settings showed no gain")
@pytest.mark.parametrize("form", ["sorted", "counts"])
@pytest.mark.slow
def test_estimators_are_unbiased_and_cover(form):
    rng, rho = np.random.default_rng(7), random_state(3, seed=4)
    sigma, repeats = 0.6 * rho + 0.4 * random_state(3, seed=5), 300
    store, shape = (
        (in_sorted_order, (1500, 1, rng)) if form == "sorted" else (as_counts, (27, 100, rng, "fixed"))
    )
    tables = pauli_table(rho), pauli_table(sigma)
    pairs = [[store(sample_paulis(table, *shape)) for table in tables] for _ in range(repeats)]
    energy = 0.8 * exact_value(rho, "Z0 Z1") - 0.5 * exact_value(rho, "X0 Y2") + 0.3 * exact_value(rho, "Y1")
    mine, theirs = reduced(rho, [0, 2]), reduced(sigma, [0, 2])
    own, flipped = (
        np.linalg.eigvalsh(m) for m in (mine, mine.reshape(2, 2, 2, 2).swapaxes(1, 3).reshape(4, 4))
    )
    cross = np.trace(mine @ theirs).real
    truths = [*[energy] * 4, rho[0, 0].real, (own**2).sum(), (own**3).sum(), (flipped**3).sum()]
    truths += [
        (flipped**2).sum() ** 2 - (flipped**3).sum(),
        cross,
        cross / max((own**2).sum(), np.linalg.norm(theirs) ** 2),
    ]
    for (name, estimator), truth in zip(ESTIMATORS.items(), truths, strict=True):
        found = [estimator(*pair) for pair in pairs[: 100 if name == "local duals" else None]]
        values, slack = np.array([each.value for each in found]), 3 * np.sqrt(0.95 * 0.05 / len(found))
        assert abs(values.mean() - truth) < 3.5 * values.std() / np.sqrt(len(found)), name
        assert coverage(found, truth) > 0.95 - slack, name
        assert np.median([each.stderr for each in found]) < 1.3 * values.std(), name


@may_warn("No state gives")
@pytest.mark.slow
def test_two_count_tables_of_one_pure_state_overlap_at_one():
    rng, table = np.random.default_rng(1), pauli_table(np.diag(np.eye(8)[0]))
    pairs = [[as_counts(sample_paulis(table, 27, 200, rng, "fixed")) for _ in range(2)] for _ in range(300)]
    # The larger of two equal purities comes out high by about half its error bar.
    for function, tolerance in ((ls.overlap, 0.002), (ls.cross_fidelity, 0.006)):
        found = [function(*pair) for pair in pairs]
        assert (
            np.mean([each.value for each in found]) == pytest.approx(1, abs=tolerance)
            and coverage(found, 1) >= 0.92
        )


def test_snapshots_sorted_by_basis():
    data = in_sorted_order(
        sample_paulis(pauli_table(np.diag(np.eye(8)[0])), 3000, 1, np.random.default_rng(1))
    )
    assert_consistent(ls.p3_test(data, [0], [1]), 0, sigmas=3, max_stderr=0.08)
    assert_consistent(ls.expectation(data, "Z0", "median_of_means"), 1, max_stderr=0.05)


@may_warn("Too few shots", "Too few settings")
@pytest.mark.parametrize("kind", [ls.PauliSchedule, ls.HaarSchedule, ls.CliffordSchedule])
@pytest.mark.parametrize("kept", [20, 14])
@pytest.mark.slow
def test_a_shared_setting_never_meets_itself_in_any_order(kind, kept):
    """Meeting itself, it would raise the mean by a third or more."""
    circuit, values = lopsided_circuit(4), []
    for seed in range(60):
        first, second = (
            ls.run(circuit, kind(4, 20, 100, seed=seed), seed=own) for own in (2 * seed, 2 * seed + 1)
        )
        values.append(ls.overlap(first.select(slice(kept)), in_sorted_order(second)).value)
    assert abs(np.mean(values) - 1) < min(3.5 * np.std(values) / np.sqrt(len(values)), 0.25)


def test_a_dataset_against_itself_gives_its_purity():
    data = sample_paulis(pauli_table(np.eye(8) / 8), 27, 64, np.random.default_rng(1), "fixed")
    assert_consistent(ls.overlap(data, in_sorted_order(data)), 1 / 8, sigmas=3, max_stderr=0.02)


def test_reordered_copies_are_still_recognised():
    schedule = ls.PauliSchedule(5, 400, seed=1)
    data, same_settings = (ls.run(lopsided_circuit(5), schedule, seed=seed) for seed in (1, 2))
    for other, message in ((data, "same shots"), (same_settings, "share their random settings")):
        with pytest.raises(ls.InputError, match=message):
            data + in_sorted_order(other)
    with pytest.raises(ls.InputError, match="was fitted to"):
        ls.LocalDuals.fit(data).estimate(in_sorted_order(data), "Z0")


@may_warn("Too few shots", "Too few settings")
@pytest.mark.slow
def test_shared_settings_are_found_when_some_are_lost_and_no_seed_is_known():
    def share_draws(*datasets):
        return bool(len(np.intersect1d(*(each.draws for each in numbered(datasets)))))

    found, alarms = [], 0
    for seed in range(100):
        first, second, other = (
            ls.run(lopsided_circuit(), ls.PauliSchedule(3, 60, 50, seed=draw), seed=3 * seed + own)
            for own, draw in enumerate((seed, seed, seed + 1000))
        )
        kept = ls.Dataset.from_paulis(second.settings.bases[47::-1], second.bits[47::-1])
        found.append(ls.overlap(first, kept).value)
        assert share_draws(first, kept)
        alarms += share_draws(other, kept)
    assert abs(np.mean(found) - 1) < 3 * np.std(found) / np.sqrt(len(found))
    assert alarms <= 2


@pytest.mark.parametrize("qubits, settings, reorder", [(2, 20, False), (3, 100, True), (2, 1000, True)])
def test_small_registers_with_shared_settings_are_not_merged(qubits, settings, reorder):
    circuit, schedule = lopsided_circuit(qubits), ls.PauliSchedule(qubits, settings, 5, seed=1)
    first, second = (ls.run(circuit, schedule, seed=seed) for seed in (1, 2))
    with pytest.raises(ls.InputError, match="share their random settings"):
        first + (in_sorted_order(second) if reorder else second)
    assert (first.select(slice(10)) + first.select(slice(10, None))).num_settings == settings
