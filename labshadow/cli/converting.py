"""`labshadow import`, `export` and `ingest`."""

from pathlib import Path
from typing import Annotated

import typer

from labshadow.cli.common import DataArgument, PhysicalQubitsOption, calibration_options, say
from labshadow.cli.reading_options import ReadingOptions, with_reading_options
from labshadow.cli.schedules import BiasOption, parse_bias
from labshadow.errors import refuse_existing

CalibrationOption = Annotated[Path | None, typer.Option(help="A saved calibration to attach.")]


@with_reading_options()
def import_data(
    data: Annotated[
        list[Path], typer.Argument(metavar="DATA...", help="Files or runs of one state, which are merged.")
    ],
    out: Annotated[Path, typer.Option(help="A new directory for the run.")],
    calibration: CalibrationOption = None,
    physical_qubits: PhysicalQubitsOption = None,
    bias: BiasOption = None,
    *,
    reading: ReadingOptions,
) -> None:
    """Make a run of your own files. Their format is detected."""
    refuse_existing(out)
    correction = calibration_options(calibration, physical_qubits)
    load = reading.load if len(data) > 1 else reading.load_any
    first, *others = (load(path, probabilities=parse_bias(bias)) for path in data)
    merged = first.merge(*others) if others else first
    merged = merged.with_calibration(**correction) if correction else merged
    merged.save(out)
    typer.echo(f"Saved {merged!r} in {out}")


@with_reading_options()
def export(
    data: DataArgument,
    out: Annotated[Path, typer.Option(help="A new file.")],
    format: Annotated[
        str | None, typer.Option(help="csv, npz, pennylane or huang. By default from the file's ending.")
    ] = None,
    *,
    reading: ReadingOptions,
) -> None:
    """Write a run's shots for another tool."""
    reading.load_any(data).export(out, format)
    say(f"Wrote {out}")


@with_reading_options(without=("design",))
def ingest(
    run: Annotated[Path, typer.Argument(metavar="DIR", help="A directory from export-schedule.")],
    outcomes: Annotated[
        Path, typer.Argument(help="A table of setting, bitstring and count; or a workbook, JSON or arrays.")
    ],
    calibration: CalibrationOption = None,
    physical_qubits: PhysicalQubitsOption = None,
    *,
    reading: ReadingOptions,
) -> None:
    """Add the measured outcomes to an exported schedule."""
    import labshadow as ls

    data = ls.ingest(run, outcomes, **calibration_options(calibration, physical_qubits), **reading.keywords())
    typer.echo(f"Saved {data!r} in {run}")
