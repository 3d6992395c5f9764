"""Shots from many different states at once, for training on a prior.

Each shot first picks one pure component of its state, so no density matrix is formed.
"""

from dataclasses import replace

import numpy as np

from labshadow._arrays import Array, Bits, Complexes, Floats, Ints, Words
from labshadow._jit import kernel
from labshadow.algebra.stabilizers import clifford_outcomes, outcome_probabilities, unpack_words
from labshadow.calibration import ReadoutCalibration
from labshadow.calibration.damping import CliffordDamping
from labshadow.estimators.bayesian.shot_likelihoods import as_cliffords
from labshadow.measurements.ensembles.base import LocalSettings, Settings
from labshadow.measurements.ensembles.clifford import CliffordSettings
from labshadow.measurements.ensembles.pauli import PauliSettings
from labshadow.states.draws import StateDraws
from labshadow.states.targets import Target

#: Above this, Pauli settings on a stabilizer target are simulated without its amplitudes.
_MAX_DENSE_QUBITS = 10
#: How many consecutive states share one draw from the calibration's uncertainty.
_STATES_PER_CALIBRATION = 8


def simulate(
    states: StateDraws,
    settings: Settings,
    owners: Ints,
    calibration: ReadoutCalibration | None,
    rng: np.random.Generator,
) -> Bits:
    """One shot per setting, on the state `owners[setting]`, in rising order.

    The readout is not the calibration itself, but draws of what could have produced its counts.
    """
    bits = np.empty((len(settings), settings.width), np.uint8)
    on_target = rng.random(len(owners)) < states.target_weights[owners]
    if states.target is not None and on_target.any():
        bits[on_target] = _measure_target(states.target, settings.select(on_target), rng)
    if not on_target.all():
        rest = settings.select(~on_target)
        if states.factors is None:
            bits[~on_target] = _measure_noise(rest, rng)
        else:
            bits[~on_target] = _measure_factors(states.factors, owners[~on_target], rest, rng)
    if calibration is None:
        return bits
    uncertain = calibration.counts is not None or calibration.damping is not None
    groups = owners // _STATES_PER_CALIBRATION if uncertain else 0 * owners
    flips = settings.flips_or_zeros()
    for rows in np.split(np.arange(len(bits)), np.flatnonzero(np.diff(groups)) + 1):
        if calibration.damping is not None and isinstance(settings, CliffordSettings):
            bits[rows] ^= _gate_errors(calibration.damping, settings.select(rows), rng)
        bits[rows] = calibration.resample(rng).misread(bits[rows] ^ flips[rows], rng) ^ flips[rows]
    return bits


def _measure_target(target: Target, settings: Settings, rng: np.random.Generator) -> Bits:
    n = target.num_qubits
    if target.tableau is not None and isinstance(settings, PauliSettings) and n > _MAX_DENSE_QUBITS:
        settings = as_cliffords(settings)
    if target.tableau is None or not isinstance(settings, CliffordSettings):
        return _measure_vectors(target.statevector[None], np.zeros(len(settings), np.int64), settings, rng)
    # One possible outcome, flipped by a random stabilizer, is a fair sample.
    rows, phases = target.generators
    frames = _products(rows[None], rng.integers(2, size=(len(settings), n)))
    words = np.empty((len(settings), 1, rows.shape[1] // 2), np.uint64)
    clifford_outcomes(settings.tableaux, settings.signs, rows, phases, frames[:, None].copy(), words)
    return unpack_words(words[:, 0], n)


def _products(rows: Words, chosen: Array) -> Words:
    return np.asarray(np.bitwise_xor.reduce(rows * chosen[..., None].astype(np.uint64), axis=1))


def _measure_noise(settings: Settings, rng: np.random.Generator) -> Bits:
    """Outcomes of the maximally mixed state."""
    if settings.width == settings.num_qubits or not isinstance(settings, LocalSettings):
        return rng.integers(2, size=(len(settings), settings.width), dtype=np.uint8)
    outcomes = np.empty((len(settings), settings.num_qubits), np.uint8)
    for qubit in range(settings.num_qubits):
        edges = settings.effects(qubit)[..., 0].cumsum(1)[settings.choices(qubit), :-1]
        outcomes[:, qubit] = (rng.random((len(settings), 1)) >= edges).sum(1)
    return np.hstack([outcomes & 1, outcomes >> 1])


def _measure_factors(factors: Array, owners: Ints, settings: Settings, rng: np.random.Generator) -> Bits:
    count, dimension, rank = factors.shape
    vectors = np.ascontiguousarray(factors.swapaxes(1, 2), complex).reshape(-1, dimension)
    edges = np.vecdot(vectors, vectors).real.cumsum()  # each factor's columns add up to 1
    first = owners % count
    picks = np.searchsorted(edges, first + rng.random(len(owners))).clip(
        first * rank, first * rank + rank - 1
    )
    return _measure_vectors(vectors, picks, settings, rng)


def _measure_vectors(vectors: Complexes, picks: Ints, settings: Settings, rng: np.random.Generator) -> Bits:
    n, vectors = settings.num_qubits, np.ascontiguousarray(vectors)
    if isinstance(settings, CliffordSettings):
        codes = _clifford_shots(vectors, picks, settings.tableaux, settings.signs, rng.random(len(picks)))
        return np.asarray(codes[:, None] >> np.arange(n) & 1, np.uint8)
    assert isinstance(settings, LocalSettings)
    bras = np.stack([settings.bras(qubit)[settings.choices(qubit)] for qubit in range(n)], axis=1)
    outcomes = _local_shots(vectors, picks, np.ascontiguousarray(bras, complex), rng.random((len(picks), n)))
    return outcomes if settings.width == n else np.hstack([outcomes & 1, outcomes >> 1])


def _gate_errors(damping: CliffordDamping, settings: CliffordSettings, rng: np.random.Generator) -> Bits:
    """The bit flips caused by a Pauli error, ahead of the Clifford, that damps as the calibration says."""
    n = settings.num_qubits
    drawn = rng.multivariate_normal(damping.coefficients, damping.covariance, check_valid="ignore")
    supports = np.arange(2**n)[:, None] >> np.arange(n) & 1
    table = np.append(1, replace(damping, coefficients=drawn).factors(supports[1:]).clip(max=1))
    for qubit in range(n):  # from the damping of each support to the chance of an error on exactly each one
        table = (np.array([[1, 3], [3, -3]]) / 4 @ table.reshape(-1, 2, 2**qubit)).ravel()
    struck = supports[rng.choice(2**n, len(settings), p=table.clip(0) / table.clip(0).sum())]
    paulis = struck * rng.integers(1, 4, struck.shape)
    return unpack_words(_products(settings.tableaux, np.hstack([paulis & 1, paulis >> 1])), n)


@kernel
def _clifford_shots(vectors: Complexes, picks: Ints, tableaux: Words, signs: Bits, uniforms: Floats) -> Ints:
    codes, chances = np.zeros(len(picks), np.int64), np.empty(vectors.shape[1])
    for shot in range(len(picks)):
        outcome_probabilities(tableaux[shot], signs[shot], vectors[picks[shot]], chances)
        codes[shot] = _pick(chances, uniforms[shot])
    return codes


@kernel
def _local_shots(vectors: Complexes, picks: Ints, bras: Complexes, uniforms: Floats) -> Bits:
    """Measure from the highest qubit down, halving the vector each time."""
    shots, n, count, _ = bras.shape
    outcomes, work, chances = np.empty((shots, n), np.uint8), np.empty_like(vectors[0]), np.empty(count)
    for shot in range(shots):
        vector = vectors[picks[shot]]
        for qubit in range(n - 1, -1, -1):
            half, up, down, cross = 1 << qubit, 0.0, 0.0, 0j
            for index in range(half):
                zero, one = vector[index], vector[half + index]
                up += zero.real**2 + zero.imag**2
                down += one.real**2 + one.imag**2
                cross += zero * one.conjugate()
            for outcome in range(count):
                a, b = bras[shot, qubit, outcome, 0], bras[shot, qubit, outcome, 1]
                chances[outcome] = (a.real**2 + a.imag**2) * up + (b.real**2 + b.imag**2) * down
                chances[outcome] += 2 * (a * b.conjugate() * cross).real
            outcome = _pick(chances, uniforms[shot, qubit])
            outcomes[shot, qubit] = outcome
            a, b = bras[shot, qubit, outcome, 0], bras[shot, qubit, outcome, 1]
            for index in range(half):
                work[index] = a * vector[index] + b * vector[half + index]
            vector = work
    return outcomes


@kernel
def _pick(chances: Floats, uniform: float) -> int:
    left = uniform * chances.sum()
    for index in range(len(chances) - 1):
        left -= chances[index]
        if left < 0:
            return index
    return len(chances) - 1
