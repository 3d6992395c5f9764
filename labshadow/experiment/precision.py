"""Observables to a given precision. The first stage is a pilot, sized from what any state could need."""

import contextlib
import math
import tempfile
from collections.abc import Mapping
from dataclasses import replace
from itertools import pairwise
from pathlib import Path
from typing import Any, NamedTuple, overload

import numpy as np

from labshadow import limits
from labshadow._arrays import Floats, as_count
from labshadow._files import PathLike
from labshadow._seeds import seed_of
from labshadow.algebra.observables import Observables, parse_observables
from labshadow.algebra.paulis import sparse_labels
from labshadow.backends.base import Backend, as_queue
from labshadow.calibration import CalibrationPlan, ReadoutCalibration
from labshadow.caveats import collected
from labshadow.circuits.preparation import as_preparation
from labshadow.circuits.sweeps import Sweep, as_points
from labshadow.data.dataset import Dataset
from labshadow.data.series import Series
from labshadow.data.store.directory import RunDirectory
from labshadow.data.store.loading import load_measured
from labshadow.data.store.manifest import GOALS_VERSION, Goal
from labshadow.errors import InputError, refuse_existing
from labshadow.estimators.grouped.cross_fitting import FOLDS, distinct_bases
from labshadow.experiment.advancing import announce, start
from labshadow.experiment.api import Calibrate
from labshadow.experiment.calibrating import asks_for, calibration_request
from labshadow.experiment.job_states import Budget, as_budget
from labshadow.experiment.mitigating import drawn_bases, suited_probabilities
from labshadow.experiment.planning import Plan, Templates, chosen_backend, make_plan
from labshadow.experiment.points import planned_points
from labshadow.experiment.stages import spread_evenly
from labshadow.experiment.stored import execution_of
from labshadow.measurements.ensembles.base import Settings
from labshadow.measurements.ensembles.pauli import BasisSchedule
from labshadow.measurements.grouping import GroupedSchedule, grouped
from labshadow.measurements.tailored import weighted_terms

#: Uncorrelated terms of the largest variance would need N shots. Real states can need a hundredth of that, so the
#: pilot takes the smaller of _PILOT_SHARE × N and _PILOT_ROOTS × sqrt(N).
_PILOT_SHARE, _PILOT_ROOTS = 0.02, 6
_SETTINGS_PER_TERM, _LEAST_SETTINGS, _USUAL_SETTINGS = 8, 100, 1000
#: A pilot that follows an earlier run takes this part of its shots.
_FOLLOWING_SHARE = 0.3
#: A pilot is made smaller if it would take more than this part of a budget.
_BUDGET_SHARE = 0.3
#: A pilot that is to be mitigated takes at least so many settings, and each basis with at least this chance.
_MITIGATED_SETTINGS, _PILOT_CHANCE = 2000, 0.2


class Reuse(NamedTuple):
    """What a run may take over from earlier ones. None of it depends on this run's outcomes, so it adds no bias.

    Attributes:
        earlier: A run for the same terms, whose shares of the bases and whose size the pilot follows.
        calibration: It serves the pilot, and the further shots too unless a new one is cheaper.
    """

    adapter: Backend | None = None
    earlier: Dataset | None = None
    calibration: ReadoutCalibration | None = None
    templates_of: Templates | None = None


@overload
def run_to_precision(circuit: Sweep | list[Any], *arguments: Any, **options: Any) -> Series: ...
@overload
def run_to_precision(circuit: Any, *arguments: Any, **options: Any) -> Dataset: ...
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
) -> Dataset | Series:
    """Measure until `expectation(data, observable, "auto")` has a standard error of about `precision`.

    For a list of observables that holds for each, and for a `Sweep` at each point.

    A small pilot of grouped bases shows the terms' covariances. They give the number of further shots, their share
    in each basis, and the size of their calibration. Both stages are one run, which `resume` finishes. If the budget
    ends first, a warning says what was reached and what the rest would cost, and a larger budget resumes it.

    Args:
        mitigate: Reach it for the ideal circuit's value. The pilot learns the gate noise, and further shots are shared
            between learning and bases that suit the absorbed observable. The result is already `mitigated()`.
        options: `shots` per setting, by default chosen for the backend; `block`, `max_bases`, `qubits` and `twirl` as
            in `GroupedSchedule`; and the backend's options as in `run`, which describes the other arguments.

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
    return measured_to_precision(planned, out, budget)[0]


def measured_to_precision(
    planned: Plan, out: PathLike | None, budget: Budget
) -> tuple[Dataset | Series, RunDirectory]:
    """The data of a plan that holds a goal, and its run. Only a free run without a budget may leave no directory."""
    announce(planned, budget)
    kept = out is not None or as_queue(planned.backend) or not planned.backend.free or budget != (None, None)
    with contextlib.nullcontext() if kept else tempfile.TemporaryDirectory() as folder:
        data = load_measured(run := start(planned, out if folder is None else Path(folder, "run"), wait=True))
    goal = execution_of(run).goal
    return data.mitigated() if goal and goal.mitigate else data, run


def as_precision(precision: Any) -> float:
    """A checked standard error."""
    is_number = isinstance(precision, int | float | np.number) and not isinstance(precision, bool)
    if not (is_number and 0 < precision < np.inf):
        raise InputError(f"precision is the standard error to reach, a number above 0, not {precision!r}.")
    return float(precision)


def plan_pilot(
    circuit: Any,
    observable: Any,
    precision: float,
    backend: Any,
    calibrate: Any,
    seed: int | None,
    budget: Budget,
    options: Mapping[str, Any],
    reuse: Reuse = Reuse(),  # noqa: B008 (immutable)
) -> Plan:
    """A plan that holds its goal. `options` are those of `run_to_precision`, and the goal's `asked` and `whole`."""
    precision, options, sweep = as_precision(precision), dict(options), as_points(circuit)
    if max(sweep.folds) > 1:
        raise InputError(
            "A run to a precision does not fold gates. Use ls.run, or remove their noise with mitigate=True."
        )
    own = ("shots", "max_bases", "qubits", "twirl", "mitigate", "asked", "whole")
    shots, max_bases, qubits, twirl, mitigate, asked, whole = (options.pop(name, None) for name in own)
    block, preparation = as_count(options.pop("block", 1), "block"), as_preparation(sweep.circuits[0])
    width = len(preparation.logical) if qubits is None else len(qubits := list(qubits))
    parsed = parse_observables(observable, width).listed
    if not len(parsed.terms):
        raise InputError("The observable is a constant, so there is nothing to measure.")
    term_counts = np.diff(parsed.coefficients.indptr)
    used = np.flatnonzero(term_counts) if asked is None else np.unique(np.concatenate(asked))
    parsed, asked = parsed.select(used), [used.searchsorted(each).tolist() for each in asked or ()]
    if "settings" in options:
        raise InputError("A run to a precision chooses its number of settings itself. Leave out settings.")
    most = term_counts[used].max()
    limits.check("The number of terms", most, "MAX_SPLIT_TERMS", "Use ls.run with a GroupedSchedule.")
    if reuse.earlier is None or mitigate:
        followed, (settings, covering, worst) = None, _design(parsed, max_bases, block)
    else:
        followed = _Followed.of(reuse.earlier, parsed, precision)
        settings, covering, worst = followed.design
    if (needed := worst / precision / precision) * _PILOT_SHARE > limits.MAX_PRECISION_SHOTS:
        limits.check(
            "The number of shots that this may take", needed, "MAX_PRECISION_SHOTS", "Ask for less precision."
        )

    def schedule(rows: int, each: int) -> BasisSchedule:
        if mitigate:  # the absorbed observable is not yet known, and needs every basis
            bases = drawn_bases(
                suited_probabilities(parsed, _PILOT_CHANCE), rows, np.random.default_rng(seed)
            )
            return BasisSchedule(bases, each, qubits=qubits, twirl=True)
        if followed:
            return BasisSchedule(followed.settings(rows), each, qubits=qubits, twirl=bool(twirl))
        grouping = {"max_bases": max_bases, "block": block}
        return GroupedSchedule(parsed, width, rows, each, qubits=qubits, twirl=bool(twirl), **grouping)

    if mitigate:
        own_calibration = calibrate in (None, True) or isinstance(calibrate, CalibrationPlan)
        if max_bases is not None or block > 1 or not own_calibration:
            raise InputError(
                "mitigate=True calibrates and chooses bases itself. Leave out calibrate, block and max_bases."
            )
        calibrate = calibrate if isinstance(calibrate, CalibrationPlan) else CalibrationPlan()
        calibrate = replace(calibrate, gates=calibrate.gates or True)
        settings = max(settings, _MITIGATED_SETTINGS)
    if asks_for(calibrate, "effects", "crosstalk") or (asks_for(calibrate, "gates") and not mitigate):
        raise InputError(
            "A run to a precision cannot plan for measured effects or crosstalk, and learns gates only with "
            "mitigate=True. Use ls.run with a schedule."
        )
    rough = schedule(covering, FOLDS)
    with collected():  # the plan repeats what is to be said of the circuits
        requests = [point.request for point in planned_points(sweep, rough, 0)]
    adapter = reuse.adapter or chosen_backend(backend, requests, options)
    if adapter.terms is not None or (block > 1 and adapter.routes):  # each setting is a circuit of its own
        settings = min(settings, max(2 * covering, _LEAST_SETTINGS * bool(mitigate)))
    if twirl and not (adapter.noisy if calibrate is None else calibrate):
        if shots not in (None, 1):
            raise InputError(
                "Without a calibration, shots that share a twirl are not independent. Use shots=1."
            )
        shots = 1
    labels, rows = np.array(sparse_labels(parsed.terms), object), parsed.coefficients.sorted_indices()
    first, *others = (
        dict(zip(labels[rows.indices[a:b]], rows.data[a:b], strict=True)) for a, b in pairwise(rows.indptr)
    )
    goal = Goal(
        terms=first,
        more_terms=others,
        asked=asked,
        whole=bool(whole),
        renewal=calibration_request(calibrate, adapter, requests[0]) if reuse.calibration else None,
        precision=precision,
        mitigate=bool(mitigate),
        shots=None if shots is None else as_count(shots, "shots"),
        calibration_shots=calibrate.shots if isinstance(calibrate, CalibrationPlan) else 1,
    )

    def planned(total: float) -> Plan:
        each = FOLDS * max(1, round(total / settings / FOLDS))
        each = goal.shots or (adapter.terms.allowed_shots(each) if adapter.terms else each)
        rows = max(covering, round(total / each), settings * FOLDS // each if goal.shots else settings)
        how = reuse.calibration or _calibration(calibrate, adapter, rows * each)
        pilot, templates = schedule(rows, each), reuse.templates_of
        return make_plan(circuit, pilot, adapter, how, seed, {}, as_scheduled=True, templates_of=templates)

    size = _FOLLOWING_SHARE * needed if followed else min(_PILOT_SHARE * needed, _PILOT_ROOTS * needed**0.5)
    plan = planned(size)
    prices = zip((plan.qpu_seconds, plan.cost), budget, ("max_qpu_seconds", "max_cost"), strict=True)
    allowed = [(price, as_budget(most, name)) for price, most, name in prices]
    room = min([_BUDGET_SHARE * most / p for p, most in allowed if p and most is not None], default=1)
    if room < 1:
        plan = planned(room * size)
    assert plan.manifest.execution is not None
    execution = plan.manifest.execution
    version = GOALS_VERSION if others or execution.points or goal.whole or goal.renewal else 3
    plan.manifest.format_version, execution.goal = max(version, plan.manifest.format_version), goal
    # Runs with one seed and other goals can have the same pilot, and must not have the same shots.
    execution.shot_seed = seed_of(repr((execution.shot_seed, goal, budget)).encode())
    return replace(plan, most_shots=math.ceil(needed), asked=(plan.asked[0], parsed))


def _design(observables: Observables, max_bases: int | None, block: int) -> tuple[int, int, float]:
    """A good number of settings, the least that measure all terms, and one shot's variance for unknown terms."""
    terms, sizes = weighted_terms(observables, observables.terms.shape[1])
    settings = int(np.clip(_SETTINGS_PER_TERM * len(terms), _LEAST_SETTINGS, _USUAL_SETTINGS))
    while (groups := grouped(terms, sizes, settings, max_bases, block)).covering > settings // 2:
        settings *= 2
    variance = settings * np.max(observables.coefficients.power(2) @ (1 / groups.hits))
    return settings, groups.covering, float(variance)


class _Followed(NamedTuple):
    """An earlier run's distinct `bases`, their `shares` of its shots, and its variance for each shot."""

    bases: Settings
    shares: Floats
    variance: float

    @classmethod
    def of(cls, earlier: Dataset, observables: Observables, precision: float) -> "_Followed":
        bases, numbers = distinct_bases(earlier, observables.terms)
        reached = earlier.provenance.pilot.precision if earlier.provenance.pilot else precision
        return cls(bases, np.bincount(numbers) / len(numbers), len(numbers) * reached**2)

    @property
    def design(self) -> tuple[int, int, float]:
        """As from `_design`."""
        return max(_SETTINGS_PER_TERM * len(self.bases), _LEAST_SETTINGS), len(self.bases), self.variance

    def settings(self, count: int) -> Settings:
        """About so many. Every basis stays, since another state may need it."""
        repeats = 1 + np.round(self.shares * max(count - len(self.bases), 0)).astype(np.int64)
        return spread_evenly(self.bases, repeats, np.random.default_rng(0))


def _calibration(calibrate: Any, backend: Backend, shots: int) -> Any:
    """A large pilot gets a calibration to match, or its shots would count for little."""
    if not (calibrate is True or (calibrate is None and backend.noisy)):
        return calibrate
    shared = backend.terms is not None and as_queue(backend) is not None
    return CalibrationPlan(max(512, (shots if shared else min(shots, backend.executions_per_chunk)) // 4))
