"""Purity, from pairs of settings or from pairs of shots within a setting."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from labshadow import limits
from labshadow._arrays import Floats, Ints, as_choice
from labshadow._jit import threaded
from labshadow._memo import recall, remembering
from labshadow._progress import track
from labshadow.data.dataset import Dataset
from labshadow.data.ordering import random_order
from labshadow.errors import SizeLimitError, UnanswerableError
from labshadow.estimators.choosing import crossed
from labshadow.estimators.combining import Subsystems, answer_or_nan, listed_subsystems
from labshadow.estimators.drift import drift_check
from labshadow.estimators.estimate import Estimate
from labshadow.estimators.nonlinear.factorized import factorized, require_no_block
from labshadow.estimators.nonlinear.fixed_purity import FixedPurity
from labshadow.estimators.nonlinear.pair_statistics import (
    affordable_batches,
    bare_pair_mean,
    most_pair_batches,
    pair_fluctuations,
    pair_mean,
    pair_sums_of,
)
from labshadow.estimators.nonlinear.purity_methods import purity_candidates
from labshadow.estimators.nonlinear.u_statistics import pair_variance
from labshadow.estimators.propagation.models import Batches, ScalarModel, dof_of_units, fluctuations_of_mean
from labshadow.estimators.rare_settings import with_rare_settings
from labshadow.estimators.series import over_points
from labshadow.estimators.snapshots.columns import Z_VALUES, Columns
from labshadow.estimators.snapshots.kernels import pair_sums
from labshadow.estimators.snapshots.pauli_vectors import subsystem, sweep_settings
from labshadow.estimators.stacking import stacked
from labshadow.estimators.uncertainty import (
    FEW_HITS,
    DataOrSeries,
    as_dataset,
    calibration_shifts,
    mean_of_units,
)

METHODS = ("auto", "shadow", "hamming", "matched", "factorized")
_MOST_HAMMING_VECTOR_QUBITS = 20


@over_points("data")
@remembering()
def purity(
    data: DataOrSeries, qubits: Subsystems = None, method: str = "auto", *, block: int | None = None
) -> Estimate:
    """An unbiased estimate of tr(rho²) on some qubits, by default all, or on each of a list of subsystems.

    "shadow" averages tr(rho_s rho_t) over pairs of distinct settings (Huang, Kueng and Preskill, Nat. Phys.
    16, 1050). "hamming" averages 2**k (-2)**-D over pairs of shots within a setting, D being their Hamming
    distance (Brydges et al., Science 364, 260); it suits few settings with many shots. In a fixed design
    both pair distinct shots. "matched" treats random Pauli bases as a fixed design, which removes the noise of
    their draw, and needs every basis of the subsystem. "auto" takes the one with the smaller error, in a way that
    adds no bias, and the result's `method` says which. The value can fall outside [2**-k, 1].

    "factorized" is for a long chain of little entanglement, with the qubits in the order given. It cuts the chain
    into blocks I_j of `block` qubits, and returns Π P(I_j I_j+1) / Π P(I_j) (Vermersch et al., arXiv:2311.08108).
    That is an approximation, so it is checked against another block size (docs/long-chains.md).

    >>> import labshadow as ls, stim
    >>> data = ls.run(stim.Circuit("H 0 \\n CX 0 1"), ls.PauliSchedule(2, 5000), seed=1)
    >>> round(purity(data, [0]).value, 1), purity(data, [0]).method
    (0.5, 'matched')
    """
    as_choice(method, "method", METHODS)
    data = as_dataset(data)
    subsystems, single = listed_subsystems(qubits, data.num_qubits)
    require_no_block(method, block)
    drift = drift_check(data, subsystems)

    def answer(chosen: Sequence[int]) -> Estimate:
        found = _factorized(data, chosen, block) if method == "factorized" else _purity(data, chosen, method)
        return found.warned(*drift(chosen))

    if single:
        return answer(subsystems[0])
    return stacked(
        [
            answer_or_nan(partial(answer, each), f"purity of {list(each)}", method.replace("auto", "none"))
            for each in track(subsystems, "Purities", len(subsystems))
        ]
    )


def _factorized(data: Dataset, qubits: Sequence[int], block: int | None) -> Estimate:
    chain = subsystem(data, qubits)
    name = f"purity of {list(chain) if len(chain) <= 12 else f'{len(chain)} qubits from {chain[0]} to {chain[-1]}'}"
    return factorized(data, chain, partial(_automatic, data), block, name, order=2)[0].announced(single=False)


def _purity(data: Dataset, qubits: Sequence[int], method: str) -> Estimate:
    chosen = subsystem(data, qubits)
    if method == "matched" and data.settings.paulis is None:
        raise data.settings.refusal("The matched purity", "Pauli bases")
    found = _automatic(data, chosen) if method == "auto" else _by_method(data, chosen, method)
    estimate = found.announced(single=False)
    if estimate.method != "matched":
        order = 1 if estimate.method == "hamming" else 2
        estimate = with_rare_settings(estimate, [data], chosen, order, (0.5 ** len(chosen), 1.0))
    return estimate


def _automatic(data: Dataset, qubits: Sequence[int]) -> Estimate:
    candidates = purity_candidates(data, qubits)
    if len(candidates) == 1:
        return _by_method(data, qubits, candidates[0])
    order = random_order(data)
    halves = recall("halves", [data], lambda: [data.select(np.sort(order[half::2])) for half in (0, 1)])
    try:
        plain, other = ([_by_method(half, qubits, method) for half in halves] for method in candidates)
    except (UnanswerableError, SizeLimitError):
        return _by_method(data, qubits, candidates[0])
    verdicts = [theirs.stderr < mine.stderr for mine, theirs in zip(plain, other, strict=True)]
    if verdicts[0] == verdicts[1]:
        return _by_method(data, qubits, candidates[int(verdicts[0])])
    return crossed(plain, other, verdicts.index(True), [half.num_shots for half in halves])


def _by_method(given: Dataset, qubits: Sequence[int], method: str) -> Estimate:
    """The estimate with the error bar that its shots show. Its caveats are in `notes`, and not yet issued."""
    pairing = "hamming" if method == "hamming" else "shadow"
    given = given.as_fixed() if method == "matched" else given
    data = given.by_unit()
    if data.design == "fixed":
        fixed = FixedPurity(data, qubits, pairing)
        value, (variance, dof), units = fixed.value, fixed.variance(), float(fixed.hits.min())
    elif method == "shadow":
        (value, variance, dof), units = _shadow(data, qubits), data.num_settings
    else:
        totals, shots = _hamming_totals(data, qubits)
        (value, variance, dof), units = mean_of_units(totals, shots), len(shots)
    calibration = calibration_shifts(data, qubits, partial(_bare_purity, qubits=qubits, method=pairing))
    total = variance + np.sum(calibration.variance())
    dof = dof * (total / variance) ** 2 if 0 < variance < np.inf else dof
    model, name = PurityModel([given], qubits, pairing, calibration=calibration), f"purity of {list(qubits)}"
    notes = [f"Too few shots for a reliable interval on the {name}. Take more, or fewer qubits."]
    notes *= bool(units < FEW_HITS or not 0 < total < 0.25 or _too_few_clifford_hits(data, qubits))
    return Estimate(
        value, np.sqrt(total) if total else np.inf, dof, method, (name,), tuple(notes), sources=model
    )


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


def _shadow(data: Dataset, qubits: Sequence[int]) -> tuple[float, float, float]:
    if data.num_settings < 2:
        raise UnanswerableError("Purity pairs distinct settings, and there is only one. Take more settings.")
    # The error bar uses consecutive batches.
    mixed = recall("shuffled", [data], lambda: data.select(random_order(data)))
    sums, shots = pair_sums_of(mixed, qubits), mixed.shots_per_setting
    if data.num_settings < 4:
        return pair_mean(sums, shots), np.inf, 1.0
    units, pairs = pair_fluctuations(sums, shots)
    variance = float(pair_variance(units @ units, np.square(pairs).sum()))
    return pair_mean(sums, shots), variance, float(dof_of_units(units))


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
