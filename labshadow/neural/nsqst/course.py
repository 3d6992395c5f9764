"""What every fit of a network does around its training: checkpoints, Ctrl-C, the verdict and the record."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field, replace
from typing import Any, Generic, TypeVar

import numpy as np
import torch

from labshadow._files import PathLike
from labshadow.caveats import Caveat, issue
from labshadow.data.dataset import Dataset
from labshadow.estimators.tomography.fitted import Verdict
from labshadow.neural.nsqst.network import Architecture, WaveFunction
from labshadow.neural.nsqst.state import NeuralState
from labshadow.neural.nsqst.training import FitOptions, FitRecord, ModelSelector

Options = TypeVar("Options", bound=FitOptions)


@dataclass(eq=False)
class Course(ABC, Generic[Options]):
    """One fit, for checked arguments."""

    data: Dataset
    shape: Architecture
    options: Options
    device: torch.device
    seed: int
    checkpoint: PathLike | None = None
    notes: list[Caveat] = field(default_factory=list, init=False)
    selector: ModelSelector = field(init=False)

    def __post_init__(self) -> None:
        self.rng = np.random.default_rng(self.seed)

    @abstractmethod
    def _train(self) -> None: ...

    @abstractmethod
    def _best(self, *, interrupted: bool) -> NeuralState | None:
        """The best model so far, if there is one."""

    @abstractmethod
    def _judge(self, state: NeuralState) -> Verdict: ...

    def result(self) -> NeuralState:
        """Train, judge and warn. Ctrl-C ends only the training."""
        try:
            self._train()
            state = self._best(interrupted=False)
            assert state is not None
        except KeyboardInterrupt:
            if (state := self._best(interrupted=True)) is None:
                raise
            text = "The fit was interrupted. This is its best model so far."
            self.notes.append(Caveat("not-converged", text))
        held_out, doubts = self._judge(state)
        state = replace(state, record=state.record.judged(self.data, held_out, *self.notes, *doubts))
        self._save(state)
        issue(*state.notes)
        return state

    def _save(self, state: NeuralState | None = None) -> None:
        """Write the result to the checkpoint, or else the best model so far."""
        if self.checkpoint is not None and (state := state or self._best(interrupted=True)):
            state.save(self.checkpoint, overwrite=True)

    def _state(self, network: WaveFunction, data: Dataset | None, **fields: Any) -> NeuralState:
        fields = {"history": self.selector.history, "kept": self.selector.kept, "seed": self.seed, **fields}
        record = FitRecord(architecture=network.shape, options=self.options.model_dump(), **fields)
        return NeuralState(network, record, data)
