"""What a vendor allows in a job, and what it charges for one."""

from collections.abc import Mapping, Sequence
from typing import Any

from pydantic import BaseModel, ConfigDict, NonNegativeFloat, PositiveInt

from labshadow._records import validated
from labshadow.errors import InputError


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
