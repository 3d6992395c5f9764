"""Options and output that the commands share."""

import math
import warnings
from collections.abc import Iterable, Sequence
from itertools import takewhile
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from labshadow._text import with_error
from labshadow.errors import InputError, LabshadowWarning

if TYPE_CHECKING:
    from labshadow.data.dataset import Dataset
    from labshadow.estimators.estimate import Estimate

DataArgument = Annotated[
    Path, typer.Argument(metavar="DATA", help="A run, or any file that an importer reads.")
]
JsonOption = Annotated[bool, typer.Option("--json", help="Print only JSON.")]
SeedOption = Annotated[int | None, typer.Option(help="Fixes everything that is random.")]
ObservableOption = Annotated[
    list[str] | None,
    typer.Option("--observable", "-o", help='Such as "X0 Y2" or "0.5 Z0 Z1 - X2". Repeatable.'),
]
PurityOption = Annotated[
    list[str] | None, typer.Option("--purity", metavar="QUBITS", help='Such as "0,1" or "0-3". Repeatable.')
]
PhysicalQubitsOption = Annotated[
    str | None,
    typer.Option(help='The device\'s qubit behind each bit, such as "3,4,5", to pick from --calibration.'),
]


def load_data(path: Path) -> "Dataset":
    """A run or an importable file, beside the one that a command's reading options are for."""
    from labshadow.data.opening import one_state

    return one_state(path)


def calibration_options(path: Path | None, physical_qubits: str | None) -> dict[str, Any]:
    """`--calibration` and `--physical-qubits` as keywords; none without a calibration."""
    from labshadow.calibration import ReadoutCalibration

    if path is None and physical_qubits is not None:
        raise InputError("--physical-qubits picks rates from a calibration. Add --calibration FILE.")
    qubits = None if physical_qubits is None else parse_qubits(physical_qubits)
    return {"calibration": ReadoutCalibration.load(path), "physical_qubits": qubits} if path else {}


def read_target(path: Path) -> Any:
    """A target state from a circuit file."""
    from labshadow.circuits.reading import read_circuit

    return read_circuit(path)


def parse_qubits(text: str) -> list[int]:
    """Qubits from text such as "0,2", "0 2" or "0-3,7"."""
    from labshadow import limits

    qubits: list[int] = []
    for piece in text.strip("[]() ").replace(",", " ").split():
        ends = piece.split("-")
        if (
            len(ends) > 2
            or not all(end.isdecimal() and len(end) < 10 for end in ends)
            or int(ends[0]) > int(ends[-1])
        ):
            raise InputError(f'Cannot read the qubits {text!r}. Write them like "0,2" or "0-3".')
        limits.check("A qubit index", int(ends[-1]), "MAX_QUBITS", "Check the list.")
        qubits += range(int(ends[0]), int(ends[-1]) + 1)
    return qubits


def say(message: object) -> None:
    """A remark for people. It goes to standard error, which leaves standard output to results."""
    typer.echo(str(message), err=True)


def print_table(header: Sequence[str] | None, rows: Iterable[Sequence[object]]) -> None:
    """Aligned plain text. Control characters in a cell cannot reach the terminal."""
    columns = []
    for column in zip(*([header] if header else []), *rows, strict=True):
        cells = list(map(str, column))
        if not "".join(cells).isprintable():
            cells = ["".join(c if c.isprintable() else "?" for c in cell) for cell in cells]
        width = max(map(len, cells))
        if header:
            cells.insert(1, "-" * width)
        columns.append([cell.ljust(width) for cell in cells])
    if columns:
        typer.echo("\n".join(["  ".join(line).rstrip() for line in zip(*columns, strict=True)]))


def print_records(
    records: list[dict[str, Any]], notes: Iterable[str], as_json: bool, *, methods: bool = False
) -> None:
    """Rows of `Estimate.to_records`, with "raw_value", "raw_stderr" and "exact" where they have them."""
    from labshadow.estimators.records import records_as_json

    if as_json:
        typer.echo(records_as_json(records, tuple(dict.fromkeys(notes))))
        return
    layouts = dict.fromkeys(map(tuple, records))
    keys = {key for layout in layouts for key in layout}
    coordinates = dict.fromkeys(key for layout in layouts for key in takewhile("name".__ne__, layout))
    columns = [(name, [_coordinate_text(each.get(name, "")) for each in records]) for name in coordinates]
    columns.append(("quantity", [each["name"] for each in records]))
    if "raw_value" in keys:
        raw = [with_error(r["raw_value"], r["raw_stderr"]) if "raw_value" in r else "" for r in records]
        columns.append(("raw", _with_room_for_sign(raw)))
    values = _with_room_for_sign([with_error(each["value"], each["stderr"]) for each in records])
    intervals = ["" if math.isnan(r["value"]) else f"{r['low']: .4f} to {r['high']: .4f}" for r in records]
    columns += [("calibrated" if "raw_value" in keys else "estimate", values), ("95% interval", intervals)]
    if "exact" in keys:
        exact = [f"{round(each['exact'], 4) + 0.0: .4f}" if "exact" in each else "" for each in records]
        columns.append(("exact", exact))
    if "spread" in keys:
        columns.append(("spread", [f"{each.get('spread', math.nan):.2g}" for each in records]))
    used = [each["method"] for each in records]
    if methods or any(method.startswith("mitigated") for method in set(used)):
        columns.append(("method", used))
    print_table([name for name, _ in columns], zip(*(cells for _, cells in columns), strict=True))


def _with_room_for_sign(cells: list[str]) -> list[str]:
    return [cell if cell.startswith("-") else f" {cell}" for cell in cells]


def _coordinate_text(value: Any) -> str:
    return f"{value:.6g}" if isinstance(value, float) else str(value)


def print_estimates(estimates: Iterable["Estimate"], as_json: bool = False) -> None:
    """A table of estimates, or {"estimates": [...]}."""
    estimates = list(estimates)
    records = [record for estimate in estimates for record in estimate.to_records()]
    print_records(records, [note for estimate in estimates for note in estimate.notes], as_json)


def show_warnings_plainly() -> None:
    """Print each warning once, as a line without a source location."""
    seen: set[str] = set()

    def show(message: Warning | str, *_where: Any, **_more: Any) -> None:
        if str(message) not in seen:
            seen.add(str(message))
            say(f"note: {message}")

    warnings.simplefilter("always", LabshadowWarning)
    warnings.showwarning = show
