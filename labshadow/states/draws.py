"""A batch of states from a prior or a posterior, and their properties."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import stim

from labshadow import limits
from labshadow._arrays import Array, Bits, Complexes, Floats
from labshadow.algebra import stabilizers
from labshadow.algebra.observables import Observables
from labshadow.algebra.paulis import from_pauli_vector, pauli_digits
from labshadow.states.targets import Target


@dataclass(frozen=True, eq=False)
class StateDraws:
    """State i is w |target><target| + (1 - w) X X†, with w = `target_weights[i]` and X = `factors[i]`.

    `factors` is (draws, 2**n, rank), each of unit norm; a shorter array repeats. Without it, X X† is the
    maximally mixed state, and a stabilizer target needs nothing of size 2**n.
    """

    num_qubits: int
    target_weights: Floats
    target: Target | None = None
    factors: Array | None = None

    @classmethod
    def of_factors(cls, factors: Array) -> "StateDraws":
        """The states X X†."""
        return cls(factors.shape[1].bit_length() - 1, np.zeros(len(factors)), None, factors)

    def __len__(self) -> int:
        return len(self.target_weights)

    def _each(self, per_factor: Array) -> Floats:
        return np.asarray(per_factor[..., np.arange(len(self)) % per_factor.shape[-1]], float)

    def _blend(self, of_target: Array | float, of_rest: Array | float) -> Floats:
        return np.asarray(self.target_weights * of_target + (1 - self.target_weights) * of_rest)

    def fidelities(self, target: Target) -> Floats:
        """<target|rho|target> of each state."""
        own = 0.0 if self.target is None else squared_overlap(self.target, target)
        if self.factors is None:
            return self._blend(own, 0.5**self.num_qubits)
        return self._blend(own, self._each(_squared_norms(target.statevector.conj() @ self.factors)))

    def purities(self, qubits: Sequence[int]) -> Floats:
        """tr(rho_A²) of each state."""
        own = 0.0 if self.target is None else _target_purity(self.target, qubits)
        if self.factors is None:
            cross: Array | float = 0.5 ** len(qubits)
            rest = cross
        else:
            split = _split(self.factors, qubits)
            rest, cross = self._each(_purities(split)), 0.0
            if self.target is not None:
                reference = _split(self.target.statevector[None, :, None], qubits)[0]
                cross = self._each(_squared_norms(reference.conj().T @ split))
        return self._blend(self._blend(own, cross), self._blend(cross, rest))

    def expectations(self, observables: Observables) -> Floats:
        """(observables, states): tr(O rho)."""
        terms, coefficients = observables.terms, observables.coefficients
        own: Array | float = 0.0
        rest: Array | float = 0.0
        if self.target is not None:
            own = (coefficients @ _target_expectations(self.target, terms))[:, None]
        if self.factors is not None:
            rest = self._each(coefficients @ _pauli_expectations(self.factors, terms))
        return np.asarray(observables.constants[:, None] + self._blend(own, rest))

    def mean(self, weights: Floats, qubits: Sequence[int]) -> Complexes:
        """The weighted mean of the states of some qubits, the first as the lowest bit."""
        size = 2 ** len(qubits)
        limits.check("The matrix in bytes", 16 * size**2, "MAX_ARRAY_BYTES", "Ask for fewer qubits.")
        rest = weights * (1 - self.target_weights)
        if self.factors is None:
            matrix = np.eye(size, dtype=complex) * rest.sum() / size
        else:
            shares = np.bincount(np.arange(len(self)) % len(self.factors), rest)
            columns = (_split(self.factors, qubits) * np.sqrt(shares)[:, None, None]).swapaxes(0, 1)
            matrix = columns.reshape(size, -1) @ columns.reshape(size, -1).conj().T
        if self.target is not None:
            matrix += weights @ self.target_weights * _reduced_target(self.target, qubits)
        return np.asarray(matrix, complex)


def squared_overlap(first: Target, second: Target) -> float:
    """|<first|second>|², in polynomial time for two stabilizer states."""
    if first is second:
        return 1.0
    if first.tableau is None or second.tableau is None:
        return float(abs(np.vdot(first.statevector, second.statevector)) ** 2)
    simulator, overlap = _simulator(first), 1.0
    simulator.do_tableau(second.tableau.inverse(), list(range(first.num_qubits)))
    for qubit in range(first.num_qubits):
        overlap *= (1 + simulator.peek_z(qubit)) / 2
        if not overlap:
            break
        simulator.postselect_z(qubit, desired_value=False)
    return overlap


def _simulator(target: Target) -> stim.TableauSimulator:
    simulator = stim.TableauSimulator()
    simulator.set_inverse_tableau(target.tableau.inverse())
    return simulator


def _squared_norms(arrays: Array) -> Floats:
    flat = arrays.reshape(len(arrays), -1)
    return np.asarray(np.vecdot(flat, flat).real, float)


def _split(factors: Array, qubits: Sequence[int]) -> Array:
    """Factors of the reduced states: the other qubits join the rank."""
    n = factors.shape[1].bit_length() - 1
    kept = [n - qubit for qubit in reversed(qubits)]
    order = [0, *kept, *(axis for axis in range(1, n + 2) if axis not in kept)]
    tensor = factors.reshape(len(factors), *[2] * n, -1).transpose(order)
    return tensor.reshape(len(factors), 2 ** len(qubits), -1)


def _purities(factors: Array) -> Floats:
    adjoint = factors.conj().swapaxes(1, 2)
    return _squared_norms(factors @ adjoint if factors.shape[1] <= factors.shape[2] else adjoint @ factors)


def _target_purity(target: Target, qubits: Sequence[int]) -> float:
    if target.tableau is None:
        return float(_purities(_split(target.statevector[None, :, None], qubits))[0])
    # The entropy is the rank of the generators cut down to the subsystem, less its size.
    rows, phases = target.generators[0].copy(), target.generators[1].copy()
    inside = np.tile(stabilizers.pack_words(np.isin(np.arange(target.num_qubits), qubits)), 2)
    return float(0.5 ** (stabilizers.eliminate(rows, phases, rows.shape[1] // 2, inside) - len(qubits)))


def _target_expectations(target: Target, terms: Bits) -> Floats:
    if target.tableau is None:
        return np.asarray(_pauli_expectations(target.statevector[None, :, None], terms)[:, 0])
    simulator = _simulator(target)
    return np.array(
        [simulator.peek_observable_expectation(stim.PauliString(t)) for t in terms.tolist()], float
    )


def _reduced_target(target: Target, qubits: Sequence[int]) -> Complexes:
    if target.tableau is None or target.num_qubits <= 2 * len(qubits):
        (factor,) = _split(target.statevector[None, :, None], qubits)
        return np.asarray(factor @ factor.conj().T)
    limits.check("The number of qubits kept", len(qubits), "MAX_MATRIX_QUBITS", "Ask for fewer.")
    terms = np.zeros((4 ** len(qubits), target.num_qubits), np.uint8)
    terms[:, list(qubits)] = pauli_digits(np.arange(len(terms)), len(qubits))
    return from_pauli_vector(_target_expectations(target, terms))


def _pauli_expectations(factors: Array, terms: Bits) -> Floats:
    """(terms, states). Terms that flip the same bits share one diagonal of each density matrix."""
    places, states = 1 << np.arange(terms.shape[1]), np.arange(factors.shape[1])
    flips, signs = ((terms == 1) | (terms == 2)) @ places, (terms >= 2) @ places
    phases = 1j ** (terms == 2).sum(1)
    values = np.empty((len(terms), len(factors)))
    for flip in np.unique(flips):
        own = flips == flip
        diagonal = np.vecdot(factors[:, states ^ flip], factors)
        parities = 1.0 - 2 * (np.bitwise_count(signs[own, None] & states) & 1)
        values[own] = (phases[own, None] * (parities @ diagonal.T)).real
    return values
