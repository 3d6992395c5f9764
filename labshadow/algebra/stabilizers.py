"""Bit-packed Pauli algebra: the kernels under Clifford sampling, simulation and estimation.

A Pauli row is the operator i**phase X^x Z^z, stored as W words of x, W words of z, and a phase mod 4.
A tableau has the images U X_q U† in rows 0..n-1 and U Z_q U† in rows n..2n-1.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from labshadow._arrays import Array, Bits, Words
from labshadow._jit import kernel, lowest_bit, popcount, random_word

_ONE = np.uint64(1)


def pack_words(bits: Array) -> Words:
    """Pack the last axis into 64-bit words, lowest bit first."""
    packed = np.packbits(bits, axis=-1, bitorder="little")
    words = np.zeros((*packed.shape[:-1], -(-packed.shape[-1] // 8) * 8), np.uint8)
    words[..., : packed.shape[-1]] = packed
    return words.view(np.uint64)


def unpack_words(words: Words, count: int) -> Bits:
    """The inverse of `pack_words`."""
    return np.unpackbits(np.ascontiguousarray(words).view(np.uint8), axis=-1, count=count, bitorder="little")


def pauli_rows(x: Array, z: Array, negative: Array | int = 0) -> tuple[Words, Bits]:
    """Rows and phases of Hermitian Paulis given by their X and Z bits and signs."""
    rows = np.concatenate([pack_words(x), pack_words(z)], axis=-1)
    return rows, ((2 * np.asarray(negative, np.int64) + count_y(rows)) % 4).astype(np.uint8)


def count_y(rows: Words) -> Array:
    """The number of Y factors in each row."""
    x, z = np.split(rows, 2, axis=-1)
    return np.asarray(np.bitwise_count(x & z).sum(-1, dtype=np.int64))


def rows_of_strings(strings: Sequence[Any]) -> tuple[Words, Bits]:
    """Rows and phases of `stim.PauliString`s."""
    x, z = (np.array(part) for part in zip(*(string.to_numpy() for string in strings), strict=True))
    return pauli_rows(x, z, np.array([string.sign == -1 for string in strings]))


@kernel
def anticommutes(first: Words, second: Words) -> int:
    """1 if two rows anticommute, else 0."""
    half, total = len(first) // 2, 0
    for w in range(half):
        total += popcount((first[w] & second[half + w]) ^ (first[half + w] & second[w]))
    return total & 1


@kernel
def sample_tableaux(tableaux: Words, seeds: Words) -> None:
    """Fill in uniformly random symplectic matrices, one anticommuting pair of rows at a time."""
    n, size = tableaux.shape[1] // 2, tableaux.shape[2]
    half = size // 2
    span = np.zeros((size, 2 * n), np.uint64)
    select, other = np.zeros(2 * n, np.uint64), np.zeros(2 * n, np.uint64)
    for s in range(len(tableaux)):
        span[:] = 0
        for q in range(n):
            span[q // 64, q] = span[half + q // 64, n + q] = _ONE << np.uint64(q % 64)
        counter = 0
        for q in range(n):
            first, second = tableaux[s, q], tableaux[s, n + q]
            # A random combination of any spanning set is uniform on the space that it spans.
            for wanted in range(2):
                row = second if wanted else first
                while True:
                    for j in range(2 * n):
                        select[j] = np.uint64(0) - (random_word(seeds[s], counter + j) >> np.uint64(63))
                    counter += 2 * n
                    for w in range(size):
                        word = np.uint64(0)
                        for j in range(2 * n):
                            word ^= span[w, j] & select[j]
                        row[w] = word
                    if anticommutes(first, second) == 1 if wanted else row.any():
                        break
            select[:] = 0
            other[:] = 0
            for w in range(size):
                with_first, with_second = first[(w + half) % size], second[(w + half) % size]
                for j in range(2 * n):
                    select[j] ^= span[w, j] & with_second
                    other[j] ^= span[w, j] & with_first
            for w in range(size):
                add_first, add_second = first[w], second[w]
                for j in range(2 * n):
                    span[w, j] ^= add_first * np.uint64(popcount(select[j]) & 1)
                    span[w, j] ^= add_second * np.uint64(popcount(other[j]) & 1)


@kernel
def conjugate(tableau: Words, signs: Bits, rows: Words, phases: Bits, images: Words, out: Bits) -> None:
    """Write U P U† for each row P into the first words of `images`, and its phase into `out`."""
    n, half = len(tableau) // 2, tableau.shape[1] // 2
    for r in range(len(rows)):
        phase = np.int64(phases[r])
        images[r, : 2 * half] = 0
        for source in range(2 * half):
            word = rows[r, source]
            while word:
                j = (source // half) * n + (source % half) * 64 + lowest_bit(word)
                word &= word - _ONE
                phase += 2 * signs[j]
                for w in range(half):
                    x, z = tableau[j, w], tableau[j, half + w]
                    phase += popcount(x & z) + 2 * popcount(images[r, half + w] & x)
                    images[r, w] ^= x
                    images[r, half + w] ^= z
        out[r] = phase & 3


@kernel
def eliminate(rows: Words, phases: Bits, half: int, columns: Words) -> int:
    """Multiply commuting rows together until those from the returned index on avoid `columns`.

    Words past the first 2 * half are carried along, to follow where each product came from.
    """
    rank, size = 0, rows.shape[1]
    for r in range(len(rows)):
        pivot = 0
        while pivot < len(columns) and not rows[r, pivot] & columns[pivot]:
            pivot += 1
        if pivot == len(columns):
            continue
        bit = _ONE << np.uint64(lowest_bit(rows[r, pivot] & columns[pivot]))
        for later in range(r + 1, len(rows)):
            if rows[later, pivot] & bit:
                phase = np.int64(phases[later]) + phases[r]
                for w in range(half):
                    phase += 2 * popcount(rows[later, half + w] & rows[r, w])
                phases[later] = phase & 3
                for w in range(size):
                    rows[later, w] ^= rows[r, w]
        for w in range(size):
            rows[r, w], rows[rank, w] = rows[rank, w], rows[r, w]
        phases[r], phases[rank] = phases[rank], phases[r]
        rank += 1
    return rank


@kernel
def measured_rows(tableau: Words, signs: Bits) -> tuple[Words, Bits]:
    """U† Z_i U on up to 64 qubits. The rows are read off the transposed tableau, and conjugating back gives phases."""
    n = len(tableau) // 2
    rows, phases = np.zeros((n, 2), np.uint64), np.zeros(n, np.uint8)
    for i in range(n):
        for q in range(n):
            rows[i, 0] |= ((tableau[n + q, 0] >> np.uint64(i)) & _ONE) << np.uint64(q)
            rows[i, 1] |= ((tableau[q, 0] >> np.uint64(i)) & _ONE) << np.uint64(q)
    conjugate(tableau, signs, rows, phases, np.empty_like(rows), phases)
    for i in range(n):
        phases[i] = (4 - phases[i]) & 3
    return rows, phases


@kernel
def possible_outcome(rows: Words, phases: Bits, columns: Words, outcome: Words) -> None:
    """One bitstring that agrees with every Z string among the products of the rows."""
    half = len(outcome)
    columns[:half], columns[half:] = ~np.uint64(0), 0
    first = eliminate(rows, phases, half, columns)
    columns[half:] = ~np.uint64(0)
    eliminate(rows[first:], phases[first:], half, columns)
    outcome[:] = 0
    for r in range(len(rows) - 1, first - 1, -1):  # later rows never hold an earlier row's pivot
        parity, pivot = np.int64(phases[r]) >> 1, 0
        for w in range(half - 1, -1, -1):
            parity += popcount(rows[r, half + w] & outcome[w])
            pivot = w if rows[r, half + w] else pivot
        if parity & 1:
            outcome[pivot] ^= _ONE << np.uint64(lowest_bit(rows[r, half + pivot]))


@kernel
def pauli_outcomes(is_x: Words, is_y: Words, rows: Words, phases: Bits, outcomes: Words) -> None:
    """One possible outcome per Pauli setting, on the state that the rows stabilize."""
    half = is_x.shape[1]
    work, turned, columns = np.empty_like(rows), np.empty_like(phases), np.empty(2 * half, np.uint64)
    for s in range(len(is_x)):
        for r in range(len(rows)):
            phase = np.int64(phases[r])
            for w in range(half):
                x, z, swap = rows[r, w], rows[r, half + w], is_x[s, w] | is_y[s, w]
                phase += 3 * popcount(x & is_y[s, w])  # S† turns X into -i X Z
                z ^= x & is_y[s, w]
                phase += 2 * popcount(x & z & swap)  # H swaps X and Z, so X Z changes sign
                work[r, w], work[r, half + w] = x ^ ((x ^ z) & swap), z ^ ((x ^ z) & swap)
            turned[r] = phase & 3
        possible_outcome(work, turned, columns, outcomes[s])


@kernel
def clifford_outcomes(
    rows: Words, phases: Bits, tableaux: Words, signs: Bits, frames: Words, outcomes: Words
) -> None:
    """Each shot's outcome on the state that the rows stabilize, moved by that shot's Pauli frame."""
    shots, half = outcomes.shape[1], outcomes.shape[2]
    work, turned, columns = np.empty_like(rows), np.empty_like(phases), np.empty(2 * half, np.uint64)
    moved, unused, possible = np.empty_like(frames[0]), np.zeros(shots, np.uint8), np.empty(half, np.uint64)
    for s in range(len(tableaux)):
        conjugate(tableaux[s], signs[s], rows, phases, work, turned)
        possible_outcome(work, turned, columns, possible)
        conjugate(tableaux[s], signs[s], frames[s], unused, moved, unused)
        for shot in range(shots):
            for w in range(half):
                outcomes[s, shot, w] = possible[w] ^ moved[shot, w]
