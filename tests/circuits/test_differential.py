"""Random circuits mean one thing on every backend, in exports and as targets."""

import json
from pathlib import Path

import numpy as np
import pytest
import stim
from qiskit import qasm3
from qiskit.providers.basic_provider import BasicSimulator
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit_aer import AerSimulator
from scipy.stats import binom

import labshadow as ls
from expected_warnings import may_warn
from labshadow.states.targets import as_target
from programs import Program, embedded
from support import PAULI, ROTATION, born, tensor

BASES = ls.BasisSchedule(["ZZZ", "XYZ", "YZX", "ZXY", "XXX"], 1200)


def assert_drawn_from(data, rho):
    for bases, shots in zip(data.settings.bases, data.bits, strict=True):
        chances = born(rho, tensor(ROTATION[basis] for basis in bases)).clip(0, 1)
        counts = np.bincount(shots @ 2 ** np.arange(shots.shape[1]), minlength=len(chances))
        assert (
            np.minimum(
                binom.cdf(counts, len(shots), chances), binom.sf(counts - 1, len(shots), chances)
            ).min()
            > 1e-7
        )


def line():
    return GenericBackendV2(
        4, coupling_map=[[0, 1], [1, 2], [2, 3]], noise_info=False, control_flow=True, seed=1
    )


def read(text):
    Path("circuit.qasm").write_text(text)
    return ls.read_circuit("circuit.qasm")


@may_warn("Dropped the circuit", "The circuit reads its qubits", "The circuit's .* mid-circuit")
@pytest.mark.parametrize("version", [2, 3])
@pytest.mark.parametrize("seed", range(16))
@pytest.mark.slow
def test_dynamic_circuits(seed, version, here):
    program = Program.draw(np.random.default_rng([seed, version]), dynamic=True)
    circuit, rho = read(program.text(version)), program.state()
    for backend in ("auto", "aer", line()):
        assert_drawn_from(ls.run(circuit, BASES, backend, calibrate=False, seed=seed), rho)
    assert_drawn_from(ls.run(read(qasm3.dumps(circuit)), BASES, seed=seed), rho)
    for backend in ("statevector", "stim"):  # these may refuse, but never answer otherwise
        try:
            data = ls.run(circuit, BASES, backend, seed=seed)
        except ls.InputError as error:
            assert "midway" in str(error)
        else:
            assert_drawn_from(data, rho)


@may_warn("Dropped the circuit", "The circuit reads its qubits")
@pytest.mark.parametrize("version", [2, 3])
@pytest.mark.parametrize("seed", range(6))
def test_unitary_circuits_with_own_gates(seed, version, here):
    program = Program.draw(np.random.default_rng([seed, version, 1]), dynamic=False)
    circuit, rho = read(program.text(version)), program.state()
    for backend in ("statevector", "aer", BasicSimulator(), line()):
        assert_drawn_from(ls.run(circuit, BASES, backend, calibrate=False, seed=seed), rho)
    target = as_target(circuit).statevector
    assert np.vdot(target, rho @ target).real == pytest.approx(1, abs=1e-10)


@may_warn("Dropped the circuit", "The circuit reads its qubits", "The circuit's .* mid-circuit")
@pytest.mark.parametrize("format", ["qasm2", "qasm3"])
@pytest.mark.parametrize("seed", range(4))
@pytest.mark.slow
def test_exported_circuits_prepare_the_same_state(seed, format, here):
    program, simulator = Program.draw(np.random.default_rng([seed, 4]), dynamic=True), AerSimulator()
    run = ls.export_schedule(BASES, "run", read(program.text(5 - int(format[-1]))), format=format)
    circuits = [ls.read_circuit(file) for file in sorted((run / "circuits").iterdir())]
    result = simulator.run(circuits, shots=1200, memory=True, seed_simulator=seed).result()
    bits = [
        [list(map(int, word.split()[0][::-1])) for word in result.get_memory(k)] for k in range(len(circuits))
    ]
    assert_drawn_from(ls.ingest(run, np.array(bits)), program.state())


def random_stim_program(rng):
    """The text of a circuit with feedback, and its state from one unnormalised matrix per record."""
    steps, count = [("H", 0), ("H", 1), ("CX", 1, 2)], 0
    for kind in rng.choice(["H", "S", "CX", "M", "MX", "MY", "R", "CX rec", "CY rec", "CZ rec"], 12).tolist():
        first, second = rng.permutation(3)[:2].tolist()
        if not kind.endswith("rec") or count:
            extra = [second] if kind == "CX" else [int(rng.integers(count))] if kind.endswith("rec") else []
            steps.append((kind, first, *extra))
            count += kind.startswith("M")
    numbers = np.cumsum([step[0].startswith("M") for step in steps])

    def is_final(index):
        return not any(
            (step[0].endswith("rec") and step[2] == numbers[index] - 1)
            or (
                steps[index][1] in step[1 : 3 if step[0] == "CX" else 2]
                and not (step[0][0] == "M" and is_final(later))
            )
            for later, step in enumerate(steps)
            if later > index
        )

    gates = {"H": (PAULI["X"] + PAULI["Z"]) / 2**0.5, "S": np.diag([1, 1j]), "CX": np.eye(4)[[0, 1, 3, 2]]}
    lines, branches = [], [((), np.diag(np.eye(8)[0]))]
    for index, (kind, qubit, *more) in enumerate(steps):
        feedback = kind.endswith("rec")
        lines.append(
            f"{kind}[{more[0] - numbers[index]}] {qubit}" if feedback else " ".join(map(str, steps[index]))
        )

        def outcomes(record, index=index, kind=kind, more=more):
            if kind.endswith("rec"):
                return [(record, PAULI[kind[1] if record[more[0]] else "I"])]
            if kind[0] == "M" and is_final(index):
                return [((*record, None), np.eye(2))]
            if kind[0] == "M":
                return [((*record, b), (np.eye(2) + (-1) ** b * PAULI[kind[1:] or "Z"]) / 2) for b in (0, 1)]
            return (
                [(record, np.array([[1 - b, b], [0, 0]])) for b in (0, 1)]
                if kind == "R"
                else [(record, gates[kind])]
            )

        on = [qubit] if feedback else [qubit, *more]
        branches = [
            (after, embedded(kraus, on) @ rho @ embedded(kraus, on).conj().T)
            for record, rho in branches
            for after, kraus in outcomes(record)
        ]
    return "\n".join(lines), sum(rho for _, rho in branches)


@may_warn("Dropped the circuit", "The circuit reads its qubits", "The circuit's .* mid-circuit")
@pytest.mark.parametrize("seed", range(20))
def test_stim_circuits_with_feedback(seed):
    text, rho = random_stim_program(np.random.default_rng(seed))
    for backend in ("stim", "aer"):
        assert_drawn_from(ls.run(stim.Circuit(text), BASES, backend, seed=seed), rho)


@may_warn("Qubit 0 is taken", "Some rows have the same", "The circuit's .* mid-circuit")
def test_ingest_takes_the_schedules_register_from_count_keys(here):
    program = Program.draw(np.random.default_rng([0, 4]), dynamic=True)
    run = ls.export_schedule(BASES, "run", read(program.text(3)), format="qasm3")
    circuits = [ls.read_circuit(file) for file in sorted((run / "circuits").iterdir())]
    counts = AerSimulator().run(circuits, shots=1200, seed_simulator=1).result().get_counts()
    assert " " in next(iter(counts[0]))
    Path("counts.json").write_text(json.dumps(counts))
    assert_drawn_from(ls.ingest(run, "counts.json"), program.state())
