"""Rotations that need not be independent Haar draws: given angles, or one beam for all qubits."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NoReturn

import numpy as np
from scipy.special import chdtrc

from labshadow._arrays import Complexes, Floats, as_array, as_choice
from labshadow.errors import InputError, UnanswerableError
from labshadow.measurements.ensembles.base import FALSE_ALARM, Settings
from labshadow.measurements.ensembles.haar import (
    UnitarySettings,
    axis_squares,
    haar_rotations,
    look_isotropic,
    whitened,
)
from labshadow.measurements.ensembles.pauli import PauliSettings
from labshadow.measurements.ensembles.povm import POVMSettings
from labshadow.measurements.povm import Branches, rotations_to
from labshadow.measurements.schedules import Schedule
from labshadow.thresholds import FEW_HITS, NOT_HAAR, ROUNDED_AXIS

#: A qubit with up to this many axes, each in several settings, chooses among them.
_MOST_BRANCHES = 32
#: Qubits that share a beam show in this many settings, and are looked for in blocks of this many.
_SETTINGS_COMPARED, _QUBITS_COMPARED = 1000, 128


@dataclass(frozen=True, eq=False, kw_only=True)
class AxisSettings(UnitarySettings):
    """Rotations that follow no known law. A shot has no snapshot, but its likelihood is known."""

    kind = "axes"

    @property
    def takes_axes_as_given(self) -> bool:
        return True

    def check_design(self, design: str) -> None:
        return None

    def doubt(self) -> str | None:
        if _are_global(self.axes()):
            return None
        return (
            "These rotations do not look Haar-random: their axes are uneven, repeated or shared between qubits. They "
            "are taken as given, and what they do not determine is refused."
        )

    def on(self, qubits: Sequence[int]) -> Settings:
        axes = self.axes()
        spreads = np.einsum("sqa,sqb->qab", axes, axes) / len(axes)
        if _look_haar(own := axes[:, list(qubits)]):
            return UnitarySettings(unitaries=self.unitaries, flips=self.flips)
        if _are_dependent(own) or np.linalg.eigvalsh(spreads[list(qubits)]).min() < ROUNDED_AXIS:
            return self
        return UnevenAxes(unitaries=self.unitaries, flips=self.flips, spreads=spreads)

    def refusal(self, purpose: str, need: str) -> UnanswerableError:
        return UnanswerableError(
            f"{purpose} needs {need}. These axes were chosen, or were not drawn independently, so they give only the "
            "expectation values and fidelities that they determine, by the default method."
        )

    def duals(self, qubit: int) -> NoReturn:
        raise self.refusal("This estimator", "Pauli bases or random axes")

    def hamming_weights(self, qubit: int) -> NoReturn:
        self.duals(qubit)

    def finite(self) -> NoReturn:
        self.duals(0)


@dataclass(frozen=True, eq=False, kw_only=True)
class UnevenAxes(UnitarySettings):
    """Independent axes n, whose n nᵀ have the means `spreads`. They are a view for estimators, and are never stored."""

    spreads: Floats

    def duals(self, qubit: int) -> Floats:
        axes = 2 * self.effects(qubit)[..., 1:]
        return np.insert(axes @ np.linalg.pinv(self.spreads[qubit]), 0, 1, axis=2)

    def doubt(self) -> None:
        return None

    def hamming_weights(self, qubit: int) -> NoReturn:
        raise UnanswerableError('The Hamming method needs evenly spread axes. Use method="shadow".')


def settings_of_rotations(unitaries: Complexes, design: str = "random") -> Settings:
    """The ensemble that these (settings, qubits, 2, 2) rotations follow, as far as they show it."""
    haar, given = UnitarySettings(unitaries=unitaries), AxisSettings(unitaries=unitaries)
    axes = haar.axes()
    if as_choice(design, "design", ("random", "fixed")) == "fixed":
        are_paulis = np.allclose(axes.max(2), 1, 0, 1e-12)
        return replace(PauliSettings.from_bases(axes.argmax(2)), chosen=True) if are_paulis else given
    if _look_haar(axes):
        return haar
    branching = None if _are_dependent(axes) else _as_branches(unitaries, axes)
    return given if branching is None else branching


def _look_haar(axes: Floats) -> bool:
    return look_isotropic(axes, NOT_HAAR) and not _are_dependent(axes)


def _as_branches(unitaries: Complexes, axes: Floats) -> POVMSettings | None:
    """Each qubit's choice among a few axes, such as a lab's true X, Y and Z, with the frequencies that it shows."""
    picks, branches = [], []
    for qubit, own in enumerate(np.rint(axes / ROUNDED_AXIS).astype(np.int64).swapaxes(0, 1)):
        codes = own @ [2**40, 2**20, 1]
        _, firsts, picked, counts = np.unique(
            codes, return_index=True, return_inverse=True, return_counts=True
        )
        spread = axes[firsts, qubit].T * (chances := counts / len(codes)) @ axes[firsts, qubit]
        if (
            len(counts) > min(_MOST_BRANCHES, len(codes) / FEW_HITS)
            or np.linalg.eigvalsh(spread)[0] < ROUNDED_AXIS
        ):
            return None
        branches.append(
            Branches(chances, unitaries[firsts, qubit], np.arange(2 * len(counts)).reshape(-1, 2))
        )
        picks.append(picked)
    return POVMSettings(picks=np.stack(picks, axis=1), branches=tuple(branches))


def _are_global(axes: Floats) -> bool:
    """Whether all qubits share each axis, in a way that Pauli bases could not by chance."""
    count, n, _ = axes.shape
    are_paulis = (np.abs(axes).max(2) > 1 - ROUNDED_AXIS).all()
    is_telling = 3.0 ** -(count * (n - 1)) < FALSE_ALARM if are_paulis else min(count, n) > 1
    return bool(is_telling and (np.abs(np.vecdot(axes[:, 1:], axes[:, :1])) > 1 - ROUNDED_AXIS).all())


def _are_dependent(axes: Floats) -> bool:
    """Whether settings are copies of others, or the n nᵀ of two qubits are correlated (by Pillai's trace)."""
    firsts = axes[: _MOST_BRANCHES * _SETTINGS_COMPARED, 0]
    if _are_global(axes) or _MOST_BRANCHES < len(np.unique(firsts, axis=0)) <= len(firsts) / 2:
        return True
    squares = axis_squares(axes[:: len(axes) // _SETTINGS_COMPARED + 1])
    (n, count, _), columns = squares.shape, whitened(squares - squares.mean(1, keepdims=True))
    for start in range(0, n, _QUBITS_COMPARED):
        block = columns[start : start + 2 * _QUBITS_COMPARED]
        traces = np.square(np.tensordot(block, block, (1, 1))).sum((1, 3))
        if chdtrc(25, count * np.triu(traces, 1).max()) * n**2 / 2 < NOT_HAAR:
            return True
    return False


class AngleSchedule(Schedule):
    """Your own axes: the polar angles `theta` and azimuths `phi`, each (settings, qubits) and in radians.

    Bit 0 is the state along the axis. If you drew the angles at random, `design="random"` lets more be estimated.
    Other options are those of `Schedule`.

    >>> AngleSchedule([[0, 0], [0.7, 1.2]], [[0, 0], [0, 3.1]], shots=100)
    <AngleSchedule: 2 qubits, 2 settings × 100 shots>
    """

    name = "angles"

    def __init__(
        self,
        theta: Any,
        phi: Any,
        shots: int = 1,
        seed: int | None = None,
        *,
        design: str = "fixed",
        **options: Any,
    ) -> None:
        polar, azimuth = as_array(theta, "theta", float), as_array(phi, "phi", float)
        if polar.ndim != 2 or polar.shape != azimuth.shape or not polar.size:
            raise InputError(
                f"theta and phi must both be (settings, qubits), not {polar.shape} and {azimuth.shape}."
            )
        if not (np.abs(polar) <= 2 * np.pi + ROUNDED_AXIS).all() or not np.isfinite(azimuth).all():
            raise InputError("theta and phi must be finite and in radians, with theta within ±2π.")
        super().__init__(polar.shape[1], len(polar), shots, seed, **options)
        self.design, self._given = design, settings_of_rotations(rotations_to(polar, azimuth), design)

    def _draw(self, rng: np.random.Generator) -> Settings:
        return self._given


class GlobalSchedule(Schedule):
    """One Haar-random rotation for all qubits, as a global beam gives. Options are those of `Schedule`.

    It measures the sums that are symmetric in their letters, such as X0 X1 and X0 Y1 + Y0 X1, but not X0 Y1.

    >>> unitaries = GlobalSchedule(3, settings=5, seed=1).draw().unitaries
    >>> bool((unitaries == unitaries[:, :1]).all())
    True
    """

    name = "global"

    def _draw(self, rng: np.random.Generator) -> AxisSettings:
        return AxisSettings(unitaries=haar_rotations(self.settings, self.num_qubits, rng, shared=True))
