"""What the file of a saved posterior holds: its prior, its draws and its observables."""

from typing import Any, Literal, get_args

import numpy as np
from pydantic import BaseModel, NonNegativeInt

from labshadow._arrays import Array
from labshadow.algebra.observables import Observables, from_terms
from labshadow.errors import InputError
from labshadow.estimators.bayesian import priors
from labshadow.estimators.bayesian.priors import Prior
from labshadow.estimators.fit_files import FitFile, NotedHeader
from labshadow.states.draws import StateDraws
from labshadow.states.pauli_noise import NoisyDraws
from labshadow.states.targets import StateRecord

_BuiltIn = Literal["Bures", "Depolarized", "HaarPure", "HilbertSchmidt", "LocalNoise", "TargetMixture"]
_BUILT_IN: dict[str, Any] = {name: getattr(priors, name) for name in get_args(_BuiltIn)}


class UnsavedPrior(Prior):
    """What a loaded posterior knows of a prior that was the user's own code: its description and its target."""

    def __init__(self, description: str, target: Any) -> None:
        self.description, self.target = description, target

    def draw(self, num_qubits: int, count: int, rng: np.random.Generator) -> StateDraws:
        raise InputError(f"A file holds no code, so the prior {self} was saved by name only. Build it again.")

    def __repr__(self) -> str:
        return self.description


class PriorRecord(BaseModel):
    """A built-in prior's class and arguments. Any other prior has no `name`."""

    name: _BuiltIn | None
    description: str
    target: StateRecord | None = None
    max_strength: float | None = None
    max_rate: float | None = None
    rank: int | None = None
    noise: "PriorRecord | None" = None

    @classmethod
    def of(cls, prior: Prior) -> "PriorRecord":
        fields: dict[str, Any] = {"name": None, "description": repr(prior)}
        if prior.target is not None:
            fields["target"] = StateRecord.of(prior.target)
        if _BUILT_IN.get(type(prior).__name__) is type(prior):
            fields["name"] = type(prior).__name__
            fields |= {name: getattr(prior, name, None) for name in ("max_strength", "max_rate")}
            fields["rank"] = prior.rank if type(prior) is priors.HilbertSchmidt else None
            fields["noise"] = cls.of(prior.noise) if isinstance(prior, priors.TargetMixture) else None
        return cls(**fields)

    def to_prior(self, num_qubits: int) -> Prior:
        target = None if self.target is None else self.target.to_state(num_qubits)
        if self.name is None:
            return UnsavedPrior(self.description, target)
        noise = None if self.noise is None else self.noise.to_prior(num_qubits)
        numbers = self.model_dump(include={"max_strength", "max_rate", "rank"})
        arguments = {"target": target, "noise": noise, **numbers}
        prior: Prior = _BUILT_IN[self.name](**{k: v for k, v in arguments.items() if v is not None})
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


def stored_draws(file: FitFile[PosteriorRecord], prior: Prior, count: int, n: int) -> StateDraws:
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


def stored_observables(record: PosteriorRecord, arrays: dict[str, Array], n: int) -> Observables | None:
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
