"""The audit as one picture: questions down, schedules and shapes across."""

import itertools

import numpy as np
from cells import LEVEL
from experiments import SHAPES, schedule_variants
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from questions import QUESTIONS
from scipy.stats import binom

VERDICTS = {
    "not drawn": "#ffffff",
    "refused": "#c9cdd3",
    "covers, and warns in under 5%": "#1f6fb2",
    "warns in 5 to 50%": "#9cc7e8",
    "warns in over 50%": "#f3d27a",
    "over 8% miss without a warning": "#c0272d",
}


def verdict(cells):
    """The place in `VERDICTS` of some cells together. One that misses silently marks them all."""
    answered = [cell for cell in cells if not cell.refused]
    if not answered:
        return int(bool(cells))
    count = sum(int(cell.answered.sum()) for cell in answered)
    pooled = binom.sf(sum(cell.silent_misses for cell in answered) - 1, count, 0.08)
    if pooled < LEVEL or any("silent misses" in cell.faults() for cell in answered):
        return 5
    warns = np.mean([np.mean(np.array(cell.warned)[cell.answered]) for cell in answered])
    return 2 + int(warns > 0.05) + int(warns > 0.5)


def draw(cells, path):
    schedules, groups = schedule_variants(), {}
    for cell in cells:
        key = cell.question, cell.experiment["schedule"], tuple(cell.experiment["shape"])
        groups.setdefault(key, []).append(cell)
    columns = list(itertools.product(schedules, SHAPES))
    grid = [[verdict(groups.get((name, *column), [])) for column in columns] for name in QUESTIONS]
    figure = Figure(figsize=(11, 11.5), layout="constrained")
    ax = figure.subplots()
    ax.pcolormesh(grid, cmap=ListedColormap(list(VERDICTS.values())), vmin=-0.5, vmax=5.5, ec="white", lw=0.4)
    ax.invert_yaxis()
    ax.set_yticks(np.arange(len(QUESTIONS)) + 0.5, list(QUESTIONS), fontsize=8)
    shapes = [f"{settings:,} × {shots:,}" for _, (settings, shots) in columns]
    ax.set_xticks(np.arange(len(columns)) + 0.5, shapes, rotation=90, fontsize=7)
    ax.set_xlabel("settings × shots")
    top = ax.secondary_xaxis("top")
    names = [name.replace("Schedule", "").replace(" ", "\n") for name in schedules]
    top.set_xticks(len(SHAPES) * (np.arange(len(schedules)) + 0.5), names, fontsize=8)
    for edge in range(len(SHAPES), len(columns), len(SHAPES)):
        ax.axvline(edge, color="white", lw=4)
    ax.tick_params(length=0)
    top.tick_params(length=0)
    for spine in [*ax.spines.values(), *top.spines.values()]:
        spine.set_visible(False)
    handles = [Patch(fc=colour, ec="#8a8f98", label=label) for label, colour in VERDICTS.items()]
    figure.legend(handles=handles, loc="outside lower center", ncols=3, frameon=False, fontsize=9)
    figure.savefig(path, dpi=100)
