"""From whatever a user calls a backend to an adapter."""

from collections.abc import Mapping
from typing import Any

from labshadow import limits
from labshadow.backends import stabilizer
from labshadow.backends.aer import AerBackend
from labshadow.backends.base import Backend, Request
from labshadow.backends.ibm.adapter import IBMBackend
from labshadow.backends.qiskit_backend import QiskitBackend
from labshadow.backends.statevector import StatevectorBackend
from labshadow.calibration import ReadoutCalibration
from labshadow.calibration.records import CalibrationRecord
from labshadow.circuits.states import is_unitary, to_stim
from labshadow.circuits.stim_circuits import as_qiskit
from labshadow.circuits.wires import without_idle_wires
from labshadow.errors import InputError

_NAMES = '"auto", "statevector", "stim", "aer", "fake_manila" or "ibm_fez"'


def select_backend(backend: Any, request: Request, options: Mapping[str, Any]) -> Backend:
    """An adapter for a name, a Qiskit backend or an adapter, built with `options`."""
    if isinstance(backend, Backend):
        if options:
            raise InputError(f"Give {', '.join(options)} to the adapter itself, since you are passing one.")
        return backend
    if isinstance(backend, str) and backend == "auto":
        backend = _fastest_exact(request)
    return (
        named_backend(backend, options)
        if isinstance(backend, str)
        else _build(*_wrapper_of(backend), options)
    )


def named_backend(name: str, options: Mapping[str, Any]) -> Backend:
    """An adapter from its name, and options as users or `Backend.options` give them."""
    if isinstance(options.get("readout"), dict):
        options = {
            **options,
            "readout": ReadoutCalibration.from_record(CalibrationRecord(**options["readout"])),
        }
    plain = {"statevector": StatevectorBackend, "stim": stabilizer.StimBackend, "aer": AerBackend}
    if name in plain:
        return _build(plain[name], {}, options)
    if name.startswith("fake_"):
        return _build(AerBackend, {"device": AerBackend.fake_device(name)}, options)
    if name.startswith("ibm_"):
        return _build(IBMBackend, {"backend": name}, options)
    raise InputError(f"There is no backend {name!r}. Use a name such as {_NAMES}.")


def takes_layout(backend: Any) -> bool:
    """Whether `select_backend` can be told which physical qubits to use."""
    return not isinstance(backend, Backend) and backend not in ("auto", "statevector", "stim")


def _wrapper_of(backend: Any) -> tuple[Any, dict[str, Any]]:
    kinds = {kind.__name__ for kind in type(backend).__mro__}
    if "FakeBackendV2" in kinds:
        return AerBackend, {"device": backend}
    if "AerSimulator" in kinds:
        return AerBackend, {"simulator": backend}
    if "BackendV2" in kinds:
        return IBMBackend if "IBMBackend" in kinds else QiskitBackend, {"backend": backend}
    raise InputError(
        f"backend must be a name such as {_NAMES}, a Qiskit backend, or an instance of "
        f"labshadow.backends.Backend, not {type(backend).__name__}."
    )


def _build(kind: Any, fixed: dict[str, Any], options: Mapping[str, Any]) -> Backend:
    import inspect

    known = [name for name in inspect.signature(kind).parameters if name not in fixed]
    if unknown := sorted(set(options) - set(known)):
        raise InputError(
            f"{kind.__name__} has no option {', '.join(unknown)}. Its options: {', '.join(known)}."
        )
    built: Backend = kind(**fixed, **options)
    return built


def _fastest_exact(request: Request) -> str:
    circuit = request.circuit
    if stabilizer.can_measure(request.settings) and to_stim(circuit) is not None:
        return "stim"
    circuit = as_qiskit(circuit)
    if is_unitary(circuit):
        return "statevector"
    used = without_idle_wires(circuit, list(request.qubits))[0].num_qubits
    fix = "Write a Clifford circuit as a stim.Circuit, or pass an AerSimulator with a suitable method."
    limits.check("The number of qubits to simulate", used, "MAX_STATEVECTOR_QUBITS", fix)
    return "aer"
