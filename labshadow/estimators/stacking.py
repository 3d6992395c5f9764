"""One array of estimates from several."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from labshadow._arrays import Ints
from labshadow.estimators.estimate import NUMBERS, Estimate, method_fields
from labshadow.estimators.intervals import Borrowed
from labshadow.estimators.propagation.sources import Sources


def gathered(estimates: Sequence[Estimate], places: Ints, **fields: Any) -> Estimate:
    """The numbers at some `places` of the estimates' own, counted one after another. Each keeps its interval."""
    shapes, sizes = zip(*((np.shape(each.value), np.size(each.value)) for each in estimates), strict=True)
    value, stderr, dof, fields["mixed"] = (
        np.concatenate(
            [
                np.full(shape, getattr(each, name)).ravel()
                for each, shape in zip(estimates, shapes, strict=True)
            ]
        )[places]
        for name in (*NUMBERS, "mixed")
    )
    sources = Sources.stacked([each.error_sources for each in estimates], sizes)
    if not np.array_equal(places.ravel(), np.arange(sum(sizes))):
        sources = sources.indexed((sum(sizes),), places)
    if len({(each.method, each.methods) for each in estimates}) == 1 and not estimates[0].methods:
        fields["method"] = estimates[0].method
    else:
        methods = [
            method
            for each, size in zip(estimates, sizes, strict=True)
            for method in each.methods or [each.method] * size
        ]
        fields |= method_fields(np.array(methods, object)[places.ravel()].tolist())
    fields.setdefault("notes", tuple(note for each in estimates for note in each.notes))
    tails = Borrowed.from_all(estimates, places) if any(each.is_lopsided for each in estimates) else None
    logarithmic = any(each.logarithmic for each in estimates)
    return Estimate(value, stderr, dof, tails=tails, logarithmic=logarithmic, sources=sources, **fields)


def stacked(estimates: Sequence[Estimate], **fields: Any) -> Estimate:
    """Estimates of one shape along a new first axis, by default with one name each."""
    fields.setdefault("names", tuple(name for each in estimates for name in each.names))
    shape = (len(estimates), *np.shape(estimates[0].value))
    return gathered(estimates, np.arange(np.prod(shape)).reshape(shape), **fields)


def placed(parts: Sequence[tuple[Ints, Estimate]], names: tuple[str, ...]) -> Estimate:
    """One list of estimates from several, each at its own rows. Where they overlap, the later one counts."""
    rows, estimates = zip(*parts, strict=True)
    places = np.zeros(len(names), np.int64)
    places[np.concatenate(rows)] = np.arange(sum(map(len, rows)))
    return gathered(estimates, places, names=names)


def no_answer(shape_of: Any, method: str, names: tuple[str, ...], *notes: str) -> Estimate:
    """NaN in the place of some numbers."""
    blank = np.asarray(shape_of) * np.nan
    return Estimate(blank, blank, 1, method, names, sources=Sources()).noting(*notes)
