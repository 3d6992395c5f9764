"""Distinct shots and how often each occurred. Equal shots need to be worked on only once."""

from collections.abc import Iterable

import numpy as np

from labshadow._arrays import Array, Floats, Ints
from labshadow.data.shots import Data

_LARGEST_CODE = 2**62


def distinct_rows(columns: Iterable[Array]) -> tuple[Ints, Ints]:
    """The first place of each distinct row of some columns of whole numbers from 0, and its count.

    Rows come sorted, with the first column as the most significant.

    >>> [each.tolist() for each in distinct_rows([np.array([1, 0, 1]), np.array([2, 5, 2])])]
    [[1, 0], [1, 2]]
    """
    _, places, counts = np.unique(row_codes(columns), return_index=True, return_counts=True)
    return places, counts


def first_copies(columns: Iterable[Array]) -> Ints:
    """For each row of such columns, the place of the first row that equals it."""
    _, places, kinds = np.unique(row_codes(columns), return_index=True, return_inverse=True)
    return places[kinds]


def row_codes(columns: Iterable[Array]) -> Array:
    """One whole number for each row of such columns, in the rows' own order."""
    codes: Array = np.zeros((), np.int64)
    bound = 1
    for column in columns:
        base = int(column.max()) + 1
        if bound * base > _LARGEST_CODE:
            kinds, codes = np.unique(codes, return_inverse=True)
            bound = len(kinds)
        codes, bound = codes * base + column, bound * base
    return codes


def distinct_shots(data: Data) -> tuple[Data, Floats]:
    """One row for each different pair of setting and outcome, and how often it occurred."""
    arrays = [*data.settings.row_arrays().values(), *([] if data.epochs is None else [data.epochs])]
    rows = np.hstack([np.ascontiguousarray(each).reshape(len(each), -1).view(np.uint8) for each in arrays])
    kinds = np.unique(rows.view(f"V{rows.shape[1]}").ravel(), return_inverse=True)[1]
    outcomes = np.packbits(data.shot_bits, axis=1)
    shots, counts = distinct_rows([np.repeat(kinds, data.shots_per_setting), *outcomes.T])
    return data.pick_shots(shots), counts.astype(float)
