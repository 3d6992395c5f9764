"""The checks of the contract. Each raises `ContractError` with what went wrong and where to look."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from labshadow._arrays import Array, Bits
from labshadow.backends.base import as_queue
from labshadow.backends.contract.bench import Bench, checked, require
from labshadow.backends.contract.truth import counts_of, departure_from_born
from labshadow.backends.stabilizer import StimBackend
from labshadow.errors import InputError
from labshadow.measurements.ensembles.clifford import CliffordSchedule
from labshadow.measurements.ensembles.haar import HaarSchedule
from labshadow.measurements.ensembles.pauli import PauliSettings
from labshadow.measurements.ensembles.pauli_schedules import PauliSchedule
from labshadow.measurements.ensembles.povm import POVMSchedule
from labshadow.measurements.povm import POVM

_X, _Y, _Z = range(3)


class Check(NamedTuple):
    """An adapter may refuse an `optional` check with an `InputError`, before it measures anything."""

    run: Callable[[Bench], None]
    settings: int
    optional: bool = False


def _circuit(num_qubits: int) -> Any:
    from qiskit import QuantumCircuit

    return QuantumCircuit(num_qubits)


def _uniform(basis: int, rows: int, num_qubits: int) -> PauliSettings:
    return PauliSettings.from_bases(np.full((rows, num_qubits), basis, np.uint8))


def _require_certain(bench: Bench, bits: Bits, expected: Array, advice: str) -> None:
    from scipy.stats import binom

    wrong = (bits != expected).sum(axis=1)
    row, qubit = np.unravel_index(wrong.argmax(), wrong.shape)
    require(
        binom.sf(wrong.max() - 1, bench.shots, bench.noise) > 1e-8,
        f"Qubit {qubit} of setting {row} is wrong in {wrong.max()} of {bench.shots} shots. {advice}",
    )


def _lopsided_bits(bench: Bench) -> tuple[Any, Array]:
    """A basis state that reads differently backwards, and reaches past one byte if the device does."""
    n = bench.num_qubits
    circuit, ones = _circuit(n), [qubit for qubit in (0, 1, 8) if qubit < n - 1]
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
    circuit = _circuit(2)
    circuit.x(1)
    circuit.h([0, 1])
    if basis == _Y:
        circuit.s([0, 1])
    bits = bench.measure(bench.prepared(circuit, (0, 1), _uniform(basis, 1, 2)))
    advice = f"The +1 eigenstate of {'XY'[basis]} must read 0. Check the sense of the rotations."
    _require_certain(bench, bits, np.array([0, 1]), advice)


def _twirl(bench: Bench, *, reference: bool = False) -> None:
    circuit = _circuit(2)
    circuit.x(0)
    settings = replace(_uniform(_Z, 3, 2), flips=np.array([[1, 0], [0, 1], [1, 1]], np.uint8))
    request = bench.prepared(circuit, (0, 1), settings)
    if reference:
        request = replace(request, circuit=_circuit(2), reference=True)
        advice = "A reference request has an empty circuit, which replaces the one given to prepare."
    else:
        advice = "Apply the twirl, as unitaries() and circuits() do, and return the bits as they were read."
    _require_certain(bench, bench.measure(request), np.array([not reference, 0]), advice)


def _fresh_draws(bench: Bench) -> None:
    from scipy.stats import binom

    n = min(bench.num_qubits, 3)
    circuit = _circuit(n)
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
    circuit = _circuit(num_qubits)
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
    from qiskit.quantum_info import Statevector

    size = min(bench.num_qubits - ancillas, 4)
    if size < 2:
        raise InputError("Two qubits leave none for an ancilla.")
    qubits = list(dict.fromkeys([size - 1, 0, max(size - 2, 0)]))[
        : bench.num_qubits - size if ancillas else 3
    ]
    n = len(qubits)
    settings = schedule(n, rows, twirl=True).draw(bench.seed)
    circuit = _entangled(size, clifford=isinstance(bench.backend, StimBackend))
    request = bench.prepared(circuit, qubits, settings)
    # Axis 0 of a reshaped state is its last qubit.
    axes = [size - 1 - qubit for qubit in reversed(qubits)]
    state = np.moveaxis(Statevector(circuit).data.reshape([2] * size), axes, range(n)).reshape(2**n, -1)
    departure = departure_from_born(
        request.settings, bench.measure(request), state @ state.conj().T, bench.noise
    )
    require(departure is None, f"{departure} The twirled settings measured qubits {qubits}, in that order.")


def _mixed_povms(num_qubits: int, rows: int, *, twirl: bool) -> POVMSchedule:
    povms = [POVM.tetrahedron(), POVM.cube(), POVM.tetrahedron().depolarized(0.2)]
    return POVMSchedule(povms[:num_qubits], num_qubits, rows, twirl=twirl)


def _axes(num_qubits: int, rows: int, *, twirl: bool) -> POVMSchedule:
    return POVMSchedule(POVM.octahedron(), num_qubits, rows, twirl=twirl)


def _queue(bench: Bench) -> None:
    queue = as_queue(bench.backend)
    assert queue is not None
    circuit = _circuit(2)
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
    "povm_axes": Check(partial(_born, _axes, 6), 6, optional=True),
    "povm_dilation": Check(partial(_born, _mixed_povms, 4, ancillas=True), 4, optional=True),
    "queue": Check(_queue, 1),
}
