"""Fidelity to a pure target."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from labshadow import limits
from labshadow._arrays import as_choice, as_qubits
from labshadow.algebra.observables import Observables, from_terms
from labshadow.caveats import Caveat
from labshadow.data.dataset import Dataset
from labshadow.data.detector import detected
from labshadow.data.effects import require_alive
from labshadow.data.opening import DataOrSeries, one_state
from labshadow.data.ordering import setting_order
from labshadow.errors import SizeLimitError
from labshadow.estimators.assessing import bounded, mean_per_shot, within_range
from labshadow.estimators.drift import compare_jobs, data_caveats, with_steadiness
from labshadow.estimators.estimate import Estimate
from labshadow.estimators.linear.expectations import expectation, needs_condition
from labshadow.estimators.linear.fidelity_totals import FidelityTotals, choose_totals, is_ghz
from labshadow.estimators.linear.streaming import Source
from labshadow.estimators.methods import METHODS, method_for, methods_for
from labshadow.estimators.propagation.scatter import Unseen
from labshadow.estimators.propagation.shifts import Shifts
from labshadow.estimators.rare_settings import subsystem_hits, widened_upwards
from labshadow.estimators.series import over_points
from labshadow.states.base import State
from labshadow.states.targets import as_target
from labshadow.thresholds import AMPLE_HITS, FEW_HITS, MOST_RARE_WEIGHT, SHORTFALL_ERRORS

#: "auto" expands a target in Paulis up to this many terms × shots.
_MOST_TERM_WORK = 1e9
_REHEARSED_SHOTS = 16


@over_points("data")
def fidelity(
    data: DataOrSeries,
    target: Any,
    method: str = "shadow",
    *,
    qubits: Iterable[int] | None = None,
    **options: Any,
) -> Estimate:
    """An unbiased estimate of <psi|rho|psi>, the squared overlap with a pure target.

    The target is a QuantumCircuit, a Statevector or its amplitudes, or a stabilizer state (StabilizerState,
    Clifford, stim.Tableau or stim.Circuit). "shadow" averages <psi|D|psi> over the snapshots D (Huang, Kueng
    and Preskill, Nat. Phys. 16, 1050): for global Cliffords that is (2**n + 1)|<b|U|psi>|² - 1, in polynomial
    time for a stabilizer target. Other methods, "auto" among them, and options are those of `expectation`.

    "factorized" multiplies the overlaps of short stretches of a long chain, as `purity` does, and takes the option
    `block`. Its target can be a shallow circuit of any width, or a tensor train: a list of (left bond, 2, right bond)
    arrays, or quimb's `MatrixProductState`.

    The target's qubit j is the data's qubit `qubits[j]`. With fewer than all, rho is their reduced state.

    >>> import labshadow as ls, stim
    >>> ghz = stim.Circuit("H 0 \\n CX 0 1 1 2")
    >>> round(fidelity(ls.run(ghz, ls.CliffordSchedule(3, 5000), seed=1), ghz).value, 1)
    1.0
    """
    data = one_state(data)
    if hasattr(target, "require_unseen"):  # a fitted state
        target.require_unseen(data)
    n = data.num_qubits
    places = as_qubits(qubits, n)
    state = as_target(target, len(places), data.provenance if qubits is None else None)
    if METHODS[as_choice(method, "method", methods_for("fidelity"))].fidelity:
        own: Estimate = method_for("fidelity", method, options)(detected(data), state, places)
        return replace(own, mixed=0.5 ** len(places))
    if len(places) < n or needs_condition(data) or data.is_mitigated:
        return _from_terms(data, projector(state, places, n), method, options)
    given, data = detected(data, with_loss=True), detected(data)
    state = state if qubits is None else state.permuted(np.argsort(places).tolist())
    require_alive(data, range(n))
    if method == "auto" and set(options) <= {"duals"} and not _expands_well(data, state):
        method, options = "shadow", {}
    whole = method == "shadow" and not options
    if (way := choose_totals(data, state) if whole else None) is None:
        return _from_terms(given, projector(state), method, options)
    drift = compare_jobs(Source(data), lambda part: _from_totals(part.head, state))
    notes = data_caveats(given, range(n), [range(n)], drift, is_mean=True)
    found = replace(_from_totals(data, state, way), mixed=0.5**n)
    return within_range(with_steadiness(found, notes), 0, 1)


def _from_terms(data: Dataset, terms: Observables, method: str, options: dict[str, Any]) -> Estimate:
    estimate = expectation(data, terms, method, **options)
    estimate = estimate if "out-of-range" in estimate.codes else within_range(estimate, 0, 1)
    return bounded(estimate, 0.0, 1.0) if estimate.tails else estimate


def _expands_well(data: Dataset, state: State) -> bool:
    """Whether the target has few enough Paulis for the other methods, and the design hits enough of them."""
    settings = data.settings
    if settings.paulis is not None and settings.paulis.ghz and is_ghz(state):
        return False
    try:
        terms, values = state.pauli_terms()
    except SizeLimitError:
        return False
    if len(terms) * data.num_shots > _MOST_TERM_WORK:
        return False
    hits = data.effective_units / settings.rarities(terms[1:]).clip(1)
    return bool(np.average(hits < 1, weights=values[1:] ** 2) < MOST_RARE_WEIGHT)


def _from_totals(data: Dataset, state: State, way: FidelityTotals | None = None) -> Estimate:
    way = way or choose_totals(data, state, always=True)
    assert way is not None
    units, n, notes = way.data, data.num_qubits, []
    hopeless = units.effective_units < way.fewest
    # Shots that all agree do not prove a perfect state: allow for what one other shot would do.
    unseen = Unseen(way.flip / data.num_shots, allowance=np.inf if hopeless else 0.0)
    fields: dict[str, Any] = {"unseen": unseen, "shifts": Shifts()} if hopeless else {"unseen": unseen}
    estimate = mean_per_shot(data if data.design == units.design else units, way.of, "fidelity", **fields)
    value, stderr = estimate.value, estimate.stderr
    if hopeless:
        # Rare settings carry the mean. Without them the value is near 0, and so is its spread.
        notes.append(
            f"A {n}-qubit fidelity needs over {way.fewest:.2g} local settings. "
            'Use a CliffordSchedule or a GHZFidelitySchedule, or for a shallow circuit method="factorized".'
        )
    elif subsystem_hits(data, range(n)) < AMPLE_HITS or units.effective_units < FEW_HITS:
        ideal = _rehearsed(units, state)
        # A state below the target's fidelity lacks that much less.
        lack = (1 - ideal) * min(1.0, (abs(value) + 2 * stderr) / max(ideal, 1e-300))
        if lack > SHORTFALL_ERRORS * stderr:
            estimate = widened_upwards(estimate, lack / SHORTFALL_ERRORS, (0.0, 1.0))
        if lack > 2 * SHORTFALL_ERRORS * stderr:
            notes.append(
                f"Too few settings for this fidelity: on the target itself they would give {ideal:.2f}, not 1. "
                "The error bar allows for that. Take more settings."
            )
        elif ((totals := way.of(units)) @ totals) ** 2 < FEW_HITS * (totals**4).sum():
            notes.append(
                "A few settings dominate the fidelity, so its interval is unreliable. Take more settings."
            )
        if notes and not estimate.tails:
            estimate = bounded(estimate, 0.0, 1.0)
    return estimate.noting(*(Caveat("rare-settings", text, "fidelity") for text in notes))


def _rehearsed(units: Dataset, state: State) -> float:
    """What the settings that were drawn would give on the target. Below 1, they lack some that carry its weight."""
    order, shots = setting_order(units), min(int(units.shots_per_setting.max()), _REHEARSED_SHOTS)
    settings = units.settings.nominal.select(order)
    if state.needs_amplitudes(settings):
        if units.num_qubits > limits.MAX_STATEVECTOR_QUBITS:
            return 1.0
    elif state.tableau is not None:
        shots = 1  # every outcome of a stabilizer state has the same value
    bits = state.sample(settings, shots, np.random.default_rng(0))
    rehearsal = Dataset(settings, bits.reshape(-1, settings.width), np.arange(len(settings) + 1) * shots)
    way = choose_totals(rehearsal, state, always=True)
    assert way is not None
    totals = way.of(rehearsal) / shots
    return float(np.average(totals, weights=units.shots_per_setting[order]))


def projector(
    state: State, places: Sequence[int] | None = None, num_qubits: int | None = None
) -> Observables:
    """|psi><psi| as a sum of Paulis, by default on a register of its own."""
    n = state.num_qubits
    terms, values = state.pauli_terms()
    placed = np.zeros((len(terms), num_qubits or n), np.uint8)
    placed[:, list(places or range(n))] = terms
    return from_terms(placed, values / 2**n, np.zeros(len(terms), int), ["fidelity"], single=True)
