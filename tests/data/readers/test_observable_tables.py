"""Every column and key of a file of observables is used, or named in a message."""

import csv
import io
import json

import openpyxl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import labshadow as ls
from operator_truth import assert_reads_as, read

SUM = {"III": -1.0, "IXZ": 0.5, "YII": 0.25}
LABELS, WEIGHTS = list(SUM), list(SUM.values())


def as_table(columns, delimiter=","):
    buffer = io.StringIO()
    csv.writer(buffer, delimiter=delimiter).writerows([columns, *zip(*columns.values(), strict=True)])
    return buffer.getvalue()


def as_records(columns):
    return [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]


FORMS = [
    as_table,
    lambda columns: as_table(columns, "\t"),
    json.dumps,
    lambda columns: json.dumps(as_records(columns)),
    lambda columns: json.dumps({"observables": as_records(columns)}),
    lambda columns: "\n".join(map(json.dumps, as_records(columns))),
]
VALID = [
    {"pauli": LABELS, "coefficient": WEIGHTS},
    {"name": ["h"] * 3, "paulis": LABELS, "coeffs": WEIGHTS},
    {"label": LABELS, "real": WEIGHTS, "imag": [0, 1e-18, 0]},
    {"term": ["I", "XZ", "Y"], "qubits": ["0", "1 0", "2"], "value": WEIGHTS},
]
UNKNOWN = ["bond_length", "h_ij", "remark", "stderr", "offset", "shots"]
KNOWN = ["weights", "coeff", "operator", "wires"]
EXTRAS = [
    [7, 8.5, 9],
    [0.7, 0.7, 0.9],
    [1, 1, 1],
    [0, 1, 2],
    ["a", "b", "a"],
    ["", "", ""],
    ["ZZ", "XX", "YY"],
]


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("columns", VALID)
def test_valid_files_are_read_without_a_word(form, columns, tmp_path):
    observables, said = read(tmp_path, form(columns))
    assert not said
    assert_reads_as(observables, SUM)


@settings(max_examples=400)
@given(data=st.data())
def test_changed_columns_give_the_same_sum_or_are_named(data, tmp_path_factory):
    columns = dict(data.draw(st.sampled_from(VALID)))
    change, touched = data.draw(st.sampled_from(["add", "rename", "reorder"])), None
    if change == "add":
        touched = data.draw(st.sampled_from(UNKNOWN + KNOWN))
        columns[touched] = data.draw(st.sampled_from(EXTRAS))
    elif change == "rename":
        touched = data.draw(st.sampled_from(UNKNOWN))
        columns[touched] = columns.pop(data.draw(st.sampled_from(list(columns))))
    columns = dict(data.draw(st.permutations(list(columns.items()))))
    try:
        observables, said = read(tmp_path_factory.getbasetemp(), data.draw(st.sampled_from(FORMS))(columns))
    except ls.InputError as error:
        assert touched and repr(touched) in str(error)
    else:
        assert not touched or not any(columns[touched]) or repr(touched) in said
        assert_reads_as(observables, SUM)


@pytest.mark.parametrize("form", FORMS)
def test_the_option_settles_each_refusal(form, tmp_path):
    rivals = form({"pauli": LABELS, "value": [9, 8, 7], "coeff": WEIGHTS})
    with pytest.raises(ls.InputError, match="'value' and 'coeff'"):
        read(tmp_path, rivals)
    for columns in ({"coefficient": "coeff"}, {"ignore": ["value"]}):
        observables, said = read(tmp_path, rivals, columns=columns)
        assert not said
        assert_reads_as(observables, SUM)

    unknown = form({"pauli": LABELS, "h": WEIGHTS})
    with pytest.raises(ls.InputError, match="coefficient=h"):
        read(tmp_path, unknown)
    with pytest.raises(ls.InputError, match="'g'"):
        read(tmp_path, unknown, columns={"coefficient": "g"})
    assert_reads_as(read(tmp_path, unknown, columns={"coefficient": "h"})[0], SUM)
    assert_reads_as(read(tmp_path, unknown, columns={"ignore": "h"})[0], *({label: 1} for label in SUM))

    curve = form({"r": [0.7, 0.9], "pauli": ["Z0", "Z0"], "coeff": [1, 2]})
    with pytest.raises(ls.InputError, match=r"coordinate.*name=r"):
        read(tmp_path, curve)
    assert read(tmp_path, curve, columns={"name": "r"})[0] == {"0.7": "Z0", "0.9": {"Z0": 2}}


@pytest.mark.parametrize(
    ("text", "expected", "warning"),
    [
        ("pauli  coeff\nIZ  0.5\nXX  -1", {"sum": {"IZ": 0.5, "XX": -1}}, ""),
        ("0.5,IZ\n-1,XX", {"sum": {"IZ": 0.5, "XX": -1}}, ""),
        ("op,c\nIZ,0.5\nXX,-1", {"sum": {"IZ": 0.5, "XX": -1}}, "'c'"),
        (",pauli\n0,IZ\n1,XX", {"IZ": "IZ", "XX": "XX"}, "'#1'"),
        ("name,pauli,coeff\ntotal,Z0,1\ntotal,X0,2\nSum,,3", {"total": {"Z0": 1, "X0": 2}}, ""),
        ('{"paulis": ["IZ", "XX"]}', {"IZ": "IZ", "XX": "XX"}, ""),
        ('{"observables": ["IZ"], "version": 1}', {"IZ": "IZ"}, "'version'"),
        ('{"name": "h", "terms": {"Z0": [2, 0], "": {"real": 3, "imag": 0}}}', {"h": {"Z0": 2, "I": 3}}, ""),
        ('[["XZ", [2, 0], 0.5]]', {"sum": {"Z0 X2": 0.5}}, ""),
        ('{"h": {"0.7": {"Z0": 2}, "0.9": {"Z0": 3}}}', {"h/0.7": {"Z0": 2}, "h/0.9": {"Z0": 3}}, ""),
        ('{"a": "X0", "A": "Z0"}', {"a": "X0", "A": "Z0"}, ""),
        ('{"group": ["X0", "Z0"]}', {"group": {"X0": 1, "Z0": 1}}, "added up"),
    ],
)
def test_layouts(text, expected, warning, tmp_path):
    observables, said = read(tmp_path, text)
    assert observables == expected
    assert warning in said and bool(said) == bool(warning)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("pauli,real,imag\nZ0,1,0\nX0,1,0.2", "line 3.*not Hermitian"),
        ("pauli,coeff\nZ0,1,5\nZ0,2,6", "'#3'"),
        ("IZ,0.5,0.1\nXX,1,0.2", "'#2'"),
        ("pauli,weight,h\nXX,2,0.5\nIZ,1,0.3", "coefficient=h"),
        ("molecule,pauli,coeff\nH2,Z0,1\nLiH,Z0,2", "name=molecule"),
        ("sign,pauli,coeff\n-,Z0,1\n+,X0,2", "'sign'"),
        ("pauli,qubits\nXZ,2", "line 2.*'qubits'"),
        ("term,coeff\n1,0.5\n2,0.3", "'term'"),
        ('{"terms": [["Z0", 1]], "nuclear_repulsion": 0.7}', "'nuclear_repulsion'"),
        ('{"paulis": ["Z0", "X0"], "coeffs": [1]}', "'coeffs'"),
        ('{"paulis": ["Z0", "X0"], "coeffs": [null, 1]}', "'null' in the key 'coeffs'"),
        ('{"Z0": 1, "n": 2}', "ignore=n"),
        ('{"1": "Z"}', "qubits or names"),
    ],
)
def test_refusals(text, message, tmp_path):
    with pytest.raises(ls.InputError, match=message):
        read(tmp_path, text)


def test_a_sheet_of_a_workbook(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Z0"])
    sheet = book.create_sheet("energy")
    for row in [["Monday"], [], ["Pauli", "Coefficient"], *SUM.items()]:
        sheet.append(row)
    book.save(tmp_path / "h.xlsx")
    assert_reads_as(ls.read_observables(tmp_path / "h.xlsx", sheet="energy"), SUM)
    assert ls.read_observables(tmp_path / "h.xlsx", sheet="Sheet") == {"Z0": "Z0"}
    sheet.append(["oops", 1])
    book.save(tmp_path / "h.xlsx")
    with pytest.raises(ls.InputError, match=r"row 7.*'oops'"):
        ls.read_observables(tmp_path / "h.xlsx", sheet="energy")


@pytest.mark.parametrize(
    "text",
    [
        "coefficient,pauli\n#DIV/0!,XX\n0.5,ZZ",
        "0.5,ZZ\n#N/A,XX",
        "0.5 Z0 Z1\n#REF! X0",
        "Z0 Z1\n+ #NUM! X0\n+ X1",
    ],
)
def test_a_spreadsheets_error_is_no_comment(text, tmp_path):
    (path := tmp_path / "energy.csv").write_text(text)
    with pytest.raises(ls.InputError, match="line 2"):
        ls.read_observables(path)
