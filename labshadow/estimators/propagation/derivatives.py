"""The derivatives of NumPy's smooth functions, and where they cannot be trusted."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from labshadow._arrays import Array
from labshadow.thresholds import CLEAR

Slope = Callable[..., Any]

#: For each function, its derivative by each argument.
SLOPES: dict[np.ufunc, tuple[Slope, ...]] = {
    np.add: (lambda x, y: 1, lambda x, y: 1),
    np.subtract: (lambda x, y: 1, lambda x, y: -1),
    np.multiply: (lambda x, y: y, lambda x, y: x),
    np.divide: (lambda x, y: 1 / y, lambda x, y: -(x / y) / y),
    np.power: (lambda x, y: np.where(y == 0, 0, y * x ** (y - 1)), lambda x, y: x**y * np.log(x)),
    np.hypot: (lambda x, y: x / np.hypot(x, y), lambda x, y: y / np.hypot(x, y)),
    np.arctan2: (lambda y, x: x / (x**2 + y**2), lambda y, x: -y / (x**2 + y**2)),
    np.logaddexp: (lambda x, y: 1 / (1 + np.exp(y - x)), lambda x, y: 1 / (1 + np.exp(x - y))),
    np.logaddexp2: (lambda x, y: 1 / (1 + np.exp2(y - x)), lambda x, y: 1 / (1 + np.exp2(x - y))),
    np.positive: (lambda x: 1,),
    np.negative: (lambda x: -1,),
    np.absolute: (lambda x: np.where(x == 0, 1, np.conj(x) / np.abs(x)),),  # the real part is taken after
    np.reciprocal: (lambda x: -1 / x**2,),
    np.square: (lambda x: 2 * x,),
    np.sqrt: (lambda x: 0.5 / np.sqrt(x),),
    np.cbrt: (lambda x: 1 / (3 * np.cbrt(x) ** 2),),
    np.exp: (np.exp,),
    np.exp2: (lambda x: np.exp2(x) * math.log(2),),
    np.expm1: (np.exp,),
    np.log: (lambda x: 1 / x,),
    np.log2: (lambda x: 1 / (x * math.log(2)),),
    np.log10: (lambda x: 1 / (x * math.log(10)),),
    np.log1p: (lambda x: 1 / (1 + x),),
    np.sin: (np.cos,),
    np.cos: (lambda x: -np.sin(x),),
    np.tan: (lambda x: 1 / np.cos(x) ** 2,),
    np.arcsin: (lambda x: 1 / np.sqrt(1 - x**2),),
    np.arccos: (lambda x: -1 / np.sqrt(1 - x**2),),
    np.arctan: (lambda x: 1 / (1 + x**2),),
    np.sinh: (np.cosh,),
    np.cosh: (np.sinh,),
    np.tanh: (lambda x: 1 / np.cosh(x) ** 2,),
    np.arcsinh: (lambda x: 1 / np.sqrt(1 + x**2),),
    np.arccosh: (lambda x: 1 / (np.sqrt(x - 1) * np.sqrt(x + 1)),),
    np.arctanh: (lambda x: 1 / (1 - x**2),),
    **dict.fromkeys([np.degrees, np.rad2deg], (lambda x: 180 / math.pi,)),
    **dict.fromkeys([np.radians, np.deg2rad], (lambda x: math.pi / 180,)),
}
SLOPES[np.float_power], SLOPES[np.fabs] = SLOPES[np.power], SLOPES[np.absolute]

#: These rise wherever they are defined, which is from the given number on. They take an interval to an interval.
RISING: dict[np.ufunc, float] = {
    **dict.fromkeys([np.log, np.log2, np.log10, np.sqrt], 0.0),
    **dict.fromkeys([np.exp, np.exp2, np.expm1, np.cbrt, np.tanh, np.arctan], -math.inf),
    np.log1p: -1.0,
}

_AT_ZERO = [np.reciprocal, np.sqrt, np.cbrt, np.log, np.log2, np.log10, np.absolute, np.fabs]

#: For a function and the place of an argument: that argument's distance from where the function is not smooth.
_CLEARANCES: dict[tuple[np.ufunc, int], Slope] = {
    **dict.fromkeys([(each, 0) for each in _AT_ZERO], np.abs),
    **dict.fromkeys(
        [(each, 0) for each in (np.arcsin, np.arccos, np.arccosh, np.arctanh)],
        lambda x: np.abs(1 - np.abs(x)),
    ),
    **dict.fromkeys([(each, place) for each in (np.hypot, np.arctan2) for place in (0, 1)], np.hypot),
    **dict.fromkeys(
        [(np.power, 0), (np.float_power, 0)],
        lambda x, y: np.where((y.real >= 1) | (y == 0), np.inf, np.abs(x)),
    ),
    (np.divide, 1): lambda x, y: np.abs(y),
    (np.log1p, 0): lambda x: np.abs(1 + x),
    (np.tan, 0): lambda x: np.abs(np.cos(x)),
}


def bend(function: np.ufunc, values: Sequence[Array], uncertain: Sequence[int]) -> Any:
    """For a product or a whole power, its bias in units of the covariance of its uncertain factors; else None."""
    if function in (np.multiply, np.square):
        return np.ones(())
    if function in (np.power, np.float_power) and list(uncertain) == [0]:
        x, y = values
        return np.where(y.real >= 2, y * (y - 1) / 2 * x ** (y - 2), 0)
    return None


def divisor(function: np.ufunc, values: Sequence[Array]) -> int:
    """The place of an argument that the function divides by, or -1."""
    inverts = function is np.reciprocal or (
        function in (np.power, np.float_power) and np.any(values[1].real < 0)
    )
    return 1 if function is np.divide else 0 if inverts else -1


def is_affine(function: np.ufunc, uncertain: Sequence[bool]) -> bool:
    """Whether the function only scales and shifts its uncertain arguments."""
    if function is np.multiply:
        return not all(uncertain)
    if function is np.divide:
        return not uncertain[1]
    return function in (np.add, np.subtract, np.positive, np.negative)


def too_near(function: np.ufunc, place: int, values: Sequence[Array], estimate: Any) -> bool:
    """Whether an argument is within a few error bars of a pole or a kink."""
    if (function, place) not in _CLEARANCES:
        return False
    clearance = _CLEARANCES[function, place](*values)
    return bool(np.isfinite(clearance).any() and np.any(clearance < CLEAR * np.abs(estimate.stderr)))


def summing_matrix(shape: tuple[int, ...], axis: Any) -> Any:
    """The sparse matrix that takes a flattened array to its flattened sum over some axes."""
    kept = np.zeros(shape, bool).any(axis, keepdims=True).shape
    rows = np.broadcast_to(np.arange(math.prod(kept)).reshape(kept), shape).ravel()
    return csr_array((np.ones(len(rows)), (rows, np.arange(len(rows)))), (math.prod(kept), len(rows)))
