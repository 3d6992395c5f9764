"""Expectations and fidelities of a neural state: exact sums where they are short, else Monte Carlo."""

from typing import Any

import numpy as np

from labshadow._arrays import Array, Complexes, Words
from labshadow._progress import track
from labshadow.algebra.observables import Observables
from labshadow.estimators.estimate import Estimate
from labshadow.estimators.model_values import ModelValue, chance_of_model, sums_of_model
from labshadow.neural.nsqst.network import WaveFunction, all_strings
from labshadow.neural.nsqst.shadows import DENSE_QUBITS
from labshadow.states.stabilizer_amplitudes import pack_strings
from labshadow.states.targets import as_target


def model_expectation(
    network: WaveFunction,
    observables: Observables,
    samples: int | None,
    rng: np.random.Generator,
    fidelity: float,
) -> ModelValue:
    """<psi|O|psi>, summed exactly if `samples` is None, for a model with at least this held-out `fidelity`.

    A Pauli P that flips the bits x has <P> = E_s[2 Re(conj(psi(s ^ x)) (P psi)(s ^ x)) / (p(s) + p(s ^ x))].
    Each value lies in [-1, 1], whatever the weight of P and however small the amplitudes.
    """
    strings, counts = (
        (all_strings(network.shape.num_qubits), None) if samples is None else network.sample(samples, rng)
    )
    psi, terms = network.amplitudes(strings), observables.terms
    flips, signs = pack_strings((terms == 1) | (terms == 2)), pack_strings(terms >= 2)
    turns = np.array([1, 1j, -1, -1j])[(terms == 2).sum(1) % 4]
    columns = observables.coefficients.tocsc()
    shares = np.abs(psi) ** 2 if counts is None else counts
    shares = shares / shares.sum()
    # Without sampling there is no variance to find, so only each observable's sum is held.
    values = np.zeros((len(observables), 1 if counts is None else len(strings)))
    distinct, means = np.unique(flips), np.zeros(len(terms))
    for flip in track(distinct, "Expectations", len(distinct)):
        partner = psi[strings ^ flip] if counts is None else network.amplitudes(strings ^ flip)
        ratio = 2 * partner.conj() * psi / (np.abs(psi) ** 2 + np.abs(partner) ** 2 + 1e-300)
        for term in np.flatnonzero(flips == flip):
            local = (turns[term] * ratio).real * (1.0 - 2 * (np.bitwise_count(strings & signs[term]) & 1))
            means[term] = local @ shares
            own = slice(columns.indptr[term], columns.indptr[term + 1])
            values[columns.indices[own]] += np.outer(
                columns.data[own], means[term] if counts is None else local
            )
    if samples is None:
        mean, stderr = values[:, 0], np.zeros(len(values))
    else:
        mean = values @ shares
        # A string that was never drawn could still hold about 1/samples of the weight.
        unseen = abs(observables.coefficients).max(axis=1).toarray().ravel() / samples if len(terms) else 0
        stderr = np.hypot(np.sqrt((values - mean[:, None]) ** 2 @ shares / (samples - 1)), unseen)
    method = "model, exact" if samples is None else "model, sampled"
    sampled = Estimate(mean + observables.constants, stderr, np.inf, method, observables.names)
    estimate = sums_of_model(sampled, observables.coefficients, observables.constants, means, fidelity)
    return estimate[0] if observables.single else estimate


def model_fidelity(
    network: WaveFunction, target: Any, samples: int, rng: np.random.Generator, fidelity: float
) -> ModelValue:
    """|<target|psi>|², where the target is another `WaveFunction` or anything that `as_target` reads.

    The overlap is summed over the target's support if that is small. Else it is the mean of
    psi(s)/target(s) over draws from the target, whose variance is at most 1 on any register.
    """
    strings, amplitudes, counts = _target_strings(target, network.shape.num_qubits, samples, rng)
    psi = network.amplitudes(strings)
    if counts is None:
        value = min(1.0, abs(np.vdot(amplitudes, psi)) ** 2)
        return chance_of_model(value, 0.0, fidelity, "fidelity", "model, exact")
    ratios, shares = psi / amplitudes, counts / samples
    mean = ratios @ shares
    noise = np.abs(ratios - mean) ** 2 @ shares / (samples - 1)
    variance = 4 * ((ratios - mean) * mean.conjugate()).real ** 2 @ shares / (samples - 1) + 2 * noise**2
    stderr = np.hypot(variance**0.5, 1 / samples)
    return chance_of_model(abs(mean) ** 2 - noise, stderr, fidelity, "fidelity", "model, sampled")


def _target_strings(
    target: Any, num_qubits: int, samples: int, rng: np.random.Generator
) -> tuple[Words, Complexes, Array | None]:
    """The target's amplitudes on its whole support, or on drawn strings together with their counts."""
    if isinstance(target, WaveFunction):
        dense = num_qubits <= DENSE_QUBITS
        strings, counts = (all_strings(num_qubits), None) if dense else target.sample(samples, rng)
        return strings, target.amplitudes(strings), counts
    return as_target(target, num_qubits).support(2**DENSE_QUBITS, samples, rng)
