"""Kernels that sum weighted Pauli terms over sampling units.

Observable m has the entries `starts[m]:starts[m + 1]`. Entry e adds weights[e] * (x - centres[e]) for each
shot that gives its term a value x other than 0. The functions named `…_sums` count the units that hit each entry,
and their shots. They fill `moments[m, s]` with the sums of Y, Y², YK and Y⁴ over the units `edges[s]:edges[s + 1]`,
for a unit's total Y in K shots.
"""

import numpy as np

from labshadow._arrays import Bits, Floats, Ints, Words
from labshadow._jit import kernel, lowest_bit, popcount
from labshadow.algebra.stabilizers import pack_words

_ONE = np.uint64(1)
#: For one qubit of one term in one shot, on one thread. The kernel takes a third of this.
SECONDS_PER_FACTOR = 3e-11
#: Packing a qubit's shots costs as much as this many factors.
FACTORS_PER_QUBIT = 50
_CACHED_WORDS = 2**17


@kernel
def _add_unit(moments: Floats, total: float, shots: int) -> None:
    square = total * total
    moments[0] += total
    moments[1] += square
    moments[2] += total * shots
    moments[3] += square * square


@kernel
def pack_planes(bases: Bits, bits: Bits, unit_of: Ints) -> Words:
    """Row 4q holds qubit q's bits, 64 shots to a word; rows 4q + 1, 2, 3 mark where it had X, Y, Z."""
    n = bases.shape[1]
    planes = np.empty((4 * n, (len(bits) + 63) // 64), np.uint64)
    outcome, is_y, is_z = np.empty(n, np.uint64), np.empty(n, np.uint64), np.empty(n, np.uint64)
    for word in range(planes.shape[1]):
        outcome[:] = 0
        is_y[:] = 0
        is_z[:] = 0
        present = np.uint64(0)
        for shot in range(64 * word, min(64 * word + 64, len(bits))):
            shift, basis, bit = np.uint64(shot & 63), bases[unit_of[shot]], bits[shot]
            present |= _ONE << shift
            for q in range(n):
                outcome[q] |= np.uint64(bit[q]) << shift
                is_y[q] |= np.uint64(basis[q] & 1) << shift
                is_z[q] |= np.uint64(basis[q] >> 1) << shift
        for q in range(n):
            planes[4 * q, word] = outcome[q]
            planes[4 * q + 1, word] = present & ~(is_y[q] | is_z[q])
            planes[4 * q + 2, word] = is_y[q]
            planes[4 * q + 3, word] = is_z[q]
    return planes


@kernel
def _count_stretches(
    match: Words, parity: Words, edges: Ints, plus: float, minus: float, moments: Floats, hits: Ints
) -> None:
    """The moments of one term in single shots, from its hits and odd hits before each edge."""
    word, whole, whole_odd, before, odd_before = 0, 0, 0, 0, 0
    for stretch in range(len(moments)):
        last, rest = edges[stretch + 1] >> 6, np.uint64(edges[stretch + 1] & 63)
        for w in range(np.uint64(word), np.uint64(last)):
            whole += popcount(match[w])
            whole_odd += popcount(match[w] & parity[w])
        word, shots, odd = last, whole - before, whole_odd - odd_before
        if rest:
            part = match[last] & ((_ONE << rest) - _ONE)
            shots, odd = shots + popcount(part), odd + popcount(part & parity[last])
        if shots:
            moments[stretch, 0] = moments[stretch, 2] = (shots - odd) * plus + odd * minus
            moments[stretch, 1] = (shots - odd) * plus**2 + odd * minus**2
            moments[stretch, 3] = (shots - odd) * plus**4 + odd * minus**4
        before, odd_before = before + shots, odd_before + odd
    hits[0] = hits[1] = before


@kernel
def packed_sums(
    planes: Words,
    firsts: Words,
    unit_of: Ints,
    offsets: Ints,
    factor_starts: Ints,
    factors: Ints,
    starts: Ints,
    terms: Ints,
    weights: Floats,
    centres: Floats,
    edges: Ints,
    moments: Floats,
    hits: Ints,
) -> None:
    """Raw Pauli data, by AND, XOR and popcount. `firsts` marks the first shot of each unit."""
    words, units = planes.shape[1], len(offsets) - 1
    match, parity = np.empty(words, np.uint64), np.empty(words, np.uint64)
    touched, totals = np.empty(words, np.uint64), np.empty(units)
    touched[:], totals[:] = 0, 0  # np.zeros is compiled anew for each type
    for m in range(len(starts) - 1):
        counting = starts[m + 1] - starts[m] == 1 and units == len(unit_of)
        for e in range(starts[m], starts[m + 1]):
            match[:] = ~np.uint64(0)
            parity[:] = 0
            for f in range(factor_starts[terms[e]], factor_starts[terms[e] + 1]):
                basis, bit = planes[factors[f]], planes[factors[f] & ~3]
                for w in range(words):
                    match[w] &= basis[w]
                    parity[w] ^= bit[w]
            plus, minus = weights[e] * (1 - centres[e]), weights[e] * (-1 - centres[e])
            if counting:
                _count_stretches(match, parity, edges, plus, minus, moments[m], hits[e])
                continue
            shots, hit_units = 0, 0
            for w in range(words):
                shots += popcount(match[w])
                hit_units += popcount(match[w] & firsts[w])
            hits[e, 0], hits[e, 1] = hit_units, shots
            for w in range(words):
                word = match[w]
                touched[w] |= word & firsts[w]
                while word:
                    place = lowest_bit(word)
                    word &= word - _ONE
                    totals[unit_of[64 * w + place]] += minus if parity[w] >> np.uint64(place) & _ONE else plus
        stretch = 0
        for w in range(0 if counting else words):
            while touched[w]:
                unit = unit_of[64 * w + lowest_bit(touched[w])]
                touched[w] &= touched[w] - _ONE
                while unit >= edges[stretch + 1]:
                    stretch += 1
                _add_unit(moments[m, stretch], totals[unit], offsets[unit + 1] - offsets[unit])
                totals[unit] = 0


@kernel
def _multiply(columns: Floats, factors: Ints, values: Floats) -> None:
    values[:] = 1
    for factor in factors:
        column = columns[factor]
        for shot in range(len(values)):
            values[shot] *= column[shot]


@kernel
def column_sums(
    columns: Floats,
    offsets: Ints,
    factor_starts: Ints,
    factors: Ints,
    starts: Ints,
    terms: Ints,
    weights: Floats,
    centres: Floats,
    edges: Ints,
    moments: Floats,
    hits: Ints,
) -> None:
    """Any local data: a term's value is the product of some rows of `columns`."""
    count, units = columns.shape[1], len(offsets) - 1
    values, totals, firsts = np.empty(count), np.empty(count), np.zeros(count, np.int64)
    firsts[offsets[:-1]] = 1
    for m in range(len(starts) - 1):
        totals[:] = 0
        for e in range(starts[m], starts[m + 1]):
            _multiply(columns, factors[factor_starts[terms[e]] : factor_starts[terms[e] + 1]], values)
            weight, centre, shots, hit_units = weights[e], centres[e], 0, 0
            for shot in range(count):
                hit = values[shot] != 0
                totals[shot] += weight * (values[shot] - centre * hit)
                shots += hit
                hit_units += hit * firsts[shot]
            hits[e, 0], hits[e, 1] = hit_units, shots
        for stretch in range(len(edges) - 1):
            own = moments[m, stretch]
            if units == count:
                first, second, fourth = 0.0, 0.0, 0.0
                for shot in range(np.uint64(edges[stretch]), np.uint64(edges[stretch + 1])):
                    square = totals[shot] * totals[shot]
                    first, second, fourth = first + totals[shot], second + square, fourth + square * square
                own[0], own[1], own[2], own[3] = first, second, first, fourth
                continue
            for unit in range(edges[stretch], edges[stretch + 1]):
                _add_unit(
                    own, totals[offsets[unit] : offsets[unit + 1]].sum(), offsets[unit + 1] - offsets[unit]
                )


@kernel
def column_totals(columns: Floats, factor_starts: Ints, factors: Ints, terms: Ints) -> Floats:
    """The sum over all shots of each of some terms."""
    values, totals = np.empty(columns.shape[1]), np.empty(len(terms))
    for index, term in enumerate(terms):
        _multiply(columns, factors[factor_starts[term] : factor_starts[term + 1]], values)
        totals[index] = values.sum()
    return totals


@kernel
def setting_totals(
    columns: Floats, offsets: Ints, settings: Ints, factor_starts: Ints, factors: Ints
) -> Floats:
    """The sum of term t over the shots of `settings[t]` alone."""
    totals = np.zeros(len(settings))
    for term, setting in enumerate(settings):
        for shot in range(offsets[setting], offsets[setting + 1]):
            value = 1.0
            for f in range(factor_starts[term], factor_starts[term + 1]):
                value *= columns[factors[f], shot]
            totals[term] += value
    return totals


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
    """`packed_sums` in NumPy, for work too short to compile: observable m is entry m, and each shot is a unit."""
    planes, starts = _planes(bases, bits, edges)
    shots, odd = np.zeros((2, len(terms), len(starts)), np.int64)
    sizes, step = np.diff(factor_starts)[terms], max(1, _CACHED_WORDS // planes.shape[1])
    buffers = np.empty((3, min(step, len(terms)), planes.shape[1]), np.uint64)
    for size in np.unique(sizes):
        alike = np.flatnonzero(sizes == size)
        for entries in np.split(alike, range(step, len(alike), step)):
            first, *others = factors[factor_starts[terms[entries]] + np.arange(size)[:, None]]
            match, parity, spare = buffers[:, : len(entries)]
            planes.take(first, 0, match, "clip")
            planes.take(first & ~3, 0, parity, "clip")
            for rows in others:
                match &= planes.take(rows, 0, spare, "clip")
                parity ^= planes.take(rows & ~3, 0, spare, "clip")
            parity &= match
            counts = np.add.reduceat(np.bitwise_count(buffers[:2, : len(entries)]), starts, 2, np.uint32)
            shots[entries], odd[entries] = counts
    hits[:] = shots.sum(1, keepdims=True)
    hit = np.flatnonzero(hits[:, 0])
    with np.errstate(over="ignore", invalid="ignore"):
        values = weights[hit, None] * (np.array([1, -1])[:, None, None] - centres[hit, None])
        plus, minus = np.stack([values, values**2, values, np.square(values**2)], axis=3)
        moments[hit] = (shots - odd)[hit, :, None] * plus + odd[hit, :, None] * minus


def _planes(bases: Bits, bits: Bits, edges: Ints) -> tuple[Words, Ints]:
    """As `pack_planes` lays them out, but each stretch starts a new word; and those words."""
    starts, codes = np.append(0, np.cumsum(-(-np.diff(edges) // 64))), (2 * bases + bits + 2).T
    padded = np.zeros((len(codes), 64 * starts[-1]), np.uint8)
    for word, low, high in zip(starts, edges, edges[1:], strict=False):
        padded[:, 64 * word : 64 * word + high - low] = codes[:, low:high]
    marks = [padded & 1, *(padded - 2 * letter < 2 for letter in (1, 2, 3))]
    return np.stack([pack_words(each) for each in marks], 1).reshape(4 * len(codes), -1), starts[:-1]
