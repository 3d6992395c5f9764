"""Priors that mix a pure target with a weight of noise."""

from numbers import Real
from typing import Any

import numpy as np
from scipy.special import ndtr

from labshadow._arrays import Array, Complexes, Floats
from labshadow.errors import InputError
from labshadow.estimators.bayesian.priors.base import Prior, Pullback
from labshadow.estimators.bayesian.priors.latent import Bures, HilbertSchmidt, LatentPrior, real_inner
from labshadow.states.base import State
from labshadow.states.draws import StateDraws
from labshadow.states.targets import as_target


class TargetPrior(Prior):
    """A pure target with a weight of noise, the strength, that is uniform between 0 and `max_strength`."""

    target: State
    max_strength: float

    def __init__(self, target: Any, max_strength: float = 1.0) -> None:
        self.target = as_target(target)
        if not (isinstance(max_strength, Real) and 0 < float(max_strength) <= 1):
            raise InputError(f"max_strength must be above 0 and at most 1, not {max_strength!r}.")
        self.max_strength = float(max_strength)

    def _target_weights(self, count: int, rng: np.random.Generator) -> Floats:
        return 1 - self.max_strength * rng.random(count)

    def __repr__(self) -> str:
        return f"{type(self).__name__}(<{self.target.num_qubits} qubits>, max_strength={self.max_strength:g})"


class Depolarized(TargetPrior):
    """rho = (1 - s) |target><target| + s / 2**n, with s uniform between 0 and `max_strength`.

    The target is anything that `ls.fidelity` takes. With one parameter, the posterior is a quadrature.

    >>> Depolarized([1, 0], max_strength=0.2)
    Depolarized(<1 qubits>, max_strength=0.2)
    """

    def draw(self, num_qubits: int, count: int, rng: np.random.Generator) -> StateDraws:
        return StateDraws(num_qubits, self._target_weights(count, rng), self.target)


class TargetMixture(TargetPrior, LatentPrior):
    """rho = (1 - s) |target><target| + s omega, with s uniform up to `max_strength` and omega from `noise`.

    `noise` is `HilbertSchmidt()` unless `HaarPure()`, `Bures()` or a lower rank is given. Unlike
    `Depolarized`, this prior with `max_strength=1` rules out no state.

    >>> bool(TargetMixture([1, 0], max_strength=0.2).sample(1, seed=1)[0, 0].real > 0.8)
    True
    """

    #: Draws share their omegas once these would hold more numbers than this.
    _NOISE_BUDGET = 2**20

    def __init__(self, target: Any, max_strength: float = 1.0, noise: LatentPrior | None = None) -> None:
        super().__init__(target, max_strength)
        self.noise = HilbertSchmidt() if noise is None else noise
        if not isinstance(self.noise, HilbertSchmidt | Bures):
            raise InputError(f"noise must be HilbertSchmidt(), HaarPure() or Bures(), not {noise!r}.")

    def draw(self, num_qubits: int, count: int, rng: np.random.Generator) -> StateDraws:
        distinct = min(count, max(1, self._NOISE_BUDGET // self.noise.latent_sizes(2**num_qubits)[0]))
        noise = self.noise.draw(num_qubits, distinct, rng)
        return StateDraws(num_qubits, self._target_weights(count, rng), self.target, noise.factors)

    def latent_sizes(self, dimension: int) -> tuple[int, int]:
        size, scale_free = self.noise.latent_sizes(dimension)
        return size + 1, scale_free

    def factor(self, latent: Floats, dimension: int) -> tuple[Complexes, Pullback]:
        noise, pull = self.noise.factor(latent[:, :-1], dimension)
        score = latent[:, -1, None, None].clip(-30, 30)
        lost = np.sqrt(self.max_strength * ndtr(score))
        kept = np.sqrt(1 - self.max_strength + self.max_strength * ndtr(-score))
        target = np.broadcast_to(self.target.statevector[:, None], (len(latent), dimension, 1))

        def pullback(gradient: Array) -> Floats:
            slope = (
                real_inner(noise, gradient[..., 1:]) / lost - real_inner(target, gradient[..., :1]) / kept
            ) / 2
            slope *= self.max_strength * np.exp(-(score**2) / 2) / np.sqrt(2 * np.pi)
            return np.hstack([pull(lost * gradient[..., 1:]), slope[:, 0]])

        return np.concatenate([kept * target, lost * noise], axis=2), pullback

    def tilt(self, latent: Floats, dimension: int) -> tuple[Floats, Floats]:
        values, gradient = self.noise.tilt(latent[:, :-1], dimension)
        return values, np.hstack([gradient, np.zeros((len(latent), 1))])

    def __repr__(self) -> str:
        return f"{super().__repr__()[:-1]}, noise={self.noise!r})"
