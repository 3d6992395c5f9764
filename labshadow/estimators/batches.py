"""Dealing sampling units into independent batches, whatever the order in which they were stored."""

from collections.abc import Sequence

import numpy as np
from scipy.special import chdtrc

from labshadow._arrays import Array, Ints, Words
from labshadow._memo import recall
from labshadow.data.dataset import Dataset
from labshadow.data.merging import same_seed
from labshadow.data.ordering import (
    coincide_beyond_chance,
    content_hash,
    pair_off,
    pair_off_beyond_chance,
    random_order,
    row_hashes,
)
from labshadow.estimators.snapshots.hits import hits_on_qubits

#: Fewer units than this can be equal in two datasets by chance.
_FEW_UNITS = 4


def batch_labels(data: Dataset, batches: int, qubits: Sequence[int]) -> Ints:
    """The batch of each row of `by_unit` data. No batch is empty. A fixed design is dealt out basis by basis."""
    if batches == 1:
        return np.zeros(data.num_settings, np.int64)
    order = random_order(data)
    if data.design == "fixed":
        bases = data.settings.row_arrays()["bases"][:, list(qubits)]
        return _dealt(order[np.lexsort(bases[order].T)], batches)
    return recall("labels", [order, (batches,)], lambda: _dealt(order, batches))


def _dealt(order: Array, batches: int) -> Ints:
    labels = np.empty(len(order), np.int64)
    labels[order] = np.arange(len(order)) % batches
    return labels


def published_labels(data: Dataset, batches: int, qubits: Sequence[int]) -> Ints:
    """Consecutive batches for Haar rotations that are in the order of their drawing; else `batch_labels`.

    Papers on such data cut their batches in this way, and a given number of batches reproduces their values.
    """
    local = data.settings.local
    if local is None or local.choice_probabilities(0) is not None:
        return batch_labels(data, batches, qubits)
    labels = np.arange(data.num_settings) * batches // data.num_settings
    axes = np.hstack([local.effects(qubit)[:, 0, 1:] for qubit in qubits])
    ones = np.add.reduceat(data.shot_bits[:, list(qubits)], data.offsets[:-1], dtype=float)
    traits = np.hstack([axes, axes**2, ones / data.shots_per_setting[:, None]])
    traits = (traits - traits.mean(0)) / np.maximum(traits.std(0), 1e-12)
    between = sum(traits[labels == batch].sum(0) ** 2 / (labels == batch).sum() for batch in range(batches))
    is_sorted = chdtrc(max(batches - 1, 1), np.max(between)) * traits.shape[1] < 1e-4
    return batch_labels(data, batches, qubits) if is_sorted else labels


def paired_labels(
    first: Dataset, second: Dataset, batches: int, qubits: Sequence[int]
) -> tuple[Ints, Ints, bool]:
    """The batches of two `by_unit` datasets, and whether batch a of one is independent of batch a of the other.

    Where the two share random settings or shots, a shared one is in the same batch of both.
    """
    enough = min(first.num_settings, second.num_settings) >= _FEW_UNITS
    same_shots = (
        enough and first.num_shots == second.num_shots and content_hash(first) == content_hash(second)
    )
    if enough and not same_shots and {first.design, second.design} == {"random"}:
        width = min(first.num_qubits, second.num_qubits)
        orders = random_order(first), random_order(second)
        keys = [
            setting_keys(data, width, qubits)[order]
            for data, order in zip((first, second), orders, strict=True)
        ]
        mine, theirs = pair_off(*keys)
        whole = len(mine) == min(map(len, keys)) and (
            len(keys[0]) == len(keys[1]) or same_seed(first, second)
        )
        if whole or coincide_beyond_chance(*keys) or pair_off_beyond_chance(*keys):
            ones, others = (
                _dealt(order[np.append(own, np.setdiff1d(np.arange(len(order)), own))], batches)
                for order, own in zip(orders, (mine, theirs), strict=True)
            )
            return ones, others, False
    return batch_labels(first, batches, qubits), batch_labels(second, batches, qubits), not same_shots


def setting_keys(data: Dataset, width: int, qubits: Sequence[int]) -> Words:
    """Equal for settings that measure in one basis, however they label its outcomes."""
    settings = data.settings
    if settings.cliffords is not None:
        keys = np.zeros(len(settings), np.uint64)
        for span in data.spans(max(1, 2**20 >> len(qubits))):
            hits = hits_on_qubits(settings.cliffords.select(span), qubits)
            if len(hits.settings):
                np.add.at(keys[span], hits.settings, row_hashes(hits.paulis))
        return keys
    return row_hashes(settings.basis_rows(width))
