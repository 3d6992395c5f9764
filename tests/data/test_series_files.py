"""Series as directories, arrays and tables."""

from pathlib import Path

import numpy as np
import pytest

import labshadow as ls
from expected_warnings import may_warn
from support import READOUT, lopsided_sweep


@pytest.mark.parametrize("name", ["saved", "series.npz", "series.csv"])
@pytest.mark.parametrize("schedule", [ls.PauliSchedule(3, 400, 3, twirl=True), ls.HaarSchedule(3, 400, 2)])
def test_a_series_comes_back_with_its_values_and_covariance(here, name, schedule):
    measured = ls.run(lopsided_sweep([0.7, 0.1, 0.4]), schedule, "statevector", seed=1, readout=READOUT)
    series = ls.Series(measured, {"h": measured.coordinates["h"], "sample": ["b", "=a", "c d"]})
    series.export(name) if "." in name else series.save(name)
    again = ls.load(name)
    assert {key: each.tolist() for key, each in again.coordinates.items()} == {
        "h": [0.7, 0.1, 0.4],
        "sample": ["b", "=a", "c d"],
    }
    before, after = (ls.expectation(each, "Z0") for each in (series, again))
    assert after.value == pytest.approx(before.value)
    assert ls.covariance(after) == pytest.approx(ls.covariance(before))
    assert np.array_equal(ls.load(name, where={"h": 0.1}).bits, series[1].bits)


TABLE = """t,basis,bitstring,count
5,ZZ,01,30
0,ZZ,00,90
0,ZZ,01,10
5,ZZ,00,70
0.5,ZZ,01,100
"""


@may_warn("The settings are taken")
def test_a_table_with_a_coordinate_column_is_a_series(here):
    Path("lab.csv").write_text(TABLE)
    series = ls.load("lab.csv", bit_order="right", columns={"coordinate": "t"})
    assert series.coordinates["t"].tolist() == [5, 0, 0.5]
    assert ls.expectation(series, "Z0").value == pytest.approx([0.4, 0.8, -1])
    with pytest.raises(ls.InputError, match="coordinate=t"):
        ls.load("lab.csv", bit_order="right")
    with pytest.raises(ls.InputError, match="time"):
        ls.load("lab.csv", bit_order="right", columns={"coordinate": "time"})
    Path("gap.csv").write_text(TABLE.replace("0.5,", ","))
    with pytest.raises(ls.InputError, match=r"line 6.*empty"):
        ls.load("gap.csv", bit_order="right", columns={"coordinate": "t"})


def test_a_series_is_never_taken_for_one_state(here):
    series = ls.run(lopsided_sweep([0, 1]), ls.PauliSchedule(3, 100), out="run", seed=1)
    for use in (lambda: ls.LocalDuals.fit("run", "Z0"), lambda: ls.drift(series)):
        with pytest.raises(ls.InputError, match="Choose a point"):
            use()
    with pytest.raises(ls.InputError):
        series[0].merge(series[1])
    with pytest.raises(ls.InputError, match="same number of qubits"):
        ls.Series([series[0], ls.Dataset.from_counts({"Z": {"0": 1}})])


def points_with(values):
    points = [ls.Dataset.from_counts({"Z": {"0": 9 - count, "1": count + 1}}) for count in range(len(values))]
    return ls.Series(points, {"t": values})


@pytest.mark.parametrize(
    "values", [["001", "01", "1"], ["a #", "=b"], [1700000000000000001, 1700000000000000002]]
)
def test_coordinates_come_back_from_a_table_as_they_were(values, tmp_path):
    points_with(values).export(tmp_path / "series.csv")
    assert ls.load(tmp_path / "series.csv").coordinates["t"].tolist() == values


@pytest.mark.parametrize(
    "values", [["1", "2"], ["#a", "b"], ["a", "'a'"], ["a ", "a"], ["//a", "b"], ["1_0", "2_0"]]
)
def test_labels_that_a_table_would_change_are_refused(values, tmp_path):
    with pytest.raises(ls.InputError, match="Export to npz"):
        points_with(values).export(tmp_path / "series.csv")


def test_bitstrings_stay_labels_and_an_unclear_comma_is_refused(tmp_path):
    path, options = tmp_path / "table.csv", {"columns": {"coordinate": "t"}, "design": "fixed"}
    path.write_text("t,basis,bitstring,count\n001,Z,0,5\n010,Z,1,5\n100,Z,1,5\n")
    assert ls.load(path, **options).coordinates["t"].tolist() == ["001", "010", "100"]
    path.write_text('t,basis,bitstring,count\n500,Z,0,5\n"1,000",Z,1,5\n')
    with pytest.raises(ls.InputError, match="decimals or thousands"):
        ls.load(path, **options)


def test_close_coordinates_are_told_apart():
    series = points_with([5e9, 5e9 + 1, 5e9 + 2])
    assert series.where({"t": 5e9 + 1}) is series[1]
    assert "t = 5000000001" in repr(ls.expectation(series, "Z0"))
    assert points_with([0.1, 0.1 + 0.2]).where({"t": 0.3}).num_shots == 10
