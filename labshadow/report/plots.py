"""Plots with their uncertainty. Each draws on `ax`, or on a new figure, and returns the axes."""

import contextlib
import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np

from labshadow import _coordinates, limits
from labshadow._arrays import Floats, as_choice, as_qubits
from labshadow.algebra.observables import parse_observables
from labshadow.calibration import ReadoutCalibration
from labshadow.caveats import collected
from labshadow.data.dataset import Dataset
from labshadow.data.opening import one_state, opened
from labshadow.data.ordering import random_order
from labshadow.data.selecting import unconditioned
from labshadow.data.series import Series
from labshadow.errors import InputError, UnanswerableError
from labshadow.estimators.drift import Drift
from labshadow.estimators.estimate import Estimate
from labshadow.estimators.linear.expectations import expectation
from labshadow.estimators.mitigation.extrapolation import Extrapolated
from labshadow.estimators.nonlinear.entropies import renyi_entropy
from labshadow.estimators.stacking import stacked

BLUE, ORANGE, GREY = "#1f6fb2", "#d9730d", "#8a8f98"
MOST_LINES = 8
_MOST_DRIFTING = 4
_NORMAL_95 = 1.96
#: An entropy whose error bar is wider than this many bits says nothing, and is left out.
_WIDEST_ENTROPY = 0.75
_MOST_PROFILES = 6


def axes(ax: Any) -> Any:
    """These axes, or new ones."""
    if ax is None:
        import matplotlib.pyplot as plt

        ax = plt.subplots(layout="constrained")[1]
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def plain(text: str, most: int = 28) -> str:
    """A user's text, kept short and away from Matplotlib's mathematics. A legend would hide it after a bare "_"."""
    short = text if len(text) <= most else f"{text[: most - 1]}…"
    return " " * text.startswith("_") + short.replace("$", r"\$")


def whole_ticks(axis: Any) -> None:
    """Tick only whole numbers."""
    from matplotlib.ticker import MaxNLocator

    axis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))


def legend(ax: Any) -> None:
    """A legend beside the axes, where it hides nothing."""
    ax.legend(frameon=False, loc="upper left", bbox_to_anchor=(1.01, 1))


def half_widths(estimate: Estimate) -> Floats:
    """How far the 95% interval reaches below and above."""
    low, high = estimate.interval()
    reach = np.nan_to_num([estimate.value - low, high - estimate.value], posinf=0)
    return np.asarray(reach.reshape(2, -1).clip(0))


def with_intervals(ax: Any, places: Any, estimate: Estimate, **style: Any) -> None:
    """Values with their 95% intervals, as a curve. One without a finite error bar leaves a gap."""
    values = np.where(np.isfinite(estimate.stderr), estimate.value, np.nan).ravel()
    from matplotlib.cbook import normalize_kwargs
    from matplotlib.lines import Line2D

    usual = {"fmt": "o-", "markersize": 3, "linewidth": 1}
    ax.errorbar(places, values, half_widths(estimate), **(usual | normalize_kwargs(style, Line2D)))


def plot_estimates(
    estimate: Estimate, raw: Estimate | None = None, exact: Sequence[float] | None = None, *, ax: Any = None
) -> Any:
    """Values with 95% intervals, beside the raw and the exact ones if given.

    >>> plot_estimates(Estimate(np.array([0.2, -0.5]), np.array([0.1, 0.1]), names=("X0", "Z1"))).get_xlabel()
    'value, with 95% interval'
    """
    ax, names = axes(ax), [record["name"] for record in estimate.to_records()]
    rows, shift = np.arange(len(names)), 0.14 * (raw is not None)
    ax.axvline(0, color="#dddddd", zorder=0)
    for each, label, color, offset in ((raw, "raw", GREY, shift), (estimate, "calibrated", BLUE, -shift)):
        if each is not None:
            values = np.where(np.isfinite(each.stderr), each.value, np.nan).ravel()
            label = label if raw is not None else "estimate"
            ax.errorbar(
                values, rows + offset, xerr=half_widths(each), fmt="o", ms=4, color=color, label=label
            )
    if exact is not None:
        ax.plot(exact, rows, "|", ms=16, mew=2, color=ORANGE, label="exact")
    ax.set_yticks(rows, [plain(name) for name in names])
    ax.set(ylim=(len(rows) - 0.5, -0.5), xlabel="value, with 95% interval")
    if raw is not None or exact is not None:
        legend(ax)
    return ax


def plot_bloch_vectors(data: Dataset, method: str = "shadow", *, ax: Any = None) -> Any:
    """X, Y and Z on every qubit, with 95% intervals.

    >>> import labshadow as ls, stim
    >>> plot_bloch_vectors(ls.run(stim.Circuit("H 0 1"), ls.PauliSchedule(2, 300), seed=1)).get_xlabel()
    'qubit'
    """
    ax, qubits = axes(ax), np.arange(data.num_qubits)
    for offset, letter in zip((-0.15, 0, 0.15), "XYZ", strict=True):
        with collected():  # a plot shows no answer as a gap, and few hits as a wide band
            found = expectation(data, [f"{letter}{qubit}" for qubit in qubits], method)
        with_intervals(ax, qubits + offset, found, fmt="o", label=letter)
    ax.set(xlabel="qubit", ylabel="estimate, with 95% interval")
    whole_ticks(ax.xaxis)
    legend(ax)
    return ax


def _calibrations(source: Dataset | ReadoutCalibration) -> tuple[ReadoutCalibration, ...]:
    calibrations = (source,) if isinstance(source, ReadoutCalibration) else source.calibrations
    if not calibrations:
        raise InputError("The data have no calibration to plot. Attach one with with_calibration.")
    return calibrations


def plot_readout(source: Dataset | ReadoutCalibration, *, ax: Any = None) -> Any:
    """Each qubit's two readout errors with 95% intervals, averaged over a dataset's calibrations.

    >>> plot_readout(ReadoutCalibration.from_rates([0.01, 0.02], [0.05, 0.03])).get_ylabel()
    'readout error (%)'
    """
    calibrations, ax = _calibrations(source), axes(ax)
    rates = np.mean([[each.p1_given_0, each.p0_given_1] for each in calibrations], axis=0)
    errors = np.linalg.norm([each.rate_stderr.T for each in calibrations], axis=0) / len(calibrations)
    qubits = np.arange(rates.shape[1])
    for side, (label, color) in enumerate((("p(1|0)", BLUE), ("p(0|1)", ORANGE))):
        places, bars = qubits + 0.4 * side - 0.2, 100 * _NORMAL_95 * errors[side]
        ax.bar(places, 100 * rates[side], 0.38, yerr=bars, color=color, label=label, error_kw={"lw": 1})
    physical = calibrations[0].origin.physical_qubits
    ax.set(xlabel="qubit", ylabel="readout error (%)")
    ax.set_ylim(bottom=0)
    whole_ticks(ax.xaxis)
    if physical and len(physical) == len(qubits) <= 12:
        ax.set_xticks(qubits, [f"{qubit} ({place})" for qubit, place in enumerate(physical)])
        ax.set_xlabel("qubit (physical qubit)")
    legend(ax)
    return ax


def plot_drift(data: Dataset, *, ax: Any = None) -> Any:
    """Mean readout error from job to job with 95% intervals, for the eight qubits that vary most.

    >>> data = Dataset.from_counts({"Z": {"0": 9}}).with_calibration(ReadoutCalibration.from_rates(0.01, 0.05))
    >>> plot_drift(data).get_xlabel()
    'job'
    """
    calibrations, ax = _calibrations(data), axes(ax)
    rates = np.array([50 * (each.p1_given_0 + each.p0_given_1) for each in calibrations])
    errors = np.array([50 * _NORMAL_95 * np.linalg.norm(each.rate_stderr, axis=1) for each in calibrations])
    shown = np.sort(np.argsort(-np.ptp(rates, axis=0), kind="stable")[:MOST_LINES])
    for place, qubit in enumerate(shown):
        jobs = np.arange(len(rates)) + 0.02 * (place - len(shown) / 2)
        ax.errorbar(jobs, rates[:, qubit], errors[:, qubit], fmt="o-", ms=3, lw=1, label=f"qubit {qubit}")
    ax.set(xlabel="job", ylabel="mean readout error (%)")
    ax.set_ylim(bottom=0)
    whole_ticks(ax.xaxis)
    legend(ax)
    return ax


def plot_state_drift(result: Drift, *, ax: Any = None) -> Any:
    """From `ls.drift`: the four quantities that differ most from job to job, with 95% intervals.

    >>> import labshadow as ls
    >>> early, late = (Dataset.from_counts({"X": {"0": zeros, "1": 1000 - zeros}}) for zeros in (990, 700))
    >>> plot_state_drift(ls.drift(early + late)).get_xlabel()
    'job or merged run'
    """
    if not isinstance(result, Drift):
        raise InputError(f"plot_state_drift takes the result of ls.drift(data), not {type(result).__name__}.")
    ax, places = axes(ax), np.arange(len(result.parts))
    measured = np.flatnonzero(np.isfinite([part.stderr for part in result.parts]).any(0))
    shown = measured[np.argsort(result.p_values[measured], kind="stable")][:_MOST_DRIFTING]
    for turn, index in enumerate(shown.tolist()):
        own = stacked([part[index] for part in result.parts])
        shift = 0.03 * (turn - (len(shown) - 1) / 2)
        with_intervals(ax, places + shift, own, label=plain(result.names[index]))
    ax.set_xticks(places, result.labels)
    ax.set(xlabel="job or merged run", ylabel="estimate, with 95% interval")
    if len(shown):
        legend(ax)
    return ax


def plot_convergence(data: Dataset, observables: Any, method: str = "shadow", *, ax: Any = None) -> Any:
    """The first eight observables from a growing share of the shots, with 95% bands.

    >>> import labshadow as ls, stim
    >>> plot_convergence(ls.run(stim.Circuit("H 0"), ls.PauliSchedule(1, 500), seed=1), "X0").get_xscale()
    'log'
    """
    condition = data.provenance.condition if data.unconditioned is not None else None
    ax, units = axes(ax), (unconditioned(data) if condition else data).by_unit()
    parsed = parse_observables(observables, data.num_qubits, projectors=True)
    parsed = parsed.select(np.arange(min(len(parsed), MOST_LINES))).listed
    total = units.num_settings
    sizes = np.unique(np.geomspace(min(total, max(10, total // 50)), total, 10).round().astype(int))
    order = random_order(units)  # the first of some sorted bases would miss most
    found = []
    with collected():  # a plot shows no answer as a gap, and few hits as a wide band
        for size in sizes[:-1]:
            with contextlib.suppress(InputError, UnanswerableError):  # few shots may hold none that is kept
                part = units.select(np.sort(order[:size]))
                part = part.postselect(condition) if condition else part
                found.append((part.num_shots, expectation(part, parsed, method)))
        found.append((data.num_shots, expectation(data, parsed, method)))
    shots, steps = zip(*found, strict=True)
    values = np.array([np.where(np.isfinite(step.stderr), step.value, np.nan) for step in steps])
    ends = np.array([step.interval() for step in steps]) + 0 * values[:, None]
    for index, name in enumerate(parsed.names):
        (line,) = ax.plot(shots, values[:, index], "o-", ms=3, lw=1, label=plain(name))
        ax.fill_between(shots, *ends[:, :, index].T, color=line.get_color(), alpha=0.15, lw=0)
    # The widest, earliest bands would flatten everything else, so they may run off the plot.
    in_view = np.concatenate([values.ravel(), ends[len(ends) // 2 :].ravel()])
    if len(in_view := in_view[np.isfinite(in_view)]):
        margin = 0.1 * np.ptp(in_view)
        ax.set_ylim(in_view.min() - margin - 0.01, in_view.max() + margin + 0.01)
    ax.set(xlim=(0.9 * shots[0], 1.1 * shots[-1]), xscale="log")
    ax.set(xlabel="shots", ylabel="estimate, with 95% band")
    ax.tick_params("x", which="minor", labelbottom=False)
    if shots[-1] < 20 * shots[0]:  # too short a range for powers of ten to label
        ax.set_xticks([shots[0], shots[-1]], [f"{shots[0]:,}", f"{shots[-1]:,}"])
    legend(ax)
    return ax


def plot_correlations(
    data: Dataset, basis: str = "Z", qubits: Sequence[int] | None = None, *, ax: Any = None
) -> Any:
    """A map of <P_i P_j> - <P_i><P_j>. Dots mark pairs whose simultaneous 99% intervals exclude zero.

    So one map in a hundred has a dot by chance. The error is a bound, from adding those of the three parts.
    Pairs that were not measured are grey.

    >>> import labshadow as ls, stim
    >>> data = ls.run(stim.Circuit("H 0 \\n CX 0 1"), ls.PauliSchedule(2, 2000), seed=1)
    >>> plot_correlations(data).images[0].get_array().round(1).tolist()
    [[None, 1.0], [1.0, None]]
    """
    from matplotlib import colormaps

    ax, chosen, letter = axes(ax), as_qubits(qubits, data.num_qubits), as_choice(basis, "basis", "XYZ")
    k = len(chosen)
    labels = [f"{letter}{qubit}" for qubit in chosen]
    labels += [f"{letter}{a} {letter}{b}" for a, b in itertools.combinations(chosen, 2)]
    with collected():  # a plot shows no answer as a gap, and few hits as a wide band
        found = expectation(data, labels, "matched" if data.settings.paulis is not None else "shadow")
    values, errors = np.where(np.isfinite(found.stderr), [found.value, found.stderr], np.nan)
    rows, columns = np.triu_indices(k, 1)
    connected = values[k:] - values[rows] * values[columns]
    bounds = errors[k:] + np.abs(values[rows]) * errors[columns] + np.abs(values[columns]) * errors[rows]
    matrix = np.full((k, k), np.nan)
    matrix[rows, columns] = matrix[columns, rows] = connected
    reach = max(np.nanmax(np.abs(connected), initial=0), 0.1)
    image = ax.imshow(matrix, cmap=colormaps["RdBu_r"].with_extremes(bad="#e4e4e4"), vmin=-reach, vmax=reach)
    low, high = Estimate(connected, bounds, found.dof[k:]).interval(0.99, simultaneous=True)
    clear = (low > 0) | (high < 0)
    x, y = [*rows[clear], *columns[clear]], [*columns[clear], *rows[clear]]
    ax.plot(x, y, "o", ms=min(5, 60 / k), mfc="white", mec="black", mew=0.5)
    ticks = np.arange(0, k, -(-k // 8))
    ax.set_xticks(ticks, [chosen[tick] for tick in ticks])
    ax.set_yticks(ticks, [chosen[tick] for tick in ticks])
    ax.set(xlabel="qubit", ylabel="qubit", title=f"connected {letter}{letter}")
    ax.figure.colorbar(image, ax=ax, shrink=0.8)
    return ax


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
    columns, ticks = [estimate], list(dict.fromkeys(coordinates[x].tolist()))
    if isinstance(ticks[0], str):
        ax.set_xticks(range(len(ticks)), list(map(plain, ticks)))
    if np.ndim(estimate.value) > 1:
        columns = [estimate[:, j] for j in range(estimate.value.shape[1])]
    for column in columns:
        for points in curves:
            places = coordinates[x][points]
            numeric = places.dtype.kind != "U"
            order = np.argsort(places, kind="stable") if numeric else np.arange(len(places))
            parts = [*column.names[:1], _coordinates.label(_coordinates.at(others, points[0]))]
            options = {"label": ", ".join(plain(part) for part in parts if part) or None, **style}
            shown = places[order] if numeric else [ticks.index(each) for each in places]
            with_intervals(ax, shown, column[np.array(points)[order]], **options)
    ax.set(xlabel=plain(x), ylabel="estimate, with 95% interval")
    if 0 < len(ax.get_legend_handles_labels()[1]) <= 2 * MOST_LINES:
        legend(ax)
    return ax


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
    firsts = [range(k + 1) for k in range(min(data.num_qubits, limits.MAX_MATRIX_QUBITS))]
    for name, point in curves:
        with collected():  # a plot shows no answer as a gap, and few hits as a wide band
            profile = renyi_entropy(point, firsts)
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
    fits = (one.decays.item() if isinstance(one.decays, np.ndarray) else one.decays).fits()
    for (name, fit), dashes in zip(fits.items(), (":", "-.", "--"), strict=False):
        curve = -np.log2(fit.curve(levels).clip(1e-9)) if one.of_purity else fit.curve(levels)
        line, color = ("-", ORANGE) if one.method.endswith(name) else (dashes, GREY)
        ax.plot(levels, curve, line, color=color, lw=1.2, label=name)
    measured = Estimate(one.measured, one.measured_stderr)
    with_intervals(ax, one.factors, measured, fmt="o", color=BLUE, label="measured")
    with_intervals(ax, [0], one, fmt="s", ms=5, color=ORANGE, label="mitigated")
    ax.set_xticks([0, *one.factors])
    ax.set(xlabel="folding factor", ylabel="estimate, with 95% interval", title=plain(title, 60))
    legend(ax)
    return ax
