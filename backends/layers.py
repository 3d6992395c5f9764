"""A preparation followed by the gates of a setting and a readout."""

from collections.abc import Iterator, Sequence
from typing import Any

from labshadow._arrays import Floats
from labshadow.circuits.stim_circuits import as_qiskit
from labshadow.measurements.ensembles.base import Settings
from labshadow.measurements.ensembles.layers import layer_angles, local_layer

REGISTER = "labshadow"


def bound_columns(circuit: Any, angles: Floats) -> Floats:
    """The angles in the order of a circuit's own parameters, which transpiling may have thinned."""
    return angles[:, [parameter.index for parameter in circuit.parameters]]


def with_ancillas(circuit: Any, qubits: Sequence[int], width: int) -> tuple[Any, list[int]]:
    """A copy of the circuit with any ancillas added last, and the wire behind each bit of a shot."""
    from qiskit import QuantumRegister

    wider, extra = circuit.copy(), width - len(qubits)
    if extra:
        wider.add_register(QuantumRegister(extra, f"{REGISTER}_ancilla"))
    return wider, [*qubits, *range(circuit.num_qubits, wider.num_qubits)]


def measured(circuit: Any, layer: Any, wires: Sequence[int]) -> Any:
    """The circuit, the layer on `wires`, and a simultaneous readout of those into a new last register."""
    from qiskit import ClassicalRegister

    whole, register = circuit.copy(), ClassicalRegister(len(wires), REGISTER)
    whole.add_register(register)
    whole.barrier(list(wires))
    whole.compose(layer, list(wires), inplace=True)
    whole.barrier(list(wires))
    whole.measure(list(wires), register)
    return whole


def logical_circuits(circuit: Any, qubits: Sequence[int], settings: Settings) -> Iterator[Any]:
    """One bound, untranspiled circuit per setting."""
    wider, wires = with_ancillas(as_qiskit(circuit), qubits, settings.width)
    if (local := settings.local) is not None:
        template = measured(wider, local_layer(settings.num_qubits, settings.width), wires)
        yield from map(template.assign_parameters, bound_columns(template, layer_angles(local)))
        return
    for row in range(len(settings)):
        yield measured(wider, settings.circuit(row, range(len(wires)), on_line=False), wires)
