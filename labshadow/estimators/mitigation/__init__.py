"""Reducing the effect of gate errors: absorbing learned noise, zero-noise extrapolation and distillation."""
