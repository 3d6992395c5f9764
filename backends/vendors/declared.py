"""The limits and prices that a Qiskit backend declares, wherever its provider keeps them."""

import contextlib
import re
import warnings
from collections.abc import Iterator
from numbers import Integral
from typing import Any

from labshadow.backends.terms import Terms

#: Braket's fee for a task on a QPU, in USD, which its device descriptions leave out.
_BRAKET_TASK_FEE = 0.30


def declared_terms(backend: Any) -> Terms:
    """Where several places give a limit, the tightest holds."""
    terms: dict[str, Any] = {}
    for name, value in (*_qiskit_limits(backend), *_braket_terms(backend)):
        if name.startswith("price"):
            terms[name] = value
        elif isinstance(value, Integral) and int(value) > 0:
            tightest = max if name == "min_shots" else min
            terms[name] = tightest(int(value), terms.get(name, int(value)))
    return Terms().updated(terms)


def _qiskit_limits(backend: Any) -> Iterator[tuple[str, Any]]:
    yield "circuits_per_job", backend.max_circuits
    for name in ("min_shots", "max_shots"):
        yield name, getattr(backend, name, None)
    yield "max_shots", getattr(backend, "MAX_SHOTS", None)  # AQT
    if not getattr(backend, "_simulator", False):  # IonQ; its simulator says 1, and takes any number
        yield "max_shots", getattr(backend, "_max_shots", None)
    allowed = getattr(backend.options, "validator", {}).get("shots")
    if isinstance(allowed, tuple):
        yield from zip(("min_shots", "max_shots"), allowed, strict=True)
    configuration = None
    # Some providers deprecate this call. The filter covers only this module, so it need not be undone.
    warnings.filterwarnings("ignore", category=DeprecationWarning, module=re.escape(__name__) + "$")
    with contextlib.suppress(AttributeError, NotImplementedError):
        configuration = backend.configuration()
    yield "min_shots", getattr(configuration, "min_shots", None)
    yield "max_shots", getattr(configuration, "max_shots", None)
    yield "circuits_per_job", getattr(configuration, "max_experiments", None)


def _braket_terms(backend: Any) -> Iterator[tuple[str, Any]]:
    properties = getattr(getattr(backend, "_device", None), "properties", None)
    if properties is None or not hasattr(properties, "service"):
        return
    yield from zip(("min_shots", "max_shots"), properties.service.shotsRange, strict=True)
    program_sets = [each for each in properties.action.values() if hasattr(each, "maximumExecutables")]
    for limits in program_sets:
        yield "circuits_per_job", limits.maximumExecutables
        yield "shots_per_job", limits.maximumTotalShots
    cost = getattr(properties.service, "deviceCost", None)
    if cost is not None and cost.unit == "shot" and hasattr(backend, "retrieve_job"):
        yield "price_per_shot", cost.price
        yield "price_per_job" if program_sets else "price_per_circuit", _BRAKET_TASK_FEE
