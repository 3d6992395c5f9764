"""`labshadow mps fit` and `labshadow mps query`."""

from pathlib import Path
from typing import Annotated

import typer

from labshadow.cli.common import DataArgument, JsonOption, ObservableOption, SeedOption, say
from labshadow.cli.fitted_states import PlotOption, TargetOption, check_questions, report_model
from labshadow.cli.reading_options import ReadingOptions, with_reading_options
from labshadow.errors import refuse_existing, warn


@with_reading_options()
def fit(
    data: DataArgument,
    out: Annotated[Path, typer.Option(help="A new file for the model, such as state.npz.")],
    mixed: Annotated[bool, typer.Option("--mixed", help="Let the state be mixed.")] = False,
    max_bond: Annotated[int, typer.Option(help="The largest bond to try.")] = 8,
    holdout: Annotated[float, typer.Option(help="The share of the data kept out of training.")] = 0.2,
    target: TargetOption = None,
    observable: ObservableOption = None,
    plot: PlotOption = None,
    seed: SeedOption = None,
    as_json: JsonOption = False,
    *,
    reading: ReadingOptions,
) -> None:
    """Fit a tensor train to the shots of a local schedule, and judge it on held-out ones."""
    from labshadow.estimators.tomography.train_fit import fit_mps

    refuse_existing(out)
    dataset = reading.load(data)
    wanted = check_questions(target, observable, plot, dataset.num_qubits)
    state = fit_mps(dataset, seed, mixed=mixed, max_bond=max_bond, holdout=holdout)
    state.save(out)
    say(f"Saved the model, with a bond of {max(state.bonds, default=1)}, to {out}.")
    report_model(state, wanted, observable, None, plot, as_json)


@with_reading_options()
def query(
    model: Annotated[Path, typer.Argument(metavar="MODEL", help="A file that `labshadow mps fit` wrote.")],
    observable: ObservableOption = None,
    target: TargetOption = None,
    shadows: Annotated[
        Path | None, typer.Option(help="Shots that the fit did not use, to judge the model by.")
    ] = None,
    plot: PlotOption = None,
    as_json: JsonOption = False,
    *,
    reading: ReadingOptions,
) -> None:
    """Predict observables and fidelities from a saved tensor train."""
    from labshadow.estimators.tomography.train_model import FittedMPS

    state = FittedMPS.load(model)
    for note in state.notes:
        warn(note)
    wanted = check_questions(target, observable, plot, state.num_qubits)
    report_model(state, wanted, observable, None if shadows is None else reading.load(shadows), plot, as_json)
