"""`labshadow tn-ice`: fit an estimator to one run, and apply it to later ones."""

import json
from pathlib import Path
from typing import Annotated, Any

import typer

from labshadow._text import with_error
from labshadow.cli.common import (
    DataArgument,
    JsonOption,
    ObservableOption,
    SeedOption,
    print_records,
    print_table,
    say,
)
from labshadow.cli.estimating import ObservablesFileOption
from labshadow.cli.reading_options import ReadingOptions, with_reading_options
from labshadow.errors import InputError, refuse_existing


@with_reading_options()
def fit(
    data: DataArgument,
    out: Annotated[Path, typer.Option(help="A new file for the estimator, such as energy.npz.")],
    observable: ObservableOption = None,
    observables: ObservablesFileOption = None,
    bond_dimension: Annotated[
        int | None, typer.Option(help="By default 8 more than the observable's.")
    ] = None,
    penalty: Annotated[float | None, typer.Option(help="Such as 0.999, to allow a little bias.")] = None,
    sweeps: Annotated[int | None, typer.Option(help="The most sweeps in each stage.")] = None,
    damping: Annotated[float | None, typer.Option(help="The share of each step taken on the shots.")] = None,
    state_bond: Annotated[int | None, typer.Option(help="The bond of the fitted state; 0 for none.")] = None,
    seed: SeedOption = 0,
    as_json: JsonOption = False,
    *,
    reading: ReadingOptions,
) -> None:
    """Fit a low-variance estimator of one observable to DATA, and save it for later runs."""
    from labshadow.estimators.duals.tn_ice.estimator import TNICE

    asked = reading.observables(observable, observables, data)
    if len(asked) != 1:
        raise InputError(
            f"Give exactly one observable, with --observable or --observables, not {len(asked)}."
        )
    refuse_existing(out)
    given = {"bond_dimension": bond_dimension, "penalty": penalty, "sweeps": sweeps, "damping": damping}
    options: dict[str, Any] = {k: v for k, v in {**given, "state_bond": state_bond}.items() if v is not None}
    dataset = reading.load(data)
    estimator = TNICE.fit(dataset, asked, seed=seed, **options)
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


@with_reading_options()
def apply(
    estimator: Annotated[
        Path, typer.Argument(metavar="ESTIMATOR", help="A file from `labshadow tn-ice fit`.")
    ],
    data: DataArgument,
    bounds: Annotated[
        bool, typer.Option("--bounds", help="Also give the 95% Chebyshev and median-of-means bounds.")
    ] = False,
    as_json: JsonOption = False,
    *,
    reading: ReadingOptions,
) -> None:
    """Estimate a saved estimator's observable on DATA, which its fit has not seen."""
    from labshadow.estimators.duals.tn_ice.estimator import TNICE

    fitted = TNICE.load(estimator)
    estimate = fitted.estimate(reading.load(data))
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
