"""Settings as gates between a preparation and a readout. Local ones are one parametrised layer, and its angles."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from labshadow._arrays import Array, Complexes, Floats
from labshadow.circuits.stim_circuits import as_qiskit
from labshadow.circuits.twirling import euler_angles
from labshadow.measurements.ensembles.base import LocalSettings, Settings
from labshadow.measurements.ensembles.pauli import PAULI_ROTATIONS
from labshadow.measurements.povm import polar_angles

REGISTER = "labshadow"


def _axis_angles(bras: Array) -> list[Floats]:
    """(a, b) such that rz(a) sx rz(b) sx, then a Z readout, gives 0 on the bra's state."""
    polar, azimuth = polar_angles(bras)
    return [-azimuth, np.pi - polar]


def _dilation_angles(isometry: Complexes) -> Floats:
    """The angles of `local_layer` for a 4 × 2 isometry whose row is system bit + 2 × ancilla bit."""
    from scipy.linalg import cossin, null_space

    # isometry = [first @ cos; second @ sin] @ before: a rotation, a turn of the ancilla, a choice of axis.
    whole = np.hstack([isometry, null_space(isometry.conj().T)])
    (first, second), turns, (before, _) = cossin(whole, p=2, q=2, separate=True)
    axes = [each.conj().T @ np.diag([1, -1]) @ each for each in (first, second)]
    # A half turn about the bisector swaps the two axes, and one CZ makes that turn.
    if np.abs(axes[0] + axes[1]).max() > 1e-7:
        middle = np.linalg.eigh(axes[0] + axes[1])[1][:, ::-1].conj().T
    else:
        middle = np.array([[1, 1], [1, -1]]) / 2**0.5 @ first
    turn = [
        np.array([[np.cos(t / 2), -np.sin(t / 2)], [np.sin(t / 2), np.cos(t / 2)]], complex)
        for t in (turns[0] - turns[1], turns.sum())
    ]
    general = np.transpose(euler_angles(np.array([before, turn[0], turn[1], middle]))).ravel()
    return np.append(general, _axis_angles((first @ middle.conj().T)[0]))


def local_layer(num_qubits: int, width: int) -> Any:
    """The parametrised layer on `width` qubits. No rz stands last, where a transpiler would delete it."""
    from qiskit import QuantumCircuit
    from qiskit.circuit import ParameterVector

    layer = QuantumCircuit(width)
    angles = iter(ParameterVector("angle", num_qubits * (2 if width == num_qubits else 14)))

    def rotate(qubit: int, whole: bool) -> None:
        for _ in range(2):
            layer.rz(next(angles), qubit)
            layer.sx(qubit)
        if whole:
            layer.rz(next(angles), qubit)

    for qubit in range(num_qubits):
        if width > num_qubits:
            ancilla = num_qubits + qubit
            for pair in ((qubit, ancilla), (ancilla, qubit)):
                rotate(pair[0], whole=True)
                rotate(pair[1], whole=True)
                layer.cz(qubit, ancilla)
        rotate(qubit, whole=False)
    return layer


def start_layer(num_qubits: int) -> Any:
    """The parametrised layer that prepares each row's `starts`. Its angles follow those of `local_layer`."""
    from qiskit import QuantumCircuit
    from qiskit.circuit import ParameterVector

    layer = QuantumCircuit(num_qubits)
    for place, angle in enumerate(ParameterVector("start", 4 * num_qubits)[2 * num_qubits :]):
        layer.sx(place // 2)
        layer.rz(angle, place // 2)
    return layer


def qubit_angles(settings: LocalSettings, qubit: int) -> tuple[Floats, Array]:
    """The distinct rows of one qubit's angles in `local_layer`, and the row of each setting."""
    bras, bits = settings.bras(qubit), settings.bits_of(qubit)
    variants = settings.choices(qubit).astype(np.int64) << len(bits)
    for place, bit in enumerate(bits if settings.flips is not None else ()):
        variants += settings.flips_or_zeros()[:, bit] << place
    present = np.bincount(variants) > 0
    used = np.flatnonzero(present)
    rows = (np.cumsum(present) - 1).astype(np.min_scalar_type(len(used)))[variants]
    if len(bits) == 1:
        return np.stack(_axis_angles(bras.reshape(-1, 2)[used]), axis=1), rows
    return np.array([_dilation_angles(bras[each // 4][np.arange(4) ^ each % 4]) for each in used]), rows


def layer_angles(settings: LocalSettings) -> Floats:
    """(settings, parameters): column i is the value of angle[i] in `local_layer`."""
    tables = (qubit_angles(settings, qubit) for qubit in range(settings.num_qubits))
    angles = [table[rows] for table, rows in tables]
    if settings.starts is not None:
        starts = np.stack(polar_angles(PAULI_ROTATIONS.reshape(6, 2)), axis=1) + np.pi
        angles.append(starts[settings.starts].reshape(len(settings), -1))
    return np.concatenate(angles, axis=1)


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
