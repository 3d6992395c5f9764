"""Gradient descent that keeps the best model on validation data, whatever ends it."""

import copy
import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, Literal, TypeVar

import numpy as np
import torch
from pydantic import BaseModel, ConfigDict, Field, ValidationError
from torch import Tensor

from labshadow._arrays import Floats
from labshadow._progress import track
from labshadow.errors import InputError
from labshadow.neural.nsqst.network import WaveFunction

#: Steps between two looks at the validation data.
CHECK_EVERY = 10
_WARM_UP_STEPS = 10

#: From the step number, a scalar to maximise.
Objective = Callable[[int], Tensor]
Record = TypeVar("Record", bound=BaseModel)


class Options(BaseModel):
    """Training options that NSQST and NNQST share. `fit_nsqst` describes them."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    steps: int = Field(default=400, ge=1)
    learning_rate: float = Field(default=0.01, gt=0, le=1)
    patience: int = Field(default=100, ge=1)
    restarts: int = Field(default=2, ge=0, le=10)
    holdout: float = Field(default=0.2, gt=0, lt=1)


class ShadowOptions(Options):
    """The further options of NSQST."""

    overlaps: Literal["auto", "exact", "sampled", "sparse"] = "auto"
    start: Literal["spectral", "random"] = "spectral"
    samples: int = Field(default=5000, ge=1, le=2**15)
    fresh_every: int = Field(default=20, ge=1)


class Check(BaseModel):
    """One look at the validation data. Both scores are fidelities in NSQST, log-likelihoods in NNQST."""

    attempt: int
    step: int
    training: float
    validation: float
    validation_stderr: float


def validated(kind: type[Record], values: dict[str, Any]) -> Record:
    """A record from a user's keywords, or an error that names the wrong one."""
    try:
        return kind(**values)
    except ValidationError as error:
        first = error.errors()[0]
        if first["type"] == "extra_forbidden":
            known = ", ".join(kind.model_fields)
            raise InputError(f"There is no option {first['loc'][0]}. Options: {known}.") from None
        name = f"{first['loc'][0]}={first['input']!r}" if first["loc"] else "The network's shape"
        raise InputError(f"{name} is not valid: {first['msg'].removeprefix('Value error, ')}.") from None


def as_device(device: Any) -> torch.device:
    """A torch device that exists and can compute."""
    try:
        torch.zeros(1, device=device).cpu()
        return torch.device(device)
    except (RuntimeError, AssertionError, TypeError, ImportError) as error:
        reason = str(error).splitlines()[0]
        raise InputError(f'torch cannot use the device {device!r} ({reason}). Try device="cpu".') from None


def ascend(
    network: WaveFunction,
    objective: Objective,
    steps: int,
    learning_rate: float,
    label: str,
    stop: Callable[[int, float], bool] | None = None,
) -> None:
    """Adam with a warm-up and a cosine decay. `stop(step, objective)` is asked every few steps."""
    parameters = [parameter for parameter in network.parameters() if parameter.requires_grad]
    # A short memory lets the probability of impossible strings keep falling as its gradient fades.
    fused = network.device.type in ("cpu", "cuda")
    optimiser = torch.optim.Adam(parameters, learning_rate, betas=(0.9, 0.95), fused=fused)
    with torch.enable_grad():
        for step in track(range(steps + 1), label, steps + 1):
            value = objective(step)
            due = step % CHECK_EVERY == 0 or step == steps
            if not value.isfinite() or (stop is not None and due and stop(step, value.item())):
                return
            if step < steps:
                decay = (1 + math.cos(math.pi * step / steps)) / 2
                optimiser.param_groups[0]["lr"] = learning_rate * decay * min(1, (step + 1) / _WARM_UP_STEPS)
                optimiser.zero_grad()
                (-value).backward()
                torch.nn.utils.clip_grad_norm_(parameters, 1.0)
                optimiser.step()


@dataclass(eq=False)
class Keeper:
    """Holds the model to return, over all attempts.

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
        self, network: WaveFunction, objective: Objective, steps: int, learning_rate: float, patience: float
    ) -> None:
        """One attempt. It ends once `patience` steps have brought no progress on its own best."""
        attempt = self.history[-1].attempt + 1 if self.history else 0
        own_peak: Floats | None = None
        progressed = 0

        def stop(step: int, training: float) -> bool:
            nonlocal own_peak, progressed
            scores = self.score(network)
            stderr = float(scores.std() / len(scores) ** 0.5)
            mean = float(scores.mean())
            check = Check(
                attempt=attempt, step=step, training=training, validation=mean, validation_stderr=stderr
            )
            self.history.append(check)
            if own_peak is None or len(own_peak) != len(scores) or self._rivals(scores, own_peak):
                own_peak, progressed = _higher(scores, own_peak), step
            self.offer(network, scores, len(self.history) - 1)
            return step - progressed >= patience

        ascend(network, objective, steps, learning_rate, f"Attempt {attempt + 1}", stop)

    def offer(self, network: WaveFunction, scores: Floats, check: int | None = None) -> None:
        """Keep a copy of this model if its scores rival the best."""
        if self.network is not None and self.peak is not None and len(self.peak) != len(scores):
            self.peak = self.score(self.network)  # the validation data have grown
        if np.isfinite(scores).all() and (self.peak is None or self._rivals(scores, self.peak)):
            self.network, self.kept, self.peak = copy.deepcopy(network), check, _higher(scores, self.peak)
            self.on_keep()

    def _rivals(self, scores: Floats, peak: Floats) -> bool:
        difference = scores - peak
        return bool(difference.mean() > -self.margin * difference.std() / len(difference) ** 0.5)


def _higher(scores: Floats, peak: Floats | None) -> Floats:
    return scores if peak is None or len(peak) != len(scores) or scores.mean() > peak.mean() else peak
