"""Caveats: the reasons to doubt a result, each with a code that a program can test for or silence.

>>> import labshadow as ls
>>> with ls.caveats.silenced("few-hits"):
...     estimate = ls.expectation(ls.Dataset.from_counts({"Z": {"0": 3, "1": 2}}), "Z0")
>>> estimate.codes
('few-hits',)
"""

import sys
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from types import FrameType
from typing import Self

from labshadow.errors import InputError, LabshadowWarning

#: What each code means. docs/caveats.md is checked against this.
CODES = {
    # Estimates
    "few-hits": "Too few shots or settings measured the quantity for a reliable interval",
    "rare-settings": "The draw may lack the rare settings that carry the quantity",
    "unmeasured-terms": "No setting measured some terms, and the error bar allows for them",
    "no-answer": "The data cannot answer a question of a list or a point of a series",
    "out-of-range": "The value lies well outside the range that the quantity can have",
    "state-changed": "The state changed between jobs or merged runs",
    "settings-disagree": "Repeated settings differ by more than their shots explain",
    "dependent-shots": "Shots depend on those taken just before them",
    "not-smooth": "A function of estimates is too near a pole, a kink or a flat point",
    "biased-product": "Squaring or multiplying estimates gives a bias that matters beside the error bar",
    "shared-draw": "Datasets may share settings or shots in a way that the error bar leaves out",
    "points-paired": "The points of two series were paired by position, though their coordinates differ",
    "plain-duals": "Fitted duals gave no gain, so simpler ones were used",
    "missed-precision": "A run to a precision does not reach it",
    "factorized": "A factorised estimate failed a check, or could not be checked",
    "extrapolation": "The model of an extrapolation is unsound or misses its points, or nothing was folded",
    "noise-misfit": "The learned model of the gate noise failed a check",
    "mitigated": "Gate errors were mitigated, and the text says whether the error bar omits a bias (only a note)",
    # Priors and models
    "prior-conflict": "The data conflict with the prior",
    "prior-dominates": "The answer comes from the prior more than from the data",
    "not-converged": "A sampler or a fit stopped short of its goal",
    "model-value": "The value was read from a model, and not measured (only a note)",
    "model-disagrees": "Held-out shots disagree with the fitted state",
    "model-unconfirmed": "Held-out shots cannot confirm the fitted state",
    "too-mixed": "The state is too mixed for a pure model",
    # Data and calibrations
    "assumed": "Something about the input had to be assumed, or was left out",
    "not-random": "The settings do not look drawn from their ensemble",
    "unchecked-merge": "Merged runs may not measure the same state",
    "lossy-export": "A format cannot hold all of the data",
    "incomplete-run": "Some shots of a run are missing or damaged",
    "calibration": "A calibration is implausible, stale, or from another device",
    "correlated-readout": "Readout errors are correlated between qubits that are calibrated apart",
    "faulty-pulses": "The pulses that turn a basis onto Z failed the calibration's test",
    "stray-signals": "Some analog signals belong to neither of a qubit's clouds",
    "uneven-loss": "Loss or post-selection depends on the basis",
    "uncorrected-noise": "A calibration of readout or gates is not applied, or only roughly",
    # Runs
    "circuit": "The circuit is not run or read quite as it was given",
    "schedule": "The schedule leaves terms unmeasured",
    "simulation": "The simulation is approximate",
    "budget": "A budget or an allowance is tight or unknown",
    "job": "A job failed, was repeated or interrupted, or cannot be found again",
    "run-folder": "The run was given a folder of its own",
    "recorded": "Text that was stored, or given by hand, without a code",
}
#: These only describe a result, and are never issued as warnings.
_QUIET = frozenset({"mitigated", "model-value"})
#: A warning points past these packages. A cached property is called through the second.
_OWN_FRAMES = "labshadow", "functools"
#: Add a code to this set to silence it for the whole program.
SILENCED: set[str] = set()

_silenced: ContextVar[frozenset[str]] = ContextVar("silenced", default=frozenset())
_handler: ContextVar[Callable[["Caveat"], None] | None] = ContextVar("handler", default=None)


class Caveat(str):
    """The text of a caveat, with its `code`. Two with one code and one subject, `about`, say the same thing.

    >>> Caveat("few-hits", "Take more settings.").code
    'few-hits'
    """

    code: str
    about: str

    def __new__(cls, code: str, text: str, about: str | None = None) -> Self:
        caveat = super().__new__(cls, text)
        caveat.code, caveat.about = _known(code), text if about is None else about
        return caveat

    @property
    def is_quiet(self) -> bool:
        """Whether it only describes a result, and is never issued as a warning."""
        return self.code in _QUIET

    def __reduce__(self) -> tuple[type[Self], tuple[str, str, str]]:
        return type(self), (self.code, str(self), self.about)


def _known(code: str) -> str:
    if code not in CODES:
        raise InputError(f"No caveat has the code {code!r}. See labshadow.caveats.CODES.")
    return code


def distinct(notes: Iterable[str]) -> tuple[Caveat, ...]:
    """Each note once, as a caveat."""
    coded = (note if isinstance(note, Caveat) else Caveat("recorded", note) for note in notes)
    return tuple(dict.fromkeys(coded))


def is_silent(caveat: Caveat) -> bool:
    """Whether a caveat is only a note, or its code is silenced here."""
    return caveat.is_quiet or caveat.code in SILENCED | _silenced.get()


def issue(*notes: str) -> None:
    """Issue each as a `LabshadowWarning` that points at the user's line, however deep the call."""
    handle = _handler.get() or _as_warning
    for caveat in distinct(notes):
        handle(caveat)


def _as_warning(caveat: Caveat) -> None:
    if is_silent(caveat):
        return
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame is not None and frame.f_globals.get("__name__", "").partition(".")[0] in _OWN_FRAMES:
        frame, level = frame.f_back, level + 1
    warnings.warn(LabshadowWarning(str(caveat), code=caveat.code), stacklevel=level)


def warn(code: str, *texts: str) -> None:
    """`issue` for texts with one code."""
    issue(*(Caveat(code, text) for text in texts))


@contextmanager
def silenced(*codes: str) -> Iterator[None]:
    """In this block and this thread, issue no warning with these codes. Results keep them in their `notes`."""
    token = _silenced.set(_silenced.get() | set(map(_known, codes)))
    try:
        yield
    finally:
        _silenced.reset(token)


@contextmanager
def handled(handle: Callable[[Caveat], None]) -> Iterator[None]:
    """In this block and this thread, hand every caveat to a function in place of issuing it, silent or not."""
    token = _handler.set(handle)
    try:
        yield
    finally:
        _handler.reset(token)


@contextmanager
def collected() -> Iterator[list[Caveat]]:
    """In this block and this thread, put every caveat into a list in place of issuing it.

    >>> with collected() as caveats:
    ...     warn("job", "A job failed.")
    >>> [each.code for each in caveats]
    ['job']
    """
    caveats: list[Caveat] = []
    with handled(caveats.append):
        yield caveats
