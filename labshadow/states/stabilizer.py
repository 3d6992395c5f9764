"""A state as its stabilizers, which needs no array of size 2**n for most questions.

A kernel finds one possible outcome of each setting. A shot's *frame* is a Pauli that acts on the state first, and
so flips some of those bits. A random stabilizer as the frame gives a fair sample, and errors multiply into it.
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
import stim

from labshadow import limits
from labshadow._arrays import Array, Bits, Complexes, Floats, Words, unpack_bits
from labshadow._jit import in_stripes
from labshadow.algebra import stabilizers
from labshadow.algebra.paulis import digits_of, from_pauli_vector, paulis_on
from labshadow.algebra.stabilizers import clifford_outcomes, pack_words, pauli_outcomes, unpack_words
from labshadow.measurements.ensembles.base import Settings
from labshadow.states.base import Blocks, State
from labshadow.states.dense import DenseState, dense_work
from labshadow.states.stabilizer_amplitudes import StabilizerStates
from labshadow.states.stabilizer_trellis import Trellis

#: Up to this size all 2**n stabilizers can be listed.
_MOST_LISTED_QUBITS = 16
#: Building a trellis costs about as much as contracting this many operators with it.
_TRELLIS_SETUP = 1000
#: Seconds for a shot's frame, per instruction and per qubit read; and for a setting's outcome, per pair of qubits.
_FRAME_SECONDS, _READ_SECONDS, _PAIR_SECONDS = 2e-10, 6e-9, 1e-9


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
        *quadrants, x_signs, z_signs = self.tableau.to_numpy()
        moved = {name: quadrants[i][:, list(order)] for i, name in enumerate(("x2x", "x2z", "z2x", "z2z"))}
        return StabilizerState(stim.Tableau.from_numpy(**moved, x_signs=x_signs, z_signs=z_signs))

    def needs_amplitudes(self, settings: Settings) -> bool:
        return not can_measure(settings)

    def sample(self, settings: Settings, shots: int, rng: np.random.Generator) -> Bits:
        if self.needs_amplitudes(settings):
            return DenseState(self.statevector).sample(settings, shots, rng)
        rows, _ = self.generators
        frames = np.zeros((len(settings) * shots, rows.shape[1]), np.uint64)
        for row in rows:
            frames ^= row * rng.integers(2, size=(len(frames), 1), dtype=np.uint64)
        x, z = (unpack_words(half, self.num_qubits) for half in np.split(frames, 2, axis=1))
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
        x, z = (unpack_words(half, n) for half in np.split(rows, 2, axis=1))
        return digits_of(x, z), np.asarray(1 - (phases - stabilizers.count_y(rows)) % 4, float)

    def expectations(self, terms: Bits) -> Floats:
        peek = self._simulator().peek_observable_expectation
        return np.array([peek(stim.PauliString(term)) for term in terms.tolist()], float)

    def purity(self, qubits: Sequence[int]) -> float:
        # The entropy is the rank of the generators cut down to the subsystem, less its size.
        rows, phases = self.generators[0].copy(), self.generators[1].copy()
        inside = np.tile(pack_words(np.isin(np.arange(self.num_qubits), qubits)), 2)
        return float(0.5 ** (stabilizers.eliminate(rows, phases, rows.shape[1] // 2, inside) - len(qubits)))

    def density_matrix(self, qubits: Sequence[int]) -> Complexes:
        if self.num_qubits <= 2 * len(qubits):
            return super().density_matrix(qubits)
        return from_pauli_vector(self.expectations(paulis_on(qubits, self.num_qubits)))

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


def can_measure(settings: Settings) -> bool:
    """Whether the settings keep a stabilizer state one."""
    return settings.cliffords is not None or (
        settings.local is not None and settings.local.signed_bases() is not None
    )


def outcomes_in_frames(generators: tuple[Words, Bits], x: Bits, z: Bits, settings: Settings) -> Bits:
    """(settings, shots, qubits) outcomes, given each frame's X and Z bits as (settings × shots, qubits)."""
    n, count, half = settings.num_qubits, len(settings), generators[0].shape[1] // 2
    if (cliffords := settings.cliffords) is not None:
        frames = stabilizers.pauli_rows(x, z)[0].reshape(count, -1, 2 * half)
        words = np.empty((*frames.shape[:2], half), np.uint64)
        tables: list[Array] = [cliffords.tableaux, cliffords.signs, frames, words]
        in_stripes(lambda a, b: clifford_outcomes(*generators, *(t[a:b] for t in tables)), count, n**2)
        return unpack_words(words, n)
    local = None if settings.local is None else settings.local.signed_bases()
    if local is None:
        raise settings.refusal("Sampling by stabilizers", "Pauli bases or Cliffords")
    bases, minus = local
    is_x, is_y, possible = pack_words(bases == 0), pack_words(bases == 1), np.empty((count, half), np.uint64)
    in_stripes(lambda a, b: pauli_outcomes(is_x[a:b], is_y[a:b], *generators, possible[a:b]), count, n**2)
    flipped = frame_flips(x.reshape(count, -1, n), z.reshape(count, -1, n), settings)
    return np.ascontiguousarray(flipped ^ (unpack_words(possible, n) ^ minus)[:, None], np.uint8)


def frame_flips(x: Array, z: Array, settings: Settings) -> Bits:
    """The outcomes that Paulis flip, from their (settings, shots, qubits) X and Z bits, if `can_measure`."""
    if (cliffords := settings.cliffords) is not None:
        return cliffords.flipped_by(x, z)
    signed = settings.require_local().signed_bases()
    assert signed is not None
    return np.asarray((x & (signed[0] != 0)[:, None]) ^ (z & (signed[0] != 2)[:, None]), np.uint8)


class StimCircuitState:
    """Some qubits of what a Stim circuit prepares. Noise may leave them mixed, so they can only be sampled.

    >>> from labshadow.measurements.ensembles.pauli import PauliSettings
    >>> flipped = StimCircuitState(stim.Circuit("X_ERROR(1) 1"), (1,))
    >>> flipped.sample(PauliSettings.from_bases(["Z"]), 2, np.random.default_rng(1)).tolist()
    [[[1], [1]]]
    """

    def __init__(self, circuit: stim.Circuit, qubits: tuple[int, ...]) -> None:
        self._circuit, self._qubits = circuit, list(qubits)
        self._generators = _reduced_stabilizers(circuit, qubits)

    def seconds(self, settings: int, shots: int) -> float:
        """Roughly how long `sample` takes."""
        n = len(self._qubits)
        each = _FRAME_SECONDS * len(self._circuit) + _READ_SECONDS * n
        return settings * (_PAIR_SECONDS * n**2 + shots * each)

    def sample(self, settings: Settings, shots: int, rng: np.random.Generator) -> Bits:
        """As `State.sample`. Stim draws the frames, which carry all noise and randomness."""
        count = len(settings) * shots
        simulator = stim.FlipSimulator(
            batch_size=count, num_qubits=self._circuit.num_qubits, seed=int(rng.integers(2**63))
        )
        simulator.do(self._circuit)
        flips = simulator.to_numpy(bit_packed=True, output_xs=True, output_zs=True)[:2]
        x, z = (unpack_bits(each[self._qubits], count).T for each in flips)
        return outcomes_in_frames(self._generators, x, z, settings)


def _reduced_stabilizers(circuit: stim.Circuit, qubits: tuple[int, ...]) -> tuple[Words, Bits]:
    """Generators of the noiseless state's stabilizers that act on `qubits` alone."""
    simulator = stim.TableauSimulator(seed=0)
    simulator.set_num_qubits(circuit.num_qubits)
    simulator.do(circuit.without_noise())
    rows, phases = stabilizers.rows_of_strings(simulator.canonical_stabilizers())
    others = pack_words(~np.isin(np.arange(circuit.num_qubits), qubits))
    first = stabilizers.eliminate(rows, phases, len(others), np.concatenate([others, others]))
    x, z = (unpack_words(part, circuit.num_qubits) for part in np.split(rows[first:], 2, axis=1))
    return stabilizers.pauli_rows(x[:, list(qubits)], z[:, list(qubits)])[0], phases[first:]
