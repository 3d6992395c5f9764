"""The calibrated effect E of each shot, for every kind of measurement, in the forms that likelihoods need."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import stim
from scipy.linalg import hadamard

from labshadow import limits
from labshadow._arrays import Array, Complexes, Floats, Ints
from labshadow.algebra.stabilizers import unpack_words
from labshadow.calibration.readout import bit_codes
from labshadow.data.dataset import Dataset
from labshadow.data.effects import Block, assignments, readout_blocks, shot_effects
from labshadow.estimators.snapshots.hits import Hits, hits_in_group, hits_on_qubits
from labshadow.estimators.snapshots.pauli_vectors import hit_digits
from labshadow.measurements.ensembles.clifford import CliffordSettings
from labshadow.measurements.ensembles.pauli import PauliSettings
from labshadow.states.stabilizer_trellis import trellis_of
from labshadow.states.targets import Target

#: Stabilizer targets with a wider trellis go by their measured stabilizers, or by their Pauli vector.
_NARROW_TRELLIS = 10
_CHUNK = 2**22


def distinct_shots(data: Dataset) -> tuple[Dataset, Floats]:
    """One row for each different pair of setting and outcome, and how often it occurred."""
    columns = [*data.settings.row_arrays().values(), *([] if data.epochs is None else [data.epochs])]
    _, kinds = np.unique(_row_keys(columns), return_inverse=True)
    keys = _row_keys([np.repeat(kinds, data.shots_per_setting), np.packbits(data.shot_bits, axis=1)])
    _, shots, counts = np.unique(keys, return_index=True, return_counts=True)
    return _pick_shots(data, shots), counts.astype(float)


def _row_keys(columns: Sequence[Array]) -> Array:
    rows = np.hstack([np.ascontiguousarray(each).reshape(len(each), -1).view(np.uint8) for each in columns])
    return rows.view(f"V{rows.shape[1]}").ravel()


def _pick_shots(data: Dataset, shots: Ints) -> Dataset:
    rows = np.searchsorted(data.offsets, shots, side="right") - 1
    return replace(
        data,
        settings=data.settings.select(rows),
        shot_bits=data.shot_bits[shots],
        offsets=np.arange(len(shots) + 1),
        epochs=None if data.epochs is None else data.epochs[rows],
    )


def one_shot_per_row(data: Dataset) -> Dataset:
    """The same shots, each with a copy of its setting."""
    return data if data.num_shots == data.num_settings else _pick_shots(data, np.arange(data.num_shots))


def target_ratios(data: Dataset, target: Target) -> Floats:
    """tr(E |target><target|) / tr(E / 2**n): how much likelier the target makes each shot than noise does.

    A stabilizer target needs no array of size 2**n, unless it is highly entangled and the data are from
    Haar or POVM settings.
    """
    settings = data.settings
    if not isinstance(settings, CliffordSettings):
        blocks = readout_blocks(data)
        trellis = None if target.tableau is None else trellis_of(target, tuple(blocks))
        if trellis is None or trellis.width <= _NARROW_TRELLIS or not isinstance(settings, PauliSettings):
            effects = [Block(e.qubits, e.values / e.values[0].clip(1e-300)) for e in shot_effects(data)]
            return product_overlaps(effects, target).clip(0)
        undamped = [replace(each, damping=None) for each in data.calibrations]
        data = replace(data.recalibrated(undamped), settings=as_cliffords(settings))
    data = one_shot_per_row(data)
    assert isinstance(data.settings, CliffordSettings)
    if target.tableau is not None:
        hits = hits_in_group(data.settings, *target.generators)
        terms = np.bincount(hits.settings, _hit_weights(data, hits)[1], data.num_shots)
        return np.asarray((1 + terms).clip(0))
    vector, ratios = target.pauli_vector(), []
    for span in data.spans(_CHUNK >> data.num_qubits):
        indices, weights = _clifford_effects(data.select(span))
        ratios.append(np.vecdot(vector[indices], weights) / weights[:, 0].clip(1e-300))
    return np.concatenate(ratios).clip(0)


def product_overlaps(blocks: Sequence[Block], target: Target) -> Floats:
    """The sum over Paulis P of <target|P|target> times the product of the blocks' values at P, per shot."""
    n, shots = target.num_qubits, blocks[0].values.shape[1]
    if target.tableau is not None:
        trellis = trellis_of(target, tuple(block.qubits for block in blocks))
        if trellis.width <= _NARROW_TRELLIS or n > limits.MAX_PAULI_VECTOR_QUBITS:
            fix = "The target is too entangled for these local settings. Measure Paulis or Cliffords."
            limits.check(
                "The work for these overlaps",
                50 * max(shots, 1e3) * n * 2.0**trellis.width,
                "MAX_OPERATIONS",
                fix,
            )
            return trellis.contract([block.values for block in blocks])
    order = [qubit for block in blocks for qubit in block.qubits]
    tensor = target.pauli_vector().reshape([4] * n).transpose([n - 1 - qubit for qubit in reversed(order)])
    # Two halves turn the sum over 4**n Paulis into one matrix product.
    low, high = blocks[: len(blocks) // 2], blocks[len(blocks) // 2 :]
    matrix = tensor.reshape(-1, 4 ** sum(len(block.qubits) for block in low))
    totals, chunk = np.empty(shots), max(1, _CHUNK // 8 // max(matrix.shape))
    for start in range(0, shots, chunk):
        span = slice(start, min(start + chunk, shots))
        totals[span] = np.vecdot(_products(low, span) @ matrix.T, _products(high, span))
    return totals


def _products(blocks: Sequence[Block], shots: slice) -> Floats:
    """(shots, Paulis) of the tensor product, with the first block's qubits as the lowest digits."""
    product = np.ones((1, shots.stop - shots.start))
    for block in blocks:
        product = (block.values[:, None, shots] * product).reshape(-1, product.shape[1])
    return product.T


def joined(blocks: Sequence[Block]) -> Floats:
    """(shots, 4**k): the blocks as one operator on their qubits, in rising order."""
    order = [qubit for block in blocks for qubit in block.qubits][::-1]
    product = _products(blocks, slice(0, blocks[0].values.shape[1]))
    axes = [1 + order.index(qubit) for qubit in sorted(order, reverse=True)]
    return product.reshape(-1, *[4] * len(order)).transpose(0, *axes).reshape(len(product), -1)


def pauli_effects(data: Dataset) -> Floats:
    """(shots, 4**n): each shot's effect, so that its probability is this row times the state's vector."""
    size = 8 * 4.0**data.num_qubits * data.num_shots
    limits.check("The size of the effects in bytes", size, "MAX_ARRAY_BYTES", "Use fewer shots or qubits.")
    if not isinstance(data.settings, CliffordSettings):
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
    if isinstance(data.settings, CliffordSettings):
        outcomes = (stim.PauliString(bits).to_tableau() for bits in data.shot_bits.tolist())
        kets = (outcome.then(data.settings.tableau(row).inverse()) for row, outcome in enumerate(outcomes))
        return np.array([Target(n, tableau=ket).statevector.conj() for ket in kets])
    settings, bras = data.settings.require_local(), np.ones((shots, 1), complex)
    for qubit in range(n):
        own = settings.bras(qubit)[
            settings.choices(qubit), bit_codes(data.shot_bits, settings.bits_of(qubit))
        ]
        bras = (own[:, :, None] * bras[:, None]).reshape(shots, -1)
    return bras


def _clifford_effects(data: Dataset) -> tuple[Ints, Floats]:
    """The 2**n Paulis in each row's effect, the identity first, and their coefficients."""
    assert isinstance(data.settings, CliffordSettings)
    n, rows = data.num_qubits, data.num_shots
    hits = hits_on_qubits(data.settings, range(n))
    traces, weights = _hit_weights(data, hits)
    indices = np.insert((hit_digits(hits, n, range(n)) @ 4 ** np.arange(n)).reshape(rows, -1), 0, 0, axis=1)
    return indices, np.insert(weights.reshape(rows, -1), 0, 1, axis=1) * traces[:, None] / 2**n


def _hit_weights(data: Dataset, hits: Hits) -> tuple[Floats, Floats]:
    """tr(E) of each one-shot row, and tr(E P) / tr(E) of each hit."""
    n = data.num_qubits
    epochs = np.zeros(data.num_shots, np.int64) if data.epochs is None else data.epochs
    traces, weights = np.ones(data.num_shots), np.array(hits.signs, float)
    strings, flips = unpack_words(hits.strings, n), data.settings.flips_or_zeros()
    for block in readout_blocks(data):
        signs = hadamard(2 ** len(block))
        parities = assignments(data, block) @ signs  # [calibration, observed, Z string]
        flip = bit_codes(flips, block)
        own = parities[epochs, bit_codes(data.shot_bits, block) ^ flip] * signs[flip]
        traces *= own[:, 0]
        weights *= (own / own[:, :1].clip(1e-300))[hits.settings, bit_codes(strings, block)]
    for epoch, calibration in enumerate(data.calibrations):
        if calibration.damping is not None:
            inside = epochs[hits.settings] == epoch
            weights[inside] *= calibration.damping.factors(hits.supports(n)[inside]).clip(max=1)
    return traces, weights


def as_cliffords(settings: PauliSettings) -> CliffordSettings:
    """The same bases as Cliffords: H for X, and for Y the rotation that takes X to -X and Z to Y."""
    n, bases = settings.num_qubits, settings.bases
    tables = np.zeros((len(bases), 2 * n, 2 * n + 1), np.uint8)
    q = np.arange(n)
    tables[:, q, q], tables[:, q, n + q], tables[:, q, -1] = bases != 0, bases == 0, bases == 1
    tables[:, n + q, q], tables[:, n + q, n + q] = bases != 2, bases != 0
    return replace(CliffordSettings.from_tables(tables), flips=settings.flips)
