"""Analog readout: the two clouds of a qubit's voltages, IQ points or photon counts, and what one signal says.

With p0 and p1 the densities of the signal, a shot counts as α + β (p0 - p1) / (p0 + p1) in place of ±1 (D'Anjou and
Coish, arXiv:1405.6060). That ratio is fitted as a logistic curve, which is exact for Gaussian clouds of one shape and
for Poisson counts, also where some qubits decay. α and β come from other shots, so a wrong curve costs only variance.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from pydantic import FiniteFloat
from scipy.special import expit

from labshadow._arrays import Array, Bits, Floats, as_array
from labshadow.caveats import Caveat
from labshadow.errors import InputError
from labshadow.thresholds import MANY_STRAYS, STRAY_WIDTHS

Pair = tuple[FiniteFloat, FiniteFloat]
#: The curve is fitted to one shot in five, and to at most 5,000 of each state.
_FITTED_SHARE, _MOST_FITTED = 5, 5000
_FEWEST_SHOTS = 8


@dataclass(frozen=True)
class Clouds:
    """One qubit's signals. Pairs are for the states 0 and 1, or are a real and an imaginary part.

    Attributes:
        kind: "real", "complex" or "counts".
        centres: Of each cloud.
        widths: Of each cloud, along the line between the centres and across it, in units of its length.
        slope, offset: The log-odds of the state 1 are slope · signal + offset. Their logistic function is the *score*.
        scores, errors: The mean score of each state, and its standard error.
        strays: The share of the calibration's shots that belong to neither cloud.
    """

    kind: str
    centres: tuple[Pair, Pair]
    widths: tuple[Pair, Pair]
    slope: Pair
    offset: FiniteFloat
    scores: Pair = (0.0, 1.0)
    errors: Pair = (0.0, 0.0)
    strays: FiniteFloat = 0.0

    @classmethod
    def fitted(cls, prepared: Bits, signals: Array, qubit: int) -> tuple["Clouds", Array]:
        """From one qubit's shots; and which of them were held out of the fit. `prepared` is 2 where it was lost."""
        rng = np.random.default_rng(0)
        states = [rng.permutation(np.flatnonzero(prepared == state)) for state in (0, 1)]
        if (fewest := min(map(len, states))) < _FEWEST_SHOTS:
            raise InputError(
                f"Qubit {qubit} has only {fewest} shots of one state. Prepare it in 0 and in 1, many times each."
            )
        used = [shots[: min(max(fewest // _FITTED_SHARE, 4), _MOST_FITTED)] for shots in states]
        whole = not np.iscomplexobj(signals) and signals.min() >= 0 and not np.any(signals % 1)
        kind = "complex" if np.iscomplexobj(signals) else "counts" if whole else "real"
        shape = _shape([signals[shots[: _FITTED_SHARE * _MOST_FITTED]] for shots in states], kind)
        clouds = cls(kind, *shape, *_log_odds(signals[used[0]], signals[used[1]]))
        held_out = prepared < 2
        held_out[np.concatenate(used)] = False
        scores = [clouds.score(signals[held_out & (prepared == state)]) for state in (0, 1)]
        # One added error keeps the uncertainty above zero when none was seen.
        zero, one = (float(np.sqrt((each.var() + 1 / len(each)) / len(each))) for each in scores)
        means = float(scores[0].mean()), float(scores[1].mean())
        strays = clouds.are_strays(signals[prepared < 2])
        return replace(clouds, scores=means, errors=(zero, one), strays=float(strays.mean())), held_out

    def log_odds(self, signals: Array) -> Floats:
        """Above 0, a signal is read as the bit 1."""
        across = self.slope[1] * signals.imag if np.iscomplexobj(signals) else 0.0
        return np.asarray(np.float64(self.slope[0]) * signals.real + (across + self.offset))

    def score(self, signals: Array) -> Floats:
        """From 0 for a sure 0 to 1 for a sure 1."""
        return np.asarray(expit(self.log_odds(signals)))

    def eigenvalues(self, signals: Array) -> Floats:
        """Numbers whose mean is +1 for the state 0, and -1 for the state 1."""
        zero, one = self.scores
        return np.asarray((zero + one - 2 * self.score(signals)) / (one - zero or np.inf))

    def are_strays(self, signals: Array) -> Array:
        """Which signals are far from both clouds, and from the line between them on which decayed shots fall."""
        zero, one = (complex(*centre) for centre in self.centres)
        places = _places(signals, zero, one, self.kind)
        nearest = places.real.clip(0, 1)
        along, across = (np.interp(nearest, [0, 1], widths) for widths in zip(*self.widths, strict=True))
        return np.asarray(np.hypot((places.real - nearest) / along, places.imag / across) > STRAY_WIDTHS)

    def moved(self, state: int, step: float) -> "Clouds":
        """With one state's mean score moved by so many standard errors, towards reading 0."""
        zero, one = (mean - step * self.errors[own] * (own == state) for own, mean in enumerate(self.scores))
        return replace(self, scores=(zero, one))


def _places(signals: Array, zero: complex, one: complex, kind: str) -> Array:
    """Signals with the centres at 0 and 1. The square root of a count has nearly normal noise."""
    if kind == "counts":
        signals, (zero, one) = np.sqrt(np.abs(signals) + 3 / 8), np.sqrt(np.abs([zero, one]) + 3 / 8)
    return np.asarray((signals - zero) / complex(one - zero or 1))


def _shape(clouds: Sequence[Array], kind: str) -> tuple[Any, Any]:
    """The centres and widths, by medians, which shots in the wrong cloud hardly move."""
    zero, one = (complex(np.median(each.real), np.median(each.imag)) for each in clouds)
    least = 1e-9
    if kind == "counts":  # a count's root has at least the Poisson width 1/2, even if most counts are equal
        least = 0.5 * abs(np.diff(_places(np.array([0.625, 3.625]), zero, one, kind))[0])
    deviations = (_places(each, zero, one, kind) - state for state, each in enumerate(clouds))
    widths = tuple(
        tuple(max(1.4826 * float(np.median(np.abs(part))), least) for part in (each.real, each.imag))
        for each in deviations
    )
    return ((zero.real, zero.imag), (one.real, one.imag)), widths


def _log_odds(zeros: Array, ones: Array) -> tuple[Pair, float]:
    """The slope and offset of the curve that best predicts the state, between a floor and a ceiling."""
    from scipy.optimize import least_squares  # slow to import

    middle, span = complex(zeros.mean() + ones.mean()) / 2, complex(ones.mean() - zeros.mean()) or 1
    places = (np.concatenate([zeros, ones]) - middle) / span
    features = np.stack([places.real, places.imag, np.ones(len(places))], 1)
    states = np.repeat([0, 1], len(zeros))
    spread = np.cov((features[:, :2] - np.outer(states, [1, 0])).T) + 1e-3 * np.eye(2)
    start = np.append(np.linalg.solve(spread, [1, 0]), 0)  # Fisher's discriminant

    def misfits(fit: Floats) -> Floats:
        # Clouds that do not meet leave the curve open, and then it stays near the start.
        pull = (fit[:3] - start) / (1 + start[0])
        return np.append(fit[3] + (fit[4] - fit[3]) * expit(features @ fit[:3]) - states, 0.3 * pull)

    bounds = [-np.inf] * 3 + [0, 0.5], [np.inf] * 3 + [0.5, 1]  # or the curve's middle could leave the clouds
    along, across, offset = least_squares(misfits, np.append(start, [0.01, 0.99]), bounds=bounds).x[:3]
    slope = complex(along, across) / span.conjugate()
    return (slope.real, slope.imag), float(offset - (slope.conjugate() * middle).real)


def as_signals(values: Any, name: str) -> Array:
    """A private copy of an array of finite real or complex numbers."""
    array = np.array(as_array(values, name), order="C")
    if array.dtype.kind not in "iufc":
        raise InputError(f"{name} must hold real or complex numbers, not {array.dtype}.")
    if not np.isfinite(array).all():
        place = np.argwhere(~np.isfinite(array))[0].tolist()
        raise InputError(
            f"{name} holds {array[tuple(place)]} at {place}. If that marks a lost qubit, pass "
            "np.ma.masked_invalid(signals)."
        )
    return array


def discriminated(clouds: Sequence[Clouds], signals: Array) -> Bits:
    """The likelier bit for each of (shots, qubits) signals."""
    if np.iscomplexobj(signals) != (clouds[0].kind == "complex"):
        kinds = ("complex", "real")[:: 1 if np.iscomplexobj(signals) else -1]
        raise InputError(f"The signals are {kinds[0]}, but the detector was calibrated on {kinds[1]} ones.")
    bits = np.empty(signals.shape, np.uint8)
    for start in range(0, len(signals), 2**12):  # columns are quick to read only within the cache
        for qubit, own in enumerate(clouds):
            bits[start : start + 2**12, qubit] = own.log_odds(signals[start : start + 2**12, qubit]) > 0
    return bits


def stray_caveats(shares: dict[int, float], shots: int, whose: str) -> Iterator[Caveat]:
    """For the qubits with many strays among so many shots."""
    many = [f"{share:.1%} on qubit {q}" for q, share in shares.items() if share > max(MANY_STRAYS, 4 / shots)]
    if many:
        text = (
            f"Some of {whose} signals belong to neither cloud: {', '.join(many[:6])}. A third cloud may be leakage to "
            "another level, or a readout that has moved. Such shots are read as the nearer cloud. Look at them with "
            "ls.plot_clouds, and mask those that have leaked."
        )
        yield Caveat("stray-signals", text, whose)
