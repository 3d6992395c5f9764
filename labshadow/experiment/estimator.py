"""Qiskit's Estimator interface, on top of runs to a precision."""

import contextlib
import copy
import uuid
from collections import deque
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import replace
from datetime import UTC, datetime
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from qiskit.primitives import BaseEstimatorV2, BasePrimitiveJob, PrimitiveResult
from qiskit.primitives.containers.estimator_pub import EstimatorPub
from qiskit.providers import JobStatus

from labshadow._files import PathLike
from labshadow._seeds import resolve_seed
from labshadow.backends.base import Backend, Request
from labshadow.backends.compiler import CompilingBackend
from labshadow.calibration import ReadoutCalibration
from labshadow.caveats import collected, issue
from labshadow.circuits.preparation import as_preparation
from labshadow.circuits.wires import used_wires
from labshadow.data.dataset import Dataset
from labshadow.data.series import Series
from labshadow.errors import InputError, refuse_existing
from labshadow.experiment.api import Calibrate
from labshadow.experiment.job_states import Budget, as_budget, money_spent, seconds_spent
from labshadow.experiment.planning import Plan
from labshadow.experiment.precision import Reuse, as_precision, measured_to_precision, plan_pilot
from labshadow.experiment.pubs import Batch, on_wires
from labshadow.experiment.stored import execution_of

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
        self._seeds = np.random.default_rng(resolve_seed(seed))
        self._runs, self._out = 0, None if out is None else Path(out)
        self._calibrate, self._options = calibrate, options
        self._calibration_seconds = as_budget(calibration_seconds, "calibration_seconds")
        self._adapter: Backend | None = None
        self._templates: deque[tuple[Any, Any]] = deque(maxlen=_REMEMBERED)
        self._earlier: dict[Hashable, Dataset] = {}
        self._calibrations: dict[Hashable, ReadoutCalibration] = {}
        if self._out is not None:
            refuse_existing(self._out)

    def run(self, pubs: Iterable[Any], *, precision: float | None = None) -> "FinishedJob":
        """Measure these pubs. It returns when they are done."""
        alike: dict[Hashable, dict[int, Any]] = {}
        for number, given in enumerate(pubs):
            pub = EstimatorPub.coerce(given, self.default_precision if precision is None else precision)
            placed = None if pub.circuit.layout is None else frozenset(used_wires(pub.circuit))
            alike.setdefault((pub.circuit.num_qubits, placed, as_precision(pub.precision)), {})[number] = pub
        batches, results = [Batch(pubs, self._also_read) for pubs in alike.values()], dict[int, Any]()
        waiting = {batch: self._planned(batch) for batch in batches if batch.circuits}
        for plan in waiting.values():
            plan.refuse_above(*self._left_for(plan, waiting.values()))
        for batch in batches:
            results |= batch.results(*(self._measured(batch, waiting) if batch in waiting else ([], None)))
        return FinishedJob(PrimitiveResult([results[each] for each in sorted(results)], {"version": 2}))

    def _also_read(self, circuit: Any) -> Iterable[int]:
        """Rates that name no qubits are those of all wires, and mitigation needs every wire that has gates."""
        unnamed = (
            isinstance(self._calibrate, ReadoutCalibration) and not self._calibrate.origin.physical_qubits
        )
        if unnamed or self._options.get("readout") is not None:
            return range(circuit.num_qubits)
        return used_wires(circuit) if self._options.get("mitigate") else ()

    def _left_after(self, seconds: float, money: float) -> Budget:
        time, cost = self.budget
        return time and max(time - seconds, 0), cost and max(cost - money, 0)

    def _left_for(self, plan: Plan, waiting: Iterable[Plan]) -> Budget:
        """The budget, less the price of the other pilots."""
        others = [each for each in waiting if each is not plan]
        return self._left_after(
            sum(each.qpu_seconds or 0 for each in others), sum(each.cost or 0 for each in others)
        )

    def _planned(self, batch: Batch) -> Plan:
        plan = partial(
            plan_pilot,
            batch.circuits if len(batch.circuits) > 1 else batch.circuits[0],
            batch.observables,
            batch.first.precision,
            self.backend,
            self._calibrate,
            int(self._seeds.integers(2**62)),
            self.budget,
            self._options | {"qubits": batch.qubits, "asked": batch.asked, "whole": True},
        )
        earlier = self._earlier.get(_terms_of(batch))
        reuse = Reuse(copy.copy(self._adapter), earlier, templates_of=partial(self._compiled, batch))
        known = self._calibrations.get(tuple(batch.qubits))
        if known and self._is_fresh(known):
            with contextlib.suppress(InputError):  # it may be of other physical qubits
                with collected() as caveats:
                    found = plan(reuse._replace(calibration=known))
                if found.backend.physical_qubits == known.origin.physical_qubits:
                    issue(*caveats)
                    return found
        found = plan(reuse)
        self._adapter = None if isinstance(self.backend, str) and self.backend == "auto" else found.backend
        return found

    def _is_fresh(self, calibration: ReadoutCalibration) -> bool:
        time, most = calibration.origin.time, self._calibration_seconds
        return time is not None and (most is None or (datetime.now(UTC) - time).total_seconds() < most)

    def _compiled(self, batch: Batch, adapter: Backend, requests: Sequence[Request]) -> list[Any] | None:
        """If all points share one parametrised circuit, compile it once and bind each point's values."""
        circuit, request = batch.first.circuit, requests[0]
        several = any(pub.circuit != circuit for pub in batch.pubs.values())
        if several or request.layered or not isinstance(adapter, CompilingBackend):
            return None
        key = circuit.layout is None, request.qubits, request.settings.kind, circuit.copy()
        if (template := next((each for own, each in self._templates if own == key), None)) is None:
            unbound = as_preparation(on_wires(circuit), unbound=True).circuit
            self._templates.append((key, template := adapter.template_of(replace(request, circuit=unbound))))
        values = (dict(zip(circuit.parameters, row, strict=True)) for row in batch.values)
        return [template.assign_parameters(each, strict=False) for each in values]

    def _measured(self, batch: Batch, waiting: dict[Batch, Plan]) -> tuple[list[Dataset], Path | None]:
        self._runs += 1
        out = self._out and self._out / f"run-{self._runs:05}"
        budget = self._left_for(waiting[batch], waiting.values())
        data, run = measured_to_precision(waiting.pop(batch), out, budget)
        self.budget = self._left_after(seconds_spent(run.manifest.tasks), money_spent(run.manifest.tasks))
        if (goal := execution_of(run).goal) and goal.shortfall:
            raise InputError(f"The pilot's shots are kept in {run.path}. {goal.shortfall}")
        points = list(data) if isinstance(data, Series) else [data]
        self._earlier = dict(list(self._earlier.items())[1 - _REMEMBERED :])
        self._earlier[_terms_of(batch)] = sorted(points, key=lambda each: each.num_shots)[len(points) // 2]
        last, given = points[0].calibration, isinstance(self._calibrate, ReadoutCalibration)
        if last and last.counts and not (last.damping or last.gates or given):
            self._calibrations[tuple(batch.qubits)] = last
        return points, run.path if run.path.exists() else None


def _terms_of(batch: Batch) -> Hashable:
    return *batch.qubits, batch.observables.terms.tobytes()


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
