"""The clouds of an analog readout, as its detector sees them."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from labshadow._arrays import Array, as_qubits
from labshadow.calibration import ReadoutCalibration
from labshadow.calibration.signals import Clouds
from labshadow.data.opening import DataOrPath, one_state
from labshadow.errors import InputError
from labshadow.report.facts import strays
from labshadow.report.plots import BLUE, GREY, ORANGE, axes, legend
from labshadow.thresholds import STRAY_WIDTHS

MOST_CLOUDS = 6
_MOST_POINTS, _BINS, _GRID = 20_000, 80, 300
_RED, _SHADE = "#c62828", "#fbeaea"


def plot_clouds(
    source: DataOrPath | ReadoutCalibration, qubits: int | Sequence[int] | None = None, *, ax: Any = None
) -> Any:
    """Each qubit's signals, with the centres, the threshold, and in red the shots that belong to neither cloud.

    Real signals and counts give a histogram, and IQ points a scatter. A calibration holds no shots, so it shows only
    the centres, the threshold, and where a signal would belong to neither cloud. By default the qubits are the six
    with the most such shots, or as many as there are axes in `ax`. Returns the axes, or for several an array of them.

    >>> import labshadow as ls
    >>> prepared = np.arange(4000)[:, None] % 2
    >>> volts = np.random.default_rng(1).normal(prepared, 0.2)
    >>> detector = ReadoutCalibration.from_signals(prepared, volts)
    >>> plot_clouds(ls.Dataset.from_paulis(["Z"], volts[None], "fixed", calibration=detector)).get_title()
    'qubit 0: 0.00% in neither cloud\\n0 of 4,000 shots'
    """
    data = None if isinstance(source, ReadoutCalibration) else one_state(source)
    detector = source if isinstance(source, ReadoutCalibration) else data and data.calibration
    if not detector or not detector.clouds:
        raise InputError(
            "There are no clouds to plot without a detector. Make one with ReadoutCalibration.from_signals, and pass "
            "it as calibration= with the signals."
        )
    odd = None if data is None else strays(data)
    shares = np.array([each.strays for each in detector.clouds])
    if data is not None and odd is not None:
        shares = odd.sum(0) / (~data.lost).sum(0).clip(1)
    worst = np.lexsort([-detector.p1_given_0 - detector.p0_given_1, -shares])
    chosen = sorted(worst[: MOST_CLOUDS if ax is None else np.size(ax)]) if qubits is None else qubits
    chosen = as_qubits(chosen, detector.num_qubits)
    panels = _new_panels(len(chosen)) if ax is None else np.ravel(ax)
    if len(panels) != len(chosen):
        raise InputError(f"Give one of the axes for each of the {len(chosen)} qubits, not {len(panels)}.")
    for panel, qubit in zip(panels, chosen, strict=True):
        clouds, signals, own = detector.clouds[qubit], np.zeros(0), np.zeros(0, bool)
        title = f"qubit {qubit}: {clouds.strays:.2%} in neither cloud\nwhen calibrated; no shots are kept"
        if data is not None and odd is not None:
            there = ~data.lost_any([qubit])
            signals, own = data.extras["signals"][there, qubit], odd[there, qubit]
            title = (
                f"qubit {qubit}: {shares[qubit]:.2%} in neither cloud\n{own.sum():,} of {len(own):,} shots"
            )
        (_scatter if clouds.kind == "complex" else _histogram)(axes(panel), clouds, signals, own)
        panel.set_title(title, fontsize=9)
    entries = dict(zip(*panels[0].get_legend_handles_labels()[::-1], strict=True))
    if ax is None or len(panels) > 1:
        place = "outside lower center" if panels[0].figure.get_constrained_layout() else "lower center"
        panels[0].figure.legend(entries.values(), entries, frameon=False, loc=place, ncols=6, fontsize=9)
    else:
        legend(panels[0])
    return panels if len(panels) > 1 else panels[0]


def panel_grid(figure: Any, count: int) -> list[Any]:
    """So many axes on a figure, up to three in a row."""
    columns = 2 if count == 4 else min(count, 3)
    rows = -(-count // columns)
    figure.set_layout_engine("compressed")
    figure.set_size_inches(9 if count > 1 else 7, 0.6 + 3 * rows)
    return [figure.add_subplot(rows, columns, place + 1) for place in range(count)]


def _new_panels(count: int) -> Array:
    import matplotlib.pyplot as plt

    return np.ravel(panel_grid(plt.figure(), count))


def _view(clouds: Clouds, values: Array, centres: Array) -> tuple[float, float]:
    """Both clouds with their rims, and the signals as far as they leave those visible."""
    distance = abs(complex(*clouds.centres[1]) - complex(*clouds.centres[0]))
    rim = distance * max((STRAY_WIDTHS + 1) * float(np.max(clouds.widths)), 0.2)
    low, high = centres.min() - rim, centres.max() + rim
    return max(values.min(initial=low), 2 * low - high), min(values.max(initial=high), 2 * high - low)


def _histogram(ax: Any, clouds: Clouds, signals: Array, odd: Array) -> None:
    centres, counted, signals = np.array(clouds.centres)[:, 0], clouds.kind == "counts", signals.astype(float)
    low, high = _view(clouds, signals, centres)
    edges = np.linspace(low, high, _BINS + 1)
    if counted:
        step = np.ceil((high - max(low, 0)) / _BINS)
        edges = np.arange(np.floor(max(low, 0)), high + step + 1, step) - 0.5
    grid = np.linspace(edges[0], edges[-1], _GRID)
    outside = clouds.are_strays(grid.clip(0) if counted else grid)
    full_height = ax.get_xaxis_transform()
    ax.fill_between(
        grid, 0, 1, where=outside, color=_SHADE, lw=0, transform=full_height, label="outside both"
    )
    if len(signals):
        shown = signals.clip(edges[0], edges[-1])
        labels = ["shots", "in neither cloud"]
        ax.hist([shown[~odd], shown[odd]], edges, stacked=True, color=[GREY, _RED], label=labels)
        ax.set(yscale="log", ylabel="shots")
        ax.set_ylim(bottom=0.5)
    else:
        ax.set_yticks([])
    for state, color in enumerate((BLUE, ORANGE)):
        ax.axvline(centres[state], color=color, label=f"centre of {state}")
    ax.axvline(-clouds.offset / (clouds.slope[0] or np.nan), color="black", ls="--", lw=1, label="threshold")
    clipped = " (far ones at the edge)" * bool(((signals < edges[0]) | (signals > edges[-1])).any())
    ax.set(xlim=(edges[0], edges[-1]), xlabel=("count" if counted else "signal") + clipped)


def _scatter(ax: Any, clouds: Clouds, signals: Array, odd: Array) -> None:
    centres = np.array(clouds.centres)
    if len(signals) > _MOST_POINTS:
        # The same share of both kinds, so that strays look no more common than they are.
        picked = np.random.default_rng(0).permutation(len(signals))[:_MOST_POINTS]
        signals, odd = signals[picked], odd[picked]
    parts = (signals.real, signals.imag)
    views = np.array([_view(clouds, part, centres[:, axis]) for axis, part in enumerate(parts)])
    views = views.mean(1, keepdims=True) + np.ptp(views, axis=1).max() * np.array([-0.52, 0.52])
    x, y = np.meshgrid(*(np.linspace(low, high, _GRID) for low, high in views))
    ax.contourf(x, y, clouds.are_strays(x + 1j * y), [0.5, 1.5], colors=[_SHADE])
    ax.fill([], [], color=_SHADE, label="outside both")
    i, q = (part.clip(*view) for part, view in zip(parts, views, strict=True))
    if len(signals):
        ax.plot(i[~odd], q[~odd], ".", ms=2, mew=0, alpha=0.5, color=GREY, label="shots")
        ax.plot(i[odd], q[odd], ".", ms=4, mew=0, color=_RED, clip_on=False, label="in neither cloud")
    for state, color in enumerate((BLUE, ORANGE)):
        ax.plot(*centres[state], "P", ms=8, mec="white", color=color, label=f"centre of {state}")
    if slope := complex(*clouds.slope):
        middle = complex(*centres.mean(0))
        foot = middle - clouds.log_odds(np.array(middle)) * slope / abs(slope) ** 2
        ends = [(each.real, each.imag) for each in (foot, foot + 1j * slope / abs(slope) * np.ptp(views[0]))]
        ax.axline(*ends, color="black", ls="--", lw=1, label="threshold")
    clipped = " (far ones at the edge)" * bool((i + 1j * q != signals).any())
    ax.set(xlim=views[0], ylim=views[1], xlabel=f"I{clipped}", ylabel="Q", aspect="equal")
