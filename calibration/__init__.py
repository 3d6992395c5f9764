"""Calibration: which states to prepare, the fits to their outcomes, and the records that keep them."""

from labshadow.calibration.damping import CliffordDamping
from labshadow.calibration.gate_model import GateModel
from labshadow.calibration.patterns import CalibrationPlan
from labshadow.calibration.readout import ReadoutCalibration

__all__ = ["CalibrationPlan", "CliffordDamping", "GateModel", "ReadoutCalibration"]
