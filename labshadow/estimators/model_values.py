"""Values that are read from a fitted state. They are predictions, and never look like measurements.

If a pure model has the fidelity F = cos²(a) with the measured state, then a two-outcome quantity to which the model
gives the chance cos²(b) has a true chance between cos²(b + a) and cos²(b - a): the Bures angle obeys the triangle
inequality. A Pauli and a fidelity are such quantities, and the bounds of a sum's terms add up.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from labshadow._arrays import Floats
from labshadow.algebra.observables import Observables
from labshadow.caveats import Caveat
from labshadow.estimators.estimate import Estimate
from labshadow.estimators.intervals import Tails
from labshadow.estimators.linear.finishing import bounds_of

_NORMAL_95 = 1.959964


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class ModelValue(Estimate):
    """What a fitted state predicts. `value` belongs to the model, and `interval` to the state that was measured.

    The 95% interval holds every value that the model's held-out fidelity allows, and `stderr` is about a quarter of
    its width. `sampling_stderr` is the error of `value` as a property of the model, which is 0 if it is exact.

    >>> prediction = fidelity_of_model(0.99, None, least_fidelity=0.9)
    >>> prediction
    <ModelValue fidelity: the model gives 0.99; the measured state has 0.83 to 1>
    """

    sampling_stderr: Any = 0.0
    _standalone, _per_number = "A model's value", ("sampling_stderr",)

    def __format__(self, spec: str) -> str:
        return super().__format__(spec) + " (model)" * bool(spec and not np.ndim(self.value))

    def describe(self, record: dict[str, Any]) -> str:
        low, high = (round(record[end], 2) + 0.0 for end in ("low", "high"))
        return f"the model gives {record['value']:.4g}; the measured state has {low:g} to {high:g}"


def least_fidelity(held_out: Estimate | None) -> float:
    """The lower end of a held-out fidelity's interval; 0 if there is none.

    Noise can carry an estimate past 1, which is no reason to be surer of the model.
    """
    if held_out is None or not np.isfinite(held_out.value + held_out.stderr):
        return 0.0
    return float(np.clip(held_out.interval()[0] - max(held_out.value - 1, 0), 0, 1))


def chance_range(chances: Any, fidelity: float) -> tuple[Floats, Floats]:
    """How far below and above a model's chances the true ones can lie."""
    angles, doubt = np.arccos(np.sqrt(np.clip(chances, 0, 1))), np.arccos(np.sqrt(fidelity))
    lowest, highest = np.cos(np.clip([angles + doubt, angles - doubt], 0, np.pi / 2)) ** 2
    return np.cos(angles) ** 2 - lowest, highest - np.cos(angles) ** 2


def sums_of_model(
    sampled: Estimate, observables: Observables, terms: Floats, least_fidelity: float
) -> ModelValue:
    """For a model's values of some Pauli sums, whose `terms` it gives these expectations."""
    below, above = (2 * side for side in chance_range((1 + terms) / 2, least_fidelity))
    positive, negative = observables.coefficients.maximum(0), (-observables.coefficients).maximum(0)
    sides = positive @ below + negative @ above, positive @ above + negative @ below
    return _with_doubt(sampled, sides, bounds_of(observables), least_fidelity)


def fidelity_of_model(value: float, stderr: float | None, least_fidelity: float) -> ModelValue:
    """For a model's fidelity to a target, which has no `stderr` if it is exact."""
    method = "model, exact" if stderr is None else "model, sampled"
    sampled = Estimate(value, stderr or 0.0, method=method, names=("fidelity",))
    return _with_doubt(sampled, chance_range(value, least_fidelity), (0.0, 1.0), least_fidelity)


def purity_of_model(value: float, qubits: Sequence[int], least_fidelity: float) -> ModelValue:
    """For a model's purity. It is 2p - 1 for the chance p of a swap test on two copies, whose fidelity is squared."""
    below, above = chance_range((1 + value) / 2, least_fidelity**2)
    exact = Estimate(value, 0.0, method="model, exact", names=(f"purity of {list(qubits)}",))
    return _with_doubt(exact, (2 * below, 2 * above), (0.5 ** len(qubits), 1.0), least_fidelity)


def _with_doubt(
    sampled: Estimate, sides: tuple[Floats, Floats], bounds: Iterable[Any], fidelity: float
) -> ModelValue:
    below, above = (side.clip(0) / _NORMAL_95 + sampled.stderr for side in np.array(sides))
    stderr = (below + above) / 2
    doubt = (
        f"Held-out shots show a fidelity of at least {fidelity:.3f} with the measured state, and the interval holds "
        "all that this allows."
        if fidelity
        else "No held-out shots confirm its fidelity with the measured state, so the interval is the whole range."
    )
    return ModelValue(
        sampled.value,
        stderr,
        method=sampled.method,
        names=sampled.names,
        notes=(Caveat("model-value", f"This is a property of the model, not a measurement. {doubt}"),),
        tails=Tails(below / np.maximum(stderr, 1e-300), above / np.maximum(stderr, 1e-300), *bounds),
        sampling_stderr=sampled.stderr,
    )
