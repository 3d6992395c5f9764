"""Amplifying gate errors without changing what a circuit does."""

from collections.abc import Callable
from typing import Any

from labshadow.circuits.wires import IDLE, wires_of
from labshadow.errors import InputError

_OWN_INVERSE = ("cx", "cz", "cy", "ecr", "swap")


def folded(
    circuit: Any,
    factor: int,
    native: Callable[[Any, list[int]], Any] | None = None,
    *,
    before_layer: bool = False,
) -> Any:
    """The circuit with each gate G on two or more qubits as G (G† G)**k, for the factor 2k + 1.

    Barriers keep a later compiler from cancelling them. `native(circuit, wires)` rewrites an inverse in a device's
    gates. `before_layer` leaves out the measurement's own gates, which follow the last barrier but one.
    """
    from qiskit import QuantumCircuit
    from qiskit.circuit import Gate

    if factor == 1:
        return circuit
    barriers = [place for place, op in enumerate(circuit.data) if op.name == "barrier"]
    longer, in_layer = circuit.copy_empty_like(), set[Any]()
    for place, op in enumerate(circuit.data):
        longer.append(op, copy=False)
        if (before_layer and place == barriers[-2]) or not in_layer.isdisjoint(op.qubits):
            in_layer.update(op.qubits)
        elif op.is_control_flow() and len(op.qubits) > 1:
            raise InputError(
                "Gates inside control flow cannot be folded. Fold a circuit without feed-forward."
            )
        elif len(op.qubits) > 1 and op.name not in IDLE and isinstance(op.operation, Gate):
            inverse = QuantumCircuit(len(op.qubits))
            inverse.append(
                op.operation if op.name in _OWN_INVERSE else op.operation.inverse(), inverse.qubits
            )
            if native is not None and op.name not in _OWN_INVERSE:
                inverse = native(inverse, wires_of(circuit, op))
            for _ in range(factor // 2):
                longer.barrier(op.qubits)
                longer.compose(inverse, op.qubits, inplace=True)
                longer.barrier(op.qubits)
                longer.append(op, copy=False)
    return longer
