"""A planned run, its price, and whether a budget allows it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from labshadow.backends.base import Backend, as_queue
from labshadow.caveats import warn
from labshadow.data.store.manifest import Manifest
from labshadow.errors import InputError
from labshadow.experiment.chunks import ChunkWork
from labshadow.experiment.ledger import as_budget
from labshadow.experiment.recommending import Recommendation

#: A time limit closer than this to the estimate, which is a lower bound, may well stop a job.
TIGHT = 1.2
_LESS = "Nothing was sent. Use fewer settings or shots"


class Price(NamedTuple):
    """Of one chunk; None where it is unknown."""

    qpu_seconds: float | None
    cost: float | None


def total(amounts: Sequence[float | None]) -> float | None:
    """None if any amount is unknown."""
    return None if None in amounts else sum(amount or 0 for amount in amounts)


@dataclass(frozen=True, eq=False, repr=False)
class Plan:
    """A run that is ready to start."""

    backend: Backend
    #: Each point's circuit. An ordinary run has one point.
    circuits: list[Any]
    #: Each point's transpiled circuit, if the backend transpiles.
    templates: Any
    manifest: Manifest
    chunks: list[ChunkWork]
    executions: int
    prices: list[Price]
    #: What a pilot advises for the money that these settings cost.
    recommendation: Recommendation | None = None
    #: If this is a pilot, the shots that its goal would take on a state where all terms are uncorrelated coin tosses.
    most_shots: int | None = None

    @property
    def circuit(self) -> Any:
        """The circuit, or for a series a list of them."""
        return self.circuits if self.manifest.coordinates else self.circuits[0]

    @property
    def compiled(self) -> Any:
        """The transpiled circuit, or for a series a list of them."""
        return self.templates[0] if self.templates and not self.manifest.coordinates else self.templates

    @property
    def jobs(self) -> int:
        """The number of jobs: one per chunk, and those of a shared calibration."""
        return len(self.chunks)

    @property
    def qpu_seconds(self) -> float | None:
        """A lower bound on the QPU time, or None where the backend gives none."""
        return total([price.qpu_seconds for price in self.prices])

    @property
    def cost(self) -> float | None:
        """The price in the backend's currency, or None where it has no prices."""
        return total([price.cost for price in self.prices])

    def refuse_above_allowance(self, seconds: float | None) -> None:
        """Raise if the account has too little QPU time left."""
        if seconds is not None and (self.qpu_seconds or 0) > seconds:
            raise InputError(
                f"The run needs about {self.qpu_seconds:,.1f} QPU seconds, and the instance's allowance has "
                f"{seconds:,.0f} left. {_LESS}, or another instance."
            )

    def refuse_above(self, max_qpu_seconds: float | None, max_cost: float | None = None) -> None:
        """Raise if the run is over a budget or cannot be priced. Else the budget becomes the run's own."""
        seconds, money = as_budget(max_qpu_seconds, "max_qpu_seconds"), as_budget(max_cost, "max_cost")
        require_priced(self.backend, self.prices, seconds, money)
        need = self.qpu_seconds or 0
        less = (
            _LESS
            if self.most_shots is None
            else "That is the pilot alone, and nothing was sent. Use fewer terms"
        )
        capped = as_queue(self.backend) is not None
        whole = sum(math.ceil(price.qpu_seconds or 0) for price in self.prices) if capped else need
        if seconds is not None and whole > seconds:
            rounded = f" ({whole:,}, with each job's limit in whole seconds)" * (need <= seconds)
            raise InputError(
                f"The run needs about {need:,.1f} QPU seconds{rounded}, over the budget of {seconds:g}. "
                f"{less}, or raise the budget."
            )
        if money is not None and (self.cost or 0) > money + 1e-9:
            raise InputError(
                f"The run costs {self._money()}, over the budget of {money:,g}. {less}, or raise the budget."
            )
        if seconds is not None and capped and seconds < TIGHT * need:
            warn(
                "budget",
                f"The budget of {seconds:g} s is close to the estimate of {need:,.1f} s, which is a lower bound. "
                "A job that reaches its share of the budget is stopped, and billed.",
            )
        assert self.manifest.execution is not None
        self.manifest.execution.max_qpu_seconds = None if self.qpu_seconds is None else seconds
        self.manifest.execution.max_cost = None if self.cost is None else money

    def get_ready(self) -> None:
        """Let a simulator prepare its states, so that it refuses before anything is written, and record how."""
        ready = self.backend.get_ready(self.chunks[0].measurements(self.circuits), len(self.chunks))
        warn("simulation", *ready.warnings)
        source = self.manifest.provenance.noting(*ready.notes, *ready.warnings)
        self.manifest.provenance = source.model_copy(update={"simulation": ready.simulation})

    def _money(self) -> str:
        return f"{self.cost:,.2f} {self.backend.terms.currency if self.backend.terms else ''}"

    def __repr__(self) -> str:
        cost = "" if self.qpu_seconds is None else f", about {self.qpu_seconds:,.1f} QPU seconds"
        cost += "" if self.cost is None else f", {self._money()}"
        qubits = self.backend.physical_qubits
        where = f", reading physical qubits {list(qubits)}" if qubits and len(qubits) <= 24 else ""
        points = len(self.manifest.execution.points) if self.manifest.execution else 0
        jobs = f"{points} points in " * bool(points) + f"{self.jobs} job{'s' * (self.jobs > 1)}"
        advice = "" if self.recommendation is None else f"\n{self.recommendation}"
        if self.most_shots is not None:
            advice = f"\nThis is the pilot. A state with nothing to exploit would need about {self.most_shots:,} shots."
        return f"{self.backend.name}: {jobs}, {self.executions:,} executions{cost}{where}{advice}"


def require_priced(
    backend: Backend, prices: Sequence[Price], seconds: float | None, money: float | None
) -> None:
    """Refuse a budget that nothing could enforce."""
    if backend.free:
        return
    if seconds is not None and any(price.qpu_seconds is None for price in prices):
        raise InputError(
            f"{backend.name} gives no estimate of its QPU time, so the budget max_qpu_seconds cannot be priced. "
            "Give its prices (price_per_shot, price_per_circuit, price_per_job) and a budget as max_cost."
        )
    if money is not None and any(price.cost is None for price in prices):
        other = " Or limit its time, with max_qpu_seconds." * (prices[0].qpu_seconds is not None)
        raise InputError(
            f"{backend.name} declares no prices, so the budget max_cost cannot be priced. Give price_per_shot, "
            f"price_per_circuit or price_per_job.{other}"
        )
