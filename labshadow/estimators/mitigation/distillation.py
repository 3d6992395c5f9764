"""Shadow distillation: expectation values in a purified state, from the shots already taken."""

import math
from collections.abc import Iterable
from functools import partial
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from labshadow import limits
from labshadow._arrays import Complexes, Floats, Ints, as_count
from labshadow.algebra.observables import Observables, parse_observables
from labshadow.algebra.paulis import from_pauli_vector, to_pauli_vector
from labshadow.data.dataset import Dataset
from labshadow.errors import UnanswerableError
from labshadow.estimators.batches import batch_labels
from labshadow.estimators.drift import drift_notes
from labshadow.estimators.estimate import MITIGATED, Estimate
from labshadow.estimators.nonlinear.moments import ordered_products
from labshadow.estimators.nonlinear.polynomials import PolynomialModel
from labshadow.estimators.nonlinear.u_statistics import u_variances
from labshadow.estimators.propagation.shifts import Shifts
from labshadow.estimators.rare_settings import subsystem_hits
from labshadow.estimators.series import over_points
from labshadow.estimators.snapshots.pauli_vectors import batch_states, most_batches, subsystem
from labshadow.estimators.stacking import stacked
from labshadow.estimators.uncertainty import DataOrSeries, as_dataset, calibration_shifts

_MOST_BATCHES = 40
_COMFORTABLE_WORK = 5e9
#: A ratio is about normal if its denominator is this many error bars above 0.
_SURE_DENOMINATOR = 4
_NOTE = (
    "This value is mitigated by distillation. Its error bar omits the bias that remains: coherent errors, and what "
    "is left of the others."
)


@over_points("data")
def distilled(
    data: DataOrSeries, observables: Any, copies: int = 2, *, qubits: Iterable[int] | None = None
) -> Estimate:
    """tr(O rho**m) / tr(rho**m) for m `copies`: the value in a state whose incoherent errors are suppressed.

    Both traces are averaged over products of distinct batches of the whole register (Seif, Cian, Zhou, Chen and
    Jiang, PRX Quantum 4, 010303). That needs no new circuits, but shots that grow exponentially with the qubits.
    The register must hold every qubit that the state is entangled with. Observables and `qubits` are as in
    `expectation`.

    >>> import labshadow as ls, stim
    >>> data = ls.run(stim.Circuit("X_ERROR(0.1) 0"), ls.AllBasesSchedule(1, 50_000), calibrate=False, seed=1)
    >>> round(ls.expectation(data, "Z0").value, 1), round(distilled(data, "Z0").value, 2)
    (0.8, 0.98)
    """
    given, copies = as_dataset(data), as_count(copies, "copies", least=2)
    n, units = given.num_qubits, given.by_unit()
    limits.check("The number of qubits to distil", n, "MAX_DISTILLED_QUBITS", "Use ls.extrapolate.")
    parsed, register = parse_observables(observables, n, qubits), subsystem(given, None)
    batches = _batches(most_batches(units, register, copies + 1, "Distillation"), copies, n)
    labels = batch_labels(units, batches, register)
    vectors = batch_states(units, register, labels, "a distillation")
    products = ordered_products(from_pauli_vector(vectors), copies)
    places = np.append(0, parsed.terms @ 4 ** np.arange(n))
    traces = np.array([to_pauli_vector(product)[places] for product in products]).T
    del products
    norms, norm = traces[0], traces[0].mean()
    norm_error = np.sqrt(u_variances(norms, batches, copies)[1])
    if not norm > 0:
        raise UnanswerableError(
            f"tr(rho^{copies}) came out as {norm:.2g}, so there is nothing to divide by. Take more shots."
        )
    numerators = parsed.coefficients @ traces[1:]
    values = numerators.mean(1) / norm
    gradients = [
        partial(_gradient, operator=_operator(parsed, row, values[row]) / norm, copies=copies)
        for row in range(len(parsed))
    ]
    calibration = _calibration_shifts(units, labels, vectors, gradients)
    estimates = []
    for row, name in enumerate(parsed.names):
        variance, jackknife = u_variances((numerators[row] - values[row] * norms) / norm, batches, copies)
        shifts = calibration.combined(np.eye(len(parsed))[[row]])
        model = PolynomialModel(
            [given], register, gradients[row], calibration=shifts, batching_loss=1 / (batches - 1)
        )
        dof = 1 / (1 / (batches - 1) + (1 - variance / jackknife if jackknife else 0) / 2)
        stderr, value = np.sqrt(variance + np.sum(shifts.variance())), values[row] + parsed.constants[row]
        estimates.append(
            Estimate(value, stderr, dof, f"{MITIGATED}, distilled", (name,), (_NOTE,), sources=model)
        )
    estimate = estimates[0] if parsed.single else stacked(estimates)
    if norm < _SURE_DENOMINATOR * norm_error or subsystem_hits(given, register) < 1:
        estimate = estimate.warned(
            f"Too few settings or shots for a reliable interval on a distillation of {n} qubits: tr(rho^{copies}) is "
            f"{norm:.2g} ± {norm_error:.1g}. Take more settings."
        )
    return estimate.warned(*drift_notes(given, register))


def _batches(most: int, copies: int, n: int) -> int:
    def products(batches: int) -> int:
        return sum(math.comb(batches, size) * size for size in range(2, copies + 1))

    affordable = [b for b in range(_MOST_BATCHES + 1) if products(b) * (8**n + 20_000) <= _COMFORTABLE_WORK]
    batches, fix = min(most, max(copies + 5, *affordable)), "Use fewer copies or qubits."
    limits.check(
        "The work for this distillation", 8.0 * products(batches) * (8**n + 20_000), "MAX_OPERATIONS", fix
    )
    memory = 24 * 4**n * math.comb(batches, min(copies, batches // 2))
    limits.check("The memory for this distillation", memory, "MAX_ARRAY_BYTES", fix)
    return batches


def _operator(observables: Observables, row: int, value: float) -> Any:
    """An observable less its value, as a sparse row of its Pauli coefficients."""
    own, n = observables.coefficients[[row]], observables.terms.shape[1]
    places = np.append(0, observables.terms[own.indices] @ 4 ** np.arange(n))
    return csr_array((np.append(-value, own.data), places, [0, len(places)]), (1, 4**n))


def _gradient(vectors: Floats, operator: Any, copies: int) -> Floats:
    """The derivatives of tr(operator rho**copies) by the Pauli vectors of rho."""
    states = from_pauli_vector(vectors)
    size = states.shape[-1]
    matrix: Complexes = size * from_pauli_vector(operator.toarray()[0])
    # The sum of rho**j O rho**(m - 1 - j), built up one power at a time.
    total, right = matrix + 0 * states, matrix + 0 * states
    for _ in range(copies - 1):
        right = right @ states
        total = states @ total + right
    return np.asarray(to_pauli_vector(total) / size)


def _calibration_shifts(units: Dataset, labels: Ints, vectors: Floats, gradients: list[Any]) -> Shifts:
    """To first order. Each half of the batches meets the gradient at the other's mean, so no noise meets itself."""
    if not any(each.counts or each.damping for each in units.calibrations):
        return Shifts()
    opposite = np.array([vectors[1::2].mean(0), vectors[::2].mean(0)])
    size = 16 * len(gradients) * vectors.shape[1]
    limits.check("The memory for these observables", size, "MAX_ARRAY_BYTES", "Ask for fewer at once.")
    slopes = np.array([gradient(opposite).ravel() for gradient in gradients]) / 2
    register = range(units.num_qubits)
    return calibration_shifts(
        units, None, lambda moved: slopes @ batch_states(moved, register, labels % 2, "").ravel()
    )
