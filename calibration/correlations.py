"""Finding the pairs of qubits whose readout errors are not independent."""

from collections.abc import Sequence

import numpy as np

from labshadow._arrays import Bits
from labshadow.caveats import Caveat

#: How often independent readout is taken for correlated.
_FALSE_ALARM_RATE = 0.001


def correlated_pairs(prepared: Bits, measured: Bits) -> list[tuple[int, int]]:
    """Pairs whose errors coincide too often, or where one's errors depend on the other's state.

    Both are Fisher's exact tests within each prepared state, which stay valid when errors are rare.
    The level is divided among all tests, so independent readout raises an alarm once in 1,000 fits.
    """
    from scipy.stats import hypergeom  # slow to import

    width = prepared.shape[1]
    level = _FALSE_ALARM_RATE / (8 * width**2)
    wrong = prepared != measured
    states = [(prepared == value).astype(np.float64) for value in (0, 1)]
    errors = [state * wrong for state in states]
    suspect = np.zeros((width, width), bool)
    for state, error in zip(states, errors, strict=True):
        for other_state, other_error in zip(states, errors, strict=True):
            shots, mine = state.T @ other_state, error.T @ other_state
            tests = [
                (error.T @ other_error, shots, mine, state.T @ other_error),
                (mine, state.sum(0)[:, None], error.sum(0)[:, None], shots),
            ]
            for test in tests:
                both, total, first, second = np.broadcast_arrays(*test)
                expected = first * second / np.maximum(total, 1)
                screened = both > expected + 2 * np.sqrt(expected)  # the exact tail is slow
                tails = hypergeom.sf(both[screened] - 1, total[screened], first[screened], second[screened])
                suspect[screened] |= tails < level
    return [(int(a), int(b)) for a, b in np.argwhere(np.triu(suspect | suspect.T, 1))]


def correlation_caveat(pairs: Sequence[tuple[int, int]]) -> Caveat:
    """For pairs of qubits whose readout is correlated, and is corrected as if it were not."""
    named = ", ".join(str((a, b)) if a != b else f"({a} and one that is not read)" for a, b in pairs[:6])
    groups = [pair for pair in pairs if pair[0] != pair[1]][:1] or "[…]"
    text = (
        f"Readout errors are correlated between qubits {named}, so estimates on them may be biased. Read and calibrate "
        f"them together, as with CalibrationPlan(groups={groups})."
    )
    return Caveat("correlated-readout", text, "")
