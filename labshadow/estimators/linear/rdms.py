"""The reduced density matrices of fermions."""

from dataclasses import replace
from typing import Any

import numpy as np

from labshadow.algebra.fermions import rdm_terms
from labshadow.data.opening import DataOrSeries, one_state
from labshadow.errors import UnanswerableError
from labshadow.estimators.estimate import Estimate
from labshadow.estimators.linear.expectations import unfitted_expectation
from labshadow.estimators.series import over_points
from labshadow.estimators.stacking import gathered


@over_points("data")
def rdm(data: DataOrSeries, order: int = 2, mapping: str | None = None, *, method: str = "auto") -> Estimate:
    """<a†p aq> at [p, q] for `order` 1, and <a†p a†q ar as> at [p, q, r, s] for order 2.

    The indices are spin orbitals, in the order in which the `mapping` took them: "jordan-wigner", "parity" or
    "bravyi-kitaev". By default it is that of the data's `RDMSchedule`, or else the first. Each element is a sum of
    Paulis, estimated by `expectation` with this `method`. One that the data cannot answer is NaN, with a warning; an
    `RDMSchedule` answers all. `stderr` is complex, as in `density_matrix`.

    >>> import labshadow as ls, stim
    >>> data = ls.run(stim.Circuit("X 0 \\n I 1"), ls.RDMSchedule(2, shots=5000), seed=1)
    >>> rdm(data, order=1).value.real.round(1) + 0
    array([[1., 0.],
           [0., 0.]])
    """
    planned = ((data := one_state(data)).provenance.schedule or {}).get("mapping", "jordan-wigner")
    parts, places, factors = rdm_terms(data.num_qubits, order, planned if mapping is None else mapping)
    means = unfitted_expectation(data, parts, method)
    if np.isnan(means.value[np.diff(parts.coefficients.indptr) > 0]).all():
        raise UnanswerableError(" ".join(means.notes))
    # What vanishes by symmetry is 0, also beside an element without an answer.
    sources, rows = [means, Estimate(0.0, 0.0)], np.array([places, places + len(parts) // 2])
    real, imaginary = (gathered(sources, each) for each in np.where(factors, rows, len(parts)))
    found: Any = factors[0] * real + 1j * factors[1] * imaginary
    named: Estimate = replace(found, names=(f"{order}-RDM ",), method=means.method)
    return named
