"""A fitted neural state: what it predicts, how good it is, and its file."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch

from labshadow import _text, limits
from labshadow._arrays import Bits, Complexes, Words, as_bits, as_count
from labshadow._files import PathLike
from labshadow._seeds import resolve_seed
from labshadow.algebra.observables import parse_observables
from labshadow.data.dataset import Dataset
from labshadow.errors import InputError
from labshadow.estimators.estimate import Estimate
from labshadow.estimators.model_values import ModelValue, least_fidelity
from labshadow.estimators.uncertainty import DataOrPath
from labshadow.neural.nsqst.network import WaveFunction, all_strings
from labshadow.neural.nsqst.queries import model_expectation, model_fidelity
from labshadow.neural.nsqst.records import FitRecord
from labshadow.neural.nsqst.shadows import DENSE_QUBITS, as_shadows, fingerprint, shadow_fidelity
from labshadow.neural.options import as_device
from labshadow.neural.storage import load_model, save_model
from labshadow.states.stabilizer_amplitudes import pack_strings, unpack_strings

_DEFAULT_SAMPLES = 10_000


@dataclass(frozen=True, eq=False, repr=False)
class NeuralState:
    """A pure state from `fit_nsqst`, `fit_nnqst` or `NeuralState.load`. See `fit_nsqst` for an example.

    Attributes:
        record: The options, training history and verdicts of the fit.
        data: The shadows behind an NSQST fit, fresh ones included. They are not saved with the model.
    """

    network: WaveFunction
    record: FitRecord
    data: Dataset | None = None

    @property
    def num_qubits(self) -> int:
        """The size of the register."""
        return self.record.architecture.num_qubits

    @property
    def held_out_fidelity(self) -> Estimate | None:
        """The fidelity with the measured state, from shots that neither trained nor chose the model.

        It is None for a checkpoint, and for NNQST unless its bases measure nearly all of the model's Paulis. Use
        `measured_fidelity` there.
        """
        held = self.record.held_out
        if held is None:
            return None
        return Estimate(held.value, held.stderr, held.dof, "shadow", ("held-out fidelity",), self.notes)

    @property
    def too_mixed(self) -> bool:
        """Whether the shadows rule out that any pure state has a fidelity of 0.95 with the measured one."""
        return self.record.too_mixed

    @property
    def notes(self) -> tuple[str, ...]:
        """The caveats of the fit, which were also issued as warnings."""
        return self.record.notes

    def amplitudes(self, bits: Any) -> Complexes:
        """psi for (..., qubits) bits with qubit 0 first, or for bitstrings with qubit 0 rightmost."""
        if isinstance(bits, str):
            bits = [ord(letter) - ord("0") for letter in reversed(bits)]
        elif isinstance(bits, list | tuple) and bits and all(isinstance(each, str) for each in bits):
            bits = [[ord(letter) - ord("0") for letter in reversed(each)] for each in bits]
        array = as_bits(bits, "bits")
        if array.shape[-1:] != (self.num_qubits,):
            raise InputError(f"Each string needs {self.num_qubits} bits, but the shape is {array.shape}.")
        strings = pack_strings(array.reshape(-1, self.num_qubits))
        return self.network.amplitudes(strings).reshape(array.shape[:-1])[()]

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
        return self._noted(
            model_expectation(self.network, parsed, samples, rng, least_fidelity(self.held_out_fidelity))
        )

    def fidelity(
        self, target: Any, *, samples: int = _DEFAULT_SAMPLES, seed: int | None = None
    ) -> ModelValue:
        """The model's squared overlap with a circuit, Statevector, stabilizer state or `NeuralState`.

        It is exact if the target has at most 2**14 nonzero amplitudes, and sampled otherwise. The interval is as in
        `expectation`.
        """
        if isinstance(target, NeuralState):
            self._require_register(target.num_qubits, "The target")
            target = target.network
        samples, rng = as_count(samples, "samples", least=2), np.random.default_rng(resolve_seed(seed))
        limits.check("The samples in bytes", 64 * samples, "MAX_ARRAY_BYTES", "Use fewer samples.")
        return self._noted(
            model_fidelity(self.network, target, samples, rng, least_fidelity(self.held_out_fidelity))
        )

    def _noted(self, value: ModelValue) -> ModelValue:
        return replace(value, notes=value.notes + self.notes)

    def measured_fidelity(self, data: DataOrPath) -> Estimate:
        """The fidelity with the state behind Clifford shadows, given as a Dataset or the path of a run.

        They must not have been used in the fit. The fit's own datasets are refused, but a part of one is not
        recognised.
        """
        data = as_shadows(data)
        self._require_register(data.num_qubits, "The dataset")
        if fingerprint(data) in self.record.fitted_on:
            raise InputError(
                "These are the shots that the model was fitted to, so its fidelity on them would be too high. "
                "Use held_out_fidelity, or take another run."
            )
        return shadow_fidelity(data, *known_amplitudes(self.network))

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
        record, tensors = load_model(path, FitRecord)
        network = WaveFunction(record.architecture)
        shapes = [{name: each.shape for name, each in d.items()} for d in (tensors, network.state_dict())]
        if shapes[0] != shapes[1] or not all(torch.isfinite(each).all() for each in tensors.values()):
            raise InputError(
                f"{path} is damaged: its weights do not fit its network. Restore it, or fit again."
            )
        network.load_state_dict(tensors)
        return cls(network.to(as_device(device)), record)

    def __repr__(self) -> str:
        held = self.record.held_out
        facts = [f"{self.num_qubits} qubits", self.record.method.upper()]
        facts += [f"held-out fidelity {_text.with_error(held.value, held.stderr)}"] if held else []
        facts += ["too mixed"] * self.too_mixed + ["interrupted"] * self.record.interrupted
        return f"<NeuralState: {', '.join(facts)}>"

    def _require_register(self, num_qubits: int, what: str) -> None:
        if num_qubits != self.num_qubits:
            raise InputError(f"{what} has {num_qubits} qubits, but the model has {self.num_qubits}.")


def known_amplitudes(network: WaveFunction, *, rough: bool = False) -> tuple[Words, Complexes]:
    """Strings and their amplitudes: all of them on a small register, else the likeliest.

    `rough` leaves out very unlikely strings early, which is enough to compare models during training.
    """
    n = network.shape.num_qubits
    if n <= (8 if rough else DENSE_QUBITS):
        strings = all_strings(n)
    else:
        limit = 2**12 if rough and n > DENSE_QUBITS else 2**DENSE_QUBITS
        strings = network.likeliest(limit, floor=1e-7 if rough else 1e-10)
    return strings, network.amplitudes(strings)
