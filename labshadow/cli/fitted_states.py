"""What the commands that fit a state share."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

import labshadow as ls
from labshadow.cli.common import JsonOption, ObservableOption, print_estimates, say

if TYPE_CHECKING:
    from labshadow.neural import NeuralState

ShadowsOption = Annotated[
    Path | None, typer.Option(help="Shots that the fit did not use, to judge the model by.")
]


@dataclass
class ModelQuestions:
    """What is asked of a fitted state."""

    target: Annotated[Path | None, typer.Option(help="A circuit file to compare the model with.")] = None
    observable: ObservableOption = None
    plot: Annotated[
        Path | None, typer.Option(help="Write the fit's plot to this new .png, .pdf or .svg.")
    ] = None
    as_json: JsonOption = False

    def check(self, num_qubits: int) -> Any:
        """The target, after checking all that could otherwise fail once the fit is done."""
        from labshadow.algebra.observables import parse_observables
        from labshadow.estimators.tomography.plots import check_plot_path
        from labshadow.states.targets import as_target

        if self.plot is not None:
            check_plot_path(self.plot)
        if self.observable:
            parse_observables(self.observable, num_qubits)
        return None if self.target is None else as_target(ls.read_circuit(self.target), num_qubits)

    def report(
        self, state: "NeuralState | ls.FittedMPS", target: Any, shadows: "ls.Dataset | None", **sampling: Any
    ) -> None:
        """Print the held-out fidelity and whatever was asked. `sampling` goes to each prediction."""
        estimates: list[ls.Estimate] = []
        if state.held_out_fidelity is not None:
            estimates.append(state.held_out_fidelity)
        elif shadows is None:
            say(
                "This model has no held-out fidelity. Judge it on other shots, with: query MODEL --shadows DATA"
            )
        if shadows is not None:
            estimates.append(
                replace(state.measured_fidelity(shadows), names=("fidelity on the given shadows",))
            )
        if target is not None:
            fidelity = state.fidelity(target, **sampling)
            estimates.append(replace(fidelity, names=("model: fidelity with the target",)))
        if self.observable:
            predicted = state.expectation(self.observable, **sampling)
            estimates.append(replace(predicted, names=tuple(f"model: {name}" for name in predicted.names)))
        if self.plot is not None:
            state.plot(self.plot)
        if estimates or self.as_json:
            print_estimates(estimates, self.as_json, state.notes)
        if not self.as_json and (target is not None or self.observable):
            say(
                'Rows marked "model" are predictions. Their intervals hold all that the held-out fidelity allows.'
            )
