"""Purity, from pairs of settings or from pairs of shots within a setting."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from labshadow import limits
from labshadow._arrays import Floats, Ints, as_choice
from labshadow._jit import threaded
from labshadow._memo import recall, remembering
from labshadow._progress import track
from labshadow.data.dataset import Dataset
from labshadow.data.detector import corrects_means, detected, intact
from labshadow.data.opening import DataOrSeries, one_state
from labshadow.data.ordering import random_order
from labshadow.errors import InputError, UnanswerableError
from labshadow.estimators import designs
from labshadow.estimators.assessing import within_range
from labshadow.estimators.combining import Subsystems, listed_subsystems, of_subsystems
from labshadow.estimators.drift import steadiness_check, with_steadiness
from labshadow.estimators.estimate import Estimate
from labshadow.estimators.linear.expectations import is_mapped, paulis_of
from labshadow.estimators.methods import chosen_by_halves, method_for, methods_for
from labshadow.estimators.nonlinear.factorized import factorized
from labshadow.estimators.nonlinear.fixed_purity import FixedPurity
from labshadow.estimators.nonlinear.pair_statistics import (
    PairSums,
    bare_pair_mean,
    most_pair_batches,
    pair_fluctuations,
    pair_mean,
    pair_sums_of,
)
from labshadow.estimators.nonlinear.polynomials import PURITY, Route, by_route, checked, estimate_polynomial
from labshadow.estimators.nonlinear.sectors import sector_purity
from labshadow.estimators.nonlinear.squares import sum_of_squares
from labshadow.estimators.propagation.error_model import Batches, Fluctuations, about_mean
from labshadow.estimators.series import over_points
from labshadow.estimators.snapshots.columns import Z_VALUES, Columns
from labshadow.estimators.snapshots.kernels import pair_sums
from labshadow.estimators.snapshots.pauli_vectors import subsystem, sweep_settings
from labshadow.estimators.stacking import stacked
from labshadow.thresholds import FEW_HITS, HAMMING_NOISE

_MOST_HAMMING_VECTOR_QUBITS = 20


@over_points("data", lists=True)
@remembering()
def purity(
    data: DataOrSeries,
    qubits: Subsystems = None,
    method: str = "auto",
    *,
    block: int | None = None,
    charge: int | None = None,
) -> Estimate:
    """An unbiased estimate of tr(rho²) on some qubits, by default all, or on each of a list of subsystems.

    "shadow" averages tr(rho_s rho_t) over pairs of distinct settings (Huang, Kueng and Preskill, Nat. Phys.
    16, 1050). "hamming" averages 2**k (-2)**-D over pairs of shots within a setting, D being their Hamming
    distance (Brydges et al., Science 364, 260); it suits few settings with many shots. In a fixed design
    both pair distinct shots. "matched" treats random Pauli bases as a fixed design, which removes the noise of
    their draw, and needs every basis of the subsystem. "auto" takes the one with the smaller error, in a way that
    adds no bias, and the result's `method` says which. The value can fall outside [2**-k, 1].

    "factorized" is for a long chain of little entanglement, with the qubits in the order given. It cuts the chain
    into blocks I_j of `block` qubits, and returns Π P(I_j I_j+1) / Π P(I_j) (Vermersch et al., arXiv:2311.08108).
    That is an approximation, so it is checked against another block size (docs/polynomials.md).

    With a `charge` it is the purity of the sector in which so many of the qubits are in |1>: tr(Π rho Π rho) /
    tr(Π rho)² for that sector's projector Π (Vitale et al., arXiv:2101.07814). The methods are those of `trace_moment`.

    >>> import labshadow as ls, stim
    >>> data = ls.run(stim.Circuit("H 0 \\n CX 0 1"), ls.PauliSchedule(2, 5000), seed=1)
    >>> round(purity(data, [0]).value, 1), purity(data, [0]).method
    (0.5, 'matched')
    """
    if block is not None and method != "factorized":
        raise InputError('block belongs to method="factorized".')
    options = None if block is None else {"block": block}
    estimator: Callable[..., Estimate] = method_for("purity", method, options)
    subsystems, single = listed_subsystems(qubits, (data := one_state(data)).num_qubits)
    asked = subsystems[0] if single else subsystems
    if charge is not None:
        as_choice(method, "method", methods_for("moment"))
        return of_subsystems(
            partial(sector_purity, data, charge=charge, method=method), data, asked, "purity", method
        )
    if is_mapped(data, subsystems) and (data.is_mitigated or method in methods_for("moment")):
        return of_subsystems(partial(_from_paulis, data, method=method), data, asked, "purity", method)
    steadiness = steadiness_check(data := detected(data, with_loss=True), subsystems)

    def answer(chosen: Sequence[int]) -> Estimate:
        found = estimator(designs.as_drawn(intact(data, chosen), chosen), subsystem(data, chosen))
        return with_steadiness(replace(found, mixed=0.5 ** len(chosen)), steadiness(chosen))

    return of_subsystems(answer, data, asked, "purity", method)


def _from_paulis(data: Dataset, qubits: Sequence[int], method: str) -> Estimate:
    """For data whose corrections are a map on observables."""
    k, squares = len(qubits), sum_of_squares(data, paulis_of(data, qubits), method)
    found: Estimate = replace(
        squares / 2**k, names=(f"purity of {list(qubits)}",), method=squares.method, mixed=0.5**k
    )
    return within_range(found, 0.5**k, 1.0)


def by_pairs(data: Dataset, qubits: Sequence[int]) -> Estimate:
    """The method "shadow"."""
    return _checked(_by_route(data, qubits, "shadow"), data, qubits)


def by_hamming(data: Dataset, qubits: Sequence[int]) -> Estimate:
    """The method "hamming"."""
    return _checked(_by_route(data, qubits, "hamming", hamming=True), data, qubits)


def matched(data: Dataset, qubits: Sequence[int]) -> Estimate:
    """The method "matched"."""
    return _checked(_by_route(designs.as_given(data, qubits), qubits, "matched"), data, qubits)


def automatic(data: Dataset, qubits: Sequence[int]) -> Estimate:
    """The method "auto"."""
    return _checked(_by_best_route(data, qubits), data, qubits)


def by_factors(data: Dataset, chain: Sequence[int], *, block: int | None = None) -> Estimate:
    """The method "factorized"."""
    name = f"purity of {list(chain) if len(chain) <= 12 else f'{len(chain)} qubits from {chain[0]} to {chain[-1]}'}"
    return factorized(data, chain, partial(_by_best_route, data), block, name, order=2)[0]


def _checked(estimate: Estimate, data: Dataset, qubits: Sequence[int]) -> Estimate:
    return checked(estimate, [data], qubits, (0.5 ** len(qubits), 1.0), rises=True)


def _by_route(data: Dataset, qubits: Sequence[int], method: str, *, hamming: bool = False) -> Estimate:
    if corrects_means(data) and not hamming:
        return estimate_polynomial(PURITY, [data], qubits, (f"purity of {list(qubits)}",), "shadow")[0]
    drawn = _HammingRoute if hamming else _PairRoute
    route = FixedPurity([data], qubits, hamming) if data.design == "fixed" else drawn([data], qubits)
    return by_route(route, method, (f"purity of {list(qubits)}",))


def _by_best_route(data: Dataset, qubits: Sequence[int]) -> Estimate:
    """The settings decide what they can, and the halves of the data the rest.

    The Hamming method has half the shadow's noise from the draw of settings, but has fewer pairs of shots. The
    matched one has none of that noise and all of the pairs.
    """
    if (view := designs.best(data, qubits)).design == "fixed":
        return _by_route(view, qubits, "shadow" if view is data else "matched")
    shots = data.by_unit().shots_per_setting.astype(float)
    within, between = shots @ (shots - 1), shots.sum() ** 2 - shots @ shots
    if within and not corrects_means(data) and _allows_hamming(data, qubits):
        if within >= between * HAMMING_NOISE ** len(qubits):
            return _by_route(data, qubits, "hamming", hamming=True)
        if np.count_nonzero(shots > 1) >= 2 * FEW_HITS:
            order = random_order(data)
            return chosen_by_halves(
                data,
                recall("halves", [data], lambda: [data.select(np.sort(order[half::2])) for half in (0, 1)]),
                (f"purity of {list(qubits)}",),
                lambda some, _: stacked([_by_route(some, qubits, "hamming", hamming=True)]),
                lambda some, _: stacked([_by_route(some, qubits, "shadow")]),
                lambda theirs, mine: np.asarray(theirs.stderr < mine.stderr),
            )[0]
    return _by_route(data, qubits, "shadow")


def _allows_hamming(data: Dataset, qubits: Sequence[int]) -> bool:
    try:
        for qubit in qubits:
            data.settings.require_local().hamming_weights(qubit)
    except UnanswerableError:
        return False
    return True


@dataclass(eq=False)
class _PairRoute(Route):
    """Every pair of distinct units of a random design."""

    order = 2

    def __post_init__(self) -> None:
        if (count := self.data[0].by_unit().num_settings) < 2:
            raise UnanswerableError(
                "Purity pairs distinct settings, and there is only one. Take more settings."
            )
        if count < 4:
            self.unseen = self.unseen._replace(allowance=np.inf)

    @cached_property
    def _own(self) -> tuple[Ints, PairSums]:
        """The sums in consecutive batches of the shuffled units."""
        units = self.data[0].by_unit()
        order = random_order(units)
        return order, pair_sums_of(recall("shuffled", [units], lambda: units.select(order)), self.qubits)

    @property
    def value(self) -> float:
        return pair_mean(self._own[1], self.data[0].by_unit().shots_per_setting)

    def moved(self, place: int, units: Dataset) -> float:
        return bare_pair_mean(units, self.qubits)

    @property
    def has_few_hits(self) -> bool:
        units, k = self.data[0].by_unit(), len(self.qubits)
        if (cliffords := units.settings.cliffords) is None:
            return units.num_settings < FEW_HITS
        # Pairs of settings that measure the same Pauli of the subsystem must not be rare.
        (weight,) = cliffords.inverse_weights(np.isin(np.arange(units.num_qubits), self.qubits)[None])
        return bool(min(units.num_settings, (units.num_settings * 2.0**k / weight) ** 2 / 2) < FEW_HITS)

    @property
    def most_batches(self) -> int:
        return most_pair_batches(self.data[0].by_unit(), self.qubits)

    def fluctuations(self, weights: Any, batches: Batches | None) -> Fluctuations:
        data = self.data[0].by_unit()
        if batches is None:
            (order, sums), used = self._own, np.arange(len(self._own[1].gram))
        else:
            order = np.argsort(batches.labels[0], kind="stable")
            used, sizes = np.unique(batches.labels[0], return_counts=True)
            sums = pair_sums_of(data.select(order), self.qubits, np.append(0, np.cumsum(sizes)))
        units, pairs = np.zeros(data.num_settings), np.zeros([batches.size if batches else len(used)] * 2)
        if len(units) >= 4:
            units[order], pairs[np.ix_(used, used)] = pair_fluctuations(sums, data.shots_per_setting[order])
        return Fluctuations.of_one(weights, units, pairs)


@dataclass(eq=False)
class _HammingRoute(Route):
    """Pairs of shots within each setting, whose sums are averaged as a mean's are."""

    @cached_property
    def _totals(self) -> tuple[Floats, Ints]:
        return _hamming_totals(self.data[0].by_unit(), self.qubits)

    @property
    def value(self) -> float:
        return float(self._totals[0].sum() / self._totals[1].sum())

    @property
    def has_few_hits(self) -> bool:
        return len(self._totals[1]) < FEW_HITS

    def fluctuations(self, weights: Any, batches: Batches | None) -> Fluctuations:
        units = np.zeros(self.data[0].num_settings)
        units[self.data[0].shots_per_setting > 1] = about_mean(*self._totals)
        return Fluctuations.of_one(weights, units)


def _hamming_table(data: Dataset) -> Callable[[int], Floats]:
    """Values (1, ±sqrt(3)), whose product over two shots is twice 1 or -1/2; by basis if biased."""
    settings = data.settings.require_local("The Hamming method")
    return lambda qubit: Z_VALUES * np.sqrt(settings.hamming_weights(qubit))[:, None, None] ** np.arange(2)


def _hamming_totals(data: Dataset, qubits: Sequence[int]) -> tuple[Floats, Ints]:
    """For each setting with two or more shots: its own estimate times its shots, and those shots."""
    table, k = _hamming_table(data), len(qubits)
    if data.shots_per_setting.max() < 2:
        raise UnanswerableError(
            'The Hamming method pairs shots within a setting, so it needs two or more. Use method="shadow".'
        )
    if data.shots_per_setting.min() < 2:
        data = data.select(data.shots_per_setting > 1)
    shots = data.shots_per_setting
    by_pairs = k * float(shots @ shots)
    by_vectors = 2.0**k * data.num_shots if k <= _MOST_HAMMING_VECTOR_QUBITS else np.inf
    limits.check(
        "The work to pair these shots", min(by_pairs, by_vectors), "MAX_OPERATIONS", "Use fewer qubits."
    )

    def within_settings(span: slice) -> Floats:
        part = data.select(span)
        columns = Columns.of(part, qubits, table)
        if by_vectors < by_pairs:
            alone = np.add.reduceat(columns.values**2, columns.starts[:-1]).prod(0)
            return sweep_settings(part, qubits, table=table)[0] - np.add.reduceat(alone, part.offsets[:-1])
        sums, ends = np.zeros(part.num_shots), np.repeat(part.offsets[1:], part.shots_per_setting)
        pair_sums(columns.values, columns.starts, 0, np.arange(part.num_shots) + 1, ends, sums)
        return np.add.reduceat(sums, part.offsets[:-1])

    spans = data.spans(2**15)
    totals = np.concatenate(list(track(threaded(within_settings, spans), "Pairing shots", len(spans))))
    return totals / (shots - 1) / 2.0**k, shots
