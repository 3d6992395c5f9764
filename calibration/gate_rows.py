"""The rows that learn a `GateModel`, and their shots.

A row prepares a Pauli eigenstate on each qubit, repeats one twirled layer, and reads Paulis that ideal gates would
leave certain. Each decays by the fidelities along its path. Odd depths tell a Pauli from its image, given the readout's
own factor, which rows of depth 0 measure. What then stays unknown cancels in a mitigated value (Chen et al.,
arXiv:2505.22629).

A *block* is a gate's pair of qubits, or an idle qubit.
"""

import hashlib
from collections.abc import Mapping, Sequence
from functools import cache
from typing import NamedTuple

import numpy as np

from labshadow._arrays import Array, Bits, Floats, Ints, pack_bits, unpack_bits
from labshadow._seeds import seed_of
from labshadow.calibration.correlations import BATCHES, Crosstalk
from labshadow.calibration.gate_model import Layer

#: A block's nine pairs of bases, each with three Paulis to read, take so many rows.
ROUND = 27
#: The Paulis that a block's start makes certain: its first qubit's, its second's, and their product.
ELEMENTS = np.array([3, 12, 15])


def depths_for(uses: int) -> list[int]:
    """For a layer that a circuit uses so often. Longer rows amplify the noise, so that fewer shots measure it."""
    quarter = 2 * int(np.clip(uses // 2, 1, 8))
    return [1, 2, quarter + 1, 2 * quarter, 3 * quarter + 1, 4 * quarter]


class Block(NamedTuple):
    """The bits of a gate's qubits, and what the gate does to Paulis. An idle qubit is its own second, which stays I."""

    bits: tuple[int, int]
    images: tuple[int, ...] = tuple(range(16))
    signs: tuple[int, ...] = (1,) * 16

    @property
    def mask(self) -> int:
        """The bits of a Pauli's number a + 4b that belong to this block."""
        return 3 if self.bits[0] == self.bits[1] else 15


def blocks_of(layer: Layer, qubits: Sequence[int]) -> list[Block]:
    """A layer's gates and then its idle qubits, for shots that read these qubits."""
    gates = [
        Block((qubits.index(gate.qubits[0]), qubits.index(gate.qubits[1])), gate.images, gate.signs)
        for gate in layer
    ]
    busy = {bit for gate in gates for bit in gate.bits}
    return gates + [Block((bit, bit)) for bit in range(len(qubits)) if bit not in busy]


@cache
def pauli_paths(images: tuple[int, ...], signs: tuple[int, ...], depth: int) -> tuple[Ints, Ints]:
    """(depth, 16): what each Pauli has become after each repeat; and its sign after the last."""
    steps = [np.arange(16)]
    for _ in range(depth):
        steps.append(np.take(images, steps[-1]))
    return np.array(steps[1:]), np.take(signs, steps[:-1]).prod(0)


def _hashed(shape: tuple[int, ...], *key: int) -> Array:
    """Random numbers that are the same in every release of NumPy, so that a run resumes with the rows that it began."""
    digest = hashlib.shake_128(repr(key).encode()).digest(4 * int(np.prod(shape)))
    return np.frombuffer(digest, "<u4").reshape(shape)


def design(blocks: Sequence[Block], depth: int, rows: range, seed: int) -> tuple[Bits, Bits, Bits]:
    """The starts, bases and flips of some rows. In each `ROUND`, a block takes its cases in an order of its own."""
    width = 1 + max(max(block.bits) for block in blocks)
    rounds = range(rows.start // ROUND, -(-rows.stop // ROUND))
    drawn = np.concatenate([_hashed((2, ROUND, width), seed, each) for each in rounds], axis=1)
    own = slice(rows.start % ROUND, rows.start % ROUND + len(rows))
    cases = np.argsort(drawn[0].reshape(-1, ROUND, width), axis=1, kind="stable").reshape(-1, width)[own]
    letters, bases = np.zeros((2, len(rows), width), np.uint8)
    for block in blocks:
        case = cases[:, block.bits[0]]
        start = (case % 3 + 1 + 4 * (case // 3 % 3 + 1)) & block.mask
        elements = np.roll(ELEMENTS, 1)[(case[:, None] // 9 + range(3)) % 3]
        paths, _ = pauli_paths(block.images, block.signs, depth)
        ends = paths[-1][start[:, None] & elements]
        for shift, bit in zip((2, 0), block.bits[::-1], strict=True):
            # The case's own Pauli is read. Where that leaves a qubit free, the next one's letter is.
            wanted = ends >> shift & 3
            letters[:, bit] = start >> shift & 3
            bases[:, bit] = wanted[np.arange(len(case)), (wanted > 0).argmax(1)]
    signs, flips = (np.asarray(drawn[1, own] >> bit & 1, np.uint8) for bit in (0, 1))
    return 2 * (letters - 1) + signs, bases - 1, flips


class LearningShots(NamedTuple):
    """Each row's layer, depth, job, batch, starts and bases. Each shot's row and bits, without the twirl."""

    layers: Ints
    depths: Ints
    jobs: Ints
    batches: Ints
    starts: Bits
    bases: Bits
    rows: Ints
    bits: Bits
    lost: Bits

    def encode(self) -> dict[str, Array]:
        """As arrays for a shots file."""
        shots = np.bincount(self.rows, minlength=len(self.layers))
        arrays: dict[str, Array] = {
            "learning_rows": np.stack([self.layers, self.depths, self.batches, shots]).astype(np.int32),
            "learning_settings": 3 * self.starts + self.bases,
            "learning_bits": pack_bits(self.bits),
        }
        if self.lost.any():
            arrays["learning_lost"] = pack_bits(self.lost)
        return arrays

    @classmethod
    def decode(cls, jobs: Sequence[Mapping[str, Array]]) -> "LearningShots":
        """From the shots files of some jobs."""
        layers, depths, batches, shots = np.hstack([job["learning_rows"] for job in jobs]).astype(np.int64)
        starts, bases = np.divmod(np.vstack([job["learning_settings"] for job in jobs]), 3)
        bits = unpack_bits(np.vstack([job["learning_bits"] for job in jobs]), starts.shape[1])
        lost = np.vstack([job.get("learning_lost", 0 * job["learning_bits"]) for job in jobs])
        numbers = np.repeat(np.arange(len(jobs)), [len(job["learning_settings"]) for job in jobs])
        rows = np.repeat(np.arange(len(shots)), shots)
        return cls(
            layers, depths, numbers, batches, starts, bases, rows, bits, unpack_bits(lost, starts.shape[1])
        )

    def select(self, kept: Array) -> "LearningShots":
        """The rows of a mask that have shots."""
        kept = kept & (np.bincount(self.rows, minlength=len(kept)) > 0)
        shots = kept[self.rows]
        own = (np.cumsum(kept) - 1)[self.rows[shots]], self.bits[shots], self.lost[shots]
        fields: list[Array] = [*(each[kept] for each in self[:6]), *own]
        return LearningShots(*fields)

    def suffice(self, layers: int) -> bool:
        """Whether every depth of so many layers has a whole round of rows, and the readout a row in every batch."""
        whole = self.select(self.depths >= 0)
        kinds, counts = np.unique([whole.layers, whole.depths], axis=1, return_counts=True)
        enough = np.count_nonzero((kinds[1] > 0) & (counts >= ROUND)) == layers * len(depths_for(1))
        return enough and len(np.unique(whole.batches[whole.depths == 0])) == BATCHES

    def per_row(self, values: Array) -> Floats:
        """The sums of (shots, ...) values."""
        return np.add.reduceat(values, np.searchsorted(self.rows, np.arange(len(self.layers))), dtype=float)

    def readout(self) -> Crosstalk:
        """From the rows of depth 0."""
        own = self.select(self.depths == 0)
        return Crosstalk.of(2 * own.lost, own.bits, own.batches[own.rows], seed_of(self.bits.tobytes()))
