"""Columns and keys are added, renamed and reordered. The estimates stay, or a message names the column."""

import io
import json
import tempfile
import warnings
from pathlib import Path

import h5py
import numpy as np
import openpyxl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.io import savemat

import labshadow as ls

COUNTS = {"XZ": {"01": 12, "11": 8}, "ZZ": {"00": 3, "01": 15, "11": 2}, "YX": {"00": 5, "10": 15}}
ASKED = ["Z0", "Z1", "X1", "Z0 X1", "X0 Y1"]
TRUTH = [-34 / 40, 16 / 20, 4 / 20, -4 / 20, -10 / 20]
LONG = [(basis, bits, count) for basis, table in COUNTS.items() for bits, count in table.items()]
BASES, STRINGS, NUMBERS = map(list, zip(*LONG, strict=True))
SHOTS = [(basis, bits) for basis, bits, count in LONG for _ in range(count)]
DIGITS = np.array([[["XYZ".index(a), int(b)] for a, b in zip(*shot, strict=True)][::-1] for shot in SHOTS])

COUNTED = {"basis": BASES, "bitstring": STRINGS, "count": NUMBERS}
SHARES = {"basis": BASES, "outcome": STRINGS, "probability": [n / 20 for n in NUMBERS], "shots": [20] * 7}
PER_SHOT = {"basis": [basis for basis, _ in SHOTS], "bits": [bits for _, bits in SHOTS]}
WIDE = {"basis": list(COUNTS)} | {
    o: [each.get(o, 0) for each in COUNTS.values()] for o in ("00", "01", "10", "11")
}
PER_QUBIT = {
    f"{name}_{qubit}": [text[1 - qubit] for text in texts]
    for name, texts in (("basis", BASES), ("bit", STRINGS))
    for qubit in (0, 1)
} | {"count": NUMBERS}
RECORDS = {"basis": list(COUNTS), "counts": list(COUNTS.values()), "shots": [20] * 3}
ARRAYS = {"recipes": DIGITS[..., 0], "bits": DIGITS[..., 1]}


def rows_of(pairs):
    return list(zip(*([name, *values] for name, values in pairs), strict=True))


def as_csv(pairs, file):
    file.write("\n".join(",".join(map(str, row)) for row in rows_of(pairs)).encode())


def as_xlsx(pairs, file):
    book = openpyxl.Workbook()
    for row in rows_of(pairs):
        book.active.append(row)
    book.save(file)


def as_object(pairs, file):
    file.write(json.dumps(dict(pairs), default=np.ndarray.tolist).encode())


def records_of(pairs):
    header, *rows = rows_of(pairs)
    return [dict(zip(header, row, strict=True)) for row in rows]


def as_records(pairs, file):
    file.write(json.dumps(records_of(pairs)).encode())


def as_ibm_result(pairs, file):
    results = [
        {
            "header": {"memory_slots": 2, "metadata": record},
            "data": {"counts": {hex(int(o, 2)): n for o, n in own.items()}},
        }
        for record, own in zip(records_of(pairs), COUNTS.values(), strict=True)
    ]
    file.write(json.dumps({"results": results}).encode())


def as_hdf5(pairs, file):
    with h5py.File(file, "w") as opened:
        for name, values in pairs:
            opened[f"run/{name}"] = np.array(values, "S") if isinstance(values[0], str) else values


LAYOUTS = {
    "counts": (COUNTED, as_csv),
    "counts with totals": (COUNTED | {"shots": [20] * 7}, as_csv),
    "probabilities": (SHARES, as_csv),
    "shots": (PER_SHOT, as_csv),
    "wide": (WIDE, as_csv),
    "per qubit": (PER_QUBIT, as_csv),
    "workbook": (COUNTED, as_xlsx),
    "flat records": (SHARES, as_records),
    "records": (RECORDS, as_records),
    "json columns": (COUNTED, as_object),
    "json by basis": (COUNTS | {"shots": 20}, as_object),
    "json under a key": ({"counts": COUNTS, "shots": 20, "bit_order": "right"}, as_object),
    "json arrays": (ARRAYS, as_object),
    "ibm metadata": ({"basis": list(COUNTS)}, as_ibm_result),
    "npz": (ARRAYS, lambda pairs, file: np.savez(file, **dict(pairs))),
    "mat": (ARRAYS, lambda pairs, file: savemat(file, dict(pairs))),
    "hdf5": (ARRAYS, as_hdf5),
}
#: Made-up names, and ones that mean something to the readers or nearly do.
MEANINGFUL = (
    "t time depth run index id notes hits weight value Count counts shots n p freq state label circuit "
    "theta phi pauli result data q0 bit_2 flips calibration total timestamp"
)
NAMES = st.from_regex(r"[a-h]{2}_[a-z]{1,4}", fullmatch=True) | st.sampled_from(MEANINGFUL.split())
COUNT_NAMES = ("Count", "counts", "shots", "n", "freq", "total")


def cells(size):
    kinds = [st.integers(0, 1), st.integers(0, 500), st.floats(0, 1), st.sampled_from(["a", "b", "ZZ", "01"])]
    constant = st.one_of(kinds).map(lambda value: [value] * size)
    drawn = [st.lists(kind, min_size=size, max_size=size) for kind in kinds]
    return st.one_of(st.just(list(range(size))), constant, *drawn)


def outcome(pairs, write):
    """The estimates and the shots, or None if refused; and everything that was said."""
    buffer = io.BytesIO()
    write(pairs, buffer)
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        Path(folder, "file").write_bytes(buffer.getvalue())
        try:
            data = ls.load(Path(folder, "file"), design="fixed")
        except ls.InputError as error:
            return None, str(error).replace(folder, "")
        said = " ".join(str(each.message) for each in caught)
        return [*ls.expectation(data, ASKED).value, data.num_shots], said


def is_named(name, said):
    return any(f"{before}{name}{after}" in said for before in "' /" for after in "',.")


@pytest.mark.parametrize("layout", LAYOUTS)
@settings(max_examples=40)
@given(data=st.data())
@pytest.mark.slow
def test_same_estimates_or_a_message_that_names_the_column(layout, data):
    columns, write = LAYOUTS[layout]
    pairs = data.draw(st.permutations(list(columns.items())))
    assert outcome(pairs, write)[0] == pytest.approx([*TRUTH, 60])

    name = data.draw(NAMES.filter(lambda name: name not in columns))
    position = data.draw(st.integers(0, len(pairs)))
    adding = position == len(pairs) or data.draw(st.booleans())
    if adding:
        pairs.insert(position, (name, data.draw(cells(len(next(iter(columns.values())))))))
    else:
        pairs[position] = (name, pairs[position][1])
    values, said = outcome(pairs, write)
    if values != pytest.approx([*TRUTH, 60]):
        assert is_named(name, said), said
        # Only a count, added where there was none, has a right to change the estimates.
        assert values is None or not adding or name in COUNT_NAMES
