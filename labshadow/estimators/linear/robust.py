"""Robust shadows: the damping of global Cliffords, from the same schedule run on |0…0>."""

from dataclasses import replace

import numpy as np

from labshadow.calibration import CliffordDamping, ReadoutCalibration
from labshadow.data.dataset import Dataset
from labshadow.data.effects import require_alive
from labshadow.errors import InputError
from labshadow.estimators.snapshots.hits import hit_totals, hits_in_group, term_rows
from labshadow.estimators.uncertainty import as_dataset
from labshadow.measurements.ensembles.clifford import CliffordSettings


def calibrate_damping(zero_state: Dataset) -> ReadoutCalibration:
    """The data's readout calibration, if any, extended by the damping that remains (see `CliffordDamping`).

    `ls.run` does this by itself on a noisy device. Each Z string that a setting measures has the value 1
    on |0…0>, so its mean is its damping (Chen, Yu, Zeng and Flammia, PRX Quantum 2, 030348).

    >>> import labshadow as ls, stim
    >>> data = ls.run(stim.Circuit("X_ERROR(0.1) 0 1 2"), ls.CliffordSchedule(3, 2000, 20), seed=1)
    >>> calibrate_damping(data).damping.factors(np.array([[1, 0, 0]])).round(1)
    array([0.8])
    """
    settings, n = as_dataset(zero_state).settings, zero_state.num_qubits
    if not isinstance(settings, CliffordSettings):
        raise InputError("Damping is calibrated from a CliffordSchedule run on the empty circuit.")
    require_alive(zero_state, range(n))
    readout = zero_state.calibration or ReadoutCalibration.from_rates(np.zeros(n), np.zeros(n))
    data = zero_state.recalibrated(replace(each, damping=None) for each in zero_state.calibrations)
    hits = hits_in_group(settings, *term_rows(3 * np.eye(n, dtype=np.uint8)))
    values = hit_totals(data, hits) / data.shots_per_setting[hits.settings]
    return replace(readout, damping=CliffordDamping.fit(hits.supports(n), values, hits.settings))
