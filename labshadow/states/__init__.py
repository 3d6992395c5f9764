"""Quantum states that are known or fitted: targets, draws from a prior, and their samples."""
