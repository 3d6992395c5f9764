"""Folding, which amplifies the errors of a circuit's two-qubit gates and leaves its effect alone."""

from collections.abc import Callable
from typing import Any

import numpy as np

from labshadow.circuits.flattening import holding
from labshadow.circuits.layering import measurement_start
from labshadow.circuits.twirling import append_pauli, is_entangling, reversing_pauli
from labshadow.circuits.wires import wires_of
from labshadow.errors import InputError

#: The key of a folded circuit's metadata that holds its number of foldable gates before folding.
GATES = "foldable_gates"


def foldable(circuit: Any, *, before_layer: bool = False) -> list[int]:
    """The places of the gates on two or more qubits.

    `before_layer` leaves out the measurement's own gates, which follow the last barrier but one.
    """
    start = measurement_start(circuit) if before_layer else None
    places, in_layer = [], set[Any]()
    for place, op in enumerate(circuit.data):
        if place == start or not in_layer.isdisjoint(op.qubits):
            in_layer.update(op.qubits)
        elif is_entangling(op):
            places.append(place)
    return places


def reached(factor: float, gates: int) -> float:
    """The factor nearest to this one that folding some of so many gates gives. Without any, it is the same."""
    if not gates or factor % 2 == 1:
        return factor
    return 1 + 2 * round(gates * (factor - 1) / 2) / gates


def folded(
    circuit: Any,
    factor: float,
    native: Callable[[Any, list[int]], Any] | None = None,
    *,
    before_layer: bool = False,
) -> Any:
    """The circuit with each `foldable` gate G as G (G† G)**k, where the mean of 2k + 1 is the factor `reached`.

    Barriers keep a later compiler from cancelling them. `native(circuit, wires)` rewrites gates in a device's own.
    """
    places = foldable(circuit, before_layer=before_layer)
    if factor > 1 and any(op.is_control_flow() and len(op.qubits) > 1 for op in circuit.data):
        raise InputError("Gates inside control flow cannot be folded. Fold a circuit without feed-forward.")
    # In this order, even steps give each pair of qubits its share of the folds, spread over the circuit.
    places.sort(key=lambda place: sorted(wires_of(circuit, circuit.data[place])))
    total = round(len(places) * (factor - 1) / 2)
    folds = dict(zip(places, np.diff(np.floor(np.linspace(0, total, len(places) + 1) + 0.5)), strict=True))
    longer, inverses = circuit.copy_empty_like(), dict[Any, Any]()
    longer.metadata = circuit.metadata | {GATES: len(places)}
    for place, op in enumerate(circuit.data):
        longer.append(op, copy=False)
        for _ in range(int(folds.get(place, 0))):
            key = (op.name, op.label, op.qubits, *op.params) if op.is_standard_gate() else place
            if key not in inverses:
                inverses[key] = _inverse(op, native, wires_of(circuit, op))
            longer.barrier(op.qubits)
            longer.compose(inverses[key], op.qubits, inplace=True)
            longer.barrier(op.qubits)
            longer.append(op, copy=False)
    return longer


def _inverse(op: Any, native: Callable[[Any, list[int]], Any] | None, wires: list[int]) -> Any:
    """On a device it is the same gate between Paulis, if it can be. That has the gate's noise, and an allowed angle."""
    pauli, gate = reversing_pauli(op), holding(op.operation)
    if pauli == 0:
        return gate
    if native is None or pauli is None:
        inverse = holding(op.operation.inverse())
        return inverse if native is None else native(inverse, wires)
    sides = gate.copy_empty_like()
    append_pauli(sides, pauli, range(2))
    sides = native(sides, wires)
    return sides.compose(gate).compose(sides)
