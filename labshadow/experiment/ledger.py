"""A run's budget over its whole life, in QPU seconds and in money.

Each chunk owns a share of the budget, and a job is sent with what is left of that share as its time limit. A job
counts at its limit until the service says what it was charged. A resend may also draw on what finished chunks left
over. So the charges cannot add up to more than the budget, even between copies of a run.
"""

import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from labshadow.data.store.manifest import Chunk, Execution, Job
from labshadow.errors import InputError

_ROUNDING = 1e-9
#: A pilot's jobs hold at most this part of a budget of time, or twice their estimate.
_PILOT_SHARE = 0.25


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


def _billable(chunk: Chunk, *, sending: bool) -> list[Job]:
    """A job in doubt may exist. If it is about to be sent again, it is replaced and not added to."""
    return [job for job in chunk.jobs if not (sending and job.state == "sending")]


@dataclass(frozen=True)
class Ledger:
    """One currency. `needs` is the least that a job of each chunk must be allowed."""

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
        return sum(self.charge(chunk, job) for job in _billable(chunk, sending=sending))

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
    """Those of seconds and of money, where there is such a budget. Time limits are whole seconds."""
    seconds, money, stage = execution.max_qpu_seconds, execution.max_cost, max(each.stage for each in chunks)
    closed = [each.stage < stage and each.sha256 is not None for each in chunks]
    earlier = list(itertools.compress(chunks, closed))
    times = [
        0 if done else math.ceil(each.qpu_seconds or 0) for each, done in zip(chunks, closed, strict=True)
    ]
    prices = [0.0 if done else each.cost or 0.0 for each, done in zip(chunks, closed, strict=True)]
    if seconds is not None and execution.goal is not None and not stage:
        seconds = min(seconds, max(_PILOT_SHARE * seconds, 2 * sum(times)))
    return (
        None
        if seconds is None
        else Ledger(seconds, chunks, times, charged_seconds, True, seconds_spent(earlier)),
        None
        if money is None
        else Ledger(money, chunks, prices, lambda chunk, _: chunk.cost or 0.0, False, money_spent(earlier)),
    )


def as_budget(amount: float | None, name: str) -> float | None:
    """A checked budget. An infinite one is none."""
    if amount is not None and not (isinstance(amount, int | float) and amount >= 0):
        raise InputError(f"{name} must be a number of at least 0, not {amount!r}.")
    return None if amount is None or math.isinf(amount) else float(amount)
