"""The training plot of a neural state."""

import numpy as np
from matplotlib.figure import Figure

from labshadow import _files, _text
from labshadow.estimators.estimate import Estimate
from labshadow.estimators.tomography.plots import saved
from labshadow.neural.nsqst.training import FitRecord


def plot_training(record: FitRecord, path: _files.PathLike | None = None) -> Figure:
    """The training and validation scores of each attempt, the kept model, and the held-out interval."""
    figure = Figure(figsize=(7, 4.4), layout="constrained")
    axes = figure.subplots()
    places, offset = np.zeros(len(record.history)), 0
    for attempt in sorted({check.attempt for check in record.history}):
        own = [index for index, check in enumerate(record.history) if check.attempt == attempt]
        checks = [record.history[index] for index in own]
        steps, training, validation, stderr = np.array(
            [(offset + c.step, c.training, c.validation, c.validation_stderr) for c in checks]
        ).T
        hidden = "_" if attempt else ""  # Matplotlib leaves such labels out of the legend
        axes.plot(steps, training, "--", color="0.5", label=f"{hidden}training (optimistic)")
        axes.plot(steps, validation, color="C0", label=f"{hidden}validation ± 1 s.e. (chooses the model)")
        axes.fill_between(steps, validation - stderr, validation + stderr, color="C0", alpha=0.15, lw=0)
        if attempt:
            axes.axvline(offset, color="0.8", linewidth=1, label="restart" if attempt == 1 else "_")
        places[own], offset = steps, steps[-1]
    if record.kept is not None:
        kept = record.history[record.kept]
        axes.plot(places[record.kept], kept.validation, "o", color="C0", label="kept model")
    if (held := record.held_out) and record.by_fidelity:
        low, high = Estimate(held.value, held.stderr, held.dof).interval(0.95)
        label = f"held out: {_text.with_error(held.value, held.stderr)} (bar: 95%)"
        axes.errorbar(1.05 * offset, held.value, (high - low) / 2, fmt="C3s", capsize=4, label=label)
    score = "estimated fidelity" if record.by_fidelity else "log-likelihood per shot"
    title = f"{record.method.upper()} on {record.architecture.num_qubits} qubits"
    axes.set(xlabel="step", ylabel=score, title=title + ", too mixed for a pure state" * record.too_mixed)
    if record.history:
        figure.legend(loc="outside lower center", ncols=2, frameon=False)
    return saved(figure, path)
