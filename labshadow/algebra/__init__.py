"""Paulis, observables, stabilizers and tensor trains: the mathematics that everything else shares."""
