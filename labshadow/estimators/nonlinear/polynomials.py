"""The one driver for polynomials of the state, such as purities, moments, overlaps and distillation.

A product of snapshots is unbiased only if each comes from other sampling units. A *route* is a way to average such
products. The general one deals the units into batches, and averages over every choice of distinct batches (Rath et
al., PRX Quantum 4, 010318). A purity also has routes that use every pair of units.
"""

import math
from abc import abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from labshadow import limits
from labshadow._arrays import Floats, Ints, as_count
from labshadow._memo import recall, remembering
from labshadow.caveats import Caveat
from labshadow.data.dataset import Dataset
from labshadow.data.detector import as_read, corrected, corrects_means, detected, intact
from labshadow.estimators.assessing import assessed, divided, within_range
from labshadow.estimators.batches import batch_labels, paired_labels, published_labels
from labshadow.estimators.drift import steadiness_caveats, with_steadiness
from labshadow.estimators.estimate import Estimate
from labshadow.estimators.methods import method_for
from labshadow.estimators.nonlinear.u_statistics import (
    affordable_batches,
    on_subsets,
    second_order_parts,
    subsets,
    u_variances,
)
from labshadow.estimators.propagation.error_model import Batches, ErrorModel, Fluctuations
from labshadow.estimators.propagation.scatter import Unseen
from labshadow.estimators.propagation.shifts import Shifts, shifts_of
from labshadow.estimators.rare_settings import leaning, with_rare_settings
from labshadow.estimators.snapshots.pauli_vectors import (
    batch_totals,
    entries_per_shot,
    most_batches,
    require_hits,
    subsystem,
    unit_deviations,
)
from labshadow.thresholds import FEW_HITS, HOPELESS_ERROR, SURE_DENOMINATOR

#: By default there are as many batches as take about a second, within these numbers beyond the order.
_COMFORTABLE_WORK, _FEWEST_SPARE, _MOST_BATCHES = 3e9, 5, 64
#: About so many entries of snapshots are summed for each parameter of a calibration.
_SHIFT_ENTRIES = 3e8


@dataclass(frozen=True, eq=False)
class Polynomial:
    """One or more *traces*, each linear in every one of `order` copies of the datasets' states.

    States come as Pauli vectors (..., datasets, 4**k), which hold tr(rho P). No field may be a local function.

    Attributes:
        traces: From the states of some batches to (traces, subsets): each trace on each of `subsets(batches, order)`,
            averaged over the orderings of that subset.
        gradient: From states and the `weights` of the traces, to the derivatives of that sum by the states.
        bounds: What the values can be.
        ratio: From the traces to the values and their (values, traces) derivatives, if the values are not the traces.
        denominators: The traces that `ratio` divides by.
        across: Those that take one copy of each dataset, and need no batches if the datasets are independent.
        products: The most matrices that `traces` multiplies together before it takes a trace with another.
        more_work: For a number of batches, the operations that `products` does not account for.
        rises_with_hits: Whether a draw that misses rare settings gives too low a value.
        least_hits: With fewer on its rarest Pauli, a random design gets a caveat.
        leans: Whether its interval follows its curvature (`rare_settings.leaning`).
        mixed: As in `Estimate`.
    """

    order: int
    traces: Callable[[Floats], Floats]
    gradient: Callable[..., Floats]
    bounds: tuple[Any, ...] = (-math.inf, math.inf)
    ratio: Callable[[Floats], tuple[Floats, Floats]] | None = None
    denominators: tuple[int, ...] = ()
    across: tuple[int, ...] = ()
    products: int = 1
    more_work: Callable[[int], float] | None = None
    rises_with_hits: bool = False
    least_hits: float = FEW_HITS
    leans: bool = True
    mixed: Any = math.nan


@dataclass(eq=False)
class Route(ErrorModel):
    """A way to average products on some qubits, which is also the model of its error."""

    qubits: Sequence[int]

    @property
    @abstractmethod
    def value(self) -> Any:
        """The estimate."""

    def moved(self, place: int, units: Dataset) -> Any:
        """The value, or enough of it to show its change, with dataset `place` under another calibration."""
        return replace(self, data=[units]).value

    @property
    def has_few_hits(self) -> bool:
        """Whether the design has too few products for an interval."""
        return False


def by_route(route: Route, method: str, names: tuple[str, ...], span: Any = 1.0) -> Estimate:
    """The estimate with the error that its shots and calibrations give it. Its values can differ by `span`."""
    value = route.value
    route.shifts = Shifts.total(
        shifts_of(data.by_unit(), route.qubits, partial(route.moved, place))
        for place, data in enumerate(route.data)
    )
    if route.data[0].has_drawn_settings and not route.seen.variance.any() and np.ndim(value) == 0:
        route.unseen = route.unseen._replace(allowance=np.inf)  # no two settings measured one Pauli
    estimate = assessed(value, route, method, names)
    if route.has_few_hits or not np.all(estimate.stderr <= HOPELESS_ERROR * span):
        text = f"Too few shots for a reliable interval on the {names[0]}. Take more, or fewer qubits."
        return estimate.noting(Caveat("few-hits", text))
    return estimate


def checked(
    estimate: Estimate,
    datasets: Sequence[Dataset],
    qubits: Sequence[int],
    bounds: tuple[Any, ...],
    rises: bool,
    least_hits: float = FEW_HITS,
) -> Estimate:
    """An estimate from any routes, with what its draw may have missed, and whether any state can give it."""
    routes = [origin.model for origin in estimate.error_sources.origins if origin.model]
    if any(data.design == "random" for route in routes for data in route.data):
        order = max(route.order for route in routes)
        estimate = with_rare_settings(
            estimate, datasets, qubits, order, bounds if rises else None, least_hits
        )
    return within_range(estimate, *bounds)


@remembering()
def estimate_polynomial(
    polynomial: Polynomial,
    datasets: Sequence[Dataset],
    qubits: Sequence[int] | None,
    names: tuple[str, ...],
    method: str = "auto",
    batches: int | None = None,
) -> Estimate:
    """An array of a polynomial's values on some qubits, by batches, in the best design that the `method` allows."""
    chosen = [subsystem(data, qubits) for data in datasets][0]  # noqa: RUF015 (each is checked)
    given = [detected(data, with_loss=True) for data in datasets]
    datasets = [intact(data, chosen) for data in given]
    views = [method_for("moment", method)(data, chosen) for data in datasets]
    least = polynomial.order if batches is None else as_count(batches, "batches", polynomial.order)
    if method == "auto" and min(most_batches(view.by_unit(), chosen, 1, names[0]) for view in views) < least:
        views = list(datasets)
    units = [view.by_unit() for view in views]
    most = min(most_batches(each, chosen, least, f"The {names[0]}") for each in units)
    count = _batch_count(polynomial, len(chosen), most, batches, names[0])
    deal = batch_labels if batches is None else published_labels
    paired = paired_labels(views, count, chosen) if len(views) > 1 else None
    labels = paired or [deal(each, count, chosen) for each in units]
    route = BatchRoute(views, chosen, polynomial, labels, paired is None, size=len(names))
    as_drawn = [each.design for each in views] == [each.design for each in datasets]
    span = np.subtract(*polynomial.bounds[::-1]).clip(1)
    estimate = by_route(route, "batch_shadows" if as_drawn else "matched", names, span)
    if polynomial.order > 1:
        estimate = checked(
            estimate, datasets, chosen, polynomial.bounds, polynomial.rises_with_hits, polynomial.least_hits
        )
        if polynomial is not PURITY and not {"out-of-range", "few-hits"} & set(estimate.codes):
            estimate = estimate.noting(*_impossible_states(datasets, route, method))
        if polynomial.leans:
            estimate = leaning(estimate, route.states[:, 0], route.at_state)
    if polynomial.denominators:
        estimate = divided(estimate, route.denominator_error)
    estimate = replace(estimate, mixed=polynomial.mixed)
    return with_steadiness(estimate, sum((steadiness_caveats(data, chosen) for data in given), ()))


def pair_traces(first: Floats, second: Floats) -> Floats:
    """tr(rho sigma) for each pair of distinct batches, in both orders, from (batches, 4**k) Pauli vectors."""
    return np.asarray(on_subsets(first @ second.T, len(first), 1, 1, 2) / first.shape[1] ** 0.5)


def _purities(vectors: Floats) -> Floats:
    return np.array([pair_traces(own, own) for own in vectors.swapaxes(0, 1)])


def _doubled(vectors: Floats, weights: Floats) -> Floats:
    return np.asarray(2 * weights * vectors / vectors.shape[-1] ** 0.5)


PURITY = Polynomial(2, _purities, _doubled, (0.0, 1.0), leans=False)


def _impossible_states(datasets: Sequence[Dataset], route: "BatchRoute", method: str) -> Iterator[Caveat]:
    """The caveats of purities above 1. A ratio or a witness can hide them, and is then wrong as well."""
    for data, pairs in zip(datasets, _purities(route.states), strict=True):
        if pairs.mean() > 1 + 2 * np.sqrt(u_variances(pairs, route.count, 2)[1]):
            name = f"purity of {list(route.qubits)}"
            purity = estimate_polynomial(PURITY, [data], route.qubits, (name,), method)
            yield from (note for note in purity.notes if note.code == "out-of-range")


def _batch_count(polynomial: Polynomial, k: int, most: int, batches: int | None, name: str) -> int:
    order, size = polynomial.order, polynomial.products

    def work(count: int) -> float:
        """Matrix products, and the bookkeeping of the subsets."""
        products = sum(math.comb(count, each) * each for each in range(2, size + 1))
        own = polynomial.more_work(count) if polynomial.more_work else 0
        own += math.comb(count, order) * 2**order * 2000 + 400 * count * 4**k
        return float(products * (8**k + 500) + own)

    if batches is None:
        affordable = [count for count in range(_MOST_BATCHES + 1) if work(count) <= _COMFORTABLE_WORK]
        batches = min(most, max([order + _FEWEST_SPARE, *affordable]))
    fix = "Use fewer batches, a lower order or fewer qubits."
    limits.check(f"The work for the {name}", 8 * work(batches), "MAX_OPERATIONS", fix)
    memory = 32 * (4**k * math.comb(batches, min(size, batches // 2)) + math.comb(batches, order) * 2**order)
    limits.check(f"The memory for the {name}", memory, "MAX_ARRAY_BYTES", fix)
    return batches


@dataclass(eq=False)
class BatchRoute(Route):
    """Products of distinct batches. `labels` gives the batch of each dataset's units, and batches weigh by shots."""

    polynomial: Polynomial
    labels: Sequence[Ints]
    independent: bool

    def __post_init__(self) -> None:
        self.order, self.count = self.polynomial.order, int(self.labels[0].max()) + 1
        totals, self.hits = self._totals(self.labels, self.count)
        for place in range(len(self.data)):
            require_hits(self.hits[:, place].min(0), 1, self.qubits, "Each batch of a product")
        self._mean_read = totals.sum(0) / self.hits.sum(0)
        self.states, self.mean = self._corrected(totals / self.hits), self._corrected(self._mean_read)
        self.shares = (self.hits[..., 0] / self.hits[..., 0].sum(0)).mean(1)
        self.products = self.polynomial.traces(self.states)
        self.traces = np.average(self.products, 1, self.shares[subsets(self.count, self.order)].prod(1))
        if self.independent and (across := list(self.polynomial.across)):
            self.traces[across] = self.polynomial.traces(np.array([self.mean] * self.order))[across, 0]
        self._value, self.slopes = self._values_of(self.traces)
        self.most_dof = self.count - 1 if self.count <= 2 * self.order else np.inf
        if fixed := [place for place, data in enumerate(self.data) if data.design == "fixed"]:
            slopes = np.array([self.polynomial.gradient(self.mean, weights=each) for each in self.slopes])
            slopes = self._corrected(slopes, transposed=True)[:, fixed]
            hits = self.hits.sum(0)[fixed]
            # Shots that all agree do not prove an eigenstate: allow for what one flipped shot would do.
            self.unseen = Unseen(np.abs(2 * slopes / hits)[..., 1:].max((1, 2)))
        if self.count <= self.order:  # a single product shows no scatter
            self.unseen = self.unseen._replace(allowance=np.inf)

    def _corrected(self, vectors: Floats, *, transposed: bool = False) -> Floats:
        """`detector.corrected` for (..., datasets, 4**k) vectors."""
        if not any(map(corrects_means, self.data)):
            return vectors
        each = zip(self.data, np.moveaxis(vectors, -2, 0), strict=True)
        return np.stack([corrected(data, self.qubits, own, transposed=transposed) for data, own in each], -2)

    def _values_of(self, traces: Floats) -> tuple[Floats, Floats]:
        return self.polynomial.ratio(traces) if self.polynomial.ratio else (traces, np.eye(len(traces)))

    def _totals(self, labels: Sequence[Ints], count: int) -> Floats:
        """(2, batches, datasets, 4**k): the sums of the Paulis' values, and the shots to divide them by."""
        found = np.zeros((2, count, len(self.data), 4 ** len(self.qubits)))
        for place, (data, own) in enumerate(zip(self.data, labels, strict=True)):
            found[0, : own.max() + 1, place], found[1, : own.max() + 1, place] = batch_totals(
                as_read(data.by_unit()), self.qubits, own
            )
        return found

    @property
    def value(self) -> Floats:
        return self._value

    def at_state(self, vector: Floats) -> Floats:
        """The values on one state."""
        return self._values_of(self.polynomial.traces(np.tile(vector, (self.order, 1, 1)))[:, 0])[0]

    @cached_property
    def denominator_error(self) -> float:
        """The largest relative error of a trace that is divided by."""
        errors = [
            np.sqrt(u_variances(self.products[place], self.count, self.order)[1]) / self.traces[place]
            for place in self.polynomial.denominators
        ]
        return float(max(errors, default=0) if min(errors, default=0) >= 0 else np.inf)

    @property
    def has_few_hits(self) -> bool:
        return self.denominator_error * SURE_DENOMINATOR > 1

    def moved(self, place: int, units: Dataset) -> Floats:
        # To first order. Each half of the batches meets the gradient at the other's mean, so no noise meets itself.
        # Where the calibration acts on means, the raw totals are the same under all its variations, so they are reused.
        shots = () if corrects_means(units) else units
        some, labels = as_read(units), self.labels[place]
        if shots is units and units.design == "random" and units.settings.local is not None:
            # A shift is a small multiple of the value, so a part of many shots shows it well enough.
            work = entries_per_shot(units, len(self.qubits)) * units.num_shots / _SHIFT_ENTRIES
            if (step := int(min(work, len(labels) / (4 * _MOST_BATCHES)))) > 1:
                some, labels = some.select(slice(0, None, step)), labels[::step]
        halves = partial(batch_totals, some, self.qubits, labels % 2)
        totals, hits = recall("halves read", [self, (place,), shots], halves)
        means = corrected(units, self.qubits, totals / hits)
        return np.asarray(np.tensordot(self._opposite_slopes[:, :, place], means, 2) / len(totals))

    @cached_property
    def _opposite_slopes(self) -> Floats:
        size = 16 * self.size * self.mean.size
        limits.check("The memory for these observables", size, "MAX_ARRAY_BYTES", "Ask for fewer at once.")
        halves = [self.states[half::2].mean(0) for half in (1, 0)] if self.count > 1 else [self.mean]
        return np.array([self.polynomial.gradient(np.array(halves), weights=each) for each in self.slopes])

    @property
    def most_batches(self) -> int:
        return min(_MOST_BATCHES, affordable_batches(len(self.qubits) + 1))

    def fluctuations(self, weights: Any, batches: Batches | None) -> Fluctuations:
        units, pairs, again = [], [], []
        shares = self.shares[:, None, None]
        others = (self.mean - shares * self.states) / (1 - shares).clip(1e-9)
        if batches is not None:
            totals, hits = self._totals(batches.labels, batches.size)
            deviations = self._corrected((totals - hits * self._mean_read) / hits.sum(0))
        for row in weights @ self.slopes:
            gradient = partial(self.polynomial.gradient, weights=row)
            units.append(self._parts_of_units(gradient, others))
            variance, jackknife = u_variances(row @ self.products, self.count, self.order)
            again.append(jackknife - variance if variance < np.inf else 0.0)
            if batches is not None:
                bends = gradient(self.mean + deviations) - gradient(self.mean - deviations)
                products = bends.reshape(batches.size, -1) @ deviations.reshape(batches.size, -1).T
                own = second_order_parts(products + products.T)
                pairs.append(own * np.sqrt(again[-1] * (1 - 1 / self.count) / np.vdot(own, own).clip(1e-300)))
        # Leaving out each batch's products with itself adds noise that no other estimate shares.
        unshared = np.array(again) / (self.count if pairs else 1)
        return Fluctuations(
            list(map(np.array, zip(*units, strict=True))), np.array(pairs) if pairs else None, unshared
        )

    def _parts_of_units(self, gradient: Callable[[Floats], Floats], others: Floats) -> list[Floats]:
        """A batch meets the gradient at the `others`' mean, less the jackknife's estimate of that gradient's bias."""
        slopes = gradient(others)
        if self.order > 2:
            slopes -= (slopes.mean(0) - gradient(self.mean)) * self.count
        slopes = self._corrected(slopes, transposed=True) * (self.shares[:, None, None] / self.hits)
        parts = []
        for place, data in enumerate(as_read(each.by_unit()) for each in self.data):
            own = unit_deviations(
                data, self.qubits, self._mean_read[place], slopes[:, place].copy(), self.labels[place]
            )
            # The overall mean holds each unit's own noise, which leaves all units a common offset.
            own -= own.sum() / data.num_shots * data.shots_per_setting
            parts.append(own * np.sqrt(len(own) / max(len(own) - 1, 1)))
        return parts
