"""`labshadow estimate`, `info` and `report`."""

import json
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from labshadow.cli.common import (
    DataArgument,
    JsonOption,
    ObservableOption,
    PhysicalQubitsOption,
    PurityOption,
    SeedOption,
    calibration_options,
    parse_qubits,
    print_records,
    print_table,
    read_target,
    say,
)
from labshadow.cli.reading_options import ReadingOptions, with_reading_options
from labshadow.errors import InputError, UnanswerableError, refuse_existing

if TYPE_CHECKING:
    from labshadow.data.dataset import Dataset
    from labshadow.data.series import Series
    from labshadow.estimators.estimate import Estimate

ObservablesFileOption = Annotated[
    Path | None, typer.Option("--observables", help="A text, CSV or JSON file of observables.")
]
MethodOption = Annotated[
    str | None,
    typer.Option(
        help="auto, shadow, matched, median_of_means, local_duals, tn_ice or split; hamming for purities; "
        "factorized for purities and fidelities of long chains. "
        "By default shadow, and auto for purities."
    ),
]
SchedulerOption = Annotated[
    str | None, typer.Option(metavar="ADDRESS", help="Spread the work over this Dask scheduler.")
]


@dataclass
class Questions:
    """Everything that one command asks of a dataset."""

    observables: Any
    purities: list[list[int]] = field(default_factory=list)
    entropies: list[list[int]] = field(default_factory=list)
    moments: list[list[int]] = field(default_factory=list)
    targets: dict[str, Any] = field(default_factory=dict)
    order: int = 3
    method: str | None = None
    cuts: list[tuple[list[int], list[int]]] = field(default_factory=list)
    options: dict[str, Any] = field(default_factory=dict)
    seed: int | None = None
    copies: int | None = None
    model: str | None = None

    @property
    def only_linear(self) -> bool:
        """Whether a run can be streamed."""
        return not (
            self.purities or self.entropies or self.moments or self.targets or self.cuts or self.copies
        )

    def _estimates(self, data: "Dataset | Series | Path", client: Any) -> Iterator["Estimate"]:
        from dataclasses import replace

        import labshadow as ls

        linear = "shadow" if self.method in (None, "hamming") else self.method
        pairing = self.method if self.method in ("shadow", "hamming", "factorized") else "auto"
        options, batches = dict(self.options), self.options.get("batches")
        chain = {"block": options.pop("block_size", None)} if pairing == "factorized" else {}
        if self.moments and linear != "median_of_means":
            options.pop("batches", None)
        if options and not (self.observables or self.targets):
            flags = ", ".join(f"--{name.replace('_', '-')}" for name in options)
            raise InputError(
                f"Nothing that was asked uses {flags}. Add an observable or a fidelity, or leave it out."
            )
        if self.seed is not None and linear in ("local_duals", "tn_ice"):  # no other method draws anything
            options["seed"] = self.seed
        if self.copies is not None:
            if not self.observables or self.method or options or client:
                raise InputError("--distill takes observables, and no --method, its options or --scheduler.")
            yield ls.distilled(data, self.observables, self.copies)
        elif self.observables:
            yield ls.expectation(
                data, self.observables, "shadow" if chain else linear, client=client, **options
            )
        if isinstance(data, Path):
            return
        yield from (ls.purity(data, qubits, pairing, **chain) for qubits in self.purities)
        yield from (ls.renyi_entropy(data, qubits, pairing, **chain) for qubits in self.entropies)
        yield from (ls.mutual_information(data, *sides, pairing) for sides in self.cuts)
        yield from (ls.trace_moment(data, qubits, self.order, batches=batches) for qubits in self.moments)
        yield from (
            replace(ls.fidelity(data, target, linear, **options, **chain), names=(name,))
            for name, target in self.targets.items()
        )

    def _mitigated(self, data: "Dataset | Series | Path", client: Any) -> list["Estimate"]:
        estimates = list(self._estimates(data, client))
        if self.model is None:
            return estimates
        from labshadow.estimators.mitigation.extrapolation import extrapolate

        if "fold" not in (estimates[0].coordinates or ()):
            raise InputError(
                "--extrapolate needs a run with folded circuits. Take one with labshadow run --fold 1,3,5."
            )
        return [extrapolate(each, self.model) for each in estimates]

    def answer(
        self, data: "Dataset | Series | Path", *, raw: bool = False, client: Any = None
    ) -> tuple[list[dict[str, Any]], list[str]]:
        """Records and notes. With `raw`, calibrated data also give their uncorrected values."""
        from labshadow.data.series import Series

        estimates = self._mitigated(data, client)
        records = [record for estimate in estimates for record in estimate.to_records()]
        notes = [note for estimate in estimates for note in estimate.notes]
        if isinstance(data, Path):
            from labshadow.data.store.directory import RunDirectory

            return records, [*RunDirectory.open(data).manifest.provenance.notes, *notes]
        points = list(data) if isinstance(data, Series) else [data]
        if raw and points[0].calibrations:
            plain = [
                record for estimate in self._mitigated(data.raw(), client) for record in estimate.to_records()
            ]
            for record, other in zip(records, plain, strict=True):
                record |= {"raw_value": other["value"], "raw_stderr": other["stderr"]}
        return records, [*(note for point in points for note in point.provenance.notes), *notes]


def _parse_cut(text: str) -> tuple[list[int], list[int]]:
    sides = [parse_qubits(side) for side in text.split(":")]
    if len(sides) != 2 or not all(sides):
        raise InputError(f'Cannot read the two sets of qubits {text!r}. Write them like "0:1,2".')
    return sides[0], sides[1]


def _method_option(text: str) -> Any:
    return typer.Option(help=text, rich_help_panel="Options of a method")


@with_reading_options()
def estimate(
    data: DataArgument,
    observable: ObservableOption = None,
    observables: ObservablesFileOption = None,
    purity: PurityOption = None,
    entropy: Annotated[
        list[str] | None, typer.Option(metavar="QUBITS", help="Rényi-2 entropy. Repeatable.")
    ] = None,
    moment: Annotated[
        list[str] | None, typer.Option(metavar="QUBITS", help="tr(rho^order). Repeatable.")
    ] = None,
    order: Annotated[int, typer.Option(help="The order of each --moment.")] = 3,
    fidelity: Annotated[
        list[Path] | None, typer.Option(metavar="CIRCUIT", help="A target's circuit file. Repeatable.")
    ] = None,
    method: MethodOption = None,
    calibration: Annotated[
        Path | None, typer.Option(help="Correct with this saved calibration instead.")
    ] = None,
    physical_qubits: PhysicalQubitsOption = None,
    raw: Annotated[bool, typer.Option("--raw", help="Show uncorrected values too.")] = False,
    out: Annotated[Path | None, typer.Option(help="Also write a new .csv or .json file.")] = None,
    scheduler: SchedulerOption = None,
    as_json: JsonOption = False,
    mutual_information: Annotated[
        list[str] | None, typer.Option(metavar="QUBITS:QUBITS", help='Rényi-2, such as "0:1,2". Repeatable.')
    ] = None,
    seed: SeedOption = None,
    batches: Annotated[int | None, _method_option("For median_of_means, and for each --moment.")] = None,
    folds: Annotated[int | None, _method_option("For local_duals and tn_ice.")] = None,
    block_size: Annotated[
        int | None, _method_option("For local_duals and factorized: the qubits in a block.")
    ] = None,
    bond_dimension: Annotated[int | None, _method_option("For tn_ice: the bond of the coefficients.")] = None,
    penalty: Annotated[
        float | None, _method_option("For tn_ice: such as 0.999, to allow a little bias.")
    ] = None,
    sweeps: Annotated[int | None, _method_option("For tn_ice: the most sweeps in each stage.")] = None,
    damping: Annotated[float | None, _method_option("For tn_ice: the step size on the shots.")] = None,
    state_bond: Annotated[int | None, _method_option("For tn_ice: the bond of the fitted state.")] = None,
    extrapolate: Annotated[
        str | None, typer.Option(metavar="MODEL", help="For a folded run: exponential, linear or richardson.")
    ] = None,
    distill: Annotated[
        int | None,
        typer.Option(metavar="COPIES", help="Estimate the observables in the distilled state; try 2."),
    ] = None,
    *,
    reading: ReadingOptions,
) -> None:
    """Estimate observables, purities, entropies, moments and fidelities, with error bars, at each point of a series."""
    from labshadow._dask import connected
    from labshadow._jit import one_off
    from labshadow.data.readers.files import holds_series
    from labshadow.estimators.estimate import save_records

    purities, entropies, moments = (
        [parse_qubits(text) for text in texts or []] for texts in (purity, entropy, moment)
    )
    targets = {f"fidelity to {path.name}": read_target(path) for path in fidelity or []}
    options = {"batches": batches, "folds": folds, "block_size": block_size, "bond_dimension": bond_dimension}
    sweeping = {"penalty": penalty, "sweeps": sweeps, "damping": damping, "state_bond": state_bond}
    questions = Questions(
        reading.observables(observable, observables, data),
        purities,
        entropies,
        moments,
        targets,
        order,
        method,
        [_parse_cut(text) for text in mutual_information or []],
        {name: value for name, value in (options | sweeping).items() if value is not None},
        seed,
        distill,
        extrapolate,
    )
    if questions.only_linear and not questions.observables:
        raise InputError(
            'Nothing was asked. Add --observable "X0 Y2", --purity 0,1 or --fidelity target.qasm.'
        )
    if out is not None:
        refuse_existing(out)
    source: Any = data
    correction = calibration_options(calibration, physical_qubits)
    if (
        not (data.is_dir() and questions.only_linear)
        or correction
        or raw
        or reading.concern_data
        or holds_series(data)
    ):
        source = reading.load_any(data)
        source = source.with_calibration(**correction) if correction else source
    with connected(scheduler) as client, one_off():
        records, notes = questions.answer(source, raw=raw, client=client)
    if all(record["value"] != record["value"] for record in records):
        raise UnanswerableError("The data answer none of these questions.")
    print_records(records, notes, as_json, methods=method == "auto")
    if out is not None:
        save_records(out, records, tuple(notes))


@with_reading_options()
def info(
    data: DataArgument,
    as_json: JsonOption = False,
    *,
    reading: ReadingOptions,
) -> None:
    """Describe a run or a file: its settings, provenance and readout errors."""
    from labshadow._coordinates import as_lists
    from labshadow.data.series import Series
    from labshadow.data.store.directory import RunDirectory
    from labshadow.data.store.loading import load_head
    from labshadow.data.store.series import is_saved_series
    from labshadow.report.page import calibration_notes

    run = RunDirectory.open(data) if RunDirectory.is_at(data) and not is_saved_series(data) else None
    if run is not None and not run.arrived():
        raise InputError(f'No shots have arrived in {data} yet. See "labshadow status {data}".')
    # A run describes all of itself, so loading it refuses the options that would choose a part.
    choosing = reading.columns or reading.others.keys() - {"bit_order", "design"}
    run = None if run and run.manifest.coordinates else run
    whole = load_head(run) if run and not choosing else reading.load_any(data)
    facts, loaded = whole.summary(), whole[0] if isinstance(whole, Series) else whole
    counts: dict[str, Any] = {
        "num_qubits": loaded.num_qubits,
        "num_settings": loaded.num_settings,
        "num_shots": whole.num_shots,
    }
    if isinstance(whole, Series):
        counts |= {"num_points": len(whole), "coordinates": as_lists(whole.coordinates)}
    if run is not None:
        counts["num_settings"], counts["num_shots"] = (
            sum(getattr(c, name) for c in run.arrived()) for name in ("settings", "shots")
        )
        facts["settings"] = f"{counts['num_settings']:,}"
        facts["chunks"] = f"{len(run.arrived())} of {len(run.manifest.chunks)} arrived"
    notes = [*loaded.provenance.notes, *calibration_notes(loaded)]
    if as_json:
        calibrations = [each.to_record().model_dump(mode="json") for each in loaded.calibrations]
        source = loaded.provenance.model_dump(mode="json") | {"notes": notes}
        typer.echo(
            json.dumps(
                {
                    **counts,
                    "kind": loaded.settings.kind,
                    "design": loaded.design,
                    **source,
                    "calibrations": calibrations,
                },
                indent=1,
            )
        )
        return
    print_table(
        None, [*facts.items(), ("shots", f"{counts['num_shots']:,}"), *(("note", note) for note in notes)]
    )
    if loaded.calibration is not None:
        typer.echo()
        print_calibration(loaded.calibration)


def print_calibration(calibration: Any) -> None:
    """Each qubit's readout errors."""
    from labshadow._text import with_error

    physical = calibration.origin.physical_qubits or [""] * calibration.num_qubits
    rates = zip(calibration.p1_given_0, calibration.p0_given_1, strict=True)
    rows = [
        (
            qubit,
            physical[qubit],
            *map(with_error, own, calibration.rate_stderr[qubit]),
            "dead" * (qubit in calibration.dead_qubits),
        )
        for qubit, own in enumerate(rates)
    ]
    print_table(["qubit", "physical", "p(1|0)", "p(0|1)", ""], rows)


@with_reading_options()
def report(
    data: DataArgument,
    observable: ObservableOption = None,
    observables: ObservablesFileOption = None,
    method: MethodOption = None,
    out: Annotated[
        Path | None, typer.Option(help="A new file. By default report.html in the run, numbered if taken.")
    ] = None,
    *,
    reading: ReadingOptions,
) -> None:
    """Write one self-contained HTML page about a run."""
    import itertools

    from labshadow.report import write_report

    asked = reading.observables(observable, observables, data)
    loaded = reading.load_any(data)
    stem = data / "report" if data.is_dir() else data.with_name(f"{data.stem}-report")
    names = (Path(f"{stem}{f'-{number}' if number > 1 else ''}.html") for number in itertools.count(1))
    path = out or next(name for name in names if not name.exists())
    say(f"Wrote {write_report(loaded, path, asked or None, method or 'shadow')}")
