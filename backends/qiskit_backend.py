"""Any Qiskit `BackendV2`: a simulator that answers at once, or a vendor's queue."""

import contextlib
from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import islice
from typing import Any

import numpy as np

from labshadow._arrays import Bits
from labshadow._seeds import child_seed
from labshadow.backends import vendors
from labshadow.backends.aer import AER_SEED_STRIDE
from labshadow.backends.base import JobStatus, QueuedBackend, Request
from labshadow.backends.compiler import CompilingBackend, refuse_uneven_folds
from labshadow.backends.providers import habits_of
from labshadow.caveats import warn
from labshadow.circuits.twirling import dressed, twirled
from labshadow.circuits.wires import rebuilt
from labshadow.errors import BackendError, InputError, LabshadowError, MissingResultError, RefusedError

_ENDED = ("DONE", "ERROR", "CANCELLED")


class QiskitBackend(CompilingBackend, QueuedBackend):
    """Sends one bound circuit per setting through `backend.run`, and reads the counts.

    Args:
        remote: Whether its jobs are queued, with their ids kept in a run directory. By default they are, unless
            the backend is a known simulator or offline fake.
        run_options: Plain values that `backend.run` gets in every job, the calibration's too.

    >>> from qiskit.providers.fake_provider import GenericBackendV2
    >>> adapter = QiskitBackend(GenericBackendV2(3), layout=[2, 0])
    >>> adapter.noisy, adapter.queued
    (True, False)
    """

    searchable = False
    poll_seconds = 2
    retry_seconds: Sequence[float] = (1, 2, 4, 8, 16)

    def __init__(
        self,
        backend: Any,
        *,
        layout: Sequence[int] | None = None,
        optimization_level: int = 2,
        remote: bool | None = None,
        run_options: Mapping[str, Any] | None = None,
    ) -> None:
        if remote not in (None, True, False):
            raise InputError(f"remote must be True, False or None, not {remote!r}.")
        self.backend, self.name = backend, str(backend.name or type(backend).__name__)
        with self._calling("describe itself"):
            self._drive_with(run_options)
            target, self.terms = backend.target, vendors.declared_terms(backend, self._habits.terms)
            self.queued = vendors.is_remote(backend) if remote is None else bool(remote)
        if target is None:
            raise InputError(
                f"{self.name} has no target, so no circuit can be compiled for it. Choose a device."
            )
        super().__init__(target, layout, optimization_level)
        self.noisy = self.noisy_gates = type(backend).__name__ != "BasicSimulator"
        self.retrievable = self._retrieve is not None
        self._jobs: dict[str, Any] = {}
        self._results: dict[str, Any] = {}

    def _drive_with(self, run_options: Any) -> None:
        self.run_options = vendors.as_run_options(run_options)
        self._habits = habits_of(self.backend, self.run_options)
        self._retrieve, self.rewires = vendors.job_retrieval(self._habits.backend), self._habits.rewires

    def options(self) -> dict[str, Any]:
        further = {"run_options": self.run_options} if self.run_options else {}
        return {**self._compile_options(), "remote": self.queued, **further}

    def continue_run(self, options: Mapping[str, Any]) -> None:
        self._drive_with(options.get("run_options"))
        # Chunks that were not planned as jobs may not fit one, and those that were may have live ones.
        self.queued = bool(options.get("remote"))
        self.layout = options.get("layout", self.layout)
        self.optimization_level = options.get("optimization_level", self.optimization_level)

    def _compile(self, requests: Sequence[Request], compiled: Sequence[Any] | None) -> list[Any]:
        new = compiled is None  # a stored run goes on as it was begun
        if new and self._habits.recompiles and any(each.fold > 1 or each.layered for each in requests):
            raise InputError(
                f"Folded gates and twirled layers may never run on {self.name}. {self._habits.recompiles}"
            )
        if new and self.rewires and self.layout is not None:
            raise InputError(f"A layout cannot be kept on {self.name}, so leave it out. {self.rewires}")
        templates = super()._compile(requests, compiled)
        self.twirls_per_setting = int(self.twirls)
        if self.folds and self.noisy and new:
            refuse_uneven_folds(templates, self.target, self.target.operation_names)
        return templates

    def most_settings(self, requests: Sequence[Request]) -> int | None:
        most, allowed = super().most_settings(requests), self.terms and self.terms.gates_per_job
        if not (allowed and self.queued):
            return most
        longest = max(requests, key=lambda each: len(self.compiler_of(each).template.data))
        sample = islice(self._circuits(replace(longest, settings=longest.settings.select(slice(8)))), 8)
        gates = max(sum(op.name not in ("barrier", "measure") for op in each.data) for each in sample)
        if gates > allowed:
            raise InputError(
                f"One circuit has {gates:,} gates, and {self.name} takes {allowed:,} in a job. Use a smaller circuit, "
                "or raise gates_per_job."
            )
        # Twirls and Cliffords make some circuits longer than those of the sample.
        margin = 1.1 if self.twirls or longest.settings.local is None else 1
        fitting = max(1, int(allowed / max(gates, 1) / margin))
        return min(most or fitting, fitting)

    def check(self, requests: Sequence[Request]) -> None:
        if self._habits.recompiles and any(each.reference and len(each.circuit) for each in requests):
            raise InputError(
                f"The pulses that prepare this calibration's states may be merged with those that measure them on "
                f"{self.name}, so use the default calibration. {self._habits.recompiles}"
            )

    def check_run(self, jobs: int, seconds: float | None) -> None:
        if self.queued and not self.retrievable:
            warn(
                "job",
                f"The provider of {self.name} cannot retrieve a job by its id, so the jobs of an interrupted run "
                "cannot be collected. Keep this process running. If it is a local simulator, pass remote=False.",
            )

    def sample(self, request: Request) -> Any:
        total, circuits, parts = len(request.settings), self._circuits(request), []
        size = (self.terms and self.terms.most_circuits(request.shots)) or total
        seeded = hasattr(self.backend.options, "seed_simulator") and not vendors.is_remote(self.backend)
        if seeded and not (self._is_plain_aer() and request.shots <= AER_SEED_STRIDE):
            size = 1  # a simulator may start every circuit of a job from the same seed
        for start in range(0, total, size):
            seed = child_seed(request.seed, 1, start) % 2**31
            seeds = {"seed_simulator": seed} if seeded else self._unseeded()
            batch = list(islice(circuits, size))
            with self._calling("run a job"):
                result = self._run(batch, request.shots, seeds).result()
            parts += self._bits(result, [request], [range(start, start + len(batch))])[0]
        return np.array(parts) if {len(each) for each in parts} == {request.shots} else parts

    def _run(self, circuits: list[Any], shots: int, seeds: Mapping[str, Any]) -> Any:
        return self._habits.backend.run(circuits, shots=shots, **{**self._habits.run_options, **seeds})

    def submit(self, requests: Sequence[Request], tag: str) -> str:
        try:
            circuits = [circuit for request in requests for circuit in self._circuits(request)]
        except (LabshadowError, ValueError) as error:
            raise RefusedError(
                f"The job for {self.name} could not be built, so it was not sent. {error}"
            ) from None
        with self._calling("confirm a new job"):
            job = self._run(circuits, requests[0].shots, self._unseeded())
            job_id = job.job_id()
        if not job_id:
            raise BackendError(f"{self.name} gave no id for a new job.")
        self._jobs[str(job_id)] = job
        if self.retrievable and hasattr(job, "persist"):  # AQT restores only the jobs in its own store
            try:
                with self._calling(f"store job {job_id}"):
                    job.persist()
            except BackendError as error:
                warn("job", f"{error} Only this process can collect that job, so keep it running.")
        return str(job_id)

    def find(self, tag: str) -> list[str]:
        raise BackendError(
            f"The provider of {self.name} cannot search for jobs. Look in its own list of jobs."
        )

    def poll(self, job_id: str) -> JobStatus:
        try:
            job = self._job(job_id)
            if not self.retrievable:
                self._wait_for(job, job_id)
            if job_id in self._results:
                return JobStatus("done")
            state = self._state(job, job_id)
        except vendors.UnknownJobError as error:
            return JobStatus("lost", str(error))
        except vendors.FailedJobError as error:
            return JobStatus("failed", str(error))
        if state == "ERROR" and ";" in job_id:  # Braket's batch of tasks, which bills those that finished
            return JobStatus(
                "lost", f"Some of its tasks failed, and the others are billed. {self._reason(job)}"
            )
        if state == "ERROR":
            return JobStatus("failed", self._reason(job))
        if state in ("DONE", "CANCELLED"):
            return JobStatus("done" if state == "DONE" else "cancelled")
        return JobStatus("waiting", running=state == "RUNNING")

    def fetch(self, job_id: str, requests: Sequence[Request]) -> list[Any]:
        job, rows = self._job(job_id), [range(len(request.settings)) for request in requests]
        if (result := self._results.get(job_id)) is None:
            with self._calling(f"give the result of job {job_id}"):
                result = vendors.with_results_for(job, sum(map(len, rows))).result()
        if self.retrievable:  # a job object keeps its first result, even an incomplete one
            self._jobs.pop(job_id, None)
        return self._bits(result, requests, rows)

    def cancel(self, job_id: str) -> None:
        try:
            job = self._job(job_id)
            if self._state(job, job_id) in _ENDED:
                return
        except vendors.FailedJobError:
            return
        with self._calling(f"cancel job {job_id}"):
            declined = job.cancel() is False
        if declined and self._state(job, job_id) not in _ENDED:
            raise BackendError(f"{self.name} declined to cancel job {job_id}. Cancel it at the provider.")

    def _calling(self, action: str) -> contextlib.AbstractContextManager[None]:
        return vendors.provider_errors(self.backend, f"{self.name} did not {action}")

    def _job(self, job_id: str) -> Any:
        if job_id not in self._jobs:
            if self._retrieve is None:
                raise vendors.UnknownJobError(
                    f"Only the process that sent job {job_id} can reach it, since its provider retrieves no jobs."
                )
            job = None
            with self._calling(f"retrieve job {job_id}"), contextlib.suppress(KeyError):
                job = self._retrieve(job_id)
            if job is None:
                raise vendors.UnknownJobError(f"{self.name} knows no job {job_id}. Check the account.")
            self._jobs[job_id] = job
        return self._jobs[job_id]

    def _state(self, job: Any, job_id: str) -> str:
        with self._calling(f"give the status of job {job_id}"):
            status = job.status()
        return str(getattr(status, "name", status)).upper()

    def _wait_for(self, job: Any, job_id: str) -> None:
        """A job that lives only in this process may not start until its result is asked for."""
        try:
            if job_id not in self._results:
                with self._calling(f"give the result of job {job_id}"):
                    result = job.result()
                if getattr(result, "success", True):
                    self._results[job_id] = result
        except BackendError:
            if self._state(job, job_id) not in ("ERROR", "CANCELLED"):
                raise

    def _reason(self, job: Any) -> str:
        with contextlib.suppress(Exception):  # not every provider gives one
            reason = job.error_message
            return vendors.without_credentials(
                str((reason() if callable(reason) else reason) or ""), self.backend
            )
        return ""

    def _bits(self, result: Any, requests: Sequence[Request], rows: Sequence[range]) -> list[list[Bits]]:
        if getattr(result, "success", True) is False:
            status = getattr(result, "status", None) or "no reason given"
            reason = vendors.without_credentials(str(status), self.backend)
            raise MissingResultError(f"{self.name} reports that a job failed: {reason}.")
        return vendors.bits_of_job(result, requests, rows)

    def _is_plain_aer(self) -> bool:
        from qiskit.providers.fake_provider import GenericBackendV2

        kind = type(self.backend)
        return kind.run is GenericBackendV2.run or kind.__name__ == "OfflineSimulatorResource"

    def _unseeded(self) -> dict[str, None]:
        """A seed left in the backend's options would give every job the same draws."""
        names = ("seed_simulator", "sampler_seed")
        return {name: None for name in names if getattr(self.backend.options, name, None) is not None}

    def _circuits(self, request: Request) -> Iterator[Any]:
        """One circuit per setting, named so that its result can be recognised."""
        rng = np.random.default_rng(child_seed(request.seed, 2))
        names = iter(vendors.circuit_names(request, range(len(request.settings))))
        finishing, keep_clbits = self._finishing_passes(), vendors.own_clbits(request) > 0
        merging, known = _merging_passes(self.target) if self.twirls else None, dict[Hashable, Any]()
        for template, values in self.compiler_of(request).programs(request):
            readout = template.cregs[-1]
            # Providers disagree on whether bits that are never written appear in an outcome.
            if not keep_clbits and template.num_clbits > len(readout):
                template = rebuilt(template, template.data, [readout], list(readout))
            for row in [None] if values is None else values:
                circuit = template.copy() if row is None else template.assign_parameters(row)
                if merging is not None and (not request.reference or request.settings.starts is not None):
                    circuit = merging.run(twirled(circuit, rng, known))
                    circuit = dressed(circuit) if self.compiler.dresses else circuit
                if self._habits.bare:
                    ops = (op for op in circuit.data if op.name != "barrier" or "barrier" in self.target)
                    circuit = rebuilt(circuit, ops, circuit.cregs, circuit.clbits)
                    circuit.global_phase = 0
                if finishing is not None:
                    with self._calling("accept a circuit"):
                        circuit = finishing.run(circuit)
                circuit.name = next(names)
                circuit.metadata = {"labshadow": circuit.name}
                yield circuit

    def _finishing_passes(self) -> Any:
        """A provider's own last stages, which need bound angles: AQT wraps them, and IQM adds its moves."""
        from qiskit.transpiler import generate_preset_pass_manager

        stages = ("get_translation_stage_plugin", "get_scheduling_stage_plugin")
        if not any(hasattr(self.backend, stage) for stage in stages):
            return None
        with self._calling("give its transpiler stages"):
            return generate_preset_pass_manager(
                0, self.backend, layout_method="trivial", routing_method="none"
            )


def _merging_passes(target: Any) -> Any:
    """Joins a twirl's Paulis to their neighbours in the device's own gates, and touches no two-qubit gate."""
    from qiskit.circuit.equivalence_library import SessionEquivalenceLibrary
    from qiskit.transpiler import PassManager
    from qiskit.transpiler.passes import BasisTranslator, Optimize1qGatesDecomposition

    return PassManager(
        [
            Optimize1qGatesDecomposition(["u"]),
            BasisTranslator(SessionEquivalenceLibrary, None, target),
            Optimize1qGatesDecomposition(target=target),
        ]
    )
