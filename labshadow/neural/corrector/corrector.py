"""The noise-aware corrector (Cha, Kim and Lee, arXiv:2509.18674)."""

import os
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from labshadow._arrays import Floats
from labshadow._files import PathLike
from labshadow._records import validated
from labshadow._seeds import child_seed, resolve_seed
from labshadow.calibration import ReadoutCalibration
from labshadow.caveats import Caveat, issue
from labshadow.data.opening import DataOrSeries, one_state
from labshadow.errors import InputError
from labshadow.estimators.bayesian.credible import SCORES, CredibleEstimate
from labshadow.estimators.bayesian.prior_conflict import (
    check_fidelity,
    check_purity,
    conflict,
    range_conflict,
)
from labshadow.estimators.bayesian.priors import Prior
from labshadow.estimators.bayesian.quadrature import DepolarizedLikelihood
from labshadow.estimators.bayesian.shot_likelihoods import one_shot_per_row
from labshadow.estimators.drift import steadiness_caveats
from labshadow.estimators.intervals import Tails
from labshadow.estimators.series import over_points
from labshadow.measurements.schedules import Schedule
from labshadow.neural.corrector.features import observe
from labshadow.neural.corrector.model import CorrectorModel
from labshadow.neural.corrector.records import CorrectorOptions, CorrectorRecord, TrainingReport
from labshadow.neural.corrector.task import Experiments, Task
from labshadow.neural.corrector.training import train
from labshadow.neural.storage import ModelFile, save_model

#: The paper's encoding, network and training, as options: `Corrector.for_fidelity(..., **PAPER)`.
PAPER: dict[str, Any] = {
    "features": "paper",
    "width": 128,
    "heads": 4,
    "inducing_points": 32,
    "examples": 13_334,  # of which 10,000 train
    "epochs": 10,
    "batch_size": 50,
    "learning_rate": 1e-4,
}


class Corrector:
    """A set transformer that learns the posterior mean E[f(rho) | shots] of one quantity from simulations.

    It outputs x, and the estimate is F + tanh|x| (bound - F) for a baseline estimate F and the bound on the
    side of x (Cha, Kim and Lee, arXiv:2509.18674). Train one with `for_fidelity` or `for_purity`.

    Training options:
        min_settings: The model serves from this many settings up to the schedule's; by default a tenth.
        features: "checks" gives the light stabilizers of the target that each shot measured, and whether they held.
            "auto" takes those under `LocalNoise` or `NoisyCircuit` with Pauli bases on five or more qubits, and else
            "likelihood". That gives each shot's likelihood under the prior's states and corrects their
            posterior mean. "paper" gives the bare settings and bits, and corrects the calibrated shadow.
        output: "residual", or "direct" for a sigmoid without any baseline.
        width, heads, inducing_points: The network's sizes (16, 2, 4).
        examples, epochs, batch_size, learning_rate: Simulated experiments (up to 24,000), the most passes
            over them (6, or 24 for checks), and Adam's settings (128, 0.003).

    >>> import labshadow as ls
    >>> prior, schedule = ls.priors.Depolarized([1, 0]), ls.PauliSchedule(1, settings=12)
    >>> model = Corrector.for_fidelity([1, 0], prior=prior, schedule=schedule, seed=1, examples=500, epochs=1)
    >>> model.estimate(ls.Dataset.from_paulis(["Z", "X", "Y"] * 4, [[0]] * 12)).value > 0.8
    True
    """

    def __init__(self, record: CorrectorRecord, model: CorrectorModel) -> None:
        self.record = record
        self.task = Task(record.task)
        # In double precision, the order of the shots does not even change the rounding that is printed.
        self._model = model.double().eval()

    @classmethod
    def for_fidelity(
        cls,
        target: Any,
        prior: Prior,
        schedule: Schedule,
        calibration: ReadoutCalibration | PathLike | None = None,
        seed: int | None = None,
        **options: Any,
    ) -> "Corrector":
        """Train for the fidelity to `target`, on states of `prior` measured by `schedule`.

        The simulated readout is drawn from `calibration` and its uncertainty. That may also be the path of a
        calibration's file, or of a run that holds one. See the class for the options and an example.
        """
        if target is None:
            raise InputError("target must be a circuit, a stabilizer state or amplitudes, not None.")
        return cls._trained(target, None, prior, schedule, calibration, resolve_seed(seed), options)

    @classmethod
    def for_purity(
        cls,
        qubits: Iterable[int] | None,
        prior: Prior,
        schedule: Schedule,
        calibration: ReadoutCalibration | PathLike | None = None,
        seed: int | None = None,
        **options: Any,
    ) -> "Corrector":
        """Train for tr(rho_A²) of up to six `qubits`. The rest is as in `for_fidelity`.

        >>> import labshadow as ls
        >>> schedule = ls.PauliSchedule(2, settings=12)
        >>> Corrector.for_purity([0], ls.priors.Bures(), schedule, seed=1, examples=500, epochs=1)
        <Corrector: purity of qubits [0], Bures(), 2 to 12 pauli settings on 2 qubits, no readout noise>
        """
        return cls._trained(None, qubits, prior, schedule, calibration, resolve_seed(seed), options)

    @classmethod
    def _trained(
        cls,
        target: Any,
        qubits: Any,
        prior: Prior,
        schedule: Schedule,
        calibration: ReadoutCalibration | PathLike | None,
        seed: int,
        options: dict[str, Any],
    ) -> "Corrector":
        chosen, rng = validated(CorrectorOptions, options), np.random.default_rng(child_seed(seed, 0))
        task = Task.of(target, qubits, prior, schedule, _as_noise(calibration), chosen.min_settings, rng)
        task, kind = task.for_features(chosen.features, prior)
        chosen = chosen.model_copy(update={"features": kind})
        model, report = train(task, prior, schedule, chosen, seed)
        features: dict[str, Any] = {
            "shot_features": model.shot_scaling.shape[1],
            "set_features": model.set_scaling.shape[1],
        }
        return cls(
            CorrectorRecord(task=task.record, network=chosen.network, report=report, **features), model
        )

    @property
    def report(self) -> TrainingReport:
        """The mean squared errors of the corrector and of the simpler estimates on held-out simulations."""
        return self.record.report

    @over_points("data")
    def estimate(self, data: DataOrSeries) -> CredibleEstimate:
        """The estimate, with an interval calibrated on simulations of the prior. See the class for an example.

        `data` is a Dataset or the path of a run.
        Data without a calibration are taken to have the model's readout noise. Data of another schedule,
        size or noise raise `InputError`, and data that the prior does not predict give a warning.
        """
        task, model = self.task, self._model
        data = one_state(data)
        admitted = task.admit(data)
        rows, sizes = one_shot_per_row(admitted), np.array([admitted.num_settings])
        observations = observe(
            task, Experiments(rows, sizes, task.schedule.shots), self.record.network.features, shadows=False
        )
        examples = observations.examples(model.nodes.numpy(), task.bounds)
        (value,), (spread,) = model.predict(examples, np.arange(1))
        (row,) = model.size_ranges(sizes)
        scores = model.quantiles[row].numpy()
        estimate = CredibleEstimate(
            value,
            spread * _root_mean_square(scores),
            method="corrector",
            names=(task.name,),
            tails=Tails(1.0, 1.0, *task.bounds),
            quantiles=(value + spread * scores).clip(*task.bounds),
        )
        notes: tuple[Caveat, ...] = ()
        if (allowed := task.record.prior.fidelity_range) is not None:
            notes = range_conflict(
                DepolarizedLikelihood.of(rows, np.ones(rows.num_shots), task.reference), *allowed
            )
        (gap, misfit), (low, high) = examples.checks[0], model.check_limits[row].numpy()
        if task.record.checks and not notes and (gap > high[0] or misfit > high[1]):
            what = f"{gap:.0%} of the local checks fail" if gap > high[0] else "one local check stands out"
            notes = conflict(f"{what}, more than in nearly all the prior's simulations")
        if not notes and not task.record.checks and not low[0] <= gap <= high[0]:
            shadow = f"the shadow estimate, {observations.shadows[0]:.2f}"
            notes = conflict(f"{shadow}, is further from what the prior expects than in its simulations")
        if not notes and misfit > high[1]:
            notes = conflict("they look more mixed than the prior's simulations")
        measured = replace(admitted, design=data.design)
        if task.target is None:
            notes = notes or check_purity(estimate, measured, task.qubits)
        else:
            centre = task.reference if task.record.prior.target else None
            notes = notes or check_fidelity(estimate, measured, task.target, centre)
        estimate = replace(estimate, notes=(*notes, *steadiness_caveats(measured, task.qubits)))
        issue(*estimate.notes)
        return estimate

    def save(self, path: PathLike, *, overwrite: bool = False) -> None:
        """Write one safetensors file, with the task, prior, schedule and noise in its header."""
        tensors = {name: each.float() for name, each in self._model.state_dict().items()}
        save_model(path, self.record, tensors, overwrite=overwrite)

    @classmethod
    def load(cls, path: PathLike) -> "Corrector":
        """Read a file that `save` wrote. No code in it is ever run."""
        file = ModelFile(path, CorrectorRecord)
        record = file.record
        model = CorrectorModel(
            record.network, record.shot_features, record.set_features, Task(record.task).bounds, 0
        )
        file.fill(model)
        return cls(record, model)

    def __repr__(self) -> str:
        plan, noise = (
            self.task.schedule,
            "no readout noise" if self.task.calibration is None else "calibrated",
        )
        return (
            f"<Corrector: {self.task.name}, {self.record.task.prior.description}, {plan.min_settings} to "
            f"{plan.settings} {plan.name} settings on {plan.num_qubits} qubits, {noise}>"
        )


def _as_noise(calibration: ReadoutCalibration | PathLike | None) -> ReadoutCalibration | None:
    if not isinstance(calibration, str | os.PathLike):
        return calibration
    if not Path(calibration).is_dir():
        return ReadoutCalibration.load(calibration)
    if (own := one_state(calibration).calibration) is None:
        raise InputError(
            f"The run {calibration} holds no calibration. Leave the calibration out, or name another."
        )
    return own


def _root_mean_square(quantiles: Floats) -> float:
    return float(np.sqrt(np.average(quantiles**2, weights=np.exp(-(SCORES**2) / 2))))
