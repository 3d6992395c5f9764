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
from labshadow.data.effects import shot_duals, shot_effects
from labshadow.estimators.bayesian.quadrature import target_weight
from labshadow.estimators.bayesian.shot_likelihoods import (
    joined,
    pauli_effects,
    product_overlaps,
    target_ratios,
)
from labshadow.estimators.linear.fidelity_totals import clifford_totals, ghz_totals, is_ghz
from labshadow.estimators.snapshots.hits import hit_totals, hits_on_qubits
from labshadow.estimators.snapshots.pauli_vectors import hit_digits
from labshadow.measurements.ensembles.clifford import CliffordSettings
from labshadow.measurements.ensembles.pauli import PauliSettings
from labshadow.neural.corrector.task import Experiments, Task
from labshadow.states.draws import StateDraws
from labshadow.states.fits import StateFitter
from labshadow.states.targets import Target

#: The prior is summarised by this many equally likely states on the reference's line.
NODES = 128
#: The conflict statistics: the shadow's distance from the line's posterior mean, and how badly a pure state fits.
CHECKS = 2
_FEATURE_NODES = np.array([1, 4, 7]) * NODES // 8


@dataclass(frozen=True, eq=False)
class Examples:
    """The network's input. `shots` has `counts[i]` rows for experiment i; the rest have one row each."""

    shots: Array
    counts: Ints
    sizes: Ints
    sets: Floats
    baselines: Floats
    spreads: Floats
    checks: Floats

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

    @classmethod
    def joined(cls, parts: Sequence["Observations"]) -> "Observations":
        """One after another."""
        return cls(*(np.concatenate([getattr(part, each.name) for part in parts]) for each in fields(cls)))

    def examples(self, nodes: Array, bounds: tuple[float, float]) -> Examples:
        """Add what the prior's `nodes` say. With `codes`, the network sees only what the paper's does."""
        weights, means, variances = nodes
        log_likelihoods = self._line_log_likelihoods(weights)
        posterior = softmax(log_likelihoods, axis=1)
        line = posterior @ means
        spreads = np.sqrt(np.vecdot(posterior, variances + (means - line[:, None]) ** 2)) + 1e-4
        misfits = self.fits[:, -1] if self.fits.size else np.zeros(len(line))
        checks = np.column_stack([(self.shadows - line) * np.sqrt(self.sizes), misfits])
        sets = [np.log(self.sizes), self.shadows.clip(*bounds), np.arcsinh(self.shadows)]
        if self.codes.size:
            spreads = np.full(len(line), np.sqrt(variances.mean() + means.var()) + 1e-4)
            return Examples(
                self.codes, self.counts, self.sizes, np.column_stack(sets), self.shadows, spreads, checks
            )
        sets += [line, np.log(spreads), log_likelihoods.max(1) / self.counts, self.fits]
        mixtures = weights[_FEATURE_NODES].clip(max=0.995).astype(self.ratios.dtype)
        scores = np.log(np.maximum(1 - mixtures + mixtures * self.ratios[:, None], 1e-3))
        shots = np.column_stack([scores, np.arcsinh(self.values)])
        return Examples(shots, self.counts, self.sizes, np.column_stack(sets), line, spreads, checks)

    def _line_log_likelihoods(self, weights: Array) -> Floats:
        sums, a = np.empty((len(self.counts), NODES)), weights.astype(self.ratios.dtype)
        for index, ratios in enumerate(np.split(self.ratios, self.counts.cumsum()[:-1])):
            sums[index] = np.log(np.maximum(1 - a + a * ratios[:, None], 1e-30)).sum(0)
        return sums


def fit_nodes(fidelities: Floats, truths: Floats, num_qubits: int) -> Floats:
    """(3, NODES): split the prior's states evenly by their fidelity to the reference.

    Each part gives the weight a of a |reference><reference| + (1 - a) / 2**n with its mean fidelity, and
    the mean and variance of the quantity in it. For `Depolarized` nothing is lost.
    """
    parts = np.array_split(np.argsort(fidelities), NODES)
    rows = [
        (target_weight(fidelities[p].mean(), num_qubits), truths[p].mean(), truths[p].var()) for p in parts
    ]
    return np.array(rows, np.float32).T.astype(float)


def observe(task: Task, experiments: Experiments, features: str, dtype: Any = np.float64) -> Observations:
    """Read experiments, in the precision `dtype`."""
    data, count = experiments.data, len(experiments.sizes)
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
    )


def paper_codes(data: Dataset) -> Array:
    """The encodings of Cha, Kim and Lee, for data with one shot per row.

    Paulis give 2 × basis + bit for each qubit. Cliffords give n (2n + 3) numbers: each row of the tableau as
    a sign (1 for +) and Pauli digits, then the bits. Other local settings give each outcome's Bloch vector.

    >>> paper_codes(Dataset.from_paulis(["XZY"], [[1, 0, 1]])).tolist()
    [[1, 4, 3]]
    """
    settings, n = data.settings, data.num_qubits
    if isinstance(settings, PauliSettings):
        return np.asarray(2 * settings.bases + data.shot_bits)
    if isinstance(settings, CliffordSettings):
        x, z, negative = np.split(settings.tables(), [n, 2 * n], axis=2)
        rows = np.concatenate([1 - negative, digits_of(x, z)], axis=2)
        return np.hstack([rows.reshape(len(rows), -1), data.shot_bits])
    return np.vstack(
        [each.values[1:] / each.values[0].clip(1e-30) for each in shot_effects(data.raw())]
    ).T.astype(np.float32)


def shadow_values(task: Task, experiments: Experiments) -> Floats:
    """Each shot's term in the calibrated shadow estimate, which is their mean.

    A fixed list of bases is weighted as if it were drawn uniformly. The training absorbs that bias.
    """
    if task.target is None:
        return _pair_values(experiments, task.qubits)
    return _fidelity_values(experiments.data, task.target)


def _fidelity_values(data: Dataset, target: Target) -> Floats:
    if isinstance(data.settings, CliffordSettings):
        return clifford_totals(data, target)(data)
    if isinstance(data.settings, PauliSettings) and data.settings.ghz and is_ghz(target):
        return ghz_totals(data)
    return np.asarray(product_overlaps(shot_duals(data), target) * 0.5**data.num_qubits)


def _pair_values(experiments: Experiments, qubits: Sequence[int]) -> Floats:
    """tr(snapshot × the mean snapshot of the other settings), as in Cha, Kim and Lee, Algorithm 3."""
    data, k = experiments.data, len(qubits)
    if isinstance(data.settings, CliffordSettings):
        hits = hits_on_qubits(data.settings, qubits)
        snapshots = np.zeros((data.num_shots, 4**k))
        snapshots[:, 0] = 1
        paulis = hit_digits(hits, data.num_qubits, qubits) @ 4 ** np.arange(k)
        snapshots[hits.settings, paulis] = (2.0**data.num_qubits + 1) * hit_totals(data, hits)
    else:
        snapshots = joined(shot_duals(data, qubits))
    values = []
    for own in np.split(snapshots, experiments.sizes.cumsum()[:-1] * experiments.shots):
        by_setting = own.reshape(-1, experiments.shots, 4**k)
        totals = by_setting.sum(1, keepdims=True)
        pairs = np.vecdot(by_setting, totals.sum(0) - totals).ravel()
        values.append(pairs / max(len(own) - experiments.shots, 1) / 2**k)
    return np.concatenate(values)


def _fit_features(task: Task, experiments: Experiments, dtype: Any) -> Floats:
    """The quantity and the purity of a cautious, a bold and two pure fits; last, what a pure fit loses."""
    counts = experiments.sizes * experiments.shots
    real = np.arange(counts.max()) < counts[:, None]
    effects = np.zeros((*real.shape, 4**task.num_qubits), dtype)
    effects[real] = pauli_effects(experiments.data)
    fitter = StateFitter(effects, real)
    cautious, bold = fitter.hedged(fitter.dimension, 4), fitter.hedged(1, 12)
    factors = []
    for states in (cautious, bold):
        values, vectors = np.linalg.eigh(states)
        factors.append(vectors * np.sqrt(values.clip(0))[:, None])
    # A high power stands in for the leading eigenvector, and stays well defined when that is degenerate.
    sharp = vectors * (values / values[:, -1:])[:, None] ** 4
    factors += [sharp / np.linalg.norm(sharp, axis=(1, 2), keepdims=True)]
    factors += [fitter.purified(factors[-1], 12)]
    draws = [StateDraws.of_factors(each) for each in factors]
    pure = factors[-1] @ factors[-1].conj().swapaxes(1, 2)
    misfits = fitter.log_likelihoods(bold) - fitter.log_likelihoods(0.99 * pure + 0.01 * bold)
    columns = [task.truths(each) for each in draws] + [
        each.purities(range(task.num_qubits)) for each in draws
    ]
    return np.column_stack([*columns, misfits / np.sqrt(counts)])
