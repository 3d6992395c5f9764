"""A posterior on disk: one npz file of plain arrays, with a JSON record and the measured data among them."""

from pathlib import Path
from typing import Any, Literal

import numpy as np
from pydantic import BaseModel, ConfigDict, NonNegativeInt

from labshadow import __version__, _files
from labshadow._arrays import Array
from labshadow.algebra.observables import Observables, from_terms
from labshadow.data.readers.arrays.datasets import read_own
from labshadow.data.readers.reading import Reading
from labshadow.data.store.directory import own_arrays
from labshadow.errors import InputError
from labshadow.estimators.bayesian import priors
from labshadow.estimators.bayesian.diagnostics import Convergence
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
            fields["name"], fields["max_strength"] = (
                type(prior).__name__,
                getattr(prior, "max_strength", None),
            )
            fields["max_rate"] = getattr(prior, "max_rate", None)
            fields["rank"] = prior.rank if type(prior) is priors.HilbertSchmidt else None
            fields["noise"] = cls.of(prior.noise) if isinstance(prior, priors.TargetMixture) else None
        return cls(**fields)

    def to_prior(self, num_qubits: int) -> priors.Prior:
        target = None if self.target is None else self.target.to_state(num_qubits)
        if self.name is None:
            return UnsavedPrior(self.description, target)
        noise = None if self.noise is None else self.noise.to_prior(num_qubits)
        arguments = {"target": target, "max_strength": self.max_strength, "rank": self.rank, "noise": noise}
        arguments["max_rate"] = self.max_rate
        prior: priors.Prior = _BUILT_IN[self.name](**{k: v for k, v in arguments.items() if v is not None})
        return prior


class PosteriorRecord(BaseModel):
    """Everything but the arrays. `observables` names those of an observable-oriented pseudo-likelihood."""

    model_config = ConfigDict(frozen=True, ser_json_inf_nan="constants")

    format: Literal["labshadow-posterior"] = "labshadow-posterior"
    format_version: int = 1
    labshadow_version: str = __version__
    prior: PriorRecord
    likelihood: Literal["born", "frobenius", "observables"]
    method: Literal["quadrature", "hmc", "pcn", "importance"]
    chains: NonNegativeInt
    r_hat: float
    effective_sample_size: float
    notes: tuple[str, ...]
    observables: tuple[str, ...] | None


def save(fields: dict[str, Any], path: _files.PathLike, overwrite: bool) -> None:
    """Write the fields of a `Posterior` whole, then rename the file."""
    draws, given, quality = fields["draws"], fields["given"], fields["convergence"]
    record = PosteriorRecord(
        prior=PriorRecord.of(fields["prior"]),
        r_hat=quality.r_hat,
        effective_sample_size=quality.effective_sample_size,
        observables=None if given is None else given.names,
        **{name: fields[name] for name in ("likelihood", "method", "chains", "notes")},
    )
    arrays = {"record": _files.record_array(record), "weights": fields["weights"]}
    if isinstance(draws, NoisyDraws):
        arrays["rates"] = draws.rates
    else:
        arrays |= (
            {"target_weights": draws.target_weights} if draws.factors is None else {"factors": draws.factors}
        )
    if given is not None:
        entries = given.coefficients.tocoo()
        arrays |= {"terms": given.terms[entries.col], "term_weights": entries.data}
        arrays |= {"term_owners": entries.row, "constants": given.constants}
    arrays |= {_DATA + name: array for name, array in own_arrays(fields["data"]).items()}
    _files.write_bytes(path, _files.pack_arrays(arrays), overwrite=overwrite)


def load(path: _files.PathLike) -> dict[str, Any]:
    """The fields of a `Posterior`, from a file that `save` wrote."""
    arrays = _files.unpack_arrays(_files.read_bytes(path), path)
    if not {"record", _DATA + "manifest"} <= set(arrays):
        raise InputError(f"{path} is not a saved posterior. Make one with ls.posterior(...).save(path).")
    record = _files.parse_record_array(PosteriorRecord, arrays["record"], path)
    own = {name.removeprefix(_DATA): array for name, array in arrays.items() if name.startswith(_DATA)}
    data = read_own(own, Reading(Path(path)))
    try:
        prior = record.prior.to_prior(data.num_qubits)
        draws = _draws(record, arrays, prior, data.num_qubits)
        given = _observables(record, arrays, data.num_qubits)
    except (KeyError, ValueError, TypeError) as error:
        raise InputError(
            f"{path} is damaged ({error}). Restore it, or compute the posterior again."
        ) from error
    return {
        "data": data,
        "prior": prior,
        "draws": draws,
        "weights": arrays["weights"],
        "given": given,
        "convergence": Convergence(record.r_hat, record.effective_sample_size),
        **record.model_dump(include={"likelihood", "method", "chains", "notes"}),
    }


def _require(holds: object, problem: str) -> None:
    if not holds:
        raise ValueError(problem)


def _draws(record: PosteriorRecord, arrays: dict[str, Array], prior: priors.Prior, n: int) -> StateDraws:
    weights = arrays["weights"]
    normalised = weights.ndim == 1 and (weights >= 0).all() and abs(weights.sum() - 1) < 1e-3
    _require(normalised and not len(weights) % max(record.chains, 1), "its weights are not valid")
    if record.method == "quadrature":
        shares = arrays["target_weights"]
        valid = shares.shape == weights.shape and ((shares >= 0) & (shares <= 1)).all()
        _require(valid and prior.target is not None, "its target weights are not valid")
        return StateDraws(n, shares, prior.target)
    if isinstance(prior, priors.LocalNoise):
        rates = arrays["rates"]
        valid = rates.shape == (len(weights), n, 3) and (rates >= 0).all() and (rates.sum(2) < 0.5).all()
        _require(valid, "its error rates are not valid")
        return NoisyDraws.of(prior.target, rates)
    factors = arrays["factors"]
    _require(
        factors.ndim == 3 and factors.shape[:2] == (len(weights), 2**n), "its states have the wrong shape"
    )
    _require(np.allclose(np.linalg.norm(factors, axis=(1, 2)), 1), "its states are not normalised")
    return StateDraws.of_factors(factors)


def _observables(record: PosteriorRecord, arrays: dict[str, Array], n: int) -> Observables | None:
    _require((record.observables is None) != (record.likelihood == "observables"), "it lacks its observables")
    if record.observables is None:
        return None
    count, terms = len(record.observables), arrays["terms"]
    _require(terms.dtype == np.uint8 and (terms < 4).all(), "its Pauli terms are not valid")
    return from_terms(
        np.concatenate([terms, np.zeros((count, n), np.uint8)]),
        np.concatenate([arrays["term_weights"], arrays["constants"]]),
        np.concatenate([arrays["term_owners"], np.arange(count)]),
        record.observables,
        single=False,
    )
