"""NSQST on the shots of a local schedule."""

from functools import partial
from typing import Any

import numpy as np
import torch

from labshadow._files import PathLike
from labshadow.data.dataset import Dataset
from labshadow.errors import warn
from labshadow.estimators.drift import drift_notes
from labshadow.estimators.tomography.fitted import fingerprint
from labshadow.estimators.tomography.local_shots import LocalSplit
from labshadow.estimators.tomography.train_fit import too_mixed_notes
from labshadow.estimators.tomography.verdict import judge_by_paulis
from labshadow.neural.nsqst.local_fitting import LocalFitting
from labshadow.neural.nsqst.network import Architecture
from labshadow.neural.nsqst.records import FitRecord
from labshadow.neural.nsqst.state import NeuralState
from labshadow.neural.nsqst.training import FitOptions


def fit_to_local_shots(
    data: Dataset,
    seed: int,
    shape: Architecture,
    options: FitOptions,
    device: torch.device,
    checkpoint: PathLike | None,
) -> NeuralState:
    """`fit_nsqst`, for checked arguments."""
    rng = np.random.default_rng(seed)
    fitting = LocalFitting(LocalSplit.of(data, options.holdout, rng), shape, options, device, rng)

    def result(**verdict: Any) -> NeuralState:
        assert fitting.network is not None
        record = FitRecord(
            method="nsqst",
            architecture=fitting.network.shape,
            options=options.model_dump(),
            seed=seed,
            history=fitting.selector.history,
            kept=None if fitting.network.is_untrained else fitting.selector.kept,
            fitted_on=(fingerprint(data),),
            local=True,
            **verdict,
        )
        state = NeuralState(fitting.network, record, data)
        if checkpoint is not None:
            state.save(checkpoint, overwrite=True)
        return state

    fitting.on_keep, interrupted = partial(result, interrupted=True), False
    try:
        fitting.run()
    except KeyboardInterrupt:
        if fitting.network is None:
            raise
        interrupted = True
    unjudged = result(interrupted=True)
    mixedness = (
        too_mixed_notes(fitting.search, fitting.best, bool(data.calibrations)) if unjudged.train_alone else ()
    )
    held_out, doubts = judge_by_paulis(
        fitting.split.test, partial(unjudged.expectation, seed=0), unjudged.as_target()
    )
    stopped = ["The fit was interrupted. This is its best model so far."] * interrupted
    notes = (*stopped, *mixedness, *doubts, *drift_notes(data, range(data.num_qubits)))
    for note in notes:
        warn(note)
    return result(held_out=held_out, too_mixed=bool(mixedness), interrupted=interrupted, notes=notes)
