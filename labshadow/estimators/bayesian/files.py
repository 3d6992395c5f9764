"""A posterior on disk: one npz file of plain arrays, with a JSON record and the measured data among them."""

from pathlib import Path
from typing import Any, Literal

import numpy as np
from pydantic import BaseModel, NonNegativeInt

from labshadow import _files
from labshadow._arrays import Array
from labshadow.algebra.observables import Observables, from_terms
from labshadow.data.readers.arrays import read_own
from labshadow.data.readers.reading import Reading
from labshadow.data.store.directory import own_arrays
from labshadow.errors import InputError
from labshadow.estimators.bayesian import priors
from labshadow.estimators.bayesian.diagnostics import Convergence
from labshadow.estimators.fit_files import FitFile, NotedHeader
from labshadow.states.draws import StateDraws
from labshadow.states.pauli_noise import NoisyDraws
from labshadow.states.records import StateRecord

_DATA = "data_"
_BUILT_IN: dict[str, Any] = {
    name: getattr(priors, name)
    for name in ("Bures", "Depolarized", "HaarPure", "HilbertSchmidt", "LocalNoise", "TargetMixture")
}


class UnsavedPrior(priors.Prior):
    """What a loaded posterior knows of a prior that was the user's own code: its description and its target."""

    def __init__(self, description: str, target: Any) -> None:
        self.description, self.target = description, target

    def draw(self, num_qubits: int, count: int, rng: np.random.Generator) -> StateDraws:
        raise InputError(
            f"A file holds no code, so the prior {self!r} was saved by name only. Build it again."
        )

    def __repr__(self) -> str:
        return self.description


class PriorRecord(BaseModel):
    """A built-in prior's class and arguments. Any other prior has no `name`."""

    name: Literal["Bures", "Depolarized", "HaarPure", "HilbertSchmidt", "LocalNoise", "TargetMixture"] | None
    description: str
    target: StateRecord | None = None
    max_strength: float | None = None
    max_rate: float | None = None
    rank: int | None = None
    noise: "PriorRecord | None" = None

    @classmethod
    def of(cls, prior: priors.Prior) -> "PriorRecord":
        fields: dict[str, Any] = {"name": None, "description": repr(prior)}
        if prior.target is not None:
            fields["target"] = StateRecord.of(prior.target)
        if _BUILT_IN.get(type(prior).__name__) is type(prior):
            fields["name"] = type(prior).__name__
            fields |= {name: getattr(prior, name, None) for name in ("max_strength", "max_rate")}
            fields["rank"] = prior.rank if type(prior) is priors.HilbertSchmidt else None
            fields["noise"] = cls.of(prior.noise) if isinstance(prior, priors.TargetMixture) else None
        return cls(**fields)

    def to_prior(self, num_qubits: int) -> priors.Prior:
        target = None if self.target is None else self.target.to_state(num_qubits)
        if self.name is None:
            return UnsavedPrior(self.description, target)
        noise = None if self.noise is None else self.noise.to_prior(num_qubits)
        numbers = self.model_dump(include={"max_strength", "max_rate", "rank"})
        arguments = {"target": target, "noise": noise, **numbers}
        prior: priors.Prior = _BUILT_IN[self.name](**{k: v for k, v in arguments.items() if v is not None})
        return prior


class PosteriorRecord(NotedHeader):
    """Everything but the arrays. `observables` names those of an observable-oriented pseudo-likelihood."""

    format: Literal["labshadow-posterior"] = "labshadow-posterior"
    prior: PriorRecord
    likelihood: Literal["born", "frobenius", "observables"]
    method: Literal["quadrature", "hmc", "pcn", "importance"]
    chains: NonNegativeInt
    r_hat: float
    effective_sample_size: float
    observables: tuple[str, ...] | None


def save(fields: dict[str, Any], path: _files.PathLike, overwrite: bool) -> None:
    """Write the fields of a `Posterior` whole, then rename the file."""
    draws, given, quality = fields["draws"], fields["given"], fields["convergence"]
    record = PosteriorRecord(
        prior=PriorRecord.of(fields["prior"]),
        r_hat=quality.r_hat,
        effective_sample_size=quality.effective_sample_size,
        observables=None if given is None else given.names,
        **{name: fields[name] for name in ("likelihood", "method", "chains")},
    )
    arrays = {"weights": fields["weights"]}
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
    arrays |= {_DATA + name: array for name, array in own_arrays(fields["data"]).items()}
    FitFile.write(path, record.with_notes(*fields["notes"]), arrays, overwrite)


def load(path: _files.PathLike) -> dict[str, Any]:
    """The fields of a `Posterior`, from a file that `save` wrote."""
    file = FitFile(path, PosteriorRecord, "a saved posterior. Make one with ls.posterior(...).save(path)")
    record, weights = file.record, file.floats("weights", None)
    normalised = (weights >= 0).all() and abs(weights.sum() - 1) < 1e-3
    file.require(normalised and not len(weights) % max(record.chains, 1), "its weights are not valid")
    own = {name.removeprefix(_DATA): array for name, array in file.arrays.items() if name.startswith(_DATA)}
    file.require("manifest" in own, "it lacks its data")
    data = read_own(own, Reading(Path(path)))
    try:
        prior = record.prior.to_prior(data.num_qubits)
        given = _observables(record, file.arrays, data.num_qubits)
    except (KeyError, ValueError, TypeError) as error:
        raise file.damaged(error) from error
    file.require((given is None) != (record.likelihood == "observables"), "it lacks its observables")
    return {
        "data": data,
        "prior": prior,
        "draws": _draws(file, prior, len(weights), data.num_qubits),
        "weights": weights,
        "given": given,
        "convergence": Convergence(record.r_hat, record.effective_sample_size),
        "notes": record.caveats,
        **record.model_dump(include={"likelihood", "method", "chains"}),
    }


def _draws(file: FitFile[PosteriorRecord], prior: priors.Prior, count: int, n: int) -> StateDraws:
    if file.record.method == "quadrature":
        shares = file.floats("target_weights", count)
        valid = ((shares >= 0) & (shares <= 1)).all() and prior.target is not None
        file.require(valid, "its target weights are not valid")
        return StateDraws(n, shares, prior.target)
    if isinstance(prior, priors.LocalNoise):
        rates = file.floats("rates", count, n, 3)
        file.require((rates >= 0).all() and (rates.sum(2) < 0.5).all(), "its error rates are not valid")
        return NoisyDraws.of(prior.target, rates)
    factors = file.floats("factors", count, 2**n, None, dtype=complex)
    file.require(np.allclose(np.linalg.norm(factors, axis=(1, 2)), 1), "its states are not normalised")
    return StateDraws.of_factors(factors)


def _observables(record: PosteriorRecord, arrays: dict[str, Array], n: int) -> Observables | None:
    if record.observables is None:
        return None
    count, terms = len(record.observables), arrays["terms"]
    if terms.dtype != np.uint8 or (terms > 3).any():
        raise ValueError("its Pauli terms are not valid")
    return from_terms(
        np.concatenate([terms, np.zeros((count, n), np.uint8)]),
        np.concatenate([arrays["term_weights"], arrays["constants"]]),
        np.concatenate([arrays["term_owners"], np.arange(count)]),
        record.observables,
        single=False,
    )
