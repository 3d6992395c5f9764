"""Errors with named causes, such as the parameters of a calibration. Equal causes are the same error."""

from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy.sparse import csr_array, hstack

from labshadow._arrays import Words
from labshadow._seeds import seed_of
from labshadow.calibration.readout import STEP, ReadoutCalibration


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
        """From (causes, values) changes, each made by one of `calibration_steps`."""
        return cls.of(csr_array(changes).T / STEP, causes) if len(causes) else cls()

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

    def variance(self) -> Any:
        """Of each value."""
        return self.matrix.power(2).sum(axis=1) if len(self.causes) else 0.0

    def covariance(self) -> Any:
        """Between the values."""
        return (self.matrix @ self.matrix.T).toarray() if len(self.causes) else 0.0


def calibration_steps(
    calibration: ReadoutCalibration, bits: Iterable[int]
) -> Iterator[tuple[int, ReadoutCalibration]]:
    """For each uncertain parameter that affects `bits`: its cause, and a copy with that parameter moved a little.

    A cause is a hash of the counts behind the parameter. It survives saving, and picking some physical qubits.
    """
    origin, counts, seen = calibration.origin, calibration.counts or (), Counter[bytes]()
    source = origin.model_dump_json(exclude={"physical_qubits"}).encode()
    if not origin.physical_qubits:
        source += b"".join(np.asarray(each, float).tobytes() for each in counts)
    for moved in calibration.variations(bits):
        if moved.damping is not calibration.damping and calibration.damping is not None:
            identity = calibration.damping.coefficients.tobytes()
        else:
            group = next(g for g, each in enumerate(moved.matrices) if each is not calibration.matrices[g])
            qubits = [origin.physical_qubits[b] if origin.physical_qubits else b for b in moved.groups[group]]
            identity = source + np.append(qubits, counts[group]).astype(float).tobytes()
        seen[identity] += 1
        yield seed_of(identity, str(seen[identity]).encode()), moved
