"""Fidelity to a pure target."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Literal

import numpy as np

from labshadow import limits
from labshadow._arrays import Floats, as_qubits
from labshadow.algebra.observables import Observables, from_terms
from labshadow.algebra.paulis import digits_of, pauli_digits
from labshadow.algebra.stabilizers import count_y, unpack_words
from labshadow.data.dataset import Dataset
from labshadow.data.effects import require_alive
from labshadow.estimators.estimate import Estimate
from labshadow.estimators.linear.expectations import expectation
from labshadow.estimators.linear.fidelity_totals import clifford_totals, ghz_totals, is_ghz, local_totals
from labshadow.estimators.propagation.models import Batches, ScalarModel, fluctuations_of_mean
from labshadow.estimators.snapshots.pauli_vectors import subsystem
from labshadow.estimators.uncertainty import (
    FEW_HITS,
    DataOrPath,
    as_dataset,
    calibration_shifts,
    mean_of_units,
)
from labshadow.states.targets import Target, as_target

#: Up to here a target is expanded in Paulis even where that is not the only way.
_SMALL = 4
_MOST_STABILIZER_TERMS_QUBITS = 16

_Route = Literal["ghz", "cliffords", "local"]


def fidelity(
    data: DataOrPath,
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
    time for a stabilizer target. Other methods and options are those of `expectation`.

    The target's qubit j is the data's qubit `qubits[j]`. With fewer than all, rho is their reduced state.

    >>> import labshadow as ls, stim
    >>> ghz = stim.Circuit("H 0 \\n CX 0 1 1 2")
    >>> round(fidelity(ls.run(ghz, ls.CliffordSchedule(3, 5000), seed=1), ghz).value, 1)
    1.0
    """
    data = as_dataset(data)
    n, settings = data.num_qubits, data.settings
    places = as_qubits(qubits, n)
    state = as_target(target, len(places), data.provenance if qubits is None else None)
    if len(places) < n:
        return expectation(data, projector(state, places, n), method, **options)
    state = state if qubits is None else state.permuted(np.argsort(places).tolist())
    require_alive(data, range(n))
    plain = method == "shadow" and not options
    route: _Route
    fewest = 0.0
    if plain and settings.paulis is not None and settings.paulis.ghz and is_ghz(state):
        data, route = replace(data, design="random"), "ghz"
    elif plain and settings.cliffords is not None:
        route = "cliffords"
    elif plain and data.design == "random" and n > _SMALL:
        subsystem(data, None)
        route, fewest = "local", 1.5 ** min(n, 1000)
    else:
        return expectation(data, projector(state), method, **options)
    units = data.by_unit()
    totals_of = _totals_by(route, units, state)
    value, seen, dof = mean_of_units(totals_of(units), units.shots_per_setting)
    calibration = calibration_shifts(units, None, lambda moved: totals_of(moved).sum() / data.num_shots)
    # Shots that all agree do not prove a perfect state: allow for what one other shot would do.
    variance = max(seen, data.num_shots**-2.0) + np.sum(calibration.variance())
    model = FidelityModel([data], state, route, calibration=calibration, explained=np.array([seen]))
    stderr = np.inf if units.num_settings < fewest else np.sqrt(variance)
    estimate = Estimate(value, stderr, dof, method, ("fidelity",), sources=model)
    if units.num_settings < fewest:
        # Rare settings carry the mean. Without them the value is near 0, and so is its spread.
        return estimate.warned(
            f"A {n}-qubit fidelity needs over {fewest:.2g} local settings. "
            "Use a CliffordSchedule or a GHZFidelitySchedule."
        )
    if dof < 2 * FEW_HITS - 2:
        return estimate.warned(
            "A few settings dominate the fidelity, so its interval is unreliable. Take more settings."
        )
    return estimate


def _totals_by(route: _Route, data: Dataset, state: Target) -> Callable[[Dataset], Floats]:
    """A function that gives each unit's summed fidelity, for these shots under any calibration."""
    if route == "cliffords":
        return clifford_totals(data, state)
    return ghz_totals if route == "ghz" else partial(local_totals, state=state)


@dataclass(eq=False)
class FidelityModel(ScalarModel):
    """The error of a fidelity that was not expanded in Paulis."""

    state: Target
    route: _Route

    def own_fluctuations(self, batches: Batches) -> tuple[Sequence[Floats], None]:
        units = self.data[0].by_unit()
        totals = _totals_by(self.route, units, self.state)(units)
        return [fluctuations_of_mean(totals, units.shots_per_setting)], None


def projector(
    state: Target, places: Sequence[int] | None = None, num_qubits: int | None = None
) -> Observables:
    """|psi><psi| as a sum of Paulis, by default on a register of its own."""
    n = state.num_qubits
    if state.tableau is not None and n <= _MOST_STABILIZER_TERMS_QUBITS:
        rows, phases = np.zeros((1, 2), np.uint64), np.zeros(1, np.int64)
        for row, phase in zip(*state.generators, strict=True):
            phases = np.concatenate([phases, phases + phase + 2 * np.bitwise_count(rows[:, 1] & row[0])])
            rows = np.concatenate([rows, rows ^ row])
        x, z = (unpack_words(half, n) for half in np.split(rows, 2, axis=1))
        terms, values = digits_of(x, z), 1.0 - (phases - count_y(rows)) % 4
    else:
        fix = 'Use method="shadow" on a random design.'
        limits.check("The number of qubits of a target expanded in Paulis", n, "MAX_MATRIX_QUBITS", fix)
        vector = state.pauli_vector()
        kept = np.flatnonzero(np.abs(vector) > 1e-13)
        terms, values = pauli_digits(kept, n), vector[kept]
    placed = np.zeros((len(terms), num_qubits or n), np.uint8)
    placed[:, list(places or range(n))] = terms
    return from_terms(placed, values / 2**n, np.zeros(len(terms), int), ["fidelity"], single=True)
