"""A state as its stabilizers, which needs no array of size 2**n for most questions."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
import stim

from labshadow import limits
from labshadow._arrays import Array, Bits, Complexes, Floats, Words
from labshadow.algebra import stabilizers
from labshadow.algebra.paulis import digits_of, from_pauli_vector, pauli_digits
from labshadow.measurements.ensembles.base import Settings
from labshadow.states.base import Blocks, State
from labshadow.states.dense import DenseState, dense_work
from labshadow.states.stabilizer_amplitudes import StabilizerStates
from labshadow.states.stabilizer_sampling import can_measure, outcomes_in_frames
from labshadow.states.stabilizer_trellis import Trellis

#: Up to this size all 2**n stabilizers can be listed.
_MOST_LISTED_QUBITS = 16
#: Building a trellis costs about as much as contracting this many operators with it.
_TRELLIS_SETUP = 1000


class StabilizerState(State):
    """What a Clifford prepares from |0…0>.

    >>> bell = StabilizerState(stim.Circuit("H 0 \\n CX 0 1").to_tableau())
    >>> bell.purity([0]), bell.expectations(np.array([[2, 2]])).tolist()
    (0.5, [-1.0])
    """

    def __init__(self, tableau: stim.Tableau) -> None:
        self.tableau = tableau
        self._last_trellis: tuple[Blocks, Trellis] | None = None

    @property
    def num_qubits(self) -> int:
        return len(self.tableau)

    @cached_property
    def statevector(self) -> Complexes:
        limits.check("The target's number of qubits", self.num_qubits, "MAX_STATEVECTOR_QUBITS", "Use fewer.")
        # Stim gives single precision. Each amplitude is 0 or a power of i times one constant.
        rough = self.tableau.to_state_vector(endian="little").astype(complex)
        exact = np.round(rough / rough[np.abs(rough).argmax()])
        return np.asarray(exact / np.linalg.norm(exact))

    @cached_property
    def generators(self) -> tuple[Words, Bits]:
        return stabilizers.rows_of_strings([self.tableau.z_output(q) for q in range(self.num_qubits)])

    def permuted(self, order: Sequence[int]) -> "StabilizerState":
        places, rows = list(order), self.tableau.to_numpy()
        quadrants = dict(
            zip(("x2x", "x2z", "z2x", "z2z"), (each[:, places] for each in rows[:4]), strict=True)
        )
        return StabilizerState(stim.Tableau.from_numpy(**quadrants, x_signs=rows[4], z_signs=rows[5]))

    def needs_amplitudes(self, settings: Settings) -> bool:
        return not can_measure(settings)

    def sample(self, settings: Settings, shots: int, rng: np.random.Generator) -> Bits:
        if self.needs_amplitudes(settings):
            return DenseState(self.statevector).sample(settings, shots, rng)
        rows, _ = self.generators
        frames = np.zeros((len(settings) * shots, rows.shape[1]), np.uint64)
        for row in rows:
            frames ^= row * rng.integers(2, size=(len(frames), 1), dtype=np.uint64)
        x, z = (stabilizers.unpack_words(half, self.num_qubits) for half in np.split(frames, 2, axis=1))
        return outcomes_in_frames(self.generators, x, z, settings)

    def contract(self, blocks: Blocks, values: Sequence[Floats]) -> Floats:
        trellis = self._narrow_trellis(blocks)
        if trellis is None:
            return DenseState(self.statevector).contract(blocks, values)
        return trellis.contract(values)

    def contraction_work(self, blocks: Blocks, operators: int) -> float:
        trellis = self._narrow_trellis(blocks)
        if trellis is None:
            return dense_work(self.num_qubits, operators)
        return 50.0 * self.num_qubits * 2.0 ** min(trellis.width, 900) * max(operators, _TRELLIS_SETUP)

    def _narrow_trellis(self, blocks: Blocks) -> Trellis | None:
        """The trellis along these blocks, unless the amplitudes are cheaper. It is kept for the next call."""
        last = self._last_trellis
        if last is None or last[0] != blocks:
            last = self._last_trellis = blocks, Trellis(self.tableau, blocks)
        return last[1] if last[1].width < self.num_qubits - 3 else None

    def pauli_terms(self) -> tuple[Bits, Floats]:
        n = self.num_qubits
        if n > _MOST_LISTED_QUBITS:
            return super().pauli_terms()
        rows, phases = np.zeros((1, 2), np.uint64), np.zeros(1, np.int64)
        for row, phase in zip(*self.generators, strict=True):
            phases = np.concatenate([phases, phases + phase + 2 * np.bitwise_count(rows[:, 1] & row[0])])
            rows = np.concatenate([rows, rows ^ row])
        x, z = (stabilizers.unpack_words(half, n) for half in np.split(rows, 2, axis=1))
        return digits_of(x, z), np.asarray(1 - (phases - stabilizers.count_y(rows)) % 4, float)

    def expectations(self, terms: Bits) -> Floats:
        peek = self._simulator().peek_observable_expectation
        return np.array([peek(stim.PauliString(term)) for term in terms.tolist()], float)

    def purity(self, qubits: Sequence[int]) -> float:
        # The entropy is the rank of the generators cut down to the subsystem, less its size.
        rows, phases = self.generators[0].copy(), self.generators[1].copy()
        inside = np.tile(stabilizers.pack_words(np.isin(np.arange(self.num_qubits), qubits)), 2)
        return float(0.5 ** (stabilizers.eliminate(rows, phases, rows.shape[1] // 2, inside) - len(qubits)))

    def density_matrix(self, qubits: Sequence[int]) -> Complexes:
        if self.num_qubits <= 2 * len(qubits):
            return super().density_matrix(qubits)
        limits.check("The number of qubits kept", len(qubits), "MAX_MATRIX_QUBITS", "Ask for fewer.")
        terms = np.zeros((4 ** len(qubits), self.num_qubits), np.uint8)
        terms[:, list(qubits)] = pauli_digits(np.arange(len(terms)), len(qubits))
        return from_pauli_vector(self.expectations(terms))

    def squared_overlap(self, other: State) -> float:
        if other is self or other.tableau is None:
            return super().squared_overlap(other)
        simulator, overlap = self._simulator(), 1.0
        simulator.do_tableau(other.tableau.inverse(), list(range(self.num_qubits)))
        for qubit in range(self.num_qubits):
            overlap *= (1 + simulator.peek_z(qubit)) / 2
            if not overlap:
                break
            simulator.postselect_z(qubit, desired_value=False)
        return overlap

    def support(
        self, most: int, samples: int, rng: np.random.Generator
    ) -> tuple[Words, Complexes, Array | None]:
        state = StabilizerStates.from_generators(*self.generators)
        size, counts = 2 ** int(state.rank[0]), None
        if size <= most:
            strings = state.support(0, np.arange(size, dtype=np.uint64))
        else:
            drawn = state.support(0, rng.integers(2**64, size=samples, dtype=np.uint64))
            strings, counts = np.unique(drawn, return_counts=True)
        return strings, state.amplitudes(strings)[0], counts

    def _simulator(self) -> stim.TableauSimulator:
        simulator = stim.TableauSimulator()
        simulator.set_inverse_tableau(self.tableau.inverse())
        return simulator
