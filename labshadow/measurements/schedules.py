"""Schedules: how many settings to measure, and how to choose them."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np

from labshadow import limits
from labshadow._arrays import Floats, Ints, as_choice, as_count, as_qubits
from labshadow._seeds import child_seed, resolve_seed
from labshadow.errors import InputError
from labshadow.measurements.branches import realize, with_ancilla
from labshadow.measurements.ensembles.clifford import CliffordSettings
from labshadow.measurements.povm import POVM
from labshadow.measurements.settings import (
    PauliSettings,
    POVMSettings,
    Settings,
    UnitarySettings,
    as_bases,
    as_probabilities,
)


class Schedule(ABC):
    """`settings` measurement settings on `num_qubits` qubits, each repeated for `shots` shots.

    Args:
        seed: Fixes the settings. Without it, the run's seed does.
        qubits: The circuit's qubits to measure, if not all. Qubit i of the data is `qubits[i]`.
        twirl: Invert a random, recorded half of the bits before they are read.
    """

    name: ClassVar[str]
    design: ClassVar[str] = "random"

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
            return replace(
                settings, flips=rng.integers(2, size=(len(settings), settings.width), dtype=np.uint8)
            )
        return settings

    def describe(self) -> dict[str, Any]:
        """What a run's manifest records about the schedule."""
        fields = ("name", "design", "num_qubits", "settings", "shots", "seed", "qubits", "twirl")
        return {field: getattr(self, field) for field in fields}

    def __repr__(self) -> str:
        return f"<{type(self).__name__}: {self.num_qubits} qubits, {self.settings} settings × {self.shots} shots>"


def _pick(probabilities: Floats, count: int, rng: np.random.Generator) -> Ints:
    return np.asarray(rng.choice(len(probabilities), count, p=probabilities))


class PauliSchedule(Schedule):
    """An independent random X, Y or Z on each qubit: uniform, or biased by `probabilities`.

    `probabilities` is {"X": p, "Y": p, "Z": p}, each one number or one per qubit, or a dict per qubit.
    Other options are those of `Schedule`.

    >>> PauliSchedule(3, settings=5, seed=1).draw().bases.shape
    (5, 3)
    >>> int(PauliSchedule(2, probabilities={"Z": 1}).draw().bases.min())
    2
    """

    name = "pauli"

    def __init__(
        self,
        num_qubits: int,
        settings: int = 1000,
        shots: int = 1,
        seed: int | None = None,
        *,
        probabilities: Any = None,
        **options: Any,
    ) -> None:
        super().__init__(num_qubits, settings, shots, seed, **options)
        self.probabilities = as_probabilities(probabilities, self.num_qubits)

    def _draw(self, rng: np.random.Generator) -> PauliSettings:
        bases = np.empty((self.settings, self.num_qubits), np.uint8)
        for qubit, probabilities in enumerate(self.probabilities):
            bases[:, qubit] = _pick(probabilities, self.settings, rng)
        return PauliSettings(bases=bases, probabilities=self.probabilities)


class HaarSchedule(Schedule):
    """An independent Haar-random rotation on each qubit. Options are those of `Schedule`.

    >>> HaarSchedule(3, settings=5, seed=1).draw().unitaries.shape
    (5, 3, 2, 2)
    """

    name = "haar"

    def _draw(self, rng: np.random.Generator) -> UnitarySettings:
        size = 64 * self.settings * self.num_qubits
        limits.check("The size of these unitaries in bytes", size, "MAX_ARRAY_BYTES", "Use fewer settings.")
        points = rng.normal(size=(self.settings, self.num_qubits, 4))
        top = (points / np.linalg.norm(points, axis=2, keepdims=True)).view(complex)
        return UnitarySettings(unitaries=np.stack([top, top[..., ::-1].conj() * [-1, 1]], axis=2))


class CliffordSchedule(Schedule):
    """A uniformly random Clifford on the whole register.

    `synthesis` says how a Qiskit backend builds it: "shallow" measures the same basis with n² - 1
    two-qubit gates on a line, "full" applies the drawn Clifford, and "auto" is shallow on a device.
    Other options are those of `Schedule`.

    >>> len(CliffordSchedule(3, settings=5, seed=1).draw().tableau(0))
    3
    """

    name = "clifford"

    def __init__(
        self,
        num_qubits: int,
        settings: int = 1000,
        shots: int = 1,
        seed: int | None = None,
        *,
        synthesis: str = "auto",
        **options: Any,
    ) -> None:
        super().__init__(num_qubits, settings, shots, seed, **options)
        self.synthesis = as_choice(synthesis, "synthesis", ("auto", "shallow", "full"))

    def _draw(self, rng: np.random.Generator) -> CliffordSettings:
        return CliffordSettings.random(self.num_qubits, self.settings, rng)

    def describe(self) -> dict[str, Any]:
        return {**super().describe(), "synthesis": self.synthesis}


class POVMSchedule(Schedule):
    """A qubit POVM on each qubit: one for all, or a list with one per qubit.

    It runs as a random choice of axes where every POVM allows it, else with one ancilla per qubit.
    A plain dilation has a single setting, measured `settings * shots` times.
    Other options are those of `Schedule`.

    >>> POVMSchedule(POVM.cube(), 3).draw().width, POVMSchedule(POVM.tetrahedron(), 3).draw().width
    (3, 6)
    """

    name = "povm"

    def __init__(
        self,
        povm: POVM | Sequence[POVM],
        num_qubits: int,
        settings: int = 1000,
        shots: int = 1,
        seed: int | None = None,
        **options: Any,
    ) -> None:
        super().__init__(num_qubits, settings, shots, seed, **options)
        self.povms = tuple(povm) if isinstance(povm, Sequence) else (povm,) * self.num_qubits
        if len(self.povms) != self.num_qubits or not all(isinstance(each, POVM) for each in self.povms):
            raise InputError(f"povm must be one POVM, or a list of {self.num_qubits}: one per qubit.")
        realized = {id(each): realize(each) for each in self.povms}
        self.branches = tuple(realized[id(each)] for each in self.povms)
        if any(each.bras.shape[1] == 4 for each in self.branches):
            self.branches = tuple(map(with_ancilla, self.branches))

    def _draw(self, rng: np.random.Generator) -> POVMSettings:
        picks = [_pick(each.probabilities, self.settings, rng) for each in self.branches]
        return POVMSettings(picks=np.stack(picks, axis=1), branches=self.branches)


class BasisSchedule(Schedule):
    """A fixed list of Pauli bases: (settings, qubits) digits or letters, with qubit 0 first.

    Other options are those of `Schedule`.

    >>> BasisSchedule(["XZ", "ZZ"], shots=100).draw().bases.tolist()
    [[0, 2], [2, 2]]
    """

    name = "bases"
    design = "fixed"

    def __init__(self, bases: Any, shots: int = 1, seed: int | None = None, **options: Any) -> None:
        self.bases = as_bases(bases)
        super().__init__(self.bases.shape[1], len(self.bases), shots, seed, **options)

    def _draw(self, rng: np.random.Generator) -> PauliSettings:
        return PauliSettings.from_bases(self.bases)


class AllBasesSchedule(BasisSchedule):
    """Each of the 3**n Pauli bases once. Other options are those of `Schedule`.

    >>> AllBasesSchedule(3, shots=100).settings
    27
    """

    name = "all_bases"

    def __init__(self, num_qubits: int, shots: int = 1000, seed: int | None = None, **options: Any) -> None:
        n = as_count(num_qubits, "num_qubits")
        limits.check("num_qubits for all 3**n bases", n, "MAX_PAULI_VECTOR_QUBITS", "Use PauliSchedule.")
        super().__init__(np.arange(3**n)[:, None] // 3 ** np.arange(n) % 3, shots, seed, **options)


class GHZFidelitySchedule(Schedule):
    """The schedule for fidelity to (|0…0> + |1…1>)/√2 of Cha, Kim and Lee, Algorithm 2.

    A third of the settings are all Z; the rest are random X and Y with an even number of Y. The variance
    per shot is (1 + 2f)(1 - f)/2 for any register. Other questions treat its settings as fixed.
    Options are those of `Schedule`.

    >>> bases = GHZFidelitySchedule(4, settings=50, seed=1).draw().bases
    >>> int(((bases == 1).sum(1) % 2).max())
    0
    """

    name = "ghz"
    design = "fixed"

    def _draw(self, rng: np.random.Generator) -> PauliSettings:
        bases = rng.integers(2, size=(self.settings, self.num_qubits), dtype=np.uint8)
        bases[:, -1] = bases[:, :-1].sum(1) % 2
        bases[rng.random(self.settings) < 1 / 3] = 2
        return replace(PauliSettings.from_bases(bases), ghz=True)
