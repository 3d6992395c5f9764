"""Sweep until held-out settings show no more gain, or until the exact variance on a known state settles."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np

from labshadow import limits
from labshadow._arrays import Array, Floats, as_array
from labshadow._progress import track
from labshadow.algebra.observables import Observables
from labshadow.algebra.paulis import from_pauli_vector
from labshadow.algebra.tensor_trains import mps
from labshadow.algebra.tensor_trains.mps import MPS
from labshadow.algebra.tensor_trains.squares import Sweeper, weighted_inner
from labshadow.data.distinct import distinct_rows
from labshadow.errors import InputError
from labshadow.estimators.duals.blocks import MAX_BLOCK_SIZE, depolarised, fit_blocks
from labshadow.estimators.duals.outcomes import Outcomes, Sites, state_duals
from labshadow.estimators.duals.tn_ice.problem import Problem, SweepOptions, observable_mps
from labshadow.estimators.duals.tn_ice.reconstruction import Reconstruction, coefficient_totals
from labshadow.estimators.duals.values import best_fits, unit_totals
from labshadow.states.targets import as_target
from labshadow.states.tensor_train_fits import (
    Likelihood,
    effect_matrices,
    fit_state,
    near_product_state,
    outcome_probabilities,
)
from labshadow.thresholds import LEAST_SWEEP_GAIN, SMOOTHING, SWEEP_SIGMAS, UNEXPLAINED_SHARE

_VALIDATION_SHARE = 0.25
#: Sweeps in a row without a held-out gain of `LEAST_SWEEP_GAIN`, after which a stage ends.
_PATIENCE = 2
_SETTLED = 1e-3
_TRIAL_SWEEPS = 3
#: The most single-precision numbers in the environments of sampled outcomes.
_ENVIRONMENT_NUMBERS = 3 * 10**8
_NEGLIGIBLE_AMPLITUDE = 1e-8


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
        return bool(other.score - self.score > SWEEP_SIGMAS * noise + LEAST_SWEEP_GAIN * other.score)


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
        losses = (totals - totals.sum() / shots.sum() * shots) ** 2 / shots.mean()
        return _Candidate(losses, squared_bias, unknown)

    def judge(unknown: MPS) -> _Candidate:
        coefficients = problem.coefficients(unknown)
        squared_bias = problem.error(coefficients) ** 2 * outcomes.num_shots
        return candidate(coefficient_totals(coefficients, effects, validation), squared_bias, unknown)

    def stage(sweeper: Sweeper, iterations: int, step_size: float, incumbent: _Candidate) -> _Candidate:
        best, idle, previous = None, 0, incumbent.score
        for _ in track(range(options.sweeps), "Sweeping", options.sweeps):
            latest = judge(sweeper.sweep(iterations, step_size))
            idle = 0 if latest.score < (1 - LEAST_SWEEP_GAIN) * previous else idle + 1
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
    coefficients = None
    if best.unknown is not None and best.clearly_beats(simple[local]):
        coefficients = problem.compressed(problem.coefficients(best.unknown))
    return Reconstruction(observable, coefficients, effects, local, variances)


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


def _model_probabilities(
    training: Outcomes, problem: Problem, states: Sequence[Floats], bond: int, rng: np.random.Generator
) -> MPS:
    """Those of the most likely MPS state, slightly depolarised so that no outcome may cost nothing."""
    effects = training.mean_effects
    start = near_product_state([from_pauli_vector(state) for state in states], bond, rng)
    indices, counts = _counted_rows(training, mps.bond_dimension(start) ** 2, rng)
    likelihood = Likelihood(indices, counts, effect_matrices(effects), problem.marginals, UNEXPLAINED_SHARE)
    state = fit_state(likelihood, start)
    strength = min(0.1, 1e-3 + 10 / counts.sum())
    blurred = effect_matrices([depolarised(table, strength) for table in effects])
    return outcome_probabilities(state, blurred)


def _counted_rows(outcomes: Outcomes, width: int, rng: np.random.Generator) -> tuple[Array, Array]:
    """The distinct outcomes and their counts; of a random part of the shots, if all would not fit."""
    indices, most = outcomes.indices, _ENVIRONMENT_NUMBERS // (len(outcomes.sites) * width)
    rows, counts = distinct_rows(indices.T[::-1])
    if len(rows) > most:
        indices = indices[rng.choice(len(indices), most, replace=False)]
        rows, counts = distinct_rows(indices.T[::-1])
    return indices[rows], counts


def as_purified_mps(state: Any, max_bond: int | None = None) -> MPS:
    """A normalised (left, 2, purifying, right) tensor per qubit, from such a list or from any pure target."""
    if isinstance(state, list | tuple) and state and np.ndim(state[0]) >= 3:
        tensors = [as_array(tensor, "Each tensor of the state", complex) for tensor in state]
        bonds = [(1, 1), *((len(tensor), tensor.shape[-1]) for tensor in tensors if tensor.ndim), (1, 1)]
        shaped = all(tensor.ndim in (3, 4) and tensor.shape[1] == 2 and tensor.size for tensor in tensors)
        if not shaped or any(before[1] != after[0] for before, after in pairwise(bonds)):
            raise InputError(
                "An MPS is one (left, 2, right) or (left, 2, purifying, right) array per qubit, qubit 0 "
                "first, with matching bonds and end bonds of size 1."
            )
        chain = [tensor.reshape(len(tensor), -1, tensor.shape[-1]) for tensor in tensors]
        if not (all(np.isfinite(tensor).all() for tensor in chain) and mps.norm(chain) > 0):
            raise InputError("The MPS must be finite and not zero.")
        chain = mps.compress(chain, _NEGLIGIBLE_AMPLITUDE, max_bond)
    else:
        chain = mps.from_vector(as_target(state).statevector, _NEGLIGIBLE_AMPLITUDE, max_bond)
    chain[-1] = chain[-1] / np.linalg.norm(chain[-1])
    return [tensor.reshape(len(tensor), 2, -1, tensor.shape[-1]) for tensor in chain]


def probabilities_on(state: MPS, sites: Sites, effects: Sequence[Floats]) -> MPS:
    """The outcome probabilities on some sites, with all other qubits traced out."""
    if scattered := [site for site in sites if site[-1] - site[0] >= len(site)]:
        raise InputError(
            f"Exact probabilities need the qubits with correlated readout, {list(scattered[0])}, to be "
            "neighbours. Renumber them, or fit to data."
        )
    size = 16.0 * mps.bond_dimension(state) ** 4 * max(map(len, effects)) * (len(state) + 4)
    fix = "Lower state_bond."
    limits.check("The size in bytes of the outcome probabilities", size, "MAX_ARRAY_BYTES", fix)
    paulis = outcome_probabilities(state, effect_matrices([np.eye(4)] * len(state)))
    chain, done = [], 0
    for site, table in zip(sites, effects, strict=True):
        joined = mps.to_dense(paulis[site[0] : site[-1] + 1])
        joined = joined.transpose(0, *range(len(site), 0, -1), -1).reshape(len(joined), table.shape[1], -1)
        for skipped in reversed(paulis[done : site[0]]):
            joined = np.tensordot(skipped[:, 0], joined, 1)
        chain.append(table @ joined)
        done = site[-1] + 1
    for skipped in paulis[done:]:
        chain[-1] = chain[-1] @ skipped[:, 0]
    return chain


def site_states(probabilities: MPS, effects: Sequence[Floats]) -> list[Floats]:
    """Each site's smoothed reduced state, as far as its effects reveal it."""
    lefts, rights = mps.partial_sums([tensor.sum(axis=1) for tensor in probabilities])
    return [
        depolarised((tensor @ right).T @ left @ state_duals(table), SMOOTHING)
        for left, tensor, right, table in zip(lefts, probabilities, rights, effects, strict=True)
    ]
