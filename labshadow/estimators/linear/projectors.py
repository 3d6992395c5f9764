"""Terms with projectors, such as the chance of one bitstring. Each is a product over its qubits, at any width."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial, reduce

import numpy as np
from scipy.sparse import eye_array

from labshadow._arrays import Bits, Floats
from labshadow._progress import track
from labshadow.algebra.observables import Observables
from labshadow.algebra.paulis import MINUS, PLUS, sparse_labels
from labshadow.algebra.stabilizers import pauli_rows
from labshadow.caveats import Caveat
from labshadow.data.dataset import Dataset
from labshadow.data.detector import intact
from labshadow.data.effects import shot_duals
from labshadow.errors import UnanswerableError
from labshadow.estimators.assessing import bounded, mean_per_shot, within_range
from labshadow.estimators.drift import compare_jobs, data_caveats, with_steadiness
from labshadow.estimators.estimate import Estimate
from labshadow.estimators.linear.finishing import no_answer_caveat
from labshadow.estimators.linear.means import by_design
from labshadow.estimators.linear.streaming import Source
from labshadow.estimators.propagation.scatter import Unseen
from labshadow.estimators.snapshots.hits import hits_in_group, snapshot_totals
from labshadow.estimators.stacking import no_answer, placed, stacked
from labshadow.thresholds import FEW_HITS

#: (digit, Pauli): each digit's operator as a sum of Paulis.
_FACTORS = np.vstack([np.eye(4), (np.eye(4)[0] + np.eye(4)) / 2, (np.eye(4)[0] - np.eye(4)) / 2])
#: From data, a term and its name to its estimate.
OfTerm = Callable[[Dataset, Bits, str], Estimate]


def with_projectors(paulis: Estimate, data: Dataset, observables: Observables, of_term: OfTerm) -> Estimate:
    """Add the terms with projectors to the estimate of all other terms."""
    which = observables.projectors
    terms, coefficients = observables.terms[which], observables.coefficients[:, which].tocsr()
    names = [name if len(name) < 40 else f"{name[:20]}…{name[-16:]}" for name in sparse_labels(terms)]

    def each_term(source: Source) -> Estimate:
        pairs = zip(terms, names, strict=True)
        found = (of_term(intact(source.head, np.flatnonzero(term)), term, name) for term, name in pairs)
        return stacked(list(track(found, "Projectors", len(terms))))

    drift = compare_jobs(Source(data), each_term)
    notes = data_caveats(
        data, np.flatnonzero(terms.any(0)), map(np.flatnonzero, terms[:200]), drift, is_mean=True
    )
    found = within_range(with_steadiness(each_term(Source(data)), notes), _lowest(terms), 1)
    parts = [(np.arange(len(observables)), paulis)]
    for row in np.flatnonzero(np.diff(coefficients.indptr)):
        own = slice(*coefficients.indptr[row : row + 2])
        weights, terms_of_row = coefficients.data[own], coefficients.indices[own]
        part = weights @ found[terms_of_row] if len(weights) > 1 else weights[0] * found[terms_of_row[0]]
        # Adding a plain number keeps a lopsided interval.
        total = part + (paulis[row] if paulis.stderr[row] else paulis.value[row])
        parts.append((np.array([row]), replace(total, method=found.method, notes=())))
    return placed(parts, observables.names).noting(*found.notes)


def mixed_values(observables: Observables) -> Floats:
    """Their values on the maximally mixed state."""
    which = observables.projectors
    traces = np.zeros(len(which))
    traces[which] = _FACTORS[observables.terms[which], 0].prod(1)
    return np.asarray(observables.constants + observables.coefficients @ traces)


def _lowest(terms: Bits) -> Floats:
    return np.asarray(-1.0 * ((terms > 0) & (terms < PLUS)).any(-1))


def _products(data: Dataset, term: Bits, table: Callable[[Dataset, int], Floats]) -> Floats:
    """Each unit's sum over its shots of the product of the term's factors, corrected for readout."""

    def of_span(span: slice) -> Floats:
        part = data.select(span)
        blocks = shot_duals(part, np.flatnonzero(term), lambda q: table(part, q) @ _FACTORS[term[q], :, None])
        return np.add.reduceat(reduce(np.multiply, (block.values[0] for block in blocks)), part.offsets[:-1])

    return np.concatenate(list(map(of_span, data.spans(2**22 // int(np.count_nonzero(term))))))


def _shadow_totals(data: Dataset, term: Bits) -> Floats:
    if (cliffords := data.settings.cliffords) is None:
        return _products(data, term, lambda part, qubit: part.settings.require_local().duals(qubit))

    def mean_over_group(generators: Bits) -> Floats:
        letters = generators & 3
        rows = pauli_rows((letters == 1) | (letters == 2), letters >= 2, generators.max(1) > MINUS)
        hits = hits_in_group(cliffords, *rows)
        totals = np.bincount(hits.settings, snapshot_totals(data, hits), data.num_settings)
        return np.asarray((data.shots_per_setting + totals) * 0.5 ** len(generators))

    # The projectors' product Π is the mean of a stabilizer group, and P Π = 2 Π (1 + P) / 2 - Π.
    projectors, pauli = np.diag(term)[term > PLUS], term * (term < PLUS)
    plain = mean_over_group(projectors)
    return 2 * mean_over_group(np.vstack([projectors, pauli])) - plain if pauli.any() else plain


def shadow_projector(data: Dataset, term: Bits, name: str) -> Estimate:
    """The mean of tr(term snapshot). In a fixed design that is the matched mean."""
    if data.design == "fixed":
        return matched_projector(data, term, name)
    letters, halved = term & np.uint8(3), term[term > 0] > PLUS
    if data.settings.cliffords is None:
        # The second and third moments of a shot's value, on a state that the term stabilises.
        rarity = data.settings.rarities(np.diag(letters)[term > 0])
        second = np.where(halved, (rarity + 3) / 4, rarity)
        third = np.where(halved, (rarity**2 + 3 * rarity + 4) / 8, rarity**2)
        with np.errstate(all="ignore"):
            variance, needed = second.prod(), (third**2 / second**3).prod()
    else:
        rarity = data.settings.rarities(letters[None])
        variance = needed = rarity[0] * 0.5 ** halved.sum()
    if not rarity.all():
        return no_answer(0.0, "shadow", (name,), no_answer_caveat(data, term[None], [name]))
    # With fewer settings than the squared skewness, the rare ones that carry the mean are likely to be missing.
    units = data.effective_units
    floor = min(np.sqrt(variance / units), 1e100) if units < FEW_HITS * needed else 1 / data.num_shots
    qubits = None if data.settings.cliffords else np.flatnonzero(term)
    found = mean_per_shot(data, partial(_shadow_totals, term=term), name, qubits=qubits, unseen=Unseen(floor))
    return _with_few_hits(found, term) if units < FEW_HITS * needed else found


def _matched_totals(data: Dataset, term: Bits, weights: Floats, mean: float) -> Floats:
    """Totals that have the matched mean, and whose scatter is that of the residuals."""
    totals = _products(data, term, lambda part, qubit: part.settings.require_local().term_values(qubit))
    return np.asarray(weights * (totals - mean * data.shots_per_setting) + mean * data.shots_per_setting)


def matched_projector(data: Dataset, term: Bits, name: str) -> Estimate:
    """The mean over the shots that measured each of the term's qubits in its basis."""
    if data.settings.paulis is None:
        raise UnanswerableError('Only Pauli settings match a projector exactly. Use method="shadow".')

    def matching(rows: Dataset) -> Floats:
        return np.asarray((rows.settings.require_bases()[:, term > 0] + 1 == term[term > 0] & 3).all(1))

    settings, data = matching(data).sum(), data.as_fixed() if data.can_be_fixed else data
    hit = matching(units := data.by_unit())
    if not (shots := units.shots_per_setting @ hit):
        return no_answer(0.0, "matched", (name,), no_answer_caveat(data, term[None], [name]))
    totals = partial(_matched_totals, term=term, weights=hit * data.num_shots / shots)
    totals = partial(totals, mean=totals(units, mean=0.0).sum() / data.num_shots)
    flip, counts = np.array([1 - _lowest(term)]) / shots, np.array([[settings], [hit.sum()], [shots]])
    fields = by_design(eye_array(1, format="csr"), flip, np.zeros(1), counts)
    found = mean_per_shot(data, totals, name, "matched", qubits=np.flatnonzero(term), **fields)
    return _with_few_hits(found, term) if hit.sum() < FEW_HITS else found


def _with_few_hits(estimate: Estimate, term: Bits) -> Estimate:
    name = estimate.names[0]
    text = (
        f"Too few settings measured {name} for a reliable interval. Take more, or measure in its own basis."
    )
    return bounded(estimate, _lowest(term), 1.0).noting(Caveat("few-hits", text, "projector"))
