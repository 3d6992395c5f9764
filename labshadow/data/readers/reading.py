"""What the file readers share: their options, and the conventions that they apply and state."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from labshadow._arrays import Bits, Ints
from labshadow.calibration import ReadoutCalibration
from labshadow.data.dataset import Dataset
from labshadow.data.designs import guess_design, setting_starts
from labshadow.data.readers.counts import order_steps
from labshadow.data.readers.outcomes import lost_digit
from labshadow.errors import InputError, LabshadowError
from labshadow.measurements.ensembles.pauli import PauliSettings

ASSUMED_ORDER = "Qubit 0 is taken to be rightmost in bases and bitstrings; --bit-order changes that."
EIGENVALUES = "The outcomes are taken to be eigenvalues: +1 is bit 0, and -1 is bit 1."
#: Words that speak of the order of qubits, in a comment or in a name.
ABOUT_ORDER = re.compile(
    r"endian|(?<![a-z])[lm]sb(?![a-z])|(?:left|right)[ -]?most|(?:bit|wire)s?[ _-]?order"
    r"|q(?:ubit)? ?0 (?:is |comes )?(?:first|last|on the|left|right)",
    re.IGNORECASE,
)


@dataclass
class Reading:
    """One file being read. An option that is None is settled by the file, or else by a noted convention.

    Attributes:
        columns, where: What the user asked for and no reader has found yet.
        chosen: The roles for which the user named a column.
        unused: The options that were given and that no reader has taken yet.
        passed_by: The columns and keys that were not used.
        unit: What the numbers in error messages count.
        shots_source: Where `shots` came from: "option", "comment", or the name of a key.
        other_registers: Whether Qiskit's count keys may hold a dynamic circuit's own registers after a space.
        settings_may_lack: Whether a list of counts may hold {} for a setting without shots.
        calibration: If it is a detector, arrays hold signals. Whoever began the reading attaches it.
    """

    path: Path
    design: str | None = None
    bit_order: str | None = None
    probabilities: Any = None
    notes: list[str] = field(default_factory=list)
    columns: dict[str, list[str]] = field(default_factory=dict)
    where: dict[str, Any] = field(default_factory=dict)
    shots: int | None = None
    register: str | None = None
    sheet: str | None = None
    chosen: frozenset[str] = frozenset()
    unused: set[str] = field(default_factory=set)
    passed_by: list[str] = field(default_factory=list)
    unit: str = "line"
    shots_source: str = "option"
    other_registers: bool = False
    settings_may_lack: bool = False
    coordinates: list[str] = field(default_factory=list)
    lost: float | None = None
    calibration: ReadoutCalibration | None = None

    def error(self, message: str, line: int | None = None) -> InputError:
        """An error that says where."""
        return InputError(f"{self.path}{f', {self.unit} {line}' if line else ''}: {message}")

    @contextmanager
    def unpacking(self, kind: str, advice: str = "") -> Iterator[None]:
        """Around another library's reader, which may fail in any way on a damaged file."""
        try:
            yield
        except BaseException as error:  # a panic in Rust is not an Exception
            panic = type(error).__name__ == "PanicException"
            if isinstance(error, LabshadowError) or not (panic or isinstance(error, Exception)):
                raise
            raise self.error(f"this is not a readable {kind} ({error}).{advice}") from error

    def note(self, message: str) -> None:
        """Something to warn of, once."""
        if message not in self.notes:
            self.notes.append(message)

    def take(self, option: str) -> Any:
        """An option that only some formats have a use for."""
        self.unused.discard(option)
        return getattr(self, option)

    def lost_digit(self) -> str:
        """`lost`, for a reader of bitstrings."""
        return lost_digit(self.take("lost"))

    def take_where(self) -> dict[str, Any]:
        """`where`, for a stored series, which applies it to its points."""
        wanted, self.where = self.where, {}
        return wanted

    def take_as_coordinates(self, names: list[str]) -> None:
        """Let these columns tell the points of a series apart. They then have no other role."""
        if new := [name for name in names if name not in self.coordinates]:
            self.coordinates += new
            self.ignore(new)

    def ignore(self, names: list[str]) -> None:
        """Give these columns no role."""
        self.columns["ignore"] = list(dict.fromkeys([*self.columns.get("ignore", ()), *names]))

    def declare_shots(self, shots: int, source: str) -> None:
        """Take the shots per setting from the file, unless the caller gave them."""
        if self.shots is None:
            self.shots, self.shots_source = shots, source
        elif self.shots != shots and self.shots_source == "option":
            self.note(f"The file says {shots:,} shots, but {self.shots:,} are taken, as --shots says.")
        elif self.shots != shots:
            raise self.error(f"the file says both {self.shots:,} and {shots:,} shots. Choose with --shots.")

    def declare(self, name: str, value: Any) -> None:
        """Take an option from the file, unless the caller gave it."""
        if getattr(self, name) is None:
            setattr(self, name, value.strip().lower() if isinstance(value, str) else value)

    def assume_order(self, order: str, note: str) -> None:
        """Take a convention's bit order and say so, unless one is known."""
        if self.bit_order is None:
            self.bit_order = order
            self.note(note)

    def steps(self) -> tuple[int, int]:
        """The slicing steps that put qubit 0 first in a basis, and in a bitstring."""
        self.assume_order("right", ASSUMED_ORDER)
        return order_steps(str(self.bit_order))

    def take_as_leftmost(self, name: str) -> None:
        """Settle an unknown order by the name that Mitiq or PennyLane gives the bases."""
        note = f"Qubit 0 is taken to be leftmost, as is usual with {name!r}; --bit-order changes that."
        self.assume_order("left", note)

    def pauli_data(
        self, bases: Any, shot_bits: Bits, offsets: Ints, default_design: str | None = None
    ) -> Dataset:
        """A dataset of settings that are already told apart. Without a default, the design is guessed."""
        settings = PauliSettings.from_bases(bases, self.probabilities)
        if self.design is None and self.probabilities is not None:
            self.design = "random"
        if self.design is None:
            self.design = default_design or guess_design(settings, repeated=len(shot_bits) > len(settings))
            kind = "drawn uniformly at random" if self.design == "random" else "a fixed design"
            self.notes.append(f"The settings are taken to be {kind}; --design changes that.")
        return self.checked(Dataset.from_shots(settings, shot_bits, offsets, self.design))

    def checked(self, data: Dataset) -> Dataset:
        """The same data, with a note if they are a random design that does not look like one."""
        if data.design == "random" and (doubt := data.settings.doubt()):
            self.note(doubt)
        return data

    def pauli_shots(self, bases: Bits, shot_bits: Bits) -> Dataset:
        """A dataset from one basis per shot."""
        rows = np.ascontiguousarray(bases).view(f"S{bases.shape[1] * bases.itemsize}")
        if (rows[1:] != rows[:-1]).all():  # nothing to tell apart, which would sort all rows
            return self.pauli_data(bases, shot_bits, np.arange(len(bases) + 1))
        starts = setting_starts(bases)
        if len(starts) < len(bases):
            self.notes.append("Neighbouring rows with equal bases are taken to be shots of one setting.")
        return self.pauli_data(bases[starts], shot_bits, np.append(starts, len(bases)))

    def finish(self, data: Dataset) -> Dataset:
        """Name the data after the file, and attach the notes."""
        source = data.provenance.noting(*self.notes)
        return replace(data, provenance=source.model_copy(update={"name": source.name or self.path.name}))
