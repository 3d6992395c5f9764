"""Kernels on whole snapshots, laid out as `Columns`: their Pauli vectors, pairs and matrix elements."""

import numpy as np

from labshadow._arrays import Complexes, Floats, Ints
from labshadow._jit import kernel

_SHOT_TILE = 16
_PAIR_TILE = 1024


@kernel
def _expand(columns: Floats, shot: int, rows: Ints, counts: Ints, first: int, last: int, out: Floats) -> None:
    """One shot's Kronecker product over some blocks, keeping only the listed rows of each."""
    out[0], size = 1.0, 1
    for block in range(first, last):
        for c in range(counts[block] - 1, -1, -1):
            value, target = columns[rows[block, c], shot], out[c * size : (c + 1) * size]
            for index in range(size):
                target[index] = value * out[index]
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
    add_to: Floats,
    batch_of: Ints,
    dot_with: Floats,
    norms: Floats,
    dots: Floats,
) -> None:
    """For each setting's summed Pauli vector: add it to its batch's row of `add_to`, dot it with `dot_with`,
    and find its norm².

    Either array may be empty. Entries that the setting leaves zero are skipped, so a Pauli setting costs
    2**k, not 4**k. Row r of `columns` adds `places[r]` to a Pauli's index.
    """
    blocks, sizes = len(starts) - 1, np.diff(starts)
    middle = (blocks + 1) // 2
    most_left, most_right = np.prod(sizes[:middle]), np.prod(sizes[middle:])
    rows, counts = np.zeros((blocks, sizes.max()), np.int64), np.zeros(blocks, np.int64)
    left, right = np.empty((_SHOT_TILE, most_left)), np.empty((_SHOT_TILE, most_right))
    left_places, right_places = np.empty(most_left, np.int64), np.empty(most_right, np.int64)
    vector = np.empty(most_left * most_right)
    for setting in range(len(offsets) - 1):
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
        vector[: width * height] = 0
        for tile in range(begin, end, _SHOT_TILE):
            shots = min(_SHOT_TILE, end - tile)
            for t in range(shots):
                _expand(columns, tile + t, rows, counts, 0, middle, left[t])
                _expand(columns, tile + t, rows, counts, middle, blocks, right[t])
            for r in range(height):
                line = vector[r * width : (r + 1) * width]
                for t in range(shots):
                    factor, source = right[t, r], left[t]
                    for index in range(width):
                        line[index] += factor * source[index]
        norm, dot, batch = 0.0, 0.0, np.uint64(batch_of[setting])
        for index in range(width * height):
            norm += vector[index] * vector[index]
        for r in range(height):
            line, base = vector[r * width : (r + 1) * width], right_places[r]
            for index in range(width if len(add_to) else 0):
                add_to[batch, np.uint64(base + left_places[index])] += line[index]
            for index in range(width if len(dot_with) else 0):
                dot += dot_with[np.uint64(base + left_places[index])] * line[index]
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


@kernel
def sandwiches(state: Complexes, entries: Complexes, sizes: Ints, values: Floats) -> None:
    """<state| M_last ⊗ ... ⊗ M_0 |state> per shot. A row of `entries` holds its matrices one after another."""
    current, following = np.empty_like(state), np.empty_like(state)
    for shot in range(len(values)):
        current[:] = state
        first = 0
        for size in sizes:
            # Act on the lowest bits and move them to the top, so that after all blocks the order is back.
            rest = len(state) // size
            following[:] = 0
            for row in range(size):
                target = following[row * rest : (row + 1) * rest]
                for column in range(size):
                    entry = entries[shot, first + row * size + column]
                    for index in range(rest):
                        target[index] += entry * current[index * size + column]
            current, following = following, current
            first += size * size
        total = 0.0
        for index in range(len(state)):
            total += state[index].real * current[index].real + state[index].imag * current[index].imag
        values[shot] = total
