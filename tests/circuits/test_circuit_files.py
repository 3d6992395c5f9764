"""Circuit files as other tools write them, and what is said about those that cannot be read."""

from pathlib import Path

import numpy as np
import pytest
from qiskit import QuantumCircuit, qasm2, qasm3, qpy, transpile
from qiskit.quantum_info import Operator, Statevector, random_unitary
from scipy.linalg import block_diag, expm

import labshadow as ls
from expected_warnings import may_warn
from labshadow.backends import AerBackend
from labshadow.errors import SizeLimitError
from programs import embedded
from support import PAULI, assert_consistent, lopsided_circuit

V2, V3 = 'OPENQASM 2.0;\ninclude "qelib1.inc";\n', 'OPENQASM 3.0;\ninclude "stdgates.inc";\n'
QUANTINUUM = 'OPENQASM 2.0;\ninclude "hqslib1.inc";\n'
_, X, Y, Z = PAULI.values()


@pytest.fixture
def read(here):
    def circuit(text):
        Path("circuit.qasm").write_text(text)
        return ls.read_circuit("circuit.qasm")

    return circuit


VALUES = {
    "feed-forward": (
        V2 + "qreg q[2]; creg c[1]; x q[0]; measure q[0] -> c[0]; if (c==1) x q[1];",
        {"Z1": -1},
    ),
    "own rzz": (
        V2 + "gate rzz(t) a,b { cx a,b; rz(2*t) b; cx a,b; } qreg q[2]; h q[0]; rzz(pi/4) q[0],q[1];",
        {"X0": 0, "Y0": 1},
    ),
    "own r": (V2 + "gate r(a,b) w { ry(a) w; rz(b) w; } qreg q[1]; r(pi/2,0) q[0];", {"X0": 1, "Y0": 0}),
    "own h over the include's": (V2 + "gate h a { x a; } qreg q[1]; h q[0];", {"Z0": -1}),
    "own gate under ctrl": (
        V3 + "gate sxdg a { x a; } qubit[2] q; x q[0]; ctrl @ sxdg q[0], q[1];",
        {"Z1": -1},
    ),
    "arguments in order": (V3 + "gate g(z, a) w { ry(z) w; rz(a) w; } qubit q; g(pi/2, 0) q;", {"X0": 1}),
    "physical qubits": (V3 + "bit[1] c; x $1; c[0] = measure $1;", {"Z0": 1, "Z1": -1}),
    "a gate named unitary": (
        V2 + "gate unitary w { u3(0.4,0,0) w; } qreg q[1]; unitary q[0];",
        {"Z0": np.cos(0.4)},
    ),
    "braket": (
        "OPENQASM 3.0;\nqubit[2] q;\nh q[0];\ncnot q[0], q[1];\nsi q[1];\n#pragma braket result probability all\n",
        {"Z0 Z1": 1, "X0 Y1": -1},
    ),
    "braket verbatim": ("OPENQASM 3.0;\n#pragma braket verbatim\nbox{\ngpi2(0) $0;\n}\n", {"Y0": -1}),
    "quantinuum": (QUANTINUUM + "qreg q[1]; U1q(0.5*pi,(1/2)*pi) q[0];", {"X0": 1}),
    "a condition on one bit": (
        QUANTINUUM
        + "qreg q[2]; creg c[2]; x q[0]; measure q[0] -> c[1]; if(c[1]==1) x q[1]; if(c[0]!=0) x q[0];",
        {"Z0": -1, "Z1": -1},
    ),
    "cirq's conditions": (
        V3 + "qubit[3] q; bit[1] a; bit[1] b; x q[0]; a[0] = measure q[0]; b[0] = measure q[1];"
        "if (a!=0 && b!=0) x q[0]; if (a!=0 || b!=0) x q[1]; if (!(b!=0) && a) x q[2]; else h q[2];",
        {"Z0": -1, "Z1": -1, "Z2": -1},
    ),
    "acos": (V2 + "qreg q[1]; ry(2*acos(0.6)) q[0];", {"Z0": -0.28}),
    "a comment": (
        "// no longer needs qelib1.inc\n/* OPENQASM 2.0; gate x */\n" + V3 + "qubit q; x q;",
        {"Z0": -1},
    ),
    "a register named like a gate": (V2 + "qreg p[1]; creg cs[1]; x p[0];", {"Z0": -1}),
    "a loop": (V3 + "qubit q; for int k in [1:3] { ry(k * 0.2) q; }", {"Z0": np.cos(1.2)}),
}


@may_warn("Dropped the circuit", "The circuit reads its qubits", "The circuit's .* mid-circuit")
@pytest.mark.parametrize("backend", ["auto", "aer"])
@pytest.mark.parametrize("case", VALUES)
def test_values(case, backend, read):
    circuit, truth = read(VALUES[case][0]), VALUES[case][1]
    data = ls.run(circuit, ls.AllBasesSchedule(circuit.num_qubits, 2500), backend, seed=1)
    assert_consistent(ls.expectation(data, list(truth)), list(truth.values()), max_stderr=0.03)


@may_warn("Dropped the circuit", "The circuit reads its qubits", "The circuit's .* mid-circuit")
@pytest.mark.parametrize("case", ["feed-forward", "own r", "physical qubits"])
def test_values_on_a_fake_device(case, read):
    circuit, truth = read(VALUES[case][0]), VALUES[case][1]
    data = ls.run(circuit, ls.AllBasesSchedule(circuit.num_qubits, 1500), "fake_manila", seed=1)
    assert ls.expectation(data, list(truth)).value == pytest.approx(list(truth.values()), abs=0.15)


def turn(angle, *paulis):
    return expm(-0.5j * angle * (np.kron(*paulis) if len(paulis) > 1 else paulis[0]))


def axis(angle):
    return np.cos(angle) * X + np.sin(angle) * Y


ROOT_X, SWAP = np.array([[1 + 1j, 1 - 1j], [1 - 1j, 1 + 1j]]) / 2, np.eye(4)[[0, 2, 1, 3]]
ECR = (np.kron(X, np.eye(2)) - np.kron(Y, X)) / 2**0.5
#: The vendors' published matrices, with the first qubit as the highest bit.
GATES = {
    "": {
        "i": np.eye(2),
        "si": np.diag([1, -1j]),
        "ti": np.diag([1, (-1j) ** 0.5]),
        "v": ROOT_X,
        "vi": ROOT_X.conj(),
        "phaseshift(0.3)": np.diag([1, np.exp(0.3j)]),
        "prx(0.3, 0.8)": turn(0.3, axis(0.8)),
        "gpi(0.3)": axis(0.3),
        "gpi2(0.3)": turn(np.pi / 2, axis(0.3)),
        "ms(0.3, 0.8, 1.1)": turn(1.1, axis(0.3), axis(0.8)),
        "cv": block_diag(np.eye(2), ROOT_X),
        "cphaseshift(0.3)": np.diag(np.exp([0, 0, 0, 0.3j])),
        "cphaseshift00(0.3)": np.diag(np.exp([0.3j, 0, 0, 0])),
        "cphaseshift01(0.3)": np.diag(np.exp([0, 0.3j, 0, 0])),
        "cphaseshift10(0.3)": np.diag(np.exp([0, 0, 0.3j, 0])),
        "pswap(0.3)": SWAP @ np.diag(np.exp([0, 0.3j, 0.3j, 0])),
        "iswap": SWAP @ np.diag([1, 1j, 1j, 1]),
        "xx(0.3)": turn(0.3, X, X),
        "yy(0.3)": turn(0.3, Y, Y),
        "zz(0.3)": turn(0.3, Z, Z),
        "xy(0.3)": turn(-0.15, X, X) @ turn(-0.15, Y, Y),
        "ecr": ECR,
        "ccnot": np.eye(8)[[0, 1, 2, 3, 4, 5, 7, 6]],
    },
    'include "hqslib1.inc";': {
        "Rz(0.3)": turn(0.3, Z),
        "U1q(0.3, 0.8)": turn(0.3, axis(0.8)),
        "ZZ": turn(np.pi / 2, Z, Z),
        "RZZ(0.3)": turn(0.3, Z, Z),
        "Rxxyyzz(0.3, 0.8, 1.1)": turn(0.3, X, X) @ turn(0.8, Y, Y) @ turn(1.1, Z, Z),
        "sxdg": ROOT_X.conj(),
        "csx": block_diag(np.eye(2), ROOT_X),
        "csdg": np.diag([1, 1, 1, -1j]),
        "cu3(0.3, 0.8, 0)": block_diag(np.eye(2), np.diag([1, np.exp(0.8j)]) @ turn(0.3, Y)),
    },
}


@pytest.mark.parametrize(
    ("include", "gate"), [(include, gate) for include in GATES for gate in GATES[include]]
)
def test_undeclared_gates_have_their_vendors_matrices(include, gate, read):
    matrix = GATES[include][gate]
    qubits = [2, 0, 1][: len(matrix).bit_length() - 1]
    circuit = read(f"OPENQASM 3.0; {include} qubit[3] q; {gate} {', '.join(f'q[{q}]' for q in qubits)};")
    assert Operator(circuit).data == pytest.approx(embedded(matrix, qubits), abs=1e-12)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (
            V3 + "const int n = 2;\nqubit[n] q;",
            "line 3: A const declaration .* not supported .* Write its value",
        ),
        (V3 + "qubit q;\ndef f(qubit a) { x a; }", "line 4: A subroutine .* not supported"),
        (V3 + "qubit q;\nry(sin(0.3)) q;", "line 4: .* not supported"),
        (V3 + "qubit[2] q;\nfor int k in [0:1] {\nx q[k]; }", "line 5: .* not supported .* unroll"),
        (
            "OPENQASM 3.0;\nqubit q;\n#pragma braket noise bit_flip(0.1) q\n",
            "line 3: This pragma .* not supported",
        ),
        (V3 + "qubit q\nx q;", "line 4: not a valid OpenQASM program: 'x' is unexpected. Is a semicolon"),
        (V3 + "qubit[2] q;\nx q[2];", "line 4: not a valid"),
        (V3 + "qubit[2] q;\nms(0, 0, 0.25) q[0], q[1];", "line 4: gate 'ms' is not defined"),
        (V3 + "qubit q;\nx $0;", r"line 3: declared qubits beside \$"),
        (
            V2 + "gate g a { x a; }\nqreg q[2];\ng q[0], q[1];",
            "line 5: not a valid OpenQASM 2 program: 'g' takes 1",
        ),
        (V2 + 'include "mine.inc";\nqreg q[1];', "line 3: the included file 'mine.inc' is not beside it"),
        (V2 + 'include "circuit.qasm";', "includes itself"),
        (V2 + "gate g(t) a { rx(1/t) a; }\nqreg q[1];\ng(0) q[0];", "'g' cannot be built"),
        (V3, "declares no qubits"),
    ],
)
def test_what_cannot_be_read_is_named(text, message, read):
    with pytest.raises(ls.InputError, match=message):
        read(text)


def test_an_included_file_defines_gates_and_keeps_line_numbers(read):
    Path("mine.inc").write_text("// my gates\ngate sx a {\n x a;\n}\n")
    for start in (V2 + 'include "mine.inc";\nqreg q[1];\n', V3 + 'include "mine.inc";\nqubit[1] q;\n'):
        assert Operator(read(start + "sx q[0];")).equiv(X)
        with pytest.raises(ls.InputError, match="line 5"):
            read(start + "nothing q[0];")


def test_integer_division_is_pointed_out(read):
    with pytest.warns(ls.LabshadowWarning, match="line 4: 1/2 divides integers, which gives 0"):
        read(V3 + "qubit q;\nrx(1/2*pi) q;")


def test_sizes_are_refused(read, monkeypatch):
    for text in (V3 + "x $99999999;", V3 + "qubit[4000*4000] q;"):
        with pytest.raises(SizeLimitError, match="MAX_QUBITS"):
            read(text)
    monkeypatch.setattr(ls.limits, "MAX_CIRCUIT_INSTRUCTIONS", 1000)
    doubling = "".join(f"gate g{k + 1} a {{ g{k} a; g{k} a; }}" for k in range(40))
    for text in (
        V2 + "gate g0 a { x a; }" + doubling + "qreg q[1]; g40 q[0];",
        V3 + "qubit q; for int k in [0:99999999999] { x q; }",
    ):
        with pytest.raises(SizeLimitError, match="MAX_CIRCUIT_INSTRUCTIONS"):
            read(text)


def test_an_opaque_gate_is_named_where_it_cannot_run(read):
    circuit, schedule = read(V2 + "opaque pulse w; qreg q[1]; pulse q[0];"), ls.PauliSchedule(1, 20)
    for backend in ("auto", "stim", "aer", "fake_manila"):
        with pytest.raises(ls.InputError, match="'pulse' is opaque"):
            ls.run(circuit, schedule, backend)
    with pytest.raises(ls.InputError, match="'pulse' is opaque"):
        ls.fidelity(ls.run(QuantumCircuit(1), schedule), circuit)
    exported = ls.export_schedule(schedule, "run", circuit, format="qasm2")
    assert "pulse q[0]" in (exported / "circuits" / "setting-000000.qasm").read_text()


@pytest.mark.parametrize("writer", [qasm2, qasm3])
def test_qiskits_own_output(writer, read):
    circuit = lopsided_circuit()
    circuit.unitary(random_unitary(4, seed=1), [2, 0])
    circuit.r(0.3, 1.2, 1)
    circuit.ecr(1, 2)
    circuit.rzx(0.7, 0, 1)
    back = read(writer.dumps(circuit))
    assert Operator(back).equiv(Operator(circuit), atol=1e-7) and back.count_ops()["ecr"] == 1


def test_qpy(here):
    with Path("one.qpy").open("wb") as one, Path("two.qpy").open("wb") as two:
        qpy.dump(lopsided_circuit(), one)
        qpy.dump([lopsided_circuit()] * 2, two)
    assert ls.read_circuit("one.qpy") == lopsided_circuit()
    Path("cut.qpy").write_bytes(Path("one.qpy").read_bytes()[:90])
    for name, message in (("two.qpy", "holds 2 circuits"), ("cut.qpy", "cannot read")):
        with pytest.raises(ls.InputError, match=message):
            ls.read_circuit(name)


@may_warn("Dropped the circuit", "Qubits .* of the data are those")
@pytest.mark.parametrize("writer", [qasm2, qasm3])
def test_a_transpiled_file_is_measured_where_its_own_measurements_read(writer, read):
    circuit, device = lopsided_circuit(), AerBackend.fake_device("fake_guadalupe")
    routed = read(
        writer.dumps(
            transpile(circuit.measure_all(False), device, initial_layout=[12, 7, 10], seed_transpiler=1)
        )
    )
    with pytest.warns(ls.LabshadowWarning, match="those that the circuit's own measurements read"):
        data = ls.run(routed, ls.AllBasesSchedule(3, 1000), seed=1)
    for target in (routed, Statevector(circuit)):
        assert_consistent(ls.fidelity(data, target), 1, max_stderr=0.01)
    read_on = ls.plan(routed, ls.PauliSchedule(3), device).backend.physical_qubits
    assert list(read_on) == list(data.provenance.schedule["qubits"]) and set(read_on) == {7, 10, 12}
    with pytest.warns(ls.LabshadowWarning, match=r"give the schedule qubits=\["):
        ls.plan(routed, ls.PauliSchedule(routed.num_qubits))
