"""Purity, from pairs of settings or from pairs of shots within a setting."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from labshadow import limits
from labshadow._arrays import Floats, Ints, as_choice
from labshadow._jit import threaded
from labshadow._progress import track
from labshadow.data.dataset import Dataset
from labshadow.data.ordering import random_order
from labshadow.errors import UnanswerableError
from labshadow.estimators.combining import Subsystems, answer_or_nan, listed_subsystems
from labshadow.estimators.estimate import Estimate, stacked
from labshadow.estimators.nonlinear.fixed_purity import FixedPurity
from labshadow.estimators.nonlinear.pair_statistics import (
    affordable_batches,
    bare_pair_mean,
    most_pair_batches,
    pair_fluctuations,
    pair_mean,
    pair_sums_of,
)
from labshadow.estimators.nonlinear.u_statistics import pair_variance
from labshadow.estimators.propagation.models import Batches, ScalarModel, fluctuations_of_mean
from labshadow.estimators.snapshots.columns import Z_VALUES, Columns
from labshadow.estimators.snapshots.kernels import pair_sums
from labshadow.estimators.snapshots.pauli_vectors import subsystem, sweep_settings
from labshadow.estimators.uncertainty import (
    FEW_HITS,
    DataOrPath,
    as_dataset,
    calibration_shifts,
    mean_of_units,
)

_MOST_HAMMING_VECTOR_QUBITS = 20


def purity(data: DataOrPath, qubits: Subsystems = None, method: str = "shadow") -> Estimate:
    """An unbiased estimate of tr(rho²) on some qubits, by default all, or on each of a list of subsystems.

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
    data = as_dataset(data)
    subsystems, single = listed_subsystems(qubits, data.num_qubits)
    if single:
        return _purity(data, subsystems[0], method)
    return stacked(
        [
            answer_or_nan(partial(_purity, data, each, method), f"purity of {list(each)}", method)
            for each in subsystems
        ]
    )


def _purity(given: Dataset, qubits: Sequence[int], method: str) -> Estimate:
    chosen, data = subsystem(given, qubits), given.by_unit()
    if data.design == "fixed":
        fixed = FixedPurity(data, chosen, method)
        value, variance, units = fixed.value, fixed.variance(), float(fixed.hits.min())
    elif method == "shadow":
        value, variance, units = *_shadow(data, chosen), data.num_settings
    else:
        totals, shots = _hamming_totals(data, chosen)
        value, variance, units = *mean_of_units(totals, shots)[:2], len(shots)
    calibration = calibration_shifts(data, chosen, partial(_bare_purity, qubits=chosen, method=method))
    variance += np.sum(calibration.variance())
    dof = units - 1 if data.design == "random" else np.inf
    model = PurityModel([given], chosen, method, calibration=calibration)
    stderr = np.sqrt(variance) if variance else np.inf
    estimate = Estimate(value, stderr, dof, method, (f"purity of {list(chosen)}",), sources=model)
    if units < FEW_HITS or not 0 < variance < 0.25 or _too_few_clifford_hits(data, chosen):
        return estimate.warned(
            f"Too few shots for a reliable interval on the {estimate.names[0]}. Take more, or fewer qubits."
        )
    return estimate


def _bare_purity(data: Dataset, qubits: Sequence[int], method: str) -> float:
    if data.design == "fixed":
        return FixedPurity(data, qubits, method).value
    if method == "shadow":
        return bare_pair_mean(data, qubits)
    totals, shots = _hamming_totals(data, qubits)
    return float(totals.sum() / shots.sum())


@dataclass(eq=False)
class PurityModel(ScalarModel):
    """The error of a purity."""

    qubits: Sequence[int]
    method: str

    @property
    def most_batches(self) -> int:
        if self.data[0].design == "fixed":
            return affordable_batches(len(self.qubits) + 2 * (self.method == "hamming"))
        return most_pair_batches(self.data[0].by_unit(), self.qubits) if self.method == "shadow" else 0

    def own_fluctuations(self, batches: Batches) -> tuple[Sequence[Floats], Floats | None]:
        data = self.data[0].by_unit()
        if data.design == "fixed":
            units, pairs = FixedPurity(data, self.qubits, self.method).fluctuations(batches)
            return [units], pairs
        units = np.zeros(data.num_settings)
        if self.method == "hamming":
            units[data.shots_per_setting > 1] = fluctuations_of_mean(*_hamming_totals(data, self.qubits))
            return [units], None
        order, pairs = np.argsort(batches.labels[0], kind="stable"), np.zeros((batches.count, batches.count))
        used, sizes = np.unique(batches.labels[0], return_counts=True)
        sums = pair_sums_of(data.select(order), self.qubits, np.append(0, np.cumsum(sizes)))
        units[order], pairs[np.ix_(used, used)] = pair_fluctuations(sums, data.shots_per_setting[order])
        return [units], pairs


def _too_few_clifford_hits(data: Dataset, qubits: Sequence[int]) -> bool:
    """Whether pairs of settings that measure the same Pauli of the subsystem are expected to be rare."""
    if (cliffords := data.settings.cliffords) is None:
        return False
    (weight,) = cliffords.inverse_weights(np.isin(np.arange(data.num_qubits), qubits)[None])
    return bool((data.num_settings * 2.0 ** len(qubits) / weight) ** 2 / 2 < FEW_HITS)


def _shadow(data: Dataset, qubits: Sequence[int]) -> tuple[float, float]:
    if data.num_settings < 2:
        raise UnanswerableError("Purity pairs distinct settings, and there is only one. Take more settings.")
    data = data.select(random_order(data))  # the error bar uses consecutive batches
    sums, shots = pair_sums_of(data, qubits), data.shots_per_setting
    if data.num_settings < 4:
        return pair_mean(sums, shots), np.inf
    jackknife, second_order = (np.square(each).sum() for each in pair_fluctuations(sums, shots))
    return pair_mean(sums, shots), float(pair_variance(jackknife, second_order))


def _hamming_table(data: Dataset) -> Callable[[int], Floats]:
    """Values (1, ±sqrt(3)), whose product over two shots is twice 1 or -1/2; by basis if biased."""
    settings = data.settings.require_local("The Hamming method")
    return lambda qubit: Z_VALUES * np.sqrt(settings.hamming_weights(qubit))[:, None, None] ** np.arange(2)


def _hamming_totals(data: Dataset, qubits: Sequence[int]) -> tuple[Floats, Ints]:
    """For each setting with two or more shots: its own estimate times its shots, and those shots."""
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
    return totals / (shots - 1) / 2.0**k, shots
