"""Neural quantum states, fitted to Clifford shadows or to Pauli shots."""
