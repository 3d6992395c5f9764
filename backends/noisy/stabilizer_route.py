"""A transpiled Clifford circuit on Stim, with each gate's noise replaced by its average over Pauli twirls."""

from collections.abc import Iterable, Sequence
from functools import cache, reduce
from typing import Any

import numpy as np
import stim

from labshadow._arrays import Bits
from labshadow.backends.noisy.channels import GateNoise
from labshadow.circuits.states import to_stim
from labshadow.circuits.steps import Placed
from labshadow.measurements.ensembles.base import LocalSettings
from labshadow.states.chain_sampling import QubitMeasurement, draw
from labshadow.states.stabilizer import StimCircuitState

APPROXIMATION = (
    "This Clifford circuit was simulated on Stim, with each gate's noise replaced by Pauli errors of the same "
    "fidelity. Relaxation then has no drift towards |0>, and coherent errors do not add up. Readout is exact."
)
#: Whether two Paulis commute.
_SIGNS = np.array([[1, 1, 1, 1], [1, 1, -1, -1], [1, -1, 1, -1], [1, -1, -1, 1]])
_PLAIN = {"measure": "M", "reset": "R", "delay": "I"}


class Translator:
    """Writes instructions for Stim, and remembers each gate's text."""

    def __init__(self, noise: GateNoise, num_wires: int) -> None:
        self._noise, self._num_wires, self._texts = noise, num_wires, dict[tuple[Any, ...], str | None]()

    def circuit(self, instructions: Iterable[Placed]) -> stim.Circuit | None:
        """None if some gate is no Clifford."""
        lines = [f"I {self._num_wires - 1}"]
        for op, wires in instructions:
            if not (op.is_standard_gate() or op.name in _PLAIN):
                return None
            unit = op.operation.unit if op.name == "delay" else None
            if (key := (op.name, op.label, unit, wires, *op.params)) not in self._texts:
                self._texts[key] = self._text(op, wires)
            if (text := self._texts[key]) is None:
                return None
            lines.append(text)
        return stim.Circuit("\n".join(lines))

    def _text(self, op: Any, wires: tuple[int, ...]) -> str | None:
        gates = [(_PLAIN[op.name], [0])] if op.name in _PLAIN else _stim_gates(op.name, tuple(op.params))
        if gates is None:
            return None
        lines = [f"{name} {' '.join(str(wires[each]) for each in targets)}" for name, targets in gates]
        if (error := self._noise.of(op, wires)) is not None:
            chances = (reduce(np.kron, [_SIGNS / 4] * len(wires)) @ error.diagonal())[1:].clip(0)
            # Stim lists a pair's errors with the first qubit as the highest digit.
            targets = " ".join(map(str, reversed(wires)))
            listed = ",".join(f"{each:.9f}" for each in chances * (1 - 1e-7))
            channel = f"PAULI_CHANNEL_{len(wires)}({listed}) {targets}"
            lines.insert(0 if op.name == "measure" else len(lines), channel)
        return "\n".join(lines)


@cache
def _stim_gates(name: str, parameters: tuple[float, ...]) -> list[tuple[str, list[int]]] | None:
    from qiskit import QuantumCircuit
    from qiskit.circuit.library import get_standard_gate_name_mapping

    model = get_standard_gate_name_mapping()[name]
    alone = QuantumCircuit(model.num_qubits)
    alone.append(model.base_class(*parameters), alone.qubits)
    if (found := to_stim(alone)) is None:
        return None
    return [(each.name, [target.value for target in each.targets_copy()]) for each in found.flattened()]


def local_outcomes(
    state: StimCircuitState,
    settings: LocalSettings,
    measurements: Sequence[QubitMeasurement],
    shots: int,
    rng: np.random.Generator,
) -> Bits:
    """(settings × shots, qubits). An ideal measurement leaves an eigenstate, which the noisy one then reads."""
    outcomes = state.sample(settings, shots, rng).reshape(len(settings) * shots, -1)
    for qubit, (choices, effects, _) in enumerate(measurements):
        eigenstates = 2 * settings.choices(qubit).astype(np.int64).repeat(shots) + outcomes[:, qubit]
        table = 2 * settings.effects(qubit).reshape(-1, 4)
        outcomes[:, qubit] = draw(table, eigenstates, effects, choices.repeat(shots), rng)[0]
    return outcomes
