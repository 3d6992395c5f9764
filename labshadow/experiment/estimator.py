"""Qiskit's Estimator interface, on top of runs to a precision."""

import contextlib
import copy
import itertools
import uuid
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from datetime import UTC, datetime
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from qiskit.primitives import BaseEstimatorV2, BasePrimitiveJob, DataBin, PrimitiveResult, PubResult
from qiskit.primitives.containers.estimator_pub import EstimatorPub
from qiskit.providers import JobStatus

from labshadow._arrays import Array, Ints
from labshadow._files import PathLike
from labshadow._seeds import child_seed, resolve_seed
from labshadow.algebra.observables import Observables, parse_observables
from labshadow.backends.base import Backend, Request
from labshadow.backends.compiler import CompilingBackend
from labshadow.calibration import ReadoutCalibration
from labshadow.caveats import collected, issue
from labshadow.circuits.preparation import as_preparation
from labshadow.circuits.wires import on_physical_qubits, used_wires
from labshadow.data.dataset import Dataset
from labshadow.data.series import Series
from labshadow.errors import InputError, refuse_existing
from labshadow.estimators.combining import covariance
from labshadow.estimators.estimate import Estimate
from labshadow.estimators.linear.expectations import expectation
from labshadow.estimators.stacking import gathered
from labshadow.experiment.api import Calibrate
from labshadow.experiment.job_states import as_budget, money_spent, seconds_spent
from labshadow.experiment.planning import Plan
from labshadow.experiment.precision import Reuse, as_precision, measured_to_precision, plan_pilot

#: The covariance matrix of a pub with more values is left out.
_MOST_COVARIANCES = 2048
#: So many circuits and sets of terms are remembered.
_REMEMBERED = 16


class EstimatorV2(BaseEstimatorV2):  # type: ignore[misc]
    """Qiskit's Estimator, in far fewer shots: every value gets a standard error of about `precision`, or less.

    It measures with `run_to_precision`. Pubs of one width share a run, and a pub's observables share its shots.
    Observables act on the circuit's wires, so those of a transpiled circuit need `apply_layout`, as in Qiskit.

    Args:
        backend, seed, calibrate, options: As in `run_to_precision`, such as `block=4` or `mitigate=True`.
        max_qpu_seconds, max_cost: A budget for all calls together. A call that it cannot pay for raises `InputError`,
            at the latest after its pilot, whose shots are kept.
        out: A new directory, which keeps each run under its number.
        calibration_seconds: For how long a calibration of the readout may serve later calls.

    Each result's metadata hold the `shots` that were spent on its states, the `covariance` of its flattened values,
    its `notes`, and any `run` directory.

    >>> from qiskit import QuantumCircuit
    >>> bell = QuantumCircuit(2)
    >>> _ = bell.h(0), bell.cx(0, 1)
    >>> result = EstimatorV2(seed=1).run([(bell, ["ZZ", "IZ"])], precision=0.01).result()[0]
    >>> abs(result.data.evs.round(1)).tolist(), bool(result.data.stds.max() < 0.011)
    ([1.0, 0.0], True)
    """

    def __init__(
        self,
        backend: Any = "auto",
        seed: int | None = None,
        *,
        default_precision: float = 1 / 64,
        calibrate: Calibrate = None,
        max_qpu_seconds: float | None = None,
        max_cost: float | None = None,
        out: PathLike | None = None,
        calibration_seconds: float = 900,
        **options: Any,
    ) -> None:
        if "qubits" in options:
            raise InputError(
                "An estimator measures the qubits that its observables act on. Leave out qubits."
            )
        self.backend, self.default_precision = backend, as_precision(default_precision)
        #: What is left of the budget, in seconds and in money.
        self.budget = as_budget(max_qpu_seconds, "max_qpu_seconds"), as_budget(max_cost, "max_cost")
        self._seed, self._runs, self._out = resolve_seed(seed), 0, None if out is None else Path(out)
        self._calibrate, self._options = calibrate, options
        self._fresh = (
            np.inf if as_budget(calibration_seconds, "calibration_seconds") is None else calibration_seconds
        )
        self._adapter: Backend | None = None
        self._templates: list[tuple[Any, Any]] = []
        self._earlier: dict[Hashable, Dataset] = {}
        self._calibrations: dict[Hashable, ReadoutCalibration] = {}
        if self._out is not None:
            refuse_existing(self._out)

    def run(self, pubs: Iterable[Any], *, precision: float | None = None) -> "FinishedJob":
        """Measure these pubs. It returns when they are done."""
        precision = self.default_precision if precision is None else precision
        checked = [EstimatorPub.coerce(pub, precision) for pub in pubs]
        batches: dict[Hashable, _Batch] = {}
        for number, pub in enumerate(checked):
            placed = None if pub.circuit.layout is None else frozenset(used_wires(pub.circuit))
            key = pub.circuit.num_qubits, placed, as_precision(pub.precision)
            batches.setdefault(key, _Batch(pub.precision)).add(number, pub)
        plans = {batch: self._planned(batch) for batch in batches.values() if batch.settle()}
        for plan in plans.values():
            plan.refuse_above(*self._left_for(plan, plans.values()))
        results = {}
        for batch in batches.values():
            points, path = self._measured(batch, plans) if batch in plans else ([], None)
            results |= batch.results(points, path)
        return FinishedJob(PrimitiveResult([results[each] for each in range(len(checked))], {"version": 2}))

    def _left_for(self, plan: Plan, waiting: Iterable[Plan]) -> tuple[Any, ...]:
        """The budget, less the price of the other pilots."""
        others = np.reshape(
            [(each.qpu_seconds or 0, each.cost or 0) for each in waiting if each is not plan], (-1, 2)
        )
        return tuple(
            most and max(most - float(price), 0)
            for most, price in zip(self.budget, others.sum(0), strict=True)
        )

    def _planned(self, batch: "_Batch") -> Plan:
        self._runs += 1
        batch.number, known = self._runs, self._calibrations.get(batch.read)
        reuse = Reuse(
            copy.copy(self._adapter), self._earlier.get(batch.terms), None, partial(self._compiled, batch)
        )
        options = self._options | {"qubits": batch.qubits, "asked": batch.asked, "whole": True}
        circuits, seed = (
            batch.circuits if len(batch.circuits) > 1 else batch.circuits[0],
            child_seed(self._seed, self._runs),
        )
        plan = partial(
            plan_pilot,
            circuits,
            batch.observables,
            batch.precision,
            self.backend,
            self._calibrate,
            seed,
            self.budget,
            options,
        )
        found = None
        if (
            known
            and known.origin.time
            and (datetime.now(UTC) - known.origin.time).total_seconds() < self._fresh
        ):
            with collected() as caveats, contextlib.suppress(InputError):  # it may be of other qubits
                found = plan(reuse._replace(calibration=known))
            if found is not None and found.backend.physical_qubits == known.origin.physical_qubits:
                issue(*caveats)
                return found
        found = plan(reuse)
        self._adapter = None if isinstance(self.backend, str) and self.backend == "auto" else found.backend
        return found

    def _compiled(self, batch: "_Batch", adapter: Backend, requests: Sequence[Request]) -> list[Any] | None:
        """If all points have one circuit: that as it was first compiled, with each point's values."""
        circuit, request = batch.pubs[0][1].circuit, requests[0]
        if (
            request.layered
            or not isinstance(adapter, CompilingBackend)
            or any(pub.circuit != circuit for _, pub in batch.pubs)
        ):
            return None
        key = circuit.layout is None, request.qubits, request.settings.kind, circuit
        template = next((each for own, each in self._templates if own == key), None)
        if template is None:
            template = adapter.template_of(
                replace(request, circuit=as_preparation(_on_wires(circuit), unbound=True).circuit)
            )
            self._templates = [((*key[:-1], circuit.copy()), template), *self._templates[: _REMEMBERED - 1]]
        return [
            template.assign_parameters(dict(zip(circuit.parameters, row, strict=True)), strict=False)
            for row in batch.values
        ]

    def _measured(self, batch: "_Batch", waiting: dict["_Batch", Plan]) -> tuple[list[Dataset], Path | None]:
        budget, plan = self._left_for(waiting[batch], waiting.values()), waiting.pop(batch)
        out = self._out and self._out / f"run-{batch.number:05}"
        data, run = measured_to_precision(plan, out, budget)
        spent = seconds_spent(run.manifest.tasks), money_spent(run.manifest.tasks)
        seconds, money = (most and max(most - used, 0) for most, used in zip(self.budget, spent, strict=True))
        self.budget = seconds, money
        if (goal := run.manifest.execution and run.manifest.execution.goal) and goal.shortfall:
            raise InputError(f"The pilot's shots are kept in {run.path}. {goal.shortfall}")
        points = list(data) if isinstance(data, Series) else [data]
        self._earlier = dict(list(self._earlier.items())[1 - _REMEMBERED :])
        self._earlier[batch.terms] = sorted(points, key=lambda each: each.num_shots)[len(points) // 2]
        own = [each for each in points[0].calibrations if each.counts and not (each.damping or each.gates)]
        if own and not (isinstance(self._calibrate, ReadoutCalibration) or points[0].is_mitigated):
            latest = [
                each
                for each in own
                if each.identities != getattr(self._calibrations.get(batch.read), "identities", None)
            ]
            self._calibrations[batch.read] = max(latest or own, key=lambda each: each.counts[0].sum())
        return points, run.path if run.path.exists() else None


def _on_wires(circuit: Any) -> Any:
    """Observables name a transpiled circuit's wires, and not its qubits from before."""
    return circuit if circuit.layout is None else on_physical_qubits(circuit.copy())


@dataclass(eq=False)
class _Batch:
    """Pubs that share a run. Each row of a pub's parameters that needs shots is one of its points."""

    precision: float
    pubs: list[tuple[int, Any]] = field(default_factory=list)
    number: int = 0

    def add(self, number: int, pub: Any) -> None:
        self.pubs.append((number, pub))

    def settle(self) -> bool:
        """Work out the points and what each is asked, and say whether there are any."""
        listed = [pub.observables.ravel().sparse_observables_array().tolist() for _, pub in self.pubs]
        given = list(itertools.chain(*listed))
        if not given:
            self._constants, self._places = np.zeros(0), [(np.zeros(0, int),) * 3] * len(self.pubs)
            return False
        parsed = parse_observables(given, width := self.pubs[0][1].circuit.num_qubits)
        rows = (parsed.coefficients[[row]] for row in range(len(parsed)))
        known: dict[bytes, int] = {}
        firsts = np.array(
            [
                known.setdefault(row.indices.tobytes() + row.data.tobytes(), n) if row.nnz else -1
                for n, row in enumerate(rows)
            ]
        )
        self.qubits, self._constants = parsed.support, parsed.constants
        self.observables: Observables = replace(
            parsed, terms=parsed.terms[:, self.qubits], constants=0 * parsed.constants
        ).listed
        self.read, self.terms = (width, *self.qubits), (width, *self.qubits, self.observables.terms.tobytes())
        self.circuits: list[Any] = []
        self.values: list[Array] = []
        self.asked: list[list[int]] = []
        #: For each pub and each of its values: its observable, its point or -1, and its place among all answers.
        self._places: list[tuple[Ints, ...]] = []
        for (_, pub), start in zip(self.pubs, np.cumsum([0, *map(len, listed)]).tolist(), strict=False):
            bindings, circuit = pub.parameter_values, _on_wires(pub.circuit)
            which, where = (
                np.broadcast_to(np.arange(each.size).reshape(each.shape), pub.shape).ravel()
                for each in (pub.observables, bindings)
            )
            values = bindings.as_array(circuit.parameters).reshape(bindings.size, circuit.num_parameters)
            points, answers, own = *np.full((2, len(which)), -1), firsts[start + which]
            for row in np.unique(where[own >= 0]):
                asked, places = np.unique(own[here := (where == row) & (own >= 0)], return_inverse=True)
                points[here], answers[here] = len(self.asked), sum(map(len, self.asked)) + places
                self.asked.append(asked.tolist())
                self.values.append(values[row])
                self.circuits.append(
                    circuit.assign_parameters(values[row]) if circuit.parameters else circuit
                )
            self._places.append((start + which, points, answers))
        return bool(self.circuits)

    def results(self, points: Sequence[Dataset], path: Path | None) -> dict[int, Any]:
        """Each pub's, by its number."""
        answers = [
            expectation(data, self.observables.select(np.array(self.asked[point])), "auto")
            for point, data in enumerate(points)
        ]
        found = {}
        for (number, pub), (which, where, places) in zip(self.pubs, self._places, strict=True):
            used = np.unique(where[where >= 0]).tolist()
            first = places[places >= 0].min() if used else 0
            own = gathered(
                [*(answers[point] for point in used), Estimate(0.0, 0.0)],
                np.where(places < 0, -1, places - first),
            )
            metadata = {
                "target_precision": pub.precision,
                "circuit_metadata": pub.circuit.metadata,
                "shots": sum(points[point].num_shots for point in used),
                "covariance": covariance(own) if 0 < len(which) <= _MOST_COVARIANCES else None,
                "notes": list(own.notes),
                "run": path and str(path),
            }
            evs, stds = (each.reshape(pub.shape) for each in (own.value + self._constants[which], own.stderr))
            found[number] = PubResult(DataBin(evs=evs, stds=stds, shape=pub.shape), metadata)
        return found


class FinishedJob(BasePrimitiveJob):  # type: ignore[misc]
    """What `EstimatorV2.run` returns."""

    def __init__(self, result: Any) -> None:
        super().__init__(str(uuid.uuid4()))
        self._result = result

    def result(self) -> Any:
        return self._result

    def status(self) -> Any:
        return JobStatus.DONE

    def done(self) -> bool:
        return True

    def running(self) -> bool:
        return False

    in_final_state, cancelled, cancel = done, running, running
