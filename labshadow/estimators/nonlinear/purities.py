"""Purity and the Rényi-2 entropy."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from labshadow import limits
from labshadow._arrays import Floats, as_choice
from labshadow._jit import threaded
from labshadow._progress import track
from labshadow.data.dataset import Dataset
from labshadow.data.ordering import random_order
from labshadow.errors import UnanswerableError
from labshadow.estimators.estimate import Estimate
from labshadow.estimators.nonlinear.fixed_purity import fixed_purity
from labshadow.estimators.nonlinear.pair_statistics import pair_mean, pair_sums_of, pair_variance
from labshadow.estimators.snapshots.columns import Z_VALUES, Columns
from labshadow.estimators.snapshots.kernels import pair_sums
from labshadow.estimators.snapshots.pauli_vectors import subsystem, sweep_settings
from labshadow.estimators.uncertainty import FEW_HITS, calibration_variance, mean_of_units

_MOST_HAMMING_VECTOR_QUBITS = 20


def purity(data: Dataset, qubits: Sequence[int] | None = None, method: str = "shadow") -> Estimate:
    """An unbiased estimate of tr(rho²) on some qubits, by default all.

    "shadow" averages tr(rho_s rho_t) over pairs of distinct settings (Huang, Kueng and Preskill, Nat. Phys.
    16, 1050). "hamming" averages 2**k (-2)**-D over pairs of shots within a setting, D being their Hamming
    distance (Brydges et al., Science 364, 260); it suits few settings with many shots. In a fixed design
    both pair distinct shots. Being unbiased, the value can fall outside [2**-k, 1].

    >>> import labshadow as ls, stim
    >>> data = ls.run(stim.Circuit("H 0 \\n CX 0 1"), ls.PauliSchedule(2, 5000), seed=1)
    >>> round(purity(data, [0]).value, 1)
    0.5
    """
    as_choice(method, "method", ("shadow", "hamming"))
    chosen, data = subsystem(data, qubits), data.by_unit()
    estimator = fixed_purity if data.design == "fixed" else _shadow if method == "shadow" else _hamming
    if estimator is _shadow:  # its error bar uses consecutive batches
        data = data.select(random_order(data))
    value, variance, units = estimator(data, chosen, method)
    variance += calibration_variance(data, chosen, lambda moved: estimator(moved, chosen, method)[0])
    dof = units - 1 if data.design == "random" else np.inf
    estimate = Estimate(value, np.sqrt(variance), dof, method, (f"purity of {list(chosen)}",))
    if units < FEW_HITS or not 0 < variance < 0.25 or _too_few_clifford_hits(data, chosen):
        estimate = estimate if variance else Estimate(value, np.inf, dof, method, estimate.names)
        return estimate.warned(
            f"Too few shots for a reliable interval on the {estimate.names[0]}. Take more, or fewer qubits."
        )
    return estimate


def _too_few_clifford_hits(data: Dataset, qubits: Sequence[int]) -> bool:
    """Whether pairs of settings that measure the same Pauli of the subsystem are expected to be rare."""
    if (cliffords := data.settings.cliffords) is None:
        return False
    (weight,) = cliffords.inverse_weights(np.isin(np.arange(data.num_qubits), qubits)[None])
    return bool((data.num_settings * 2.0 ** len(qubits) / weight) ** 2 / 2 < FEW_HITS)


def _shadow(data: Dataset, qubits: Sequence[int], _method: str) -> tuple[float, float, float]:
    if data.num_settings < 2:
        raise UnanswerableError("Purity pairs distinct settings, and there is only one. Take more settings.")
    sums, shots = pair_sums_of(data, qubits), data.shots_per_setting
    return pair_mean(sums, shots), pair_variance(sums, shots), data.num_settings


def _hamming_table(data: Dataset) -> Callable[[int], Floats]:
    """Values (1, ±sqrt(3)), whose product over two shots is twice 1 or -1/2; by basis if biased."""
    settings = data.settings.require_local("The Hamming method")
    return lambda qubit: Z_VALUES * np.sqrt(settings.hamming_weights(qubit))[:, None, None] ** np.arange(2)


def _hamming(data: Dataset, qubits: Sequence[int], _method: str) -> tuple[float, float, float]:
    table, k = _hamming_table(data), len(qubits)
    if data.shots_per_setting.max() < 2:
        raise UnanswerableError(
            'The Hamming method pairs shots within a setting, so it needs two or more. Use method="shadow".'
        )
    if data.shots_per_setting.min() < 2:
        data = data.select(data.shots_per_setting > 1)
    shots = data.shots_per_setting
    by_pairs = k * float(shots @ shots)
    by_vectors = 2.0**k * data.num_shots if k <= _MOST_HAMMING_VECTOR_QUBITS else np.inf
    limits.check(
        "The work to pair these shots", min(by_pairs, by_vectors), "MAX_OPERATIONS", "Use fewer qubits."
    )

    def within_settings(span: slice) -> Floats:
        part = data.select(span)
        columns = Columns.of(part, qubits, table)
        if by_vectors < by_pairs:
            alone = np.add.reduceat(columns.values**2, columns.starts[:-1]).prod(0)
            return sweep_settings(part, qubits, table=table)[0] - np.add.reduceat(alone, part.offsets[:-1])
        sums, ends = np.zeros(part.num_shots), np.repeat(part.offsets[1:], part.shots_per_setting)
        pair_sums(columns.values, columns.starts, 0, np.arange(part.num_shots) + 1, ends, sums)
        return np.add.reduceat(sums, part.offsets[:-1])

    spans = data.spans(2**15)
    totals = np.concatenate(list(track(threaded(within_settings, spans), "Pairing shots", len(spans))))
    value, variance, _ = mean_of_units(totals / (shots - 1) / 2.0**k, shots)
    return value, variance, data.num_settings


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class EntropyEstimate(Estimate):
    """-log2 of a purity. Its interval is the purity's own, mapped through the logarithm."""

    purity: Estimate

    def interval(self, level: float = 0.95) -> tuple[Any, Any]:
        low, high = self.purity.interval(level)
        return -float(np.log2(high)), -float(np.log2(low)) if low > 0 else np.inf


def renyi_entropy(data: Dataset, qubits: Sequence[int] | None = None, method: str = "shadow") -> Estimate:
    """The Rényi-2 entropy -log2 tr(rho²) in bits, from `purity` with the same arguments.

    The logarithm adds a bias of about stderr² ln(2) / 2.

    >>> import labshadow as ls, stim
    >>> data = ls.run(stim.Circuit("H 0 \\n CX 0 1"), ls.PauliSchedule(2, 5000), seed=1)
    >>> round(renyi_entropy(data, [0]).value, 1)
    1.0
    """
    base = purity(data, qubits, method)
    if not base.value > 0:
        raise UnanswerableError(
            f"The purity came out as {base.value:.3g} ± {base.stderr:.2g}, which has no logarithm. Take more shots."
        )
    names = (base.names[0].replace("purity", "Rényi-2 entropy"),)
    stderr = base.stderr / (base.value * np.log(2))
    return EntropyEstimate(-np.log2(base.value), stderr, base.dof, method, names, base.notes, purity=base)
