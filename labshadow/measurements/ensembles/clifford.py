"""Global Cliffords: one uniformly random Clifford on the whole register."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import stim
from scipy.special import bdtr, bdtrc

from labshadow._arrays import Array, Bits, Floats, Words, as_choice, pack_bits, unpack_bits
from labshadow._jit import in_stripes
from labshadow._progress import track
from labshadow.algebra import stabilizers
from labshadow.algebra.observables import Observables
from labshadow.errors import InputError
from labshadow.measurements.ensembles import clifford_synthesis
from labshadow.measurements.ensembles.base import FALSE_ALARM, DampingModel, TableauSettings, empty_tableaux
from labshadow.measurements.schedules import Schedule

_MOST_TABLEAU_BITS = 2**26


@dataclass(frozen=True, eq=False, kw_only=True)
class CliffordSettings(TableauSettings):
    """A setting measures each Pauli with chance 1 / (2**n + 1).

    Cliffords from the shallow synthesis start with the single-qubit Cliffords listed in `twirls`.
    """

    kind = "clifford"
    row_fields = ("tableaux", "signs", "twirls")
    tableaux: Words
    signs: Bits
    twirls: Bits | None = None

    @property
    def uniform_weight(self) -> float:
        return float(2.0 ** min(self.num_qubits, 1023) + 1)

    def inverse_weights(self, supports: Array) -> Floats:
        return np.full(len(supports), self.uniform_weight)

    def damping_model(self) -> DampingModel:
        return DampingModel(self.kind, None, (range(self.num_qubits),))

    def more(self, count: int, rng: np.random.Generator) -> Self:
        return self.random(self.num_qubits, count, rng)

    def realized(self, synthesis: str, order: Sequence[int], on_line: bool, seed: int) -> Self:
        """The Cliffords of the shallow circuits, on a line whose place j holds qubit `order[j]`."""
        if synthesis == "full" or (synthesis == "auto" and not on_line):
            return self
        rng, rows = np.random.default_rng(seed), track(range(len(self)), "Synthesising Cliffords", len(self))
        twirls = rng.integers(len(clifford_synthesis.TWIRLS), size=(len(self), len(order)), dtype=np.uint8)
        ran = (clifford_synthesis.shallow_equivalent(self.tableau(row), twirls[row], order) for row in rows)
        return replace(self.from_cliffords(ran), twirls=twirls, flips=self.flips)

    def circuit(self, row: int, order: Sequence[int], on_line: bool) -> Any:
        twirls = None if self.twirls is None else self.twirls[row]
        table = self.select(slice(row, row + 1)).tables()[0]
        circuit = clifford_synthesis.circuit_of(self.tableau(row), table, twirls, order, on_line)
        return self.twirled(circuit, row, order)

    def doubt(self) -> str | None:
        if _cliffords_look_uniform(self):
            return None
        return (
            "These Cliffords do not look drawn uniformly from the whole Clifford group, so estimates are "
            "biased. Draw them with CliffordSchedule, and give each one once, with all of its shots."
        )

    def encode(self) -> dict[str, Array]:
        twirls = {} if self.twirls is None else {"twirls": self.twirls}
        return {"tableaux": pack_bits(self.tables().reshape(len(self), -1)), **twirls}

    @classmethod
    def decode(cls, record: Mapping[str, Any], arrays: Mapping[str, Array]) -> Self:
        n = record["num_qubits"]
        tables = unpack_bits(arrays["tableaux"], 2 * n * (2 * n + 1)).reshape(-1, 2 * n, 2 * n + 1)
        return replace(cls.from_tables(tables), twirls=arrays.get("twirls"))

    @classmethod
    def random(cls, num_qubits: int, count: int, rng: np.random.Generator) -> Self:
        """Uniformly random Cliffords."""
        tableaux = empty_tableaux(num_qubits, count)
        seeds = rng.integers(2**64, size=count, dtype=np.uint64)
        in_stripes(
            lambda a, b: stabilizers.sample_tableaux(tableaux[a:b], seeds[a:b]), count, 20 * num_qubits**2
        )
        return cls(tableaux=tableaux, signs=rng.integers(2, size=tableaux.shape[:2], dtype=np.uint8))

    @classmethod
    def from_cliffords(cls, cliffords: Iterable[Any]) -> Self:
        """Pack `stim.Tableau`s or Qiskit `Clifford`s."""
        tables = [_as_table(clifford) for clifford in cliffords]
        if not tables or len({table.shape for table in tables}) > 1:
            raise InputError("cliffords must be a non-empty list of Cliffords on the same number of qubits.")
        return cls.from_tables(np.array(tables))

    @classmethod
    def from_tables(cls, tables: Bits) -> Self:
        """Pack (settings, 2n, 2n + 1) bits in Qiskit's layout: X bits, Z bits, sign."""
        n = tables.shape[1] // 2
        rows, _ = stabilizers.pauli_rows(tables[..., :n], tables[..., n : 2 * n])
        return cls(tableaux=rows, signs=tables[..., -1].astype(np.uint8))


def _as_table(clifford: Any) -> Bits:
    if isinstance(clifford, stim.Tableau):
        x2x, x2z, z2x, z2z, x_signs, z_signs = clifford.to_numpy()
        return np.block([[x2x, x2z, x_signs[:, None]], [z2x, z2z, z_signs[:, None]]]).astype(np.uint8)
    from qiskit.quantum_info import Clifford

    if isinstance(clifford, Clifford):
        return np.array(clifford.tableau, np.uint8)
    raise InputError(
        f"A Clifford must be a stim.Tableau or a Qiskit Clifford, not {type(clifford).__name__}."
    )


def as_tableau(clifford: Any) -> stim.Tableau:
    """A Qiskit `Clifford` as a `stim.Tableau`."""
    return CliffordSettings.from_cliffords([clifford]).tableau(0)


def _cliffords_look_uniform(settings: CliffordSettings) -> bool:
    """A uniform Clifford measures each Pauli with chance 1 / (2**n + 1), and a real basis with twice that."""
    n = settings.num_qubits
    step = -(-len(settings) * 4 * n**2 // _MOST_TABLEAU_BITS)
    x, z = np.split(settings.select(slice(None, None, step)).tables()[:, :, :n], 2, axis=1)
    # The X bits of U P U† for P = X, Y, Z on each qubit. A setting measures a Pauli whose image has none.
    images = np.stack([x, x ^ z, z], axis=1)
    count, chance = len(images), 1 / settings.uniform_weight
    packed = np.packbits(images, axis=3)
    singles = ~packed.any(3)
    neighbours = (packed[:, :, None, :-1] == packed[:, None, :, 1:]).all(4)
    real = ~((images[:, 0] & images[:, 2]).sum(1) % 2).any(1)
    tails: list[Array] = []
    for hits, rate in ((singles, chance), (neighbours, chance), (real[:, None], 2 * chance)):
        seen = hits.sum(0).ravel()
        at_all = hits.reshape(count, -1).any(1).sum()
        tails += [bdtr(seen, count, rate), bdtrc(seen - 1, count, rate)]
        tails.append(np.atleast_1d(bdtrc(at_all - 1, count, min(1, rate * len(seen)))))
    return bool(np.concatenate(tails).min() * sum(map(len, tails)) > FALSE_ALARM)


def as_pauli_bases(settings: CliffordSettings) -> tuple[Bits, Bits] | None:
    """If every Clifford acts on each qubit alone: the bases that they measure, and where the sign is minus."""
    n, tables = settings.num_qubits, settings.tables()
    if (tables[:, :, :-1] & ~np.tile(np.eye(n, dtype=bool), (2, 2))).any():
        return None
    inverses = [settings.tableau(row).inverse() for row in range(len(settings))]
    measured = [[inverse.z_output(qubit) for qubit in range(n)] for inverse in inverses]
    bases = [[pauli[qubit] - 1 for qubit, pauli in enumerate(row)] for row in measured]
    minus = [[pauli.sign == -1 for pauli in row] for row in measured]
    return np.array(bases, np.uint8), np.array(minus, np.uint8)


class CliffordSchedule(Schedule):
    """A uniformly random Clifford on the whole register.

    `synthesis` says how a Qiskit backend builds it: "shallow" measures the same basis with n² - 1
    two-qubit gates on a line, "full" applies the drawn Clifford, and "auto" is shallow on a device.
    Other options are those of `Schedule`.

    >>> len(CliffordSchedule(3, settings=5, seed=1).draw().tableau(0))
    3
    """

    name = "clifford"

    def __init__(
        self,
        num_qubits: int,
        settings: int = 1000,
        shots: int = 1,
        seed: int | None = None,
        *,
        synthesis: str = "auto",
        **options: Any,
    ) -> None:
        super().__init__(num_qubits, settings, shots, seed, **options)
        self.synthesis = as_choice(synthesis, "synthesis", ("auto", "shallow", "full"))

    def _draw(self, rng: np.random.Generator) -> CliffordSettings:
        return CliffordSettings.random(self.num_qubits, self.settings, rng)

    def norm_bounds(self, observables: Observables) -> Floats:
        """3 tr(O²), or 2**n + 1 for one Pauli."""
        dimension, alone = 2.0**self.num_qubits, np.diff(observables.coefficients.indptr) == 1
        squares = observables.coefficients.power(2).sum(axis=1)
        return np.asarray(squares * np.where(alone, dimension + 1, 3 * dimension))

    def describe(self) -> dict[str, Any]:
        return {**super().describe(), "synthesis": self.synthesis}
