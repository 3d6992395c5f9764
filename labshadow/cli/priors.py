"""The commands that start from a prior: `labshadow posterior` and `corrector`."""

from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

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
    from labshadow.neural import Corrector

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
        if self.max_strength is not None and name not in ("depolarized", "target-mixture"):
            raise InputError("--max-strength applies only to the priors depolarized and target-mixture.")
        if self.max_rate is not None and name != "local-noise":
            raise InputError("--max-rate applies only to the prior local-noise.")
        if name in ("local-noise", "depolarized", "target-mixture"):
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
