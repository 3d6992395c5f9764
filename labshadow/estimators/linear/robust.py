"""Robust shadows: how much an ensemble's gates damp each Pauli, from the same schedule run on |0…0>."""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from labshadow._text import listing
from labshadow.algebra.observables import Observables
from labshadow.calibration import CliffordDamping, ReadoutCalibration
from labshadow.caveats import Caveat
from labshadow.data.dataset import Dataset
from labshadow.data.detector import detected
from labshadow.data.effects import gate_damping, require_alive
from labshadow.data.opening import DataOrPath
from labshadow.errors import InputError
from labshadow.estimators.estimate import Estimate
from labshadow.estimators.snapshots.hits import hit_totals, hits_in_group, hits_of_terms, term_rows
from labshadow.measurements.ensembles.base import TableauSettings
from labshadow.thresholds import ASSUMED_GATE_ERROR

_SETTINGS_PER_PARAMETER = 15


def reference_settings(settings: TableauSettings, seed: int) -> TableauSettings:
    """Settings that calibrate these on |0…0>: as many again, and enough for the model."""
    features, rng = settings.damping_model().features, np.random.default_rng(seed)
    parameters = settings.num_qubits + 2 if features is None else len(features)
    drawn = settings.more(max(len(settings), _SETTINGS_PER_PARAMETER * parameters), rng)
    flips = rng.integers(2, size=(len(drawn), drawn.width), dtype=np.uint8)
    return drawn if settings.flips is None else replace(drawn, flips=flips)


def _perfect(num_qubits: int) -> ReadoutCalibration:
    return ReadoutCalibration.from_rates(*np.zeros((2, num_qubits)))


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
    readout = zero_state.calibration or _perfect(n)
    data = zero_state.recalibrated(replace(each, damping=None) for each in zero_state.calibrations)
    model, parts, covered = settings.damping_model(), [], 0
    for window in model.windows:
        hits = hits_in_group(settings, *term_rows(3 * np.eye(n, dtype=np.uint8)[window]))
        supports = settings.exposures(hits.settings, hits.paulis)
        values = hit_totals(data, hits) / data.shots_per_setting[hits.settings]
        new = hits.supports(n)[:, covered:].any(1)  # the others lie within the window before
        parts.append((supports[new], values[new], hits.settings[new]))
        covered = window.stop
    supports, values, owners = map(np.concatenate, zip(*parts, strict=True))
    return replace(readout, damping=CliffordDamping.fit(supports, values, owners, model.name, model.features))


def gate_caveats(
    data: Dataset, observables: Observables, found: Estimate, estimator: Callable[[Dataset], Estimate]
) -> Iterator[Caveat]:
    """For chosen settings with noisy gates: the bias that those can leave in each mean.

    Depolarising noise gives the larger of two shifts: the `estimator`'s own, and the matched mean's if no terms cancel.
    A coherent error acts in first order and hides from the calibration, so no gate is good enough to go unmentioned.
    """
    settings, errors, n = data.settings.require_cliffords(), data.provenance.gate_errors, data.num_qubits
    if errors == ():
        return
    (hits, terms), count = hits_of_terms(settings, observables.terms), len(observables.terms)
    met, shots = settings.exposures(hits.settings, hits.paulis), data.shots_per_setting[hits.settings]
    if is_learned := bool(data.calibrations) and all(each.damping for each in data.calibrations):
        other, factors = None, gate_damping(data, hits.settings, lambda: met)
    else:
        logs = np.log1p(-4 / 3 * np.resize(errors or ASSUMED_GATE_ERROR, n - 1).clip(0, 0.7))
        model = settings.damping_model()
        other = CliffordDamping(logs, np.zeros((n - 1, n - 1)), model.name, model.features)
        factors = other.factors(met)
    means, losses, gates = (
        np.bincount(terms, each, count) / np.bincount(terms, shots, count).clip(1)
        for each in (hit_totals(data, hits), abs(1 - factors) * shots, met.sum(1) * shots)
    )
    if not len(rows := np.flatnonzero(turns := abs(observables.coefficients) @ gates)):
        return
    calibrated = data if data.calibrations else data.with_calibration(_perfect(n))
    moved = estimator(
        calibrated.recalibrated(replace(each, damping=other) for each in calibrated.calibrations)
    )
    shift = np.fmax(
        abs(observables.coefficients) @ (abs(means) * losses), abs(moved.value - found.value)
    ).max()
    rates = "their reported errors" if errors else f"an assumed error of {ASSUMED_GATE_ERROR:.0%}"
    cause = (
        "was removed as if it were depolarising. Other noise"
        if is_learned
        else f"is not calibrated. At {rates} it"
    )
    text = (
        f"The noise of the measuring gates {cause} can leave a bias of about {shift:.2g} in "
        f"{listing(np.array(observables.names, object)[rows])}, and gates that are 0.01 rad off one of up to "
        f"{0.01 * turns.max():.2g}. The error bar omits both. Check against a run without blocks."
    )
    yield Caveat("uncorrected-noise", text, "measuring gates")
