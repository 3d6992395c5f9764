"""Checks of a prior against the data. A narrow prior would otherwise give a confident wrong answer."""

import warnings
from collections.abc import Callable

import numpy as np
from scipy.special import chdtrc

from labshadow._arrays import Floats
from labshadow.data.dataset import Dataset
from labshadow.errors import LabshadowWarning, SizeLimitError, UnanswerableError
from labshadow.estimators.bayesian.quadrature import DepolarizedLikelihood, target_weight
from labshadow.estimators.bayesian.shot_likelihoods import pauli_effects
from labshadow.estimators.estimate import Estimate
from labshadow.estimators.uncertainty import calibration_variance
from labshadow.states.fits import StateFitter

#: The chance of a false alarm for a state at the very edge of the prior. Inside, it is far smaller.
EDGE_LEVEL = 0.01
#: The level of the checks whose error is known less well.
STRICT_LEVEL = 1e-4
MAX_FIT_QUBITS = 4


def conflict(reason: str) -> str:
    """The warning's text."""
    return (
        f"The data conflict with the prior: {reason}. Do not trust this answer or its interval. "
        "Widen the prior, or use the plain shadow estimate."
    )


def range_conflict(line: DepolarizedLikelihood, lowest: float, highest: float) -> tuple[str, ...]:
    """A likelihood-ratio test of the prior's range of fidelities to its target, against all other values."""
    low, high = (float(target_weight(each, line.num_qubits)) for each in (lowest, highest))
    best, p_value = line.outside(low, high)
    if p_value >= EDGE_LEVEL:
        return ()
    allowed = f"the prior allows only {lowest:.2f} to {highest:.2f}"
    return (
        conflict(f"they suggest a fidelity near {best:.2f} to its target, but {allowed} (p = {p_value:.0e})"),
    )


def fit_conflict(
    outcomes: Dataset, counts: Floats, log_likelihoods: Callable[[Floats], Floats], weights: Floats
) -> tuple[str, ...]:
    """Does some state explain the data far better than the posterior's states do?

    If the prior is right, a posterior draw is as good as the true state, and twice the gap in
    log-likelihood to the best state is at most chi-squared with 4**n - 1 degrees of freedom.
    `log_likelihoods` gives those of the draws for the effects of the outcomes.
    """
    parameters = 4**outcomes.num_qubits - 1
    if outcomes.num_qubits > MAX_FIT_QUBITS or counts.sum() < parameters or len(counts) * parameters > 2**22:
        return ()
    effects = pauli_effects(outcomes)
    fitter = StateFitter(effects[None], counts[None])
    best = fitter.hedged(0.01, 60)
    gaps = 2 * (fitter.log_likelihoods(best)[0] - log_likelihoods(effects))

    def p_value(allowance: float) -> float:
        return float(weights @ chdtrc(parameters, (gaps - allowance).clip(0)))

    def probabilities(data: Dataset) -> Floats:
        return np.asarray(StateFitter(pauli_effects(data)[None], counts[None]).probabilities(best)[0])

    if p_value(0) >= STRICT_LEVEL:
        return ()
    # An error in the calibration also spoils the fit. Allow for three standard errors of it.
    blur = calibration_variance(outcomes, None, probabilities) / probabilities(outcomes) ** 2
    if p_value(9 * float(counts @ blur)) >= STRICT_LEVEL:
        return ()
    gap = f"by {weights @ gaps / 2:.0f} in log-likelihood"
    return (conflict(f"a state that it rules out explains them better, {gap}"),)


def shadow_conflict(answer: Estimate, estimator: Callable[[], Estimate]) -> tuple[str, ...]:
    """Compare an answer with the shadow's estimate, which assumes no prior, if that has no caveats."""
    try:
        with warnings.catch_warnings(action="ignore", category=LabshadowWarning):
            shadow = estimator()
    except (UnanswerableError, SizeLimitError):
        return ()
    if shadow.notes:
        return ()
    values, own = np.atleast_1d(shadow.value), np.atleast_1d(answer.value)
    margin = shadow.interval(1 - STRICT_LEVEL / len(own))[1] - values
    far = np.flatnonzero((np.abs(values - own) > np.hypot(margin, 4 * answer.stderr)) & (margin > 1e-9))
    if not far.size:
        return ()
    first = far[0]
    plain = f"{values[first]:.3g} ± {np.atleast_1d(shadow.stderr)[first]:.2g}"
    return (conflict(f"it gives {own[first]:.3g} for {answer.names[first]}, but the shadow gives {plain}"),)
