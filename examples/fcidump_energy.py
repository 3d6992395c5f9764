"""From the integrals of H3+ to its energy, and to the occupations of its orbitals.

The integrals are those of PySCF, for a bent chain of three atoms in the STO-3G basis.
"""

from pathlib import Path

import numpy as np
from qiskit.circuit import Parameter, QuantumCircuit
from qiskit.quantum_info import Statevector

import labshadow as ls

# Qubits 0 to 2 are the three orbitals with spin up, and 3 to 5 the same with spin down.
hamiltonian = ls.to_qubits(Path(__file__).with_name("h3_cation.fcidump"), "jordan-wigner", spins="blocked")

# Hartree-Fock, with some weight on lifting both electrons to the next orbital.
ansatz = QuantumCircuit(6)
ansatz.x([0, 3])
ansatz.ry(Parameter("θ"), 1)
ansatz.cx(1, [0, 3, 4])

angles = np.linspace(-0.7, 0.1, 9)
scan = ls.EstimatorV2(seed=1).run([(ansatz, hamiltonian, angles[:, None])], precision=0.003).result()[0]
best = ansatz.assign_parameters([angles[scan.data.evs.argmin()]])

# The lowest of several noisy values is too low, so the energy gets shots of its own.
data = ls.run_to_precision(best, hamiltonian, precision=0.001, block=3, seed=2)
print(f"{ls.expectation(data, hamiltonian, 'auto'):.4f} hartree from {data.num_shots:,} shots")
print(f"{Statevector(best).expectation_value(hamiltonian).real:.4f} hartree exactly")

one_particle = ls.rdm(ls.run(best, ls.RDMSchedule(6, shots=2000, order=1), seed=3), order=1)
print(
    "Electrons in each orbital:",
    [f"{(one_particle[i, i] + one_particle[i + 3, i + 3]).real:.3f}" for i in range(3)],
)
