"""Zero-noise extrapolation of estimates from folded circuits."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from scipy.sparse import csr_array
from scipy.special import fdtrc

from labshadow import _coordinates
from labshadow._arrays import Array, Floats, Ints, as_array, as_choice
from labshadow._text import listing, with_error
from labshadow.caveats import Caveat, issue
from labshadow.errors import InputError
from labshadow.estimators.estimate import Estimate, method_fields
from labshadow.estimators.mitigation.decay_fits import Decay, Fit
from labshadow.estimators.propagation.sources import Sources
from labshadow.estimators.propagation.variances import errors_of
from labshadow.thresholds import FALSE_ALARM

MODELS = ("exponential", "linear", "richardson")
_PLAIN = "not mitigated"
_NOTE = Caveat(
    "mitigated",
    "This value is mitigated by zero-noise extrapolation. Its error bar omits the bias of the model, for which "
    "`spread` is a guide, and errors that folding does not amplify remain.",
)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Extrapolated(Estimate):
    """The result of `extrapolate`. `ls.report.plot_extrapolation` shows the fits.

    Attributes:
        models: The value by each model; NaN where an exponential is unsound.
        factors, measured, measured_stderr: What was extrapolated, with the factor along the last axis.
        is_mitigated: False where the circuit had no gate to fold.
    """

    models: dict[str, Any]
    factors: Floats
    measured: Floats
    measured_stderr: Floats
    #: Whether these are entropies, for which the models were fitted to 2**-measured.
    of_purity: bool = False
    is_mitigated: Any = True
    #: Each number's `Decay`.
    decays: Any = None
    _per_number = "models", "factors", "measured", "measured_stderr", "is_mitigated", "decays"

    def __getitem__(self, index: Any) -> Self:
        part = super().__getitem__(index)
        notes = tuple(note for note in part.notes if note is not _NOTE or np.any(part.is_mitigated))
        return replace(part, notes=notes)

    def describe(self, record: dict[str, Any]) -> str:
        """One row of `to_records` as text."""
        text = with_error(record["value"], record["stderr"])
        return text if record["method"] == _PLAIN else f"{text} (mitigated)"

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
    estimate: Estimate, model: str = "auto", *, factors: Sequence[float] | None = None, towards: Any = None
) -> Extrapolated:
    """An estimate at zero gate noise, from its values on `Sweep.folded` circuits. Other coordinates are kept.

    "exponential" fits c + A exp(-b factor), where c is the quantity's value on the maximally mixed state. It falls back
    on a line, with a warning, where the values are near c or cross it. "linear" fits a line, and "richardson" the
    polynomial through all values (Temme, Bravyi and Gambetta, PRL 119, 180509). "auto" is the exponential, but
    Richardson's polynomial for ratios and other nonlinear functions of estimates. Fits and error bars allow for the
    points' covariance. The error bar omits the model's bias.

    Args:
        factors: The noise at each point along the first axis, if the estimate has no coordinate `fold`.
        towards: c, if it is not the estimate's own `mixed`. For an entropy it is that of the purity.

    >>> noisy = Estimate(np.array([0.72, 0.46, 0.29]), np.full(3, 0.004))
    >>> extrapolate(noisy, factors=(1, 3, 5)), extrapolate(noisy - 2, factors=(1, 3, 5))
    (<Extrapolated 0.9036 ± 0.0070 (mitigated)>, <Extrapolated -1.0964 ± 0.0070 (mitigated)>)
    """
    as_choice(model, "model", ("auto", *MODELS))
    if isinstance(estimate, Estimate) and estimate.logarithmic:
        # Purities decay more simply with the noise than their logarithms do.
        return _entropy_of(
            extrapolate(estimate.purity, model, factors=factors, towards=towards), estimate.names
        )
    noise, others = _noise_levels(estimate, factors)
    members, whole, sources = _members(noise, others), estimate.value.shape, estimate.error_sources
    # (points that remain, quantities…, factors): the place of each measured number.
    places = np.moveaxis(np.arange(math.prod(whole)).reshape(whole)[members], 1, -1)
    places = places if others else places[0]
    shape, rows = places.shape[:-1], places.reshape(-1, places.shape[-1])
    levels, values, errors, dofs, mixed = (
        np.broadcast_to(each, whole).ravel()[rows]
        for each in (
            noise.reshape(-1, *[1] * (len(whole) - 1)),
            estimate.value,
            estimate.stderr,
            estimate.dof,
            estimate.mixed if towards is None else _as_limit(towards, whole),
        )
    )
    limits = np.where(np.ptp(mixed, axis=1) < 1e-9, mixed[:, 0], np.nan)
    decays = list(map(Decay, levels, values, errors, _correlations(sources, rows, errors), limits))
    bare, fits = _without_folds(sources, math.prod(whole))[rows].all(1), [each.fits() for each in decays]
    # A nonlinear function of estimates decays towards no known value, and a polynomial assumes least.
    simple, wanted = ~np.isnan(limits), "exponential" if model == "auto" else model
    used = [
        wanted if wanted in own else "linear" if known else "richardson"
        for own, known in zip(fits, simple, strict=True)
    ]
    chosen = [decays[row].polynomial(0) if bare[row] else fits[row][name] for row, name in enumerate(used)]
    sources = _mapped(sources, rows, np.nan_to_num([fit.slopes for fit in chosen]), rows.size)
    value = np.reshape([fit.value for fit in chosen], shape)
    stderr, dof = (each.reshape(shape) for each in errors_of(sources, len(rows)))
    result = Extrapolated(
        value,
        np.where(np.isnan(value), np.nan, stderr),
        dof,
        names=estimate.names if estimate.coordinates else (),
        notes=(*estimate.notes, *[_NOTE] * (not bare.all())),
        coordinates=_coordinates.chosen(others, members[:, 0]) or None,
        models={
            name: np.reshape([each[name].value if name in each else np.nan for each in fits], shape)[()]
            for name in MODELS
        },
        factors=levels.reshape(places.shape),
        measured=values.reshape(places.shape),
        measured_stderr=errors.reshape(places.shape),
        is_mitigated=~bare.reshape(shape)[()],
        decays=np.fromiter(decays, object).reshape(shape),
        sources=sources,
        **method_fields(
            [_PLAIN if plain else f"mitigated, {name}" for plain, name in zip(bare, used, strict=True)]
        ),
    )
    changed = np.not_equal(used, wanted) & ~np.isnan(value.ravel()) & ~bare
    misses = np.array(list(map(_misses, decays, chosen, dofs.min(1))))
    issue(*(notes := _caveats(result, changed & simple, changed & ~simple & (model != "auto"), misses)))
    return result.noting(*notes)


def _as_limit(towards: Any, shape: tuple[int, ...]) -> Floats:
    limit = as_array(towards, "towards", float)
    if not np.isfinite(limit).all() or limit.shape not in ((), shape[1:]):
        raise InputError("towards must be one finite number, or one for each quantity.")
    return limit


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


def _correlations(sources: Sources, places: Ints, errors: Floats) -> Floats:
    """(fits, factors, factors), from the error of each difference, which takes time linear in the number of fits."""
    (count, size), scales = places.shape, np.nan_to_num(1 / np.where(errors > 0, errors, np.inf))
    found = np.tile(np.eye(size), (count, 1, 1))
    for pair in map(list, itertools.combinations(range(size), 2)):
        differences = _mapped(sources, places[:, pair], scales[:, pair] * [1, -1], places.size)
        known = scales[:, pair].all(1)
        own = np.nan_to_num(1 - errors_of(differences, count)[0] ** 2 / 2).clip(-1, 1) * known
        found[:, pair, pair[::-1]] = own[:, None]
    return found


def _mapped(sources: Sources, places: Ints, weights: Floats, size: int) -> Sources:
    """Those of a weighted sum of each row of an estimate's numbers."""
    rows = np.arange(len(places) + 1) * places.shape[1]
    mapped = sources.mapped(csr_array((weights.ravel(), places.ravel(), rows), (len(places), size)))
    mapped.require_combinable()
    return mapped


def _without_folds(sources: Sources, size: int) -> Array:
    """Which of an estimate's numbers come only from circuits that had no gate to fold."""
    uses = np.zeros((2, size), bool)
    for origin, matrix in sources.derivatives:
        bare = origin.model is not None and all(
            data.provenance.foldable_gates == 0 for data in origin.model.data
        )
        uses[int(bare)] |= np.diff(matrix.tocsr().indptr) > 0
    return np.asarray(uses[1] & ~uses[0])


def _misses(decay: Decay, fit: Fit, dof: float) -> bool:
    """The errors are themselves estimates, so the test is Fisher's and not chi-squared."""
    chi_squared, spare = decay.misfit(fit)
    return bool(spare and fdtrc(spare, np.clip(dof, 1, 1e7), chi_squared / spare) < FALSE_ALARM)


def _caveats(result: Extrapolated, unsound: Array, derived: Array, misses: Array) -> list[Caveat]:
    labels = np.array([result.label(record) or "the estimate" for record in result.to_records()], object)
    texts = {
        "There was no two-qubit gate to fold for {}, so it is the mean of the measured values, and not mitigated.": (
            ~np.ravel(result.is_mitigated)
        ),
        "An exponential is unsound for {}, whose values are near those of the maximally mixed state, cross them or "
        "fall too steeply, so a line was used.": unsound,
        "An exponential does not suit {}, a nonlinear function of estimates, so Richardson's polynomial was used. To "
        "insist on it, give the value that it decays to as towards=.": derived,
        "The model misses the points of {} by more than their error bars, so its bias is likely to be larger than "
        "the error bar. Compare the other models.": misses,
    }
    return [
        Caveat("extrapolation", text.format(listing(labels[which])))
        for text, which in texts.items()
        if which.any()
    ]
