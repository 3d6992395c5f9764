"""The chunks of a run: what is asked of the backend, here or on Dask workers, and what is made of its answer."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import islice
from typing import Any

import numpy as np

from labshadow._arrays import Array, Bits, Ints, as_array, as_bits, pack_bits, unpack_bits
from labshadow._dask import spread
from labshadow._progress import track
from labshadow._seeds import child_seed
from labshadow.backends.base import Backend, Request, as_queue
from labshadow.backends.selection import named_backend
from labshadow.calibration import CalibrationPlan, ReadoutCalibration
from labshadow.caveats import warn
from labshadow.data.dataset import Dataset
from labshadow.data.store.manifest import CalibrationRequest, Execution, Point
from labshadow.errors import BackendError, InputError, MissingResultError, UnanswerableError
from labshadow.estimators.linear.robust import calibrate_damping
from labshadow.measurements.ensembles.base import Settings
from labshadow.measurements.ensembles.pauli import PauliSettings

#: The share of shots that may be lost when counts are made from rounded probabilities.
_ROUNDED = 0.005


@dataclass(frozen=True, eq=False)
class ChunkWork:
    """A chunk's settings, and the Cliffords of its damping calibration if it has one.

    A job of a shared calibration is `only_readout`; it takes the width of a shot from the settings, and prepares
    the `rows` of the calibration's patterns. A chunk with a `hand` holds only those points.
    """

    execution: Execution
    index: int
    settings: Settings
    reference: Settings | None
    only_readout: bool = False
    rows: tuple[int, int | None] = (0, None)
    hand: list[int] | None = None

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
        execution, each = self.execution, self.settings_per_point
        stream = 4 if execution.points else 1  # stored runs were begun with these seeds
        # The manifest of an ordinary run does not list its one point.
        points = execution.points or [Point(wires=execution.wires, provenance={})]
        return [
            Request(
                circuits[number],
                tuple(points[number].wires),
                self.settings.select(slice(place * each, (place + 1) * each)),
                execution.shots,
                child_seed(self._seed, stream, self.index, number),
                point=number,
                fold=points[number].fold,
                twirls=execution.twirls,
            )
            for place, number in enumerate(self.points)
        ]

    @property
    def points(self) -> list[int]:
        """Those that it holds."""
        return self.hand or list(range(max(len(self.execution.points), 1)))

    @property
    def settings_per_point(self) -> int:
        """All its points have equally many."""
        return len(self.settings) // len(self.points)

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
            asked.append((*readout_request(size, wires, patterns), shots))
        if self.reference is not None:
            asked.append((QuantumCircuit(size), wires, self.reference, execution.shots))
        references = [
            Request(
                *each, child_seed(self._seed, 1, self.index, part), reference=True, twirls=execution.twirls
            )
            for part, each in enumerate(asked, 1)
        ]
        return references if self.only_readout else self.measurements(circuits) + references

    def arrays(self, requests: Sequence[Request], answers: Sequence[Any]) -> dict[str, Array]:
        """The content of the chunk's shots file."""
        if len(answers) != len(requests):
            raise BackendError(f"The backend returned {len(answers)} arrays for {len(requests)} requests.")
        checked = [shots_of(request, answer) for request, answer in zip(requests, answers, strict=True)]
        parts, arrays = iter(zip(requests, checked, strict=True)), {}
        if not self.only_readout:
            own = [(_untwirled(request, *came), came[1]) for request, came in islice(parts, len(self.points))]
            arrays["bits"], shots = map(np.concatenate, zip(*own, strict=True))
            if not shots.any():
                raise MissingResultError("The backend returned no shots.")
            arrays["shots"] = shots.astype(np.min_scalar_type(shots.max()))
        if self._readout is not None:
            request, (bits, shots) = next(parts)
            prepared = request.settings.flips_or_zeros()
            if np.ptp(shots):
                prepared = np.repeat(prepared, shots, axis=0)
            measured = bits.reshape(len(prepared), -1, bits.shape[1])
            arrays |= {"prepared": pack_bits(prepared), "measured": pack_bits(measured)}
        if self.reference is not None:
            request, (bits, shots) = next(parts)
            arrays["reference_bits"] = _untwirled(request, bits, shots)
            arrays |= {"reference_shots": shots} if (shots != request.shots).any() else {}
        return arrays

    def shortfall(self, arrays: Mapping[str, Array]) -> tuple[str, ...]:
        """A note if more shots are missing than a provider's rounding of its counts explains."""
        asked = len(self.settings) * self.execution.shots
        if self.only_readout or (came := len(arrays["bits"])) >= (1 - _ROUNDED) * asked:
            return ()
        return (
            f"Only {came:,} of the {asked:,} shots of chunk {self.index} came back, and they are used. If the others "
            "were dropped for their outcomes, as by a provider's postselection, the estimates are biased.",
        )

    def calibration(self, arrays: Mapping[str, Array], **origin: Any) -> ReadoutCalibration | None:
        """Fit the chunk's own calibration."""
        if self._readout is None:
            return None
        width = self._readout_width
        prepared, measured = (
            unpack_bits(each, width).reshape(-1, width) for each in by_shot(arrays).values()
        )
        readout = ReadoutCalibration.from_shots(prepared, measured, groups=self._readout.groups, **origin)
        if self.reference is None:
            return readout
        shots = arrays.get("reference_shots", np.full(len(self.reference), self.execution.shots))
        settings, offsets = self.reference.select(np.flatnonzero(shots)), np.unique(np.cumsum([0, *shots]))
        data = Dataset.from_shots(settings, unpack_bits(arrays["reference_bits"], width), offsets, "random")
        try:
            return calibrate_damping(data.with_calibration(readout))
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


def readout_request(size: int, wires: Sequence[int], patterns: Bits) -> tuple[Any, tuple[int, ...], Settings]:
    """The circuit, wires and settings that prepare these patterns, which is a twirled Z measurement of |0…0>."""
    from qiskit import QuantumCircuit

    flipped = replace(PauliSettings.from_bases(np.full_like(patterns, 2)), flips=patterns)
    ancillas = range(size, size + patterns.shape[1] - len(wires))
    return QuantumCircuit(size + len(ancillas)), (*wires, *ancillas), flipped


def by_shot(arrays: Mapping[str, Array]) -> dict[str, Array]:
    """A readout calibration's arrays with a row for each shot."""
    measured = arrays["measured"]
    prepared = np.repeat(arrays["prepared"], measured.shape[1], axis=0)
    return {"prepared": prepared, "measured": measured.reshape(len(prepared), 1, -1)}


def shots_of(request: Request, answer: Any) -> tuple[Bits, Ints]:
    """A backend's answer, checked: all its shots one after another, and how many each setting has."""
    shape = (len(request.settings), request.shots, request.settings.width)
    uneven = isinstance(answer, list) and len(answer) == shape[0]
    uneven = uneven and all(isinstance(each, np.ndarray) and each.shape[1:] == shape[2:] for each in answer)
    try:
        name = "The backend's answer"
        bits = as_bits(np.concatenate([as_array(each, name) for each in answer]) if uneven else answer, name)
    except InputError as error:
        raise BackendError(str(error)) from error
    if uneven:
        if not len(bits) and request.reference:
            raise MissingResultError("The backend returned no shots of the calibration.")
        return bits, np.array([len(each) for each in answer])
    bits = bits[:, None] if request.shots == 1 and bits.ndim == 2 else bits
    if bits.shape != shape:
        raise BackendError(f"The backend returned shape {bits.shape}, not (settings, shots, bits) = {shape}.")
    return bits.reshape(-1, shape[2]), np.full(shape[0], shape[1])


def _untwirled(request: Request, bits: Bits, shots: Ints) -> Bits:
    flips = request.settings.flips
    return pack_bits(bits if flips is None else bits ^ np.repeat(flips, shots, axis=0))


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
