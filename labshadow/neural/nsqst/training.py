"""Gradient descent that keeps the best model on validation data, whatever ends it, and the record of a fit."""

import copy
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Literal

import numpy as np
import torch
from pydantic import BaseModel, ConfigDict, Field, model_validator
from torch import Tensor

from labshadow._arrays import Floats
from labshadow._progress import track
from labshadow.estimators.tomography.fitted import JudgedRecord
from labshadow.neural.nsqst.network import Architecture, WaveFunction
from labshadow.neural.optimiser import ScheduledAdam

#: Steps between two evaluations on the validation data.
CHECK_EVERY = 10
_WARM_UP_STEPS = 10

#: From the step number, a scalar to maximise.
Objective = Callable[[int], Tensor]


class FitOptions(BaseModel):
    """Training options that NSQST and NNQST share. `fit_nsqst` describes them."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    steps: int = Field(default=400, ge=1)
    learning_rate: float = Field(default=0.01, gt=0, le=1)
    patience: int = Field(default=100, ge=1)
    restarts: int = Field(default=2, ge=0, le=10)
    holdout: float = Field(default=0.2, gt=0, lt=1)


class ShadowFitOptions(FitOptions):
    """The further options of NSQST."""

    overlaps: Literal["auto", "exact", "sampled", "sparse"] = "auto"
    start: Literal["spectral", "random"] = "spectral"
    samples: int = Field(default=5000, ge=1, le=2**15)
    fresh_every: int = Field(default=20, ge=1)


class Check(BaseModel):
    """One evaluation on the validation data. Scores are fidelities for Cliffords, else log-likelihoods."""

    attempt: int
    step: int
    training: float
    validation: float
    validation_stderr: float


def ascend(
    network: WaveFunction,
    objective: Objective,
    steps: int,
    learning_rate: float,
    label: str,
    stop: Callable[[int, float], bool] | None = None,
) -> None:
    """Maximise the objective. `stop(step, objective)` is asked every few steps."""
    # A short memory lets the probability of impossible strings keep falling as its gradient fades.
    optimiser = ScheduledAdam(network.parameters(), learning_rate, steps, warm_up=_WARM_UP_STEPS, memory=0.95)
    with torch.enable_grad():
        for step in track(range(steps + 1), label, steps + 1):
            value = objective(step)
            due = step % CHECK_EVERY == 0 or step == steps
            if not value.isfinite() or (stop is not None and due and stop(step, value.item())):
                return
            if step < steps:
                optimiser.descend(-value)


@dataclass(eq=False)
class ModelSelector:
    """Early stopping: holds the model that has done best on the validation data, over all attempts.

    `score` gives one number per independent validation unit, higher being better. A model is kept unless
    it falls short of the best so far by more than `margin` standard errors of their paired difference.
    """

    score: Callable[[WaveFunction], Floats]
    margin: float = 0.0
    on_keep: Callable[[], object] = lambda: None
    network: WaveFunction | None = None
    history: list[Check] = field(default_factory=list)
    kept: int | None = None
    peak: Floats | None = None

    def train(
        self, network: WaveFunction, goal: Objective, options: FitOptions, rate: float = 1, grace: float = 0
    ) -> None:
        """One attempt, at `rate` times the learning rate.

        It ends once the options' `patience`, and `grace` further steps, have brought no progress on its own best.
        """
        attempt = self.history[-1].attempt + 1 if self.history else 0
        own_peak: Floats | None = None
        progressed = 0

        def stop(step: int, training: float) -> bool:
            nonlocal own_peak, progressed
            scores = self.score(network)
            validation = {"validation": scores.mean(), "validation_stderr": scores.std() / len(scores) ** 0.5}
            self.history.append(Check(attempt=attempt, step=step, training=training, **validation))
            if own_peak is None or len(own_peak) != len(scores) or self._no_worse(scores, own_peak):
                own_peak, progressed = _higher(scores, own_peak), step
            self._offer(network, scores, len(self.history) - 1)
            return step - progressed >= options.patience + grace

        ascend(network, goal, options.steps, options.learning_rate * rate, f"Attempt {attempt + 1}", stop)

    def _offer(self, network: WaveFunction, scores: Floats, check: int) -> None:
        """Keep a copy of this model unless its scores are clearly worse than the best."""
        if self.network is not None and self.peak is not None and len(self.peak) != len(scores):
            self.peak = self.score(self.network)  # the validation data have grown
        if np.isfinite(scores).all() and (self.peak is None or self._no_worse(scores, self.peak)):
            self.network, self.kept, self.peak = copy.deepcopy(network), check, _higher(scores, self.peak)
            self.on_keep()

    def _no_worse(self, scores: Floats, peak: Floats) -> bool:
        difference = scores - peak
        return bool(difference.mean() > -self.margin * difference.std() / len(difference) ** 0.5)


def _higher(scores: Floats, peak: Floats | None) -> Floats:
    return scores if peak is None or len(peak) != len(scores) or scores.mean() > peak.mean() else peak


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
