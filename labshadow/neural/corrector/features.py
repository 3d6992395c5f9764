"""What the corrector's network sees: features of each shot, and features of the whole set of shots.

Parities, which networks learn badly, are worked out here. Every feature ignores the order of the shots.
"""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any

import numpy as np
from scipy.special import softmax

from labshadow._arrays import Array, Floats, Ints
from labshadow.algebra.paulis import digits_of
from labshadow.data.dataset import Dataset
from labshadow.data.effects import shot_effects
from labshadow.estimators.bayesian.shot_likelihoods import (
    depolarised_log_ratios,
    pauli_effects,
    target_ratios,
    target_weight,
)
from labshadow.estimators.linear.fidelity_totals import choose_totals
from labshadow.estimators.snapshots.pauli_vectors import batch_totals
from labshadow.neural.corrector.checks import (
    TOTALS,
    check_features,
    distinct_outcomes,
    shot_rows,
    violation_statistics,
)
from labshadow.neural.corrector.task import Bounds, Experiments, Task
from labshadow.states.draws import StateDraws
from labshadow.states.fits import StateFitter

#: The prior is summarised by this many equally likely mixtures of the reference state with white noise.
NODES = 128
#: The conflict statistics: the shadow's distance from the posterior mean over those, and how badly a pure state fits.
CHECKS = 2
_FEATURE_NODES = np.array([1, 4, 7]) * NODES // 8


@dataclass(frozen=True, eq=False)
class Examples:
    """The network's input. `shots` has `counts[i]` rows for experiment i; the rest have one row each.

    With `repeats`, a row holds the outcomes of local checks, and stands for that many equal shots.
    """

    shots: Array
    counts: Ints
    sizes: Ints
    sets: Floats
    baselines: Floats
    spreads: Floats
    checks: Floats
    repeats: Array | None = None

    def features(self, rows: Array | slice) -> Array:
        """Those of some rows of `shots`."""
        return self.shots[rows] if self.repeats is None else check_features(self.shots[rows])

    @cached_property
    def starts(self) -> Ints:
        """The first row of each experiment in `shots`."""
        return np.asarray(self.counts.cumsum() - self.counts)


@dataclass(frozen=True, eq=False)
class Observations:
    """What can be read from experiments before the prior is known. The first three have a row per shot."""

    ratios: Array
    values: Array
    codes: Array
    counts: Ints
    sizes: Ints
    shadows: Floats
    fits: Floats
    #: Empty unless `codes` are the distinct outcomes of local checks. `fits` are then their conflict statistics.
    repeats: Array

    @classmethod
    def joined(cls, parts: Sequence["Observations"]) -> "Observations":
        """One after another."""
        return cls(*(np.concatenate([getattr(part, each.name) for part in parts]) for each in fields(cls)))

    def examples(self, nodes: Array, bounds: Bounds) -> Examples:
        """Add what the prior's `nodes` say. With `codes`, the network sees only what the paper's does."""
        (weights, means, variances), lengths = nodes, (self.counts, self.sizes)
        prior_spreads = np.full(len(self.sizes), np.sqrt(variances.mean() + means.var()) + 1e-4)
        if self.repeats.size:  # all that the network knows of the state comes through its shots
            logs, baselines = np.log(self.sizes)[:, None], np.full(len(self.sizes), means.mean())
            return Examples(self.codes, *lengths, logs, baselines, prior_spreads, self.fits, self.repeats)
        each = np.split(self.ratios, self.counts.cumsum()[:-1])
        log_likelihoods = np.array([depolarised_log_ratios(r, weights, 1e-30).sum(0) for r in each], float)
        posterior = softmax(log_likelihoods, axis=1)
        line = posterior @ means
        spreads = np.sqrt(np.vecdot(posterior, variances + (means - line[:, None]) ** 2)) + 1e-4
        misfits = self.fits[:, -1] if self.fits.size else np.zeros(len(line))
        checks = np.column_stack([(self.shadows - line) * np.sqrt(self.sizes), misfits])
        sets = [np.log(self.sizes), self.shadows.clip(*bounds), np.arcsinh(self.shadows)]
        if self.codes.size:
            return Examples(self.codes, *lengths, np.column_stack(sets), self.shadows, prior_spreads, checks)
        sets += [line, np.log(spreads), log_likelihoods.max(1) / self.counts, self.fits]
        scores = depolarised_log_ratios(self.ratios, weights[_FEATURE_NODES].clip(max=0.995), 1e-3)
        shots = np.column_stack([scores, np.arcsinh(self.values)])
        return Examples(shots, *lengths, np.column_stack(sets), line, spreads, checks)


def fit_nodes(fidelities: Floats, truths: Floats, num_qubits: int) -> Floats:
    """(3, NODES): split the prior's states evenly by their fidelity to the reference.

    Each part gives the weight a of a |reference><reference| + (1 - a) / 2**n with its mean fidelity, and
    the mean and variance of the quantity in it. For `Depolarized` nothing is lost.
    """
    parts = np.array_split(np.argsort(fidelities), NODES)
    rows = [(fidelities[part].mean(), truths[part].mean(), truths[part].var()) for part in parts]
    return np.array([(target_weight(f, num_qubits), *rest) for f, *rest in rows], np.float32).T.astype(float)


def observe(
    task: Task, experiments: Experiments, features: str, dtype: Any = np.float64, *, shadows: bool = True
) -> Observations:
    """Read experiments, in the precision `dtype`. Local checks need no `shadows`, which are then NaN."""
    data, count, nothing = experiments.data, len(experiments.sizes), np.zeros(0)
    if features == "checks":
        rows = shot_rows(data, task.record.checks, task.reference.tableau)
        codes, repeats, counts = distinct_outcomes(rows, experiments.owners)
        plain = experiments.means(shadow_values(task, experiments)) if shadows else np.full(count, np.nan)
        statistics = violation_statistics(codes[:, :-TOTALS], repeats, counts)
        return Observations(nothing, nothing, codes, counts, experiments.sizes, plain, statistics, repeats)
    values = shadow_values(task, experiments)
    fits = _fit_features(task, experiments, dtype) if task.record.fits_states else np.zeros((count, 0))
    return Observations(
        ratios=target_ratios(data, task.reference).clip(max=1e30).astype(dtype),
        values=values.clip(-1e30, 1e30).astype(dtype),
        codes=paper_codes(data) if features == "paper" else np.zeros((data.num_shots, 0), np.uint8),
        counts=experiments.sizes * experiments.shots,
        sizes=experiments.sizes,
        shadows=experiments.means(values),
        fits=fits,
        repeats=nothing,
    )


def paper_codes(data: Dataset) -> Array:
    """The encodings of Cha, Kim and Lee, for data with one shot per row.

    Paulis give 2 × basis + bit for each qubit. Cliffords give n (2n + 3) numbers: each row of the tableau as
    a sign (1 for +) and Pauli digits, then the bits. Other local settings give each outcome's Bloch vector.

    >>> paper_codes(Dataset.from_paulis(["XZY"], [[1, 0, 1]])).tolist()
    [[1, 4, 3]]
    """
    settings, n = data.settings.nominal, data.num_qubits
    if settings.paulis is not None:
        return np.asarray(2 * settings.paulis.bases + data.shot_bits)
    if settings.cliffords is not None:
        x, z, negative = np.split(settings.cliffords.tables(), [n, 2 * n], axis=2)
        rows = np.concatenate([1 - negative, digits_of(x, z)], axis=2)
        return np.hstack([rows.reshape(len(rows), -1), data.shot_bits])
    vectors = [each.values[1:] / each.values[0].clip(1e-30) for each in shot_effects(data.raw())]
    return np.vstack(vectors).T.astype(np.float32)


def shadow_values(task: Task, experiments: Experiments) -> Floats:
    """Each shot's term in the calibrated shadow estimate, which is their mean.

    A fixed list of bases is weighted as if it were drawn uniformly. The training absorbs that bias.
    """
    if task.target is None:
        return _pair_values(experiments, task.qubits)
    totals = choose_totals(experiments.data, task.target, always=True)
    assert totals is not None
    return totals.of(experiments.data)


def _pair_values(experiments: Experiments, qubits: Sequence[int]) -> Floats:
    """tr(snapshot × the mean snapshot of the other settings), as in Cha, Kim and Lee, Algorithm 3."""
    data, k = experiments.data, len(qubits)
    snapshots, _ = batch_totals(data, qubits, np.arange(data.num_shots))
    values = []
    for own in np.split(snapshots, experiments.sizes.cumsum()[:-1] * experiments.shots):
        by_setting = own.reshape(-1, experiments.shots, 4**k)
        totals = by_setting.sum(1, keepdims=True)
        pairs = np.vecdot(by_setting, totals.sum(0) - totals).ravel()
        values.append(pairs / max(len(own) - experiments.shots, 1) / 2**k)
    return np.concatenate(values)


def _fit_features(task: Task, experiments: Experiments, dtype: Any) -> Floats:
    """Nine features from four quick fits of the whole state.

    The fits are hedged maximum likelihood with a hedge of 2**n, the same with a hedge of 1, the leading
    eigenvector of the second, and a pure state refined from that. The features are the task's quantity in each,
    the purity of each, and the log-likelihood that the pure fit loses against the second, over √shots.
    """
    counts = experiments.sizes * experiments.shots
    real = np.arange(counts.max()) < counts[:, None]
    effects = np.zeros((*real.shape, 4**task.num_qubits), dtype)
    effects[real] = pauli_effects(experiments.data)
    fitter = StateFitter(effects, real)
    strongly_hedged, weakly_hedged = fitter.hedged(fitter.dimension, 4), fitter.hedged(1, 12)
    factors = []
    for states in (strongly_hedged, weakly_hedged):
        values, vectors = np.linalg.eigh(states)
        factors.append(vectors * np.sqrt(values.clip(0))[:, None])
    # A high power stands in for the leading eigenvector, and stays well defined when that is degenerate.
    sharp = vectors * (values / values[:, -1:])[:, None] ** 4
    factors += [sharp / np.linalg.norm(sharp, axis=(1, 2), keepdims=True)]
    factors += [fitter.purified(factors[-1], 12)]
    draws = [StateDraws.of_factors(each) for each in factors]
    pure = factors[-1] @ factors[-1].conj().swapaxes(1, 2)
    nearly_pure = 0.99 * pure + 0.01 * weakly_hedged
    misfits = fitter.log_likelihoods(weakly_hedged) - fitter.log_likelihoods(nearly_pure)
    columns = [*map(task.truths, draws), *(each.purities(range(task.num_qubits)) for each in draws)]
    return np.column_stack([*columns, misfits / np.sqrt(counts)])
