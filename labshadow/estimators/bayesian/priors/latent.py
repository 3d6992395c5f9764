"""Priors over dense states that Markov chains can explore.

Each maps standard normal *latent* variables to a factor X of the state, rho = X X†. Its `factor` also returns the
pullback, which turns a gradient in X into one in the latents.
"""

from abc import abstractmethod
from collections.abc import Callable

import numpy as np

from labshadow import limits
from labshadow._arrays import Array, Complexes, Floats, as_count
from labshadow.estimators.bayesian.priors.base import Prior, Pullback
from labshadow.states.draws import StateDraws

_RADIAL_TILT = 8


class LatentPrior(Prior):
    """A prior given by a smooth map from standard normal variables."""

    @abstractmethod
    def latent_sizes(self, dimension: int) -> tuple[int, int]:
        """The number of latents, and how many of the first ones matter only through their direction."""

    @abstractmethod
    def factor(self, latent: Floats, dimension: int) -> tuple[Complexes, Pullback]:
        """Unit-norm factors (rows, dimension, rank) for rows of latents, and their pullback."""

    def tilt(self, latent: Floats, dimension: int) -> tuple[Floats, Floats]:
        """A log-weight on the latents that leaves the law of the state unchanged, and its gradient.

        It keeps a gradient sampler away from the latents at which `factor` is singular.
        """
        head = latent[:, : self.latent_sizes(dimension)[1]]
        squares, gradient = np.vecdot(head, head), np.zeros(latent.shape)
        gradient[:, : head.shape[1]] = 2 * _RADIAL_TILT / squares[:, None] * head
        return _RADIAL_TILT * np.log(squares), gradient

    def draw(self, num_qubits: int, count: int, rng: np.random.Generator) -> StateDraws:
        size, _ = self.latent_sizes(2**num_qubits)
        fix = "Use fewer qubits, or Depolarized, which needs no matrices."
        limits.check("The size of the prior's states in bytes", 24 * size * count, "MAX_ARRAY_BYTES", fix)
        return StateDraws.of_factors(self.factor(rng.standard_normal((count, size)), 2**num_qubits)[0])


def _as_matrices(latent: Floats, dimension: int) -> Complexes:
    return np.ascontiguousarray(latent).view(complex).reshape(len(latent), dimension, -1)


def _as_latent(matrices: Array) -> Floats:
    return np.ascontiguousarray(matrices, complex).reshape(len(matrices), -1).view(float)


def real_inner(first: Array, second: Array) -> Floats:
    """Re tr(A† B) for each row of two stacks of matrices, shaped to multiply them."""
    return np.asarray(np.vecdot(_as_latent(first), _as_latent(second))[:, None, None])


def _adjoint(matrices: Array) -> Array:
    return matrices.conj().swapaxes(1, 2)


def _normalized(matrices: Complexes) -> tuple[Complexes, Callable[[Array], Array]]:
    scale = real_inner(matrices, matrices) ** -0.5
    unit = matrices * scale
    return unit, lambda gradient: (gradient - unit * real_inner(unit, gradient)) * scale


class HilbertSchmidt(LatentPrior):
    """rho ∝ G G† for a square complex Gaussian G: flat over all mixed states, with purity near 2 / 2**n.

    With `rank`, G has only that many columns, which favours purer states and samples faster.

    >>> int(np.linalg.matrix_rank(HilbertSchmidt(rank=2).sample(3, seed=1)))
    2
    """

    def __init__(self, rank: int | None = None) -> None:
        self.rank = None if rank is None else as_count(rank, "rank")

    def latent_sizes(self, dimension: int) -> tuple[int, int]:
        size = 2 * dimension * (self.rank or dimension)
        return size, size

    def factor(self, latent: Floats, dimension: int) -> tuple[Complexes, Pullback]:
        unit, pull = _normalized(_as_matrices(latent, dimension))
        return unit, lambda gradient: _as_latent(pull(gradient))

    def __repr__(self) -> str:
        return f"HilbertSchmidt({'' if self.rank is None else f'rank={self.rank}'})"


class HaarPure(HilbertSchmidt):
    """Every pure state is equally likely. No device makes pure states, so this suits simulations best.

    >>> state = HaarPure().sample(3, seed=1)
    >>> bool(np.allclose(state @ state, state))
    True
    """

    def __init__(self) -> None:
        super().__init__(rank=1)

    def __repr__(self) -> str:
        return "HaarPure()"


class Bures(LatentPrior):
    """rho ∝ (1 + U) G G† (1 + U†) for a Haar unitary U: mixed states, purer than `HilbertSchmidt`'s.

    >>> Bures().sample(2, seed=1).shape
    (4, 4)
    """

    def latent_sizes(self, dimension: int) -> tuple[int, int]:
        return 4 * dimension**2, 2 * dimension**2

    def factor(self, latent: Floats, dimension: int) -> tuple[Complexes, Pullback]:
        half = 2 * dimension**2
        gaussian = _as_matrices(latent[:, :half], dimension)
        # The unitary part of a Gaussian matrix is Haar-random. A diverged trajectory brings NaN.
        left, singular, right = np.linalg.svd(_as_matrices(np.nan_to_num(latent[:, half:]), dimension))
        shift = np.eye(dimension) + left @ right
        unit, pull = _normalized(shift @ gaussian)

        def pullback(gradient: Array) -> Floats:
            product = pull(gradient)
            turn = _adjoint(left) @ product @ _adjoint(right @ gaussian)
            turn = (turn - _adjoint(turn)) / (singular[:, :, None] + singular[:, None, :])
            return np.hstack([_as_latent(_adjoint(shift) @ product), _as_latent(left @ turn @ right)])

        return unit, pullback

    def tilt(self, latent: Floats, dimension: int) -> tuple[Floats, Floats]:
        values, gradient = super().tilt(latent, dimension)
        half = 2 * dimension**2
        turn = _as_matrices(latent[:, half:], dimension)  # its singular values do not affect U
        gradient[:, half:] = 2 * dimension * _as_latent(_adjoint(np.linalg.inv(turn)))
        return values + 2 * dimension * np.linalg.slogdet(turn)[1], gradient
