"""Coefficient splitting: the best use of a fixed design in which several bases measure the same term."""
