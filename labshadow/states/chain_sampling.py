"""Born's rule one qubit after another, for tensor trains and for dense Pauli vectors.

Each shot carries a vector that sums up its outcomes so far. A site turns that into the next qubit's Pauli vector, from
which the outcome is drawn. Every shot has its own random numbers, so shots are independent.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from labshadow._arrays import Array, Bits, Complexes, Floats, Ints
from labshadow._jit import kernel, threaded
from labshadow._progress import track
from labshadow.algebra.tensor_trains.mps import MPS

#: The numbers that one stretch of shots may hold.
_ENTRIES_AT_ONCE = 2**19
#: Seconds per multiplication in a matrix product, and per other operation.
_PRODUCT_SECONDS, _OTHER_SECONDS = 5e-11, 1e-9


class QubitMeasurement(NamedTuple):
    """Setting s measures `effects[choices[s]]`, which is (outcomes, 4). Amplitudes also need the effects' `bras`."""

    choices: Array
    effects: Floats
    bras: Complexes | None = None


def as_shot_bits(outcomes: Bits, settings: int, width: int) -> Bits:
    """(settings, shots, width) from (all shots, qubits) outcomes, whose second bit is an ancilla's."""
    bits = outcomes if width == outcomes.shape[1] else np.concatenate([outcomes & 1, outcomes >> 1], axis=1)
    return np.ascontiguousarray(bits, np.uint8).reshape(settings, -1, width)


def draw(
    states: Floats, own: Ints, effects: Floats, choices: Array, rng: np.random.Generator
) -> tuple[Bits, Floats]:
    """Each shot's outcome on the qubits with the Pauli vector `states[own[shot]]`, and that outcome's weight."""
    tables = np.ascontiguousarray(states), own, np.ascontiguousarray(effects), choices.astype(np.int64)
    return _draw(*tables, rng.random(len(own)))


@kernel
def _draw(states: Floats, own: Ints, effects: Floats, choices: Ints, uniforms: Floats) -> tuple[Bits, Floats]:
    outcomes, weights = np.zeros(len(own), np.uint8), np.ones(len(own))
    for shot in range(len(own)):
        state, choice = own[shot], choices[shot]
        left = uniforms[shot] * states[state, 0]
        for outcome in range(effects.shape[1]):
            weight = 0.0
            for pauli in range(effects.shape[2]):
                weight += effects[choice, outcome, pauli] * states[state, pauli]
            if weight > 1e-14 * states[state, 0]:  # rounding and truncation must never pick an impossible one
                outcomes[shot], weights[shot] = outcome, weight
                left -= weight
                if left < 0:
                    break
    return outcomes, weights


@kernel
def _combine(branches: Array, own: Ints, factors: Array, vectors: Array) -> None:
    """Add `factors[row] @ branches[own[row]]` to each row of `vectors`."""
    for row in range(len(own)):
        for branch in range(branches.shape[1]):
            factor, source, target = factors[row, branch], branches[own[row], branch], vectors[row]
            for index in range(len(target) if factor != 0 else 0):
                target[index] += factor * source[index]


def _combined(branches: Array, own: Ints, factors: Array) -> Array:
    vectors = np.zeros((len(own), branches.shape[2]), branches.dtype)
    _combine(np.ascontiguousarray(branches), own, factors.astype(branches.dtype), vectors)
    return vectors


def sample_train(
    tensors: MPS,
    traces: Sequence[Floats] | None,
    measurements: Sequence[QubitMeasurement],
    shots: int,
    rng: np.random.Generator,
) -> Bits:
    """(settings × shots, sites) outcomes.

    The train is either right-canonical amplitudes, or a Pauli vector with the `traces` of all that lies to the right
    of each site.
    """
    count = len(measurements[0].choices) * shots
    step = max(64, _ENTRIES_AT_ONCE // max(32, *(tensor[0].size for tensor in tensors)))
    outcomes, starts = np.empty((len(tensors), count), np.uint8), range(0, count, step)

    def walk(task: tuple[int, np.random.Generator]) -> None:
        start, generator = task
        own = np.arange(min(step, count - start))
        vectors, settings = np.ones((len(own), 1), tensors[0].dtype), (start + own) // shots
        for site, (tensor, (choices, effects, bras)) in enumerate(zip(tensors, measurements, strict=True)):
            branches = (vectors @ tensor.reshape(len(tensor), -1)).reshape(len(own), *tensor.shape[1:])
            states = _qubit_states(branches) if traces is None else vectors @ (tensor @ traces[site])
            found, weights = draw(states, own, effects, chosen := choices[settings], generator)
            table, scale = (effects, weights) if bras is None else (bras, np.sqrt(weights))
            vectors = _combined(branches, own, table[chosen, found] / scale[:, None])
            outcomes[site, start : start + step] = found

    list(track(threaded(walk, zip(starts, rng.spawn(len(starts)), strict=True)), "Sampling", len(starts)))
    return outcomes.T


def _qubit_states(branches: Complexes) -> Floats:
    zero, one = branches[:, 0], branches[:, 1]
    up, down, cross = np.vecdot(zero, zero).real, np.vecdot(one, one).real, 2 * np.vecdot(zero, one)
    return np.stack([up + down, cross.real, cross.imag, up - down], axis=1)


def train_seconds(tensors: MPS, shots: float) -> float:
    """Roughly how long `sample_train` takes for this many shots in all."""
    entries = np.array([[each.size, each[0].size + 50] for each in tensors]).sum(0)
    return float(shots * (entries @ [_PRODUCT_SECONDS, _OTHER_SECONDS]) * (tensors[0].itemsize / 8) ** 2)


def sample_dense(
    vector: Floats, measurements: Sequence[QubitMeasurement], shots: int, rng: np.random.Generator
) -> Bits:
    """(settings × shots, qubits) outcomes from a Pauli vector whose first qubit is the highest digit.

    Shots that agree so far share one vector.
    """
    count = len(measurements[0].choices) * shots
    outcomes = np.empty((count, len(measurements)), np.uint8)

    def descend(qubit: int, vectors: Floats, members: Ints, own: Ints) -> None:
        branches, (choices, effects, _) = vectors.reshape(len(vectors), 4, -1), measurements[qubit]
        found, weights = draw(branches[..., 0], own, effects, chosen := choices[members // shots], rng)
        outcomes[members, qubit] = found
        if qubit + 1 == len(measurements):
            return
        order = np.argsort(keys := (own * len(effects) + chosen) * 4 + found, kind="stable")
        is_first = np.diff(keys[order], prepend=-1) > 0
        edges, children = np.append(np.flatnonzero(is_first), len(order)), np.cumsum(is_first) - 1
        step = max(1, _ENTRIES_AT_ONCE // branches.shape[2])
        for start in range(0, len(edges) - 1, step):
            firsts = order[edges[:-1][start : start + step]]
            factors = effects[chosen[firsts], found[firsts]] / weights[firsts, None]
            some = slice(edges[start], edges[start + len(firsts)])
            below = _combined(branches, own[firsts], factors)
            descend(qubit + 1, below, members[order[some]], children[some] - start)

    descend(0, vector.reshape(1, -1), np.arange(count), np.zeros(count, np.int64))
    return outcomes


def dense_seconds(entries: float, base: int, kinds: int, settings: int, shots: int) -> float:
    """Roughly how long it takes to sample a dense array that shrinks by `base` with each qubit.

    Each qubit is measured in one of `kinds` ways.
    """
    depth = np.arange(int(np.log(entries) / np.log(base)) + 1.0)
    distinct = np.minimum(np.minimum(float(kinds) ** depth, settings) * 2**depth, settings * shots)
    return float(base * _OTHER_SECONDS * distinct @ (entries / base**depth))
