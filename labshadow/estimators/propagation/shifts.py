"""Errors with named causes, such as the parameters of a calibration. Equal causes are the same error."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy.sparse import csr_array, hstack

from labshadow._arrays import Floats, Words
from labshadow._progress import track
from labshadow.calibration.readout import STEP
from labshadow.data.dataset import Dataset
from labshadow.data.effects import block_bits, readout_blocks


@dataclass(frozen=True, eq=False)
class Shifts:
    """`matrix[value, c]` is how far a value moves when `causes[c]` is off by one standard error.

    Causes are distinct hashes, and independent of each other. `Shifts()` has none, for any number of values.
    """

    matrix: Any = None  # scipy.sparse.csr_array
    causes: Words = field(default_factory=lambda: np.zeros(0, np.uint64))

    @classmethod
    def of(cls, matrix: Any, causes: Any) -> "Shifts":
        """From columns whose causes may repeat."""
        distinct, places = np.unique(np.asarray(causes, np.uint64), return_inverse=True)
        if not len(distinct):
            return cls()
        merging = csr_array((np.ones(len(places)), places, np.arange(len(places) + 1)))
        return cls(csr_array(matrix) @ merging, distinct)

    @classmethod
    def from_changes(cls, changes: Any, causes: Sequence[int]) -> "Shifts":
        """From (causes, values) changes, each made by one of a calibration's `variations`."""
        return cls.of(csr_array(changes).T / STEP, causes) if len(causes) else cls()

    @classmethod
    def own(cls, errors: Floats, causes: Words) -> "Shifts":
        """Each value's own cause."""
        some = np.flatnonzero(errors)
        return cls.of(
            csr_array((errors[some], (some, np.arange(len(some)))), (len(errors), len(some))), causes[some]
        )

    @classmethod
    def total(cls, parts: Iterable["Shifts"]) -> "Shifts":
        """The shifts of a sum."""
        some = [part for part in parts if len(part.causes)]
        if len(some) < 2:
            return some[0] if some else cls()
        return cls.of(hstack([part.matrix for part in some]), np.concatenate([part.causes for part in some]))

    def __add__(self, other: "Shifts") -> "Shifts":
        if len(self.causes) and np.array_equal(self.causes, other.causes):
            return Shifts(self.matrix + other.matrix, self.causes)
        return Shifts.total([self, other])

    def combined(self, weights: Any) -> "Shifts":
        """The shifts of the combinations `weights @ values`."""
        return Shifts(csr_array(weights @ self.matrix), self.causes) if len(self.causes) else self

    def of_causes(self, causes: Any) -> "Shifts":
        """Those that some of the causes make."""
        kept = np.isin(self.causes, np.asarray(causes, np.uint64))
        return Shifts(self.matrix[:, kept], self.causes[kept]) if kept.any() else Shifts()

    def variance(self) -> Any:
        """Of each value."""
        return self.matrix.power(2).sum(axis=1) if len(self.causes) else 0.0

    def largest(self) -> Any:
        """The most that one cause does to each value."""
        return abs(self.matrix).max(axis=1).toarray().ravel() if len(self.causes) else 0.0

    def covariance(self) -> Any:
        """Between the values."""
        return (self.matrix @ self.matrix.T).toarray() if len(self.causes) else 0.0


def calibration_variance(
    data: Dataset, qubits: Iterable[int] | None, estimator: Callable[[Dataset], Any]
) -> Any:
    """The variance that the calibration's finite shots add to `estimator(data)`, by the delta method.

    The estimator is called again for each uncertain parameter of the qubits, so it should return a bare
    value or array. Exact and absent calibrations add nothing.
    """
    changes = _calibration_changes(data, qubits, estimator)
    return sum((sum(s**2 for s in shares.values()) * change**2 for shares, change in changes), 0.0) / STEP**2


def shifts_of(data: Dataset, qubits: Iterable[int] | None, estimator: Callable[[Dataset], Any]) -> Shifts:
    """`calibration_variance` parameter by parameter, for the flattened values. It also gives covariances."""
    found = [
        (cause, share * np.ravel(change))
        for shares, change in _calibration_changes(data, qubits, estimator)
        for cause, share in shares.items()
    ]
    return Shifts.from_changes(np.array([each[1] for each in found]), [each[0] for each in found])


def _calibration_changes(
    data: Dataset, qubits: Iterable[int] | None, estimator: Callable[[Dataset], Any]
) -> Iterator[tuple[dict[int, float], Any]]:
    """For each small step of the calibrations: each cause's share in it, and the change in the estimator."""
    if data.epochs is None:
        return
    # Cliffords spread a subsystem's Paulis over the readout of other qubits.
    if data.settings.cliffords is not None:
        qubits = None
    bits = [bit for block in readout_blocks(data, qubits) for bit in block_bits(data, block)]
    kept = data.calibrations
    steps = [list(calibration.variations(bits)) for calibration in kept]
    if not any(steps):
        return
    moves: list[tuple[dict[int, float], list[Any]]] = []
    if data.design == "random" and _alike(data):
        # Every job measures the same quantity, so one pass moves all, and each has its share of the shots.
        shares = np.bincount(data.epochs, data.shots_per_setting, len(kept)) / data.num_shots
        for together in zip(*steps, strict=True):
            causes: dict[int, float] = {}
            for (cause, _), share in zip(together, shares, strict=True):
                causes[cause] = causes.get(cause, 0) + float(share)
            moves.append((causes, [moved for _, moved in together]))
    else:
        for job, own in enumerate(steps):
            moves += [({cause: 1.0}, [*kept[:job], moved, *kept[job + 1 :]]) for cause, moved in own]
    centre = estimator(data)
    for causes, calibrations in track(moves, "Calibration error", len(moves)):
        yield causes, estimator(data.recalibrated(calibrations)) - centre


def _alike(data: Dataset) -> bool:
    """Whether all calibrations have the same model and nearly the same number of shots."""
    shots = [each.counts[0].sum() if each.counts else 0 for each in data.calibrations]
    models = {(each.groups, each.damping is None, not each.preparation_stderr) for each in data.calibrations}
    return len(models) == 1 and max(shots) <= 1.25 * min(shots)
