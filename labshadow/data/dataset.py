"""The Dataset: building one from arrays and other libraries' results, and saving it."""

import importlib
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from labshadow._arrays import Array, Bits, Ints, as_array, as_choice, as_qubits
from labshadow._files import PathLike
from labshadow._text import html_table
from labshadow.calibration import ReadoutCalibration
from labshadow.caveats import warn
from labshadow.data.extras import as_record
from labshadow.data.merging import merge
from labshadow.data.readers.counts import expand_counts, mitiq_arrays, sampler_shots
from labshadow.data.readers.outcomes import as_outcomes, as_register, with_extras, xarray_parts
from labshadow.data.selecting import postselected, unconditioned
from labshadow.data.shots import Shots
from labshadow.data.store.directory import save
from labshadow.data.writers import export, pennylane_arrays
from labshadow.errors import InputError
from labshadow.measurements.ensembles.axes import settings_of_rotations
from labshadow.measurements.ensembles.base import Settings
from labshadow.measurements.ensembles.clifford import CliffordSettings, as_pauli_bases
from labshadow.measurements.ensembles.pauli import PauliSettings, as_bases


@dataclass(frozen=True, eq=False, repr=False)
class Dataset(Shots):
    """The outcomes of a schedule. Build one with a `from_` method, `ls.run` or `ls.load`.

    Attributes:
        settings: What each setting measured.
        shot_bits: (all shots, bits), setting after setting, with any twirl undone.
        offsets: Setting s owns the shots from `offsets[s]` to `offsets[s + 1]`.
        design: "random" if the settings were drawn, "fixed" if they were chosen.
        calibrations: None, one, or one per hardware job. `epochs[s]` is the one for setting s.
        lineage: The identities of the settings and shots, by which related datasets are recognised.
        extras: Any `lost` qubits, analog `signals` and heralds, with a row for each shot.

    >>> data = Dataset.from_paulis(["XZ", "ZZ"], [[0, 1], [1, 1]])
    >>> data.num_qubits, data.num_settings, data.bits.shape
    (2, 2, (2, 1, 2))
    """

    @classmethod
    def from_settings(
        cls, settings: Settings, bits: Any, design: str | None = None, **record: Any
    ) -> "Dataset":
        """From a schedule's `draw()`, and (settings, shots, bits) or (settings, bits) with any twirl undone.

        The design is by default that of the schedule: "fixed" if it chose its bases, and else "random". `lost` and
        `calibration` are as in `from_paulis`. Signals are given as they were read, with the twirl.
        """
        chosen = settings.paulis is not None and (settings.paulis.chosen or settings.paulis.ghz)
        design = design or ("fixed" if chosen else "random")
        return cls.from_arrays(settings, bits, design, **record).checked()

    @classmethod
    def from_arrays(
        cls,
        settings: Settings,
        bits: Any,
        design: str = "random",
        *,
        lost: float | None = None,
        calibration: ReadoutCalibration | None = None,
    ) -> "Dataset":
        """`from_settings`, without asking whether random settings look random."""
        array, extras = as_outcomes(bits, lost, calibration)
        shaped = array[:, None] if array.ndim == 2 else array
        if shaped.ndim != 3 or shaped.shape[::2] != (len(settings), settings.width) or not shaped.size:
            count, width, name = len(settings), settings.width, "signals" if "signals" in extras else "bits"
            raise InputError(
                f"{name} must have shape ({count}, shots, {width}) or ({count}, {width}) to match the "
                f"settings, not {array.shape}."
            )
        offsets = np.arange(len(shaped) + 1) * shaped.shape[1]
        data = cls.from_shots(settings, shaped.reshape(-1, settings.width), offsets, design)
        return with_extras(data, extras)._calibrated(calibration)

    @classmethod
    def from_shots(cls, settings: Settings, shot_bits: Bits, offsets: Ints, design: str) -> "Dataset":
        """From checked bits in the flat layout, which lets settings differ in their number of shots.

        Masked bits are lost qubits.
        """
        as_choice(design, "design", ("random", "fixed"))
        settings.check_design(design)
        if settings.single_setting:
            settings, offsets = settings.select(slice(1)), offsets[[0, -1]]
        bits, extras = as_record(shot_bits, "bits") if np.ma.isMaskedArray(shot_bits) else (shot_bits, {})
        return cls(settings, bits, offsets, design, extras=extras)

    @classmethod
    def from_paulis(
        cls,
        bases: Any,
        bits: Any,
        design: str = "random",
        *,
        probabilities: Any = None,
        bit_order: str = "left",
        lost: float | None = None,
        calibration: ReadoutCalibration | None = None,
    ) -> "Dataset":
        """From (settings, qubits) bases, 0, 1, 2 = X, Y, Z or letters, with qubit 0 first.

        Strings in Qiskit's order, as in the tables that labshadow exports, need `bit_order="right"`. Column j of `bits`
        is always qubit j. `probabilities` are those of a biased schedule, by name as in `PauliSchedule`.

        A qubit is lost where `bits` is masked, or has the value `lost`. With a `calibration` that was made
        `from_signals`, `bits` holds signals.

        >>> Dataset.from_paulis(["ZZ"], [[[0, 1], [2, 1]]], "fixed", lost=2).lost.tolist()
        [[False, False], [True, False]]
        """
        settings = PauliSettings.from_bases(as_bases(bases, bit_order), probabilities)
        return cls.from_settings(settings, bits, design, lost=lost, calibration=calibration)

    @classmethod
    def from_xarray(
        cls,
        array: Any,
        design: str = "random",
        *,
        bases: Any = None,
        probabilities: Any = None,
        bit_order: str = "left",
        lost: float | None = None,
        calibration: ReadoutCalibration | None = None,
    ) -> "Dataset":
        """From a DataArray of bits or signals with the dimensions setting, shot and qubit, in any order.

        Without "shot", each setting has one. The bases are the coordinate "basis" or "bases": a string for each
        setting, with qubit 0 first, or a letter or digit for each setting and qubit. `bases` may name another
        coordinate, or give them. The rest is as in `from_paulis`; for NaN pass `lost=np.nan`.

        >>> import xarray as xr
        >>> array = xr.DataArray([[0, 1], [1, 1]], {"basis": ("setting", ["XZ", "ZZ"])}, ("qubit", "setting"))
        >>> Dataset.from_xarray(array, "fixed").shot_bits.tolist()
        [[0, 1], [1, 1]]
        """
        bases, values = xarray_parts(array, bases)
        if bases is None:
            raise InputError(
                'The array has no coordinate "basis". Add one, on setting or on setting and qubit, or pass bases=.'
            )
        return cls.from_paulis(
            bases,
            values,
            design,
            probabilities=probabilities,
            bit_order=bit_order,
            lost=lost,
            calibration=calibration,
        )

    @classmethod
    def from_counts(
        cls,
        counts: Mapping[str, Mapping[str, float]] | Iterable[tuple[str, Mapping[str, float]]],
        design: str = "fixed",
        *,
        probabilities: Any = None,
        bit_order: str = "right",
        shots: int | Mapping[str, int] | None = None,
        lost: int | None = None,
        calibration: ReadoutCalibration | None = None,
    ) -> "Dataset":
        """From {basis: {bitstring: count}}, or a list of such pairs.

        Qubit 0 is rightmost in both, unless `bit_order` is "left", or "mixed" for left in bases only. With
        `shots`, for all bases or for each, the outcomes may have probabilities in place of counts. `lost` is the digit
        that marks a lost qubit in the bitstrings.

        >>> Dataset.from_counts({"XZ": {"01": 480, "11": 520}}).settings.bases.tolist()
        [[2, 0]]
        >>> Dataset.from_counts({"XZ": {"01": 0.48, "11": 0.52}}, bit_order="left", shots=200).num_shots
        200
        """
        bases, shot_bits, offsets, notes = expand_counts(counts, bit_order, shots, lost)
        data = cls.from_shots(PauliSettings.from_bases(bases, probabilities), shot_bits, offsets, design)
        return data._warning(*notes).checked()._calibrated(calibration)

    @classmethod
    def from_unitaries(
        cls,
        unitaries: Any,
        bits: Any,
        design: str = "random",
        *,
        lost: float | None = None,
        calibration: ReadoutCalibration | None = None,
    ) -> "Dataset":
        """From (settings, qubits, 2, 2) unitaries, each applied before a Z readout.

        Besides Haar rotations, they may be random choices among a few axes, global rotations, or a "fixed" list.
        `lost` and `calibration` are as in `from_paulis`.
        """
        array = np.array(as_array(unitaries, "unitaries", complex))
        if array.ndim != 4 or array.shape[2:] != (2, 2) or not array.size:
            raise InputError(f"unitaries must have shape (settings, qubits, 2, 2), not {array.shape}.")
        with np.errstate(all="ignore"):
            unitary = np.abs(array @ array.conj().swapaxes(2, 3) - np.eye(2)).max((2, 3)) < 1e-3
        if not unitary.all():
            setting, qubit = np.argwhere(~unitary)[0]
            raise InputError(f"The matrix of setting {setting}, qubit {qubit} is not unitary.")
        return cls.from_settings(
            settings_of_rotations(array, design), bits, design, lost=lost, calibration=calibration
        )

    @classmethod
    def from_cliffords(
        cls,
        cliffords: Iterable[Any],
        bits: Any,
        *,
        lost: float | None = None,
        calibration: ReadoutCalibration | None = None,
    ) -> "Dataset":
        """From random `stim.Tableau`s or Qiskit `Clifford`s, each applied before a Z readout.

        `lost` and `calibration` are as in `from_paulis`.
        """
        settings = CliffordSettings.from_cliffords(cliffords)
        data = cls.from_arrays(settings, bits, lost=lost, calibration=calibration)
        if not settings.doubt():
            return data
        if (local := as_pauli_bases(settings)) is None:
            return data.checked()
        bases, flips = local
        note = (
            "These Cliffords act on each qubit alone, so they are read as the Pauli bases that they measure."
        )
        # A minus sign is a readout twirl, which a calibration must know of.
        paulis = replace(PauliSettings.from_bases(bases), flips=flips if flips.any() else None)
        undone = (data.shot_bits ^ np.repeat(flips, data.shots_per_setting, axis=0)) & ~data.lost
        return replace(data, settings=paulis, shot_bits=undone).checked()._warning(note)

    @classmethod
    def from_pennylane(
        cls,
        bits: Any,
        recipes: Any,
        design: str = "random",
        *,
        lost: float | None = None,
        calibration: ReadoutCalibration | None = None,
    ) -> "Dataset":
        """From the two arrays of PennyLane's `classical_shadow`, in that order. Qubit i is wire i."""
        return cls.from_paulis(recipes, bits, design, lost=lost, calibration=calibration)

    @classmethod
    def from_mitiq(
        cls,
        outcomes: Any,
        pauli_strings: Any = None,
        design: str = "random",
        *,
        lost: float | None = None,
        calibration: ReadoutCalibration | None = None,
    ) -> "Dataset":
        """From the pair that Mitiq's `shadow_quantum_processing` returns, whole or as two arguments.

        Qubit 0 is leftmost in its bitstrings and its Pauli strings. `lost` is the digit that marks a lost qubit.

        >>> Dataset.from_mitiq((["10", "11"], ["ZX", "ZY"])).shot_bits.tolist()
        [[1, 0], [1, 1]]
        """
        return cls.from_paulis(*mitiq_arrays(outcomes, pauli_strings, lost), design)._calibrated(calibration)

    @classmethod
    def from_sampler(
        cls,
        result: Any,
        bases: Any,
        design: str = "fixed",
        *,
        register: str | None = None,
        lost: float | None = None,
        calibration: ReadoutCalibration | None = None,
    ) -> "Dataset":
        """From a Qiskit sampler's result, with one basis for each pub, or for each row of a swept pub.

        Classical bit i is qubit i. A basis is a label in Qiskit's order, or a row as in `from_paulis`. The IQ points of
        `meas_type="kerneled"` need a `calibration` that was made `from_signals`.
        """
        settings = PauliSettings.from_bases([each[::-1] if isinstance(each, str) else each for each in bases])
        notes: list[str] = []
        values, offsets = sampler_shots(result, register, settings.width, notes)
        shot_bits, extras = as_register(values, lost, calibration)
        if (len(settings), settings.width) != (len(offsets) - 1, shot_bits.shape[1]):
            raise InputError(
                f"The result holds {len(offsets) - 1} settings of {shot_bits.shape[1]} bits, but bases has "
                f"{len(settings)} of {settings.width}."
            )
        data = with_extras(cls.from_shots(settings, shot_bits, offsets, design), extras)
        return data._warning(*notes).checked()._calibrated(calibration)

    def _calibrated(self, calibration: ReadoutCalibration | None) -> "Dataset":
        return self if calibration is None else self.with_calibration(calibration)

    def checked(self) -> "Dataset":
        """The same data, with a warning and a note if random settings do not look drawn from their ensemble."""
        doubt = self.settings.doubt() if self.design == "random" else None
        return self if doubt is None else self._warning(doubt, code="not-random")

    def _warning(self, *notes: str, code: str = "assumed") -> "Dataset":
        warn(code, *notes)
        return replace(self, provenance=self.provenance.noting(*notes))

    def postselect(self, keep: Any = None, /, **heralds: int) -> "Dataset":
        """The shots that meet some conditions, whose share is then `kept`. All qubits keep their numbers.

        Args:
            keep: True or False for each shot, in the order of `shot_bits`; or {qubit: bit}, for qubits read along Z.
                Expectation values and fidelities are corrected for readout errors on those qubits too.
            heralds: The value of each named register that the circuit measured before its end, such as `herald=1`.

        >>> data = Dataset.from_counts({"ZZ": {"00": 70, "11": 30}}).postselect({1: 1})
        >>> data.num_shots, data.kept
        (30, <Estimate kept: 0.300 ± 0.046>)
        """
        return postselected(self, keep, heralds)

    def intact(self, qubits: Iterable[int] | None = None) -> "Dataset":
        """The shots in which none of these qubits, by default all, was lost. It is a post-selection."""
        bits = range(self.settings.width) if qubits is None else as_qubits(qubits, self.settings.width)
        if self.unconditioned is not None:  # conditions on qubits come last, so that they can be corrected
            return unconditioned(self).intact(bits).postselect(self.provenance.condition)
        return self.postselect(~self.lost_any(bits))

    @property
    def kept(self) -> Any:
        """The fraction of the shots that post-selection kept, as an `Estimate`."""
        # Estimates build on datasets, so this one name is looked up when it is used.
        return importlib.import_module("labshadow.estimators.linear.expectations").kept_fraction(self)

    def merge(self, *others: "Dataset") -> "Dataset":
        """Pool runs of the same state and kind of schedule; also written `a + b`.

        Each keeps its own calibration. Runs that share their settings or their shots are refused.
        """
        return merge([self, *others])

    def __add__(self, other: "Dataset") -> "Dataset":
        return self.merge(other)

    def save(self, path: PathLike) -> None:
        """Write a new run directory, which `ls.load` reads back."""
        save(self, path)

    def export(self, path: PathLike, format: str | None = None) -> None:
        """Write a new file as "csv", "npz", "pennylane" or "huang". By default the name's ending decides."""
        export(self, path, format)

    def to_pennylane(self) -> tuple[Array, Array]:
        """(bits, recipes) with one row per shot, as PennyLane's `ClassicalShadow` takes them."""
        arrays = pennylane_arrays(self)
        return arrays["bits"], arrays["recipes"]

    def summary(self) -> dict[str, str]:
        """The main facts, as text."""
        shots, source = self.shots_per_setting, self.provenance
        facts = {
            "name": source.name,
            "qubits": self.num_qubits,
            "measurement": f"{self.settings.kind}, {self.design} design",
            "settings": f"{self.num_settings:,}",
            "shots per setting": f"{shots.min():,}" + (f" to {shots.max():,}" if np.ptp(shots) else ""),
            "readout twirl": "yes" if self.settings.flips is not None else None,
            "lost qubits": f"{self.lost.mean():.2%}" if "lost" in self.extras else None,
            "signals": None if self.signals is None else self.signals.dtype,
            "post-selection": source.kept and f"kept {source.kept[0]:.2%}",
            "calibrations": len(self.calibrations) or "none",
            "backend": source.backend,
            "simulation": source.simulation
            and ", ".join(
                f"{name} {value:.3}" if isinstance(value, float) else f"{name} {value}"
                for name, value in source.simulation.items()
            ),
            "circuit qubits": (source.schedule or {}).get("qubits"),
            "physical qubits": source.physical_qubits and list(source.physical_qubits),
            "time": source.time and f"{source.time:%Y-%m-%d %H:%M %Z}",
            "seed": source.seed,
        }
        return {name: str(value) for name, value in facts.items() if value is not None}

    def __repr__(self) -> str:
        return (
            f"<Dataset: {self.num_qubits} qubits, {self.num_settings:,} {self.design} {self.settings.kind} "
            f"settings, {self.num_shots:,} shots{', calibrated' * bool(self.calibrations)}"
            f"{', mitigated' * self.is_mitigated}>"
        )

    def _repr_html_(self) -> str:
        return html_table(["Dataset", ""], self.summary().items())
