"""Names that earlier releases documented, for estimators written against them. See `assessing`."""

import numpy as np

from labshadow._arrays import Array, Floats
from labshadow.data.opening import one_state
from labshadow.estimators.propagation.error_model import about_mean
from labshadow.estimators.propagation.scatter import Scatter, Unseen, sampled
from labshadow.estimators.propagation.shifts import shifts_of

as_dataset, calibration_shifts = one_state, shifts_of


def mean_of_units(totals: Floats, shots: Array) -> tuple[float, float, float]:
    """The mean per shot of independent units, its variance and its degrees of freedom."""
    scatter = Scatter.of(about_mean(totals, shots)[None], np.arange(len(shots)))
    variance, dof, *_ = sampled(scatter, Unseen(), 0.0, np.inf, lambda: False)
    return totals.sum() / shots.sum(), variance.item(), dof.item()
