"""Global Clifford settings."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import stim

from labshadow import limits
from labshadow._arrays import Bits, Complexes, Floats, Words
from labshadow._jit import in_stripes
from labshadow.algebra import stabilizers
from labshadow.errors import InputError
from labshadow.measurements.settings import Settings


@dataclass(frozen=True, eq=False, kw_only=True)
class CliffordSettings(Settings):
    """The Clifford applied before a Z readout, as packed `tableaux` and `signs` (see `stabilizers`).

    Cliffords from the shallow synthesis start with the single-qubit Cliffords listed in `twirls`.
    """

    kind = "clifford"
    row_fields = ("tableaux", "signs", "twirls")
    tableaux: Words
    signs: Bits
    twirls: Bits | None = None

    @property
    def num_qubits(self) -> int:
        return int(self.tableaux.shape[1]) // 2

    def same_ensemble(self, other: Any) -> bool:
        return True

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
            for row in range(start, stop):
                stabilizers.outcome_probabilities(self.tableaux[row], self.signs[row], vector, out[row])

        in_stripes(fill, len(self), len(vector) * self.num_qubits if len(vector) > 256 else 0)
        return out

    @classmethod
    def random(cls, num_qubits: int, count: int, rng: np.random.Generator) -> "CliffordSettings":
        """Uniformly random Cliffords."""
        shape = (count, 2 * num_qubits, 2 * -(-num_qubits // 64))
        size = 8 * shape[0] * shape[1] * shape[2]
        limits.check("The size of these Cliffords in bytes", size, "MAX_ARRAY_BYTES", "Use fewer settings.")
        tableaux = np.zeros(shape, np.uint64)
        seeds = rng.integers(2**64, size=count, dtype=np.uint64)
        in_stripes(
            lambda a, b: stabilizers.sample_tableaux(tableaux[a:b], seeds[a:b]), count, 20 * num_qubits**2
        )
        return cls(tableaux=tableaux, signs=rng.integers(2, size=shape[:2], dtype=np.uint8))

    @classmethod
    def from_cliffords(cls, cliffords: Iterable[Any]) -> "CliffordSettings":
        """Pack `stim.Tableau`s or Qiskit `Clifford`s."""
        tables = [_as_table(clifford) for clifford in cliffords]
        if not tables or len({table.shape for table in tables}) > 1:
            raise InputError("cliffords must be a non-empty list of Cliffords on the same number of qubits.")
        return cls.from_tables(np.array(tables))

    @classmethod
    def from_tables(cls, tables: Bits) -> "CliffordSettings":
        """Pack (settings, 2n, 2n + 1) bits in Qiskit's layout: X bits, Z bits, sign."""
        n = tables.shape[1] // 2
        rows, _ = stabilizers.pauli_rows(tables[..., :n], tables[..., n : 2 * n])
        return cls(tableaux=rows, signs=tables[..., -1].astype(np.uint8))

    def tables(self) -> Bits:
        """The inverse of `from_tables`."""
        x, z = (
            stabilizers.unpack_words(half, self.num_qubits) for half in np.split(self.tableaux, 2, axis=2)
        )
        return np.concatenate([x, z, self.signs[..., None]], axis=2)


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
