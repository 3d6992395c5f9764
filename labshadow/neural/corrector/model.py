"""The corrector's network, with its input scaling, output map and the tables fitted beside it."""

import numpy as np
import torch
from torch import Tensor, nn

from labshadow._arrays import Array, Ints
from labshadow.estimators.bayesian.credible import SCORES
from labshadow.neural.corrector.features import CHECKS, NODES, Examples
from labshadow.neural.corrector.records import NetworkRecord
from labshadow.neural.corrector.set_transformer import SetTransformer

#: Errors, intervals and conflict limits are tabulated for this many ranges of the number of settings.
SIZE_RANGES = 4


def bounded_residual(x: Tensor, baseline: Tensor, low: float, high: float) -> Tensor:
    """Move the clipped baseline the fraction tanh|x| of the way to a bound: up for x > 0, else down.

    With bounds of 0 and 1 this is the map sigma(x, F) of Cha, Kim and Lee.

    >>> bounded_residual(torch.tensor([-20.0, 0.0, 20.0]), torch.tensor(0.6), 0.25, 1.0)
    tensor([0.2500, 0.6000, 1.0000])
    """
    clipped = baseline.clamp(low, high)
    return clipped + torch.tanh(x) * torch.where(x > 0, high - clipped, clipped - low)


class CorrectorModel(nn.Module):
    """Maps experiments to an estimate and its standard deviation. Untrained, it returns the baseline.

    Attributes:
        nodes: The prior, as mixtures of the reference state with white noise (see `features.fit_nodes`).
        size_edges: The numbers of settings at which the tables below change row.
        error_scales: The baseline's typical error.
        quantiles: The quantiles of (truth - estimate) / standard deviation, on held-out simulations.
        check_limits: The range of each conflict statistic that the prior's simulations cover.
    """

    shot_scaling: Tensor
    set_scaling: Tensor
    nodes: Tensor
    size_edges: Tensor
    error_scales: Tensor
    quantiles: Tensor
    check_limits: Tensor

    def __init__(
        self,
        design: NetworkRecord,
        shot_features: int,
        set_features: int,
        bounds: tuple[float, float],
        seed: int,
    ) -> None:
        super().__init__()
        self.direct = design.output == "direct"
        self.bounds = bounds
        sizes = design.model_dump(include={"width", "heads", "inducing_points"})
        self.network = SetTransformer(
            features=shot_features, context=set_features, outputs=2, seed=seed, **sizes
        )
        tables = {
            "shot_scaling": (2, shot_features),
            "set_scaling": (2, set_features),
            "nodes": (3, NODES),
            "size_edges": (SIZE_RANGES - 1,),
            "error_scales": (SIZE_RANGES,),
            "quantiles": (SIZE_RANGES, len(SCORES)),
            "check_limits": (SIZE_RANGES, 2, CHECKS),
        }
        for name, shape in tables.items():
            self.register_buffer(name, torch.zeros(shape, dtype=torch.float32))
        self.float()

    def size_ranges(self, sizes: Ints) -> Ints:
        """The row of the tables for each number of settings."""
        return np.asarray(np.searchsorted(self.size_edges.numpy(), sizes))

    def tensor(self, array: Array) -> Tensor:
        """An array in the model's precision."""
        return torch.as_tensor(array, dtype=self.nodes.dtype)

    def forward(self, examples: Examples, chosen: Ints, *, blank: bool = False) -> tuple[Tensor, Tensor]:
        """The estimates and standard deviations of some experiments, padded to the longest and masked.

        `blank` gives every shot the mean features, which shows what the shots add.
        """
        counts = examples.counts[chosen, None]
        places = np.arange(counts.max())
        rows, mask = (
            examples.starts[chosen, None] + np.minimum(places, counts - 1),
            torch.from_numpy(places < counts),
        )
        if examples.repeats is not None:
            mask = torch.where(mask, self.tensor(examples.repeats[rows]).log(), -torch.inf)
        shots = (self.tensor(examples.features(rows)) - self.shot_scaling[0]) / self.shot_scaling[1]
        outputs = self.network(
            torch.zeros_like(shots) if blank else shots,
            ((self.tensor(examples.sets[chosen]) - self.set_scaling[0]) / self.set_scaling[1]).clamp(-8, 8),
            mask,
        )
        low, high = self.bounds
        spread = self.tensor(examples.spreads[chosen]) * torch.exp(outputs[:, 1].clamp(-8, 8))
        if self.direct:
            start = torch.logit((self.nodes[1].mean() - low) / (high - low), eps=1e-3)
            return low + (high - low) * torch.sigmoid(start + outputs[:, 0]), spread
        # Scaled so that an output near 1 moves the estimate by about the baseline's error.
        x = outputs[:, 0] * self.error_scales[self.size_ranges(examples.sizes[chosen])] * 2 / (high - low)
        return bounded_residual(x, self.tensor(examples.baselines[chosen]), low, high), spread

    @torch.no_grad()
    def predict(self, examples: Examples, chosen: Ints, *, blank: bool = False) -> tuple[Array, Array]:
        """`forward` for any number of experiments, as arrays."""
        order = np.argsort(examples.counts[chosen], kind="stable")
        results = np.empty((2, len(chosen)))
        batches = min(len(chosen), 1 + int(examples.counts[chosen].sum()) // 2**13)
        for batch in np.array_split(order, batches):
            results[:, batch] = torch.stack(self(examples, chosen[batch], blank=blank)).numpy()
        return results[0], results[1]
