"""The interface between labshadow and anything that measures."""

import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from datetime import datetime
from typing import Any, Literal, NamedTuple, TypeVar

from pydantic import BaseModel, ConfigDict, NonNegativeFloat, PositiveInt

from labshadow._arrays import Bits, Complexes
from labshadow._records import validated
from labshadow.errors import InputError, TransientBackendError
from labshadow.measurements.ensembles.base import Settings, TableauSettings
from labshadow.measurements.ensembles.layers import logical_circuits

Result = TypeVar("Result")


class Terms(BaseModel):
    """The limits and prices of a backend on which every setting is a circuit of its own.

    An adapter declares them as its `terms`, and each is also a keyword of `ls.run` and `ls.plan`.

    >>> Terms(price_per_circuit=0.3, price_per_shot=0.08).price(circuits=10, shots=100)
    83.0
    """

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)
    min_shots: PositiveInt = 1
    max_shots: PositiveInt | None = None
    circuits_per_job: PositiveInt | None = None
    shots_per_job: PositiveInt | None = None
    gates_per_job: PositiveInt | None = None
    price_per_job: NonNegativeFloat | None = None
    price_per_circuit: NonNegativeFloat | None = None
    price_per_shot: NonNegativeFloat | None = None
    currency: str = "USD"

    def updated(self, changes: Mapping[str, Any]) -> "Terms":
        """These terms with some replaced, checked."""
        terms = validated(Terms, {**self.model_dump(), **changes})
        if terms.min_shots > (terms.most_shots or terms.min_shots):
            raise InputError(
                f"min_shots is {terms.min_shots}, above the most shots allowed, {terms.most_shots}."
            )
        return terms

    @property
    def most_shots(self) -> int | None:
        """The most shots that one circuit can have."""
        return _least([self.max_shots, self.shots_per_job])

    @property
    def priced(self) -> bool:
        """Whether any price is known."""
        return (self.price_per_job, self.price_per_circuit, self.price_per_shot) != (None, None, None)

    def allowed_shots(self, shots: int) -> int:
        """The number of shots per circuit that is allowed and nearest to this one."""
        return max(self.min_shots, min(shots, self.most_shots or shots))

    def most_circuits(self, shots: int) -> int | None:
        """The most circuits in a job, with this many shots each."""
        return _least([self.circuits_per_job, self.shots_per_job and self.shots_per_job // shots])

    def jobs(self, circuits: int, shots: int) -> int:
        """How many jobs hold these circuits."""
        return -(-circuits // (self.most_circuits(shots) or circuits))

    def price(self, circuits: int, shots: int) -> float:
        """What these circuits cost."""
        each = (self.price_per_circuit or 0) + shots * (self.price_per_shot or 0)
        return round(self.jobs(circuits, shots) * (self.price_per_job or 0) + circuits * each, 9)


def _least(limits: Sequence[int | None]) -> int | None:
    return min((limit for limit in limits if limit), default=None)


@dataclass(frozen=True, eq=False)
class Request:
    """Run `circuit`, then measure its wires `qubits` in each setting, `shots` times.

    A `reference` request calibrates, and must use the same physical qubits. Its circuit is empty, unless the plan
    asks for measured effects or repeated readout: it then turns or reads single `qubits`, and must run as written.
    `max_seconds` is the QPU time that the budget allows the whole job, for services that can enforce it.
    In a series, `point` numbers the circuit. `fold` is above 1 only for a backend that `routes`. A backend that
    twirls gates shares each setting's shots between so many `twirls`. In a `layered` run, which learns gate noise, the
    layers of two-qubit gates are kept apart and twirled. A lab's adapter then gets a request for each twirl.
    """

    circuit: Any
    qubits: tuple[int, ...]
    settings: Settings
    shots: int
    seed: int
    reference: bool = False
    max_seconds: float | None = None
    point: int = 0
    fold: float = 1
    twirls: int | None = None
    layered: bool = False

    @property
    def heralds(self) -> int:
        """How many classical bits the circuit has of its own. An answer may hold them, after the usual columns."""
        return int(getattr(self.circuit, "num_clbits", 0))

    def unitaries(self) -> Complexes:
        """(settings, qubits, 2, 2): the rotations to apply before a Z readout, any twirl included."""
        return self.settings.rotations()

    def circuits(self) -> Iterator[Any]:
        """One complete Qiskit circuit per setting. Bit j of its last register is column j of the result."""
        return logical_circuits(self.circuit, self.qubits, self.settings)


class Readiness(NamedTuple):
    """How a simulator prepared its states, and what a run should record and warn of."""

    simulation: dict[str, Any] | None = None
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()


class Backend(ABC):
    """Subclass this and write `sample` to drive your own apparatus.

    Attributes:
        noisy: Whether runs calibrate readout unless told otherwise.
        noisy_gates: Whether Clifford runs also calibrate their gates' damping.
        executions_per_chunk: The most settings × shots that are measured between two saves.
        terms: The limits and prices, where each setting is a circuit of its own. Calibration then uses few circuits.
        analog: Whether `sample` returns real, complex or counted signals in place of bits.
        free: Whether shots cost nothing, so that any budget is met.

    >>> class AllZeros(Backend):
    ...     def sample(self, request):
    ...         return np.zeros((len(request.settings), request.shots, request.settings.width), int)
    >>> AllZeros().name
    'custom'
    """

    name = "custom"
    noisy = True
    noisy_gates = True
    executions_per_chunk = 100_000
    terms: Terms | None = None
    free = False
    analog = False
    #: The entry point or `module:factory` by which the user named it.
    given_name: str | None = None
    #: The qubit behind each bit of a shot, once `prepare` has run.
    physical_qubits: tuple[int, ...] | None = None
    #: Whether it folds gates itself, after routing. Otherwise it is given circuits that are already folded.
    routes = False
    #: Once prepared: how many gate twirls it can draw for one setting; 0 if it draws none.
    twirls_per_setting = 0
    #: If it may read other physical qubits in each job, so that no calibration holds: the reason, for messages.
    rewires: str | None = None
    _points: Sequence[tuple[Request, Any]] = ()
    _prepared_point = 0

    @abstractmethod
    def sample(self, request: Request) -> Any:
        """The bits exactly as read, with shape (settings, shots, bits) and qubit j in column j.

        If shots went missing, it may be a list with a (shots, bits) array for each setting. What the circuit measured
        before its end may follow in `request.heralds` further columns, in the order of its classical bits.
        """

    def prepare(self, request: Request, compiled: Any = None) -> Any:
        """Check and compile once, before any `sample`. The request holds all the run's settings.

        A Qiskit circuit returned here is stored with the run, and comes back as `compiled` on resuming.
        """
        return None

    def prepare_points(self, requests: Sequence[Request], compiled: Sequence[Any] | None = None) -> list[Any]:
        """`prepare` for each point of a series, or for the one circuit of an ordinary run.

        Afterwards `physical_qubits` holds every qubit that any point reads. By default `prepare` is called again
        whenever `turn_to` meets another point.
        """
        found, read = [], set()
        for request, known in zip(requests, compiled or [None] * len(requests), strict=True):
            found.append(self.prepare(request) if compiled is None else self.prepare(request, known))
            read.add(self.physical_qubits)
        if len(read) > 1:
            raise InputError(
                f"{self.name} reads other qubits for some points, so they cannot share a calibration."
            )
        if len(requests) > 1 and as_queue(self) and type(self).prepare is not Backend.prepare:
            raise InputError(
                f"{self.name} prepares one circuit for all its jobs, and each job of a series holds every point. Give "
                "the adapter a prepare_points method, or run the circuits one by one."
            )
        self._points, self._prepared_point = list(zip(requests, found, strict=True)), len(requests) - 1
        return found

    def get_ready(self, requests: Sequence[Request], chunks: int) -> Readiness:
        """The last step before a run is created, and one that `plan` leaves out: a simulator prepares its states.

        `requests` are each point's in the first of the `chunks`.
        """
        return Readiness()

    def turn_to(self, request: Request) -> None:
        """Be ready for this request's point."""
        if len(self._points) > 1 and not request.reference and request.point != self._prepared_point:
            self.prepare(*self._points[request.point])
            self._prepared_point = request.point

    def qubits_read_at(self, point: int) -> tuple[int, ...] | None:
        """The physical qubit behind each bit of one point's shots."""
        return self.physical_qubits

    def realize(self, settings: TableauSettings, synthesis: str, seed: int) -> TableauSettings:
        """The Cliffords that will really run, which measure the same bases as those drawn."""
        return settings.realized(synthesis, range(settings.num_qubits), False, seed)

    def check(self, requests: Sequence[Request]) -> float | None:
        """Refuse a chunk that cannot run; else return its estimated QPU seconds, if it has a price."""
        return None

    def check_run(self, jobs: int, seconds: float | None) -> None:
        """Refuse a run whose chunks can each run, but not all together."""
        return None

    def allowance(self) -> float | None:
        """The QPU seconds that the account has left, if they are limited."""
        return None

    def continue_run(self, options: Mapping[str, Any]) -> None:
        """Take over a stored run that was started with these `options`, or refuse to."""
        return None

    def settings_per_chunk(self, request: Request) -> int:
        """How many settings to measure at a time."""
        return max(1, self.executions_per_chunk // request.shots)

    def least_row_shots(self, request: Request) -> int:
        """The fewest shots that each row of a calibration may have, in a chunk of the run that `request` belongs to.

        Any divisor of `request.shots` from this number upwards is allowed. It is asked after `prepare`, with all the
        settings of one point. By default a queued job has one number of shots, so the answer is `request.shots`.
        """
        return request.shots if as_queue(self) else (self.terms or Terms()).min_shots

    def most_settings(self, requests: Sequence[Request]) -> int | None:
        """The most settings that one job can hold, at all points together, if there is a limit."""
        return self.terms.most_circuits(requests[0].shots) if self.terms and as_queue(self) else None

    def most_points(self, requests: Sequence[Request]) -> int:
        """The most points of a series that one job can hold."""
        return self.most_settings(requests) or len(requests)

    def gate_error(self, name: str, qubits: tuple[int, ...]) -> float | None:
        """The average error that is reported for a two-qubit gate on these physical qubits, if any."""
        return None

    def options(self) -> dict[str, Any] | None:
        """Plain values that rebuild this backend from its name, or None if they cannot. Never a secret."""
        return None


@dataclass(frozen=True)
class JobStatus:
    """Where a job stands. Only `state` is needed.

    Attributes:
        temporary: A failure that is worth another try at once.
        time: When the job ran.
        running: A waiting job has left the queue.
        seconds, max_seconds: The QPU time that it was billed, once that is final; and its limit.
        overran: It failed by reaching its time limit.
    """

    state: Literal["waiting", "done", "failed", "cancelled", "lost"]
    message: str = ""
    temporary: bool = False
    time: datetime | None = None
    running: bool = False
    seconds: float | None = None
    max_seconds: float | None = None
    overran: bool = False


class QueuedBackend(Backend):
    """A service that runs jobs while nobody waits. A job is a few requests that run together.

    Raise `TransientBackendError` for whatever may pass: the call is repeated after each of `retry_seconds`.
    From `submit`, raise `RefusedError` or `BusyError` if no job was made for certain. From `fetch`, raise
    `MissingResultError` if the service holds no usable result: only that lets a finished job be bought again. All are
    in `labshadow.errors`.

    Attributes:
        searchable: Whether `find` works. If not, a job in doubt is sent again only when the user says so.
        retrievable: Whether another process can reach a job by its id. If not, a run must wait for its jobs.
        queued: False makes this an ordinary backend, which must then have its own `sample`.
    """

    searchable = True
    retrievable = True
    queued = True
    poll_seconds: float = 10
    retry_seconds: Sequence[float] = (2, 4, 8, 16, 32, 60, 60)

    @property
    def settle_seconds(self) -> float:
        """How long after a broken call its job may still appear."""
        return 3 * self.poll_seconds

    def sample(self, request: Request) -> Bits:
        raise InputError(f"{self.name} runs queued jobs. Use ls.run or ls.submit, which keep track of them.")

    def submitting(self, jobs: int) -> AbstractContextManager[object]:
        """A context around the submission of several jobs."""
        return nullcontext()

    def submitting_within(
        self, jobs: int, seconds: float | None, max_seconds: float | None
    ) -> AbstractContextManager[object]:
        """`submitting`, told the jobs' estimated QPU seconds and the most that the budget allows them."""
        return self.submitting(jobs)

    @abstractmethod
    def submit(self, requests: Sequence[Request], tag: str) -> str:
        """Send a job with this tag, and return its id."""

    @abstractmethod
    def find(self, tag: str) -> list[str]:
        """The ids of all jobs with this tag, oldest first."""

    @abstractmethod
    def poll(self, job_id: str) -> JobStatus:
        """The job's status now."""

    @abstractmethod
    def fetch(self, job_id: str, requests: Sequence[Request]) -> list[Any]:
        """A finished job's bits, as `sample` would give them for each request."""

    @abstractmethod
    def cancel(self, job_id: str) -> None:
        """Stop a job if it has not ended."""


def as_queue(backend: Backend | None) -> QueuedBackend | None:
    """The backend, if it runs queued jobs."""
    return backend if isinstance(backend, QueuedBackend) and backend.queued else None


def retrying(backend: Backend | None, call: Callable[[], Result]) -> Result:
    """Repeat a call after each of the backend's waits, until it stops failing transiently."""
    queue = as_queue(backend)
    for wait in queue.retry_seconds if queue else ():
        try:
            return call()
        except TransientBackendError:
            time.sleep(wait)
    return call()
