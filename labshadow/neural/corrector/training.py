"""Training a corrector on simulated experiments, and calibrating its intervals on others."""

import copy
import math

import numpy as np
import torch
from scipy.special import ndtr
from torch.optim.swa_utils import AveragedModel, get_ema_multi_avg_fn

from labshadow import limits
from labshadow._arrays import Array, Floats, Ints
from labshadow._progress import progress
from labshadow.estimators.bayesian.credible import SCORES
from labshadow.estimators.bayesian.prior_conflict import EDGE_LEVEL
from labshadow.estimators.bayesian.priors import Depolarized, LocalNoise, NoisyCircuit, Prior
from labshadow.estimators.splitting import parts
from labshadow.measurements.schedules import Schedule
from labshadow.neural.corrector.features import Examples, Observations, fit_nodes, observe
from labshadow.neural.corrector.model import SIZE_RANGES, CorrectorModel
from labshadow.neural.corrector.records import CorrectorOptions, NetworkRecord, ScheduleRecord, TrainingReport
from labshadow.neural.corrector.task import Task
from labshadow.neural.optimiser import ScheduledAdam

#: Training stops once this many epochs together gain less than about 1% in error on the validation set.
_PATIENCE = 2
_LEAST_GAIN = 0.01
#: The share of the prior's own simulations beyond each limit of a conflict statistic.
_CHECK_TAIL = 5e-4
#: Where only the report needs the shadow, it is worked out for one chunk of experiments in this many.
_SHADOW_EVERY = 8


def default_examples(schedule: ScheduleRecord, features: str = "likelihood") -> int:
    """24,000 experiments, or fewer where they would hold over three million shots. Checks afford 13 million."""
    mean_shots = (schedule.min_settings + schedule.settings) / 2 * schedule.shots
    return int(np.clip((1.3e7 if features == "checks" else 3e6) / mean_shots, 2000, 24_000))


def train(
    task: Task, prior: Prior, schedule: Schedule, options: CorrectorOptions, seed: int
) -> tuple[CorrectorModel, TrainingReport]:
    """Simulate, fit on 75% of the experiments, stop early on 10%, and calibrate intervals on the rest."""
    rng, design = np.random.default_rng(seed), options.network
    count = options.examples or default_examples(task.schedule, design.features)
    observations, truths, fidelities = _simulate(task, prior, schedule, design, count, rng)
    held_out, validation, training = parts(count, [15 * count // 100, 10 * count // 100], rng)
    nodes = fit_nodes(fidelities[training], truths[training], task.num_qubits)
    examples = observations.examples(nodes, task.bounds)
    model = CorrectorModel(
        design, examples.features(slice(1)).shape[1], examples.sets.shape[1], task.bounds, seed % 2**63
    )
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
    return model, TrainingReport(**errors, examples=count, epochs=epochs, seed=seed)


def _simulate(
    task: Task, prior: Prior, schedule: Schedule, design: NetworkRecord, count: int, rng: np.random.Generator
) -> tuple[Observations, Floats, Floats]:
    plan, n = task.schedule, task.num_qubits
    per_shot = 64 + (design.features == "paper") * n * (4 * n + 24)
    size = count * (plan.min_settings + plan.settings) / 2 * plan.shots * per_shot
    limits.check("The size of the training set in bytes", size, "MAX_ARRAY_BYTES", "Use fewer examples.")
    compact = isinstance(prior, Depolarized | LocalNoise | NoisyCircuit)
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
            chunks.append(
                observe(
                    task, experiments, design.features, np.float32, shadows=len(chunks) % _SHADOW_EVERY == 0
                )
            )
            truths.append(task.truths(states))
            fidelities.append(
                truths[-1] if task.target is task.reference else states.fidelities(task.reference)
            )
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
    model.shot_scaling.copy_(
        model.tensor(_scaling(examples.features(slice(0, None, 1 + len(examples.shots) // 50_000))))
    )
    model.set_scaling.copy_(model.tensor(_scaling(examples.sets)))
    model.size_edges.copy_(
        model.tensor(np.geomspace(plan.min_settings, plan.settings, SIZE_RANGES + 1)[1:-1])
    )
    for row, members in enumerate(_by_range(model, examples.sizes)):
        model.error_scales[row] = float(np.sqrt(np.mean((examples.baselines - truths)[members] ** 2))) + 1e-5
        low, high = np.quantile(examples.checks[members], [_CHECK_TAIL, 1 - _CHECK_TAIL], axis=0)
        if features == "checks":  # in its last hundredth, the prior already pulls a bad device's fidelity up
            high[0] = np.quantile(examples.checks[members, 0], 1 - EDGE_LEVEL)
        model.check_limits[row] = model.tensor(
            np.stack([low, high]) + np.outer([-1, 1], 0.02 * (high - low) + 1e-4)
        )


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
