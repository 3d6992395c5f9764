"""Many shots on a few qubits, as a histogram of the few kinds of shot that there can be.

A shot's snapshot is a product over qubits, so sums over shots are a small transform of that histogram on each axis.
"""

import math
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from labshadow._arrays import Array, Floats, Ints
from labshadow._jit import in_stripes, kernel, threaded
from labshadow._memo import recall
from labshadow.data.dataset import Dataset
from labshadow.data.effects import is_analog, readout_blocks, shot_symbols, symbol_duals

#: The most cells of a histogram, and how many are worked on at once.
_MOST_CELLS, _CELLS_AT_ONCE = 2**23, 2**17
#: Neighbouring axes are transformed together up to this many symbols, which suits a matrix product.
_JOINED_SYMBOLS = 36
#: The shots of neighbouring qubits share the lines of the processor's cache, so they are read together.
_QUBITS_AT_ONCE, _SHOTS_AT_ONCE = 16, 2**15


class Tally:
    """The shots of some qubits. A value is a dual's in a random design, and an eigenvalue in a fixed one.

    Its power 0 is 1 where the shot measured the Pauli. Build one with `tally_of`.
    """

    def __init__(self, data: Dataset, qubits: Sequence[int], tables: Sequence[Floats]) -> None:
        self._data, self._qubits, self._tables = data, tuple(qubits), tables
        self.size = _size(tables)
        self._shots = _shots_of(data)

    @property
    def _kinds(self) -> Array:
        return recall("kinds", (*self._shots, self._qubits), self._find_kinds)

    def _find_kinds(self) -> Array:
        data = self._data
        kinds: Array = np.zeros(data.num_shots, _index_type(self.size))
        if data.epochs is not None and len(self._tables[0]) > 1:
            kinds += self._per_shot(data.epochs).astype(kinds.dtype)
        for qubit, table in zip(self._qubits[::-1], self._tables[::-1], strict=True):
            kinds *= table.shape[1]
            kinds += _symbols(data, qubit)
        return kinds

    def _per_shot(self, values: Ints) -> Ints:
        return (
            values if len(values) == self._data.num_shots else np.repeat(values, self._data.shots_per_setting)
        )

    @property
    def counts(self) -> Floats:
        """The shots of each kind."""
        return recall(
            "counts",
            (*self._shots, self._qubits),
            lambda: np.bincount(self._kinds, None, self.size).astype(float),
        )

    def _factors(self, power: int) -> list[Floats]:
        """(calibrations, symbols, Paulis) for one or two qubits at a time, from the lowest."""
        return recall(("factors", power), self._tables, partial(self._joined, power))

    def _joined(self, power: int) -> list[Floats]:
        factors: list[Floats] = []
        for qubit, table in zip(self._qubits, self._tables, strict=True):
            own = table**power if power else _table(self._data, qubit, corrected=False) ** 2
            if factors and factors[-1].shape[1] * own.shape[1] <= _JOINED_SYMBOLS:
                joined = own[:, :, None, :, None] * factors.pop()[:, None, :, None]
                own = joined.reshape(len(own), joined.shape[1] * joined.shape[2], -1)
            factors.append(own)
        return factors

    def lowest(self, power: int) -> int:
        """The lowest power with the same values. Eigenvalues that no calibration has scaled square to 1."""
        return power % 2 if self._data.design == "fixed" and not self._data.calibrations else power

    def power_sums(self, powers: Sequence[int], labels: Ints | None = None, batches: int = 1) -> Floats:
        """(powers, batches, 4**k): the sums of the values' powers. `labels` gives each row's batch."""
        powers = list(map(self.lowest, powers))
        if labels is None or batches == 1:
            return np.array(
                [
                    recall(("sums", power), (self.counts, *self._tables), partial(self._sums, power))
                    for power in powers
                ]
            )
        factors, step = [self._factors(power) for power in powers], max(1, _CELLS_AT_ONCE // self.size)
        cells, sums = self._cells(labels, batches), []
        if batches > step:
            cells.sort()
        for first in range(0, batches, step):
            low, high = first * self.size, min(first + step, batches) * self.size
            some = (
                cells[slice(*np.searchsorted(cells, np.array([low, high], cells.dtype)))] - low
                if batches > step
                else cells
            )
            counts = np.bincount(some, None, high - low).reshape(-1, self.size).astype(float)
            sums.append([_transformed(counts, each) for each in factors])
        return np.concatenate(sums, axis=1)

    def _sums(self, power: int) -> Floats:
        return _transformed(self.counts[None], self._factors(power))

    def _cells(self, labels: Ints, batches: int) -> Array:
        """Each shot's batch and kind as one number, in a type that is quick to add and to sort."""

        def starts() -> Array:
            return (self._per_shot(labels) * self.size).astype(_index_type(batches * self.size))

        return np.asarray(recall("batch starts", (labels, (self.size,), *self._shots), starts) + self._kinds)

    def by_kind(self, weights: Floats, power: int = 1) -> Floats:
        """For each kind of shot, the sum over Paulis of `weights` times its value's power."""
        factors = [each.swapaxes(1, 2) for each in self._factors(power)]
        return _transformed(np.tile(weights, (1, len(factors[0]))), factors, summed=False).ravel()

    def by_row(self, by_kind: Floats) -> Floats:
        """One number for each kind of shot, summed over the shots of each row of the data."""
        values, data = by_kind.take(self._kinds), self._data
        return values if data.num_shots == data.num_settings else np.add.reduceat(values, data.offsets[:-1])


def _shots_of(data: Dataset) -> tuple[Any, ...]:
    return data.shot_bits, data.settings, data.offsets, data.epochs


def _symbols(data: Dataset, qubit: int) -> Array:
    """`shot_symbols`."""
    first = qubit - qubit % _QUBITS_AT_ONCE

    def of_span(span: slice) -> Array:
        part = data.select(span)
        found = np.array(
            [shot_symbols(part, each) for each in range(first, data.num_qubits)[:_QUBITS_AT_ONCE]]
        )
        return found.astype(np.min_scalar_type(found.max()))

    found = recall(
        ("symbols", first),
        _shots_of(data),
        lambda: np.hstack([*threaded(of_span, data.spans(_SHOTS_AT_ONCE))]),
    )
    return np.asarray(found[qubit - first])


def _index_type(size: int) -> type:
    return np.uint16 if size < 2**16 else np.int32 if size < 2**31 else np.int64


def _transformed(rows: Floats, factors: Sequence[Floats], *, summed: bool = True) -> Floats:
    """Each factor applied to its own axis of each row. The highest axis is the calibration."""
    array = rows.reshape(len(rows), len(factors[0]), -1)
    for factor in reversed(factors):  # each takes the highest axis, and puts its result lowest
        array = array.reshape(*array.shape[:2], factor.shape[1], -1).swapaxes(2, 3) @ factor
    array = array.reshape(*array.shape[:2], -1)
    return np.asarray(array.sum(1)) if summed else array


def _table(data: Dataset, qubit: int, *, corrected: bool = True) -> Floats:
    local = data.settings.require_local()
    values = local.term_values if data.design == "fixed" else local.duals
    return recall(
        ("table", qubit, corrected),
        (local, data.calibrations, data.design),
        lambda: symbol_duals(data, qubit, values(qubit), corrected=corrected),
    )


def _tables(data: Dataset, qubits: Sequence[int]) -> list[Floats] | None:
    """None where shots do not come in kinds, or the readout of a qubit is tied to another's."""
    local = data.settings.local
    if local is None or local.choice_probabilities(qubits[0]) is None or is_analog(data):
        return None
    if data.calibrations and any(len(block) > 1 for block in readout_blocks(data, qubits)):
        return None
    return [_table(data, qubit) for qubit in qubits]


def _size(tables: Sequence[Floats]) -> int:
    return len(tables[0]) * math.prod(table.shape[1] for table in tables)


def _pays(data: Dataset, size: int, num_qubits: int, batches: int = 1) -> bool:
    work = 4 * data.num_shots * data.settings.require_local().snapshot_entries ** num_qubits
    return size <= _MOST_CELLS and batches * size <= work


def tally_of(data: Dataset, qubits: Sequence[int], batches: int = 1) -> Tally | None:
    """None unless the shots come in kinds, and these are few enough for that to pay."""
    tables = _tables(data, qubits)
    return (
        Tally(data, qubits, tables) if tables and _pays(data, _size(tables), len(qubits), batches) else None
    )


def histograms(
    data: Dataset, subsystems: Ints, edges: Ints, most_kinds: int
) -> tuple[Floats, Floats, Floats] | None:
    """As `tally_of`, for many small subsystems of data that have one shot in each row.

    These are the (subsystems, stretches, kinds) shots between some `edges`, and the powers 1 and 0 of the
    (subsystems, kinds, 4**k) values.
    """
    qubits, places = np.unique(subsystems, return_inverse=True)
    if not (tables := _tables(data, qubits.tolist())) or len({table.shape for table in tables}) > 1:
        return None
    (count, k), (epochs, base, _) = subsystems.shape, tables[0].shape
    if (size := epochs * base**k) > most_kinds or not _pays(data, size, k):
        return None
    symbols = np.array([_symbols(data, qubit) for qubit in qubits])
    counts = np.zeros((count, len(edges) - 1, size))
    highest = np.asarray(np.zeros(data.num_shots) if epochs == 1 else data.epochs, np.uint32)
    in_stripes(
        lambda a, b: _count(symbols, base, highest, places[a:b], edges, counts[a:b]), count, data.num_shots
    )
    powers = []
    for own in (np.array(tables), np.array([_table(data, qubit, corrected=False) for qubit in qubits]) ** 2):
        values = np.ones((count, epochs, 1, 1))
        for factor in own[places.T]:
            values = (factor[..., None, :, None] * values[:, :, None, :, None]).reshape(
                count, epochs, -1, 4 * values.shape[3]
            )
        powers.append(values.reshape(count, size, -1))
    return counts, powers[0], powers[1]


@kernel
def _count(symbols: Array, base: int, highest: Array, subsystems: Ints, edges: Ints, counts: Floats) -> None:
    kinds, tally = np.empty(2**12, np.uint32), np.empty(counts.shape[2], np.int64)
    for stretch in range(len(edges) - 1):
        for index in range(len(subsystems)):
            tally[:] = 0
            for start in range(edges[stretch], edges[stretch + 1], len(kinds)):
                size, above = min(len(kinds), edges[stretch + 1] - start), highest[start:]
                for shot in range(size):
                    kinds[shot] = above[shot]
                for qubit in subsystems[index, ::-1]:
                    own = symbols[qubit, start:]
                    for shot in range(size):
                        kinds[shot] = kinds[shot] * np.uint32(base) + own[shot]
                for shot in range(size):
                    tally[kinds[shot]] += 1
            for kind in range(len(tally)):
                counts[index, stretch, kind] = tally[kind]
