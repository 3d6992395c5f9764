"""What is stored beside the weights of a neural state."""

from typing import Literal

from pydantic import Field, model_validator

from labshadow.estimators.tomography.fitted import JudgedRecord
from labshadow.neural.nsqst.network import Architecture
from labshadow.neural.nsqst.training import Check


class FitRecord(JudgedRecord):
    """All that is saved beside the weights. `kept` is the index in `history` of the returned model."""

    format: Literal["labshadow-neural-state"] = "labshadow-neural-state"
    format_version: int = 2
    method: Literal["nsqst", "nnqst"]
    architecture: Architecture
    options: dict[str, int | float | str | bool]
    history: list[Check] = Field(default_factory=list)
    kept: int | None = None
    interrupted: bool = False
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
