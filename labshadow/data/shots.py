"""Settings and the bits that they gave, without any knowledge of files. `Dataset` adds that."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Self, TypeVar

import numpy as np

from labshadow import limits
from labshadow._arrays import Array, Bits, Ints, as_qubits, ranges
from labshadow._memo import recall
from labshadow.calibration import ReadoutCalibration
from labshadow.calibration.matching import matched
from labshadow.caveats import warn
from labshadow.data.lineage import Lineage
from labshadow.data.provenance import Provenance
from labshadow.errors import InputError
from labshadow.measurements.ensembles.base import Settings


@dataclass(frozen=True, eq=False, repr=False)
class Shots:
    """The fields of a `Dataset`, which describes them, and the ways to take parts of it."""

    settings: Settings
    shot_bits: Bits
    offsets: Ints
    design: str = "random"
    calibrations: tuple[ReadoutCalibration, ...] = ()
    epochs: Ints | None = None
    provenance: Provenance = Provenance()  # noqa: RUF009 (frozen)
    lineage: Lineage = field(default=Lineage.of_import(0, 0), kw_only=True)

    def __post_init__(self) -> None:
        # Bits that take the place of others, as through `dataclasses.replace`, are not the same shots.
        if len(self.lineage.draws) != self.num_settings or not any(
            self.lineage.bits is each for each in (None, self.shot_bits)
        ):
            object.__setattr__(self, "lineage", Lineage.of_import(self.num_settings, self.num_shots))
        self.lineage.bits = self.shot_bits

    @property
    def num_qubits(self) -> int:
        """The number of measured qubits, without ancillas."""
        return self.settings.num_qubits

    @property
    def num_settings(self) -> int:
        """The number of settings."""
        return len(self.offsets) - 1

    @property
    def num_shots(self) -> int:
        """The number of shots in all settings together."""
        return len(self.shot_bits)

    @property
    def shots_per_setting(self) -> Ints:
        """The number of shots in each setting."""
        return np.diff(self.offsets)

    @cached_property
    def effective_units(self) -> float:
        """The number of sampling units, or fewer if they are uneven: (sum of shots)² / sum of shots²."""
        shots = self.shots_per_setting.astype(float)
        return float(shots.sum() ** 2 / (shots @ shots) if self.has_drawn_settings else self.num_shots)

    @property
    def has_drawn_settings(self) -> bool:
        """Whether the settings are the sampling units. Else the shots are."""
        return self.design == "random" and not self.settings.single_setting

    @property
    def job_shots(self) -> tuple[int, ...]:
        """The number of shots in each job or merged run, in order. A selection counts as one job."""
        recorded = self.provenance.job_shots
        return recorded if sum(recorded) == self.num_shots else (self.num_shots,)

    @property
    def bits(self) -> Bits:
        """A read-only view of shape (settings, shots, bits). Bit 0 is eigenvalue +1."""
        if np.ptp(self.shots_per_setting):
            raise InputError("The settings differ in their number of shots. Use shot_bits and offsets.")
        view = self.shot_bits.reshape(self.num_settings, -1, self.settings.width)
        view.flags.writeable = False
        return view

    @property
    def calibration(self) -> ReadoutCalibration | None:
        """The calibration in force; the last one where each job has its own (see `parts`)."""
        return self.calibrations[-1] if self.calibrations else None

    @property
    def read_qubits(self) -> tuple[int, ...] | None:
        """The physical qubit behind each bit of a shot, if the data or else their calibration record it."""
        return self.provenance.physical_qubits or (
            self.calibration.origin.physical_qubits if self.calibration else None
        )

    def with_calibration(
        self, calibration: ReadoutCalibration | None, *, physical_qubits: Sequence[int] | None = None
    ) -> Self:
        """The same shots, to be corrected with this calibration. Warns if it is stale or from elsewhere.

        Rates are picked by physical qubit. `physical_qubits` names the qubit behind each bit of a shot, for
        data that do not record it.
        """
        if calibration is None:
            return self.raw()
        if not isinstance(calibration, ReadoutCalibration):
            raise InputError(f"calibration must be a ReadoutCalibration, not {type(calibration).__name__}.")
        source, width = self.provenance, self.settings.width
        if physical_qubits is not None:
            given = as_qubits(physical_qubits, limits.MAX_QUBITS)
            if len(given) != width or source.physical_qubits not in (None, given):
                known = f", on {list(source.physical_qubits)}" if source.physical_qubits else ""
                raise InputError(
                    f"physical_qubits is {list(given)}, but each shot reads {width} qubits{known}."
                )
            source = source.model_copy(update={"physical_qubits": given})
        calibration, doubts = matched(
            calibration, width, source.physical_qubits or self.read_qubits, source.backend, source.time
        )
        in_order = source.physical_qubits == tuple(range(width))
        if physical_qubits is not None and not in_order and not calibration.origin.physical_qubits:
            doubts.append(
                "The calibration does not name its physical qubits, so its rates are applied in the order of the "
                "bits. To pick them by qubit, make it with physical_qubits=[...] too."
            )
        warn("calibration", *doubts)
        epochs = np.zeros(self.num_settings, np.int64)
        return replace(self, calibrations=(calibration,), epochs=epochs, provenance=source.noting(*doubts))

    def recalibrated(self, calibrations: Iterable[ReadoutCalibration]) -> Self:
        """The same shots with each calibration replaced, one for one, by a variation of it."""
        return replace(self, calibrations=tuple(calibrations))

    def raw(self) -> Self:
        """The same shots without any calibration."""
        return replace(self, calibrations=(), epochs=None)

    def select(self, rows: slice | Sequence[int] | Array) -> Self:
        """Some of the settings, by slice, indices or mask. A plain slice copies nothing."""
        if isinstance(rows, slice) and rows.step in (None, 1):
            start, stop, _ = rows.indices(self.num_settings)
            chosen: slice | Array = slice(start, stop)
            offsets = self.offsets[start : max(start, stop) + 1] - self.offsets[start]
            kept: slice | Array = slice(self.offsets[start], self.offsets[stop])
        else:
            try:
                chosen = np.arange(self.num_settings)[rows if isinstance(rows, slice) else np.asarray(rows)]
            except IndexError as error:
                raise InputError(
                    f"select takes some of the {self.num_settings:,} settings, not shots, by number or mask: {error}."
                ) from None
            if np.bincount(chosen).max(initial=0) > 1:
                warn(
                    "shared-draw",
                    "The selection repeats settings, whose copies count as new data in every error bar.",
                )
            shots = self.shots_per_setting[chosen]
            offsets = np.concatenate([[0], np.cumsum(shots)])
            kept = ranges(self.offsets[chosen], shots)
        if len(offsets) < 2:
            raise InputError("The selection holds no setting.")
        epochs = None if self.epochs is None else self.epochs[chosen]
        source, settings = self.provenance, self.settings.select(chosen)
        changed = offsets[-1] < self.num_shots or not isinstance(chosen, slice)
        if changed and (source.job_shots or source.pilot):
            source = source.model_copy(update={"job_shots": (), "pilot": None})
        return replace(
            self,
            settings=settings,
            shot_bits=self.shot_bits[kept],
            offsets=offsets,
            epochs=epochs,
            provenance=source,
            lineage=self.lineage.select(chosen, kept),
        )

    def by_unit(self) -> Self:
        """The same data with one row per independent sampling unit.

        That is the setting in a random design, and the shot in a fixed design or a plain dilation.
        """
        return self if self.has_drawn_settings else self.by_shot()

    @property
    def can_be_fixed(self) -> bool:
        """Whether, given its bases, each shot is an independent measurement of the same Paulis.

        An uncalibrated twirl is not: it lends each setting's shots a common readout bias.
        """
        return self.settings.paulis is not None and (self.settings.flips is None or bool(self.calibrations))

    @property
    def shares_twirls(self) -> bool:
        """Whether several shots share a twirl that no calibration corrects, and with it a readout bias."""
        return (
            self.settings.flips is not None and not self.calibrations and self.num_shots > self.num_settings
        )

    def as_fixed(self) -> Self:
        """The same data, taking the bases that were drawn as given."""
        return recall("as fixed", [self], lambda: replace(self, design="fixed"))

    def by_shot(self) -> Self:
        """The same data with one row per shot."""
        if self.num_shots == self.num_settings:
            return self
        return recall("by shot", [self], partial(self.pick_shots, slice(None)))

    def pick_shots(self, shots: slice | Array) -> Self:
        """Some of the shots, each in a row of its own with a copy of its setting."""
        rows = np.repeat(np.arange(self.num_settings), self.shots_per_setting)[shots]
        return replace(
            self,
            settings=self.settings.select(rows),
            shot_bits=self.shot_bits[shots],
            offsets=np.arange(len(rows) + 1),
            epochs=None if self.epochs is None else self.epochs[rows],
            lineage=self.lineage.select(rows, shots),
        )

    def spans(self, shots: int) -> list[slice]:
        """Consecutive ranges of settings that hold about `shots` shots each, and at least one setting."""
        marks = np.searchsorted(self.offsets, np.arange(0, self.num_shots, max(shots, 1)))
        edges = np.unique(np.append(marks, self.num_settings)).tolist()
        return [slice(edges[index], edges[index + 1]) for index in range(len(edges) - 1)]

    def parts(self) -> Iterator[Self]:
        """The consecutive stretches of settings that share one calibration, in order."""
        if self.epochs is None or len(self.calibrations) == 1:
            yield self
            return
        edges = [0, *(np.flatnonzero(np.diff(self.epochs)) + 1).tolist(), self.num_settings]
        for index, start in enumerate(edges[:-1]):
            part = self.select(slice(start, edges[index + 1]))
            calibration = self.calibrations[self.epochs[start]]
            yield replace(part, calibrations=(calibration,), epochs=np.zeros(part.num_settings, np.int64))


#: Whatever kind of `Shots` a function was given, which is a `Dataset` for every user.
Data = TypeVar("Data", bound=Shots)
