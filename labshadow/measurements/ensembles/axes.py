"""Rotations that need not be independent Haar draws: given angles, or one beam for all qubits."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NoReturn

import numpy as np
from scipy.special import chdtrc

from labshadow._arrays import Complexes, Floats, as_array, as_choice
from labshadow.errors import InputError, UnanswerableError
from labshadow.measurements.ensembles.base import FALSE_ALARM, Settings
from labshadow.measurements.ensembles.haar import UnitarySettings, haar_rotations, look_isotropic
from labshadow.measurements.ensembles.pauli import PauliSettings
from labshadow.measurements.ensembles.povm import POVMSettings
from labshadow.measurements.povm import Branches, rotations_to
from labshadow.measurements.schedules import Schedule
from labshadow.thresholds import FEW_HITS, ROUNDED_AXIS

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
        reason = None if _are_global(self.axes()) else super().doubt()
        return reason and (
            "These rotations do not look Haar-random: their axes are not spread evenly over the Bloch sphere. They are "
            "taken as given, and what they do not determine is refused."
        )

    def on(self, qubits: Sequence[int]) -> Settings:
        if len(qubits) == self.num_qubits or not _look_haar(self.axes()[:, list(qubits)]):
            return self
        return UnitarySettings(unitaries=self.unitaries, flips=self.flips)

    def refusal(self, purpose: str, need: str) -> UnanswerableError:
        return UnanswerableError(
            f"{purpose} needs {need}. These axes were chosen or are shared, so they give only the expectation values "
            "and fidelities that they determine, by the default method."
        )

    def duals(self, qubit: int) -> NoReturn:
        raise self.refusal(
            "This estimator", "each qubit's axis drawn at random and on its own, or Pauli bases"
        )

    def hamming_weights(self, qubit: int) -> NoReturn:
        self.duals(qubit)

    def finite(self) -> NoReturn:
        self.duals(0)


def settings_of_rotations(unitaries: Complexes, design: str = "random") -> Settings:
    """The ensemble that these (settings, qubits, 2, 2) rotations follow, as far as they show it."""
    haar, given = UnitarySettings(unitaries=unitaries), AxisSettings(unitaries=unitaries)
    axes = haar.axes()
    if as_choice(design, "design", ("random", "fixed")) == "fixed":
        are_paulis = np.allclose(axes.max(2), 1, 0, 1e-12)
        return replace(PauliSettings.from_bases(axes.argmax(2)), chosen=True) if are_paulis else given
    if (branching := _as_branches(unitaries, axes)) is None:
        return haar if _look_haar(axes) else given
    spreads = np.array([_spread(branching, qubit) for qubit in range(haar.num_qubits)])
    if np.linalg.eigvalsh(spreads).min() < ROUNDED_AXIS or _share_rotations(axes):
        return given
    return haar if np.abs(spreads - np.eye(3) / 3).max() < ROUNDED_AXIS else branching


def _look_haar(axes: Floats) -> bool:
    return look_isotropic(axes) and not _share_rotations(axes)


def _as_branches(unitaries: Complexes, axes: Floats) -> POVMSettings | None:
    """Each qubit's choice among a few axes, such as a lab's true X, Y and Z: a fair one, unless it clearly is not."""
    picks, branches = [], []
    for qubit, own in enumerate(np.rint(axes / ROUNDED_AXIS).astype(np.int64).swapaxes(0, 1)):
        codes = own @ [2**40, 2**20, 1]
        _, firsts, picked, counts = np.unique(
            codes, return_index=True, return_inverse=True, return_counts=True
        )
        if len(counts) > min(_MOST_BRANCHES, len(codes) / FEW_HITS):
            return None
        is_fair = chdtrc(len(counts) - 1, len(counts) * counts.var() / counts.mean()) > FALSE_ALARM
        chances = np.full(len(counts), 1 / len(counts)) if is_fair else counts / len(codes)
        branches.append(
            Branches(chances, unitaries[firsts, qubit], np.arange(2 * len(counts)).reshape(-1, 2))
        )
        picks.append(picked)
    return POVMSettings(picks=np.stack(picks, axis=1), branches=tuple(branches))


def _spread(settings: POVMSettings, qubit: int) -> Floats:
    """The mean of n nᵀ over a qubit's axes n."""
    axes = 2 * settings.effects(qubit)[:, 0, 1:]
    return np.asarray(axes.T * settings.choice_probabilities(qubit) @ axes)


def _are_global(axes: Floats) -> bool:
    """Whether all qubits share each axis, more often than Pauli bases could by chance."""
    count, n, _ = axes.shape
    is_telling = count * (n - 1) > -np.log(FALSE_ALARM) / np.log(3)
    return bool(is_telling and (np.abs(np.vecdot(axes[:, 1:], axes[:, :1])) > 1 - ROUNDED_AXIS).all())


def _share_rotations(axes: Floats) -> bool:
    """Whether the n nᵀ of two qubits are correlated, by Pillai's trace of their canonical correlations."""
    if _are_global(axes):
        return True
    n, some = axes.shape[1], axes[:: len(axes) // _SETTINGS_COMPARED + 1]
    squares = (some[..., None] * some[..., None, :]).reshape(len(some), n, 9).swapaxes(0, 1)
    directions, sizes, _ = np.linalg.svd(squares - squares.mean(1, keepdims=True), full_matrices=False)
    whitened = directions * (sizes > ROUNDED_AXIS * len(some) ** 0.5)[:, None]
    for start in range(0, n, _QUBITS_COMPARED):
        block = whitened[start : start + 2 * _QUBITS_COMPARED]
        traces = np.square(np.tensordot(block, block, (1, 1))).sum((1, 3))
        if chdtrc(25, len(some) * np.triu(traces, 1).max()) < FALSE_ALARM / n**2:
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
