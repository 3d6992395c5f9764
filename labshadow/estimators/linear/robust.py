"""Robust shadows: how much an ensemble's gates damp each Pauli, from the same schedule run on |0…0>."""

from dataclasses import replace

import numpy as np

from labshadow.calibration import CliffordDamping, ReadoutCalibration
from labshadow.data.detector import detected
from labshadow.data.effects import require_alive
from labshadow.data.opening import DataOrPath
from labshadow.errors import InputError
from labshadow.estimators.snapshots.hits import hit_totals, hits_in_group, term_rows
from labshadow.measurements.ensembles.base import TableauSettings

_SETTINGS_PER_PARAMETER = 15


def reference_settings(settings: TableauSettings, seed: int) -> TableauSettings:
    """Settings that calibrate these on |0…0>: as many again, and enough for the model."""
    features, rng = settings.damping_model().features, np.random.default_rng(seed)
    parameters = settings.num_qubits + 2 if features is None else len(features)
    drawn = settings.more(max(len(settings), _SETTINGS_PER_PARAMETER * parameters), rng)
    flips = rng.integers(2, size=(len(drawn), drawn.width), dtype=np.uint8)
    return drawn if settings.flips is None else replace(drawn, flips=flips)


def calibrate_damping(zero_state: DataOrPath) -> ReadoutCalibration:
    """The data's readout calibration, if any, extended by the damping that remains (see `CliffordDamping`).

    `ls.run` does this by itself on a noisy device. Each Z string that a setting measures has the value 1
    on |0…0>, so its mean is its damping (Chen, Yu, Zeng and Flammia, PRX Quantum 2, 030348).

    >>> import labshadow as ls, stim
    >>> data = ls.run(stim.Circuit("X_ERROR(0.1) 0 1 2"), ls.CliffordSchedule(3, 2000, 20), seed=1)
    >>> calibrate_damping(data).damping.factors(np.array([[1, 0, 0]])).round(1)
    array([0.8])
    """
    zero_state = detected(zero_state)
    settings, n = zero_state.settings.cliffords, zero_state.num_qubits
    if settings is None:
        raise InputError(
            "Damping is calibrated from a CliffordSchedule, or another whose settings are Cliffords, run on the "
            "empty circuit."
        )
    require_alive(zero_state, range(n))
    readout = zero_state.calibration or ReadoutCalibration.from_rates(np.zeros(n), np.zeros(n))
    data = zero_state.recalibrated(replace(each, damping=None) for each in zero_state.calibrations)
    model, parts, covered = settings.damping_model(), [], 0
    for window in model.windows:
        hits = hits_in_group(settings, *term_rows(3 * np.eye(n, dtype=np.uint8)[window]))
        supports, values = hits.supports(n), hit_totals(data, hits) / data.shots_per_setting[hits.settings]
        new = supports[:, covered:].any(1)  # the others lie within the window before
        parts.append((supports[new], values[new], hits.settings[new]))
        covered = window.stop
    supports, values, owners = map(np.concatenate, zip(*parts, strict=True))
    return replace(readout, damping=CliffordDamping.fit(supports, values, owners, model.name, model.features))
