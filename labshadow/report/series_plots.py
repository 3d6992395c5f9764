"""Plots of series, entropy profiles and extrapolations. Each draws on `ax` or a new figure, and returns the axes."""

from typing import Any

import numpy as np

from labshadow import _coordinates, limits
from labshadow.caveats import collected
from labshadow.data.dataset import Dataset
from labshadow.data.opening import one_state, opened
from labshadow.data.series import Series
from labshadow.errors import InputError
from labshadow.estimators.estimate import Estimate
from labshadow.estimators.mitigation.extrapolation import Extrapolated, fit_models
from labshadow.estimators.nonlinear.entropies import renyi_entropy
from labshadow.report.style import (
    BLUE,
    GREY,
    MOST_LINES,
    ORANGE,
    axes,
    legend,
    plain,
    whole_ticks,
    with_intervals,
)

#: An entropy whose error bar is wider than this many bits says nothing, and is left out.
_WIDEST_ENTROPY = 0.75
_MOST_PROFILES = 6


def plot_series(estimate: Estimate, x: str | None = None, *, ax: Any = None, **style: Any) -> Any:
    """Each quantity against the coordinate `x`, by default the first, with 95% intervals. `style` goes to Matplotlib.

    Other coordinates give further curves.

    >>> import labshadow as ls
    >>> points = [Dataset.from_counts({"Z": {"0": zeros, "1": 100 - zeros}}) for zeros in (90, 60)]
    >>> plot_series(ls.expectation(Series(points, {"t": [0, 5]}), "Z0")).get_xlabel()
    't'
    """
    coordinates = getattr(estimate, "coordinates", None)
    if not coordinates or np.ndim(estimate.value) > 2 or np.iscomplexobj(estimate.value):
        raise InputError(
            "plot_series takes real estimates from a series, with one or a list of them at each point."
        )
    x = x or next(iter(coordinates))
    if x not in coordinates:
        raise InputError(f"The estimate has no coordinate {x!r}, only {', '.join(coordinates)}.")
    ax, others = axes(ax), {name: values for name, values in coordinates.items() if name != x}
    curves = _coordinates.groups(others, len(estimate))
    if len(curves) == len(estimate):  # the other coordinates only move along with x
        others, curves = {}, [list(range(len(estimate)))]
    columns = (
        [estimate]
        if np.ndim(estimate.value) == 1
        else [estimate[:, j] for j in range(estimate.value.shape[1])]
    )
    for column in columns:
        for points in curves:
            places = coordinates[x][points]
            numeric = places.dtype.kind != "U"
            order = np.argsort(places, kind="stable") if numeric else np.arange(len(places))
            parts = [*column.names[:1], _coordinates.label(_coordinates.at(others, points[0]))]
            options = {"label": ", ".join(plain(part) for part in parts if part) or None, **style}
            shown = places[order] if numeric else [plain(each) for each in places]
            with_intervals(ax, shown, column[np.array(points)[order]], **options)
    ax.set(xlabel=plain(x), ylabel="estimate, with 95% interval")
    if 0 < len(ax.get_legend_handles_labels()[1]) <= 2 * MOST_LINES:
        legend(ax)
    return ax


def entropy_profile(data: Dataset | Series) -> Estimate:
    """The entropies of the first 1, 2, … qubits, up to the size of the largest density matrix."""
    with collected():  # a plot shows no answer as a gap, and few hits as a wide band
        return renyi_entropy(
            data, [range(k + 1) for k in range(min(data.num_qubits, limits.MAX_MATRIX_QUBITS))]
        )


def plot_entropy_profile(data: Any, *, ax: Any = None) -> Any:
    """The Rényi-2 entropy of the first k qubits against k, up to 8. A series shows up to six unfolded points.

    Sizes that the shots say nothing about are left out.

    >>> import labshadow as ls, stim
    >>> plot_entropy_profile(ls.run(stim.Circuit("H 0 \\n CX 0 1"), ls.AllBasesSchedule(2), seed=1)).get_xlabel()
    'qubits, from qubit 0'
    """
    data, ax = opened(data), axes(ax)
    if isinstance(data, Series):
        if (folds := data.coordinates.get(_coordinates.FOLD)) is not None and folds.dtype.kind != "U":
            data = data[folds == folds.min()]
        shown = np.unique(np.linspace(0, len(data) - 1, _MOST_PROFILES).round().astype(int)).tolist()
        curves = [
            (plain(_coordinates.label(_coordinates.at(data.coordinates, each))), data[each]) for each in shown
        ]
    else:
        curves = [("", one_state(data))]
    for name, point in curves:
        profile = entropy_profile(point)
        known = np.flatnonzero(profile.stderr < _WIDEST_ENTROPY)
        if len(known):
            with_intervals(ax, known + 1, profile[known], label=name or None)
    ax.set(xlabel="qubits, from qubit 0", ylabel="Rényi-2 entropy (bits)", xlim=(0.7, len(profile) + 0.3))
    whole_ticks(ax.xaxis)
    if ax.get_legend_handles_labels()[1]:
        legend(ax)
    return ax


def plot_extrapolation(result: Extrapolated, *, ax: Any = None) -> Any:
    """One number of `ls.extrapolate`, by default the first: the measured values, each model's curve, and the result.

    >>> import labshadow as ls
    >>> noisy = Estimate(np.array([0.72, 0.46, 0.29]), np.full(3, 0.004))
    >>> plot_extrapolation(ls.extrapolate(noisy, factors=(1, 3, 5))).get_xlabel()
    'folding factor'
    """
    if not isinstance(result, Extrapolated):
        raise InputError(
            f"plot_extrapolation takes the result of ls.extrapolate, not {type(result).__name__}."
        )
    ax, title = axes(ax), result.label(result.to_records()[0])
    one = result[(0,) * np.ndim(result.value)] if np.ndim(result.value) else result
    levels = np.linspace(0, one.factors[-1], 60)
    fitted = 2.0**-one.measured if one.of_purity else one.measured
    errors = one.measured_stderr * (np.log(2) * fitted if one.of_purity else 1)
    for (name, fit), dashes in zip(
        fit_models(one.factors, fitted, errors).items(), (":", "-.", "--"), strict=False
    ):
        used = one.method.endswith(name)
        ax.plot(
            levels,
            -np.log2(fit.curve(levels).clip(1e-9)) if one.of_purity else fit.curve(levels),
            "-" if used else dashes,
            color=ORANGE if used else GREY,
            lw=1.2,
            label=name,
        )
    with_intervals(
        ax, one.factors, Estimate(one.measured, one.measured_stderr), fmt="o", color=BLUE, label="measured"
    )
    with_intervals(ax, [0], one, fmt="s", ms=5, color=ORANGE, label="mitigated")
    ax.set_xticks([0, *one.factors])
    ax.set(xlabel="folding factor", ylabel="estimate, with 95% interval", title=plain(title, 60))
    legend(ax)
    return ax
