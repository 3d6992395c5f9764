"""`labshadow mps fit` and `labshadow mps query`."""

from pathlib import Path
from typing import Annotated

import typer

import labshadow as ls
from labshadow.cli.common import DataArgument, SeedOption, say, with_option_groups
from labshadow.cli.fitted_states import ModelQuestions, ShadowsOption
from labshadow.cli.reading_options import ReadingOptions
from labshadow.errors import refuse_existing


@with_option_groups()
def fit(
    data: DataArgument,
    out: Annotated[Path, typer.Option(help="A new file for the model, such as state.npz.")],
    asked: ModelQuestions,
    reading: ReadingOptions,
    mixed: Annotated[bool, typer.Option("--mixed", help="Let the state be mixed.")] = False,
    max_bond: Annotated[int, typer.Option(help="The largest bond to try.")] = 8,
    holdout: Annotated[float, typer.Option(help="The share of the data kept out of training.")] = 0.2,
    seed: SeedOption = None,
) -> None:
    """Fit a tensor train to the shots of a local schedule, and judge it on held-out ones."""
    refuse_existing(out)
    dataset = reading.load(data)
    wanted = asked.check(dataset.num_qubits)
    state = ls.fit_mps(dataset, seed, mixed=mixed, max_bond=max_bond, holdout=holdout)
    state.save(out)
    say(f"Saved the model, with a bond of {max(state.bonds, default=1)}, to {out}.")
    asked.report(state, wanted, None)


@with_option_groups()
def query(
    model: Annotated[Path, typer.Argument(metavar="MODEL", help="A file that `labshadow mps fit` wrote.")],
    asked: ModelQuestions,
    reading: ReadingOptions,
    shadows: ShadowsOption = None,
) -> None:
    """Predict observables and fidelities from a saved tensor train."""
    state = ls.FittedMPS.load(model)
    ls.caveats.issue(*state.notes)
    asked.report(state, asked.check(state.num_qubits), None if shadows is None else reading.load(shadows))
