"""The settings that a schedule drew: what was, or will be, measured in each row of a run."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np

from labshadow import limits
from labshadow._arrays import Array, Bits, Complexes, Floats, Ints, as_array, as_digits
from labshadow.algebra.frames import weighted_duals
from labshadow.errors import InputError
from labshadow.measurements.branches import Branches, bra_effects

#: The rotations before a Z readout that measure X, Y and Z.
PAULI_ROTATIONS: Complexes = (
    np.array([[[1, 1], [1, -1]], [[1, -1j], [1, 1j]], [[2**0.5, 0], [0, 2**0.5]]]) / 2**0.5
)


@dataclass(frozen=True, eq=False, kw_only=True)
class Settings(ABC):
    """One row per setting. `flips` marks the bits that readout twirling inverts before they are read."""

    kind: ClassVar[str]
    row_fields: ClassVar[tuple[str, ...]]
    flips: Bits | None = None

    def __len__(self) -> int:
        return len(getattr(self, self.row_fields[0]))

    @property
    @abstractmethod
    def num_qubits(self) -> int:
        """The number of measured qubits."""

    @property
    def width(self) -> int:
        """Bits per shot. With a dilation, bit `num_qubits + q` is the ancilla of qubit q."""
        return self.num_qubits

    @abstractmethod
    def same_ensemble(self, other: Any) -> bool:
        """Whether both were drawn from one distribution, so that their rows can be pooled."""

    def row_arrays(self) -> dict[str, Array]:
        """The arrays that have one row per setting."""
        fields = {name: getattr(self, name) for name in (*self.row_fields, "flips")}
        return {name: array for name, array in fields.items() if array is not None}

    def select(self, rows: slice | Array) -> Self:
        """Some of the rows."""
        changes: dict[str, Any] = {name: array[rows] for name, array in self.row_arrays().items()}
        return replace(self, **changes)

    def followed_by(self, others: Sequence["Settings"]) -> Self:
        """These rows, then those of others from the same ensemble."""
        everyone: list[Settings] = [self, *others]
        changes: dict[str, Any] = {}
        for name in self.row_fields:
            arrays = [getattr(each, name) for each in everyone]
            changes[name] = None if any(array is None for array in arrays) else np.concatenate(arrays)
        if any(each.flips is not None for each in everyone):
            changes["flips"] = np.concatenate([each.flips_or_zeros() for each in everyone])
        return replace(self, **changes)

    def flips_or_zeros(self) -> Bits:
        """The twirl, as (settings, width), also where there is none."""
        return np.zeros((len(self), self.width), np.uint8) if self.flips is None else self.flips


@dataclass(frozen=True, eq=False, kw_only=True)
class LocalSettings(Settings):
    """Each qubit is measured on its own. A setting picks one row of that qubit's tables."""

    @abstractmethod
    def choices(self, qubit: int) -> Array:
        """The table row that each setting picks."""

    @abstractmethod
    def bras(self, qubit: int) -> Complexes:
        """(choices, outcomes, 2): outcome b has the amplitude `bras[choice, b] @ state`."""

    @abstractmethod
    def duals(self, qubit: int) -> Floats:
        """(choices, outcomes, 4): the canonical duals, without readout noise. Each has unit trace."""

    @abstractmethod
    def choice_probabilities(self, qubit: int) -> Floats | None:
        """How often each choice is drawn, or None where the choices form a continuum."""

    def effects(self, qubit: int) -> Floats:
        """(choices, outcomes, 4): the effects given each choice, without readout noise."""
        return bra_effects(self.bras(qubit))

    def bits_of(self, qubit: int) -> tuple[int, ...]:
        """The bits of a shot that form this qubit's outcome, least significant first."""
        return tuple(range(qubit, self.width, self.num_qubits))


@dataclass(frozen=True, eq=False, kw_only=True)
class PauliSettings(LocalSettings):
    """`bases` is (settings, qubits) with 0, 1, 2 = X, Y, Z, drawn with `probabilities` (qubits, 3).

    `ghz` marks bases that the GHZ fidelity schedule drew, which are not independent between qubits.
    """

    kind = "pauli"
    row_fields = ("bases",)
    bases: Bits
    probabilities: Floats
    ghz: bool = False

    @classmethod
    def from_bases(cls, bases: Any, probabilities: Any = None) -> "PauliSettings":
        """Check loose input: digits or letters, qubit 0 first, and probabilities by name."""
        array = as_bases(bases)
        return cls(bases=array, probabilities=as_probabilities(probabilities, array.shape[1]))

    @property
    def num_qubits(self) -> int:
        return int(self.bases.shape[1])

    def same_ensemble(self, other: Any) -> bool:
        return self.ghz == other.ghz and np.allclose(self.probabilities, other.probabilities, 0, 1e-12)

    def choices(self, qubit: int) -> Array:
        return self.bases[:, qubit]

    def bras(self, qubit: int) -> Complexes:
        return PAULI_ROTATIONS

    def effects(self, qubit: int) -> Floats:
        return PAULI_OUTCOMES / 2

    def duals(self, qubit: int) -> Floats:
        return np.asarray(PAULI_OUTCOMES * self.inverse_probabilities[qubit])

    def choice_probabilities(self, qubit: int) -> Floats:
        return np.asarray(self.probabilities[qubit])

    @cached_property
    def inverse_probabilities(self) -> Floats:
        """(qubits, 4): the weight of I, X, Y, Z in a snapshot; 0 for a basis that is never drawn."""
        return np.insert(1 / np.where(self.probabilities > 0, self.probabilities, np.inf), 0, 1, axis=1)


#: (basis, bit, Pauli): the value that an outcome gives to I and to the measured Pauli, else 0.
PAULI_OUTCOMES: Floats = np.array([[[1, *sign * axis] for sign in (1, -1)] for axis in np.eye(3)]) + 0.0


@dataclass(frozen=True, eq=False, kw_only=True)
class UnitarySettings(LocalSettings):
    """`unitaries` is (settings, qubits, 2, 2), drawn from the Haar measure or another 2-design."""

    kind = "unitary"
    row_fields = ("unitaries",)
    unitaries: Complexes

    @property
    def num_qubits(self) -> int:
        return int(self.unitaries.shape[1])

    def same_ensemble(self, other: Any) -> bool:
        return True

    def choices(self, qubit: int) -> Array:
        return np.arange(len(self))

    def bras(self, qubit: int) -> Complexes:
        return self.unitaries[:, qubit]

    def duals(self, qubit: int) -> Floats:
        duals = 6 * self.effects(qubit)
        duals[..., 0] = 1
        return duals

    def choice_probabilities(self, qubit: int) -> None:
        return None


@dataclass(frozen=True, eq=False, kw_only=True)
class POVMSettings(LocalSettings):
    """`picks` is (settings, qubits): the branch of each qubit's POVM that a setting measures."""

    kind = "povm"
    row_fields = ("picks",)
    picks: Ints
    branches: tuple[Branches, ...]

    @property
    def num_qubits(self) -> int:
        return len(self.branches)

    @property
    def width(self) -> int:
        return self.num_qubits * (int(self.branches[0].bras.shape[1]) // 2)

    @property
    def single_setting(self) -> bool:
        """Whether nothing is drawn, as for a plain dilation. Shots are then independent."""
        return self.flips is None and all(len(each.probabilities) == 1 for each in self.branches)

    def same_ensemble(self, other: Any) -> bool:
        return all(
            mine.bras.shape == theirs.bras.shape
            and np.allclose(mine.probabilities, theirs.probabilities)
            and np.allclose(bra_effects(mine.bras), bra_effects(theirs.bras))
            for mine, theirs in zip(self.branches, other.branches, strict=True)
        )

    def choices(self, qubit: int) -> Array:
        return self.picks[:, qubit]

    def bras(self, qubit: int) -> Complexes:
        return self.branches[qubit].bras

    def duals(self, qubit: int) -> Floats:
        branches = self.branches[qubit]
        effects = np.zeros((branches.labels.max() + 1, 4))
        np.add.at(effects, branches.labels, branches.probabilities[:, None, None] * self.effects(qubit))
        return np.asarray(weighted_duals(effects, effects[:, 0])[branches.labels])

    def choice_probabilities(self, qubit: int) -> Floats:
        return self.branches[qubit].probabilities


def as_bases(bases: Any) -> Bits:
    """(settings, qubits) digits from digits, letters, or one string per setting with qubit 0 first."""
    array = as_array(bases, "bases")
    if array.dtype.kind in "USO":
        text = np.char.upper(array.astype(str))
        letters = text.view("U1").reshape(len(text), -1) if text.ndim == 1 and text.size else text
        known = np.isin(letters, list("XYZ"))
        if not known.all():
            raise InputError(
                f"bases holds {str(letters[~known].flat[0])!r}. Give every qubit of every setting X, Y or Z."
            )
        array = (letters == "Y") + 2 * (letters == "Z")
    if array.ndim != 2 or not array.size:
        raise InputError(f"bases must have shape (settings, qubits), neither zero, not {array.shape}.")
    limits.check("The number of qubits", array.shape[1], "MAX_QUBITS", "Is the array transposed?")
    return as_digits(array, "bases", 3, "Bases are 0, 1, 2 or the letters X, Y, Z.")


def as_probabilities(probabilities: Any, num_qubits: int) -> Floats:
    """(qubits, 3) from {"X": p, "Y": p, "Z": p}, each a number or one per qubit, or a dict per qubit."""
    if probabilities is None:
        return np.full((num_qubits, 3), 1 / 3)
    if isinstance(probabilities, list | tuple) and all(isinstance(each, dict) for each in probabilities):
        if len(probabilities) != num_qubits:
            raise InputError(f"probabilities has {len(probabilities)} entries for {num_qubits} qubits.")
        return np.concatenate([as_probabilities(each, 1) for each in probabilities])
    if not isinstance(probabilities, dict) or not set(probabilities) <= set("XYZ"):
        raise InputError(
            'Give probabilities by name, such as {"X": 0.25, "Y": 0.25, "Z": 0.5}: '
            "libraries disagree on the order of a bare triple."
        )
    columns = [as_array(probabilities.get(letter, 0), "probabilities", float) for letter in "XYZ"]
    if any(column.shape not in ((), (num_qubits,)) for column in columns):
        raise InputError(f"Each probability must be one number, or {num_qubits} numbers: one per qubit.")
    table = np.stack([np.broadcast_to(column, num_qubits) for column in columns], axis=1)
    if not ((table >= 0).all() and np.allclose(table.sum(1), 1, 0, 1e-6)):
        raise InputError("The probabilities of X, Y and Z must be non-negative and sum to 1 on each qubit.")
    return np.asarray(table / table.sum(1, keepdims=True))
