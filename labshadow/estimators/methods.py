"""The one table of methods, and the one way to choose between two of them by their error bars.

A value and its error bar come from the same shots and are correlated, so keeping the smaller error bar would favour
errors of one sign. Instead each half of the data chooses the method for the other half. Where both choose alike,
which is usual, that method runs on all the data.
"""

import importlib
import inspect
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from labshadow._arrays import Array, Ints, as_choice
from labshadow.data.dataset import Dataset
from labshadow.errors import InputError, SizeLimitError, UnanswerableError
from labshadow.estimators.estimate import Estimate
from labshadow.estimators.stacking import placed


class Method(NamedTuple):
    """For each kind of quantity that a method serves, the "module:function" that does it. It is imported when used.

    Attributes:
        expectation: Takes data and observables, and serves fidelities too unless `fidelity` names another.
        purity, fidelity: Take data and qubits; or data, a target and its qubits.
        moment: Takes data and qubits, and gives the data as a random or a fixed design, for polynomials and density
            matrices.
        projector: Takes data, a term with projectors and its name. Other methods get such terms as Paulis.
        streams: Whether `expectation` takes a `Source`, which need not fit in memory.
    """

    expectation: str = ""
    purity: str = ""
    moment: str = ""
    fidelity: str = ""
    projector: str = ""
    streams: bool = False


METHODS = {
    "auto": Method(
        "linear.automatic:automatic_mean",
        "nonlinear.purities:automatic",
        "designs:best",
        projector="linear.projectors:shadow_projector",
        streams=True,
    ),
    "shadow": Method(
        "linear.means:shadow_mean",
        "nonlinear.purities:by_pairs",
        "designs:as_drawn",
        projector="linear.projectors:shadow_projector",
        streams=True,
    ),
    "matched": Method(
        "linear.means:matched_mean",
        "nonlinear.purities:matched",
        "designs:as_given",
        projector="linear.projectors:matched_projector",
        streams=True,
    ),
    "median_of_means": Method("linear.means:median_of_means"),
    "local_duals": Method("duals.local_duals:estimate_with_local_duals"),
    "tn_ice": Method("duals.tn_ice.estimator:estimate_with_tn_ice"),
    "split": Method("grouped.split_means:split_mean"),
    "hamming": Method(purity="nonlinear.purities:by_hamming"),
    "factorized": Method(
        purity="nonlinear.purities:by_factors", fidelity="nonlinear.factorized:factorized_fidelity"
    ),
}


def methods_for(quantity: str) -> tuple[str, ...]:
    """The names of the methods that serve a field of `Method`.

    >>> methods_for("moment")
    ('auto', 'shadow', 'matched')
    """
    fields = (quantity, "expectation") if quantity == "fidelity" else (quantity,)
    return tuple(name for name, method in METHODS.items() if any(getattr(method, each) for each in fields))


def method_for(quantity: str, name: str, options: Mapping[str, Any] | None = None) -> Callable[..., Any]:
    """A method's function, with these options, which must be among its keyword-only arguments."""
    place = getattr(METHODS[as_choice(name, "method", methods_for(quantity))], quantity)
    module, _, attribute = place.partition(":")
    function = getattr(importlib.import_module(f"labshadow.estimators.{module}"), attribute)
    parameters = inspect.signature(function).parameters.values() if options else ()
    known = [each.name for each in parameters if each.kind == each.KEYWORD_ONLY]
    if unknown := sorted(set(options or ()) - set(known)):
        raise InputError(
            f"The method {name!r} has no option {', '.join(unknown)}. Its options: {', '.join(known) or 'none'}."
        )
    return partial(function, **options or {})


#: Gives an array with the answers to some rows of a list of questions, on some data.
Candidate = Callable[[Dataset, Ints], Estimate]


def chosen_by_halves(
    data: Dataset,
    halves: Sequence[Dataset],
    names: tuple[str, ...],
    plain: Candidate,
    rival: Candidate,
    prefers: Callable[[Estimate, Estimate], Array],
) -> Estimate:
    """Each question by the `plain` method, or by its `rival` where `prefers(rival, plain)` holds on the other half."""
    every = np.arange(len(names))
    try:
        theirs, mine = ([method(half, every) for half in halves] for method in (rival, plain))
    except (UnanswerableError, SizeLimitError):
        return plain(data, every)
    verdicts = np.array([prefers(*pair) for pair in zip(theirs, mine, strict=True)])
    if not verdicts.any():
        return plain(data, every)
    agreed = ((rival, verdicts.all(0)), (plain, ~verdicts.all(0)))
    parts = [(every[rows], method(data, every[rows])) for method, rows in agreed if rows.any()]
    for half in (0, 1):
        if len(rows := every[verdicts[half] & ~verdicts[1 - half]]):
            own, other = mine[half][rows], theirs[1 - half][rows]
            share = halves[half].num_shots / data.num_shots
            crossed, both = share * own + (1 - share) * other, f"{own.method} + {other.method}"
            parts.append((rows, replace(crossed, method=both, notes=(), tails=None)))
    return placed(parts, names)
