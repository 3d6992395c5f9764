"""One device on one instance: logging in, the plan and allowance, and the jobs there.

Calls into the client are bounded in time, and their errors are sorted by what they say about a job.
"""

import contextlib
import os
import threading
from collections.abc import Callable
from concurrent.futures import Future, wait
from datetime import UTC, datetime
from functools import partial
from typing import Any

from labshadow.backends.base import JobStatus, Result
from labshadow.backends.ibm import client
from labshadow.backends.vendors import causes_of
from labshadow.errors import (
    AccountError,
    BackendError,
    BusyError,
    InputError,
    LabshadowError,
    MissingResultError,
    RefusedError,
    TransientBackendError,
    UnansweredError,
)

_LOGIN_FIX = (
    "Save a valid API key with QiskitRuntimeService.save_account(token=..., instance=...), or set "
    "QISKIT_IBM_TOKEN and QISKIT_IBM_INSTANCE. A fake_* backend needs no account."
)
_TEMPORARY_CODE, _RAN_TOO_LONG_CODE = "9701", "1305"
#: IBM fixes no rate for its resource units. Its own examples bill one for a minute of QPU time.
_SECONDS_PER_UNIT = 60


class NotFoundError(RefusedError):
    """The service answered 404."""


def started(call: Callable[[], Result]) -> Future[Result]:
    """A call on a thread of its own. The client has no read timeout, so a hung call can only be left behind."""
    outcome: Future[Result] = Future()

    def work() -> None:
        try:
            outcome.set_result(call())
        except BaseException as error:
            outcome.set_exception(error)

    threading.Thread(target=work, daemon=True).start()
    return outcome


def _sorted_error(action: str, error: Exception, service: Any) -> BackendError:
    causes, kinds = causes_of(error)
    code = next((code for cause in causes if isinstance(code := getattr(cause, "status_code", None), int)), 0)
    detail = without_secrets(str(error), service).strip("'\"")[:400]
    if code == 429:
        return BusyError(f"IBM Quantum was busy while {action}: {detail}")
    network = bool(kinds & {"ConnectionError", "Timeout", "ChunkedEncodingError", "JSONDecodeError"})
    if code in (401, 403) or (kinds & {"IBMNotAuthorizedError", "AccountsError"} and not network):
        return AccountError(f"IBM Quantum has no valid login for {action}: {detail} {_LOGIN_FIX}")
    if network or code in (-1, 408) or code >= 500:
        return TransientBackendError(f"IBM Quantum could not be reached while {action}: {detail}")
    if "QiskitBackendNotFoundError" in kinds:
        return AccountError(
            f"IBM Quantum lists no such device for this instance ({detail}). Check the name and the instance, "
            "or try again: a failure to list devices looks the same."
        )
    if code == 409:
        return AccountError(f"IBM Quantum refused {action}: {detail} Check the instance's usage limit.")
    kind = NotFoundError if code == 404 else RefusedError if code >= 400 else BackendError
    return kind(f"IBM Quantum failed while {action}: {detail}")


def without_secrets(text: str, service: Any) -> str:
    """The text without any API key that this process can know of. A failed login leaves no client to ask."""
    from qiskit_ibm_runtime import QiskitRuntimeService

    accounts = [{"token": os.environ.get("QISKIT_IBM_TOKEN")}, service and service.active_account()]
    with contextlib.suppress(Exception):  # the file of accounts may itself be the trouble
        accounts += QiskitRuntimeService.saved_accounts().values()
    for secret in filter(None, ((account or {}).get("token") for account in accounts)):
        text = text.replace(secret, "***")
    return text


class Account:
    """The client for a device, given by name or as the client's own object. It logs in at first use."""

    def __init__(
        self,
        backend: Any,
        service: Any,
        log_in: Callable[[str | None, str | None], Any],
        name: str | None,
        instance: str | None,
        fractional: bool,
        timeout: float,
    ) -> None:
        self._device = None if isinstance(backend, str) else backend
        self._service = service if self._device is None else backend.service
        self.device_name = backend if isinstance(backend, str) else backend.name
        self.name, self.instance, self.timeout = name, instance, timeout
        self.fractional = fractional if self._device is None else bool(backend.options.use_fractional_gates)
        self._log_in = log_in
        self._instances: list[dict[str, Any]] | None = None
        if self._device is not None:
            self.require_instance(client.instance_of(backend))

    def call(self, action: str, call: Callable[[], Result]) -> Result:
        """Make one call within the time limit."""
        return self.outcome(action, started(call))

    def outcome(self, action: str, call: Future[Result]) -> Result:
        """Wait for a call that has started."""
        if not wait([call], self.timeout).done:
            message = f"IBM Quantum did not answer within {self.timeout:g} s while {action}."
            raise UnansweredError(message, self.timeout)
        error = call.exception()
        if error is None or isinstance(error, LabshadowError) or not isinstance(error, Exception):
            return call.result()
        # The client's own exception is not chained, since its text or request could hold the API key.
        raise _sorted_error(action, error, self._service) from None

    @property
    def service(self) -> Any:
        """The `QiskitRuntimeService`."""
        if self._service is None:
            self._service = self.call("logging in", partial(self._log_in, self.name, self.instance))
        return self._service

    @property
    def device(self) -> Any:
        """The client's backend object, whose instance is then the one in use."""
        if self._device is None:
            options = {"instance": self.instance, "use_fractional_gates": self.fractional}
            look_up = partial(self.service.backend, self.device_name, **options)
            device = self.call(f"looking up {self.device_name}", look_up)
            self.require_instance(client.instance_of(device))
            self._device = device
        return self._device

    def require_instance(self, instance: str) -> None:
        """Use this instance, unless another is already chosen. Either may be a name or a CRN."""
        if self.instance not in (None, instance) and self._crn(self.instance) != self._crn(instance):
            raise InputError(
                f"Two instances are named for {self.device_name}: {self.instance} and {instance}. Jobs are billed "
                "to one and found only there. Take the backend from that one, with service.backend(name, instance=...)."
            )
        if self.instance is None or instance.startswith("crn:"):
            self.instance = instance

    def _listed(self) -> list[dict[str, Any]]:
        if self._instances is None:
            self._instances = list(self.call("listing the instances", self.service.instances))
        return self._instances

    def _crn(self, instance: str | None) -> str | None:
        if instance is None or instance.startswith("crn:"):
            return instance
        return next((str(each["crn"]) for each in self._listed() if each["name"] == instance), instance)

    def _api(self) -> Any:
        return client.api_of(self.service, self._crn(self.instance))

    @property
    def on_open_plan(self) -> bool:
        """Whether the instance is on the free plan."""
        return any(each["crn"] == self.instance and each["plan"] == "open" for each in self._listed())

    def allowance(self) -> float | None:
        """The QPU seconds that the instance has left, if they are limited."""
        self._api()
        usage = self.call("reading the allowance", self.service.usage)
        units = usage.get("usage_remaining_ru")
        seconds = usage.get("usage_remaining_seconds", units and units * _SECONDS_PER_UNIT)
        return 0.0 if usage.get("usage_limit_reached") or units == 0 else seconds

    def find(self, tag: str) -> list[str]:
        """The jobs with a tag."""
        api = self._api()
        return self.call("searching for a job", lambda: client.tagged_jobs(api, tag))

    def _job(self, job_id: str) -> dict[str, Any] | None:
        """A job's record. A run may name another instance than its jobs went to, and then follows its jobs."""

        def ask(instance: str | None) -> dict[str, Any]:
            api = client.api_of(self.service, instance)
            return dict(self.call("asking after a job", lambda: api.job_get(job_id)))

        own = self._crn(self.instance)
        with contextlib.suppress(NotFoundError):
            return ask(own)
        for other in (each["crn"] for each in self._listed() if each["crn"] != own):
            with contextlib.suppress(NotFoundError, AccountError):
                job = ask(other)
                self.instance, self._device = other, None
                return job
        return None

    def poll(self, job_id: str) -> JobStatus:
        """A job's state, and its charge once that has settled."""
        job = self._job(job_id)
        if job is None:
            return JobStatus("lost", "IBM Quantum does not know it. Is this the same account?")
        state, cap = job["state"], job.get("cost")
        status = str(state["status"]).lower()
        code = str(state.get("reason_code") or state.get("reasonCode") or "")
        overran = code == _RAN_TOO_LONG_CODE or "ran too long" in status
        if status not in ("completed", "failed", "cancelled") and not overran:
            return JobStatus("waiting", status, running=status == "running", max_seconds=cap)
        time, seconds = self._metrics(job_id)
        ended = partial(JobStatus, seconds=seconds, max_seconds=cap)
        if status == "completed":
            return ended("done", time=time)
        if status == "cancelled" and not overran:
            return ended("cancelled")
        reason = without_secrets(f"{state.get('reason') or 'No reason was given.'}", self.service)[:300]
        message = f"Error code {code}; {reason}" if code else reason
        return ended("failed", message, code == _TEMPORARY_CODE, overran=overran)

    def _metrics(self, job_id: str) -> tuple[datetime | None, float | None]:
        """When a job ran and what it was charged. Nothing waits for these."""
        api = self._api()
        try:
            metrics = self.call("reading a job's metrics", lambda: api.job_metadata(job_id))
            ran, usage = (metrics.get("timestamps") or {}).get("running"), metrics.get("usage") or {}
            seconds = None if usage.get("status") == "pending" else usage.get("qpu_charge_time_seconds")
            return datetime.fromisoformat(ran).astimezone(UTC) if ran else None, seconds and float(seconds)
        except (BackendError, AttributeError, TypeError, ValueError):
            return None, None

    def result(self, job_id: str) -> Any:
        """A finished job's result."""
        api = self._api()
        with contextlib.suppress(NotFoundError):
            result = self.call("downloading a result", lambda: client.decoded_result(api, job_id))
            if result is not None:
                return result
        raise MissingResultError(f"IBM Quantum returned an empty result for job {job_id}.")

    def cancel(self, job_id: str) -> None:
        """Stop a job, unless it has ended."""
        api = self._api()

        def stop() -> None:
            try:
                api.job_cancel(job_id)
            except Exception as error:
                if getattr(error, "status_code", None) not in (404, 409):
                    raise

        self.call("cancelling a job", stop)
