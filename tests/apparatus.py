"""An imperfect apparatus on dense matrices, which shares no code with the detector."""

import numpy as np
from qiskit.quantum_info import Operator
from scipy.linalg import expm

from labshadow.backends import Backend
from support import bits_of, tensor

PAULIS = np.array([[[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]])


def pulses_to(axes, stretch):
    """The shortest turns of (..., 3) axes onto Z, each too long by a fraction."""
    angle = np.arccos(axes[..., 2].clip(-1, 1)) * (1 + stretch) / 2
    phase, cosine, sine = np.exp(-1j * np.arctan2(axes[..., 1], axes[..., 0])), np.cos(angle), np.sin(angle)
    return np.stack([np.stack([cosine, sine * phase], -1), np.stack([-sine, cosine * phase], -1)], -2)


class Apparatus(Backend):
    """It holds the state `rho`. Its pulses are too long by `stretch`, and its qubits start in 1 with the chance `warm`.

    A bright qubit makes a dark neighbour read 1 with the further chance `crosstalk`. A third as often, two
    neighbours are misread together.
    """

    name = "apparatus"

    def __init__(self, rho, *, stretch=0.0, warm=0.0, crosstalk=0.0, decay=0.0, loss=0.0, down=0.03):
        self.rho, self.n, self.shots = rho, len(rho).bit_length() - 1, 0
        self.stretch, self.warm = (np.broadcast_to(each, self.n) for each in (stretch, warm))
        self.crosstalk, self.decay, self.loss, self.down = crosstalk, decay, loss, down

    def state(self, request):
        if not request.reference:
            return self.rho
        qubits = [np.diag([1 - p, p]).astype(complex) for p in self.warm]
        for op in request.circuit.data:
            if op.name in ("rx", "ry"):
                q = request.circuit.find_bit(op.qubits[0]).index
                pulse = expm(-0.5j * op.params[0] * (1 + self.stretch[q]) * PAULIS[int(op.name == "ry")])
                qubits[q] = pulse @ qubits[q] @ pulse.conj().T
        return tensor(qubits)

    def read(self, bits, rng):
        bits &= rng.random(bits.shape) >= self.decay
        up = np.full(bits.shape, 0.01)
        up[..., 1:] += self.crosstalk * bits[..., :-1]
        up[..., :-1] += self.crosstalk * bits[..., 1:]
        wrong = rng.random(bits.shape) < np.where(bits, self.down, up)
        for first in range(self.n - 1 if self.crosstalk else 0):
            wrong[..., first : first + 2] ^= rng.random((*bits.shape[:-1], 1)) < self.crosstalk / 3
        return bits ^ wrong

    def sample(self, request):
        rng, bras = np.random.default_rng(request.seed), request.unitaries()[:, :, 0]
        axes = np.einsum("sqi,kij,sqj->sqk", bras, PAULIS, bras.conj()).real.round(12) + 0.0
        distinct, rows = np.unique(axes, axis=0, return_inverse=True)
        turns = np.array([tensor(list(each)) for each in pulses_to(distinct, self.stretch)])
        sums = ((turns @ self.state(request)) * turns.conj()).sum(-1).real.cumsum(1)[rows, None, :-1]
        bits = bits_of((rng.random((len(axes), request.shots, 1)) > sums).sum(2), self.n).astype(np.uint8)
        earlier = [self.read(bits, rng) for _ in range(request.heralds // self.n)]
        self.shots += len(axes) * request.shots
        answer = np.concatenate([self.read(bits, rng), *earlier], axis=2)
        lost = np.tile(rng.random(bits.shape) < self.loss, 1 + len(earlier))
        return np.ma.array(answer * ~lost, mask=lost) if lost.any() else answer


def started_warm(circuit, rates):
    """The state that a circuit makes of qubits that start in 1 with these chances."""
    unitary = Operator(circuit).data
    return unitary @ tensor([np.diag([1 - p, p]) for p in rates]) @ unitary.conj().T


class GateLab(Backend):
    """It runs circuits exactly as they are sent, and follows each two-qubit gate by `noise(pair)`: Kraus operators."""

    name = "gate lab"

    def __init__(self, noise):
        self.noise, self.shots, self.known = noise, 0, {}

    def operators(self, n, op, qubits):
        """On the whole register."""
        if len(qubits) == 1:
            return tensor([op.matrix if q in qubits else np.eye(2) for q in range(n)])[None]
        if (key := (op.name, qubits)) not in self.known:
            steps = (Operator(each @ op.matrix) for each in self.noise(qubits))
            self.known[key] = np.array([Operator(np.eye(2**n)).compose(k, list(qubits)).data for k in steps])
        return self.known[key]

    def sample(self, request):
        circuit, n = request.circuit, request.circuit.num_qubits
        rho, rng = np.diag(np.eye(2**n)[0]), np.random.default_rng(request.seed)
        for op in circuit.data:
            if op.name != "barrier":
                kraus = self.operators(n, op, tuple(circuit.find_bit(q).index for q in op.qubits))
                rho = (kraus @ rho @ kraus.conj().mT).sum(0)
        turns = np.array([tensor(list(each)) for each in request.unitaries()])
        sums = ((turns @ rho) * turns.conj()).sum(-1).real.cumsum(1)[:, None, :-1]
        bits = bits_of((rng.random((len(turns), request.shots, 1)) > sums).sum(2), n).astype(np.uint8)
        self.shots += len(turns) * request.shots
        return bits ^ (rng.random(bits.shape) < np.where(bits, 0.04, 0.01 * np.arange(n)))
