"""The life cycle of a chunk on a queued backend, as one state machine, and its budget. Nothing here calls a service.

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
3. The stored budget is never exceeded, in QPU seconds or in money.
4. One chunk's trouble never blocks another. Only what concerns the whole account stops a command.
5. No twin or resend goes unreported: each is a warning, and a note in the run.

Each chunk owns a share of the budget, and a job is sent with what is left of that share as its time limit. A job
counts at its limit until the service says what it was charged. A resend may also draw on what finished chunks left
over. So the charges cannot add up to more than the budget, even between copies of a run.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from enum import Enum

from labshadow.data.store.manifest import Chunk, Execution, Job
from labshadow.errors import InputError

#: How many jobs a chunk gets without `resubmit`.
AUTOMATIC_ATTEMPTS = 3
#: The most QPU seconds and money that a run may spend, as the user gave them.
Budget = tuple[float | None, float | None]
_ROUNDING = 1e-9
#: A pilot's jobs hold at most this part of a budget of time, or twice their estimate.
_PILOT_SHARE = 0.25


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
            rank = 2 if job.state == "done" else 1
            return rank, job.running, not job.twin, -attempts.index(job.tag), -places[id(job)]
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


def charged_seconds(chunk: Chunk, job: Job) -> float:
    """The most that a job was or can be charged; without a limit or a bill, the estimate."""
    return next((each for each in (job.seconds, job.max_seconds, chunk.qpu_seconds) if each is not None), 0.0)


def seconds_spent(chunks: Sequence[Chunk]) -> float:
    """The most that these chunks can have been charged; without a queue, their estimate."""
    return sum(
        sum(charged_seconds(each, job) for job in each.jobs) or bool(each.sha256) * (each.qpu_seconds or 0)
        for each in chunks
    )


def money_spent(chunks: Sequence[Chunk]) -> float:
    """The price of everything that was sent, whatever became of it."""
    return sum((len(each.jobs) or each.attempts or bool(each.sha256)) * (each.cost or 0) for each in chunks)


def no_money(budget: float, chunk: Chunk) -> str:
    """What to say when a budget does not cover a chunk."""
    return (
        f"The budget of {budget:,g} has no room for another job that costs {chunk.cost:,.2f}. "
        'Raise it with "labshadow resume" and --max-cost.'
    )


@dataclass(frozen=True)
class Ledger:
    """A budget of seconds, which are `whole`, or of money. `needs` is the least that each chunk's job must get."""

    budget: float
    chunks: Sequence[Chunk]
    needs: Sequence[float]
    charge: Callable[[Chunk, Job], float]
    whole: bool
    #: What earlier stages used. Their chunks need nothing more.
    settled: float = 0.0

    def _share(self, chunk: Chunk) -> float:
        need, total = self.needs[chunk.index], sum(self.needs)
        share = need * (self.budget - self.settled) / total if total else 0.0
        return math.floor(share + _ROUNDING) if self.whole else share

    def _used(self, chunk: Chunk, *, sending: bool = False) -> float:
        """A job in doubt may exist. If it is about to be sent again, it is replaced and not added to."""
        return sum(self.charge(chunk, job) for job in chunk.jobs if not (sending and job.state == "sending"))

    def room(self, chunk: Chunk, *, borrowers: int) -> float:
        """The most that a new job of this chunk may be charged. What is left over is split among `borrowers`."""
        used = self._used(chunk, sending=True)
        held = sum(
            self._used(other) if other.sha256 else max(self._used(other), self._share(other))
            for other in self.chunks
            if other is not chunk
        )
        own, spare = max(self._share(chunk) - used, 0), self.budget - held - max(used, self._share(chunk))
        if spare < 0 or (borrowers and used):
            # A resend takes what it needs of the rest, and then its part.
            own += spare if spare < 0 else max(spare / borrowers, min(spare, self.needs[chunk.index] - own))
        return math.floor(own + _ROUNDING) if self.whole else own + _ROUNDING


def ledgers(execution: Execution, chunks: Sequence[Chunk]) -> tuple[Ledger | None, Ledger | None]:
    """The ledgers of seconds and of money, where there is such a budget. Time limits are whole seconds."""
    seconds, money, stage = execution.max_qpu_seconds, execution.max_cost, max(each.stage for each in chunks)
    closed = {each.index: each for each in chunks if each.stage < stage and each.sha256 is not None}
    earlier, of_time, of_money = list(closed.values()), None, None
    if seconds is not None:
        times = [0 if each.index in closed else math.ceil(each.qpu_seconds or 0) for each in chunks]
        if execution.goal is not None and not stage:
            seconds = min(seconds, max(_PILOT_SHARE * seconds, 2 * sum(times)))
        of_time = Ledger(seconds, chunks, times, charged_seconds, True, seconds_spent(earlier))
    if money is not None:
        prices = [0.0 if each.index in closed else each.cost or 0.0 for each in chunks]
        of_money = Ledger(money, chunks, prices, lambda each, _: each.cost or 0, False, money_spent(earlier))
    return of_time, of_money


def as_budget(amount: float | None, name: str) -> float | None:
    """A checked budget. An infinite one is none."""
    if amount is not None and not (isinstance(amount, int | float) and amount >= 0):
        raise InputError(f"{name} must be a number of at least 0, not {amount!r}.")
    return None if amount is None or math.isinf(amount) else float(amount)
