"""Quantities that are linear in the state: expectations, fidelities and density matrices."""
