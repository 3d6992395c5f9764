"""The backend of a stored run. Nothing that a manifest names is imported, since anyone may have written it."""

from typing import Any

from labshadow.backends.base import Backend
from labshadow.backends.factories import Made, from_entry_point
from labshadow.backends.selection import is_built_in, named_backend, resolved, select_backend
from labshadow.backends.terms import Terms
from labshadow.data.store.directory import RunDirectory
from labshadow.errors import InputError
from labshadow.experiment import stored


def backend_of(run: RunDirectory, backend: Any) -> Backend:
    """The run's backend, rebuilt from the manifest unless it is given. It is not yet prepared."""
    execution = stored.execution_of(run)
    options = execution.options or {}
    if backend is None and execution.given_name is not None:
        backend = _installed(run, execution.given_name)
    if backend is not None:
        backend = resolved(backend)
        whole = isinstance(backend.backend if isinstance(backend, Made) else backend, Backend)
        adapter = select_backend(backend, stored.first_requests(run), {} if whole else options)
    # Only a vendor's backend has the option remote, and its name may be any, even one like IBM's.
    elif execution.options is None or "remote" in options or not is_built_in(execution.backend):
        raise InputError(
            f"{run.path} ran on your own {execution.backend!r} object. Pass it: ls.resume(path, backend=...), or "
            "--backend MODULE:FACTORY with a function that returns it."
        )
    else:
        adapter = named_backend(execution.backend, options)
    if adapter.name != execution.backend:
        raise InputError(
            f"{run.path} was started on {execution.backend}, so it cannot go on with {adapter.name}."
        )
    adapter.continue_run(options)
    if execution.terms is not None:
        adapter.terms = Terms().updated(execution.terms)
    return adapter


def _installed(run: RunDirectory, name: str) -> Made:
    if ":" in name:
        raise InputError(
            f"{run.path} says that it ran on {name!r}, and code that a run directory names is never imported. If you "
            f"trust that name, pass --backend {name} (backend=... in Python)."
        )
    if (made := from_entry_point(name)) is None:
        raise InputError(
            f"{run.path} ran on {name!r}, which no installed package registers. Install that package, or pass "
            "--backend MODULE:FACTORY (backend=... in Python)."
        )
    return made
