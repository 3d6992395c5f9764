"""The interface through which simulators, estimators and priors meet a pure state.

A state is held as amplitudes (`dense`), as stabilizers (`stabilizer`) or as a `tensor_train`. Each can be sampled in
some settings and contracted with a product operator. A new representation implements the abstract methods, and
inherits the others, which go through the amplitudes, until it has something faster.

The functions below serve those defaults. They take many states rho = X X†, as factors X of shape (states, 2**n, rank).
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any

import numpy as np

from labshadow import limits
from labshadow._arrays import Array, Bits, Complexes, Floats, Words
from labshadow.algebra.paulis import pauli_digits, to_pauli_vector
from labshadow.errors import UnanswerableError
from labshadow.measurements.ensembles.base import Settings

#: The qubits of each factor of a product operator. Together they hold every qubit once.
Blocks = tuple[tuple[int, ...], ...]


class State(ABC):
    """A pure state. Qubit 0 is the lowest bit of an amplitude's index."""

    #: The `stim.Tableau` that prepares the state from |0…0>, if it is held as stabilizers.
    tableau: Any = None

    @property
    @abstractmethod
    def num_qubits(self) -> int:
        """The size of the register."""

    @property
    @abstractmethod
    def statevector(self) -> Complexes:
        """All 2**n amplitudes."""

    @abstractmethod
    def permuted(self, order: Sequence[int]) -> "State":
        """The state whose qubit j is this one's qubit `order[j]`."""

    @abstractmethod
    def sample(self, settings: Settings, shots: int, rng: np.random.Generator) -> Bits:
        """(settings, shots, width): noiseless outcomes by Born's rule."""

    @abstractmethod
    def contract(self, blocks: Blocks, values: Sequence[Floats]) -> Floats:
        """The sum over Paulis P of <P> × the product over blocks of `values[block][P there, operator]`.

        For operators written as Pauli vectors, that is 2**n <psi| O_1 ⊗ O_2 ⊗ … |psi> for each of them.
        """

    @abstractmethod
    def contraction_work(self, blocks: Blocks, operators: int) -> float:
        """Roughly the arithmetic operations that `contract` takes for this many operators."""

    def needs_amplitudes(self, settings: Settings) -> bool:
        """Whether `sample` works on all 2**n amplitudes in these settings."""
        return True

    @property
    def generators(self) -> tuple[Words, Bits]:
        """The rows and phases (see `algebra.stabilizers`) of the stabilizer generators, given a `tableau`."""
        raise UnanswerableError("This needs a stabilizer state. Give a Clifford circuit or a stim.Tableau.")

    def pauli_vector(self) -> Floats:
        """<psi|P|psi> for all 4**n Paulis."""
        fix = "Larger registers need a stabilizer target."
        limits.check("The target's number of qubits", self.num_qubits, "MAX_PAULI_VECTOR_QUBITS", fix)
        return to_pauli_vector(np.outer(self.statevector, self.statevector.conj()))

    def pauli_terms(self) -> tuple[Bits, Floats]:
        """The Paulis whose expectation is not zero, as (terms, qubits) digits, and those expectations."""
        n, fix = self.num_qubits, 'Use method="shadow" on a random design.'
        limits.check("The number of qubits of a target expanded in Paulis", n, "MAX_MATRIX_QUBITS", fix)
        vector = self.pauli_vector()
        kept = np.flatnonzero(np.abs(vector) > 1e-13)
        return pauli_digits(kept, n), vector[kept]

    def expectations(self, terms: Bits) -> Floats:
        """<psi|P|psi> for (terms, qubits) Pauli digits."""
        return np.asarray(pauli_expectations(self.statevector[None, :, None], terms)[:, 0])

    def purity(self, qubits: Sequence[int]) -> float:
        """tr(rho_A²) of some qubits."""
        return float(purities(reduced(self.statevector[None, :, None], qubits))[0])

    def density_matrix(self, qubits: Sequence[int]) -> Complexes:
        """The reduced state of some qubits, the first as the lowest bit."""
        (factor,) = reduced(self.statevector[None, :, None], qubits)
        return np.asarray(factor @ factor.conj().T)

    def squared_overlap(self, other: "State") -> float:
        """|<self|other>|²."""
        return 1.0 if other is self else float(abs(np.vdot(self.statevector, other.statevector)) ** 2)

    def support(
        self, most: int, samples: int, rng: np.random.Generator
    ) -> tuple[Words, Complexes, Array | None]:
        """The basis strings with an amplitude, those amplitudes, and None.

        Where there are over `most`, the strings are the distinct ones among `samples` draws, and their counts
        take the place of None.
        """
        probabilities = np.abs(self.statevector) ** 2
        strings, counts = np.flatnonzero(probabilities > 1e-24), None
        if len(strings) > most:
            drawn = rng.choice(len(probabilities), samples, p=probabilities)
            strings, counts = np.unique(drawn, return_counts=True)
        return strings.astype(np.uint64), self.statevector[strings], counts


def squared_norms(arrays: Array) -> Floats:
    """The squared Frobenius norm of each array along the first axis."""
    flat = arrays.reshape(len(arrays), -1)
    return np.asarray(np.vecdot(flat, flat).real, float)


def reduced(factors: Array, qubits: Sequence[int]) -> Array:
    """Factors of the reduced states: the other qubits join the rank."""
    n = factors.shape[1].bit_length() - 1
    kept = [n - qubit for qubit in reversed(qubits)]
    order = [0, *kept, *(axis for axis in range(1, n + 2) if axis not in kept)]
    tensor = factors.reshape(len(factors), *[2] * n, -1).transpose(order)
    return tensor.reshape(len(factors), 2 ** len(qubits), -1)


def purities(factors: Array) -> Floats:
    """tr(rho²) of each state."""
    adjoint = factors.conj().swapaxes(1, 2)
    return squared_norms(factors @ adjoint if factors.shape[1] <= factors.shape[2] else adjoint @ factors)


def pauli_expectations(factors: Array, terms: Bits) -> Floats:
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
