"""Charge sectors, and how far a state is from conserving the charge. The charge is the number of qubits in |1>."""

import math
from collections.abc import Sequence
from functools import partial

import numpy as np

from labshadow import limits
from labshadow._arrays import Array, Complexes, Ints, as_count, as_qubits
from labshadow.algebra.observables import from_terms
from labshadow.data.dataset import Dataset
from labshadow.data.opening import DataOrSeries, one_state
from labshadow.errors import InputError, UnanswerableError
from labshadow.estimators.estimate import Estimate
from labshadow.estimators.linear.expectations import unfitted_expectation
from labshadow.estimators.nonlinear.kernels import Term, of_terms, quotient
from labshadow.estimators.nonlinear.logarithms import in_bits
from labshadow.estimators.nonlinear.polynomials import estimate_polynomial
from labshadow.estimators.series import over_points
from labshadow.estimators.snapshots.pauli_vectors import check_vector_size


def _charges(k: int) -> Ints:
    """That of each basis state of k qubits."""
    return np.bitwise_count(np.arange(2**k)).astype(np.int64)


@over_points("data")
def sector_weight(
    data: DataOrSeries,
    qubits: Sequence[int] | None = None,
    charge: int | None = None,
    *,
    method: str = "auto",
) -> Estimate:
    """The chance tr(Π rho) that `charge` of these qubits are in |1>; by default an array, for each charge from 0.

    Π is a sum of products of Z, so this is `expectation` with the same `method`, and shots along Z are enough.

    >>> data = Dataset.from_counts({"ZZ": {"00": 20, "01": 50, "10": 30}})
    >>> sector_weight(data, charge=1)
    <Estimate weight of [0, 1] with charge 1: 0.800 ± 0.040>
    """
    n = (data := one_state(data)).num_qubits
    k = len(chosen := list(as_qubits(qubits, n)))
    if charge is not None and as_count(charge, "charge", 0) > k:
        raise InputError(f"The sector with charge {charge} is empty: {k} qubits hold from 0 to {k} ones.")
    limits.check("The subsystem's number of qubits", k, "MAX_SECTOR_QUBITS", "Choose fewer qubits.")
    terms, charges = np.zeros((2**k, n), np.uint8), np.arange(k + 1) if charge is None else [int(charge)]
    terms[:, chosen] = 3 * (np.arange(2**k)[:, None] >> np.arange(k) & 1)
    # The coefficient of a product of w Zs in Π is that of x**charge in (1 - x)**w (1 + x)**(k - w), over 2**k.
    table = np.array([np.poly([1] * w + [-1] * (k - w)) for w in range(k + 1)]).T / 2**k
    weights, names = table[charges][:, _charges(k)], [f"weight of {chosen} with charge {q}" for q in charges]
    rows, columns = np.nonzero(weights)
    projectors = from_terms(terms[columns], weights[rows, columns], rows, names, single=charge is not None)
    return unfitted_expectation(data, projectors, method)


def sector_purity(data: Dataset, qubits: Sequence[int], charge: int, method: str) -> Estimate:
    """tr(Π rho Π rho) / tr(Π rho)², each from pairs of distinct batches (Vitale et al., arXiv:2101.07814)."""
    check_vector_size(k := len(qubits))
    if not (weight := sector_weight(data, qubits, charge, method=method)).interval()[0] > 1e-9:
        raise UnanswerableError(
            f"The sector of {list(qubits)} with charge {charge} is empty as far as these shots show: its weight is "
            f"{weight:>1}. Choose another charge (see sector_weight), or take more shots."
        )
    inside, size = _charges(k) == charge, math.comb(k, int(charge))
    kernel = of_terms(
        [Term(1, 1, partial(_times_own_weight, inside))],
        [Term(1, 1, partial(np.multiply, np.outer(inside, inside)))],
        bounds=(1 / size, 1.0),
        ratio=quotient,
        denominators=(0,),
    )
    name = f"purity of {list(qubits)} with charge {charge}"
    return estimate_polynomial(kernel, [data], qubits, (name,), method)[0]


def _times_own_weight(inside: Array, states: Complexes) -> Array:
    return np.asarray(np.multiply.outer(np.diagonal(states, 0, -2, -1) @ inside, np.diag(inside)))


@over_points("data")
def entanglement_asymmetry(
    data: DataOrSeries, qubits: Sequence[int] | None = None, *, method: str = "auto"
) -> Estimate:
    """log2 tr(rho²) - log2 tr(rho_Q²) in bits, where rho_Q is rho without its coherences between charge sectors.

    It is 0 only if the state of these qubits commutes with their charge (Joshi et al., arXiv:2401.04270). Both
    traces are unbiased, and the `method` is as in `trace_moment`.

    >>> import labshadow as ls, stim
    >>> data = ls.run(stim.Circuit("H 0"), ls.PauliSchedule(1, 5000), seed=1)
    >>> round(entanglement_asymmetry(data).value, 1)
    1.0
    """
    check_vector_size(k := len(chosen := as_qubits(qubits, (data := one_state(data)).num_qubits)))
    within = Term(1, 1, partial(np.multiply, np.equal.outer(_charges(k), _charges(k))))
    kernel = of_terms([Term(1, 1)], [within], bounds=(1 / (k + 1), 1.0), ratio=quotient, denominators=(0,))
    names = (f"share of the purity of {list(chosen)} that lies within charge sectors",)
    share = estimate_polynomial(kernel, [data], chosen, names, method)[0]
    return in_bits(share, (f"entanglement asymmetry of {list(chosen)}",))
