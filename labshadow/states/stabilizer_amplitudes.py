"""Phase-exact amplitudes <s|phi> of many stabilizer states on many basis strings.

A string is an unsigned 64-bit integer with qubit i at bit i. A generator i^r X^x Z^z fixes the state, so
phi(s ^ x) = i^r (-1)^(z.s) phi(s). After one Gaussian elimination, any string of the support is reached
from a fixed origin in at most n such steps, each a handful of word operations. The amplitude at the origin
is taken as positive, which fixes each state's global phase for all calls.
"""

from dataclasses import dataclass, fields

import numpy as np

from labshadow import limits
from labshadow._arrays import Array, Bits, Complexes, Ints, Words
from labshadow._jit import in_stripes, kernel, popcount
from labshadow.algebra.stabilizer_bases import overlaps
from labshadow.algebra.stabilizers import measured_rows, pack_words, possible_outcome, unpack_words
from labshadow.measurements.ensembles.base import TableauSettings

_ZERO, _ONE = np.uint64(0), np.uint64(1)


def check_register(num_qubits: int) -> None:
    """Refuse a register whose strings do not fit one word."""
    limits.check("The number of qubits", num_qubits, "MAX_AMPLITUDE_QUBITS", "Measure a smaller register.")


def pack_strings(bits: Array) -> Words:
    """Turn (..., qubits) bits into integers with qubit i at bit i.

    >>> pack_strings(np.array([[1, 0, 0], [0, 1, 1]])).tolist()
    [1, 6]
    """
    check_register(bits.shape[-1])
    return np.ascontiguousarray(pack_words(bits)[..., 0])


def unpack_strings(strings: Words, num_qubits: int) -> Bits:
    """The inverse of `pack_strings`.

    >>> unpack_strings(np.array([6], np.uint64), 3).tolist()
    [[0, 1, 1]]
    """
    return unpack_words(strings[..., None], num_qubits)


@dataclass(frozen=True, eq=False)
class StabilizerStates:
    """A batch of stabilizer states, as rows and phases (see `algebra.stabilizers`) in echelon form.

    A state's support is its `origin` plus the span of the X parts of its first `rank` rows.

    >>> import stim
    >>> from labshadow.states.targets import as_target
    >>> bell = StabilizerStates.from_generators(*as_target(stim.Circuit("H 0\\nS 0\\nCX 0 1")).generators)
    >>> (bell.amplitudes(np.arange(4, dtype=np.uint64)) * 2**0.5).round(6).tolist()
    [[(1+0j), 0j, 0j, 1j]]
    """

    rows: Words
    phases: Bits
    rank: Ints
    origin: Words

    @classmethod
    def from_snapshots(cls, settings: TableauSettings, owners: Ints, outcomes: Words) -> "StabilizerStates":
        """The states U†|b>, where U is the setting `owners[j]` and b is the string `outcomes[j]`."""
        check_register(settings.num_qubits)
        return cls._reduced(*_snapshot_generators(settings.tableaux, settings.signs, owners, outcomes))

    @classmethod
    def from_generators(cls, rows: Words, phases: Bits) -> "StabilizerStates":
        """The single state that n independent, commuting rows fix."""
        check_register(len(rows))
        return cls._reduced(rows[None].copy(), phases[None].copy())

    @classmethod
    def _reduced(cls, rows: Words, phases: Bits) -> "StabilizerStates":
        origin = _reduce(rows, phases)
        return cls(rows, phases, np.count_nonzero(rows[..., 0], axis=1), origin)

    @property
    def num_qubits(self) -> int:
        """The size of the register."""
        return int(self.rows.shape[1])

    def __len__(self) -> int:
        return len(self.rank)

    def __getitem__(self, chosen: slice | Array) -> "StabilizerStates":
        return StabilizerStates(*(getattr(self, field.name)[chosen] for field in fields(self)))

    def followed_by(self, other: "StabilizerStates") -> "StabilizerStates":
        """These states, then the other's."""
        names = [field.name for field in fields(self)]
        return StabilizerStates(*(np.concatenate([getattr(self, n), getattr(other, n)]) for n in names))

    def amplitudes(self, strings: Words) -> Complexes:
        """(states, strings): <s|phi>."""
        size = 16 * len(self) * len(strings)
        limits.check("The table of amplitudes in bytes", size, "MAX_ARRAY_BYTES", "Work in batches.")
        table = np.empty((len(self), len(strings)), complex)
        strings = np.ascontiguousarray(strings, np.uint64)

        def fill(start: int, stop: int) -> None:
            part = self[start:stop]
            _fill_amplitudes(part.rows, part.phases, part.rank, part.origin, strings, table[start:stop])

        in_stripes(fill, len(self), len(strings))
        return table

    def overlaps(self, vector: Complexes) -> Complexes:
        """<phi|vector> for each state."""
        vector, found = np.array(vector, complex), np.empty(len(self), complex)
        overlaps(self.rows, self.phases, self.rank, self.origin, vector, found)
        return found

    def support(self, index: int, choices: Words) -> Words:
        """Strings of one state's support. The low `rank` bits of a choice pick the generators to apply."""
        strings = np.full(len(choices), self.origin[index])
        for row in range(self.rank[index]):
            strings ^= ((choices >> np.uint64(row)) & _ONE) * self.rows[index, row, 0]
        return strings


@kernel
def _snapshot_generators(tableaux: Words, signs: Bits, owners: Ints, outcomes: Words) -> tuple[Words, Bits]:
    """(-1)^b_i U† Z_i U."""
    n = tableaux.shape[1] // 2
    rows, phases = np.empty((len(owners), n, 2), np.uint64), np.empty((len(owners), n), np.uint8)
    for j, setting in enumerate(owners):
        own, turns = measured_rows(tableaux[setting], signs[setting])
        for i in range(n):
            rows[j, i, 0], rows[j, i, 1] = own[i, 0], own[i, 1]
            phases[j, i] = (2 * np.int64((outcomes[j] >> np.uint64(i)) & _ONE) + turns[i]) & 3
    return rows, phases


@kernel
def _reduce(rows: Words, phases: Bits) -> Words:
    origins, columns = np.empty(len(rows), np.uint64), np.empty(2, np.uint64)
    for j in range(len(rows)):
        possible_outcome(rows[j], phases[j], columns, origins[j : j + 1])
    return origins


@kernel
def _fill_amplitudes(
    rows: Words, phases: Bits, ranks: Ints, origins: Words, strings: Words, table: Complexes
) -> None:
    # All strings walk together and without branches, so the inner loops compile to vector instructions.
    position, signs, turns = np.empty_like(strings), np.empty_like(strings), np.empty_like(strings)
    units = np.array([1, 1j, -1, -1j, 0])
    for state in range(len(ranks)):
        position[:] = origins[state]
        signs[:] = _ZERO
        turns[:] = _ZERO
        for row in range(ranks[state]):
            x, z, turn = rows[state, row, 0], rows[state, row, 1], np.uint64(phases[state, row])
            pivot = x & (~x + _ONE)
            for i in range(len(strings)):
                step = ~_ZERO if (position[i] ^ strings[i]) & pivot else _ZERO
                signs[i] ^= step & z & position[i]
                turns[i] += step & turn
                position[i] ^= step & x
        values = units * 0.5 ** (ranks[state] / 2)
        for i in range(len(strings)):
            unit = (np.int64(turns[i]) + 2 * popcount(signs[i])) & 3
            table[state, i] = values[unit if position[i] == strings[i] else 4]
