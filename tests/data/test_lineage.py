"""Datasets that share settings or shots are recognised: by their identities, or else by their content."""

import hashlib
import shutil

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import labshadow as ls
from expected_warnings import may_warn
from labshadow.calibration import ReadoutCalibration
from labshadow.data import kinship
from support import (
    READOUT,
    ROOT,
    all_bases,
    coverage,
    lopsided_circuit,
    pauli_table,
    random_state,
    sample_paulis,
)

RHO = random_state(3, seed=3)
TABLE = pauli_table(RHO)


def shared(first, second):
    """How many draws, and how many shots."""
    return tuple(len(np.intersect1d(*pair)) for pair in zip(*kinship.numbered([first, second]), strict=True))


def as_arrays(data, rows=slice(None), shots=slice(None)):
    return ls.Dataset.from_paulis(data.settings.bases[rows], data.bits[rows, shots], data.design)


@pytest.mark.parametrize("qubits", [1, 5])
@pytest.mark.parametrize("form", ["memory", "run", "npz"])
def test_overlapping_masks_add_as_their_shots_do(qubits, form, here, monkeypatch):
    monkeypatch.setattr(kinship, "_same_shots", None)  # no content is compared
    rng = np.random.default_rng(1)
    data = ls.Dataset.from_paulis(rng.integers(3, size=(4000, qubits)), rng.integers(2, size=(4000, qubits)))
    masks = rng.random((2, 4000)) < 0.7
    parts = [data.select(rng.permutation(np.flatnonzero(mask))) for mask in masks]
    for number, part in enumerate(parts if form != "memory" else ()):
        part.save(f"{number}.{form}") if form == "run" else part.export(f"{number}.{form}")
        parts[number] = ls.load(f"{number}.{form}")
    snapshots = 3 * (data.settings.bases[:, 0] == 2) * (1 - 2.0 * data.shot_bits[:, 0])
    weights = (masks / masks.sum(1, keepdims=True)).sum(0)
    total = ls.expectation(parts[0], "Z0") + ls.expectation(parts[1], "Z0")
    assert total.stderr == pytest.approx(np.linalg.norm(weights * snapshots), rel=0.005)


@given(st.lists(st.lists(st.integers(0, 39), min_size=1, unique=True), min_size=2, max_size=2), st.booleans())
def test_selections_of_a_merge_share_exactly_their_common_rows(rows, fixed):
    schedule = ls.BasisSchedule(all_bases(3)[:20], 2) if fixed else ls.PauliSchedule(3, 20, 2)
    whole = ls.run(lopsided_circuit(), schedule, seed=1) + ls.run(lopsided_circuit(), schedule, seed=2)
    first, second = map(whole.select, rows)
    common = len(set(rows[0]) & set(rows[1]))
    assert shared(first, second) == (common, 2 * common)
    if common:
        with pytest.raises(ls.InputError, match="counted twice"):
            first + second
    else:
        assert (first + second).num_settings == len(rows[0]) + len(rows[1])


@pytest.mark.parametrize("design", ["random", "fixed"])
@pytest.mark.parametrize("form", ["memory", "saved", "csv"])
def test_a_run_that_is_already_in_a_merge_is_refused(design, form, here):
    rng = np.random.default_rng(2)
    a, b = (sample_paulis(TABLE, 27 if design == "fixed" else 300, 20, rng, design) for _ in range(2))
    both = a + b
    if form != "memory":
        both.save("both") if form == "saved" else both.export("both.csv")
        both = ls.load("both" if form == "saved" else "both.csv")
    for part in (a, b):
        with pytest.raises(ls.InputError, match="counted twice"):
            both + part
    assert (both + sample_paulis(TABLE, 27, 20, rng, design)).num_shots == both.num_shots + 540


def test_arrays_that_went_on_to_more_settings_or_more_shots():
    rng = np.random.default_rng(3)
    drawn, chosen = sample_paulis(TABLE, 1000, 1, rng), sample_paulis(TABLE, 27, 200, rng, "fixed")
    assert shared(as_arrays(drawn, slice(700)), as_arrays(drawn, slice(400, None))) == (300, 300)
    assert shared(as_arrays(chosen, shots=slice(80)), chosen)[1] == 27 * 80
    assert shared(as_arrays(chosen, slice(None, None, 3)), chosen)[1] == 9 * 200
    assert shared(as_arrays(chosen, shots=slice(80)), as_arrays(chosen, shots=slice(80, None)))[1] == 0


@may_warn("Two small datasets")
def test_independent_counts_are_not_taken_for_each_other():
    """Equal totals get the same shuffle, and near an eigenstate many counts are equal too."""
    rng = np.random.default_rng(4)
    for chance in (0.002, 0.05, 0.5) * 30:
        tables = [
            {
                b: {"0": 1000 - k, "1": k}
                for b, k in zip("XYZ", rng.binomial(1000, chance, 3).tolist(), strict=True)
            }
            for _ in range(2)
        ]
        assert shared(*map(ls.Dataset.from_counts, tables))[1] == 0


def test_the_points_of_a_series_share_their_draw_after_saving(here):
    circuits = [lopsided_circuit(), lopsided_circuit().inverse()]
    series = ls.run(circuits, ls.PauliSchedule(3, 30, 2), seed=1, out="run")
    series.save("saved")
    series.export("series.npz")
    for again in map(ls.load, ("run", "saved", "series.npz")):
        assert shared(again[0], series[0]) == (30, 60) and shared(again[1], series[0]) == (30, 0)
    assert shared(ls.run(circuits, ls.PauliSchedule(3, 30, 2), seed=1)[0], series[0]) == (30, 60)


@pytest.mark.parametrize(
    "name",
    [
        "format_1/pauli",
        "format_1/export.npz",
        "format_1/export.csv",
        "series/saved_v1/point-00000",
        "precision_v3",
    ],
)
@may_warn("Only the pilot")
def test_old_files_get_the_same_identities_at_every_opening_and_stay_as_they_are(name, here):
    shutil.copytree(ROOT / "tests" / "fixtures", "old")

    def digest():
        return {
            file: hashlib.sha256(file.read_bytes()).digest() for file in here.rglob("*") if file.is_file()
        }

    before, (first, second) = digest(), (ls.load(f"old/{name}") for _ in range(2))
    assert np.array_equal(first.lineage.shots, second.lineage.shots)
    assert shared(first.select([0, 2]), second.select([2, 3]))[0] == 1 and digest() == before


def test_damaged_identities_are_refused(here):
    sample_paulis(TABLE, 50, 2, np.random.default_rng(0)).export("data.npz")
    np.savez("bad.npz", **dict(np.load("data.npz")) | {"shot_ids": np.array([[5], [2**40]])})
    with pytest.raises(ls.InputError, match="identities do not fit"):
        ls.load("bad.npz")


def test_calibrations_with_equal_counts_from_other_shots_are_independent(here):
    rng, prepared = np.random.default_rng(5), np.repeat(np.uint8([[0, 0, 0], [1, 1, 1]]), 300, axis=0)
    measured = READOUT.misread(prepared, rng)
    one, other = (ReadoutCalibration.from_shots(prepared[::way], measured[::way]) for way in (1, -1))
    one.save("one.json")
    data = sample_paulis(pauli_table(RHO, READOUT), 27, 200, rng, "fixed")
    first, copy, second = (
        ls.expectation(data.with_calibration(each), "Z0")
        for each in (one, ReadoutCalibration.load("one.json"), other)
    )
    assert (first - copy).stderr < 1e-9 < 0.01 < (first - second).stderr


@pytest.mark.slow
@pytest.mark.parametrize("method", ["auto", "shadow"])
def test_an_overlap_of_arrays_that_share_some_settings_covers(method):
    rng, sigma = (
        np.random.default_rng(6),
        0.9 * (rho := random_state(2, seed=1, rank=1)) + 0.1 * random_state(2, seed=2),
    )

    def measured(state, rows):
        outcomes = (rng.random((1000, 10, 1)) > pauli_table(state)[rows].cumsum(1)[:, None, :3]).sum(2)
        return ls.Dataset.from_paulis(all_bases(2)[rows], outcomes[..., None] >> np.arange(2) & 1)

    found = []
    for _ in range(300):
        rows = rng.integers(9, size=1400)
        first, second = measured(rho, rows[:1000]), measured(sigma, np.append(rows[:600], rows[1000:]))
        found.append(ls.overlap(first, second, method=method))
    assert shared(first, second)[0] >= 600 and 0.92 <= coverage(found, np.vdot(rho, sigma).real) <= 0.98


@pytest.mark.parametrize("share", [0.97, 0.7, 0.3])
def test_arrays_with_rows_filtered_out_add_as_the_selection_does(share):
    rng = np.random.default_rng(5)
    whole = sample_paulis(TABLE, 5000, 1, rng)
    kept = rng.random(5000) < share
    copied, selected = (ls.expectation(part, "Z0") for part in (as_arrays(whole, kept), whole.select(kept)))
    of_whole = ls.expectation(whole, "Z0")
    assert (copied - of_whole).stderr == pytest.approx((selected - of_whole).stderr, rel=0.02)
    with pytest.raises(ls.InputError, match="same shots"):
        whole + as_arrays(whole, kept)


def test_arrays_without_their_first_shots_are_recognised_and_new_shots_are_not():
    rng = np.random.default_rng(6)
    whole = sample_paulis(TABLE, 27, 400, rng, "fixed")
    assert shared(as_arrays(whole, shots=slice(10, None)), whole)[1] == 27 * 390
    for table in (TABLE, pauli_table(np.diag([0.98, 0.02]))):
        for shots in (2, 10, 40, 150) * 5:
            more, fewer = (sample_paulis(table, len(table), each, rng, "fixed") for each in (400, shots))
            assert shared(more, fewer)[1] == 0
            in_order = (
                ls.Dataset.from_paulis(each.settings.bases, np.sort(each.bits, 1), "fixed")
                for each in (more, fewer)
            )
            assert shared(*in_order)[1] == 0


def test_the_same_shots_listed_one_by_one_cancel():
    grouped = sample_paulis(TABLE, 500, 20, np.random.default_rng(7))
    listed = ls.Dataset.from_pennylane(*grouped.to_pennylane())
    first, second = (ls.expectation(data, "Z0") for data in (grouped, listed))
    assert max((first - second).stderr, (second - first).stderr) < 0.01 * first.stderr


def test_a_selection_that_repeats_settings_warns():
    with pytest.warns(ls.LabshadowWarning, match="repeats settings"):
        sample_paulis(TABLE, 10, 1, np.random.default_rng(8)).select([1, 2, -9])
