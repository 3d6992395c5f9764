"""What the shadows say about a finished fit: its held-out fidelity, and why that is low if it is."""

import numpy as np

from labshadow import _text
from labshadow._arrays import Complexes, Words
from labshadow.caveats import Caveat, collected, distinct
from labshadow.data.dataset import Dataset
from labshadow.estimators.estimate import Estimate
from labshadow.estimators.tomography.verdict import GOOD, HeldOut, Verdict
from labshadow.neural.nsqst.network import WaveFunction, all_strings
from labshadow.neural.nsqst.shadows import DENSE_QUBITS, Shadows, shadow_fidelity
from labshadow.neural.nsqst.start import leading_vector
from labshadow.neural.nsqst.state import known_amplitudes

_ROUGH_SETTINGS = 100


def judge_by_shadows(network: WaveFunction, test: Dataset, everything: Dataset, *, diagnose: bool) -> Verdict:
    """From the `test` shadows. To `diagnose` a low fidelity takes `everything`."""
    strings, vector = known_amplitudes(network)
    with collected():
        held = shadow_fidelity(test, strings, vector)
        ceiling = _ceiling(everything, strings, vector) if diagnose else None
    notes = distinct(held.notes)
    if test.num_settings < _ROUGH_SETTINGS and not notes:
        text = (
            f"Only {test.num_settings} settings were held out for the test, so the interval of the held-out "
            "fidelity is rough. Take more shadows and call measured_fidelity."
        )
        notes += (Caveat("few-hits", text),)
    noise = "" if everything.calibrations else " Uncalibrated measurement noise looks the same."
    if ceiling is not None and ceiling.value + 3 * ceiling.stderr < GOOD:
        text = (
            "The data look too mixed for a pure state: even the one that best fits all these shadows has "
            f"fidelity {_text.with_error(ceiling.value, ceiling.stderr)}. The model approximates the leading "
            f"eigenvector, so its predictions are not those of the measured state.{noise}"
        )
        notes += (Caveat("too-mixed", text),)
    elif held.interval(0.99)[1] < GOOD:
        cause = (
            "Either the state is mixed, or the fit missed it: take more shadows, or pre-train."
            if ceiling is None
            else "The shadows do not rule out a pure state: take more, or raise steps or width."
        )
        text = f"The held-out fidelity is only {_text.with_error(held.value, held.stderr)}. {cause}{noise}"
        notes += (Caveat("model-disagrees", text),)
    elif held.stderr > 0.25 and test.num_settings >= _ROUGH_SETTINGS:
        text = "The held-out shadows cannot tell whether the fit is good. Take more shadows, or pre-train."
        notes += (Caveat("model-unconfirmed", text),)
    return HeldOut.of(held, test), notes


def _ceiling(data: Dataset, strings: Words, vector: Complexes) -> Estimate | None:
    """The largest eigenvalue of the shadow, which on average exceeds the best fidelity of a pure state.

    None where the register is too large to search, or the shots too few for the bound to mean anything.
    """
    n = data.num_qubits
    if n > DENSE_QUBITS or data.num_shots < 4 * 2**n:
        return None
    own = shadow_fidelity(data, strings, vector)
    if own.value + 3 * own.stderr >= GOOD:
        return own  # the eigenvalue is higher still, and gives the same verdict
    leading = leading_vector(Shadows.of(data).operator(all_strings(n)), vector)
    return shadow_fidelity(data, strings, leading / np.linalg.norm(leading))
