"""Which setting of an exported schedule each row of a table belongs to, checked against all that the row says."""

import numpy as np

from labshadow._arrays import Array, strings
from labshadow.data.readers.cells import read_basis
from labshadow.data.readers.columns import listed, option_hint
from labshadow.data.readers.tables.datasets import AXIS_TOLERANCE, take_circuit_as_setting
from labshadow.data.readers.tables.headers import LETTERS
from labshadow.data.readers.tables.outcome_table import Table
from labshadow.measurements.branches import polar_angles
from labshadow.measurements.ensembles.base import Settings


def setting_numbers(table: Table, settings: Settings, *, in_order: bool) -> list[int]:
    """Each row's setting. With `in_order`, records that have no number follow the schedule."""
    take_circuit_as_setting(table)
    if (
        "setting" in table.columns
        and "basis" not in table.columns
        and LETTERS.fullmatch(table.texts("setting")[0])
    ):
        table.columns["basis"] = table.columns.pop("setting")
    owners = _owners(table, settings, in_order)
    for (line, _), owner in zip(table.rows, owners, strict=True):
        if owner >= len(settings):
            raise table.reading.error(
                f"there is no setting {owner}: they are numbered 0 to {len(settings) - 1}.", line
            )
    if missing := sorted(set(range(len(settings))) - set(owners)):
        raise table.reading.error(
            f"{len(missing)} settings have no outcomes, such as {missing[:5]}. Give all in one file."
        )
    if "basis" in table.columns:
        _check_bases(table, settings, owners)
    _check_angles(table, settings, owners)
    if "flips" in table.columns:
        wanted = [each[::-1] for each in strings(settings.flips_or_zeros()[owners])]
        _refuse_any(table, "flips", np.array(table.strings("flips", settings.width)) != wanted, owners)
    return owners


def _owners(table: Table, settings: Settings, in_order: bool) -> list[int]:
    if "setting" in table.columns:
        return table.whole_numbers("setting")
    if "basis" in table.columns and settings.paulis is not None:
        numbers = {label[::-1]: number for number, label in enumerate(strings(settings.paulis.bases, "XYZ"))}
        if len(numbers) == len(settings) and set(bases := table.bases()) <= numbers.keys():
            return [numbers[basis] for basis in bases]
    if not in_order:
        raise table.lacks("setting", "each row's setting, as numbered in the exported schedule")
    places: dict[int, int] = {}
    return [places.setdefault(line, len(places)) for line, _ in table.rows]


def _check_bases(table: Table, settings: Settings, owners: list[int]) -> None:
    wrong = np.ones(len(owners), bool)
    if settings.paulis is not None:
        exported = np.array(strings(settings.paulis.bases[owners], "XYZ"))
        written = [
            read_basis(text, None, table.reading, line) for line, text in table.numbered_texts("basis")
        ]
        # Bases that were copied from angles.csv keep its order, whatever the order of the bitstrings.
        if len(table.columns["basis"]) == 1 and (exported == written).all():
            return
        wrong = exported != [basis[::-1] for basis in table.bases()]
    _refuse_any(table, "basis", wrong, owners)


def _check_angles(table: Table, settings: Settings, owners: list[int]) -> None:
    local = settings.local is not None and settings.width == settings.num_qubits
    for role in ("theta", "phi"):
        if not local or len(table.columns.get(role, ())) != settings.num_qubits:
            table.demote(role)
            continue
        polar, azimuth = (each[owners] for each in polar_angles(settings.rotations()[:, :, 0]))
        given = np.array([[table.angle(row, column) for column in table.columns[role]] for row in table.rows])
        if role == "theta":
            distance = np.abs(given - polar)
        else:  # near a pole, the azimuth hardly matters
            distance = np.abs(np.exp(1j * given) - np.exp(1j * azimuth)) * np.sin(polar)
        _refuse_any(table, role, distance > AXIS_TOLERANCE, owners)


def _refuse_any(table: Table, role: str, wrong: Array, owners: list[int]) -> None:
    """`wrong` has an entry for each row, or for each row and qubit."""
    if not wrong.any():
        return
    row, qubit = np.argwhere(wrong.reshape(len(owners), -1))[0]
    columns = table.columns[role] if wrong.ndim == 1 else [table.columns[role][qubit]]
    raise table.reading.error(
        f"the {table.noun} {listed([table.header[column] for column in columns])} disagrees with setting "
        f"{owners[row]} of the exported schedule. Check that these are its outcomes, numbered from 0, and check "
        f"--bit-order. If the {table.noun} means something else, use "
        f"{option_hint('ignore', table.found.handle(columns[0]))}.",
        table.rows[row][0],
    )
