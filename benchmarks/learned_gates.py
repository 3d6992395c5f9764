"""Learned gate noise: python benchmarks/learned_gates.py [coverage extrapolation estimator chain lattice]"""

import sys

import numpy as np
from circuits import ising, mean_zz
from harness import describe_machine, peak_megabytes, timed
from qiskit import QuantumCircuit, transpile
from qiskit.quantum_info import Clifford, Pauli, SparsePauliOp, Statevector
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel, depolarizing_error
from simulators import kicked_ising

import labshadow as ls
from labshadow.calibration import CalibrationPlan

LEARN, ZZ = CalibrationPlan(gates=True), mean_zz(8)
MOSTLY_Z = {"X": 0.2, "Y": 0.2, "Z": 0.6}


def eight_qubits():
    """Six steps. The Rz keeps the model from being one of free fermions."""
    circuit = QuantumCircuit(8)
    for _ in range(6):
        circuit.rx(0.6, range(8))
        circuit.rz(0.4, range(8))
        for qubit in [*range(0, 7, 2), *range(1, 7, 2)]:
            circuit.cx(qubit, qubit + 1)
            circuit.rz(0.5, qubit + 1)
            circuit.cx(qubit, qubit + 1)
    return circuit, Statevector(circuit).expectation_value(ZZ).real


def depolarising(error):
    model = NoiseModel()
    model.add_all_qubit_quantum_error(depolarizing_error(error, 2), "cx")
    return AerSimulator(noise_model=model)


def rms(errors):
    return np.sqrt(np.mean(np.square(errors)))


def coverage(errors=(0.008, 0.02), runs=100):
    circuit, ideal = eight_qubits()
    for error in errors:
        rows, schedule = [], ls.PauliSchedule(8, 10_000, 10)
        for seed in range(runs):
            data = ls.run(circuit, schedule, depolarising(error), LEARN, seed=seed)
            found = ls.expectation(data.mitigated(), ZZ)
            rows.append(
                [found.value - ideal, *np.subtract(found.interval(), ideal), "noise-misfit" in found.codes]
            )
        misses, low, high, alarms = np.transpose(rows)
        print(
            f"p = {error}: {np.sum(low * high < 0)} of {runs} cover. Bias {misses.mean():.4f}, real error "
            f"{rms(misses):.4f}, median half-width {np.median(high - low) / 2:.4f}, {alarms.sum():.0f} false alarms"
        )


def extrapolation(runs=10):
    (circuit, ideal), device, rows = eight_qubits(), depolarising(0.02), []
    learning = CalibrationPlan(gates=True, gate_shots=150_000)
    learned = (
        circuit,
        ls.PauliSchedule(8, 34_000, 10, probabilities=MOSTLY_Z),
        device,
        learning,
    )
    folded = ls.Sweep.folded(circuit), ls.BasisSchedule(["Z" * 8], 166_000), device, False
    for seed in range(runs):
        first = ls.expectation(ls.run(*learned, seed=seed).mitigated(), ZZ)
        second = ls.extrapolate(ls.expectation(ls.run(*folded, seed=seed), ZZ), "exponential")
        rows.append([first.value - ideal, second.value - ideal])
    for name, arguments, errors in zip(
        ("Learned", "Exponential"), (learned, folded), np.transpose(rows), strict=True
    ):
        print(f"{name}: real error {rms(errors):.4f} from {ls.plan(*arguments).executions:,} executions")


def estimator(runs=5):
    from qiskit_ibm_runtime import Estimator

    device, circuit, zz = ls.backends.AerBackend.fake_device("fake_manila"), ising(5, 4), mean_zz(5)
    sent = transpile(circuit, device, initial_layout=range(5), seed_transpiler=1)
    ideal, ours, theirs = Statevector(circuit).expectation_value(zz).real, [], []
    arguments = (
        circuit,
        ls.PauliSchedule(5, 10_000, 10, probabilities=MOSTLY_Z),
        device,
        LEARN,
    )
    for seed in range(runs):
        found = ls.expectation(ls.run(*arguments, layout=range(5), seed=seed).mitigated(), zz, "matched")
        job = Estimator(device, {"resilience_level": 2}).run(
            [(sent, zz.apply_layout(sent.layout))], precision=0.005
        )
        result = job.result()[0].data
        ours.append([found.value - ideal, found.stderr, ls.plan(*arguments, layout=range(5)).executions])
        program = job.inputs
        theirs.append(
            [result.evs - ideal, result.stds, sum(item.size() for item in program.items) * program.shots]
        )
    for name, rows in (("labshadow", ours), ("IBM's Estimator at level 2", theirs)):
        errors, bars, executions = np.transpose(rows)
        print(
            f"{name}: real error {rms(errors):.4f}, error bar {bars.mean():.4f}, {executions[0]:,.0f} executions"
        )


def chain():
    data, labels = ls.run(ising(100, 2), ls.PauliSchedule(100, 100_000), "fake_fez", LEARN, seed=1), []
    labels = [f"Z{qubit} Z{qubit + 1}" for qubit in range(99)]
    found, seconds = timed(lambda: ls.expectation(data.mitigated(), labels))
    # A pair's light cone has at most ten qubits, and the pattern of the bonds repeats after two.
    short = Statevector(ising(16, 2))
    places = [qubit if qubit < 8 else qubit - 84 if qubit > 90 else 6 + qubit % 2 for qubit in range(99)]
    ideal = [short.expectation_value(Pauli("ZZ"), [place, place + 1]).real for place in places]
    compare("99 ZZ on a chain", data, labels, found, ideal, seconds)


def lattice():
    fez, qubits = ls.backends.AerBackend.fake_device("fake_fez"), list(range(120))
    circuit = kicked_ising(fez, qubits, 2, np.pi / 2)
    tableau = Clifford(circuit)
    stabilizers = [Pauli(tableau.to_labels(mode="S")[qubit]) for qubit in (0, 24, 44, 63, 87, 105)]
    for stabilizer in stabilizers:
        basis = stabilizer.to_label().lstrip("-").replace("I", "Z")
        schedule = ls.BasisSchedule([basis], 50_000, bit_order="right")
        data, label = (
            ls.run(
                circuit, schedule, fez, CalibrationPlan(gates=True, gate_shots=100_000), layout=qubits, seed=1
            ),
            SparsePauliOp(stabilizer),
        )
        found, plain = ls.expectation(data.mitigated(), label), ls.expectation(data, label)
        layers, weight = len(data.provenance.layered.order), np.count_nonzero(stabilizer.x | stabilizer.z)
        print(
            f"{layers} layers on 120 qubits, weight {weight}: {plain:.3f}, mitigated {found:.3f}",
            *found.codes,
        )


def compare(title, data, labels, found, ideal, seconds):
    scores = (found.value - ideal) / found.stderr
    print(
        f"{title}: {seconds:.0f} s, peak {peak_megabytes():,.0f} MB. Real error {rms(found.value - ideal):.4f}, "
        f"against {rms(ls.expectation(data, labels).value - ideal):.4f} unmitigated. Median error bar "
        f"{np.median(found.stderr):.4f}, and {np.mean(np.abs(scores) < 1.96):.0%} cover.",
        *found.codes,
    )


if __name__ == "__main__":
    print(describe_machine())
    for name in sys.argv[1:] or ("coverage", "extrapolation", "estimator", "chain", "lattice"):
        globals()[name]()
