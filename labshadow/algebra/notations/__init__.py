"""Observables as other libraries print and hold them."""
