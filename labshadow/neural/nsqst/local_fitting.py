"""The course of a fit to local shots: a tensor train, then couplings of pairs, then the transformer."""

import copy
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch

from labshadow import limits
from labshadow.estimators.tomography.local_shots import LocalSplit
from labshadow.estimators.tomography.train_fit import MAX_BOND
from labshadow.estimators.tomography.train_search import TrainSearch
from labshadow.neural.nsqst.local_likelihood import LocalLikelihood
from labshadow.neural.nsqst.network import Architecture, WaveFunction
from labshadow.neural.nsqst.training import FitOptions, ModelSelector
from labshadow.states.tensor_train import TensorTrainState
from labshadow.states.tensor_train_fits import pruned
from labshadow.states.train_overlaps import as_train

_BATCH_SHOTS = 256
#: From a product state, the likelihood is blurred this much at first, and sharpens over this share of the steps.
_FIRST_BLUR, _SHARPENING = 0.5, 0.5
#: The transformer's learning rate, as a share of the couplings'.
_FINE_TUNING = 0.3
#: The network must validate better than the train by this many standard errors.
_CLEARLY = 2


@dataclass(eq=False)
class LocalFitting:
    """`network` is the best model so far, once there is one."""

    split: LocalSplit
    shape: Architecture
    options: FitOptions
    device: torch.device
    rng: np.random.Generator
    on_keep: Callable[[], object] = lambda: None

    def __post_init__(self) -> None:
        self.search = TrainSearch(self.split, self.rng)
        self.network: WaveFunction | None = None
        self.selector = ModelSelector(lambda network: self._validation.scores(network, self.search.blur))

    def run(self) -> None:
        """Past the size at which all amplitudes can be summed, the train is the result."""
        self.best = self.search.run(MAX_BOND, 1)
        self._keep(self._on_train(self.search.finished(self.best)))
        if self.shape.num_qubits > limits.MAX_NSQST_EXACT_QUBITS:
            return
        self._training, self._validation = map(LocalLikelihood, (self.split.training, self.split.validation))
        # The finished train has seen the validation shots, so the network starts from the one before.
        start = self._on_train(self.search.as_train(self.best.state))
        plain = self.selector.score(start)
        self._descend(start, transformer=False, blur=0.0)
        if max(self.best.bonds, default=1) > 1:
            # What a small bond cannot hold has bent the train, so the couplings may do better without it.
            product = self.search.as_train(pruned(self.best.state, 1.0))
            self._descend(self._on_train(product), transformer=False, blur=_FIRST_BLUR)
        assert self.selector.network is not None
        self._descend(copy.deepcopy(self.selector.network), transformer=True, blur=0.0)
        gains = self.selector.score(self.selector.network) - plain
        if gains.mean() > _CLEARLY * gains.std() / len(gains) ** 0.5 + 1e-9:
            self._keep(self.selector.network)

    def _keep(self, network: WaveFunction) -> None:
        self.network = network
        self.on_keep()

    def _on_train(self, train: TensorTrainState) -> WaveFunction:
        tensors = as_train(train, range(train.num_qubits))
        return WaveFunction.on_train(self.shape, tensors, int(self.rng.integers(2**62))).to(self.device)

    def _descend(self, network: WaveFunction, *, transformer: bool, blur: float) -> None:
        options, sharp = self.options, _SHARPENING * self.options.steps

        def likelihood(step: int) -> torch.Tensor:
            shots = self.rng.integers(self._training.num_shots, size=_BATCH_SHOTS)
            return self._training.mean(
                network, shots, self.search.blur + blur * max(0.0, 1 - step / sharp) ** 2
            )

        network.train_transformer(transformer)
        rate = options.learning_rate * (2 if blur else _FINE_TUNING)
        self.selector.train(network, likelihood, options.steps, rate, options.patience + sharp * bool(blur))
