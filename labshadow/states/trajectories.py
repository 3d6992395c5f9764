"""A noisy circuit's shots, each from a pure state of its own: that of the errors which this shot happened to suffer.

Every channel and every noisy measurement is a choice between Kraus operators, by Born's rule, so nothing is
approximated. A wire joins the state vector at its first gate and is measured after its last, and the gates are put in
an order that holds few wires at once. Shots that have chosen alike so far share one vector.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from labshadow import limits
from labshadow._arrays import Array, Bits, Complexes, Floats, Ints
from labshadow._jit import kernel
from labshadow._progress import progress
from labshadow.algebra.paulis import from_pauli_vector, to_pauli_vector
from labshadow.algebra.tensor_trains.evolution import Evolution, Step
from labshadow.measurements.ensembles.pauli import Z_EFFECTS
from labshadow.states.chain_sampling import draw
from labshadow.states.mixed import Measurements, MixedState

#: The amplitudes that are worked on together, unless one vector has more; and the shots that may share vectors.
_ENTRIES_AT_ONCE, _SHOTS_AT_ONCE = 2**16, 2**16
#: Seconds at each event: per amplitude, per vector, and per shot.
_ENTRY_SECONDS, _VECTOR_SECONDS, _SHOT_SECONDS = 5.5e-9, 3e-7, 6e-8
#: So many groups of amplitudes are copied to where their arithmetic vectorises.
_TILE = 256
#: The search for a narrow order compares about so many light cones.
_COMPARISONS = 200_000


class _Event(NamedTuple):
    """A wire's start takes no wire and gives one, a gate takes and gives two, and an end has no `matrix`."""

    taken: tuple[int, ...]
    given: tuple[int, ...]
    matrix: Floats | None


class _Choice(NamedTuple):
    """(kinds, branches, rows, columns) Kraus `operators`, and the kind in each setting if there are several.

    Whatever the state, the first branch has at least the chance `sure`. The `effects` share out the rest.
    """

    operators: Complexes
    effects: Floats
    sure: float = 0.0
    kinds: Array | None = None


class TrajectoryState(MixedState):
    """Building this simulates nothing, and refuses a circuit whose vectors could not be held.

    Attributes:
        width: The most wires that a state vector holds.
    """

    route = "trajectories"

    def __init__(self, evolution: Evolution, qubits: Sequence[int]) -> None:
        self._qubits, self._events = list(qubits), _narrow_order(evolution.vectors, evolution.blocks)
        self._widths = np.cumsum([len(event.given) - len(event.taken) for event in self._events])
        self.width, self.nbytes = int(self._widths.max()), 8192 * len(self._events)
        fix = "Use a shallower circuit, or measure fewer qubits."
        limits.check("The number of qubits to hold at once", self.width, "MAX_STATEVECTOR_QUBITS", fix)
        size = 16 * 2**self.width * (math.log2(_SHOTS_AT_ONCE) + 2)
        limits.check("The memory for the trajectories", size, "MAX_ARRAY_BYTES", fix)
        self._channels = [None if each.matrix is None else _channel(each.matrix) for each in self._events]

    def seconds(self, kinds: int, settings: int, shots: int) -> float:
        count, rng = min(settings * shots, _SHOTS_AT_ONCE), np.random.default_rng(0)
        # Some typical histories tell how many shots share a vector: count × the chance of the history so far.
        histories, alike, seconds = np.ones(256), 1.0, 0.0
        for channel, width in zip(self._channels, self._widths, strict=True):
            chances = np.full(2, 0.5) if channel is None else _chances(channel)
            histories *= rng.choice(chances, len(histories), p=chances)
            alike = max(alike / (kinds if channel is None else 1), shots / count)
            sharing = np.maximum(count * min(alike, 1) * histories, 1e-9)
            vectors = np.mean(-np.expm1(-sharing) / sharing)
            seconds += vectors * (_ENTRY_SECONDS * 2.0**width + _VECTOR_SECONDS) + _SHOT_SECONDS
        return float(seconds * settings * shots)

    def outcomes(self, measurements: Measurements, shots: int, rng: np.random.Generator) -> Bits:
        count, column = len(measurements[0].choices) * shots, {wire: q for q, wire in enumerate(self._qubits)}
        outcomes, unread = np.empty((count, len(measurements)), np.uint8), _measurement(Z_EFFECTS, None)
        read = {
            wire: _measurement(measurements[q].effects, measurements[q].choices) for wire, q in column.items()
        }

        def descend(
            first: int,
            vectors: Complexes,
            wires: list[int],
            members: Ints,
            own: Ints,
            done: Callable[[int], None],
        ) -> None:
            """Shot `members[i]` has the state `vectors[own[i]]`, whose highest bit is the first of the `wires`."""
            for index, (taken, given, _) in enumerate(self._events[first:], first):
                choice = self._channels[index] or read.get(taken[0], unread)
                strides = np.array([1 << wires[::-1].index(wire) for wire in taken], np.int64)
                wires = [*given[::-1], *(wire for wire in wires if wire not in taken)]
                kinds = np.zeros_like(own) if choice.kinds is None else choice.kinds[members // shots]
                picks, scales = _drawn(choice, vectors, strides, own, kinds, rng)
                if not given and taken[0] in column:
                    outcomes[members, column[taken[0]]] = picks // 2
                keys = np.ravel_multi_index((own, kinds, picks), (len(vectors), *choice.operators.shape[:2]))
                _, firsts, children = np.unique(keys, return_index=True, return_inverse=True)
                parents = own[firsts]
                matrices = choice.operators[kinds[firsts], picks[firsts]] * scales[firsts, None, None]
                step = max(1, _ENTRIES_AT_ONCE >> len(wires))
                batches, own = np.divmod(children, step)
                # The batch with the most shots goes on here, so that no more than log2(shots) wait at a time.
                largest = int(np.bincount(batches).argmax())
                for batch in range(-(-len(firsts) // step)):
                    if batch != largest:
                        some, inside = slice(batch * step, (batch + 1) * step), batches == batch
                        below = _applied(matrices[some], vectors, strides, parents[some])
                        descend(index + 1, below, wires, members[inside], own[inside], done)
                some, inside = slice(largest * step, (largest + 1) * step), batches == largest
                vectors = _applied(matrices[some], vectors, strides, parents[some])
                members, own = members[inside], own[inside]
            done(len(members))

        with progress("Sampling trajectories", count) as advance:
            for start in range(0, count, _SHOTS_AT_ONCE):
                members = np.arange(start, min(start + _SHOTS_AT_ONCE, count))
                descend(0, np.ones((1, 1), complex), [], members, np.zeros_like(members), advance)
        return outcomes


def _drawn(
    choice: _Choice, vectors: Complexes, strides: Ints, own: Ints, kinds: Array, rng: np.random.Generator
) -> tuple[Bits, Floats]:
    """Each shot's branch, and a factor that keeps its vector's norm from dwindling."""
    picks, scales = np.zeros(len(own), np.uint8), np.ones(len(own))
    if len(unsure := np.flatnonzero(rng.random(len(own)) >= choice.sure)):
        needed, places = np.unique(own[unsure], return_inverse=True)
        reduced = np.zeros((len(needed), 2 ** len(strides), 2 ** len(strides)), complex)
        _reduce(vectors, strides, needed, _tile(vectors, strides), reduced)
        states = to_pauli_vector(reduced)
        picks[unsure] = draw(states, places, choice.effects, kinds[unsure], rng)[0]
        scales[unsure] = states[places, 0] ** -0.5
    return picks, scales


def _applied(matrices: Complexes, vectors: Complexes, strides: Ints, parents: Ints) -> Complexes:
    """Each matrix on the bits with these `strides` of its parent vector. Its rows become the highest bits."""
    results = np.empty((*matrices.shape[:2], vectors.shape[1] >> len(strides)), complex)
    _apply(matrices, vectors, strides, parents, _tile(vectors, strides), results)
    return results.reshape(len(results), -1)


def _tile(vectors: Complexes, strides: Ints) -> Floats:
    return np.empty((2, 2 ** len(strides), min(_TILE, vectors.shape[1] >> len(strides))))


@kernel
def _gather(vector: Complexes, strides: Ints, start: int, tile: Floats) -> None:
    """Fill [real or imaginary, the value of the bits with these strides, the value of the others - start]."""
    first, second = strides[0] if len(strides) else 0, strides[1] if len(strides) > 1 else 0
    low, high = min(first, second), max(first, second)
    for value in range(tile.shape[1]):
        offset = (value & 1) * first + (value >> 1) * second
        for place in range(tile.shape[2]):
            index = start + place + (start + place & -low)  # a zero goes in at each of the two bits
            entry = vector[np.uint64(index + (index & -high) + offset)]
            tile[0, value, place], tile[1, value, place] = entry.real, entry.imag


@kernel
def _apply(
    matrices: Complexes, vectors: Complexes, strides: Ints, parents: Ints, tile: Floats, results: Complexes
) -> None:
    size = tile.shape[2]
    real, imaginary = np.empty(size), np.empty(size)
    for child in range(len(parents)):
        for start in range(0, results.shape[2], size):
            _gather(vectors[parents[child]], strides, start, tile)
            for row in range(matrices.shape[1]):
                for place in range(size):
                    real[place] = imaginary[place] = 0.0
                for column in range(matrices.shape[2]):
                    a, b = matrices[child, row, column].real, matrices[child, row, column].imag
                    for place in range(size):
                        real[place] += a * tile[0, column, place] - b * tile[1, column, place]
                        imaginary[place] += a * tile[1, column, place] + b * tile[0, column, place]
                for place in range(size):
                    results[child, row, np.uint64(start + place)] = complex(real[place], imaginary[place])


@kernel
def _reduce(vectors: Complexes, strides: Ints, needed: Ints, tile: Floats, reduced: Complexes) -> None:
    """Add up the density matrix of the bits with these strides, for each needed vector."""
    for index in range(len(needed)):
        for start in range(0, vectors.shape[1] >> len(strides), tile.shape[2]):
            _gather(vectors[needed[index]], strides, start, tile)
            for row in range(tile.shape[1]):
                for column in range(tile.shape[1]):
                    real = imaginary = 0.0
                    for place in range(tile.shape[2]):
                        a, b = tile[0, column, place], tile[1, column, place]
                        real += a * tile[0, row, place] + b * tile[1, row, place]
                        imaginary += a * tile[1, row, place] - b * tile[0, row, place]
                    reduced[index, row, column] += complex(real, imaginary)


def _kraus(matrices: Floats) -> Complexes:
    """(..., operators, rows, columns) for maps on Pauli vectors, with the largest first."""
    rows, columns = map(math.isqrt, matrices.shape[-2:])
    after, before = (size * from_pauli_vector(np.eye(size**2)) for size in (rows, columns))
    choi = np.einsum("...pq,pab,qji->...aibj", matrices, after / rows, before, optimize="greedy")
    weights, vectors = np.linalg.eigh(choi.reshape(*matrices.shape[:-2], rows * columns, -1))
    scaled = (vectors * np.sqrt(weights.clip(0))[..., None, :]).swapaxes(-1, -2)
    return np.asarray(scaled[..., ::-1, :].reshape(*weights.shape, rows, columns))


def _squares(operators: Complexes) -> Complexes:
    return np.asarray(operators.conj().swapaxes(-1, -2) @ operators)


def _channel(matrix: Floats) -> _Choice:
    operators = _kraus(matrix)[None]
    squares = _squares(operators)
    sure = float(np.linalg.eigvalsh(squares[0, 0])[0].clip(0, 1 - 1e-6))
    effects = to_pauli_vector(squares) / operators.shape[-1]
    effects[0, 0, 0] -= sure
    return _Choice(operators, effects / (1 - sure), sure)


def _measurement(effects: Floats, kinds: Array | None) -> _Choice:
    """A noisy effect has rank two, so each outcome has two branches."""
    bras = _kraus(effects[..., None, :]).reshape(len(effects), -1, 1, 2)
    return _Choice(bras, to_pauli_vector(_squares(bras)) / 2, kinds=kinds)


def _chances(choice: _Choice) -> Floats:
    """Of a channel's branches, in the maximally mixed state."""
    weights = np.square(np.abs(choice.operators[0])).sum((1, 2))
    return np.asarray(weights / weights.sum())


def _narrow_order(vectors: Sequence[Floats], blocks: Sequence[Step]) -> list[_Event]:
    """Wire after wire is finished, each time that whose light cone brings in the fewest new wires."""
    n = len(vectors)
    cones, pasts = [1 << wire for wire in range(n)], [0] * n  # sets of wires and of blocks, as bits
    for index, ((first, second), _) in enumerate(blocks):
        cones[first] = cones[second] = cones[first] | cones[second]
        pasts[first] = pasts[second] = pasts[first] | pasts[second] | 1 << index

    def order_from(wire: int) -> tuple[int, list[int]]:
        order, left, begun, cost = list[int](), sorted(range(n), key=lambda w: pasts[w].bit_count()), 0, 0
        while left:
            wire = min(left, key=lambda w: (cones[w] & ~begun).bit_count()) if order else wire
            begun |= cones[wire]
            cost += 2 ** (begun.bit_count() - len(order))
            order.append(wire)
            left.remove(wire)
        return cost, order

    starts = sorted(range(n), key=lambda wire: cones[wire].bit_count())[: max(1, _COMPARISONS // n**2)]
    events, begun, done = list[_Event](), set[int](), 0

    def begin(*wires: int) -> None:
        events.extend(_Event((), (wire,), vectors[wire][:, None]) for wire in wires if wire not in begun)
        begun.update(wires)

    for wire in min(map(order_from, starts))[1]:
        due, done = pasts[wire] & ~done, done | pasts[wire]
        while due:
            wires, matrix = blocks[(due & -due).bit_length() - 1]
            begin(*wires)
            events.append(_Event(wires, wires, matrix))
            due &= due - 1
        begin(wire)
        events.append(_Event((wire,), (), None))
    return events
