"""The course of an NSQST fit to Clifford shadows: pre-training, a start, descent, restarts and the verdict."""

import copy
import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from torch import Tensor

from labshadow import _text
from labshadow._arrays import Complexes, Ints, Words
from labshadow.algebra.tensor_trains.mps import MPS
from labshadow.caveats import Caveat, collected, distinct
from labshadow.data.dataset import Dataset
from labshadow.data.ordering import setting_order
from labshadow.errors import InputError
from labshadow.estimators.estimate import Estimate
from labshadow.estimators.fit_files import fingerprint
from labshadow.estimators.tomography.fitted import HeldOut, LocalSplit, Verdict, deal
from labshadow.estimators.tomography.train_fit import MAX_BOND, TrainSearch
from labshadow.neural.nsqst.course import Course
from labshadow.neural.nsqst.likelihood import BasisLikelihood
from labshadow.neural.nsqst.network import WaveFunction, all_strings
from labshadow.neural.nsqst.shadows import (
    DENSE_QUBITS,
    MATRIX_STRINGS,
    Shadows,
    as_shadows,
    exact_fidelity,
    sampled_fidelity,
    shadow_fidelity,
    sparse_fidelity,
    sparse_support,
)
from labshadow.neural.nsqst.start import (
    Start,
    imitate,
    leading_vector,
    phase_start,
    searchable,
    spectral_start,
)
from labshadow.neural.nsqst.state import NeuralState, known_amplitudes
from labshadow.neural.nsqst.training import ModelSelector, Objective, ShadowFitOptions
from labshadow.states.tensor_train import as_train
from labshadow.thresholds import CLEAR, GOOD_FIDELITY, LEAST_HELD_OUT, ROUGH_SETTINGS, STALLED, USEFUL_ERROR

_BATCH_SHADOWS = 2048
#: After a start, the learning rate is this much lower: the model only needs fine-tuning.
_FINE_TUNING = 0.1
#: Without a start, an entropy bonus keeps every branch alive. It fades over this share of the steps.
_ENTROPY_BONUS, _COOLING = 0.5, 0.7


class ShadowSplit:
    """`holdout` of the settings are set aside, half for validation and half for the test."""

    def __init__(self, data: Dataset, holdout: float, rng: np.random.Generator) -> None:
        training, validation, self.tested = deal(setting_order(data), holdout, rng)
        if len(validation) < LEAST_HELD_OUT:
            raise InputError(
                f"{data.num_settings} Clifford settings are too few to hold {holdout:.0%} out: validation and "
                f"test need {LEAST_HELD_OUT} each. Take at least {math.ceil(2 * LEAST_HELD_OUT / holdout)} "
                "settings, or raise holdout. More shots per setting do not help."
            )
        self._holdout, self._rng = holdout, rng
        self.data = self._last = data
        #: The first dataset, each fresh batch, and all of them together after each batch.
        self.fingerprints = [fingerprint(data)]
        self.training, self.validation = (Shadows.of(_part(data, each)) for each in (training, validation))

    @property
    def test(self) -> Dataset:
        """The settings that nothing was fitted to or chosen by."""
        return _part(self.data, self.tested)

    def draw(self, fresh: Callable[[int], Dataset], index: int) -> None:
        """Add a fresh batch. It is split like the rest, so the held-out error bar shrinks too."""
        batch = as_shadows(fresh(index))
        self._last.merge(batch)  # refuses a repeated draw, which would leak into the test
        training, validation, test = deal(setting_order(batch), self._holdout, self._rng)
        tested, merged = np.append(self.tested, self.data.num_settings + test), self.data.merge(batch)
        self.training = self.training.followed_by(Shadows.of(_part(batch, training)))
        if len(validation):
            self.validation = self.validation.followed_by(Shadows.of(_part(batch, validation)))
        self.data, self.tested, self._last = merged, tested, batch
        self.fingerprints += [fingerprint(batch), fingerprint(merged)]


def _part(data: Dataset, chosen: Ints) -> Dataset:
    """Some settings, in an order that does not depend on how they were stored."""
    part = data.select(np.sort(chosen))
    return part.select(setting_order(part))


@dataclass(eq=False, kw_only=True)
class ShadowFit(Course[ShadowFitOptions]):
    """`selector` holds the best model at every moment, and `network` the one in training.

    `pretraining` that is `only_z` fixes p(s). Other pre-training gives a tensor train to start from.
    """

    pretraining: Dataset | None
    only_z: bool
    fresh: Callable[[int], Dataset] | None

    def __post_init__(self) -> None:
        super().__post_init__()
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
        return _judge_by_shadows(state, self.split.test, self.split.data)

    def _start_from_train(self, shots: Dataset) -> None:
        """Begin at the likeliest tensor train for some local shots."""
        search = TrainSearch(LocalSplit.of(shots, self.options.holdout, self.rng, tested=False), self.rng)
        self._tensors = as_train(search.finished(search.run(MAX_BOND, 1)), range(shots.num_qubits))
        self.network = self._new_network()

    def _pretrain(self, shots: Dataset) -> None:
        """Learn p(s) from computational-basis shots, and fix it."""
        likelihood = BasisLikelihood.of_readout(shots)
        used, held = likelihood.split(self.options.holdout / 2, self.rng)
        selector, options = likelihood.selector(held), self.options
        objective = likelihood.objective(self.network, used, self.rng)
        selector.train(self.network, objective, options)
        self.network = self._pretrained = selector.network or self.network
        self._pretrained.freeze_probabilities()
        if options.overlaps == "exact":
            strings = all_strings(self.shape.num_qubits)
            self._support = strings, np.abs(self._pretrained.amplitudes(strings))
        else:
            self._support = sparse_support(self._pretrained, options.samples, self.rng)

    def _train(self) -> None:
        """Up to 1 + `restarts` attempts. With a start, they end as soon as the model has matched it."""
        if self.pretraining is not None:
            (self._pretrain if self.only_z else self._start_from_train)(self.pretraining)
        options, attempts, fresh = self.options, 1 + self.options.restarts, self.fresh
        if fresh is not None:
            # All shadows are drawn in this attempt, which never stops early, so their number is known.
            self.network, attempts = self._new_network(), attempts - 1
            self.selector.train(self.network, self._drawing(fresh), options, grace=math.inf)
        start = self._start() if attempts and self._tensors is None else None
        if start is not None and start.train is not None:
            self._tensors = start.train
        if self._tensors is not None:
            self.network = self._new_network()
            # Past the size at which a state's overlap with each shadow can be summed, the train is the result.
            if self.shape.num_qubits <= DENSE_QUBITS:
                self.selector.train(self.network, self._objective(started=True), options, _FINE_TUNING)
            return
        for attempt in range(attempts):
            self.network = self._new_network()
            if start is None:
                cooling = _COOLING * options.steps
                self.selector.train(self.network, self._objective(started=False), options, grace=cooling)
                continue
            imitate(self.network, start, options.steps * 2**attempt, options.learning_rate, self.rng)
            self.selector.train(self.network, self._objective(started=True), options, _FINE_TUNING)
            if not self._stalled(start):
                return
        if start is not None:
            text = "The network fell short of its own starting vector. Raise steps or width."
            self.notes.append(Caveat("not-converged", text))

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
        return bool(training > STALLED and validation > STALLED)

    def _objective(self, *, started: bool, growing: bool = False) -> Objective:
        network, options = self.network, self.options

        def temperature(step: int) -> float:
            return 0.0 if started else _ENTROPY_BONUS * max(0.0, 1 - step / (_COOLING * options.steps))

        if options.overlaps == "sampled" and self._tensors is None:
            baseline = 0.0

            def sampled(step: int) -> Tensor:
                nonlocal baseline
                batch, heat = self._batch(), temperature(step)
                value = sampled_fidelity(network, batch, options.samples, self.rng, baseline, heat)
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
                return sparse_fidelity(network, *self._support, rho)
            return exact_fidelity(network, rho, temperature(step))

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


def _judge_by_shadows(state: NeuralState, test: Dataset, everything: Dataset) -> Verdict:
    """The held-out fidelity from the `test` shadows. To say why it is low takes `everything`."""
    strings, vector = known_amplitudes(state.network)
    with collected():
        held = shadow_fidelity(test, strings, vector)
        ceiling = None if state.record.interrupted else _ceiling(everything, strings, vector)
    notes = distinct(held.notes)
    if test.num_settings < ROUGH_SETTINGS and not notes:
        text = (
            f"Only {test.num_settings} settings were held out for the test, so the interval of the held-out "
            "fidelity is rough. Take more shadows and call measured_fidelity."
        )
        notes += (Caveat("few-hits", text),)
    noise = "" if everything.calibrations else " Uncalibrated measurement noise looks the same."
    if ceiling is not None and ceiling.value + CLEAR * ceiling.stderr < GOOD_FIDELITY:
        text = (
            "The data look too mixed for a pure state: even the one that best fits all these shadows has "
            f"fidelity {_text.with_error(ceiling.value, ceiling.stderr)}. The model approximates the leading "
            f"eigenvector, so its predictions are not those of the measured state.{noise}"
        )
        notes += (Caveat("too-mixed", text),)
    elif held.interval(0.99)[1] < GOOD_FIDELITY:
        cause = (
            "Either the state is mixed, or the fit missed it: take more shadows, or pre-train."
            if ceiling is None
            else "The shadows do not rule out a pure state: take more, or raise steps or width."
        )
        text = f"The held-out fidelity is only {_text.with_error(held.value, held.stderr)}. {cause}{noise}"
        notes += (Caveat("model-disagrees", text),)
    elif held.stderr > USEFUL_ERROR and test.num_settings >= ROUGH_SETTINGS:
        text = "The held-out shadows cannot tell whether the fit is good. Take more shadows, or pre-train."
        notes += (Caveat("model-unconfirmed", text),)
    return HeldOut.of(held, test), notes


def _ceiling(data: Dataset, strings: Words, vector: Complexes) -> Estimate | None:
    """The largest eigenvalue of the shadow, which on average exceeds the best fidelity of a pure state.

    None where the register is too large to search, or the shots too few for the bound to mean anything.
    """
    n = data.num_qubits
    if n > DENSE_QUBITS or data.num_shots < 4 * 2**n:
        return None
    own = shadow_fidelity(data, strings, vector)
    if own.value + CLEAR * own.stderr >= GOOD_FIDELITY:
        return own  # the eigenvalue is higher still, and gives the same verdict
    leading = leading_vector(Shadows.of(data).operator(all_strings(n)), vector)
    return shadow_fidelity(data, strings, leading / np.linalg.norm(leading))
