"""Mitigated estimates: each question becomes another observable, which is asked of the raw shots."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from labshadow._arrays import Array, Bits, Floats
from labshadow._progress import track
from labshadow._seeds import seed_of
from labshadow._text import listing
from labshadow.algebra.absorption import WAY_OUT, Absorbed, NoisyCircuit, NoisyLayer, absorbed, rounded
from labshadow.algebra.observables import Observables, from_terms
from labshadow.calibration.correlations import BATCHES
from labshadow.calibration.gate_model import CLASHES, PAIR_CLASHES, GateModel, LayeredCircuit
from labshadow.caveats import Caveat
from labshadow.data.dataset import Dataset
from labshadow.data.detector import detector_caveats, intact_shares
from labshadow.data.shots import gate_model_of
from labshadow.errors import SizeLimitError
from labshadow.estimators.assessing import with_shifts
from labshadow.estimators.estimate import Estimate
from labshadow.estimators.linear.term_sums import TermPlan, term_sums
from labshadow.estimators.propagation.shifts import Shifts
from labshadow.thresholds import MOST_AMPLIFIED, MOST_ROUNDING, ROUNDING_SHARE

#: A sum on more qubits is absorbed term by term, since each term then meets only a part of the circuit.
_SMALL_REGISTER = 10


class Absorber:
    """A circuit with its learned noise."""

    def __init__(self, circuit: LayeredCircuit, model: GateModel) -> None:
        self.model, self._numbers = model, model.numbers_of(circuit)
        bit_of = {qubit: bit for bit, qubit in enumerate(circuit.qubits)}
        self._places = np.searchsorted(model.qubits, circuit.qubits)
        # An error that joins a qubit of the circuit to one outside it acts on the first alone, for which I stands.
        spare, self._near = len(bit_of), np.isin(np.reshape(model.edges, (-1, 2)), circuit.qubits).any(1)
        edges = [[bit_of.get(qubit, spare) for qubit in edge] for edge in model.edges]
        layers = []
        for gates, number in zip(circuit.layers, self._numbers, strict=True):
            singles, pairs = model.split(2 * model.rates[number])
            layers.append(
                NoisyLayer(
                    np.array([[bit_of[qubit] for qubit in gate.qubits] for gate in gates]),
                    np.array([gate.images for gate in gates]),
                    np.array([gate.signs for gate in gates], float),
                    np.vstack([singles[self._places] @ CLASHES.T, np.zeros(4)]),
                    np.einsum("pqab,eab->epq", PAIR_CLASHES, pairs[self._near]),
                )
            )
        rotations = np.reshape(circuit.rotations, (-1, 3, 3))[np.array(circuit.singles)[1:]]
        rotations = np.concatenate([rotations, np.tile(np.eye(3), (len(rotations), 1, 1, 1))], axis=1)
        self._circuit = NoisyCircuit(
            layers, circuit.order, rotations, np.array(edges, int).reshape(-1, 2)[self._near]
        )

    def parts(self, observable: Observables, error: float) -> Iterator[Absorbed]:
        """Those of one observable, which add up. Their terms have one spare qubit."""
        terms, values = np.pad(observable.terms, [(0, 0), (0, 1)]), observable.coefficients.toarray()[0]
        rng = np.random.default_rng(seed_of(terms.tobytes(), values.tobytes()))
        pieces = np.array_split(
            np.arange(len(terms)), 1 if terms.shape[1] <= _SMALL_REGISTER + 1 else len(terms)
        )
        for piece in pieces:
            size = np.linalg.norm(values[piece])
            part = absorbed(self._circuit, terms[piece], values[piece], error * size / 2, rng)
            if not np.linalg.norm(part.coefficients) < MOST_AMPLIFIED * size:
                raise SizeLimitError(
                    f"The noise is too strong to absorb into {observable.names[0]}: undoing it would multiply the "
                    f"error bar by more than {MOST_AMPLIFIED}. {WAY_OUT}"
                )
            if part.variance > (MOST_ROUNDING * size) ** 2:
                raise SizeLimitError(
                    f"The circuit is too deep to absorb its noise into {observable.names[0]}: the terms that fit in "
                    f"memory leave an error of {part.variance**0.5:.2g}. {WAY_OUT}"
                )
            yield _thinned(part, (error * size) ** 2 / 2, rng)

    def shifts(self, part: Absorbed, means: Floats) -> Floats:
        """How a part's value moves with each batch of the model, if its terms have these means."""
        found = np.zeros(BATCHES)
        for number, singles, joint in zip(self._numbers, *part.slopes(means), strict=True):
            of_singles, of_pairs = self.model.split(2 * self.model.shifts[number])
            found += np.tensordot(singles[:-1] @ CLASHES, of_singles[self._places], 2)
            found += np.tensordot(np.tensordot(joint, PAIR_CLASHES, 2), of_pairs[self._near], 3)
        return found


def _thinned(part: Absorbed, variance: float, rng: np.random.Generator) -> Absorbed:
    kept, values, added = rounded(part.coefficients, variance, np.inf, rng)

    def slopes(means: Floats) -> tuple[Floats, Floats]:
        return part.slopes(np.bincount(kept, means, len(part.coefficients)).astype(float))

    return Absorbed(part.terms[kept, :-1], values, part.variance + added, slopes)


class _Asked(NamedTuple):
    """A part of observable `row` as it is asked of the raw shots, its errors, and the squares of its coefficients."""

    row: int
    terms: Bits
    coefficients: Floats
    shifts: Floats
    rounding: float
    squares: float
    unmeasured: float


def _asked(absorber: Absorber, raw: Dataset, row: int, part: Absorbed) -> _Asked:
    """Corrected for readout, and without the terms that the design is unlikely to measure, or has not."""
    model, settings = absorber.model, raw.settings
    assert model.readout is not None
    assert raw.provenance.layered is not None
    rates = settings.inverse_hit_rates(part.terms)
    possible = raw.design == "fixed" or (rates > 0) & (settings.rarities(part.terms) < raw.effective_units)
    terms = part.terms[places := np.flatnonzero(possible & np.ones(len(rates), bool))]
    sums, means = term_sums(raw, TermPlan.of_each(terms)) if len(terms) else None, np.zeros(len(rates))
    if sums is not None:
        shots = sums.hits[:, 1] if settings.matches_terms else np.full(len(terms), sums.shots)
        if not settings.matches_terms and "lost" in raw.extras:
            shots = shots * intact_shares(raw, terms)
        means[places] = sums.totals[0] / np.maximum(shots, 1)
        places = places[shots > 0] if raw.design == "fixed" else places
    supports = np.zeros((len(places), len(model.readout_qubits)), bool)
    supports[:, list(map(model.readout_qubits.index, raw.provenance.layered.qubits))] = part.terms[places] > 0
    factors, moved = model.readout.factors_and_shifts(supports)
    means[places] /= factors
    values, squares = part.coefficients[places], float(part.coefficients @ part.coefficients)
    shifts = np.array([absorber.shifts(part, means), -(values * means[places]) @ moved])
    unmeasured = squares - float(values @ values)
    return _Asked(row, part.terms[places], values / factors, shifts, part.variance, squares, unmeasured)


def mitigated_mean(
    data: Dataset, observables: Observables, estimator: Callable[[Dataset, Observables], Estimate]
) -> Estimate:
    """tr(O' rho), for the O' whose value on the noisy state is that of O on the ideal one.

    The error holds the shots, the readout, the learned rates, the rounding of O', and its terms that were not measured,
    each taken as ±1 with a sign of its own.
    """
    model, circuit = gate_model_of(data)
    source = data.provenance.model_copy(update={"twirled": True, "pilot": None})
    absorber, raw, count = Absorber(circuit, model), replace(data.raw(), provenance=source), len(observables)
    error, parts = ROUNDING_SHARE / data.num_shots**0.5, []
    for row in track(np.flatnonzero(np.diff(observables.coefficients.indptr)), "Absorbing noise", count):
        parts += [
            _asked(absorber, raw, int(row), each)
            for each in absorber.parts(observables.select(np.array([row])), error)
        ]
    if not parts:
        return estimator(raw, observables)
    rows = np.array([part.row for part in parts])
    owning = csr_array((np.ones(len(parts)), (rows, np.arange(len(parts)))), (count, len(parts)))
    sizes = np.array([(part.rounding, part.squares, part.unmeasured) for part in parts])
    rounding, squares, unmeasured = (owning @ sizes.clip(0)).T
    terms = np.concatenate([part.terms for part in parts])
    weights = np.concatenate([part.coefficients for part in parts])
    owners = rows.repeat([len(part.terms) for part in parts])
    asked = from_terms(terms, weights, owners, observables.names, single=False)
    shifts = owning @ np.array([part.shifts.ravel() for part in parts])
    del parts, terms, weights, owners  # they can be large
    found = estimator(raw, replace(asked, constants=observables.constants))
    own = [seed_of(b"%d" % model.identity, _bytes(observables, row)) for row in range(count)]
    unshared = Shifts.own(np.sqrt(rounding + unmeasured), np.array(own, np.uint64))
    shifts = Shifts.of(shifts, model.causes) + unshared
    lacking, weak = unmeasured > squares / 2, unmeasured > np.square(found.stderr)
    found = with_shifts(found, np.where(lacking, np.nan, found.value), shifts, f"mitigated, {found.method}")
    return found.noting(*_caveats(data, model, np.array(observables.names, object), lacking, weak & ~lacking))


def _bytes(observables: Observables, row: int) -> bytes:
    own = observables.select(np.array([row]))
    return bytes(own.terms.tobytes() + own.coefficients.data.tobytes())


def _caveats(data: Dataset, model: GateModel, names: Array, lacking: Bits, weak: Bits) -> Iterator[Caveat]:
    yield Caveat(
        "mitigated",
        "This value is mitigated by a learned model of the gate noise. The error bar includes that of the model.",
    )
    fix = "Take more random Pauli settings, or let ls.run_to_precision(mitigate=True) choose the bases."
    if lacking.any():
        yield Caveat(
            "no-answer",
            f"The settings hardly measure {listing(names[lacking])} with its noise absorbed. {fix}",
        )
    if weak.any():
        text = f"Absorbing the noise into {listing(names[weak])} gives unmeasured terms, which dominate its error."
        yield Caveat("unmeasured-terms", f"{text} {fix}")
    if model.misfits:
        text = f"The gate noise does not fit its model: {'; '.join(model.misfits[:4])}. This value may be biased."
        yield Caveat("noise-misfit", text, "")
    yield from (
        each for each in detector_caveats(data, range(data.num_qubits), ()) if each.code == "faulty-pulses"
    )
