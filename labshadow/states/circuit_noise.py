"""What a noisy Stim circuit prepares: its stabilizer state after errors, each of which reverses some generators."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import stim

from labshadow import limits
from labshadow._arrays import Array, Bits, Complexes, Floats, Ints, Words
from labshadow.algebra.observables import Observables
from labshadow.algebra.paulis import digits_of, from_pauli_vector, pauli_digits
from labshadow.circuits.stim_circuits import instructions, pure_tableau
from labshadow.errors import InputError, UnanswerableError
from labshadow.measurements.ensembles.base import Settings
from labshadow.states.base import State
from labshadow.states.draws import StateDraws
from labshadow.states.pauli_noise import sample_with_errors
from labshadow.states.stabilizer import StabilizerState
from labshadow.states.stabilizer_amplitudes import check_register, unpack_strings

#: The chance that errors cancel is found from this many draws. The chance of no error is exact.
_CANCELLATION_DRAWS = 4096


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
            raise InputError(
                f"Stim cannot analyse this circuit's noise: {str(error).splitlines()[0]}"
            ) from None
        errors = [each for each in model if each.type == "error"]
        chances = np.array([each.args_copy()[0] for each in errors])
        if not errors or chances.max() >= 0.5:
            raise InputError(
                "The circuit needs noise that changes its state, with each error's chance below 1/2."
            )
        words = [sum(1 << target.val for target in each.targets_copy()) for each in errors]
        channels = np.unique([int(each.tag) for each in errors], return_inverse=True)[1]
        return cls(
            StabilizerState(tableau), channels, np.array(words, np.uint64), -np.log1p(-2 * chances) / 2
        )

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
        limits.check(
            "The memory for these Paulis", 4 * len(own) * errors.size, "MAX_ARRAY_BYTES", "Ask for fewer."
        )
        reversing = ((own != errors) & (own > 0) & (errors > 0)).sum(2) % 2
        values[ideal != 0] = ideal[ideal != 0, None] * np.exp(-2 * reversing @ self.rates.T)
        return values

    def _pauli_vectors(self, qubits: Sequence[int]) -> Floats:
        limits.check("The number of qubits kept", len(qubits), "MAX_MATRIX_QUBITS", "Ask for fewer.")
        terms = np.zeros((4 ** len(qubits), self.num_qubits), np.uint8)
        terms[:, list(qubits)] = pauli_digits(np.arange(len(terms)), len(qubits))
        return self._values(terms)

    def purities(self, qubits: Sequence[int]) -> Floats:
        return np.asarray(np.square(self._pauli_vectors(qubits)).sum(0) / 2 ** len(qubits))

    def expectations(self, observables: Observables) -> Floats:
        return np.asarray(
            observables.constants[:, None] + observables.coefficients @ self._values(observables.terms)
        )

    def mean(self, weights: Floats, qubits: Sequence[int]) -> Complexes:
        return from_pauli_vector(self._pauli_vectors(qubits) @ weights)

    def sample(self, settings: Settings, owners: Ints, rng: np.random.Generator) -> Bits:
        words = np.empty(len(owners), np.uint64)
        drawn = [
            self._syndromes(state, count, rng)[0] for state, count in enumerate(np.bincount(owners)) if count
        ]
        words[np.argsort(owners, kind="stable")] = np.concatenate(drawn)
        return sample_with_errors(self.faults.target, settings, self.faults.paulis(words)[:, None], rng)[:, 0]
