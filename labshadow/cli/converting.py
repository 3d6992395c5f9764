"""`labshadow import`, `export` and `ingest`."""

from pathlib import Path
from typing import Annotated

import typer

import labshadow as ls
from labshadow.cli.common import DataArgument, SavedCalibration, say, with_option_groups
from labshadow.cli.reading_options import ReadingOptions
from labshadow.cli.schedules import BiasOption, parse_bias
from labshadow.errors import refuse_existing


@with_option_groups()
def import_data(
    data: Annotated[
        list[Path], typer.Argument(metavar="DATA...", help="Files or runs of one state, which are merged.")
    ],
    out: Annotated[Path, typer.Option(help="A new directory for the run.")],
    calibration: SavedCalibration,
    reading: ReadingOptions,
    bias: BiasOption = None,
) -> None:
    """Make a run of your own files. Their format is detected."""
    refuse_existing(out)
    correction = calibration.keywords()
    if len(data) == 1:
        merged = reading.load_any(data[0], probabilities=parse_bias(bias))
    else:
        first, *others = (reading.load(path, probabilities=parse_bias(bias)) for path in data)
        merged = first.merge(*others)
    merged = merged.with_calibration(**correction) if correction else merged
    merged.save(out)
    typer.echo(f"Saved {merged!r} in {out}")


@with_option_groups()
def export(
    data: DataArgument,
    out: Annotated[Path, typer.Option(help="A new file.")],
    reading: ReadingOptions,
    format: Annotated[
        str | None, typer.Option(help="csv, npz, pennylane or huang. By default from the file's ending.")
    ] = None,
) -> None:
    """Write a run's shots for another tool."""
    reading.load_any(data).export(out, format)
    say(f"Wrote {out}")


@with_option_groups(without=("design",))
def ingest(
    run: Annotated[Path, typer.Argument(metavar="DIR", help="A directory from export-schedule.")],
    outcomes: Annotated[
        Path, typer.Argument(help="A table of setting, bitstring and count; or a workbook, JSON or arrays.")
    ],
    calibration: SavedCalibration,
    reading: ReadingOptions,
) -> None:
    """Add the measured outcomes to an exported schedule."""
    data = ls.ingest(run, outcomes, **calibration.keywords(), **reading.keywords())
    typer.echo(f"Saved {data!r} in {run}")
