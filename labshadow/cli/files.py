"""Describing and converting data: `labshadow info`, `report`, `import`, `export` and `ingest`."""

import itertools
import json
from pathlib import Path
from typing import Annotated, Any

import typer

import labshadow as ls
from labshadow._text import with_error
from labshadow.cli.common import (
    DataArgument,
    JsonOption,
    ObservableOption,
    ObservablesFileOption,
    ReadingOptions,
    SavedCalibration,
    print_table,
    say,
    with_option_groups,
)
from labshadow.cli.estimating import MethodOption
from labshadow.cli.schedules import BiasOption, parse_bias
from labshadow.errors import InputError, refuse_existing


@with_option_groups()
def info(data: DataArgument, reading: ReadingOptions, as_json: JsonOption = False) -> None:
    """Describe a run or a file: its settings, provenance and readout errors."""
    from labshadow._coordinates import as_lists
    from labshadow.data.store.directory import RunDirectory
    from labshadow.data.store.loading import load_head
    from labshadow.data.store.series import is_saved_series
    from labshadow.report.page import calibration_notes

    run = RunDirectory.open(data) if RunDirectory.is_at(data) and not is_saved_series(data) else None
    if run is not None and not run.arrived():
        raise InputError(f'No shots have arrived in {data} yet. See "labshadow status {data}".')
    # A run describes all of itself, so loading it refuses the options that would choose a part.
    choosing = reading.roles or reading.others.keys() - {"bit_order", "design"}
    run = None if run and run.manifest.coordinates else run
    whole = load_head(run) if run and not choosing else reading.load_any(data)
    facts, loaded = whole.summary(), whole[0] if isinstance(whole, ls.Series) else whole
    counts: dict[str, Any] = {"num_qubits": loaded.num_qubits, "num_settings": loaded.num_settings}
    counts["num_shots"] = whole.num_shots
    if isinstance(whole, ls.Series):
        counts |= {"num_points": len(whole), "coordinates": as_lists(whole.coordinates)}
    if run is not None:
        counts["num_settings"] = sum(chunk.settings for chunk in run.arrived())
        counts["num_shots"] = sum(chunk.shots for chunk in run.arrived())
        facts["settings"] = f"{counts['num_settings']:,}"
        facts["chunks"] = f"{len(run.arrived())} of {len(run.manifest.chunks)} arrived"
    notes = [*loaded.provenance.notes, *calibration_notes(loaded)]
    if as_json:
        calibrations = [each.to_record().model_dump(mode="json") for each in loaded.calibrations]
        source = loaded.provenance.model_dump(mode="json") | {"notes": notes}
        described = counts | {"kind": loaded.settings.kind, "design": loaded.design} | source
        typer.echo(json.dumps(described | {"calibrations": calibrations}, indent=1))
        return
    shots = f"{counts['num_shots']:,}"
    print_table(None, [*facts.items(), ("shots", shots), *(("note", note) for note in notes)])
    if loaded.calibration is not None:
        typer.echo()
        print_calibration(loaded.calibration)


def print_calibration(calibration: Any) -> None:
    """Each qubit's readout errors."""
    physical = calibration.origin.physical_qubits or [""] * calibration.num_qubits
    rows = []
    for qubit, rates in enumerate(zip(calibration.p1_given_0, calibration.p0_given_1, strict=True)):
        shown = map(with_error, rates, calibration.rate_stderr[qubit])
        rows.append((qubit, physical[qubit], *shown, "dead" * (qubit in calibration.dead_qubits)))
    print_table(["qubit", "physical", "p(1|0)", "p(0|1)", ""], rows)


@with_option_groups()
def report(
    data: DataArgument,
    reading: ReadingOptions,
    observable: ObservableOption = None,
    observables: ObservablesFileOption = None,
    method: MethodOption = None,
    out: Annotated[
        Path | None, typer.Option(help="A new file. By default report.html in the run, numbered if taken.")
    ] = None,
    overwrite: Annotated[bool, typer.Option("--overwrite", help="Replace that file if it exists.")] = False,
) -> None:
    """Write one self-contained HTML page about a run."""
    asked = reading.observables(observable, observables, data)
    loaded = reading.load_any(data)
    stem = data / "report" if data.is_dir() else data.with_name(f"{data.stem}-report")
    names = (Path(f"{stem}{f'-{number}' if number > 1 else ''}.html") for number in itertools.count(1))
    path = out or next(name for name in names if overwrite or not name.exists())
    say(
        f"Wrote {ls.report.write_report(loaded, path, asked or None, method or 'shadow', overwrite=overwrite)}"
    )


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
