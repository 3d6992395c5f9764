"""The commands that fit a state or a model: `labshadow posterior`, `corrector`, `mps` and `nsqst`."""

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
    PurityOption,
    ReadingOptions,
    SeedOption,
    given_options,
    in_panel,
    parse_qubits,
    print_estimates,
    print_records,
    print_table,
    say,
    with_option_groups,
)
from labshadow.cli.schedules import ScheduleChoice
from labshadow.errors import InputError, refuse_existing

if TYPE_CHECKING:
    from labshadow.neural import Corrector, NeuralState

PRIORS = ("local-noise", "depolarized", "target-mixture", "haar-pure", "hilbert-schmidt", "bures")

PriorOption = Annotated[
    str,
    typer.Option(
        help=f"One of {', '.join(PRIORS)}. The first three need --target; the first suits hardware."
    ),
]
_CORRECTOR_SCHEDULES = ("pauli", "haar", "clifford", "ghz", "tetrahedron", "cube")

CorrectorArgument = Annotated[
    Path, typer.Argument(metavar="MODEL", help="A file that `corrector train` wrote.")
]
ShadowsOption = Annotated[
    Path | None, typer.Option(help="Shots that the fit did not use, to judge the model by.")
]
_training, _fresh = in_panel("Training"), in_panel("Fresh shadows")


@dataclass
class PriorOptions:
    """The state that a prior is centred on, and how much noise it allows."""

    target: Annotated[
        Path | None, typer.Option(metavar="CIRCUIT", help="Prepares the state to take the fidelity to.")
    ] = None
    max_strength: Annotated[
        float | None, typer.Option(help="The most noise that a prior around the target allows; by default 1.")
    ] = None
    max_rate: Annotated[
        float | None,
        typer.Option(help="For local-noise: the most that a qubit's typical error can be; by default 0.05."),
    ] = None

    def build(self, name: str, state: object) -> "ls.priors.Prior":
        """The prior of this name. `state` is the target, read from its file."""
        from labshadow._arrays import as_choice

        as_choice(name, "--prior", PRIORS)
        if self.max_strength is not None and name not in PRIORS[1:3]:
            raise InputError(f"--max-strength applies only to the priors {PRIORS[1]} and {PRIORS[2]}.")
        if self.max_rate is not None and name != PRIORS[0]:
            raise InputError(f"--max-rate applies only to the prior {PRIORS[0]}.")
        if name in PRIORS[:3]:
            if state is None:
                raise InputError(f"The {name} prior is centred on a state. Give its circuit with --target.")
            if name == "local-noise":
                return ls.priors.LocalNoise(state, **given_options(max_rate=self.max_rate))
            centred = ls.priors.Depolarized if name == "depolarized" else ls.priors.TargetMixture
            return centred(state, 1.0 if self.max_strength is None else self.max_strength)
        if name == "bures":
            return ls.priors.Bures()
        return ls.priors.HaarPure() if name == "haar-pure" else ls.priors.HilbertSchmidt()


@with_option_groups()
def posterior(
    data: DataArgument,
    prior: PriorOption,
    around: PriorOptions,
    reading: ReadingOptions,
    observable: ObservableOption = None,
    purity: PurityOption = None,
    likelihood: Annotated[str, typer.Option(help="born, frobenius, or observables (those of -o).")] = "born",
    sampler: Annotated[str, typer.Option(help="hmc or pcn.")] = "hmc",
    chains: Annotated[int, typer.Option(help="The number of Markov chains.")] = 8,
    draws: Annotated[int | None, typer.Option(help="Kept states per chain; by default 250.")] = None,
    seed: SeedOption = None,
    as_json: JsonOption = False,
    out: Annotated[Path | None, typer.Option(help="Also save the posterior to this new .npz file.")] = None,
) -> None:
    """Posterior means and credible intervals of a fidelity, observables and purities."""
    from labshadow.algebra.observables import parse_observables
    from labshadow.states.targets import as_target

    if not (around.target or observable or purity):
        raise InputError("Ask for something: --target, --observable or --purity.")
    if likelihood == "observables" and not observable:
        raise InputError("--likelihood observables needs at least one --observable.")
    if out is not None:
        refuse_existing(out)
    dataset = reading.load(data)
    state = None if around.target is None else as_target(ls.read_circuit(around.target), dataset.num_qubits)
    observables = parse_observables(observable, dataset.num_qubits) if observable else None
    subsystems = [parse_qubits(text) for text in purity or ()]
    result = ls.posterior(
        dataset,
        around.build(prior, state),
        seed,
        likelihood=likelihood,
        observables=observables if likelihood == "observables" else None,
        sampler=sampler,
        chains=chains,
        draws=draws,
    )
    if out is not None:
        result.save(out)
    estimates = [] if state is None else [result.fidelity(state)]
    estimates += [] if observables is None else [result.expectation(observables)]
    estimates += [result.purity(qubits) for qubits in subsystems]
    quality = {"r_hat": result.r_hat, "effective_sample_size": result.effective_sample_size}
    records = [{**record, **quality} for estimate in estimates for record in estimate.to_records()]
    if not as_json:
        say(repr(result)[1:-1])
    print_records(records, [note for estimate in estimates for note in estimate.notes], as_json)


@with_option_groups()
def corrector_train(
    out: Annotated[Path, typer.Option(help="A new file for the model, such as model.safetensors.")],
    prior: Annotated[
        str,
        typer.Option(
            help=f"One of {', '.join(PRIORS)}; or noisy-circuit, for a --target in Stim's format with noise."
        ),
    ],
    around: PriorOptions,
    purity: Annotated[
        str | None, typer.Option(metavar="QUBITS", help='Learn the purity of these, such as "0,1", instead.')
    ] = None,
    num_qubits: Annotated[
        int | None, typer.Option(help="The register's size, if there is no target.")
    ] = None,
    schedule: Annotated[str, typer.Option(help=f"One of {', '.join(_CORRECTOR_SCHEDULES)}.")] = "pauli",
    settings: Annotated[int, typer.Option(help="The most settings that the data will have.")] = 100,
    min_settings: Annotated[int | None, typer.Option(help="The fewest; by default a tenth.")] = None,
    shots: Annotated[int, typer.Option(help="Shots per setting.")] = 1,
    twirl: Annotated[bool, typer.Option("--twirl", help="The data will have a readout twirl.")] = False,
    calibration: Annotated[
        Path | None, typer.Option(help="A calibration's .json file, or a run that holds a calibration.")
    ] = None,
    features: Annotated[
        str, typer.Option(help="auto, checks, likelihood, or the paper's encoding: paper.")
    ] = "auto",
    output: Annotated[str, typer.Option(help="residual or direct.")] = "residual",
    examples: Annotated[
        int | None, typer.Option(help="Simulated experiments; by default up to 24,000.")
    ] = None,
    epochs: Annotated[
        int | None, typer.Option(help="The most passes over them; by default 6, or 24 for checks.")
    ] = None,
    seed: SeedOption = None,
    spread: Annotated[
        float | None,
        typer.Option(help="For noisy-circuit: the factor by which its rates may be off; by default 2."),
    ] = None,
) -> None:
    """Train a corrector on simulated experiments with the lab's own readout noise."""
    refuse_existing(out)
    from labshadow._arrays import as_choice
    from labshadow.neural import Corrector
    from labshadow.states.targets import as_target

    own, target = _circuit_prior(prior, around, spread), around.target
    state = None if target is None else as_target(own.target if own else ls.read_circuit(target), num_qubits)
    n = num_qubits if state is None else state.num_qubits
    if n is None or (state is None and purity is None):
        raise InputError("Give --target for a fidelity, or --purity with --target or --num-qubits.")
    choice = ScheduleChoice(
        as_choice(schedule, "--schedule", _CORRECTOR_SCHEDULES), settings, shots, twirl=twirl
    )
    task = (own or around.build(prior, state), choice.build(n), calibration)
    options = given_options(min_settings=min_settings, examples=examples, epochs=epochs)
    options |= {"features": features, "output": output}
    if purity is None:
        model = Corrector.for_fidelity(state, *task, seed, **options)
    else:
        model = Corrector.for_purity(parse_qubits(purity), *task, seed, **options)
    model.save(out)
    _describe_corrector(model)
    say(f"Saved {out}")


def _circuit_prior(name: str, around: PriorOptions, spread: float | None) -> "ls.priors.NoisyCircuit | None":
    if name != "noisy-circuit":
        if spread is not None:
            raise InputError("--spread applies only to the prior noisy-circuit.")
        return None
    if around.target is None or around.max_strength is not None or around.max_rate is not None:
        raise InputError(
            "The prior noisy-circuit takes its noise from --target, and no --max-rate or --max-strength."
        )
    return ls.priors.NoisyCircuit(ls.read_circuit(around.target), **given_options(spread=spread))


@with_option_groups()
def corrector_apply(
    model: CorrectorArgument, data: DataArgument, reading: ReadingOptions, as_json: JsonOption = False
) -> None:
    """Estimate a corrector's quantity from a run."""
    from labshadow.neural import Corrector

    print_estimates([Corrector.load(model).estimate(reading.load(data))], as_json)


def corrector_show(model: CorrectorArgument) -> None:
    """Say what a corrector was trained for, and how well it did."""
    from labshadow.neural import Corrector

    _describe_corrector(Corrector.load(model))


def _describe_corrector(model: "Corrector") -> None:
    plan, report = model.task.schedule, model.report
    errors = {"corrector": report.corrector, "shadow": report.shadow, "prior mean": report.prior_mean}
    rows = [
        ("quantity", model.task.name),
        ("prior", model.record.task.prior.description),
        ("schedule", f"{plan.name} on {plan.num_qubits} qubits"),
        ("settings × shots", f"{plan.min_settings} to {plan.settings} × {plan.shots}"),
        ("readout noise", repr(model.task.calibration)[1:-1] if model.task.calibration else "none"),
        ("training", f"{report.examples:,} experiments, {report.epochs} epochs, seed {report.seed}"),
        *((f"rms error of the {name}", f"{error**0.5:.4f}") for name, error in errors.items()),
    ]
    print_table(None, rows)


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
