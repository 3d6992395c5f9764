"""From a value and its error model to an `Estimate`, with the caveats that any estimate can have."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import Any

import numpy as np

from labshadow._arrays import Floats
from labshadow._text import listing, with_error
from labshadow.algebra.observables import Observables
from labshadow.caveats import Caveat
from labshadow.data.dataset import Dataset
from labshadow.errors import UnanswerableError
from labshadow.estimators.estimate import AnyEstimate, Estimate
from labshadow.estimators.intervals import Tails
from labshadow.estimators.propagation.error_model import ErrorModel, MeanModel, NamedErrors
from labshadow.estimators.propagation.shifts import Shifts, shifts_of
from labshadow.estimators.records import entry_names
from labshadow.thresholds import DEPENDENCE_ALARM, FALSE_ALARM, LEAN


def assessed(value: Any, model: ErrorModel, method: str, names: tuple[str, ...]) -> Estimate:
    """The estimate whose error this model describes. The model's numbers are real parts, then any imaginary ones."""
    shape = np.shape(value)
    found = model.seen.plus(np.square(model.unseen.allowance) + model.named_variance())
    stderr, dof = np.sqrt(found.variance).reshape(-1, *shape), found.dof.reshape(-1, *shape).min(0)
    stderr = stderr[0] if len(stderr) == 1 else np.stack(list(stderr), axis=-1).view(complex)[..., 0]
    tails = None
    if np.any(found.skewness) and not np.iscomplexobj(value):
        # A sample that lacks the far side's rare groups also shows less spread (Johnson, JASA 73, 536).
        tails = Tails(*(1 + LEAN * np.outer([-1, 1], found.skewness).clip(0).reshape(2, *shape)))
    # The error bar has allowed for it already, so only an unmistakable case is worth a warning.
    dependent = np.flatnonzero(found.independence < DEPENDENCE_ALARM**1.5) % np.size(value)
    notes = []
    if len(dependent):
        which = listing(dict.fromkeys(np.array(entry_names(names, shape))[dependent].tolist()))
        text = (
            f"The shots behind {which} depend on those taken just before them, as under drift or leakage. The error "
            "bar was widened to the scatter of long stretches, but cannot show what lasts as long as the run."
        )
        notes.append(Caveat("dependent-shots", text))
    stderr = np.where(np.isnan(value), np.nan, stderr)
    return Estimate(value, stderr, dof, method, names, tuple(notes), tails=tails, sources=model)


def with_shifts(estimate: Estimate, value: Any, shifts: Shifts, method: str) -> Estimate:
    """New values for a list of estimates, which keep their errors and caveats and gain the errors `shifts`."""
    derivatives: list[Any] = list(estimate.error_sources.derivatives)
    (origin, weights), *others = derivatives or [(None, None)]
    unchanged = origin and not others and np.shape(origin.value) == np.shape(value)
    unchanged = unchanged and not (weights - origin.identity).nnz  # it is as one estimator returned it
    names = estimate.names
    if unchanged and origin.model:
        found = assessed(value, replace(origin.model, shifts=origin.model.shifts + shifts), method, names)
    else:
        added = NamedErrors([], size=len(value), shifts=shifts)
        found = estimate + assessed(value - estimate.value, added, "", names)
    tails = estimate.tails if unchanged else None
    return replace(found, method=method, names=names, notes=estimate.notes, tails=tails)


def mean_per_shot(
    data: Dataset,
    totals: Callable[[Dataset], Floats],
    name: str,
    method: str = "shadow",
    *,
    qubits: Iterable[int] | None = None,
    **model_fields: Any,
) -> Estimate:
    """The mean of a number that each shot gives. `totals` sums it over each row of data, with their calibration.

    Only the calibration of `qubits`, by default all, may matter to it.

    >>> data = Dataset.from_paulis(["Z"] * 4, [[0], [0], [0], [1]], "fixed")
    >>> mean_per_shot(data, lambda units: 1.0 * units.shot_bits[:, 0], "ones")
    <Estimate ones: 0.25 ± 0.25>
    """
    if "shifts" not in model_fields:
        model_fields["shifts"] = shifts_of(
            data.by_unit(), qubits, lambda moved: totals(moved).sum() / data.num_shots
        )
    model = MeanModel([data], totals, **model_fields)
    return assessed(model.unit_totals.sum() / data.num_shots, model, method, (name,))


def within_range(estimate: AnyEstimate, lowest: Any, highest: Any) -> AnyEstimate:
    """The same estimate, with a caveat for values that lie clearly outside what any state can give."""
    value = np.real(estimate.value)
    if not np.any((value < lowest - 1e-9) | (value > highest + 1e-9)):
        return estimate
    low, high = np.real(estimate.interval(1 - FALSE_ALARM, simultaneous=True))
    outside = np.flatnonzero((high < lowest - 1e-9) | (low > highest + 1e-9))
    if not len(outside):
        return estimate
    names, first = np.array(entry_names(estimate.names, np.shape(value)))[outside].tolist(), outside[0]
    found, error, *ends = (
        np.broadcast_to(each, np.shape(value)).flat[first]
        for each in (value, np.real(estimate.stderr), np.round(lowest, 12) + 0.0, highest)
    )
    others = f" So it is for {listing(names[1:])}." if len(names) > 1 else ""
    text = (
        f"No state gives the value {with_error(found, error)} for {names[0]}, which lies between {ends[0]:.3g} and "
        f"{ends[1]:.3g}.{others} Likely causes: a calibration that is stale or counts preparation errors as readout "
        "errors, crosstalk, faulty basis rotations, or settings that are not those that were measured."
    )
    return estimate.noting(Caveat("out-of-range", text, listing(names)))


def bounded(estimate: AnyEstimate, lowest: Any, highest: Any) -> AnyEstimate:
    """With an interval that ends at these physical bounds."""
    tails = estimate.tails if isinstance(estimate.tails, Tails) else Tails()
    return replace(estimate, tails=tails._replace(lowest=lowest, highest=highest))


def divided(estimate: AnyEstimate, error: float) -> AnyEstimate:
    """With the interval of a ratio whose denominator has this relative error."""
    tails = estimate.tails if isinstance(estimate.tails, Tails) else Tails()
    found = replace(estimate, tails=tails._replace(pole=error))
    if np.isfinite(found.interval()).all():
        return found
    text = (
        f"The denominator of the {listing(found.names)} is compatible with 0, so the interval is open-ended."
    )
    return found.noting(Caveat("not-smooth", text))


def answered(estimate: AnyEstimate, observables: Observables) -> AnyEstimate:
    """A list of answers in the shape of their questions. The answer to a single question must exist."""
    if observables.single and np.isnan(estimate.value[0]):
        raise UnanswerableError(" ".join(estimate.notes))
    shaped: AnyEstimate = observables.as_asked(estimate)
    return shaped
