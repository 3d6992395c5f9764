"""Sums of squared expectation values and variances, on any number of qubits."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from labshadow._arrays import Floats, Ints, as_choice
from labshadow.algebra.observables import Observables, parse_observables, squared
from labshadow.data.dataset import Dataset
from labshadow.data.opening import DataOrSeries, one_state
from labshadow.errors import UnanswerableError
from labshadow.estimators.assessing import assessed, within_range
from labshadow.estimators.combining import refused
from labshadow.estimators.estimate import Estimate
from labshadow.estimators.linear.expectations import expectation
from labshadow.estimators.linear.finishing import spectral_bounds_of
from labshadow.estimators.methods import methods_for
from labshadow.estimators.nonlinear.polynomials import Route
from labshadow.estimators.nonlinear.u_statistics import second_order_parts
from labshadow.estimators.propagation.error_model import VALUES_AT_ONCE, Batches, ErrorModel, Fluctuations
from labshadow.estimators.propagation.scatter import Unseen
from labshadow.estimators.series import over_points
from labshadow.estimators.stacking import stacked
from labshadow.thresholds import FEW_HITS

_BATCHES = 64


@over_points("data")
def sum_of_squares(data: DataOrSeries, observables: Any, method: str = "auto") -> Estimate:
    """An unbiased estimate of Σ <O>² over a list of observables, which squaring their estimates does not give.

    It averages the products of distinct sampling units, which is each estimate's square less its variance (Hoeffding,
    Ann. Math. Statist. 19, 293). The `method` is "shadow", "matched", or "auto" for the second where the bases allow
    it. The value can be negative.

    >>> import labshadow as ls
    >>> data = ls.Dataset.from_counts({"ZZ": {"00": 60, "01": 20}})
    >>> round(sum_of_squares(data, ["Z0", "Z1"]).value, 3)  # 19/79 + 1
    1.241
    """
    data = one_state(data)
    as_choice(method, "method", methods_for("moment"))
    parsed = parse_observables(observables, data.num_qubits).listed
    vary, name = np.diff(parsed.coefficients.indptr) > 0, "sum of squares"
    known, parsed = np.square(parsed.constants[~vary]).sum(), parsed.select(vary)
    if not vary.any():
        return Estimate(known, 0.0, names=(name,))
    return _squared_and_summed(_unbiased_mean(data, [parsed], method)(parsed), known, name)


@over_points("data")
def variance(data: DataOrSeries, hamiltonian: Any, method: str = "auto") -> Estimate:
    """An unbiased estimate of <H²> - <H>², for one observable or for each of a list. It is 0 on an eigenstate.

    H² is multiplied out into Paulis, all of which a fixed design must measure, and <H>² comes from `sum_of_squares`
    with the same `method`. The value can be negative.

    >>> import labshadow as ls
    >>> data = ls.Dataset.from_counts({"ZZ": {"00": 500, "11": 500}})
    >>> round(variance(data, "Z0 + Z1").value, 1)
    4.0
    """
    data = one_state(data)
    as_choice(method, "method", methods_for("moment"))
    parsed = parse_observables(hamiltonian, data.num_qubits)
    found = []
    for row, name in enumerate(f"variance of {name}" for name in parsed.names):
        one = replace(parsed.listed.select(np.array([row])), constants=np.zeros(1))
        try:
            found.append(
                _variance(data, one, method, name) if len(one.terms) else Estimate(0.0, 0.0, names=(name,))
            )
        except UnanswerableError as error:
            if parsed.single:
                raise
            found.append(refused(error, name, "none"))
    shaped: Estimate = parsed.as_asked(stacked(found))
    return shaped


def _variance(data: Dataset, one: Observables, method: str, name: str) -> Estimate:
    mean = _unbiased_mean(data, [one, square := squared(one)], method)
    found: Estimate = mean(replace(square, single=True)) - _squared_and_summed(mean(one), 0.0, name)
    most = np.ptp(spectral_bounds_of(one)) ** 2 / 4
    return within_range(replace(found, names=(name,), method=found.method, mixed=np.nan), 0.0, most)


def _unbiased_mean(
    data: Dataset, asked: Sequence[Observables], method: str
) -> Callable[[Observables], Estimate]:
    """`expectation` by one method for all that is `asked`, and by no matched mean that is likely to lack a term."""
    if method == "auto":
        paulis, terms = data.settings.paulis, np.concatenate([each.terms for each in asked])
        rarest = np.inf if paulis is None or data.is_mitigated else paulis.rarities(terms).max()
        method = "matched" if data.num_settings > FEW_HITS * rarest else "shadow"
    return partial(expectation, data, method=method)


def _squared_and_summed(means: Estimate, known: float, name: str) -> Estimate:
    """From a list of unbiased means that one call gave, and the `known` squares of constants."""
    origins = [
        (origin.model, weights)
        for origin, weights in means.error_sources.derivatives
        if origin.model and weights.nnz
    ]
    rows = [np.flatnonzero(np.diff(weights.indptr)) for _, weights in origins]
    if not np.isfinite(means.value + means.stderr).all() or sum(map(len, rows)) != len(means):
        raise UnanswerableError(
            " ".join(means.notes) or "The data cannot answer each observable of this sum."
        )
    parts: list[Estimate] = []
    # With lost qubits, several methods may have served.
    for (model, weights), own in zip(origins, rows, strict=True):
        route = SquaresRoute(
            model.datasets, (), model, weights[own], means.value[own], most_dof=np.max(means.dof)
        )
        parts.append(assessed(route.value + (0 if parts else known), route, means.method, (name,)))
    found = replace(sum(parts[1:], parts[0]), names=(name,))
    return replace(found, mixed=known + np.sum(np.square(means.mixed))).noting(*means.notes)


@dataclass(eq=False)
class SquaresRoute(Route):
    """Every pair of distinct units, for the `means` that are `weights` times the values of a linear `model`."""

    order = 2
    model: ErrorModel
    weights: Any
    means: Floats

    def __post_init__(self) -> None:
        floor, jump, allowance = (
            abs(self.weights) @ np.broadcast_to(each, self.weights.shape[1]) for each in self.model.unseen
        )
        shifts, slopes = self.model.named_shifts().combined(self.weights), 2 * np.abs(self.means)
        self._named = float(np.sum(shifts.variance()))
        self.shifts = shifts.combined(csr_array(2 * self.means[None]))
        self.unseen = Unseen(
            (slopes * floor).max(), np.linalg.norm(slopes * jump), np.linalg.norm(slopes * allowance)
        )

    def _sums(self, labels: Ints, size: int) -> tuple[Floats, Floats, float]:
        """Each unit's part in the jackknife, the products of the batches' errors, and the means' total variance."""
        (data,), count = self.data, len(self.means)
        members = csr_array((np.ones(len(labels)), (np.arange(len(labels)), labels)), (len(labels), size))
        passes = min(count, -(-count * len(labels) // (8 * VALUES_AT_ONCE)))
        units, products, variance = np.zeros(len(labels)), np.zeros((size, size)), 0.0
        for rows in np.array_split(np.arange(count), passes):
            parts = self.model.fluctuations(self.weights[rows], None).units[0]
            units += 2 * (self.means[rows] @ parts - (squares := np.square(parts).sum(0)))
            if data.design == "fixed" and data.provenance.twirled:  # the shots of one twirl err together
                squares = np.square(np.add.reduceat(parts, data.offsets[:-1], axis=1))
            products, variance = products + (own := parts @ members).T @ own, variance + squares.sum()
        return units - units.mean(), products, variance

    @cached_property
    def _own(self) -> tuple[Floats, Floats, float]:
        units = self.data[0].by_unit().num_settings
        return self._sums(np.random.default_rng(0).permutation(units) % _BATCHES, min(_BATCHES, units))

    @property
    def value(self) -> float:
        return float(self.means @ self.means - self._own[2] - self._named)

    @property
    def most_batches(self) -> int:
        return _BATCHES

    def fluctuations(self, weights: Any, batches: Batches | None) -> Fluctuations:
        units, products, _ = self._own if batches is None else self._sums(batches.labels[0], batches.size)
        return Fluctuations.of_one(weights, units, second_order_parts(products * len(products) ** 2))
