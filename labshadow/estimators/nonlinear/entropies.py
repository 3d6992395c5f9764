"""The Rényi-2 entropy and mutual information, from purities."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from labshadow.errors import UnanswerableError
from labshadow.estimators.combining import Subsystems
from labshadow.estimators.estimate import Estimate
from labshadow.estimators.nonlinear.purities import purity
from labshadow.estimators.propagation.derivatives import too_near
from labshadow.estimators.series import over_points
from labshadow.estimators.snapshots.pauli_vectors import two_sides
from labshadow.estimators.uncertainty import DataOrSeries, as_dataset


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class EntropyEstimate(Estimate):
    """-log2 of a purity. Its interval is the purity's own, mapped through the logarithm."""

    purity: Estimate

    def interval(self, level: float = 0.95) -> tuple[Any, Any]:
        with np.errstate(all="ignore"):
            high, low = np.where(
                np.isnan(self.value), np.nan, -np.log2(np.maximum(self.purity.interval(level), 0))
            )
        return (low, high) if np.ndim(self.value) else (float(low), float(high))

    def __getitem__(self, index: Any) -> Self:
        part = super().__getitem__(index)
        return replace(part, purity=self.purity[self.names.index(index) if isinstance(index, str) else index])


@over_points("data")
def renyi_entropy(
    data: DataOrSeries, qubits: Subsystems = None, method: str = "auto", *, block: int | None = None
) -> Estimate:
    """The Rényi-2 entropy -log2 tr(rho²) in bits, from `purity` with the same arguments.

    The logarithm adds a bias of about stderr² ln(2) / 2.

    >>> import labshadow as ls, stim
    >>> data = ls.run(stim.Circuit("H 0 \\n CX 0 1"), ls.PauliSchedule(2, 5000), seed=1)
    >>> round(renyi_entropy(data, [0]).value, 1)
    1.0
    """
    return _entropy_of(purity(data, qubits, method, block=block))


def _entropy_of(base: Estimate) -> EntropyEstimate:
    if not np.ndim(base.value) and not base.value > 0:
        raise UnanswerableError(_no_logarithm("purity", base))
    notes = (
        [_no_logarithm(each.names[0], each) for each in base if each.value <= 0]
        if np.ndim(base.value)
        else []
    )
    positive = np.where(base.value > 0, base.value, np.nan)
    return EntropyEstimate(
        -np.log2(positive),
        base.stderr / (positive * np.log(2)),
        base.dof,
        base.method,
        tuple(name.replace("purity", "Rényi-2 entropy") for name in base.names),
        base.notes,
        methods=base.methods,
        purity=base,
        sources=base.error_sources.scaled(-1 / (positive * np.log(2))),
    ).warned(*notes)


def _no_logarithm(name: str, base: Estimate) -> str:
    return f"The {name} came out as {base.value:.3g} ± {base.stderr:.2g}, which has no logarithm. Take more shots."


@over_points("data")
def mutual_information(
    data: DataOrSeries, first: Sequence[int], second: Sequence[int], method: str = "auto"
) -> Estimate:
    """The Rényi-2 mutual information S(A) + S(B) - S(AB) in bits, with S = -log2 tr(rho²).

    The three purities come from the same shots, by `purity` with this `method`, and the error bar allows for
    their covariance. Unlike the von Neumann mutual information, it can be negative for some mixed states.

    >>> import labshadow as ls, stim
    >>> data = ls.run(stim.Circuit("H 0 \\n CX 0 1"), ls.PauliSchedule(2, 5000), seed=1)
    >>> round(mutual_information(data, [0], [1]).value)
    2
    """
    data = as_dataset(data)
    left, right = two_sides(data, first, second)
    purities = [purity(data, qubits, method) for qubits in (left, right, left + right)]
    one, other, both = map(_entropy_of, purities)
    name = f"mutual information of {list(left)} and {list(right)}"
    estimate: Estimate = replace(one + other - both, names=(name,))
    if any(too_near(np.log2, 0, [each.value], each) for each in purities):
        return estimate.warned(
            f"A purity is within a few error bars of 0, so the interval of the {name} is unreliable. Take more shots."
        )
    return estimate
