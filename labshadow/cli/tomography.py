"""The commands that fit a model of the state: `labshadow mps` and `nsqst`."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

import labshadow as ls
from labshadow.cli.common import (
    DataArgument,
    JsonOption,
    ObservableOption,
    ReadingOptions,
    SeedOption,
    given_options,
    in_panel,
    print_estimates,
    say,
    with_option_groups,
)
from labshadow.errors import InputError, refuse_existing

if TYPE_CHECKING:
    from labshadow.neural import NeuralState

ShadowsOption = Annotated[
    Path | None, typer.Option(help="Shots that the fit did not use, to judge the model by.")
]
_training, _fresh = in_panel("Training"), in_panel("Fresh shadows")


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
            measured = state.measured_fidelity(shadows)
            estimates.append(replace(measured, names=("fidelity on the given shadows",)))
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


@with_option_groups()
def mps_fit(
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
def mps_query(
    model: Annotated[Path, typer.Argument(metavar="MODEL", help="A file that `labshadow mps fit` wrote.")],
    asked: ModelQuestions,
    reading: ReadingOptions,
    shadows: ShadowsOption = None,
) -> None:
    """Predict observables and fidelities from a saved tensor train."""
    state = ls.FittedMPS.load(model)
    ls.caveats.issue(*state.notes)
    asked.report(state, asked.check(state.num_qubits), None if shadows is None else reading.load(shadows))


@dataclass
class Training:
    """The keywords that both fits take."""

    overlaps: Annotated[str | None, _training(help="auto, exact, sampled or sparse.")] = None
    steps: Annotated[int | None, _training(help="Optimiser steps per stage (400).")] = None
    restarts: Annotated[int | None, _training(help="The most further attempts (2).")] = None
    holdout: Annotated[float | None, _training(help="The share of the data kept out of training (0.2).")] = (
        None
    )
    width: Annotated[int | None, _training(help="The transformer's width (32).")] = None
    layers: Annotated[int | None, _training(help="The transformer's layers (2).")] = None
    device: Annotated[str | None, _training(help="A torch device (cpu).")] = None


@dataclass
class FreshShadows:
    """Shadows that are measured during training."""

    fresh: Annotated[Path | None, _fresh(help="Measure this circuit file again during training.")] = None
    fresh_out: Annotated[Path | None, _fresh(help="A new folder that keeps each batch as a run.")] = None
    fresh_settings: Annotated[int, _fresh(help="Cliffords per batch; there is one every 20 steps.")] = 100
    backend: Annotated[str, _fresh(help="Where to measure.")] = "auto"
    max_qpu_seconds: Annotated[float | None, _fresh(help="Refuse a batch whose estimate is above this.")] = (
        None
    )

    def batches(self, data: "ls.Dataset", seed: int | None) -> Callable[[int], "ls.Dataset"] | None:
        """What measures the batch with a given number, if any are wanted."""
        from labshadow._seeds import child_seed, resolve_seed

        if (self.fresh is None) != (self.fresh_out is None):
            raise InputError("--fresh and --fresh-out go together, so that no measured batch is lost.")
        if self.fresh is None or (folder := self.fresh_out) is None:
            return None
        refuse_existing(folder)
        preparation, root = ls.read_circuit(self.fresh), resolve_seed(seed)
        qubits = (data.provenance.schedule or {}).get("qubits")
        schedule = ls.CliffordSchedule(data.num_qubits, self.fresh_settings, qubits=qubits)
        return lambda index: ls.run(
            preparation,
            schedule,
            self.backend,
            calibrate=bool(data.calibrations),
            out=folder / f"batch-{index:04}",
            seed=child_seed(root, 7, index),
            max_qpu_seconds=self.max_qpu_seconds,
        )


@with_option_groups()
def nsqst_fit(
    data: DataArgument,
    out: Annotated[
        Path, typer.Option(help="The new model file. It holds the best model so far at all times.")
    ],
    asked: ModelQuestions,
    training: Training,
    more: FreshShadows,
    reading: ReadingOptions,
    pretraining: Annotated[
        Path | None, typer.Option(help="A run of local shots, such as Paulis or all Z, to start from.")
    ] = None,
    baseline: Annotated[bool, typer.Option("--nnqst", help="Fit the NNQST baseline to Pauli data.")] = False,
    seed: SeedOption = None,
) -> None:
    """Fit a neural state to Clifford shadows or local shots, and report its fidelity on held-out ones."""
    from labshadow.data.opening import one_state
    from labshadow.neural import fit_nnqst, fit_nsqst

    refuse_existing(out)
    dataset = reading.load(data)
    wanted = asked.check(dataset.num_qubits)
    options = given_options(**vars(training))
    if baseline:
        if pretraining or more.fresh:
            raise InputError("--pretraining and --fresh belong to NSQST. Drop them, or drop --nnqst.")
        state = fit_nnqst(dataset, seed, **options)
        state.save(out)
    else:
        options |= given_options(fresh=more.batches(dataset, seed))
        shots = None if pretraining is None else one_state(pretraining)
        state = fit_nsqst(dataset, seed, pretraining=shots, checkpoint=out, **options)
    say(f"Saved the model to {out}.")
    asked.report(state, wanted, None, seed=seed)
    if state.record.interrupted:
        raise typer.Exit(130)


@with_option_groups()
def nsqst_query(
    model: Annotated[Path, typer.Argument(metavar="MODEL", help="A file that `labshadow nsqst fit` wrote.")],
    asked: ModelQuestions,
    reading: ReadingOptions,
    shadows: ShadowsOption = None,
    seed: SeedOption = None,
) -> None:
    """Predict observables and fidelities from a saved neural state."""
    from labshadow.neural import NeuralState

    state = NeuralState.load(model)
    ls.caveats.issue(*state.notes)
    wanted = asked.check(state.num_qubits)
    asked.report(state, wanted, None if shadows is None else reading.load(shadows), seed=seed)
