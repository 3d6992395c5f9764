"""Accounting for a table's columns, or a record's keys: each has a role, is ignored, or is left over."""

import re
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field

from labshadow.data.readers.cells import heading
from labshadow.errors import InputError

#: The `columns` option, such as {"count": "hits", "ignore": ["t", "run"]}. "#3" names the third column.
Columns = Mapping[str, str | Sequence[str]]
#: Each role's names, written as `heading` gives them. The role's own name counts without being listed.
Roles = Mapping[str, Collection[str]]
IGNORE = "ignore"
_NUMBERED = re.compile(r"([a-z]+?)(?:q|qubit)?(\d{1,4})")


class UnknownNameError(InputError):
    """The `columns` option holds a name that the file lacks."""

    def __init__(self, message: str, name: str = "") -> None:
        super().__init__(message)
        self.name = name


@dataclass
class Assignment:
    """Positions in `names`. Every position is in exactly one of `roles`, `ignored` and `leftover`.

    `passed_over` are those of the leftovers whose role the user gave to another name. `noun` is what
    messages call a name.
    """

    names: Sequence[str]
    noun: str
    roles: dict[str, list[int]] = field(default_factory=dict)
    ignored: list[int] = field(default_factory=list)
    leftover: list[int] = field(default_factory=list)
    passed_over: list[int] = field(default_factory=list)

    def position(self, role: str) -> int | None:
        """Where a role that takes one name stands, if it is there."""
        return self.roles[role][0] if role in self.roles else None

    def handle(self, position: int) -> str:
        """What to write in the `columns` option for this position."""
        name = self.names[position]
        return name if name and self.names.count(name) == 1 else f"#{position + 1}"

    def hint(self, role: str, position: int) -> str:
        """The option that gives this position a role."""
        return option_hint(role, self.handle(position))

    def called(self, position: int) -> str:
        """Such as "column 't'", for a message."""
        return f"{self.noun} {self.handle(position)!r}"

    def listed(self, positions: Iterable[int]) -> str:
        """The names at these positions, for a message."""
        return listed([self.names[position] for position in positions])

    def promote(self, role: str, positions: list[int]) -> None:
        """Give leftovers a role."""
        self.roles[role] = positions
        self.settle(positions)

    def demote(self, *roles: str) -> None:
        """Leave over the names that suggested a role which they turn out not to have."""
        for role in roles:
            self.leftover += self.roles.pop(role, [])

    def pass_over(self, role: str) -> None:
        """`demote`, since the user chose a rival."""
        self.passed_over += self.roles.get(role, [])
        self.demote(role)

    def settle(self, positions: Collection[int]) -> None:
        """These leftovers have found a use."""
        self.leftover[:] = [position for position in self.leftover if position not in positions]


def option_hint(role: str, name: str) -> str:
    """The option that gives a name a role, for the command line and for Python.

    >>> print(option_hint("count", "hits"))
    --columns count=hits (columns={"count": "hits"})
    """
    pair = f"{role}={name}" if re.fullmatch(r"[\w.#/-]+", name) else f'"{role}={name}"'
    return f'--columns {pair} (columns={{"{role}": "{name}"}})'


def listed(names: Sequence[object]) -> str:
    """Names in quotes, cut short if they are many or long."""
    return ", ".join(repr(str(name)[:40]) for name in names[:20]) + ", …" * (len(names) > 20)


def checked_columns(columns: Columns | None, roles: Roles) -> dict[str, list[str]]:
    """The `columns` option as {role: names}. A role may be called by any of its aliases."""
    if columns is not None and not isinstance(columns, Mapping):
        raise InputError(f'columns must map roles to names, as in {{"ignore": "notes"}}, not {columns!r}.')
    checked: dict[str, list[str]] = {}
    for key, value in (columns or {}).items():
        role = IGNORE if heading(str(key)) == IGNORE else role_of(str(key), roles)
        if role is None:
            raise InputError(f"columns has no role {key!r}. The roles are {', '.join([*roles, IGNORE])}.")
        names = list(value) if isinstance(value, list | tuple | set | frozenset) else [value]
        if not all(isinstance(name, str) for name in names):
            raise InputError(f"columns must give {key!r} a name or a list of names, not {value!r}.")
        checked.setdefault(role, []).extend(map(str, names))
    return checked


def role_of(name: str, roles: Roles) -> str | None:
    """The role that a name stands for, whatever its case, spacing and unit."""
    key = heading(name)
    return key if key in roles else next((role for role, aliases in roles.items() if key in aliases), None)


def positions_of(name: str, names: Sequence[str]) -> list[int]:
    """Where a name that the user gave stands: as spelled, or else loosely, or else by its number."""
    exact = [position for position, each in enumerate(names) if each == name]
    loose = [position for position, each in enumerate(names) if heading(each) == heading(name) != ""]
    if not exact and re.fullmatch(r"#\d{1,6}", name):
        return [int(name[1:]) - 1] if 0 < int(name[1:]) <= len(names) else []
    return exact or loose


def assign(
    names: Sequence[str],
    roles: Roles,
    columns: Columns | None = None,
    *,
    numbered: Collection[str] = (),
    noun: str = "column",
    missing_ok: bool = False,
) -> Assignment:
    """Give each name its role. Two names that compete for one role are refused.

    Args:
        numbered: Roles that may take one name per qubit, such as bit_0 and bit_1, in the order of the numbers.
        noun: What a name is called in messages.
        missing_ok: Allow `columns` to hold names that are not here, as when they belong to another record.

    >>> found = assign(["Pauli", "value", "notes"], {"label": ["pauli"], "coefficient": []}, {"coefficient": "value"})
    >>> found.roles, found.leftover
    ({'coefficient': [1], 'label': [0]}, [2])
    """
    result = Assignment(names, noun)
    chosen = result.roles
    for role, wanted in checked_columns(columns, roles).items():
        for name in wanted:
            found = positions_of(name, names)
            if not found and not missing_ok:
                raise UnknownNameError(
                    f"there is no {noun} {name!r} for {role}=. The {noun}s are {listed(names)}.", name
                )
            if len(found) > 1 and role != IGNORE:
                raise _competition(result, found, role)
            if found:
                chosen[role] = list(dict.fromkeys(chosen.get(role, []) + found))
    taken = [position for positions in chosen.values() for position in positions]
    if twice := [position for position in taken if taken.count(position) > 1]:
        raise InputError(f"columns gives the {noun} {names[twice[0]]!r} two roles. Keep one.")
    result.ignored = chosen.pop(IGNORE, [])
    for role, positions in chosen.items():
        if len(positions) > 1 and role not in numbered:
            raise _competition(result, positions, role)

    candidates: dict[str, list[tuple[int | None, int]]] = {}
    for position, name in enumerate(names):
        if position in taken:
            continue
        own, number = role_and_number(name, roles, numbered)
        if own is None or own in chosen:
            result.leftover.append(position)
            result.passed_over += [position] * (own is not None)
        else:
            candidates.setdefault(own, []).append((number, position))
    for role, pairs in candidates.items():
        chosen[role] = _in_order(result, pairs, role)
    return result


def role_and_number(name: str, roles: Roles, numbered: Collection[str]) -> tuple[str | None, int | None]:
    """A name's role if it has one, and its qubit if it is like "bit_3"."""
    if role := role_of(name, roles):
        return role, None
    match = _NUMBERED.fullmatch(heading(name))
    if match and (role := role_of(match[1], roles)) in numbered:
        return role, int(match[2])
    return None, None


def _in_order(result: Assignment, pairs: list[tuple[int | None, int]], role: str) -> list[int]:
    """One position, or those of a numbered family in the order of their numbers."""
    seen: dict[int | None, int] = {}
    for number, position in pairs:
        if number in seen or (seen and (number is None or None in seen)):
            raise _competition(result, [seen.get(number, pairs[0][1]), position], role)
        seen[number] = position
    return [seen[number] for number in sorted(seen, key=lambda number: number or 0)]


def _competition(result: Assignment, positions: list[int], role: str) -> InputError:
    first, second = positions[:2]
    return InputError(
        f"the {result.noun}s {result.names[first]!r} and {result.names[second]!r} could both be the {role}. "
        f"Choose one with {result.hint(role, first)} or {role}={result.handle(second)}."
    )
