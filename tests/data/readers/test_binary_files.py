"""Workbooks, MATLAB, HDF5 and npz files."""

import io
import sys
import zipfile

import h5py
import numpy as np
import openpyxl
import pytest
from scipy.io import savemat
from scipy.stats import unitary_group

import labshadow as ls
from labshadow import limits
from labshadow.errors import MissingExtraError, SizeLimitError

RNG = np.random.default_rng(0)
BASES, BITS = RNG.integers(0, 3, (40, 3)), RNG.integers(0, 2, (40, 3))
LETTERS = np.array(["".join("XYZ"[digit] for digit in row) for row in BASES])
UNITARIES = unitary_group.rvs(2, 120, random_state=0).reshape(40, 3, 2, 2)
ROWS = [["basis", "bitstring", "count"], ["ZZ", 1, 90], ["ZZ", 11, 10]]


def saved(write):
    buffer = io.BytesIO()
    write(buffer)
    return buffer.getvalue()


def xlsx(**sheets):
    book = openpyxl.Workbook()
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    return saved(book.save)


def ods(rows, repeat=1):
    def cell(value):
        kind = f'"float" office:value="{value}"' if isinstance(value, int) else '"string"'
        return f"<table:table-cell office:value-type={kind}><text:p>{value}</text:p></table:table-cell>"

    start = f'<table:table-row table:number-rows-repeated="{repeat}">'
    body = "".join(f"{start}{''.join(map(cell, row))}</table:table-row>" for row in rows)

    def write(buffer):
        with zipfile.ZipFile(buffer, "w") as archive:
            archive.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
            archive.writestr("META-INF/manifest.xml", "<manifest:manifest/>")
            archive.writestr("content.xml", f'<x><table:table table:name="a">{body}</table:table></x>')

    return saved(write)


def npz(**arrays):
    return saved(lambda buffer: np.savez(buffer, **arrays))


def mat(**variables):
    return saved(lambda buffer: savemat(buffer, variables, do_compression=True))


def hdf5(arrays, **attributes):
    def write(buffer):
        with h5py.File(buffer, "w") as file:
            file.update(arrays)
            file.attrs.update(attributes)

    return saved(write)


def mat73(**variables):
    """As MATLAB writes it: axes reversed, letters as 16-bit codes, and complex numbers as pairs."""

    def write(buffer):
        with h5py.File(buffer, "w", userblock_size=512) as file:
            for name, array in variables.items():
                kind = "char" if array.dtype.kind == "U" else "double"
                if kind == "char":
                    array = np.array([list(map(ord, row)) for row in array], np.uint16)
                elif array.dtype.kind == "c":
                    array = array.view([("real", float), ("imag", float)])
                file[name] = array.T
                file[name].attrs["MATLAB_class"] = np.bytes_(kind)

    return b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM" + saved(write)[128:]


def test_workbooks(read, z):
    assert z(xlsx(data=[["Monday"], [], *([None, *row] for row in ROWS)])) == (100, -1, 0.8)
    assert z(ods(ROWS)) == (100, -1, 0.8)
    assert "not 'notes'" in read(xlsx(notes=[["Aligned the lasers"]], data=ROWS))[1]
    two = xlsx(monday=ROWS, tuesday=ROWS[:2])
    assert z(two, sheet="tuesday") == (90, -1, 1)
    for content, options, message in [
        (two, {}, "'monday', 'tuesday'.*--sheet"),
        (two, {"sheet": "friday"}, "no sheet 'friday'"),
        (xlsx(a=[ROWS[0], ["Z" * 18, float("1" * 18), 5]]), {}, "row 2: a spreadsheet rounded"),
        (xlsx(a=[ROWS[0], ["ZZ", "01", 1.234]]), {}, "not a whole number"),
        (b"\xd0\xcf\x11\xe0" + bytes(600), {}, "not a readable workbook"),
    ]:
        with pytest.raises(ls.InputError, match=message):
            read(content, **options)


@pytest.mark.parametrize(
    ("content", "options"),
    [
        (mat(bases=BASES + 0.0, bits=BITS + 0.0), {}),
        (mat(bases=BASES + 1, bits=1 - 2 * BITS), {}),
        (mat(run={"bases": LETTERS, "bits": BITS.astype(bool), "date": "Monday"}), {}),
        (mat(bases=LETTERS.astype(object), bits=BITS), {}),
        (mat73(bases=BASES + 1.0, bits=1.0 - 2 * BITS), {}),
        (mat73(bases=LETTERS, bits=BITS[:, None] + 0.0), {}),
        (hdf5({"a/b/recipes": BASES, "a/b/bits": BITS}, design="random", device="trap"), {}),
        (hdf5({"bases": LETTERS.astype("S"), "bits": BITS}), {}),
        (hdf5({"bases": BASES, "a/bits": 1 - BITS, "b/bits": BITS}), {"sheet": "b"}),
        (hdf5({"a/axes": BASES, "a/clicks": BITS}), {"columns": {"basis": "axes", "bitstring": "a/clicks"}}),
        (npz(bases=BASES, bits=1 - BITS, raw=BITS), {"columns": {"bitstring": "raw"}}),
        (npz(bases=[*BASES, *BASES], bits=[*(1 - BITS), *BITS], t=[0] * 40 + [5] * 40), {"where": {"t": 5}}),
    ],
    ids=range(12),
)
def test_arrays_keep_their_axes_and_meaning(content, options, read):
    data = read(content, **options)[0]
    assert np.array_equal(data.settings.bases, BASES) and np.array_equal(data.shot_bits, BITS)


@pytest.mark.parametrize("write", [mat, mat73, lambda **arrays: hdf5(arrays)])
def test_complex_rotations(write, read):
    data = read(write(unitaries=UNITARIES, bits=BITS))[0]
    assert np.array_equal(data.settings.unitaries, UNITARIES) and np.array_equal(data.shot_bits, BITS)


def test_a_compound_dataset_is_a_table_and_attributes_are_options(read, z):
    rows = np.array([("ZZ", "10", 0.9), ("ZZ", "11", 0.1)], [("basis", "S2"), ("bits", "S2"), ("p", float)])
    content = hdf5({"run/table": rows}, shots=100, bit_order="left", operator="A")
    assert z(content) == (100, -1, 0.8) and "'operator'" in read(content)[1]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (mat(bases=BASES.clip(1, 2), bits=BITS), "no 0 and no 3"),
        (mat(bases=BASES, bits=BITS + 1), "bits holds 2"),
        (mat(bases=BASES, bits=np.ones((40, 3))), "bit or an eigenvalue"),
        (mat(bases=BASES.T, bits=BITS.T), "transposed"),
        (mat(bases=BASES, bits=BITS)[:200], "not a readable MATLAB file"),
        (mat(bases=BASES, bits=BITS) + mat(bits=1 - BITS)[128:], "'bits' appears twice"),
        (hdf5({"bases": BASES, "a/bits": BITS, "b/bits": BITS}), "'a', 'b'.*--sheet"),
        (hdf5({"bases": BASES, "bits": h5py.ExternalLink("other.h5", "bits")}), "link to bits"),
        (hdf5({"bases": BASES, "bits": BITS})[:900], "not a readable HDF5 file"),
        (npz(bases=BASES, bits=BITS, flips=BITS), "'flips' has the shape"),
        (npz(bases=BASES, bits=BITS, hits=RNG.integers(1, 9, 40)), "count=hits"),
        (npz(bases=BASES, bits=BITS[:, None], depth=np.arange(40) // 20), "'depth' differs"),
        (npz(bases=BASES, recipes=BASES, bits=BITS), "'bases' and 'recipes'"),
        (npz(bases=BASES, unitaries=UNITARIES, bits=BITS), "different measurements"),
    ],
    ids=range(14),
)
def test_arrays_that_are_refused(content, message, read):
    with pytest.raises(ls.InputError, match=message):
        read(content)


def test_sizes_are_checked_before_anything_is_allocated(read, monkeypatch):
    def huge(buffer):
        with h5py.File(buffer, "w") as file:
            file.create_dataset("bits", (10**7, 10**6), "u1", chunks=True)

    book = openpyxl.Workbook()
    book.active["A1"] = book.active["XFD1048576"] = 1
    for content in (saved(huge), saved(book.save), ods(ROWS, 10**9)):
        with pytest.raises(SizeLimitError):
            read(content)
    monkeypatch.setattr(limits, "MAX_ARRAY_BYTES", 10**5)
    with pytest.raises(SizeLimitError):
        read(mat(run={"bits": np.zeros((1000, 100))}))


def test_a_missing_extra_is_named(read, monkeypatch):
    contents = {"xlsx": xlsx(a=ROWS), "hdf5": hdf5({"bits": BITS})}
    for module in ("python_calamine", "h5py"):
        monkeypatch.setitem(sys.modules, module, None)
    for extra, content in contents.items():
        with pytest.raises(MissingExtraError, match=rf"\[{extra}\]"):
            read(content)
