"""Whether a Qiskit backend runs elsewhere, and how its provider gives a job back by its id."""

from collections.abc import Callable
from typing import Any

#: Classes that simulate in this process. IQM's facade returns its own simulator's job, not the server's.
_LOCAL = {
    "AerSimulator",
    "BasicSimulator",
    "BraketLocalBackend",
    "FakeBackendV2",
    "GenericBackendV2",
    "IQMFacadeBackend",
    "IQMFakeBackend",
    "OfflineSimulatorResource",
    "QasmSimulator",
}


def class_names(value: Any) -> set[str]:
    """Providers are recognised by name, so that none has to be imported."""
    return {kind.__name__ for kind in type(value).__mro__}


def job_retrieval(backend: Any) -> Callable[[str], Any] | None:
    """The provider's function from a job's id to the job, if it has one."""
    if "DirectAccessResource" in class_names(backend):  # AQT restores only its jobs of one circuit
        return None
    provider = getattr(backend, "provider", None)
    for owner in (backend, provider, getattr(backend, "service", None)):
        for name in ("retrieve_job", "restore_job", "get_job", "job"):
            if callable(found := getattr(owner, name, None)):
                retrieve: Callable[[str], Any] = found
                return retrieve
    return None


def is_remote(backend: Any) -> bool:
    """A simulator taken for a device costs a directory, and the reverse can cost shots, so doubt means remote."""
    if type(backend).__name__ in _LOCAL:
        return False
    return class_names(backend).isdisjoint(_LOCAL) or job_retrieval(backend) is not None


def with_results_for(job: Any, circuits: int) -> Any:
    """Braket retrieves a program set as a batch of one task, whose result it then cannot read."""
    tasks = getattr(job, "_tasks", None)
    if "BraketQuantumTask" in class_names(job) and isinstance(tasks, list) and len(tasks) == 1 < circuits:
        return type(job)(task_id=job.job_id(), backend=job.backend(), tasks=tasks[0])
    return job
