"""Clifford shadows as an operator: an unbiased estimate of rho that is applied, and never needs 2**n space.

A shot with snapshot phi contributes |phi><phi| / f - (1/f - 1)/d. Random Cliffords turn any readout channel
E into the single number f = (sum_b <b|E(|b><b|)|b> - 1)/(d² - 1), which is 1/(d + 1) without noise
(Wei, Coish, Ronagh and Muschik, Eqs. 7 to 11).
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from labshadow import limits
from labshadow._arrays import Array, Complexes, Floats, Ints, Words
from labshadow.caveats import Caveat
from labshadow.data.dataset import Dataset
from labshadow.data.distinct import distinct_rows
from labshadow.data.effects import mean_signal
from labshadow.data.opening import one_state
from labshadow.errors import InputError, UnanswerableError
from labshadow.estimators.assessing import mean_per_shot
from labshadow.estimators.estimate import Estimate
from labshadow.estimators.linear.fidelities import fidelity
from labshadow.estimators.propagation.scatter import Unseen
from labshadow.measurements.ensembles.base import TableauSettings
from labshadow.states.stabilizer_amplitudes import StabilizerStates, check_register, pack_strings

#: Up to this size a state is handled as all of its 2**n amplitudes.
DENSE_QUBITS = 14
_BLOCK_ENTRIES = 2**18
_CACHED_ENTRIES = 2**24
MATRIX_STRINGS = 1024
_LEAST_SIGNAL = 1e-4


def as_shadows(data: Any) -> Dataset:
    """The Dataset or run, if it is of global Cliffords on a register that the kernel handles."""
    dataset = one_state(data)
    _uniform_cliffords(dataset)
    check_register(dataset.num_qubits)
    return dataset


def _uniform_cliffords(data: Dataset) -> tuple[TableauSettings, float]:
    """The settings and their inverse weight. One number f describes them only if all Paulis share that weight."""
    cliffords = data.settings.cliffords
    if cliffords is None or cliffords.uniform_weight is None:
        raise InputError(
            f"This needs global Clifford shadows, but the data hold {data.settings.kind} settings. "
            "Measure with ls.CliffordSchedule or ls.PauliSchedule."
        )
    return cliffords, cliffords.uniform_weight


@dataclass(frozen=True, eq=False)
class Shadows:
    """Row j is a snapshot that setting `owners[j]` gave `counts[j]` times, with `gains[j]` = 1/(f d)."""

    states: StabilizerStates
    owners: Ints
    counts: Floats
    gains: Floats

    @classmethod
    def of(cls, data: Dataset) -> "Shadows":
        """The distinct snapshots of each setting of Clifford data."""
        cliffords, _ = _uniform_cliffords(data)
        settings = np.repeat(np.arange(data.num_settings), data.shots_per_setting)
        shots, counts = distinct_rows([settings, *np.packbits(data.shot_bits[:, ::-1], axis=1).T])
        owners = settings[shots]
        states = StabilizerStates.from_snapshots(cliffords, owners, pack_strings(data.shot_bits[shots]))
        return cls(states, owners, counts.astype(float), _gains(data)[owners])

    def __len__(self) -> int:
        return len(self.owners)

    def select(self, rows: Array) -> "Shadows":
        """Some of the rows."""
        return Shadows(self.states[rows], self.owners[rows], self.counts[rows], self.gains[rows])

    def followed_by(self, other: "Shadows") -> "Shadows":
        """These shadows, then those of further settings."""
        return Shadows(
            self.states.followed_by(other.states),
            np.concatenate([self.owners, other.owners + self.owners[-1] + 1]),
            np.concatenate([self.counts, other.counts]),
            np.concatenate([self.gains, other.gains]),
        )

    def overlaps(self, strings: Words, vector: Complexes) -> Floats:
        """d |<phi|psi>|² for each row, where psi has these amplitudes on these strings."""
        squares = [np.abs(table @ vector.conj()) ** 2 for _, table in self._tables(strings)]
        return np.asarray(np.concatenate(squares) * self._dimension)

    def totals(self, overlaps: Floats, squared_norm: float) -> Floats:
        """Each setting's sum of <psi|snapshot|psi> over its shots."""
        values = self.gains * (overlaps - squared_norm) + squared_norm / self._dimension
        return np.bincount(self.owners, self.counts * values).astype(float)

    def scores(self, strings: Words, vector: Complexes) -> Floats:
        """One independent number per setting, whose mean estimates <psi|rho|psi>."""
        totals = self.totals(self.overlaps(strings, vector), float(np.vdot(vector, vector).real))
        return np.asarray(totals * len(totals) / self.counts.sum())

    def operator(self, strings: Words, *, reused: bool = True) -> Callable[[Complexes], Complexes]:
        """The estimate of rho, restricted to some strings, as a function on vectors.

        If it is `reused`, it is stored as a matrix or as its table of amplitudes, where those are small.
        """
        shares = self.counts / self.counts.sum()
        weights = shares * self.gains * self._dimension
        identity = shares @ self.gains - 1 / self._dimension
        if reused and len(strings) <= MATRIX_STRINGS:
            matrix = -identity * np.eye(len(strings), dtype=complex)
            for rows, table in self._tables(strings):
                matrix += (table.T * weights[rows]) @ table.conj()
            return lambda vector: matrix @ vector
        kept = list(self._tables(strings)) if reused and len(self) * len(strings) <= _CACHED_ENTRIES else None

        def apply(vector: Complexes) -> Complexes:
            result = -identity * vector.astype(complex)
            for rows, table in kept or self._tables(strings):
                result += (weights[rows] * (table @ vector.conj()).conj()) @ table
            return np.asarray(result)

        return apply

    def diagonal(self, strings: Words) -> Floats:
        """The estimate of <s|rho|s>."""
        weights = self.counts * self.gains / self.counts.sum()
        squares = sum(weights[rows] @ np.abs(table) ** 2 for rows, table in self._tables(strings))
        return np.asarray(squares * self._dimension - weights.sum() + 1 / self._dimension)

    @property
    def _dimension(self) -> float:
        return 2.0**self.states.num_qubits

    def _tables(self, strings: Words) -> Iterator[tuple[slice, Complexes]]:
        size = max(1, _BLOCK_ENTRIES // len(strings))
        for first in range(0, len(self), size):
            rows = slice(first, first + size)
            yield rows, self.states[rows].amplitudes(strings)


def shadow_fidelity(data: Dataset, strings: Words, vector: Complexes) -> Estimate:
    """The calibrated fidelity of the measured state with a normalised state known on some strings.

    A weight w on the other strings can move the fidelity by 2 sqrt(w (1 - w)) + w at most, and the
    95% interval is widened by that.
    """
    n = data.num_qubits
    # The core inverts the noise qubit by qubit. Where it cannot, the single factor f still holds.
    invertible = not any(
        each.dead_qubits or (each.damping and n > limits.MAX_PAULI_VECTOR_QUBITS)
        for each in data.calibrations
    )
    if n <= DENSE_QUBITS and len(strings) == 2**n and invertible:
        return fidelity(data, vector / np.linalg.norm(vector))
    shadows = Shadows.of(data)
    overlaps, found = shadows.overlaps(strings, vector), float(np.vdot(vector, vector).real)

    def totals(calibrated: Dataset) -> Floats:
        return replace(shadows, gains=_gains(calibrated)[shadows.owners]).totals(overlaps, found)

    measured = mean_per_shot(data, totals, "fidelity", unseen=Unseen(1 / data.num_shots))
    missing = min(max(1 - found, 0.0), 1.0)
    bound = 1.0 if missing > 0.5 else min(1.0, 2 * (missing * (1 - missing)) ** 0.5 + missing)
    notes = []
    if bound > 0.1:
        text = (
            f"{missing:.1%} of the model's weight lies outside its {len(strings):,} likeliest strings, "
            "and the error bar of its fidelity allows for that."
        )
        notes.append(Caveat("model-unconfirmed", text))
    if any(each.damping for each in data.calibrations):
        text = "Gate noise is corrected by one average factor here, which is approximate."
        notes.append(Caveat("uncorrected-noise", text))
    return replace(measured, stderr=measured.stderr + bound / 2).noting(*notes)


def _gains(data: Dataset) -> Floats:
    """1/(f d) for each setting. Without noise, 1/f is the ensemble's inverse weight."""
    cliffords, weight = _uniform_cliffords(data)
    signals = np.array([mean_signal(each, cliffords) for each in data.calibrations])
    if not (signals > _LEAST_SIGNAL).all():
        raise UnanswerableError(
            "By the calibration, noise leaves no signal in these shadows. Use fewer or better qubits."
        )
    noiseless = np.full(data.num_settings, weight * 0.5**data.num_qubits)
    return noiseless if data.epochs is None else np.asarray(noiseless / signals[data.epochs])
