"""Counts as pandas and scripts write them, and files that speak of their bit order."""

import io

import numpy as np
import pandas as pd
import pytest

import labshadow as ls

COUNTS = {"ZZZ": {"001": 60, "011": 25, "100": 10, "110": 5}, "XYZ": {"001": 40, "101": 30, "010": 30}}
ROWS = [(basis, string, count) for basis, own in COUNTS.items() for string, count in own.items()]
FRAME = pd.DataFrame(ROWS, columns=["basis", "bitstring", "count"])
LEFT = FRAME.assign(basis=FRAME.basis.str[::-1], bitstring=FRAME.bitstring.str[::-1])
LISTS = LEFT.assign(basis=LEFT.basis.map(list), bitstring=[list(map(int, each)) for each in LEFT.bitstring])
SIGNS = {f"q{q}": [1 - 2 * int(string[q]) for string in LEFT.bitstring] for q in range(3)}


def workbook(frame):
    buffer = io.BytesIO()
    frame.to_excel(buffer)
    return buffer.getvalue()


def assert_right(data):
    assert data.num_shots == 200
    assert ls.expectation(data, ["Z0", "Y1", "X2", "Z2"]).value == pytest.approx([-0.55, 0.4, 0.4, 0.7])


LAYOUTS = {
    "split": FRAME.to_json(orient="split"),
    "index": FRAME.to_json(orient="index"),
    "printed": FRAME.to_string(),
    "column per basis": pd.DataFrame(COUNTS).to_csv(),
    "pivot": FRAME.pivot(index="bitstring", columns="basis", values="count").to_csv(),
    "row per basis": pd.DataFrame(COUNTS).T.to_csv(),
    "cells of counts": pd.DataFrame({"basis": list(COUNTS), "counts": list(COUNTS.values())}).to_csv(),
    "merged cells": workbook(FRAME.set_index(["basis", "bitstring"])),
    "kets": FRAME.assign(bitstring="|" + FRAME.bitstring + ">").to_csv(index=False),
    "eigenvalues": FRAME.drop(columns="bitstring").assign(**SIGNS).to_csv(index=False),
    "lists of letters": [{"basis": list(basis[::-1]), "counts": own} for basis, own in COUNTS.items()],
    "mitiq": LEFT.rename(columns={"basis": "pauli_strings", "bitstring": "bitstrings"}).to_csv(index=False),
    "order in a column": LEFT.assign(bit_order="left").to_csv(index=False),
    "order in records": LEFT.assign(bit_order="left").to_json(orient="records"),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_layouts_give_the_same_estimates(read, layout):
    assert_right(read(LAYOUTS[layout])[0])


def test_rows_of_two_orders_are_refused_until_chosen(read):
    both = pd.concat([LEFT.assign(bit_order="left"), FRAME.assign(bit_order="right")]).to_csv(index=False)
    with pytest.raises(ls.InputError, match="several orders"):
        read(both)
    assert_right(read(both, where={"bit_order": "left"})[0])


def test_an_index_of_times_is_not_pooled(read):
    sweep = pd.concat([FRAME.assign(t=0), LEFT.assign(t=5)]).set_index("t").to_json(orient="split")
    with pytest.raises(ls.InputError, match="'index' differs"):
        read(sweep)
    assert_right(read(sweep, where={"index": 0})[0])


@pytest.mark.parametrize(
    ("text", "warning"),
    [
        (LISTS.to_csv(index=False), "holds lists"),
        ("# qubit 0 is leftmost\n" + LEFT.to_csv(index=False), "does not set the order"),
    ],
)
def test_signs_of_another_order_are_named(read, text, warning):
    assert warning in read(text)[1]
    data, warnings = read(text, bit_order="left")
    assert warning not in warnings
    assert_right(data)


def test_transposed_numpy_arrays_are_named(read):
    buffer = io.BytesIO()
    np.savez(buffer, bases=np.full((3, 200), 2), bits=np.zeros((3, 200), int))
    assert "3 shots of 200 qubits" in read(buffer.getvalue())[1]


def test_a_printed_dictionary_is_told_from_json(read):
    with pytest.raises(ls.InputError, match=r"json\.dump"):
        read(repr(COUNTS))
