"""`labshadow import`, `export` and `ingest`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from labshadow.cli.common import BitOrderOption, DataArgument, DesignOption, load_data, say
from labshadow.cli.schedules import BiasOption, parse_bias
from labshadow.errors import refuse_existing

if TYPE_CHECKING:
    from labshadow.calibration import ReadoutCalibration

CalibrationOption = Annotated[Path | None, typer.Option(help="A saved calibration to attach.")]


def _calibration(path: Path | None) -> "ReadoutCalibration | None":
    from labshadow.calibration import ReadoutCalibration

    return ReadoutCalibration.load(path) if path else None


def import_data(
    data: Annotated[
        list[Path], typer.Argument(metavar="DATA...", help="Files or runs of one state, which are merged.")
    ],
    out: Annotated[Path, typer.Option(help="A new directory for the run.")],
    calibration: CalibrationOption = None,
    bit_order: BitOrderOption = None,
    design: DesignOption = None,
    bias: BiasOption = None,
) -> None:
    """Make a run of your own files. Their format is detected."""
    refuse_existing(out)
    first, *others = (
        load_data(path, bit_order=bit_order, design=design, probabilities=parse_bias(bias)) for path in data
    )
    merged = first.merge(*others) if others else first
    merged = merged.with_calibration(_calibration(calibration)) if calibration else merged
    merged.save(out)
    typer.echo(f"Saved {merged!r} in {out}")


def export(
    data: DataArgument,
    out: Annotated[Path, typer.Option(help="A new file.")],
    format: Annotated[
        str | None, typer.Option(help="csv, npz, pennylane or huang. By default from the file's ending.")
    ] = None,
    bit_order: BitOrderOption = None,
    design: DesignOption = None,
) -> None:
    """Write a run's shots for another tool."""
    load_data(data, bit_order=bit_order, design=design).export(out, format)
    say(f"Wrote {out}")


def ingest(
    run: Annotated[Path, typer.Argument(metavar="DIR", help="A directory from export-schedule.")],
    outcomes: Annotated[
        Path, typer.Argument(help="A table of setting, bitstring and count; or JSON, npy or npz.")
    ],
    calibration: CalibrationOption = None,
    bit_order: BitOrderOption = None,
) -> None:
    """Add the measured outcomes to an exported schedule."""
    import labshadow as ls

    typer.echo(
        f"Saved {ls.ingest(run, outcomes, bit_order=bit_order, calibration=_calibration(calibration))!r} in {run}"
    )
