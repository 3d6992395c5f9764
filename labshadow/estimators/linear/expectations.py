"""Expectation values: the entry point of every linear estimator."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from labshadow import limits
from labshadow._memo import remembering
from labshadow.algebra.observables import Observables, of_paulis, parse_observables
from labshadow.algebra.paulis import pauli_digits
from labshadow.caveats import Caveat, issue, warn
from labshadow.data.dataset import Dataset
from labshadow.data.detector import condition_caveats, corrects_means, detected
from labshadow.data.effects import dead_qubit_message, dead_qubits
from labshadow.data.opening import DataOrSeries
from labshadow.data.selecting import unconditioned
from labshadow.data.store.directory import RunDirectory
from labshadow.errors import InputError
from labshadow.estimators.assessing import answered, within_range
from labshadow.estimators.drift import data_caveats, drift_of, with_steadiness
from labshadow.estimators.estimate import AnyEstimate, Estimate
from labshadow.estimators.linear.detectors import on_intact_shots, with_condition
from labshadow.estimators.linear.finishing import spectral_bounds_of
from labshadow.estimators.linear.means import designed_mean
from labshadow.estimators.linear.projectors import mixed_values, with_projectors
from labshadow.estimators.linear.robust import gate_caveats
from labshadow.estimators.linear.streaming import Source
from labshadow.estimators.methods import METHODS, method_for
from labshadow.estimators.mitigation.absorbing import mitigated_mean
from labshadow.estimators.propagation.sources import Sources
from labshadow.estimators.series import over_points
from labshadow.estimators.stacking import placed

#: Whether shots depend on each other is tested on the qubits of up to this many terms.
_MOST_TERMS_CHECKED = 200


@over_points("data", streams=True)
@remembering()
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
        data: A Dataset, or the path of a run. "shadow", "matched" and "auto" stream a run chunk by chunk.
        observables: Labels ("Z0 X1", "IXZ", "0.5 X0 - Z1"), Hermitian matrices, all that Qiskit's Estimator
            takes, or the operators of PennyLane, OpenFermion, Cirq and Stim (docs/observables.md); lists of them,
            which may be nested, or a dict from names to them.
        method: "shadow" is the mean of tr(O D) over the snapshots D = ⊗ (3 U†|b><b|U - 1), or the duals of
            whatever was measured (Huang, Kueng and Preskill, Nat. Phys. 16, 1050). "matched" averages
            each term over the shots that measured it, as "shadow" also does in a fixed design.
            "median_of_means" takes the option `batches`. "local_duals" and "tn_ice" fit duals to the data.
            "split" shares each coefficient between the bases of a fixed design that measure its term (Yen,
            Ganeshram and Izmaylov, npj Quantum Inf. 9, 14). "auto" takes the method with the smallest error
            for each observable, in a way that adds no bias, and the result's `method` says which. Its option
            `duals=False` leaves out duals and splitting, which take longer.
        qubits: The qubits that the observables act on, if not 0, 1, 2, ...
        client: A Dask client, over which to spread the points of a series, or the chunks of a method that streams.

    A question that the data cannot answer raises `UnanswerableError`, or gives NaN and a warning in a list.

    >>> import labshadow as ls
    >>> data = ls.Dataset.from_counts({"ZZ": {"00": 40, "11": 50, "01": 10}})
    >>> expectation(data, "Z0 Z1")
    <Estimate Z0 Z1: 0.800 ± 0.060>
    """
    estimator, streams = method_for("expectation", method, options), METHODS[method].streams
    if client is not None and not streams:
        raise InputError(f"The method {method!r} does not spread one state over Dask. Leave out the client.")
    if isinstance(data, Dataset) and data.is_mitigated:
        asked = parse_observables(observables, data.num_qubits, qubits)
        found = mitigated_mean(data, asked, partial(expectation, method=method, client=client, **options))
        found = replace(found, mixed=asked.constants)
        return answered(within_range(found, *spectral_bounds_of(asked)), asked)
    if isinstance(data, Dataset) and needs_condition(data):
        asked = parse_observables(observables, data.num_qubits, qubits)
        both = with_condition(asked, data.provenance.condition or {})
        found = expectation(unconditioned(data), both, method, client=client, **options)
        ratios: Estimate = replace(
            found[:-1] / found[-1], names=asked.names, method=found.method, mixed=asked.constants
        )
        return answered(within_range(ratios.noting(*found.notes), *spectral_bounds_of(asked)), asked)
    source = Source(data if isinstance(data, RunDirectory) else detected(data, with_loss=True), client)
    whole = parsed = parse_observables(observables, source.head.num_qubits, qubits, projectors=True)
    if (projectors := parsed.projectors).any():
        # Cliffords match Paulis, but no product of projectors.
        by_shadow = (
            source.head.design == "random" and METHODS[method].projector == METHODS["shadow"].projector
        )
        settings = source.head.settings
        if (
            not METHODS[method].projector
            or settings.takes_axes_as_given
            or (source.head.mixes_paulis and (corrects_means(source.head) or not by_shadow))
            or (settings.cliffords is not None and not by_shadow)
        ):
            whole = parsed = parsed.expanded()
        else:
            parsed = replace(
                parsed, terms=parsed.terms[~projectors], coefficients=parsed.coefficients[:, ~projectors]
            )
    if qubits is None and (wires := source.head.provenance.permutation) and _has_qiskit_operator(observables):
        warn(
            "circuit",
            f"The circuit was transpiled, and its qubits end on wires {list(wires)}. This observable is taken to "
            "act on the qubits before transpiling, so leave out apply_layout.",
        )
    dead = [qubit for qubit in dead_qubits(source.head) if whole.terms[:, qubit].any()]
    blocked = whole.touching(np.count_nonzero(whole.terms[:, dead], axis=1))
    asked = ~blocked & (np.diff(parsed.coefficients.indptr) > 0)
    parts, rest = [], parsed if asked.all() else parsed.select(asked)
    if not asked.all():
        value, stderr = np.where(blocked, np.nan, [parsed.constants, np.zeros(len(parsed))])
        notes = (Caveat("no-answer", dead_qubit_message(source.head, dead)),) if dead else ()
        label = "none" if method == "auto" else "" if asked.any() else method
        parts.append(
            (np.arange(len(parsed)), Estimate(value, stderr, method=label, notes=notes, sources=Sources()))
        )
    if asked.any():
        if not streams and "lost" in source.head.extras:
            estimator = partial(on_intact_shots, estimator)
        elif method == "shadow" and source.head.settings.paulis is not None and source.head.is_selected:
            estimator = designed_mean  # the bases that are left may be no fair draw
        found = estimator(source if streams else source.whole(), rest)
        if source.head.settings.measuring_gates is not None:
            gates = gate_caveats(
                source.whole(), rest, found, lambda each: estimator(Source(each) if streams else each, rest)
            )
            found = found.noting(*gates)
        parts.append((np.flatnonzero(asked), checked_mean(found, source, rest.listed)))
    found = parts[0][1] if asked.all() else placed(parts, parsed.names)
    if whole is not parsed:
        alive = replace(whole, terms=whole.terms * ~whole.terms[:, dead].any(1, keepdims=True))
        found = with_projectors(found, source.whole(), alive, method_for("projector", method))
    found = replace(found, mixed=whole.constants if whole is parsed else mixed_values(whole))
    return answered(found, whole)


def unfitted_expectation(data: Dataset, observables: Observables, method: str) -> Estimate:
    """`expectation`, in which "auto" fits no duals and splits nothing, since many numbers are asked at once."""
    options: dict[str, Any] = {"duals": False} if method == "auto" else {}
    return expectation(data, observables, method, **options)


def needs_condition(data: Dataset) -> bool:
    """Whether the shots were post-selected on outcomes whose readout errors can be corrected."""
    return data.unconditioned is not None and bool(data.calibrations)


def is_mapped(data: Dataset, subsystems: Sequence[Sequence[int]]) -> bool:
    """Whether these subsystems' states must come from the means of their Paulis.

    That is so for mitigated data, and for post-selected data with a calibration: their corrections act on observables.
    """
    small = max(map(len, subsystems)) <= limits.MAX_CORRECTED_QUBITS
    return data.is_mitigated or (small and needs_condition(data))


def paulis_of(data: Dataset, qubits: Sequence[int]) -> Observables:
    """Every Pauli on some qubits, in the order of a Pauli vector."""
    limits.check(
        "The subsystem's number of qubits", len(qubits), "MAX_CORRECTED_QUBITS", "Choose fewer qubits."
    )
    terms = np.zeros((4 ** len(qubits), data.num_qubits), np.uint8)
    terms[:, list(qubits)] = pauli_digits(np.arange(len(terms)), len(qubits))
    return of_paulis(terms)


def kept_fraction(data: Dataset) -> Estimate:
    """`Dataset.kept`."""
    if not needs_condition(data):
        value, stderr = data.provenance.kept or (1.0, 0.0)
        notes = tuple(condition_caveats(data))
        issue(*notes)
        return Estimate(value, stderr, names=("kept",), notes=notes)
    whole, nothing = unconditioned(data), of_paulis(np.zeros((1, data.num_qubits), np.uint8))
    projector = with_condition(nothing, data.provenance.condition or {})
    found = unfitted_expectation(whole, projector, "auto")[-1]
    share: Estimate = found * kept_fraction(whole)
    return replace(share, names=("kept",))


def checked_mean(estimate: AnyEstimate, source: Source, observables: Observables) -> AnyEstimate:
    """Any method's means, with the caveats of their range and of their shots' steadiness."""
    drift, terms = drift_of(source, observables), observables.terms
    sets = map(np.flatnonzero, terms[:: len(terms) // _MOST_TERMS_CHECKED + 1])
    estimate = with_steadiness(
        estimate, data_caveats(source.head, observables.support, sets, drift, is_mean=True)
    )
    return answered(within_range(estimate, *spectral_bounds_of(observables)), observables)


def _has_qiskit_operator(observables: Any) -> bool:
    if isinstance(observables, Mapping):
        observables = list(observables.values())
    items = observables if isinstance(observables, list | tuple) else [observables]
    return any(hasattr(each, "apply_layout") for each in items)
