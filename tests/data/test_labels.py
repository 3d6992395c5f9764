"""Users' labels stay as they are, and strings are read in the order that was meant."""

import csv
import json

import numpy as np
import pytest
from hypothesis import HealthCheck, example, given, settings
from hypothesis import strategies as st

import labshadow as ls
from expected_warnings import may_warn
from support import ghz_circuit

ALIKE = [
    "K",
    "K'",
    "K''",
    "K′",
    "k",
    "x²",
    "x2",
    "X",
    "X'",
    "µ",
    "μ",
    "ﬁ",
    "fi",
    "Å",
    "\u212b",
    "é",
    "e\u0301",
    "-K'",
    'K"',
    "a;b",
    "=1+x",
]
TEXT = st.text(st.characters(categories=["L", "M", "N", "P", "S"]), max_size=4).map(lambda text: f"Γ{text}")
OPTIONS = {"design": "fixed", "bit_order": "right"}


def write_table(path, header, rows):
    if path.suffix == ".json":
        return path.write_text(json.dumps([dict(zip(header, row, strict=True)) for row in rows]))
    with path.open("w", newline="", encoding="utf-8") as file:
        csv.writer(file).writerows([header, *rows])


@settings(suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(
    st.lists(TEXT | st.sampled_from(ALIKE), min_size=2, max_size=6, unique=True),
    st.sampled_from(["csv", "json"]),
)
@example(ALIKE, "csv")
@example(ALIKE, "json")
@example(["a;b", "c;d"], "json")
def test_distinct_labels_stay_distinct_through_a_load_an_export_and_a_load(tmp_path_factory, labels, kind):
    folder = tmp_path_factory.mktemp("labels")
    rows = [
        (label, "Z", bit, count) for k, label in enumerate(labels) for bit, count in (("0", 1), ("1", k + 1))
    ]
    write_table(folder / f"in.{kind}", ["t'", "basis", "bitstring", "count"], rows)
    series = ls.load(folder / f"in.{kind}", columns={"coordinate": "t'"}, **OPTIONS)
    series.export(folder / "out.csv")
    for each in (series, ls.load(folder / "out.csv")):
        assert each.coordinates["t'"].tolist() == labels
        assert [point.num_shots for point in each] == list(range(2, len(labels) + 2))


@pytest.mark.parametrize("label", ALIKE[:9])
def test_where_picks_one_label(tmp_path, label):
    write_table(
        tmp_path / "in.csv",
        ["v", "basis", "bitstring", "count"],
        [(x, "Z", "1", k + 1) for k, x in enumerate(ALIKE)],
    )
    assert ls.load(tmp_path / "in.csv", where={"v": label}, **OPTIONS).num_shots == ALIKE.index(label) + 1


def test_a_column_that_differs_only_by_a_prime_is_not_pooled_in_silence(tmp_path):
    write_table(
        tmp_path / "in.csv", ["v", "basis", "bitstring", "count"], [(x, "Z", "1", 5) for x in ("K", "K'")]
    )
    with pytest.raises((ls.InputError, ls.LabshadowWarning), match="'v'"):
        ls.load(tmp_path / "in.csv", **OPTIONS)


@pytest.mark.parametrize("kind", ["csv", "json", "txt"])
def test_names_of_observables_stay_apart(tmp_path, kind):
    names, path = ["H", "H'", "h", "H²", "H2"], tmp_path / f"sums.{kind}"
    write_table(path, ["name", "pauli", "coefficient"], [(name, "Z₀", k + 2) for k, name in enumerate(names)])
    if kind == "txt":
        path.write_text("\n".join(f"{name}: {k + 2} Z0" for k, name in enumerate(names)), "utf-8")
    found = ls.expectation(ls.Dataset.from_counts({"Z": {"0": 100}}), ls.read_observables(path))
    assert list(found.names) == names and found.value.tolist() == [2, 3, 4, 5, 6]


def test_basis_strings_take_a_bit_order(here):
    schedule, state = ls.PauliSchedule(3, 300, seed=1), ghz_circuit(3)
    rows = csv.DictReader((ls.export_schedule(schedule, "run") / "angles.csv").read_text().splitlines())
    data = ls.run(state, schedule)
    again = ls.Dataset.from_paulis([row["basis"] for row in rows], data.bits, bit_order="right")
    assert np.array_equal(again.settings.bases, data.settings.bases)
    assert (
        ls.BasisSchedule(["ZYX"], bit_order="right").bases.tolist()
        == ls.BasisSchedule(["XYZ"]).bases.tolist()
        == [[0, 1, 2]]
    )
    with pytest.raises(ls.InputError, match="column j is qubit j"):
        ls.BasisSchedule([[0, 1, 2]], bit_order="right")


@pytest.mark.parametrize(
    ("asked", "advice"), [("ZZX", "reverse order"), ({"0I+": 1}, "reverse order"), ("ZYX", "Take more")]
)
def test_a_pauli_whose_reverse_was_measured_says_so(asked, advice):
    with pytest.raises(ls.UnanswerableError, match=advice):
        ls.expectation(ls.run(ghz_circuit(3), ls.BasisSchedule(["ZZX"], 100)), asked)


@pytest.mark.parametrize(("order", "rates"), [({}, [0.2, 0]), ({"bit_order": "left"}, [0, 0.2])])
def test_calibration_shots_may_be_strings(order, rates):
    measured = ["00"] * 40 + ["01"] * 10 + ["11"] * 50
    found = ls.calibration.ReadoutCalibration.from_shots(["00"] * 50 + ["11"] * 50, measured, **order)
    assert found.p1_given_0.tolist() == rates


def test_plots_show_every_label():
    labels = [f"{'a long name of a sample' * 2} {k}" for k in range(2)]
    series = ls.Series(
        [ls.Dataset.from_counts({"Z": {"0": 40, "1": k + 9}}) for k in range(2)], {"s": labels}
    )
    ax = ls.report.plot_series(ls.expectation(series, {"_hid": "Z0", "other": "-Z0"}))
    assert [text.get_text().strip() for text in ax.get_legend().get_texts()] == ["_hid", "other"]
    assert list(ax.lines[0].get_xdata()) == [0, 1]


def test_where_tells_digits_with_leading_zeros_apart(tmp_path):
    write_table(
        tmp_path / "in.csv",
        ["v", "basis", "bitstring", "count"],
        [("01", "Z", "1", 5), ("001", "Z", "1", 7), ("1", "Z", "1", 9)],
    )
    assert [ls.load(tmp_path / "in.csv", where={"v": v}, **OPTIONS).num_shots for v in ("01", "001", 1)] == [
        5,
        7,
        9,
    ]


@may_warn("Neighbouring rows")
@pytest.mark.parametrize("name", ["N", "p", "freq", "bits"])
def test_a_column_that_picks_rows_does_not_weigh_them(tmp_path, name):
    ls.Series([ls.Dataset.from_counts({"Z": {"0": k, "1": 2}}) for k in (3, 4)], {name: [100, 200]}).export(
        tmp_path / "out.csv"
    )
    assert ls.load(tmp_path / "out.csv", where={name: 200}).num_shots == 6
    if name != "bits":
        write_table(
            tmp_path / "in.csv", [name, "basis", "bitstring"], [(size, "Z", "1") for size in (100, 100, 200)]
        )
        assert ls.load(tmp_path / "in.csv", where={name: 100}, **OPTIONS).num_shots == 2
