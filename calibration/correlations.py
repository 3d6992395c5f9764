"""Readout errors that are not independent between qubits: finding the pairs, and measuring what they do."""

import base64
import zlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
from pydantic import BaseModel, Field, NonNegativeInt

from labshadow import limits
from labshadow._arrays import Array, Bits, Floats, Words, pack_bits
from labshadow.caveats import Caveat
from labshadow.errors import InputError
from labshadow.thresholds import CALIBRATION_ALARM

#: The shots of a crosstalk calibration fall into so many independent batches, whose scatter gives its error.
BATCHES = 64
_BYTES_AT_ONCE = 2**25


def correlated_pairs(prepared: Bits, measured: Bits) -> list[tuple[int, int]]:
    """Pairs whose errors coincide too often, or where one's errors depend on the other's state.

    Both are Fisher's exact tests within each prepared state, which stay valid when errors are rare.
    The level is divided among all tests. `prepared` is 2 where a qubit was lost.
    """
    from scipy.stats import hypergeom  # slow to import

    width = prepared.shape[1]
    level = CALIBRATION_ALARM / (8 * width**2)
    wrong = prepared != measured
    exact = np.float32 if len(prepared) < 2**24 else np.float64
    states = [(prepared == value).astype(exact) for value in (0, 1)]
    errors = [state * wrong for state in states]
    coinciding, depending = np.zeros((2, width, width), bool)
    for state, error in zip(states, errors, strict=True):
        for other_state, other_error in zip(states, errors, strict=True):
            shots, mine = state.T @ other_state, error.T @ other_state
            tests = [
                (error.T @ other_error, shots, mine, state.T @ other_error),
                (mine, state.sum(0)[:, None], error.sum(0)[:, None], shots),
            ]
            for test, suspect in zip(tests, (coinciding, depending), strict=True):
                both, total, first, second = np.array(np.broadcast_arrays(*test), float)
                expected = first * second / np.maximum(total, 1)
                screened = both > expected + 2 * np.sqrt(expected)  # the exact tail is slow
                tails = hypergeom.sf(both[screened] - 1, total[screened], first[screened], second[screened])
                suspect[screened] |= tails < level
    # Two qubits that a third disturbs also err together, and are not to blame for it.
    suspect = depending | (coinciding & (1.0 * depending @ depending.T == 0))
    return [(int(a), int(b)) for a, b in np.argwhere(np.triu(suspect | suspect.T, 1))]


def correlation_caveat(pairs: Sequence[tuple[int, int]]) -> Caveat:
    """For pairs of qubits whose readout is correlated, and is corrected as if it were not."""
    named = ", ".join(str((a, b)) if a != b else f"({a} and one that is not read)" for a, b in pairs[:6])
    groups = [pair for pair in pairs if pair[0] != pair[1]][:1] or "[…]"
    text = (
        f"Readout errors are correlated between qubits {named}, so estimates on them may be biased. Remove that with "
        f"CalibrationPlan(crosstalk=True), or calibrate them together, as with CalibrationPlan(groups={groups})."
    )
    return Caveat("correlated-readout", text, "")


class CrosstalkRecord(BaseModel):
    """The planes of a `Crosstalk`, as little-endian words, compressed by zlib and written in base 64."""

    planes: str
    words: int = Field(gt=0)
    identity: NonNegativeInt


@dataclass(frozen=True, eq=False)
class Crosstalk:
    """The errors in reading random basis states.

    Under a random readout twirl, any classical readout noise only multiplies each Z string by a factor (van den Berg,
    Minev and Temme, PRA 105, 032620). That factor is the mean parity of these errors on the string's qubits.

    Attributes:
        planes: (2, qubits, batches, words): where a bit was wrong, and where it was there at all, 64 shots to a word.
        weights: (batches, words): how much each word's shots count.
    """

    planes: Words
    weights: Floats
    identity: int

    @classmethod
    def of(cls, prepared: Bits, measured: Bits, batches: Array, identity: int) -> "Crosstalk":
        """From (shots, qubits) arrays and each shot's batch. `prepared` is 2 where a qubit was lost."""
        words = -(-int(np.bincount(batches).max()) // 64)
        bits = np.zeros((2, prepared.shape[1], BATCHES, 64 * words), bool)
        for batch in range(BATCHES):
            wanted, seen = prepared[batches == batch].T, measured[batches == batch].T
            bits[:, :, batch, : seen.shape[1]] = wanted == 1 - seen, wanted < 2
        return cls(pack_bits(bits).view("<u8"), np.ones((BATCHES, words)), identity)

    @classmethod
    def pooled(cls, jobs: Sequence["Crosstalk"], shares: Floats, identity: int) -> "Crosstalk":
        """The mean over jobs that have these shares of the data."""
        sizes = [np.bitwise_count(job.planes[1]).sum() for job in jobs]
        weights = [job.weights * share / size for job, share, size in zip(jobs, shares, sizes, strict=True)]
        return cls(np.concatenate([job.planes for job in jobs], 3), np.hstack(weights), identity)

    def factors(self, supports: Array) -> Floats:
        """For (strings, qubits) Booleans."""
        return self.factors_and_shifts(supports)[0]

    def factors_and_shifts(self, supports: Array) -> tuple[Floats, Floats]:
        """With (strings, batches) relative changes, one for each of the `variations` by a whole standard error."""
        packed = pack_bits(supports)
        _, firsts, owners = np.unique(
            packed.view(f"V{packed.shape[1]}").ravel(), return_index=True, return_inverse=True
        )
        shots, odd = np.zeros((2, len(firsts), BATCHES))
        shots[~supports[firsts].any(1)] = 1
        some = np.flatnonzero(supports[firsts].any(1))
        pieces = supports[firsts].sum() * self.planes[:, 0].nbytes // _BYTES_AT_ONCE + 1
        for piece in np.array_split(some, min(pieces, len(some))) if len(some) else ():
            rows, qubits = np.nonzero(supports[firsts[piece]])
            starts = np.searchsorted(rows, np.arange(len(piece)))
            there = np.bitwise_and.reduceat(self.planes[1, qubits], starts)
            wrong = np.bitwise_xor.reduceat(self.planes[0, qubits], starts) & there
            shots[piece], odd[piece] = (
                np.vecdot(np.bitwise_count(each), self.weights) for each in (there, wrong)
            )
        sums = shots - 2 * odd
        totals, counts = (each.sum(1, keepdims=True) for each in (sums, shots.clip(1e-300)))
        shifts = (sums / np.where(totals, totals, np.inf) - shots / counts) / (1 - 1 / BATCHES) ** 0.5
        return (totals / counts)[owners, 0], shifts[owners]

    def variations(self, step: float) -> Iterator["Crosstalk"]:
        """For each batch, a copy that weighs it a little more. The changes then add up as a jackknife's do."""
        for batch in np.eye(BATCHES):
            yield replace(self, weights=self.weights * (1 + step * batch / (1 - 1 / BATCHES) ** 0.5)[:, None])

    def to_record(self) -> CrosstalkRecord:
        """The stored form."""
        planes = base64.b64encode(zlib.compress(self.planes.tobytes())).decode()
        return CrosstalkRecord(planes=planes, words=self.planes.shape[3], identity=self.identity)

    @classmethod
    def from_record(cls, record: CrosstalkRecord, width: int) -> "Crosstalk":
        """The inverse of `to_record`."""
        size = 16 * width * BATCHES * record.words
        limits.check("The size of the crosstalk calibration", size, "MAX_FILE_BYTES", "Is it damaged?")
        try:
            content = zlib.decompressobj().decompress(base64.b64decode(record.planes), size + 1)
            planes = np.frombuffer(content, "<u8").reshape(2, width, BATCHES, record.words)
        except (ValueError, zlib.error) as error:
            raise InputError(f"The calibration's crosstalk is damaged: {error}.") from error
        return cls(planes, np.ones(planes.shape[2:]), record.identity)
