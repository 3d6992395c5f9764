"""<psi| O_1 ⊗ O_2 ⊗ … |psi> for a stabilizer state, at a cost set by its entanglement and not by its size.

The projector is the mean of the stabilizer group. With generators of the shortest possible spans, the sum
over the group runs along the qubits and remembers only the generators that are open at each cut.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import stim

from labshadow._arrays import Array, Floats, Ints
from labshadow.algebra.paulis import digits_of
from labshadow.algebra.stabilizers import rows_of_strings

_POWERS_OF_I = np.array([1, 1j, -1, -1j])
Branches = tuple[Ints, Ints, Ints, Floats]


@dataclass(frozen=True, eq=False)
class _Section:
    """For each choice of the generators that touch one block: the state it continues, and its Pauli there.

    The arrays are (choices of the generators that end here, choices of those that go on).
    """

    previous: Ints
    paulis: Ints
    phases: Array


class Trellis:
    """The stabilizer group of the state that `tableau` prepares, laid out along `blocks` of qubits.

    `width` is the largest number of generators that touch one block; a shot costs about n 2**width.
    """

    def __init__(self, tableau: stim.Tableau, blocks: Sequence[tuple[int, ...]]) -> None:
        self._blocks = blocks
        strings = shortest_generators(tableau, [q for block in blocks for q in block])
        self._x, self._z = np.array([string.to_numpy() for string in strings], np.uint8).swapaxes(0, 1)
        self._phases = rows_of_strings(strings)[1].astype(np.int64)
        touches = np.array([(self._x | self._z)[:, list(block)].any(1) for block in blocks])
        self._first, self._last = touches.argmax(0), len(blocks) - 1 - touches[::-1].argmax(0)
        self._open = [np.flatnonzero((self._first <= b) & (b <= self._last)) for b in range(len(blocks))]
        self.width = max(map(len, self._open))

    def contract(self, values: Sequence[Floats], *, signed: bool = True) -> Floats:
        """The sum over the group of the sign, if `signed`, × the product of `values[block][Pauli, shot]`."""
        totals = np.empty(values[0].shape[1])
        chunk = max(1, 2**16 >> self.width)
        for start in range(0, len(totals), chunk):
            shots = slice(start, start + chunk)
            state = np.ones((1, len(totals[shots])))
            for section, block in zip(self._sections, values, strict=True):
                terms = block[:, shots][section.paulis] * state[section.previous]
                state = (terms * section.phases[..., None] if signed else terms).sum(0)
            totals[shots] = state[0]
        return totals

    def branches(self, starts: Ints) -> Branches:
        """The trellis as a graph, in order: each branch's two nodes, its Pauli plus its block's start, and its sign."""
        firsts = np.cumsum([0, 1, *(section.paulis.shape[1] for section in self._sections)])
        parts = []
        for b, s in enumerate(self._sections):
            after = firsts[b + 1] + np.arange(s.paulis.shape[1])
            parts.append(np.broadcast_arrays(firsts[b] + s.previous, after, starts[b] + s.paulis, s.phases))
        sources, ends, rows, signs = (np.concatenate([part[j].ravel() for part in parts]) for j in range(4))
        return sources, ends, rows, signs

    @cached_property
    def _sections(self) -> list[_Section]:
        """With real phases. All paths to a state have one phase up to its sign, which the state can hold."""
        sections, held = [], np.ones(1, complex)
        for index in range(len(self._blocks)):
            section = self._section(index)
            phases = section.phases * held[section.previous]
            held = phases[0] if index < len(self._blocks) - 1 else np.ones(1, complex)
            sections.append(replace(section, phases=(phases / held).real))
        return sections

    def _section(self, index: int) -> _Section:
        block, active = list(self._blocks[index]), self._open[index]
        going_on = self._last[active] > index
        # The generators that go on are the lowest bits of a choice, so they number the next state.
        place = np.argsort(np.argsort(~going_on, kind="stable"))
        chosen = np.arange(2 ** len(active))[:, None] >> place & 1
        x, z = np.zeros((2, len(chosen), len(block)), np.int64)
        turns = chosen @ np.where(self._first[active] == index, self._phases[active], 0)
        for column, generator in enumerate(active):
            new_x, new_z = (chosen[:, [column]] * part[generator, block] for part in (self._x, self._z))
            turns += 2 * (z & new_x).sum(1)
            x, z = x ^ new_x, z ^ new_z
        carried = chosen[:, self._first[active] < index]
        shape = (-1, 2 ** int(going_on.sum()))
        return _Section(
            previous=(carried @ (1 << np.arange(carried.shape[1]))).reshape(shape),
            paulis=(digits_of(x, z) @ 4 ** np.arange(len(block))).reshape(shape),
            phases=_POWERS_OF_I[(turns - (x & z).sum(1)) % 4].reshape(shape),
        )


def shortest_generators(tableau: stim.Tableau, order: Sequence[int]) -> list[stim.PauliString]:
    """Generators of which no two start, and no two end, on the same X or Z bit."""
    by_start: dict[int, tuple[int, Any]] = {}
    for string in map(tableau.z_output, range(len(tableau))):
        bits = np.stack(string.to_numpy(), axis=1)[list(order)].ravel()
        mask = int.from_bytes(np.packbits(bits, bitorder="little").tobytes(), "little")
        while mask & -mask in by_start:
            other_mask, other = by_start[mask & -mask]
            mask, string = mask ^ other_mask, string * other
        by_start[mask & -mask] = mask, string
    by_end: dict[int, tuple[int, Any]] = {}
    for start in sorted(by_start, reverse=True):  # so a row only takes in rows that start after it
        mask, string = by_start[start]
        while mask.bit_length() in by_end:
            other_mask, other = by_end[mask.bit_length()]
            mask, string = mask ^ other_mask, string * other
        by_end[mask.bit_length()] = mask, string
    return [string for _, string in by_end.values()]
