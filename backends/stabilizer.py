"""Exact sampling from Clifford circuits, noisy ones too, on hundreds of qubits."""

import numpy as np
import stim

from labshadow._arrays import Bits
from labshadow.backends.base import Request
from labshadow.backends.simulator import Prepared, Simulator
from labshadow.circuits.states import refuse_opaque, to_stim
from labshadow.errors import InputError
from labshadow.states.stabilizer import StimCircuitState
from labshadow.states.stabilizer import can_measure as can_measure


class StimBackend(Simulator):
    """Stim gives one Pauli frame per shot, which carries all noise and randomness. A kernel finds one
    possible noiseless outcome per setting, and each frame flips it. `readout` adds readout errors.

    >>> StimBackend().name
    'stim'
    """

    name = "stim"

    def settings_per_chunk(self, request: Request) -> int:
        return max(1, min(self.executions_per_chunk, 2**25 // request.circuit.num_qubits) // request.shots)

    def _require_possible(self, request: Request) -> None:
        if to_stim(request.circuit) is None:
            refuse_opaque(request.circuit)
            raise InputError(
                "The stim backend needs a Clifford circuit, which may measure or reset midway only as a "
                'stim.Circuit. Use backend="auto".'
            )
        if not can_measure(request.settings):
            raise InputError(
                'The stim backend measures only Paulis and Cliffords. Use backend="statevector".'
            )

    def _simulate(self, request: Request) -> Prepared:
        circuit = to_stim(request.circuit)
        assert circuit is not None
        return Prepared(StimCircuitState(circuit, request.qubits), "Stim")

    def _sample_zeros(self, request: Request, rng: np.random.Generator) -> Bits:
        zeros = StimCircuitState(stim.Circuit(f"I {max(request.qubits)}"), request.qubits)
        return zeros.sample(request.settings, request.shots, rng)
