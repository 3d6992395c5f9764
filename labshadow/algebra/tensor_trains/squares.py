"""Minimise weighted sums of squares of `offset + mapping @ unknown` over an MPS, one site at a time.

With every other site held fixed, such a sum is `x A x + 2 b x + constant` in the site's tensor
`x`. `A` is only ever applied, never stored: at bond 60 and six outcomes it would take 3.7 GB.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from labshadow._jit import kernel
from labshadow.algebra.tensor_trains import mps
from labshadow.algebra.tensor_trains.mps import MPO, MPS, Prefixes, Tensor

_CACHED_NUMBERS = 2**15
_RESIDUAL_REDUCTION = 1e-8


class Squares(ABC):
    """One term of a cost, with the environments that a sweep keeps up to date."""

    def __init__(self, mapping: MPO) -> None:
        self._mapping = mapping

    def absorb(self, site: int, step: int, tensor: Tensor) -> None:
        """Take a finished site into the environments, as the sweep moves on to `site + step`."""
        self._absorb(site, step, facing(mps.apply_at_site(self._mapping[site], tensor), step))

    def quadratic(self, site: int, tensor: Tensor) -> Tensor:
        """The quadratic form's matrix `A` at this site, applied to a tensor."""
        return self._pull_back(site, self._quadratic(site, mps.apply_at_site(self._mapping[site], tensor)))

    def linear(self, site: int) -> Tensor:
        """The quadratic form's linear coefficient `b` at this site."""
        return self._pull_back(site, self._linear(site))

    def _pull_back(self, site: int, gradient: Tensor) -> Tensor:
        left, outputs, inputs, right = self._mapping[site].shape
        unfolded = gradient.reshape(left, len(gradient) // left, outputs * right, -1)
        matrices = self._mapping[site].transpose(0, 2, 1, 3).reshape(left, 1, inputs, -1)
        return np.asarray((matrices @ unfolded).sum(axis=0))

    @abstractmethod
    def _absorb(self, site: int, step: int, mapped: Tensor) -> None: ...

    @abstractmethod
    def _quadratic(self, site: int, mapped: Tensor) -> Tensor: ...

    @abstractmethod
    def _linear(self, site: int) -> Tensor: ...


class ExactSquares(Squares):
    """The sum over every outcome, with weights that are themselves an MPS."""

    def __init__(self, weights: MPS, mapping: MPO, offset: MPS) -> None:
        super().__init__(mapping)
        self._weights = weights
        self._offset = offset
        # Keyed by (site, step): what a sweep in direction `step` has behind it on reaching `site`.
        self._square = {(0, 1): np.ones((1, 1, 1)), (len(weights) - 1, -1): np.ones((1, 1, 1))}
        self._cross = dict(self._square)

    def _absorb(self, site: int, step: int, mapped: Tensor) -> None:
        weights = facing(self._weights[site], step)
        for environments, ket in ((self._square, mapped), (self._cross, facing(self._offset[site], step))):
            environments[site + step, step] = _extend(environments[site, step], mapped, weights, ket)

    def _quadratic(self, site: int, mapped: Tensor) -> Tensor:
        return self._close(self._square, site, mapped)

    def _linear(self, site: int) -> Tensor:
        return self._close(self._cross, site, self._offset[site])

    def _close(self, environments: dict[tuple[int, int], Tensor], site: int, ket: Tensor) -> Tensor:
        left, right = environments[site, 1], environments[site, -1]
        far, halves = right.reshape(len(right), -1).T, _partial_contractions(left, self._weights[site], ket)
        return np.concatenate([half @ far for _, half in halves]).swapaxes(0, 1)


class SampledSquares(Squares):
    """The weighted sum over outcomes that were seen: `indices` is (rows, sites).

    Environments are one vector per distinct prefix or suffix of the rows, in single
    precision. Rounding there changes which estimator is found, and never biases it.
    """

    def __init__(self, indices: Tensor, weights: Tensor, mapping: MPO, offsets: Tensor) -> None:
        super().__init__(mapping)
        self._weights = weights
        self._weighted_offsets = weights * offsets
        self._levels: dict[tuple[int, int], Prefixes] = {}
        self._vectors: dict[tuple[int, int], Tensor] = {}
        for step in (1, -1):
            sites = range(len(mapping))[::step]
            levels = mps.prefix_levels(indices[:, ::step], [mapping[site].shape[1] for site in sites])
            self._levels |= {(site, step): level for site, level in zip(sites, levels, strict=True)}
            self._vectors[sites[0], step] = np.ones((1, 1), dtype=np.float32)

    def _absorb(self, site: int, step: int, mapped: Tensor) -> None:
        self._vectors.pop((site, -step), None)  # stale as soon as the next site changes
        self._vectors[site + step, step] = self._levels[site, step].extend(self._vectors[site, step], mapped)

    def _sides(self, site: int) -> tuple[int, Prefixes, tuple[Tensor, Tensor]]:
        """The cheaper direction, its prefixes, and the vectors of the far side with each row's place among them."""
        step = 1 if len(self._levels[site, 1]) <= len(self._levels[site, -1]) else -1
        return step, self._levels[site, step], (self._vectors[site, -step], self._levels[site, -step].behind)

    def _quadratic(self, site: int, mapped: Tensor) -> Tensor:
        step, level, far = self._sides(site)
        near = level.extend(self._vectors[site, step], facing(mapped, step))
        return self._gather(site, step, _weighted_projections(near, level.of_row, *far, self._weights))

    def _linear(self, site: int) -> Tensor:
        step, level, far = self._sides(site)
        return self._gather(site, step, weighted_sums(len(level), level.of_row, *far, self._weighted_offsets))

    def _gather(self, site: int, step: int, sums: Tensor) -> Tensor:
        level, vectors = self._levels[site, step], self._vectors[site, step]
        blocks = [vectors.take(level.parent[run], axis=0).T @ sums[run] for run in level.runs]
        return facing(np.stack(blocks, axis=1).astype(np.float64), step)


def weighted_inner(first: MPS, weights: MPS, second: MPS) -> float:
    """The sum of `first * weights * second` over every index."""
    environment = np.ones((1, 1, 1))
    for bra, weight, ket in zip(first, weights, second, strict=True):
        environment = _extend(environment, bra, weight, ket)
    return float(environment[0, 0, 0])


def facing(tensor: Tensor, step: int) -> Tensor:
    """The tensor with the bond that a sweep in direction `step` meets first on the left."""
    return tensor if step == 1 else tensor.transpose(2, 1, 0)


def _partial_contractions(
    environment: Tensor, weights: Tensor, ket: Tensor
) -> Iterator[tuple[slice, Tensor]]:
    """A (bra, weight, ket) environment advanced on its last two legs, as (outcome, bra, weight and ket).

    It comes for as many outcomes at a time as stay in the processor's cache.
    """
    count, bra = max(1, _CACHED_NUMBERS // environment.size), len(environment)
    kets = np.ascontiguousarray(ket.transpose(1, 0, 2))
    matrices = np.ascontiguousarray(weights.transpose(1, 2, 0))[:, None]
    for start in range(0, len(kets), count):
        some = slice(start, start + count)
        advanced = environment.reshape(-1, len(ket)) @ kets[some]
        advanced = matrices[some] @ advanced.reshape(len(advanced), bra, len(weights), -1)
        yield some, advanced.reshape(len(advanced), bra, -1)


def _extend(environment: Tensor, bra: Tensor, weights: Tensor, ket: Tensor) -> Tensor:
    total = np.zeros((bra.shape[2], weights.shape[2] * ket.shape[2]))
    for some, half in _partial_contractions(environment, weights, ket):
        rows = bra[:, some].swapaxes(0, 1).reshape(-1, bra.shape[2])
        total += rows.T @ half.reshape(len(rows), -1)
    return total.reshape(bra.shape[2], weights.shape[2], ket.shape[2])


@kernel
def _weighted_projections(
    near: Tensor, near_of: Tensor, far: Tensor, far_of: Tensor, weights: Tensor
) -> Tensor:
    sums = np.zeros_like(near)
    for row in range(len(weights)):
        i, j = near_of[row], far_of[row]
        value = np.float32(0.0)
        for b in range(far.shape[1]):
            value += near[i, b] * far[j, b]
        value *= np.float32(weights[row])
        for b in range(far.shape[1]):
            sums[i, b] += value * far[j, b]
    return sums


@kernel
def weighted_sums(count: int, near_of: Tensor, far: Tensor, far_of: Tensor, weights: Tensor) -> Tensor:
    """For each of `count` prefixes, the weighted sum of the suffix vectors that its rows pair it with."""
    sums = np.zeros((count, far.shape[1]), dtype=far.dtype)
    for row in range(len(weights)):
        i, j, weight = near_of[row], far_of[row], far.dtype.type(weights[row])
        for b in range(far.shape[1]):
            sums[i, b] += weight * far[j, b]
    return sums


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
        from scipy.sparse.linalg import LinearOperator, cg  # slow to import, and only sweeps need it

        current = self._state[site]

        def hessian(vector: Tensor) -> Tensor:
            tensor = vector.reshape(current.shape)
            return np.ravel(sum(term.quadratic(site, tensor) for term in self._terms))

        descent = -hessian(current) - np.sum([term.linear(site) for term in self._terms], axis=0).ravel()
        ridge = self._preconditioner.ridge
        system = LinearOperator((current.size,) * 2, lambda x: hessian(x) + ridge * x, dtype=np.float64)
        inverse = LinearOperator(system.shape, self._inverse_preconditioner(site), dtype=np.float64)
        # A site that is already at its optimum has no direction to normalise.
        with np.errstate(invalid="ignore", divide="ignore"):
            change, _ = cg(system, descent, rtol=_RESIDUAL_REDUCTION, maxiter=iterations, M=inverse)
        if np.isfinite(change).all():
            self._state[site] = current + step_size * change.reshape(current.shape)

    def _inverse_preconditioner(self, site: int) -> Callable[[Tensor], Tensor]:
        factors = (self._factors[site, 1], self._preconditioner.factors[site], self._factors[site, -1])
        (a, left), (b, middle), (c, right) = (np.linalg.eigh(factor) for factor in factors)
        product = np.maximum(a[:, None, None] * b[:, None] * c, 0.0)
        spectrum = self._preconditioner.shift + self._preconditioner.scale * product

        def inverse(vector: Tensor) -> Tensor:
            rotated = middle.T @ (left.T @ vector.reshape(len(a), -1)).reshape(spectrum.shape) @ right
            restored = middle @ (rotated / spectrum) @ right.T
            return np.asarray(left @ restored.reshape(len(a), -1)).ravel()

        return inverse
