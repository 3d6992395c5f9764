"""Markov chains for a likelihood on standard normal latent variables. All chains advance as one array.

Convergence is judged by split R-hat and effective sample size, both on ranks, as defined by Vehtari, Gelman,
Simpson, Carpenter and Bürkner, Bayesian Analysis 16, 667 (2021).
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.special import ndtri
from scipy.stats import rankdata

from labshadow._arrays import Array, Floats
from labshadow._progress import track
from labshadow.estimators.bayesian.likelihoods import Likelihood
from labshadow.estimators.bayesian.priors import LatentPrior, LocalNoise, Pullback
from labshadow.thresholds import MAX_R_HAT, MIN_EFFECTIVE_SAMPLES

#: The share of the warm-up that is spent cooling.
_COOLING = 0.4


@dataclass(frozen=True)
class Convergence:
    """How far the draws behind an answer can be trusted.

    Quadrature has `r_hat` 1 and an infinite `effective_sample_size`.

    >>> Convergence(r_hat=1.3, effective_sample_size=12.0).converged
    False
    """

    r_hat: float
    effective_sample_size: float

    @property
    def converged(self) -> bool:
        """Whether R-hat is at most 1.05 and there are at least 200 effective samples."""
        return self.r_hat <= MAX_R_HAT and self.effective_sample_size >= MIN_EFFECTIVE_SAMPLES


def convergence(traces: Floats) -> Convergence:
    """The worst R-hat and effective sample size among traces of shape (quantities, chains, draws).

    >>> noise = np.random.default_rng(0).normal(size=(1, 4, 500))
    >>> convergence(noise).converged, convergence(noise.cumsum(axis=2)).converged
    (True, False)
    """
    # A quantity that the prior fixes, such as the purity of a pure state, varies by rounding alone.
    moving = [trace for trace in traces if np.ptp(trace) > 1e-12 * np.abs(trace).max()]
    r_hat, sizes = 1.0, []
    for trace in moving:
        bulk = _split_normal_scores(trace)
        tails = _split_normal_scores(np.abs(trace - np.median(trace)))
        r_hat = max(r_hat, _r_hat(bulk), _r_hat(tails))
        sizes.append(_effective_size(bulk))
    return Convergence(r_hat, min(sizes, default=float(traces[0].size)))


def _split_normal_scores(trace: Floats) -> Floats:
    half = trace.shape[1] // 2
    halves = np.concatenate([trace[:, :half], trace[:, -half:]])
    ranks = rankdata(halves).reshape(halves.shape)
    return np.asarray(ndtri((ranks - 0.375) / (halves.size + 0.25)))


def _variances(chains: Floats) -> tuple[float, float]:
    """The variance within chains, and the pooled estimate that also counts their disagreement."""
    draws = chains.shape[1]
    within = float(chains.var(axis=1, ddof=1).mean())
    return within, within * (draws - 1) / draws + float(chains.mean(axis=1).var(ddof=1))


def _r_hat(chains: Floats) -> float:
    within, pooled = _variances(chains)
    return float(np.sqrt(pooled / within)) if within > 0 else np.inf


def _effective_size(chains: Floats) -> float:
    draws = chains.shape[1]
    within, pooled = _variances(chains)
    spectrum = np.fft.rfft(chains - chains.mean(axis=1, keepdims=True), 2 * draws)
    autocovariance = np.fft.irfft(np.abs(spectrum) ** 2)[:, :draws].mean(axis=0) / draws
    correlation = 1 - (within - autocovariance) / pooled
    correlation[0] = 1
    # Geyer's rule: sums of neighbouring lags are positive and falling until noise takes over.
    pairs = correlation[: draws // 2 * 2].reshape(-1, 2).sum(axis=1)
    time = 2 * np.minimum.accumulate(pairs).clip(min=0).sum() - 1
    return float(chains.size / max(time, 1 / np.log10(chains.size)))


@dataclass(frozen=True, eq=False)
class LatentModel:
    """A likelihood of latent vectors of one `size`, one row per chain, whose prior is standard normal.

    Attributes:
        states: From latents, the states as the likelihood takes them, and their pullback.
        scale_free: How many leading entries have a mass of their own.
        tilt: A log-weight that smooths the latents' landscape without changing any answer, and its gradient.
    """

    likelihood: Likelihood
    states: Callable[[Floats], tuple[Array, Pullback]]
    size: int
    scale_free: int
    tilt: Callable[[Floats], tuple[Floats, Floats]]

    @classmethod
    def of(cls, prior: LatentPrior | LocalNoise, likelihood: Likelihood, dimension: int) -> "LatentModel":
        """For a prior over factors, or over error rates."""
        if isinstance(prior, LocalNoise):  # the first four latents are the device's
            return cls(likelihood, prior.rates, prior.latent_size, 4, lambda x: (np.zeros(len(x)), 0 * x))
        factor, tilt = partial(prior.factor, dimension=dimension), partial(prior.tilt, dimension=dimension)
        return cls(likelihood, factor, *prior.latent_sizes(dimension), tilt)

    def log_likelihood(self, latent: Floats) -> Floats:
        """One value per chain."""
        return self.likelihood.values(self.states(latent)[0])

    def log_likelihood_and_gradient(self, latent: Floats) -> tuple[Floats, Floats]:
        """One value and one gradient per chain."""
        states, pullback = self.states(latent)
        values, gradient = self.likelihood.evaluate(states)
        return values, pullback(gradient())


class Chains(ABC):
    """Several chains started from the prior, each with a step size of its own.

    `effort` scales the work between two kept draws.
    """

    target_acceptance: float
    max_step: float
    max_effort: int

    def __init__(self, model: LatentModel, chains: int, rng: np.random.Generator) -> None:
        self.model, self.rng = model, rng
        self.latent: Floats = rng.standard_normal((chains, model.size))
        self.step: Floats = np.full(chains, 0.3)
        self.effort = 1
        self.values: Floats = model.log_likelihood(self.latent)

    @abstractmethod
    def advance(self, temperature: float = 1.0) -> Floats:
        """Move to the next draw of prior * likelihood ** (1 / temperature); return the acceptance rates."""

    def _temperature(self, iteration: int, iterations: int) -> float:
        # Cooling from about one shot per parameter keeps chains out of local maxima.
        hottest = max(1.0, self.model.likelihood.information / self.model.size) if self.effort == 1 else 1.0
        return float(hottest ** max(0.0, 1 - iteration / (_COOLING * iterations)))

    def tune(self, iteration: int, iterations: int) -> None:
        """One warm-up iteration: cool towards the posterior in the first round, and adapt the step sizes."""
        acceptance = self.advance(self._temperature(iteration, iterations))
        gain = (1 + max(0.0, iteration - _COOLING * iterations)) ** -0.6
        self.step = (self.step * np.exp(gain * (acceptance - self.target_acceptance))).clip(max=self.max_step)

    def _metropolis(self, log_ratio: Floats) -> tuple[Array, Floats]:
        probability = np.exp(np.minimum(np.where(np.isnan(log_ratio), -np.inf, log_ratio), 0))
        return self.rng.random(len(probability)) < probability, probability


class CrankNicolson(Chains):
    """Preconditioned Crank-Nicolson: x' = sqrt(1 - b²) x + b ξ keeps the prior, so only likelihoods compete."""

    target_acceptance = 0.25
    max_step = 1.0
    max_effort = 64
    _THINNING = 16

    def advance(self, temperature: float = 1.0) -> Floats:
        moves = self._THINNING * self.effort
        step = self.step[:, None]
        memory = np.sqrt(1 - step**2)
        acceptance = np.zeros(len(step))
        for _ in range(moves):
            proposal = memory * self.latent + step * self.rng.standard_normal(self.latent.shape)
            values = self.model.log_likelihood(proposal)
            accepted, probability = self._metropolis((values - self.values) / temperature)
            self.latent[accepted], self.values[accepted] = proposal[accepted], values[accepted]
            acceptance += probability
        return acceptance / moves


class Hamiltonian(Chains):
    """Hamiltonian Monte Carlo with leapfrog trajectories of random length, and a mass for each kind of latent."""

    target_acceptance = 0.75
    max_step = 1.5
    max_effort = 16
    _DURATION = 2.5
    _MAX_LEAPS = 24

    def __init__(self, model: LatentModel, chains: int, rng: np.random.Generator) -> None:
        super().__init__(model, chains, rng)
        self.gradient = model.log_likelihood_and_gradient(self.latent)[1]
        self.mass: Floats = np.ones(model.size)

    def _log_prior(self, latent: Floats) -> Floats:
        return np.asarray(self.model.tilt(latent)[0] - np.vecdot(latent, latent) / 2)

    def _force(self, latent: Floats, gradient: Floats, temperature: float) -> Floats:
        return gradient / temperature + self.model.tilt(latent)[1] - latent

    def _update_mass(self, force: Floats) -> None:
        # The mean squared force is the mean curvature. Variances would mislead, since many latent vectors
        # give one state.
        for block in (slice(0, self.model.scale_free), slice(self.model.scale_free, None)):
            if force[:, block].size:
                self.mass[block] = 0.9 * self.mass[block] + 0.1 * np.mean(force[:, block] ** 2)

    def tune(self, iteration: int, iterations: int) -> None:
        if iteration < 0.7 * iterations:
            temperature = self._temperature(iteration, iterations)
            self._update_mass(self._force(self.latent, self.gradient, temperature))
        super().tune(iteration, iterations)

    def advance(self, temperature: float = 1.0) -> Floats:
        force = self._force(self.latent, self.gradient, temperature)
        typical_leaps = self.effort * min(self._DURATION / float(np.median(self.step)), self._MAX_LEAPS)
        leaps = int(np.ceil(self.rng.uniform(0.5, 1.5) * typical_leaps))
        step = (self.step * self.rng.uniform(0.6, 1.2, len(self.step)))[:, None] / np.sqrt(self.mass)
        momentum = self.rng.standard_normal(self.latent.shape)
        before = self.values / temperature + self._log_prior(self.latent) - np.vecdot(momentum, momentum) / 2
        latent = self.latent
        with np.errstate(all="ignore"):  # a trajectory that diverges is rejected below
            for _ in range(leaps):
                momentum += step / 2 * force
                latent = latent + step * momentum
                values, gradient = self.model.log_likelihood_and_gradient(latent)
                force = self._force(latent, gradient, temperature)
                momentum += step / 2 * force
            after = values / temperature + self._log_prior(latent) - np.vecdot(momentum, momentum) / 2
        accepted, probability = self._metropolis(after - before)
        self.latent[accepted], self.values[accepted] = latent[accepted], values[accepted]
        self.gradient[accepted] = gradient[accepted]
        return probability


SAMPLERS: dict[str, type[CrankNicolson] | type[Hamiltonian]] = {"hmc": Hamiltonian, "pcn": CrankNicolson}


def run_chains(
    chains: Chains, draws: int, monitor: Callable[[Floats], Floats], margin: float = 2.0
) -> tuple[Floats, Convergence]:
    """Latents of shape (chains, draws, size), and how well the likelihood and `monitor(latents)` mixed.

    A round that mixes badly becomes warm-up for the next, which works harder between draws. It needs `margin`
    times the least effective sample size, which leaves room for quantities that are not monitored.
    """
    warm_up = max(60, draws // 2)
    wanted = min(margin * MIN_EFFECTIVE_SAMPLES, draws * len(chains.latent) / 5)
    while True:
        latents, traces = np.empty((len(chains.latent), draws, chains.model.size)), []
        for iteration in track(range(-warm_up, draws), f"Sampling, effort {chains.effort}", warm_up + draws):
            if iteration < 0:
                chains.tune(warm_up + iteration, warm_up)
                continue
            chains.advance()
            latents[:, iteration] = chains.latent
            traces.append(np.vstack([chains.values, monitor(chains.latent)]))
        quality = convergence(np.stack(traces, axis=2))
        size = quality.effective_sample_size
        if (size >= wanted and quality.r_hat <= MAX_R_HAT) or chains.effort >= chains.max_effort:
            return latents, quality
        chains.effort = min(chains.max_effort, chains.effort * (2 if size > wanted / 3 else 4))
