"""The chunks of a run: what is asked of the backend, here or on Dask workers, and what is made of its answer."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from labshadow._arrays import Array, Bits, Ints, pack_bits, unpack_bits
from labshadow._dask import spread
from labshadow._progress import track
from labshadow._seeds import child_seed
from labshadow.backends.base import Backend, Request, as_queue
from labshadow.backends.selection import named_backend
from labshadow.calibration import ReadoutCalibration
from labshadow.caveats import collected, warn
from labshadow.data.dataset import Dataset
from labshadow.data.extras import as_record, encode_extras, joined_extras
from labshadow.data.store.manifest import CalibrationRequest, Execution, Point
from labshadow.errors import BackendError, InputError, MissingResultError, UnanswerableError
from labshadow.estimators.linear.robust import calibrate_damping
from labshadow.experiment.calibrating import Rows, fitted, ignored_circuits, rows_of, stored_arrays
from labshadow.experiment.learning import LayerRows, layer_rows, learning_shots, require_run, twirled_requests
from labshadow.measurements.ensembles.base import Settings

#: The share of shots that may be lost when counts are made from rounded probabilities.
_ROUNDED = 0.005


@dataclass(frozen=True, eq=False)
class ChunkWork:
    """A chunk's settings, and the Cliffords of its damping calibration if it has one.

    A job of a shared calibration is `only_readout`; it takes the width of a shot from the settings, and prepares
    the `rows` of the calibration's patterns. `hand` lists the points of a series that it holds, if not all.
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
                layered=execution.layered,
            )
            for place, number in enumerate(self.points)
        ]

    @property
    def points(self) -> list[int]:
        """The numbers of the points that it holds."""
        return self.hand or list(range(max(len(self.execution.points), 1)))

    @property
    def settings_per_point(self) -> int:
        """All its points have equally many."""
        return len(self.settings) // len(self.points)

    @property
    def _seed(self) -> int:
        return self.execution.seed if self.execution.shot_seed is None else self.execution.shot_seed

    def _calibration_rows(self) -> tuple[list[Rows], list[LayerRows]]:
        """The rows that calibrate the readout, and those that learn gate noise."""
        if (readout := self._readout) is None:
            return [], []
        job, seed, found = 0 if readout.shared else self.index, self.execution.seed, list[Any]()
        shots, (start, stop) = readout.shots_each or self.execution.shots, self.rows
        learning = layer_rows(readout.gates, job, seed) if readout.gates else ()
        for rows in (*rows_of(readout, self._readout_width, shots, child_seed(seed, 8, job)), *learning):
            found.append(rows.select(slice(start, stop)))
            start, stop = max(start - len(rows.flips), 0), stop and max(stop - len(rows.flips), 0)
        found = [rows for rows in found if len(rows.flips)]
        of_readout = [rows for rows in found if isinstance(rows, Rows)]
        return of_readout, [rows for rows in found if isinstance(rows, LayerRows)]

    def planned(self, circuits: Sequence[Any]) -> list[Request]:
        """The measurement at each point, then any calibration of the readout, of the gates and of the damping."""
        from qiskit import QuantumCircuit

        execution, wires, size = self.execution, tuple(self.execution.wires), circuits[0].num_qubits
        shots = (self._readout and self._readout.shots_each) or execution.shots
        readout, learning = self._calibration_rows()
        asked = [(*rows.asked(size, wires), shots) for rows in readout]
        asked += [(*rows.asked(size, wires), rows.shots) for rows in learning]
        if self.reference is not None:
            asked.append((QuantumCircuit(size), wires, self.reference, execution.shots))
        reference = partial(Request, reference=True, twirls=execution.twirls, layered=execution.layered)
        references = [
            reference(*each, child_seed(self._seed, 1, self.index, part))
            for part, each in enumerate(asked, 1)
        ]
        return references if self.only_readout else self.measurements(circuits) + references

    def _sent(self, request: Request) -> list[Request]:
        return twirled_requests(request, len(self.points)) if self.execution.sends_twirls else [request]

    def requests(self, circuits: Sequence[Any]) -> list[Request]:
        """What the backend is sent: those that were `planned`, or one for each of their twirls."""
        return [each for request in self.planned(circuits) for each in self._sent(request)]

    def arrays(
        self, circuits: Sequence[Any], requests: Sequence[Request], answers: Sequence[Any]
    ) -> dict[str, Array]:
        """The content of the chunk's shots file, from the answers to its `requests`."""
        if len(answers) != len(requests):
            raise BackendError(f"The backend returned {len(answers)} arrays for {len(requests)} requests.")
        came = (shots_of(*pair, self.execution.analog) for pair in zip(requests, answers, strict=True))
        planned = self.planned(circuits)
        return self._arrays(planned, [Answer.of_rows(came, len(each.settings)) for each in planned])

    def _arrays(self, requests: Sequence[Request], checked: Sequence["Answer"]) -> dict[str, Array]:
        count, arrays = 0 if self.only_readout else len(self.points), dict[str, Array]()
        if count:
            arrays["bits"] = np.concatenate(list(map(_untwirled, requests[:count], checked)))
            if not (shots := np.concatenate([came.shots for came in checked[:count]])).any():
                raise MissingResultError("The backend returned no shots.")
            arrays["shots"] = shots.astype(np.min_scalar_type(shots.max()))
            arrays |= encode_extras(joined_extras([(came.bits, came.extras) for came in checked[:count]]))
        readout, learning = self._calibration_rows()
        if readout:
            arrays |= stored_arrays(readout, checked[count : count + len(readout)])
        if learning:
            arrays |= learning_shots(learning, checked[count + len(readout) :][: len(learning)]).encode()
        if self.reference is not None:
            request, came = requests[-1], checked[-1]
            whole = ~came.extras["lost"].any(1) if "lost" in came.extras else np.ones(len(came.bits), bool)
            shots = np.diff(np.append(0, np.cumsum(whole))[np.cumsum([0, *came.shots])])
            arrays["reference_bits"] = _untwirled(request, came)[whole]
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

    def calibration(self, jobs: Sequence[Mapping[str, Array]], **origin: Any) -> ReadoutCalibration | None:
        """Fit the chunk's own calibration, from its arrays; or a shared one, from those of all its jobs."""
        if self._readout is None:
            return None
        width, arrays = self._readout_width, jobs[0]
        readout = fitted(self._readout, jobs, width, origin)
        if refusal := ignored_circuits(self._readout, readout):  # the shots are paid for, so they are kept
            warn("uncorrected-noise", str(refusal))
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
        requests, answers, readout = self.planned(circuits), dict[int, Answer](), self._readout
        (rows, learning), first = self._calibration_rows(), len(self.points)

        def answer(place: int) -> Answer:
            if place not in answers:
                came = (self._sample(backend, each) for each in self._sent(requests[place]))
                answers[place] = Answer.of_rows(came, len(requests[place].settings))
            return answers[place]

        # An adapter that ignores reference circuits is refused before it measures the state.
        if readout is not None and (readout.effects or readout.preparation):
            came = list(map(answer, range(first, first + len(rows))))
            with collected():
                found = fitted(readout, [stored_arrays(rows, came)], self._readout_width, {})
            if refusal := ignored_circuits(readout, found):
                raise refusal
        if self.execution.sends_twirls and learning and learning[0].depth:
            require_run(learning[0], answer(first + len(rows)))
        return self._arrays(requests, list(map(answer, range(len(requests)))))

    def _sample(self, backend: Backend, request: Request) -> "Answer":
        if self.execution.sends_twirls and not request.reference:
            backend.prepare(request)  # each twirl is another circuit
        else:
            backend.turn_to(request)
        return shots_of(request, backend.sample(request), self.execution.analog)


class Answer(NamedTuple):
    """A backend's answer, checked: all its shots one after another, how many each setting has, and their extras."""

    bits: Bits
    shots: Ints
    extras: dict[str, Array]

    @classmethod
    def of_rows(cls, answers: Iterator["Answer"], rows: int) -> "Answer":
        """As many of the next answers as hold so many settings, as one."""
        parts = []
        while rows > 0:
            parts.append(next(answers))
            rows -= len(parts[-1].shots)
        if len(parts) == 1:
            return parts[0]
        bits, shots, extras = zip(*parts, strict=True)
        return cls(
            np.concatenate(bits), np.concatenate(shots), joined_extras(list(zip(bits, extras, strict=True)))
        )


def shots_of(request: Request, answer: Any, analog: bool = False) -> Answer:
    """Check what a backend returned for a request."""
    shape, name = (len(request.settings), request.shots, request.settings.width), "The backend's answer"
    widths = {(shape[2],), (shape[2] + request.heralds * (not analog),)}
    uneven = (
        isinstance(answer, list)
        and len(answer) == shape[0]
        and all(isinstance(a, np.ndarray) for a in answer)
    )
    uneven = uneven and len(found := {each.shape[1:] for each in answer}) == 1 and found <= widths
    try:
        join = np.ma.concatenate if uneven and any(map(np.ma.is_masked, answer)) else np.concatenate
        bits, extras = as_record(join(answer) if uneven else answer, name, analog=analog)
    except InputError as error:
        raise BackendError(str(error)) from error
    if uneven and not len(bits) and request.reference:
        raise MissingResultError("The backend returned no shots of the calibration.")
    given = (len(bits), 1, *bits.shape[1:]) if request.shots == 1 and bits.ndim == 2 else bits.shape
    if not uneven and (given[:2] != shape[:2] or given[2:] not in widths):
        raise BackendError(f"The backend returned shape {given}, not (settings, shots, bits) = {shape}.")
    flat = bits.reshape(-1, bits.shape[-1])
    extras = {kind: each.reshape(flat.shape)[:, : shape[2]] for kind, each in extras.items()}
    extras |= {"heralds": flat[:, shape[2] :]} if flat.shape[1] > shape[2] else {}
    shots = np.array([len(each) for each in answer]) if uneven else np.full(shape[0], shape[1])
    return Answer(flat[:, : shape[2]], shots, extras)


def _untwirled(request: Request, answer: Answer) -> Bits:
    if (flips := request.settings.flips) is None:
        return pack_bits(answer.bits)
    bits = answer.bits ^ np.repeat(flips, answer.shots, axis=0)
    return pack_bits(bits & ~answer.extras.get("lost", np.uint8(0)))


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
