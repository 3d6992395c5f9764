"""The data of several states, such as one quench at many times."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any, overload

import numpy as np

from labshadow import _coordinates
from labshadow._arrays import Array
from labshadow._files import PathLike
from labshadow._text import html_table, listing
from labshadow.calibration import GateModel, ReadoutCalibration
from labshadow.calibration.matching import require_named
from labshadow.data.dataset import Dataset
from labshadow.data.store.series import save_series
from labshadow.data.writers import export_series
from labshadow.errors import InputError


class Series:
    """A Dataset for each point, with the points' coordinates. Estimators take it, and give one row per point.

    Args:
        points: Datasets on the same number of qubits.
        coordinates: {name: one value per point}; by default `point` = 0, 1, 2, …

    >>> import labshadow as ls
    >>> points = [Dataset.from_counts({"Z": {"0": zeros, "1": 100 - zeros}}) for zeros in (90, 60)]
    >>> ls.expectation(Series(points, coordinates={"t": [0, 5]}), "Z0")
    <Estimate Z0 at t = 0: 0.800 ± 0.060
              Z0 at t = 5: 0.200 ± 0.098>
    """

    def __init__(self, points: Iterable[Dataset], coordinates: Any = None) -> None:
        self.points = tuple(points) if isinstance(points, Iterable) else ()
        if not self.points or not all(isinstance(point, Dataset) for point in self.points):
            raise InputError("A Series takes a list of one or more Datasets. Read files with ls.load first.")
        if len(widths := {point.num_qubits for point in self.points}) > 1:
            raise InputError(
                f"The points of a series must have the same number of qubits, not {sorted(widths)}."
            )
        self.coordinates = _coordinates.as_coordinates(coordinates, len(self.points))

    @property
    def num_qubits(self) -> int:
        """The number of measured qubits at each point."""
        return self.points[0].num_qubits

    @property
    def num_shots(self) -> int:
        """The number of shots at all points together."""
        return sum(point.num_shots for point in self.points)

    @property
    def notes(self) -> tuple[str, ...]:
        """The warnings and conventions that any point records."""
        return tuple(dict.fromkeys(note for point in self.points for note in point.provenance.notes))

    def __len__(self) -> int:
        return len(self.points)

    def __iter__(self) -> Iterator[Dataset]:
        return iter(self.points)

    @overload
    def __getitem__(self, index: int) -> Dataset: ...
    @overload
    def __getitem__(self, index: slice | list[int] | Array) -> "Series": ...
    def __getitem__(self, index: Any) -> "Dataset | Series":
        """One point's Dataset; or for a slice, a list or a mask, a Series."""
        if isinstance(index, str):
            raise InputError(
                f"Points are chosen by number. For a coordinate, use series.coordinates[{index!r}]."
            )
        rows = np.arange(len(self))[index]
        if not rows.ndim:
            return self.points[int(rows)]
        return Series([self.points[row] for row in rows], _coordinates.chosen(self.coordinates, rows))

    def where(self, values: Mapping[str, Any]) -> "Dataset | Series":
        """The points with these values, or lists of values. If there is only one, its Dataset."""
        kept = np.ones(len(self), bool)
        for name, wanted in values.items():
            if name not in self.coordinates:
                raise InputError(f"The series has no coordinate {name!r}, only {listing(self.coordinates)}.")
            own = self.coordinates[name]
            kept &= np.any([_coordinates.equal_to(own, each) for each in np.atleast_1d(wanted)], axis=0)
            if not kept.any():
                known = listing(map(str, dict.fromkeys(own.tolist())))
                raise InputError(f"No point has {name} = {wanted}. Its values are {known}.")
        return self[kept] if kept.sum() > 1 else self[int(kept.argmax())]

    def raw(self) -> "Series":
        """The same shots without any calibration."""
        return Series([point.raw() for point in self.points], self.coordinates)

    def mitigated(self, model: GateModel | None = None) -> "Series":
        """`Dataset.mitigated` at every point. The model's error is common to them."""
        return Series([point.mitigated(model) for point in self.points], self.coordinates)

    def postselect(self, keep: Mapping[int, int] | None = None, /, **heralds: int) -> "Series":
        """`Dataset.postselect` at every point, by qubits' outcomes or by heralds."""
        return Series([point.postselect(keep, **heralds) for point in self.points], self.coordinates)

    def intact(self, qubits: Sequence[int] | None = None) -> "Series":
        """`Dataset.intact` at every point."""
        return Series([point.intact(qubits) for point in self.points], self.coordinates)

    def with_calibration(self, calibration: ReadoutCalibration | None, **options: Any) -> "Series":
        """`Dataset.with_calibration` at every point. The calibration's error is then common to them."""
        if isinstance(calibration, ReadoutCalibration):
            require_named(calibration, [point.read_qubits for point in self.points])
        return Series(
            [point.with_calibration(calibration, **options) for point in self.points], self.coordinates
        )

    def save(self, path: PathLike) -> None:
        """Write a new directory, which `ls.load` reads back."""
        save_series(self.points, self.coordinates, path)

    def export(self, path: PathLike, format: str | None = None) -> None:
        """Write a new "csv" or "npz" file, which `ls.load` reads back. By default the name's ending decides."""
        export_series(self.points, self.coordinates, path, format)

    def summary(self) -> dict[str, str]:
        """The coordinates, and the facts that all points have in common, as text."""
        facts = [point.summary() for point in self.points]
        common = {
            name: text for name, text in facts[0].items() if all(each.get(name) == text for each in facts)
        }
        values = {
            f"coordinate {name}": listing(map(str, dict.fromkeys(own.tolist())))
            for name, own in self.coordinates.items()
        }
        return {"points": str(len(self))} | values | common

    def __repr__(self) -> str:
        return (
            f"<Series: {len(self)} points over {', '.join(self.coordinates)}, {self.num_qubits} qubits, "
            f"{self.num_shots:,} shots{', calibrated' if all(point.calibrations for point in self.points) else ''}>"
        )

    def _repr_html_(self) -> str:
        return html_table(["Series", ""], self.summary().items())
