"""The likelihood of local shots under all 2**n amplitudes of a network, with their calibrated readout errors."""

from collections.abc import Iterator

import numpy as np
from torch import Tensor

from labshadow._arrays import Array, Complexes, Floats
from labshadow.algebra.paulis import from_pauli_vector
from labshadow.data.dataset import Dataset
from labshadow.data.effects import shot_effects
from labshadow.estimators.duals.blocks import depolarised
from labshadow.neural.nsqst.network import WaveFunction, to_numpy
from labshadow.neural.nsqst.overlaps import with_gradient

#: Effects are applied to this many qubits at once, for as many shots as hold this many amplitudes.
_QUBITS_AT_ONCE, _AMPLITUDES_AT_ONCE = 4, 2**17


class LocalLikelihood:
    """log <psi|E|psi> for each shot's effect E, scaled so that the maximally mixed state gives 0."""

    def __init__(self, data: Dataset) -> None:
        self._blocks, self._starts, self.num_shots = shot_effects(data), data.offsets[:-1], data.num_shots
        # The axes of a statevector, in the order of the blocks and with the last qubit of each first.
        self._axes = [
            data.num_qubits - 1 - qubit for block in self._blocks for qubit in reversed(block.qubits)
        ]

    def _factors(self, shots: Array, blur: float) -> list[Complexes]:
        factors: list[Complexes] = []
        for block in self._blocks:
            values = block.values[:, shots].T
            own = from_pauli_vector(depolarised(values / values[:, :1].clip(1e-300), blur))
            own = (own * own.shape[1]).astype(np.complex64)
            if factors and factors[-1].shape[1] * own.shape[1] <= 2**_QUBITS_AT_ONCE:
                joined = factors.pop()[:, :, None, :, None] * own[:, None, :, None]
                own = joined.reshape(len(own), joined.shape[1] * joined.shape[2], -1)
            factors.append(own)
        return factors

    def _applied(self, psi: Complexes, shots: Array, blur: float) -> Iterator[tuple[Complexes, Floats]]:
        """E psi with the axes of the blocks, and <psi|E|psi>, for some of the shots at a time."""
        ordered = psi.reshape([2] * len(self._axes)).transpose(self._axes).ravel().astype(np.complex64)
        factors, step = self._factors(shots, blur), max(1, _AMPLITUDES_AT_ONCE // len(psi))
        for start in range(0, len(shots), step):
            vectors: Array = ordered[None]
            for factor in factors:  # each takes the highest axis, and puts its result lowest
                columns = vectors.reshape(len(vectors), factor.shape[1], -1).swapaxes(1, 2)
                vectors = columns @ factor[start : start + step].swapaxes(1, 2)
            vectors = vectors.reshape(len(vectors), -1)
            yield vectors, (vectors @ ordered.conj()).real.clip(1e-6).astype(float)

    def scores(self, network: WaveFunction, blur: float) -> Floats:
        """The sum over each setting's shots, after each qubit is depolarised by `blur`."""
        psi, parts = network.vector(), np.array_split(np.arange(self.num_shots), -(-self.num_shots // 4096))
        ratios = np.concatenate([each for part in parts for _, each in self._applied(psi, part, blur)])
        return np.add.reduceat(np.log(ratios), self._starts)

    def mean(self, network: WaveFunction, shots: Array, blur: float) -> Tensor:
        """The mean over some shots, with its gradient."""
        log_p, theta = network.everything()
        psi = np.exp(to_numpy(log_p) / 2 + 1j * to_numpy(theta))
        pull, total = np.zeros_like(psi), 0.0
        for vectors, ratios in self._applied(psi, shots, blur):
            pull += (1 / ratios).astype(np.complex64) @ vectors
            total += float(np.log(ratios).sum())
        pull = pull.reshape([2] * len(self._axes)).transpose(np.argsort(self._axes)).ravel() / len(shots)
        value = with_gradient(network, np.asarray(psi.conj() * pull), log_p, theta, np.abs(psi) ** 2)
        return value - value.detach() + total / len(shots)
