"""TN-ICE on a single run: each fold is averaged with coefficients that were fitted to the other folds."""

from dataclasses import replace

import numpy as np

from labshadow import limits
from labshadow._arrays import as_count
from labshadow._progress import track
from labshadow._seeds import resolve_seed
from labshadow.algebra.observables import Observables
from labshadow.caveats import Caveat
from labshadow.data.dataset import Dataset
from labshadow.data.ordering import shuffled
from labshadow.estimators import splitting
from labshadow.estimators.duals.blocks import BlockStates
from labshadow.estimators.duals.local_duals import LEAST_UNITS
from labshadow.estimators.duals.outcomes import sites_of
from labshadow.estimators.duals.tn_ice.estimate import TNICEEstimate
from labshadow.estimators.duals.tn_ice.estimator import (
    TNICE,
    fallback_note,
    held_out_estimate,
    tn_ice_outcomes,
)
from labshadow.estimators.duals.tn_ice.files import ObservableFit
from labshadow.estimators.duals.tn_ice.problem import (
    DEFAULTS,
    SweepOptions,
)
from labshadow.estimators.duals.tn_ice.search import (
    Reconstruction,
    search_data,
)
from labshadow.estimators.duals.values import (
    never_measured,
)
from labshadow.estimators.stacking import stacked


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

    >>> from labshadow.algebra.observables import parse_observables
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
    options = SweepOptions.checked(
        max_bond=max_bond,
        bond_dimension=bond_dimension,
        penalty=penalty,
        sweeps=sweeps,
        damping=damping,
        state_bond=state_bond,
    )
    folds, seed = as_count(folds, "folds", least=2), resolve_seed(seed)
    size = 8.0 * len(observables) * data.by_unit().num_settings
    limits.check(
        "The size in bytes of the settings' values", size, "MAX_ARRAY_BYTES", "Ask for fewer observables."
    )
    # All observables must share their units, and those of a fixed design depend on the qubits.
    shared = sites_of(data, observables.support) if data.design == "fixed" else None
    estimates, in_random_order = [], shuffled(data)
    for row in range(len(observables)):
        observable, rng = observables.select(np.array([row])), np.random.default_rng(seed)
        outcomes = tn_ice_outcomes(in_random_order, shared or sites_of(data, observable.support))
        scarce = outcomes.num_units < LEAST_UNITS * folds
        if scarce or never_measured(outcomes, observable).any():
            canonical = Reconstruction(
                None, outcomes.mean_effects, BlockStates.maximally_mixed(outcomes.sites), {}
            )
            fits = [(TNICE(ObservableFit(observable, canonical)), np.arange(outcomes.num_units))]
            notes = [f"Too few settings to fit {observable.names[0]}, so canonical duals were used."] * scarce
        else:
            fits = [
                (
                    TNICE(
                        ObservableFit(
                            observable, search_data(outcomes.select(others), observable, options, rng)
                        )
                    ),
                    own,
                )
                for others, own in track(
                    splitting.folds(outcomes.num_units, folds, rng), "Fitting TN-ICE", folds
                )
            ]
            failed = sum(fit.fell_back for fit, _ in fits)
            notes = [f"{fallback_note(observable)} in {failed} of {folds} folds."] if failed else []
        estimate = held_out_estimate(data, outcomes, fits, seed)
        estimates.append(
            replace(estimate, notes=(*(Caveat("plain-duals", text) for text in notes), *estimate.notes))[0]
        )
    more = {
        name: np.array([getattr(each, name) for each in estimates])
        for name in ("reconstruction_error", "unit_totals")
    }
    return TNICEEstimate(
        **vars(stacked(estimates)) | more | {"tails": None}, unit_shots=estimates[0].unit_shots
    )
