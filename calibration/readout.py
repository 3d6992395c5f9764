"""Readout errors: assignment matrices, where they came from, how well they are known, and their stored form."""

import itertools
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from datetime import UTC, datetime, timedelta
from functools import cached_property
from typing import Any

import numpy as np

from labshadow import _files
from labshadow._arrays import (
    Array,
    Bits,
    Floats,
    as_array,
    as_bits,
    as_count,
    by_dimension,
    in_qubit_order,
    kron,
    without_lost,
)
from labshadow._seeds import seed_of
from labshadow.calibration.correlations import Crosstalk, correlated_pairs, correlation_caveat
from labshadow.calibration.damping import CliffordDamping
from labshadow.calibration.gate_model import GateModel
from labshadow.calibration.patterns import Groups, as_groups
from labshadow.calibration.pulses import QubitEffects, given_effects
from labshadow.calibration.records import CalibrationRecord, GroupRecord, Origin
from labshadow.calibration.signals import Clouds, as_signals, discriminated, stray_caveats
from labshadow.caveats import issue, warn
from labshadow.errors import InputError

#: A calibration further than this from the data is stale.
STALE_AFTER = timedelta(hours=24)
#: A qubit whose 1 - p(1|0) - p(0|1) is below this, or within three standard errors of 0, is dead.
LEAST_CONTRAST = 0.05
#: The fraction of a standard error by which `variations` moves a parameter.
STEP = 1e-3
#: The fields that are empty, or have an entry for each bit.
OF_EACH_BIT = ("preparation", "preparation_stderr", "clouds", "effects")


@dataclass(frozen=True, eq=False, repr=False)
class ReadoutCalibration:
    """`matrices[g][observed, prepared]` is the readout of the bits `groups[g]`, the first as the lowest.

    Errors in preparing 0 and 1 count as readout errors, unless `with_preparation_error` takes them out.
    Build one with `from_rates`, `from_shots`, `from_signals`, `from_backend` or `load`.

    >>> calibration = ReadoutCalibration.from_rates(p1_given_0=[0.01, 0.02], p0_given_1=[0.05, 0.1])
    >>> calibration.assignment([1]).tolist()
    [[0.98, 0.1], [0.02, 0.9]]
    """

    groups: Groups
    matrices: tuple[Floats, ...]
    counts: tuple[Floats, ...] | None = None
    origin: Origin = Origin()  # noqa: RUF009 (frozen)
    correlated_pairs: tuple[tuple[int, int], ...] = ()
    damping: CliffordDamping | None = None
    #: For each group, the identity of the shots behind it. Groups with one identity have the same error.
    identities: tuple[int, ...] = ()
    #: Each qubit's chance to start in 1, if that has been taken out of `matrices`. The `counts` still hold it.
    preparation: tuple[float, ...] = ()
    preparation_stderr: tuple[float, ...] = ()
    #: The qubits that failed the test of their pulses.
    faulty_pulses: tuple[int, ...] = ()
    #: For analog readout. The `matrices` are then those of the likelier bit.
    clouds: tuple[Clouds, ...] = ()
    #: Either of these holds the readout errors too, and estimators use it in place of the `matrices`.
    effects: tuple[QubitEffects, ...] = ()
    crosstalk: Crosstalk | None = None
    #: The noise of the gates, which only `Dataset.mitigated` removes.
    gates: GateModel | None = None

    def __post_init__(self) -> None:
        if self.counts is not None and len(self.identities) != len(self.groups):
            object.__setattr__(self, "identities", _identities(self.groups, self.counts, self.origin))

    @classmethod
    def from_rates(
        cls, p1_given_0: Any, p0_given_1: Any, *, shots: int | None = None, **origin: Any
    ) -> "ReadoutCalibration":
        """From each qubit's two error rates. They count as exact unless `shots` per state is given.

        Other keywords (`device`, `physical_qubits`, `time`, `job_id`) say where the rates came from.
        """
        up, down = (np.atleast_1d(as_array(each, "The rates", float)) for each in (p1_given_0, p0_given_1))
        if up.ndim != 1 or up.shape != down.shape or not up.size:
            raise InputError(f"Give one rate of each kind per qubit, not shapes {up.shape} and {down.shape}.")
        if not ((up >= 0) & (up <= 1) & (down >= 0) & (down <= 1)).all():
            raise InputError("The rates must be probabilities between 0 and 1, not percentages.")
        if (np.maximum(up, down) > 0.5).any() and origin.get("source") != "reported":
            qubit = int(np.maximum(up, down).argmax())
            warn(
                "calibration",
                f"Qubit {qubit} has the error rates {up[qubit]:g} and {down[qubit]:g}, so it misreads a state more "
                "often than not. If these are fidelities, pass 1 - fidelity.",
            )
        matrices = tuple(np.array([[1 - u, d], [u, 1 - d]]) for u, d in zip(up, down, strict=True))
        counts = None if shots is None else tuple(as_count(shots, "shots") * each for each in matrices)
        return cls(as_groups((), len(up)), matrices, counts, _origin("rates", _naming(len(up), origin)))

    @classmethod
    def from_shots(
        cls,
        prepared: Any,
        measured: Any,
        *,
        groups: Iterable[Iterable[int]] = (),
        bit_order: str = "right",
        **origin: Any,
    ) -> "ReadoutCalibration":
        """Fit to (shots, qubits) arrays of prepared and measured bits, and test for correlated pairs.

        Either may be a list of bitstrings, with qubit 0 at the end that `bit_order` names.

        The qubits of each of `groups` get one joint matrix. Other keywords are as in `from_rates`.
        """
        measured, lost = without_lost(measured, "measured")
        seen = _as_shots(measured, "measured", bit_order)
        prepared = _as_prepared(prepared, seen, lost, bit_order)
        return cls.fitted(prepared, seen, groups, _naming(seen.shape[1], origin))

    @classmethod
    def from_signals(cls, prepared: Any, signals: Any, **origin: Any) -> "ReadoutCalibration":
        """A detector for analog readout, from (shots, qubits) arrays of prepared bits and of their signals.

        Signals are real voltages, complex IQ points or photon counts. Other keywords are as in `from_rates`.

        >>> prepared = np.arange(4000)[:, None] % 2
        >>> photons = np.random.default_rng(1).poisson(1 + 5 * prepared)
        >>> ReadoutCalibration.from_signals(prepared, photons).p1_given_0.round(1)
        array([0.1])
        """
        prepared = by_dimension(prepared, "prepared", ("shot", "qubit"))
        signals, lost = without_lost(by_dimension(signals, "signals", ("shot", "qubit")), "signals")
        signals = as_signals(signals, "signals")
        prepared = _as_prepared(prepared, signals, lost, "right")
        found = cls.fitted(prepared, signals, (), _naming(signals.shape[1], origin), analog=True)
        if found.dead_qubits:
            raise InputError(
                f"The two clouds of qubits {list(found.dead_qubits)} cannot be told apart. Check that prepared and "
                "signals list the same shots in the same order, take more shots, or leave those qubits out."
            )
        return found

    @classmethod
    def from_effects(cls, effects: Any) -> "ReadoutCalibration":
        """From a lab's own (qubits, bases, outcomes, 2, 2) effects in X, Y and Z, which count as exact."""
        given = given_effects(effects)
        offsets, contrasts = np.transpose([each.readings[2, [0, 3]] for each in given])
        rates = ((1 - contrasts + sign * offsets).clip(0, 1) / 2 for sign in (-1, 1))
        return replace(cls.from_rates(*rates, source="effects"), effects=given)

    @classmethod
    def fitted(
        cls,
        prepared: Bits,
        read: Array,
        groups: Iterable[Iterable[int]],
        origin: dict[str, Any],
        *,
        analog: bool = False,
    ) -> "ReadoutCalibration":
        """From checked arrays, with `prepared` 2 where a qubit was lost."""
        partition, counted, clouds = as_groups(groups, prepared.shape[1]), prepared, tuple[Clouds, ...]()
        if analog:
            fits = (Clouds.fitted(prepared[:, q].copy(), read[:, q].copy(), q) for q in range(read.shape[1]))
            clouds, held_out = zip(*fits, strict=True)
            counted, read = np.where(np.transpose(held_out), prepared, 2), discriminated(clouds, read)
            strays = {qubit: each.strays for qubit, each in enumerate(clouds)}
            issue(*stray_caveats(strays, len(read), "the calibration's"))
        counts = tuple(_count(counted, read, group) for group in partition)
        together = {(a, b) for group in partition for a in group for b in group}
        pairs = tuple(pair for pair in correlated_pairs(prepared, read) if pair not in together)
        if pairs:
            issue(correlation_caveat(pairs))
        matrices, source = tuple(each / each.sum(0) for each in counts), _origin("shots", origin)
        identities = _identities(partition, counts, source, read)
        return cls(partition, matrices, counts, source, pairs, None, identities, clouds=clouds)

    @classmethod
    def from_backend(cls, backend: Any, physical_qubits: Sequence[int]) -> "ReadoutCalibration":
        """From the rates that a Qiskit backend reports, which come without an uncertainty."""
        properties = backend.properties() if hasattr(backend, "properties") else None
        rates, time = [], None if properties is None else properties.last_update_date.astimezone(UTC)
        for qubit in physical_qubits:
            if not 0 <= qubit < backend.num_qubits:
                raise InputError(f"{backend.name} has no qubit {qubit}.")
            reported = {} if properties is None else properties.qubit_property(qubit)
            average = getattr(backend.target["measure"].get((qubit,)), "error", None) or 0.0
            keys = ("prob_meas1_prep0", "prob_meas0_prep1")
            rates.append([reported.get(key, [average])[0] for key in keys])
        origin = {"device": backend.name, "physical_qubits": physical_qubits, "time": time}
        return cls.from_rates(*np.transpose(rates), source="reported", **origin)

    def with_preparation_error(self, rate: Any) -> "ReadoutCalibration":
        """The readout alone, if each qubit starts in 1 with this known chance: one for all, or one for each.

        The calibration saw A P, where P flips a bit with that chance, and this is A. The preparation errors then stay
        in the state, where they belong (Khan, Norris and Viola, arXiv:2509.19448). The rate counts as exact.

        >>> ReadoutCalibration.from_rates([0.03], [0.03]).with_preparation_error(0.01).p1_given_0.round(4)
        array([0.0204])
        """
        rates = as_array(rate, "The preparation error", float)
        if rates.shape not in ((), (self.num_qubits,)) or not ((rates >= 0) & (rates < 0.5)).all():
            raise InputError(
                f"Give one preparation error, or one for each of {self.num_qubits} qubits, from 0 to below 0.5."
            )
        if self.preparation or self.damping or self.origin.source == "effects":
            raise InputError(
                "Preparation errors are already taken out of this calibration, or fitted into its Clifford damping, or "
                "its effects are given as exact. Start from a measured one of readout alone."
            )
        seen = np.stack([self.p1_given_0, self.p0_given_1], axis=1)
        for qubit, state in np.argwhere(seen + 5 * self.rate_stderr + 1e-12 < rates[..., None]):
            raise InputError(
                f"Qubit {qubit} gave only {seen[qubit, state]:.2%} of errors in all when prepared in {state}, which is "
                "less than its preparation error alone. Check the rate, which is a probability."
            )
        return self.without_preparation(np.broadcast_to(rates, self.num_qubits))

    def without_preparation(self, rates: Floats, stderr: Iterable[float] = ()) -> "ReadoutCalibration":
        """`with_preparation_error` without its checks, for rates that may have been measured and so have a `stderr`."""
        changed = replace(
            self, preparation=tuple(rates.tolist()), preparation_stderr=tuple(map(float, stderr))
        )
        return changed._seeing(self.counts or self.matrices)

    def _seeing(self, tables: Iterable[Floats]) -> "ReadoutCalibration":
        """With the matrices that these frequencies [observed, prepared] of the groups imply."""
        matrices = (
            (table / table.sum(0) @ self._unprepared(group)).clip(0)
            for group, table in zip(self.groups, tables, strict=True)
        )
        return replace(self, matrices=tuple(each / each.sum(0) for each in matrices))

    def _unprepared(self, group: Sequence[int]) -> Floats:
        """The inverse of a group's preparation errors."""
        if not self.preparation:
            return np.eye(2 ** len(group))
        rates = [self.preparation[bit] for bit in reversed(group)]
        return kron([(np.eye(2) - rate) / (1 - 2 * rate) for rate in rates])

    def polarisation(self, bit: int) -> float:
        """The length of the Bloch vectors that the calibration's states are known to have had."""
        return 1 - 2 * self.preparation[bit] if self.preparation else 1.0

    def transfer(self, qubit: int) -> Floats:
        """By the measured effects, this matrix takes (1, x, y, z) to 1 and the mean readings in X, Y and Z."""
        return self.effects[qubit].transfer(self.polarisation(qubit))

    @cached_property
    def transfers(self) -> Floats:
        """(qubits, 4, 4): the `transfer` matrix of every qubit."""
        return np.array([self.transfer(qubit) for qubit in range(self.num_qubits)])

    @property
    def mixes_paulis(self) -> bool:
        """Whether it holds measured effects or crosstalk, which no assignment matrices describe."""
        return bool(self.effects) or self.crosstalk is not None

    @property
    def num_qubits(self) -> int:
        """The number of qubits read, ancillas included."""
        return len(self.group_of)

    @cached_property
    def group_of(self) -> dict[int, int]:
        """The index of each bit's group."""
        return {bit: index for index, group in enumerate(self.groups) for bit in group}

    @property
    def p1_given_0(self) -> Floats:
        """Each qubit's chance to read 1 when prepared in 0."""
        return np.asarray(self._marginals[0][:, 0])

    @property
    def p0_given_1(self) -> Floats:
        """Each qubit's chance to read 0 when prepared in 1."""
        return np.asarray(self._marginals[0][:, 1])

    @property
    def rate_stderr(self) -> Floats:
        """(qubits, 2): the standard errors of `p1_given_0` and `p0_given_1`."""
        return self._marginals[1]

    @cached_property
    def _marginals(self) -> tuple[Floats, Floats]:
        rates, errors = np.zeros((2, self.num_qubits, 2))
        for index, group in enumerate(self.groups):
            for place, bit in enumerate(group):
                values = np.arange(2 ** len(group)) >> place & 1
                for state in (0, 1):
                    rate = self.matrices[index][values != state][:, values == state].sum(0).mean()
                    rates[bit, state] = rate
                    if self.counts is not None:
                        shots = self.counts[index][:, values == state].sum()
                        wrong = self.counts[index][values != state][:, values == state].sum()
                        smoothed = (wrong + 1) / (shots + 2)
                        errors[bit, state] = np.sqrt(smoothed * (1 - smoothed) / shots)
        return rates, errors

    @cached_property
    def dead_qubits(self) -> tuple[int, ...]:
        """Qubits whose readout is no better than a coin toss, with the others of their groups.

        Counted shots can show that a readout is inverted, which is corrected. Such given rates are a mistake.
        """
        contrast = 1 - self.p1_given_0 - self.p0_given_1
        contrast = np.abs(contrast) if self.origin.source == "shots" else contrast
        weak = contrast < np.maximum(LEAST_CONTRAST, 3 * np.linalg.norm(self.rate_stderr, axis=1))
        if self.effects:
            weak = np.array(
                [np.linalg.norm(each.readings[:, 1:], -2) < _least(each) for each in self.effects]
            )
        dead = [
            group
            for group, matrix in zip(self.groups, self.matrices, strict=True)
            if weak[list(group)].any() or (len(group) > 1 and np.linalg.cond(matrix) > 1e6)
        ]
        return tuple(sorted(bit for group in dead for bit in group))

    def assignment(self, bits: Sequence[int]) -> Floats:
        """The matrix [observed, prepared] of whole groups of bits, the first as the lowest."""
        states = np.arange(2 ** len(bits))[:, None] >> np.arange(len(bits)) & 1
        matrix = np.ones((len(states), len(states)))
        for index in {self.group_of[bit] for bit in bits}:
            group = self.groups[index]
            if not set(group) <= set(bits):
                raise InputError(f"The readout of qubits {group} is correlated. Ask for all of them.")
            local = bit_codes(states, [list(bits).index(bit) for bit in group])
            matrix *= self.matrices[index][np.ix_(local, local)]
        return matrix

    def classify(self, signals: Any) -> Bits:
        """The likelier bits of (..., qubits) signals, with any mask, if this calibration was made `from_signals`.

        >>> states = np.arange(2000)[:, None] % 2
        >>> detector = ReadoutCalibration.from_signals(states, np.random.default_rng(0).normal(5 * states))
        >>> detector.classify([[0.3], [4.1]]).tolist()
        [[0], [1]]
        """
        if not self.clouds:
            raise InputError(
                "This calibration has seen no signals. Make it with ReadoutCalibration.from_signals."
            )
        array = as_signals(np.ma.filled(signals, 0) if np.ma.isMA(signals) else signals, "signals")
        if array.shape[-1:] != (self.num_qubits,):
            raise InputError(
                f"The last axis of signals must be the {self.num_qubits} qubits, not {array.shape}."
            )
        bits = discriminated(self.clouds, array.reshape(-1, self.num_qubits)).reshape(array.shape)
        return np.ma.masked_array(bits, signals.mask) if np.ma.isMA(signals) else bits

    def misread(self, bits: Bits, rng: np.random.Generator) -> Bits:
        """Simulate this readout on (..., qubits) bits."""
        noisy = np.empty_like(bits)
        for group, matrix in zip(self.groups, self.matrices, strict=True):
            thresholds = matrix.cumsum(0)[:-1].T[bit_codes(bits, group)]
            observed = (rng.random((*bits.shape[:-1], 1)) >= thresholds).sum(-1)
            for place, bit in enumerate(group):
                noisy[..., bit] = observed >> place & 1
        return noisy

    def resample(self, rng: np.random.Generator) -> "ReadoutCalibration":
        """A calibration that the same counts could have come from (a draw from Jeffreys' posterior)."""
        if self.counts is None:
            return self
        drawn = replace(self, effects=tuple(each.resampled(rng) for each in self.effects))
        return drawn._seeing(rng.gamma(counts + 1 / len(counts)) for counts in self.counts)

    def variations(self, bits: Iterable[int]) -> Iterator[tuple[int, "ReadoutCalibration"]]:
        """For each independent parameter that affects `bits`: its identity, and a copy moved by `STEP` of its error."""
        bits = sorted(bits)
        for bit in bits if self.preparation_stderr else ():
            rates = np.add(
                self.preparation, STEP * self.preparation_stderr[bit] * np.eye(1, self.num_qubits, bit)[0]
            )
            cause = seed_of(repr((self.identities[self.group_of[bit]], self.preparation[bit])).encode())
            yield cause, self.without_preparation(rates)
        for bit in bits if self.effects else ():
            for cause, own in enumerate(self.effects[bit].variations(STEP), self.effects[bit].identity):
                yield cause, replace(self, effects=_with(self.effects, bit, own))
        if self.crosstalk:
            changed = (replace(self, crosstalk=each) for each in self.crosstalk.variations(STEP))
            yield from enumerate(changed, self.crosstalk.identity)
        if self.counts and not self.mixes_paulis:
            for index in sorted({self.group_of[bit] for bit in bits}):
                varied = self._group_variations(index, self.counts[index])
                yield from enumerate(varied, self.identities[index])
        if self.damping:
            moves = (replace(self, damping=damping) for damping in self.damping.variations(STEP))
            yield from enumerate(moves, seed_of(self.damping.coefficients.tobytes()))

    def _group_variations(self, index: int, table: Floats) -> Iterator["ReadoutCalibration"]:
        """A copy for each free entry of one group's matrix, which was counted in this table."""
        unprepared = self._unprepared(self.groups[index])
        for column, counts in enumerate(table.T):
            # Two added shots keep the uncertainty above zero when no error was seen.
            smoothed = (counts + 2 / len(counts)) / (counts.sum() + 2)
            covariance = (np.diag(smoothed) - np.outer(smoothed, smoothed)) / counts.sum()
            for direction in np.linalg.cholesky(covariance[:-1, :-1]).T:
                change = np.outer(np.append(direction, -direction.sum()), unprepared[column])
                matrices = _with(self.matrices, index, self.matrices[index] + STEP * change)
                # A state's mean score and its share of wrong bits err together, since the same shots gave both.
                clouds = self.clouds and _with(self.clouds, index, self.clouds[index].moved(column, STEP))
                yield replace(self, matrices=matrices, clouds=clouds)

    def mismatches(self, device: str | None, physical_qubits: Any, time: datetime | None) -> list[str]:
        """Reasons to doubt that this calibration describes data taken there and then."""
        origin, found = self.origin, []
        if origin.device and device and origin.device != device:
            found.append(f"The calibration is from {origin.device}, but the data are from {device}.")
        if origin.physical_qubits and physical_qubits and origin.physical_qubits != tuple(physical_qubits):
            found.append(
                f"The calibration is of physical qubits {list(origin.physical_qubits)}, but the data were "
                f"read on {list(physical_qubits)}."
            )
        if origin.time and time and abs(origin.time - time) > STALE_AFTER:
            hours = abs(origin.time - time) / timedelta(hours=1)
            found.append(f"The calibration is stale: it was taken {hours:.0f} hours from the data.")
        return found

    @cached_property
    def fingerprint(self) -> str:
        """Equal for copies of one calibration, whose errors are therefore the same errors."""
        return self.to_record().model_dump_json()

    def to_record(self) -> CalibrationRecord:
        """The stored form."""
        counts = [each.tolist() for each in self.counts or ()]
        groups = [
            GroupRecord(bits=bits, matrix=matrix.tolist(), counts=count, identity=identity)
            for bits, matrix, count, identity in itertools.zip_longest(
                self.groups, self.matrices, counts, self.identities
            )
        ]
        damping = None if self.damping is None else self.damping.to_record()
        lists: dict[str, Any] = {name: list(getattr(self, name)) for name in (*OF_EACH_BIT, "faulty_pulses")}
        return CalibrationRecord(
            format_version=2 if self.preparation or self.clouds or self.mixes_paulis else 1,
            origin=self.origin,
            groups=groups,
            correlated_pairs=list(self.correlated_pairs),
            damping=damping,
            crosstalk=self.crosstalk.to_record() if self.crosstalk else None,
            gates=self.gates.to_record() if self.gates else None,
            **lists,
        )

    @classmethod
    def from_record(cls, record: CalibrationRecord) -> "ReadoutCalibration":
        """The inverse of `to_record`."""
        groups = tuple(group.bits for group in record.groups)
        matrices = tuple(as_array(group.matrix, "A calibration matrix", float) for group in record.groups)
        counts = tuple(as_array(group.counts, "Counts", float) for group in record.groups if group.counts)
        width = sum(map(len, groups))
        valid = bool(groups) and as_groups(groups, width) == groups
        lists = {name: tuple(getattr(record, name)) for name in (*OF_EACH_BIT, "faulty_pulses")}
        if any(len(lists[name]) not in (0, width) for name in OF_EACH_BIT) or (
            record.clouds and len(groups) < width
        ):
            raise InputError(
                "The calibration is damaged: what it holds for each qubit does not fit its groups."
            )
        for group, matrix in zip(groups, matrices, strict=True):
            valid = valid and matrix.shape == (2 ** len(group),) * 2
            valid = valid and bool((matrix >= 0).all()) and np.allclose(matrix.sum(0), 1)
        if not valid or (counts and [each.shape for each in counts] != [each.shape for each in matrices]):
            raise InputError("The calibration is damaged: each group needs a matrix whose columns sum to 1.")
        damping = None if record.damping is None else CliffordDamping.from_record(record.damping, width)
        pairs = tuple(record.correlated_pairs)
        identities = tuple(group.identity for group in record.groups if group.identity)
        crosstalk = Crosstalk.from_record(record.crosstalk, width) if record.crosstalk else None
        return cls(
            groups,
            matrices,
            counts or None,
            record.origin,
            pairs,
            damping,
            identities,
            crosstalk=crosstalk,
            gates=GateModel.from_record(record.gates) if record.gates else None,
            **lists,
        )

    def save(self, path: _files.PathLike) -> None:
        """Write a new JSON file."""
        _files.write_bytes(path, self.to_record().model_dump_json(indent=1).encode())

    @classmethod
    def load(cls, path: _files.PathLike) -> "ReadoutCalibration":
        """Read a file that `save` wrote."""
        return cls.from_record(_files.parse_record(CalibrationRecord, _files.read_bytes(path), path))

    def __repr__(self) -> str:
        return (
            f"<ReadoutCalibration: {self.num_qubits} qubits, mean p(1|0) {self.p1_given_0.mean():.2%}, "
            f"mean p(0|1) {self.p0_given_1.mean():.2%}>"
        )


def bit_codes(bits: Array, columns: Sequence[int]) -> Array:
    """Some columns of (..., width) bits as one number each, the first column as the lowest bit."""
    codes = bits[..., columns[0]].astype(np.int64)
    for place in range(1, len(columns)):
        codes |= bits[..., columns[place]].astype(np.int64) << place
    return codes


def _with(entries: tuple[Any, ...], index: int, entry: Any) -> tuple[Any, ...]:
    return (*entries[:index], entry, *entries[index + 1 :])


def _least(effects: QubitEffects) -> float:
    """The contrast that measured effects need along every axis."""
    return max(LEAST_CONTRAST, 5 / max(float(np.min(effects.shots or np.inf)), 1) ** 0.5)


def _as_prepared(prepared: Any, read: Array, lost: Array | None, bit_order: str) -> Bits:
    wanted = _as_shots(prepared, "prepared", bit_order)
    if wanted.ndim != 2 or wanted.shape != read.shape or not wanted.size:
        raise InputError(
            f"prepared and what was measured must both be (shots, qubits), not {wanted.shape} and {read.shape}."
        )
    return wanted if lost is None else np.where(lost, np.uint8(2), wanted)


def _count(prepared: Bits, measured: Bits, group: tuple[int, ...]) -> Floats:
    size = 2 ** len(group)
    codes = bit_codes(measured, group) * size + bit_codes(prepared, group)
    codes = codes[(prepared[:, group] < 2).all(1)]
    counts = np.bincount(codes, minlength=size**2).reshape(size, size).astype(float)
    if not counts.sum(0).all():
        state = format(int(counts.sum(0).argmin()), f"0{len(group)}b")[::-1]
        raise InputError(f"Qubits {list(group)} were never prepared in {state}. Add shots with that state.")
    return counts


def _identities(groups: Groups, counts: Sequence[Floats], origin: Origin, *shots: Bits) -> tuple[int, ...]:
    """A hash of each group's shots. On named qubits it ignores the others' counts, so that a subset keeps its own."""
    physical, source = origin.physical_qubits, origin.model_dump_json(exclude={"physical_qubits"}).encode()
    arrays: list[Array] = [*shots, *(() if physical else counts)]
    whole = seed_of(source, *(each.tobytes() for each in arrays))
    places = (np.array([physical[bit] if physical else bit for bit in group]) for group in groups)
    return tuple(
        seed_of(b"%d" % whole, np.append(own, table).tobytes())
        for own, table in zip(places, counts, strict=True)
    )


def _origin(source: str, fields: dict[str, Any]) -> Origin:
    if isinstance(fields.get("time"), datetime):
        fields["time"] = fields["time"].astimezone(UTC)
    try:
        return Origin(**{"source": source, **fields})
    except ValueError as error:
        raise InputError(f"The calibration's origin is not valid: {error}") from error


def _naming(width: int, fields: dict[str, Any]) -> dict[str, Any]:
    """A user's fields of an origin, if they name no qubits or one for each bit. Rates are picked by those names."""
    names = _origin("rates", fields).physical_qubits
    if names and not len(names) == len(set(names)) == width:
        raise InputError(f"physical_qubits must name each of the {width} qubits once, not {list(names)}.")
    return fields | {"physical_qubits": names}


def _as_shots(given: Any, name: str, bit_order: str) -> Bits:
    array = as_array(given, name)
    if array.ndim == 1 and array.size and isinstance(array[0], str):
        characters = in_qubit_order(array, name, bit_order)
        if not np.isin(characters, ("0", "1")).all():
            raise InputError(f"{name} must hold strings of zeros and ones, all of one length.")
        array = characters == "1"
    return as_bits(array, name)
