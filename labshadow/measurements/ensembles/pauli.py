"""Pauli bases and their schedules: X, Y or Z on each qubit, drawn at random or chosen."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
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
    as_count,
    as_digits,
    in_qubit_order,
    pack_bits,
    strings,
    unpack_bits,
)
from labshadow._memo import recall
from labshadow.errors import InputError, UnanswerableError
from labshadow.measurements.ensembles.base import LARGEST_WEIGHT, PauliBases, Settings
from labshadow.measurements.schedules import Frame, Schedule

#: The rotations before a Z readout that measure X, Y and Z.
PAULI_ROTATIONS: Complexes = (
    np.array([[[1, 1], [1, -1]], [[1, -1j], [1, 1j]], [[2**0.5, 0], [0, 2**0.5]]]) / 2**0.5
)


#: (basis, bit, Pauli): the value that an outcome gives to I and to the measured Pauli, else 0.
PAULI_OUTCOMES: Floats = np.array([[[1, *sign * axis] for sign in (1, -1)] for axis in np.eye(3)]) + 0.0


#: The effects of a Z readout, shaped as `LocalSettings.effects` with a single choice.
Z_EFFECTS: Floats = PAULI_OUTCOMES[2:] / 2
#: The most settings that `look_drawn` tests.
_SAMPLE = 2000
_LETTERS_SEARCHED = 2**18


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
        return recall("inverse hit rates", (self.probabilities, terms), lambda: self._inverse_products(terms))

    def _inverse_products(self, terms: Bits) -> Floats:
        rows, qubits = np.divmod(np.flatnonzero(terms != 0), terms.shape[1])  # far quicker than np.nonzero
        factors = self.inverse_probabilities[qubits, terms[rows, qubits]]
        with np.errstate(over="ignore", invalid="ignore"):
            products = np.multiply.reduceat(factors, np.searchsorted(rows, np.arange(len(terms))))
        return np.asarray(np.minimum(np.nan_to_num(products), LARGEST_WEIGHT))

    def check_design(self, design: str) -> None:
        some_never = design == "random" and not self.probabilities.all()
        if some_never and not self.probabilities[np.arange(self.num_qubits), self.bases].all():
            raise InputError("bases holds a basis whose probability is 0. Check the probabilities.")

    def doubt(self) -> str | None:
        if not look_drawn(self):
            return 'These bases do not look drawn with the stated probabilities. Pass probabilities, or design="fixed".'
        if _holds_a_copy(self):
            return (
                "A stretch of these bases occurs twice, so estimates are biased and their error bars too small. Remove "
                'any shots that were written twice. If the bases were measured again, pass design="fixed".'
            )
        return None

    def require_complete(self, qubits: Sequence[int]) -> None:
        never = () if self.probabilities.all() else np.argwhere(self.probabilities[list(qubits)] == 0)
        for place, basis in never:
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


def _holds_a_copy(settings: PauliSettings) -> bool:
    """Whether any of a few stretches of letters comes again, which it would by chance once in 2**40 datasets."""
    first, by_chance = settings.bases[:_SAMPLE], np.square(settings.probabilities).sum(1)
    if len(first) < 2 or ((first[1:] == first[:-1]).mean(0) > (1 + by_chance) / 2).any():
        return False  # sorted bases repeat for that reason alone
    width = max(1, _LETTERS_SEARCHED // len(settings))
    letters, likeliest = settings.bases[:, :width].tobytes(), settings.probabilities[:width].max()
    length = int(np.log2(2.0**44 * len(letters)) / max(-np.log2(likeliest), 1e-9)) + 1
    starts = range(0, len(letters) - length, len(letters) // 12 + 1)
    return any(letters.find(letters[start : start + length], start + length) >= 0 for start in starts)


def as_bases(bases: Any, bit_order: str = "left") -> Bits:
    """(settings, qubits) digits from digits, letters, or one string per setting with qubit 0 at that end."""
    array = in_qubit_order(as_array(bases, "bases"), "bases", bit_order)
    if array.dtype.kind in "USO":
        letters = np.char.upper(array.astype(str))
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


class PauliSchedule(Schedule):
    """An independent random X, Y or Z on each qubit: uniform, or biased by `probabilities`.

    `probabilities` is {"X": p, "Y": p, "Z": p}, each one number or one per qubit, or a dict per qubit.
    Other options are those of `Schedule`.

    >>> PauliSchedule(3, settings=5, seed=1).draw().bases.shape
    (5, 3)
    >>> int(PauliSchedule(2, probabilities={"Z": 1}).draw().bases.min())
    2
    """

    name = "pauli"

    def __init__(
        self,
        num_qubits: int,
        settings: int = 1000,
        shots: int = 1,
        seed: int | None = None,
        *,
        probabilities: Any = None,
        **options: Any,
    ) -> None:
        super().__init__(num_qubits, settings, shots, seed, **options)
        self.probabilities = as_probabilities(probabilities, self.num_qubits)

    def _draw(self, rng: np.random.Generator) -> PauliSettings:
        bases = np.empty((self.settings, self.num_qubits), np.uint8)
        for qubit, probabilities in enumerate(self.probabilities):
            uniforms, edges = rng.random(self.settings), probabilities.cumsum()
            past_x, past_y = uniforms >= edges[0] / edges[2], uniforms >= edges[1] / edges[2]
            bases[:, qubit] = past_x.view(np.uint8) + past_y
        return PauliSettings(bases=bases, probabilities=self.probabilities)

    def frames(self) -> list[Frame]:
        outcomes = PAULI_OUTCOMES.reshape(6, 4)
        return [
            (outcomes * np.repeat(p, 2)[:, None] / 2, outcomes / [1, *np.where(p > 0, p, np.inf)])
            for p in self.probabilities
        ]


class BasisSchedule(Schedule):
    """A fixed list of Pauli bases: (settings, qubits) digits or letters, with qubit 0 first.

    Strings in Qiskit's order, which observables and exported tables have too, need `bit_order="right"`.

    Other options are those of `Schedule`.

    >>> BasisSchedule(["XZ", "ZZ"], shots=100).draw().bases.tolist()
    [[0, 2], [2, 2]]
    """

    name = "bases"
    design = "fixed"

    def __init__(
        self, bases: Any, shots: int = 1, seed: int | None = None, *, bit_order: str = "left", **options: Any
    ) -> None:
        #: Settings with gates before their bases, which take the place of `bases`.
        self._entangling = bases if isinstance(bases, Settings) and bases.paulis is None else None
        if self._entangling is None:
            self.bases = bases.require_bases() if isinstance(bases, Settings) else as_bases(bases, bit_order)
        count, n = self.bases.shape if self._entangling is None else (len(bases), bases.num_qubits)
        super().__init__(n, count, shots, seed, **options)

    def _draw(self, rng: np.random.Generator) -> Settings:
        if self._entangling is not None:
            return replace(self._entangling, flips=None)
        return replace(PauliSettings.from_bases(self.bases), chosen=True)


class AllBasesSchedule(BasisSchedule):
    """Each of the 3**n Pauli bases once. Other options are those of `Schedule`.

    >>> AllBasesSchedule(3, shots=100).settings
    27
    """

    name = "all_bases"

    def __init__(self, num_qubits: int, shots: int = 1000, seed: int | None = None, **options: Any) -> None:
        n = as_count(num_qubits, "num_qubits")
        limits.check("num_qubits for all 3**n bases", n, "MAX_PAULI_VECTOR_QUBITS", "Use PauliSchedule.")
        super().__init__(np.arange(3**n)[:, None] // 3 ** np.arange(n) % 3, shots, seed, **options)


def _as_string_register(num_qubits: int, least: int) -> int:
    """A neural state holds each basis string in one word, so shots on more qubits could not be used."""
    n = as_count(num_qubits, "num_qubits", least=least)
    limits.check("The number of qubits", n, "MAX_AMPLITUDE_QUBITS", "Measure a smaller register.")
    return n


class ComputationalSchedule(BasisSchedule):
    """Every qubit in Z: the shots that pre-train a neural state. Other options are those of `Schedule`.

    >>> ComputationalSchedule(3, shots=3000).draw().bases.tolist()
    [[2, 2, 2]]
    """

    def __init__(self, num_qubits: int, shots: int = 3000, seed: int | None = None, **options: Any) -> None:
        super().__init__(np.full((1, _as_string_register(num_qubits, 1)), 2), shots, seed, **options)


class NearlyDiagonalSchedule(BasisSchedule):
    """The 4n - 3 bases of NNQST: all Z, and XX, XY, YX and YY on each pair of neighbours with Z elsewhere.

    `shots` is per basis. Other options are those of `Schedule`.

    >>> NearlyDiagonalSchedule(6).settings
    21
    """

    def __init__(self, num_qubits: int, shots: int = 512, seed: int | None = None, **options: Any) -> None:
        n = _as_string_register(num_qubits, 2)
        bases = np.full((4 * n - 3, n), 2)
        for left in range(n - 1):
            bases[1 + 4 * left : 5 + 4 * left, left : left + 2] = [[0, 0], [0, 1], [1, 0], [1, 1]]
        super().__init__(bases, shots, seed, **options)


class GHZFidelitySchedule(Schedule):
    """The schedule for fidelity to (|0…0> + |1…1>)/√2 of Cha, Kim and Lee, Algorithm 2.

    A third of the settings are all Z; the rest are random X and Y with an even number of Y. The variance
    per shot is (1 + 2f)(1 - f)/2 for any register. Other questions treat its settings as fixed.
    Options are those of `Schedule`.

    >>> bases = GHZFidelitySchedule(4, settings=50, seed=1).draw().bases
    >>> int(((bases == 1).sum(1) % 2).max())
    0
    """

    name = "ghz"
    design = "fixed"

    def _draw(self, rng: np.random.Generator) -> PauliSettings:
        bases = rng.integers(2, size=(self.settings, self.num_qubits), dtype=np.uint8)
        bases[:, -1] = bases[:, :-1].sum(1) % 2
        bases[rng.random(self.settings) < 1 / 3] = 2
        return replace(PauliSettings.from_bases(bases), ghz=True)
