"""A detector from a file of calibration shots: the bits that were prepared, and the signals that they gave."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from labshadow import _files
from labshadow._arrays import Array
from labshadow.calibration import ReadoutCalibration
from labshadow.caveats import warn
from labshadow.data.readers.arrays import SIGNALS
from labshadow.data.readers.cells import as_number, read_rows
from labshadow.data.readers.columns import Columns, assign, listed, role_and_number
from labshadow.data.readers.files import naming_file
from labshadow.data.readers.grouped_files import grouped_arrays
from labshadow.data.readers.leftovers import is_row_number, note_unused
from labshadow.data.readers.outcomes import masked
from labshadow.data.readers.reading import Reading

_ROLES = {"prepared": frozenset[str](), **SIGNALS, "i": frozenset[str](), "q": frozenset[str]()}


def read_detector(
    path: _files.PathLike, columns: Columns | None = None, lost: float | None = None, **origin: Any
) -> ReadoutCalibration:
    """From the arrays or columns "prepared" and "signal", or "i" and "q". Columns are numbered by qubit."""
    reading = Reading(Path(path))
    with naming_file(reading):
        named = _named_arrays(reading)
        names, values = list(named), list(named.values())
        found = assign(names, _ROLES, columns, numbered=_ROLES, noun="column or array")
        if found.roles.keys() not in ({"prepared", "signal"}, {"prepared", "i", "q"}):
            raise reading.error(
                f'expected "prepared" with "signal", or with "i" and "q", but found {listed(names)}. Number the '
                "columns of several qubits, as in prepared_0 and signal_0, or name them with --columns signal=NAME."
            )
        numbers = {
            tuple(role_and_number(names[p], _ROLES, _ROLES)[1] for p in own) for own in found.roles.values()
        }
        if len({each for each in numbers if any(number is not None for number in each)}) > 1:
            raise reading.error(f"{listed(names)} are not one column of each kind per qubit.")
        arrays = {role: [np.atleast_1d(values[p]) for p in own] for role, own in found.roles.items()}
        parts = [array for own in arrays.values() for array in own]
        if any(
            each.dtype.kind not in "biufc" or len(each) != len(parts[0]) or each.ndim > 2 for each in parts
        ):
            shapes = ", ".join(f"{each.dtype} {each.shape}" for each in parts[:6])
            raise reading.error(f"the arrays must be numbers of one shape (shots, qubits), not {shapes}.")
        for position in found.leftover:
            if len(np.atleast_1d(values[position])) != len(parts[0]):
                continue
            cells = list(map(str, values[position].ravel()))
            if len(set(cells)) > 1 and not is_row_number(cells):
                raise reading.error(
                    f"the {found.called(position)} differs between shots, which may be of different qubits or "
                    f"runs. Split the file, or pool them with {found.hint('ignore', position)}."
                )
        note_unused([found.handle(position) for position in found.leftover], reading, "name")
        stacked = {role: np.column_stack(own) for role, own in arrays.items()}
        if "i" in stacked and stacked["i"].shape != stacked["q"].shape:
            raise reading.error('give a "q" for each "i".')
        signals = stacked["signal"] if "signal" in stacked else stacked["i"] + 1j * stacked["q"]
        detector = ReadoutCalibration.from_signals(
            stacked["prepared"], masked(signals, "signals", lost), **origin
        )
    warn("assumed", *reading.notes)
    return detector


def _named_arrays(reading: Reading) -> Mapping[str, Array]:
    content = _files.read_bytes(reading.path)
    if grouped := grouped_arrays(content, reading):
        return grouped[0]
    if content.startswith(b"PK"):
        return _files.unpack_arrays(content, reading.path, foreign=True)
    rows = read_rows(_files.decode_text(content, reading.path), reading)
    rows = [row for row in rows if not row[1][0].startswith("#")]
    if len(rows) < 2 or len(set(header := rows[0][1])) < len(header):
        raise reading.error(
            'expected a header such as "prepared,signal", with no name twice, and a row per shot.'
        )
    for line, cells in rows:
        if len(cells) != len(header):
            raise reading.error(f"expected {len(header)} cells, as in the header.", line)
    texts = dict(zip(header, np.array([cells for _, cells in rows[1:]]).T, strict=True))
    for name, column in texts.items():
        numbers = np.array([as_number(cell) for cell in column])
        if not (words := np.isnan(numbers) & (np.char.lower(column) != "nan")).any():
            texts[name] = numbers
        elif not words.all():
            row = int(words.argmax())
            raise reading.error(f"{str(column[row])[:40]!r} in {name!r} is not a number.", rows[row + 1][0])
    return texts
