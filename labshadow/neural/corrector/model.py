"""The corrector's network, with its input scaling, output map and the tables fitted beside it.

It is the set transformer of Lee et al., ICML 2019, with a mask for sets of different sizes.
"""

import math

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

from labshadow._arrays import Array, Ints
from labshadow.estimators.bayesian.credible import SCORES
from labshadow.neural.corrector.features import CHECKS, NODES, Examples
from labshadow.neural.corrector.records import NetworkRecord
from labshadow.neural.corrector.task import Bounds

#: Errors, intervals and conflict limits are tabulated for this many ranges of the number of settings.
SIZE_RANGES = 4


class AttentionBlock(nn.Module):
    """Multi-head attention of queries over keys, then a feed-forward layer, each with a skip connection."""

    def __init__(self, width: int, heads: int) -> None:
        super().__init__()
        self.heads = heads
        self.query = nn.Linear(width, width)
        self.key_value = nn.Linear(width, 2 * width)
        self.feed_forward = nn.Linear(width, width)

    def forward(self, queries: Tensor, keys: Tensor, mask: Tensor | None = None) -> Tensor:
        """Map (sets, queries, width) to the same shape.

        `mask` is (sets, keys): True where a key is real, or the logarithm of how many equal keys it stands for.
        """
        queries = self.query(queries).expand(len(keys), -1, -1)
        keys, values = map(self._by_head, self.key_value(keys).chunk(2, dim=-1))
        mask = None if mask is None else mask[:, None, None, :]
        attended = functional.scaled_dot_product_attention(self._by_head(queries), keys, values, mask)
        hidden: Tensor = queries + attended.transpose(1, 2).flatten(2)
        return hidden + functional.silu(self.feed_forward(hidden))

    def _by_head(self, rows: Tensor) -> Tensor:
        return torch.unflatten(rows, -1, (self.heads, -1)).transpose(1, 2)


class Pooling(nn.Module):
    """PMA: a fixed number of learned seed vectors attend to the set."""

    def __init__(self, width: int, heads: int, seeds: int) -> None:
        super().__init__()
        self.seeds = nn.Parameter(torch.empty(1, seeds, width))
        self.attention = AttentionBlock(width, heads)

    def forward(self, elements: Tensor, mask: Tensor | None) -> Tensor:
        """Map (sets, elements, width) to (sets, seeds, width)."""
        pooled: Tensor = self.attention(self.seeds, elements, mask)
        return pooled


class InducedBlock(nn.Module):
    """ISAB: elements attend to a few summaries of their set, at a cost linear in its size."""

    def __init__(self, width: int, heads: int, inducing_points: int) -> None:
        super().__init__()
        self.summarize = Pooling(width, heads, inducing_points)
        self.broadcast = AttentionBlock(width, heads)

    def forward(self, elements: Tensor, mask: Tensor | None) -> Tensor:
        """Map (sets, elements, width) to the same shape."""
        updated: Tensor = self.broadcast(elements, self.summarize(elements, mask))
        return updated


class SetTransformer(nn.Module):
    """Two ISAB, a PMA, two SAB and a linear layer: a function of a set that ignores order and padding.

    Attention takes averages, so it cannot tell how large a set is. Such facts about the whole set enter as
    `context`, a second token beside the pooled one. The output layer starts at zero.

    >>> network = SetTransformer(NetworkRecord(width=8), features=3, context=1, outputs=2, seed=0)
    >>> network(torch.ones(5, 10, 3), torch.ones(5, 1)).shape
    torch.Size([5, 2])
    """

    def __init__(self, design: NetworkRecord, features: int, context: int, outputs: int, seed: int) -> None:
        super().__init__()
        width, heads, inducing_points = design.width, design.heads, design.inducing_points
        with torch.device("meta"):  # layers built on a real device draw from torch's global generator
            self.embed = nn.Linear(features, width)
            wide = 4 * width
            self.embed_context = nn.Sequential(nn.Linear(context, wide), nn.SiLU(), nn.Linear(wide, width))
            self.encoder = nn.ModuleList(InducedBlock(width, heads, inducing_points) for _ in range(2))
            self.pool = Pooling(width, heads, seeds=1)
            self.decoder = nn.ModuleList(AttentionBlock(width, heads) for _ in range(2))
            self.output = nn.Linear(2 * width, outputs)
        self.to_empty(device="cpu")
        generator = torch.Generator().manual_seed(seed)
        for name, parameter in self.named_parameters():
            if name.startswith("output") or name.endswith("bias"):
                nn.init.zeros_(parameter)
            else:
                bound = math.sqrt(2 / parameter.shape[-1])
                nn.init.uniform_(parameter, -bound, bound, generator=generator)

    def forward(self, elements: Tensor, context: Tensor, mask: Tensor | None = None) -> Tensor:
        """Map (sets, elements, features) and (sets, context) to (sets, outputs)."""
        hidden = self.embed(elements)
        for block in self.encoder:
            hidden = block(hidden, mask)
        tokens = torch.cat([self.pool(hidden, mask), self.embed_context(context)[:, None]], dim=1)
        for block in self.decoder:
            tokens = block(tokens, tokens)
        outputs: Tensor = self.output(tokens.flatten(1))
        return outputs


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
        self, design: NetworkRecord, shot_features: int, set_features: int, bounds: Bounds, seed: int
    ) -> None:
        super().__init__()
        self.direct, self.bounds = design.output == "direct", bounds
        self.network = SetTransformer(design, shot_features, set_features, outputs=2, seed=seed)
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
        rows = examples.starts[chosen, None] + np.minimum(places, counts - 1)
        mask = torch.from_numpy(places < counts)
        if examples.repeats is not None:
            mask = torch.where(mask, self.tensor(examples.repeats[rows]).log(), -torch.inf)
        shots = (self.tensor(examples.features(rows)) - self.shot_scaling[0]) / self.shot_scaling[1]
        sets = (self.tensor(examples.sets[chosen]) - self.set_scaling[0]) / self.set_scaling[1]
        outputs = self.network(torch.zeros_like(shots) if blank else shots, sets.clamp(-8, 8), mask)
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
