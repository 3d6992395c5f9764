"""labshadow corrector: train the noise-aware corrector, apply it to a run, or describe it."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from labshadow.cli.common import (
    DataArgument,
    JsonOption,
    SeedOption,
    parse_qubits,
    print_estimates,
    print_table,
    read_target,
    say,
)
from labshadow.cli.posterior import (
    PRIORS,
    MaxRateOption,
    StrengthOption,
    TargetOption,
    make_prior,
)
from labshadow.cli.reading_options import ReadingOptions, with_reading_options
from labshadow.cli.schedules import ScheduleChoice
from labshadow.errors import InputError, refuse_existing

if TYPE_CHECKING:
    from labshadow.estimators.bayesian.priors import NoisyCircuit
    from labshadow.measurements.schedules import Schedule
    from labshadow.neural.corrector.corrector import Corrector

SCHEDULES = ("pauli", "haar", "clifford", "ghz", "tetrahedron", "cube")

ModelArgument = Annotated[Path, typer.Argument(metavar="MODEL", help="A file that `corrector train` wrote.")]


def train(
    out: Annotated[Path, typer.Option(help="A new file for the model, such as model.safetensors.")],
    prior: Annotated[
        str,
        typer.Option(
            help=f"One of {', '.join(PRIORS)}; or noisy-circuit, for a --target in Stim's format with noise."
        ),
    ],
    target: TargetOption = None,
    purity: Annotated[
        str | None, typer.Option(metavar="QUBITS", help='Learn the purity of these, such as "0,1", instead.')
    ] = None,
    num_qubits: Annotated[
        int | None, typer.Option(help="The register's size, if there is no target.")
    ] = None,
    max_strength: StrengthOption = None,
    max_rate: MaxRateOption = None,
    schedule: Annotated[str, typer.Option(help=f"One of {', '.join(SCHEDULES)}.")] = "pauli",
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
    from labshadow.neural.corrector.corrector import Corrector
    from labshadow.states.targets import as_target

    own = _circuit_prior(prior, target, spread, others=max_strength is not None or max_rate is not None)
    state = None if target is None else as_target(own.target if own else read_target(target), num_qubits)
    n = num_qubits if state is None else state.num_qubits
    if n is None or (state is None and purity is None):
        raise InputError("Give --target for a fidelity, or --purity with --target or --num-qubits.")
    task = (
        own or make_prior(prior, state, max_strength, max_rate),
        _schedule(schedule, n, settings, shots, twirl),
        calibration,
    )
    options: dict[str, Any] = {
        "min_settings": min_settings,
        "features": features,
        "output": output,
        "examples": examples,
        "epochs": epochs,
    }
    if purity is None:
        model = Corrector.for_fidelity(state, *task, seed, **options)
    else:
        model = Corrector.for_purity(parse_qubits(purity), *task, seed, **options)
    model.save(out)
    _describe(model)
    say(f"Saved {out}")


def _circuit_prior(
    name: str, target: Path | None, spread: float | None, *, others: bool
) -> "NoisyCircuit | None":
    from labshadow.estimators.bayesian.priors import NoisyCircuit

    if name != "noisy-circuit":
        if spread is not None:
            raise InputError("--spread applies only to the prior noisy-circuit.")
        return None
    if target is None or others:
        raise InputError(
            "The prior noisy-circuit takes its noise from --target, and no --max-rate or --max-strength."
        )
    return NoisyCircuit(read_target(target)) if spread is None else NoisyCircuit(read_target(target), spread)


@with_reading_options()
def apply(
    model: ModelArgument,
    data: DataArgument,
    as_json: JsonOption = False,
    *,
    reading: ReadingOptions,
) -> None:
    """Estimate a corrector's quantity from a run."""
    from labshadow.neural.corrector.corrector import Corrector

    print_estimates([Corrector.load(model).estimate(reading.load(data))], as_json)


def show(model: ModelArgument) -> None:
    """Say what a corrector was trained for, and how well it did."""
    from labshadow.neural.corrector.corrector import Corrector

    _describe(Corrector.load(model))


def _schedule(name: str, n: int, settings: int, shots: int, twirl: bool) -> "Schedule":
    from labshadow._arrays import as_choice

    kind = as_choice(name, "--schedule", SCHEDULES)
    return ScheduleChoice(kind, settings, shots, twirl=twirl).build(n)


def _describe(model: "Corrector") -> None:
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
