"""Ghost terms: Paulis with the coefficient 0 that splitting may use (Choi, Yen and Izmaylov, arXiv:2208.06563).

One that several bases measure can be added to one and taken from another. That leaves the mean, and cancels noise.
The ghosts that gain are products of two terms which flip as many qubits as any term does, such as a molecule's
double excitations times a Z. Settings in blocks gain nothing from them.
"""

from dataclasses import replace

import numpy as np
from scipy.sparse import csr_array

from labshadow._arrays import Array, Bits
from labshadow.algebra.observables import Observables
from labshadow.data.dataset import Dataset
from labshadow.data.distinct import distinct_rows
from labshadow.estimators.grouped.cross_fitting import distinct_bases, measured_in
from labshadow.thresholds import SHOTS_PER_GHOST

#: Ghosts fill up the terms of all sums to this number, since the work grows with its cube.
_MOST_TERMS = 600


def with_ghosts(data: Dataset, observables: Observables) -> Observables:
    """The same observables, with a stored zero for each ghost, after their own terms. No outcome enters the choice."""
    matrix, count = observables.coefficients.tocoo(), len(observables.terms)
    sums = np.flatnonzero(np.bincount(matrix.row) > 1)
    room = min(_MOST_TERMS - matrix.nnz, data.num_shots // SHOTS_PER_GHOST) // max(len(sums), 1)
    if room < 1 or data.settings.paulis is None:
        return observables
    ghosts = [_ghosts(data, observables.select(np.array([row])).terms)[:room] for row in sums]
    terms = np.concatenate([observables.terms, *ghosts])
    rows = np.concatenate([matrix.row, sums.repeat(list(map(len, ghosts)))])
    places = rows, np.concatenate([matrix.col, np.arange(count, len(terms))])
    coefficients = csr_array(
        (np.pad(matrix.data, (0, len(terms) - count)), places), (len(observables), len(terms))
    )
    return replace(observables, terms=terms, coefficients=coefficients)


def _flips(terms: Bits) -> Array:
    return np.asarray(np.count_nonzero((terms == 1) | (terms == 2), axis=1))


def _ghosts(data: Dataset, terms: Bits) -> Bits:
    """Those that flip most qubits first, and among them those that most bases measure."""
    bases = distinct_bases(data, terms)[0]
    measured = measured_in(bases, terms)[0].astype(np.float32)
    first, second = np.nonzero(np.triu(measured.T @ measured))
    products = terms[first] ^ terms[second]
    every = np.vstack([terms, products[_flips(products) >= max(_flips(terms).max(), 1)]])
    firsts = distinct_rows(every.T)[0]
    products = every[firsts[firsts >= len(terms)]]
    hits = measured_in(bases, products)[0].sum(0)
    order = np.lexsort([-hits, -_flips(products)])
    return np.asarray(products[order[hits[order] > 1]])
