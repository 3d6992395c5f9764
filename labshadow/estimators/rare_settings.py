"""Allowing for the settings that were not drawn, in quantities that involve all Paulis of a subsystem.

On a product or GHZ state, a few rare settings carry much of a purity or a fidelity. A draw that lacks them gives a
low value with a small spread. So the error bar has a floor, which comes from the design and not from the shots.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from labshadow._arrays import Floats
from labshadow._memo import recall
from labshadow.algebra.paulis import pauli_digits
from labshadow.caveats import Caveat
from labshadow.data.dataset import Dataset
from labshadow.data.distinct import distinct_rows
from labshadow.estimators.estimate import Estimate
from labshadow.estimators.intervals import Tails
from labshadow.estimators.propagation.sources import Sources
from labshadow.thresholds import (
    AMPLE_HITS,
    CLIFFORD_KURTOSIS,
    LEANING_SETS,
    MAY_BE_MISSED,
    MOST_LUCK,
    SKEWED_ERRORS,
)


def subsystem_hits(data: Dataset, qubits: Sequence[int]) -> float:
    """How many settings are expected to measure the rarest Pauli on these qubits; infinite in a fixed design.

    Global Cliffords hit all Paulis alike and need not hit each, so there it is the hits on a stabilizer group.
    """
    if data.design == "fixed":
        return np.inf
    rarity, cliffords = _rarest(data, qubits), data.settings.cliffords
    if cliffords is not None and cliffords.uniform_weight:
        rarity *= min(1.0, CLIFFORD_KURTOSIS * 0.5 ** len(qubits))
    return data.effective_units / rarity


def _rarities_by_qubit(data: Dataset, qubits: Sequence[int]) -> Floats:
    def rarest(qubit: int) -> float:
        terms = np.zeros((3, data.num_qubits), np.uint8)
        terms[:, qubit] = 1, 2, 3
        return float(data.settings.rarities(terms).max())

    return np.array([recall(("rarity", qubit), [data.settings], partial(rarest, qubit)) for qubit in qubits])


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
    return float(np.sqrt(variance / data.effective_units))


def with_rare_settings(
    estimate: Estimate,
    datasets: Sequence[Dataset],
    qubits: Sequence[int],
    order: int,
    bounds: tuple[Any, ...] | None,
    least_hits: float,
) -> Estimate:
    """Widen, and if need be warn about, an estimate within `bounds` that multiplies `order` settings.

    With a worst relative error s of one factor, the truth can be 1 / (1 - 2s)**order times what was seen, and
    more by the weight of a Pauli that was never hit. The interval reaches that far up, as Wilson's does for a
    rare event. Without `bounds` the direction of the error is unknown, and too few hits are only warned about.
    """
    scarcest = min(datasets, key=lambda data: subsystem_hits(data, qubits))
    hits, spread = subsystem_hits(scarcest, qubits), _worst_spread(scarcest, qubits)
    if hits >= AMPLE_HITS or not np.isfinite(estimate.stderr).all():
        return estimate
    doubtful = hits < least_hits
    if bounds is not None:
        lowest, highest = bounds
        one = estimate[0] if np.ndim(estimate.value) else estimate
        least = 0.5 ** (len(qubits) * (order - 1)) if lowest < 0 else lowest
        reach = min(_reach(one, scarcest, qubits, order, least), highest - one.value)
        doubtful = doubtful and (reach > 4 * one.stderr or order * spread > 0.25)
        if doubtful or reach > 4 * one.stderr:
            estimate = widened_upwards(estimate, reach / 2, bounds)
        elif reach > (half := one.interval()[1] - one.value):  # the error bar is fair, but skewed
            estimate = replace(estimate, tails=Tails(1.0, reach / half, *bounds))
    if not doubtful or "few-hits" in estimate.codes:
        return estimate
    text = (
        f"Too few settings for a reliable interval on the {estimate.names[0]}: its rarest Paulis expect {hits:.2g} "
        f"hits, and a draw that misses them misleads. Take {_advice(scarcest, hits / least_hits)}, or fewer qubits."
    )
    return estimate.noting(Caveat("rare-settings", text, estimate.names[0]))


def leaning(estimate: Estimate, states: Floats, function: Callable[[Floats], Floats]) -> Estimate:
    """With an interval that follows how a `function` of the mean of some batches' Pauli vectors bends.

    A draw scales the Paulis on each set of qubits by their share of the hits. Where that leaves the function flat,
    the shots show no spread. So the interval also reaches the values that the strongest sets, or all together, would
    give without two errors of such luck, as Wilson's does.
    """
    count, k = len(states), states.shape[1].bit_length() // 2
    sets, vector = (pauli_digits(np.arange(4**k), k) > 0) @ 2 ** np.arange(k), states.mean(0)
    sizes = np.array([np.bincount(sets, each * (count * vector - each)) for each in states]) / (count - 1)
    strengths = sizes.mean(0).clip(0)  # unbiased, so a set that is only noise has little
    spreads = (2 * sizes.std(0, ddof=1) / np.sqrt(count) / strengths.clip(1e-300)).clip(max=MOST_LUCK)
    vector = vector * np.sqrt(strengths / np.bincount(sets, vector**2).clip(1e-300))[sets]
    strengths[0] = 0
    # Sets that share a qubit share its luck. Each goes with the purity as far as it does from batch to batch.
    luck = (sizes - sizes.mean(0)) * (strengths > 0)
    together = luck.sum(1) @ luck / (np.linalg.norm(luck, axis=0) * np.linalg.norm(luck.sum(1))).clip(1e-300)
    ways = np.eye(2**k)[np.argsort(-strengths)[:LEANING_SETS]]
    ways = np.vstack([ways, together]) * spreads
    with np.errstate(all="ignore"):
        changes = np.subtract(
            [function(vector / (1 + way[sets])) for way in (*ways, *-ways)], function(vector)
        )
        below, above = np.nan_to_num(
            [-changes.min(0), changes.max(0)] / (2 * estimate.stderr), posinf=0, neginf=0
        )
        # The bend comes on top of any error that such luck does not explain.
        below, above = np.array([below, above]) + (1 - (below + above) / 2).clip(0)
    tails = estimate.tails if isinstance(estimate.tails, Tails) else Tails()
    return replace(
        estimate, tails=tails._replace(below=np.fmax(tails.below, below), above=np.fmax(tails.above, above))
    )


def _reach(estimate: Estimate, data: Dataset, qubits: Sequence[int], order: int, lowest: float) -> float:
    """How far above the value the truth can lie, in about 97.5% of draws."""
    hits, worst = subsystem_hits(data, qubits), _worst_spread(data, qubits)
    excess, spread = max(estimate.value - lowest, 1e-300), worst * (hits < MAY_BE_MISSED)
    # With many shots in each setting, a large relative error is the draw's own. It is at most that of one Pauli.
    seen = min(
        estimate.stderr / order / excess,
        np.sqrt((_rarest(data, qubits) - 1) / data.effective_units),
        SKEWED_ERRORS[1],
    )
    if data.effective_units < data.num_shots and seen > SKEWED_ERRORS[0]:
        spread = max(spread, seen)
    missed = min(_unmeasured_weight(data, qubits, hits), max(0.5 ** len(qubits), 2 * order * worst**2))
    return float(excess * ((1 - 2 * spread) ** -order - 1) + missed) if spread < 0.5 else np.inf


def _unmeasured_weight(data: Dataset, qubits: Sequence[int], hits: float) -> float:
    """The most that Paulis on all these qubits, which no setting measured, add to a purity."""
    k, paulis = len(qubits), data.settings.nominal.paulis
    if paulis is None or hits < 0.1:
        return np.inf if hits < MAY_BE_MISSED else 0.0
    return float((3**k - len(distinct_rows(paulis.bases[:, list(qubits)].T)[0])) * 0.5**k)


def _advice(data: Dataset, share: float) -> str:
    return f"{data.effective_units / share:,.3g} settings" if share > 1e-4 else "far more settings"


def widened_upwards(estimate: Estimate, stderr: float, bounds: tuple[Any, ...]) -> Estimate:
    """One number with at least this error towards higher values, and an interval that ends at the `bounds`."""
    larger = np.maximum(stderr, estimate.stderr)
    # The added error is a cause of its own, which no other estimate shares.
    added = Estimate(0 * larger, np.sqrt(larger**2 - estimate.stderr**2)).error_sources
    sources = Sources.total([estimate.error_sources, added])
    return replace(
        estimate, stderr=larger, tails=Tails(estimate.stderr / larger, 1.0, *bounds), sources=sources
    )
