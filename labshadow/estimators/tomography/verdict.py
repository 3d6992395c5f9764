"""What held-out local shots say about a fitted state: whether they agree with it, and whether they confirm it."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from itertools import product

import numpy as np
from pydantic import BaseModel, ConfigDict
from scipy.special import chdtrc

from labshadow import _text, limits
from labshadow.algebra.observables import Observables, of_paulis
from labshadow.caveats import Caveat, collected
from labshadow.data.dataset import Dataset
from labshadow.data.effects import largest_gains, with_noise
from labshadow.data.ordering import setting_order
from labshadow.errors import SizeLimitError, UnanswerableError
from labshadow.estimators.estimate import Estimate
from labshadow.estimators.linear.expectations import expectation
from labshadow.estimators.linear.fidelities import fidelity
from labshadow.estimators.model_values import ModelValue, least_fidelity
from labshadow.states.base import State

#: A fidelity that is clearly below this calls for an explanation.
GOOD = 0.95
#: A model that is at least this close is not disagreed with, however many shots there are.
_TOLERANCE = 0.05
_FALSE_ALARM = 1e-3
#: The held-out shots confirm a model if they rule out a fidelity below this.
_CONFIRMED = 0.5
#: A held-out fidelity with a larger error bar could confirm no model.
_USEFUL_ERROR = 0.25
_MOST_BASES = 200
#: On more qubits, the factorised fidelity is tried beside the direct one.
_SHORT_CHAIN = 6


class HeldOut(BaseModel):
    """The fidelity on shots that took no part in the fit."""

    model_config = ConfigDict(ser_json_inf_nan="constants")

    value: float
    stderr: float
    dof: float
    settings: int
    calibrated: bool
    method: str = "shadow"

    @classmethod
    def of(cls, fidelity: Estimate, test: Dataset) -> "HeldOut":
        """For the fidelity that these shots gave."""
        numbers = {"value": fidelity.value, "stderr": fidelity.stderr, "dof": fidelity.dof}
        return cls(
            **numbers, settings=test.num_settings, calibrated=bool(test.calibrations), method=fidelity.method
        )


#: The held-out fidelity, and the caveats.
Verdict = tuple[HeldOut | None, tuple[Caveat, ...]]


def judge_by_paulis(
    test: Dataset, predict: Callable[[Observables], ModelValue], state: State | None, *, pure: bool = True
) -> Verdict:
    """From shots that neither trained nor chose the model.

    `state` is the model, if it is `pure` and can be written down.
    """
    with collected():
        notes, held = _disagreement(test, predict), None
        with suppress(UnanswerableError, SizeLimitError):
            held = None if state is None else best_fidelity(test, state)
    if held is not None and least_fidelity(held) >= _CONFIRMED:
        return HeldOut.of(held, test), notes
    unconfirmed = Caveat(
        "model-unconfirmed",
        "The held-out shots cannot confirm this model as a whole: they do not rule out a "
        "fidelity below 1/2. Take more shots, or Clifford shadows for measured_fidelity, before you trust what it "
        "predicts for many qubits at once.",
    )
    notes += (unconfirmed,) * pure
    # To keep only the values that confirm the model would leave the lucky ones, which are too high.
    if held is not None and not held.notes and held.stderr < _USEFUL_ERROR:
        return HeldOut.of(held, test), notes
    return None, notes


def best_fidelity(data: Dataset, state: State) -> Estimate:
    """The direct fidelity, or on a long chain the factorised one if that suits the design and passes its checks.

    An error bar is correlated with its value, so to keep the smallest would bias the answer. The methods are ranked
    on a rehearsal, in which the measured outcomes take no part. The caveats are in `notes`, and not yet issued.
    """
    n, refusals = data.num_qubits, list[UnanswerableError | SizeLimitError]()
    # Paulis that the bases leave out widen a matched mean's error bar by all that they could add.
    matched = data.settings.paulis is not None and n <= limits.MAX_MATRIX_QUBITS
    methods = ["matched" if matched else "shadow"]
    methods += ["shadow"] * (matched and data.design == "random" and n > _SHORT_CHAIN // 2)
    methods += ["factorized"] * (n > _SHORT_CHAIN and data.settings.local is not None)
    if len(methods) > 1:
        methods.sort(key=partial(_rehearsed_error, _rehearsal(data, state), state))
    for method in methods:
        try:
            return _checked_fidelity(data, state, method)
        except (UnanswerableError, SizeLimitError) as error:
            refusals.append(error)
    raise refusals[0]


def _checked_fidelity(data: Dataset, state: State, method: str) -> Estimate:
    with collected():
        found: Estimate = fidelity(
            replace(data, design="random") if method == "matched" else data, state, method
        )
    if method == "factorized" and found.notes:
        raise UnanswerableError(found.notes[0])
    return found


def _rehearsal(data: Dataset, state: State) -> Dataset:
    """The same settings with new shots, as the model and the calibrated readout would give them."""
    data, rng = data.select(setting_order(data)), np.random.default_rng(0)
    settings = data.settings.select(np.arange(data.num_settings).repeat(data.shots_per_setting))
    bits, readout = state.sample(settings, 1, rng)[:, 0], data.calibration
    if readout is not None:
        bits = with_noise(bits, settings, readout, rng)
    return Dataset.from_shots(data.settings, bits, data.offsets, data.design).with_calibration(readout)


def _rehearsed_error(rehearsal: Dataset, state: State, method: str) -> float:
    try:
        return float(_checked_fidelity(rehearsal, state, method).stderr)
    except (UnanswerableError, SizeLimitError):
        return np.inf


def _disagreement(test: Dataset, predict: Callable[[Observables], ModelValue]) -> tuple[Caveat, ...]:
    """Compare the Paulis on one and two neighbouring qubits, and the parities of whole bases."""
    probes, paulis = _measured_paulis(test), test.settings.paulis
    seen, predicted = expectation(test if paulis is None else test.as_fixed(), probes), predict(probes)
    gaps = (np.abs(seen.value - predicted.value) - _TOLERANCE).clip(0)
    # A few shots that agree show no spread, so each gap is judged by the widest error that its shots can have.
    if paulis is None:
        shots = test.effective_units / 3.0 ** np.count_nonzero(probes.terms, axis=1)
    else:
        bases, counts = paulis.bases + 1, test.shots_per_setting
        shots = np.array(
            [counts[(bases[:, term > 0] == term[term > 0]).all(1)].sum() for term in probes.terms]
        )
    widest = (probes.coefficients @ (shots / largest_gains(test, probes.terms) ** 2)) ** -0.5
    errors = np.hypot(np.fmax(seen.stderr, widest), predicted.sampling_stderr)
    chances = chdtrc(1, np.nan_to_num(gaps / errors) ** 2)
    if chances.min() * len(chances) > _FALSE_ALARM:
        return ()
    worst = int(chances.argmin())
    text = (
        f"The held-out shots disagree with the model: {probes.names[worst]} is "
        f"{_text.with_error(seen.value[worst], seen.stderr[worst])}, but the model gives {predicted.value[worst]:.2f}. "
        "Either the state is mixed, or the fit missed it."
    )
    return (Caveat("model-disagrees", text),)


def _measured_paulis(test: Dataset) -> Observables:
    n, paulis = test.num_qubits, test.settings.paulis
    masks = np.vstack([np.eye(n), np.eye(n - 1, n) + np.eye(n - 1, n, 1), np.ones(n)]).astype(np.uint8)
    if paulis is None:
        bases = np.array([np.resize(pair, n) for pair in product((1, 2, 3), repeat=2)], np.uint8)
        masks = masks[:-1]
    else:
        distinct, counts = np.unique(paulis.bases, axis=0, return_counts=True)
        order = np.random.default_rng(0).permutation(len(counts))
        bases = distinct[order[np.argsort(-counts[order], kind="stable")[:_MOST_BASES]]] + 1
        masks = masks if counts.max() > 1 else masks[:-1]  # one shot of a parity can show no disagreement
    terms = np.ascontiguousarray((bases[:, None] * masks).reshape(-1, n), np.uint8)
    terms = terms[np.unique(terms.view(f"V{n}").ravel(), return_index=True)[1]]
    return of_paulis(terms)
