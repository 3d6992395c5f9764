"""A pure target after Pauli errors: independent ones on each qubit, or the faults of a noisy Stim circuit."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import stim

from labshadow import limits
from labshadow._arrays import Array, Bits, Complexes, Floats, Ints, Words
from labshadow.algebra.observables import Observables
from labshadow.algebra.paulis import digits_of, from_pauli_vector, paulis_on, to_pauli_vector
from labshadow.circuits.stim_circuits import instructions, pure_tableau
from labshadow.errors import InputError, UnanswerableError
from labshadow.measurements.ensembles.base import Settings
from labshadow.states.base import State
from labshadow.states.dense import contract_pauli_vector, product_vectors, sample_vectors
from labshadow.states.draws import StateDraws
from labshadow.states.stabilizer import StabilizerState, can_measure, frame_flips
from labshadow.states.stabilizer_amplitudes import check_register, unpack_strings
from labshadow.states.stabilizer_trellis import Trellis

#: Row e says which of I, X, Y and Z the error e = X, Y, Z reverses.
REVERSED: Floats = np.column_stack([np.zeros(3), 1 - np.eye(3)])
_AMPLITUDES_AT_ONCE = 2**22
#: The chance that errors cancel is found from this many draws. The chance of no error is exact.
_CANCELLATION_DRAWS = 4096


def dampings_of(rates: Floats) -> Floats:
    """From the (..., 3) chances of X, Y and Z errors, the (..., 4) factors by which I, X, Y and Z shrink."""
    return np.asarray(1 - 2 * rates @ REVERSED)


@dataclass(frozen=True, eq=False, kw_only=True)
class NoisyDraws(StateDraws):
    """State i is the target after errors with the chances `rates[i]`, of shape (qubits, 3)."""

    target: State = field()
    rates: Floats

    @classmethod
    def of(cls, target: State, rates: Floats) -> "NoisyDraws":
        """The states for (draws, qubits, 3) rates."""
        return cls(target.num_qubits, np.ones(len(rates)), target=target, rates=rates)

    @cached_property
    def _dampings(self) -> Floats:
        """(qubits, 4, states)."""
        return np.ascontiguousarray(dampings_of(self.rates).transpose(1, 2, 0))

    def _paired(self, other: State, values: Floats) -> Floats:
        """The sum over Paulis of their expectations in the target and in `other`, times the product of `values`."""
        own = self.target
        if own.tableau is not None and own.squared_overlap(other) > 1 - 1e-12:
            trellis = Trellis(own.tableau, [(qubit,) for qubit in range(self.num_qubits)])
            work = 50.0 * self.num_qubits * 2.0 ** min(trellis.width, 900) * len(self)
            fix = "Order the qubits along the state."
            limits.check("The work for these states", work, "MAX_OPERATIONS", fix)
            return trellis.contract(list(values), signed=False)
        return contract_pauli_vector(own.pauli_vector() * other.pauli_vector(), list(values))

    def fidelities(self, target: State) -> Floats:
        return self._paired(target, self._dampings / 2)

    def purities(self, qubits: Sequence[int]) -> Floats:
        values = np.zeros_like(self._dampings)
        values[:, 0], values[list(qubits)] = 1, self._dampings[list(qubits)] ** 2 / 2
        return self._paired(self.target, values)

    def expectations(self, observables: Observables) -> Floats:
        terms = observables.terms
        size = 8 * len(terms) * len(self)
        fix = "Ask for fewer observables."
        limits.check("The terms of these states in bytes", size, "MAX_ARRAY_BYTES", fix)
        values = np.outer(self.target.expectations(terms), np.ones(len(self)))
        for qubit in observables.support:
            values *= self._dampings[qubit, terms[:, qubit]]
        return np.asarray(observables.constants[:, None] + observables.coefficients @ values)

    def mean(self, weights: Floats, qubits: Sequence[int]) -> Complexes:
        limits.check("The number of qubits kept", len(qubits), "MAX_MATRIX_QUBITS", "Ask for fewer.")
        values = [np.ones((1, len(self))), *self._dampings[list(qubits)]]
        middle = len(values) // 2
        low, high = (product_vectors(half, slice(None)) for half in (values[:middle], values[middle:]))
        vector = to_pauli_vector(self.target.density_matrix(qubits))
        return from_pauli_vector(vector * (high * weights @ low.T).ravel())

    def sample(self, settings: Settings, owners: Ints, rng: np.random.Generator) -> Bits:
        errors = draw_errors(self.rates[owners], rng)
        return sample_with_errors(self.target, settings, errors[:, None], rng)[:, 0]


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


@dataclass(frozen=True, eq=False)
class Faults:
    """Fault f belongs to the channel `channels[f]`, and reverses the generators in the word `syndromes[f]`.

    It strikes a Poisson number of times with the mean `rates[f]`, so that an odd number has the fault's own chance.
    """

    target: StabilizerState
    channels: Ints
    syndromes: Words
    rates: Floats

    @classmethod
    def of(cls, circuit: stim.Circuit) -> "Faults":
        """By Stim's error model, with a channel for each noise instruction and each qubit or pair that it lists."""
        check_register(circuit.num_qubits)
        tagged, count = stim.Circuit(), 0
        for each in instructions(circuit):
            if not stim.gate_data(each.name).is_noisy_gate:
                tagged.append(each)
                continue
            for group in each.target_groups():
                count += each.name != "ELSE_CORRELATED_ERROR"
                tagged.append(each.name, group, each.gate_args_copy(), tag=str(count))
        tableau = pure_tableau(stim.Circuit(f"I {circuit.num_qubits - 1}") + circuit.without_noise())
        for qubit in range(len(tableau)):
            tagged.append("MPP", stim.target_combined_paulis(tableau.z_output(qubit)))
            tagged.append("DETECTOR", [stim.target_rec(-1)])
        try:
            model = tagged.detector_error_model(approximate_disjoint_errors=True, flatten_loops=True)
        except ValueError as error:
            reason = str(error).splitlines()[0]
            raise InputError(f"Stim cannot analyse this circuit's noise: {reason}") from None
        errors = [each for each in model if each.type == "error"]
        chances = np.array([each.args_copy()[0] for each in errors])
        if not errors or chances.max() >= 0.5:
            raise InputError(
                "The circuit needs noise that changes its state, with each error's chance below 1/2."
            )
        words = [sum(1 << target.val for target in each.targets_copy()) for each in errors]
        channels = np.unique([int(each.tag) for each in errors], return_inverse=True)[1]
        rates = -np.log1p(-2 * chances) / 2
        return cls(StabilizerState(tableau), channels, np.array(words, np.uint64), rates)

    def paulis(self, syndromes: Words) -> Bits:
        """(syndromes, qubits): the digits of a Pauli that reverses just those generators."""
        x, z = self.target.tableau.to_numpy()[:2]
        flipped = unpack_strings(syndromes, len(x)).astype(np.float32)
        return digits_of(*((flipped @ half.astype(np.float32)).astype(np.uint8) & 1 for half in (x, z)))


@dataclass(frozen=True, eq=False, kw_only=True)
class CircuitDraws(StateDraws):
    """State i has the `faults` at the rates `rates[i]`."""

    faults: Faults
    rates: Floats
    seed: int

    def _syndromes(self, state: int, count: int, rng: np.random.Generator) -> tuple[Words, Array]:
        """Those of some shots, and which shots had any fault."""
        strikes = np.repeat(self.faults.syndromes, rng.poisson(self.rates[state] * count))
        shots, words = rng.integers(count, size=len(strikes)), np.zeros(count, np.uint64)
        np.bitwise_xor.at(words, shots, strikes)
        return words, np.bincount(shots, minlength=count) > 0

    def fidelities(self, target: State) -> Floats:
        if self.faults.target.squared_overlap(target) < 1 - 1e-9:
            raise UnanswerableError(
                "Under a NoisyCircuit, the target must be that circuit's own noiseless state."
            )
        rng, flawless, cancelled = np.random.default_rng(self.seed), np.exp(-self.rates.sum(1)), []
        for state in range(len(self)):
            words, struck = self._syndromes(state, _CANCELLATION_DRAWS, rng)
            cancelled.append((words[struck] == 0).sum() / max(int(struck.sum()), 1))
        return np.asarray(flawless + (1 - flawless) * cancelled)

    def _values(self, terms: Bits) -> Floats:
        """(terms, states). Each fault that anticommutes with a Pauli damps it."""
        ideal, values = self.faults.target.expectations(terms), np.zeros((len(terms), len(self)))
        own, errors = terms[ideal != 0, None], self.faults.paulis(self.faults.syndromes)
        fix = "Ask for fewer."
        limits.check("The memory for these Paulis", 4 * len(own) * errors.size, "MAX_ARRAY_BYTES", fix)
        reversing = ((own != errors) & (own > 0) & (errors > 0)).sum(2) % 2
        values[ideal != 0] = ideal[ideal != 0, None] * np.exp(-2 * reversing @ self.rates.T)
        return values

    def purities(self, qubits: Sequence[int]) -> Floats:
        vectors = self._values(paulis_on(qubits, self.num_qubits))
        return np.asarray(np.square(vectors).sum(0) / 2 ** len(qubits))

    def expectations(self, observables: Observables) -> Floats:
        values = self._values(observables.terms)
        return np.asarray(observables.constants[:, None] + observables.coefficients @ values)

    def mean(self, weights: Floats, qubits: Sequence[int]) -> Complexes:
        return from_pauli_vector(self._values(paulis_on(qubits, self.num_qubits)) @ weights)

    def sample(self, settings: Settings, owners: Ints, rng: np.random.Generator) -> Bits:
        words, counts = np.empty(len(owners), np.uint64), np.bincount(owners)
        drawn = [self._syndromes(state, count, rng)[0] for state, count in enumerate(counts) if count]
        words[np.argsort(owners, kind="stable")] = np.concatenate(drawn)
        return sample_with_errors(self.faults.target, settings, self.faults.paulis(words)[:, None], rng)[:, 0]
