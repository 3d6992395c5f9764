"""An answer with its error bar."""

import math
import re
from collections.abc import Iterator, Sequence
from dataclasses import KW_ONLY, InitVar, dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
from scipy.special import stdtrit

from labshadow import _coordinates, _files, _text
from labshadow._arrays import Array
from labshadow.errors import InputError, UnanswerableError, require_extra, warn
from labshadow.estimators.propagation.arithmetic import Arithmetic, Outcome
from labshadow.estimators.propagation.models import ErrorModel
from labshadow.estimators.propagation.sources import Origin, Sources
from labshadow.estimators.propagation.variances import errors_of
from labshadow.estimators.records import entry_names, save_records

#: An interval ends this far past a physical bound, so that it holds a truth that was rounded.
_ROUNDING = 1e-9
#: The method of a mitigated value begins with this.
MITIGATED = "mitigated"
#: The fields that hold one number for each answer.
NUMBERS = ("value", "stderr", "dof")


class Tails(NamedTuple):
    """The shape of a lopsided interval: the share of the error that lies on each side, and the physical bounds."""

    below: Any = 1.0
    above: Any = 1.0
    lowest: Any = -math.inf
    highest: Any = math.inf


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
        tails: None unless the interval is lopsided or ends at a physical bound.
        coordinates: For a series, those of the points along the first axis. `names` then label the second.
        notes: Caveats, which were also issued as warnings if they matter.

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
    notes: tuple[str, ...] = ()
    _: KW_ONLY
    methods: tuple[str, ...] = ()
    tails: Tails | None = None
    coordinates: _coordinates.Coordinates | None = None
    #: Where the error comes from. It is no field, so that `dataclasses.asdict` gives plain values.
    sources: InitVar[Sources | ErrorModel | None] = None

    def __post_init__(self, sources: Sources | ErrorModel | None) -> None:
        for field in NUMBERS:
            if np.ndim(getattr(self, field)) == 0:
                object.__setattr__(self, field, np.asarray(getattr(self, field)).item())
        recorded = sources.recorded_for(self.stderr) if isinstance(sources, Sources) else None
        if recorded is None:
            model = sources if isinstance(sources, ErrorModel) else None
            standalone = None if model else self._standalone()
            origin = Origin(self.value, self.stderr, self.dof, self.names, model, standalone)
            recorded = Sources((origin,), (None,), stderr=self.stderr)
        vars(self)["sources"] = recorded

    def _standalone(self) -> str | None:
        """What this is, if it comes from data but does not record how."""
        if hasattr(self, "quantiles"):
            return "A posterior's or a corrector's value"
        if self.method.startswith("model"):
            return "A model's value"
        return "An estimate that does not record its shots" if self.method == "shadow" else None

    @property
    def error_sources(self) -> Sources:
        """How this depends on the estimates that it was made from."""
        sources: Sources = vars(self)["sources"]
        return sources

    def _from_outcome(self, outcome: Outcome) -> "Estimate":
        base = outcome.rescales
        if isinstance(base, Estimate) and (base.tails or type(base).interval is not Estimate.interval):
            places = np.arange(np.size(base.value)).reshape(np.shape(base.value))
            return RescaledEstimate.of(outcome, base=base, places=places, scale=outcome.scale)
        return CombinedEstimate.of(outcome)

    def interval(self, level: float = 0.95) -> tuple[Any, Any]:
        """(low, high), which hold the truth in a fraction `level` of experiments."""
        if not 0 < level < 1:
            raise InputError(f"level must lie between 0 and 1, such as 0.95, not {level}.")
        half = stdtrit(np.clip(np.nan_to_num(self.dof), 1, 1e9), (1 + level) / 2) * self.stderr
        low, high = self.value - half, self.value + half
        if self.tails is not None:
            below, above, lowest, highest = self.tails
            low = np.maximum(self.value - half * below, np.minimum(lowest - _ROUNDING, self.value))
            high = np.minimum(self.value + half * above, np.maximum(highest + _ROUNDING, self.value))
        return (low, high) if np.ndim(low) else (np.asarray(low).item(), np.asarray(high).item())

    def warned(self, *notes: str) -> Self:
        """Issue these caveats as warnings, and keep them in `notes`."""
        for note in notes:
            warn(note)
        return replace(self, notes=self.notes + notes) if notes else self

    def announced(self, single: bool) -> Self:
        """For an array with caveats in `notes`: issue them, and unwrap it if a `single` question was asked."""
        if single and np.isnan(self.value[0]):
            raise UnanswerableError(" ".join(self.notes))
        for note in self.notes:
            warn(note)
        return self[0] if single else self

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

    def numbered(self, index: Any) -> Any:
        """An index for `value`, in place of one that may be a name."""
        if not isinstance(index, str):
            return index
        if index not in self.names:
            raise InputError(f"No estimate is named {index!r}; see .names.")
        if self.coordinates:
            return slice(None) if np.ndim(self.value) == 1 else (slice(None), self.names.index(index))
        return self.names.index(index)

    def __getitem__(self, index: Any) -> Self:
        """Part of an array of estimates, by index or by name."""
        index, shape = self.numbered(index), np.shape(self.value)
        fields: dict[str, Any] = {f: np.broadcast_to(getattr(self, f), shape)[index] for f in NUMBERS}
        if self.tails is not None:
            fields["tails"] = Tails(*(np.broadcast_to(each, shape)[index] for each in self.tails))
        if self.methods:
            fields |= method_fields(np.ravel(np.array(self.methods, object).reshape(shape)[index]).tolist())
        fields |= self._labels_of_points(index) if self.coordinates else {"names": self._names_of(index)}
        return replace(self, sources=self.error_sources.indexed(shape, index), **fields)

    def _names_of(self, index: Any) -> tuple[str, ...]:
        shape = np.shape(self.value)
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
            names = tuple(names[each] for each in dict.fromkeys(inner[0].ravel().tolist()))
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

    @staticmethod
    def describe(record: dict[str, Any]) -> str:
        """One row of `to_records` as text."""
        mitigated = " (mitigated)" * (MITIGATED in record["method"])
        return _text.with_error(record["value"], record["stderr"]) + mitigated

    def label(self, record: dict[str, Any]) -> str:
        """The name of one row of `to_records`, with its point."""
        where = _coordinates.label({name: record[name] for name in self.coordinates or ()})
        return " at ".join(filter(None, (record["name"], where)))

    def __repr__(self) -> str:
        rows = [": ".join(filter(None, (self.label(row), self.describe(row)))) for row in self.to_records()]
        shown = rows if len(rows) <= 12 else [*rows[:10], f"… {len(rows) - 10:,} more"]
        kind = (
            "Estimate"
            if isinstance(self, CombinedEstimate) or hasattr(self, "answers")
            else type(self).__name__
        )
        kind = "ModelValue" if self.method.startswith("model") else kind
        return f"<{kind} " + ("\n" + " " * (len(kind) + 2)).join(shown) + ">"

    def _repr_html_(self) -> str:
        records = self.to_records()
        rows = [
            (
                self.label(row),
                self.describe(row),
                f"{row['low']:.4g} to {row['high']:.4g}",
            )
            for row in records[:50]
        ]
        more = [(f"… {len(records) - 50:,} more", "", "")] if len(records) > 50 else []
        table = _text.html_table(["quantity", self.method or "estimate", "95% interval"], rows + more)
        return table + (_text.html_table(["notes"], zip(self.notes)) if self.notes else "")


class CombinedEstimate(Estimate):
    """A function of other estimates. Its error is worked out when it is first read, so a long sum takes one pass."""

    @classmethod
    def of(cls, outcome: Outcome, **more: Any) -> Self:
        """The result of some arithmetic."""
        estimate, value = object.__new__(cls), outcome.value if outcome.value.ndim else outcome.value.item()
        vars(estimate).update(
            value=value, method=outcome.method, names=(), notes=outcome.notes, sources=outcome.sources, **more
        )
        vars(estimate)["coordinates"] = outcome.coordinates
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

    def _work_out(self) -> None:
        value, sources = np.asarray(self.value), self.error_sources
        real, dof = errors_of(sources.real, value.size)
        stderr: Array = real
        if np.iscomplexobj(value):
            imaginary, other_dof = errors_of(sources.imag, value.size)
            stderr, dof = np.stack([real, imaginary], axis=1).view(complex)[:, 0], np.minimum(dof, other_dof)
        stderr = np.where(np.isnan(value), np.nan, stderr.reshape(value.shape))
        error, freedom = (each if value.ndim else each.item() for each in (stderr, dof.reshape(value.shape)))
        vars(self).update(stderr=error, dof=freedom, sources=sources.recorded_for(error))


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class RescaledEstimate(CombinedEstimate):
    """`scale` times the numbers at `places` of an estimate, plus a constant. It keeps that one's lopsided interval."""

    base: Estimate
    places: Any
    scale: Any

    def interval(self, level: float = 0.95) -> tuple[Any, Any]:
        distances = (np.ravel(end - self.base.value)[self.places] for end in self.base.interval(level))
        ends = np.sort(
            [self.value + self.scale * np.where(self.scale == 0, 0, each) for each in distances], 0
        )
        return (ends[0], ends[1]) if np.ndim(self.value) else (ends[0].item(), ends[1].item())

    def __getitem__(self, index: Any) -> Self:
        places, scale = (
            np.broadcast_to(each, np.shape(self.value))[self.numbered(index)]
            for each in (self.places, self.scale)
        )
        return replace(super().__getitem__(index), places=places, scale=scale)


def method_fields(methods: Sequence[str]) -> dict[str, Any]:
    """The fields `method` and `methods` for numbers with these methods."""
    distinct = list(dict.fromkeys(filter(None, methods)))
    return {"method": ", ".join(distinct), "methods": tuple(methods) if len(distinct) > 1 else ()}


def _pick(names: tuple[str, ...], index: Any) -> tuple[str, ...]:
    return (names[index],) if isinstance(index, int) else tuple(np.atleast_1d(np.array(names, object)[index]))
