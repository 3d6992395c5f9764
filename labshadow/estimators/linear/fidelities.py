"""Fidelity to a pure target."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from labshadow._arrays import Floats, as_qubits
from labshadow.algebra.observables import Observables, from_terms
from labshadow.data.effects import require_alive
from labshadow.estimators.estimate import Estimate
from labshadow.estimators.linear.expectations import expectation
from labshadow.estimators.linear.fidelity_totals import choose_totals
from labshadow.estimators.propagation.models import Batches, ScalarModel, fluctuations_of_mean
from labshadow.estimators.uncertainty import (
    FEW_HITS,
    DataOrPath,
    as_dataset,
    calibration_shifts,
    mean_of_units,
)
from labshadow.states.targets import Target, as_target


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
    n = data.num_qubits
    places = as_qubits(qubits, n)
    state = as_target(target, len(places), data.provenance if qubits is None else None)
    if len(places) < n:
        return expectation(data, projector(state, places, n), method, **options)
    state = state if qubits is None else state.permuted(np.argsort(places).tolist())
    require_alive(data, range(n))
    way = choose_totals(data, state) if method == "shadow" and not options else None
    if way is None:
        return expectation(data, projector(state), method, **options)
    units, totals_of, fewest = way.data, way.of, way.fewest
    value, seen, dof = mean_of_units(totals_of(units), units.shots_per_setting)
    calibration = calibration_shifts(units, None, lambda moved: totals_of(moved).sum() / data.num_shots)
    # Shots that all agree do not prove a perfect state: allow for what one other shot would do.
    variance = max(seen, data.num_shots**-2.0) + np.sum(calibration.variance())
    sampled = data if data.design == units.design else units
    model = FidelityModel([sampled], state, calibration=calibration, explained=np.array([seen]))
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


@dataclass(eq=False)
class FidelityModel(ScalarModel):
    """The error of a fidelity that was not expanded in Paulis."""

    state: Target

    def own_fluctuations(self, batches: Batches) -> tuple[Sequence[Floats], None]:
        way = choose_totals(self.data[0], self.state, always=True)
        assert way is not None
        return [fluctuations_of_mean(way.of(way.data), way.data.shots_per_setting)], None


def projector(
    state: Target, places: Sequence[int] | None = None, num_qubits: int | None = None
) -> Observables:
    """|psi><psi| as a sum of Paulis, by default on a register of its own."""
    n = state.num_qubits
    terms, values = state.pauli_terms()
    placed = np.zeros((len(terms), num_qubits or n), np.uint8)
    placed[:, list(places or range(n))] = terms
    return from_terms(placed, values / 2**n, np.zeros(len(terms), int), ["fidelity"], single=True)
