"""What every fitted state offers, whether it is a tensor train or a network, and the held-out shots that judge it."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from itertools import product
from typing import Any, Self

import numpy as np
from pydantic import BaseModel, ConfigDict
from scipy.special import chdtrc

from labshadow import _text, limits
from labshadow._arrays import Bits, Complexes, Ints, as_bits
from labshadow.algebra.observables import Observables, of_paulis
from labshadow.caveats import Caveat, collected, issue
from labshadow.data.dataset import Dataset
from labshadow.data.detector import detected, intact
from labshadow.data.effects import largest_gains, require_alive, with_noise
from labshadow.data.opening import DataOrPath
from labshadow.data.ordering import random_order, setting_order
from labshadow.errors import InputError, SizeLimitError, UnanswerableError
from labshadow.estimators.drift import steadiness_caveats
from labshadow.estimators.estimate import Estimate
from labshadow.estimators.fit_files import NotedHeader, fingerprint
from labshadow.estimators.linear.expectations import expectation
from labshadow.estimators.linear.fidelities import fidelity
from labshadow.estimators.model_values import ModelValue, least_fidelity
from labshadow.estimators.splitting import parts
from labshadow.states.base import State
from labshadow.thresholds import (
    CONFIRMED_FIDELITY,
    FALSE_ALARM,
    LEAST_HELD_OUT,
    MANY_SETTINGS,
    MODEL_TOLERANCE,
    SHORT_CHAIN,
    USEFUL_ERROR,
)

_MOST_BASES = 200


def deal(
    order: Ints, holdout: float, rng: np.random.Generator, *, tested: bool = True
) -> tuple[Ints, Ints, Ints]:
    """The units in `order` that train, validate and test. Half of `holdout` validates, and the other half tests."""
    held = min(int(len(order) * holdout / 2 + 1e-9), (len(order) - 1) // 2)
    validation, test, training = parts(len(order), [held, held * tested], rng)
    return order[training], order[validation], order[test]


@dataclass(frozen=True, eq=False)
class LocalSplit:
    """Each part is `by_unit`. `fitted` is the first two together, and `test` may be the validation part again."""

    training: Dataset
    validation: Dataset
    fitted: Dataset
    test: Dataset

    @classmethod
    def of(
        cls, data: Dataset, holdout: float, rng: np.random.Generator, *, tested: bool = True
    ) -> "LocalSplit":
        """As by `deal`. Nothing is kept for the test of a model that is not to be `tested`."""
        require_alive(data, range(data.num_qubits))
        by_shots = data.can_be_fixed and data.num_settings < MANY_SETTINGS
        units = (data.as_fixed() if by_shots else data).by_unit()
        training, validation, test = deal(random_order(units), holdout, rng, tested=tested)
        count, held = units.num_settings, len(validation)
        if held < 2 or held * units.num_shots / count < LEAST_HELD_OUT:
            raise InputError(
                f"{count:,} settings with {units.num_shots:,} shots are too few to hold {holdout:.0%} out. Take at "
                f"least {math.ceil(4 / holdout)} settings and {math.ceil(2 * LEAST_HELD_OUT / holdout)} shots, or "
                "raise holdout."
            )
        chosen = training, validation, np.append(training, validation), test if tested else validation
        return cls(*map(units.select, chosen))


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
        numbers = {name: getattr(fidelity, name) for name in ("value", "stderr", "dof", "method")}
        return cls(**numbers, settings=test.num_settings, calibrated=bool(test.calibrations))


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
    if held is not None and least_fidelity(held) >= CONFIRMED_FIDELITY:
        return HeldOut.of(held, test), notes
    unconfirmed = Caveat(
        "model-unconfirmed",
        "The held-out shots cannot confirm this model as a whole: they do not rule out a "
        "fidelity below 1/2. Take more shots, or Clifford shadows for measured_fidelity, before you trust what it "
        "predicts for many qubits at once.",
    )
    notes += (unconfirmed,) * pure
    # To keep only the values that confirm the model would leave the lucky ones, which are too high.
    if held is not None and not held.notes and held.stderr < USEFUL_ERROR:
        return HeldOut.of(held, test), notes
    return None, notes


def best_fidelity(data: Dataset, state: State) -> Estimate:
    """The direct fidelity, or on a long chain the factorised one if that suits the design and passes its checks.

    An error bar is correlated with its value, so to keep the smallest would bias the answer. The methods are ranked
    on a rehearsal, in which the measured outcomes take no part. The caveats are in `notes`, and not yet issued.
    """
    n, refusals = data.num_qubits, list[UnanswerableError | SizeLimitError]()
    # Paulis that the bases leave out widen a matched mean's error bar by all that they could add.
    matched = data.settings.nominal.paulis is not None and n <= limits.MAX_MATRIX_QUBITS
    methods = ["matched" if matched else "shadow"]
    methods += ["shadow"] * (matched and data.design == "random" and n > SHORT_CHAIN // 2)
    methods += ["factorized"] * (n > SHORT_CHAIN and data.settings.local is not None)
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
        found = fidelity(replace(data, design="random") if method == "matched" else data, state, method)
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
    probes, paulis = _measured_paulis(test), test.settings.nominal.paulis
    seen, predicted = expectation(test if paulis is None else test.as_fixed(), probes), predict(probes)
    gaps = (np.abs(seen.value - predicted.value) - MODEL_TOLERANCE).clip(0)
    # A few shots that agree show no spread, so each gap is judged by the widest error that its shots can have.
    if paulis is None:
        shots = test.effective_units / 3.0 ** np.count_nonzero(probes.terms, axis=1)
    else:
        bases, counts = paulis.bases + 1, test.shots_per_setting
        shots = np.array([counts[(bases[:, t > 0] == t[t > 0]).all(1)].sum() for t in probes.terms])
    widest = (probes.coefficients @ (shots / largest_gains(test, probes.terms) ** 2)) ** -0.5
    errors = np.hypot(np.fmax(seen.stderr, widest), predicted.sampling_stderr)
    chances = chdtrc(1, np.nan_to_num(gaps / errors) ** 2)
    if chances.min() * len(chances) > FALSE_ALARM:
        return ()
    worst = int(chances.argmin())
    text = (
        f"The held-out shots disagree with the model: {probes.names[worst]} is "
        f"{_text.with_error(seen.value[worst], seen.stderr[worst])}, but the model gives {predicted.value[worst]:.2f}. "
        "Either the state is mixed, or the fit missed it."
    )
    return (Caveat("model-disagrees", text),)


def _measured_paulis(test: Dataset) -> Observables:
    n, paulis = test.num_qubits, test.settings.nominal.paulis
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
    return of_paulis(terms[np.unique(terms.view(f"V{n}").ravel(), return_index=True)[1]])


class JudgedRecord(NotedHeader):
    """The part of a fit's record that says how good it is."""

    seed: int
    held_out: HeldOut | None = None
    too_mixed: bool = False
    #: Fingerprints of the shots that the fit used.
    fitted_on: tuple[str, ...] = ()

    def judged(self, data: Dataset, held_out: HeldOut | None, *notes: Caveat) -> Self:
        """With the verdict on a fit to `data`, and a note if their state changed. Nothing is issued yet."""
        noted = self.with_notes(*notes, *steadiness_caveats(data, range(data.num_qubits)))
        return noted.model_copy(update={"held_out": held_out, "too_mixed": "too-mixed" in noted.note_codes})


class FittedState(ABC):
    """A model of the measured state. Its values are predictions, with the doubt that held-out shots leave."""

    record: JudgedRecord

    @property
    @abstractmethod
    def num_qubits(self) -> int:
        """The size of the register."""

    @abstractmethod
    def _amplitudes(self, bits: Bits) -> Complexes: ...

    @abstractmethod
    def as_target(self) -> State:
        """The model as the target of a fidelity."""

    @property
    def held_out_fidelity(self) -> Estimate | None:
        """The fidelity with the measured state, from shots that neither trained nor chose the model.

        It is None for a checkpoint or a mixed model, and where those shots are too few to give a useful error bar.
        Use `measured_fidelity` there.
        """
        if (held := self.record.held_out) is None:
            return None
        numbers, names = (held.value, held.stderr, held.dof), ("held-out fidelity",)
        return Estimate(*numbers, held.method, names, self.notes, sources="A held-out fidelity")

    @property
    def too_mixed(self) -> bool:
        """Whether the shots show that no pure state has a fidelity of 0.95 with the measured one."""
        return self.record.too_mixed

    @property
    def notes(self) -> tuple[Caveat, ...]:
        """The caveats of the fit, which were also issued as warnings."""
        return self.record.caveats

    def amplitudes(self, bits: Any) -> Complexes:
        """psi for (..., qubits) bits with qubit 0 first, or for bitstrings with qubit 0 rightmost."""
        if isinstance(bits, str):
            bits = [ord(letter) - ord("0") for letter in reversed(bits)]
        elif isinstance(bits, list | tuple) and bits and all(isinstance(each, str) for each in bits):
            bits = [[ord(letter) - ord("0") for letter in reversed(each)] for each in bits]
        array = as_bits(bits, "bits")
        if array.shape[-1:] != (self.num_qubits,):
            raise InputError(f"Each string needs {self.num_qubits} bits, but the shape is {array.shape}.")
        return self._amplitudes(array.reshape(-1, self.num_qubits)).reshape(array.shape[:-1])[()]

    def measured_fidelity(self, data: DataOrPath) -> Estimate:
        """The fidelity with the state behind other shots, given as a Dataset or the path of a run.

        They must not have been used in the fit. The fit's own datasets are refused, but a part of one is not
        recognised.
        """
        data = detected(data)
        self._require_register(data.num_qubits, "The dataset")
        self.require_unseen(data)
        with collected() as caveats:
            estimate = self._measured_fidelity(data)
        issue(*caveats, *estimate.notes)
        return estimate

    def _measured_fidelity(self, data: Dataset) -> Estimate:
        return best_fidelity(data, self.as_target())

    def require_unseen(self, data: Dataset) -> None:
        """Refuse the shots that the model was fitted to."""
        # A fit sees only the shots in which no qubit was lost.
        if data.num_qubits == self.num_qubits and fingerprint(intact(data, None)) in self.record.fitted_on:
            raise InputError(
                "These are the shots that the model was fitted to, so its fidelity on them would be too high. "
                "Use held_out_fidelity, or take another run."
            )

    @property
    def _least_fidelity(self) -> float:
        return least_fidelity(self.held_out_fidelity)

    def _describe(self, kind: str, *facts: str) -> str:
        held = self.record.held_out
        verdicts = [f"held-out fidelity {_text.with_error(held.value, held.stderr)}"] if held else []
        verdicts += ["too mixed"] * self.too_mixed
        listed = [f"{self.num_qubits} qubits", kind, *verdicts, *facts]
        return f"<{type(self).__name__}: {', '.join(listed)}>"

    def _require_register(self, num_qubits: int, what: str) -> None:
        if num_qubits != self.num_qubits:
            raise InputError(f"{what} has {num_qubits} qubits, but the model has {self.num_qubits}.")
