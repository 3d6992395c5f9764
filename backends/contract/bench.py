"""Driving an adapter as a run does, through `sample` or through its queue."""

import secrets
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from labshadow._arrays import Bits
from labshadow._seeds import child_seed
from labshadow.backends.base import Backend, QueuedBackend, Request, as_queue, retrying
from labshadow.errors import BackendError
from labshadow.measurements.ensembles.base import Settings


class ContractError(AssertionError):
    """An adapter broke the contract."""


def require(kept: Any, message: str) -> None:
    """Like `assert`, which Python can be told to skip."""
    if not kept:
        raise ContractError(message)


@dataclass
class Bench:
    """An adapter under test, with what it has been asked for so far."""

    backend: Backend
    #: Gives the adapter as a later process would have it.
    rebuild: Callable[[], Backend]
    num_qubits: int
    shots: int
    noise: float
    seed: int
    spent_shots: int = 0
    requests: int = 0

    def prepared(self, circuit: Any, qubits: Sequence[int], settings: Settings) -> Request:
        """A request that the adapter is ready for, holding the Cliffords that will really run."""
        request = Request(circuit, tuple(qubits), settings, self.shots, self.seed)
        self.backend.prepare(request)
        if settings.cliffords is not None:
            return replace(request, settings=self.backend.realize(settings.cliffords, "auto", self.seed))
        return request

    def measure(self, request: Request) -> Bits:
        """The bits with any twirl undone, from as many requests as the adapter's limits call for."""
        backend, parts = self.backend, []
        size = backend.settings_per_chunk(request)
        if (queue := as_queue(backend)) and backend.terms:
            size = min(size, backend.terms.most_circuits(request.shots) or size)
        for start in range(0, len(request.settings), size):
            part = self.counted(
                replace(request, settings=request.settings.select(slice(start, start + size)))
            )
            answer = self.collect(queue, self.submit(queue, part)[0], part) if queue else backend.sample(part)
            parts.append(checked(part, answer))
        return np.asarray(np.concatenate(parts) ^ request.settings.flips_or_zeros()[:, None], np.uint8)

    def counted(self, request: Request) -> Request:
        """The request with a seed of its own, checked by the adapter and entered as spent."""
        request = replace(request, seed=child_seed(self.seed, self.requests))
        self.backend.check([request])
        self.requests += 1
        self.spent_shots += len(request.settings) * request.shots
        return request

    def submit(self, queue: QueuedBackend, request: Request) -> tuple[str, str]:
        """The id and the tag of a new job. It is never sent twice."""
        tag = f"labshadow-contract-{secrets.token_hex(6)}"
        with queue.submitting_within(1, None, None):
            job_id = queue.submit([request], tag)
        require(
            isinstance(job_id, str) and job_id, f"submit must return the job's id as text, not {job_id!r}."
        )
        return job_id, tag

    def collect(self, queue: QueuedBackend, job_id: str, request: Request) -> Any:
        """Wait for a job, and fetch its one answer."""
        while (status := retrying(queue, lambda: queue.poll(job_id))).state == "waiting":
            time.sleep(queue.poll_seconds)
        if status.state != "done":
            raise BackendError(f"poll says that job {job_id} is {status.state}. {status.message}".strip())
        answers = retrying(queue, lambda: queue.fetch(job_id, [request]))
        require(
            len(answers) == 1, f"fetch must return one array per request, and gave {len(answers)} for one."
        )
        return answers[0]


def checked(request: Request, answer: Any) -> Bits:
    """An answer of the right shape that holds only 0 and 1."""
    bits, shape = np.asarray(answer), (len(request.settings), request.shots, request.settings.width)
    require(bits.shape == shape, f"The answer has shape {bits.shape}, not (settings, shots, bits) = {shape}.")
    require(np.isin(bits, (0, 1)).all(), "The answer holds values other than 0 and 1.")
    return bits.astype(np.uint8)
