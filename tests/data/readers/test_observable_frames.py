"""Sums as pandas writes them, and files that say more than their terms do."""

import json
import warnings
from pathlib import Path

import pandas as pd
import pytest

import labshadow as ls

SUM = {"III": -1.0, "IXZ": 0.5, "YII": 0.25}
FRAME = pd.DataFrame(SUM.items(), columns=["pauli", "coeff"])


def read(text, **options):
    Path("h").write_text(text)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        return ls.read_observables("h", **options), " ".join(str(each.message) for each in caught)


@pytest.mark.parametrize(
    "text", [FRAME.to_json(), FRAME.to_json(orient="split"), FRAME.to_string(), pd.Series(SUM).to_csv()]
)
def test_a_data_frame_is_one_sum(here, text):
    assert read(text)[0] == {"h": SUM}


def test_numbers_under_an_unknown_heading_are_not_dropped(here):
    text = FRAME.rename(columns={"coeff": "g"}).to_json()
    with pytest.raises(ls.InputError, match="'g' holds numbers"):
        read(text)
    assert read(text, columns={"coefficient": "g"})[0] == {"h": SUM}


def test_an_index_of_distances_is_not_added_up(here):
    text = pd.concat([FRAME.assign(r=0.7), FRAME.assign(r=0.9)]).set_index("r").to_json(orient="split")
    with pytest.raises(ls.InputError, match="'index' differs"):
        read(text)
    assert read(text, columns={"name": "index"})[0] == {"0.7": SUM, "0.9": SUM}


@pytest.mark.parametrize(
    "text",
    [
        "# bit order: left\n-1 III\n0.5 ZXI",
        json.dumps({"bit_order": "left", "terms": SUM}),
        FRAME.assign(bit_order="left").to_csv(index=False),
    ],
)
def test_dense_labels_in_another_order_are_refused(here, text):
    with pytest.raises(ls.InputError, match="bit order 'left'"):
        read(text)
    assert read(text.replace("left", "right"))[0]


def test_numbered_qubits_have_no_order(here):
    assert read("# bit order: left\nZ0 X1")[0] == {"Z0 X1": "Z0 X1"}


@pytest.mark.parametrize("comment", ["nuclear repulsion = 0.71", "constant: -1", "big-endian labels"])
def test_comments_that_would_change_a_sum_are_quoted(here, comment):
    assert comment in read(f"# {comment}\n0.5 IXZ - 2 YII")[1]
