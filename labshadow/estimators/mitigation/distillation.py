"""Shadow distillation: expectation values in a purified state, from the shots already taken."""

from collections.abc import Iterable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from labshadow import limits
from labshadow._arrays import Floats, as_count
from labshadow.algebra.observables import parse_observables
from labshadow.algebra.paulis import from_pauli_vector, to_pauli_vector
from labshadow.caveats import Caveat
from labshadow.data.detector import detected
from labshadow.data.opening import DataOrSeries
from labshadow.errors import UnanswerableError
from labshadow.estimators.assessing import answered
from labshadow.estimators.estimate import Estimate
from labshadow.estimators.linear.finishing import bounds_of
from labshadow.estimators.nonlinear.kernels import power_slope, quotient
from labshadow.estimators.nonlinear.polynomials import Polynomial, estimate_polynomial
from labshadow.estimators.nonlinear.u_statistics import ordered_products
from labshadow.estimators.series import over_points

_NOTE = Caveat(
    "mitigated",
    "This value is mitigated by distillation. Its error bar omits the bias that remains: coherent errors, and what "
    "is left of the others.",
)


@over_points("data")
def distilled(
    data: DataOrSeries,
    observables: Any,
    copies: int = 2,
    *,
    qubits: Iterable[int] | None = None,
    method: str = "auto",
) -> Estimate:
    """tr(O rho**m) / tr(rho**m) for m `copies`: the value in a state whose incoherent errors are suppressed.

    Both traces are averaged over products of distinct batches of the whole register (Seif, Cian, Zhou, Chen and
    Jiang, PRX Quantum 4, 010303). That needs no new circuits, but shots that grow exponentially with the qubits.
    The register must hold every qubit that the state is entangled with. Observables and `qubits` are as in
    `expectation`, and the `method` is as in `trace_moment`.

    >>> import labshadow as ls, stim
    >>> data = ls.run(stim.Circuit("X_ERROR(0.1) 0"), ls.AllBasesSchedule(1, 50_000), calibrate=False, seed=1)
    >>> round(ls.expectation(data, "Z0").value, 1), round(distilled(data, "Z0").value, 2)
    (0.8, 0.98)
    """
    data, copies = detected(data, with_loss=True), as_count(copies, "copies", least=2)
    n = data.num_qubits
    limits.check("The number of qubits to distil", n, "MAX_DISTILLED_QUBITS", "Use ls.extrapolate.")
    parsed = parse_observables(observables, n, qubits)
    # Row 0 is the identity, and each other row an observable, by their coefficients in a Pauli vector.
    own = parsed.coefficients.tocoo()
    places = np.append(0, own.row + 1), np.append(0, (parsed.terms @ 4 ** np.arange(n))[own.col])
    operators = csr_array((np.append(1, own.data), places), (len(parsed) + 1, 4**n))
    polynomial = Polynomial(
        copies,
        partial(_traces, operators=operators, copies=copies),
        partial(_gradient, operators=operators, copies=copies),
        tuple(bounds_of(parsed)),
        partial(_ratios, constants=parsed.constants, copies=copies),
        denominators=(0,),
        products=copies,
        leans=False,
    )
    estimate = estimate_polynomial(polynomial, [data], None, parsed.names, method)
    source, notes = data.provenance, [_NOTE]
    if source.partners or (source.partners is None and (source.schedule or {}).get("qubits")):
        text = (
            "The circuit has qubits that were not measured. Distillation takes any entanglement with them for noise "
            "and removes it, which gives a wrong value. Measure all the qubits that gates join to these."
        )
        notes.append(Caveat("circuit", text))
    return answered(replace(estimate, method="mitigated, distilled").noting(*notes), parsed)


def _traces(vectors: Floats, operators: Any, copies: int) -> Floats:
    products = ordered_products(from_pauli_vector(vectors[:, 0]), copies)
    return np.hstack(
        [
            operators @ to_pauli_vector(some).T
            for some in np.array_split(products, min(len(products), 1 + products.size // 2**20))
        ]
    )


def _ratios(traces: Floats, constants: Floats, copies: int) -> tuple[Floats, Floats]:
    if not (norm := traces[0]) > 0:
        raise UnanswerableError(
            f"tr(rho^{copies}) came out as {norm:.2g}, so there is nothing to divide by. Take more shots."
        )
    values, slopes = quotient(traces)
    return values + constants, slopes


def _gradient(vectors: Floats, weights: Floats, operators: Any, copies: int) -> Floats:
    """The derivatives of tr(O rho**copies) by the Pauli vectors of rho, for a combination O of the operators."""
    return to_pauli_vector(
        power_slope(from_pauli_vector(vectors), copies, from_pauli_vector(weights @ operators))
    )
