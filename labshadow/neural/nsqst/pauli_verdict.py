"""What held-out Pauli shots say about a fitted state: whether they agree with it, and whether they confirm it."""

import warnings
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.special import chdtrc

from labshadow import _text, limits
from labshadow.algebra.observables import Observables, from_terms
from labshadow.algebra.paulis import sparse_labels
from labshadow.data.dataset import Dataset
from labshadow.errors import LabshadowWarning, SizeLimitError, UnanswerableError
from labshadow.estimators.estimate import Estimate
from labshadow.estimators.linear.expectations import expectation
from labshadow.estimators.linear.fidelities import fidelity
from labshadow.estimators.model_values import least_fidelity
from labshadow.neural.nsqst.network import WaveFunction, all_strings
from labshadow.neural.nsqst.queries import model_expectation
from labshadow.neural.nsqst.records import HeldOut
from labshadow.neural.nsqst.shadows import DENSE_QUBITS

#: A model that is at least this close is not disagreed with, however many shots there are.
_TOLERANCE = 0.05
_FALSE_ALARM = 1e-3
#: The held-out shots confirm a model if they rule out a fidelity below this.
_CONFIRMED = 0.5
_SAMPLES = 10_000
_MOST_BASES = 200


def judge_by_paulis(network: WaveFunction, test: Dataset) -> dict[str, Any]:
    """The fields of a `FitRecord` that describe quality, from shots that neither trained nor chose the model."""
    with warnings.catch_warnings(action="ignore", category=LabshadowWarning):
        notes, held = list(_disagreement(network, test)), _held_out_fidelity(network, test)
    held_out = None
    if held is None or least_fidelity(held) < _CONFIRMED:
        notes.append(
            "The held-out shots cannot confirm this model: a very different state could give the same shots in "
            "these bases. Take Clifford shadows and call measured_fidelity before you trust its predictions."
        )
    else:
        counts = {"settings": test.num_settings, "calibrated": bool(test.calibrations)}
        held_out = HeldOut.model_validate(
            {"value": held.value, "stderr": held.stderr, "dof": held.dof, **counts}
        )
    return {"held_out": held_out, "notes": tuple(notes)}


def _held_out_fidelity(network: WaveFunction, test: Dataset) -> Estimate | None:
    """Paulis that the bases leave out widen its error bar by all that they could add."""
    if test.num_qubits > limits.MAX_MATRIX_QUBITS:
        return None
    vector = network.amplitudes(all_strings(test.num_qubits))
    try:
        return fidelity(replace(test, design="random"), vector / np.linalg.norm(vector), "matched")
    except (UnanswerableError, SizeLimitError):
        return None


def _disagreement(network: WaveFunction, test: Dataset) -> tuple[str, ...]:
    """Compare the Paulis on one and two neighbouring qubits, and the parities of whole bases."""
    probes, rng = _measured_paulis(test), np.random.default_rng(0)
    seen = expectation(replace(test, design="fixed"), probes)
    predicted = model_expectation(
        network, probes, None if test.num_qubits <= DENSE_QUBITS else _SAMPLES, rng, 0.0
    )
    gaps = (np.abs(seen.value - predicted.value) - _TOLERANCE).clip(0)
    # A few shots that agree show no spread, so each gap is judged by the widest error that its shots can have.
    bases = test.settings.row_arrays()["bases"] + 1
    shots = np.array(
        [test.shots_per_setting[((bases == term) | (term == 0)).all(1)].sum() for term in probes.terms]
    )
    errors = np.hypot(np.fmax(seen.stderr, (probes.coefficients @ shots) ** -0.5), predicted.sampling_stderr)
    chances = chdtrc(1, np.nan_to_num(gaps / errors) ** 2)
    if chances.min() * len(chances) > _FALSE_ALARM:
        return ()
    worst = int(chances.argmin())
    return (
        f"The held-out shots disagree with the model: {probes.names[worst]} is "
        f"{_text.with_error(seen.value[worst], seen.stderr[worst])}, but the model gives {predicted.value[worst]:.2f}. "
        "Either the state is mixed, or the fit missed it.",
    )


def _measured_paulis(test: Dataset) -> Observables:
    n = test.num_qubits
    bases = np.unique(test.settings.row_arrays()["bases"], axis=0)[:_MOST_BASES] + 1
    masks = np.vstack([np.eye(n), np.eye(n - 1, n) + np.eye(n - 1, n, 1), np.ones(n)]).astype(np.uint8)
    terms = np.unique((bases[:, None] * masks).reshape(-1, n), axis=0)
    return from_terms(terms, np.ones(len(terms)), np.arange(len(terms)), sparse_labels(terms), single=False)
