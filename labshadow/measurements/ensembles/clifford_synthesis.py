"""Global Cliffords as circuits.

A measurement needs only the right basis, and undoing that basis's stabilizer state takes n² - 1 two-qubit
gates at depth 2n + 2 on a line. The circuit labels outcomes differently from the drawn Clifford, so it is
the circuit's own Clifford that is stored. Random single-qubit Cliffords go first, which makes the gates'
noise depend only on a Pauli's support (see `calibration.damping`).
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import stim

from labshadow._arrays import Array
from labshadow.circuits.stim_circuits import STIM_GATES
from labshadow.circuits.wires import wires_of

#: The 24 single-qubit Cliffords as gates in time order. `twirls` indexes this list, so its order is fixed.
TWIRLS = tuple(
    f"{pauli} {rotation}".split()
    for rotation in ("", "h", "s", "h s", "s h", "h s h")
    for pauli in ("", "x", "y", "z")
)
#: Gates by their Qiskit names, with their wires.
Gates = list[tuple[str, tuple[int, ...]]]


def tableau_of(gates: Gates, order: Sequence[int]) -> stim.Tableau:
    """The Clifford of some gates, where wire j holds qubit `order[j]`."""
    lines = (f"{STIM_GATES[name]} {' '.join(str(order[wire]) for wire in wires)}" for name, wires in gates)
    return stim.Tableau.from_circuit(stim.Circuit("\n".join([f"I {len(order) - 1}", *lines])))


def _graph_form(x: Array, z: Array) -> tuple[Array, Array]:
    """Which qubits need an H to make commuting Paulis X_i Z^(row i of a symmetric matrix), and that matrix."""
    n, rows = len(x), np.hstack([x, z])
    turned, done = np.zeros(n, bool), np.zeros(n, bool)
    pivots = np.zeros(n, np.int64)
    for sweep in range(2):  # the second takes the qubits on which the first found no X
        for qubit in np.flatnonzero(turned) if sweep else range(n):
            free = np.flatnonzero(rows[:, qubit] & ~done)
            if not len(free):
                turned[qubit] = True
                continue
            others = rows[:, qubit] & (np.arange(n) != free[0])
            rows[others] ^= rows[free[0]]
            pivots[qubit], done[free[0]] = free[0], True
        if not sweep:
            rows[:, :n][:, turned], rows[:, n:][:, turned] = rows[:, n:][:, turned], rows[:, :n][:, turned]
    return turned, rows[pivots, n:]


def _shallow(clifford: stim.Tableau, twirls: Array, order: Sequence[int]) -> Gates:
    """Gates that depend only on the twirls and on the basis that the Clifford measures."""
    from qiskit.synthesis import synth_cz_depth_line_mr

    gates: Gates = [(name, (wire,)) for wire, qubit in enumerate(order) for name in TWIRLS[twirls[qubit]]]
    _, _, x, z, _, _ = clifford.inverse().then(tableau_of(gates, order)).to_numpy()
    turned, graph = _graph_form(x[:, list(order)], z[:, list(order)])
    gates += [("h", (int(wire),)) for wire in np.flatnonzero(turned)]
    gates += [("s", (int(wire),)) for wire in np.flatnonzero(graph.diagonal())]
    if (edges := np.triu(graph, 1)).any():
        # This network also reverses the line, which only relabels the outcomes.
        network = synth_cz_depth_line_mr(edges)
        gates += [(op.name, tuple(wires_of(network, op))) for op in network.data]
    return gates + [("h", (wire,)) for wire in range(len(order))]


def shallow_equivalent(clifford: stim.Tableau, twirls: Array, order: Sequence[int]) -> stim.Tableau:
    """The Clifford of the shallow circuit that measures the same basis."""
    return tableau_of(_shallow(clifford, twirls, order), order)


def as_circuit(gates: Gates, num_qubits: int) -> Any:
    """The gates as a Qiskit circuit."""
    from qiskit import QuantumCircuit

    circuit = QuantumCircuit(num_qubits)
    for name, wires in gates:
        getattr(circuit, name)(*wires)
    return circuit


def in_order(gates: Gates, order: Sequence[int]) -> Any:
    """Gates on qubits as a Qiskit circuit that has qubit `order[j]` on wire j."""
    wire = {qubit: place for place, qubit in enumerate(order)}
    return as_circuit([(name, tuple(wire[qubit] for qubit in qubits)) for name, qubits in gates], len(order))


def circuit_of(
    clifford: stim.Tableau, table: Array, twirls: Array | None, order: Sequence[int], on_line: bool
) -> Any:
    """Exactly this Clifford, which `table` gives in Qiskit's layout, with qubit `order[j]` on wire j."""
    from qiskit.quantum_info import Clifford
    from qiskit.synthesis import synth_clifford_depth_lnn, synth_clifford_greedy

    gates = None if twirls is None else _shallow(clifford, twirls, order)
    # Another Qiskit version may synthesise differently from the one that planned the run.
    if gates is not None and tableau_of(gates, order) == clifford:
        return as_circuit(gates, len(order))
    rows = [*order, *(len(order) + qubit for qubit in order)]
    synthesise = synth_clifford_depth_lnn if on_line and len(order) > 1 else synth_clifford_greedy
    whole = synthesise(Clifford(table[rows][:, [*rows, -1]].astype(bool), validate=False))
    circuit = as_circuit([], len(order))
    for op in whole.data:  # the line synthesis wraps each layer in an instruction of its own
        layer = op.operation if op.is_standard_gate() else op.operation.definition
        circuit.compose(layer, wires_of(whole, op), inplace=True)
    return circuit
