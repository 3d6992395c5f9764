"""Rényi entropies, the mutual information and the stabilizer entropy."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from labshadow._arrays import Floats, as_count, as_qubits
from labshadow.caveats import Caveat
from labshadow.data.opening import DataOrSeries, one_state
from labshadow.errors import InputError, UnanswerableError
from labshadow.estimators.combining import Subsystems, of_subsystems
from labshadow.estimators.estimate import Estimate
from labshadow.estimators.nonlinear.kernels import quotient
from labshadow.estimators.nonlinear.logarithms import in_bits
from labshadow.estimators.nonlinear.moments import trace_moment
from labshadow.estimators.nonlinear.polynomials import Polynomial, estimate_polynomial
from labshadow.estimators.nonlinear.purities import purity
from labshadow.estimators.nonlinear.u_statistics import on_subsets, subsets
from labshadow.estimators.propagation.derivatives import too_near
from labshadow.estimators.series import over_points
from labshadow.estimators.snapshots.pauli_vectors import check_vector_size, two_sides
from labshadow.thresholds import AMPLE_HITS


@over_points("data", lists=True)
def renyi_entropy(
    data: DataOrSeries,
    qubits: Subsystems = None,
    method: str = "auto",
    *,
    block: int | None = None,
    order: int = 2,
    charge: int | None = None,
) -> Estimate:
    """The Rényi entropy log2 tr(rho**order) / (1 - order) in bits, from `purity` or, beyond order 2, `trace_moment`.

    The logarithm adds a bias of about stderr² (order - 1) ln(2) / 2. The interval is the trace's own, mapped through
    it, and so is open-ended where that is compatible with 0. The other arguments are those of `purity`.

    >>> import labshadow as ls, stim
    >>> data = ls.run(stim.Circuit("H 0 \\n CX 0 1"), ls.PauliSchedule(2, 5000), seed=1)
    >>> round(renyi_entropy(data, [0]).value, 1), round(renyi_entropy(data, [0], order=3).value, 1)
    (1.0, 1.0)
    """
    if (order := as_count(order, "order", 2)) == 2:
        return _entropy_of(purity(data, qubits, method, block=block, charge=charge))
    if block is not None or charge is not None:
        raise InputError("block and charge belong to the entropy of order 2. Leave them out.")
    data, moment = one_state(data), f"tr(rho^{order})"
    base = of_subsystems(
        partial(trace_moment, data, order=order, method=method), data, qubits, moment, method
    )
    names = tuple(name.replace(moment, f"Rényi-{order} entropy") for name in base.names)
    return in_bits(base, names, 1 / (order - 1))


def _entropy_of(base: Estimate) -> Estimate:
    entropy = in_bits(base, tuple(name.replace("purity", "Rényi-2 entropy") for name in base.names))
    if not np.ndim(base.value) and not base.value > 0:
        raise UnanswerableError(entropy.notes[-1])
    return replace(entropy, logarithmic=True, mixed=-np.log2(base.mixed))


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


@over_points("data")
def stabilizer_entropy(
    data: DataOrSeries, qubits: Sequence[int] | None = None, *, method: str = "auto"
) -> Estimate:
    """-log2(Σ <P>⁴ / Σ <P>²) over all Paulis P, in bits (Leone, Oliviero and Hamma, PRL 128, 050402).

    It measures magic, and is 0 on stabilizer states. Both sums are unbiased. The `method` is as in `trace_moment`.

    >>> import labshadow as ls, qiskit
    >>> circuit = qiskit.QuantumCircuit(1)
    >>> _ = circuit.h(0), circuit.t(0)
    >>> round(stabilizer_entropy(ls.run(circuit, ls.AllBasesSchedule(1, 20_000), seed=1)).value, 1)
    0.4
    """
    k = len(chosen := as_qubits(qubits, (data := one_state(data)).num_qubits))
    check_vector_size(k)
    kernel = Polynomial(
        4,
        _power_sums,
        _power_slopes,
        (0.5**k, 1.0),
        ratio=quotient,
        denominators=(0,),
        more_work=partial(_work, k),
        least_hits=AMPLE_HITS,
    )
    name = f"ratio Σ<P>⁴ / Σ<P>² of {list(chosen)}"
    share = estimate_polynomial(kernel, [data], chosen, (name,), method)[0]
    return in_bits(share, (f"stabilizer entropy of {list(chosen)}",))


def _power_sums(vectors: Floats) -> Floats:
    count, own = len(vectors), vectors[:, 0]
    pairs = subsets(count, 2)
    blocks = (part[pairs].prod(1) for part in np.array_split(own, 1 + own.size // 2**16, axis=1))
    fourths = sum(squares @ squares.T for squares in blocks)
    return np.array(
        [on_subsets(own @ own.T, count, 1, 1, 4), on_subsets(np.asarray(fourths), count, 2, 2, 4)]
    )


def _power_slopes(vectors: Floats, weights: Floats) -> Floats:
    return np.asarray(vectors * (2 * weights[0] + 4 * weights[1] * vectors**2))


def _work(k: int, batches: int) -> float:
    return float(batches**4 * 4**k / 16)
