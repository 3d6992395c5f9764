"""`labshadow estimate`."""

from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

import typer

import labshadow as ls
from labshadow.cli.common import (
    DataArgument,
    JsonOption,
    ObservableOption,
    ObservablesFileOption,
    PurityOption,
    SavedCalibration,
    SchedulerOption,
    SeedOption,
    given_options,
    in_panel,
    parse_qubits,
    print_records,
    with_option_groups,
)
from labshadow.cli.questions import Questions
from labshadow.cli.reading_options import ReadingOptions
from labshadow.cli.tn_ice import TNICEOptions
from labshadow.errors import InputError, UnanswerableError, refuse_existing

MethodOption = Annotated[
    str | None,
    typer.Option(
        help="auto, shadow, matched, median_of_means, local_duals, tn_ice or split; hamming for purities; "
        "factorized for purities and fidelities of long chains. "
        "By default shadow, and auto for purities."
    ),
]
_option = in_panel("Options of a method")


def _circuit_or_fit(path: Path) -> object:
    return ls.FittedMPS.load(path) if path.suffix.lower() == ".npz" else ls.read_circuit(path)


def _parse_cut(text: str) -> tuple[list[int], list[int]]:
    sides = [parse_qubits(side) for side in text.split(":")]
    if len(sides) != 2 or not all(sides):
        raise InputError(f'Cannot read the two sets of qubits {text!r}. Write them like "0:1,2".')
    return sides[0], sides[1]


@dataclass
class MethodOptions(TNICEOptions):
    """The keywords that only some methods take."""

    batches: Annotated[int | None, _option(help="For median_of_means, and for each --moment.")] = None
    folds: Annotated[int | None, _option(help="For local_duals and tn_ice.")] = None
    block_size: Annotated[
        int | None, _option(help="For local_duals and factorized: the qubits in a block.")
    ] = None


@dataclass
class QuestionOptions:
    """What is to be estimated, and by which method."""

    observable: ObservableOption = None
    observables: ObservablesFileOption = None
    purity: PurityOption = None
    entropy: Annotated[
        list[str] | None, typer.Option(metavar="QUBITS", help="Rényi-2 entropy. Repeatable.")
    ] = None
    moment: Annotated[list[str] | None, typer.Option(metavar="QUBITS", help="tr(rho^order). Repeatable.")] = (
        None
    )
    order: Annotated[int, typer.Option(help="The order of each --moment.")] = 3
    fidelity: Annotated[
        list[Path] | None,
        typer.Option(metavar="TARGET", help="A circuit file, or a fitted train's .npz. Repeatable."),
    ] = None
    mutual_information: Annotated[
        list[str] | None, typer.Option(metavar="QUBITS:QUBITS", help='Rényi-2, such as "0:1,2". Repeatable.')
    ] = None
    method: MethodOption = None
    seed: SeedOption = None
    extrapolate: Annotated[
        str | None, typer.Option(metavar="MODEL", help="For a folded run: exponential, linear or richardson.")
    ] = None
    distill: Annotated[
        int | None,
        typer.Option(metavar="COPIES", help="Estimate the observables in the distilled state; try 2."),
    ] = None

    def build(self, data: Path, reading: ReadingOptions, options: MethodOptions) -> Questions:
        """The questions, with their files read."""
        purities, entropies, moments = (
            [parse_qubits(text) for text in texts or []] for texts in (self.purity, self.entropy, self.moment)
        )
        return Questions(
            reading.observables(self.observable, self.observables, data),
            purities,
            entropies,
            moments,
            {f"fidelity to {path.name}": _circuit_or_fit(path) for path in self.fidelity or []},
            self.order,
            self.method,
            [_parse_cut(text) for text in self.mutual_information or []],
            given_options(**vars(options)),
            self.seed,
            self.distill,
            self.extrapolate,
        )


@with_option_groups()
def estimate(
    data: DataArgument,
    asked: QuestionOptions,
    options: MethodOptions,
    calibration: SavedCalibration,
    reading: ReadingOptions,
    raw: Annotated[bool, typer.Option("--raw", help="Show uncorrected values too.")] = False,
    out: Annotated[Path | None, typer.Option(help="Also write a new .csv or .json file.")] = None,
    scheduler: SchedulerOption = None,
    as_json: JsonOption = False,
) -> None:
    """Estimate observables, purities, entropies, moments and fidelities, with error bars, at each point of a series."""
    from labshadow._dask import connected
    from labshadow._jit import one_off
    from labshadow.data.readers.files import holds_series
    from labshadow.estimators.records import save_records

    questions = asked.build(data, reading, options)
    if questions.only_linear and not questions.observables:
        raise InputError(
            'Nothing was asked. Add --observable "X0 Y2", --purity 0,1 or --fidelity target.qasm.'
        )
    if out is not None:
        refuse_existing(out)
    source: Any = data
    correction = calibration.keywords()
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
    print_records(records, notes, as_json, methods=asked.method == "auto")
    if out is not None:
        save_records(out, records, tuple(notes))
