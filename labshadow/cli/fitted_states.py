"""What the commands that fit a state share."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from labshadow.cli.common import print_records, say

if TYPE_CHECKING:
    from labshadow.data.dataset import Dataset
    from labshadow.estimators.estimate import Estimate
    from labshadow.estimators.tomography.train_model import FittedMPS
    from labshadow.neural.nsqst.state import NeuralState

TargetOption = Annotated[Path | None, typer.Option(help="A circuit file to compare the model with.")]
PlotOption = Annotated[Path | None, typer.Option(help="Write the fit's plot to this new .png, .pdf or .svg.")]


def check_questions(
    target: Path | None, observables: list[str] | None, plot: Path | None, num_qubits: int
) -> Any:
    """The target, after checking all that could otherwise fail once the fit is done."""
    from labshadow.algebra.observables import parse_observables
    from labshadow.cli.common import read_target
    from labshadow.estimators.tomography.plots import check_plot_path
    from labshadow.states.targets import as_target

    if plot is not None:
        check_plot_path(plot)
    if observables:
        parse_observables(observables, num_qubits)
    return None if target is None else as_target(read_target(target), num_qubits)


def report_model(
    state: "NeuralState | FittedMPS",
    target: Any,
    observables: list[str] | None,
    shadows: "Dataset | None",
    plot: Path | None,
    as_json: bool,
    **sampling: Any,
) -> None:
    """Print the held-out fidelity and whatever was asked. `sampling` goes to each prediction."""
    from dataclasses import replace

    estimates: list[Estimate] = []
    if state.held_out_fidelity is not None:
        estimates.append(state.held_out_fidelity)
    elif shadows is None:
        say("This model has no held-out fidelity. Judge it on other shots, with: query MODEL --shadows DATA")
    if shadows is not None:
        estimates.append(replace(state.measured_fidelity(shadows), names=("fidelity on the given shadows",)))
    if target is not None:
        estimates.append(
            replace(state.fidelity(target, **sampling), names=("model: fidelity with the target",))
        )
    if observables:
        predicted = state.expectation(observables, **sampling)
        estimates.append(replace(predicted, names=tuple(f"model: {name}" for name in predicted.names)))
    if plot is not None:
        state.plot(plot)
    notes = [*state.notes, *(note for estimate in estimates for note in estimate.notes)]
    if estimates or as_json:
        print_records([record for estimate in estimates for record in estimate.to_records()], notes, as_json)
    if not as_json and (target is not None or observables):
        say(
            'Rows marked "model" are predictions. Their intervals hold all that the held-out fidelity allows.'
        )
