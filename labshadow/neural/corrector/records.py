"""What a corrector was trained for, as it is stored beside its weights."""

from typing import Literal, Self

from pydantic import BaseModel, ConfigDict, Field, FiniteFloat, NonNegativeInt, PositiveInt, model_validator

from labshadow.calibration.records import CalibrationRecord
from labshadow.states.targets import StateRecord


class _Record(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid")


class PriorRecord(_Record):
    """The prior's name and target, and the range of fidelities to that target that it allows."""

    description: str
    target: StateRecord | None = None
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

    features: Literal["auto", "likelihood", "checks", "paper"] = "auto"
    output: Literal["residual", "direct"] = "residual"
    width: int = Field(16, ge=1, le=1024)
    heads: int = Field(2, ge=1, le=64)
    inducing_points: int = Field(4, ge=1, le=1024)

    @model_validator(mode="after")
    def _heads_divide_width(self) -> Self:
        if self.width % self.heads:
            raise ValueError("width must be a multiple of heads")
        return self


class CorrectorOptions(NetworkRecord):
    """All keywords of training, which `Corrector` describes."""

    min_settings: PositiveInt | None = None
    examples: int | None = Field(None, ge=500)
    epochs: PositiveInt | None = None
    batch_size: PositiveInt = 128
    learning_rate: float = Field(3e-3, gt=0, lt=1)

    @property
    def network(self) -> NetworkRecord:
        """The part that is stored with the weights."""
        return NetworkRecord(**self.model_dump(include=set(NetworkRecord.model_fields)))


class TaskRecord(_Record):
    """The question and the experiment. Shots are scored against the `reference` state."""

    quantity: Literal["fidelity", "purity"]
    target: StateRecord | None = None
    qubits: tuple[NonNegativeInt, ...] | None = None
    reference: StateRecord
    fits_states: bool
    prior: PriorRecord
    schedule: ScheduleRecord
    calibration: CalibrationRecord | None = None
    #: The reference's local checks, such as "-ZYZ_" with qubit 0 first, if the network reads those.
    checks: tuple[str, ...] = ()


class TrainingReport(_Record):
    """Mean squared errors on simulated experiments that took no part in training or early stopping.

    `baseline` is the estimate that the network corrects. `blanked` is the network without its shots, and `epochs`
    is the number that ran.
    """

    corrector: float
    baseline: float
    shadow: float
    prior_mean: float
    examples: int
    epochs: int
    seed: int
    blanked: float | None = None


class CorrectorRecord(_Record):
    """The JSON header of a saved corrector."""

    format: Literal["labshadow-corrector"] = "labshadow-corrector"
    format_version: int = 2
    task: TaskRecord
    network: NetworkRecord
    shot_features: int = Field(ge=1, le=2**15)
    set_features: int = Field(ge=1, le=2**10)
    report: TrainingReport
