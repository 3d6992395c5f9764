"""What the commands share: their options, the reading of their files, and their output."""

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
        numbers = all(end.isdecimal() and len(end) < 10 for end in ends)
        if len(ends) > 2 or not numbers or int(ends[0]) > int(ends[-1]):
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
    intervals = ["" if math.isnan(r["low"]) else f"{r['low']: .4f} to {r['high']: .4f}" for r in records]
    plain = "raw_value" in keys and not any(each["method"].startswith("mitigated") for each in records)
    columns += [("calibrated" if plain else "estimate", values), ("95% interval", intervals)]
    if "exact" in keys:
        exact = [f"{round(each['exact'], 4) + 0.0: .4f}" if "exact" in each else "" for each in records]
        columns.append(("exact", exact))
    if "spread" in keys:
        columns.append(("spread", [f"{each.get('spread', math.nan):.2g}" for each in records]))
    if "depth" in keys:
        columns.append(("entanglement depth", [f"≥ {r['depth']}" if "depth" in r else "" for r in records]))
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


_option = in_panel("Reading a file")
MappingOption = Annotated[
    str | None,
    typer.Option(help="From fermions to qubits: jordan-wigner (the default), parity or bravyi-kitaev."),
]
SpinsOption = Annotated[
    str | None,
    typer.Option(help="Read --observables as an FCIDUMP file, with its spins blocked or interleaved."),
]
ColumnsOption = Annotated[
    list[str] | None,
    _option(
        help="The column or key with a role, such as count=hits or ignore=t. Repeatable.", metavar="ROLE=NAME"
    ),
]
LostOption = Annotated[
    float | None,
    _option(help="The value or digit that marks a lost qubit, such as 2 or nan.", metavar="VALUE"),
]
PostselectOption = Annotated[
    list[str] | None,
    typer.Option(
        help="Keep the shots with a qubit's outcome (2=1), a register's value (herald=1), or no lost qubit (intact). "
        "Repeatable.",
        metavar="CONDITION",
    ),
]


def postselection(texts: list[str] | None) -> Callable[[Any], Any]:
    """What applies `--postselect` to a dataset, or to each point of a series."""
    example = "2=1, herald=1 or intact"
    pairs = parse_pairs([text for text in texts or () if text != "intact"], "--postselect", example)
    for name, values in pairs.items():
        if len(set(values)) > 1 or not values[0].isdecimal() or len(name + values[0]) > 100:
            raise InputError(f"--postselect needs one whole number for {name!r}. Write it like {example}.")
    outcomes = {int(name): int(values[0]) for name, values in pairs.items() if name.isdecimal()}
    heralds = {name: int(values[0]) for name, values in pairs.items() if not name.isdecimal()}

    def select(data: Any) -> Any:
        data = data.intact() if "intact" in (texts or ()) else data
        return data.postselect(outcomes or None, **heralds) if pairs else data

    return select


@dataclass
class ReadingOptions:
    """What the user said about reading. Read the observables first: they take their share of `--columns`."""

    bit_order: Annotated[
        str | None,
        _option(help="Where qubit 0 stands in strings: left, right, or mixed (left in bases only)."),
    ] = None
    design: Annotated[str | None, _option(help="Whether the settings were random or fixed.")] = None
    columns: ColumnsOption = None
    where: Annotated[
        list[str] | None,
        _option(help="Keep the rows with this value, such as t=5. Repeatable.", metavar="NAME=VALUE"),
    ] = None
    shots: Annotated[int | None, _option(help="The shots per setting, for a file of probabilities.")] = None
    register: Annotated[str | None, _option(help="The classical register to read from a result file.")] = None
    sheet: Annotated[str | None, _option(help="The sheet of a workbook, or the group of an HDF5 file.")] = (
        None
    )
    lost: LostOption = None
    calibration: Annotated[
        Path | None, _option(help="Correct with this saved calibration or detector, in place of any other.")
    ] = None
    physical_qubits: Annotated[
        str | None,
        _option(help='The device\'s qubit behind each bit, such as "3,4,5", to pick from --calibration.'),
    ] = None
    postselect: PostselectOption = None
    mapping: MappingOption = None
    spins: SpinsOption = None

    def __post_init__(self) -> None:
        values = parse_pairs(self.where, "--where", "t=5")
        where = {name: own[0] if len(own) == 1 else own for name, own in values.items()}
        apart = dict.fromkeys(("columns", "postselect", "mapping", "spins"))
        #: The options that go to `load` and `ingest`, besides the columns.
        self.others = given_options(**vars(self) | apart | {"where": where or None})
        if self.lost is not None and self.lost.is_integer():
            self.others["lost"] = int(self.lost)
        if self.calibration is not None:
            self.others["calibration"] = ls.calibration.ReadoutCalibration.load(self.calibration)
        if self.physical_qubits is not None:
            if self.calibration is None:
                raise InputError("--physical-qubits picks rates from a calibration. Add --calibration FILE.")
            self.others["physical_qubits"] = parse_qubits(self.physical_qubits)
        self.select = postselection(self.postselect)
        self.roles = parse_pairs(self.columns, "--columns", "count=hits")
        #: Names to ignore that the file of observables has, so that the data need not.
        self.shared: set[str] = set()

    @property
    def concern_data(self) -> bool:
        """Whether any option is for the data."""
        return bool(
            self.others
            or self.postselect
            or {name for names in self.roles.values() for name in names} - self.shared
        )

    def keywords(self) -> dict[str, Any]:
        """The options as `load` and `ingest` take them."""
        return self.others | {"columns": self._columns_of("data:")}

    def _columns_of(self, prefix: str) -> dict[str, list[str]]:
        return {role: [name.removeprefix(prefix) for name in own] for role, own in self.roles.items() if own}

    def load(self, path: Path, **more: Any) -> "ls.Dataset":
        """A run or an importable file of one state."""
        from labshadow.data.opening import one_state

        return one_state(self.load_any(path, **more))

    def load_any(self, path: Path, **more: Any) -> "ls.Dataset | ls.Series":
        """A run or an importable file."""
        from labshadow.data.readers.columns import UnknownNameError

        options = self.keywords()
        while True:
            try:
                data: ls.Dataset | ls.Series = self.select(ls.load(path, **options, **more))
                return data
            except UnknownNameError as error:
                if error.name not in self.shared or error.name not in options["columns"].get("ignore", ()):
                    raise
                options["columns"]["ignore"].remove(error.name)

    def observables(
        self, labels: list[str] | None, file: Path | None, data: Path | None = None
    ) -> dict[str, Any]:
        """{name: observable} from the command line and from a file. `data` is what the command reads besides."""
        named = {label.strip(): label for label in labels or []}
        if self.spins is not None:
            if file is None:
                raise InputError("--spins is for an FCIDUMP file. Name it with --observables.")
            energy = ls.to_qubits(file, spins=self.spins, **given_options(mapping=self.mapping))
            return named | {"energy": energy}
        if data is None or data.is_dir():
            if self.roles and file is None:
                raise InputError("--columns names the columns of a file, and no such file is given.")
            own, self.roles = self._columns_of("observables:"), {}
        else:
            own = self._take_for_observables(file)
        return named | (ls.read_observables(file, columns=own) if file else {})

    def _take_for_observables(self, file: Path | None) -> dict[str, list[str]]:
        """Roles go to the file that knows them, and a name to ignore goes to each file that has it."""
        from labshadow.data.readers.columns import positions_of, role_of
        from labshadow.data.readers.observable_tables import ROLES as OBSERVABLE_ROLES
        from labshadow.data.readers.roles import ROLES

        theirs = [role for role in self.roles if role_of(role, OBSERVABLE_ROLES) and not role_of(role, ROLES)]
        if file is None:
            if theirs:
                raise InputError(
                    f"--columns {theirs[0]}= is for a file of observables. Add --observables FILE."
                )
            return {}
        own = {role: self.roles.pop(role) for role in theirs}
        names, kept = _names_in(file), []
        for name in self.roles.get("ignore", ()):
            if name.startswith("#"):
                raise InputError(
                    f"Say which file {name} is a column of: ignore=data:{name} or ignore=observables:{name}."
                )
            found = name.startswith("observables:") or (
                not name.startswith("data:") and positions_of(name, names)
            )
            if found:
                own.setdefault("ignore", []).append(name.removeprefix("observables:"))
                self.shared.add(name)
            # Ignoring a "count" among the observables must not cost the data theirs.
            if not found or not (name.startswith("observables:") or role_of(name, ROLES)):
                kept.append(name)
        self.roles["ignore"] = kept
        return own


def _names_in(file: Path) -> list[str]:
    """What may be a key or a heading in a file of observables."""
    from labshadow import _files
    from labshadow._text import clean
    from labshadow.data.readers.reading import Reading
    from labshadow.data.readers.tables.headers import is_workbook, sheet_rows

    content = _files.read_bytes(file)
    if is_workbook(content):
        return [cell for _, row in sheet_rows(content, Reading(file))[:40] for cell in row]
    text = _files.decode_text(content, file)
    if text.lstrip()[:1] in ("{", "["):
        return list(set(re.findall(r'"([^"\n]*)"\s*:', text)))
    lines = [line for line in text.split("\n", 40)[:40] if not line.startswith("# ")]
    rows = (re.split(r"[,;\t|]", line) if re.search(r"[,;\t|]", line) else line.split() for line in lines)
    return [clean(cell) for row in rows for cell in row]
