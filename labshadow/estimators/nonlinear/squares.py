"""Sums of squared expectation values, on any number of qubits."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from labshadow._arrays import Floats, Ints
from labshadow.algebra.observables import parse_observables
from labshadow.data.detector import intact
from labshadow.data.opening import DataOrSeries, one_state
from labshadow.errors import UnanswerableError
from labshadow.estimators.assessing import assessed
from labshadow.estimators.estimate import Estimate
from labshadow.estimators.linear.expectations import expectation, needs_condition
from labshadow.estimators.methods import method_for
from labshadow.estimators.nonlinear.polynomials import Route
from labshadow.estimators.nonlinear.u_statistics import second_order_parts
from labshadow.estimators.propagation.error_model import VALUES_AT_ONCE, Batches, ErrorModel, Fluctuations
from labshadow.estimators.propagation.scatter import Unseen
from labshadow.estimators.series import over_points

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
    data, _ = one_state(data), method_for("moment", method)
    parsed = parse_observables(observables, data.num_qubits).listed
    vary, name = np.diff(parsed.coefficients.indptr) > 0, "sum of squares"
    known, parsed = np.square(parsed.constants[~vary]).sum(), parsed.select(vary)
    if not vary.any():
        return Estimate(known, 0.0, names=(name,))
    shots = data if needs_condition(data) else intact(data, None if data.is_mitigated else parsed.support)
    if method == "auto":
        paulis = shots.settings.paulis
        rarest = np.inf if paulis is None or data.is_mitigated else paulis.rarities(parsed.terms).max()
        method = "matched" if shots.num_settings > 10 * rarest else "shadow"
    return _squared_and_summed(expectation(shots, parsed, method), known, name)


def _squared_and_summed(means: Estimate, known: float, name: str) -> Estimate:
    """From a list of unbiased means that one call gave, and the `known` squares of constants."""
    origins = [(origin.model, weights) for origin, weights in means.error_sources.derivatives if origin.model]
    if not np.isfinite(means.value + means.stderr).all() or len(origins) != 1:
        raise UnanswerableError(
            " ".join(means.notes) or "The data cannot answer each observable of this sum."
        )
    model, weights = origins[0]
    route = SquaresRoute(
        model.datasets, (), model, csr_array(weights), means.value, most_dof=np.max(means.dof)
    )
    found = assessed(known + route.value, route, means.method, (name,))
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
        self._named, self.shifts = (
            float(np.sum(shifts.variance())),
            shifts.combined(csr_array(2 * self.means[None])),
        )
        self.unseen = Unseen(
            (slopes * floor).max(), np.linalg.norm(slopes * jump), np.linalg.norm(slopes * allowance)
        )

    def _sums(self, labels: Ints, size: int) -> tuple[Floats, Floats, float]:
        """Each unit's part in the jackknife, the products of the batches' errors, and the means' total variance."""
        (data,), count = self.data, len(self.means)
        members, step = (
            csr_array((np.ones(len(labels)), (np.arange(len(labels)), labels)), (len(labels), size)),
            VALUES_AT_ONCE,
        )
        units, products, variance = np.zeros(len(labels)), np.zeros((size, size)), 0.0
        for rows in np.array_split(np.arange(count), min(count, -(-count * len(labels) // (8 * step)))):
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
