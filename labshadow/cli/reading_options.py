"""The options that say how to read a command's files, declared once for all commands."""

import re
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

import labshadow as ls
from labshadow.cli.common import given_options, in_panel, parse_pairs
from labshadow.errors import InputError

_option = in_panel("Reading a file")
ColumnsOption = Annotated[
    list[str] | None,
    _option(
        help="The column or key with a role, such as count=hits or ignore=t. Repeatable.", metavar="ROLE=NAME"
    ),
]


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

    def __post_init__(self) -> None:
        values = parse_pairs(self.where, "--where", "t=5")
        where = {name: own[0] if len(own) == 1 else own for name, own in values.items()}
        self.others = given_options(**vars(self) | {"columns": None, "where": where or None})
        self.roles = parse_pairs(self.columns, "--columns", "count=hits")
        #: Names to ignore that the file of observables has, so that the data need not.
        self.shared: set[str] = set()

    @property
    def concern_data(self) -> bool:
        """Whether any option is for the data."""
        return bool(self.others or {name for names in self.roles.values() for name in names} - self.shared)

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
                return ls.load(path, **options, **more)
            except UnknownNameError as error:
                if error.name not in self.shared or error.name not in options["columns"].get("ignore", ()):
                    raise
                options["columns"]["ignore"].remove(error.name)

    def observables(
        self, labels: list[str] | None, file: Path | None, data: Path | None = None
    ) -> dict[str, Any]:
        """{name: observable} from the command line and from a file. `data` is what the command reads besides."""
        named = {label.strip(): label for label in labels or []}
        if data is None or data.is_dir():
            if self.roles and file is None:
                raise InputError("--columns names the columns of a file, and no such file is given.")
            own, self.roles = self._columns_of("observables:"), {}
        else:
            own = self._take_for_observables(file)
        return named | (ls.read_observables(file, columns=own) if file else {})

    def _take_for_observables(self, file: Path | None) -> dict[str, list[str]]:
        """Roles go to the file that knows them, and a name to ignore goes to each file that has it."""
        from labshadow.data.readers import roles
        from labshadow.data.readers.columns import positions_of, role_of
        from labshadow.data.readers.observables import tables as observable_tables

        theirs = [
            role
            for role in self.roles
            if role_of(role, observable_tables.ROLES) and not role_of(role, roles.ROLES)
        ]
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
            if not found or not (name.startswith("observables:") or role_of(name, roles.ROLES)):
                kept.append(name)
        self.roles["ignore"] = kept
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
