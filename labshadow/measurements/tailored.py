"""Pauli schedules fitted to the observables that will be asked."""

from typing import Any

import numpy as np

from labshadow._arrays import Array, Bits, Floats, Ints
from labshadow._jit import kernel
from labshadow._progress import track
from labshadow.algebra.observables import parse_observables
from labshadow.caveats import warn
from labshadow.errors import InputError
from labshadow.measurements.ensembles.pauli import BasisSchedule, PauliSchedule

#: ε²/2 in the confidence bound that derandomisation lowers.
_DECAY = 0.45


def weighted_terms(observables: Any, num_qubits: int) -> tuple[Bits, Floats]:
    """The Pauli strings, and the size of each one's coefficients. A projector needs the basis of its Pauli."""
    parsed = parse_observables(observables, num_qubits, projectors=True)
    if not len(parsed.terms):
        raise InputError("The observables are constants, so there is nothing to tailor a schedule to.")
    return parsed.terms & np.uint8(3), np.sqrt(parsed.coefficients.power(2).sum(axis=0))


def measured_terms(bases: Bits, terms: Bits) -> Array:
    """(bases, terms): whether each basis measures each Pauli string.

    >>> measured_terms(np.array([[0, 2]]), np.array([[1, 0], [1, 1]])).tolist()
    [[True, False]]
    """
    letters = [(bases == letter).astype(np.float32) @ (terms == letter + 1).T for letter in range(3)]
    return np.asarray(sum(letters) == np.count_nonzero(terms, axis=1))


def warn_of_unmeasured(settings: int, hits: Ints) -> None:
    """If so many settings leave a term without a hit."""
    if not hits.all():
        warn(
            "schedule",
            f"{settings} settings leave {(hits == 0).sum()} of the {len(hits)} terms unmeasured. Raise settings.",
        )


class LocallyBiasedSchedule(PauliSchedule):
    """Random Paulis whose probabilities suit a Hamiltonian, or any observables.

    They minimise the sum of c² / (the chance of measuring the term), the state-independent cost of Hadfield,
    Bravyi, Raymond and Mezzacapo, Commun. Math. Phys. 391, 951. A basis that no term needs is never drawn,
    unless `uniform_share` mixes some of the uniform schedule in. Other options are those of `Schedule`.

    >>> LocallyBiasedSchedule("3 Z0 + X0", 1).probabilities.round(2)
    array([[0.25, 0.  , 0.75]])
    """

    name = "locally_biased"

    def __init__(
        self,
        observables: Any,
        num_qubits: int,
        settings: int = 1000,
        shots: int = 1,
        seed: int | None = None,
        *,
        uniform_share: float = 0,
        **options: Any,
    ) -> None:
        super().__init__(num_qubits, settings, shots, seed, **options)
        if not 0 <= uniform_share <= 1:
            raise InputError(f"uniform_share must lie between 0 and 1, not {uniform_share}.")
        best = best_probabilities(*weighted_terms(observables, self.num_qubits))
        self.probabilities = (1 - uniform_share) * best + uniform_share / 3


def best_probabilities(terms: Bits, sizes: Floats) -> Floats:
    """Exact coordinate descent: with the others fixed, a qubit's optimum is p ∝ sqrt(cost of its terms)."""
    table = np.tile([1, 1 / 3, 1 / 3, 1 / 3], (terms.shape[1], 1))
    log_costs = 2 * np.log(sizes) + np.log(3) * (terms > 0).sum(1)
    for _ in range(1000):
        before = table.copy()
        for qubit in np.flatnonzero(terms.any(0)):
            digits = terms[:, qubit]
            log_costs += np.log(table[qubit, digits])
            own = log_costs[digits > 0]
            roots = np.sqrt(np.bincount(digits[digits > 0], np.exp(own - own.max()) + 1e-200, 4))[1:]
            table[qubit, 1:] = roots / roots.sum()
            log_costs -= np.log(table[qubit, digits])
        if np.abs(table - before).max() < 1e-9:
            break
    return table[:, 1:]


class DerandomizedSchedule(BasisSchedule):
    """A fixed list of `settings` Pauli bases that measures each term in proportion to its coefficient.

    Each basis is chosen qubit by qubit to lower the confidence bound of Huang, Kueng and Preskill, PRL 127,
    030503. Scores are logarithms, so any budget works. Other options are those of `Schedule`.

    >>> DerandomizedSchedule(["X0 X1", "Z0 Z1"], 2, settings=4).bases.tolist()
    [[0, 0], [2, 2], [0, 0], [2, 2]]
    """

    name = "derandomized"

    def __init__(
        self,
        observables: Any,
        num_qubits: int,
        settings: int = 1000,
        shots: int = 1,
        seed: int | None = None,
        **options: Any,
    ) -> None:
        checked = PauliSchedule(num_qubits, settings, shots)
        terms, sizes = weighted_terms(observables, checked.num_qubits)
        qubits, owners = np.nonzero(terms.T)
        starts = np.searchsorted(qubits, np.arange(checked.num_qubits + 1))
        bases = np.empty((checked.settings, checked.num_qubits), np.uint8)
        needs, decays = terms[owners, qubits] - 1, _DECAY * sizes.max() / sizes
        rows, hits = range(0, len(bases), 1024), np.zeros(len(terms), np.int64)
        for row in track(rows, "Derandomising", len(rows)):
            _choose_bases(starts, owners.copy(), needs, decays, hits, bases[row : row + 1024])
        warn_of_unmeasured(checked.settings, hits)
        super().__init__(bases, shots, seed, **options)


@kernel
def _choose_bases(starts: Ints, owners: Ints, needs: Array, decays: Floats, hits: Ints, bases: Bits) -> None:
    """Qubit q's entries are `starts[q]:starts[q + 1]`: the term `owners[e]` needs the basis `needs[e]`."""
    weights = np.bincount(owners).astype(np.float64)
    log_gains, alive, gains = np.empty(len(hits)), np.empty(len(hits), np.bool_), np.empty(3)
    base = np.log(-np.expm1(-decays)) - np.log(3) * weights
    for row in range(len(bases)):
        for term in range(len(hits)):
            log_gains[term], alive[term] = base[term] - decays[term] * hits[term], True
        for qubit in range(bases.shape[1]):
            top = -np.inf
            for e in range(starts[qubit], starts[qubit + 1]):
                top = max(top, log_gains[owners[e]]) if alive[owners[e]] else top
            gains[:] = 0
            for e in range(starts[qubit], starts[qubit + 1]):
                if alive[owners[e]]:
                    gains[needs[e]] += np.exp(log_gains[owners[e]] - top)
            choice = np.argmax(gains) if top > -np.inf else (row + qubit) % 3
            bases[row, qubit] = choice
            for e in range(starts[qubit], starts[qubit + 1]):
                alive[owners[e]] &= needs[e] == choice
                log_gains[owners[e]] += np.log(3)
        for term in range(len(hits)):
            hits[term] += alive[term]
