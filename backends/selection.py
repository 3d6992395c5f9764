"""From whatever a user calls a backend to an adapter: a name, an entry point, a factory or an object."""

import inspect
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from importlib import metadata
from typing import Any

from labshadow import limits
from labshadow._imports import class_names, imported
from labshadow.backends import simulator
from labshadow.backends.aer import AerBackend
from labshadow.backends.base import Backend, Request
from labshadow.backends.ibm import IBMBackend
from labshadow.backends.qiskit_backend import QiskitBackend
from labshadow.backends.vendors import is_remote, provider_errors
from labshadow.calibration import ReadoutCalibration
from labshadow.calibration.records import CalibrationRecord
from labshadow.circuits.states import is_unitary, to_stim
from labshadow.errors import InputError
from labshadow.states.stabilizer import can_measure
from labshadow.states.tensor_train import suits_train

GROUP = "labshadow.backends"
_NAMES = '"auto", "statevector", "stim", "mps", "aer", "fake_manila" or "ibm_fez"'
_BY_REACH = ("stim", "statevector", "mps", "aer")
_SIMULATORS = {
    "statevector": simulator.StatevectorBackend,
    "stim": simulator.StimBackend,
    "mps": simulator.MPSBackend,
    "aer": AerBackend,
}


@dataclass(frozen=True)
class Made:
    """What a factory returned, and the name by which it was asked for."""

    name: str
    backend: Any


def from_entry_point(name: str) -> Made | None:
    """Call the installed factory of this name, if there is one. The name itself is never imported."""
    entries = {entry.value: entry for entry in metadata.entry_points(group=GROUP, name=name)}
    if len(entries) > 1:
        raise InputError(
            f"Several packages register {name!r}. Name one of {', '.join(sorted(entries))} instead."
        )
    if not entries:
        return None
    with provider_errors(None, f"The installed backend {name} could not be loaded"):
        factory = next(iter(entries.values())).load()
    return _call(name, factory)


def from_import_path(name: str) -> Made:
    """Import and call `package.module:factory`. This runs code, so the name must come from the user."""
    with provider_errors(None, f"The module of {name} could not be imported"):
        factory = imported(name, "my_lab:make_backend")
    return _call(name, factory)


def _call(name: str, factory: Any) -> Made:
    if not callable(factory):
        raise InputError(
            f"{name} is not a function. Name one that takes no arguments and returns the backend."
        )
    with provider_errors(None, f"The factory {name} failed"):
        return Made(name, factory())


def select_backend(backend: Any, requests: Sequence[Request], options: Mapping[str, Any]) -> Backend:
    """`adapter_for`, with "auto" as the fastest simulator that can run every point."""
    if isinstance(backend, str) and backend == "auto":
        backend = max(map(_fastest_exact, requests), key=_BY_REACH.index)
        if backend in _BY_REACH[:2]:  # these truncate nothing, so they meet any accuracy
            options = {k: v for k, v in options.items() if k not in ("max_bond", "max_truncation")}
    return adapter_for(backend, options)


def is_built_in(name: str) -> bool:
    """Whether labshadow keeps this name for itself."""
    return name in ("auto", *_SIMULATORS) or (name.startswith(("fake_", "ibm_")) and ":" not in name)


def resolved(backend: Any) -> Any:
    """What the user gave, with the name of a factory replaced by what that makes."""
    if not isinstance(backend, str) or is_built_in(backend):
        return backend
    made = from_import_path(backend) if ":" in backend else from_entry_point(backend)
    if made is None:
        installed = "".join(f' or "{name}"' for name in sorted(metadata.entry_points(group=GROUP).names))
        raise InputError(
            f"There is no backend {backend!r}. Use a name such as {_NAMES}{installed}, or package.module:factory."
        )
    if not (isinstance(made.backend, Backend) or "BackendV2" in class_names(made.backend)):
        raise InputError(
            f"{backend} must return a Qiskit BackendV2 or a labshadow Backend, not {type(made.backend).__name__}."
        )
    return made


def adapter_for(backend: Any, options: Mapping[str, Any]) -> Backend:
    """An adapter for a name that the user gave, a Qiskit backend or an adapter, built with `options`."""
    backend = resolved(backend)
    if isinstance(backend, Made):
        adapter = adapter_for(backend.backend, options)
        adapter.given_name = backend.name
        return adapter
    if isinstance(backend, Backend):
        if options:
            raise InputError(f"Give {', '.join(options)} to the adapter itself, since you are passing one.")
        return backend
    if isinstance(backend, str):
        return named_backend(backend, options)
    return _build(*_wrapper_of(backend, remote="remote" in options), options)


def stored_options(adapter: Backend) -> dict[str, Any] | None:
    """The options for a manifest. A lab's adapter with a name like ours gets none, or ours would be rebuilt."""
    ours = isinstance(adapter, (*_SIMULATORS.values(), IBMBackend, QiskitBackend))
    return adapter.options() if ours or adapter.given_name or not is_built_in(adapter.name) else None


def named_backend(name: str, options: Mapping[str, Any]) -> Backend:
    """A built-in adapter from its name, and options as users or `Backend.options` give them."""
    if isinstance(options.get("readout"), dict):
        record = CalibrationRecord(**options["readout"])
        options = {**options, "readout": ReadoutCalibration.from_record(record)}
    if name in _SIMULATORS:
        return _build(_SIMULATORS[name], {}, options)
    if name.startswith("fake_"):
        return _build(AerBackend, {"device": AerBackend.fake_device(name)}, options)
    if name.startswith("ibm_"):
        return _build(IBMBackend, {"backend": name}, options)
    raise InputError(f"There is no backend {name!r}. Use a name such as {_NAMES}.")


def takes_layout(backend: Any) -> bool:
    """Whether `adapter_for` can be told which physical qubits to use, given a `resolved` backend."""
    backend = backend.backend if isinstance(backend, Made) else backend
    return not isinstance(backend, Backend) and backend not in ("auto", "statevector", "stim", "mps")


def _wrapper_of(backend: Any, *, remote: bool) -> tuple[Any, dict[str, Any]]:
    kinds = class_names(backend)
    if "BackendV2" in kinds and "IBMBackend" in kinds:
        return IBMBackend, {"backend": backend}
    if "BackendV2" in kinds and (remote or is_remote(backend)):
        return QiskitBackend, {"backend": backend}
    if "FakeBackendV2" in kinds:
        return AerBackend, {"device": backend}
    if "AerSimulator" in kinds:
        return AerBackend, {"simulator": backend}
    if "BackendV2" in kinds:
        return QiskitBackend, {"backend": backend}
    raise InputError(
        f"backend must be a name such as {_NAMES}, a Qiskit backend, or an instance of "
        f"labshadow.backends.Backend, not {type(backend).__name__}."
    )


def _build(kind: Any, fixed: dict[str, Any], options: Mapping[str, Any]) -> Backend:
    known = [name for name in inspect.signature(kind).parameters if name not in fixed]
    if unknown := sorted(set(options) - set(known)):
        raise InputError(
            f"{kind.__name__} has no option {', '.join(unknown)}. Its options: {', '.join(known)}."
        )
    built: Backend = kind(**fixed, **options)
    return built


def _fastest_exact(request: Request) -> str:
    circuit = request.circuit
    if can_measure(request.settings) and to_stim(circuit) is not None:
        return "stim"
    circuit = simulator.measured_first(request)
    used = circuit.num_qubits
    if used > limits.MAX_STATEVECTOR_QUBITS and not circuit.has_control_flow_op():
        return "mps"
    if is_unitary(circuit):
        return "mps" if request.settings.local is not None and suits_train(circuit) else "statevector"
    if request.settings.local is not None and simulator.suits_mixed(circuit):
        return "mps"
    fix = "Write a Clifford circuit as a stim.Circuit, or pass an AerSimulator with a suitable method."
    limits.check("The number of qubits to simulate", used, "MAX_STATEVECTOR_QUBITS", fix)
    return "aer"
