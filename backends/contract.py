"""The contract that every adapter must keep, as checks that a lab can run on its own.

They drive an adapter as a run does, and raise `ContractError` with what went wrong and where to look. Born's rule
comes from dense matrices, which share no code with the circuits that adapters are handed.
"""

import secrets
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial, reduce
from typing import Any, NamedTuple

import numpy as np
from qiskit import QuantumCircuit
from qiskit.quantum_info import Statevector
from scipy.stats import binom

from labshadow._arrays import Array, Bits, Complexes, Floats, as_choice, as_count
from labshadow._seeds import child_seed
from labshadow.backends.base import Backend, QueuedBackend, Request, Terms, as_queue, retrying
from labshadow.backends.selection import adapter_for
from labshadow.backends.simulator import StimBackend
from labshadow.errors import BackendError, InputError
from labshadow.measurements.ensembles.base import Settings
from labshadow.measurements.ensembles.clifford import CliffordSchedule
from labshadow.measurements.ensembles.haar import HaarSchedule
from labshadow.measurements.ensembles.pauli import PauliSchedule, PauliSettings
from labshadow.measurements.ensembles.povm import POVMSchedule
from labshadow.measurements.povm import POVM

__all__ = ["CHECKS", "BackendContract", "ContractError", "ContractReport", "check_backend", "contract_shots"]

#: For X, Y and Z: the bras of the outcomes 0 and 1.
_PAULI_BRAS = np.array([[[1, 1], [1, -1]], [[1, -1j], [1, 1j]], [[2**0.5, 0], [0, 2**0.5]]]) / 2**0.5
_X, _Y, _Z = range(3)
_FEWEST_SHOTS, _MOST_QUBITS, _MOST_NOISE = 50, 10, 0.4


class ContractError(AssertionError):
    """An adapter broke the contract."""


def require(kept: Any, message: str) -> None:
    """Like `assert`, which Python can be told to skip."""
    if not kept:
        raise ContractError(message)


@dataclass
class Bench:
    """An adapter under test, with what it has been asked for so far."""

    backend: Backend
    #: Gives the adapter as a later process would have it.
    rebuild: Callable[[], Backend]
    num_qubits: int
    shots: int
    noise: float
    seed: int
    spent_shots: int = 0
    requests: int = 0

    def prepared(self, circuit: Any, qubits: Sequence[int], settings: Settings) -> Request:
        """A request that the adapter is ready for, holding the Cliffords that will really run."""
        request = Request(circuit, tuple(qubits), settings, self.shots, self.seed)
        self.backend.prepare(request)
        if settings.cliffords is not None:
            return replace(request, settings=self.backend.realize(settings.cliffords, "auto", self.seed))
        return request

    def measure(self, request: Request) -> Bits:
        """The bits with any twirl undone, from as many requests as the adapter's limits call for."""
        backend, parts = self.backend, []
        size = backend.settings_per_chunk(request)
        if (queue := as_queue(backend)) and backend.terms:
            size = min(size, backend.terms.most_circuits(request.shots) or size)
        for start in range(0, len(request.settings), size):
            rows = request.settings.select(slice(start, start + size))
            part = self.counted(replace(request, settings=rows))
            answer = self.collect(queue, self.submit(queue, part)[0], part) if queue else backend.sample(part)
            parts.append(checked(part, answer))
        return np.asarray(np.concatenate(parts) ^ request.settings.flips_or_zeros()[:, None], np.uint8)

    def counted(self, request: Request) -> Request:
        """The request with a seed of its own, checked by the adapter and entered as spent."""
        request = replace(request, seed=child_seed(self.seed, self.requests))
        self.backend.check([request])
        self.requests += 1
        self.spent_shots += len(request.settings) * request.shots
        return request

    def submit(self, queue: QueuedBackend, request: Request) -> tuple[str, str]:
        """The id and the tag of a new job. It is never sent twice."""
        tag = f"labshadow-contract-{secrets.token_hex(6)}"
        with queue.submitting_within(1, None, None):
            job_id = queue.submit([request], tag)
        require(
            isinstance(job_id, str) and job_id, f"submit must return the job's id as text, not {job_id!r}."
        )
        return job_id, tag

    def collect(self, queue: QueuedBackend, job_id: str, request: Request) -> Any:
        """Wait for a job, and fetch its one answer."""
        while (status := retrying(queue, lambda: queue.poll(job_id))).state == "waiting":
            time.sleep(queue.poll_seconds)
        if status.state != "done":
            raise BackendError(f"poll says that job {job_id} is {status.state}. {status.message}".strip())
        answers = retrying(queue, lambda: queue.fetch(job_id, [request]))
        require(
            len(answers) == 1, f"fetch must return one array per request, and gave {len(answers)} for one."
        )
        return answers[0]


def checked(request: Request, answer: Any) -> Bits:
    """An answer of the right shape that holds only 0 and 1, without any columns of the circuit's own bits."""
    even = not isinstance(answer, list) or len({np.shape(each) for each in answer}) < 2
    require(even, "Some settings came back with fewer shots than others. A run would use those that came.")
    bits, shape = np.asarray(answer), (len(request.settings), request.shots, request.settings.width)
    allowed = shape, (*shape[:2], shape[2] + request.heralds)
    require(
        bits.shape in allowed, f"The answer has shape {bits.shape}, not (settings, shots, bits) = {shape}."
    )
    require(np.isin(bits, (0, 1)).all(), "The answer holds values other than 0 and 1.")
    return bits[..., : shape[2]].astype(np.uint8)


def outcome_probabilities(settings: Settings, rho: Complexes) -> Iterator[Floats]:
    """For each setting, the chance of each outcome once any twirl is undone. Qubit 0 is the lowest bit."""
    for row in range(len(settings)):
        bras = _bras(settings, row)
        yield np.einsum("oi,ij,oj->o", bras, rho, bras.conj()).real


def _bras(settings: Settings, row: int) -> Array:
    if settings.cliffords is not None:
        return np.asarray(settings.cliffords.tableau(row).to_unitary_matrix(endian="little"), complex)
    local, n, width = settings.require_local(), settings.num_qubits, settings.width
    own = [(local.bras(q) if local.paulis is None else _PAULI_BRAS)[local.choices(q)[row]] for q in range(n)]
    outcomes = np.arange(2**width)[:, None] >> np.arange(width) & 1
    places = 2 ** np.arange(width // n)
    return np.array(
        [reduce(np.kron, [own[q][bits[q::n] @ places] for q in reversed(range(n))]) for bits in outcomes]
    )


def counts_of(shots: Bits) -> Array:
    """How often each outcome occurs among the (shots, bits) of one setting."""
    return np.bincount(shots @ 2 ** np.arange(shots.shape[1]), minlength=2 ** shots.shape[1])


def departure_from_born(settings: Settings, bits: Bits, rho: Complexes, noise: float = 0) -> str | None:
    """The first count that neither chance nor a fraction `noise` of wrong shots explains, in words."""
    for row, (exact, shots) in enumerate(zip(outcome_probabilities(settings, rho), bits, strict=True)):
        exact, counts = np.where(exact < 1e-9, 0, exact), counts_of(shots)
        least, most = exact * (1 - noise), np.minimum(exact * (1 - noise) + noise, 1)
        chance = np.minimum(binom.cdf(counts, len(shots), least), binom.sf(counts - 1, len(shots), most))
        if chance.min() < 1e-8:
            worst = int(chance.argmin())
            return (
                f"Setting {row} gave {worst:0{settings.width}b} (qubit 0 rightmost) in {counts[worst]} of "
                f"{len(shots)} shots, where Born's rule expects {exact[worst] * len(shots):.1f}."
            )
    return None


class Check(NamedTuple):
    """An adapter may refuse an `optional` check with an `InputError`, before it measures anything.

    A check with a `cost` is needed only by some features, and `cost` says what is lost without it. Failing it raises
    only if the check was asked for by name.
    """

    run: Callable[[Bench], None]
    settings: int
    optional: bool = False
    cost: str = ""


def _uniform(basis: int, rows: int, num_qubits: int) -> PauliSettings:
    return PauliSettings.from_bases(np.full((rows, num_qubits), basis, np.uint8))


def _require_certain(bench: Bench, bits: Bits, expected: Array, advice: str) -> None:
    wrong = (bits != expected).sum(axis=1)
    row, qubit = np.unravel_index(wrong.argmax(), wrong.shape)
    require(
        binom.sf(wrong.max() - 1, bench.shots, bench.noise) > 1e-8,
        f"Qubit {qubit} of setting {row} is wrong in {wrong.max()} of {bench.shots} shots. {advice}",
    )


def _lopsided_bits(bench: Bench) -> tuple[Any, Array]:
    """A basis state that reads differently backwards, and reaches past one byte if the device does."""
    n = bench.num_qubits
    circuit, ones = QuantumCircuit(n), [qubit for qubit in (0, 1, 8) if qubit < n - 1]
    circuit.x(ones)
    return circuit, np.isin(np.arange(n), ones)


def _bit_order(bench: Bench) -> None:
    (circuit, expected), n = _lopsided_bits(bench), bench.num_qubits
    bits = bench.measure(bench.prepared(circuit, range(n), _uniform(_Z, 1, n)))
    require(
        bits.any(), "Every bit is 0, though some qubits were flipped. A missing result must raise an error."
    )
    _require_certain(bench, bits, expected, "Column j must hold qubit j; Qiskit's strings have it rightmost.")


def _signs(basis: int, bench: Bench) -> None:
    circuit = QuantumCircuit(2)
    circuit.x(1)
    circuit.h([0, 1])
    if basis == _Y:
        circuit.s([0, 1])
    bits = bench.measure(bench.prepared(circuit, (0, 1), _uniform(basis, 1, 2)))
    advice = f"The +1 eigenstate of {'XY'[basis]} must read 0. Check the sense of the rotations."
    _require_certain(bench, bits, np.array([0, 1]), advice)


def _twirl(bench: Bench, *, reference: bool = False) -> None:
    circuit = QuantumCircuit(2)
    circuit.x(0)
    settings = replace(_uniform(_Z, 3, 2), flips=np.array([[1, 0], [0, 1], [1, 1]], np.uint8))
    request = bench.prepared(circuit, (0, 1), settings)
    if reference:
        request = replace(request, circuit=QuantumCircuit(2), reference=True)
        advice = "A reference request has its own circuit, here empty, in place of the one given to prepare."
    else:
        advice = "Apply the twirl, as unitaries() and circuits() do, and return the bits as they were read."
    _require_certain(bench, bench.measure(request), np.array([not reference, 0]), advice)


def _as_reference(bench: Bench, circuit: Any, bases: str) -> Request:
    request = bench.prepared(QuantumCircuit(2), (0, 1), PauliSettings.from_bases([bases]))
    return replace(request, circuit=circuit, reference=True)


def _reference_bases(bench: Bench) -> None:
    request = _as_reference(bench, QuantumCircuit(2), "XY")
    zeros = np.diag(np.eye(4, dtype=complex)[0])
    departure = departure_from_born(request.settings, bench.measure(request), zeros, bench.noise)
    require(departure is None, f"{departure} A reference request may measure X and Y, as any other does.")


def _reference_circuit(bench: Bench) -> None:
    halves, quarters = QuantumCircuit(2), QuantumCircuit(2)
    halves.rx(-np.pi, 0)
    quarters.rx(np.pi / 2, 0)
    quarters.ry(np.pi / 2, 1)
    for circuit, bases in ((halves, "ZZ"), (quarters, "YX")):
        bits = bench.measure(_as_reference(bench, circuit, bases))
        _require_certain(bench, bits, np.array([1, 0]), "Run the circuit of each reference request.")


def _fresh_draws(bench: Bench) -> None:
    n = min(bench.num_qubits, 3)
    circuit = QuantumCircuit(n)
    circuit.h(range(n))
    request = bench.prepared(circuit, range(n), _uniform(_Z, 5, n))
    bits = np.concatenate([bench.measure(request), bench.measure(request)])
    counts = np.array([counts_of(shots) for shots in bits])
    require(
        len(np.unique(counts, axis=0)) > 6,
        "Equal settings gave the very same counts, so draws are repeated. Give each circuit a seed of its own.",
    )
    repeats = (bits[:, 1:] == bits[:, :-1]).all(axis=2)
    chance = np.sum((counts.sum(axis=0) / counts.sum()) ** 2) + 0.1  # with room for a device that drifts
    require(
        binom.sf(repeats.sum() - 1, repeats.size, min(chance, 1)) > 1e-8,
        "The shots of a setting come in runs of equal outcomes. Shuffle shots that are made from counts.",
    )


def _entangled(num_qubits: int, *, clifford: bool) -> Any:
    """A complex state with no symmetry between its qubits."""
    circuit = QuantumCircuit(num_qubits)
    circuit.h(0)
    for qubit in range(1, num_qubits):
        if not clifford:
            circuit.u(0.2 + 0.3 * qubit, 1.1 - 0.9 * qubit, 0.3, qubit)
        circuit.cx(qubit - 1, qubit)
    circuit.s(0)
    circuit.x(1)
    circuit.sx(num_qubits - 1)
    return circuit


def _born(schedule: Callable[..., Any], rows: int, bench: Bench, *, ancillas: bool = False) -> None:
    size = min(bench.num_qubits - ancillas, 4)
    if size < 2:
        raise InputError("Two qubits leave none for an ancilla.")
    most = bench.num_qubits - size if ancillas else 3
    qubits = list(dict.fromkeys([size - 1, 0, size - 2]))[:most]
    n = len(qubits)
    settings = schedule(n, rows, twirl=True).draw(bench.seed)
    circuit = _entangled(size, clifford=isinstance(bench.backend, StimBackend))
    request = bench.prepared(circuit, qubits, settings)
    # Axis 0 of a reshaped state is its last qubit.
    axes = [size - 1 - qubit for qubit in reversed(qubits)]
    state = np.moveaxis(Statevector(circuit).data.reshape([2] * size), axes, range(n)).reshape(2**n, -1)
    rho = state @ state.conj().T
    departure = departure_from_born(request.settings, bench.measure(request), rho, bench.noise)
    require(departure is None, f"{departure} The twirled settings measured qubits {qubits}, in that order.")


def _mixed_povms(num_qubits: int, rows: int, *, twirl: bool) -> POVMSchedule:
    povms = [POVM.tetrahedron(), POVM.cube(), POVM.tetrahedron().depolarized(0.2)]
    return POVMSchedule(povms[:num_qubits], num_qubits, rows, twirl=twirl)


def _queue(bench: Bench) -> None:
    queue = as_queue(bench.backend)
    assert queue is not None
    circuit = QuantumCircuit(2)
    circuit.h([0, 1])
    request = bench.counted(bench.prepared(circuit, (0, 1), _uniform(_Z, 1, 2)))
    job_id, tag = bench.submit(queue, request)
    first = checked(request, bench.collect(queue, job_id, request))
    if queue.searchable:
        require(queue.find(tag) == [job_id], "find must give the id of each job with the tag, and no other.")
        require(not queue.find(f"{tag}-unused"), "find must give no job for a tag that was never used.")
    queue.cancel(job_id)
    require(queue.poll(job_id).state == "done", "cancel must leave a finished job as it is.")
    later = as_queue(bench.rebuild()) if queue.retrievable else queue
    assert later is not None
    require(
        np.array_equal(checked(request, bench.collect(later, job_id, request)), first),
        "Fetching a job again gave other bits. It must give the same, also on a new adapter that is not prepared.",
    )


CHECKS = {
    "bit_order": Check(_bit_order, 1),
    "sign_of_x": Check(partial(_signs, _X), 1),
    "sign_of_y": Check(partial(_signs, _Y), 1),
    "twirl": Check(_twirl, 3),
    "calibration": Check(partial(_twirl, reference=True), 3),
    "fresh_draws": Check(_fresh_draws, 10),
    "pauli": Check(partial(_born, PauliSchedule, 12), 12),
    "haar": Check(partial(_born, HaarSchedule, 4), 4, optional=True),
    "clifford": Check(partial(_born, CliffordSchedule, 6), 6, optional=True),
    "povm_axes": Check(partial(_born, partial(POVMSchedule, POVM.octahedron()), 6), 6, optional=True),
    "povm_dilation": Check(partial(_born, _mixed_povms, 4, ancillas=True), 4, optional=True),
    "queue": Check(_queue, 1),
    "reference_bases": Check(_reference_bases, 1, cost="A calibration will take that for faulty pulses."),
    "reference_circuit": Check(_reference_circuit, 2, cost="CalibrationPlan(effects=True) will refuse it."),
}


@dataclass(frozen=True)
class ContractReport:
    """The checks that passed, those that the adapter may go without and did, with why, and the shots spent."""

    backend: str
    passed: tuple[str, ...]
    refused: dict[str, str]
    shots: int

    def __str__(self) -> str:
        refusals = "".join(f"\nIt refused {name}: {reason}" for name, reason in self.refused.items())
        return f"{self.backend} passed {len(self.passed)} checks, with {self.shots:,} shots.{refusals}"


def _built(backend: Any) -> Backend:
    return adapter_for(backend() if callable(backend) else backend, {})


def _chosen(adapter: Backend, checks: Iterable[str] | None) -> list[str]:
    names = list(CHECKS) if checks is None else [as_choice(name, "checks", tuple(CHECKS)) for name in checks]
    return [name for name in names if name != "queue" or as_queue(adapter)]


def _shots_each(adapter: Backend, shots: int) -> int:
    allowed = (adapter.terms or Terms()).allowed_shots(as_count(shots, "shots"))
    if allowed < _FEWEST_SHOTS:
        raise InputError(
            f"The checks need {_FEWEST_SHOTS} shots per circuit to show anything, not {allowed}."
        )
    return allowed


def contract_shots(backend: Any, *, shots: int = 400, checks: Iterable[str] | None = None) -> int:
    """The most shots that `check_backend` would spend with these arguments. Nothing is sent.

    >>> contract_shots("statevector", shots=100)
    5400
    """
    adapter = _built(backend)
    return _shots_each(adapter, shots) * sum(CHECKS[name].settings for name in _chosen(adapter, checks))


def check_backend(
    backend: Any,
    *,
    noise: float = 0.0,
    shots: int = 400,
    num_qubits: int | None = None,
    checks: Iterable[str] | None = None,
    seed: int = 1,
) -> ContractReport:
    """Check an adapter against dense matrices, and raise `ContractError` at the first check that it fails.

    This spends shots, which are not saved: see `contract_shots`. A sound adapter fails by chance in fewer than
    one call in 10,000.

    Args:
        backend: Anything that `ls.run` takes, or a function that makes it. Only with a function or a name can
            the check of a queue collect a job through a new adapter, as `resume` does.
        noise: The largest fraction of shots that the device may get wrong, up to 0.4.
        shots: Per circuit. It is brought into the backend's range.
        num_qubits: How many the device has, if it has fewer than 10 and no Qiskit target that says so.
        checks: Some of the names in `CHECKS`, in place of all. "reference_bases" and "reference_circuit" raise only
            if they are named here. Otherwise the report lists their failure under `refused`.

    >>> print(check_backend("statevector"))
    statevector passed 13 checks, with 21,600 shots.
    """
    if not 0 <= noise <= _MOST_NOISE:
        raise InputError(f"noise must lie between 0 and {_MOST_NOISE}, or a broken adapter could pass.")
    adapter, build = _built(backend), partial(_built, backend)
    size = num_qubits or getattr(getattr(adapter, "target", None), "num_qubits", None) or _MOST_QUBITS
    if size < 2:
        raise InputError(f"The checks need two qubits, and {adapter.name} has {size}.")
    bench = Bench(adapter, build, min(size, _MOST_QUBITS), _shots_each(adapter, shots), noise, seed)
    passed, refused = [], {}
    for name in _chosen(adapter, checks):
        before = bench.spent_shots
        try:
            CHECKS[name].run(bench)
            passed.append(name)
        except Exception as error:  # an adapter may answer in any way to what it was promised never to get
            cost = CHECKS[name].cost
            if cost and checks is None:
                refused[name] = f"{str(error) or repr(error)} {cost}"
            elif CHECKS[name].optional and isinstance(error, InputError):
                refused[name], bench.spent_shots = str(error), before
            elif cost or isinstance(error, ContractError | BackendError):
                failure = f"{adapter.name} fails the check {name}, after {bench.spent_shots:,} shots in all."
                raise ContractError(f"{failure} {str(error) or repr(error)} {cost}".strip()) from None
            else:
                raise
    return ContractReport(adapter.name, tuple(passed), refused, bench.spent_shots)


class BackendContract:
    """A mixin for pytest or unittest, with one test for each check. Write `make_backend`.

    Attributes:
        unsupported: The optional checks that the adapter must refuse, such as "clifford". It must pass the rest.
        required: Which of "reference_bases" and "reference_circuit" it must pass too. The others are not run.
        noise, shots, num_qubits: As in `check_backend`.

    >>> class TestMine(BackendContract):
    ...     def make_backend(self):
    ...         return "statevector"
    >>> TestMine().test_bit_order()
    """

    noise = 0.0
    shots = 400
    num_qubits: int | None = None
    unsupported: Sequence[str] = ()
    required: Sequence[str] = ()

    def make_backend(self) -> Any:
        """A new adapter, a Qiskit backend or a name."""
        raise NotImplementedError("Write make_backend, which returns the backend to test.")

    def _check(self, name: str) -> None:
        if CHECKS[name].cost and name not in self.required:
            return
        report = check_backend(
            self.make_backend, noise=self.noise, shots=self.shots, num_qubits=self.num_qubits, checks=[name]
        )
        if name in report.refused and name not in self.unsupported:
            raise ContractError(f"{report} If that is meant, list {name!r} in unsupported.")
        if name in report.passed and name in self.unsupported:
            raise ContractError(f"{report.backend} passes {name}, so take it out of unsupported.")


def _test_of(name: str) -> Callable[[BackendContract], None]:
    def test(self: BackendContract) -> None:
        self._check(name)

    test.__name__ = f"test_{name}"
    return test


for _name in CHECKS:
    setattr(BackendContract, f"test_{_name}", _test_of(_name))
