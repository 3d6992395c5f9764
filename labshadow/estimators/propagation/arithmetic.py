"""Operators and NumPy functions on estimates. Each gives a value and its derivatives, and computes no error."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial, reduce
from typing import Any, NoReturn

import numpy as np
from scipy.sparse import csr_array, eye_array, kron

from labshadow._arrays import Array, Ints
from labshadow._coordinates import Coordinates, order_notes
from labshadow.caveats import Caveat, issue, warn
from labshadow.errors import InputError
from labshadow.estimators.propagation.derivatives import (
    RISING,
    SLOPES,
    bend,
    divisor,
    is_affine,
    summing_matrix,
    too_near,
)
from labshadow.estimators.propagation.products import covariances
from labshadow.estimators.propagation.sources import Sources
from labshadow.thresholds import SKEWED_ERRORS


@dataclass(frozen=True, eq=False)
class Outcome:
    """The result of one operation. It may be a monotonic `function` of the numbers of the one estimate `base`.

    `pole` and `tie` are as in `Tails`.
    """

    value: Array
    sources: Sources
    method: str
    notes: tuple[Caveat, ...]
    base: "Arithmetic | None" = None
    function: Callable[[Array], Array] | None = None
    is_affine: bool = False
    coordinates: Coordinates | None = None
    mixed: Any = np.nan
    pole: Any = 0.0
    tie: Any = 0.0


def _operator(function: np.ufunc, *, reflected: bool = False) -> Callable[..., Any]:
    def method(self: "Arithmetic", *others: Any) -> Any:
        return self.__array_ufunc__(
            function, "__call__", *((*others, self) if reflected else (self, *others))
        )

    return method


class Arithmetic(ABC):
    """The arithmetic of `Estimate`."""

    value: Any
    stderr: Any
    method: str
    notes: tuple[Caveat, ...]
    coordinates: Coordinates | None
    mixed: Any
    logarithmic: bool

    @property
    @abstractmethod
    def error_sources(self) -> Sources:
        """How this depends on the estimates that it was made from."""

    @abstractmethod
    def _from_outcome(self, outcome: Outcome) -> Any: ...

    @abstractmethod
    def interval(self, level: float = 0.95) -> tuple[Any, Any]:
        """(low, high)."""

    @property
    def _notes_so_far(self) -> tuple[Caveat, ...]:
        return self.notes

    @property
    def _is_open(self) -> Any:
        """Which numbers have an interval that a pole has left open-ended."""
        if not any(note.code in ("not-smooth", "no-answer") for note in self._notes_so_far):
            return np.zeros(np.shape(self.value), bool)
        return np.isinf(self.interval()).any(0)

    def _checked(self) -> Any:
        """A sum of many products is where their bias grows, so this is looked for at once."""
        _ = self.notes
        return self

    __add__, __radd__ = _operator(np.add), _operator(np.add, reflected=True)
    __sub__, __rsub__ = _operator(np.subtract), _operator(np.subtract, reflected=True)
    __mul__, __rmul__ = _operator(np.multiply), _operator(np.multiply, reflected=True)
    __truediv__, __rtruediv__ = _operator(np.divide), _operator(np.divide, reflected=True)
    __pow__, __rpow__ = _operator(np.power), _operator(np.power, reflected=True)
    __matmul__, __rmatmul__ = _operator(np.matmul), _operator(np.matmul, reflected=True)
    __neg__, __pos__, __abs__ = _operator(np.negative), _operator(np.positive), _operator(np.absolute)
    # These only explain that they need the bare number.
    __lt__, __le__ = _operator(np.less), _operator(np.less_equal)
    __gt__, __ge__ = _operator(np.greater), _operator(np.greater_equal)

    def __round__(self, digits: int | None = None) -> NoReturn:
        raise TypeError('Rounding would lose the error bar. Use round(estimate.value), or f"{estimate:.2f}".')

    def __ne__(self, other: object) -> bool:
        # As for floats, only NaN differs from itself. `np.nanmean` finds entries without an answer by that.
        return bool(np.isnan(self.value).all()) if other is self else NotImplemented

    @property
    def real(self) -> Any:
        """The real part."""
        return self._result(np.real(self.value), self.error_sources.real, [self], mixed=np.real(self.mixed))

    @property
    def imag(self) -> Any:
        """The imaginary part."""
        return self._result(
            np.imag(self.value), self.error_sources.imag, [self], mixed=np.imag(self.mixed * (1 + 0j))
        )

    def conjugate(self) -> Any:
        """The complex conjugate."""
        return self.real - 1j * self.imag if np.iscomplexobj(self.value) else self

    def sum(self, axis: Any = None, dtype: None = None, out: None = None) -> Any:
        """The sum over some axes, by default all. `np.sum` calls this."""
        if dtype is not None or out is not None:
            raise InputError("A sum of estimates takes no dtype or out. Leave them out.")
        sources = self.error_sources.mapped(summing_matrix(np.shape(self.value), axis))
        over_points = axis is None or 0 in np.ravel(axis) % np.ndim(self.value)
        return self._result(
            np.sum(self.value, axis),
            sources,
            [self],
            coordinates=None if over_points else self.coordinates,
            mixed=np.sum(_mixed(self), axis),
            pole=_opened(np.any(self._is_open, axis)),
        )._checked()

    def mean(self, axis: Any = None, dtype: None = None, out: None = None) -> Any:
        """The mean over some axes, by default all. `np.mean` calls this."""
        total = self.sum(axis, dtype, out)
        return total / (np.size(self.value) / np.size(total.value))

    def __array_ufunc__(self, function: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        if function in (np.equal, np.not_equal) and method == "__call__":
            return (inputs[0] is inputs[1]) == (function is np.equal)
        operands = [self._operand(each) for each in inputs]
        if any(each is None for each in operands):
            return NotImplemented
        if method != "__call__" or options or function not in (*SLOPES, np.matmul, np.conjugate):
            name = function.__name__ if method == "__call__" else f"{function.__name__}.{method}"
            raise TypeError(
                f"np.{name} cannot carry an error bar in this way. Estimates take smooth functions, sums and means, "
                "without options such as out. For the bare number, use .value."
            )
        if function is np.conjugate:
            return self.conjugate()
        if function is not np.matmul:
            operands = _point_by_point(operands)
        values = [np.asarray(each.value if isinstance(each, Arithmetic) else each) * 1.0 for each in operands]
        try:
            with np.errstate(all="ignore"):
                value = np.asarray(function(*values))
        except ValueError as error:
            shapes = " and ".join(str(np.shape(each)) for each in values)
            raise InputError(f"The shapes {shapes} do not fit together in {function.__name__}.") from error
        uncertain = {place: each for place, each in enumerate(operands) if isinstance(each, Arithmetic)}
        if function is np.matmul:
            return self._matrix_product(value, values, uncertain)
        with np.errstate(all="ignore"):
            return self._elementwise(function, value, values, uncertain)

    def _operand(self, given: Any) -> Any:
        """An estimate or an array of numbers; None for anything else. A list of estimates becomes one estimate."""
        if isinstance(given, Arithmetic):
            return given
        array = np.asarray(given)
        if array.dtype.kind in "biufc":
            return array
        items = array.ravel().tolist()
        if not all(isinstance(each, Arithmetic | int | float | complex) for each in items):
            return None
        value = np.reshape([getattr(each, "value", each) for each in items], array.shape)
        sources = [each.error_sources if isinstance(each, Arithmetic) else Sources() for each in items]
        estimates = [each for each in items if isinstance(each, Arithmetic)]
        if not estimates:
            return value
        mixed = np.reshape([getattr(each, "mixed", each) for each in items], array.shape)
        pole = _opened(np.reshape([getattr(each, "_is_open", False) for each in items], array.shape))
        return self._result(
            value, Sources.stacked(sources, [1] * len(items)), estimates, mixed=mixed, pole=pole
        )

    def _elementwise(
        self, function: np.ufunc, value: Array, values: Sequence[Array], uncertain: dict[int, "Arithmetic"]
    ) -> Any:
        slopes = {
            place: np.broadcast_to(SLOPES[function][place](*values), value.shape) for place in uncertain
        }
        sources = Sources.total(
            each.error_sources.broadcast(np.shape(values[place]), value.shape).scaled(slopes[place])
            for place, each in uncertain.items()
        )
        parts = list(uncertain.values())
        pole = _opened(reduce(np.logical_or, [each._is_open for each in parts]))
        if is_affine(function, [place in uncertain for place in range(len(values))]):
            mixed = function(*_on_mixed_state(values, uncertain))
            if len(parts) > 1 or np.iscomplexobj(value):
                return self._result(value, sources, parts, mixed=mixed, pole=pole)
            line = partial(_along_line, function, values, min(uncertain))
            return self._result(
                value, sources, parts, base=parts[0], function=line, is_affine=True, mixed=mixed
            )
        _require_first_order(sources, function)
        if not sources.standalone and (bias := bend(function, values, list(uncertain))) is not None:
            places = [np.broadcast_to(_places(each), value.shape) for each in (parts[0], parts[-1])]
            biases = covariances(parts[0], parts[-1], places).scaled(np.broadcast_to(bias, value.shape))
            sources = Sources.total([sources, biases])
        sources = sources if np.iscomplexobj(value) else sources.real
        doubts = [
            Caveat("not-smooth", each)
            for each in _doubts(function, value, values, uncertain, list(slopes.values()))
        ]
        issue(*doubts)
        if function in RISING and not np.iscomplexobj(value):
            mapped = partial(_rising, function)
            return self._result(value, sources, parts, doubts, base=parts[0], function=mapped)
        found = self._result(value, sources, parts, doubts, pole=pole)
        if (below := uncertain.get(divisor(function, values))) is None or np.iscomplexobj(value):
            return found
        if not np.any((relative := np.abs(np.divide(below.stderr, below.value))) > SKEWED_ERRORS[0]):
            return found
        # The numerator is the product of the ratio and the denominator, so the three errors give their correlation.
        above = uncertain[0].stderr if len(uncertain) > 1 else 0
        own, other = found.stderr, np.abs(value) * relative
        tie = ((above / np.abs(below.value)) ** 2 - own**2 - other**2) / (2 * own * other) * np.sign(value)
        low, high = np.real(below.interval())
        pole = np.fmax(pole, np.where(low * high > 0, relative, np.inf))
        return self._result(value, sources, parts, found.notes, pole=pole, tie=np.nan_to_num(tie).clip(-1, 1))

    def _matrix_product(
        self, value: Array, values: Sequence[Array], uncertain: dict[int, "Arithmetic"]
    ) -> Any:
        if max(each.ndim for each in values) > 2:
            raise InputError(
                "@ takes vectors and matrices of estimates, not stacks of them. Index the stack."
            )
        left, right = np.atleast_2d(values[0]), values[1].reshape(len(values[1]), -1)
        sources = Sources.total(
            each.error_sources.mapped(
                kron(csr_array(left), eye_array(right.shape[1]))
                if place
                else kron(eye_array(len(left)), csr_array(right.T))
            )
            for place, each in uncertain.items()
        )
        if len(uncertain) > 1:
            _require_first_order(sources, np.matmul)
        if len(uncertain) > 1 and not sources.standalone:
            first = _places(uncertain[0]).reshape(left.shape)
            second = _places(uncertain[1]).reshape(right.shape)
            places = np.broadcast_arrays(first[:, :, None], second)
            biases = covariances(uncertain[0], uncertain[1], places).mapped(
                summing_matrix(places[0].shape, 1)
            )
            sources = Sources.total([sources, biases])
        mixed = np.nan if len(uncertain) > 1 else np.matmul(*_on_mixed_state(values, uncertain))
        coordinates = uncertain[0].coordinates if 0 in uncertain and values[0].ndim == 2 else None
        parts = list(uncertain.values())
        pole = _opened(any(np.any(each._is_open) for each in parts))
        found = self._result(value, sources, parts, coordinates=coordinates, mixed=mixed, pole=pole)
        return found if value.ndim else found._checked()

    def _result(
        self,
        value: Any,
        sources: Sources,
        parts: Sequence["Arithmetic"],
        doubts: Sequence[Caveat] = (),
        **more: Any,
    ) -> Any:
        sources.require_combinable()
        method = parts[0].method if len({each.method for each in parts}) == 1 else "combined"
        notes = tuple(dict.fromkeys([*(note for each in parts for note in each._notes_so_far), *doubts]))
        more.setdefault("coordinates", _common_coordinates(np.shape(value), parts))
        if method == "combined" and any(note.code == "mitigated" for note in notes):
            method = "mitigated, combined"
        return self._from_outcome(Outcome(np.asarray(value), sources, method, notes, **more))


# NumPy applies a function to a list of objects by calling each one's method of that name.
for _function in SLOPES:
    setattr(Arithmetic, _function.__name__, _operator(_function))


def _places(estimate: Arithmetic) -> Ints:
    places: Ints = np.arange(np.size(estimate.value))
    return np.asarray(places.reshape(np.shape(estimate.value)))


def _opened(is_open: Any) -> Array:
    return np.where(is_open, np.inf, 0.0)


def _mixed(estimate: Arithmetic) -> Array:
    # It is an entropy's purity that decays simply, and not a sum of entropies.
    return np.broadcast_to(np.nan if estimate.logarithmic else estimate.mixed, np.shape(estimate.value))


def _on_mixed_state(values: Sequence[Array], uncertain: dict[int, Arithmetic]) -> list[Array]:
    return [_mixed(uncertain[place]) if place in uncertain else each for place, each in enumerate(values)]


def _along_line(function: np.ufunc, values: Sequence[Array], place: int, ends: Array) -> Array:
    moved: Array = function(*(ends if at == place else each for at, each in enumerate(values)))
    return np.where(np.isnan(moved) & ~np.isnan(ends), function(*values), moved)  # 0 times an open end is 0


def _rising(function: np.ufunc, ends: Array) -> Array:
    return np.asarray(function(np.maximum(ends, RISING[function])))


def _point_by_point(operands: Sequence[Any]) -> list[Any]:
    """Series line up on their first axis, the point, where NumPy would line arrays up on their last."""
    axes = {
        place: np.ndim(each.value)
        for place, each in enumerate(operands)
        if getattr(each, "coordinates", None)
    }
    if len(axes) > 1:
        warn("points-paired", *order_notes([operands[place].coordinates for place in axes]))
    missing = [max(axes.values()) - axes[place] if place in axes else 0 for place in range(len(operands))]
    return [
        each[:, *[None] * count] if count else each for each, count in zip(operands, missing, strict=True)
    ]


def _common_coordinates(shape: tuple[int, ...], parts: Sequence[Arithmetic]) -> Coordinates | None:
    """Those on which the parts that run along the result's first axis agree."""
    found = [
        part.coordinates
        for part in parts
        if part.coordinates and np.ndim(part.value) == len(shape) and len(part.value) == shape[0]
    ]
    first = found[0] if found else {}
    agreed = {
        name: values
        for name, values in first.items()
        if all(np.array_equal(each.get(name, ()), values) for each in found)
    }
    return agreed or None


def _require_first_order(sources: Sources, function: np.ufunc) -> None:
    """A function of a posterior mean is not that function's posterior mean."""
    sources.require_combinable()
    if sources.standalone and any(origin.errors.any() for origin in sources.origins):
        raise InputError(
            f"{sources.standalone} can only be scaled and shifted by numbers, so it does not go through "
            f"{function.__name__}. Apply that to the ends of .interval(), or to .value."
        )


def _doubts(
    function: np.ufunc,
    value: Array,
    values: Sequence[Array],
    uncertain: dict[int, Arithmetic],
    slopes: Sequence[Array],
) -> list[str]:
    """Why an error that is propagated to first order may mislead here."""
    name, doubts = function.__name__, []
    if any(too_near(function, place, values, each) for place, each in uncertain.items()):
        what = "A denominator" if function in (np.divide, np.reciprocal) else f"The argument of {name}"
        edge = "a point where it is not smooth" if name.startswith(("arc", "tan", "log1p")) else "0"
        has_pole = name.startswith("log") or divisor(function, values) >= 0
        opens = " Its interval is open-ended where the argument's own reaches that far." * has_pole
        doubts.append(
            f"{what} is within a few error bars of {edge}, so the result's error bar is unreliable.{opens} Take more "
            "shots."
        )
    if np.any(~np.isfinite(value) & np.isfinite(sum(values))):
        doubts.append(f"{name} is not defined at this value, so the result is not a finite number.")
    flat = np.all([slope == 0 for slope in slopes], axis=0)
    if function in (np.power, np.float_power):
        flat &= values[1] != 0
    # A flat product among others that are not shows in the caveat about their bias.
    if bend(function, values, list(uncertain)) is not None:
        flat &= flat.all()
    if flat.any() and any(np.any(flat & (np.abs(each.stderr) > 0)) for each in uncertain.values()):
        doubts.append(f"{name} has no slope at this value, so the result's error bar is too small.")
    return doubts
