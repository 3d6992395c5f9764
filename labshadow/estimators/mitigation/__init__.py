"""Reducing the effect of gate errors: zero-noise extrapolation and distillation."""
