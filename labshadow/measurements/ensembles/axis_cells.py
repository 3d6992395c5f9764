"""Haar-random axes grouped into cells of equal area, which makes them a POVM with finitely many outcomes.

Forgetting where in its cell an axis lay is itself a measurement, whose effect is the cell's mean. So duals of the
cells are exactly unbiased. The forgetting costs about 4% of variance for each qubit of a term.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from scipy.special import chdtrc

from labshadow._arrays import Array, Bits, Complexes, Floats, Ints
from labshadow.measurements.ensembles.base import FALSE_ALARM, LocalSettings

#: The upper half of the sphere is cut into bands of equal height, and those into sectors.
_BANDS, _SECTORS = 4, 8
_CELLS = _BANDS * _SECTORS


def _mean_axes() -> Floats:
    heights, turns = np.linspace(0, 1, _BANDS + 1), 2 * np.pi * (np.arange(_SECTORS) + 0.5) / _SECTORS
    radii = (
        np.diff(heights * np.sqrt(1 - heights**2) + np.arcsin(heights)) * _BANDS / 2 * np.sinc(1 / _SECTORS)
    )
    middles = np.repeat(heights[1:] + heights[:-1], _SECTORS) / 2
    return np.column_stack(
        [np.outer(radii, np.cos(turns)).ravel(), np.outer(radii, np.sin(turns)).ravel(), middles]
    )


_AXES = _mean_axes()
_EFFECTS: Floats = (
    np.stack([np.column_stack([np.ones(_CELLS), sign * _AXES]) for sign in (1, -1)], axis=1) / 2
)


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
