"""The stored form of a calibration. docs/formats.md describes it."""

from typing import Annotated, Literal

from pydantic import AwareDatetime, BaseModel, ConfigDict, Field, NonNegativeFloat, NonNegativeInt

from labshadow.calibration.correlations import CrosstalkRecord
from labshadow.calibration.damping import DampingRecord
from labshadow.calibration.gate_model import GateModelRecord
from labshadow.calibration.pulses import QubitEffects
from labshadow.calibration.signals import Clouds


class Origin(BaseModel):
    """Which device state a calibration describes."""

    model_config = ConfigDict(frozen=True, extra="forbid")
    source: str = "rates"
    device: str | None = None
    physical_qubits: tuple[int, ...] | None = None
    time: AwareDatetime | None = None
    job_id: str | None = None


class GroupRecord(BaseModel):
    """`matrix[observed][prepared]` for some bits, the first as the lowest, and the counts behind it."""

    bits: tuple[NonNegativeInt, ...]
    matrix: list[list[float]]
    counts: list[list[float]] | None = None
    identity: NonNegativeInt | None = None


class CalibrationRecord(BaseModel):
    """The JSON form of a `ReadoutCalibration`. It has version 1 unless version 1 would misread it."""

    format: Literal["labshadow-calibration"] = "labshadow-calibration"
    format_version: int = 2
    origin: Origin
    groups: list[GroupRecord]
    correlated_pairs: list[tuple[int, int]] = []
    damping: DampingRecord | None = None
    preparation: list[Annotated[float, Field(ge=0, lt=0.5)]] = []
    preparation_stderr: list[NonNegativeFloat] = []
    faulty_pulses: list[NonNegativeInt] = []
    clouds: list[Clouds] = []
    effects: list[QubitEffects] = []
    crosstalk: CrosstalkRecord | None = None
    gates: GateModelRecord | None = None
