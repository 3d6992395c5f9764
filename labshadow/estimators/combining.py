"""Several estimates together: their covariance matrix, and answers to a list of subsystems."""

from collections.abc import Callable, Collection, Iterable, Sequence
from typing import Any

import numpy as np

from labshadow._arrays import Floats, as_qubits
from labshadow._progress import track
from labshadow.caveats import Caveat
from labshadow.data.dataset import Dataset
from labshadow.errors import InputError, SizeLimitError, UnanswerableError
from labshadow.estimators.estimate import Estimate
from labshadow.estimators.propagation.sources import Sources
from labshadow.estimators.propagation.variances import covariance_of
from labshadow.estimators.stacking import no_answer, stacked

#: Some qubits, all of them, or a list of such subsystems.
Subsystems = Sequence[int] | Sequence[Sequence[int]] | None


def covariance(estimates: Estimate | Iterable[Estimate]) -> Floats:
    """The covariance matrix of a list of estimates, or of one array of them. Arrays are flattened in order.

    Entry (i, j) is the sum over sampling units of the product of both estimates' fluctuations, plus the sum over
    calibration parameters of the product of their shifts (docs/combining.md). The diagonal is each `stderr**2`.

    >>> import labshadow as ls
    >>> data = ls.Dataset.from_counts({"ZZ": {"00": 40, "11": 50, "01": 10}})
    >>> covariance(ls.expectation(data, ["Z0", "Z1"])).round(4)
    array([[0.0097, 0.0081],
           [0.0081, 0.0101]])
    """
    items = (
        list(estimates)
        if isinstance(estimates, Iterable) and not isinstance(estimates, Estimate)
        else [estimates]
    )
    if not items or not all(isinstance(each, Estimate) for each in items):
        raise InputError("covariance takes an Estimate, or a list of one or more of them.")
    stderr = np.concatenate([np.broadcast_to(each.stderr, np.shape(each.value)).ravel() for each in items])
    if np.any(np.abs(stderr.imag) > 1e-12):
        raise InputError(
            "A complex estimate has two errors. Pass its parts, estimate.real and estimate.imag."
        )
    sources = Sources.stacked([each.error_sources for each in items], [np.size(each.value) for each in items])
    sources.require_combinable(across_values=True)
    return covariance_of(sources.real, stderr.real.astype(float))


def is_list_of_subsystems(qubits: Any) -> bool:
    """Whether these are several subsystems, and not the qubits of one."""
    return (
        isinstance(qubits, Collection)
        and len(qubits) > 0
        and all(isinstance(each, Iterable) for each in qubits)
    )


def listed_subsystems(qubits: Any, num_qubits: int) -> tuple[list[tuple[int, ...]], bool]:
    """The checked subsystems, and whether a single one was given and not a list."""
    given = list(qubits) if isinstance(qubits, Iterable) else qubits
    if is_list_of_subsystems(given):
        return [as_qubits(each, num_qubits) for each in given], False
    return [as_qubits(given, num_qubits)], True


def of_subsystems(
    answer: Callable[[Sequence[int]], Estimate], data: Dataset, qubits: Any, quantity: str, method: str
) -> Estimate:
    """The `answer` for one subsystem, or an array for a list of them, with NaN where there is none."""
    subsystems, single = listed_subsystems(qubits, data.num_qubits)

    def or_refusal(chosen: Sequence[int]) -> Estimate:
        try:
            return answer(chosen)
        except (UnanswerableError, SizeLimitError) as error:
            return refused(error, f"{quantity} of {list(chosen)}", method.replace("auto", "none"))

    if single:
        return answer(subsystems[0])
    return stacked(list(map(or_refusal, track(subsystems, "Subsystems", len(subsystems)))))


def refused(error: Exception, name: str, method: str, blank: Any = np.nan) -> Estimate:
    """NaN with a caveat, for one question of a list that the data or the size limits leave unanswered."""
    return no_answer(
        blank, method, (name,), Caveat("no-answer", f"No answer for the {name.strip()}. {error}", name)
    )
