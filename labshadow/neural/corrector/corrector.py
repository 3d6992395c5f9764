"""The noise-aware corrector (Cha, Kim and Lee, arXiv:2509.18674), and its training on simulated experiments."""

import copy
import math
import os
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from scipy.special import ndtr
from torch.optim.swa_utils import AveragedModel, get_ema_multi_avg_fn

from labshadow import limits
from labshadow._arrays import Array, Floats, Ints
from labshadow._files import PathLike
from labshadow._progress import progress
from labshadow._records import validated
from labshadow._seeds import child_seed, resolve_seed
from labshadow.calibration import ReadoutCalibration
from labshadow.caveats import Caveat
from labshadow.data.detector import detected
from labshadow.data.opening import DataOrSeries, one_state
from labshadow.errors import InputError
from labshadow.estimators.bayesian.credible import SCORES, CredibleEstimate
from labshadow.estimators.bayesian.prior_conflict import (
    check_fidelity,
    check_purity,
    conflict,
    range_conflict,
)
from labshadow.estimators.bayesian.priors import Depolarized, Prior
from labshadow.estimators.bayesian.shot_likelihoods import DepolarizedLikelihood
from labshadow.estimators.drift import steadiness_caveats
from labshadow.estimators.intervals import Tails
from labshadow.estimators.series import over_points
from labshadow.estimators.splitting import parts
from labshadow.measurements.schedules import Schedule
from labshadow.neural.corrector.features import Examples, Observations, fit_nodes, observe
from labshadow.neural.corrector.model import SIZE_RANGES, CorrectorModel
from labshadow.neural.corrector.records import (
    CorrectorOptions,
    CorrectorRecord,
    NetworkRecord,
    ScheduleRecord,
    TrainingReport,
)
from labshadow.neural.corrector.task import Experiments, RatePrior, Task
from labshadow.neural.optimiser import ScheduledAdam
from labshadow.neural.storage import ModelFile, save_model
from labshadow.thresholds import CHECK_TAIL, EDGE_LEVEL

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
#: Training stops once this many epochs together gain less than about 1% in error on the validation set.
_PATIENCE = 2
_LEAST_GAIN = 0.01
#: Where only the report needs the shadow, it is worked out for one chunk of experiments in this many.
_SHADOW_EVERY = 8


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
        return cls(*_trained((target, None), prior, schedule, calibration, resolve_seed(seed), options))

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
        return cls(*_trained((None, qubits), prior, schedule, calibration, resolve_seed(seed), options))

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
        data = detected(data)
        admitted = task.admit(data)
        rows, sizes = admitted.by_shot(), np.array([admitted.num_settings])
        experiment = Experiments(rows, sizes, task.schedule.shots)
        observations = observe(task, experiment, self.record.network.features, shadows=False)
        examples = observations.examples(model.nodes.numpy(), task.bounds)
        (value,), (spread,) = model.predict(examples, np.arange(1))
        (row,) = model.size_ranges(sizes)
        scores = model.quantiles[row].numpy()
        estimate = CredibleEstimate(
            value,
            spread * np.sqrt(np.average(scores**2, weights=np.exp(-(SCORES**2) / 2))),
            method="corrector",
            names=(task.name,),
            tails=Tails(1.0, 1.0, *task.bounds),
            quantiles=(value + spread * scores).clip(*task.bounds),
        )
        notes: tuple[Caveat, ...] = ()
        if (allowed := task.record.prior.fidelity_range) is not None:
            line = DepolarizedLikelihood.of(rows, np.ones(rows.num_shots), task.reference)
            notes = range_conflict(line, *allowed)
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
        return estimate.noting(*notes, *steadiness_caveats(data, task.qubits))

    def save(self, path: PathLike, *, overwrite: bool = False) -> None:
        """Write one safetensors file, with the task, prior, schedule and noise in its header."""
        tensors = {name: each.float() for name, each in self._model.state_dict().items()}
        save_model(path, self.record, tensors, overwrite=overwrite)

    @classmethod
    def load(cls, path: PathLike) -> "Corrector":
        """Read a file that `save` wrote. No code in it is ever run."""
        file = ModelFile(path, CorrectorRecord)
        record, bounds = file.record, Task(file.record.task).bounds
        model = CorrectorModel(record.network, record.shot_features, record.set_features, bounds, 0)
        file.fill(model)
        return cls(record, model)

    def __repr__(self) -> str:
        plan = self.task.schedule
        noise = "no readout noise" if self.task.calibration is None else "calibrated"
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


def _default_examples(schedule: ScheduleRecord, features: str) -> int:
    """24,000 experiments, or fewer where they would hold over three million shots. Checks afford 13 million."""
    mean_shots = (schedule.min_settings + schedule.settings) / 2 * schedule.shots
    return int(np.clip((1.3e7 if features == "checks" else 3e6) / mean_shots, 2000, 24_000))


def _trained(
    question: tuple[Any, Any], prior: Prior, schedule: Schedule, noise: Any, seed: int, given: dict[str, Any]
) -> tuple[CorrectorRecord, CorrectorModel]:
    """Simulate, fit on 75% of the experiments, stop early on 10%, and calibrate intervals on the rest.

    The `question` is a fidelity's target and a purity's qubits, of which one is None.
    """
    options, rng = validated(CorrectorOptions, given), np.random.default_rng(child_seed(seed, 0))
    task = Task.of(*question, prior, schedule, _as_noise(noise), options.min_settings, rng)
    task, kind = task.for_features(options.features, prior)
    options = options.model_copy(update={"features": kind})
    rng, design = np.random.default_rng(seed), options.network
    count = options.examples or _default_examples(task.schedule, design.features)
    observations, truths, fidelities = _simulate(task, prior, schedule, design, count, rng)
    held_out, validation, training = parts(count, [15 * count // 100, 10 * count // 100], rng)
    nodes = fit_nodes(fidelities[training], truths[training], task.num_qubits)
    examples = observations.examples(nodes, task.bounds)
    sizes = {"shot_features": examples.features(slice(1)).shape[1], "set_features": examples.sets.shape[1]}
    model = CorrectorModel(design, **sizes, bounds=task.bounds, seed=seed % 2**63)
    model.nodes.copy_(model.tensor(nodes))
    _fit_tables(model, task.schedule, examples, truths, design.features)
    epochs = _descend(model, examples, truths, training, validation, options, rng)
    values, spreads = model.predict(examples, held_out)
    scores = (truths[held_out] - values) / spreads
    for row, members in enumerate(_by_range(model, examples.sizes[held_out])):
        # Weibull's positions are those of split conformal prediction: they cover on average at any count.
        model.quantiles[row] = model.tensor(np.quantile(scores[members], ndtr(SCORES), method="weibull"))
    estimates = {
        "corrector": values,
        "baseline": examples.baselines[held_out],
        "shadow": observations.shadows[held_out],
        "blanked": model.predict(examples, held_out, blank=True)[0],
        "prior_mean": truths[training].mean(),
    }
    errors = {name: float(np.nanmean((each - truths[held_out]) ** 2)) for name, each in estimates.items()}
    report = TrainingReport(**errors, examples=count, epochs=epochs, seed=seed)
    return CorrectorRecord(task=task.record, network=design, report=report, **sizes), model


def _simulate(
    task: Task, prior: Prior, schedule: Schedule, design: NetworkRecord, count: int, rng: np.random.Generator
) -> tuple[Observations, Floats, Floats]:
    plan, n = task.schedule, task.num_qubits
    per_shot = 64 + (design.features == "paper") * n * (4 * n + 24)
    size = count * (plan.min_settings + plan.settings) / 2 * plan.shots * per_shot
    limits.check("The size of the training set in bytes", size, "MAX_ARRAY_BYTES", "Use fewer examples.")
    compact = isinstance(prior, Depolarized | RatePrior)
    if not compact or task.reference.needs_amplitudes(schedule.draw(0)):
        work = 10 * size / per_shot * n * 2.0**n
        fix = "Use fewer qubits, or LocalNoise or Depolarized with a stabilizer target and Pauli or Clifford settings."
        limits.check("The work of simulating whole states", work, "MAX_OPERATIONS", fix)
    # The ends of the range get extra weight: they are asked most, and have neighbours on one side only.
    margin = (plan.settings - plan.min_settings) // 8
    sizes = rng.integers(plan.min_settings - margin, plan.settings + margin + 1, count)
    sizes = np.sort(sizes.clip(plan.min_settings, plan.settings))
    chunks, truths, fidelities = list[Observations](), [], []
    with progress("Simulating experiments", int(sizes.sum())) as advance:
        for states, experiments in task.simulate(prior, schedule, sizes, rng):
            shadows = len(chunks) % _SHADOW_EVERY == 0
            chunks.append(observe(task, experiments, design.features, np.float32, shadows=shadows))
            truths.append(task.truths(states))
            same = task.target is task.reference
            fidelities.append(truths[-1] if same else states.fidelities(task.reference))
            advance(int(experiments.sizes.sum()))
    return Observations.joined(chunks), np.concatenate(truths), np.concatenate(fidelities)


def _by_range(model: CorrectorModel, sizes: Ints) -> list[Array]:
    """Masks of the experiments in each range of sizes. A range with too few borrows all."""
    ranges = model.size_ranges(sizes)
    masks = (ranges == row for row in range(SIZE_RANGES))
    return [mask if mask.sum() >= 40 else np.ones_like(mask) for mask in masks]


def _scaling(rows: Array) -> Array:
    rows = rows.astype(float)
    return np.stack([rows.mean(0), np.where(rows.std(0) > 1e-5, rows.std(0), 1)])


def _fit_tables(
    model: CorrectorModel, plan: ScheduleRecord, examples: Examples, truths: Floats, features: str
) -> None:
    some_shots = examples.features(slice(0, None, 1 + len(examples.shots) // 50_000))
    model.shot_scaling.copy_(model.tensor(_scaling(some_shots)))
    model.set_scaling.copy_(model.tensor(_scaling(examples.sets)))
    edges = np.geomspace(plan.min_settings, plan.settings, SIZE_RANGES + 1)
    model.size_edges.copy_(model.tensor(edges[1:-1]))
    for row, members in enumerate(_by_range(model, examples.sizes)):
        model.error_scales[row] = float(np.sqrt(np.mean((examples.baselines - truths)[members] ** 2))) + 1e-5
        low, high = np.quantile(examples.checks[members], [CHECK_TAIL, 1 - CHECK_TAIL], axis=0)
        if features == "checks":  # in its last hundredth, the prior already pulls a bad device's fidelity up
            high[0] = np.quantile(examples.checks[members, 0], 1 - EDGE_LEVEL)
        slack = 0.02 * (high - low) + 1e-4
        model.check_limits[row] = model.tensor(np.stack([low - slack, high + slack]))


def _descend(
    model: CorrectorModel,
    examples: Examples,
    truths: Floats,
    training: Ints,
    validation: Ints,
    options: CorrectorOptions,
    rng: np.random.Generator,
) -> int:
    """Leave the model with the running average of weights that validates best; return the epochs run."""
    targets = model.tensor(truths)
    scales = model.error_scales[model.size_ranges(examples.sizes)]

    def loss(values: torch.Tensor, spreads: torch.Tensor, chosen: Ints) -> torch.Tensor:
        # Squared error alone shapes the estimate, since its minimum is the posterior mean.
        misses = values - targets[chosen]
        surprise = torch.log(spreads) + (misses.detach() / spreads) ** 2 / 2
        return torch.mean((misses / scales[chosen]) ** 2 + 0.3 * surprise)

    def validate(candidate: CorrectorModel) -> float:
        values, spreads = candidate.predict(examples, validation)
        return float(loss(model.tensor(values), model.tensor(spreads), validation))

    batches = math.ceil(len(training) / options.batch_size)
    epochs = options.epochs or (24 if options.features == "checks" else 6)
    steps, patience = batches * epochs, max(_PATIENCE, epochs // 3)
    optimiser = ScheduledAdam(model.parameters(), options.learning_rate, steps, warm_up=20)
    average = AveragedModel(model, multi_avg_fn=get_ema_multi_avg_fn(1 - 1 / max(1, batches / 4)))
    assert isinstance(average.module, CorrectorModel)
    best, records = copy.deepcopy(model.state_dict()), [validate(model)]
    with progress("Training", steps) as advance, torch.enable_grad():
        for _ in range(epochs):
            # Experiments of like size share a batch, so that little of it is padding.
            order = np.argsort(examples.sizes[training] * rng.uniform(0.85, 1.15, len(training)))
            groups = np.array_split(training[order], batches)
            for group in rng.permutation(batches):
                values, spreads = model(examples, groups[group])
                optimiser.descend(loss(values, spreads, groups[group]))
                average.update_parameters(model)
                advance(1)
            current = validate(average.module)
            if current < records[-1]:
                best = copy.deepcopy(average.module.state_dict())
            records.append(min(current, records[-1]))
            if len(records) > patience and records[-1 - patience] - records[-1] < _LEAST_GAIN:
                break
    model.load_state_dict(best)
    return len(records) - 1
