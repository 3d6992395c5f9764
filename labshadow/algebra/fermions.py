"""Products of fermionic operators as Paulis.

Mode j is a spin orbital. Under each mapping, qubit i holds the parity of the occupations of some modes that end with
mode i: of that one alone (Jordan-Wigner), of all up to it (parity), or of as many as the largest power of 2 that
divides i + 1 (Bravyi-Kitaev; Seeley, Richard and Love, J. Chem. Phys. 137, 224109).
"""

import itertools
from collections.abc import Iterable, Sequence
from functools import lru_cache

import numpy as np

from labshadow import limits
from labshadow._arrays import Array, Bits, Complexes, Ints, as_choice, as_count
from labshadow.algebra.observables import Observables, from_terms
from labshadow.algebra.paulis import multiplied
from labshadow.errors import InputError

MAPPINGS = ("jordan-wigner", "parity", "bravyi-kitaev")


@lru_cache(maxsize=4)
def _annihilators(modes: int, mapping: str) -> tuple[Bits, Complexes]:
    """(2, modes, qubits) Paulis and their (2, modes) coefficients. a_j flips n_j = 1, with the sign of those before."""
    counts = np.arange(1, modes + 1)
    spans = [counts**0, counts, counts & -counts][MAPPINGS.index(as_choice(mapping, "mapping", MAPPINGS))]
    holds = np.tri(modes, dtype=bool) & (np.arange(modes) >= (counts - spans)[:, None])
    # Row j marks the qubits that give the parity of the modes below j.
    parities = np.zeros((modes + 1, modes), np.uint8)
    for mode in range(modes):
        parities[mode + 1] = parities[holds[mode].argmax()] ^ (np.arange(modes) == mode)
    terms, phases = multiplied(holds.T.astype(np.uint8), 3 * np.array([parities[:-1], parities[1:]]))
    return terms, phases * [[0.5], [-0.5]]


def ladder_products(which: Ints, creates: Sequence[bool], modes: int, mapping: str) -> tuple[Bits, Complexes]:
    """(2**factors, products, qubits) Paulis, and their coefficients, for products of a†_j and a_j.

    Factor f of a product acts on the mode `which[product, f]`, and is an a† if `creates[f]`.

    >>> ladder_products(np.array([[0, 0]]), [True, False], 1, "parity")[1].real.ravel().tolist()  # (1 - Z) / 2
    [0.25, -0.25, -0.25, 0.25]
    """
    size = 2 ** len(creates) * len(which) * (6 * modes + 100)
    limits.check("The memory for these fermionic terms", size, "MAX_ARRAY_BYTES", "Use fewer orbitals.")
    halves, shares = _annihilators(modes, mapping)
    terms, weights = np.zeros((1, len(which), modes), np.uint8), np.ones((1, len(which)), complex)
    for column, is_creator in zip(which.T, creates, strict=True):
        terms, phases = multiplied(terms[:, None], halves[:, column])
        weights = weights[:, None] * phases * (shares.conj() if is_creator else shares)[:, column]
        terms, weights = terms.reshape(-1, len(which), modes), weights.reshape(-1, len(which))
    return terms, weights


def mapped_sum(parts: Iterable[tuple[Ints, Sequence[bool], Array]], modes: int, mapping: str) -> Observables:
    """One observable, from the arguments of `ladder_products` with a coefficient for each product."""
    terms, weights = [np.zeros((1, modes), np.uint8)], [np.zeros(1, complex)]
    for which, creates, coefficients in parts:
        own, shares = ladder_products(which, creates, modes, mapping)
        terms.append(own.reshape(-1, modes))
        weights.append((shares * coefficients).ravel())
    every = np.concatenate(weights)
    return from_terms(
        np.concatenate(terms), every, np.zeros(len(every), int), ["energy"], single=True
    ).tidied()


def rdm_terms(modes: int, order: int, mapping: str) -> tuple[Observables, Ints, Array]:
    """The real, and then the imaginary parts of the independent elements of a reduced density matrix.

    Also, for the whole matrix: each element's place among those, and the factors of the real and the imaginary part.
    """
    if (order := as_count(order, "order")) > min(modes, 2):
        raise InputError(f"order must be 1 or 2, and at most the number of qubits, not {order!r}.")
    limits.check(
        "The number of modes", modes ** (order / 2), "MAX_RDM_MODES", "Use order=1, or fewer qubits."
    )
    sets = np.array(list(itertools.combinations(range(modes), order)))
    first, second = np.triu_indices(len(sets))
    which = np.hstack([sets[first], sets[second]])
    terms, weights = ladder_products(which, [True] * order + [False] * order, modes, mapping)
    labels = [" ".join([*(f"a†{j}" for j in row[:order]), *(f"a{j}" for j in row[order:])]) for row in which]
    owners = np.arange(2 * len(which)).reshape(2, 1, -1).repeat(len(terms), axis=1)
    names = [f"{part} {label}" for part in ("Re", "Im") for label in labels]
    both = np.tile(terms.reshape(-1, modes), (2, 1)), np.ravel([weights.real, weights.imag]), owners.ravel()
    numbers, signs = np.zeros((2, *[modes] * order), int)
    for arrangement, sign in zip(itertools.permutations(sets.T), (1, -1), strict=False):
        numbers[arrangement], signs[arrangement] = range(len(sets)), sign
    places = np.zeros((len(sets),) * 2, int)
    places[first, second] = places[second, first] = range(len(which))
    factors = np.multiply.outer(signs, signs)
    conjugated = -np.sign(np.subtract.outer(numbers, numbers))
    rows = numbers.reshape(*numbers.shape, *[1] * numbers.ndim)
    return (
        from_terms(*both, names, single=False),
        places[rows, numbers],
        np.array([factors, factors * conjugated]),
    )
