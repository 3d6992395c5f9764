"""labshadow corrector: train the noise-aware corrector, apply it to a run, or describe it."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

import labshadow as ls
from labshadow.cli.common import (
    DataArgument,
    JsonOption,
    SeedOption,
    given_options,
    parse_qubits,
    print_estimates,
    print_table,
    say,
    with_option_groups,
)
from labshadow.cli.posterior import PRIORS, PriorOptions
from labshadow.cli.reading_options import ReadingOptions
from labshadow.cli.schedules import ScheduleChoice
from labshadow.errors import InputError, refuse_existing

if TYPE_CHECKING:
    from labshadow.neural import Corrector

SCHEDULES = ("pauli", "haar", "clifford", "ghz", "tetrahedron", "cube")

ModelArgument = Annotated[Path, typer.Argument(metavar="MODEL", help="A file that `corrector train` wrote.")]


@with_option_groups()
def train(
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
    from labshadow._arrays import as_choice
    from labshadow.neural import Corrector
    from labshadow.states.targets import as_target

    own, target = _circuit_prior(prior, around, spread), around.target
    state = None if target is None else as_target(own.target if own else ls.read_circuit(target), num_qubits)
    n = num_qubits if state is None else state.num_qubits
    if n is None or (state is None and purity is None):
        raise InputError("Give --target for a fidelity, or --purity with --target or --num-qubits.")
    choice = ScheduleChoice(as_choice(schedule, "--schedule", SCHEDULES), settings, shots, twirl=twirl)
    task = (own or around.build(prior, state), choice.build(n), calibration)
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
def apply(
    model: ModelArgument, data: DataArgument, reading: ReadingOptions, as_json: JsonOption = False
) -> None:
    """Estimate a corrector's quantity from a run."""
    from labshadow.neural import Corrector

    print_estimates([Corrector.load(model).estimate(reading.load(data))], as_json)


def show(model: ModelArgument) -> None:
    """Say what a corrector was trained for, and how well it did."""
    from labshadow.neural import Corrector

    _describe(Corrector.load(model))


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
