"""`labshadow tn-ice`: fit an estimator to one run, and apply it to later ones."""

import json
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated

import typer

import labshadow as ls
from labshadow._text import with_error
from labshadow.cli.common import (
    DataArgument,
    JsonOption,
    ObservableOption,
    ObservablesFileOption,
    SeedOption,
    given_options,
    in_panel,
    print_records,
    print_table,
    say,
    with_option_groups,
)
from labshadow.cli.reading_options import ReadingOptions
from labshadow.errors import InputError, refuse_existing

_option = in_panel("Options of TN-ICE")


@dataclass
class TNICEOptions:
    """The keywords of `TNICE.fit`, under their names there."""

    max_bond: Annotated[
        int | None,
        _option(
            "--max-bond",
            "--bond-dimension",
            help="The bond of the coefficients; by default 8 more than the observable's.",
        ),
    ] = None
    penalty: Annotated[float | None, _option(help="Such as 0.999, to allow a little bias.")] = None
    sweeps: Annotated[int | None, _option("--passes", "--sweeps", help="The most passes in each stage.")] = (
        None
    )
    damping: Annotated[float | None, _option(help="The share of each step taken on the shots.")] = None
    state_bond: Annotated[int | None, _option(help="The bond of the fitted state; 0 for none.")] = None


@with_option_groups()
def fit(
    data: DataArgument,
    out: Annotated[Path, typer.Option(help="A new file for the estimator, such as energy.npz.")],
    options: TNICEOptions,
    reading: ReadingOptions,
    observable: ObservableOption = None,
    observables: ObservablesFileOption = None,
    seed: SeedOption = 0,
    as_json: JsonOption = False,
) -> None:
    """Fit a low-variance estimator of one observable to DATA, and save it for later runs."""
    asked = reading.observables(observable, observables, data)
    if len(asked) != 1:
        raise InputError(
            f"Give exactly one observable, with --observable or --observables, not {len(asked)}."
        )
    refuse_existing(out)
    estimator = ls.TNICE.fit(reading.load(data), asked, seed=seed, **given_options(**vars(options)))
    estimator.save(out)
    facts = {
        key: getattr(estimator, key)
        for key in ("name", "fell_back", "bond_dimension", "reconstruction_error")
    }
    if as_json:
        typer.echo(json.dumps({**facts, "variances": estimator.variances, "path": str(out)}, indent=1))
        return
    rows = [(method, f"{variance:.4g}") for method, variance in estimator.variances.items()]
    print_table(["method", "held-out variance per shot"], rows)
    say(f"Reconstruction error {estimator.reconstruction_error:.1e}. Saved {out}.")


@with_option_groups()
def apply(
    estimator: Annotated[
        Path, typer.Argument(metavar="ESTIMATOR", help="A file from `labshadow tn-ice fit`.")
    ],
    data: DataArgument,
    reading: ReadingOptions,
    bounds: Annotated[
        bool, typer.Option("--bounds", help="Also give the 95% Chebyshev and median-of-means bounds.")
    ] = False,
    as_json: JsonOption = False,
) -> None:
    """Estimate a saved estimator's observable on DATA, which its fit has not seen."""
    estimate = ls.TNICE.load(estimator).estimate(reading.load(data))
    (record,) = estimate.to_records()
    if bounds:
        median, radius = map(float, estimate.median_of_means())
        half = estimate.chebyshev_interval()[1] - estimate.value
        record |= {"chebyshev_radius": half, "median_of_means": median, "median_of_means_radius": radius}
    print_records([record], estimate.notes, as_json)
    if not as_json:
        typer.echo(f"reconstruction error: {estimate.reconstruction_error:.1e}")
    if bounds and not as_json:
        typer.echo(f"Chebyshev, 95%: {with_error(estimate.value, half)}")
        typer.echo(f"median of means, 95%: {with_error(median, radius)}")
