"""labshadow posterior: Bayesian estimates from a run."""

from dataclasses import dataclass
from pathlib import Path
from typing import Annotated

import typer

import labshadow as ls
from labshadow.cli.common import (
    DataArgument,
    JsonOption,
    ObservableOption,
    PurityOption,
    SeedOption,
    given_options,
    parse_qubits,
    print_records,
    say,
    with_option_groups,
)
from labshadow.cli.reading_options import ReadingOptions
from labshadow.errors import InputError, refuse_existing

PRIORS = ("local-noise", "depolarized", "target-mixture", "haar-pure", "hilbert-schmidt", "bures")

PriorOption = Annotated[
    str,
    typer.Option(
        help=f"One of {', '.join(PRIORS)}. The first three need --target; the first suits hardware."
    ),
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
