"""An answer with its error bar."""

import math
import re
from collections.abc import Iterator, Sequence
from dataclasses import KW_ONLY, InitVar, dataclass, replace
from functools import cached_property
from typing import Any, ClassVar, Self, TypeVar

import numpy as np

from labshadow import _coordinates, _files, _text
from labshadow._arrays import Array, as_array
from labshadow.caveats import Caveat, distinct, issue
from labshadow.errors import InputError, require_extra
from labshadow.estimators.intervals import SYMMETRIC, Borrowed, Tails
from labshadow.estimators.propagation.arithmetic import Arithmetic, Outcome
from labshadow.estimators.propagation.error_model import ErrorModel
from labshadow.estimators.propagation.products import bias_caveats
from labshadow.estimators.propagation.sources import Origin, Sources
from labshadow.estimators.propagation.variances import errors_of
from labshadow.estimators.records import entry_names, save_records

#: The fields that hold one number for each answer.
NUMBERS = ("value", "stderr", "dof")
_ROWS_SHOWN = 50


@dataclass(frozen=True, eq=False, repr=False)
class Estimate(Arithmetic):
    """One number, or an array of them, with standard errors that include the calibration's.

    Arithmetic and NumPy's smooth functions give new estimates, whose errors allow for the shots, settings and
    calibrations that the parts share (docs/combining.md). Estimates made by hand are independent of each other.

    Attributes:
        value: NaN where a list held a question that the data cannot answer.
        stderr: Infinite where the data give no handle on the error.
        dof: The degrees of freedom of the Student's t interval.
        method: The estimator. With `method="auto"` it is the one that was picked, and where the numbers of a list
            have different ones, `methods` has each.
        tails: The shape of the interval; None unless it is lopsided or ends at a physical bound.
        coordinates: For a series, those of the points along the first axis. `names` then label the second.
        notes: Caveats, which were also issued as warnings if they matter. `codes` has the code of each.

    >>> estimate = Estimate(0.5, 0.1, names=("Z0",))
    >>> estimate, [round(end, 3) for end in estimate.interval(0.95)]
    (<Estimate Z0: 0.50 ± 0.10>, [0.304, 0.696])
    >>> f"{2 * estimate - 1:.2f}", (estimate - estimate).stderr
    ('0.00 ± 0.20', 0.0)
    """

    value: Any
    stderr: Any
    dof: Any = math.inf
    method: str = ""
    names: tuple[str, ...] = ()
    notes: tuple[Caveat, ...] = ()
    _: KW_ONLY
    methods: tuple[str, ...] = ()
    tails: Tails | Borrowed | None = None
    coordinates: _coordinates.Coordinates | None = None
    #: Whether these are entropies, -log2 of quantities that depend on noise more simply.
    logarithmic: bool = False
    #: The value on the maximally mixed state, towards which gate noise drives this one. It is NaN where the decay is
    #: no simple one, and by default 0 for an estimate that was made by hand.
    mixed: Any = None
    #: Where the error comes from; or as text what this is, if it comes from data but does not record how. It is no
    #: field, so that `dataclasses.asdict` gives plain values.
    sources: InitVar[Sources | ErrorModel | str | None] = None

    #: What `sources` is if none are given.
    _standalone: ClassVar[str | None] = None
    #: Further fields whose first axes are those of `value`.
    _per_number: ClassVar[tuple[str, ...]] = ()

    def __post_init__(self, sources: Sources | ErrorModel | str | None) -> None:
        vars(self).update(_checked_numbers(self.value, self.stderr, self.dof), notes=distinct(self.notes))
        if self.mixed is None:
            vars(self)["mixed"] = 0.0 if sources is None else math.nan
        recorded = sources.recorded_for(self.stderr) if isinstance(sources, Sources) else None
        if isinstance(sources, Sources) and recorded is None:
            vars(self)["tails"] = None if isinstance(self.tails, Borrowed) else self.tails
            rests_on_data = any(origin.model or origin.standalone for origin in sources.origins)
            sources = "An estimate whose error was replaced" if rests_on_data else None
        if recorded is None:
            model = sources if isinstance(sources, ErrorModel) else None
            standalone = sources if isinstance(sources, str) else self._standalone
            recorded = Sources.of(Origin(self.value, self.stderr, self.dof, self.names, model, standalone))
        vars(self)["sources"] = recorded

    @property
    def codes(self) -> tuple[str, ...]:
        """The code of each kind of caveat in `notes` (see `labshadow.caveats`)."""
        return tuple(dict.fromkeys(note.code for note in self.notes))

    @property
    def error_sources(self) -> Sources:
        """How this depends on the estimates that it was made from."""
        sources: Sources = vars(self)["sources"]
        return sources

    def _from_outcome(self, outcome: Outcome) -> "Estimate":
        # A combination is as near to normal after a function as before, and so keeps a symmetric interval.
        base, shape = outcome.base, outcome.value.shape
        tails: Tails | Borrowed | None = None
        is_rough = any(note.code == "not-smooth" for note in outcome.notes)
        is_normal = outcome.is_affine or (isinstance(base, CombinedEstimate) and not is_rough)
        if isinstance(base, Estimate) and outcome.function and (base.is_lopsided or not is_normal):
            tails = Borrowed.through(outcome.function, base, outcome.value)
        elif np.any(outcome.pole) and not np.iscomplexobj(outcome.value):
            tails = Tails(pole=np.broadcast_to(outcome.pole, shape), tie=np.broadcast_to(outcome.tie, shape))
        return CombinedEstimate.of(outcome, tails)

    @property
    def purity(self) -> "Estimate":
        """For a Rényi-2 entropy, the purity behind it."""
        if not self.logarithmic:
            raise AttributeError("Only an entropy has a purity.")
        purity: Estimate = np.exp2(-self)
        return replace(purity, mixed=2.0**-self.mixed, names=tuple(f"2**-({name})" for name in self.names))

    @property
    def is_lopsided(self) -> bool:
        """Whether the interval is other than a multiple of the error bar on each side."""
        return self.tails is not None or type(self)._ends is not Estimate._ends

    def interval(self, level: float = 0.95, *, simultaneous: bool = False) -> tuple[Any, Any]:
        """(low, high), which hold the truth in a fraction `level` of experiments.

        With `simultaneous`, all the intervals of an array hold their truths at once that often. They share the risk
        evenly (Bonferroni's correction), which is safe whatever their correlations.

        >>> Estimate(np.zeros(1000), np.ones(1000)).interval(simultaneous=True)[1][0].round(2).item()
        4.06
        """
        if not 0 < level < 1:
            raise InputError(f"level must lie between 0 and 1, such as 0.95, not {level}.")
        if simultaneous:
            count = int(np.count_nonzero(~np.isnan(self.value))) * (1 + np.iscomplexobj(self.value))
            level = 1 - (1 - level) / max(count, 1)
        low, high = self._ends(level)
        return (low, high) if np.ndim(low) else (np.asarray(low).item(), np.asarray(high).item())

    def _ends(self, level: float) -> tuple[Any, Any]:
        return (self.tails or SYMMETRIC).ends(self, level)

    def noting(self, *notes: str) -> Self:
        """With these caveats too. The public function that returns the estimate issues them."""
        return replace(self, notes=distinct((*self.notes, *notes))) if notes else self

    def __float__(self) -> float:
        return float(self.value)

    def __complex__(self) -> complex:
        return complex(self.value)

    def __bool__(self) -> bool:
        return True

    def __len__(self) -> int:
        if not np.ndim(self.value):
            raise TypeError("A single estimate has no length. Ask for a list of questions to get an array.")
        return len(self.value)

    def __format__(self, spec: str) -> str:
        """Value ± error. A precision applies to both, and a width without one to the whole."""
        if not spec:
            return str(self)
        if np.ndim(self.value):
            return f"[{', '.join(format(each, spec) for each in self)}]"
        if re.fullmatch(r"(.?[<>^])?\d*", spec) and not np.iscomplexobj(self.value):
            return format(_text.with_error(self.value, self.stderr), spec)
        unsigned = re.sub(r"^(.?[<>=^])?[-+ ]?z?#?\d*", "", spec)
        return f"{self.value:{spec}} ± {self.stderr * 1.0:{unsigned}}"

    def _numbered(self, index: Any) -> Any:
        """An index for `value`, in place of one that may be a name."""
        if not isinstance(index, str):
            return index
        if index not in self.names:
            raise InputError(f"No estimate is named {index!r}; see .names.")
        points, place = (slice(None),) * bool(self.coordinates), self.names.index(index)
        if math.prod(inner := np.shape(self.value)[len(points) :]) == len(self.names):
            return (*points, *map(int, np.unravel_index(place, inner)))
        return (*points, place)

    def __getitem__(self, index: Any) -> Self:
        """Part of an array of estimates, by index or by name."""
        index, shape = self._numbered(index), np.shape(self.value)

        def part(numbers: Any) -> Any:
            if isinstance(numbers, dict):
                return {name: part(each) for name, each in numbers.items()}
            if np.ndim(numbers) <= len(shape):
                chosen = None if numbers is None else np.broadcast_to(numbers, shape)[index]
                return chosen.item() if isinstance(chosen, np.generic) else chosen
            return numbers.reshape(math.prod(shape), -1)[np.arange(math.prod(shape)).reshape(shape)[index]]

        fields = {name: part(getattr(self, name)) for name in (*NUMBERS, "mixed", *self._per_number)}
        fields["tails"] = self.tails and self.tails.part(part)
        if self.methods:
            fields |= method_fields(np.ravel(np.array(self.methods, object).reshape(shape)[index]).tolist())
        fields |= self._labels_of_points(index) if self.coordinates else {"names": self._names_of(index)}
        return replace(self, sources=self.error_sources.indexed(shape, index), **fields)

    def _names_of(self, index: Any) -> tuple[str, ...]:
        shape = np.shape(self.value)
        if shape and len(self.names) == math.prod(shape) and (len(shape) > 1 or not isinstance(index, int)):
            return tuple(
                np.array(self.names, object)[np.arange(len(self.names)).reshape(shape)[index].ravel()]
            )
        names, first = self.names, index[0] if isinstance(index, tuple) and index else index
        if shape and len(names) == shape[0] and (len(shape) == 1 or first is not Ellipsis):
            names = _pick(names, first)
        return () if len(shape) > 2 and isinstance(index, tuple) and len(names) != 1 else names

    def _labels_of_points(self, index: Any) -> dict[str, Any]:
        """The coordinates stay if the part's first axis still runs over points, and so do the names that remain."""
        shape = np.shape(self.value)
        points, *inner = (
            np.asarray(np.broadcast_to(axis, shape)[index]) for axis in np.indices(shape, sparse=True)
        )
        first = index[0] if isinstance(index, tuple) and index else index
        rows = points.reshape(len(points), -1) if points.ndim and points.size else None
        keeps = rows is not None and not isinstance(first, int | np.integer) and (rows == rows[:, :1]).all()
        names = self.names
        if len(names) > 1 and inner and points.size:
            places = (
                np.ravel_multi_index(inner, shape[1:]) if len(names) == math.prod(shape[1:]) else inner[0]
            )
            names = tuple(names[each] for each in dict.fromkeys(np.ravel(places).tolist()))
        coordinates = (
            _coordinates.chosen(self.coordinates or {}, rows[:, 0]) if keeps and rows is not None else None
        )
        return {"names": names, "coordinates": coordinates}

    def __iter__(self) -> Iterator[Self]:
        return (self[index] for index in range(len(self)))

    def to_records(self, level: float = 0.95) -> list[dict[str, Any]]:
        """One dict per number: any coordinates, name, value, stderr, low, high and method.

        A matrix gives Re and Im rows.
        """
        columns = [np.asarray(each) for each in (self.value, self.stderr, *self.interval(level))]
        shape, coordinates = columns[0].shape, self.coordinates or {}
        names = (
            entry_names(self.names, shape[1:]) * shape[0] if coordinates else entry_names(self.names, shape)
        )
        where = [np.repeat(values, math.prod(shape[1:])).tolist() for values in coordinates.values()]
        methods = list(self.methods) or [self.method] * len(names)
        if np.iscomplexobj(self.value):
            names = [f"{part} {name}" for part in ("Re", "Im") for name in names]
            columns = [np.stack([column.real, column.imag]) for column in columns]
            where, methods = [each * 2 for each in where], methods * 2
        rows = zip(*where, names, *(column.ravel().tolist() for column in columns), methods, strict=True)
        keys = (*coordinates, "name", "value", "stderr", "low", "high", "method")
        return [dict(zip(keys, row, strict=True)) for row in rows]

    def to_xarray(self, level: float = 0.95) -> Any:
        """An xarray Dataset of value, stderr, low and high. A lone coordinate is its first dimension, else "point"."""
        shape, coordinates = np.shape(self.value), self.coordinates or {}
        dims = [next(iter(coordinates)) if len(coordinates) == 1 else "point"] if coordinates else []
        labels: dict[str, Any] = {name: (dims[0], values) for name, values in coordinates.items()}
        if len(coordinates) > 1 and "point" in coordinates:
            dims, labels = ["index"], {name: ("index", values) for name, values in coordinates.items()}
        if len(shape) - len(dims) in (1, 3):
            labels |= {"quantity": list(self.names)} if len(self.names) == shape[len(dims)] else {}
            dims.append("quantity")
        dims += ["row", "column"][: len(shape) - len(dims)]
        dims += [f"axis_{axis}" for axis in range(len(dims), len(shape))]
        numbers = zip(
            ("value", "stderr", "low", "high"), (self.value, self.stderr, *self.interval(level)), strict=True
        )
        variables = {name: (dims, np.broadcast_to(each, shape).copy()) for name, each in numbers}
        facts = {"method": self.method, "notes": "\n".join(self.notes)}
        return require_extra("xarray", "xarray").Dataset(variables, labels, facts)

    def to_frame(self) -> Any:
        """`to_records` as a pandas DataFrame."""
        return require_extra("pandas", "pandas").DataFrame(self.to_records())

    def save(self, path: _files.PathLike) -> None:
        """Write a new .csv or .json file."""
        save_records(path, self.to_records(), self.notes)

    def describe(self, record: dict[str, Any]) -> str:
        """One row of `to_records` as text."""
        text = _text.with_error(record["value"], record["stderr"])
        return f"{text} (mitigated)" if "mitigated" in self.codes else text

    def label(self, record: dict[str, Any]) -> str:
        """The name of one row of `to_records`, with its point."""
        where = _coordinates.label({name: record[name] for name in self.coordinates or ()})
        return " at ".join(filter(None, (record["name"], where)))

    def __repr__(self) -> str:
        if np.iscomplexobj(self.value) and np.ndim(self.value) == 2 and not self.coordinates:
            value, stderr = (
                np.array2string(each, 120, precision=3, suppress_small=True, prefix="  ", threshold=64)
                for each in (self.value, self.stderr)
            )
            return f"<Estimate {''.join(self.names[:1]).strip()}\n  {value}\n± {stderr}>"
        rows = [": ".join(filter(None, (self.label(row), self.describe(row)))) for row in self.to_records()]
        shown = rows if len(rows) <= 12 else [*rows[:10], f"… {len(rows) - 10:,} more"]
        kind = "Estimate" if isinstance(self, CombinedEstimate) else type(self).__name__
        kind = "ModelValue" if "model-value" in self.codes else kind
        return f"<{kind} " + ("\n" + " " * (len(kind) + 2)).join(shown) + ">"

    def _repr_html_(self) -> str:
        records, labels = self.to_records(), [*(self.coordinates or ()), "name"]
        rows = [
            [
                *(row[label] for label in labels),
                self.describe(row),
                f"{row['low']:.4g} to {row['high']:.4g}",
                row["method"],
            ]
            for row in records[:_ROWS_SHOWN]
        ]
        if len(records) > _ROWS_SHOWN:
            rows.append([f"… {len(records) - _ROWS_SHOWN:,} more", *[""] * (len(labels) + 2)])
        table = _text.html_table([*labels[:-1], "quantity", "estimate", "95% interval", "method"], rows)
        return table + (_text.html_table(["notes"], zip(self.notes)) if self.notes else "")


AnyEstimate = TypeVar("AnyEstimate", bound=Estimate)


class CombinedEstimate(Estimate):
    """A function of other estimates. Its error is worked out when it is first read, so a long sum takes one pass."""

    @classmethod
    def of(cls, outcome: Outcome, tails: Tails | Borrowed | None) -> Self:
        """The result of some arithmetic."""
        estimate, value = object.__new__(cls), outcome.value if outcome.value.ndim else outcome.value.item()
        kept = {name: getattr(outcome, name) for name in ("method", "sources", "coordinates", "mixed")}
        vars(estimate).update(kept, value=value, names=(), tails=tails, inherited=outcome.notes)
        return estimate

    def __getattr__(self, name: str) -> Any:
        if name != "stderr":
            raise AttributeError(f"An estimate has no attribute {name!r}.")
        self._work_out()
        return vars(self)["stderr"]

    @cached_property
    def dof(self) -> Any:
        """The degrees of freedom."""
        self._work_out()
        return vars(self)["dof"]

    @cached_property
    def notes(self) -> tuple[Caveat, ...]:  # type: ignore[override]
        """Those of its parts, and one for a bias of products that matters beside the error bar."""
        if self.error_sources.has_products and "stderr" not in vars(self):
            self._work_out()
        return self._notes_so_far

    @property
    def _notes_so_far(self) -> tuple[Caveat, ...]:
        notes: tuple[Caveat, ...] = vars(self)["notes" if "notes" in vars(self) else "inherited"]
        return notes

    def _work_out(self) -> None:
        value, sources = np.asarray(self.value), self.error_sources
        real, dof = errors_of(sources.real, value.size)
        stderr: Array = real
        if found := bias_caveats(sources, real) if sources.has_products else []:
            vars(self)["inherited"] += tuple(found)
            sources = sources.first_order  # it is said once
        if np.iscomplexobj(value):
            imaginary, other_dof = errors_of(sources.imag, value.size)
            stderr, dof = np.stack([real, imaginary], axis=1).view(complex)[:, 0], np.minimum(dof, other_dof)
        stderr = np.where(np.isnan(value), np.nan, stderr.reshape(value.shape))
        error, freedom = (each if value.ndim else each.item() for each in (stderr, dof.reshape(value.shape)))
        vars(self).update(stderr=error, dof=freedom, sources=sources.recorded_for(error))
        issue(*found)


def _checked_numbers(*given: Any) -> dict[str, Any]:
    """The value, its error and its degrees of freedom as numbers, or as arrays of the value's shape."""
    value, stderr, dof = arrays = [as_array(each, name) for each, name in zip(given, NUMBERS, strict=True)]
    if any(each.dtype.kind not in "biufc" for each in arrays):
        raise InputError("An Estimate takes numbers, or arrays or lists of them.")
    if stderr.shape not in ((), value.shape) or dof.shape not in ((), value.shape):
        try:
            stderr, dof = (np.broadcast_to(each, value.shape) for each in (stderr, dof))
        except ValueError:
            raise InputError(
                f"stderr and dof must each be one number, or have the value's shape {value.shape}, not "
                f"{stderr.shape} and {dof.shape}."
            ) from None
    if (stderr.real < 0).any() or (stderr.imag < 0).any() or (dof <= 0).any():
        raise InputError("stderr is a standard error, which cannot be negative, and dof must be positive.")
    stderr = np.full(value.shape, stderr) if stderr.shape != value.shape else stderr
    return {
        name: each if each.ndim else each.item()
        for name, each in zip(NUMBERS, (value, stderr, dof), strict=True)
    }


def method_fields(methods: Sequence[str]) -> dict[str, Any]:
    """The fields `method` and `methods` for numbers with these methods."""
    distinct = list(dict.fromkeys(filter(None, methods)))
    return {"method": ", ".join(distinct), "methods": tuple(methods) if len(distinct) > 1 else ()}


def _pick(names: tuple[str, ...], index: Any) -> tuple[str, ...]:
    return (names[index],) if isinstance(index, int) else tuple(np.atleast_1d(np.array(names, object)[index]))
