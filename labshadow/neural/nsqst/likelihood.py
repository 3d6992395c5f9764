"""The likelihood of shots in Pauli bases: all of NNQST, and the pre-training of NSQST."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from labshadow import limits
from labshadow._arrays import Array, Complexes, Floats, Ints, Words
from labshadow.data.dataset import Dataset
from labshadow.data.effects import reading_chances
from labshadow.errors import InputError
from labshadow.estimators.splitting import parts
from labshadow.measurements.ensembles.pauli import PAULI_ROTATIONS
from labshadow.neural.nsqst.network import WaveFunction, to_numpy
from labshadow.neural.nsqst.training import ModelSelector, Objective
from labshadow.states.stabilizer_amplitudes import pack_strings, unpack_strings
from labshadow.thresholds import LEAST_HELD_OUT, LIKELIHOOD_MARGIN

_BATCH_TOKENS = 2**13
_BATCH_ENTRIES = 2**16
_SOURCES = 16
_CANDIDATES = 2048


@dataclass(frozen=True, eq=False)
class BasisLikelihood:
    """Shot j had the outcome `outcome_of[j]`. Outcome o depends on the strings `strings[o]`.

    Its probability is |sum_k c[o, k] psi(strings[o, k])|² if `coherent`, else sum_k c[o, k] p(strings[o, k]).
    """

    strings: Words
    coefficients: Complexes | Floats
    outcome_of: Ints
    coherent: bool

    @classmethod
    def of_bases(cls, data: Dataset) -> "BasisLikelihood":
        """The paper's Eq. 3: an outcome with k qubits off Z is a sum over 2**k strings."""
        measured = np.repeat(data.settings.nominal.require_bases(), data.shots_per_setting, axis=0)
        shots = 2 * measured + data.shot_bits
        distinct, outcome_of = np.unique(shots, axis=0, return_inverse=True)
        bases, bits = np.divmod(distinct, 2)
        rotated = int((bases != 2).sum(1).max())
        fix = "Measure with labshadow.neural.NearlyDiagonalSchedule."
        limits.check("The number of X and Y in one basis", rotated, "MAX_NNQST_ROTATED_QUBITS", fix)
        limits.check("The likelihood in bytes", 64 * len(distinct) * 2**rotated, "MAX_ARRAY_BYTES", fix)
        strings, coefficients = pack_strings(bits)[:, None], np.ones((len(bits), 1), complex)
        rows = np.arange(len(bits))
        # A basis with fewer rotations runs on into Z qubits, where a flipped bit has coefficient 0.
        for qubit in np.argsort(bases == 2, axis=1, kind="stable").T[:rotated]:
            basis, bit = bases[rows, qubit], bits[rows, qubit]
            flip = (np.uint64(1) << qubit.astype(np.uint64)) * (basis != 2)
            strings = np.hstack([strings, strings ^ flip[:, None]])
            factors = (PAULI_ROTATIONS[basis, bit, value][:, None] for value in (bit, 1 - bit))
            coefficients = np.hstack([coefficients * factor for factor in factors])
        return cls(strings, coefficients, outcome_of.ravel(), coherent=True)

    @classmethod
    def of_readout(cls, data: Dataset) -> "BasisLikelihood":
        """Shots in the computational basis. With a calibration, each may be a misreading of another.

        The sources of a shot are itself and the likeliest among the commonest observed strings.
        """
        read = pack_strings(data.shot_bits)
        if data.epochs is None:
            distinct, outcome_of = np.unique(read, return_inverse=True)
            return cls(distinct[:, None], np.ones((len(distinct), 1)), outcome_of, coherent=False)
        seen, counts = np.unique(read, return_counts=True)
        common = np.argsort(-counts, kind="stable")[:_CANDIDATES]
        seen, counts = seen[common], counts[common]
        twirls = pack_strings(data.settings.flips_or_zeros())
        context = np.column_stack([data.epochs.astype(np.uint64), twirls])
        shots = np.column_stack([np.repeat(context, data.shots_per_setting, axis=0), read])
        distinct, outcome_of = np.unique(shots, axis=0, return_inverse=True)
        strings = np.empty((len(distinct), 1 + min(_SOURCES, len(seen))), np.uint64)
        chances = np.empty(strings.shape)
        for row, (epoch, twirl, string) in enumerate(distinct):
            sources = np.append(string, seen)
            at_readout = unpack_strings(sources ^ twirl, data.num_qubits)
            chance = reading_chances(data.calibrations[epoch], at_readout[0], at_readout)
            chance[1:][seen == string] = 0
            chosen = np.append(0, 1 + np.argsort(-chance[1:] * counts)[:_SOURCES])
            strings[row], chances[row] = sources[chosen], chance[chosen]
        return cls(strings, chances, outcome_of.ravel(), coherent=False)

    def log_probabilities(self, network: WaveFunction, outcomes: Array) -> Tensor:
        """The model's log-probability of some outcomes."""
        distinct, places = np.unique(self.strings[outcomes], return_inverse=True)
        index = torch.tensor(places.reshape(len(outcomes), -1), device=network.device)
        coefficients = self.coefficients[outcomes]
        log_sizes = network.tensor(np.log(np.abs(coefficients) + 1e-300))
        if not self.coherent:
            return torch.logsumexp(network.log_probabilities(distinct)[index] + log_sizes, dim=1)
        log_p, theta = network(distinct)
        log_moduli = log_p[index] / 2 + log_sizes
        angles = theta[index] + network.tensor(np.angle(coefficients))
        scale = log_moduli.detach().amax(1)
        moduli = (log_moduli - scale[:, None]).exp()
        squares = (moduli * angles.cos()).sum(1) ** 2 + (moduli * angles.sin()).sum(1) ** 2
        return torch.add(torch.log(squares + 1e-9), 2 * scale)

    def split(self, share: float, rng: np.random.Generator) -> tuple[Ints, Ints]:
        """The numbers of the training shots and of the held-out ones, each in a random order."""
        held = round(share * len(self.outcome_of))
        if not LEAST_HELD_OUT <= held < len(self.outcome_of):
            raise InputError(
                f"{len(self.outcome_of)} Pauli shots are too few to hold {share:.0%} out for validation. "
                f"Take at least {int(np.ceil(LEAST_HELD_OUT / share))}."
            )
        order = np.argsort(self.outcome_of, kind="stable")  # so that the stored order does not matter
        validation, training = parts(len(order), [held], rng)
        return order[training], order[validation]

    def objective(self, network: WaveFunction, shots: Ints, rng: np.random.Generator) -> Objective:
        """The mean log-likelihood of these shots, or of a batch of them where they reach many strings."""
        seen = self.outcome_of[shots]
        everything = np.unique(seen, return_counts=True)
        reached = self.strings[everything[0]]
        few_strings = len(np.unique(reached)) * network.shape.num_qubits <= _BATCH_TOKENS
        size = _BATCH_ENTRIES if few_strings else _BATCH_TOKENS // network.shape.num_qubits
        batch = max(64, size // reached.shape[1])

        def mean(_step: int) -> Tensor:
            outcomes, counts = everything
            if len(outcomes) > batch:
                outcomes, counts = np.unique(rng.choice(seen, batch), return_counts=True)
            return network.tensor(counts / counts.sum()) @ self.log_probabilities(network, outcomes)

        return mean

    def selector(self, shots: Ints) -> ModelSelector:
        """Early stopping that judges by the log-likelihood of these shots."""
        outcomes, places = np.unique(self.outcome_of[shots], return_inverse=True)
        batches = np.array_split(outcomes, -(-self.strings[outcomes].size // _BATCH_TOKENS))

        def score(network: WaveFunction) -> Floats:
            with torch.no_grad():
                values = [to_numpy(self.log_probabilities(network, batch)) for batch in batches]
            return np.asarray(np.concatenate(values)[places])

        return ModelSelector(score, LIKELIHOOD_MARGIN)
