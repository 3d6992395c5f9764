"""Queued jobs: each chunk is paid for once, whatever dies and whenever.

A tag is on disk before its job is sent. After any doubt the tag is searched for before sending again.
"""

import time
from dataclasses import dataclass
from datetime import UTC, datetime
from functools import partial
from typing import Any

from labshadow._progress import progress, track
from labshadow.backends.base import JobStatus, QueuedBackend
from labshadow.data.manifest import Chunk, Job
from labshadow.data.storage import RunDirectory
from labshadow.errors import BackendError, TransientBackendError, warn
from labshadow.experiment import stored
from labshadow.experiment.retries import retrying

_AUTOMATIC_ATTEMPTS = 3


@dataclass
class JobQueue:
    """Drives the jobs of one locked run."""

    run: RunDirectory
    backend: QueuedBackend
    circuit: Any
    prepared: bool

    def advance(self, *, wait: bool, resubmit: bool) -> None:
        """Collect what has finished, send what is due, and optionally wait for the rest.

        Failed jobs are sent again. Cancelled and lost ones may be wanted so, or paid for, and need `resubmit`.
        """
        try:
            self.collect()
            again = ("failed", "cancelled", "lost") if resubmit else ("failed",)
            self._send([c for c in self._open() if not c.jobs or c.jobs[-1].state in ("sending", *again)])
            with progress("Waiting for jobs", len(self._open())) as advance:
                while wait and (before := len(self._in_state("accepted"))):
                    self._send(self.collect())
                    waiting = len(self._in_state("accepted"))
                    advance(max(before - waiting, 0))
                    time.sleep(self.backend.poll_seconds if waiting else 0)
        except BackendError as error:
            fix = f'Nothing is lost: run "labshadow resume {self.run.path}" to go on.'
            raise type(error)(f"{error} {fix}") from None
        self._report_stopped()

    def collect(self) -> list[Chunk]:
        """Poll each job once and store finished ones. Returns the chunks whose failure looks temporary."""
        worth_retrying = []
        for chunk in self._in_state("sending"):
            retrying(self.backend, partial(self._adopt, chunk.jobs[-1]))
        for chunk in self._in_state("accepted", "lost"):
            status = self._poll(chunk)
            if status.temporary and len(chunk.jobs) < _AUTOMATIC_ATTEMPTS:
                worth_retrying.append(chunk)
        return worth_retrying

    def _open(self) -> list[Chunk]:
        return [chunk for chunk in self.run.manifest.chunks if chunk.sha256 is None]

    def _in_state(self, *states: str) -> list[Chunk]:
        return [chunk for chunk in self._open() if chunk.jobs and chunk.jobs[-1].state in states]

    def _poll(self, chunk: Chunk) -> JobStatus:
        job = chunk.jobs[-1]
        job_id = str(job.id)
        status = retrying(self.backend, lambda: self.backend.poll(job_id))
        if status.state == "done":
            work = stored.work_of(self.run, chunk)
            requests = work.requests(self.circuit)
            try:
                arrays = work.arrays(
                    requests, retrying(self.backend, lambda: self.backend.fetch(job_id, requests))
                )
            except BackendError as error:
                status = JobStatus("lost", f"Its result could not be had: {error}")
            else:
                chunk.time = status.time
                stored.store(self.run, work, arrays)
                return status
        state = "accepted" if status.state == "waiting" else status.state
        if state != job.state:
            job.state, job.message = state, status.message
            self.run.write_manifest()
        return status

    def _send(self, chunks: list[Chunk]) -> None:
        if not chunks:
            return
        if not self.prepared:
            stored.prepare(self.run, self.backend)
            self.prepared = True
        with self.backend.submitting(len(chunks)):
            for chunk in track(chunks, "Submitting jobs", len(chunks)):
                self._send_one(chunk)

    def _send_one(self, chunk: Chunk) -> None:
        requests = stored.work_of(self.run, chunk).requests(self.circuit)
        doubtful = bool(chunk.jobs) and chunk.jobs[-1].state == "sending"
        if not doubtful:
            tag = f"labshadow-{stored.execution_of(self.run).id}-{chunk.index}-{len(chunk.jobs)}"
            chunk.jobs.append(Job(tag=tag, time=datetime.now(UTC)))
            self.run.write_manifest()
        job = chunk.jobs[-1]

        def attempt() -> None:
            nonlocal doubtful
            if doubtful and self._adopt(job):
                return
            doubtful = True
            job_id = self.backend.submit(requests, job.tag)
            try:
                # The client repeats a request that got a 5xx answer, which can create a twin.
                found = self._adopt(job, job_id)
            except TransientBackendError:
                found = False
            if not found:
                self._accept(job, job_id)

        retrying(self.backend, attempt)

    def _adopt(self, job: Job, known: str | None = None) -> bool:
        """Take the oldest job with this tag, and cancel any twins. False if there is none."""
        ids = self.backend.find(job.tag)
        ids += [known] if known and known not in ids else []
        if not ids:
            return False
        self._accept(job, ids[0])
        for twin in ids[1:]:
            try:
                self.backend.cancel(twin)
            except BackendError as error:
                warn(
                    f"Job {twin} repeats job {ids[0]} and could not be cancelled; its shots are not used. {error}"
                )
        return True

    def _accept(self, job: Job, job_id: str) -> None:
        job.id, job.state = job_id, "accepted"
        self.run.write_manifest()

    def _report_stopped(self) -> None:
        stopped = [chunk.jobs[-1] for chunk in self._in_state("failed", "cancelled", "lost")]
        if not stopped:
            return
        details = " ".join(f"Job {job.id}: {job.state}. {job.message or ''}".strip() for job in stopped[:3])
        command = f"labshadow resume {self.run.path}"
        fixes = {
            "failed": f'"{command}" sends the failed chunks again.',
            "lost": f'"{command}" asks for lost results again; add --resubmit to pay for new ones.',
            "cancelled": f'"{command} --resubmit" sends the cancelled chunks again.',
        }
        advice = " ".join(fix for state, fix in fixes.items() if any(job.state == state for job in stopped))
        raise BackendError(
            f"{len(stopped)} of {len(self.run.manifest.chunks)} jobs gave no shots. {details} "
            f"The {len(self.run.arrived())} that did are saved and can be estimated from. {advice}"
        )
