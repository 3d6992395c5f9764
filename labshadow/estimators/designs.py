"""Taking random Pauli bases as given. That removes the noise of their draw, and needs every basis of a subsystem."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from labshadow import limits
from labshadow.data.dataset import Dataset
from labshadow.data.detector import as_read
from labshadow.estimators.snapshots.tallies import tally_of
from labshadow.thresholds import FEW_HITS

#: A first look takes this many settings for each basis, which nearly always shows enough shots in all of them.
_GLANCE = 40


def as_drawn(data: Dataset, qubits: Sequence[int]) -> Dataset:
    """The data with their design unchanged. Random settings may take a view that suits these qubits."""
    settings = data.settings.on(qubits) if data.design == "random" else data.settings
    return data if settings is data.settings else replace(data, settings=settings)


def as_given(data: Dataset, qubits: Sequence[int]) -> Dataset:
    """The data as a fixed design."""
    if data.settings.nominal.paulis is None:
        raise data.settings.refusal("The matched method", "Pauli bases")
    return data if data.design == "fixed" else data.as_fixed()


def best(data: Dataset, qubits: Sequence[int]) -> Dataset:
    """A fixed design if the bases allow that on these qubits. No outcome enters the choice."""
    paulis, k = data.settings.nominal.paulis, len(qubits)
    possible = data.design == "random" and data.can_be_fixed and k <= limits.MAX_PAULI_VECTOR_QUBITS
    if paulis is None or not possible or 3**k > data.num_settings:
        return as_drawn(data, qubits)

    def fewest_shots(rows: int) -> float:
        codes = paulis.bases[:rows].take(qubits, 1) @ 3.0 ** np.arange(k)
        shots = data.offsets[1 : rows + 1] - data.offsets[:rows]
        return float(np.bincount(codes.astype(np.intp), shots, 3**k).min())

    if 16 * _GLANCE * 3**k < data.num_settings and fewest_shots(_GLANCE * 3**k) >= FEW_HITS:
        return data.as_fixed()
    tally = tally_of(as_read(data.as_fixed().by_unit()), qubits)
    fewest = tally.power_sums([0]).min() if tally else fewest_shots(data.num_settings)
    return data.as_fixed() if fewest >= FEW_HITS else data
