"""Neural-network state tomography by cross-entropy, the baseline for NSQST."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from labshadow import limits
from labshadow._records import validated
from labshadow._seeds import resolve_seed
from labshadow.data.distinct import pick_shots
from labshadow.errors import InputError, warn
from labshadow.estimators.drift import drift_notes
from labshadow.estimators.tomography.verdict import judge_by_paulis
from labshadow.estimators.uncertainty import DataOrPath, as_dataset
from labshadow.neural.nsqst.likelihood import BasisLikelihood
from labshadow.neural.nsqst.network import Architecture, WaveFunction, as_device
from labshadow.neural.nsqst.records import FitRecord
from labshadow.neural.nsqst.state import NeuralState
from labshadow.neural.nsqst.training import FitOptions
from labshadow.states.stabilizer_amplitudes import check_register


def fit_nnqst(
    data: DataOrPath,
    seed: int | None = None,
    *,
    separate: bool = False,
    width: int = 32,
    layers: int = 2,
    heads: int = 4,
    device: Any = "cpu",
    **options: Any,
) -> NeuralState:
    """Fit a pure neural state to Pauli shots by minimising the mean of -log |<s, basis|psi>|².

    This is NNQST (Torlai and others, as in Eq. 4 of Wei, Coish, Ronagh and Muschik). It cannot learn a
    phase that its bases do not see, such as that of a GHZ state, and its loss does not reveal that. So the
    fit warns if held-out shots disagree with the model, and also if they cannot confirm it: then judge it with
    `measured_fidelity` on Clifford shadows. Readout errors are not corrected. The network's arguments, `steps`,
    `learning_rate`, `patience` and `restarts` are as in `fit_nsqst`. `holdout` (0.1) is the share of shots that
    are set aside, half for validation and half for that test.

    >>> import labshadow as ls, stim
    >>> from labshadow.neural import NearlyDiagonalSchedule
    >>> bell = stim.Circuit("H 0\\nS 0\\nCX 0 1")
    >>> state = fit_nnqst(ls.run(bell, NearlyDiagonalSchedule(2), seed=1), seed=1, steps=200, restarts=0)
    >>> round(state.fidelity(bell).value, 1)
    1.0
    """
    data = as_dataset(data)
    if data.settings.paulis is None:
        raise InputError(
            f"NNQST needs shots in Pauli bases, but the data hold {data.settings.kind} settings. Measure with "
            "labshadow.neural.NearlyDiagonalSchedule, or give Clifford shadows to fit_nsqst."
        )
    check_register(data.num_qubits)
    sizes = {"width": width, "layers": layers, "heads": heads}
    shape = validated(Architecture, {"num_qubits": data.num_qubits, "separate": separate, **sizes})
    chosen, seed, place = (
        validated(FitOptions, {"holdout": 0.1, **options}),
        resolve_seed(seed),
        as_device(device),
    )
    rng, likelihood = np.random.default_rng(seed), BasisLikelihood.of_bases(data)
    used, held = likelihood.split_shots(chosen.holdout, rng)
    training, validation, test = (
        likelihood.outcome_of[used],
        likelihood.outcome_of[held[::2]],
        np.sort(held[1::2]),
    )
    selector, interrupted = likelihood.selector(validation), False
    notes = ["NNQST does not use the calibration, so readout errors bias the model."] * bool(
        data.calibrations
    )
    try:
        for _ in range(1 + chosen.restarts):
            network = WaveFunction(shape, int(rng.integers(2**62))).to(place)
            # With equal phases the model is |+…+>, for which half of all X outcomes are impossible.
            network.phase_head.data = network.tensor(rng.normal(size=network.phase_head.shape))
            objective = likelihood.objective(network, training, rng)
            selector.train(network, objective, chosen.steps, chosen.learning_rate, chosen.patience)
    except KeyboardInterrupt:
        if selector.network is None:
            raise
        interrupted = True
        notes.append("The fit was interrupted. This is its best model so far.")
    record = FitRecord(
        method="nnqst",
        architecture=shape,
        options=chosen.model_dump(),
        seed=seed,
        history=selector.history,
        kept=selector.kept,
        interrupted=interrupted,
    )
    state = NeuralState(selector.network or network, record)
    whole = state.as_target() if data.num_qubits <= limits.MAX_MATRIX_QUBITS else None
    held_out, doubts = judge_by_paulis(pick_shots(data, test), partial(state.expectation, seed=0), whole)
    notes += [*doubts, *drift_notes(data, range(data.num_qubits))]
    for note in notes:
        warn(note)
    return replace(state, record=record.model_copy(update={"held_out": held_out, "notes": tuple(notes)}))
