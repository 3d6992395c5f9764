"""A start from which NSQST does not stall.

The infidelity has no gradient towards a branch to which the model gives no weight, so a network that finds
one half of a GHZ state first stays near infidelity 1/2. Over vectors, though, the loss is an eigenvalue
problem with no local minimum. So we solve that, and the network imitates the solution under a
cross-entropy, which punishes a missing branch without bound.
"""

from dataclasses import dataclass

import numpy as np
import torch
from scipy.sparse.linalg import ArpackNoConvergence, LinearOperator, eigsh
from torch import Tensor

from labshadow._arrays import Complexes, Floats, Words
from labshadow._progress import track
from labshadow.neural.nsqst_network import WaveFunction, all_strings
from labshadow.neural.nsqst_overlaps import Operator
from labshadow.neural.nsqst_shadows import Shadows
from labshadow.neural.nsqst_training import ascend

#: Enough for all strings of ten qubits.
_BATCH_TOKENS = 10 * 2**10


@dataclass(frozen=True, eq=False)
class Start:
    """A normalised state, as its amplitudes on some strings."""

    strings: Words
    vector: Complexes


def leading_vector(rho: Operator, guess: Complexes) -> Complexes:
    """The eigenvector of the largest eigenvalue."""
    size = len(guess)
    if size <= 32:
        return np.asarray(
            np.linalg.eigh([rho(unit).conj() for unit in np.eye(size, dtype=complex)])[1][:, -1]
        )
    operator = LinearOperator((size, size), rho, dtype=complex)
    # The nudge keeps the guess out of any invariant subspace.
    nudged = guess + 1e-3 * np.exp(1j * np.arange(size) ** 2) / size**0.5
    try:
        return np.asarray(eigsh(operator, 1, which="LA", v0=nudged, ncv=12, tol=1e-3, maxiter=30)[1][:, 0])
    except ArpackNoConvergence:
        return np.asarray(nudged / np.linalg.norm(nudged))


def spectral_start(training: Shadows, validation: Shadows) -> Start:
    """The leading eigenvector on the 1, 2, 4, ... most promising strings; validation picks how many.

    Each amplitude that is fitted costs about 2/shots of infidelity, so a sparse state gains much.
    """
    n = training.states.num_qubits
    strings = all_strings(n)
    rho = training.operator(strings)
    vector = np.zeros(2**n, complex)
    vector[training.diagonal(strings).argmax()] = 1
    best, peak = None, None
    for size in track(2 ** np.arange(n + 1), "Finding a start", n + 1):
        pull = rho(vector)
        chosen = np.sort(np.argsort(-np.abs(pull))[:size])
        vector = np.zeros_like(vector)
        vector[chosen] = leading_vector(training.operator(strings[chosen]), pull[chosen])
        scores = validation.scores(strings[chosen], vector[chosen])
        if peak is None or scores.mean() > peak.mean():
            best, peak = Start(strings[chosen], vector[chosen]), scores
        elif size >= 256 and (peak - scores).mean() > 3 * (peak - scores).std() / len(scores) ** 0.5:
            break  # further strings add only noise, and cost the most
    assert best is not None
    return best


def phase_start(training: Shadows, strings: Words, moduli: Floats) -> Start:
    """The best phases for fixed moduli: a spectral guess, refined by the generalised power method."""
    rho = training.operator(strings)
    guess = leading_vector(lambda vector: moduli * rho(moduli * vector), moduli.astype(complex))
    vector = moduli * np.exp(1j * np.angle(guess))
    for _ in range(10):
        vector = moduli * np.exp(1j * np.angle(rho(vector) + vector / 2))
    return Start(strings, vector)


def imitate(
    network: WaveFunction, start: Start, steps: int, learning_rate: float, rng: np.random.Generator
) -> None:
    """Train the network towards a vector, up to a global phase."""
    probabilities = np.abs(start.vector) ** 2
    probabilities /= probabilities.sum()
    batch = _BATCH_TOKENS // network.shape.num_qubits

    def agreement(_step: int) -> Tensor:
        rows, shares = np.arange(len(probabilities)), probabilities
        if len(rows) > batch:
            rows, counts = np.unique(rng.choice(rows, batch, p=probabilities), return_counts=True)
            shares = counts / batch
        log_p, theta = network(start.strings[rows])
        weights, turn = network.tensor(shares), theta - network.tensor(np.angle(start.vector[rows]))
        coherence = torch.sqrt((weights @ turn.cos()) ** 2 + (weights @ turn.sin()) ** 2 + 1e-8)
        return weights @ log_p + 2 * coherence

    ascend(network, agreement, steps, learning_rate, "Learning the start")
