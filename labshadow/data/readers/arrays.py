"""Datasets from named arrays in npz, JSON, MATLAB or HDF5, sorted by their roles, with the others accounted for.

The layouts are labshadow's own, plain arrays, PennyLane's, and both of RandomMeas.jl.
"""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from labshadow import _coordinates, _files
from labshadow._arrays import Array, Bits, as_array
from labshadow.calibration import ReadoutCalibration
from labshadow.data.dataset import Dataset
from labshadow.data.readers.cells import as_shots, cell_of, heading
from labshadow.data.readers.columns import Assignment, listed, option_hint, positions_of, role_of
from labshadow.data.readers.leftovers import Rows, account_for, note_unused
from labshadow.data.readers.outcomes import (
    NEEDS_DETECTOR,
    as_outcomes,
    is_detector,
    masked,
    masked_bits,
    refuse_lost_bit,
    with_extras,
)
from labshadow.data.readers.reading import EIGENVALUES, Reading
from labshadow.data.readers.roles import NUMBERED, ROLES, claim, selected, take_names
from labshadow.data.readers.tables.outcome_table import Table
from labshadow.data.series import Series
from labshadow.data.store import encoding
from labshadow.data.store.directory import shot_arrays
from labshadow.data.store.loading import dataset_of
from labshadow.data.store.manifest import Manifest
from labshadow.data.store.series import SeriesRecord, point_arrays
from labshadow.measurements.ensembles.pauli import PAULI_ROTATIONS, as_bases

_RANDOMMEAS = {"bitstring": {"measurementresults"}, "unitaries": {"localunitaries", "measurementsettings"}}
#: The names of an array of signals.
SIGNALS = {"signal": frozenset(["signals", "iq", "voltages", "photons"])}
#: Roles that need an entry for each row. A single number under such a name is something else.
_PER_ROW = ("count", "probability", "setting", "theta", "phi", "flips", "calibration")
#: With more qubits than this, and fewer shots than qubits, an array is more likely transposed.
_FEW_QUBITS = 8


@dataclass
class Arrays:
    """Arrays by role, with a row per setting or shot. `origin` is the kind of file.

    MATLAB and Julia users may count bases from 1, or write eigenvalues. NumPy files may do neither.
    """

    reading: Reading
    found: Assignment
    values: list[Array]
    origin: str

    def get(self, role: str) -> Array | None:
        """The array with a role, if there is one."""
        return self.values[self.found.roles[role][0]] if role in self.found.roles else None

    def name(self, role: str) -> str:
        """The name of the array with a role, without any groups around it."""
        return _leaf(self.found.names[self.found.roles[role][0]])

    def bits(self) -> Bits:
        """Zeros and ones, from eigenvalues if there is a -1 to show that they are such. Lost qubits are masked."""
        lost = self.reading.take("lost")
        array = masked(self.get("bitstring"), "bits", lost)
        if self.origin != "NumPy" and array.dtype.kind in "iuf":
            known = np.ma.compressed(array)
            if (known == -1).any() and np.isin(known, (1, -1)).all():
                self.reading.note(EIGENVALUES)
                return masked_bits(array < 0, "bits")
            if self.origin == "MATLAB" and (known == 1).all():
                raise self.reading.error(
                    "every outcome is 1, which may be a bit or an eigenvalue. Save the bits as logical(bits)."
                )
        refuse_lost_bit(lost)
        return masked_bits(array, "bits")

    def outcomes(self) -> tuple[Bits, dict[str, Array]]:
        """The bits and their extras. With a detector, numbers are signals."""
        array, reading = self.values[self.found.roles["bitstring"][0]], self.reading
        if is_detector(reading.calibration) and array.dtype != bool:
            return as_outcomes(array, reading.take("lost"), reading.calibration)
        return as_outcomes(self.bits())

    def bases(self) -> Array:
        """The bases as 0, 1 and 2, from 1, 2 and 3 if there is a 3 to show that they count from 1."""
        array = self.values[self.found.roles["basis"][0]]
        if self.origin != "NumPy" and array.dtype.kind in "iuf" and np.isin(array, (1, 2, 3)).all():
            if (array == 3).any():
                self.reading.note("The bases are taken to count from 1: X, Y and Z are 1, 2 and 3.")
                return as_bases(array - 1)
            if self.origin == "MATLAB":
                raise self.reading.error(
                    "the bases hold no 0 and no 3, so X, Y, Z may be 0, 1, 2 or 1, 2, 3. Save them as letters."
                )
            self.reading.note("The bases hold no 0 and no 3. X, Y and Z are taken to be 0, 1 and 2.")
        return as_bases(array)

    def columns(self) -> dict[int, list[str]]:
        """The arrays without a role that have one value per row, as cells."""
        rows = len(self.values[self.found.roles["bitstring"][0]])
        vectors = {p: self.values[p] for p in self.found.leftover if _is_vector(self.values[p])}
        return {position: _cells(vector) for position, vector in vectors.items() if vector.size == rows > 1}

    def account(self, bases: Sequence[Hashable], *, counted: bool) -> None:
        """Judge the arrays without a role."""
        found, reading, columns = self.found, self.reading, self.columns()
        account_for(found, columns, Rows(bases, range(len(bases)), None, counted), reading)
        others = [position for position in found.leftover if position not in columns]
        for position in others:
            shape = self.values[position].shape
            like = [role for role, own in found.roles.items() if self.values[own[0]].shape == shape]
            if len(shape) > 1 and like and position not in found.passed_over and not reading.chosen & {*like}:
                raise reading.error(
                    f"the {found.called(position)} has the shape of {self.name(like[0])!r}, and is not used. Use "
                    f"it with {found.hint(like[0], position)}, or use ignore={found.handle(position)}."
                )
        note_unused([found.handle(position) for position in others], reading, found.noun)


def sort_arrays(
    named: Mapping[str, Any], reading: Reading, *, noun: str = "array", origin: str = "NumPy"
) -> Arrays | Table:
    """Arrays by role, or a table if they are its columns. A name may be a path such as "run/bits"."""
    arrays = _without_options(_opened(named), reading)
    names, values = list(arrays), list(arrays.values())
    reading.columns = {role: [_full_name(n, names) for n in own] for role, own in reading.columns.items()}
    reading.where = {_full_name(name, names): value for name, value in reading.where.items()}
    roles = {role: set(aliases) | _RANDOMMEAS.get(role, set()) for role, aliases in ROLES.items()}
    for name, value in arrays.items():
        role = role_of(_leaf(name), roles)
        if role in (*_PER_ROW, "bitstring") and not value.ndim:
            roles[role].discard(heading(name))
        elif role:
            roles[role].add(heading(name))
    analog = is_detector(reading.calibration)
    chosen = {name for own in reading.columns.values() for name in own}
    signals = [name for name in names if role_of(_leaf(name), SIGNALS) and name not in chosen]
    if analog and signals and "bitstring" not in reading.chosen:
        reading.columns["bitstring"] = signals
    found = claim(names, reading, roles, noun=noun, numbered=NUMBERED)
    if signals and "bitstring" not in found.roles:
        raise reading.error(f"the {noun} {signals[0]!r} holds signals, which {NEEDS_DETECTOR}")
    if analog and len(found.roles.get("bitstring", ())) > 1:
        raise reading.error(
            f"signals must be one {noun} for all qubits, not {found.listed(found.roles['bitstring'])}. Stack them, or "
            "choose one with --columns bitstring=NAME."
        )
    bits = values[found.roles["bitstring"][0]] if "bitstring" in found.roles else np.array(None)
    if not bits.ndim or (bits.ndim == 1 and not found.roles.keys() & {"basis", "setting", "theta"}):
        raise missing_arrays(names, reading, noun)
    lengths = {role: len(np.atleast_1d(values[own[0]])) for role, own in found.roles.items()}
    per_row = {role for role in (*_PER_ROW, "shots") if lengths.get(role) == len(bits)}
    if not bits.size:
        raise reading.error(f"the {noun} {names[found.roles['bitstring'][0]]!r} is empty.")
    weighted = bool(per_row & {"count", "probability", "shots", "setting"})
    as_table = (bits.ndim == 1 or (bits.ndim == 2 and weighted)) and "unitaries" not in found.roles
    if as_table and analog and bits.dtype.kind in "iufc":
        raise reading.error(
            "signals must have the shape (settings, shots, qubits) or (settings, qubits), with no counts or setting "
            "numbers beside them."
        )
    kept = ("basis", "bitstring", "unitaries", *(per_row if as_table else ()))
    for role in [role for role in found.roles if role not in kept]:
        position = found.roles[role][0]
        could_weigh = values[position].shape[:1] == bits.shape[:1] and len(bits) > 3
        if role in ("count", "probability") and could_weigh:
            raise reading.error(
                f"the {found.called(position)} cannot weigh bits of shape {bits.shape}. Give one row for each "
                f"outcome, or use {found.hint('ignore', position)}."
            )
        found.demote(role)
    sorted_arrays = Arrays(reading, found, values, origin)
    return _as_table(sorted_arrays, len(bits)) if as_table else _selected(sorted_arrays, len(bits))


def missing_arrays(names: Sequence[str], reading: Reading, noun: str) -> Exception:
    """The error for a file that lacks the outcomes or the settings."""
    counts = ', or counts such as {"XZ": {"01": 480, "11": 520}}' * (noun == "key")
    return reading.error(
        f"expected the array bits with bases, recipes or unitaries{counts}, but found: "
        f"{listed(names).replace(chr(39), '') or 'none'}. Name them with --columns bitstring=NAME,basis=NAME "
        '(columns={"bitstring": ...}).'
    )


def _leaf(name: str) -> str:
    return name.rpartition("/")[2]


def _full_name(name: str, names: list[str]) -> str:
    leaves = positions_of(name, [_leaf(each) for each in names])
    return names[leaves[0]] if len(leaves) == 1 and name not in names else name


def _opened(named: Mapping[str, Any]) -> dict[str, Array]:
    """Everything as an array, with one for each field of a structured array."""
    arrays: dict[str, Array] = {}
    for name, value in named.items():
        needed = role_of(_leaf(name), ROLES) in ("basis", "bitstring", "unitaries")
        try:
            array = value if np.ma.isMaskedArray(value) else as_array(value, name)
        except ValueError:
            if needed:
                raise
            array = np.array(None)
        if array.dtype.names:
            arrays |= {f"{name}/{field}".lstrip("/"): array[field] for field in array.dtype.names}
        else:
            arrays[name] = array
    return {
        name: np.char.decode(array, errors="replace") if array.dtype.kind == "S" and array.size else array
        for name, array in arrays.items()
    }


def _without_options(arrays: dict[str, Array], reading: Reading) -> dict[str, Array]:
    named = [name for names in reading.columns.values() for name in names]
    rest = {}
    for name, array in arrays.items():
        key = heading(_leaf(name))
        single = array.size == 1 and not any(positions_of(each, [name, _leaf(name)]) for each in named)
        stated = single and role_of(key, ROLES) == "shots"
        if single and key in ("design", "bitorder"):
            reading.declare(key.replace("bitorder", "bit_order"), str(array.item()))
        elif stated and (shots := as_shots(cell_of(array.item()))) is not None:
            reading.declare_shots(shots, name)
        else:
            rest[name] = array
    return rest


def _is_vector(array: Array) -> bool:
    return array.ndim > 0 and array.size == max(array.shape)


def _cells(array: Array) -> list[str]:
    return [cell_of(int(value) if isinstance(value, bool) else value) for value in array.ravel().tolist()]


def _selected(arrays: Arrays, rows: int) -> Arrays:
    reading, found = arrays.reading, arrays.found
    if not reading.where:
        return arrays
    singles = {p: _cells(arrays.values[p]) * rows for p in found.leftover if arrays.values[p].size == 1}
    columns = arrays.columns() | singles
    names, cells = [found.names[p] for p in columns], list(zip(*columns.values(), strict=True)) or [()] * rows
    kept, used = selected(names, cells, reading, found.noun)
    for position, array in enumerate(arrays.values):
        if position in columns and position not in singles:
            arrays.values[position] = array.ravel()[kept]
        elif array.shape[:1] == (rows,):
            arrays.values[position] = array[kept]
    found.settle([list(columns)[index] for index in used])
    return arrays


def _as_table(arrays: Arrays, rows: int) -> Table:
    """Arrays of strings, or with counts, are the columns of a table."""
    reading, found, values = arrays.reading, arrays.found, list(arrays.values)
    indexed = []
    for role, alphabet in (("bitstring", "012"), ("basis", "XYZ")):
        array = arrays.get(role)
        if array is not None and array.ndim == 2 and len(found.roles[role]) == 1:
            digits = np.ma.filled(arrays.bits(), 2) if role == "bitstring" else arrays.bases()
            reading.lost = 2 if role == "bitstring" else reading.lost
            letters = np.array(list(alphabet))[digits]
            values[found.roles[role][0]] = np.array(["".join(row) for row in letters])
            indexed.append(role)
    if indexed == ["basis"]:
        reading.assume_order(
            "mixed", "Qubit 0 is taken to be rightmost in bitstrings; --bit-order changes that."
        )
        reading.bit_order = "left" if reading.bit_order == "left" else "mixed"
    elif indexed:
        note_fixed_order(reading)
        reading.bit_order = "left"
    elif "basis" in found.roles and heading(arrays.name("basis")) in ("paulistrings", "recipes"):
        reading.take_as_leftmost(arrays.name("basis"))
    cells = []
    for position, array in enumerate(values):
        fits = array.size == 1 or (_is_vector(array) and array.size == rows)
        if not fits and any(position in own for own in found.roles.values()):
            raise reading.error(
                f"the {found.noun} {found.names[position]!r} has shape {array.shape}, but there are {rows} "
                "outcomes. Give each its own entry."
            )
        cells.append(_cells(array) * (rows // array.size) if fits else [""] * rows)
    reading.unit = "entry"
    table = Table(reading, found, list(enumerate(map(list, zip(*cells, strict=True)), 1)))
    table.select()
    return table


def note_fixed_order(reading: Reading) -> None:
    """Say so if a bit order was given that arrays have no use for."""
    if reading.bit_order not in (None, "left"):
        reading.note(
            f"The bit order {reading.bit_order!r} is for strings. In these arrays, qubit 0 is at index 0 all the same."
        )


def read_arrays(arrays: Arrays) -> Dataset:
    """A dataset from arrays, in which qubit i has index i."""
    reading, unitaries = arrays.reading, arrays.get("unitaries")
    note_fixed_order(reading)
    if arrays.get("basis") is None and unitaries is None:
        raise missing_arrays(arrays.found.names, reading, arrays.found.noun)
    is_randommeas = heading(arrays.name("bitstring")) == "measurementresults"
    bits, extras = as_outcomes(_randommeas_bits(arrays)) if is_randommeas else arrays.outcomes()
    if arrays.get("basis") is None or "unitaries" in reading.chosen:
        arrays.found.pass_over("basis")
        bits = _with_qubit_axis(bits, np.asarray(unitaries).shape[1:2])
        arrays.account(range(len(bits)), counted=bits.ndim == 3)
        data = Dataset.from_unitaries(unitaries, bits, reading.design or "random")
    else:
        data = _read_paulis(arrays, bits)
    shots, sizes = reading.take("shots"), {data.num_shots, *data.shots_per_setting.tolist()}
    if shots is not None and shots not in sizes:
        reading.note(
            f"The arrays hold {data.num_shots:,} shots in all, which does not fit the stated {shots:,} shots."
        )
    return with_extras(data, extras)


def _read_paulis(arrays: Arrays, bits: Bits) -> Dataset:
    reading, digits, unitaries = arrays.reading, arrays.bases(), arrays.get("unitaries")
    both = unitaries is not None and "basis" not in reading.chosen
    if both and not same_axes(np.asarray(unitaries), PAULI_ROTATIONS[digits]):
        raise reading.error(
            f"{arrays.name('basis')!r} and {arrays.name('unitaries')!r} describe different measurements. Choose "
            f"one with {option_hint('basis', arrays.name('basis'))} or unitaries={arrays.name('unitaries')}."
        )
    # NumPy keeps the axes as they were written, so there only far more qubits than shots raise a doubt.
    ratio = _FEW_QUBITS if arrays.origin == "NumPy" else 1
    if bits.shape == digits.shape and bits.shape[1] > ratio * len(bits):
        doubt = f"{arrays.name('bitstring')!r} is read as {len(bits)} shots of {bits.shape[1]} qubits"
        if bits.shape[1] > _FEW_QUBITS and arrays.origin != "NumPy":
            raise reading.error(
                f"{doubt}. Is it transposed? Save one row per shot, or the bits as (settings, shots, qubits)."
            )
        reading.note(f"{doubt}; each row must be a shot.")
    if bits.shape == digits.shape:
        arrays.account([row.tobytes() for row in digits] if arrays.columns() else (), counted=False)
        return reading.pauli_shots(digits, bits)
    checked = Dataset.from_paulis(digits, _with_qubit_axis(bits, digits.shape[1:]), "fixed")
    arrays.account([row.tobytes() for row in digits], counted=True)
    return reading.pauli_data(digits, checked.shot_bits, checked.offsets)


def _with_qubit_axis(bits: Bits, qubits: tuple[int, ...]) -> Bits:
    """MATLAB drops a last axis of length one, which is that of a single qubit."""
    return bits[..., None] if qubits == (1,) and bits.ndim == 2 and bits.shape[1] > 1 else bits


def same_axes(unitaries: Array, others: Array) -> bool:
    """Whether two arrays of rotations measure along the same axes, whatever their phases."""
    if unitaries.shape != others.shape or unitaries.dtype.kind not in "iufc":
        return False
    return bool((np.abs(np.abs((unitaries * others.conj()).sum(-1)) - 1) < 1e-3).all())


def stacked_arrays(array: Array, reading: Reading) -> dict[str, Array]:
    """PennyLane's (2, shots, wires) output: the bits, then the recipes."""
    if array.ndim != 3 or len(array) != 2:
        raise reading.error(f"expected PennyLane's array of shape (2, shots, wires), not {array.shape}.")
    return {"bits": array[0], "recipes": array[1]}


def _randommeas_bits(arrays: Arrays) -> Bits:
    reading, results = arrays.reading, as_array(arrays.get("bitstring"), "measurement_results", float)
    results = masked(results, "measurement_results", reading.take("lost"))
    layout = heading(arrays.name("unitaries")) if arrays.get("unitaries") is not None else None
    if layout == "localunitaries":
        bits, rule = results - 1, "2024 layout: 1 is |0> and 2 is |1>"
    elif layout == "measurementsettings":
        bits, rule = 1 - results, "2026 layout: 1 is |0> and 0 is |1>"
    elif "bitstring" in reading.chosen:
        return arrays.bits()
    else:
        raise reading.error(
            "measurement_results needs local_unitaries or measurement_settings beside it, which say what its "
            f"values mean, but found: {', '.join(arrays.found.names)}. For plain bits, use "
            f"{option_hint('bitstring', arrays.name('bitstring'))}."
        )
    if reading.lost in ((1, 2) if layout == "localunitaries" else (0, 1)):
        raise reading.error(f"lost={reading.lost} is an outcome in RandomMeas.jl's {rule}.")
    if not np.isin(np.ma.compressed(bits), (0, 1)).all():
        raise reading.error(f"measurement_results has values that do not fit RandomMeas.jl's {rule}.")
    reading.note(f"Read as RandomMeas.jl's {rule}.")
    return bits.astype(np.uint8)


def read_own(arrays: Mapping[str, Any], reading: Reading) -> Dataset:
    """The inverse of `own_arrays`."""
    manifest = _files.parse_record_array(Manifest, arrays["manifest"], reading.path)
    try:
        settings = encoding.decode_settings(manifest.ensemble, arrays, "settings_")
        data = dataset_of(settings, arrays, manifest)
        known = {"manifest", "epochs", *shot_arrays(data)}
        others = [name for name in arrays if name not in known and not name.startswith("settings_")]
        ignored = take_names("ignore", others, reading)
        note_unused([name for name in others if name not in ignored], reading, "array")
        calibrations = tuple(map(ReadoutCalibration.from_record, manifest.calibrations))
        for calibration in calibrations:
            data.with_calibration(calibration)  # checks its size
        if not calibrations:
            return data
        epochs = np.arange(len(calibrations))[arrays["epochs"]].reshape(data.num_settings)
    except (KeyError, ValueError, TypeError, IndexError) as error:
        raise reading.error(f"the file is damaged ({error}).") from error
    return replace(data, calibrations=calibrations, epochs=epochs)


def read_own_series(arrays: Mapping[str, Array], reading: Reading) -> Series:
    """The inverse of `series_arrays`."""
    record = _files.parse_record_array(SeriesRecord, arrays["series"], reading.path)
    coordinates = _coordinates.as_coordinates(record.coordinates)
    parts = [point_arrays(arrays, point) for point in range(_coordinates.count_of(coordinates))]
    if not all("manifest" in part for part in parts):
        raise reading.error("the file is damaged: a point of its series is missing.")
    return Series([read_own(part, reading) for part in parts], coordinates)
