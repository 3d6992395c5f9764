"""Pauli bases as an apparatus really measures them. This is a view for estimators, and is stored as the bases."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NoReturn

import numpy as np

from labshadow._arrays import Array, Bits, Complexes, Floats
from labshadow.errors import UnanswerableError
from labshadow.measurements.ensembles.base import LocalSettings, PauliBases
from labshadow.measurements.ensembles.pauli import PAULI_OUTCOMES, PauliSettings
from labshadow.measurements.povm import rotations_to


@dataclass(frozen=True, eq=False, kw_only=True)
class MeasuredBases(LocalSettings):
    """`transfers[qubit]` takes a state's (1, x, y, z) to 1 and its mean readings in the bases X, Y and Z."""

    kind = "pauli"
    row_fields = ("bases",)
    bases: Bits
    probabilities: Floats
    ghz: bool
    transfers: Floats

    @classmethod
    def of(cls, paulis: PauliBases, transfers: Floats) -> "MeasuredBases":
        """These bases, with these transfer matrices."""
        bases, chances = paulis.bases, paulis.probabilities
        return cls(
            bases=bases, probabilities=chances, ghz=paulis.ghz, flips=paulis.flips, transfers=transfers
        )

    @property
    def nominal(self) -> PauliSettings:
        return PauliSettings(
            bases=self.bases, probabilities=self.probabilities, ghz=self.ghz, flips=self.flips
        )

    @property
    def num_qubits(self) -> int:
        return int(self.bases.shape[1])

    def choices(self, qubit: int) -> Array:
        return self.bases[:, qubit]

    def choice_probabilities(self, qubit: int) -> Floats:
        return np.asarray(self.probabilities[qubit])

    def bras(self, qubit: int) -> Complexes:
        """The axes alone, without the effects' blur."""
        x, y, z = self.transfers[qubit, 1:, 1:].T
        return rotations_to(np.arctan2(np.hypot(x, y), z), np.arctan2(y, x))

    def effects(self, qubit: int) -> Floats:
        return np.asarray(PAULI_OUTCOMES @ self.transfers[qubit] / 2)

    def duals(self, qubit: int) -> Floats:
        self.require_complete([qubit])
        return np.asarray(self.nominal.duals(qubit) @ np.linalg.inv(self.transfers[qubit]).T)

    def require_complete(self, qubits: Sequence[int]) -> None:
        if self.ghz:
            raise UnanswerableError(
                "Measured effects mix the bases, which the GHZ schedule does not all measure."
            )
        self.nominal.require_complete(qubits)

    def check_design(self, design: str) -> None:
        return None

    def doubt(self) -> str | None:
        return self.nominal.doubt()

    def refusal(self, purpose: str, need: str) -> UnanswerableError:
        return UnanswerableError(f"{purpose} needs ideal {need}, and these data have measured effects.")

    def hamming_weights(self, qubit: int) -> NoReturn:
        raise self.refusal("The Hamming method", "bases")

    def content(self) -> list[Array]:
        return self.nominal.content()

    def record(self) -> dict[str, Any]:
        return self.nominal.record()

    def encode(self) -> dict[str, Array]:
        return self.nominal.encode()

    @classmethod
    def decode(cls, record: Mapping[str, Any], arrays: Mapping[str, Array]) -> NoReturn:
        raise ValueError("measured bases are stored as Pauli bases and a calibration")
