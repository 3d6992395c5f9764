"""Pauli bases: X, Y or Z on each qubit, drawn at random or chosen."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from scipy.special import bdtr, bdtrc

from labshadow import limits
from labshadow._arrays import (
    Array,
    Bits,
    Complexes,
    Floats,
    as_array,
    as_digits,
    pack_bits,
    strings,
    unpack_bits,
)
from labshadow.errors import InputError, UnanswerableError
from labshadow.measurements.ensembles.base import (
    LARGEST_WEIGHT,
    PauliBases,
)

#: The rotations before a Z readout that measure X, Y and Z.
PAULI_ROTATIONS: Complexes = (
    np.array([[[1, 1], [1, -1]], [[1, -1j], [1, 1j]], [[2**0.5, 0], [0, 2**0.5]]]) / 2**0.5
)


#: (basis, bit, Pauli): the value that an outcome gives to I and to the measured Pauli, else 0.
PAULI_OUTCOMES: Floats = np.array([[[1, *sign * axis] for sign in (1, -1)] for axis in np.eye(3)]) + 0.0


_SAMPLE = 2000


@dataclass(frozen=True, eq=False, kw_only=True)
class PauliSettings(PauliBases):
    """A snapshot gives the measured Pauli its eigenvalue, divided by the chance of that basis."""

    kind = "pauli"
    row_fields = ("bases",)
    snapshot_entries = 2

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

    def signed_bases(self) -> tuple[Bits, Bits]:
        return self.bases, np.zeros_like(self.bases)

    def term_values(self, qubit: int) -> Floats:
        return PAULI_OUTCOMES

    def hamming_weights(self, qubit: int) -> Floats:
        return np.asarray(self.inverse_probabilities[qubit, 1:])

    def inverse_hit_rates(self, terms: Bits) -> Floats:
        rows, qubits = np.nonzero(terms)
        factors = self.inverse_probabilities[qubits, terms[rows, qubits]]
        with np.errstate(over="ignore", invalid="ignore"):
            products = np.multiply.reduceat(factors, np.searchsorted(rows, np.arange(len(terms))))
        return np.asarray(np.minimum(np.nan_to_num(products), LARGEST_WEIGHT))

    def check_design(self, design: str) -> None:
        some_never = design == "random" and not self.probabilities.all()
        if some_never and not self.probabilities[np.arange(self.num_qubits), self.bases].all():
            raise InputError("bases holds a basis whose probability is 0. Check the probabilities.")

    def doubt(self) -> str | None:
        fix = 'Pass probabilities, or design="fixed".'
        return (
            None
            if look_drawn(self)
            else f"These bases do not look drawn with the stated probabilities. {fix}"
        )

    def require_complete(self, qubits: Sequence[int]) -> None:
        for place, basis in (
            () if self.probabilities.all() else np.argwhere(self.probabilities[list(qubits)] == 0)
        ):
            raise UnanswerableError(
                f"This needs every basis, but the schedule never measures {'XYZ'[basis]} on qubit {qubits[place]}."
            )

    def record(self) -> dict[str, Any]:
        return {"probabilities": self.probabilities.tolist(), "ghz": self.ghz}

    def encode(self) -> dict[str, Array]:
        return {"is_y": pack_bits(self.bases & 1), "is_z": pack_bits(self.bases >> 1)}

    @classmethod
    def decode(cls, record: Mapping[str, Any], arrays: Mapping[str, Array]) -> Self:
        n = record["num_qubits"]
        bases = unpack_bits(arrays["is_y"], n) | unpack_bits(arrays["is_z"], n) << np.uint8(1)
        if bases.max() > 2:
            raise ValueError("a basis is both Y and Z")
        probabilities = np.array(record["probabilities"], float).reshape(n, 3)
        return cls(bases=bases, probabilities=probabilities, ghz=bool(record.get("ghz")))

    def table(self) -> tuple[dict[str, str], dict[str, list[Any]]]:
        if self.ghz:
            return super().table()
        by_name = json.dumps(dict(zip("XYZ", self.probabilities.T.tolist(), strict=True)))
        uniform = np.allclose(self.probabilities, 1 / 3, 0, 1e-12)
        return {} if uniform else {"probabilities": by_name}, {"basis": strings(self.bases, "XYZ")}


def look_drawn(settings: PauliBases, level: float = 1e-8) -> bool:
    """False if a basis, or a pair of bases on neighbours, occurs implausibly often or seldom."""
    rows = np.arange(len(settings))
    if len(settings) > _SAMPLE:  # not a regular stride, which could fall in step with repeated bases
        rows = np.random.default_rng(0).choice(len(settings), _SAMPLE, replace=False)
    bases, table = settings.bases[rows].astype(np.int64), settings.probabilities
    pairs = 3 * bases[:, :-1] + bases[:, 1:], (table[:-1, :, None] * table[1:, None]).reshape(-1, 9)
    tails = []
    for draws, chances in ((bases, table), pairs, (bases.reshape(-1, 1), table.mean(0)[None])):
        cells = draws + chances.shape[1] * np.arange(len(chances))
        counts, expected = np.bincount(cells.ravel(), minlength=chances.size), chances.ravel().clip(0, 1)
        tails += [bdtr(counts, len(draws), expected), bdtrc(counts - 1, len(draws), expected)]
    return bool(np.concatenate(tails).min() * sum(map(len, tails)) > level)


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
