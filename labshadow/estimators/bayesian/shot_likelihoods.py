"""The calibrated effect E of each shot, for every kind of measurement, in the forms that likelihoods need.

For the family rho(a) = a |target><target| + (1 - a) / 2**n, that is one number, and the posterior is a quadrature.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache

import numpy as np
import stim
from scipy.special import ndtr, roots_legendre, softmax

from labshadow import limits
from labshadow._arrays import Array, Complexes, Floats
from labshadow.algebra.stabilizers import unpack_words
from labshadow.calibration.readout import bit_codes
from labshadow.data.dataset import Dataset
from labshadow.data.effects import gate_damping, readout_blocks, shot_effects, z_string_effects
from labshadow.estimators.linear.fidelity_totals import target_hits
from labshadow.estimators.propagation.shifts import calibration_variance
from labshadow.estimators.snapshots.hits import Hits, hits_on_qubits
from labshadow.estimators.snapshots.pauli_vectors import hit_digits
from labshadow.measurements.ensembles.base import PauliBases
from labshadow.measurements.ensembles.clifford import CliffordSettings
from labshadow.states.base import State
from labshadow.states.dense import product_vectors
from labshadow.states.stabilizer import StabilizerState

#: Past this work per shot and qubit, Pauli data meet a stabilizer target through its measured stabilizers.
_MOST_WORK_PER_QUBIT = 50 * 2**10
_CHUNK = 2**22
LogDensity = Callable[[Floats], Floats]

_NODES = 256
#: Where the log-density is this far below its peak, the rest of the integral is lost in rounding.
_NEGLIGIBLE = 36.0


def target_ratios(data: Dataset, target: State) -> Floats:
    """tr(E |target><target|) / tr(E / 2**n): how much likelier the target makes each shot than noise does.

    A stabilizer target needs no array of size 2**n, unless it is highly entangled and the data are from
    Haar or POVM settings.
    """
    n, paulis = data.num_qubits, data.settings.paulis
    if data.settings.cliffords is None:
        blocks = tuple(readout_blocks(data))
        work = target.contraction_work(blocks, data.num_shots)
        costly = work > _MOST_WORK_PER_QUBIT * n * max(data.num_shots, 1000)
        if paulis is None or not costly or target.needs_amplitudes(paulis):
            fix = "Use fewer shots, or a stabilizer target that is measured in Paulis or Cliffords."
            limits.check("The work for these overlaps", work, "MAX_OPERATIONS", fix)
            return target.contract(blocks, [each.relative for each in shot_effects(data)]).clip(0)
    data, ratios = as_clifford_shots(data), []
    # A dense target meets all 2**n Paulis that each setting measures.
    for span in data.spans(_CHUNK >> n if target.needs_amplitudes(data.settings) else data.num_shots):
        part = data.select(span)
        hits, weights = weighted_hits(part, target)
        ratios.append(1 + np.bincount(hits.settings, weights, part.num_shots))
    return np.asarray(np.concatenate(ratios).clip(0), float)


def as_clifford_shots(data: Dataset) -> Dataset:
    """Pauli or Clifford data, with a Clifford for each shot."""
    if (paulis := data.settings.paulis) is not None:
        undamped = [replace(each, damping=None) for each in data.calibrations]
        data = replace(data.recalibrated(undamped), settings=as_cliffords(paulis))
    return data.by_shot()


def weighted_hits(data: Dataset, target: State) -> tuple[Hits, Floats]:
    """For `as_clifford_shots`: the measured Paulis P, and each one's part <target|P|target> tr(E P) / tr(E)."""
    hits, expectations = target_hits(data.settings.require_cliffords(), target)
    return hits, expectations * _hit_weights(data, hits)[1]


def pauli_effects(data: Dataset) -> Floats:
    """(shots, 4**n): each shot's effect, so that its probability is this row times the state's vector."""
    size = 8 * 4.0**data.num_qubits * data.num_shots
    limits.check("The size of the effects in bytes", size, "MAX_ARRAY_BYTES", "Use fewer shots or qubits.")
    n, shots = data.num_qubits, data.num_shots
    if data.settings.cliffords is None:
        blocks = shot_effects(data)
        order = [qubit for block in blocks for qubit in block.qubits][::-1]
        product = product_vectors([block.values for block in blocks], slice(None))
        return product.T.reshape(-1, *[4] * n).transpose(0, *1 + np.argsort(order)[::-1]).reshape(shots, -1)
    data, effects = data.by_shot(), np.zeros((shots, 4**n))
    hits = hits_on_qubits(data.settings.require_cliffords(), range(n))
    traces, weights = _hit_weights(data, hits)
    effects[:, 0] = 1
    effects[hits.settings, hit_digits(hits, n, range(n)) @ 4 ** np.arange(n)] = weights
    effects *= traces[:, None] / 2**n
    return effects


def is_noiseless(data: Dataset) -> bool:
    """Whether every effect has rank one."""
    return not data.mixes_paulis and all(
        each.damping is None and all((matrix == np.eye(len(matrix))).all() for matrix in each.matrices)
        for each in data.calibrations
    )


def effect_bras(data: Dataset) -> Complexes:
    """(shots, 2**n): the bra <phi| of each noiseless effect |phi><phi|."""
    data = data.by_shot()
    n, shots = data.num_qubits, data.num_shots
    limits.check("The size of the effects in bytes", 32.0 * shots * 2**n, "MAX_ARRAY_BYTES", "Use fewer.")
    if (cliffords := data.settings.cliffords) is not None:
        outcomes = (stim.PauliString(bits).to_tableau() for bits in data.shot_bits.tolist())
        kets = (outcome.then(cliffords.tableau(row).inverse()) for row, outcome in enumerate(outcomes))
        return np.array([StabilizerState(ket).statevector.conj() for ket in kets])
    settings, bras = data.settings.require_local(), np.ones((shots, 1), complex)
    for qubit in range(n):
        seen = bit_codes(data.shot_bits, settings.bits_of(qubit))
        own = settings.bras(qubit)[settings.choices(qubit), seen]
        bras = (own[:, :, None] * bras[:, None]).reshape(shots, -1)
    return bras


def _hit_weights(data: Dataset, hits: Hits) -> tuple[Floats, Floats]:
    """tr(E) of each one-shot row, and tr(E P) / tr(E) of each hit."""
    n = data.num_qubits
    traces, readout = z_string_effects(data, hits.settings, unpack_words(hits.strings, n))
    # A fitted damping can exceed 1 by chance, which no channel does.
    damping = gate_damping(
        data, hits.settings, lambda: data.settings.require_cliffords().exposures(hits.settings, hits.paulis)
    ).clip(max=1)
    return traces, hits.signs * readout * damping


def as_cliffords(settings: PauliBases) -> CliffordSettings:
    """The same bases as Cliffords: H for X, and for Y the rotation that takes X to -X and Z to Y."""
    n, bases = settings.num_qubits, settings.bases
    tables = np.zeros((len(bases), 2 * n, 2 * n + 1), np.uint8)
    q = np.arange(n)
    tables[:, q, q], tables[:, q, n + q], tables[:, q, -1] = bases != 0, bases == 0, bases == 1
    tables[:, n + q, q], tables[:, n + q, n + q] = bases != 2, bases != 0
    return replace(CliffordSettings.from_tables(tables), flips=settings.flips)


@cache
def _legendre() -> tuple[Floats, Floats]:
    nodes, weights = roots_legendre(_NODES)
    return (nodes + 1) / 2, weights


def quadrature(log_density: LogDensity, low: float, high: float) -> tuple[Floats, Floats]:
    """Gauss-Legendre nodes and normalised weights for a concave log-density, however sharp its peak."""
    for _ in range(12):
        grid = np.linspace(low, high, 33)
        values = log_density(grid)
        first, last = np.flatnonzero(values >= values.max() - _NEGLIGIBLE)[[0, -1]]
        low, high = grid[max(first - 1, 0)], grid[min(last + 1, 32)]
        if last - first > 12:
            break
    unit_nodes, unit_weights = _legendre()
    nodes = low + (high - low) * unit_nodes
    return nodes, softmax(log_density(nodes) + np.log(unit_weights))


def target_weight(fidelity: Floats | float, num_qubits: int) -> Floats:
    """The a at which rho(a) has this fidelity to the target."""
    floor = 0.5**num_qubits
    return np.asarray((fidelity - floor) / (1 - floor))


def depolarised_log_ratios(ratios: Array, weights: Array, floor: float = 1e-300) -> Array:
    """(shots, weights): the log of how much likelier rho(a) makes each shot than the maximally mixed state does.

    `ratios` are the `target_ratios` of the shots, and set the precision. No likelihood ratio falls below `floor`.
    """
    a = weights.astype(ratios.dtype, copy=False)
    return np.asarray(np.log(np.maximum(1 - a + a * ratios[:, None], floor)))


@dataclass(frozen=True, eq=False)
class DepolarizedLikelihood:
    """Born's rule for rho(a): `power` × the sum of count × log(1 - a + a × ratio) (Lukens et al., Eq. 13)."""

    ratios: Floats
    counts: Floats
    num_qubits: int
    power: float = 1.0

    @classmethod
    def of(cls, outcomes: Dataset, counts: Floats, target: State) -> "DepolarizedLikelihood":
        """For `distinct_shots`, widened by the uncertainty of their calibration.

        That uncertainty adds a variance V to the slope of the log-likelihood, whose curvature is I. The
        power I / (I + V) widens the peak by as much, also where a bound of the prior cuts it off.
        """
        line = cls(target_ratios(outcomes, target), counts, outcomes.num_qubits)
        if not any(each.counts or each.damping for each in outcomes.calibrations):
            return line
        nodes, weights = quadrature(line, 0, 1)
        centre = min(float(nodes @ weights), 1 - 1e-9)

        def slopes(ratios: Floats) -> Floats:
            return (ratios - 1) / (1 - centre + centre * ratios)

        curvature = counts @ slopes(line.ratios) ** 2
        variance = calibration_variance(outcomes, None, lambda d: counts @ slopes(target_ratios(d, target)))
        return replace(line, power=float(curvature / (curvature + variance)) if curvature else 1.0)

    def __call__(self, weights: Floats) -> Floats:
        chunk = max(1, 2**21 // len(self.ratios))
        parts = (weights[start : start + chunk] for start in range(0, len(weights), chunk))
        sums = [self.counts @ depolarised_log_ratios(self.ratios, part) for part in parts]
        return self.power * np.concatenate(sums)

    def outside(self, low: float, high: float) -> tuple[float, float]:
        """The fidelity that fits best, and the one-sided p-value of the nearest a between `low` and `high`."""
        nodes, _ = quadrature(self, float(target_weight(0.0, self.num_qubits)), 1)
        best = float(nodes[self(nodes).argmax()])
        peak, edge = self(np.array([best, np.clip(best, low, high)]))
        return best + (1 - best) * 0.5**self.num_qubits, float(ndtr(-np.sqrt(2 * max(peak - edge, 0))))
