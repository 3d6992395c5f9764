"""Kernels on whole snapshots, laid out as `Columns`: their Pauli vectors, and the products of pairs."""

import numpy as np

from labshadow._arrays import Floats, Ints
from labshadow._jit import kernel

_SHOT_TILE = 16
_PAIR_TILE = 1024


@kernel
def _expand(columns: Floats, shot: int, rows: Ints, counts: Ints, first: int, last: int, out: Floats) -> None:
    """One shot's Kronecker product over some blocks, keeping only the listed rows of each."""
    out[0], size = 1.0, 1
    for block in range(first, last):
        for c in range(counts[block] - 1, -1, -1):
            value = columns[rows[block, c], shot]
            for index in range(size):
                out[np.uint64(c * size + index)] = value * out[np.uint64(index)]
        size *= counts[block]


@kernel
def _expand_places(places: Ints, rows: Ints, counts: Ints, first: int, last: int, out: Ints) -> int:
    out[0], size = 0, 1
    for block in range(first, last):
        for c in range(counts[block] - 1, -1, -1):
            for index in range(size):
                out[c * size + index] = places[rows[block, c]] + out[index]
        size *= counts[block]
    return size


@kernel
def setting_vectors(
    columns: Floats,
    starts: Ints,
    places: Ints,
    offsets: Ints,
    order: Ints,
    add_to: Floats,
    batch_of: Ints,
    dot_with: Floats,
    norms: Floats,
    dots: Floats,
) -> None:
    """For each setting's summed Pauli vector: add it to its batch's row of `add_to`, dot it with that of
    `dot_with` (or its only row), and find its norm².

    Either array may be empty. Entries that the setting leaves zero are skipped, so a Pauli setting costs
    2**k, not 4**k. Row r of `columns` adds `places[r]` to a Pauli's index. Settings are visited in `order`.
    """
    blocks, sizes = len(starts) - 1, np.diff(starts)
    middle = (blocks + 1) // 2
    most_left, most_right = np.prod(sizes[:middle]), np.prod(sizes[middle:])
    rows, counts = np.zeros((blocks, sizes.max()), np.int64), np.zeros(blocks, np.int64)
    left, right = np.empty((_SHOT_TILE, most_left)), np.empty((_SHOT_TILE, most_right))
    left_places, right_places = np.empty(most_left, np.int64), np.empty(most_right, np.int64)
    vector = np.empty(most_left * most_right)
    for setting in order:
        begin, end = offsets[setting], offsets[setting + 1]
        for block in range(blocks):
            counts[block] = 0
            for row in range(starts[block], starts[block + 1]):
                for shot in range(begin, end):
                    if columns[row, shot] != 0:
                        rows[block, counts[block]] = row
                        counts[block] += 1
                        break
        width = _expand_places(places, rows, counts, 0, middle, left_places)
        height = _expand_places(places, rows, counts, middle, blocks, right_places)
        # Unsigned indices spare the inner loops Numba's handling of negative ones.
        across, down, batch = np.uint64(width), np.uint64(height), np.uint64(batch_of[setting])
        vector[: width * height] = 0
        for tile in range(begin, end, _SHOT_TILE):
            shots = min(_SHOT_TILE, end - tile)
            for t in range(shots):
                _expand(columns, tile + t, rows, counts, 0, middle, left[t])
                _expand(columns, tile + t, rows, counts, middle, blocks, right[t])
            for r in range(down):
                for t in range(np.uint64(shots)):
                    factor = right[t, r]
                    for c in range(across):
                        vector[r * across + c] += factor * left[t, c]
        norm, dot, other = 0.0, 0.0, batch * np.uint64(len(dot_with) > 1)
        for entry in range(across * down):
            norm += vector[entry] * vector[entry]
        for r in range(down):
            if len(add_to):
                for c in range(across):
                    add_to[batch, np.uint64(right_places[r] + left_places[c])] += vector[r * across + c]
            if len(dot_with):
                for c in range(across):
                    dot += (
                        dot_with[other, np.uint64(right_places[r] + left_places[c])] * vector[r * across + c]
                    )
        norms[setting], dots[setting] = norm, dot


@kernel
def pair_sums(columns: Floats, starts: Ints, first: int, lows: Ints, highs: Ints, row_sums: Floats) -> float:
    """Sum the dot products of shot first + i with the shots `lows[i]:highs[i]`, crediting both in `row_sums`."""
    products, dots, total = np.empty(_PAIR_TILE), np.empty(_PAIR_TILE), 0.0
    for i in range(len(lows)):
        for low in range(lows[i], highs[i], _PAIR_TILE):
            size = min(_PAIR_TILE, highs[i] - low)
            products[:size] = 1
            for block in range(len(starts) - 1):
                dots[:size] = 0
                for row in range(starts[block], starts[block + 1]):
                    value, others = columns[row, first + i], columns[row, low : low + size]
                    for j in range(size if value != 0 else 0):
                        dots[j] += value * others[j]
                for j in range(size):
                    products[j] *= dots[j]
            own, credited = 0.0, row_sums[low : low + size]
            for j in range(size):
                own += products[j]
                credited[j] += products[j]
            row_sums[first + i] += own
            total += own
    return total
