"""Chosen settings that measure Paulis which commute within blocks of neighbouring qubits.

Each is a few two-qubit gates between neighbours, and then a Pauli basis. The gate C(P, Q) applies the Pauli Q to a
qubit where the one below it has P = -1, so a CX is C(Z, X). It is its own inverse. A Pauli on a block is also written
as a *code*, with one digit of base 4 for each qubit, so that the exclusive or of two codes is their product.
"""

import itertools
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import Any, Self

import numpy as np

from labshadow._arrays import Array, Bits, Floats, Ints, Words, as_count
from labshadow.algebra.paulis import digits_of
from labshadow.algebra.stabilizers import unpack_words
from labshadow.errors import UnanswerableError
from labshadow.measurements.ensembles.base import DampingModel, Settings, TableauSettings
from labshadow.measurements.ensembles.clifford import CliffordSettings
from labshadow.measurements.ensembles.clifford_synthesis import in_order, tableau_of

#: The gates that turn X, Y and Z into Z, and into X.
_TO_Z, _TO_X = (("h",), ("sdg", "h"), ()), ((), ("sdg",), ("h",))
_LOW_BITS = 0x5555555555555555
#: The cheapest way to free a qubit is sought among the products of so many Paulis.
_CANDIDATES = 6


@dataclass(frozen=True, eq=False, kw_only=True)
class BlockSettings(TableauSettings):
    """`gates` lists each setting's in time order, padded with 0: C(P, Q) on (q, q + 1) is 9q + 3P + Q - 3.

    `last_bases` follow them, with 0, 1, 2 = X, Y, Z. No gate joins two blocks of `block` qubits.
    """

    kind = "blocks"
    row_fields = ("gates", "last_bases")
    keeps_order = True
    gates: Array
    last_bases: Bits
    block: int

    @classmethod
    def measuring(cls, generators: Ints, num_qubits: int) -> Self:
        """From (settings, blocks, block) codes that commute, padded with 0."""
        size, rows, bases = generators.shape[2], [], []
        for setting in generators.tolist():
            parts = [_diagonalised(tuple(filter(None, codes)), size) for codes in setting]
            rows.append([9 * size * place + gate for place, (gates, _) in enumerate(parts) for gate in gates])
            bases.append([basis for _, own in parts for basis in own][:num_qubits])
        gates = np.zeros((len(rows), max(1, *map(len, rows))), np.uint16)
        for row, own in zip(gates, rows, strict=True):
            row[: len(own)] = own
        return cls(gates=gates, last_bases=np.array(bases, np.uint8), block=size)

    @property
    def num_qubits(self) -> int:
        return int(self.last_bases.shape[1])

    @property
    def measuring_gates(self) -> Ints:
        return np.asarray(np.count_nonzero(self.gates, axis=1))

    @cached_property
    def _cliffords(self) -> CliffordSettings:
        rows = zip(map(bytes, self.gates), map(bytes, self.last_bases), strict=True)
        return CliffordSettings.from_tables(np.array([_table(*row) for row in rows]))

    # Estimators copy a setting for each of its shots, so these are worked out only where they are needed.
    @property  # type: ignore[misc]
    def tableaux(self) -> Words:
        return self._cliffords.tableaux

    @property  # type: ignore[misc]
    def signs(self) -> Bits:
        return self._cliffords.signs

    def check_design(self, design: str) -> None:
        return None

    def inverse_weights(self, supports: Array) -> Floats:
        raise UnanswerableError(
            "These settings were chosen to measure certain terms in blocks, and give only their means. Use the method "
            '"auto", "split" or "matched", or a schedule without blocks.'
        )

    def exposures(self, rows: Ints, paulis: Words) -> Array:
        """Entry q counts the gates on (q, q + 1) that the Pauli meets on its way."""
        digits = digits_of(*(unpack_words(half, self.num_qubits) for half in np.split(paulis, 2, axis=1)))
        counts = np.zeros(digits.shape, np.uint16)
        for step in self.gates.T:
            which = np.flatnonzero(gates := step[rows].astype(np.int64))
            low, p, q = _parts(gates[which])
            below, above = digits[which, low], digits[which, low + 1]
            counts[which, low] += (below | above) > 0
            digits[which, low] = below ^ p * ((above > 0) & (above != q))
            digits[which, low + 1] = above ^ q * ((below > 0) & (below != p))
        return counts

    def damping_model(self) -> DampingModel:
        pairs = [range(low, low + 2) for low in range(self.num_qubits - 1)]
        return DampingModel(self.kind, tuple(((pair[0],),) for pair in pairs), tuple(pairs))

    def more(self, count: int, rng: np.random.Generator) -> Self:
        """Random gates and then their inverses, which leave |0…0> as it was."""
        lows = np.flatnonzero(np.arange(1, self.num_qubits) % self.block)
        places = rng.permuted(np.tile(lows, (count, 2)), axis=1)
        gates = 9 * places + rng.integers(1, 10, places.shape)
        bases = np.full((count, self.num_qubits), 2, np.uint8)
        return type(self)(
            gates=np.hstack([gates, gates[:, ::-1]]).astype(np.uint16), last_bases=bases, block=self.block
        )

    def circuit(self, row: int, order: Sequence[int], on_line: bool) -> Any:
        gates = _gates(self.gates[row].tobytes(), self.last_bases[row].tobytes())
        return self.twirled(in_order(list(gates), order), row, order)

    def basis_rows(self, width: int) -> Array:
        return np.hstack([self.gates, self.last_bases])

    def followed_by(self, others: Sequence[Settings]) -> Self:
        everyone: list[Any] = [self, *others]
        most = max(each.gates.shape[1] for each in everyone)
        first, *rest = (
            replace(each, gates=np.pad(each.gates, [(0, 0), (0, most - each.gates.shape[1])]))
            for each in everyone
        )
        joined: Self = Settings.followed_by(first, rest)
        return joined

    def record(self) -> dict[str, Any]:
        return {"block": self.block}

    def encode(self) -> dict[str, Array]:
        return {"gates": self.gates, "bases": self.last_bases}

    @classmethod
    def decode(cls, record: Mapping[str, Any], arrays: Mapping[str, Array]) -> Self:
        gates, bases, n = arrays["gates"], arrays["bases"], record["num_qubits"]
        fits = gates.dtype == np.uint16 and bases.dtype == np.uint8 and bases.shape == (*gates.shape[:-1], n)
        if not fits or gates.max() > 9 * (n - 1) or bases.max() > 2:
            raise ValueError("the gates or the bases do not fit the qubits")
        return cls(
            gates=np.ascontiguousarray(gates), last_bases=bases, block=as_count(record["block"], "block", 2)
        )


def _parts(gates: Any) -> tuple[Any, Any, Any]:
    """The lower qubit, P and Q."""
    return (gates - 1) // 9, (gates - 1) // 3 % 3 + 1, (gates - 1) % 3 + 1


def _gates(numbers: bytes, bases: bytes) -> Iterator[tuple[str, tuple[int, ...]]]:
    for low, p, q in map(_parts, filter(None, np.frombuffer(numbers, np.uint16).tolist())):
        turns = [(name, (low,)) for name in _TO_Z[p - 1]] + [(name, (low + 1,)) for name in _TO_X[q - 1]]
        # Without the barrier, a compiler would cancel the gates that calibrate their own noise.
        yield from (*turns, ("cx", (low, low + 1)), ("barrier", (low, low + 1)))
        yield from ((name.replace("sdg", "s"), wires) for name, wires in reversed(turns))
    yield from ((name, (qubit,)) for qubit, basis in enumerate(bases) for name in _TO_Z[basis])


@lru_cache(maxsize=2**12)
def _table(numbers: bytes, bases: bytes) -> Bits:
    clifford = tableau_of(
        [gate for gate in _gates(numbers, bases) if gate[0] != "barrier"], range(len(bases))
    )
    return np.asarray(CliffordSettings.from_cliffords([clifford]).tables()[0])


def _anticommute(first: int, second: int) -> int:
    return ((first >> 1 & second ^ first & second >> 1) & _LOW_BITS).bit_count() & 1


@lru_cache(maxsize=2**14)
def _diagonalised(generators: tuple[int, ...], size: int) -> tuple[list[int], list[int]]:
    """Gates after which some commuting codes have one letter on each qubit, and the bases of those letters.

    A Pauli that commutes with them all is swept onto a qubit at one end, where they then agree (after Murairi and
    Kreshchuk, arXiv:2306.00170). The cheapest such Pauli goes first, and the rest of the line follows in the same way.
    """
    codes, gates, lines = list(generators), [], [range(size)]

    def apply(first: int, p: int, second: int, q: int) -> None:
        gates.append(9 * first + 3 * p + q - 3 if first < second else 9 * second + 3 * q + p - 3)
        one, other = p << 2 * first, q << 2 * second
        codes[:] = [
            code ^ one * _anticommute(code, other) ^ other * _anticommute(code, one) for code in codes
        ]

    while lines:
        if len(line := lines.pop()) == 1:
            continue
        masks = (4**cut - 4**line.start for cut in line[1:])
        apart = [
            not any(_anticommute(a & mask, b) for a, b in itertools.combinations(codes, 2)) for mask in masks
        ]
        if any(apart):
            lines += [line[: apart.index(True) + 1], line[apart.index(True) + 1 :]]
            continue
        _, swept, path = min(option for path in (line, line[::-1]) for option in _sweeps(codes, tuple(path)))
        codes.append(swept)
        for far, near in itertools.pairwise(path[::-1]):
            if letter := codes[-1] >> 2 * far & 3:
                if not codes[-1] >> 2 * near & 3:
                    apply(near, 3, far, letter % 3 + 1)
                apply(near, (codes[-1] >> 2 * near & 3) % 3 + 1, far, letter)
        codes.pop()
        lines.append(line)
    letters = (max((code >> 2 * qubit & 3 for code in codes), default=0) for qubit in range(size))
    return gates, [(letter or 3) - 1 for letter in letters]


def _sweeps(codes: Sequence[int], path: tuple[int, ...]) -> Iterator[tuple[int, int, tuple[int, ...]]]:
    """Paulis near the start of a path that commute with the codes, each after the gates that sweep it there."""
    pivots: dict[int, tuple[int, int]] = {}
    found = [0]
    for pauli in (letter << 2 * qubit for qubit in path for letter in (1, 2)):
        clashes = sum(_anticommute(pauli, code) << place for place, code in enumerate(codes))
        while clashes.bit_length() in pivots:
            earlier, theirs = pivots[clashes.bit_length()]
            pauli, clashes = pauli ^ earlier, clashes ^ theirs
        if clashes:
            pivots[clashes.bit_length()] = pauli, clashes
        elif len(found) < 2**_CANDIDATES:
            found += [each ^ pauli for each in found]
    for pauli in found[1:]:
        places = [place for place, qubit in enumerate(path) if pauli >> 2 * qubit & 3]
        yield 2 * places[-1] + 1 - len(places), pauli, path
