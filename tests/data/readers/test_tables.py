"""Every column is accounted for. Unless a test says otherwise, 100 shots give Z0 = -1 and Z1 = 0.8."""

import numpy as np
import pytest

import labshadow as ls

RIGHT = (100, -1, 0.8)
HEAD = "basis,bitstring,count\n"
SWEEP = "t,basis,bitstring,count,shots\n0,ZZ,01,90,100\n0,ZZ,11,10,100\n5,ZZ,01,25,100\n5,ZZ,00,75,100"


def table(**columns):
    columns = {"basis": ["ZZ", "ZZ"], "bitstring": ["01", "11"]} | columns
    return "\n".join(",".join(map(str, row)) for row in [columns, *zip(*columns.values(), strict=True)])


@pytest.mark.parametrize(
    ("content", "options"),
    [
        ("basis,shots,bitstring,count\nZZ,100,01,90\nZZ,100,11,10", {}),
        (table(shots=[90, 10]), {}),
        (table(num_shots=[90, 10]), {}),
        (table(frequency=[90, 10]), {}),
        (table(count=[90, 10], probability=[0.9, 0.1]), {}),
        (table(probability=[0.9, 0.1], shots=[100, 100]), {}),
        (table(percent=[90, 10], shots=[100, 100]), {}),
        (table(freq=[0.9, 0.1]), {"shots": 100}),
        (table(count=[0.9 * 100 + 1e-14, 10]), {}),
        ("# shots: 100\nbasis;bitstring;p\nZZ;01;90,0 %\nZZ;11;10,0%", {}),
        ("basis,p01,p11,shots\nZZ,0.9,0.1,100", {}),
        ("basis,|01>,|11>,total\nZZ,90,10,100", {}),
        ("# basis bitstring count\nZZ 01 90\nZZ 11 10", {}),
        ("notes,basis,bitstring,count\ntotal,ZZ,01,90\n,ZZ,11,10\nTotal,,,100", {}),
        ("basis,bitstring,shots\n" + "ZZ,01,100\n" * 90 + "ZZ,11,100\n" * 10, {}),
        (table(hits=[90, 10]), {"columns": {"count": "hits"}}),
        (table(count=[1, 2], counts=[90, 10]), {"columns": {"count": "counts"}}),
        ("basis,bitstring,count,count\nZZ,01,1,90\nZZ,11,2,10", {"columns": {"count": "#4"}}),
        ("c,b,a\n90,01,ZZ\n10,11,ZZ", {"columns": {"count": "c", "bitstring": "b", "basis": "a"}}),
        (SWEEP, {"where": {"t": 0.0}}),
    ],
    ids=range(20),
)
def test_tables_that_are_read(content, options, z):
    assert z(content, **options) == RIGHT


@pytest.mark.parametrize("name", ["hits", "value", "events", "number", "trials", "xyzzy", "weight"])
@pytest.mark.parametrize("values", [[90, 10], [125, 125], [90, "n/a"]])
def test_an_unknown_number_is_not_taken_for_one_shot(name, values, read):
    with pytest.raises(ls.InputError, match=f"'{name}'.*--columns count={name}"):
        read(table(**{name: values}))


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        (table(count=[90, 10], counts=[1, 2]), {}, "'count' and 'counts'.*--columns count=count"),
        (table(count=[90, 10], hits=[1, 2]), {}, "'hits' could also be the count"),
        (table(count=[90, 10], prob=[0.5, 0.4]), {}, "'prob' could also be the count"),
        (table(tally=[90, 10], shots=[100, 100]), {}, "count=tally"),
        (table(count=[80, 10], shots=[100, 100]), {}, "line 2: .*add up to 90, but 'shots' says 100"),
        (table(count=[90, 10]), {"shots": 1000}, "--shots says 1,000"),
        (table(probability=[0.9, 0.1]), {}, "'probability'.*--shots"),
        (table(probability=[1.02, -0.02]), {"shots": 100}, "quasi-probabilities"),
        (table(probability=[0.5, 0.4]), {"shots": 100}, "add up to 0.9"),
        (table(probability=[0.8512, 0.1488]), {"shots": 2}, "cannot have come from 2 shots"),
        (table(count=["1.000", "2.000"]), {}, "thousands mark"),
        (HEAD + "ZZ,01,1,480\nZZ,11,10", {}, "'#4' has numbers but no name"),
        ("ZZ,01,90,a\n" + HEAD + "ZZ,11,10", {}, "line 1: .*looks like data"),
        ("basis,0,1\nZZ,1,0\nZZ,1,1", {}, "qubits or outcomes"),
        ("basis,1,2,3,4\nZZ,5,5,5,5", {}, "numbers 0 to 3"),
        ("basis,00,01,1\nZZ,5,5,5", {}, "one outcome"),
        ("basis,00,01,10,both\nZZ,5,5,5,5", {}, "'both'"),
        ("basis_0,basis_1,bit_0,bit_2\nZ,Z,0,1", {}, "'bit_2'"),
        (SWEEP, {}, r"'t' differs.*--where t=0.*ignore=t"),
        (SWEEP.replace("t,", "knob,", 1), {}, "'knob' differs"),
        ("basis,bitstring,count,theta\nZZ,01,9,0.1\nXX,01,9,0.2", {}, "'theta' differs"),
        ("circuit,basis,bitstring,count\nghz,ZZ,00,9\nw,ZZ,01,9", {}, "'circuit' differs"),
        ("basis,bitstring,sample\nZZ,00,a\nZZ,01,a\nZZ,01,b\nZZ,11,b", {}, "'sample' differs"),
        (f"# delay = 0\n{HEAD}ZZ,01,9\n# delay = 5\n{HEAD}ZZ,11,3", {}, "'delay' differs"),
        (SWEEP, {"where": {"t": 7}}, "values of 't' are '0', '5'"),
        (SWEEP.replace("\n0,ZZ,11", "\n,ZZ,11"), {"where": {"t": 0}}, "'t' is empty in some rows"),
        (SWEEP, {"where": {"time": 5}}, "named 'time'"),
        (table(hits=[9, 1]), {"columns": {"count": "hit"}}, "no column 'hit'"),
        (table(count=[9, 1]), {"columns": {"ignore": ["x"]}}, "no column 'x'"),
        (table(count=[9, 1]), {"columns": {"weight": "count"}}, "no role 'weight'"),
        (table(count=[9, 1]), {"sheet": "a"}, "--sheet .*does not apply"),
        (HEAD + "ZI,01,9", {}, "Write Z for I"),
        (HEAD + "IZ,01,9\nZZ,01,9", {}, "Write Z for I"),
        (HEAD + "ZZ,01,9\n#N/A,01,9\nXX,01,9", {}, "line 3: #N/A is a spreadsheet's error"),
    ],
    ids=range(34),
)
def test_tables_that_are_refused(content, options, message, read):
    with pytest.raises(ls.InputError, match=message):
        read(content, **options)


def test_a_sweep_is_selected_from_or_pooled_on_request(z):
    assert z(SWEEP, where={"t": 5}) == (100, 0.5, 1)
    assert z(SWEEP, columns={"ignore": "t"}) == z(SWEEP, where={"t": [0, 5]}).expected == (200, -0.25, 0.9)


@pytest.mark.parametrize(
    ("columns", "named"),
    [
        ({"": [0, 1]}, "'#4'"),
        ({"index": [7, 9]}, "'index'"),
        ({"timestamp": ["2026-01-05T10:00:00", "2026-01-05T10:00:01"]}, "'timestamp'"),
        ({"t": [5, 5]}, "'t'"),
        ({"job_id": ["a", "b"]}, "'job_id'"),
    ],
)
def test_harmless_columns_are_named_until_they_are_ignored(columns, named, read, z):
    content = table(count=[90, 10], **columns)
    assert z(content) == RIGHT and named in read(content)[1]
    assert named not in read(content, columns={"ignore": named.strip("'")})[1]


def test_shots_may_carry_their_own_number_and_time(read, z):
    rows = [f"{shot % 50},{shot / 1000},{'ZX'[shot // 50]}Z,{int(shot < 10)}1" for shot in range(100)]
    content = "\n".join(["shot,time,basis,bits", *rows])
    assert z(content) == RIGHT and "'shot', 'time'" in read(content)[1]


def test_columns_per_outcome_and_per_qubit(z):
    assert z("basis,0,1,2,3\nZZ,50,10,100,840") == (1000, -0.7, -0.88)
    assert z("basis,q1,q0\nZZ,0,1\nZZ,1,1") == (2, -1, 0)
    assert z("basis,0,1\nZZ,1,0\nZZ,1,1", columns={"bitstring": ["0", "1"]}) == (2, -1, 0)


def test_doubts_are_stated_or_settled(read, z):
    assert z(table(count=["1.000", "2.000"]), shots=3000) == (3000, -1, -1 / 3)
    assert "thousands mark" in read(table(count=["480.000", "520.000"]))[1]
    assert "says 120, but the rows hold 100" in read(table(count=[90, 10]) + "\nTotal,,120")[1]
    assert "few digits" in read(table(p=[0.33, 0.67]), shots=10**5)[1]
    data, said = read(HEAD + "IZ,01,90\nIZ,11,10")
    assert data.num_qubits == 1 and data.shot_bits.all() and "left out" in said


@pytest.mark.parametrize("form", ["{:.4f}", "{:.2%}", "{!r}"])
def test_rounded_probabilities_give_the_counts_back(form, read):
    counts = np.random.default_rng(0).multinomial(1024, np.arange(1, 9) / 36).tolist()
    rows = [f"ZZZ,{outcome:03b},{form.format(count / 1024)}" for outcome, count in enumerate(counts)]
    data = read("\n".join(["basis,bitstring,probability", *rows]), shots=1024)[0]
    assert np.bincount(data.shot_bits @ [1, 2, 4]).tolist() == counts


def test_a_random_design_that_is_not_one_is_doubted(read):
    assert "Haar" in read("setting,theta_0,phi_0,bits\n" + "".join(f"{s},0.1,0,0\n" for s in range(300)))[1]
    rows = "setting,basis,bits\n" + "".join(f"{s},ZZ,00\n" for s in range(300))
    assert "do not look drawn" in read(rows, design="random")[1]
    with pytest.warns(ls.LabshadowWarning, match="do not look drawn"):
        ls.Dataset.from_counts([("ZZ", {"00": 1})] * 300, "random")


def test_from_counts_takes_arithmetic_orders_and_probabilities():
    data = ls.Dataset.from_counts({"Z": {"0": 0.29 * 200, "1": 0.71 * 200}})
    assert (data.num_shots, data.shot_bits.sum()) == (200, 142)
    for order, bases, bits in [
        ("right", [2, 0], [1, 0]),
        ("left", [0, 2], [0, 1]),
        ("mixed", [0, 2], [1, 0]),
    ]:
        data = ls.Dataset.from_counts({"XZ": {"01": 1.0}}, bit_order=order, shots={"XZ": 3})
        assert (data.settings.bases.tolist(), data.shot_bits.tolist()) == ([bases], [bits] * 3)
    for counts, shots, message in [
        ({"0": 0.3, "1": 0.7}, None, "shots="),
        ({"0": 1.1, "1": -0.1}, 10, "quasi"),
        ({"0": 3, "1": 6}, 10, "add up to 9"),
    ]:
        with pytest.raises(ls.InputError, match=message):
            ls.Dataset.from_counts({"Z": counts}, shots=shots)
