"""The last step of every estimator of weighted Pauli strings: the error bar, and what the data could not answer."""

from typing import NamedTuple

import numpy as np

from labshadow._arrays import Array, Floats
from labshadow._text import listing
from labshadow.algebra.observables import Observables
from labshadow.algebra.paulis import sparse_labels
from labshadow.estimators.estimate import Estimate, Tails
from labshadow.estimators.propagation.models import ErrorModel
from labshadow.estimators.uncertainty import FEW_HITS


class Spread(NamedTuple):
    """Each observable's `variance` over the shots, what `unseen` terms add, and whether its hits are too `few`."""

    variance: Floats
    dof: Floats
    unseen: Floats
    few: Array


def finish_estimate(
    observables: Observables,
    mean: Floats,
    spread: Spread,
    hit: Array,
    blocking: Array,
    method: str,
    model: ErrorModel,
) -> Estimate:
    """Add the constants and the calibration's variance. An observable with a `blocking` term has no answer."""
    variance = spread.variance + model.calibration.variance()
    names, notes = np.array(observables.names, object), []
    constant = np.diff(observables.coefficients.indptr) == 0
    blind, blocked = ~observables.touching(hit) & ~constant, observables.touching(blocking)
    answered = ~blind & ~blocked
    widened = answered & (spread.unseen > variance / 10)
    omitting = widened & observables.touching(~hit)
    missing = listing(sparse_labels(observables.terms[~hit])) if (omitting | ~answered).any() else ""
    if not answered.all():
        notes.append(
            f"No setting measured {missing}, so the data cannot answer {listing(names[~answered])}. "
            "Take more settings, or a schedule that covers these terms."
        )
    if omitting.any():
        notes.append(
            f"No setting measured {missing}; the error bar of {listing(names[omitting])} allows for that."
        )
    if (few := answered & (spread.few | (~omitting & (spread.unseen > variance)))).any():
        notes.append(
            f"Too few hits (under {FEW_HITS}) for a reliable interval on {listing(names[few])}. Take more settings."
        )
    total = variance + spread.unseen
    with np.errstate(all="ignore"):  # only the shots' part of the variance is itself uncertain
        dof = np.nan_to_num(spread.dof, nan=1) * np.fmax(total / spread.variance, 1).clip(max=1e4) ** 2
    tails = None
    if (widened | few).any():
        reach = np.where(widened | few, abs(observables.coefficients).sum(axis=1), np.inf)
        tails = Tails(lowest=observables.constants - reach, highest=observables.constants + reach)
    stderr = np.where(blind, np.inf, np.sqrt(np.where(constant, 0, total)))
    value, stderr = np.where(blocked, np.nan, [mean + observables.constants, stderr])
    return Estimate(value, stderr, dof, method, observables.names, tuple(notes), tails=tails, sources=model)
