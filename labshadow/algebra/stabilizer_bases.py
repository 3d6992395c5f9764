"""A state vector in the basis that a Clifford measures.

Of the measured Paulis, some k products G_r have independent X parts, and the others are Z strings. For a string t, the
sum of (-1)^(e·y) G^y |t> over all choices y of the G_r is then a vector of the basis. So the amplitudes are put in the
order of (y, t), and a Hadamard transform turns y into e. One outcome needs one half of each step, and so the time 2**n.
"""

from typing import Any

import numpy as np

from labshadow._arrays import Bits, Complexes, Floats, Ints, Words
from labshadow._jit import kernel, popcount, random_word
from labshadow.algebra.stabilizers import eliminate, measured_rows

_ONE, _TURN = np.uint64(1), np.uint64(62)
_STRING = (_ONE << _TURN) - _ONE
_CONJUGATES = np.array([1, -1j, -1, 1j])
#: The products as X word, Z word and the measured Paulis that they are made of; their phases; and k.
_Basis = tuple[Words, Bits, int]


@kernel
def _extend(words: Words, count: int, x: Any, z: Any, phase: Any) -> None:
    """Append the images of `count` words under a Pauli. A word is a basis string, below two bits of phase."""
    known, images, turn = words[:count], words[count:], np.uint64(phase) << _TURN
    for index in range(count):
        images[index] = (known[index] ^ x) + turn + (np.uint64(popcount(known[index] & z)) << np.uint64(63))


@kernel
def overlaps(
    rows: Words, phases: Bits, ranks: Ints, origins: Words, state: Complexes, out: Complexes
) -> None:
    """<phi|state> for stabilizer states in echelon form."""
    words = np.empty(len(state), np.uint64)
    for s in range(len(out)):
        words[0], total = origins[s], 0j
        for r in range(ranks[s]):
            _extend(words, 1 << r, rows[s, r, 0], rows[s, r, 1], phases[s, r])
        for word in words[: 1 << ranks[s]]:
            total += _CONJUGATES[word >> _TURN] * state[word & _STRING]
        out[s] = total * 0.5 ** (ranks[s] / 2)


@kernel
def _arrange(tableau: Words, signs: Bits, state: Complexes, words: Words, out: Complexes) -> _Basis:
    """The amplitudes in the order of (y, t), with y as the high bits. Qubits above the tableau's are part of t."""
    measured, phases = measured_rows(tableau, signs)
    rows, free, count = np.empty((len(phases), 3), np.uint64), np.uint64(len(state) - 1), 1
    for r in range(len(rows)):
        rows[r, 0], rows[r, 1], rows[r, 2] = measured[r, 0], measured[r, 1], _ONE << np.uint64(r)
    rank = eliminate(rows, phases, 1, np.full(1, free))
    words[0] = 0
    for r in range(rank):
        free ^= rows[r, 0] & -rows[r, 0]
    while free:
        _extend(words, count, free & -free, np.uint64(0), np.uint8(0))
        free, count = free & (free - _ONE), 2 * count
    for r in range(rank):
        _extend(words, count << r, rows[r, 0], rows[r, 1], phases[r])
    for index in range(len(state)):
        out[index] = _CONJUGATES[words[index] >> _TURN] * state[words[index] & _STRING]
    return rows, phases, rank


@kernel
def _outcome(basis: _Basis, words: Words, place: int) -> int:
    """The outcome whose amplitude the transform leaves in this place."""
    rows, phases, rank = basis
    strings = len(words) >> rank
    eigenvalues, string = place // strings, words[place % strings]
    outcome, known = np.uint64(0), np.uint64(0)
    for r in range(len(rows)):  # each product holds one Pauli that those before it do not
        wanted = eigenvalues >> r if r < rank else (phases[r] >> 1) + popcount(rows[r, 1] & string)
        outcome |= rows[r, 2] & ~known & -np.uint64((wanted + popcount(rows[r, 2] & outcome)) & 1)
        known |= rows[r, 2]
    return np.int64(outcome)  # type: ignore[return-value]


@kernel
def _split(numbers: Floats, start: int, half: int, mixes: bool) -> float:
    """The first half's share in the weight of a stretch, after a step of the transform if that `mixes` the halves."""
    first, second, up, down = np.uint64(start), np.uint64(start + half), 0.0, 0.0
    for index in range(np.uint64(half)):
        a, b = numbers[first + index], numbers[second + index]
        a, b = (a + b, a - b) if mixes else (a, b)
        numbers[first + index], numbers[second + index] = a, b
        up, down = up + a * a, down + b * b
    return up / (up + down)


@kernel
def outcome_probabilities(tableaux: Words, signs: Bits, state: Complexes, out: Floats) -> None:
    """Write |<b|U|state>|² for every setting and outcome b."""
    words, outcomes = np.empty(len(state), np.uint64), np.empty(len(state), np.int64)
    amplitudes = np.empty_like(state)
    numbers = amplitudes.view(np.float64)
    out[:] = 0
    for row in range(len(out)):
        basis = _arrange(tableaux[row], signs[row], state, words, amplitudes)
        for level in range(basis[2]):
            half = len(state) >> level
            for start in range(0, len(numbers), 2 * half):
                _split(numbers, start, half, True)
        outcomes[0], count, scale = _outcome(basis, words, 0), 1, 0.5 ** basis[2]
        while count < len(state):  # the outcome is an affine function of the place
            step = _outcome(basis, words, count) ^ outcomes[0]
            for place in range(count):
                outcomes[count + place] = outcomes[place] ^ step
            count *= 2
        for place in range(len(state)):
            out[row, outcomes[place]] += (amplitudes[place].real ** 2 + amplitudes[place].imag ** 2) * scale


@kernel
def draw_outcomes(
    vectors: Complexes, picks: Ints, tableaux: Words, signs: Bits, seeds: Words, outcomes: Ints
) -> None:
    """(settings, shots) outcomes of the vectors that they pick. A setting's shots share the steps that they took."""
    size = vectors.shape[1]
    words, amplitudes, shares = np.empty(size, np.uint64), np.empty(size, np.complex128), np.empty(size)
    numbers, depth = amplitudes.view(np.float64), popcount(size - 1)
    for row in range(len(picks)):
        basis = _arrange(tableaux[row], signs[row], vectors[picks[row]], words, amplitudes)
        shares[:] = -1
        for shot in range(outcomes.shape[1]):
            node = 1
            for level in range(depth):
                if shares[node] < 0:
                    half = size >> level
                    shares[node] = _split(numbers, 2 * (node * half - size), half, level < basis[2])
                uniform = (random_word(seeds[row], shot * depth + level) >> np.uint64(11)) * 2.0**-53
                node = 2 * node + (uniform >= shares[node])
            outcomes[row, shot] = _outcome(basis, words, node - size)
