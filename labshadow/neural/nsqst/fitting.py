"""The course of an NSQST fit: pre-training, a start, descent on the shadows, and restarts."""

import copy
import math
from collections.abc import Callable
from typing import Any

import numpy as np
from torch import Tensor

from labshadow._arrays import Complexes, Words
from labshadow.algebra.tensor_trains.mps import MPS
from labshadow.caveats import Caveat
from labshadow.data.dataset import Dataset
from labshadow.estimators.tomography.fitted import fingerprint
from labshadow.estimators.tomography.splits import LocalSplit
from labshadow.estimators.tomography.train_fit import MAX_BOND
from labshadow.estimators.tomography.train_search import TrainSearch
from labshadow.estimators.tomography.verdict import Verdict
from labshadow.neural.nsqst import overlaps as nsqst_overlaps
from labshadow.neural.nsqst.course import Course
from labshadow.neural.nsqst.likelihood import BasisLikelihood
from labshadow.neural.nsqst.network import WaveFunction, all_strings
from labshadow.neural.nsqst.shadows import DENSE_QUBITS, MATRIX_STRINGS, Shadows
from labshadow.neural.nsqst.split import ShadowSplit
from labshadow.neural.nsqst.start import Start, imitate, phase_start, searchable, spectral_start
from labshadow.neural.nsqst.state import NeuralState, known_amplitudes
from labshadow.neural.nsqst.training import ModelSelector, Objective, ShadowFitOptions
from labshadow.neural.nsqst.verdict import judge_by_shadows
from labshadow.states.train_overlaps import as_train

_BATCH_SHADOWS = 2048
#: After a start, the learning rate is this much lower: the model only needs fine-tuning.
_FINE_TUNING = 0.1
#: A model this far below its start in training fidelity, and below it in validation, has stalled.
_STALLED = 0.02
#: Without a start, an entropy bonus keeps every branch alive. It fades over this share of the steps.
_ENTROPY_BONUS, _COOLING = 0.5, 0.7


class ShadowFit(Course[ShadowFitOptions]):
    """`selector` holds the best model at every moment, and `network` the one in training.

    `pretraining` that is `only_z` fixes p(s). Other pre-training gives a tensor train to start from.
    """

    def __init__(
        self, *course: Any, pretraining: Dataset | None, only_z: bool, fresh: Callable[[int], Dataset] | None
    ) -> None:
        super().__init__(*course)
        self.pretraining, self.only_z, self.fresh = pretraining, only_z, fresh
        self.split = ShadowSplit(self.data, self.options.holdout, self.rng)
        self.selector = ModelSelector(lambda network: self.split.validation.scores(*self._probe(network)))
        self.selector.on_keep = self._save
        self._pretrained: WaveFunction | None = None
        self._tensors: MPS | None = None
        self.network = self._new_network()

    def _best(self, *, interrupted: bool) -> NeuralState:
        used = self.split.fingerprints + ([] if self.pretraining is None else [fingerprint(self.pretraining)])
        network = self.selector.network or self.network
        return self._state(network, self.split.data, method="nsqst", interrupted=interrupted, fitted_on=used)

    def _judge(self, state: NeuralState) -> Verdict:
        return judge_by_shadows(
            state.network, self.split.test, self.split.data, diagnose=not state.record.interrupted
        )

    def _start_from_train(self, shots: Dataset) -> None:
        """Begin at the likeliest tensor train for some local shots."""
        search = TrainSearch(LocalSplit.of(shots, self.options.holdout, self.rng, tested=False), self.rng)
        self._tensors = as_train(search.finished(search.run(MAX_BOND, 1)), range(shots.num_qubits))
        self.network = self._new_network()

    def _pretrain(self, shots: Dataset) -> None:
        """Learn p(s) from computational-basis shots, and fix it."""
        likelihood = BasisLikelihood.of_readout(shots)
        training, validation = likelihood.split(self.options.holdout / 2, self.rng)
        selector, options = likelihood.selector(validation), self.options
        objective = likelihood.objective(self.network, training, self.rng)
        selector.train(self.network, objective, options.steps, options.learning_rate, options.patience)
        self.network = self._pretrained = selector.network or self.network
        self._pretrained.freeze_probabilities()
        if options.overlaps == "exact":
            strings = all_strings(self.shape.num_qubits)
            self._support = strings, np.abs(self._pretrained.amplitudes(strings))
        else:
            self._support = nsqst_overlaps.sparse_support(self._pretrained, options.samples, self.rng)

    def _train(self) -> None:
        """Up to 1 + `restarts` attempts. With a start, they end as soon as the model has matched it."""
        if self.pretraining is not None:
            (self._pretrain if self.only_z else self._start_from_train)(self.pretraining)
        options, attempts, fresh = self.options, 1 + self.options.restarts, self.fresh
        if fresh is not None:
            # All shadows are drawn in this attempt, which never stops early, so their number is known.
            self.network, attempts = self._new_network(), attempts - 1
            self.selector.train(
                self.network, self._drawing(fresh), options.steps, options.learning_rate, math.inf
            )
        start = self._start() if attempts and self._tensors is None else None
        if start is not None and start.train is not None:
            self._tensors = start.train
        if self._tensors is not None:
            self._refine_train()
            return
        for attempt in range(attempts):
            self.network = self._new_network()
            if start is None:
                rate, patience = options.learning_rate, options.patience + _COOLING * options.steps
            else:
                imitate(self.network, start, options.steps * 2**attempt, options.learning_rate, self.rng)
                rate, patience = options.learning_rate * _FINE_TUNING, options.patience
            objective = self._objective(started=start is not None)
            self.selector.train(self.network, objective, options.steps, rate, patience)
            if start is not None and not self._stalled(start):
                return
        if start is not None:
            text = "The network fell short of its own starting vector. Raise steps or width."
            self.notes.append(Caveat("not-converged", text))

    def _refine_train(self) -> None:
        """Past the size at which a state's overlap with each shadow can be summed, the train is the result."""
        self.network, options = self._new_network(), self.options
        if self.shape.num_qubits <= DENSE_QUBITS:
            rate = options.learning_rate * _FINE_TUNING
            self.selector.train(
                self.network, self._objective(started=True), options.steps, rate, options.patience
            )

    def _probe(self, network: WaveFunction) -> tuple[Words, Complexes]:
        """The amplitudes by which models are compared. Pre-training fixes where they matter."""
        if self._pretrained is None:
            return known_amplitudes(network, rough=True)
        return self._support[0], network.amplitudes(self._support[0])

    def _new_network(self) -> WaveFunction:
        seed = int(self.rng.integers(2**62))
        if self._tensors is not None:
            return WaveFunction.on_train(self.shape, self._tensors, seed).to(self.device)
        network = WaveFunction(self.shape, seed).to(self.device)
        if self._pretrained is None:
            return network
        resumed = copy.deepcopy(self._pretrained)
        resumed.phase_body = network.phase_body
        return resumed

    def _start(self) -> Start | None:
        if self.options.start == "random":
            return None
        if self._pretrained is not None:
            return phase_start(self.split.training, *self._support)
        if searchable(self.split.training):
            return spectral_start(self.split.training, self.split.validation)
        return None

    def _stalled(self, start: Start) -> bool:
        if self.selector.network is None:
            return True
        model = self._probe(self.selector.network)
        training, validation = (
            shadows.scores(start.strings, start.vector).mean() - shadows.scores(*model).mean()
            for shadows in (self.split.training, self.split.validation)
        )
        return bool(training > _STALLED and validation > _STALLED)

    def _objective(self, *, started: bool, growing: bool = False) -> Objective:
        network, options = self.network, self.options

        def temperature(step: int) -> float:
            return 0.0 if started else _ENTROPY_BONUS * max(0.0, 1 - step / (_COOLING * options.steps))

        if options.overlaps == "sampled" and self._tensors is None:
            baseline = 0.0

            def sampled(step: int) -> Tensor:
                nonlocal baseline
                value = nsqst_overlaps.sampled_fidelity(
                    network, self._batch(), options.samples, self.rng, baseline, temperature(step)
                )
                baseline += (min(max(value.item(), 0), 1) - baseline) / 5
                return value

            return sampled
        sparse = options.overlaps == "sparse"
        strings = self._support[0] if sparse else all_strings(self.shape.num_qubits)
        batched = growing or (self._tensors is not None and len(strings) > MATRIX_STRINGS)
        fixed = None if batched else self.split.training.operator(strings)

        def summed(step: int) -> Tensor:
            rho = fixed or self._batch().operator(strings, reused=False)
            if sparse:
                return nsqst_overlaps.sparse_fidelity(network, *self._support, rho)
            return nsqst_overlaps.exact_fidelity(network, rho, temperature(step))

        return summed

    def _batch(self) -> Shadows:
        shadows = self.split.training
        if len(shadows) <= _BATCH_SHADOWS:
            return shadows
        return shadows.select(self.rng.integers(len(shadows), size=_BATCH_SHADOWS))

    def _drawing(self, fresh: Callable[[int], Dataset]) -> Objective:
        objective, failed = self._objective(started=False, growing=True), False

        def drawing(step: int) -> Tensor:
            nonlocal failed
            index, due = divmod(step, self.options.fresh_every)
            if due == 0 and step < self.options.steps and not failed:
                try:
                    self.split.draw(fresh, index)
                except Exception as error:  # whatever failed, the shadows already paid for are kept
                    if index == 0:
                        raise
                    failed = True
                    text = f"Fresh batch {index} failed, and the fit went on without more: {error}"
                    self.notes.append(Caveat("incomplete-run", text))
            return objective(step)

        return drawing
