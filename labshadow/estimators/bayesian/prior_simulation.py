"""Noisy shots from many different states at once, for training on a prior."""

import numpy as np

from labshadow._arrays import Bits, Ints
from labshadow.calibration import ReadoutCalibration
from labshadow.data.effects import with_noise
from labshadow.measurements.ensembles.base import Settings
from labshadow.states.draws import StateDraws

#: How many consecutive states share one draw from the calibration's uncertainty.
_STATES_PER_CALIBRATION = 8


def simulate(
    states: StateDraws,
    settings: Settings,
    owners: Ints,
    calibration: ReadoutCalibration | None,
    rng: np.random.Generator,
) -> Bits:
    """One shot per setting, on the state `owners[setting]`, in rising order.

    The readout is not the calibration itself, but draws of what could have produced its counts.
    """
    bits = states.sample(settings, owners, rng)
    if calibration is None:
        return bits
    uncertain = calibration.counts is not None or calibration.damping is not None
    groups = owners // _STATES_PER_CALIBRATION if uncertain else 0 * owners
    for rows in np.split(np.arange(len(bits)), np.flatnonzero(np.diff(groups)) + 1):
        bits[rows] = with_noise(bits[rows], settings.select(rows), calibration, rng)
    return bits
