"""A state as all of its amplitudes."""

import math
from collections.abc import Sequence

import numpy as np

from labshadow._arrays import Bits, Complexes, Floats, Ints
from labshadow._jit import kernel
from labshadow.algebra.paulis import from_pauli_vector
from labshadow.measurements.ensembles.base import Settings
from labshadow.states.base import Blocks, State
from labshadow.states.dense_sampling import sample_vectors

#: Up to this size a matrix product with all 4**n Pauli expectations beats a pass over the amplitudes.
_PAULI_VECTOR_QUBITS = 8
_OPERATORS_AT_ONCE = 2**11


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
