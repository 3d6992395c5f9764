"""Reduced density matrices."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np

from labshadow import limits
from labshadow._arrays import Array, Complexes, Floats, Ints
from labshadow._memo import remembering
from labshadow._progress import track
from labshadow.algebra.paulis import from_pauli_vector, to_pauli_vector
from labshadow.data.dataset import Dataset
from labshadow.estimators.batches import batch_labels
from labshadow.estimators.combining import Subsystems, answer_or_nan, listed_subsystems
from labshadow.estimators.drift import drift_check
from labshadow.estimators.estimate import Estimate
from labshadow.estimators.propagation.models import Batches, ErrorModel, Fluctuations
from labshadow.estimators.propagation.shifts import Shifts
from labshadow.estimators.rare_settings import subsystem_hits
from labshadow.estimators.series import over_points
from labshadow.estimators.snapshots.pauli_vectors import (
    batch_totals,
    require_hits,
    subsystem,
    unit_deviations,
)
from labshadow.estimators.stacking import stacked
from labshadow.estimators.uncertainty import (
    FEW_HITS,
    DataOrSeries,
    as_dataset,
    calibration_shifts,
    calibration_variance,
)

_BATCHES = 64


@over_points("data")
@remembering()
def density_matrix(data: DataOrSeries, qubits: Subsystems = None, *, physical: bool = False) -> Any:
    """The state of some qubits: the mean snapshot, with `qubits[0]` as the lowest bit.

    That mean is unbiased but can have negative eigenvalues. `physical` gives the nearest true state instead
    (Smolin, Gambetta and Smith, PRL 108, 070502), which is biased, and never further from the truth in
    Frobenius norm. `stderr` is complex, for the real and imaginary parts, and describes the unbiased mean.

    The result is an `Estimate`. A list of subsystems gives one of shape (subsystems, 2**k, 2**k), or a list of
    estimates if their sizes differ.

    >>> data = Dataset.from_counts({"X": {"0": 50, "1": 50}, "Y": {"0": 50, "1": 50}, "Z": {"0": 100}})
    >>> density_matrix(data).value.real
    array([[1., 0.],
           [0., 0.]])
    """
    data = as_dataset(data)
    subsystems, single = listed_subsystems(qubits, data.num_qubits)
    drift = drift_check(data, subsystems)

    def answer(chosen: Sequence[int]) -> Estimate:
        return mean_snapshot(data, chosen, physical).announced(single=False).warned(*drift(chosen))

    if single:
        return answer(subsystems[0])
    states = []
    for chosen in track(subsystems, "Density matrices", len(subsystems)):
        size = 2 ** len(chosen) if len(chosen) <= limits.MAX_MATRIX_QUBITS else 1
        blank = np.full((size, size), complex(np.nan, np.nan))
        estimator = partial(answer, chosen)
        states.append(
            answer_or_nan(
                estimator, f"state of {list(chosen)} ", "projected" if physical else "shadow", blank
            )
        )
    return stacked(states) if len(set(map(len, subsystems))) == 1 else states


def mean_snapshot(data: Dataset, qubits: Sequence[int], physical: bool = False) -> Estimate:
    """One subsystem's state. Its caveats are in `notes`, and not yet issued."""
    chosen = subsystem(data, qubits)
    model, data = DensityMatrixModel(data, chosen), data.by_unit()
    limits.check(
        "The density matrix's number of qubits", len(chosen), "MAX_MATRIX_QUBITS", "Choose fewer qubits."
    )
    batches = min(_BATCHES, data.num_settings)
    mean, residuals = _mean_and_residuals(data, chosen, batch_labels(data, batches, chosen))
    matrices = from_pauli_vector(np.vstack([mean, residuals]))
    matrix, parts = matrices[0], np.ascontiguousarray(matrices[1:, ..., None]).view(float)
    variance = (parts**2).sum(0) if batches > 1 else np.full(parts.shape[1:], np.inf)
    if data.calibrations:
        variance += np.transpose(
            calibration_variance(data, chosen, model.elements) + np.zeros((2, 1, 1)), (1, 2, 0)
        )
    stderr = np.sqrt(variance).view(complex)[..., 0]
    name = f"state of {list(chosen)} "
    hits = data.num_shots / 3 ** len(chosen) if data.design == "fixed" else subsystem_hits(data, chosen)
    note = f"Too few settings for reliable error bars on the {name.strip()}. Take more, or fewer qubits."
    return Estimate(
        nearest_state(matrix) if physical else matrix,
        stderr,
        batches - 1,
        "projected" if physical else "shadow",
        (name,),
        (note,) * bool(hits < FEW_HITS),
        sources=model,
    )


@dataclass(eq=False)
class DensityMatrixModel(ErrorModel):
    """The error of the mean snapshot's elements."""

    data: Dataset
    qubits: Sequence[int]

    @property
    def datasets(self) -> Sequence[Dataset]:
        return (self.data,)

    def elements(self, units: Dataset) -> Floats:
        """The real and imaginary parts of the mean snapshot of `by_unit` data."""
        return _parts(_mean_and_residuals(units, self.qubits, None)[0])

    @cached_property
    def _shifts(self) -> Shifts:
        return calibration_shifts(self.data.by_unit(), self.qubits, self.elements)

    def calibration_shifts(self) -> Shifts:
        return self._shifts

    def fluctuations(self, weights: Any, batches: Batches) -> Fluctuations:
        units, size = self.data.by_unit(), 2 ** len(self.qubits)
        (totals,), (hits,) = batch_totals(units, self.qubits)
        count = hits if units.design == "fixed" else units.num_settings
        scale, rows = np.sqrt(count / np.maximum(count - 1, 1)) / hits / size, []
        for row in range(weights.shape[0]):
            real, imaginary = weights[[row]].toarray().reshape(2, size, size)
            # The combination is tr(A rho) for this Hermitian A.
            operator = (real + real.T + 1j * (imaginary - imaginary.T)) / 2
            rows.append(unit_deviations(units, self.qubits, totals / hits, to_pauli_vector(operator) * scale))
        return Fluctuations([np.array(rows)])


def _parts(vectors: Floats) -> Floats:
    matrices = from_pauli_vector(vectors)
    return np.stack([matrices.real, matrices.imag])


def _mean_and_residuals(data: Dataset, qubits: Sequence[int], labels: Ints | None) -> tuple[Floats, Floats]:
    """The Pauli vector, and one residual per batch; their squares add up to its covariance."""
    totals, hits = batch_totals(data, qubits, labels)
    require_hits(shots := hits.sum(0), 1, qubits, "A density matrix")
    mean, used = totals.sum(0) / shots, (hits > 0).sum(0)
    residuals = (totals - hits * mean) * (np.sqrt(used / np.maximum(used - 1, 1)) / shots)
    if data.design == "fixed":  # a Pauli seen once could be anything from -1 to 1
        once = np.flatnonzero(shots == 1)
        residuals[hits[:, once].argmax(0), once] = 1
    return mean, residuals


def nearest_state(matrix: Array) -> Complexes:
    """The positive matrix of unit trace that is closest in Frobenius norm to a Hermitian one.

    >>> nearest_state(np.diag([1.2, -0.2])).round(9) + 0
    array([[1., 0.],
           [0., 0.]])
    """
    values, vectors = np.linalg.eigh(matrix)
    shift = ((np.cumsum(values[::-1]) - 1) / np.arange(1, len(values) + 1)).max()
    return np.asarray(vectors * (values - shift).clip(0) @ vectors.conj().T)
