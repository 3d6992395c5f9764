"""Zero-noise extrapolation of estimates from folded circuits."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import least_squares
from scipy.sparse import csr_array
from scipy.special import chdtrc

from labshadow import _coordinates
from labshadow._arrays import Floats, as_array, as_choice
from labshadow._text import listing
from labshadow.caveats import Caveat, issue
from labshadow.errors import InputError
from labshadow.estimators.estimate import Estimate, method_fields
from labshadow.estimators.propagation.variances import errors_of
from labshadow.thresholds import CLEAR, FALSE_ALARM, MOST_GROWTH

MODELS = ("exponential", "linear", "richardson")
_NOTE = Caveat(
    "mitigated",
    "This value is mitigated by zero-noise extrapolation. Its error bar omits the bias of the model, for which "
    "`spread` is a guide, and errors that folding does not amplify remain.",
)


class Fit(NamedTuple):
    """A model's value at the factor 0, its derivatives by the measured values, and its curve."""

    value: float
    slopes: Floats
    curve: Any


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Extrapolated(Estimate):
    """The result of `extrapolate`. `ls.report.plot_extrapolation` shows the fits.

    Attributes:
        models: The value by each model; NaN where an exponential is unsound.
        factors, measured, measured_stderr: What was extrapolated, with the factor along the last axis.
    """

    models: dict[str, Any]
    factors: Floats
    measured: Floats
    measured_stderr: Floats
    #: Whether these are entropies, for which the models were fitted to 2**-measured.
    of_purity: bool = False
    _per_number = "models", "factors", "measured", "measured_stderr"

    @property
    def spread(self) -> Any:
        """The largest of the models' values less the smallest."""
        values = np.array(list(self.models.values()))
        return (np.fmax.reduce(values) - np.fmin.reduce(values))[()]

    def to_records(self, level: float = 0.95) -> list[dict[str, Any]]:
        """As for any estimate, with the `spread` too."""
        rows = zip(super().to_records(level), np.ravel(self.spread).tolist(), strict=True)
        return [{**record, "spread": spread} for record, spread in rows]


def extrapolate(
    estimate: Estimate, model: str = "exponential", *, factors: Sequence[float] | None = None
) -> Extrapolated:
    """An estimate at zero gate noise, from its values on `Sweep.folded` circuits. Other coordinates are kept.

    "exponential" fits A exp(-b factor) by least squares, and falls back on a line, with a warning, where the values
    are near 0 or change sign. "linear" fits a line, and "richardson" the polynomial through all values (Temme, Bravyi
    and Gambetta, PRL 119, 180509). The error bar allows for the points' covariance, but not for the model's bias.

    Args:
        factors: The noise at each point along the first axis, if the estimate has no coordinate `fold`.

    >>> noisy = Estimate(np.array([0.72, 0.46, 0.29]), np.full(3, 0.004))
    >>> extrapolate(noisy, factors=(1, 3, 5))
    <Extrapolated 0.9036 ± 0.0070 (mitigated)>
    """
    as_choice(model, "model", MODELS)
    if isinstance(estimate, Estimate) and estimate.logarithmic and estimate.coordinates:
        # Purities decay more simply with the noise than their logarithms do.
        return _entropy_of(extrapolate(estimate.purity, model, factors=factors), estimate.names)
    noise, others = _noise_levels(estimate, factors)
    members = _members(noise, others)
    values, errors = (
        np.broadcast_to(each, estimate.value.shape) for each in (estimate.value, estimate.stderr)
    )
    # (points that remain, quantities…, factors): the place of each measured number.
    places = np.moveaxis(np.arange(values.size).reshape(values.shape)[members], 1, -1)
    places = places if others else places[0]
    levels = np.broadcast_to(noise.reshape(-1, *[1] * (values.ndim - 1)), values.shape).ravel()[places]
    measured, stderrs = values.ravel()[places], errors.ravel()[places]
    rows = [each.reshape(-1, places.shape[-1]) for each in (levels, measured, stderrs)]
    fits = [fit_models(*row) for row in zip(*rows, strict=True)]
    used = [model if model in each else "linear" for each in fits]
    chosen = [each[name] for each, name in zip(fits, used, strict=True)]
    layout = places.ravel(), np.arange(len(fits) + 1) * places.shape[-1]
    matrix = csr_array(
        (np.nan_to_num([fit.slopes for fit in chosen]).ravel(), *layout), (len(fits), values.size)
    )
    sources, shape = estimate.error_sources.mapped(matrix), places.shape[:-1]
    sources.require_combinable()
    value = np.reshape([fit.value for fit in chosen], shape)
    stderr, dof = (each.reshape(shape) for each in errors_of(sources, len(fits)))
    result = Extrapolated(
        value,
        np.where(np.isnan(value), np.nan, stderr),
        dof,
        names=estimate.names if estimate.coordinates else (),
        notes=(*estimate.notes, _NOTE),
        coordinates=_coordinates.chosen(others, members[:, 0]) or None,
        models={
            name: np.reshape([each[name].value if name in each else np.nan for each in fits], shape)[()]
            for name in MODELS
        },
        factors=levels,
        measured=measured,
        measured_stderr=stderrs,
        sources=sources,
        **method_fields([f"mitigated, {name}" for name in used]),
    )
    misfits = [_misfits(fit, *row) for fit, *row in zip(chosen, *rows, strict=True)]
    fell_back = np.not_equal(used, model) & ~np.isnan(value.ravel())
    issue(*(notes := [Caveat("extrapolation", text) for text in _caveats(result, fell_back, misfits)]))
    return result.noting(*notes)


def _entropy_of(purity: Extrapolated, names: tuple[str, ...]) -> Extrapolated:
    with np.errstate(all="ignore"):
        value, measured = -np.log2(purity.value), -np.log2(purity.measured)
        slopes = np.where(np.isfinite(value), -1 / (np.log(2) * np.asarray(purity.value)), np.nan)
        models = {name: -np.log2(each) for name, each in purity.models.items()}
    return replace(
        purity,
        value=value,
        stderr=np.abs(slopes) * purity.stderr,
        names=names,
        models=models,
        measured=measured,
        measured_stderr=purity.measured_stderr / (np.log(2) * purity.measured),
        of_purity=True,
        sources=purity.error_sources.scaled(np.nan_to_num(slopes)),
    )


def _noise_levels(estimate: Estimate, factors: Any) -> tuple[Floats, _coordinates.Coordinates]:
    """Each point's factor, and its other coordinates."""
    if not isinstance(estimate, Estimate) or not np.ndim(estimate.value):
        raise InputError(
            "extrapolate takes an estimate from a folded series, such as ls.expectation(series, …)."
        )
    if np.iscomplexobj(estimate.value):
        raise InputError("A complex estimate has two parts. Extrapolate estimate.real and estimate.imag.")
    others = dict(estimate.coordinates or {})
    if (factors is None) == (_coordinates.FOLD not in others):
        raise InputError(
            f"extrapolate needs either the coordinate {_coordinates.FOLD!r}, which ls.Sweep.folded gives, or else "
            "factors=, with the noise at each point."
        )
    noise = as_array(others.pop(_coordinates.FOLD) if factors is None else factors, "factors", float)
    if noise.shape != (len(estimate),) or not (np.isfinite(noise) & (noise > 0)).all():
        raise InputError(f"factors must be {len(estimate)} positive numbers, one for each point.")
    return noise, others if factors is None else {}


def _members(noise: Floats, others: _coordinates.Coordinates) -> Any:
    """(points that remain, factors): the points that differ only in their noise, by rising factor."""
    groups = []
    for points in _coordinates.groups(others, len(noise)):
        # A sweep may visit one place twice. Its k-th visits at each factor then belong together.
        visits = np.array(
            [np.count_nonzero(noise[points[:place]] == noise[point]) for place, point in enumerate(points)]
        )
        groups += [
            sorted(np.array(points)[visits == k], key=noise.__getitem__) for k in range(visits.max() + 1)
        ]
    if len(sizes := {len(group) for group in groups}) > 1 or min(sizes) < 2:
        raise InputError(
            "Extrapolating needs the same number of different factors, two or more, at every point."
        )
    return np.array(sorted(groups, key=min))


def fit_models(factors: Floats, values: Floats, errors: Floats) -> dict[str, Fit]:
    """Each model that is sound for these values, by rising factor."""
    fits = {}
    for name, degree in (("linear", 1), ("richardson", len(factors) - 1)):
        solver = np.linalg.pinv(np.vander(factors / factors[-1], degree + 1))
        scaled = solver @ values / factors[-1] ** np.arange(degree, -1, -1)
        fits[name] = Fit(float(scaled[-1]), solver[-1], np.poly1d(scaled))
    clear = np.sign(values[0]) * values > np.where(np.arange(len(values)) < 2, CLEAR, -CLEAR) * errors
    if clear.all() and abs((fit := _exponential(factors, values)).value) < MOST_GROWTH * abs(values[0]):
        fits["exponential"] = fit
    return fits


def _exponential(factors: Floats, values: Floats) -> Fit:
    def curve(levels: Any, parameters: Floats) -> Floats:
        return np.asarray(parameters[0] * np.exp(-parameters[1] * levels))

    def jacobian(parameters: Floats) -> Floats:
        return np.column_stack(
            [curve(factors, np.array([1, parameters[1]])), -factors * curve(factors, parameters)]
        )

    rate = np.log(values[0] / values[1]) / (factors[1] - factors[0])
    start = [values[0] * np.exp(rate * factors[0]), rate]
    with np.errstate(all="ignore"):
        best = least_squares(
            lambda p: curve(factors, p) - values, start, jacobian, method="lm", x_scale="jac"
        ).x
    return Fit(float(best[0]), np.linalg.pinv(jacobian(best))[0], lambda levels: curve(levels, best))


def _misfits(fit: Fit, factors: Floats, values: Floats, errors: Floats) -> bool:
    if len(factors) < 3 or not (errors > 0).all():
        return False
    return bool(
        chdtrc(len(factors) - 2, np.square((fit.curve(factors) - values) / errors).sum()) < FALSE_ALARM
    )


def _caveats(result: Extrapolated, fell_back: Any, misfits: list[bool]) -> list[str]:
    labels = np.array([result.label(record) or "the estimate" for record in result.to_records()], object)
    notes = []
    if fell_back.any():
        notes.append(
            f"An exponential is unsound for {listing(labels[fell_back])}, whose values are near 0, change sign or "
            "fall too steeply, so a line was used."
        )
    if any(misfits):
        notes.append(
            f"The model misses the points of {listing(labels[misfits])} by more than their error bars, so "
            "its bias is likely to be larger than the error bar. Compare the other models."
        )
    return notes
