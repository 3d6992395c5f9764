"""Global Cliffords as circuits.

A measurement needs only the right basis, and undoing that basis's stabilizer state takes n² - 1 two-qubit
gates at depth 2n + 2 on a line. The circuit labels outcomes differently from the drawn Clifford, so it is
the circuit's own Clifford that is stored. Random single-qubit Cliffords go first, which makes the gates'
noise depend only on a Pauli's support (see `calibration.damping`).
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import stim

from labshadow._arrays import Array
from labshadow._progress import track
from labshadow.measurements.cliffords import CliffordSettings, as_tableau

#: The 24 single-qubit Cliffords as gates in time order. `twirls` indexes this list, so its order is fixed.
TWIRLS = tuple(
    f"{pauli} {rotation}".split()
    for rotation in ("", "h", "s", "h s", "s h", "h s h")
    for pauli in ("", "x", "y", "z")
)


def _twirl_layer(twirls: Array) -> Any:
    from qiskit import QuantumCircuit

    layer = QuantumCircuit(len(twirls))
    for qubit, twirl in enumerate(twirls):
        for gate in TWIRLS[twirl]:
            getattr(layer, gate)(qubit)
    return layer


def _relabelled(table: Array, order: Sequence[int]) -> Any:
    """The Qiskit Clifford in which qubit j is the table's qubit `order[j]`."""
    from qiskit.quantum_info import Clifford

    rows = [*order, *(len(order) + qubit for qubit in order)]
    return Clifford(table[rows][:, [*rows, -1]].astype(bool), validate=False)


def _shallow(clifford: Any, twirls: Array) -> Any:
    """A circuit that depends only on the twirls and on the basis that the Clifford measures."""
    from qiskit.quantum_info import Clifford, StabilizerState
    from qiskit.synthesis import synth_stabilizer_depth_lnn

    layer = _twirl_layer(twirls)
    basis = as_tableau(clifford.adjoint().compose(Clifford(layer))).to_stabilizers(canonicalize=True)
    state = stim.Tableau.from_stabilizers([string * string.sign for string in basis])
    preparation = Clifford(CliffordSettings.from_cliffords([state]).tables()[0].astype(bool), validate=False)
    if len(twirls) == 1:
        return layer.compose(preparation.to_circuit().inverse())
    return layer.compose(_flattened(synth_stabilizer_depth_lnn(StabilizerState(preparation))).inverse())


def _flattened(circuit: Any) -> Any:
    return circuit.decompose([op.name for op in circuit.data if not op.is_standard_gate()])


def shallow_equivalents(settings: CliffordSettings, order: Sequence[int], seed: int) -> CliffordSettings:
    """The Cliffords of the shallow circuits, on a line whose place j holds qubit `order[j]`."""
    from qiskit.quantum_info import Clifford

    twirls = np.random.default_rng(seed).integers(
        len(TWIRLS), size=(len(settings), len(order)), dtype=np.uint8
    )
    back, tables = np.argsort(order).tolist(), settings.tables()
    for row in track(range(len(settings)), "Synthesising Cliffords", len(settings)):
        ran = Clifford(_shallow(_relabelled(tables[row], order), twirls[row, list(order)]))
        tables[row] = _relabelled(ran.tableau, back).tableau
    return replace(CliffordSettings.from_tables(tables), twirls=twirls, flips=settings.flips)


def clifford_circuit(settings: CliffordSettings, row: int, order: Sequence[int], on_line: bool) -> Any:
    """Exactly the stored Clifford and its readout twirl, with qubit `order[j]` on wire j."""
    from qiskit.quantum_info import Clifford
    from qiskit.synthesis import synth_clifford_depth_lnn, synth_clifford_greedy

    clifford = _relabelled(settings.select(slice(row, row + 1)).tables()[0], order)
    circuit = None if settings.twirls is None else _shallow(clifford, settings.twirls[row, list(order)])
    # Another Qiskit version may synthesise differently from the one that planned the run.
    if circuit is None or Clifford(circuit) != clifford:
        on_line = on_line and len(order) > 1
        circuit = (
            _flattened(synth_clifford_depth_lnn(clifford)) if on_line else synth_clifford_greedy(clifford)
        )
    for wire, qubit in enumerate(order):
        if settings.flips is not None and settings.flips[row, qubit]:
            circuit.x(wire)
    return circuit
