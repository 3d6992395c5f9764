"""Exact sampling from one statevector."""

from labshadow.algebra.tensor_trains.evolution import check_seconds
from labshadow.backends.base import Request
from labshadow.backends.simulator import Prepared, Simulator, kinds_of, measured_first
from labshadow.circuits.states import require_statevector, statevector_of
from labshadow.states.chain_sampling import dense_seconds
from labshadow.states.dense import DenseState

#: Seconds per amplitude: for a gate, and for each qubit of a Clifford setting.
_GATE_SECONDS, _CLIFFORD_SECONDS = 1e-8, 2e-9


class StatevectorBackend(Simulator):
    """Prepares the state once, then samples every setting from it with a compiled kernel.

    `readout` adds readout errors. A dilated POVM needs no ancillas here.

    >>> StatevectorBackend().noisy
    False
    """

    name = "statevector"

    def _require_possible(self, request: Request) -> None:
        require_statevector(measured_first(request))

    def _simulate(self, request: Request) -> Prepared:
        circuit, settings = measured_first(request), request.settings
        size = 2**circuit.num_qubits
        seconds = dense_seconds(size, 2, kinds_of(request), len(settings), request.shots)
        if settings.local is None:
            seconds = _CLIFFORD_SECONDS * size * settings.num_qubits * len(settings)
        check_seconds(
            _GATE_SECONDS * size * len(circuit.data) + seconds, "Use fewer settings, gates or qubits."
        )
        return Prepared(DenseState(statevector_of(circuit)), "state vector", seconds, 16 * size)
