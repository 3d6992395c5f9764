"""What is stored beside the weights of a neural state."""

from typing import Literal

from pydantic import BaseModel, ConfigDict, model_validator

from labshadow import __version__
from labshadow.estimators.tomography.fitted import HeldOut
from labshadow.neural.nsqst.network import Architecture
from labshadow.neural.nsqst.training import Check


class FitRecord(BaseModel):
    """All that is saved beside the weights. `kept` is the index in `history` of the returned model."""

    model_config = ConfigDict(frozen=True, ser_json_inf_nan="constants")

    format: Literal["labshadow-neural-state"] = "labshadow-neural-state"
    format_version: int = 2
    labshadow_version: str = __version__
    method: Literal["nsqst", "nnqst"]
    architecture: Architecture
    options: dict[str, int | float | str | bool]
    seed: int
    history: list[Check] = []
    kept: int | None = None
    held_out: HeldOut | None = None
    too_mixed: bool = False
    interrupted: bool = False
    notes: tuple[str, ...] = ()
    #: Fingerprints of the shadows that the fit used.
    fitted_on: tuple[str, ...] = ()
    #: Whether the shots were local, so that the history holds log-likelihoods.
    local: bool = False

    @property
    def by_fidelity(self) -> bool:
        """Whether the history holds fidelities."""
        return self.method == "nsqst" and not self.local

    @model_validator(mode="after")
    def _kept_is_in_history(self) -> "FitRecord":
        if self.kept is not None and not 0 <= self.kept < len(self.history):
            raise ValueError("kept is not an index into history")
        return self
