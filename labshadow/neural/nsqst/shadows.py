"""Clifford shadows as an operator: an unbiased estimate of rho that is applied, and never needs 2**n space.

A shot with snapshot phi contributes |phi><phi| / f - (1/f - 1)/d. Random Cliffords turn any readout channel
E into the single number f = (sum_b <b|E(|b><b|)|b> - 1)/(d² - 1), which is 1/(d + 1) without noise
(Wei, Coish, Ronagh and Muschik, Eqs. 7 to 11).

There are three ways to the estimated fidelity <psi|rho|psi> and its gradient: exact, sampled and sparse.
The gradient is 2 Re sum_s conj(d log psi(s)) conj(psi(s)) (rho psi)(s). NumPy and the stabilizer kernel
give the terms, and torch differentiates only the network, so no complex tensor reaches the device.
A `temperature` adds that multiple of the entropy of p to the gradient, though not to the value.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from labshadow import limits
from labshadow._arrays import Array, Complexes, Floats, Ints, Words
from labshadow.caveats import Caveat
from labshadow.data.dataset import Dataset
from labshadow.data.detector import detected
from labshadow.data.distinct import distinct_rows
from labshadow.data.effects import mean_signal
from labshadow.errors import InputError, UnanswerableError
from labshadow.estimators.assessing import mean_per_shot
from labshadow.estimators.estimate import Estimate
from labshadow.estimators.linear.fidelities import fidelity
from labshadow.estimators.propagation.scatter import Unseen
from labshadow.measurements.ensembles.base import TableauSettings
from labshadow.neural.nsqst.network import WaveFunction, to_amplitudes, to_numpy
from labshadow.states.stabilizer_amplitudes import StabilizerStates, check_register, pack_strings
from labshadow.thresholds import LEAST_SIGNAL, MOST_LEFT_OUT

#: Up to this size a state is handled as all of its 2**n amplitudes.
DENSE_QUBITS = 14
_BLOCK_ENTRIES = 2**18
_CACHED_ENTRIES = 2**24
MATRIX_STRINGS = 1024
Operator = Callable[[Complexes], Complexes]


def as_shadows(data: Any) -> Dataset:
    """The Dataset or run, if it is of global Cliffords on a register that the kernel handles."""
    dataset = detected(data)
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
    # `fidelity` inverts the noise qubit by qubit. Where it cannot, the single factor f still holds.
    wide = n > limits.MAX_PAULI_VECTOR_QUBITS
    invertible = not any(each.dead_qubits or (each.damping and wide) for each in data.calibrations)
    if n <= DENSE_QUBITS and len(strings) == 2**n and invertible:
        return fidelity(data, vector / np.linalg.norm(vector))
    shadows = Shadows.of(data)
    overlaps, found = shadows.overlaps(strings, vector), float(np.vdot(vector, vector).real)

    def totals(calibrated: Dataset) -> Floats:
        return replace(shadows, gains=_gains(calibrated)[shadows.owners]).totals(overlaps, found)

    measured = mean_per_shot(data, totals, "fidelity", unseen=Unseen(1 / data.num_shots))
    missing = min(max(1 - found, 0.0), 1.0)
    bound = 1.0 if missing > 0.5 else min(1.0, 2 * (missing * (1 - missing)) ** 0.5 + missing)
    measured = replace(measured, stderr=measured.stderr + bound / 2)
    if bound > MOST_LEFT_OUT:
        text = (
            f"{missing:.1%} of the model's weight lies outside its {len(strings):,} likeliest strings, "
            "and the error bar of its fidelity allows for that."
        )
        measured = measured.noting(Caveat("model-unconfirmed", text))
    if any(each.damping for each in data.calibrations):
        text = "Gate noise is corrected by one average factor here, which is approximate."
        measured = measured.noting(Caveat("uncorrected-noise", text))
    return measured


def _gains(data: Dataset) -> Floats:
    """1/(f d) for each setting. Without noise, 1/f is the ensemble's inverse weight."""
    cliffords, weight = _uniform_cliffords(data)
    signals = np.array([mean_signal(each, cliffords) for each in data.calibrations])
    if not (signals > LEAST_SIGNAL).all():
        raise UnanswerableError(
            "By the calibration, noise leaves no signal in these shadows. Use fewer or better qubits."
        )
    noiseless = np.full(data.num_settings, weight * 0.5**data.num_qubits)
    return noiseless if data.epochs is None else np.asarray(noiseless / signals[data.epochs])


def exact_fidelity(network: WaveFunction, rho: Operator, temperature: float = 0.0) -> Tensor:
    """The sum over all strings, on which `rho` must act."""
    log_p, theta = network.everything()
    psi = to_amplitudes(log_p, theta)
    cooling = temperature * _entropy_offsets(np.abs(psi) ** 2, to_numpy(log_p))
    return with_gradient(network, psi.conj() * rho(psi), log_p, theta, cooling)


def sampled_fidelity(
    network: WaveFunction,
    shadows: Shadows,
    samples: int,
    rng: np.random.Generator,
    baseline: float = 0.0,
    temperature: float = 0.0,
) -> Tensor:
    """An unbiased estimate from two independent draws of the model, one for the bra and one for the ket.

    The paper's Eq. 14 weighs a string by its frequency over p(s). Here each distinct string is weighed by
    one over its chance of being drawn at all. That is the same for rare strings, and exact for common ones.
    A `baseline` near the fidelity lowers the gradient's variance and leaves its mean alone.
    """
    bra, ket = (network.sample(samples, rng)[0] for _ in range(2))
    strings = np.union1d(bra, ket)
    log_p, theta = network(strings)
    p = np.exp(to_numpy(log_p))
    psi = np.sqrt(p) * np.exp(1j * to_numpy(theta))
    drawn = -np.expm1(samples * np.log1p(-np.minimum(p, 1 - 1e-12)))
    left, right = (np.isin(strings, each) / drawn for each in (bra, ket))
    terms = (left * psi).conj() * shadows.operator(strings, reused=False)(right * psi)
    offsets = baseline * left * p + temperature * _entropy_offsets(left * p, to_numpy(log_p))
    return with_gradient(network, terms, log_p, theta, offsets)


def sparse_support(network: WaveFunction, samples: int, rng: np.random.Generator) -> tuple[Words, Floats]:
    """The distinct strings of one draw, and the square roots of their frequencies (the paper's Eq. 29)."""
    strings, counts = network.sample(samples, rng)
    return strings, np.sqrt(counts / samples)


def sparse_fidelity(network: WaveFunction, strings: Words, moduli: Floats, rho: Operator) -> Tensor:
    """The paper's Appendix D: fixed, normalised moduli on a few strings, so only the phases train."""
    theta = network.phases(strings)
    psi = moduli * np.exp(1j * to_numpy(theta))
    return with_gradient(network, psi.conj() * rho(psi), torch.zeros_like(theta), theta)


def _entropy_offsets(weights: Floats, log_p: Floats) -> Floats:
    return np.asarray(weights * (log_p - weights @ log_p / weights.sum()))


def with_gradient(
    network: WaveFunction, terms: Complexes, log_p: Tensor, theta: Tensor, offsets: Floats | float = 0.0
) -> Tensor:
    """A scalar with the value sum(terms), and the gradient in this module's docstring."""
    surrogate = network.tensor(terms.real - offsets) @ log_p + network.tensor(2 * terms.imag) @ theta
    return surrogate - surrogate.detach() + float(terms.real.sum())
