"""One array of estimates from several."""

from collections.abc import Sequence

import numpy as np
from scipy.sparse import eye_array

from labshadow._arrays import Ints
from labshadow.estimators.estimate import NUMBERS, Estimate, Tails, method_fields
from labshadow.estimators.propagation.sources import Sources


def stacked(estimates: Sequence[Estimate]) -> Estimate:
    """Estimates of one shape as an array, with one name each."""
    value, stderr, dof = (
        np.array([np.full(np.shape(each.value), getattr(each, field)) for each in estimates])
        for field in NUMBERS
    )
    names = tuple(name for each in estimates for name in each.names)
    notes = tuple(dict.fromkeys(note for each in estimates for note in each.notes))
    sources = Sources.stacked([each.error_sources for each in estimates], [value[0].size] * len(estimates))
    fields = method_fields([each.method for each in estimates])
    if any(each.tails for each in estimates):
        fields["tails"] = Tails(*np.transpose([each.tails or Tails() for each in estimates]))
    return Estimate(value, stderr, dof, names=names, notes=notes, sources=sources, **fields)


def placed(parts: Sequence[tuple[Ints, Estimate]], names: tuple[str, ...]) -> Estimate:
    """One list of estimates from several, each at its own places. Where they overlap, the later one counts."""
    numbers, tails = np.zeros((3, len(names))), np.tile(Tails(), (len(names), 1)).T
    methods, owners = np.full(len(names), "", object), np.zeros(len(names), int)
    for owner, (rows, part) in enumerate(parts):
        numbers[:, rows] = np.broadcast_arrays(part.value, part.stderr, part.dof)
        tails[:, rows] = [np.broadcast_to(each, len(rows)) for each in part.tails or Tails()]
        methods[rows], owners[rows] = part.methods or part.method, owner
    spread = eye_array(len(names), format="csc")
    sources = Sources.total(
        part.error_sources.scaled(owners[rows] == owner).mapped(spread[:, rows])
        for owner, (rows, part) in enumerate(parts)
    )
    fields = method_fields(methods.tolist())
    if any(part.tails for _, part in parts):
        fields["tails"] = Tails(*tails)
    notes = tuple(dict.fromkeys(note for _, part in parts for note in part.notes))
    return Estimate(numbers[0], numbers[1], numbers[2], names=names, notes=notes, sources=sources, **fields)
