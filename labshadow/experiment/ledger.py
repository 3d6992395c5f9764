"""A run's budget over its whole life, in QPU seconds and in money.

Each chunk owns a share of the budget, and a job is sent with what is left of that share as its time limit. A job
counts at its limit until the service says what it was charged. A resend may also draw on what finished chunks left
over. So the charges cannot add up to more than the budget, even between copies of a run.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from labshadow.data.store.manifest import Chunk, Execution, Job
from labshadow.errors import InputError

_ROUNDING = 1e-9


def charged_seconds(chunk: Chunk, job: Job) -> float:
    """The most that a job was or can be charged; without a limit or a bill, the estimate."""
    return next((each for each in (job.seconds, job.max_seconds, chunk.qpu_seconds) if each is not None), 0.0)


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

    def _share(self, chunk: Chunk) -> float:
        need, total = self.needs[chunk.index], sum(self.needs)
        share = need * self.budget / total if total else 0.0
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
    seconds, money = execution.max_qpu_seconds, execution.max_cost
    times, prices = (
        [math.ceil(each.qpu_seconds or 0) for each in chunks],
        [each.cost or 0.0 for each in chunks],
    )
    return (
        None if seconds is None else Ledger(seconds, chunks, times, charged_seconds, whole=True),
        None
        if money is None
        else Ledger(money, chunks, prices, lambda chunk, _: chunk.cost or 0.0, whole=False),
    )


def as_budget(amount: float | None, name: str) -> float | None:
    """A checked budget. An infinite one is none."""
    if amount is not None and not (isinstance(amount, int | float) and amount >= 0):
        raise InputError(f"{name} must be a number of at least 0, not {amount!r}.")
    return None if amount is None or math.isinf(amount) else float(amount)
