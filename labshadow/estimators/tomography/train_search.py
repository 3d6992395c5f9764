"""The likeliest tensor train for local shots, with each bond as large as held-out shots support."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from labshadow import limits
from labshadow._arrays import Complexes, Floats
from labshadow._progress import progress
from labshadow.algebra.paulis import from_pauli_vector
from labshadow.algebra.tensor_trains import mps
from labshadow.algebra.tensor_trains.mps import MPS
from labshadow.data.dataset import Dataset
from labshadow.data.distinct import distinct_rows
from labshadow.estimators.duals.blocks import depolarised
from labshadow.estimators.duals.outcomes import Outcomes, Sites, sites_of, state_duals
from labshadow.estimators.tomography.splits import LocalSplit
from labshadow.states import tensor_train_fits as fits
from labshadow.states.tensor_train import TensorTrainState

#: (depolarising strength, rounds). A blurred likelihood has no zeros, and is led by few-qubit correlations, so the
#: fit finds its way on any length of chain. It is then sharpened step by step.
_ANNEALING = (0.5, 3), (0.15, 3), (0.03, 2)
#: A Schmidt weight that is only noise is some of these over the number of shots. Each is tried as a cut.
_CUTS = 12, 40, 150
_POLISHING_ROUNDS, _FINAL_ROUNDS = 3, 8


@dataclass(frozen=True, eq=False)
class Candidate:
    """A state as in `tensor_train_fits`, with the log-likelihood ratio of each validation unit."""

    state: MPS
    scores: Floats

    @property
    def bonds(self) -> list[int]:
        """The inner ones."""
        return [len(tensor) for tensor in self.state[1:]]

    @property
    def score(self) -> float:
        """Of all validation units together."""
        return float(self.scores.sum())


class _Shots:
    """Distinct outcomes, and the noisy effects behind them."""

    def __init__(self, data: Dataset, sites: Sites) -> None:
        self.outcomes = Outcomes.for_likelihood(data, sites)
        rows, self._counts = distinct_rows(self.outcomes.indices.T[::-1])
        self._indices, self.effects = self.outcomes.indices[rows], self.outcomes.mean_effects
        self._chances = [table[:, 0].clip(1e-12) for table in self.effects]

    def _matrices(self, blur: float) -> list[Floats]:
        return fits.effect_matrices([depolarised(table, blur) for table in self.effects])

    def fit(self, start: MPS, blur: float, rounds: int) -> MPS:
        size = 8 * len(self._indices) * sum(len(tensor) ** 2 for tensor in start)
        limits.check(
            "The memory for this fit", size, "MAX_ARRAY_BYTES", "Use fewer shots, or a smaller max_bond."
        )
        arguments = self._indices, self._counts, self._matrices(blur), self._chances, start
        return fits.fit_state(*arguments, rounds=rounds, unexplained=1e-30)

    def scores(self, state: MPS, blur: float) -> Floats:
        relative = [
            each / chances[:, None, None]
            for each, chances in zip(self._matrices(blur), self._chances, strict=True)
        ]
        ratios = mps.entries(fits.outcome_probabilities(state, relative), self.outcomes.indices)
        return np.add.reduceat(np.log(ratios.clip(1e-300)), self.outcomes.offsets[:-1])

    def densities(self) -> list[Complexes]:
        """A rough state of each site."""
        columns = zip(self.outcomes.indices.T, self.effects, strict=True)
        return [from_pauli_vector(state_duals(table)[column].mean(0)) for column, table in columns]


class TrainSearch:
    """Bonds are doubled, and then cut back to what rises above the noise, for as long as validation gains."""

    def __init__(self, split: LocalSplit, rng: np.random.Generator) -> None:
        self._split, self._rng, self.sites = split, rng, sites_of(split.training, None)
        self._training, self._validation = (
            _Shots(part, self.sites) for part in (split.training, split.validation)
        )
        #: No outcome may be impossible, and so little blurring is lost in the shot noise.
        self.blur = min(0.01, 10 / split.training.num_shots)
        self.tried: list[Candidate] = []

    def run(self, max_bond: int, purifying: int) -> Candidate:
        """The best of the `tried` candidates."""
        with progress("Fitting a tensor train", None) as advance:
            state = fits.near_product_state(
                self._training.densities(), min(2, max_bond), self._rng, purifying
            )
            for blur, rounds in _ANNEALING:
                state = self._training.fit(state, blur, rounds)
            best = self._cut_back(state, advance)
            while (bonds := self.doubled(best, max_bond)) != best.bonds:
                state = fits.widened(best.state, bonds, purifying, self._rng)
                for blur, rounds in _ANNEALING[1:]:
                    state = self._training.fit(state, blur, rounds)
                earlier, found = best, self._cut_back(state, advance)
                best = max(earlier, found, key=lambda each: each.score)
                if best is earlier or not np.any(
                    np.equal(found.bonds, bonds) & np.greater(bonds, earlier.bonds)
                ):
                    break
        return best

    def doubled(self, best: Candidate, max_bond: int) -> list[int]:
        """Each bond twice as large, as far as the limit and the ends of the chain allow."""
        sizes = np.log2([tensor[0, ..., 0].size for tensor in best.state]).cumsum()
        room = 2 ** np.minimum(np.minimum(sizes, sizes[-1] - sizes)[:-1], 30)
        doubled: list[int] = (
            np.minimum(np.multiply(best.bonds, 2), room).clip(max=max_bond).round().astype(int).tolist()
        )
        return doubled

    def _cut_back(self, state: MPS, advance: Callable[[float], None]) -> Candidate:
        found: list[Candidate] = []
        for cut in _CUTS:
            smaller = fits.pruned(
                found[-1].state if found else state, min(0.25, cut / self._split.training.num_shots)
            )
            if not found or [len(tensor) for tensor in smaller[1:]] != found[-1].bonds:
                found.append(self.polished(smaller))
                advance(1)
            if len(found) > 1 and found[-1].score < found[-2].score - 10:
                break
        self.tried += found
        return max(found, key=lambda each: each.score)

    def polished(self, state: MPS) -> Candidate:
        """After some more rounds on the training shots."""
        state = self._training.fit(state, self.blur, _POLISHING_ROUNDS)
        return Candidate(state, self._validation.scores(state, self.blur))

    def mixed_rival(self, pure: Candidate) -> Candidate:
        """What the same bonds reach if the state may be mixed."""
        return self.polished(fits.widened(pure.state, pure.bonds, 2, self._rng))

    def finished(self, best: Candidate) -> TensorTrainState:
        """With the bonds chosen, the validation shots join the fit."""
        return self.as_train(_Shots(self._split.fitted, self.sites).fit(best.state, self.blur, _FINAL_ROUNDS))

    def as_train(self, state: MPS) -> TensorTrainState:
        """With one qubit on each site. Purifying legs become further qubits, numbered after the measured ones."""
        tensors, qubits, spare = [], list[int](), self._split.training.num_qubits
        for number, (site, tensor) in enumerate(zip(self.sites, state, strict=True)):
            own = [*site[::-1], *[spare + number] * (tensor.shape[2] > 1)]
            tensors += mps.from_dense(tensor.reshape(len(tensor), *[2] * len(own), -1))
            qubits += own
        return TensorTrainState(mps.right_canonical(tensors), qubits)
