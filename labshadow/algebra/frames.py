"""Dual frames of a POVM in any dimension (Nguyen, Bönsel, Steinberg and Gühne, PRL 129, 220502)."""

import numpy as np

from labshadow._arrays import Array, Complexes, as_choice
from labshadow.errors import InputError

DUAL_KINDS = ("least_squares", "canonical")


def weighted_duals(effects: Array, weights: Array) -> Array:
    """Duals d with sum_k outer(d[k], conj(e[k])) = 1 and the least sum_k weights[k] |d[k]|^2.

    Rows of `effects` are operators in any basis. With outcome probabilities as the weights, these
    duals have the least variance for every observable on that state. A zero weight drops its outcome,
    and a basis element that no effect holds is 0 in every dual.
    """
    scaled = effects / np.where(weights > 0, weights, np.inf)[:, None]
    frame = scaled.T @ effects.conj() + np.diag(~effects.any(axis=0))
    return np.asarray(np.linalg.solve(frame, scaled.T).T)


def span_dimension(effects: Complexes) -> int:
    """The dimension of the operator space that the effects span."""
    return int(np.linalg.matrix_rank(effects.reshape(len(effects), -1), tol=1e-9))


def dual_operators(effects: Complexes, kind: str) -> Complexes:
    """Least-squares duals C^-1(E_k) with C(rho) = sum_k tr(rho E_k) E_k, or canonical duals.

    Canonical duals divide each term of C by tr(E_k) and have unit trace. The two kinds agree when all
    effects have equal trace, and when there are exactly dimension**2 of them.
    """
    as_choice(kind, "duals", DUAL_KINDS)
    traces = np.einsum("kii->k", effects).real
    weights = traces if kind == "canonical" else np.ones(len(effects))
    return weighted_duals(effects.reshape(len(effects), -1), weights).reshape(effects.shape)


def symmetric_coefficients(effects: Complexes) -> tuple[float, float]:
    """(a, b) such that the duals are a E_k + b, for a uniform and rigidly symmetric POVM (Eq. 6)."""
    dimension = effects.shape[1]
    overlaps = np.einsum("ij,kji->k", effects[0], effects).real
    alpha, beta, gamma = np.trace(effects[0]).real, overlaps[0], (overlaps**2).sum()
    denominator = dimension * gamma - alpha**3
    a, b = (dimension * beta - alpha**2) / denominator, (gamma - alpha * beta) / denominator
    if not np.allclose(a * effects + b * np.eye(dimension), dual_operators(effects, "least_squares")):
        raise InputError("This POVM is not symmetric enough for duals a E + b. Use its duals() instead.")
    return float(a), float(b)
