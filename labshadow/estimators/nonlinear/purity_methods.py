"""Which estimators of a purity can have the smallest error, judging by the settings alone."""

from collections.abc import Sequence

import numpy as np

from labshadow import limits
from labshadow.data.dataset import Dataset
from labshadow.errors import UnanswerableError
from labshadow.estimators.snapshots.tallies import tally_of
from labshadow.estimators.uncertainty import FEW_HITS

#: Per qubit, the mean square of the product of two independent shots in one setting, and in two settings.
_WITHIN, _BETWEEN = 2.5, 7.0


def purity_candidates(data: Dataset, qubits: Sequence[int]) -> tuple[str, ...]:
    """One method, or two of which the state decides.

    The Hamming method has half the shadow's noise from the draw of settings, but has fewer pairs of shots. The
    matched one has none of that noise and all of the pairs.
    """
    if data.design == "fixed":
        return ("shadow",)
    if has_every_basis(data, qubits):
        return ("matched",)
    shots = data.by_unit().shots_per_setting.astype(float)
    within = shots @ (shots - 1)
    if not within or not _allows_hamming(data, qubits):
        return ("shadow",)
    between = shots.sum() ** 2 - shots @ shots
    if within >= between * (_WITHIN / _BETWEEN) ** len(qubits):
        return ("hamming",)
    return ("hamming", "shadow") if np.count_nonzero(shots > 1) >= 2 * FEW_HITS else ("shadow",)


def has_every_basis(data: Dataset, qubits: Sequence[int]) -> bool:
    """Whether the bases that were drawn can be taken as a fixed design on these qubits."""
    paulis, k = data.settings.paulis, len(qubits)
    if (
        paulis is None
        or not data.can_be_fixed
        or k > limits.MAX_PAULI_VECTOR_QUBITS
        or 3**k > data.num_settings
    ):
        return False
    if tally := tally_of(data.as_fixed().by_unit(), qubits):
        return bool(tally.power_sums([0]).min() >= FEW_HITS)
    shots = np.bincount(paulis.bases[:, list(qubits)] @ 3 ** np.arange(k), data.shots_per_setting, 3**k)
    return bool(shots.min() >= FEW_HITS)


def _allows_hamming(data: Dataset, qubits: Sequence[int]) -> bool:
    try:
        for qubit in qubits:
            data.settings.require_local().hamming_weights(qubit)
    except UnanswerableError:
        return False
    return True
