"""A start from which NSQST does not stall.

The infidelity has no gradient towards a branch to which the model gives no weight, so a network that finds
one half of a GHZ state first stays near infidelity 1/2. Over vectors, though, the loss is an eigenvalue
problem with no local minimum. So we solve that, and the network imitates the solution under a
cross-entropy, which punishes a missing branch without bound.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import torch
from scipy.sparse.linalg import ArpackNoConvergence, LinearOperator, eigsh
from torch import Tensor

from labshadow._arrays import Complexes, Floats, Words
from labshadow._progress import track
from labshadow.algebra.tensor_trains import mps
from labshadow.algebra.tensor_trains.mps import MPS
from labshadow.neural.nsqst.network import WaveFunction, all_strings
from labshadow.neural.nsqst.shadows import DENSE_QUBITS, Operator, Shadows
from labshadow.neural.nsqst.training import ascend

#: Enough for all strings of ten qubits.
_BATCH_TOKENS = 10 * 2**10
#: On more qubits, and unless so few strings hold the state, tensor trains are tried as starts too.
_FEW_QUBITS, _SPARSE = 6, 16
_POWER_STEPS, _FAINT_BRANCH = 6, 0.03


@dataclass(frozen=True, eq=False)
class Start:
    """A normalised state, as its amplitudes on some strings. If it is a tensor `train`, nothing need imitate it."""

    strings: Words
    vector: Complexes
    train: MPS | None = None


def leading_vector(rho: Operator, guess: Complexes) -> Complexes:
    """The eigenvector of the largest eigenvalue."""
    size = len(guess)
    if size <= 32:
        matrix = [rho(unit).conj() for unit in np.eye(size, dtype=complex)]
        return np.asarray(np.linalg.eigh(matrix)[1][:, -1])
    operator = LinearOperator((size, size), rho, dtype=complex)
    # The nudge keeps the guess out of any invariant subspace.
    nudged = guess + 1e-3 * np.exp(1j * np.arange(size) ** 2) / size**0.5
    try:
        return np.asarray(eigsh(operator, 1, which="LA", v0=nudged, ncv=12, tol=1e-3, maxiter=30)[1][:, 0])
    except ArpackNoConvergence:
        return np.asarray(nudged / np.linalg.norm(nudged))


def searchable(shadows: Shadows) -> bool:
    """Whether `spectral_start`, which visits every string for every shadow, is affordable."""
    n = shadows.states.num_qubits
    return n <= DENSE_QUBITS or (n <= 20 and len(shadows) * 2**n <= 2**31)


def spectral_start(training: Shadows, validation: Shadows) -> Start:
    """The leading eigenvector on the k = 1, 2, 4, ... most promising strings, for the best k.

    Each fitted amplitude costs about 2/shots of infidelity, so a sparse state gains much from a small k.
    The validation shadows are too few to choose k alone. So the training fidelity counts too, less what
    the best k of d amplitudes would gain from noise: a penalty of k (2 + 1.5 log(d/k)) variances.
    """
    n = training.states.num_qubits
    strings = all_strings(n)
    rho = training.operator(strings)
    vector = np.zeros(2**n, complex)
    vector[training.diagonal(strings).argmax()] = 1
    starts, rows, peak = [], [], None
    sizes = [2**power for power in range(n + 1) if 2**power <= training.counts.sum()]
    for size in track(sizes, "Finding a start", len(sizes)):
        pull = rho(vector)
        chosen = np.sort(np.argsort(-np.abs(pull))[:size])
        vector = np.zeros_like(vector)
        vector[chosen] = leading_vector(training.operator(strings[chosen]), pull[chosen])
        own, held = (shadows.scores(strings[chosen], vector[chosen]) for shadows in (training, validation))
        starts.append(Start(strings[chosen], vector[chosen]))
        rows.append((size, own.mean(), held.mean(), own.var() / len(own) / max(own.mean(), 0.05)))
        if peak is None or held.mean() > peak.mean():
            peak = held
        elif size >= 256 and (peak - held).mean() > 3 * (peak - held).std() / len(held) ** 0.5:
            break  # further strings add only noise, and cost the most
    k, trained, validated, variances = np.transpose(rows)
    penalties = variances[validated.argmax()] * k * (2 + 1.5 * np.log(2**n / k))
    merits = trained - penalties + validated / 4
    best = int(merits.argmax())
    if not _FEW_QUBITS < n <= DENSE_QUBITS or (k[best] <= _SPARSE and validated[best] > 0.5):
        return starts[best]
    merit, start = merits[best], starts[best]
    for train in _train_starts(rho, leading_vector(rho, vector) if k[-1] < 2**n else vector):
        own, held = (shadows.scores(strings, train.vector) for shadows in (training, validation))
        free = sum(tensor.size - tensor.shape[2] ** 2 for tensor in train.train or ())
        found = own.mean() - 3 * free * own.var() / len(own) / max(own.mean(), 0.05) + held.mean() / 4
        if found > merit:
            merit, start = found, train
        elif start.train is not None:
            break
    return start


def _train_starts(rho: Operator, leading: Complexes) -> Iterator[Start]:
    """For bonds of 1, 2, 4 and 8: the power method, with each step cut back to a tensor train.

    A train has far fewer parameters than amplitudes, so it sheds most of the shot noise of the `leading` vector.
    """
    strings = np.arange(len(leading), dtype=np.uint64)
    for bond in track((1, 2, 4, 8), "Finding a tensor train", 4):
        vector = leading
        for step in range(_POWER_STEPS):
            pulled = rho(vector) + vector / 4 if step else vector
            wide = mps.from_vector(pulled, max_bond=2 * bond)
            train = mps.normalised(mps.compress(wide, _FAINT_BRANCH, bond))
            vector = mps.to_dense(train)[0, ..., 0].T.ravel()
        yield Start(strings, vector, train)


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
    batch, frozen = _BATCH_TOKENS // network.shape.num_qubits, not network.logit_head.requires_grad

    def agreement(_step: int) -> Tensor:
        rows, shares = np.arange(len(probabilities)), probabilities
        if len(rows) > batch:
            rows, counts = np.unique(rng.choice(rows, batch, p=probabilities), return_counts=True)
            shares = counts / batch
        strings = start.strings[rows]
        log_p, theta = (None, network.phases(strings)) if frozen else network(strings)
        weights, turn = network.tensor(shares), theta - network.tensor(np.angle(start.vector[rows]))
        coherence = torch.sqrt((weights @ turn.cos()) ** 2 + (weights @ turn.sin()) ** 2 + 1e-8)
        return coherence if log_p is None else torch.dot(weights, log_p) + 2 * coherence

    ascend(network, agreement, steps, learning_rate, "Learning the start")
