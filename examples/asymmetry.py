"""A tilted ferromagnet under hopping that conserves the charge: its asymmetry fades, while entanglement grows."""

import matplotlib.pyplot as plt
import numpy as np
from qiskit.circuit import Parameter, QuantumCircuit
from qiskit.quantum_info import SparsePauliOp, Statevector, partial_trace

import labshadow as ls

QUBITS, STEPS, PART = 6, 6, [0, 1]

time = Parameter("t")
quench = QuantumCircuit(QUBITS)
quench.ry(np.pi / 2, range(QUBITS))
for _ in range(STEPS):  # Trotter steps of H = Σ XX + YY between neighbours
    for left in (0, 2, 4, 1, 3):
        quench.rxx(2 * time / STEPS, left, left + 1)
        quench.ryy(2 * time / STEPS, left, left + 1)
spin = SparsePauliOp.from_sparse_list([("Y", [q], 0.5) for q in range(QUBITS)], QUBITS)

series = ls.run(
    ls.Sweep(quench, {"t": np.linspace(0, 1.4, 8)}), ls.AllBasesSchedule(QUBITS, shots=60), seed=1
)
asymmetry, fisher = ls.entanglement_asymmetry(series, PART), ls.fisher_information(series, spin)
print(fisher)

times = np.linspace(0, 1.4, 57)
exact, charge = np.zeros((2, len(times))), np.array([0, 1, 1, 2])
for point, t in enumerate(times):
    state = Statevector(quench.assign_parameters([t]))
    squares = np.abs(partial_trace(state, range(len(PART), QUBITS)).data) ** 2
    exact[0, point] = np.log2(squares.sum() / squares[charge[:, None] == charge].sum())
    exact[1, point] = 4 * (state.expectation_value(spin @ spin) - state.expectation_value(spin) ** 2).real

figure, panels = plt.subplots(1, 2, figsize=(9, 3.2), layout="constrained")
labels = "asymmetry of two qubits (bits)", "Fisher bound $F_0$ of all six"
for ax, curve, measured, label in zip(panels, exact, (asymmetry, fisher), labels, strict=True):
    ax.plot(times, curve, color="black", lw=1, label="exact")
    ls.report.plot_series(measured, ax=ax, fmt="o", label="measured")
    ax.set(xlabel="time", ylabel=label)
panels[1].axhline(QUBITS, color="grey", ls=":", label="most without entanglement")
panels[0].get_legend().remove()
panels[1].legend(frameon=False, loc=(0.38, 0.12))
figure.savefig("asymmetry.png", dpi=130)
