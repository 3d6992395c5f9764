"""The shots per setting that buy the most precision at a backend's prices."""

import bisect
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from labshadow._arrays import Floats
from labshadow._files import PathLike
from labshadow.backends.base import Backend, Terms
from labshadow.backends.selection import adapter_for
from labshadow.caveats import warn
from labshadow.data.dataset import Dataset
from labshadow.data.detector import detected
from labshadow.errors import InputError
from labshadow.measurements.ensembles.base import Settings
from labshadow.measurements.schedules import Schedule
from labshadow.thresholds import FEW_HITS

_UNLIMITED = 2**40


@dataclass(frozen=True, eq=False, repr=False)
class Recommendation:
    """What `recommend_shots` advises. Neither the cost nor the error counts a calibration.

    Attributes:
        between, within: V_u and V_s of each observable.
        settings, stderr, cost: For the budget or the precision, if one was given. `stderr` is the largest.
    """

    shots: int
    between: Floats
    within: Floats
    currency: str
    settings: int | None = None
    stderr: float | None = None
    cost: float | None = None

    def __repr__(self) -> str:
        advice = f"Recommended: {self.shots:,} shot{'s' * (self.shots > 1)} per setting"
        if self.settings is None:
            return advice
        return (
            f"{advice} and {self.settings:,} settings, for a standard error of about {self.stderr:.2g} "
            f"at {self.cost:,.2f} {self.currency}, calibration aside"
        )


def recommend_shots(
    pilot: Dataset | PathLike,
    observables: Any,
    backend: Any = None,
    *,
    budget: float | None = None,
    precision: float | None = None,
    **terms: Any,
) -> Recommendation:
    """The shots per setting that estimate these observables most cheaply, judged from a pilot run.

    K settings of M shots give the variance (V_u + V_s / M) / K, with V_u between settings and V_s within one.
    They cost K (c_u + c_s M), so the best M is sqrt(V_s c_u / (V_u c_s)), clipped to the shot range. A job's
    price is shared among the circuits of a full job. For several observables, M makes the largest variance least.
    A V_u that the pilot cannot tell from zero is taken to be its own standard error.

    Args:
        pilot: Data of the same state in the same kind of random settings, with several shots in each.
        backend: `Terms`, or anything that `run` takes as a backend.
        budget, precision: Also find how many settings this money buys, or this standard error needs.
        terms: Fields of `Terms`, which replace the backend's own.

    >>> import labshadow as ls, stim
    >>> pilot = ls.run(stim.Circuit("H 0 \\n Z_ERROR(0.25) 0"), ls.PauliSchedule(1, 20_000, 20), seed=1)
    >>> recommend_shots(pilot, "X0", price_per_circuit=0.3, price_per_shot=0.0135).shots
    10
    """
    from labshadow.estimators.variance_parts import variance_parts  # a plan without a pilot needs no kernels

    known = backend if backend is None or isinstance(backend, Terms | Backend) else adapter_for(backend, {})
    prices = ((known.terms if isinstance(known, Backend) else known) or Terms()).updated(terms)
    if not (prices.price_per_job or prices.price_per_circuit or prices.price_per_shot):
        raise InputError(
            "The best number of shots depends on prices, and none is known. Give price_per_shot, and "
            "price_per_circuit or price_per_job (with --terms on the command line)."
        )
    if budget is not None and precision is not None:
        raise InputError("Give a budget or a precision, not both: each fixes the other.")
    for name, amount in (("budget", budget), ("precision", precision)):
        if amount is not None and not (isinstance(amount, int | float) and 0 < amount < math.inf):
            raise InputError(f"{name} must be a number above 0, not {amount!r}.")
    between, within = variance_parts(detected(pilot), observables)

    shots = _best_shots(lambda shots: float(np.max(between + within / shots)), prices)
    return _sized(Recommendation(shots, between, within, prices.currency), prices, budget, precision)


def _sized(
    advice: Recommendation, terms: Terms, budget: float | None, precision: float | None
) -> Recommendation:
    shots, variance = advice.shots, float(np.max(advice.between + advice.within / advice.shots))
    if precision is not None:
        settings = max(math.ceil(variance / precision**2), 2)
    elif budget is not None:
        settings = bisect.bisect(range(1, _UNLIMITED), budget + 1e-9, key=lambda k: terms.price(k, shots))
        if settings < 2:
            raise InputError(
                f"A budget of {budget:,g} does not buy the two settings that an error bar needs. At {shots:,} "
                f"shots each they cost {terms.price(2, shots):,.2f} {terms.currency}."
            )
    else:
        return advice
    if settings < FEW_HITS:
        warn(
            "few-hits",
            f"{settings} settings are too few for a reliable error bar. Take more, with fewer shots in each.",
        )
    stderr, cost = math.sqrt(variance / settings), terms.price(settings, shots)
    return replace(advice, settings=settings, stderr=stderr, cost=cost)


def for_same_money(
    pilot: Dataset | PathLike, observables: Any, terms: Terms | None, drawn: Settings, schedule: Schedule
) -> Recommendation:
    """The advice for a planned run, with as many settings as the price of its own would buy."""
    pilot, terms = detected(pilot), terms or Terms()
    alike = (pilot.settings.kind, pilot.num_qubits) == (drawn.kind, drawn.num_qubits)
    if not (schedule.design == "random" and alike and drawn.same_ensemble(pilot.settings)):
        raise InputError(
            f"The pilot ({pilot.num_qubits} qubits, {pilot.settings.kind} settings) was not drawn like {schedule}, "
            "so its variances do not carry over. Take a pilot with the same kind of random schedule."
        )
    advice, money = recommend_shots(pilot, observables, terms), terms.price(schedule.settings, schedule.shots)
    if money < terms.price(2, advice.shots):
        return advice
    return _sized(advice, terms, money, None)


def _best_shots(variance: Callable[[int], float], terms: Terms) -> int:
    """Variance times cost is convex in the shots, so the best is the first after which it stops falling."""
    if not (terms.price_per_shot or terms.most_shots):
        raise InputError("Shots are free and unlimited here, so more are always better. Give max_shots.")

    def merit(shots: int) -> float:
        share = max(1 / (terms.circuits_per_job or math.inf), shots / (terms.shots_per_job or math.inf))
        per_circuit = (terms.price_per_circuit or 0) + share * (terms.price_per_job or 0)
        return variance(shots) * (per_circuit + shots * (terms.price_per_shot or 0))

    allowed = range(terms.min_shots, terms.most_shots or 10**7)
    return terms.min_shots + bisect.bisect_left(allowed, True, key=lambda m: merit(m + 1) >= merit(m))
