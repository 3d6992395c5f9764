"""A posterior distribution over states, and the estimates that it gives."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import numpy as np
from scipy.special import softmax

from labshadow import _coordinates, limits
from labshadow._arrays import Array, Complexes, Floats, as_qubits
from labshadow._files import PathLike
from labshadow.algebra.observables import Observables, from_terms, parse_observables
from labshadow.caveats import Caveat, issue
from labshadow.data.dataset import Dataset
from labshadow.data.detector import detected
from labshadow.data.distinct import distinct_shots
from labshadow.data.readers.arrays import read_own
from labshadow.data.readers.reading import Reading
from labshadow.data.store.directory import own_arrays
from labshadow.estimators.bayesian.credible import SCORES, CredibleEstimate, weighted_quantiles
from labshadow.estimators.bayesian.likelihoods import born_likelihood, noise_likelihood
from labshadow.estimators.bayesian.prior_conflict import against_data_alone, check_fidelity, check_purity
from labshadow.estimators.bayesian.priors import Prior
from labshadow.estimators.bayesian.records import (
    PosteriorRecord,
    PriorRecord,
    stored_draws,
    stored_observables,
)
from labshadow.estimators.bayesian.samplers import Convergence, convergence
from labshadow.estimators.estimate import Estimate
from labshadow.estimators.fit_files import FitFile
from labshadow.estimators.intervals import Tails
from labshadow.estimators.linear import expectations
from labshadow.estimators.linear.finishing import bounds_of
from labshadow.estimators.propagation.shifts import calibration_variance
from labshadow.estimators.series import for_each_point
from labshadow.states.draws import StateDraws
from labshadow.states.pauli_noise import NoisyDraws
from labshadow.states.targets import as_target

_DATA = "data_"
#: The fields of a posterior that its record holds as they are.
_RECORDED = "likelihood", "method", "chains"


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Posterior:
    """Weighted states that stand for the posterior. `ls.posterior` makes one.

    Attributes:
        method: "quadrature", "hmc", "pcn" or "importance".
        chains: The number of Markov chains, whose draws follow one another; 0 for the other methods.
        notes: Caveats, which were issued as warnings and are repeated in every estimate.
        given: The observables of an observable-oriented pseudo-likelihood.
        reweigh: Gives the weights under a slightly different calibration, for its share of the error. By default
            they follow Born's rule. It stays None where there is nothing to add, as after quadrature.
    """

    data: Dataset
    prior: Prior
    likelihood: str
    method: str
    draws: StateDraws
    weights: Floats
    convergence: Convergence
    chains: int = 0
    notes: tuple[Caveat, ...] = ()
    given: Observables | None = None
    reweigh: Callable[[Dataset], Floats] | None = None

    def __post_init__(self) -> None:
        if self.reweigh is None or isinstance(self.reweigh, _Reweigher):  # a copy may have other draws
            due = self.likelihood == "born" and self.method != "quadrature" and self.data.calibrations
            vars(self)["reweigh"] = _Reweigher(self.data, self.draws, self.weights) if due else None

    @property
    def r_hat(self) -> float:
        """The worst split R-hat among the monitored quantities; 1 without chains."""
        return self.convergence.r_hat

    @property
    def effective_sample_size(self) -> float:
        """The least effective sample size among the monitored quantities; infinite for quadrature."""
        return self.convergence.effective_sample_size

    @property
    def converged(self) -> bool:
        """Whether R-hat is at most 1.05 and there are at least 200 effective samples."""
        return self.convergence.converged

    def expectation(self, observables: Any, *, qubits: Iterable[int] | None = None) -> CredibleEstimate:
        """The posterior of tr(O rho), for anything that `ls.expectation` takes.

        >>> import labshadow as ls
        >>> data = Dataset.from_counts({"Z": {"0": 9, "1": 1}})
        >>> ls.posterior(data, prior=ls.priors.Depolarized([1, 0])).expectation("Z0")
        <CredibleEstimate Z0: 0.67 ± 0.20>
        """
        asked = parse_observables(observables, self.data.num_qubits, qubits)
        parsed = replace(asked, shape=())
        lowest, highest = bounds_of(parsed)
        bounds = lowest, highest
        estimate = self._summarize(self.draws.expectations(parsed), parsed.names, bounds)
        estimate = parsed.as_asked(estimate)
        notes = self._not_given(parsed.names, parsed)
        if self.likelihood == "born":
            plain = partial(expectations.expectation, self.data, parsed, "auto", duals=False)
            schedule = "a DerandomizedSchedule for these observables, and use ls.expectation"
            notes = against_data_alone(estimate, plain, bounds, schedule)
        shaped: CredibleEstimate = replace(asked, single=False).as_asked(_warned(estimate, notes))
        return shaped

    def fidelity(self, target: Any) -> CredibleEstimate:
        """The posterior of <target|rho|target>, for anything that `ls.fidelity` takes.

        >>> import labshadow as ls
        >>> data = Dataset.from_counts({"Z": {"0": 9, "1": 1}})
        >>> ls.posterior(data, prior=ls.priors.Depolarized([1, 0])).fidelity([1, 0])
        <CredibleEstimate fidelity: 0.836 ± 0.099>
        """
        n = self.data.num_qubits
        state = as_target(target, n)
        estimate = self._summarize(self.draws.fidelities(state)[None], ("fidelity",), (0, 1))[0]
        projector = None
        if self.given is not None and n <= limits.MAX_MATRIX_QUBITS:
            projector = parse_observables(np.outer(state.statevector, state.statevector.conj()), n)
        notes = self._not_given(("the fidelity",), projector)
        if self.likelihood == "born":
            notes = check_fidelity(estimate, self.data, state, self.prior.target)
        return _warned(estimate, notes)

    def purity(self, qubits: Iterable[int] | None = None) -> CredibleEstimate:
        """The posterior of tr(rho_A²) for some qubits, by default all. It is not the mean state's purity.

        >>> import labshadow as ls
        >>> data = Dataset.from_counts({"Z": {"0": 9, "1": 1}})
        >>> ls.posterior(data, prior=ls.priors.Depolarized([1, 0])).purity()
        <CredibleEstimate purity: 0.74 ± 0.12>
        """
        chosen = as_qubits(qubits, self.data.num_qubits)
        name = "purity" if qubits is None else f"purity of qubits {list(chosen)}"
        estimate = self._summarize(self.draws.purities(chosen)[None], (name,), (0.5 ** len(chosen), 1))[0]
        if self.likelihood == "born":
            return _warned(estimate, check_purity(estimate, self.data, chosen))
        return _warned(estimate, self._not_given(("the purity",), None))

    def mean_state(self, qubits: Iterable[int] | None = None) -> Complexes:
        """The Bayesian mean: a physical density matrix of some qubits, the first as the lowest bit.

        >>> import labshadow as ls
        >>> data = Dataset.from_counts({"Z": {"0": 9, "1": 1}})
        >>> ls.posterior(data, prior=ls.priors.Depolarized([1, 0])).mean_state().diagonal().real.round(2)
        array([0.84, 0.16])
        """
        issue(*self._not_given(("the whole state",), None))
        return self.draws.mean(self.weights, as_qubits(qubits, self.data.num_qubits))

    def save(self, path: PathLike, *, overwrite: bool = False) -> None:
        """Write one npz file with the draws, the prior and the data. Nothing is pickled.

        >>> import labshadow as ls, pathlib, tempfile
        >>> data = Dataset.from_counts({"Z": {"0": 9, "1": 1}})
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     ls.posterior(data, ls.priors.Depolarized([1, 0])).save(pathlib.Path(folder, "posterior.npz"))
        ...     Posterior.load(pathlib.Path(folder, "posterior.npz")).expectation("Z0")
        <CredibleEstimate Z0: 0.67 ± 0.20>
        """
        draws, given = self.draws, self.given
        record = PosteriorRecord(
            prior=PriorRecord.of(self.prior),
            observables=None if given is None else given.names,
            **{name: getattr(self, name) for name in (*_RECORDED, "r_hat", "effective_sample_size")},
        )
        arrays: dict[str, Array] = {"weights": self.weights}
        if isinstance(draws, NoisyDraws):
            arrays["rates"] = draws.rates
        elif draws.factors is None:
            arrays["target_weights"] = draws.target_weights
        else:
            arrays["factors"] = draws.factors
        if given is not None:
            entries = given.coefficients.tocoo()
            arrays |= {"terms": given.terms[entries.col], "term_weights": entries.data}
            arrays |= {"term_owners": entries.row, "constants": given.constants}
        arrays |= {_DATA + name: array for name, array in own_arrays(self.data).items()}
        FitFile.write(path, record.with_notes(*self.notes), arrays, overwrite)

    @classmethod
    def load(cls, path: PathLike) -> "Posterior":
        """Read a file that `save` wrote, which has an example. No code in it is ever run."""
        file = FitFile(path, PosteriorRecord, "a saved posterior. Make one with ls.posterior(...).save(path)")
        record, weights = file.record, file.floats("weights", None)
        normalised = (weights >= 0).all() and abs(weights.sum() - 1) < 1e-3
        file.require(normalised and not len(weights) % max(record.chains, 1), "its weights are not valid")
        own = {name.removeprefix(_DATA): each for name, each in file.arrays.items() if name.startswith(_DATA)}
        file.require("manifest" in own, "it lacks its data")
        data = detected(read_own(own, Reading(Path(path))))
        try:
            prior = record.prior.to_prior(data.num_qubits)
            given = stored_observables(record, file.arrays, data.num_qubits)
        except (KeyError, ValueError, TypeError) as error:
            raise file.damaged(error) from error
        file.require((given is None) != (record.likelihood == "observables"), "it lacks its observables")
        return cls(
            data=data,
            prior=prior,
            draws=stored_draws(file, prior, len(weights), data.num_qubits),
            weights=weights,
            given=given,
            convergence=Convergence(record.r_hat, record.effective_sample_size),
            notes=record.caveats,
            **record.model_dump(include=set(_RECORDED)),
        )

    def _summarize(self, values: Floats, names: tuple[str, ...], bounds: tuple[Any, Any]) -> CredibleEstimate:
        means = values @ self.weights
        centred = values - means[:, None]
        extra = np.zeros(len(values))
        if (reweigh := self.reweigh) is not None:
            extra += calibration_variance(self.data, None, lambda each: centred @ reweigh(each))
        quantiles = np.array([weighted_quantiles(row, self.weights) for row in values])
        medians = quantiles[:, [len(SCORES) // 2]]
        widened = medians + np.sign(SCORES) * np.sqrt((quantiles - medians) ** 2 + SCORES**2 * extra[:, None])
        estimate = CredibleEstimate(
            means,
            np.sqrt(centred**2 @ self.weights + extra),
            method=f"posterior ({self.method})",
            names=names,
            notes=self.notes,
            tails=Tails(lowest=bounds[0], highest=bounds[1]),
            quantiles=widened.T.clip(*bounds).T,
        )
        if self.chains and self.converged:
            own = convergence(values[:16].reshape(-1, self.chains, values.shape[1] // self.chains))
            return _warned(estimate, not_converged(own, self.method))
        return estimate

    def _not_given(self, names: tuple[str, ...], asked: Observables | None) -> tuple[Caveat, ...]:
        if self.given is None:
            return ()
        missing = names if asked is None else np.array(names)[~_spanned(asked, self.given)].tolist()
        if not missing:
            return ()
        text = (
            f"The observable-oriented pseudo-likelihood was not given {', '.join(missing[:5])}, so this answer "
            'comes mostly from the prior. Add it to observables, or use likelihood="born".'
        )
        return (Caveat("prior-dominates", text),)

    def __repr__(self) -> str:
        quality = f", R-hat {self.r_hat:.3f}" if self.chains else ""
        if self.method != "quadrature":
            quality += f", {self.effective_sample_size:,.0f} effective samples"
        return f"<Posterior: {self.prior!r}, {self.likelihood} likelihood, {self.method}{quality}>"


class _Reweigher:
    """The weights of a posterior's draws under another calibration of its data."""

    def __init__(self, data: Dataset, draws: StateDraws, weights: Floats) -> None:
        self._data, self._draws, self._weights = data, draws, weights
        self._known: dict[tuple[str, ...], Floats] = {}

    def __call__(self, data: Dataset) -> Floats:
        change = self._log_likelihoods(data) - self._log_likelihoods(self._data)
        return np.asarray(softmax(change + np.log(self._weights)))

    @cached_property
    def _shots(self) -> tuple[Dataset, Floats]:
        return distinct_shots(self._data)

    def _log_likelihoods(self, data: Dataset) -> Floats:
        key, draws = tuple(each.fingerprint for each in data.calibrations), self._draws
        if key not in self._known:
            outcomes, counts = self._shots[0].recalibrated(data.calibrations), self._shots[1]
            if isinstance(draws, NoisyDraws) and draws.target is not None:
                self._known[key] = noise_likelihood(outcomes, counts, draws.target).values(draws.rates)
            else:
                assert draws.factors is not None
                likelihood = born_likelihood(outcomes, counts, draws.factors.shape[2])
                self._known[key] = likelihood.values(draws.factors)
        return self._known[key]


def _warned(estimate: CredibleEstimate, notes: tuple[Caveat, ...]) -> CredibleEstimate:
    issue(*notes)
    return estimate.noting(*notes)


def not_converged(quality: Convergence, method: str) -> tuple[Caveat, ...]:
    """The warning, if one is due."""
    if quality.converged:
        return ()
    samples = f"{quality.effective_sample_size:.0f} effective samples"
    if method == "importance":
        text = (
            f"The posterior has not converged: the prior's samples give only {samples}. Raise draws, or use a "
            "built-in prior, which Markov chains can explore."
        )
    else:
        fix = 'Raise draws, or use sampler="hmc".' if method == "pcn" else "Raise draws."
        text = f"The chains have not converged: R-hat is {quality.r_hat:.2f}, with {samples}. {fix}"
    return (Caveat("not-converged", text),)


def _spanned(asked: Observables, given: Observables) -> Array:
    """Which of the asked observables are linear combinations of the given ones and the identity."""
    first, second = asked.coefficients.tocoo(), given.coefficients.tocoo()
    both = from_terms(
        np.concatenate([asked.terms[first.col], given.terms[second.col]]),
        np.concatenate([first.data, second.data]),
        np.concatenate([first.row, len(asked) + second.row]),
        asked.names + given.names,
        single=False,
    ).coefficients.toarray()
    wanted, basis = both[: len(asked)].T, both[len(asked) :].T
    misses = wanted - basis @ np.linalg.lstsq(basis, wanted)[0]
    return np.asarray(np.linalg.norm(misses, axis=0) <= 1e-6 * np.linalg.norm(wanted, axis=0))


@dataclass(frozen=True, eq=False)
class PosteriorSeries:
    """What `ls.posterior` gives for a Series. An item is a `Posterior`, and each question gives a row per point."""

    points: tuple[Posterior, ...]
    coordinates: _coordinates.Coordinates

    def __len__(self) -> int:
        return len(self.points)

    def __iter__(self) -> Iterator[Posterior]:
        return iter(self.points)

    def __getitem__(self, point: int) -> Posterior:
        return self.points[point]

    def _ask(self, question: Callable[..., Estimate], **arguments: Any) -> Estimate:
        estimate: Estimate = for_each_point(question, arguments, {"self": self})
        return estimate

    def expectation(self, observables: Any, *, qubits: Iterable[int] | None = None) -> Estimate:
        """`Posterior.expectation` at each point."""
        return self._ask(Posterior.expectation, observables=observables, qubits=qubits)

    def fidelity(self, target: Any) -> Estimate:
        """`Posterior.fidelity` at each point, to one target or to one for each, as in `ls.fidelity`."""
        return self._ask(Posterior.fidelity, target=target)

    def purity(self, qubits: Iterable[int] | None = None) -> Estimate:
        """`Posterior.purity` at each point."""
        return self._ask(Posterior.purity, qubits=qubits)
