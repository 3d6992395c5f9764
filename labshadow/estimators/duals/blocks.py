"""Group correlated sites into blocks, and fit each block's reduced state."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cache

import numpy as np

from labshadow import limits
from labshadow._arrays import Array, Floats, Ints, kron
from labshadow._jit import kernel
from labshadow.algebra.paulis import pauli_digits
from labshadow.estimators.duals.outcomes import Outcomes, Sites, state_duals
from labshadow.states.fits import likeliest_state
from labshadow.thresholds import SMOOTHING

MAX_BLOCK_SIZE = 4
_MAX_BLOCK_OUTCOMES = 8**4
_LIKELIHOOD_STEPS = 60
_PAIR_COUNTS = 5 * 10**7
_LEAST_PAIR_SHOTS = 2000

#: The places, among the sites, of one block's members. The first varies fastest.
SiteGroup = tuple[int, ...]
#: A block's (outcomes, Paulis) duals, and their mean squares on its state.
Table = tuple[Floats, Floats]


@dataclass(frozen=True, eq=False)
class BlockStates:
    """A Pauli vector for each block. Together with any effects, it defines that block's duals."""

    sites: Sites
    blocks: tuple[SiteGroup, ...]
    states: tuple[Floats, ...]
    _latest: list[tuple[Sequence[Floats], list[Table]]] = field(default_factory=list, init=False)

    @classmethod
    def maximally_mixed(cls, sites: Sites) -> "BlockStates":
        """The states that give canonical duals."""
        states = tuple(np.eye(1, 4 ** len(site))[0] for site in sites)
        return cls(sites, tuple((place,) for place in range(len(sites))), states)

    @property
    def qubits(self) -> list[tuple[int, ...]]:
        """The qubits of each block."""
        return [tuple(qubit for place in block for qubit in self.sites[place]) for block in self.blocks]

    def duals(self, effects: Sequence[Floats]) -> list[Table]:
        """Each block's table for these site effects. The last answer is kept."""
        for known, tables in self._latest:
            if known is effects:
                return tables
        tables = []
        for block, state in zip(self.blocks, self.states, strict=True):
            joined = block_effects(effects, block)
            duals = state_duals(joined, state)
            tables.append((duals, joined @ state @ duals**2))
        self._latest[:] = [(effects, tables)]
        return tables


def fit_blocks(outcomes: Outcomes, sizes: Sequence[int]) -> list[BlockStates]:
    """One fit for each largest number of qubits in a block. Size 0 gives canonical duals.

    Sizes that lead to the same blocks share one object.
    """
    table_bytes = 8.0 * len(outcomes.sites) * 24 ** max(sizes)  # six outcomes and four Paulis per qubit
    limits.check("The size in bytes of the duals", table_bytes, "MAX_ARRAY_BYTES", "Lower block_size.")
    information = mutual_information(outcomes) if max(sizes) > 1 else np.zeros((len(outcomes.sites),) * 2)

    @cache
    def state_of(block: SiteGroup) -> Floats:
        halves = block[len(block) // 2 :], block[: len(block) // 2]
        slow, fast = (block_effects(outcomes.mean_effects, half) for half in halves)
        counts = np.bincount(block_indices(outcomes, block), minlength=len(slow) * len(fast))
        return reduced_state(counts.reshape(len(slow), -1), slow, fast)

    @cache
    def fit(blocks: tuple[SiteGroup, ...]) -> BlockStates:
        return BlockStates(outcomes.sites, blocks, tuple(map(state_of, blocks)))

    return [
        fit(group_sites(outcomes, information, size)) if size else BlockStates.maximally_mixed(outcomes.sites)
        for size in sizes
    ]


def block_effects(effects: Sequence[Floats], block: SiteGroup) -> Floats:
    """The product POVM of a block's sites."""
    return kron([*(effects[place] for place in reversed(block)), np.ones((1, 1))])


def block_indices(outcomes: Outcomes, block: SiteGroup) -> Ints:
    """Each shot's row in `block_effects`."""
    indices = outcomes.indices[:, block[-1]].astype(np.int64)
    for place in block[-2::-1]:
        indices *= len(outcomes.effects[0][place])
        indices += outcomes.indices[:, place]
    return indices


def mutual_information(outcomes: Outcomes) -> Floats:
    """Between the outcomes of each pair of sites, in nats, less what chance alone would give."""
    count = len(outcomes.sites)
    stride = max(1, outcomes.num_shots // max(2 * _PAIR_COUNTS // count**2, _LEAST_PAIR_SHOTS))
    columns = np.ascontiguousarray(outcomes.indices[::stride].T)
    return _mutual_information(columns, max(map(len, outcomes.effects[0])))


def group_sites(outcomes: Outcomes, information: Floats, size: int) -> tuple[SiteGroup, ...]:
    """Keep joining the two blocks that share the most information, while they fit in `size` qubits."""
    blocks: list[SiteGroup] = [(place,) for place in range(len(outcomes.sites))]
    qubits = np.array([len(site) for site in outcomes.sites])
    rows = np.array([len(effects) for effects in outcomes.effects[0]])
    shared = information.copy()

    def gains_of(place: int) -> Floats:
        fits = (qubits[place] + qubits <= size) & (rows[place] * rows <= _MAX_BLOCK_OUTCOMES)
        fits[place] = False
        return np.asarray(shared[place] * fits)

    gains = np.array([gains_of(place) for place in range(len(blocks))])
    while True:
        kept, joined = sorted(divmod(int(gains.argmax()), len(blocks)))
        if gains[kept, joined] <= 0:
            return tuple(block for block in blocks if block)
        blocks[kept], blocks[joined] = tuple(sorted(blocks[kept] + blocks[joined])), ()
        qubits[kept] += qubits[joined]
        rows[kept] *= rows[joined]
        shared[kept] = shared[:, kept] = shared[kept] + shared[joined]
        shared[joined] = shared[:, joined] = gains[joined] = gains[:, joined] = 0
        gains[kept] = gains[:, kept] = gains_of(kept)


def reduced_state(counts: Array, slow: Floats, fast: Floats) -> Floats:
    """A full-rank state near the most likely one, as a Pauli vector, given counts of `slow` ⊗ `fast`.

    One imagined shot of the maximally mixed state is added per parameter, so a large block with few
    shots stays near canonical duals. The iteration rho <- R rho R keeps the state physical.
    """
    size = slow.shape[1] * fast.shape[1]
    mixed = np.outer(slow[:, 0], fast[:, 0])
    hedged = np.where(mixed == 0, 0, counts + size * mixed)
    return depolarised(likeliest_state(hedged, slow, fast, _LIKELIHOOD_STEPS), SMOOTHING)


def depolarised(vectors: Floats, strength: float) -> Floats:
    """Pauli vectors, along the last axis, after a depolarising channel on each qubit."""
    size = vectors.shape[-1]
    weights = np.count_nonzero(pauli_digits(np.arange(size), size.bit_length() // 2), axis=1)
    return np.asarray(vectors * (1 - strength) ** weights)


@kernel
def _mutual_information(columns: Array, size: int) -> Floats:
    count, shots = columns.shape
    information = np.zeros((count, count))
    for i in range(count):
        for j in range(i):
            joint, first, second = np.zeros((size, size)), np.zeros(size), np.zeros(size)
            for shot in range(shots):
                joint[columns[i, shot], columns[j, shot]] += 1
            for a in range(size):
                for b in range(size):
                    first[a] += joint[a, b]
                    second[b] += joint[a, b]
            total, seen_first, seen_second = 0.0, 0, 0
            for a in range(size):
                seen_first += first[a] > 0
                seen_second += second[a] > 0
                for b in range(size):
                    if joint[a, b]:
                        total += joint[a, b] * np.log(joint[a, b] * shots / (first[a] * second[b]))
            chance = (seen_first - 1) * (seen_second - 1) / 2
            information[i, j] = information[j, i] = (total - chance) / shots
    return information
