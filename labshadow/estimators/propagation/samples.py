"""The sampling units of several datasets, of which some may be the same."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from labshadow._arrays import Floats, Ints
from labshadow.data.dataset import Dataset
from labshadow.data.kinship import numbered
from labshadow.data.ordering import random_order


class Units(NamedTuple):
    """A number for each sampling unit of a dataset, and one for its setting. Different units are independent."""

    units: Ints
    settings: Ints


def related_units(datasets: Sequence[Dataset]) -> list[Units]:
    """The units of each dataset. Shots count as their setting if one of the datasets counts them so."""
    numbers = numbered(datasets)
    draws, shots = (max(own[field].max() for own in numbers) + 1 for field in (0, 1))
    unit_of_shot, found = draws + np.arange(shots), []
    # The largest units come last, so that they hold the same shots listed one by one.
    for data, own in sorted(
        zip(datasets, numbers, strict=True), key=lambda each: len(each[1].shots) / len(each[1].draws)
    ):
        if data.has_drawn_settings:
            unit_of_shot[own.shots] = np.repeat(own.draws, data.shots_per_setting)
    for data, own in zip(datasets, numbers, strict=True):
        units = unit_of_shot[own.shots[data.offsets[:-1]] if data.has_drawn_settings else own.shots]
        found.append(
            Units(units, np.repeat(own.draws, data.shots_per_setting) if data.design == "fixed" else units)
        )
    return found


class Sample:
    """The sampling units of some datasets together, setting by setting in the order of the data."""

    def __init__(self, datasets: Sequence[Dataset], numbers: Sequence[Units]) -> None:
        self.datasets = datasets
        units, settings = map(np.concatenate, zip(*numbers, strict=True))
        _, firsts, places = np.unique(units, return_index=True, return_inverse=True)
        _, openings, owners = np.unique(settings, return_index=True, return_inverse=True)
        turns = openings[owners[firsts]]
        order = np.lexsort([firsts, turns])
        self.size, self.edges = len(order), np.flatnonzero(np.diff(turns[order], prepend=-1))
        ends = np.cumsum([len(each.units) for each in numbers[:-1]], dtype=int)
        self.places = dict(zip(map(id, datasets), np.split(np.argsort(order)[places], ends), strict=True))

    def labels(self, batches: int) -> Ints:
        """A random batch for each unit."""
        labels = np.full(self.size, -1)
        for data in sorted(self.datasets, key=lambda each: -len(self.places[id(each)])):
            if (labels[own := self.places[id(data)]] < 0).any():
                fresh = own[random_order(data.by_unit())]
                fresh = fresh[np.sort(np.unique(fresh, return_index=True)[1])]  # shots can share one number
                fresh = fresh[labels[fresh] < 0]
                labels[fresh] = np.arange(len(fresh)) % batches
        return labels

    def add(self, totals: Floats, rows: Ints, datasets: Sequence[Dataset], found: Sequence[Floats]) -> None:
        """Add some datasets' fluctuations to some rows of the (values, units) totals."""
        for data, values in zip(datasets, found, strict=True):
            np.add.at(
                totals.ravel(), (rows[:, None] * self.size + self.places[id(data)]).ravel(), values.ravel()
            )
