"""What `packed_sums` gives for single Pauli strings and single shots, in NumPy, for work too short to compile."""

import numpy as np

from labshadow._arrays import Bits, Floats, Ints, Words
from labshadow.algebra.stabilizers import pack_words

#: For one qubit of one term in one shot. The kernel takes a third of this.
SECONDS_PER_FACTOR = 4e-11
#: Packing a qubit's shots costs as much as this many factors.
FACTORS_PER_QUBIT = 50
_CACHED_WORDS = 2**16


def lone_term_sums(
    bases: Bits,
    bits: Bits,
    factor_starts: Ints,
    factors: Ints,
    _starts: Ints,
    terms: Ints,
    weights: Floats,
    centres: Floats,
    edges: Ints,
    moments: Floats,
    hits: Ints,
) -> None:
    """Fill `moments` and `hits` as the kernels do, where observable m is entry m and each shot is a unit."""
    planes = _planes(bases, bits)
    shots, odd = np.zeros((2, len(terms), len(edges) - 1), np.int64)
    sizes, step = np.diff(factor_starts)[terms], max(1, _CACHED_WORDS // planes.shape[1])
    for size in np.unique(sizes):
        alike = np.flatnonzero(sizes == size)
        for entries in np.split(alike, range(step, len(alike), step)):
            first, *others = factors[factor_starts[terms[entries]] + np.arange(size)[:, None]]
            match, parity = planes.take(first, 0), planes.take(first & ~3, 0)
            for rows in others:
                match &= planes.take(rows, 0)
                parity ^= planes.take(rows & ~3, 0)
            parity &= match
            shots[entries], odd[entries] = (_counts(each, edges) for each in (match, parity))
    hits[:] = shots.sum(1, keepdims=True)
    hit, powers = np.flatnonzero(hits[:, 0]), np.array([1, 2, 1, 4])
    with np.errstate(over="ignore", invalid="ignore"):
        plus, minus = ((weights[hit] * (sign - centres[hit]))[:, None, None] ** powers for sign in (1, -1))
        moments[hit] = (shots - odd)[hit, :, None] * plus + odd[hit, :, None] * minus


def _counts(words: Words, edges: Ints) -> Ints:
    """The set bits of each row between each two edges."""
    whole = np.add.reduceat(np.bitwise_count(words), edges[:-1] >> 6, axis=1, dtype=np.uint32).astype(
        np.int64
    )
    whole[:, :-1] *= np.diff(edges[:-1] >> 6) > 0
    heads = np.bitwise_count(
        words[:, edges[:-1] >> 6] & (np.uint64(1) << (edges[:-1] & 63).astype(np.uint64)) - np.uint64(1)
    )
    return np.asarray(whole + np.diff(heads.astype(np.int64), append=0))


def _planes(bases: Bits, bits: Bits) -> Words:
    """As `pack_planes` lays them out."""
    codes = np.ascontiguousarray((2 * bases + bits).T)
    marks = [codes & 1, codes < 2, codes & 2, codes & 4]
    return np.stack([pack_words(each) for each in marks], 1).reshape(4 * len(codes), -1)
