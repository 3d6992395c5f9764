"""The plot of a fitted tensor train, and writing any fit's plot to a file."""

import io
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from labshadow import _files
from labshadow.errors import InputError, refuse_existing


def check_plot_path(path: _files.PathLike) -> str:
    """The image format of a path that is still free."""
    refuse_existing(Path(path))
    suffix = Path(path).suffix.lower()
    if suffix not in (".png", ".pdf", ".svg"):
        raise InputError(f"Plots are saved as .png, .pdf or .svg, so {path} needs one of those endings.")
    return suffix[1:]


def saved(figure: Figure, path: _files.PathLike | None) -> Figure:
    """The figure, after writing it to a new file if there is a path."""
    if path is not None:
        buffer = io.BytesIO()
        figure.savefig(buffer, format=check_plot_path(path), dpi=150)
        _files.write_bytes(path, buffer.getvalue())
    return figure


def plot_bonds(
    bonds: Sequence[int], trials: Sequence[tuple[int, float]], path: _files.PathLike | None
) -> Figure:
    """The bonds along the chain, and the validation score of each trial against the sum of its bonds."""
    figure = Figure(figsize=(8, 3.2), layout="constrained")
    chain, scores = figure.subplots(1, 2)
    chain.bar(np.arange(len(bonds)) + 0.5, bonds)
    chain.set(xlabel="qubit", ylabel="bond to the next qubit")
    if trials:
        scores.plot(*np.transpose(trials), "o", color="0.6", label="tried")
        scores.plot(*max(trials, key=lambda trial: trial[1]), "o", color="C0", label="chosen")
        scores.legend()
    scores.set(xlabel="sum of the bonds", ylabel="held-out log-likelihood per shot")
    for axis in (chain.xaxis, chain.yaxis, scores.xaxis):
        axis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    return saved(figure, path)
