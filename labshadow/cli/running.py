"""`labshadow run`, `resume`, `status`, `cancel` and `calibrate`."""

import json
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from labshadow.cli import schedules, sweeps
from labshadow.cli.common import (
    JsonOption,
    ObservableOption,
    SeedOption,
    parse_qubits,
    print_records,
    print_table,
    say,
)
from labshadow.cli.describing import print_calibration
from labshadow.cli.estimating import (
    ObservablesFileOption,
    SchedulerOption,
)
from labshadow.cli.questions import Questions
from labshadow.cli.reading_options import ColumnsOption, gather_observables
from labshadow.cli.running_options import (
    CALIBRATION,
    DEVICE,
    AccountOption,
    BackendOption,
    BondOption,
    BudgetOption,
    CalibrationShotsOption,
    CostOption,
    GroupOption,
    InstanceOption,
    RunArgument,
    SameBackendOption,
    TermsOption,
    TruncationOption,
    WaitOption,
    given_options,
    parse_pairs,
    parse_terms,
)
from labshadow.errors import InputError, refuse_existing

if TYPE_CHECKING:
    from labshadow.data.store.directory import RunDirectory
    from labshadow.experiment.monitoring import RunStatus


def run(
    circuit: Annotated[
        list[Path],
        typer.Argument(help="OpenQASM 2 or 3, or a .stim file. Several are measured as one series."),
    ],
    backend: BackendOption = "auto",
    out: Annotated[
        Path | None, typer.Option(help="A new directory for the run. By default one under runs/.")
    ] = None,
    seed: SeedOption = None,
    kind: schedules.ScheduleOption = "pauli",
    settings: schedules.SettingsOption = 1000,
    shots: schedules.ShotsOption = 1,
    qubits: schedules.QubitsOption = None,
    povm: schedules.PovmOption = None,
    bias: schedules.BiasOption = None,
    twirl: schedules.TwirlOption = False,
    observable: ObservableOption = None,
    observables: ObservablesFileOption = None,
    columns: ColumnsOption = None,
    calibrate: Annotated[
        bool | None,
        typer.Option(
            "--calibrate/--no-calibrate", help="By default on noisy backends.", rich_help_panel=CALIBRATION
        ),
    ] = None,
    calibration_shots: CalibrationShotsOption = None,
    group: GroupOption = None,
    calibration: Annotated[
        Path | None, typer.Option(help="Use this saved calibration instead.", rich_help_panel=CALIBRATION)
    ] = None,
    layout: Annotated[
        str | None,
        typer.Option(help='Physical qubits to start on, such as "3,4,5".', rich_help_panel=DEVICE),
    ] = None,
    mode: Annotated[str | None, typer.Option(help="job, batch or session.", rich_help_panel=DEVICE)] = None,
    dynamical_decoupling: Annotated[
        bool, typer.Option("--dynamical-decoupling", help="Decouple idle qubits.", rich_help_panel=DEVICE)
    ] = False,
    gate_twirling: Annotated[
        bool, typer.Option("--gate-twirling", help="Twirl two-qubit gates.", rich_help_panel=DEVICE)
    ] = False,
    fractional_gates: Annotated[
        bool, typer.Option("--fractional-gates", help="Use IBM's native rx and rzz.", rich_help_panel=DEVICE)
    ] = False,
    executions_per_job: Annotated[
        int | None, typer.Option(help="The most settings × shots in a job.", rich_help_panel=DEVICE)
    ] = None,
    account: AccountOption = None,
    instance: InstanceOption = None,
    max_qpu_seconds: BudgetOption = None,
    max_cost: CostOption = None,
    terms: TermsOption = None,
    remote: Annotated[
        bool | None,
        typer.Option(
            "--remote/--local", help="Whether a vendor's backend queues its jobs.", rich_help_panel=DEVICE
        ),
    ] = None,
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
    depth: schedules.DepthOption = None,
    sweep: sweeps.SweepOption = None,
    fold: sweeps.FoldOption = None,
    independent_settings: sweeps.IndependentOption = False,
    max_bond: BondOption = None,
    max_truncation: TruncationOption = None,
    precision: Annotated[
        float | None,
        typer.Option(help="The standard error to reach on one observable. A pilot then sizes the run."),
    ] = None,
    max_bases: schedules.MaxBasesOption = None,
) -> None:
    """Measure a circuit's state and keep the run. Any observables are estimated at the end."""
    import labshadow as ls
    from labshadow._dask import connected
    from labshadow.algebra.observables import parse_observables
    from labshadow.calibration import CalibrationPlan, ReadoutCalibration
    from labshadow.experiment.advancing import start
    from labshadow.experiment.pilots import plan_pilot

    if out is not None:
        refuse_existing(out)
    circuits, asked = (
        list(map(ls.read_circuit, circuit)),
        gather_observables(observable, observables, columns),
    )
    preparation = sweeps.build(circuits, circuit, sweep, fold, independent=independent_settings)
    choice = schedules.ScheduleChoice(
        kind, settings, shots, qubits, povm, bias, twirl, asked, depth, max_bases
    )
    how: Any = calibrate
    tuned = given_options(shots=calibration_shots, groups=group and [parse_qubits(text) for text in group])
    if (calibrate is False) + bool(tuned) + bool(calibration) > 1:
        raise InputError("Choose one of --no-calibrate, --calibration, and --calibration-shots with --group.")
    if tuned or calibration:
        how = ReadoutCalibration.load(calibration) if calibration else CalibrationPlan(**tuned)
    options = given_options(
        layout=layout and parse_qubits(layout), mode=mode, account=account, instance=instance
    )
    options |= given_options(
        dynamical_decoupling=dynamical_decoupling,
        gate_twirling=gate_twirling,
        fractional_gates=fractional_gates,
        executions_per_job=executions_per_job,
        max_bond=max_bond,
        max_truncation=max_truncation,
    ) | parse_terms(terms)
    options |= {} if remote is None else {"remote": remote}
    if pilot is not None and precision is not None:
        raise InputError("--precision takes a pilot of its own. Leave out --pilot.")
    if pilot is not None and not dry_run:
        raise InputError(
            "--pilot only advises. Add --dry-run, then run with the --shots and --settings it gives."
        )
    options |= given_options(pilot=pilot, observables=(pilot and asked) or None)
    if precision is None:
        schedule = choice.build(schedules.register_size(circuits[0]))
        if asked:
            parse_observables(asked, schedule.num_qubits)  # a typo should cost no shots
        plan = ls.plan(preparation, schedule, backend, how, seed, **options)
    else:
        options, budget = options | choice.for_precision(), (max_qpu_seconds, max_cost)
        plan = plan_pilot(preparation, asked, precision, backend, how, seed, budget, options)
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
    plan.refuse_above(max_qpu_seconds, max_cost)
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
    path = (
        directory.path.relative_to(Path.cwd())
        if directory.path.is_relative_to(Path.cwd())
        else directory.path
    )
    rest = (
        ""
        if directory.is_complete()
        else f" ({len(arrived)} of {total} chunks). For the rest: labshadow resume {path}"
    )
    typer.echo(f"{sum(chunk.shots for chunk in arrived):,} shots are saved in {path}{rest}", err=aside)


def resume(
    directory: RunArgument,
    wait: WaitOption = True,
    resubmit: Annotated[
        bool, typer.Option("--resubmit", help="Also pay again for cancelled, lost and overrun jobs.")
    ] = False,
    backend: SameBackendOption = None,
    max_qpu_seconds: BudgetOption = None,
    max_cost: CostOption = None,
    adopt: Annotated[
        list[str] | None,
        typer.Option(metavar="CHUNK=JOB_ID", help="A job in doubt that the provider's own list shows."),
    ] = None,
    scheduler: SchedulerOption = None,
) -> None:
    """Finish a run from wherever it stopped. No accepted job is sent twice."""
    from labshadow._dask import connected
    from labshadow.experiment.resuming import finish

    found = parse_pairs(adopt, "0=JOB_ID")
    if not all(chunk.isdecimal() for chunk in found):
        raise InputError('--adopt takes a chunk\'s number from "labshadow status", as in 0=JOB_ID.')
    options = given_options(
        max_qpu_seconds=max_qpu_seconds, max_cost=max_cost, adopt={int(k): v for k, v in found.items()}
    )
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
    import labshadow as ls

    _print_chunks(ls.status(directory, backend), as_json)


def cancel(directory: RunArgument, as_json: JsonOption = False, backend: SameBackendOption = None) -> None:
    """Cancel a run's unfinished jobs. Finished ones are kept."""
    import labshadow as ls

    _print_chunks(ls.cancel(directory, backend), as_json)


def calibrate(
    backend: BackendOption,
    qubits: Annotated[str, typer.Option(help='The physical qubits, such as "3,4,5".')],
    out: Annotated[Path, typer.Option(help="A new JSON file for the calibration.")],
    shots: Annotated[int, typer.Option(help="Shots per prepared state.")] = 2048,
    group: GroupOption = None,
    seed: SeedOption = None,
    account: AccountOption = None,
    instance: InstanceOption = None,
    max_qpu_seconds: BudgetOption = None,
    max_cost: CostOption = None,
    terms: TermsOption = None,
) -> None:
    """Calibrate the readout of some qubits, and save the record."""
    import labshadow as ls

    refuse_existing(out)
    groups, options = (
        [parse_qubits(text) for text in group or []],
        given_options(account=account, instance=instance),
    )
    result = ls.calibrate(
        backend,
        parse_qubits(qubits),
        shots,
        groups=groups,
        seed=seed,
        max_qpu_seconds=max_qpu_seconds,
        max_cost=max_cost,
        **options,
        **parse_terms(terms),
    )
    result.save(out)
    print_calibration(result)
