"""A labshadow adapter for a Qibolab platform, with single-qubit gates only."""

import numpy as np
from qibolab import Platform, PulseSequence

from labshadow.backends import Backend, Request
from labshadow.errors import InputError


class Qibolab(Backend):
    name = "qibolab"

    def __init__(self, platform: Platform) -> None:
        self.platform = platform

    def sample(self, request: Request) -> np.ndarray:
        gates, circuit = [], request.circuit  # a calibration's circuit is played like any other
        for step in circuit.data:
            if step.name == "barrier":
                continue
            if len(step.qubits) != 1 or step.matrix is None:
                raise InputError(f"This platform plays single-qubit gates only, not {step.name}.")
            gates.append((circuit.find_bit(step.qubits[0]).index, step.matrix))
        sequences, readouts = [], []
        for rotations in request.unitaries():
            pulses = self.pulses([*gates, *zip(request.qubits, rotations, strict=True)])
            reads = [self.platform.natives.single_qubit[qubit].MZ() for qubit in request.qubits]
            sequences.append(pulses | sum(reads, PulseSequence()))  # all reads wait for the last pulse
            readouts.append([read.acquisitions[0][1].id for read in reads])
        results = self.platform.execute(sequences, nshots=request.shots)
        return np.array([[results[key] for key in keys] for keys in readouts], int).swapaxes(1, 2)

    def pulses(self, gates: list[tuple[int, np.ndarray]]) -> PulseSequence:
        """One pulse for each gate, never merged. A turn about Z only shifts the phase of later pulses."""
        sequence, frames = PulseSequence(), dict.fromkeys(self.platform.qubits, 0.0)
        for qubit, matrix in gates:
            # This keeps the matrix's sign, so Rx(π) and Rx(-π) become opposite pulses.
            stay, flip = matrix[:, 0] / np.sqrt(np.linalg.det(matrix) + 0j)
            angle, axis = 2 * np.arctan2(abs(flip), abs(stay)), np.angle(1j * flip) + np.angle(stay)
            if angle > 1e-9:  # the emulator's phases run clockwise
                sequence += self.platform.natives.single_qubit[qubit].R(angle, frames[qubit] - axis)
            frames[qubit] -= 2 * np.angle(stay)
        return sequence
