"""The identities of a dataset's settings and shots. Selections, merges and files keep them."""

import secrets
import zlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from labshadow._arrays import Array, Ints, ranges
from labshadow._seeds import seed_of


@dataclass(eq=False)
class Lineage:
    """A number for the draw of each setting, and one for each shot. Equal numbers are the same draw or shot.

    Numbers run on from a 62-bit hash, so those of different sources do not meet.

    Attributes:
        roots: The runs, files and arrays that the data were taken from.
        imported: Whether any of those came without identities, and so may repeat other data under new numbers.
        anonymous: Whether the numbers are new and random.
        bits: The shots that it describes, once a dataset holds it.
    """

    draws: Ints
    shots: Ints
    roots: frozenset[int]
    imported: bool = False
    anonymous: bool = False
    bits: Array | None = field(default=None, init=False)

    @classmethod
    def of_import(cls, settings: int, shots: int, name: int | None = None) -> "Lineage":
        """New identities, from a `name` or at random."""
        first = secrets.randbits(62) if name is None else name
        return cls(
            first + np.arange(settings), first + np.arange(shots), frozenset([first]), True, name is None
        )

    def select(self, rows: slice | Array, shots: slice | Array) -> "Lineage":
        """The lineage of some settings and their shots."""
        return Lineage(self.draws[rows], self.shots[shots], self.roots, self.imported)

    @classmethod
    def joined(cls, parts: Sequence["Lineage"]) -> "Lineage":
        """The lineage of several datasets, one after another."""
        return cls(
            np.concatenate([part.draws for part in parts]),
            np.concatenate([part.shots for part in parts]),
            frozenset().union(*(part.roots for part in parts)),
            any(part.imported for part in parts),
        )

    def may_repeat(self, other: "Lineage") -> bool:
        """Whether the two can share settings or shots that their numbers do not show."""
        return (self.imported or other.imported) and not (
            self.roots <= other.roots or other.roots <= self.roots
        )

    def encode(self) -> dict[str, Array]:
        """As arrays for a shots file."""
        roots = np.array([self.imported, *sorted(self.roots)], np.int64)
        return {"draw_ids": _runs(self.draws), "shot_ids": _runs(self.shots), "roots": roots}

    @classmethod
    def decode(cls, arrays: Mapping[str, Array], settings: int, shots: int) -> "Lineage":
        """The inverse of `encode`, for data of this size."""
        numbers = []
        for name, count in (("draw_ids", settings), ("shot_ids", shots)):
            firsts, lengths = arrays[name].astype(np.int64)
            if not 0 < lengths.min() <= lengths.max() <= count == lengths.sum():
                raise ValueError("the identities do not fit the shots")
            numbers.append(ranges(firsts, lengths))
        imported, *roots = arrays["roots"].tolist()
        return cls(numbers[0], numbers[1], frozenset(roots), bool(imported))


def name_of(*facts: object) -> int:
    """A 62-bit hash of some facts or arrays, from which the numbers of draws or shots run on."""
    parts = (each.tobytes() if isinstance(each, np.ndarray) else repr(each).encode() for each in facts)
    return seed_of(*parts) << 9


def checksum(bits: Array) -> tuple[tuple[int, ...], int]:
    """A quick digest of many shots, for `name_of`."""
    return bits.shape, zlib.crc32(np.ascontiguousarray(bits).data)


def _runs(numbers: Ints) -> Ints:
    """The first number and the length of each consecutive stretch."""
    starts = np.flatnonzero(np.append(True, np.diff(numbers) != 1))
    return np.array([numbers[starts], np.diff(starts, append=len(numbers))])
