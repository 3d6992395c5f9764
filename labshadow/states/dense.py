"""A state as all of its amplitudes: its contraction with product operators, and Born's rule."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from labshadow._arrays import Array, Bits, Complexes, Floats, Ints, Words
from labshadow._jit import in_stripes, kernel, random_word
from labshadow.algebra.paulis import from_pauli_vector
from labshadow.algebra.stabilizers import outcome_probabilities
from labshadow.measurements.ensembles.base import LocalSettings, Settings, TableauSettings
from labshadow.states.base import Blocks, State
from labshadow.states.chain_sampling import as_shot_bits

#: Up to this size a matrix product with all 4**n Pauli expectations beats a pass over the amplitudes.
_PAULI_VECTOR_QUBITS = 8
_OPERATORS_AT_ONCE = 2**11

#: Each qubit's bras, its choice in each setting, the shots per setting, and the seed.
_Plan = tuple[Complexes, Ints, int, Any]


class DenseState(State):
    """2**n normalised amplitudes. Settings on fewer qubits measure the first ones.

    >>> DenseState(np.array([0.6, 0.8j])).expectations(np.array([[2], [3]])).round(2).tolist()
    [0.96, -0.28]
    """

    def __init__(self, amplitudes: Complexes) -> None:
        self._amplitudes = np.asarray(amplitudes, complex)

    @property
    def num_qubits(self) -> int:
        return len(self._amplitudes).bit_length() - 1

    @property
    def statevector(self) -> Complexes:
        return self._amplitudes

    def permuted(self, order: Sequence[int]) -> "DenseState":
        n = self.num_qubits
        axes = [n - 1 - qubit for qubit in reversed(order)]
        return DenseState(self._amplitudes.reshape([2] * n).transpose(axes).ravel())

    def sample(self, settings: Settings, shots: int, rng: np.random.Generator) -> Bits:
        return sample_vectors(self._amplitudes[None], np.array([0, len(settings)]), settings, shots, rng)

    def contract(self, blocks: Blocks, values: Sequence[Floats]) -> Floats:
        ordered = self.permuted([qubit for block in blocks for qubit in block])
        if self.num_qubits <= _PAULI_VECTOR_QUBITS:
            return contract_pauli_vector(ordered.pauli_vector(), values)
        return _contract_amplitudes(ordered.statevector, values)

    def contraction_work(self, blocks: Blocks, operators: int) -> float:
        return dense_work(self.num_qubits, operators)


def dense_work(num_qubits: int, operators: int) -> float:
    """The operations to apply this many product operators to 2**n amplitudes."""
    return 8.0 * num_qubits * 2.0 ** min(num_qubits, 900) * operators


def product_vectors(values: Sequence[Floats], operators: slice) -> Floats:
    """(Paulis, operators): some tensor products as Pauli vectors, the first block's qubits as the lowest digits."""
    product = values[0][:, operators]
    for block in values[1:]:
        product = (block[:, None, operators] * product).reshape(-1, product.shape[1])
    return product


def contract_pauli_vector(vector: Floats, values: Sequence[Floats]) -> Floats:
    """The dot product of a Pauli vector with each of the `product_vectors`."""
    if len(values) == 1:
        return vector @ values[0]
    # Two halves turn the sum over 4**n Paulis into one matrix product.
    low, high = values[: len(values) // 2], values[len(values) // 2 :]
    matrix, totals = vector.reshape(-1, math.prod(map(len, low))), np.empty(values[0].shape[1])
    step = max(1, 2**17 // max(matrix.shape))
    for start in range(0, len(totals), step):
        some = slice(start, start + step)
        totals[some] = np.einsum("ps,ps->s", matrix @ product_vectors(low, some), product_vectors(high, some))
    return totals


def _contract_amplitudes(vector: Complexes, values: Sequence[Floats]) -> Floats:
    sizes, totals = np.array([math.isqrt(len(block)) for block in values]), np.empty(values[0].shape[1])
    for start in range(0, len(totals), _OPERATORS_AT_ONCE):
        some = slice(start, start + _OPERATORS_AT_ONCE)
        matrices = [from_pauli_vector(block[:, some].T) for block in values]
        entries = np.hstack([each.reshape(len(each), -1) for each in matrices])
        _expectations_of_products(vector, entries, sizes, totals[some])
    return totals * len(vector)


@kernel
def _expectations_of_products(state: Complexes, entries: Complexes, sizes: Ints, values: Floats) -> None:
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


def sample_vectors(
    vectors: Complexes, firsts: Ints, settings: Settings, shots: int, rng: np.random.Generator
) -> Bits:
    """(settings, shots, width) outcomes, of vector v in the settings from `firsts[v]` to `firsts[v + 1]`.

    The vectors need no normalisation. The measured qubits are their lowest bits, and others are traced out.
    """
    if settings.cliffords is not None:
        return _sample_cliffords(vectors, firsts, settings.cliffords, shots, rng)
    return _sample_local(vectors, firsts, settings.require_local("Sampling a state vector"), shots, rng)


def _sample_cliffords(
    vectors: Complexes, firsts: Ints, settings: TableauSettings, shots: int, rng: np.random.Generator
) -> Bits:
    n, size, vectors = settings.num_qubits, vectors.shape[1], np.array(vectors, complex, order="C")
    picks = np.repeat(np.arange(len(vectors)), np.diff(firsts))
    uniforms, outcomes = rng.random((len(settings), shots)), np.empty((len(settings), shots), np.int64)
    tables: list[Array] = [picks, settings.tableaux, settings.signs, uniforms, outcomes]
    in_stripes(lambda a, b: _invert_distributions(vectors, *(t[a:b] for t in tables)), len(picks), size * n)
    return np.stack([(outcomes >> qubit & 1).astype(np.uint8) for qubit in range(n)], axis=2)


@kernel
def _invert_distributions(
    vectors: Complexes, picks: Ints, tableaux: Words, signs: Bits, uniforms: Floats, outcomes: Ints
) -> None:
    """Turn uniform numbers into outcomes, through each setting's cumulative distribution."""
    edges = np.empty(1 << (tableaux.shape[1] // 2))
    for row in range(len(picks)):
        outcome_probabilities(tableaux[row], signs[row], vectors[picks[row]], edges)
        for index in range(1, len(edges)):
            edges[index] += edges[index - 1]
        for shot in range(uniforms.shape[1]):
            outcomes[row, shot] = np.searchsorted(edges[:-1], uniforms[row, shot] * edges[-1], side="right")


def _sample_local(
    vectors: Complexes, firsts: Ints, settings: LocalSettings, shots: int, rng: np.random.Generator
) -> Bits:
    n, (count, size) = settings.num_qubits, vectors.shape
    # The kernel halves the vector, so it measures the highest bit first.
    axes = range(size.bit_length() - 1, 0, -1)
    flipped = vectors.reshape(count, *[2] * len(axes)).transpose(0, *axes)
    ordered = np.ascontiguousarray(flipped, complex).reshape(count, size)
    own = [settings.bras(qubit) for qubit in range(n)]
    bras = np.zeros((n, max(map(len, own)), *own[0].shape[1:]), complex)
    for qubit, table in enumerate(own):
        bras[qubit, : len(table)] = table
    choices = np.array([settings.choices(qubit) for qubit in range(n)], np.int64)
    outcomes = np.empty((len(settings) * shots, n), np.uint8)
    plan = bras, choices, shots, rng.integers(2**63)
    cost = size / shots + 50 * n
    in_stripes(lambda a, b: _walk_each(ordered, firsts, plan, a, b, outcomes), len(outcomes), cost)
    return as_shot_bits(outcomes, len(settings), settings.width)


@kernel
def _walk_each(vectors: Complexes, firsts: Ints, plan: _Plan, start: int, stop: int, outcomes: Array) -> None:
    shots = plan[2]
    for index in range(len(vectors)):
        low, high = max(start, firsts[index] * shots), min(stop, firsts[index + 1] * shots)
        if low < high:
            _walk(vectors[index], plan, low, high, outcomes)


@kernel
def _merge_sort(values: Ints, scratch: Ints) -> None:
    """In place. Numba's own sort takes two seconds to compile."""
    size, run = len(values), 1
    while run < size:
        for low in range(0, size - run, 2 * run):
            middle, high = low + run, min(low + 2 * run, size)
            if values[middle - 1] <= values[middle]:
                continue
            for place in range(low, middle):
                scratch[place] = values[place]
            left, right = low, middle
            while left < middle:
                from_right = right < high and values[right] < scratch[left]
                values[left + right - middle] = values[right] if from_right else scratch[left]
                left, right = left + 1 - from_right, right + from_right
        run *= 2


@kernel
def _walk(state: Complexes, plan: _Plan, start: int, stop: int, outcomes: Array) -> None:
    """Depth first through the qubits. Shots that agree so far share one projected vector."""
    bras, choices, shots, seed = plan
    n, count = len(bras), bras.shape[2]
    projected = np.empty(len(state), np.complex128)  # level l > 0 lives at [size(l), 2 size(l))
    order, keys = np.empty(stop - start, np.int64), np.empty((n, stop - start), np.int64)
    for place in range(stop - start):
        order[place] = start + place
    cursor, end = np.empty(n, np.int64), np.empty(n, np.int64)
    level, low, high, entering = 0, 0, stop - start, True
    while level >= 0:
        half = len(state) >> (level + 1)
        vector = projected[2 * half : 4 * half] if level else state
        zero, one = vector[:half], vector[half:]
        if entering:
            up, down, real, imaginary = 0.0, 0.0, 0.0, 0.0
            for index in range(half):
                a, b = zero[index], one[index]
                up += a.real * a.real + a.imag * a.imag
                down += b.real * b.real + b.imag * b.imag
                real += a.real * b.real + a.imag * b.imag
                imaginary += a.imag * b.real - a.real * b.imag
            for place in range(low, high):
                shot = order[place]
                choice = choices[level, shot // shots]
                left = (random_word(seed, shot * n + level) >> np.uint64(11)) * 2.0**-53 * (up + down)
                outcome = 0
                for candidate in range(count):
                    a, b = bras[level, choice, candidate, 0], bras[level, choice, candidate, 1]
                    weight = (a.real**2 + a.imag**2) * up + (b.real**2 + b.imag**2) * down
                    weight += 2 * (a * b.conjugate() * complex(real, imaginary)).real
                    if weight > 1e-14 * (up + down):  # rounding must never pick an impossible outcome
                        outcome = candidate
                        left -= weight
                        if left < 0:
                            break
                outcomes[shot, level] = outcome
                keys[level, place] = (choice * count + outcome) << 32 | (shot - start)
            if high - low > 1 and level < n - 1:
                _merge_sort(keys[level, low:high], order[low:high])
                for place in range(low, high):
                    order[place] = start + (keys[level, place] & 0xFFFFFFFF)
            cursor[level], end[level] = low, high
        entering = level < n - 1 and cursor[level] < end[level]
        if not entering:
            level -= 1
            continue
        low = high = cursor[level]
        key = keys[level, low] >> 32
        while high < end[level] and keys[level, high] >> 32 == key:
            high += 1
        cursor[level] = high
        a, b = bras[level, key // count, key % count, 0], bras[level, key // count, key % count, 1]
        below = projected[half : 2 * half]
        for index in range(half):
            below[index] = a * zero[index] + b * one[index]
        level += 1
