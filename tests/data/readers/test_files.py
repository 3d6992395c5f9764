"""Importers and exporters. The state is |1> on qubit 0, |+i> on qubit 1 and |+> on qubit 2: no reversal hides."""

import io
import json
import re
import zipfile
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.primitives import StatevectorSampler
from qiskit_ibm_runtime import RuntimeEncoder

import labshadow as ls
from expected_warnings import may_warn
from labshadow import limits
from labshadow.backends import StatevectorBackend
from labshadow.errors import SizeLimitError
from support import READOUT, ROTATION, assert_consistent

STATE = QuantumCircuit(3)
STATE.x(0)
STATE.h([1, 2])
STATE.s(1)
ASKED, TRUTH = ["Z0", "Y1", "X2", "Z0 Y1", "Z2", "X0"], [-1, 1, 1, -1, 0, 0]
DATA = ls.run(STATE, ls.PauliSchedule(3, 600), seed=1)
COUNTS = {"XYZ": {"001": 1480, "101": 20}, "ZZX": {"000": 7, "011": 3}}
CLEAN = "basis,bitstring,count\nXYZ,001,1480\nXYZ,101,20\nZZX,000,7\nZZX,011,3\n"


def loaded(content, name="data.csv", **options):
    Path(name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return ls.load(name, **options)


def npz(**arrays):
    buffer = io.BytesIO()
    np.savez(buffer, **arrays)
    return buffer.getvalue()


def assert_same_estimates(first, second):
    assert (first.design, first.num_settings) == (second.design, second.num_settings)
    a, b = ls.expectation(first, ASKED), ls.expectation(second, ASKED)
    assert np.allclose([a.value, a.stderr], [b.value, b.stderr], equal_nan=True)


VARIANTS = {
    "clean": CLEAN,
    "pasted": "```csv\n" + CLEAN.replace("count\n", "count\n-,-,-\n") + "```",
    "json with a comment": "// Monday\n" + json.dumps(COUNTS),
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.replace(",", "\t").encode("utf-16"),
    "utf-16 unmarked": CLEAN.encode("utf-16-be"),
    "code page": ("Mesures d'été\n" + CLEAN).encode("cp1252"),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "semicolons and decimal commas": re.sub(r"(?<=\d)\n", ",00\n", CLEAN.replace(",", ";")),
    "separator hint": "sep=;\n" + CLEAN.replace(",", ";"),
    "case and spaces": CLEAN.swapcase().replace(",", " , "),
    "aligned": CLEAN.replace(",", "   "),
    "blank rows and a title": "Monday, run 3,,\n\n" + CLEAN.replace("\n", "\n,,\n") + "Total,,1510\n",
    "zeros removed": re.sub(r",0+(\d),", r",\1,", CLEAN).replace("011", "11"),
    "zeros protected": CLEAN.replace("001", '"=""001"""').replace("011", "'011"),
    "thousands": CLEAN.replace("1480", '"1,480"'),
    "no header": CLEAN.split("\n", 1)[1],
    "other columns": "Counts,Notes,Outcome,Setting\n1480,a,001,XYZ\n20,,101,XYZ\n7,b,000,ZZX\n3,,011,ZZX",
    "a column per outcome": "basis,000,001,011,101\nXYZ,,1480,0,20\nZZX,7,0,3,",
    "a column per qubit": "basis_0,basis_1,basis_2,bit_0,bit_1,bit_2,count\n"
    "Z,Y,X,1,0,0,1480\nZ,Y,X,1,0,1,20\nX,Z,Z,0,0,0,7\nX,Z,Z,1,1,0,3",
    "declared order": "# bit order: left\nbasis,bits,n\nZYX,100,1480\nZYX,101,20\nXZZ,000,7\nXZZ,110,3",
    "json": json.dumps(COUNTS),
    "json with options": json.dumps({"Design": "Fixed", "counts": COUNTS}).encode("utf-16"),
    "json lines": "\n".join(json.dumps({"basis": basis, "counts": table}) for basis, table in COUNTS.items()),
    "json hex": json.dumps(
        {basis: {hex(int(key, 2)): n for key, n in table.items()} for basis, table in COUNTS.items()}
    ),
}


@may_warn(
    "Bitstrings shorter",
    "Qubit 0 is taken",
    "The column",
    "The settings are taken",
    "The total on line",
    "There is no header",
)
@pytest.mark.parametrize("name", VARIANTS)
def test_ordinary_variants_give_the_clean_result(name, here):
    data, clean = loaded(VARIANTS[name]), ls.Dataset.from_counts(COUNTS)
    assert data.design == "fixed" and np.array_equal(data.settings.bases, clean.settings.bases)
    assert np.array_equal(data.shot_bits, clean.shot_bits)


def test_conventions_are_stated_and_options_settle_them(here, recwarn):
    notes = " ".join(loaded(VARIANTS["zeros removed"]).provenance.notes)
    assert all(
        text in notes for text in ("rightmost", "--bit-order", "fixed design", "--design", "leading zeros")
    )
    assert len(recwarn) == 3
    mixed = loaded(CLEAN, bit_order="mixed", design="random")
    assert not mixed.provenance.notes and mixed.design == "random"
    assert mixed.settings.bases[0].tolist() == [0, 1, 2] and mixed.shot_bits[:1500, 0].all()


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN.replace("101", "102"), "line 3: the outcome '102'"),
        (CLEAN.replace("101", "01"), "line 3: .*cut short"),
        (CLEAN.replace("101", "1.01E+02"), "line 3: a spreadsheet rounded"),
        (CLEAN.replace("ZZX,000", "\nZZ,000"), "line 5: the basis 'ZZ'"),
        (CLEAN.replace(",20", ",0.2"), "line 3: .*frequencies"),
        (CLEAN.replace(",20", ""), "line 3: column 3 is empty"),
        ("setting,basis,bits\n0,X,0\n0,Y,1", "line 3: .*line 2"),
        ("2\nX 1 Z -1\nX 1 Z 0\n", "line 3: expected 2 pairs"),
        ('{"XZ": {"01": 1},\n"XZ": {"11": 2}}', "twice"),
        ('{"XZ":\n{"01": 1}', "line 2: not valid JSON"),
        ("a,b\n1,2", "no header"),
        ("", "empty"),
        (b"\x89PNG\0\0\1", "not a text file"),
        (npz(bits=np.array([{}]), bases=[[0]]), "plain arrays"),
        (npz(outcomes=[1]), "found: outcomes"),
    ],
    ids=range(15),
)
def test_errors_name_the_cause_and_the_line(content, message, here):
    with pytest.raises(ls.InputError, match=message):
        loaded(content)


@may_warn("Read as RandomMeas", "The arrays .* are not used", "The settings are taken")
def test_other_tools_formats_keep_an_asymmetric_state(here):
    bases, bits = DATA.settings.bases, DATA.shot_bits
    unitaries = np.array(ROTATION)[bases]
    huang = "3\n" + "\n".join(
        " ".join(f"{'XYZ'[b]} {1 - 2 * int(s)}" for b, s in zip(*row, strict=True))
        for row in zip(bases, bits, strict=True)
    )
    stacked = io.BytesIO()
    np.save(stacked, np.stack([bits, bases]).astype(np.int8))
    files = [
        huang,
        ("Shadows from Monday\r\n" + huang.lower().replace("\n", " \r\n\r\n")).encode("utf-16"),
        npz(bits=bits, recipes=bases),
        stacked.getvalue(),
        json.dumps({"bits": bits.tolist(), "recipes": bases.tolist()}),
        npz(unitaries=unitaries, bits=DATA.bits),
        npz(local_unitaries=unitaries, measurement_results=DATA.bits + 1),
        npz(measurement_settings=unitaries, measurement_results=1 - DATA.bits, N=3, NU=600, NM=1),
    ]
    assert_consistent(ls.expectation(DATA, ASKED), TRUTH)
    for content in files:
        assert_same_estimates(loaded(content), DATA)
    assert_same_estimates(ls.Dataset.from_pennylane(*DATA.to_pennylane()), DATA)


def test_pennylanes_formula_on_its_arrays():
    """PennyLane's value is the mean of 3**weight times the parity over matching rows. The benchmark asks it too."""
    bits, recipes = DATA.to_pennylane()
    expected = np.mean(9 * (recipes[:, [0, 1]] == [2, 1]).all(1) * (-1) ** bits[:, [0, 1]].sum(1))
    assert ls.expectation(ls.Dataset.from_pennylane(bits, recipes), "Z0 Y1").value == pytest.approx(expected)


@may_warn("Qubit 0 is taken", "The settings are taken")
def test_sampler_results(here):
    wide, circuits = QuantumCircuit(10), []
    wide.compose(STATE, range(3), inplace=True)
    wide.x(8)
    labels = ["Z" * 7 + "XYZ", "Z" * 10]
    request = ls.backends.Request(
        wide, tuple(range(10)), ls.BasisSchedule([label[::-1] for label in labels]).draw(), 1, 0
    )
    for label, circuit in zip(labels, request.circuits(), strict=True):
        circuit.metadata = {"basis": label}
        circuits.append(circuit)
    result = StatevectorSampler(seed=np.random.default_rng(1)).run(circuits, shots=50).result()
    for data in (
        ls.Dataset.from_sampler(result, labels),
        loaded(json.dumps(result, cls=RuntimeEncoder), "result.json"),
    ):
        assert ls.expectation(data, ["Z0", "Y1", "X2", "Z8", "Z9"]).value.tolist() == [-1, 1, 1, -1, 1]
    with pytest.raises(ls.InputError, match="bases has 1"):
        ls.Dataset.from_sampler(result, labels[:1])


@may_warn("Neighbouring rows", "The settings are taken")
@pytest.mark.parametrize("form", ["csv", "npz", "pennylane", "huang"])
@pytest.mark.parametrize(
    "schedule",
    [
        ls.PauliSchedule(3, 200),
        ls.PauliSchedule(3, 100, 5),
        ls.AllBasesSchedule(3, 10),
        ls.DerandomizedSchedule(ASKED, 3, 200),
    ],
)
def test_every_export_reads_back(form, schedule, here):
    data = ls.run(STATE, schedule, seed=1)
    data.export("exported", form)
    back = ls.load("exported")
    assert_same_estimates(back.by_unit(), data.by_unit())


@may_warn("Neighbouring rows", "The settings are taken")
@pytest.mark.parametrize(
    "schedule",
    [
        ls.PauliSchedule(3, 300, 2, probabilities={"X": 0.2, "Y": 0.3, "Z": 0.5}, twirl=True),
        ls.HaarSchedule(3, 300, 2),
    ],
)
def test_csv_keeps_biases_twirls_and_each_jobs_calibration(schedule, here, monkeypatch):
    monkeypatch.setattr(StatevectorBackend, "executions_per_chunk", 300)
    data = ls.run(STATE, schedule, "statevector", seed=1, readout=READOUT)
    data.export("all.csv")
    assert len(ls.load("all.csv").calibrations) == 2
    assert_same_estimates(ls.load("all.csv"), data)
    if schedule.name == "pauli":
        with pytest.warns(ls.LabshadowWarning, match="cannot hold the calibration or the probabilities"):
            data.export("lossy.txt")
        assert ls.load("lossy.txt").design == "fixed"
        assert_same_estimates(ls.load("lossy.txt", probabilities={"X": 0.2, "Y": 0.3, "Z": 0.5}), data.raw())
    else:
        with pytest.raises(ls.InputError, match="Export to npz"):
            data.export("lossy.txt")


HAMILTONIAN = {"Z0 Y1": 0.5, "X2": -1.25}


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        ("# my list\nz0 y1\n\nX2\n", ["Z0 Y1", "X2"]),
        ("Observables for Monday\nIYZ\n0,5 Z0 Y1 - 1,25 X2", ["Z0 Y1", HAMILTONIAN]),
        ("3\n2 Z 0 Y 1 0.3\n1 X 2\n", ["Z0 Y1", "X2"]),
        ("IYZ\n0.5\nXII\n(-1.25+0j)\n", [HAMILTONIAN]),
        ("Title\nPauli;Coefficient\nZ0 Y1;0,5\nX2;−1,25\n", [HAMILTONIAN]),
        ("IYZ,0.5\nXII,-1.25\n", [HAMILTONIAN]),
        ("name,observable\nfirst,Z0 Y1\nsecond,X2", ["Z0 Y1", "X2"]),
        ('["Z0 Y1", "X2"]', ["Z0 Y1", "X2"]),
        ('{"Z0 Y1": "0.5", "X2": -1.25}', [HAMILTONIAN]),
        ("name,pauli,weight\nEnergy,Z0 Y1,0.5\nEnergy,X2,-1.25\nTotal,,-0.75", [HAMILTONIAN]),
        ('{"energy": [["IYZ", 0.5], ["XII", -1.25]], "one": "X2"}', [HAMILTONIAN, "X2"]),
    ],
)
def test_observable_files(content, expected, here):
    Path("observables").write_text(content, "utf-16")
    assert ls.expectation(DATA, ls.read_observables("observables")).value == pytest.approx(
        ls.expectation(DATA, expected).value
    )


@may_warn("Too few hits")
def test_angles_in_degrees_and_accounting_negatives_are_not_misread(here):
    table = "theta_0 (deg),phi_0 (deg),bits\n90,90,0"
    assert ls.expectation(loaded(table), "Y0").value == pytest.approx(3)
    with pytest.raises(ls.InputError, match="For degrees"):
        loaded(table.replace(" (deg)", ""))
    Path("sum.csv").write_text("pauli,weight\nX0,(1.5)")
    with pytest.raises(ls.InputError, match="line 2"):
        ls.read_observables("sum.csv")


def test_a_bad_observable_gives_its_line(here):
    Path("observables.txt").write_text("X0\n\nX0 W1\n")
    with pytest.raises(ls.InputError, match="line 3"):
        ls.read_observables("observables.txt")


def mutations(content, rng, count):
    junk = [
        b"",
        b"\0",
        b'"',
        b",",
        b";",
        b"\n",
        b"-",
        b"9" * 30,
        b"1e999",
        b"nan",
        b"{",
        b"[",
        b"]",
        b"X",
        b"\xff",
        b"#",
        b"null",
        "²".encode(),
    ]
    for _ in range(count):
        changed = content
        for _ in range(rng.integers(1, 4)):
            start = rng.integers(len(changed) + 1)
            changed = (
                changed[:start] + junk[rng.integers(len(junk))] + changed[start + rng.choice([0, 1, 3, 20]) :]
            )
        yield changed[: rng.integers(len(changed) + 1)] if rng.random() < 0.1 else changed


@may_warn(".*")
def test_fuzzed_files_load_or_give_a_clear_error(here):
    rng, small = np.random.default_rng(0), DATA.select(slice(4)).with_calibration(READOUT)
    for name in ("a.csv", "a.npz", "a.txt"):
        small.export(name)
    ls.run(STATE, ls.HaarSchedule(3, 2), seed=1).export("b.csv")
    READOUT.save("cal.json")
    small.save("run")
    samples = [(ls.load, "fuzzed", Path(name).read_bytes()) for name in ("a.csv", "a.npz", "a.txt", "b.csv")]
    samples += [
        (ls.load, "fuzzed", VARIANTS[name].encode())
        for name in ("clean", "json", "json lines", "a column per outcome", "a column per qubit")
    ]
    samples += [
        (ls.read_observables, "fuzzed", text)
        for text in (
            b"name,pauli,weight\na,X0,1\na,Z1,2",
            b"2\n2 X 0 Y 1\n1 Z 0",
            b'{"a": [["X", 1]], "b": "Z0"}',
            b"XZ\n1\nZZ\n2",
        )
    ]
    samples += [(ls.calibration.ReadoutCalibration.load, "fuzzed", Path("cal.json").read_bytes())]
    samples += [(ls.load, "run/manifest.json", Path("run/manifest.json").read_bytes())]
    refused = 0
    for reader, name, content in samples:
        for changed in mutations(content, rng, 250):
            Path(name).write_bytes(changed)
            try:
                reader(name)
            except ls.LabshadowError:
                refused += 1
    assert 0.3 < refused / (250 * len(samples)) < 1


def test_files_past_a_limit_are_refused_unread(here, monkeypatch):
    header = io.BytesIO()
    np.lib.format.write_array_header_1_0(
        header, {"descr": "|u1", "fortran_order": False, "shape": (10**6, 10**6)}
    )
    with zipfile.ZipFile("huge.npz", "w") as archive:
        archive.writestr("bits.npy", header.getvalue())
    with pytest.raises(SizeLimitError, match="unpacked size"):
        ls.load("huge.npz")
    with pytest.raises(SizeLimitError, match="shots × qubits"):
        loaded("basis,bits,count\nX,0,1e15")
    monkeypatch.setattr(limits, "MAX_FILE_BYTES", 10)
    with pytest.raises(SizeLimitError, match="MAX_FILE_BYTES"):
        loaded(CLEAN)


def test_estimates_go_to_csv_json_and_pandas(here):
    found = replace(ls.expectation(DATA, ["Z0", "Y1", "X2"]), names=("=1+1", "-Z0", "plain"))
    found.save("found.csv")
    found.save("found.json")
    rows = [line.split(",") for line in Path("found.csv").read_text().splitlines()]
    assert [row[0] for row in rows] == ["name", "'=1+1", "'-Z0", "plain"] and float(
        rows[1][1]
    ) == found.value[0] < 0
    assert json.loads(Path("found.json").read_text())["estimates"][0]["name"] == "=1+1"
    assert found.to_frame().stderr.tolist() == found.stderr.tolist()
