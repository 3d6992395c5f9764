"""Learn a six-qubit state from one noisy dataset of Clifford shadows, then ask it what shadows cannot tell."""

from qiskit import QuantumCircuit
from qiskit.quantum_info import Pauli, Statevector

import labshadow as ls
from labshadow.calibration import ReadoutCalibration
from labshadow.neural import fit_nsqst

# A Néel state, after four Trotter steps of a Heisenberg chain.
circuit = QuantumCircuit(6)
circuit.x([1, 3, 5])
for left in 4 * [0, 2, 4, 1, 3]:
    for rotate in (circuit.rxx, circuit.ryy, circuit.rzz):
        rotate(0.4, left, left + 1)

readout = ReadoutCalibration.from_rates(p1_given_0=[0.01] * 6, p0_given_1=[0.04] * 6)
data = ls.run(circuit, ls.CliffordSchedule(6, settings=20_000), readout=readout, seed=1)
state = fit_nsqst(data, seed=1)

print("What a lab can know:      ", state.held_out_fidelity)
print(f"What a simulation can add: exact fidelity {state.fidelity(circuit).value:.3f}\n")

print("Pauli    exact   model  direct shadow")
for label in ("IIIIIZ", "IIIIXY", "IIXZZX", "YZZZZY", "XXYYZZ"):
    exact = Statevector(circuit).expectation_value(Pauli(label)).real
    model, direct = state.expectation(label), ls.expectation(data, label)
    print(f"{label}  {exact: .3f}  {model.value: .3f}  {direct.value: .3f} ± {direct.stderr:.3f}")
