"""An imperfect apparatus, as a lab's adapter. It is plain NumPy, and shares no code with what corrects it."""

from collections.abc import Mapping, Sequence
from functools import reduce

import numpy as np
from qiskit import QuantumCircuit

from labshadow.backends import Backend, Request

#: What a fault of size s does to a qubit.
FAULTS = {
    "overlong": "every pulse turns it 1 + s times as far as it should",
    "tilted": "every pulse's axis is s radians above the equator, as with a detuned drive",
    "skewed": "its X and Y pulses are s radians from a right angle",
    "warm": "it starts in 1 with chance s",
    "crosstalk": "while a neighbour or both are 1, its 0 reads 1 with a further chance s",
    "flicker": "it and the next two are misread together with chance s",
    "decay": "it falls to 0 in a read with chance s and stays there; half of those are too late for that read",
    "loss": "it is missing with chance s",
}
_PAULIS = np.array([[[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]])


class Apparatus(Backend):
    """A chain of qubits in the state `rho`, whatever circuit is run. Qubit q has `shares[q]` of each fault's size.

    Even a sound one misreads each qubit on its own, 0.5-2% of the zeros and 1.5-3% of the ones.
    """

    name = "apparatus"

    def __init__(self, rho: np.ndarray, faults: Mapping[str, float], shares: Sequence[float]) -> None:
        self.size = {name: faults.get(name, 0) * np.array(shares) for name in FAULTS}
        self.misread = np.linspace([0.005, 0.03], [0.02, 0.015], len(shares)).T
        # No experiment sees a turn of everything about Z, so X and Y are where the pulses put them, on average.
        ideal = np.array([[[1, -1j], [-1j, 1]], [[1, -1], [1, 1]]])[:, None] / 2**0.5
        made = self.pulses(ideal)
        turns = np.angle(made[..., 1, 0] / made[..., 0, 0] / ideal[..., 1, 0]).mean(0)
        phases = reduce(np.kron, np.exp(1j * np.outer(turns[::-1], [0, 1])))
        self.rho = rho * np.outer(phases, phases.conj())

    def pulses(self, gates: np.ndarray) -> np.ndarray:
        """What is played for gates (..., qubits, 2, 2): one pulse each, less any turn about Z that follows it."""
        # The matrix's sign is kept, so Rx(π) and Rx(-π) are opposite pulses.
        stay, flip = np.moveaxis(gates[..., 0] / np.sqrt(np.linalg.det(gates) + 0j)[..., None], -1, 0)
        half = (np.arctan2(abs(flip), abs(stay)) * (1 + self.size["overlong"]))[..., None, None]
        phase, tilt = np.angle(1j * flip) + np.angle(stay), self.size["tilted"]
        phase = phase + self.size["skewed"] / 2 * np.cos(2 * phase)
        axis = np.broadcast_arrays(np.cos(tilt) * np.cos(phase), np.cos(tilt) * np.sin(phase), np.sin(tilt))
        return np.cos(half) * np.eye(2) - 1j * np.sin(half) * np.tensordot(axis, _PAULIS, (0, 0))

    def sample(self, request: Request) -> np.ndarray:
        rng, turns = np.random.default_rng(request.seed), self.pulses(request.unitaries())
        shape = len(turns), request.shots, len(request.qubits)

        def happens(chance: np.ndarray) -> np.ndarray:
            return rng.random(shape) < chance if chance.any() else np.zeros(shape, bool)

        def read(ones: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            """The bits, and the qubits that are still 1 afterwards. A lost qubit is dark."""
            fell = happens(self.size["decay"])
            bright = ones & ~lost & ~(fell & happens(np.array(0.5)))
            beside, together = np.zeros(shape, bool), happens(self.size["flicker"])
            beside[..., 1:] |= bright[..., :-1]
            beside[..., :-1] |= bright[..., 1:]
            wrong = happens(
                np.where(bright, self.misread[1], self.misread[0] + beside * self.size["crosstalk"])
            )
            for step in range(3):
                wrong[..., step:] ^= together[..., : shape[2] - step]
            return bright ^ wrong, ones & ~fell

        lost, heralds = happens(self.size["loss"]), {}
        if request.reference:
            # Each qubit starts in 0 or 1 and is left so by a read, so pulses only give it a chance to flip.
            ones, (stages, clbits) = happens(self.size["warm"]), self._stages(request.circuit)
            for stage, places in zip(stages, clbits, strict=False):
                bits, ones = read(ones ^ happens(abs(stage[:, 1, 0]) ** 2))
                heralds.update(zip(places, np.moveaxis(bits, -1, 0), strict=True))
            ones = ones ^ happens(abs((turns @ stages[-1])[:, None, :, 1, 0]) ** 2)
        else:
            ones = self._born(turns, request.shots, rng)
        bits = np.dstack([read(ones)[0], *(heralds[place] for place in sorted(heralds))]).astype(np.uint8)
        if not self.size["loss"].any():
            return bits
        owners = np.argsort(np.ravel(clbits)) % shape[2] if heralds else []
        return np.ma.masked_array(bits, lost[..., [*range(shape[2]), *owners]])

    def _stages(self, circuit: QuantumCircuit) -> tuple[np.ndarray, np.ndarray]:
        """Each qubit's pulses before, between and after the circuit's reads; and the clbits (reads, qubits)."""
        stages, clbits = [[np.eye(2)] for _ in circuit.qubits], [[] for _ in circuit.qubits]
        for step in circuit.data:
            qubit = circuit.find_bit(step.qubits[0]).index
            if step.name == "measure":
                stages[qubit].append(np.eye(2))
                clbits[qubit].append(circuit.find_bit(step.clbits[0]).index)
            elif step.name != "barrier":
                assert step.name in ("rx", "ry"), f"A calibration asked for {step.name}."
                stages[qubit][-1] = self.pulses(step.matrix)[qubit] @ stages[qubit][-1]
        return np.array(stages).swapaxes(0, 1), np.array(clbits).T

    def _born(self, turns: np.ndarray, shots: int, rng: np.random.Generator) -> np.ndarray:
        """Which qubits are 1 after these rotations of the state: (settings, shots, qubits)."""
        whole = turns[:, 0]
        for turn in turns.swapaxes(0, 1)[1:]:  # qubit 0 is the lowest bit
            whole = np.einsum("sab,scd->sacbd", turn, whole).reshape(len(turns), 2 * whole.shape[1], -1)
        edges = (whole @ self.rho * whole.conj()).sum(-1).real.cumsum(1)[:, None, :-1]
        outcomes = (rng.random((len(turns), shots, 1)) > edges).sum(-1)
        return outcomes[..., None] >> np.arange(turns.shape[1]) & 1 == 1
