"""Exact sampling from one statevector."""

from typing import Any

import numpy as np

from labshadow._arrays import Array, Bits, Complexes, Ints
from labshadow._jit import in_stripes, kernel, random_word
from labshadow.backends.base import Request, Simulator
from labshadow.circuits.states import statevector_of
from labshadow.circuits.stim_circuits import as_qiskit
from labshadow.circuits.wires import without_idle_wires
from labshadow.measurements.ensembles.base import LocalSettings, TableauSettings


class StatevectorBackend(Simulator):
    """Prepares the state once, then samples every setting from it with a compiled kernel.

    `readout` adds readout errors. A dilated POVM needs no ancillas here.

    >>> StatevectorBackend().noisy
    False
    """

    name = "statevector"

    def prepare(self, request: Request, compiled: Any = None) -> None:
        circuit, _ = without_idle_wires(as_qiskit(request.circuit), list(request.qubits))
        self._state = statevector_of(circuit)

    def _sample_ideal(self, request: Request, rng: np.random.Generator) -> Bits:
        settings = request.settings
        if request.reference and settings.local is not None:
            return np.zeros((len(settings), request.shots, settings.width), np.uint8)
        state = np.eye(1, 2**settings.num_qubits, dtype=complex)[0] if request.reference else self._state
        if settings.cliffords is not None:
            return _sample_cliffords(state, settings.cliffords, request.shots, rng)
        return sample_local(state, settings.require_local("The statevector backend"), request.shots, rng)


def _sample_cliffords(
    state: Complexes, settings: TableauSettings, shots: int, rng: np.random.Generator
) -> Bits:
    n = settings.num_qubits
    outcomes = np.empty((len(settings), shots), np.int64)
    step = max(2, 2**22 >> n)
    for start in range(0, len(settings), step):
        cumulative = settings.select(slice(start, start + step)).outcome_probabilities(state).cumsum(1)
        for row, edges in enumerate(cumulative, start):
            outcomes[row] = np.searchsorted(edges[:-1], rng.random(shots) * edges[-1], side="right")
    return np.stack([(outcomes >> qubit & 1).astype(np.uint8) for qubit in range(n)], axis=2)


def sample_local(state: Complexes, settings: LocalSettings, shots: int, rng: np.random.Generator) -> Bits:
    """(settings, shots, width) outcomes. The measured qubits are the state's lowest bits."""
    n = settings.num_qubits
    # The kernel halves the vector, so it measures the highest bit first.
    ordered = np.ascontiguousarray(state.reshape([2] * (len(state).bit_length() - 1)).T).ravel()
    own = [settings.bras(qubit) for qubit in range(n)]
    bras = np.zeros((n, max(map(len, own)), *own[0].shape[1:]), complex)
    for qubit, table in enumerate(own):
        bras[qubit, : len(table)] = table
    choices = np.array([settings.choices(qubit) for qubit in range(n)], np.int64)
    outcomes = np.empty((len(settings) * shots, n), np.uint8)
    seed = rng.integers(2**63)
    in_stripes(
        lambda a, b: _walk(ordered, bras, choices, shots, seed, a, b, outcomes),
        len(outcomes),
        len(state) / shots + 50 * n,
    )
    bits = outcomes if settings.width == n else np.concatenate([outcomes & 1, outcomes >> 1], axis=1)
    return np.asarray(bits.reshape(len(settings), shots, settings.width), np.uint8)


@kernel
def _walk(
    state: Complexes,
    bras: Complexes,
    choices: Ints,
    shots: int,
    seed: Any,
    start: int,
    stop: int,
    outcomes: Array,
) -> None:
    """Depth first through the qubits. Shots that agree so far share one projected vector."""
    n, count = len(bras), bras.shape[2]
    projected = np.empty(len(state), np.complex128)  # level l > 0 lives at [size(l), 2 size(l))
    order, keys = np.arange(start, stop), np.empty((n, stop - start), np.int64)
    cursor, end = np.zeros(n, np.int64), np.zeros(n, np.int64)
    level, low, high, entering = 0, 0, stop - start, True
    while level >= 0:
        half = len(state) >> (level + 1)
        vector = projected[2 * half : 4 * half] if level else state
        zero, one = vector[:half], vector[half:]
        if entering:
            up, down, real, imaginary = 0.0, 0.0, 0.0, 0.0
            for index in range(half):
                a, b = zero[index], one[index]
                up += a.real * a.real + a.imag * a.imag
                down += b.real * b.real + b.imag * b.imag
                real += a.real * b.real + a.imag * b.imag
                imaginary += a.imag * b.real - a.real * b.imag
            for place in range(low, high):
                shot = order[place]
                choice = choices[level, shot // shots]
                left = (random_word(seed, shot * n + level) >> np.uint64(11)) * 2.0**-53 * (up + down)
                outcome = 0
                for candidate in range(count):
                    a, b = bras[level, choice, candidate, 0], bras[level, choice, candidate, 1]
                    weight = (a.real**2 + a.imag**2) * up + (b.real**2 + b.imag**2) * down
                    weight += 2 * (a * b.conjugate() * complex(real, imaginary)).real
                    if weight > 1e-14 * (up + down):  # rounding must never pick an impossible outcome
                        outcome = candidate
                        left -= weight
                        if left < 0:
                            break
                outcomes[shot, level] = outcome
                keys[level, place] = (choice * count + outcome) << 32 | (shot - start)
            if high - low > 1 and level < n - 1:
                keys[level, low:high].sort()
                for place in range(low, high):
                    order[place] = start + (keys[level, place] & 0xFFFFFFFF)
            cursor[level], end[level] = low, high
        entering = level < n - 1 and cursor[level] < end[level]
        if not entering:
            level -= 1
            continue
        low = high = cursor[level]
        key = keys[level, low] >> 32
        while high < end[level] and keys[level, high] >> 32 == key:
            high += 1
        cursor[level] = high
        a, b = bras[level, key // count, key % count, 0], bras[level, key // count, key % count, 1]
        below = projected[half : 2 * half]
        for index in range(half):
            below[index] = a * zero[index] + b * one[index]
        level += 1
