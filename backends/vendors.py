"""What `QiskitBackend` must know about providers: their jobs, errors, limits and results.

Their exceptions become `BackendError`s, with no credentials in their text. Shots come from a result's counts.
Per-shot memory is never read, since providers disagree on its form.
"""

import contextlib
import json
import os
import re
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from itertools import islice
from numbers import Integral, Real
from typing import Any

import numpy as np

from labshadow._arrays import Bits, unpack_bits
from labshadow._imports import class_names
from labshadow._seeds import child_seed
from labshadow.backends.base import Request, Terms
from labshadow.circuits.stim_circuits import as_qiskit
from labshadow.errors import (
    BackendError,
    InputError,
    LabshadowError,
    MissingResultError,
    TransientBackendError,
)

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
_SECRET_NAME = re.compile(r"token|secret|passw|credential|api_?key|access_?key|authorization", re.IGNORECASE)
_SECRET_IN_TEXT = re.compile(
    r"""((?:token|secret|password|credential|signature|key|authorization)["']?\s*[=:]\s*["']?(?:(?:bearer|basic|apikey)\s+)?
        |\b(?:bearer|apikey)\s+
        |://(?=[^\s/@]+@))
    [^\s"'&,;@]+""",
    re.IGNORECASE | re.VERBOSE,
)
_HOLDER_NAME = re.compile(r"provider|client|service|session|auth|headers|config|arnica", re.IGNORECASE)
_NETWORK = re.compile(r"Connect|Timeout|Network|Transport|RequestError|Retriable|Throttl|ChunkedEncoding")
_SHORTEST_SECRET = 6
#: Braket's fee for a task on a QPU, in USD, which its device descriptions leave out.
_BRAKET_TASK_FEE = 0.30
_OUR_NAME = re.compile(r"labshadow_[0-9a-f]+_\d+")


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
    """In doubt, yes: treating a simulator as remote only makes a directory, while the reverse can lose shots."""
    if type(backend).__name__ in _LOCAL:
        return False
    return class_names(backend).isdisjoint(_LOCAL) or job_retrieval(backend) is not None


def with_results_for(job: Any, circuits: int) -> Any:
    """Braket retrieves a program set as a batch of one task, whose result it then cannot read."""
    tasks = getattr(job, "_tasks", None)
    if "BraketQuantumTask" in class_names(job) and isinstance(tasks, list) and len(tasks) == 1 < circuits:
        return type(job)(task_id=job.job_id(), backend=job.backend(), tasks=tasks[0])
    return job


class UnknownJobError(BackendError):
    """The provider has no job with this id."""


class FailedJobError(BackendError):
    """The provider raised an error where others report that the job has failed."""


def as_run_options(given: Any) -> dict[str, Any]:
    """A provider's run options as a manifest will hold them."""
    try:
        options = dict(json.loads(text := json.dumps({} if given is None else given, allow_nan=False)))
    except (TypeError, ValueError) as error:
        raise InputError(
            f"run_options must be a dict of plain values, since it is stored with the run ({error}). Set any other "
            "option on the backend itself."
        ) from None
    if "shots" in options or any(map(_SECRET_NAME.search, re.findall(r'"([^"]*)": ', text))):
        raise InputError(
            "run_options is stored with the run, so it may hold no credential; and shots belongs to the schedule."
        )
    return options


def _secrets_of(holder: Any, depth: int) -> Iterator[str]:
    fields = holder if isinstance(holder, Mapping) else getattr(holder, "__dict__", {})
    for name, value in list(fields.items()):
        if isinstance(value, str):
            if _SECRET_NAME.search(str(name)) and len(value) >= _SHORTEST_SECRET:
                yield value
        elif depth and (_HOLDER_NAME.search(str(name)) or _SECRET_NAME.search(str(name))):
            yield from _secrets_of(value, depth - 1)


def without_credentials(text: str, backend: Any) -> str:
    """The text without what looks like a key, or is one that the backend or the environment holds."""
    for secret in sorted({*_secrets_of(os.environ, 0), *_secrets_of(backend, 4)}, key=len, reverse=True):
        text = text.replace(secret, "***")
    return _SECRET_IN_TEXT.sub(r"\1***", text)[:400]


def causes_of(error: BaseException) -> tuple[list[BaseException], set[str]]:
    """An exception with all that led to it, and the names of their classes."""
    causes = [error]
    while (cause := causes[-1].__cause__ or causes[-1].__context__) is not None and cause not in causes:
        causes.append(cause)
    return causes, {name for each in causes for name in class_names(each)}


def _kind_of(error: BaseException) -> type[BackendError]:
    causes, kinds = causes_of(error)
    names = " ".join(kinds)
    holders = [*causes, *(getattr(each, "response", None) for each in causes)]
    code = next((code for each in holders if isinstance(code := getattr(each, "status_code", None), int)), 0)
    if _NETWORK.search(names) or code in (408, 429) or code >= 500:
        return TransientBackendError
    if "JobFail" in names:
        return FailedJobError
    return UnknownJobError if code == 404 or "NotFound" in names else BackendError


@contextlib.contextmanager
def provider_errors(backend: Any, failure: str) -> Iterator[None]:
    """Around a call into a provider. No error of it is a `RefusedError`: none proves that no job was made."""
    try:
        yield
    except (LabshadowError, MemoryError):
        raise
    except Exception as error:  # providers share no base class
        detail = without_credentials(f"{type(error).__name__}: {error}", backend).rstrip(".")
        # The provider's own exception is not chained, since it could show a key.
        raise _kind_of(error)(f"{failure} ({detail}).") from None


def declared_terms(backend: Any, usual: Mapping[str, Any]) -> Terms:
    """Where several places give a limit, the tightest holds."""
    terms: dict[str, Any] = {}
    for name, value in (*usual.items(), *_qiskit_limits(backend), *_braket_terms(backend)):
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


def circuit_names(request: Request, rows: range) -> list[str]:
    """Names that any process can work out again, and that differ between the jobs of a run."""
    return [f"labshadow_{request.seed:x}_{row}" for row in rows]


def own_clbits(request: Request) -> int:
    """How many classical bits are sent before the readout's. Those of a circuit that uses none are left out."""
    circuit = as_qiskit(request.circuit)
    return int(circuit.num_clbits) if any(op.clbits for op in circuit.data) else 0


def bits_of_job(result: Any, requests: Sequence[Request], rows: Sequence[range]) -> list[list[Bits]]:
    """The (shots, bits) that came back for these rows of each request. The same result always gives the same bits."""
    parts = list(zip(requests, rows, strict=True))
    experiments = iter(_in_sent_order(result, [name for part in parts for name in circuit_names(*part)]))
    found = [_bits_from_counts(islice(experiments, len(own)), request, own) for request, own in parts]
    if not any(len(each) for own in found for each in own):
        raise MissingResultError("The result has no counts for any circuit.")
    return found


def _bits_from_counts(experiments: Iterable[Any], request: Request, rows: range) -> list[Bits]:
    width, below = request.settings.width, own_clbits(request)
    heralds, bits = min(below, request.heralds), []
    size = -(-(width + heralds) // 8)
    for place, experiment in enumerate(experiments):
        counts = _counts_of(experiment, place, request.shots)
        pairs = sorted((_readout(key, width, below) >> below - heralds, int(n)) for key, n in counts.items())
        packed = np.frombuffer(b"".join(value.to_bytes(size, "little") for value, _ in pairs), np.uint8)
        outcomes = np.roll(unpack_bits(packed.reshape(-1, size), width + heralds), -heralds, axis=1)
        # Estimators split a setting's shots into batches, so equal outcomes must not stand together.
        rng = np.random.default_rng(child_seed(request.seed, 0, rows[place]))
        bits.append(rng.permutation(np.repeat(outcomes, [count for _, count in pairs], axis=0)))
    return bits


def _field(holder: Any, name: str) -> Any:
    return holder.get(name) if isinstance(holder, Mapping) else getattr(holder, name, None)


def _name_of(experiment: Any) -> str | None:
    """The name that we gave its circuit, if the provider kept that anywhere."""
    header, data = _field(experiment, "header"), _field(experiment, "data")
    kept = [_field(_field(each, "metadata"), "labshadow") for each in (header, data)]
    found = (_field(header, "name"), *kept)
    return next((name for name in found if isinstance(name, str) and _OUR_NAME.fullmatch(name)), None)


def _in_sent_order(result: Any, names: list[str]) -> list[Any]:
    experiments = list(getattr(result, "results", None) or ())
    if len(experiments) < len(names):
        raise MissingResultError(f"The result holds {len(experiments)} of the {len(names)} circuits sent.")
    found = [_name_of(each) for each in experiments]
    if len(found) == len(names):
        if all(name in (None, sent) for name, sent in zip(found, names, strict=True)):
            return experiments
        if set(found) == set(names):
            by_name = dict(zip(found, experiments, strict=True))
            return [by_name[name] for name in names]
    raise MissingResultError(
        "The result is of other circuits than those sent. Check that the job's id is the right one."
    )


def _counts_of(experiment: Any, place: int, shots: int) -> Mapping[Any, Any]:
    counts = _field(_field(experiment, "data"), "counts")
    if _field(experiment, "success") is False or not isinstance(counts, Mapping):
        return {}
    if not all(isinstance(count, Real) and float(count) >= 0 and count % 1 == 0 for count in counts.values()):
        raise BackendError(
            f"The counts of circuit {place} are not whole numbers of shots. Turn off the provider's error mitigation."
        )
    if (total := sum(counts.values())) > shots + len(counts) / 2:  # each count may have been rounded up
        raise BackendError(
            f"Circuit {place} came back with {total:,} shots, not the {shots:,} asked for. Check the provider's shot "
            "limits, and turn off its error mitigation."
        )
    return counts


def _readout(key: Any, width: int, below: int) -> int:
    """All classical bits as a number. The last register stands leftmost in a string and highest in a number."""
    value = -1
    if isinstance(key, Integral):
        value = int(key)
    elif isinstance(key, str) and re.fullmatch("0x[0-9a-f]+|0b[01]+", key, re.IGNORECASE):
        value = int(key, 0)
    elif isinstance(key, str) and re.fullmatch("[01][01 ]*", key):
        registers = key.split()
        if sum(map(len, registers)) == width + below and (len(registers) == 1 or len(registers[0]) == width):
            value = int("".join(registers), 2)
    if not 0 <= value < 1 << (width + below):
        raise BackendError(
            f"The outcome {key!r} is not one of the {width + below} classical bits that were sent. A provider that "
            "departs from Qiskit's form of counts needs an adapter: subclass labshadow.backends.Backend."
        )
    return value
