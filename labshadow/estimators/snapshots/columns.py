"""Snapshots laid out for the kernels: one row of numbers per block and Pauli, one column per shot."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from labshadow._arrays import Bits, Floats, Ints
from labshadow.data.dataset import Dataset
from labshadow.data.effects import shot_duals

#: A table for `shot_duals` that gives each bit's I and Z values, whatever was measured.
Z_VALUES: Floats = np.array([[[1.0, 1], [1, -1]]])


@dataclass(frozen=True, eq=False)
class Columns:
    """Block b of `blocks` owns the rows `starts[b]:starts[b + 1]` of `values`."""

    blocks: list[tuple[int, ...]]
    starts: Ints
    values: Floats

    @classmethod
    def of(
        cls, data: Dataset, qubits: Iterable[int], table: Callable[[int], Floats] | None = None
    ) -> "Columns":
        """The stacked `shot_duals`."""
        blocks = shot_duals(data, qubits, table)
        starts = np.cumsum([0, *(len(block.values) for block in blocks)])
        return cls([block.qubits for block in blocks], starts, np.concatenate([b.values for b in blocks]))


def factors_of(terms: Bits, blocks: Sequence[tuple[int, ...]], base: int = 4) -> tuple[Ints, Ints]:
    """For each term, the rows of `Columns.values` whose product it is, as (starts, rows)."""
    local = terms[:, [block[0] for block in blocks]]
    for index, block in enumerate(blocks):
        if len(block) > 1:
            local = local.astype(np.int64, copy=False)
            local[:, index] = terms[:, block] @ base ** np.arange(len(block))
    owners, used = np.divmod(np.flatnonzero(local != 0), local.shape[1])  # much faster than np.nonzero
    firsts = np.cumsum([0, *(base ** len(block) for block in blocks)])
    return np.searchsorted(owners, np.arange(len(terms) + 1)), firsts[used] + local[owners, used]
