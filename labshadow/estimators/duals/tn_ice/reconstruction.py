"""What TN-ICE found for one observable: its file, and its estimate with the bounds of Mangini and Cavalcanti."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Any, Literal

import numpy as np
from pydantic import FiniteFloat

from labshadow import _files, limits
from labshadow._arrays import Floats, Ints
from labshadow.algebra.observables import Observables, from_terms
from labshadow.algebra.tensor_trains import mps
from labshadow.algebra.tensor_trains.mps import MPS
from labshadow.errors import InputError, UnanswerableError
from labshadow.estimators.duals.blocks import BlockStates
from labshadow.estimators.duals.local_duals import DualsRecord, block_states
from labshadow.estimators.duals.outcomes import Outcomes, state_duals
from labshadow.estimators.duals.tn_ice.problem import observable_mps, reconstruction_error
from labshadow.estimators.duals.values import unit_totals
from labshadow.estimators.estimate import Estimate
from labshadow.estimators.fit_files import FitFile


class TNICERecord(DualsRecord):
    """Everything but the arrays."""

    format: Literal["labshadow-tn-ice"] = "labshadow-tn-ice"
    name: str
    constant: FiniteFloat
    fell_back: bool
    variances: dict[str, float]


@dataclass(frozen=True, eq=False)
class Reconstruction:
    """One observable's coefficients for `effects`, or None if they did no better than the `local` duals.

    `fitted_on` is the fingerprint of the shots that the search used.
    """

    observable: Observables
    coefficients: MPS | None
    effects: list[Floats]
    local: BlockStates
    variances: dict[str, float]
    fitted_on: str = ""

    @cached_property
    def error(self) -> float:
        """The Frobenius norm of O - Σ ω_k E_k."""
        if self.coefficients is None:
            return 0.0
        target = observable_mps(self.observable, self.local.sites)
        return reconstruction_error(self.coefficients, self.effects, target)

    def totals(self, outcomes: Outcomes) -> Floats:
        """The values of each unit's shots added up, without the constant."""
        if self.coefficients is None:
            return np.asarray(unit_totals(self.local, outcomes, self.observable)[0])
        return coefficient_totals(self.coefficients, self.effects, outcomes)

    def combined_totals(self, outcomes: Outcomes, weights: Any) -> Floats:
        """As `FoldTotals`."""
        return np.asarray(weights @ self.totals(outcomes)[None])

    def save(self, path: _files.PathLike, overwrite: bool) -> None:
        """Write one npz file of plain arrays, with a JSON record among them."""
        observable, sums = self.observable, self.observable.coefficients
        record = TNICERecord(
            name=observable.names[0],
            constant=observable.constants[0],
            sites=self.local.sites,
            blocks=self.local.blocks,
            fell_back=self.coefficients is None,
            variances=self.variances,
            fitted_on=self.fitted_on,
        )
        arrays = {"terms": observable.terms[sums.indices], "weights": sums.data}
        lists = {"effects": self.effects, "state": self.local.states, "coefficients": self.coefficients or []}
        arrays |= {f"{name}_{i}": array for name, each in lists.items() for i, array in enumerate(each)}
        FitFile.write(path, record, arrays, overwrite)

    @classmethod
    def load(cls, path: _files.PathLike) -> "Reconstruction":
        """Read and check a file that `save` wrote."""
        file = FitFile(path, TNICERecord, "a TN-ICE estimator. Make one with `labshadow tn-ice fit`")
        record, require, floats = file.record, file.require, file.floats
        sites, weights = record.sites, floats("weights", None)
        terms, qubits = file.arrays.get("terms", np.empty(0)), [qubit for site in sites for qubit in site]
        valid = terms.ndim == 2 and len(terms) == len(weights) and terms.dtype == np.uint8
        valid = valid and bool((terms < 4).all())
        require(valid and max(qubits) < terms.shape[1] and terms.any(), "its Pauli terms are not valid")
        covered = len(set(qubits)) == len(qubits) and not np.delete(terms, qubits, 1).any()
        require(covered, "its sites miss a qubit")
        local = block_states(file)
        limits.check("The number of qubits for TN-ICE", len(qubits), "MAX_TN_ICE_QUBITS", "Raise the limit.")
        effects = [floats(f"effects_{place}", None, 4 ** len(site)) for place, site in enumerate(sites)]
        coefficients = None
        if not record.fell_back:
            coefficients = [floats(f"coefficients_{i}", None, len(e), None) for i, e in enumerate(effects)]
            bonds = [(1, 1), *((len(tensor), tensor.shape[2]) for tensor in coefficients), (1, 1)]
            require(all(left[1] == right[0] for left, right in pairwise(bonds)), "its bonds do not match")
        terms, weights = np.pad(terms, ((0, 1), (0, 0))), np.append(weights, record.constant)
        observable = from_terms(terms, weights, np.zeros(len(terms), int), [record.name], single=True)
        return cls(observable, coefficients, effects, local, record.variances, record.fitted_on)


def coefficient_totals(coefficients: MPS, effects: Sequence[Floats], outcomes: Outcomes) -> Floats:
    """The coefficients of each unit's shots added up, each carried over to the effects of its own time."""
    totals = np.empty(outcomes.num_units)
    for units, part, actual in outcomes.by_epoch():
        values = mps.entries(carried_over(coefficients, effects, actual), part.indices)
        totals[units] = np.add.reduceat(values, part.offsets[:-1])
    return totals


def carried_over(coefficients: MPS, fitted: Sequence[Floats], actual: Sequence[Floats]) -> MPS:
    """Coefficients that rebuild from the `actual` effects what these rebuild from the `fitted` ones.

    Each site gets the map 1 + D (E_fitted - E_actual)ᵀ, with duals D of the actual effects.
    """
    maps = [
        np.eye(len(new)) + state_duals(new) @ (old - new).T for old, new in zip(fitted, actual, strict=True)
    ]
    return mps.apply(mps.product_operator(maps), coefficients)


@dataclass(frozen=True, eq=False, repr=False)
class TNICEEstimate(Estimate):
    """`stderr` is the root of the statistical variance plus the squared `reconstruction_error`.

    Attributes:
        reconstruction_error: ε, the Frobenius norm of O - Σ ω_k E_k. The bias is at most ε in every state.
        unit_totals: The values of each sampling unit's shots added up, along the last axis.
        unit_shots: The number of shots in each unit.

    >>> estimate = TNICEEstimate(2.0, 0.05, reconstruction_error=0.03)
    >>> [round(end, 3) for end in estimate.interval()], round(estimate.failure_bound(0.5), 3)
    ([1.892, 2.108], 0.01)
    """

    reconstruction_error: Any = 0.0
    unit_totals: Floats | None = None
    unit_shots: Ints | None = None
    _per_number = "reconstruction_error", "unit_totals"

    def _ends(self, level: float) -> tuple[Any, Any]:
        """The Student's t interval of the statistical error, widened by ε at each end."""
        low, high = Estimate(self.value, self._statistical_error, self.dof).interval(level)
        return low - self.reconstruction_error, high + self.reconstruction_error

    def failure_bound(self, distance: float) -> Any:
        """Chebyshev's bound (Var / S + ε²) / δ² on the chance of being `distance` from the truth (Eq. 23)."""
        if not distance > 0:
            raise InputError(f"distance must be positive, not {distance}.")
        bound = np.minimum(1.0, (self.stderr / distance) ** 2)
        return bound.item() if np.ndim(bound) == 0 else bound

    def chebyshev_interval(self, level: float = 0.95) -> tuple[Any, Any]:
        """Where `failure_bound` is 1 - `level`. It assumes nothing about the shape of the distribution."""
        half = self.stderr / math.sqrt(_risk(level))
        return self.value - half, self.value + half

    def median_of_means(self, level: float = 0.95) -> tuple[Any, Any]:
        """(median, radius) over K = ⌈8 ln(1 / (1 - level))⌉ batches of settings (Theorem D.2).

        The truth is within the radius, sqrt(4 Var / batch size) + ε, with a chance of at least `level`.
        """
        batches = math.ceil(-8 * math.log(_risk(level)))
        if self.unit_totals is None or self.unit_shots is None or len(self.unit_shots) < batches:
            raise UnanswerableError(f"That level needs {batches} settings, one per batch. Take more.")
        units = len(self.unit_shots)
        starts = np.arange(batches) * units // batches
        means = np.add.reduceat(self.unit_totals, starts, axis=-1) / np.add.reduceat(self.unit_shots, starts)
        spread = self._statistical_error * math.sqrt(units / (units // batches))
        radius = 2 * spread + self.reconstruction_error
        median = np.where(np.isnan(self.value), np.nan, np.median(means, axis=-1))
        return (median, radius) if median.ndim else (float(median), float(radius))

    def to_records(self, level: float = 0.95) -> list[dict[str, Any]]:
        """As for any estimate, with the reconstruction error too."""
        errors = np.broadcast_to(self.reconstruction_error, np.shape(self.value)).ravel().tolist()
        rows = zip(super().to_records(level), errors, strict=True)
        return [{**record, "reconstruction_error": error} for record, error in rows]

    @property
    def _statistical_error(self) -> Any:
        return np.sqrt(np.maximum(self.stderr**2 - self.reconstruction_error**2, 0.0))


def _risk(level: float) -> float:
    if not 0 < level < 1:
        raise InputError(f"level must lie between 0 and 1, such as 0.95, not {level}.")
    return 1 - level
