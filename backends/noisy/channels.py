"""The noise of each gate as a matrix on Pauli vectors, from a device's reported errors or from Aer's noise model."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any

import numpy as np

from labshadow._arrays import Floats, kron
from labshadow.calibration import ReadoutCalibration
from labshadow.circuits.wires import delay_seconds


class GateNoise(ABC):
    """Call it with an instruction's name and qubits. If `twirled`, a pair's noise is averaged over Pauli twirls."""

    def __init__(self, twirled: bool) -> None:
        self._twirled, self._known = twirled, dict[tuple[str, tuple[int, ...]], Floats | None]()

    def __call__(self, name: str, qubits: tuple[int, ...]) -> Floats | None:
        if (name, qubits) not in self._known:
            matrix = self._matrix(name, qubits)
            twirl = self._twirled and len(qubits) == 2
            self._known[name, qubits] = np.diag(matrix.diagonal()) if twirl and matrix is not None else matrix
        return self._known[name, qubits]

    def of(self, op: Any, qubits: tuple[int, ...]) -> Floats | None:
        """The noise that comes with an instruction."""
        return self(op.label or op.name, qubits)

    @abstractmethod
    def _matrix(self, name: str, qubits: tuple[int, ...]) -> Floats | None: ...

    @abstractmethod
    def readout(self, qubit: int) -> Floats:
        """The chances [observed, true] of a qubit's readout."""


class DeviceNoise(GateNoise):
    """Aer's model of a device, in closed form, on the physical qubit `wires[q]` for each qubit q.

    Each qubit relaxes for the gate's duration, after as much depolarising as makes up the gate's reported error.
    It also relaxes during a delay.
    """

    def __init__(self, device: Any, wires: Sequence[int], twirled: bool) -> None:
        super().__init__(twirled)
        self._target, self._wires = device.target, wires
        self._readout = ReadoutCalibration.from_backend(device, wires).matrices

    def readout(self, qubit: int) -> Floats:
        return self._readout[qubit]

    def of(self, op: Any, qubits: tuple[int, ...]) -> Floats | None:
        if op.name == "delay":
            return self._relaxation(self._wires[qubits[0]], delay_seconds(op, self._target.dt))
        return super().of(op, qubits)

    def _matrix(self, name: str, qubits: tuple[int, ...]) -> Floats | None:
        physical = tuple(self._wires[qubit] for qubit in qubits)
        reported = self._target[name].get(physical) if name in self._target else None
        if name == "measure" or reported is None or not (reported.duration or reported.error):
            return None
        relaxing = kron(self._relaxation(qubit, reported.duration) for qubit in reversed(physical))
        # With the error e, the trace of a channel's matrix is size² - size (size + 1) e.
        size, error = 2 ** len(qubits), 0 if name == "reset" else reported.error or 0
        kept = (size**2 - size * (size + 1) * error - 1) / (np.trace(relaxing) - 1)
        return np.asarray(relaxing * [1, *[np.clip(kept, -1 / (size**2 - 1), 1)] * (size**2 - 1)])

    def _relaxation(self, qubit: int, seconds: float | None) -> Floats:
        if not seconds:
            return np.eye(4)
        population, coherence = np.exp(-seconds / np.array(relaxation_times(self._target, qubit)))
        matrix = np.diag([1, coherence, coherence, population])
        matrix[3, 0] = 1 - population
        return matrix


def relaxation_times(target: Any, qubit: int) -> tuple[float, float]:
    """T1 and T2 in seconds. One that is not reported is infinite, and T2 is at most twice T1."""
    times = target.qubit_properties[qubit]
    t1 = times.t1 or np.inf
    return t1, min(times.t2 or np.inf, 2 * t1)


class ModelNoise(GateNoise):
    """A `NoiseModel` that `is_plain`. Aer has no public way to look an error up, so this reads private attributes."""

    def __init__(self, model: Any, wires: Sequence[int], twirled: bool) -> None:
        super().__init__(twirled)
        self._model, self._wires, self._converted = model, wires, dict[int, Floats]()

    @staticmethod
    def is_plain(model: Any, circuits: Sequence[Any]) -> bool:
        """Whether all its noise on these circuits belongs to gates on up to two qubits, and to single readouts."""
        names = (
            "_default_quantum_errors",
            "_local_quantum_errors",
            "_default_readout_error",
            "_local_readout_errors",
        )
        if not all(hasattr(model, name) for name in (*names, "_custom_noise_passes")):
            return False
        passes = {type(each).__name__ for each in model._custom_noise_passes}
        operations = [op for circuit in circuits for op in circuit.data]
        return not (
            passes - {"RelaxationNoisePass"}
            or (passes and any(op.name == "delay" for op in operations))
            or any(len(qubits) > 1 for qubits in model._local_readout_errors)
            or any(len(op.qubits) > 2 and op.name != "barrier" for op in operations)
        )

    def readout(self, qubit: int) -> Floats:
        error = self._model._local_readout_errors.get(
            (self._wires[qubit],), self._model._default_readout_error
        )
        return np.eye(2) if error is None else np.asarray(error.probabilities).T

    def _matrix(self, name: str, qubits: tuple[int, ...]) -> Floats | None:
        from qiskit.quantum_info import PTM

        own = self._model._local_quantum_errors.get(name, {}).get(
            tuple(self._wires[qubit] for qubit in qubits)
        )
        if (error := self._model._default_quantum_errors.get(name) if own is None else own) is None:
            return None
        if id(error) not in self._converted:
            self._converted[id(error)] = PTM(error.to_quantumchannel()).data.real
        return self._converted[id(error)]
