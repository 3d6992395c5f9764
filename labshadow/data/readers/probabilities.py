"""One setting's outcome probabilities, turned back into the counts that they came from."""

from collections.abc import Sequence
from decimal import Decimal

import numpy as np

from labshadow import limits
from labshadow.errors import InputError

#: Rounding may move a sum of probabilities this far from 1 at most. Beyond it, outcomes are missing.
MOST_SLACK = 0.02


def counts_from_probabilities(
    cells: Sequence[str], outcomes: Sequence[str], shots: int, notes: list[str]
) -> list[int]:
    """Whole counts that add up to `shots`. The cells are fractions or percentages, as text to keep their digits."""
    limits.check("The number of shots", shots, "MAX_ARRAY_BYTES", "Check the shot count.")
    values = np.array([float(cell) for cell in cells])
    if values.min() < -1e-12:
        raise InputError(
            f"the value {values.min():g} is negative. Mitigated quasi-probabilities are not shots: give the "
            "raw counts, and attach a calibration."
        )
    scale = 100 if values.sum() > 10 else 1
    # 0.5 is more likely exact than rounded to one digit.
    last_digit = min(
        10.0 ** min(0, *(int(Decimal(cell).as_tuple().exponent) for cell in cells)) / scale, 0.01
    )
    if abs(values.sum() / scale - 1) > min(len(cells) * last_digit / 2 + 1e-6, MOST_SLACK):
        raise InputError(
            f"the probabilities add up to {values.sum():.6g}, not to 1 or 100%. Give every outcome, once."
        )
    exact = values.clip(0) / values.clip(0).sum() * shots
    counts = np.floor(exact + 1e-9).astype(np.int64)
    # The largest remainders round up. Ties go by outcome, so that the order of the rows does not matter.
    order = np.lexsort([np.array(outcomes), np.round(counts - exact, 9)])
    counts[order[: shots - counts.sum()]] += 1
    misfit = (np.abs(counts - values / scale * shots) - last_digit * shots - 1e-6 * shots).clip(0)
    if misfit.sum() > max(np.sqrt(shots) / 4, shots / 20):
        raise InputError(f"the probabilities cannot have come from {shots:,} shots. Check the shot count.")
    if misfit.any():
        notes.append(
            f"The probabilities are not whole counts out of {shots:,} shots, and are rounded to such. The "
            "error bars hold only if they are raw frequencies of that many shots."
        )
    elif last_digit**2 * len(cells) / 12 > 1 / (4 * shots):
        notes.append(
            f"The probabilities have few digits for {shots:,} shots. If they were rounded, that adds an "
            "error which the error bars leave out."
        )
    return [int(count) for count in counts]
