"""Born's rule on stabilizer states, by Pauli frames.

A kernel finds one possible outcome of each setting. A shot's *frame* is a Pauli that acts on the state first, and
so flips some of those bits. A random stabilizer as the frame gives a fair sample, and errors multiply into it.
"""

import numpy as np
import stim

from labshadow._arrays import Array, Bits, Words
from labshadow._jit import in_stripes
from labshadow.algebra import stabilizers
from labshadow.algebra.stabilizers import eliminate, pack_words, pauli_rows, unpack_words
from labshadow.measurements.ensembles.base import Settings


def can_measure(settings: Settings) -> bool:
    """Whether the settings keep a stabilizer state one."""
    return settings.cliffords is not None or (
        settings.local is not None and settings.local.signed_bases() is not None
    )


def outcomes_in_frames(generators: tuple[Words, Bits], x: Bits, z: Bits, settings: Settings) -> Bits:
    """(settings, shots, qubits) outcomes, given each frame's X and Z bits as (settings × shots, qubits)."""
    (rows, phases), n, shots = generators, settings.num_qubits, len(x) // len(settings)
    half = rows.shape[1] // 2
    if (cliffords := settings.cliffords) is not None:
        frames = pauli_rows(x, z)[0].reshape(len(settings), shots, -1)
        words = np.empty((len(settings), shots, half), np.uint64)
        tableaux, signs = cliffords.tableaux, cliffords.signs
        in_stripes(
            lambda a, b: stabilizers.clifford_outcomes(
                tableaux[a:b], signs[a:b], rows, phases, frames[a:b], words[a:b]
            ),
            len(settings),
            n**2,
        )
        return unpack_words(words, n)
    local = None if settings.local is None else settings.local.signed_bases()
    if local is None:
        raise settings.refusal("Sampling by stabilizers", "Pauli bases or Cliffords")
    bases, minus = local
    is_x, is_y = pack_words(bases == 0), pack_words(bases == 1)
    possible = np.empty((len(settings), half), np.uint64)
    in_stripes(
        lambda a, b: stabilizers.pauli_outcomes(is_x[a:b], is_y[a:b], rows, phases, possible[a:b]),
        len(settings),
        n**2,
    )
    x, z = (each.reshape(len(settings), shots, n) for each in (x, z))
    flipped = frame_flips(x, z, settings)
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

    def sample(self, settings: Settings, shots: int, rng: np.random.Generator) -> Bits:
        """As `State.sample`. Stim draws the frames, which carry all noise and randomness."""
        count = len(settings) * shots
        simulator = stim.FlipSimulator(
            batch_size=count, num_qubits=self._circuit.num_qubits, seed=int(rng.integers(2**63))
        )
        simulator.do(self._circuit)
        flips = simulator.to_numpy(bit_packed=True, output_xs=True, output_zs=True)[:2]
        x, z = (np.unpackbits(each[self._qubits], axis=1, count=count, bitorder="little").T for each in flips)
        return outcomes_in_frames(self._generators, x, z, settings)


def _reduced_stabilizers(circuit: stim.Circuit, qubits: tuple[int, ...]) -> tuple[Words, Bits]:
    """Generators of the noiseless state's stabilizers that act on `qubits` alone."""
    simulator = stim.TableauSimulator(seed=0)
    simulator.set_num_qubits(circuit.num_qubits)
    simulator.do(circuit.without_noise())
    rows, phases = stabilizers.rows_of_strings(simulator.canonical_stabilizers())
    others = pack_words(~np.isin(np.arange(circuit.num_qubits), qubits))
    first = eliminate(rows, phases, len(others), np.concatenate([others, others]))
    x, z = (
        unpack_words(part, circuit.num_qubits)[first:, list(qubits)] for part in np.split(rows, 2, axis=1)
    )
    return pauli_rows(x, z)[0], phases[first:]
