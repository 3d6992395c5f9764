"""Haar-random rotations of each qubit."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from labshadow import limits
from labshadow._arrays import Array, Bits, Complexes, Floats
from labshadow.measurements.branches import bra_effects, polar_angles
from labshadow.measurements.ensembles.axis_cells import AxisCells
from labshadow.measurements.ensembles.base import FALSE_ALARM, LocalSettings
from labshadow.measurements.ensembles.pauli_schedules import PauliSchedule
from labshadow.measurements.schedules import Frame, Schedule


@dataclass(frozen=True, eq=False, kw_only=True)
class UnitarySettings(LocalSettings):
    """`unitaries` is (settings, qubits, 2, 2), drawn from the Haar measure or another 2-design."""

    kind = "unitary"
    row_fields = ("unitaries",)
    unitaries: Complexes

    @property
    def num_qubits(self) -> int:
        return int(self.unitaries.shape[1])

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

    def axes(self, width: int | None = None) -> Floats:
        """(settings, qubits, 3): the point of the Bloch sphere that gives bit 0, on the first `width` qubits."""
        return 2 * bra_effects(self.unitaries[:, :width, 0])[..., 1:]

    def finite(self) -> tuple[AxisCells, Bits]:
        return AxisCells.of(self.axes(), self.flips_or_zeros())

    def doubt(self) -> str | None:
        return (
            None
            if _look_isotropic(self.axes())
            else (
                "These rotations do not look Haar-random: their axes are not spread evenly over the Bloch sphere, "
                "so estimates are biased. Give Pauli bases as bases, and other chosen axes as a POVM."
            )
        )

    def encode(self) -> dict[str, Array]:
        return {"unitaries": self.unitaries}

    @classmethod
    def decode(cls, record: Mapping[str, Any], arrays: Mapping[str, Array]) -> Self:
        if arrays["unitaries"].shape[2:] != (2, 2):
            raise ValueError("the rotations are not 2 by 2")
        return cls(unitaries=arrays["unitaries"].astype(complex))

    def table(self) -> tuple[dict[str, str], dict[str, list[Any]]]:
        named = zip(("theta", "phi"), polar_angles(self.unitaries[:, :, 0]), strict=True)
        return {}, {
            f"{name}_{q}": column.tolist() for name, angles in named for q, column in enumerate(angles.T)
        }

    def content(self) -> list[Array]:
        """Only the axes count. Those of Pauli bases count as these bases do."""
        axes = np.rint(1e4 * self.axes()).astype(np.int16)
        are_paulis = bool((axes.max(2) == 10_000).all())
        return [axes.argmax(2).astype(np.uint8) if are_paulis else axes, *super().content()[1:]]

    def basis_rows(self, width: int) -> Array:
        return np.asarray(np.rint(200 * np.abs(self.axes(width))), np.int16)  # files round their angles


def _look_isotropic(axes: Floats) -> bool:
    """The snapshots are unbiased if the mean of n nᵀ over the axes n is a third of the identity."""
    moments = np.einsum("sqa,sqb->qab", axes, axes) / len(axes) - np.eye(3) / 3
    exponent = np.log(12 * (axes.shape[1] + 1) / FALSE_ALARM)
    for deviations, count in ((moments, len(axes)), (moments.mean(0), axes[..., 0].size)):
        # Bernstein's bound, for entries within 2/3 of their mean and of variance at most 2/9, as Pauli axes have.
        if np.abs(deviations).max() > np.sqrt(4 / 9 * exponent / count) + 4 / 9 * exponent / count:
            return False
    return True


class HaarSchedule(Schedule):
    """An independent Haar-random rotation on each qubit. Options are those of `Schedule`.

    >>> HaarSchedule(3, settings=5, seed=1).draw().unitaries.shape
    (5, 3, 2, 2)
    """

    name = "haar"

    def _draw(self, rng: np.random.Generator) -> UnitarySettings:
        size = 64 * self.settings * self.num_qubits
        limits.check("The size of these unitaries in bytes", size, "MAX_ARRAY_BYTES", "Use fewer settings.")
        points = rng.normal(size=(self.settings, self.num_qubits, 4))
        top = (points / np.linalg.norm(points, axis=2, keepdims=True)).view(complex)
        return UnitarySettings(unitaries=np.stack([top, top[..., ::-1].conj() * [-1, 1]], axis=2))

    def frames(self) -> list[Frame]:
        # Haar and uniform Pauli measurements are both 3-designs, so their variances are equal.
        return PauliSchedule(self.num_qubits).frames()
