"""The adapter for IBM Quantum devices, through the client-side Sampler, within the service's limits on a job."""

import contextlib
import json
import math
from collections import Counter
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from concurrent.futures import Future
from dataclasses import dataclass, replace
from functools import partial
from numbers import Real
from typing import Any

import numpy as np

from labshadow._arrays import Array, as_choice
from labshadow.backends.base import JobStatus, QueuedBackend, Request
from labshadow.backends.compiler import Compiler, CompilingBackend, Program, job_seconds, kind_of
from labshadow.backends.ibm import client
from labshadow.backends.ibm.account import Account, started
from labshadow.errors import (
    BackendError,
    BusyError,
    InputError,
    MissingResultError,
    RefusedError,
    TransientBackendError,
    UnansweredError,
    require_extra,
)
from labshadow.measurements.ensembles.layers import REGISTER
from labshadow.thresholds import GATE_TWIRLS

MAX_EXECUTIONS = 10_000_000
MAX_JOB_SECONDS = 3 * 3600
#: Per qubit and job.
MAX_INSTRUCTIONS = 26_800_000
#: The limit on uploads is not documented. This is the lowest reported, and jobs aim well under it.
MAX_UPLOAD_BYTES = 50_000_000
USUAL_UPLOAD_BYTES = 12_000_000
_INSTRUCTIONS = {"rz": 1, "delay": 1, "barrier": 0, "measure": 10, "reset": 17}
_INITIALISATION = 50
#: Seconds from a batch's first job until its other jobs fail, on the Open plan and on others.
_BATCH_LIFETIME = {True: 600, False: 8 * 3600}
#: Submissions that have not answered yet, by tag. They outlive their adapter, as their threads do.
_UNANSWERED: dict[str, Future[str]] = {}


@dataclass(frozen=True)
class JobSize:
    """The upload in bytes before any setting and for each, and one setting's instructions on the busiest qubit."""

    fixed_bytes: float
    bytes_each: float
    instructions_each: int


def size_of(request: Request, compiler: Compiler, serialise: Callable[[Sequence[Program]], Any]) -> JobSize:
    """Measured on a sample of what would be sent, since twirling and decoupling make a circuit many times larger."""

    def sample(count: int) -> Any:
        return serialise(compiler.programs(replace(request, settings=request.settings.select(slice(count)))))

    count = min(len(request.settings), 4 if request.settings.local is None else 256)
    first = sample(1)
    more = sample(count) if count > 1 else first
    fixed, total = (len(json.dumps(each["inputs"])) for each in (first, more))
    items = client.items_of(more if request.settings.local is None else first)
    each = 1.15 * max(total - fixed, 0) / max(count - 1, 1)  # the sample's circuits may be short ones
    return JobSize(fixed, each, max(_instructions(item.circuit) * item.size() for item in items))


def _instructions(circuit: Any) -> int:
    """IBM does not say how swept rows count, so each is taken to count in full, and so is each twirl."""
    counts: Counter[Any] = Counter()
    for op in circuit.data:
        inner = sum(map(_instructions, op.operation.blocks)) if op.is_control_flow() else 0
        for qubit in op.qubits:
            counts[qubit] += inner + _INSTRUCTIONS.get(op.name, 2 if len(op.qubits) == 1 else 5)
    return _INITIALISATION + max(counts.values(), default=0)


def _with_equal_shots(requests: Sequence[Request]) -> list[Request]:
    """A job has one number of shots, so a setting that needs more is repeated in the following rows."""
    shots, rows = math.gcd(*(request.shots for request in requests)), []
    for request in requests:
        if request.shots > shots:
            repeated = np.arange(len(request.settings)).repeat(request.shots // shots)
            rows.append(replace(request, settings=request.settings.select(repeated), shots=shots))
        else:
            rows.append(request)
    return rows


def _bits_of(data: Any, request: Request) -> Array:
    """(rows, shots, bits) of one circuit's result: the readout, then the circuit's own bits if they all came."""
    circuit, bits = request.circuit, data[REGISTER].to_bool_array(order="little")
    came = {
        bit: column
        for register in (circuit.cregs if request.heralds else ())
        if register.name in data
        for bit, column in zip(register, data[register.name].to_bool_array(order="little").T, strict=True)
    }
    if came and len(came) == request.heralds:
        bits = np.concatenate([bits, np.array([came[bit] for bit in circuit.clbits]).T], axis=-1)
    return np.asarray(bits.reshape(-1, *bits.shape[-2:]) if bits.size else bits)


def connect(account: str | None, instance: str | None) -> Any:
    """Log in with a saved account, or with the QISKIT_IBM_* environment variables."""
    return require_extra("qiskit_ibm_runtime", "ibm").QiskitRuntimeService(name=account, instance=instance)


class IBMBackend(CompilingBackend, QueuedBackend):
    """An IBM Quantum device, by name or as the client's own backend object.

    Args:
        service: A `QiskitRuntimeService`. By default a saved account or the environment logs in.
        account: The name of a saved account.
        instance: The instance to bill. A backend object has its own. Else the client picks, perhaps a paid one.
        mode: "job", "batch" or "session". "auto" is a batch for several jobs, except on the Open plan.
        layout: The physical qubit on which each of the circuit's qubits starts.
        dynamical_decoupling: True, or the name of a sequence such as "XY4".
        gate_twirling: Twirl two-qubit gates, as a folded sweep always does. Readout twirling is the schedule's `twirl`.
        fractional_gates: Use the device's own rx and rzz. A backend object has its own setting.
        executions_per_job: Smaller jobs follow drift more closely; each costs about 2 s more.
        rep_delay: The seconds between two shots, if not the device's default.
        poll_seconds, retry_seconds, timeout_seconds: Waits between polls, after each failed call, and for
            an answer.

    >>> IBMBackend("ibm_fez", mode="batch").options()["mode"]
    'batch'
    """

    dresses = True

    def __init__(
        self,
        backend: Any,
        *,
        service: Any = None,
        account: str | None = None,
        instance: str | None = None,
        mode: str = "auto",
        layout: Sequence[int] | None = None,
        optimization_level: int = 2,
        dynamical_decoupling: bool | str = False,
        gate_twirling: bool = False,
        fractional_gates: bool = False,
        executions_per_job: int = 500_000,
        poll_seconds: float = QueuedBackend.poll_seconds,
        retry_seconds: Sequence[float] = QueuedBackend.retry_seconds,
        timeout_seconds: float = 300,
        rep_delay: float | None = None,
    ) -> None:
        super().__init__(None, layout, optimization_level)
        self._runtime = require_extra("qiskit_ibm_runtime", "ibm")
        self._account = Account(
            backend, service, connect, account, instance, fractional_gates, timeout_seconds
        )
        self.name = self._account.device_name
        self.mode = as_choice(mode, "mode", ("auto", "job", "batch", "session"))
        if not isinstance(dynamical_decoupling, bool):
            as_choice(dynamical_decoupling, "dynamical_decoupling", ("XX", "XpXm", "XY4"))
        if not 1 <= executions_per_job <= MAX_EXECUTIONS // 2:
            raise InputError(
                f"executions_per_job must be 1 to {MAX_EXECUTIONS // 2:,}, to leave room for calibration."
            )
        self.dynamical_decoupling, self.gate_twirling = dynamical_decoupling, gate_twirling
        self.executions_per_chunk, self.rep_delay = executions_per_job, rep_delay
        self.poll_seconds, self.retry_seconds = poll_seconds, retry_seconds
        self._sizes: dict[Hashable, JobSize] = {}
        self._group: Any = None
        self._open_group: Any = None

    @property
    def service(self) -> Any:
        """The client, which logs in at first use."""
        return self._account.service

    @property
    def device(self) -> Any:
        """The client's backend object."""
        return self._account.device

    @property
    def instance(self) -> str | None:
        """The instance that is billed, once it is known."""
        return self._account.instance

    def options(self) -> dict[str, Any]:
        names = ("instance", "mode", "dynamical_decoupling", "gate_twirling", "poll_seconds", "retry_seconds")
        return {
            **{name: getattr(self, name) for name in names},
            **self._compile_options(),
            "account": self._account.name,
            "fractional_gates": self._account.fractional,
            "timeout_seconds": self._account.timeout,
            "executions_per_job": self.executions_per_chunk,
            **({} if self.rep_delay is None else {"rep_delay": self.rep_delay}),
        }

    def continue_run(self, options: Mapping[str, Any]) -> None:
        if options.get("instance"):
            self._account.require_instance(options["instance"])

    def _read_target(self) -> Any:
        """The device as it is now."""
        device = self.device

        def read() -> Any:
            device.refresh()
            return device.target

        return self._account.call(f"reading the properties of {self.name}", read)

    def _compile(self, requests: Sequence[Request], compiled: Sequence[Any] | None) -> list[Any]:
        self.target, self._sizes = self._read_target(), {}
        if self.mode == "session" and self._account.on_open_plan:
            raise InputError('The Open plan has no sessions. Use mode="job", or an instance on another plan.')
        shortest, longest = self.device.rep_delay_range
        if self.rep_delay is not None and not (
            isinstance(self.rep_delay, Real) and shortest <= self.rep_delay <= longest
        ):
            raise InputError(
                f"rep_delay must be {shortest:g} to {longest:g} seconds, not {self.rep_delay!r}."
            )
        templates = super()._compile(requests, compiled)
        self.twirls_per_setting = GATE_TWIRLS * self.twirls
        return templates

    def _size(self, request: Request) -> JobSize:
        """The client's own preprocessing runs here, so whatever it refuses is refused when planning."""
        from qiskit_ibm_runtime.utils import validate_isa_circuits

        def serialise(programs: Sequence[Program]) -> Any:
            if programs[0][0].has_control_flow_op() and (self.dynamical_decoupling or self.twirls):
                raise InputError(
                    "Dynamical decoupling and gate twirling cannot be combined with control flow, such as "
                    "feed-forward. Turn them off."
                )
            try:
                validate_isa_circuits([circuit for circuit, _ in programs], self.target)
                options = self._sampler_options("size", request)
                return client.submission_of(self.device, programs, request.shots, options)
            except InputError:
                raise
            except Exception as error:  # Qiskit, samplomatic and pydantic each raise their own
                raise InputError(
                    f"{self.name} cannot run these circuits with these options: {error}"
                ) from error

        key = kind_of(request), self._draws(request) if self.twirls else 1
        if key not in self._sizes:
            # The longest circuit of a series stands for all.
            longest = max(self.compilers, key=lambda each: len(each.template.data))
            self._sizes[key] = size_of(request, self.compiler if request.reference else longest, serialise)
        return self._sizes[key]

    def most_points(self, requests: Sequence[Request]) -> int:
        size = self._size(requests[0])
        room = min(
            MAX_UPLOAD_BYTES / (size.fixed_bytes + size.bytes_each),
            MAX_INSTRUCTIONS / size.instructions_each,
            MAX_EXECUTIONS / requests[0].shots,
        )
        return max(1, int(room / 2))

    def _most_rows(self, request: Request) -> int:
        size = self._size(request)
        # Half is left for calibration, which for Cliffords is as many circuits again.
        room = min(USUAL_UPLOAD_BYTES / max(size.bytes_each, 1), MAX_INSTRUCTIONS / size.instructions_each)
        return min(int(room / 2), 100_000)

    def settings_per_chunk(self, request: Request) -> int:
        return max(1, min(self.executions_per_chunk // request.shots, self._most_rows(request)))

    def least_row_shots(self, request: Request) -> int:
        # Twirls share out a row's shots themselves, a Clifford is a whole circuit, and terms price each row.
        if self.twirls or self.terms or request.settings.local is None:
            return request.shots
        points = len(self.compilers)
        settings = min(len(request.settings) * points, self.settings_per_chunk(request) + points - 1)
        repeats = max(1, min(self._most_rows(request) // settings, request.shots))
        return request.shots // next(each for each in range(repeats, 0, -1) if request.shots % each == 0)

    def check(self, requests: Sequence[Request]) -> float:
        requests = _with_equal_shots(requests)
        counts = [(len(request.settings), self._size(request)) for request in requests]
        delay = self.device.default_rep_delay if self.rep_delay is None else self.rep_delay
        seconds = job_seconds(self, requests, delay)
        executions = sum(len(request.settings) * request.shots for request in requests)
        upload = sum(size.fixed_bytes + count * size.bytes_each for count, size in counts)
        instructions = sum(count * size.instructions_each for count, size in counts)
        less = "Use a smaller circuit or calibration, or fewer twirls."
        for amount, limit, unit, fix in (
            (executions, MAX_EXECUTIONS, "executions", "Use fewer shots per setting."),
            (seconds, MAX_JOB_SECONDS, "QPU seconds", "Use fewer shots per setting."),
            (upload, MAX_UPLOAD_BYTES, "bytes", less),
            (instructions, MAX_INSTRUCTIONS, "instructions for one qubit", less),
        ):
            if amount > limit:
                raise InputError(
                    f"With its calibration, one job would take {amount:,.0f} {unit}, and the limit is {limit:,}. {fix}"
                )
        return seconds

    def check_run(self, jobs: int, seconds: float | None) -> None:
        lifetime = _BATCH_LIFETIME[self._account.on_open_plan]
        if self.mode == "batch" and jobs > 1 and (seconds or 0) > lifetime:
            raise InputError(
                f"The run needs about {seconds:,.0f} QPU seconds, and on this plan a batch's jobs fail after "
                f'{lifetime:,} s. Use mode="job".'
            )

    def allowance(self) -> float | None:
        return self._account.allowance()

    def _draws(self, request: Request) -> int:
        """The twirls of each setting. Where a run does not say, they are as many as divide its shots."""
        return request.twirls or max(each for each in range(1, GATE_TWIRLS + 1) if request.shots % each == 0)

    def _sampler_options(self, tag: str, request: Request) -> dict[str, Any]:
        options: dict[str, Any] = {"environment": {"job_tags": ["labshadow", tag]}}
        if request.max_seconds is not None:
            options["max_execution_time"] = min(math.floor(request.max_seconds), MAX_JOB_SECONDS)
        if self.rep_delay is not None:
            options["execution"] = {"rep_delay": self.rep_delay}
        if self.dynamical_decoupling:
            sequence = "XX" if self.dynamical_decoupling is True else self.dynamical_decoupling
            options["dynamical_decoupling"] = {"enable": True, "sequence_type": sequence}
        # Left to itself the client rounds shots up to 64, and discards its readout flips.
        options["twirling"] = {"enable_gates": self.twirls, "enable_measure": False}
        if self.twirls:
            options["twirling"] |= {
                "num_randomizations": (draws := self._draws(request)),
                "shots_per_randomization": request.shots // draws,
                # Turning every idle qubit in every layer adds errors, but a layer's learned noise needs it.
                "strategy": "active-circuit" if self.layered else "active",
                "group": "local_pauli" if "rzz" in self.target else "pauli",
            }
        return options

    @contextlib.contextmanager
    def submitting_within(
        self, jobs: int, seconds: float | None, max_seconds: float | None
    ) -> Iterator[None]:
        roomy = jobs > 1 and (seconds or 0) < _BATCH_LIFETIME[False] / 2
        if self.mode == "session":  # it bills wall time, so it is the session that the budget must cap
            limit = None if max_seconds is None else math.floor(max_seconds)
            self._open_group = lambda device: self._runtime.Session(device, max_time=limit)
        elif self.mode == "batch" or (self.mode == "auto" and roomy and not self._account.on_open_plan):
            self._open_group = self._runtime.Batch
        try:
            yield
        finally:
            self._open_group = None
            self._close_group()

    def _close_group(self) -> None:
        """A closed group finishes its jobs. One that stays open times out by itself."""
        group, self._group = self._group, None
        with contextlib.suppress(BackendError):
            if group is not None:
                self._account.call("closing the batch or session", group.close)

    def submit(self, requests: Sequence[Request], tag: str) -> str:
        if tag not in _UNANSWERED:
            device, submission = self._ready(requests, tag)
            _UNANSWERED[tag] = started(lambda: client.send(device, self._group, submission))
        call = _UNANSWERED[tag]
        try:
            return str(self._account.outcome("submitting a job", call))
        except UnansweredError:
            call = None  # type: ignore[assignment]
            raise
        except RefusedError as error:
            if self.mode != "session" and not isinstance(error, BusyError):
                self._close_group()  # it may have expired, and the next job opens another
            raise
        finally:
            if call is not None and call.done():
                del _UNANSWERED[tag]

    def _ready(self, requests: Sequence[Request], tag: str) -> tuple[Any, dict[str, Any]]:
        """All that precedes sending, none of which can create a job or counts against the time limit."""
        try:
            device = self.device
            target = self._read_target()
            for compiler in self.compilers:
                compiler.require_working(target, self.name)
            if self._group is None and self._open_group is not None:
                opening = partial(self._open_group, device)
                self._group = self._account.call("opening a batch or session", opening)
        except TransientBackendError as error:
            raise BusyError(str(error)) from None
        requests = _with_equal_shots(requests)
        programs = [each for request in requests for each in self.compiler_of(request).programs(request)]
        options = self._sampler_options(tag, requests[0])
        return device, client.submission_of(device, programs, requests[0].shots, options)

    def find(self, tag: str) -> list[str]:
        return self._account.find(tag)

    def poll(self, job_id: str) -> JobStatus:
        status = self._account.poll(job_id)
        return replace(status, seconds=None) if self.mode == "session" else status

    def fetch(self, job_id: str, requests: Sequence[Request]) -> list[Any]:
        results, answers = list(self._account.result(job_id)), list[Any]()
        shots = math.gcd(*(request.shots for request in requests))
        for request in requests:
            repeats = request.shots // shots
            count = repeats * len(request.settings) if request.settings.local is None else 1
            pubs, results = results[:count], results[count:]
            arrays = [_bits_of(pub.data, request) for pub in pubs if REGISTER in pub.data]
            if len(arrays) < count or not all(array.size for array in arrays):
                raise MissingResultError(f"IBM Quantum returned an incomplete result for job {job_id}.")
            rows = [row for array in arrays for row in array]
            answers.append([np.concatenate(rows[at : at + repeats]) for at in range(0, len(rows), repeats)])
        return answers

    def cancel(self, job_id: str) -> None:
        self._account.cancel(job_id)
