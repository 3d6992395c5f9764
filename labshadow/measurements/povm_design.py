"""The qubit POVM with the smallest shadow norm for some observables."""

from typing import Any, Literal, overload

import numpy as np
from scipy.optimize import minimize
from scipy.special import logsumexp

from labshadow._arrays import Array, Floats, as_array, as_count
from labshadow._progress import track
from labshadow._seeds import resolve_seed
from labshadow.algebra.paulis import as_hermitian, from_pauli_vector, to_pauli_vector
from labshadow.errors import InputError
from labshadow.measurements.branches import bra_effects
from labshadow.measurements.povm import POVM

_SHARPNESS = (10, 100, 1000, 20_000)
_DIFFERENCE = 1e-7
_MOST_OUTCOMES = 32


@overload
def optimize_povm(
    matrices: Any,
    outcomes: int = 4,
    seed: int | None = None,
    *,
    restarts: int = 8,
    per_qubit: Literal[False] = False,
) -> POVM: ...
@overload
def optimize_povm(
    matrices: Any, outcomes: int = 4, seed: int | None = None, *, restarts: int = 8, per_qubit: Literal[True]
) -> list[POVM]: ...
def optimize_povm(
    matrices: Any, outcomes: int = 4, seed: int | None = None, *, restarts: int = 8, per_qubit: bool = False
) -> POVM | list[POVM]:
    """Minimise the largest `shadow_norm_squared` of some observables (Nguyen et al., PRL 129, 220502, Eq. 7).

    The paper anneals. This descends a smoothed maximum over rank-one POVMs from several random starts. The
    bound is minimised for least-squares and canonical duals at once, so it holds for `ls.expectation`.

    Args:
        matrices: (observables, 2, 2), or (observables, qubits, 2, 2) for products of one factor per qubit.
        per_qubit: For products, return one POVM per qubit, not one for all. `POVMSchedule` takes either.

    >>> from labshadow.measurements.norms import shadow_norm_squared
    >>> projectors = 2 * POVM.tetrahedron().effects
    >>> best = optimize_povm(projectors, seed=1, restarts=2)
    >>> round(max(shadow_norm_squared(best, each) for each in projectors), 2)
    1.0
    """
    factors = _as_factors(matrices)
    if not 4 <= as_count(outcomes, "outcomes") <= _MOST_OUTCOMES:
        raise InputError(
            f"outcomes must be 4 to {_MOST_OUTCOMES}: a qubit POVM with fewer is not informationally complete."
        )
    rng = np.random.default_rng(resolve_seed(seed))
    nothing = np.zeros((2, len(factors)))
    starts = track(range(as_count(restarts, "restarts")), "Optimising the POVM", restarts)
    # Most starts are told apart at low sharpness; only the best is polished.
    rough = [_descend(rng.normal(size=4 * outcomes), factors, nothing, _SHARPNESS[:2]) for _ in starts]
    shared = _descend(min(rough, key=lambda each: each[0])[1], factors, nothing, _SHARPNESS[2:])[1]
    if not per_qubit:
        return _as_povm(shared)
    own = [shared] * factors.shape[1]
    logs = [_log_norms(shared[None], factors[:, [qubit]], 0)[0] for qubit in range(len(own))]
    for sharpness in _SHARPNESS:
        for qubit in range(len(own)):
            others = np.sum(logs, axis=0) - logs[qubit]
            own[qubit] = _descend(own[qubit], factors[:, [qubit]], others, (sharpness,))[1]
            logs[qubit] = _log_norms(own[qubit][None], factors[:, [qubit]], 0)[0]
    better = np.sum(logs, axis=0).max() < _log_norms(shared[None], factors, 0).max()
    return [_as_povm(parameters if better else shared) for parameters in own]


def _as_factors(matrices: Any) -> Floats:
    """(observables, qubits, 4) Pauli coefficients."""
    array = as_array(matrices, "matrices", complex)
    array = array[None, None] if array.ndim == 2 else array[:, None] if array.ndim == 3 else array
    if array.ndim != 4 or array.shape[2:] != (2, 2) or not array.size:
        raise InputError(
            "matrices must be 2 × 2 observables, or for products one list of 2 × 2 factors per observable; "
            f"not shape {np.shape(matrices)}."
        )
    for matrix in array.reshape(-1, 2, 2):
        if not as_hermitian(matrix, "An observable").any():
            raise InputError("An observable is zero. Leave it out.")
    return to_pauli_vector(array) / 2


def _effects(parameters: Array) -> Floats:
    """(..., outcomes, 4): any bras give a POVM once they are made an isometry."""
    bras = np.ascontiguousarray(parameters).view(complex).reshape(*parameters.shape[:-1], -1, 2)
    left, _, right = np.linalg.svd(bras, full_matrices=False)
    return bra_effects(left @ right)


def _as_povm(parameters: Floats) -> POVM:
    return POVM(from_pauli_vector(2 * _effects(parameters)))


def _log_norms(parameters: Array, factors: Floats, softness: float) -> Floats:
    """(candidates, 2, observables): log squared norms with least-squares and with canonical duals."""
    effects = _effects(parameters)[:, None]
    scaled = np.concatenate([effects, effects / effects[..., :1]], axis=1)
    duals = scaled @ np.linalg.inv(scaled.swapaxes(2, 3) @ effects + 1e-12 * np.eye(4))
    moments = effects.swapaxes(2, 3) @ (duals @ factors.reshape(-1, 4).T) ** 2
    scalar = moments[:, :, 0]
    largest = scalar + np.sqrt((moments[:, :, 1:] ** 2).sum(2) + (softness * scalar) ** 2)
    return np.asarray(np.log(largest).reshape(len(parameters), 2, *factors.shape[:2]).sum(3))


def _descend(
    start: Floats, factors: Floats, offsets: Floats, sharpnesses: tuple[int, ...]
) -> tuple[float, Floats]:
    steps = _DIFFERENCE * np.eye(len(start) + 1, len(start), -1)

    def cost_and_gradient(parameters: Floats, sharpness: float) -> tuple[float, Floats]:
        logs = _log_norms(parameters + steps, factors, 1 / sharpness) + offsets
        costs = logsumexp(sharpness * logs, axis=(1, 2)) / sharpness
        return costs[0], (costs[1:] - costs[0]) / _DIFFERENCE

    for sharpness in sharpnesses:
        start = minimize(
            cost_and_gradient, start, (sharpness,), "BFGS", True, options={"maxiter": 150, "gtol": 1e-4}
        ).x
    return float((_log_norms(start[None], factors, 0) + offsets).max()), start
