"""Options and output that the commands share."""

import functools
import inspect
import math
import re
from collections.abc import Callable, Iterable, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, is_dataclass
from itertools import takewhile
from pathlib import Path
from typing import Annotated, Any

import typer

import labshadow as ls
from labshadow import caveats
from labshadow._text import with_error
from labshadow.errors import InputError

Command = Callable[..., None]
DataArgument = Annotated[
    Path, typer.Argument(metavar="DATA", help="A run, or any file that an importer reads.")
]
JsonOption = Annotated[bool, typer.Option("--json", help="Print only JSON.")]
SeedOption = Annotated[int | None, typer.Option(help="Fixes everything that is random.")]
ObservableOption = Annotated[
    list[str] | None,
    typer.Option("--observable", "-o", help='Such as "X0 Y2" or "0.5 Z0 Z1 - X2". Repeatable.'),
]
ObservablesFileOption = Annotated[
    Path | None, typer.Option("--observables", help="A text, CSV or JSON file of observables.")
]
PurityOption = Annotated[
    list[str] | None, typer.Option("--purity", metavar="QUBITS", help='Such as "0,1" or "0-3". Repeatable.')
]
SchedulerOption = Annotated[
    str | None, typer.Option(metavar="ADDRESS", help="Spread the work over this Dask scheduler.")
]


def with_option_groups(*, without: tuple[str, ...] = ()) -> Callable[[Command], Command]:
    """Let a command take groups of options. A group is a dataclass whose fields are annotated for Typer.

    The fields named in `without` get no flag, and keep their defaults.
    """

    def decorate(command: Command) -> Command:
        own = inspect.signature(command).parameters
        groups = {
            name: [each for each in inspect.signature(group).parameters.values() if each.name not in without]
            for name, parameter in own.items()
            if is_dataclass(group := parameter.annotation) and isinstance(group, type)
        }

        @functools.wraps(command)
        def with_flags(**given: Any) -> None:
            built = {
                name: own[name].annotation(**{each.name: given.pop(each.name) for each in fields})
                for name, fields in groups.items()
            }
            command(**given, **built)

        flags = [each for name in own for each in groups.get(name, [own[name]])]
        signature = inspect.Signature([each.replace(kind=each.KEYWORD_ONLY) for each in flags])
        with_flags.__signature__ = signature  # type: ignore[attr-defined]
        with_flags.__annotations__ = {each.name: each.annotation for each in flags}
        return with_flags

    return decorate


def in_panel(title: str) -> Callable[..., Any]:
    """`typer.Option` for the options that `--help` lists under one title."""
    return functools.partial(typer.Option, rich_help_panel=title)


def given_options(**options: Any) -> dict[str, Any]:
    """The options that were not left at their defaults."""
    return {name: value for name, value in options.items() if value is not None and value is not False}


@dataclass
class SavedCalibration:
    """A calibration from a file, for data that have none or another."""

    calibration: Annotated[
        Path | None, typer.Option(help="Correct with this saved calibration, in place of any other.")
    ] = None
    physical_qubits: Annotated[
        str | None,
        typer.Option(
            help='The device\'s qubit behind each bit, such as "3,4,5", to pick from --calibration.'
        ),
    ] = None

    def keywords(self) -> dict[str, Any]:
        """As `with_calibration` and `ingest` take them; none without a calibration."""
        if self.calibration is None:
            if self.physical_qubits is not None:
                raise InputError("--physical-qubits picks rates from a calibration. Add --calibration FILE.")
            return {}
        qubits = None if self.physical_qubits is None else parse_qubits(self.physical_qubits)
        calibration = ls.calibration.ReadoutCalibration.load(self.calibration)
        return {"calibration": calibration, "physical_qubits": qubits}


def parse_pairs(texts: list[str] | None, option: str, example: str) -> dict[str, list[str]]:
    """{key: values} from texts such as "a=1,b=2", however they are split over repeats."""
    pairs: dict[str, list[str]] = {}
    for text in texts or ():
        key = ""
        # In "--where t=0,5" the comma is a decimal one. In "--columns ignore=t,run" it continues a list.
        for piece in re.split(r",(?=[^,=]+=)" if option == "--where" else ",", text):
            pair = f"{key}={piece}" if option == "--columns" and "=" not in piece else piece
            key, _, value = map(str.strip, pair.partition("="))
            if not key or not value:
                raise InputError(f"Cannot read {option} {text!r}. Write it like {example}.")
            pairs.setdefault(key, []).append(value)
    return pairs


def parse_qubits(text: str) -> list[int]:
    """Qubits from text such as "0,2", "0 2" or "0-3,7"."""
    qubits: list[int] = []
    for piece in text.strip("[]() ").replace(",", " ").split():
        ends = piece.split("-")
        if (
            len(ends) > 2
            or not all(end.isdecimal() and len(end) < 10 for end in ends)
            or int(ends[0]) > int(ends[-1])
        ):
            raise InputError(f'Cannot read the qubits {text!r}. Write them like "0,2" or "0-3".')
        ls.limits.check("A qubit index", int(ends[-1]), "MAX_QUBITS", "Check the list.")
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


def print_estimates(estimates: Sequence["ls.Estimate"], as_json: bool, notes: Iterable[str] = ()) -> None:
    """A table of estimates, or {"estimates": [...]} with these notes before their own."""
    records = [record for estimate in estimates for record in estimate.to_records()]
    print_records(records, [*notes, *(note for estimate in estimates for note in estimate.notes)], as_json)


def printing_caveats() -> AbstractContextManager[None]:
    """In this block, print each caveat as it arises, and only once."""
    seen: set[str] = set()

    def show(caveat: caveats.Caveat) -> None:
        if caveat not in seen and not caveats.is_silent(caveat):
            seen.add(caveat)
            say(f"note: {caveat}")

    return caveats.handled(show)
