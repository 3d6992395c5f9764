"""The backend of a stored run."""

from typing import Any

from labshadow.backends.base import Backend
from labshadow.backends.selection import named_backend, select_backend
from labshadow.backends.terms import Terms
from labshadow.data.store.directory import RunDirectory
from labshadow.errors import InputError
from labshadow.experiment import stored


def backend_of(run: RunDirectory, backend: Any) -> Backend:
    """The run's backend, rebuilt from the manifest unless it is given. It is not yet prepared."""
    execution = stored.execution_of(run)
    if backend is None and execution.options is None:
        raise InputError(
            f"{run.path} ran on your own {execution.backend!r} object. Pass it: ls.resume(path, backend=...)."
        )
    if backend is None:
        adapter = named_backend(execution.backend, execution.options or {})
    else:
        options = {} if isinstance(backend, Backend) else execution.options or {}
        adapter = select_backend(backend, stored.first_request(run), options)
    if adapter.name != execution.backend:
        raise InputError(
            f"{run.path} was started on {execution.backend}, so it cannot go on with {adapter.name}."
        )
    adapter.continue_run(execution.options or {})
    if execution.terms is not None:
        adapter.terms = Terms().updated(execution.terms)
    return adapter
