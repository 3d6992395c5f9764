"""Haar-random rotations of each qubit.

Grouping their axes into cells of equal area makes them a POVM with finitely many outcomes. Forgetting where in its
cell an axis lay is itself a measurement, whose effect is the cell's mean. So duals of the cells are exactly unbiased.
The forgetting costs about 4% of variance for each qubit of a term.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from scipy.special import chdtrc

from labshadow import limits
from labshadow._arrays import Array, Bits, Complexes, Floats, Ints
from labshadow.measurements.ensembles.base import FALSE_ALARM, LocalSettings
from labshadow.measurements.ensembles.pauli import PauliSchedule
from labshadow.measurements.povm import bra_effects, polar_angles
from labshadow.measurements.schedules import Frame, Schedule
from labshadow.thresholds import ROUNDED_AXIS

#: The upper half of the sphere is cut into bands of equal height, and those into sectors.
_BANDS, _SECTORS = 4, 8
_CELLS = _BANDS * _SECTORS
_AXES_CHECKED = 2**20


def _mean_axes() -> Floats:
    heights, turns = np.linspace(0, 1, _BANDS + 1), 2 * np.pi * (np.arange(_SECTORS) + 0.5) / _SECTORS
    areas = np.diff(heights * np.sqrt(1 - heights**2) + np.arcsin(heights))
    radii = areas * _BANDS / 2 * np.sinc(1 / _SECTORS)
    x, y = np.outer(radii, np.cos(turns)).ravel(), np.outer(radii, np.sin(turns)).ravel()
    return np.column_stack([x, y, np.repeat(heights[1:] + heights[:-1], _SECTORS) / 2])


_AXES = _mean_axes()
_EFFECTS: Floats = np.stack([np.insert(sign * _AXES, 0, 1, axis=1) for sign in (1, -1)], axis=1) / 2


@dataclass(frozen=True, eq=False, kw_only=True)
class AxisCells(LocalSettings):
    """`cells` is (settings, qubits). They are a view for estimators, and are never run or stored."""

    kind = "axis cells"
    row_fields = ("cells",)
    cells: Ints

    @classmethod
    def of(cls, axes: Floats, flips: Bits) -> tuple[Self, Bits]:
        """The cells, and the bits to invert: an axis in the lower half is its opposite, read with a flip."""
        lower = (axes[..., 2] < 0).astype(np.uint8)
        x, y, z = np.moveaxis(axes * (1 - 2.0 * lower)[..., None], 2, 0)
        bands = np.minimum(z * _BANDS, _BANDS - 1).astype(np.int64)
        sectors = np.floor(np.arctan2(y, x) / (2 * np.pi) * _SECTORS).astype(np.int64) % _SECTORS
        return cls(cells=bands * _SECTORS + sectors, flips=flips ^ lower), lower

    @property
    def num_qubits(self) -> int:
        return int(self.cells.shape[1])

    def choices(self, qubit: int) -> Array:
        return self.cells[:, qubit]

    def choice_probabilities(self, qubit: int) -> Floats:
        return np.full(_CELLS, 1 / _CELLS)

    def effects(self, qubit: int) -> Floats:
        return _EFFECTS

    def duals(self, qubit: int) -> Floats:
        return np.asarray(2 * _EFFECTS / [1, *(_AXES**2).mean(0)])

    def bras(self, qubit: int) -> Complexes:
        raise self.refusal("Rotating a state", "axes that are known exactly")

    def doubt(self) -> str | None:
        expected = self.cells.size / _CELLS
        misfit = np.square(np.bincount(self.cells.ravel(), minlength=_CELLS) - expected).sum() / expected
        halves = np.square(2 * self.flips_or_zeros().mean() - 1) * self.cells.size
        if chdtrc(_CELLS, misfit + halves) > FALSE_ALARM:
            return None
        return (
            "Optimising duals needs rotations that are Haar-random, and these axes are not spread evenly over the "
            'Bloch sphere. Use method="shadow", or give Pauli bases as bases.'
        )

    def encode(self) -> dict[str, Array]:
        return {"cells": self.cells}

    @classmethod
    def decode(cls, record: Mapping[str, Any], arrays: Mapping[str, Array]) -> Self:
        return cls(cells=arrays["cells"])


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
        if look_isotropic(self.axes()):
            return None
        return (
            "These rotations do not look Haar-random: their axes are not spread evenly over the Bloch sphere, "
            'so estimates are biased. Import them with Dataset.from_unitaries(…, design="fixed").'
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


def axis_squares(axes: Floats) -> Floats:
    """(qubits, settings, 9): n nᵀ for each axis n, less its mean over the Bloch sphere."""
    squares = np.asarray(axes[..., None] * axes[..., None, :] - np.eye(3) / 3)
    return squares.reshape(*axes.shape[:2], 9).swapaxes(0, 1)


def whitened(rows: Floats) -> Floats:
    """Orthonormal columns that span those of each matrix, but for what is only rounding."""
    directions, sizes, _ = np.linalg.svd(rows, full_matrices=False)
    return np.asarray(directions * (sizes > ROUNDED_AXIS * rows.shape[-2] ** 0.5)[..., None, :])


def look_isotropic(axes: Floats, level: float = FALSE_ALARM) -> bool:
    """The snapshots are unbiased if `axis_squares` average to 0, on each qubit and over all.

    Each is judged by its own scatter, so a common tilt of a few axes shows at once.
    """
    squares = axis_squares(axes[:: axes[..., 0].size // _AXES_CHECKED + 1])
    own, common = (np.square(whitened(each).sum(1)).sum(1).max() for each in (squares, squares.mean(0)[None]))
    return bool(2 * min(chdtrc(5, own) * len(squares), chdtrc(5, common)) > level)


def haar_rotations(
    count: int, num_qubits: int, rng: np.random.Generator, *, shared: bool = False
) -> Complexes:
    """(count, qubits, 2, 2): each qubit's own, or one that is `shared` by all."""
    size = 64 * count * num_qubits
    limits.check("The size of these unitaries in bytes", size, "MAX_ARRAY_BYTES", "Use fewer settings.")
    points = rng.normal(size=(count, 1 if shared else num_qubits, 4))
    if shared:
        points = points.repeat(num_qubits, axis=1)
    top = (points / np.linalg.norm(points, axis=2, keepdims=True)).view(complex)
    return np.stack([top, top[..., ::-1].conj() * [-1, 1]], axis=2)


class HaarSchedule(Schedule):
    """An independent Haar-random rotation on each qubit. Options are those of `Schedule`.

    >>> HaarSchedule(3, settings=5, seed=1).draw().unitaries.shape
    (5, 3, 2, 2)
    """

    name = "haar"

    def _draw(self, rng: np.random.Generator) -> UnitarySettings:
        return UnitarySettings(unitaries=haar_rotations(self.settings, self.num_qubits, rng))

    def frames(self) -> list[Frame]:
        # Haar and uniform Pauli measurements are both 3-designs, so their variances are equal.
        return PauliSchedule(self.num_qubits).frames()
