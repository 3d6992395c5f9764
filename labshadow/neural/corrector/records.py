"""What a corrector was trained for, as it is stored beside its weights."""

from typing import Literal, Self

import numpy as np
import stim
from pydantic import BaseModel, ConfigDict, Field, FiniteFloat, NonNegativeInt, PositiveInt, model_validator

from labshadow.calibration.records import CalibrationRecord
from labshadow.errors import InputError
from labshadow.states.targets import Target, as_target


class _Record(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid")


class TargetRecord(_Record):
    """A pure state: stabilizers such as "+XX_" with qubit 0 first, or (real, imaginary) amplitudes."""

    stabilizers: list[str] | None = None
    amplitudes: list[tuple[FiniteFloat, FiniteFloat]] | None = None

    @classmethod
    def of(cls, target: Target) -> "TargetRecord":
        if target.tableau is not None:
            return cls(stabilizers=[str(string) for string in target.tableau.to_stabilizers()])
        return cls(amplitudes=[(each.real, each.imag) for each in target.statevector.tolist()])

    def to_target(self, num_qubits: int) -> Target:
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


class PriorRecord(_Record):
    """The prior's name and target, and the range of fidelities to that target that it allows."""

    description: str
    target: TargetRecord | None = None
    fidelity_range: tuple[FiniteFloat, FiniteFloat] | None = None


class ScheduleRecord(_Record):
    """The measurements. `ensemble` holds basis probabilities, POVM effects, or a fixed list of bases."""

    name: str
    kind: str
    num_qubits: int = Field(ge=1, le=1000)
    min_settings: PositiveInt
    settings: PositiveInt
    shots: PositiveInt
    twirl: bool
    law: Literal["random", "ghz", "listed"]
    ensemble: list[FiniteFloat]


class NetworkRecord(_Record):
    """The inputs, the output map and the sizes of the set transformer."""

    features: Literal["likelihood", "paper"] = "likelihood"
    output: Literal["residual", "direct"] = "residual"
    width: int = Field(16, ge=1, le=1024)
    heads: int = Field(2, ge=1, le=64)
    inducing_points: int = Field(4, ge=1, le=1024)

    @model_validator(mode="after")
    def _heads_divide_width(self) -> Self:
        if self.width % self.heads:
            raise ValueError("width must be a multiple of heads")
        return self


class TaskRecord(_Record):
    """The question and the experiment. Shots are scored against the `reference` state."""

    quantity: Literal["fidelity", "purity"]
    target: TargetRecord | None = None
    qubits: tuple[NonNegativeInt, ...] | None = None
    reference: TargetRecord
    fits_states: bool
    prior: PriorRecord
    schedule: ScheduleRecord
    calibration: CalibrationRecord | None = None


class TrainingReport(_Record):
    """Mean squared errors on simulated experiments that took no part in training or early stopping.

    `baseline` is the estimate that the network corrects. `epochs` is the number that ran.
    """

    corrector: float
    baseline: float
    shadow: float
    prior_mean: float
    examples: int
    epochs: int
    seed: int


class CorrectorRecord(_Record):
    """The JSON header of a saved corrector."""

    format: Literal["labshadow-corrector"] = "labshadow-corrector"
    format_version: int = 1
    task: TaskRecord
    network: NetworkRecord
    shot_features: int = Field(ge=1, le=2**15)
    set_features: int = Field(ge=1, le=2**10)
    report: TrainingReport
