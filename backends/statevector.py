"""Exact sampling from one statevector."""

from typing import Any

import numpy as np

from labshadow._arrays import Bits
from labshadow.backends.base import Request, Simulator
from labshadow.circuits.states import statevector_of
from labshadow.circuits.stim_circuits import as_qiskit
from labshadow.circuits.wires import without_idle_wires
from labshadow.states.dense import DenseState


class StatevectorBackend(Simulator):
    """Prepares the state once, then samples every setting from it with a compiled kernel.

    `readout` adds readout errors. A dilated POVM needs no ancillas here.

    >>> StatevectorBackend().noisy
    False
    """

    name = "statevector"

    def prepare(self, request: Request, compiled: Any = None) -> None:
        circuit, _ = without_idle_wires(as_qiskit(request.circuit), list(request.qubits))
        self._state = DenseState(statevector_of(circuit))

    def _sample_ideal(self, request: Request, rng: np.random.Generator) -> Bits:
        settings = request.settings
        if request.reference and settings.local is not None:
            return np.zeros((len(settings), request.shots, settings.width), np.uint8)
        state = (
            DenseState(np.eye(1, 2**settings.num_qubits, dtype=complex)[0])
            if request.reference
            else self._state
        )
        return state.sample(settings, request.shots, rng)
