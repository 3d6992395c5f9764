"""An Ising quench on a simulated noisy device: entropy and magnetisation against time, with gate errors mitigated."""

import matplotlib.pyplot as plt
import numpy as np
from qiskit.circuit import Parameter, QuantumCircuit
from qiskit.quantum_info import SparsePauliOp, Statevector, partial_trace

import labshadow as ls

QUBITS, STEPS, HALF = 4, 4, [0, 1]

time = Parameter("t")
quench = QuantumCircuit(QUBITS)
for _ in range(STEPS):  # Trotter steps of H = Σ ZZ + Σ X
    quench.rx(2 * time / STEPS, range(QUBITS))
    quench.rzz(2 * time / STEPS, [0, 2, 1], [1, 3, 2])
magnetisation = SparsePauliOp.from_sparse_list([("Z", [q], 1 / QUBITS) for q in range(QUBITS)], QUBITS)

sweep = ls.Sweep.folded(ls.Sweep(quench, {"t": np.linspace(0.2, 1.6, 8)}), factors=(1, 3, 5))
# Both halves get all nine bases, which is enough for these two quantities.
bases = [2 * (first + second) for first in "XYZ" for second in "XYZ"]
series = ls.run(sweep, ls.BasisSchedule(bases, shots=2000), "fake_manila", seed=1)

purity, field = ls.purity(series, HALF), ls.expectation(series, magnetisation)
unfolded = series.coordinates["fold"] == 1
measured = -np.log2(purity[unfolded]), field[unfolded]
# Where the magnetisation is near zero, a warning says that a line replaces the exponential.
mitigated = -np.log2(ls.extrapolate(purity, "richardson")), ls.extrapolate(field)

times = np.linspace(0, 1.6, 50)
states = [Statevector(quench.assign_parameters([each])) for each in times]
exact = (
    [-np.log2(partial_trace(state, HALF).purity().real) for state in states],
    [state.expectation_value(magnetisation).real for state in states],
)

figure, panels = plt.subplots(1, 2, figsize=(9, 3.2), layout="constrained")
for row, (ax, label) in enumerate(
    zip(panels, ("entropy of half the chain (bits)", "magnetisation"), strict=True)
):
    ax.plot(times, exact[row], color="black", lw=1, label="exact")
    ls.report.plot_series(measured[row], "t", ax=ax, fmt="o", color="grey", label="readout calibrated")
    ls.report.plot_series(mitigated[row], ax=ax, fmt="s", color="tab:orange", label="gate errors mitigated")
    ax.set(xlabel="time", ylabel=label)
panels[0].get_legend().remove()
panels[1].legend(frameon=False)
figure.savefig("quench.png", dpi=130)
print(mitigated[1].to_frame()[["t", "value", "stderr", "spread"]])
