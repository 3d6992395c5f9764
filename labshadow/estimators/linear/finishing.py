"""The last step of every estimator of weighted Pauli strings: the error bar, and what the data could not answer."""

from collections.abc import Iterable

import numpy as np

from labshadow._arrays import Array, Bits, Floats
from labshadow._text import listing
from labshadow.algebra.observables import Observables
from labshadow.algebra.paulis import sparse_labels
from labshadow.caveats import Caveat
from labshadow.data.dataset import Dataset
from labshadow.estimators.assessing import assessed, bounded
from labshadow.estimators.estimate import Estimate
from labshadow.estimators.propagation.error_model import ErrorModel
from labshadow.measurements.tailored import measured_terms
from labshadow.thresholds import FEW_HITS

_MOST_SPECTRA, _MOST_SPECTRUM_QUBITS, _MOST_MIRRORED = 32, 5, 100


def finish_estimate(
    observables: Observables,
    mean: Floats,
    model: ErrorModel,
    method: str,
    hit: Array,
    blocking: Array,
    few: Array,
) -> Estimate:
    """Add the constants. An observable with a `blocking` term has no answer, and some have too `few` hits."""
    variance, unseen = model.seen.variance + model.named_variance(), np.square(model.unseen.allowance)
    names, notes = np.array(observables.names, object), []
    blind = ~observables.touching(hit) & (np.diff(observables.coefficients.indptr) > 0)
    blocked = observables.touching(blocking)
    answered = ~blind & ~blocked
    widened = answered & (unseen > variance / 10)
    omitting = widened & observables.touching(~hit)
    if not answered.all():
        notes.append(no_answer_caveat(model.data[0], observables.terms[~hit], names[~answered]))
    if omitting.any():
        missing = listing(sparse_labels(observables.terms[~hit]))
        text = f"No setting measured {missing}; the error bar of {listing(names[omitting])} allows for that."
        notes.append(Caveat("unmeasured-terms", text))
    if (few := answered & (few | (~omitting & (unseen > variance)))).any():
        notes.append(few_hits_caveat(names[few]))
    model.unseen = model.unseen._replace(allowance=np.where(blind, np.inf, model.unseen.allowance))
    estimate = assessed(
        np.where(blocked, np.nan, mean + observables.constants), model, method, observables.names
    )
    if (widened | few).any():
        lowest, highest = np.where(widened | few, bounds_of(observables), [[-np.inf], [np.inf]])
        estimate = bounded(estimate, lowest, highest)
    return estimate.noting(*notes)


def few_hits_caveat(names: Iterable[str]) -> Caveat:
    """For means that rest on too few settings."""
    text = f"Too few hits (under {FEW_HITS}) for a reliable interval on {listing(names)}. Take more settings."
    return Caveat("few-hits", text)


def no_answer_caveat(data: Dataset, missing: Bits, names: Iterable[str]) -> Caveat:
    """For terms that no setting measured. Where their mirror images were, the order of some string is to blame."""
    fix, paulis = "Take more settings, or a schedule that covers these terms.", data.settings.paulis
    if "lost" in data.extras:
        fix += " Shots in which one of a term's qubits was lost do not count for it."
    if paulis is not None and data.design == "fixed" and len(missing):
        mirrored = missing[:_MOST_MIRRORED, ::-1] & np.uint8(3)
        if measured_terms(paulis.bases[: _MOST_MIRRORED**2], mirrored).any(0).all():
            fix = (
                "But the same letters were measured in the reverse order. A label such as XYZ has qubit 0 last, while "
                'a basis string has it first unless you pass bit_order="right".'
            )
    return Caveat(
        "no-answer",
        f"No setting measured {listing(sparse_labels(missing))}, so the data cannot answer {listing(names)}. {fix}",
    )


def bounds_of(observables: Observables) -> Floats:
    """(2, observables): no state gives less or more than this."""
    return np.asarray(observables.constants + np.outer([-1, 1], abs(observables.coefficients).sum(axis=1)))


def spectral_bounds_of(observables: Observables) -> Floats:
    """`bounds_of`, but the extreme eigenvalues for as many sums on few qubits as take some milliseconds."""
    bounds, rows = bounds_of(observables), observables.coefficients
    for row in np.flatnonzero(np.diff(rows.indptr) > 1)[:_MOST_SPECTRA]:
        if len((own := observables.select(np.array([row]))).support) <= _MOST_SPECTRUM_QUBITS:
            bounds[:, row] = own.constants + np.linalg.eigvalsh(own.traceless_matrix(own.support))[[0, -1]]
    return bounds
