"""Schedules of Pauli bases."""

from dataclasses import replace
from typing import Any

import numpy as np

from labshadow import limits
from labshadow._arrays import as_count
from labshadow.measurements.ensembles.pauli import PAULI_OUTCOMES, PauliSettings, as_bases, as_probabilities
from labshadow.measurements.schedules import Frame, Schedule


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
            bases[:, qubit] = rng.choice(3, self.settings, p=probabilities)
        return PauliSettings(bases=bases, probabilities=self.probabilities)

    def frames(self) -> list[Frame]:
        outcomes = PAULI_OUTCOMES.reshape(6, 4)
        return [
            (outcomes * np.repeat(p, 2)[:, None] / 2, outcomes / [1, *np.where(p > 0, p, np.inf)])
            for p in self.probabilities
        ]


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
        return replace(PauliSettings.from_bases(self.bases), chosen=True)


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


def _as_string_register(num_qubits: int, least: int) -> int:
    """A neural state holds each basis string in one word, so shots on more qubits could not be used."""
    n = as_count(num_qubits, "num_qubits", least=least)
    limits.check("The number of qubits", n, "MAX_AMPLITUDE_QUBITS", "Measure a smaller register.")
    return n


class ComputationalSchedule(BasisSchedule):
    """Every qubit in Z: the shots that pre-train a neural state. Other options are those of `Schedule`.

    >>> ComputationalSchedule(3, shots=3000).draw().bases.tolist()
    [[2, 2, 2]]
    """

    def __init__(self, num_qubits: int, shots: int = 3000, seed: int | None = None, **options: Any) -> None:
        super().__init__(np.full((1, _as_string_register(num_qubits, 1)), 2), shots, seed, **options)


class NearlyDiagonalSchedule(BasisSchedule):
    """The 4n - 3 bases of NNQST: all Z, and XX, XY, YX and YY on each pair of neighbours with Z elsewhere.

    `shots` is per basis. Other options are those of `Schedule`.

    >>> NearlyDiagonalSchedule(6).settings
    21
    """

    def __init__(self, num_qubits: int, shots: int = 512, seed: int | None = None, **options: Any) -> None:
        n = _as_string_register(num_qubits, 2)
        bases = np.full((4 * n - 3, n), 2)
        for left in range(n - 1):
            bases[1 + 4 * left : 5 + 4 * left, left : left + 2] = [[0, 0], [0, 1], [1, 0], [1, 1]]
        super().__init__(bases, shots, seed, **options)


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
