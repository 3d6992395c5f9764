"""The variance of a shadow mean, split into its parts between settings and within one."""

from typing import Any, NamedTuple

import numpy as np

from labshadow._arrays import Floats
from labshadow._text import listing
from labshadow.algebra.observables import parse_observables
from labshadow.data.dataset import Dataset
from labshadow.errors import UnanswerableError
from labshadow.estimators.linear.expectations import expectation
from labshadow.estimators.linear.term_sums import TermPlan, term_sums


class VarianceParts(NamedTuple):
    """One entry per observable. K settings of M shots give the variance (between + within / M) / K."""

    between: Floats
    within: Floats


def variance_parts(data: Dataset, observables: Any) -> VarianceParts:
    """Estimated from pairs of shots. `between` is at least its own standard error, never a confident zero."""
    settings = data.settings
    if data.design != "random" or settings.single_setting or data.num_settings < 2:
        raise UnanswerableError(
            "The pilot's settings were not drawn at random, so it does not show the variance between settings. "
            "Take a pilot with a random schedule, such as ls.PauliSchedule(n, settings=200, shots=20)."
        )
    parsed = parse_observables(observables, data.num_qubits).listed
    estimate = expectation(data, parsed)
    rates = settings.inverse_hit_rates(parsed.terms)
    weights = parsed.coefficients.multiply(rates).tocsr()
    if not weights.nnz and np.isfinite(estimate.stderr).all():
        raise UnanswerableError("The observables are constants, which need no shots. Name some that are not.")
    plan = TermPlan(parsed.terms, weights, np.zeros(len(rates)), sensitive=False)
    sums = term_sums(data, plan)
    unseen = parsed.touching(sums.hits[:, 0] < 2) | ~np.isfinite(estimate.stderr)
    if unseen.any():
        raise UnanswerableError(
            f"The pilot measured a term of {listing(np.array(parsed.names, object)[unseen])} in fewer than two "
            "settings, or not at all. Take a pilot with more settings."
        )
    total, squares, _, fourths = sums.totals
    squared_mean = (total**2 - squares) / (sums.shots**2 - sums.sizes[2].sum())
    shot_squares = term_sums(data.by_shot(), plan).totals[1]
    if pairs := sums.sizes[2].sum() - sums.shots:
        between = (squares - shot_squares) / pairs - squared_mean
        doubt = np.sqrt(np.maximum(fourths - squares**2 / sums.units, 0)) / pairs
    elif (settings.paulis is not None or settings.cliffords is not None) and np.diff(
        weights.indptr
    ).max() == 1:
        # A lone term has the same mean in every setting that measures it.
        misses = (weights != 0) @ (rates - 1)
        between = misses * squared_mean
        doubt = misses * np.sqrt(2 * estimate.stderr**4 + 4 * estimate.stderr**2 * np.abs(squared_mean))
    else:
        raise UnanswerableError(
            "With one shot per setting, the variance within a setting is known only for single Paulis in Pauli or "
            "Clifford settings. Take a pilot with several shots per setting, such as 20."
        )
    within = shot_squares / sums.shots - squared_mean - between
    return VarianceParts(np.maximum(between, doubt), np.maximum(within, 0))
