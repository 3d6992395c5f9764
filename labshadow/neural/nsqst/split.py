"""The shadows of one fit, dealt out by setting: to train, to choose the model, and to judge it."""

import math
from collections.abc import Callable

import numpy as np

from labshadow._arrays import Ints
from labshadow.data.dataset import Dataset
from labshadow.data.ordering import setting_order
from labshadow.errors import InputError
from labshadow.estimators.tomography.fitted import fingerprint
from labshadow.estimators.tomography.splits import LEAST_HELD_OUT, deal
from labshadow.neural.nsqst.shadows import Shadows, as_shadows


class ShadowSplit:
    """`holdout` of the settings are set aside, half for validation and half for the test."""

    def __init__(self, data: Dataset, holdout: float, rng: np.random.Generator) -> None:
        training, validation, self.tested = deal(setting_order(data), holdout, rng)
        if len(validation) < LEAST_HELD_OUT:
            raise InputError(
                f"{data.num_settings} Clifford settings are too few to hold {holdout:.0%} out: validation and "
                f"test need {LEAST_HELD_OUT} each. Take at least {math.ceil(2 * LEAST_HELD_OUT / holdout)} "
                "settings, or raise holdout. More shots per setting do not help."
            )
        self._holdout, self._rng = holdout, rng
        self.data = self._last = data
        #: The first dataset, each fresh batch, and all of them together after each batch.
        self.fingerprints = [fingerprint(data)]
        self.training, self.validation = (Shadows.of(_part(data, each)) for each in (training, validation))

    @property
    def test(self) -> Dataset:
        """The settings that nothing was fitted to or chosen by."""
        return _part(self.data, self.tested)

    def draw(self, fresh: Callable[[int], Dataset], index: int) -> None:
        """Add a fresh batch. It is split like the rest, so the held-out error bar shrinks too."""
        batch = as_shadows(fresh(index))
        self._last.merge(batch)  # refuses a repeated draw, which would leak into the test
        training, validation, test = deal(setting_order(batch), self._holdout, self._rng)
        tested, merged = np.append(self.tested, self.data.num_settings + test), self.data.merge(batch)
        self.training = self.training.followed_by(Shadows.of(_part(batch, training)))
        if len(validation):
            self.validation = self.validation.followed_by(Shadows.of(_part(batch, validation)))
        self.data, self.tested, self._last = merged, tested, batch
        self.fingerprints += [fingerprint(batch), fingerprint(merged)]


def _part(data: Dataset, chosen: Ints) -> Dataset:
    """Some settings, in an order that does not depend on how they were stored."""
    part = data.select(np.sort(chosen))
    return part.select(setting_order(part))
