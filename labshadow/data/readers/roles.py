"""What the columns, keys and arrays of a data file can stand for, and the options that choose among them."""

import math
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any

from labshadow._coordinates import LEADING_ZERO
from labshadow.data.readers.cells import as_number, cell_of
from labshadow.data.readers.columns import (
    Assignment,
    Roles,
    UnknownNameError,
    assign,
    listed,
    positions_of,
    role_of,
)
from labshadow.data.readers.reading import Reading

_NAMES = {
    "basis": "bases pauli paulis paulistring paulistrings recipe recipes measurementbasis",
    "bitstring": "bitstrings bits bit outcome outcomes result results measurement readout shadowoutcomes",
    "count": "counts occurrences n",
    "probability": "probabilities prob probs p frequency frequencies freq fraction percent percentage "
    "quasiprobability quasiprobabilities quasidist",
    "shots": "nshots numshots numberofshots totalshots shotspersetting total totalcounts",
    "setting": "settings settingid settingindex",
    "theta": "",
    "phi": "",
    "unitaries": "",
    "flips": "",
    "calibration": "",
}
ROLES = {role: frozenset(names.split()) for role, names in _NAMES.items()}
#: The roles that may have one column per qubit.
NUMBERED = ("basis", "bitstring", "theta", "phi", "flips")


def claim(
    names: Sequence[str],
    reading: Reading,
    roles: Roles = ROLES,
    *,
    noun: str = "column",
    numbered: Collection[str] = (),
) -> Assignment:
    """Assign roles at the innermost level of a file, where the rest of the user's names must turn up."""
    # A column that picks rows, such as a size N or a frequency, does not also weigh them.
    named = [name for own in reading.columns.values() for name in own]
    for name in reading.where:
        if (
            role_of(name, roles) in ("count", "probability")
            and name not in named
            and positions_of(name, names)
        ):
            reading.ignore([name])
    found = assign(names, roles, reading.columns, numbered=numbered, noun=noun)
    reading.columns = {}
    return found


def take_names(
    role: str, names: Sequence[str], reading: Reading, fits: Callable[[str], bool] = lambda _: True
) -> list[str]:
    """Those of an outer level's names that the user gave a role. They are not looked for further in."""
    taken, rest = [], []
    for wanted in reading.columns.get(role, ()):
        here = [names[p] for p in positions_of(wanted, names) if fits(names[p]) and wanted[:1] != "#"]
        taken += here
        rest += [wanted] * (not here)
    reading.columns = reading.columns | {role: rest}
    return taken


def selected(
    names: Sequence[str], rows: Sequence[Sequence[str]], reading: Reading, noun: str
) -> tuple[list[int], list[int]]:
    """The rows that `where` keeps, and the columns that it names."""
    kept, used = list(range(len(rows))), []
    for name, wanted in reading.where.items():
        positions = positions_of(name, names)
        if len(positions) != 1:
            raise reading.error(f"where needs one {noun} named {name!r}, and there are {listed(names)}.")
        cells = [rows[row][positions[0]] if positions[0] < len(rows[row]) else "" for row in kept]
        _check_values(name, cells, reading, noun)
        choices = wanted if isinstance(wanted, list | tuple | set | range) else [wanted]
        matching = {cell for each in choices for cell in _matching(set(cells), cell_of(each))}
        if not matching:
            raise reading.error(
                f"nothing has {name}={wanted}. The values of {name!r} are {listed(list(dict.fromkeys(cells)))}."
            )
        kept = [row for row, cell in zip(kept, cells, strict=True) if cell in matching]
        used += positions
    reading.where = {}
    return kept, used


def _check_values(name: str, cells: list[str], reading: Reading, noun: str) -> None:
    """A row whose value is missing or damaged may be one of those that were asked for."""
    if not all(cells):
        raise reading.error(
            f"the {noun} {name!r} is empty in some rows, so where cannot choose. Fill them in."
        )
    words = [cell for cell in dict.fromkeys(cells) if math.isnan(as_number(cell))]
    if 0 < len(words) < len(set(cells)):
        reading.note(
            f"The {noun} {name!r} holds {listed(words)} among numbers. Check the rows that where chose."
        )


def _matching(cells: set[str], wanted: str) -> set[str]:
    """The cells with this number or this text. Among labels, another spelling serves only if it can mean just one."""
    if math.isnan(number := as_number(wanted)):
        alike = {cell for cell in cells if cell.casefold() == wanted.casefold()}
    else:
        alike = {
            cell
            for cell in cells
            # Long whole numbers, such as times, differ in their last digit.
            if (
                cell.lstrip("0") == wanted.lstrip("0")
                if (cell + wanted).isdecimal()
                else math.isclose(as_number(cell), number, rel_tol=1e-12)
            )
        }
    are_labels = math.isnan(number) or any(map(LEADING_ZERO.fullmatch, cells))
    return {wanted} & alike if are_labels and len(alike) > 1 else alike


def refuse_unused_options(reading: Reading) -> None:
    """An option that changed nothing is a mistake about the file."""
    for role, names in reading.columns.items():
        if names:
            raise UnknownNameError(
                f"{reading.path}: nothing named {names[0]!r} can serve for {role}=.", names[0]
            )
    if unused := sorted(reading.unused) + ["where"] * bool(reading.where):
        raise reading.error(f"--{unused[0]} ({unused[0]}=) does not apply to this file. Leave it out.")


def checked_where(where: Mapping[str, Any] | None, reading: Reading) -> dict[str, Any]:
    """The `where` option as a dictionary."""
    if where is not None and not (isinstance(where, Mapping) and all(isinstance(key, str) for key in where)):
        raise reading.error(f'where must map names to values, as in {{"t": 5}}, not {where!r}.')
    return dict(where or {})
