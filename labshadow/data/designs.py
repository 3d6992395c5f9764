"""What a list of bases says about how it was chosen, for files that do not say."""

import numpy as np
from scipy.special import bdtrc

from labshadow._arrays import Bits, Ints
from labshadow.measurements.ensembles.pauli import PauliSettings, look_drawn

_IMPLAUSIBLE = 1e-8
_DOUBTFUL = 1e-4
_FEW_SETTINGS = 30


def guess_design(settings: PauliSettings, repeated: bool) -> str:
    """Random, unless the bases are too uneven or too even for that, or are a few with `repeated` shots.

    Treating random settings as fixed leaves estimates unbiased; the reverse does not.
    """
    n, count = settings.num_qubits, len(settings)
    if not look_drawn(settings, _DOUBTFUL) or (repeated and count < _FEW_SETTINGS):
        return "fixed"
    if 3 ** min(n, 40) <= count and count > 8:
        seen = np.bincount(settings.bases @ 3 ** np.arange(n), minlength=3**n)
        return "random" if np.ptp(seen) else "fixed"
    return "random"


def setting_starts(rows: Bits) -> Ints:
    """Where each setting starts, in a file with one row per shot and no setting numbers.

    Equal neighbouring rows share a setting, unless there are no more of them than chance gives.
    """
    changes = np.flatnonzero((rows[1:] != rows[:-1]).any(1)) + 1
    edges = np.concatenate([[0], changes, [len(rows)]])
    shots = int(np.gcd.reduce(np.diff(edges)))
    if shots > 1:
        return np.arange(0, len(rows), shots)
    counts = np.unique(np.ascontiguousarray(rows).view(f"V{rows[0].nbytes}"), return_counts=True)[1]
    chance = (counts * (counts - 1.0)).sum() / max(len(rows) * (len(rows) - 1), 1)
    chance = max(chance, 3.0 ** -rows.shape[1])
    repeats = len(rows) - 1 - len(changes)
    return edges[:-1] if bdtrc(repeats - 1, len(rows) - 1, chance) < _IMPLAUSIBLE else np.arange(len(rows))
