"""TN-ICE: reconstruction coefficients as an MPS, optimised for one observable.

Mangini and Cavalcanti, "Low variance estimations of many observables with tensor networks and
informationally-complete measurements". Among coefficients with Σ ω_k E_k = O, it seeks those with the least
Σ p_k ω_k². The estimate is the mean of ω over shots that the search has not seen.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from labshadow import _files, limits
from labshadow._arrays import Floats, Ints, as_count
from labshadow._progress import track
from labshadow._seeds import resolve_seed
from labshadow.algebra.observables import Observables, parse_observables
from labshadow.algebra.tensor_trains import mps
from labshadow.calibration import ReadoutCalibration
from labshadow.caveats import Caveat, warn
from labshadow.data.dataset import Dataset
from labshadow.data.detector import detected
from labshadow.data.lineage import name_of
from labshadow.data.opening import DataOrPath, DataOrSeries
from labshadow.data.ordering import shuffled
from labshadow.errors import InputError, UnanswerableError
from labshadow.estimators import splitting
from labshadow.estimators.duals.blocks import BlockStates
from labshadow.estimators.duals.local_duals import require_other_shots
from labshadow.estimators.duals.outcomes import Outcomes, Sites, fingerprints, sites_of
from labshadow.estimators.duals.tn_ice.problem import DEFAULTS, Problem, observable_mps, sweep_options
from labshadow.estimators.duals.tn_ice.reconstruction import Reconstruction, TNICEEstimate
from labshadow.estimators.duals.tn_ice.search import (
    as_purified_mps,
    exact_moments,
    probabilities_on,
    search_data,
    search_probabilities,
    site_states,
)
from labshadow.estimators.duals.values import DualsModel, RunningSums, never_measured
from labshadow.estimators.linear.expectations import checked_mean
from labshadow.estimators.linear.streaming import Source
from labshadow.estimators.propagation.shifts import Shifts
from labshadow.estimators.series import over_points
from labshadow.estimators.stacking import stacked
from labshadow.measurements.ensembles.pauli import PauliSchedule
from labshadow.measurements.schedules import Schedule
from labshadow.thresholds import LEAST_UNITS


@dataclass(frozen=True, eq=False, repr=False)
class TNICE:
    """An estimator of one observable, to be applied to runs that it was not fitted to.

    Make one with `fit`, `from_state` or `load`. It stays unbiased if the state, the calibration or the
    schedule's probabilities change; only its variance suffers.

    >>> ghz = np.array([1, 0, 0, 0, 0, 0, 0, 1]) / 2**0.5
    >>> estimator = TNICE.from_state(ghz, "XXX - XYY")
    >>> [round(moment, 3) for moment in estimator.exact_moments(ghz)]  # canonical duals have variance 50
    [2.0, 0.0]
    """

    _fitted: Reconstruction

    @classmethod
    def fit(
        cls,
        data: DataOrPath,
        observable: Any,
        *,
        max_bond: int | None = None,
        bond_dimension: int | None = None,
        penalty: float | None = None,
        sweeps: int = DEFAULTS.sweeps,
        damping: float = DEFAULTS.step_size,
        state_bond: int = DEFAULTS.state_bond,
        seed: int | None = 0,
    ) -> "TNICE":
        """Fit to three quarters of the settings, and stop on the rest. Warns if it falls back to local duals.

        Args:
            max_bond: Of the MPS that sweeps change. By default 8 more than the observable's, up to 64.
                `bond_dimension` is another name for it.
            penalty: The paper's λ, such as 0.999, to trade a little bias. By default there is none.
            sweeps: The most sweeps in each of the two stages.
            damping: The step size when sweeping on the shots: 1 moves each tensor all the way to its optimum.
            state_bond: The bond of the state that the first stage fits to the shots; 0 skips that stage.
            seed: Fixes the held-out settings and the starting point.
        """
        options = sweep_options(
            max_bond, bond_dimension, penalty=penalty, sweeps=sweeps, damping=damping, state_bond=state_bond
        )
        data = detected(data)
        parsed = _one_observable(observable, data.num_qubits)
        outcomes = _finite_outcomes(shuffled(data), sites_of(data, parsed.support))
        if outcomes.num_units < LEAST_UNITS:
            raise UnanswerableError(f"Fitting TN-ICE needs at least {LEAST_UNITS} settings. Take more.")
        _require_measured(outcomes, parsed)
        reconstruction = search_data(outcomes, parsed, options, np.random.default_rng(resolve_seed(seed)))
        if reconstruction.coefficients is None:
            warn("plain-duals", f"{_fallback_note(parsed)}.")
        return cls(replace(reconstruction, fitted_on=fingerprints(data)[0]))

    @classmethod
    def from_state(
        cls,
        state: Any,
        observable: Any,
        schedule: Schedule | None = None,
        calibration: ReadoutCalibration | None = None,
        *,
        max_bond: int | None = None,
        bond_dimension: int | None = None,
        penalty: float | None = None,
        sweeps: int = DEFAULTS.sweeps,
        state_bond: int | None = None,
        seed: int | None = 0,
    ) -> "TNICE":
        """Optimise on the exact probabilities of a state, under a schedule (by default uniform Paulis).

        `state` is anything that `ls.fidelity` takes, or an MPS: a list of (left, 2, right) arrays, or
        (left, 2, purifying, right) for a mixed state. `state_bond` truncates it, for speed;
        `variances` then describes the truncated state, and `exact_moments` the true one.
        """
        options = sweep_options(max_bond, bond_dimension, penalty=penalty, sweeps=sweeps)
        chain = as_purified_mps(state, None if state_bond is None else as_count(state_bond, "state_bond"))
        parsed = _one_observable(observable, len(chain))
        schedule = schedule or PauliSchedule(len(chain), settings=1)
        is_random = isinstance(schedule, Schedule) and schedule.design == "random"
        if not is_random or schedule.num_qubits != len(chain):
            raise InputError(f"schedule must be a random Pauli or POVM schedule on {len(chain)} qubits.")
        settings = schedule.draw(0).select(slice(1))
        blank = Dataset.from_arrays(settings, np.zeros((1, settings.width), np.uint8))
        blank = blank.with_calibration(calibration)
        outcomes = _finite_outcomes(blank, sites_of(blank, parsed.support))
        _require_measured(outcomes, parsed)
        sites, effects = outcomes.sites, outcomes.mean_effects
        target, probabilities = observable_mps(parsed, sites), probabilities_on(chain, sites, effects)
        states = site_states(probabilities, effects)
        problem = Problem(target, effects, states, options)
        mixed, rng = BlockStates.maximally_mixed(sites), np.random.default_rng(resolve_seed(seed))
        coefficients = search_probabilities(problem, probabilities, sweeps, rng)
        canonical = Problem(target, effects, mixed.states, options).start
        compared = {"canonical": canonical, "local_duals": problem.start, "tn_ice": coefficients}
        variances = {name: exact_moments(each, probabilities)[1] for name, each in compared.items()}
        local = replace(mixed, states=tuple(states))
        return cls(Reconstruction(parsed, coefficients, effects, local, variances))

    @classmethod
    def load(cls, path: _files.PathLike) -> "TNICE":
        """Read a file that `save` wrote."""
        return cls(Reconstruction.load(path))

    def save(self, path: _files.PathLike, *, overwrite: bool = False) -> None:
        """Write one npz file."""
        self._fitted.save(path, overwrite)

    @property
    def name(self) -> str:
        """The observable's name."""
        return self._fitted.observable.names[0]

    @property
    def fell_back(self) -> bool:
        """Whether held-out settings showed no gain, so that this applies local or canonical duals."""
        return self._fitted.coefficients is None

    @property
    def variances(self) -> dict[str, float]:
        """Per shot, for canonical duals, local duals and TN-ICE: on the held-out settings, or exact."""
        return dict(self._fitted.variances)

    @property
    def bond_dimension(self) -> int | None:
        """The largest bond of the coefficients; None after falling back."""
        coefficients = self._fitted.coefficients
        return None if coefficients is None else mps.bond_dimension(coefficients)

    @property
    def reconstruction_error(self) -> float:
        """The Frobenius norm of O - Σ ω_k E_k. It bounds the bias in every state."""
        return self._fitted.error

    @over_points("data")
    def estimate(self, data: DataOrSeries) -> TNICEEstimate:
        """Estimate the observable on shots that the fit has not seen."""
        data = detected(data)
        outcomes = self._outcomes(shuffled(data))  # for the batches of its median of means
        require_other_shots(data, self._fitted.fitted_on)
        found = _held_out_estimate(data, outcomes, [(self._fitted, np.arange(outcomes.num_units))])
        return checked_mean(found, Source(data), replace(self._fitted.observable, single=True))

    def values(self, data: DataOrPath) -> Floats:
        """Each sampling unit's own estimate."""
        outcomes = self._outcomes(detected(data))
        totals = self._fitted.totals(outcomes)
        return np.asarray(totals / outcomes.shots + self._fitted.observable.constants[0])

    def exact_moments(self, state: Any) -> tuple[float, float]:
        """The mean and variance per shot on a state, given as for `from_state`, under the fitted effects."""
        if (fitted := self._fitted).coefficients is None:
            raise UnanswerableError(
                "This estimator fell back to local duals, so it has no MPS. Use values()."
            )
        chain = as_purified_mps(state)
        self._require_qubits(len(chain))
        probabilities = probabilities_on(chain, fitted.local.sites, fitted.effects)
        mean, variance = exact_moments(fitted.coefficients, probabilities)
        return mean + float(fitted.observable.constants[0]), variance

    def _outcomes(self, data: Dataset) -> Outcomes:
        self._require_qubits(data.num_qubits)
        outcomes = _finite_outcomes(data, self._fitted.local.sites)
        if list(map(np.shape, outcomes.effects[0])) != list(map(np.shape, self._fitted.effects)):
            raise InputError(
                "These data come from another kind of measurement than the fit. Fit to one like them."
            )
        _require_measured(outcomes, self._fitted.observable)
        return outcomes

    def _require_qubits(self, count: int) -> None:
        if count != (fitted := self._fitted.observable.terms.shape[1]):
            raise InputError(f"The estimator was fitted to {fitted} qubits, not {count}.")

    def __repr__(self) -> str:
        state = "fell back to local duals" if self.fell_back else f"bond dimension {self.bond_dimension}"
        return f"<TNICE for {self.name}: {state}, reconstruction error {self.reconstruction_error:.1e}>"


def _held_out_estimate(
    data: Dataset, outcomes: Outcomes, fits: Sequence[tuple[Reconstruction, Ints]], seed: int = 0
) -> TNICEEstimate:
    """Average each fit over its own units. Those are all the units, or the folds that `seed` deals."""
    observable = fits[0][0].observable
    totals, running, error = np.empty((1, outcomes.num_units)), RunningSums(observable), 0.0
    for fit, units in fits:
        own = outcomes.select(units)
        totals[0, units] = fit.totals(own)
        # The MPS does not tell terms apart, so the local duals find which of them the shots measured.
        running.add(fit.local, own)
        error += fit.error * own.num_shots / outcomes.num_shots
    running.moments[:] = 0
    running.add_totals(np.arange(1), totals, outcomes.shots)
    bias = Shifts.of([[error]], [name_of("reconstruction", error)])
    model = DualsModel([data], outcomes.sites, [fit.combined_totals for fit, _ in fits], seed, shifts=bias)
    return TNICEEstimate(
        **vars(running.estimate(outcomes, model, "tn_ice")),
        reconstruction_error=np.array([error]),
        unit_totals=(totals + observable.constants[0] * outcomes.shots),
        unit_shots=outcomes.shots,
    )


def _finite_outcomes(data: Dataset, sites: Sites) -> Outcomes:
    """`Outcomes.of`, without the two cases that only local duals take."""
    outcomes, fix = Outcomes.of(data, sites), 'Use method="local_duals" or "shadow" for these data.'
    if data.settings.require_local().choice_probabilities(0) is None:
        raise UnanswerableError(
            f"TN-ICE needs finitely many outcomes per qubit: a Pauli or POVM schedule. {fix}"
        )
    if outcomes.readings is not None:
        raise UnanswerableError(f"In a fixed design, TN-ICE needs one calibration and no twirl. {fix}")
    return outcomes


def _one_observable(observable: Any, num_qubits: int) -> Observables:
    parsed = parse_observables(observable, num_qubits)
    if len(parsed) != 1 or not parsed.support:
        raise InputError(
            "A TN-ICE estimator serves one observable, which is not a constant. Fit one for each."
        )
    return parsed


def _require_measured(outcomes: Outcomes, observable: Observables) -> None:
    if never_measured(outcomes, observable).any():
        raise UnanswerableError(
            f"The schedule never measures some terms of {observable.names[0]}. Give every basis a chance."
        )


def _fallback_note(observable: Observables) -> str:
    """The start of the note for a fit that did no better than local duals."""
    return f"With no gain on held-out settings for {observable.names[0]}, TN-ICE fell back to local duals"


def estimate_with_tn_ice(
    data: Dataset,
    observables: Observables,
    *,
    max_bond: int | None = None,
    bond_dimension: int | None = None,
    penalty: float | None = None,
    sweeps: int = DEFAULTS.sweeps,
    damping: float = DEFAULTS.step_size,
    state_bond: int = DEFAULTS.state_bond,
    folds: int = 3,
    seed: int | None = 0,
) -> TNICEEstimate:
    """`ls.expectation(..., method="tn_ice")`: each fold is averaged with coefficients fitted to the others.

    Each observable gets its own fits. The options are those of `TNICE.fit`, and the number of `folds`.

    >>> rng = np.random.default_rng(1)
    >>> bases = rng.integers(3, size=(3000, 2))
    >>> bits = rng.integers(2, size=bases.shape)
    >>> same = bases[:, 0] == bases[:, 1]
    >>> bits[same, 1] = 1 - bits[same, 0]  # the singlet
    >>> data, energy = Dataset.from_paulis(bases, bits), parse_observables("XX + YY + ZZ", 2)
    >>> estimate = estimate_with_tn_ice(data, energy)
    >>> round(float(estimate.value[0]), 1), bool(estimate.reconstruction_error[0] < 1e-9)
    (-3.0, True)
    """
    options = sweep_options(
        max_bond, bond_dimension, penalty=penalty, sweeps=sweeps, damping=damping, state_bond=state_bond
    )
    folds, seed = as_count(folds, "folds", least=2), resolve_seed(seed)
    size = 8.0 * len(observables) * data.by_unit().num_settings
    fix = "Ask for fewer observables."
    limits.check("The size in bytes of the settings' values", size, "MAX_ARRAY_BYTES", fix)
    # All observables must share their units, and those of a fixed design depend on the qubits.
    shared = sites_of(data, observables.support) if data.design == "fixed" else None
    estimates, in_random_order = [], shuffled(data)
    for row in range(len(observables)):
        observable, rng = observables.select(np.array([row])), np.random.default_rng(seed)
        outcomes = _finite_outcomes(in_random_order, shared or sites_of(data, observable.support))
        scarce = outcomes.num_units < LEAST_UNITS * folds
        if scarce or never_measured(outcomes, observable).any():
            mixed = BlockStates.maximally_mixed(outcomes.sites)
            canonical = Reconstruction(observable, None, outcomes.mean_effects, mixed, {})
            fits = [(canonical, np.arange(outcomes.num_units))]
            notes = [f"Too few settings to fit {observable.names[0]}, so canonical duals were used."] * scarce
        else:
            dealt = track(splitting.folds(outcomes.num_units, folds, rng), "Fitting TN-ICE", folds)
            fits = [(search_data(outcomes.select(o), observable, options, rng), own) for o, own in dealt]
            failed = sum(fit.coefficients is None for fit, _ in fits)
            notes = [f"{_fallback_note(observable)} in {failed} of {folds} folds."] if failed else []
        estimate = _held_out_estimate(data, outcomes, fits, seed)
        caveats = [Caveat("plain-duals", text) for text in notes]
        estimates.append(replace(estimate, notes=(*caveats, *estimate.notes))[0])
    fields: dict[str, Any] = vars(stacked(estimates)) | {"tails": None, "unit_shots": estimates[0].unit_shots}
    for name in ("reconstruction_error", "unit_totals"):
        fields[name] = np.array([getattr(each, name) for each in estimates])
    return TNICEEstimate(**fields)
