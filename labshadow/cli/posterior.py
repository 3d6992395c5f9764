"""labshadow posterior: Bayesian estimates from a run."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from labshadow.cli.common import (
    DataArgument,
    JsonOption,
    ObservableOption,
    PurityOption,
    SeedOption,
    parse_qubits,
    print_records,
    read_target,
    say,
)
from labshadow.cli.reading_options import ReadingOptions, with_reading_options
from labshadow.errors import InputError, refuse_existing

if TYPE_CHECKING:
    from labshadow.estimators.bayesian.priors import Prior

PRIORS = ("local-noise", "depolarized", "target-mixture", "haar-pure", "hilbert-schmidt", "bures")

PriorOption = Annotated[
    str,
    typer.Option(
        help=f"One of {', '.join(PRIORS)}. The first three need --target; the first suits hardware."
    ),
]
MaxRateOption = Annotated[
    float | None,
    typer.Option(help="For local-noise: the most that a qubit's typical error can be; by default 0.05."),
]
TargetOption = Annotated[
    Path | None, typer.Option(metavar="CIRCUIT", help="Prepares the state to take the fidelity to.")
]
StrengthOption = Annotated[
    float | None, typer.Option(help="The most noise that a prior around the target allows; by default 1.")
]


def make_prior(name: str, target: object, max_strength: float | None, max_rate: float | None) -> "Prior":
    """The prior that the options describe."""
    from labshadow._arrays import as_choice
    from labshadow.estimators.bayesian import priors

    as_choice(name, "--prior", PRIORS)
    if max_strength is not None and name not in PRIORS[1:3]:
        raise InputError(f"--max-strength applies only to the priors {PRIORS[1]} and {PRIORS[2]}.")
    if max_rate is not None and name != PRIORS[0]:
        raise InputError(f"--max-rate applies only to the prior {PRIORS[0]}.")
    if name in PRIORS[:3]:
        if target is None:
            raise InputError(f"The {name} prior is centred on a state. Give its circuit with --target.")
        if name == "local-noise":
            return priors.LocalNoise(target) if max_rate is None else priors.LocalNoise(target, max_rate)
        centred = priors.Depolarized if name == "depolarized" else priors.TargetMixture
        return centred(target, 1.0 if max_strength is None else max_strength)
    if name == "bures":
        return priors.Bures()
    return priors.HaarPure() if name == "haar-pure" else priors.HilbertSchmidt()


@with_reading_options()
def posterior(
    data: DataArgument,
    prior: PriorOption,
    target: TargetOption = None,
    max_strength: StrengthOption = None,
    max_rate: MaxRateOption = None,
    observable: ObservableOption = None,
    purity: PurityOption = None,
    likelihood: Annotated[str, typer.Option(help="born, frobenius, or observables (those of -o).")] = "born",
    sampler: Annotated[str, typer.Option(help="hmc or pcn.")] = "hmc",
    chains: Annotated[int, typer.Option(help="The number of Markov chains.")] = 8,
    draws: Annotated[int | None, typer.Option(help="Kept states per chain; by default 250.")] = None,
    seed: SeedOption = None,
    as_json: JsonOption = False,
    out: Annotated[Path | None, typer.Option(help="Also save the posterior to this new .npz file.")] = None,
    *,
    reading: ReadingOptions,
) -> None:
    """Posterior means and credible intervals of a fidelity, observables and purities."""
    from labshadow.algebra.observables import parse_observables
    from labshadow.estimators.bayesian import inference as bayesian
    from labshadow.states.targets import as_target

    if not (target or observable or purity):
        raise InputError("Ask for something: --target, --observable or --purity.")
    if likelihood == "observables" and not observable:
        raise InputError("--likelihood observables needs at least one --observable.")
    if out is not None:
        refuse_existing(out)
    dataset = reading.load(data)
    state = None if target is None else as_target(read_target(target), dataset.num_qubits)
    observables = parse_observables(observable, dataset.num_qubits) if observable else None
    subsystems = [parse_qubits(text) for text in purity or ()]
    result = bayesian.posterior(
        dataset,
        make_prior(prior, state, max_strength, max_rate),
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
