"""Exact one-shot variances on molecules' ground states: python benchmarks/biased_schedules.py FOLDER"""

import sys

from molecules import FILES, exact_variance, ground_state, read_hamiltonian

import labshadow as ls

for name in FILES:
    hamiltonian = read_hamiltonian(sys.argv[1], name)
    n, (energy, state) = hamiltonian.num_qubits, ground_state(hamiltonian)
    schedules = ls.PauliSchedule(n), ls.LocallyBiasedSchedule(hamiltonian, n)
    uniform, biased = (exact_variance(hamiltonian, state, each.probabilities) for each in schedules)
    print(f"{name:7} energy {energy:.6f}  uniform {uniform:.4f}  locally biased {biased:.4f}")
