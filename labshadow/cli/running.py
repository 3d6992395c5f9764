"""The commands that measure: `labshadow run`, `resume`, `status`, `cancel`, `calibrate` and `demo`."""

import json
from dataclasses import asdict, astuple, dataclass
from importlib import resources, util
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

import labshadow as ls
from labshadow.cli.common import (
    ColumnsOption,
    JsonOption,
    LostOption,
    PostselectOption,
    SchedulerOption,
    SeedOption,
    given_options,
    in_panel,
    parse_pairs,
    parse_qubits,
    postselection,
    print_records,
    print_table,
    say,
    with_option_groups,
)
from labshadow.cli.files import print_calibration
from labshadow.cli.questions import Questions
from labshadow.cli.schedules import ScheduleChoice, SeriesChoice, register_size
from labshadow.errors import InputError, refuse_existing

if TYPE_CHECKING:
    from labshadow.data.store.directory import RunDirectory
    from labshadow.experiment.monitoring import RunStatus

_device, _calibration, _series = map(in_panel, ("Device", "Calibration", "Series"))
GroupOption = Annotated[
    list[str] | None, _calibration(help='Qubits with correlated readout, such as "0,1". Repeatable.')
]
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
_DEMO_OBSERVABLES = ["Z0", "Y3", "Z0 Z1", "Z1 Z2", "X0 X1 Y2", "0.5 Z0 Z2 - Z3"]


@dataclass
class Budget:
    """The most that a run may spend."""

    max_qpu_seconds: Annotated[float | None, _device(help="A budget of QPU time for the whole run.")] = None
    max_cost: Annotated[float | None, _device(help="A budget of money for the whole run.")] = None


@dataclass
class Account:
    """Who is billed, and on what terms."""

    account: Annotated[str | None, _device(help="A saved IBM account's name.")] = None
    instance: Annotated[str | None, _device(help="The IBM instance to bill.")] = None
    terms: Annotated[
        list[str] | None,
        _device(
            metavar="NAME=VALUE",
            help="The vendor's limits and prices: min-shots, max-shots, circuits-per-job, shots-per-job, "
            "gates-per-job, price-per-job, price-per-circuit, price-per-shot, currency. Repeatable.",
        ),
    ] = None

    def keywords(self) -> dict[str, Any]:
        """The options that were given, as a backend takes them."""
        pairs = parse_pairs(self.terms, "--terms", "max-shots=2000")
        given = {name.replace("-", "_"): values[-1] for name, values in pairs.items()}
        terms = ls.backends.Terms().updated(given).model_dump(include=set(given))
        return given_options(**vars(self) | {"terms": None}) | terms


@dataclass
class Device(Account):
    """How the backend runs the circuits."""

    layout: Annotated[str | None, _device(help='Physical qubits to start on, such as "3,4,5".')] = None
    mode: Annotated[str | None, _device(help="job, batch or session.")] = None
    dynamical_decoupling: Annotated[bool, _device("--dynamical-decoupling", help="Decouple idle qubits.")] = (
        False
    )
    gate_twirling: Annotated[bool, _device("--gate-twirling", help="Twirl two-qubit gates.")] = False
    twirls: Annotated[int | None, _device(help="The number of gate twirls for each basis.")] = None
    rep_delay: Annotated[float | None, _device(help="The seconds between two shots on an IBM device.")] = None
    run_options: Annotated[
        str | None, _device(metavar="JSON", help="Further options for a vendor's backend.run.")
    ] = None
    fractional_gates: Annotated[bool, _device("--fractional-gates", help="Use IBM's native rx and rzz.")] = (
        False
    )
    executions_per_job: Annotated[int | None, _device(help="The most settings × shots in a job.")] = None
    remote: Annotated[
        bool | None, _device("--remote/--local", help="Whether a vendor's backend queues its jobs.")
    ] = None
    max_bond: Annotated[int | None, _device(help="The largest bond of a simulated tensor train.")] = None
    max_truncation: Annotated[
        float | None, _device(help="How much truncation may change a simulated tensor train.")
    ] = None

    def keywords(self) -> dict[str, Any]:
        """The options that were given, as a backend takes them."""
        options = super().keywords() | given_options(layout=self.layout and parse_qubits(self.layout))
        if self.run_options is not None:
            try:
                options["run_options"] = json.loads(self.run_options)
            except ValueError as error:
                raise InputError(
                    f'--run-options takes JSON, such as {{"verbatim": false}}: {error}'
                ) from None
        return options if self.remote is None else options | {"remote": self.remote}


@dataclass
class Faults:
    """What a calibration measures besides each qubit's readout errors."""

    effects: Annotated[
        bool, _calibration("--effects", help="Measure the real X, Y and Z, to correct faulty pulses.")
    ] = False
    crosstalk: Annotated[
        bool, _calibration("--crosstalk", help="Measure and remove any correlated readout errors.")
    ] = False
    preparation: Annotated[
        bool,
        _calibration("--preparation", help="Tell preparation errors from readout errors, by reading thrice."),
    ] = False


@dataclass
class CalibrationChoice(Faults):
    """Whether and how a run calibrates its readout."""

    calibrate: Annotated[
        bool | None, _calibration("--calibrate/--no-calibrate", help="By default on noisy backends.")
    ] = None
    calibration_shots: Annotated[int | None, _calibration(help="Shots per prepared state, in each job.")] = (
        None
    )
    group: GroupOption = None
    gates: Annotated[
        bool,
        _calibration("--gates", help="Learn the gate noise, and remove it from the estimates at the end."),
    ] = False
    gate_model: Annotated[
        Path | None, _calibration(help="The same with the model in this file, or of this run.")
    ] = None
    gate_shots: Annotated[int | None, _calibration(help="The shots that learn the gate noise.")] = None
    calibration: Annotated[Path | None, _calibration(help="Use this saved calibration instead.")] = None

    def build(self) -> Any:
        """The `calibrate` argument of a run."""
        groups = [parse_qubits(text) for text in self.group or ()] or None
        tuned = given_options(shots=self.calibration_shots, groups=groups)
        tuned |= given_options(effects=self.effects, crosstalk=self.crosstalk, preparation=self.preparation)
        model = self.gate_model and _gate_model(self.gate_model)
        tuned |= given_options(gates=model or self.gates, gate_shots=self.gate_shots)
        if (self.calibrate is False) + bool(tuned) + bool(self.calibration) > 1:
            raise InputError(
                "Choose one of --no-calibrate, --calibration, and --calibration-shots with --group, --effects, "
                "--crosstalk, --preparation or --gates."
            )
        if self.calibration:
            return ls.calibration.ReadoutCalibration.load(self.calibration)
        return ls.calibration.CalibrationPlan(**tuned) if tuned else self.calibrate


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
        typer.Option(help="The standard error to reach on each observable. A pilot then sizes the run."),
    ] = None,
    postselect: PostselectOption = None,
) -> None:
    """Measure a circuit's state and keep the run. Any observables are estimated at the end."""
    from labshadow._dask import connected
    from labshadow.algebra.observables import parse_observables
    from labshadow.experiment.advancing import start
    from labshadow.experiment.precision import plan_pilot

    if out is not None:
        refuse_existing(out)
    circuits, asked = list(map(ls.read_circuit, circuit)), choice.observables
    preparation = series.build(circuits, circuit)
    calibrating, options = calibration.build(), device.keywords()
    select = postselection(postselect)
    mitigate = bool(calibration.gates or calibration.gate_model)
    if postselect and (not asked or precision is not None):
        raise InputError(
            "--postselect is for the estimates at the end. Add --observable, and leave out --precision."
        )
    if pilot is not None and precision is not None:
        raise InputError("--precision takes a pilot of its own. Leave out --pilot.")
    if pilot is not None and not dry_run:
        raise InputError(
            "--pilot only advises. Add --dry-run, then run with the --shots and --settings it gives."
        )
    options |= given_options(pilot=pilot)
    if asked and (pilot or (mitigate and precision is None)):
        options["observables"] = asked
    if precision is None:
        schedule = choice.build(register_size(circuits[0]))
        if asked:
            parse_observables(asked, schedule.num_qubits, projectors=True)  # a typo should cost no shots
        plan = ls.plan(preparation, schedule, backend, calibrating, seed, **options)
    else:
        options |= choice.for_precision() | {"mitigate": mitigate}
        plan = plan_pilot(preparation, asked, precision, backend, calibrating, seed, astuple(budget), options)
    summary: dict[str, Any] = {"backend": plan.backend.name}
    summary |= {name: getattr(plan, name) for name in ("jobs", "executions", "qpu_seconds", "cost")}
    if advice := plan.recommendation:
        advised = ("shots", "settings", "stderr", "cost")
        summary["recommendation"] = {name: getattr(advice, name) for name in advised}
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
        data = select(ls.load(directory.path))
        data = data.mitigated() if mitigate and directory.is_complete() else data
        print_records(*questions.answer(data, raw=True), as_json)
    elif as_json:
        typer.echo(json.dumps({**summary, "run": str(directory.path)}))


def _gate_model(path: Path) -> Any:
    from labshadow.data.shots import gate_model_of

    if not path.is_dir():
        return ls.calibration.GateModel.load(path)
    data = ls.load(path)
    return gate_model_of(data if isinstance(data, ls.Dataset) else data[0])[0]


def _say_progress(directory: "RunDirectory", aside: bool = False) -> None:
    arrived, total = directory.arrived(), len(directory.manifest.chunks)
    path = directory.path
    path = path.relative_to(Path.cwd()) if path.is_relative_to(Path.cwd()) else path
    saved = f"{sum(chunk.shots for chunk in arrived):,} shots are saved in {path}"
    rest = f" ({len(arrived)} of {total} chunks). For the rest: labshadow resume {path}"
    typer.echo(saved if directory.is_complete() else saved + rest, err=aside)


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
    from labshadow.experiment.advancing import finish

    found = parse_pairs(adopt, "--adopt", "0=JOB_ID")
    if not all(chunk.isdecimal() for chunk in found):
        raise InputError('--adopt takes a chunk\'s number from "labshadow status", as in 0=JOB_ID.')
    jobs = {int(chunk): ids[-1] for chunk, ids in found.items()}
    with connected(scheduler) as client:
        done = finish(directory, backend, astuple(budget), jobs, wait=wait, resubmit=resubmit, client=client)
    _say_progress(done)


def _print_chunks(chunks: "RunStatus", as_json: bool) -> None:
    if as_json:
        listed = [asdict(chunk) for chunk in chunks]
        typer.echo(json.dumps({"chunks": listed, **asdict(chunks.spending)}, indent=1))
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
    out: Annotated[Path, typer.Option(help="A new JSON file for the calibration.")],
    faults: Faults,
    account: Account,
    budget: Budget,
    backend: Annotated[str | None, typer.Option(help="As for the command run.")] = None,
    qubits: Annotated[str | None, typer.Option(help='The physical qubits, such as "3,4,5".')] = None,
    shots: Annotated[int | None, typer.Option(help="Shots per prepared state; by default 2048.")] = None,
    group: GroupOption = None,
    seed: SeedOption = None,
    signals: Annotated[
        Path | None,
        typer.Option(
            help='In place of a backend: a CSV or arrays of "prepared" bits and the "signal" of each.'
        ),
    ] = None,
    columns: ColumnsOption = None,
    lost: LostOption = None,
) -> None:
    """Calibrate the readout of some qubits, or learn a detector from a file of signals, and save the record."""
    from labshadow.data.readers.detector_files import read_detector

    refuse_existing(out)
    physical, groups = qubits and parse_qubits(qubits), [parse_qubits(text) for text in group or []]
    options = given_options(shots=shots, groups=groups or None, seed=seed, **vars(faults), **vars(budget))
    options |= account.keywords()
    if signals is not None:
        if backend or options:
            raise InputError(
                "--signals measures nothing, so it takes only --qubits, --columns, --lost and --out."
            )
        roles = parse_pairs(columns, "--columns", "signal=volts")
        result = read_detector(signals, roles, lost, physical_qubits=physical or None)
    elif backend is None or not physical or columns or lost is not None:
        raise InputError(
            "Give --backend and --qubits. Or give --signals FILE, which --columns and --lost are for."
        )
    else:
        result = ls.calibrate(backend, physical, **options)
    result.save(out)
    print_calibration(result)


def demo(
    backend: Annotated[
        str | None, typer.Option(help="By default fake_manila, a noisy copy of an IBM device.")
    ] = None,
    seed: SeedOption = 1,
    out: Annotated[Path | None, typer.Option(help="Keep the run in this new directory.")] = None,
    as_json: JsonOption = False,
) -> None:
    """Measure a four-qubit circuit on a noisy device, and print raw, calibrated and exact values."""
    import numpy as np
    from qiskit.quantum_info import SparsePauliOp, Statevector, partial_trace

    from labshadow._arrays import strings
    from labshadow.algebra.observables import parse_observables
    from labshadow.calibration import CalibrationPlan, ReadoutCalibration

    options: dict[str, Any] = {}
    if backend is None and util.find_spec("qiskit_ibm_runtime") is None:
        say('note: Fake devices need pip install ".[ibm]", so this is a simulator with readout errors.')
        backend = "statevector"
        options["readout"] = ReadoutCalibration.from_rates([0.02] * 4, [0.06, 0.04, 0.1, 0.03])
    with resources.as_file(resources.files("labshadow.cli") / "demo.qasm") as path:
        circuit = ls.read_circuit(path)
    schedule = ls.AllBasesSchedule(circuit.num_qubits, shots=500)
    calibration = CalibrationPlan(shots=8000)
    data = ls.run(circuit, schedule, backend or "fake_manila", calibration, out, seed, **options)
    questions = Questions(_DEMO_OBSERVABLES, purities=[[0, 1]], targets={"fidelity": circuit})
    records, notes = questions.answer(data, raw=True)
    state, parsed = Statevector(circuit), parse_observables(_DEMO_OBSERVABLES, circuit.num_qubits)
    labels = strings(parsed.terms, "IXYZ")
    terms = [state.expectation_value(SparsePauliOp(label)).real for label in labels]
    exact = [*parsed.coefficients @ np.array(terms), partial_trace(state, [2, 3]).purity().real, 1.0]
    for record, value in zip(records, exact, strict=True):
        record["exact"] = float(value)
    if not as_json:
        typer.echo(f"{data.provenance.backend}: {data.num_settings} settings, {data.num_shots:,} shots\n")
    print_records(records, notes, as_json)
    if not as_json and data.provenance.physical_qubits:
        typer.echo(
            "\nExact values are those of the ideal circuit. Calibration removes readout errors, not gate errors."
        )
