"""Reduced density matrices."""

from collections.abc import Sequence

import numpy as np

from labshadow import limits
from labshadow._arrays import Array, Complexes, Floats, Ints
from labshadow.algebra.paulis import from_pauli_vector
from labshadow.data.dataset import Dataset
from labshadow.estimators.batches import batch_labels
from labshadow.estimators.estimate import Estimate
from labshadow.estimators.snapshots.pauli_vectors import batch_totals, require_hits, subsystem
from labshadow.estimators.uncertainty import FEW_HITS, calibration_variance

_BATCHES = 64


def density_matrix(data: Dataset, qubits: Sequence[int] | None = None, *, physical: bool = False) -> Estimate:
    """The state of some qubits: the mean snapshot, with `qubits[0]` as the lowest bit.

    That mean is unbiased but can have negative eigenvalues. `physical` gives the nearest true state instead
    (Smolin, Gambetta and Smith, PRL 108, 070502), which is biased, and never further from the truth in
    Frobenius norm. `stderr` is complex, for the real and imaginary parts, and describes the unbiased mean.

    >>> data = Dataset.from_counts({"X": {"0": 50, "1": 50}, "Y": {"0": 50, "1": 50}, "Z": {"0": 100}})
    >>> density_matrix(data).value.real
    array([[1., 0.],
           [0., 0.]])
    """
    chosen, data = subsystem(data, qubits), data.by_unit()
    limits.check(
        "The density matrix's number of qubits", len(chosen), "MAX_MATRIX_QUBITS", "Choose fewer qubits."
    )
    batches = min(_BATCHES, data.num_settings)
    mean, residuals = _mean_and_residuals(data, chosen, batch_labels(data, batches, chosen))
    variance = (
        (_parts(residuals) ** 2).sum(1) if batches > 1 else np.full((2, *[2 ** len(chosen)] * 2), np.inf)
    )
    variance += calibration_variance(
        data, chosen, lambda moved: _parts(_mean_and_residuals(moved, chosen, None)[0])
    )
    matrix, stderr = (
        from_pauli_vector(mean),
        np.sqrt(np.moveaxis(variance, 0, -1)).copy().view(complex)[..., 0],
    )
    name = f"state of {list(chosen)} "
    estimate = Estimate(
        nearest_state(matrix) if physical else matrix,
        stderr,
        batches - 1,
        "projected" if physical else "shadow",
        (name,),
    )
    if data.num_settings < FEW_HITS * 3 ** len(chosen):
        return estimate.warned(
            f"Too few settings for reliable error bars on the {name.strip()}. Take more, or fewer qubits."
        )
    return estimate


def _parts(vectors: Floats) -> Floats:
    matrices = from_pauli_vector(vectors)
    return np.stack([matrices.real, matrices.imag])


def _mean_and_residuals(data: Dataset, qubits: Sequence[int], labels: Ints | None) -> tuple[Floats, Floats]:
    """The Pauli vector, and one residual per batch; their squares add up to its covariance."""
    totals, hits = batch_totals(data, qubits, labels)
    require_hits(hits.sum(0), 1, qubits, "A density matrix")
    mean, used = totals.sum(0) / hits.sum(0), (hits > 0).sum(0)
    residuals = (totals - hits * mean) / hits.sum(0) * np.sqrt(used / np.maximum(used - 1, 1))
    if data.design == "fixed":  # a Pauli seen once could be anything from -1 to 1
        once = np.flatnonzero(hits.sum(0) == 1)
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
