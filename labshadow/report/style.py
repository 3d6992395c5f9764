"""What all plots share."""

from typing import Any

import numpy as np

from labshadow._arrays import Floats
from labshadow.estimators.estimate import Estimate

BLUE, ORANGE, GREY = "#1f6fb2", "#d9730d", "#8a8f98"
MOST_LINES = 8


def axes(ax: Any) -> Any:
    """These axes, or new ones."""
    if ax is None:
        import matplotlib.pyplot as plt

        ax = plt.subplots(layout="constrained")[1]
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def plain(text: str, most: int = 28) -> str:
    """A user's text, kept short and away from Matplotlib's mathematics."""
    return (text if len(text) <= most else f"{text[: most - 1]}…").replace("$", r"\$")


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
    return np.asarray(
        np.nan_to_num([estimate.value - low, high - estimate.value], posinf=0).reshape(2, -1).clip(0)
    )


def with_intervals(ax: Any, places: Any, estimate: Estimate, **style: Any) -> None:
    """Values with their 95% intervals, as a curve. One without a finite error bar leaves a gap."""
    values = np.where(np.isfinite(estimate.stderr), estimate.value, np.nan).ravel()
    ax.errorbar(places, values, half_widths(estimate), **({"fmt": "o-", "ms": 3, "lw": 1} | style))
