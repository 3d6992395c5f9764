"""Shots, dealt out to train a model, to choose among models, and to judge the choice."""

import math
from dataclasses import dataclass

import numpy as np

from labshadow._arrays import Ints
from labshadow.data.dataset import Dataset
from labshadow.data.effects import require_alive
from labshadow.data.ordering import random_order
from labshadow.errors import InputError
from labshadow.estimators.splitting import parts

#: Fewer validation or test units than this cannot judge a model.
LEAST_HELD_OUT = 10
#: With fewer Pauli settings, shots are held out in place of whole settings.
_MANY_SETTINGS = 200


def deal(
    order: Ints, holdout: float, rng: np.random.Generator, *, tested: bool = True
) -> tuple[Ints, Ints, Ints]:
    """The units in `order` that train, validate and test. Half of `holdout` validates, and the other half tests."""
    held = min(int(len(order) * holdout / 2 + 1e-9), (len(order) - 1) // 2)
    validation, test, training = parts(len(order), [held, held * tested], rng)
    return order[training], order[validation], order[test]


@dataclass(frozen=True, eq=False)
class LocalSplit:
    """Each part is `by_unit`. `fitted` is the first two together, and `test` may be the validation part again."""

    training: Dataset
    validation: Dataset
    fitted: Dataset
    test: Dataset

    @classmethod
    def of(
        cls, data: Dataset, holdout: float, rng: np.random.Generator, *, tested: bool = True
    ) -> "LocalSplit":
        """As by `deal`. Nothing is kept for the test of a model that is not to be `tested`."""
        require_alive(data, range(data.num_qubits))
        units = (
            data.as_fixed() if data.can_be_fixed and data.num_settings < _MANY_SETTINGS else data
        ).by_unit()
        training, validation, test = deal(random_order(units), holdout, rng, tested=tested)
        count, held = units.num_settings, len(validation)
        if held < 2 or held * units.num_shots / count < LEAST_HELD_OUT:
            raise InputError(
                f"{count:,} settings with {units.num_shots:,} shots are too few to hold {holdout:.0%} out. Take at "
                f"least {math.ceil(4 / holdout)} settings and {math.ceil(2 * LEAST_HELD_OUT / holdout)} shots, or "
                "raise holdout."
            )
        chosen = training, validation, np.append(training, validation), test if tested else validation
        return cls(*map(units.select, chosen))
