"""Sampling the circuits that learn gate noise. One layer is repeated, so each pair of qubits evolves on its own."""

from collections.abc import Iterable, Sequence

import numpy as np

from labshadow._arrays import Array, Bits, Floats
from labshadow.algebra.tensor_trains.evolution import Step
from labshadow.circuits.states import embedded
from labshadow.measurements.ensembles.pauli import PAULI_OUTCOMES


def sample_pairs(
    steps: Iterable[Step], starts: Array, effects: Sequence[Floats], shots: int, rng: np.random.Generator
) -> Bits:
    """(rows, shots, qubits) from each row's Pauli eigenstates, and each qubit's (rows, outcomes, 4) effects."""
    steps, (rows, n) = list(steps), starts.shape
    block_of = {qubit: (qubit,) for qubit in range(n)} | {
        wire: step.wires for step in steps if len(step.wires) == 2 for wire in step.wires
    }
    channels = {block: np.eye(4 ** len(block)) for block in block_of.values()}
    for wires, matrix in steps:
        block = block_of[wires[0]]
        channels[block] = embedded(matrix, wires, block) @ channels[block]
    bits = np.empty((rows, shots, n), np.uint8)
    for block, channel in channels.items():
        states, reading = np.ones((rows, 1)), np.ones((rows, 1, 1))
        for qubit in block:
            eigenstates = PAULI_OUTCOMES.reshape(6, 4)[starts[:, qubit]]
            states = (eigenstates[:, :, None] * states[:, None]).reshape(rows, -1)
            both = effects[qubit][:, :, None, :, None] * reading[:, None, :, None]
            reading = both.reshape(rows, 2 * reading.shape[1], -1)
        sums = np.vecdot(reading, (states @ channel.T)[:, None]).cumsum(1)[:, None, :-1]
        outcomes = (rng.random((rows, shots, 1)) > sums).sum(2)
        for place, qubit in enumerate(block):
            bits[..., qubit] = outcomes >> place & 1
    return bits
