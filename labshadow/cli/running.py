"""`labshadow run`, `resume`, `status`, `cancel` and `calibrate`."""

import json
from dataclasses import asdict, astuple
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

import labshadow as ls
from labshadow.cli.common import (
    JsonOption,
    SchedulerOption,
    SeedOption,
    given_options,
    parse_pairs,
    parse_qubits,
    print_records,
    print_table,
    say,
    with_option_groups,
)
from labshadow.cli.describing import print_calibration
from labshadow.cli.questions import Questions
from labshadow.cli.running_options import (
    Account,
    Budget,
    CalibrationChoice,
    Device,
    GroupOption,
    SeriesChoice,
)
from labshadow.cli.schedules import ScheduleChoice, register_size
from labshadow.errors import InputError, refuse_existing

if TYPE_CHECKING:
    from labshadow.data.store.directory import RunDirectory
    from labshadow.experiment.monitoring import RunStatus

RunArgument = Annotated[Path, typer.Argument(metavar="DIR", help="The run's directory.")]
BackendOption = Annotated[
    str,
    typer.Option(
        help="auto, statevector, stim, mps, aer, a name such as fake_manila or ibm_fez, an installed backend's name, "
        "or MODULE:FACTORY."
    ),
]
SameBackendOption = Annotated[
    str | None, typer.Option(metavar="MODULE:FACTORY", help="The run's backend, if it was named in this way.")
]
WaitOption = Annotated[bool, typer.Option("--wait/--no-wait", help="Whether to wait for queued jobs.")]


@with_option_groups()
def run(
    circuit: Annotated[
        list[Path],
        typer.Argument(help="OpenQASM 2 or 3, or a .stim file. Several are measured as one series."),
    ],
    choice: ScheduleChoice,
    calibration: CalibrationChoice,
    device: Device,
    budget: Budget,
    series: SeriesChoice,
    backend: BackendOption = "auto",
    out: Annotated[
        Path | None, typer.Option(help="A new directory for the run. By default one under runs/.")
    ] = None,
    seed: SeedOption = None,
    pilot: Annotated[
        Path | None,
        typer.Option(
            metavar="DATA", help="Recommend the shots per setting for the observables, from this data."
        ),
    ] = None,
    dry_run: Annotated[bool, typer.Option("--dry-run", help="Check and price the run, then stop.")] = False,
    wait: WaitOption = True,
    scheduler: SchedulerOption = None,
    as_json: JsonOption = False,
    precision: Annotated[
        float | None,
        typer.Option(help="The standard error to reach on one observable. A pilot then sizes the run."),
    ] = None,
) -> None:
    """Measure a circuit's state and keep the run. Any observables are estimated at the end."""
    from labshadow._dask import connected
    from labshadow.algebra.observables import parse_observables
    from labshadow.experiment.advancing import start
    from labshadow.experiment.pilots import plan_pilot

    if out is not None:
        refuse_existing(out)
    circuits, asked = list(map(ls.read_circuit, circuit)), choice.observables
    preparation, how, options = series.build(circuits, circuit), calibration.build(), device.keywords()
    if pilot is not None and precision is not None:
        raise InputError("--precision takes a pilot of its own. Leave out --pilot.")
    if pilot is not None and not dry_run:
        raise InputError(
            "--pilot only advises. Add --dry-run, then run with the --shots and --settings it gives."
        )
    options |= given_options(pilot=pilot, observables=(pilot and asked) or None)
    if precision is None:
        schedule = choice.build(register_size(circuits[0]))
        if asked:
            parse_observables(asked, schedule.num_qubits)  # a typo should cost no shots
        plan = ls.plan(preparation, schedule, backend, how, seed, **options)
    else:
        options |= choice.for_precision()
        plan = plan_pilot(preparation, asked, precision, backend, how, seed, astuple(budget), options)
    summary: dict[str, Any] = {
        "backend": plan.backend.name,
        "jobs": plan.jobs,
        "executions": plan.executions,
        "qpu_seconds": plan.qpu_seconds,
        "cost": plan.cost,
    }
    if advice := plan.recommendation:
        summary["recommendation"] = {
            name: getattr(advice, name) for name in ("shots", "settings", "stderr", "cost")
        }
    typer.echo(plan, err=as_json)
    plan.refuse_above(*astuple(budget))
    if dry_run:
        typer.echo(json.dumps(summary) if as_json else "Dry run: nothing was sent or written.")
        return
    with connected(scheduler) as client:
        directory = start(plan, out, wait=wait, client=client)
    _say_progress(directory, as_json)
    if asked and directory.arrived():
        questions = Questions(asked, method=None if precision is None else "auto")
        print_records(*questions.answer(ls.load(directory.path), raw=True), as_json)
    elif as_json:
        typer.echo(json.dumps({**summary, "run": str(directory.path)}))


def _say_progress(directory: "RunDirectory", aside: bool = False) -> None:
    arrived, total = directory.arrived(), len(directory.manifest.chunks)
    path = directory.path
    path = path.relative_to(Path.cwd()) if path.is_relative_to(Path.cwd()) else path
    rest = (
        ""
        if directory.is_complete()
        else f" ({len(arrived)} of {total} chunks). For the rest: labshadow resume {path}"
    )
    typer.echo(f"{sum(chunk.shots for chunk in arrived):,} shots are saved in {path}{rest}", err=aside)


@with_option_groups()
def resume(
    directory: RunArgument,
    budget: Budget,
    wait: WaitOption = True,
    resubmit: Annotated[
        bool, typer.Option("--resubmit", help="Also pay again for cancelled, lost and overrun jobs.")
    ] = False,
    backend: SameBackendOption = None,
    adopt: Annotated[
        list[str] | None,
        typer.Option(metavar="CHUNK=JOB_ID", help="A job in doubt that the provider's own list shows."),
    ] = None,
    scheduler: SchedulerOption = None,
) -> None:
    """Finish a run from wherever it stopped. No accepted job is sent twice."""
    from labshadow._dask import connected
    from labshadow.experiment.resuming import finish

    found = parse_pairs(adopt, "--adopt", "0=JOB_ID")
    if not all(chunk.isdecimal() for chunk in found):
        raise InputError('--adopt takes a chunk\'s number from "labshadow status", as in 0=JOB_ID.')
    options = given_options(**vars(budget), adopt={int(chunk): jobs[-1] for chunk, jobs in found.items()})
    with connected(scheduler) as client:
        _say_progress(finish(directory, backend, wait=wait, resubmit=resubmit, client=client, **options))


def _print_chunks(chunks: "RunStatus", as_json: bool) -> None:
    if as_json:
        typer.echo(
            json.dumps({"chunks": [asdict(chunk) for chunk in chunks], **asdict(chunks.spending)}, indent=1)
        )
        return
    rows = [(c.index, f"{c.settings:,}", c.state, c.job_id or "", c.message) for c in chunks]
    print_table(["chunk", "settings", "state", "job", ""], rows)
    if spending := str(chunks.spending):
        typer.echo(f"\n{spending}")
    if chunks.falls_short:
        say(
            'The precision needs more chunks than these. "labshadow resume" adds them, as far as the budget allows.'
        )
    if any(chunk.state == "done" for chunk in chunks):
        say('Finished jobs are collected by "labshadow resume", with --no-wait to take only those.')


def status(directory: RunArgument, as_json: JsonOption = False, backend: SameBackendOption = None) -> None:
    """Show where each job of a run stands, and what was spent."""
    _print_chunks(ls.status(directory, backend), as_json)


def cancel(directory: RunArgument, as_json: JsonOption = False, backend: SameBackendOption = None) -> None:
    """Cancel a run's unfinished jobs. Finished ones are kept."""
    _print_chunks(ls.cancel(directory, backend), as_json)


@with_option_groups()
def calibrate(
    backend: BackendOption,
    qubits: Annotated[str, typer.Option(help='The physical qubits, such as "3,4,5".')],
    out: Annotated[Path, typer.Option(help="A new JSON file for the calibration.")],
    account: Account,
    budget: Budget,
    shots: Annotated[int, typer.Option(help="Shots per prepared state.")] = 2048,
    group: GroupOption = None,
    seed: SeedOption = None,
) -> None:
    """Calibrate the readout of some qubits, and save the record."""
    refuse_existing(out)
    groups, options = [parse_qubits(text) for text in group or []], vars(budget) | account.keywords()
    result = ls.calibrate(backend, parse_qubits(qubits), shots, groups=groups, seed=seed, **options)
    result.save(out)
    print_calibration(result)
