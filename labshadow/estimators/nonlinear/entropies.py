"""The Rényi-2 entropy and mutual information, from purities."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, cast

import numpy as np

from labshadow.caveats import Caveat, collected
from labshadow.data.opening import DataOrSeries, one_state
from labshadow.errors import UnanswerableError
from labshadow.estimators.combining import Subsystems
from labshadow.estimators.estimate import Estimate
from labshadow.estimators.nonlinear.purities import purity
from labshadow.estimators.propagation.derivatives import too_near
from labshadow.estimators.series import over_points
from labshadow.estimators.snapshots.pauli_vectors import (
    two_sides,
)


@over_points("data")
def renyi_entropy(
    data: DataOrSeries, qubits: Subsystems = None, method: str = "auto", *, block: int | None = None
) -> Estimate:
    """The Rényi-2 entropy -log2 tr(rho²) in bits, from `purity` with the same arguments.

    The logarithm adds a bias of about stderr² ln(2) / 2. The interval is the purity's own, mapped through it.

    >>> import labshadow as ls, stim
    >>> data = ls.run(stim.Circuit("H 0 \\n CX 0 1"), ls.PauliSchedule(2, 5000), seed=1)
    >>> round(renyi_entropy(data, [0]).value, 1)
    1.0
    """
    return _entropy_of(purity(data, qubits, method, block=block))


def _entropy_of(base: Estimate) -> Estimate:
    if not np.ndim(base.value) and not base.value > 0:
        raise UnanswerableError(_no_logarithm("purity", base))
    parts = base if np.ndim(base.value) else ()
    notes = [
        Caveat("no-answer", _no_logarithm(each.names[0], each), each.names[0])
        for each in parts
        if each.value <= 0
    ]
    with collected():  # the interval is mapped, so it holds near 0 too
        entropy: Estimate = np.log2(cast("Any", base)) * np.where(base.value > 0, -1, np.nan)
    names = tuple(name.replace("purity", "Rényi-2 entropy") for name in base.names)
    return replace(
        entropy,
        names=names,
        notes=(*base.notes, *notes),
        methods=base.methods,
        logarithmic=True,
        mixed=-np.log2(base.mixed),
    )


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
    data = one_state(data)
    left, right = two_sides(data, first, second)
    purities = [purity(data, qubits, method) for qubits in (left, right, left + right)]
    one, other, both = map(_entropy_of, purities)
    name = f"mutual information of {list(left)} and {list(right)}"
    estimate: Estimate = replace(one + other - both, names=(name,))
    if any(too_near(np.log2, 0, [each.value], each) for each in purities):
        text = f"A purity is within a few error bars of 0, so the interval of the {name} is unreliable. Take more."
        return estimate.noting(Caveat("not-smooth", text))
    return estimate
