"""Describing and converting data: `labshadow info`, `report`, `import`, `export` and `ingest`."""

import itertools
import json
from pathlib import Path
from typing import Annotated, Any

import typer

import labshadow as ls
from labshadow.cli.common import (
    DataArgument,
    JsonOption,
    ObservableOption,
    ObservablesFileOption,
    ReadingOptions,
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
    from labshadow.data.store.manifest import DETECTOR_VERSION
    from labshadow.data.store.series import is_saved_series
    from labshadow.report.facts import calibration_notes, shot_facts

    run = RunDirectory.open(data) if RunDirectory.is_at(data) and not is_saved_series(data) else None
    if run is not None and not run.arrived():
        raise InputError(f'No shots have arrived in {data} yet. See "labshadow status {data}".')
    # A run describes all of itself, so loading it refuses the options that would choose a part.
    run = None if run and (run.manifest.coordinates or reading.postselect) else run
    # The first chunk cannot speak for the losses and signals of the others.
    is_plain = run is not None and run.manifest.format_version < DETECTOR_VERSION and not reading.roles
    is_plain = is_plain and not reading.others.keys() - {"bit_order", "design"}
    whole = load_head(run) if run and is_plain else reading.load_any(data)
    points = whole.points if isinstance(whole, ls.Series) else [whole]
    facts, loaded = whole.summary(), points[0]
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
    shots_say = shot_facts(points)
    if as_json:
        calibrations = [each.to_record().model_dump(mode="json") for each in loaded.calibrations]
        source = loaded.provenance.model_dump(mode="json") | {"notes": notes}
        described = counts | {"kind": loaded.settings.kind, "design": loaded.design} | source
        typer.echo(json.dumps(described | {"facts": shots_say, "calibrations": calibrations}, indent=1))
        return
    shots = f"{counts['num_shots']:,}"
    print_table(None, [*facts.items(), ("shots", shots), *(("note", note) for note in notes)])
    typer.echo("".join(f"\n{fact}" for fact in shots_say), nl=bool(shots_say))
    if loaded.calibration is not None:
        typer.echo()
        print_calibration(loaded.calibration)


def print_calibration(calibration: Any) -> None:
    """Each qubit's readout errors, and whatever else was measured of it."""
    from labshadow.report.facts import calibration_facts, calibration_table

    print_table(*calibration_table(calibration))
    for fact in calibration_facts(calibration):
        typer.echo(fact)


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
    written = ls.report.write_report(loaded, path, asked or None, method or "shadow", overwrite=overwrite)
    say(f"Wrote {written}")


@with_option_groups(without=("postselect",))
def import_data(
    data: Annotated[
        list[Path], typer.Argument(metavar="DATA...", help="Files or runs of one state, which are merged.")
    ],
    out: Annotated[Path, typer.Option(help="A new directory for the run.")],
    reading: ReadingOptions,
    bias: BiasOption = None,
) -> None:
    """Make a run of your own files. Their format is detected."""
    refuse_existing(out)
    if len(data) == 1:
        merged = reading.load_any(data[0], probabilities=parse_bias(bias))
    else:
        first, *others = (reading.load(path, probabilities=parse_bias(bias)) for path in data)
        merged = first.merge(*others)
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


@with_option_groups(without=("design", "postselect"))
def ingest(
    run: Annotated[Path, typer.Argument(metavar="DIR", help="A directory from export-schedule.")],
    outcomes: Annotated[
        Path, typer.Argument(help="A table of setting, bitstring and count; or a workbook, JSON or arrays.")
    ],
    reading: ReadingOptions,
) -> None:
    """Add the measured outcomes to an exported schedule."""
    data = ls.ingest(run, outcomes, **reading.keywords())
    typer.echo(f"Saved {data!r} in {run}")
