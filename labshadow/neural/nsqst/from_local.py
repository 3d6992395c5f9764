"""NSQST on the shots of a local schedule: a tensor train, then couplings of pairs, then the transformer."""

import copy
from collections.abc import Iterator
from functools import partial

import numpy as np
import torch

from labshadow import limits
from labshadow._arrays import Array, Complexes, Floats
from labshadow.algebra.paulis import from_pauli_vector
from labshadow.data.dataset import Dataset
from labshadow.data.effects import shot_effects
from labshadow.estimators.duals.blocks import depolarised
from labshadow.estimators.fit_files import fingerprint
from labshadow.estimators.tomography.fitted import LocalSplit, Verdict, judge_by_paulis
from labshadow.estimators.tomography.train_fit import MAX_BOND, TrainSearch, too_mixed_notes
from labshadow.neural.nsqst.course import Course
from labshadow.neural.nsqst.network import WaveFunction, to_amplitudes
from labshadow.neural.nsqst.shadows import with_gradient
from labshadow.neural.nsqst.state import NeuralState
from labshadow.neural.nsqst.training import FitOptions, ModelSelector
from labshadow.states.tensor_train import TensorTrainState, as_train
from labshadow.states.tensor_train_fits import pruned
from labshadow.thresholds import LIKELIHOOD_MARGIN

_BATCH_SHOTS = 256
#: From a product state, the likelihood is blurred this much at first, and sharpens over this share of the steps.
_FIRST_BLUR, _SHARPENING = 0.5, 0.5
#: The transformer's learning rate, as a share of the couplings'.
_FINE_TUNING = 0.3
#: Effects are applied to this many qubits at once, for as many shots as hold this many amplitudes.
_QUBITS_AT_ONCE, _AMPLITUDES_AT_ONCE = 4, 2**17


class LocalLikelihood:
    """log <psi|E|psi> over all 2**n amplitudes for each shot's calibrated effect E; 0 for the maximally mixed state."""

    def __init__(self, data: Dataset) -> None:
        self._blocks, self._starts, self.num_shots = shot_effects(data), data.offsets[:-1], data.num_shots
        # The axes of a statevector, in the order of the blocks and with the last qubit of each first.
        self._axes = [data.num_qubits - 1 - q for block in self._blocks for q in reversed(block.qubits)]

    def _factors(self, shots: Array, blur: float) -> list[Complexes]:
        factors: list[Complexes] = []
        for block in self._blocks:
            values = block.values[:, shots].T
            own = from_pauli_vector(depolarised(values / values[:, :1].clip(1e-300), blur))
            own = (own * own.shape[1]).astype(np.complex64)
            if factors and factors[-1].shape[1] * own.shape[1] <= 2**_QUBITS_AT_ONCE:
                joined = factors.pop()[:, :, None, :, None] * own[:, None, :, None]
                own = joined.reshape(len(own), joined.shape[1] * joined.shape[2], -1)
            factors.append(own)
        return factors

    def _applied(self, psi: Complexes, shots: Array, blur: float) -> Iterator[tuple[Complexes, Floats]]:
        """E psi with the axes of the blocks, and <psi|E|psi>, for some of the shots at a time."""
        ordered = psi.reshape([2] * len(self._axes)).transpose(self._axes).ravel().astype(np.complex64)
        factors, step = self._factors(shots, blur), max(1, _AMPLITUDES_AT_ONCE // len(psi))
        for start in range(0, len(shots), step):
            vectors: Array = ordered[None]
            for factor in factors:  # each takes the highest axis, and puts its result lowest
                columns = vectors.reshape(len(vectors), factor.shape[1], -1).swapaxes(1, 2)
                vectors = columns @ factor[start : start + step].swapaxes(1, 2)
            vectors = vectors.reshape(len(vectors), -1)
            yield vectors, (vectors @ ordered.conj()).real.clip(1e-6).astype(float)

    def scores(self, network: WaveFunction, blur: float) -> Floats:
        """The sum over each setting's shots, after each qubit is depolarised by `blur`."""
        psi, parts = network.vector(), np.array_split(np.arange(self.num_shots), -(-self.num_shots // 4096))
        ratios = np.concatenate([each for part in parts for _, each in self._applied(psi, part, blur)])
        return np.add.reduceat(np.log(ratios), self._starts)

    def mean(self, network: WaveFunction, shots: Array, blur: float) -> torch.Tensor:
        """The mean over some shots, with its gradient."""
        log_p, theta = network.everything()
        psi = to_amplitudes(log_p, theta)
        pull, total = np.zeros_like(psi), 0.0
        for vectors, ratios in self._applied(psi, shots, blur):
            pull += (1 / ratios).astype(np.complex64) @ vectors
            total += float(np.log(ratios).sum())
        pull = pull.reshape([2] * len(self._axes)).transpose(np.argsort(self._axes)).ravel() / len(shots)
        value = with_gradient(network, np.asarray(psi.conj() * pull), log_p, theta, np.abs(psi) ** 2)
        return value - value.detach() + total / len(shots)


class LocalFit(Course[FitOptions]):
    """`network` is the best model so far, once there is one."""

    def __post_init__(self) -> None:
        super().__post_init__()
        self.split = LocalSplit.of(self.data, self.options.holdout, self.rng)
        self.search = TrainSearch(self.split, self.rng)
        self.network: WaveFunction | None = None
        self.selector = ModelSelector(lambda network: self._validation.scores(network, self.search.blur))

    def _train(self) -> None:
        """Past the size at which all amplitudes can be summed, the train is the result."""
        self._found = self.search.run(MAX_BOND, 1)
        self._keep(self._on_train(self.search.finished(self._found)))
        if self.shape.num_qubits > limits.MAX_NSQST_EXACT_QUBITS:
            return
        self._training, self._validation = map(LocalLikelihood, (self.split.training, self.split.validation))
        # The finished train has seen the validation shots, so the network starts from the one before.
        start = self._on_train(self.search.as_train(self._found.state))
        plain = self.selector.score(start)
        self._descend(start, transformer=False, blur=0.0)
        if max(self._found.bonds, default=1) > 1:
            # What a small bond cannot hold has bent the train, so the couplings may do better without it.
            product = self.search.as_train(pruned(self._found.state, 1.0))
            self._descend(self._on_train(product), transformer=False, blur=_FIRST_BLUR)
        assert self.selector.network is not None
        self._descend(copy.deepcopy(self.selector.network), transformer=True, blur=0.0)
        gains = self.selector.score(self.selector.network) - plain
        if gains.mean() > LIKELIHOOD_MARGIN * gains.std() / len(gains) ** 0.5 + 1e-9:
            self._keep(self.selector.network)

    def _best(self, *, interrupted: bool) -> NeuralState | None:
        if self.network is None:
            return None
        kept = None if self.network.is_untrained else self.selector.kept
        facts = {"interrupted": interrupted, "kept": kept, "fitted_on": [fingerprint(self.data)]}
        return self._state(self.network, self.data, method="nsqst", local=True, **facts)

    def _judge(self, state: NeuralState) -> Verdict:
        if state.train_alone:
            self.notes += too_mixed_notes(self.search, self._found, bool(self.data.calibrations))
        return judge_by_paulis(self.split.test, partial(state.expectation, seed=0), state.as_target())

    def _keep(self, network: WaveFunction) -> None:
        self.network = network
        self._save()

    def _on_train(self, train: TensorTrainState) -> WaveFunction:
        tensors = as_train(train, range(train.num_qubits))
        return WaveFunction.on_train(self.shape, tensors, int(self.rng.integers(2**62))).to(self.device)

    def _descend(self, network: WaveFunction, *, transformer: bool, blur: float) -> None:
        options, sharp = self.options, _SHARPENING * self.options.steps

        def likelihood(step: int) -> torch.Tensor:
            shots = self.rng.integers(self._training.num_shots, size=_BATCH_SHOTS)
            fading = blur * max(0.0, 1 - step / sharp) ** 2
            return self._training.mean(network, shots, self.search.blur + fading)

        network.train_transformer(transformer)
        rate = 2 if blur else _FINE_TUNING
        self.selector.train(network, likelihood, options, rate, grace=sharp * bool(blur))
