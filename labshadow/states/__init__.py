"""Quantum states behind one interface (see `base`): targets, simulated states, draws from a prior, and fits."""
