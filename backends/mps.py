"""Sampling wide, shallow circuits as tensor trains."""

from dataclasses import asdict
from typing import Any

from labshadow import limits
from labshadow.algebra.tensor_trains.evolution import Accuracy, Evolution
from labshadow.backends.base import Request
from labshadow.backends.simulator import Prepared, Simulator, measured_first
from labshadow.calibration import ReadoutCalibration
from labshadow.circuits.states import is_unitary, refuse_opaque
from labshadow.circuits.steps import ZERO, channel_steps, elementary
from labshadow.errors import InputError
from labshadow.states import tensor_train
from labshadow.states.chain_sampling import train_seconds
from labshadow.states.mixed import mixed_state


class MPSBackend(Simulator):
    """Prepares a tensor train (a matrix product state) once, then samples every setting from it.

    The circuit may have any width, and may reset, measure or hold noise channels, but not branch.

    Args:
        readout: Readout errors to add.
        max_bond: The largest bond. Time grows with its cube, and the entanglement that it holds with its logarithm.
        max_truncation: How much dropping small parts may change the state, in relative norm. More is refused.

    >>> MPSBackend(max_bond=64).options()
    {'max_bond': 64, 'max_truncation': 0.001}
    """

    name = "mps"

    def __init__(
        self,
        readout: ReadoutCalibration | None = None,
        *,
        max_bond: int = Accuracy.max_bond,
        max_truncation: float = Accuracy.max_truncation,
    ) -> None:
        super().__init__(readout)
        self.accuracy = Accuracy(max_bond, max_truncation)

    def options(self) -> dict[str, Any] | None:
        return (super().options() or {}) | asdict(self.accuracy)

    def settings_per_chunk(self, request: Request) -> int:
        return max(1, min(self.executions_per_chunk, 2**25 // len(request.qubits)) // request.shots)

    def _require_possible(self, request: Request) -> None:
        circuit = measured_first(request)
        refuse_opaque(circuit)
        if circuit.has_control_flow_op():
            raise InputError(
                'A tensor train cannot simulate control flow. Use backend="aer", or a stim.Circuit.'
            )
        if request.settings.local is None:
            fix = "On a wider register, use local settings such as Paulis, or a Clifford circuit."
            limits.check(
                "The number of qubits under Cliffords", circuit.num_qubits, "MAX_STATEVECTOR_QUBITS", fix
            )
            if not is_unitary(circuit):
                raise InputError(
                    'A mixed tensor train is measured only in local settings. Use backend="aer".'
                )

    def _simulate(self, request: Request) -> Prepared:
        circuit, shots = measured_first(request), len(request.settings) * request.shots
        if is_unitary(circuit):
            state = tensor_train.from_circuit(circuit, self.accuracy)
            return Prepared.of_train(state, train_seconds(state.tensors, shots))
        return Prepared.of_mixed(
            mixed_state(_evolution(circuit), range(len(request.qubits)), self.accuracy), request
        )


def _evolution(circuit: Any) -> Evolution:
    return Evolution(channel_steps(elementary(circuit)), circuit.num_qubits, ZERO)


def suits_mixed(circuit: Any) -> bool:
    """Whether a circuit that resets, measures or holds noise is sure to be prepared quickly."""
    try:
        evolution = _evolution(circuit)
    except InputError:
        return False
    return (
        circuit.num_qubits <= limits.MAX_DENSITY_MATRIX_QUBITS or evolution.largest_bond <= Accuracy.max_bond
    )
