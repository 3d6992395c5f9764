"""Runs that share a seed or their settings."""

import numpy as np
import pytest
from qiskit.quantum_info import DensityMatrix

import labshadow as ls
from support import exact_purity, lopsided_circuit, reduced

CIRCUIT = lopsided_circuit()


@pytest.mark.parametrize("recorded", [True, False])
def test_one_seed_at_two_sizes_is_not_taken_for_independent(recorded):
    runs = [ls.run(CIRCUIT, ls.PauliSchedule(3, size, 5), seed=1) for size in (200, 250)]
    if not recorded:
        runs = [ls.Dataset.from_paulis(run.settings.bases, run.bits) for run in runs]
    with pytest.raises(ls.InputError, match="share their random settings"):
        runs[0].merge(runs[1])
    with pytest.warns(ls.LabshadowWarning, match="one seed but at different sizes"):
        assert (ls.expectation(runs[0], "Z0") - ls.expectation(runs[1], "Z0")).stderr > 0


def test_halves_of_a_run_and_other_seeds_are_independent():
    run, other = (ls.run(CIRCUIT, ls.PauliSchedule(3, size, 5), seed=size) for size in (400, 250))
    parts = [run.select(slice(150)), run.select(slice(150, None)), other]
    found = [ls.expectation(part, "Z0") for part in parts]
    assert sum(found).stderr == pytest.approx(np.linalg.norm([each.stderr for each in found]))
    assert parts[0].merge(*parts[1:]).num_settings == 650


def test_shallow_schedules_of_one_seed_share_whole_settings_or_none():
    short, long, deeper = (
        ls.ShallowSchedule(5, size, seed=1, depth=depth).draw()
        for size, depth in ((201, 1), (250, 1), (201, 2))
    )
    assert np.array_equal(short.tableaux, long.tableaux[:201])
    assert np.mean(short.singles == deeper.singles) < 0.1


def test_merging_names_the_depths_that_differ():
    first, second = (ls.run(CIRCUIT, ls.ShallowSchedule(3, 5, depth=depth), seed=1) for depth in (1, 2))
    with pytest.raises(ls.InputError, match="depth 1 and 2"):
        first.merge(second)


@pytest.mark.slow
def test_the_distance_of_close_states_with_shared_settings():
    """The first-order errors cancel, which leaves whatever noise the batches add."""
    nearby = CIRCUIT.copy()
    nearby.rx(0.1, 0)
    first, second = (DensityMatrix(each).data for each in (CIRCUIT, nearby))
    overlap = np.vdot(reduced(first, [0, 1]), reduced(second, [0, 1])).real
    truth = exact_purity(first, [0, 1]) + exact_purity(second, [0, 1]) - 2 * overlap
    misses, errors = [], []
    for seed in range(100):
        schedule = ls.PauliSchedule(3, 160, 100, seed=seed)
        a, b = ls.run(CIRCUIT, schedule, seed=seed), ls.run(nearby, schedule, seed=seed + 1000)
        found = ls.purity(a, [0, 1]) + ls.purity(b, [0, 1]) - 2 * ls.overlap(a, b, [0, 1])
        misses.append(found.value - truth)
        errors.append(found.stderr)
    assert 0.5 < np.linalg.norm(misses) / np.linalg.norm(errors) < 1.2
