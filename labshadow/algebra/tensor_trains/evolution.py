"""A product state after a list of matrices on one or two wires: as one dense array, or as a tensor train.

The same code serves amplitudes under unitaries (two entries per wire) and Pauli vectors under channels (four).
"""

import heapq
import math
import sys
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from labshadow import limits
from labshadow._arrays import Array, Ints, as_count
from labshadow._progress import track
from labshadow.algebra.tensor_trains import mps
from labshadow.algebra.tensor_trains.mps import MPS
from labshadow.errors import InputError, SizeLimitError

#: Seconds per entry of a dense array and gate, and per cubed side of a matrix that is split.
_DENSE_SECONDS, _SPLIT_SECONDS = 6e-9, 4e-10
#: The share of the allowed truncation that is spent before any bond is full.
_SPENT_FREELY = 0.5
#: A longer wait is announced. A train first runs for a while, in which most that are too entangled show it.
_LONG_SECONDS, _SETTLING_SECONDS = 60, 3


class Step(NamedTuple):
    """A matrix whose lowest digit belongs to the first wire."""

    wires: tuple[int, ...]
    matrix: Array


@dataclass(frozen=True)
class Accuracy:
    """How far a tensor train may grow, and how much dropping its smallest parts may change it, in relative norm."""

    max_bond: int = 256
    max_truncation: float = 1e-3

    def __post_init__(self) -> None:
        as_count(self.max_bond, "max_bond")
        if not (isinstance(self.max_truncation, int | float) and 0 < self.max_truncation < 1):
            raise InputError(f"max_truncation must lie between 0 and 1, not {self.max_truncation!r}.")


class Train(NamedTuple):
    """Right-canonical `tensors` of norm 1, each site's wire, the logarithm of the true norm, and the truncation."""

    tensors: MPS
    wires: tuple[int, ...]
    log_norm: float
    truncation: float


class Evolution:
    """Every wire begins as the vector `start`. Building this simulates nothing.

    The steps are fused into each wire's first `vectors`, and `blocks` on pairs.

    >>> flip = Step((1,), np.array([[0.0, 1], [1, 0]]))
    >>> Evolution([flip], 2, np.array([1.0, 0])).dense().tolist()
    [[0.0, 1.0], [0.0, 0.0]]
    """

    def __init__(self, steps: Sequence[Step], num_wires: int, start: Array) -> None:
        self.num_wires, self._size = num_wires, len(start)
        self.vectors, self.blocks = _fused(steps, [start] * num_wires)

    @property
    def dense_seconds(self) -> float:
        """Roughly how long `dense` takes."""
        return _DENSE_SECONDS * (len(self.blocks) + 1) * float(self._size) ** min(self.num_wires, 200)

    def dense(self) -> Array:
        """The result, with one axis for each wire."""
        array = mps.to_dense(mps.product_state(self.vectors))[0, ..., 0]
        for (first, second), matrix in track(self.blocks, "Simulating", len(self.blocks)):
            moved = np.tensordot(matrix.reshape([self._size] * 4), array, ((2, 3), (second, first)))
            array = np.moveaxis(moved, (0, 1), (second, first))
        return array

    @cached_property
    def _chain(self) -> tuple[list[Array], list[Step], Ints]:
        """The vectors and blocks without swaps, and the site of each wire."""
        vectors, blocks = _without_swaps(self.vectors, self.blocks)
        return vectors, blocks, _sites(blocks, self.num_wires)

    @property
    def largest_bond(self) -> float:
        """An upper bound on the bond of the exact train."""
        (_, blocks, sites), n = self._chain, self.num_wires
        bits = np.zeros(n)
        for wires, matrix in blocks:
            rank = np.count_nonzero(_schmidt_weights(matrix) > 1e-20)
            bits[slice(*sorted(sites[list(wires)]))] += math.log2(rank)
        sides = np.minimum(np.arange(1, n + 1), np.arange(n)[::-1]) * math.log2(self._size)
        return float(2 ** min(np.minimum(bits, sides).max(), 500))

    def train(self, accuracy: Accuracy, *, exact: bool, patience: float = math.inf) -> Train:
        """The result. Unless it is to be `exact`, small parts are dropped before any bond is full.

        It raises `SizeLimitError` as soon as the bonds are so large that it would take over `patience` seconds.
        """
        vectors, blocks, sites = self._chain
        wires, moves = np.argsort(sites).tolist(), _neighbour_steps(blocks, sites, self._size)
        norms = [np.linalg.norm(vectors[wire]) for wire in wires]
        tensors = mps.product_state([vectors[wire] / norm for wire, norm in zip(wires, norms, strict=True)])
        log_norm, dropped, centre = float(np.log(norms).sum()), 0.0, 0
        negligible = 1e-20 if exact else (_SPENT_FREELY * accuracy.max_truncation) ** 2 / max(len(moves), 1)
        spent = told = 0.0
        for done, (site, matrix) in enumerate(track(moves, "Simulating", len(moves))):
            while centre not in (site, site + 1):
                mps.shift_centre(tensors, centre, step := 1 if centre < site else -1)
                centre += step
            pair = mps.to_dense(tensors[site : site + 2])
            pair = (matrix @ pair.reshape(len(pair), len(matrix), -1)).reshape(len(pair) * self._size, -1)
            per_move = _SPLIT_SECONDS * pair.size * min(pair.shape) * pair.itemsize / 8
            seconds = spent + per_move * (len(moves) - done)
            spent += per_move
            if seconds > patience:
                raise SizeLimitError(f"A tensor train would take over {patience:.0f} seconds.")
            fix = "Use a shallower circuit, or a smaller max_bond with a larger max_truncation."
            check_seconds(seconds, fix)
            if spent > _SETTLING_SECONDS:
                told = tell_seconds("Preparing a tensor train", seconds, told)
            isometry, rest = mps.split(pair)
            weights = np.vecdot(rest, rest).real
            tails = np.append(np.cumsum(weights[::-1])[::-1], 0) / weights.sum()
            keep = min(int(np.argmax(tails <= negligible)), accuracy.max_bond)
            if (dropped := dropped + tails[keep]) > accuracy.max_truncation**2:
                raise truncation_error(accuracy)
            norm = math.sqrt(weights[:keep].sum())
            tensors[site] = isometry[:, :keep].reshape(-1, self._size, keep)
            tensors[site + 1] = rest[:keep].reshape(keep, self._size, -1) / norm
            centre, log_norm = site + 1, log_norm + math.log(norm)
        return Train(mps.right_canonical(tensors), tuple(wires), log_norm, math.sqrt(dropped))


def check_seconds(seconds: float, fix: str) -> None:
    """Refuse a simulation that is estimated to take too long."""
    limits.check("The estimated number of seconds to simulate this", seconds, "MAX_SIMULATION_SECONDS", fix)


def tell_seconds(what: str, seconds: float, told: float = 0.0) -> float:
    """Announce a long wait, unless it is within twice what was `told` before. It returns what has now been told."""
    if seconds <= max(_LONG_SECONDS, 2 * told):
        return told
    if sys.stderr:  # also in a notebook or a log, which have no progress bar
        print(f"{what} will take about {seconds / 60:.0f} min.", file=sys.stderr, flush=True)
    return seconds


def truncation_error(accuracy: Accuracy) -> SizeLimitError:
    """The refusal of a state that a tensor train cannot hold."""
    return SizeLimitError(
        f"The state is too entangled to simulate: as a tensor train with a bond of {accuracy.max_bond}, truncation "
        f"would change it by more than {accuracy.max_truncation:g}. Use a shallower circuit, fewer qubits or a "
        "Clifford circuit, or raise max_bond or max_truncation."
    )


def _exchange(size: int) -> Ints:
    """The index of a pair with its two digits exchanged."""
    return np.arange(size**2).reshape(size, size).T.ravel()


def _reversed(matrix: Array) -> Array:
    """The same matrix for the wires in the other order."""
    order = _exchange(math.isqrt(len(matrix)))
    return matrix[np.ix_(order, order)]


def _on_place(matrix: Array, place: int) -> Array:
    identity = np.eye(len(matrix))
    return np.kron(matrix, identity) if place else np.kron(identity, matrix)


def _fused(steps: Sequence[Step], vectors: list[Array]) -> tuple[list[Array], list[Step]]:
    """Each wire's vector before its first pair, and then one block for each stretch that a pair spends together."""
    blocks: list[Step] = []
    latest: dict[int, int] = {}
    for wires, matrix in steps:
        index = latest.get(wires[0])
        if len(wires) == 1 and index is None:
            vectors[wires[0]] = matrix @ vectors[wires[0]]
        elif index is not None and (len(wires) == 1 or index == latest.get(wires[1])):
            pair, before = blocks[index]
            if len(wires) == 1:
                matrix = _on_place(matrix, pair.index(wires[0]))
            blocks[index] = Step(pair, (_reversed(matrix) if wires == pair[::-1] else matrix) @ before)
        else:
            latest.update(dict.fromkeys(wires, len(blocks)))
            blocks.append(Step(wires, matrix))
    return vectors, blocks


def _schmidt_weights(matrix: Array) -> Array:
    size = math.isqrt(len(matrix))
    split = matrix.reshape([size] * 4).swapaxes(1, 2).reshape(size**2, -1)
    weights = np.linalg.svd(split, compute_uv=False) ** 2
    return np.asarray(weights / weights.sum())


def _without_swaps(vectors: list[Array], blocks: list[Step]) -> tuple[list[Array], list[Step]]:
    """Routing moves qubits about. Here each keeps its place, under the number of the wire on which it ends."""
    names, kept = list(range(len(vectors))), []
    for (first, second), matrix in reversed(blocks):
        ends = names[first], names[second]
        crossed = matrix[:, _exchange(len(vectors[0]))]
        if _schmidt_weights(crossed)[0] > _schmidt_weights(matrix)[0] + 1e-3:
            matrix, (names[second], names[first]) = crossed, ends
        kept.append(Step(ends, matrix))
    return [vectors[wire] for wire in np.argsort(names)], kept[::-1]


def _sites(blocks: list[Step], num_wires: int) -> Ints:
    """The wires' own order, or one in which the gates are shorter (Cuthill and McKee's)."""
    from scipy.sparse import csr_array
    from scipy.sparse.csgraph import reverse_cuthill_mckee

    candidates, pairs = [np.arange(num_wires)], np.array([wires for wires, _ in blocks], int).reshape(-1, 2)
    strengths = np.array([1 - _schmidt_weights(matrix)[0] for _, matrix in blocks])
    for least in (0, 0.02):  # the noise that a swap leaves behind should not decide the order
        graph = csr_array((np.ones((strengths > least).sum()), pairs[strengths > least].T), (num_wires,) * 2)
        candidates.append(np.argsort(reverse_cuthill_mckee(graph + graph.T, symmetric_mode=True)))
    lengths = [np.abs(np.diff(sites[pairs])).ravel() @ (strengths + 0.01) for sites in candidates]
    return candidates[np.argmin(lengths)]


def _neighbour_steps(blocks: list[Step], sites: Ints, size: int) -> list[tuple[int, Array]]:
    """(site, matrix on it and the next, the first as the highest digit). Distant wires are swapped together and back.

    The blocks on the lowest sites go first, so a state that is too entangled shows that before the rest is touched.
    """
    waiting, followers = [0] * len(blocks), [list[int]() for _ in blocks]
    latest: dict[int, int] = {}
    for index, (wires, _) in enumerate(blocks):
        for earlier in {latest[wire] for wire in wires if wire in latest}:
            followers[earlier].append(index)
            waiting[index] += 1
        latest.update(dict.fromkeys(wires, index))
    ends = [sites[list(wires)].tolist() for wires, _ in blocks]
    ready = sorted((max(ends[index]), index) for index, count in enumerate(waiting) if not count)
    swap, moves = np.eye(size**2)[_exchange(size)], []
    while ready:
        high, index = heapq.heappop(ready)
        matrix = blocks[index].matrix if ends[index][0] == high else _reversed(blocks[index].matrix)
        journey = [(site, swap) for site in range(min(ends[index]), high - 1)]
        moves += [*journey, (high - 1, matrix), *journey[::-1]]
        for follower in followers[index]:
            waiting[follower] -= 1
            if not waiting[follower]:
                heapq.heappush(ready, (max(ends[follower]), follower))
    return moves
