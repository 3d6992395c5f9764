"""Expectation values: the entry point of every linear estimator."""

import inspect
import os
from collections.abc import Callable, Iterable, Mapping
from functools import partial
from typing import Any

import numpy as np

from labshadow._arrays import as_choice
from labshadow.algebra.observables import Observables, parse_observables
from labshadow.data.effects import dead_qubit_message, dead_qubits
from labshadow.errors import InputError, warn
from labshadow.estimators.drift import drift_of
from labshadow.estimators.estimate import Estimate
from labshadow.estimators.linear import means
from labshadow.estimators.linear.streaming import Source
from labshadow.estimators.propagation.sources import Sources
from labshadow.estimators.series import over_points
from labshadow.estimators.stacking import placed
from labshadow.estimators.uncertainty import DataOrSeries, as_dataset

METHODS = ("shadow", "matched", "median_of_means", "local_duals", "tn_ice", "split", "auto")


@over_points("data")
def expectation(
    data: DataOrSeries,
    observables: Any,
    method: str = "shadow",
    *,
    qubits: Iterable[int] | None = None,
    client: Any = None,
    **options: Any,
) -> Estimate:
    """Estimate tr(O rho) for one observable, or for a list of them, which gives arrays.

    Args:
        data: A Dataset, or the path of a run. "shadow" and "matched" stream a run chunk by chunk.
        observables: Labels ("Z0 X1", "IXZ", "0.5 X0 - Z1"), Paulis, SparsePauliOps, SparseObservables,
            Hermitian matrices, or the operators of PennyLane, OpenFermion, Cirq and Stim (docs/observables.md);
            a list, a PauliList, or a dict from names to observables.
        method: "shadow" is the mean of tr(O D) over the snapshots D = ⊗ (3 U†|b><b|U - 1), or the duals of
            whatever was measured (Huang, Kueng and Preskill, Nat. Phys. 16, 1050). "matched" averages
            each term over the shots that measured it, as "shadow" also does in a fixed design.
            "median_of_means" takes the option `batches`. "local_duals" and "tn_ice" fit duals to the data.
            "split" shares each coefficient between the bases of a fixed design that measure its term (Yen,
            Ganeshram and Izmaylov, npj Quantum Inf. 9, 14). "auto" takes the method with the smallest error
            for each observable, in a way that adds no bias, and the result's `method` says which. Its option
            `duals=False` leaves out duals and splitting, which take longer.
        qubits: The qubits that the observables act on, if not 0, 1, 2, ...
        client: A Dask client to spread "shadow" or "matched" over.

    A question that the data cannot answer raises `UnanswerableError`, or gives NaN and a warning in a list.

    >>> import labshadow as ls
    >>> data = ls.Dataset.from_counts({"ZZ": {"00": 40, "11": 50, "01": 10}})
    >>> expectation(data, "Z0 Z1")
    <Estimate Z0 Z1: 0.800 ± 0.060>
    """
    as_choice(method, "method", METHODS)
    source = Source(data if isinstance(data, str | os.PathLike) else as_dataset(data), client)
    parsed = parse_observables(observables, source.head.num_qubits, qubits)
    estimator = _estimator(source, method, options)
    if qubits is None and (wires := source.head.provenance.permutation) and _has_qiskit_operator(observables):
        warn(
            f"The circuit was transpiled, and its qubits end on wires {list(wires)}. This observable is taken to "
            "act on the qubits before transpiling, so leave out apply_layout."
        )
    dead = [qubit for qubit in dead_qubits(source.head) if parsed.terms[:, qubit].any()]
    blocked = parsed.touching(np.count_nonzero(parsed.terms[:, dead], axis=1))
    asked = ~blocked & (np.diff(parsed.coefficients.indptr) > 0)
    if asked.all():
        estimate = estimator(parsed)
    else:
        count = len(parsed)
        value, stderr, dof = np.where(
            blocked, np.nan, [parsed.constants, np.zeros(count), np.full(count, np.inf)]
        )
        notes = (dead_qubit_message(source.head, dead),) if dead else ()
        label = "none" if method == "auto" else "" if asked.any() else method
        parts = [
            (np.arange(count), Estimate(value, stderr, dof, label, notes=notes, sources=Sources((), ())))
        ]
        if asked.any():
            parts.append((np.flatnonzero(asked), estimator(parsed.select(asked))))
        estimate = placed(parts, parsed.names)
    drift = drift_of(source, parsed.select(asked)) if asked.any() else None
    return estimate.announced(parsed.single).warned(*(drift.notes if drift else ()))


def _has_qiskit_operator(observables: Any) -> bool:
    items = observables.values() if isinstance(observables, Mapping) else observables
    return any(
        hasattr(each, "apply_layout")
        for each in (items if isinstance(observables, Mapping | list | tuple) else [items])
    )


def _estimator(source: Source, method: str, options: dict[str, Any]) -> Callable[[Observables], Estimate]:
    """The method's function. It returns its caveats in `notes`, and `expectation` issues them."""
    function: Callable[..., Estimate]
    if method in ("shadow", "matched"):
        _check_options(lambda _data, _observables: None, method, options)
        return partial(means.plain_mean, source, method=method)
    if method == "auto":
        from labshadow.estimators.linear.automatic import automatic_mean

        _check_options(automatic_mean, method, options)
        return partial(automatic_mean, source, **options)
    if source.client is not None:
        raise InputError('Only the "shadow" and "matched" methods spread over Dask. Leave out the client.')
    if method == "local_duals":
        from labshadow.estimators.duals.local_duals import estimate_with_local_duals as function
    elif method == "tn_ice":
        from labshadow.estimators.duals.tn_ice.cross_fitting import estimate_with_tn_ice as function
    elif method == "split":
        from labshadow.estimators.grouped.split_means import split_mean as function
    else:
        function = means.median_of_means
    _check_options(function, method, options)
    return partial(function, source.whole(), **options)


def _check_options(function: Callable[..., Any], method: str, options: dict[str, Any]) -> None:
    signature = inspect.signature(function)
    try:
        signature.bind(None, None, **options)
    except TypeError as error:
        known = ", ".join(list(signature.parameters)[2:]) or "none"
        raise InputError(f"The method {method!r} {error}. Its options: {known}.") from None
