"""Lower bounds on the quantum Fisher information, and the entanglement depth that they certify."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, fields
from functools import partial
from typing import Any

import numpy as np

from labshadow._arrays import Array, Complexes, Floats, as_count, as_qubits
from labshadow.algebra.observables import Observables, parse_observables
from labshadow.data.opening import DataOrSeries, is_stored, opened, stored_qubits
from labshadow.errors import InputError, UnanswerableError
from labshadow.estimators.estimate import Estimate
from labshadow.estimators.nonlinear.kernels import Term, of_terms
from labshadow.estimators.nonlinear.polynomials import estimate_polynomial
from labshadow.estimators.series import over_points
from labshadow.estimators.snapshots.pauli_vectors import check_vector_size


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class FisherBound(Estimate):
    """The result of `fisher_information`.

    Attributes:
        thresholds: Entry k - 1 is the most that states reach in which no more than k qubits are entangled with each
            other. None unless the generator is a sum of one-qubit terms.
    """

    thresholds: Floats | None

    def depth(self, level: float = 0.95) -> Any:
        """The entanglement depth: so many qubits at least are entangled, if the truth is within the interval."""
        if self.thresholds is None:
            raise UnanswerableError(
                "Only a generator that is a sum of one-qubit terms, such as 0.5 Z0 + 0.5 Z1, certifies a depth."
            )
        found = 1 + np.greater.outer(self.interval(level)[0], self.thresholds * (1 + 1e-9)).sum(-1)
        return found if np.ndim(found) else int(found)

    def to_records(self, level: float = 0.95) -> list[dict[str, Any]]:
        """As for any estimate, with the `depth` too where there is one."""
        records = super().to_records(level)
        if self.thresholds is not None:
            for record, depth in zip(records, np.ravel(self.depth(level)).tolist(), strict=True):
                record["depth"] = depth
        return records

    def describe(self, record: dict[str, Any]) -> str:
        """One row of `to_records` as text."""
        return super().describe(record) + (f" (depth ≥ {record['depth']})" if "depth" in record else "")


def fisher_information(
    data: DataOrSeries,
    generator: Any,
    order: int = 0,
    *,
    qubits: Iterable[int] | None = None,
    method: str = "auto",
    client: Any = None,
) -> FisherBound:
    """An unbiased estimate of F_order, a lower bound on the quantum Fisher information for rotations by `generator`.

    With the state's eigenvalues λ and the generator's elements A between its eigenvectors, F_N is
    2 Σ (λ_i - λ_j)² |A_ij|² Σ_{l ≤ N} (1 - λ_i - λ_j)**l, a polynomial of order N + 2. It rises with N to the Fisher
    information, and equals it on pure states (Rath et al., arXiv:2105.13164).

    The state is that of the qubits on which the generator acts. If `qubits` are given it is theirs, and the generator's
    qubit j is `qubits[j]`, as in `expectation`. The `method` is as in `trace_moment`.

    >>> import labshadow as ls, stim
    >>> data = ls.run(stim.Circuit("H 0 \\n CX 0 1"), ls.PauliSchedule(2, 5000), seed=1)
    >>> bound = fisher_information(data, "0.5 Z0 + 0.5 Z1")
    >>> round(bound.value), bound.depth()
    (4, 2)
    """
    n = stored_qubits(data) if is_stored(data) else (data := opened(data)).num_qubits
    chosen = None if qubits is None else as_qubits(qubits, n)
    parsed = parse_observables(generator, n, chosen)
    if len(parsed) > 1 or not parsed.support:
        raise InputError(
            "Give one generator, which is not a multiple of the identity, such as 0.5 Z0 + 0.5 Z1."
        )
    asked = parsed, as_count(order, "order", 0), list(chosen or parsed.support), method
    found = _bound(data, *asked, client=client)  # type: ignore[call-arg]
    plain = {field.name: getattr(found, field.name) for field in fields(Estimate)}
    return FisherBound(**plain, sources=found.error_sources, thresholds=_thresholds(parsed))


@over_points("data")
def _bound(data: Any, generator: Observables, order: int, qubits: list[int], method: str) -> Estimate:
    check_vector_size(len(qubits))
    matrix = generator.traceless_matrix(qubits)
    # The coefficients of x**a y**b in 2 (x - y)² Σ (1 - x - y)**l, which are those of tr(rho**a A rho**b A).
    shares: dict[tuple[int, int], Floats] = {}
    for q in range(order + 1):
        row = 2 * (-1) ** q * math.comb(order + 1, q + 1) * np.poly([1, 1] + [-1] * q)
        for b, share in enumerate(row):
            low = min(b, q + 2 - b)  # without a second power, tr(rho**m A²) = tr(rho**(m - 1) {A², rho}) / 2
            shares.setdefault((q + 2 - max(low, 1), max(low, 1)), np.zeros(2))[int(not low)] += share
    terms = [
        Term(*powers, partial(_sandwich, matrix, matrix @ matrix, *each)) for powers, each in shares.items()
    ]
    kernel = of_terms(terms, bounds=(0.0, np.ptp(np.linalg.eigvalsh(matrix)) ** 2))
    name = f"Fisher bound F{order} of {list(qubits)}"
    return estimate_polynomial(kernel, [data], qubits, (name,), method)[0]


def _sandwich(matrix: Array, square: Array, between: float, beside: float, states: Complexes) -> Array:
    once = beside / 2 * square @ states
    return np.asarray(between * matrix @ states @ matrix + once + once.conj().mT)


def _thresholds(generator: Observables) -> Floats | None:
    """A group of entangled qubits adds at most the square of the sum of its terms' gaps (Hyllus et al., Tóth)."""
    if np.count_nonzero(generator.terms, axis=1).max() > 1:
        return None
    gaps = np.sort(2 * np.sqrt(generator.coefficients.toarray()[0] ** 2 @ (generator.terms > 0)))[::-1]
    n = len(generator.support)
    return np.array([np.square(np.add.reduceat(gaps, np.arange(0, n, k))).sum() for k in range(1, n)])
