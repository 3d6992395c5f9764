"""What the simulators share: each point's state is prepared once, when it is first needed, and then only sampled."""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from labshadow._arrays import Bits
from labshadow.algebra.tensor_trains import mps
from labshadow.algebra.tensor_trains.evolution import check_seconds
from labshadow.backends.base import Backend, Readiness, Request
from labshadow.calibration import ReadoutCalibration
from labshadow.circuits.stim_circuits import as_qiskit
from labshadow.circuits.wires import without_idle_wires
from labshadow.errors import InputError
from labshadow.states.dense import DenseState
from labshadow.states.mixed import MixedState, MixedTrainState

_KEPT_BYTES = 2**30
#: A smaller truncation is far below the shot noise of any run, and gets no note.
_NOTEWORTHY_TRUNCATION = 1e-6
FEWER_SHOTS = "Use fewer settings or shots, or fewer qubits."


@dataclass(frozen=True, eq=False)
class Prepared:
    """A state that can be sampled, the route that made it, and the `seconds` that one chunk's shots will take."""

    state: Any
    route: str
    seconds: float = 0.0
    nbytes: int = 0
    bond: int = 0
    truncation: float = 0.0
    warning: str | None = None

    @classmethod
    def of_train(cls, train: Any, seconds: float, state: Any = None) -> "Prepared":
        """For a pure or a mixed tensor train, or for another `state` that samples one."""
        size, bond = sum(tensor.nbytes for tensor in train.tensors), mps.bond_dimension(train.tensors)
        return cls(state or train, "tensor train", seconds, size, bond, train.truncation)

    @classmethod
    def of_mixed(cls, mixed: MixedState, request: Request, state: Any = None) -> "Prepared":
        """For a mixed state of either kind, or for another `state` that samples one."""
        seconds = mixed.seconds(kinds_of(request), len(request.settings), request.shots)
        if isinstance(mixed, MixedTrainState):
            return cls.of_train(mixed, seconds, state)
        return cls(state or mixed, "density matrix", seconds, mixed.nbytes)


class PreparesOnce(Backend):
    """Keeps each point's state for as long as memory allows."""

    _kept: dict[int, Prepared]

    @abstractmethod
    def _simulate(self, request: Request) -> Prepared: ...

    def _prepared(self, request: Request) -> Prepared:
        if request.point not in self._kept:
            if sum(each.nbytes for each in self._kept.values()) > _KEPT_BYTES:
                self._kept.popitem()
            self._kept[request.point] = self._simulate(request)
        return self._kept[request.point]

    def turn_to(self, request: Request) -> None:
        return None

    def get_ready(self, requests: Sequence[Request], chunks: int) -> Readiness:
        routes, warnings, seconds, bond, truncation = set(), set(), 0.0, 0, 0.0
        for request in requests:
            own = self._prepared(request)
            seconds, bond, truncation = (
                max(seconds, own.seconds),
                max(bond, own.bond),
                max(truncation, own.truncation),
            )
            check_seconds(seconds * chunks * len(requests), FEWER_SHOTS)
            routes.add(own.route)
            warnings.update([own.warning] if own.warning else [])
        notes = (
            f"The state was simulated as a tensor train, and truncation changed it by about {truncation:.1e} in "
            "relative norm. The error bars leave that out.",
        ) * (truncation > _NOTEWORTHY_TRUNCATION)
        simulation = {"route": ", ".join(sorted(routes))} | (
            {"bond": bond, "truncation": truncation} if bond else {}
        )
        return Readiness(simulation, notes, tuple(warnings))


class Simulator(PreparesOnce):
    """An exact simulator, with optional readout errors on the bits of a shot."""

    noisy_gates = False
    free = True
    executions_per_chunk = 2**18

    def __init__(self, readout: ReadoutCalibration | None = None) -> None:
        self.readout, self._kept = readout, {}
        self.noisy = readout is not None

    @abstractmethod
    def _require_possible(self, request: Request) -> None:
        """Refuse what can be refused without simulating."""

    def prepare(self, request: Request, compiled: Any = None) -> None:
        self._require_possible(request)
        self._kept = {}

    def _sample_zeros(self, request: Request, rng: np.random.Generator) -> Bits:
        """|0…0>, for a calibration, which measures either Z or Cliffords."""
        settings = request.settings
        if settings.local is not None:
            return np.zeros((len(settings), request.shots, settings.width), np.uint8)
        return DenseState(np.eye(1, 2**settings.num_qubits, dtype=complex)[0]).sample(
            settings, request.shots, rng
        )

    def sample(self, request: Request) -> Bits:
        rng = np.random.default_rng(request.seed)
        if request.reference:
            bits = self._sample_zeros(request, rng)
        else:
            bits = self._prepared(request).state.sample(request.settings, request.shots, rng)
        if request.settings.flips is not None:
            bits ^= request.settings.flips[:, None]
        if self.readout is None:
            return bits
        if self.readout.num_qubits != bits.shape[2]:
            raise InputError(
                f"readout covers {self.readout.num_qubits} qubits, but {bits.shape[2]} are read."
            )
        return self.readout.misread(bits, rng)

    def options(self) -> dict[str, Any] | None:
        return {} if self.readout is None else {"readout": self.readout.to_record().model_dump(mode="json")}


def measured_first(request: Request) -> Any:
    """The request's circuit on the wires in use, with the measured ones first."""
    return without_idle_wires(as_qiskit(request.circuit), list(request.qubits))[0]


def kinds_of(request: Request) -> int:
    """In how many ways a qubit is measured."""
    local = request.settings.local
    return len(request.settings) if local is None else len(local.bras(0))
