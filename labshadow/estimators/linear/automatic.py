"""`method="auto"` for expectation values. The design decides what it can, and the halves of the data the rest."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from labshadow._arrays import Array, Ints
from labshadow.algebra.observables import Observables
from labshadow.data.dataset import Dataset
from labshadow.data.detector import corrects_means
from labshadow.data.effects import is_analog
from labshadow.data.ordering import random_order
from labshadow.errors import UnanswerableError
from labshadow.estimators.duals.local_duals import estimate_with_local_duals
from labshadow.estimators.duals.outcomes import rounds_of, sites_of
from labshadow.estimators.duals.tn_ice.estimator import estimate_with_tn_ice
from labshadow.estimators.estimate import Estimate
from labshadow.estimators.grouped.split_means import split_where, worth_splitting
from labshadow.estimators.linear.means import designed_mean
from labshadow.estimators.linear.streaming import Source
from labshadow.estimators.methods import chosen_by_halves
from labshadow.thresholds import DOF_AT_FLOOR, DUALS_GAIN, LEAST_UNITS

#: Duals are tried up to this many shots × letters in all terms, which takes some seconds.
_MOST_DUALS_WORK = 1e9
#: TN-ICE takes seconds for this many observables on these numbers of qubits, up to this many terms and shots.
_TN_ICE_OBSERVABLES, _TN_ICE_QUBITS, _TN_ICE_TERMS, _TN_ICE_SHOTS = 2, range(4, 9), 64, 10**5


def automatic_mean(source: Source, observables: Observables, *, duals: bool = True) -> Estimate:
    """Each observable by the mean that suits the design or by fitted `duals`, whichever has the smaller error."""
    head = source.head
    # Fitted duals take neither lost qubits nor crosstalk, and only the likelier bit of a signal.
    if not duals or "lost" in head.extras or corrects_means(head) or is_analog(head):
        return designed_mean(source, observables)
    if (
        head.settings.local is None
        or head.provenance.pilot is not None  # only splitting is unbiased after a pilot
        or source.num_shots * np.count_nonzero(observables.terms) > _MOST_DUALS_WORK
        or not source.fits_in_memory
    ):
        return _by_design(source, observables)
    try:
        halves = _halves(data := source.whole(), observables)
    except UnanswerableError:
        return _by_design(source, observables)
    fit = _fitter(halves[0], observables)

    def plain(some: Dataset, rows: Ints) -> Estimate:
        return _by_design(Source(some), observables.select(rows))

    def fitted(some: Dataset, rows: Ints) -> Estimate:
        found = fit(some, observables.select(rows))
        return replace(found, notes=tuple(note for note in found.notes if note.code != "plain-duals"))

    return chosen_by_halves(data, halves, observables.names, plain, fitted, _prefers)


def _by_design(source: Source, observables: Observables) -> Estimate:
    chosen = worth_splitting(source, observables)
    return split_where(source, observables, chosen) if chosen.any() else designed_mean(source, observables)


def _fitter(half: Dataset, observables: Observables) -> Callable[[Dataset, Observables], Estimate]:
    """TN-ICE where it is quick, since it falls back on local duals by itself. Else local duals."""
    quick = (
        len(observables) <= _TN_ICE_OBSERVABLES
        and len(observables) < len(observables.terms) <= _TN_ICE_TERMS
        and len(observables.support) in _TN_ICE_QUBITS
        and 2 * half.num_shots <= _TN_ICE_SHOTS
    )
    if (
        quick
        and half.design == "random"
        and half.settings.nominal.paulis is not None
        and half.num_settings >= 5 * LEAST_UNITS
    ):
        return estimate_with_tn_ice
    return estimate_with_local_duals


def _prefers(duals: Estimate, plain: Estimate) -> Array:
    # An error bar from few settings can be small by chance, so it counts with its own standard error added.
    promised = duals.stderr * (1 + (2 * duals.dof) ** -0.5)
    return np.asarray(
        (promised < DUALS_GAIN * plain.stderr) & (plain.dof > DOF_AT_FLOOR) & np.isfinite(plain.stderr)
    )


def _halves(data: Dataset, observables: Observables) -> list[Dataset]:
    """Two independent halves. Those of a fixed design are each as complete as the whole."""
    units = data.by_unit()
    dealt = (
        rounds_of(data, sites_of(data, observables.support))
        if data.design == "fixed"
        else random_order(units)
    )
    if len(dealt) < 2 * LEAST_UNITS:
        raise UnanswerableError("There are too few settings to fit duals to.")
    return [units.select(np.sort(dealt[half::2].ravel())) for half in (0, 1)]
