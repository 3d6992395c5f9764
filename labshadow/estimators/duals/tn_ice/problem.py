"""The least-variance reconstruction coefficients of one observable, as a problem in MPS.

With the effects as an MPO `Π`, the coefficients `ω` are unbiased if `Π ω = O`. Two ways keep that:

- Exactly. Duals `D` give `ω₀ = D O` and the projector `Q = D Π`, so `ω = ω₀ + (1 - Q) η` is unbiased for
  every MPS `η`, and sweeps minimise `Σ p (ω - mean)²` over `η`.
- By a penalty (Mangini and Cavalcanti, Eq. 17). Sweeps minimise
  `(1 - λ) Σ p (ω - mean)² + λ ‖O - Π ω‖²` over `ω` itself.

The unknown is stored times the square root of each site's outcome probabilities. In its canonical form the
second moment of independent sites is then the plain norm, so the local problems are well conditioned.
"""

import math
from collections.abc import Sequence
from itertools import pairwise
from typing import Annotated, Any

import numpy as np
from pydantic import BaseModel, ConfigDict, Field, NonNegativeInt, PositiveInt, field_validator

from labshadow import limits
from labshadow._arrays import Array, Floats
from labshadow._records import validated
from labshadow.algebra.observables import Observables
from labshadow.algebra.tensor_trains import mps
from labshadow.algebra.tensor_trains.mps import MPS
from labshadow.algebra.tensor_trains.squares import (
    ExactSquares,
    Preconditioner,
    SampledSquares,
    Squares,
    Sweeper,
)
from labshadow.errors import InputError
from labshadow.estimators.duals.outcomes import Sites, state_duals
from labshadow.thresholds import EXACT_RIDGE, SAMPLED_RIDGE

_SPARE_BOND = 8
_LARGEST_DEFAULT_BOND = 64
_START_NOISE = 1e-3
#: How far the preconditioner may stretch directions of η that hardly change ω.
_EXACT_STRETCH = 1e4
_SAMPLED_STRETCH = 1e2
#: The probability given to outcomes that cannot occur, such as the padding of a POVM.
_IMPOSSIBLE = 1e-9


class SweepOptions(BaseModel):
    """The choices of a fit. See `TNICE.fit`, where `step_size` is the argument `damping`."""

    model_config = ConfigDict(frozen=True)

    max_bond: PositiveInt | None = None
    #: The released spelling of `max_bond`.
    bond_dimension: PositiveInt | None = None
    penalty: Annotated[float, Field(gt=0, lt=1)] | None = None
    sweeps: PositiveInt = 16
    step_size: float = Field(default=0.5, gt=0, le=1, alias="damping")
    state_bond: NonNegativeInt = 6

    @field_validator("*", mode="before")
    @classmethod
    def _numbers_only(cls, value: Any) -> Any:
        if isinstance(value, bool | str):
            raise ValueError("it should be a number")
        return value


DEFAULTS = SweepOptions()


def sweep_options(max_bond: Any, bond_dimension: Any, **others: Any) -> SweepOptions:
    """From a user's arguments."""
    if max_bond is not None and bond_dimension is not None:
        raise InputError("bond_dimension is another name for max_bond. Give only max_bond.")
    return validated(SweepOptions, {"max_bond": max_bond, "bond_dimension": bond_dimension, **others})


def observable_mps(observable: Observables, sites: Sites) -> MPS:
    """The Pauli coefficients of one observable, without its constant, at their smallest exact bonds."""
    qubits = sum(map(len, sites))
    limits.check("The number of qubits for TN-ICE", qubits, "MAX_TN_ICE_QUBITS", 'Use method="local_duals".')
    terms = observable.terms[observable.coefficients.indices]
    sizes = [4 ** len(site) for site in sites]
    worst = 8.0 * max(sizes) * len(terms) * min(len(terms), 2.0**qubits)
    limits.check("The size in bytes of the observable as an MPS", worst, "MAX_ARRAY_BYTES", "Split it up.")
    indices = np.stack([terms[:, site] @ 4 ** np.arange(len(site)) for site in sites], axis=1)
    return mps.from_entries(indices, observable.coefficients.data, sizes)


def reconstruction_error(coefficients: MPS, effects: Sequence[Floats], observable: MPS) -> float:
    """The Frobenius norm of `O - Σ ω_k E_k`, which bounds the bias in every state (Eq. 21)."""
    rebuilt = mps.apply(mps.product_operator([table.T for table in effects]), coefficients)
    return math.sqrt(_dimension(effects)) * mps.norm(mps.add(rebuilt, mps.scaled(observable, -1)))


def _dimension(effects: Sequence[Floats]) -> float:
    return float(np.prod([table.shape[1] ** 0.5 for table in effects]))


class Problem:
    """Builds sweepers for one observable, and turns their unknown into coefficients."""

    def __init__(
        self, observable: MPS, effects: Sequence[Floats], states: Sequence[Floats], options: SweepOptions
    ) -> None:
        """`states` holds a full-rank Pauli vector for each site. Its duals are where the search starts."""
        self._observable, self._effects, self._penalty = observable, effects, options.penalty
        sites = list(zip(effects, states, strict=True))
        self.marginals = [np.maximum(e @ state, _IMPOSSIBLE) for e, state in sites]
        self._roots = [np.sqrt(marginal) for marginal in self.marginals]
        duals = [state_duals(e, state) for e, state in sites]
        self._projectors = [d @ e.T for d, e in zip(duals, effects, strict=True)]
        self.start = mps.apply(mps.product_operator(duals), observable)
        self._mapping = self._unweight = mps.product_operator([np.diag(1 / root) for root in self._roots])
        if self._penalty is None:
            projected = [q / root for q, root in zip(self._projectors, self._roots, strict=True)]
            self._mapping = mps.add(self._unweight, mps.scaled(mps.product_operator(projected), -1))
        default = min(mps.bond_dimension(observable) + _SPARE_BOND, _LARGEST_DEFAULT_BOND)
        full = np.prod([len(e) ** 0.5 for e in effects])
        self._bond = int(min(options.max_bond or options.bond_dimension or default, full))

    @property
    def has_freedom(self) -> bool:
        """Whether the POVM is overcomplete. If not, there is only one unbiased estimator."""
        return any(np.count_nonzero(e.any(axis=1)) > np.count_nonzero(e.any(axis=0)) for e in self._effects)

    @property
    def width(self) -> int:
        """The bond of the part of ω that sweeps change."""
        return self._bond * mps.bond_dimension(self._mapping)

    @property
    def iterations(self) -> int:
        """Conjugate-gradient steps per site. Past a few, another sweep pays more, unless steps are cheap.

        A penalty makes the local problems stiff, so they need more.
        """
        steps = 20 if self._bond <= 12 and len(self._effects) > 4 else 6
        return 10 * steps if self._penalty else steps

    @property
    def sampled_iterations(self) -> int:
        """Conjugate-gradient steps per site on shots. Stopping early also keeps from fitting their noise."""
        return 40 if self._penalty else 4

    def require_affordable(self, weights_bond: int) -> None:
        """Refuse a sweep that is past the limits, given the bond of the probabilities."""
        width = float(self.width + mps.bond_dimension(self.start))
        fix = 'Lower max_bond, or use method="local_duals".'
        outcomes = sum(map(len, self._effects))
        memory = 16 * width**2 * (weights_bond * (len(self._effects) + 2) + outcomes)
        limits.check("The size in bytes of TN-ICE's environments", memory, "MAX_ARRAY_BYTES", fix)
        work = 4 * self.iterations * outcomes * width**2 * weights_bond * (width + weights_bond)
        limits.check("The number of operations in a sweep", work, "MAX_OPERATIONS", fix)

    def first_unknown(self, rng: np.random.Generator) -> MPS:
        """The coefficients of the sites' own duals, with faint random entries in the spare bonds."""
        kept = self._bond - min(_SPARE_BOND, self._bond // 8)
        known = mps.compress(self._weighted(self.start), max_bond=kept)
        spare = self._bond - mps.bond_dimension(known)
        if not spare:
            return known
        return mps.add(known, mps.scaled(self.random_unknown(rng, spare), _START_NOISE))

    def random_unknown(self, rng: np.random.Generator, bond: int | None = None) -> MPS:
        """Normal entries, with about the norm of the observable's Pauli coefficients."""
        bonds = pairwise([1, *[bond or self._bond] * (len(self._roots) - 1), 1])
        shapes = [(left, len(root), right) for (left, right), root in zip(bonds, self._roots, strict=True)]
        tensors = [rng.normal(size=shape) / np.sqrt(shape[0] * shape[1]) for shape in shapes]
        return mps.scaled(tensors, mps.norm(self._observable))

    def coefficients(self, unknown: MPS) -> MPS:
        """The reconstruction coefficients ω that a value of the unknown stands for."""
        changed = mps.apply(self._mapping, unknown)
        return changed if self._penalty else mps.add(self.start, changed)

    def compressed(self, coefficients: MPS) -> MPS:
        """The same ω without redundant bonds."""
        return mps.apply(self._unweight, mps.compress(self._weighted(coefficients)))

    def error(self, coefficients: MPS) -> float:
        """The reconstruction error."""
        return reconstruction_error(coefficients, self._effects, self._observable)

    def penalty_on(self, coefficients: MPS) -> float:
        """The reconstruction error's part in the cost, beside the variance."""
        return (self._penalty / (1 - self._penalty) if self._penalty else 1.0) * self.error(coefficients) ** 2

    def exact_sweeper(self, unknown: MPS, probabilities: MPS) -> Sweeper:
        """Sweeps on the variance under these outcome probabilities."""
        ones = mps.product_state([np.ones(len(root)) for root in self._roots])
        offset = mps.scaled(ones, -mps.inner(self.start, probabilities))
        offset = offset if self._penalty else mps.add(self.start, offset)
        squares = ExactSquares(probabilities, self._mapping, offset)
        return self._sweeper(unknown, squares, _EXACT_STRETCH, EXACT_RIDGE)

    def sampled_sweeper(self, unknown: MPS, indices: Array, counts: Array, mean: float) -> Sweeper:
        """Sweeps on the squared distance from `mean` over these counted outcomes."""
        frequencies = counts / counts.sum()
        offsets = (np.zeros(len(indices)) if self._penalty else mps.entries(self.start, indices)) - mean
        squares = SampledSquares(indices, frequencies, self._mapping, offsets)
        return self._sweeper(unknown, squares, _SAMPLED_STRETCH, SAMPLED_RIDGE)

    def _sweeper(self, unknown: MPS, variance: Squares, stretch: float, ridge: float) -> Sweeper:
        if self._penalty is None:
            factors = [r[:, None] * q / r for q, r in zip(self._projectors, self._roots, strict=True)]
            return Sweeper(unknown, [variance], Preconditioner(1 + 1 / stretch, -1.0, factors, ridge))
        weight = self._penalty / (1 - self._penalty) * _dimension(self._effects)
        rebuild = [e.T / root for e, root in zip(self._effects, self._roots, strict=True)]
        uniform = mps.scaled(mps.product_state([np.ones(len(table)) for table in rebuild]), weight)
        mismatch = ExactSquares(uniform, mps.product_operator(rebuild), mps.scaled(self._observable, -1))
        return Sweeper(unknown, [variance, mismatch], Preconditioner(1.0, weight, [t.T @ t for t in rebuild]))

    def _weighted(self, coefficients: MPS) -> MPS:
        return [tensor * root[:, None] for tensor, root in zip(coefficients, self._roots, strict=True)]
