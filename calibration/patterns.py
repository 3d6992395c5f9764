"""The basis states that calibrate readout. Their number does not grow with the register."""

import itertools
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from labshadow import limits
from labshadow._arrays import Bits, as_count, as_qubits
from labshadow.errors import InputError

Groups = tuple[tuple[int, ...], ...]
_MOST_PATTERNS = 32


@dataclass(frozen=True)
class CalibrationPlan:
    """How each job of a run calibrates: pass it as `ls.run(..., calibrate=plan)`.

    Args:
        shots: The least number of shots with each qubit prepared in 0, and again in 1.
        groups: Qubits whose readout errors are modelled together, such as `[(0, 1)]`.
        damping: For Clifford schedules, also calibrate the noise of the Clifford's gates, with as many
            settings again on |0…0>. None means yes where gates are noisy.

    >>> CalibrationPlan(shots=500).patterns(width=100, shots_each=100).shape
    (16, 100)
    """

    shots: int = 2048
    groups: Sequence[Sequence[int]] = ()
    damping: bool | None = None

    def __post_init__(self) -> None:
        as_count(self.shots, "The calibration's shots")

    def patterns(self, width: int, shots_each: int) -> Bits:
        """(rows, width) bits to prepare, in a job whose every row gets `shots_each` shots.

        Each qubit follows a Walsh function of odd weight. Any three different ones are independent, so
        every group, and nearly every pair, is prepared in all of its states equally often.
        """
        groups = as_groups(self.groups, width)
        needed = -(-2 * self.shots // shots_each)
        least = max(4, 2 ** max(map(len, groups)))
        period = min(_MOST_PATTERNS, max(least, 1 << (needed - 1).bit_length()))
        functions = itertools.cycle(mask for mask in range(period) if mask.bit_count() % 2)
        masks = np.zeros(width, np.int64)
        for bit in itertools.chain(*groups):
            masks[bit] = next(functions)
        rows = np.arange(-(-needed // period) * period) % period
        return np.asarray(np.bitwise_count(rows[:, None] & masks) % 2, np.uint8)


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
