"""Three ways to the estimated fidelity <psi|rho|psi> and its gradient: exact, sampled and sparse.

The gradient is 2 Re sum_s conj(d log psi(s)) conj(psi(s)) (rho psi)(s). NumPy and the stabilizer kernel
give the terms, and torch differentiates only the network, so no complex tensor reaches the device.
A `temperature` adds that multiple of the entropy of p to the gradient, though not to the value.
"""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from labshadow._arrays import Complexes, Floats, Words
from labshadow.neural.nsqst.network import WaveFunction, to_numpy
from labshadow.neural.nsqst.shadows import Shadows

Operator = Callable[[Complexes], Complexes]


def exact_fidelity(network: WaveFunction, rho: Operator, temperature: float = 0.0) -> Tensor:
    """The sum over all strings, on which `rho` must act."""
    log_p, theta = network.everything()
    psi = np.exp(to_numpy(log_p) / 2 + 1j * to_numpy(theta))
    cooling = temperature * _entropy_offsets(np.abs(psi) ** 2, to_numpy(log_p))
    return with_gradient(network, psi.conj() * rho(psi), log_p, theta, cooling)


def sampled_fidelity(
    network: WaveFunction,
    shadows: Shadows,
    samples: int,
    rng: np.random.Generator,
    baseline: float = 0.0,
    temperature: float = 0.0,
) -> Tensor:
    """An unbiased estimate from two independent draws of the model, one for the bra and one for the ket.

    The paper's Eq. 14 weighs a string by its frequency over p(s). Here each distinct string is weighed by
    one over its chance of being drawn at all. That is the same for rare strings, and exact for common ones.
    A `baseline` near the fidelity lowers the gradient's variance and leaves its mean alone.
    """
    bra, ket = (network.sample(samples, rng)[0] for _ in range(2))
    strings = np.union1d(bra, ket)
    log_p, theta = network(strings)
    p = np.exp(to_numpy(log_p))
    psi = np.sqrt(p) * np.exp(1j * to_numpy(theta))
    drawn = -np.expm1(samples * np.log1p(-np.minimum(p, 1 - 1e-12)))
    left, right = (np.isin(strings, each) / drawn for each in (bra, ket))
    terms = (left * psi).conj() * shadows.operator(strings, reused=False)(right * psi)
    offsets = baseline * left * p + temperature * _entropy_offsets(left * p, to_numpy(log_p))
    return with_gradient(network, terms, log_p, theta, offsets)


def sparse_support(network: WaveFunction, samples: int, rng: np.random.Generator) -> tuple[Words, Floats]:
    """The distinct strings of one draw, and the square roots of their frequencies (the paper's Eq. 29)."""
    strings, counts = network.sample(samples, rng)
    return strings, np.sqrt(counts / samples)


def sparse_fidelity(network: WaveFunction, strings: Words, moduli: Floats, rho: Operator) -> Tensor:
    """The paper's Appendix D: fixed, normalised moduli on a few strings, so only the phases train."""
    theta = network.phases(strings)
    psi = moduli * np.exp(1j * to_numpy(theta))
    return with_gradient(network, psi.conj() * rho(psi), torch.zeros_like(theta), theta)


def _entropy_offsets(weights: Floats, log_p: Floats) -> Floats:
    return np.asarray(weights * (log_p - weights @ log_p / weights.sum()))


def with_gradient(
    network: WaveFunction, terms: Complexes, log_p: Tensor, theta: Tensor, offsets: Floats | float = 0.0
) -> Tensor:
    """A scalar with the value sum(terms), and the gradient in this module's docstring."""
    surrogate = network.tensor(terms.real - offsets) @ log_p + network.tensor(2 * terms.imag) @ theta
    return surrogate - surrogate.detach() + float(terms.real.sum())
