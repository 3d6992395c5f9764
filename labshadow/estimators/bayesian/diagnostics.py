"""Convergence of Markov chains: split R-hat and effective sample size, both on ranks.

The definitions are those of Vehtari, Gelman, Simpson, Carpenter and Bürkner, Bayesian Analysis 16, 667 (2021).
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri
from scipy.stats import rankdata

from labshadow._arrays import Floats

MAX_R_HAT = 1.05
MIN_EFFECTIVE_SAMPLES = 200.0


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
    r_hat, size = 1.0, float(traces[0].size)
    sizes = []
    for trace in moving:
        bulk = _split_normal_scores(trace)
        tails = _split_normal_scores(np.abs(trace - np.median(trace)))
        r_hat = max(r_hat, _r_hat(bulk), _r_hat(tails))
        sizes.append(_effective_size(bulk))
    return Convergence(r_hat, min(sizes, default=size))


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
