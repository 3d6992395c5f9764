"""What the file readers share: their options, and the conventions that they apply and state."""

from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from labshadow._arrays import Bits, Ints, as_choice
from labshadow.data.dataset import Dataset
from labshadow.data.designs import guess_design, setting_starts
from labshadow.errors import InputError
from labshadow.measurements.settings import PauliSettings

BIT_ORDERS = ("right", "left", "mixed")


@dataclass
class Reading:
    """One file being read. An option that is None is settled by the file, or else by a noted convention."""

    path: Path
    design: str | None = None
    bit_order: str | None = None
    probabilities: Any = None
    notes: list[str] = field(default_factory=list)

    def error(self, message: str, line: int | None = None) -> InputError:
        """An error that says where."""
        return InputError(f"{self.path}{f', line {line}' if line else ''}: {message}")

    def declare(self, name: str, value: Any) -> None:
        """Take an option from the file, unless the caller gave it."""
        if getattr(self, name) is None:
            setattr(self, name, value.strip().lower() if isinstance(value, str) else value)

    def steps(self) -> tuple[int, int]:
        """The slicing steps that put qubit 0 first in a basis, and in a bitstring."""
        if self.bit_order is None:
            self.bit_order = "right"
            self.notes.append(
                "Qubit 0 is taken to be rightmost in bases and bitstrings; --bit-order changes that."
            )
        as_choice(self.bit_order, "bit_order", BIT_ORDERS)
        return -1 if self.bit_order == "right" else 1, 1 if self.bit_order == "left" else -1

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
        return Dataset.from_shots(settings, shot_bits, offsets, self.design)

    def pauli_shots(self, bases: Bits, shot_bits: Bits) -> Dataset:
        """A dataset from one basis per shot."""
        starts = setting_starts(bases)
        if len(starts) < len(bases):
            self.notes.append("Neighbouring rows with equal bases are taken to be shots of one setting.")
        return self.pauli_data(bases[starts], shot_bits, np.append(starts, len(bases)))

    def finish(self, data: Dataset) -> Dataset:
        """Name the data after the file, and attach the notes."""
        source = data.provenance.noting(*self.notes)
        return replace(data, provenance=source.model_copy(update={"name": source.name or self.path.name}))
