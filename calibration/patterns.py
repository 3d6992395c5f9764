"""What a calibration is to measure, and the basis states that it prepares."""

import hashlib
import itertools
from collections.abc import Iterable, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import NamedTuple

import numpy as np

from labshadow import limits
from labshadow._arrays import Bits, as_count, as_qubits, unpack_bits
from labshadow.calibration.correlations import BATCHES
from labshadow.calibration.gate_model import GateModel
from labshadow.errors import InputError

Groups = tuple[tuple[int, ...], ...]
#: A run reads its basis states up to so many times as often as a plan's `shots`, in order to find crosstalk.
MORE_STATES = 1.5
_MOST_PATTERNS = 32


@dataclass(frozen=True)
class CalibrationPlan:
    """How each job of a run calibrates: pass it as `ls.run(..., calibrate=plan)`.

    Args:
        shots: The least number of shots with each qubit prepared in 0, and again in 1.
        groups: Qubits whose readout errors are modelled together, such as `[(0, 1)]`.
        damping: For Clifford schedules, also calibrate the noise of the Clifford's gates, with as many
            settings again on |0…0>. None means yes where gates are noisy.
        effects: Measure each qubit's real effects in X, Y and Z, which corrects faulty pulses.
        crosstalk: Measure and remove readout errors with any correlations. The run is then twirled.
        preparation: Tell preparation errors from readout errors, by reading three times.
        gates: Learn the noise of each layer of two-qubit gates, for `data.mitigated()`. The run is then twirled. A
            `GateModel` is used in place of a new one.
        gate_shots: The shots that this takes in the whole run. By default 30% of one point's, and at least 20,000.

    >>> CalibrationPlan(shots=500).patterns(width=100, shots_each=100).shape
    (16, 100)
    """

    shots: int = 2048
    groups: Sequence[Sequence[int]] = ()
    damping: bool | None = None
    _: KW_ONLY
    effects: bool = False
    crosstalk: bool = False
    preparation: bool = False
    gates: bool | GateModel = False
    gate_shots: int | None = None

    def __post_init__(self) -> None:
        as_count(self.shots, "The calibration's shots")
        if any(each not in (True, False) for each in (self.effects, self.crosstalk, self.preparation)):
            raise InputError("effects, crosstalk and preparation must each be True or False.")
        if not isinstance(self.gates, bool | GateModel) or (self.gates and self.effects):
            raise InputError("gates must be True, False or a GateModel, and cannot be joined with effects.")
        if self.gate_shots is not None and as_count(self.gate_shots, "gate_shots") and not self.gates:
            raise InputError("gate_shots belongs to gates=True.")
        if (self.effects or self.crosstalk) and self.groups:
            raise InputError(
                "groups cannot be joined with effects or crosstalk. crosstalk=True covers any groups."
            )

    def patterns(self, width: int, shots_each: int) -> Bits:
        """The fewest (rows, width) bits that calibrate readout, if every row gets `shots_each` shots."""
        groups = as_groups(self.groups, width)
        needed = -(-2 * self.shots // shots_each)
        least = max(4, 2 ** max(map(len, groups)))
        period = min(_MOST_PATTERNS, max(least, 1 << (needed - 1).bit_length()))
        return walsh_patterns(groups, period, -(-needed // period) * period, only_odd=True)


def walsh_patterns(groups: Groups, period: int, rows: int, *, only_odd: bool = False) -> Bits:
    """Each qubit follows a Walsh function. Any two different ones are independent, and so are three of odd weight.

    So every group, and every pair as far as the period allows, is prepared in all of its states equally often.
    """
    odd, even = ([mask for mask in range(1, period) if mask.bit_count() % 2 == parity] for parity in (1, 0))
    functions = itertools.cycle(odd if only_odd or max(map(len, groups)) > 2 else odd + even)
    masks = np.zeros(sum(map(len, groups)), np.int64)
    for bit in itertools.chain(*groups):
        masks[bit] = next(functions)
    return np.asarray(np.bitwise_count(np.arange(rows)[:, None] % period & masks) % 2, np.uint8)


def random_patterns(rows: int, width: int, seed: int) -> Bits:
    """Random bits, each row followed by its opposite. A hash gives the same ones in every release of NumPy."""
    size = -(-width // 8)
    digest = hashlib.shake_128(b"%d" % seed).digest(rows // 2 * size)
    halves = unpack_bits(np.frombuffer(digest, np.uint8).reshape(-1, size), width)
    return np.stack([halves, halves ^ 1], axis=1).reshape(rows, width)


class RowLayout(NamedTuple):
    """So many `rows` of basis states, which repeat after a `period`, and `pulse_rows` of |0> in each of X and Y."""

    shots_each: int
    period: int
    rows: int
    pulse_rows: int


def row_layout(
    plan: CalibrationPlan, width: int, usual: int, allowed: Iterable[int], most_states: int
) -> RowLayout:
    """As many distinct states as tell all qubits apart, in rows of any of the `allowed` shots, listed from the most.

    Let N be the shots that the readout rates alone need, in rows of the `usual` shots. The basis states get up to
    1.5 N, which finds a crosstalk of 5%, and the test of the pulses gets about N / 2.
    """
    plain, sizes = len(plan.patterns(width, usual)) * usual, list(allowed)
    if plan.crosstalk:
        each = next(
            (size for size in sizes if max(2 * BATCHES, most_states) * size <= MORE_STATES * plain), sizes[-1]
        )
        rows = 2 * BATCHES * max(1, int(MORE_STATES * plain / each) // (2 * BATCHES))
        return RowLayout(each, rows, rows, max(1, plain // 4 // each))
    least = max(4, 2 ** max(map(len, as_groups(plan.groups, width))))
    period = min(most_states, max(least, 1 << (2 * width - 1).bit_length()))
    while True:
        fitting = []
        for each in sizes:
            if (rows := int(MORE_STATES * plain / each) // period * period) * each >= plain:
                fitting.append(RowLayout(each, period, rows, max(1, plain // 4 // each)))
                if rows * each > 1.45 * plain:
                    break
        if fitting or period <= least:
            fallback = RowLayout(usual, least, plain // usual, 1)
            return max(fitting, key=lambda layout: layout.rows * layout.shots_each, default=fallback)
        period //= 2


def as_groups(groups: Iterable[Iterable[int]], width: int) -> Groups:
    """A partition of the bits: the given groups, and every other bit on its own."""
    try:
        given = [tuple(sorted(as_qubits(list(group), width))) for group in groups]
    except TypeError:
        raise InputError(
            f"groups must be a list of lists of qubits, such as [(0, 1)], not {groups!r}."
        ) from None
    members = list(itertools.chain(*given))
    if len(set(members)) < len(members):
        raise InputError(f"The groups {given} overlap. Put each qubit in at most one.")
    for group in given:
        limits.check("The size of a readout group", len(group), "MAX_GROUP_BITS", "Use smaller groups.")
    return tuple(sorted(given + [(bit,) for bit in set(range(width)) - set(members)]))
