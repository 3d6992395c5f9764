"""The shots of a fixed design as values of a subsystem's Paulis. Equal shots are worked on once."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from labshadow._arrays import Array, Floats, Ints
from labshadow.data.dataset import Dataset
from labshadow.data.distinct import distinct_rows, first_copies
from labshadow.data.effects import block_bits, is_analog, readout_blocks
from labshadow.estimators.snapshots.columns import Z_VALUES, Columns


@dataclass(frozen=True, eq=False)
class PauliValues:
    """Distinct shots. Each stands first in `rows`, occurs `counts` times in batch `labels`, and measures 2**k Paulis.

    Those have the indices `paulis` and the `values`. The k-bit mask of a column says where they are not I.
    """

    rows: Ints
    counts: Ints
    labels: Ints
    paulis: Ints
    values: Floats


def _keys(data: Dataset, qubits: Sequence[int], labels: Ints) -> list[Array]:
    """Columns that hold all that a shot's values depend on."""
    bases, flips = data.settings.require_bases(), data.settings.flips
    if is_analog(data):  # no two shots are equal
        return [np.arange(data.num_shots)]
    keys: list[Array] = [labels, *([] if data.epochs is None else [data.epochs])]
    for bit in (bit for block in readout_blocks(data, qubits) for bit in block_bits(data, block)):
        keys += [bases[:, bit]] * (bit in qubits) + [data.shot_bits[:, bit]]
        keys += [] if flips is None else [flips[:, bit]]
    return keys


def pauli_values(data: Dataset, qubits: Sequence[int], labels: Ints) -> Iterator[PauliValues]:
    """The distinct shots of Pauli data with one shot per row, a bounded number at a time."""
    bases = data.settings.require_bases()
    rows, counts = distinct_rows(_keys(data, qubits, labels))
    step = max(1, 2**21 >> len(qubits))
    for start in range(0, len(rows), step):
        chosen = rows[start : start + step]
        columns = Columns.of(data.select(chosen), qubits, lambda _: Z_VALUES)
        values: Array = np.ones((len(chosen), 1))
        paulis: Array = np.zeros((len(chosen), 1), np.int64)
        for block, own in zip(columns.blocks, np.split(columns.values, columns.starts[1:-1]), strict=True):
            values = (own.T[:, :, None] * values[:, None]).reshape(len(chosen), -1)
            for qubit in block:
                step_up = (bases[chosen, qubit, None].astype(np.int64) + 1) * 4 ** qubits.index(qubit)
                paulis = np.concatenate([paulis, paulis + step_up], axis=1)
        yield PauliValues(chosen, counts[start : start + step], labels[chosen], paulis, values)


def for_each_shot(
    data: Dataset, qubits: Sequence[int], labels: Ints, function: Callable[[PauliValues], Floats]
) -> Floats:
    """A function that gives one number for each distinct shot, as one number for each shot."""
    results = np.zeros(data.num_shots)
    for shots in pauli_values(data, qubits, labels):
        results[shots.rows] = function(shots)
    return results[first_copies(_keys(data, qubits, labels))]
