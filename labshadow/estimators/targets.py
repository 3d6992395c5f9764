"""The pure state that a fidelity refers to."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import stim

from labshadow import limits
from labshadow._arrays import Bits, Complexes, Floats, Words, as_array
from labshadow.errors import InputError
from labshadow.measurements import circuits, stabilizers
from labshadow.measurements.cliffords import as_tableau
from labshadow.measurements.paulis import to_pauli_vector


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

    @cached_property
    def generators(self) -> tuple[Words, Bits]:
        """The rows and phases (see `measurements.stabilizers`) of a stabilizer target's generators."""
        return stabilizers.rows_of_strings([self.tableau.z_output(q) for q in range(self.num_qubits)])


def as_target(target: Any, num_qubits: int | None = None) -> Target:
    """Read a circuit, a vector, a pure density matrix, or a stabilizer state in Qiskit's or Stim's terms.

    >>> as_target(stim.Circuit("H 0")).statevector.real.round(3)
    array([0.707, 0.707])
    """
    parsed = target if isinstance(target, Target) else _parse(target)
    if num_qubits is not None and parsed.num_qubits != num_qubits:
        raise InputError(f"The target has {parsed.num_qubits} qubits, but {num_qubits} were measured.")
    return parsed


def _parse(target: Any) -> Target:
    kinds = {kind.__name__ for kind in type(target).__mro__}
    if "QuantumCircuit" in kinds:
        preparation, _ = circuits.as_preparation(target)
        logical = circuits.logical_qubits(preparation)
        preparation, _ = circuits.without_idle_wires(preparation, logical)
        target = circuits.to_stim(preparation) if preparation.num_qubits == len(logical) else None
        if target is None:
            # Wires that routing only passed through are back in |0>, and are the highest bits.
            target = circuits.statevector_of(preparation)[: 2 ** len(logical)]
    if isinstance(target, stim.Circuit):
        try:
            target = stim.Tableau.from_circuit(circuits.as_preparation(target)[0])
        except ValueError as error:
            raise InputError("A target circuit must be free of noise, resets and measurements.") from error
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
