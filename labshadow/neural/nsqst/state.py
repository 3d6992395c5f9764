"""A fitted neural state: what it predicts, how good it is, and its file.

Predictions are exact sums where those are short, and else Monte Carlo.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from labshadow import limits
from labshadow._arrays import Array, Bits, Complexes, Floats, Words, as_count
from labshadow._files import PathLike
from labshadow._progress import track
from labshadow._seeds import resolve_seed
from labshadow.algebra.observables import Observables, parse_observables
from labshadow.data.dataset import Dataset
from labshadow.estimators.assessing import answered
from labshadow.estimators.estimate import Estimate
from labshadow.estimators.model_values import ModelValue, fidelity_of_model, sums_of_model
from labshadow.estimators.tomography.fitted import FittedState
from labshadow.neural.nsqst.network import WaveFunction, all_strings, as_device
from labshadow.neural.nsqst.shadows import DENSE_QUBITS, as_shadows, shadow_fidelity
from labshadow.neural.nsqst.training import FitRecord
from labshadow.neural.storage import ModelFile, save_model
from labshadow.states.base import State
from labshadow.states.dense import DenseState
from labshadow.states.stabilizer_amplitudes import pack_strings, unpack_strings
from labshadow.states.targets import as_target
from labshadow.states.tensor_train import TensorTrainState

_DEFAULT_SAMPLES = 10_000


@dataclass(frozen=True, eq=False, repr=False)
class NeuralState(FittedState):
    """A pure state from `fit_nsqst`, `fit_nnqst` or `NeuralState.load`. See `fit_nsqst` for an example.

    Attributes:
        record: The options, training history and verdicts of the fit.
        data: The shots behind an NSQST fit, fresh ones included. They are not saved with the model.
    """

    network: WaveFunction
    record: FitRecord
    data: Dataset | None = None

    @property
    def num_qubits(self) -> int:
        """The size of the register."""
        return self.record.architecture.num_qubits

    @property
    def train_alone(self) -> bool:
        """Whether the model is just the tensor train that it started from, because the network added nothing."""
        return self.network.is_untrained and bool(self.record.architecture.bonds is not None)

    def _amplitudes(self, bits: Bits) -> Complexes:
        return self.network.amplitudes(pack_strings(bits))

    def as_target(self) -> State:
        """The model as the target of a fidelity."""
        if self.train_alone:
            return TensorTrainState(self.network.train_tensors())
        return DenseState(self.statevector().data)

    def sample(self, shots: int, seed: int | None = None) -> Bits:
        """(shots, qubits): independent, exact samples in the computational basis."""
        shots, rng = as_count(shots, "shots"), np.random.default_rng(resolve_seed(seed))
        limits.check("The samples in bytes", shots * (self.num_qubits + 24), "MAX_ARRAY_BYTES", "Draw fewer.")
        strings, counts = self.network.sample(shots, rng)
        return unpack_strings(rng.permutation(np.repeat(strings, counts.astype(np.int64))), self.num_qubits)

    def statevector(self) -> Any:
        """The state as a Qiskit `Statevector`. `np.asarray` gives its amplitudes, qubit 0 as the lowest bit."""
        from qiskit.quantum_info import Statevector

        fix = "Use amplitudes, sample, expectation or fidelity, which need no statevector."
        limits.check("The number of qubits", self.num_qubits, "MAX_NEURAL_STATEVECTOR_QUBITS", fix)
        vector = self.network.amplitudes(all_strings(self.num_qubits))
        return Statevector(vector / np.linalg.norm(vector))

    def expectation(
        self, observables: Any, *, samples: int | None = None, seed: int | None = None
    ) -> ModelValue:
        """The model's value of Pauli sums of any weight, written as for `ls.expectation`.

        It is exact up to 14 qubits unless `samples` is given. The interval is for the measured state, and holds
        all that the `held_out_fidelity` allows.
        """
        parsed = parse_observables(observables, self.num_qubits)
        if samples is not None or self.num_qubits > DENSE_QUBITS:
            samples = as_count(_DEFAULT_SAMPLES if samples is None else samples, "samples", least=2)
            size = 8 * len(parsed) * min(samples, 2**self.num_qubits)
            limits.check("The local values in bytes", size, "MAX_ARRAY_BYTES", "Use fewer samples.")
        rng = np.random.default_rng(resolve_seed(seed))
        return self._expectation(parsed, samples, rng).noting(*self.notes)

    def fidelity(
        self, target: Any, *, samples: int = _DEFAULT_SAMPLES, seed: int | None = None
    ) -> ModelValue:
        """The model's squared overlap with a circuit, Statevector, stabilizer state or `NeuralState`.

        It is exact if the target has at most 2**14 nonzero amplitudes, and sampled otherwise. The interval is as in
        `expectation`.
        """
        n = self.num_qubits
        samples, rng = as_count(samples, "samples", least=2), np.random.default_rng(resolve_seed(seed))
        limits.check("The samples in bytes", 64 * samples, "MAX_ARRAY_BYTES", "Use fewer samples.")
        if not isinstance(target, NeuralState):
            strings, amplitudes, counts = as_target(target, n).support(2**DENSE_QUBITS, samples, rng)
        else:
            self._require_register(target.num_qubits, "The target")
            strings, counts = target._strings(None if n <= DENSE_QUBITS else samples, rng)
            amplitudes = target.network.amplitudes(strings)
        found = _squared_overlap(amplitudes, self.network.amplitudes(strings), counts)
        return fidelity_of_model(*found, self._least_fidelity).noting(*self.notes)

    def _strings(self, samples: int | None, rng: np.random.Generator) -> tuple[Words, Floats | None]:
        """All strings, or the distinct ones among some samples with their counts."""
        return (all_strings(self.num_qubits), None) if samples is None else self.network.sample(samples, rng)

    def _expectation(
        self, observables: Observables, samples: int | None, rng: np.random.Generator
    ) -> ModelValue:
        """<psi|O|psi>, summed exactly if `samples` is None.

        A Pauli P that flips the bits x has <P> = E_s[2 Re(conj(psi(s ^ x)) (P psi)(s ^ x)) / (p(s) + p(s ^ x))].
        Each value lies in [-1, 1], whatever the weight of P and however small the amplitudes.
        """
        strings, counts = self._strings(samples, rng)
        psi, terms = self.network.amplitudes(strings), observables.terms
        flips, signs = pack_strings((terms == 1) | (terms == 2)), pack_strings(terms >= 2)
        turns, sums = np.array([1, 1j, -1, -1j])[(terms == 2).sum(1) % 4], observables.coefficients
        columns = sums.tocsc()
        shares = np.abs(psi) ** 2 if counts is None else counts
        shares = shares / shares.sum()
        # Without sampling there is no variance to find, so only each observable's sum is held.
        values = np.zeros((len(observables), 1 if counts is None else len(strings)))
        distinct, means = np.unique(flips), np.zeros(len(terms))
        for flip in track(distinct, "Expectations", len(distinct)):
            partner = psi[strings ^ flip] if counts is None else self.network.amplitudes(strings ^ flip)
            ratio = 2 * partner.conj() * psi / (np.abs(psi) ** 2 + np.abs(partner) ** 2 + 1e-300)
            for term in np.flatnonzero(flips == flip):
                local = (turns[term] * ratio).real * (1.0 - 2 * (np.bitwise_count(strings & signs[term]) & 1))
                means[term] = local @ shares
                own = slice(columns.indptr[term], columns.indptr[term + 1])
                added = means[term] if counts is None else local
                values[columns.indices[own]] += np.outer(columns.data[own], added)
        if samples is None:
            mean, stderr = values[:, 0], np.zeros(len(values))
        else:
            mean = values @ shares
            # A string that was never drawn could still hold about 1/samples of the weight.
            unseen = abs(sums).max(axis=1).toarray().ravel() / samples if len(terms) else 0
            stderr = np.hypot(np.sqrt((values - mean[:, None]) ** 2 @ shares / (samples - 1)), unseen)
        method = "model, exact" if samples is None else "model, sampled"
        sampled = Estimate(mean + observables.constants, stderr, np.inf, method, observables.names)
        estimate = sums_of_model(sampled, observables, means, self._least_fidelity)
        return answered(estimate, observables)

    def _measured_fidelity(self, data: Dataset) -> Estimate:
        if data.settings.local is not None:
            return super()._measured_fidelity(data)
        return shadow_fidelity(as_shadows(data), *known_amplitudes(self.network))

    def plot(self, path: PathLike | None = None) -> Any:
        """The training history as a Matplotlib figure, also written to a new file if `path` is given."""
        from labshadow.neural.nsqst.plot import plot_training

        return plot_training(self.record, path)

    def save(self, path: PathLike, *, overwrite: bool = False) -> None:
        """Write one safetensors file, with the record as JSON in its header."""
        save_model(path, self.record, self.network.state_dict(), overwrite=overwrite)

    @classmethod
    def load(cls, path: PathLike, *, device: Any = "cpu") -> "NeuralState":
        """Read a file that `save` wrote."""
        file = ModelFile(path, FitRecord)
        network = WaveFunction(file.record.architecture)
        file.fill(network)
        return cls(network.to(as_device(device)), file.record)

    def __repr__(self) -> str:
        facts = ["tensor train alone"] * self.train_alone + ["interrupted"] * self.record.interrupted
        return self._describe(self.record.method.upper(), *facts)


def known_amplitudes(network: WaveFunction, *, rough: bool = False) -> tuple[Words, Complexes]:
    """Strings and their amplitudes: all of them on a small register, else the likeliest.

    `rough` leaves out very unlikely strings early, which is enough to compare models during training.
    """
    n = network.shape.num_qubits
    if n <= (8 if rough and network.shape.bonds is None else DENSE_QUBITS):
        return all_strings(n), network.vector()
    limit = 2**12 if rough and n > DENSE_QUBITS else 2**DENSE_QUBITS
    strings = network.likeliest(limit, floor=1e-7 if rough else 1e-10)
    return strings, network.amplitudes(strings)


def _squared_overlap(target: Complexes, psi: Complexes, counts: Array | None) -> tuple[float, float | None]:
    """|<target|psi>|² and its error, from amplitudes on the target's whole support, or on strings drawn from it.

    For draws, the overlap is the mean of psi(s)/target(s), whose variance is at most 1 on any register.
    """
    if counts is None:
        return min(1.0, abs(np.vdot(target, psi)) ** 2), None
    samples = counts.sum()
    ratios, shares = psi / target, counts / samples
    mean = ratios @ shares
    noise = np.abs(ratios - mean) ** 2 @ shares / (samples - 1)
    variance = 4 * ((ratios - mean) * mean.conjugate()).real ** 2 @ shares / (samples - 1) + 2 * noise**2
    return abs(mean) ** 2 - noise, np.hypot(variance**0.5, 1 / samples)
