"""The bulk parsers give what the tolerant readers give, and are the ones that read clean files."""

import warnings
from pathlib import Path
from unittest import mock

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import labshadow as ls
from labshadow.calibration import ReadoutCalibration
from labshadow.data.readers import cells, files, shot_lines
from labshadow.data.readers import observables as observable_files

CALIBRATION = ReadoutCalibration.from_rates([0.1] * 3, [0.2] * 3).to_record().model_dump_json()
QUOTED_CALIBRATION = '# calibration,"' + CALIBRATION.replace('"', '""') + '"'
COMMENTS = [
    *("# design,random", "# design,fixed", "# design,odd", "# bit order,right", "# bit order,left"),
    *("# bit order,mixed", "# bit order,up", "# shots,2", "# coordinates,setting", "# t = 1", "# t = 2"),
    *('# probabilities,"{""X"": 0.5, ""Y"": 0.25, ""Z"": 0.25}"', "# little endian", QUOTED_CALIBRATION),
    *("My run", "XZY,010", "a;b;c", '"open quote', "", "// made by hand", "setting,basis,bitstring,count"),
]
OPTIONS = [
    *({"design": each} for each in ("fixed", "random", "other")),
    *({"bit_order": each} for each in ("left", "right", "mixed")),
    *({"columns": {role: "setting"}} for role in ("ignore", "count", "coordinate")),
    *({"probabilities": {"X": 0.5, "Y": each, "Z": 0.5 - each}} for each in (0, 0.25)),
    *({"where": {"setting": 1}}, {"shots": 1}, {"shots": 2}, {"register": "c"}, {"sheet": "a"}),
]
CHARACTERS = [*"XYZIWx[-+012/:9,; \t\"'#\n\r\x0c\x1a−\ufeff", "", "--", "\n\n", ",1", ",2", " X 1"]
fixed_folder = settings(max_examples=400, suppress_health_check=[HealthCheck.function_scoped_fixture])


def lines_of(form, qubits, count, shots, seed):
    rng = np.random.default_rng(seed)
    owners = np.repeat(np.arange(count), rng.integers(1, 4, count) if shots is None else shots)
    bases = rng.choice(list("XYZ"), (count, qubits))[owners]
    bits = rng.integers(2, size=bases.shape)
    if form.startswith("huang"):
        words = np.char.add(bases, np.array([" 1", " -1"])[bits])
        return [str(qubits), *(" ".join(row) + " " * (form == "huang's own") for row in words)]
    rows = [f"{''.join(basis)},{''.join(map(str, own))}" for basis, own in zip(bases, bits, strict=True)]
    if form == "unnumbered":
        return ["basis,bitstring", *rows]
    return ["setting,basis,bitstring", *map("{},{}".format, owners, rows)]


@st.composite
def contents(draw):
    form = draw(st.sampled_from(["huang", "huang's own", "numbered", "unnumbered"]))
    sizes = ([3, 1, 2, 5], [230, 1, 2, 40], [1, 2, None], range(5))
    lines = lines_of(form, *(draw(st.sampled_from(each)) for each in sizes))
    for _ in range(draw(st.sampled_from([0, 0, 1, 1, 2]))):
        row = draw(st.sampled_from([-1, -2, len(lines) // 2, 1, 0]))
        line, place = lines[row], draw(st.integers(0, len(lines[row])))
        character = draw(st.sampled_from(CHARACTERS))
        changes = [line[:place] + character + line[place + cut :] for cut in (0, 1)]
        changes += [line[:place], f'"{line}"', f"0{line}", f"{line}\n{lines[1]}", f"{line}\n{lines[0]}"]
        lines[row] = draw(st.sampled_from([*changes, f"# t = 3\n{line}", "0" + line.lstrip("0123456789")]))
    above = [] if form.startswith("huang") else draw(st.lists(st.sampled_from(COMMENTS), max_size=3))
    text = "\n".join(above + lines) + draw(st.sampled_from(["\n", "", "\n\n", " \n ", "\nend"]))
    text = text.replace("\n", draw(st.sampled_from(["\n", "\r\n"])))
    return text.encode(draw(st.sampled_from(["utf-8", "utf-8-sig", "utf-16"])))


def described(data):
    if isinstance(data, ls.Series):
        return [described(point) for point in data]
    arrays = (data.settings.bases, data.settings.probabilities, data.shot_bits, data.offsets, data.epochs)
    return (
        [each if each is None else (each.tolist(), each.dtype, each.flags.c_contiguous) for each in arrays],
        (data.design, data.provenance, [each.fingerprint for each in data.calibrations]),
    )


def outcome(read):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            result = read()
        except ls.LabshadowError as error:
            result = type(error), str(error)
    return result, [str(each.message) for each in caught]


def assert_both_agree(options):
    with mock.patch.object(shot_lines, "_BLOCK", 500):
        fast = outcome(lambda: described(ls.load("data", **options)))
    with (
        mock.patch.object(shot_lines, "clean_huang_shots", return_value=None),
        mock.patch.object(files, "clean_huang_shots", return_value=None),
        mock.patch.object(files, "read_clean_table", return_value=None),
    ):
        assert fast == outcome(lambda: described(ls.load("data", **options)))


@fixed_folder
@given(contents(), st.lists(st.sampled_from(OPTIONS), max_size=2))
def test_both_readers_agree(here, content, options):
    Path("data").write_bytes(content)
    assert_both_agree({name: value for each in options for name, value in each.items()})


@pytest.mark.parametrize("form", ["huang's own", "numbered"])
def test_every_change_of_one_character_in_a_late_row(here, form, monkeypatch):
    monkeypatch.setattr(shot_lines, "SNIFFED_LINES", 2)  # so that only the bulk parser sees that row
    *above, line, last = lines_of(form, 2, 3, 2, seed=3)
    for place in range(len(line) + 1):
        for changed in {line[:place] + new + line[place + cut :] for new in CHARACTERS for cut in (0, 1)}:
            Path("data").write_text("\n".join([*above, changed, last]), "utf-8")
            assert_both_agree({})


def test_both_readers_have_one_size_limit(here, monkeypatch):
    Path("data").write_text("\n".join(lines_of("numbered", 3, 300, 1, seed=0)))
    monkeypatch.setattr("labshadow.limits.MAX_ARRAY_BYTES", 1000)
    assert_both_agree({})
    with pytest.raises(ls.LabshadowError, match="MAX_ARRAY_BYTES"):
        ls.load("data")


@pytest.mark.parametrize("shots", [1, 3])
@pytest.mark.parametrize(
    ("form", "ending"),
    [("csv", "\r\n"), ("csv", "\n"), ("huang", "\n"), ("huang", " \n"), ("huang", " \r\n")],
)
def test_clean_files_are_not_read_cell_by_cell(read, form, ending, shots):
    rng = np.random.default_rng(0)
    data = ls.Dataset.from_paulis(rng.integers(3, size=(5000, 20)), rng.integers(2, size=(5000, shots, 20)))
    data.export("exported", form)
    with (
        mock.patch.object(cells, "clean", wraps=cells.clean) as in_tables,
        mock.patch.object(shot_lines, "clean", wraps=cells.clean) as in_lines,
    ):
        back = read(Path("exported").read_text().replace("\n", ending))[0]
    assert in_tables.call_count + in_lines.call_count < data.num_settings
    assert described(back)[0] == described(data)[0]


factors = st.builds("{}{}".format, st.sampled_from("XYZXYZIx"), st.sampled_from([*range(12), "01", 999_999]))


@fixed_folder
@given(st.lists(st.lists(factors, max_size=3).map(" ".join), max_size=4), st.sampled_from(["", "\n", " "]))
def test_bare_labels_are_read_as_the_grammar_reads_them(here, labels, ending):
    Path("labels").write_text("\n".join(labels) + ending)
    fast = outcome(lambda: list(ls.read_observables("labels").items()))
    with mock.patch.object(observable_files, "LABEL_LINES", mock.Mock(fullmatch=lambda _: None)):
        assert fast == outcome(lambda: list(ls.read_observables("labels").items()))


def test_bare_labels_need_no_grammar(here, monkeypatch):
    monkeypatch.delattr(observable_files, "read_sums")
    monkeypatch.delattr(observable_files, "read_rows")
    Path("labels").write_text("X0 Z12\nY3\n")
    assert ls.read_observables("labels") == {"X0 Z12": "X0 Z12", "Y3": "Y3"}


@pytest.mark.parametrize(("shots", "n", "copied"), [(60, 3, 60), (3000, 10, 600), (300_000, 2, 100_000)])
def test_shots_that_were_written_twice_are_doubted(shots, n, copied):
    bases, bits = (np.random.default_rng(base).integers(base, size=(shots, n)) for base in (3, 2))
    ls.Dataset.from_paulis(bases, bits)
    ls.Dataset.from_paulis(bases[np.lexsort(bases.T)], bits)
    rows = np.r_[:shots, shots - copied : shots]
    with pytest.warns(ls.LabshadowWarning, match="occurs twice"):
        ls.Dataset.from_paulis(bases[rows], bits[rows])


def test_huangs_format_takes_its_design_from_a_comment_and_names_bits_among_eigenvalues(here):
    Path("data").write_text("# design: fixed\n2\nX 1 Z -1\nY 1 Z 1\n")
    assert ls.load("data").design == "fixed"
    Path("data").write_text("2\nX 0 Z 1\nY 1 Z 1\n")
    with pytest.raises(ls.InputError, match=r"line 2.*eigenvalue"):
        ls.load("data")
