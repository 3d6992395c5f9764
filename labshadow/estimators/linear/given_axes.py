"""Expectation values from axes that follow no known law, by least squares.

The parity of some qubits, read along the axes n_q, has the mean Σ_a c_a Π_q n_q[a_q], where c_a is the expectation
of the Pauli with the letters a. That is linear in c. So a sum of such Paulis has an unbiased estimate exactly if it
lies in the span of the settings' rows, and least squares gives it. Global rotations span the symmetric sums.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csr_array, eye_array

from labshadow import limits
from labshadow._arrays import Bits, Floats, Ints
from labshadow._progress import track
from labshadow._text import listing
from labshadow.algebra.observables import Observables
from labshadow.caveats import Caveat
from labshadow.data.dataset import Dataset
from labshadow.data.effects import shot_duals
from labshadow.estimators.assessing import assessed
from labshadow.estimators.estimate import Estimate
from labshadow.estimators.linear.finishing import few_hits_caveat
from labshadow.estimators.propagation.error_model import Batches, ErrorModel, Fluctuations
from labshadow.estimators.propagation.scatter import Unseen
from labshadow.estimators.propagation.shifts import Shifts, shifts_of
from labshadow.thresholds import FEW_HITS, ROUNDED_AXIS

_SIGNS = np.array([[[1.0], [-1.0]]])


class _Fit(NamedTuple):
    """The terms on one set of `qubits`, as some `rows` of the observables hold them.

    Attributes:
        weights: (rows, settings): the factor of each shot's parity.
        basis: (settings, rank): spans the means that a state can give, and is orthonormal over the shots.
        outside: The squared size of each row's part that no setting measured.
    """

    qubits: list[int]
    rows: Ints
    weights: Floats
    basis: Floats
    outside: Floats

    @property
    def leverage(self) -> Floats:
        """One shot's share in the fitted mean of its own setting."""
        return np.asarray(np.vecdot(self.basis, self.basis))

    def parities(self, data: Dataset) -> Floats:
        """Each shot's, corrected for readout."""
        return np.asarray(
            np.prod([each.values[0] for each in shot_duals(data, self.qubits, lambda _: _SIGNS)], 0)
        )

    def values(self, data: Dataset) -> Floats:
        """Its part in each row's value."""
        return np.asarray(self.weights @ np.add.reduceat(self.parities(data), data.offsets[:-1]))


def _fits(data: Dataset, terms: Bits, coefficients: Any) -> Iterator[_Fit]:
    local, used = data.settings.require_local(), np.unique(coefficients.indices)
    supports, owners = np.unique(terms[used] > 0, axis=0, return_inverse=True)
    roots, columns = np.sqrt(data.shots_per_setting)[:, None], coefficients.tocsc()
    for index, support in enumerate(track(supports, "Fitting", len(supports))):
        own, qubits = used[owners == index], np.flatnonzero(support).tolist()
        # Qubit by qubit, the settings and the terms are cut down to the span of the settings.
        measured, asked = np.ones((len(roots), 1)), np.ones((len(own), 1))
        for qubit in qubits:
            _check_size(measured, qubits)
            axes, letters = 2 * local.effects(qubit)[:, 0, 1:], np.eye(3)[terms[own, qubit] - 1]
            measured, asked = _extended(measured, axes), _extended(asked, letters)
            _, sizes, span = np.linalg.svd(np.linalg.qr(measured, "r"), full_matrices=False)
            span = span[sizes > ROUNDED_AXIS / 10 * len(roots) ** 0.5].T
            measured, asked = measured @ span, asked @ span
        rows = np.unique((part := columns[:, own]).indices)
        part = part.tocsr()[rows]
        orthonormal, triangle = np.linalg.qr(measured * roots)
        basis, wanted = orthonormal / roots, part @ asked
        outside = part.power(2).sum(1) - np.vecdot(wanted, wanted)
        yield _Fit(qubits, rows, np.linalg.solve(triangle.T, wanted.T).T @ basis.T, basis, outside.clip(0))


def _check_size(measured: Floats, qubits: list[int]) -> None:
    what, fix = f"the fit to the axes of qubits {qubits}", "Ask for lighter terms, or measure in Pauli bases."
    limits.check(
        f"The number of operations in {what}", 2000 * measured.size * measured.shape[1], "MAX_OPERATIONS", fix
    )
    limits.check(f"The size in bytes of {what}", 100 * measured.size, "MAX_ARRAY_BYTES", fix)


def _extended(rows: Floats, vectors: Floats) -> Floats:
    return np.asarray(rows[:, :, None] * vectors[:, None]).reshape(len(rows), -1)


@dataclass(eq=False)
class AxesModel(ErrorModel):
    """Each unit's residual about the fitted mean of its setting, scaled for its own share in that mean."""

    terms: Bits
    coefficients: Any

    def fluctuations(self, weights: Any, batches: Batches | None) -> Fluctuations:
        (data,) = self.data
        starts, shots = data.offsets[:-1], data.shots_per_setting
        owners = np.arange(len(shots)) if data.has_drawn_settings else np.repeat(np.arange(len(shots)), shots)
        sizes, units = _unit_sizes(data), np.zeros((weights.shape[0], len(owners)))
        for fit in _fits(data, self.terms, csr_array(weights @ self.coefficients)):
            totals = np.add.reduceat(parities := fit.parities(data), starts)
            expected = sizes * (fit.basis @ (fit.basis.T @ totals))
            residuals = (totals if data.has_drawn_settings else parities) - expected[owners]
            scales = (1 - sizes * fit.leverage).clip(ROUNDED_AXIS) ** -0.5
            units[fit.rows] += (fit.weights * scales)[:, owners] * residuals
        return Fluctuations([units])


def _unit_sizes(data: Dataset) -> Any:
    return data.shots_per_setting if data.has_drawn_settings else 1


def mean_on_axes(data: Dataset, observables: Observables) -> Estimate:
    """Given the axes, only the shots are random. An observable that they do not determine has no answer."""
    data = data if data.shares_twirls else data.as_fixed()
    count, shots, shifts = len(observables), data.shots_per_setting, list[Shifts]()
    value, outside, floor, lone, squares, fourths, levered = np.zeros((7, count))
    for fit in _fits(data, observables.terms, observables.coefficients):
        rows, shares = fit.rows, fit.weights**2 * shots
        value[rows] += fit.values(data)
        outside[rows] += fit.outside
        floor[rows] = np.maximum(floor[rows], 2 * np.abs(fit.weights).max(1))
        # A unit that alone fixes its setting's mean shows no scatter.
        lone[rows] += shares @ (_unit_sizes(data) * fit.leverage > 1 - ROUNDED_AXIS)
        squares[rows] += shares.sum(1)
        fourths[rows] += np.sqrt((shares**2 * _unit_sizes(data) / shots).sum(1))
        levered[rows] += shares @ (shots * fit.leverage)
        moved = shifts_of(data, fit.qubits, partial(_Fit.values, fit))
        shifts.append(moved.combined(eye_array(count, format="csr")[:, rows]))
    undetermined = outside > ROUNDED_AXIS**2 * observables.coefficients.power(2).sum(1)
    model = AxesModel(
        [data],
        observables.terms,
        observables.coefficients,
        size=count,
        shifts=Shifts.total(shifts),
        unseen=Unseen(floor, np.sqrt(lone), np.sqrt(outside)),
        leverage=np.round(levered / squares.clip(1e-300), 9),
    )
    value = np.where(undetermined, np.nan, value + observables.constants)
    names, few = np.array(observables.names, object), ~undetermined & (squares**2 < FEW_HITS * fourths**2)
    notes = []
    if undetermined.any():
        text = (
            f"The axes that were measured do not determine {listing(names[undetermined])}. Add settings with other "
            "axes. Where qubits share their rotations, ask for sums that are symmetric in their letters, such as "
            "X0 Y1 + Y0 X1."
        )
        notes.append(Caveat("no-answer", text))
    if few.any():
        notes.append(few_hits_caveat(names[few]))
    return assessed(value, model, "least_squares", observables.names).noting(*notes)
