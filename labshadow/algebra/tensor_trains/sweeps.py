"""Minimise a sum of squares over an MPS, one site at a time, in mixed canonical form."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.sparse.linalg import LinearOperator, cg

from labshadow.algebra.tensor_trains import mps
from labshadow.algebra.tensor_trains.mps import MPS, Tensor
from labshadow.algebra.tensor_trains.squares import Squares, facing

_RESIDUAL_REDUCTION = 1e-8


@dataclass(frozen=True)
class Preconditioner:
    """`shift + scale * (G_1 ⊗ ... ⊗ G_n)`: an approximation of the Hessian that is cheap to invert at a site.

    `ridge` is added to the Hessian itself, so that rounding cannot drive a step along its null space.
    """

    shift: float
    scale: float
    factors: Sequence[Tensor]
    ridge: float = 0.0


class Sweeper:
    """Sweeps of local least-squares solves. Each is a few preconditioned conjugate-gradient steps."""

    def __init__(self, start: MPS, terms: Sequence[Squares], preconditioner: Preconditioner) -> None:
        self._state = list(start)
        self._terms = terms
        self._preconditioner = preconditioner
        last = len(start) - 1
        self._factors = {(0, 1): np.ones((1, 1)), (last, -1): np.ones((1, 1))}
        for site in range(last, 0, -1):
            self._move(site, -1)

    def sweep(self, iterations: int, step_size: float = 1.0) -> MPS:
        """Go to the far end and back. Each site moves the share `step_size` of the way to its solution."""
        last = len(self._state) - 1
        if last == 0:
            self._solve(0, iterations, step_size)
        for step, sites in ((1, range(last)), (-1, range(last, 0, -1))):
            for site in sites:
                self._solve(site, iterations, step_size)
                self._move(site, step)
        return list(self._state)

    def _move(self, site: int, step: int) -> None:
        mps.shift_centre(self._state, site, step)
        for term in self._terms:
            term.absorb(site, step, self._state[site])
        tensor = facing(self._state[site], step)
        advanced = self._preconditioner.factors[site] @ np.tensordot(self._factors[site, step], tensor, 1)
        self._factors[site + step, step] = np.tensordot(tensor, advanced, ((0, 1), (0, 1)))

    def _solve(self, site: int, iterations: int, step_size: float) -> None:
        current = self._state[site]

        def hessian(vector: Tensor) -> Tensor:
            tensor = vector.reshape(current.shape)
            return np.ravel(sum(term.quadratic(site, tensor) for term in self._terms))

        descent = -hessian(current) - np.sum([term.linear(site) for term in self._terms], axis=0).ravel()
        ridge = self._preconditioner.ridge
        system = LinearOperator((current.size,) * 2, lambda x: hessian(x) + ridge * x, dtype=np.float64)
        # A site that is already at its optimum has no direction to normalise.
        with np.errstate(invalid="ignore", divide="ignore"):
            change, _ = cg(
                system,
                descent,
                rtol=_RESIDUAL_REDUCTION,
                maxiter=iterations,
                M=self._inverse_preconditioner(site),
            )
        if np.isfinite(change).all():
            self._state[site] = current + step_size * change.reshape(current.shape)

    def _inverse_preconditioner(self, site: int) -> LinearOperator:
        factors = (self._factors[site, 1], self._preconditioner.factors[site], self._factors[site, -1])
        (a, left), (b, middle), (c, right) = (np.linalg.eigh(factor) for factor in factors)
        product = np.maximum(a[:, None, None] * b[:, None] * c, 0.0)
        spectrum = self._preconditioner.shift + self._preconditioner.scale * product

        def inverse(vector: Tensor) -> Tensor:
            rotated = middle.T @ (left.T @ vector.reshape(len(a), -1)).reshape(spectrum.shape) @ right
            restored = middle @ (rotated / spectrum) @ right.T
            return np.asarray(left @ restored.reshape(len(a), -1)).ravel()

        return LinearOperator((spectrum.size,) * 2, inverse, dtype=np.float64)
