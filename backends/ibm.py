"""IBM Quantum devices, through the client-side Sampler of qiskit-ibm-runtime."""

import contextlib
from collections.abc import Callable, Iterator, Sequence
from datetime import UTC, datetime
from typing import Any

from labshadow._arrays import as_choice
from labshadow.backends.base import JobStatus, QueuedBackend, Request
from labshadow.backends.compiler import CompilingBackend, Program
from labshadow.backends.cost import job_seconds
from labshadow.backends.ibm_calls import Result, guarded
from labshadow.backends.qiskit_backend import sampler_bits
from labshadow.errors import BackendError, InputError, TransientBackendError, require_extra
from labshadow.measurements.cliffords import CliffordSettings

MAX_EXECUTIONS = 10_000_000
MAX_JOB_SECONDS = 3 * 3600
#: The service's limit on uploads is not documented; this is well under the lowest reported.
_UPLOAD_BYTES = 12_000_000
_TEMPORARY_CODES = ("9701",)


def connect(account: str | None, instance: str | None) -> Any:
    """Log in with a saved account, or with the QISKIT_IBM_* environment variables."""
    return require_extra("qiskit_ibm_runtime", "ibm").QiskitRuntimeService(name=account, instance=instance)


class IBMBackend(CompilingBackend, QueuedBackend):
    """An IBM Quantum device, by name or as the client's own backend object.

    Args:
        service: A `QiskitRuntimeService`. By default a saved account or the environment logs in.
        account: The name of a saved account.
        instance: The instance to bill. Without one the client picks, and may pick a paid one.
        mode: "job", "batch" or "session". "auto" is a batch when there are several jobs.
        layout: The physical qubit on which each of the circuit's qubits starts.
        dynamical_decoupling: True, or the name of a sequence such as "XY4".
        gate_twirling: Twirl two-qubit gates. Readout twirling is the schedule's `twirl`.
        executions_per_job: Smaller jobs follow drift more closely; each costs about 2 s more.
        poll_seconds, retry_seconds, timeout_seconds: Waits between polls, after each failed call, and for
            an answer.

    >>> IBMBackend("ibm_fez", mode="batch").options()["mode"]
    'batch'
    """

    def __init__(
        self,
        backend: Any,
        *,
        service: Any = None,
        account: str | None = None,
        instance: str | None = None,
        mode: str = "auto",
        layout: Sequence[int] | None = None,
        optimization_level: int = 2,
        dynamical_decoupling: bool | str = False,
        gate_twirling: bool = False,
        executions_per_job: int = 500_000,
        poll_seconds: float = QueuedBackend.poll_seconds,
        retry_seconds: Sequence[float] = QueuedBackend.retry_seconds,
        timeout_seconds: float = 300,
    ) -> None:
        super().__init__(None, layout, optimization_level)
        self._runtime = require_extra("qiskit_ibm_runtime", "ibm")
        self._device = None if isinstance(backend, str) else backend
        self._service = service or getattr(backend, "service", None)
        self.name = backend if isinstance(backend, str) else backend.name
        self.account, self.instance = account, instance
        self.mode = as_choice(mode, "mode", ("auto", "job", "batch", "session"))
        if not isinstance(dynamical_decoupling, bool):
            as_choice(dynamical_decoupling, "dynamical_decoupling", ("XX", "XpXm", "XY4"))
        if not 1 <= executions_per_job <= MAX_EXECUTIONS // 2:
            raise InputError(
                f"executions_per_job must be 1 to {MAX_EXECUTIONS // 2:,}, to leave room for calibration."
            )
        self.dynamical_decoupling, self.gate_twirling = dynamical_decoupling, gate_twirling
        self.executions_per_chunk = executions_per_job
        self.poll_seconds, self.retry_seconds, self.timeout_seconds = (
            poll_seconds,
            retry_seconds,
            timeout_seconds,
        )
        self._group: Any = None
        self._group_kind: Any = None

    def options(self) -> dict[str, Any]:
        names = (
            "account",
            "instance",
            "mode",
            "dynamical_decoupling",
            "gate_twirling",
            "poll_seconds",
            "retry_seconds",
            "timeout_seconds",
        )
        own = {name: getattr(self, name) for name in names}
        return {**own, **self._compile_options(), "executions_per_job": self.executions_per_chunk}

    def _call(self, action: str, call: Callable[[], Result]) -> Result:
        return guarded(action, call, self.timeout_seconds, self._service)

    @property
    def service(self) -> Any:
        """The client, which logs in at first use."""
        if self._service is None:
            self._service = self._call("logging in", lambda: connect(self.account, self.instance))
        return self._service

    @property
    def device(self) -> Any:
        """The client's backend object."""
        if self._device is None:
            self._device = self._call(f"looking up {self.name}", lambda: self.service.backend(self.name))
        return self._device

    def prepare(self, request: Request, compiled: Any = None) -> Any:
        self.target = self._call(f"reading the properties of {self.name}", lambda: self.device.target)
        # Tags are searched per instance, so a resumed run must use the one that was picked now.
        self.instance = self.instance or self._call("reading the instance", self.service.active_instance)
        return super().prepare(request, compiled)

    def settings_per_chunk(self, request: Request) -> int:
        settings = request.settings
        if isinstance(settings, CliffordSettings):
            # Each setting is a whole circuit, and its damping calibration another.
            size = 2 * (2000 + 20 * settings.num_qubits**2 + 4 * self.compiler.template.size())
        else:
            size = (1 if settings.kind == "pauli" else 10) * self.compiler.template.num_parameters
        return max(1, min(self.executions_per_chunk // request.shots, _UPLOAD_BYTES // max(size, 1), 100_000))

    def _programs(self, requests: Sequence[Request]) -> list[Program]:
        return [program for request in requests for program in self.compiler.programs(request)]

    def check(self, requests: Sequence[Request]) -> float:
        from qiskit_ibm_runtime.utils import validate_isa_circuits

        circuits = [circuit for circuit, _ in self._programs(requests)]
        try:
            validate_isa_circuits(circuits, self.target)
        except self._runtime.exceptions.IBMError as error:
            raise InputError(f"{self.name} cannot run these circuits: {error}") from error
        if self.dynamical_decoupling and self.compiler.template.has_control_flow_op():
            raise InputError("Dynamical decoupling cannot be combined with control flow. Turn it off.")
        delay = self._call("reading the repetition delay", lambda: self.device.default_rep_delay)
        seconds = job_seconds(self.compiler, requests, delay)
        executions = sum(len(request.settings) * request.shots for request in requests)
        if executions > MAX_EXECUTIONS or seconds > MAX_JOB_SECONDS:
            raise InputError(
                f"One job would hold {executions:,} executions with its calibration, for {seconds:,.0f} s. The "
                f"limits are {MAX_EXECUTIONS:,} and {MAX_JOB_SECONDS:,} s. Use fewer shots per setting."
            )
        return seconds

    def _sampler_options(self, tag: str, shots: int) -> dict[str, Any]:
        options: dict[str, Any] = {"environment": {"job_tags": ["labshadow", tag]}}
        if self.dynamical_decoupling:
            sequence = "XX" if self.dynamical_decoupling is True else self.dynamical_decoupling
            options["dynamical_decoupling"] = {"enable": True, "sequence_type": sequence}
        # Left to itself the client rounds shots up to 64, and discards its readout flips.
        draws = max(count for count in range(1, 33) if shots % count == 0)
        split = {"num_randomizations": draws, "shots_per_randomization": shots // draws}
        options["twirling"] = {
            "enable_gates": self.gate_twirling,
            "enable_measure": False,
            **(split if self.gate_twirling else {}),
        }
        return options

    @contextlib.contextmanager
    def submitting(self, jobs: int) -> Iterator[None]:
        grouped = self.mode in ("batch", "session") or (self.mode == "auto" and jobs > 1)
        self._group_kind = (
            (self._runtime.Session if self.mode == "session" else self._runtime.Batch) if grouped else None
        )
        try:
            yield
        finally:
            group, self._group = self._group, None
            if group is not None:
                # A closed group finishes its jobs. One that stays open times out by itself.
                with contextlib.suppress(BackendError):
                    self._call("closing the batch or session", group.close)

    def submit(self, requests: Sequence[Request], tag: str) -> str:
        from qiskit_ibm_runtime.executor_sampler import Sampler

        if self._group is None and self._group_kind is not None:
            self._group = self._call("opening a batch or session", lambda: self._group_kind(self.device))
        programs, shots = self._programs(requests), requests[0].shots

        def send() -> str:
            sampler = Sampler(mode=self._group or self.device, options=self._sampler_options(tag, shots))
            return str(sampler.run(programs, shots=shots).job_id())

        return self._call("submitting a job", send)

    def find(self, tag: str) -> list[str]:
        jobs = self._call(
            "searching for a job", lambda: self.service.jobs(job_tags=[tag], limit=None, descending=False)
        )
        return [job.job_id() for job in jobs]

    def poll(self, job_id: str) -> JobStatus:
        def ask() -> JobStatus:
            try:
                job = self.service.job(job_id)
            except self._runtime.exceptions.RuntimeJobNotFound:
                return JobStatus(
                    "lost", "IBM Quantum does not know it. Is this the same account and instance?"
                )
            status = job.status()
            if status == "ERROR":
                reason = str(job.error_message())[:300]
                return JobStatus("failed", reason, any(code in reason for code in _TEMPORARY_CODES))
            if status == "CANCELLED":
                return JobStatus("cancelled")
            if status != "DONE":
                return JobStatus("waiting", str(status).lower())
            ran = (job.metrics().get("timestamps") or {}).get("running")
            return JobStatus("done", time=datetime.fromisoformat(ran).astimezone(UTC) if ran else None)

        return self._call("asking after a job", ask)

    def fetch(self, job_id: str, requests: Sequence[Request]) -> list[Any]:
        results = self._call("downloading a result", lambda: self.service.job(job_id).result())
        sizes = [
            len(each.settings) if isinstance(each.settings, CliffordSettings) else 1 for each in requests
        ]
        if results is None or len(results) != sum(sizes):
            raise TransientBackendError(
                f"IBM Quantum returned an empty or incomplete result for job {job_id}."
            )
        pubs = iter(results)
        return [sampler_bits([next(pubs) for _ in range(size)], requests[0].shots) for size in sizes]

    def cancel(self, job_id: str) -> None:
        def stop() -> None:
            with contextlib.suppress(self._runtime.exceptions.RuntimeInvalidStateError):
                self.service.job(job_id).cancel()

        self._call("cancelling a job", stop)
