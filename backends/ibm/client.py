"""Every use of the IBM client's private attributes, which is why its minor version is pinned.

Its public calls act on whichever instance it used last, prepare and send a job in one step, and repeat a
submission that got a 5xx answer, which can create the job twice.
"""

import copy
from collections.abc import Sequence
from typing import Any

_PAGE = 20
_RETRIED_STATUSES = (500, 502, 503, 504, 520, 521, 522, 524)


def instance_of(device: Any) -> str:
    """The instance that the client's backend object belongs to, and that its jobs are billed to."""
    return str(device._instance)


def api_of(service: Any, instance: str | None) -> Any:
    """The connection to one instance, which also becomes the service's current one."""
    if instance is not None:
        service._get_or_create_cloud_client(instance)
    return service._active_api_client


def tagged_jobs(api: Any, tag: str) -> list[str]:
    """The ids of all jobs with a tag, oldest first."""
    ids: dict[str, None] = {}
    while True:
        page = api.jobs_get(limit=_PAGE, skip=len(ids), job_tags=[tag], descending=False)
        before = len(ids)
        ids.update(dict.fromkeys(job["id"] for job in page["jobs"]))
        if len(ids) >= page["count"] or len(ids) == before:
            return list(ids)


def decoded_result(api: Any, job_id: str) -> Any:
    """A finished sampler job's result, or None if it is empty."""
    from qiskit_ibm_runtime.decoders.defaults import DEFAULT_DECODERS

    result = api.job_results(job_id=job_id) or None
    for decoder in DEFAULT_DECODERS["executor"] if result else ():
        result = decoder.decode(result) if decoder.is_applicable(result) else result
    return result


class _Recorder:
    """Stands in for the service, and hands back what the Sampler would have sent."""

    is_local = False

    def _run(self, **submission: Any) -> dict[str, Any]:
        return submission


def submission_of(
    device: Any, programs: Sequence[Any], shots: int, options: dict[str, Any]
) -> dict[str, Any]:
    """All of the client's preprocessing and serialisation for a job. Nothing is sent."""
    from qiskit_ibm_runtime.executor_sampler import Sampler

    offline = object.__new__(type(device))
    vars(offline).update(vars(device), _service=_Recorder())
    submission: dict[str, Any] = Sampler(mode=offline, options=options).run(programs, shots=shots)
    submission["options"]["backend"] = device
    return submission


def items_of(submission: dict[str, Any]) -> list[Any]:
    """The circuits of a submission as the service will see them, each with its number of rows."""
    from ibm_quantum_schemas.executor.version_2_0.models import ParamsModel
    from qiskit_ibm_runtime.quantum_program.converters import quantum_program_from_2_0

    return list(quantum_program_from_2_0(ParamsModel.model_validate(submission["inputs"]))[0].items)


def send(device: Any, group: Any, submission: dict[str, Any]) -> str:
    """Create a job, in a batch or session if there is one, with exactly one request."""
    from requests.adapters import HTTPAdapter, Retry

    session = api_of(device.service, instance_of(device))._session
    jobs = f"{session.base_url}/jobs"
    # Unlike the client's own policy, this one repeats only requests that are safe to repeat.
    session.mount(
        jobs, HTTPAdapter(max_retries=Retry(3, backoff_factor=0.5, status_forcelist=_RETRIED_STATUSES))
    )
    try:
        return str((group or device.service)._run(**copy.copy(submission)).job_id())
    finally:
        session.adapters.pop(jobs, None)
