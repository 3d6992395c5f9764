"""One observable to a given precision. The first stage is a pilot, sized from what any state could need."""

import math
import tempfile
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from labshadow import limits
from labshadow._arrays import Bits, Floats, as_count
from labshadow._files import PathLike
from labshadow._seeds import seed_of
from labshadow.algebra.observables import parse_observables
from labshadow.algebra.paulis import sparse_labels
from labshadow.backends.base import Backend, Request, as_queue
from labshadow.calibration import CalibrationPlan
from labshadow.circuits.preparation import as_preparation
from labshadow.circuits.sweeps import as_sweep
from labshadow.data.dataset import Dataset
from labshadow.data.store.loading import load_run
from labshadow.data.store.manifest import Goal
from labshadow.errors import InputError, refuse_existing
from labshadow.estimators.grouped.cross_fitting import FOLDS
from labshadow.experiment.advancing import announce, start
from labshadow.experiment.api import Calibrate
from labshadow.experiment.calibrating import asks_for
from labshadow.experiment.job_states import Budget, as_budget
from labshadow.experiment.mitigating import drawn_bases, suited_probabilities
from labshadow.experiment.planning import Plan, chosen_backend, make_plan
from labshadow.experiment.points import measured_part
from labshadow.measurements.ensembles.pauli import BasisSchedule
from labshadow.measurements.tailored import GroupedSchedule, grouped_bases, measured_terms

#: Uncorrelated terms of the largest variance would need N shots. Real states can need a hundredth of that, so the
#: pilot takes this part of N, and no more than this many times its root.
_PILOT_SHARE, _PILOT_ROOTS = 0.02, 6
_SETTINGS_PER_TERM, _LEAST_SETTINGS, _USUAL_SETTINGS = 8, 100, 1000
#: It is made smaller if it would take more than this part of a budget.
_BUDGET_SHARE = 0.3
#: A pilot that is to be mitigated takes at least so many settings, and each basis with at least this chance.
_MITIGATED_SETTINGS, _PILOT_CHANCE = 2000, 0.2


def run_to_precision(
    circuit: Any,
    observable: Any,
    precision: float,
    backend: Any = "auto",
    out: PathLike | None = None,
    seed: int | None = None,
    *,
    calibrate: Calibrate = None,
    max_qpu_seconds: float | None = None,
    max_cost: float | None = None,
    mitigate: bool = False,
    **options: Any,
) -> Dataset:
    """Measure until `expectation(data, observable, "auto")` has a standard error of about `precision`.

    A small pilot of grouped bases shows the terms' covariances. They give the number of further shots, their share
    in each basis, and the size of their calibration. Both stages are one run, which `resume` finishes. If the budget
    ends first, a warning says what was reached and what the rest would cost, and a larger budget resumes it.

    Args:
        mitigate: Reach it for the ideal circuit's value. The pilot learns the gate noise, and further shots are shared
            between learning and bases that suit the absorbed observable. The result is already `mitigated()`.
        options: `shots` per setting, by default chosen for the backend; `max_bases`, `qubits` and `twirl` as in
            `GroupedSchedule`; and the backend's options as in `run`, which describes the other arguments.

    >>> import labshadow as ls, stim
    >>> data = run_to_precision(stim.Circuit("H 0 \\n CX 0 1"), "Z0 + 0.5 Z1 + X0 X1", precision=0.01, seed=1)
    >>> round(ls.expectation(data, "Z0 + 0.5 Z1 + X0 X1", "auto").stderr, 2)
    0.01
    """
    if out is not None:
        refuse_existing(Path(out))
    budget = max_qpu_seconds, max_cost
    planned = plan_pilot(
        circuit, observable, precision, backend, calibrate, seed, budget, options | {"mitigate": mitigate}
    )
    announce(planned, budget)
    if out is not None or as_queue(planned.backend) or not planned.backend.free or budget != (None, None):
        data = load_run(start(planned, out, wait=True))
    else:
        with tempfile.TemporaryDirectory() as folder:
            data = load_run(start(planned, Path(folder, "run"), wait=True))
    return data.mitigated() if mitigate else data


def plan_pilot(
    circuit: Any,
    observable: Any,
    precision: float,
    backend: Any,
    calibrate: Any,
    seed: int | None,
    budget: Budget,
    options: Mapping[str, Any],
) -> Plan:
    """A plan that holds its goal. `options` are those of `run_to_precision`."""
    is_number = isinstance(precision, int | float | np.number) and not isinstance(precision, bool)
    if not (is_number and 0 < precision < np.inf):
        raise InputError(f"precision is the standard error to reach, a number above 0, not {precision!r}.")
    if as_sweep(circuit) is not None:
        raise InputError("A run to a precision measures one state. Run each circuit by itself.")
    options = dict(options)
    own = ("shots", "max_bases", "qubits", "twirl", "mitigate")
    shots, max_bases, qubits, twirl, mitigate = (options.pop(name, None) for name in own)
    preparation = as_preparation(circuit)
    width = len(preparation.logical) if qubits is None else len(qubits := list(qubits))
    parsed = parse_observables(observable, width)
    if len(parsed) != 1:
        raise InputError(
            f"A run to a precision takes one observable, and got {len(parsed)}. Add them up, or pick one."
        )
    if not len(parsed.terms):
        raise InputError("The observable is a constant, so there is nothing to measure.")
    if "settings" in options:
        raise InputError("A run to a precision chooses its number of settings itself. Leave out settings.")
    limits.check(
        "The number of terms", len(parsed.terms), "MAX_SPLIT_TERMS", "Use ls.run with a GroupedSchedule."
    )
    coefficients = parsed.coefficients.toarray()[0]
    settings, covering, worst = _design(parsed.terms, np.abs(coefficients), max_bases)
    if (needed := worst / float(precision) / float(precision)) * _PILOT_SHARE > limits.MAX_PRECISION_SHOTS:
        limits.check(
            "The number of shots that this may take", needed, "MAX_PRECISION_SHOTS", "Ask for less precision."
        )

    def schedule(rows: int, each: int) -> BasisSchedule:
        if mitigate:  # the absorbed observable is not yet known, and needs every basis
            bases = drawn_bases(
                suited_probabilities(parsed, _PILOT_CHANCE), rows, np.random.default_rng(seed)
            )
            return BasisSchedule(bases, each, qubits=qubits, twirl=True)
        return GroupedSchedule(
            parsed, width, rows, each, max_bases=max_bases, qubits=qubits, twirl=bool(twirl)
        )

    if mitigate:
        if max_bases is not None or not (calibrate in (None, True) or isinstance(calibrate, CalibrationPlan)):
            raise InputError(
                "mitigate=True calibrates and chooses bases itself. Leave out calibrate and max_bases."
            )
        calibrate = calibrate if isinstance(calibrate, CalibrationPlan) else CalibrationPlan()
        calibrate, settings = (
            replace(calibrate, gates=calibrate.gates or True),
            max(settings, _MITIGATED_SETTINGS),
        )
    if asks_for(calibrate, "effects", "crosstalk") or (asks_for(calibrate, "gates") and not mitigate):
        raise InputError(
            "A run to a precision cannot plan for measured effects or crosstalk, and learns gates only with "
            "mitigate=True. Use ls.run with a schedule."
        )
    rough = schedule(settings, FOLDS)
    wires = measured_part(preparation, rough)[0]
    adapter = chosen_backend(backend, [Request(preparation.circuit, wires, rough.draw(0), FOLDS, 0)], options)
    if adapter.terms is not None:  # each setting is a circuit of its own
        settings = min(settings, max(2 * covering, _LEAST_SETTINGS * bool(mitigate)))
    if twirl and not (adapter.noisy if calibrate is None else calibrate):
        if shots not in (None, 1):
            raise InputError(
                "Without a calibration, shots that share a twirl are not independent. Use shots=1."
            )
        shots = 1
    goal = Goal(
        terms=dict(zip(sparse_labels(parsed.terms), coefficients, strict=True)),
        precision=precision,
        mitigate=bool(mitigate),
        shots=None if shots is None else as_count(shots, "shots"),
        calibration_shots=calibrate.shots if isinstance(calibrate, CalibrationPlan) else 1,
    )

    def planned(total: float) -> Plan:
        each = FOLDS * max(1, round(total / settings / FOLDS))
        each = goal.shots or (adapter.terms.allowed_shots(each) if adapter.terms else each)
        rows = max(covering, round(total / each), settings * FOLDS // each if goal.shots else settings)
        how = _calibration(calibrate, adapter, rows * each)
        return make_plan(circuit, schedule(rows, each), adapter, how, seed, {}, as_scheduled=True)

    size = min(_PILOT_SHARE * needed, _PILOT_ROOTS * needed**0.5)
    plan = planned(size)
    prices = zip((plan.qpu_seconds, plan.cost), budget, ("max_qpu_seconds", "max_cost"), strict=True)
    allowed = [(price, as_budget(most, name)) for price, most, name in prices]
    room = min([_BUDGET_SHARE * most / p for p, most in allowed if p and most is not None], default=1)
    if room < 1:
        plan = planned(room * size)
    assert plan.manifest.execution is not None
    execution = plan.manifest.execution
    plan.manifest.format_version, execution.goal = max(3, plan.manifest.format_version), goal
    # Runs with one seed and other goals can have the same pilot, and must not have the same shots.
    execution.shot_seed = seed_of(repr((execution.shot_seed, goal, budget)).encode())
    return replace(plan, most_shots=math.ceil(needed), asked=(plan.asked[0], parsed))


def _design(terms: Bits, sizes: Floats, max_bases: int | None) -> tuple[int, int, float]:
    """A good number of settings, the least that measure all terms, and one shot's variance for unknown terms."""
    settings = int(np.clip(_SETTINGS_PER_TERM * len(terms), _LEAST_SETTINGS, _USUAL_SETTINGS))
    while True:
        bases, hits = grouped_bases(terms, sizes, settings, max_bases)
        covering = int(measured_terms(bases, terms).argmax(0).max()) + 1 if hits.all() else settings
        if covering <= settings // 2:
            return settings, covering, float(settings * np.sum(sizes**2 / hits))
        settings *= 2


def _calibration(calibrate: Any, backend: Backend, shots: int) -> Any:
    """A large pilot gets a calibration to match, or its shots would count for little."""
    if not (calibrate is True or (calibrate is None and backend.noisy)):
        return calibrate
    shared = backend.terms is not None and as_queue(backend) is not None
    return CalibrationPlan(max(512, (shots if shared else min(shots, backend.executions_per_chunk)) // 4))
