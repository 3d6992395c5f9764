"""What the terms that a draw of settings missed could add to an expectation value.

The spread of the shots cannot show a term that no setting measured. The design can: it says how often each term
should have been hit. Missed terms can all err in one direction, as those of a GHZ state do, so they add linearly.
"""

from collections.abc import Callable

import numpy as np

from labshadow._arrays import Array, Bits, Floats, Ints
from labshadow.algebra.observables import Observables
from labshadow.estimators.linear.streaming import Source
from labshadow.estimators.linear.term_sums import TermPlan
from labshadow.measurements.grouping import grouped
from labshadow.thresholds import FEW_HITS, MOST_CERTAIN, SHORTFALL_ERRORS

#: Only this many of an observable's best known terms are used to bound the others.
_MOST_WITNESSES = 64


def expected_hits(source: Source, terms: Bits, units: float) -> Floats:
    """How many of this effective number of random settings should measure each term."""
    if source.head.design == "fixed":
        return np.full(len(terms), np.inf)
    with np.errstate(divide="ignore"):
        return units / source.head.settings.rarities(terms)


def joint_flips(observables: Observables, means: Floats, hits: Array) -> Floats:
    """How far one shot could move each sum by flipping together the terms of one basis that never varied.

    A rare excitation does that to a state which is nearly a product, such as a molecule's.
    """
    coefficients, steady = observables.coefficients, (np.abs(means) >= 1) & (hits >= FEW_HITS)
    found = np.zeros(len(observables))
    for row in np.flatnonzero((coefficients != 0) @ steady.astype(int) > 1):
        own = slice(*coefficients.indptr[row : row + 2])
        kept = steady[coefficients.indices[own]]
        terms = coefficients.indices[own][kept]
        steps = 2 * np.abs(coefficients.data[own][kept]) / hits[terms]
        together = grouped(observables.terms[terms], steps, 1).hits
        found[row] = steps @ together * (together.sum() > 1)
    return found


def omitted_variance(source: Source, observables: Observables, hit: Array, variance: Floats) -> Floats:
    """For an estimate that leaves out the terms that were not `hit`: the square of the most that they can add."""

    def most(coefficients: Array, terms: Ints, bounds: Floats) -> Floats:
        return np.asarray((abs(coefficients) @ (bounds * ~hit[terms])) ** 2)

    return _tightened(source, observables, most, variance)


def shortfall_variance(
    source: Source,
    observables: Observables,
    hit: Array,
    variance: Floats,
    expected: Floats,
    shares: Floats | None = None,
    *,
    fitted: bool = False,
) -> Floats:
    """For an unbiased estimate: the variance to add to `variance` for rare terms that got too few of the settings.

    A term's share is its hits over the `expected` ones. Terms with a share above 1 make up for the others. Duals
    that were `fitted` to the state already make up for a term that was hit too seldom, if it was hit at all.
    """
    rare = expected < FEW_HITS
    if not rare.any() and hit.all():
        return np.zeros(len(observables))
    lack = np.zeros(len(rare))
    if rare.any():
        lack[rare] = 1 - (_shares(source, observables.terms[rare]) if shares is None else shares[rare])

    lack = np.where(hit & fitted, np.minimum(lack, 0), lack)

    def missed(coefficients: Array, terms: Ints, bounds: Floats) -> Floats:
        apart = coefficients**2 @ (bounds**2 * ~hit[terms])
        together = (abs(coefficients) @ (bounds * lack[terms])).clip(0) / SHORTFALL_ERRORS
        return np.asarray(np.maximum(apart, together**2))

    found = _tightened(source, observables, missed, variance)
    apart = np.minimum(found, observables.coefficients.power(2) @ ~hit)
    # The spread already holds the chance part of a shortfall, so that is a floor and is not added.
    return np.asarray(np.maximum(apart, found - variance))


def _shares(source: Source, terms: Bits) -> Floats:
    settings = source.head.settings
    sums = source.term_sums(TermPlan.of_each(terms, responses=not settings.matches_terms))
    totals = sums.hits[:, 1] if settings.matches_terms else sums.totals[0]
    return np.asarray(totals * settings.inverse_hit_rates(terms) / sums.shots)


def _tightened(
    source: Source, observables: Observables, of: Callable[[Array, Ints, Floats], Floats], variance: Floats
) -> Floats:
    """`of(coefficients, terms, bounds)` with each term within ±1, or within less where the shots show that."""
    coefficients, count = observables.coefficients, len(observables.terms)
    found = of(coefficients, np.arange(count), np.ones(count))
    rows = np.flatnonzero((found > variance / 10) & (found > 0))
    if not len(rows) or not source.head.settings.matches_terms:
        return found
    used, least, most = np.unique(coefficients[rows].indices), np.zeros(count), np.ones(count)
    least[used], most[used] = _sizes(source, observables.terms[used])
    for row in rows:
        own = slice(*coefficients.indptr[row : row + 2])
        terms = coefficients.indices[own]
        bounds = np.minimum(most[terms], _room(observables.terms[terms], least[terms]))
        found[row] = of(coefficients.data[own], terms, bounds)
    return found


def _sizes(source: Source, terms: Bits) -> tuple[Floats, Floats]:
    """The least and the most that each |<P>| can be, by the shots that measured it."""
    sums = source.term_sums(TermPlan.of_each(terms, by_shot=source.head.settings.paulis is not None))
    units, shots = np.maximum(sums.hits.T, 1)
    means, squares = sums.totals[0] / shots, sums.totals[1] * units / shots**2
    margins = 3 * np.sqrt((squares - means**2).clip(0) / shots) + 8 / shots
    return (np.abs(means) - margins).clip(0, MOST_CERTAIN), (np.abs(means) + margins).clip(0, 1)


def _room(terms: Bits, least: Floats) -> Floats:
    """A bound on each |<P>| from the uncertainty relation <P>² + <Q>² <= 1 for Paulis that anticommute."""
    bounds = np.ones(len(terms))
    for witness in np.argsort(-least)[: min(_MOST_WITNESSES, np.count_nonzero(least))]:
        qubits = np.flatnonzero(terms[witness])
        letters = terms[:, qubits]
        clashes = np.count_nonzero((letters > 0) & (letters != terms[witness, qubits]), axis=1) % 2 == 1
        bounds[clashes] = np.minimum(bounds[clashes], np.sqrt(1 - least[witness] ** 2))
    return bounds
