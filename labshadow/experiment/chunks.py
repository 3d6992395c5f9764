"""The chunks of a run: what is asked of the backend, here or on Dask workers, and what is made of its answer."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from labshadow._arrays import Array, Bits, as_bits, pack_bits, unpack_bits
from labshadow._dask import spread
from labshadow._progress import track
from labshadow._seeds import child_seed
from labshadow.backends.base import Backend, Request, as_queue
from labshadow.backends.selection import named_backend
from labshadow.calibration import CalibrationPlan, ReadoutCalibration
from labshadow.caveats import warn
from labshadow.data.dataset import Dataset
from labshadow.data.store.manifest import CalibrationRequest, Execution, Point
from labshadow.errors import BackendError, InputError, UnanswerableError
from labshadow.estimators.linear.robust import calibrate_damping
from labshadow.measurements.ensembles.base import Settings
from labshadow.measurements.ensembles.pauli import PauliSettings


@dataclass(frozen=True, eq=False)
class ChunkWork:
    """A chunk's settings, and the Cliffords of its damping calibration if it has one.

    A job of a shared calibration is `only_readout`; it takes the width of a shot from the settings, and prepares
    the `rows` of the calibration's patterns.
    """

    execution: Execution
    index: int
    settings: Settings
    reference: Settings | None
    only_readout: bool = False
    rows: tuple[int, int | None] = (0, None)

    @property
    def _readout(self) -> CalibrationRequest | None:
        """The readout calibration that this chunk takes."""
        calibration = self.execution.calibration
        return calibration if calibration is not None and calibration.shared == self.only_readout else None

    @property
    def _readout_width(self) -> int:
        return self.execution.readout_width or self.settings.width

    def measurements(self, circuits: Sequence[Any]) -> list[Request]:
        """The request of each point, from its circuit."""
        execution, each = self.execution, len(self.settings) // len(self._points)
        stream = 4 if execution.points else 1  # stored runs were begun with these seeds
        return [
            Request(
                circuits[number],
                tuple(point.wires),
                self.settings.select(slice(number * each, (number + 1) * each)),
                execution.shots,
                child_seed(self._seed, stream, self.index, number),
                point=number,
                fold=point.fold,
            )
            for number, point in enumerate(self._points)
        ]

    @property
    def _points(self) -> list[Point]:
        """The manifest of an ordinary run does not list its one point."""
        return self.execution.points or [Point(wires=self.execution.wires, provenance={})]

    @property
    def _seed(self) -> int:
        return self.execution.seed if self.execution.shot_seed is None else self.execution.shot_seed

    def requests(self, circuits: Sequence[Any]) -> list[Request]:
        """The measurement at each point, then any readout calibration, then any damping calibration."""
        from qiskit import QuantumCircuit

        execution, width = self.execution, self._readout_width
        wires, size = tuple(execution.wires), circuits[0].num_qubits
        asked: list[tuple[Any, tuple[int, ...], Settings, int]] = []
        if (readout := self._readout) is not None:
            shots = readout.shots_each or execution.shots
            plan = CalibrationPlan(readout.shots, readout.groups)
            patterns = plan.patterns(width, shots)[slice(*self.rows)]
            # Preparing a pattern is a twirled Z measurement of |0…0>.
            flipped = replace(PauliSettings.from_bases(np.full_like(patterns, 2)), flips=patterns)
            ancillas = range(size, size + width - len(wires))
            asked.append((QuantumCircuit(size + len(ancillas)), (*wires, *ancillas), flipped, shots))
        if self.reference is not None:
            asked.append((QuantumCircuit(size), wires, self.reference, execution.shots))
        references = [
            Request(*each, child_seed(self._seed, 1, self.index, part), reference=True)
            for part, each in enumerate(asked, 1)
        ]
        return references if self.only_readout else self.measurements(circuits) + references

    def arrays(self, requests: Sequence[Request], answers: Sequence[Any]) -> dict[str, Array]:
        """The content of the chunk's shots file."""
        if len(answers) != len(requests):
            raise BackendError(f"The backend returned {len(answers)} arrays for {len(requests)} requests.")
        parts = ((request, _checked(request, bits)) for request, bits in zip(requests, answers, strict=True))
        arrays, shots = {}, self.execution.shots
        if not self.only_readout:
            arrays["bits"] = np.concatenate([_untwirled(*next(parts)) for _ in self._points])
            arrays["shots"] = np.full(len(self.settings), shots, np.min_scalar_type(shots))
        if self._readout is not None:
            request, bits = next(parts)
            arrays |= {"prepared": pack_bits(request.settings.flips_or_zeros()), "measured": pack_bits(bits)}
        if self.reference is not None:
            arrays["reference_bits"] = _untwirled(*next(parts))
        return arrays

    def calibration(self, arrays: Mapping[str, Array], **origin: Any) -> ReadoutCalibration | None:
        """Fit the chunk's own calibration."""
        if self._readout is None:
            return None
        width, shots = self._readout_width, self.execution.shots
        prepared = np.repeat(unpack_bits(arrays["prepared"], width), arrays["measured"].shape[1], axis=0)
        measured = unpack_bits(arrays["measured"], width).reshape(-1, width)
        readout = ReadoutCalibration.from_shots(prepared, measured, groups=self._readout.groups, **origin)
        if self.reference is None:
            return readout
        bits = unpack_bits(arrays["reference_bits"], width).reshape(-1, shots, width)
        try:
            return calibrate_damping(Dataset.from_arrays(self.reference, bits).with_calibration(readout))
        except UnanswerableError as error:
            message = f"Only readout is corrected in chunk {self.index}, not gate noise. {error}"
            warn("uncorrected-noise", message)
            return readout

    def measure(self, backend: Backend, circuits: Sequence[Any]) -> dict[str, Array]:
        """Have a backend that answers at once run the chunk."""
        requests, answers = self.requests(circuits), []
        for request in requests:
            backend.turn_to(request)
            answers.append(backend.sample(request))
        return self.arrays(requests, answers)


def _checked(request: Request, answer: Any) -> Bits:
    shape = (len(request.settings), request.shots, request.settings.width)
    try:
        bits = as_bits(answer, "The backend's answer")
    except InputError as error:
        raise BackendError(str(error)) from error
    if bits.shape != shape and not (request.shots == 1 and bits.shape == shape[::2]):
        raise BackendError(f"The backend returned shape {bits.shape}, not (settings, shots, bits) = {shape}.")
    return bits.reshape(shape)


def _untwirled(request: Request, bits: Bits) -> Bits:
    settings = request.settings
    plain = bits if settings.flips is None else bits ^ settings.flips[:, None]
    return pack_bits(plain.reshape(-1, settings.width))


def check_client(backend: Backend, client: Any) -> None:
    """Workers rebuild a simulator from its name, so only those can be spread."""
    rebuildable = backend.options() is not None and backend.given_name is None
    if client is not None and (as_queue(backend) or not backend.free or not rebuildable):
        raise InputError(
            f"Only simulators given by name run on Dask, not {backend.name!r}. Leave out the client."
        )


def measure_all(
    chunks: Sequence[ChunkWork],
    backend: Backend,
    circuits: Sequence[Any],
    compiled: Any,
    client: Any,
    before: Callable[[ChunkWork], None] = lambda _: None,
) -> Iterator[tuple[ChunkWork, dict[str, Array]]]:
    """Each chunk with its arrays, as soon as it is measured. The backend is already prepared.

    `before` is called ahead of each chunk that is measured in this process.
    """
    check_client(backend, client)

    def here(work: ChunkWork) -> dict[str, Array]:
        before(work)
        return work.measure(backend, circuits)

    measure = here if client is None else partial(_measure_on_worker, circuits=circuits, compiled=compiled)
    return zip(chunks, track(spread(measure, chunks, client), "Measuring", len(chunks)), strict=True)


def _measure_on_worker(work: ChunkWork, circuits: Sequence[Any], compiled: Any) -> dict[str, Array]:
    backend = named_backend(work.execution.backend, work.execution.options or {})
    backend.prepare_points(work.measurements(circuits), compiled)
    return work.measure(backend, circuits)
