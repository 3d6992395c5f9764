"""The pulses that turn X and Y onto Z: a cheap test of them, and detector tomography.

Tomography prepares the six Pauli eigenstates and measures each in every basis (Korhonen et al., arXiv:2409.02575).
The same faulty pulses prepare those states. Opposite states come from opposite pulses, which cancels their tilt to
first order, and the tilt that remains is measured and allowed for.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Annotated, Any

import numpy as np
from pydantic import Field, FiniteFloat, NonNegativeFloat, NonNegativeInt
from scipy.special import ndtri

from labshadow._arrays import Array, Floats, as_array
from labshadow.caveats import Caveat
from labshadow.errors import InputError
from labshadow.thresholds import CALIBRATION_ALARM

#: The gate, and its angle in half turns, that prepares each state. |1> is made in two ways, with half the shots each.
PREPARATIONS = (("ry", 0.5), ("ry", -0.5), ("rx", -0.5), ("rx", 0.5), ("rx", 0), ("rx", 1), ("rx", -1))
#: Their Bloch vectors.
_STATES = np.array([[1, 0, 0], [-1, 0, 0], [0, 1, 0], [0, -1, 0], [0, 0, 1], [0, 0, -1], [0, 0, -1]], float)
#: For each basis, the four sums of states that fix its effects. Only Z relies on a π pulse, whose errors are twice as
#: large and need not cancel.
_SUMS = np.array(
    [
        [[1, -1, 0, 0, 0, 0, 0], [0, 0, 1, -1, 0, 0, 0], [0, 0, 0, 0, 1, 0, 0], last]
        for last in ([1, 1, 0, 0, 0, 0, 0], [0, 0, 1, 1, 0, 0, 0], [0, 0, 0, 0, 0, 1, 1])
    ]
)
_PAULIS = np.array([np.eye(2), [[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]])
_ROUNDING = 1e-6
#: So many iterations find the prepared states' tilts to 0.001, as long as each Bloch vector keeps this length along
#: its intended axis. That allows for pulses that are 23% off.
_ROUNDS, _LEAST_LENGTH = 8, 0.75
_OF_STATES = Field(min_length=len(_STATES), max_length=len(_STATES))


@dataclass(frozen=True)
class QubitEffects:
    """One qubit's mean readings, with +1 for the bit 0, as `means[state][basis]`, from so many `shots`.

    Effects that a lab gives have no shots, and count as exact. `twirled` ones are averaged over the readout twirl.
    """

    means: Annotated[tuple[tuple[FiniteFloat, FiniteFloat, FiniteFloat], ...], _OF_STATES]
    shots: (
        Annotated[tuple[tuple[NonNegativeFloat, NonNegativeFloat, NonNegativeFloat], ...], _OF_STATES] | None
    )
    identity: NonNegativeInt = 0
    twirled: bool = False

    @classmethod
    def of(
        cls, means: Floats, shots: Floats | None, identity: int = 0, twirled: bool = False
    ) -> "QubitEffects":
        """From (states, bases) arrays."""
        return cls(_rows(means), None if shots is None else _rows(shots), identity, twirled)

    @cached_property
    def readings(self) -> Floats:
        """(bases, 4): in each basis, the mean reading of a state is this row times (1, x, y, z)."""
        means, states = np.array(self.means), _STATES
        # What noise alone adds to the square of a state's measured tilt.
        noise = 0 if self.shots is None else np.array([1, 1, 1, 1, 0, 2, 2]) / np.mean(self.shots, 1).clip(1)
        for _ in range(_ROUNDS):
            sums = _SUMS @ np.insert(states, 0, 1, axis=1)
            found = np.linalg.solve(sums, _SUMS @ means.T[..., None])[..., 0]
            if abs(np.linalg.det(found[:, 1:])) < _ROUNDING:
                return 0 * found
            tilts = np.linalg.solve(found[:, 1:], (means - found[:, 0]).T).T * (_STATES == 0)
            squares = 1 + noise - np.vecdot(tilts, tilts)
            states = tilts + _STATES * np.sqrt(squares.clip(_LEAST_LENGTH**2))[:, None]
        # Pulses so far off that a state is not even near its place tell nothing, and the qubit counts as dead.
        return np.asarray(
            np.where((np.abs(found) < _ROUNDING**2) | (squares.min() < _LEAST_LENGTH**2), 0, found)
        )

    def transfer(self, polarisation: float) -> Floats:
        """The `readings` below the row (1, 0, 0, 0), if the prepared states had Bloch vectors of this length."""
        found = np.eye(4)
        found[1:] = self.readings
        # Noise must not make a probability negative.
        most = (1 - np.abs(found[1:, 0])) / np.sqrt(np.vecdot(found[1:, 1:], found[1:, 1:]) + 1e-18)
        found[1:, 1:] *= np.minimum(1 / polarisation, most)[:, None]
        return found

    @property
    def errors(self) -> Floats:
        """The standard errors of the means. Two added shots keep them above zero when no error was seen."""
        shots = np.array(self.shots or np.inf).clip(1)
        return np.asarray(np.sqrt((1 - np.square(self.means / (1 + 2 / shots))) / shots))

    @property
    def is_skewed(self) -> bool:
        """Whether the axes of X and Y are clearly not at right angles, which opposite pulses do not cancel."""
        error = np.linalg.norm(self.errors[[0, 1, 2, 3], [1, 1, 0, 0]]) / 2 if self.shots else np.inf
        return bool(abs(self.readings[0, 2] + self.readings[1, 1]) > -ndtri(CALIBRATION_ALARM / 20) * error)

    def variations(self, step: float) -> Iterator["QubitEffects"]:
        """For each mean, a copy with it moved by so many standard errors."""
        for change in np.diag(step * self.errors.ravel()) if self.shots else ():
            yield replace(self, means=_rows(self.means + change.reshape(-1, 3)))

    def resampled(self, rng: np.random.Generator) -> "QubitEffects":
        """Effects that the same shots could have come from."""
        return replace(self, means=_rows(rng.normal(self.means, self.errors)))


def _rows(table: Floats) -> Any:
    return tuple(map(tuple, table.tolist()))


def given_effects(effects: Any) -> tuple[QubitEffects, ...]:
    """From (qubits, bases, outcomes, 2, 2) matrices, which are checked."""
    array = as_array(effects, "effects", complex)
    if array.shape[1:] != (3, 2, 2, 2) or not array.size or not np.isfinite(array).all():
        raise InputError(
            f"effects must be finite, with the shape (qubits, 3 bases, 2 outcomes, 2, 2), not {array.shape}."
        )
    faults = {
        "are not Hermitian": np.abs(array - array.conj().mT).max((2, 3, 4)),
        "do not sum to the identity": np.abs(array.sum(2) - np.eye(2)).max((2, 3)),
        "are not positive": -np.linalg.eigvalsh(array).min((2, 3)),
    }
    for fault, sizes in faults.items():
        for qubit, basis in np.argwhere(sizes > _ROUNDING):
            raise InputError(
                f"The two effects of qubit {qubit} in the basis {'XYZ'[basis]} {fault}, by {sizes[qubit, basis]:.2g}. "
                "Outcome b has the chance tr(effect[b] ρ), given that basis."
            )
    readings = np.einsum("qcij,pji->qpc", array[:, :, 0] - array[:, :, 1], _PAULIS).real / 2
    return tuple(QubitEffects.of(np.insert(_STATES, 0, 1, axis=1) @ each, None) for each in readings)


def pooled_effects(jobs: Sequence[QubitEffects], shares: Floats, identity: int) -> QubitEffects:
    """One qubit's mean effects over jobs that have these shares of the data."""
    variances = sum(
        s**2 / np.clip(job.shots, 1, None) for job, s in zip(jobs, shares, strict=True) if job.shots
    )
    means = np.tensordot(shares, [job.means for job in jobs], 1)
    return QubitEffects.of(
        means, 1 / np.asarray(variances) if np.any(variances) else None, identity, jobs[0].twirled
    )


def faulty_pulses(ones: Array, shots: Array, halfway: Floats, errors: Floats) -> tuple[int, ...]:
    """The qubits whose |0>, read in X or in Y, does not give 1 in the share `halfway` ± `errors` of the shots.

    `ones` and `shots` are (2, qubits). A wrong amplitude moves both bases alike, so their sum is tested too.
    """
    ones, shots = (np.vstack([each, each.sum(0)]).clip(1e-9) for each in (ones, shots))
    scores = np.abs(ones / shots - halfway) / np.sqrt(0.25 / shots + errors**2)
    return tuple(np.flatnonzero((scores > -ndtri(CALIBRATION_ALARM / 2 / scores.size)).any(0)).tolist())


def pulse_caveat(qubits: Sequence[int]) -> Caveat:
    """For qubits that failed that test."""
    text = (
        f"The pulses that turn X or Y onto Z are faulty on qubits {list(qubits[:12])}, so estimates on them may be "
        "biased. Tune them, or measure their real effects with CalibrationPlan(effects=True)."
    )
    return Caveat("faulty-pulses", text, "")


def skew_caveat(qubits: Sequence[int]) -> Caveat:
    """For qubits whose measured effects are skewed."""
    text = (
        f"The measured axes of X and Y are not at right angles on qubits {list(qubits[:12])}. If the same pulses "
        "prepared the calibration's states, that skew is learned twice too large, and estimates with X or Y are "
        "biased. Tune the phase between the two pulses."
    )
    return Caveat("faulty-pulses", text, "skew")
