"""A state as all of its amplitudes: its contraction with product operators, and Born's rule."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from labshadow._arrays import Array, Bits, Complexes, Floats, Ints
from labshadow._jit import in_stripes, kernel, random_word
from labshadow.algebra.paulis import from_pauli_vector
from labshadow.algebra.stabilizer_bases import draw_outcomes
from labshadow.algebra.stabilizers import unpack_words
from labshadow.measurements.ensembles.base import LocalSettings, Settings, TableauSettings
from labshadow.states.base import Blocks, State
from labshadow.states.chain_sampling import as_shot_bits

#: Up to this size a matrix product with all 4**n Pauli expectations beats a pass over the amplitudes.
_PAULI_VECTOR_QUBITS = 8
_OPERATORS_AT_ONCE = 2**11

#: Each qubit's bras, its choice in each setting, the shots per setting, and the seed.
_Plan = tuple[Complexes, Array, int, Any]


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
    # Inverted, or a generator with the seed that drew the Cliffords would give their own random numbers again.
    seeds = ~rng.integers(2**64, size=len(picks), dtype=np.uint64)
    outcomes = np.empty((len(picks), shots), np.int64)
    tables: list[Array] = [picks, settings.tableaux, settings.signs, seeds, outcomes]
    in_stripes(
        lambda a, b: draw_outcomes(vectors, *(t[a:b] for t in tables)), len(picks), 4 * size + n * shots
    )
    return unpack_words(outcomes[..., None].view(np.uint64), n)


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
    choices = np.array([settings.choices(qubit) for qubit in range(n)], np.uint32)
    outcomes = np.empty((len(settings) * shots, n), np.uint8)
    plan = bras, choices, shots, rng.integers(2**63)
    cost = size / shots + 50 * n
    in_stripes(lambda a, b: _walk(ordered, firsts * shots, plan, a, b, outcomes), len(outcomes), cost)
    return as_shot_bits(outcomes, len(settings), settings.width)


@kernel
def _walk(vectors: Complexes, firsts: Ints, plan: _Plan, start: int, stop: int, outcomes: Array) -> None:
    """Depth first through the qubits. Shots that agree so far form a chain, and share one projected vector."""
    bras, choices, shots, seed = plan
    n, count, size = len(bras), bras.shape[2], vectors.shape[1]
    # The vector that is left at a level starts at its own length. Split parts and unsigned places vectorise.
    real, imaginary = np.empty(2 * size), np.empty(2 * size)
    following, chains = np.empty(stop - start, np.int32), np.full(bras.shape[1] * count, -1, np.int32)
    rows, waiting = np.empty(stop - start, np.uint32), np.empty((stop - start, 3), np.int32)
    for pick in range(len(vectors)):
        low, high = max(start, firsts[pick]) - start, min(stop, firsts[pick + 1]) - start
        if low >= high:
            continue
        for shot in range(low, high):
            following[shot], rows[shot] = shot + 1, (start + shot) // shots
        for index in range(size):
            real[size + index], imaginary[size + index] = vectors[pick, index].real, vectors[pick, index].imag
        following[high - 1], level, shot, top = -1, 0, low, 0
        while True:
            half = np.uint64(size >> (level + 1))
            zero, one = half + half, half + half + half
            up, down, along, across, bottom = 0.0, 0.0, 0.0, 0.0, top
            for i in range(half):
                ar, ai, br, bi = real[zero + i], imaginary[zero + i], real[one + i], imaginary[one + i]
                up, down = up + ar * ar + ai * ai, down + br * br + bi * bi
                along, across = along + ar * br + ai * bi, across + ai * br - ar * bi
            while shot >= 0:
                choice, later, outcome = choices[level, rows[shot]], following[shot], 0
                uniform = (random_word(seed, (start + shot) * n + level) >> np.uint64(11)) * 2.0**-53
                left = uniform * (up + down)
                for candidate in range(count):
                    a, b = bras[level, choice, candidate, 0], bras[level, choice, candidate, 1]
                    weight = (a.real**2 + a.imag**2) * up + (b.real**2 + b.imag**2) * down
                    weight += 2 * (a * b.conjugate() * complex(along, across)).real
                    # Rounding must never pick an impossible outcome.
                    outcome += (candidate - outcome) * ((left >= 0) & (weight > 1e-14 * (up + down)))
                    left -= weight * (weight > 1e-14 * (up + down))
                outcomes[start + shot, level], key = outcome, choice * count + outcome
                if level < n - 1:
                    if chains[key] < 0:
                        waiting[top, 0], waiting[top, 1], top = level, key, top + 1
                    following[shot], chains[key] = chains[key], shot
                shot = later
            for place in range(bottom, top):
                waiting[place, 2], chains[waiting[place, 1]] = chains[waiting[place, 1]], -1
            if (top := top - 1) < 0:
                break
            level, shot = waiting[top, 0], waiting[top, 2]
            choice, outcome = choices[level, rows[shot]], outcomes[start + shot, level]
            a = bras[level, choice, outcome, 0]
            b = bras[level, choice, outcome, 1]
            half = np.uint64(size >> (level + 1))
            zero, one, level = half + half, half + half + half, level + 1
            for i in range(half):
                found = a * complex(real[zero + i], imaginary[zero + i])
                found += b * complex(real[one + i], imaginary[one + i])
                real[half + i], imaginary[half + i] = found.real, found.imag
