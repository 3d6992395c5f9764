"""The manifest of a run directory. docs/formats.md describes it."""

from typing import Annotated, Any, Literal

from pydantic import (
    AwareDatetime,
    BaseModel,
    ConfigDict,
    Field,
    FiniteFloat,
    NonNegativeInt,
    PositiveFloat,
    PositiveInt,
    StrictInt,
)

from labshadow.calibration.gate_model import GateModelRecord, Layer
from labshadow.calibration.records import CalibrationRecord
from labshadow.data.provenance import Pilot, Provenance

DETECTOR_VERSION, GOALS_VERSION = 5, 6
CoordinateLists = Annotated[dict[str, list[StrictInt] | list[FiniteFloat] | list[str]], Field(min_length=1)]


class Ensemble(BaseModel):
    """What all settings of a run have in common. Further fields are the ensemble's own `record`."""

    model_config = ConfigDict(extra="allow")
    kind: str
    num_qubits: PositiveInt
    width: PositiveInt


class Job(BaseModel):
    """One job of a chunk. The tag is on disk before the job is sent, and a `twin` is one that was not wanted.

    Nothing with this tag is sent again until `not_before`. The other fields are those of `JobStatus`.
    """

    tag: str
    id: str | None = None
    state: Literal["sending", "accepted", "done", "failed", "cancelled", "lost"] = "sending"
    time: AwareDatetime
    message: str | None = None
    not_before: AwareDatetime | None = None
    ran: AwareDatetime | None = None
    seconds: float | None = None
    max_seconds: float | None = None
    running: bool = False
    temporary: bool = False
    overran: bool = False
    twin: bool = False
    #: Its id is the user's word, which may be put right until its shots arrive.
    adopted: bool = False


class Chunk(BaseModel):
    """Some consecutive settings. `sha256` is set once their shots have arrived, from the last of `jobs`.

    `qpu_seconds` and `cost` are estimates for one job. An `unsettled` chunk may still have a live twin.
    """

    index: NonNegativeInt
    settings: PositiveInt
    shots: NonNegativeInt
    settings_sha256: str
    sha256: str | None = None
    time: AwareDatetime | None = None
    calibration: NonNegativeInt | None = None
    jobs: list[Job] = []
    qpu_seconds: float | None = None
    cost: float | None = None
    unsettled: bool = False
    #: How often a priced backend without a queue was asked for it.
    attempts: NonNegativeInt = 0
    #: In a run to a precision, 0 for the pilot and then the number of each addition.
    stage: NonNegativeInt = 0
    #: The points of a series that it holds, in order, if not all.
    hand: Annotated[list[NonNegativeInt], Field(min_length=1)] | None = None
    #: How many settings each of its points has in earlier chunks, where that is recorded.
    first: NonNegativeInt | None = None


class GateRequest(BaseModel):
    """How a run learns the noise of some `layers`, unless a model is `given`. Bit j of its shots is `qubits[j]`.

    Each of a layer's `depths` takes so many `rows` of `shots`, and the readout has rows of its own. The run's `jobs`
    share them out.
    """

    qubits: tuple[NonNegativeInt, ...]
    layers: tuple[Layer, ...]
    depths: list[list[PositiveInt]]
    rows: PositiveInt
    shots: PositiveInt
    readout_rows: PositiveInt
    readout_shots: PositiveInt
    jobs: PositiveInt = 1
    given: GateModelRecord | None = None

    @property
    def total_shots(self) -> int:
        """Those of all jobs together."""
        return sum(map(len, self.depths)) * self.rows * self.shots + self.readout_rows * self.readout_shots


class CalibrationRequest(BaseModel):
    """How a run calibrates: in each chunk, or if `shared` in jobs of its own.

    Each calibration circuit has `shots_each` shots, by default as many as a setting. Without `rows`, it prepares
    `CalibrationPlan.patterns`. The other fields are those of a `RowLayout` and of the plan.
    """

    shots: PositiveInt
    groups: list[list[int]] = []
    damping: bool = False
    shots_each: PositiveInt | None = None
    shared: bool = False
    period: PositiveInt = 1
    rows: PositiveInt | None = None
    pulse_rows: NonNegativeInt = 0
    effects: bool = False
    #: Whether the run twirls its readout, and so must its detector tomography.
    twirled: bool = False
    crosstalk: bool = False
    preparation: bool = False
    gates: GateRequest | None = None


class Point(BaseModel):
    """One circuit of a series: its measured `wires`, its folding factor, and what differs from the run's provenance."""

    wires: list[NonNegativeInt]
    fold: PositiveInt | PositiveFloat = 1
    provenance: dict[str, Any]


class Stage(BaseModel):
    """How the chunks that were added after a pilot are measured."""

    shots: PositiveInt
    calibration: CalibrationRequest | None


class Goal(BaseModel):
    """The `precision` that is wanted for a sum of `terms`, and any `shots` per setting that the user fixed."""

    terms: dict[str, FiniteFloat] = Field(min_length=1)
    #: Further sums, and for each point the numbers of those that it is asked, if not all. `terms` is number 0.
    more_terms: list[dict[str, FiniteFloat]] = []
    asked: list[list[NonNegativeInt]] = []
    #: Whether further shots are taken only if the budget pays for all of them.
    whole: bool = False
    #: The calibration that further shots get if that is cheaper than making do with the one that was given.
    renewal: CalibrationRequest | None = None
    precision: PositiveFloat
    shots: PositiveInt | None = None
    #: The least shots per prepared state in each calibration.
    calibration_shots: PositiveInt = 1
    stages: list[Stage] = []
    #: Whether the precision is that of the value with gate noise removed.
    mitigate: bool = False
    #: The note on why the last stage stops short, which the next one withdraws.
    shortfall: str | None = None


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
    terms: dict[str, Any] | None = None
    max_qpu_seconds: float | None = None
    max_cost: float | None = None
    #: The entry point or `module:factory` by which the user named the backend.
    given_name: str | None = None
    #: For a series. Each chunk holds equally many settings of each of its points, one point after another.
    points: list[Point] = []
    #: The number of qubits that any point reads, and that are calibrated.
    readout_width: PositiveInt | None = None
    goal: Goal | None = None
    #: If the backend twirls gates: the twirls of each setting, and how often each of the schedule's settings is listed.
    twirls: PositiveInt | None = None
    repeats: PositiveInt = 1
    #: Whether the backend answers with signals in place of bits.
    analog: bool = False
    #: Whether its layers of gates are twirled, and whether labshadow does that, with a request for each twirl.
    layered: bool = False
    sends_twirls: bool = False

    def at_stage(self, stage: int) -> "Execution":
        """With the shots and the calibration of this stage."""
        if self.goal is None or not stage:
            return self
        return self.model_copy(update=dict(self.goal.stages[stage - 1]))


class Manifest(BaseModel):
    """manifest.json. Data that labshadow did not measure itself have no `execution`.

    A run has the lowest version that can describe it, so that only a release which would misread it refuses it:

    - 2 for a series, and 3 for a run to a precision;
    - 4 for partial folds, chunks that hold only some of the points, or settings without shots;
    - `DETECTOR_VERSION` for lost qubits, signals, post-selection on outcomes, measured effects, crosstalk and gates;
    - `GOALS_VERSION` for a run to a precision with several observables or points, or other parts of `Goal` that
      version 3 lacks.
    """

    format: Literal["labshadow-run"] = "labshadow-run"
    format_version: int = GOALS_VERSION
    #: The number of changes that have come from the journal.
    revision: NonNegativeInt = 0
    coordinates: CoordinateLists | None = None
    provenance: Provenance
    design: Literal["random", "fixed"]
    ensemble: Ensemble
    execution: Execution | None = None
    chunks: list[Chunk] = []
    calibrations: list[CalibrationRecord] = []
    #: The job of a shared calibration, and any more that it needs. Their indices follow those of their stage's chunks.
    readout: Chunk | None = None
    more_readout: list[Chunk] = []

    @property
    def readouts(self) -> list[Chunk]:
        """All jobs of a shared calibration."""
        return [] if self.readout is None else [self.readout, *self.more_readout]

    @property
    def tasks(self) -> list[Chunk]:
        """Everything that is measured, by index."""
        if self.readout is None:
            return self.chunks
        if self.readout.index == len(self.chunks):
            return self.chunks + self.readouts
        return sorted([*self.chunks, *self.readouts], key=lambda chunk: chunk.index)

    @property
    def num_points(self) -> int:
        """The number of points of a series; 1 for an ordinary run."""
        return max(len(self.execution.points), 1) if self.execution else 1

    def hand_of(self, chunk: Chunk) -> list[int]:
        """The points that a chunk holds."""
        return chunk.hand or list(range(self.num_points))

    def readouts_of(self, stage: int) -> list[Chunk]:
        """The jobs of one stage's shared calibration."""
        return [chunk for chunk in self.readouts if chunk.stage == stage]

    def is_readout(self, chunk: Chunk) -> bool:
        """Whether this is a job of a shared calibration."""
        return any(each.index == chunk.index for each in self.readouts)

    @property
    def falls_short(self) -> bool:
        """Whether the run has a goal, and the chunks that would reach it are not all planned."""
        if self.execution is None or self.execution.goal is None:
            return False
        return self.provenance.pilot is None or max(self.missing_shots(self.pilots)) > 0

    @property
    def pilots(self) -> list[Pilot]:
        """Each point's pilot, once the further shots are sized."""
        if self.provenance.pilot is None or not (self.execution and self.execution.points):
            return [self.provenance.pilot] if self.provenance.pilot else []
        return [Pilot.model_validate(point.provenance["pilot"]) for point in self.execution.points]

    def planned(self, field: Literal["settings", "shots"], first_stage: int = 0) -> list[int]:
        """How many each point has in the chunks from some stage on."""
        found = [0] * self.num_points
        for chunk in self.chunks:
            for point in (hand := self.hand_of(chunk)) if chunk.stage >= first_stage else ():
                found[point] += getattr(chunk, field) // len(hand)
        return found

    def missing_shots(self, pilots: list[Pilot]) -> list[int]:
        """The further shots of each point that are not yet planned."""
        return [
            max(each.further_shots - taken, 0)
            for each, taken in zip(pilots, self.planned("shots", 1), strict=True)
        ]
