"""An imperfect apparatus, from its raw voltages to a mitigated curve and a report. docs/tutorial.md explains it."""

import matplotlib.pyplot as plt
import numpy as np
from qiskit.circuit import Parameter, QuantumCircuit
from qiskit.quantum_info import Pauli, Statevector

import labshadow as ls
from labshadow.backends import Backend
from labshadow.calibration import CalibrationPlan, ReadoutCalibration

rng = np.random.default_rng(1)


def voltages(bits):
    decayed = bits * (rng.random(bits.shape) > 0.03)
    return rng.normal(decayed, [0.25, 0.3])


def play(circuit):
    state, fault = np.diag([1.0, 0, 0, 0]), Pauli("YX").to_matrix()
    for step in circuit.data:
        if step.name == "cx":  # always from qubit 0 to qubit 1
            state = step.matrix @ state @ step.matrix
            state = 0.98 * state + 0.02 * fault @ state @ fault
        elif step.name != "barrier":
            gate = np.kron(
                *(step.matrix if qubit in step.qubits else np.eye(2) for qubit in circuit.qubits[::-1])
            )
            state = gate @ state @ gate.conj().T
    return state


prepared = rng.integers(2, size=(20_000, 2))
detector = ReadoutCalibration.from_signals(prepared, voltages(prepared))
print(detector.p1_given_0, detector.p0_given_1)  # how often each qubit's 0 reads as 1, and its 1 as 0


class Apparatus(Backend):
    name = "bench"

    def sample(self, request):
        state, shots = play(request.circuit), []
        for first, second in request.unitaries():  # one setting: the rotations of qubits 0 and 1
            turn = np.kron(second, first)
            outcomes = rng.choice(4, request.shots, p=abs(np.diag(turn @ state @ turn.conj().T)))
            bits = np.column_stack([outcomes % 2, outcomes // 2])  # column q is qubit q
            shots.append(detector.classify(voltages(bits)))
        return shots


time, quench = Parameter("t"), QuantumCircuit(2)
for _ in range(3):
    quench.rx(2 * time / 3, [0, 1])
    quench.cx(0, 1)
    quench.rz(2 * time / 3, 1)
    quench.cx(0, 1)

sweep = ls.Sweep(quench, {"t": np.linspace(0, 1.8, 7)})
plan = CalibrationPlan(gates=True, gate_shots=100_000)
series = ls.run(sweep, ls.AllBasesSchedule(2, shots=3200), Apparatus(), plan, out="runs/bench", seed=1)

figure, ax = plt.subplots(figsize=(6, 3.2), layout="constrained")
for label, version in {"raw": series.raw(), "calibrated": series, "mitigated": series.mitigated()}.items():
    curve = ls.expectation(version, "Z0")
    ls.report.plot_series(curve, ax=ax, fmt="o", markersize=4, label=label)
exact = [Statevector(each).expectation_value(Pauli("IZ")).real for each in sweep.circuits]
ax.plot(sweep.coordinates["t"], exact, color="black", lw=1, label="ideal circuit")
ax.set(ylabel="Z0")
ax.legend()
figure.savefig("bench.png", dpi=130)
print(curve - exact, curve.notes)
ls.report.write_report(series, "bench.html", "Z0")
