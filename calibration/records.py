"""Calibrations as they are stored."""

from typing import Literal

from pydantic import AwareDatetime, BaseModel, ConfigDict, NonNegativeInt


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


class DampingRecord(BaseModel):
    """The fitted coefficients of a `CliffordDamping`, and their covariance."""

    coefficients: list[float]
    covariance: list[list[float]]
    model: str = "clifford"
    features: tuple[tuple[tuple[NonNegativeInt, ...], ...], ...] | None = None


class CalibrationRecord(BaseModel):
    """The JSON form of a `ReadoutCalibration`."""

    format: Literal["labshadow-calibration"] = "labshadow-calibration"
    format_version: int = 1
    origin: Origin
    groups: list[GroupRecord]
    correlated_pairs: list[tuple[int, int]] = []
    damping: DampingRecord | None = None
