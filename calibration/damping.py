"""Robust shadows: how much the gates of a global Clifford damp each Pauli.

One factor for all Paulis (Chen, Yu, Zeng and Flammia, PRX Quantum 2, 030348) is exact only if noise
follows a uniform Clifford. In a real circuit, and more so in a shallow one, light Paulis meet fewer faults.
So readout is corrected for each measured Z string, a layer of random single-qubit Cliffords makes the rest
depend only on the Pauli's support S, and that dependence is fitted as

    damping(S) = exp(c_0 + c_1 / |S| + sum of g_q over q in S).

An ensemble may bring a model of its own. Its log damping is a sum of coefficients over *features*. A feature is
some groups of qubits, and counts where the support meets every one of them. In place of the support, an ensemble may
give how many gates the Pauli meets at each qubit, and a feature then counts so many times.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from pydantic import BaseModel, NonNegativeInt

from labshadow._arrays import Array, Floats, Ints
from labshadow.errors import InputError, UnanswerableError

_LEAST_DAMPING = 0.02


Features = tuple[tuple[tuple[int, ...], ...], ...]


def _features(supports: Array, own: Features | None) -> Floats:
    if own is None:
        return np.column_stack([np.ones(len(supports)), 1 / supports.sum(1), supports])
    met = {group: supports[:, list(group)].max(1) for feature in own for group in feature}
    columns = [np.min([met[group] for group in feature], axis=0) for feature in own]
    return np.column_stack(columns).astype(float)


class DampingRecord(BaseModel):
    """The fitted coefficients of a `CliffordDamping`, and their covariance."""

    coefficients: list[float]
    covariance: list[list[float]]
    model: str = "clifford"
    features: tuple[tuple[tuple[NonNegativeInt, ...], ...], ...] | None = None


@dataclass(frozen=True, eq=False)
class CliffordDamping:
    """The coefficients (c_0, c_1, g_0, g_1, ...) of the model above, with their covariance.

    >>> damping = CliffordDamping(np.array([-0.1, 0, -0.05, -0.05]), np.zeros((4, 4)))
    >>> damping.factors(np.array([[1, 0], [1, 1]])).round(2)
    array([0.86, 0.82])
    """

    coefficients: Floats
    covariance: Floats
    model: str = "clifford"
    features: Features | None = None

    def require_model(self, name: str) -> None:
        """Raise unless this damping was fitted to the gates of that ensemble."""
        if name != self.model:
            raise InputError(
                f"The calibration's gate damping is of {self.model} settings, and these are {name} settings. "
                "Calibrate with the schedule that took the data."
            )

    def factors(self, supports: Array) -> Floats:
        """The damping of Paulis with these (Paulis, qubits) supports."""
        return np.asarray(np.exp(_features(supports, self.features) @ self.coefficients))

    def variations(self, step: float) -> Iterator["CliffordDamping"]:
        """Copies moved by `step` standard errors along each independent direction."""
        variances, directions = np.linalg.eigh(self.covariance)
        root = directions * np.sqrt(variances.clip(0)) @ directions.T
        for direction in root:
            yield replace(self, coefficients=self.coefficients + step * direction)

    def to_record(self) -> DampingRecord:
        """The stored form."""
        return DampingRecord(
            coefficients=self.coefficients.tolist(),
            covariance=self.covariance.tolist(),
            model=self.model,
            features=self.features,
        )

    @classmethod
    def from_record(cls, record: DampingRecord, num_qubits: int) -> "CliffordDamping":
        """The inverse of `to_record`."""
        size = num_qubits + 2 if record.features is None else len(record.features)
        qubits = [qubit for feature in record.features or () for group in feature for qubit in group]
        sizes = {len(record.coefficients), len(record.covariance), *map(len, record.covariance)}
        if sizes != {size} or max(qubits, default=0) >= num_qubits:
            raise InputError(
                f"The calibration is damaged: its damping needs {size} coefficients on its qubits."
            )
        return cls(np.array(record.coefficients), np.array(record.covariance), record.model, record.features)

    @classmethod
    def fit(
        cls,
        supports: Array,
        values: Floats,
        settings: Ints,
        model: str = "clifford",
        own: Features | None = None,
    ) -> "CliffordDamping":
        """Fit to measured values of Z strings on |0…0>, which would all be 1 without noise.

        Values from one setting share their shots, so the covariance is the sandwich over `settings`.
        """
        from scipy.optimize import least_squares

        used, cluster = np.unique(settings, return_inverse=True)
        features = _features(supports, own)
        parameters = features.shape[1]
        if len(used) < 3 * parameters:
            raise UnanswerableError(
                f"Only {len(used)} calibration settings measured a Z string; {3 * parameters} are needed."
            )
        if values.mean() < max(_LEAST_DAMPING, 3 * values.std() / len(used) ** 0.5):
            raise UnanswerableError("The Cliffords' gate noise leaves no signal. Use fewer qubits or Paulis.")
        # Work in the span of the features: on one or two qubits they are not independent.
        _, singular, basis = np.linalg.svd(features, full_matrices=False)
        basis = basis[singular > 1e-9 * singular[0]].T
        design = features @ basis
        start = np.linalg.lstsq(design, np.full(len(values), np.log(values.mean())))[0]
        fitted = least_squares(
            lambda c: np.exp(design @ c) - values, start, lambda c: np.exp(design @ c)[:, None] * design
        )
        scores = np.zeros((len(used), design.shape[1]))
        np.add.at(scores, cluster, fitted.jac * fitted.fun[:, None])
        influence = scores @ np.linalg.pinv(fitted.jac.T @ fitted.jac) @ basis.T
        covariance = influence.T @ influence * len(used) / (len(used) - design.shape[1])
        return cls(basis @ fitted.x, covariance, model, own)
