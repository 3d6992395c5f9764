"""What a circuit object means: final measurements, synthesised gates, layouts, targets and identity."""

from dataclasses import replace

import numpy as np
import pytest
import stim
from qiskit import ClassicalRegister, QuantumCircuit, qasm3, transpile
from qiskit.circuit import AnnotatedOperation, ControlModifier, Gate, InverseModifier
from qiskit.circuit.classical import expr
from qiskit.circuit.library import (
    PauliEvolutionGate,
    PermutationGate,
    QFTGate,
    StatePreparation,
    UCGate,
    UnitaryGate,
)
from qiskit.quantum_info import (
    Operator,
    SparsePauliOp,
    Statevector,
    random_clifford,
    random_statevector,
    random_unitary,
)
from qiskit.synthesis import LieTrotter
from scipy.linalg import block_diag, expm

import labshadow as ls
from expected_warnings import may_warn
from labshadow.backends import AerBackend
from labshadow.circuits.preparation import as_preparation
from labshadow.circuits.twirling import twirled
from labshadow.states.targets import as_target
from support import PAULI, assert_consistent, lopsided_circuit, lopsided_clifford


def values(circuit, labels, backend="auto"):
    return ls.expectation(
        ls.run(circuit, ls.AllBasesSchedule(circuit.num_qubits, 300), backend, seed=1), labels
    )


def teleport(correct):
    circuit = QuantumCircuit(3)
    circuit.add_register(first := ClassicalRegister(1, "a"), second := ClassicalRegister(1, "b"))
    circuit.u(1.0, 0.7, 0, 0)
    circuit.h(1)
    circuit.cx([1, 0], [2, 1])
    circuit.h(0)
    circuit.measure([0, 1], [0, 1])
    correct(circuit, second, "x")
    correct(circuit, first, "z")
    return circuit


def by_register(circuit, register, gate):
    with circuit.if_test((register, 1)):
        getattr(circuit, gate)(2)


def by_body(circuit, register, gate):
    body = QuantumCircuit(1)
    getattr(body, gate)(0)
    circuit.if_test((register[0], 1), body, [2], [])


def by_switch(circuit, register, gate):
    with circuit.switch(register) as case, case(1):
        getattr(circuit, gate)(2)


def by_variable(circuit, register, gate):
    with circuit.if_test(expr.equal(circuit.add_var(gate, expr.lift(register)), 1)):
        getattr(circuit, gate)(2)


@pytest.mark.parametrize("correct", [by_register, by_body, by_switch])
def test_a_teleported_qubit_arrives(correct):
    with pytest.warns(ls.LabshadowWarning, match="2 mid-circuit measurements"):
        found = values(teleport(correct), ["X2", "Y2", "Z2"])
    assert_consistent(found, [np.sin(1) * np.cos(0.7), np.sin(1) * np.sin(0.7), np.cos(1)], max_stderr=0.03)
    assert as_preparation(teleport(correct)).sha256 == as_preparation(teleport(correct)).sha256


@may_warn("The circuit's .* mid-circuit")
def test_a_variable_keeps_its_measurement_and_aer_refuses_it():
    assert as_preparation(teleport(by_variable)).kept == 2
    with pytest.raises(ls.InputError, match="Classical variables are not supported"):
        values(teleport(by_variable), "Z2")


@may_warn("Dropped the circuit")
def test_measurements_stay_final_under_padding_and_inside_instructions():
    padded, inner, wrapped = QuantumCircuit(2, 2), QuantumCircuit(1, 1), QuantumCircuit(1, 1)
    padded.h([0, 1])
    padded.measure(0, 0)
    padded.delay(100, 0)
    padded.barrier()
    padded.s(1)
    inner.h(0)
    inner.measure(0, 0)
    wrapped.append(inner.to_instruction(), [0], [0])
    assert_consistent(values(padded, ["X0", "Y1"]), 1)
    assert_consistent(values(wrapped, "X0"), 1)
    assert as_preparation(padded).circuit.count_ops() == {"h": 2, "barrier": 1, "s": 1}


@may_warn("Dropped the circuit", "The circuit reads its qubits", "The circuit's .* mid-circuit")
@pytest.mark.parametrize("backend", ["stim", "aer"])
@pytest.mark.parametrize(
    ("text", "truth"),
    [
        ("H 0\nM 0\nH 1", {"X0": 1, "X1": 1}),
        ("X 0\nH 1\nM 0 1\nCX rec[-2] 2\nDETECTOR rec[-1]", {"X1": 1, "Z2": -1}),
        ("M !0\nCX rec[-1] 1", {"Z0": 1, "Z1": -1}),
        ("REPEAT 2 {\nH 0\nH 0\nX 1\n}\nREPEAT 1 {\nH 0\nM 0\n}", {"X0": 1, "Z1": 1}),
        ("MPP X0*X1\nCZ rec[-1] 0", {"X0 X1": 1, "Z0 Z1": 1}),
    ],
)
def test_stim_measurements(text, truth, backend):
    assert_consistent(values(stim.Circuit(text), list(truth), backend), list(truth.values()))


def named(name, matrix):
    gate = Gate(name, len(matrix).bit_length() - 1, [])
    gate.definition = QuantumCircuit(gate.num_qubits)
    gate.definition.unitary(matrix, gate.definition.qubits)
    return gate


def trotter():
    return PauliEvolutionGate(SparsePauliOp(["X", "Z"]), 1.0, synthesis=LieTrotter(reps=1))


STEPS = expm(-1j * PAULI["Z"]) @ expm(-1j * PAULI["X"])
ONE, OTHER, TWO = (random_unitary(size, seed=seed).data for seed, size in enumerate((2, 2, 4)))
CLIFFORD = random_clifford(3, seed=1)
INSTRUCTIONS = {
    "evolution": (trotter(), STEPS),
    "inverse evolution": (AnnotatedOperation(trotter(), InverseModifier()), STEPS.conj().T),
    "controlled namesake": (
        AnnotatedOperation(named("x", 1j * PAULI["X"]), ControlModifier(1)),
        np.kron(np.eye(2), np.diag([1, 0])) + np.kron(1j * PAULI["X"], np.diag([0, 1])),
    ),
    "namesake": (named("cz", TWO), TWO),
    "named unitary": (named("unitary", ONE), ONE),
    "multiplexer": (UCGate([ONE, OTHER]), block_diag(ONE, OTHER)),
    "qft": (QFTGate(2), np.fft.ifft(np.eye(4), norm="ortho")),
    "permutation": (PermutationGate([2, 0, 1]), PermutationGate([2, 0, 1]).to_matrix()),
    "clifford": (CLIFFORD, CLIFFORD.to_matrix()),
}


@pytest.mark.parametrize("name", INSTRUCTIONS)
def test_an_instruction_has_one_meaning(name, here):
    (operation, matrix), circuit = INSTRUCTIONS[name], lopsided_circuit()
    qubits = [2, 0, 1][: operation.num_qubits]
    state = Statevector(circuit).evolve(Operator(matrix), qubits)
    circuit.append(operation, qubits)
    assert Statevector(as_target(circuit).statevector).equiv(state)
    for backend in ("auto", "aer"):
        data = ls.run(circuit, ls.AllBasesSchedule(3, 500), backend, seed=1)
        assert_consistent(ls.fidelity(data, state), 1, max_stderr=0.015)
    for format in ("qasm2", "qasm3"):
        run = ls.export_schedule(ls.BasisSchedule(["ZZZ"]), format, circuit, format=format)
        exported = as_target(ls.read_circuit(run / "circuits" / "setting-000000.qasm")).statevector
        assert np.abs(exported) == pytest.approx(np.abs(state.data), abs=1e-6)


def test_given_states_are_exported(here):
    circuit, state = QuantumCircuit(2), random_statevector(4, seed=1)
    circuit.initialize(state)
    run = ls.export_schedule(ls.BasisSchedule(["ZZ"]), "run", circuit, format="qasm2")
    exported = as_target(ls.read_circuit(run / "circuits" / "setting-000000.qasm")).statevector
    assert np.abs(exported) == pytest.approx(np.abs(state.data), abs=1e-6)


def test_a_circuit_from_qiskits_reader_of_physical_qubits(here):
    circuit = qasm3.loads('OPENQASM 3.0; include "stdgates.inc"; x $1;')
    data = ls.run(circuit, ls.AllBasesSchedule(2, 200), "fake_manila", out="run", seed=1)
    assert data.provenance.physical_qubits == (0, 1) and ls.fidelity(data, circuit).value > 0.9


def test_apply_layout_is_warned_about():
    circuit = QuantumCircuit(5)
    circuit.x(0)
    placed = transpile(circuit, AerBackend.fake_device("fake_manila"), initial_layout=[4, 3, 2, 1, 0])
    with pytest.warns(ls.LabshadowWarning, match="without apply_layout"):
        data = ls.run(placed, ls.BasisSchedule(["ZZZZZ"], shots=50), seed=1)
    with pytest.warns(ls.LabshadowWarning, match="leave out apply_layout"):
        assert ls.expectation(data, SparsePauliOp("IIIIZ")).value == -1


@pytest.mark.parametrize("make", [lopsided_circuit, lopsided_clifford])
@pytest.mark.parametrize("schedule", [ls.AllBasesSchedule(3, 400), ls.CliffordSchedule(3, 3000)], ids=repr)
def test_fidelity_on_named_qubits(make, schedule):
    moved, data = QuantumCircuit(3).compose(make(), [1, 2, 0]), ls.run(make(), schedule, seed=1)
    assert abs(Statevector(moved).inner(Statevector(make()))) ** 2 < 0.6
    assert_consistent(
        ls.fidelity(ls.run(moved, schedule, seed=1), make(), qubits=[1, 2, 0]), 1, max_stderr=0.04
    )
    chance = Statevector(make()).probabilities([2, 1])[2]
    assert_consistent(ls.fidelity(data, [0, 0, 1, 0], qubits=[2, 1]), chance, max_stderr=0.04)
    for qubits, message in (([99], "must lie in"), ([0], "3 qubits")):
        with pytest.raises(ls.InputError, match=message):
            ls.fidelity(data, Statevector(make()), qubits=qubits)


@may_warn("Dropped the circuit")
def test_the_measured_circuit_as_a_target_follows_the_schedules_qubits():
    for circuit in (lopsided_circuit(), stim.Circuit("R 0 1 2\nRX 3\nCX 3 0\nS 0\nX 1\nM 0 1")):
        qubits = [1, 2, 0] if circuit.num_qubits == 3 else [3, 1, 0]
        data = ls.run(circuit, ls.AllBasesSchedule(3, 400, qubits=qubits), seed=1)
        assert_consistent(ls.fidelity(data, circuit), 1, max_stderr=0.02)
    with pytest.raises(ls.InputError, match="entangled with the others"):
        ls.fidelity(ls.run(circuit, ls.AllBasesSchedule(1, 10, qubits=[3])), circuit)


def holding(seed):
    circuit = QuantumCircuit(2)
    circuit.unitary(random_unitary(4, seed=seed), [0, 1])
    return circuit


def test_runs_of_different_circuits_are_not_pooled(here):
    first, again, other = (
        ls.run(holding(gate), ls.PauliSchedule(2, 90), seed=seed) for seed, gate in enumerate((1, 1, 2))
    )
    other.save("other")
    imported = ls.Dataset.from_paulis(["XZ"], [[0, 1]])
    assert (first + again).num_shots == 180
    for mine in (first, imported + first):
        with pytest.raises(ls.InputError, match="different circuits"):
            mine + ls.load("other")
    with pytest.warns(ls.LabshadowWarning, match="does not record its circuit"):
        first + replace(other, provenance=other.provenance.model_copy(update={"circuit_sha256": None}))


@pytest.mark.parametrize("backend", ["statevector", "stim", "aer"])
def test_one_seed_on_several_circuits_gives_independent_shots(backend):
    schedule, bits = ls.PauliSchedule(2, 600, seed=1, probabilities={"Z": 1}), []
    for gate in ("z", "s"):
        circuit = QuantumCircuit(2)
        circuit.h(0)
        getattr(circuit, gate)(1)
        bits.append(ls.run(circuit, schedule, backend).bits[:, 0, 0])
    assert abs(np.mean(bits[0] == bits[1]) - 0.5) < 0.1


def assert_prepares(circuit, amplitudes, backend):
    data = ls.run(circuit, ls.AllBasesSchedule(circuit.num_qubits, 200), backend, seed=1)
    assert ls.fidelity(data, amplitudes).value == pytest.approx(1, abs=0.08)


@pytest.mark.parametrize("backend", ["auto", "aer"])
def test_an_inverted_state_preparation_undoes_the_state(backend):
    state, circuit = random_statevector(4, seed=3), QuantumCircuit(2)
    circuit.initialize(state)
    circuit.append(StatePreparation(state).inverse(), [0, 1])
    assert_prepares(circuit, np.eye(4)[0], backend)


@pytest.mark.parametrize("backend", ["auto", "aer"])
@pytest.mark.parametrize("name", ["unitary", "diagonal", "mcx", "pauli", "barrier"])
def test_a_matrix_wins_over_a_name_that_a_simulator_knows(name, backend):
    matrix = random_unitary(4, seed=4).data

    class Own(Gate):
        def __array__(self, dtype=None, copy=None):
            return matrix

    circuit = QuantumCircuit(2)
    circuit.append(Own(name, 2, []), [0, 1])
    assert_prepares(circuit, matrix[:, 0], backend)


def test_a_controlled_matrix_is_not_synthesised():
    matrix, circuit = random_unitary(8, seed=1).data, QuantumCircuit(4)
    circuit.h(0)
    modifiers = [InverseModifier(), ControlModifier(1, ctrl_state=0)]
    circuit.append(AnnotatedOperation(UnitaryGate(matrix), modifiers), range(4))
    flat = as_preparation(circuit).circuit
    expected = np.stack([matrix[0].conj(), np.eye(8)[0]], axis=1).ravel() / np.sqrt(2)
    assert len(flat.data) == 2 and np.allclose(Statevector(flat).data, expected)


def test_a_modified_subcircuit_may_hold_barriers_but_no_reset():
    def inverse_of(inner):
        circuit = QuantumCircuit(1)
        circuit.append(AnnotatedOperation(inner.to_instruction(), InverseModifier()), [0])
        return circuit

    inner = QuantumCircuit(1)
    inner.rx(1, 0)
    inner.barrier()
    assert_consistent(values(inverse_of(inner), "Y0"), np.sin(1))
    inner.reset(0)
    with pytest.raises(ls.InputError, match="is not unitary"):
        as_preparation(inverse_of(inner))


def test_a_long_stim_loop_is_not_written_out(monkeypatch):
    monkeypatch.setattr(ls.limits, "MAX_CIRCUIT_INSTRUCTIONS", 100)
    odd, even = (stim.Circuit(f"REPEAT {count} {{\nX 0\n}}") for count in (1001, 1002))
    assert values(odd, "Z0").value == -1
    assert as_preparation(odd).sha256 != as_preparation(even).sha256


@may_warn("Dropped the circuit", "The circuit's .* mid-circuit")
@pytest.mark.parametrize("version", [2, 3])
@pytest.mark.parametrize("condition", [False, True])
def test_cirqs_inverted_readout_is_final_unless_it_is_read(version, condition, tmp_path):
    header, measure = {
        2: ('OPENQASM 2.0;\ninclude "qelib1.inc";\nqreg q[2];\ncreg m[1];', "measure q[0] -> m[0];"),
        3: ('OPENQASM 3.0;\ninclude "stdgates.inc";\nqubit[2] q;\nbit[1] m;', "m[0] = measure q[0];"),
    }[version]
    (file := tmp_path / "cirq.qasm").write_text(
        f"{header}\nry(1) q[0];\nx q[0];  // Invert the following measurement\n{measure}\n"
        "x q[0];  // Undo the inversion\n" + "if (m==1) x q[1];\n" * condition
    )
    found = values(ls.read_circuit(file), ["X0", "Z0", "Z1"]).value
    expected = [0, np.cos(1), -np.cos(1)] if condition else [np.sin(1), np.cos(1), 1]
    assert found == pytest.approx(expected, abs=0.1)


@may_warn("Dropped the circuit")
def test_identity_gates_leave_a_measurement_final():
    circuit = QuantumCircuit(1, 1)
    circuit.h(0)
    circuit.measure(0, 0)
    circuit.id(0)
    assert values(circuit, "X0").value == values(stim.Circuit("H 0\nM 0\nI 0"), "X0").value == 1


@may_warn("The circuit's .* mid-circuit")
@pytest.mark.parametrize("condition", ["c[0] == 0", "c[0] != 1", "!c[0]", "c == 0"])
def test_repeat_until_success(condition, tmp_path):
    (file := tmp_path / "loop.qasm").write_text(
        'OPENQASM 3.0; include "stdgates.inc"; qubit[1] q; bit[1] c;'
        f"while ({condition}) {{ h q[0]; c[0] = measure q[0]; }}"
    )
    assert values(ls.read_circuit(file), "Z0").value == -1


def test_twirling_tells_gates_of_one_name_apart():
    circuit = QuantumCircuit(2)
    circuit.unitary(random_clifford(2, seed=1).to_matrix(), [0, 1])
    circuit.unitary(random_unitary(4, seed=1), [0, 1])
    rng, known = np.random.default_rng(0), {}
    assert all(Operator(twirled(circuit, rng, known)).equiv(Operator(circuit)) for _ in range(8))
