"""Exact sampling from Clifford circuits, noisy ones too, on hundreds of qubits."""

from typing import Any

import numpy as np
import stim

from labshadow._arrays import Bits, Words
from labshadow._jit import in_stripes
from labshadow.algebra import stabilizers
from labshadow.algebra.stabilizers import eliminate, pack_words, pauli_rows, unpack_words
from labshadow.backends.base import Request, Simulator
from labshadow.circuits.states import refuse_opaque, to_stim
from labshadow.errors import InputError
from labshadow.measurements.ensembles.base import Settings


def can_measure(settings: Settings) -> bool:
    """Whether the settings keep a stabilizer state one."""
    return settings.cliffords is not None or (
        settings.local is not None and settings.local.signed_bases() is not None
    )


class StimBackend(Simulator):
    """Stim gives one Pauli frame per shot, which carries all noise and randomness. A kernel finds one
    possible noiseless outcome per setting, and each frame flips it. `readout` adds readout errors.

    >>> StimBackend().name
    'stim'
    """

    name = "stim"

    def settings_per_chunk(self, request: Request) -> int:
        return max(1, min(self.executions_per_chunk, 2**25 // request.circuit.num_qubits) // request.shots)

    def prepare(self, request: Request, compiled: Any = None) -> None:
        circuit = to_stim(request.circuit)
        if circuit is None:
            refuse_opaque(request.circuit)
            raise InputError(
                "The stim backend needs a Clifford circuit, which may measure or reset midway only as a "
                'stim.Circuit. Use backend="auto".'
            )
        if not can_measure(request.settings):
            raise InputError(
                'The stim backend measures only Paulis and Cliffords. Use backend="statevector".'
            )
        self._circuit = circuit
        self._generators = _reduced_stabilizers(circuit, request.qubits)

    def _sample_ideal(self, request: Request, rng: np.random.Generator) -> Bits:
        settings, qubits, n = request.settings, list(request.qubits), len(request.qubits)
        circuit = stim.Circuit(f"I {max(qubits)}") if request.reference else self._circuit
        rows, phases = (
            _reduced_stabilizers(circuit, request.qubits) if request.reference else self._generators
        )
        count = len(settings) * request.shots
        simulator = stim.FlipSimulator(
            batch_size=count, num_qubits=circuit.num_qubits, seed=int(rng.integers(2**63))
        )
        simulator.do(circuit)
        flips = simulator.to_numpy(bit_packed=True, output_xs=True, output_zs=True)[:2]
        x, z = (np.unpackbits(each[qubits], axis=1, count=count, bitorder="little").T for each in flips)
        half = rows.shape[1] // 2
        if (cliffords := settings.cliffords) is not None:
            frames = pauli_rows(x, z)[0].reshape(len(settings), request.shots, -1)
            words = np.empty((len(settings), request.shots, half), np.uint64)
            tableaux, signs = cliffords.tableaux, cliffords.signs
            in_stripes(
                lambda a, b: stabilizers.clifford_outcomes(
                    tableaux[a:b], signs[a:b], rows, phases, frames[a:b], words[a:b]
                ),
                len(settings),
                n**2,
            )
            return unpack_words(words, n)
        local = settings.require_local().signed_bases()
        assert local is not None
        bases, minus = local
        is_x, is_y = pack_words(bases == 0), pack_words(bases == 1)
        possible = np.empty((len(settings), half), np.uint64)
        in_stripes(
            lambda a, b: stabilizers.pauli_outcomes(is_x[a:b], is_y[a:b], rows, phases, possible[a:b]),
            len(settings),
            n**2,
        )
        x, z = (each.reshape(len(settings), request.shots, n) for each in (x, z))
        flipped = (x & (bases != 0)[:, None]) ^ (z & (bases != 2)[:, None])
        return np.ascontiguousarray(flipped ^ (unpack_words(possible, n) ^ minus)[:, None], np.uint8)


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
