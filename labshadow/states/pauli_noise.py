"""A pure target after independent X, Y and Z errors on each qubit."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from labshadow import limits
from labshadow._arrays import Bits, Complexes, Floats, Ints
from labshadow.algebra.observables import Observables
from labshadow.algebra.paulis import from_pauli_vector, to_pauli_vector
from labshadow.measurements.ensembles.base import Settings
from labshadow.states.base import State
from labshadow.states.dense import contract_pauli_vector, product_vectors
from labshadow.states.dense_sampling import sample_vectors
from labshadow.states.draws import StateDraws
from labshadow.states.stabilizer_sampling import can_measure, frame_flips
from labshadow.states.stabilizer_trellis import Trellis

#: Row e says which of I, X, Y and Z the error e = X, Y, Z reverses.
REVERSED: Floats = np.column_stack([np.zeros(3), 1 - np.eye(3)])
_AMPLITUDES_AT_ONCE = 2**22


def dampings_of(rates: Floats) -> Floats:
    """From the (..., 3) chances of X, Y and Z errors, the (..., 4) factors by which I, X, Y and Z shrink."""
    return np.asarray(1 - 2 * rates @ REVERSED)


@dataclass(frozen=True, eq=False, kw_only=True)
class NoisyDraws(StateDraws):
    """State i is the target after errors with the chances `rates[i]`, of shape (qubits, 3)."""

    rates: Floats

    @classmethod
    def of(cls, target: State, rates: Floats) -> "NoisyDraws":
        """The states for (draws, qubits, 3) rates."""
        return cls(target.num_qubits, np.ones(len(rates)), target, rates=rates)

    @property
    def _target(self) -> State:
        assert self.target is not None
        return self.target

    @cached_property
    def _dampings(self) -> Floats:
        """(qubits, 4, states)."""
        return np.ascontiguousarray(dampings_of(self.rates).transpose(1, 2, 0))

    def _paired(self, other: State, values: Floats) -> Floats:
        """The sum over Paulis of their expectations in the target and in `other`, times the product of `values`."""
        own = self._target
        if own.tableau is not None and own.squared_overlap(other) > 1 - 1e-12:
            trellis = Trellis(own.tableau, [(qubit,) for qubit in range(self.num_qubits)])
            work = 50.0 * self.num_qubits * 2.0 ** min(trellis.width, 900) * len(self)
            limits.check(
                "The work for these states", work, "MAX_OPERATIONS", "Order the qubits along the state."
            )
            return trellis.contract(list(values), signed=False)
        return contract_pauli_vector(own.pauli_vector() * other.pauli_vector(), list(values))

    def fidelities(self, target: State) -> Floats:
        return self._paired(target, self._dampings / 2)

    def purities(self, qubits: Sequence[int]) -> Floats:
        values = np.zeros_like(self._dampings)
        values[:, 0], values[list(qubits)] = 1, self._dampings[list(qubits)] ** 2 / 2
        return self._paired(self._target, values)

    def expectations(self, observables: Observables) -> Floats:
        terms = observables.terms
        size = 8 * len(terms) * len(self)
        limits.check(
            "The terms of these states in bytes", size, "MAX_ARRAY_BYTES", "Ask for fewer observables."
        )
        values = np.outer(self._target.expectations(terms), np.ones(len(self)))
        for qubit in observables.support:
            values *= self._dampings[qubit, terms[:, qubit]]
        return np.asarray(observables.constants[:, None] + observables.coefficients @ values)

    def mean(self, weights: Floats, qubits: Sequence[int]) -> Complexes:
        limits.check("The number of qubits kept", len(qubits), "MAX_MATRIX_QUBITS", "Ask for fewer.")
        values = [np.ones((1, len(self))), *self._dampings[list(qubits)]]
        low, high = (product_vectors(half, slice(None)) for half in _halves(values))
        vector = to_pauli_vector(self._target.density_matrix(qubits))
        return from_pauli_vector(vector * (high * weights @ low.T).ravel())

    def sample(self, settings: Settings, owners: Ints, rng: np.random.Generator) -> Bits:
        errors = draw_errors(self.rates[owners], rng)
        return sample_with_errors(self._target, settings, errors[:, None], rng)[:, 0]


def _halves(values: list[Floats]) -> tuple[list[Floats], list[Floats]]:
    return values[: len(values) // 2], values[len(values) // 2 :]


def draw_errors(rates: Floats, rng: np.random.Generator) -> Bits:
    """Pauli digits for (..., 3) chances of X, Y and Z."""
    edges, draws = rates.cumsum(-1), rng.random(rates.shape[:-1])
    return np.asarray((1 + (draws[..., None] >= edges).sum(-1)) % 4, np.uint8)


def sample_with_errors(state: State, settings: Settings, errors: Bits, rng: np.random.Generator) -> Bits:
    """As `State.sample`, after the Paulis `errors`, of shape (settings, shots, qubits), have acted."""
    bits, x, z = state.sample(settings, errors.shape[1], rng), (errors == 1) | (errors == 2), errors >= 2
    if can_measure(settings):
        return np.asarray(bits ^ frame_flips(x, z, settings), np.uint8)
    rows, shots = np.nonzero(errors.any(2))
    places, strings = 1 << np.arange(state.num_qubits), np.arange(2**state.num_qubits)
    codes = (x[rows, shots] @ places) * len(strings) + z[rows, shots] @ places
    order, step = np.argsort(codes, kind="stable"), max(1, _AMPLITUDES_AT_ONCE // len(strings))
    for start in range(0, len(order), step):
        own = order[start : start + step]
        kinds, firsts = np.unique(codes[own], return_index=True)
        flips, signs = np.divmod(kinds[:, None], len(strings))
        vectors = state.statevector[strings ^ flips] * (1.0 - 2 * (np.bitwise_count(strings & signs) & 1))
        drawn = sample_vectors(vectors, np.append(firsts, len(own)), settings.select(rows[own]), 1, rng)
        bits[rows[own], shots[own]] = drawn[:, 0]
    return bits
