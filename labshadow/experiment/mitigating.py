"""What removing gate noise will cost: before a run, from reported errors; and after a pilot, from its learned model."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from labshadow._arrays import Bits, Floats
from labshadow.algebra.observables import Observables, from_terms, parse_observables
from labshadow.backends.base import Backend, Terms
from labshadow.calibration.gate_model import GateModel, LayeredCircuit
from labshadow.data.dataset import Dataset
from labshadow.data.shots import gate_model_of
from labshadow.data.store.manifest import Goal
from labshadow.errors import SizeLimitError
from labshadow.estimators.linear.expectations import expectation
from labshadow.estimators.mitigation.absorbing import Absorber
from labshadow.measurements.ensembles.base import Settings
from labshadow.measurements.ensembles.pauli import PauliSchedule, PauliSettings
from labshadow.measurements.tailored import best_probabilities, weighted_terms
from labshadow.thresholds import ASSUMED_GATE_ERROR, MOST_ROUNDING

#: A forecast absorbs at most so many observables, to within this part of their size.
_MOST_FORECAST, _ROUGHLY = 3, MOST_ROUNDING / 100
#: Each basis keeps at least this chance, since rounding has thinned out the terms that need it.
_LEAST_CHANCE = 0.05
#: The most settings after a pilot: where they are free, and where each is a circuit.
_FREE_SETTINGS, _PRICED_SETTINGS = 20_000, 1000


class MitigationCost(NamedTuple):
    """By what `factor` removing the gate noise raises a variance; infinite if it is refused, for this `reason`."""

    factor: float
    names: tuple[str, ...]
    assumed: bool
    reason: str = ""

    def __str__(self) -> str:
        assumption = f"an assumed gate error of {ASSUMED_GATE_ERROR:.0%}"
        errors = assumption if self.assumed else "the reported gate errors"
        verdict = (
            f"mitigation multiplies the variance of {', '.join(self.names)} by up to {self.factor:,.3g}."
        )
        return f"With {errors}, {self.reason[:1].lower() + self.reason[1:] or verdict}"


def _absorbed(circuit: LayeredCircuit, model: GateModel, observables: Observables) -> Observables:
    absorber, rows = Absorber(circuit, model), np.arange(len(observables))
    parts = [
        (row, part) for row in rows for part in absorber.parts(observables.select(np.array([row])), _ROUGHLY)
    ]
    terms, values = (np.concatenate([part[field] for _, part in parts]) for field in (0, 1))
    owners = np.repeat([row for row, _ in parts], [len(part.terms) for _, part in parts])
    return from_terms(terms, values, owners, observables.names, single=False)


def _shot_variance(observables: Observables, probabilities: Floats, settings: float) -> Floats:
    """One shot's variance if the terms were independent coin tosses. No term's weight exceeds `settings`."""
    blank = PauliSettings(bases=np.zeros((1, len(probabilities)), np.uint8), probabilities=probabilities)
    rates = blank.inverse_hit_rates(observables.terms)
    return np.asarray(
        observables.coefficients.power(2) @ np.where(rates > 0, rates, settings).clip(max=settings)
    )


def mitigation_cost(
    circuit: LayeredCircuit, model: GateModel | None, backend: Backend, schedule: Any, observables: Any
) -> MitigationCost:
    """For some observables, by default Z on the qubit with the most gates. Without a model, errors are depolarising."""
    n = len(circuit.qubits)
    errors = [[backend.gate_error(g.name, g.qubits) for g in layer] for layer in circuit.layers]
    assumed = model is None and any(error is None for layer in errors for error in layer)
    if model is None:
        model = GateModel.blank(circuit.qubits, circuit.layers)
        for rates, layer, own in zip(model.rates, circuit.layers, errors, strict=True):
            singles, pairs = model.split(rates)
            for gate, error in zip(layer, own, strict=True):
                rate = -math.log(max(1 - 4 / 3 * (ASSUMED_GATE_ERROR if error is None else error), 1e-3)) / 16
                singles[np.searchsorted(model.qubits, gate.qubits)] += rate
                pairs[model.edges.index((min(gate.qubits), max(gate.qubits)))] += rate
    if observables is None:
        gates = (gate for number in circuit.order for gate in circuit.layers[number])
        used = [circuit.qubits.index(qubit) for gate in gates for qubit in gate.qubits]
        observables = f"Z{np.bincount(used, minlength=1).argmax()}"
    asked = parse_observables(observables, n)
    rows = np.flatnonzero(np.diff(asked.coefficients.indptr))
    some = [asked.select(np.array([row])) for row in rows[:: len(rows) // _MOST_FORECAST + 1]]
    names = tuple(each.names[0][:40] for each in some)
    chances = schedule.probabilities if isinstance(schedule, PauliSchedule) else np.full((n, 3), 1 / 3)
    size = schedule.settings
    if schedule.design == "fixed":
        size = max(size, 3.0 ** min(np.count_nonzero(asked.terms, 1).max(initial=0) + 6, 100))
    try:
        costs = [
            _shot_variance(_absorbed(circuit, model, each), chances, size)
            / _shot_variance(each, chances, size)
            for each in some
        ]
    except SizeLimitError as error:
        return MitigationCost(math.inf, names, assumed, str(error))
    return MitigationCost(float(np.max(costs or 1.0)), names, assumed)


def suited_probabilities(observables: Observables, least: float = _LEAST_CHANCE) -> Floats:
    """(qubits, 3): the chances of the bases that suit some observables, none below the `least`."""
    best = best_probabilities(*weighted_terms(observables, observables.terms.shape[1]))
    return least + (1 - 3 * least) * best


def drawn_bases(probabilities: Floats, count: int, rng: np.random.Generator) -> Bits:
    """(count, qubits) bases with these chances."""
    return np.asarray(
        (rng.random((count, len(probabilities), 1)) > probabilities.cumsum(1)[:, :2]).sum(2), np.uint8
    )


@dataclass(frozen=True, eq=False)
class MitigatedSizing:
    """As `stages.Sizing`, for mitigated observables. N shots, and K of learning, give the variance V / N + C / K.

    The further bases are drawn for the absorbed observable. They depend on the learned model and not on the pilot's own
    outcomes, so all shots count alike.
    """

    pilot: Dataset
    goal: Goal
    probabilities: Floats
    per_shot: float
    per_learning_shot: float
    #: The pilot's worth in further shots.
    worth: float
    floor = 0.0

    @classmethod
    def of(
        cls, pilot: Dataset, goal: Goal, observable: Observables, learning_shots: int
    ) -> "MitigatedSizing":
        """From a pilot whose model took so many shots."""
        model, circuit = gate_model_of(pilot)
        absorbed = _absorbed(circuit, model, observable)
        found = expectation(pilot.mitigated(), observable.listed, "matched")
        best, bases = suited_probabilities(absorbed), pilot.settings.require_bases()
        drawn = np.transpose([(bases == basis).mean(0) for basis in range(3)])
        with_best, as_drawn = (_shot_variance(absorbed, each, _FREE_SETTINGS) for each in (best, drawn))
        gain = with_best / as_drawn
        errors = found.error_sources.origins[0].model
        assert errors is not None
        of_model = np.max(errors.shifts.of_causes(model.causes).variance())
        per_shot = float(np.max(errors.seen.variance * gain.clip(max=1))) * pilot.num_shots
        return cls(
            pilot, goal, best, per_shot, of_model * learning_shots, pilot.num_shots * min(gain.min(), 1)
        )

    @property
    def pilot_shares(self) -> tuple[float, ...]:
        """For estimates that are not mitigated, its part of all the shots."""
        return (self.pilot.num_shots / (self.pilot.num_shots + self._needed),) * 4

    @property
    def calibration_ratio(self) -> float:
        """Learning shots for each shot of the state, which makes N + K least."""
        return math.sqrt(self.per_learning_shot / self.per_shot)

    @property
    def _needed(self) -> float:
        whole = self.per_shot * (1 + self.calibration_ratio) / self.goal.precision**2
        return max(whole - self.worth, self.pilot.num_shots / 4)

    def further_shots(self, terms: Terms | None, part: float = 1, each: int | None = None) -> tuple[int, int]:
        """The number of settings that reach the goal, or this `part` of the way to it, and their shots each."""
        shots = self._needed * part
        most_settings = _FREE_SETTINGS if terms is None else _PRICED_SETTINGS
        each = each or self.goal.shots or math.ceil(shots / most_settings)
        each = terms.allowed_shots(each) if terms else each
        return math.ceil(shots / each), each

    def precision_after(self, shots: int) -> float:
        """The standard error to expect from the pilot and so many further shots."""
        return math.sqrt(self.per_shot * (1 + self.calibration_ratio) / (self.worth + shots))

    def bases(self, count: int, rng: np.random.Generator) -> Settings:
        """So many settings."""
        return PauliSettings.from_bases(drawn_bases(self.probabilities, count, rng))
