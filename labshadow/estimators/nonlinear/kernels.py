"""Polynomials of the state, written in terms of matrices."""

from collections.abc import Callable, Sequence
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np

from labshadow._arrays import Array, Complexes, Floats
from labshadow.algebra.paulis import from_pauli_vector, to_pauli_vector
from labshadow.estimators.nonlinear.polynomials import Polynomial
from labshadow.estimators.nonlinear.u_statistics import on_subsets, ordered_products


class Term(NamedTuple):
    """tr(rho**left · map(rho**right)), for a linear `map` of matrices with tr(X map(Y)) = tr(map(X) Y)."""

    left: int
    right: int
    map: Callable[[Complexes], Array] = np.asarray


def of_terms(*traces: Sequence[Term], signs: Any = 1.0, **fields: Any) -> Polynomial:
    """The polynomial whose traces are these sums of terms. Its gradient follows from them."""
    terms = [term for trace in traces for term in trace]
    order, products = max(left + right for left, right, _ in terms), max(max(term[:2]) for term in terms)
    values, slope = partial(term_traces, traces=traces, order=order), partial(term_slope, traces=traces)
    return of_matrices(order, values, slope, signs, products=products, **fields)


def of_matrices(
    order: int, traces: Callable[..., Floats], slope: Callable[..., Array], signs: Any = 1.0, **fields: Any
) -> Polynomial:
    """From `traces` and their weighted derivative in terms of matrices: those of the Pauli vectors times `signs`."""
    gradient = partial(_gradient, slope=slope, signs=signs)
    return Polynomial(order, partial(_traces, of=traces, signs=signs), gradient, **fields)


def _traces(vectors: Floats, of: Callable[[Complexes], Floats], signs: Any) -> Floats:
    return of(from_pauli_vector(signs * vectors[:, 0]))


def _gradient(vectors: Floats, weights: Floats, slope: Callable[..., Array], signs: Any) -> Floats:
    matrices = slope(from_pauli_vector(signs * vectors), weights)
    return np.asarray(signs * to_pauli_vector(matrices) / matrices.shape[-1])


def term_traces(states: Complexes, traces: Sequence[Sequence[Term]], order: int) -> Floats:
    """`Polynomial.traces` for sums of terms."""
    powers = cache(partial(ordered_products, states))

    def value(term: Term) -> Floats:
        # For Hermitian matrices, tr(X Y) is the dot product of their real and imaginary parts.
        left, right = (
            np.ascontiguousarray(each, complex).reshape(len(each), -1).view(float)
            for each in (powers(term.left), term.map(powers(term.right)))
        )
        return on_subsets(left @ right.T, len(states), term.left, term.right, order)

    return np.array([sum(map(value, trace)) for trace in traces])


def term_slope(states: Complexes, weights: Floats, traces: Sequence[Sequence[Term]]) -> Complexes:
    """The derivative of a weighted sum of sums of terms."""
    total, powers = np.zeros_like(states), cache(partial(np.linalg.matrix_power, states))
    for weight, trace in zip(weights, traces, strict=True):
        for left, right, mapped in trace if weight else ():
            for one, other in ((left, right), (right, left)):
                total += weight * power_slope(states, one, mapped(powers(other))) if one else 0
    return total


def power_slope(states: Complexes, power: int, operator: Array) -> Complexes:
    """The derivative of tr(O rho**m) by rho, which is the sum of rho**j O rho**(m - 1 - j)."""
    total = right = operator
    for _ in range(power - 1):
        right = right @ states
        total = states @ total + right
    return total


def quotient(traces: Floats) -> tuple[Floats, Floats]:
    """A `Polynomial.ratio`: the other traces over the first."""
    values = traces[1:] / traces[0]
    return values, np.column_stack([-values, np.eye(len(values))]) / traces[0]
