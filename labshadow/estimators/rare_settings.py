"""Allowing for the settings that were not drawn, in quantities that involve all Paulis of a subsystem.

On a product or GHZ state, a few rare settings carry much of a purity or a fidelity. A draw that lacks them gives a
low value with a small spread. So the error bar has a floor, which comes from the design and not from the shots.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from labshadow._arrays import Floats
from labshadow.data.dataset import Dataset
from labshadow.data.distinct import distinct_rows
from labshadow.estimators.estimate import Estimate, Tails
from labshadow.estimators.propagation.sources import Sources
from labshadow.estimators.uncertainty import AMPLE_HITS, FEW_HITS

#: A global Clifford's values on a stabilizer state have about this kurtosis, however large the register.
_CLIFFORD_KURTOSIS = 30
#: With fewer expected hits than this, one whole Pauli may well have been missed.
_MAY_BE_MISSED = 3
#: Beyond this, a relative error that the shots show is their own noise, and not that of the draw.
_MOST_SEEN_SPREAD = 0.2


def subsystem_hits(data: Dataset, qubits: Sequence[int]) -> float:
    """How many settings are expected to measure the rarest Pauli on these qubits; infinite in a fixed design.

    Global Cliffords hit all Paulis alike and need not hit each, so there it is the hits on a stabilizer group.
    """
    if data.design == "fixed":
        return np.inf
    rarity, cliffords = _rarest(data, qubits), data.settings.cliffords
    if cliffords is not None and cliffords.uniform_weight:
        rarity *= min(1.0, _CLIFFORD_KURTOSIS * 0.5 ** len(qubits))
    return _units(data) / rarity


def _units(data: Dataset) -> int:
    return data.num_shots if data.settings.single_setting else data.num_settings


def _rarities_by_qubit(data: Dataset, qubits: Sequence[int]) -> Floats:
    terms = np.zeros((len(qubits), 3, data.num_qubits), np.uint8)
    terms[np.arange(len(qubits)), :, list(qubits)] = 1, 2, 3
    return np.asarray(data.settings.rarities(terms.reshape(-1, data.num_qubits)).reshape(-1, 3).max(1))


def _rarest(data: Dataset, qubits: Sequence[int]) -> float:
    if data.settings.local is not None:
        return float(np.exp(min(np.log(_rarities_by_qubit(data, qubits).clip(1)).sum(), 700)))
    return float(
        data.settings.rarities(np.isin(np.arange(data.num_qubits), qubits)[None].astype(np.uint8))[0]
    )


def _worst_spread(data: Dataset, qubits: Sequence[int]) -> float:
    """The relative error, from the draw alone, of a mean over the settings of a product state's purity."""
    if data.settings.local is not None:
        variance = np.exp(min(np.log((3 + _rarities_by_qubit(data, qubits)) / 4).sum(), 700)) - 1
    else:
        variance = _rarest(data, qubits) * 0.5 ** len(qubits) + 1
    return float(np.sqrt(variance / _units(data)))


def with_rare_settings(
    estimate: Estimate,
    datasets: Sequence[Dataset],
    qubits: Sequence[int],
    order: int,
    bounds: tuple[float, float] | None,
) -> Estimate:
    """Widen, and if need be warn about, an estimate within `bounds` that multiplies `order` settings.

    With a worst relative error s of one factor, the truth can be 1 / (1 - 2s)**order times what was seen, and
    more by the weight of a Pauli that was never hit. The interval reaches that far up, as Wilson's does for a
    rare event. Without `bounds` the direction of the error is unknown, and too few hits are only warned about.
    """
    scarcest = min(datasets, key=lambda data: subsystem_hits(data, qubits))
    hits, spread = subsystem_hits(scarcest, qubits), _worst_spread(scarcest, qubits)
    if hits >= AMPLE_HITS or not np.isfinite(estimate.stderr):
        return estimate
    doubtful = hits < FEW_HITS
    if bounds is not None:
        lowest, highest = bounds
        excess = max(estimate.value - lowest, 0)
        # A nearly mixed state can hold its small excess in one Pauli, whose own spread is larger.
        single = np.sqrt((_rarest(scarcest, qubits) - 1) / _units(scarcest))
        seen = min(estimate.stderr / order / max(excess, 1e-300), single, _MOST_SEEN_SPREAD)
        growth = (1 - 2 * max(spread, seen)) ** -order - 1 if spread < 0.5 else np.inf
        missed = min(
            _unmeasured_weight(scarcest, qubits, hits), max(0.5 ** len(qubits), 2 * order * spread**2)
        )
        reach = min(max(excess, 1e-300) * growth + missed, highest - estimate.value)
        doubtful = doubtful and (reach > 4 * estimate.stderr or order * spread > 0.25)
        if doubtful or reach > 2 * estimate.stderr:
            estimate = widened_upwards(estimate, reach / 2, bounds)
    if not doubtful or estimate.notes:
        return estimate
    return estimate.warned(
        f"Too few settings for a reliable interval on the {estimate.names[0]}: its rarest Paulis expect {hits:.2g} "
        f"hits, and a draw that misses them comes out too low. Take {_advice(scarcest, hits)}, or fewer qubits."
    )


def _unmeasured_weight(data: Dataset, qubits: Sequence[int], hits: float) -> float:
    """The most that Paulis on all these qubits, which no setting measured, add to a purity."""
    k, paulis = len(qubits), data.settings.paulis
    if paulis is None or hits < 0.1:
        return np.inf if hits < _MAY_BE_MISSED else 0.0
    return float((3**k - len(distinct_rows(paulis.bases[:, list(qubits)].T)[0])) * 0.5**k)


def _advice(data: Dataset, hits: float) -> str:
    return f"{_units(data) * FEW_HITS / hits:,.3g} settings" if hits > 1e-3 else "far more settings"


def widened_upwards(estimate: Estimate, stderr: float, bounds: tuple[float, float]) -> Estimate:
    """One number with at least this error towards higher values, and an interval that ends at the `bounds`."""
    larger = max(stderr, estimate.stderr)
    # The added error is a cause of its own, which no other estimate shares.
    added = Estimate(0.0, np.sqrt(larger**2 - estimate.stderr**2)).error_sources
    sources = Sources.total([estimate.error_sources, added])
    return replace(
        estimate, stderr=larger, tails=Tails(estimate.stderr / larger, 1.0, *bounds), sources=sources
    )
