"""Bayesian mean estimation (Lukens, Law and Bennink, npj Quantum Information 7, 113)."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property
from numbers import Real
from typing import Any, TypedDict, Unpack, overload

import numpy as np
from scipy.special import softmax

from labshadow import limits
from labshadow._arrays import Array, Floats, as_choice, as_count
from labshadow._files import PathLike
from labshadow._seeds import child_seed, resolve_seed
from labshadow.algebra.observables import parse_observables
from labshadow.caveats import Caveat, issue
from labshadow.data.dataset import Dataset
from labshadow.data.detector import detected
from labshadow.data.distinct import distinct_shots
from labshadow.data.opening import DataOrSeries, opened
from labshadow.data.series import Series
from labshadow.errors import InputError, UnanswerableError
from labshadow.estimators.bayesian.likelihoods import (
    Born,
    FrobeniusPseudo,
    Likelihood,
    ObservablePseudo,
    born_likelihood,
    noise_likelihood,
)
from labshadow.estimators.bayesian.posterior import Posterior, PosteriorSeries, not_converged
from labshadow.estimators.bayesian.prior_conflict import conflict, fit_conflict, range_conflict
from labshadow.estimators.bayesian.priors import (
    Depolarized,
    LatentPrior,
    LocalNoise,
    NoisyCircuit,
    Prior,
    as_prior,
)
from labshadow.estimators.bayesian.samplers import SAMPLERS, Convergence, LatentModel, run_chains
from labshadow.estimators.bayesian.shot_likelihoods import (
    DepolarizedLikelihood,
    LogDensity,
    quadrature,
    target_weight,
)
from labshadow.estimators.drift import steadiness_caveats
from labshadow.estimators.linear.density_matrices import density_matrix
from labshadow.estimators.linear.expectations import expectation
from labshadow.estimators.linear.fidelities import fidelity
from labshadow.estimators.series import at_each_point
from labshadow.states.draws import StateDraws
from labshadow.states.pauli_noise import NoisyDraws
from labshadow.thresholds import CLEAR

Priors = Prior | Sequence[Prior]
LIKELIHOODS = ("born", "frobenius", "observables")
_DRAWS_PER_CHAIN = 250
_IMPORTANCE_DRAWS = 20_000


class _Options(TypedDict, total=False):
    likelihood: str
    observables: Any
    weight: float | None
    sampler: str
    chains: int
    draws: int | None


@overload
def posterior(
    data: Dataset, prior: Prior, seed: int | None = ..., **options: Unpack[_Options]
) -> Posterior: ...
@overload
def posterior(
    data: Series, prior: Priors, seed: int | None = ..., **options: Unpack[_Options]
) -> PosteriorSeries: ...
@overload
def posterior(
    data: PathLike, prior: Priors, seed: int | None = ..., **options: Unpack[_Options]
) -> Posterior | PosteriorSeries: ...
def posterior(
    data: DataOrSeries,
    prior: Priors,
    seed: int | None = None,
    *,
    likelihood: str = "born",
    observables: Any = None,
    weight: float | None = None,
    sampler: str = "hmc",
    chains: int = 8,
    draws: int | None = None,
) -> Posterior | PosteriorSeries:
    """The posterior over states, ∝ likelihood × prior (Lukens, Law and Bennink, npj Quantum Inf. 7, 113).

    `Depolarized` is integrated by quadrature, a `Sampler` by weighting its samples, and the other priors by
    Markov chains. Warns if the data conflict with the prior, or if the chains have not converged.

    Args:
        data: A Dataset, or the path of a run. The result is a `Posterior`, or for a Series a `PosteriorSeries`.
        prior: One of `ls.priors`; for a Series, also a list with one for each point.
        likelihood: "born" is the product of tr(rho E) over the shots' calibrated effects. "frobenius" is
            exp(-K/2 |rho - shadow|²), and "observables" is exp(-K/2 Σ (tr(rho O) - shadow's value)²).
            Only "born" gives intervals of the stated coverage.
        observables: The O of the "observables" likelihood.
        weight: K, by default shots × 2**n as in the paper.
        sampler: "hmc" (Hamiltonian Monte Carlo) or the paper's "pcn" (preconditioned Crank-Nicolson).
        draws: Kept states per chain (250), or samples from a `Sampler` (20,000).

    >>> import labshadow as ls
    >>> data = Dataset.from_counts({"Z": {"0": 18, "1": 2}, "X": {"0": 11, "1": 9}})
    >>> result = posterior(data, prior=ls.priors.HilbertSchmidt(), seed=1)
    >>> result.converged, round(result.expectation("Z0").value, 1)
    (True, 0.7)
    """
    if isinstance(series := opened(data), Series):
        options = _Options(likelihood=likelihood, observables=observables, weight=weight, sampler=sampler)
        return _at_each_point(series, prior, resolve_seed(seed), options | {"chains": chains, "draws": draws})
    data = detected(series)
    prior = as_prior(prior, data.num_qubits)
    if isinstance(prior, NoisyCircuit):
        raise UnanswerableError(
            "A NoisyCircuit has no likelihood that a posterior could use. Train a labshadow.neural.Corrector on it, "
            "or use priors.LocalNoise."
        )
    as_choice(sampler, "sampler", SAMPLERS)
    chains = as_count(chains, "chains", least=2)
    draws = None if draws is None else as_count(draws, "draws", least=20)
    rng = np.random.default_rng(resolve_seed(seed))
    problem = _Problem(data, prior, likelihood, observables, weight)
    if isinstance(prior, Depolarized):
        result = _integrate(problem, prior)
    elif isinstance(prior, LocalNoise):
        result = _sample_noise(problem, prior, sampler, chains, draws or _DRAWS_PER_CHAIN, rng)
    elif isinstance(prior, LatentPrior):
        result = _sample_chains(problem, prior, sampler, chains, draws or _DRAWS_PER_CHAIN, rng)
    else:
        result = _weigh_samples(problem, draws or _IMPORTANCE_DRAWS, rng)
    issue(*result.notes)
    return result


def _at_each_point(series: Series, prior: Any, seed: int, options: _Options) -> PosteriorSeries:
    priors = prior if isinstance(prior, list | tuple) else [prior] * len(series)
    if len(priors) != len(series):
        raise InputError(
            f"There are {len(priors)} priors for {len(series)} points. Give one, or one for each."
        )
    points, _ = at_each_point(
        series.coordinates,
        lambda point: posterior(series[point], priors[point], child_seed(seed, point), **options),
    )
    if None in points:
        raise UnanswerableError(f"Point {points.index(None)} has no posterior. Leave it out of the series.")
    return PosteriorSeries(tuple(points), series.coordinates)


class _Problem:
    """Checked arguments, and what the ways to a posterior derive from them."""

    def __init__(self, data: Dataset, prior: Prior, likelihood: str, observables: Any, weight: Any) -> None:
        as_choice(likelihood, "likelihood", LIKELIHOODS)
        if (likelihood == "observables") != (observables is not None):
            raise InputError('observables and likelihood="observables" go together: give both or neither.')
        if weight is None:
            weight = data.num_shots * 2.0 ** min(data.num_qubits, 100)
        elif likelihood == "born" or not (isinstance(weight, Real) and 0 < float(weight) < np.inf):
            raise InputError(
                f"weight must be a positive number, and needs a pseudo-likelihood; got {weight!r}."
            )
        if data.num_qubits > 1000:  # 2**n would overflow
            raise InputError(
                f"A posterior takes at most 1,000 qubits, not {data.num_qubits}. Measure a subset."
            )
        self.data, self.prior, self.likelihood, self.weight = data, prior, likelihood, float(weight)
        self.given = (
            None
            if observables is None
            else replace(parse_observables(observables, data.num_qubits), shape=())
        )

    @cached_property
    def outcomes(self) -> tuple[Dataset, Floats]:
        return distinct_shots(self.data)

    @cached_property
    def line(self) -> DepolarizedLikelihood:
        assert self.prior.target is not None
        return DepolarizedLikelihood.of(*self.outcomes, self.prior.target)

    @cached_property
    def shadow_values(self) -> Floats:
        values = np.atleast_1d(expectation(self.data, self.given).value)
        if np.isnan(values).any():
            raise UnanswerableError("The shadow has no estimate of some of the observables. Leave those out.")
        return values

    def of_states(self, rank: int) -> Likelihood:
        n = self.data.num_qubits
        if self.likelihood == "born":
            return born_likelihood(*self.outcomes, rank)
        if self.given is None:
            return FrobeniusPseudo(density_matrix(self.data).value, self.weight)
        size = 16 * 4.0**n * len(self.given)
        fix = "Use fewer, or fewer qubits."
        limits.check("The size of the observables in bytes", size, "MAX_ARRAY_BYTES", fix)
        operators = np.zeros((len(self.given), 4**n))
        operators[:, self.given.terms @ 4 ** np.arange(n)] = self.given.coefficients.toarray()
        return ObservablePseudo(operators, self.shadow_values - self.given.constants, self.weight)

    def misfit(self, log_likelihoods: Callable[[Floats], Floats], weights: Floats) -> tuple[Caveat, ...]:
        """`fit_conflict`, which only Born's rule allows."""
        return fit_conflict(*self.outcomes, log_likelihoods, weights) if self.likelihood == "born" else ()

    def of_white_noise(self, effects: Floats) -> Floats:
        """The log-likelihood of the maximally mixed state."""
        return np.asarray(self.outcomes[1] @ np.log(effects[:, 0].clip(1e-300)))

    def result(self, conflicts: tuple[Caveat, ...], **fields: Any) -> Posterior:
        notes = not_converged(fields["convergence"], fields["method"]) + conflicts
        notes += tuple(steadiness_caveats(self.data, range(self.data.num_qubits)))
        fields |= {"likelihood": self.likelihood, "given": self.given, "notes": notes}
        return Posterior(data=self.data, prior=self.prior, **fields)


def _integrate(problem: _Problem, prior: Depolarized) -> Posterior:
    n = problem.data.num_qubits
    log_density = problem.line if problem.likelihood == "born" else _pseudo_line(problem, prior)
    nodes, weights = quadrature(log_density, 1 - prior.max_strength, 1)

    conflicts = range_conflict(problem.line, 1 - prior.max_strength * (1 - 0.5**n), 1)
    conflicts = conflicts or problem.misfit(
        lambda effects: replace(problem.line, power=1.0)(nodes) + problem.of_white_noise(effects), weights
    )
    draws, exact = StateDraws(n, nodes, prior.target), Convergence(1.0, np.inf)
    return problem.result(conflicts, method="quadrature", draws=draws, weights=weights, convergence=exact)


def _pseudo_line(problem: _Problem, prior: Depolarized) -> LogDensity:
    """Along the line of depolarised targets both pseudo-likelihoods are Gaussians."""
    n = problem.data.num_qubits
    if problem.given is None:
        best = target_weight(fidelity(problem.data, prior.target).value, n)
        return lambda a: -problem.weight / 2 * (1 - 0.5**n) * (a - best) ** 2
    ends = StateDraws(n, np.array([0.0, 1.0]), prior.target).expectations(problem.given)
    misses, slopes = ends[:, 0] - problem.shadow_values, ends[:, 1] - ends[:, 0]
    (best,) = np.linalg.lstsq(slopes[:, None], -misses)[0]
    return lambda a: -problem.weight / 2 * (slopes @ slopes) * (a - best) ** 2


def _sample_chains(
    problem: _Problem, prior: LatentPrior, sampler: str, chains: int, draws: int, rng: np.random.Generator
) -> Posterior:
    dimension = 2**problem.data.num_qubits
    size, _ = prior.latent_sizes(dimension)
    fix = "Use a prior of lower rank, such as Depolarized, or fewer draws."
    limits.check("The size of the kept draws in bytes", 32 * size * chains * draws, "MAX_ARRAY_BYTES", fix)
    rank = prior.factor(rng.standard_normal((1, size)), dimension)[0].shape[2]
    likelihood = problem.of_states(rank)
    probes = rng.standard_normal((4, 2 * dimension)).view(complex)
    if prior.target is not None:
        probes[0] = prior.target.statevector.conj()

    def monitor(latent: Floats) -> Floats:
        """Quantities that depend on the state alone, unlike the latents: purity and a few overlaps."""
        factors, _ = prior.factor(latent, dimension)
        overlaps = (np.abs(probes @ factors) ** 2).sum(2).T
        return np.vstack([(np.abs(factors.conj().swapaxes(1, 2) @ factors) ** 2).sum((1, 2)), overlaps])

    walkers = SAMPLERS[sampler](LatentModel.of(prior, likelihood, dimension), chains, rng)
    latents, quality = run_chains(walkers, draws, monitor)
    factors, _ = prior.factor(latents.reshape(-1, size), dimension)
    lowest = 1 - getattr(prior, "max_strength", 1)
    conflicts = range_conflict(problem.line, lowest, 1) if lowest > 0 else ()
    weights = np.full(len(factors), 1 / len(factors))
    return _of_factors(
        problem, factors, weights, conflicts, method=sampler, chains=chains, convergence=quality
    )


def _sample_noise(
    problem: _Problem, prior: LocalNoise, sampler: str, chains: int, draws: int, rng: np.random.Generator
) -> Posterior:
    if problem.likelihood != "born":
        raise InputError(
            'LocalNoise takes only likelihood="born". Leave the likelihood out, or use another prior.'
        )
    likelihood = noise_likelihood(*problem.outcomes, prior.target)
    model = LatentModel.of(prior, likelihood, 2**problem.data.num_qubits)

    def monitor(latent: Floats) -> Floats:
        """The total error. Many states cannot tell X from Y errors, and each answer is checked by itself."""
        return np.asarray(prior.rates(latent)[0].sum((1, 2))[None])

    latents, quality = run_chains(SAMPLERS[sampler](model, chains, rng), draws, monitor, margin=1.25)
    latents = latents.reshape(-1, model.size)
    rates, weights = prior.rates(latents)[0], np.full(len(latents), 1 / len(latents))

    # With the level at its bound, only the qubits' own factors can rise further.
    if latents[:, 4:].mean() * np.sqrt(model.size - 4) > CLEAR:
        seen = f"they suggest errors of {rates.sum(2).mean():.2g} or more per qubit"
        conflicts = conflict(f"{seen}, but max_rate is {prior.max_rate:g}")
    else:
        conflicts = problem.misfit(lambda e: likelihood.values(rates) + problem.of_white_noise(e), weights)
    states = NoisyDraws.of(prior.target, rates)
    return problem.result(
        conflicts, method=sampler, chains=chains, convergence=quality, draws=states, weights=weights
    )


def _weigh_samples(problem: _Problem, count: int, rng: np.random.Generator) -> Posterior:
    samples = problem.prior.draw(problem.data.num_qubits, count, rng)
    assert samples.factors is not None
    weights = softmax(problem.of_states(samples.factors.shape[2]).values(samples.factors))
    conflicts: tuple[Caveat, ...] = ()
    if problem.prior.target is not None:
        fidelities = samples.fidelities(problem.prior.target)
        conflicts = range_conflict(problem.line, fidelities.min(), fidelities.max())
    quality = Convergence(1.0, float(1 / (weights @ weights)))
    kept = weights > 1e-9 / count
    factors, weights = samples.factors[kept], weights[kept]
    return _of_factors(problem, factors, weights, conflicts, method="importance", convergence=quality)


def _of_factors(
    problem: _Problem, factors: Array, weights: Floats, conflicts: tuple[Caveat, ...], **fields: Any
) -> Posterior:
    conflicts = conflicts or problem.misfit(lambda e: Born(e, problem.outcomes[1]).values(factors), weights)
    return problem.result(conflicts, draws=StateDraws.of_factors(factors), weights=weights, **fields)
