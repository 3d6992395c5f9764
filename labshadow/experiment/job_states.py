"""The life cycle of a chunk on a queued backend, as one state machine. Nothing here calls a service.

    UNSENT --send--> DOUBTFUL --accepted or found--> LIVE --ends--> FINISHED --downloaded--> ARRIVED
                     |    ^                          |              |
                     +----+ not found: send          +--> FAILED    +--> LOST (no usable result)
                                                     +--> CANCELLED
                                                     +--> LOST (the service does not know the job)

FAILED, CANCELLED and LOST go back to DOUBTFUL only as `obstacle` allows. The state is derived from the chunk's
job records, of which the last is the one that counts. These invariants hold, whatever dies and whenever:

1. A chunk has at most one live or finished job. Its tag is on disk before it is sent, and is searched for
   before every send. Nothing is sent while an earlier call may still be accepted. If the service makes a twin all
   the same, the search after sending or at collection finds it, and it is cancelled.
2. A finished job is never bought again. The one exception is a result that an earlier command reported lost,
   that is still lost for a reason other than the network, and that the user asks for with `resubmit`.
3. The stored budget is never exceeded: see `ledger`.
4. One chunk's trouble never blocks another. Only what concerns the whole account stops a command.
5. No twin or resend goes unreported: each is a warning, and a note in the run.
"""

from dataclasses import dataclass
from enum import Enum

from labshadow.data.store.manifest import Chunk, Job

#: How many jobs a chunk gets without `resubmit`.
AUTOMATIC_ATTEMPTS = 3


class State(Enum):
    """The values are what `status` shows."""

    UNSENT = "not sent"
    DOUBTFUL = "perhaps sent"
    LIVE = "waiting"
    FINISHED = "done"
    ARRIVED = "arrived"
    FAILED = "failed"
    CANCELLED = "cancelled"
    LOST = "lost"


_STATE_OF_JOB = {
    "sending": State.DOUBTFUL,
    "accepted": State.LIVE,
    "done": State.FINISHED,
    "failed": State.FAILED,
    "cancelled": State.CANCELLED,
    "lost": State.LOST,
}


def state_of(chunk: Chunk) -> State:
    """Where a chunk stands, by its records."""
    if chunk.sha256 is not None:
        return State.ARRIVED
    return _STATE_OF_JOB[chunk.jobs[-1].state] if chunk.jobs else State.UNSENT


def tags_of(chunk: Chunk) -> list[str]:
    """One tag for each attempt, oldest first. Twins share theirs."""
    return sorted({job.tag for job in chunk.jobs}, key=lambda tag: (len(tag), tag))


def choose_job(chunk: Chunk) -> None:
    """Put last the job that counts: a finished, running or the oldest waiting one, else the latest attempt."""
    attempts = tags_of(chunk)

    def merit(job: Job) -> tuple[int, ...]:
        if job.state in ("done", "accepted"):
            return (
                2 if job.state == "done" else 1,
                job.running,
                not job.twin,
                -attempts.index(job.tag),
                -places[id(job)],
            )
        return 0, attempts.index(job.tag), ("cancelled", "failed", "lost", "sending").index(job.state)

    if chunk.sha256 is None and chunk.jobs:
        places = {id(job): place for place, job in enumerate(chunk.jobs)}
        best = max(chunk.jobs, key=merit)
        chunk.jobs.append(chunk.jobs.pop(places[id(best)]))


@dataclass(frozen=True)
class Permission:
    """What one command may send.

    Attributes:
        resubmit: The user asked to pay again for what needs asking.
        stopped: The run was cancelled, and not taken up again.
        searchable: The service can say whether it has a job with some tag.
        written_off: The ids of jobs that were lost before the command began, and that it found lost again.
    """

    resubmit: bool
    stopped: bool
    searchable: bool
    written_off: frozenset[str | None] = frozenset()


def obstacle(chunk: Chunk, permission: Permission) -> str | None:
    """Why a chunk that has no live or finished job may not be sent, as advice; None if it may."""
    state, again = state_of(chunk), 'Add --resubmit to "labshadow resume" to'
    job = chunk.jobs[-1] if chunk.jobs else None
    if state is State.LOST and not (permission.resubmit and job and job.id in permission.written_off):
        mistake = f"If the adopted id is wrong, give the right one with --adopt {chunk.index}=JOB_ID. "
        return (
            mistake * bool(job and job.adopted)
            + '"labshadow resume" asks for lost results again; add --resubmit to pay for new ones.'
        )
    if permission.resubmit:
        return None
    if permission.stopped or state is State.CANCELLED:
        return f"{again} send what was cancelled."
    if state is State.DOUBTFUL and not permission.searchable:
        return (
            "This provider cannot tell whether it accepted the job. Look in its list of jobs. If the job is there, "
            f'run "labshadow resume" with --adopt {chunk.index}=JOB_ID. If not, add --resubmit to send it again.'
        )
    if job is not None and state is State.FAILED and job.overran:
        return f"It ran out of time, and was billed. {again} try again, with a larger --max-qpu-seconds."
    if state is State.FAILED and len(tags_of(chunk)) >= AUTOMATIC_ATTEMPTS:
        return f"It has failed {len(tags_of(chunk))} times. {again} try once more."
    return None
