"""What a noisy circuit prepares, as a Pauli vector that is dense or a tensor train. It can only be sampled."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np

from labshadow import limits
from labshadow._arrays import Bits, Floats
from labshadow.algebra.tensor_trains.evolution import (
    Accuracy,
    Evolution,
    check_seconds,
    tell_seconds,
    truncation_error,
)
from labshadow.errors import SizeLimitError
from labshadow.states import chain_sampling
from labshadow.states.chain_sampling import QubitMeasurement

#: A dense vector is used if it takes less than this time, or if a tensor train could need more than this bond.
_QUICK_SECONDS, _SMALL_BOND = 1.0, 64


#: One for each qubit.
Measurements = Sequence[QubitMeasurement]


class MixedState(ABC):
    """The state of the `qubits`, among the wires of an evolution."""

    nbytes: int
    route: str

    @abstractmethod
    def outcomes(self, measurements: Measurements, shots: int, rng: np.random.Generator) -> Bits:
        """(settings × shots, qubits), with one measurement for each qubit."""

    @abstractmethod
    def seconds(self, kinds: int, settings: int, shots: int) -> float:
        """Roughly how long `outcomes` takes, if each qubit is measured in one of `kinds` ways."""


class DenseMixedState(MixedState):
    """All 4**n Pauli expectations. Nothing is truncated."""

    route = "density matrix"

    def __init__(self, evolution: Evolution, qubits: Sequence[int]) -> None:
        check_seconds(evolution.dense_seconds, "Use a shorter circuit, or fewer qubits.")
        tell_seconds("Preparing the density matrix", evolution.dense_seconds)
        others = evolution.num_wires - len(qubits)
        kept = np.moveaxis(evolution.dense(), qubits, range(others, evolution.num_wires))[(0,) * others]
        self.vector = np.ascontiguousarray(kept).ravel()
        self.nbytes = self.vector.nbytes

    def outcomes(self, measurements: Measurements, shots: int, rng: np.random.Generator) -> Bits:
        return chain_sampling.sample_dense(self.vector, measurements, shots, rng)

    def seconds(self, kinds: int, settings: int, shots: int) -> float:
        return chain_sampling.dense_seconds(len(self.vector), 4, kinds, settings, shots)


class MixedTrainState(MixedState):
    """A real tensor train over the Paulis. Its `truncation` is at least the error in its trace."""

    route = "tensor train"

    def __init__(
        self, evolution: Evolution, qubits: Sequence[int], accuracy: Accuracy, patience: float = math.inf
    ) -> None:
        train = evolution.train(accuracy, exact=False, patience=patience)
        place = {wire: q for q, wire in enumerate(qubits)}
        self.tensors, self._qubits, carried = [], [], np.ones((1, 1))
        for wire, tensor in zip(train.wires, train.tensors, strict=True):
            if wire in place:
                self.tensors.append(np.tensordot(carried, tensor, 1))
                self._qubits.append(place[wire])
            carried = np.eye(tensor.shape[2]) if wire in place else carried @ tensor[:, 0]
        self.tensors[-1] = self.tensors[-1] @ carried
        # Each site is scaled so that the trace of all to its right has norm 1, however long the chain.
        self._traces, trace, log_trace = list[Floats](), np.ones(1), train.log_norm
        for tensor in reversed(self.tensors):
            self._traces.insert(0, trace)
            norm = float(np.linalg.norm(trace := tensor[:, 0] @ trace))
            tensor /= norm
            trace, log_trace = trace / norm, log_trace + math.log(norm)
        self.truncation = max(train.truncation, abs(float(trace[0]) * math.exp(min(log_trace, 9)) - 1))
        if not self.truncation <= accuracy.max_truncation:
            raise truncation_error(accuracy)
        self.nbytes = sum(tensor.nbytes for tensor in self.tensors)

    def outcomes(self, measurements: Measurements, shots: int, rng: np.random.Generator) -> Bits:
        by_site = [measurements[qubit] for qubit in self._qubits]
        found = chain_sampling.sample_train(self.tensors, self._traces, by_site, shots, rng)
        return found[:, np.argsort(self._qubits)]

    def seconds(self, kinds: int, settings: int, shots: int) -> float:
        return chain_sampling.train_seconds(self.tensors, settings * shots)


def mixed_state(
    evolution: Evolution, qubits: Sequence[int], accuracy: Accuracy, patience: float = math.inf
) -> MixedState:
    """By whichever route is quicker. A train is given up if it would take over `patience` seconds."""
    fits = evolution.num_wires <= limits.MAX_DENSITY_MATRIX_QUBITS
    if fits and (evolution.dense_seconds < _QUICK_SECONDS or evolution.largest_bond > _SMALL_BOND):
        return DenseMixedState(evolution, qubits)
    try:
        return MixedTrainState(evolution, qubits, accuracy, patience)
    except SizeLimitError:
        if not fits:
            raise
        return DenseMixedState(evolution, qubits)
