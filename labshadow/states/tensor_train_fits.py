"""Quantum states as purified MPS: their outcome probabilities, and their fit to measured outcomes.

A site tensor is complex and (left bond, physical, purifying leg, right bond). Tracing out the
purifying legs leaves a density matrix that is positive whatever the entries are.
"""

import math
from collections.abc import Sequence

import numpy as np

from labshadow._jit import kernel, threaded
from labshadow.algebra.paulis import from_pauli_vector
from labshadow.algebra.tensor_trains import mps
from labshadow.algebra.tensor_trains.mps import MPS, Prefixes, Tensor
from labshadow.algebra.tensor_trains.squares import facing, weighted_sums

#: On more sites, a likelihood ratio can leave the range of single precision.
_SINGLE_PRECISION_SITES = 100
#: From this length on, each half of the chain is worth a thread.
_THREADED_SITES = 30

_PURIFYING_SIZE = 2
_START_NOISE = 0.05
_FAINTEST_BRANCH = 1e-3
_STEPS_PER_ROUND = 12
_MAX_ROUNDS = 12
#: A fit stops when a round gains less than this in the log-likelihood of all shots together.
_NEGLIGIBLE_GAIN = 3.0


def effect_matrices(effects: Sequence[Tensor]) -> list[Tensor]:
    """Each site's effects as (outcomes, d, d) matrices."""
    return [from_pauli_vector(table) * table.shape[1] ** 0.5 for table in effects]


def outcome_probabilities(state: MPS, effects: Sequence[Tensor]) -> MPS:
    """tr(rho E_k1 ⊗ ... ⊗ E_kn) as a real MPS, from each site's (outcomes, d, d) effect matrices."""
    return [_transfer(tensor, matrices) for tensor, matrices in zip(state, effects, strict=True)]


def fit_state(likelihood: "Likelihood", start: MPS, rounds: int = _MAX_ROUNDS) -> MPS:
    """The normalised state of `start`'s shape under which the counted outcomes are most likely."""
    state, previous = _normalised(start), np.inf
    for _ in range(rounds):
        state, loss = _descend(likelihood, state)
        state = _normalised(state)
        if (previous - loss) * likelihood.shots < _NEGLIGIBLE_GAIN:
            break
        previous = loss
    return state


def near_product_state(
    densities: Sequence[Tensor], bond: int, rng: np.random.Generator, purifying: int = _PURIFYING_SIZE
) -> MPS:
    """The product of the sites' density matrices, with faint random entanglement up to `bond`."""
    sizes = [float(len(density)) for density in densities]
    bonds = [int(min(bond, math.prod(sizes[:cut]), math.prod(sizes[cut:]))) for cut in range(len(sizes) + 1)]
    state = []
    for density, left, right in zip(densities, bonds, bonds[1:], strict=False):
        weights, vectors = np.linalg.eigh(density)
        shape = (left, len(density), purifying, right)
        tensor = _faint_noise(shape, rng) / np.sqrt(left)
        tensor[0, :, :, 0] += (vectors * np.sqrt(np.abs(weights)))[:, -purifying:]
        state.append(tensor)
    return state


def widened(state: MPS, bonds: Sequence[int], purifying: int, rng: np.random.Generator) -> MPS:
    """Nearly the same state, with faint random entries that raise its inner bonds and purifying legs to these."""
    wider = []
    for tensor, left, right in zip(state, [1, *bonds], [*bonds, 1], strict=True):
        shape = (left, tensor.shape[1], purifying, right)
        larger = _faint_noise(shape, rng) / np.sqrt(right * purifying)
        larger[: len(tensor), :, : tensor.shape[2], : tensor.shape[3]] = tensor
        wider.append(larger)
    return _normalised(wider)


def _faint_noise(shape: tuple[int, ...], rng: np.random.Generator) -> Tensor:
    return _START_NOISE * (rng.normal(size=shape) + 1j * rng.normal(size=shape))


def pruned(state: MPS, weight: float) -> MPS:
    """The state without the Schmidt components whose weight is below about this."""
    return _normalised(_unflattened(mps.compress(_flattened(state), weight**0.5), state))


class Likelihood:
    """The mean negative log-likelihood and its gradient. The two halves of the chain meet in the middle.

    `marginals` are each site's rough outcome probabilities. Likelihoods are taken relative to
    their product, which keeps them near 1 on a chain of any length. The share `unexplained` of the outcomes is
    left to independent sites, so that none has zero likelihood.
    """

    def __init__(
        self,
        indices: Tensor,
        counts: Tensor,
        effects: list[Tensor],
        marginals: list[Tensor],
        unexplained: float,
    ) -> None:
        self.shots, self._unexplained, self._marginals = counts.sum(), unexplained, marginals
        self._precision = np.float32 if len(effects) <= _SINGLE_PRECISION_SITES else np.float64
        self._weights = counts / counts.sum()
        self._effects = [e / q[:, None, None] for e, q in zip(effects, marginals, strict=True)]
        middle = len(effects) // 2
        self._sites = {1: range(middle), -1: range(len(effects) - 1, middle - 1, -1)}
        self._levels: dict[int, Prefixes] = {}
        self._ends: dict[int, Tensor] = {}
        for step, sites in self._sites.items():
            levels = mps.prefix_levels(indices[:, sites], [len(effects[site]) for site in sites])
            self._levels.update(zip(sites, levels, strict=True))
            self._ends[step] = self._levels[sites[-1]].of_row if sites else np.zeros(len(indices), np.int32)

    def __call__(self, state: MPS) -> tuple[float, MPS]:
        transfers = outcome_probabilities(state, self._effects)
        trace, trace_gradients = self._trace(transfers)
        spread = threaded if len(state) >= _THREADED_SITES else map

        def forwards(step: int) -> list[Tensor]:
            found = [np.ones((1, 1), dtype=self._precision)]
            for site in self._sites[step]:
                found.append(self._levels[site].extend(found[-1], facing(transfers[site], step)))
            return found

        vectors = dict(zip(self._sites, spread(forwards, self._sites), strict=True))
        ratios = _paired_products(vectors[1][-1], self._ends[1], vectors[-1][-1], self._ends[-1]) / trace
        smoothed = np.maximum(ratios, 0.0) + self._unexplained
        slopes = -self._weights / smoothed / trace
        gradients = [gradient * -float(slopes @ ratios) for gradient in trace_gradients]

        def backwards(step: int) -> None:
            sites = self._sites[step]
            ends = self._ends[step], vectors[-step][-1], self._ends[-step]
            pulled = weighted_sums(len(vectors[step][-1]), *ends, slopes)
            for site, parents in zip(sites[::-1], vectors[step][-2::-1], strict=True):
                transfer = facing(transfers[site], step)
                pulled, gradient = self._levels[site].pull_back(parents, transfer, pulled)
                gradients[site] += facing(gradient, step)

        list(spread(backwards, self._sites))
        loss = -float(self._weights @ np.log(smoothed))
        return loss, list(map(_pull_back_transfer, state, self._effects, gradients))

    def _trace(self, transfers: MPS) -> tuple[float, MPS]:
        summed = [q @ transfer for q, transfer in zip(self._marginals, transfers, strict=True)]
        lefts, rights = mps.partial_sums(summed)
        sites = zip(lefts, self._marginals, rights, strict=True)
        gradients = [left[:, None, None] * q[:, None] * right for left, q, right in sites]
        return float(summed[0][0] @ rights[0]), gradients


def _descend(likelihood: Likelihood, state: MPS) -> tuple[MPS, float]:
    """A round of L-BFGS from a right-canonical state, in steps scaled by its Schmidt weights.

    Without that scaling the faint branches, which carry the correlations, barely move.
    """
    from scipy.optimize import minimize  # slow to import, and seldom needed

    whiteners, gram = [], np.ones((1, 1), dtype=complex)
    for tensor in state:
        weights, vectors = np.linalg.eigh(gram)
        whiteners.append((vectors / np.sqrt(np.abs(weights) + _FAINTEST_BRANCH)) @ vectors.conj().T)
        gram = np.tensordot(tensor.conj(), np.tensordot(gram, tensor, 1), ((0, 1, 2), (0, 1, 2)))
    edges = np.cumsum([tensor.size for tensor in state])
    scale = 0.1  # the first trial step has length 1

    def moved(step: Tensor) -> MPS:
        pieces = np.split(scale * step.view(complex), edges[:-1])
        sites = zip(state, whiteners, pieces, strict=True)
        return [tensor + (w @ piece.reshape(len(w), -1)).reshape(tensor.shape) for tensor, w, piece in sites]

    def cost(step: Tensor) -> tuple[float, Tensor]:
        loss, gradients = likelihood(moved(step))
        pieces = [(w @ g.reshape(len(w), -1)).ravel() for w, g in zip(whiteners, gradients, strict=True)]
        return loss, scale * np.concatenate(pieces).view(np.float64)

    options = {"maxiter": _STEPS_PER_ROUND, "maxfun": 2 * _STEPS_PER_ROUND, "ftol": 0.0, "gtol": 0.0}
    result = minimize(cost, np.zeros(2 * edges[-1]), jac=True, method="L-BFGS-B", options=options)
    return moved(result.x), float(result.fun)


def _normalised(state: MPS) -> MPS:
    return _unflattened(mps.normalised(_flattened(state)), state)


def _flattened(state: MPS) -> MPS:
    return [tensor.reshape(len(tensor), -1, tensor.shape[-1]) for tensor in state]


def _unflattened(flat: MPS, like: MPS) -> MPS:
    return [new.reshape(len(new), *old.shape[1:3], -1) for new, old in zip(flat, like, strict=True)]


def _transfer(tensor: Tensor, effects: Tensor) -> Tensor:
    """Each outcome's map between bonds. A Hermitian bond matrix X travels as the real Re X - Im X."""
    doubled = np.tensordot(tensor, tensor.conj(), (2, 2))  # a s b c t d
    maps = np.tensordot(effects, doubled, ((1, 2), (4, 1))).transpose(1, 3, 0, 2, 4)  # a c k b d
    real = maps.real + maps.imag.swapaxes(3, 4)
    return np.asarray(real.reshape(len(tensor) ** 2, len(effects), -1))


def _pull_back_transfer(tensor: Tensor, effects: Tensor, gradient: Tensor) -> Tensor:
    left, right = len(tensor), tensor.shape[-1]
    unfolded = gradient.reshape(left, left, len(effects), right, right)
    slopes = unfolded - 1j * unfolded.swapaxes(3, 4)
    slopes = slopes + slopes.conj().transpose(1, 0, 2, 4, 3)
    weighted = np.tensordot(slopes, effects, (2, 0))  # a c b d t s
    return np.tensordot(weighted, tensor, ((0, 5, 2), (0, 1, 3))).transpose(0, 2, 3, 1)


@kernel
def _paired_products(left: Tensor, left_of: Tensor, right: Tensor, right_of: Tensor) -> Tensor:
    products = np.empty(len(left_of))
    for row in range(len(left_of)):
        i, j = left_of[row], right_of[row]
        total = left.dtype.type(0)
        for b in range(left.shape[1]):
            total += left[i, b] * right[j, b]
        products[row] = total
    return products
