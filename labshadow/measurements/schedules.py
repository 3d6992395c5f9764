"""What all schedules share. Each kind of schedule is in the module of its ensemble."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np

from labshadow import limits
from labshadow._arrays import Floats, as_count, as_qubits
from labshadow._seeds import child_seed, resolve_seed
from labshadow.algebra.observables import Observables
from labshadow.errors import InputError
from labshadow.measurements.ensembles.base import Settings

#: One qubit's effects and duals, as Pauli vectors.
Frame = tuple[Floats, Floats]


class Schedule(ABC):
    """`settings` measurement settings on `num_qubits` qubits, each repeated for `shots` shots.

    Args:
        seed: Fixes the settings. Without it, the run's seed does.
        qubits: The circuit's qubits to measure, if not all. Qubit i of the data is `qubits[i]`.
        twirl: Invert a random, recorded half of the bits before they are read.
    """

    name: ClassVar[str]
    design: str = "random"

    def __init__(
        self,
        num_qubits: int,
        settings: int = 1000,
        shots: int = 1,
        seed: int | None = None,
        *,
        qubits: Sequence[int] | None = None,
        twirl: bool = False,
    ) -> None:
        self.num_qubits = as_count(num_qubits, "num_qubits")
        self.settings = as_count(settings, "settings")
        self.shots = as_count(shots, "shots")
        self.seed = None if seed is None else resolve_seed(seed)
        self.qubits = None if qubits is None else as_qubits(qubits, limits.MAX_QUBITS)
        self.twirl = bool(twirl)
        limits.check("num_qubits", self.num_qubits, "MAX_QUBITS", "Measure a subset.")
        size = self.settings * self.shots * self.num_qubits
        limits.check(
            "settings × shots × qubits", size, "MAX_ARRAY_BYTES", "Split the work into several runs."
        )
        if self.qubits is not None and len(self.qubits) != self.num_qubits:
            raise InputError(f"qubits names {len(self.qubits)} qubits, but num_qubits is {self.num_qubits}.")

    @abstractmethod
    def _draw(self, rng: np.random.Generator) -> Settings: ...

    def draw(self, seed: int | None = None) -> Settings:
        """The settings. The schedule's own seed, if it has one, wins over this one."""
        rng = np.random.default_rng(child_seed(resolve_seed(seed if self.seed is None else self.seed), 0))
        settings = self._draw(rng)
        if self.twirl:
            flips = rng.integers(2, size=(len(settings), settings.width), dtype=np.uint8)
            return replace(settings, flips=flips)
        return settings

    def frames(self) -> list[Frame] | None:
        """Each qubit's effects and duals over all its random choices, if the qubits choose independently."""
        return None

    def norm_bounds(self, observables: Observables) -> Floats:
        """For a schedule without `frames`, a bound on each observable's squared shadow norm."""
        raise InputError(
            "Shots are planned for random schedules, such as a PauliSchedule or a CliffordSchedule."
        )

    def describe(self) -> dict[str, Any]:
        """What a run's manifest records about the schedule."""
        fields = ("name", "design", "num_qubits", "settings", "shots", "seed", "qubits", "twirl")
        return {field: getattr(self, field) for field in fields}

    def __repr__(self) -> str:
        return f"<{type(self).__name__}: {self.num_qubits} qubits, {self.settings} settings × {self.shots} shots>"
