"""A fitted tensor train: what it predicts, how good it is, and its file."""

from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from pydantic import BaseModel, Field, NonNegativeInt

from labshadow import _files, limits
from labshadow._arrays import Bits, Complexes, as_count, as_qubits
from labshadow._seeds import resolve_seed
from labshadow.algebra.observables import parse_observables
from labshadow.algebra.tensor_trains import mps
from labshadow.errors import UnanswerableError
from labshadow.estimators.estimate import Estimate
from labshadow.estimators.fit_files import FitFile
from labshadow.estimators.model_values import ModelValue, chance_of_model, purity_of_model, sums_of_model
from labshadow.estimators.tomography.fitted import FittedState, JudgedRecord
from labshadow.measurements.ensembles.pauli import PauliSettings
from labshadow.states.targets import as_target
from labshadow.states.tensor_train import TensorTrainState
from labshadow.states.train_overlaps import projected_weight


class Trial(BaseModel):
    """One choice of bonds, and its mean log-likelihood per validation shot, less that of the maximally mixed state."""

    bonds: tuple[int, ...]
    validation: float


class TrainRecord(JudgedRecord):
    """All that is saved beside the tensors. Site s holds `qubits[s]`, and numbers from `num_qubits` on purify."""

    format: Literal["labshadow-fitted-mps"] = "labshadow-fitted-mps"
    num_qubits: int = Field(ge=1)
    qubits: tuple[NonNegativeInt, ...]
    bonds: tuple[int, ...]
    history: tuple[Trial, ...] = ()


@dataclass(frozen=True, eq=False, repr=False)
class FittedMPS(FittedState):
    """A pure or mixed state from `fit_mps`, which has an example, or from `FittedMPS.load`.

    Every prediction is an exact property of the model. A pure one also serves as the target of a fidelity.
    """

    train: TensorTrainState
    record: TrainRecord

    @property
    def num_qubits(self) -> int:
        return self.record.num_qubits

    @property
    def mixed(self) -> bool:
        """Whether it was fitted with `mixed=True`."""
        return self.train.num_qubits > self.num_qubits

    @property
    def bonds(self) -> tuple[int, ...]:
        """The bond that was chosen between each qubit and the next."""
        return self.record.bonds

    def as_target(self) -> TensorTrainState:
        """The pure state."""
        if self.mixed:
            raise UnanswerableError(
                "A mixed model has no amplitudes, and cannot be a target. Use its density_matrix, or fit with "
                "mixed=False."
            )
        return self.train

    def _amplitudes(self, bits: Bits) -> Complexes:
        return np.asarray(mps.entries(self.as_target().tensors, bits[:, list(self.train.qubits)]), complex)

    def sample(self, shots: int, seed: int | None = None) -> Bits:
        """(shots, qubits): independent, exact samples in the computational basis."""
        shots, all_z = as_count(shots, "shots"), PauliSettings.from_bases([[2] * self.num_qubits])
        limits.check("The samples in bytes", 4 * shots * self.num_qubits, "MAX_ARRAY_BYTES", "Draw fewer.")
        return np.asarray(self.train.sample(all_z, shots, np.random.default_rng(resolve_seed(seed)))[0])

    def statevector(self) -> Any:
        """The state as a Qiskit `Statevector`. `np.asarray` gives its amplitudes, qubit 0 as the lowest bit."""
        from qiskit.quantum_info import Statevector

        return Statevector(self.as_target().statevector.copy())

    def density_matrix(self, qubits: Any = None) -> Complexes:
        """The model's state on up to eight qubits, with the first as the lowest bit."""
        return self.train.density_matrix(as_qubits(qubits, self.num_qubits))

    def expectation(self, observables: Any) -> ModelValue:
        """The model's value of Pauli sums of any weight, written as for `ls.expectation`.

        The interval is for the measured state, and holds all that the `held_out_fidelity` allows.
        """
        parsed = parse_observables(observables, self.num_qubits)
        terms = self.train.expectations(
            np.pad(parsed.terms, ((0, 0), (0, self.train.num_qubits - self.num_qubits)))
        )
        values = parsed.coefficients @ terms + parsed.constants
        exact = Estimate(values, np.zeros(len(values)), method="model, exact", names=parsed.names)
        found = sums_of_model(exact, parsed.coefficients, parsed.constants, terms, self._least_fidelity)
        return self._noted(found[0] if parsed.single else found)

    def fidelity(self, target: Any) -> ModelValue:
        """The model's fidelity to any target that `ls.fidelity` takes, with an interval as in `expectation`."""
        state = as_target(target, self.num_qubits)
        dense = not self.mixed and state.tableau is None and not isinstance(state, TensorTrainState)
        value = self.train.squared_overlap(state) if dense else projected_weight(self.train, state)
        return self._noted(
            chance_of_model(min(value, 1.0), 0.0, self._least_fidelity, "fidelity", "model, exact")
        )

    def purity(self, qubits: Any = None) -> ModelValue:
        """The model's tr(rho²) on some qubits, by default all, with an interval as in `expectation`."""
        chosen = as_qubits(qubits, self.num_qubits)
        return self._noted(purity_of_model(self.train.purity(chosen), chosen, self._least_fidelity))

    def plot(self, path: _files.PathLike | None = None) -> Any:
        """The bonds as a Matplotlib figure, which is also written to a new file if `path` is given."""
        from labshadow.estimators.tomography.plots import plot_bonds

        return plot_bonds(
            self.bonds, [(sum(each.bonds), each.validation) for each in self.record.history], path
        )

    def save(self, path: _files.PathLike, *, overwrite: bool = False) -> None:
        """Write one npz file of plain arrays."""
        arrays = {f"site_{s}": np.stack([each.real, each.imag]) for s, each in enumerate(self.train.tensors)}
        FitFile.write(path, self.record, arrays, overwrite)

    @classmethod
    def load(cls, path: _files.PathLike) -> "FittedMPS":
        """Read a file that `save` wrote."""
        file = FitFile(path, TrainRecord, "a fitted tensor train. Make one with ls.fit_mps")
        record, tensors, bond = file.record, [], 1
        sites = len(record.qubits)
        file.require(
            sorted(record.qubits) == list(range(sites)) and sites >= record.num_qubits, "its qubits are wrong"
        )
        for site in range(sites):
            real, imaginary = file.floats(f"site_{site}", 2, bond, 2, 1 if site == sites - 1 else None)
            tensors.append(real + 1j * imaginary)
            bond = real.shape[2]
        tensors = mps.right_canonical(tensors)
        file.require(abs(np.linalg.norm(tensors[0]) - 1) < 1e-6, "its state is not normalised")
        return cls(TensorTrainState(tensors, record.qubits), record)

    def __repr__(self) -> str:
        return self._describe(f"{'mixed' if self.mixed else 'pure'}, bond {max(self.bonds, default=1)}")
