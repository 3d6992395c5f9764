"""Reading a user's circuit, vector or tableau, or a stored record, as a `State`."""

from collections.abc import Mapping
from typing import Any, Protocol

import numpy as np
import stim
from pydantic import BaseModel, ConfigDict, FiniteFloat

from labshadow import limits
from labshadow._arrays import as_array
from labshadow._imports import class_names
from labshadow.algebra.tensor_trains.evolution import Accuracy
from labshadow.circuits.preparation import as_preparation
from labshadow.circuits.states import statevector_of, to_stim
from labshadow.circuits.stim_circuits import as_qiskit, pure_tableau
from labshadow.circuits.wires import without_idle_wires
from labshadow.errors import InputError
from labshadow.measurements.ensembles.clifford import as_tableau
from labshadow.states import tensor_train
from labshadow.states.base import State
from labshadow.states.dense import DenseState
from labshadow.states.stabilizer import StabilizerState


class Source(Protocol):
    """What is known of the circuit behind some data. A dataset's provenance is one."""

    @property
    def circuit_sha256(self) -> str | None:
        """The hash of the circuit that was measured."""

    @property
    def schedule(self) -> Mapping[str, Any] | None:
        """The schedule's description, whose "qubits" are the ones that were measured."""


def as_target(target: Any, num_qubits: int | None = None, source: Source | None = None) -> State:
    """Read a circuit, a vector, a pure density matrix, a tensor train, or Qiskit's or Stim's stabilizer state.

    A circuit means what it means in a run. If it is the one that `source` measured, so do its qubits.

    >>> as_target(stim.Circuit("H 0")).statevector.real.round(3)
    array([0.707, 0.707])
    """
    parsed = target if isinstance(target, State) else _parse(target, num_qubits, source)
    if num_qubits is not None and parsed.num_qubits != num_qubits:
        raise InputError(f"The target has {parsed.num_qubits} qubits, but {num_qubits} were measured.")
    return parsed


def _from_circuit(circuit: Any, num_qubits: int | None, source: Source | None) -> State:
    preparation = as_preparation(circuit)
    same = source is not None and source.circuit_sha256 == preparation.sha256
    named = (source.schedule or {}).get("qubits") if source is not None and same else None
    count = num_qubits or len(preparation.logical)
    named = named if named and len(named) == count else None
    wires = list(preparation.wires(count, named) or preparation.logical)
    if isinstance(circuit, stim.Circuit):
        whole = StabilizerState(pure_tableau(preparation.circuit))
        if len(wires) == whole.num_qubits:
            return whole if wires == sorted(wires) else whole.permuted(wires)
    small, _ = without_idle_wires(as_qiskit(preparation.circuit), wires)
    if small.num_qubits == len(wires) and (clifford := to_stim(small)) is not None:
        return StabilizerState(pure_tableau(clifford))
    if (state := _first_qubits(small, len(wires))) is None:
        raise InputError(
            f"The target has {len(preparation.logical)} qubits, and the {len(wires)} that were measured are "
            "entangled with the others, so they have no pure state. For their mixed state sigma, "
            "ls.expectation(data, sigma) gives tr(rho sigma)."
        )
    return state


def _first_qubits(circuit: Any, count: int) -> State | None:
    """Their pure state, if they have one. The other wires are such as routing passed through."""
    if tensor_train.suits_train(circuit):
        return tensor_train.from_circuit(circuit, Accuracy(max_truncation=1e-5)).first_qubits(count)
    rows = statevector_of(circuit).reshape(-1, 2**count)
    vector = rows[np.linalg.norm(rows, axis=1).argmax()]
    vector = vector / np.linalg.norm(vector)
    return None if np.linalg.norm(rows @ vector.conj()) < 1 - 1e-9 else DenseState(vector)


def _parse(target: Any, num_qubits: int | None, source: Source | None) -> State:
    kinds = class_names(target)
    if "QuantumCircuit" in kinds or isinstance(target, stim.Circuit):
        return _from_circuit(target, num_qubits, source)
    if hasattr(target, "as_target"):  # a fitted state
        fitted: State = target.as_target()
        return fitted
    if tensor_train.is_train(target):
        return tensor_train.from_arrays(target)
    if "TensorNetworkGenVector" in kinds:  # from a quimb circuit, whose first site is the highest bit
        fix = "Pass a MatrixProductState, as CircuitMPS gives."
        limits.check("The target's number of qubits", target.nsites, "MAX_STATEVECTOR_QUBITS", fix)
        target = target.to_dense([target.site_ind(site) for site in sorted(target.sites, reverse=True)])
    if isinstance(target, stim.TableauSimulator):
        target = target.current_inverse_tableau().inverse()
    if kinds & {"StabilizerState", "Clifford"}:
        target = as_tableau(getattr(target, "clifford", target))
    if isinstance(target, stim.Tableau):
        return StabilizerState(target)
    vector = as_array(target, "The target", complex)
    vector = vector[:, 0] if vector.shape[1:] == (1,) else vector  # a ket; a row could be a bra
    if vector.ndim == 2 and vector.shape[0] == vector.shape[1] > 0:
        column = vector[:, np.abs(vector.diagonal()).argmax()]
        column = column / (np.linalg.norm(column) or 1)
        vector = column if np.allclose(np.outer(column, column.conj()), vector, atol=1e-8) else vector
    n = vector.size.bit_length() - 1
    if vector.ndim != 1 or n < 1 or vector.size != 2**n:
        raise InputError(
            f"The target must be a pure state: a circuit, a stabilizer state, a tensor train or 2**n amplitudes, "
            f"not shape {vector.shape}. For a mixed state sigma, ls.expectation(data, sigma) gives tr(rho sigma)."
        )
    if not abs(np.linalg.norm(vector) - 1) < 1e-5:
        raise InputError(f"The target has norm {np.linalg.norm(vector):.6g}. Normalise it.")
    return DenseState(vector / np.linalg.norm(vector))


class StateRecord(BaseModel):
    """A pure state: stabilizers such as "+XX_" with qubit 0 first, or (real, imaginary) amplitudes."""

    model_config = ConfigDict(frozen=True, extra="forbid")

    stabilizers: list[str] | None = None
    amplitudes: list[tuple[FiniteFloat, FiniteFloat]] | None = None

    @classmethod
    def of(cls, state: State) -> "StateRecord":
        """The stored form."""
        if state.tableau is not None:
            return cls(stabilizers=[str(string) for string in state.tableau.to_stabilizers()])
        return cls(amplitudes=[(each.real, each.imag) for each in state.statevector.tolist()])

    def to_state(self, num_qubits: int) -> State:
        """The inverse of `of`, checked against the size of the register."""
        if self.stabilizers is None:
            return as_target(np.array(self.amplitudes or [(0, 0)]) @ [1, 1j], num_qubits)
        try:
            if any(len(text) != num_qubits + 1 or set(text) - set("+-_XYZ") for text in self.stabilizers):
                raise ValueError(f"each needs a sign and {num_qubits} letters")
            tableau = stim.Tableau.from_stabilizers([stim.PauliString(text) for text in self.stabilizers])
        except ValueError as error:
            raise InputError(f"The model's stabilizers are damaged: {error}") from error
        return as_target(tableau, num_qubits)
