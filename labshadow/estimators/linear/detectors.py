"""Means under a real detector: through measured effects and crosstalk, around lost qubits, and given outcomes."""

from collections.abc import Callable, Mapping
from dataclasses import replace

import numpy as np
from scipy.sparse import csr_array

from labshadow._progress import track
from labshadow.algebra.observables import Observables, from_terms, of_paulis
from labshadow.algebra.paulis import MINUS, PLUS
from labshadow.caveats import Caveat
from labshadow.data.dataset import Dataset
from labshadow.data.detector import TermMap, intact
from labshadow.errors import UnanswerableError
from labshadow.estimators.assessing import with_shifts
from labshadow.estimators.estimate import Estimate
from labshadow.estimators.linear.streaming import Source
from labshadow.estimators.propagation.shifts import Shifts
from labshadow.estimators.stacking import no_answer, placed

_Z = 3


def through_detector(
    mean: Callable[[Source, Observables], Estimate], source: Source, observables: Observables
) -> Estimate:
    """A `mean` of the raw shots, of the sums of Paulis that the calibration turns these observables into."""
    data = source.whole()
    assert data.calibration is not None
    raw, terms = Source(data.raw(), source.client), TermMap(data.calibration, observables.terms)
    found = mean(raw, terms.applied(observables))
    # A term that given axes determine only within a sum is taken at its largest.
    unknown = float(data.settings.takes_axes_as_given)
    means = np.append(1, np.nan_to_num(mean(raw, of_paulis(terms.read)).value, nan=unknown))
    centre = terms.matrix(data.calibration) @ means
    moves = list(data.calibration.variations(observables.support))
    changes = [
        terms.matrix(moved) @ means - centre for _, moved in track(moves, "Calibration error", len(moves))
    ]
    shifts = Shifts.from_changes(np.array(changes), [cause for cause, _ in moves])
    found = with_shifts(found, found.value, shifts.combined(observables.coefficients), found.method)
    if data.calibration.effects and "no-answer" in found.codes:
        text = "A tilted axis mixes the bases, so measured effects need X, Y and Z on each qubit of a term."
        return found.noting(Caveat("no-answer", text))
    return found


def on_intact_shots(
    estimator: Callable[[Dataset, Observables], Estimate], data: Dataset, observables: Observables
) -> Estimate:
    """Each observable from the shots that hold all of its qubits."""
    supports = (abs(observables.coefficients) @ csr_array(observables.terms)).toarray() > 0
    distinct, owners = np.unique(supports, axis=0, return_inverse=True)
    parts = []
    for index, support in enumerate(track(distinct, "Supports", len(distinct))):
        own = observables.select(rows := np.flatnonzero(owners == index))
        try:
            shots = intact(data, np.flatnonzero(support))
        except UnanswerableError as error:
            parts.append((rows, no_answer(own.constants, "", own.names, Caveat("no-answer", str(error)))))
        else:
            extras = {name: array for name, array in shots.extras.items() if name != "lost"}
            parts.append((rows, estimator(replace(shots, extras=extras), own)))
    return placed(parts, observables.names)


def with_condition(observables: Observables, outcomes: Mapping[int, int]) -> Observables:
    """Π O Π for each observable O, and last Π itself, which projects some qubits onto outcomes along Z."""
    qubits, bits = list(outcomes), np.array(list(outcomes.values()))
    entries, count = observables.coefficients.tocoo(), len(observables)
    terms = np.vstack(
        [observables.terms[entries.col], np.zeros((count + 1, observables.terms.shape[1]), np.uint8)]
    )
    factors = np.choose(terms[:, qubits], [1, 0, 0, 1 - 2 * bits]).prod(1)
    terms[:, qubits] = np.where(bits, MINUS, PLUS) + _Z
    weights = np.concatenate([entries.data, observables.constants, [1]])
    owners = np.append(entries.row, range(count + 1))
    found = from_terms(terms, factors * weights, owners, (*observables.names, "kept"), single=False)
    return replace(found.expanded(), shape=())
