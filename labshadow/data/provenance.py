"""Where a dataset came from."""

from typing import Annotated, Any

from pydantic import AwareDatetime, BaseModel, ConfigDict, Field, NonNegativeInt, PositiveInt

from labshadow.calibration.gate_model import LayeredCircuit


class Pilot(BaseModel):
    """The first `settings` of a run, whose outcomes chose the `further_shots` that it was to take.

    `shares` is the weight of the pilot in an estimate, as it was worked out without each of its folds.
    """

    model_config = ConfigDict(frozen=True)
    settings: PositiveInt
    further_shots: PositiveInt
    #: The precision that was asked, and a hash of each observable that it was asked for.
    precision: float
    goal: int
    more_goals: tuple[int, ...] = ()
    shares: tuple[Annotated[float, Field(ge=0, le=1)], ...] = Field(min_length=4, max_length=4)


class Provenance(BaseModel):
    """What is known of the circuit, schedule and device. `notes` holds warnings and conventions applied."""

    model_config = ConfigDict(frozen=True)
    name: str | None = None
    circuit: str | None = None
    circuit_sha256: str | None = None
    #: The wire on which each qubit ends, if transpiling only reordered them.
    permutation: tuple[int, ...] | None = None
    schedule: dict[str, Any] | None = None
    backend: str | None = None
    #: A simulator's `route`, and for a tensor train its `bond` and `truncation`.
    simulation: dict[str, Any] | None = None
    physical_qubits: tuple[int, ...] | None = None
    seed: int | None = None
    time: AwareDatetime | None = None
    job_ids: tuple[str, ...] = ()
    #: The shots of each job or merged run, in the order of the data. Empty if that is not known.
    job_shots: tuple[PositiveInt, ...] = ()
    pilot: Pilot | None = None
    #: Whether each setting of a fixed design has an uncorrected twirl of its own, which makes it a sampling unit.
    twirled: bool = False
    #: In a folded series, how many gates the point's circuit had to fold.
    foldable_gates: int | None = None
    #: The qubits that gates join to the measured ones but that are not measured, if the circuit is known.
    partners: int | None = None
    #: The columns of the heralds that each of the circuit's classical registers owns, from its lowest bit.
    registers: dict[str, list[NonNegativeInt]] | None = None
    #: The circuit as it was sent, if its layers were twirled so that their noise can be removed.
    layered: LayeredCircuit | None = None
    #: For settings in blocks, the error of a gate between each qubit and the next. Empty if gates are ideal.
    gate_errors: tuple[float, ...] | None = None
    #: After post-selection: the share of the shots that was kept, with its standard error, and any qubits' outcomes.
    kept: tuple[float, float] | None = None
    condition: dict[NonNegativeInt, Annotated[int, Field(ge=0, le=1)]] | None = None
    versions: dict[str, str] = {}
    notes: tuple[str, ...] = ()

    @property
    def schedule_seed(self) -> int | None:
        """The seed that drew the settings."""
        own: int | None = (self.schedule or {}).get("seed")
        return self.seed if own is None else own

    def wires_for(self, device: str | None, width: int) -> tuple[int, ...] | None:
        """The wires that were read, if this is their device. They name its qubits where its adapter does not."""
        qubits = (self.schedule or {}).get("qubits") or range(width)
        if not device or device != self.backend or len(qubits) != width or self.permutation:
            return None
        return tuple(qubits)

    def noting(self, *notes: str) -> "Provenance":
        """A copy with more notes."""
        return self.model_copy(update={"notes": tuple(dict.fromkeys(self.notes + notes))})
