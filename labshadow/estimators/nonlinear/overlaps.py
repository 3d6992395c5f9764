"""Comparing the states behind two datasets, such as one circuit on two devices."""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from labshadow._arrays import Floats, Ints, as_choice
from labshadow.data.dataset import Dataset
from labshadow.errors import InputError, UnanswerableError
from labshadow.estimators.batches import paired_labels
from labshadow.estimators.drift import drift_notes
from labshadow.estimators.estimate import Estimate
from labshadow.estimators.nonlinear.polynomials import PolynomialModel
from labshadow.estimators.nonlinear.u_statistics import u_variances
from labshadow.estimators.rare_settings import with_rare_settings
from labshadow.estimators.series import over_points
from labshadow.estimators.snapshots.pauli_vectors import batch_states, most_batches, subsystem
from labshadow.estimators.uncertainty import DataOrSeries, as_dataset, calibration_shifts

#: From the means of (overlap, first purity, second purity), a value and its gradient.
Formula = Callable[[Floats], tuple[float, Floats]]


@over_points("first", "second")
def overlap(first: DataOrSeries, second: DataOrSeries, qubits: Sequence[int] | None = None) -> Estimate:
    """An unbiased estimate of tr(rho sigma) on the same qubits of two datasets.

    It averages tr(rho_a sigma_b) over independent batches a and b (after Elben et al., PRL 124, 010504). The two
    may have different schedules, or share their random settings in any order; no setting then meets itself.

    >>> import labshadow as ls, stim
    >>> plus, zero = (ls.run(stim.Circuit(gate), ls.PauliSchedule(1, 5000), seed=1) for gate in ("H 0", "I 0"))
    >>> round(overlap(plus, zero).value, 1)
    0.5
    """
    return _compare(first, second, qubits, "overlap", lambda means: (means[0], np.array([1.0, 0, 0])))


@over_points("first", "second")
def cross_fidelity(
    first: DataOrSeries,
    second: DataOrSeries,
    qubits: Sequence[int] | None = None,
    *,
    normalization: str = "max",
) -> Estimate:
    """The `overlap` divided by the larger purity (Elben et al., PRL 124, 010504), or by their "geometric" mean.

    It is 1 only for equal states, mixed ones too. As a ratio it is unbiased only in the limit of many shots.

    >>> import labshadow as ls, stim
    >>> a, b = (ls.run(stim.Circuit("X_ERROR(0.5) 0"), ls.PauliSchedule(1, 5000), seed=seed) for seed in (1, 2))
    >>> round(cross_fidelity(a, b).value, 1)
    1.0
    """
    as_choice(normalization, "normalization", ("max", "geometric"))

    def formula(means: Floats) -> tuple[float, Floats]:
        if means[1:].min() <= 0:
            raise UnanswerableError(
                "A purity came out negative, so there is nothing to divide by. Take more shots."
            )
        powers = np.full(2, 0.5) if normalization == "geometric" else np.eye(2)[means[1:].argmax()]
        scale = float(np.prod(means[1:] ** powers))
        return means[0] / scale, np.array([1, *(-means[0] * powers / means[1:])]) / scale

    return _compare(first, second, qubits, "cross fidelity", formula)


def _compare(
    first: DataOrSeries, second: DataOrSeries, qubits: Sequence[int] | None, quantity: str, formula: Formula
) -> Estimate:
    first, second = as_dataset(first), as_dataset(second)
    if qubits is None and first.num_qubits != second.num_qubits:
        raise InputError(
            f"The datasets have {first.num_qubits} and {second.num_qubits} qubits. Name the qubits to compare."
        )
    chosen = subsystem(first, qubits)
    subsystem(second, chosen)
    pair = [first.by_unit(), second.by_unit()]
    name = f"{quantity} of {list(chosen)}"
    allowed = [most_batches(data, chosen, 2, f"The {quantity}") for data in pair]
    batches = min(*allowed, 64, max(8, 2**23 >> 2 * len(chosen)))

    mine, theirs, independent = paired_labels(pair[0], pair[1], batches, chosen)

    def states_of(data: Dataset, labels: Ints) -> Floats:
        return batch_states(data, chosen, labels, f"the {quantity}")

    def kernels(rho: Floats, sigma: Floats) -> Floats:
        cross = rho @ sigma.T
        rows, columns = np.triu_indices(batches, 1)
        return np.asarray(
            np.array([(cross + cross.T) / 2, rho @ rho.T, sigma @ sigma.T])[:, rows, columns]
            / 2 ** len(chosen)
        )

    rho, sigma = states_of(pair[0], mine), states_of(pair[1], theirs)
    values = kernels(rho, sigma)
    # Batches weigh as much as their shots. Else their sizes add noise that a purity of the same shots lacks.
    own_shots, other_shots = (
        np.bincount(labels, data.shots_per_setting).astype(float)[:, None]
        for labels, data in zip((mine, theirs), pair, strict=True)
    )
    totals, dimension = (rho * own_shots, sigma * other_shots), 2 ** len(chosen)
    means = kernels(*totals).sum(1) / kernels(own_shots, other_shots).sum(1) / dimension
    if independent:  # then batch a of one may also meet batch a of the other
        means[0] = totals[0].sum(0) @ totals[1].sum(0) / (first.num_shots * second.num_shots * dimension)
    value, gradient = formula(means)
    variance = u_variances(gradient @ values, batches, 2)[0]
    # Adding the shifts before squaring them allows for a calibration that both datasets share.
    calibration = calibration_shifts(
        pair[0], chosen, lambda moved: gradient @ kernels(states_of(moved, mine), sigma).mean(1)
    ) + calibration_shifts(
        pair[1], chosen, lambda moved: gradient @ kernels(rho, states_of(moved, theirs)).mean(1)
    )
    variance += np.sum(calibration.variance())
    hessian = np.array([[2 * gradient[1], gradient[0]], [gradient[0], 2 * gradient[2]]]) / 2 ** len(chosen)
    loss = 0 if independent and not gradient[1:].any() else 1 / (batches - 1)
    model = PolynomialModel(
        [first, second], chosen, partial(np.matmul, hessian), calibration=calibration, batching_loss=loss
    )
    estimate = Estimate(value, np.sqrt(variance), batches - 1, "batch_shadows", (name,), sources=model)
    if not variance < 0.25:
        estimate = estimate.warned(f"Too few shots for a reliable interval on the {name}. Take more.")
    bounds = None if gradient[1:].any() else (0.0, 1.0)
    estimate = with_rare_settings(estimate, [first, second], chosen, 2, bounds)
    return estimate.warned(*dict.fromkeys(drift_notes(first, chosen) + drift_notes(second, chosen)))
