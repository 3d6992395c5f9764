"""A pure state as it is stored in a JSON record."""

import numpy as np
import stim
from pydantic import BaseModel, ConfigDict, FiniteFloat

from labshadow.errors import InputError
from labshadow.states.base import State
from labshadow.states.targets import as_target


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
            if not all(
                len(text) == num_qubits + 1 and set(text) <= set("+-_XYZ") for text in self.stabilizers
            ):
                raise ValueError(f"each needs a sign and {num_qubits} letters")
            tableau = stim.Tableau.from_stabilizers([stim.PauliString(text) for text in self.stabilizers])
        except ValueError as error:
            raise InputError(f"The model's stabilizers are damaged: {error}") from error
        return as_target(tableau, num_qubits)
