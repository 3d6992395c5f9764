"""The manifest of a run directory. docs/formats.md describes it."""

from typing import Any, Literal

from pydantic import AwareDatetime, BaseModel, NonNegativeInt, PositiveInt

from labshadow.calibration.records import CalibrationRecord
from labshadow.data.provenance import Provenance


class BranchesRecord(BaseModel):
    """One qubit's `Branches`, with each complex number as [real, imaginary]."""

    probabilities: list[float]
    bras: list[list[list[tuple[float, float]]]]
    labels: list[list[NonNegativeInt]]


class Ensemble(BaseModel):
    """What all settings of a run have in common."""

    kind: Literal["pauli", "unitary", "povm", "clifford"]
    num_qubits: PositiveInt
    width: PositiveInt
    probabilities: list[tuple[float, float, float]] | None = None
    ghz: bool = False
    branches: list[BranchesRecord] | None = None


class Job(BaseModel):
    """One attempt to have a service run a chunk. The tag is on disk before the job is sent."""

    tag: str
    id: str | None = None
    state: Literal["sending", "accepted", "done", "failed", "cancelled", "lost"] = "sending"
    time: AwareDatetime
    message: str | None = None


class Chunk(BaseModel):
    """Some consecutive settings. `sha256` is set once their shots have arrived."""

    index: NonNegativeInt
    settings: PositiveInt
    shots: NonNegativeInt
    settings_sha256: str
    sha256: str | None = None
    time: AwareDatetime | None = None
    calibration: NonNegativeInt | None = None
    jobs: list[Job] = []


class CalibrationRequest(BaseModel):
    """How each chunk calibrates."""

    shots: PositiveInt
    groups: list[list[int]] = []
    damping: bool = False


class Execution(BaseModel):
    """What is needed to finish a run. `options` is None for a backend that only its owner can rebuild."""

    id: str
    backend: str
    options: dict[str, Any] | None
    circuit_format: Literal["qpy", "stim"]
    wires: list[NonNegativeInt]
    shots: PositiveInt
    seed: NonNegativeInt
    calibration: CalibrationRequest | None = None
    #: What simulated shots are drawn from, if not `seed` itself.
    shot_seed: NonNegativeInt | None = None


class Manifest(BaseModel):
    """manifest.json. Data that labshadow did not measure itself have no `execution`."""

    format: Literal["labshadow-run"] = "labshadow-run"
    format_version: int = 1
    provenance: Provenance
    design: Literal["random", "fixed"]
    ensemble: Ensemble
    execution: Execution | None = None
    chunks: list[Chunk] = []
    calibrations: list[CalibrationRecord] = []
