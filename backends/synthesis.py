"""A released import path for `TWIRLS`, which stored Clifford settings index."""

from labshadow.measurements.ensembles.clifford_synthesis import TWIRLS

__all__ = ["TWIRLS"]
