"""A POVM on each qubit, run as a random choice among its branches."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from labshadow._arrays import Array, Bits, Complexes, Floats, Ints
from labshadow.algebra.frames import weighted_duals
from labshadow.algebra.paulis import to_pauli_vector
from labshadow.errors import InputError, UnanswerableError
from labshadow.measurements.ensembles.base import LocalSettings
from labshadow.measurements.povm import POVM, Branches, bra_effects, realize, with_ancilla
from labshadow.measurements.schedules import Frame, Schedule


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

    def signed_bases(self) -> tuple[Bits, Bits] | None:
        if self.width > self.num_qubits:
            return None
        axes = np.stack([2 * self.effects(q)[self.choices(q), 0, 1:] for q in range(self.num_qubits)], 1)
        if not np.allclose(np.abs(axes).max(2), 1, 0, 1e-12):
            return None
        return np.abs(axes).argmax(2).astype(np.uint8), (axes.sum(2) < 0).astype(np.uint8)

    def hamming_weights(self, qubit: int) -> Floats:
        axes = 2 * self.effects(qubit)[:, 0, 1:]
        spread = np.average(axes[:, None] * axes[..., None], 0, self.choice_probabilities(qubit))
        if self.width > self.num_qubits or not np.allclose(spread, np.eye(3) / 3):
            raise UnanswerableError(
                'The Hamming method needs evenly spread axes, unlike this POVM. Use method="shadow".'
            )
        return super().hamming_weights(qubit)

    def record(self) -> dict[str, Any]:
        """Each complex number is [real, imaginary]."""
        return {
            "branches": [
                {
                    "probabilities": each.probabilities.tolist(),
                    "bras": np.stack([each.bras.real, each.bras.imag], axis=-1).tolist(),
                    "labels": each.labels.tolist(),
                }
                for each in self.branches
            ]
        }

    def encode(self) -> dict[str, Array]:
        return {"picks": self.picks}

    @classmethod
    def decode(cls, record: Mapping[str, Any], arrays: Mapping[str, Array]) -> Self:
        branches = tuple(
            Branches(
                np.array(each["probabilities"], float),
                np.array(each["bras"], float) @ [1, 1j],
                np.array(each["labels"], np.int64),
            )
            for each in record["branches"]
        )
        picks = arrays["picks"].astype(np.int64)
        fitting = branches and all(each.labels.min() >= 0 and each.bras.ndim == 3 for each in branches)
        if not (fitting and ((picks >= 0) & (picks < [len(each.bras) for each in branches])).all()):
            raise ValueError("a setting picks a branch that its POVM lacks")
        return cls(picks=picks, branches=branches)


class POVMSchedule(Schedule):
    """A qubit POVM on each qubit: one for all, or a list with one per qubit.

    It runs as a random choice of axes where every POVM allows it, else with one ancilla per qubit.
    A plain dilation has a single setting, measured `settings * shots` times.
    Other options are those of `Schedule`.

    >>> POVMSchedule(POVM.cube(), 3).draw().width, POVMSchedule(POVM.tetrahedron(), 3).draw().width
    (3, 6)
    """

    name = "povm"

    def __init__(
        self,
        povm: POVM | Sequence[POVM],
        num_qubits: int,
        settings: int = 1000,
        shots: int = 1,
        seed: int | None = None,
        **options: Any,
    ) -> None:
        super().__init__(num_qubits, settings, shots, seed, **options)
        self.povms = tuple(povm) if isinstance(povm, Sequence) else (povm,) * self.num_qubits
        if len(self.povms) != self.num_qubits or not all(isinstance(each, POVM) for each in self.povms):
            raise InputError(f"povm must be one POVM, or a list of {self.num_qubits}: one per qubit.")
        realized = {id(each): realize(each.effects) for each in self.povms}
        self.branches = tuple(realized[id(each)] for each in self.povms)
        if any(each.bras.shape[1] == 4 for each in self.branches):
            self.branches = tuple(map(with_ancilla, self.branches))

    def _draw(self, rng: np.random.Generator) -> POVMSettings:
        picks = [
            rng.choice(len(each.probabilities), self.settings, p=each.probabilities) for each in self.branches
        ]
        return POVMSettings(picks=np.stack(picks, axis=1), branches=self.branches)

    def frames(self) -> list[Frame]:
        return [povm_frame(povm, "canonical") for povm in self.povms]


def povm_frame(povm: POVM, duals: str) -> Frame:
    """A qubit POVM's effects, and its duals of this kind."""
    return to_pauli_vector(povm.effects) / 2, to_pauli_vector(povm.duals(duals))
