"""Driving the chunks of one locked run through the life cycle in `job_states`."""

import contextlib
import math
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from datetime import UTC, datetime, timedelta
from typing import Any

from labshadow._progress import progress, track
from labshadow.backends.base import QueuedBackend, Result, retrying
from labshadow.caveats import warn
from labshadow.data.store.directory import RunDirectory
from labshadow.data.store.manifest import Chunk, Job
from labshadow.errors import (
    AccountError,
    BackendError,
    MissingResultError,
    RefusedError,
    TransientBackendError,
    UnansweredError,
)
from labshadow.experiment import stored
from labshadow.experiment.job_states import (
    Permission,
    State,
    choose_job,
    ledgers,
    no_money,
    obstacle,
    state_of,
    tags_of,
)

#: A call that began longer ago than this cannot still be accepted.
_LONGEST_CALL = timedelta(hours=1)
_DOUBTS_IN_A_ROW = 2
#: A job that ran out of time is sent again only with this many times its limit.
_AFTER_OVERRUN = 1.5


@dataclass
class Reconciler:
    """Brings job records in memory into line with the service, and sends no job. `report` tells the user."""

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


class _HeldBackError(BackendError):
    """The budget or the allowance has no room for a job, until others end for less than their limits."""


@dataclass
class JobQueue:
    """One command's work on a run. `troubles` holds what stopped each chunk, by its index."""

    run: RunDirectory
    backend: QueuedBackend
    circuits: Sequence[Any]
    prepared: bool
    troubles: dict[int, BackendError] = field(default_factory=dict)

    def advance(self, *, wait: bool, resubmit: bool) -> None:
        """Collect what has finished, send what may be sent, and optionally wait for the rest."""
        self._execution, self._tasks = stored.execution_of(self.run), self.run.manifest.tasks
        self._service = Reconciler(self.backend, self._execution.id, self._report)
        self._resubmit, self._wait, self._sent = resubmit, wait, set[int]()
        self._lost_before = {job.id for chunk in self._tasks for job in chunk.jobs if job.state == "lost"}
        if resubmit:
            self.run.mark_cancelled(False)
        try:
            for chunk in self._tasks:
                if chunk.unsettled or not (chunk.sha256 or self.prepared):  # a new run has nothing to find
                    self._update(chunk, first=True)
            self._send(self._due())
            self._wait_for_jobs()
        except BackendError as error:
            raise type(error)(
                f'{error} Nothing is lost: run "labshadow resume {self.run.path}" to go on.'
            ) from None
        self._raise_troubles()

    def _wait_for_jobs(self) -> None:
        with progress("Waiting for jobs", len(self._live())) as advance:
            while self._wait and (live := self._live()):
                for chunk in live:
                    self._update(chunk)
                ended = len(live) - len(self._live())
                if ended:
                    self._send(self._due())
                advance(ended)
                time.sleep(self.backend.poll_seconds if self._live() else 0)

    def _live(self) -> list[Chunk]:
        live = (each for each in self._tasks if state_of(each) is State.LIVE)
        return [each for each in live if each.index not in self.troubles]

    def _report(self, message: str) -> None:
        self.run.manifest.provenance = self.run.manifest.provenance.noting(message)
        warn("job", message)

    @contextlib.contextmanager
    def _on_its_own(self, chunk: Chunk) -> Iterator[None]:
        """Keep a chunk's trouble from the others, and save whatever was learnt."""
        try:
            yield
        except AccountError:
            self.run.save(chunk)
            raise
        except BackendError as error:
            self.troubles[chunk.index] = error
        self.run.save(chunk)

    def _update(self, chunk: Chunk, *, first: bool = False) -> None:
        """Poll a chunk's jobs, collect one that has finished, and cancel twins."""
        with self._on_its_own(chunk):
            if first:
                with self._on_its_own(chunk):  # known jobs can be collected without the search
                    self._service.search(chunk)
            self._service.poll(chunk, thoroughly=first)
            self._collect_finished(chunk)
            if state_of(chunk) is not State.LIVE and not (first and chunk.index not in self.troubles):
                self._service.search(chunk)
                self._service.poll(chunk)
                self._collect_finished(chunk)
            self._service.cancel_twins(chunk)
            if state_of(chunk) is State.ARRIVED:
                chunk.unsettled = any(job.state == "accepted" for job in chunk.jobs)
                self.troubles.pop(chunk.index, None)

    def _collect_finished(self, chunk: Chunk) -> None:
        try:
            while state_of(chunk) is State.FINISHED:
                self._collect(chunk, chunk.jobs[-1])
        except BackendError:
            # The download can wait, and a twin in the queue cannot.
            with contextlib.suppress(TransientBackendError):
                self._service.search(chunk)
                self._service.poll(chunk)
                self._service.cancel_twins(chunk)
            raise

    def _collect(self, chunk: Chunk, job: Job) -> None:
        work = stored.work_of(self.run, chunk)
        requests = work.requests(self.circuits)

        def download() -> list[Any]:
            try:
                return self.backend.fetch(str(job.id), requests)
            except (TransientBackendError, RefusedError):
                raise
            except BackendError as error:  # asking again costs nothing, whatever went wrong
                raise TransientBackendError(str(error)) from None

        try:
            answers = self._service.call(download)
            arrays = work.arrays(self.circuits, requests, answers)
        except MissingResultError as error:
            job.state, job.message = "lost", f"Its result could not be had: {error}"
            self._service.found_lost.add(job.id)
            choose_job(chunk)
            return
        chunk.time, chunk.unsettled, job.twin = job.ran, True, False
        self.run.save(chunk)  # so that shots found after a crash are credited to this job
        stored.store(self.run, work, arrays)

    def _permission(self, chunk: Chunk) -> Permission:
        return Permission(
            resubmit=self._resubmit and chunk.index not in self._sent and not self.run.is_cancelled(),
            stopped=self.run.is_cancelled(),
            searchable=self.backend.searchable,
            written_off=frozenset(self._lost_before & self._service.found_lost),
        )

    def _is_due(self, chunk: Chunk) -> bool:
        state, trouble = state_of(chunk), self.troubles.get(chunk.index)
        if state in (State.LIVE, State.FINISHED, State.ARRIVED) or obstacle(chunk, self._permission(chunk)):
            return False
        if chunk.index in self._sent and not (state is State.FAILED and chunk.jobs[-1].temporary):
            return False
        return trouble is None or isinstance(trouble, _HeldBackError)

    def _due(self) -> list[Chunk]:
        return [chunk for chunk in self._tasks if self._is_due(chunk)]

    def _send(self, chunks: Sequence[Chunk]) -> None:
        if not chunks:
            return
        if not self.prepared:
            try:
                stored.prepare(self.run, self.backend)
            except BackendError as error:  # the jobs that are live can still be collected
                self.troubles.update(dict.fromkeys((chunk.index for chunk in chunks), error))
                return
            self.prepared = True
        limits = {}
        for place, chunk in enumerate(chunks):
            self.troubles.pop(chunk.index, None)
            with self._on_its_own(chunk):
                limits[chunk.index] = self._limit(chunk, len(chunks) - place)
        chunks = [chunk for chunk in chunks if chunk.index in limits]
        seconds = sum(chunk.qpu_seconds or 0 for chunk in chunks)
        most = sum(each or 0 for each in limits.values())
        with contextlib.ExitStack() as stack:
            group = self.backend.submitting_within
            self._service.call(lambda: stack.enter_context(group(len(chunks), seconds, most or None)))
            for place, chunk in enumerate(track(chunks, "Submitting jobs", len(chunks))):
                with self._on_its_own(chunk):
                    self._require_few_doubts(chunks[max(place - _DOUBTS_IN_A_ROW, 0) : place])
                    self._send_one(chunk, len(chunks) - place)

    def _require_few_doubts(self, earlier: Sequence[Chunk]) -> None:
        """Stop after several unconfirmed submissions: the login or network is down, and each is work for the user."""
        tried = [chunk for chunk in earlier if chunk.index in self._sent][-_DOUBTS_IN_A_ROW:]
        if [state_of(chunk) for chunk in tried] == [State.DOUBTFUL] * _DOUBTS_IN_A_ROW:
            raise BackendError("It was held back, since the submissions before it failed.")

    def _limit(self, chunk: Chunk, borrowers: int) -> float | None:
        """The time limit for a new job of this chunk, if the budget has room for one."""
        if any(not isinstance(each, _HeldBackError) for each in self.troubles.values()):
            borrowers = 0  # a chunk that could not be searched for may hold what seems to be left over
        seconds, money = ledgers(self._execution, self._tasks)
        if money is not None and money.room(chunk, borrowers=borrowers) < (chunk.cost or 0):
            raise _HeldBackError(no_money(money.budget, chunk))
        if seconds is None:
            return None
        room = seconds.room(chunk, borrowers=borrowers)
        overruns = (math.ceil(_AFTER_OVERRUN * (job.max_seconds or 0)) for job in chunk.jobs if job.overran)
        need = max(seconds.needs[chunk.index], 1, *overruns)
        if room < need:
            raise _HeldBackError(
                f"The budget of {seconds.budget:,g} QPU seconds leaves {max(room, 0):g} for a job that needs at least "
                f'{need:g}. Raise it with "labshadow resume" and --max-qpu-seconds.'
            )
        return room

    def _require_allowance(self, chunk: Chunk) -> None:
        try:
            left = self.backend.allowance()
        except BackendError:
            return  # the service itself refuses what is over
        queued = sum(each.qpu_seconds or 0 for each in self._tasks if state_of(each) is State.LIVE)
        if left is not None and left < queued + (chunk.qpu_seconds or 0):
            raise _HeldBackError(
                f"The instance's allowance has {left:,.0f} QPU seconds left, too few for this job beside those "
                "that are waiting. Resume when it is renewed."
            )

    def _send_one(self, chunk: Chunk, borrowers: int) -> None:
        if state_of(chunk) is State.DOUBTFUL and self.backend.searchable:
            self._outwait(chunk.jobs[-1])
        self._require_allowance(chunk)
        self._service.call(lambda: self._attempt(chunk, borrowers))
        self.run.save(chunk)
        if state_of(chunk) is not State.LIVE:
            return self._update(chunk)
        with contextlib.suppress(TransientBackendError):  # it is searched for again at collection
            if self.backend.searchable and self._service.search_tag(chunk, chunk.jobs[-1].tag):
                self._update(chunk)
        if self.run.is_cancelled() and state_of(chunk) is State.LIVE:  # while the job was on its way
            self._service.call(lambda: self.backend.cancel(str(chunk.jobs[-1].id)))

    def _outwait(self, job: Job) -> None:
        """Let an earlier command's call be accepted, if it still can be, before searching for its job."""
        now, settle = datetime.now(UTC), self.backend.settle_seconds
        if job.not_before is None and now - job.time < _LONGEST_CALL:
            job.not_before = now + timedelta(seconds=settle)
        seconds = ((job.not_before or now) - now).total_seconds()
        if seconds > max(settle, 5) and not self._wait:
            raise BackendError(f"An earlier submission may still be accepted. Resume in {seconds:.0f} s.")
        time.sleep(max(seconds, 0))

    def _attempt(self, chunk: Chunk, borrowers: int) -> None:
        """Search, then send if that is still called for. A transient error has all of this repeated."""
        known = len([job for job in chunk.jobs if job.id])
        self._service.search(chunk)
        if len([job for job in chunk.jobs if job.id]) > known:
            self._service.poll(chunk)
        if not self._is_due(chunk):
            return
        if state_of(chunk) is State.DOUBTFUL and not self.backend.searchable:
            chunk.jobs[-1].state, chunk.jobs[-1].message = "lost", "It may have been accepted."
        limit, fresh = self._limit(chunk, borrowers), state_of(chunk) is not State.DOUBTFUL
        earlier = chunk.jobs[-1] if chunk.jobs and fresh else None
        if fresh:
            chunk.jobs.append(Job(tag=self._service.next_tag(chunk), time=datetime.now(UTC)))
        job = chunk.jobs[-1]
        job.time, job.not_before = datetime.now(UTC), None
        job.max_seconds = limit if fresh or limit is None else max(limit, job.max_seconds or 0)
        if earlier is not None:
            self._report(
                f"Chunk {chunk.index} is sent again, as attempt {len(tags_of(chunk))}. "
                f"Job {earlier.id or earlier.tag}: {earlier.state}. {earlier.message or ''}".strip()
            )
        self.run.save(chunk)
        requests = stored.work_of(self.run, chunk).requests(self.circuits)
        try:
            job_id = self.backend.submit([replace(each, max_seconds=limit) for each in requests], job.tag)
        except BackendError as error:
            self._after_failed_call(chunk, error, fresh)
            raise
        self._sent.add(chunk.index)
        record_job(chunk, job.tag, job_id)

    def _after_failed_call(self, chunk: Chunk, error: BackendError, fresh: bool) -> None:
        if isinstance(error, RefusedError):
            del chunk.jobs[len(chunk.jobs) - fresh :]  # this call made no job
            return
        if not self.backend.searchable:
            self._sent.add(chunk.index)
            raise BackendError(f"{error} {obstacle(chunk, self._permission(chunk))}") from None
        alive = error.seconds if isinstance(error, UnansweredError) else self.backend.settle_seconds
        chunk.jobs[-1].not_before = datetime.now(UTC) + timedelta(seconds=alive)
        self.run.save(chunk)
        if isinstance(error, TransientBackendError):
            time.sleep(self.backend.settle_seconds)

    def _raise_troubles(self) -> None:
        details, advice, resendable = [], dict[str, None](), False
        for chunk in self._tasks:
            state, trouble = state_of(chunk), self.troubles.get(chunk.index)
            job = chunk.jobs[-1] if chunk.jobs else None
            if state is State.ARRIVED and trouble:
                warn(
                    "job",
                    f'Chunk {chunk.index} could not be checked for twins; "labshadow resume" tries again. {trouble}',
                )
            if state is State.ARRIVED or (state is State.LIVE and not trouble):
                continue
            name = f"Job {job.id}" if job and job.id else f"Chunk {chunk.index}"
            detail = f"{name}: {state.value}. {(job and job.message) or ''} {trouble or ''}"
            details.append(detail.replace("  ", " ").strip())
            has_job = state in (State.LIVE, State.FINISHED)
            if not has_job and (fix := obstacle(chunk, self._permission(chunk))):
                advice[fix] = None
            elif state is State.FAILED:
                resendable = True
        if details:
            shown, run = " ".join(details[:3]), self.run
            saved = " The shots that arrived are saved and can be estimated from." * bool(run.arrived())
            resends = ", and sends failed jobs again" * resendable
            raise BackendError(
                f'{len(details)} of {len(self._tasks)} jobs gave no shots. {shown}{saved} "labshadow resume '
                f'{run.path}" goes on{resends}. {" ".join(fix for fix in advice if fix not in shown)}'.strip()
            )
