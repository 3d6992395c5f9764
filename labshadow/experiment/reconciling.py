"""Bringing a chunk's job records into line with what the service knows. Nothing here sends a job."""

import contextlib
from collections.abc import Callable
from dataclasses import dataclass, field
from datetime import UTC, datetime

from labshadow.backends.base import QueuedBackend, Result, retrying
from labshadow.data.store.manifest import Chunk, Job
from labshadow.errors import AccountError, BackendError, MissingResultError, TransientBackendError
from labshadow.experiment.job_states import choose_job, tags_of


@dataclass
class Reconciler:
    """Changes records in memory, and passes what a user must be told to `report`."""

    backend: QueuedBackend
    run_id: str
    report: Callable[[str], None]
    #: False after a call failed through all its retries. Calls then get one try each, until one succeeds.
    patient: bool = True
    #: The jobs whose result this command found lost.
    found_lost: set[str | None] = field(default_factory=set)

    def call(self, call: Callable[[], Result]) -> Result:
        """One call to the service, with its retries."""
        try:
            result = retrying(self.backend if self.patient else None, call)
        except TransientBackendError as error:
            self.patient = isinstance(error, MissingResultError)
            raise
        self.patient = True
        return result

    def next_tag(self, chunk: Chunk) -> str:
        """The tag of the chunk's next attempt, which is the same in every copy of the run."""
        return f"labshadow-{self.run_id}-{chunk.index}-{len(tags_of(chunk))}"

    def search(self, chunk: Chunk) -> None:
        """Record every job of the chunk that is not yet known: a twin, a late one, or one that a copy sent."""
        if not self.backend.searchable:
            return
        for tag in tags_of(chunk):
            self.search_tag(chunk, tag)
        while self.search_tag(chunk, self.next_tag(chunk)):
            pass

    def search_tag(self, chunk: Chunk, tag: str) -> bool:
        """Record the jobs with one tag, and say whether there were new ones."""
        known = {job.id for job in chunk.jobs}
        new = [each for each in self.call(lambda: self.backend.find(tag)) if each not in known]
        for job_id in new:
            record_job(chunk, tag, job_id)
        return bool(new)

    def poll(self, chunk: Chunk, *, thoroughly: bool = False) -> None:
        """Ask after the live jobs; `thoroughly`, also after those that are lost or whose charge is unknown."""
        for job in list(chunk.jobs):
            if job.id is None or job.id in self.found_lost:
                continue
            if job.state == "accepted" or (thoroughly and job.state == "lost"):
                self._poll(job, job.id)
            elif thoroughly and job.seconds is None:
                with contextlib.suppress(BackendError):  # one try: only the budget's slack depends on it
                    job.seconds = self.backend.poll(job.id).seconds
        choose_job(chunk)

    def _poll(self, job: Job, job_id: str) -> None:
        status = self.call(lambda: self.backend.poll(job_id))
        job.state = "accepted" if status.state == "waiting" else status.state
        job.message, job.running, job.ran = status.message or None, status.running, status.time
        job.temporary, job.overran, job.seconds = status.temporary, status.overran, status.seconds
        job.max_seconds = status.max_seconds if job.max_seconds is None else job.max_seconds
        self.found_lost.update([job.id] if job.state == "lost" else [])

    def cancel_twins(self, chunk: Chunk) -> None:
        """Cancel the live jobs other than the one that counts, and report each twin once."""
        for place, job in enumerate(chunk.jobs[:-1], 1):
            live, repeated = job.state == "accepted", any(each.tag == job.tag for each in chunk.jobs[place:])
            if job.id is None or not (live or (not job.twin and (job.state == "done" or repeated))):
                continue
            outcome = (
                "It had finished, and is billed." if job.state == "done" else f"It has ended as {job.state}."
            )
            if live:
                outcome = self._cancel(job, job.id)
            if not job.twin or job.state == "accepted":
                self.report(
                    f"Job {job.id} is a twin in chunk {chunk.index}, and its shots are not used. {outcome}"
                )
            job.twin = True

    def _cancel(self, job: Job, job_id: str) -> str:
        try:
            self.call(lambda: self.backend.cancel(job_id))
            self._poll(job, job_id)
        except AccountError:
            raise
        except BackendError as error:
            return f'It could not be cancelled, and "labshadow resume" tries again. {error}'
        if job.state == "done":
            return "It had finished, and is billed."
        return "It was cancelled." + (f" It is billed {job.seconds:g} s." if job.seconds else "")


def record_job(chunk: Chunk, tag: str, job_id: str) -> None:
    """Add an accepted job to the records, in the place of the one in doubt if that has its tag."""
    if any(job.id == job_id for job in chunk.jobs):
        return
    same = [job for job in chunk.jobs if job.tag == tag]
    job = next((job for job in same if job.state == "sending"), None)
    if job is None:
        job = Job(tag=tag, time=datetime.now(UTC), max_seconds=same[0].max_seconds if same else None)
        chunk.jobs.insert(len(chunk.jobs) - bool(chunk.sha256), job)  # an arrived chunk's own job stays last
    job.id, job.state, job.not_before = job_id, "accepted", None
