"""An answer with its error bar."""

import json
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Self

import numpy as np
from scipy.special import stdtrit

from labshadow import _files, _text
from labshadow.errors import InputError, UnanswerableError, require_extra, warn


@dataclass(frozen=True, eq=False, repr=False)
class Estimate:
    """One number, or an array of them, with standard errors that include the calibration's.

    Attributes:
        value: NaN where a list held a question that the data cannot answer.
        stderr: Infinite where the data give no handle on the error.
        dof: The degrees of freedom of the Student's t interval.
        notes: Caveats, which were also issued as warnings if they matter.

    >>> estimate = Estimate(0.5, 0.1, names=("Z0",))
    >>> estimate, [round(end, 3) for end in estimate.interval(0.95)]
    (<Estimate Z0: 0.50 ± 0.10>, [0.304, 0.696])
    """

    value: Any
    stderr: Any
    dof: Any = math.inf
    method: str = ""
    names: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        for field in ("value", "stderr", "dof"):
            if np.ndim(getattr(self, field)) == 0:
                object.__setattr__(self, field, np.asarray(getattr(self, field)).item())

    def interval(self, level: float = 0.95) -> tuple[Any, Any]:
        """(low, high), which hold the truth in a fraction `level` of experiments."""
        if not 0 < level < 1:
            raise InputError(f"level must lie between 0 and 1, such as 0.95, not {level}.")
        half = stdtrit(np.clip(np.nan_to_num(self.dof), 1, 1e9), (1 + level) / 2) * self.stderr
        half = half.item() if np.ndim(half) == 0 else half
        return self.value - half, self.value + half

    def warned(self, *notes: str) -> Self:
        """Issue these caveats as warnings, and keep them in `notes`."""
        for note in notes:
            warn(note)
        return replace(self, notes=self.notes + notes)

    def announced(self, single: bool) -> Self:
        """For an array with caveats in `notes`: issue them, and unwrap it if a `single` question was asked."""
        if single and np.isnan(self.value[0]):
            raise UnanswerableError(" ".join(self.notes))
        return replace(self[0] if single else self, notes=()).warned(*self.notes)

    def __float__(self) -> float:
        return float(self.value)

    def __getitem__(self, index: Any) -> Self:
        """Part of an array of estimates, by index or by name."""
        if isinstance(index, str):
            if index not in self.names:
                raise InputError(f"No estimate is named {index!r}; see .names.")
            index = self.names.index(index)
        shape = np.shape(self.value)
        fields = {f: np.broadcast_to(getattr(self, f), shape)[index] for f in ("value", "stderr", "dof")}
        names = self.names if len(shape) != 1 or not self.names else _pick(self.names, index)
        return replace(self, names=names, **fields)

    def __iter__(self) -> Iterator[Self]:
        return (self[index] for index in range(len(self.value)))

    def to_records(self, level: float = 0.95) -> list[dict[str, Any]]:
        """One dict per number: name, value, stderr, low, high and method. A matrix gives Re and Im rows."""
        columns = [np.asarray(each) for each in (self.value, self.stderr, *self.interval(level))]
        names = list(self.names)
        if len(names) != columns[0].size:
            stem = names[0] if len(names) == 1 else ""
            names = [f"{stem}{list(index) or ''}" for index in np.ndindex(columns[0].shape)]
        if np.iscomplexobj(self.value):
            names = [f"{part} {name}" for part in ("Re", "Im") for name in names]
            columns = [np.stack([column.real, column.imag]) for column in columns]
        rows = zip(names, *(column.ravel().tolist() for column in columns), strict=True)
        keys = ("name", "value", "stderr", "low", "high")
        return [{**dict(zip(keys, row, strict=True)), "method": self.method} for row in rows]

    def to_frame(self) -> Any:
        """`to_records` as a pandas DataFrame."""
        return require_extra("pandas", "pandas").DataFrame(self.to_records())

    def save(self, path: _files.PathLike) -> None:
        """Write a new .csv or .json file."""
        save_records(path, self.to_records(), self.notes)

    def __repr__(self) -> str:
        rows = [
            f"{row['name']}{': ' if row['name'] else ''}{_text.with_error(row['value'], row['stderr'])}"
            for row in self.to_records()
        ]
        shown = rows if len(rows) <= 12 else [*rows[:10], f"… {len(rows) - 10:,} more"]
        return f"<{type(self).__name__} " + ("\n" + " " * (len(type(self).__name__) + 2)).join(shown) + ">"

    def _repr_html_(self) -> str:
        records = self.to_records()
        rows = [
            (
                row["name"],
                _text.with_error(row["value"], row["stderr"]),
                f"{row['low']:.4g} to {row['high']:.4g}",
            )
            for row in records[:50]
        ]
        more = [(f"… {len(records) - 50:,} more", "", "")] if len(records) > 50 else []
        table = _text.html_table(["quantity", self.method or "estimate", "95% interval"], rows + more)
        return table + (_text.html_table(["notes"], zip(self.notes)) if self.notes else "")


def _pick(names: tuple[str, ...], index: Any) -> tuple[str, ...]:
    return (names[index],) if isinstance(index, int) else tuple(np.atleast_1d(np.array(names, object)[index]))


def records_as_json(records: list[dict[str, Any]], notes: tuple[str, ...] = ()) -> str:
    """{"estimates": [...], "notes": [...]}, with null for NaN and infinity, which JSON lacks."""
    plain = [
        {key: None if isinstance(v, float) and not math.isfinite(v) else v for key, v in record.items()}
        for record in records
    ]
    return json.dumps({"estimates": plain, "notes": list(notes)}, indent=1)


def save_records(path: _files.PathLike, records: list[dict[str, Any]], notes: tuple[str, ...] = ()) -> None:
    """Write estimates to a new .csv or .json file."""
    suffix = Path(path).suffix.lower()
    if suffix not in (".csv", ".json"):
        raise InputError(f"Estimates are saved as .csv or .json, so {path} needs one of those endings.")
    rows = (record.values() for record in records)
    text = _text.csv_table(records[0], rows) if suffix == ".csv" else records_as_json(records, notes)
    _files.write_bytes(path, text.encode())
