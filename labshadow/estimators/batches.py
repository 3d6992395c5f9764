"""Dealing sampling units into independent batches, whatever the order in which they were stored."""

from collections.abc import Sequence

import numpy as np
from scipy.special import chdtrc

from labshadow._arrays import Array, Ints
from labshadow._memo import recall
from labshadow.data.dataset import Dataset
from labshadow.data.ordering import random_order
from labshadow.estimators.propagation.samples import related_units

#: Successive bases start this many batches apart, which spreads their remainders.
_STRIDE = 37
#: Fewer units than this are equal in two datasets by chance, and have no error bar anyway.
_FEW_UNITS = 4


def batch_labels(data: Dataset, batches: int, qubits: Sequence[int]) -> Ints:
    """The batch of each row of `by_unit` data. No batch is empty. A fixed design is dealt out basis by basis."""
    if batches == 1:
        return np.zeros(data.num_settings, np.int64)
    order = random_order(data)
    if data.design == "fixed":
        bases = data.settings.nominal.require_bases()[:, list(qubits)]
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


def paired_labels(datasets: Sequence[Dataset], batches: int, qubits: Sequence[int]) -> list[Ints] | None:
    """The batch of each sampling unit of two datasets, alike for the units that they share; None if they share none."""
    units, numbers = [data.by_unit() for data in datasets], [each.units for each in related_units(datasets)]
    if not len(shared := np.intersect1d(numbers[0], numbers[1])) or min(map(len, numbers)) < _FEW_UNITS:
        return None
    # Shared units are dealt first within each basis, in one order, so that neither dataset has an empty batch.
    turns, label_of = np.full((2, max(map(np.max, numbers)) + 1), -1)
    turns[numbers[0][random_order(units[0])]] = np.arange(len(numbers[0]))
    for data, own in zip(units, numbers, strict=True):
        turn = np.where(np.isin(own, shared), turns[own], len(turns) + np.argsort(random_order(data)))
        bases = np.zeros(len(own), np.int64)
        if data.design == "fixed":
            bases = data.settings.nominal.require_bases()[:, list(qubits)] @ 3 ** np.arange(len(qubits))
        order = np.lexsort([turn, bases])
        dealt = (
            np.arange(len(own)) - np.searchsorted(bases[order], bases[order]) + _STRIDE * bases[order]
        ) % batches
        label_of[own[order]] = np.where(label_of[own[order]] < 0, dealt, label_of[own[order]])
    return [label_of[own] for own in numbers]
