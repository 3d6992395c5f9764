"""Checks of a prior against the data. A narrow prior would otherwise give a confident wrong answer."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
from scipy.special import chdtrc, stdtrit

from labshadow._arrays import Floats
from labshadow._text import listing, with_error
from labshadow.caveats import Caveat, collected, distinct
from labshadow.data.dataset import Dataset
from labshadow.errors import SizeLimitError, UnanswerableError
from labshadow.estimators.bayesian.shot_likelihoods import DepolarizedLikelihood, pauli_effects, target_weight
from labshadow.estimators.estimate import Estimate
from labshadow.estimators.linear.fidelities import fidelity
from labshadow.estimators.linear.fidelity_totals import is_ghz
from labshadow.estimators.nonlinear.purities import purity
from labshadow.estimators.propagation.shifts import calibration_variance
from labshadow.estimators.rare_settings import subsystem_hits
from labshadow.states.base import State
from labshadow.states.fits import StateFitter
from labshadow.thresholds import (
    CLEAR,
    CONFIDENT_SHARE,
    CONFLICT_SIGMAS,
    EDGE_LEVEL,
    FAR_NARROWER,
    HOPELESS_HITS,
    STRICT_LEVEL,
)

MAX_FIT_QUBITS = 4
#: These caveats of a plain estimate doubt the shots themselves, and so any answer that comes from them.
_ABOUT_THE_SHOTS = "dependent-shots", "settings-disagree"


def conflict(reason: str) -> tuple[Caveat, ...]:
    """The caveat, as the checks return it."""
    text = (
        f"The data conflict with the prior: {reason}. Do not trust this answer or its interval. "
        "Widen the prior, or use the plain shadow estimate."
    )
    return (Caveat("prior-conflict", text),)


def range_conflict(line: DepolarizedLikelihood, lowest: float, highest: float) -> tuple[Caveat, ...]:
    """A likelihood-ratio test of the prior's range of fidelities to its target, against all other values."""
    low, high = (float(target_weight(each, line.num_qubits)) for each in (lowest, highest))
    best, p_value = line.outside(low, high)
    if p_value >= EDGE_LEVEL:
        return ()
    allowed = f"the prior allows only {lowest:.2f} to {highest:.2f} (p = {p_value:.0e})"
    return conflict(f"they suggest a fidelity near {best:.2f} to its target, but {allowed}")


def fit_conflict(
    outcomes: Dataset, counts: Floats, log_likelihoods: Callable[[Floats], Floats], weights: Floats
) -> tuple[Caveat, ...]:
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
    # An error in the calibration also spoils the fit. Allow for a few standard errors of it.
    blur = calibration_variance(outcomes, None, probabilities) / probabilities(outcomes) ** 2
    if p_value(CLEAR**2 * float(counts @ blur)) >= STRICT_LEVEL:
        return ()
    gap = f"by {weights @ gaps / 2:.0f} in log-likelihood"
    return conflict(f"a state that it rules out explains them better, {gap}")


def against_data_alone(
    answer: Estimate,
    estimator: Callable[[], Estimate],
    bounds: tuple[Any, Any],
    schedule: str | None,
    shuns_top: bool = False,
) -> tuple[Caveat, ...]:
    """Compare an answer with that of `estimator`, which assumes no prior, for a quantity within `bounds`.

    They conflict if they are far apart. The prior does the work if the data alone allow values far outside the
    answer's interval, and `schedule` then names what would test it. None leaves out that second check.
    What `estimator` finds wrong with the shots themselves is passed on.
    """
    try:
        with collected():
            plain = estimator()
    except (UnanswerableError, SizeLimitError):
        plain = Estimate(answer.value * np.nan, answer.value * np.nan)
    passed_on = tuple(note for note in distinct(plain.notes) if note.code in _ABOUT_THE_SHOTS)
    values, own, errors = (np.atleast_1d(each) for each in (plain.value, answer.value, answer.stderr))
    # Student's t with the few degrees of freedom of a floor would overstate how far a count of rare events can err.
    dof = np.clip(np.nan_to_num(plain.dof), 5, 1e9)
    margin = stdtrit(dof, 1 - STRICT_LEVEL / 2 / len(own)) * plain.stderr
    far = (np.abs(values - own) > np.hypot(margin, CONFLICT_SIGMAS * errors)) & (margin > 1e-9)
    if far.any() and not plain.notes:
        first = far.argmax()
        seen = f"{values[first]:.3g} ± {np.atleast_1d(plain.stderr)[first]:.2g}"
        return conflict(f"it gives {own[first]:.3g} for {answer.names[first]}, but the shadow gives {seen}")
    low, high = np.reshape(plain.interval(), (2, -1))
    low, high = np.fmax(low, bounds[0]).clip(max=bounds[1]), np.fmin(high, bounds[1]).clip(bounds[0])
    claimed = np.abs(np.reshape(answer.interval(), (2, -1)) - own).max(0)
    reach, confident = np.maximum(own - low, high - own), CONFIDENT_SHARE * np.subtract(bounds[1], bounds[0])
    narrow = reach > np.where(claimed < confident, 1, 2) * FAR_NARROWER * claimed + 1e-9
    # Many shots that all agree leave the plain estimate at its floor, which is wider than it needs to be.
    narrow &= ~((plain.dof < 3) & (reach < 0.1 * confident))
    # A prior over all states has no weight near any one of them, so it pulls a good state's fidelity down.
    narrow |= shuns_top & (high >= bounds[1]) & (np.atleast_1d(answer.interval()[1]) < bounds[1])
    if schedule is None or not narrow.any():
        return passed_on
    first = narrow.argmax()
    text = (
        f"The prior is doing the work for {listing(np.array(answer.names, object)[narrow])}: it gives "
        f"{with_error(own[first], errors[first])}, but the data alone allow {low[first]:.3g} to {high[first]:.3g}. "
        f"The interval holds only if the prior is right. To test that, measure with {schedule}."
    )
    return (*passed_on, Caveat("prior-dominates", text))


def check_fidelity(
    answer: Estimate, data: Dataset, target: State, centre: State | None
) -> tuple[Caveat, ...]:
    """`against_data_alone` for a fidelity, under a prior around the state `centre`."""
    cliffords = data.settings.cliffords
    schedule = "a GHZFidelitySchedule" if is_ghz(target) else "a CliffordSchedule"
    # Over global Cliffords, single shots see nothing of a state but this fidelity, so the kind of noise is no matter.
    twirled = cliffords is not None and cliffords.uniform_weight and data.num_shots == data.num_settings
    sufficient = twirled and centre is not None and centre.squared_overlap(target) > 1 - 1e-9
    plain, advice = partial(fidelity, data, target, "auto", duals=False), f"{schedule}, and use ls.fidelity"
    return against_data_alone(answer, plain, (0, 1), None if sufficient else advice, shuns_top=centre is None)


def check_purity(answer: Estimate, data: Dataset, qubits: Sequence[int]) -> tuple[Caveat, ...]:
    """`against_data_alone` for a purity."""

    def plain() -> Estimate:
        if subsystem_hits(data, qubits) < HOPELESS_HITS:
            raise UnanswerableError("The settings say nothing of this purity.")
        return purity(data, qubits)

    schedule = "an AllBasesSchedule" if len(qubits) <= 5 else "a HaarSchedule with many shots per setting"
    return against_data_alone(answer, plain, (0.5 ** len(qubits), 1), f"{schedule}, and use ls.purity")
