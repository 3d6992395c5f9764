"""Settings and the bits that they gave, without any knowledge of files. `Dataset` adds that."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from itertools import pairwise
from typing import Any, Self, TypeVar

import numpy as np

from labshadow import limits
from labshadow._arrays import Array, Bits, Ints, as_qubits, ranges
from labshadow._memo import recall
from labshadow.calibration import ReadoutCalibration
from labshadow.calibration.gate_model import NO_SIGNAL, GateModel, LayeredCircuit
from labshadow.calibration.matching import matched
from labshadow.calibration.signals import discriminated
from labshadow.caveats import warn
from labshadow.data.lineage import Lineage
from labshadow.data.provenance import Provenance
from labshadow.errors import InputError, UnanswerableError
from labshadow.measurements.ensembles.base import Settings
from labshadow.measurements.ensembles.measured import MeasuredBases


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
    extras: Mapping[str, Array] = field(default_factory=dict, kw_only=True)
    #: The shots from which these were post-selected by qubits' outcomes, while they are at hand.
    unconditioned: "Shots | None" = field(default=None, kw_only=True)
    #: Whether estimates are to be those of the ideal circuit.
    is_mitigated: bool = field(default=False, kw_only=True)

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
        """A read-only view of shape (settings, shots, bits). Bit 0 is eigenvalue +1. Lost qubits are masked."""
        if np.ptp(self.shots_per_setting):
            raise InputError("The settings differ in their number of shots. Use shot_bits and offsets.")
        view = self.shot_bits.reshape(self.num_settings, -1, self.settings.width)
        view.flags.writeable = False
        return np.ma.array(view, mask=self.lost.reshape(view.shape)) if "lost" in self.extras else view

    @property
    def lost(self) -> Array:
        """True where a qubit was lost, in the shape of `shot_bits`, which holds 0 there."""
        return self.extras.get("lost", np.zeros_like(self.shot_bits)).astype(bool)

    @property
    def signals(self) -> Array | None:
        """The analog signals as they were read, with any twirl, in the shape of `shot_bits`."""
        return self.extras.get("signals")

    def lost_any(self, bits: Sequence[int]) -> Array:
        """For each shot, whether any of these bits is lost."""
        lost = self.extras.get("lost")
        return np.zeros(self.num_shots, bool) if lost is None else np.asarray(lost[:, list(bits)].any(1))

    @property
    def is_selected(self) -> bool:
        """Whether loss or post-selection has taken some of the shots."""
        return "lost" in self.extras or self.provenance.kept is not None

    @property
    def mixes_paulis(self) -> bool:
        """Whether the calibrations hold measured effects or crosstalk."""
        return self.calibration is not None and self.calibration.mixes_paulis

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
        read = (
            source.physical_qubits or self.read_qubits or source.wires_for(calibration.origin.device, width)
        )
        calibration, doubts = matched(calibration, width, read, source.backend, source.time)
        in_order = source.physical_qubits == tuple(range(width))
        if physical_qubits is not None and not in_order and not calibration.origin.physical_qubits:
            doubts.append(
                "The calibration does not name its physical qubits, so its rates are applied in the order of the "
                "bits. To pick them by qubit, make it with physical_qubits=[...] too."
            )
        require_suited(self.settings.nominal, calibration)
        if self.is_mitigated:
            raise InputError("Attach the calibration first, and then call mitigated().")
        warn("calibration", *doubts)
        epochs = np.zeros(self.num_settings, np.int64)
        data = replace(
            self.raw(), calibrations=(calibration,), epochs=epochs, provenance=source.noting(*doubts)
        )
        if self.signals is None or not calibration.clouds:
            return data
        bits, flips = discriminated(calibration.clouds, self.signals), self.settings.flips
        bits = bits if flips is None else bits ^ np.repeat(flips, self.shots_per_setting, axis=0)
        bits = bits & ~self.lost if "lost" in self.extras else bits
        return replace(data, shot_bits=bits, lineage=self.lineage.select(slice(None), slice(None)))

    def with_effects(self, effects: Any) -> Self:
        """The same shots, as measured by a lab's own (qubits, bases, outcomes, 2, 2) effects in X, Y and Z.

        Outcome b has the chance tr(effects[qubit, basis, b] ρ). They hold the readout errors, so they replace any
        calibration, and they count as exact.
        """
        if self.signals is not None:
            warn(
                "calibration",
                "These effects replace the detector, so they must hold the errors of its bits too.",
            )
        return self.with_calibration(ReadoutCalibration.from_effects(effects))

    def recalibrated(self, calibrations: Iterable[ReadoutCalibration], *, view: bool = False) -> Self:
        """The same shots with each calibration replaced, one for one, by a variation of it.

        With `view`, and from then on, the settings are those that the one calibration's measured effects describe.
        """
        data, nominal = replace(self, calibrations=tuple(calibrations)), self.settings.nominal
        if not (view or nominal is not self.settings) or nominal.paulis is None or data.calibration is None:
            return data
        if not data.calibration.effects:
            return replace(data, settings=nominal)
        return replace(data, settings=MeasuredBases.of(nominal.paulis, data.calibration.transfers))

    def raw(self) -> Self:
        """The same shots without any calibration."""
        return replace(self, settings=self.settings.nominal, calibrations=(), epochs=None, is_mitigated=False)

    def mitigated(self, model: GateModel | None = None) -> Self:
        """The same shots, whose estimates are corrected for the learned gate noise as well as for the readout.

        The run must have had `CalibrationPlan(gates=True)`. Another `model` of its layers may take the place of its
        own. Expectation values, fidelities, density matrices, purities, entropies and sums of squares take such data.
        """
        data = replace(self, is_mitigated=True)
        own, _ = gate_model_of(data)
        if model is None:
            return data
        if not isinstance(model, GateModel):
            raise InputError(f"model must be a GateModel, not {type(model).__name__}.")
        model = replace(model, readout=own.readout, readout_qubits=own.readout_qubits)
        data = data.recalibrated(replace(each, gates=each.gates and model) for each in self.calibrations)
        gate_model_of(data)
        return data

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
        source = self.provenance
        changed = offsets[-1] < self.num_shots or not isinstance(chosen, slice)
        if changed and (source.job_shots or source.pilot):
            source = source.model_copy(update={"job_shots": (), "pilot": None})
        taken = self._taken(chosen, kept, offsets)
        return taken if source is self.provenance else replace(taken, provenance=source)

    def _taken(self, rows: slice | Array, shots: slice | Array, offsets: Ints) -> Self:
        return replace(
            self,
            settings=self.settings.select(rows),
            shot_bits=self.shot_bits[shots],
            offsets=offsets,
            epochs=None if self.epochs is None else self.epochs[rows],
            lineage=self.lineage.select(rows, shots),
            extras={name: array[shots] for name, array in self.extras.items()},
            unconditioned=None,
        )

    def reordered(self, shots: Ints) -> Self:
        """With the shots of each setting in another order."""
        return self._taken(slice(None), shots, self.offsets)

    def keep_shots(self, mask: Array) -> Self:
        """The shots that a Boolean for each marks, in their settings and jobs."""
        before, source = np.append(0, np.cumsum(mask)), self.provenance
        rows = np.flatnonzero(np.diff(before[self.offsets]))
        jobs = np.diff(before[np.cumsum([0, *self.job_shots])])
        pilot = source.pilot and source.pilot.model_copy(
            update={"settings": int(sum(rows < source.pilot.settings))}
        )
        changes = {"job_shots": tuple(jobs[jobs > 0].tolist()) if len(jobs) > 1 else (), "pilot": pilot}
        kept = self._taken(rows, np.flatnonzero(mask), np.unique(before[self.offsets]))
        return replace(kept, provenance=source.model_copy(update=changes))

    def without_loss_on(self, bits: Sequence[int]) -> Self:
        """The shots in which none of these bits is lost."""
        if (lost := self.lost_any(bits)).all():
            raise UnanswerableError(f"No shot holds all of qubits {list(bits)[:12]}: in each, one was lost.")
        kept = self.keep_shots(~lost) if lost.any() else self
        return replace(kept, extras={name: a for name, a in kept.extras.items() if name != "lost" or a.any()})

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
        return self.settings.nominal.paulis is not None and not self._twirls_leave_bias

    @property
    def _twirls_leave_bias(self) -> bool:
        return self.settings.flips is not None and (not self.calibrations or self.mixes_paulis)

    @property
    def shares_twirls(self) -> bool:
        """Whether several shots share a twirl that no calibration corrects, and with it a readout bias."""
        return self._twirls_leave_bias and self.num_shots > self.num_settings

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
        return self._taken(rows, shots, np.arange(len(rows) + 1))

    def spans(self, shots: int) -> list[slice]:
        """Consecutive ranges of settings that hold about `shots` shots each, and at least one setting."""
        marks = np.searchsorted(self.offsets, np.arange(0, self.num_shots, max(shots, 1)))
        edges = np.unique(np.append(marks, self.num_settings)).tolist()
        return [slice(start, stop) for start, stop in pairwise(edges)]

    def parts(self) -> Iterator[Self]:
        """The consecutive stretches of settings that share one calibration, in order."""
        if self.epochs is None or len(self.calibrations) == 1:
            yield self
            return
        edges = [0, *(np.flatnonzero(np.diff(self.epochs)) + 1).tolist(), self.num_settings]
        for start, stop in pairwise(edges):
            part = self.select(slice(start, stop))
            calibration = self.calibrations[self.epochs[start]]
            yield replace(part, calibrations=(calibration,), epochs=np.zeros(part.num_settings, np.int64))


def gate_model_of(data: Shots) -> tuple[GateModel, LayeredCircuit]:
    """What mitigation needs, or the reason that there is none. A run's model is with the last of its calibrations."""
    models, circuit = [each.gates for each in data.calibrations], data.provenance.layered
    if circuit is None or not models or models[-1] is None or data.epochs is None:
        raise UnanswerableError(
            "These data have no learned model of their gates, or are one job of a run, or runs that were routed "
            "differently. Run with calibrate=CalibrationPlan(gates=True), or extrapolate with ls.Sweep.folded."
        )
    if data.provenance.kept and data.provenance.kept[0] < 1:
        raise UnanswerableError(
            "Post-selection changes the noise, so the learned model does not describe these shots."
        )
    ends = np.flatnonzero([each is not None for each in models])
    shares = (
        np.bincount(np.searchsorted(ends, data.epochs), data.shots_per_setting, len(ends)) / data.num_shots
    )
    used = [model for model, share in zip(filter(None, models), shares, strict=True) if share]
    model = used[0] if len(used) == 1 else GateModel.pooled(used, shares[shares > 0])
    if failed := [text for text in model.misfits if text.endswith(NO_SIGNAL)]:
        raise UnanswerableError(f"The gate noise could not be learned: {failed[0]}.")
    model.numbers_of(circuit)
    return model, circuit


def require_suited(settings: Settings, calibration: ReadoutCalibration) -> None:
    """Refuse measured effects or crosstalk that do not describe these settings."""
    twirled = settings.flips is not None
    if calibration.effects:
        require_correctable(settings, effects=True)
        if twirled != calibration.effects[0].twirled:
            raise InputError(
                f"These effects are those of pulses {'without' if twirled else 'with'} a readout twirl, which changes "
                f"the pulses. Use a schedule with twirl={not twirled}, or measure the effects in the run itself."
            )
    if calibration.crosstalk:
        require_correctable(settings, effects=False)
        if not twirled:
            raise InputError(
                "Crosstalk can be removed only from twirled shots. Use a schedule with twirl=True."
            )


def require_correctable(settings: Settings, *, effects: bool) -> None:
    """Refuse settings for which measured effects, or else crosstalk, cannot be used."""
    if effects and (settings.paulis is None or settings.paulis.ghz):
        kind = settings.kind if settings.paulis is None else "GHZ"
        raise InputError(
            f"Effects are those of the bases X, Y and Z, chosen for each qubit, and these are {kind} "
            "settings. Use a Pauli schedule, or give the true rotations to Dataset.from_unitaries."
        )
    if settings.local is None or settings.width > settings.num_qubits:
        raise InputError(
            "Crosstalk is removed where each qubit is measured on its own. Else use groups=[...]."
        )


#: Whatever kind of `Shots` a function was given, which is a `Dataset` for every user.
Data = TypeVar("Data", bound=Shots)
