"""The schedules for neural states. They need no torch, so they are defined with the other Pauli schedules."""

from labshadow.measurements.ensembles.pauli import ComputationalSchedule, NearlyDiagonalSchedule

__all__ = ["ComputationalSchedule", "NearlyDiagonalSchedule"]
