"""The calibrated effect E of each shot, for every kind of measurement, in the forms that likelihoods need."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import stim

from labshadow import limits
from labshadow._arrays import Complexes, Floats, Ints
from labshadow.algebra.stabilizers import unpack_words
from labshadow.calibration.readout import bit_codes
from labshadow.data.dataset import Dataset
from labshadow.data.effects import BlockOperator, gate_damping, readout_blocks, shot_effects, z_string_effects
from labshadow.estimators.linear.fidelity_totals import target_hits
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


def one_shot_per_row(data: Dataset) -> Dataset:
    """The same shots, each with a copy of its setting."""
    return data if data.num_shots == data.num_settings else data.by_shot()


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
    return one_shot_per_row(data)


def weighted_hits(data: Dataset, target: State) -> tuple[Hits, Floats]:
    """For `as_clifford_shots`: the measured Paulis P, and each one's part <target|P|target> tr(E P) / tr(E)."""
    hits, expectations = target_hits(data.settings.require_cliffords(), target)
    return hits, expectations * _hit_weights(data, hits)[1]


def joined(blocks: Sequence[BlockOperator]) -> Floats:
    """(shots, 4**k): the blocks as one operator on their qubits, in rising order."""
    order = [qubit for block in blocks for qubit in block.qubits][::-1]
    product = product_vectors([block.values for block in blocks], slice(None))
    axes = [1 + order.index(qubit) for qubit in sorted(order, reverse=True)]
    return product.T.reshape(-1, *[4] * len(order)).transpose(0, *axes).reshape(product.shape[1], -1)


def pauli_effects(data: Dataset) -> Floats:
    """(shots, 4**n): each shot's effect, so that its probability is this row times the state's vector."""
    size = 8 * 4.0**data.num_qubits * data.num_shots
    limits.check("The size of the effects in bytes", size, "MAX_ARRAY_BYTES", "Use fewer shots or qubits.")
    if data.settings.cliffords is None:
        return joined(shot_effects(data))
    indices, weights = _clifford_effects(one_shot_per_row(data))
    effects = np.zeros((data.num_shots, 4**data.num_qubits))
    np.put_along_axis(effects, indices, weights, axis=1)
    return effects


def is_noiseless(data: Dataset) -> bool:
    """Whether every effect has rank one."""
    return all(
        each.damping is None and all((matrix == np.eye(len(matrix))).all() for matrix in each.matrices)
        for each in data.calibrations
    )


def effect_bras(data: Dataset) -> Complexes:
    """(shots, 2**n): the bra <phi| of each noiseless effect |phi><phi|."""
    data = one_shot_per_row(data)
    n, shots = data.num_qubits, data.num_shots
    limits.check("The size of the effects in bytes", 32.0 * shots * 2**n, "MAX_ARRAY_BYTES", "Use fewer.")
    if (cliffords := data.settings.cliffords) is not None:
        outcomes = (stim.PauliString(bits).to_tableau() for bits in data.shot_bits.tolist())
        kets = (outcome.then(cliffords.tableau(row).inverse()) for row, outcome in enumerate(outcomes))
        return np.array([StabilizerState(ket).statevector.conj() for ket in kets])
    settings, bras = data.settings.require_local(), np.ones((shots, 1), complex)
    for qubit in range(n):
        own = settings.bras(qubit)[
            settings.choices(qubit), bit_codes(data.shot_bits, settings.bits_of(qubit))
        ]
        bras = (own[:, :, None] * bras[:, None]).reshape(shots, -1)
    return bras


def _clifford_effects(data: Dataset) -> tuple[Ints, Floats]:
    """The 2**n Paulis in each row's effect, the identity first, and their coefficients."""
    n, rows = data.num_qubits, data.num_shots
    hits = hits_on_qubits(data.settings.require_cliffords(), range(n))
    traces, weights = _hit_weights(data, hits)
    indices = np.insert((hit_digits(hits, n, range(n)) @ 4 ** np.arange(n)).reshape(rows, -1), 0, 0, axis=1)
    return indices, np.insert(weights.reshape(rows, -1), 0, 1, axis=1) * traces[:, None] / 2**n


def _hit_weights(data: Dataset, hits: Hits) -> tuple[Floats, Floats]:
    """tr(E) of each one-shot row, and tr(E P) / tr(E) of each hit."""
    n = data.num_qubits
    traces, readout = z_string_effects(data, hits.settings, unpack_words(hits.strings, n))
    # A fitted damping can exceed 1 by chance, which no channel does.
    damping = gate_damping(data, hits.settings, lambda: hits.supports(n)).clip(max=1)
    return traces, hits.signs * readout * damping


def as_cliffords(settings: PauliBases) -> CliffordSettings:
    """The same bases as Cliffords: H for X, and for Y the rotation that takes X to -X and Z to Y."""
    n, bases = settings.num_qubits, settings.bases
    tables = np.zeros((len(bases), 2 * n, 2 * n + 1), np.uint8)
    q = np.arange(n)
    tables[:, q, q], tables[:, q, n + q], tables[:, q, -1] = bases != 0, bases == 0, bases == 1
    tables[:, n + q, q], tables[:, n + q, n + q] = bases != 2, bases != 0
    return replace(CliffordSettings.from_tables(tables), flips=settings.flips)
