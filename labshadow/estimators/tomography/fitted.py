"""What every fitted state offers, whether it is a tensor train or a network."""

from abc import ABC, abstractmethod
from dataclasses import replace
from typing import Any, Self

from labshadow import _text
from labshadow._arrays import Bits, Complexes, as_bits
from labshadow.caveats import Caveat, issue
from labshadow.data.dataset import Dataset
from labshadow.data.opening import DataOrPath, one_state
from labshadow.data.ordering import content_hash
from labshadow.errors import InputError
from labshadow.estimators.drift import steadiness_caveats
from labshadow.estimators.estimate import Estimate
from labshadow.estimators.fit_files import NotedHeader
from labshadow.estimators.model_values import ModelValue, least_fidelity
from labshadow.estimators.tomography.verdict import HeldOut, best_fidelity
from labshadow.states.base import State


class JudgedRecord(NotedHeader):
    """The part of a fit's record that says how good it is."""

    seed: int
    held_out: HeldOut | None = None
    too_mixed: bool = False
    #: Fingerprints of the shots that the fit used.
    fitted_on: tuple[str, ...] = ()

    def judged(self, data: Dataset, held_out: HeldOut | None, *notes: Caveat) -> Self:
        """With the verdict on a fit to `data`, and a note if their state changed. Nothing is issued yet."""
        noted = self.with_notes(*notes, *steadiness_caveats(data, range(data.num_qubits)))
        return noted.model_copy(update={"held_out": held_out, "too_mixed": "too-mixed" in noted.note_codes})


def fingerprint(data: Dataset) -> str:
    """Equal for datasets with the same shots, in any order."""
    return f"{content_hash(data):016x}"


class FittedState(ABC):
    """A model of the measured state. Its values are predictions, with the doubt that held-out shots leave."""

    record: JudgedRecord

    @property
    @abstractmethod
    def num_qubits(self) -> int:
        """The size of the register."""

    @abstractmethod
    def _amplitudes(self, bits: Bits) -> Complexes: ...

    @abstractmethod
    def as_target(self) -> State:
        """The model as the target of a fidelity."""

    @property
    def held_out_fidelity(self) -> Estimate | None:
        """The fidelity with the measured state, from shots that neither trained nor chose the model.

        It is None for a checkpoint or a mixed model, and where those shots are too few to give a useful error bar.
        Use `measured_fidelity` there.
        """
        if (held := self.record.held_out) is None:
            return None
        return Estimate(
            held.value,
            held.stderr,
            held.dof,
            held.method,
            ("held-out fidelity",),
            self.notes,
            sources="A held-out fidelity",
        )

    @property
    def too_mixed(self) -> bool:
        """Whether the shots show that no pure state has a fidelity of 0.95 with the measured one."""
        return self.record.too_mixed

    @property
    def notes(self) -> tuple[Caveat, ...]:
        """The caveats of the fit, which were also issued as warnings."""
        return self.record.caveats

    def amplitudes(self, bits: Any) -> Complexes:
        """psi for (..., qubits) bits with qubit 0 first, or for bitstrings with qubit 0 rightmost."""
        if isinstance(bits, str):
            bits = [ord(letter) - ord("0") for letter in reversed(bits)]
        elif isinstance(bits, list | tuple) and bits and all(isinstance(each, str) for each in bits):
            bits = [[ord(letter) - ord("0") for letter in reversed(each)] for each in bits]
        array = as_bits(bits, "bits")
        if array.shape[-1:] != (self.num_qubits,):
            raise InputError(f"Each string needs {self.num_qubits} bits, but the shape is {array.shape}.")
        return self._amplitudes(array.reshape(-1, self.num_qubits)).reshape(array.shape[:-1])[()]

    def measured_fidelity(self, data: DataOrPath) -> Estimate:
        """The fidelity with the state behind other shots, given as a Dataset or the path of a run.

        They must not have been used in the fit. The fit's own datasets are refused, but a part of one is not
        recognised.
        """
        data = one_state(data)
        self._require_register(data.num_qubits, "The dataset")
        self.require_unseen(data)
        return self._measured_fidelity(data)

    def _measured_fidelity(self, data: Dataset) -> Estimate:
        estimate = best_fidelity(data, self.as_target())
        issue(*estimate.notes)
        return estimate

    def require_unseen(self, data: Dataset) -> None:
        """Refuse the shots that the model was fitted to."""
        if fingerprint(data) in self.record.fitted_on:
            raise InputError(
                "These are the shots that the model was fitted to, so its fidelity on them would be too high. "
                "Use held_out_fidelity, or take another run."
            )

    @property
    def _least_fidelity(self) -> float:
        return least_fidelity(self.held_out_fidelity)

    def _noted(self, value: ModelValue) -> ModelValue:
        return replace(value, notes=value.notes + self.notes)

    def _describe(self, kind: str, *facts: str) -> str:
        held = self.record.held_out
        verdicts = [f"held-out fidelity {_text.with_error(held.value, held.stderr)}"] if held else []
        verdicts += ["too mixed"] * self.too_mixed
        listed = [f"{self.num_qubits} qubits", kind, *verdicts, *facts]
        return f"<{type(self).__name__}: {', '.join(listed)}>"

    def _require_register(self, num_qubits: int, what: str) -> None:
        if num_qubits != self.num_qubits:
            raise InputError(f"{what} has {num_qubits} qubits, but the model has {self.num_qubits}.")
