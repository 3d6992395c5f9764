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

sweep = ls.Sweep(quench, {"t": np.linspace(0.2, 1.6, 8)})
learning = ls.calibration.CalibrationPlan(gates=True, gate_shots=100_000)
series = ls.run(sweep, ls.AllBasesSchedule(QUBITS, shots=512), "fake_manila", learning, seed=1)
measured, mitigated = (
    (ls.renyi_entropy(each, HALF), ls.expectation(each, magnetisation))
    for each in (series, series.mitigated())
)

# As many shots at three levels of noise. Nine bases on both halves are enough for these two quantities.
bases = [2 * (first + second) for first in "XYZ" for second in "XYZ"]
folded = ls.run(
    ls.Sweep.folded(sweep, factors=(1, 3, 5)), ls.BasisSchedule(bases, shots=2000), "fake_manila", seed=1
)
purity, field = ls.purity(folded, HALF), ls.expectation(folded, magnetisation)
# Where the magnetisation is near zero, a warning says that a line replaces the exponential.
extrapolated = -np.log2(ls.extrapolate(purity, "richardson")), ls.extrapolate(field)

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
    ls.report.plot_series(measured[row], ax=ax, fmt="o", color="grey", label="measured")
    ls.report.plot_series(
        extrapolated[row], ax=ax, fmt="D", color="tab:blue", mfc="none", label="extrapolated"
    )
    ls.report.plot_series(
        mitigated[row], ax=ax, fmt="s", color="tab:orange", label="mitigated with learned noise"
    )
    ax.set(xlabel="time", ylabel=label)
panels[0].get_legend().remove()
panels[1].legend(frameon=False)
figure.savefig("quench.png", dpi=130)
print(mitigated[1].to_frame()[["t", "value", "stderr"]])
