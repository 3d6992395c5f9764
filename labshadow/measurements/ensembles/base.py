"""The interface through which backends, storage and estimators meet an ensemble.

An *ensemble* is a distribution over measurements, a *setting* is one draw from it, and a `Settings` object holds
one row for each. No code outside this folder tests the type of the settings. It asks for one of three *views*:

- `local`: each qubit is measured on its own, as tables of effects and duals describe.
- `paulis`: moreover in X, Y or Z, which allows faster kernels and fixed designs.
- `cliffords`: each setting is a Clifford, and measures the Paulis that it turns into Z strings.

Whatever needs a view that the settings lack is refused with `refusal`.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np
import stim

from labshadow import limits
from labshadow._arrays import Array, Bits, Complexes, Floats, Ints, Words
from labshadow._jit import in_stripes
from labshadow.algebra import stabilizers
from labshadow.algebra.stabilizer_bases import outcome_probabilities
from labshadow.errors import InputError, UnanswerableError
from labshadow.measurements.povm import bra_effects

#: The chance that a check doubts settings that were truly drawn from their ensemble.
FALSE_ALARM = 1e-6
#: Inverse hit rates are capped here, so that their fourth powers do not overflow.
LARGEST_WEIGHT = 1e70
#: The kurtosis of one coordinate of a uniformly random axis.
HAAR_RARITY = 1.8


@dataclass(frozen=True, eq=False, kw_only=True)
class Settings(ABC):
    """One row per setting. `flips` marks the bits that readout twirling inverts before they are read.

    Rows that learn gate noise begin in Pauli eigenstates, whose `starts` are 2 × basis + bit for each qubit.
    """

    kind: ClassVar[str]
    row_fields: ClassVar[tuple[str, ...]]
    flips: Bits | None = None
    starts: Bits | None = None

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

    @property
    def local(self) -> "LocalSettings | None":
        """These settings, if they measure each qubit on its own."""
        return None

    @property
    def paulis(self) -> "PauliBases | None":
        """These settings, if they measure each qubit in X, Y or Z."""
        return None

    @property
    def cliffords(self) -> "TableauSettings | None":
        """These settings, if each is a Clifford before a Z readout."""
        return None

    @property
    def nominal(self) -> "Settings":
        """The settings as they were asked for, if these are a view of what was really measured."""
        return self

    def refusal(self, purpose: str, need: str) -> UnanswerableError:
        """The error for a job that this ensemble cannot do."""
        return UnanswerableError(f"{purpose} needs {need}, and these are {self.kind} settings.")

    def require_local(self, purpose: str = "This estimator") -> "LocalSettings":
        """The view `local`, or a refusal."""
        if self.local is None:
            raise self.refusal(purpose, "local measurements (Pauli, Haar or POVM)")
        return self.local

    def require_bases(self) -> Bits:
        """The bases of the view `paulis`, or a refusal."""
        if self.paulis is None:
            raise self.refusal("This estimator", "Pauli bases")
        return self.paulis.bases

    def require_cliffords(self) -> "TableauSettings":
        """The view `cliffords`, or a refusal."""
        if self.cliffords is None:
            raise self.refusal("This estimator", "settings that are Cliffords")
        return self.cliffords

    @property
    def single_setting(self) -> bool:
        """Whether nothing is drawn, as for a plain dilation. Shots are then independent."""
        return False

    @property
    def takes_axes_as_given(self) -> bool:
        """Whether shots have no snapshots, so that means are fitted to the axes at hand."""
        return False

    def on(self, qubits: Sequence[int]) -> "Settings":
        """These settings, or a view with snapshots that hold on these qubits alone."""
        return self

    def same_ensemble(self, other: Any) -> bool:
        """Whether settings of this kind were drawn from the same distribution, so that rows can be pooled."""
        return bool(self.record() == other.record())

    def check_design(self, design: str) -> None:
        """Raise unless these settings can have been drawn ("random") or chosen ("fixed")."""
        if design == "fixed":
            raise InputError('Only Pauli bases and given axes can form a fixed design. Use design="random".')

    def doubt(self) -> str | None:
        """Why these settings do not look randomly drawn, and what to do; None if they do."""
        return None

    def require_complete(self, qubits: Sequence[int]) -> None:
        """Raise if the ensemble never measures some Pauli on these qubits."""
        return None

    def inverse_hit_rates(self, terms: Bits) -> Floats:
        """1 / (the chance that a setting measures each Pauli); 0 if none can; 1 where the duals hold that factor."""
        return np.ones(len(terms))

    def rarities(self, terms: Bits) -> Floats:
        """How many random settings it takes to hit each Pauli once; 0 if none can."""
        return self.inverse_hit_rates(terms)

    @property
    def measuring_gates(self) -> Ints | None:
        """The two-qubit gates of each setting, if they were chosen for certain terms."""
        return None

    @property
    def matches_terms(self) -> bool:
        """Whether a setting either measures a Pauli exactly or tells nothing about it."""
        return self.paulis is not None or self.cliffords is not None

    def record(self) -> dict[str, Any]:
        """What all rows have in common, as plain values for a run's manifest."""
        return {}

    @abstractmethod
    def encode(self) -> dict[str, Array]:
        """The rows, other than `flips`, as the arrays of a settings file."""

    @classmethod
    @abstractmethod
    def decode(cls, record: Mapping[str, Any], arrays: Mapping[str, Array]) -> Self:
        """The inverse of `record` and `encode`. What does not fit raises ValueError, TypeError or KeyError."""

    def table(self) -> tuple[dict[str, str], dict[str, list[Any]]]:
        """The comment lines and the columns that describe these settings in a CSV file."""
        raise InputError("A table can hold only independent Pauli bases or Haar rotations. Export to npz.")

    def content(self) -> list[Array]:
        """Arrays with one row per setting, equal for equal settings whichever file they came from."""
        return list(self.row_arrays().values())

    def basis_rows(self, width: int) -> Array:
        """One row per setting, equal where the first `width` qubits are measured alike."""
        return next(iter(self.row_arrays().values()))[:, :width]

    def rotations(self) -> Complexes:
        """(settings, qubits, 2, 2): what to apply before a Z readout, any twirl included."""
        local = self.local
        if local is None or self.width > self.num_qubits:
            raise InputError(
                "These settings entangle qubits, so they are not single-qubit rotations. Use circuits."
            )
        plain = np.stack([local.bras(q)[local.choices(q)] for q in range(self.num_qubits)], axis=1)
        return np.where(self.flips_or_zeros()[..., None, None], plain[..., ::-1, :], plain)

    def circuit(self, row: int, order: Sequence[int], on_line: bool) -> Any:
        """The gates of a setting that is not local, with its twirl and with qubit `order[j]` on wire j.

        `on_line` asks for gates between neighbouring wires only.
        """
        raise self.refusal("Building a circuit for each setting", "an ensemble that has such circuits")

    def row_arrays(self) -> dict[str, Array]:
        """The arrays that have one row per setting."""
        fields = {name: getattr(self, name) for name in (*self.row_fields, "flips", "starts")}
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

    #: How many of a qubit's four Pauli coefficients can be other than 0 in one snapshot.
    snapshot_entries: ClassVar[int] = 4

    @property
    def local(self) -> Self:
        return self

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

    def signed_bases(self) -> tuple[Bits, Bits] | None:
        """If only ±X, ±Y and ±Z are measured: each qubit's basis in each setting, and where the sign is minus."""
        return None

    def term_values(self, qubit: int) -> Floats:
        """(choices, outcomes, 4): the duals without the factor that `inverse_hit_rates` gives."""
        return self.duals(qubit)

    def responses(self, qubit: int) -> Floats:
        """(choices, outcomes, 4): the mean snapshot's value per unit of each Pauli's own. Their average is 1."""
        slopes = (self.duals(qubit) * self.effects(qubit)).sum(1, keepdims=True)
        return np.repeat(slopes, self.bras(qubit).shape[1], axis=1)

    def qubit_rarities(self, qubit: int) -> Floats:
        """For I, X, Y and Z: the kurtosis of a snapshot's values, which for Pauli bases is 1 / the hit rate."""
        chances = self.choice_probabilities(qubit)
        if chances is None:
            return np.array([1, *[HAAR_RARITY] * 3])
        weights, squares = chances[:, None, None] * self.effects(qubit)[..., :1], self.duals(qubit) ** 2
        kurtoses = (weights * squares**2).sum((0, 1)) / (weights * squares).sum((0, 1)).clip(1e-100) ** 2
        # A POVM can give each Pauli light tails, but their sums then have tails as heavy as these.
        return np.append(1, kurtoses[1:].clip(HAAR_RARITY))

    def rarities(self, terms: Bits) -> Floats:
        if self.paulis is not None:
            return self.inverse_hit_rates(terms)
        logarithms = np.zeros(len(terms))
        for qubit in np.flatnonzero(terms.any(0)).tolist():
            logarithms += np.log(self.qubit_rarities(qubit))[terms[:, qubit]]
        return np.asarray(np.exp(logarithms.clip(max=np.log(LARGEST_WEIGHT))))

    def finite(self) -> "tuple[LocalSettings, Bits] | None":
        """For a continuum of choices: settings that group them into a few, and the bits that this inverts."""
        return None

    def hamming_weights(self, qubit: int) -> Floats:
        """For each choice, or one for all, the weight of two shots' agreement in a purity. It is 3 for even axes."""
        return np.array([3.0])


@dataclass(frozen=True, eq=False, kw_only=True)
class PauliBases(LocalSettings):
    """`bases` is (settings, qubits) with 0, 1, 2 = X, Y, Z, drawn with `probabilities` (qubits, 3).

    `ghz` marks bases that the GHZ fidelity schedule drew, which are not independent between qubits.
    `chosen` marks a schedule's own list of bases. It is not stored, since a run records its design.
    """

    bases: Bits
    probabilities: Floats
    ghz: bool = False
    chosen: bool = False

    @property
    def paulis(self) -> Self:
        return self

    @cached_property
    def inverse_probabilities(self) -> Floats:
        """(qubits, 4): the weight of I, X, Y, Z in a snapshot; 0 for a basis that is never drawn."""
        return np.insert(1 / np.where(self.probabilities > 0, self.probabilities, np.inf), 0, 1, axis=1)


@dataclass(frozen=True)
class DampingModel:
    """How an ensemble's gate noise is calibrated on |0…0> (see `calibration.damping`).

    Attributes:
        name: A damping that was fitted under one name serves no other.
        features: The terms of the model; None for that of global Cliffords.
        windows: The Z strings that are fitted each lie within one of these ranges of qubits.
    """

    name: str
    features: tuple[tuple[tuple[int, ...], ...], ...] | None
    windows: tuple[range, ...]


@dataclass(frozen=True, eq=False, kw_only=True)
class TableauSettings(Settings):
    """The Clifford applied before a Z readout, as packed `tableaux` and `signs` (see `algebra.stabilizers`).

    A random ensemble must treat X, Y and Z alike, so that a Pauli's chance to be measured depends only on its support.
    """

    #: Whether the gates couple qubit j to qubit j + 1, or can be built on a line in any order.
    keeps_order: ClassVar[bool] = False
    if TYPE_CHECKING:  # a subclass holds these as fields, or works them out
        tableaux: Words = field(init=False)
        signs: Bits = field(init=False)

    @property
    def cliffords(self) -> Self:
        return self

    @property
    def num_qubits(self) -> int:
        return int(self.tableaux.shape[1]) // 2

    @abstractmethod
    def inverse_weights(self, supports: Array) -> Floats:
        """The inverse channel: 1 / (the chance to measure a Pauli) for (Paulis, qubits) supports, none empty."""

    @property
    def uniform_weight(self) -> float | None:
        """The inverse weight, if it is the same for every Pauli."""
        return None

    def inverse_hit_rates(self, terms: Bits) -> Floats:
        return np.minimum(self.inverse_weights(terms > 0), LARGEST_WEIGHT)

    def exposures(self, rows: Ints, paulis: Words) -> Array:
        """(Paulis, qubits): what the damping of each depends on, in its row of the settings. By default its support."""
        x, z = np.split(paulis, 2, axis=1)
        return stabilizers.unpack_words(x | z, self.num_qubits)

    @abstractmethod
    def damping_model(self) -> DampingModel:
        """How to calibrate the noise of these settings' gates."""

    @abstractmethod
    def more(self, count: int, rng: np.random.Generator) -> Self:
        """New settings, without a twirl, whose gates have the same noise."""

    def realized(self, synthesis: str, order: Sequence[int], on_line: bool, seed: int) -> Self:
        """The settings that will really run, which measure the same bases as these."""
        return self

    def twirled(self, circuit: Any, row: int, order: Sequence[int]) -> Any:
        """A setting's circuit, followed by its readout twirl."""
        for wire, qubit in enumerate(order):
            if self.flips is not None and self.flips[row, qubit]:
                circuit.x(wire)
        return circuit

    def flipped_by(self, x: Array, z: Array) -> Bits:
        """The outcomes that Paulis ahead of the Cliffords flip, from their (settings, shots, qubits) X and Z bits."""
        images = self.tableaux[:, None, :, : self.tableaux.shape[2] // 2]
        struck = np.concatenate([x, z], axis=2)[..., None].astype(np.uint64)
        return stabilizers.unpack_words(np.bitwise_xor.reduce(images * struck, axis=2), self.num_qubits)

    def tableau(self, setting: int) -> stim.Tableau:
        """One setting's Clifford."""
        n = self.num_qubits
        x, z = (stabilizers.unpack_words(half, n) > 0 for half in np.split(self.tableaux[setting], 2, axis=1))
        signs = self.signs[setting] > 0
        return stim.Tableau.from_numpy(
            x2x=x[:n], x2z=z[:n], z2x=x[n:], z2z=z[n:], x_signs=signs[:n], z_signs=signs[n:]
        )

    def outcome_probabilities(self, state: Complexes) -> Floats:
        """(settings, 2**n): the noiseless distribution of each setting, qubit 0 as the lowest bit."""
        size = 2**self.num_qubits
        limits.check(
            "The table of outcomes in bytes", 8 * size * len(self), "MAX_ARRAY_BYTES", "Select rows."
        )
        out = np.empty((len(self), size))
        vector = np.array(state, complex)

        def fill(start: int, stop: int) -> None:
            outcome_probabilities(self.tableaux[start:stop], self.signs[start:stop], vector, out[start:stop])

        in_stripes(fill, len(self), len(vector) * self.num_qubits if len(vector) > 256 else 0)
        return out

    def tables(self) -> Bits:
        """(settings, 2n, 2n + 1) bits in Qiskit's layout: X bits, Z bits, sign."""
        halves = np.split(self.tableaux, 2, axis=2)
        x, z = (stabilizers.unpack_words(half, self.num_qubits) for half in halves)
        return np.concatenate([x, z, self.signs[..., None]], axis=2)


def empty_tableaux(num_qubits: int, count: int) -> Words:
    """Room for some settings' tableaux, within the size limit."""
    shape = (count, 2 * num_qubits, 2 * -(-num_qubits // 64))
    size = 8 * shape[0] * shape[1] * shape[2]
    limits.check("The size of these Cliffords in bytes", size, "MAX_ARRAY_BYTES", "Use fewer settings.")
    return np.zeros(shape, np.uint64)
