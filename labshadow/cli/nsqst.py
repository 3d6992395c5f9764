"""`labshadow nsqst fit` and `labshadow nsqst query`."""

from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from labshadow.cli.common import (
    DataArgument,
    JsonOption,
    ObservableOption,
    SeedOption,
    load_data,
    read_target,
    say,
)
from labshadow.cli.fitted_states import PlotOption, TargetOption, check_questions, report_model
from labshadow.cli.reading_options import ReadingOptions, with_reading_options
from labshadow.errors import InputError, refuse_existing

if TYPE_CHECKING:
    from labshadow.data.dataset import Dataset

_TRAINING, _FRESH = "Training", "Fresh shadows"


def _training(text: str) -> Any:
    return typer.Option(help=text, rich_help_panel=_TRAINING, show_default=False)


def _fresh(text: str) -> Any:
    return typer.Option(help=text, rich_help_panel=_FRESH)


@with_reading_options()
def fit(
    data: DataArgument,
    out: Annotated[
        Path, typer.Option(help="The new model file. It holds the best model so far at all times.")
    ],
    pretraining: Annotated[
        Path | None, typer.Option(help="A run of local shots, such as Paulis or all Z, to start from.")
    ] = None,
    baseline: Annotated[bool, typer.Option("--nnqst", help="Fit the NNQST baseline to Pauli data.")] = False,
    target: TargetOption = None,
    observable: ObservableOption = None,
    plot: PlotOption = None,
    seed: SeedOption = None,
    as_json: JsonOption = False,
    overlaps: Annotated[str | None, _training("auto, exact, sampled or sparse.")] = None,
    steps: Annotated[int | None, _training("Optimiser steps per stage (400).")] = None,
    restarts: Annotated[int | None, _training("The most further attempts (2).")] = None,
    holdout: Annotated[float | None, _training("The share of the data kept out of training (0.2).")] = None,
    width: Annotated[int | None, _training("The transformer's width (32).")] = None,
    layers: Annotated[int | None, _training("The transformer's layers (2).")] = None,
    device: Annotated[str | None, _training("A torch device (cpu).")] = None,
    fresh: Annotated[Path | None, _fresh("Measure this circuit file again during training.")] = None,
    fresh_out: Annotated[Path | None, _fresh("A new folder that keeps each batch as a run.")] = None,
    fresh_settings: Annotated[int, _fresh("Cliffords per batch; there is one every 20 steps.")] = 100,
    backend: Annotated[str, _fresh("Where to measure.")] = "auto",
    max_qpu_seconds: Annotated[float | None, _fresh("Refuse a batch whose estimate is above this.")] = None,
    *,
    reading: ReadingOptions,
) -> None:
    """Fit a neural state to Clifford shadows or local shots, and report its fidelity on held-out ones."""
    from labshadow.neural.nsqst.from_bases import fit_nnqst
    from labshadow.neural.nsqst.from_shadows import fit_nsqst

    refuse_existing(out)
    dataset = reading.load(data)
    wanted = check_questions(target, observable, plot, dataset.num_qubits)
    options: dict[str, Any] = {"overlaps": overlaps, "steps": steps, "restarts": restarts, "holdout": holdout}
    options |= {"width": width, "layers": layers, "device": device}
    options = {name: value for name, value in options.items() if value is not None}
    if baseline:
        if pretraining or fresh:
            raise InputError("--pretraining and --fresh belong to NSQST. Drop them, or drop --nnqst.")
        state = fit_nnqst(dataset, seed, **options)
        state.save(out)
    else:
        if (fresh is None) != (fresh_out is None):
            raise InputError("--fresh and --fresh-out go together, so that no measured batch is lost.")
        if fresh is not None and fresh_out is not None:
            run_options = {"backend": backend, "max_qpu_seconds": max_qpu_seconds}
            options["fresh"] = _batches(dataset, fresh, fresh_out, fresh_settings, seed, run_options)
        shots = None if pretraining is None else load_data(pretraining)
        state = fit_nsqst(dataset, seed, pretraining=shots, checkpoint=out, **options)
    say(f"Saved the model to {out}.")
    report_model(state, wanted, observable, None, plot, as_json, seed=seed)
    if state.record.interrupted:
        raise typer.Exit(130)


@with_reading_options()
def query(
    model: Annotated[Path, typer.Argument(metavar="MODEL", help="A file that `labshadow nsqst fit` wrote.")],
    observable: ObservableOption = None,
    target: TargetOption = None,
    shadows: Annotated[
        Path | None, typer.Option(help="Shots that the fit did not use, to judge the model by.")
    ] = None,
    plot: PlotOption = None,
    seed: SeedOption = None,
    as_json: JsonOption = False,
    *,
    reading: ReadingOptions,
) -> None:
    """Predict observables and fidelities from a saved neural state."""
    from labshadow.errors import warn
    from labshadow.neural.nsqst.state import NeuralState

    state = NeuralState.load(model)
    for note in state.notes:
        warn(note)
    wanted = None if target is None else read_target(target)
    report_model(
        state,
        wanted,
        observable,
        None if shadows is None else reading.load(shadows),
        plot,
        as_json,
        seed=seed,
    )


def _batches(
    data: "Dataset", circuit: Path, folder: Path, settings: int, seed: int | None, options: dict[str, Any]
) -> Callable[[int], "Dataset"]:
    from labshadow._seeds import child_seed, resolve_seed
    from labshadow.experiment.api import run
    from labshadow.measurements.ensembles.clifford import CliffordSchedule

    refuse_existing(folder)
    preparation, root = read_target(circuit), resolve_seed(seed)
    schedule = CliffordSchedule(
        data.num_qubits, settings, qubits=(data.provenance.schedule or {}).get("qubits")
    )
    return lambda index: run(
        preparation,
        schedule,
        calibrate=bool(data.calibrations),
        out=folder / f"batch-{index:04}",
        seed=child_seed(root, 7, index),
        **options,
    )
