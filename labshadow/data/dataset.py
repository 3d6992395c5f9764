"""Settings and the bits that they gave."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from labshadow import limits
from labshadow._arrays import Array, Bits, Ints, as_array, as_bits, as_choice, as_qubits, ranges
from labshadow._files import PathLike
from labshadow.calibration import ReadoutCalibration
from labshadow.calibration.matching import matched
from labshadow.data.ensemble_checks import as_pauli_bases, ensemble_doubt
from labshadow.data.provenance import Provenance
from labshadow.data.readers.counts import expand_counts
from labshadow.errors import InputError, warn
from labshadow.measurements.ensembles.clifford import CliffordSettings
from labshadow.measurements.settings import PauliSettings, POVMSettings, Settings, UnitarySettings


@dataclass(frozen=True, eq=False, repr=False)
class Dataset:
    """The outcomes of a schedule. Build one with a `from_` method, `ls.run` or `ls.load`.

    Attributes:
        settings: What each setting measured.
        shot_bits: (all shots, bits), setting after setting, with any twirl undone.
        offsets: Setting s owns the shots from `offsets[s]` to `offsets[s + 1]`.
        design: "random" if the settings were drawn, "fixed" if they were chosen.
        calibrations: None, one, or one per hardware job. `epochs[s]` is the one for setting s.

    >>> data = Dataset.from_paulis(["XZ", "ZZ"], [[0, 1], [1, 1]])
    >>> data.num_qubits, data.num_settings, data.bits.shape
    (2, 2, (2, 1, 2))
    """

    settings: Settings
    shot_bits: Bits
    offsets: Ints
    design: str = "random"
    calibrations: tuple[ReadoutCalibration, ...] = ()
    epochs: Ints | None = None
    provenance: Provenance = Provenance()  # noqa: RUF009 (frozen)

    @classmethod
    def from_settings(cls, settings: Settings, bits: Any, design: str = "random") -> "Dataset":
        """From a schedule's `draw()`, and (settings, shots, bits) or (settings, bits) with any twirl undone."""
        array = as_bits(bits, "bits")
        shaped = array[:, None] if array.ndim == 2 else array
        if shaped.ndim != 3 or shaped.shape[::2] != (len(settings), settings.width) or not shaped.size:
            count, width = len(settings), settings.width
            raise InputError(
                f"bits must have shape ({count}, shots, {width}) or ({count}, {width}) to match the "
                f"settings, not {array.shape}."
            )
        offsets = np.arange(len(shaped) + 1) * shaped.shape[1]
        return cls.from_shots(settings, shaped.reshape(-1, settings.width), offsets, design)

    @classmethod
    def from_shots(cls, settings: Settings, shot_bits: Bits, offsets: Ints, design: str) -> "Dataset":
        """From checked bits in the flat layout, which lets settings differ in their number of shots."""
        as_choice(design, "design", ("random", "fixed"))
        if design == "fixed" and not isinstance(settings, PauliSettings):
            raise InputError('Only Pauli bases can form a fixed design. Use design="random".')
        if isinstance(settings, PauliSettings) and design == "random" and not settings.probabilities.all():
            drawn = settings.probabilities[np.arange(settings.num_qubits), settings.bases]
            if not drawn.all():
                raise InputError("bases holds a basis whose probability is 0. Check the probabilities.")
        if isinstance(settings, POVMSettings) and settings.single_setting:
            settings, offsets = settings.select(slice(1)), offsets[[0, -1]]
        return cls(settings, shot_bits, offsets, design)

    @classmethod
    def from_paulis(
        cls, bases: Any, bits: Any, design: str = "random", *, probabilities: Any = None
    ) -> "Dataset":
        """From (settings, qubits) bases, 0, 1, 2 = X, Y, Z or letters, with qubit 0 first.

        `probabilities` are those of a biased schedule, by name as in `PauliSchedule`.
        """
        return cls.from_settings(PauliSettings.from_bases(bases, probabilities), bits, design).checked()

    @classmethod
    def from_counts(
        cls,
        counts: Mapping[str, Mapping[str, float]] | Iterable[tuple[str, Mapping[str, float]]],
        design: str = "fixed",
        *,
        probabilities: Any = None,
        bit_order: str = "right",
        shots: int | Mapping[str, int] | None = None,
    ) -> "Dataset":
        """From {basis: {bitstring: count}}, or a list of such pairs.

        Qubit 0 is rightmost in both, unless `bit_order` is "left", or "mixed" for left in bases only. With
        `shots`, for all bases or for each, the outcomes may have probabilities in place of counts.

        >>> Dataset.from_counts({"XZ": {"01": 480, "11": 520}}).settings.bases.tolist()
        [[2, 0]]
        >>> Dataset.from_counts({"XZ": {"01": 0.48, "11": 0.52}}, bit_order="left", shots=200).num_shots
        200
        """
        bases, shot_bits, offsets, notes = expand_counts(counts, bit_order, shots)
        data = cls.from_shots(PauliSettings.from_bases(bases, probabilities), shot_bits, offsets, design)
        return data._warning(*notes).checked()

    @classmethod
    def from_unitaries(cls, unitaries: Any, bits: Any) -> "Dataset":
        """From (settings, qubits, 2, 2) Haar-random unitaries, each applied before a Z readout."""
        array = np.array(as_array(unitaries, "unitaries", complex))
        if array.ndim != 4 or array.shape[2:] != (2, 2) or not array.size:
            raise InputError(f"unitaries must have shape (settings, qubits, 2, 2), not {array.shape}.")
        with np.errstate(all="ignore"):
            unitary = np.abs(array @ array.conj().swapaxes(2, 3) - np.eye(2)).max((2, 3)) < 1e-3
        if not unitary.all():
            setting, qubit = np.argwhere(~unitary)[0]
            raise InputError(f"The matrix of setting {setting}, qubit {qubit} is not unitary.")
        return cls.from_settings(UnitarySettings(unitaries=array), bits).checked()

    @classmethod
    def from_cliffords(cls, cliffords: Iterable[Any], bits: Any) -> "Dataset":
        """From random `stim.Tableau`s or Qiskit `Clifford`s, each applied before a Z readout."""
        settings = CliffordSettings.from_cliffords(cliffords)
        data = cls.from_settings(settings, bits)
        if not ensemble_doubt(settings):
            return data
        if (local := as_pauli_bases(settings)) is None:
            return data.checked()
        note = (
            "These Cliffords act on each qubit alone, so they are read as the Pauli bases that they measure."
        )
        return cls.from_paulis(local[0], data.bits ^ local[1][:, None])._warning(note)

    @classmethod
    def from_pennylane(cls, bits: Any, recipes: Any, design: str = "random") -> "Dataset":
        """From the two arrays of PennyLane's `classical_shadow`, in that order. Qubit i is wire i."""
        return cls.from_paulis(recipes, bits, design)

    @classmethod
    def from_mitiq(cls, outcomes: Any, pauli_strings: Any = None, design: str = "random") -> "Dataset":
        """From the pair that Mitiq's `shadow_quantum_processing` returns, whole or as two arguments.

        Qubit 0 is leftmost in its bitstrings and its Pauli strings.

        >>> Dataset.from_mitiq((["10", "11"], ["ZX", "ZY"])).shot_bits.tolist()
        [[1, 0], [1, 1]]
        """
        from labshadow.data.readers.mitiq import mitiq_arrays

        return cls.from_paulis(*mitiq_arrays(outcomes, pauli_strings), design)

    @classmethod
    def from_sampler(
        cls, result: Any, bases: Any, design: str = "fixed", *, register: str | None = None
    ) -> "Dataset":
        """From a Qiskit sampler's result, with one basis for each pub, or for each row of a swept pub.

        Classical bit i is qubit i. A basis is a label in Qiskit's order, or a row as in `from_paulis`.
        """
        from labshadow.data.readers.sampler_results import sampler_shots

        settings = PauliSettings.from_bases([each[::-1] if isinstance(each, str) else each for each in bases])
        notes: list[str] = []
        shot_bits, offsets = sampler_shots(result, register, settings.width, notes)
        if (len(settings), settings.width) != (len(offsets) - 1, shot_bits.shape[1]):
            raise InputError(
                f"The result holds {len(offsets) - 1} settings of {shot_bits.shape[1]} bits, but bases has "
                f"{len(settings)} of {settings.width}."
            )
        return cls.from_shots(settings, shot_bits, offsets, design)._warning(*notes).checked()

    def checked(self) -> "Dataset":
        """The same data, with a warning and a note if random settings do not look drawn from their ensemble."""
        doubt = ensemble_doubt(self.settings) if self.design == "random" else None
        return self if doubt is None else self._warning(doubt)

    def _warning(self, *notes: str) -> "Dataset":
        for note in dict.fromkeys(notes):
            warn(note)
        return replace(self, provenance=self.provenance.noting(*notes))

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

    def with_calibration(
        self, calibration: ReadoutCalibration | None, *, physical_qubits: Sequence[int] | None = None
    ) -> "Dataset":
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
        calibration, doubts = matched(calibration, width, source.physical_qubits, source.backend, source.time)
        for doubt in doubts:
            warn(doubt)
        epochs = np.zeros(self.num_settings, np.int64)
        return replace(self, calibrations=(calibration,), epochs=epochs, provenance=source.noting(*doubts))

    def recalibrated(self, calibrations: Iterable[ReadoutCalibration]) -> "Dataset":
        """The same shots with each calibration replaced, one for one, by a variation of it."""
        return replace(self, calibrations=tuple(calibrations))

    def raw(self) -> "Dataset":
        """The same shots without any calibration."""
        return replace(self, calibrations=(), epochs=None)

    def select(self, rows: slice | Sequence[int] | Array) -> "Dataset":
        """Some of the settings, by slice, indices or mask. A plain slice copies nothing."""
        if isinstance(rows, slice) and rows.step in (None, 1):
            start, stop, _ = rows.indices(self.num_settings)
            chosen: slice | Array = slice(start, stop)
            offsets = self.offsets[start : max(start, stop) + 1] - self.offsets[start]
            shot_bits = self.shot_bits[self.offsets[start] : self.offsets[stop]]
        else:
            chosen = np.arange(self.num_settings)[rows if isinstance(rows, slice) else np.asarray(rows)]
            shots = self.shots_per_setting[chosen]
            offsets = np.concatenate([[0], np.cumsum(shots)])
            shot_bits = self.shot_bits[ranges(self.offsets[chosen], shots)]
        if len(offsets) < 2:
            raise InputError("The selection holds no setting.")
        epochs = None if self.epochs is None else self.epochs[chosen]
        return replace(
            self, settings=self.settings.select(chosen), shot_bits=shot_bits, offsets=offsets, epochs=epochs
        )

    def by_unit(self) -> "Dataset":
        """The same data with one row per independent sampling unit.

        That is the setting in a random design, and the shot in a fixed design or a plain dilation.
        """
        single = isinstance(self.settings, POVMSettings) and self.settings.single_setting
        if self.num_shots == self.num_settings or not (single or self.design == "fixed"):
            return self
        rows = np.repeat(np.arange(self.num_settings), self.shots_per_setting)
        epochs = None if self.epochs is None else self.epochs[rows]
        return replace(
            self, settings=self.settings.select(rows), offsets=np.arange(len(rows) + 1), epochs=epochs
        )

    def spans(self, shots: int) -> list[slice]:
        """Consecutive ranges of settings that hold about `shots` shots each, and at least one setting."""
        marks = np.searchsorted(self.offsets, np.arange(0, self.num_shots, max(shots, 1)))
        edges = np.unique(np.append(marks, self.num_settings)).tolist()
        return [slice(edges[index], edges[index + 1]) for index in range(len(edges) - 1)]

    def parts(self) -> Iterator["Dataset"]:
        """The consecutive stretches of settings that share one calibration, in order."""
        if self.epochs is None or len(self.calibrations) == 1:
            yield self
            return
        edges = [0, *(np.flatnonzero(np.diff(self.epochs)) + 1).tolist(), self.num_settings]
        for index, start in enumerate(edges[:-1]):
            part = self.select(slice(start, edges[index + 1]))
            calibration = self.calibrations[self.epochs[start]]
            yield replace(part, calibrations=(calibration,), epochs=np.zeros(part.num_settings, np.int64))

    def merge(self, *others: "Dataset") -> "Dataset":
        """Pool runs of the same state and kind of schedule; also written `a + b`.

        Each keeps its own calibration. Runs that share their settings or their shots are refused.
        """
        from labshadow.data.merging import merge

        return merge([self, *others])

    def __add__(self, other: "Dataset") -> "Dataset":
        return self.merge(other)

    def save(self, path: PathLike) -> None:
        """Write a new run directory, which `ls.load` reads back."""
        from labshadow.data.store.directory import save

        save(self, path)

    def export(self, path: PathLike, format: str | None = None) -> None:
        """Write a new file as "csv", "npz", "pennylane" or "huang". By default the name's ending decides."""
        from labshadow.data.writers import export

        export(self, path, format)

    def to_pennylane(self) -> tuple[Array, Array]:
        """(bits, recipes) with one row per shot, as PennyLane's `ClassicalShadow` takes them."""
        from labshadow.data.writers import flat_paulis

        recipes, bits = flat_paulis(self, "PennyLane's arrays")
        return bits.astype(np.int64), recipes.astype(np.int64)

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
            "calibrations": len(self.calibrations) or "none",
            "backend": source.backend,
            "circuit qubits": (source.schedule or {}).get("qubits"),
            "physical qubits": source.physical_qubits and list(source.physical_qubits),
            "time": source.time and f"{source.time:%Y-%m-%d %H:%M %Z}",
            "seed": source.seed,
        }
        return {name: str(value) for name, value in facts.items() if value is not None}

    def __repr__(self) -> str:
        return (
            f"<Dataset: {self.num_qubits} qubits, {self.num_settings:,} {self.design} {self.settings.kind} "
            f"settings, {self.num_shots:,} shots{', calibrated' if self.calibrations else ''}>"
        )

    def _repr_html_(self) -> str:
        from labshadow._text import html_table

        return html_table(["Dataset", ""], self.summary().items())
