"""What Braket's and IonQ's providers need in order to run a circuit once, and as it was compiled."""

import copy
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from labshadow._imports import class_names
from labshadow.errors import BusyError

#: IonQ publishes no limits on a job. These are the ones that a reseller quotes.
_IONQ_TERMS = {"circuits_per_job": 5000, "gates_per_job": 150_000}


@dataclass(frozen=True)
class Habits:
    """How a provider is driven.

    Attributes:
        backend: The user's object, or a copy whose client repeats no request.
        run_options: For every job, the calibration's too.
        recompiles, rewires: Why gates may not run as they are sent, or on other qubits; None if they will.
        bare: Whether to strip the global phase from circuits, and their barriers too unless the target has them.
    """

    backend: Any
    run_options: dict[str, Any] = field(default_factory=dict)
    terms: dict[str, Any] = field(default_factory=dict)
    recompiles: str | None = None
    rewires: str | None = None
    bare: bool = False


def habits_of(backend: Any, run_options: Mapping[str, Any]) -> Habits:
    """The user's `run_options` win over labshadow's own."""
    kinds = class_names(backend)
    if "IonQBackend" in kinds:
        return _ionq(backend, dict(run_options))
    if "BraketAwsBackend" in kinds and backend._device.type == "QPU":
        return _braket(backend, dict(run_options))
    return Habits(backend, dict(run_options))


def _braket(backend: Any, options: dict[str, Any]) -> Habits:
    actions = backend._device.properties.action.values()
    offered = any("verbatim" in (getattr(each, "supportedPragmas", None) or ()) for each in actions)
    if options.get("verbatim", offered):
        return Habits(backend, {"verbatim": True, "disable_qubit_rewiring": True} | options, bare=True)
    cause = "run_options turns verbatim circuits off" if offered else "the device takes no verbatim circuits"
    reason = f"Braket may recompile each circuit and move it to other qubits, since {cause}."
    return Habits(backend, options, recompiles=reason, rewires=reason)


def _ionq(backend: Any, options: dict[str, Any]) -> Habits:
    own = copy.copy(backend)
    client = own._client = copy.copy(backend.client)

    def once(name: str) -> Any:
        """A method without the client's retries, which resend jobs that may exist and repeat queries for ever."""
        method = getattr(type(client), name)

        def call(*arguments: Any, **keywords: Any) -> Any:
            try:
                return getattr(method, "__wrapped__", method)(client, *arguments, **keywords)
            except Exception as error:
                if getattr(getattr(error, "_cause", None), "status_code", None) == 429:
                    raise BusyError(f"{backend.name} was too busy to take a request.") from None
                raise

        return call

    for name in ("submit_job", "retrieve_job", "get_results"):
        setattr(client, name, once(name))
    if not backend._simulator:  # by default only jobs of 500 shots or more are debiased
        settings = dict(options.get("job_settings") or backend.options.job_settings or {})
        settings["error_mitigation"] = {"debiasing": False} | (settings.get("error_mitigation") or {})
        options["job_settings"] = settings
    reason = 'IonQ optimises circuits in its default gate set. Get the backend with gateset="native".'
    return Habits(own, options, _IONQ_TERMS, recompiles=None if backend.gateset() == "native" else reason)
