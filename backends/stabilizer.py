"""Exact sampling from Clifford circuits, noisy ones too, on hundreds of qubits."""

from typing import Any

import numpy as np
import stim

from labshadow._arrays import Bits
from labshadow.backends.base import Request, Simulator
from labshadow.circuits.states import refuse_opaque, to_stim
from labshadow.errors import InputError
from labshadow.states.stabilizer_sampling import StimCircuitState
from labshadow.states.stabilizer_sampling import can_measure as can_measure


class StimBackend(Simulator):
    """Stim gives one Pauli frame per shot, which carries all noise and randomness. A kernel finds one
    possible noiseless outcome per setting, and each frame flips it. `readout` adds readout errors.

    >>> StimBackend().name
    'stim'
    """

    name = "stim"

    def settings_per_chunk(self, request: Request) -> int:
        return max(1, min(self.executions_per_chunk, 2**25 // request.circuit.num_qubits) // request.shots)

    def prepare(self, request: Request, compiled: Any = None) -> None:
        circuit = to_stim(request.circuit)
        if circuit is None:
            refuse_opaque(request.circuit)
            raise InputError(
                "The stim backend needs a Clifford circuit, which may measure or reset midway only as a "
                'stim.Circuit. Use backend="auto".'
            )
        if not can_measure(request.settings):
            raise InputError(
                'The stim backend measures only Paulis and Cliffords. Use backend="statevector".'
            )
        self._state = StimCircuitState(circuit, request.qubits)

    def _sample_ideal(self, request: Request, rng: np.random.Generator) -> Bits:
        state = self._state
        if request.reference:
            state = StimCircuitState(stim.Circuit(f"I {max(request.qubits)}"), request.qubits)
        return state.sample(request.settings, request.shots, rng)
