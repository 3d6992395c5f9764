"""A polynomial of the state that the user writes as a function of matrices."""

import inspect
import itertools
import math
from collections.abc import Callable, Sequence
from types import CellType, FunctionType
from typing import Any

import numpy as np

from labshadow._arrays import Array, Complexes, Floats, as_count, as_qubits
from labshadow._autodiff import derivative
from labshadow.algebra.paulis import from_pauli_vector
from labshadow.data.opening import DataOrSeries, one_state
from labshadow.errors import InputError
from labshadow.estimators.estimate import Estimate
from labshadow.estimators.nonlinear.kernels import of_matrices
from labshadow.estimators.nonlinear.polynomials import estimate_polynomial
from labshadow.estimators.nonlinear.u_statistics import subsets
from labshadow.estimators.records import entry_names
from labshadow.estimators.series import over_points
from labshadow.estimators.snapshots.pauli_vectors import check_vector_size
from labshadow.thresholds import LINEAR_ROUNDING

#: What one call of a small function costs, in the driver's operations.
_CALL = 5e4


@over_points("data")
def polynomial(
    data: DataOrSeries,
    function: Callable[..., Any],
    qubits: Sequence[int] | None = None,
    *,
    order: int | None = None,
    method: str = "auto",
) -> Estimate:
    """An unbiased estimate of `function(rho, ..., rho)`, for a function that is linear in each copy of the state.

    The function gets one Hermitian matrix of trace 1 for each argument without a default, or `order` of them, with
    `qubits[0]` as the lowest bit. It returns a real number or an array of them. It is averaged over every ordered
    choice of distinct batches of the shots (Rath et al., PRX Quantum 4, 010318), whose matrices need not be positive.
    The `method` is as in `trace_moment`.

    >>> import labshadow as ls, stim
    >>> data = ls.run(stim.Circuit("H 0 \\n CX 0 1"), ls.PauliSchedule(2, 5000), seed=1)
    >>> round(polynomial(data, lambda a, b: np.trace(a @ b).real, qubits=[0]).value, 1)
    0.5
    """
    check_vector_size(k := len(chosen := as_qubits(qubits, (data := one_state(data)).num_qubits)))
    own = _Multilinear(function, _copies(function) if order is None else as_count(order, "order"), 2**k)
    stem = getattr(function, "__name__", "polynomial").replace("<lambda>", "polynomial")
    kernel = of_matrices(own.order, own.traces, own.slope, more_work=own.work)
    names = tuple(entry_names((f"{stem} of {list(chosen)}" + " " * bool(own.shape),), own.shape))
    found = estimate_polynomial(kernel, [data], chosen, names, method)
    return found[np.arange(len(names)).reshape(own.shape)] if own.shape else found[0]


def _copies(function: Any) -> int:
    try:
        arguments = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        arguments = inspect.Signature().parameters.values()
    count = sum(each.kind <= each.POSITIONAL_OR_KEYWORD and each.default is each.empty for each in arguments)
    if not count or any(each.kind == each.VAR_POSITIONAL for each in arguments):
        raise InputError(
            "Give a function with one argument for each copy of the state, such as lambda a, b: np.trace(a @ b).real, "
            "or give their number as order."
        )
    return count


def _as_it_stands(function: Any) -> Any:
    """A copy with the present values of its outer variables.

    The function is called again for covariances, by when a loop may have changed them.
    """
    if not isinstance(function, FunctionType):
        return function
    cells = tuple(CellType(each.cell_contents) for each in function.__closure__ or ())
    copy = FunctionType(function.__code__, dict(function.__globals__), None, function.__defaults__, cells)
    copy.__kwdefaults__ = function.__kwdefaults__
    return copy


class _Multilinear:
    """A function of `order` matrices of this `side`, checked on random ones."""

    def __init__(self, function: Callable[..., Any], order: int, side: int) -> None:
        self.function, self.order, self.side = _as_it_stands(function), order, side
        # Random Hermitian matrices of trace 0, and states that are far from positive.
        vectors = np.random.default_rng(0).normal(size=(order + 1, side**2))
        vectors[:, 0] = 0
        self._step, *others = from_pauli_vector(vectors)
        self._state, states = np.eye(side) / side + others[0], np.eye(side) / side + np.array(others)
        self._value = self._checked([self._state] * order)
        self.shape, self._rounding = self._value.shape, 0.0
        for place in range(order):
            moved = [
                [*states[:place], states[place] + t * self._step, *states[place + 1 :]]
                for t in (-30, 0, 1, 60)
            ]
            far, start, near, further = values = np.array(list(map(self._checked, moved)))
            bends = np.abs([2 * far + further - 3 * start, further - start - 60 * (near - start)]).max(0)
            self._rounding = max(self._rounding, 1e-12 * np.abs(values).max())
            if not np.all(bends <= LINEAR_ROUNDING * np.abs(values).max(0) + self._rounding):
                raise InputError(
                    f"The function is not linear in its argument {place + 1}, so its mean would be biased. Give each "
                    "factor of the state an argument of its own, as in lambda a, b: np.trace(a @ b).real. Take "
                    "logarithms, roots and ratios of the resulting estimates."
                )
        if np.abs(self._value.imag).max() > LINEAR_ROUNDING * np.abs(self._value).max() + self._rounding:
            raise InputError(
                "The function's value is complex. Ask for its .real and its .imag, one at a time."
            )
        self._has_autodiff = self._autodiff_works()

    def _checked(self, states: Sequence[Complexes]) -> Array:
        try:
            with np.errstate(all="ignore"):
                found = np.asarray(self.function(*map(np.array, states)))
            if found.dtype.kind not in "biufc" or not found.size:
                raise TypeError(f"it returned {str(found)[:40]} and no numbers")
            if not np.isfinite(found).all():
                raise ValueError("its value is not finite")
        except Exception as error:
            raise InputError(
                f"The function failed on {self.order} Hermitian matrices of {self.side} × {self.side}, which need "
                f"not be positive: {error}. Check the qubits, and that it is linear in each argument."
            ) from error
        return np.asarray(found * 1.0)

    def __call__(self, *states: Complexes) -> Floats:
        copies = map(np.array, states)  # the function may change its arguments
        return np.ravel(self.function(*copies)).real.astype(float)

    def _along(self, state: Complexes, step: Complexes) -> Floats:
        """The derivatives in one direction, plus `order` times the value."""
        others = [state] * (self.order - 1)
        return np.asarray(sum(self(*others[:at], state + step, *others[at:]) for at in range(self.order)))

    def _autodiff_works(self) -> bool:
        """Whether automatic differentiation takes this function, and gets it right."""
        weights = np.random.default_rng(0).normal(size=self._value.size)
        change = weights @ (self._along(self._state, self._step) - self.order * self._value.real.ravel())
        try:
            slope = derivative(self.function, self._state, self.order, weights)
        except Exception:  # it used something other than NumPy's common operations
            return False
        return bool(np.isclose(np.vdot(self._step, slope).real, change, LINEAR_ROUNDING, 0))

    def work(self, batches: int) -> float:
        """For `Polynomial.more_work`."""
        slopes = 30 if self._has_autodiff else self.order * self.side**2
        calls = math.perm(batches, self.order) + slopes * batches * self._value.size
        return calls * (_CALL + (self.order - 1) * self.side**3 / 2)

    def traces(self, states: Complexes) -> Floats:
        """`Polynomial.traces`."""
        each = subsets(len(states), self.order)
        values = [sum(self(*order) for order in itertools.permutations(states[some])) for some in each]
        return np.transpose(np.array(values) / math.factorial(self.order))

    def slope(self, states: Complexes, weights: Floats) -> Complexes:
        """The derivative of a weighted sum of its values. Without automatic differentiation, each Pauli is tried."""
        if not np.allclose(
            self(*[self._state] * self.order), self._value.real.ravel(), LINEAR_ROUNDING, self._rounding
        ):
            raise InputError(
                "The function of ls.polynomial has changed since its estimate was made, so no covariance can be found. "
                "Bind what it uses to default arguments, as in lambda a, b, m=m.copy(): ..., and estimate it again."
            )

        def at(state: Complexes) -> Complexes:
            if self._has_autodiff:
                return derivative(self.function, state, self.order, weights)
            paulis = (from_pauli_vector(np.arange(self.side**2) == place) for place in range(1, self.side**2))
            slopes = [self._along(state, each) for each in paulis] - self.order * self(*[state] * self.order)
            return from_pauli_vector(np.append(0, slopes @ weights) * self.side)

        return np.reshape(list(map(at, states.reshape(-1, self.side, self.side))), states.shape)
