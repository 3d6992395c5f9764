"""The shadows of one fit, dealt out by setting: to train, to choose the model, and to judge it."""

import math
from collections.abc import Callable

import numpy as np

from labshadow._arrays import Array, Ints
from labshadow.data.dataset import Dataset
from labshadow.data.ordering import setting_order
from labshadow.errors import InputError
from labshadow.estimators.splitting import parts
from labshadow.estimators.tomography.fitted import fingerprint
from labshadow.estimators.tomography.local_shots import LEAST_HELD_OUT
from labshadow.neural.nsqst.shadows import Shadows, as_shadows

_TRAINING, _VALIDATION, _TEST = range(3)


class ShadowSplit:
    """`holdout` of the settings are set aside, half for validation and half for the test."""

    def __init__(self, data: Dataset, holdout: float, rng: np.random.Generator) -> None:
        held = int(data.num_settings * holdout / 2 + 1e-9)
        if held < LEAST_HELD_OUT:
            raise InputError(
                f"{data.num_settings} Clifford settings are too few to hold {holdout:.0%} out: validation and "
                f"test need {LEAST_HELD_OUT} each. Take at least {math.ceil(2 * LEAST_HELD_OUT / holdout)} "
                "settings, or raise holdout. More shots per setting do not help."
            )
        self._holdout, self._rng = holdout, rng
        self.data = self._last = data
        self._roles = self._deal(data)
        #: The first dataset, each fresh batch, and all of them together after each batch.
        self.fingerprints = [fingerprint(data)]
        self.training, self.validation = (
            Shadows.of(_part(data, self._roles == role)) for role in (_TRAINING, _VALIDATION)
        )

    @property
    def test(self) -> Dataset:
        """The settings that nothing was fitted to or chosen by."""
        return _part(self.data, self._roles == _TEST)

    def draw(self, fresh: Callable[[int], Dataset], index: int) -> None:
        """Add a fresh batch. It is split like the rest, so the held-out error bar shrinks too."""
        batch = as_shadows(fresh(index))
        self._last.merge(batch)  # refuses a repeated draw, which would leak into the test
        roles, merged = self._deal(batch), self.data.merge(batch)
        training = self.training.followed_by(Shadows.of(_part(batch, roles == _TRAINING)))
        validation = self.validation
        if (roles == _VALIDATION).any():
            validation = validation.followed_by(Shadows.of(_part(batch, roles == _VALIDATION)))
        self.data, self._roles, self._last = merged, np.concatenate([self._roles, roles]), batch
        self.training, self.validation = training, validation
        self.fingerprints += [fingerprint(batch), fingerprint(merged)]

    def _deal(self, data: Dataset) -> Ints:
        count = data.num_settings
        held = min(int(count * self._holdout / 2 + 1e-9), (count - 1) // 2)
        order, roles = setting_order(data), np.full(count, _TRAINING)
        validation, test, _ = parts(count, [held, held], self._rng)
        roles[order[validation]], roles[order[test]] = _VALIDATION, _TEST
        return roles


def _part(data: Dataset, chosen: Array) -> Dataset:
    """Some settings, in an order that does not depend on how they were stored."""
    part = data.select(chosen)
    return part.select(setting_order(part))
