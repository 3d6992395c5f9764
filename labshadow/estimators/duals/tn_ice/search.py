"""Sweep until held-out settings show no more gain, or until an exact variance settles."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from labshadow._arrays import Array, Floats
from labshadow._progress import track
from labshadow.algebra.observables import Observables
from labshadow.algebra.paulis import from_pauli_vector
from labshadow.algebra.tensor_trains import mps
from labshadow.algebra.tensor_trains.mps import MPS
from labshadow.algebra.tensor_trains.squares import weighted_inner
from labshadow.algebra.tensor_trains.sweeps import Sweeper
from labshadow.data.distinct import distinct_rows
from labshadow.estimators.duals.blocks import MAX_BLOCK_SIZE, BlockStates, depolarised, fit_blocks
from labshadow.estimators.duals.outcomes import Outcomes, state_duals
from labshadow.estimators.duals.tn_ice.problem import Problem, SweepOptions, observable_mps
from labshadow.estimators.duals.values import best_fits, unit_totals
from labshadow.states import tensor_train_fits as mps_states
from labshadow.states.tensor_train_fits import effect_matrices

_VALIDATION_SHARE = 0.25
#: A gain counts if it is this many standard errors. One lucky outcome alone gives about 1.
_LEAST_SIGNIFICANCE = 1.5
#: Sweeps in a row without a held-out gain of `_LEAST_GAIN`, after which a stage ends.
_PATIENCE = 2
_LEAST_GAIN = 0.002
_SETTLED = 1e-3
_TRIAL_SWEEPS = 3
#: The most single-precision numbers in the environments of sampled outcomes.
_ENVIRONMENT_NUMBERS = 3 * 10**8


@dataclass(frozen=True, eq=False)
class Reconstruction:
    """Coefficients for `effects`, or None if they did no better than the `local` duals."""

    coefficients: MPS | None
    effects: list[Floats]
    local: BlockStates
    variances: dict[str, float]


@dataclass(frozen=True, eq=False)
class _Candidate:
    """Each held-out unit's share in the variance per shot, and the squared bias on the same scale."""

    losses: Floats
    squared_bias: float = 0.0
    unknown: MPS | None = None

    @property
    def score(self) -> float:
        return float(self.losses.mean()) + self.squared_bias

    def clearly_beats(self, other: "_Candidate") -> bool:
        noise = np.std(other.losses - self.losses) / np.sqrt(len(self.losses))
        return bool(other.score - self.score > _LEAST_SIGNIFICANCE * noise + _LEAST_GAIN * other.score)


def search_data(
    outcomes: Outcomes, observable: Observables, options: SweepOptions, rng: np.random.Generator
) -> Reconstruction:
    """Fit on most of the units, and judge every step on the rest.

    The first stage sweeps on the probabilities of a state fitted to the shots, which knows about outcomes
    too rare to have been seen. The second sweeps on the shots themselves, in partial steps.
    """
    target = observable_mps(observable, outcomes.sites)
    validation, training = outcomes.split(_VALIDATION_SHARE, rng)
    fits = fit_blocks(training, range(MAX_BLOCK_SIZE + 1))
    effects, states = training.mean_effects, fits[1].states
    problem = Problem(target, effects, states, options)
    problem.require_affordable(max(options.state_bond**2, 1))

    def candidate(totals: Floats, squared_bias: float = 0.0, unknown: MPS | None = None) -> _Candidate:
        shots = validation.shots
        return _Candidate(
            (totals - totals.sum() / shots.sum() * shots) ** 2 / shots.mean(), squared_bias, unknown
        )

    def judge(unknown: MPS) -> _Candidate:
        coefficients = problem.coefficients(unknown)
        squared_bias = problem.error(coefficients) ** 2 * outcomes.num_shots
        return candidate(coefficient_totals(coefficients, effects, validation), squared_bias, unknown)

    def stage(sweeper: Sweeper, iterations: int, step_size: float, incumbent: _Candidate) -> _Candidate:
        best, idle, previous = None, 0, incumbent.score
        for _ in track(range(options.sweeps), "Sweeping", options.sweeps):
            latest = judge(sweeper.sweep(iterations, step_size))
            idle = 0 if latest.score < (1 - _LEAST_GAIN) * previous else idle + 1
            best = latest if best is None or latest.score < best.score else best
            previous = best.score
            if idle >= _PATIENCE:
                break
        return best if best is not None and best.clearly_beats(incumbent) else incumbent

    local = fits[best_fits(fits, validation, observable)[0]]
    simple = {fit: candidate(unit_totals(fit, validation, observable)[0]) for fit in (fits[0], local)}
    first = problem.first_unknown(rng)
    # A stiff penalty can hold the sweeps in a local minimum near the duals.
    restarts = [problem.random_unknown(rng)] if options.penalty else []
    best = judge(first)
    if problem.has_freedom and options.state_bond:
        probabilities = _model_probabilities(training, problem, states, options.state_bond, rng)
        for start in (first, *restarts):
            best = stage(problem.exact_sweeper(start, probabilities), problem.iterations, 1.0, best)
    if problem.has_freedom:
        seen = _counted_rows(training, problem.width, rng)
        mean = float(np.sum(unit_totals(local, training, observable))) / training.num_shots
        for start in (best.unknown or first, *restarts):
            sweeper = problem.sampled_sweeper(start, *seen, mean)
            best = stage(sweeper, problem.sampled_iterations, options.step_size, best)
    variances = {"canonical": simple[fits[0]].score, "local_duals": simple[local].score, "tn_ice": best.score}
    if best.unknown is None or not best.clearly_beats(simple[local]):
        return Reconstruction(None, effects, local, variances)
    return Reconstruction(problem.compressed(problem.coefficients(best.unknown)), effects, local, variances)


def search_probabilities(problem: Problem, probabilities: MPS, sweeps: int, rng: np.random.Generator) -> MPS:
    """The coefficients after sweeping on exact probabilities until the cost settles.

    Two starts race for a few sweeps. Local duals are the better one for a Hamiltonian, but they hold a
    global observable in a poor local minimum that a random start escapes.
    """
    if not problem.has_freedom:
        return problem.start
    problem.require_affordable(mps.bond_dimension(probabilities))

    def run(unknown: MPS, count: int) -> tuple[float, MPS]:
        sweeper, cost = problem.exact_sweeper(unknown, probabilities), np.inf
        for _ in track(range(count), "Sweeping", count):
            unknown, previous = sweeper.sweep(problem.iterations), cost
            coefficients = problem.compressed(problem.coefficients(unknown))
            cost = exact_moments(coefficients, probabilities)[1] + problem.penalty_on(coefficients)
            if previous - cost <= _SETTLED * cost:
                break
        return cost, unknown

    trial = min(_TRIAL_SWEEPS, sweeps)
    starts = problem.first_unknown(rng), problem.random_unknown(rng)
    _, leader = min((run(start, trial) for start in starts), key=lambda result: result[0])
    return problem.compressed(problem.coefficients(run(leader, sweeps - trial)[1]))


def exact_moments(coefficients: MPS, probabilities: MPS) -> tuple[float, float]:
    """The mean and the variance of one shot's coefficient."""
    mean = mps.inner(coefficients, probabilities)
    return mean, max(weighted_inner(coefficients, probabilities, coefficients) - mean**2, 0.0)


def coefficient_totals(coefficients: MPS, effects: Sequence[Floats], outcomes: Outcomes) -> Floats:
    """The coefficients of each unit's shots added up, each carried over to the effects of its own time."""
    totals = np.empty(outcomes.num_units)
    for units, part, actual in outcomes.by_epoch():
        values = mps.entries(carried_over(coefficients, effects, actual), part.indices)
        totals[units] = np.add.reduceat(values, part.offsets[:-1])
    return totals


def carried_over(coefficients: MPS, fitted: Sequence[Floats], actual: Sequence[Floats]) -> MPS:
    """Coefficients that rebuild from the `actual` effects what these rebuild from the `fitted` ones.

    Each site gets the map 1 + D (E_fitted - E_actual)ᵀ, with duals D of the actual effects.
    """
    maps = [
        np.eye(len(new)) + state_duals(new) @ (old - new).T for old, new in zip(fitted, actual, strict=True)
    ]
    return mps.apply(mps.product_operator(maps), coefficients)


def _model_probabilities(
    training: Outcomes, problem: Problem, states: Sequence[Floats], bond: int, rng: np.random.Generator
) -> MPS:
    """Those of the most likely MPS state, slightly depolarised so that no outcome may cost nothing."""
    effects = training.mean_effects
    start = mps_states.near_product_state([from_pauli_vector(state) for state in states], bond, rng)
    indices, counts = _counted_rows(training, mps.bond_dimension(start) ** 2, rng)
    state = mps_states.fit_state(indices, counts, effect_matrices(effects), problem.marginals, start)
    strength = min(0.1, 1e-3 + 10 / counts.sum())
    return mps_states.outcome_probabilities(
        state, effect_matrices([depolarised(e, strength) for e in effects])
    )


def _counted_rows(outcomes: Outcomes, width: int, rng: np.random.Generator) -> tuple[Array, Array]:
    """The distinct outcomes and their counts; of a random part of the shots, if all would not fit."""
    indices, most = outcomes.indices, _ENVIRONMENT_NUMBERS // (len(outcomes.sites) * width)
    rows, counts = distinct_rows(indices.T[::-1])
    if len(rows) > most:
        indices = indices[rng.choice(len(indices), most, replace=False)]
        rows, counts = distinct_rows(indices.T[::-1])
    return indices[rows], counts
