"""`labshadow estimate`."""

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
    read_target,
)
from labshadow.cli.questions import Questions
from labshadow.cli.reading_options import ReadingOptions, with_reading_options
from labshadow.errors import InputError, UnanswerableError, refuse_existing

if TYPE_CHECKING:
    pass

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


def _circuit_or_fit(path: Path) -> object:
    if path.suffix.lower() != ".npz":
        return read_target(path)
    from labshadow.estimators.tomography.train_model import FittedMPS

    return FittedMPS.load(path)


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
        list[Path] | None,
        typer.Option(metavar="TARGET", help="A circuit file, or a fitted train's .npz. Repeatable."),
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
    from labshadow.estimators.records import save_records

    purities, entropies, moments = (
        [parse_qubits(text) for text in texts or []] for texts in (purity, entropy, moment)
    )
    targets = {f"fidelity to {path.name}": _circuit_or_fit(path) for path in fidelity or []}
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
