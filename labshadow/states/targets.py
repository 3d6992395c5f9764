"""The pure state that a fidelity refers to."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import stim

from labshadow import limits
from labshadow._arrays import Bits, Complexes, Floats, Words, as_array
from labshadow.algebra import stabilizers
from labshadow.algebra.paulis import to_pauli_vector
from labshadow.circuits.preparation import as_preparation
from labshadow.circuits.states import statevector_of, to_stim
from labshadow.circuits.stim_circuits import as_qiskit, pure_tableau
from labshadow.circuits.wires import without_idle_wires
from labshadow.data.provenance import Provenance
from labshadow.errors import InputError
from labshadow.measurements.ensembles.clifford import as_tableau


@dataclass(frozen=True, eq=False)
class Target:
    """A state as amplitudes, or as a `stim.Tableau` that prepares it from |0…0>."""

    num_qubits: int
    amplitudes: Complexes | None = None
    tableau: Any = None

    @cached_property
    def statevector(self) -> Complexes:
        """The amplitudes, qubit 0 as the lowest bit."""
        if self.amplitudes is not None:
            return self.amplitudes
        limits.check("The target's number of qubits", self.num_qubits, "MAX_STATEVECTOR_QUBITS", "Use fewer.")
        # Stim gives single precision. Each amplitude is 0 or a power of i times one constant.
        rough = self.tableau.to_state_vector(endian="little").astype(complex)
        exact = np.round(rough / rough[np.abs(rough).argmax()])
        return np.asarray(exact / np.linalg.norm(exact))

    def pauli_vector(self) -> Floats:
        """<psi|P|psi> for all 4**n Paulis."""
        fix = "Larger registers need a stabilizer target."
        limits.check("The target's number of qubits", self.num_qubits, "MAX_PAULI_VECTOR_QUBITS", fix)
        return to_pauli_vector(np.outer(self.statevector, self.statevector.conj()))

    def permuted(self, order: Sequence[int]) -> "Target":
        """The state whose qubit j is this one's qubit `order[j]`."""
        n = self.num_qubits
        if self.tableau is None:
            axes = [n - 1 - qubit for qubit in reversed(order)]
            return Target(n, amplitudes=self.statevector.reshape([2] * n).transpose(axes).ravel())
        places, rows = list(order), self.tableau.to_numpy()
        quadrants = dict(
            zip(("x2x", "x2z", "z2x", "z2z"), (each[:, places] for each in rows[:4]), strict=True)
        )
        return Target(n, tableau=stim.Tableau.from_numpy(**quadrants, x_signs=rows[4], z_signs=rows[5]))

    @cached_property
    def generators(self) -> tuple[Words, Bits]:
        """The rows and phases (see `measurements.stabilizers`) of a stabilizer target's generators."""
        return stabilizers.rows_of_strings([self.tableau.z_output(q) for q in range(self.num_qubits)])


def as_target(target: Any, num_qubits: int | None = None, source: Provenance | None = None) -> Target:
    """Read a circuit, a vector, a pure density matrix, or a stabilizer state in Qiskit's or Stim's terms.

    A circuit means what it means in a run. If it is the one that `source` measured, so do its qubits.

    >>> as_target(stim.Circuit("H 0")).statevector.real.round(3)
    array([0.707, 0.707])
    """
    parsed = target if isinstance(target, Target) else _parse(target, num_qubits, source)
    if num_qubits is not None and parsed.num_qubits != num_qubits:
        raise InputError(f"The target has {parsed.num_qubits} qubits, but {num_qubits} were measured.")
    return parsed


def _from_circuit(circuit: Any, num_qubits: int | None, source: Provenance | None) -> Target:
    preparation = as_preparation(circuit)
    same = source is not None and source.circuit_sha256 == preparation.sha256
    named = (source.schedule or {}).get("qubits") if source is not None and same else None
    count = num_qubits or len(preparation.logical)
    wires = list(
        preparation.wires(count, named if named and len(named) == count else None) or preparation.logical
    )
    if isinstance(circuit, stim.Circuit):
        whole = Target(circuit.num_qubits, tableau=pure_tableau(preparation.circuit))
        if len(wires) == whole.num_qubits:
            return whole if wires == sorted(wires) else whole.permuted(wires)
    small, _ = without_idle_wires(as_qiskit(preparation.circuit), wires)
    if small.num_qubits == len(wires) and (clifford := to_stim(small)) is not None:
        return Target(len(wires), tableau=pure_tableau(clifford))
    # Other wires, such as those that routing passed through, are the highest bits.
    rows = statevector_of(small).reshape(-1, 2 ** len(wires))
    vector = rows[np.linalg.norm(rows, axis=1).argmax()]
    vector = vector / np.linalg.norm(vector)
    if np.linalg.norm(rows @ vector.conj()) < 1 - 1e-9:
        raise InputError(
            f"The target has {len(preparation.logical)} qubits, and the {len(wires)} that were measured are "
            "entangled with the others, so they have no pure state. For their mixed state sigma, "
            "ls.expectation(data, sigma) gives tr(rho sigma)."
        )
    return Target(len(wires), amplitudes=vector)


def _parse(target: Any, num_qubits: int | None, source: Provenance | None) -> Target:
    kinds = {kind.__name__ for kind in type(target).__mro__}
    if "QuantumCircuit" in kinds or isinstance(target, stim.Circuit):
        return _from_circuit(target, num_qubits, source)
    if isinstance(target, stim.TableauSimulator):
        target = target.current_inverse_tableau().inverse()
    if kinds & {"StabilizerState", "Clifford"}:
        target = as_tableau(getattr(target, "clifford", target))
    if isinstance(target, stim.Tableau):
        return Target(len(target), tableau=target)
    vector = as_array(target, "The target", complex)
    if vector.ndim == 2 and vector.shape[0] == vector.shape[1] > 0:
        column = vector[:, np.abs(vector.diagonal()).argmax()]
        column = column / (np.linalg.norm(column) or 1)
        vector = column if np.allclose(np.outer(column, column.conj()), vector, atol=1e-8) else vector
    n = vector.size.bit_length() - 1
    if vector.ndim != 1 or n < 1 or vector.size != 2**n:
        raise InputError(
            f"The target must be a pure state: a circuit, a stabilizer state or 2**n amplitudes, not shape "
            f"{vector.shape}. For a mixed state sigma, ls.expectation(data, sigma) gives tr(rho sigma)."
        )
    if not abs(np.linalg.norm(vector) - 1) < 1e-5:
        raise InputError(f"The target has norm {np.linalg.norm(vector):.6g}. Normalise it.")
    return Target(n, amplitudes=vector / np.linalg.norm(vector))
