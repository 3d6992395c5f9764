"""The options that say how to read a command's files, declared once for all commands."""

import functools
import inspect
import re
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from labshadow.errors import InputError

if TYPE_CHECKING:
    from labshadow.data.dataset import Dataset


def _option(text: str, metavar: str | None = None) -> Any:
    return typer.Option(help=text, metavar=metavar, rich_help_panel="Reading a file")


ColumnsOption = Annotated[
    list[str] | None,
    _option("The column or key with a role, such as count=hits or ignore=t. Repeatable.", "ROLE=NAME"),
]
_OPTIONS = {
    "bit_order": Annotated[
        str | None, _option("Where qubit 0 stands in strings: left, right, or mixed (left in bases only).")
    ],
    "design": Annotated[str | None, _option("Whether the settings were random or fixed.")],
    "columns": ColumnsOption,
    "where": Annotated[
        list[str] | None, _option("Keep the rows with this value, such as t=5. Repeatable.", "NAME=VALUE")
    ],
    "shots": Annotated[int | None, _option("The shots per setting, for a file of probabilities.")],
    "register": Annotated[str | None, _option("The classical register to read from a result file.")],
    "sheet": Annotated[str | None, _option("The sheet of a workbook, or the group of an HDF5 file.")],
}


def parse_pairs(texts: list[str] | None, option: str, example: str) -> dict[str, list[str]]:
    """{key: values} from texts such as "count=hits,ignore=t,run", where a bare value continues the last key."""
    pairs: dict[str, list[str]] = {}
    for text in texts or ():
        key = ""
        # In "t=0,5" the comma may be a decimal one, so only `--columns` takes bare values.
        for piece in text.split(",") if option == "--columns" else re.split(r",(?=[^,=]+=)", text):
            key, value = (
                (each.strip() for each in piece.split("=", 1)) if "=" in piece else (key, piece.strip())
            )
            if not key or not value:
                raise InputError(f"Cannot read {option} {text!r}. Write it like {example}.")
            pairs.setdefault(key, []).append(value)
    return pairs


@dataclass
class ReadingOptions:
    """What the user said about reading. Read the observables first: they take their share of `--columns`."""

    columns: dict[str, list[str]]
    others: dict[str, Any] = field(default_factory=dict)
    #: Names to ignore that the file of observables has, so that the data need not.
    shared: set[str] = field(default_factory=set)

    @classmethod
    def parse(
        cls, columns: list[str] | None, where: list[str] | None = None, **others: Any
    ) -> "ReadingOptions":
        """From the command line's text."""
        values = parse_pairs(where, "--where", "t=5")
        others["where"] = {name: own[0] if len(own) == 1 else own for name, own in values.items()} or None
        given = {name: value for name, value in others.items() if value is not None}
        return cls(parse_pairs(columns, "--columns", "count=hits"), given)

    @property
    def concern_data(self) -> bool:
        """Whether any option is for the data."""
        return bool(self.others or {name for names in self.columns.values() for name in names} - self.shared)

    def keywords(self) -> dict[str, Any]:
        """The options as `load` and `ingest` take them."""
        columns = {
            role: [name.removeprefix("data:") for name in own] for role, own in self.columns.items() if own
        }
        return self.others | {"columns": columns}

    def load(self, path: Path, **more: Any) -> "Dataset":
        """A run or an importable file of one state."""
        from labshadow.data.opening import one_state

        return one_state(self.load_any(path, **more))

    def load_any(self, path: Path, **more: Any) -> Any:
        """A Dataset or a Series."""
        from labshadow.data.readers.columns import UnknownNameError
        from labshadow.data.readers.files import load

        options = self.keywords()
        while True:
            try:
                return load(path, **options, **more)
            except UnknownNameError as error:
                if error.name not in self.shared or error.name not in options["columns"].get("ignore", ()):
                    raise
                options["columns"]["ignore"].remove(error.name)

    def observables(
        self, labels: list[str] | None, file: Path | None, data: Path | None = None
    ) -> dict[str, Any]:
        """{name: observable} from the command line and from a file. `data` is what the command reads besides."""
        from labshadow.data.readers.observables.files import read_observables

        named = {label.strip(): label for label in labels or []}
        if data is None or data.is_dir():
            if self.columns and file is None:
                raise InputError("--columns names the columns of a file, and no such file is given.")
            own = {
                role: [name.removeprefix("observables:") for name in each]
                for role, each in self.columns.items()
            }
            self.columns = {}
        else:
            own = self._take_for_observables(file)
        return named | (read_observables(file, columns=own) if file else {})

    def _take_for_observables(self, file: Path | None) -> dict[str, list[str]]:
        """Roles go to the file that knows them, and a name to ignore goes to each file that has it."""
        from labshadow.data.readers import roles
        from labshadow.data.readers.columns import positions_of, role_of
        from labshadow.data.readers.observables import tables as observable_tables

        theirs = [
            role
            for role in self.columns
            if role_of(role, observable_tables.ROLES) and not role_of(role, roles.ROLES)
        ]
        if file is None:
            if theirs:
                raise InputError(
                    f"--columns {theirs[0]}= is for a file of observables. Add --observables FILE."
                )
            return {}
        own = {role: self.columns.pop(role) for role in theirs}
        names, kept = _names_in(file), []
        for name in self.columns.get("ignore", ()):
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
            if not found or not (name.startswith("observables:") or role_of(name, roles.ROLES)):
                kept.append(name)
        self.columns["ignore"] = kept
        return own


def _names_in(file: Path) -> list[str]:
    """What may be a key or a heading in a file of observables."""
    from labshadow import _files
    from labshadow.data.readers.cells import clean

    text = _files.read_text(file)
    if text.lstrip()[:1] in ("{", "["):
        return list(set(re.findall(r'"([^"\n]*)"\s*:', text)))
    lines = [line for line in text.split("\n", 40)[:40] if not line.startswith("# ")]
    return [
        clean(cell)
        for line in lines
        for cell in (re.split(r"[,;\t|]", line) if re.search(r"[,;\t|]", line) else line.split())
    ]


def with_reading_options(
    *, without: tuple[str, ...] = ()
) -> Callable[[Callable[..., None]], Callable[..., None]]:
    """Replace a command's parameter `reading` with the options, which it then gets as one `ReadingOptions`."""
    names = [name for name in _OPTIONS if name not in without]

    def decorate(command: Callable[..., None]) -> Callable[..., None]:
        @functools.wraps(command)
        def with_options(**given: Any) -> None:
            reading = ReadingOptions.parse(**{name: given.pop(name) for name in names})
            command(**given, reading=reading)

        parameters = [
            each for each in inspect.signature(command).parameters.values() if each.name != "reading"
        ]
        parameters += [
            inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=None, annotation=_OPTIONS[name])
            for name in names
        ]
        with_options.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
        with_options.__annotations__ = {each.name: each.annotation for each in parameters}
        return with_options

    return decorate


def gather_observables(
    labels: list[str] | None, file: Path | None, columns: list[str] | None
) -> dict[str, Any]:
    """{name: observable}, for a command that reads no data."""
    return ReadingOptions.parse(columns).observables(labels, file)
