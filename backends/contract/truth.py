"""Born's rule from dense matrices, sharing no code with the circuits that adapters are handed."""

from collections.abc import Iterator
from functools import reduce

import numpy as np

from labshadow._arrays import Array, Bits, Complexes, Floats
from labshadow.measurements.ensembles.base import Settings

#: For X, Y and Z: the bras of the outcomes 0 and 1.
_PAULI_BRAS = np.array([[[1, 1], [1, -1]], [[1, -1j], [1, 1j]], [[2**0.5, 0], [0, 2**0.5]]]) / 2**0.5


def outcome_probabilities(settings: Settings, rho: Complexes) -> Iterator[Floats]:
    """For each setting, the chance of each outcome once any twirl is undone. Qubit 0 is the lowest bit."""
    for row in range(len(settings)):
        bras = _bras(settings, row)
        yield np.einsum("oi,ij,oj->o", bras, rho, bras.conj()).real


def _bras(settings: Settings, row: int) -> Array:
    if settings.cliffords is not None:
        return np.asarray(settings.cliffords.tableau(row).to_unitary_matrix(endian="little"), complex)
    local, n, width = settings.require_local(), settings.num_qubits, settings.width
    own = [(local.bras(q) if local.paulis is None else _PAULI_BRAS)[local.choices(q)[row]] for q in range(n)]
    outcomes = np.arange(2**width)[:, None] >> np.arange(width) & 1
    places = 2 ** np.arange(width // n)
    return np.array(
        [reduce(np.kron, [own[q][bits[q::n] @ places] for q in reversed(range(n))]) for bits in outcomes]
    )


def counts_of(shots: Bits) -> Array:
    """How often each outcome occurs among the (shots, bits) of one setting."""
    return np.bincount(shots @ 2 ** np.arange(shots.shape[1]), minlength=2 ** shots.shape[1])


def departure_from_born(settings: Settings, bits: Bits, rho: Complexes, noise: float = 0) -> str | None:
    """The first count that neither chance nor a fraction `noise` of wrong shots explains, in words."""
    from scipy.stats import binom

    for row, (exact, shots) in enumerate(zip(outcome_probabilities(settings, rho), bits, strict=True)):
        exact, counts = np.where(exact < 1e-9, 0, exact), counts_of(shots)
        least, most = exact * (1 - noise), np.minimum(exact * (1 - noise) + noise, 1)
        chance = np.minimum(binom.cdf(counts, len(shots), least), binom.sf(counts - 1, len(shots), most))
        if chance.min() < 1e-8:
            worst = int(chance.argmin())
            return (
                f"Setting {row} gave {worst:0{settings.width}b} (qubit 0 rightmost) in {counts[worst]} of "
                f"{len(shots)} shots, where Born's rule expects {exact[worst] * len(shots):.1f}."
            )
    return None
